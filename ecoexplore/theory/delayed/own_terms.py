"""Put what continuation has found on a discretisation into the terms of the delay equation, with no trace of nodes."""

import dataclasses
from typing import TypeVar

import numpy as np

from ecoexplore.delays.linearisation import DelayedJacobians
from ecoexplore.engine.batch import Batch, finite_part
from ecoexplore.theory.delayed.resolution import Resolution

Record = TypeVar("Record", bound=Batch)

# These fields of points, vertices and curves have one column for each state.
BY_STATE = ("location", "minimum", "maximum", "present")
# A critical eigenvector is not unique if the second smallest singular value is below this fraction of the largest.
SINGULAR = 1e-9
# The value of `branch_end` and `curve_end` where the rest of the cycles could not be resolved.
UNRESOLVED = "unresolved"


def without_nodes(record: Record, size: int) -> Record:
    """Return points, vertices or a curve with only the model's own states."""
    return dataclasses.replace(
        record, **{name: values[:, :size] for name, values in vars(record).items() if name in BY_STATE}
    )


def eigenvector_lengths(resolution: Resolution, values: np.ndarray, y: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """Return the length with nodes of each critical eigenvector that has the length 1 in the model's own states.

    The coefficients of normal forms are given for the latter. A node's entry is exp(-iωθ) times that of its state. The
    length is NaN where the eigenvector is not unique, as it is for ω = 0 beside a conserved total.
    """
    space = resolution.own
    jacobians = DelayedJacobians.at(space.equations, y[:, : space.size], space.parameters(values))
    root = 1j * np.nan_to_num(frequency)
    matrix = root[:, None, None] * np.eye(space.size) - jacobians.present
    matrix -= np.einsum("mk,mkij->mij", np.exp(-root[:, None] * jacobians.delays), jacobians.past)
    _, singular_values, vectors = np.linalg.svd(finite_part(matrix))
    lengths = np.linalg.norm(vectors[:, -1, resolution.discretisation.owner], axis=1)
    is_unique = (singular_values[:, :-1] > SINGULAR * singular_values[:, :1]).all(axis=1)
    return np.where(is_unique, lengths, np.nan)


def resolved_stretch(is_resolved: np.ndarray, ends: list[str]) -> tuple[slice, list[str]]:
    """Return the longest stretch of a curve's vertices that are all resolved, and why it stops at either end."""
    edges = np.flatnonzero(np.diff(np.r_[0, is_resolved, 0])).reshape(-1, 2)
    first, stop = edges[np.diff(edges).argmax()] if len(edges) else (0, 0)
    return slice(first, stop), [
        ends[0] if first == 0 else UNRESOLVED,
        ends[1] if stop == len(is_resolved) else UNRESOLVED,
    ]
