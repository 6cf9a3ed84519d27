"""Leap ahead along a run that drifts slowly from one loop to the next, by extrapolating its return map.

Beside a Hopf point, a fold of cycles or an invasion threshold, a run may need a hundred thousand loops to settle. Its
return map P then has one multiplier μ near 1, and all the others have died out, so the returns lie along a curve. With
the gap g = P(x) - x, the linearised map takes N loops at once:

    x ← x + g (μᴺ - 1) / (μ - 1).

This is the exponential Euler method for the iteration of P. Unlike Newton's method it only moves the way that the run
itself does. A leap is kept only if the gap and the multiplier at its end are what its start predicted, so that the gap
cannot have vanished in between: the run has passed over no periodic orbit. On a curve, that is the only way in which
its fate could change. No label rests on a leap, since the usual evidence must hold where the run lands.

A run that creeps without oscillating, as beside a transcritical point, is treated alike. Its "loop" is a fixed time.

The method would miss two orbits that lie so close together within one leap that neither end shows them. A run with two
slow directions, as beside a Neimark–Sacker point, does not leap.
"""

from dataclasses import dataclass, replace

import numpy as np

from ecoexplore.attractors.domain import largest_size
from ecoexplore.attractors.evidence.aperiodic import faded_states
from ecoexplore.attractors.evidence.cycle_candidates import RETURN_RESOLUTION, distance_unit, guess_orbits
from ecoexplore.attractors.evidence.equilibrium import is_settling
from ecoexplore.attractors.history import TIGHTEST_WINDOW_RTOL, RunHistory
from ecoexplore.attractors.slow_curve import PointOnCurve, split_slow_and_fast
from ecoexplore.dynamics.periodic_orbits import OrbitGuesses, return_map
from ecoexplore.engine.batch import Batch, row_all, row_any, row_max
from ecoexplore.engine.integrator.state import IntegratorState
from ecoexplore.engine.jumps.surfaces import has_state_jumps
from ecoexplore.engine.observers.observe_window import Window
from ecoexplore.engine.per_run.compiling import per_run
from ecoexplore.engine.settings import Settings
from ecoexplore.model.equations import Equations

# A leap costs about as much as this many loops, so a shorter one ends the leaping.
FEWEST_LOOPS = 10
# A window must hold this many loops. That of a run which creeps is divided into as many.
WINDOW_LOOPS = 10
# The tangents of a model with more states than this cost more than a leap saves.
MAX_STATES = 8
# Leaping is tried after a window of this many steps, by when most runs have been decided without it.
SHORTEST_WINDOW = 700
# A loop may cross the section this many times. Beside a period doubling the multiplier of two turns is near +1.
MAX_TURNS = 4
# The gap between a run's returns must be below this fraction of its amplitude.
WIDEST_GAP = 0.2
# A run drifts if it has moved this many such gaps away from the start of its window, as an aperiodic one does not.
DRIFTED_GAPS = 3

# Each attempt to put a point on the curve squares its distance from there, so few are needed.
MAX_SETTLING = 3

# The first leap covers this fraction of the amplitude, and none covers more than the second. The amplitude of a
# logarithm counts as 1 at most.
FIRST_LEAP = 0.15
LONGEST_LEAP = 3.0
# Nor does the first last longer than this many windows, so that it stays near what the run has been seen to do.
FIRST_LEAP_IN_WINDOWS = 10
# No leap changes the logarithm of the gap by more than this.
MOST_GROWTH = 1.5
# The predicted gap may be wrong by this fraction. Any fraction below 1 keeps its sign, and the rest is a margin for
# what happens between the ends.
MAX_ERROR = 0.3
# The next leap aims at this error, and differs from the last by no more than this factor.
AIMED_ERROR = 0.18
MAX_CHANGE = 3.0
# Each evaluation of the return map is a round. This many take the amplitude down by about two decades.
MAX_ROUNDS = 40

