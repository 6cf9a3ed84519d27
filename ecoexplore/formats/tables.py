"""Build a model from tables of names and formulas, which is what a TOML file holds and `from_equations` takes."""

import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

from ecoexplore.formats.building import build_model, set_domain, set_ranges, set_symbols
from ecoexplore.formats.data_tables import add_data_tables
from ecoexplore.formats.delays import DELAY_MACRO, set_history, unmeasurable
from ecoexplore.formats.events.written import read_events, set_thresholds
from ecoexplore.formats.formulas.definitions import Definitions, Formula, Language
from ecoexplore.formats.formulas.equation_kinds import DERIVATIVE, SIGNATURE, Statement, refuse_other_kinds
from ecoexplore.formats.formulas.functions import CONSTANTS, FUNCTIONS
from ecoexplore.formats.formulas.grammar import DECIMAL_COMMA, NUMBER, TYPOGRAPHY, parse
from ecoexplore.formats.formulas.resolving import Resolver
from ecoexplore.formats.items import Item, formula_of, numbers_of, state_name, text_of
from ecoexplore.formats.maps import as_map
from ecoexplore.formats.noise import as_rates, set_noise
from ecoexplore.formats.sources import Span
from ecoexplore.model.definition import Model
from ecoexplore.model.expressions.tree import TIME, number, varies
from ecoexplore.model.names import unknown_name

# Keyboards and fonts differ on these: the micro sign and mu, and the two forms of some Greek letters.
_SAME_LETTERS = str.maketrans("µϵϕϑϱϰ", "μεφθρκ")
TEXT = Language(
    parse,
    key=lambda name: unicodedata.normalize("NFC", name).translate(_SAME_LETTERS),
    constants={**CONSTANTS, "π": CONSTANTS["pi"], "inf": number(math.inf), "nan": number(math.nan)},
    functions=FUNCTIONS,
)
TABLES = (
    "equations",
    "states",
    "parameters",
    "expressions",
    "observables",
    "history",
    "noise",
    "tables",
    "plane",
    "ranges",
    "descriptions",
    "symbols",
)
SETTINGS = ("name", "domain", "period", "citation", "notes")
# These settings change how the states move. Unlike the others, they cannot be remarks in an .ode file.
JUMP_SETTINGS = ("discrete", "extinct_below")


