"""Equilibria along one parameter as a continuation problem, with their eigenvalues as test functions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ecoexplore.dynamics.face_lattice import FaceLattice
from ecoexplore.dynamics.spectra import ZERO_WITH_MARGIN
from ecoexplore.engine.batch import Batch
from ecoexplore.engine.evolution import evolution_of
from ecoexplore.engine.newton import generic_direction
from ecoexplore.theory.continuation.face_spectra import FaceSpectra
from ecoexplore.theory.continuation.parameter_space import ParameterSpace
from ecoexplore.theory.continuation.problem import ContinuationProblem, CurvePoints
from ecoexplore.theory.lotka_volterra import has_shortcuts

# An eigenvalue or an entry beyond this size stands for an infinite one, such as the derivative of sqrt(x) at 0.
HUGE = 1e30
# The corrector leaves this error in a vertex: the square of its tolerance, times a large curvature.
VERTEX_ERROR = 1e-12
# Rounding error is measured over moves of these lengths. The trapezoidal rule errs by their cubes, below VERTEX_ERROR.
SHORT_MOVES = np.array([1.3e-5, 2.9e-5, 4.7e-5])
# The measured rounding error is multiplied by this, since a few samples of it may all be small.
NOISE_MARGIN = 30.0
# At a slope below this, a branch has reached the limit of its asymptote to the corrector's tolerance.
VERTICAL_SLOPE = 1e-7
# The Jacobians of one batch hold about this many entries (1 MB), so that they stay in the processor's cache. But a
# batch has at least this many points, since each costs some calls of NumPy.
BATCH_ENTRIES = 2**17
FEWEST_BATCH_POINTS = 64
# Rates per head that are linear in the states lose digits only towards a pole, where a state's logarithm exceeds this.
TOWARDS_POLE = 4.0


@dataclass
class EquilibriumContext(Batch):
    """What is constant along a curve of equilibria."""

    present: np.ndarray  # (points, states): the face
    fixed_values: np.ndarray  # (points, free parameters), with 0 for the one that moves


class EquilibriumPoints(NamedTuple):
    """Points of a curve of equilibria in the model's own terms."""

    y: np.ndarray  # (points, states)
    present: np.ndarray  # (points, states)
    values: np.ndarray  # (points, free parameters)


