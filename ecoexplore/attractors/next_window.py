"""Choosing how each undecided run is integrated in its next window, from what its last window showed."""

from dataclasses import replace

import numpy as np

from ecoexplore.attractors.domain import largest_size
from ecoexplore.attractors.evidence.aperiodic import looks_aperiodic
from ecoexplore.attractors.forcing import is_forced_within
from ecoexplore.attractors.history import FADED, TIGHTEST_WINDOW_RTOL, WIDE_RANGE, RunHistory
from ecoexplore.attractors.leaps import after_leaps, is_drifting
from ecoexplore.attractors.lyapunov import BLOCKS, LyapunovEstimate, follow_tangent
from ecoexplore.engine.batch import row_all, row_any, row_max
from ecoexplore.engine.integrator.state import IntegratorState
from ecoexplore.engine.limits import NONZERO, SMALLEST
from ecoexplore.engine.observers.observe_window import Window
from ecoexplore.engine.per_run.compiling import per_run
from ecoexplore.engine.per_run.packed import is_packed, unpacked
from ecoexplore.engine.per_run.symbolic import rare_runs
from ecoexplore.engine.settings import Settings
from ecoexplore.model.equations import Equations

# The first windows are all short, because most runs are decided in them.
SHORT_WINDOWS = 3
# Each later window is this many times as long as the last, which makes it half as long as all before it together.
WINDOW_GROWTH = 1.5
# The tolerance is tightened for an oscillation whose relative amplitude is below one part in this many.
SMALL_OSCILLATION = 10
# A window of this many steps is taken to cover the whole attractor, so that forcing that it missed is out of reach.
COVERING_WINDOW = 1000
# The duration of a window is cut to this, because that of a run at rest can overflow.
LONGEST_DURATION = 1e300


def prepared_for_next_window(
    equations: Equations,
    settings: Settings,
    runs: RunHistory,
    window: Window,
    steps: np.ndarray,
    windows_done: int,
    always_forced: bool,
) -> RunHistory:
    """Return the runs with `window` in their history, and with the length, coordinates and tolerance of the next one.

    `steps` is what each has cost so far. A forced run that has left the region where the forcing acts becomes
    autonomous, unless it is `always_forced`. A run that looks aperiodic is first integrated further to estimate its
    Lyapunov exponent, and one that drifts slowly leaps ahead.
    """
    may_grow = np.full(len(runs), windows_done >= SHORT_WINDOWS)
    prepared, is_aperiodic, drifts = _after_window(equations, settings, runs, window, steps, may_grow, always_forced)
    at = np.flatnonzero(drifts)
    if at.size:
        prepared[at] = after_leaps(equations, settings, runs[at], window[at], prepared[at])
    at = np.flatnonzero(is_aperiodic)
    if at.size:
        prepared[at] = _with_lyapunov_estimate(equations, settings, prepared[at])
    return prepared


@per_run
def _after_window(
    equations: Equations,
    settings: Settings,
    runs: RunHistory,
    window: Window,
    steps: np.ndarray,
    may_grow: np.ndarray,
    always_forced: bool,
) -> tuple[RunHistory, np.ndarray, np.ndarray]:
    """Return the runs as they begin their next window, which of them looked aperiodic, and which drifted."""
    is_aperiodic = looks_aperiodic(equations, settings, runs, window)
    drifts = is_drifting(equations, settings, runs, window)
    runs = runs.including(equations, window).copy()
    if equations.forced and not (always_forced or equations.discrete):
        runs.forcing_period = np.where(_has_left_the_forcing(equations, runs, window), np.inf, runs.forcing_period)
    grows = window.uninterrupted & may_grow
    runs.window_steps = np.where(grows, np.ceil(WINDOW_GROWTH * runs.window_steps), runs.window_steps)
    runs.integrator.rtol = _tolerance(equations, settings, runs, window)
    runs.integrator.steps = steps.copy()
    if equations.positive:
        runs.integrator.convert(_needs_log_coordinates(equations, window, runs.integrator.log))
    # An estimate covers consecutive windows only, so it is dropped once a run stops looking aperiodic.
    runs.lyapunov[~is_aperiodic] = LyapunovEstimate.blank(1)
    return runs, is_aperiodic, drifts


