"""Write a model as a TOML file."""

import json
import re
import textwrap
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ecoexplore.errors import InputValueError
from ecoexplore.formats.formulas.printing import Printer
from ecoexplore.model.expressions.interpolation import MAX_POINTS, DataTable
from ecoexplore.model.expressions.system import System
from ecoexplore.model.expressions.tree import TIME, Node, walk

# A list of strings or of rows that has more characters than this is written with one entry on each line.
_MAX_LIST_WIDTH = 100


def toml_text(system: System) -> str:
    """Return the text of a TOML file that holds the system."""
    printer = Printer(system)
    descriptions = dict(system.descriptions)
    ranges = dict(system.ranges)

    def formula(tree: Node) -> Any:
        return tree.value if tree.op == "number" else printer(tree)

    def detailed(main: str, values: dict[str, Any], has_range: bool = False) -> dict[str, Any]:
        """Return the entries, in the long form where a name has a range or a description.

        Those ranges and descriptions are removed from the tables that are written at the end of the file.
        """
        entries = {}
        for name, value in values.items():
            details: dict[str, Any] = {"range": _range(ranges.pop(name))} if has_range and name in ranges else {}
            details |= {"description": descriptions.pop(name)} if name in descriptions else {}
            entries[name] = {main: value, **details} if details else value
        return entries

    depends_on_time = TIME in walk(system.dynamics())
    no_period = False if depends_on_time else None  # An autonomous model needs no such line.
    settings = {
        "name": system.name,
        "discrete": system.discrete or None,
        "domain": system.domain,
        "period": formula(system.period) if system.period else no_period,
        "extinct_below": system.extinct_below,
        "citation": system.citation or None,
        "notes": system.notes or None,
    }
    # A derived parameter that is a plain number keeps its brackets, or it would read back as a free one.
    derived = {
        name: f"({printer(tree)})" if tree.op == "number" else printer(tree) for name, tree in system.derived.items()
    }
    tables = {
        "equations": {_key_of(name): printer(tree) for name, tree in system.rates.items()},
        "expressions": {_key_of(name): entry for name, entry in detailed("formula", printer.expressions).items()},
        "states": detailed("initial", {name: formula(tree) for name, tree in system.initial.items()}, has_range=True),
        "parameters": detailed("value", {**system.parameters, **derived}, has_range=True),
        "observables": detailed("formula", {name: printer(tree) for name, tree in system.observables.items()}),
        "history": {name: formula(tree) for name, tree in system.history.items()},
        "noise": _noise_entries(system, formula),
        "plane": {name: _range(ends) for name, ends in system.plane.items()},
        "ranges": {name: _range(ends) for name, ends in ranges.items()},
        "descriptions": descriptions,
        "symbols": system.symbols,
    }
    blocks = [_lines((key, value) for key, value in settings.items() if value is not None)]
    blocks += [f"[{table}]\n{_lines(entries.items())}" for table, entries in tables.items() if entries]
    for event in system.events:
        times = [formula(time) for time in event.at]
        trigger = (
            ("when", printer.condition(event.when)) if event.when else ("at", times[0] if len(times) == 1 else times)
        )
        action = {name: formula(tree) for name, tree in event.action.items()}
        if len(_toml_value(action)) > _MAX_LIST_WIDTH:
            blocks.append(f"[[events]]\n{_lines([trigger])}\n[events.action]\n{_lines(action.items())}")
        else:
            blocks.append(f"[[events]]\n{_lines([trigger, ('action', action)])}")
    return "\n".join([*blocks, *_data_blocks(printer.tables)])


def _noise_entries(system: System, formula: Callable[[Node], Any]) -> dict[str, Any]:
    """Return the coefficient of each state's own noise, or else its coefficients by the Wiener process."""
    if system.has_diagonal_noise():
        return {name: formula(tree) for column in system.noise for name, tree in column.items()}
    columns = dict(zip(system.source_names(), system.noise))
    rows = {
        name: {source: formula(column[name]) for source, column in columns.items() if name in column}
        for name in system.rates
    }
    return {name: row for name, row in rows.items() if row}


def _data_blocks(names: dict[DataTable, str]) -> list[str]:
    """Return the text of each table of data, given the name by which the formulas call it."""
    if sum(len(table.times) for table in names) > MAX_POINTS:
        raise InputValueError(
            f"The model's tables have too many points for a file; the limit is {MAX_POINTS:,} in all."
        )
    blocks = []
    for table, name in names.items():
        lines = [
            f"[tables.{name if name.isascii() else _toml_value(name)}]",
            f'interpolation = "{table.interpolation}"',
        ]
        for key, column in (("times", table.times), ("values", table.values)):
            rows = textwrap.wrap(", ".join(map(repr, column)), _MAX_LIST_WIDTH, break_on_hyphens=False)
            lines += [f"{key} = [", *(f"    {row}" for row in rows), "]"]
        blocks.append("\n".join(lines) + "\n")
    return blocks


def _key_of(name: str) -> str:
    """Return a name, in backticks if the reader could take it for a derivative or a function."""
    return f"`{name}`" if re.search(r"['’′(/]|^0$", name) else name


def _range(ends: Any) -> list[Any]:
    return [*ends[:2], *(scale for scale in ends[2:] if scale == "log")]


def _lines(entries: Iterable[tuple[str, Any]]) -> str:
    return "".join(f"{_pair(key, value)}\n" for key, value in entries)


def _pair(key: str, value: Any) -> str:
    return f"{key if re.fullmatch('[A-Za-z0-9_]+', key) else _toml_value(key)} = {_toml_value(value)}"


def _toml_value(value: Any) -> str:
    """Return a boolean, a string, a dict, a list, an array or a number as TOML writes it."""
    if isinstance(value, bool):
        return json.dumps(value)
    if isinstance(value, str) and "\\" in value and re.fullmatch("[ -&(-~]+", value):
        return f"'{value}'"  # Between single quotes, LaTeX needs no doubled backslashes.
    if isinstance(value, str):
        plain = json.dumps(value, ensure_ascii=False)
        # The reader would change unusual blanks and the Unicode minus sign, if they were not escaped.
        return "".join(c if c.isprintable() and c != "\N{MINUS SIGN}" else f"\\U{ord(c):08x}" for c in plain)
    if isinstance(value, dict):
        return "{ " + ", ".join(_pair(key, entry) for key, entry in value.items()) + " }"
    if isinstance(value, list) or np.ndim(value):
        entries = [_toml_value(entry) for entry in value]
        is_long = len(entries) > 1 and sum(map(len, entries)) > _MAX_LIST_WIDTH and entries[0][0] in '"['
        return "[\n" + "".join(f"    {entry},\n" for entry in entries) + "]" if is_long else f"[{', '.join(entries)}]"
    return repr(float(value))
