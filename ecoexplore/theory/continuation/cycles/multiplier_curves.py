"""The curves in a plane of two parameters on which a Floquet multiplier of a cycle lies on the unit circle.

The system is minimally augmented: to the shooting equations it adds one of the products in
`bifurcation_test_functions.py`, which vanishes at a fold of cycles, a period doubling or a Neimark–Sacker bifurcation.

Newton's step and the tangent lie in the span of three vectors: the two tangents of the surface of cycles, and the
shortest step back to that surface. So the product is differenced along those alone, and its gradient costs three more
integrations however many unknowns there are. The differences only steer Newton's method, and do not move its root.

The method stalls where the critical multiplier loses its digits, as it does beside a very large one or in a canard.
"""

import numpy as np

from ecoexplore.engine.limits import NONZERO
from ecoexplore.engine.newton import least_squares
from ecoexplore.theory.continuation.cycles.bifurcation_test_functions import resident_multipliers
from ecoexplore.theory.continuation.cycles.plane_curves import PlaneCurves
from ecoexplore.theory.continuation.cycles.stroboscopic_curves import StroboscopicCurves
from ecoexplore.theory.continuation.problem import CurvePoints, row_norm

# The length of a forward difference. It is about the square root of the error with which the segments are integrated.
DIFFERENCE_STEP = 1e-5
# The multipliers may have this error at most. A curve on which they have more is ended, as it could be wrong.
LARGEST_ERROR = 1e-3


class MultiplierCurves(PlaneCurves):
    """The curves whose `word` is "cycle-fold", "period-doubling" or "neimark-sacker"."""

    def added_equation(
        self, points: CurvePoints, guess: np.ndarray, residual: np.ndarray, jacobian: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the product, and the part of its gradient that lies in the span of the three vectors."""
        count, unknowns = points.x.shape
        weights = self.weights(points.x)
        tangents = self.surface_tangents(points.x, jacobian) * weights[:, None]
        bordered = np.concatenate([jacobian / weights[:, None], tangents], axis=1)
        to_surface = least_squares(bordered, np.c_[-residual, np.zeros((count, 2))], self.rank_tolerance)[0]
        to_surface /= row_norm(to_surface)[:, None] + NONZERO
        directions = np.concatenate([tangents, to_surface[:, None]], axis=1)

        shifts = np.concatenate([np.zeros((count, 1, unknowns)), DIFFERENCE_STEP * directions], axis=1)
        stencil = points[np.repeat(np.arange(count), shifts.shape[1])]
        stencil.x += (shifts / weights[:, None]).reshape(-1, unknowns)
        stencil.x[~np.isfinite(residual).all(axis=1).repeat(shifts.shape[1])] = np.nan  # not worth an integration
        factors = self._factors(resident_multipliers(self, self.cycles_at(stencil)).values)
        factors = factors.reshape(count, shifts.shape[1], -1)
        # The scale comes from the stencil's centre alone, so that the scaling does not enter the differences.
        products = (factors / np.maximum(np.abs(factors[:, :1]), 1)).prod(axis=2).real
        slopes = (products[:, 1:] - products[:, :1]) / DIFFERENCE_STEP
        return products[:, 0], np.einsum("mk,mkj->mj", slopes, directions) * weights

    def end_words(self, before: CurvePoints, after: CurvePoints) -> np.ndarray:
        """Also end a curve whose multipliers have lost their digits, and one whose critical pair has become real."""
        words = super().end_words(before, after)
        multipliers = resident_multipliers(self, self.cycles_at(after))
        words[self._is_neutral_saddle(multipliers.values)] = "resonance"
        words[~(multipliers.error < LARGEST_ERROR)] = "stalled"
        return words

    def without_overshoot(self, points: CurvePoints, word: str) -> CurvePoints:
        """Also bisect the arc on which a Neimark–Sacker curve passes a strong resonance, and end it there."""
        if word != "resonance":
            return super().without_overshoot(points, word)

        def is_beyond(point: CurvePoints) -> bool:
            return self._is_neutral_saddle(resident_multipliers(self, self.cycles_at(point)).values)[0]

        return self.cut_by_bisection(points, is_beyond)

    def _factors(self, multipliers: np.ndarray) -> np.ndarray:
        """Return the factors (cycles, factors) of the product, one of which vanishes on the curve."""
        if self.word == "neimark-sacker":
            first, second = np.triu_indices(self.size, 1)
            return multipliers[:, first] * multipliers[:, second] - 1
        return multipliers + 1 if self.word == "period-doubling" else multipliers - 1

    def _is_neutral_saddle(self, multipliers: np.ndarray) -> np.ndarray:
        """Return whether the two multipliers whose product is 1 are real, which is no bifurcation."""
        if self.word != "neimark-sacker":
            return np.zeros(len(multipliers), bool)
        first = np.triu_indices(self.size, 1)[0][np.abs(self._factors(multipliers)).argmin(axis=1)]
        return multipliers[np.arange(len(multipliers)), first].imag == 0


class StroboscopicMultiplierCurves(MultiplierCurves, StroboscopicCurves):
    """The same curves for a map, or for a flow with periodic events."""
