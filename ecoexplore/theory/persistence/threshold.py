"""Solve R0 = 1 for one parameter, in many cells at once.

R0 is sampled across the parameter's range, and each change of side is refined by Chandrupatla's bracketing method. That
needs no derivative, so it also works where two strains tie and R0 has a corner. A bracket may close on a jump instead
of a root, so each answer is checked. Two crossings between neighbouring samples are missed, as is a value at which R0
touches 1 and turns back.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize.elementwise import find_root

# A root has R0 within about this distance of 1. That allows for a disease-free equilibrium that is known only to the
# error of an integration. A jump leaves far more.
ROOT_RESIDUAL = 1e-6
# R0 is 1 to rounding error within this distance.
ROUNDING = 4 * np.finfo(float).eps
# Bisection alone would close any bracket to rounding error in about half as many steps, unless the root is near 0.
MAX_ITERATIONS = 100


class ThresholdReason(enum.IntEnum):
    """What R0 does as the parameter grows through its range. The codes are stored in results, and never change."""

    not_run = 0
    falls_through_one = 1
    rises_through_one = 2
    always_above_one = 3
    always_below_one = 4
    jumps_over_one = 5
    undefined = 6


class Growth(Protocol):
    """R0 in some cells, or another number that passes 1 with it, and the initial growth rate of the disease."""

    @property
    def number(self) -> np.ndarray: ...

    @property
    def growth_rate(self) -> np.ndarray: ...


class Thresholds(NamedTuple):
    """The crossings of R0 = 1 in each cell."""

    value: np.ndarray  # (cells,): the lowest, or NaN
    crossings: np.ndarray  # (cells,): their number
    reason: np.ndarray  # (cells,): a `ThresholdReason`


def thresholds(r0_at: Callable[[np.ndarray, np.ndarray], Growth], samples: np.ndarray, size: int) -> Thresholds:
    """Return the crossings in `size` cells, between the first and the last of the parameter's rising `samples`.

    `r0_at(values, cells)` computes R0 with each value of the parameter in the cell of the corresponding number.
    """

    def excess(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return _excess(r0_at(values.ravel(), cells.ravel().astype(int))).reshape(values.shape)

    sampled = r0_at(np.tile(samples, size), np.repeat(np.arange(size), len(samples)))
    side = np.sign(_excess(sampled)).reshape(size, len(samples))
    before = side[:, :-1]
    after = side[:, 1:]
    # A sample that is itself a root belongs to the interval before it, or to the first.
    is_bracket = (before * after <= 0) & (before != after)
    is_bracket[:, 1:] &= before[:, 1:] != 0
    cell, interval = np.nonzero(is_bracket)

    has_r0 = np.isfinite(sampled.number).reshape(side.shape).any(axis=1)
    reason = np.full(size, ThresholdReason.undefined, np.int8)
    reason[(side > 0).all(axis=1) & has_r0] = ThresholdReason.always_above_one
    reason[(side < 0).all(axis=1)] = ThresholdReason.always_below_one
    value = np.full(size, np.nan)
    if not cell.size:
        return Thresholds(value, np.zeros(size, np.int16), reason)
    roots = find_root(excess, (samples[interval], samples[interval + 1]), args=(cell,), maxiter=MAX_ITERATIONS)
    is_root = np.abs(roots.f_x) <= ROOT_RESIDUAL
    is_jump = ~is_root & np.isfinite(roots.f_bracket).all(axis=0) & has_r0[cell]
    reason[cell[is_jump]] = ThresholdReason.jumps_over_one
    solved, first = np.unique(cell[is_root], return_index=True)
    lowest = np.flatnonzero(is_root)[first]
    value[solved] = roots.x[lowest]
    rises = (after > before)[solved, interval[lowest]]
    reason[solved] = np.where(rises, ThresholdReason.rises_through_one, ThresholdReason.falls_through_one)
    return Thresholds(value, np.bincount(cell[is_root], minlength=size).astype(np.int16), reason)


def _excess(found: Growth) -> np.ndarray:
    """Return (R0 - 1) / (R0 + 1), which stays bounded as R0 grows.

    R0 is infinite where nobody recovers, as at a rate of 0, and is then given as NaN. The disease still grows there,
    and that tells on which side of the threshold the point lies.
    """
    excess = np.where(np.abs(found.number - 1) <= ROUNDING, 0.0, (found.number - 1) / (found.number + 1))
    return np.where(np.isnan(excess) & (found.growth_rate > 0), 1.0, excess)
