"""Locate and classify the bifurcations on curves of equilibria, and switch branches at them.

A bifurcation is a zero of a mode's growth rate. It is

- a Hopf point if the mode oscillates, or in a map a period doubling if its multiplier is -1 and a Neimark–Sacker point
  if it is complex;
- otherwise a saddle-node if the curve turns back in the parameter;
- otherwise a branch point: a pitchfork if the quadratic coefficient vanishes, and transcritical if it does not.
"""

from dataclasses import dataclass, replace

import numpy as np

from ecoexplore.dynamics.face_lattice import FaceLattice
from ecoexplore.engine.batch import Batch, row_dot
from ecoexplore.engine.vector_field import observed
from ecoexplore.theory.continuation.corrector import corrected
from ecoexplore.theory.continuation.criticality import equilibrium_criticality
from ecoexplore.theory.continuation.curves import with_points_inserted
from ecoexplore.theory.continuation.diagram import CORNER, OSCILLATORY, SpecialPoint
from ecoexplore.theory.continuation.distinct_curves import context_numbers
from ecoexplore.theory.continuation.equilibrium_curves import VERTICAL_SLOPE, EquilibriumCurves
from ecoexplore.theory.continuation.normal_forms import TaylorExpansion
from ecoexplore.theory.continuation.problem import CurvePoints, within_bounds
from ecoexplore.theory.continuation.zeros_of_test_functions import Zeros, corner_points, find_zeros

# A frequency or a growth rate is clearly not zero at this many times the noise. The margin is wide because the point
# is interpolated, and so less exact than a vertex.
CLEAR_OF_NOISE = 100
# At an interpolated bifurcation, a multiplier whose modulus is this near to 1 is critical.
ON_UNIT_CIRCLE = 1e-7
# At a fold the tangent's parameter components a and b on the two sides have opposite signs, so |a + b| < |a - b|. This
# factor on the right also admits a fold just beside the bracket.
FOLD_MARGIN = 1.2
# The vertices on the two sides of a jump get places this far from its own, which is less than any zero's from a vertex.
BESIDE_JUMP = 1e-10
# The other branch is picked up this far from a branch point, ten times the step with which that point is crossed.
SWITCH_STEP = 2e-3
# Every invader starts at no less than this fraction of the largest, so that it has a logarithm.
LEAST_INVADER = 1e-6
# Two bifurcations are one within these distances. On one curve they are told apart down to about the narrowest arc.
# On two curves, each gives a branch point only to about the step with which it is crossed.
SAME_ON_ONE_CURVE = 1e-6
SAME_ON_TWO_CURVES = 2e-4


@dataclass
class EquilibriumBifurcations(Batch):
    """Bifurcations of equilibria, with what is needed to continue from them."""

    points: SpecialPoint
    at: CurvePoints
    place: np.ndarray  # the number within its curve of the vertex before each, plus a fraction of the next arc
    block: np.ndarray  # (points, states): the diagonal block of the Jacobian whose eigenvalue is critical
    involved: np.ndarray  # (points, states): the face of whatever is born, which adds any invaders to those present
    direction: np.ndarray  # (points, states): the critical eigenvector, in units of each state's size

    @property
    def within_face(self) -> np.ndarray:
        """Whether the critical mode is one of the present states, and not an invasion."""
        return (self.block & self.points.present).any(axis=1)


def find_bifurcations(problem: EquilibriumCurves, points: CurvePoints) -> tuple[CurvePoints, EquilibriumBifurcations]:
    """Return the curves with more vertices around their bifurcations, and those bifurcations."""
    points, zeros = find_zeros(problem, points, problem.tests, jumps=True)
    points, zeros = _with_jumps_resolved(problem, points, zeros)
    return points, _classified(problem, zeros)


