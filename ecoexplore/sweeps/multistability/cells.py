"""The cells of a grid in which attractors are sought, and the conserved totals that their runs must keep.

A model with a conserved total has other attractors for each value of that total. A cell therefore stands for one
value, that of the model's own initial condition, and every other initial condition is moved onto it.
"""

from dataclasses import dataclass

import numpy as np

from ecoexplore.dynamics.accumulators import accumulators, reduction
from ecoexplore.dynamics.conservation import conserved_totals, moved_onto_totals, total_values
from ecoexplore.engine.settings import Settings
from ecoexplore.model.equations import Equations

# Totals that differ by less than this fraction of their terms are equal. Runs keep a linear total to rounding error,
# and Newton's method keeps it to its tolerance.
TOTAL_TOLERANCE = 1e-6
# A run from a known point starts this fraction of each state's scale away, so that any instability can show.
NUDGE = 1e-6
# A survivor that has underflowed to zero is given this size, so that it is not taken for an absent state.
SMALLEST_SURVIVOR = 1e-300


@dataclass(frozen=True)
class Cells:
    """Some cells of a grid. In the methods, `cell` (points,) gives the cell to which each point belongs."""

    equations: Equations
    settings: Settings
    scale: np.ndarray  # (states,): the typical size of each state, which is the same in every cell
    p: np.ndarray  # (cells, parameters)
    initial: np.ndarray  # (cells, states): the model's own initial condition
    totals: np.ndarray  # (cells, totals, states): the weights of each conserved linear total
    # If this is not 0, aperiodic runs whose measures agree to this fraction of their ranges match with no further test.
    aperiodic_tolerance: float = 0.0
    # Whether, with delays, a run has a constant past unless it starts from `initial`. Otherwise all have the history.
    constant_pasts: bool = False

    @classmethod
    def at(cls, equations: Equations, settings: Settings, scale: np.ndarray, p: np.ndarray, y: np.ndarray) -> "Cells":
        """Return the cells with the parameters `p` and the initial conditions `y`, and detect their totals.

        A total that holds an accumulator constrains no other state, so the accumulators are left out.
        """
        kept = ~accumulators(equations)
        reduced = reduction(equations, ~kept).equations
        found = conserved_totals(reduced, p, np.broadcast_to(scale, y.shape)[:, kept])
        totals = np.zeros((*found.shape[:2], len(scale)))
        totals[..., kept] = found
        return cls(equations, settings, scale, p, y, totals)

    def __len__(self) -> int:
        return len(self.p)

    @property
    def accumulating(self) -> np.ndarray:
        """The states that only accumulate, in which two runs on one attractor may differ."""
        return accumulators(self.equations)

    def differ_in_totals(self, cell: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return whether the points `a` and `b` differ in a conserved total, so that no orbit joins them."""
        weights = self.totals[cell]
        size = np.abs(a) + np.abs(b) + (0 if self.equations.positive else self.scale)
        difference = np.abs(total_values(weights, a - b))
        return (difference > TOTAL_TOLERANCE * total_values(np.abs(weights), size)).any(axis=1)

    def perturbed(self, cell: np.ndarray, y: np.ndarray, survives: np.ndarray) -> np.ndarray:
        """Return initial conditions next to the points `y`, with the totals of their cells.

        They lie off every face and plane of symmetry, since a run could not leave those even if they repel.
        """
        shift = NUDGE * np.cos(np.arange(len(self.scale)))
        if self.equations.positive:
            y = np.where(survives, np.maximum(y, SMALLEST_SURVIVOR) * (1 + shift), NUDGE * self.scale)
        else:
            y = y + shift * self.scale
        return self.moved_to_totals_of(cell, y, self.initial[cell])

    def moved_to_totals_of(
        self, cell: np.ndarray, y: np.ndarray, like: np.ndarray, free: np.ndarray | bool = True
    ) -> np.ndarray:
        """Return the points `y` with their `free` states moved until they have the totals of `like`, where they can."""
        if not self.totals.shape[1] or not len(y):
            return y
        weights = self.totals[cell]
        return moved_onto_totals(self.equations, weights, total_values(weights, like), y, self.scale, free)
