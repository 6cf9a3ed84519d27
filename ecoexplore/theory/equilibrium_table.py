"""The distinct equilibria that Newton's method has found so far, on each face of each cell of a grid.

`equilibrium_search.py` chooses the starting points. This module runs Newton's method from them, and keeps each root
that is new and is a true equilibrium. Points are given in the unknowns u of `SteadyStateSystem`, so in a positive
domain a distance is a change in the logarithm.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ecoexplore.dynamics.conservation import total_values
from ecoexplore.dynamics.face_lattice import FaceLattice
from ecoexplore.dynamics.spectra import ZERO_WITH_MARGIN, is_stable, sorted_eigenvalues
from ecoexplore.dynamics.steady_state import SteadyStateSystem
from ecoexplore.engine.batch import Batch
from ecoexplore.engine.evolution import evolution_of
from ecoexplore.engine.newton import equilibrated, generic_direction, newton

# No more roots are kept on one face of one cell, since a model such as a pendulum has infinitely many.
MAX_PER_FACE = 64
# A root is sought within this distance of the scale, which is 15 decades and so about the precision of float64.
REACH = 34.0
# This bounds Newton's last step. At a simple root the error that remains is about its square.
TOLERANCE = 1e-7
# Roots that are closer than this are one. A double root is only found to the tolerance.
SAME_ROOT = 1e-5
# A move of this length is well above `SAME_ROOT`, but small enough to stay in the basin of an isolated root.
SMALL_MOVE = 1e-3
# These are the iterations from a blind guess, and for the slow return to a multiple root after a small move.
ITERATIONS = 40
RETURN_ITERATIONS = 60
# One step changes a state by at most this factor.
LARGEST_FACTOR = 1e8
# This is below the usual rank tolerance, because the column of a rare state is as small as that state.
RANK_TOLERANCE = 1e-13
# A state below this fraction of its scale is rounding error.
ZERO_STATE = 1e-15
# A root has the right totals if each is met to this fraction of its own terms. On a face that cannot hold a total, it
# is missed by far more.
LEVEL_TOLERANCE = 1e-9
# A root may belong to a continuum only if the determinant of its equilibrated Jacobian is below this.
NEARLY_SINGULAR = 1e-8
# One batch of Newton's method holds this many entries of Jacobians, to bound the memory.
BATCH_ENTRIES = 2**19


@dataclass
class Equilibria(Batch):
    """Equilibria in order of cell, face and location."""

    cell: np.ndarray  # the row of the parameters
    face: np.ndarray  # the number of the face in the lattice
    location: np.ndarray  # (equilibria, states); in a positive domain, exactly 0 where a state is absent
    jacobian: np.ndarray  # (equilibria, states, states), of the rates, which for a map are the changes in one step
    eigenvalues: np.ndarray  # complex, by falling growth rate, then an exact 0 for each conserved total
    totals: np.ndarray  # the number of conserved totals
    stable: np.ndarray  # whether it is linearly stable, against invasion too, with the totals held
    neutral: np.ndarray  # whether it represents a continuum of equilibria on its face

    @classmethod
    def none(cls, states: int) -> "Equilibria":
        """Return an empty batch, for a model with that many states."""
        return cls(
            cell=np.zeros(0, int),
            face=np.zeros(0, int),
            location=np.zeros((0, states)),
            jacobian=np.zeros((0, states, states)),
            eigenvalues=np.zeros((0, states), complex),
            totals=np.zeros(0, int),
            stable=np.zeros(0, bool),
            neutral=np.zeros(0, bool),
        )


class Conditions(NamedTuple):
    """What defines the steady-state system under each key, in the order that `SteadyStateSystem.system` takes."""

    present: np.ndarray
    p: np.ndarray
    start: np.ndarray


class EquilibriumTable:
    """The roots under each key, where key = cell × number of faces + face.

    Attributes:
        count: The number of roots under each key.
        signature: A hash for each key of its roots' numbers of unstable modes. Neighbouring cells with different
            signatures have a bifurcation between them, or else one of them lacks a root.
    """

    def __init__(self, steady: SteadyStateSystem, faces: FaceLattice, p: np.ndarray, start: np.ndarray) -> None:
        self.steady = steady
        self.faces = faces
        self.p = p
        self.start = start
        self.face_count = len(faces.present)
        self.key_count = len(p) * self.face_count
        self.count = np.zeros(self.key_count, int)
        self.signature = np.zeros(self.key_count, int)
        self._roots = np.full((self.key_count, 1, steady.size), np.nan)  # (keys, slots, states)
        self._has_continuum = np.zeros(self.key_count, bool)
        self._found: list[Equilibria] = []

    def keys_of(self, cells: np.ndarray) -> np.ndarray:
        """Return the keys of every face of those cells."""
        return (cells.reshape(-1, 1) * self.face_count + np.arange(self.face_count)).ravel()

    def conditions(self, keys: np.ndarray) -> Conditions:
        """Return the present states, the parameters and the initial condition of each key."""
        cell, face = np.divmod(keys, self.face_count)
        return Conditions(self.faces.present.take(face, 0), self.p.take(cell, 0), self.start.take(cell, 0))

    def roots_under(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each root under these keys, the position of its key in `keys` and its unknowns."""
        position, slot = np.nonzero(np.arange(self._roots.shape[1]) < self.count[keys, None])
        return position, self._roots[keys[position], slot]

    def equilibria(self) -> Equilibria:
        """Return all the equilibria, in the order in which they were found."""
        return Equilibria.joined(self._found)

    def add_roots_from(self, keys: np.ndarray, guesses: np.ndarray, iterations: int = ITERATIONS) -> np.ndarray:
        """Run Newton's method from one guess for each key, add the new roots, and return their keys."""
        gained = [np.zeros(0, int)]
        size = max(BATCH_ENTRIES // self.steady.size**2, 1)
        for first in range(0, len(keys), size):
            batch = slice(first, first + size)
            roots, converged = self._newton(keys[batch], guesses[batch], iterations)
            gained.append(self._add_new(keys[batch][converged], roots[converged]))
        return np.concatenate(gained)

    def _newton(self, keys: np.ndarray, u: np.ndarray, iterations: int) -> tuple[np.ndarray, np.ndarray]:
        """Return where Newton's method ends, and whether it has converged."""

        def system(u: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self.steady.system(u, *self.conditions(keys[which]))

        def move(u: np.ndarray, step: np.ndarray, which: np.ndarray) -> np.ndarray:
            # The step is taken in y and not in u. The factor 1 + step is exact for a rate per head that is linear in y.
            # Where that would leave the domain, 1 / (1 - step) is exact for one that is linear in 1 / y.
            if self.steady.equations.positive:
                linear = np.clip(1 + step, 1 / LARGEST_FACTOR, LARGEST_FACTOR)
                u = u + np.log(np.where(step > -1, linear, 1 / (1 - step)))
            else:
                u = np.arcsinh(np.sinh(u) + step * np.cosh(u))
            return np.where(np.abs(u) < REACH, u, np.nan)

        present = self.conditions(keys).present
        first = np.where(present, u, 0.0)
        roots = newton(
            system, first, tolerance=TOLERANCE, iterations=iterations, move=move, rank_tolerance=RANK_TOLERANCE
        )
        # A singular step can leak into an absent state's unknown, and one root would then pass for two.
        return np.where(present, roots.x, 0.0), roots.converged & np.isfinite(roots.x).all(axis=1)

    def _add_new(self, keys: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Add those of the roots that are new and are equilibria, and return their keys."""
        new = np.flatnonzero(~self._is_known(keys, u))
        # Those nearest the scale go first, so that one of them represents a continuum.
        new = new[np.argsort(np.einsum("mi,mi->m", u[new], u[new]), kind="stable")]
        keys = keys[new]
        u = u[new]
        present, p, start = self.conditions(keys)
        y = self.steady.point(u, present)
        y[np.abs(y) < ZERO_STATE * self.steady.scale] = 0.0
        value, jacobian = self.steady.linearised(y, p)
        # The lattice holds the faces of all cells, and this one may not be invariant in this cell.
        is_valid = (present | (value == 0)).all(axis=1)
        if self.steady.conserves:
            is_valid &= self._has_its_totals(y, present, p, start) & self._is_steady(y, value, jacobian)
        _, matrix = self.steady.pivoted(y, present, p, start, value, jacobian)
        neutral = self._is_on_continuum(keys, u, matrix)
        # Far from the scale, such a root is what rounding makes of one on a smaller face or at infinity.
        is_valid &= ~(neutral & _is_remote(u))
        rows = self._store_distinct(keys, u, neutral, np.flatnonzero(is_valid))
        self._record(keys[rows], y[rows], p[rows], jacobian[rows], neutral[rows])
        return keys[rows]

    def _has_its_totals(self, y: np.ndarray, present: np.ndarray, p: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Return whether every total has its initial value, including one whose states are all absent."""
        weights, _ = self.steady.totals_on_face(y, present, p)
        terms = total_values(np.abs(weights), np.where(present, self.steady.dy_du(y), 0.0) + np.abs(start))
        return (np.abs(total_values(weights, y - start)) <= LEVEL_TOLERANCE * terms).all(axis=1)

    def _is_steady(self, y: np.ndarray, value: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Return whether each rate is no larger than a move of `SAME_ROOT` could make it.

        The rows that the totals replace follow from the others only if the weights are right, so they are checked.
        """
        change = np.einsum("mij,mj->mi", np.abs(jacobian), self.steady.dy_du(y))
        return ~(np.abs(value) > SAME_ROOT * change).any(axis=1)

    def _is_known(self, keys: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return whether each root is already in the table, or there is no room for it."""
        matches = (np.abs(self._roots.take(keys, axis=0) - u[:, None]) < SAME_ROOT).all(axis=2)
        return matches.any(axis=1) | (self.count[keys] >= MAX_PER_FACE)

    def _is_on_continuum(self, keys: np.ndarray, u: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Return whether each root is not isolated, in that Newton's method does not return to it after a small move.

        A singular Jacobian alone would not tell a continuum from a fold.
        """
        suspects = (np.abs(np.linalg.det(equilibrated(matrix)[0])) < NEARLY_SINGULAR) | _is_remote(u)
        if suspects.any():
            moved = u[suspects] + SMALL_MOVE * generic_direction(self.steady.size)
            again, _ = self._newton(keys[suspects], moved, RETURN_ITERATIONS)
            suspects[suspects] = ~(np.abs(again - u[suspects]) < SAME_ROOT).all(axis=1)
        return suspects

    def _store_distinct(self, keys: np.ndarray, u: np.ndarray, neutral: np.ndarray, waiting: np.ndarray) -> np.ndarray:
        """Store the distinct roots among the rows `waiting`, and return their rows.

        Each round stores the first root of every key and drops its duplicates. A key keeps one point of a continuum.
        """
        stored = [np.zeros(0, int)]
        while True:
            waiting = waiting[~(neutral[waiting] & self._has_continuum[keys[waiting]])]
            if not len(waiting):
                break
            gaining, first = np.unique(keys[waiting], return_index=True)
            rows = waiting[first]
            if self.count[gaining].max() == self._roots.shape[1]:
                self._roots = np.concatenate([self._roots, np.full_like(self._roots[:, :1], np.nan)], axis=1)
            self._roots[gaining, self.count[gaining]] = u[rows]
            self.count[gaining] += 1
            self._has_continuum[gaining] |= neutral[rows]
            stored.append(rows)
            if len(rows) == len(waiting):
                break
            waiting = waiting[~self._is_known(keys[waiting], u[waiting])]
        return np.concatenate(stored)

    def _record(
        self, keys: np.ndarray, y: np.ndarray, p: np.ndarray, jacobian: np.ndarray, neutral: np.ndarray
    ) -> None:
        """Add the equilibria, with their stability, to the results and to the signatures."""
        steady = self.steady
        cell, face = np.divmod(keys, self.face_count)
        totals = steady.count_totals(p)
        eigenvalues = steady.eigenvalues(jacobian, p, face)
        # A flow's eigenvalues have had their rounding error removed, but the modulus of a multiplier has not.
        rounding = ZERO_WITH_MARGIN if steady.equations.discrete else 0.0
        stable = is_stable(steady.equations, eigenvalues, totals, rounding) & ~neutral
        self._found.append(Equilibria(cell, face, y, jacobian, eigenvalues, totals, stable, neutral))
        held = sorted_eigenvalues(steady.held_jacobian(jacobian, y, p), face) if steady.conserves else eigenvalues
        unstable_modes = (evolution_of(steady.equations).growth_rates(held) > 0).sum(axis=1)
        # Octal digit k of the signature counts the roots with k unstable modes. Sixteen digits fit in an integer.
        np.add.at(self.signature, keys, 8 ** (unstable_modes % 16))


def _is_remote(u: np.ndarray) -> np.ndarray:
    """Return whether a state is so far from its scale that its terms are near the rounding error of the others."""
    return (np.abs(u) > REACH / 2).any(axis=1)
