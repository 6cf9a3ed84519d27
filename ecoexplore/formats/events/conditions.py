"""Turn a condition such as `N > K and t > 5` into a guard: a number that rises through zero as it becomes true.

A comparison becomes the difference of its sides, `and` a minimum and `or` a maximum. A negation is pushed down to the
comparisons, by De Morgan's laws.
"""

from collections.abc import Collection

from ecoexplore.formats.sources import Span
from ecoexplore.model.expressions.tree import COMPARISONS, LOGICAL, ONE, TIME, ZERO, Node, node, tidy, walk

# This is taken off the guard of a strict comparison, so that the guard is negative where the two sides are equal. It is
# lost in the rounding of any other difference.
_STRICTNESS = 1e-300
# The results of these operations change only in steps.
_STEPWISE = LOGICAL | {"floor", "ceil", "sign"}


def is_condition(tree: Node) -> bool:
    """Return whether a formula is true or false, and not a number."""
    while tree.op == "named":
        tree = tree.args[0]
    return tree.op in LOGICAL


def guard_of(condition: Node, place: Span, steady: Collection[str], *, strict: bool) -> Node:
    """Return the guard of a condition, which is not negative exactly where the condition holds.

    Args:
        condition: The formula. A number counts as true if it is not zero.
        place: Where a mistake is reported.
        steady: The states that change only at events.
        strict: Whether a > b differs from a >= b. Otherwise both hold from the moment at which a reaches b.
    """
    flowing: set[Node] = set()  # The subformulas that change continuously in time.
    for tree in walk([condition]):
        is_source = tree is TIME or (tree.op == "state" and tree.value not in steady)
        if is_source or (tree.op not in _STEPWISE and not flowing.isdisjoint(tree.args[tree.op == "where" :])):
            flowing.add(tree)
    guards: dict[Node, tuple[Node, Node]] = {}  # For each condition, its guard and that of its negation.
    for tree in walk([condition], stop=lambda tree: not _is_compound(tree)):
        if _is_compound(tree):
            guards[tree] = _compound_guards(tree.op, [guards[arg] for arg in tree.args])
        elif flowing.isdisjoint(tree.args if tree.op in COMPARISONS else [tree]):
            # A difference that stays at exactly 0 would hide the moment at which the rest of the condition holds.
            guards[tree] = node("where", tree, 1, -1), node("where", tree, -1, 1)
        elif tree.op in ("lt", "le", "gt", "ge"):
            guards[tree] = _comparison_guards(tree, strict)
        else:
            raise place.mistake(
                "This event's condition tests a quantity that changes continuously for equality, which a solver would "
                "step over. Compare it with < or >, to say from which side it comes."
            )
    return guards[condition][0]


def _is_compound(tree: Node) -> bool:
    """Return whether a formula that is used as a condition consists of other conditions."""
    if tree.op in ("eq", "ne"):
        return all(is_condition(arg) or arg in (ZERO, ONE) for arg in tree.args)
    return tree.op in ("and", "or", "not", "named", "where")


def _comparison_guards(comparison: Node, strict: bool) -> tuple[Node, Node]:
    """Return the guards of an inequality and of its negation."""
    high, low = comparison.args if comparison.op in ("gt", "ge") else comparison.args[::-1]
    holds = tidy("sub", high, low)
    fails = tidy("sub", low, high)
    if not strict:
        return holds, fails
    return (holds - _STRICTNESS, fails) if comparison.op in ("gt", "lt") else (holds, fails - _STRICTNESS)


def _compound_guards(op: str, parts: list[tuple[Node, Node]]) -> tuple[Node, Node]:
    """Return the guards of a compound condition and of its negation, given those of its parts."""
    holds, fails = parts[0]
    if op in ("named", "not"):
        return (holds, fails) if op == "named" else (fails, holds)
    if op in ("and", "or"):
        of_holding, of_failing = ("min", "max") if op == "and" else ("max", "min")
        return node(of_holding, holds, parts[1][0]), node(of_failing, fails, parts[1][1])
    # The rest are choices: a == b is `b if a else not b`, and a != b is its negation.
    first = parts[1][::-1] if op == "ne" else parts[1]
    second = parts[2] if op == "where" else first[::-1]
    return (
        node("max", node("min", holds, first[0]), node("min", fails, second[0])),
        node("max", node("min", holds, first[1]), node("min", fails, second[1])),
    )