def model_from_tables(origin: str, name: str, tables: Mapping[str, list[Item]], settings: list[Item]) -> Model:
    """Return the model that the tables and settings describe.

    Args:
        origin: What error messages call the whole model, such as the path of its file.
        name: The name of the model, unless a setting gives another.
        tables: The entries of each of the `TABLES`, and the "events". A table may be missing.
        settings: The entries whose keys are among the `SETTINGS` and `JUMP_SETTINGS`.
    """
    jumps = {item.name.text: item for item in settings if item.name.text in JUMP_SETTINGS}
    tables, differentials = as_rates(tables, TEXT.key)
    tables, indices = as_map(tables, jumps.get("discrete"), TEXT.key)
    check_kinds(tables)
    language = TEXT._replace(constants={**TEXT.constants, **dict.fromkeys(indices, TIME), **differentials.leaves})
    definitions = Definitions(language, origin, name=name, discrete=bool(indices))
    kinds = {"a map": indices, "events": tables.get("events"), "`extinct_below`": jumps.get("extinct_below")}
    definitions.jumps = next((kind for kind, is_there in kinds.items() if is_there), "")
    ranges = [(item.name, item.value) for item in tables.get("ranges", [])]
    for item in tables.get("equations", []):
        definitions.add("state", _state_name(item.name), formula_of(definitions, item))
    for item in tables.get("parameters", []):
        _add_parameter(definitions, _take_details(definitions, item, "value", ranges))
    for item in tables.get("expressions", []):
        _add_expression(definitions, _take_details(definitions, item, "formula"))
    add_data_tables(definitions, tables.get("tables", []))
    if "delay" not in {each.name for each in definitions.of_kind("state", "expression")}:
        definitions.macros.setdefault("delay", DELAY_MACRO)
    for item in tables.get("states", []):
        _add_initial_value(definitions, _take_details(definitions, item, "initial", ranges))
    history = _history_formulas(definitions, tables.get("history", []))
    for item in tables.get("observables", []):
        definitions.observables[item.name.text] = formula_of(definitions, _take_details(definitions, item, "formula"))
    definitions.descriptions.update({item.name.text: text_of(item) for item in tables.get("descriptions", [])})
    set_ranges(definitions, definitions.ranges, ranges)
    set_ranges(definitions, definitions.plane, [(item.name, item.value) for item in tables.get("plane", [])])
    set_symbols(definitions, _symbols(tables))
    for item in settings:
        if item.name.text in SETTINGS:
            apply_setting(definitions, item)
    resolver = Resolver(definitions)
    system = resolver.resolved()
    for each in definitions.of_kind("derived parameter"):
        if varies([resolver.run(resolver.formula(each.formula))]):
            raise each.place.mistake(
                f"The parameter {each.name!r} depends on a state or the time. Move it to the expressions."
            )
    set_noise(resolver, differentials, tables.get("noise", []))
    set_history(resolver, history)
    _check_observables(resolver)
    if "extinct_below" in jumps:
        set_thresholds(resolver, jumps["extinct_below"])
    elif misplaced := definitions.find("extinct_below"):
        misplaced.place.warn(
            "This only defines a name. To set a threshold, give `extinct_below` as a setting of the model."
        )
    return build_model(resolver, system, read_events(resolver, tables.get("events", [])))


def _history_formulas(definitions: Definitions, items: list[Item]) -> dict[str, Formula]:
    """Return the formulas of the history by state. A state with no initial value starts where its history ends."""
    formulas = {}
    for item in items:
        name = state_name(definitions, item.name)
        if name in formulas:
            raise item.name.mistake(f"The history of {name!r} is defined twice.")
        formulas[name] = formula_of(definitions, item)
        definitions.initial.setdefault(TEXT.key(name), formulas[name])
    return formulas


def _check_observables(resolver: Resolver) -> None:
    for name, tree in resolver.system.observables.items():
        if feature := unmeasurable(tree):
            advice = "An observable is a formula of the present states."
            raise resolver.definitions.observables[name].span.unsupported(f"{feature} in an observable", advice=advice)


def _symbols(tables: Mapping[str, list[Item]]) -> list[tuple[Span, Any]]:
    """Return each name that has a symbol, in its long form or in the table of symbols, with that symbol."""
    found = []
    for table in ("states", "parameters", "expressions", "observables"):
        for name, value in tables.get(table, []):
            if isinstance(value, Mapping) and "symbol" in value:
                found.append((name, value["symbol"]))
    return [*found, *tables.get("symbols", [])]


def check_kinds(tables: Mapping[str, list[Item]]) -> None:
    """Refuse equations of a kind that cannot be run, or in a notation that cannot be read."""
    statements = []
    for table in ("equations", "expressions", "observables", "parameters", "states", "history", "noise"):
        for name, value in tables.get(table, []):
            main = value
            if isinstance(value, Mapping):  # This is the long form, with a description or a range.
                main = value.get("formula", value.get("value", value.get("initial")))
            formula = main if isinstance(main, Span) else name[:0]
            if table in ("equations", "expressions"):
                statements.append(Statement(name, formula, is_rate=table == "equations"))
            else:
                statements.append(Statement.of_formula(formula))
    started = [item.name.text for item in tables.get("states", [])]
    declared = [item.name.text for table in ("parameters", "tables") for item in tables.get(table, [])]
    refuse_other_kinds(statements, started, [*declared, "delay"], TEXT.key)


