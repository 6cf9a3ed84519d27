"""NumPy's functions on arrays of symbols. Importing this file puts them into `symbolic.IMPLEMENTATIONS`.

Only those that the evidence uses are here. Each follows NumPy's rules for types and for NaN.
"""

import functools
import math
import operator
import string
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ecoexplore.engine import small_matrices
from ecoexplore.engine.backends.scalar.graph import Graph
from ecoexplore.engine.per_run.symbolic import (
    IMPLEMENTATIONS,
    Selection,
    Symbolic,
    complex_array,
    current_trace,
    elementwise,
    filled,
    symbolic,
)

# A rule takes the graph and the nodes of the operands. A name stands for the graph's own operation.
Rule = str | Callable[..., int]


def _is_nan(g: Graph, x: int) -> int:
    return g("ne", x, x)


def _power(g: Graph, x: int, y: int) -> int:
    return g("mul", x, x) if g.values.get(y) == 2 else g("pow", x, y)


_ON_NUMBERS: dict[np.ufunc, Rule] = {
    np.add: "add",
    np.subtract: "sub",
    np.multiply: "mul",
    np.divide: "div",
    np.negative: "neg",
    np.absolute: "abs",
    np.maximum: "max",
    np.minimum: "min",
    np.less: "lt",
    np.less_equal: "le",
    np.equal: "eq",
    np.not_equal: "ne",
    np.rint: "roundeven",
    np.arccos: "acos",
    np.arctan2: "atan2",
    **{getattr(np, name): name for name in ("sqrt", "cbrt", "exp", "expm1", "log", "log1p", "cos", "floor", "ceil")},
    np.power: _power,
    np.greater: lambda g, x, y: g("lt", y, x),
    np.greater_equal: lambda g, x, y: g("le", y, x),
    np.fmax: lambda g, x, y: g("select", g("or", g("lt", x, y), _is_nan(g, x)), y, x),
    np.fmin: lambda g, x, y: g("select", g("or", g("lt", y, x), _is_nan(g, x)), y, x),
    np.floor_divide: lambda g, x, y: g("floor", g("div", x, y)),
    np.isnan: _is_nan,
    np.isfinite: lambda g, x: g("lt", g("abs", x), math.inf),
}
_ON_TRUTHS: dict[np.ufunc, Rule] = {
    **dict.fromkeys((np.logical_and, np.bitwise_and), "and"),
    **dict.fromkeys((np.logical_or, np.bitwise_or), "or"),
    **dict.fromkeys((np.logical_not, np.invert), lambda g, x: g("xor", x, g.constant(True))),
}
_JOINS: tuple[Callable[..., np.ndarray], ...] = (np.concatenate, np.hstack, np.stack)


def _for_promotion(operand: Any) -> Any:
    """Return what NumPy needs to know of an operand to find the type of a result."""
    return operand if np.isscalar(operand) else np.zeros(0, symbolic(operand).dtype)


def _apply(ufunc: np.ufunc, rule: Rule, held_as: type, *operands: Any) -> Symbolic:
    arrays = [symbolic(operand) for operand in operands]
    if any(array.dtype == np.complex128 for array in arrays):
        return _on_complex_numbers(ufunc, *arrays)
    graph = current_trace().graph
    on_nodes = functools.partial(graph, rule) if isinstance(rule, str) else functools.partial(rule, graph)
    dtype = np.asarray(ufunc(*map(_for_promotion, operands))).dtype
    result = elementwise(on_nodes, dtype, *(array.astype(held_as) for array in arrays))
    if dtype == np.bool_ and result.size and not graph.logical[result.nodes.flat[0]]:  # as in a product of truths
        return Symbolic(result.nodes, float, result.within).astype(bool)
    return result


