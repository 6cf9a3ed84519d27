"""Convert a model to SymPy expressions, and SymPy expressions to JAX functions. This module imports SymPy."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import sympy

from ecoexplore.errors import InputValueError
from ecoexplore.model.definition import Model
from ecoexplore.model.expressions.evaluation import Formulas, apply
from ecoexplore.model.expressions.system import System, system_of
from ecoexplore.model.expressions.tree import (
    TIME,
    UNARY_FUNCTIONS,
    Node,
    condition_count,
    entry_name,
    fold,
    node,
    number,
    parameter,
    state,
)
from ecoexplore.model.interface import equations_of
from ecoexplore.model.refusals import refuse_delays_and_noise

# SymPy works on expressions written out in full, and takes minutes on larger ones.
MAX_WRITTEN_SIZE = 200_000
# A float that equals a fraction with a denominator up to this, such as 1/3, was meant as that fraction.
_MAX_DENOMINATOR = 1000
# Multiples of pi are recognized with denominators up to this, which covers pi/6 and pi/12 in seasonal forcing.
_MAX_PI_DENOMINATOR = 12
# From here on a float64 cannot hold every integer, so a value without a fractional part need not be exact.
_EXACT_INTEGER_LIMIT = 2**53
# Arithmetic such as 0.035**2 spoils the last digit of a short decimal. A value that is within _ROUNDING_ULPS units in
# the last place of a decimal with _MEANT_DIGITS significant digits is taken to be that decimal.
_MEANT_DIGITS = 10
_ROUNDING_ULPS = 2

_RENAMED = {"abs": "Abs", "ceil": "ceiling", "lgamma": "loggamma", "min": "Min", "max": "Max", "mod": "Mod"}
_SAME_MEANING: dict[str, Any] = {
    **{op: getattr(sympy, op) for op in (*UNARY_FUNCTIONS, "atan2") if hasattr(sympy, op) and op != "sqrt"},
    **{op: getattr(sympy, name) for op, name in _RENAMED.items()},
    **{op: getattr(sympy, op.title()) for op in ("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not")},
    **{op: getattr(sympy, op.title()) for op in ("add", "mul", "pow")},
}
_TO_SYMPY: dict[str, Any] = {
    **_SAME_MEANING,
    "sub": operator.sub,
    "div": operator.truediv,
    "neg": operator.neg,
    "sqrt": sympy.sqrt,
    "expm1": lambda x: sympy.exp(x) - 1,
    "log1p": lambda x: sympy.log(1 + x),
    "log10": lambda x: sympy.log(x, 10),
    "where": lambda condition, a, b: sympy.Piecewise((a, condition), (b, True)),
}
_FROM_SYMPY = {function: op for op, function in _SAME_MEANING.items()}


class DelayedState(sympy.Function):
    """A state at an earlier time, for display. Its arguments are the state, the time and the delay."""

    def _parts(self, printer: Any, brackets: str) -> tuple[str, str]:
        """Return the printed state and the printed time t - delay."""
        name, time, delay = map(printer.doprint, self.args)
        is_sum = self.args[2].is_Add or self.args[2].could_extract_minus_sign()
        return name, f"{time} - {brackets.format(delay) if is_sum else delay}"

    def _sympystr(self, printer: Any) -> str:
        return "{}({})".format(*self._parts(printer, "({})"))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = r"{}\left({}\right)".format(*self._parts(printer, r"\left({}\right)"))
        return text if exp is None else f"{text}^{{{exp}}}"


class SymbolicForm(NamedTuple):
    """A model's equations in real SymPy symbols, each named as the model names it."""

    time: sympy.Symbol
    states: dict[str, sympy.Symbol]
    parameters: dict[str, sympy.Symbol]  # the free ones, with an array's entries as "A[0,1]"
    values: dict[sympy.Symbol, float]  # their current values, ready for `subs`
    rates: dict[str, sympy.Expr]  # by state; for a map, the states one step later
    initial: dict[str, sympy.Expr]  # by state
    derived: dict[str, sympy.Expr]
    observables: dict[str, sympy.Expr]
    period: sympy.Expr | None
    leaves: dict[sympy.Symbol, Node]  # the tree for each symbol, which `to_jax` needs


