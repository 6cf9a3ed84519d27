"""Choose values of the parameter, and find the attractors at each.

A *cut* is a bifurcation that can change the regime, and so may end an interval. A *probe* is the set of attractors at
one value: those on the diagram's stable branches, and any others that runs reach. Probes are spread between the cuts,
and are added by bisection wherever two neighbours differ with no cut to explain it. All these rules are our own.

Distances are the lengths of `ParameterSpace`, in which a whole range measures about 10.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from ecoexplore.attractors.labels import Kind
from ecoexplore.engine.process import deadline
from ecoexplore.results.regimes import Outcome, Regime
from ecoexplore.theory.continuation.parameter_space import ParameterSpace
from ecoexplore.theory.regime_table.probe_runs import Reached

# The number of evenly spread probes at effort 1. An attractor on no branch is missed if it fits between two of them.
PROBES = 40
# The first runs get this fraction of the effort. Most slow ones are near a bifurcation, where the branches decide.
FIRST_EFFORT = 0.1
# Each of this many rounds cuts a bracket into this many parts, which leaves 1/256 of the probes' spacing.
ROUNDS = 4
SECTIONS = 4
# The most brackets in a round, of which the widest go first. A chaotic range has periodic windows without end.
MAX_BRACKETS = 8
# Bifurcations this close are one, such as those of two symmetric branches.
SAME_VALUE = 1e-7
# Probes keep this far from the cuts and from the ends of the range, since runs converge ever more slowly near them.
CLEARANCE = 0.02
# More bifurcations than this, within this distance, are the windows of a chaotic range. They are too thin to list.
CROWD = 8
CROWD_WIDTH = 0.1
# In a real domain, a state below this fraction of the largest value in the diagram is a rounded zero.
ZERO_STATE = 1e-9
# A state whose range is below this fraction of its size is at rest, to the accuracy with which cycles are followed.
AT_REST = 1e-7
# Two cycles are one if their extremes agree to this fraction of their amplitudes, given linear interpolation.
SAME_CYCLE = 0.02


class Probe(NamedTuple):
    """The attractors at one value of the parameter."""

    known: Regime  # those on stable branches
    others: frozenset[Outcome]  # those that only runs have found
    decided: bool  # whether every run got a label

    @property
    def regime(self) -> Regime:
        """All the attractors."""
        return tuple(sorted([*self.known, *self.others]))


# Searches the given values from several initial conditions, with that fraction of the user's effort.
Sweep = Callable[[np.ndarray, float], list[Reached]]


def find_cuts(space: ParameterSpace, diagram: xr.Dataset) -> dict[float, str]:
    """Return the type of each bifurcation that can change the regime, by rising value.

    Those of cycles are left out where they crowd together, and so are any at the ends of the range.
    """
    values = diagram["value"].values
    on_attractor = diagram["on_attractor"].values
    positions = space.position(0, values)
    crowded = (np.abs(positions[:, None] - positions[on_attractor]) < CROWD_WIDTH).sum(axis=1) > CROWD
    of_cycle = diagram["period"].values > 0
    end = space.position(0, space.high)[0]
    cuts: dict[float, str] = {}
    previous = 0.0
    for point in np.flatnonzero(on_attractor & ~(crowded & of_cycle)):
        if previous + SAME_VALUE < positions[point] < end - SAME_VALUE:
            cuts[float(values[point])] = str(diagram["type"].values[point])
            previous = positions[point]
    return cuts


class Survey:
    """The probes along one parameter, given its bifurcation diagram, its cuts and a way to make runs."""

    def __init__(self, space: ParameterSpace, diagram: xr.Dataset, cuts: dict[float, str], sweep: Sweep) -> None:
        self.space = space
        self.diagram = diagram
        self.cut_values = np.array(list(cuts))
        self.cut_types = list(cuts.values())
        self.sweep = sweep
        self.unexplored: list[tuple[float, float]] = []  # the ranges for which a time limit has left no time

    def probes(self, effort: float) -> dict[float, Probe]:
        """Return probes by rising value: between all the cuts, and wherever the regime changes for another reason."""
        probes = deadline.attempt(lambda: self._probed(self._first_values(int(np.ceil(PROBES * effort**0.5)))))
        if probes is None:
            self.unexplored = list(itertools.pairwise(np.r_[self.space.low, self.cut_values, self.space.high].tolist()))
            return {}
        tried: set[tuple[float, float]] = set()
        for _ in range(ROUNDS):
            brackets = [ends for ends in itertools.pairwise(sorted(probes)) if ends not in tried]
            inner = {(low, high): self._values_between(low, high, probes[low], probes[high]) for low, high in brackets}
            brackets = [ends for ends in brackets if len(inner[ends])]
            brackets.sort(key=lambda ends: -np.ptp(self.space.position(0, np.array(ends))))
            chosen = brackets[:MAX_BRACKETS]
            if not chosen:
                break
            tried.update(chosen)
            # With the ends in its grid, the sweep follows their attractors to the values between.
            values = np.unique(np.concatenate([np.r_[ends, inner[ends]] for ends in chosen]))
            found = deadline.attempt(functools.partial(self._probed, values))
            if found is None:
                self.unexplored = sorted(brackets)
                break
            for low, high in chosen:
                for value in inner[low, high].tolist():
                    # Runs are slow near a border, and an undecided one may hide the very attractor that is sought.
                    if found[value].decided or found[value].others >= probes[low].others | probes[high].others:
                        probes[value] = found[value]
        return dict(sorted(probes.items()))

    def _beside(self, values: np.ndarray, distance: float = CLEARANCE) -> np.ndarray:
        """Return the values (values, 2) at that distance below and above each of these."""
        return values[:, None] + np.array([-distance, distance]) / self.space.weights(values[:, None])

    def _are_clear(self, values: np.ndarray, others: np.ndarray, distance: float) -> np.ndarray:
        """Return whether each value is more than that distance from all the others."""
        return (np.abs(self.space.position(0, values)[:, None] - self.space.position(0, others)) > distance).all(axis=1)

    def _first_values(self, count: int) -> np.ndarray:
        """Return about that many evenly spread values, and more beside the cuts, with at least one between any two."""
        edges = np.r_[self.space.low, self.cut_values, self.space.high]
        # What follows a Hopf point lies on a branch. Other bifurcations may lead to a cascade, or to chaos at once. The
        # values beside them are a little further off than the clearance, so that they pass the test below.
        beside_cuts = self._beside(self.cut_values[[word != "hopf" for word in self.cut_types]], 1.5 * CLEARANCE)
        values = np.r_[self.space.spread(0, count), beside_cuts[(beside_cuts > edges[0]) & (beside_cuts < edges[-1])]]
        values = values[self._are_clear(values, edges, CLEARANCE)]

        empty = np.setdiff1d(np.arange(1, len(edges)), np.searchsorted(edges, values))
        midpoints = (edges[empty - 1] + edges[empty]) / 2
        # The outermost values stay within the outer thirds of their intervals.
        beside_edges = self._beside(edges)
        first = min(beside_edges[0, 1], edges[0] + (edges[1] - edges[0]) / 3)
        last = max(beside_edges[-1, 0], edges[-1] - (edges[-1] - edges[-2]) / 3)
        return np.unique(np.r_[values, midpoints, first, last, self._values_in_crowds()])

    def _values_in_crowds(self) -> np.ndarray:
        """Return values in the widest gaps between bifurcations too crowded to be cuts, where chaos is likely."""
        values = np.unique(self.diagram["value"].values[self.diagram["on_attractor"].values])
        gaps = np.diff(self.space.position(0, values))
        is_cut = np.isin(values, self.cut_values)
        # The bifurcations are close together here, so these probes make do with less clearance.
        rows = np.flatnonzero((gaps > CLEARANCE / 4) & (gaps < CROWD_WIDTH) & ~(is_cut[:-1] & is_cut[1:]))
        rows = rows[np.argsort(-gaps[rows])[:MAX_BRACKETS]]
        return (values[rows] + values[rows + 1]) / 2

    def _values_between(self, low: float, high: float, first: Probe, last: Probe) -> np.ndarray:
        """Return the values to try next between two neighbouring probes, or none if their difference is explained."""
        if first.regime == last.regime:
            return np.zeros(0)
        cut = self.cut_values[(self.cut_values > low) & (self.cut_values < high)]
        if not len(cut):
            return np.linspace(low, high, SECTIONS + 1)[1:-1]
        if first.others == last.others:
            return np.zeros(0)
        # An attractor that lies on no branch may come or go at the cut, or on either side of it.
        beside = self._beside(cut)
        return beside[(beside > low) & (beside < high)]

    def _probed(self, values: np.ndarray) -> dict[float, Probe]:
        """Return the probe at each value, from short runs and then, where those are undecided, from full ones."""
        probes = self._probed_once(values, FIRST_EFFORT)
        # Away from every bifurcation, a run that is still undecided is likely to be chaotic.
        undecided = np.array([not probe.decided for probe in probes.values()])
        is_clear = self._are_clear(values, self.cut_values, CLEARANCE / 2)
        self._probe_in_full(probes, values[undecided & is_clear])
        # So is one near a bifurcation, if its neighbour has an attractor that it lacks.
        others = [frozenset[Outcome](), *(probe.others for probe in probes.values()), frozenset[Outcome]()]
        lacks = [bool((below | above) - own) for below, own, above in zip(others, others[1:], others[2:])]
        self._probe_in_full(probes, values[undecided & ~is_clear & lacks])
        return probes

    def _probe_in_full(self, probes: dict[float, Probe], values: np.ndarray) -> None:
        """Add to the probes at those values what runs with the full effort find."""
        if len(values):
            for value, probe in self._probed_once(values, 1.0).items():
                probes[value] = probe._replace(others=probe.others | probes[value].others)

    def _probed_once(self, values: np.ndarray, effort_fraction: float) -> dict[float, Probe]:
        probes = {}
        for value, reached in zip(values.tolist(), self.sweep(values, effort_fraction)):
            known = _attractors_on_branches(self.diagram, value)
            probes[value] = Probe(known, reached.outcomes - frozenset(known), reached.decided)
        return probes


def _attractors_on_branches(diagram: xr.Dataset, value: float) -> Regime:
    """Return an attractor for each stable arc of the diagram that passes that value."""
    values = diagram["branch_value"].values
    stable = diagram["branch_stable"].values
    minimum = diagram["branch_minimum"].values
    maximum = diagram["branch_maximum"].values
    passes = np.diff(values <= value, axis=1)
    outcomes = []
    cycles: list[np.ndarray] = []
    for branch, arc in zip(*np.nonzero(passes & stable[:, :-1] & stable[:, 1:])):
        low = minimum[branch, arc : arc + 2]
        high = maximum[branch, arc : arc + 2]
        size = np.maximum(np.abs(low), np.abs(high))
        survives = diagram["branch_present"].values[branch]
        if diagram.attrs["domain"] == "real":
            survives = size.max(axis=0) > ZERO_STATE * np.nanmax(np.maximum(np.abs(minimum), np.abs(maximum)))
        # The forcing may leave a state at rest, which its branch still counts as a cycle.
        kind = Kind.cycle if (high - low > AT_REST * size)[:, survives].any() else Kind.equilibrium
        if kind == Kind.cycle:
            # Branches of cycles can overlap, and one cycle must not pass for two.
            fraction = (value - values[branch, arc]) / (values[branch, arc + 1] - values[branch, arc])
            extremes = np.array([1 - fraction, fraction]) @ np.stack([low, high])
            if any((np.abs(extremes - other) <= SAME_CYCLE * np.ptp(extremes, axis=0)).all() for other in cycles):
                continue
            cycles.append(extremes)
        outcomes.append(Outcome(kind, tuple(survives.tolist())))
    return tuple(sorted(outcomes))