def _with_jumps_resolved(problem: EquilibriumCurves, points: CurvePoints, zeros: Zeros) -> tuple[CurvePoints, Zeros]:
    """Return the curves with a vertex on each side of every jump in stability, and the zeros that are bifurcations.

    Of the jumps, only those at which the branch turns back are bifurcations: two equilibria meet there and vanish.
    """
    zeros = zeros.copy()
    turns_back = zeros.left.tangent[:, -1] * zeros.right.tangent[:, -1] < 0
    turns_back &= np.minimum(problem.slope(zeros.left), problem.slope(zeros.right)) > VERTICAL_SLOPE
    folds = zeros.jump & turns_back
    zeros.at.x[folds] = corner_points(problem, zeros.left[folds], zeros.right[folds])

    # Several eigenvalues may jump at one corner, and only the first on each arc counts.
    arcs = np.searchsorted(points.curve, zeros.at.curve) + zeros.place.astype(int)
    jumps = np.flatnonzero(zeros.jump)
    is_first = np.zeros(len(zeros), bool)
    is_first[jumps[np.unique(arcs[jumps], return_index=True)[1]]] = True

    fraction = zeros.place % 1
    places = arcs + fraction
    new_left = is_first & (zeros.left.x != points.x[arcs]).any(axis=1)
    new_right = is_first & (zeros.right.x != points.x[arcs + 1]).any(axis=1)
    added = CurvePoints.joined([zeros.left[new_left], zeros.right[new_right]])
    added_places = np.r_[places[new_left] - BESIDE_JUMP, places[new_right] + BESIDE_JUMP]
    points = with_points_inserted(points, added, added_places)[0]
    # Each zero's vertex moves on by the number of points that were inserted before it.
    arcs = arcs + np.searchsorted(np.sort(added_places), places)
    zeros.place = arcs - np.searchsorted(points.curve, zeros.at.curve) + fraction
    return points, zeros[~zeros.jump | (folds & is_first)]


def _classified(problem: EquilibriumCurves, zeros: Zeros) -> EquilibriumBifurcations:
    """Return the bifurcation at each zero, with its type and its normal form. A conjugate pair gives one."""
    eigenvalues, noise = problem.spectrum(zeros.at)
    frequency = problem.evolution.frequencies(eigenvalues[np.arange(len(zeros)), zeros.test])
    oscillates = (np.abs(frequency) > CLEAR_OF_NOISE * noise) & ~zeros.jump
    kept = ~oscillates | (frequency > 0)
    zeros = zeros[kept]
    frequency = frequency[kept]
    oscillates = oscillates[kept]

    y, present, values = problem.unpacked(zeros.at)
    block, involved = _critical_states(problem, present, zeros.test)
    expansion = TaylorExpansion(problem.space, y, values, involved, np.where(oscillates, frequency, 0.0))
    coefficients = expansion.sotomayor()._asdict()
    symmetric = coefficients.pop("symmetric")
    has_quadratic = coefficients.pop("has_quadratic")
    before = zeros.left.tangent[:, -1]
    after = zeros.right.tangent[:, -1]
    turns_back = np.abs(before + after) < FOLD_MARGIN * np.abs(before - after)
    fold = ((block & present).any(axis=1) & turns_back) | zeros.jump
    of_oscillation = np.full(len(y), "hopf")
    if problem.space.equations.discrete:
        of_oscillation = np.where(frequency == np.pi, "period-doubling", "neimark-sacker")
    types = np.select([oscillates, fold, symmetric], [of_oscillation, "saddle-node", "pitchfork"], "transcritical")
    first_lyapunov = np.full(len(y), np.nan)
    if oscillates.any():
        of_oscillations = TaylorExpansion(
            problem.space, y[oscillates], values[oscillates], involved[oscillates], frequency[oscillates]
        )
        first_lyapunov[oscillates] = of_oscillations.first_lyapunov()
    observables = observed(problem.space.equations, y, problem.space.parameters(values))
    points = SpecialPoint.of(
        type=types.astype(object),
        detail=np.where(zeros.jump, CORNER, "").astype(object),
        value=values[:, problem.axis],
        location=y,
        minimum=y,
        maximum=y,
        observable_minimum=observables,
        observable_maximum=observables,
        present=present,
        on_attractor=_is_on_attractor(problem, zeros, eigenvalues[kept], noise[kept]),
        on_branch=zeros.at.curve,
        frequency=np.where(oscillates, frequency, np.nan),
        first_lyapunov=first_lyapunov,
        transversality=np.where(fold & ~oscillates, np.nan, zeros.slope),
        **{name: np.where(oscillates | zeros.jump, np.nan, coefficient) for name, coefficient in coefficients.items()},
    )
    points.criticality = equilibrium_criticality(points, ~(block & present).any(axis=1), has_quadratic)
    if problem.space.equations.discrete:
        # No normal form holds if a further multiplier is critical, as one always is for a species that breeds once.
        critical_modes = (np.abs(problem.evolution.growth_rates(eigenvalues[kept])) < ON_UNIT_CIRCLE).sum(axis=1)
        points.criticality[critical_modes > 1 + (types == "neimark-sacker")] = ""
    return EquilibriumBifurcations(points, zeros.at, zeros.place, block, involved, expansion.right)


