"""The test functions for the bifurcations of cycles. Each changes sign where a multiplier crosses the unit circle.

With μ the nontrivial Floquet multipliers of the states that are present, they have the signs of

    ∏ (μ_i - 1)          for a fold of cycles or a branch point,
    ∏ (μ_i + 1)          for a period doubling,
    ∏ (μ_i μ_j - 1)      over i < j, for a Neimark–Sacker bifurcation.

The last also vanishes where two real multipliers have the product 1, which is no bifurcation. Each block of absent
states adds its growth in one period, which changes sign at a transcritical bifurcation of cycles.
"""

from typing import NamedTuple

import numpy as np

from ecoexplore.dynamics.floquet import (
    MULTIPLIER_NOISE,
    SegmentMultipliers,
    multipliers_from_segments,
    trivial_direction,
)
from ecoexplore.dynamics.invasion import RARE, RareStateMaps
from ecoexplore.engine.batch import finite_part
from ecoexplore.engine.integrator.kolmogorov import is_kolmogorov
from ecoexplore.engine.limits import MANY_STATES, NONZERO
from ecoexplore.theory.continuation.cycles.multiple_shooting import CycleCurves, Cycles
from ecoexplore.theory.continuation.problem import CurvePoints

# The columns of the test functions. That of the block of absent states which begins with state i is INVASION + i.
PLUS_ONE, MINUS_ONE, TORUS, INVASION = range(4)
LARGEST_MULTIPLIER = 1e100  # larger ones are cut down to this, so that the product of two does not overflow


class CycleMultipliers(NamedTuple):
    """The Floquet multipliers at points of a branch."""

    resident: np.ndarray  # (cycles, states) by falling modulus, with 0 for each trivial multiplier and absent state
    error: np.ndarray  # (cycles,): that of the resident multipliers
    section_maps: np.ndarray  # (cycles, nodes, states, states), for `floquet_mode`
    invader: np.ndarray  # (cycles, states): those of each block of absent states, in its own columns; 0 elsewhere
    # (cycles, states): the logarithm of each such block's spectral radius, in its first column; NaN elsewhere
    log_invader_growth: np.ndarray

    def nontrivial(self) -> np.ndarray:
        """Return the residents' and the invaders' multipliers side by side."""
        return np.c_[self.resident, self.invader]

    def leading(self) -> np.ndarray:
        """Return the largest modulus of a nontrivial multiplier, or NaN where the integration failed."""
        return np.abs(self.nontrivial()).max(axis=1)


def resident_multipliers(problem: CycleCurves, cycles: Cycles) -> SegmentMultipliers:
    """Integrate the cycles, and return the multipliers of the states that are present. They are NaN on a failure."""
    segments = problem.segments(cycles)
    direction = trivial_direction(np.nan_to_num(np.roll(segments.velocity, 1, axis=1)), problem.forced)
    total_gradients = finite_part(problem.total_gradients(cycles)) if problem.space.steady.conserves else None
    multipliers = multipliers_from_segments(segments.monodromy, direction, total_gradients, cycles.present)
    multipliers.values[~np.isfinite(segments.gap).all(axis=(1, 2))] = np.nan
    return multipliers


def cycle_multipliers(problem: CycleCurves, points: CurvePoints) -> CycleMultipliers:
    """Integrate the cycles at these points, and return their multipliers."""
    cycles = problem.cycles_at(points)
    resident, error, section_maps = resident_multipliers(problem, cycles)
    invader = np.zeros_like(resident)
    log_growth = np.full(resident.shape, np.nan)
    for present in np.unique(cycles.present[~cycles.present.all(axis=1)], axis=0):
        rows = np.flatnonzero((cycles.present == present).all(axis=1))
        maps = rare_state_maps(problem, Cycles(*(field[rows] for field in cycles)))
        for block, monodromy in maps.block_monodromies(~present):
            invader[rows[:, None], block] = monodromy.eigenvalues()
            log_growth[rows, block[0]] = monodromy.log_spectral_radius()
    return CycleMultipliers(resident, error, section_maps, invader, log_growth)


def rare_state_maps(problem: CycleCurves, cycles: Cycles) -> RareStateMaps:
    """Integrate cycles that all lie on one face with their absent states made rare, and return those states' maps."""
    u = np.where(cycles.present[:, None], cycles.u, RARE + np.log(problem.space.steady.scale))
    absent = ~cycles.present[0]
    with_rare_states = cycles._replace(u=u, present=np.ones_like(cycles.present))
    if problem.size >= MANY_STATES and not problem.stroboscopic and is_kolmogorov(problem.equations):
        # No rare state feeds another, so the tangents are not needed. In a community they are nearly all the work.
        gain = problem.gaps(with_rare_states)
        return RareStateMaps(gain, np.broadcast_to(np.diag(absent).astype(float), (*gain.shape, problem.size)))
    return RareStateMaps.of(problem.segments(with_rare_states), absent)


def bifurcation_tests(multipliers: CycleMultipliers) -> tuple[np.ndarray, np.ndarray]:
    """Return the test functions (cycles, 3 + states), and the size below which the sign of each means nothing."""
    resident = multipliers.resident / np.maximum(np.abs(multipliers.resident) / LARGEST_MULTIPLIER, 1)
    first, second = np.triu_indices(resident.shape[1], 1)
    pairs = resident[:, first] * resident[:, second]
    # The arcsinh keeps the sign of the growth, and tames its size on long cycles.
    growth = np.arcsinh(multipliers.log_invader_growth)
    values = np.column_stack(
        [_crossing_test(resident, 1), _crossing_test(resident, -1), _crossing_test(pairs, 1), growth]
    )
    noise = np.c_[np.tile(multipliers.error[:, None], INVASION), np.full(growth.shape, MULTIPLIER_NOISE)]
    return values, noise


def _crossing_test(values: np.ndarray, target: float) -> np.ndarray:
    """Return min |μ - target| / (|μ| + 1) over each row, with the sign of ∏ (μ - target).

    It has the zeros and the signs of that product, but its size does not depend on the other multipliers.
    """
    factors = (values - target) / (np.abs(values) + 1)
    sign = np.sign(np.prod(factors / (np.abs(factors) + NONZERO), axis=1).real)
    return sign * np.abs(factors).min(axis=1, initial=1.0)
