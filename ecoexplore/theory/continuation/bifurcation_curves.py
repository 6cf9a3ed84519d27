"""Follow the curves of bifurcations of equilibria in two parameters, and find their points of codimension two."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ecoexplore.engine.batch import Batch
from ecoexplore.engine.evolution import evolution_of
from ecoexplore.theory.continuation.arclength import ASYMPTOTE, BOUND, CLOSED, FINISHED, TOO_LONG
from ecoexplore.theory.continuation.corrector import initial_points
from ecoexplore.theory.continuation.curves import joined_curves, split_curves, subdivided, with_points_inserted
from ecoexplore.theory.continuation.defining_systems import (
    FIRST_LYAPUNOV,
    OTHER_EIGENVALUES,
    SQUARED_FREQUENCY,
    BifurcationContext,
    DefiningSystem,
)
from ecoexplore.theory.continuation.diagram import CORNER, OSCILLATORY
from ecoexplore.theory.continuation.distinct_curves import distinct_curves
from ecoexplore.theory.continuation.equilibrium_bifurcations import EquilibriumBifurcations
from ecoexplore.theory.continuation.equilibrium_curves import HUGE, EquilibriumCurves, largest_finite_modulus
from ecoexplore.theory.continuation.parameter_space import ParameterSpace
from ecoexplore.theory.continuation.problem import (
    AT_END,
    NEARLY_VERTICAL,
    ContinuationProblem,
    CurvePoints,
    within_bounds,
)
from ecoexplore.theory.continuation.zeros_of_test_functions import Zeros, find_zeros

# Each point of these curves costs a whole stencil, so fewer seeds are followed at once, and arcs are subdivided less.
SEEDS_AT_ONCE = 2
SUBDIVISIONS = 4
# A growth rate below this fraction of the largest eigenvalue counts as zero. The curves are no more exact than that.
ZERO_GROWTH = 1e-9
# At a cusp the parameters' parts a and b of the tangents on its two sides are opposite, so |a + b| < |a - b|. This
# factor on the right allows for their error. At an ordinary turn in one parameter, |a + b| is far larger.
CUSP_MARGIN = 3
# The value of `curve_end` for each reason with which the continuation ends a curve. Any other reason is "stalled".
END_WORDS = {BOUND: "range", CLOSED: "closed", ASYMPTOTE: "limit", TOO_LONG: "budget"}


@dataclass
class BifurcationCurve(Batch):
    """The vertices of one curve in the model's own terms, or the points of codimension two on it."""

    type: np.ndarray
    values: np.ndarray  # (vertices, 2): the parameters
    location: np.ndarray  # (vertices, states)
    present: np.ndarray  # (vertices, states)
    on_attractor: np.ndarray  # whether every direction but the critical one is stable
    period: np.ndarray  # NaN for an equilibrium
    frequency: np.ndarray
    first_lyapunov: np.ndarray
    curve: np.ndarray


class Boundary(NamedTuple):
    """One curve of a result."""

    vertices: BifurcationCurve
    special_points: BifurcationCurve  # of codimension two
    ends: list[str]  # why it stops at its first and at its last vertex


class PlaneOfCurves(NamedTuple):
    """The curves in a plane of two parameters."""

    curves: list[Boundary]
    not_followed: list[str]  # a clause for each sort of curve that may be missing, although no time limit has passed
    lacking: str  # what a time limit may have left out, if it has passed


def end_word(problem: ContinuationProblem, end: CurvePoints, reason: int) -> str:
    """Return the value of `curve_end` for a curve that the continuation ended at that one vertex, for that reason."""
    return END_WORDS.get(reason, "stalled") if within_bounds(problem, end.x, -AT_END)[0] else "range"


def bifurcation_curves(
    space: ParameterSpace, lines: list[tuple[EquilibriumCurves, EquilibriumBifurcations]]
) -> list[Boundary]:
    """Return the curves through the bifurcations of equilibria that were found on lines."""
    found = EquilibriumBifurcations.joined([on_line for _, on_line in lines])
    x = np.concatenate([np.c_[on_line.at.x[:, :-1], line.unpacked(on_line.at).values] for line, on_line in lines])
    context = BifurcationContext(found.points.present, found.block, found.involved)
    kinds = np.where(found.within_face, "branch", "invasion")
    kinds = np.where(np.isin(found.points.type, [*OSCILLATORY, "saddle-node"]), found.points.type, kinds)
    kinds[found.points.detail == CORNER] = ""  # No determinant vanishes there, so there is no equation to follow.
    boundaries = []
    of_pair = "neimark-sacker" if space.equations.discrete else "hopf"
    for kind in ("invasion", "branch", "saddle-node", "period-doubling", of_pair):
        if not (kinds == kind).any():
            continue
        problem = DefiningSystem(space, kind)
        seeds = initial_points(problem, x[kinds == kind], context[kinds == kind])
        followed, reasons = distinct_curves(problem, seeds, [], at_once=SEEDS_AT_ONCE)
        if not followed:
            continue
        points = _with_arcs_in_thirds(problem, joined_curves(followed))
        points, zeros = find_zeros(problem, points, problem.tests, rounds=SUBDIVISIONS)
        types = _codimension_two_types(problem, zeros)
        for curve, (first, last) in zip(split_curves(points), reasons):
            own = (zeros.at.curve == curve.curve[0]) & (types != "")
            special_points = replace(_described(problem, zeros.at[own]), type=types[own])
            vertices = _finished_curve(problem, curve, zeros[own])
            ends = [_end(problem, curve[:1], first), _end(problem, curve[-1:], last)]
            boundaries.append(Boundary(vertices, special_points, ends))
        # A Hopf curve starts at each Bogdanov–Takens point, however short it is. That is why Hopf curves come last.
        # The same holds for Neimark–Sacker curves and the two resonances.
        origins = zeros.at[np.isin(types, ["bogdanov-takens", "resonance-1:1", "resonance-1:2"])]
        x = np.r_[x, origins.x]
        context = BifurcationContext.joined([context, origins.context])
        kinds = np.r_[kinds, [of_pair] * len(origins)]
    return boundaries


