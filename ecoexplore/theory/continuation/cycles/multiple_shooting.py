"""Branches of cycles as a continuation problem, by multiple shooting.

The equations are those of `dynamics/shooting.py`. Each segment has its own duration, so each node can slide along the
orbit. The phase conditions rule that out: a step must be the shortest, in the weighted norm, of all that reach the
same orbit. A node in a fast phase then keeps its place, and one near a saddle keeps its time. So the mesh follows
relaxation oscillations and homoclinic orbits without ever being rebuilt. This choice of mesh is our own.

The method fails on cycles that are so stiff, or so unstable, that even one segment cannot be integrated accurately.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ecoexplore.dynamics.shooting import Segments, phase_conditions, shoot, shooting_matrix
from ecoexplore.engine.batch import Batch
from ecoexplore.engine.observers.flow_map import flow_map
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.vector_field import declared_periods
from ecoexplore.theory.continuation.cycles.branch_ends import end_reasons
from ecoexplore.theory.continuation.parameter_space import ParameterSpace
from ecoexplore.theory.continuation.problem import ContinuationProblem, CurvePoints

RTOL = 1e-10  # the multipliers then have about eight digits
# Newton's matrix is dense, so a model with many states gets fewer nodes.
MAX_NODES = 24
FEWEST_NODES = 4
MAX_UNKNOWNS = 300

# Work is counted in integration steps, so that no result depends on a clock. Each call of the integrator and each
# segment are also charged for their overhead. The budget at effort 1 is some seconds' worth.
BUDGET = 5e6
CALL_COST = 1500
SEGMENT_COST = 30
MAX_VERTICES = 600  # on one branch, at effort 1
MAX_SEGMENT_STEPS = 3000  # a segment that needs more is far too stiff to continue
# One wild guess would hold up its whole batch, so a segment may take only this multiple of the steps that recent
# segments took, plus a few. That count decays by the last factor at each vertex, as the cycles may get easier.
STEP_LIMIT_FACTOR = 4
STEP_LIMIT_SLACK = 40
STEP_COUNT_DECAY = 0.9

PARAMETER_WEIGHT = 0.25  # with a larger weight, the folds of cycles are so sharp that they take most of the steps
# The weight of a coordinate halves at this depth below its peak, in natural logarithms, since the depth of a deep dip
# matters only in proportion. In a real domain it halves at this multiple of the state's scale.
HALF_WEIGHT_DEPTH = 3
DURATION_WEIGHT = 0.7  # about √½, so that a segment of the mean duration has weight 1
REMEMBERED_WEIGHTS = 4  # sets of points: the last vertices, the predictions, the new vertices and one more
LONGEST_STEP = 0.6  # in the weighted norm
LONGEST_PARAMETER_STEP = 0.3  # in the lengths of `ParameterSpace`; it is the default of other curves
AMPLITUDE_STEP = 0.7  # a step of at most this fraction of the amplitude cannot pass through a Hopf point
FARTHEST_CORRECTION = 0.3  # a corrector that has moved further has lost its way, and is not worth an integration
TOTALS_PENALTY = 0.5  # moves the multiplier of each conserved total away from 1, by at most this much
PERIOD_DIFFERENCE = 1e-5  # the step of the central differences of a forcing period, as a length of the parameter


class Cycles(NamedTuple):
    """Points of a `CycleCurves` problem, in the integrator's terms."""

    u: np.ndarray  # (cycles, nodes, states): logarithms in a positive domain, where -inf is absent
    durations: np.ndarray  # (cycles, nodes)
    values: np.ndarray  # (cycles, free parameters)
    present: np.ndarray  # (cycles, states)

    @property
    def period(self) -> np.ndarray:
        """The sum of the durations."""
        return self.durations.sum(axis=1)