def _has_left_the_forcing(equations: Equations, runs: RunHistory, window: Window) -> np.ndarray:
    """Return which forced runs spent a long window where no rate depends on time.

    A cycle there has a period of its own, so sampling it once in each forcing period would never close it.
    """
    has_left = runs.forced & (window.steps >= COVERING_WINDOW)
    at = rare_runs(has_left)
    if at.size:
        has_left[at] = ~is_forced_within(equations, window.low[at], window.high[at], runs.integrator.p[at])
    return has_left


def _tolerance(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> np.ndarray:
    """Return each run's relative tolerance, which shrinks in proportion to the amplitude of a small oscillation.

    The error of a step must stay small beside the oscillation, or the integrator itself would damp or excite it.
    """
    if equations.positive:
        relative_amplitude = runs.amplitude
    else:
        relative_amplitude = row_max(window.extent() / (largest_size(equations, window.low, window.high) + NONZERO))
    tightest = min(TIGHTEST_WINDOW_RTOL, settings.rtol)
    return np.clip(SMALL_OSCILLATION * settings.rtol * relative_amplitude, tightest, settings.rtol)


def _needs_log_coordinates(equations: Equations, window: Window, is_in_log: np.ndarray) -> np.ndarray:
    """Return which runs of a positive model should integrate the logarithms of their states in the next window.

    Logarithms suit a run in which some state has a wide range or is heading for underflow. A run stays in them if a
    state is absent or its last window was cut short, since linear coordinates may be what failed. It does not enter
    them while a state that was present during the window is at zero, because linear coordinates must see it refill.
    An event may empty a state at any time, and a map's steps are no fewer, so there a wide range is no reason.
    """
    present = window.last > -np.inf
    dips_deeply = window.low < np.log(SMALLEST) / 2 if equations.states_jump else window.extent() > WIDE_RANGE
    dips_deeply &= window.low > -np.inf
    nears_underflow = window.last < np.log(SMALLEST) / 2
    suits_log = row_any(present & (dips_deeply | nears_underflow))
    stays = suits_log | ~window.uninterrupted | ~row_all(present)
    enters = suits_log & row_all(present | (window.high == -np.inf))
    return np.where(is_in_log, stays, enters)


def _with_lyapunov_estimate(equations: Equations, settings: Settings, runs: RunHistory) -> RunHistory:
    """Return the runs after a further stretch, about as long as their last window, that extends their estimate."""
    compiled = is_packed(runs)
    runs = unpacked(runs)
    block_time = np.minimum(runs.previous_duration, LONGEST_DURATION) / BLOCKS
    whole_periods = np.ceil(block_time / runs.forcing_period) * runs.forcing_period
    block_time = np.where(runs.forced, whole_periods, block_time)
    # An aperiodic state often falls for a while, so only one that is far below its record is left out of the tangent.
    runs = replace(runs, fading=runs.fading & (runs.highest_so_far - runs.previous_high > FADED))
    integrator = runs.integrator
    stretch = follow_tangent(
        equations,
        settings,
        integrator,
        runs.tangent,
        scale=runs.scale,
        weight=runs.distance_weights(),
        forced=runs.forced,
        block_time=block_time,
        compiled=compiled,
    )
    end = IntegratorState.from_u(equations, stretch.end, integrator.p, integrator.rtol, 0.0, integrator.log)
    return replace(
        runs,
        integrator=replace(integrator, x=end.x, log=end.log, steps=integrator.steps + stretch.steps),
        elapsed=sum(stretch.times.T, start=runs.elapsed),
        tangent=stretch.tangent,
        lyapunov=runs.lyapunov.extended(stretch.log_growth, block_time),
    )
