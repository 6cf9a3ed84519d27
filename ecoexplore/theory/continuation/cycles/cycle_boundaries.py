"""Follow every curve of bifurcations of cycles in a plane of two parameters, within a budget of work.

The bifurcations on lines (`line_search.py`) are taken in turn, those of attractors and of simple cycles first. Each
that lies on no known curve starts a new one. Lengths are those of `ParameterSpace`.
"""

from collections import Counter

import numpy as np

from ecoexplore.dynamics.face_lattice import FaceLattice
from ecoexplore.engine.settings import Settings
from ecoexplore.theory.continuation.bifurcation_curves import Boundary
from ecoexplore.theory.continuation.cycles.branch_ends import HOPF_AMPLITUDE
from ecoexplore.theory.continuation.cycles.cycle_branches import MAX_DOUBLINGS
from ecoexplore.theory.continuation.cycles.invasion_curves import InvasionCurves, StroboscopicInvasionCurves
from ecoexplore.theory.continuation.cycles.line_search import Crossing, Lines, LineSearch
from ecoexplore.theory.continuation.cycles.loop_curves import LoopCurves
from ecoexplore.theory.continuation.cycles.mesh import equidistributed
from ecoexplore.theory.continuation.cycles.multiple_shooting import BUDGET
from ecoexplore.theory.continuation.cycles.multiplier_curves import MultiplierCurves, StroboscopicMultiplierCurves
from ecoexplore.theory.continuation.cycles.plane_curves import PlaneCurves
from ecoexplore.theory.continuation.cycles.stroboscopic_curves import jumps_periodically
from ecoexplore.theory.continuation.parameter_space import ParameterSpace
from ecoexplore.theory.continuation.problem import CurvePoints

PROBLEMS: dict[str, type[PlaneCurves]] = {
    "cycle-transcritical": InvasionCurves,
    "heteroclinic": LoopCurves,
    "homoclinic": LoopCurves,
    "cycle-fold": MultiplierCurves,
    "neimark-sacker": MultiplierCurves,
    "period-doubling": MultiplierCurves,
}
STROBOSCOPIC_PROBLEMS: dict[str, type[PlaneCurves]] = {
    "cycle-transcritical": StroboscopicInvasionCurves,
    **dict.fromkeys(("cycle-fold", "neimark-sacker", "period-doubling"), StroboscopicMultiplierCurves),
}
# The curves of invasion have the budget of one diagram. The other types divide this many between them, and one curve
# may take only the last fraction of that, so that a hard one does not starve the rest.
DIAGRAM_BUDGETS = 2.0
ONE_CURVE = 0.3
# Three states can be chaotic, and chaos holds an infinity of folds and period doublings. So with that many, those are
# followed only from a stable cycle that covers at least this length of a line, which is about 2% of a range. The
# same holds for a map, and under periodic events, for every cycle that lasts several periods.
CHAOTIC_STATES = 3
NARROWEST_WINDOW = 0.2


