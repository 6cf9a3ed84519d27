"""One entry of a TOML table or of an argument of `from_equations`, and its value as text, numbers or a formula."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ecoexplore.formats.formulas.definitions import Definitions, Formula
from ecoexplore.formats.sources import Span
from ecoexplore.model.names import unknown_name


class Item(NamedTuple):
    """One entry of a table. `name` is its key. A string `value` is a Span, and so is each string in a dict."""

    name: Span
    value: Any


def text_of(item: Item) -> str:
    if not isinstance(item.value, Span | str):
        raise item.name.mistake(f"{item.name.text!r} must be text in quotes, not {shown(item.value)}.")
    return item.value if isinstance(item.value, str) else item.value.text


def shown(value: Any) -> str:
    """Return a value as an error message shows it."""
    return "a table" if isinstance(value, Mapping) else f"{value!r:.40}"


def numbers_of(item: Item) -> np.ndarray:
    """Return the value of an entry as a float array, or raise an error if it does not consist of numbers."""
    try:
        array = np.asarray(item.value)
    except (ValueError, TypeError):
        raise item.name.mistake(f"The rows of {item.name.text!r} must all have the same length.") from None
    # NumPy keeps an integer of more than 64 bits as an object, though a float can hold it.
    if array.dtype == object and isinstance(item.value, int) and abs(item.value) < 1e308:
        return np.asarray(float(item.value))
    if array.dtype.kind not in "fiu" or not array.size:
        raise item.name.mistake(f"{item.name.text!r} must be a number or a formula in quotes, not {shown(item.value)}.")
    return array.astype(float)


def formula_of(definitions: Definitions, item: Item) -> Formula:
    if isinstance(item.value, Span):
        return definitions.formula(item.value)
    array = numbers_of(item)
    if array.shape:
        raise item.name.mistake(f"{item.name.text!r} must be one number or a formula in quotes, not a list.")
    return Formula.of(float(array), item.name)


def state_name(definitions: Definitions, place: Span, advice: str = "") -> str:
    """Return the name of the state that the text of `place` spells. `advice` is for a name of another kind."""
    definition = definitions.find(place.text)
    if definition is None:
        states = [each.name for each in definitions.of_kind("state")]
        raise place.mistake(str(unknown_name(place.text, states, "state")))
    if definition.kind != "state":
        raise place.mistake(f"{place.text!r} is not a state. {advice}".rstrip())
    return definition.name


def with_formula(value: object, rewrite: Callable[[Span], Span]) -> object:
    """Return an entry with its formula rewritten, whether it is in the short or the long form."""
    if isinstance(value, Mapping) and "formula" in value:
        return {**value, "formula": with_formula(value["formula"], rewrite)}
    return rewrite(value) if isinstance(value, Span) else value


def with_strings(value: Any, convert: Callable[[Any], Any]) -> Any:
    """Return a value with `convert` applied to each string or Span in it, also within its dicts and lists."""
    if isinstance(value, Mapping):
        return {key: with_strings(entry, convert) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [with_strings(entry, convert) for entry in value]
    return convert(value) if isinstance(value, str | Span) else value
