"""The times of one event, which repeat with the forcing period if the model has one.

These are elementwise JAX functions. `times` has shape (times, lanes), and all else (lanes,). The `period` is None for
times that do not repeat.

A run that has reached the time t has had every event up to t and a rounding error beyond it. So an integration takes in
an event at its end, leaves out one at its start, and is not misled if 3 × 0.1 is not quite 0.3.
"""

import jax
import jax.numpy as jnp

from ecoexplore.engine.backends.lanewise import lane_max
from ecoexplore.engine.forcing.switching import SWITCH_TIME_RESOLUTION


def reached(t: jax.Array) -> jax.Array:
    """Return the latest time that counts as reached at `t`."""
    return t + SWITCH_TIME_RESOLUTION * jnp.abs(t)


def next_time(times: jax.Array, period: jax.Array | None, t: jax.Array) -> jax.Array:
    """Return the first time of the event that has not been reached at `t`, or infinity if there is none."""
    if period is None:
        return -lane_max(-jnp.where(times > reached(t), times, jnp.inf))
    return -lane_max(-(times + (jnp.floor((reached(t) - times) / period) + 1) * period))


def time_since(times: jax.Array, period: jax.Array | None, t: jax.Array) -> jax.Array:
    """Return the time since the event last happened. Its derivatives say how the parameters move that event."""
    if period is None:
        return -lane_max(jnp.where(times <= reached(t), times - t, -jnp.inf))
    return -lane_max(times + jnp.floor((reached(t) - times) / period) * period - t)


def is_due_at_start(times: jax.Array, period: jax.Array | None, t: jax.Array) -> jax.Array:
    """Return whether the event acts on an initial condition at `t`. One at the end of the period does not at 0."""
    if period is not None:
        times = jnp.where((times == period) & (t == 0), period / 2, times)
    return time_since(times, period, t) <= reached(t) - t


def is_usable(times: jax.Array, period: jax.Array | None) -> jax.Array:
    """Return whether all the times are finite, and within the period if there is one."""
    is_inside = jnp.abs(times) < jnp.inf if period is None else (times >= 0) & (times <= reached(period))
    return ~lane_max(~is_inside)
