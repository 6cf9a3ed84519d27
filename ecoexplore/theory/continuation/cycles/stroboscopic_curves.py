"""Branches of cycles of a map, or of a flow with periodic events, as periodic points of the stroboscopic map.

A node at a fixed phase would jump whenever a parameter moved an event past it. So here every node lies at a whole
number of forcing periods, which for an unforced map are its steps. In a cycle of k periods, node j of n lies at
⌊j k / n⌋ periods. Several nodes may coincide, and the segments between them are the identity. The number of unknowns
is thus the same for every k, and a doubled cycle still takes every second node of two periods.

No period is cut into segments, so the method fails on a cycle that one period magnifies by more than about 1e6.
"""

import numpy as np

from ecoexplore.dynamics.shooting import Segments, shoot
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.vector_field import declared_periods
from ecoexplore.model.equations import Equations
from ecoexplore.theory.continuation.cycles.multiple_shooting import (
    CALL_COST,
    MAX_NODES,
    SEGMENT_COST,
    BranchContext,
    CycleCurves,
    Cycles,
)
from ecoexplore.theory.continuation.parameter_space import ParameterSpace
from ecoexplore.theory.continuation.problem import CurvePoints

# A map's longest cycles then have two steps in each segment. A flow's have a period in each.
MAP_NODES = 8
FLOW_NODES = 4
# A segment lasts a whole period, so it may take far more steps than one of an ordinary cycle.
MAX_PERIOD_STEPS = 20_000


class StroboscopicCurves(CycleCurves):
    """The curves of cycles whose nodes all lie at the phase 0.

    The durations remain among the unknowns, as equal parts of the period, but no segment depends on them.
    """

    stroboscopic = True

    def __init__(self, space: ParameterSpace, axes: list[int], settings: Settings, nodes: int = 0) -> None:
        """The number of `nodes` is ignored, since the kind of model sets it."""
        super().__init__(space, axes, settings, MAP_NODES if space.equations.discrete else FLOW_NODES)

    def node_times(self, period: np.ndarray, values: np.ndarray) -> np.ndarray:
        forcing_period = self._forcing_period(values)[:, None]
        return np.floor(np.rint(period[:, None] / forcing_period) * np.arange(self.nodes) / self.nodes) * forcing_period

    def points_at(self, cycles: Cycles) -> CurvePoints:
        points = super().points_at(cycles)
        points.context.forcing_periods[:] = np.rint(cycles.period / self._forcing_period(cycles.values))
        return points

    def signature(self, points: CurvePoints) -> np.ndarray:
        """Return a sum over the highest nodes, since a closed branch may return with its nodes in another order."""
        return self.node_part(points.x).max(axis=1).sum(axis=1) + np.log(points.context.forcing_periods)

    def _forcing_period(self, values: np.ndarray) -> np.ndarray:
        return declared_periods(self.equations, self.space.parameters(values))

    def _cycles(self, x: np.ndarray, context: BranchContext) -> Cycles:
        """Return the cycles with exact periods, since the least error would leave out the jump at the end of one."""
        cycles = super()._cycles(x, context)
        period = context.forcing_periods * self._forcing_period(cycles.values)
        return cycles._replace(durations=np.outer(period / self.nodes, np.ones(self.nodes)))

    def _integrated(self, cycles: Cycles, columns: list[int]) -> Segments:
        """Integrate every segment from the time 0. The derivatives take in the change of the forcing period."""
        forcing_period = self._forcing_period(cycles.values)[:, None]
        edges = np.c_[self.node_times(cycles.period, cycles.values), cycles.period]
        durations = (np.rint(np.diff(edges) / forcing_period) * forcing_period).ravel()
        u = cycles.u.reshape(-1, 1, self.size)
        p = np.repeat(self.space.parameters(cycles.values), self.nodes, axis=0)
        log = np.full(len(u), self.positive)
        limit = np.full(len(u), MAX_PERIOD_STEPS)
        own = shoot(self.equations, u, durations, p, self.settings, columns, log=log, limit=limit)
        self.budget -= CALL_COST + SEGMENT_COST * np.count_nonzero(durations) + own.steps.sum()

        # Each segment was integrated as an orbit of its own, so its gap is from its own node.
        to_next_node = np.where(cycles.present[:, None], cycles.u - np.roll(cycles.u, -1, axis=1), 0.0)
        by_parameter = own.by_parameter
        if columns and not self.equations.discrete:
            _, log_gradient = self._forced_log_duration(cycles.values, np.ones(len(cycles.u)))
            lengthening = durations[:, None] * np.repeat(log_gradient, self.nodes, axis=0)
            by_parameter = by_parameter + own.velocity[..., None] * lengthening[:, None, None]
        gap = own.gap + to_next_node.reshape(u.shape)
        return Segments(gap, np.zeros_like(gap), own.monodromy, by_parameter, own.steps)


def jumps_periodically(equations: Equations) -> bool:
    """Return whether a model is a map or has events, which in continuation can only be periodic ones."""
    return bool(equations.discrete or equations.events)


def cycle_curves(space: ParameterSpace, axes: list[int], settings: Settings, nodes: int = MAX_NODES) -> CycleCurves:
    """Return the continuation problem that suits the model's cycles."""
    return (StroboscopicCurves if jumps_periodically(space.equations) else CycleCurves)(space, axes, settings, nodes)
