"""Locate the time at which a *guard*, a function of the time and the states, rises through zero within a step.

A step that carries a guard too far past zero is rejected, and is tried again up to the zero of Hermite's cubic. So the
run lands just beyond the zero by a step of the solver's own, and no state is interpolated. That takes about three more
steps. A step in which a guard turns near zero is cut at the turn, since it could otherwise hide two crossings. One in
which a guard turns twice can still hide them.

These are elementwise JAX functions. Guards lie along the first axis, and lanes along the last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ecoexplore.engine.backends.lanewise import lane_min
from ecoexplore.engine.limits import NONZERO, ROUNDING

# A run may pass a zero by this fraction of a step, times the tolerance. The error is then small beside a step's own.
OVERSHOOT = 0.1
# Newton's method on the cubic takes this many iterations, after which the cubic's own error is the larger.
CUBIC_ITERATIONS = 3
# A step is cut at a turn to between these fractions of its length, so that it neither stalls nor is tried unchanged.
SHORTEST_CUT = 0.1
LONGEST_CUT = 0.9
# A zero that lies within this fraction of a step ahead is aimed at directly, by Newton's method.
JUST_AHEAD = 0.02


class GuardValues(NamedTuple):
    """The guards (guards, lanes) at one end of a step."""

    value: jax.Array
    rate: jax.Array


class Location(NamedTuple):
    """What the guards say about a step whose error is within the tolerance."""

    crossed: jax.Array  # (guards, lanes): the guard rose through zero
    refused: jax.Array  # (lanes,): the step must be tried again
    reach: jax.Array  # (lanes,): the bound on the next trial, or infinity


def time_tolerance(t: jax.Array, stride: jax.Array, rtol: jax.Array) -> jax.Array:
    """Return the time by which a run may pass a zero, if its steps have about the length `stride`."""
    return OVERSHOOT * rtol * stride + 4 * ROUNDING * jnp.abs(t)


def locate(
    start: GuardValues,
    end: GuardValues,
    noise: jax.Array,
    is_armed: jax.Array,
    t: jax.Array,
    h: jax.Array,
    stride: jax.Array,
    rtol: jax.Array,
) -> Location:
    """Judge a step of length `h` that ends at `t`.

    `noise` is the rounding error of each guard, and `is_armed` says whether it counts as below zero at the start.
    `stride` is the length of the lane's recent steps.
    """
    crossed = is_armed & (end.value >= 0)
    slope = jnp.maximum(end.rate, (end.value - start.value) / (h + NONZERO)) + NONZERO
    tolerance = time_tolerance(t, jnp.maximum(h, stride), rtol)
    is_too_far = crossed & (end.value > tolerance * slope + noise) & (h > tolerance)
    zero, slope_at_zero = _zero_of_cubic(start, end, h)
    beyond = (time_tolerance(t, jnp.maximum(zero, stride), rtol) + noise / jnp.maximum(slope_at_zero, NONZERO)) / 2
    retry = jnp.where(end.rate > 0, zero + jnp.minimum(beyond, (h - zero) / 2), h / 2)
    retry = jnp.where(is_too_far, jnp.maximum(retry, tolerance / 4), jnp.inf)

    # If its slope is monotone, a guard goes no further beyond both its ends than this.
    bulge = h * jnp.minimum(jnp.abs(start.rate), jnp.abs(end.rate))
    peaks = (start.value < 0) & (end.value < 0) & (start.rate > 0) & (end.rate < 0)
    dips = ~is_armed & (start.value >= 0) & (end.value >= 0) & (start.rate < 0) & (end.rate > 0)
    may_hide = (peaks | dips) & (bulge > jnp.minimum(jnp.abs(start.value), jnp.abs(end.value)) + noise)
    turn = h * jnp.clip(start.rate / (start.rate - end.rate), SHORTEST_CUT, LONGEST_CUT)
    retry = lane_min(jnp.where(may_hide & (h > tolerance), turn, retry))

    ahead = -end.value / (end.rate + NONZERO)
    is_near = (end.value < 0) & (end.rate > 0) & (ahead < JUST_AHEAD * jnp.maximum(h, stride))
    aim = lane_min(jnp.where(is_near, ahead + (tolerance + noise / (end.rate + NONZERO)) / 2, jnp.inf))
    refused = retry < jnp.inf
    return Location(crossed, refused, jnp.where(refused, retry, aim))


def _zero_of_cubic(start: GuardValues, end: GuardValues, h: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the time into the step at which Hermite's cubic rises through zero, and its rate there."""
    rise = end.value - start.value
    d0 = h * start.rate
    d1 = h * end.rate
    b = 3 * rise - 2 * d0 - d1
    c = d0 + d1 - 2 * rise
    # A guard that first falls is approached from the end, since the secant would lead to the wrong side of its trough.
    s = jnp.where(d0 < 0, 1.0, jnp.clip(-start.value / (rise + NONZERO), 0.0, 1.0))
    for _ in range(CUBIC_ITERATIONS):
        slope = d0 + s * (2 * b + 3 * c * s)
        correction = (start.value + s * (d0 + s * (b + s * c))) / slope
        s = jnp.where(slope > 0, jnp.clip(s - correction, 0.0, 1.0), s)
    return s * h, slope / (h + NONZERO)
