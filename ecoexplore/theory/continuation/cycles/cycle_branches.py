"""Find the branches of cycles along one parameter, their bifurcations, and the branches that are born in those.

Branches start at Hopf points, at the bifurcations of other branches, and from runs that end on a cycle. A branch that
is connected to nothing else is missed if it is unstable, or if no run falls into its basin. All branches draw on one
budget of work. Distances are the lengths of `ParameterSpace` for the parameter, and logarithms for periods and peaks.
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ecoexplore.dynamics.face_lattice import FaceLattice
from ecoexplore.engine.batch import Batch
from ecoexplore.engine.limits import MANY_STATES
from ecoexplore.engine.process import deadline
from ecoexplore.engine.settings import Settings
from ecoexplore.theory.continuation.arclength import BOUND, CLOSED, FINISHED, TOO_LONG, follow
from ecoexplore.theory.continuation.curves import joined_halves, with_points_inserted
from ecoexplore.theory.continuation.cycles.bifurcation_test_functions import bifurcation_tests, cycle_multipliers
from ecoexplore.theory.continuation.cycles.branch_ends import end_reasons, is_nearly_homoclinic
from ecoexplore.theory.continuation.cycles.multiple_shooting import CycleCurves
from ecoexplore.theory.continuation.cycles.seeds import (
    HopfPoints,
    in_both_directions,
    seed_at_invasion,
    seed_at_period_doubling,
    seeds_at_branch_point,
    seeds_at_flips,
    seeds_at_hopf_points,
    seeds_from_runs,
)
from ecoexplore.theory.continuation.cycles.special_points import (
    CycleBifurcations,
    bifurcations_among,
    cycle_vertices,
    homoclinic_point,
)
from ecoexplore.theory.continuation.diagram import Branch, SpecialPoint, Vertices
from ecoexplore.theory.continuation.equilibrium_bifurcations import EquilibriumBifurcations
from ecoexplore.theory.continuation.problem import AT_END, CurvePoints, within_bounds
from ecoexplore.theory.continuation.zeros_of_test_functions import find_zeros

MAX_DOUBLINGS = 2  # periods 2 and 4; the next branch would have too few nodes in a loop
MAX_UNSTABLE_DOUBLINGS = 1  # the cascade of a cycle that is unstable anyway matters less
LONGEST_MAP_CYCLE = 16  # a map's cascade is cheap, and is followed to cycles of this many forcing periods or steps
GENERATIONS = 4  # the most rounds in which new branches are started at the bifurcations of earlier ones
MAX_BORN = 6  # new branches in one generation at effort 1; those that are born from attractors come first
SEARCHED_VALUES = 9  # of the parameter at effort 1, at which runs search for cycles that no Hopf point leads to
MAP_SEARCHED_VALUES = 200  # a map's runs are cheap, and this many meet a periodic window of 0.5% of the range
# The cycles that runs end on matter most, so this fraction of the budget is theirs, however much the others cost.
RESERVED_BUDGET = 0.3
# A community has dozens of Hopf points on faces that can be invaded, and each of its steps is costly. So the cycles
# that are born from attractors come first there, and all the others get at most this fraction of the budget.
COMMUNITY_UNSTABLE_BUDGET = 0.1

BRACKET = 1e-4  # the width to which a bifurcation is bracketed; the cycles are too inexact for a narrower one
SUBDIVISIONS = 3  # of the arcs on which two zeros of a test function could hide; few, as each point is costly
FEWEST_VERTICES = 3  # a curve with fewer has hardly left its seed, and is dropped
SAME_BIFURCATION = 1e-5  # two points of one type that differ by less, in parameter, period and peaks, are one

# How far the end of a branch may be from the bifurcation at which it is born, by the reason for that end. A doubled
# cycle is seen to have met its parent only after a whole step has passed the period doubling.
END_DISTANCE = {
    "hopf": 0.05,
    "period-doubling": 0.4,
    "cycle-branch": 0.05,
    "boundary": 0.01,
    "cycle-transcritical": 0.05,
}
PEAK_WEIGHT = 0.1  # in that distance; near a bifurcation the peaks change much faster than the parameter
# A curve may depart from the chord between two vertices by this fraction of its length, plus the small constant.
CHORD_ERROR = 0.15
CHORD_SLACK = 1e-3


class _FollowedCurve(NamedTuple):
    """A curve of cycles, with the reasons for its first and its last end."""

    points: CurvePoints
    first_end: str
    last_end: str


@dataclass
class _Fingerprints(Batch):
    """Numbers that identify cycles, whatever their phase."""

    group: np.ndarray  # the face, and the values of the parameters that do not move; equal along a branch
    position: np.ndarray  # the moving parameter, the period and the peaks, in units of length


class CycleDiagram:
    """The branches of cycles that have been found so far, and their bifurcations. Each public method adds to them."""

    def __init__(self, problem: CycleCurves, faces: FaceLattice, settings: Settings) -> None:
        self.problem = problem
        self.faces = faces
        self.settings = settings
        self.branches: list[Branch] = []
        self.bifurcations: list[CycleBifurcations] = []
        self._fingerprints: list[_Fingerprints] = []  # of the vertices of each branch
        self._explored = 0  # how many entries of `bifurcations` have had their new branches followed

    def follow_from_hopf_points(self, of_equilibria: EquilibriumBifurcations, values: np.ndarray) -> None:
        """Follow the cycles that are born at the Hopf points among these, unless they form a neutral family.

        In a map, cycles are born at the period doublings of fixed points instead.
        """
        points = of_equilibria.points
        is_map = self.problem.equations.discrete
        origin = "period-doubling" if is_map else "hopf"
        seeds_at = seeds_at_flips if is_map else seeds_at_hopf_points
        wanted = (points.type == origin) & (points.first_lyapunov != 0) & of_equilibria.within_face
        if wanted.any():
            fields = (values, points.location, points.present, points.frequency, of_equilibria.direction)
            hopf_points = HopfPoints(*(field[wanted] for field in fields))
            self.follow_from_seeds(seeds_at(self.problem, hopf_points), origin)

    def follow_from_seeds(self, seeds: CurvePoints, origin: str) -> None:
        """Follow the cycles that point away from bifurcations of the type `origin`."""
        self._add_new(self._follow(seeds, [origin] * len(seeds)))

    def follow_from_runs(self, values: np.ndarray, faces: np.ndarray) -> None:
        """Follow the cycles on which runs at these values and on these faces end, if they lie on no known branch."""
        seeds = seeds_from_runs(self.problem, values, faces, self.settings)
        if not seeds:
            return
        fingerprints = self._fingerprints_of(seeds, cycle_vertices(self.problem, seeds))
        pending = np.arange(len(seeds))
        while self.problem.budget > 0:
            pending = pending[~self._is_known(fingerprints[pending])]
            if not len(pending):
                break
            # Take one seed of each group, and the simplest, since the others may be born from its branch.
            complexity = seeds.context.forcing_periods if self.problem.stroboscopic else seeds.context.doublings
            simplest_first = pending[np.argsort(complexity[pending], kind="stable")]
            _, first_of_group = np.unique(fingerprints.group[simplest_first], axis=0, return_index=True)
            chosen = simplest_first[first_of_group]
            halves = self._follow(in_both_directions(self.problem, seeds[chosen]), [""] * 2 * len(chosen))
            self._add_new([_joined(back, forth) for back, forth in zip(halves, halves[len(chosen) :])])
            pending = np.setdiff1d(pending, chosen)

    def follow_from_bifurcations(self) -> None:
        """Follow the branches that are born at the bifurcations found so far, and at theirs in turn."""
        for _ in range(GENERATIONS):
            if self._explored == len(self.bifurcations) or self.problem.exhausted():
                return
            bifurcations = CycleBifurcations.joined(self.bifurcations[self._explored :])
            self._explored = len(self.bifurcations)
            seeds = []
            origins: list[str] = []
            for row in np.argsort(~bifurcations.points.on_attractor, kind="stable"):
                if len(origins) >= MAX_BORN * self.settings.effort:
                    break
                born = self._seeds_at(bifurcations[[row]])
                seeds.append(born)
                origins += [bifurcations.points.type[row]] * len(born)
            if origins:
                self._add_new(self._follow(CurvePoints.joined(seeds), origins))

    def attach_ends(self, points: SpecialPoint) -> None:
        """Extend each branch to the bifurcations among these points at which it is born, and name its ends for them."""
        for branch, side in itertools.product(self.branches, (0, -1)):
            row = self._point_at_end(branch, side, points)
            if row is None:
                continue
            end = branch.vertices[[side]]
            end.value = points.value[[row]]
            end.location = points.location[[row]]
            end.minimum = points.minimum[[row]]
            end.maximum = points.maximum[[row]]
            end.observable_minimum = points.observable_minimum[[row]]
            end.observable_maximum = points.observable_maximum[[row]]
            branch.vertices = Vertices.joined([branch.vertices, end] if side else [end, branch.vertices])
            branch.ends[side] = points.type[row]

    def _seeds_at(self, bifurcation: CycleBifurcations) -> CurvePoints:
        """Return the first cycles of the branches that are born at one bifurcation, unless they are already known."""
        none = bifurcation.at[:0]
        for branch, side in itertools.product(self.branches, (0, -1)):
            if self._point_at_end(branch, side, bifurcation.points) is not None:
                return none
        kind = bifurcation.points.type[0]
        most_doublings = MAX_DOUBLINGS if bifurcation.points.on_attractor[0] else MAX_UNSTABLE_DOUBLINGS
        may_double = bifurcation.at.context.doublings[0] < most_doublings
        if self.problem.equations.discrete and bifurcation.points.on_attractor[0]:
            may_double = 2 * bifurcation.at.context.forcing_periods[0] <= LONGEST_MAP_CYCLE
        if kind == "period-doubling" and may_double:
            return seed_at_period_doubling(self.problem, bifurcation.at)
        if kind == "cycle-transcritical" and bifurcation.invaders.any():
            return seed_at_invasion(self.problem, bifurcation.at, bifurcation.invaders[0])
        if kind == "cycle-branch":
            return seeds_at_branch_point(self.problem, bifurcation.at)
        return none

    def _point_at_end(self, branch: Branch, side: int, points: SpecialPoint) -> int | None:
        """Return the row of the point at which the branch ends on its first (0) or last (-1) side, if there is one."""
        space = self.problem.space
        reason = branch.ends[side]
        end = branch.vertices[[side]]
        period = np.where(points.type == "hopf", 2 * np.pi / points.frequency, points.period)
        if space.equations.discrete:
            period = np.nan_to_num(period, nan=1.0)  # that of a fixed point
        period_ratio = end.period / period / (2 if reason == "period-doubling" else 1)
        peak_offsets = space.steady.unknowns(points.maximum) - space.steady.unknowns(end.maximum)
        distance = np.abs(space.position(0, points.value) - space.position(0, end.value))
        distance += np.abs(np.log(period_ratio))
        distance += PEAK_WEIGHT * np.abs(peak_offsets * points.present).max(axis=1, initial=0.0)

        # A branch that is born in an invasion ends on a smaller face, and any other ends on its own.
        by_invasion = reason in ("boundary", "cycle-transcritical")
        within_face = (points.present <= branch.present).all(axis=1)
        on_other_face = (points.present != branch.present).any(axis=1)
        fits = points.type == ("cycle-transcritical" if by_invasion else reason)
        fits &= within_face & (on_other_face == by_invasion) & (distance < END_DISTANCE.get(reason, 0.0))
        return int(np.where(fits, distance, np.inf).argmin()) if fits.any() else None

    def _follow(self, seeds: CurvePoints, origins: list[str]) -> list[_FollowedCurve]:
        """Continue each seed in the direction of its tangent. `origins` are the reasons for the curves' first ends."""
        curves, endings = follow(self.problem, seeds) if len(seeds) else ([], np.zeros(0))
        self.problem.usual_steps = 0.0
        followed = []
        for curve, ending, origin in zip(curves, endings, origins):
            reason = self._end_reason(curve, int(ending))
            # A doubled branch turns back at its period doubling, so its last step lands on a part that is known.
            followed.append(_FollowedCurve(curve[:-1] if reason == "period-doubling" else curve, origin, reason))
        return followed

    def _end_reason(self, curve: CurvePoints, ending: int) -> str:
        """Return the word for a curve's last end, given the code with which `follow` ended it."""
        if ending == FINISHED:
            return str(end_reasons(self.problem, curve[[-2]], curve[[-1]])[0])
        if not within_bounds(self.problem, curve.x[-1:], -AT_END)[0]:
            return "range"
        if is_nearly_homoclinic(self.problem, curve):
            return "homoclinic"
        return {BOUND: "range", CLOSED: "closed", TOO_LONG: "budget"}.get(ending, "stalled")

    def _fingerprints_of(self, points: CurvePoints, vertices: Vertices) -> _Fingerprints:
        problem = self.problem
        fixed_values = np.delete(points.context.values, problem.axes, axis=1)
        parameter = problem.space.position(problem.axes[0], vertices.value)
        peaks = problem.space.steady.unknowns(vertices.maximum)
        return _Fingerprints(
            np.c_[points.context.present, fixed_values], np.c_[parameter, np.log(vertices.period), peaks]
        )

    def _is_known(self, cycles: _Fingerprints) -> np.ndarray:
        """Return whether each cycle lies on a known branch."""
        known = np.zeros(len(cycles), bool)
        for branch in self._fingerprints:
            same_group = (cycles.group == branch.group[0]).all(axis=1)
            known |= same_group & near_polyline(cycles.position, branch.position)
        return known

    def _add_new(self, curves: list[_FollowedCurve]) -> None:
        """Add the curves as branches, longest first, but skip any whose three quartiles lie on known branches."""
        for curve in sorted(curves, key=lambda curve: -len(curve.points)):
            count = len(curve.points)
            if count < FEWEST_VERTICES:
                continue
            quartiles = curve.points[[count // 4, count // 2, 3 * count // 4]]
            if not self._is_known(self._fingerprints_of(quartiles, cycle_vertices(self.problem, quartiles))).all():
                self._add_branch(curve)

    def _add_branch(self, curve: _FollowedCurve) -> None:
        """Locate a curve's bifurcations, insert them among its vertices, and record both."""
        problem = self.problem

        def tests(points: CurvePoints) -> tuple[np.ndarray, np.ndarray]:
            return bifurcation_tests(cycle_multipliers(problem, points))

        numbered = replace(curve.points, curve=np.full(len(curve.points), len(self.branches)))
        ordinary, zeros = find_zeros(problem, numbered, tests, rounds=SUBDIVISIONS, width=BRACKET)
        bifurcations, places = bifurcations_among(problem, self.faces, zeros)
        points, order = with_points_inserted(ordinary, bifurcations.at, places)
        vertices = cycle_vertices(problem, points)
        vertices.inherit_stability(order >= len(ordinary))
        self._fingerprints.append(self._fingerprints_of(points, vertices))
        self.branches.append(Branch("cycle", points.context.present[0], vertices, [curve.first_end, curve.last_end]))
        self.bifurcations.append(bifurcations)
        if curve.first_end == "homoclinic":
            self.bifurcations.append(homoclinic_point(problem, points[::-1], vertices[::-1]))
        if curve.last_end == "homoclinic":
            self.bifurcations.append(homoclinic_point(problem, points, vertices))


def near_polyline(
    points: np.ndarray, vertices: np.ndarray, chord_error: float = CHORD_ERROR, slack: float = CHORD_SLACK
) -> np.ndarray:
    """Return whether each point lies on a curve, as far as the chords between the curve's vertices can tell."""
    chords = np.diff(vertices, axis=0)
    offsets = points[:, None] - vertices[:-1]
    lengths = np.linalg.norm(chords, axis=1) + 1e-12  # a bifurcation can coincide with a vertex
    fractions = np.clip((offsets * chords).sum(axis=2) / lengths**2, 0, 1)
    distances = np.linalg.norm(offsets - fractions[..., None] * chords, axis=2)
    return (distances < chord_error * lengths + slack).any(axis=1)


def _joined(back: _FollowedCurve, forth: _FollowedCurve) -> _FollowedCurve:
    """Return the whole curve whose two halves were followed from one seed. A half that closed is the whole already."""
    for half in (forth, back):
        if half.last_end == "closed":
            return _FollowedCurve(half.points, "closed", "closed")
    return _FollowedCurve(joined_halves(back.points, forth.points), back.last_end, forth.last_end)


def _without_repeats(problem: CycleCurves, points: SpecialPoint) -> SpecialPoint:
    """Return each bifurcation once. Two branches overlap where one was cut short, and a closed one overlaps itself."""
    space = problem.space
    peaks = space.steady.unknowns(points.maximum)
    position = np.c_[space.position(0, points.value), np.log(points.period), peaks, points.present]
    same = (np.abs(position[:, None] - position) < SAME_BIFURCATION).all(axis=2) & (points.type[:, None] == points.type)
    return points[~np.tril(same, -1).any(axis=1)]


def cycle_branches(
    problem: CycleCurves, faces: FaceLattice, of_equilibria: EquilibriumBifurcations | None, settings: Settings
) -> tuple[list[Branch], SpecialPoint]:
    """Return the branches of cycles along one free parameter, and their bifurcations.

    `of_equilibria` are the bifurcations of the equilibria, or None for a forced model, which has no equilibria.
    """
    diagram = CycleDiagram(problem, faces, settings)
    reserve = RESERVED_BUDGET * problem.budget
    for_unstable = COMMUNITY_UNSTABLE_BUDGET * problem.budget

    def follow_from(chosen: EquilibriumBifurcations) -> None:
        if len(chosen):
            diagram.follow_from_hopf_points(chosen, chosen.points.value[:, None])
            diagram.follow_from_bifurcations()

    def follow_all() -> None:
        if of_equilibria is not None:
            comes_first = of_equilibria.points.on_attractor | (problem.size < MANY_STATES)
            follow_from(of_equilibria[comes_first])
            withheld = max(problem.budget - for_unstable, 0.0)
            problem.budget -= withheld
            follow_from(of_equilibria[~comes_first])
            problem.budget += withheld
        problem.budget = max(problem.budget, reserve)
        count = MAP_SEARCHED_VALUES if problem.equations.discrete else SEARCHED_VALUES
        values = problem.space.spread(0, int(np.ceil(count * settings.effort**0.5)))
        diagram.follow_from_runs(values[:, None], faces.present)
        diagram.follow_from_bifurcations()

    deadline.attempt(follow_all)  # if a time limit passes, the diagram keeps the branches that have been added
    found = [bifurcations.points for bifurcations in diagram.bifurcations]
    points = _without_repeats(problem, SpecialPoint.joined([SpecialPoint.none(problem.equations), *found]))
    diagram.attach_ends(points if of_equilibria is None else SpecialPoint.joined([points, of_equilibria.points]))
    return diagram.branches, points
