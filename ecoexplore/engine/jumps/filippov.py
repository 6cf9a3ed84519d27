"""The rates of a flow on given sides of its switching surfaces, and Filippov's rule for sliding along one.

A run is on the side +1 or -1 of each surface s = 0, and its rates are those of that side even a little beyond, so that
they are smooth within a step. Let f⁻ and f⁺ be the rates on the two sides, and d⁻ and d⁺ the rates of change of s that
they give. Where d⁻ > 0 > d⁺, both point at the surface. The run then has the side 0, and slides with

    f⁻ + α (f⁺ - f⁻),   α = d⁻ / (d⁻ - d⁺),

which is the convex combination that keeps s constant (Filippov, Differential Equations with Discontinuous Righthand
Sides, 1988). The observables are combined alike. At most one side may be 0, since the rule is not unique on two.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.jumps.surfaces import ON_SURFACE, Surfaces, surfaces_of
from ecoexplore.model.equations import Equations
from ecoexplore.model.tracing.traced import Traced, traced_program


class Motion(NamedTuple):
    """What holds at one point, on given sides."""

    rates: jax.Array  # (states,)
    observed: jax.Array  # (observables,)
    functions: jax.Array  # (surfaces,): the switching functions
    # The rest have a meaning only for a run that slides.
    departure: jax.Array  # max(-d⁻, d⁺), which rises through zero where the sliding ends; -1 for any other run
    leaning: jax.Array  # d⁻ + d⁺, whose sign is the side on which it then leaves
    offset: jax.Array  # (states,): the distance from the surface along f⁺ - f⁻, to first order; 0 for any other run
    stiffness: jax.Array  # a rate in the model's own units: max |f⁺ - f⁻| / max |y|


def motion(surfaces: Surfaces, t: jax.Array, y: jax.Array, p: jax.Array, sides: jax.Array) -> Motion:
    """Return the motion of one run."""
    slides_on = sides == 0
    slides = slides_on.any()
    lower = jnp.where(slides_on, -1.0, sides)
    rates_below, observed_below, functions = surfaces.evaluate(t, y, p, lower)
    rates_above, observed_above, _ = surfaces.evaluate(t, y, p, jnp.where(slides_on, 1.0, sides))

    def height(t: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.where(slides_on, surfaces.evaluate(t, y, p, lower)[2], 0.0).sum()

    level, rise_below = jax.jvp(height, (t, y), (jnp.ones_like(t), rates_below))
    rise_above = jax.jvp(height, (t, y), (jnp.ones_like(t), rates_above))[1]
    convergence = jnp.where(slides, rise_below - rise_above, 1.0)
    fraction = rise_below / convergence
    jump = rates_above - rates_below
    return Motion(
        rates=jnp.where(slides, rates_below + fraction * jump, rates_below),
        observed=jnp.where(slides, observed_below + fraction * (observed_above - observed_below), observed_below),
        functions=functions,
        departure=jnp.where(slides, jnp.maximum(-rise_below, rise_above), -1.0),
        leaning=rise_below + rise_above,
        offset=jnp.where(slides, -level / convergence * jump, 0.0),
        stiffness=jnp.abs(jump).max() / jnp.where((y == 0).all(), 1.0, jnp.abs(y).max()),
    )


def natural_sides(surfaces: Surfaces, t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
    """Return the side, ±1, on which a point lies of each surface."""
    functions = surfaces.functions(t, y, p)
    return jnp.where(functions == 0, surfaces.side_at_zero, jnp.sign(functions))


def sides_at(surfaces: Surfaces, t: jax.Array, y: jax.Array, p: jax.Array, size: jax.Array) -> jax.Array:
    """Return the sides of a run that starts at `y`. It slides if it is on a surface that attracts.

    `size` (states,) is the scale of each state, of which a tiny fraction counts as rounding error.
    """
    sides = natural_sides(surfaces, t, y, p)
    # These weights are in no simple ratio, so that the effects of several states do not cancel.
    nudge = size * (1.5 + np.cos(np.arange(1.0, len(y) + 1)))
    functions, change = jax.jvp(lambda y: surfaces.evaluate(t, y, p, sides)[2], (y,), (nudge,))
    sliding = jnp.where(first_true(jnp.abs(functions) <= ON_SURFACE * jnp.abs(change)), 0.0, sides)
    return jnp.where(motion(surfaces, t, y, p, sliding).departure < 0, sliding, sides)


def first_true(flags: jax.Array) -> jax.Array:
    """Return the flags with only the first true one along the first axis left true."""
    rows = []
    is_taken = jnp.zeros(flags.shape[1:], bool)
    for flag in flags:
        rows.append(flag & ~is_taken)
        is_taken |= flag
    return jnp.stack(rows)


def part_of_motion(equations: Equations, field: str) -> Traced:
    """Return one field of the `Motion`, as a function of `(t, y, p, sides)`."""
    surfaces = required_surfaces(equations)
    return _traced(equations, field, lambda *point: getattr(motion(surfaces, *point), field), len(surfaces))


def starting_sides(equations: Equations) -> Traced:
    """Return `sides_at` as a function of `(t, y, p, size)`."""
    surfaces = required_surfaces(equations)
    return _traced(equations, "sides", lambda *point: sides_at(surfaces, *point), len(equations.states))


def required_surfaces(equations: Equations) -> Surfaces:
    """Return the surfaces of a model that is known to have some."""
    surfaces = surfaces_of(equations)
    assert surfaces is not None
    return surfaces


def _traced(equations: Equations, name: str, function: Callable[..., jax.Array], last: int) -> Traced:
    shapes = [(), (len(equations.states),), (equations.layout.size,), (last,)]
    return equations.remembered(("filippov", name), lambda: Traced.of(traced_program(function, shapes, "A switch")))
