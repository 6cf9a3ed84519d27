"""The observer that finds the least and the greatest value of each state and observable, and when they occur.

An extreme within a step comes from Hermite interpolation (engine/hermite.py). A maximum and a minimum within the same
step are both missed, since the rate then has the same sign at the two ends.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.backends.lanewise import lane_max
from ecoexplore.engine.hermite import Jet, turning_point
from ecoexplore.engine.integrator.coordinates import LocalCoordinates
from ecoexplore.engine.integrator.lane import Lane, Leaf, fusion_barrier, has_jump_due, select
from ecoexplore.engine.observers.base import Observer, ObserverState
from ecoexplore.engine.observers.integrals import observables_at


class Extremes(NamedTuple):
    """The range so far of each quantity: the coordinates and then the observables. Fields have shape (quantities,)."""

    low: Leaf
    high: Leaf
    low_time: Leaf
    high_time: Leaf


class RangeRecord(NamedTuple):
    """The record of a `RangeObserver`."""

    observed: Leaf  # (observables,): their values at the lane's time
    observed_rate: Leaf  # (observables,)
    extremes: Extremes


@dataclass(frozen=True)
class RangeObserver(Observer):
    """An observer that records the extremes since the start of the call, in a `RangeRecord`.

    It looks only at the steps in which some quantity turns or jumps, which are few, so that the others cost almost
    nothing. The caller must therefore compare the extremes with the values at the end.
    """

    @staticmethod
    def initial_state(runs: int, states: int, observables: int) -> ObserverState:
        """Return the state before the first step, which only gives the shape of what `begin` fills in."""
        blank = np.broadcast_to(0.0, (runs, states + observables))
        extremes = Extremes(blank, blank, blank, blank)
        return ObserverState(record=RangeRecord(blank[:, states:], blank[:, states:], extremes))

    def begin(self, local: LocalCoordinates, lane: Lane, implicit: bool) -> RangeRecord:
        value, rate, _ = jet_of_quantities(local, lane, implicit=True, at_true_depth=True)
        now = jnp.broadcast_to(lane.t, value.shape)
        states = len(lane.x)
        return RangeRecord(value[states:], rate[states:], Extremes(value, value, now, now))

    def update(self, local: LocalCoordinates, old: Lane, new: Lane, implicit: bool) -> RangeRecord:
        record: RangeRecord = old.record
        states = len(old.x)
        start = jet_of_quantities(local, old, implicit, at_true_depth=True)._replace(
            value=jnp.concatenate([old.x, record.observed]), rate=jnp.concatenate([old.slopes.x, record.observed_rate])
        )
        end = jet_of_quantities(local, new, implicit, at_true_depth=True)
        turns = (start.rate > 0) != (end.rate > 0)
        turns |= (start.rate < 0) != (end.rate < 0)
        rise = end.value[states:] - record.observed
        jumps_back = ((rise > 0) & (record.observed_rate <= 0)) | ((rise < 0) & (record.observed_rate >= 0))
        from_start = _widened(record.extremes, start.value, start.value, old.t)
        widened = extremes_after_step(from_start, old, new, (start, end), implicit)[0]
        # Written as one selection, the interpolation and the second derivatives are skipped in the other steps.
        may_widen = lane_max(jnp.concatenate([turns, jumps_back])) | has_jump_due(old) | local.coordinates.discrete
        extremes = select(may_widen, widened, record.extremes)
        return RangeRecord(end.value[states:], end.rate[states:], extremes)


def jet_of_quantities(local: LocalCoordinates, lane: Lane, implicit: bool, *, at_true_depth: bool = False) -> Jet:
    """Return the quantities and their derivatives by time. Under stiffness the second are noisy, and are left at 0."""
    point = (lane.t, lane.x)
    one = jnp.ones_like(lane.t)

    def quantities(t: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.concatenate([x, observables_at(local, t, x, lane.inputs.p, at_true_depth=at_true_depth)])

    def rates(t: jax.Array, x: jax.Array) -> jax.Array:
        return jax.jvp(quantities, (t, x), (one, local.slope(t, x, lane.inputs.p)))[1]

    if local.coordinates.discrete:
        value = quantities(*point)
        return Jet(value, jnp.zeros_like(value), jnp.zeros_like(value))
    value, rate = jax.jvp(quantities, point, (one, lane.slopes.x))
    acceleration = jnp.zeros_like(value) if implicit else jax.jvp(rates, point, (one, lane.slopes.x))[1]
    return Jet(fusion_barrier(lane, value), fusion_barrier(lane, rate), fusion_barrier(lane, acceleration))


def extremes_after_step(
    before: Extremes, old: Lane, new: Lane, jets: tuple[Jet, Jet], implicit: bool
) -> tuple[Extremes, jax.Array, jax.Array]:
    """Return the extremes after a step with these jets at its ends, and its range past its start."""
    start, end = jets
    h = new.t - old.t
    fraction, inner_value = turning_point(start, end, h, quintic=not implicit)
    turns_within = (jnp.sign(start.rate) * end.rate < 0) & ~jnp.isnan(inner_value)
    inner_value = fusion_barrier(old, jnp.where(turns_within, inner_value, end.value))
    time = fusion_barrier(old, old.t + jnp.where(turns_within, fraction, 1.0) * h)
    top = jnp.maximum(inner_value, end.value)
    bottom = jnp.minimum(inner_value, end.value)
    return _widened(before, bottom, top, time), bottom, top


def _widened(before: Extremes, bottom: jax.Array, top: jax.Array, time: jax.Array) -> Extremes:
    return Extremes(
        low=jnp.minimum(before.low, bottom),
        high=jnp.maximum(before.high, top),
        low_time=jnp.where(bottom < before.low, time, before.low_time),
        high_time=jnp.where(top > before.high, time, before.high_time),
    )
