"""Whether, and with what period, a model depends on time."""

import numpy as np

from ecoexplore.engine.batch import some
from ecoexplore.engine.field import periods, rates
from ecoexplore.engine.motion import expected_size
from ecoexplore.errors import InputValueError
from ecoexplore.model.equations import Equations

# Times in a period at which the rates are compared: a few at first, and many before they are called constant.
PHASES = (3, 509)


def _generic(equations: Equations, y: np.ndarray, p: np.ndarray) -> np.ndarray:
    return expected_size(equations, y, p, np.zeros(len(y))) * (0.8 + 0.15 * np.cos(0.5 + 2.4 * np.arange(y.shape[1])))


def depends_on_time(
    equations: Equations, y: np.ndarray, p: np.ndarray, period: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Whether the rate of any of those states at that point changes within a period."""
    varies, first = np.zeros(len(y), bool), rates(equations, y, p)
    for count in PHASES:
        for phase in (np.arange(count) + 0.37) / count:
            at = np.flatnonzero(~varies & (period < np.inf))
            if not at.size:
                return varies
            later = rates(equations, y[at], p[at], phase * period[at])
            varies[at] = some(states[at] & (np.abs(later - first[at]) > 1e-13 * np.abs(first[at])))
    return varies


def forcing_periods(equations: Equations, y: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Each run's forcing period: infinite if its forcing has no amplitude, and NaN if the period is unusable."""
    period = periods(equations, p)
    if not equations.forced:
        return period
    period = np.where((period > 0) & (period < np.inf), period, np.nan)
    forced = depends_on_time(equations, _generic(equations, y, p), p, period, np.ones(y.shape, bool))
    return np.where(forced | np.isnan(period), period, np.inf)


def repeats(equations: Equations, y: np.ndarray, p: np.ndarray, period: np.ndarray) -> np.ndarray:
    """Whether the rates of each forced run are the same one period, and many periods, later."""
    point, same = _generic(equations, y, p), np.ones(len(y), bool)
    found = [[rates(equations, point, p, (phase + k) * period) for phase in (0.137, 0.419, 0.783)] for k in (0, 1, 7)]
    swing = np.ptp(found, axis=(0, 1)) + 1e-6 * np.abs(found[0][0])
    for later in found[1:]:
        same &= ~some((np.abs(np.subtract(later, found[0])) > 1e-3 * swing).any(axis=0))
    return same


def check_classifiable(equations: Equations, p: np.ndarray, y: np.ndarray) -> None:
    """Refuse a model that has no attractors to speak of, given its own flat parameters and start."""
    if equations.time_dependent and not equations.forced:
        raise InputValueError(
            "The model depends on the time `t` but has no `period`, so it has no attractors to label. "
            "Give Model(..., period=...) if the forcing repeats; for a pulse or a ramp, use simulate."
        )
    if equations.forced:
        with np.errstate(all="ignore"):
            period = periods(equations, p[None])
            if not repeats(equations, y[None], p[None], period)[0]:
                raise InputValueError(
                    f"The model's rates do not repeat after its `period`, {period[0]:g}. Give the forcing's own "
                    "period: for cos(w * t) that is period=lambda p: 2 * jnp.pi / p['w']."
                )
