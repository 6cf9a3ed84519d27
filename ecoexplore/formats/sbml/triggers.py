"""Turn the trigger of an SBML event into set times where it allows that, and otherwise into a guard.

An event acts whenever its trigger changes from false to true. A trigger that reads only the time, by comparing it with
formulas of the parameters, can change only at those times. So it is evaluated just before each, at it, and just after.
"""

import functools
from typing import NamedTuple

from ecoexplore.formats.events.conditions import guard_of
from ecoexplore.formats.events.crossing_times import line_in, upward_crossing
from ecoexplore.formats.sources import Span
from ecoexplore.model.expressions.substitution import folded, states_in, substituted, unnamed
from ecoexplore.model.expressions.system import System
from ecoexplore.model.expressions.tree import COMPARISONS, ONE, TIME, ZERO, Node, node, number, tidy, varies, walk

# The trigger time > 5 is still false at the time 5, while a result at an event's time is that after the jump. So such
# an event is put off by this factor, which is ten times what the integrator takes for rounding.
_JUST_AFTER = 1 + 1e-12
# Each time is compared with every other, so a trigger with more of them is given a guard.
_MAX_TIMES = 32
_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}


class Occasion(NamedTuple):
    """One way in which an event comes about: `at` a time or `when` a guard rises through zero, if `holds` is true."""

    at: Node | None
    when: Node | None = None
    every: Node | None = None
    holds: Node = ONE


def occasions(trigger: Node, system: System, place: Span) -> list[Occasion]:
    """Return the occasions after the start on which a trigger becomes true."""
    [plain] = unnamed([trigger])
    if (found := _at_set_times(folded(plain))) is not None:
        return found
    steady = [name for name, rate in system.rates.items() if rate is ZERO]
    if plain.op in ("lt", "le", "gt", "ge"):
        crossing = upward_crossing(guard_of(plain, place, steady, strict=False), system)
        # At the start a strict comparison of equal sides is about to become true, which a crossing leaves out.
        if crossing and crossing.every and (plain.op in ("le", "ge") or crossing.at is not crossing.every):
            return [Occasion(crossing.at, every=crossing.every, holds=crossing.holds)]
    return [Occasion(None, guard_of(_with_deadlines(plain), place, steady, strict=True))]


def _with_deadlines(trigger: Node) -> Node:
    """Return `time >= x` for the trigger `time == x`, since the time can reach a state only from below."""
    if trigger.op == "eq" and TIME in trigger.args:
        return node("ge" if trigger.args[0] is TIME else "le", *trigger.args)
    return trigger


def _at_set_times(trigger: Node) -> list[Occasion] | None:
    """Return the occasions of a trigger that can become true only at set times, or None for any other."""
    comparisons = {part: form for part in walk([trigger]) if (form := _against_time(part))}
    times = list(dict.fromkeys(time for _, time in comparisons.values()))
    # The states may matter only at the instant of an equality, as in time == 5 and x > 1.
    between = folded(substituted([trigger], {part: ZERO for part, (op, _) in comparisons.items() if op == "eq"})[0])
    if len(times) > _MAX_TIMES or varies(substituted([between], dict.fromkeys(comparisons, ZERO))):
        return None

    def value(moment: Node, side: int) -> Node:
        """Return the trigger just before a moment, at it or just after it, as `side` is -1, 0 or 1."""
        values = {part: _compared(op, moment, time, side) for part, (op, time) in comparisons.items()}
        return folded(substituted([trigger], values)[0])

    found = []
    for position, time in enumerate(times):
        before, during, after = (value(time, side) for side in (-1, 0, 1))
        is_new = [node("ne", time, other) for other in times[:position]]
        # A trigger that is true at time 0 itself is a matter of its initialValue.
        on_time = [node("gt", time, 0), node("not", before), during]
        just_after = [node("not", during), after]
        for moment, terms in ((time, on_time), (folded(time * _JUST_AFTER), just_after)):
            holds = folded(functools.reduce(functools.partial(node, "and"), [*is_new, *terms]))
            if holds is not ZERO:
                found.append(Occasion(moment, holds=holds))
    return found


def _against_time(tree: Node) -> tuple[str, Node] | None:
    """Return a comparison as `time op moment`, or None unless it can be written so."""
    if tree.op not in COMPARISONS or states_in([tree]):
        return None
    line = line_in(TIME, tidy("sub", *tree.args))
    if line is None or line.slope.op != "number" or line.slope is ZERO:
        return None
    return tree.op if line.slope.value > 0 else _MIRRORED[tree.op], line.root


def _compared(op: str, moment: Node, time: Node, side: int) -> Node:
    """Return the value of `t op time` for t at a moment, or on one side of it."""
    if side == 0:
        return node(op, moment, time)
    if op in ("eq", "ne"):
        return number(op == "ne")
    is_later = node("ge" if side > 0 else "gt", moment, time)
    return is_later if op in ("gt", "ge") else node("not", is_later)
