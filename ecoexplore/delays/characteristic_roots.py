"""The rightmost roots of the characteristic equation det(λ - A - Σ_k B_k exp(-λτ_k)) = 0 of a steady state.

The eigenvalues of a collocation of the past are the first guesses (Breda, Maset and Vermiglio 2005, SIAM J. Sci.
Comput. 27, 482–495). Its degree is high enough for every frequency at which a root could be unstable. Newton's method
on the equation itself then corrects each guess, and discards those that only the collocation has. Each irreducible
block of states is treated by itself, so that one which reads no past has its exact eigenvalues and no others.
"""

from typing import NamedTuple

import numpy as np

from ecoexplore.delays.collocation import degree_for_phase, interpolation_weights, transport_matrix
from ecoexplore.delays.linearisation import DelayedJacobians
from ecoexplore.dynamics.spectra import ZERO_WITH_MARGIN, block_eigenvalues, irreducible_blocks
from ecoexplore.engine.batch import row_max

# The degrees that are tried in turn. The last resolves a delay of about 60 periods of the fastest critical oscillation.
DEGREES = (6, 12, 24, 48, 96, 256)
# No matrix has more rows than this, at which its eigenvalues take about a second.
MAX_ROWS = 1100
# The degree is not raised beyond this for a root that lies far to the left, where float64 is the limit.
HIGHEST_FOR_DAMPED_ROOTS = 48
# One batch of matrices holds about this many entries, to bound the memory.
BATCH_ENTRIES = 2**21
# A guess is taken for a root if Newton's method moves it by less than this fraction of 1 / τ.
LARGEST_CORRECTION = 0.02
NEWTON_STEPS = 4


class CharacteristicRoots(NamedTuple):
    """The rightmost roots at many steady states."""

    roots: np.ndarray  # (points, count): by falling real part, padded with NaN where no further root is known
    is_resolved: np.ndarray  # (points,): whether every root with Re λ ≥ 0 is sure to have been among the guesses


def characteristic_roots(jacobians: DelayedJacobians, count: int) -> CharacteristicRoots:
    """Return up to `count` roots at each point. A real part that is within rounding error of 0 is exactly 0."""
    roots = np.full((len(jacobians), count), np.nan + 1j * np.nan)
    is_finite = np.isfinite(jacobians.present).all(axis=(1, 2)) & np.isfinite(jacobians.past).all(axis=(1, 2, 3))
    is_resolved = is_finite.copy()
    finite = np.flatnonzero(is_finite)
    jacobians = _with_zero_delays_in_the_present(jacobians[finite])
    size = jacobians.present.shape[1]
    patterns = np.concatenate([jacobians.present[:, None], jacobians.past], axis=1) != 0
    _, group = np.unique(
        np.packbits(patterns.reshape(len(finite), patterns.shape[1] * size**2), 1), return_inverse=True, axis=0
    )
    for number in np.unique(group):
        rows = np.flatnonzero(group == number)
        blocks = [
            _block_roots(jacobians[rows].of_states(block), count) for block in irreducible_blocks(patterns[rows[0]])
        ]
        found = _by_falling_real_part(np.hstack([each.roots for each in blocks]))
        # A block may have further roots to the left of its last known one, and those could come before the others'.
        known_down_to = np.max([each.known_down_to for each in blocks], axis=0)
        found[found.real < known_down_to[:, None]] = np.nan + 1j * np.nan
        roots[finite[rows], : found.shape[1]] = found[:, :count]
        is_resolved[finite[rows]] = np.all([each.is_resolved for each in blocks], axis=0)
    roots[~is_resolved] = np.nan + 1j * np.nan
    return CharacteristicRoots(roots, is_resolved)


def leading_rates(roots: np.ndarray) -> np.ndarray:
    """Return the largest real part in each row of roots, passing over those of conserved totals, which are 0."""
    return roots[np.arange(len(roots)), (roots != 0).argmax(axis=1)].real


class _BlockRoots(NamedTuple):
    roots: np.ndarray  # (points, any number), padded with NaN
    known_down_to: np.ndarray  # (points,): no root with a larger real part is missing
    is_resolved: np.ndarray


def _with_zero_delays_in_the_present(jacobians: DelayedJacobians) -> DelayedJacobians:
    is_zero = (jacobians.delays == 0)[..., None, None]
    present = jacobians.present + (jacobians.past * is_zero).sum(axis=1)
    return DelayedJacobians(present, jacobians.past * ~is_zero, jacobians.delays)


def _by_falling_real_part(roots: np.ndarray) -> np.ndarray:
    """Sort each row, with NaN last and the positive frequency of a pair first."""
    return -np.sort(-roots, axis=1)


