"""The iterates of a map under tracing, and the refusal of the models that the traced functions cannot follow."""

import jax
import jax.numpy as jnp

from ecoexplore.errors import InputValueError
from ecoexplore.model.equations import Equations
from ecoexplore.model.tracing.traced import Values


def refuse_events(equations: Equations, verb: str, instead: str) -> None:
    """Raise an `InputValueError` if the model has events or an extinction threshold, which that verb would ignore."""
    if equations.has_events:
        cause = "events" if equations.events else "`extinct_below`"
        raise InputValueError(
            f"`{verb}` cannot follow a model with {cause}. Use `{instead}`, which takes in the jumps."
        )


def iterates(equations: Equations, values: Values, start: jax.Array, first_time: int, steps: int) -> jax.Array:
    """Return the states (steps + 1, states) from `start` on. They are NaN once they have left the domain."""

    def step(y: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        following = equations.field(t, y, values)
        is_outside = ~jnp.isfinite(following) | (equations.positive & (following < 0))
        following = jnp.where(is_outside.any(), jnp.nan, following)
        return following, following

    times = first_time + jnp.arange(steps, dtype=start.dtype)
    return jnp.concatenate([start[None], jax.lax.scan(step, start, times)[1]])
