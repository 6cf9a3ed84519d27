"""What a model's own constants and operations say about how small a state must be before it is negligible."""

from typing import NamedTuple

import jax.extend.core as jex
import numpy as np

from ecoexplore.model.equations import Equations
from ecoexplore.model.tracing.traced import operations

# In natural logarithms: a state above 1e-26 always counts, and so does one above 1e-6 of the smallest constant.
LOG_TINY = -60.0
BELOW_A_CONSTANT = 14.0
# A smaller constant is taken for a guard against 0/0. The products of states so small would underflow.
SMALLEST_CONSTANT = 1e-100

# With these a term can vanish more slowly than its state does, as x^0.05 does.
_SLOWLY_VANISHING = frozenset({"pow", "sqrt", "rsqrt", "cbrt", "log"})


class _Magnitudes(NamedTuple):
    smallest_constant: float
    has_fractional_powers: bool


def has_fractional_powers(equations: Equations) -> bool:
    """Return whether the rates may still feel a state at 1e-150, so that an absent one must be exactly zero."""
    return _magnitudes(equations).has_fractional_powers


def tiny_level(equations: Equations, p: np.ndarray) -> np.ndarray:
    """Return, for each run, the logarithm of the size below which only the ratios of states matter."""
    smallest = np.minimum(_smallest(p), _magnitudes(equations).smallest_constant)
    return np.minimum(np.log(smallest) - BELOW_A_CONSTANT, LOG_TINY)


def _smallest(constants: np.ndarray) -> np.ndarray:
    """Return the smallest size in each row. A large constant counts as its inverse, which may be a state's scale."""
    size = np.abs(constants)
    size = np.where((size >= SMALLEST_CONSTANT) & (size <= 1 / SMALLEST_CONSTANT), size, 1.0)
    return np.minimum(size, 1 / size).min(axis=-1, initial=1.0)


def _magnitudes(equations: Equations) -> _Magnitudes:
    return equations.remembered("magnitudes", lambda: _read_magnitudes(equations))


def _read_magnitudes(equations: Equations) -> _Magnitudes:
    functions = [equations.rate, *equations.event_functions()]
    steps = [step for function in functions for step in operations(function.jaxpr)]
    constants = [operand.val for step in steps for operand in step.invars if isinstance(operand, jex.Literal)]
    constants += [constant for function in functions for constant in function.constants]
    real = [np.ravel(each) for each in map(np.asarray, constants) if each.dtype.kind == "f"]
    smallest = float(_smallest(np.concatenate([np.ones(1), *real])))
    fractional = any(step.primitive.name in _SLOWLY_VANISHING for step in steps)
    return _Magnitudes(smallest, fractional)
