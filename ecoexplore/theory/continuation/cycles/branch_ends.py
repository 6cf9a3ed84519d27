"""The reasons for which a branch of cycles ends, each as a test on its latest step.

A branch never reaches a homoclinic orbit or the boundary of the positive domain. It only approaches them, with the
period or a logarithm growing without bound while the parameter converges. So it is ended once the parameter has all
but stopped. The tests and their thresholds are our own heuristics.
"""

from typing import TYPE_CHECKING

import numpy as np

from ecoexplore.engine.batch import row_dot
from ecoexplore.engine.evolution import evolution_of
from ecoexplore.engine.integrator.coordinates import evaluation_point
from ecoexplore.engine.newton import least_squares
from ecoexplore.engine.vector_field import linearised
from ecoexplore.theory.continuation.problem import CurvePoints

if TYPE_CHECKING:
    from ecoexplore.theory.continuation.cycles.multiple_shooting import CycleCurves

HOPF_AMPLITUDE = 2e-3  # a shrinking cycle has reached its Hopf point, whose parameter is off by about the square
# The parameter has converged once it moves by less than this length for each unit by which the logarithm of the
# period or of a population changes.
CONVERGED = 3e-7
# A branch that can go no further is held only to this looser bound, at each of its LAST_VERTICES last vertices. The
# parameter at its end then has about four digits.
NEARLY_CONVERGED = 1e-3
LAST_VERTICES = 10
SCARCE = -6  # only a state whose peak is below this, as a logarithm relative to its scale, can be dying out
FARTHEST_PEAK = 30.0  # a peak whose logarithm is this far from that of its scale is on its way to infinity, or to 0
NEAR_SADDLE = 0.02  # the distance, in fractions of each state's largest value, at which a cycle feels a saddle
STANDSTILL = 1e-5  # below this fraction of its top speed, a cycle is passing where a saddle-node is about to appear
# A step has passed the branch's first cycle if it misses that cycle's signature by less than this fraction of the
# change over the step, plus the small constant. They allow for the curvature of the branch.
CLOSING_FRACTION = 0.3
CLOSING_SLACK = 2e-3


def end_reasons(problem: "CycleCurves", before: CurvePoints, after: CurvePoints) -> np.ndarray:
    """Return why each branch ends after the step from `before` to `after`, or an empty string where it goes on."""
    slope = np.maximum(problem.slope(before), problem.slope(after))
    reasons = {
        "hopf": _shrinks_to_a_point(problem, before, after),
        "homoclinic": _period_diverges(problem, after, slope),
        "boundary": _loses_a_state(problem, after, slope),
        "period-doubling": _undoes_a_doubling(problem, before, after),
        "closed": _passes_its_first_cycle(problem, before, after),
        "infinity": _leaves_all_scales(problem, after),
        "budget": np.full(len(after), problem.exhausted()),
    }
    return np.select(list(reasons.values()), list(reasons), "")


def is_nearly_homoclinic(problem: "CycleCurves", curve: CurvePoints) -> bool:
    """Return whether a branch that stopped for another reason was already close to a homoclinic orbit."""
    last = curve[-LAST_VERTICES:]
    converging = (problem.slope(last) < NEARLY_CONVERGED * period_growth(problem, last)).all()
    return bool(converging and slowest_passage(problem, curve[-1:])[1][0])


def slowest_passage(problem: "CycleCurves", points: CurvePoints) -> tuple[np.ndarray, np.ndarray]:
    """Return the slowest node of each cycle, and whether it is beside a saddle or all but stands still.

    The distance to the nearest equilibrium is estimated by one Newton step from that node.
    """
    cycles = problem.cycles_at(points)
    evolution = evolution_of(problem.equations)
    p = problem.space.parameters(np.repeat(cycles.values, problem.nodes, axis=0))
    y = evaluation_point(problem.equations, cycles.u.reshape(-1, problem.size), p)
    rate, jacobian = linearised(problem.equations, y, p)
    sizes = np.abs(y.reshape(cycles.u.shape)).max(axis=1)
    velocity = rate.reshape(cycles.u.shape) / sizes[:, None] * cycles.present[:, None]
    speed = np.abs(velocity).max(axis=2)
    slowest = speed.argmin(axis=1)

    rows = np.arange(len(points))
    jacobian = jacobian[rows * problem.nodes + slowest]
    on_face = cycles.present[:, None] & cycles.present[..., None]
    jacobian = np.nan_to_num(np.where(on_face, jacobian * sizes[:, None] / sizes[..., None], 0.0))
    distance = np.abs(least_squares(jacobian, velocity[rows, slowest])[0]).max(axis=1)
    growth = evolution.growth_rates(np.linalg.eigvals(jacobian))
    beside_saddle = (distance < NEAR_SADDLE) & (growth.max(axis=1) > 0) & (growth.min(axis=1) < 0)
    stands_still = speed.min(axis=1) < STANDSTILL * speed.max(axis=1)
    return slowest, beside_saddle | stands_still


