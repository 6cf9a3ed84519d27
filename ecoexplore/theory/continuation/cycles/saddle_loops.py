"""Count the saddles on the loop that a branch of cycles tends to: one if it is homoclinic, more if heteroclinic.

As the period grows without bound, so does the time that the cycle spends near each saddle of the loop. The time near
a saddle that the loop merely passes close by stays bounded, however deep the dip that takes it there. So the last
cycle of the branch is compared with an earlier one. A saddle-node counts as a saddle. The rule is our own heuristic.
"""

from typing import NamedTuple

import numpy as np

from ecoexplore.engine.batch import finite_part
from ecoexplore.engine.integrator.coordinates import evaluation_point
from ecoexplore.engine.limits import NONZERO
from ecoexplore.engine.newton import least_squares, newton
from ecoexplore.engine.vector_field import linearised
from ecoexplore.theory.continuation.cycles.branch_ends import STANDSTILL
from ecoexplore.theory.continuation.cycles.mesh import points_on_segments
from ecoexplore.theory.continuation.cycles.multiple_shooting import CycleCurves
from ecoexplore.theory.continuation.problem import CurvePoints

SAMPLES = 32  # in each segment of a cycle, so that one long segment can show several saddles
# Distances are fractions of each state's largest value on the cycle.
NEIGHBOURHOOD = 0.1  # the radius within which time is counted, small enough for the flow to be about linear
CLOSE = 0.03  # a saddle that the cycle passes no closer than this is not on the loop
SAME_SADDLE = 2e-3  # a few times CLOSE squared, which is the error of one Newton step from there
NO_SIZE = 1e-9  # a state whose peak is below this fraction of its scale is absent, or at rest at zero
EARLIER = 0.7  # the earlier cycle has this fraction of the last one's period, and nearly the same parameter
# Near a saddle of the loop, time grows in about the same proportion as the period. This fraction of that counts.
GROWTH = 1 / 3
# The search for a saddle need only tell whether there is one, and gives up on a guess after two steps without progress.
SADDLE_TOLERANCE = 1e-6
SADDLE_PATIENCE = 2


class _SampledCycle(NamedTuple):
    """Samples of one cycle."""

    y: np.ndarray  # (samples, states)
    interval: np.ndarray  # the time from each sample to the next
    p: np.ndarray  # (samples, flat parameters)


def saddle_count(problem: CycleCurves, curve: CurvePoints) -> int:
    """Return the number of saddles on the loop that the curve's last cycle is close to. It is at least 1."""
    periods = problem.cycles_at(curve).period
    shorter = np.flatnonzero(periods <= EARLIER * periods[-1])
    before = shorter[-1] if len(shorter) else periods.argmin()
    earlier = _sampled(problem, curve[[before]])
    last = _sampled(problem, curve[[-1]])
    sizes = np.abs(last.y).max(axis=0)
    sizes = np.where(sizes > NO_SIZE * problem.space.steady.scale, sizes, problem.space.steady.scale)
    saddles = _saddles(problem, last, sizes)
    least_growth = (periods[-1] / periods[before]) ** GROWTH
    count = 0
    for number, saddle in enumerate(saddles):
        apart = np.linalg.norm((np.delete(saddles, number, axis=0) - saddle) / sizes, axis=1)
        radius = min(NEIGHBOURHOOD, apart.min(initial=np.inf) / 2)
        count += _time_near(last, saddle, sizes, radius) > least_growth * _time_near(earlier, saddle, sizes, radius)
    return max(int(count), 1)


def has_saddle(problem: CycleCurves, points: CurvePoints) -> np.ndarray:
    """Return whether Newton's method leads from some node of each cycle to a saddle with the cycle's own states."""
    space = problem.space
    cycles = problem.cycles_at(points)
    present = np.repeat(cycles.present, problem.nodes, axis=0)
    values = np.repeat(cycles.values, problem.nodes, axis=0)

    def system(u: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, jacobian = space.system(u, present[rows], values[rows])
        return residual, jacobian[..., : problem.size]

    guesses = space.steady.unknowns(problem.states(cycles).reshape(-1, problem.size))
    u, converged, _ = newton(system, guesses, tolerance=SADDLE_TOLERANCE, patience=SADDLE_PATIENCE)
    jacobians = finite_part(space.jacobians(space.steady.point(u, present), values))
    growth = np.linalg.eigvals(jacobians * present[:, None] * present[..., None]).real
    is_saddle = converged & (growth.max(axis=1) > 0) & (growth.min(axis=1) < 0)
    return is_saddle.reshape(len(points), problem.nodes).any(axis=1)


def _sampled(problem: CycleCurves, point: CurvePoints) -> _SampledCycle:
    """Return one cycle at evenly spaced times within each of its segments."""
    cycle = problem.cycles_at(point)
    equations = problem.equations
    interval = np.repeat(cycle.durations[0], SAMPLES) / SAMPLES
    times = interval * np.tile(np.arange(SAMPLES) + 0.5, problem.nodes)
    u = points_on_segments(problem, cycle, np.repeat(np.arange(problem.nodes), SAMPLES), times)
    p = np.repeat(problem.space.parameters(cycle.values), len(u), axis=0)
    arrived = ~np.isnan(u).any(axis=1)
    return _SampledCycle(evaluation_point(equations, u[arrived], p[arrived]), interval[arrived], p[arrived])


def _saddles(problem: CycleCurves, orbit: _SampledCycle, sizes: np.ndarray) -> np.ndarray:
    """Return the equilibria (saddles, states) beside the local minima of the speed, each by one Newton step."""
    rate, jacobian = linearised(problem.equations, orbit.y, orbit.p)
    velocity = rate / sizes
    speed = np.linalg.norm(velocity, axis=1)
    slowest = np.flatnonzero((speed <= np.roll(speed, 1)) & (speed <= np.roll(speed, -1)))
    slowest = slowest[np.argsort(speed[slowest])]
    steps = least_squares(jacobian[slowest] * sizes / sizes[:, None], -velocity[slowest])[0]
    saddles = np.zeros((0, len(sizes)))
    for sample, step in zip(slowest, steps):
        if speed[sample] < STANDSTILL * speed.max():
            saddle = orbit.y[sample]
        elif np.linalg.norm(step) < CLOSE:
            saddle = orbit.y[sample] + step * sizes
        else:
            continue
        if (np.linalg.norm((saddles - saddle) / sizes, axis=1) > SAME_SADDLE).all():
            saddles = np.vstack([saddles, saddle])
    return saddles


def _time_near(orbit: _SampledCycle, saddle: np.ndarray, sizes: np.ndarray, radius: float) -> float:
    """Return the time that the cycle spends within that radius of the saddle.

    Between samples the distance is taken to change exponentially, as it does in a linear flow.
    """
    # `depth` is positive within the radius, and `inside` is the fraction of each interval for which it is.
    depth = np.log(radius) - np.log(np.linalg.norm((orbit.y - saddle) / sizes, axis=1) + NONZERO)
    next_depth = np.roll(depth, -1)
    inside = (np.maximum(depth, 0) + np.maximum(next_depth, 0)) / (np.abs(depth) + np.abs(next_depth) + NONZERO)
    return float(inside @ (orbit.interval + np.roll(orbit.interval, -1)) / 2)
