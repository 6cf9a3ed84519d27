"""The derivative of the real part of an equilibrium's leading eigenvalue.

A simple eigenvalue λ of the Jacobian J changes by dλ = wᵀ dJ v / wᵀv, where w and v are its left and right
eigenvectors. They come from inverse iteration, and the gradient of wᵀ J v from one reverse pass through the model, so
the cost does not grow with the number of parameters.

The formula fails at a multiple eigenvalue, and where two eigenvalues share the lead. The derivative is then NaN,
unless they all move alike, as they do in a symmetric model.
"""

from typing import NamedTuple

import jax
import numpy as np

from ecoexplore.derivatives.local.derivative_table import AT_BIFURCATION
from ecoexplore.derivatives.local.directions import in_directions
from ecoexplore.derivatives.local.partials import inverses
from ecoexplore.dynamics.faces import NEAR
from ecoexplore.dynamics.generic_vectors import generic_vector
from ecoexplore.dynamics.spectra import spectrum
from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.batch import row_any, row_max
from ecoexplore.engine.evolution import evolution_of
from ecoexplore.model.equations import Equations

# Eigenvalues within this fraction of the leading one's modulus are tied with it. Rounding splits a defective pair by
# 1e-8. It splits a longer Jordan chain by more, and the second fraction allows for that.
TIED = 1e-6
CLUSTERED = 1e-3
# Inverse iteration is shifted from the eigenvalue by this fraction of it, so that each step gains about ten digits.
RELATIVE_SHIFT = 1e-10
# For an eigenvalue near zero the shift is a few rounding errors of the largest diagonal entry, and never less than
# the last number, so that the shifted matrix is not singular.
ROUNDING_SHIFT = 1e-15
SMALLEST_SHIFT = 1e-100
# A growth rate below this fraction of the fastest eigenvalue is rounding error, and so is a derivative below it.
NEGLIGIBLE_GROWTH_RATE = 1e-14
# These choose two different generic vectors from which inverse iteration can start.
FIRST_PHASE = 0.5
SECOND_PHASE = 1.7


class Gradient(NamedTuple):
    """The partial derivatives of an eigenvalue's real part."""

    by_state: np.ndarray  # (runs, states)
    by_parameter: np.ndarray  # (runs, parameters)


def eigenvalue_gradient(
    equations: Equations,
    y: np.ndarray,
    p: np.ndarray,
    jacobian: np.ndarray,
    eigenvalue: np.ndarray,
    phase: float = FIRST_PHASE,
) -> Gradient:
    """Return the gradient of the growth rate of each Jacobian's eigenvalue that is nearest to `eigenvalue` (runs,).

    If that is multiple, the result depends on the starting vector that `phase` chooses, unless all its copies move
    alike.
    """

    def real_part(y: jax.Array, p: jax.Array, right: jax.Array, left: jax.Array) -> jax.Array:
        """Return Re(wᵀ J v). Kernels have no complex numbers, so each vector is (real part, imaginary part)."""
        images = [jax.jvp(lambda y: equations.rate(0.0, y, p), (y,), (part,))[1] for part in right]
        return (left[0] * images[0] - left[1] * images[1]).sum()

    right, left = _eigenvectors(jacobian, eigenvalue, phase)
    if equations.discrete:  # The growth rate is log |μ|, which changes by Re(dλ / μ).
        multiplier = 1 + eigenvalue
        left = left / np.where(np.abs(multiplier) > TIED, multiplier, np.nan)[:, None]
    vectors = [np.stack([v.real, v.imag], axis=1) for v in (right, left)]
    # Second derivatives of quotients would overflow any nearer to a face.
    point = np.where((y == 0) & equations.positive, NEAR, y)
    kernel = batched(equations, "eigenvalue gradient", jax.grad(real_part, (0, 1)))
    return Gradient(*kernel(point, p, *vectors))


