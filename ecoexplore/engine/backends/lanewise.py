"""Functions and reductions for each lane of a kernel. Lanes lie along the last axis of every array."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ecoexplore.model.tracing.program import Program, program_of
from ecoexplore.model.tracing.traced import Traced


def lanewise(traced: Traced) -> Callable[..., jax.Array]:
    """Return the function with a last axis of lanes on each argument and on its result.

    This also turns each `cond` into a selection between its two results, which can be unrolled.
    """
    of_one_lane = functools.partial(_with_constants_evaluated, program_of(traced.closed))
    return jax.jit(jax.vmap(of_one_lane, -1, -1), inline=True)  # The stages of a step then share one trace.


def _with_constants_evaluated(program: Program, *arguments: jax.Array) -> jax.Array:
    """Trace the program, but compute at once what depends on no argument, such as the inverse of a fixed matrix."""
    values: dict[int, Any] = dict(enumerate(arguments)) | program.constants
    for step in program.steps:
        operands = [values[variable] for variable in step.operands]
        is_fixed = step.function is None and not any(isinstance(each, jax.core.Tracer) for each in operands)
        with jax.ensure_compile_time_eval() if is_fixed else contextlib.nullcontext():
            values.update(zip(step.results, program.apply(step, operands)))
    return jnp.asarray(values[program.results[0]])


def folded(rows: Any, combine: Callable[..., Any]) -> Any:
    """Reduce the first axis by combining rows in pairs until one is left.

    The chain of operations that wait for each other is thus short, and XLA can fuse them with their neighbours.
    """
    if len(rows) <= 4:
        return functools.reduce(combine, [rows[index] for index in range(len(rows))])
    half = len(rows) // 2
    result = folded(combine(rows[:half], rows[half : 2 * half]), combine)
    return combine(result, rows[-1]) if len(rows) % 2 else result


def lane_sum(rows: jax.Array) -> jax.Array:
    """Return the sum over the first axis, for each lane."""
    return folded(rows, jnp.add) if len(rows) else jnp.zeros(rows.shape[1:], rows.dtype)


def lane_max(rows: jax.Array) -> jax.Array:
    """Return the maximum over the first axis, for each lane. It is NaN where any row is."""
    return folded(rows, jnp.maximum)


def lane_min(rows: jax.Array) -> jax.Array:
    """Return the minimum over the first axis, for each lane. It is NaN where any row is."""
    return -lane_max(-rows)
