"""The coordinates x in which runs are integrated: the states y themselves, or their logarithms.

Logarithms reach far below the smallest float64, but the model can only be evaluated above it. So it is evaluated at a
surrogate point, in which each wide gap between the magnitudes of tiny states is narrowed to one that is still
negligible. That keeps their order and every ratio that could matter, such as that of the exposed to the infected. It is
our own construction. It is wrong for a term that still feels a state of 1e-50, such as a power below about 0.15.

Finding that point compares all pairs of states. A kernel spares a large Kolmogorov system this, and only holds each
of its states above one level, since no ratio matters there (kolmogorov.py).

Throughout the engine, `u` means the logarithms if the domain is positive, and otherwise the states.
"""

from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.backends.lanewise import folded, lanewise
from ecoexplore.engine.batch import row_min
from ecoexplore.engine.forcing.switching import step_checker
from ecoexplore.engine.integrator.kolmogorov import is_kolmogorov
from ecoexplore.engine.jumps.filippov import part_of_motion
from ecoexplore.engine.jumps.surfaces import is_hybrid, is_smooth_flow, surfaces_of
from ecoexplore.engine.limits import MANY_STATES
from ecoexplore.engine.magnitudes import LOG_TINY, has_fractional_powers, tiny_level
from ecoexplore.engine.vector_field import INSIDE, rates
from ecoexplore.model.equations import Equations

Array = TypeVar("Array", np.ndarray, jax.Array)

# Below a run's tiny level, a gap between two logarithms counts as this at most. The ratio, 1e-24, is lost in any sum.
WIDEST_GAP = 55.0
# No surrogate has a logarithm below this, which leaves room for its product with a small rate.
DEEPEST = -600.0
# An absent state is being fed if its rate is above this fraction of the tiny level.
LEAST_INFLOW = 1e-9
# This is the logarithm of an absent state inside a kernel, where infinities would turn into NaN.
ABSENT = -1e300
# A logarithm may rise by this much in one step. It is less than WIDEST_GAP, so a surrogate stays negligible throughout.
LONGEST_RISE = 30.0
# Where no ratio matters, a deep one may rise by this fraction of the way to its surrogate. The rest is room for the
# stage of Kvaerno5 that lies 1.23 steps ahead.
DEEP_RISE = 0.8
# A surrogate falls no further than this within a step, beyond which the approximation of exp would rise again.
LONGEST_FALL = 300.0
# Nor does one fall below this logarithm, at which its product with a rate of 1e-25 would underflow. Only a model with
# many states can have enough gaps between them to start so deep.
LOWEST_IN_STEP = -650.0
# The host compares at most about this many pairs of states at once, which bounds each temporary array to 32 MiB.
MAX_PAIRS = 2**22
# A loss per capita is unbounded if lowering the states by the first factor raises it by more than the second, as
# y' = -y^g does for any g below 0.9998.
LOWERING = 1e-3
FASTER = 1.001


def with_infinities(x: np.ndarray) -> np.ndarray:
    """Return coordinates that come from a kernel, with -inf in place of ABSENT."""
    return np.where(x <= ABSENT, -np.inf, x)


def surrogate_point(u: Array, tiny: Array, xp: ModuleType = np) -> Array:
    """Return the logarithm of the point at which the model is evaluated. States are along the first axis.

    A state above the level `tiny` keeps its value. The others are taken from the largest down, and each is placed below
    the one before by their true gap or by WIDEST_GAP, whichever is less. `xp` is `numpy` or `jax.numpy`.
    """
    u = xp.maximum(u, ABSENT)
    low = xp.minimum(u, tiny)
    index = np.arange(len(u)).reshape(-1, *[1] * (u.ndim - 1))
    # above[j, i] says that state j comes before state i. Ties go by the index.
    above = (low[:, None] > low) | ((low[:, None] == low) & (index[:, None] < index))
    next_above = folded(xp.where(above, low[:, None], tiny), xp.minimum)
    gap = xp.minimum(next_above - low, WIDEST_GAP)
    surrogate = xp.maximum(u, tiny) - gap - folded(xp.where(above, gap[:, None], 0.0), xp.add)
    surrogate = xp.where(u > ABSENT, surrogate, xp.minimum(surrogate, np.log(INSIDE)))
    return xp.maximum(surrogate, DEEPEST)


