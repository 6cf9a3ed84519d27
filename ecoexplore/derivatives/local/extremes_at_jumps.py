"""The derivatives of a cycle's extremes in a hybrid model, where many lie just before or just after a jump.

Such an extreme moves with the time of its jump, which the envelope theorem of `extremes.py` leaves out. The changes of
the cycle's point and period are already known, so one period is measured again from two points along each direction.
The difference of second order then replaces any derivative that disagrees with it.
"""

from collections.abc import Callable

import numpy as np

from ecoexplore.derivatives.local.jumps import MISMATCH, STEP

# The differences over the two steps must agree to this fraction, or the extreme itself jumps or has a corner there.
CONSISTENT = 1e-2
# Errors count as absolute in an elasticity below this.
LEAST_ELASTICITY = 1e-2


def corrected_extremes(
    changes: np.ndarray, amplification: np.ndarray, extremes: Callable[[int, np.ndarray], np.ndarray], positive: int
) -> np.ndarray:
    """Return the changes (runs, directions, extremes), with a difference or NaN in place of each that is wrong.

    Args:
        changes: Those that the tangents give, for one unit along each direction.
        amplification: How far (runs, directions) one unit moves each cycle, as a multiple of its size.
        extremes: It returns the minima and then the maxima (runs, extremes), after steps (runs,) along a direction.
        positive: This many first quantities are positive states, whose minima are judged by their own sizes.
    """
    unmoved = extremes(0, np.zeros(len(changes)))
    size = np.tile(np.maximum(*np.split(np.abs(unmoved), 2, axis=1)), 2)
    size[:, :positive] = unmoved[:, :positive]
    corrected = np.empty_like(changes)
    for direction in range(changes.shape[1]):
        step = STEP / (1 + np.nan_to_num(amplification[:, direction]))
        near, far = ((extremes(direction, each) - unmoved) / each[:, None] for each in (step, 2 * step))
        difference = 2 * near - far
        scale = np.abs(difference) + LEAST_ELASTICITY * size
        agrees = np.abs(changes[:, direction] - difference) <= MISMATCH * scale
        replacement = np.where(np.abs(near - far) <= CONSISTENT * scale, difference, np.nan)
        corrected[:, direction] = np.where(agrees, changes[:, direction], replacement)
    return corrected
