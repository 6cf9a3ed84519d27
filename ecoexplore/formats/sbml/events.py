"""Read the events of an SBML model that have neither a delay nor a priority.

Events that fire together take their values either from before any of them acts (`useValuesFromTriggerTime`) or from the
moment at which each acts, and SBML leaves their order open. A model's events act in turn. So those that are sure to
fire together become one, and the rest are ordered so that each reads a state before another changes it.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ecoexplore.formats.events.schedule import FileEvent, check_event_count
from ecoexplore.formats.events.start import StartEvent, apply_at_start
from ecoexplore.formats.formulas.definitions import Formula
from ecoexplore.formats.formulas.resolving import Resolver
from ecoexplore.formats.sbml.triggers import Occasion, occasions
from ecoexplore.formats.sources import Span
from ecoexplore.model.expressions.evaluation import evaluate
from ecoexplore.model.expressions.event_formulas import EventFormulas, after_jump
from ecoexplore.model.expressions.substitution import chosen, folded, states_in, unnamed
from ecoexplore.model.expressions.system import System
from ecoexplore.model.expressions.tree import COMPARISONS, ONE, Node, node, state, varies, walk


class SbmlEvent(NamedTuple):
    """One <event>. The text of `place` is its id, and the three flags are SBML's attributes."""

    place: Span
    trigger: Formula
    assignments: dict[str, Formula]
    initial_value: bool
    persistent: bool
    from_trigger_time: bool


class _Firing(NamedTuple):
    """An event with its formulas resolved, which acts only if `holds` is true."""

    event: SbmlEvent
    trigger: Node
    values: dict[str, Node]
    holds: Node = ONE

    def reads_early(self) -> set[str]:
        """Return the states that no other event of the same instant may change before this one acts."""
        values = self.values.values() if self.event.from_trigger_time else ()
        return states_in([*values, self.holds, *([] if self.event.persistent else [self.trigger])])


class _Group(NamedTuple):
    """The events that fire on one occasion, in the file's order, and their joint action."""

    occasion: Occasion
    firings: list[_Firing]
    action: dict[str, Node]


def read_events(model: Any, place: Callable[[Any, str], Span], formula: Callable[[Any], Formula]) -> list[SbmlEvent]:
    """Return the events of libsbml's model, but for those that cannot fire or that set nothing."""
    events = []
    for count, element in enumerate(model.getListOfEvents(), 1):
        here = place(element, element.getId() or f"number {count}")
        check_event_count(count, here)
        trigger = element.getTrigger()
        given = [each for each in element.getListOfEventAssignments() if each.isSetMath()]
        if trigger is None or not trigger.isSetMath() or not given:
            continue
        if _has_math(element.getDelay()) and not _is_zero(element.getDelay().getMath()):
            raise here.unsupported(f"an event with a delay ({here.text})")
        if _has_math(element.getPriority()) and model.getNumEvents() > 1:
            raise here.unsupported(f"an event with a priority ({here.text})")
        assignments = {each.getVariable(): formula(each) for each in given}
        if len(assignments) < len(given):
            raise here.mistake(f"The event {here.text} sets one quantity twice.")
        flags = trigger.getInitialValue(), trigger.getPersistent(), element.getUseValuesFromTriggerTime()
        events.append(SbmlEvent(here, formula(trigger), assignments, *flags))
    return events


def _has_math(element: Any) -> bool:
    return element is not None and element.isSetMath()


def _is_zero(math: Any) -> bool:
    return math.isNumber() and math.getValue() == 0


def model_events(resolver: Resolver, events: list[SbmlEvent], compartments: Mapping[str, str]) -> list[FileEvent]:
    """Return the model's events, and work those that fire at time 0 into the initial values of the resolved system.

    `compartments` names the compartment of each state that is a concentration.
    """
    system = resolver.system
    definitions = resolver.definitions
    sizes = {name: resolver.run(resolver.value(definitions.values[where])) for name, where in compartments.items()}
    firings = []
    for event in events:
        values = {name: resolver.run(resolver.formula(each)) for name, each in event.assignments.items()}
        firings.append(_Firing(event, resolver.run(resolver.formula(event.trigger)), values))
    by_occasion: dict[Occasion, list[_Firing]] = {}
    for firing in firings:
        for occasion in occasions(firing.trigger, system, firing.event.place):
            by_occasion.setdefault(occasion._replace(holds=ONE), []).append(firing._replace(holds=occasion.holds))
    check_event_count(len(by_occasion), events[-1].place)
    groups = [_Group(occasion, members, _joint_action(members, sizes)) for occasion, members in by_occasion.items()]
    ordered = _readers_first(groups, system)
    starts = [StartEvent(each.event.place, each.trigger, not each.event.initial_value) for each in firings]
    apply_at_start(system, starts, functools.partial(_action_at_start, firings, sizes))
    return [
        FileEvent(members[0].event.place, EventFormulas(action, (at,) if at else (), when), every, once=True)
        for (at, when, every, _), members, action in ordered
    ]