def _critical_states(
    problem: EquilibriumCurves, present: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the block of the eigenvalue in each given column, and the smallest face that holds it and the point."""
    faces = problem.faces
    block = problem.spectra.block_of(present, columns)
    above = faces.above[np.maximum(_face_numbers(faces, present), 0), columns]
    return block, present | block | (faces.present[above] & (above[:, None] >= 0))


def _face_numbers(faces: FaceLattice, present: np.ndarray) -> np.ndarray:
    """Return the number in the lattice of each face in `present` (points, states), or -1 if it is not there."""
    numbers = {face.tobytes(): number for number, face in enumerate(faces.present)}
    return np.array([numbers.get(face.tobytes(), -1) for face in present], int)


def _is_on_attractor(
    problem: EquilibriumCurves, zeros: Zeros, eigenvalues: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return whether no mode but the critical one grows. At a corner, that means that one of its sides is stable."""
    critical = eigenvalues[np.arange(len(zeros)), zeros.test][:, None]
    is_critical = (eigenvalues == critical) | (eigenvalues == critical.conj())
    others = np.where(is_critical, -np.inf, problem.evolution.growth_rates(eigenvalues))
    on_attractor = others.max(axis=1) <= CLEAR_OF_NOISE * noise
    if zeros.jump.any():
        left, right = (problem.tests(side[zeros.jump])[0].max(axis=1) for side in (zeros.left, zeros.right))
        on_attractor[zeros.jump] = np.minimum(left, right) < 0
    return on_attractor


def seeds_of_other_branches(problem: EquilibriumCurves, bifurcations: EquilibriumBifurcations) -> CurvePoints:
    """Return a point of the other branch on either side of each branch point, where the corrector finds one.

    The prediction is a short step along the critical eigenvector. An invasion has only one side, on a larger face.
    """
    bifurcations = bifurcations[np.isin(bifurcations.points.type, ["transcritical", "pitchfork"])]
    y, present, values = problem.unpacked(bifurcations.at)
    v = bifurcations.direction.real / np.abs(bifurcations.direction).max(axis=1, keepdims=True)
    invaders = bifurcations.involved & ~present
    is_invasion = invaders.any(axis=1)
    face_is_wanted = _face_numbers(problem.faces, bifurcations.involved) >= 0
    old_tangent = bifurcations.at.tangent
    guesses = []
    for side in (1, -1):
        step = side * SWITCH_STEP * np.where(invaders, np.maximum(v, LEAST_INVADER), v)
        x, context = problem.packed(y + step * problem.space.steady.dy_du(y), bifurcations.involved, values)
        # The corrector's plane holds the old branch's direction, so that it cannot fall back onto that branch. For an
        # invasion, the plane fixes the invaders' size.
        normal = np.c_[v, np.zeros(len(v))]
        normal -= old_tangent * row_dot(normal * problem.weights(x) ** 2, old_tangent)[:, None]
        normal = np.where(is_invasion[:, None], np.c_[invaders, np.zeros(len(v))], normal)
        guess = replace(bifurcations.at, x=x, tangent=normal, context=context)
        guesses.append(guess[face_is_wanted & (~is_invasion | (side > 0))])
    seeds, determinant = corrected(problem, CurvePoints.joined(guesses))
    return seeds[(determinant != 0) & within_bounds(problem, seeds.x)]


def distinct_bifurcations(problem: EquilibriumCurves, bifurcations: EquilibriumBifurcations) -> EquilibriumBifurcations:
    """Return each point once. A branch point lies on two curves, and is kept on that whose eigenvalue moves faster."""
    at = bifurcations.at
    oscillates = np.isin(bifurcations.points.type, OSCILLATORY)
    within_face = bifurcations.within_face
    speed = np.nan_to_num(np.abs(bifurcations.points.transversality * at.tangent[:, -1]))
    context = context_numbers(at)
    kept = np.bincount(context)[context] == 1
    members = np.split(np.argsort(context, kind="stable"), np.cumsum(np.bincount(context))[:-1])
    weights = problem.weights(at.x)
    for rows in members:
        if len(rows) < 2:
            continue
        same_curve = at.curve[rows, None] == at.curve[rows]
        # The blocks of the present states can differ between two branches that cross.
        same = (bifurcations.block[rows, None] == bifurcations.block[rows]).all(axis=2)
        same |= within_face[rows, None] & within_face[rows] & ~same_curve
        distance = np.abs((at.x[rows, None] - at.x[rows]) * weights[rows, None]).max(axis=2)
        same &= distance < np.where(same_curve, SAME_ON_ONE_CURVE, SAME_ON_TWO_CURVES)
        same &= oscillates[rows, None] == oscillates[rows]
        for row in np.argsort(-speed[rows], kind="stable"):
            kept[rows[row]] = not (kept[rows] & same[row]).any()
    return bifurcations[kept]
