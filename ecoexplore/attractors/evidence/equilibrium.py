"""The evidence that a run tends to an equilibrium.

Newton's method must find an equilibrium near the run, and the run must be shown to be going there: a stable point
inside a cycle, or a saddle that the run passes slowly, is found just as easily. The surviving states must meet one of
the criteria here, and any dying states one of those in `extinction.py`. `equilibrium_candidates.py` measures the
numbers that the criteria compare. Distances are fractions of each state's own size.
"""

from dataclasses import dataclass, replace

import numpy as np

from ecoexplore.attractors.domain import to_coordinates, to_logarithms
from ecoexplore.attractors.evidence.decision import (
    OUTLASTS_ANY_DISTURBANCE,
    Criterion,
    Decision,
    decided_per_run,
    first_met,
    is_shielded,
    new_labels,
)
from ecoexplore.attractors.evidence.equilibrium_candidates import (
    LINEAR_FRACTION,
    NEARBY,
    Candidates,
    EquilibriumApproach,
    candidates_at_roots,
    in_units_of,
    is_in_a_family,
    measure_equilibrium_approach,
    root_problem,
    with_exact_zeros,
)
from ecoexplore.attractors.evidence.extinction import extinction_at_equilibrium, measure_decline
from ecoexplore.attractors.evidence.unbounded import measure_rate_increase, outgrows_precision, unbounded_labels
from ecoexplore.attractors.history import FADING, RunHistory
from ecoexplore.attractors.labels import Kind, Labels
from ecoexplore.dynamics.faces import has_inflow
from ecoexplore.dynamics.nearby_equilibrium import RootProblem, find_roots
from ecoexplore.dynamics.spectra import ZERO_EIGENVALUE, spectrum
from ecoexplore.engine.batch import Batch, row_all, row_any, row_min, row_nanmax
from ecoexplore.engine.evolution import evolution_of
from ecoexplore.engine.integrator.coordinates import evaluation_point
from ecoexplore.engine.jumps.guards import is_clear_of_jumps, on_same_side
from ecoexplore.engine.jumps.surfaces import has_state_jumps
from ecoexplore.engine.newton import Iterate
from ecoexplore.engine.observers.observe_window import Window
from ecoexplore.engine.per_run.compiling import per_run
from ecoexplore.engine.per_run.symbolic import rare_runs
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.vector_field import INSIDE, linearised_near_face, observed
from ecoexplore.model.equations import Equations

# Newton's method is tried once no state moves by more than this in a step. A larger value only wastes more attempts.
SETTLING = 0.03
# A falling state may move faster once its logarithm has dropped by this much, to 5% of its largest size.
FALLEN = 3
# Rounding the states to float64 changes them by up to about this fraction, which is two units in the last place.
STATE_ROUNDING = 4e-16
# Absent states are evaluated at INSIDE, so a rate below this is made of terms that vanish with them.
RATE_ON_FACE = 1e10 * INSIDE
# A run that is this close to a root has arrived, as nearly as the default tolerance of a step can tell.
AT_REST = 1e-7
# The linearisation at a multiple root does not contract, so the run must be ten times closer than to a simple one.
NEAR_MULTIPLE_ROOT = 0.1 * NEARBY
# A spiral is taken to stay within this many times its present distance from its centre.
CLEARANCE = 30


@dataclass
class Linearisation(Batch):
    """An equilibrium with its eigenvalues. Each row of eigenvalues is padded with NaN."""

    location: np.ndarray  # (runs, states)
    live: np.ndarray  # (runs, states): the states to which `eigenvalues` belong
    totals: np.ndarray  # (runs, totals, states): the weights of the conserved totals, whose eigenvalues are left out
    eigenvalues: np.ndarray  # (runs, states)
    invasion_eigenvalues: np.ndarray  # (runs, 2 * states): those of the dying states and those of the absent ones


