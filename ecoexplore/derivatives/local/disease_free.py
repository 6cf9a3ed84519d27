"""How the disease-free equilibrium moves with the parameters and the initial values.

It is reached in two steps, and each is differentiated. First the infected are put back among the other states, which
gives the start of the run. Then the run settles, while it keeps every linear total W y that is conserved without the
disease. There may be more of those than the whole model has: in a closed epidemic, S and R are each constant. So

    J dy = -df    and    W dy = W d(start) + dW (start - y).

The result is NaN where these do not determine dy, as at a bifurcation or on a continuum that no linear total explains.
It is also NaN in a direction that changes the kind of problem: one that breaks a conservation law, gives the infected
an inflow, or introduces an absent species that can invade.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.derivatives.local.directions import DerivativeCases
from ecoexplore.derivatives.local.invariants import NEGLIGIBLE_SUM, linearised_totals, state_sizes
from ecoexplore.derivatives.local.partials import partials
from ecoexplore.dynamics.accumulators import accumulators
from ecoexplore.dynamics.conservation import WEIGHT_ROUNDING
from ecoexplore.dynamics.invasion import largest_invasion_rate
from ecoexplore.model.equations import Equations
from ecoexplore.theory.persistence.next_generation import NextGeneration

# The scaled equations are singular if their condition number is above this. A solution would keep under four digits.
SINGULAR = 1e12


class _StartChange(NamedTuple):
    """The derivative of the start from which the disease-free run begins."""

    change: np.ndarray  # (runs, states, directions)
    broken: np.ndarray  # (runs, directions): a total of the whole model is no longer conserved
    totals_only: np.ndarray  # (runs, directions): the change is right only in the populations' totals


def disease_free_change(
    equations: Equations, infected: np.ndarray, cases: DerivativeCases, columns: np.ndarray, found: NextGeneration
) -> np.ndarray:
    """Return the derivative (runs, states, directions) of each disease-free equilibrium, or NaN where it has none.

    `infected` flags the infected states. They and the states that only accumulate are given the derivative 0.
    """
    held = infected | accumulators(equations)
    y = np.where(accumulators(equations), found.start, found.location)
    states = y.shape[1]
    start = _start_change(equations, infected, cases, columns, found)
    from_start = dataclasses.replace(cases, start=found.start, start_change=start.change.swapaxes(1, 2))
    totals = linearised_totals(_without_disease(equations, held), from_start, columns, y)
    slopes = partials(equations, y, cases.p, columns)
    jacobian = slopes.by_state[:, :states]
    rate_change = slopes.by_direction[:, :states]

    # Each held state is a total of its own, which the singular vectors mix with the others. Its terms are taken out.
    weights = totals.weights[..., ~held]
    total_change = totals.change - totals.weights[..., held] @ start.change[:, held]
    matrix = np.hstack([jacobian[:, ~held][..., ~held], weights])
    size = state_sizes(equations, cases, y)[:, ~held]
    change = np.zeros(rate_change.shape)
    if size.size:
        change[:, ~held] = _solved(matrix, np.hstack([-rate_change[:, ~held], total_change]), size)

    absent = (y == 0) & ~held
    can_be_invaded = largest_invasion_rate(equations, jacobian, absent) > 0
    introduces = (absent[..., None] & ((rate_change != 0) | (start.change != 0))).any(axis=1)
    has_more_totals = _count(totals.weights) - held.sum() > _count(found.totals)
    refused = start.broken | totals.broken | rate_change[:, infected].any(axis=1)
    refused |= (introduces & can_be_invaded[:, None]) | (start.totals_only & has_more_totals[:, None])
    return np.where(refused[:, None], np.nan, change)


def _start_change(
    equations: Equations, infected: np.ndarray, cases: DerivativeCases, columns: np.ndarray, found: NextGeneration
) -> _StartChange:
    """Differentiate start = u exp(Wᵀa), where u is the initial condition y₀ without the infected and W start = W y₀.

    The change of W in the exponent is left out, and so is that of u where empty states had to be filled. Both only
    move people within a population.
    """
    initial_change = cases.start_change.swapaxes(1, 2)
    change = np.where(infected[:, None], 0.0, initial_change)
    whole = linearised_totals(equations, cases, columns, found.start)
    if not found.totals.any():
        return _StartChange(change, whole.broken, np.zeros(cases.values.shape, bool))
    weights = found.totals / _row_sizes(found.totals)
    # The populations are combinations of the whole model's totals, some of which hold counters.
    whole_sizes = _row_sizes(whole.weights)
    combination = weights @ np.linalg.pinv(whole.weights / whole_sizes, rcond=WEIGHT_ROUNDING)
    total_change = combination @ (whole.change / whole_sizes)

    is_scaled = (found.start > 0) & (cases.start > 0)
    exponent = np.log(np.where(is_scaled, found.start / cases.start, 1.0))
    transposed = weights.swapaxes(1, 2)
    amounts = np.linalg.pinv(transposed * is_scaled[..., None], rcond=WEIGHT_ROUNDING) @ exponent[..., None]
    change = change * np.exp(transposed @ amounts)
    by_amount = found.start[..., None] * transposed
    change = change + by_amount @ np.linalg.pinv(weights @ by_amount) @ (total_change - weights @ change)

    terms = np.abs(weights) @ (np.abs(initial_change) + cases.start[..., None] / np.abs(cases.units())[:, None])
    weights_move = (np.abs(total_change - weights @ initial_change) > NEGLIGIBLE_SUM * terms).any(axis=1)
    was_filled = ((found.start > 0) & (cases.start == 0)).any(axis=1)
    return _StartChange(change, whole.broken, weights_move | (was_filled[:, None] & initial_change.any(axis=1)))


def _solved(matrix: np.ndarray, right_side: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Solve consistent systems with more rows than unknowns, which have those sizes. A singular one gives NaN."""
    matrix = matrix * size[:, None]
    is_finite = np.isfinite(matrix).all(axis=(1, 2))
    matrix = np.where(is_finite[:, None, None], matrix, 0.0)
    row_sizes = _row_sizes(matrix)
    left, singular_values, right = np.linalg.svd(matrix / row_sizes, full_matrices=False)
    is_regular = SINGULAR * singular_values[:, -1] > singular_values[:, 0]
    right_side = np.where(matrix.any(axis=2, keepdims=True), right_side / row_sizes, 0.0)
    solution = (right.swapaxes(1, 2) / singular_values[:, None]) @ (left.swapaxes(1, 2) @ right_side)
    return np.where(is_regular[:, None, None], solution * size[..., None], np.nan)


def _row_sizes(matrix: np.ndarray) -> np.ndarray:
    """Return the largest entry (runs, rows, 1) of each row, or 1 for a row of zeros."""
    largest = np.abs(matrix).max(axis=2, keepdims=True)
    return np.where(largest > 0, largest, 1.0)


def _count(weights: np.ndarray) -> np.ndarray:
    """Return the number (runs,) of totals, which is that of the rows that are not zero."""
    return weights.any(axis=2).sum(axis=1)


def _without_disease(equations: Equations, held: np.ndarray) -> Equations:
    """Return the equations in which the `held` states count as zero and do not change."""

    def build() -> Equations:
        field = functools.partial(_rates_with_zeros, equations, held.tolist())
        return Equations(equations.source._replace(field=field, observables={}))

    return equations.remembered(("without disease", held.tobytes()), build)


def _rates_with_zeros(equations: Equations, held: list[bool], t: Any, y: jax.Array, p: Any) -> jax.Array:
    def zeroed(values: jax.Array) -> jax.Array:
        return jnp.stack([jnp.zeros((), y.dtype) if is_held else value for is_held, value in zip(held, values)])

    change = zeroed(equations.change(t, zeroed(y), p))
    return y + change if equations.discrete else change
