"""The states of a model with delays at given times, read from the series that the method of steps leaves."""

import numpy as np
from numpy.polynomial import chebyshev

from ecoexplore.delays.method_of_steps import MethodOfSteps
from ecoexplore.delays.stored_past import Segments
from ecoexplore.engine.settings import Settings
from ecoexplore.model.equations import Equations

# The method of steps takes this many runs at once, which bounds the memory of their pasts.
RUNS_AT_ONCE = 1024


def delayed_trajectories(
    equations: Equations, p: np.ndarray, y: np.ndarray, times: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Return the states (runs, times, states), which are NaN after a run has failed, and each run's `Fault`.

    The runs start from `y` at the first of the times (times,), which must not decrease.
    """
    parts = [
        _trajectories(equations, p[first : first + RUNS_AT_ONCE], y[first : first + RUNS_AT_ONCE], times, settings)
        for first in range(0, len(y), RUNS_AT_ONCE)
    ]
    return np.concatenate([states for states, _ in parts]), np.concatenate([fault for _, fault in parts])


def _trajectories(
    equations: Equations, p: np.ndarray, y: np.ndarray, times: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    result = np.where((times == times[0])[:, None], y[:, None], np.nan)
    filled = np.full(len(y), (times == times[0]).sum())

    def fill_in(rows: np.ndarray, segments: Segments) -> None:
        ends = np.nextafter(segments.start + segments.length, np.inf)
        counts = np.searchsorted(times, ends, side="right") - filled[rows]
        which = np.repeat(np.arange(len(rows)), counts)
        index = np.arange(len(which)) + (filled[rows] - (np.cumsum(counts) - counts))[which]
        x = 2 * (times[index] - segments.start[which]) / segments.length[which] - 1
        values = chebyshev.chebval(x[:, None], np.moveaxis(segments.series[which], 2, 0), tensor=False)
        result[rows[which], index] = values * np.exp(segments.log_scale[which])
        filled[rows] += counts

    method = MethodOfSteps(equations, p, y, times[0], settings)
    method.run(np.full(len(y), times[-1]), fill_in)
    return (np.maximum(result, 0.0, out=result) if equations.positive else result), method.fault
