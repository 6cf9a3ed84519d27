"""The corrector of pseudo-arclength continuation: Newton's method on the bordered system.

From a predicted point x₀ and a direction n, it solves

    F(x) = 0,    n · (x − x₀) = 0.

The Jacobian of this system is the bordered matrix [DF; n], which is regular at a fold. The tangent t at the solution
solves [DF; n] t = (0, …, 0, 1). The determinant of [DF; t] keeps its sign along a curve and changes it at a simple
branch point, where the corrector itself is singular and may fail.
"""

from typing import Any

import numpy as np

from ecoexplore.engine.batch import finite_part, row_dot
from ecoexplore.engine.newton import least_squares, newton
from ecoexplore.theory.continuation.problem import (
    ContinuationProblem,
    CurvePoints,
    clipped_to_bounds,
    row_norm,
    within_bounds,
)

# A corrector that needs more iterations has had a bad prediction, and a shorter step costs less.
CORRECTOR_ITERATIONS = 7
# The logarithm of a determinant is clipped to this size, so that it neither overflows nor becomes 0 (failure).
LARGEST_LOG_DETERMINANT = 600


def bordered_matrix(jacobian: np.ndarray, weights: np.ndarray, border: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return [DF; border] in weighted unknowns, and the size (points, m) by which each row of DF was divided."""
    scaled = jacobian / weights[:, None]
    row_sizes = np.abs(scaled).max(axis=2)
    row_sizes = np.where(row_sizes > 0, row_sizes, 1.0)
    return np.concatenate([scaled / row_sizes[..., None], border[:, None]], axis=1), row_sizes


def corrected(
    problem: ContinuationProblem, guess: CurvePoints, normal: np.ndarray | None = None
) -> tuple[CurvePoints, np.ndarray]:
    """Return the points at which the curves meet a plane through each guess, and the bordered determinants there.

    The planes are normal to `normal`, by default the guesses' tangents. The new tangents point the way of the old
    ones. A determinant of exactly 0 means that the corrector failed.
    """
    if len(guess) > problem.most_points:
        normals = guess.tangent if normal is None else normal
        parts, determinants = zip(
            *(corrected(problem, guess[rows], normals[rows]) for rows in problem.batches(len(guess)))
        )
        return CurvePoints.joined(parts), np.concatenate(determinants)
    weights = problem.weights(guess.x)
    border = (guess.tangent if normal is None else normal) * weights
    border = border / row_norm(border)[:, None]
    count, unknowns = guess.x.shape
    # Each point's last matrix is kept, since it gives the tangent and the determinant with no further evaluation.
    matrices = np.full((count, unknowns, unknowns), np.nan)
    row_sizes = np.ones((count, unknowns - 1))

    def system(shift: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, jacobian = problem.system(guess.x[rows] + shift / weights[rows], guess.x[rows], guess.context[rows])
        matrices[rows], row_sizes[rows] = bordered_matrix(jacobian, weights[rows], border[rows])
        return np.column_stack([residual / row_sizes[rows], row_dot(border[rows], shift)]), matrices[rows]

    with np.errstate(all="ignore"):
        shift, converged, _ = newton(
            system,
            np.zeros_like(guess.x),
            tolerance=problem.tolerance,
            iterations=CORRECTOR_ITERATIONS,
            rank_tolerance=problem.rank_tolerance,
        )
        x = guess.x + shift / weights
        x = np.where(within_bounds(problem, x)[:, None], clipped_to_bounds(problem, x), x)

        last_unit_vector = np.zeros_like(x)
        last_unit_vector[:, -1] = 1.0
        tangent = least_squares(matrices, last_unit_vector, problem.rank_tolerance)[0] / weights
        orientation = np.where(row_dot(tangent * weights, guess.tangent * weights) < 0, -1.0, 1.0)
        tangent *= (orientation / row_norm(tangent * problem.weights(x)))[:, None]
        converged = converged & np.isfinite(tangent).all(axis=1)

        sign, logarithm = np.linalg.slogdet(np.nan_to_num(matrices))
        logarithm = logarithm + np.log(row_sizes).sum(axis=1)
        determinant = orientation * sign * np.exp(np.clip(logarithm, -LARGEST_LOG_DETERMINANT, LARGEST_LOG_DETERMINANT))
    return CurvePoints(x, tangent, guess.context, guess.curve), np.where(converged, determinant, 0.0)


def null_vectors(problem: ContinuationProblem, x: np.ndarray, context: Any) -> np.ndarray:
    """Return the null vector of DF at each point, of unit weighted length and of either sign."""
    if len(x) > problem.most_points:
        return np.concatenate([null_vectors(problem, x[rows], context[rows]) for rows in problem.batches(len(x))])
    weights = problem.weights(x)
    with np.errstate(all="ignore"):
        jacobian = problem.system(x, x, context)[1]
        matrix = bordered_matrix(jacobian, weights, np.zeros_like(x))[0]
    return np.linalg.svd(finite_part(matrix)).Vh[:, -1] / weights


def initial_points(problem: ContinuationProblem, x: np.ndarray, context: Any) -> CurvePoints:
    """Correct guesses that have no tangent yet, and return those that reach a curve within the bounds.

    Each tangent points towards larger values of the last parameter.
    """
    tangent = null_vectors(problem, x, context)
    tangent *= np.where(tangent[:, -1:] < 0, -1.0, 1.0)
    points, determinant = corrected(problem, CurvePoints(x, tangent, context, np.arange(len(x))))
    return points[(determinant != 0) & within_bounds(problem, points.x)]
