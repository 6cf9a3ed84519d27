"""Infer the forcing period of a model in which the time enters only through sin, cos, tan, mod, floor or ceil.

The method is our own. Each subformula of a rate is written as slope * t + (a periodic or constant part), from the
leaves up. For example, sin(slope * t + c) has no slope and has the period 2 pi / slope, while floor(slope * t) keeps
its slope and has the period 1 / slope. The model is periodic if no rate is left with a slope, and if these periods have
a common multiple at all parameter values. That multiple is then divided by the number of times that the rates repeat
within it (time_shifts.py).

No period is found if the time enters in any other way, as in exp(-t) or sin(t^2), or if the ratio of two periods
depends on a parameter.
"""

import functools
import math
from collections.abc import Container, Sequence
from fractions import Fraction
from typing import NamedTuple

from ecoexplore.formats.inference.time_shifts import repeats_in_period
from ecoexplore.model.expressions.evaluation import evaluate
from ecoexplore.model.expressions.system import System
from ecoexplore.model.expressions.tree import TIME, Node, node, number, tidy, varies, walk

_PERIODS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi, "floor": 1.0, "ceil": 1.0}
# Periods in a ratio that needs larger whole numbers than this are taken as unrelated. 1 : 365 is within it.
_MAX_RATIO = 1000
# Coefficients that agree to this relative tolerance differ only by the rounding of a few operations.
_ROUNDING_RTOL = 1e-13


class _Monomial(NamedTuple):
    """A number times integer powers of constant trees. In this form 2 pi / (2 pi / T) cancels to T."""

    coefficient: float
    powers: dict[Node, int]

    def times(self, other: "_Monomial", sign: int = 1) -> "_Monomial":
        """Return the product with `other`, or the quotient if `sign` is -1. A division by zero gives NaN."""
        trees = {**self.powers, **other.powers}
        powers = {tree: self.powers.get(tree, 0) + sign * other.powers.get(tree, 0) for tree in trees}
        reciprocal = 1 / other.coefficient if other.coefficient else math.nan
        factor = other.coefficient if sign > 0 else reciprocal
        return _Monomial(self.coefficient * factor, {tree: power for tree, power in powers.items() if power})

    def divided(self, count: int) -> "_Monomial":
        return _Monomial(self.coefficient / count, self.powers)

    def tree(self) -> Node:
        """Return the monomial as a formula. A coefficient within rounding of a short decimal becomes that decimal."""
        short = float(f"{self.coefficient:.10g}")
        result = number(short if math.isclose(short, self.coefficient, rel_tol=1e-15) else self.coefficient)
        for tree, power in sorted(self.powers.items(), key=lambda item: item[1] < 0):
            result = tidy("mul" if power > 0 else "div", result, tidy("pow", tree, number(abs(power))))
        return result


_MINUS_ONE = _Monomial(-1.0, {})


def forcing_period(system: System, intervals: Sequence[Node] = ()) -> Node | None:
    """Return the least period as a formula of the parameters, or None if the model is autonomous or not periodic.

    The actions and guards of events count as the rates do. The period is also a multiple of each of `intervals`, at
    which events repeat. That of a map is a whole number of steps.
    """
    period = common_period(system, [*system.dynamics(), *(node("mod", TIME, each) for each in intervals)])
    return _in_whole_steps(system, period) if period and system.discrete else period


def _in_whole_steps(system: System, period: Node) -> Node | None:
    """Return the least multiple of a period that is a whole number at the present parameter values, or None."""
    value = float(evaluate([period], 0.0, {}, system.parameters)[0])
    fraction = Fraction(value).limit_denominator(_MAX_RATIO)
    if period.op == "number":
        return number(fraction.numerator) if math.isclose(fraction, value, rel_tol=_ROUNDING_RTOL) else None
    is_whole = (fraction.denominator * value).is_integer()
    return tidy("mul", number(fraction.denominator), period) if is_whole else None


def common_period(system: System, formulas: list[Node]) -> Node | None:
    """Return the least period of some formulas of the system, or None unless they depend periodically on the time."""
    rates = system.expanded(formulas)
    parts = walk(rates)
    periods = _periods(parts, rates) if TIME in parts else None
    common = _common_multiple(list(periods.values())) if periods else None
    if periods is None or common is None:
        return None
    [value] = evaluate([common.tree()], 0.0, {}, system.parameters)
    if not 0 < abs(value) < math.inf:
        return None
    harmonics = {tree: round(common.times(period, -1).coefficient) for tree, period in periods.items()}
    tree = common.divided(repeats_in_period(rates, harmonics)).tree()
    # cos(pi t)^n repeats twice as often where n is even.
    if exponents := _free_exponents(parts, periods):
        shorter = common.divided(repeats_in_period(rates, harmonics, exponents)).tree()
        are_even = [node("eq", node("mod", exponent, 2), 0) for exponent in exponents]
        if shorter is not tree:
            tree = node("where", functools.reduce(functools.partial(node, "and"), are_even), shorter, tree)
    return tree if value > 0 else node("abs", tree)


