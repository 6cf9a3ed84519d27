"""Trace a user's function once in float64, and turn JAX's tracing errors into advice."""

import functools
import gc
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import numpy as np

from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.names import unknown_name
from ecoexplore.model.tracing.cancellation import without_cancellation
from ecoexplore.model.tracing.jaxprs import dependent_results
from ecoexplore.model.tracing.monomials import Dependence
from ecoexplore.model.tracing.program import Program, program_of

# A float32 constant that is a multiple of 1/256, such as 3 or 0.5, is taken to be exact. This is our own heuristic.
_EXACT_DENOMINATOR = 256
# The number of frames from `_check_precision` up to the user's call of `Model`, at which a warning should point.
_USERS_STACK_LEVEL = 9


class Values(dict):
    """The dict `p` that a model's functions receive. An unknown key raises an error that suggests a similar name."""

    def __missing__(self, name: str) -> Any:
        raise unknown_name(name, self, "parameter")


jax.tree_util.register_pytree_node(
    Values, lambda p: (tuple(p.values()), tuple(p)), lambda names, values: Values(zip(names, values))
)


class Traced:
    """A function of float64 arrays, frozen as a jaxpr. Call it only with 64-bit mode on.

    Differences that would lose their digits where an argument is tiny are rewritten (see `cancellation.py`).
    """

    closed: Any  # `jaxpr` and `constants` as one closed jaxpr
    jaxpr: Any
    constants: list[np.ndarray]
    shape: tuple[int, ...]

    def __init__(self, function: Callable[..., Any], shapes: list[tuple[int, ...]], what: str) -> None:
        program = checked_program(function, shapes, what)
        self._hold(without_cancellation(program, [Dependence.STATE] * program.arity))

    @classmethod
    def of(cls, program: Program) -> "Traced":
        """Return the traced form of a program, without rewriting it."""
        traced = cls.__new__(cls)
        traced._hold(program)
        return traced

    def _hold(self, program: Program) -> None:
        with jax.enable_x64(True):
            self.closed = program.jaxpr()
        self.jaxpr = self.closed.jaxpr
        self.constants = [np.asarray(constant) for constant in self.closed.consts]
        self.shape = tuple(self.closed.out_avals[0].shape)

    @functools.cached_property
    def digest(self) -> str | None:
        """A hash of the function and its derivative rules, or None if it has an opaque step such as a callback."""
        program = program_of(self.closed)
        return program.digest() if program.is_transparent() else None

    def __call__(self, *arguments: Any) -> jax.Array:
        return jax.core.eval_jaxpr(self.jaxpr, self.constants, *arguments)[0]

    def reads(self, position: int) -> bool:
        """Return whether the result depends on the argument at that position."""
        marked = [index == position for index in range(len(self.jaxpr.invars))]
        return any(dependent_results(self.jaxpr, marked))


def operations(jaxpr: Any) -> Iterator[Any]:
    """Yield every equation of a jaxpr, including those of nested calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jex.jaxprs_in_params(equation.params):
            yield from operations(inner)


def checked_program(function: Callable[..., Any], shapes: Sequence[tuple[int, ...]], what: str) -> Program:
    """Trace a user's function of float64 arrays with these shapes, and check that it keeps their precision."""
    program = traced_program(function, shapes, what)
    if _narrow_constants(program):
        # JAX remembers the float32 form of a NumPy array that was traced before, outside 64-bit mode.
        del program
        jax.clear_caches()
        gc.collect()
        program = traced_program(function, shapes, what)
    _check_precision(program, what)
    return program


def traced_program(function: Callable[..., Any], shapes: Sequence[tuple[int, ...]], what: str) -> Program:
    """Trace a function of float64 arrays with these shapes. `what` is the subject of a message about a mistake."""
    return program_of(_trace(function, shapes, what))


def _trace(function: Callable[..., Any], shapes: Sequence[tuple[int, ...]], what: str) -> Any:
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
            text += (
                ". Equations and observables take (t, y, p); `initial`, a period or a derived parameter takes (p). "
                "With `delays`, the equations take (t, y, p, past) and `history` takes (t, p)."
            )
        raise (InputTypeError if isinstance(error, TypeError) else InputValueError)(f"{what} failed: {text}") from error


def _is_narrow(value: Any) -> bool:
    return getattr(value, "dtype", None) in (np.float32, np.float16)


def _narrow_constants(program: Program) -> list[np.ndarray]:
    return [value for part in program.parts(0) for value in part.constants.values() if _is_narrow(value)]


def _check_precision(program: Program, what: str) -> None:
    """Refuse a program that rounds its arguments to float32, and warn of constants that were rounded to it."""
    varying = set(range(program.arity))
    for step in program.steps:
        if varying.intersection(step.operands):
            varying.update(step.results)
            if any(_is_narrow(program.types[variable]) for variable in step.results):
                raise InputTypeError(
                    f"{what} puts a state or a parameter into a float32 array, where 1e-50 becomes 0. "
                    "Create that array inside the function, without a dtype."
                )
    if any((constant * _EXACT_DENOMINATOR % 1 != 0).any() for constant in _narrow_constants(program)):
        warnings.warn(
            f"{what} uses a float32 array, whose values are rounded to 7 digits. "
            "Make it with `numpy` instead of `jax.numpy`, or pass it as a parameter.",
            stacklevel=_USERS_STACK_LEVEL,
        )
