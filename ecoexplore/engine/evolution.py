"""What "stable" means for a flow and for a map.

`Equations.rate` is dy/dt for a flow, and the change in one step for a map, so it vanishes at a steady state of either.
Let λ be an eigenvalue of its Jacobian. A mode of a flow varies as exp(λt), and one of a map as (1 + λ)^t. Code that
asks `evolution_of(equations)` for the growth and the frequency of a mode holds for both.

The methods take NumPy or JAX arrays of any shape.
"""

from typing import Protocol, TypeVar

import jax
import numpy as np

from ecoexplore.engine.limits import ROUNDING
from ecoexplore.model.equations import Equations

Array = TypeVar("Array", np.ndarray, jax.Array)


class Evolution(Protocol):
    """The rule by which the eigenvalues of a steady state make its disturbances grow and turn."""

    def growth_rates(self, eigenvalues: Array) -> Array:
        """Return the exponential rate at which each mode grows. A steady state is stable if all are negative."""

    def frequencies(self, eigenvalues: Array) -> Array:
        """Return the signed angle through which each mode turns in unit time."""

    def as_rates(self, changes: np.ndarray, growth_rates: np.ndarray) -> np.ndarray:
        """Return changes of eigenvalues in the units of their growth rates, so that a change of -Re λ ends a decay."""


class ContinuousTime:
    """The flow of dy/dt = f(t, y)."""

    def growth_rates(self, eigenvalues: Array) -> Array:
        """Return Re λ."""
        return eigenvalues.real

    def frequencies(self, eigenvalues: Array) -> Array:
        """Return Im λ."""
        return eigenvalues.imag

    def as_rates(self, changes: np.ndarray, growth_rates: np.ndarray) -> np.ndarray:
        """Return the changes as they are."""
        return changes


class DiscreteTime:
    """The map y ← f(t, y), whose multipliers are μ = 1 + λ."""

    def growth_rates(self, eigenvalues: Array) -> Array:
        """Return log |μ|. A multiplier below the rounding error of λ counts as that error."""
        xp = eigenvalues.__array_namespace__()
        excess = eigenvalues.real * (2 + eigenvalues.real) + eigenvalues.imag**2  # |μ|² - 1, with all its digits
        square = (1 + eigenvalues.real) ** 2 + eigenvalues.imag**2
        return xp.where(excess > -0.5, xp.log1p(xp.maximum(excess, -0.5)), xp.log(square + ROUNDING**2)) / 2

    def frequencies(self, eigenvalues: Array) -> Array:
        """Return arg μ, which is π for a mode that changes its sign in each step."""
        return eigenvalues.__array_namespace__().atan2(eigenvalues.imag + 0.0, 1 + eigenvalues.real)

    def as_rates(self, changes: np.ndarray, growth_rates: np.ndarray) -> np.ndarray:
        """Return the changes times log |μ| / (|μ| - 1), which is 1 on the unit circle."""
        factor = growth_rates / np.expm1(growth_rates)
        return changes * np.where(np.isfinite(factor), factor, 1.0)


def evolution_of(equations: Equations) -> Evolution:
    """Return the rule of a model."""
    return DiscreteTime() if equations.discrete else ContinuousTime()