def apply_setting(definitions: Definitions, item: Item) -> None:
    """Store one of the `SETTINGS` in `definitions`."""
    key = item.name.text
    value = item.value
    if key == "domain":
        set_domain(definitions, item.name, text_of(item))
    elif key == "period":
        definitions.period = False if value is False else formula_of(definitions, item)
    elif key == "notes":
        notes = value if isinstance(value, list | tuple) else [value]
        definitions.notes += [text_of(Item(item.name, note)) for note in notes]
    else:
        setattr(definitions, key, text_of(item))


def _take_details(definitions: Definitions, item: Item, main: str, ranges: list[Any] | None = None) -> Item:
    """Return an entry in its long form, `{value = 1, description = "..."}`, with only the value under `main`.

    The description is stored in `definitions`, and the range is appended to `ranges`. If `ranges` is None, no range is
    allowed. The symbol is left for `_symbols`.
    """
    if not isinstance(item.value, Mapping):
        return item
    known = [main, "description", "symbol", *(["range"] if ranges is not None else [])]
    for key in item.value:
        if key not in known:
            raise item.name.mistake(str(unknown_name(key, known, "key")))
    if main not in item.value:
        raise item.name.mistake(f"{item.name.text!r} lacks its {main}. Add `{main} = ...`.")
    if "description" in item.value:
        definitions.descriptions[item.name.text] = text_of(Item(item.name, item.value["description"]))
    if ranges is not None and "range" in item.value:
        ranges.append((item.name, item.value["range"]))
    return Item(item.name, item.value[main])


def _state_name(left: Span) -> Span:
    """Return the state that the left side of an equation names, as x, x', dx/dt or `x`."""
    text = left.text.translate(TYPOGRAPHY)
    if re.fullmatch("`.+`", text):
        return left[1:-1]
    if match := DERIVATIVE.fullmatch(text):
        return left.group(match, match.lastindex or 1)
    return _checked_name(left)


def _checked_name(left: Span) -> Span:
    if not left.text.strip():
        raise left.mistake("A name is missing here.")
    return left


def _add_parameter(definitions: Definitions, item: Item) -> None:
    """Define a free parameter from a number, even one in quotes, and a derived parameter from a formula."""
    name, value = item
    if not isinstance(value, Span):
        array = numbers_of(item)
        definitions.add_parameter(name, array if array.shape else float(array))
    elif re.fullmatch(r"\s*[-+]?\d+,\d+\s*", value.text):
        raise value.mistake(f"{value.text!r} is not a number. {DECIMAL_COMMA}")
    elif re.fullmatch(rf"\s*[-+]?{NUMBER}\s*", value.text):
        definitions.add_parameter(name, float(value.text))
    else:
        definitions.add("derived parameter", name, definitions.formula(value))


def _add_expression(definitions: Definitions, item: Item) -> None:
    """Define a function if the key has the form f(x, y), and otherwise a named expression."""
    left = _checked_name(item.name)
    formula = formula_of(definitions, item)
    if re.fullmatch("`.+`", left.text):
        definitions.add("expression", left[1:-1], formula)
    elif match := SIGNATURE.fullmatch(left.text):
        definitions.add("function", left.group(match, 1), formula, tuple(re.split(r"\s*,\s*", match[2])))
    else:
        definitions.add("expression", left, formula)


def _add_initial_value(definitions: Definitions, item: Item) -> None:
    name = item.name
    definition = definitions.find(item.name.text)
    if not definition or definition.kind != "state":
        states = ", ".join(each.name for each in definitions.of_kind("state")[:30])
        raise name.mistake(
            f"{name.text!r} has an initial value but no equation. There are equations for: {states or 'nothing'}."
        )
    if TEXT.key(name.text) in definitions.initial:
        raise name.mistake(f"The initial value of {name.text!r} is defined twice.")
    definitions.initial[TEXT.key(name.text)] = formula_of(definitions, item)
