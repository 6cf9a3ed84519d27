"""The states after one of a model's events, and after the events that its jump sets off."""

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.model.equations import Equations
from ecoexplore.model.tracing.traced import Traced, traced_program

# An event that a jump sets off may set off another. The list is gone through at most this many times.
CASCADE_ROUNDS = 2
# A state is below its threshold by this fraction, which is more than the rounding error of its logarithm.
BELOW = 1e-12


def lethal_sizes(equations: Equations) -> np.ndarray:
    """Return the sizes (states,) at which states become 0. One that is exactly at its threshold is not yet below it."""
    return (1 - BELOW) * equations.extinct_below


def guard_values(equations: Equations, t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
    """Return the function `when` of each event that has one."""
    values = [event.guard(t, y, p) for event in equations.events if event.guard is not None]
    return jnp.stack(values) if values else jnp.zeros(0)


def _cascade(
    equations: Equations, t: jax.Array, y: jax.Array, p: jax.Array, chosen: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the states after the `chosen` event and all that it sets off, and whether more would still follow."""
    conditional = [event for event in equations.events if event.guard is not None]
    is_armed = guard_values(equations, t, y, p) < 0
    after = y
    for number, event in enumerate(equations.events):
        after = jnp.where(chosen[number] > 0, event.action(t, y, p), after)
    values = guard_values(equations, t, after, p)
    is_due = is_armed & (values >= 0)
    # A single event cannot set itself off, since its own function has just risen through zero.
    rounds = min(len(equations.events) - 1, len(conditional), CASCADE_ROUNDS)
    for _ in range(rounds):
        for number, event in enumerate(conditional):
            is_armed = values < 0
            after = jnp.where(is_due[number], event.action(t, after, p), after)
            values = guard_values(equations, t, after, p)
            is_due = (is_due & (jnp.arange(len(conditional)) != number)) | (is_armed & (values >= 0))
    return after, is_due.any() if conditional else jnp.array(False)


def jump_function(equations: Equations) -> Traced:
    """Return the states after a jump, as a function of `(t, y, p, chosen)`.

    `chosen` (events,) is 1 for the event that happens. If it is 0 for all, the states stay as they are.
    """
    return _traced(equations, 0)


def cascade_goes_on(equations: Equations) -> Traced:
    """Return a function of the same arguments, which is 1 if the jump sets off more events than can be followed."""
    return _traced(equations, 1)


def _traced(equations: Equations, result: int) -> Traced:
    def function(t: jax.Array, y: jax.Array, p: jax.Array, chosen: jax.Array) -> jax.Array:
        return _cascade(equations, t, y, p, chosen)[result].astype(float)

    shapes = [(), (len(equations.states),), (equations.layout.size,), (len(equations.events),)]
    return equations.remembered(("jump", result), lambda: Traced.of(traced_program(function, shapes, "An event")))
