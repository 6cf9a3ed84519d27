"""Trajectories of a model with delays, by the method of steps (Bellen and Zennaro 2003, chapters 3 and 4).

Time is cut into segments. Within one the past is a known function, so the engine integrates ordinary equations
(`segment_equations.py`), and a Chebyshev series of the result becomes part of the past (`stored_past.py`). Segments end
at the breakpoints, which are the sums of delays at which the kink at the start returns. A segment is made again, half
as long, unless the last terms of all its series are within the tolerance. That also finds the kinks of a history.

A segment is usually no longer than any delay. Where the solution is so slow that one could be many times longer, it is
repeated with its own last result as the missing past, until this fixed-point iteration converges.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from ecoexplore.delays.discretisation import delayed_pairs
from ecoexplore.delays.segment_equations import CLOCK_CENTRE, TERMS, SegmentParameters, segment_equations
from ecoexplore.delays.stored_past import Segments, StoredPast
from ecoexplore.engine.batch import Batch, row_max, row_min
from ecoexplore.engine.integrator.coordinates import surrogate_point
from ecoexplore.engine.integrator.retries import RecoveryLoop
from ecoexplore.engine.integrator.state import IntegratorState
from ecoexplore.engine.limits import LARGEST
from ecoexplore.engine.magnitudes import LOG_TINY
from ecoexplore.engine.observers.sample_block import sample_block
from ecoexplore.engine.observers.save_at import FEWEST_STEPS, step_budget
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.status import Fault
from ecoexplore.engine.vector_field import delay_lengths
from ecoexplore.model.equations import Equations

# The solution is sampled at the extrema of a Chebyshev polynomial, which include both ends of the segment. The past is
# sampled at the zeros of one, which avoid the ends, where it may jump.
SOLUTION_POINTS = chebyshev.chebpts2(TERMS)
PAST_POINTS = chebyshev.chebpts1(TERMS)
SOLUTION_TO_SERIES = np.linalg.inv(chebyshev.chebvander(SOLUTION_POINTS, TERMS - 1)).T
PAST_TO_SERIES = np.linalg.inv(chebyshev.chebvander(PAST_POINTS, TERMS - 1)).T
# The error of a series is taken to be the largest of this many last terms. One alone may vanish by symmetry.
TAIL_TERMS = 3
# A past whose series has a larger error than this is not used as it is.
ROUGH_PAST = 1e-3
# Rounding leaves last terms of about a hundredth of this, so no tighter tolerance can be met.
LEAST_TOLERANCE = 1e-13
# A positive state's error is relative to its least value in the segment, or to this fraction of its greatest.
RANGE_IN_SEGMENT = 1e-3
# A real state's error is relative to its greatest size in the segment, or to this fraction of the greatest so far.
FRACTION_OF_PEAK = 1e-6
# Breakpoints are sums of up to this many delays, as far as their number allows. Each makes the kink one order smoother.
BREAKPOINT_ORDER = 6
MAX_BREAKPOINTS = 128
# Iterating costs about this many passes, so a segment exceeds a delay only if it can be this many times as long.
WORTH_ITERATING = 8
# Each pass must shrink the change by this factor, or the segment is too long.
SLOWEST_CONTRACTION = 0.5
# The next segment is twice as long after an error below this fraction of the tolerance. After a segment that was cut
# short, the proposed length grows by only the second factor, so that a failed long attempt is not soon repeated.
SMALL_ERROR = 1e-3
SLOW_GROWTH = 1.1
# A segment is accepted with any error below this fraction of the longest delay, as it must be at a jump of the history.
SHORTEST_SEGMENT = 1e-11
TIME_ROUNDING = 1e-13
# The time of a sample is off by up to this fraction of itself, which is some tens of rounding errors.
TIME_NOISE = 1e-14
# A forced run that takes more steps than this in a segment has met a pulse that could lie between two samples.
MOST_STEPS_WITH_FORCING = 6 * TERMS
# A failure may come from a poor guess of the past, so it is believed only after this many ever shorter attempts.
MAX_FAILURES = 24

# Receives the rows of some runs and the segment that each has just finished.
OnSegment = Callable[[np.ndarray, Segments], None]


@dataclass
class _Runs(Batch):
    """Where each run is. A field has the shape (runs,) unless its comment gives another."""

    row: np.ndarray
    t: np.ndarray
    end: np.ndarray
    u: np.ndarray  # (runs, states)
    peak: np.ndarray  # (runs, states): the largest size so far of a real state
    delays: np.ndarray  # (runs, pairs)
    breakpoints: np.ndarray  # (runs, breakpoints)
    proposed_length: np.ndarray  # the length of the next segment, unless something cuts it short
    longest: np.ndarray  # the longest segment
    last_change: np.ndarray  # the change in the last pass over this segment, which is infinite before the first
    step: np.ndarray
    stiff: np.ndarray
    steps: np.ndarray
    failures: np.ndarray


class MethodOfSteps:
    """Runs of a model with delays from one starting time.

    Attributes:
        past: The recent past of every run.
        fault: The `Fault` that has stopped each run, if any.
        steps: The integration steps that each has taken.
    """

    def __init__(
        self,
        equations: Equations,
        p: np.ndarray,
        y: np.ndarray,
        start: float,
        settings: Settings,
        memory: float | np.ndarray = 0.0,
        constant_past: np.ndarray | bool = False,
    ) -> None:
        """Set the runs up. The past is kept for the longest delay, or for the time `memory` if that is longer.

        A run with a `constant_past` has always been at `y`, whatever the model's history.
        """
        self._equations = equations
        self._p = p
        self._y = y
        self._start = start
        self._settings = settings
        self._tolerance = max(settings.rtol, LEAST_TOLERANCE)
        self._pairs = delayed_pairs(equations)
        self._delays = delay_lengths(equations, p)
        memory = np.maximum(row_max(self._delays), memory)
        self.past = StoredPast(equations, p, y, start, memory, TERMS, constant_past)
        self.fault = np.full(len(y), Fault.NONE, np.int8)
        self.steps = np.zeros(len(y), int)

    def run(self, end: np.ndarray, on_segment: OnSegment | None = None) -> None:
        """Integrate each run from the start to its `end`, or until it fails."""
        runs = self._first_runs(end)
        with np.errstate(all="ignore"):
            while len(runs := runs[(runs.t < runs.end) & (self.fault[runs.row] == Fault.NONE)]):
                self._attempt_segment(runs, on_segment)
                self.steps[runs.row] = runs.steps

    def _first_runs(self, end: np.ndarray) -> _Runs:
        count = len(self._y)
        duration = end - self._start
        with np.errstate(divide="ignore"):
            u = np.log(self._y) if self._equations.positive else self._y.copy()
        longest_delay = row_max(self._delays)
        return _Runs(
            row=np.arange(count),
            t=np.full(count, float(self._start)),
            end=end,
            u=u,
            peak=np.abs(self._y),
            delays=self._delays[:, self._pairs[:, 0]],
            breakpoints=self._start + product_by_row(self._delays, _multiples(self._delays.shape[1]).T),
            proposed_length=np.where(longest_delay > 0, longest_delay, duration),
            longest=duration,
            last_change=np.full(count, np.inf),
            step=np.zeros(count),
            stiff=np.zeros(count, bool),
            steps=np.zeros(count, int),
            failures=np.zeros(count, int),
        )

    def _attempt_segment(self, runs: _Runs, on_segment: OnSegment | None) -> None:
        """Make one pass over the next segment of each run, and then accept it, repeat it or shorten it."""
        positive = self._equations.positive
        rounding = TIME_ROUNDING * np.maximum(np.abs(runs.t), runs.proposed_length)
        shortest = SHORTEST_SEGMENT * row_max(self._delays[runs.row]) + rounding
        finish = _segment_ends(runs, shortest)
        length = finish - runs.t
        overlaps = runs.delays < (length - shortest)[:, None]
        log_scale = np.where(runs.u > -np.inf, runs.u, 0.0) if positive else np.zeros_like(runs.u)
        w = (runs.u > -np.inf).astype(float) if positive else runs.u

        is_first_pass = runs.last_change == np.inf
        constant = w[..., None] * np.eye(TERMS)[0]
        self.past.propose(runs.row[is_first_pass], Segments(runs.t, length, log_scale, constant)[is_first_pass])
        guess = self.past.proposed(runs.row).series
        parameters, past_error = self._parameters(runs, length, log_scale, overlaps)
        # The series of a past that jumps swings wildly, and would cost many steps. Its mean takes its place, which does
        # no harm, since the segment is then either rejected or too short to matter.
        parameters.series[past_error > max(self._tolerance, ROUGH_PAST), :, 1:] = 0.0
        samples, fault, steps = self._integrate(runs, w, finish, parameters)
        segments = Segments(
            runs.t.copy(), length, log_scale, product_by_row(np.nan_to_num(samples), SOLUTION_TO_SERIES)
        )
        self.past.propose(runs.row, segments)

        size = self._error_scale(samples, runs.peak)
        error = np.maximum(row_max(_relative(_tail(segments.series, runs, length), size)), past_error) / self._tolerance
        if self._equations.reads_time_in_steps:
            error[steps > MOST_STEPS_WITH_FORCING] = np.inf
        change = row_max(_relative(np.abs(segments.series - guess).max(axis=2), size)) / self._tolerance
        is_settled = ~(overlaps & (runs.delays > 0)).any(axis=1) | (change <= 1)
        is_shortest = length <= 2 * shortest
        has_failed = fault != Fault.NONE
        accepted = ~has_failed & ((is_settled & (error <= 1)) | is_shortest)
        repeated = ~has_failed & ~accepted & ~is_settled & (change < SLOWEST_CONTRACTION * runs.last_change)

        runs.last_change = np.where(repeated, change, np.inf)
        runs.failures += has_failed
        is_final = is_shortest | (runs.failures > MAX_FAILURES) | (fault == Fault.OUT_OF_BUDGET)
        self.fault[runs.row[is_final]] = fault[is_final]
        self.fault[runs.row[self.past.is_negative[runs.row]]] = Fault.LEFT_DOMAIN
        self.fault[runs.row[row_max(log_scale) > np.log(LARGEST)]] = Fault.OVERFLOW
        accepted &= self.fault[runs.row] == Fault.NONE
        growth = np.where(length < runs.proposed_length - shortest, SLOW_GROWTH, 2.0)
        longer = np.where((error < SMALL_ERROR) | is_shortest, growth * runs.proposed_length, runs.proposed_length)
        after_rejection = np.where(repeated, runs.proposed_length, length / 2)
        runs.proposed_length = np.minimum(np.where(accepted, longer, after_rejection), runs.longest)

        last = samples[accepted, :, -1]
        runs.t[accepted] = finish[accepted]
        runs.u[accepted] = np.log(np.maximum(last, 0.0)) + log_scale[accepted] if positive else last
        runs.peak[accepted] = np.maximum(runs.peak[accepted], np.abs(samples[accepted]).max(axis=2))
        self.past.keep(runs.row[accepted])
        if on_segment is not None and accepted.any():
            on_segment(runs.row[accepted], segments[accepted])

    def _parameters(
        self, runs: _Runs, length: np.ndarray, log_scale: np.ndarray, overlaps: np.ndarray
    ) -> tuple[SegmentParameters, np.ndarray]:
        """Return the parameters of each run's segment, and the largest relative error among its series of the past."""
        states = self._pairs[:, 1]
        times = runs.t[:, None] + length[:, None] * (1 + PAST_POINTS) / 2
        past = np.zeros((len(runs), len(states), TERMS))
        present = np.full_like(past, -np.inf if self._equations.positive else 0.0)
        for pair, state in enumerate(states):
            past[:, pair] = self.past.u_at(runs.row, times - runs.delays[:, pair, None], state)
            at = np.flatnonzero(overlaps[:, pair])
            if at.size:
                present[at, pair] = self.past.u_at(runs.row[at], times[at], state)
        scale = np.ones_like(log_scale)
        if self._equations.positive:
            # The model is evaluated at a surrogate for whatever is too small for float64, in the past or the present.
            largest = past.max(axis=2)
            levels = np.hstack([log_scale, np.where(overlaps | (largest == -np.inf), log_scale[:, states], largest)])
            raised = _surrogates(levels)
            scale = np.exp(raised[:, : scale.shape[1]])
            lift = (raised - levels)[:, scale.shape[1] :, None]
            past = np.exp(past + lift)
            present = np.exp(present + lift)
        series = product_by_row(past - present, PAST_TO_SERIES)
        error = _relative(_tail(series, runs, length), self._error_scale(past, runs.peak[:, states]))
        return SegmentParameters(length, scale, series, overlaps.astype(float)), error.max(axis=1, initial=0.0)

    def _integrate(
        self, runs: _Runs, w: np.ndarray, finish: np.ndarray, parameters: SegmentParameters
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the states w (runs, states, TERMS) at the `SOLUTION_POINTS`, each run's `Fault`, and its steps."""
        equations = segment_equations(self._equations)
        first = np.column_stack([w, np.full(len(w), CLOCK_CENTRE - 1)])
        p = parameters.after(self._p[runs.row])
        integrator = IntegratorState.at(equations, first, p, self._settings.rtol, runs.t)
        integrator.h[:] = np.minimum(runs.step, parameters.length)
        integrator.stiff[:] = runs.stiff
        integrator.steps[:] = runs.steps
        if not equations.positive:
            integrator.peak[:, :-1] = np.maximum(integrator.peak[:, :-1], runs.peak)
        if equations.reads_time_in_steps:
            integrator.longest = np.minimum(integrator.longest, runs.longest / FEWEST_STEPS)
        times = finish[:, None] - parameters.length[:, None] * (1 - SOLUTION_POINTS[1:]) / 2
        loop = RecoveryLoop(equations, len(runs))
        later = sample_block(equations, self._settings, loop, integrator, times, step_budget(self._settings, 0)).y()
        steps = integrator.steps - runs.steps
        runs.steps = integrator.steps
        runs.stiff = integrator.stiff
        runs.step = np.where(loop.fault == Fault.NONE, integrator.h, 0.0)
        return np.concatenate([w[:, None], later[..., :-1]], axis=1).swapaxes(1, 2), loop.fault, steps

    def _error_scale(self, samples: np.ndarray, peak: np.ndarray) -> np.ndarray:
        """Return the size to which the error of each series is relative, from its samples along the last axis."""
        greatest = np.abs(samples).max(axis=2)
        if self._equations.positive:
            return np.maximum(samples.min(axis=2), RANGE_IN_SEGMENT * greatest)
        return np.maximum(greatest, FRACTION_OF_PEAK * peak)


def product_by_row(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return `rows @ matrix`. The rounding of BLAS depends on the number of rows, and so would a run on its chunk."""
    return sum((rows[..., term, None] * line for term, line in enumerate(matrix)), np.zeros(matrix.shape[1]))


def _multiples(delays: int) -> np.ndarray:
    """Return how many of each delay (breakpoints, delays) make up each breakpoint."""
    counts: list[np.ndarray] = []
    for order in range(1, BREAKPOINT_ORDER + 1):
        sums = list(itertools.combinations_with_replacement(range(delays), order))
        if len(counts) + len(sums) > MAX_BREAKPOINTS:
            break
        counts += [np.bincount(terms, minlength=delays) for terms in sums]
    return np.array(counts)


def _segment_ends(runs: _Runs, shortest: np.ndarray) -> np.ndarray:
    """Return the time at which each run's next segment ends. Times that are closer than `shortest` count as one."""
    is_ahead = runs.breakpoints > (runs.t + shortest)[:, None]
    stop = np.minimum(row_min(np.where(is_ahead, runs.breakpoints, np.inf)), runs.end)
    length = np.minimum(np.maximum(runs.proposed_length, shortest), stop - runs.t)
    for delay in np.sort(runs.delays, axis=1).T[::-1]:
        length = np.where(length < WORTH_ITERATING * delay, np.minimum(length, delay), length)
    finish = np.where(runs.t + length > stop - shortest, stop, runs.t + length)
    return np.where(finish > runs.end - shortest, runs.end, finish)


def _surrogates(levels: np.ndarray) -> np.ndarray:
    """Return the logarithms (runs, any number) with the wide gaps between tiny ones narrowed, as the engine does."""
    raised = levels.copy()
    deep = np.flatnonzero(row_min(levels) < LOG_TINY)
    if deep.size:
        raised[deep] = surrogate_point(levels[deep].T, np.full(len(deep), LOG_TINY)).T
    return raised


def _tail(series: np.ndarray, runs: _Runs, length: np.ndarray) -> np.ndarray:
    """Return the error of each series (runs, any number, terms), less what the rounding of its times explains.

    No shorter segment would reduce that part, which matters just after a state has left zero.
    """
    rounding = TIME_NOISE * (np.abs(runs.t) + runs.delays.max(axis=1, initial=0.0)) / length
    noise = rounding[:, None] * np.abs(series[..., 1:]).sum(axis=-1)
    return np.maximum(np.abs(series[..., -TAIL_TERMS:]).max(axis=-1) - noise, 0.0)


def _relative(error: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.where(error == 0, 0.0, error / size)
