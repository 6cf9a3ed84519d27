"""The lattice of a model's invariant faces, each of which is named by the states that are present on it.

The smallest face holds the states that have an inflow even when all are zero. Every other face is reached from a
smaller one by adding a state, together with all the states that it feeds. Invariance is tested at generic points
(`faces.has_inflow`), so a face that is invariant only at special values of the present states is not listed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecoexplore.dynamics.faces import has_inflow
from ecoexplore.dynamics.representative_cells import generic_point
from ecoexplore.dynamics.steady_state import SteadyStateSystem
from ecoexplore.engine.forcing.switching import times_in_a_period
from ecoexplore.engine.jumps.guards import event_changes
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.names import unknown_name

# This admits twelve species that can each live alone. Every face is searched, so the cost grows with their number.
MAX_FACES = 4096
# A state counts as fed only if it is fed at each of these multiples of the scale, so that a threshold hides no face.
SCALE_MULTIPLES = (1e-3, 1.0, 1e3)


class FaceLattice(NamedTuple):
    """The invariant faces, in order of their number of present states."""

    present: np.ndarray  # (faces, states)
    above: np.ndarray  # (faces, states): the number of the smallest face that adds this state, or -1


def checked_faces(states: Sequence[str], faces: object) -> np.ndarray | None:
    """Check a user's lists of present states, and return them as flags (faces, states)."""
    if faces is None:
        return None
    if not isinstance(faces, list | tuple) or not faces or not all(isinstance(f, list | tuple | set) for f in faces):
        raise InputTypeError(
            f"`faces` must be a list of lists of states, such as [{list(states[:2])}], not {faces!r:.80}."
        )
    unknown = [name for face in faces for name in face if name not in states]
    if unknown:
        raise unknown_name(unknown[0], states, "state")
    return np.array([[name in face for name in states] for face in faces])


def face_lattice(steady: SteadyStateSystem, chosen: np.ndarray | None = None) -> FaceLattice:
    """Return every face that is invariant for some of the system's parameters, or only the `chosen` (faces, states).

    A real domain has a single face, on which every state is present.
    """
    if not steady.equations.positive:
        if chosen is not None:
            raise InputValueError("A model with domain='real' has no faces. Leave `faces` out.")
        return FaceLattice(np.ones((1, steady.size), bool), np.full((1, steady.size), -1))
    if chosen is None:
        chosen = np.concatenate([_invariant_faces(steady, p) for p in steady.representatives])
    present = np.unique(chosen, axis=0)
    # Faces of equal size follow the order of the states.
    present = present[np.lexsort([*~present.T[::-1], present.sum(axis=1)])]
    above = np.full(present.shape, -1)
    for number, face in enumerate(present):
        containing = np.flatnonzero(present[:, face].all(axis=1))
        added = present[containing] & ~face
        above[number] = np.where(added.any(axis=0), containing[added.argmax(axis=0)], -1)
    return FaceLattice(present, above)


def _invariant_faces(steady: SteadyStateSystem, p: np.ndarray) -> np.ndarray:
    """Return the faces (faces, states) for one vector of parameters, by a breadth-first search from the smallest."""
    frontier = _closure(steady, np.zeros((1, steady.size), bool), p)
    known = {frontier[0].tobytes(): frontier[0]}
    while len(frontier):
        found = []
        # The frontier goes in batches, so that a model with too many faces is refused before it fills the memory.
        batches = -(-len(frontier) * steady.size // MAX_FACES)
        for faces in np.array_split(frontier, batches):
            with_one_more = (faces[:, None] | np.eye(steady.size, dtype=bool))[~faces]
            for face in _closure(steady, with_one_more, p):
                if face.tobytes() not in known:
                    known[face.tobytes()] = face
                    found.append(face)
            if len(known) > MAX_FACES:
                raise InputValueError(
                    f"This model has more than {MAX_FACES} invariant faces, too many to search. Name those that "
                    f"matter by the states present on each, as in faces=[{list(steady.equations.states[:2])}], "
                    "or use sweep(..., starts=) for the stable equilibria."
                )
        frontier = np.array(found)
    return np.array(list(known.values()))


def _closure(steady: SteadyStateSystem, given: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return each `given` set of states (sets, states) together with the states that it feeds, directly or not."""
    present = given.copy()
    growing = np.arange(len(present))
    while len(growing):
        fed = _fed_states(steady, present[growing], p)
        present[growing] |= fed
        growing = growing[fed.any(axis=1)]
    # A state can seem fed only because another was absent too, as the biomass B does under Droop's B (1 - q / Q). So
    # each added state is removed again if the face is invariant without it.
    for state in np.flatnonzero((present & ~given).any(axis=0)):
        rows = np.flatnonzero(present[:, state] & ~given[:, state])
        without = present[rows] & (np.arange(steady.size) != state)
        present[rows, state] = _fed_states(steady, without, p).any(axis=1)
    return present


def _fed_states(steady: SteadyStateSystem, present: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return the absent states that have an inflow or gain by an event, whatever the size of the present ones."""
    generic = generic_point(steady.scale)
    times = times_in_a_period(steady.equations, p[None])
    every_p = np.broadcast_to(p, (len(present), len(p)))
    fed = ~present
    for multiple in SCALE_MULTIPLES:
        y = np.where(present, multiple * generic, 0.0)
        is_stocked = (event_changes(steady.equations, y, every_p) > 0).any(axis=1)
        fed &= has_inflow(steady.equations, y, every_p, ~present, times) | is_stocked
    return fed
