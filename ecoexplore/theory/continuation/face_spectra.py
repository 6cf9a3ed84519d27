"""The eigenvalues of Jacobians on many faces at once, block by block."""

import numpy as np

from ecoexplore.dynamics.spectra import spectrum
from ecoexplore.dynamics.steady_state import by_falling_multiplier
from ecoexplore.engine.grouping import distinct_rows


class FaceSpectra:
    """Eigenvalues that keep to their columns along curves of equilibria.

    The Jacobians on a face have a block-triangular form, whose diagonal blocks are the strongly connected components of
    the graph of their nonzero entries. Past a corner, states that did not affect each other may do so. So each face's
    graph holds every entry that has been seen not to vanish there.
    """

    def __init__(self, size: int, discrete: bool = False) -> None:
        self._discrete = discrete
        self.revisions = 0  # the number of calls in which a face that had been met before gained an edge
        self._numbers: dict[bytes, int] = {}
        self._reaches = np.zeros((0, size, size), bool)  # for each face, the transitive closure of its graph

    def eigenvalues(self, jacobians: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Return the eigenvalues (points, states) of the Jacobians on the faces `present`, and update their graphs.

        A block's eigenvalues stand in the columns of its own states, with the fastest growing first. They are NaN if it
        has several states and an entry that is not finite.
        """
        faces = self._learn(jacobians, present)
        reaches = self._reaches[faces]
        linked = reaches & reaches.swapaxes(1, 2)
        leads_block = (linked.argmax(axis=2) == np.arange(present.shape[1])) & (linked.sum(axis=2) > 1)
        point, state = np.nonzero(leads_block)
        blocks = linked[point, state]
        found = spectrum(jacobians[point], blocks)
        is_used = np.arange(present.shape[1]) < blocks.sum(axis=1, keepdims=True)
        # NaN pads each row and sorts last, so the negatives are sorted.
        found = (by_falling_multiplier(found) if self._discrete else -np.sort(-found, axis=1))[is_used]
        values = jacobians.diagonal(0, 1, 2).astype(complex)
        block, column = np.nonzero(blocks)
        values[point[block], column] = np.where(np.isinf(found), np.nan, found)
        return values

    def block_of(self, present: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Return the states (points, states) of the block that holds each `state` on its face, as far as is known."""
        faces = self._face_numbers(present)
        return self._reaches[faces, state] & self._reaches[faces, :, state]

    def _learn(self, jacobians: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Add the nonzero entries of the Jacobians to the graphs of their faces, and return those faces' numbers."""
        known = len(self._reaches)
        faces = self._face_numbers(present)
        unseen = (jacobians != 0) & ~self._reaches[faces]
        if unseen.any():
            run_starts = np.flatnonzero(np.diff(faces, prepend=-1))
            np.logical_or.at(self._reaches, faces[run_starts], np.logical_or.reduceat(unseen, run_starts))
            changed = np.unique(faces[unseen.any(axis=(1, 2))])
            self._close(changed)
            self.revisions += bool(changed[0] < known)
        return faces

    def _face_numbers(self, present: np.ndarray) -> np.ndarray:
        """Return the number of each point's face. One that is new gets a graph with no edges."""
        first, which = distinct_rows(present)
        numbers = [self._numbers.setdefault(face.tobytes(), len(self._numbers)) for face in present[first]]
        new = len(self._numbers) - len(self._reaches)
        if new:
            self._reaches = np.concatenate([self._reaches, np.tile(np.eye(present.shape[1], dtype=bool), (new, 1, 1))])
        return np.array(numbers, int)[which]

    def _close(self, faces: np.ndarray) -> None:
        """Make the graphs of those faces transitive again, by Warshall's algorithm."""
        reaches = self._reaches[faces]
        for state in range(reaches.shape[1]):
            reaches |= reaches[:, :, state, None] & reaches[:, None, state]
        self._reaches[faces] = reaches