def _on_complex_numbers(ufunc: Any, *operands: Symbolic) -> Any:
    if ufunc in (np.add, np.subtract, np.negative):
        return complex_array(ufunc(*(each.real for each in operands)), ufunc(*(each.imag for each in operands)))
    if ufunc is not np.absolute:
        raise TypeError(f"`{ufunc.__name__}` of complex symbols is not implemented.")
    real = np.abs(operands[0].real)
    imaginary = np.abs(operands[0].imag)
    return np.where(imaginary == 0, real, np.sqrt(real * real + imaginary * imaginary))


def _where(condition: Any, if_true: Any, if_false: Any) -> Symbolic:
    dtype = np.result_type(_for_promotion(if_true), _for_promotion(if_false))
    cases = [symbolic(case).astype(dtype) for case in (if_true, if_false)]
    if dtype == np.complex128:
        real = _where(condition, *(case.real for case in cases))
        return complex_array(real, _where(condition, *(case.imag for case in cases)))
    select = functools.partial(current_trace().graph, "select")
    return elementwise(select, dtype, symbolic(condition).astype(bool), *cases)


def _joined(join: Callable[..., np.ndarray], arrays: Sequence[Any], **options: int) -> Symbolic:
    dtype = np.result_type(*map(_for_promotion, arrays))
    parts = [symbolic(array).astype(dtype) for array in arrays]
    within = frozenset().union(*(part.within for part in parts))
    return Symbolic(join([part.nodes for part in parts], **options), dtype, within)


def _einsum(subscripts: str, *operands: Any) -> Symbolic:
    """Return the sum of products. Each operand is given an axis for every letter, and the last ones are summed."""
    arrays = [symbolic(operand) for operand in operands]
    batch = string.ascii_uppercase[: arrays[0].ndim - len(subscripts.split(",")[0].split("->")[0].replace("...", ""))]
    inputs, output = subscripts.replace("...", batch).split("->")
    summed = sorted(set(inputs) - set(output) - {","})
    letters = [*output, *summed]
    factors = []
    for own, array in zip(inputs.split(","), arrays):
        ordered = np.einsum(f"{own}->{''.join(letter for letter in letters if letter in own)}", array.nodes)
        missing = [axis for axis, letter in enumerate(letters) if letter not in own]
        factors.append(array.rearranged(np.expand_dims(ordered, tuple(missing))))
    product: Symbolic = functools.reduce(operator.mul, factors)
    return product.sum(range(len(output), len(letters))) if summed else product


def _nan_to_num(x: Symbolic, posinf: float = np.finfo(float).max, neginf: float = np.finfo(float).min) -> Any:
    return np.where(np.isnan(x), 0.0, np.where(x == np.inf, posinf, np.where(x == -np.inf, neginf, x)))


def _full_like(like: Symbolic, value: Any, dtype: Any = None) -> Symbolic:
    return filled(like.shape, value, dtype or like.dtype)


IMPLEMENTATIONS.update({ufunc: functools.partial(_apply, ufunc, rule, float) for ufunc, rule in _ON_NUMBERS.items()})
IMPLEMENTATIONS.update({ufunc: functools.partial(_apply, ufunc, rule, bool) for ufunc, rule in _ON_TRUTHS.items()})
IMPLEMENTATIONS.update({join: functools.partial(_joined, join) for join in _JOINS})
IMPLEMENTATIONS.update(
    {
        np.where: _where,
        np.einsum: _einsum,
        np.matmul: functools.partial(_einsum, "...ij,...jk->...ik"),
        np.clip: lambda x, low, high: np.minimum(np.maximum(x, low), high),
        np.round: np.rint,
        np.shape: lambda x: x.shape,
        np.repeat: Symbolic.repeat,
        np.linalg.solve: small_matrices.solve,
        np.linalg.det: small_matrices.determinant,
        np.nan_to_num: _nan_to_num,
        np.flatnonzero: Selection.of,
        np.broadcast_to: lambda x, shape: x.rearranged(np.broadcast_to(x.nodes, shape)),
        np.full_like: _full_like,
        np.zeros_like: functools.partial(_full_like, value=0),
        np.ones_like: functools.partial(_full_like, value=1),
    }
)
