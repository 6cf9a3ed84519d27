"""The evidence for a torus, on which a run is quasiperiodic.

A zero Lyapunov exponent is not enough: a slow spiral towards a cycle has one too, and so has the end of a cascade of
period doublings. A run must meet all three criteria here. They are our own heuristics, which test the properties of an
irrational rotation.
"""

from dataclasses import dataclass

import numpy as np

from ecoexplore.attractors.evidence.aperiodic import (
    NEGLIGIBLE_CHANGE,
    aperiodic_decision,
    faded_states,
    faded_states_stay_at_zero,
)
from ecoexplore.attractors.evidence.cycle_candidates import RETURN_RESOLUTION
from ecoexplore.attractors.evidence.decision import Criterion, Decision
from ecoexplore.attractors.forcing import is_forced_within
from ecoexplore.attractors.history import RunHistory
from ecoexplore.attractors.labels import Kind
from ecoexplore.attractors.lyapunov import LyapunovEstimate, across_the_flow
from ecoexplore.engine.batch import Batch, row_all, row_max
from ecoexplore.engine.observers.flow_map import flow_map
from ecoexplore.engine.observers.observe_window import Window
from ecoexplore.engine.settings import Settings
from ecoexplore.model.equations import Equations

# The tangent's logarithm may change by this much, a factor of 20, as it passes faster and slower parts of the torus.
BOUNDED_GROWTH = 3.0
# One stretch lasts as long as the previous window, and two last 5/3 of it, so this factor demands at least two.
TWO_STRETCHES = 1.3
# An extreme may move by this fraction of the state's range between windows. A spiral near a torus's birth moves more.
SAME_BOX = 0.005
# A rotation comes back closer in proportion to the number of its returns. The closest late return must be this
# fraction of the closest early one, and NEAR_RETURN of the amplitude.
CLOSER_RETURN = 0.2
NEAR_RETURN = 0.1
# A run whose closest return came back more often than this, at even intervals, is on a long cycle.
LOCKED_REPEATS = 8
# The closest return may change a unit tangent by this much. A flip changes it by 2.
RIGID = 0.1
# Half-way to that return, the run must be this many times further away than at its closest early return.
FAR_SIDE = 1.5


@dataclass
class Recurrence(Batch):
    """How each run came back to the first point of its window. Distances are in the units of its `scale`."""

    early_distance: np.ndarray  # of the closest among the first few returns
    late_distance: np.ndarray  # of the closest return in the second half of the window
    amplitude: np.ndarray
    fills_same_box: np.ndarray  # whether every extreme is within SAME_BOX of that in the previous window
    is_locked: np.ndarray  # whether the closest return came again and again, as on a cycle


@dataclass
class Rotation(Batch):
    """What the flow does between the first point of each run's window and its closest return."""

    tangent_change: np.ndarray  # the length of the change in a unit tangent across the flow
    half_way_distance: np.ndarray  # from the first point, after half of the time
    early_distance: np.ndarray  # of the closest among the first few returns
    loops: np.ndarray  # the number of returns up to the closest


def has_zero_exponent(estimate: LyapunovEstimate, window_duration: np.ndarray) -> np.ndarray:
    """Return whether a tangent vector kept about its length over at least two stretches of each run.

        max(|G|, |G_last|, |G_quarter|) < BOUNDED_GROWTH,   and   time > TWO_STRETCHES × duration of the previous window

    G is the change in the logarithm of its length, G_last the part of that in the last stretch, and G_quarter the part
    in the last quarter of that, since in weak chaos the parts may cancel. Any exponent that is smaller than
    BOUNDED_GROWTH / time passes for zero. Very uneven motion on a torus can fail the test.
    """
    largest_change = np.maximum(np.abs(estimate.log_growth_in_last_stretch), np.abs(estimate.log_growth))
    largest_change = np.maximum(largest_change, np.abs(estimate.log_growth_in_last_quarter))
    return (largest_change < BOUNDED_GROWTH) & (estimate.time > TWO_STRETCHES * window_duration)


def measure_recurrence(equations: Equations, runs: RunHistory, window: Window) -> Recurrence:
    """Collect how close each run's returns came, and whether its window filled the same box as the one before."""
    scale, amplitude = runs.scale_and_amplitude(equations, window)
    change = np.maximum(np.abs(window.high - runs.previous_high), np.abs(window.low - runs.previous_low))
    has_moved = change > SAME_BOX * np.maximum(window.extent(), NEGLIGIBLE_CHANGE * scale * amplitude[:, None])
    return Recurrence(
        early_distance=window.early_distance,
        late_distance=window.late_distance,
        amplitude=amplitude,
        fills_same_box=row_all(runs.fading | ~has_moved),
        is_locked=window.returns_periodically() & (window.close_returns > LOCKED_REPEATS),
    )