def _end(problem: DefiningSystem, end: CurvePoints, reason: int) -> str:
    """Return the word for one end. Only a Hopf or a Neimark–Sacker curve is ever `FINISHED`."""
    if reason != FINISHED:
        return end_word(problem, end, reason)
    return "bogdanov-takens" if problem.kind == "hopf" else "resonance"


def _with_arcs_in_thirds(problem: DefiningSystem, points: CurvePoints) -> CurvePoints:
    """Return the curves with three arcs for one, so that straight lines between the vertices draw them well."""
    arcs = np.flatnonzero((np.diff(points.curve) == 0) & (problem.slope(points)[1:] > NEARLY_VERTICAL))
    return with_points_inserted(points, *subdivided(problem, points, arcs, (1 / 3, 2 / 3)))[0]


def _codimension_two_types(problem: DefiningSystem, zeros: Zeros) -> np.ndarray:
    """Return the type of the point at each zero, or "" where the curve merely turns back in one parameter."""
    before = problem.parameter_tangent(zeros.left)
    after = problem.parameter_tangent(zeros.right)
    reverses = np.linalg.norm(before + after, axis=1) < CUSP_MARGIN * np.linalg.norm(before - after, axis=1)
    types = np.where(reverses, "cusp", "").astype(object)
    if problem.space.equations.discrete:
        return _types_in_a_map(problem, zeros, types)
    types[zeros.test == OTHER_EIGENVALUES] = "zero-hopf" if problem.kind == "hopf" else "bogdanov-takens"
    types[zeros.test == SQUARED_FREQUENCY] = "bogdanov-takens"
    types[zeros.test == FIRST_LYAPUNOV] = "bautin"
    return types


def _types_in_a_map(problem: DefiningSystem, zeros: Zeros, types: np.ndarray) -> np.ndarray:
    """Return the `types`, with those filled in that depend on the multipliers or on the normal form."""
    is_nearer_minus_one = problem.frequency(problem.eigenvalue_products(zeros.at)) > np.pi / 2
    resonance = np.where(is_nearer_minus_one, "resonance-1:2", "resonance-1:1").astype(object)
    types = np.where(np.isin(zeros.test, [OTHER_EIGENVALUES, SQUARED_FREQUENCY]), resonance, types)
    types[(zeros.test == OTHER_EIGENVALUES) & problem.has_pair] = "fold-neimark-sacker"
    types[zeros.test == FIRST_LYAPUNOV] = "chenciner" if problem.has_pair else "generalised-flip"
    return types


def _finished_curve(problem: DefiningSystem, curve: CurvePoints, zeros: Zeros) -> BifurcationCurve:
    """Return the curve with its points of codimension two as vertices, and without neutral saddles at its ends."""
    points, order = with_points_inserted(curve, zeros.at, zeros.place)
    described = _described(problem, points)
    is_saddle = (described.frequency == 0) | ((described.frequency == np.pi) & (problem.kind == "neimark-sacker"))
    kept = np.flatnonzero((order >= len(curve)) | ~is_saddle)
    return described[kept[0] : kept[-1] + 1] if len(kept) else described[:0]


def _described(problem: DefiningSystem, points: CurvePoints) -> BifurcationCurve:
    """Return the points in the model's own terms. Branch points all get the type that most of them have."""
    space = problem.space
    present = points.context.present
    values = points.x[:, -2:]
    y = space.steady.point(points.x[:, :-2], present)
    eigenvalues = np.linalg.eigvals(np.clip(np.nan_to_num(space.jacobians(y, values)), -HUGE, HUGE))
    noise = ZERO_GROWTH * largest_finite_modulus(eigenvalues)[:, None]
    does_not_grow = evolution_of(space.equations).growth_rates(eigenvalues) <= noise
    on_attractor = (problem.is_critical(eigenvalues + problem.shift) | does_not_grow).all(axis=1)

    word = problem.kind
    frequency = np.full(len(y), np.nan)
    first_lyapunov = np.full(len(y), np.nan)
    if problem.kind in OSCILLATORY:
        expansion = problem.expansion(points, problem.frequency(problem.eigenvalue_products(points)))
        frequency = expansion.frequency
        first_lyapunov = expansion.first_lyapunov()
        if problem.kind == "neimark-sacker":
            first_lyapunov[frequency == np.pi] = np.nan  # That is the 1:2 resonance, and no simple period doubling.
    elif problem.kind != "saddle-node":
        symmetric = problem.expansion(points, np.zeros(len(y))).sotomayor().symmetric
        word = "pitchfork" if 2 * symmetric.sum() > len(y) else "transcritical"
    types = np.full(len(y), word, object)
    period = np.full(len(y), np.nan)
    return BifurcationCurve(types, values, y, present, on_attractor, period, frequency, first_lyapunov, points.curve)
