"""The interface of an observer, which the integrator calls inside each step."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ecoexplore.engine.integrator.coordinates import LocalCoordinates
from ecoexplore.engine.integrator.jump import Jump
from ecoexplore.engine.integrator.lane import IntegratedValues, Lane, PyTree
from ecoexplore.engine.steppers.runge_kutta import Proposal


class ObserverState(NamedTuple):
    """An observer's part of each lane. The observer defines the type of each field that it uses."""

    inputs: PyTree = ()  # It is only read, as `lane.inputs.observer`.
    record: PyTree = ()  # It is `lane.record`, which `begin` and `update` replace.
    tangents: PyTree = ()  # These two are integrated beside the coordinates, as parts of `lane.values`.
    integrals: PyTree = ()


@dataclass(frozen=True)
class Observer:
    """Pure JAX functions of lanes. This class observes nothing, and a subclass overrides the methods that it needs.

    An observer is part of the key of its kernel, so it must be a frozen dataclass that holds no arrays. All that
    differs from run to run belongs in its `ObserverState`. In every method, `local` gives the model's equations near
    the start of the step, and `implicit` says that the run is being treated as stiff.
    """

    def slopes(
        self, local: LocalCoordinates, lane: Lane, t: jax.Array, values: IntegratedValues, slope: jax.Array
    ) -> IntegratedValues:
        """Return the derivatives by time of the variables at one stage of a step. That of `x` is given as `slope`."""
        return IntegratedValues(slope)

    def jumped(self, jump: Jump, lane: Lane, values: IntegratedValues) -> IntegratedValues:
        """Return the variables with its tangents and integrals carried across a jump. `update` then sees that jump."""
        return values

    def error(self, local: LocalCoordinates, lane: Lane, proposal: Proposal) -> jax.Array | float:
        """Return the estimated error of its tangents and integrals in a step, as a multiple of what it allows."""
        return 0.0

    def horizon(self, lane: Lane) -> jax.Array | float:
        """Return the next time on which a step must end."""
        return jnp.inf

    def begin(self, local: LocalCoordinates, lane: Lane, implicit: bool) -> PyTree:
        """Return the record before the first step of a call, when the lane already has its slopes."""
        return lane.record

    def update(self, local: LocalCoordinates, old: Lane, new: Lane, implicit: bool) -> PyTree:
        """Return the record after a step from `old` to `new`. It is kept only if the step is accepted."""
        return old.record

    def finishes(self, local: LocalCoordinates, old: Lane, new: Lane) -> jax.Array | bool:
        """Return whether the run is complete after that step, although it has not reached its end."""
        return False

    def classes(self) -> tuple[type, ...]:
        """Return the classes whose code the observer runs, which the key of its kernel must cover."""
        return (type(self),)