def _free_exponents(parts: list[Node], periodic: Container[Node]) -> list[Node]:
    """Return the exponents that depend on parameters alone, and whose bases depend on the time but on no state."""
    forced: set[Node] = set()
    reads_state: set[Node] = set()
    exponents = []
    for tree in parts:
        if tree in periodic or not forced.isdisjoint(tree.args):
            forced.add(tree)
        if tree.op == "state" or not reads_state.isdisjoint(tree.args):
            reads_state.add(tree)
        if tree.op == "pow" and tree in forced and tree not in reads_state:
            exponents.append(tree.args[1])
    return [
        tree
        for tree in dict.fromkeys(exponents)
        if any(part.op == "parameter" for part in walk([tree])) and not varies([tree])
    ]


def _common_multiple(periods: list[_Monomial]) -> _Monomial | None:
    """Return the least common multiple of the periods, or None unless they have one at all parameter values."""
    if any(period.powers != periods[0].powers for period in periods):
        return None
    multiple = 1
    for period in periods:
        ratio = abs(period.times(periods[0], -1).coefficient)
        if not 1 / _MAX_RATIO <= ratio <= _MAX_RATIO:
            return None
        fraction = Fraction(ratio).limit_denominator(_MAX_RATIO)
        multiple = math.lcm(multiple, fraction.numerator)
        if multiple > _MAX_RATIO or not math.isclose(fraction, ratio, rel_tol=_ROUNDING_RTOL):
            return None
    return _Monomial(abs(periods[0].coefficient) * multiple, periods[0].powers)


def _periods(parts: list[Node], rates: list[Node]) -> dict[Node, _Monomial] | None:
    """Return the period of each periodic function of the time, or None if the rates are not seen to be periodic.

    `parts` holds every subformula of the `rates`, operands first. A period is negative if its function's argument
    decreases with time.
    """
    constants: dict[Node, _Monomial] = {}
    slopes = {TIME: _Monomial(1.0, {})}
    periods = {}
    for tree in parts:
        op = tree.op
        args = tree.args
        if op not in ("state", "time") and all(arg in constants for arg in args):
            constants[tree] = _as_monomial(tree, [constants[arg] for arg in args])
        elif not any(arg in slopes for arg in args):
            continue
        elif op in ("add", "sub", "neg", "named"):
            terms = [slopes[arg] for arg in args if arg in slopes]
            if op in ("sub", "neg") and args[-1] in slopes:
                terms[-1] = terms[-1].times(_MINUS_ONE)
            if total := _sum_of_slopes(terms):
                slopes[tree] = total
        elif op in ("mul", "div") and args[1] in constants:
            slopes[tree] = slopes[args[0]].times(constants[args[1]], 1 if op == "mul" else -1)
        elif op == "mul" and args[0] in constants:
            slopes[tree] = constants[args[0]].times(slopes[args[1]])
        elif op == "mod" and args[1] in constants:
            periods[tree] = constants[args[1]].times(slopes[args[0]], -1)
        elif op in _PERIODS:
            periods[tree] = _Monomial(_PERIODS[op], {}).times(slopes[args[0]], -1)
            if op in ("floor", "ceil"):
                slopes[tree] = slopes[args[0]]
        else:
            return None
    return None if any(rate in slopes for rate in rates) else periods


def _as_monomial(tree: Node, args: list[_Monomial]) -> _Monomial:
    """Return a constant tree as a monomial, given those of its operands. A sum or a call becomes one factor."""
    if tree.op == "number":
        return _Monomial(tree.value, {})
    if tree.op in ("mul", "div"):
        return args[0].times(args[1], 1 if tree.op == "mul" else -1)
    if tree.op in ("named", "neg"):
        return args[0] if tree.op == "named" else args[0].times(_MINUS_ONE)
    return _Monomial(1.0, {tree: 1})


def _sum_of_slopes(terms: list[_Monomial]) -> _Monomial | None:
    """Return the sum of one or two slopes, or None if they cancel."""
    first = terms[0]
    last = terms[-1]
    if len(terms) == 1:
        return first
    if first.powers != last.powers:
        return _Monomial(1.0, {first.tree() + last.tree(): 1})
    if math.isclose(first.coefficient, -last.coefficient, rel_tol=_ROUNDING_RTOL):
        return None
    return _Monomial(first.coefficient + last.coefficient, first.powers)