# Leaping ends within this distance, times √(1 - μ), of a stable fixed point. The criteria for a cycle and for a weak
# focus both hold there, since the nonlinear terms that act on the radius are of second order.
ARRIVED = 0.003
# Those for a run that creeps need it nearer by this factor.
NEARER_IF_CREEPING = 1e-3
# A gap below this fraction of the amplitude is lost in the error of the integration.
SMALLEST_GAP = 2e-9
# A run that oscillates needs this gap for its first leap, which leaves no doubt that it is not on a closed orbit.
SMALLEST_FIRST_GAP = 2e-6
# A smaller gap than this is integrated with a tighter tolerance in proportion, but not with one below the second.
WELL_RESOLVED_GAP = 1e-4
TIGHTEST_RTOL = 1e-13
# Steady growth is left to the evidence for unbounded runs, which reads it from successive windows. So a run does not
# leap if the logarithm of a record has just gained the first value, nor beyond the second times a record.
MOST_GAIN = 0.1
ABOVE_RECORD = 3.0


@dataclass
class ExtrapolatedTime(Batch):
    """The model time that each run covered by leaps, and so did not integrate."""

    time: np.ndarray


@dataclass
class _Leaping(Batch):
    """The state of the extrapolation of each run's return map."""

    trial: OrbitGuesses  # where the return map is evaluated next
    reached: PointOnCurve  # the last point that was accepted, which is blank until there is one
    loops: np.ndarray  # of the leap from there to the trial, or 0 before the first
    settling: np.ndarray  # the attempts so far to put the trial on the curve
    time: np.ndarray  # from the end of the window to the point reached
    steps: np.ndarray
    running: np.ndarray
    first_speed: np.ndarray  # along the orbit at the first point reached, from which the amplitude's decay is measured
    first_rtol: np.ndarray  # of the integration, before a small gap tightens it
    least_first_gap: np.ndarray  # below which the run does not begin to leap
    most_first_loops: np.ndarray  # that the first leap may cover
    creeps: np.ndarray  # whether the run has no loops, so that its return map is the flow over a fixed time
    amplitude: np.ndarray  # the unit of distance, as a fraction of each state's own size
    is_small: np.ndarray  # whether the loops may be small enough to be ellipses
    faded: np.ndarray  # (runs, states): those that are too rare to affect the others, and falling
    ceiling: np.ndarray  # (runs, states): the most that |y| may become


