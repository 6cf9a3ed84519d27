"""The logarithm of a function's size, computed so that it does not underflow where the function itself does.

One step of Ricker's map, n exp(r (1 - n)), can take a population from 1000 to exp(-3000), which float64 holds as 0.
That would be a false extinction. So the logarithm is pushed inwards through products, quotients, powers and
exponentials, to give log n + r (1 - n). It stops at any other operation, such as a sum.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp

from ecoexplore.model.tracing.program import Program, program_of
from ecoexplore.model.tracing.traced import Traced, traced_program

# These only move the entries of their operands about.
_REARRANGING = frozenset({"copy", "squeeze", "reshape", "broadcast_in_dim", "slice", "concatenate", "stack", "unstack"})


def log_form(function: Traced) -> Traced:
    """Return log |function|, as a function of the same arguments."""
    program = program_of(function.closed)
    shapes = [argument.shape for argument in program.types[: program.arity]]
    return Traced.of(traced_program(functools.partial(_logarithm_of_result, program), shapes, "A jump"))


def least_exponent(function: Traced) -> Traced:
    """Return the least operand of any exponential in the function, or 0, as a function of the same arguments."""
    program = program_of(function.closed)
    operands = tuple(step.operands[0] for step in program.steps if step.name == "exp")
    exponents = dataclasses.replace(program, results=operands)

    def least(*arguments: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.zeros(1), *map(jnp.ravel, exponents(*arguments))]).min()

    return Traced.of(traced_program(least, [argument.shape for argument in program.types[: program.arity]], "A jump"))


def _logarithm_of_result(program: Program, *arguments: jax.Array) -> jax.Array:
    values: dict[int, Any] = dict(enumerate(arguments)) | program.constants
    logarithms: dict[int, Any] = {}

    def log(variable: int) -> jax.Array:
        return logarithms[variable] if variable in logarithms else jnp.log(jnp.abs(values[variable]))

    for step in program.steps:
        operands = [values[variable] for variable in step.operands]
        values.update(zip(step.results, program.apply(step, operands)))
        if step.name == "exp":
            found = operands
        elif logarithms.keys().isdisjoint(step.operands):
            continue  # Without an exponential, a value is as accurate as its logarithm would be.
        elif step.name in _REARRANGING:
            found = list(program.apply(step, [log(variable) for variable in step.operands]))
        elif step.name == "select_n":
            found = list(program.apply(step, [operands[0], *map(log, step.operands[1:])]))
        elif step.name == "mul":
            found = [log(step.operands[0]) + log(step.operands[1])]
        elif step.name == "div":
            found = [log(step.operands[0]) - log(step.operands[1])]
        elif step.name == "integer_pow":
            found = [step.options["y"] * log(step.operands[0])]
        else:
            continue
        logarithms.update(zip(step.results, found))
    return log(program.results[0])
