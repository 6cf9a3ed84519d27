"""Find the first cycles of branches: at Hopf points, from runs that end on a cycle, and at bifurcations of cycles.

At a bifurcation the shooting equations are singular. So a new branch is picked up a short way off, in the direction
of the critical eigenfunction, with a tangent that points away from the bifurcation.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ecoexplore.attractors.classifier import label_runs
from ecoexplore.attractors.labels import Kind
from ecoexplore.dynamics.floquet import floquet_mode
from ecoexplore.dynamics.shooting import shoot
from ecoexplore.engine.grouping import distinct_rows
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.vector_field import declared_periods
from ecoexplore.theory.continuation.corrector import corrected, initial_points
from ecoexplore.theory.continuation.curves import with_tangents_reversed
from ecoexplore.theory.continuation.cycles.bifurcation_test_functions import cycle_multipliers, rare_state_maps
from ecoexplore.theory.continuation.cycles.branch_ends import HOPF_AMPLITUDE
from ecoexplore.theory.continuation.cycles.multiple_shooting import CycleCurves, Cycles
from ecoexplore.theory.continuation.problem import CurvePoints, within_bounds
from ecoexplore.theory.lotka_volterra import coefficients, has_shortcuts, may_hold_cycles

# The distances from a bifurcation at which its branch is sought, in turn. The shorter ones serve where the branch
# bends sharply or soon leaves the range.
OFFSETS = (5e-3, 5e-4, 5e-5)
# Each doubling in a cascade splits the cycle by at most 1 / this of the last, so a long cascade needs shorter offsets.
FEIGENBAUM_ALPHA = 2.5
INVADER_LEVELS = (-8.0, -13.0, -18.0)  # the same for an invader's peak, as a logarithm relative to its scale
SEARCH_EFFORT = 0.05  # a run that only searches for a cycle is not worth following for long
SEEDED_FRACTION = 0.1  # of its scale, from which a state of the face starts if the model starts it at 0
NODES_PER_PEAK = 6  # a cycle with more peaks than this leaves room for would be too coarsely cut


class HopfPoints(NamedTuple):
    """Hopf points, or the period doublings of fixed points, with what is needed to start their cycles."""

    values: np.ndarray  # (points, free parameters)
    location: np.ndarray  # (points, states)
    present: np.ndarray  # (points, states)
    frequency: np.ndarray
    direction: np.ndarray  # (points, states): the critical eigenvector, in units of each state's size


def _first_converged(problem: CycleCurves, guesses: CurvePoints) -> CurvePoints:
    """Correct the guesses, and return for each number in `curve` the first that leads to a cycle within the range."""
    points, determinant = corrected(problem, guesses)
    points = points[(determinant != 0) & within_bounds(problem, points.x)]
    _, first = np.unique(points.curve, return_index=True)
    return points[first]


def _cycles_beside(problem: CycleCurves, origins: CurvePoints, modes: np.ndarray) -> CurvePoints:
    """Return the cycles a short way from the origins, in the direction of the modes (cycles, nodes, states)."""
    tangent = np.zeros_like(origins.x)
    problem.node_part(tangent)[:] = modes
    tangent /= np.linalg.norm(tangent * problem.weights(origins.x), axis=1, keepdims=True)
    guesses = []
    shrinkage = FEIGENBAUM_ALPHA**origins.context.doublings if problem.stroboscopic else np.ones(len(origins))
    for offset in np.outer(OFFSETS, 1 / shrinkage):
        # The branch must not seem to have reached a Hopf point merely because it starts small.
        context = replace(origins.context, hopf_amplitude=np.minimum(offset / 2, HOPF_AMPLITUDE))
        guesses.append(CurvePoints(origins.x + offset[:, None] * tangent, tangent, context, origins.curve))
    return _first_converged(problem, CurvePoints.joined(guesses))


def seeds_at_hopf_points(problem: CycleCurves, points: HopfPoints) -> CurvePoints:
    """Return a small cycle y + ε Re(v exp(iωt)) beside each Hopf point, whose row is the cycle's `curve`."""
    steady = problem.space.steady
    y = np.repeat(points.location[:, None], problem.nodes, axis=1)
    durations = np.outer(2 * np.pi / points.frequency / problem.nodes, np.ones(problem.nodes))
    origins = problem.points_at(Cycles(np.log(y) if problem.positive else y, durations, points.values, points.present))
    eigenvector = points.direction * (1.0 if problem.positive else steady.dy_du(points.location) / steady.scale)
    rotation = np.exp(2j * np.pi * np.arange(problem.nodes) / problem.nodes)
    return _cycles_beside(problem, origins, (rotation[:, None] * eigenvector[:, None]).real * points.present[:, None])