def is_drifting(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> np.ndarray:
    """Return which runs changed slowly throughout a long window, either from loop to loop or without any loops."""
    is_long = (window.steps >= SHORTEST_WINDOW) & window.uninterrupted & (len(equations.states) <= MAX_STATES)
    is_long &= not has_state_jumps(equations)  # A leap could pass over the start of a new kind of jump.
    is_slow = _loops_drift(equations, runs, window) | _creeps(equations, settings, runs, window)
    is_growing = row_any(runs.log_gain(equations, window) > MOST_GAIN)
    return is_long & is_slow & ~is_growing & ~runs.integrator.stiff & ~runs.may_conserve


def _loops_drift(equations: Equations, runs: RunHistory, window: Window) -> np.ndarray:
    """Return which runs made many loops, each of which ended close to the one before and further from the first."""
    unit = distance_unit(runs, runs.scale_and_amplitude(equations, window)[1])
    gap = np.where(window.loops == 1, np.minimum(window.last_gap, window.return_distance), window.return_distance)
    keeps_direction = (DRIFTED_GAPS * gap < window.late_distance) | (gap < RETURN_RESOLUTION * unit)
    has_many_loops = (window.loops <= MAX_TURNS) & (WINDOW_LOOPS * window.return_time < window.duration)
    return has_many_loops & (gap < WIDEST_GAP * unit) & keeps_direction


def _creeps(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> np.ndarray:
    """Return which runs seem to be near an equilibrium, but never came back to where they began the window."""
    return is_settling(equations, settings, runs, window) & (window.returns == 0)


def after_leaps(
    equations: Equations, settings: Settings, runs: RunHistory, window: Window, prepared: RunHistory
) -> RunHistory:
    """Return the runs that are `prepared` for their next window, moved ahead as far as can be trusted.

    `runs` is their history before the `window`. A run that cannot leap is only charged for the attempt.
    """
    leaping = _before_leaps(equations, settings, runs, window)
    rows = np.arange(len(runs))
    for _ in range(MAX_ROUNDS):
        following = _next_round(equations, settings, leaping[rows])
        leaping[rows] = following
        rows = rows[following.running]
        if not rows.size:
            break
    return _landed(equations, prepared, leaping)


@per_run
def _before_leaps(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> _Leaping:
    """Return the iteration before its first round, with the window's last point as the trial."""
    guesses = guess_orbits(equations, settings, runs, window, window.last, drop_dying_states=False)
    creeps = window.returns == 0
    last_loop_is_known = window.returns_until_the_end() & (window.loops == 1) & ~runs.forced
    period = np.where(last_loop_is_known, window.last_interval, window.return_time)
    period = np.where(creeps, window.duration / WINDOW_LOOPS, period)
    # All states share one relative amplitude, or one that is driven at second order would dominate every distance.
    own_size = np.ones_like(window.last) if equations.positive else runs.typical_size(equations)
    ranges = np.where(runs.fading_states(equations, window), 0.0, window.extent() / own_size)
    amplitude = np.where(creeps | runs.forced, 1.0, np.minimum(row_max(ranges), 1.0))
    guesses = replace(
        guesses,
        period=period,
        fixed_period=runs.forced | creeps,
        scale=own_size * amplitude[:, None],
        step_limit=np.maximum(guesses.step_limit, window.steps),
    )
    zero = np.zeros(len(runs))
    lowest = np.minimum(runs.lowest_so_far, window.low)
    record = largest_size(equations, lowest, np.maximum(runs.highest_so_far, window.high))
    return _Leaping(
        trial=guesses,
        reached=PointOnCurve(window.last, guesses.period, np.zeros_like(window.last), zero, zero, zero),
        loops=zero,
        settling=zero,
        time=zero,
        steps=np.zeros(len(runs), int),
        running=np.ones(len(runs), bool),
        first_speed=zero,
        first_rtol=guesses.rtol,
        least_first_gap=np.where(creeps | (runs.leapt_time > 0), SMALLEST_GAP, SMALLEST_FIRST_GAP),
        most_first_loops=FIRST_LEAP_IN_WINDOWS * window.duration / period,
        creeps=creeps,
        amplitude=amplitude,
        is_small=(amplitude < 1) | (not equations.positive),
        faded=faded_states(equations, runs, window),
        ceiling=ABOVE_RECORD * record,
    ).copy()


def _gap_norm(gap: np.ndarray, faded: np.ndarray) -> np.ndarray:
    """Return the maximum norm of each gap, over the states that have not faded."""
    return row_max(np.where(faded, 0.0, np.abs(gap)))


def _error_of_leap(start: PointOnCurve, end: PointOnCurve, loops: np.ndarray, faded: np.ndarray) -> np.ndarray:
    """Return the largest relative error in the predicted gap, and in the predicted growth of the gap.

    If the true gap is quadratic along the curve, the two are about equal. Each faded state's fall counts by itself.
    """
    predicted = start.gap_after(loops, faded)
    size = np.where(faded, np.abs(predicted), _gap_norm(predicted, faded)[:, None])
    error_of_growth = loops * np.abs(end.log_multiplier - start.log_multiplier) / 2
    return np.maximum(row_max(np.abs(end.gap - predicted) / size), error_of_growth)


@per_run
def _next_round(equations: Equations, settings: Settings, leaping: _Leaping) -> _Leaping:
    """Evaluate the return map at each trial. Then settle the trial further, or leap on from it, or leap less far."""
    trial = leaping.trial
    faded = leaping.faded
    loop = return_map(equations, settings, trial)
    splitting = split_slow_and_fast(equations, trial, loop, faded, leaping.is_small)
    is_first = leaping.loops == 0
    error = np.where(is_first, 0.0, _error_of_leap(leaping.reached, splitting.point, leaping.loops, faded))
    is_allowed = row_all(largest_size(equations, trial.u, trial.u) <= leaping.ceiling) & splitting.is_one_dimensional
    settles = is_allowed & ~splitting.is_on_curve & (leaping.settling < MAX_SETTLING)
    accepted = is_allowed & splitting.is_on_curve & (error <= MAX_ERROR)

    reached = leaping.reached.copy()
    reached[accepted] = splitting.point[accepted]
    first_speed = np.where(is_first, reached.speed, leaping.first_speed)
    gap = _gap_norm(reached.gap, faded)
    change = np.where(accepted, np.minimum(AIMED_ERROR / error, MAX_CHANGE), 1 / MAX_CHANGE)
    first_loops = np.clip(FIRST_LEAP / gap, FEWEST_LOOPS, leaping.most_first_loops)
    wanted = np.where(is_first, first_loops, change * leaping.loops)
    loops = np.minimum(wanted, np.minimum(LONGEST_LEAP / gap, MOST_GROWTH / np.abs(reached.log_multiplier)))

    contraction = -reached.log_multiplier
    nearer = np.where(leaping.creeps, NEARER_IF_CREEPING, 1.0)
    distance = leaping.amplitude * gap / contraction
    has_arrived = distance < nearer * ARRIVED * np.sqrt(contraction)
    is_resolved = gap > np.where(is_first, leaping.least_first_gap, SMALLEST_GAP) * reached.speed / first_speed
    leaps = (accepted | ~is_first) & (loops >= FEWEST_LOOPS) & is_resolved & ~has_arrived

    gaps = reached.gaps_in(loops)
    landing = reached.u + reached.gap * trial.scale * np.where(faded, loops[:, None], gaps[:, None])
    rtol = np.maximum(leaping.first_rtol * np.minimum(gap / WELL_RESOLVED_GAP, 1.0), TIGHTEST_RTOL)
    following = replace(
        trial,
        u=np.where(settles[:, None], splitting.point.u, landing),
        period=np.where(settles, splitting.point.period, reached.period + gaps * reached.period_change),
        rtol=np.where(settles, trial.rtol, rtol),
    )
    return replace(
        leaping,
        trial=following,
        reached=reached,
        loops=np.where(settles, leaping.loops, loops),
        settling=np.where(settles, leaping.settling + 1, 0.0),
        time=leaping.time + np.where(accepted, leaping.loops * (leaping.reached.period + reached.period) / 2, 0.0),
        steps=leaping.steps + loop.steps,
        running=settles | leaps,
        first_speed=first_speed,
    )


@per_run
def _landed(equations: Equations, runs: RunHistory, leaping: _Leaping) -> RunHistory:
    """Return the runs at the points that they reached, with the amplitude and the tolerance that suit them there."""
    runs = runs.copy()
    integrator = runs.integrator
    integrator.steps += leaping.steps
    at = np.flatnonzero(leaping.time > 0)
    leaping = leaping[at]
    landed = IntegratorState.from_u(equations, leaping.reached.u, integrator.p[at], 0.0, 0.0, integrator.log[at])
    integrator.x[at] = landed.x
    integrator.log[at] = landed.log
    shrinkage = np.where(leaping.is_small, np.minimum(leaping.reached.speed / leaping.first_speed, 1.0), 1.0)
    rtol = integrator.rtol[at]
    integrator.rtol[at] = np.maximum(shrinkage * rtol, np.minimum(rtol, TIGHTEST_WINDOW_RTOL))
    runs.amplitude[at] *= shrinkage
    runs.elapsed[at] += leaping.time
    runs.leapt_time[at] += leaping.time
    runs.previous_duration[at] += leaping.time
    return runs
