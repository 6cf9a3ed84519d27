"""How far the trajectories of two successive degrees of a discretisation stray from each other.

The higher degree is far more accurate, so this measures the error of the lower one, at the cost of a few plain steps.
Each state's discrepancy is a fraction of its range, and a positive state is measured by its logarithm.
"""

import numpy as np

from ecoexplore.attractors.domain import to_coordinates
from ecoexplore.attractors.labels import Labels
from ecoexplore.delays.discretisation import Discretisation, discretised, following_degree
from ecoexplore.engine.batch import row_max
from ecoexplore.engine.observers.measure_orbit import measure_orbit
from ecoexplore.engine.observers.save_at import save_at
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.vector_field import delay_lengths
from ecoexplore.model.equations import Equations
from ecoexplore.option_values import MEASURES

# Trajectories are compared at this many times after the first. One call of a kernel gives them all.
SAMPLES = 16
# A range counts as at least this many times the integrator's tolerance, so that its error is no discrepancy.
LEAST_RANGE = 1e5
# A comparison gets this fraction of a simulation's budget, which is some tens of thousands of steps.
EFFORT = 0.02


class TwoDegrees:
    """A discretisation beside that of the next degree. In the methods, `p` ends with the shortest interval."""

    def __init__(self, equations: Equations, lower: Discretisation, settings: Settings) -> None:
        self._equations = equations
        self._settings = settings._replace(effort=EFFORT * max(settings.effort, 1.0))
        self.lower = lower
        self.higher = discretised(equations, following_degree(lower.degree), in_logs=lower.in_logs)

    def resampled(self, p: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the states of the higher degree that have the same past as those of the lower."""
        delays = delay_lengths(self._equations, p[:, :-1])
        return self.lower.interpolated(states, delays, p[:, -1], self.higher.ages(delays, p[:, -1]))

    def discrepancy(
        self, p: np.ndarray, states: np.ndarray, duration: np.ndarray, higher_states: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the largest discrepancy of each run from those states. It is infinite if either degree fails."""
        if not len(p):
            return np.zeros(0)
        times = duration[:, None] * np.linspace(0, 1, SAMPLES + 1)
        higher_states = self.resampled(p, states) if higher_states is None else higher_states
        return self._distance(
            self._path(self.lower, p, states, times), self._path(self.higher, p, higher_states, times)
        )

    def closure_error(self, p: np.ndarray, states: np.ndarray, period: np.ndarray) -> np.ndarray:
        """Return by how much the higher degree fails to repeat after the period of each cycle of the lower.

        The first period is left out, since the interpolated past disturbs it. A change of the period by a fraction ε
        gives an error of about 2ε or more, and a shift of the cycle by δ gives one of (1 - multiplier) δ.
        """
        if not len(p):
            return np.zeros(0)
        half = SAMPLES // 2
        times = period[:, None] * np.r_[0, 1 + np.arange(SAMPLES) / half]
        path = self._path(self.higher, p, self.resampled(p, states), times)
        return self._distance(path[:, 1 : 1 + half], path[:, 1 + half :])

    def error_of_measures(self, p: np.ndarray, labels: Labels) -> np.ndarray:
        """Return the largest change in a measure of each cycle of the lower degree, as a fraction of the state's range.

        A sharp peak can lie between the samples of `closure_error`, and be wrong although the period is right.
        """
        if not len(p):
            return np.zeros(0)
        equations = self.higher.equations
        size = len(self._equations.states)
        times = labels.period[:, None] * [0, 1]
        start = save_at(equations, p, self.resampled(p, labels.location), times, self._settings)[0][:, -1]
        found = measure_orbit(equations, to_coordinates(equations, start), p, labels.period, self._settings)
        changes = [np.abs(getattr(found, name)[:, :size] - getattr(labels, name)[:, :size]) for name in MEASURES]
        low = labels.minimum[:, :size]
        high = labels.maximum[:, :size]
        extent = np.maximum(high - low, LEAST_RANGE * self._settings.rtol * np.abs(high))
        is_alike = found.finished & (found.peaks[:, :size] == labels.peaks[:, :size]).all(axis=1)
        return np.where(is_alike, row_max(np.max(changes, axis=0) / extent), np.inf)

    def _path(self, discretisation: Discretisation, p: np.ndarray, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        path, _ = save_at(discretisation.equations, p, states, times, self._settings)
        own = path[..., : len(self._equations.states)]
        return np.log(np.maximum(own, np.finfo(float).tiny)) if self._equations.positive else own

    def _distance(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        size = 1.0 if self._equations.positive else np.abs(one).max(axis=1) + np.finfo(float).tiny
        extent = np.maximum(np.ptp(one, axis=1), np.minimum(LEAST_RANGE * self._settings.rtol, 1.0) * size)
        return np.nan_to_num(row_max(np.abs(other - one).max(axis=1) / extent), nan=np.inf)
