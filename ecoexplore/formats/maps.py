"""Recognise the tables of a discrete model, and rewrite them in the plain names of its states."""

import re
from collections.abc import Callable, Mapping

import numpy as np

from ecoexplore.formats.formulas.difference_equations import next_value, next_value_name, without_steps
from ecoexplore.formats.formulas.equation_kinds import DERIVATIVE
from ecoexplore.formats.formulas.grammar import TYPOGRAPHY
from ecoexplore.formats.items import Item, with_formula
from ecoexplore.formats.sources import Span

Tables = Mapping[str, list[Item]]


def as_map(tables: Tables, discrete: Item | None, key: Callable[[str], str]) -> tuple[Tables, set[str]]:
    """Return the tables with no step index in them, and the letters that count the steps. A flow has no such letter.

    A model is a map if its setting `discrete` says so, or if its equations have left sides such as x(t+1). `key` gives
    the canonical form of a name.
    """
    if discrete and not isinstance(discrete.value, bool | np.bool_):
        raise discrete.name.mistake("`discrete` must be true or false, with no quotes.")
    equations = tables.get("equations", [])
    started = {item.name.text for item in tables.get("states", [])}
    # Any text may be the name of a state, even x[n+1].
    steps = [None if item.name.text in started else next_value(item.name) for item in equations]
    first = next(filter(None, steps), None)
    if first and discrete and not discrete.value:
        raise first.state.mistake("This is a difference equation, but `discrete` is false.")
    if not first and not (discrete and discrete.value):
        return tables, set()
    plain = [
        Item(step.state if step else _plain_left(item.name, is_stated=bool(discrete)), item.value)
        for item, step in zip(equations, steps)
    ]
    states = {key(item.name.text.strip("`")): item for item in plain}
    defined = {key(item.name.text) for table in ("parameters", "expressions") for item in tables.get(table, [])}
    read_next: list[str] = []  # The names in backticks, among which are those of the next values that are read.

    def rewritten(formula: Span) -> Span:
        formula = without_steps(formula, states, defined | states.keys(), key)
        read_next.extend(re.findall("`([^`]+)`", key(formula.text)))
        return formula

    result = {**tables, "equations": plain}
    for table in ("equations", "expressions", "observables"):
        result[table] = [Item(name, with_formula(value, rewritten)) for name, value in result.get(table, [])]
    for name, (place, value) in zip(states, result["equations"]):
        if next_value_name(name) in read_next and next_value_name(name) not in defined:
            result["expressions"].append(Item(place.reworded(f"`{next_value_name(name)}`"), value))
    return result, {"t", *(step.letter for step in steps if step)}


def _plain_left(left: Span, is_stated: bool) -> Span:
    """Return the state of a left side with no step index. x' is the next value only if the map `is_stated` as one."""
    match = DERIVATIVE.fullmatch(left.text.translate(TYPOGRAPHY))
    if not match:
        return left
    if match[1] and is_stated:
        return left.group(match, 1)
    raise left.mistake(
        "This model mixes a discrete map with a differential equation. Write every equation as x(t+1) = ..., or keep "
        "the derivatives and make the steps events."
    )
