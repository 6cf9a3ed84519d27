"""The last step of every reader: check the values, infer the domain and the period, and build the Model."""

import math
from collections.abc import Sequence
from typing import Any, Literal

from ecoexplore.errors import InputError, InputValueError
from ecoexplore.formats.delays import check_delays
from ecoexplore.formats.events.schedule import FileEvent, set_events_and_period
from ecoexplore.formats.formulas.definitions import Definitions
from ecoexplore.formats.formulas.equation_kinds import check_instants
from ecoexplore.formats.formulas.grammar import DECIMAL_COMMA
from ecoexplore.formats.formulas.resolving import Resolver
from ecoexplore.formats.inference.positivity import stays_positive
from ecoexplore.formats.sources import Span
from ecoexplore.model.definition import Model, checked_range
from ecoexplore.model.expressions.delays import reading_history
from ecoexplore.model.expressions.evaluation import evaluate
from ecoexplore.model.expressions.system import System
from ecoexplore.model.expressions.tree import Node, varies, walk
from ecoexplore.model.names import unknown_name
from ecoexplore.model.parameters import Layout
from ecoexplore.model.symbols import checked_symbols


def build_model(resolver: Resolver, system: System, events: Sequence[FileEvent] = ()) -> Model:
    """Return the Model of a resolved system, after setting the system's `events`, `period` and `domain`.

    An initial value that is not finite, or that lies outside the stated domain, is an error. A rate that is not finite
    at the initial condition only gives a warning.
    """
    definitions = resolver.definitions
    check_delays(resolver, system)
    start = system.start()
    states = [each for each in definitions.of_kind("state") if each.name in system.rates]
    for each in states:
        place = definitions.initial[resolver.key(each.place.text)].span
        value = start[each.name]
        if not math.isfinite(value):
            raise place.mistake(f"The initial value of {each.name!r} comes to {value}; it must be a finite number.")
        if value < 0 and system.domain == "positive":
            raise place.mistake(f'{each.name!r} starts at {value:g}, but the domain is "positive". Make it "real".')
    for each, rate in zip(states, values_at_start(system, list(system.rates.values()))):
        if not math.isfinite(rate):
            what = f"The {'next value' if system.discrete else 'rate'} of {each.name!r}"
            each.place.warn(f"{what} is {rate} at the initial values. Is there a division by 0?")
    if not system.discrete:
        check_instants([(each.place, system.rates[each.name]) for each in states])
    set_events_and_period(system, events, _stated_period(resolver, system))
    system.domain = system.domain or ("positive" if stays_positive(system) else "real")
    try:
        return system.model()
    except InputError as error:
        raise InputValueError(f"{definitions.origin}: {error}") from None


def values_at_start(system: System, trees: list[Node]) -> list[float]:
    """Return the values of the trees at time 0 and the initial condition. A delayed state reads the history."""
    trees = reading_history(trees, system.history)
    return [float(value) for value in evaluate(trees, 0.0, system.start(), system.values())]


def set_domain(definitions: Definitions, place: Span, domain: Any) -> None:
    """Check the domain that a model states, and store it in `definitions`."""
    if domain not in ("positive", "real"):
        raise place.mistake(str(unknown_name(domain, ["positive", "real"], "domain")))
    definitions.domain = domain


def set_ranges(definitions: Definitions, table: dict[str, Any], given: list[tuple[Span, Any]]) -> None:
    """Check the given ranges and store them in `table`, which is `definitions.ranges` or `definitions.plane`.

    Each of `given` is the name of a parameter or a state, with its (low, high) or (low, high, "log").
    """
    if table is definitions.plane and len(given) > 2:
        raise given[2][0].mistake("The plane has one or two axes. Give other parameters a `range` instead.")
    shapes = {name: getattr(value, "shape", ()) for name, value in definitions.parameters.items()}
    layout = None
    for place, ends in given:
        definition = definitions.find(place.text)
        name = definition.name if definition else place.text
        if definition and definition.kind not in ("state", "parameter"):
            raise place.mistake(f"{name!r} follows from a formula, so it cannot be varied. Vary what it depends on.")
        if isinstance(ends, list) and len(ends) > 2 and isinstance(ends[2], int | float):
            raise place.mistake(f"A range has two numbers, low and high. {DECIMAL_COMMA}")
        try:
            if not definition or definition.kind == "parameter":
                layout = layout or Layout(shapes)
                layout.index(name)
            table[name] = checked_range(name, ends)
        except InputError as error:
            raise place.mistake(str(error)) from None


def set_symbols(definitions: Definitions, given: list[tuple[Span, Any]]) -> None:
    """Check the given symbols, each after the name that it is for, and store them in `definitions`."""
    if not given:
        return
    layout = Layout({name: getattr(value, "shape", ()) for name, value in definitions.parameters.items()})
    defined = [each.name for each in definitions.of_kind("state", "parameter", "derived parameter")]
    names = dict.fromkeys([*defined, *definitions.observables])
    for place, symbol in given:
        definition = None if place.text in names else definitions.find(place.text)
        name = definition.name if definition else definitions.spellings.get(place.text.lower(), place.text)
        if definition and name not in names:
            raise place.mistake(f"{name!r} is an expression. Only a state, a parameter or an observable has a symbol.")
        try:
            checked = checked_symbols({name: symbol.text if isinstance(symbol, Span) else symbol}, names, layout)
        except InputError as error:
            raise place.mistake(str(error)) from None
        if checked.keys() & definitions.symbols.keys():
            raise place.mistake(f"The symbol of {name!r} is defined twice.")
        definitions.symbols.update(checked)


def _stated_period(resolver: Resolver, system: System) -> Node | Literal[False] | None:
    """Return the period that the model states as a formula, False if it states that it has none, or else None."""
    given = resolver.definitions.period
    if given is None or given is False:
        return given
    tree = resolver.run(resolver.formula(given))
    # A parameter that an event sets has become a state.
    names = {part.value[0] for part in walk([tree]) if part.op == "parameter"}
    if varies([tree]) or not names <= {*system.parameters, *system.derived}:
        raise given.span.mistake("The period may depend on parameters, but not on the states or the time.")
    [value] = values_at_start(system, [tree])
    if not 0 < value < math.inf:
        raise given.span.mistake(f"The period must be positive and finite, not {value:g}.")
    if system.discrete and value % 1:
        raise given.span.mistake(f"The period of a map must be a whole number of steps, not {value!r}.")
    return tree
