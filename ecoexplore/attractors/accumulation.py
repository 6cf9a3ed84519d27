"""The labels of a model with accumulators, which are states that no rate reads, such as cumulative cases.

The other states, called the core, decide the attractor. Each accumulator then gets its mean rate on that attractor, or
its final value if that rate is zero.
"""

from collections.abc import Callable

import numpy as np

from ecoexplore.attractors.labels import Kind, Labels, Status
from ecoexplore.dynamics.accumulators import Reduction, accumulators, generic_arguments, reduction
from ecoexplore.dynamics.generic_vectors import generic_vector
from ecoexplore.engine.jumps.guards import event_changes
from ecoexplore.engine.observers.save_at import save_at
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.vector_field import declared_periods, observed
from ecoexplore.model.equations import Equations

# An equilibrium is known to about this fraction. A rate there counts as zero if so small a shift could cancel it.
LOCATION_ERROR = 1e-7
# The mean of a rate that takes both signs is known to about these fractions of its range.
CYCLE_MEAN_ERROR = 1e-5
APERIODIC_MEAN_ERROR = 0.02
# What events add along an aperiodic orbit is measured over this fraction of the run's time, as its averages are.
FOLLOWED_FRACTION = 0.2

# These are the fields of `Labels` by what their second axis counts.
FIELDS_BY_STATE = ("survives", "average", "minimum", "maximum", "location", "log_location", "peaks")
_BY_OBSERVABLE = ("observable_average", "observable_minimum", "observable_maximum")
_BY_RUN = (
    *("kind", "status", "attracting", "neutral", "period", "multiplier", "lyapunov", "lyapunov_error"),
    *("steps", "elapsed", "criterion", "extinction_criterion"),
)


def blank_labels(equations: Equations, runs: int) -> Labels:
    """Return the labels of runs of this model that have not been made, with columns for any accumulators."""
    return Labels.blank(runs, len(equations.states), len(equations.observables), bool(accumulators(equations).any()))


def with_accumulators(
    core: Reduction, core_labels: Labels, equations: Equations, p: np.ndarray, y: np.ndarray, settings: Settings
) -> Labels:
    """Return the labels of the whole model's runs from the initial conditions `y`, given those of its core.

    An accumulator has no average and no extremes. Its `location` is its initial value plus its mean rate times the
    duration of the run, so that another run can start there. In a positive domain, a negative mean rate would take the
    accumulator below zero, so such a run gets the status `left_domain`.
    """
    labels = blank_labels(equations, len(core_labels))
    kept_observables = core.kept_observables
    for name in _BY_RUN:
        getattr(labels, name)[:] = getattr(core_labels, name)
    for name in FIELDS_BY_STATE:
        getattr(labels, name)[:, ~core.dropped] = getattr(core_labels, name)
    for name in _BY_OBSERVABLE:
        getattr(labels, name)[:, kept_observables] = getattr(core_labels, name)[:, : kept_observables.sum()]
    rate = core.rates(core_labels.observable_average)
    accumulating = _has_nonzero_mean_rate(core, core_labels, p)
    if equations.events:
        is_added_to = _events_add_to(equations)[core.dropped]
        at = np.flatnonzero(np.isfinite(core_labels.location[:, 0]) & is_added_to.any())
        whole_rate = _mean_rates_with_events(core, core_labels[at], equations, p[at], settings)
        rate = rate.copy()
        rate[at] = np.where(is_added_to, whole_rate, rate[at])
        accumulating[at] = np.where(is_added_to, whole_rate != 0, accumulating[at])
    labels.accumulating[:, core.dropped] = accumulating
    labels.accumulation_rate[:, core.dropped] = np.where(accumulating | np.isnan(rate), rate, 0.0)
    labels.survives[:, core.dropped] = (core_labels.kind != Kind.undecided)[:, None]
    location = y[:, core.dropped] + np.where(accumulating, rate * core_labels.elapsed[:, None], 0.0)
    labels.location[:, core.dropped] = np.where(np.isnan(core_labels.location[:, :1]), np.nan, location)
    if equations.positive:
        labels.log_location[:, core.dropped] = np.log(labels.location[:, core.dropped])
        drained = np.flatnonzero((accumulating & (rate < 0)).any(axis=1))
        labels[drained] = blank_labels(equations, drained.size)
        labels.status[drained] = Status.left_domain
    return labels


def _events_add_to(equations: Equations) -> np.ndarray:
    """Return the states (states,) that some event changes, at a generic point."""
    return event_changes(equations, *generic_arguments(equations))[0].any(axis=0)


