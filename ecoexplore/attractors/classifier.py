"""Integrate runs through ever longer windows of steps, and stop each as soon as the evidence for a label is complete.

After each window, every kind of evidence in `evidence/table.py` is tried on the runs that look ready for it. A run
that none decides goes on to a longer window, until its budget of steps is spent.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ecoexplore.attractors.accumulation import fill_in_final_values, with_accumulators
from ecoexplore.attractors.domain import to_logarithms
from ecoexplore.attractors.evidence import equilibrium, unbounded
from ecoexplore.attractors.evidence.decision import Decision
from ecoexplore.attractors.evidence.table import EVIDENCE
from ecoexplore.attractors.forcing import attractor_periods, forcing_periods, rates_repeat
from ecoexplore.attractors.history import RunHistory
from ecoexplore.attractors.labels import Labels, Status, status_of
from ecoexplore.attractors.leaps import ExtrapolatedTime
from ecoexplore.attractors.next_window import prepared_for_next_window
from ecoexplore.attractors.windows import InitialValueProblems, new_runs, through_window
from ecoexplore.dynamics.accumulators import accumulators, reduction
from ecoexplore.engine.batch import Batch
from ecoexplore.engine.integrator.recovery import MAX_RECOVERIES
from ecoexplore.engine.jumps.chattering import is_at_jump
from ecoexplore.engine.observers.observe_window import Window
from ecoexplore.engine.per_run.compiling import is_compilable
from ecoexplore.engine.per_run.packed import is_packed, packed, unpacked
from ecoexplore.engine.process import deadline
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.status import Fault
from ecoexplore.engine.vector_field import declared_periods
from ecoexplore.model.equations import Equations

# A run's last window is the one in which it passes this many steps times `effort`. A slowly damped epidemic needs them.
STEP_BUDGET = 190_000
# Each recovery from a failed step ends a window early, so the limit on recoveries is applied to the windows.
MAX_WINDOWS = MAX_RECOVERIES


Capture = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
RecordEvidence = Callable[[np.ndarray, Sequence[Batch]], None]


class Callbacks(NamedTuple):
    """The optional functions that `label_runs` describes."""

    capture: Capture | None = None
    report_progress: Callable[[int], None] | None = None
    record_evidence: RecordEvidence | None = None


def label_runs(
    equations: Equations,
    p: np.ndarray,
    y: np.ndarray,
    settings: Settings,
    capture: Capture | None = None,
    report_progress: Callable[[int], None] | None = None,
    record_evidence: RecordEvidence | None = None,
) -> Labels:
    """Return the labels of the runs with the parameters `p` `(runs, entries)` and initial conditions `y`.

    Each run's labels depend on its own row alone. States that only accumulate are left out of the search for the
    attractor, and are measured afterwards.

    Args:
        capture: After each window, `capture(rows, y, log_y)` returns which of those runs to stop. They keep the status
            `not_run`.
        report_progress: After each window, this is called with the number of runs that ended in it.
        record_evidence: When runs are decided, `record_evidence(rows, records)` receives the numbers that decided
            them, for the model without its accumulators. A run that is made again may be reported twice.
    """
    callbacks = Callbacks(capture, report_progress, record_evidence)
    if not accumulators(equations).any():
        return _label_with_all_states(equations, p, y, settings, callbacks)
    core = reduction(equations, accumulators(equations))
    if capture is not None:
        callbacks = callbacks._replace(capture=functools.partial(_capture_with_accumulators, capture, core.dropped))
    label_again = functools.partial(_label_with_all_states, settings=settings, callbacks=Callbacks())
    with np.errstate(all="ignore"):
        core_labels = _label_with_all_states(core.equations, p, y[:, ~core.dropped], settings, callbacks)
        labels = with_accumulators(core, core_labels, equations, p, y, settings)
        fill_in_final_values(equations, labels, p, y, label_again)
    return labels


def _capture_with_accumulators(
    capture: Capture, dropped: np.ndarray, rows: np.ndarray, y: np.ndarray, log_y: np.ndarray
) -> np.ndarray:
    """Call `capture`, which expects every state, with the placeholder 1 for each of the `dropped` accumulators."""
    points = np.ones((2, len(rows), len(dropped)))
    points[..., ~dropped] = (y, log_y)
    return capture(rows, *points)


def _label_with_all_states(
    equations: Equations, p: np.ndarray, y: np.ndarray, settings: Settings, callbacks: Callbacks
) -> Labels:
    """Label the runs without setting any state aside, so that a failure of LAPACK in one run affects no other.

    NumPy raises one error for a whole batch of matrices. The batch is then halved again and again, until the run that
    fails is alone and gets the status `not_finite`.
    """
    reported = 0

    def report_progress(ended: int) -> None:
        nonlocal reported
        reported += ended
        if callbacks.report_progress is not None:
            callbacks.report_progress(ended)

    def label_or_bisect(rows: np.ndarray, callbacks: Callbacks) -> Labels:
        try:
            return _label_rows(equations, p, y, settings, callbacks, rows)
        except np.linalg.LinAlgError:
            if len(rows) == 1:
                failed = Labels.blank(1, len(equations.states), len(equations.observables))
                failed.status[:] = Status.not_finite
                return failed
        # Some of these runs have been counted already, so the rest are counted at the end.
        silent = callbacks._replace(report_progress=None)
        return Labels.joined([label_or_bisect(half, silent) for half in np.array_split(rows, 2)])

    with np.errstate(all="ignore"):
        labels = label_or_bisect(np.arange(len(y)), callbacks._replace(report_progress=report_progress))
    if reported < len(y):
        report_progress(len(y) - reported)
    return labels


def _label_rows(
    equations: Equations, p: np.ndarray, y: np.ndarray, settings: Settings, callbacks: Callbacks, rows: np.ndarray
) -> Labels:
    """Label the runs in those rows. One that was taken for autonomous is made again if its attractor is forced."""
    classifier = _Classifier(equations, settings, callbacks, rows)
    labels = classifier.run(p[rows], y[rows])
    if equations.forced:
        at = np.flatnonzero(classifier.autonomous & (labels.status == Status.ok))
        at = at[attractor_periods(equations, labels[at], p[rows[at]]) < np.inf]
        if at.size:
            again = rows[at]
            recording = Callbacks(record_evidence=callbacks.record_evidence)
            forced = _Classifier(equations, settings, recording, again, always_forced=True)
            labels[at] = forced.run(p[again], y[again])
    return labels


class _Classifier:
    """The loop over windows for one batch of runs, which the callbacks know by their `rows`.

    `runs` holds the runs that were under way when the present window began, `is_open` says which of them still are, and
    `steps` what they have cost. The methods update these three, and write into `labels` as runs end.

    The runs of a small model are packed, so that all arithmetic on them is machine code and this class only steers.
    """

    runs: RunHistory
    is_open: np.ndarray
    steps: np.ndarray

    def __init__(
        self,
        equations: Equations,
        settings: Settings,
        callbacks: Callbacks,
        rows: np.ndarray,
        always_forced: bool = False,
    ) -> None:
        self.equations = equations
        self.settings = settings
        self.callbacks = callbacks
        self.rows = rows
        self.always_forced = always_forced
        blank = Labels.blank(1, len(equations.states), len(equations.observables))
        self.labels = (packed(blank) if is_compilable(equations) else blank)[np.zeros(len(rows), int)].copy()
        self.status = np.zeros(len(rows), np.int8)
        self.final_steps = np.zeros(len(rows), np.int32)
        self.elapsed = np.full(len(rows), np.nan)
        self.autonomous = np.zeros(len(rows), bool)  # whether each run was treated as autonomous when it ended

    def run(self, p: np.ndarray, y: np.ndarray) -> Labels:
        """Integrate the runs from the initial conditions `y` until all have ended, and return their labels.

        Those that are still open when a time limit passes keep the status `not_run`.
        """
        deadline.attempt(lambda: self._run(p, y))
        return replace(unpacked(self.labels), status=self.status, steps=self.final_steps, elapsed=self.elapsed)

    def _run(self, p: np.ndarray, y: np.ndarray) -> None:
        self._start(p, y)
        self._drop_ended_runs()
        windows_done = 0
        while len(self.runs):
            self.runs, window, fault, is_ready = through_window(self.equations, self.settings, self.runs)
            self.steps = self.runs.integrator.steps.copy()
            windows_done += 1
            self._end_failed_runs(window, fault)
            self._end_captured_runs(window)
            self._try_evidence(window, is_ready, is_first_window=windows_done == 1)
            self._end_runs_out_of_budget(windows_done)
            window = window[self.is_open]
            self._drop_ended_runs()
            if len(self.runs):
                self.runs = prepared_for_next_window(
                    self.equations, self.settings, self.runs, window, self.steps, windows_done, self.always_forced
                )

    def _start(self, p: np.ndarray, y: np.ndarray) -> None:
        """Set the runs up, and end those whose forcing period is unusable or that start at an equilibrium."""
        equations = self.equations
        count = len(y)
        forcing_period = declared_periods(equations, p) if self.always_forced else forcing_periods(equations, y, p)
        problems = InitialValueProblems(np.arange(count), p, y, forcing_period)
        if is_compilable(equations):
            problems = packed(problems)
        self.runs, is_at_rest = new_runs(equations, self.settings, problems)
        self.is_open = np.ones(count, bool)
        self.steps = np.zeros(count, int)
        if equations.forced:
            self._end(np.flatnonzero(np.isnan(forcing_period)), Status.not_finite)
            is_forced = forcing_period > 1 if equations.discrete else self.runs.forced
            has_wrong_period = is_forced & ~rates_repeat(equations, y, p, forcing_period)
            self._end(np.flatnonzero(has_wrong_period), Status.not_periodic)
        at = np.flatnonzero(is_at_rest & self.is_open)
        if at.size:
            self._accept(at, equilibrium.decide_initial_equilibrium(equations, unpacked(self.runs[at])))

    def _end_failed_runs(self, window: Window, fault: np.ndarray) -> None:
        """Label the runs that overflowed as unbounded, and end those with any other fault as undecided."""
        failed = fault != int(Fault.NONE)
        if not failed.any():
            return
        at = np.flatnonzero(fault == Fault.OVERFLOW)
        self._accept(at, unbounded.decide_overflow(self.equations, unpacked(self.runs[at]), unpacked(window[at])))
        at = np.flatnonzero(failed & self.is_open)
        self._give_up(at, status_of(fault[at]))

    def _end_captured_runs(self, window: Window) -> None:
        """End the runs that the caller's `capture` picks, and leave them with the status `not_run`."""
        if self.callbacks.capture is None or not self.is_open.any():
            return
        at = np.flatnonzero(self.is_open)
        y = self.runs.integrator.y()[at]
        log_y = to_logarithms(self.equations, window.last[at])
        captured = self.callbacks.capture(self.rows[self.runs.row[at]], y, log_y)
        self._end(at[captured], Status.not_run)

    def _try_evidence(self, window: Window, is_ready: np.ndarray, is_first_window: bool) -> None:
        """Try each row of `EVIDENCE` on the open runs that look ready for it, and end those that it decides."""
        # The number of conserved totals varies from run to run, and machine code keeps no records.
        needs_numpy = self.runs.may_conserve | (self.callbacks.record_evidence is not None)
        for evidence, ready in zip(EVIDENCE, is_ready.T):
            if evidence.first_window_only and not is_first_window:
                continue
            at = np.flatnonzero(ready & self.is_open)
            if at.size and evidence.is_compiled and is_packed(self.runs):
                common = at[~needs_numpy[at]]
                at = at[needs_numpy[at]]
                if common.size:
                    self._accept(
                        common, evidence.decide(self.equations, self.settings, self.runs[common], window[common])
                    )
            if at.size:
                runs = unpacked(self.runs[at])
                self._accept(at, evidence.decide(self.equations, self.settings, runs, unpacked(window[at])))

    def _end_runs_out_of_budget(self, windows_done: int) -> None:
        """End the open runs that have used up their steps or their windows."""
        is_spent = (self.steps >= STEP_BUDGET * self.settings.effort) | (windows_done > MAX_WINDOWS)
        self._give_up(np.flatnonzero(self.is_open & is_spent), Status.out_of_budget)

    def _give_up(self, at: np.ndarray, status: np.ndarray | Status) -> None:
        """End the runs at those positions with that status, unless a jump of their rates is what held them up."""
        if not at.size:
            return
        held = unpacked(self.runs[at]).integrator
        may_chatter = np.isin(status, (Status.out_of_budget, Status.step_too_small))
        chatters = may_chatter & is_at_jump(self.equations, held.y(), held.p, held.t)
        self._end(at, np.where(chatters, Status.chatters_at_switch, status))

    def _accept(self, tried: np.ndarray, decision: Decision) -> None:
        """Charge the runs at the positions `tried` for a decision about them, and end those that it labels."""
        self.steps[tried] += decision.steps
        if decision.hopeless is not False:
            given_up = tried[decision.hopeless]
            self.steps[given_up] = np.maximum(self.steps[given_up], np.ceil(STEP_BUDGET * self.settings.effort))
        at = tried[decision.decided]
        if not at.size:
            return
        rows = self.runs.row[at]
        self.labels[rows] = decision.labels
        self._end(at, Status.ok)
        if self.callbacks.record_evidence is not None:
            records = [*decision.records(), ExtrapolatedTime(self.runs.leapt_time[at])]
            self.callbacks.record_evidence(self.rows[rows], records)

    def _end(self, at: np.ndarray, status: np.ndarray | Status) -> None:
        """Close the runs at those positions, and note their status and their cost."""
        if not at.size:
            return
        runs = self.runs
        ended = runs.row[at]
        self.is_open[at] = False
        self.status[ended] = status
        self.final_steps[ended] = self.steps[at]
        self.elapsed[ended] = runs.elapsed[at]
        self.autonomous[ended] = runs.is_autonomous(self.equations)[at]

    def _drop_ended_runs(self) -> None:
        """Report how many runs have ended, and remove them so that the next window integrates only the others."""
        still_open = np.flatnonzero(self.is_open)
        if self.callbacks.report_progress is not None:
            self.callbacks.report_progress(len(self.runs) - len(still_open))
        if len(still_open) < len(self.runs):
            self.runs = self.runs[still_open]
            self.steps = self.steps[still_open]
            self.is_open = np.ones(len(still_open), bool)
