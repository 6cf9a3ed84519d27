"""Floquet multipliers: the eigenvalues of a periodic orbit's monodromy matrix.

A small disturbance of the orbit is multiplied by the monodromy matrix M in each period. Some multipliers are exactly
1 and say nothing about stability: the trivial one, whose eigenvector is the velocity, if the period is free, and one
for each conserved total. They are removed by projecting their directions out of M, which turns each of them into 0.
Picking out the eigenvalues nearest to 1 would fail just where it matters, beside a fold. The orbit is stable if all
the remaining multipliers lie inside the unit circle.

The multipliers here are those of the states that are present. For the absent states, see `invasion.py`.
"""

from typing import NamedTuple

import numpy as np

from ecoexplore.dynamics.conservation import projector_onto_totals
from ecoexplore.dynamics.spectra import spectrum
from ecoexplore.engine.batch import finite_part, row_any, row_nanmax
from ecoexplore.engine.limits import NONZERO

# A multiplier this near to 1 cannot be told from 1, and marks a continuous family of orbits.
NEUTRAL = 1e-7
# A multiplier is computed to within about NEUTRAL, so its modulus is taken to be 1 unless it differs by this much.
UNIT_CIRCLE_MARGIN = 10 * NEUTRAL
# The error of a multiplier from segments that are integrated at rtol 1e-10, where nothing magnifies it.
MULTIPLIER_NOISE = 2e-7
SEGMENT_ERROR = 1e-7  # the error of one such segment's matrix, as a fraction of its norm
PRODUCT_ROUNDING = 1e-13  # the error of every eigenvalue of a product, as a fraction of the largest
# A segment must carry the velocity at its node into that at the next. If it misses by a larger angle than this,
# projecting the velocity out no longer removes the trivial multiplier.
MAX_MISALIGNMENT = 1e-3
# A slow multiplier is this near to 1. The modulus of a fast one is below the second value.
SLOW_MULTIPLIER = 0.15
FAST_MULTIPLIER = 0.75
TOTALS_RANK = 1e-10  # smaller singular values among the gradients of the totals are rounding error
MAX_LOG_MODULUS = 600.0  # larger multipliers are cut down to this, so that they do not overflow
LARGEST_ENTRY = 1e300  # of a segment's matrix, whose product with a matrix of entries up to 1 is then finite


def spectral_radius(multipliers: np.ndarray) -> np.ndarray:
    """Return the largest modulus in each row, skipping NaN, or 0 if the row has no multiplier."""
    return np.maximum(row_nanmax(np.abs(multipliers)), 0.0)


def floquet_exponent(multipliers: np.ndarray, period: np.ndarray) -> np.ndarray:
    """Return the largest Floquet exponent of each orbit, log(spectral radius) / period."""
    return np.log(spectral_radius(multipliers)) / period


def distance_to_one(multipliers: np.ndarray) -> np.ndarray:
    """Return the smallest |μ - 1| in each row, skipping NaN."""
    return -row_nanmax(-np.abs(multipliers - 1))


def has_one_slow_mode(multipliers: np.ndarray) -> np.ndarray:
    """Return whether each row has a real multiplier near 1, and all the others well inside the unit circle."""
    is_only_one = (np.abs(multipliers) > FAST_MULTIPLIER).sum(axis=1) == 1
    return is_only_one & (np.abs(row_nanmax(multipliers.real) - 1) < SLOW_MULTIPLIER)


def by_falling_modulus(multipliers: np.ndarray) -> np.ndarray:
    """Return each row sorted so that the largest modulus comes first."""
    return np.take_along_axis(multipliers, np.argsort(-np.abs(multipliers), axis=1), axis=1)


def trivial_direction(velocity: np.ndarray, fixed_period: np.ndarray | bool) -> np.ndarray:
    """Return the eigenvector (orbits, ..., states) of the trivial multiplier, which is the velocity.

    An orbit of fixed period has no trivial multiplier, since it cannot be shifted in time, and gets a zero vector.
    `fixed_period` is given once or for each orbit.
    """
    return velocity * np.logical_not(fixed_period).reshape(-1, *[1] * (velocity.ndim - 1))


def section_projector(direction: np.ndarray) -> np.ndarray:
    """Return the orthogonal projectors (..., states, states) onto the Poincaré sections normal to these directions.

    A zero direction gives the identity.
    """
    unit = _unit_vectors(direction)
    return np.eye(unit.shape[-1]) - unit[..., None, :] * unit[..., None]


def _unit_vectors(vectors: np.ndarray) -> np.ndarray:
    length = np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
    return vectors / (length + NONZERO)[..., None]


