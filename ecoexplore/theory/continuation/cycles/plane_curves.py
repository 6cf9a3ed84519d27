"""What all the curves of bifurcations of cycles in a plane of two parameters share.

With both parameters free, the shooting equations define a surface of cycles. Each type of bifurcation adds one
equation, which cuts a curve out of that surface. A curve is followed in *legs* of a few steps, between which the nodes
are moved to where they are needed (`mesh.py`). Distances in the plane are the lengths of `ParameterSpace`.
"""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ecoexplore.engine.batch import finite_part, row_dot
from ecoexplore.engine.settings import Settings
from ecoexplore.theory.continuation.arclength import FINISHED, STALLED, TOO_LONG, follow
from ecoexplore.theory.continuation.bifurcation_curves import BifurcationCurve, Boundary, end_word
from ecoexplore.theory.continuation.corrector import corrected, initial_points, null_vectors
from ecoexplore.theory.continuation.curves import (
    interpolated,
    joined_halves,
    points_within_arcs,
    subdivided,
    with_points_inserted,
)
from ecoexplore.theory.continuation.cycles.bifurcation_test_functions import cycle_multipliers
from ecoexplore.theory.continuation.cycles.branch_ends import end_reasons
from ecoexplore.theory.continuation.cycles.cycle_branches import near_polyline
from ecoexplore.theory.continuation.cycles.mesh import equidistributed
from ecoexplore.theory.continuation.cycles.multiple_shooting import BranchContext, CycleCurves
from ecoexplore.theory.continuation.cycles.seeds import in_both_directions
from ecoexplore.theory.continuation.cycles.special_points import CRITICAL_MARGIN
from ecoexplore.theory.continuation.parameter_space import ParameterSpace
from ecoexplore.theory.continuation.problem import CurvePoints, row_norm

NODES = 12  # half as many as for one parameter, since there are many lines and curves
# An arc is halved if its middle is further than this from its chord in the plane. That is about 1e-4 of a range, so
# straight lines between the vertices draw the curve well. Each round divides the distance by four.
LARGEST_SAG = 1e-3
HALVINGS = 3
# A curve that could not be followed further than this, 1% of a range, would be a speck in a figure and is left out.
SHORTEST_FRAGMENT = 0.1
# An end within the last arc is located by this many bisections, which take the longest arc to about LARGEST_SAG.
BISECTIONS = 8
# The most steps in one leg. It begins with short ones, so shorter legs would waste more than a better mesh saves.
LEG_STEPS = 30
# The most legs in each direction at effort 1, so that every call ends.
MOST_LEGS = 40
# A leg that stalls is followed by another if it has this many vertices, since a new mesh may then get further.
FEWEST_TO_RETRY = 5
# The point of codimension two at which each type of curve begins, as a cycle of no amplitude.
BIRTHPLACES = {"cycle-fold": "bautin", "homoclinic": "bogdanov-takens", "neimark-sacker": "zero-hopf"}
# The equations lose their digits there. So a curve is joined to such a point by a straight line once it is within this
# length, 0.5% of a range, if its amplitude falls at least as this power of the distance. In theory that is ½ or more.
NEAR_BIRTHPLACE = 0.05
LEAST_POWER = 0.3
# A curve that can get no nearer is joined from as far as this, where a chord still departs little from it.
FARTHEST_BIRTHPLACE = 0.3
# The word for the end of a leg after which the curve goes on.
GOES_ON = ""


class PlaneCurve(NamedTuple):
    """A curve of cycles in the plane, with the words for its first and its last end."""

    points: CurvePoints
    ends: list[str]


