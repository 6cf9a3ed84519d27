"""The observers that keep the coordinates at the ends of some steps, so that nothing is interpolated."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.backends.lanewise import lane_min
from ecoexplore.engine.integrator.coordinates import LocalCoordinates
from ecoexplore.engine.integrator.lane import Lane
from ecoexplore.engine.observers.base import Observer


def with_sample(samples: jax.Array, times: jax.Array, t: jax.Array, value: jax.Array) -> jax.Array:
    """Return the samples (slots, ..., lanes), with the value in each slot whose time in `times` is exactly `t`."""
    due = jnp.expand_dims(times == t, range(1, value.ndim))
    return jnp.where(due, value, samples)


@dataclass(frozen=True)
class SaveAtObserver(Observer):
    """An observer that ends steps on given times.

    Its inputs are the times (slots,), and its record is the coordinates (slots, states) at those that were reached.
    """

    def horizon(self, lane: Lane) -> jax.Array:
        times = lane.inputs.observer
        return lane_min(jnp.where(times > lane.t, times, jnp.inf))

    def update(self, local: LocalCoordinates, old: Lane, new: Lane, implicit: bool) -> jax.Array:
        return with_sample(old.record, old.inputs.observer, new.t, new.x)


@dataclass(frozen=True)
class CheckpointObserver(Observer):
    """An observer that notes where a run is after every `interval` steps, and leaves the steps as they are.

    Row k of its record (slots, 1 + states) holds the time and the coordinates after the last accepted step among those
    numbered from k × interval to (k + 1) × interval − 1. A row stays as it was if there is no such step.
    """

    interval: int

    def update(self, local: LocalCoordinates, old: Lane, new: Lane, implicit: bool) -> jax.Array:
        first_steps = self.interval * np.arange(len(old.record), dtype=float)[:, None]
        due = (first_steps <= old.steps) & (old.steps < first_steps + self.interval)
        return jnp.where(due[:, None], jnp.concatenate([new.t[None], new.x]), old.record)
