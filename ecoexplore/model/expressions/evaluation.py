"""Evaluate expression trees in NumPy or JAX."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.model.expressions.interpolation import interpolated
from ecoexplore.model.expressions.tree import LOGICAL, Node, condition_count, fold, node

# An integer power up to this is computed by a few multiplications, which cost far less than a float64 `pow`.
MAX_MULTIPLIED_POWER = 64

_OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "lt", "le", "gt", "ge", "eq", "ne")},
    "div": operator.truediv,
}
_LIBRARY_NAMES = {"min": "minimum", "max": "maximum", "and": "logical_and", "or": "logical_or", "not": "logical_not"}
_ARGUMENT_NAMES = {1: ("p",), 2: ("t", "p"), 3: ("t", "y", "p"), 4: ("t", "y", "p", "past")}
_SPECIAL_NAMES = {"erf": "erf", "erfc": "erfc", "lgamma": "gammaln"}


def apply(op: str, args: Sequence[Any], value: Any = None) -> Any:
    """Return the result of one operation. `value` is that of its tree.

    It uses JAX if any argument is a JAX value, and otherwise NumPy, so that constants add nothing to a traced program.
    A number counts as true if it is not zero, and a truth value counts as 0 or 1.
    """
    if op == "named":
        return args[0]
    if op == "table":
        return interpolated(value, _as_real(args[0]))
    traced = any(isinstance(arg, jax.Array) for arg in args)
    conditions = condition_count(op, len(args))
    args = [_as_truth(arg) if position < conditions else _as_real(arg) for position, arg in enumerate(args)]
    if traced:
        # Python floats are weakly typed, so the caller's precision is kept.
        args = [arg if isinstance(arg, jax.Array) or np.ndim(arg) else np.asarray(arg).item() for arg in args]
    if op in _OPERATORS:
        return _OPERATORS[op](*args)
    if op in _SPECIAL_NAMES:
        import scipy.special

        return getattr(jax.scipy.special if traced else scipy.special, _SPECIAL_NAMES[op])(*args)
    if op == "pow" and traced and isinstance(args[1], float):
        if args[1].is_integer() and abs(args[1]) <= MAX_MULTIPLIED_POWER:
            return jax.lax.integer_pow(args[0], int(args[1]))
        if args[1] == 0.5:
            return jnp.sqrt(args[0])
    return getattr(jnp if traced else np, _LIBRARY_NAMES.get(op, op))(*args)


def _is_truth(value: Any) -> bool:
    return isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_


def _as_truth(value: Any) -> Any:
    return value if _is_truth(value) else value != 0


def _as_real(value: Any) -> Any:
    if not isinstance(value, jax.Array):
        return np.asarray(value, float)
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)


def evaluate(roots: Sequence[Node], t: Any, states: Mapping[Any, Any], parameters: Mapping[str, Any]) -> list[Any]:
    """Return the value of each tree. The states and the scalar parameters may be arrays that broadcast."""

    def visit(tree: Node, args: list[Any]) -> Any:
        if tree.op == "number":
            return tree.value
        if tree.op == "time":
            return t
        if tree.op in ("state", "past"):
            return states[tree.value]
        if tree.op == "parameter":
            name, index = tree.value
            return parameters[name][index] if index else parameters[name]
        result = apply(tree.op, args, tree.value)
        return result if tree.op in LOGICAL or isinstance(result, jax.Array) else np.asarray(result)[()]

    with np.errstate(all="ignore"):
        return [_as_real(value) for value in fold(roots, visit)]


class Formulas:
    """A JAX function `f(t, y, p)` that evaluates trees. It returns a vector for a list of trees, or else a scalar."""

    columns = 0  # Older pickles lack this attribute.

    def __init__(self, trees: Node | Sequence[Node], states: Sequence[str] = (), columns: int = 0) -> None:
        """With a number of `columns`, the trees are the rows of a matrix, one after the other."""
        self.columns = columns
        self.scalar = isinstance(trees, Node)
        # Under one root, the trees pickle together, so their common subexpressions are stored once.
        self._root = node("list", *([trees] if isinstance(trees, Node) else trees))
        self.states = tuple(states)

    @property
    def trees(self) -> tuple[Node, ...]:
        """The trees that it evaluates."""
        return self._root.args

    def __call__(self, *arguments: Any) -> jax.Array:
        """Evaluate the trees at `(t, y, p, past)` or `(t, y, p)`, or at `(t, p)` or `(p)` if they need no more."""
        given = dict(zip(_ARGUMENT_NAMES[len(arguments)], arguments))
        states = _LazyStates(self.states, given.get("y"), given.get("past"))
        values = evaluate(self.trees, given.get("t", 0.0), states, given["p"])
        if self.scalar:
            return jnp.asarray(values[0])
        return jnp.stack(values).reshape(-1, self.columns) if self.columns else jnp.stack(values)


class _LazyStates(dict):
    """The states by name. Each is taken from `y` only when it is read, so an unused one adds no traced operation.

    The key `(k, name)` gives that state in `past[k]`.
    """

    def __init__(self, names: tuple[str, ...], y: Any, past: Any) -> None:
        self.names = names
        self.y = y
        self.past = past

    def __missing__(self, key: str | tuple[int, str]) -> Any:
        if isinstance(key, tuple):
            return self.past[key[0], self.names.index(key[1])]
        return self.y[self.names.index(key)]