def all_multipliers(monodromy: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Return the multipliers (orbits, present states) with the trivial ones left in, by falling modulus.

    All the orbits have the same `present` (states,). The multipliers are NaN where the matrix is.
    """
    block = monodromy[:, present][:, :, present]
    multipliers = np.linalg.eigvals(np.nan_to_num(block)).astype(complex)
    multipliers[np.isnan(block).any(axis=(1, 2))] = np.nan
    return by_falling_modulus(multipliers)


def nontrivial_multipliers(
    monodromy: np.ndarray, direction: np.ndarray, total_gradients: np.ndarray, present: np.ndarray
) -> np.ndarray:
    """Return the eigenvalues (orbits, states) of the Poincaré map's Jacobian, with the conserved totals held fixed.

    `direction` (orbits, states) is the `trivial_direction`, and `total_gradients` has shape (orbits, totals, states).
    Each trivial multiplier is replaced by 0, and each row ends with a NaN for each absent state. The multipliers are
    infinite where the matrix is not finite.

    One matrix for a whole period loses the small multipliers of a very unstable orbit, and the trivial one of an
    orbit that passes close to a saddle. `multipliers_from_segments` copes with the latter.
    """
    jacobian = section_projector(direction) @ monodromy
    if total_gradients.shape[1]:
        jacobian = jacobian - jacobian @ projector_onto_totals(total_gradients)
    return spectrum(jacobian, present, has_zero=row_any(direction != 0), tolerance=NEUTRAL)


def with_trivial_multipliers(multipliers: np.ndarray, states: int, trivial: np.ndarray) -> np.ndarray:
    """Return the full set (orbits, states) by falling modulus, with the `trivial` (orbits,) ones put last as 1.

    `multipliers` may be padded with zeros to any width.
    """
    largest = by_falling_modulus(multipliers)[:, :states]
    return np.where(np.arange(states) >= states - trivial[:, None], 1.0, largest)


class MatrixProduct(NamedTuple):
    """Products of matrices, held as `exp(log_factor) * matrix` so that they neither overflow nor underflow."""

    matrix: np.ndarray  # (orbits, states, states), whose largest entry has modulus 1
    log_factor: np.ndarray  # (orbits,)

    @classmethod
    def around(cls, segments: np.ndarray) -> "MatrixProduct":
        """Multiply the matrices (orbits, segments, states, states) of each orbit, with the first on the right."""
        product = np.eye(segments.shape[2])
        log_factor = np.zeros(len(segments))
        finite = finite_part(segments).clip(-LARGEST_ENTRY, LARGEST_ENTRY)
        for matrix in finite.swapaxes(0, 1):
            product = matrix @ product
            size = np.maximum(np.abs(product).max(axis=(1, 2)), NONZERO)
            product = product / size[:, None, None]
            log_factor = log_factor + np.log(size)
        return cls(product, log_factor)

    def factor(self) -> np.ndarray:
        """Return exp(log_factor), cut down where it would overflow."""
        return np.exp(np.minimum(self.log_factor, MAX_LOG_MODULUS))

    def eigenvalues(self) -> np.ndarray:
        """Return the eigenvalues (orbits, states) by falling modulus."""
        return by_falling_modulus((np.linalg.eigvals(self.matrix) * self.factor()[:, None]).astype(complex))

    def log_spectral_radius(self) -> np.ndarray:
        """Return the logarithm of the largest modulus, which is right even where that modulus is out of range."""
        return self.log_factor + np.log(np.abs(np.linalg.eigvals(self.matrix)).max(axis=1))


class SegmentMultipliers(NamedTuple):
    """The multipliers of orbits that are given segment by segment."""

    values: np.ndarray  # (orbits, states) by falling modulus, with 0 for each trivial multiplier and absent state
    error: np.ndarray  # (orbits,): an estimate for those near the unit circle; infinite if they mean nothing
    section_maps: np.ndarray  # (orbits, segments, states, states): from each node's Poincaré section to the next


def multipliers_from_segments(
    monodromy: np.ndarray, direction: np.ndarray, total_gradients: np.ndarray | None, present: np.ndarray
) -> SegmentMultipliers:
    """Return the nontrivial multipliers, from the product of the maps between the nodes' Poincaré sections.

    The velocity is projected out at every node. Near a saddle it shrinks and grows again by many orders of magnitude,
    so projecting it out only once would leave an error that swamps the other multipliers. The estimate of the error
    is our own heuristic.

    Args:
        monodromy: The derivative (orbits, segments, states, states) of each segment's end by its node.
        direction: The `trivial_direction` (orbits, segments, states) at each node.
        total_gradients: Matrices (orbits, segments, rows, states) whose rows span the gradients of the conserved
            totals at each node, or None if there are no totals.
        present: The states (orbits, states) that are present.
    """
    section = section_projector(direction) * present[:, None, None]
    if total_gradients is not None:
        section = section - np.linalg.pinv(total_gradients, rcond=TOTALS_RANK) @ total_gradients
    onto_next_section = np.roll(section, -1, axis=1) @ monodromy
    section_maps = onto_next_section @ section
    multipliers = MatrixProduct.around(section_maps).eigenvalues()

    # A segment that contracts its section to almost nothing leaves only its error, which a later one may magnify.
    contraction = np.linalg.norm(monodromy, axis=(2, 3)) / (np.linalg.norm(section_maps, axis=(2, 3)) + NONZERO)
    largest = np.abs(multipliers[:, 0])
    error = (
        MULTIPLIER_NOISE
        + PRODUCT_ROUNDING * largest
        + np.minimum(largest, 1) * (SEGMENT_ERROR * contraction.sum(axis=1))
    )
    unit = _unit_vectors(direction)[..., None]
    carried = np.linalg.norm(monodromy @ unit, axis=(2, 3))
    astray = np.linalg.norm(onto_next_section @ unit, axis=(2, 3))
    aligned = (astray <= MAX_MISALIGNMENT * carried).all(axis=1)
    return SegmentMultipliers(multipliers, np.where(aligned, error, np.inf), section_maps)


def floquet_mode(section_maps: np.ndarray, multiplier: float) -> np.ndarray:
    """Return the eigenfunction (nodes, states) of the multiplier that is nearest to this real one.

    `section_maps` (segments, states, states) are those of one orbit.
    """
    product = MatrixProduct.around(section_maps[None])
    values, vectors = np.linalg.eig(product.matrix[0])
    nearest = np.abs(values * product.factor()[0] - multiplier).argmin()
    mode = [vectors[:, nearest].real]
    for section_map in section_maps[:-1]:
        mode.append(section_map @ mode[-1])
    return np.array(mode)
