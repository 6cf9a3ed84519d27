"""Evaluate a model's vector field and its Jacobian at many points at once.

All arrays are NumPy's. `y` is (runs, states), `p` is (runs, parameters), and `t` is one time or one for each run.
A face of a positive domain is a set on which some states are zero. Terms such as S I / (S + I) are 0/0 there, so
several of these functions take the limit from inside the domain.
"""

import jax
import numpy as np

from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.magnitudes import has_fractional_powers
from ecoexplore.engine.per_run.symbolic import filled
from ecoexplore.model.equations import Equations

# This replaces zero where a limit from inside is wanted, as in S*I/(S+I). Its inverse square, which
# derivatives of quotients hold, is still finite.
INSIDE = 1e-150
# A term tends to zero with its states if |term(INSIDE)| ≤ FALLS |term(FARTHER_INSIDE)|, which even x^0.001 meets.
FARTHER_INSIDE = 1e-120
FALLS = 0.99
# A derivative or a rate per head that is smaller than this, computed just inside a face, is the limit 0.
NEGLIGIBLE = 1e-35


def _times(y: np.ndarray, t: np.ndarray | float) -> np.ndarray:
    return filled(len(y), t, float)


def rates(equations: Equations, y: np.ndarray, p: np.ndarray, t: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the rates dy/dt, as (runs, states)."""
    return batched(equations, "rates", equations.rate)(_times(y, t), y, p)


def linearised(
    equations: Equations, y: np.ndarray, p: np.ndarray, t: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates and their Jacobians, as (runs, states) and (runs, states, states)."""

    def rates_and_jacobian(t: jax.Array, y: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
        return equations.rate(t, y, p), jax.jacfwd(equations.rate, 1)(t, y, p)

    return batched(equations, "linearised", rates_and_jacobian)(_times(y, t), y, p)


def linearised_near_face(
    equations: Equations, y: np.ndarray, p: np.ndarray, absent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return `linearised` at points whose `absent` states are just above zero, with the rates on the face itself.

    Only the derivatives by the absent states need the limit from inside. All else is taken at zero where it is
    defined there, since a term such as x^0.02 is far from 0 at any number that float64 holds.
    """
    rate, jacobian = linearised(equations, y, p)
    if has_fractional_powers(equations) and absent.any():
        rate_at_zero, jacobian_at_zero = linearised(equations, np.where(absent, 0.0, y), p)
        rate = np.where(np.isfinite(rate_at_zero), rate_at_zero, rate)
        jacobian = np.where(np.isfinite(jacobian_at_zero) & ~absent[:, None], jacobian_at_zero, jacobian)
    return rate, jacobian


def tends_to_zero(near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Return whether each term vanishes on a face, given its values at `INSIDE` and at `FARTHER_INSIDE`."""
    return np.abs(near) <= FALLS * np.abs(far)


def inflow(
    equations: Equations, y: np.ndarray, p: np.ndarray, absent: np.ndarray, t: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return the limit of each `absent` state's rate as they all tend to zero, and 0 for the other states.

    No size is too small to count. The limit is the rate at zero unless that is 0 or undefined. It is then the rate
    just inside the face, or 0 if that falls with the distance from the face.
    """
    points = np.concatenate([np.where(absent, level, y) for level in (0.0, INSIDE, FARTHER_INSIDE)])
    found = rates(equations, points, np.concatenate([p] * 3), np.concatenate([_times(y, t)] * 3))
    at_zero, near, far = found.reshape(3, *y.shape)
    from_inside = np.where(tends_to_zero(near, far), 0.0, near)
    limit = np.where(np.isfinite(at_zero) & (at_zero != 0), at_zero, from_inside)
    return np.where(absent, limit, 0.0)


def observed(equations: Equations, y: np.ndarray, p: np.ndarray, t: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the observables, as (runs, observables). One that is 0/0 on a face takes its limit from inside."""
    if not equations.observables:
        return np.zeros((len(y), 0))
    observe = batched(equations, "observed", equations.observe)
    values = observe(_times(y, t), y, p)
    if equations.positive and np.isnan(values).any():
        values = np.where(np.isnan(values), observe(_times(y, t), just_inside(equations, y), p), values)
    return values


def declared_periods(equations: Equations, p: np.ndarray) -> np.ndarray:
    """Return the forcing period that the model states for each run. Without one it is 1 for a map, or else infinite."""
    return batched(equations, "periods", equations.period)(p) if equations.clocked else np.full(len(p), np.inf)


def delay_lengths(equations: Equations, p: np.ndarray) -> np.ndarray:
    """Return the delays (runs, delays) for each row of flat parameters."""
    assert equations.delays is not None
    return batched(equations, "delays", equations.delays)(p)


def just_inside(equations: Equations, y: np.ndarray) -> np.ndarray:
    """Return the points with each zero raised to `INSIDE`, if the domain is positive."""
    return np.where(y == 0, INSIDE, y) if equations.positive else y


def flushed(values: np.ndarray) -> np.ndarray:
    """Return values that were computed just inside a face, with the negligible ones set to exactly zero."""
    return np.where(np.abs(values) < NEGLIGIBLE, 0.0, values)