def _block_roots(block: DelayedJacobians, count: int) -> _BlockRoots:
    """Return the roots of one irreducible block, in which all points have the same pattern of nonzero entries."""
    points, size, _ = block.present.shape
    read = np.argwhere(block.past[0].any(axis=1))  # the pairs (delay, state)
    if not len(read):
        values, rounding = block_eigenvalues(block.present, [np.arange(size)])
        values.real[np.abs(values.real) <= rounding] = 0.0
        return _BlockRoots(values, np.full(points, -np.inf), np.ones(points, bool))
    found = _BlockRoots(np.full((points, count), np.nan + 1j * np.nan), np.zeros(points), np.zeros(points, bool))
    needed = degree_for_phase(block.critical_phase(harmless=DEGREES[0]))
    is_open = np.ones(points, bool)
    for degree in DEGREES:
        order = size + degree * len(read)
        if order > MAX_ROWS and degree > DEGREES[0]:
            break
        waiting = np.flatnonzero(is_open & (needed <= degree))
        for rows in np.array_split(waiting, 1 + len(waiting) * order**2 // BATCH_ENTRIES) if waiting.size else ():
            roots, known_down_to, is_complete = _roots_at_degree(block[rows], read, degree, count)
            found.roots[rows, : roots.shape[1]] = roots
            found.known_down_to[rows] = known_down_to
            found.is_resolved[rows] = known_down_to < np.inf
            is_open[rows] = ~is_complete & ((degree < HIGHEST_FOR_DAMPED_ROOTS) | ~found.is_resolved[rows])
    return found


def _roots_at_degree(
    block: DelayedJacobians, read: np.ndarray, degree: int, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rightmost roots, the real part down to which none is missing, and whether that covers all `count`.

    The roots are known down to the first guess that Newton's method does not confirm, and not at all if that guess is
    unstable.
    """
    guesses = _by_falling_real_part(np.linalg.eigvals(_collocation_matrix(block, read, degree)))[:, :count]
    roots = _corrected(block, guesses)
    longest = row_max(block.delays[:, read[:, 0]])[:, None]
    rate = block.fastest_rate()[:, None]
    is_root = np.abs(roots - guesses) < LARGEST_CORRECTION * np.minimum(1 / longest, rate)
    is_leading = np.logical_and.accumulate(is_root, axis=1)
    is_complete = is_leading[:, -1]
    first_doubt = row_max(np.where(is_leading, -np.inf, guesses.real))
    roots.real[np.abs(roots.real) <= ZERO_WITH_MARGIN * rate] = 0.0
    roots = _by_falling_real_part(np.where(is_leading, roots, np.nan + 1j * np.nan))
    return roots, np.where(first_doubt < 0, first_doubt, np.inf), is_complete


def _collocation_matrix(block: DelayedJacobians, read: np.ndarray, degree: int) -> np.ndarray:
    """Return the matrices of the linear equations for the states, followed by the nodes of each (delay, state)."""
    points, size, _ = block.present.shape
    matrix = np.zeros((points, size + degree * len(read), size + degree * len(read)))
    matrix[:, :size, :size] = block.present
    shortest = block.shortest_interval()
    for number, (delay, state) in enumerate(read):
        nodes = slice(size + number * degree, size + (number + 1) * degree)
        interval = np.maximum(block.delays[:, delay], shortest)
        weights = np.stack(interpolation_weights(degree, block.delays[:, delay] / interval), axis=1)
        effect = block.past[:, delay, :, state]
        matrix[:, :size, nodes] = effect[:, :, None] * weights[:, None]
        matrix[:, :size, state] += effect * (1 - weights.sum(axis=1, keepdims=True))
        matrix[:, nodes, nodes] = transport_matrix(degree) / interval[:, None, None]
        matrix[:, nodes, state] = -matrix[:, nodes, nodes].sum(axis=2)
    return matrix


def _corrected(block: DelayedJacobians, roots: np.ndarray) -> np.ndarray:
    """Return the guesses (points, count) after some steps λ ← λ - 1 / trace(Δ⁻¹Δ′) of Newton's method on det Δ(λ)."""
    identity = np.eye(block.present.shape[1])
    delays = block.delays[:, None]
    with np.errstate(all="ignore"):
        for _ in range(NEWTON_STEPS):
            factors = np.exp(-roots[..., None] * delays * block.past.any(axis=(2, 3))[:, None])
            matrix = roots[..., None, None] * identity - block.present[:, None]
            matrix -= np.einsum("mrk,mkij->mrij", factors, block.past)
            slope = identity + np.einsum("mrk,mkij->mrij", factors * delays, block.past)
            is_finite = np.isfinite(matrix + slope).all(axis=(2, 3))
            matrix[~is_finite] = identity
            is_exact = np.linalg.slogdet(matrix).sign == 0
            matrix[is_exact] = identity
            step = 1 / np.einsum("mrii->mr", np.linalg.solve(matrix, slope))
            roots = np.where(is_finite, roots - np.where(is_exact, 0.0, step), np.nan)
    return roots
