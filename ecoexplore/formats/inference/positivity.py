"""Infer whether a model's states stay non-negative, from its formulas.

They do if no state's rate is negative while that state is 0, which is the quasi-positivity condition. Formulas with
cancelling terms defeat a proof by signs, so this module searches for a counterexample at random points of every
magnitude. The search is our own heuristic, and it misses a violation that is confined to a tiny region.

A map must give no negative state, and neither must an event's action wherever its guard is not negative.

With delays the condition must hold whatever non-negative values the past has, and the history must not be
negative. Noise must vanish with the state that it drives.

It runs before there is a Model, on the expression trees. Its limits on a face are those of `dynamics/faces.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from ecoexplore.dynamics.faces import limit_on_face
from ecoexplore.model.expressions.delays import delays_in, with_past_entries
from ecoexplore.model.expressions.evaluation import apply, evaluate
from ecoexplore.model.expressions.interpolation import DataTable
from ecoexplore.model.expressions.system import System
from ecoexplore.model.expressions.tree import ZERO, Node, fold, state, walk

# A large model gets fewer points, so that the values of all its subexpressions fit in about this many numbers.
NUMBERS_HELD = 10_000_000
FEWEST_POINTS = 512
MAX_POINTS = 4096
# A rate counts as 0 below this fraction of the terms that cancel in it, which is some thousands of rounding errors.
ROUNDING = 1e-12
# Each point lies within one of these numbers of decades from the initial condition, so both near and far are covered.
DECADES = (0.5, 3, 12)
# At each point the states are absent with one of these probabilities, so that large and small faces both occur.
ABSENCE_PROBABILITIES = (0.1, 0.3, 0.6)
# Random times lie between these powers of ten, since the model's unit of time is not known.
TIME_DECADES = (-3, 6)
# The other times lie this fraction before or after a possible switch, so that they fall inside even a short pulse.
BESIDE_SWITCH = 1e-9
# Only this many of the smallest possible ceilings are tried, since each costs a search.
MAX_CEILINGS = 4


def stays_positive(system: System) -> bool:
    """Return whether the states stay non-negative, from any such start or from those whose sum is below a ceiling.

    The ceiling is for models such as an epidemic in which R is written as N - S - I. It may be 1, the initial sum or
    one of the model's constants. Parameters are taken at their present values and across their stated ranges.
    """
    start = np.array(list(system.start().values()))
    if (start < 0).any():
        return False
    with np.errstate(all="ignore"):
        search = _CounterexampleSearch(system)
        if search.has_negative_history():
            return False
        if search.holds_around(np.where(start > 0, start, 1)):
            return True
        ceilings = np.unique([1, start.sum(), *search.constants])
        ceilings = ceilings[(ceilings >= start.sum() * (1 - ROUNDING)) & (ceilings > 0)]
        return any(search.holds_below(ceiling) for ceiling in ceilings[:MAX_CEILINGS])


class _Term(NamedTuple):
    """The values of a subexpression, and the sum of the sizes of the terms that cancel in them."""

    value: Any
    size: Any


class _CounterexampleSearch:
    """Random times, parameters and faces at which quasi-positivity is tested. Arrays are (states, points)."""

    def __init__(self, system: System) -> None:
        self.states = list(system.rates)
        rates = system.expanded(list(system.rates.values()))
        self.delays = delays_in(rates)
        self.rates = with_past_entries(rates, self.delays)
        self.history = system.expanded(list(system.history.values()))
        self.past: dict[tuple[int, str], np.ndarray] = {}  # The values of each state at each delay.
        # Each Wiener process is the positions of the states that it drives, with its coefficient for each.
        self.noise = [
            ([self.states.index(name) for name in column], system.expanded(list(column.values())))
            for column in system.noise
        ]
        # Each jump is the new value of every state, with its guard if it has one. A map is a jump with no rates.
        events = [event.mapped(system.expanded) for event in system.events]
        self.jumps = [([each.action.get(name, state(name)) for name in self.states], each.when) for each in events]
        if system.discrete:
            self.jumps = [(self.rates, None)]
            self.rates = [ZERO] * len(self.states)
        nodes = walk(system.expanded(system.dynamics()))
        self.count = int(np.clip(NUMBERS_HELD // len(nodes), FEWEST_POINTS, MAX_POINTS))
        self.shape = (len(self.states), self.count)
        self.random = np.random.default_rng(0)
        leaves = [node for node in nodes if node.op in ("number", "parameter")]
        self.constants = np.abs([0.0, *evaluate(leaves, 0.0, {}, system.parameters)])
        self.parameters = self._random_parameters(system)
        self.times = self._random_times()
        if tables := [node.value for node in nodes if node.op == "table"]:
            self.times = np.where(self._for_half(), self.times, self._times_in(tables))
        self.absent = self.random.random(self.shape) < self.random.choice(ABSENCE_PROBABILITIES, self.count)

    def has_negative_history(self) -> bool:
        """Return whether the history is negative at some time that a run can read."""
        if not self.history:
            return False
        longest = np.max(np.broadcast_arrays(*evaluate(self.delays, 0.0, {}, self.parameters)), axis=0)
        times = -longest * np.linspace(0, 1, self.count)
        values, rounding = self._values(self.history, np.zeros(self.shape), times)
        return bool((values < -rounding).any())

    def holds_around(self, centre: np.ndarray) -> bool:
        """Return whether no counterexample is found within many decades of the point `centre` (states,)."""
        decades = self.random.uniform(-1, 1, self.shape) * self.random.choice(DECADES, self.count)
        points = centre[:, None] * 10**decades
        self._draw_past(points)
        return self._holds_on_faces(points)

    def holds_below(self, ceiling: float) -> bool:
        """Return whether the states' sum cannot pass the ceiling, and no counterexample is found below it."""
        # The square and the root push the points towards the corners and towards the ceiling.
        weights = np.where(self.absent, 0, self.random.exponential(size=self.shape) ** 2)
        on_ceiling = ceiling * weights / weights.sum(axis=0)
        if self.delays:
            self._draw_past(np.nan_to_num(on_ceiling) * self.random.random(self.count) ** 0.5)
        rates, rounding = self._values(self.rates, on_ceiling)
        if (rates.sum(axis=0) > rounding.sum(axis=0)).any():
            return False
        for _, coefficients in self.noise:
            values, rounding = self._values(coefficients, on_ceiling)
            if (np.abs(values.sum(axis=0)) > rounding.sum(axis=0)).any():
                return False
        below = np.nan_to_num(on_ceiling) * self.random.random(self.count) ** 0.5
        return self._holds_on_faces(below) and all(self._jumps_hold(each, ceiling) for each in (on_ceiling, below))

    def _draw_past(self, points: np.ndarray) -> None:
        """Give each point a past at each delay, which is another of the points, with some of its states absent."""
        for position in range(len(self.delays)):
            earlier = np.where(self.absent, 0, points)[:, self.random.permutation(self.count)]
            self.past.update({(position, name): row for name, row in zip(self.states, earlier)})

    def _jumps_hold(self, points: np.ndarray, ceiling: float = np.inf) -> bool:
        """Return whether no jump from the points gives a negative state, or a sum above the ceiling."""
        for action, guard in self.jumps:
            values, rounding = self._values(action, points)
            is_wrong = (values < -rounding).any(axis=0) | ((values - rounding).sum(axis=0) > ceiling)
            can_jump = self._values([guard or ZERO], points)[0][0] >= 0
            # If the search found no point at which the event can act, every point counts.
            if (is_wrong[can_jump] if can_jump.any() else is_wrong).any():
                return False
        return True

    def _holds_on_faces(self, points: np.ndarray) -> bool:
        """Return whether no state has a loss where it is zero, nor in the limit as it alone tends to zero.

        The limit covers x log x, which has no value at 0. It also covers a loss that is switched off only at 0, which
        a solver would have to overshoot.
        """
        on_faces = np.where(self.absent, 0, points)
        if self._losses(on_faces)[self.absent].any() or not all(map(self._jumps_hold, (points, on_faces))):
            return False
        states = len(self.states)
        vanishing = np.arange(self.count) % states == np.arange(states)[:, None]
        return not limit_on_face(self._losses, points, vanishing)[vanishing].any()

    def _losses(self, points: np.ndarray) -> np.ndarray:
        """Return the rates that are negative beyond their rounding error, and 0 for the others.

        Noise of either sign counts as a loss, by its variance. So the square root of demographic noise vanishes as a
        loss in proportion to the state does.
        """
        rates, rounding = self._values(self.rates, points)
        losses = np.where(rates < -rounding, rates, 0.0)
        for positions, coefficients in self.noise:
            values, rounding = self._values(coefficients, points)
            losses[positions] -= np.where(np.abs(values) > rounding, values**2, 0.0)
        return losses

    def _values(
        self, trees: list[Node], points: np.ndarray, times: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of the trees at the points, and a bound on the rounding error of each."""
        states: dict[Any, np.ndarray] = {**dict(zip(self.states, points)), **self.past}
        times = self.times if times is None else times

        def term(node: Node, operands: list[_Term]) -> _Term:
            values = [operand.value for operand in operands]
            sizes = [operand.size for operand in operands]
            if operands:
                value = apply(node.op, values, node.value)
            else:
                [value] = evaluate([node], times, states, self.parameters)
            if node.op in ("add", "sub", "neg", "named"):
                return _Term(value, sum(sizes))
            if node.op == "mul":
                return _Term(value, apply("mul", sizes))
            if node.op == "div":
                return _Term(value, apply("div", [sizes[0], np.abs(values[1])]))
            return _Term(value, np.abs(value))

        terms = fold(trees, term)
        values = np.array([np.broadcast_to(each.value, self.count) for each in terms], float)
        sizes = np.array([np.broadcast_to(each.size, self.count) for each in terms])
        return values, ROUNDING * np.nan_to_num(sizes, posinf=0)

    def _for_half(self) -> np.ndarray:
        """Return a random choice of about half of the points."""
        return self.random.random(self.count) < 0.5

    def _random_parameters(self, system: System) -> dict[str, Any]:
        """Return the parameters. One that has a stated range varies across it at half of the points."""
        parameters = dict(system.parameters)
        for name, (low, high, *_) in {**system.plane, **system.ranges}.items():
            if name in parameters:
                varied = self.random.uniform(low, high, self.count)
                parameters[name] = np.where(self._for_half(), parameters[name], varied)
        return parameters

    def _times_in(self, tables: list[DataTable]) -> np.ndarray:
        """Return times of the tables' points. Half are those of a least or a greatest value, which may be brief."""
        extremes = [table.times[pick(table.values)] for table in tables for pick in (np.argmin, np.argmax)]
        others = self.random.choice(np.concatenate([table.times for table in tables]), self.count)
        return np.where(self._for_half(), self.random.choice(extremes, self.count), others)

    def _random_times(self) -> np.ndarray:
        """Return times of every magnitude, and times beside one of the model's constants or the sum of two.

        A short pulse usually starts and ends at such a number.
        """
        first, second = self.random.choice(self.constants, (2, self.count))
        switches = first + second * self._for_half()
        beside_switch = switches * self.random.choice([1 - BESIDE_SWITCH, 1 + BESIDE_SWITCH], self.count)
        return np.where(self._for_half(), beside_switch, 10 ** self.random.uniform(*TIME_DECADES, self.count))
