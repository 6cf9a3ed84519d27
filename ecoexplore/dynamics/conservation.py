"""Linear conservation laws: weights w for which the total w·y is constant, as S + I + R is in a closed epidemic.

A total is conserved if w·f(t, y) = 0 everywhere, and no event changes it. The rates f are therefore sampled at more
generic points than there are states, and the weights are the null space of that matrix, from its singular value
decomposition. The weights may depend on the parameters, as a yield does. Nonlinear first integrals are not found. A law
that holds at every sample, but not beyond a threshold or during a short pulse, is taken for a true one.

Each total makes the Jacobian singular. `steady_state.py` holds the totals fixed in Newton's method, and `spectra.py`
drops their zero eigenvalues.
"""

from typing import NamedTuple

import jax
import numpy as np

from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.backends.loops.suitability import prefers_loops
from ecoexplore.engine.jumps.guards import event_changes
from ecoexplore.engine.limits import MANY_STATES, NONZERO
from ecoexplore.engine.newton import newton
from ecoexplore.engine.per_run.symbolic import rare_runs
from ecoexplore.engine.vector_field import rates
from ecoexplore.model.equations import Equations

# A singular value of the sampled rates is zero below this fraction of the largest, which is some thousands of
# rounding errors.
CONSERVED = 1e-12
# The quick test is far more lenient, because it must miss no total and a false alarm only costs time.
SUSPECTED = 1e3 * CONSERVED
# With a total, the solution for a right-hand side of order 1 is about 1 / CONSERVED or longer. It is as short as this
# only if that side happens to be orthogonal to a singular vector, to five digits.
LONGEST_REGULAR_SOLUTION = 1e-5 / CONSERVED
# An entry of a unit null vector below this is rounding error. It is set to zero, so that a total holds only its own
# states. Normalised weights that differ by less than this describe one total.
WEIGHT_ROUNDING = 1e-10
# A weight that elimination shrinks below this fraction of itself has cancelled. The weight of a slow state in a stiff
# model is known to far fewer digits than float64 holds, so this allows for half of them.
CANCELLED = 1e-8
# A total that has moved by less than this fraction of its terms has only drifted with the error of integration.
DRIFT = 1e-4

# With two more samples than states, no combination of the rates is likely to be small at all of them by chance.
SPARE_SAMPLES = 2
# The samples lie between these fractions of each state's size, so that they stay below any ceiling of the model.
SAMPLE_FRACTIONS = (0.3, 1.0)
# The samples have random times up to this one, since forcing may vanish at a round time such as 0.
LATEST_SAMPLE_TIME = 10.0

# Newton's method moves a point onto its totals by at most this much a step, in the logarithm or in units of the scale,
# because a full step on an exponential can overflow. The iterations then cover about 70 decades.
LONGEST_SHIFT = 2.0
SHIFT_ITERATIONS = 80


class RateSamples(NamedTuple):
    """The generic points and times at which the rates are sampled."""

    points: np.ndarray  # (..., samples, states)
    times: np.ndarray  # (samples,)


def samples_near(size: np.ndarray, count: int | None = None) -> RateSamples:
    """Return points a little below the sizes (..., states). The same fractions and times are used on every call."""
    states = size.shape[-1]
    count = count or states + SPARE_SAMPLES
    random = np.random.default_rng(0)
    fractions = random.uniform(*SAMPLE_FRACTIONS, (count, states))
    return RateSamples(size[..., None, :] * fractions, random.uniform(0, LATEST_SAMPLE_TIME, count))


