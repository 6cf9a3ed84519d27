"""The past of one quantity as a polynomial through the Radau points of an interval that ends at the present.

The past u(t + θ) obeys the transport equation ∂u/∂t = ∂u/∂θ. Collocation at the points θ = -c_j T turns that into
`degree` ordinary equations, as in Breda et al. (2016), SIAM J. Appl. Dyn. Syst. 15, 1–23. They use Chebyshev points.
With the points of the Radau IIA method, the last value follows the present by the Padé approximant (degree - 1, degree)
of exp(-λT). So its order is 2 degree - 1, no frequency is ever amplified, and the added equations are barely stiff.
"""

import functools
from typing import Any

import numpy as np
from scipy.special import roots_jacobi

# This line lies just below the phases at which the Padé approximants of degree 4 to 32 are first wrong by 1%.
PHASE_PER_NODE = 1.5
LOST_PHASE = 2.5


@functools.cache
def radau_points(degree: int) -> np.ndarray:
    """Return the points c (degree,) in (0, 1], in rising order. The last is 1."""
    inner = roots_jacobi(degree - 1, 1.0, 0.0)[0]
    return np.append((1 + inner) / 2, 1.0)


@functools.cache
def _barycentric_weights(degree: int) -> np.ndarray:
    """Return the weights (degree + 1,) of the point 0 and of the Radau points."""
    points = np.append(0.0, radau_points(degree))
    return 1 / (points[:, None] - points + np.eye(degree + 1)).prod(axis=1)


@functools.cache
def transport_matrix(degree: int) -> np.ndarray:
    """Return the matrix D (degree, degree) for which T du_j/dt = Σ_k D_jk (u_k - u_0), where u_0 is the present."""
    points = np.append(0.0, radau_points(degree))
    weights = _barycentric_weights(degree)
    derivative = weights / weights[:, None] / (points[:, None] - points + np.eye(degree + 1))
    derivative -= np.diag(derivative.sum(axis=1))
    return -derivative[1:, 1:]


def interpolation_weights(degree: int, c: Any) -> list[Any]:
    """Return the weights w for which u(t - cT) = u_0 + Σ_k w_k (u_k - u_0). `c` is an array of NumPy or of JAX."""
    factors = [c - point for point in radau_points(degree)]
    before = [c]  # the product of the factors before each one, beginning with that of the point 0
    for factor in factors[:-1]:
        before.append(before[-1] * factor)
    after = [1.0]
    for factor in factors[:0:-1]:
        after.append(after[-1] * factor)
    return [weight * left * right for weight, left, right in zip(_barycentric_weights(degree)[1:], before, after[::-1])]


def degree_for_phase(phase: np.ndarray) -> np.ndarray:
    """Return the degree that follows an oscillation of ωT = `phase` radians in the interval to within about 1%."""
    return np.ceil((phase - phase_for_degree(0)) / PHASE_PER_NODE)


def phase_for_degree(degree: int) -> float:
    """Return the largest phase that the degree follows so well."""
    return PHASE_PER_NODE * degree - LOST_PHASE