def _shrinks_to_a_point(problem: "CycleCurves", before: CurvePoints, after: CurvePoints) -> np.ndarray:
    """Test whether the amplitude is small and falling. A forced cycle can pass through amplitude 0 and go on."""
    least = np.minimum(problem.amplitude(before), after.context.hopf_amplitude)
    return (problem.amplitude(after) < least) & (not problem.forced)


def period_growth(problem: "CycleCurves", points: CurvePoints) -> np.ndarray:
    """Return the derivative of the period's logarithm along the curve."""
    durations = np.exp(problem.duration_part(points.x))
    return (durations * problem.duration_part(points.tangent)).sum(axis=1) / durations.sum(axis=1)


def _period_diverges(problem: "CycleCurves", points: CurvePoints, slope: np.ndarray) -> np.ndarray:
    """Test whether the period grows at a fixed parameter. It does so in a canard too, which passes no saddle."""
    diverges = slope < CONVERGED * period_growth(problem, points)
    if diverges.any():
        diverges[diverges] = slowest_passage(problem, points[diverges])[1]
    return diverges


def _loses_a_state(problem: "CycleCurves", points: CurvePoints, slope: np.ndarray) -> np.ndarray:
    """Test whether the peak of a scarce state falls at a fixed parameter, so that the cycle tends to one on a face."""
    nodes = problem.node_part(points.x)
    peak_node = nodes.argmax(axis=1)[:, None]
    peak_fall = -np.take_along_axis(problem.node_part(points.tangent), peak_node, axis=1)[:, 0]
    scarce = nodes.max(axis=1) < SCARCE
    return (slope < CONVERGED * (peak_fall * scarce).max(axis=1)) & problem.positive


def _leaves_all_scales(problem: "CycleCurves", points: CurvePoints) -> np.ndarray:
    """Test whether the peak of a state that is not pinned is more than FARTHEST_PEAK from its scale."""
    nodes = problem.node_part(points.x)
    log_peak = nodes.max(axis=1) if problem.positive else np.log1p(np.abs(nodes).max(axis=1))
    return ((np.abs(log_peak) > FARTHEST_PEAK) & ~points.context.pinned).any(axis=1)


def _undoes_a_doubling(problem: "CycleCurves", before: CurvePoints, after: CurvePoints) -> np.ndarray:
    """Test whether the two loops of a doubled cycle have passed through each other, as they do where it was born."""
    undone = after.context.doublings > 0
    if problem.stroboscopic:
        # With so few nodes the offset can swing round by chance, but only at the doubling does the branch turn back.
        undone &= row_dot(problem.parameter_tangent(before), problem.parameter_tangent(after)) < 0
    if undone.any():
        old = _half_period_offset(problem, before[undone])
        new = _half_period_offset(problem, after[undone])
        undone[undone] = np.einsum("mi,mi->m", old, new) < 0
    return undone


def _half_period_offset(problem: "CycleCurves", points: CurvePoints) -> np.ndarray:
    """Return the vector (points, states) from the first node to the point of the cycle that is half a period on.

    On a stroboscopic mesh, the vectors from all the nodes are given side by side.
    """
    nodes = problem.node_part(points.x)
    if problem.stroboscopic:
        return (np.roll(nodes, problem.nodes // 2, axis=1) - nodes).reshape(len(points), -1)
    if problem.forced:
        return nodes[:, problem.nodes // 2] - nodes[:, 0]
    cycles = problem.cycles_at(points)
    rows = np.arange(len(points))
    time_to_half = cycles.period[:, None] / 2 - np.cumsum(cycles.durations, axis=1) + cycles.durations
    last = (time_to_half > 0).sum(axis=1) - 1  # the last node before half the period
    durations = np.zeros_like(cycles.durations)
    durations[rows, last] = time_to_half[rows, last]
    gap = problem.segments(cycles._replace(durations=durations)).gap[rows, last]
    return gap + nodes[rows, (last + 1) % problem.nodes] - nodes[:, 0]


def _passes_its_first_cycle(problem: "CycleCurves", before: CurvePoints, after: CurvePoints) -> np.ndarray:
    """Test whether the step passed the branch's first cycle, in the direction in which the branch left it.

    The nodes may have slid along the orbit meanwhile, so the cycles are compared by their signatures.
    """
    context = after.context
    old_offset = (before.x[:, -1] - context.first_value) * context.first_direction
    new_offset = (after.x[:, -1] - context.first_value) * context.first_direction
    fraction = old_offset / (old_offset - new_offset)
    old_signature = problem.signature(before)
    change = problem.signature(after) - old_signature
    miss = np.abs(old_signature + fraction * change - context.first_signature)
    return (old_offset < 0) & (new_offset >= 0) & (miss < CLOSING_FRACTION * np.abs(change) + CLOSING_SLACK)
