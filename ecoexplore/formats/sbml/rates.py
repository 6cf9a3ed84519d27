"""Differentiate a formula with respect to time along a solution, for SBML's rateOf and for dilution."""

import math
from collections.abc import Callable

from ecoexplore.formats.formulas.equation_kinds import NEUTRAL, refusal
from ecoexplore.formats.formulas.grammar import Syntax
from ecoexplore.formats.formulas.resolving import Resolver, Scope, Steps
from ecoexplore.model.expressions.tree import LOGICAL, ONE, TIME, ZERO, Node, node, number, tidy, walk

# The derivative of each function of one argument, in terms of that argument x and the function's value y.
_DERIVATIVES: dict[str, Callable[[Node, Node], Node]] = {
    "named": lambda x, y: ONE,
    "neg": lambda x, y: -ONE,
    "exp": lambda x, y: y,
    "log": lambda x, y: ONE / x,
    "log10": lambda x, y: number(1 / math.log(10)) / x,
    "sqrt": lambda x, y: number(0.5) / y,
    "abs": lambda x, y: node("sign", x),
    "sin": lambda x, y: node("cos", x),
    "cos": lambda x, y: -node("sin", x),
    "tan": lambda x, y: ONE + y * y,
    "sinh": lambda x, y: node("cosh", x),
    "cosh": lambda x, y: node("sinh", x),
    "tanh": lambda x, y: ONE - y * y,
    "asin": lambda x, y: ONE / node("cos", y),
    "acos": lambda x, y: -ONE / node("sin", y),
    "atan": lambda x, y: ONE / (ONE + x * x),
    "asinh": lambda x, y: ONE / node("cosh", y),
    "acosh": lambda x, y: ONE / node("sinh", y),
    "atanh": lambda x, y: ONE / (ONE - x * x),
}


def time_derivative(resolver: Resolver, call: Syntax, scope: Scope) -> Steps:
    """Return the tree of the total time derivative of the call's argument. Jumps contribute nothing.

    The chain rule is applied from the leaves up. The time has the derivative 1, and a state has its rate.
    """
    root = yield resolver.tree(call.args[0], scope)
    parts = walk([root])
    rates = {TIME: ONE}
    resolver.count_terms(3 * len(parts), scope.span)  # A derivative is a few times as large as its formula.
    for part in parts:
        if part.op == "delayed":
            raise refusal(scope.span, NEUTRAL)
        if part.op == "state":
            rates[part] = yield resolver.rate(part.value)
        elif any(rates.get(arg, ZERO) is not ZERO for arg in part.args):
            rates[part] = _chain_rule(part, [rates.get(arg, ZERO) for arg in part.args])
    return rates.get(root, ZERO)


def _chain_rule(tree: Node, rates: list[Node]) -> Node:
    """Return the time derivative of a tree, given those of its operands in `rates`."""
    op = tree.op
    args = tree.args
    if op in LOGICAL or op in ("sign", "floor", "ceil", "lgamma"):  # lgamma occurs only within a rounded factorial.
        return ZERO
    if op in _DERIVATIVES:
        return tidy("mul", _DERIVATIVES[op](args[0], tree), rates[0])
    if op == "where":
        return ZERO if rates[1] is rates[2] is ZERO else node("where", args[0], *rates[1:])
    if op in ("min", "max"):
        return node("where", node("le" if op == "min" else "ge", *args), *rates)
    a, b = args
    partials = {
        "add": (ONE, ONE),
        "sub": (ONE, -ONE),
        "mul": (b, a),
        "div": (ONE / b, -(tree / b)),
        "pow": (b * node("pow", a, b - 1), tree * node("log", a)),
    }[op]
    return tidy("add", *(tidy("mul", partial, rate) for partial, rate in zip(partials, rates)))