class CycleBoundaries:
    """The curves of bifurcations of cycles that are whole so far. It keeps them if a time limit ends `follow_all`."""

    def __init__(
        self, space: ParameterSpace, faces: FaceLattice, settings: Settings, of_equilibria: list[Boundary]
    ) -> None:
        self.faces = faces
        self.of_equilibria = of_equilibria
        self.boundaries: list[Boundary] = []
        self._search = LineSearch(space, faces, settings)
        self._is_stroboscopic = jumps_periodically(space.equations)
        problems = PROBLEMS | STROBOSCOPIC_PROBLEMS if self._is_stroboscopic else PROBLEMS
        self._problems = {word: problem(space, settings, word, of_equilibria) for word, problem in problems.items()}
        # The count of a loop's saddles is a heuristic, so one curve may be met under both names.
        self._problems["homoclinic"].followed = self._problems["heteroclinic"].followed
        self._budget = DIAGRAM_BUDGETS * BUDGET * settings.effort
        self._budget_of_one_curve = ONE_CURVE * self._budget
        self._left_out: list[Crossing] = []

    def follow_all(self, lines: list[Lines]) -> None:
        """Follow the curves that cross the lines, and those that begin at the special points of Hopf curves."""
        faces = self.faces
        may_cycle = (faces.present.sum(axis=1) > 1) | self._is_stroboscopic
        invadable = (faces.above >= 0).any(axis=1)
        waiting = self._search.across_plane(lines, faces.present[may_cycle & invadable])
        for crossing in waiting:
            if crossing.invaders.any():
                self._follow(crossing)
        waiting = [crossing for crossing in waiting if not crossing.invaders.any()]
        waiting += self._search.across_plane(lines, faces.present[may_cycle & ~invadable])
        waiting = [crossing for crossing in waiting if not self._is_minor(crossing)]
        waiting += self._search.beside_special_points(self.of_equilibria)
        while waiting:  # It ends, since only a curve that spends some of the budget can add to the list.
            waiting.sort(key=_priority)
            waiting += self._follow(waiting.pop(0))

    def not_followed(self) -> list[str]:
        """Return a clause for each sort of curve that may be missing, although no time limit has passed."""
        missed = Counter(crossing.word for crossing in self._left_out if self._is_needed(crossing))
        clauses = [f"no curve was followed from {count} of the {word} points" for word, count in sorted(missed.items())]
        if self._search.cut_short:
            clauses.append(f"{self._search.cut_short} of the branches of cycles that were searched stopped early")
        return clauses

    def _guess(self, crossing: Crossing) -> CurvePoints:
        problem = self._problems[crossing.word]
        fits = crossing.cycle.durations.shape[1] == problem.nodes
        guess = problem.points_at(crossing.cycle if fits else equidistributed(problem, crossing.cycle))
        guess.context.pinned[:] = crossing.invaders
        guess.context.doublings[:] = crossing.doublings
        guess.context.hopf_amplitude[:] = HOPF_AMPLITUDE
        return guess

    def _is_needed(self, crossing: Crossing) -> bool:
        return bool(self._problems[crossing.word].is_needed(self._guess(crossing))[0])

    def _follow(self, crossing: Crossing) -> list[Crossing]:
        """Add the curve through one bifurcation, unless it is known. Return the bifurcations that it leads to."""
        problem = self._problems[crossing.word]
        guess = self._guess(crossing)
        if not problem.is_needed(guess)[0]:
            return []
        shares_budget = not crossing.invaders.any()
        if shares_budget:
            problem.budget = min(self._budget, self._budget_of_one_curve)
        allowed = problem.budget
        curve = problem.curve_through(guess) if allowed > 0 else None
        if shares_budget:
            self._budget -= allowed - problem.budget
        if curve is None:
            self._left_out.append(crossing)
            return []
        vertices = problem.described(curve.points)
        self.boundaries.append(problem.boundary(curve, vertices))
        return self._crossings_beside(problem, curve.points, vertices.on_attractor) if self._budget > 0 else []

    def _crossings_beside(self, problem: PlaneCurves, points: CurvePoints, is_stable: np.ndarray) -> list[Crossing]:
        """Return the bifurcations of the cycles that are born on one curve."""
        crossings = []
        if isinstance(problem, LoopCurves):
            crossings = self._search.beside_loop(problem, points, is_stable)
        elif problem.word == "period-doubling" and points.context.doublings[0] < MAX_DOUBLINGS and is_stable.any():
            crossings = self._search.beyond_doubling(problem, points[is_stable])
        return [crossing for crossing in crossings if not self._is_minor(crossing)]

    def _is_minor(self, crossing: Crossing) -> bool:
        """Return whether a bifurcation is one of the countless ones in chaos, and borders no visible regime."""
        may_be_chaotic = crossing.cycle.present.sum() >= CHAOTIC_STATES
        if self._is_stroboscopic:
            may_be_chaotic = self._guess(crossing).context.forcing_periods[0] > 1
        is_narrow = crossing.stable_length < NARROWEST_WINDOW
        return bool(crossing.word in ("cycle-fold", "period-doubling") and may_be_chaotic and is_narrow)


def _priority(crossing: Crossing) -> tuple[bool, int, int, float]:
    """Return a key that sorts the borders of regimes first, and among those the simplest cycles."""
    rank = list(PROBLEMS).index(crossing.word)
    return crossing.stable_length == 0, crossing.doublings, rank, float(crossing.cycle.period[0])
