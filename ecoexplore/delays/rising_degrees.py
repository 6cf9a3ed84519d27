"""Label runs at one degree of the discretisation after another, until each label has passed a check.

A label is final only if its degree can follow every frequency at which a delay could destabilise the run. Those come
from the linearisation about the attractor's average, which is exact at an equilibrium and a heuristic elsewhere. It
must also pass one of two checks:

- The degree before gave the same label (`agreement.py`).
- All states oscillate, and plain runs show that the next degree follows this one closely, both on the way to the
  attractor and on it (`discrepancy.py`). That spares closing a cycle again, or estimating an exponent again.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ecoexplore.attractors.accumulation import FIELDS_BY_STATE, blank_labels
from ecoexplore.attractors.classifier import label_runs
from ecoexplore.attractors.labels import Kind, Labels, Status
from ecoexplore.delays.agreement import same_measures, same_outcome
from ecoexplore.delays.characteristic_roots import characteristic_roots, leading_rates
from ecoexplore.delays.collocation import degree_for_phase, phase_for_degree
from ecoexplore.delays.discrepancy import TwoDegrees
from ecoexplore.delays.discretisation import DEGREES, Discretisation, discretised, usable_degrees
from ecoexplore.delays.linearisation import DelayedJacobians
from ecoexplore.delays.start_up import StartUp
from ecoexplore.engine.batch import Batch, row_all, row_max
from ecoexplore.engine.process import deadline
from ecoexplore.engine.settings import Settings
from ecoexplore.model.equations import Equations

# The way to the attractor is compared for this many intervals of the past, and may have this discrepancy.
TRANSIENT_INTERVALS = 10
TRANSIENT_DISCREPANCY = 3e-3
# A cycle may have this closure error, times its distance 1 - multiplier from a bifurcation. Its period then has five
# digits.
CLOSURE_TOLERANCE = 2e-5
# Its measures may change by this fraction of their range, which is well within what tells two cycles apart.
ERROR_OF_MEASURES = 1e-4
# Chaos or a torus is compared for this many intervals. The first discrepancy is enough by itself. The second is enough
# if the degree before agrees, which alone could mean that both have missed a periodic window.
APERIODIC_INTERVALS = 3
APERIODIC_DISCREPANCY = 1e-4
APERIODIC_DISCREPANCY_WITH_AGREEMENT = 2e-3
# A poor discretisation can blow up or fail, so such an outcome must be the same at this many successive degrees.
DEGREES_WITHOUT_MEASURES = 3
# An exponent is reported if two degrees agree to this fraction of it, and a multiplier if they agree to this much.
EXPONENT_TOLERANCE = 1e-4
MULTIPLIER_TOLERANCE = 1e-2

# These fields of `Labels` have one column for each state, or none at all.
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


def own_labels(equations: Equations, labels: Labels) -> Labels:
    """Return the labels of a discretisation's runs without its nodes, as new arrays."""
    own = blank_labels(equations, len(labels))
    for name, values in vars(labels).items():
        target = getattr(own, name)
        if name not in (*FIELDS_BY_STATE, *_OF_ACCUMULATORS):
            target[:] = values
        elif values.shape[1]:
            target[:] = values[:, : target.shape[1]]
    return own


@dataclass
class _OpenRuns(Batch):
    """The runs whose labels are not yet final, with what the last degree that each has tried gave."""

    row: np.ndarray
    labels: Labels  # in the model's own states
    repeats: np.ndarray  # at how many successive degrees the run has had this outcome, which is 0 before the first
    needed: np.ndarray  # the degree that the frequencies call for
    steps: np.ndarray  # at all the degrees so far
    shortest_interval: np.ndarray


