"""The evidence that a state grows without bound.

Fast growth overflows. Growth may instead stop when the terms of the rates become so large that rounding hides their
difference. Growth that is too slow for either is tested by a leap: the growing states are multiplied by a large factor,
and must go on growing from there. All three criteria are our own heuristics.

A state's *record* is the largest size that it has had in the run. Its *gain* in a window is the increase in the
logarithm of that record.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from ecoexplore.attractors.domain import largest_size
from ecoexplore.attractors.evidence.decision import Criterion, Decision, new_labels
from ecoexplore.attractors.evidence.equilibrium_candidates import Candidates, diagonals, is_singular
from ecoexplore.attractors.history import FADED, RunHistory
from ecoexplore.attractors.labels import Kind, Labels
from ecoexplore.engine.batch import Batch, row_all, row_any, row_nanmax
from ecoexplore.engine.forcing.switching import times_in_a_period
from ecoexplore.engine.integrator.coordinates import evaluation_point
from ecoexplore.engine.jumps.guards import on_same_side
from ecoexplore.engine.limits import LARGEST
from ecoexplore.engine.observers.measure_orbit import measure_orbit
from ecoexplore.engine.observers.observe_window import Window
from ecoexplore.engine.per_run.symbolic import filled, rare_runs
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.vector_field import linearised, rates
from ecoexplore.model.equations import Equations

# An equilibrium is suspect only if a state has grown by this factor, which spares nearly all runs the further tests.
SUSPECT_GROWTH = 1e9
# Terms that have become this many times faster leave float64 only two digits for the terms that began the growth.
LOST_PRECISION = 1e14

# The test for slow growth waits for a window of this many steps, by when most transients have ended.
SHORTEST_WINDOW = 3000
# The logarithm of a growing state's record must gain this much in each window. Growth as √t gains 0.2.
LEAST_GAIN = 0.15
# Each window is 1.5 times as long as the last. Exponential growth therefore gains 1.5 times as much in it, and a power
# of time gains the same. The first constant lies between the two, and the second is more than any power up to t⁴ gains.
ACCELERATION = 1.25
EXPONENTIAL_GAIN = 2
# A power of time gains the same, to within these fractions, as in the last window and in the one before that.
SAME_GAIN = 0.2
SAME_EARLIER_GAIN = 0.3
# These are the leaps of a state that grows exponentially, as a power of time, and as a power while it oscillates or if
# it is real and so may be an angle. Each is about as far as the next gain can still be told from rounding error.
EXPONENTIAL_LEAP = 1e30
POWER_LEAP = 1e8
OSCILLATING_LEAP = 1e4
# An oscillation is integrated to this tolerance after the leap, or the integrator's damping would hide its growth.
OSCILLATING_RTOL = 1e-12
# Half a window after the leap may take this many times the steps of a whole one before it, since it may be stiffer.
LEAP_ALLOWANCE = 8
# After the leap a state must keep this fraction of its size, and add LEAST_INCREASE of what it used to add in as long.
LEAST_SIZE_KEPT = 0.1
LEAST_INCREASE = 0.3
# At these multiples of their size only the rates are evaluated. They show a ceiling if they point back towards zero and
# are STEEP_DECLINE times as large as the present rates, which those of an oscillation are not.
FAR_BEYOND = (1e12, 1e25, 1e50, 1e90)
STEEP_DECLINE = 1e3


def unbounded_labels(equations: Equations, survives: np.ndarray, criterion: Criterion) -> Labels:
    """Return the labels of unbounded runs, in which the survivors `(runs, states)` have no average and no extremes."""
    labels = new_labels(equations, Kind.unbounded, survives, criterion)
    for values in (labels.average, labels.minimum, labels.maximum):
        values[~survives] = 0.0
    return labels


def _have_not_faded(equations: Equations, runs: RunHistory, window: Window) -> np.ndarray:
    """Return which states count as survivors of an unbounded run: the real ones, and those not far below a record."""
    latest = window.high if equations.discrete else window.last  # A map's stage may be empty in some steps.
    return (latest > np.maximum(runs.highest_so_far, window.high) - FADED) | (not equations.positive)


def decide_overflow(equations: Equations, runs: RunHistory, window: Window) -> Decision:
    """Label runs as unbounded that the integrator stopped because a state passed 1e100 or blew up in finite time."""
    labels = unbounded_labels(equations, _have_not_faded(equations, runs, window), Criterion.OVERFLOWS)
    return Decision(np.arange(len(runs)), labels)


@dataclass
class RateIncrease(Batch):
    """The fastest rates of runs that stand still at a singular Jacobian after huge growth, and NaN for other runs."""

    initial: np.ndarray  # the largest |f_i / y_i| + |∂f_i/∂y_i| at the initial condition
    final: np.ndarray  # the largest modulus of an eigenvalue where the run stands


def measure_rate_increase(equations: Equations, runs: RunHistory, candidates: Candidates) -> RateIncrease:
    """Compare the fastest rate at each suspect equilibrium with that at the run's initial condition."""
    increase = RateIncrease(filled(len(runs), np.nan), np.full(len(runs), np.nan))
    p = runs.integrator.p
    initial = evaluation_point(equations, runs.initial, p)
    at = np.flatnonzero(row_any(np.abs(candidates.root) > SUSPECT_GROWTH * np.abs(initial)))
    if at.size:
        y = initial[at]
        value, jacobian = linearised(equations, y, p[at])
        per_capita = value / y
        speeds = np.abs(per_capita) + np.abs(diagonals(jacobian))
        increase.initial[at] = row_nanmax(np.where(y != 0, speeds, 0.0))
    at = rare_runs(candidates.fastest_rate() > LOST_PRECISION * increase.initial)
    if at.size:
        suspects = candidates[at]
        increase.final[at] = np.where(is_singular(suspects), suspects.fastest_rate(), np.nan)
    return increase


