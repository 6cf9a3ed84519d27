"""Find the bifurcations of cycles on straight lines in a plane of two parameters. Each can start a curve.

Some lines cross the whole plane. Others start from a curve that is already known, where theory says that a further
curve lies close by: beside a point of codimension two on a Hopf curve, beside a loop that changes its stability, and
beyond a period doubling. A curve that crosses none of the lines is missed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ecoexplore.dynamics.face_lattice import FaceLattice
from ecoexplore.engine.limits import MANY_STATES
from ecoexplore.engine.settings import Settings
from ecoexplore.theory.continuation.bifurcation_curves import Boundary
from ecoexplore.theory.continuation.corrector import initial_points
from ecoexplore.theory.continuation.cycles.branch_ends import HOPF_AMPLITUDE, period_growth
from ecoexplore.theory.continuation.cycles.cycle_branches import CycleDiagram
from ecoexplore.theory.continuation.cycles.invasion_curves import with_pinned_invaders
from ecoexplore.theory.continuation.cycles.multiple_shooting import CycleCurves, Cycles
from ecoexplore.theory.continuation.cycles.plane_curves import NODES, PlaneCurves, axis_across
from ecoexplore.theory.continuation.cycles.seeds import HopfPoints, seed_at_period_doubling, seeds_at_hopf_points
from ecoexplore.theory.continuation.cycles.stroboscopic_curves import cycle_curves
from ecoexplore.theory.continuation.diagram import SpecialPoint, Vertices
from ecoexplore.theory.continuation.equilibrium_bifurcations import EquilibriumBifurcations
from ecoexplore.theory.continuation.equilibrium_curves import EquilibriumCurves
from ecoexplore.theory.continuation.parameter_space import ParameterSpace
from ecoexplore.theory.continuation.problem import CurvePoints, row_norm

RUNS_PER_LINE = 3  # on each face, to find cycles that no Hopf point leads to
MAP_RUNS_PER_LINE = 25  # a map's runs are cheap, and its periodic windows are connected to no fixed point
# A branch with more steps than this at effort 1 is nearly always creeping towards a loop or winding through chaos.
BRANCH_STEPS = 150
# Lines start from a curve at this length on each side of a point of codimension two, or halfway to the curve's
# end if that is nearer. The curves that begin at the point are far enough apart there to be told from each other.
BESIDE_POINT = 0.3
BESIDE_NEUTRAL_SADDLE = 2.0
MOST_CHANGES = 2  # of stability on one curve of loops; beside a saddle-focus there is no end of them
# The budgets of the lines in one direction, as fractions of a whole diagram's.
ACROSS_BUDGET = 1 / 2
FROM_CURVE_BUDGET = 1 / 8
# Lines start from a curve of period doublings at these fractions of its vertices that are on an attractor.
DOUBLING_FRACTIONS = np.array([0.2, 0.5, 0.8])


class Lines(NamedTuple):
    """The lines across the plane in one direction."""

    problem: EquilibriumCurves
    of_equilibria: EquilibriumBifurcations | None  # on these lines, and perhaps on others; None under forcing
    positions: np.ndarray  # the value of the other parameter on each line


class Crossing(NamedTuple):
    """A bifurcation of cycles on a line."""

    word: str  # the type of its curve
    cycle: Cycles  # one cycle, with any invaders at a negligible level
    invaders: np.ndarray  # (states,)
    doublings: int  # how many period doublings led, or may have led, to the cycle
    stable_length: float  # of the part of the line on which the stable cycle that ends here exists, or 0 if unstable


class LineSearch:
    """The searches along lines in one plane. Each has a budget of its own, which is a fraction of a whole diagram's."""

    def __init__(self, space: ParameterSpace, faces: FaceLattice, settings: Settings) -> None:
        self.space = space
        self.faces = faces
        self.settings = settings
        self.cut_short = 0  # the number of branches that stalled or ran out of budget

    def across_plane(self, all_lines: list[Lines], faces: np.ndarray) -> list[Crossing]:
        """Return the bifurcations of the cycles on these faces (faces, states), along the lines in both directions."""
        crossings: list[Crossing] = []
        for line, of_equilibria, positions in all_lines if len(faces) else []:
            diagram = self._diagram(line.axis, ACROSS_BUDGET)
            if of_equilibria is not None:
                values = line.unpacked(of_equilibria.at).values
                wanted = np.isin(values[:, 1 - line.axis], positions)
                wanted &= (of_equilibria.points.present[:, None] == faces).all(axis=2).any(axis=1)
                diagram.follow_from_hopf_points(of_equilibria[wanted], values[wanted])
            runs = MAP_RUNS_PER_LINE if self.space.equations.discrete else RUNS_PER_LINE
            diagram.follow_from_runs(self.space.lines(line.axis, positions, runs).reshape(-1, 2), faces)
            crossings += self._crossings(diagram)
        return crossings

    def beside_special_points(self, of_equilibria: list[Boundary]) -> list[Crossing]:
        """Return the bifurcations of the cycles that are born near the points of codimension two on Hopf curves."""
        starts = [start for boundary in of_equilibria for start in self._hopf_points_beside(boundary)]
        crossings: list[Crossing] = []
        for axis in sorted({axis for axis, _ in starts}):
            fields = zip(*(point for own_axis, point in starts if own_axis == axis))
            diagram = self._diagram(axis, FROM_CURVE_BUDGET)
            seeds = seeds_at_hopf_points(diagram.problem, HopfPoints(*map(np.concatenate, fields)))
            diagram.follow_from_seeds(seeds, "hopf")
            crossings += self._crossings(diagram)
        return crossings

    def beyond_doubling(self, problem: PlaneCurves, stable: CurvePoints) -> list[Crossing]:
        """Return the bifurcations of the doubled cycles that are born at some of these period doublings."""
        chosen = stable[np.unique((DOUBLING_FRACTIONS * len(stable)).astype(int))]
        crossings: list[Crossing] = []
        axes = np.array([axis_across(self.space, x[-2:], tangent[-2:]) for x, tangent in zip(chosen.x, chosen.tangent)])
        for axis in np.unique(axes).tolist():
            diagram, parents = self._diagram_from(problem, chosen[axes == axis], axis)
            seeds = [seed_at_period_doubling(diagram.problem, parents[[row]]) for row in range(len(parents))]
            diagram.follow_from_seeds(CurvePoints.joined(seeds), "period-doubling")
            crossings += self._crossings(diagram)
        return crossings

    def beside_loop(self, problem: PlaneCurves, loops: CurvePoints, is_stable: np.ndarray) -> list[Crossing]:
        """Return the bifurcations of the cycles that are born from a curve of loops, near its changes of stability.

        A fold of cycles begins at such a change, where the saddle is neutral. It is exponentially close to the curve
        at first, so the lines start further off than those beside a Hopf curve, and run in both directions.
        """
        lengths = _lengths_along(self.space, loops.x[:, -2:])
        changes = np.flatnonzero(np.diff(is_stable))[:MOST_CHANGES]
        rows = sorted({row for change in changes for row in _rows_beside(lengths, change, BESIDE_NEUTRAL_SADDLE)})
        crossings: list[Crossing] = []
        for axis in range(2) if rows else ():
            diagram, cycles = self._diagram_from(problem, loops[rows], axis)
            seeds = initial_points(diagram.problem, cycles.x, cycles.context)
            seeds.tangent *= -np.sign(period_growth(diagram.problem, seeds))[:, None]
            diagram.follow_from_seeds(seeds, "")
            crossings += self._crossings(diagram)
        return crossings

    def _diagram_from(self, problem: PlaneCurves, chosen: CurvePoints, axis: int) -> tuple[CycleDiagram, CurvePoints]:
        """Return an empty diagram along one axis, and these vertices of a curve as points of its problem."""
        diagram = self._diagram(axis, FROM_CURVE_BUDGET, problem.nodes)
        cycles = diagram.problem.points_at(problem.cycles_at(chosen))
        cycles.context.doublings[:] = chosen.context.doublings
        cycles.context.hopf_amplitude[:] = HOPF_AMPLITUDE
        return diagram, cycles

    def _diagram(self, axis: int, fraction_of_budget: float, nodes: int = NODES) -> CycleDiagram:
        problem = cycle_curves(self.space, [axis], self.settings, nodes)
        problem.budget *= fraction_of_budget
        problem.most_steps = int(BRANCH_STEPS * self.settings.effort) + 1
        return CycleDiagram(problem, self.faces, self.settings)

    def _crossings(self, diagram: CycleDiagram) -> Iterator[Crossing]:
        """Yield the bifurcations of a diagram that can be followed, and count its branches that were cut short."""
        self.cut_short += sum(not {"stalled", "budget"}.isdisjoint(branch.ends) for branch in diagram.branches)
        for bifurcations in diagram.bifurcations:
            points = bifurcations.points
            for row, word in enumerate(np.where(points.detail == "", points.type, points.detail)):
                invaders = bifurcations.invaders[row]
                if word == "cycle-branch" or (word == "cycle-transcritical" and not invaders.any()):
                    continue
                cycle = with_pinned_invaders(diagram.problem, bifurcations[[row]])
                doublings = int(bifurcations.at.context.doublings[row])
                vertices = diagram.branches[points.on_branch[row]].vertices
                length = _stable_length(diagram.problem, vertices, points[[row]]) if points.on_attractor[row] else 0.0
                yield Crossing(word, cycle, invaders, doublings, length)

    def _hopf_points_beside(self, boundary: Boundary) -> Iterator[tuple[int, HopfPoints]]:
        """Yield a vertex of a Hopf curve on each side of its special points, with the axis that crosses it there."""
        curve = boundary.vertices
        if len(curve) < 2 or curve.type[0] != "hopf":
            return
        space = self.space
        places = space.positions(curve.values)
        lengths = _lengths_along(space, curve.values)
        tangents = np.gradient(curve.values, axis=0)
        for place in space.positions(boundary.special_points.values):
            for row in _rows_beside(lengths, int(row_norm(places - place).argmin()), BESIDE_POINT):
                vertex = curve[[row]]
                if space.size >= MANY_STATES and not vertex.on_attractor[0]:
                    continue
                eigenvalues, vectors = np.linalg.eig(space.jacobians(vertex.location, vertex.values)[0])
                direction = vectors[:, np.abs(eigenvalues - 1j * vertex.frequency).argmin()]
                direction = direction / space.steady.dy_du(vertex.location)
                point = HopfPoints(vertex.values, vertex.location, vertex.present, vertex.frequency, direction)
                yield axis_across(space, curve.values[row], tangents[row]), point


def _lengths_along(space: ParameterSpace, values: np.ndarray) -> np.ndarray:
    """Return the length in the plane from a curve's first vertex to each."""
    return np.r_[0, np.cumsum(row_norm(np.diff(space.positions(values), axis=0)))]


def _rows_beside(lengths: np.ndarray, row: int, distance: float) -> list[int]:
    """Return the other vertices at that distance on each side of one, or halfway to an end if that is nearer."""
    own = lengths[row]
    targets = (max(own - distance, own / 2), min(own + distance, (own + lengths[-1]) / 2))
    rows = [int(np.abs(lengths - target).argmin()) for target in targets]
    return [other for other in rows if lengths[other] != own]


def _stable_length(problem: CycleCurves, vertices: Vertices, point: SpecialPoint) -> float:
    """Return the length of the line that is covered by the stable part of a branch which ends at one bifurcation."""
    row = (np.abs(vertices.value - point.value) + np.abs(vertices.period - point.period)).argmin()
    part = np.cumsum(~vertices.stable)
    values = np.r_[point.value, vertices.value[vertices.stable & (part == part[row])]]
    return float(np.ptp(problem.space.position(problem.axes[0], values)))
