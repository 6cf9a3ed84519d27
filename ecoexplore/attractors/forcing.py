"""Whether, and with what period, the rates of a run depend on time.

A model that declares a `period` need not be forced in every run: the amplitude may be zero in one cell of a grid, or
the forcing may act only on states that the run never reaches. Such a run is treated as autonomous, so that it can have
an equilibrium or a cycle with a period of its own. The tests here sample the rates at several points and times, so they
can miss forcing that is confined to a small region of the state space.
"""

import jax.numpy as jnp
import numpy as np

from ecoexplore.attractors.domain import to_coordinates
from ecoexplore.attractors.labels import Labels
from ecoexplore.dynamics.generic_vectors import generic_vector
from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.batch import row_any
from ecoexplore.engine.forcing.switching import sample_times, single_dates, times_in_a_period
from ecoexplore.engine.integrator.coordinates import evaluation_point
from ecoexplore.engine.integrator.state import expected_size
from ecoexplore.engine.jumps.guards import are_timed, event_changes
from ecoexplore.engine.vector_field import declared_periods, rates
from ecoexplore.errors import InputValueError
from ecoexplore.model.equations import Equations

# Most forcing shows at one of these fractions of a period, which spares the search for its pulses.
PHASES = (0.137, 0.419, 0.783)
# Rates that differ by less than this fraction differ by rounding error.
RATE_ROUNDING = 1e-13
# Forcing may act only on large or on small populations, so it is sought at these powers of ten times the initial state.
DECADES = (-6, -3, -1, 0.5, 1, 2, 3, 6)
# A box is widened by this much, in logarithms or as a fraction of each state's size, since forcing that vanishes at an
# equilibrium may still act on its neighbourhood.
MARGIN = 0.1
# A box is cut to this range of each logarithm. Deeper states are all as good as zero, and would use up the samples.
WIDEST_BOX = 30
# Forcing is sought at this many random points of a box, and at two of its corners.
BOX_POINTS = 14
# Rates repeat if they agree to this fraction of their range, which lets a period be given to five digits.
AGREEMENT = 1e-3
# A rate that hardly varies is given a range of this fraction of its size, so that its rounding error is not compared.
LEAST_RANGE = 1e-6
# The first period is compared with those that begin this many periods later. The later one shows a slow drift.
COMPARED_PERIODS = (1, 7)
# No run lasts this many periods, so a later date is never reached.
LATEST_DATE = 1e7


