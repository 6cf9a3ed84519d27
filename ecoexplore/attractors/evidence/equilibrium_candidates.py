"""Finding the equilibrium near each run, and measuring the numbers that the criteria in `equilibrium.py` compare.

Distances are maximum norms in units of each state's scale, which is its present size in a positive domain and the
largest size that it has had in the real domain. Jacobians are in the same units, so their norms are rates.
"""

from dataclasses import dataclass, replace

import numpy as np

from ecoexplore.attractors.domain import to_states
from ecoexplore.attractors.history import RunHistory
from ecoexplore.dynamics.conservation import conserved_totals, held_values, projector_onto_totals, total_values
from ecoexplore.dynamics.faces import face_block, has_inflow, point_near_face
from ecoexplore.dynamics.generic_vectors import generic_vector
from ecoexplore.dynamics.nearby_equilibrium import RootProblem, find_roots
from ecoexplore.dynamics.spectra import ZERO_EIGENVALUE, eigenvalues_without_totals, spectrum
from ecoexplore.engine.batch import Batch, finite_part, row_any, row_max, row_nanmax
from ecoexplore.engine.evolution import evolution_of
from ecoexplore.engine.integrator.coordinates import evaluation_point
from ecoexplore.engine.limits import MANY_STATES, NONZERO
from ecoexplore.engine.magnitudes import has_fractional_powers
from ecoexplore.engine.newton import Iterate, equilibrated
from ecoexplore.engine.observers.observe_window import Window
from ecoexplore.engine.per_run.symbolic import filled, rare_runs
from ecoexplore.engine.vector_field import INSIDE, NEGLIGIBLE, flushed, linearised_near_face, rates
from ecoexplore.model.equations import Equations

# A positive state whose root is below this fraction of its present size is dying out, provided that nothing feeds it.
# Newton's method stops at steps of 1e-7, so it cannot come much closer to a multiple root at zero.
VANISHED = 1e-6
# Newton's method converges to a simple root in a few iterations. More than this mean a multiple root, or nearly one.
SIMPLE_ROOT_ITERATIONS = 10
# This many iterations suffice when Newton's method starts beside its root: on a face, or along a family.
POLISHING_ITERATIONS = 4
FAMILY_ITERATIONS = 8
# A second equilibrium is sought at this distance, which is far above Newton's tolerance and still near the first.
FAMILY_STEP = 0.01
# A run must be within this distance of a root for two samples of the Jacobian to stand for the region between them.
NEARBY = 0.1
# A focus is weak if its frequency, and the decay rates of all other modes, exceed its own decay rate by this factor.
WEAK_FOCUS = 10
# The Jacobian may vary by this fraction of the decay rate. Any fraction below 1 leaves a contraction if the
# eigenvectors are orthogonal, and the rest is a margin for those that are not.
LINEAR_FRACTION = 0.3
# A real state's root is 0 if it is below the first fraction of its scale, which is rounding error. It may be 0 if it is
# below the second, because Newton's method finds a double root only to the square root of the rounding error.
ROUNDED_ZERO = 1e-11
POSSIBLE_ZERO = 1e-4


@dataclass
class Candidates(Batch):
    """The equilibrium that Newton's method found near each run. A state is live, dying, or absent from the run."""

    problem: RootProblem  # the run's own point, its parameters, the scale and the conserved totals
    root: np.ndarray  # (runs, states), with the states that are not live just above zero
    live: np.ndarray  # (runs, states): the state is real, or positive at the root
    dying: np.ndarray  # (runs, states): the state is positive in the run, and zero at the root
    is_multiple_root: np.ndarray
    jacobian: np.ndarray  # (runs, states, states) at the root
    eigenvalues: np.ndarray  # (runs, states): those of the live states with the totals held fixed, and then NaN
    dying_eigenvalues: np.ndarray  # (runs, states): those of the dying states, and then NaN
    growth: np.ndarray  # the largest growth rate, Re λ, among `eigenvalues`, or -inf if there is none
    dying_growth: np.ndarray  # the same among `dying_eigenvalues`

    def fastest_rate(self) -> np.ndarray:
        """Return the largest |λ| among the eigenvalues of the live states, or -inf if there is none."""
        return row_nanmax(np.abs(self.eigenvalues))


