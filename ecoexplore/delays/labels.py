"""The labels of runs of a model with delays, from discretisations of rising degree.

Each run begins by the method of steps (`start_up.py`), and the classifier goes on from there with the ordinary
equations of one degree after another. A label is accepted when two successive degrees agree (`agreement.py`), and the
higher can follow every frequency at which a delay could destabilise the run. If no degree is enough, the run is
undecided, with the status `delay_unresolved`.

The frequencies come from the linearisation about the attractor's average. That is exact at an equilibrium, and a
heuristic elsewhere.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ecoexplore.attractors.accumulation import blank_labels
from ecoexplore.attractors.classifier import label_runs
from ecoexplore.attractors.evidence.decision import Criterion
from ecoexplore.attractors.labels import Kind, Labels, Status, status_of
from ecoexplore.delays.agreement import same_measures, same_outcome
from ecoexplore.delays.characteristic_roots import characteristic_roots, leading_rates
from ecoexplore.delays.collocation import degree_for_phase
from ecoexplore.delays.discretisation import DEGREES, Discretisation, conserves_integral, discretised, usable_degrees
from ecoexplore.delays.linearisation import DelayedJacobians
from ecoexplore.delays.start_up import StartUp
from ecoexplore.engine.batch import Batch, row_all, row_max
from ecoexplore.engine.observers.save_at import save_at
from ecoexplore.engine.process import deadline
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.status import Fault
from ecoexplore.model.equations import Equations

# Two degrees that both find chaos or a torus could both miss a periodic window. So they are also run side by side from
# one past, for this many intervals, and at these many times must agree to this fraction of each state's range.
COMPARED_INTERVALS = 3
COMPARED_TIMES = 9
TRAJECTORY_TOLERANCE = 2e-3
# A poor discretisation can blow up or fail, so such an outcome must be the same at this many successive degrees.
DEGREES_WITHOUT_MEASURES = 3
# An exponent is reported if two degrees agree to this fraction of it, and a multiplier if they agree to this much.
EXPONENT_TOLERANCE = 1e-4
MULTIPLIER_TOLERANCE = 1e-2
# A guard on the frequencies is not evaluated in full below this phase, which the second degree follows.
HARMLESS_PHASE = 1.5 * DEGREES[1] - 2.5

_BY_STATE = ("survives", "average", "minimum", "maximum", "location", "log_location", "peaks")
_OF_ACCUMULATORS = ("accumulating", "accumulation_rate")


class DiscretisedRuns(NamedTuple):
    """The runs that one discretisation has decided, in its own states and parameters."""

    discretisation: Discretisation
    rows: np.ndarray
    p: np.ndarray
    y: np.ndarray  # where the classifier began
    labels: Labels

    def only(self, runs: np.ndarray) -> "DiscretisedRuns":
        """Return some of the runs."""
        return DiscretisedRuns(self.discretisation, self.rows[runs], self.p[runs], self.y[runs], self.labels[runs])


class DelayedLabels(NamedTuple):
    """The labels of some runs in the model's own states, and the discretisations that gave them."""

    labels: Labels
    parts: list[DiscretisedRuns]


def label_delayed_runs(
    equations: Equations,
    p: np.ndarray,
    y: np.ndarray,
    settings: Settings,
    report_progress: Callable[[int], None] | None = None,
    constant_past: np.ndarray | bool = False,
) -> DelayedLabels:
    """Return the labels of the runs from `y`. Each run's depend on its own row alone.

    Args:
        report_progress: This is called with numbers of runs that have ended.
        constant_past: Whether each run has a constant past in place of the model's history.
    """
    result = DelayedLabels(blank_labels(equations, len(y)), [])
    report = report_progress or (lambda _: None)
    constant_past = np.broadcast_to(constant_past, len(y))
    with np.errstate(all="ignore"):
        start = deadline.attempt(lambda: StartUp(equations, p, y, settings, constant_past)) if len(y) else None
        if start is None:
            return result
        _label_failed_starts(result.labels, start)
        report(int((start.fault != Fault.NONE).sum()))
        in_logs = ~conserves_integral(equations, p, y)
        for logarithmic in np.unique(in_logs).tolist():
            rows = np.flatnonzero((in_logs == logarithmic) & (start.fault == Fault.NONE))
            ladder = _Ladder(equations, p, settings, start, rows, logarithmic)
            ladder.climb(result, report)
    return result


