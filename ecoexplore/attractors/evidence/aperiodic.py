"""What the evidence for chaos and for tori has in common: a run that keeps returning within one box, and never repeats.

While a run looks like that, its Lyapunov exponent is estimated between one window and the next (`lyapunov.py`).
`chaos.py` and `torus.py` hold the criteria.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ecoexplore.attractors.evidence.cycle_candidates import STIFFNESS_ALLOWANCE
from ecoexplore.attractors.evidence.decision import (
    Criterion,
    Decision,
    ExtinctionCriterion,
    first_met,
    is_shielded,
    orbit_labels,
    survivors,
)
from ecoexplore.attractors.evidence.extinction import (
    OrbitInvasionRates,
    invasion_rates_of_absent_states,
    rates_of_dying_states,
)
from ecoexplore.attractors.history import FADED, RunHistory
from ecoexplore.attractors.labels import Kind
from ecoexplore.dynamics.divergence import log_volume_change
from ecoexplore.dynamics.faces import face_block, invariant_subset
from ecoexplore.engine.batch import Batch, row_all, row_any, row_max
from ecoexplore.engine.integrator.coordinates import evaluation_point
from ecoexplore.engine.jumps.guards import on_same_side
from ecoexplore.engine.jumps.surfaces import is_smooth_flow
from ecoexplore.engine.observers.measure_orbit import measure_orbit
from ecoexplore.engine.observers.observe_window import Window
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.vector_field import INSIDE, linearised
from ecoexplore.model.equations import Equations

# An irregular run may still be a transient until its windows have this many steps times `effort`.
TRANSIENT_WINDOW = 5000
# A low effort gives a smaller budget, but must not weaken the evidence, so the window has at least this many steps.
SHORTEST_WINDOW = 2000
# An iteration of a map counts as this many steps. A flow takes several times more for each return to its section.
ITERATION_WORTH = 5
# A window must return to its section this often for its box to stand for the attractor.
FEWEST_RETURNS = 16
# An oscillation of a smaller amplitude may be the integrator's error, which is aperiodic too.
SMALLEST_APERIODIC_AMPLITUDE = 1e-5
# From one window to the next, a state's maximum may move by this fraction of its range, since the extremes of a chaotic
# run are rare events. The range is cut to WIDEST_RANGE units, so that a deep trough does not excuse a trend.
MAXIMUM_DRIFT = 0.5
WIDEST_RANGE = 6
# A change below this fraction of the run's amplitude is ignored, so that a nearly constant state is not held to more.
NEGLIGIBLE_CHANGE = 1e-3
# An orbit is measured in log coordinates if a logarithm went below this, which is near where linear ones stop.
DEEP_TROUGH = -200
# Measuring half a window may take this many times the steps of the whole, since the integrals must be accurate too.
MEASURING_ALLOWANCE = 4
# A divergence below this fraction of the Jacobian's size is rounding error.
ZERO_DIVERGENCE = 1e-10
# Over half a window, the errors of locating the jumps change the logarithm of a volume by less than this.
KEPT_VOLUME = 1e-2


def step_worth(equations: Equations) -> int:
    """Return the number of a flow's steps that one of this model's counts as, in the length of a window."""
    return ITERATION_WORTH if equations.discrete else 1


def faded_states(equations: Equations, runs: RunHistory, window: Window) -> np.ndarray:
    """Return which states are still falling, and are already too far below their largest sizes to affect the others."""
    return runs.fading_states(equations, window) & (runs.highest_so_far - window.high > FADED)


def looks_aperiodic(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> np.ndarray:
    """Return which runs oscillated through a long window, with about the same maxima as before, in several loops."""
    scale, amplitude = runs.scale_and_amplitude(equations, window)
    drift = MAXIMUM_DRIFT * np.minimum(window.extent(), WIDEST_RANGE * scale)
    is_level = np.abs(window.high - runs.previous_high) <= drift + NEGLIGIBLE_CHANGE * scale * amplitude[:, None]
    is_gone = faded_states(equations, runs, window) | (window.high == -np.inf)
    is_long = window.steps * step_worth(equations) >= max(TRANSIENT_WINDOW * settings.effort, SHORTEST_WINDOW)
    oscillates = (window.returns >= FEWEST_RETURNS) & (amplitude > SMALLEST_APERIODIC_AMPLITUDE)
    return is_long & oscillates & row_all(is_level | is_gone) & (window.loops > 1)


def has_lyapunov_estimate(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> np.ndarray:
    """Return which runs had their exponent estimated just before the window, and still look aperiodic in it."""
    return ~np.isnan(runs.lyapunov.log_growth) & looks_aperiodic(equations, settings, runs, window)


def faded_states_stay_at_zero(equations: Equations, runs: RunHistory, window: Window) -> np.ndarray:
    """Return whether nothing would feed each run's faded states if they were set to zero at its last point."""
    p = runs.integrator.p
    faded = faded_states(equations, runs, window)
    y = evaluation_point(equations, window.last, p)
    is_unfed = row_all(invariant_subset(equations, y, p, faded | (window.last == -np.inf)) | ~faded)
    return is_unfed & on_same_side(equations, y, np.where(faded, INSIDE, y), p)


