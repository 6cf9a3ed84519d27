"""The observer that records a run's returns to a Poincaré section, and the box that the run stays in.

The section of an autonomous run is the plane through its first point that is normal to the flow there. The run returns
when it crosses that plane in the direction of the flow, but not by a jump. A forced run or a map has a stroboscopic
section instead, and returns after each period. The distance of a return is the largest weighted difference of any
state from the first point, and in a positive domain that difference is of the logarithms.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.backends.lanewise import lane_max, lane_sum
from ecoexplore.engine.hermite import section_crossing
from ecoexplore.engine.integrator.coordinates import LocalCoordinates
from ecoexplore.engine.integrator.lane import Lane, Leaf, fusion_barrier, has_jump_due, select
from ecoexplore.engine.limits import NONZERO
from ecoexplore.engine.observers.base import Observer, ObserverState

# A return replaces the best so far only if its distance is below this fraction of that one's. A multiple of the period
# returns about as close as the period itself, so this favours the shortest.
CLOSER = 0.4
# A later return is close if it is within this factor of the best one's distance, which leaves room for solver error.
ABOUT_AS_CLOSE = 3.0
# The least distance among this many first returns is kept, to be compared with the least of the late ones.
EARLY_RETURNS = 8


class PoincareInputs(NamedTuple):
    """The inputs of a `PoincareObserver`."""

    period: Leaf  # of the forcing, or infinity for a run that is autonomous
    weight: Leaf  # (states,): the factor on each state's difference
    noise: Leaf  # Distances below this count as equal.
    length: Leaf  # the steps in the window, after which a forced run finishes its period
    start_time: Leaf


class Section(NamedTuple):
    """The plane of an autonomous run, in weighted differences from its first point. Fields have shape (states,)."""

    anchor: Leaf  # the first point, in the lane's coordinates
    velocity: Leaf  # of the weighted differences there
    normal: Leaf  # velocity / |velocity|², so that the distance ahead of the plane is a time


class VisitedRange(NamedTuple):
    """Bounds of the coordinates at the ends of the steps. Fields have shape (states,)."""

    low: Leaf
    high: Leaf
    early_high: Leaf  # in the first half of the window
    late_high: Leaf  # in the second half


class Returns(NamedTuple):
    """The returns so far. `Window` says what each of these numbers means."""

    return_distance: Leaf = np.inf
    return_time: Leaf = 0.0
    loops: Leaf = 0.0
    returns: Leaf = 0.0
    close_returns: Leaf = 0.0
    early_distance: Leaf = np.inf
    late_distance: Leaf = np.inf
    close_return_interval: Leaf = 0.0
    close_return_time: Leaf = 0.0  # the time of the last close return
    last_gap: Leaf = np.inf
    last_interval: Leaf = 0.0
    last_return_time: Leaf = 0.0


class PoincareRecord(NamedTuple):
    """The record of a `PoincareObserver`."""

    section: Section
    side: Leaf  # how far the lane is ahead of the plane
    strobe: Leaf  # the time of a forced run's next return
    box: VisitedRange
    returns: Returns
    last_offset: Leaf  # (states,): the weighted differences of the last return from the first point


class _Crossing(NamedTuple):
    """Whether a step returned to the section. The other two fields have a meaning only where it did."""

    returned: jax.Array
    offset: jax.Array  # (states, lanes): the weighted differences from the first point
    time: jax.Array  # since the start of the window


@dataclass(frozen=True)
class PoincareObserver(Observer):
    """An observer that records the returns to a Poincaré section. A forced run must start at time 0.

    Its inputs are `PoincareInputs`, and its record is a `PoincareRecord`.
    """

    @staticmethod
    def initial_state(inputs: PoincareInputs, x: np.ndarray) -> ObserverState:
        """Return the state of runs that start from `x`, which only gives the shape of what `begin` fills in."""
        box = VisitedRange(x, x, x, x)
        return ObserverState(
            inputs, PoincareRecord(Section(x, x, x), 0.0, inputs.period, box, Returns(), np.zeros_like(x))
        )

    def horizon(self, lane: Lane) -> jax.Array:
        return lane.record.strobe

    def begin(self, local: LocalCoordinates, lane: Lane, implicit: bool) -> PoincareRecord:
        record: PoincareRecord = lane.record
        x = lane.x
        velocity = lane.slopes.x * lane.inputs.observer.weight
        if local.coordinates.linear_positive:
            velocity = jnp.where(x > 0, velocity / x, 0.0)
        normal = velocity / (lane_sum(velocity**2) + NONZERO)
        return record._replace(section=Section(x, velocity, normal), box=record.box._replace(low=x, high=x))

    def update(self, local: LocalCoordinates, old: Lane, new: Lane, implicit: bool) -> PoincareRecord:
        record: PoincareRecord = old.record
        inputs: PoincareInputs = old.inputs.observer
        offset = _offset(local, old, new.x)
        side = fusion_barrier(old, lane_sum(offset * record.section.normal))
        crossing = _plane_crossing(local, old, new, side)
        strobe = record.strobe
        if local.coordinates.clocked:
            strobed = _is_strobed(old, new)
            stroboscopic = _Crossing(strobed, offset, new.t)
            crossing = (
                stroboscopic if local.coordinates.discrete else select(inputs.period < jnp.inf, stroboscopic, crossing)
            )
            strobe = jnp.where(strobed, (record.returns.returns + 2) * inputs.period, strobe)
        is_late = 2 * old.steps >= inputs.length
        box = _next_box(record.box, new.x, is_late)
        # Written as one selection, all the work on a crossing can be skipped in the steps that have none.
        if_returned = (_next_returns(old, crossing, is_late), crossing.offset)
        returns, last_offset = select(crossing.returned, if_returned, (record.returns, record.last_offset))
        return PoincareRecord(record.section, side, strobe, box, returns, last_offset)

    def finishes(self, local: LocalCoordinates, old: Lane, new: Lane) -> jax.Array | bool:
        """End a forced run with the first whole period after its window's length."""
        if not local.coordinates.clocked:
            return False
        return _is_strobed(old, new) & (old.steps >= old.inputs.observer.length)


