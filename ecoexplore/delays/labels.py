"""The labels of runs of a model with delays, from discretisations of rising degree.

Each run begins by the method of steps (`start_up.py`), and the classifier goes on from there with the ordinary
equations of one degree after another (`rising_degrees.py`). If no degree is enough, the run is undecided, with the
status `delay_unresolved`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ecoexplore.attractors.accumulation import blank_labels
from ecoexplore.attractors.evidence.decision import Criterion
from ecoexplore.attractors.labels import Kind, Labels, Status, status_of
from ecoexplore.delays.discretisation import conserves_integral
from ecoexplore.delays.rising_degrees import DiscretisedRuns, RisingDegrees
from ecoexplore.delays.start_up import StartUp
from ecoexplore.engine.process import deadline
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.status import Fault
from ecoexplore.model.equations import Equations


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
        in_logs = ~conserves_integral(equations, p, y) & equations.positive
        for logarithmic in np.unique(in_logs).tolist():
            rows = np.flatnonzero((in_logs == logarithmic) & (start.fault == Fault.NONE))
            for ended, labels, part in RisingDegrees(equations, p, settings, start, logarithmic).results(rows):
                result.labels[ended] = labels
                if part is not None:
                    result.parts.append(part)
                report(len(ended))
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
