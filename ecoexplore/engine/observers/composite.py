"""An observer that is made of several."""

import functools
import operator
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from ecoexplore.engine.integrator.coordinates import LocalCoordinates
from ecoexplore.engine.integrator.jump import Jump
from ecoexplore.engine.integrator.lane import IntegratedValues, Lane, PyTree
from ecoexplore.engine.observers.base import Observer, ObserverState
from ecoexplore.engine.steppers.runge_kutta import Proposal


def joined_states(*states: ObserverState) -> ObserverState:
    """Return the state of a `CompositeObserver`, from those of its parts in order."""
    return ObserverState(*zip(*states))


def lane_of_part(lane: Lane, index: int) -> Lane:
    """Return the lane of a `CompositeObserver` as it would be if that part were the only observer."""
    return lane._replace(
        values=_variables_of_part(lane.values, index),
        slopes=_variables_of_part(lane.slopes, index),
        record=lane.record[index],
        inputs=lane.inputs._replace(observer=lane.inputs.observer[index]),
    )


def _variables_of_part(variables: IntegratedValues, index: int) -> IntegratedValues:
    return IntegratedValues(variables.x, variables.tangents[index], variables.integrals[index])


def _joined_variables(x: jax.Array, each: list[IntegratedValues]) -> IntegratedValues:
    return IntegratedValues(x, tuple(own.tangents for own in each), tuple(own.integrals for own in each))


def _proposal_of_part(proposal: Proposal, index: int) -> Proposal:
    fields = (proposal.values, proposal.slopes, proposal.errors)
    values, slopes, errors = (_variables_of_part(field, index) for field in fields)
    return Proposal(values, slopes, errors)


@dataclass(frozen=True)
class CompositeObserver(Observer):
    """Several observers of the same steps. Each field of its state is a tuple with one item for each part.

    No part sees another's state. But the steps end on the horizons of all parts and meet the tolerances of all, and
    any part can finish the run.
    """

    parts: tuple[Observer, ...]

    def slopes(
        self, local: LocalCoordinates, lane: Lane, t: jax.Array, values: IntegratedValues, slope: jax.Array
    ) -> IntegratedValues:
        each = [
            part.slopes(local, lane_of_part(lane, k), t, _variables_of_part(values, k), slope)
            for k, part in enumerate(self.parts)
        ]
        return _joined_variables(slope, each)

    def jumped(self, jump: Jump, lane: Lane, values: IntegratedValues) -> IntegratedValues:
        each = [
            part.jumped(jump, lane_of_part(lane, k), _variables_of_part(values, k)) for k, part in enumerate(self.parts)
        ]
        return _joined_variables(values.x, each)

    def error(self, local: LocalCoordinates, lane: Lane, proposal: Proposal) -> jax.Array | float:
        errors = [
            part.error(local, lane_of_part(lane, k), _proposal_of_part(proposal, k))
            for k, part in enumerate(self.parts)
        ]
        return functools.reduce(jnp.maximum, errors)

    def horizon(self, lane: Lane) -> jax.Array | float:
        return functools.reduce(jnp.minimum, [part.horizon(lane_of_part(lane, k)) for k, part in enumerate(self.parts)])

    def begin(self, local: LocalCoordinates, lane: Lane, implicit: bool) -> PyTree:
        return tuple(part.begin(local, lane_of_part(lane, k), implicit) for k, part in enumerate(self.parts))

    def update(self, local: LocalCoordinates, old: Lane, new: Lane, implicit: bool) -> PyTree:
        return tuple(
            part.update(local, lane_of_part(old, k), lane_of_part(new, k), implicit)
            for k, part in enumerate(self.parts)
        )

    def finishes(self, local: LocalCoordinates, old: Lane, new: Lane) -> jax.Array | bool:
        each = [part.finishes(local, lane_of_part(old, k), lane_of_part(new, k)) for k, part in enumerate(self.parts)]
        return functools.reduce(operator.or_, each)

    def classes(self) -> tuple[type, ...]:
        return (type(self), *(each for part in self.parts for each in part.classes()))
