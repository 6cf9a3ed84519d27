"""The integral of the divergence along an orbit, which is the change in the logarithm of a small volume.

By Liouville's formula, log det M = ∫ trace J dt, where M is the derivative of the flow map and J that of the rates. The
right side keeps its accuracy however strongly the flow contracts, long after M has become singular to rounding error.
Each jump of the states adds the logarithm of its own determinant.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.backends.lanewise import lane_sum
from ecoexplore.engine.integrator.coordinates import LocalCoordinates
from ecoexplore.engine.integrator.integrate import integrate
from ecoexplore.engine.integrator.jump import Jump
from ecoexplore.engine.integrator.lane import IntegratedValues, Lane
from ecoexplore.engine.integrator.state import IntegratorState
from ecoexplore.engine.limits import NONZERO
from ecoexplore.engine.observers.base import Observer, ObserverState
from ecoexplore.engine.observers.flow_map import STEP_LIMIT
from ecoexplore.engine.observers.tangent_equations import TANGENT_SLACK
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.status import Stop
from ecoexplore.engine.steppers.runge_kutta import Proposal
from ecoexplore.model.equations import Equations

# A row of a jump's matrix depends on the others if less than this fraction of it is orthogonal to them.
SINGULAR = 1e-12


@dataclass(frozen=True)
class DivergenceObserver(Observer):
    """An observer whose one integral is that of the trace of the Jacobian, in the run's own coordinates."""

    def slopes(
        self, local: LocalCoordinates, lane: Lane, t: jax.Array, values: IntegratedValues, slope: jax.Array
    ) -> IntegratedValues:
        states = len(values.x)
        identity = jnp.broadcast_to(np.eye(states)[..., None], (states, *values.x.shape))
        jacobian = local.tangent_slopes(t, values.x, lane.inputs.p, slope, identity)
        trace = sum((jacobian[state, state] for state in range(1, states)), jacobian[0, 0])
        return IntegratedValues(slope, integrals=trace[None])

    def jumped(self, jump: Jump, lane: Lane, values: IntegratedValues) -> IntegratedValues:
        states = len(values.x)
        identity = jnp.broadcast_to(np.eye(states)[..., None], (states, *values.x.shape))
        return values._replace(integrals=values.integrals + _log_determinant(jump.carry(identity, None)[0]))

    def error(self, local: LocalCoordinates, lane: Lane, proposal: Proposal) -> jax.Array:
        """Return the error of the integral, which has no unit, and so can count as absolute below 1."""
        size = 1 + jnp.abs(proposal.values.integrals[0])
        return proposal.errors.integrals[0] / (TANGENT_SLACK * lane.inputs.rtol * size)


def _log_determinant(rows: jax.Array) -> jax.Array:
    """Return log |det| of matrices (rows, columns, lanes), by Gram–Schmidt. It is -inf for one that is singular."""
    total = jnp.zeros(rows.shape[2:])
    basis: list[jax.Array] = []
    for row in rows:
        rest = row
        for unit in basis:
            rest = rest - lane_sum(rest * unit) * unit
        length = jnp.sqrt(lane_sum(rest**2))
        basis.append(rest / (length + NONZERO))
        total += jnp.where(length > SINGULAR * jnp.sqrt(lane_sum(row**2)), jnp.log(length), -jnp.inf)
    return total


def log_volume_change(
    equations: Equations, u: np.ndarray, p: np.ndarray, duration: np.ndarray, settings: Settings, t0: np.ndarray
) -> np.ndarray:
    """Return the integral (runs,) of the divergence from the points `u` at the times `t0`, or NaN where a run fails.

    In a positive domain the points and the volume are those of the logarithms.
    """
    integrator = IntegratorState.from_u(equations, u, p, settings.rtol, t0, log=True)
    state = ObserverState(integrals=np.zeros((len(u), 1)))
    limit = STEP_LIMIT * settings.effort
    stop, lane = integrate(equations, settings, integrator, t0 + duration, limit, DivergenceObserver(), state)
    return np.where(stop == Stop.ARRIVED, lane.values.integrals[:, 0], np.nan)
