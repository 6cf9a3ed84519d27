"""Sotomayor's quantities at a zero eigenvalue, and the first Lyapunov coefficient at an imaginary pair.

The formulas are those of Kuznetsov, Elements of Applied Bifurcation Theory, chapters 5 and 8. Around an equilibrium,

    f(y + x) = A x + B(x, x) / 2 + C(x, x, x) / 6 + …,

where the multilinear forms B and C come from automatic differentiation. For a map, f is the change in one step, so A
is the map's Jacobian less the identity. The coefficients mean nothing if a second eigenvalue is critical too, or if the
rates are not three times differentiable at the point.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np

from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.batch import finite_part, row_dot
from ecoexplore.theory.continuation.parameter_space import BLOCK, ParameterSpace

# An invading state is evaluated at this fraction of its scale in place of 0. Third derivatives of roots and quotients
# stay finite there.
NEARLY_ZERO = 1e-40
# Other absent states are smaller by this factor, so that a quotient of the two takes the invader's limit.
BYSTANDER_FACTOR = 1e-10
# At this fraction of its scale, rounding error costs a third derivative only half of its digits.
WELL_INSIDE = 1e-4
# The derivatives of smooth rates change by less than this fraction between there and twice as far.
SMOOTH = 0.01
# A sum that is below this fraction of its terms is zero, given how well the point itself is known.
CANCELLED = 1e-7
# The quadratic term counts as absent if the cubic takes over within this fraction of the states' sizes.
NO_QUADRATIC_RANGE = 100 * CANCELLED
# A state that takes no part is given the eigenvalue −(this × the largest entry of A), which is far from critical.
# In a map it is given the multiplier 0.
BYSTANDER_DECAY = 3
# The sign of the eigenvector is fixed by an invader's component, unless that is this many times smaller than another.
INVADER_PRIORITY = 1e6
# The scale of a matrix that is zero, so that it can be divided by.
SMALLEST_RATE = 1e-100
# Singular values below this fraction of the largest are rounding error.
SINGULAR = 1e-15
# At these angles of a map's multipliers, and within this much of them, the normal form has further resonant terms.
STRONG_RESONANCES = (0.0, 2 * np.pi / 3, np.pi / 2)
RESONANCE_WIDTH = 1e-6


class Sotomayor(NamedTuple):
    """The coefficients of the equation on the centre manifold, with A v = 0, w A = 0, |v| = 1 and w · v = 1.

    That equation is x′ = w_f_mu μ + w_df_mu_v μ x + w_d2f_vv x² / 2 + w_d3f_vvv x³ / 6 + ….
    """

    w_f_mu: np.ndarray  # It is not zero at a saddle-node.
    w_df_mu_v: np.ndarray
    w_d2f_vv: np.ndarray  # It is zero at a pitchfork or a cusp.
    w_d3f_vvv: np.ndarray  # It includes the centre manifold's curvature.
    symmetric: np.ndarray  # whether the quadratic term vanishes and the cubic does not
    has_quadratic: np.ndarray  # whether the quadratic term is more than rounding error, so that its sign is known


class TaylorExpansion:
    """The expansion of the rates around equilibria `y` (points, states), each with one critical eigenvalue or pair.

    Only the `involved` states (points, states) take part: those that are present, and any invaders. All vectors and
    matrices are in units of each state's size. The critical eigenvalue is the one nearest to i × `frequency`,
    or for a map to exp(i × `frequency`) − 1.

    Attributes:
        matrix: The Jacobians A.
        right: The critical eigenvectors, of length 1 in the model's own units.
        left: The left eigenvectors, with left · right = 1 (without conjugation).
    """

    def __init__(
        self, space: ParameterSpace, y: np.ndarray, values: np.ndarray, involved: np.ndarray, frequency: np.ndarray
    ) -> None:
        self.space = space
        self.values = values
        self.involved = involved
        self.frequency = frequency
        self.units = space.steady.dy_du(y)
        self.absent = (y == 0) & space.equations.positive
        self.y = np.where(self.absent, NEARLY_ZERO * self.units * np.where(involved, 1.0, BYSTANDER_FACTOR), y)

        matrix = space.jacobians(y, values) * self.units[:, None] / self.units[..., None]
        matrix = finite_part(np.where(involved[:, None] & involved[..., None], matrix, 0.0))
        self.rate = np.maximum(np.abs(matrix).max(axis=(1, 2), initial=0.0), SMALLEST_RATE)
        decay = 1.0 if space.equations.discrete else BYSTANDER_DECAY * self.rate[:, None, None]
        self.matrix = matrix - decay * np.eye(space.size) * ~involved[:, None]

        right = self._critical_eigenvector(self.matrix)
        left = self._critical_eigenvector(self.matrix.transpose(0, 2, 1))
        # An invader's component is made real and positive. Without an invader, the largest component is.
        pivot = (np.abs(right) * np.where(self.absent, INVADER_PRIORITY, 1.0)).argmax(axis=1)
        right = right / np.take_along_axis(right, pivot[:, None], axis=1)
        self.right = right / np.linalg.norm(right * self.units, axis=1, keepdims=True)
        self.left = left / row_dot(left, self.right)[:, None]

    def sotomayor(self) -> Sotomayor:
        """Return the coefficients at a zero eigenvalue, with the first free parameter as μ.

        The quadratic one is a = w · B(v, v). The cubic one is c = w · (C(v, v, v) + 3 B(v, h)), where the centre
        manifold's curvature h solves A h = a v − B(v, v) with w · h = 0.
        """
        space = self.space
        v = self.right.real
        w = self.left.real
        f_mu, df_mu_v, _ = self._derivatives(0 * v, v, v, space.directions[0])
        penalty_mu = space.penalty_derivatives(self.y, self.values)[..., 0] * space.steady.divisor(self.y) / self.units
        penalty_mu *= space.steady.holding_rate(self.y) / space.steady.penalty_rate
        w_f_mu = _projected_sum(w, np.where(self.absent, 0.0, f_mu - penalty_mu))

        _, quadratic, cubic = self._derivatives(v, v, v)
        a = row_dot(w, quadratic)
        v_size = np.abs(v).max(axis=1, initial=0.0)
        # Adding any multiple of v w makes A regular and leaves h as it is. This multiple has the size of A's terms.
        regular = self.matrix + (self.rate + np.abs(a) / v_size)[:, None, None] * v[..., None] * w[:, None]
        h = _solved(regular, a[:, None] * v - quadratic)
        c = _projected_sum(w, cubic, 3 * self._derivatives(v, h, v)[1])

        # The cubic term takes over at x = a / c, where the states have changed by the fraction v_size × a / c.
        symmetric = np.abs(c) > np.maximum(np.abs(a) * v_size / NO_QUADRATIC_RANGE, CANCELLED * self.rate * v_size**2)
        has_quadratic = ~symmetric & (np.abs(a) > CANCELLED * self.rate * v_size)
        return Sotomayor(w_f_mu, row_dot(w, df_mu_v), np.where(symmetric, 0.0, a), c, symmetric, has_quadratic)

    def first_lyapunov(self) -> np.ndarray:
        """Return the first Lyapunov coefficient at a pair ±iω, which is negative at a supercritical Hopf point.

        With the right and left eigenvectors q and p, it is

            Re p · [C(q, q, q̄) − 2 B(q, A⁻¹ B(q, q̄)) + B(q̄, (2iω − A)⁻¹ B(q, q))] / 2ω,

        or exactly 0 where these terms cancel to rounding error, as at a centre. For a map, see `_map_coefficient`.
        """
        if self.space.equations.discrete:
            return self._map_coefficient()
        return _projected_sum(self.left, *self._cubic_terms()) / (2 * self.frequency)

    def _map_coefficient(self) -> np.ndarray:
        """Return d of r → r (1 + d r²), which is negative at a supercritical doubling or Neimark–Sacker point.

        At the multipliers exp(±iθ) it is Re exp(−iθ) p · [...] / 2, with the bracket of `first_lyapunov` in which
        exp(2iθ) − 1 replaces 2iω. At the multiplier −1 the mode is real, and the same expression counts each term three
        times. The coefficient is NaN at the resonances 1:1, 1:3 and 1:4, where it decides nothing.
        """
        coefficient = _projected_sum(self.left * np.exp(-1j * self.frequency)[:, None], *self._cubic_terms()) / 2
        is_resonant = np.abs(self.frequency[:, None] - STRONG_RESONANCES).min(axis=1) < RESONANCE_WIDTH
        return np.select([self.frequency == np.pi, is_resonant], [coefficient / 3, np.nan], coefficient)

    def _eigenvalue(self, frequency: np.ndarray) -> np.ndarray:
        """Return the eigenvalue of A whose mode turns at that frequency, and neither grows nor decays."""
        return np.expm1(1j * frequency) if self.space.equations.discrete else 1j * frequency

    def _cubic_terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        q = self.right
        q_bar = q.conj()
        mean_shift = _solved(self.matrix, self._form(q, q_bar))
        resolvent = self._eigenvalue(2 * self.frequency)[:, None, None] * np.eye(self.space.size) - self.matrix
        second_harmonic = _solved(resolvent, self._form(q, q))
        return self._form(q, q, q_bar), -2 * self._form(q, mean_shift), self._form(q_bar, second_harmonic)

    def _critical_eigenvector(self, matrix: np.ndarray) -> np.ndarray:
        eigenvalues, vectors = np.linalg.eig(matrix)
        nearest = np.abs(eigenvalues - self._eigenvalue(self.frequency)[:, None]).argmin(axis=1)
        return vectors[np.arange(len(matrix)), :, nearest].astype(complex)

    def _form(self, *vectors: np.ndarray) -> np.ndarray:
        """Return B(a, b) or C(a, b, c) for complex vectors, by expanding each into its real and imaginary parts."""
        choices = list(itertools.product((0, 1), repeat=len(vectors)))  # 0 is the real part, and 1 the imaginary one.
        parts = [np.concatenate([(v.real, v.imag)[choice[k]] for choice in choices]) for k, v in enumerate(vectors)]
        real_forms = self._derivatives(parts[0], parts[1], parts[-1])[len(vectors) - 1]
        powers_of_i = 1j ** np.sum(choices, axis=1)
        return np.einsum("k,kmi->mi", powers_of_i, real_forms.reshape(len(choices), *self.y.shape))

    def _derivatives(self, a: np.ndarray, b: np.ndarray, c: np.ndarray, dp: np.ndarray | float = 0.0) -> np.ndarray:
        """Return A a, B(a, b) and C(a, b, c) for real directions, stacked along a first axis.

        The first direction also moves the flat parameters by `dp`. The directions may hold several blocks of rows,
        each with one row for every point.
        """
        equations = self.space.equations

        def derivatives(
            y: jax.Array, p: jax.Array, a: jax.Array, dp: jax.Array, b: jax.Array, c: jax.Array
        ) -> tuple[jax.Array, ...]:
            def first(y: jax.Array) -> jax.Array:
                return jax.jvp(lambda y, p: equations.rate(0.0, y, p), (y, p), (a, dp))[1]

            first_and_second, their_derivatives = jax.jvp(lambda y: jax.jvp(first, (y,), (b,)), (y,), (c,))
            return *first_and_second, their_derivatives[1]

        kernel = batched(equations, "three derivatives", derivatives, BLOCK)
        point = np.arange(len(a)) % max(len(self.y), 1)
        p = self.space.parameters(self.values)[point]
        units = self.units[point]
        invading = (self.absent & self.involved)[point]

        def with_invaders_at(fraction: float) -> np.ndarray:
            y = np.where(invading, fraction * units, self.y[point])
            results = kernel(y, p, a * units, np.broadcast_to(dp, p.shape), b * units, c * units)
            return np.where(self.involved[point], np.array(results) / units, 0.0)

        on_face = with_invaders_at(NEARLY_ZERO)
        if not invading.any():
            return on_face
        # A 0/0 that cancels, as in (1 - exp(-x)) / x, turns rounding error into huge higher derivatives. They are then
        # extrapolated from further inside, unless they vary there too, as those of x^1.5 do.
        near = with_invaders_at(WELL_INSIDE)
        far = with_invaders_at(2 * WELL_INSIDE)
        typical = np.abs(near)[1:].max(axis=(0, 2))
        is_smooth = np.abs(far - near)[1:].max(axis=(0, 2)) <= SMOOTH * typical
        is_noise = ~(np.abs(on_face - near)[1:].max(axis=(0, 2)) <= typical / SMOOTH)
        return np.where((is_smooth & is_noise)[:, None], 2 * near - far, on_face)


def _projected_sum(w: np.ndarray, *terms: np.ndarray) -> np.ndarray:
    """Return the real part of w · (the sum of the terms), or 0 where they cancel."""
    total = row_dot(w, np.sum(terms, axis=0)).real
    size = row_dot(np.abs(w), np.abs(terms).sum(axis=0))
    return np.where(np.abs(total) <= CANCELLED * size, 0.0, total)


def _solved(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the least-squares solution of each system, which may be complex or singular."""
    return np.einsum("mij,mj->mi", np.linalg.pinv(finite_part(matrix), rcond=SINGULAR), target)
