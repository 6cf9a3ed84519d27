"""The stability of an equilibrium when every derivative is replaced by Caputo's derivative of one order α.

By Matignon's criterion it is asymptotically stable if |arg λ| > απ/2 for every eigenvalue λ of the Jacobian, and
unstable if one has a smaller argument. The source is D. Matignon (1996), "Stability results for fractional differential
equations with applications to control processing", CESA '96, 963–968. All the states must have the same order.
"""

import numpy as np


def critical_orders(eigenvalues: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return the least 2 |arg λ| / π in each row, apart from the zeros of its conserved `totals`, which come last."""
    is_total = np.arange(eigenvalues.shape[1]) >= eigenvalues.shape[1] - totals[:, None]
    # The argument of a zero with a negative sign would be π.
    arguments = np.where(eigenvalues == 0, 0.0, np.abs(np.angle(eigenvalues)))
    return 2 / np.pi * np.where(is_total, np.pi, arguments).min(axis=1)
