"""Start the logarithm of a state that an event has emptied, and that has an inflow.

No logarithm can rise from zero, so the state is given what its inflow brings in an instant δ. This happens just before
the next ordinary step, so that a run which ends at the event ends with the state absent.

Meanwhile the tangent of such a state holds -dτ, where dτ is the delay of the event. That is its true tangent divided by
its inflow, so division by δ turns it into the tangent of the logarithm.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.backends.lanewise import lane_max
from ecoexplore.engine.integrator.coordinates import ABSENT, LocalCoordinates
from ecoexplore.engine.integrator.jump import JumpFunction
from ecoexplore.engine.integrator.lane import Lane
from ecoexplore.model.equations import Equations

# The instant is the first fraction of a step, times the tolerance. But it is at least the second fraction of the time,
# so that the clock can resolve the first steps.
INSTANT = 0.1
LEAST_INSTANT = 1e-11


class Refill:
    """Pure functions of lanes in log coordinates."""

    def __init__(self, equations: Equations) -> None:
        self._inflows = JumpFunction(equations.rate, np.zeros(len(equations.states)), log=True)

    def is_fed(self, local: LocalCoordinates, t: jax.Array, p: jax.Array) -> jax.Array:
        """Return the absent states (states, lanes) that have an inflow, however small."""
        return ~local.present & (self._inflows.after(local, t, p)[0] > ABSENT)

    def applied(self, local: LocalCoordinates, lane: Lane, is_allowed: jax.Array) -> tuple[Lane, jax.Array]:
        """Return the lanes with their fed states started where that `is_allowed`, and those that had any."""
        log_inflow = self._inflows.after(local, lane.t, lane.inputs.p)[0]
        fed = is_allowed & ~local.present & (log_inflow > ABSENT)
        stride = jnp.minimum(lane.jumps.stride, lane.inputs.longest)
        instant = jnp.maximum(INSTANT * lane.inputs.rtol * stride, LEAST_INSTANT * jnp.abs(lane.t))
        values = lane.values._replace(
            x=jnp.where(fed, log_inflow + jnp.log(instant), lane.x),
            tangents=jax.tree.map(lambda tangents: jnp.where(fed, tangents / instant, tangents), lane.values.tangents),
        )
        is_refill = lane_max(fed)
        return lane._replace(values=values, h=jnp.where(is_refill, instant, lane.h)), is_refill