def symbolic_form(model: Model, *, exact: bool = False, keep_derived: bool = False) -> SymbolicForm:
    """Return the model's equations in SymPy, whether it was written in JAX or read from a file.

    Events and extinction thresholds are no part of the result, so the rates hold only between jumps.

    Args:
        model: The model to convert.
        exact: Whether to write constants such as 0.8 as fractions, which exact algebra needs.
        keep_derived: Whether to leave derived parameters as symbols, in place of their formulas.

    Raises:
        InputValueError: If the model uses an operation with no formula, such as a table look-up or a `while_loop`,
            or if it has delays or noise.

    Examples:
        >>> model = Model(lambda t, y, p: p["r"] * y * (1 - y / 2), states=["n"], parameters={"r": 1}, initial=[1])
        >>> symbolic_form(model).rates
        {'n': n*r*(1 - n/2)}
    """
    system = system_of(model, with_events=False)
    refuse_delays_and_noise(equations_of(model), "symbolic_form")
    free = _free_parameters(system)
    symbols = _symbols(system)

    def converted(trees: dict[str, Node]) -> dict[str, sympy.Expr]:
        roots = list(trees.values()) if keep_derived else system.expanded(list(trees.values()))
        return dict(zip(trees, _to_sympy(roots, symbols, exact)))

    return SymbolicForm(
        time=symbols[TIME],
        states={name: symbols[state(name)] for name in model.states},
        parameters={entry_name(leaf): symbols[leaf] for leaf in free},
        values={symbols[leaf]: value for leaf, value in free.items()},
        rates=converted(system.rates),
        initial=converted(system.initial),
        derived=converted(system.derived),
        observables=converted(system.observables),
        period=system.period and converted({"": system.period})[""],
        leaves={symbol: leaf for leaf, symbol in symbols.items()},
    )


def as_sympy(system: System, trees: list[Node]) -> list[sympy.Expr]:
    """Return some formulas in a system's names, for display. Derived parameters are written out."""
    return _to_sympy(system.expanded(trees), _symbols(system), exact=False)


def _free_parameters(system: System) -> dict[Node, float]:
    """Return the value of each free parameter or entry of an array, by its leaf."""
    return {
        parameter(name, index): float(np.asarray(value)[index])
        for name, value in system.parameters.items()
        for index in np.ndindex(np.shape(value))
    }


def _symbols(system: System) -> dict[Node, sympy.Symbol]:
    """Return the symbol of each parameter, of each state and of the time, by its leaf."""
    parameters = [*_free_parameters(system), *map(parameter, system.derived)]
    symbols = {leaf: sympy.Symbol(entry_name(leaf), real=True) for leaf in parameters}
    symbols.update({state(name): sympy.Symbol(name, real=True) for name in system.rates})
    time = sympy.Symbol("t", real=True)
    symbols[TIME] = sympy.Dummy("t", real=True) if time in symbols.values() else time
    return symbols


def to_jax(expressions: sympy.Expr | Sequence[sympy.Expr], form: SymbolicForm) -> Callable[..., Any]:
    """Return a JAX function `f(t, y, p)` that gives a scalar for one expression, or a vector for a list of them.

    Symbols are matched to those of `form` by name, so they may carry other assumptions. An unknown symbol or function,
    or a complex number, raises an `InputValueError`.
    """
    leaves = {symbol.name: leaf for symbol, leaf in reversed(form.leaves.items())}

    @functools.cache
    def tree(expression: Any) -> Node:
        if not expression.is_Symbol:
            return _from_sympy(expression, tree)
        if expression.name not in leaves:
            raise InputValueError(f"{expression.name!r} is not a state or a parameter of this model.")
        return form.leaves.get(expression) or leaves[expression.name]

    if isinstance(expressions, Sequence | sympy.MatrixBase):
        return Formulas([tree(sympy.sympify(each, strict=True)) for each in expressions], list(form.states))
    return Formulas(tree(sympy.sympify(expressions, strict=True)), list(form.states))


