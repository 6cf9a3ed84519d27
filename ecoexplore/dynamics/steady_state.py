"""The equations of a steady state on a face, with the conserved totals held at given values.

Let F(y) be the rates, which for a map are the changes in one step (`engine/evolution.py`). Let W y be the
conserved totals (`conservation.py`), and c their values. In the unknowns x = y / scale, the system is

    Fᵢ(y) = 0      for each free state i,
    Δxᵢ = 0        for each other state, which Newton's method therefore leaves on its face,
    W y - c = 0    for the totals.

`system_residual` and `system_jacobian` define it, on NumPy or JAX arrays with any leading axes. The rows of F are
dependent if there are totals, since W F = 0, so the system has more rows than unknowns but is consistent. It is solved
by least squares, which lets each run of a batch have its own number of totals. The classifier, the search for several
attractors and the sensitivities all use it in this form.

Two callers need a square system, and use a variant with the same roots:

- `square_residual` lets each total replace one row of F. It is for JAX's implicit differentiation, where the number of
  totals is known in advance.
- `SteadyStateSystem` works in logarithms, for the global search and for continuation, which cross many decades. The
  search chooses the rows to replace anew at each point. Continuation must not switch rows along a curve, so it holds
  the totals by a penalty.
"""

import numpy as np

from ecoexplore.dynamics.conservation import (
    echelon_form,
    projector_onto_totals,
    projector_rank,
    total_values,
    totals_conserved_at,
)
from ecoexplore.dynamics.faces import face_block
from ecoexplore.dynamics.representative_cells import representative_parameters
from ecoexplore.dynamics.spectra import sorted_eigenvalues, with_totals_last
from ecoexplore.engine.evolution import Array, DiscreteTime
from ecoexplore.engine.vector_field import INSIDE, flushed, inflow, linearised, linearised_near_face
from ecoexplore.errors import InputValueError
from ecoexplore.model.equations import Equations

# An absent state has this size when it invades alone. That is far above `INSIDE`, where the other absent states stay,
# and far below any population.
ALONE = 1e-100
# Totals are sought at this many more points than there are states, since some may lie outside the model's domain.
SPARE_POINTS = 4
# An entry of a projector below this is rounding error. It is set to zero, so that it couples no blocks of a Jacobian.
PROJECTOR_ROUNDING = 1e-15
# Projectors that differ by less than this differ only by rounding, so the totals do not depend on the parameters.
SAME_PROJECTOR = 1e-11
# Multipliers whose moduli agree to about this fraction are put in order of their angles. A species that breeds once in
# its life has several with one modulus, and rounding error would shuffle them from one point to the next.
TIED_MULTIPLIERS = 1e-11


def system_residual(residual: Array, *, free: Array | None = None, excess: Array | None = None) -> Array:
    """Return the residual (..., states + totals) of the steady-state system, given the rates F(y).

    `free` (..., states) is True for the unknown states, and by default all are. `excess` (..., totals) is W y - c.
    """
    xp = residual.__array_namespace__()
    if free is not None:
        residual = xp.where(free, residual, 0.0)
    if excess is None or not excess.shape[-1]:
        return residual
    return xp.concat([residual, excess], axis=-1)


def system_jacobian(jacobian: Array, scale: Array, *, free: Array | None = None, totals: Array | None = None) -> Array:
    """Return the derivative (..., states + totals, states) of `system_residual` by x = y / scale.

    `jacobian` is that of the model's f, and `totals` (..., totals, states) holds the weights W.
    """
    xp = jacobian.__array_namespace__()
    matrix = jacobian * scale[..., None, :]
    if free is not None:
        matrix = face_block(matrix, free)
        scale = scale * free
    if totals is None or not totals.shape[-2]:
        return matrix
    return xp.concat([matrix, totals * scale[..., None, :]], axis=-2)