def ignores_ratios(equations: Equations) -> bool:
    """Return whether the model is stepped without regard to the ratios of its tiny states."""
    is_large = equations.positive and len(equations.states) >= MANY_STATES
    return is_large and is_smooth_flow(equations) and is_kolmogorov(equations)


def floored_point(u: Array, tiny: Array, xp: ModuleType = np) -> Array:
    """Return what takes the place of `surrogate_point` in a model that `ignores_ratios`."""
    return xp.where(u > ABSENT, xp.maximum(u, tiny - WIDEST_GAP), np.log(INSIDE))


def raised_logarithms(u: Array, surrogate: Array, target: Array, xp: ModuleType = np) -> Array:
    """Return the logarithms `u` after their surrogates have risen to `target`. States are along the first axis.

    A raised state keeps its ratio to the nearest surrogate above it, which is that of the state that feeds it.
    """
    above = (surrogate[:, None] >= target) & (u[:, None] > ABSENT)
    offset = folded(xp.where(above, (u - surrogate)[:, None], 0.0), xp.minimum)
    return xp.where(target > surrogate, xp.maximum(u, target + offset), u)


def evaluation_point(equations: Equations, u: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return the states (runs, states) at which the model is evaluated for `u`, with surrogates for the tiny ones."""
    if not equations.positive:
        return u
    logarithms = u.copy()
    deep = np.flatnonzero(row_min(u) < LOG_TINY - WIDEST_GAP)
    if deep.size:
        for runs in np.array_split(deep, 1 + deep.size * u.shape[1] ** 2 // MAX_PAIRS):
            logarithms[runs] = surrogate_point(u[runs].T, tiny_level(equations, p[runs])).T
    return np.exp(logarithms)


def vanishing_states(equations: Equations, u: np.ndarray, p: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return the tiny states (runs, states) that reach zero in finite time, as under a loss with a power below 1."""
    if ignores_ratios(equations):  # Its rates per capita are bounded.
        return np.zeros(u.shape, bool)
    tiny = (u < tiny_level(equations, p)[:, None] - WIDEST_GAP) & (u > ABSENT)
    return tiny & falls_ever_faster(equations, evaluation_point(equations, u, p), p, t, tiny | (u <= ABSENT))


def falls_ever_faster(
    equations: Equations, y: np.ndarray, p: np.ndarray, t: np.ndarray, lowered: np.ndarray
) -> np.ndarray:
    """Return the states (runs, states) whose loss per capita grows when the `lowered` states are made smaller."""
    lower = np.where(lowered, LOWERING * y, y)
    growth = rates(equations, y, p, t) / y
    growth_below = rates(equations, lower, p, t) / lower
    return (growth < 0) & (growth_below < FASTER * growth)


def _quick_exp(x: jax.Array, least: jax.Array | float = -LONGEST_FALL) -> jax.Array:
    """Return exp(max(x, least)), to 1e-13 for |x| < 8 and to 1e-8 up to LONGEST_RISE.

    It is the (4, 4) Padé approximant of exp(x / 64), squared six times.
    """
    r = jnp.maximum(x, least) * (1 / 64)
    s = r * r
    even = 1 + s * (3 / 28 + s * (1 / 1680))
    odd = r * (1 / 2 + s * (1 / 84))
    return jax.lax.integer_pow((even + odd) / (even - odd), 64)


class Coordinates:
    """A kernel's choice of coordinates, with the model's functions mapped over a last axis of lanes."""

    def __init__(self, equations: Equations, log: bool) -> None:
        self.log = log
        self.positive = equations.positive
        self.linear_positive = equations.positive and not log
        self.clocked = equations.clocked
        self.discrete = equations.discrete
        self.is_hybrid = is_hybrid(equations)
        self.has_sides = surfaces_of(equations) is not None
        self.rate = lanewise(part_of_motion(equations, "rates") if self.has_sides else equations.rate)
        self.observe = lanewise(part_of_motion(equations, "observed") if self.has_sides else equations.observe)
        self.fractional = has_fractional_powers(equations)
        self.has_many_states = len(equations.states) >= MANY_STATES
        self.ignores_ratios = log and ignores_ratios(equations)
        is_timed = equations.reads_time_in_steps and not equations.discrete
        self.check_step = lanewise(step_checker(equations)) if is_timed else None

    def longest_rise(self, x: jax.Array, tiny: jax.Array) -> jax.Array:
        """Return how far each logarithm may rise in a step, if ratios are ignored."""
        return jnp.maximum(DEEP_RISE * (tiny - WIDEST_GAP - x), LONGEST_RISE)

    def near(self, start: jax.Array, tiny: jax.Array, sides: jax.Array | None = None) -> "LocalCoordinates":
        """Return the functions for one step from `start`, in lanes with those tiny levels and sides of any surfaces."""
        return LocalCoordinates(self, start, tiny, sides)


class LocalCoordinates:
    """The model's equations within one step of a point. Coordinates and states have shape (states, lanes).

    In log coordinates the surrogate point is found once, at the start of the step, and within the step
    y = surrogate × exp(x - start). The right-hand side that the stepper sees is therefore smooth.
    """

    def __init__(self, coordinates: Coordinates, start: jax.Array, tiny: jax.Array, sides: jax.Array | None) -> None:
        self.coordinates = coordinates
        self.sides = sides
        self._further_arguments = (sides,) if coordinates.has_sides else ()
        self.start = start
        self.centre = start  # the coordinates at which the states are the surrogate point
        if coordinates.log:
            if coordinates.ignores_ratios:
                self.log_origin = floored_point(start, tiny, jnp)
                # A deep state's own rise lifts its surrogate only once it has reached the floor.
                self.centre = jnp.where(start > ABSENT, self.log_origin, start)
            else:
                self.log_origin = surrogate_point(start, tiny, jnp)
            self.least_change: jax.Array | float = -LONGEST_FALL
            if coordinates.has_many_states:
                self.least_change = jnp.maximum(LOWEST_IN_STEP - self.log_origin, -LONGEST_FALL)
            self.origin = jnp.exp(self.log_origin)
            self.present = start > ABSENT
            self.least_inflow = LEAST_INFLOW * jnp.exp(tiny)

    def states(self, x: jax.Array) -> jax.Array:
        """Return the states at which the model is evaluated for those coordinates."""
        return self.origin * _quick_exp(x - self.centre, self.least_change) if self.coordinates.log else x

    def rate(self, t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
        """Return dy/dt. A map stands still between its jumps (map_step.py)."""
        return (
            jnp.zeros_like(y) if self.coordinates.discrete else self.coordinates.rate(t, y, p, *self._further_arguments)
        )

    def observe(self, t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
        """Return the observables."""
        return self.coordinates.observe(t, y, p, *self._further_arguments)

    def slope(self, t: jax.Array, x: jax.Array, p: jax.Array) -> jax.Array:
        """Return dx/dt. It is NaN for an absent state that the model feeds, which no logarithm can follow."""
        y = self.states(x)
        rate = self.rate(t, y, p)
        if not self.coordinates.log:
            return rate
        if self.coordinates.fractional:
            # A small power of a surrogate is not small, so absent states are exactly zero wherever that is defined.
            at_zero = self.rate(t, jnp.where(self.present, y, 0.0), p)
            rate = jnp.where(jnp.abs(at_zero) < jnp.inf, at_zero, rate)
        if_absent = jnp.where(jnp.abs(rate) < self.least_inflow, 0.0, jnp.nan)
        return jnp.where(self.present, rate, if_absent) * (1 / y)  # The division then need not wait for the rates.

    def tangent_slopes(
        self, t: jax.Array, x: jax.Array, p: jax.Array, slope: jax.Array, dx: jax.Array, dp: jax.Array | None = None
    ) -> jax.Array:
        """Return the right-hand side of the tangent equations, (∂g/∂x) dx + (∂g/∂p) dp, where g = dx/dt is `slope`.

        `dx` and the result have shape (directions, states, lanes), and `dp` has (directions, parameters, lanes).
        """
        y = self.states(x)
        log = self.coordinates.log

        def along(dx: jax.Array, dp: jax.Array | None) -> jax.Array:
            dy = y * dx if log else dx
            if dp is None:
                change = jax.jvp(lambda y: self.rate(t, y, p), (y,), (dy,))[1]
            else:
                change = jax.jvp(lambda y, p: self.rate(t, y, p), (y, p), (dy, dp))[1]
            return jnp.where(self.present, change * (1 / y) - slope * dx, 0.0) if log else change

        return jax.vmap(along)(dx, dp)
