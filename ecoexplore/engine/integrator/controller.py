"""The controller, which chooses the length of each step and accepts or rejects its result.

`ErrorController` is the standard integral controller. With e the largest estimated error as a multiple of what is
allowed, a step is accepted if e ≤ 1, and the next has the length h × SAFETY × e^(-1/order). Predictive control was
tried, and saved no steps at equal error.

Errors are relative, with no absolute tolerance, because a population of 1e-60 may recover. In log coordinates the
absolute error of a logarithm is the relative error of its state.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ecoexplore.engine.backends.lanewise import lane_max
from ecoexplore.engine.integrator import events
from ecoexplore.engine.integrator.coordinates import LONGEST_RISE, Coordinates, LocalCoordinates
from ecoexplore.engine.integrator.events import Trial
from ecoexplore.engine.integrator.inflows import Inflow
from ecoexplore.engine.integrator.lane import Lane, fusion_barrier
from ecoexplore.engine.limits import LEAST_SCALE, NONZERO, ROUNDING
from ecoexplore.engine.steppers.runge_kutta import Proposal

# This factor on the next step gave the fewest steps at equal error.
SAFETY = 0.78
# One error estimate is trusted to change the step only within these factors.
MAX_SHRINK = 0.2
MAX_GROWTH = 5.0
# Added to the error, so that an exact step divides by no zero. It is far too small to limit the growth.
LEAST_ERROR = 1e-30
# No step resolves a jump in the rates, so the shortest step may cross one with this relative error.
ROUGHEST = 1e-4
# The first step changes the fastest coordinate by this fraction, or has the second length if nothing moves. Neither
# value matters much, since the controller corrects a poor choice within a few steps.
FIRST_CHANGE = 0.02
FIRST_STEP_AT_REST = 1e-6
# A floor shrinks by this factor in each step. It thus outlasts the zero crossings of a real-valued state, and the
# first steps of one that is filled from zero.
FLOOR_DECAY = 0.9
# The floor of a real-valued state is kept at this fraction of its size or above, ready for its next zero crossing.
REAL_FLOOR = 0.1
# A slope that sums many terms is noisy, and a deep logarithm gathers that noise all the way down. Its error may be this
# fraction of its depth, or else the noise alone would keep the steps of a run at rest from lengthening.
DEPTH_ROUNDING = 100 * ROUNDING


class StepDecision(NamedTuple):
    """What a controller makes of a trial step. `x` has shape (states, lanes), and the others (lanes,)."""

    accepted: jax.Array
    stuck: jax.Array  # The step was rejected, and no shorter one is possible.
    x: jax.Array  # where an accepted step ends: at the proposal, unless an inflow has raised a state (inflows.py)
    h: jax.Array  # the lane's next `h`
    reach: jax.Array  # the lane's next `reach`


class ErrorController(NamedTuple):
    """Steps that keep the estimated relative error of each coordinate below the lane's `rtol`."""

    order: int  # the power of the step with which that estimate shrinks

    def first_step(self, coordinates: Coordinates, lane: Lane) -> jax.Array:
        """Return the step with which the last call ended, or one from the slopes if there was none."""
        speed = lane_max(jnp.abs(lane.slopes.x) / error_scale(coordinates, lane, lane.x))
        estimate = jnp.where(speed > 0, FIRST_CHANGE / speed, FIRST_STEP_AT_REST)
        return jnp.where(lane.h > 0, lane.h, estimate)

    def trial(self, coordinates: Coordinates, lane: Lane, horizon: jax.Array) -> Trial:
        """Return the lane's `h`, held between the shortest and the longest step and then cut by the events."""
        shortest = shortest_step(lane)
        wanted = jnp.minimum(lane.h, lane.inputs.longest)
        if coordinates.ignores_ratios:
            speed = lane_max(lane.slopes.x / coordinates.longest_rise(lane.x, lane.inputs.tiny))
            wanted = jnp.minimum(wanted, 1 / jnp.maximum(speed, LEAST_SCALE))
        elif coordinates.log:
            wanted = jnp.minimum(wanted, LONGEST_RISE / jnp.maximum(lane_max(lane.slopes.x), LEAST_SCALE))
        wanted = fusion_barrier(lane, jnp.where(wanted > shortest, wanted, shortest))
        if coordinates.check_step is None:
            return events.land_on_horizon(lane, wanted, horizon)
        return events.cut_at_switches(coordinates.check_step, lane, wanted, horizon)

    def decide(
        self, local: LocalCoordinates, lane: Lane, trial: Trial, proposal: Proposal, observer_error: jax.Array | float
    ) -> StepDecision:
        """Accept the steps whose error is within the tolerance, and choose the next from that error."""
        coordinates = local.coordinates
        switching = trial.switching
        inflow = Inflow.at(local, lane, trial, proposal) if switching is not None and coordinates.log else None
        worst = _relative_error(local, lane, trial, proposal, inflow)
        error = jnp.maximum(worst * (1 / lane.inputs.rtol), observer_error)
        # The slope at the end has no weight in some estimates. It is tested apart, so that the next step need not wait.
        is_defined = ~lane_max(~jnp.isfinite(proposal.slopes.x))

        is_shortest = trial.length <= shortest_step(lane)
        accurate = is_defined & ((error <= 1) | (is_shortest & (worst < ROUGHEST) & (error < jnp.inf)))
        accepted = accurate if switching is None else accurate & ~switching.refused
        accepted = fusion_barrier(lane, accepted.astype(float)) > 0

        h = jnp.where(is_defined, next_step(trial.length, error, self.order), MAX_SHRINK * trial.length)
        # A step that an event has cut short says little about how long a step could be.
        h = jnp.where(trial.shortened & accepted, jnp.maximum(h, trial.wanted), h)
        x = proposal.values.x
        reach = lane.reach
        if switching is not None:
            h = jnp.where(switching.crosses | switching.refused, lane.h, h)
            reach = switching.reach
        if inflow is not None:
            x, stale_slopes = inflow.revived(local, lane.inputs.longest)
            reach = jnp.where(stale_slopes & accepted, 0.0, reach)  # The next step then only takes the slopes anew.
        return StepDecision(accepted, ~accurate & is_shortest, x, h, reach)


