"""Write events as XPPAUT's flags. Their meaning there is described in flags.py.

Every flag is given the sign -1, which acts on a condition that reaches zero as a guard does; the sign 1 must pass it.
Conditions on the time are linear near their zeros, because XPPAUT may act twice where its interpolation falls short.
"""

import dataclasses
import functools
from collections.abc import Callable

from ecoexplore.errors import InputValueError
from ecoexplore.formats.events.crossing_times import upward_crossing
from ecoexplore.formats.events.start import StartEvent, apply_at_start, in_turn
from ecoexplore.formats.sources import typed
from ecoexplore.model.expressions.evaluation import evaluate
from ecoexplore.model.expressions.event_formulas import EventFormulas
from ecoexplore.model.expressions.substitution import folded, states_in, substituted
from ecoexplore.model.expressions.system import System
from ecoexplore.model.expressions.tree import TIME, Node, node, number, state, tidy

# XPPAUT 6.11 holds this many assignments in one flag, this many characters in each formula, and this many in a line.
_MAX_ASSIGNMENTS = 20
MAX_FLAG_WIDTH = 250
_MAX_LINE_WIDTH = 1000
# A time within this fraction of a period from its ends could share one of XPPAUT's steps with the return of mod to 0.
_NEAR_END = 0.1


def flag_lines(
    system: System, formula: Callable[[Node], str], spelled: Callable[[str], str]
) -> tuple[list[str], list[str]]:
    """Return the flags for a system's events, and the names of the temporary states that they need.

    `formula` prints a tree with no fixed quantity in it, since XPPAUT leaves those out of date within a flag.
    """
    lines = []
    temporaries: dict[str, None] = {}
    for position, event in enumerate(system.events):
        for condition, action in _flags(event, system):
            assignments = _sequential(action or {name: state(name) for name in list(system.rates)[:1]})
            temporaries.update((name, None) for name, _ in assignments if name not in system.rates)
            texts = [formula(condition), *(f"{spelled(name)}={formula(tree)}" for name, tree in assignments)]
            lines.append(f"global -1 {{{texts[0]}}} {{{';'.join(texts[1:])}}}")
            is_wide = max(map(len, texts)) > MAX_FLAG_WIDTH or len(lines[-1]) > _MAX_LINE_WIDTH
            if is_wide or len(assignments) > _MAX_ASSIGNMENTS:
                raise InputValueError(
                    f"`events[{position}]` is too long for XPPAUT, whose flags hold {_MAX_ASSIGNMENTS} assignments of "
                    f"{MAX_FLAG_WIDTH} characters each, and {_MAX_LINE_WIDTH:,} in all. Save the model as a .toml file."
                )
    return lines, list(temporaries)


def start_after_events(system: System) -> dict[str, float]:
    """Return the initial values after the events at time 0, at which no flag of sign -1 acts."""
    place = typed("The model", "")
    events = []
    for _, times, guard in system.events:
        is_due = 0 in evaluate(list(times), 0.0, {}, system.values())
        events.append(StartEvent(place, node("ge", guard, 0) if guard else number(is_due), is_due))
    system = dataclasses.replace(system, initial=dict(system.initial))
    apply_at_start(system, events, functools.partial(in_turn, [event.action for event in system.events]))
    return system.start()


def _flags(event: EventFormulas, system: System) -> list[tuple[Node, dict[str, Node]]]:
    """Return the condition and the action of each flag that an event needs."""
    crossing = event.when and upward_crossing(event.when, system)
    if crossing and crossing.every:
        return [(_time_left(crossing.at, crossing.every, system), event.only_if(crossing.holds).action)]
    if event.when is not None:
        condition = event.when.args[1] - event.when.args[0] if event.when.op == "sub" else -event.when
        return [(condition, event.action)]
    flags = []
    for time, value in zip(event.at, evaluate(list(event.at), 0.0, {}, system.values())):
        if system.period:
            flags.append((_time_left(time, system.period, system), event.action))
        elif value > 0 or time.op != "number":
            flags.append((time - TIME, event.action))
    return flags


def _time_left(time: Node, period: Node, system: System) -> Node:
    """Return a sawtooth that falls through zero at a time in each period."""
    value, length = evaluate([time, period], 0.0, {}, system.values())
    if _NEAR_END < value / length < 1 - _NEAR_END:
        return time - node("mod", TIME, period)
    half = folded(period / 2)
    since = TIME if time is period else tidy("sub", TIME, time)
    return half - node("mod", since + half, period)


def _sequential(action: dict[str, Node]) -> list[tuple[str, Node]]:
    """Return assignments that have the effect of the action when they are made one after another.

    A state is set once no other assignment reads it. Where all are read, one is first copied to a temporary state.
    """
    pending = dict(action)
    assignments: list[tuple[str, Node]] = []
    while pending and len(assignments) <= _MAX_ASSIGNMENTS:
        read = {other for name, tree in pending.items() for other in states_in([tree]) - {name}}
        name = next((name for name in pending if name not in read), None)
        if name is None:
            name = next(iter(pending))
            copy = f"old {name}"
            assignments.append((copy, state(name)))
            pending = dict(zip(pending, substituted(list(pending.values()), {state(name): state(copy)})))
        assignments.append((name, pending.pop(name)))
    return assignments