class EquilibriumCurves(ContinuationProblem):
    """The equilibria on a face as the free parameter number `axis` moves.

    The unknowns are those of `SteadyStateSystem`, and then the parameter. In a positive domain they are logarithms, so
    a branch that leaves its face through a transcritical bifurcation is an asymptote.
    """

    # This is short enough to find the gap in a pitchfork whose symmetry is broken by 1e-7.
    crossing_step = 2e-4

    def __init__(self, space: ParameterSpace, faces: FaceLattice, axis: int = 0) -> None:
        self.space = space
        self.faces = faces
        self.axis = axis
        self.size = space.size
        self.evolution = evolution_of(space.equations)
        self.low = space.regular_low[[axis]]
        self.high = space.regular_high[[axis]]
        self.most_points = max(BATCH_ENTRIES // (self.size + 1) ** 2, FEWEST_BATCH_POINTS)
        self._is_linear = has_shortcuts(space.steady, faces.present)
        self.spectra = FaceSpectra(self.size, space.equations.discrete)

    def packed(self, y: np.ndarray, present: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, EquilibriumContext]:
        """Return the unknowns and the context of these equilibria."""
        fixed_values = np.where(np.arange(values.shape[1]) == self.axis, 0.0, values)
        return np.c_[self.space.steady.unknowns(y), values[:, self.axis]], EquilibriumContext(present, fixed_values)

    def unpacked(self, points: CurvePoints) -> EquilibriumPoints:
        """Return the equilibria at these points of curves."""
        present = points.context.present
        y = self.space.steady.point(points.x[:, :-1], present)
        return EquilibriumPoints(y, present, self._values(points.x, points.context))

    def system(self, x: np.ndarray, guess: np.ndarray, context: EquilibriumContext) -> tuple[np.ndarray, np.ndarray]:
        residual, jacobian = self.space.system(x[:, :-1], context.present, self._values(x, context))
        return residual, jacobian[..., [*range(self.size), self.size + self.axis]]

    def weights(self, x: np.ndarray) -> np.ndarray:
        weights = np.ones_like(x)
        weights[:, -1] = self.space.weights(x[:, -1:])[:, self.axis]
        return weights

    def may_lose_digits(self, points: CurvePoints) -> np.ndarray:
        return points.x[:, :-1].max(axis=1) > TOWARDS_POLE if self._is_linear else np.ones(len(points), bool)

    def tests(self, points: CurvePoints) -> tuple[np.ndarray, np.ndarray]:
        """Return the test functions, which are the growth rates of all the modes, and their rounding errors.

        The usual tests are the determinants of the Jacobian and of its bialternate product. Unlike those, growth rates
        show two eigenvalues that cross at once, and do not vanish at a neutral saddle.
        """
        eigenvalues, noise = self.spectrum(points)
        return self.evolution.growth_rates(eigenvalues), np.broadcast_to(noise[:, None], eigenvalues.shape)

    def spectrum(self, points: CurvePoints) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues (points, states), and the size (points,) below which a growth rate is rounding error.

        The eigenvalues of each diagonal block stand in the columns of its states, so that each column changes
        continuously along a curve. The call also updates what `spectra` knows.
        """
        if len(points) > self.most_points:
            revisions = -1
            while revisions != self.spectra.revisions:  # Every batch of one curve must get the same blocks.
                revisions = self.spectra.revisions
                spectra, noises = zip(*(self.spectrum(points[rows]) for rows in self.batches(len(points))))
            return np.concatenate(spectra), np.concatenate(noises)
        y, present, values = self.unpacked(points)
        jacobians = self.space.jacobians(y, values)
        eigenvalues = self.spectra.eigenvalues(jacobians, present)

        # The eigenvalues may all be far smaller than the terms that cancel in them, as when a rate tends to zero.
        units = self.space.steady.dy_du(y)
        terms = np.abs(jacobians * units[:, None] / units[..., None])
        terms = np.where(present[:, None] & present[..., None] & (terms < HUGE), terms, 0.0)
        largest_term = terms.max(axis=(1, 2), initial=0.0)
        noise = np.maximum(ZERO_WITH_MARGIN * largest_finite_modulus(eigenvalues), VERTEX_ERROR * largest_term)
        rows = np.flatnonzero(self.slope(points) < self.flat_slope)
        rows = rows[self.may_lose_digits(points[rows])]
        if len(rows):
            noise[rows] = np.fmax(noise[rows], NOISE_MARGIN * self._measured_rounding(points[rows]))
        return eigenvalues, noise

    def _values(self, x: np.ndarray, context: EquilibriumContext) -> np.ndarray:
        values = context.fixed_values.copy()
        values[:, self.axis] = x[:, -1]
        return values

    def _measured_rounding(self, points: CurvePoints) -> np.ndarray:
        """Return the rounding error of the residuals, which a vertex passes on to its eigenvalues.

        It is what the trapezoidal rule leaves of their change over a short move. Of two opposite directions the
        better counts, since the other may cross a corner.
        """
        moves = np.r_[0.0, SHORT_MOVES, -SHORT_MOVES][:, None] * np.r_[generic_direction(self.size), 0.0]
        shifts = moves[:, None] * np.c_[points.context.present, np.zeros(len(points))]  # (moves, points, unknowns)
        x = (points.x + shifts).reshape(-1, self.size + 1)
        residual, jacobian = self.system(x, x, points.context[np.tile(np.arange(len(points)), len(moves))])
        residual = residual.reshape(len(moves), len(points), self.size)
        jacobian = jacobian.reshape(*residual.shape, self.size + 1)
        trapezoid = np.einsum("smij,smj->smi", (jacobian + jacobian[0]) / 2, shifts)
        error = np.abs(residual - residual[0] - trapezoid)[1:].max(axis=2)
        return error.reshape(2, len(SHORT_MOVES), -1).max(axis=1).min(axis=0)


def largest_finite_modulus(eigenvalues: np.ndarray) -> np.ndarray:
    """Return the largest modulus in each row, among those below HUGE."""
    moduli = np.abs(eigenvalues)
    return np.where(moduli < HUGE, moduli, 0.0).max(axis=1)