def outgrows_precision(increase: RateIncrease) -> np.ndarray:
    """Return whether a run stands still only because rounding hides the difference between the terms of its rates.

        fastest rate where it stands > LOST_PRECISION × fastest rate at its initial condition,   with J singular there

    Under x' = x (1 - x + y) and y' = y (1 - y + x), for example, the 1 is lost once x and y pass 1e16, and every point
    with x = y looks like an equilibrium. A true equilibrium that is as large and as degenerate is called unbounded too.
    """
    return (increase.final > LOST_PRECISION * increase.initial) & (increase.initial > 0)


@dataclass
class Growth(Batch):
    """How the record size of each state has grown. Every field but `earlier_gains` has the shape `(runs, states)`."""

    size: np.ndarray  # the largest |y| in the latest window
    gain: np.ndarray  # the increase in the logarithm of its record in that window
    earlier_gains: np.ndarray  # (runs, windows, states): the same for the windows before, oldest first

    @classmethod
    def of(cls, equations: Equations, runs: RunHistory, window: Window) -> "Growth":
        """Return the growth up to the end of the window."""
        return cls(largest_size(equations, window.low, window.high), runs.log_gain(equations, window), runs.log_gains)

    def growing(self) -> np.ndarray:
        """Return which states gained more than LEAST_GAIN in every one of the windows."""
        return (self.earlier_gains.min(axis=1) > LEAST_GAIN) & (self.gain > LEAST_GAIN)


@dataclass
class Leap(Batch):
    """What each state did after the growing ones were multiplied by a large factor. Fields are `(runs, states)`."""

    growth: Growth  # before the leap
    factor: np.ndarray  # 1 for a state that was not growing
    first_size: np.ndarray  # the largest |y| in the first half window after the leap, or NaN if that failed
    second_size: np.ndarray  # the same in the second half window
    end: np.ndarray  # the coordinates after both