def starts_at_equilibrium(equations: Equations, runs: RunHistory) -> np.ndarray:
    """Return whether each autonomous run's initial condition y is an equilibrium to within rounding error.

        |f_i(y)| ≤ STATE_ROUNDING Σ_j |∂f_i/∂y_j| |y_j|   for every state i

    The right side is the most that rounding y could change the rate, to first order. The test is made before any step,
    because that rounding error would carry the run away from an unstable equilibrium on which it was placed. It misses
    an equilibrium that was given to fewer digits than float64 holds.
    """
    p = runs.integrator.p
    absent = runs.initial == -np.inf
    y = evaluation_point(equations, runs.initial, p)
    residual, jacobian = linearised_near_face(equations, y, p, absent)
    rounding = STATE_ROUNDING * np.einsum("mij,mj->mi", np.abs(jacobian), np.abs(y))
    is_rounding = np.abs(residual) <= np.where(rounding < np.inf, rounding, 0.0)
    vanishes_on_face = row_any(absent)[:, None] & (np.abs(residual) < RATE_ON_FACE)
    dies_at_once = ~absent & (y < equations.extinct_below) & equations.positive
    return row_all((is_rounding | vanishes_on_face) & ~dies_at_once) & runs.is_autonomous(equations)


def is_settling(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> np.ndarray:
    """Return which autonomous runs move so little, apart from falling states, that an equilibrium may be near."""
    step = np.minimum(runs.integrator.h, window.duration)
    # At rest, an implicit solver's steps are so long that rounding error in the slope would pass for motion.
    motion = np.minimum(np.abs(window.slope) * step[:, None], window.extent())
    if equations.positive:
        goes_down = window.fall > FADING if equations.discrete else window.slope < 0
        is_falling = goes_down & (window.last < np.maximum(runs.highest_so_far, window.high) - FALLEN)
        is_still = (motion < SETTLING) | is_falling
    else:
        is_still = motion < SETTLING * runs.typical_size(equations)
    return row_all(is_still) & runs.is_autonomous(equations)


def contracts_to_equilibrium(approach: EquilibriumApproach) -> np.ndarray:
    """Return whether the equilibrium is stable, and the run is where the flow contracts towards it.

        max Re λ < 0,   distance < NEARBY,   and   ‖J(y) - J(root)‖ ≤ LINEAR_FRACTION |max Re λ| or distance < AT_REST

    This is the principle of linearised stability: a run converges if the nonlinear part of the flow is small beside the
    decay rate all the way to the root. It is a heuristic, because J(y) is sampled at two points and not bounded, and
    because a strongly non-normal J(root) can amplify a disturbance before it decays. It is slow to accept a run near a
    bifurcation, where the decay rate is small.
    """
    is_stable = approach.growth < -approach.zero_rate
    is_nearly_linear = approach.nonlinearity <= -LINEAR_FRACTION * approach.growth
    return is_stable & (approach.distance < NEARBY) & (is_nearly_linear | (approach.distance < AT_REST))


def approaches_multiple_root(approach: EquilibriumApproach) -> np.ndarray:
    """Return whether the run is closing in on a multiple root, as under x' = -x³, where nothing decays exponentially.

        max Re λ ≤ 0 for a real λ,   distance < NEAR_MULTIPLE_ROOT,   and   (root - y) · (net motion in the window) > 0

    The root counts as multiple if Newton's method converged slowly, and no state may be dying. This is our own
    heuristic. It rests on the motion being along one slow direction, in which the run cannot pass the root. It does not
    apply at a Hopf point, and it cannot tell a multiple root from roots that are closer together than rounding error.
    """
    has_no_growing_mode = approach.leading_mode_is_real & (approach.growth <= approach.zero_rate)
    is_closing_in = (approach.distance < NEAR_MULTIPLE_ROOT) & approach.moves_closer
    return approach.is_multiple_root & has_no_growing_mode & is_closing_in & ~approach.has_dying_states


def is_at_rest(approach: EquilibriumApproach) -> np.ndarray:
    """Return whether the run is within AT_REST of the root, and moved by less than that in the whole window."""
    return np.maximum(approach.distance, approach.extent) < AT_REST


def rests_at_neutral_equilibrium(approach: EquilibriumApproach) -> np.ndarray:
    """Return whether the run has come to rest where the leading eigenvalue is zero, as at the end of an epidemic.

        |max Re λ| ≤ zero_rate,   and   max(distance, range in the window) < AT_REST

    The linearisation says nothing here, so our own rule is to believe a run that stood still for a whole window. It is
    wrong if a real drift is more than 1e12 times slower than the fastest rate, since that counts as zero.
    """
    return (np.abs(approach.growth) <= approach.zero_rate) & is_at_rest(approach)


def rests_at_unstable_equilibrium(approach: EquilibriumApproach) -> np.ndarray:
    """Return whether the run stayed at an unstable equilibrium for longer than any disturbance would take to grow.

        max Re λ × duration of the window > OUTLASTS_ANY_DISTURBANCE,   and   max(distance, range) < AT_REST

    By this argument of our own, the run lies in an invariant subspace within the stable manifold, such as the diagonal
    of a symmetric model. A run under an implicit method is not accepted, because long implicit steps damp growing
    modes too. An initial condition that differs from such a subspace by less than rounding error counts as in it.
    """
    has_outlasted = approach.growth * approach.duration > OUTLASTS_ANY_DISTURBANCE
    return has_outlasted & ~approach.is_stiff & is_at_rest(approach)


def meets_no_jump(equations: Equations, candidates: Candidates, approach: EquilibriumApproach) -> np.ndarray:
    """Return whether the run can reach the root without setting off an event, or meeting a threshold or a switch.

    Losing the dying states must change the sign of no guard. Unless the run has arrived, none may vanish within
    CLEARANCE times its distance from the root. This is a heuristic, since a flat spiral can swing out further.
    """
    problem = candidates.problem
    on_face = np.where(candidates.live, problem.y, candidates.root)
    radius = np.where(candidates.live, CLEARANCE * approach.distance[:, None] * problem.scale, 0.0)
    is_clear = is_clear_of_jumps(equations, candidates.root, problem.p, radius) | is_at_rest(approach)
    return is_clear & on_same_side(equations, problem.y, on_face, problem.p)


def decide_equilibrium(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> Decision:
    """Label the runs whose surviving states meet a criterion for an equilibrium, and whose other states die out."""
    problem = _problem_after_window(equations, runs, window)
    roots = find_roots(equations, problem)
    at = np.flatnonzero(roots.converged)
    if not at.size:
        return Decision.about_no_run(equations)
    return _judge_roots(equations, runs[at], window[at], problem[at], roots[at]).among(at)


def _with_maxima_of(runs: RunHistory, window: Window) -> RunHistory:
    """Return the runs with the window's maxima included in their highest values so far."""
    return replace(runs, highest_so_far=np.maximum(runs.highest_so_far, window.high))


@per_run
def _problem_after_window(equations: Equations, runs: RunHistory, window: Window) -> RootProblem:
    u = window.last
    if equations.discrete and equations.positive:
        # A stage that is empty now, but not throughout, is taken to have fallen as far as any other.
        fall = row_min(np.where(u > -np.inf, u - window.high, 0.0))
        is_empty = u == -np.inf
        is_fed = has_inflow(equations, np.exp(u), runs.integrator.p, is_empty, np.zeros((1, 1)))
        u = np.where(is_empty & row_any(is_fed)[:, None], window.high + fall[:, None], u)
    return root_problem(equations, _with_maxima_of(runs, window), u)


@decided_per_run
def _judge_roots(
    equations: Equations, runs: RunHistory, window: Window, problem: RootProblem, roots: Iterate
) -> Decision:
    """Apply the criteria to runs near which Newton's method has found a root."""
    at, candidates = candidates_at_roots(equations, problem, roots)
    runs = _with_maxima_of(runs, window)[at]
    window = window[at]
    approach = measure_equilibrium_approach(equations, runs, window, candidates)
    criterion = first_met(
        {
            Criterion.CONTRACTS_TO_EQUILIBRIUM: contracts_to_equilibrium(approach),
            Criterion.APPROACHES_MULTIPLE_ROOT: approaches_multiple_root(approach),
            Criterion.RESTS_AT_NEUTRAL_EQUILIBRIUM: rests_at_neutral_equilibrium(approach),
            Criterion.RESTS_AT_UNSTABLE_EQUILIBRIUM: rests_at_unstable_equilibrium(approach),
        }
    )
    if has_state_jumps(equations):
        criterion[~meets_no_jump(equations, candidates, approach)] = Criterion.NONE
    if equations.discrete:  # A run with a stage that is empty in some steps has no fixed point at which that lives.
        criterion[row_any((window.last == -np.inf) & candidates.live)] = Criterion.NONE
    records: list[Batch] = [approach]
    extinction = np.zeros_like(criterion)
    if candidates.dying.any():
        decline = measure_decline(runs, window, candidates, approach)
        records.append(decline)
        extinction = extinction_at_equilibrium(equations, candidates, decline)
        criterion[approach.has_dying_states & (extinction == 0)] = Criterion.NONE
    return _decision(equations, runs, at, candidates, criterion, extinction, records)


def decide_initial_equilibrium(equations: Equations, runs: RunHistory) -> Decision:
    """Label runs that `starts_at_equilibrium` has picked, provided that Newton's method confirms the equilibrium."""
    problem = root_problem(equations, runs, runs.initial)
    roots = find_roots(equations, problem)
    converged = np.flatnonzero(roots.converged)
    at, candidates = candidates_at_roots(equations, problem[converged], roots[converged])
    at = converged[at]
    criterion = np.full(len(at), Criterion.STARTS_AT_EQUILIBRIUM, np.int8)
    # These runs have not moved, so they give no sign that a multiple root attracts.
    candidates = replace(candidates, is_multiple_root=np.zeros(len(at), bool))
    return _decision(equations, runs[at], at, candidates, criterion, np.zeros_like(criterion), [])


def _decision(
    equations: Equations,
    runs: RunHistory,
    positions: np.ndarray,
    candidates: Candidates,
    criterion: np.ndarray,
    extinction: np.ndarray,
    records: list[Batch],
) -> Decision:
    """Label the runs that met a criterion as equilibria, and those whose root is only rounding error as unbounded.

    Every argument has one row for each candidate, and `positions` are those of the candidates among the tried runs.
    """
    rate_increase = measure_rate_increase(equations, runs, candidates)
    is_unbounded = outgrows_precision(rate_increase)
    at = np.flatnonzero(criterion.astype(bool) | is_unbounded)
    accepted = candidates[at]
    problem = accepted.problem
    location = with_exact_zeros(equations, accepted)
    absent_eigenvalues = spectrum(in_units_of(1 / problem.scale, accepted.jacobian), ~problem.free)
    labels = _equilibrium_labels(equations, accepted, location, absent_eigenvalues, criterion[at])
    labels.extinction_criterion = extinction[at]
    if rare_runs(is_unbounded).size:
        survives = candidates.live[is_unbounded]
        labels[is_unbounded[at]] = unbounded_labels(equations, survives, Criterion.OUTGROWS_PRECISION)

    def all_records() -> list[Batch]:
        invasion_eigenvalues = np.hstack([accepted.dying_eigenvalues, absent_eigenvalues])
        linearised = Linearisation(location, accepted.live, problem.totals, accepted.eigenvalues, invasion_eigenvalues)
        return [linearised, *(record[at] for record in [*records, rate_increase])]

    return Decision(positions[at], labels, all_records)


def _equilibrium_labels(
    equations: Equations,
    accepted: Candidates,
    location: np.ndarray,
    absent_eigenvalues: np.ndarray,
    criterion: np.ndarray,
) -> Labels:
    """Return the labels of runs that end at these equilibria.

    An equilibrium is `attracting` if it is stable, or a multiple root that the run approached, and if no absent state
    can invade it and it is not one of a family.
    """
    labels = new_labels(equations, Kind.equilibrium, location != 0, criterion)
    growth = accepted.growth
    invasion_rate = row_nanmax(evolution_of(equations).growth_rates(absent_eigenvalues))
    decay_rate = np.where(row_any(accepted.dying), -accepted.dying_growth, 0.0)
    zero_rate = ZERO_EIGENVALUE * np.maximum(accepted.fastest_rate(), decay_rate)
    smallest_modulus = -row_nanmax(-np.abs(accepted.eigenvalues))
    singular = rare_runs(smallest_modulus <= zero_rate)
    if singular.size:
        labels.neutral[singular] = is_in_a_family(equations, accepted[singular])
    attracts_on_face = (growth < -zero_rate) | ((growth <= zero_rate) & accepted.is_multiple_root)
    resists_invasion = (invasion_rate < -zero_rate) | is_shielded(equations, labels.survives)
    labels.attracting = attracts_on_face & resists_invasion & ~labels.neutral
    exponent = np.maximum(np.maximum(growth, accepted.dying_growth), invasion_rate)
    # If conserved totals fix every live state, only their zero eigenvalues are left.
    labels.lyapunov = np.where(row_any(accepted.live) & (exponent == -np.inf), 0.0, exponent)
    for values in (labels.average, labels.minimum, labels.maximum, labels.location):
        values[:] = location
    observables = observed(equations, location, accepted.problem.p)
    for values in (labels.observable_average, labels.observable_minimum, labels.observable_maximum):
        values[:] = observables
    labels.log_location[:] = to_logarithms(equations, to_coordinates(equations, location))
    return labels