def _mean_rates_with_events(
    core: Reduction, core_labels: Labels, equations: Equations, p: np.ndarray, settings: Settings
) -> np.ndarray:
    """Return the mean rates (runs, accumulators) from a run of the whole model along each attractor.

    It lasts one period of a cycle, and otherwise a part of the time that the label took.
    """
    period = declared_periods(equations, p)
    duration = FOLLOWED_FRACTION * core_labels.elapsed
    if equations.forced:
        duration = np.where(core_labels.kind == Kind.equilibrium, 1, np.ceil(duration / period)) * period
    duration = np.where(core_labels.kind == Kind.cycle, core_labels.period, np.where(duration > 0, duration, 1.0))
    y = np.zeros((len(p), len(core.dropped)))
    log_y = np.full_like(y, -np.inf)
    y[:, ~core.dropped] = core_labels.location
    log_y[:, ~core.dropped] = core_labels.log_location
    end = save_at(equations, p, y, duration[:, None] * [0, 1], settings, log_y, resumes=True)[0][:, -1]
    return end[:, core.dropped] / duration[:, None]


def _has_nonzero_mean_rate(core: Reduction, core_labels: Labels, p: np.ndarray) -> np.ndarray:
    """Return whether the mean rate of each accumulator `(runs, accumulators)` is further from zero than its error.

    The estimate of the error is our own. It is 0 for a rate that keeps its sign, and a fraction of the rate's range for
    one that takes both signs. At an equilibrium, it is the change in the rate when the state moves by LOCATION_ERROR.
    """
    mean = core.rates(core_labels.observable_average)
    low = core.rates(core_labels.observable_minimum)
    high = core.rates(core_labels.observable_maximum)
    is_regular = np.isin(core_labels.kind, (Kind.equilibrium, Kind.cycle))[:, None]
    error = np.where(is_regular, CYCLE_MEAN_ERROR, APERIODIC_MEAN_ERROR) * np.where(low * high < 0, high - low, 0.0)
    at = np.flatnonzero(core_labels.kind == Kind.equilibrium)
    location = core_labels.location[at]
    shifted = location * (1 + LOCATION_ERROR * generic_vector(location.shape[1]))
    change = observed(core.equations, shifted, p[at]) - observed(core.equations, location, p[at])
    error[at] += np.abs(core.rates(change))
    return np.abs(mean) > error


def reduced_labels(part: Reduction, labels: Labels) -> Labels:
    """Return the labels of the whole model's runs as those of a reduced model. The dropped states' rates are NaN."""
    reduced = Labels.blank(len(labels), len(part.equations.states), len(part.equations.observables))
    for name in _BY_RUN:
        getattr(reduced, name)[:] = getattr(labels, name)
    for name in FIELDS_BY_STATE:
        getattr(reduced, name)[:] = getattr(labels, name)[:, ~part.dropped]
    for name in _BY_OBSERVABLE:
        getattr(reduced, name)[:, : part.kept_observables.sum()] = getattr(labels, name)[:, part.kept_observables]
    return reduced


def fill_in_final_values(
    equations: Equations,
    labels: Labels,
    p: np.ndarray,
    y: np.ndarray,
    label: Callable[[Equations, np.ndarray, np.ndarray], Labels],
) -> None:
    """Write into `labels` the final values of the accumulators whose mean rate is zero, such as an outbreak's cases.

    A final value depends on the whole run, so `label(equations, p, y)` makes the run again with those accumulators in
    it. If that run is unbounded, their rate falls too slowly to give a limit, and they are accumulating at the rate 0.
    """
    has_zero_rate = (labels.accumulation_rate == 0) & ~labels.accumulating
    for dropped, rows in _grouped_by_row(labels.accumulating, np.flatnonzero(has_zero_rate.any(axis=1))):
        part = reduction(equations, dropped)
        again = label(part.equations, p[rows], y[rows][:, ~dropped])
        labels.steps[rows] += again.steps
        settling = accumulators(equations) & ~dropped
        labels.accumulating[rows[again.kind == Kind.unbounded]] |= settling
        cut_short = rows[again.status == Status.not_run]  # by a time limit
        # Under forcing an accumulator can oscillate while the core rests, which makes the second run a cycle.
        agrees = (again.kind == labels.kind[rows]) | (again.kind == Kind.cycle)
        again = again[agrees]
        for name in FIELDS_BY_STATE:
            getattr(labels, name)[np.ix_(rows[agrees], settling)] = getattr(again, name)[:, settling[~dropped]]
        measured = part.kept_observables
        for name in _BY_OBSERVABLE:
            getattr(labels, name)[np.ix_(rows[agrees], measured)] = getattr(again, name)[:, : measured.sum()]
        labels[cut_short] = blank_labels(equations, cut_short.size)


def _grouped_by_row(flags: np.ndarray, runs: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each distinct row of `flags` among those runs, together with the runs that have it."""
    patterns, which = np.unique(flags[runs], axis=0, return_inverse=True)
    return [(pattern, runs[which.ravel() == number]) for number, pattern in enumerate(patterns)]
