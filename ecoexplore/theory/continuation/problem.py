"""The definition of a continuation problem, and the points on its solution curves.

A curve is the solution set of F(x) = 0, which is m equations in m + 1 unknowns. The last one or two unknowns are the
free parameters. Equilibria, cycles and bifurcation curves differ only in their `ContinuationProblem`.

Every length in this package is a weighted one: the length of dx at x is |weights(x) dx|. The *slope* of a curve is the
length of the parameters' part of its unit tangent. It is 1 where only the parameters change, and 0 at a fold.
"""

import abc
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecoexplore.engine.batch import Batch, row_dot
from ecoexplore.engine.newton import RANK_TOLERANCE

# The longest step by default. The unknowns are mostly logarithms, so this changes a population by about a third.
LONGEST_STEP = 0.3
# Below this slope the parameters are nearly constant, so that there is little to resolve and steps may be longer.
NEARLY_VERTICAL = 1e-3
# A parameter that is outside its bounds by this fraction of the range has only been rounded across them.
BOUND_ROUNDING = 1e-12
# A vertex within this fraction of the range from one of its ends has reached that end.
AT_END = 1e-6


@dataclass
class CurvePoints(Batch):
    """Points on several curves. Those of one curve are adjacent and in order."""

    x: np.ndarray  # (points, unknowns), with the free parameters last
    tangent: np.ndarray  # (points, unknowns), of unit weighted length
    # What the problem must know about each point's curve, such as its face. It is a `Batch` or an array with a row for
    # each point, and is constant along a curve. The general method only carries it along.
    context: Any
    curve: np.ndarray  # (points,): the number of the curve


class ContinuationProblem(abc.ABC):
    """A system F(x) = 0 to continue, with the settings of the step control that suit it."""

    low: np.ndarray  # (free parameters,): their lower bounds
    high: np.ndarray  # (free parameters,): their upper bounds

    # The corrector stops at a Newton step of this length. The error that remains is about its square.
    tolerance = 1e-7
    # The angle in radians by which the tangent should turn in a step. A cubic through two vertices then errs by 1e-5.
    turn = 0.12
    # The bordered matrix counts as singular if its singular values span more than this ratio.
    rank_tolerance = RANK_TOLERANCE
    # A curve has stalled when its step falls below this length, which is about the error of the corrector.
    shortest = 1e-7
    # The most steps on one curve, so that every call ends.
    most_steps = 3000
    # A curve ends as an asymptote once its slope has stayed below `idle_slope` for the length `idle_length`. An
    # example is a population on its way to zero in logarithmic coordinates.
    idle_slope = 1e-8
    idle_length = 4.0
    # A curve may be on an asymptote once its slope has stayed below `flat_slope` for `flat_length`, as that of a fold
    # does not. It then ends as soon as its error is no longer small beside its slope.
    flat_slope = 1e-2
    flat_length = 1.0
    # Where the determinant of the bordered matrix nears zero or changes sign, there is a branch point or a narrow gap
    # between two curves. Steps shrink to this length there, which tells the two apart and keeps to the same curve.
    crossing_step = np.inf
    # A step shorter than this is accepted however sharply it turns, for a problem whose tangents are inexact. If it is
    # 0, the tangents are trusted, and a sharp turn is taken for a corner of piecewise smooth equations.
    rough_step = 0.0
    # The corrector takes at most this many points at once.
    most_points = sys.maxsize

    @abc.abstractmethod
    def system(self, x: np.ndarray, guess: np.ndarray, context: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals F (points, m) and their Jacobians (points, m, m + 1).

        `guess` is the predicted point from which the corrector began, to which a phase condition can refer.
        """

    @abc.abstractmethod
    def weights(self, x: np.ndarray) -> np.ndarray:
        """Return the factor (points, unknowns) by which each unknown is multiplied to measure lengths."""

    def longest(self, points: CurvePoints) -> np.ndarray:
        """Return the longest step that is allowed from each point."""
        return np.where(self.slope(points) < NEARLY_VERTICAL, self.idle_length / 2, LONGEST_STEP)

    def finished(self, before: CurvePoints, after: CurvePoints) -> np.ndarray:
        """Return whether each curve should end after this step, for a reason that is the problem's own."""
        return np.zeros(len(after), bool)

    def may_lose_digits(self, points: CurvePoints) -> np.ndarray:
        """Return whether the equations near each point may be far less exact than the size of their terms suggests."""
        return np.ones(len(points), bool)

    def batches(self, count: int) -> list[slice]:
        """Return slices that cut that many points into batches of up to `most_points`."""
        return [slice(first, first + self.most_points) for first in range(0, count, self.most_points)]

    def exhausted(self) -> bool:
        """Return whether the budget of work is spent, so that a rejected step is not tried again."""
        return False

    def parameter_tangent(self, points: CurvePoints) -> np.ndarray:
        """Return the parameters' part (points, free parameters) of the weighted unit tangent."""
        return (points.tangent * self.weights(points.x))[:, -len(self.low) :]

    def slope(self, points: CurvePoints) -> np.ndarray:
        """Return how fast the parameters change along the curve, from 0 to 1."""
        return row_norm(self.parameter_tangent(points))

    @property
    def detects_corners(self) -> bool:
        """Whether the tangents are exact enough for a sharp turn to mean a corner."""
        return self.rough_step == 0


def within_bounds(problem: ContinuationProblem, x: np.ndarray, margin: float = BOUND_ROUNDING) -> np.ndarray:
    """Return whether each point's parameters are within their bounds, widened by that fraction of the range."""
    values = x[:, -len(problem.low) :]
    slack = margin * (problem.high - problem.low)
    return ((values >= problem.low - slack) & (values <= problem.high + slack)).all(axis=1)


def clipped_to_bounds(problem: ContinuationProblem, x: np.ndarray) -> np.ndarray:
    """Return the points with their parameters moved to the nearest values within the bounds."""
    free = len(problem.low)
    return np.concatenate([x[:, :-free], x[:, -free:].clip(problem.low, problem.high)], axis=1)


def row_norm(vectors: np.ndarray) -> np.ndarray:
    """Return the Euclidean length of each row."""
    return np.sqrt(row_dot(vectors, vectors))
