"""The constant delays of a model: the checks of what a user gives, and their values."""

import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.tracing.frozen import FrozenFunction, as_written

# Each delay adds several states to the equations that are integrated, for each state that it is applied to.
MAX_DELAYS = 16

# A number, the name of a parameter, or a function of the dict of parameters.
Delay: TypeAlias = float | str | Callable[[Any], Any]

CONSTANT_ONLY = "Delays that vary with time or with a state are not supported"


def checked_delays(delays: Any, states: Sequence[str]) -> tuple[Delay, ...]:
    """Return the `delays` of `Model` as a tuple. Names are checked later, when the delays are traced."""
    if isinstance(delays, str | numbers.Real) or callable(delays):
        delays = [delays]
    if isinstance(delays, Mapping) or not np.iterable(delays):
        raise InputTypeError(f"`delays` must be a list such as ['tau', 2.0], not {type(delays).__name__}.")
    delays = list(delays)
    if len(delays) > MAX_DELAYS:
        raise InputValueError(f"A model may have {MAX_DELAYS} delays, not {len(delays)}.")
    return tuple(_checked_delay(delay, f"`delays[{number}]`", states) for number, delay in enumerate(delays))


def _checked_delay(delay: Any, name: str, states: Sequence[str]) -> Delay:
    if isinstance(delay, str):
        if delay in states:
            raise InputValueError(f"{name} is the state {delay!r}. {CONSTANT_ONLY}.")
        return delay
    if callable(delay):
        if _needs_several_arguments(delay):
            raise InputValueError(f"{name} is a function of more than `p`. {CONSTANT_ONLY}.")
        return delay
    if np.ndim(delay) or np.asarray(delay).dtype.kind not in "iuf":
        raise InputTypeError(f"{name} must be a number, a parameter's name or a function of p, not {delay!r:.60}.")
    return float(delay)


def _needs_several_arguments(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return True
    except ValueError:  # It has no signature to read, so tracing will tell.
        return False
    return False


def delay_values(delays: Sequence[Delay], values: Mapping[str, Any]) -> jax.Array:
    """Return the length `(delays,)` of each delay, for a dict of free and derived parameters."""
    lengths = []
    for number, delay in enumerate(delays):
        if isinstance(delay, str):
            length = values[delay]
        elif callable(delay):
            length = as_written(delay)(values)
        else:
            length = delay
        if jnp.ndim(length):
            raise InputValueError(f"`delays[{number}]` has shape {jnp.shape(length)}, but must be one number.")
        lengths.append(jnp.asarray(length, float))
    return jnp.stack(lengths) if lengths else jnp.zeros(0)


def delay_words(delay: Delay, number: int) -> str:
    """Return the words that name a delay in a message."""
    return f"The delay {delay!r}" if isinstance(delay, str) else f"`delays[{number}]`"


def check_delay_values(delays: Sequence[Delay], lengths: np.ndarray, place: Callable[[int], str] | None = None) -> None:
    """Refuse delays, `(delays,)` or `(rows, delays)`, that are negative or not finite.

    `place` gives the words for a row's number, such as "the cell tau=-1".
    """
    is_wrong = ~((lengths >= 0) & (lengths < np.inf))
    if not is_wrong.any():
        return
    row, number = divmod(int(is_wrong.argmax()), len(delays))
    words = place(row) if place else ""
    where = f" in {words}" if words else ""
    length = lengths.reshape(-1, len(delays))[row, number]
    raise InputValueError(
        f"{delay_words(delays[number], number)} is {length:g}{where}, but a delay must be finite and not negative."
    )


def delay_as_given(delay: Delay) -> Delay:
    """Return a delay in the form in which a user gives it."""
    return delay.for_users if isinstance(delay, FrozenFunction) else delay
