"""The flow along one switching surface, as a smooth model whose equilibria are the pseudo-equilibria.

Filippov's rule (engine/jumps/filippov.py) keeps the switching function s constant, so it leaves a whole family of
equilibria, one on each level of s. The model here also relaxes s to zero at a rate κ. Its equilibria are then isolated
and lie on the surface. Their eigenvalues are those of the sliding flow, and -κ. That one stands for -∞, since a run
that is pushed off the surface is back on it in finite time.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.jumps.filippov import Motion, motion, natural_sides, required_surfaces
from ecoexplore.model.equations import Equations
from ecoexplore.model.events import Event


def sliding_equations(equations: Equations, surface: int) -> Equations:
    """Return the model along that surface. It has one more event, whose condition is the end of the sliding."""

    def build() -> Equations:
        source = equations.source
        at = functools.partial(_motion_by_name, equations, surface)
        observables = {
            name: lambda t, y, p, number=number: at(t, y, p).observed[number]
            for number, name in enumerate(equations.observables)
        }
        departure = Event(lambda t, y, p: y, when=lambda t, y, p: at(t, y, p).departure)

        def field(t: jax.Array, y: jax.Array, p: Any) -> jax.Array:
            found = at(t, y, p)
            return found.rates - jax.lax.stop_gradient(found.stiffness) * found.offset

        return Equations(source._replace(field=field, observables=observables, events=(*source.events, departure)))

    return equations.remembered(("sliding", surface), build)


def without_relaxation(
    equations: Equations, surface: int, eigenvalues: np.ndarray, y: np.ndarray, p: np.ndarray
) -> np.ndarray:
    """Return the eigenvalues (runs, modes) of the `sliding_equations` at `y`, with -inf in place of -κ."""
    kernel = batched(equations, ("relaxation", surface), lambda y, p: _motion(equations, surface, 0.0, y, p).stiffness)
    distance = np.nan_to_num(np.abs(eigenvalues + kernel(y, p)[:, None]), nan=np.inf)
    return np.where(np.arange(distance.shape[1]) == distance.argmin(axis=1)[:, None], -np.inf, eigenvalues)


def _motion(equations: Equations, surface: int, t: Any, y: jax.Array, p: jax.Array) -> Motion:
    surfaces = required_surfaces(equations)
    t = jnp.asarray(t, float)
    sides = jnp.where(np.arange(len(surfaces)) == surface, 0.0, natural_sides(surfaces, t, y, p))
    return motion(surfaces, t, y, p, sides)


def _motion_by_name(equations: Equations, surface: int, t: jax.Array, y: jax.Array, values: Any) -> Motion:
    return _motion(equations, surface, t, y, equations.flat_parameters(values))