class RisingDegrees:
    """The loop over the degrees, for runs that all keep their past in logarithms or all do not."""

    def __init__(self, equations: Equations, p: np.ndarray, settings: Settings, start: StartUp, in_logs: bool) -> None:
        self._equations = equations
        self._p = p
        self._settings = settings
        self._start = start
        self._in_logs = in_logs
        self._below: DiscretisedRuns | None = None  # the runs of the last degree

    def results(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Labels, DiscretisedRuns | None]]:
        """Yield some of those rows at a time, their final labels, and the runs that gave these, if any did.

        If a time limit passes, the runs whose labels have not been checked are left out.
        """
        equations = self._equations
        repeats, needed = np.zeros((2, len(rows)), int)
        start = self._start
        runs = _OpenRuns(
            rows, blank_labels(equations, len(rows)), repeats, needed, start.steps[rows], start.shortest_interval[rows]
        )
        degrees = usable_degrees(equations)
        for degree, following in zip(degrees, [*degrees[1:], degrees[-1]]):
            # A degree is skipped if even the next one is too low to confirm it.
            at = np.flatnonzero(runs.needed <= following)
            if not at.size:
                continue
            tried = self._label(discretised(equations, degree, in_logs=self._in_logs), runs[at])
            checked = deadline.attempt(functools.partial(self._checked, runs[at], tried))
            if checked is None:
                return
            runs[at], is_final = checked
            ended = runs[at[is_final]]
            if len(ended):
                elapsed = ended.labels.elapsed + start.end[ended.row]
                yield ended.row, ended.labels.changed(steps=ended.steps, elapsed=elapsed), tried.only(is_final)
            runs = runs[np.delete(np.arange(len(runs)), at[is_final])]
            self._below = tried
        unresolved = blank_labels(equations, len(runs))
        unresolved.status[:] = Status.delay_unresolved
        yield runs.row, unresolved.changed(steps=runs.steps, elapsed=runs.labels.elapsed + start.end[runs.row]), None

    def _label(self, discretisation: Discretisation, runs: _OpenRuns) -> DiscretisedRuns:
        """Label the runs at one degree. One that has twice reached a like cycle begins on it, and only refines it."""
        p = np.column_stack([self._p[runs.row], runs.shortest_interval])
        y = self._start.states(discretisation, runs.row, runs.shortest_interval)
        below = self._below
        if below is not None:
            is_known_cycle = (runs.labels.kind == Kind.cycle) & (runs.repeats > 1) & self._is_isolated(runs.labels)
            at = np.flatnonzero(is_known_cycle & np.isin(runs.row, below.rows))
            if at.size:
                earlier = below.only(np.searchsorted(below.rows, runs.row[at]))
                delays = self._start.delays[earlier.rows]
                ages = discretisation.ages(delays, runs.shortest_interval[at])
                y[at] = below.discretisation.interpolated(earlier.labels.location, delays, earlier.p[:, -1], ages)
        return DiscretisedRuns(
            discretisation, runs.row, p, y, label_runs(discretisation.equations, p, y, self._settings)
        )

    def _is_isolated(self, labels: Labels) -> np.ndarray:
        """Return whether each outcome attracts, and has a point at which no survivor has underflowed."""
        is_present = (labels.minimum > 0) | ~labels.survives | np.isnan(labels.minimum) | (not self._equations.positive)
        return labels.attracting & ~labels.neutral & row_all(is_present & np.isfinite(labels.location))

    def _checked(self, before: _OpenRuns, tried: DiscretisedRuns) -> tuple[_OpenRuns, np.ndarray]:
        """Return the runs with this degree's labels, and which of those are final."""
        equations = self._equations
        labels = own_labels(equations, tried.labels)
        repeats = np.where(same_outcome(before.labels, labels), before.repeats + 1, 1)
        has_measures = np.isin(labels.kind, (Kind.equilibrium, Kind.cycle, Kind.torus, Kind.chaos))
        agrees = repeats >= np.where(has_measures, 2, DEGREES_WITHOUT_MEASURES)
        agrees &= same_measures(before.labels, labels, equations.positive, self._settings)
        if equations.positive and not self._in_logs:  # The nodes may have become negative, and not the states.
            agrees &= labels.status != Status.left_domain

        centre = np.where(np.isnan(labels.average), tried.y[:, : len(equations.states)], labels.average)
        jacobians = DelayedJacobians.at(equations, centre, self._p[before.row])
        phase = jacobians.critical_phase(harmless=phase_for_degree(DEGREES[0]))
        needed = np.where(has_measures, degree_for_phase(phase), 0).astype(int)
        is_final = needed <= tried.discretisation.degree
        is_final[is_final] = self._passes(tried.only(is_final), labels[is_final], agrees[is_final], repeats[is_final])

        # An equilibrium's frequencies are left to its characteristic equation, which costs far less than a run.
        is_steady = (labels.kind == Kind.equilibrium) & (not equations.forced)
        needed[is_steady & (repeats == 1)] = 0
        has_exponent = np.abs(labels.lyapunov - before.labels.lyapunov) <= EXPONENT_TOLERANCE * np.abs(labels.lyapunov)
        doubtful = np.flatnonzero(agrees & is_steady & ~(has_exponent & is_final))
        leading = leading_rates(characteristic_roots(jacobians[doubtful], centre.shape[1] + 1).roots)
        signs = np.sign(leading * labels.lyapunov[doubtful])
        is_final[doubtful[signs > 0]] = True
        is_final[doubtful[signs < 0]] = False

        # A multiplier or exponent that has not converged with the degree is not reported.
        was_compared = is_final & agrees & np.isin(labels.kind, (Kind.equilibrium, Kind.cycle))
        has_moved = np.abs(labels.multiplier - before.labels.multiplier) > MULTIPLIER_TOLERANCE
        labels.multiplier[was_compared & has_moved] = np.nan
        labels.lyapunov[was_compared & ~has_exponent] = np.nan
        labels.lyapunov[doubtful[signs > 0]] = leading[signs > 0]

        interval = np.minimum(before.shortest_interval, np.where(has_measures, jacobians.shortest_interval(), np.inf))
        return _OpenRuns(before.row, labels, repeats, needed, before.steps + labels.steps, interval), is_final

    def _passes(self, tried: DiscretisedRuns, labels: Labels, agrees: np.ndarray, repeats: np.ndarray) -> np.ndarray:
        """Return whether each label passes a check, given whether it `agrees` with that of the degree before."""
        is_aperiodic = np.isin(labels.kind, (Kind.torus, Kind.chaos)) & self._is_isolated(labels)
        is_cycle = (labels.kind == Kind.cycle) & self._is_isolated(labels)
        # Runs on the attractor say nothing about the invasion rate of an absent state.
        may_pass_alone = ~agrees & (is_aperiodic | is_cycle) & row_all(labels.survives)
        is_slow = ~agrees & (labels.status == Status.out_of_budget) & (repeats > 1)
        if not (may_pass_alone | is_aperiodic | is_slow).any():
            return agrees
        degrees = TwoDegrees(self._equations, tried.discretisation, self._settings)
        p = tried.p
        location = tried.labels.location
        span = np.maximum(row_max(self._start.delays[tried.rows]), p[:, -1])
        passes = agrees | is_slow

        at = np.flatnonzero(is_cycle & may_pass_alone)
        closure_error = degrees.closure_error(p[at], location[at], labels.period[at])
        passes[at] = closure_error <= CLOSURE_TOLERANCE * (1 - labels.multiplier[at])
        at = at[passes[at]]
        passes[at] = degrees.error_of_measures(p[at], tried.labels[at]) <= ERROR_OF_MEASURES
        at = np.flatnonzero(is_aperiodic & (agrees | may_pass_alone))
        allowed = np.where(agrees[at], APERIODIC_DISCREPANCY_WITH_AGREEMENT, APERIODIC_DISCREPANCY)
        passes[at] = degrees.discrepancy(p[at], location[at], APERIODIC_INTERVALS * span[at]) <= allowed
        # The way to the attractor is in doubt until two degrees have taken it. A run that has twice spent its budget
        # gets no third, unless the degree was too poor for it.
        at = np.flatnonzero(passes & ((repeats == 1) | is_slow))
        higher = self._start.states(degrees.higher, tried.rows[at], p[at, -1])
        discrepancy = degrees.discrepancy(p[at], tried.y[at], TRANSIENT_INTERVALS * span[at], higher)
        passes[at] = discrepancy <= TRANSIENT_DISCREPANCY
        return passes
