"""A jump of the states in a kernel's coordinates, which are the states or their logarithms, and its derivative.

In log coordinates the jump is evaluated at the surrogate point (coordinates.py). Each result is then lowered by the
depths of the states below their surrogates, weighted by its elasticities to them. That is exact for a product of
powers, and for a sum whose largest term is one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.backends.lanewise import lane_max, lanewise
from ecoexplore.engine.integrator.coordinates import ABSENT, LocalCoordinates
from ecoexplore.engine.jumps.log_form import log_form
from ecoexplore.engine.limits import ROUNDING
from ecoexplore.model.tracing.traced import Traced

# A logarithm below this is that of an invader which rides along to have its growth rate measured, and no threshold
# removes it (dynamics/invasion.py). A real state would have been removed long before it sank so far.
RIDER_DEPTH = -1e4


class Jump(NamedTuple):
    """What an observer needs to carry its tangents and integrals across a jump."""

    # It takes the tangents (directions, states, lanes) and the changes of the parameters, which may be None. It returns
    # the tangents afterwards, and how much later the jump comes along each direction, as (directions, lanes).
    carry: Callable[[jax.Array, jax.Array | None], tuple[jax.Array, jax.Array]]
    # It returns how far the states and then the observables fall in the jump. It is None if the jump's time is fixed.
    fall: Callable[[], jax.Array] | None = None


class JumpFunction:
    """A function `(t, y, p, ...)` that gives the states after a jump, applied to lanes in a kernel's coordinates."""

    def __init__(self, function: Traced, thresholds: np.ndarray, log: bool) -> None:
        self._function = lanewise(function)
        self._logarithm = lanewise(log_form(function)) if log else None
        self._thresholds = thresholds[:, None]

    def after(
        self, local: LocalCoordinates, t: jax.Array, p: jax.Array, *more: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return the coordinates after a jump from `local.start`, and the lanes in which a state left the domain."""
        y = jnp.where(local.present, local.origin, 0.0) if self._logarithm else local.start
        result = self._function(t, y, p, *more)
        if not local.coordinates.positive:
            return result, jnp.zeros(t.shape, bool)
        is_negative = lane_max(result < -ROUNDING * jnp.abs(y) + jnp.minimum(y, 0.0))
        if self._logarithm is None:
            return jnp.where(result < 0, 0.0, result), is_negative
        logarithm = self._logarithm
        depth = jnp.where(local.present, local.start - local.log_origin, 0.0)
        inside, lowering = jax.jvp(lambda y: logarithm(t, y, p, *more), (local.origin,), (local.origin * depth,))
        limit = jnp.where(~local.present & (inside < jnp.log(local.least_inflow)), -jnp.inf, inside)
        on_face = logarithm(t, y, p, *more)
        x = jnp.where(jnp.isnan(on_face), limit, on_face) + jnp.where(jnp.abs(lowering) < jnp.inf, lowering, 0.0)
        return jnp.where((x < ABSENT) | (result < 0), ABSENT, x), is_negative

    def change(
        self,
        local: LocalCoordinates,
        point: tuple[jax.Array, ...],
        dt: jax.Array,
        dx: jax.Array,
        dp: jax.Array | None,
    ) -> jax.Array:
        """Return the derivative of `after` along one direction. `point` holds its arguments from `t` on."""
        t, p, *more = point
        function = self._logarithm or self._function
        y = local.origin if self._logarithm else local.start
        dy = y * dx if self._logarithm else dx
        if dp is None:
            return jax.jvp(lambda t, y: function(t, y, p, *more), (t, y), (dt, dy))[1]
        return jax.jvp(lambda t, y, p: function(t, y, p, *more), (t, y, p), (dt, dy, dp))[1]

    def below_thresholds(self, x: jax.Array) -> jax.Array:
        """Return the states (states, lanes) that are at or below their extinction thresholds."""
        if not self._thresholds.any():
            return jnp.zeros(x.shape, bool)
        if self._logarithm is None:
            return (x <= self._thresholds) & (self._thresholds > 0)
        with np.errstate(divide="ignore"):
            return (x <= np.log(self._thresholds)) & (x > RIDER_DEPTH)

    def without(self, gone: jax.Array, x: jax.Array) -> jax.Array:
        """Return the coordinates with those states absent."""
        return jnp.where(gone, ABSENT if self._logarithm else 0.0, x)