@dataclass
class EquilibriumApproach(Batch):
    """How each run lies relative to its candidate equilibrium. Every field has the shape `(runs,)`."""

    growth: np.ndarray  # the largest real part among the eigenvalues of the live states
    zero_rate: np.ndarray  # a rate that is smaller than this is rounding error
    distance: np.ndarray  # from the run to the root
    nonlinearity: np.ndarray  # the most by which the live states' Jacobian differs from that at the root, in norm
    dying_nonlinearity: np.ndarray  # the same for the dying states
    extent: np.ndarray  # the widest range of a live state in the window
    duration: np.ndarray  # of the window
    moves_closer: np.ndarray  # whether the run's net motion in the window points towards the root
    leading_mode_is_real: np.ndarray
    is_multiple_root: np.ndarray
    has_dying_states: np.ndarray
    is_stiff: np.ndarray  # whether the run is being integrated by an implicit method


def diagonals(matrices: np.ndarray) -> np.ndarray:
    """Return the diagonal of each matrix, as `(runs, states)`."""
    return np.einsum("mii->mi", matrices)


def in_units_of(scale: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """Return the Jacobians for the variables y / scale, which have the same eigenvalues."""
    return jacobian * (scale[:, None, :] / scale[:, :, None])


def _block_norm(matrices: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return the maximum norm, the largest sum of moduli in a row, of each matrix's `kept` rows and columns."""
    return row_max(np.einsum("mij->mi", np.where(kept[:, None] & kept[..., None], np.abs(matrices), 0.0)))


def candidates_at_roots(equations: Equations, problem: RootProblem, roots: Iterate) -> tuple[np.ndarray, Candidates]:
    """Return the positions of the runs whose `roots` are equilibria that they could reach, and those equilibria.

    A root at which some states are zero is kept only if nothing feeds them there, however little. With many states,
    one that is too far away for any criterion is dropped first, since its eigenvalues would be the main cost.
    """
    if len(equations.states) < MANY_STATES:
        return _on_invariant_faces(equations, problem, roots)
    is_live = problem.free & ~_are_dying(equations, problem, roots.x)
    near = np.flatnonzero(row_max(np.where(is_live, np.abs(roots.x - problem.y / problem.scale), 0.0)) < NEARBY)
    at, candidates = _on_invariant_faces(equations, problem[near], roots[near])
    return near[at], candidates


def _are_dying(equations: Equations, problem: RootProblem, scaled_root: np.ndarray) -> np.ndarray:
    return problem.free & (scaled_root < VANISHED) & equations.positive


def _on_invariant_faces(equations: Equations, problem: RootProblem, roots: Iterate) -> tuple[np.ndarray, Candidates]:
    """Return the positions of the roots at which nothing feeds a state that is zero, and their candidates."""
    candidates = _linearised_at_root(equations, problem, roots.x, roots.iterations > SIMPLE_ROOT_ITERATIONS)
    invariant = filled(len(problem), True)
    on_face = np.flatnonzero(row_any(~candidates.live))
    zero = ~candidates.live[on_face]
    # These runs are autonomous, so the inflow is tested at time 0 only.
    is_fed = has_inflow(equations, candidates.root[on_face], candidates.problem.p[on_face], zero, np.zeros((1, 1)))
    invariant[on_face] = ~row_any(is_fed)
    at = np.flatnonzero(invariant)
    return at, candidates[at]


def root_problem(equations: Equations, runs: RunHistory, u: np.ndarray) -> RootProblem:
    """Return the problem of finding an equilibrium from the points `u`, on the same face and with the same totals."""
    p = runs.integrator.p
    present = u > -np.inf
    y = np.where(present, evaluation_point(equations, u, p), INSIDE)
    typical_size = runs.typical_size(equations)
    totals = conserved_totals(equations, p, typical_size, runs.may_conserve)
    values = held_values(equations, totals, to_states(equations, runs.initial), y)
    return RootProblem(y, p, y if equations.positive else typical_size, present, totals, values)


def _linearised_at_root(
    equations: Equations, problem: RootProblem, scaled_root: np.ndarray, is_multiple_root: np.ndarray
) -> Candidates:
    """Return the candidates at the roots that solve `problem`, with their Jacobians and eigenvalues."""
    dying = _are_dying(equations, problem, scaled_root)
    live = problem.free & ~dying
    root = point_near_face(scaled_root * problem.scale, dying, problem.y)
    # Newton's method is repeated on the face itself if it cannot have been accurate. There a double root is a simple
    # one, and a fractional power of a dying state is exactly 0.
    rough = rare_runs((is_multiple_root | has_fractional_powers(equations)) & row_any(dying))
    if rough.size:
        on_face = replace(problem[rough], y=root[rough], scale=root[rough], free=live[rough])
        root[rough] *= find_roots(equations, on_face, POLISHING_ITERATIONS).x
    # `point_near_face` raises a dying state that is very much rarer than the others, so its unit is raised to match.
    lifted = root * row_max(np.where(dying, problem.y / root, 0.0))[:, None]
    problem = replace(problem, scale=np.where(dying, np.maximum(problem.scale, lifted), problem.scale))
    jacobian = in_units_of(problem.scale, linearised_near_face(equations, root, problem.p, ~live)[1])
    # Entries that vanish on the face are only nearly 0 just inside it.
    near_face = row_any(~live)[:, None, None] & live[:, None] & live[..., None]
    jacobian = np.where(near_face, flushed(jacobian), jacobian)
    eigenvalues = eigenvalues_without_totals(jacobian, live, problem.totals * problem.scale[:, None])
    dying_eigenvalues = spectrum(jacobian, dying)
    growth_rates = evolution_of(equations).growth_rates
    return Candidates(
        problem=problem,
        root=root,
        live=live,
        dying=dying,
        is_multiple_root=is_multiple_root,
        jacobian=jacobian,
        eigenvalues=eigenvalues,
        dying_eigenvalues=dying_eigenvalues,
        growth=row_nanmax(growth_rates(eigenvalues)),
        dying_growth=row_nanmax(growth_rates(dying_eigenvalues)),
    )


def measure_equilibrium_approach(
    equations: Equations, runs: RunHistory, window: Window, candidates: Candidates
) -> EquilibriumApproach:
    """Measure how far each run is from its candidate equilibrium, and how nonlinear the flow is between them."""
    problem = candidates.problem
    live = candidates.live
    residual, jacobian = linearised_near_face(equations, problem.y, problem.p, ~problem.free)
    jacobian = in_units_of(problem.scale, jacobian)
    offset = np.where(live, (candidates.root - problem.y) / problem.scale, 0.0)
    distance = row_max(np.abs(offset))
    speed = row_max(np.where(live, np.abs(residual) / problem.scale, 0.0))
    fastest = np.maximum(candidates.fastest_rate(), 0.0)
    fastest_diagonal = row_max(np.where(problem.free, np.abs(diagonals(jacobian)), 0.0))
    has_dying_states = row_any(candidates.dying)
    # A spiral may swing further out than the run is now. Its radius is about its speed over its frequency.
    radius = np.fmax(distance, speed / np.maximum(fastest, np.abs(candidates.dying_growth) * has_dying_states))
    nonlinearity, dying_nonlinearity = _nonlinearities(equations, candidates, jacobian, radius)

    evolution = evolution_of(equations)
    is_real = evolution.frequencies(candidates.eigenvalues) == 0
    real_growth = row_nanmax(np.where(is_real, evolution.growth_rates(candidates.eigenvalues), np.nan))
    net_motion = np.where(live, window.last - window.first, 0.0) / runs.scale
    extent = window.extent() if equations.positive else window.extent() / problem.scale
    return EquilibriumApproach(
        growth=candidates.growth,
        zero_rate=ZERO_EIGENVALUE * np.maximum(fastest, fastest_diagonal),
        distance=distance,
        nonlinearity=evolution.as_rates(nonlinearity, candidates.growth),
        dying_nonlinearity=evolution.as_rates(dying_nonlinearity, candidates.dying_growth),
        extent=row_max(np.where(live, extent, 0.0)),
        duration=window.duration,
        moves_closer=np.einsum("mi,mi->m", offset, net_motion) > 0,
        leading_mode_is_real=real_growth >= candidates.growth,
        is_multiple_root=candidates.is_multiple_root,
        has_dying_states=has_dying_states,
        is_stiff=runs.integrator.stiff,
    )


def _nonlinearities(
    equations: Equations, candidates: Candidates, jacobian_at_run: np.ndarray, radius: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return N = ‖J(y) - J(root)‖ for the live states and for the dying ones, as the larger of two samples.

    One sample is at the run, and the other at a generic point root + s, at twice the `radius` of the run's motion.

    Around a weak focus of frequency ω this overstates the effect on the radius. The quadratic terms of the flow, which
    are the part of J that is odd in s, average to zero over a turn. They act only through their square divided by ω,
    as in the first Lyapunov coefficient (Kuznetsov, Elements of Applied Bifurcation Theory, chapter 5). So where N
    itself is too large, the live states get the estimate

        min(N, ‖(J(root + s) + J(root - s)) / 2 - J(root)‖ + N² / ω),

    with ω replaced by the decay rate of another mode if that is smaller.
    """
    problem = candidates.problem
    live = candidates.live

    def change_at(point: np.ndarray) -> np.ndarray:
        jacobian = linearised_near_face(equations, np.where(live, point, problem.y), problem.p, ~problem.free)[1]
        return in_units_of(problem.scale, jacobian) - candidates.jacobian

    # Each entry of the direction has a modulus from 0.6 to 1, so that every state is moved and no two alike.
    generic = generic_vector(live.shape[1])
    direction = 0.6 * np.sign(generic) + 0.4 * generic
    step = 2 * np.minimum(radius, NEARBY)[:, None] * problem.scale * direction
    change_beyond = change_at(candidates.root + step)
    change = np.maximum(np.abs(jacobian_at_run - candidates.jacobian), np.abs(change_beyond))
    nonlinearity = _block_norm(change, live)
    gap, is_weak_focus = _weak_foci(equations, candidates)
    averaged = is_weak_focus & (nonlinearity > -LINEAR_FRACTION * candidates.growth)
    if averaged.any() and not equations.discrete:  # A map's quadratic terms do not average out at a resonance.
        even_part = _block_norm((change_beyond + change_at(candidates.root - step)) / 2, live)
        nonlinearity = np.where(averaged, np.fmin(nonlinearity, even_part + nonlinearity**2 / gap), nonlinearity)
    return nonlinearity, (_block_norm(change, candidates.dying) if candidates.dying.any() else np.zeros(len(live)))


def _weak_foci(equations: Equations, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
    """Return the spectral gap of each equilibrium, and whether it is a weak focus.

    The gap is the smallest of the leading modes' frequencies and the other modes' decay rates. A weak focus has exactly
    two leading modes, which decay WEAK_FOCUS times more slowly than that.
    """
    evolution = evolution_of(equations)
    growth_rates = evolution.growth_rates(candidates.eigenvalues)
    is_leading = growth_rates >= candidates.growth[:, None]
    fast_rates = np.where(is_leading, np.abs(evolution.frequencies(candidates.eigenvalues)), -growth_rates)
    gap = -row_nanmax(-fast_rates)
    leading_modes = np.einsum("mi->m", is_leading.astype(int))
    return gap, (gap > -WEAK_FOCUS * candidates.growth) & (leading_modes == 2)


def is_in_a_family(equations: Equations, candidates: Candidates) -> np.ndarray:
    """Return whether each equilibrium with a zero eigenvalue is one of a continuous family, and not an isolated one.

    The root is moved by FAMILY_STEP along the null vector of its Jacobian, and Newton's method is repeated with that
    displacement held fixed. It converges only if there is another equilibrium there.
    """
    problem = candidates.problem
    live = candidates.live
    block = np.where(live[:, None] & live[..., None], candidates.jacobian, 0.0)
    block = np.where(np.abs(block) > NEGLIGIBLE, block, 0.0)
    block = face_block(block / (np.abs(block).max(axis=(1, 2), keepdims=True) + NONZERO), live)
    # These further rows keep the null vector from changing a conserved total.
    onto_totals = projector_onto_totals(problem.totals * (problem.scale * live)[:, None])
    rows = finite_part(np.hstack([block, onto_totals]))
    null_vector = np.linalg.svd(rows).Vh[:, -1] * live
    moved = candidates.root + FAMILY_STEP * null_vector * problem.scale
    # The displacement is held as if it were one more conserved total.
    totals = np.hstack([problem.totals, (null_vector / problem.scale)[:, None]])
    scale = np.where(live, problem.scale, moved)
    beside = RootProblem(moved, problem.p, scale, live, totals, total_values(totals, moved))
    return find_roots(equations, beside, FAMILY_ITERATIONS).converged


def is_singular(candidates: Candidates) -> np.ndarray:
    """Return whether the live states' Jacobian is singular even with its rows rescaled, and so not merely stiff."""
    balanced = equilibrated(face_block(candidates.jacobian, candidates.live))[0]
    singular_values = np.linalg.svd(np.nan_to_num(balanced), compute_uv=False)
    return singular_values[:, -1] <= ZERO_EIGENVALUE * singular_values[:, 0]


def with_exact_zeros(equations: Equations, candidates: Candidates) -> np.ndarray:
    """Return the equilibria `(runs, states)`, with exactly 0 for each state that vanishes there.

    In a positive domain these are the states that are not live. A real state is set to 0 if it is as small as rounding
    error, or if it is small and the residual of the equations is no larger with it at 0.
    """
    y = np.where(candidates.live, candidates.root, 0.0)
    if equations.positive:
        return y
    problem = candidates.problem

    def residual_at(point: np.ndarray) -> np.ndarray:
        residual = rates(equations, point, problem.p)
        return row_max(np.abs(residual) / problem.scale)

    y = np.where(np.abs(y) > ROUNDED_ZERO * problem.scale, y, 0.0)
    rounder = np.where(np.abs(y) > POSSIBLE_ZERO * problem.scale, y, 0.0)
    return np.where((residual_at(rounder) <= residual_at(y))[:, None], rounder, y)
