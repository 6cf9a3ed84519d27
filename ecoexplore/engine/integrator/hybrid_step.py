"""One step of many lanes of a hybrid flow, whose states or rates jump.

An ordinary step lands on the next set time, or just beyond the zero of a guard (crossings.py), and marks that trigger
as due. The following step makes the jump and has no length, so it only takes the slopes anew. An observer thus sees the
states on both sides. No lane stops in between.

A change of the initial condition or of the parameters delays a jump by dτ = -dg / g', where g is its guard. With A the
derivative of the jump, and F⁻ and F⁺ the slopes on either side, a tangent v becomes A (v + F⁻ dτ) - F⁺ dτ. Without
parameters that is the saltation matrix (di Bernardo and others, Piecewise-smooth Dynamical Systems, 2008, section 2.5).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.backends.lanewise import lane_max, lane_min, lane_sum, lanewise
from ecoexplore.engine.integrator import crossings
from ecoexplore.engine.integrator.controller import with_new_scales
from ecoexplore.engine.integrator.coordinates import ABSENT, LocalCoordinates
from ecoexplore.engine.integrator.events import stop_code
from ecoexplore.engine.integrator.jump import Jump, JumpFunction
from ecoexplore.engine.integrator.lane import Lane, has_jump_due, select
from ecoexplore.engine.integrator.refill import Refill
from ecoexplore.engine.integrator.state import FLOOR_FRACTION
from ecoexplore.engine.integrator.step import FlowScheme, slopes_of
from ecoexplore.engine.integrator.triggers import JumpState, Triggers
from ecoexplore.engine.jumps import actions, filippov
from ecoexplore.engine.jumps.surfaces import surfaces_of
from ecoexplore.engine.observers.integrals import observables_at
from ecoexplore.engine.status import Stop
from ecoexplore.model.equations import Equations

# A guard's rounding error is taken to be its change when the coordinates move by this fraction, a few last digits.
GUARD_ROUNDING = 1e-15
# Jumps pile up if the time between two of one trigger is below the first fraction of the run's time and shrinks, or is
# below the second. No budget of steps reaches a million jumps.
SHRINKING_INTERVAL = 1e-6
LEAST_INTERVAL = 1e-11
# The step after an event on the state is at most this fraction of the time since the last, so that some steps end
# well between the two.
STEP_AFTER_EVENT = 0.25
# A run does not pause beside such a jump, where no orbit could be closed, unless it is this many steps overdue.
LONGEST_DELAY = 64


class _Jumped(NamedTuple):
    """The lanes after the first of their due jumps. The others are as they were."""

    lane: Lane  # Its slopes are still those from before.
    local: LocalCoordinates
    failure: jax.Array  # a `Stop`


class HybridScheme:
    """A flow's scheme, with the model's triggers and jumps."""

    def __init__(self, equations: Equations, flow: FlowScheme) -> None:
        self.flow = flow
        self.triggers = Triggers(equations)
        self.function = None
        self.has_surfaces = surfaces_of(equations) is not None
        if equations.has_events:
            self.function = JumpFunction(
                actions.jump_function(equations), actions.lethal_sizes(equations), flow.coordinates.log
            )
            self._cascade_goes_on = lanewise(actions.cascade_goes_on(equations))
        self._refill = Refill(equations) if equations.has_events and flow.coordinates.log else None
        if self.has_surfaces:
            self._sides_at = lanewise(filippov.starting_sides(equations))
            self._departure, self._leaning, self._offset = (
                lanewise(filippov.part_of_motion(equations, field)) for field in ("departure", "leaning", "offset")
            )

    def begin(self, lane: Lane) -> Lane:
        """Return the lanes, ready for their first step if they have taken none."""
        coordinates, _, controller, _ = self.flow
        layout = self.triggers.layout
        jumps: JumpState = lane.jumps
        is_start = lane.t == jumps.start
        due = jnp.where(is_start, self.triggers.due_at_start(lane.t, lane.inputs.p), 0.0)
        if self.function:
            is_below = is_start & lane_max(self.function.below_thresholds(lane.x))
            due = jnp.where(layout.mask(layout.begins_below) & is_below, 1.0, due)
        if self.has_surfaces:
            jumps = jumps._replace(sides=self._sides(coordinates.near(lane.x, lane.inputs.tiny), lane))
            due = jnp.where(layout.mask(layout.begins_sliding) & lane_max(jumps.sides == 0), 1.0, due)
        ready = self.flow.ready(coordinates.near(lane.x, lane.inputs.tiny, jumps.sides), lane)
        stride = controller.first_step(coordinates, ready._replace(h=jnp.zeros_like(lane.h)))
        jumps = jumps._replace(due=due, stride=jnp.minimum(stride, ready.h))
        return select(lane.steps == 0, ready._replace(jumps=jumps), lane)

    def step(self, lane: Lane) -> Lane:
        """Return the lanes after each running one has made a jump that was due, or else has tried a step."""
        coordinates, stepper, controller, observer = self.flow
        p = lane.inputs.p
        is_jump = has_jump_due(lane)
        start, local, failure = self._jumped(lane, is_jump)
        if self._refill:
            start, is_refill = self._refill.applied(local, start, is_allowed=~is_jump)
            local = coordinates.near(start.x, lane.inputs.tiny, start.jumps.sides)
            is_jump |= is_refill
        jumps: JumpState = start.jumps

        next_times = self.triggers.next_times(lane.t, p)
        horizon = jnp.minimum(jnp.minimum(observer.horizon(lane), lane.inputs.end), lane_min(next_times))
        trial = controller.trial(coordinates, lane, jnp.minimum(horizon, lane.t + jumps.reach))
        trial = select(is_jump, trial._replace(start=lane.t, length=jnp.zeros_like(lane.t), end=lane.t), trial)
        slopes = jax.jit(functools.partial(slopes_of, observer, local, lane), inline=True)
        # A slope that was undefined before a jump must not spoil a step that has no length.
        still = start._replace(slopes=jax.tree.map(jnp.zeros_like, lane.slopes))
        proposal = stepper.propose(local, slopes, select(is_jump, still, start)._replace(t=trial.start), trial.length)
        decision = controller.decide(local, start, trial, proposal, observer.error(local, start, proposal))

        values = select(is_jump, start.values, proposal.values._replace(x=decision.x))
        if self.has_surfaces:
            values = values._replace(x=self._on_surface(local, trial.end, values.x, p))
        new = start._replace(t=trial.end, values=values, slopes=proposal.slopes)
        if proposal.memory is not None:
            new = new._replace(memory=proposal.memory)
        location = self._located(local, start, new, trial.length)
        is_judged = decision.accepted & ~is_jump
        is_refused = is_judged & location.refused
        accepted = jnp.where(is_jump, failure == Stop.RUNNING, decision.accepted & ~is_refused)

        reach = jnp.where(is_judged, location.reach, jnp.inf)
        is_near = is_refused | (reach < jnp.inf) | (jumps.is_near > 0) & ~is_judged
        due = jnp.where(location.crossed, 1.0, self.triggers.due_after_step(lane.t, new.t, p))
        stride = jnp.where(jumps.is_near > 0, jnp.maximum(jumps.stride, trial.length), trial.length)
        new = new._replace(jumps=select(is_jump, jumps, jumps._replace(due=due, stride=stride)))
        new = with_new_scales(coordinates, new)
        old = lane._replace(t=trial.start)
        new = new._replace(record=observer.update(local, old, new, stepper.implicit))
        finished = accepted & observer.finishes(local, old, new)

        running = lane.stop == Stop.RUNNING
        moved = select(running & accepted, new, lane)
        counted = moved._replace(
            h=jnp.where(is_jump | is_refused, start.h, decision.h),
            reach=jnp.where(is_jump, jnp.inf, decision.reach),
            steps=lane.steps + 1,
            jumps=moved.jumps._replace(reach=reach, is_near=is_near.astype(float)),
        )
        stop = self._delayed(counted, stop_code(coordinates, counted, finished, decision.stuck & ~is_jump))
        stop = jnp.where(is_jump & ~accepted, failure, stop)
        stop = jnp.where(lane_max(~self.triggers.usable_times(lane.t, p)), float(Stop.UNUSABLE_TIME), stop)
        return select(running, counted._replace(stop=stop), moved)

    def _delayed(self, lane: Lane, stop: jax.Array) -> jax.Array:
        """Return the `Stop` of each lane, but let it go on if a jump is due, or if it would pause beside one."""
        is_beside_jump = (lane.jumps.is_near > 0) & (lane.steps < lane.inputs.pause + LONGEST_DELAY)
        goes_on = (has_jump_due(lane) & (stop != Stop.HUGE)) | (is_beside_jump & (stop == Stop.PAUSED))
        return jnp.where(goes_on, float(Stop.RUNNING), stop)

    def _guards(self, local: LocalCoordinates, lane: Lane) -> crossings.GuardValues:
        guards = functools.partial(self.triggers.guards, local, p=lane.inputs.p)
        return crossings.GuardValues(*jax.jvp(guards, (lane.t, lane.x), (jnp.ones_like(lane.t), lane.slopes.x)))

    def _located(self, local: LocalCoordinates, old: Lane, new: Lane, h: jax.Array) -> crossings.Location:
        """Return what the guards say about a step."""
        triggers = self.triggers
        if not triggers.is_located.any():
            never = jnp.zeros(old.jumps.due.shape, bool)
            return crossings.Location(never, never[0], jnp.full_like(h, jnp.inf))
        ends = [self._guards(local, lane) for lane in (old, new)]
        start, end = (crossings.GuardValues(*(jnp.where(triggers.is_located, each, 0.0) for each in g)) for g in ends)
        size = jnp.where(new.x > ABSENT, 1 + jnp.abs(new.x), 0.0) if local.coordinates.log else jnp.abs(new.x)
        # These weights are in no simple ratio, so that the effects of several states do not cancel.
        nudge = GUARD_ROUNDING * size * (1.5 + np.cos(np.arange(1.0, len(size) + 1)))[:, None]
        noise = jnp.abs(jax.jvp(lambda x: triggers.guards(local, new.t, x, old.inputs.p), (new.x,), (nudge,))[1])
        noise = jnp.where(noise < jnp.inf, noise, 0.0)
        # A run may start on a surface, or leave one along its tangent, so there the side counts and not the sign.
        is_on_side = triggers.layout.mask(triggers.layout.surfaces, triggers.layout.departure)
        is_armed = jnp.where(is_on_side, end.value > jnp.maximum(start.value, noise), start.value < 0)
        return crossings.locate(start, end, noise, is_armed, new.t, h, old.jumps.stride, old.inputs.rtol)

    def _sides(self, local: LocalCoordinates, lane: Lane) -> jax.Array:
        """Return the sides of lanes that start anew from `local.start`."""
        y = local.states(local.start)
        return self._sides_at(lane.t, y, lane.inputs.p, y if local.coordinates.positive else jnp.abs(y) + lane.peak)

    def _on_surface(self, local: LocalCoordinates, t: jax.Array, x: jax.Array, p: jax.Array) -> jax.Array:
        """Return the coordinates of a sliding lane put back on its surface, from which each step drifts a little."""
        y = local.states(x)
        offset = self._offset(t, y, p, local.sides)
        return x - (jnp.where(local.present, offset / y, 0.0) if local.coordinates.log else offset)

    def _sides_after(self, local: LocalCoordinates, lane: Lane, chosen: jax.Array, moves: jax.Array) -> jax.Array:
        """Return the sides after the `chosen` trigger's jump, which `moves` the states or else only the rates."""
        layout = self.triggers.layout
        sides = lane.jumps.sides
        point = (lane.t, local.states(local.start), lane.inputs.p)
        meets = chosen[layout.surfaces]
        # A run that already slides can only cross. If the second surface attracts too, its crossings pile up.
        sliding = jnp.where(meets & ~lane_max(sides == 0), 0.0, sides)
        enters = (sliding == 0) & (self._departure(*point, sliding) < 0)
        after = jnp.where(meets, jnp.where(enters, 0.0, -sides), sides)
        leaves = chosen[layout.departure] & (sides == 0)
        after = jnp.where(leaves, jnp.where(self._leaning(*point, sliding) > 0, 1.0, -1.0), after)
        return jnp.where(moves, self._sides(local, lane), after) if self.function else after

    def _jumped(self, lane: Lane, is_jump: jax.Array) -> _Jumped:
        """Make the first jump that is due in each lane."""
        coordinates, _, _, observer = self.flow
        layout = self.triggers.layout
        function = self.function
        t = lane.t
        p = lane.inputs.p
        jumps: JumpState = lane.jumps
        chosen = filippov.first_true(jumps.due > 0)
        moves = lane_max(chosen & layout.mask(layout.events, layout.thresholds, layout.begins_below))
        before = coordinates.near(lane.x, lane.inputs.tiny, jumps.sides)
        failure = jnp.full_like(t, Stop.RUNNING)
        x = lane.x
        if function:
            point = (t, p, chosen[layout.events].astype(float))
            acted, is_negative = function.after(before, *point)
            is_gone = function.below_thresholds(acted) | (coordinates.log & (acted <= ABSENT))
            # Rounding in the logarithm must not lift a state back over the threshold that it has just reached.
            is_gone |= function.below_thresholds(lane.x) & lane_max(chosen & layout.mask(layout.thresholds))
            x = jnp.where(moves, function.without(is_gone, acted), lane.x)
            goes_on = self._cascade_goes_on(t, before.states(lane.x), *point[1:]) > 0
            failure = jnp.where(goes_on, float(Stop.PILED_UP), failure)
            failure = jnp.where(lane_max(jnp.isnan(x)), float(Stop.UNDEFINED), failure)
            failure = jnp.where(moves & is_negative, float(Stop.NEGATIVE), failure)
        local = coordinates.near(x, lane.inputs.tiny, jumps.sides)
        sides = self._sides_after(local, lane, chosen, moves) if self.has_surfaces else jumps.sides
        local = coordinates.near(x, lane.inputs.tiny, sides)

        def carry(tangents: jax.Array, dp: jax.Array | None) -> tuple[jax.Array, jax.Array]:
            slope_after = local.slope(t, x, p)
            if self._refill:
                slope_after = jnp.where(local.present, slope_after, self._refill.is_fed(local, t, p).astype(float))
            can_move = lane_max(chosen & layout.mask(layout.events, layout.thresholds, layout.surfaces))

            def guard(t: jax.Array, x: jax.Array, p: jax.Array) -> jax.Array:
                return lane_sum(jnp.where(chosen, self.triggers.guards(before, t, x, p), 0.0))

            rate = jax.jvp(lambda t, x: guard(t, x, p), (t, lane.x), (jnp.ones_like(t), lane.slopes.x))[1]

            def along(dx: jax.Array, dp: jax.Array | None) -> tuple[jax.Array, jax.Array]:
                change_of_p = jnp.zeros_like(p) if dp is None else dp
                change = jax.jvp(functools.partial(guard, t), (lane.x, p), (dx, change_of_p))[1]
                delay = jnp.where(can_move & (change != 0), -change / rate, 0.0)
                dx = dx + lane.slopes.x * delay
                if function:
                    dx = jnp.where(moves, jnp.where(is_gone, 0.0, function.change(before, point, delay, dx, dp)), dx)
                if self.has_surfaces:
                    dx = jax.jvp(functools.partial(self._on_surface, local), (t, x, p), (delay, dx, change_of_p))[1]
                return dx - jnp.where(delay != 0, slope_after * delay, 0.0), delay

            return jax.vmap(along)(tangents, dp)

        def quantities(near: LocalCoordinates) -> jax.Array:
            return jnp.concatenate([near.states(near.start), observables_at(near, t, near.start, p)])

        jump = Jump(carry, lambda: quantities(before) - quantities(local))
        after = lane._replace(values=observer.jumped(jump, lane, lane.values)._replace(x=x))
        if coordinates.linear_positive:  # A state that is emptied may be filled again, with no relative error at first.
            after = after._replace(floor=jnp.where((x == 0) & (lane.x > 0), FLOOR_FRACTION * lane.x, lane.floor))
        after, piles_up = self._with_jump_noted(after, chosen, moves, sides)
        failure = jnp.where(is_jump & (failure == Stop.RUNNING), piles_up, jnp.where(is_jump, failure, 0.0))
        return _Jumped(select(is_jump, after, lane), local, failure)

    def _with_jump_noted(
        self, lane: Lane, chosen: jax.Array, moves: jax.Array, sides: jax.Array
    ) -> tuple[Lane, jax.Array]:
        """Return the lanes with the `chosen` trigger no longer due, and the `Stop` of those whose jumps pile up."""
        layout = self.triggers.layout
        jumps: JumpState = lane.jumps
        of_surfaces = layout.mask(layout.surfaces, layout.departure)
        located = chosen & self.triggers.is_located
        interval = lane.t - jumps.last_time
        span = jnp.abs(lane.t) + jumps.stride
        is_short = (interval < SHRINKING_INTERVAL * span) & (interval <= jumps.last_interval)
        piles_up = located & ((is_short & (jumps.last_interval < jnp.inf)) | (interval < LEAST_INTERVAL * span))
        stop = jnp.where(lane_max(piles_up & layout.mask(layout.events)), float(Stop.PILED_UP), float(Stop.RUNNING))
        stop = jnp.where(lane_max(piles_up & of_surfaces), float(Stop.CHATTERS), stop)
        longest = lane_min(jnp.where(located & layout.mask(layout.events), STEP_AFTER_EVENT * interval, jnp.inf))
        noted = jumps._replace(
            due=jnp.where(moves & of_surfaces, 0.0, jumps.due - chosen.astype(float)),  # A jump finds its sides anew.
            last_time=jnp.where(located, lane.t, jumps.last_time),
            last_interval=jnp.where(located, interval, jumps.last_interval),
            sides=sides,
            stride=jnp.minimum(jumps.stride, longest),
            is_near=lane_max(located).astype(float),
        )
        return lane._replace(h=jnp.minimum(lane.h, longest), jumps=noted), stop
