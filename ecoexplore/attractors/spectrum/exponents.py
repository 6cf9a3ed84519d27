"""The Lyapunov exponents of one orbit, their errors and its Kaplan–Yorke dimension, from the linearised flow along it.

On a face of a positive domain the linearised flow is block-triangular. The states that are present form one block, and
each set of absent states that feed each other forms another. The tangents are those of the logarithms, δy / y. That
changes no exponent of a state that stays away from zero. For an absent block, the drift of its logarithms is added,
which gives the exponents of the states themselves.

Two exact facts are then used. Some exponents are known to be zero, and the estimates nearest to zero are replaced. The
sum of all is the mean divergence, which gives the last direction even if it contracts too fast to be followed. A
direction that a jump or sliding annihilates has the exponent -∞, and the sum then says nothing of the others.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecoexplore.attractors.evidence.torus import BOUNDED_GROWTH
from ecoexplore.attractors.lyapunov import variance_of_sum
from ecoexplore.dynamics.invasion import NEGLIGIBLE_INFLOW
from ecoexplore.dynamics.qr_iteration import log_growth, log_multipliers
from ecoexplore.dynamics.spectra import irreducible_blocks
from ecoexplore.dynamics.tangent_maps import TangentMaps

# An aperiodic orbit is divided into this many batches, whose scatter gives the standard errors to about 15%. One more
# comes first and is not counted, so that the frame can turn into the directions of the exponents.
BATCHES = 64
# A multiplier that must be 1 may differ by this much. A double one is split by the root of the integration's error.
TRIVIAL_MULTIPLIER_ERROR = 1e-2
# Along an aperiodic orbit, a neutral direction's logarithm may change by this many standard errors, and by this much
# more, as the speed differs between the two ends and as shear stretches it.
NEUTRAL_STANDARD_ERRORS = 5.0
NEUTRAL_GROWTH = 20.0


class Growth(NamedTuple):
    """The change in the logarithm of each direction's length, in each batch of an orbit. A cycle is one batch."""

    tangents: np.ndarray  # (batches, directions), in the coordinates of the integration; NaN if a direction was lost
    drift: np.ndarray  # (batches, directions): what is added for the absent states
    log_volume: np.ndarray  # (batches,): the integral of the divergence, which the tangents' growth must add up to
    absent: np.ndarray  # (directions,)
    nullity: int  # the number of directions that are known to be annihilated


class Exponents(NamedTuple):
    """The exponents of one orbit, in no order, multiplied by the time for which it was followed."""

    growth: np.ndarray  # (batches, directions)
    error: np.ndarray  # (directions,), of the sum over the batches


def periodic_growth(maps: Sequence[TangentMaps], drift: np.ndarray, absent: np.ndarray) -> Growth:
    """Return the logarithms of the Floquet multipliers' moduli, given one period's arcs and their `drift`."""
    matrices = np.concatenate([arc.matrices for arc in maps])
    log_norm = sum(arc.log_norms.sum() for arc in maps)
    tangents = np.empty(len(absent))
    gain = drift.sum(axis=0)
    for block in _blocks(matrices, absent):
        # The ratios of absent states need not have come back, so a last factor returns to the first coordinates.
        largest = gain[block].max()
        closing = np.diag(np.exp(gain[block] - largest))
        excess = largest - gain[block].mean()
        factors = np.concatenate([matrices[:, block[:, None], block], closing[None]])
        tangents[block] = log_multipliers(factors) + log_norm + excess
        gain[block] = gain[block].mean()
    log_volume = np.array([sum(arc.log_volume for arc in maps)])
    return Growth(tangents[None], gain[None], log_volume, absent, max(arc.nullity for arc in maps))


