"""For the host: where points lie relative to all that can make a model jump.

All arrays are NumPy's, with runs along the first axis. The *guards* here are the conditions of the events and the
switching functions. A run sets none of them off while their signs stay the same.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.batch import row_all, row_any, row_max
from ecoexplore.engine.jumps.actions import guard_values
from ecoexplore.engine.jumps.filippov import part_of_motion, starting_sides
from ecoexplore.engine.jumps.surfaces import has_state_jumps, surfaces_of
from ecoexplore.engine.per_run.symbolic import filled
from ecoexplore.engine.vector_field import observed, rates
from ecoexplore.model.equations import Equations


def _guards(equations: Equations, y: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the guards (runs, guards) at the time 0, and their gradients. The first is a constant."""
    surfaces = surfaces_of(equations)

    def guards(y: jax.Array, p: jax.Array) -> jax.Array:
        t = jnp.zeros(())
        functions = [surfaces.functions(t, y, p)] if surfaces else []
        return jnp.concatenate([jnp.ones(1), guard_values(equations, t, y, p), *functions])

    return batched(equations, "guards", lambda y, p: (guards(y, p), jax.jacfwd(guards)(y, p)))(y, p)


def on_same_side(equations: Equations, y: np.ndarray, other: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return whether every guard has the same sign at the two points of each run."""
    if not has_state_jumps(equations):
        return filled(len(y), True)
    return row_all((_guards(equations, y, p)[0] < 0) == (_guards(equations, other, p)[0] < 0))


def is_clear_of_jumps(equations: Equations, y: np.ndarray, p: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Return whether, to first order, no guard vanishes and no threshold lies within `radius` (runs, states) of `y`."""
    values, gradients = _guards(equations, y, p)
    reach = np.einsum("mki,mi->mk", np.where(radius[:, None] > 0, np.abs(gradients), 0.0), radius)
    avoids_thresholds = (np.abs(y - equations.extinct_below) >= radius) | (equations.extinct_below == 0)
    return row_all(np.abs(values) >= reach) & row_all(avoids_thresholds)


def sides_of_points(equations: Equations, y: np.ndarray, p: np.ndarray, size: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return the side (runs, surfaces) of each point: ±1, or 0 where it slides. `size` is each state's scale."""
    return batched(equations, "sides", lambda *point: starting_sides(equations)(*point))(t, y, p, size)


def sliding_surface(equations: Equations, y: np.ndarray, p: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return the number of the surface along which each point slides at the time 0, or -1.

    `size` (runs, states) is the scale of each state.
    """
    if not surfaces_of(equations):
        return np.full(len(y), -1)
    slides = sides_of_points(equations, y, p, size, np.zeros(len(y))) == 0
    return np.where(slides.any(axis=1), slides.argmax(axis=1), -1)


def velocities(
    equations: Equations, y: np.ndarray, p: np.ndarray, size: np.ndarray, t: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return dy/dt as the integrator takes it: by Filippov's rule at a point that slides, and 0 for a map."""
    if equations.discrete:
        return np.zeros_like(y)
    if not surfaces_of(equations):
        return rates(equations, y, p, t)
    times = filled(len(y), t, float)
    kernel = batched(equations, "velocities", lambda *point: part_of_motion(equations, "rates")(*point))
    return kernel(times, y, p, sides_of_points(equations, y, p, size, times))


def sides_along(equations: Equations, y: np.ndarray, p: np.ndarray, t: np.ndarray | float) -> np.ndarray:
    """Return the sides (runs, surfaces) of points of trajectories, with 0 for a surface along which one slides."""
    size = y if equations.positive else np.abs(y) + row_max(np.abs(y))[:, None]
    return sides_of_points(equations, y, p, size, filled(len(y), t, float))


def mixed_observables(equations: Equations, y: np.ndarray, p: np.ndarray, t: np.ndarray | float) -> np.ndarray:
    """Return the observables (runs, observables), which are mixed by Filippov's rule at a point that slides."""
    values = observed(equations, y, p, t)
    if not (equations.observables and surfaces_of(equations)):
        return values
    sides = sides_along(equations, y, p, t)
    kernel = batched(equations, "mixed observables", lambda *point: part_of_motion(equations, "observed")(*point))
    return np.where(row_any(sides == 0)[:, None], kernel(filled(len(y), t, float), y, p, sides), values)


def changes_of_one_run(equations: Equations, t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
    """Return the `event_changes` of one run, in JAX."""
    return jnp.stack([event.action(event.times(p)[0] if event.times else t, y, p) - y for event in equations.events])


def event_changes(equations: Equations, y: np.ndarray, p: np.ndarray, t: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the change (runs, events, states) that each event would make at `y`.

    One with set times acts at the first of them, and any other at `t`.
    """
    if not equations.events:
        return np.zeros((len(y), 0, y.shape[1]))
    return batched(equations, "event changes", functools.partial(changes_of_one_run, equations))(
        filled(len(y), t, float), y, p
    )


def are_timed(equations: Equations) -> np.ndarray:
    """Return which events (events,) have set times."""
    return np.array([event.times is not None for event in equations.events], bool)