def may_conserve(equations: Equations, p: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return (runs,) flags that are True for every run with a conserved total, and for few others.

    An LU factorisation rules out most runs at a fraction of the cost of the singular values.
    """
    sampled, _ = _scaled_rates(equations, p, samples_near(size))
    if size.shape[1] < MANY_STATES:
        suspects = np.abs(np.linalg.det(sampled[:, :-SPARE_SAMPLES])) < SUSPECTED
    else:  # The determinant would always be tiny, as a product of many small factors.
        suspects = ~_is_far_from_singular(sampled[:, :-SPARE_SAMPLES])
    at = rare_runs(suspects)
    if at.size:
        singular_values = np.linalg.svd(sampled[at], compute_uv=False)
        suspects[at] = singular_values[:, -1] <= SUSPECTED * singular_values[:, 0]
    return suspects


def _is_far_from_singular(matrices: np.ndarray) -> np.ndarray:
    """Return which square matrices give a short solution for two generic right-hand sides, at the cost of their LU."""
    targets = np.random.default_rng(0).normal(size=(matrices.shape[1], 2))
    try:
        return np.abs(np.linalg.solve(matrices, targets)).max(axis=(1, 2)) < LONGEST_REGULAR_SOLUTION
    except np.linalg.LinAlgError:  # One is exactly singular. The singular values then judge them all.
        return np.zeros(len(matrices), bool)


def conserved_totals(
    equations: Equations, p: np.ndarray, size: np.ndarray, suspects: np.ndarray | None = None
) -> np.ndarray:
    """Return weights (runs, totals, states) for which `weights @ y` is constant while the states have about that size.

    A run that has fewer totals than another has rows of zeros. `suspects` is the result of `may_conserve`, if the
    caller already has it.
    """
    largest = np.abs(size).max(axis=1, keepdims=True) + 1e-30
    size = np.where(size != 0, np.abs(size), largest)
    at = rare_runs(may_conserve(equations, p, size) if suspects is None else suspects)
    if not at.size:
        return np.zeros((len(size), 0, size.shape[1]))
    sampled, rate_size = _scaled_rates(equations, p[at], samples_near(size[at]))
    found = _without_rounding(_null_space(sampled)) / rate_size[:, None]
    weights = np.zeros((len(size), *found.shape[1:]))
    weights[at] = found
    return weights


def totals_conserved_at(equations: Equations, p: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the weights (runs, totals, states) of the totals that are conserved at all the points (samples, states).

    This serves a search of the whole domain, whose points must be spread more widely than those near one run. A model
    that depends on time is sampled both at time 0, where a pulse often starts, and at random times.

    The singular vectors mix the totals, and a small total would be lost in the rounding error of a large one. They are
    therefore separated by `echelon_form`, after which a state outside a total has a weight of exactly 0.
    """
    times = np.zeros(len(points))
    if equations.time_dependent:
        times = np.r_[times, samples_near(points[0], len(points)).times]
        points = np.tile(points, (2, 1))
    samples = RateSamples(np.broadcast_to(points, (len(p), *points.shape)), times)
    sampled, rate_size = _scaled_rates(equations, p, samples)
    separated, _ = echelon_form(_null_space(sampled), np.ones(rate_size.shape), cancelled=0.0)
    return _without_rounding(separated) / rate_size[:, None]


def echelon_form(weights: np.ndarray, size: np.ndarray, cancelled: float = CANCELLED) -> tuple[np.ndarray, np.ndarray]:
    """Return equivalent weights in which each total has a pivot state that is in no other, and the pivots.

    This is Gauss–Jordan elimination. The pivot of a total is the state with the largest term |wᵢ| sizeᵢ, so the choice
    does not depend on units. `size` is (runs, states). The pivots are (runs, totals), and -1 where every term is 0.
    A weight that shrinks below the fraction `cancelled` of itself becomes 0.
    """
    weights = weights.copy()
    runs = np.arange(len(weights))
    pivots = np.empty(weights.shape[:2], int)
    for total in range(weights.shape[1]):
        row = weights[:, total].copy()
        terms = np.abs(row) * size
        pivot = terms.argmax(axis=1)
        has_pivot = terms[runs, pivot] > 0
        pivots[:, total] = np.where(has_pivot, pivot, -1)
        factors = weights[runs, :, pivot] / np.where(has_pivot, row[runs, pivot], np.inf)[:, None]
        factors[:, total] = 0.0
        remainder = weights - factors[..., None] * row[:, None]
        weights = np.where(np.abs(remainder) > cancelled * np.abs(weights), remainder, 0.0)
    return weights, pivots


def _null_space(sampled: np.ndarray) -> np.ndarray:
    """Return unit vectors (runs, totals, states) that are orthogonal to the `_scaled_rates` at every sample."""
    _, singular_values, vectors = np.linalg.svd(sampled, full_matrices=False)
    is_null = singular_values <= CONSERVED * singular_values[:, :1]
    most_totals = is_null.sum(axis=1).max(initial=0)
    vectors = np.where(is_null[..., None], vectors, 0.0)
    # The null vectors come last.
    return vectors[:, ::-1][:, :most_totals]


def _without_rounding(vectors: np.ndarray) -> np.ndarray:
    return np.where(np.abs(vectors) > WEIGHT_ROUNDING, vectors, 0.0)


def _sampled_rates(equations: Equations, p: np.ndarray, samples: RateSamples) -> np.ndarray:
    """Return the rates (runs, samples, states), plus a generic combination of the changes that the events make."""
    runs, count, states = samples.points.shape
    times = np.tile(samples.times, (runs, 1))
    if prefers_loops(equations) and not equations.events:
        # A matrix of parameters is then neither copied nor built anew for each sample.
        return batched(equations, "sampled rates", jax.vmap(equations.rate, (0, 0, None)))(times, samples.points, p)
    points = (samples.points.reshape(-1, states), np.repeat(p, count, axis=0), times.ravel())
    found = rates(equations, *points).reshape(runs, count, states)
    if not equations.events:
        return found
    changes = event_changes(equations, *points).reshape(runs, count, len(equations.events), states)
    weights = np.random.default_rng(0).normal(size=changes.shape[1:3])
    return found + np.einsum("mkei,ke->mki", changes, weights)


def _scaled_rates(equations: Equations, p: np.ndarray, samples: RateSamples) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates (runs, samples, states), each divided by its size over the samples, and those sizes.

    A sample outside the model's domain is left out. A run with too few others gets a matrix of full rank.
    """
    _, count, states = samples.points.shape
    found = _sampled_rates(equations, p, samples)
    size = np.einsum("mki->mi", np.abs(found))
    if not np.isfinite(size).all():
        is_usable = (np.abs(found) < np.finfo(float).max / count).all(axis=2, keepdims=True)
        has_enough = is_usable.sum(axis=1, keepdims=True) > states
        found = np.where(is_usable, found, 0.0)
        found = np.where(has_enough, found, np.eye(count, states))
        size = np.einsum("mki->mi", np.abs(found))
    size = np.where(size > 0, size, 1.0)
    return found / size[:, None], size


def total_values(weights: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the value (runs, totals) of each total at the points `y`."""
    return np.einsum("mki,mi->mk", weights, y)


def held_values(equations: Equations, weights: np.ndarray, start: np.ndarray, now: np.ndarray) -> np.ndarray:
    """Return the values (runs, totals) at which to hold the totals of runs that have gone from `start` to `now`.

    The initial value is free of the integrator's drift. A total that has changed by more than drift is conserved only
    near `now`, and keeps its present value. So does any total if an extinction threshold may have taken some of it.
    """
    initial = total_values(weights, start)
    current = total_values(weights, now)
    if equations.extinct_below.any():
        return current
    has_only_drifted = np.abs(initial - current) < DRIFT * total_values(np.abs(weights), np.abs(now))
    return np.where(has_only_drifted, initial, current)


def projector_onto_totals(weights: np.ndarray) -> np.ndarray:
    """Return the orthogonal projectors (runs, states, states) onto the weights. The trace of each counts its totals."""
    runs, totals, states = weights.shape
    if not totals:
        return np.zeros((runs, states, states))
    rows = weights / np.maximum(np.abs(weights).max(axis=2, keepdims=True), NONZERO)
    return np.linalg.pinv(rows, rcond=WEIGHT_ROUNDING) @ rows


def projector_rank(projector: np.ndarray) -> np.ndarray:
    """Return the number (runs,) of independent totals in each result of `projector_onto_totals`."""
    return np.rint(np.einsum("mii->m", projector)).astype(int)


def moved_onto_totals(
    equations: Equations,
    weights: np.ndarray,
    values: np.ndarray,
    y: np.ndarray,
    scale: np.ndarray,
    free: np.ndarray | bool = True,
) -> np.ndarray:
    """Return the points `y` with their `free` states moved until the totals have those `values` (runs, totals).

    Newton's method finds one amount a for each total. In a positive domain the new point is y exp(Wᵀa), which stays
    positive and keeps the proportions of states with equal weights. In a real domain it is y + scale Wᵀa. A point
    that cannot reach the totals is returned as it is.
    """
    if equations.positive:
        # A sum of positive states reaches zero only in the limit, so its states are set to zero at once.
        is_empty_sum = (values == 0) & (weights >= 0).all(axis=2)
        y = np.where((is_empty_sum[..., None] & (weights != 0)).any(axis=1) & free, 0.0, y)
    largest = np.abs(weights * free).max(axis=2, keepdims=True)
    directions = weights * free / np.where(largest > 0, largest, 1)

    def moved(amounts: np.ndarray, which: np.ndarray) -> np.ndarray:
        shift = np.einsum("mki,mk->mi", directions[which], amounts)
        return y[which] * np.exp(shift) if equations.positive else y[which] + shift * scale

    def system(amounts: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = moved(amounts, which)
        by_shift = point if equations.positive else np.broadcast_to(scale, point.shape)
        excess = total_values(weights[which], point) - values[which]
        return excess, np.einsum("mki,mi,mji->mkj", weights[which], by_shift, directions[which])

    def damped(amounts: np.ndarray, step: np.ndarray, which: np.ndarray) -> np.ndarray:
        return amounts + np.clip(step, -LONGEST_SHIFT, LONGEST_SHIFT)

    roots = newton(system, np.zeros(values.shape), iterations=SHIFT_ITERATIONS, move=damped)
    return np.where(roots.converged[:, None], moved(roots.x, np.arange(len(y))), y)
