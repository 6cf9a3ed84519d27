"""The observers that integrate the tangent (variational) equations beside the states.

For dx/dt = g(t, x, p), the derivative v of the solution along a change dp of the parameters obeys
dv/dt = (∂g/∂x) v + (∂g/∂p) dp. It starts from the change of the initial condition. A kernel carries v across the
jumps that it locates. It misses the effect of any other whose time moves (derivatives/local/jumps.py).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.backends.lanewise import lane_max
from ecoexplore.engine.integrator.coordinates import LocalCoordinates
from ecoexplore.engine.integrator.jump import Jump
from ecoexplore.engine.integrator.lane import IntegratedValues, Lane, Leaf
from ecoexplore.engine.limits import LEAST_SCALE
from ecoexplore.engine.observers.base import Observer
from ecoexplore.engine.observers.sampling import with_sample
from ecoexplore.engine.per_run.symbolic import filled
from ecoexplore.engine.steppers.runge_kutta import Proposal

# A derivative may be this much less accurate than the orbit. One that only steers Newton's method or gives a
# multiplier needs less accuracy than one that is reported as a sensitivity.
TANGENT_SLACK = 100.0
SENSITIVITY_SLACK = 30.0
# The error of an elasticity below this counts as absolute, since every tangent of a parameter starts from zero.
LEAST_ELASTICITY = 1e-2


class DirectionGroups(NamedTuple):
    """How the directions of a run are divided among several copies of the run, each in a lane of its own.

    A kernel carries a fixed number of directions, so that its size and its compile time do not grow with their count.
    """

    directions: int  # of one run
    width: int  # the directions in one lane

    @property
    def copies(self) -> int:
        """Return the number of lanes that a run takes."""
        return math.ceil(self.directions / self.width) if self.directions else 1

    def split(self, values: np.ndarray) -> np.ndarray:
        """Return (runs, directions, ...) as (runs × copies, width, ...), padded with zeros."""
        runs, _, *shape = values.shape
        padded = filled((runs, self.copies * self.width, *shape), 0.0)
        padded[:, : self.directions] = values
        return padded.reshape(runs * self.copies, self.width, *shape)

    def join(self, values: np.ndarray) -> np.ndarray:
        """Return (runs × copies, width, ...) as (runs, directions, ...), which undoes `split`."""
        lanes, _, *shape = values.shape
        return values.reshape(lanes // self.copies, self.copies * self.width, *shape)[:, : self.directions]


def _relative_weight(local: LocalCoordinates, lane: Lane, x: jax.Array) -> jax.Array:
    """Return the factor that turns a change of the coordinates into a fraction of each state's size."""
    if local.coordinates.log:
        return jnp.ones_like(x)
    return 1 / (jnp.abs(x) + (lane.floor if local.coordinates.positive else lane.peak) + LEAST_SCALE)


class TangentInputs(NamedTuple):
    """The inputs of a `TangentObserver`."""

    dp: Leaf | None  # (directions, parameters), or None if no direction changes the parameters
    least: Leaf  # the relative length of the tangents below which their error counts as absolute


@dataclass(frozen=True)
class TangentObserver(Observer):
    """An observer that integrates one array of tangents (directions, states). Its inputs are `TangentInputs`."""

    def parameter_changes(self, lane: Lane) -> jax.Array | None:
        """Return dp, as (directions, parameters, lanes)."""
        return lane.inputs.observer.dp

    def slopes(
        self, local: LocalCoordinates, lane: Lane, t: jax.Array, values: IntegratedValues, slope: jax.Array
    ) -> IntegratedValues:
        dp = self.parameter_changes(lane)
        return IntegratedValues(slope, local.tangent_slopes(t, values.x, lane.inputs.p, slope, values.tangents, dp))

    def jumped(self, jump: Jump, lane: Lane, values: IntegratedValues) -> IntegratedValues:
        return values._replace(tangents=jump.carry(values.tangents, self.parameter_changes(lane))[0])

    def error(self, local: LocalCoordinates, lane: Lane, proposal: Proposal) -> jax.Array:
        """Return the error relative to the longest tangent, since the stable ones soon shrink to nothing but noise."""
        inputs: TangentInputs = lane.inputs.observer
        weight = _relative_weight(local, lane, proposal.values.x)
        length = lane_max(lane_max(jnp.abs(proposal.values.tangents)) * weight)
        error = lane_max(lane_max(proposal.errors.tangents) * weight)
        return error / (TANGENT_SLACK * lane.inputs.rtol * (length + inputs.least))


class SensitivityInputs(NamedTuple):
    """The inputs of a `SensitivityObserver`. Direction k changes the parameter at `column[k]` by `unit[k]`."""

    column: Leaf  # (directions,), with -1 for a direction that changes no parameter
    unit: Leaf  # (directions,)
    times: Leaf  # (slots,)


@dataclass(frozen=True)
class SensitivityObserver(TangentObserver):
    """Tangents along single parameters, each of which is accurate by itself. Its inputs are `SensitivityInputs`.

    Its integrals (directions, states + observables) are the derivatives of the integrals of the states and observables.
    Its record (slots, directions, states) holds the tangents at the times, on which a `SaveAtObserver` must land.
    """

    def parameter_changes(self, lane: Lane) -> jax.Array:
        inputs: SensitivityInputs = lane.inputs.observer
        columns = np.arange(len(lane.inputs.p), dtype=float)[:, None]
        return jnp.where(inputs.column[:, None] == columns, inputs.unit[:, None], 0.0)

    def slopes(
        self, local: LocalCoordinates, lane: Lane, t: jax.Array, values: IntegratedValues, slope: jax.Array
    ) -> IntegratedValues:
        y = local.states(values.x)
        dy = values.tangents * y if local.coordinates.log else values.tangents

        def change_of_observables(dy: jax.Array, dp: jax.Array) -> jax.Array:
            return jax.jvp(lambda y, p: local.observe(t, y, p), (y, lane.inputs.p), (dy, dp))[1]

        observables = jax.vmap(change_of_observables)(dy, self.parameter_changes(lane))
        slopes = super().slopes(local, lane, t, values, slope)
        return slopes._replace(integrals=jnp.concatenate([dy, observables], axis=1))

    def jumped(self, jump: Jump, lane: Lane, values: IntegratedValues) -> IntegratedValues:
        """A later jump leaves each quantity at its former value for longer, which adds to its integral."""
        tangents, delay = jump.carry(values.tangents, self.parameter_changes(lane))
        gain = 0.0 if jump.fall is None else jnp.where(delay[:, None] != 0, delay[:, None] * jump.fall(), 0.0)
        return values._replace(tangents=tangents, integrals=values.integrals + gain)

    def error(self, local: LocalCoordinates, lane: Lane, proposal: Proposal) -> jax.Array:
        """Return the largest error of any tangent, relative to that tangent's own length."""
        weight = _relative_weight(local, lane, proposal.values.x)

        def lengths(tangents: jax.Array) -> jax.Array:
            return lane_max(jnp.abs(tangents * weight).swapaxes(0, 1))

        length = lengths(proposal.values.tangents)
        relative = lengths(proposal.errors.tangents) / (length + LEAST_ELASTICITY)
        # A direction that has no derivative must not stop the others.
        return lane_max(jnp.where(length < jnp.inf, relative, 0.0)) / SENSITIVITY_SLACK / lane.inputs.rtol

    def update(self, local: LocalCoordinates, old: Lane, new: Lane, implicit: bool) -> jax.Array:
        return with_sample(old.record, old.inputs.observer.times, new.t, new.values.tangents)