def keeps_growing(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> np.ndarray:
    """Return which runs have a state that set a clear record in each of the last four windows, the last being long."""
    return (window.steps >= SHORTEST_WINDOW) & row_any(Growth.of(equations, runs, window).growing())


def grows_exponentially(growth: Growth) -> np.ndarray:
    """Return whether some growing state of each run gains in proportion to the length of the windows, as exp(r t) does.

        gain > ACCELERATION × previous gain,   and   gain > EXPONENTIAL_GAIN

    This only chooses the size of the leap. A rare population on its way to a carrying capacity passes too.
    """
    accelerates = (growth.gain > ACCELERATION * growth.earlier_gains[:, -1]) & (growth.gain > EXPONENTIAL_GAIN)
    return row_any(growth.growing() & accelerates)


def grows_as_power_of_time(growth: Growth) -> np.ndarray:
    """Return whether every growing state of each run gains about the same in each window, as a power of t does.

        |gain / previous gain - 1| < SAME_GAIN,   and   |gain / the gain before that - 1| < SAME_EARLIER_GAIN

    This only chooses the size of the leap. It assumes that the durations of the windows grow as their steps do.
    """
    like_previous = np.abs(growth.gain / growth.earlier_gains[:, -1] - 1) < SAME_GAIN
    like_earlier = np.abs(growth.gain / growth.earlier_gains[:, -2] - 1) < SAME_EARLIER_GAIN
    return row_all(~growth.growing() | (like_previous & like_earlier))


def grows_after_leap(leap: Leap) -> np.ndarray:
    """Return whether some growing state of each run keeps its size after the leap, and goes on growing.

        first size > LEAST_SIZE_KEPT × factor × size,   second size - first size > LEAST_INCREASE size (1 - e^-gain) / 2

    Here size (1 - e^-gain) / 2 is what it added in half a window before the leap. A state that would saturate below the
    size to which it leapt falls back instead. A ceiling beyond that size is not seen here, and growth that slows down
    with size, as √t does, may fail the test.
    """
    growth = leap.growth
    least_increase = LEAST_INCREASE * growth.size * -np.expm1(-growth.gain) / 2
    goes_on = leap.second_size - leap.first_size > least_increase
    keeps_size = leap.first_size > LEAST_SIZE_KEPT * leap.factor * growth.size
    return row_any(growth.growing() & goes_on & keeps_size)


def _oscillates(equations: Equations, runs: RunHistory, window: Window, growing: np.ndarray) -> np.ndarray:
    """Return whether a growing state of each run swings ever wider: through zero if real, or to lower minima if not."""
    swings = window.low < runs.previous_low if equations.positive else window.low * window.high < 0
    return row_any(growing & swings)


def _make_leap(
    equations: Equations, settings: Settings, runs: RunHistory, window: Window, growth: Growth, oscillates: np.ndarray
) -> Leap:
    """Multiply the growing states by a factor that suits their growth, and integrate for two half windows."""
    slow_leap = np.where(oscillates | (not equations.positive), OSCILLATING_LEAP, POWER_LEAP)
    leap = np.where(grows_exponentially(growth), EXPONENTIAL_LEAP, slow_leap)
    factor = np.where(growth.growing(), leap[:, None], 1.0)
    u = window.last + np.log(factor) if equations.positive else window.last * factor
    duration = runs.half_duration(window)
    rtol = np.where(oscillates, OSCILLATING_RTOL, settings.rtol)
    limit = LEAP_ALLOWANCE * window.steps
    sizes = []
    for _ in range(2):
        measures = measure_orbit(equations, u, runs.integrator.p, duration, settings, rtol=rtol, limit=limit)
        size = np.maximum(measures.maximum, -measures.minimum)[:, : u.shape[1]]
        sizes.append(np.where(measures.finished[:, None], size, np.nan))
        u = measures.end
    return Leap(growth, factor, sizes[0], sizes[1], u)


def _has_ceiling(equations: Equations, runs: RunHistory, window: Window, leap: Leap) -> np.ndarray:
    """Return whether all the growing states would fall steeply at some far larger size, as under z' = y - z / 1e20.

    They must do so at every phase of the forcing, and with the other states anywhere in their ranges. A positive state
    that the leap brought below its range, by a factor of e, is taken to be absent.
    """
    p = runs.integrator.p
    growing = leap.growth.growing()
    displaced = ~growing & (leap.end < window.low - 1) & equations.positive
    times = times_in_a_period(equations, p)
    present_speed = np.abs(rates(equations, evaluation_point(equations, window.last, p), p))
    has_ceiling = np.zeros(len(p), bool)
    for factor in FAR_BEYOND:
        always_falls = np.ones(len(p), bool)
        for others, t in itertools.product((window.first, window.last, window.low, window.high), times.T):
            u = np.where(growing, window.last, others)
            y = evaluation_point(equations, np.where(displaced, -np.inf, u), p)
            y = np.where(growing, np.clip(factor * y, -LARGEST, LARGEST), y)
            outward_rate = np.sign(y) * rates(equations, y, p, t)
            always_falls &= row_all(~growing | (outward_rate < -STEEP_DECLINE * present_speed))
        has_ceiling |= always_falls
    return has_ceiling


def decide_unbounded(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> Decision:
    """Label the runs as unbounded that grow by a steady law, go on growing after a leap, and have no ceiling beyond."""
    growth = Growth.of(equations, runs, window)
    at = np.flatnonzero(grows_exponentially(growth) | grows_as_power_of_time(growth))
    runs = runs[at]
    window = window[at]
    growth = growth[at]
    oscillates = _oscillates(equations, runs, window, growth.growing())
    leap = _make_leap(equations, settings, runs, window, growth, oscillates)
    # The rates of a growing oscillation point back towards zero for half of the time, which shows no ceiling.
    accepted = grows_after_leap(leap) & (oscillates | ~_has_ceiling(equations, runs, window, leap))
    y = evaluation_point(equations, window.last, runs.integrator.p)
    accepted &= on_same_side(equations, y, y * leap.factor, runs.integrator.p)  # The leap would pass over that jump.
    survives = _have_not_faded(equations, runs, window)[accepted]
    labels = unbounded_labels(equations, survives, Criterion.GROWS_AFTER_LEAP)
    return Decision(at[accepted], labels, lambda: [leap[accepted]])
