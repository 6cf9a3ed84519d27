"""Substitute formulas for the leaves of expression trees, and work out the parts that become constant."""

from collections.abc import Iterable, Mapping, Sequence

from ecoexplore.model.expressions.evaluation import evaluate
from ecoexplore.model.expressions.tree import COMPARISONS, LOGICAL, ONE, ZERO, Node, fold, node, number, rewritten, walk


def substituted(trees: Sequence[Node], formulas: Mapping[Node, Node]) -> list[Node]:
    """Return the trees with each subtree that is a key of `formulas` replaced, all at once.

    A named part that changes loses its name, which stands for the old formula.
    """
    results: dict[Node, Node] = {}
    for tree in walk(trees, stop=formulas.__contains__):
        if tree in formulas:
            results[tree] = formulas[tree]
            continue
        args = tuple(results[arg] for arg in tree.args)
        is_renamed = tree.op == "named" and args != tree.args
        results[tree] = args[0] if is_renamed else node(tree.op, *args, value=tree.value)
    return [results[tree] for tree in trees]


def unnamed(trees: Sequence[Node]) -> list[Node]:
    """Return the trees with each named part written out."""
    return rewritten(trees, lambda tree: tree.args[0] if tree.op == "named" else tree)


def states_in(trees: Iterable[Node]) -> set[str]:
    """Return the names of the states that the trees read."""
    return {tree.value for tree in walk(trees) if tree.op == "state"}


def folded(root: Node) -> Node:
    """Return the tree with its operations on numbers carried out, and without the branches that are never taken."""

    def visit(tree: Node, args: list[Node]) -> Node:
        op = tree.op
        result = node(op, *args, value=tree.value)
        if args and all(arg.op == "number" for arg in args):
            return number(evaluate([result], 0.0, {}, {})[0])
        if op in COMPARISONS and args[0] is args[1]:
            return number(op in ("le", "ge", "eq"))
        if op == "where":
            return chosen(*args)
        if op in ("and", "or") and any(arg.op == "number" for arg in args):
            fixed, other = args if args[0].op == "number" else args[::-1]
            if bool(fixed.value) == (op == "or"):
                return ONE if op == "or" else ZERO
            return other if other.op in LOGICAL else node("ne", other, 0)
        return result

    return fold([root], visit)[0]


def chosen(condition: Node, value: Node, otherwise: Node) -> Node:
    """Return the tree of `value if condition else otherwise`, with no choice left in it if the outcome is known."""
    if condition.op == "number":
        return value if condition.value else otherwise
    return value if value is otherwise else node("where", condition, value, otherwise)
