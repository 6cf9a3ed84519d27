"""One iteration of a map in many lanes.

To an observer, a map is a flow that stands still and jumps at every whole time. So its time may stop anywhere, an
integral is the sum over the iterates from the first to the last but one, and shooting needs no rules of its own.
A lane's slopes are the change in its last step.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ecoexplore.engine.backends.lanewise import lane_max, lanewise
from ecoexplore.engine.integrator.coordinates import ABSENT, Coordinates
from ecoexplore.engine.integrator.events import stop_code
from ecoexplore.engine.integrator.jump import Jump, JumpFunction
from ecoexplore.engine.integrator.lane import Lane, select
from ecoexplore.engine.jumps.actions import lethal_sizes
from ecoexplore.engine.jumps.log_form import least_exponent
from ecoexplore.engine.jumps.schedule import reached
from ecoexplore.engine.limits import LARGEST, SMALLEST
from ecoexplore.engine.observers.base import Observer
from ecoexplore.engine.status import Stop
from ecoexplore.model.equations import Equations

# A state that becomes 0 may have underflowed only if some state or exponential is below this.
SMALL_FACTOR = 1e-30


class MapScheme(NamedTuple):
    """The parts that an iteration is made of."""

    coordinates: Coordinates
    function: JumpFunction
    least_exponent: Callable[..., jax.Array]
    observer: Observer

    @classmethod
    def of(cls, equations: Equations, log: bool, observer: Observer) -> "MapScheme":
        """Return the scheme of a discrete model."""
        assert equations.next_state is not None
        function = JumpFunction(equations.next_state, lethal_sizes(equations), log)
        return cls(Coordinates(equations, log), function, lanewise(least_exponent(equations.next_state)), observer)

    def begin(self, lane: Lane) -> Lane:
        """Return the lanes, with the observer's first record for those that have taken no step."""
        local = self.coordinates.near(lane.x, lane.inputs.tiny)
        ready = lane._replace(h=jnp.ones_like(lane.h), record=self.observer.begin(local, lane, implicit=True))
        return select(lane.steps == 0, ready, lane)

    def step(self, lane: Lane) -> Lane:
        """Return the lanes after each running one has gone on to the next whole time, or to an earlier end."""
        coordinates, function, _, observer = self
        local = coordinates.near(lane.x, lane.inputs.tiny)
        now = jnp.floor(reached(lane.t))
        t = jnp.minimum(now + 1, jnp.minimum(observer.horizon(lane), lane.inputs.end))
        jumps = reached(t) >= now + 1

        x, is_negative = function.after(local, now, lane.inputs.p)
        dies = function.below_thresholds(x)
        x = function.without(dies, x)
        is_gone = x <= ABSENT if coordinates.log else dies

        def carry(tangents: jax.Array, dp: jax.Array | None) -> tuple[jax.Array, jax.Array]:
            def along(dx: jax.Array, dp: jax.Array | None) -> jax.Array:
                return function.change(local, (now, lane.inputs.p), jnp.zeros_like(now), dx, dp)

            return jnp.where(is_gone, 0.0, jax.vmap(along)(tangents, dp)), jnp.zeros_like(tangents[:, 0])

        integrands = observer.slopes(local, lane, now, lane.values, jnp.zeros_like(x)).integrals
        integrals = jax.tree.map(lambda total, rate: total + (t - lane.t) * rate, lane.values.integrals, integrands)
        waited = lane.values._replace(integrals=integrals)
        values = select(jumps, observer.jumped(Jump(carry), lane, waited)._replace(x=x), waited)
        change = jnp.where(is_gone | (lane.x <= ABSENT), 0.0, x - lane.x) if coordinates.log else x - lane.x
        new = lane._replace(t=t, values=values, slopes=lane.slopes._replace(x=change))
        if not coordinates.positive:
            new = new._replace(peak=jnp.maximum(lane.peak, jnp.abs(new.x)))
        there = coordinates.near(new.x, lane.inputs.tiny)
        new = new._replace(record=observer.update(there, lane, new, implicit=True))

        failure = jnp.where(jumps, self._failure(lane, now, x, dies, is_negative), float(Stop.RUNNING))
        running = lane.stop == Stop.RUNNING
        accepted = failure == Stop.RUNNING
        moved = select(running & accepted, new, lane)
        counted = moved._replace(steps=lane.steps + 1)
        stop = stop_code(coordinates, counted, observer.finishes(there, lane, new), jnp.zeros_like(accepted))
        return select(running, counted._replace(stop=jnp.where(accepted, stop, failure)), moved)

    def _failure(self, lane: Lane, now: jax.Array, x: jax.Array, dies: jax.Array, is_negative: jax.Array) -> jax.Array:
        """Return the `Stop` of each lane that cannot go on to `x`, and RUNNING for the others."""
        failure = jnp.where(lane_max(jnp.isnan(x)), float(Stop.UNDEFINED), float(Stop.RUNNING))
        if self.coordinates.linear_positive:
            # Log coordinates tell an underflow from a true zero, and take the limit of 0/0 on a face.
            has_small_factor = self.least_exponent(now, lane.x, lane.inputs.p) < math.log(SMALL_FACTOR)
            has_small_factor |= lane_max((lane.x > 0) & (lane.x < SMALL_FACTOR))
            underflows = has_small_factor & lane_max((x < SMALLEST) & (lane.x > 0) & ~dies)
            is_undefined_on_face = (failure == Stop.UNDEFINED) & lane_max(lane.x == 0)
            failure = jnp.where(underflows | is_undefined_on_face, float(Stop.DEEP), failure)
        if not self.coordinates.log:
            failure = jnp.where(lane_max(jnp.abs(x) > LARGEST), float(Stop.HUGE), failure)
        return jnp.where(is_negative, float(Stop.NEGATIVE), failure)