def shortest_step(lane: Lane) -> jax.Array:
    """Return the step below which adding it to the time would be mostly rounding error."""
    return ROUNDING * jnp.abs(lane.t) + NONZERO


def next_step(h: jax.Array, error: jax.Array, order: int) -> jax.Array:
    """Return h × SAFETY × error^(-1/order), within the limits on its change. An error of NaN shrinks it the most."""
    error = error + LEAST_ERROR
    # The default solver has order 8, and three square roots are much faster than a power.
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(error))) if order == 8 else error ** (1 / order)
    following = jnp.minimum(SAFETY * h / root, MAX_GROWTH * h)
    return jnp.where(following > MAX_SHRINK * h, following, MAX_SHRINK * h)


def error_scale(coordinates: Coordinates, lane: Lane, end: jax.Array) -> jax.Array | float:
    """Return what the error in each coordinate is relative to, in a step from `lane.x` to `end`.

    That is 1 for a logarithm, and otherwise the larger size plus the floor. A real-valued state is not followed below
    the rounding error of its peak, nor a large model's logarithm below that of its depth.
    """
    if coordinates.log and coordinates.has_many_states:
        return 1 + DEPTH_ROUNDING * jnp.maximum(lane.inputs.tiny - lane.x, 0.0) / lane.inputs.rtol
    if coordinates.log:
        return 1.0
    size = jnp.maximum(jnp.abs(lane.x), jnp.abs(end)) + lane.floor
    return size + (LEAST_SCALE if coordinates.positive else LEAST_SCALE + ROUNDING * lane.peak / lane.inputs.rtol)


def with_new_scales(coordinates: Coordinates, lane: Lane) -> Lane:
    """Return a lane that has just taken a step, with its floors and peaks brought up to date."""
    if coordinates.log:
        return lane
    size = jnp.abs(lane.x)
    floor = jnp.where(size > 0, FLOOR_DECAY * lane.floor, lane.floor)
    if coordinates.positive:
        return lane._replace(floor=floor)
    return lane._replace(floor=jnp.maximum(floor, REAL_FLOOR * size), peak=jnp.maximum(lane.peak, size))


def _relative_error(
    local: LocalCoordinates, lane: Lane, trial: Trial, proposal: Proposal, inflow: Inflow | None
) -> jax.Array:
    """Return the largest relative error of any coordinate. It is infinite or NaN for a step that is not allowed."""
    coordinates = local.coordinates
    end = proposal.values.x
    rtol = lane.inputs.rtol
    scale = error_scale(coordinates, lane, end)
    if trial.switching is not None:
        # The forcing is only as exact as the time, so the error that a shift by the shortest step makes is excused.
        excused = jnp.minimum(shortest_step(lane) * jnp.abs(lane.slopes.x), ROUGHEST * scale)
        excused = jnp.where(events.is_forced(lane), excused, 0.0)
        if inflow is not None:
            excused += inflow.excused_error(trial.length)
        scale = scale + excused / rtol
    relative = proposal.errors.x / scale
    if coordinates.log:
        relative = jnp.where(end - local.centre > 2 * LONGEST_RISE, jnp.inf, relative)
    elif coordinates.positive:
        relative = jnp.where(end < -rtol * lane.floor, jnp.inf, relative)
    return lane_max(relative)