@dataclass
class BranchContext(Batch):
    """What stays the same along a branch of cycles. It is the `context` of each of the branch's points."""

    present: np.ndarray  # (points, states)
    pinned: np.ndarray  # (points, states): the invaders that are held rare on a curve in two parameters
    values: np.ndarray  # (points, free parameters): only those of the parameters that do not move are read
    forcing_periods: np.ndarray  # in one period of a forced cycle
    doublings: np.ndarray  # how many period doublings led, or may have led, to the branch
    hopf_amplitude: np.ndarray  # a cycle that shrinks below this amplitude has reached a Hopf point
    # The cycle from which the branch was started, by which it recognises that it is a closed loop.
    first_value: np.ndarray  # of the last moving parameter
    first_direction: np.ndarray  # the sign of that parameter's first change; 0 for a branch that cannot be closed
    first_signature: np.ndarray  # see `CycleCurves.signature`


class CycleCurves(ContinuationProblem):
    """The curves of cycles along which the free parameters numbered `axes` move.

    The unknowns x are the states at the nodes relative to their scales (as logarithms in a positive domain), then the
    logarithms of the durations, and then the moving parameters. With two moving parameters the cycles form a surface,
    so a subclass adds one more equation (see `plane_curves.py`).

    The problem also keeps account of the work that all its branches have spent, in `budget`.
    """

    tolerance = 2e-6
    shortest = 1e-6
    turn = 0.22
    rank_tolerance = 1e-100  # a long cycle's matrix is ill-conditioned but regular, and its SVD is slow
    rough_step = 1e-4  # the flow smooths the corners of the rates, but its derivative is then inexact
    # In a canard explosion the parameter stands still, and yet the branch does not end.
    idle_length = np.inf
    flat_length = np.inf
    stroboscopic = False  # whether the nodes lie at whole forcing periods, as in `stroboscopic_curves.py`

    def __init__(self, space: ParameterSpace, axes: list[int], settings: Settings, nodes: int = MAX_NODES) -> None:
        self.space = space
        self.equations = space.equations
        self.axes = axes
        self.settings = settings._replace(rtol=RTOL)
        self.size = space.size
        self.positive = space.equations.positive
        self.forced = space.equations.clocked  # A map counts as forced, with the period of one step.
        # The count is even, so that a doubled cycle can take every second node of two periods.
        self.nodes = int(np.clip(MAX_UNKNOWNS // (self.size + 1), FEWEST_NODES, nodes)) // 2 * 2
        self.low = space.regular_low[axes]
        self.high = space.regular_high[axes]
        self.most_steps = int(MAX_VERTICES * settings.effort) + 1
        self.budget = BUDGET * settings.effort
        self.usual_steps = 0.0  # in the hardest segment of recent cycles; set it to 0 before starting other branches
        self._latest_steps = 0.0  # the same since the last vertex
        self._node_columns = slice(0, self.nodes * self.size)
        self._duration_columns = slice(self.nodes * self.size, self.nodes * (self.size + 1))
        self._parameter_columns = slice(self.nodes * (self.size + 1), None)
        self._remembered_weights = functools.lru_cache(REMEMBERED_WEIGHTS)(self._weights)

    def node_part(self, x: np.ndarray) -> np.ndarray:
        """Return a view (points, nodes, states) of the nodes' columns of some points or tangents."""
        return x[:, self._node_columns].reshape(-1, self.nodes, self.size)

    def duration_part(self, x: np.ndarray) -> np.ndarray:
        """Return a view (points, nodes) of the columns that hold the logarithms of the durations."""
        return x[:, self._duration_columns]

    def cycles_at(self, points: CurvePoints) -> Cycles:
        """Return the cycles that these points stand for."""
        return self._cycles(points.x, points.context)

    def _cycles(self, x: np.ndarray, context: BranchContext) -> Cycles:
        nodes = self.node_part(x)
        scale = self.space.steady.scale
        values = context.values.copy()
        values[:, self.axes] = x[:, self._parameter_columns]
        u = np.where(context.present[:, None], nodes + np.log(scale), -np.inf) if self.positive else nodes * scale
        return Cycles(u, np.exp(self.duration_part(x)), values, context.present)

    def points_at(self, cycles: Cycles) -> CurvePoints:
        """Return the inverse of `cycles_at`. The tangents, and what the cycles do not say of the context, are 0."""
        count = len(cycles.u)
        scale = self.space.steady.scale
        nodes = np.where(cycles.present[:, None], cycles.u - np.log(scale), 0.0) if self.positive else cycles.u / scale
        x = np.c_[nodes.reshape(count, self.nodes * self.size), np.log(cycles.durations), cycles.values[:, self.axes]]
        context = BranchContext(
            present=cycles.present.copy(),
            pinned=np.zeros_like(cycles.present),
            values=cycles.values.copy(),
            forcing_periods=np.zeros(count),
            doublings=np.zeros(count, int),
            hopf_amplitude=np.zeros(count),
            first_value=np.zeros(count),
            first_direction=np.zeros(count),
            first_signature=np.zeros(count),
        )
        return CurvePoints(x, np.zeros_like(x), context, np.arange(count))

    def node_times(self, period: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the times (cycles, nodes) at which to put the nodes of cycles that have no mesh yet."""
        return np.outer(period, np.arange(self.nodes) / self.nodes)

    def states(self, cycles: Cycles) -> np.ndarray:
        """Return the nodes (cycles, nodes, states) in the model's own units."""
        return np.exp(cycles.u) if self.positive else cycles.u

    def amplitude(self, points: CurvePoints) -> np.ndarray:
        """Return the weighted length of the nodes' departures from their mean."""
        nodes = self.node_part(points.x)
        departures = (nodes - nodes.mean(axis=1, keepdims=True)) * self.node_part(self.weights(points.x))
        return np.linalg.norm(departures.reshape(len(points), -1), axis=1)

    def signature(self, points: CurvePoints) -> np.ndarray:
        """Return a number that tells cycles apart, and does not change when the nodes slide.

        It is the logarithm of the period. A forced cycle has a fixed period but also a fixed first node, so the sum of
        that node's coordinates serves.
        """
        if self.forced:
            return self.node_part(points.x)[:, 0].sum(axis=1)
        return np.log(np.exp(self.duration_part(points.x)).sum(axis=1))

    def weights(self, x: np.ndarray) -> np.ndarray:
        # A step asks about ten times for the weights of the same few points.
        return self._remembered_weights(x.tobytes(), x.shape).copy()

    def _weights(self, content: bytes, shape: tuple[int, ...]) -> np.ndarray:
        """Return the weights of the points with these bytes, which unlike an array can be the key of a cache."""
        x = np.frombuffer(content).reshape(shape)
        nodes = self.node_part(x)
        depth = nodes.max(axis=1, keepdims=True) - nodes if self.positive else np.abs(nodes).max(axis=1, keepdims=True)
        weights = np.full(x.shape, self.nodes**-0.5)
        self.node_part(weights)[:] /= 1 + depth / HALF_WEIGHT_DEPTH
        # A long segment is costly to lengthen, so that nodes move into it.
        durations = np.exp(self.duration_part(x))
        mean_duration = durations.mean(axis=1, keepdims=True)
        self.duration_part(weights)[:] *= np.hypot(DURATION_WEIGHT, DURATION_WEIGHT * durations / mean_duration)
        values = np.tile(self.space.low, (len(x), 1))
        values[:, self.axes] = x[:, self._parameter_columns]
        weights[:, self._parameter_columns] = PARAMETER_WEIGHT * self.space.weights(values)[:, self.axes]
        return weights

    def longest(self, points: CurvePoints) -> np.ndarray:
        longest = np.minimum(LONGEST_STEP, LONGEST_PARAMETER_STEP * PARAMETER_WEIGHT / self.slope(points))
        return longest if self.forced else np.minimum(longest, AMPLITUDE_STEP * self.amplitude(points))

    def finished(self, before: CurvePoints, after: CurvePoints) -> np.ndarray:
        self.update_usual_steps()
        return end_reasons(self, before, after) != ""

    def update_usual_steps(self) -> None:
        """Update the count of steps that a segment takes. Call it once at each vertex."""
        self.usual_steps = max(self._latest_steps, STEP_COUNT_DECAY * self.usual_steps)
        self._latest_steps = 0.0

    def exhausted(self) -> bool:
        return self.budget < 0

    def segments(self, cycles: Cycles) -> Segments:
        """Integrate every segment, charge the budget for it, and return the results in the units of x."""
        directions = self.space.directions[self.axes]
        columns = list(directions.argmax(axis=1)) if directions.size else []
        raw = self._integrated(cycles, columns)
        shape = cycles.u.shape
        present = cycles.present[:, None]
        gap = raw.gap.reshape(shape)
        if not self.forced:
            # Each segment was integrated as an orbit of its own, so its gap is from its own node.
            gap = gap + np.where(present, cycles.u - np.roll(cycles.u, -1, axis=1), 0.0)
        unit = np.ones(self.size) if self.positive else self.space.steady.scale
        velocity = np.where(present, raw.velocity.reshape(shape), 0.0) / unit
        monodromy = np.where(present[..., None], raw.monodromy.reshape(*shape, self.size), 0.0) * unit / unit[:, None]
        by_parameter = np.zeros((*shape, len(self.axes)))
        if columns:
            # An axis that is an initial condition has no direction among the parameters.
            by_parameter = raw.by_parameter.reshape(by_parameter.shape) * directions.any(axis=1) / unit[:, None]
        return Segments(gap / unit, velocity, monodromy, np.where(present[..., None], by_parameter, 0.0), raw.steps)

    def gaps(self, cycles: Cycles) -> np.ndarray:
        """Return only the gaps of `segments`, in the integrator's units. They need no tangents and cost no budget."""
        u = cycles.u.reshape(-1, self.size)
        p = np.repeat(self.space.parameters(cycles.values), self.nodes, axis=0)
        t0 = (np.cumsum(cycles.durations, axis=1) - cycles.durations).ravel() * self.forced
        limit = np.full(len(u), MAX_SEGMENT_STEPS)
        flow = flow_map(
            self.equations, u, p, cycles.durations.ravel(), self.settings, t0, log=self.positive, limit=limit
        )
        return flow.end.reshape(cycles.u.shape) - np.roll(cycles.u, -1, axis=1)

    def _integrated(self, cycles: Cycles, columns: list[int]) -> Segments:
        """Call `shoot`, which takes only equal durations, and keep account of the work."""
        p = self.space.parameters(cycles.values)
        u = cycles.u
        period = cycles.period
        if not self.forced:
            # The durations differ, but the time of departure does not matter, so each segment can go as its own orbit.
            u = u.reshape(-1, 1, self.size)
            period = cycles.durations.ravel()
            p = np.repeat(p, self.nodes, axis=0)
        limit: float = MAX_SEGMENT_STEPS
        if self.usual_steps:
            limit = min(STEP_LIMIT_FACTOR * self.usual_steps + STEP_LIMIT_SLACK, limit)
        log = np.full(len(u), self.positive)
        segments = shoot(self.equations, u, period, p, self.settings, columns, log=log, limit=np.full(len(u), limit))
        self.budget -= CALL_COST + SEGMENT_COST * cycles.durations.size + segments.steps.sum()
        arrived = np.isfinite(segments.gap).all(axis=(1, 2))
        self._latest_steps = segments.steps[arrived].max(initial=self._latest_steps)
        return segments

    def total_gradients(self, cycles: Cycles) -> np.ndarray:
        """Return matrices (cycles, nodes, states, states) whose rows span the totals' gradients at each node."""
        steady = self.space.steady
        dy_dx = self.states(cycles) / steady.scale if self.positive else np.ones(cycles.u.shape)
        return steady.projector(self.space.parameters(cycles.values))[:, None] * dy_dx[:, :, None]

    def _with_totals_held(self, cycles: Cycles, segments: Segments) -> Segments:
        """Return the segments with a penalty in each gap that is 0 where the totals have their initial values.

        Continuation needs exactly one more unknown than equations, so the totals cannot be rows of their own. As in
        `SteadyStateSystem`, the penalty changes no solution on the right level, and makes the Jacobian regular.
        """
        space = self.space
        y = self.states(cycles).reshape(-1, self.size)
        values = np.repeat(cycles.values, self.nodes, axis=0)
        error = space.steady.level_error(y, space.parameters(values), space.starts(values))
        error_by_parameter = space.penalty_derivatives(y, values)[..., self.axes] / space.steady.penalty_rate
        largest = (np.abs(y) / space.steady.scale).reshape(len(cycles.u), -1).max(axis=1)
        penalty = TOTALS_PENALTY / largest[:, None, None] * cycles.present[:, None]
        penalty_by_parameter = penalty[..., None] * error_by_parameter.reshape(segments.by_parameter.shape)
        return replace(
            segments,
            gap=segments.gap - penalty * error.reshape(cycles.u.shape),
            monodromy=segments.monodromy - penalty[..., None] * self.total_gradients(cycles),
            by_parameter=segments.by_parameter - penalty_by_parameter,
        )

    def system(self, x: np.ndarray, guess: np.ndarray, context: BranchContext) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals and Jacobians of the gaps and the phase conditions."""
        count = len(x)
        cycles = self._cycles(x, context)
        weights = self.weights(guess)
        lost = ~(np.linalg.norm((x - guess) * weights, axis=1) < FARTHEST_CORRECTION)
        cycles.durations[lost] = np.nan
        segments = self.segments(cycles)
        if self.space.steady.conserves:
            segments = self._with_totals_held(cycles, segments)

        # There is one gap for each coordinate of a node, and one phase condition for each duration.
        gap_rows = self._node_columns
        phase_rows = self._duration_columns
        square = phase_rows.stop
        node_velocity = np.roll(segments.velocity, 1, axis=1)
        phase = phase_conditions(node_velocity, self.forced, cycles.durations)
        by_log_duration = segments.velocity * cycles.durations[..., None]
        jacobian = np.zeros((count, square, x.shape[1]))
        jacobian[..., :square] = shooting_matrix(segments.monodromy, by_log_duration, phase)
        jacobian[:, gap_rows, self._parameter_columns] = segments.by_parameter.reshape(count, gap_rows.stop, -1)
        if self.forced:
            jacobian[:, gap_rows, self._duration_columns] += _by_earlier_durations(segments, cycles.durations)
            log_duration, by_parameter = self._forced_log_duration(cycles.values, context.forcing_periods)
            jacobian[:, phase_rows, self._parameter_columns] = -by_parameter[:, None]
            phase_residual = self.duration_part(x) - log_duration[:, None]
        else:
            jacobian[:, phase_rows] *= weights[:, None] ** 2  # orthogonal in the weighted norm
            phase_residual = np.einsum("mjk,mk->mj", jacobian[:, phase_rows], x - guess)
        return np.c_[segments.gap.reshape(count, gap_rows.stop), phase_residual], jacobian

    def _forced_log_duration(self, values: np.ndarray, forcing_periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the logarithm of the duration of a forced cycle's equal segments, and its gradient (cycles, axes)."""

        def log_duration(values: np.ndarray) -> np.ndarray:
            period = declared_periods(self.equations, self.space.parameters(values)) * forcing_periods
            return np.log(period / self.nodes)

        gradient = np.zeros((len(values), len(self.axes)))
        for column, axis in enumerate(self.axes):
            step = PERIOD_DIFFERENCE * np.eye(values.shape[1])[axis] / self.space.weights(values)
            gradient[:, column] = (log_duration(values + step) - log_duration(values - step)) / (2 * step[:, axis])
        return log_duration(values), gradient


def _by_earlier_durations(segments: Segments, durations: np.ndarray) -> np.ndarray:
    """Return the derivatives (cycles, gaps, nodes) of forced cycles' gaps by the earlier segments' log durations.

    A longer segment makes every later one start at a later phase of the forcing. A delay dt moves the end of such a
    segment by (f(end) - M f(node)) dt, which would be 0 without forcing.
    """
    count, nodes, states = segments.velocity.shape
    node_velocity = np.roll(segments.velocity, 1, axis=1)
    by_delay = segments.velocity - np.einsum("mjik,mjk->mji", segments.monodromy, node_velocity)
    is_earlier = np.tri(nodes, k=-1).repeat(states, axis=0)
    return (by_delay * durations[..., None]).reshape(count, nodes * states, 1) * is_earlier