def returns_ever_closer(recurrence: Recurrence) -> np.ndarray:
    """Return whether each run stays in the same box and comes back ever closer to its first point, without repeating.

        late distance < min(CLOSER_RETURN × early distance, NEAR_RETURN × amplitude)

    An irrational rotation does so, whereas a slow spiral never comes back as close as it did at first. A torus very
    near a resonance fails, because its early returns are close already. They must also be farther off than
    RETURN_RESOLUTION, or the error of interpolating the returns of a plain cycle could pass.
    """
    limit = np.minimum(CLOSER_RETURN * recurrence.early_distance, NEAR_RETURN * recurrence.amplitude)
    is_resolved = recurrence.early_distance > RETURN_RESOLUTION * recurrence.amplitude
    return recurrence.fills_same_box & is_resolved & (recurrence.late_distance < limit) & ~recurrence.is_locked


def measure_rotation(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> Rotation:
    """Measure the change in a tangent at each window's closest return, and the run's distance half-way to that return.

    These tell a torus from the end of a period-doubling cascade. Both need the window to be integrated again.
    """
    weight = runs.distance_weights()
    p = runs.integrator.p
    log = runs.integrator.log
    tangent = (runs.tangent * runs.scale)[:, None]
    whole = flow_map(equations, window.first, p, window.return_time, settings, du=tangent, log=log)
    returned_tangent = across_the_flow(whole.tangents[:, 0] * weight, whole.slope * weight, runs.forced)
    half = flow_map(equations, window.first, p, window.return_time / 2, settings, log=log)
    offset = np.where(window.first > -np.inf, half.end - window.first, 0.0) * weight
    return Rotation(
        tangent_change=np.linalg.norm(returned_tangent - runs.tangent, axis=1),
        half_way_distance=row_max(np.abs(across_the_flow(offset, half.slope * weight, runs.forced))),
        early_distance=window.early_distance,
        loops=window.loops,
    )


def rotates_rigidly(rotation: Rotation) -> np.ndarray:
    """Return whether the closest return brings a tangent vector back unchanged, as a rotation does.

        tangent change < RIGID,   and   half-way distance > FAR_SIDE × early distance if the number of loops is even

    At the end of a period-doubling cascade, a close return flips or stretches the tangent. Two flips undo each other,
    but then the point half-way is close too, whereas on a torus it lies on the far side. A torus fails if its closest
    return in the window is not yet close enough to leave the tangent unchanged.
    """
    passes_far_side = rotation.half_way_distance > FAR_SIDE * rotation.early_distance
    return (rotation.tangent_change < RIGID) & (passes_far_side | (rotation.loops % 2 == 1))


def _escapes_the_forcing(equations: Equations, runs: RunHistory, window: Window) -> np.ndarray:
    """Return which runs are treated as forced, although their surviving states feel no forcing in the window's box.

    A plain cycle of such states also fills a closed curve when it is sampled once in each forcing period.
    """
    escapes = runs.forced & (not equations.discrete)
    at = np.flatnonzero(escapes)
    if at.size:
        faded = faded_states(equations, runs, window)
        low = np.where(faded, -np.inf, window.low)[at]
        high = np.where(faded, -np.inf, window.high)[at]
        surviving = ~faded & (window.last > -np.inf)
        escapes[at] = ~is_forced_within(equations, low, high, runs.integrator.p[at], surviving[at])
    return escapes


def decide_torus(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> Decision:
    """Label the runs that have a zero exponent, return ever closer and rotate rigidly as lying on a torus."""
    recurrence = measure_recurrence(equations, runs, window)
    at = np.flatnonzero(has_zero_exponent(runs.lyapunov, runs.previous_duration) & returns_ever_closer(recurrence))
    at = at[faded_states_stay_at_zero(equations, runs[at], window[at])]
    at = at[~_escapes_the_forcing(equations, runs[at], window[at])]
    if not at.size:
        return Decision.about_no_run(equations)
    rotation = measure_rotation(equations, settings, runs[at], window[at])
    is_rigid = rotates_rigidly(rotation)
    at = at[is_rigid]

    def records() -> list[Batch]:
        return [recurrence[at], rotation[is_rigid]]

    return aperiodic_decision(equations, settings, runs, window, at, Kind.torus, Criterion.ROTATES_RIGIDLY, records)