def _label_failed_starts(labels: Labels, start: StartUp) -> None:
    """Write the cost of every start-up into the labels, and the outcome of those that failed."""
    labels.steps[:] = start.steps
    has_failed = start.fault != Fault.NONE
    labels.status[has_failed] = status_of(start.fault[has_failed])
    overflows = start.fault == Fault.OVERFLOW
    labels.status[overflows] = Status.ok
    labels.kind[overflows] = Kind.unbounded
    labels.criterion[overflows] = Criterion.OVERFLOWS
    labels.survives[overflows] = True


def own_labels(equations: Equations, labels: Labels) -> Labels:
    """Return the labels of a discretisation's runs without its nodes, as new arrays."""
    own = blank_labels(equations, len(labels))
    for name, values in vars(labels).items():
        target = getattr(own, name)
        if name not in (*_BY_STATE, *_OF_ACCUMULATORS):
            target[:] = values
        elif values.shape[1]:
            target[:] = values[:, : target.shape[1]]
    return own


@dataclass
class _OpenRuns(Batch):
    """The runs whose labels do not yet stand still, with what the last degree that each has tried gave."""

    row: np.ndarray
    labels: Labels  # in the model's own states
    degree: np.ndarray  # which is 0 before the first
    repeats: np.ndarray  # at how many successive degrees the run has had this outcome
    needed: np.ndarray  # the degree that the frequencies call for
    shortest_interval: np.ndarray


