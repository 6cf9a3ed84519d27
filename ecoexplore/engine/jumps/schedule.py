"""The times of one event, which repeat with the forcing period if the model has one.

These are elementwise JAX functions. `times` has shape (times, lanes), and all else (lanes,). The `period` is None for
times that do not repeat.

A run that has reached the time t has had every event up to t and a rounding error beyond it. So an integration takes in
an event at its end, leaves out one at its start, and is not misled if 3 × 0.1 is not quite 0.3.
"""

import jax
import jax.numpy as jnp

from ecoexplore.engine.backends.lanewise import lane_max, lane_min, lane_sum
from ecoexplore.engine.forcing.switching import SWITCH_TIME_RESOLUTION

# A time below this fraction of the period counts as its start. It is the rounding error after 100,000 periods.
START_OF_PERIOD = 1e-8


def reached(t: jax.Array) -> jax.Array:
    """Return the latest time that counts as reached at `t`."""
    return t + SWITCH_TIME_RESOLUTION * jnp.abs(t)


def snapped(times: jax.Array, period: jax.Array) -> jax.Array:
    """Return the times, with 0 for those that later periods could not tell from it. Their derivatives are kept."""
    return times - jax.lax.stop_gradient(jnp.where(jnp.abs(times) < START_OF_PERIOD * period, times, 0.0))


def _coming(times: jax.Array, period: jax.Array | None, t: jax.Array) -> jax.Array:
    if period is None:
        return jnp.where(times > reached(t), times, jnp.inf)
    return times + (jnp.floor((reached(t) - times) / period) + 1) * period


def next_time(times: jax.Array, period: jax.Array | None, t: jax.Array) -> jax.Array:
    """Return the first time of the event that has not been reached at `t`, or infinity if there is none."""
    return lane_min(_coming(times, period, t))


def count_in_step(times: jax.Array, period: jax.Array | None, t: jax.Array, end: jax.Array) -> jax.Array:
    """Return how many of the times a step from `t` to `end` reaches. Several may be equal."""
    return lane_sum((_coming(times, period, t) <= reached(end)).astype(float))


def _past(times: jax.Array, period: jax.Array | None, t: jax.Array) -> jax.Array:
    if period is None:
        return jnp.where(times <= reached(t), times, -jnp.inf)
    return times + jnp.floor((reached(t) - times) / period) * period


def time_since(times: jax.Array, period: jax.Array | None, t: jax.Array) -> jax.Array:
    """Return the time since the event last happened. Its derivatives say how the parameters move that event."""
    return t - lane_max(_past(times, period, t))


def count_at_start(times: jax.Array, period: jax.Array | None, t: jax.Array) -> jax.Array:
    """Return how often the event acts on an initial condition at `t`. One at the end of the period does not at 0."""
    is_due = t - _past(times, period, t) <= reached(t) - t
    if period is not None:
        is_due &= (times < period / 2) | (t != 0)
    return lane_sum(is_due.astype(float))


def is_usable(times: jax.Array, period: jax.Array | None) -> jax.Array:
    """Return whether all the times are finite, and within the period if there is one."""
    is_inside = jnp.abs(times) < jnp.inf if period is None else (times >= 0) & (times <= reached(period))
    return ~lane_max(~is_inside)