def _is_strobed(old: Lane, new: Lane) -> jax.Array:
    """Return whether a step completes a forcing period, with any jumps at its end."""
    return (new.t == old.record.strobe) & ~has_jump_due(new)


def _offset(local: LocalCoordinates, lane: Lane, x: jax.Array) -> jax.Array:
    """Return the weighted differences of the coordinates from the first point."""
    anchor = lane.record.section.anchor
    weight = lane.inputs.observer.weight
    if local.coordinates.linear_positive:  # This is log(x / anchor), with an error of third order.
        return 2 * weight * (x - anchor) / (jnp.abs(x) + anchor + NONZERO)
    return weight * (x - anchor)


def _plane_crossing(local: LocalCoordinates, old: Lane, new: Lane, side: jax.Array) -> _Crossing:
    """Locate the crossing of the plane within a step, which ends `side` ahead of the plane."""
    record: PoincareRecord = old.record
    h = new.t - old.t
    fraction, point = section_crossing((record.side, side), (old.x, new.x), (old.slopes.x, new.slopes.x), h)
    offset = _offset(local, old, point)
    # The interpolated point is near the plane but not on it, so it is moved there along the flow.
    ahead = lane_sum(offset * record.section.normal)
    offset = offset - ahead * record.section.velocity
    # That move takes the speed of the first point. Beside a saddle this is tiny, and the time would leave the step.
    within_step = jnp.minimum(jnp.maximum(fraction * h - ahead, 0.0), h)
    time = (old.t - old.inputs.observer.start_time) + within_step
    return _Crossing((record.side < 0) & (side >= 0) & ~has_jump_due(old), offset, time)


def _next_box(box: VisitedRange, x: jax.Array, is_late: jax.Array) -> VisitedRange:
    high = jnp.maximum(box.high, x)
    return VisitedRange(
        low=jnp.minimum(box.low, x),
        high=high,
        early_high=jnp.where(is_late, box.early_high, high),
        late_high=jnp.where(is_late, jnp.maximum(box.late_high, x), x),
    )


def _next_returns(lane: Lane, crossing: _Crossing, is_late: jax.Array) -> Returns:
    """Return the lane's `Returns` after a step that has returned."""
    old: Returns = lane.record.returns
    noise = lane.inputs.observer.noise
    time = crossing.time
    distance = fusion_barrier(lane, lane_max(jnp.abs(crossing.offset)))
    count = old.returns + 1
    is_best = (distance < CLOSER * old.return_distance) & (old.return_distance > noise)
    is_close = distance < ABOUT_AS_CLOSE * jnp.maximum(old.return_distance, noise)
    interval = jnp.where(is_close, time - old.close_return_time, old.close_return_interval)
    return Returns(
        return_distance=jnp.where(is_best, distance, old.return_distance),
        return_time=jnp.where(is_best, time, old.return_time),
        loops=jnp.where(is_best, count, old.loops),
        returns=count,
        close_returns=jnp.where(is_best, 1.0, old.close_returns + is_close.astype(float)),
        early_distance=jnp.where(count <= EARLY_RETURNS, jnp.minimum(old.early_distance, distance), old.early_distance),
        late_distance=jnp.where(is_late, jnp.minimum(old.late_distance, distance), old.late_distance),
        close_return_interval=jnp.where(is_best, time, interval),
        close_return_time=jnp.where(is_best | is_close, time, old.close_return_time),
        last_gap=lane_max(jnp.abs(crossing.offset - lane.record.last_offset)),
        last_interval=time - old.last_return_time,
        last_return_time=time,
    )
