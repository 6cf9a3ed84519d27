"""The partial derivatives of a model's rates and observables, and the inverses of the matrices that they form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.derivatives.local.directions import in_directions, jacobian_by_parameters
from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.batch import row_all, row_any
from ecoexplore.engine.jumps.guards import changes_of_one_run
from ecoexplore.engine.vector_field import flushed, just_inside
from ecoexplore.model.equations import Equations


class Partials(NamedTuple):
    """Values and first derivatives. The rows are the rates and then the observables."""

    value: np.ndarray  # (runs, rows)
    by_state: np.ndarray  # (runs, rows, states)
    by_direction: np.ndarray  # (runs, rows, directions)


def partials(
    equations: Equations, y: np.ndarray, p: np.ndarray, columns: np.ndarray, t: np.ndarray | float = 0.0
) -> Partials:
    """Return the partial derivatives at the points `y`, by the states and by those `columns` of the parameters.

    On a face of a positive domain they are the limits from inside.
    """

    def outputs(t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
        return jnp.concatenate([equations.rate(t, y, p), equations.observe(t, y, p)])

    def with_derivatives(t: jax.Array, y: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        return outputs(t, y, p), jax.jacfwd(outputs, 1)(t, y, p), jacobian_by_parameters(outputs, 2, len(p))(t, y, p)

    times = np.broadcast_to(np.asarray(t, float), len(y))
    kernel = batched(equations, "partials", with_derivatives)
    value, by_state, by_parameter = kernel(times, just_inside(equations, y), p)
    on_face = np.flatnonzero(row_any(y == 0) & equations.positive)
    for array in (value, by_state, by_parameter):
        array[on_face] = flushed(array[on_face])
    return Partials(value, by_state, in_directions(by_parameter, columns))


def event_partials(equations: Equations, y: np.ndarray, p: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the derivatives (runs, events, states, directions) of the change that each event would make at `y`."""
    runs, states = y.shape
    if not equations.events:
        return np.zeros((runs, 0, states, len(columns)))

    def changes(y: jax.Array, p: jax.Array) -> jax.Array:
        return changes_of_one_run(equations, jnp.zeros(()), y, p).ravel()

    by_parameter = batched(equations, "event partials", jacobian_by_parameters(changes, 1, p.shape[1]))(y, p)
    return in_directions(by_parameter, columns).reshape(runs, len(equations.events), states, len(columns))


def inverses(matrix: np.ndarray) -> np.ndarray:
    """Return the left inverses (runs, columns, rows) of matrices that have at least as many rows as columns.

    A matrix whose extra rows are all zero is inverted by LU factorisation. Any other gets the pseudo-inverse, which
    gives the least-squares solution. No small singular value is cut off, so that a derivative near a bifurcation comes
    out large. The result is NaN for a matrix that is exactly singular or not finite.
    """
    runs, rows, columns = matrix.shape
    result = np.zeros((runs, columns, rows), matrix.dtype)
    is_usable = np.isfinite(np.einsum("mij->m", matrix))
    is_tall = is_usable & matrix[:, columns:].any(axis=(1, 2))
    square = np.where((is_usable & ~is_tall)[:, None, None], matrix[:, :columns], np.eye(columns))
    try:
        result[..., :columns] = np.linalg.inv(square)
    except np.linalg.LinAlgError:
        # NumPy refuses the whole batch for one singular matrix.
        is_usable &= np.linalg.slogdet(square)[0] != 0
        result[..., :columns] = np.linalg.inv(np.where(is_usable[:, None, None], square, np.eye(columns)))
    if is_tall.any():
        left, singular_values, right = np.linalg.svd(matrix[is_tall], full_matrices=False)
        result[is_tall] = (right.swapaxes(1, 2) / singular_values[:, None]) @ left.swapaxes(1, 2)
        is_usable[is_tall] = row_all(singular_values > 0)
    result[~is_usable] = np.nan
    return result