def _constant(value: float, exact: bool) -> sympy.Expr:
    """Return the SymPy number that the author of a float most likely meant. These rules are our own heuristic.

    Integers and simple multiples of pi are always recognized. With `exact`, any other value becomes a fraction: one
    with a small denominator if that rounds to the same float, and otherwise the fraction of its decimal digits.
    """
    if not math.isfinite(value):
        return sympy.Float(value)
    if value.is_integer() and abs(value) < _EXACT_INTEGER_LIMIT:
        return sympy.Integer(int(value))
    multiple = Fraction(value / math.pi).limit_denominator(_MAX_PI_DENOMINATOR)
    if multiple and abs(multiple) < _MAX_DENOMINATOR and float(multiple) * math.pi == value:
        return sympy.Rational(multiple) * sympy.pi
    if not exact:
        return sympy.Float(value)
    simple = Fraction(value).limit_denominator(_MAX_DENOMINATOR)
    short = float(f"{value:.{_MEANT_DIGITS}g}")
    decimal = Fraction(repr(short if abs(short - value) <= _ROUNDING_ULPS * math.ulp(value) else value))
    return sympy.Rational(simple if float(simple) == value else decimal)


def _to_sympy(roots: list[Node], symbols: dict[Node, sympy.Symbol], exact: bool) -> list[sympy.Expr]:
    """Return the SymPy expression for each tree. A truth value in arithmetic becomes a `Piecewise` of 1 and 0."""
    if sum(fold(roots, lambda tree, sizes: 1 + sum(sizes))) > MAX_WRITTEN_SIZE:
        raise InputValueError(
            f"The model has no usable symbolic form: written out, it has over {MAX_WRITTEN_SIZE:,} terms."
        )

    def is_truth(value: Any) -> bool:
        return not isinstance(value, sympy.Expr)

    def real(value: Any) -> Any:
        return sympy.Piecewise((1, value), (0, True)) if is_truth(value) else value

    def visit(tree: Node, args: list[Any]) -> Any:
        if not args:
            return _constant(tree.value, exact) if tree.op == "number" else symbols[tree]
        if tree.op == "named":
            return args[0]
        if tree.op == "delayed":
            return DelayedState(args[0], symbols[TIME], real(args[1]))
        if tree.op == "table":
            name = f" ({tree.value.name})" if tree.value.name else ""
            raise InputValueError(f"The model has no symbolic form, because it uses a table of data{name}.")
        if tree.op == "pow" and all(arg.is_number for arg in map(real, args)):
            with np.errstate(all="ignore"):  # Use floats, since an exact power of integers can fill the memory.
                return _constant(float(apply("pow", [float(real(arg)) for arg in args])), exact)
        if tree.op == "pow" and args[1].is_Float and (2 * float(args[1])).is_integer():
            args[1] = sympy.Rational(args[1])
        conditions = condition_count(tree.op, len(args))
        truths = [arg if is_truth(arg) else sympy.Ne(arg, 0) for arg in args[:conditions]]
        return _TO_SYMPY[tree.op](*truths, *map(real, args[conditions:]))

    return [real(result) for result in fold(roots, visit)]


def _from_sympy(expression: Any, tree: Callable[[Any], Node]) -> Node:
    """Return the tree for a SymPy expression that is not a symbol. `tree` converts its subexpressions."""
    if expression in (sympy.true, sympy.false):
        return number(bool(expression))
    if expression.is_Number or expression.is_NumberSymbol:
        return number(float(expression))
    if isinstance(expression, sympy.Piecewise):
        result = number(math.nan)
        for value, condition in reversed(expression.args):
            result = tree(value) if condition == sympy.true else node("where", tree(condition), tree(value), result)
        return result
    args = [tree(arg) for arg in expression.args]
    if isinstance(expression, sympy.Heaviside):
        return node("where", node("eq", args[0], 0), args[1], node("gt", args[0], 0))
    if isinstance(expression, sympy.ITE):
        return node("where", *args)
    if expression.func not in _FROM_SYMPY:
        raise InputValueError(f"{expression.func.__name__} has no real-valued form in JAX, in {expression!s:.80}.")
    op = _FROM_SYMPY[expression.func]
    return node(op, *args) if len(args) == 1 else functools.reduce(functools.partial(node, op), args)
