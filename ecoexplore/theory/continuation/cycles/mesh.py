"""Place the nodes of an autonomous cycle where multiple shooting needs them.

A segment magnifies an error at its node, and Newton's method converges only from within about the inverse of that
expansion. The sliding of nodes (`multiple_shooting.py`) takes no account of it. Beside a saddle or along a canard, one
segment can thus come to hold nearly all of a cycle's expansion, and the steps of the continuation get tiny.

So the cycle is sampled finely, and new nodes are placed by equidistribution: each segment gets an equal part of a sum
of arc length, time and the logarithm of the expansion. The weights in that sum are our own. No mesh helps if the whole
expansion is too much for the number of nodes.
"""

import numpy as np

from ecoexplore.engine.batch import finite_part
from ecoexplore.engine.limits import NONZERO
from ecoexplore.engine.observers.flow_map import flow_map
from ecoexplore.theory.continuation.cycles.multiple_shooting import MAX_SEGMENT_STEPS, CycleCurves, Cycles
from ecoexplore.theory.continuation.problem import row_norm

SAMPLES = 8  # in each old segment, which must be enough to show an expansion that is undone later in the same segment
# The whole arc length has the weight 1, and the whole period this. It keeps long rests from making stiff segments.
TIME_WEIGHT = 1.0
# This is the weight of each factor e of expansion. It outweighs the others once the segments would expand by about e.
EXPANSION_WEIGHT = 0.1


def points_on_segments(problem: CycleCurves, cycle: Cycles, segments: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the points `u` of one cycle at those times after the nodes of those segments, or NaN on a failure."""
    p = np.repeat(problem.space.parameters(cycle.values), len(times), axis=0)
    limit = np.full(len(times), MAX_SEGMENT_STEPS)
    nodes = cycle.u[0, segments]
    return flow_map(problem.equations, nodes, p, times, problem.settings, log=problem.positive, limit=limit).end


def equidistributed(problem: CycleCurves, cycle: Cycles) -> Cycles:
    """Return one cycle, which may have any number of nodes, on a new mesh with the problem's number of them."""
    durations = cycle.durations[0]
    segments = np.repeat(np.arange(len(durations)), SAMPLES)
    intervals = durations[segments] / SAMPLES
    u = points_on_segments(problem, cycle, segments, intervals * np.tile(np.arange(SAMPLES), len(durations)))
    y = finite_part(np.exp(u) if problem.positive else u)
    chords = row_norm((np.roll(y, -1, axis=0) - y) / (np.ptp(y, axis=0) + NONZERO))
    expansions = _log_expansions(problem, cycle, u, intervals)
    monitor = chords / chords.sum() + TIME_WEIGHT * intervals / cycle.period + EXPANSION_WEIGHT * expansions

    totals = np.r_[0, np.cumsum(monitor)]
    times = np.interp(np.linspace(0, totals[-1], problem.nodes + 1), totals, np.r_[0, np.cumsum(intervals)])
    departures = np.cumsum(durations) - durations
    holders = np.searchsorted(departures, times[:-1], "right") - 1
    nodes = points_on_segments(problem, cycle, holders, times[:-1] - departures[holders])
    return cycle._replace(u=nodes[None], durations=np.diff(times)[None])


def _log_expansions(problem: CycleCurves, cycle: Cycles, u: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """Return the logarithm of the spectral radius of the flow's derivative over each interval, or 0 if it contracts."""
    p = np.repeat(problem.space.parameters(cycle.values), len(u), axis=0)
    du = np.tile(np.diag(cycle.present[0]).astype(float), (len(u), 1, 1))
    limit = np.full(len(u), MAX_SEGMENT_STEPS)
    flow = flow_map(problem.equations, u, p, intervals, problem.settings, du=du, log=problem.positive, limit=limit)
    return np.log(np.abs(np.linalg.eigvals(finite_part(flow.tangents))).max(axis=1, initial=1.0))