class _Ladder:
    """The loop over the degrees, for runs that all keep their past in logarithms or all do not."""

    def __init__(
        self,
        equations: Equations,
        p: np.ndarray,
        settings: Settings,
        start: StartUp,
        rows: np.ndarray,
        in_logs: bool,
    ) -> None:
        self.equations = equations
        self.p = p
        self.settings = settings
        self.start = start
        self.in_logs = in_logs
        zeros = np.zeros((3, len(rows)), int)
        self.runs = _OpenRuns(rows, blank_labels(equations, len(rows)), *zeros, start.shortest_interval[rows])
        self.below: DiscretisedRuns | None = None  # the runs of the last degree

    def climb(self, result: DelayedLabels, report: Callable[[int], None]) -> None:
        """Label the runs at each degree in turn, and write them into `result` as they end."""
        degrees = usable_degrees(self.equations)
        for degree, following in zip(degrees, [*degrees[1:], degrees[-1]]):
            # A degree is skipped if even the next one is too low to confirm it.
            at = np.flatnonzero(self.runs.needed <= following)
            if not at.size:
                continue
            discretisation = discretised(self.equations, degree, in_logs=self.in_logs)
            tried = self._label(discretisation, self.runs[at])
            result.labels.steps[tried.rows] += tried.labels.steps
            labels = own_labels(self.equations, tried.labels)
            # Once a time limit has passed, the runs of this degree cannot be checked, and count as not run.
            is_final = deadline.attempt(lambda: self._check(at, tried, labels))  # noqa: B023
            if is_final is None:
                return
            rows = tried.rows[is_final]
            labels.steps = result.labels.steps[tried.rows]
            labels.elapsed += self.start.end[tried.rows]
            result.labels[rows] = labels[is_final]
            if rows.size:
                result.parts.append(tried.only(is_final))
            self.runs = self.runs[np.delete(np.arange(len(self.runs)), at[is_final])]
            self.below = tried
            report(len(rows))
        result.labels.status[self.runs.row] = Status.delay_unresolved
        report(len(self.runs))

    def _label(self, discretisation: Discretisation, runs: _OpenRuns) -> DiscretisedRuns:
        """Label the runs at one degree. One that has twice reached a like cycle only refines it."""
        p = np.column_stack([self.p[runs.row], runs.shortest_interval])
        y = self.start.states(discretisation, runs.row, runs.shortest_interval)
        is_cycle = (runs.labels.kind == Kind.cycle) & runs.labels.attracting & ~runs.labels.neutral
        at = np.flatnonzero(is_cycle & (runs.repeats > 1) & self._has_usable_location(runs))
        if at.size:
            y[at] = self._location_below(discretisation, runs[at])
        labels = label_runs(discretisation.equations, p, y, self.settings)
        return DiscretisedRuns(discretisation, runs.row, p, y, labels)

    def _has_usable_location(self, runs: _OpenRuns) -> np.ndarray:
        """Return whether each run was labelled at the last degree, at a point where no survivor has underflowed."""
        if self.below is None:
            return np.zeros(len(runs), bool)
        is_present = (runs.labels.minimum > 0) | ~runs.labels.survives | (not self.equations.positive)
        is_usable = row_all(is_present & np.isfinite(runs.labels.location))
        return is_usable & (runs.degree == self.below.discretisation.degree)

    def _location_below(self, discretisation: Discretisation, runs: _OpenRuns) -> np.ndarray:
        """Return the point of each attractor at the last degree, with its past interpolated at these nodes."""
        assert self.below is not None
        at = np.searchsorted(self.below.rows, runs.row)
        delays = self.start.delays[runs.row]
        ages = discretisation.ages(delays, runs.shortest_interval)
        return self.below.discretisation.interpolated(
            self.below.labels.location[at], delays, self.below.p[at, -1], ages
        )

    def _check(self, at: np.ndarray, tried: DiscretisedRuns, labels: Labels) -> np.ndarray:
        """Return which of the runs at those positions are final, and note the others' labels for the next degree.

        The exponents and multipliers in `labels` are corrected, or made NaN if they do not stand still.
        """
        runs = self.runs[at]
        degree = tried.discretisation.degree
        repeats = np.where((runs.degree > 0) & same_outcome(runs.labels, labels), runs.repeats + 1, 1)
        has_measures = np.isin(labels.kind, (Kind.equilibrium, Kind.cycle, Kind.torus, Kind.chaos))
        agrees = repeats >= np.where(has_measures, 2, DEGREES_WITHOUT_MEASURES)
        agrees &= same_measures(runs.labels, labels, self.equations.positive, self.settings)
        aperiodic = np.flatnonzero(agrees & np.isin(labels.kind, (Kind.torus, Kind.chaos)))
        agrees[aperiodic] = self._trajectories_agree(tried.discretisation, runs[aperiodic])

        centre = np.where(np.isnan(labels.average), tried.y[:, : len(self.equations.states)], labels.average)
        jacobians = DelayedJacobians.at(self.equations, centre, self.p[runs.row])
        needed = np.where(has_measures, degree_for_phase(jacobians.critical_phase(HARMLESS_PHASE)), 0).astype(int)
        is_final = agrees & (needed <= degree)
        interval = np.where(has_measures, jacobians.shortest_interval(), np.inf)
        # The frequencies of an equilibrium are left to its characteristic equation, which costs far less than a run.
        is_steady = (labels.kind == Kind.equilibrium) & (not self.equations.forced)
        self.runs[at] = _OpenRuns(
            runs.row,
            labels,
            np.full(len(at), degree),
            repeats,
            np.where(is_steady & (repeats == 1), 0, needed),
            np.minimum(runs.shortest_interval, interval),
        )

        is_known = np.abs(labels.lyapunov - runs.labels.lyapunov) <= EXPONENT_TOLERANCE * np.abs(labels.lyapunov)
        doubtful = np.flatnonzero(agrees & is_steady & ~(is_known & is_final))
        leading = leading_rates(characteristic_roots(jacobians[doubtful], centre.shape[1] + 1).roots)
        confirmed = doubtful[leading * labels.lyapunov[doubtful] > 0]
        is_final[confirmed] = True
        is_known[confirmed] = True
        labels.lyapunov[confirmed] = leading[np.isin(doubtful, confirmed)]
        labels.lyapunov[~is_known & np.isin(labels.kind, (Kind.equilibrium, Kind.cycle))] = np.nan
        labels.multiplier[np.abs(labels.multiplier - runs.labels.multiplier) > MULTIPLIER_TOLERANCE] = np.nan
        return is_final

    def _trajectories_agree(self, discretisation: Discretisation, runs: _OpenRuns) -> np.ndarray:
        """Return whether this degree follows the last one for a while, from a point of each aperiodic attractor."""
        agree = ~self._has_usable_location(runs)  # With no point to start from, the measures must do.
        at = np.flatnonzero(~agree)
        if not at.size:
            return agree
        assert self.below is not None
        runs = runs[at]
        below = np.searchsorted(self.below.rows, runs.row)
        span = np.maximum(row_max(self.start.delays[runs.row]), runs.shortest_interval)
        times = span[:, None] * np.linspace(0, COMPARED_INTERVALS, COMPARED_TIMES)
        location = self.below.labels.location[below]
        lower, _ = save_at(self.below.discretisation.equations, self.below.p[below], location, times, self.settings)
        p = np.column_stack([self.p[runs.row], runs.shortest_interval])
        higher, _ = save_at(
            discretisation.equations, p, self._location_below(discretisation, runs), times, self.settings
        )
        size = len(self.equations.states)
        error = np.abs(higher[..., :size] - lower[..., :size]).max(axis=1)
        labels = runs.labels
        tolerance = TRAJECTORY_TOLERANCE * (labels.maximum - labels.minimum) + self.settings.rtol * np.abs(
            labels.maximum
        )
        agree[at] = row_all((error <= tolerance) | np.isnan(tolerance))
        return agree
