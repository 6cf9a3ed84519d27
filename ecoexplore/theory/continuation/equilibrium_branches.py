"""Find every branch of equilibria along one parameter, and prepare each for a diagram.

The seeds are the equilibria that a search finds at many values of the parameter. The curves through them are followed,
and then those that cross them at branch points. An isola that lies between two of the searched values is missed.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ecoexplore.dynamics.face_lattice import FaceLattice
from ecoexplore.dynamics.steady_state import by_falling_multiplier
from ecoexplore.engine.grouping import distinct_rows, equal_pairs
from ecoexplore.engine.process import deadline
from ecoexplore.engine.vector_field import observed
from ecoexplore.theory.continuation.arclength import ASYMPTOTE, CLOSED, STALLED, TOO_LONG
from ecoexplore.theory.continuation.corrector import initial_points
from ecoexplore.theory.continuation.curves import joined_curves, split_curves, with_points_inserted
from ecoexplore.theory.continuation.diagram import Branch, Vertices
from ecoexplore.theory.continuation.distinct_curves import distinct_curves
from ecoexplore.theory.continuation.equilibrium_bifurcations import (
    EquilibriumBifurcations,
    distinct_bifurcations,
    find_bifurcations,
    seeds_of_other_branches,
)
from ecoexplore.theory.continuation.equilibrium_curves import VERTICAL_SLOPE, EquilibriumCurves
from ecoexplore.theory.continuation.parameter_space import ParameterSpace
from ecoexplore.theory.continuation.problem import AT_END, CurvePoints, within_bounds
from ecoexplore.theory.equilibrium_search import EquilibriumSearch
from ecoexplore.theory.lotka_volterra import branch_seeds, coefficients, has_shortcuts

# Equilibria are sought at this many values of the parameter, so an isola that is wider than 1% of the range is met.
SEARCHED_VALUES = 129
# The most rounds of branch switching, each from the branch points of the one before. The search seeds most branches by
# itself, so this is only a bound on the work.
SWITCHING_ROUNDS = 6
# A state's typical size is this quantile of its equilibrium values, which tiny values near a face do not affect.
TYPICAL_QUANTILE = 0.75
# A value below this fraction of the former typical size is a rounded zero, and does not count.
ROUNDED_ZERO = 1e-12

# A curve that stalls at a slope below this is far out on an asymptote, where rounding error stopped the corrector.
STALLED_ASYMPTOTE = 1e-5
# On an asymptote, an unknown has at most this many times its slope left to go. The factor would be 1 for an exact
# exponential, and is 2 under a square root.
REMAINING = 3.0
# Beyond that, an asymptote's end may be this far from its limit in the parameter, and in the other states.
PARAMETER_GAP = 1e-5
STATE_GAP = 1e-3
# An asymptote leads to infinity if a state's logarithm exceeds this, which is about 3,000 times its typical size.
ESCAPED = 8


class Seeds(NamedTuple):
    """Isolated equilibria on a grid of values, in order of cell and face."""

    cell: np.ndarray
    face: np.ndarray  # the number in the lattice
    location: np.ndarray  # (equilibria, states)


class FollowedCurves(NamedTuple):
    """Curves of equilibria, with the reasons for the two ends of each, and the bifurcations on all of them."""

    curves: list[CurvePoints]
    ends: list[np.ndarray]
    bifurcations: EquilibriumBifurcations


def equilibrium_branches(
    space: ParameterSpace, faces: FaceLattice, effort: float, seed: int
) -> tuple[list[Branch], EquilibriumBifurcations | None]:
    """Return the branches in a space with one free parameter, and their bifurcations. This rescales the space.

    If a time limit passes, only the whole branches are returned. The bifurcations are None if it cuts the search short.
    """
    values = space.spread(0, SEARCHED_VALUES)[:, None]
    found = deadline.attempt(lambda: search_and_rescale(space, faces, values, effort, seed))
    if found is None:
        return [], None
    problem = EquilibriumCurves(space, faces)
    curves, ends, bifurcations = follow_equilibria(problem, found, values[found.cell])
    return _branches(problem, curves, np.array(ends), bifurcations) if curves else [], bifurcations


def search_and_rescale(
    space: ParameterSpace, faces: FaceLattice, values: np.ndarray, effort: float, seed: int
) -> Seeds:
    """Return isolated equilibria on a grid of values (…, free parameters), and rescale the space to their sizes.

    The grid's last axis must run along the curves that are to be followed.
    """
    rows = values.reshape(-1, values.shape[-1])
    p = space.parameters(rows)
    if has_shortcuts(space.steady, faces.present):
        cell, face, x, sizes = branch_seeds(coefficients(space.steady, p), faces.present, values.shape[-2])
        found = Seeds(cell, face, x * space.steady.scale)
    else:
        roots = EquilibriumSearch(space.steady, faces, p, space.starts(rows), seed).run(values.shape[:-1], effort)
        roots = roots[~roots.neutral]
        found = Seeds(roots.cell, roots.face, roots.location)
        sizes = np.abs(found.location) / space.steady.scale
    relative_sizes = [column[column > ROUNDED_ZERO] for column in sizes.T]
    factors = [np.quantile(column, TYPICAL_QUANTILE) if len(column) else 1.0 for column in relative_sizes]
    space.rescale(space.steady.scale * factors)
    return found


def follow_equilibria(problem: EquilibriumCurves, found: Seeds, values: np.ndarray) -> FollowedCurves:
    """Follow the curves through these equilibria, each at its row of `values`, and all that branch off them."""
    seeds = initial_points(problem, *problem.packed(found.location, problem.faces.present[found.face], values))
    curves: list[CurvePoints] = []
    ends: list[np.ndarray] = []
    bifurcations = [find_bifurcations(problem, seeds[:0])[1]]  # An empty batch, in case there is no curve.
    for _ in range(SWITCHING_ROUNDS):
        new_curves, new_ends = distinct_curves(problem, seeds, curves)
        if not new_curves:
            break
        points, new_bifurcations = find_bifurcations(problem, joined_curves(new_curves, first_number=len(curves)))
        curves += split_curves(points)
        ends += new_ends
        bifurcations.append(new_bifurcations)
        seeds = seeds_of_other_branches(problem, new_bifurcations)
    return FollowedCurves(curves, ends, distinct_bifurcations(problem, EquilibriumBifurcations.joined(bifurcations)))


def _branches(
    problem: EquilibriumCurves, curves: list[CurvePoints], reasons: np.ndarray, bifurcations: EquilibriumBifurcations
) -> list[Branch]:
    """Return each curve with its bifurcations as vertices, and with each asymptote cut short and joined to its limit.

    `reasons` is (curves, 2). All that is costly is done for every curve at once, since there may be thousands.
    """
    ordinary = CurvePoints.joined(curves)
    numbers = np.arange(len(curves) + 1)
    edges = np.searchsorted(ordinary.curve, numbers)
    ends = ordinary[np.c_[edges[:-1], edges[1:] - 1].ravel()]
    reasons = reasons.ravel()
    reasons = np.where((reasons == STALLED) & (problem.slope(ends) < STALLED_ASYMPTOTE), ASYMPTOTE, reasons)
    limits = np.where(reasons == ASYMPTOTE, _limits(problem, ends, bifurcations), -1)
    words = _end_words(problem, ends, reasons)
    words[limits >= 0] = bifurcations.points.type[limits[limits >= 0]]

    points, order = with_points_inserted(ordinary, bifurcations.at, edges[bifurcations.at.curve] + bifurcations.place)
    special = order >= len(ordinary)
    row_of_bifurcation = np.argsort(order)[len(ordinary) :]
    vertices, is_known = _vertices(problem, points)
    slope = problem.slope(points)
    at_end = ~within_bounds(problem, points.x, -AT_END) | (slope < problem.flat_slope)
    is_moving = (slope > VERTICAL_SLOPE) | special

    branches = []
    for number, own in enumerate(itertools.starmap(slice, itertools.pairwise(np.searchsorted(points.curve, numbers)))):
        sides = slice(2 * number, 2 * number + 2)
        own_vertices = vertices[own]  # These are views, so the next two lines change `vertices`.
        own_vertices.inherit_stability(special[own])
        _extend_stability_to_ends(own_vertices.stable, is_known[own], at_end[own])
        moving = np.flatnonzero(is_moving[own])
        is_cut = (reasons[sides] == ASYMPTOTE) & (len(moving) > 0)
        rows = np.arange(own.start, own.stop)[moving[0] if is_cut[0] else 0 : moving[-1] + 1 if is_cut[1] else None]
        before, after = (row_of_bifurcation[[limit] if limit >= 0 else []] for limit in limits[sides])
        branch = vertices[np.concatenate([before, rows, after])]
        # A limit lies on a smaller face, and takes the stability of the vertex beside it.
        branch.stable = vertices.stable[np.concatenate([rows[: len(before)], rows, rows[len(rows) - len(after) :]])]
        branches.append(Branch("equilibrium", points.context.present[own.start], branch, words[sides].tolist()))
    return branches


def _vertices(problem: EquilibriumCurves, points: CurvePoints) -> tuple[Vertices, np.ndarray]:
    """Return the vertices at these points, and whether the growth rate of each is more than rounding error."""
    y, _, values = problem.unpacked(points)
    spectrum, noise = problem.spectrum(points)
    steady = problem.space.steady
    if steady.conserves:
        # The continuation's Jacobians hold the totals, and the user is given the model's own eigenvalues.
        p = problem.space.parameters(values)
        spectrum = steady.eigenvalues(steady.linearised(y, p)[1], p, points.curve)
    elif steady.equations.discrete:
        spectrum = by_falling_multiplier(spectrum)
    else:
        spectrum = np.sort(spectrum, axis=1)[:, ::-1]
    spectrum = np.ascontiguousarray(spectrum)  # Otherwise taking a few of its rows would copy them all.
    leading = problem.evolution.growth_rates(spectrum[:, 0]).copy()
    period = np.full(len(y), np.nan)
    stable = leading < -noise
    is_known = np.abs(leading) > noise
    if steady.equations.discrete:
        spectrum = 1 + spectrum
        leading = np.abs(spectrum[:, 0])
    observables = observed(problem.space.equations, y, problem.space.parameters(values))
    vertices = Vertices(values[:, 0].copy(), y, y, y, period, spectrum, leading, stable, observables, observables)
    return vertices, is_known


def _extend_stability_to_ends(stable: np.ndarray, is_known: np.ndarray, at_end: np.ndarray) -> None:
    """Extend a branch's last known stability along an asymptote or to an end of the range, in place.

    A model is often degenerate there, as when a rate is 0. The leading eigenvalue is then rounding error.
    """
    known = np.flatnonzero(is_known)
    if len(known):
        stable[: known[0]] |= at_end[: known[0]] & stable[known[0]]
        stable[known[-1] + 1 :] |= at_end[known[-1] + 1 :] & stable[known[-1]]


def _limits(problem: EquilibriumCurves, ends: CurvePoints, bifurcations: EquilibriumBifurcations) -> np.ndarray:
    """Return the first invasion of a smaller face to which an asymptote would tend from each last vertex, or -1."""
    invasions = np.flatnonzero((bifurcations.involved != bifurcations.points.present).any(axis=1))
    faces = distinct_rows(np.concatenate([ends.context.present, bifurcations.involved[invasions]]))[1]
    end, invasion = equal_pairs(faces[: len(ends)], faces[len(ends) :])
    invasion = invasions[invasion]
    weights = problem.weights(ends.x)[end]
    gap = np.abs((bifurcations.at.x[invasion] - ends.x[end]) * weights)
    # Rounding error may have ended the asymptote early. What remains of each unknown's way is about its slope.
    remaining = REMAINING * np.abs(ends.tangent[end] * weights)
    near = gap[:, -1] < PARAMETER_GAP + remaining[:, -1]
    state_gap = np.where(bifurcations.points.present[invasion], gap[:, :-1], 0.0)
    near &= (state_gap < STATE_GAP + remaining[:, :-1]).all(axis=1)
    limits = np.full(len(ends), -1)
    limited, first = np.unique(end[near], return_index=True)
    limits[limited] = invasion[near][first]
    return limits


def _end_words(problem: EquilibriumCurves, ends: CurvePoints, reasons: np.ndarray) -> np.ndarray:
    """Return the value of `branch_end` for each end, if it is no bifurcation."""
    has_escaped = (ends.x[:, :-1].max(axis=1) > ESCAPED) | (not problem.space.equations.positive)
    words = {
        "range": ~within_bounds(problem, ends.x, -AT_END),
        "infinity": (reasons == ASYMPTOTE) & has_escaped,
        "boundary": reasons == ASYMPTOTE,
        "closed": reasons == CLOSED,
        "budget": reasons == TOO_LONG,
    }
    return np.select(list(words.values()), list(words), "stalled").astype(object)
