"""The curves in a plane of two parameters on which absent states begin to invade a cycle.

The invaders are added to the cycle, and one more equation holds ("pins") them at a negligible level. They come back to
that level after a period only where they neither grow nor decline, so the curve is the threshold of their invasion.
"""

import numpy as np

from ecoexplore.theory.continuation.cycles.multiple_shooting import CycleCurves, Cycles
from ecoexplore.theory.continuation.cycles.plane_curves import PlaneCurves
from ecoexplore.theory.continuation.cycles.seeds import with_invaders
from ecoexplore.theory.continuation.cycles.special_points import CycleBifurcations
from ecoexplore.theory.continuation.cycles.stroboscopic_curves import StroboscopicCurves
from ecoexplore.theory.continuation.problem import CurvePoints

# The logarithm of the pinned invaders' peak. They affect nothing there, yet are far above the other absent states
# when those are made rare.
PINNED_LEVEL = -150.0


class InvasionCurves(PlaneCurves):
    """The curves of transcritical bifurcations of cycles."""

    # In a canard explosion the parameters stand still, and yet the curve does not end.
    idle_length = np.inf

    def added_equation(
        self, points: CurvePoints, guess: np.ndarray, residual: np.ndarray, jacobian: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Keep the highest coordinate of the pinned states where the guess has it."""
        pinned = np.where(points.context.pinned[:, None], self.node_part(guess), -np.inf)
        highest = pinned.reshape(len(points), self.nodes * self.size).argmax(axis=1)
        return (points.x - guess)[np.arange(len(points)), highest], np.eye(guess.shape[1])[highest]


class StroboscopicInvasionCurves(InvasionCurves, StroboscopicCurves):
    """The same curves for a map, or for a flow with periodic events."""


def with_pinned_invaders(along_line: CycleCurves, bifurcation: CycleBifurcations) -> Cycles:
    """Return the cycle at one bifurcation on a line, with its invaders at the pinned level if it has any."""
    cycle = along_line.cycles_at(bifurcation.at)
    invaders = bifurcation.invaders[0]
    return with_invaders(along_line, cycle, invaders, PINNED_LEVEL) if invaders.any() else cycle
