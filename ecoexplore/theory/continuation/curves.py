"""Operations on curves that have been computed: interpolating, comparing, splitting and joining them.

A *vertex* is a computed point, and an *arc* is the piece of a curve between two neighbouring vertices.
"""

from dataclasses import replace

import numpy as np

from ecoexplore.engine.batch import row_dot
from ecoexplore.theory.continuation.corrector import corrected
from ecoexplore.theory.continuation.problem import (
    ContinuationProblem,
    CurvePoints,
    clipped_to_bounds,
    row_norm,
    within_bounds,
)

# Points at less than this distance are the same. It is a hundred times the corrector's default tolerance.
SAME_POINT = 1e-5
# The error of Hermite's cubic as a fraction of its arc, at the sharpest corner that one step may pass.
CUBIC_ERROR = 0.1
# A correction of more than this fraction of the arc is too large for the cubic's error, so it has left the curve.
LARGEST_CORRECTION = 2 * CUBIC_ERROR
# Unit tangents that differ by this much (60°) have a corner between them, as no smooth step turns so far.
CORNER_TURN = 1.0
# Lengths are kept above this, so that their squares do not underflow.
SHORTEST_CHORD = 1e-150


def interpolated(
    problem: ContinuationProblem, left: CurvePoints, right: CurvePoints, fraction: np.ndarray
) -> CurvePoints:
    """Return the points of Hermite's cubic at that fraction of each arc, with linearly interpolated tangents."""
    chord = right.x - left.x
    left_velocity = left.tangent * row_norm(chord * problem.weights(left.x))[:, None]
    right_velocity = right.tangent * row_norm(chord * problem.weights(right.x))[:, None]
    s = fraction[:, None]
    x = left.x + s * s * (3 - 2 * s) * chord + s * (1 - s) * ((1 - s) * left_velocity - s * right_velocity)
    tangent = (1 - s) * left.tangent + s * right.tangent
    return CurvePoints(clipped_to_bounds(problem, x), tangent, left.context, left.curve)


def points_within_arcs(
    problem: ContinuationProblem, left: CurvePoints, right: CurvePoints, fraction: np.ndarray
) -> tuple[CurvePoints, np.ndarray]:
    """Return the points of the curves at that fraction of each arc, and whether each was found.

    The cubic is the predictor. A point does not count as found if the corrector moved it or turned its tangent so far
    that it may lie on another curve.
    """
    guess = interpolated(problem, left, right, fraction)
    points, determinant = corrected(problem, guess)
    weights = problem.weights(guess.x)
    arc_length = row_norm((right.x - left.x) * weights)
    arc_turn = row_norm((right.tangent - left.tangent) * weights)
    found = (determinant != 0) & within_bounds(problem, points.x)
    found &= row_norm((points.x - guess.x) * weights) < LARGEST_CORRECTION * arc_length + problem.tolerance
    found &= row_norm((points.tangent - guess.tangent) * weights) < arc_turn + problem.turn / 2
    if problem.detects_corners:
        # The short arc across a sharp corner stays whole, since the cubic cannot tell which way a tangent points there.
        found &= arc_turn < CORNER_TURN
    return points, found


def lie_on_arcs(problem: ContinuationProblem, left: CurvePoints, right: CurvePoints, x: np.ndarray) -> np.ndarray:
    """Return whether each x lies on its arc.

    The cubic only selects candidates: it is poor on an arc that holds a corner, and two curves can run closer than
    its error. The corrector then finds the arc's point in the plane through x that is normal to the chord. Where it
    fails, nothing is known beyond the cubic, and x counts only if the cubic itself passes through it.
    """
    weights = problem.weights(left.x)
    chord = (right.x - left.x) * weights
    length = np.maximum(row_norm(chord), SHORTEST_CHORD)
    fraction = row_dot(chord, (x - left.x) * weights) / length**2
    guess = interpolated(problem, left, right, np.clip(fraction, 0, 1))
    guess.tangent = chord / length[:, None] / weights
    distance_to_plane = row_dot((x - guess.x) * weights, chord) / length
    guess.x = guess.x + distance_to_plane[:, None] * guess.tangent
    from_cubic = row_norm((x - guess.x) * weights)
    between_ends = np.abs(fraction - 0.5) * length <= 0.5 * length + problem.tolerance
    rows = np.flatnonzero(between_ends & (from_cubic < CUBIC_ERROR * length + problem.tolerance))
    result = np.zeros(len(x), bool)
    if len(rows):
        found, determinant = corrected(problem, guess[rows])
        from_curve = row_norm((found.x - x[rows]) * weights[rows])
        result[rows] = np.where(determinant != 0, from_curve, from_cubic[rows]) < SAME_POINT
    return result


def with_points_inserted(points: CurvePoints, added: CurvePoints, places: np.ndarray) -> tuple[CurvePoints, np.ndarray]:
    """Return the points with others among them, and the permutation that sorted the two batches together.

    The place 3.5 lies between the rows 3 and 4. The added points are those where the permutation is `>= len(points)`.
    """
    order = np.argsort(np.r_[np.arange(len(points)), places], kind="stable")
    return CurvePoints.joined([points, added])[order], order


def subdivided(
    problem: ContinuationProblem, points: CurvePoints, arcs: np.ndarray, fractions: tuple[float, ...]
) -> tuple[CurvePoints, np.ndarray]:
    """Return the points that are found at those fractions of the arcs, and their places for `with_points_inserted`.

    An arc is given by the row of its first vertex.
    """
    rows = np.repeat(arcs, len(fractions))
    fraction = np.tile(fractions, len(arcs))
    added, found = points_within_arcs(problem, points[rows], points[rows + 1], fraction)
    return added[found], (rows + fraction)[found]


def split_curves(points: CurvePoints) -> list[CurvePoints]:
    """Return the points of each curve, in the order of the curves' numbers."""
    order = np.argsort(points.curve, kind="stable")
    first_rows = np.flatnonzero(np.diff(points.curve[order])) + 1
    return [points[rows] for rows in np.split(order, first_rows) if len(rows)]


def joined_curves(curves: list[CurvePoints], first_number: int = 0) -> CurvePoints:
    """Return the curves as one batch, numbered in order."""
    return CurvePoints.joined(
        [replace(curve, curve=np.full(len(curve), number)) for number, curve in enumerate(curves, first_number)]
    )


def with_tangents_reversed(points: CurvePoints) -> CurvePoints:
    """Return the same points in the same order, with their tangents reversed."""
    return replace(points, tangent=-points.tangent)


def joined_halves(back: CurvePoints, forth: CurvePoints) -> CurvePoints:
    """Return the curve whose two halves were followed in opposite directions from one point."""
    return CurvePoints.joined([with_tangents_reversed(back[:0:-1]), forth])
