"""The gradients of the minima and maxima along an orbit, by the state and the parameters at the times that they occur.

At a smooth extreme the quantity's rate of change is 0, so a change in the extreme's time has no effect to first order
(the envelope theorem). The extreme therefore moves as the quantity does at a fixed time. This fails at a corner that
moves with the parameter, and where two peaks are exactly as high.

The *quantities* are the states and then the observables. The *extremes* are all their minima and then all their maxima.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.dynamics.faces import NEAR
from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.observers.measure_orbit import OrbitMeasures
from ecoexplore.model.equations import Equations

CONSTANT = 1e-8  # a quantity that varies by less than this fraction of its size is constant
# Such a quantity has no extremes, so it is read at these two phases, which no symmetry is likely to relate.
PHASE_OF_MINIMUM = 0.137
PHASE_OF_MAXIMUM = 0.419
NEAR_TURN = 1e-3  # if the turning point seems further off than this fraction of the period, the extreme is a corner


class ExtremeGradients(NamedTuple):
    """The value of each quantity at each of its extremes, and its partial derivatives there."""

    value: np.ndarray  # (runs, extremes)
    by_state: np.ndarray  # (runs, extremes, states)
    by_parameter: np.ndarray  # (runs, extremes, flat parameters)


def extreme_times(measures: OrbitMeasures, period: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the times (runs, extremes) of the extremes, and which (runs, quantities) are constant."""
    constant = measures.maximum - measures.minimum <= CONSTANT * np.abs(measures.maximum)
    of_minima = np.where(constant, PHASE_OF_MINIMUM * period[:, None], measures.minimum_time)
    of_maxima = np.where(constant, PHASE_OF_MAXIMUM * period[:, None], measures.maximum_time)
    return np.clip(np.nan_to_num(np.hstack([of_minima, of_maxima])), 0.0, period[:, None]), constant


def extreme_gradients(
    equations: Equations, times: np.ndarray, y: np.ndarray, p: np.ndarray, period: np.ndarray, constant: np.ndarray
) -> ExtremeGradients:
    """Return the gradients at the times of `extreme_times`, where the cycles are at `y` (runs, extremes, states).

    A direction may shift the cycle's phase a lot, and then even a small error in the time would count, so the
    gradients are those of `turning_gradients`.
    """
    runs, extremes, states = y.shape
    selectors = np.tile(np.eye(extremes // 2), (2 * runs, 1))
    longest_lag = np.where(np.tile(constant, 2), 0.0, NEAR_TURN * period[:, None]).ravel()
    points = (times.ravel(), y.reshape(-1, states), p.repeat(extremes, axis=0))
    (found,) = turning_gradients(equations, *points, selectors, longest_lag, with_time=False)
    return ExtremeGradients(*(part.reshape(runs, extremes, *part.shape[1:]) for part in found))


def turning_gradients(
    equations: Equations,
    times: np.ndarray,
    y: np.ndarray,
    p: np.ndarray,
    selectors: np.ndarray,
    longest_lag: np.ndarray,
    *,
    with_time: bool,
) -> list[ExtremeGradients]:
    """Return the gradients of one extreme at each point and, `with_time`, those of its time. The first axis is points.

    Each row of `selectors` has a 1 for its quantity q. With q' the rate of change along the orbit, the point is late by
    q'/q'', and one Newton step corrects the gradient to ∇q - (q'/q'') ∇q'. The time keeps q' = 0, so its gradient is
    -∇q'/q''. A point that is off by more than `longest_lag` is no turning point. It is not corrected, and the gradient
    of its time is NaN.
    """

    def gradients(
        t: jax.Array, y: jax.Array, p: jax.Array, selector: jax.Array, longest_lag: jax.Array
    ) -> tuple[jax.Array, ...]:
        def quantity(t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
            quantities = jnp.concatenate([y, equations.observe(t, y, p)])
            return jnp.where(selector != 0, selector * quantities, 0.0).sum()

        def rate_of_change(t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
            return jax.jvp(lambda t, y: quantity(t, y, p), (t, y), (jnp.ones_like(t), equations.rate(t, y, p)))[1]

        rate, (rate_by_time, rate_by_state, rate_by_parameter) = jax.value_and_grad(rate_of_change, (0, 1, 2))(t, y, p)
        acceleration = rate_by_time + (rate_by_state * equations.rate(t, y, p)).sum()
        lag = rate / acceleration
        value, (by_state, by_parameter) = jax.value_and_grad(quantity, (1, 2))(t, y, p)
        smooth = (jnp.abs(lag) < longest_lag) & (not equations.discrete)

        def corrected(gradient: jax.Array, of_rate: jax.Array) -> jax.Array:
            return jnp.where(smooth & jnp.isfinite(of_rate), gradient - lag * of_rate, gradient)

        of_value = (value, corrected(by_state, rate_by_state), corrected(by_parameter, rate_by_parameter))
        factor = jnp.where(smooth, -1 / acceleration, jnp.nan)
        return (*of_value, t - lag, factor * rate_by_state, factor * rate_by_parameter) if with_time else of_value

    if equations.positive:
        y = np.where(y == 0, NEAR, y)  # At exactly 0, a root or a logarithm has no finite derivative.
    found = batched(equations, ("turning", with_time), gradients)(times, y, p, selectors, longest_lag)
    return [ExtremeGradients(*found[first : first + 3]) for first in range(0, len(found), 3)]