def preserves_volume(equations: Equations, u: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return whether the flow has no divergence at the points `u`, in the coordinates of `u`.

        |Σ_i ∂(du_i/dt)/∂u_i| < ZERO_DIVERGENCE √|trace(J²)|,   over the states that are present

    By Liouville's theorem, a flow without divergence has no attractors. The test misses one that preserves volume only
    in other coordinates. For a map, |log |det|| must be below ZERO_DIVERGENCE in the same coordinates.
    """
    y = evaluation_point(equations, u, p)
    rate, jacobian = linearised(equations, y, p)
    if equations.discrete:
        matrix = jacobian + np.eye(y.shape[1])
        matrix = matrix * y[:, None] / (y + rate)[..., None] if equations.positive else matrix
        return np.abs(np.linalg.slogdet(np.nan_to_num(face_block(matrix, u > -np.inf)))[1]) < ZERO_DIVERGENCE
    terms = np.einsum("mii->mi", jacobian) - (rate / y if equations.positive else 0.0)
    divergence = np.where(u > -np.inf, terms, 0.0).sum(axis=1)
    return np.abs(divergence) < ZERO_DIVERGENCE * np.sqrt(np.abs(np.einsum("mij,mji->m", jacobian, jacobian)))


def aperiodic_decision(
    equations: Equations,
    settings: Settings,
    runs: RunHistory,
    window: Window,
    at: np.ndarray,
    kind: Kind,
    criterion: Criterion,
    records: Callable[[], Sequence[Batch]] = tuple,
) -> Decision:
    """Label the runs at the positions `at`, which met the criterion, provided that their faded states cannot invade.

    The faded states are set to zero, and the rest of each run is integrated for half a window to find its averages, its
    extremes and the invasion rates. `records` gives any further numbers of the criterion, for the runs `at`.
    """
    runs = runs[at]
    window = window[at]
    p = runs.integrator.p
    faded = faded_states(equations, runs, window)
    u = np.where(faded, -np.inf, window.last)
    duration = runs.half_duration(window)
    in_log = equations.positive & row_any((window.low < DEEP_TROUGH) & (u > -np.inf))
    limit = MEASURING_ALLOWANCE * window.steps + STIFFNESS_ALLOWANCE
    measures = measure_orbit(equations, u, p, duration, settings, log=in_log, limit=limit)
    invasion = OrbitInvasionRates(
        of_dying=rates_of_dying_states(equations, settings, u, window.last, p, duration, rounds=1),
        of_all=invasion_rates_of_absent_states(equations, settings, u, window.last, p, duration, rounds=1),
    )
    size = measures.maximum[:, : u.shape[1]] if equations.positive else np.maximum(window.high, -window.low)
    survives = survivors(equations, u, size, runs.typical_size(equations))
    labels = orbit_labels(equations, kind, criterion, u, measures, survives)
    labels.extinction_criterion = first_met({ExtinctionCriterion.DECLINES_ALONG_ORBIT: row_any(faded)})
    is_conservative = preserves_volume(equations, u, p) & preserves_volume(equations, measures.end, p)
    if not is_smooth_flow(equations) and is_conservative.any():  # A jump may contract at other points.
        is_conservative &= np.abs(log_volume_change(equations, u, p, duration, settings, 0 * duration)) < KEPT_VOLUME
    labels.neutral = is_conservative & (kind == Kind.torus)
    labels.attracting = ~is_conservative & ((row_max(invasion.of_all) < 0) | is_shielded(equations, survives))
    labels.lyapunov = runs.lyapunov.exponent()
    labels.lyapunov_error = runs.lyapunov.standard_error()
    accepted = measures.finished & (row_max(invasion.of_dying) < 0)
    return Decision(
        at[accepted], labels[accepted], lambda: [record[accepted] for record in (runs.lyapunov, *records(), invasion)]
    )