def _action_at_start(firings: list[_Firing], sizes: Mapping[str, Node], due: list[Node]) -> dict[str, Node]:
    return _joint_action([firing._replace(holds=holds) for firing, holds in zip(firings, due)], sizes)


def _joint_action(firings: Sequence[_Firing], sizes: Mapping[str, Node]) -> dict[str, Node]:
    """Return the action of events that fire together, and act in turn."""
    action: dict[str, Node] = {}
    for event, trigger, values, holds in firings:
        [trigger_now] = after_jump([trigger], action)
        if not event.persistent and trigger_now is not trigger:
            holds = folded(node("and", holds, trigger_now))
        trees = list(values.values())
        new = action | dict(zip(values, trees if event.from_trigger_time else after_jump(trees, action)))
        # A compartment keeps the amounts in it when its size jumps.
        resized = {name: tree for name, tree in new.items() if name not in sizes or name in action}
        for name, old, size in zip(sizes, *(after_jump(list(sizes.values()), each) for each in (action, resized))):
            if size is not old:
                new[name] = new.get(name, state(name)) * old / size
        action = {name: chosen(holds, tree, action.get(name, state(name))) for name, tree in new.items()}
    return {name: tree for name, tree in action.items() if tree is not state(name)}


def _causes(group: _Group) -> set[tuple[Node, ...]]:
    """Return the pairs (a, b) for which the events of a group may fire as a rises past b."""
    parts = walk(unnamed([firing.trigger for firing in group.firings]))
    is_negated = any(part.op in ("not", "eq", "ne", "where") for part in parts)
    pairs = {part.args[:: 1 if part.op in ("gt", "ge") else -1] for part in parts if part.op in COMPARISONS}
    pairs |= {pair[::-1] for pair in pairs if is_negated}
    return {pair for pair in pairs if varies(pair)}


def _readers_first(groups: list[_Group], system: System) -> list[_Group]:
    """Return the groups in an order in which none changes a state that a later one must read as it was.

    If two each change what the other reads, there is no such order. They are refused if they fall at one set time,
    or if one comparison can set off both. Otherwise they meet only by chance, and the model gets a note.
    """
    values = system.values()
    times = [at and not every and float(evaluate([at], 0.0, {}, values)[0]) for (at, _, every, _), _, _ in groups]
    reads = [set().union(*(firing.reads_early() for firing in group.firings)) for group in groups]

    def must_wait_for(writer: int, reader: int) -> bool:
        one, other = (groups[each].occasion for each in (writer, reader))
        never_meet = all(each.at and each.at.op == "number" and not each.every for each in (one, other))
        return writer != reader and not never_meet and not reads[reader].isdisjoint(groups[writer].action)

    pending = list(range(len(groups)))
    waits = [{reader for reader in pending if must_wait_for(writer, reader)} for writer in pending]
    order = []
    unordered: dict[str, None] = {}
    while pending:
        first = next((each for each in pending if waits[each].isdisjoint(pending)), pending[0])
        pending.remove(first)
        order.append(groups[first])
        for reader in sorted(waits[first].intersection(pending)):
            places = [groups[each].firings[0].event.place for each in (first, reader)]
            are_timed = groups[first].occasion.at and groups[reader].occasion.at
            share_a_cause = not are_timed and not _causes(groups[first]).isdisjoint(_causes(groups[reader]))
            if share_a_cause or (times[first] and times[first] == times[reader]):
                raise places[0].unsupported(
                    f"simultaneous events that each read what the other sets ({places[0].text}, {places[1].text})",
                    advice="Give them the same trigger.",
                )
            unordered.update(dict.fromkeys(place.text for place in places))
    if unordered:
        system.notes.append(
            f"If the events {', '.join(unordered)} fire at one instant, each acts on the result of the one before, "
            "while in SBML all would see the values from before."
        )
    return order
