"""Find the part of a graph that matters only on the few steps on which some condition holds, so that it can be skipped.

A step computes everything for every lane and then selects. An observer that locates a crossing of its section thus
does that work on every step, although most cross nothing. Its results then have the form

    select(accepted, select(crossed, new, old), old),

where `old` is what the same column held before.
"""

import functools
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from ecoexplore.engine.backends.scalar.graph import Graph

# Every result of a step is kept only if the step is accepted, which seldom fails. So a result is rare if it has at
# least this many conditions.
FEWEST_CONDITIONS = 2
# A branch costs about as much as this many operations when it is mispredicted.
FEWEST_OPERATIONS = 40


class Guard(NamedTuple):
    """Results that change their columns only where a condition holds."""

    condition: int
    results: dict[int, int]  # the node for each column


def guard_of(graph: Graph, results: Mapping[int, int]) -> Guard | None:
    """Return the rare results that the most operations serve alone, or None if no branch is worth having."""
    groups: dict[tuple[int, ...], dict[int, int]] = defaultdict(dict)
    for column, node in results.items():
        conditions = []
        while graph.nodes[node][0] == "select" and graph.nodes[graph.nodes[node][3]] == ("input", column):
            _, condition, node, _ = graph.nodes[node]
            conditions.append(condition)
        if len(conditions) >= FEWEST_CONDITIONS:
            groups[tuple(conditions[:FEWEST_CONDITIONS])][column] = results[column]
    if not groups:
        return None

    @functools.cache
    def operations_left(conditions: tuple[int, ...]) -> int:
        return len(graph.needed(node for column, node in results.items() if column not in groups[conditions]))

    best = min(groups, key=operations_left)
    if len(graph.needed(results.values())) - operations_left(best) < FEWEST_OPERATIONS:
        return None
    return Guard(functools.reduce(functools.partial(graph, "and"), best), groups[best])
