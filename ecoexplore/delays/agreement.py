"""The tests of whether two discretisations of successive degrees give a run the same label.

Each degree is far more accurate than the one before, so the difference measures the error of the lower one, and the
higher one is reported. The tolerances are our own choices. None depends on the units of the states or of time.
"""

import numpy as np

from ecoexplore.attractors.labels import Kind, Labels
from ecoexplore.engine.batch import row_all
from ecoexplore.engine.settings import Settings
from ecoexplore.option_values import MEASURES

# Equilibria agree to this fraction of each state. Only the members of a neutral family can differ at all.
POINT_TOLERANCE = 1e-5
# Cycles agree to the first fraction in their periods, and to the second fraction of each state's range.
PERIOD_TOLERANCE = 1e-4
CYCLE_TOLERANCE = 1e-3
# A positive state's minimum also agrees to this fraction of itself, however deep the dip.
DIP_TOLERANCE = 0.02
# The measures of chaos and tori are estimates, and agree to this fraction of each state's range.
APERIODIC_TOLERANCE = 0.15
# No tolerance is tighter than this many times the integrator's.
RTOL_FACTOR = 100
# In the real domain, a state that rests at zero is known to this fraction of the largest state.
ZERO_TOLERANCE = 1e-9


def same_outcome(lower: Labels, higher: Labels) -> np.ndarray:
    """Return whether each run has the same status, kind, survivors and stability."""
    same = (lower.status == higher.status) & (lower.kind == higher.kind)
    is_alike = row_all(lower.survives == higher.survives)
    is_alike &= (lower.attracting == higher.attracting) & (lower.neutral == higher.neutral)
    return same & (is_alike | (higher.kind == Kind.undecided))


def same_measures(lower: Labels, higher: Labels, positive: bool, settings: Settings) -> np.ndarray:
    """Return whether the periods, peaks, averages and extremes agree. A number that does not apply always agrees."""
    floor = RTOL_FACTOR * settings.rtol
    is_cycle = higher.kind == Kind.cycle
    size = np.maximum(np.abs(higher.minimum), np.abs(higher.maximum))
    tolerance = max(POINT_TOLERANCE, floor) * size
    fraction = np.where(is_cycle, max(CYCLE_TOLERANCE, floor), APERIODIC_TOLERANCE)
    tolerance += fraction[:, None] * (higher.maximum - higher.minimum)
    if not positive:
        tolerance += ZERO_TOLERANCE * np.fmax.reduce(size, axis=1, keepdims=True)
    differs = lower.peaks != higher.peaks
    for name in MEASURES:
        differs |= np.abs(getattr(lower, name) - getattr(higher, name)) > tolerance
    if positive:
        differs |= is_cycle[:, None] & (np.abs(lower.minimum - higher.minimum) > DIP_TOLERANCE * higher.minimum)
    periods_differ = np.abs(lower.period - higher.period) > max(PERIOD_TOLERANCE, floor) * higher.period
    return ~differs.any(axis=1) & ~periods_differ
