"""Records of NumPy arrays whose first axis counts runs, and fast reductions over the states of each run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import numpy as np

from ecoexplore.engine.per_run.symbolic import Selection, Symbolic, symbolic

# NumPy reduces a short last axis ten times as slowly as it combines whole columns. Combining columns pays for an array
# of at least this many values, in at most this many columns.
FEWEST_VALUES = 128
MAX_COLUMNS = 8


@dataclass
class Batch:
    """The base of a dataclass whose fields are all arrays, or other batches, with one row for each run.

    `batch[runs]` selects those rows of every field, and `batch[runs] = other` overwrites them.
    """

    def __init_subclass__(cls) -> None:
        """Make the class a JAX pytree, by which its arrays are found when it is packed into a table."""
        jax.tree_util.register_pytree_node(
            cls, lambda batch: (tuple(vars(batch).values()), None), lambda _, fields: cls(*fields)
        )

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, runs: Any) -> Self:
        if isinstance(runs, Selection | Symbolic):
            return jax.tree.map(lambda field: symbolic(field)[runs], self)
        if isinstance(runs, np.ndarray) and runs.dtype == bool:
            runs = runs.nonzero()[0]
        if not isinstance(runs, np.ndarray):
            return type(self)(*[field[runs] for field in vars(self).values()])
        # `take` is several times as fast as indexing with an array.
        return type(self)(*[field.take(runs, 0) for field in vars(self).values()])

    def take(self, runs: np.ndarray, axis: int) -> Self:
        """Return those runs. This mirrors `ndarray.take`, so that a batch can be a field of another."""
        return self[runs]

    def __setitem__(self, runs: Any, other: Self) -> None:
        for name, field in vars(self).items():
            field[runs] = getattr(other, name)

    def copy(self) -> Self:
        """Return a copy that shares no array."""
        return type(self)(**{name: field.copy() for name, field in vars(self).items()})

    def changed(self, **fields: Any) -> Self:
        """Return the runs with other arrays in those fields. Unlike `replace`, this works on packed runs too."""
        return replace(self, **fields)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the runs of all the parts, in order."""
        fields: dict[str, Any] = {}
        for name, first in vars(parts[0]).items():
            pieces = [getattr(part, name) for part in parts]
            fields[name] = type(first).joined(pieces) if isinstance(first, Batch) else np.concatenate(pieces)
        return cls(**fields)


def _reduce_rows(operation: np.ufunc, values: np.ndarray) -> np.ndarray:
    if values.size < FEWEST_VALUES or not 1 < values.shape[-1] <= MAX_COLUMNS:
        return operation.reduce(values, axis=-1)
    result = operation(values[..., 0], values[..., 1])
    for column in range(2, values.shape[-1]):
        result = operation(result, values[..., column])
    return result


def row_max(values: np.ndarray) -> np.ndarray:
    """Return the maximum along the last axis, which is NaN if any value is."""
    return _reduce_rows(np.maximum, values)


def row_min(values: np.ndarray) -> np.ndarray:
    """Return the minimum along the last axis, which is NaN if any value is."""
    return _reduce_rows(np.minimum, values)


def row_any(values: np.ndarray) -> np.ndarray:
    """Return whether any value is true along the last axis."""
    return _reduce_rows(np.logical_or, values)


def row_all(values: np.ndarray) -> np.ndarray:
    """Return whether all values are true along the last axis."""
    return _reduce_rows(np.logical_and, values)


def row_nanmax(values: np.ndarray) -> np.ndarray:
    """Return the largest of each row's real values, skipping NaN. It is -inf for a row that has none."""
    result = np.full(len(values), -np.inf)
    for column in values.T:
        result = np.fmax(result, column)
    return result


def row_dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the scalar product of each run's two vectors, without complex conjugation."""
    return np.einsum("mi,mi->m", first, second)


def matvec(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the product of each run's matrix and its vector."""
    return np.einsum("mij,mj->mi", matrices, vectors)


def finite_part(values: np.ndarray) -> np.ndarray:
    """Return the array with 0 for every NaN and infinity, any of which would spoil a sum or make LAPACK fail."""
    return np.where(np.isfinite(values), values, 0.0)