def seeds_at_flips(problem: CycleCurves, points: HopfPoints) -> CurvePoints:
    """Return a small cycle y ± ε v of two steps beside each period doubling of a map's fixed point."""
    steady = problem.space.steady
    y = np.repeat(points.location[:, None], problem.nodes, axis=1)
    durations = np.full(y.shape[:2], 2 / problem.nodes)
    origins = problem.points_at(Cycles(np.log(y) if problem.positive else y, durations, points.values, points.present))
    origins.context.forcing_periods[:] = 2
    origins.context.doublings[:] = 1
    eigenvector = points.direction * (1.0 if problem.positive else steady.dy_du(points.location) / steady.scale)
    sign = np.repeat([1.0, -1.0], problem.nodes // 2)
    return _cycles_beside(problem, origins, sign[:, None] * (eigenvector.real * points.present)[:, None])


def _evenly_cut(problem: CycleCurves, start: np.ndarray, period: np.ndarray, values: np.ndarray) -> Cycles:
    """Return the stable cycles through the points `start` (cycles, states), cut into segments of equal duration."""
    times = problem.node_times(period, values).ravel()
    u = np.repeat(start, problem.nodes, axis=0)
    p = np.repeat(problem.space.parameters(values), problem.nodes, axis=0)
    u = u + shoot(problem.equations, u[:, None], times, p, problem.settings).gap[:, 0]
    durations = np.outer(period / problem.nodes, np.ones(problem.nodes))
    return Cycles(u.reshape(len(start), problem.nodes, -1), durations, values, start > -np.inf)


def seeds_from_runs(
    problem: CycleCurves, values: np.ndarray, faces: np.ndarray, settings: Settings
) -> CurvePoints | None:
    """Make one run for each row of `values` and each face, and return the cycles that they end on, if there are any."""
    space = problem.space
    if not problem.forced:
        faces = faces[faces.sum(axis=1) >= 2]  # one state cannot oscillate by itself
    if not len(faces):
        return None
    is_searched = np.ones((len(values), len(faces)), bool)
    if has_shortcuts(space.steady, faces):
        is_searched = may_hold_cycles(coefficients(space.steady, space.parameters(values)), faces)
        if not is_searched.any():
            return None
    cell, face = np.nonzero(is_searched)
    present = faces[face]
    values = values[cell]
    p = space.parameters(values)
    y = space.starts(values)
    y = np.where(y != 0, y, SEEDED_FRACTION * space.steady.scale)
    y = np.where(present, y, 0.0)
    labels = label_runs(problem.equations, p, y, settings._replace(effort=SEARCH_EFFORT * settings.effort))

    peaks = labels.peaks.max(axis=1)
    forcing_period = declared_periods(problem.equations, p)
    period = np.where(labels.kind == Kind.cycle, labels.period, forcing_period)
    fits_mesh = peaks <= problem.nodes // NODES_PER_PEAK
    if problem.stroboscopic:
        fits_mesh = np.rint(period / forcing_period) <= problem.nodes
    wanted = (labels.kind == Kind.cycle) & fits_mesh
    if problem.equations.forced:
        # A point that the forcing leaves at rest can be invaded, or double its period, like any cycle.
        wanted |= labels.kind == Kind.equilibrium
    wanted &= ~labels.neutral
    if problem.positive:
        numbers = distinct_rows(np.concatenate([faces, labels.survives]))[1]
        wanted &= np.isin(numbers[len(faces) :], numbers[: len(faces)])
    if problem.positive and problem.stroboscopic:
        wanted &= ((labels.log_location > -np.inf) == labels.survives).all(axis=1)  # Every node needs all logarithms.
    if not wanted.any():
        return None

    start = labels.log_location if problem.positive else labels.location
    guesses = problem.points_at(_evenly_cut(problem, start[wanted], period[wanted], values[wanted]))
    context = guesses.context
    context.forcing_periods[:] = np.rint(period[wanted] / forcing_period[wanted])
    context.hopf_amplitude[:] = HOPF_AMPLITUDE
    # Such a cycle may have been born in a period doubling, where its branch would turn and run back along itself.
    context.doublings[:] = context.forcing_periods % 2 == 0 if problem.forced else peaks[wanted] > 1
    return initial_points(problem, guesses.x, context)


def in_both_directions(problem: CycleCurves, seeds: CurvePoints) -> CurvePoints:
    """Return each seed pointing backwards and then each forwards, marked as the first cycles of their branches."""
    halves = CurvePoints.joined([with_tangents_reversed(seeds), seeds])
    halves.context.first_value[:] = halves.x[:, -1]
    halves.context.first_direction[:] = np.sign(halves.tangent[:, -1])
    halves.context.first_signature[:] = problem.signature(halves)
    return halves


def _descendants(problem: CycleCurves, cycles: Cycles, parent: CurvePoints) -> CurvePoints:
    """Return the cycles as points of a branch that is born at the parent."""
    points = problem.points_at(cycles)
    points.context.forcing_periods[:] = parent.context.forcing_periods
    points.context.doublings[:] = parent.context.doublings
    points.context.hopf_amplitude[:] = parent.context.hopf_amplitude
    return points


def seed_at_period_doubling(problem: CycleCurves, at: CurvePoints) -> CurvePoints:
    """Return a cycle of twice the period beside one period-doubling point. It has every second node of two periods."""
    cycle = problem.cycles_at(at)
    mode = floquet_mode(cycle_multipliers(problem, at).section_maps[0], -1.0)
    u = np.tile(cycle.u, (1, 2, 1))[:, ::2]
    durations = np.tile(cycle.durations, 2).reshape(1, problem.nodes, 2).sum(axis=2)
    origin = _descendants(problem, cycle._replace(u=u, durations=durations), at)
    origin.context.forcing_periods *= 2
    origin.context.doublings += 1
    return _cycles_beside(problem, origin, np.r_[mode, -mode][None, ::2])


def seeds_at_branch_point(problem: CycleCurves, at: CurvePoints) -> CurvePoints:
    """Return a cycle of the crossing branch on each side of one branch point."""
    mode = floquet_mode(cycle_multipliers(problem, at).section_maps[0], 1.0)
    origins = _descendants(problem, problem.cycles_at(at), at)[[0, 0]]
    origins.curve = np.arange(2)
    return _cycles_beside(problem, origins, np.array([mode, -mode]))


def seed_at_invasion(problem: CycleCurves, at: CurvePoints, invaders: np.ndarray) -> CurvePoints:
    """Return a cycle that holds a few invaders, beside one point at which they begin to grow."""
    cycle = problem.cycles_at(at)
    guesses = CurvePoints.joined(
        [_descendants(problem, with_invaders(problem, cycle, invaders, level), at) for level in INVADER_LEVELS]
    )
    problem.node_part(guesses.tangent)[:] = invaders
    return _first_converged(problem, guesses)


def with_invaders(problem: CycleCurves, cycle: Cycles, invaders: np.ndarray, level: float) -> Cycles:
    """Return one cycle with the invaders added in their dominant mode, which peaks at exp(level) times their scale."""
    profile = rare_state_maps(problem, cycle).log_profile(invaders)
    u = np.where(invaders, profile + level + np.log(problem.space.steady.scale), cycle.u)
    return cycle._replace(u=u, present=cycle.present | invaders)
