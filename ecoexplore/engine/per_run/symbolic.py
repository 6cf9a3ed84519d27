"""Arrays of symbols that stand in for NumPy's, and record what is done to them in a scalar graph.

An array has a first axis of length 1, for the one run that stands for all. `operations.py` holds the arithmetic.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from ecoexplore.engine.backends.scalar.graph import Graph

# The nodes of some Booleans, all of which hold for the runs that are meant.
Conditions = frozenset[int]

# NumPy's functions, each with its form for symbols. `operations.py` fills this in.
IMPLEMENTATIONS: dict[Any, Callable[..., Any]] = {}


@dataclass
class Trace:
    """What has been recorded of one function."""

    graph: Graph = field(default_factory=Graph)
    rare: list[Conditions] = field(default_factory=list)  # A run that meets any of these needs NumPy.

    def all_of(self, conditions: Conditions) -> int:
        """Return the node that says whether all the conditions hold."""
        return functools.reduce(functools.partial(self.graph, "and"), sorted(conditions), self.graph.constant(True))

    def is_rare(self) -> int:
        """Return the node that says whether the run takes any branch that is not compiled."""
        reasons = map(self.all_of, self.rare)
        return functools.reduce(functools.partial(self.graph, "or"), reasons, self.graph.constant(False))


_TRACE: contextvars.ContextVar[Any] = contextvars.ContextVar("trace", default=None)
# This returns the `Trace` that this thread is recording, or None.
current_trace = _TRACE.get


@contextlib.contextmanager
def recording(trace: Trace | None) -> Iterator[None]:
    """Record operations on symbols in that trace."""
    token = _TRACE.set(trace)
    try:
        yield
    finally:
        _TRACE.reset(token)


@dataclass(frozen=True)
class Selection:
    """The positions of the runs that meet some conditions, as `np.flatnonzero` would give them."""

    conditions: Conditions

    @classmethod
    def of(cls, mask: Any) -> "Selection":
        """Return the runs for which a mask `(runs,)` is true. A selection is returned as it is."""
        if isinstance(mask, Selection):
            return mask
        mask = symbolic(mask).astype(bool)
        return cls(mask.within | {mask.nodes.item()})

    @property
    def size(self) -> int:
        """Return 1, unless it is known that no run is selected."""
        graph = current_trace().graph
        return int(all(graph.values.get(condition, True) for condition in self.conditions))

    def __len__(self) -> int:
        return 1

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return [self] if function is np.array_split else NotImplemented

    def __getitem__(self, among: Any) -> "Selection":
        return Selection(self.conditions | Selection.of(among).conditions)


class Symbolic(NDArrayOperatorsMixin):
    """An array whose entries are nodes of the graph that is being recorded.

    Attributes:
        nodes: The node of each entry. For a complex array, those of the two parts are held as one complex number.
        dtype: The type that NumPy would give the array. Whole numbers are held as floats in the graph.
        within: The conditions under which the array has a meaning, since it was computed for selected runs.
    """

    def __init__(self, nodes: Any, dtype: DTypeLike, within: Conditions = frozenset()) -> None:
        self.nodes = np.asarray(nodes)
        self.dtype = np.dtype(dtype)
        self.within = within

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        raise TypeError("A symbol has no value. An array that holds symbols must be made by `filled`.")

    def __bool__(self) -> bool:
        raise TypeError("The control flow of a compiled function must not depend on a run's values.")

    def __array_namespace__(self) -> Any:
        return np

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return IMPLEMENTATIONS[function](*arguments, **options)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, out: Any = None, **options: Any) -> Any:
        if method == "reduce":
            return self.reduced(ufunc, **options)
        result = IMPLEMENTATIONS[ufunc](*operands, **options)
        if out is None:
            return result
        out[0][...] = result
        return out[0]

    def reduced(self, ufunc: np.ufunc, axis: Any, initial: Any = None, keepdims: bool = False) -> "Symbolic":
        axes = np.atleast_1d(axis).tolist()
        moved = np.moveaxis(self.nodes, axes, range(len(axes)))
        shape = moved.shape[len(axes) :]
        terms = [self.rearranged(moved[index]) for index in np.ndindex(moved.shape[: len(axes)])]
        if initial is not None or not terms:
            terms.append(filled(shape, ufunc.identity if initial is None else initial, self.dtype))
        result = functools.reduce(ufunc, terms)
        return result.rearranged(np.expand_dims(result.nodes, axes if keepdims else ()).copy())

    def rearranged(self, nodes: Any) -> "Symbolic":
        """Return an array of the same type with those entries."""
        return Symbolic(nodes, self.dtype, self.within)

    def __getitem__(self, index: Any) -> "Symbolic":
        first, *rest = index if isinstance(index, tuple) else (index,)
        if not isinstance(first, Selection | Symbolic):
            return self.rearranged(self.nodes[index])
        # As in NumPy, the selected runs are a copy.
        nodes = self.nodes[:, *rest].copy()
        return Symbolic(nodes, self.dtype, self.within | Selection.of(first).conditions)

    def __setitem__(self, index: Any, value: Any) -> None:
        first, *rest = index if isinstance(index, tuple) else (index,)
        value = symbolic(value).astype(self.dtype)
        if not isinstance(first, Selection | Symbolic):
            self.nodes[index] = value.nodes
            return
        if isinstance(first, Selection):
            first = Symbolic([current_trace().all_of(first.conditions)], bool)
        place = (*[slice(None)] * first.ndim, *rest)
        old = self.rearranged(self.nodes[place])
        mask = first.reshape(*first.shape, *[1] * (old.ndim - first.ndim))
        self.nodes[place] = symbolic(np.where(mask, value, old)).nodes

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator["Symbolic"]:
        return map(self.rearranged, self.nodes)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes.shape

    @property
    def ndim(self) -> int:
        return self.nodes.ndim

    @property
    def size(self) -> int:
        return self.nodes.size

    @property
    def T(self) -> "Symbolic":
        return self.rearranged(self.nodes.T)

    @property
    def real(self) -> "Symbolic":
        return Symbolic(self.nodes.real.astype(int), float, self.within) if self.dtype == np.complex128 else self

    @property
    def imag(self) -> "Symbolic":
        if self.dtype != np.complex128:
            return filled(self.shape, 0.0)
        return Symbolic(self.nodes.imag.astype(int), float, self.within)

    def copy(self) -> "Symbolic":
        return self.rearranged(self.nodes.copy())

    def reshape(self, *shape: Any) -> "Symbolic":
        return self.rearranged(self.nodes.reshape(*shape))

    def swapaxes(self, first: int, second: int) -> "Symbolic":
        return self.rearranged(self.nodes.swapaxes(first, second))

    def transpose(self, *axes: int) -> "Symbolic":
        return self.rearranged(self.nodes.transpose(*axes))

    def repeat(self, repeats: int, axis: int | None = None) -> "Symbolic":
        return self.rearranged(self.nodes.repeat(repeats, axis))

    def take(self, indices: Any, axis: int, mode: Any = "raise") -> "Symbolic":
        return self.rearranged(self.nodes.take(indices, axis, mode=mode))

    def astype(self, dtype: DTypeLike) -> "Symbolic":
        """Return a copy of that type."""
        graph = current_trace().graph
        kinds = self.dtype.kind + np.dtype(dtype).kind
        if kinds[0] == kinds[1] or kinds == "if":
            return Symbolic(self.nodes.copy(), dtype, self.within)
        if kinds[1] == "c":
            return complex_array(self, 0.0)
        if kinds[0] == "b":
            return elementwise(lambda x: graph("select", x, 1.0, 0.0), dtype, self)
        if kinds[1] == "b":
            return elementwise(lambda x: graph("ne", x, 0.0), dtype, self)
        return elementwise(lambda x: graph("trunc", x), dtype, self)

    def sum(self, axis: int | Sequence[int], keepdims: bool = False) -> "Symbolic":
        return self.astype(int if self.dtype == bool else self.dtype).reduced(np.add, axis, keepdims=keepdims)

    def max(self, axis: int | Sequence[int], **options: Any) -> "Symbolic":
        return self.reduced(np.maximum, axis, **options)

    def min(self, axis: int | Sequence[int], **options: Any) -> "Symbolic":
        return self.reduced(np.minimum, axis, **options)

    def any(self, axis: int | Sequence[int] | None = None, keepdims: bool = False) -> Any:
        """Reduce those axes. Without any, return whether some entry of some run could be true."""
        if axis is not None:
            return self.astype(bool).reduced(np.logical_or, axis, keepdims=keepdims)
        graph = current_trace().graph
        return any(graph.values.get(node, True) for node in self.nodes.ravel().tolist())

    def all(self, axis: int | Sequence[int] | None = None, keepdims: bool = False) -> Any:
        """Reduce those axes. Without any, return whether every entry of every run must be true."""
        if axis is not None:
            return self.astype(bool).reduced(np.logical_and, axis, keepdims=keepdims)
        return not (~self).any()


def symbolic(value: Any) -> Symbolic:
    """Return an array of symbols as it is, and any other value as an array of constants."""
    if isinstance(value, Symbolic):
        return value
    value = np.asarray(value)
    if value.dtype == np.complex128:
        return complex_array(value.real, value.imag)
    constant = current_trace().graph.constant
    return Symbolic(
        np.array([constant(each) for each in value.ravel().tolist()], int).reshape(value.shape), value.dtype
    )


def elementwise(rule: Callable[..., int], dtype: DTypeLike, *operands: Symbolic) -> Symbolic:
    """Apply a rule on nodes to each entry, with broadcasting."""
    broadcast = np.broadcast(*(operand.nodes for operand in operands))
    nodes = np.array([rule(*map(int, entries)) for entries in broadcast], int).reshape(broadcast.shape)
    return Symbolic(nodes, dtype, frozenset().union(*(operand.within for operand in operands)))


def complex_array(real: Any, imaginary: Any) -> Any:
    """Return the complex numbers with those parts. Unlike `real + 1j * imaginary`, an infinite part makes no NaN."""
    if current_trace() is None:
        return np.stack(np.broadcast_arrays(real, imaginary), axis=-1, dtype=float).view(complex)[..., 0]
    real = symbolic(real).astype(float)
    imaginary = symbolic(imaginary).astype(float)
    return Symbolic(real.nodes + 1j * imaginary.nodes, complex, real.within | imaginary.within)


def filled(shape: int | tuple[int, ...], value: Any, dtype: DTypeLike | None = None) -> Any:
    """Return `np.full(shape, value, dtype)`, as an array that symbols can be written to while a function is traced."""
    if current_trace() is None:
        return np.full(shape, value, dtype)
    value = symbolic(value)
    value = value.astype(value.dtype if dtype is None else dtype)
    return value.rearranged(np.broadcast_to(value.nodes, shape).copy())


def rare_runs(mask: np.ndarray) -> Any:
    """Return the positions of the runs that need a branch which is not compiled, such as one that calls LAPACK.

    While a function is traced there are none, so the branch must be under `if at.size:`. The machine code marks the
    runs instead, and the whole function is then applied to those by NumPy.
    """
    trace = current_trace()
    if trace is None:
        return np.flatnonzero(mask)
    trace.rare.append(Selection.of(mask).conditions)
    return Selection.of([False])
