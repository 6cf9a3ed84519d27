"""A model's rates and Jacobians at many points at once. Arrays are NumPy's, with runs along the first axis."""

from typing import Any

import jax
import numpy as np

from ecoexplore.engine.kernels import batched
from ecoexplore.model.equations import Equations

# Stands in for zero where a limit from inside is wanted, as in S*I/(S+I). Its inverse square, which
# derivatives of quotients hold, is still finite.
INSIDE = 1e-150
# Anything smaller, computed at such a point, is the limit 0. Even the cube root of INSIDE is below it.
NEGLIGIBLE = 1e-35


def _times(y: np.ndarray, t: np.ndarray | float) -> np.ndarray:
    return np.full(len(y), t, float)


def rates(equations: Equations, y: np.ndarray, p: np.ndarray, t: np.ndarray | float = 0.0) -> np.ndarray:
    """dy/dt, as (runs, states)."""
    return batched(equations, "rates", equations.rate)(_times(y, t), y, p)


def linearised(
    equations: Equations, y: np.ndarray, p: np.ndarray, t: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The rates and their Jacobians, as (runs, states) and (runs, states, states)."""

    def both(t: Any, y: Any, p: Any) -> Any:
        return equations.rate(t, y, p), jax.jacfwd(equations.rate, 1)(t, y, p)

    return batched(equations, "linearised", both)(_times(y, t), y, p)


def observed(equations: Equations, y: np.ndarray, p: np.ndarray, t: np.ndarray | float = 0.0) -> np.ndarray:
    """The observables, as (runs, observables); one that is 0/0 on a face takes its limit from inside."""
    if not equations.observables:
        return np.zeros((len(y), 0))
    observe = batched(equations, "observed", equations.observe)
    values = observe(_times(y, t), y, p)
    if equations.positive and np.isnan(values).any():
        values = np.where(np.isnan(values), observe(_times(y, t), inside(equations, y), p), values)
    return values


def periods(equations: Equations, p: np.ndarray) -> np.ndarray:
    """The forcing period of each run; infinite for a model that has none."""
    return batched(equations, "periods", equations.period)(p) if equations.forced else np.full(len(p), np.inf)


def inside(equations: Equations, y: np.ndarray) -> np.ndarray:
    """Points on faces of a positive domain, moved just inside it."""
    return np.where(y == 0, INSIDE, y) if equations.positive else y


def flushed(values: np.ndarray) -> np.ndarray:
    """Values computed just inside a face, with those that tend to zero set to zero."""
    return np.where(np.abs(values) < NEGLIGIBLE, 0.0, values)
