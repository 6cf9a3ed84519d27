"""One step of many lanes, each with its own time and step size. Every back end compiles these two pure functions.

The work is divided among four parts:

- the controller (controller.py) chooses the length of a step, and accepts or rejects the result;
- the events (events.py) cut that length, and say when a lane stops;
- the stepper (steppers/stepper.py) proposes the end of the step;
- the observer (observers/base.py) adds equations of its own, and keeps a record of the accepted steps.

This is the step of a smooth flow. That of a flow with jumps is in hybrid_step.py, and that of a map in map_step.py.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ecoexplore.engine.backends.lanewise import lane_max
from ecoexplore.engine.integrator.controller import ErrorController, with_new_scales
from ecoexplore.engine.integrator.coordinates import LONGEST_RISE, Coordinates, LocalCoordinates
from ecoexplore.engine.integrator.events import stop_code
from ecoexplore.engine.integrator.lane import IntegratedValues, Lane, select
from ecoexplore.engine.integrator.rest import has_come_to_rest
from ecoexplore.engine.observers.base import Observer
from ecoexplore.engine.status import Stop
from ecoexplore.engine.steppers.stepper import Stepper


class FlowScheme(NamedTuple):
    """The parts that a step is made of."""

    coordinates: Coordinates
    stepper: Stepper
    controller: ErrorController
    observer: Observer

    def ready(self, local: LocalCoordinates, lane: Lane) -> Lane:
        """Return the lanes with their slopes, a first step and the observer's first record."""
        ready = lane._replace(slopes=slopes_of(self.observer, local, lane, lane.t, lane.values))
        ready = ready._replace(h=self.controller.first_step(self.coordinates, ready))
        return ready._replace(record=self.observer.begin(local, ready, self.stepper.implicit))

    def begin(self, lane: Lane) -> Lane:
        """Return the lanes, made `ready` if they have taken no step."""
        return select(lane.steps == 0, self.ready(self.coordinates.near(lane.x, lane.inputs.tiny), lane), lane)

    def step(self, lane: Lane) -> Lane:
        """Return the lanes after each running one has tried a step. One whose step is rejected stays where it was."""
        coordinates, stepper, controller, observer = self
        local = coordinates.near(lane.x, lane.inputs.tiny)
        horizon = jnp.minimum(observer.horizon(lane), lane.inputs.end)
        trial = controller.trial(coordinates, lane, horizon)

        old = lane._replace(t=trial.start)
        # Under `jit`, the slopes are traced once for all the stages.
        slopes = jax.jit(functools.partial(slopes_of, observer, local, lane), inline=True)
        proposal = stepper.propose(local, slopes, old, trial.length)
        decision = controller.decide(local, lane, trial, proposal, observer.error(local, lane, proposal))

        new = lane._replace(t=trial.end, values=proposal.values._replace(x=decision.x), slopes=proposal.slopes)
        if proposal.memory is not None:
            new = new._replace(memory=proposal.memory)
        new = with_new_scales(coordinates, new)
        new = new._replace(record=observer.update(local, old, new, stepper.implicit))
        finished = decision.accepted & observer.finishes(local, old, new)
        if stepper.implicit and coordinates.has_many_states:
            finished |= decision.accepted & has_come_to_rest(coordinates, old, new, horizon)

        running = lane.stop == Stop.RUNNING
        moved = select(running & decision.accepted, new, lane)
        counted = moved._replace(
            h=decision.h, reach=decision.reach, steps=lane.steps + _charge(coordinates, lane, moved)
        )
        counted = counted._replace(stop=stop_code(coordinates, counted, finished, decision.stuck))
        return select(running, counted, moved)


def slopes_of(
    observer: Observer, local: LocalCoordinates, lane: Lane, t: jax.Array, values: IntegratedValues
) -> IntegratedValues:
    """Return the derivatives by time of the coordinates, and of the observer's tangents and integrals."""
    if lane.inputs.epoch is not None:
        t = lane.inputs.epoch + t
    return observer.slopes(local, lane, t, values, local.slope(t, values.x, lane.inputs.p))


def _charge(coordinates: Coordinates, old: Lane, new: Lane) -> jax.Array | int:
    """Return the number of steps that a step counts as.

    One that lifts a deep state a long way counts as those that it replaces. Windows and budgets therefore reach the
    same depths whether or not a model is recognised as one that allows such steps.
    """
    if not coordinates.ignores_ratios:
        return 1
    return jnp.maximum(jnp.floor(lane_max(new.x - old.x) / LONGEST_RISE), 1.0)