def aperiodic_growth(maps: Sequence[TangentMaps], drift: np.ndarray, absent: np.ndarray) -> Growth:
    """Return the growth in each of BATCHES batches, given the arcs of one batch more and their `drift`."""
    matrices = np.concatenate([arc.matrices for arc in maps])
    tangents = np.empty(matrices.shape[:2])
    drift = drift.reshape(BATCHES + 1, -1, len(absent)).sum(axis=1)
    for block in _blocks(matrices, absent):
        tangents[:, block] = log_growth(matrices[:, block[:, None], block])
        drift[:, block] = drift[:, block].mean(axis=1, keepdims=True)
    tangents += np.concatenate([arc.log_norms for arc in maps])[:, None]
    intervals = np.reshape([len(arc.matrices) for arc in maps], (BATCHES + 1, -1)).sum(axis=1)
    tangents = np.add.reduceat(tangents, intervals.cumsum() - intervals)
    log_volume = np.reshape([arc.log_volume for arc in maps], (BATCHES + 1, -1)).sum(axis=1)
    nullity = max(arc.nullity for arc in maps[len(maps) // (BATCHES + 1) :])
    return Growth(tangents[1:], drift[1:], log_volume[1:], absent, nullity)


def _blocks(matrices: np.ndarray, absent: np.ndarray) -> list[np.ndarray]:
    """Return the states of each diagonal block: those that are present, and each set of absent ones in a loop."""
    feeds = (np.abs(matrices) > NEGLIGIBLE_INFLOW).any(axis=0) & absent & absent[:, None]
    return irreducible_blocks((feeds | (~absent & ~absent[:, None]))[None])


def exponents_of(growth: Growth, zeros: int, relative_error: float) -> Exponents | None:
    """Return the exponents, given that so many of those of the present states are zero, or None if they are not.

    The error is the standard error of the batches. It is widened by the numerical errors that show: the distance of
    the sum from the divergence, and on a cycle that of the zeros from zero. `relative_error` allows for the others.
    """
    tangents = growth.tangents.copy()
    total = tangents.sum(axis=0)
    is_lost = np.isnan(total)
    is_periodic = len(tangents) == 1
    numerical_error = 0.0 if is_lost.any() else abs(total.sum() - growth.log_volume.sum())
    last = np.argmin(total)  # This is the first NaN, if there is one.
    if is_lost.sum() < growth.nullity:
        return None
    is_annihilated = is_lost & (np.cumsum(is_lost) > is_lost.sum() - growth.nullity)
    if is_lost.sum() <= 1 and not growth.nullity:
        tangents[:, last] = growth.log_volume - np.delete(tangents, last, axis=1).sum(axis=1)
        total = tangents.sum(axis=0)

    nearest = np.argsort(np.where(growth.absent, np.nan, np.abs(total)))[:zeros]
    allowed = NEUTRAL_GROWTH + NEUTRAL_STANDARD_ERRORS * _standard_error(tangents[:, nearest])
    if not (np.abs(total[nearest]) < (TRIVIAL_MULTIPLIER_ERROR if is_periodic else allowed)).all():
        return None
    is_zero = np.isin(np.arange(len(total)), nearest)
    if is_periodic:
        numerical_error += abs(total[nearest].sum())
    if not is_zero[last] and not growth.absent[last]:
        tangents[:, last] += total[nearest].sum() / len(tangents)  # This keeps the sum of all the exponents.

    tangents = np.where(is_zero, 0.0, tangents + growth.drift)
    numerical = numerical_error + relative_error * (1 + np.abs(tangents.sum(axis=0)))
    error = np.where(is_zero, 0.0, np.hypot(_standard_error(tangents), numerical))
    return Exponents(np.where(is_annihilated, -np.inf, tangents), np.where(is_annihilated, 0.0, error))


def _standard_error(batches: np.ndarray) -> np.ndarray:
    """Return the standard error of the sum of each column."""
    return np.sqrt(variance_of_sum(batches.T))


def stays_chaotic(growth: Growth) -> bool:
    """Return whether a tangent still grew in the last quarter of the orbit, as it would not after a transient."""
    return bool((growth.tangents[-BATCHES // 4 :, ~growth.absent].sum(axis=0) > BOUNDED_GROWTH).any())


def kaplan_yorke(growth: np.ndarray) -> tuple[float, float]:
    """Return the Kaplan–Yorke dimension and its standard error, given the growth (batches, directions).

        D = j + (λ₁ + ... + λⱼ) / |λⱼ₊₁|,   where j is the largest number of exponents whose sum is not negative

    It is the number of directions if no sum is negative, and NaN if λⱼ₊₁ was lost. The error comes from the same
    formula, linearised and applied to each batch, so it allows for the correlation between the exponents.
    """
    growth = growth[:, np.argsort(-growth.sum(axis=0))]
    total = growth.sum(axis=0)
    if np.isnan(total).any():  # A lost direction comes before those that are annihilated.
        total[total == -np.inf] = np.nan
    whole = int((total.cumsum() >= 0).sum())
    if whole == len(total) or total[whole] == -np.inf:
        return whole, 0.0
    fraction = total[:whole].sum() / -total[whole]
    change = (growth[:, :whole].sum(axis=1) + fraction * growth[:, whole]) / -total[whole]
    return whole + fraction, _standard_error(change[:, None])[0]
