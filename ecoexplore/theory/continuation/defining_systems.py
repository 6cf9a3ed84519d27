"""Bifurcations of equilibria in two parameters as a continuation problem, with tests for codimension two.

Each defining system is the steady-state equations and one more, on the diagonal block of the Jacobian whose eigenvalue
is critical. That is a minimally augmented system:

- at a zero eigenvalue, the block's determinant vanishes;
- at a Hopf point, the product of all sums λᵢ + λⱼ does, which is the determinant of the bialternate product.

For a map, whose multipliers are μ = 1 + λ, there are two more:

- at a period doubling, the determinant of the block plus twice the identity vanishes;
- at a Neimark–Sacker point, the product of all μᵢ μⱼ − 1 does.

The added equation is differentiated by finite differences. A curve of folds or of Hopf points ends at a corner of the
rates, where that equation jumps.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ecoexplore.engine.batch import Batch, finite_part
from ecoexplore.theory.continuation.normal_forms import SMALLEST_RATE, TaylorExpansion
from ecoexplore.theory.continuation.parameter_space import DIFFERENCE_STEP, ParameterSpace
from ecoexplore.theory.continuation.problem import ContinuationProblem, CurvePoints

# One-sided differences that are apart by this many times the gradient's size have a jump between them.
JUMP = 3.0
# The states outside the critical block are given the eigenvalue −(this × the block's norm). Neither it nor its sum
# with an eigenvalue of the block can then be near zero.
OUTSIDE_DECAY = 9
# A factor λ in a product is scaled to λ / (|λ| + this × a typical size), which is near ±1 unless λ is critical.
FACTOR_FLOOR = 1e-3

# The columns of the test functions. The comments say where each vanishes.
OTHER_EIGENVALUES = 0  # their product: at a Bogdanov–Takens point on a fold curve, or a zero-Hopf point on a Hopf curve
SQUARED_FREQUENCY = 1  # at a Bogdanov–Takens point on a Hopf curve, and where a map's critical pair becomes real
FIRST_LYAPUNOV = 2  # at a Bautin point, a Chenciner point or a generalised flip
FIRST_SLOPE = 3  # the tangent's component in the first parameter; at a cusp, as does that in the second
SECOND_SLOPE = 4
# The size below which each is rounding error. The slopes come from differences, and so have fewer digits.
TEST_NOISE = (1e-7, 0, 0, 1e-5, 1e-5)


@dataclass
class BifurcationContext(Batch):
    """What is constant along a bifurcation curve. Each field is a mask (points, states)."""

    present: np.ndarray
    block: np.ndarray  # the diagonal block of the Jacobian whose eigenvalue is critical
    involved: np.ndarray  # the present states and any invaders


class EigenvalueProducts(NamedTuple):
    """Products of the eigenvalues of the critical block."""

    critical: np.ndarray  # of the critical ones: ω² on a Hopf curve, and 2 − 2 cos θ on a Neimark–Sacker curve
    others: np.ndarray  # of the others, each scaled to a modulus below 1


class DefiningSystem(ContinuationProblem):
    """One kind of bifurcation of equilibria. The unknowns are those of `SteadyStateSystem`, and both parameters.

    `kind` is "hopf", "saddle-node", "invasion" (the critical block is absent) or "branch" (two branches cross within a
    face). A map has "period-doubling" and "neimark-sacker" in place of "hopf".
    """

    # Differences lose their digits further out on an asymptote than these allow.
    idle_slope = 3e-4
    idle_length = 1.5
    # Differences magnify the rounding error of the rates so much that it can swamp the tangent early.
    flat_slope = 0.2
    flat_length = 0.0

    def __init__(self, space: ParameterSpace, kind: str) -> None:
        self.space = space
        self.kind = kind
        self.has_pair = kind in ("hopf", "neimark-sacker")  # of critical eigenvalues
        self.shift = 2.0 if kind == "period-doubling" else 0.0  # added to the block, it makes a critical eigenvalue 0
        self.size = space.size
        self.low = space.regular_low
        self.high = space.regular_high

    def weights(self, x: np.ndarray) -> np.ndarray:
        return np.c_[np.ones((len(x), self.size)), self.space.weights(x[:, -2:])]

    def system(self, x: np.ndarray, guess: np.ndarray, context: BifurcationContext) -> tuple[np.ndarray, np.ndarray]:
        # Everything is evaluated on a stencil: the point, a step ahead in each unknown, and a step back in each. The
        # differences only steer Newton's method, and do not move its root.
        count, unknowns = x.shape
        weights = self.weights(x)
        stencil = np.concatenate([np.zeros((1, unknowns)), np.eye(unknowns), -np.eye(unknowns)])
        around = (x + DIFFERENCE_STEP * stencil[:, None] / weights).reshape(-1, unknowns)
        evaluated = self._steady_system_and_block(around, context[np.tile(np.arange(count), len(stencil))])
        residual, jacobian, matrix = (part.reshape(len(stencil), count, *part.shape[1:]) for part in evaluated)

        added = self._critical_determinant(matrix, context.block)[..., None]
        if self.kind == "branch":
            added = np.concatenate([added, _unfolding(jacobian / weights[:, None])], axis=2)
        gradients = _differences(added[0], added[1 : unknowns + 1], added[unknowns + 1 :]).transpose(1, 2, 0)
        values = np.c_[residual[0], added[0]]
        rows = np.concatenate([jacobian[0] / weights[:, None], gradients], axis=1)
        if self.kind == "branch":
            values, rows = _independent_equations(values, rows, context.present)
        return values, rows * weights[:, None]

    def finished(self, before: CurvePoints, after: CurvePoints) -> np.ndarray:
        """End a Hopf curve past a Bogdanov–Takens point, where it would go on as a curve of neutral saddles."""
        return self._oscillation(self.eigenvalue_products(after)) < 0 if self.has_pair else np.zeros(len(after), bool)

    def _oscillation(self, products: EigenvalueProducts) -> np.ndarray:
        """Return ω², or 4 sin² θ for a map. It is negative at a neutral saddle, where the critical pair is real."""
        return products.critical if self.kind == "hopf" else products.critical * (4 - products.critical)

    def frequency(self, products: EigenvalueProducts) -> np.ndarray:
        """Return the angle through which the critical mode turns in unit time."""
        if self.kind == "hopf":
            return np.sqrt(np.maximum(products.critical, 0.0))
        if self.kind == "neimark-sacker":
            return np.arccos(np.clip(1 - products.critical / 2, -1, 1))
        return np.full(len(products.critical), np.pi if self.kind == "period-doubling" else 0.0)

    def tests(self, points: CurvePoints) -> tuple[np.ndarray, np.ndarray]:
        """Return the test functions for codimension two, with NaN for those that do not apply, and their noise."""
        values = np.full((len(points), len(TEST_NOISE)), np.nan)
        products = self.eigenvalue_products(points)
        if self.has_pair:
            oscillates = self._oscillation(products) > 0
            lyapunov = self.expansion(points, self.frequency(products)).first_lyapunov()
            values[:, OTHER_EIGENVALUES] = np.where(oscillates, products.others, np.nan)
            values[:, SQUARED_FREQUENCY] = self._oscillation(products)
            values[:, FIRST_LYAPUNOV] = np.where(oscillates, lyapunov, np.nan)
        elif self.kind == "period-doubling":
            values[:, OTHER_EIGENVALUES] = products.others
            values[:, FIRST_LYAPUNOV] = self.expansion(points, self.frequency(products)).first_lyapunov()
        elif self.kind == "saddle-node":
            values[:, OTHER_EIGENVALUES] = products.others
            values[:, [FIRST_SLOPE, SECOND_SLOPE]] = self.parameter_tangent(points)
        return values, np.broadcast_to(TEST_NOISE, values.shape)

    def expansion(self, points: CurvePoints, frequency: np.ndarray) -> TaylorExpansion:
        """Return the Taylor expansion of the rates around these points."""
        y = self.space.steady.point(points.x[:, :-2], points.context.present)
        return TaylorExpansion(self.space, y, points.x[:, -2:], points.context.involved, frequency)

    def eigenvalue_products(self, points: CurvePoints) -> EigenvalueProducts:
        """Return the products of the critical eigenvalues, and of the block's other ones."""
        matrix = finite_part(self._steady_system_and_block(points.x, points.context)[2])
        norm = np.abs(matrix).sum(axis=2).max(axis=1, keepdims=True) + SMALLEST_RATE
        eigenvalues = self._padded_eigenvalues(matrix, points.context.block, norm)
        critical = self.is_critical(eigenvalues)
        others = np.where(critical, 1.0, eigenvalues / (np.abs(eigenvalues) + FACTOR_FLOOR * norm))
        return EigenvalueProducts(np.where(critical, eigenvalues, 1.0).prod(axis=1).real, others.prod(axis=1).real)

    def is_critical(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Mark in each row the eigenvalue nearest to zero, or the two that come nearest to being a critical pair."""
        columns = np.arange(self.size)
        if not self.has_pair:
            return columns == np.abs(eigenvalues).argmin(axis=1)[:, None]
        first, second = np.triu_indices(self.size, 1)
        pair = np.abs(self._pair_sums(eigenvalues[:, first], eigenvalues[:, second])).argmin(axis=1)
        return (columns == first[pair, None]) | (columns == second[pair, None])

    def _pair_sums(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return λᵢ + λⱼ, or μᵢ μⱼ − 1 for a map."""
        return first + second if self.kind == "hopf" else first + second + first * second

    def _padded_eigenvalues(self, matrix: np.ndarray, block: np.ndarray, norm: np.ndarray) -> np.ndarray:
        """Return each block's eigenvalues, and one that is never critical for each other state.

        `norm` is (points, 1). On a Neimark–Sacker curve the other states get the multiplier 0.
        """
        decay = 1.0 if self.kind == "neimark-sacker" else OUTSIDE_DECAY * norm
        return np.linalg.eigvals(matrix - np.eye(block.shape[1]) * (~block * decay)[:, None])

    def _steady_system_and_block(
        self, x: np.ndarray, context: BifurcationContext
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the steady-state residuals, their Jacobians, and the critical block with zeros around it."""
        present = context.present
        block = context.block
        residual, jacobian = self.space.system(x[:, :-2], present, x[:, -2:])
        # The Jacobian of per-capita rates by logarithms has the model's eigenvalues at an equilibrium, and keeps its
        # digits where a population is nearly gone. It serves neither for absent states nor in a real domain.
        matrix = jacobian[..., :-2].copy()
        rows = ~(block & present).any(axis=1) | (not self.space.equations.positive)
        rows |= self.space.equations.discrete  # The penalty on a map's totals could put a multiplier at -1.
        if rows.any():
            y = self.space.steady.point(x[rows, :-2], present[rows])
            units = self.space.steady.dy_du(y)
            matrix[rows] = self.space.jacobians(y, x[rows, -2:]) * units[:, None] / units[..., None]
        matrix += self.shift * np.eye(self.size)
        return residual, jacobian, np.where(block[:, None] & block[..., None], matrix, 0.0)

    def _critical_determinant(self, matrix: np.ndarray, block: np.ndarray) -> np.ndarray:
        """Return the added equation (stencil, points), from the blocks (stencil, points, states, states).

        Its scale comes from the stencil's centre alone, so that the scaling does not enter the differences.
        """
        finite = np.isfinite(matrix).all(axis=(2, 3))
        matrix = np.where(finite[..., None, None], matrix, 0.0)
        row_sizes = np.abs(matrix[0]).sum(axis=2)
        if self.has_pair:
            eigenvalues = self._padded_eigenvalues(matrix, block, row_sizes.max(axis=1, keepdims=True))
            first, second = np.triu_indices(self.size, 1)
            sums = self._pair_sums(eigenvalues[..., first], eigenvalues[..., second])
            moduli = np.abs(eigenvalues[0])
            sizes = np.abs(sums[0]) + FACTOR_FLOOR * (moduli[:, first] + moduli[:, second])
            determinant = (sums / sizes).prod(axis=2).real
        else:
            # A block of one entry is not divided by that entry, which would leave only its sign.
            is_scaled = (row_sizes > 0) & (block.sum(axis=1) > 1)[:, None]
            scaled = matrix / np.where(is_scaled, row_sizes, 1.0)[..., None]
            determinant = np.linalg.det(scaled + np.eye(self.size) * ~block[:, None])
        return np.where(finite, determinant, np.nan)


def _differences(centre: np.ndarray, ahead: np.ndarray, behind: np.ndarray) -> np.ndarray:
    """Return central differences along the first axis, or one-sided ones where the other side lies beyond a jump.

    The Jacobian jumps at a corner of the rates. A difference across that is so large that Newton's step would pass
    for converged anywhere. The model may also be undefined beyond the end of a range.
    """
    forward = (ahead - centre) / DIFFERENCE_STEP
    backward = (centre - behind) / DIFFERENCE_STEP
    smaller = np.where((np.abs(forward) < np.abs(backward)) | np.isnan(backward), forward, backward)
    smooth = np.abs(forward - backward) <= JUMP * np.abs(smaller).max(axis=0)
    return np.where(smooth, (forward + backward) / 2, smaller)


def _unfolding(jacobian: np.ndarray) -> np.ndarray:
    """Return w · F_μ for both parameters on a stencil, which vanishes where two branches cross (Moore 1980).

    w is the left null vector of the Jacobian by the states, with the sign that it has at the stencil's centre.
    """
    left = np.linalg.svd(finite_part(jacobian[..., :-2])).U[..., -1]
    left = left * np.sign(np.einsum("smi,mi->sm", left, left[0]))[..., None]
    return np.einsum("smi,smik->smk", left, jacobian[..., -2:])


def _independent_equations(values: np.ndarray, rows: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reduce the states + 3 equations of a curve of branch points to the states + 1 combinations that matter most.

    They are too many, since such a curve persists only under a symmetry or an invariant set, but they agree wherever
    it does persist. The combinations are the leading left singular vectors of their Jacobian `rows`.
    """
    sizes = np.abs(finite_part(rows)).max(axis=2)
    # The rates and the two unfolding equations share one scale, so that a row which vanishes is not magnified.
    is_rate = np.c_[present, np.tile([False, True, True], (len(rows), 1))]
    sizes = np.maximum(np.where(is_rate, (sizes * is_rate).max(axis=1, keepdims=True), sizes), np.finfo(float).tiny)
    values = values / sizes
    rows = rows / sizes[..., None]
    combinations = np.linalg.svd(finite_part(rows)).U[..., : present.shape[1] + 1]
    return np.einsum("mik,mi->mk", combinations, values), np.einsum("mik,mij->mkj", combinations, rows)
