"""Solve for the times at which a guard that reads only the time rises through zero.

An event at set times is met exactly and can give the model a period, which a guard cannot. The guards that are solved
are those that people write: a*t + b, and mod(u, T), sin(u) or cos(u) of such a u, less a level.
"""

import math
from typing import NamedTuple

from ecoexplore.formats.inference.forcing_period import common_period
from ecoexplore.model.expressions.evaluation import evaluate
from ecoexplore.model.expressions.substitution import folded, states_in, unnamed
from ecoexplore.model.expressions.system import System
from ecoexplore.model.expressions.tree import ONE, TIME, ZERO, Node, node, number, tidy, varies, walk


class Crossing(NamedTuple):
    """A guard rises through zero `at` a time, and again after each interval `every`, provided that `holds` is true.

    All three are formulas of the parameters. With an interval, the time is the first one after 0 if it holds.
    """

    at: Node
    every: Node | None
    holds: Node


class Line(NamedTuple):
    """The formula slope * (variable - root). The slope and the root depend on parameters alone."""

    slope: Node
    root: Node


def line_in(variable: Node, tree: Node) -> Line | None:
    """Return a formula as a linear function of one of its subformulas, or None unless it reads that once, linearly."""
    lines = {variable: Line(ONE, ZERO)}
    varying = {variable}
    for part in walk([tree], stop=lambda part: part is variable):
        operands = [arg for arg in part.args if arg in varying]
        if part is variable or not (operands or part.op in ("state", "time")):
            continue
        varying.add(part)
        if len(operands) != 1 or operands[0] not in lines:
            return None
        slope, root = lines[operands[0]]
        is_first = operands[0] is part.args[0]
        other = part.args[-1 if is_first else 0]
        if part.op in ("named", "neg"):
            slope = slope if part.op == "named" else -slope
        elif part.op == "mul" or (part.op == "div" and is_first):
            slope = tidy(part.op, slope, other)
        elif part.op in ("add", "sub"):
            root = tidy("sub" if part.op == "add" else "add", root, tidy("div", other, slope))
            slope = -slope if part.op == "sub" and not is_first else slope
        else:
            return None
        lines[part] = Line(folded(slope), folded(root))
    return lines.get(tree)


def upward_crossing(guard: Node, system: System) -> Crossing | None:
    """Return when a guard rises through zero, or None if it reads a state or has another form.

    A parameter that scales a periodic guard or its argument is taken to keep its present sign.
    """
    [guard] = unnamed([guard])
    if states_in([guard]):
        return None
    if line := line_in(TIME, guard):
        return Crossing(line.root, None, folded(node("and", node("gt", line.slope, 0), node("gt", line.root, 0))))
    waves = [part for part in walk([guard]) if part.op in ("sin", "cos", "mod") and varies([part])]
    if len(waves) != 1:
        return None
    [wave] = waves
    outer = line_in(wave, guard)
    inner = line_in(TIME, wave.args[0])
    every = common_period(system, [wave])
    if outer is None or inner is None or every is None:
        return None
    outer_slope, inner_slope, divisor = evaluate([outer.slope, inner.slope, wave.args[-1]], 0.0, {}, system.values())
    level = outer.root
    if wave.op == "mod":
        if inner_slope <= 0 or divisor <= 0:
            return None
        # The remainder rises through the level, and falls through it when it returns to 0.
        delay = tidy("div", level, inner.slope) if outer_slope > 0 else ZERO
        holds = node("and", node("gt", level, 0), node("lt", level, wave.args[1]))
        if inner.root is ZERO and outer_slope > 0:
            return Crossing(folded(node("mod", delay, every)), every, folded(holds))
    else:
        # sin(u) rises through the level at u = asin(level), and falls at pi less that. cos(u) is sin(u + pi/2).
        angle = tidy("div", folded(node("asin", level)), number(2 * math.pi))
        turns = angle if outer_slope * inner_slope > 0 else number(0.5) - angle
        turns = folded(turns - 0.25 if wave.op == "cos" else turns)
        delay = tidy("mul", turns if inner_slope > 0 else -turns, every)
        holds = node("lt", node("abs", level), 1)
    return Crossing(_in_first_period(tidy("add", inner.root, delay), every), every, folded(holds))


def _in_first_period(time: Node, every: Node) -> Node:
    """Return the time in (0, every] that differs from `time` by whole intervals."""
    if time in (ZERO, every):
        return every
    if time.op == every.op == "number":  # This keeps the digits of a time that is in the interval already.
        return number(time.value % every.value or every.value)
    return every - node("mod", -time, every)
