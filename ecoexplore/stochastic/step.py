"""One step of one path of dy = f dt + g dW, by a diffrax solver.

The noise is evaluated once, at the state from which the step starts, which is what makes the equation Itô's. The drift
is integrated by Heun's method or by the user's Runge–Kutta solver. Where the noise is constant in the coordinates, as
g = σy is in log(y), the weak order is 2. Otherwise it is 1.

The coordinate x of a state follows from its `Boundary`.

- A logarithmic state has x = log(y), with dx = (f/y - |g/y|²/2) dt + (g/y) dW.
- A geometric state is written y = x exp(w) within a step. The noise and Itô's term go to w, which begins each step at
  0, and the drift goes to x. So the state stays positive, and an inflow can raise it from exactly 0.
- A truncated state has y = max(x, 0), and x keeps what a step overshoots. This is the full truncation of Lord, Koekkoek
  and van Dijk (2010), Quantitative Finance 10, 177-194. At zero the state stays, unless the drift raises it.
- A reflected state is truncated too, but changes the sign of x if noise acts on it at zero.

Noise that transfers between states, as noise in a transmission rate does, leaves their total alone, but their separate
exponentials would not. Such a step is split into half the drift, the noise as Euler's y + g ΔW, and the other half.
Only a fall that would come near zero is bent into an exponential, so that the state stays positive.
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.backends.lanewise import folded
from ecoexplore.engine.integrator.coordinates import ABSENT
from ecoexplore.engine.limits import LARGEST, NONZERO
from ecoexplore.engine.status import Fault
from ecoexplore.engine.vector_field import INSIDE, NEGLIGIBLE
from ecoexplore.model.equations import Equations
from ecoexplore.stochastic.boundary import Boundary
from ecoexplore.stochastic.vectorising import materialised

# A path has failed if the two stages of Heun's method differ by this in a logarithm. The step was then unstable.
LARGEST_LOG_ERROR = 1.0
# Noise that transfers acts linearly until it would leave this fraction of a state, which is 7 standard deviations away.
LEAST_LINEAR_FACTOR = 0.25
# While a growth rate is measured, the rare states add up to this. Its square is lost in any sum with it.
RARE_TOTAL = 1e-60
# The fault of a path for which the step was too long. More effort and a shorter step would mend it.
UNRESOLVED = Fault.OUT_OF_BUDGET


class Scheme(NamedTuple):
    """What a compiled step depends on, besides the equations."""

    boundaries: tuple[Boundary, ...]
    transfers: bool = False  # whether a source of noise raises one state as it lowers another
    solver: type | None = None  # an explicit Runge–Kutta solver of diffrax, or None for Heun's method
    rare: tuple[int, ...] = ()  # the states that are scaled back to RARE_TOTAL after each step

    def states_that_are(self, *boundaries: Boundary) -> np.ndarray:
        """Return a mask of the states with one of those boundaries."""
        return np.array([boundary in boundaries for boundary in self.boundaries])

    @property
    def multiplicative(self) -> np.ndarray:
        """The mask of the states whose noise is measured in their logarithms."""
        return self.states_that_are(Boundary.LOGARITHMIC, Boundary.GEOMETRIC)

    def coordinates(self, y: np.ndarray) -> np.ndarray:
        """Return the coordinates of points whose states lie along the last axis."""
        return np.where(self.states_that_are(Boundary.LOGARITHMIC), _logarithms(y), y)

    def levels(self, y: np.ndarray) -> np.ndarray:
        """Return what `Stepper.levels` does, for states on the host."""
        return np.where(self.multiplicative, _logarithms(y), y)


def _logarithms(y: np.ndarray) -> np.ndarray:
    return np.log(y, out=np.full(y.shape, ABSENT), where=y > 0)


class Step(NamedTuple):
    """The outcome of a step. Each array has one entry for each state, unless its comment says otherwise."""

    x: jax.Array  # the new coordinates
    start: jax.Array  # the levels before the step
    end: jax.Array  # the levels after it, before any reflection
    noise: jax.Array  # (states,) or (states, sources): the noise of the levels
    held: jax.Array  # whether the state was kept from passing below zero against its equation
    growth: jax.Array  # (): the change in the logarithm of the rare states' total, less its martingale part
    fault: jax.Array  # ()


class WienerIncrement(diffrax.AbstractBrownianPath):
    """A Brownian path that is known over one step, which is all that a solver with a fixed step asks of it."""

    levy_area: type
    increment: Any  # a pytree like the unknowns
    t0 = -np.inf
    t1 = np.inf

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, use_levy: bool = False) -> Any:
        """Return the change over the step."""
        return diffrax.BrownianIncrement(dt=t1 - t0, W=self.increment) if use_levy else self.increment


class _HeldNoise(diffrax.AbstractTerm):
    """The term g dW with g held fixed over a step. The path gives the increments of the unknowns themselves."""

    path: WienerIncrement

    def vf(self, t: Any, y: Any, args: Any) -> Any:
        return jnp.ones(())

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return self.path.evaluate(t0, t1, **kwargs)

    def prod(self, vf: Any, control: Any) -> Any:
        return jax.tree.map(lambda increment: vf * increment, control)


def selected(mask: np.ndarray, where_true: Any, where_false: Any) -> Any:
    """Return `jnp.where` for a fixed mask of states. If the mask is uniform, the other branch is never computed."""
    if mask.all() or not mask.any():
        return where_true if mask.all() else where_false
    return jnp.where(mask, where_true, where_false)


def variance(noise: jax.Array) -> jax.Array:
    """Return the variance in a unit of time of each row of the noise."""
    return noise**2 if noise.ndim == 1 else folded((noise**2).T, jnp.add)


def _driven(noise: jax.Array, increment: jax.Array) -> jax.Array:
    return noise * increment if noise.ndim == 1 else folded((noise * increment).T, jnp.add)


class Stepper:
    """The functions of one path of a model under a scheme."""

    def __init__(self, equations: Equations, scheme: Scheme) -> None:
        assert equations.noise is not None
        self.equations = equations
        self.scheme = scheme
        self.sources = equations.noise.shape[-1]
        self.logarithmic = scheme.states_that_are(Boundary.LOGARITHMIC)
        self.geometric = scheme.states_that_are(Boundary.GEOMETRIC)
        self.multiplicative = scheme.multiplicative
        self._noise = equations.noise
        self.clipped = scheme.states_that_are(Boundary.GEOMETRIC, Boundary.TRUNCATED, Boundary.REFLECTED)

    def states(self, x: jax.Array) -> jax.Array:
        """Return the states. One that is present stays positive even where its exponential would underflow."""
        exponential = jnp.maximum(jnp.exp(x), NONZERO)
        return selected(self.logarithmic, exponential, selected(self.clipped, jnp.maximum(x, 0.0), x))

    def levels(self, x: jax.Array) -> jax.Array:
        """Return the logarithm of each state whose noise is multiplicative, and the coordinate of each other state."""
        return selected(self.geometric, jnp.where(x > 0, jnp.log(x), ABSENT), x)

    def states_at(self, levels: jax.Array) -> jax.Array:
        """Return the states that have those levels."""
        return self.states(selected(self.geometric, jnp.exp(levels), levels))

    def point(self, x: jax.Array) -> jax.Array:
        """Return the point at which the model is evaluated, which is just inside the domain."""
        exponential = jnp.exp(jnp.maximum(x, np.log(INSIDE)))
        return selected(self.logarithmic, exponential, selected(self.clipped, jnp.maximum(x, INSIDE), x))

    def observed(self, t: jax.Array, x: jax.Array, p: jax.Array) -> jax.Array:
        """Return the observables. One that is 0/0 on a face takes its limit from inside."""
        values = self.equations.observe(t, self.states(x), p)
        return jnp.where(jnp.isnan(values), self.equations.observe(t, self.point(x), p), values)

    def drift(self, t: jax.Array, x: jax.Array, p: jax.Array) -> jax.Array:
        """Return dx/dt without the noise and Itô's term."""
        y = self.point(x)
        rate = materialised(self.equations.rate(t, materialised(y), p))
        return selected(self.logarithmic, rate / y, self._flushed(x, rate))

    def noise(self, t: jax.Array, x: jax.Array, p: jax.Array) -> jax.Array:
        """Return the noise of the levels, as (states,) or (states, sources)."""
        y = self.point(x)
        columns = materialised(self._noise(t, materialised(y), p)).T
        return selected(self.multiplicative, columns / y, self._flushed(x, columns)).T

    def _flushed(self, x: jax.Array, terms: jax.Array) -> jax.Array:
        """Return the terms with 0 for each that acts on a state at zero only because it was evaluated just inside."""
        return selected(self.clipped, jnp.where((x <= 0) & (jnp.abs(terms) < NEGLIGIBLE), 0.0, terms), terms)

    def step(self, t: jax.Array, h: jax.Array, x: jax.Array, p: jax.Array, increment: jax.Array) -> Step:
        """Take a step of length `h`, over which the Wiener processes change by `increment` (sources,)."""
        if self.scheme.transfers:
            middle, error = self._solved(t, h / 2, x, p, jnp.zeros_like(x))
            noise = self.noise(t + h / 2, middle, p)
            kick = _driven(noise, increment)
            end, later_error = self._solved(t + h / 2, h / 2, self._transferred(middle, kick), p, jnp.zeros_like(x))
            error = jnp.abs(error) + jnp.abs(later_error)
        else:
            noise = self.noise(t + h / 2, x, p)
            kick = _driven(noise, increment)
            end, error = self._solved(t, h, x, p, kick - selected(self.multiplicative, h / 2 * variance(noise), 0.0))
        end, error = materialised((end, error))
        new, held = self._within_domain(t + h, x, end, p)
        growth = jnp.zeros(())
        if self.scheme.rare:
            new, growth = self._rescaled(x, new, kick)
        size = selected(self.logarithmic, end - np.log(LARGEST), jnp.abs(end) - LARGEST)
        is_unstable = selected(self.logarithmic, jnp.abs(error) > LARGEST_LOG_ERROR, False)
        faults = jnp.where(size > 0, Fault.OVERFLOW, jnp.where(jnp.abs(end) < jnp.inf, Fault.NONE, Fault.NOT_FINITE))
        fault = folded(jnp.where(is_unstable, UNRESOLVED, faults), jnp.maximum)
        return Step(new, self.levels(x), self.levels(end), noise, held, growth, fault)

    def _transferred(self, x: jax.Array, kick: jax.Array) -> jax.Array:
        """Return the coordinates after Euler's step of the noise alone."""
        bent = LEAST_LINEAR_FACTOR * jnp.exp((1 + kick) / LEAST_LINEAR_FACTOR - 1)
        factor = jnp.where(1 + kick > LEAST_LINEAR_FACTOR, 1 + kick, jnp.maximum(bent, NONZERO))
        return materialised(
            selected(self.logarithmic, x + jnp.log(factor), selected(self.geometric, x * factor, x + kick))
        )

    def _solved(
        self, t: jax.Array, h: jax.Array, x: jax.Array, p: jax.Array, kick: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return the end of a step in which the noise moves the levels by `kick`, and the solver's error estimate."""

        def slopes(s: Any, unknowns: tuple[jax.Array, jax.Array], _: None) -> tuple[jax.Array, jax.Array]:
            x, w = unknowns
            factor = selected(self.geometric, jnp.exp(w), 1.0)
            return self.drift(t + s, x * factor, p) / factor, jnp.zeros_like(w)

        zeros = jnp.zeros_like(x)
        increments = (selected(self.geometric, zeros, kick), selected(self.geometric, kick, zeros))
        path = WienerIncrement(diffrax.BrownianIncrement, increments)
        terms: Any = diffrax.MultiTerm(diffrax.ODETerm(slopes), _HeldNoise(path))
        begin = jnp.zeros_like(h)
        if self.scheme.solver is None:
            # Heun's step is the mean of its start and of two of Euler's steps. diffrax.Heun gives the same numbers, but
            # loops over its stages, which XLA does not fuse.
            euler = diffrax.Euler()
            predicted = euler.step(terms, begin, h, (x, zeros), None, None, False)[0]
            twice = euler.step(terms, h, 2 * h, predicted, None, None, False)[0]
            end = (x + twice[0]) / 2
            error = end - predicted[0]
        else:
            solver = self.scheme.solver(scan_kind="lax")
            memory = solver.init(terms, begin, h, (x, zeros), None)
            (end, _), (error, _), *_ = solver.step(terms, begin, h, (x, zeros), None, memory, False)
        return selected(self.geometric, end * jnp.exp(kick), end), error

    def _within_domain(self, t: jax.Array, x: jax.Array, end: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the coordinates after a step from `x` to `end`, and which states were held at zero."""
        held = jnp.zeros(x.shape, bool)
        if not self.clipped.any():
            return end, held
        # The model is evaluated at INSIDE for a smaller state, whose loss there would take it through zero.
        end = selected(self.clipped, jnp.where((x > 0) & (jnp.abs(end) < INSIDE), INSIDE, end), end)
        held = selected(self.clipped, (x <= 0) & (end < x), held)
        new = jnp.where(held, x, end)
        reflecting = self.scheme.states_that_are(Boundary.REFLECTED)
        if reflecting.any():
            is_reflected = reflecting & (end < 0) & (variance(self.noise(t, end, p)) > 0)
            return jnp.where(is_reflected, -end, new), held | is_reflected
        return new, held

    def _rescaled(self, x: jax.Array, new: jax.Array, kick: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the coordinates with the rare states scaled back to their total, and their `Step.growth`."""
        is_rare = np.isin(np.arange(len(x)), self.scheme.rare)
        factor = folded(jnp.where(is_rare, self.point(new), 0.0), jnp.add) / RARE_TOTAL
        scaled = selected(self.logarithmic, new - jnp.log(factor), new / factor)
        moved = selected(self.multiplicative, self.point(x) * kick, kick)
        martingale = folded(jnp.where(is_rare, moved, 0.0), jnp.add) / RARE_TOTAL
        return jnp.where(is_rare, scaled, new), jnp.log(factor) - martingale
