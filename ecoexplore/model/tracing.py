"""Trace a user's function once in float64, and turn JAX's complaints into advice."""

import gc
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core as jex
import numpy as np

from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.jaxprs import dependent_results
from ecoexplore.model.names import unknown_name


class Values(dict):
    """The `p` that a model's functions see: a dict whose missing keys get a suggestion."""

    def __missing__(self, name: str) -> Any:
        raise unknown_name(name, self, "parameter")


jax.tree_util.register_pytree_node(
    Values, lambda p: (tuple(p.values()), tuple(p)), lambda names, values: Values(zip(names, values))
)


class Traced:
    """A function of float64 arrays, frozen as a jaxpr. Call it only with 64-bit mode on."""

    def __init__(self, function: Callable[..., Any], shapes: list[tuple[int, ...]], what: str) -> None:
        closed = _trace(function, shapes, what)
        if _narrow_constants(closed):
            # JAX remembers the float32 form of a NumPy array that was traced before, outside 64-bit mode.
            del closed
            jax.clear_caches()
            gc.collect()
            closed = _trace(function, shapes, what)
        _check_precision(closed, what)
        # Copies, so that nothing of ours keeps JAX's float64 form of the user's own arrays alive.
        self.jaxpr, self.constants = closed.jaxpr, [np.array(constant) for constant in closed.consts]
        self.shape: tuple[int, ...] = tuple(closed.out_avals[0].shape)

    def __call__(self, *arguments: Any) -> jax.Array:
        return jax.core.eval_jaxpr(self.jaxpr, self.constants, *arguments)[0]

    def reads(self, position: int) -> bool:
        """Whether the result depends on that argument."""
        marked = [index == position for index in range(len(self.jaxpr.invars))]
        return any(dependent_results(self.jaxpr, marked))


def operations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, those of nested calls included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jex.jaxprs_in_params(equation.params):
            yield from operations(inner)


def _trace(function: Callable[..., Any], shapes: list[tuple[int, ...]], what: str) -> Any:
    try:
        with jax.enable_x64(True):
            # A new function object each time, so that JAX's cache holds no trace of it afterwards.
            return jax.make_jaxpr(lambda *arguments: function(*arguments))(*map(np.zeros, shapes))
    except jax.errors.TracerBoolConversionError:
        raise InputTypeError(
            f"{what} uses a Python `if`, `min`, `max`, `and` or `or` on a state, a parameter or the time. "
            "Use jnp.where(condition, a, b), jnp.minimum or jnp.maximum."
        ) from None
    except jax.errors.TracerArrayConversionError:
        raise InputTypeError(
            f"{what} passes a state or a parameter to `numpy`. Use `jax.numpy`: jnp.array, jnp.exp and so on."
        ) from None
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError):
        raise InputTypeError(
            f"{what} needs a plain number where it has a state or a parameter, as `math`, `float`, `range` and "
            "writing into a `numpy` array do. Use `jax.numpy`: jnp.exp, jnp.array([...]) and so on."
        ) from None
    except (ValueError, TypeError, IndexError, NameError, AttributeError, ZeroDivisionError) as error:
        text = str(error)
        if "values to unpack" in text:
            text += ". Does it unpack as many states as `states` names?"
        elif "setting an array element" in text:
            text = "it writes into a `numpy` array. Build the result with jnp.array([...]) from `jax.numpy`."
        elif "positional argument" in text:
            text += ". Equations and observables take (t, y, p); a start, a period or a derived parameter takes (p)."
        raise (InputTypeError if isinstance(error, TypeError) else InputValueError)(f"{what} failed: {text}") from error


def _is_narrow(value: Any) -> bool:
    return getattr(value, "dtype", None) in (np.float32, np.float16)


def _narrow_constants(closed: Any) -> list[np.ndarray]:
    literals = [v.val for e in operations(closed.jaxpr) for v in e.invars if isinstance(v, jex.Literal)]
    return [np.asarray(value) for value in [*closed.consts, *literals] if _is_narrow(value)]


def _check_precision(closed: Any, what: str) -> None:
    varying = {id(variable) for variable in closed.jaxpr.invars}
    for equation in closed.jaxpr.eqns:
        if any(id(variable) in varying for variable in equation.invars):
            varying.update(id(variable) for variable in equation.outvars)
            if any(_is_narrow(variable.aval) for variable in equation.outvars):
                raise InputTypeError(
                    f"{what} puts a state or a parameter into a float32 array, where 1e-50 becomes 0. "
                    "Create that array inside the function, without a dtype."
                )
    # Small whole numbers and halves are exact in float32, so nothing was lost in them.
    if any((constant * 256 % 1 != 0).any() for constant in _narrow_constants(closed)):
        warnings.warn(
            f"{what} uses a float32 array, whose values are rounded to 7 digits. "
            "Make it with `numpy` instead of `jax.numpy`, or pass it as a parameter.",
            stacklevel=5,
        )
