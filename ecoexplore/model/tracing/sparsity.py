"""Find which entries of an argument each entry of a traced function's result depends on."""

import math

import numpy as np

from ecoexplore.model.expressions.from_jaxpr import trees_with_unknowns
from ecoexplore.model.expressions.tree import Node, fold, parameter
from ecoexplore.model.tracing.traced import Traced

Entries = frozenset[int]


def entries_read(traced: Traced, position: int) -> np.ndarray:
    """Return the dependence on one argument as a Boolean matrix `(entries of the result, entries of the argument)`.

    It is read from the expression trees. So, unlike the sparsity pattern of a Jacobian, it includes an entry that acts
    only through a threshold.
    """
    return _patterns(traced, position)[0]


def entries_added(traced: Traced, position: int) -> np.ndarray:
    """Return the same matrix for the entries that a result only adds to terms which do not read them."""
    return _patterns(traced, position)[1]


def _patterns(traced: Traced, position: int) -> np.ndarray:
    shapes = [variable.aval.shape for variable in traced.jaxpr.invars]
    arguments = [
        np.array([parameter(str(argument), (entry,)) for entry in range(math.prod(shape))], object).reshape(shape)
        for argument, shape in enumerate(shapes)
    ]
    patterns = np.zeros((2, math.prod(traced.shape), arguments[position].size), bool)
    trees = list(trees_with_unknowns(traced, arguments).ravel())

    def read_and_added(tree: Node, by_operands: list[tuple[Entries, Entries]]) -> tuple[Entries, Entries]:
        if tree.op == "parameter" and tree.value[0] == str(position):
            return frozenset(tree.value[1]), frozenset(tree.value[1])
        read = frozenset().union(*(entries for entries, _ in by_operands))
        if tree.op not in ("add", "sub") or len(by_operands) != 2:
            return read, frozenset()
        (read_first, added_first), (read_second, added_second) = by_operands
        return read, (added_first - read_second) | (added_second - read_first if tree.op == "add" else frozenset())

    for row, (read, added) in enumerate(fold(trees, read_and_added)):
        patterns[0, row, list(read)] = True
        patterns[1, row, list(added)] = True
    return patterns
