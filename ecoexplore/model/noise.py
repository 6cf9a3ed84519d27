"""The noise of a model: the check of what its function returns."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ecoexplore.errors import InputTypeError, InputValueError

# The most independent Wiener processes. It allows one for each reaction of a network with as many states as may be.
MAX_SOURCES = 2000


def noise_array(states: Sequence[str], result: Any) -> jax.Array:
    """Return the result of a user's `noise` as a real array `(states,)` or `(states, sources)`."""
    count = len(states)
    wanted = f"one number for each of the {count} states, or a matrix of shape ({count}, sources)"
    if result is None or isinstance(result, Mapping | str):
        raise InputTypeError(f"It returned {type(result).__name__}, but must return {wanted}.")
    array = jnp.asarray(result)
    if array.shape == () and count == 1:
        array = array.reshape(1)
    if array.ndim not in (1, 2) or len(array) != count or not array.size:
        raise InputValueError(f"It returned shape {array.shape}, but must return {wanted}.")
    if array.shape[-1] > MAX_SOURCES:
        raise InputValueError(f"It has {array.shape[-1]} sources of noise, but the limit is {MAX_SOURCES}.")
    if jnp.iscomplexobj(array):
        raise InputTypeError("It returned complex numbers. Split the real and imaginary parts into two states.")
    return array.astype(float)
