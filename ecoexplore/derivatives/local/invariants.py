"""How a change of parameter affects what a model holds fixed: its conserved totals, its faces and its autonomy.

A direction is one parameter or initial value by which an attractor is differentiated, and `columns` gives the position
of each in the flat parameters (`directions.py`). Most directions only move the attractor. One that breaks a
conservation law, gives an absent state an inflow or switches the forcing on changes the kind of problem.
"""

from typing import NamedTuple

import numpy as np

from ecoexplore.derivatives.local.directions import DerivativeCases
from ecoexplore.derivatives.local.partials import event_partials, partials
from ecoexplore.dynamics.conservation import CONSERVED, conserved_totals, samples_near
from ecoexplore.dynamics.faces import limit_on_face
from ecoexplore.engine.forcing.switching import times_in_a_period
from ecoexplore.engine.integrator.state import expected_size
from ecoexplore.engine.jumps.guards import are_timed
from ecoexplore.engine.limits import NONZERO
from ecoexplore.model.equations import Equations

# A sum is zero below this fraction of its terms. That is the square root of the rounding error, which leaves room for
# an ill-conditioned fit.
NEGLIGIBLE_SUM = 1e-8
# The fit ignores singular values below this fraction of the largest, which safely includes those of the totals.
FIT_RANK_TOLERANCE = 10 * CONSERVED


class LinearisedTotals(NamedTuple):
    """The linearised conservation laws. In each direction an attractor moves so that `weights @ dy = change`."""

    weights: np.ndarray  # (runs, totals, states); unused rows are zero
    change: np.ndarray  # (runs, totals, directions)
    broken: np.ndarray  # (runs, directions): a total is no longer conserved


def state_sizes(equations: Equations, cases: DerivativeCases, y: np.ndarray) -> np.ndarray:
    """Return a positive size (runs, states) for each state, from the initial condition and a later point `y`."""
    size = np.maximum(np.abs(y), np.abs(cases.start))
    at = np.flatnonzero((size == 0).any(axis=1))
    if at.size:
        size[at] = expected_size(equations, size[at], cases.p[at], np.zeros(at.size))
    return size


def linearised_totals(
    equations: Equations, cases: DerivativeCases, columns: np.ndarray, y: np.ndarray
) -> LinearisedTotals:
    """Return the derivative of the conservation laws W y = W y₀ that join each initial condition y₀ to the point `y`.

    That is W dy = W dy₀ + dW (y₀ - y), since the weights W may depend on the parameters, as a yield does.
    """
    size = state_sizes(equations, cases, y)
    weights = conserved_totals(equations, cases.p, size)
    change = weights @ cases.start_change.swapaxes(1, 2)
    broken = np.zeros(cases.values.shape, bool)
    at = np.flatnonzero(weights.any(axis=(1, 2)))
    if at.size:
        weight_change, broken[at] = _weight_derivatives(equations, cases.p[at], columns, weights[at], size[at])
        change[at] += np.einsum("mkid,mi->mkd", weight_change, (cases.start - y)[at])
        by_events = event_partials(equations, size[at], cases.p[at], columns)
        leak = np.abs(np.einsum("mki,meid->mked", weights[at], by_events))
        terms = np.einsum("mki,meid->mked", np.abs(weights[at]), np.abs(by_events))
        broken[at] |= (leak > NEGLIGIBLE_SUM * terms).any(axis=(1, 2))
    return LinearisedTotals(weights, change, broken)


def _weight_derivatives(
    equations: Equations, p: np.ndarray, columns: np.ndarray, weights: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return dW as (runs, totals, states, directions), and the (runs, directions) in which a law is broken.

    W f = 0 everywhere gives dW f = -W df, which is solved by least squares at the detector's sample points. If there is
    no solution, the direction breaks the law. dW is determined only on the span of the rates, but y₀ - y lies in it.
    """
    samples = samples_near(size)
    runs, count, states = samples.points.shape
    points = samples.points.reshape(-1, states)
    found = partials(equations, points, np.repeat(p, count, 0), columns, np.tile(samples.times, runs))
    rate = found.value[:, :states].reshape(runs, count, states)
    rate_change = found.by_direction[:, :states].reshape(runs, count, states, -1)
    rate_size = np.abs(rate).sum(axis=1) + NONZERO
    scaled_rate = rate / rate_size[:, None]
    leak = np.einsum("mki,msid->mksd", weights, rate_change)
    fit = -np.linalg.pinv(scaled_rate, rcond=FIT_RANK_TOLERANCE)[:, None] @ leak
    misfit = np.abs(scaled_rate[:, None] @ fit + leak).max(axis=2)
    terms = np.einsum("mki,msid->mkd", np.abs(weights), np.abs(rate_change))
    # A state whose rate is always zero has not moved, so its weight does not matter.
    moves = rate.any(axis=1)
    return fit * (moves / rate_size)[:, None, :, None], (misfit > NEGLIGIBLE_SUM * terms).any(axis=1)


def starts_forcing(equations: Equations, y: np.ndarray, p: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the (runs, directions) that force the model at `y`, as a seasonal amplitude or a pulse of 0 does."""
    low, high = _range_over_period(equations, y, p, columns)
    starts_pulses = event_partials(equations, y, p, columns)[:, are_timed(equations)].any(axis=(1, 2))
    return (high - low > NEGLIGIBLE_SUM * np.abs(high)).any(axis=1) | starts_pulses


def feeds_absent(
    equations: Equations, y: np.ndarray, absent: np.ndarray, p: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Return the (runs, directions) that give an `absent` state an inflow, as an immigration rate of 0 does."""

    def largest_derivative(point: np.ndarray) -> np.ndarray:
        low, high = _range_over_period(equations, point, p, columns)
        return np.maximum(-low, high) + np.abs(event_partials(equations, point, p, columns)).sum(axis=1)

    return (absent[..., None] & (limit_on_face(largest_derivative, y, absent) != 0)).any(axis=1)


def _range_over_period(
    equations: Equations, y: np.ndarray, p: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest derivative (runs, states, directions) of the rates at `y`, over all phases."""
    low = np.array(np.inf)
    high = np.array(-np.inf)
    for t in times_in_a_period(equations, p).T:
        rate_change = partials(equations, y, p, columns, t).by_direction[:, : y.shape[1]]
        low = np.minimum(low, rate_change)
        high = np.maximum(high, rate_change)
    return low, high
