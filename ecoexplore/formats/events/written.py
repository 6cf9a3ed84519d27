"""Read the events and the extinction thresholds of a TOML file or of `from_equations`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ecoexplore.errors import InputError
from ecoexplore.formats.events.conditions import guard_of, is_condition
from ecoexplore.formats.events.schedule import FileEvent, check_event_count
from ecoexplore.formats.formulas.resolving import Resolver
from ecoexplore.formats.items import Item, formula_of, shown, state_name
from ecoexplore.formats.sources import Span
from ecoexplore.model.definition import Model
from ecoexplore.model.events import MAX_EVENT_TIMES, Event, checked_thresholds
from ecoexplore.model.expressions.event_formulas import EventFormulas
from ecoexplore.model.expressions.system import System, system_of
from ecoexplore.model.expressions.tree import ZERO, Node, parameter, varies
from ecoexplore.model.names import unknown_name

_KEYS = ("action", "at", "every", "when")
_EXAMPLE = 'such as action = { N = "N/2" }'


def read_events(resolver: Resolver, items: list[Item]) -> list[FileEvent]:
    """Return the events of a resolved model. The value of each item is a dict with some of `_KEYS`, or an `Event`."""
    events = []
    for count, (place, value) in enumerate(items, 1):
        check_event_count(count, place)
        if resolver.system.discrete:
            raise place.mistake("A map takes no events, since it jumps in every step. Write them with where(c, a, b).")
        if isinstance(value, Event):
            events.append(FileEvent(place, _traced_formulas(resolver.system, value, place)))
        else:
            events.append(_read_event(resolver, place, value))
    return events


def set_thresholds(resolver: Resolver, item: Item) -> None:
    """Store the setting `extinct_below` in the resolved system, whose domain is then positive."""
    system = resolver.system
    given = item.value
    if isinstance(given, Mapping):
        given = {_state_name(resolver, item.name.reworded(str(name))): value for name, value in given.items()}
    if any(isinstance(value, Span | str) for value in (given.values() if isinstance(given, Mapping) else [given])):
        raise item.name.mistake("`extinct_below` takes plain numbers such as 1e-6, with no quotes.")
    system.domain = system.domain or "positive"
    try:
        system.extinct_below = checked_thresholds(given, list(system.rates), system.domain)
    except InputError as error:
        raise item.name.mistake(str(error)) from None


def _traced_formulas(system: System, event: Event, place: Span) -> EventFormulas:
    """Return the formulas of an event that is written in JAX."""
    states = list(system.rates)
    try:
        model = Model(
            lambda t, y, p: y, states=states, parameters=system.values(), initial=np.ones(len(states)), events=[event]
        )
        return system_of(model).events[0]
    except InputError as error:
        raise place.mistake(str(error).replace("`events[0]`", "this event")) from None


def _read_event(resolver: Resolver, place: Span, given: Any) -> FileEvent:
    if not isinstance(given, Mapping):
        raise place.mistake(f"An event must be a table with an `action`, and `at` or `when`, not {shown(given)}.")
    for key in given:
        if key not in _KEYS:
            hint = f" New values belong in the action, {_EXAMPLE}." if resolver.definitions.find(str(key)) else ""
            raise place.mistake(f"{unknown_name(key, _KEYS, 'key')}{hint}")
    if ("when" in given) == ("at" in given or "every" in given):
        raise place.mistake("An event needs either `when`, for a condition, or else `at` or `every`, for set times.")
    action = _action(resolver, place, given.get("action"))
    if "when" in given:
        return FileEvent(place, EventFormulas(action, when=_guard(resolver, place, given["when"])))
    every = _constant(resolver, Item(place.reworded("every"), given["every"])) if "every" in given else None
    times = _times(resolver, Item(place.reworded("at"), given["at"])) if "at" in given else [every or ZERO]
    return FileEvent(place, EventFormulas(action, tuple(times)), every)


def _tree(resolver: Resolver, item: Item) -> Node:
    value = item.name.reworded(item.value) if isinstance(item.value, str) else item.value
    return resolver.run(resolver.formula(formula_of(resolver.definitions, Item(item.name, value))))


def _state_name(resolver: Resolver, place: Span) -> str:
    """Return the name of the state that the text of `place` spells."""
    return state_name(resolver.definitions, place, "To let it jump, make it a state whose rate is 0.")


def _action(resolver: Resolver, place: Span, given: Any) -> dict[str, Node]:
    if not isinstance(given, Mapping):
        raise place.mistake(f"An event needs the new value of each state that jumps, {_EXAMPLE}.")
    action = {}
    for key, value in given.items():
        target = (value if isinstance(value, Span) else place).reworded(str(key))
        name = _state_name(resolver, target)
        if name in action:
            raise target.mistake(f"This event sets {name!r} twice.")
        action[name] = _tree(resolver, Item(target, value))
    return action


def _guard(resolver: Resolver, place: Span, given: Any) -> Node:
    if not isinstance(given, Span):
        raise place.mistake(f'`when` must be a condition in quotes, such as "N > K", not {shown(given)}.')
    tree = _tree(resolver, Item(place, given))
    steady = [name for name, rate in resolver.system.rates.items() if rate is ZERO]
    return guard_of(tree, given, steady, strict=False) if is_condition(tree) else tree


def _constant(resolver: Resolver, item: Item) -> Node:
    tree = _tree(resolver, item)
    if varies([tree]):
        place = item.value if isinstance(item.value, Span) else item.name
        raise place.mistake(f"`{item.name.text}` may depend on parameters, but not on the states or t. Use `when`.")
    return tree


def _times(resolver: Resolver, item: Item) -> list[Node]:
    """Return the times of `at`, which is a number, a formula, the name of an array, or a list of those."""
    is_list = isinstance(item.value, list | tuple | range) or getattr(item.value, "ndim", 0) > 0
    if is_list and not 1 <= len(item.value) <= MAX_EVENT_TIMES:
        raise item.name.mistake(f"`at` must have from 1 to {MAX_EVENT_TIMES} times, not {len(item.value):,}.")
    times = []
    for entry in item.value if is_list else [item.value]:
        name = (entry.text if isinstance(entry, Span) else entry).strip() if isinstance(entry, Span | str) else ""
        if np.ndim(resolver.system.parameters.get(name, 0)) == 1:
            times += [parameter(name, (index,)) for index in range(len(resolver.system.parameters[name]))]
        else:
            times.append(_constant(resolver, Item(item.name, entry)))
    return times