def _point_near_initial(equations: Equations, y: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return a generic point with 65% to 95% of each state's expected size, at which no term vanishes by accident."""
    return expected_size(equations, y, p, np.zeros(len(y))) * (0.8 + 0.15 * generic_vector(y.shape[1]))


def _depends_on_time(
    equations: Equations, points: np.ndarray, p: np.ndarray, period: np.ndarray, states: np.ndarray | None = None
) -> np.ndarray:
    """Return whether a rate of each run changes within its period, at any of its `points` `(runs, points, states)`.

    Only the rates of the `states` `(runs, states)` count, which are by default all. A few phases are tried first, and
    then a time within each pulse.
    """
    runs, count, size = points.shape
    counted = np.ones((runs, size), bool) if states is None else states

    def rates_at(at: np.ndarray, t: np.ndarray) -> np.ndarray:
        values = rates(equations, points[at].reshape(-1, size), p[at].repeat(count, 0), t.repeat(count))
        return values.reshape(len(at), count, size)

    def constant_runs(at: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return those of the runs `at` whose rates at all their `times` are the same as at the first phase."""
        first = rates_at(at, PHASES[0] * period[at])
        for column in range(times.shape[1]):
            changed = np.abs(rates_at(at, times[:, column]) - first) > RATE_ROUNDING * np.abs(first)
            same = ~(changed & counted[at, None]).any(axis=(1, 2))
            at = at[same]
            first = first[same]
            times = times[same]
            if not at.size:
                break
        return at

    varies = period < np.inf
    at = np.flatnonzero(varies & ~_events_force(equations, points, p, counted))
    at = constant_runs(at, period[at, None] * PHASES[1:])
    if at.size:
        varies[constant_runs(at, times_in_a_period(equations, p[at]))] = False
    return varies


def _events_force(equations: Equations, points: np.ndarray, p: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Return whether an event at set times moves a `counted` state at any of the `points`, or any reads the time."""
    runs, count, size = points.shape
    is_timed = are_timed(equations)
    reads_time = any(event.action.reads(0) or (event.guard and event.guard.reads(0)) for event in equations.events)
    if reads_time or not is_timed.any():
        return np.full(runs, reads_time)
    y = points.reshape(-1, size)
    changes = event_changes(equations, y, p.repeat(count, 0))[:, is_timed]
    stays = (np.abs(changes) <= RATE_ROUNDING * np.abs(y[:, None])).all(axis=1)
    return (~stays.reshape(points.shape) & counted[:, None]).any(axis=(1, 2))


def forcing_periods(equations: Equations, y: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return the forcing period with which each run from the initial condition `y` is to be integrated.

    If no forcing is found, near `y` or at the multiples of it in DECADES, it is infinite for a flow and 1 for a map. It
    is NaN if the model's period is not a positive number for these parameters, or for a map not a whole one.
    """
    period = declared_periods(equations, p)
    if not equations.forced:
        return period
    is_usable = (period > 0) & (period < np.inf) & ((period == np.round(period)) | (not equations.discrete))
    period = np.where(is_usable, period, np.nan)
    point = _point_near_initial(equations, y, p)
    forced = _depends_on_time(equations, point[:, None], p, period)
    at = np.flatnonzero(~forced)
    if at.size:
        forced[at] = _depends_on_time(equations, point[at, None] * _distant_factors(equations), p[at], period[at])
    return np.where(forced | np.isnan(period), period, 1.0 if equations.discrete else np.inf)


def _distant_factors(equations: Equations) -> np.ndarray:
    """Return factors `(points, states)` that scale all states alike and then each apart, with any sign if real."""
    random = np.random.default_rng(0)
    together = np.repeat(DECADES, len(equations.states)).reshape(len(DECADES), -1)
    factors = 10.0 ** np.concatenate([together, random.permuted(together, axis=0)])
    return factors if equations.positive else factors * random.choice([-1, 1], factors.shape)


def is_forced_within(
    equations: Equations, low: np.ndarray, high: np.ndarray, p: np.ndarray, states: np.ndarray | None = None
) -> np.ndarray:
    """Return whether a rate depends on time in or just outside each run's box, whose corners are `low` and `high`.

    The corners are logarithms in a positive domain. Only the rates of the `states` `(runs, states)` count, which are by
    default all.
    """
    if equations.positive:
        high = high + MARGIN
        low = np.maximum(low - MARGIN, high - WIDEST_BOX)
    else:
        margin = MARGIN * np.maximum(np.abs(low), np.abs(high)).max(axis=1, keepdims=True)
        high = high + margin
        low = low - margin
    size = low.shape[1]
    inside = np.random.default_rng(0).uniform(size=(BOX_POINTS, size))
    fractions = np.vstack([np.zeros(size), np.ones(size), inside])
    u = low[:, None] + fractions * np.where(high > -np.inf, high - low, 0.0)[:, None]
    points = evaluation_point(equations, u.reshape(-1, size), p.repeat(len(fractions), 0)).reshape(u.shape)
    return _depends_on_time(equations, points, p, declared_periods(equations, p), states)


def attractor_periods(equations: Equations, labels: Labels, p: np.ndarray) -> np.ndarray:
    """Return the forcing period of each labelled run, or infinity if no rate depends on time near its attractor."""
    if not equations.forced:
        return np.full(len(p), np.inf)
    period = declared_periods(equations, p)
    low = to_coordinates(equations, labels.minimum)
    high = to_coordinates(equations, labels.maximum)
    return np.where(is_forced_within(equations, low, high, p), period, np.inf)


def rates_repeat(equations: Equations, y: np.ndarray, p: np.ndarray, period: np.ndarray) -> np.ndarray:
    """Return whether the rates of each run, at a point near its initial condition `y`, repeat with that `period`.

    The first period is compared with the second and the eighth, and with the two periods around each single date that
    the equations name, such as that in t > 2000. A run with an infinite period passes.
    """
    point = _point_near_initial(equations, y, p)
    # Each comparison is the number of periods before it begins, for each run, and the number that it lasts.
    comparisons = [(np.full(len(y), shift), 1) for shift in COMPARED_PERIODS]
    for date in single_dates(equations, p, period).T:
        if (date > 0).any():
            comparisons.append((np.maximum(np.floor(date / period - 0.5), 0), 2))
    repeat = _events_repeat(equations, point, p, period) | (period == np.inf)
    for shift, span in comparisons:
        at = np.flatnonzero(repeat & (shift < LATEST_DATE) & (period < np.inf))
        repeat[at] = _matches_first_period(equations, point[at], p[at], period[at], shift[at], span)
    return repeat


def _events_repeat(equations: Equations, y: np.ndarray, p: np.ndarray, period: np.ndarray) -> np.ndarray:
    """Return whether the events' actions and conditions at `y` are the same in the later periods as in the first."""
    functions = [each for event in equations.events for each in (event.action, event.guard) if each and each.reads(0)]
    if not functions:
        return np.ones(len(y), bool)
    kernel = batched(equations, "events in time", lambda *point: jnp.hstack([each(*point) for each in functions]))
    values = np.array(
        [[kernel((shift + phase) * period, y, p) for phase in PHASES] for shift in (0, *COMPARED_PERIODS)]
    )
    spread = np.ptp(values[0], axis=0) + LEAST_RANGE * np.abs(values[0]).max(axis=0)
    return ~(np.abs(values - values[0]) > AGREEMENT * spread).any(axis=(0, 1, 3))


def _matches_first_period(
    equations: Equations, y: np.ndarray, p: np.ndarray, period: np.ndarray, shift: np.ndarray, span: int
) -> np.ndarray:
    """Return whether the rates during `span` periods, beginning after `shift` periods, are those of the first period.

    They are compared in each pulse of the first period and in each pulse of the later ones, since either may lack one.
    """
    begin = shift * period
    times_of_first_period = begin[:, None] + times_in_a_period(equations, p)
    times = np.hstack([times_of_first_period, sample_times(equations, p, begin, span * period)])
    low = np.full(y.shape, np.inf)
    high = np.full(y.shape, -np.inf)
    difference = np.zeros(y.shape)
    for t in times.T:
        first = rates(equations, y, p, t % period)
        later = rates(equations, y, p, t)
        low = np.minimum(low, np.minimum(first, later))
        high = np.maximum(high, np.maximum(first, later))
        difference = np.maximum(difference, np.abs(later - first))
    return ~row_any(difference > AGREEMENT * (high - low + LEAST_RANGE * np.abs(high)))


def check_classifiable(equations: Equations, p: np.ndarray, y: np.ndarray) -> None:
    """Check that a model is autonomous or periodic at its own parameters `p` and initial condition `y`.

    Raises:
        InputValueError: If the model depends on time in another way, so that it has no attractors to label.
    """
    if equations.time_dependent and not equations.forced:
        cause = "has events at set times" if are_timed(equations).any() else "depends on the time `t`"
        raise InputValueError(
            f"The model {cause} but has no `period`, so it has no attractors to label. "
            "Give Model(..., period=...) if the forcing repeats; for a pulse or a ramp, use simulate."
        )
    if equations.forced:
        with np.errstate(all="ignore"):
            period = declared_periods(equations, p[None])
            if not rates_repeat(equations, y[None], p[None], period)[0]:
                raise InputValueError(
                    f"The model's rates do not repeat after its `period`, {period[0]:g}. Give the forcing's own "
                    "period: for cos(w * t) that is period=lambda p: 2 * jnp.pi / p['w']. For something that happens "
                    "only once, use simulate."
                )