def _eigenvectors(jacobian: np.ndarray, eigenvalue: np.ndarray, phase: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the right and left eigenvectors v and w, with wᵀv = 1, from two steps of inverse iteration."""
    runs, states, _ = jacobian.shape
    largest_diagonal = row_max(np.abs(np.einsum("mii->mi", jacobian)))
    shift = RELATIVE_SHIFT * np.abs(eigenvalue) + ROUNDING_SHIFT * largest_diagonal + SMALLEST_SHIFT
    shifted = jacobian - (eigenvalue + shift)[:, None, None] * np.eye(states)
    # The factor keeps the vectors of order 1.
    resolvent = inverses(shifted) * shift[:, None, None]
    right = np.broadcast_to(generic_vector(states, phase), (runs, states))
    left = np.broadcast_to(generic_vector(states, 3 * phase), (runs, states))
    for _ in range(2):
        right = np.einsum("mij,mj->mi", resolvent, right)
        left = np.einsum("mij,mi->mj", resolvent, left)
    return right, left / np.einsum("mi,mi->m", left, right)[:, None]


def growth_rate_derivatives(
    equations: Equations,
    y: np.ndarray,
    p: np.ndarray,
    columns: np.ndarray,
    jacobian: np.ndarray,
    growth: np.ndarray,
    change: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the derivatives (runs, directions) of the leading growth rates, and whether each run is at a bifurcation.

    `growth` (runs,) is the rate in the equilibrium's label, and `change` (runs, states, directions) is how the
    equilibrium moves. A run is at a bifurcation if its rate is negligible beside the terms that cancel in it, which
    are measured by Σ |z ∂λ/∂z| over all states and parameters z.
    """
    evolution = evolution_of(equations)
    eigenvalues = spectrum(jacobian, np.ones(y.shape, bool))
    # Of a conjugate pair, only the member with the positive frequency is a candidate.
    mismatch = np.where(eigenvalues.imag < 0, np.inf, np.abs(evolution.growth_rates(eigenvalues) - growth[:, None]))
    is_leading = np.arange(y.shape[1]) == mismatch.argmin(axis=1)[:, None]
    leading = eigenvalues[is_leading]
    modulus = np.abs(leading)[:, None]
    distance = np.abs(eigenvalues - leading[:, None])

    def total_derivative(at: np.ndarray | slice, found: Gradient) -> np.ndarray:
        # The derivative by an absent state may be infinite, but that state does not move.
        by_state = np.where(np.isfinite(found.by_state) | (y[at] != 0), found.by_state, 0.0)
        return in_directions(found.by_parameter, columns) + np.einsum("mi,mid->md", by_state, change[at])

    found = eigenvalue_gradient(equations, y, p, jacobian, leading)
    derivatives = total_derivative(slice(None), found)
    is_tied = ~is_leading & (np.minimum(mismatch, distance) <= TIED * modulus)
    at = np.flatnonzero(row_any(is_tied))
    if at.size:
        rival = eigenvalues[at, is_tied[at].argmax(axis=1)]
        rival_gradient = eigenvalue_gradient(equations, y[at], p[at], jacobian[at], rival, SECOND_PHASE)
        alike = _move_alike(
            derivatives[at], total_derivative(at, rival_gradient), in_directions(p[at], columns), modulus[at]
        )
        derivatives[at] = np.where(alike, derivatives[at], np.nan)
    # On a face where the rates are 0/0, the Jacobian depends on the direction of approach. If no eigenvalue has the
    # label's rate, this Jacobian is not the run's.
    derivatives[~(mismatch[is_leading] <= TIED * modulus[:, 0])] = np.nan

    fastest = row_max(np.abs(eigenvalues))
    terms = np.nansum(np.abs(np.hstack([found.by_state * y, found.by_parameter * p])), axis=1)
    # The gradient of a nearly defective eigenvalue is huge, and says nothing about cancellation.
    is_clustered = row_any(~is_leading & (distance <= CLUSTERED * modulus))
    terms = np.where(is_clustered, np.minimum(terms, fastest), terms)
    return derivatives, np.abs(growth) <= np.maximum(AT_BIFURCATION * terms, NEGLIGIBLE_GROWTH_RATE * fastest)


def _move_alike(first: np.ndarray, second: np.ndarray, parameters: np.ndarray, modulus: np.ndarray) -> np.ndarray:
    """Return whether two tied eigenvalues have the same derivatives (runs, directions).

    They are compared over a change as large as the parameter itself, or directly if the parameter is zero.
    """
    step = np.abs(parameters)
    stay_tied = np.abs(second - first) * step <= TIED * (np.abs(second) * step + modulus)
    return stay_tied & ((step > 0) | np.isclose(second, first, rtol=TIED, atol=NEGLIGIBLE_GROWTH_RATE))