def square_residual(
    equations: Equations, y: Array, value: Array, scale: Array, pivots: np.ndarray, excess: Array
) -> Array:
    """Return the residual (states,) at one point, in units of `scale`, with the totals in the rows of the `pivots`.

    There is one pivot for each total, and the columns of W at the pivots must be independent. The rows of F that are
    left out then follow from the others. `excess` (totals,) is W y - c in any units that make it of order 1.
    """
    rows = np.arange(len(y))
    rows[pivots] = len(y) + np.arange(len(pivots))
    return system_residual(value, excess=excess * scale[pivots])[rows] / scale


class SteadyStateSystem:
    """The steady-state system in square forms, for parameters like the rows of `p`.

    In a positive domain the unknowns are u = log(y / scale) and the equations are per head, F / y. No root then lies on
    a smaller face, and Lotka–Volterra equations are linear in y. In a real domain u = asinh(y / scale), and the
    equations are F / scale. An absent state has the unknown 0 and the residual 0.

    The totals keep the values that they have at the initial condition y₀, in one of two ways:

    - `system` and `pivoted` put each total W (y - y₀) in the row of its largest term, whose equation per head follows
      from the others without loss of accuracy. Newton's step then depends on no unit and on no other cell.
    - `transformed` subtracts the penalty k P (y - y₀) / scale, where P projects onto the weights. That is smooth, and
      turns the totals' zero eigenvalues negative. But the penalty competes with the rates, so where they are much
      faster than k, Newton's method converges only from very near a root.

    On a face that cannot hold the totals, either form may have a root at which they have other values.

    Arrays have one row for each point. Methods that take a `value` or a `jacobian` take those of the model's f.

    Attributes:
        scale: A typical size (states,) of each state.
        size: The number of states.
        representatives: A few rows of `p` that show every kind of face and total.
        conserves: Whether any of them has a conserved total.
        penalty_rate: The factor k, which is a typical fastest rate of the model so that the system stays well scaled.
    """

    def __init__(self, equations: Equations, p: np.ndarray, scale: np.ndarray) -> None:
        self.equations = equations
        self.scale = scale
        self.size = len(scale)
        self.representatives = representative_parameters(equations, p, scale)
        self._samples = self.point(np.random.default_rng(0).normal(size=(self.size + SPARE_POINTS, self.size)), True)
        weights = totals_conserved_at(equations, self.representatives, self._samples)
        projectors = self._projectors_onto(weights)
        is_constant = np.allclose(projectors, projectors[0], rtol=0, atol=SAME_PROJECTOR)
        self._constant_weights = weights[0] if is_constant else None
        self._constant_projector = projectors[0] if is_constant else None
        self.conserves = bool(projectors.any())
        self.penalty_rate = self._typical_fastest_rate() if self.conserves else 1.0

    def point(self, u: np.ndarray, present: np.ndarray | bool) -> np.ndarray:
        """Return the states y for the unknowns u, with the absent ones exactly zero."""
        if self.equations.positive:
            return np.where(present, self.scale * np.exp(u), 0.0)
        return self.scale * np.sinh(u)

    def unknowns(self, y: np.ndarray) -> np.ndarray:
        """Return the unknowns u for the states y."""
        if self.equations.positive:
            return np.log(np.where(y > 0, y / self.scale, 1.0))
        return np.arcsinh(y / self.scale)

    def dy_du(self, y: np.ndarray) -> np.ndarray:
        """Return the derivative of each state by its unknown. An absent state gets its scale."""
        return np.where(y > 0, y, self.scale) if self.equations.positive else np.hypot(y, self.scale)

    def divisor(self, y: np.ndarray) -> np.ndarray:
        """Return what each row of F is divided by."""
        return y if self.equations.positive else np.broadcast_to(self.scale, y.shape)

    def system(
        self, u: np.ndarray, present: np.ndarray, p: np.ndarray, start: np.ndarray, pivot_at: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals and their Jacobians by u, with the totals of the initial conditions `start`.

        To compare two points, give both the same states `pivot_at`, at which the totals' rows are then chosen.
        """
        y = np.where(present, self.point(u, present), INSIDE)
        value, jacobian = linearised_near_face(self.equations, y, p, ~present)
        return self.pivoted(y, present, p, start, value, jacobian, pivot_at)

    def pivoted(
        self,
        y: np.ndarray,
        present: np.ndarray,
        p: np.ndarray,
        start: np.ndarray,
        value: np.ndarray,
        jacobian: np.ndarray,
        pivot_at: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what `system` does, for a caller that has already evaluated the model at `y`."""
        residual, matrix = self._without_totals(y, value, jacobian)
        if self.conserves:
            weights, pivots = self.totals_on_face(y if pivot_at is None else pivot_at, present, p)
            point, total = np.nonzero(pivots >= 0)
            row = pivots[point, total]
            residual[point, row] = total_values(weights, y - start)[point, total]
            matrix[point, row] = weights[point, total] * self.dy_du(y)[point]
        return np.where(present, residual, 0.0), face_block(matrix, present)

    def totals_on_face(self, y: np.ndarray, present: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the `echelon_form` of the totals at `y`. A total with no present state has the pivot -1."""
        return echelon_form(self._weights(p), np.where(present, self.dy_du(y), 0.0))

    def transformed(
        self,
        y: np.ndarray,
        present: np.ndarray,
        p: np.ndarray,
        start: np.ndarray,
        value: np.ndarray,
        jacobian: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals and their Jacobians by u, with the totals held by the penalty."""
        residual, matrix = self._without_totals(y, value, jacobian)
        if self.conserves:
            residual = residual - self.penalty(y, p, start)
            matrix = matrix - self.penalty_rate * self.projector(p) * (self.dy_du(y) / self.scale)[:, None]
        return np.where(present, residual, 0.0), face_block(matrix, present)

    def penalty(self, y: np.ndarray, p: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Return the term k P (y - y₀) / scale that holds the totals."""
        return self.penalty_rate * self.level_error(y, p, start)

    def level_error(self, y: np.ndarray, p: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Return P (y - y₀) / scale, the displacement of `y` from the points that have the totals of `start`."""
        return np.einsum("mij,mj->mi", self.projector(p), (y - start) / self.scale)

    def projector(self, p: np.ndarray) -> np.ndarray:
        """Return the orthogonal projectors P (points, states, states) onto the totals' weights, in units of `scale`."""
        if self._constant_projector is None:
            return self._projectors_onto(self._weights(p))
        return np.broadcast_to(self._constant_projector, (len(p), self.size, self.size))

    def count_totals(self, p: np.ndarray) -> np.ndarray:
        """Return the number (points,) of conserved totals."""
        return projector_rank(self.projector(p))

    def linearised(self, y: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the model's f and its Jacobian at equilibria, with limits in place of 0/0 on a face.

        Such a limit depends on the direction of approach. The column of each absent state is the limit as that state
        invades alone, so it says nothing about states that invade together.
        """
        value, jacobian = linearised(self.equations, y, p)
        undefined = np.flatnonzero(~np.isfinite(np.einsum("mij->m", jacobian) + np.einsum("mi->m", value)))
        if self.equations.positive and len(undefined):
            value[undefined], jacobian[undefined] = self._limits_on_face(y[undefined], p[undefined])
        return value, jacobian

    def held_jacobian(self, jacobian: np.ndarray, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Return the Jacobians by y of F with the penalty, in which the totals' modes decay."""
        if not self.conserves:
            return jacobian
        return jacobian - (self.holding_rate(y) * self.divisor(y))[..., None] * self.projector(p) / self.scale

    def holding_rate(self, y: np.ndarray) -> np.ndarray:
        """Return the factor k (points, 1) of `held_jacobian`. A map's keeps the totals' multipliers between 0 and 1."""
        if not self.equations.discrete:
            return np.full((len(y), 1), self.penalty_rate)
        return 1 / np.maximum(self.divisor(y) / self.scale, 1.0).max(axis=1, keepdims=True)

    def eigenvalues(self, jacobian: np.ndarray, p: np.ndarray, face: np.ndarray) -> np.ndarray:
        """Return the eigenvalues of the Jacobians of F by falling growth rate, then an exact 0 for each total."""
        values = sorted_eigenvalues(jacobian, face)
        if self.equations.discrete:
            values = by_falling_multiplier(values)
        return with_totals_last(values, self.count_totals(p)) if self.conserves else values

    def _without_totals(self, y: np.ndarray, value: np.ndarray, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return F over its `divisor`, and the Jacobian of that by u."""
        divisor = self.divisor(y)
        residual = value / divisor
        matrix = system_jacobian(jacobian, self.dy_du(y)) / divisor[..., None]
        if not self.equations.positive:
            return residual, matrix
        # The divisor depends on the unknown too, and the quotient rule gives this term.
        diagonal = np.arange(self.size)
        matrix[:, diagonal, diagonal] -= residual
        return flushed(residual), flushed(matrix)

    def _limits_on_face(self, y: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        absent = y == 0
        inside = np.where(absent, INSIDE, y)
        value, jacobian = linearised_near_face(self.equations, inside, p, absent)
        point, invader = np.nonzero(absent)
        invasion = np.arange(len(point))
        invaded = inside[point]
        invaded[invasion, invader] = ALONE
        _, invaded_jacobian = linearised(self.equations, invaded, p[point])
        jacobian[point, :, invader] = invaded_jacobian[invasion, :, invader]
        return np.where(absent, inflow(self.equations, y, p, absent), value), flushed(jacobian)

    def _weights(self, p: np.ndarray) -> np.ndarray:
        if self._constant_weights is None:
            return totals_conserved_at(self.equations, p, self._samples)
        return np.broadcast_to(self._constant_weights, (len(p), *self._constant_weights.shape))

    def _projectors_onto(self, weights: np.ndarray) -> np.ndarray:
        projectors = projector_onto_totals(weights * self.scale)
        return np.where(np.abs(projectors) > PROJECTOR_ROUNDING, projectors, 0.0)

    def _typical_fastest_rate(self) -> float:
        """Return the median over the sample points of the Jacobian's largest diagonal entry, or 1 if that is 0."""
        p = np.repeat(self.representatives[:1], len(self._samples), axis=0)
        jacobian = linearised(self.equations, self._samples, p)[1]
        fastest = np.abs(np.nan_to_num(jacobian.diagonal(0, 1, 2))).max(axis=1)
        return float(np.median(fastest)) or 1.0


def by_falling_multiplier(eigenvalues: np.ndarray) -> np.ndarray:
    """Return each row of a map's eigenvalues λ with the largest |1 + λ| first, and any NaN last."""
    rule = DiscreteTime()
    growth = rule.growth_rates(eigenvalues) - TIED_MULTIPLIERS * np.abs(rule.frequencies(eigenvalues))
    order = np.lexsort([-eigenvalues.imag, -growth])
    return np.take_along_axis(eigenvalues, order, axis=1)


def typical_sizes(y: np.ndarray) -> np.ndarray:
    """Return a scale (states,) from points (points, states): the median size of each state where it is not zero.

    A state that is zero at every point gets the geometric mean of the others' sizes.
    """
    sizes = np.array([np.median(column[column > 0]) if (column > 0).any() else 0.0 for column in np.abs(y).T])
    default = np.exp(np.log(sizes[sizes > 0]).mean()) if sizes.any() else 1.0
    return np.where(sizes > 0, sizes, default)


def check_autonomous(equations: Equations, verb: str) -> None:
    """Raise an `InputValueError` that names the public function `verb` if the rates depend on time."""
    if equations.time_dependent:
        raise InputValueError(
            f"`{verb}` needs a model that does not depend on t, since a forced one has no equilibria. "
            "Remove the forcing, or use `sweep` or `intervals`."
        )
