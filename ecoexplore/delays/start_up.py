"""The first values of a discretisation's states, from a run's history.

A history usually has a kink or a jump where the run starts, which no polynomial follows. Each delay that passes makes
that one order smoother. So the method of steps takes the run through its first delays, and the nodes begin from the
past that it leaves.
"""

import numpy as np

from ecoexplore.delays.discretisation import Discretisation, delayed_pairs
from ecoexplore.delays.linearisation import DelayedJacobians
from ecoexplore.delays.method_of_steps import MethodOfSteps
from ecoexplore.engine.batch import row_max
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.vector_field import declared_periods
from ecoexplore.model.equations import Equations

# The start-up lasts this many times the longest interval of the past.
INTERVALS = 3
# A positive state is given at least this size, so that it is not taken for an absent one.
SMALLEST_SURVIVOR = 1e-290
# A logarithm cannot hold a past that is zero for only a part of its interval. That part is raised to this fraction.
FLOOR_IN_INTERVAL = 1e-12


class StartUp:
    """Runs that the method of steps has taken through their first delays.

    Attributes:
        delays: The delays (runs, delays).
        shortest_interval: The least time (runs,) that a chain of nodes may span.
        end: The time (runs,) that each run has reached. Under forcing it is a whole number of periods.
        fault: The `Fault` that has stopped each run, if any.
        steps: The integration steps that each has taken.
    """

    def __init__(
        self, equations: Equations, p: np.ndarray, y: np.ndarray, settings: Settings, constant_past: np.ndarray
    ) -> None:
        """Make the runs from `y` at the time 0. Those with a `constant_past` (runs,) ignore the model's history."""
        self._positive = equations.positive
        jacobians = DelayedJacobians.at(equations, y, p)
        self.delays = jacobians.delays
        self.shortest_interval = jacobians.shortest_interval()
        span = np.maximum(row_max(self.delays), self.shortest_interval)
        # A state that is absent at first may be fed through each of the delays in turn.
        may_have_gaps = (y == 0).any(axis=1) | ((equations.history is not None) & ~constant_past)
        self.end = span * (INTERVALS + len(delayed_pairs(equations)) * (may_have_gaps & equations.positive))
        if equations.forced:
            period = declared_periods(equations, p)
            self.end = np.where((period > 0) & (period < np.inf), np.ceil(self.end / period) * period, self.end)
        method = MethodOfSteps(equations, p, y, 0.0, settings, span, constant_past)
        method.run(self.end)
        self._past = method.past
        self.fault = method.fault
        self.steps = method.steps

    def states(self, discretisation: Discretisation, rows: np.ndarray, shortest_interval: np.ndarray) -> np.ndarray:
        """Return the discretisation's states at the end of those runs, for an interval no longer than at the start."""
        ages = discretisation.ages(self.delays[rows], shortest_interval)
        states = np.empty(ages.shape)
        for state in np.unique(discretisation.owner):
            is_own = discretisation.owner == state
            u = self._past.u_at(rows, self.end[rows, None] - ages[:, is_own], state)
            states[:, is_own] = _positive_values(u) if self._positive else u
        return states


def _positive_values(logarithms: np.ndarray) -> np.ndarray:
    """Return the values (runs, times) of one state, which are either all zero or all positive in each run."""
    highest = row_max(logarithms)[:, None]
    values = np.exp(np.where(logarithms > -np.inf, logarithms, highest + np.log(FLOOR_IN_INTERVAL)))
    return np.where(highest > -np.inf, np.maximum(values, SMALLEST_SURVIVOR), 0.0)
