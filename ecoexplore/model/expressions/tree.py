"""Scalar expressions as trees: the intermediate form between model files, JAX and SymPy.

A tree keeps the order of operations that its author wrote, and building one evaluates nothing. Neither holds for
SymPy, where reading `9^9^9` would not end. Equal trees are one object (hash consing), so they are compared by identity
and common subexpressions are stored once. No function here is recursive, so a tree may have any depth.
"""

import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from ecoexplore.model.names import indexed_name

T = TypeVar("T")

COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})
# These give a truth value, which counts as 0 or 1 in arithmetic.
LOGICAL = COMPARISONS | {"and", "or", "not"}
UNARY_FUNCTIONS = (
    *("exp", "expm1", "log", "log10", "log1p", "sqrt", "abs", "sign", "floor", "ceil", "erf", "erfc", "lgamma"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
VARYING_LEAVES = ("state", "time", "differential")

_INTERNED: "weakref.WeakValueDictionary[Any, Node]" = weakref.WeakValueDictionary()


class Node:
    """The operation `op` applied to the trees `args`. Make one with `node` or with the arithmetic operators.

    The leaves are "number", "time", "state" (whose `value` is a name) and "parameter" (a name and an index). A "named"
    node gives its one argument a name, "where" takes a condition and two results, and "table" applies the `DataTable`
    in its `value` to its one argument.

    A "delayed" node takes a state and a delay, and `Formulas` hold the leaf "past" in its place (see delays.py). A
    reader has the leaf "differential" for dt and dW, until it takes the noise out of the rates.
    """

    __slots__ = ("__weakref__", "args", "op", "value")

    def __init__(self, op: str, args: tuple["Node", ...], value: Any) -> None:
        self.op = op
        self.args = args
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return _last, (_flattened([self]),)

    def __add__(self, other: "Node | float") -> "Node":
        return node("add", self, other)

    def __sub__(self, other: "Node | float") -> "Node":
        return node("sub", self, other)

    def __mul__(self, other: "Node | float") -> "Node":
        return node("mul", self, other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return node("div", self, other)

    def __neg__(self) -> "Node":
        return number(-self.value) if self.op == "number" else node("neg", self)


def node(op: str, *args: Node | float, value: Any = None) -> Node:
    """Return the unique tree with that operation, those arguments and that value."""
    children = tuple(arg if isinstance(arg, Node) else number(arg) for arg in args)
    key = (op, value, *map(id, children))
    tree = _INTERNED.get(key)
    if tree is None:
        tree = Node(op, children, value)
        _INTERNED[key] = tree
    return tree


def number(value: float) -> Node:
    """Return the leaf for a constant."""
    return node("number", value=float(value) + 0.0)  # Adding zero turns -0.0 into 0.0.


def state(name: str) -> Node:
    """Return the leaf for a state."""
    return node("state", value=name)


def parameter(name: str, index: tuple[int, ...] = ()) -> Node:
    """Return the leaf for a parameter, or for one entry of an array parameter."""
    return node("parameter", value=(name, index))


def named(name: str, tree: Node) -> Node:
    """Return a tree with the same value, under a name that is kept for printing."""
    return node("named", tree, value=name)


TIME = node("time")
ZERO = number(0)
ONE = number(1)


def entry_name(leaf: Node) -> str:
    """Return the name of a parameter leaf as a grid spells it, such as "r" or "A[0,1]"."""
    return indexed_name(*leaf.value)


def tidy(op: str, left: Node, right: Node) -> Node:
    """Return the tree for a binary operation, simplified by identities such as x + 0 = x, 1 * x = x and 0 * x = 0.

    Generated equations, such as a product with a sparse matrix, are full of such terms.
    """
    if op == "mul" and ZERO in (left, right):
        return ZERO
    if (right is ZERO and op in ("add", "sub")) or (right is ONE and op in ("mul", "div", "pow")):
        return left
    if (op, left) in (("add", ZERO), ("mul", ONE)):
        return right
    if (op, left) in (("sub", ZERO), ("mul", -ONE)):
        return -right
    if op == "add" and right.op == "neg":
        return left - right.args[0]
    return node(op, left, right)


def condition_count(op: str, arity: int) -> int:
    """Return how many of an operation's leading arguments are truth values. The others are numbers."""
    return arity if op in ("and", "or", "not") else int(op == "where")


def truncated(tree: Node) -> Node:
    """Return the tree for the value rounded towards zero."""
    return node("sign", tree) * node("floor", node("abs", tree))


def walk(roots: Iterable[Node], stop: Callable[[Node], bool] | None = None) -> list[Node]:
    """Return each distinct subtree once, after its arguments. Skip the arguments of those for which `stop` is true."""
    order: list[Node] = []
    seen: set[Node] = set()
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        tree, arguments_done = pending.pop()
        if arguments_done:
            order.append(tree)
        elif tree not in seen:
            seen.add(tree)
            pending.append((tree, True))
            if not (stop and stop(tree)):
                pending.extend((arg, False) for arg in reversed(tree.args))
    return order


def fold(roots: Sequence[Node], visit: Callable[[Node, list[T]], T]) -> list[T]:
    """Compute `visit(tree, results for its arguments)` once for each subtree, and return the results for the roots."""
    results: dict[Node, T] = {}
    for tree in walk(roots):
        results[tree] = visit(tree, [results[arg] for arg in tree.args])
    return [results[root] for root in roots]


def rewritten(roots: Sequence[Node], change: Callable[[Node], Node]) -> list[Node]:
    """Return the trees with `change` applied to every subtree, from the leaves up."""
    return fold(roots, lambda tree, args: change(node(tree.op, *args, value=tree.value)))


def varies(roots: Iterable[Node]) -> bool:
    """Return whether any of the trees depends on a state, the time or noise."""
    return any(tree.op in VARYING_LEAVES for tree in walk(roots))


def _flattened(roots: Sequence[Node]) -> list[tuple[str, Any, tuple[int, ...]]]:
    """Return the subtrees as `(op, value, positions of the arguments)`, which pickle without recursion."""
    order = walk(roots)
    positions = {tree: position for position, tree in enumerate(order)}
    return [(tree.op, tree.value, tuple(positions[arg] for arg in tree.args)) for tree in order]


def _last(steps: list[tuple[str, Any, tuple[int, ...]]]) -> Node:
    """Rebuild the trees of a flattened list, and return the last, which is the root. Pickles hold this name."""
    trees: list[Node] = []
    for op, value, positions in steps:
        trees.append(node(op, *(trees[position] for position in positions), value=value))
    return trees[-1]