class PlaneCurves(CycleCurves):
    """The curves of one type of bifurcation of cycles. It remembers those that it has followed, to follow each once."""

    # A curve ends where the cycle goes on changing but the parameters have converged, as they do when a fold of cycles
    # nears a homoclinic orbit. What remains of the curve is then too short to be seen.
    idle_slope = 1e-4
    idle_length = 1.0
    wanted_nodes = NODES

    def __init__(
        self, space: ParameterSpace, settings: Settings, word: str, of_equilibria: Sequence[Boundary] = ()
    ) -> None:
        super().__init__(space, [0, 1], settings, self.wanted_nodes)
        self.most_steps = LEG_STEPS
        self.word = word  # the type of bifurcation
        special = [boundary.special_points for boundary in of_equilibria]
        self._birthplaces = [
            points[[row]] for points in special for row in np.flatnonzero(points.type == BIRTHPLACES.get(word))
        ]
        self.followed: list[tuple[BranchContext, np.ndarray]] = []  # the context and the `fingerprint` of each curve

    @abc.abstractmethod
    def added_equation(
        self, points: CurvePoints, guess: np.ndarray, residual: np.ndarray, jacobian: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the added residual (points,) and its gradient (points, unknowns), given the shooting equations'."""

    def system(self, x: np.ndarray, guess: np.ndarray, context: BranchContext) -> tuple[np.ndarray, np.ndarray]:
        residual, jacobian = super().system(x, guess, context)
        points = CurvePoints(x, np.zeros_like(x), context, np.arange(len(x)))
        value, gradient = self.added_equation(points, guess, residual, jacobian)
        return np.c_[residual, value], np.concatenate([jacobian, gradient[:, None]], axis=1)

    def surface_tangents(self, x: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Return two tangents (points, 2, unknowns) of the surface of cycles, orthonormal in the weighted norm."""
        weights = self.weights(x)[:, None]
        orthogonal = np.linalg.qr(finite_part(jacobian / weights).swapaxes(1, 2), "complete").Q
        return orthogonal[..., -2:].swapaxes(1, 2) / weights

    def signature(self, points: CurvePoints) -> np.ndarray:
        """Add the first parameter to the signature, since a test for a closed curve compares only the second."""
        return super().signature(points) + self.space.position(0, points.x[:, -2])

    def fingerprint(self, points: CurvePoints) -> np.ndarray:
        """Return numbers that do not change when the nodes slide: the place in the plane, and the log of the period."""
        return np.c_[self.space.positions(points.x[:, -2:]), super().signature(points)]

    def is_near(self, points: np.ndarray, vertices: np.ndarray) -> np.ndarray:
        """Return whether each point lies on a curve, given the fingerprints of both."""
        return near_polyline(points, vertices)

    def is_needed(self, points: CurvePoints) -> np.ndarray:
        """Return whether each point would start a curve that the result lacks."""
        return ~self._is_known(points)

    def _is_known(self, points: CurvePoints) -> np.ndarray:
        """Return whether each point lies on an earlier curve with the same states and the same invaders."""
        known = np.zeros(len(points), bool)
        for context, vertices in self.followed:
            alike = (points.context.present == context.present) & (points.context.pinned == context.pinned)
            known |= alike.all(axis=1) & self.is_near(self.fingerprint(points), vertices)
        return known

    def end_words(self, before: CurvePoints, after: CurvePoints) -> np.ndarray:
        """Return why each curve ends after this step, or an empty string where it goes on."""
        words = end_reasons(self, before, after).astype(object)
        words[(words == GOES_ON) & self._is_known(before) & self._is_known(after)] = "joins"
        for point in self._birthplaces:
            words[self._arrives_at(point, before, after, NEAR_BIRTHPLACE)] = point.type[0]
        return words

    def _distances(self, point: BifurcationCurve, values: np.ndarray) -> np.ndarray:
        return row_norm(self.space.positions(values) - self.space.positions(point.values))

    def _arrives_at(self, point: BifurcationCurve, before: CurvePoints, after: CurvePoints, reach: float) -> np.ndarray:
        """Return whether each pair of cycles shrinks into that point of codimension two, and is within reach of it."""
        distance = self._distances(point, after.x[:, -2:])
        approach = distance / self._distances(point, before.x[:, -2:])
        shrinks = self.amplitude(after) < self.amplitude(before) * approach**LEAST_POWER
        on_face = (after.context.present == point.present).all(axis=1)
        return (distance < reach) & (approach < 1) & shrinks & on_face

    def finished(self, before: CurvePoints, after: CurvePoints) -> np.ndarray:
        self.update_usual_steps()
        return self.end_words(before, after) != GOES_ON

    def curve_through(self, guess: CurvePoints) -> PlaneCurve | None:
        """Return the whole curve through one guess, or None if the corrector finds no curve or it cannot be left."""
        self.usual_steps = 0.0
        seed = initial_points(self, guess.x, guess.context)
        if not len(seed):
            return None
        back, forth = self._halves(in_both_directions(self, seed))
        closed = [half for half in (back, forth) if half.ends[1] == "closed"]
        if closed:
            curve = PlaneCurve(closed[0].points, ["closed", "closed"])
        else:
            curve = PlaneCurve(joined_halves(back.points, forth.points), [back.ends[1], forth.ends[1]])
        extent = np.ptp(self.space.positions(curve.points.x[:, -2:]), axis=0).max()
        is_stuck = {"stalled", "budget"}.issuperset(curve.ends)
        if extent < (SHORTEST_FRAGMENT if is_stuck else LARGEST_SAG):
            return None
        self.followed.append((seed.context, self.fingerprint(curve.points)))
        return curve

    def _halves(self, seeds: CurvePoints) -> list[PlaneCurve]:
        """Return the curve from each seed in the direction of its tangent."""
        pieces: list[list[CurvePoints]] = [[] for _ in range(len(seeds))]
        words = ["budget"] * len(seeds)
        starts = {half: seeds[[half]] for half in range(len(seeds))}
        for _ in range(int(MOST_LEGS * self.settings.effort) + 1):
            if not starts:
                break
            legs, reasons = follow(self, CurvePoints.joined(list(starts.values())))
            self.usual_steps = 0.0
            for half, leg, reason in zip(list(starts), legs, reasons):
                word = self._leg_end(leg, reason)
                leg = self.with_short_arcs(self.without_overshoot(leg, word))
                start = None if self.exhausted() else self.next_start(leg[-1:], word)
                if start is None:
                    del starts[half]
                    pieces[half].append(leg)
                    words[half] = self.final_word(word)
                else:
                    starts[half] = start
                    pieces[half].append(leg[:-1])  # The next leg begins at the same place.
        for half, start in starts.items():
            pieces[half].append(start)
        return [self._half(CurvePoints.joined(own), word) for own, word in zip(pieces, words)]

    def _half(self, points: CurvePoints, word: str) -> PlaneCurve:
        """Return one half of a curve, whose end is named for its birthplace if it has stopped just short of that."""
        for point in self._birthplaces if word not in ("range", "closed", "joins") else ():
            distances = self._distances(point, points.x[:, -2:])
            earlier = np.flatnonzero(distances > 2 * distances[-1]).max(initial=0)
            if self._arrives_at(point, points[[earlier]], points[-1:], FARTHEST_BIRTHPLACE)[0]:
                word = point.type[0]
        return PlaneCurve(points, ["", word])

    def _leg_end(self, leg: CurvePoints, reason: int) -> str:
        """Return the word for the end of a leg, given the code with which `follow` ended it."""
        if reason == FINISHED:
            return self.end_words(leg[-2:-1], leg[-1:])[0]
        if reason == TOO_LONG or (reason == STALLED and len(leg) >= FEWEST_TO_RETRY):
            return GOES_ON
        return end_word(self, leg[-1:], reason)

    def final_word(self, word: str) -> str:
        """Return the word for the end of a curve whose last leg has ended with this one."""
        if word != GOES_ON:
            return word
        return "budget" if self.exhausted() else "stalled"

    def next_start(self, end: CurvePoints, word: str) -> CurvePoints | None:
        """Return the first vertex of the leg after one that has this end, or None if the curve ends there."""
        return self.resumed(end, self.parameter_tangent(end)) if word == GOES_ON else None

    def remeshed(self, point: CurvePoints) -> CurvePoints:
        """Return one cycle on a new mesh, and with a tangent of either sign."""
        x = point.x if self.stroboscopic else self.points_at(equidistributed(self, self.cycles_at(point))).x
        return CurvePoints(x, null_vectors(self, x, point.context), point.context, point.curve)

    def resumed(self, point: CurvePoints, heading: np.ndarray) -> CurvePoints | None:
        """Return a vertex at one cycle on a new mesh, whose tangent has that heading in the plane, or else None."""
        guess = self.remeshed(point)
        guess.tangent *= np.sign(row_dot(self.parameter_tangent(guess), heading))
        vertex, determinant = corrected(self, guess)
        return vertex if determinant[0] != 0 else None

    def without_overshoot(self, points: CurvePoints, word: str) -> CurvePoints:
        """Return a curve without what its last step has added beyond the end of that name."""
        return points[:-1] if word in ("period-doubling", "joins") else points

    def cut_by_bisection(self, points: CurvePoints, is_beyond: Callable[[CurvePoints], bool]) -> CurvePoints:
        """Return a curve whose last vertex is beyond its end, with that vertex moved back along its arc to the end."""
        inside = points[-2:-1]
        outside = points[-1:]
        for _ in range(BISECTIONS):
            middle, found = points_within_arcs(self, inside, outside, np.array([0.5]))
            if not found[0]:
                break
            if is_beyond(middle):
                outside = middle
            else:
                inside = middle
        has_moved = (inside.x != points.x[-2]).any(axis=1)
        return CurvePoints.joined([points[:-1], inside[has_moved]])

    def with_short_arcs(self, points: CurvePoints) -> CurvePoints:
        """Return one curve with more vertices where it bends in the plane."""
        for _ in range(HALVINGS):
            middles = interpolated(self, points[:-1], points[1:], np.full(len(points) - 1, 0.5)).x[:, -2:]
            weights = self.space.weights(middles)
            chords = np.diff(points.x[:, -2:], axis=0) * weights
            offsets = (middles - points.x[:-1, -2:]) * weights
            areas = np.abs(chords[:, 0] * offsets[:, 1] - chords[:, 1] * offsets[:, 0])
            arcs = np.flatnonzero(areas > LARGEST_SAG * row_norm(chords))
            if not len(arcs):
                break
            points = with_points_inserted(points, *subdivided(self, points, arcs, (0.5,)))[0]
        return points

    def boundary(self, curve: PlaneCurve, vertices: BifurcationCurve) -> Boundary:
        """Return a curve's `described` vertices, with its birthplace as one more at each end that has reached it."""
        for side in (0, -1):
            if curve.ends[side] == BIRTHPLACES.get(self.word):
                end = vertices[[side]]
                distances = [self._distances(point, end.values)[0] for point in self._birthplaces]
                point = self._birthplaces[np.argmin(distances)]
                end.values = point.values
                end.location = point.location
                vertices = BifurcationCurve.joined([vertices, end] if side else [end, vertices])
        return Boundary(vertices, vertices[:0], curve.ends)

    def described(self, points: CurvePoints) -> BifurcationCurve:
        """Return one curve in the model's own terms, without any pinned invaders."""
        cycles = self.cycles_at(points)
        residents = cycles.present & ~points.context.pinned
        return BifurcationCurve(
            type=np.full(len(points), self.word, object),
            values=cycles.values,
            location=self.states(cycles)[:, 0] * residents,
            present=residents,
            on_attractor=self._is_otherwise_stable(points),
            period=cycles.period,
            frequency=2 * np.pi / cycles.period,
            first_lyapunov=np.full(len(points), np.nan),
            curve=points.curve,
        )

    def _is_otherwise_stable(self, points: CurvePoints) -> np.ndarray:
        """Return `on_attractor` along one curve. A vertex whose multipliers mean nothing takes the nearest one's."""
        multipliers = cycle_multipliers(self, points)
        leading = multipliers.leading()
        trusted = np.flatnonzero(np.isfinite(multipliers.error + leading))
        if len(trusted):
            leading = leading[trusted[np.abs(np.arange(len(points))[:, None] - trusted).argmin(axis=1)]]
        return leading < 1 + CRITICAL_MARGIN


def axis_across(space: ParameterSpace, values: np.ndarray, tangent: np.ndarray) -> int:
    """Return the number of the parameter whose lines cross a curve more steeply, at one point with that tangent."""
    return int(np.abs(tangent * space.weights(values)).argmin())
