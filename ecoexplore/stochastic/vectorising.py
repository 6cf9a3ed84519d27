"""Map a function of one path over lanes, so that XLA makes vector instructions of it on a CPU.

`jax.vmap` of a whole function moves the lanes to the first axis at most operations. XLA's inner loops then run over the
two or three states, one number at a time. Mapping each operation by itself keeps the lanes last throughout.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ecoexplore.model.tracing.program import Program, Step, program_of

# These take the same options whether or not their operands have a last axis of lanes.
_JOINING = ("concatenate", "stack")
# These may pair a scalar with an array, entry by entry.
_BROADCASTING = frozenset(
    {
        "add",
        "sub",
        "mul",
        "div",
        "max",
        "min",
        "pow",
        "eq",
        "ne",
        "lt",
        "le",
        "gt",
        "ge",
        "select_n",
        "and",
        "or",
        "xor",
        "shift_left",
        "shift_right_logical",
    }
)


def materialised(values: Any) -> Any:
    """Return the values, but keep XLA from computing them anew inside each operation that uses them."""
    return jax.lax.optimization_barrier(values)


def over_lanes(function: Callable[..., Any], lanes: Any, *shared: jax.Array) -> Any:
    """Return `jax.vmap(function, (-1, None, ...), -1)(lanes, *shared)`, where `lanes` is a pytree."""
    one_lane = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), lanes)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(one_lane, *shared)
    program = program_of(traced)
    leaves = jax.tree.leaves(lanes)
    count = leaves[0].shape[-1]
    values: dict[int, Any] = dict(enumerate([*leaves, *shared])) | program.constants
    mapped = set(range(len(leaves)))

    def with_lanes(variable: int, shape: tuple[int, ...]) -> jax.Array:
        value = jnp.asarray(values[variable], program.types[variable].dtype)
        value = value if variable in mapped else value[..., None]
        return jnp.broadcast_to(value, (*shape, count))

    for step in program.steps:
        if mapped.isdisjoint(step.operands):
            results = program.apply(step, [values[variable] for variable in step.operands])
        elif step.name in _BROADCASTING:
            shape = program.types[step.results[0]].shape
            results = program.apply(step, [with_lanes(variable, shape) for variable in step.operands])
        elif step.name in _JOINING:
            results = program.apply(step, [with_lanes(each, program.types[each].shape) for each in step.operands])
        else:
            axes = [-1 if variable in mapped else None for variable in step.operands]
            apply = jax.vmap(functools.partial(_applied, program, step), (axes,), -1)
            results = apply([values[variable] for variable in step.operands])
        if not mapped.isdisjoint(step.operands):
            mapped.update(step.results)
        values.update(zip(step.results, results))
    results = [with_lanes(variable, program.types[variable].shape) for variable in program.results]
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _applied(program: Program, step: Step, operands: list[Any]) -> list[Any]:
    return list(program.apply(step, operands))
