"""The derivatives of R0, the spectral radius of the next-generation matrix.

R0 is an eigenvalue of the pencil F x = R0 V x, with the left eigenvector w. If it is simple, then

    dR0 = wᵀ (dF - R0 dV) x / wᵀ V x.

F and V depend on the parameters directly and through the disease-free equilibrium, whose movement comes from
`disease_free.py`. One reverse pass through the model gives the gradient of the numerator by both.

The formula fails at a multiple eigenvalue, as where two strains tie, and the derivative is then NaN. The eigenvalue -R0
of a vector-borne disease has the same modulus, but does no harm: the matrix is not negative, so its radius is always
its largest real eigenvalue (Perron–Frobenius).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.derivatives.local.directions import DerivativeCases, in_directions
from ecoexplore.derivatives.local.disease_free import disease_free_change
from ecoexplore.derivatives.local.eigenvalues import TIED, Gradient
from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.batch import row_dot
from ecoexplore.engine.vector_field import flushed, just_inside
from ecoexplore.model.equations import Equations
from ecoexplore.theory.persistence.infection import Infection
from ecoexplore.theory.persistence.new_infections import traced_infections
from ecoexplore.theory.persistence.next_generation import NextGeneration


class _Eigenvectors(NamedTuple):
    """The eigenvectors (runs, infected) of R0, scaled so that wᵀ V x = 1."""

    right: np.ndarray
    left: np.ndarray
    is_simple: np.ndarray  # (runs,)


def r0_derivatives(
    equations: Equations, infection: Infection, cases: DerivativeCases, columns: np.ndarray, found: NextGeneration
) -> np.ndarray:
    """Return the derivative (runs, directions) of R0, or NaN where it has none."""
    derivative = np.full(cases.values.shape, np.nan)
    at = np.flatnonzero(np.isfinite(found.number))
    if not at.size:
        return derivative
    cases = cases[at]
    found = found[at]
    vectors = _eigenvectors(equations, found)
    gradient = _gradient(equations, infection, cases.p, found, vectors)
    infected = np.isin(np.arange(len(equations.states)), infection.positions)
    change = disease_free_change(equations, infected, cases, columns, found)
    # A state that stays where it is contributes nothing, even if the gradient by it is infinite, as that of I^1.5 is.
    through_states = np.where(change == 0, 0.0, gradient.by_state[..., None] * change).sum(axis=1)
    total = in_directions(gradient.by_parameter, columns) + through_states
    derivative[at] = np.where(vectors.is_simple[:, None] & np.isfinite(total), total, np.nan)
    return derivative


def _eigenvectors(equations: Equations, found: NextGeneration) -> _Eigenvectors:
    """Return the eigenvectors x of V⁻¹ F, and w = V⁻ᵀ z from the left eigenvectors z of that matrix."""
    transitions = found.infections - found.jacobian
    matrix = np.linalg.solve(transitions, found.infections)
    number = found.number[:, None]

    def of_r0(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvector whose eigenvalue is nearest to R0, and whether no other eigenvalue is tied with it."""
        values, vectors = np.linalg.eig(matrix)
        distance = np.abs(values - number)
        nearest = vectors[np.arange(len(matrix)), :, distance.argmin(axis=1)]
        return nearest.real, (distance <= TIED * number).sum(axis=1) == 1

    right, is_simple = of_r0(matrix)
    left, _ = of_r0(matrix.swapaxes(1, 2))
    left = left / np.where(is_simple, row_dot(left, right), 1.0)[:, None]
    return _Eigenvectors(right, np.linalg.solve(transitions.swapaxes(1, 2), left[..., None])[..., 0], is_simple)


def _gradient(
    equations: Equations, infection: Infection, p: np.ndarray, found: NextGeneration, vectors: _Eigenvectors
) -> Gradient:
    """Return the gradient of wᵀ (F - R0 V) x with w, x and R0 held. V is F less the infected states' Jacobian."""
    positions = infection.positions
    infections = traced_infections(equations, infection.rates, positions)

    def form(y: jax.Array, p: jax.Array, number: jax.Array, right: jax.Array, left: jax.Array) -> jax.Array:
        def flows(y: jax.Array) -> jax.Array:
            new = infections(y, p)
            rate = equations.rate(0.0, y, p)
            return new - number * (new - jnp.stack([rate[position] for position in positions]))

        return (left * jax.jvp(flows, (y,), (right,))[1]).sum()

    right = np.zeros(found.location.shape)
    right[:, positions] = vectors.right
    kernel = batched(equations, ("R0 gradient", *positions, infections.digest or infections), jax.grad(form, (0, 1)))
    by_state, by_parameter = kernel(just_inside(equations, found.location), p, found.number, right, vectors.left)
    return Gradient(flushed(by_state), flushed(by_parameter))
