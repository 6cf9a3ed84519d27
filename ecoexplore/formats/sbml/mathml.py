"""Translate libsbml's MathML into syntax trees, and define the functions that only MathML has."""

import functools
import itertools
import math
from typing import Any

import libsbml

from ecoexplore.formats.formulas.definitions import Language
from ecoexplore.formats.formulas.functions import FUNCTIONS, Function, repeated
from ecoexplore.formats.formulas.grammar import Syntax, parse
from ecoexplore.formats.sources import Span
from ecoexplore.model.expressions.tree import ONE, ZERO, Node, node, number, truncated

# The prefix of built-in functions. No SBML id can start with it, so a model's own functions never clash with them.
BUILT_IN = "<"
# The value that SBML Level 3 fixes.
_AVOGADRO = 6.02214179e23
_CONSTANTS = {
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
    libsbml.AST_NAME_AVOGADRO: _AVOGADRO,
}
_OPERATOR_NAMES = {
    libsbml.AST_PLUS: "plus",
    libsbml.AST_MINUS: "minus",
    libsbml.AST_TIMES: "times",
    libsbml.AST_DIVIDE: "divide",
    libsbml.AST_POWER: "power",
    libsbml.AST_NAME_TIME: "time",
    libsbml.AST_FUNCTION_RATE_OF: "rateOf",
}


def _relation(op: str) -> Function:
    """Return a comparison of any number of arguments, such as a < b < c, which compares each with the next."""
    conjunction = repeated("and", ONE).build
    return Function(lambda *args: conjunction(*(node(op, *pair) for pair in itertools.pairwise(args))), 1, math.inf)


def _piecewise(*args: Node) -> Node:
    """Return the tree of (value, condition, value, condition, ..., otherwise). With no `otherwise`, that is NaN."""
    result = args[-1] if len(args) % 2 else number(math.nan)
    for value, condition in reversed(list(zip(args[::2], args[1::2]))):
        result = node("where", condition, value, result)
    return result


def _root(*args: Node) -> Node:
    """Return the tree of root(x) or root(degree, x). The default degree is 2."""
    is_square = len(args) == 1 or args[0] is number(2)
    return node("sqrt", args[-1]) if is_square else node("pow", args[1], ONE / args[0])


def _log(*args: Node) -> Node:
    """Return the tree of log(x) or log(base, x). The default base is 10."""
    is_common = len(args) == 1 or args[0] is number(10)
    return node("log10", args[-1]) if is_common else node("log", args[1]) / node("log", args[0])


def _of_reciprocal(op: str) -> Function:
    return Function(lambda x: node(op, ONE / x))


_FUNCTIONS = {
    **FUNCTIONS,
    **{name: _relation(name) for name in ("eq", "lt", "gt")},
    **{name: _relation(op) for name, op in (("neq", "ne"), ("leq", "le"), ("geq", "ge"))},
    **{f"arc{name}": _of_reciprocal(op) for name, op in (("sec", "acos"), ("csc", "asin"), ("cot", "atan"))},
    **{f"arc{name}h": _of_reciprocal(op) for name, op in (("sec", "acosh"), ("csc", "asinh"), ("cot", "atanh"))},
    "plus": repeated("add", ZERO),
    "times": repeated("mul", ONE),
    "minus": Function(lambda *args: -args[0] if len(args) == 1 else args[0] - args[1], 1, 2),
    "divide": Function(functools.partial(node, "div"), 2, 2),
    "min": repeated("min"),
    "max": repeated("max"),
    "and": repeated("and", ONE),
    "or": repeated("or", ZERO),
    "xor": Function(lambda *args: repeated("ne", ZERO).build(*(node("ne", arg, 0) for arg in args)), 0, math.inf),
    "not": Function(functools.partial(node, "not")),
    "implies": Function(lambda a, b: node("or", node("not", a), b), 2, 2),
    "piecewise": Function(_piecewise, 1, math.inf),
    "root": Function(_root, 1, 2),
    "log": Function(_log, 1, 2),
    "factorial": Function(lambda x: node("floor", node("exp", node("lgamma", x + 1)) + 0.5)),
    "quotient": Function(lambda a, b: truncated(a / b), 2, 2),
    "rem": Function(lambda a, b: a - b * truncated(a / b), 2, 2),
}
SBML = Language(parse, str, {}, {BUILT_IN + name: function for name, function in _FUNCTIONS.items()})


def syntax_of(math_: Any, place: Span, local: dict[str, str]) -> Syntax:
    """Return the syntax tree of one of libsbml's formulas, without recursion.

    `local` maps the ids of a reaction's local parameters to their names in the model.
    """
    order = []
    pending = [math_]
    while pending:
        order.append(pending.pop())
        pending += map(order[-1].getChild, range(order[-1].getNumChildren()))
    # In reverse, `order` has each node after its children, whose syntax then lies on top of the stack.
    stack: list[Syntax] = []
    for each in reversed(order):
        first = len(stack) - each.getNumChildren()
        stack[first:] = [_node_syntax(each, tuple(stack[first:]), place, local)]
    return stack[0]


def _node_syntax(each: Any, args: tuple[Syntax, ...], place: Span, local: dict[str, str]) -> Syntax:
    """Return the syntax of one of libsbml's nodes, given that of its children."""
    kind = each.getType()
    if kind in _CONSTANTS:
        return Syntax("number", value=_CONSTANTS[kind])
    if kind == libsbml.AST_REAL_E and math.isfinite(each.getMantissa()):
        mantissa, _, exponent = repr(each.getMantissa()).partition("e")
        return Syntax("number", value=float(f"{mantissa}e{int(exponent or 0) + each.getExponent()}"))
    if each.isNumber():
        return Syntax("number", value=each.getValue())
    if kind == libsbml.AST_FUNCTION_DELAY:
        return Syntax("call", args, BUILT_IN + "delay")
    name = _OPERATOR_NAMES.get(kind) or each.getName() or ""
    if kind == libsbml.AST_NAME:
        return Syntax("name", value=local.get(name, name))
    if kind == libsbml.AST_FUNCTION:
        return Syntax("call", args, name)
    if name != "rateOf" and BUILT_IN + name not in SBML.functions:
        raise place.mistake(f"This formula uses {name or 'an element'!r}, which is not in SBML's part of MathML.")
    return Syntax("call", args, BUILT_IN + name)
