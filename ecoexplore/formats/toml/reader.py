"""Read a model from a TOML file."""

import functools
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ecoexplore.errors import InputValueError
from ecoexplore.formats.formulas import equation_kinds
from ecoexplore.formats.formulas.grammar import DECIMAL_COMMA, TYPOGRAPHY
from ecoexplore.formats.items import Item, with_strings
from ecoexplore.formats.sources import SourceText, Span, read_source
from ecoexplore.formats.tables import JUMP_SETTINGS, SETTINGS, TABLES, model_from_tables
from ecoexplore.model.definition import Model
from ecoexplore.model.names import unknown_name

# The deepest nesting of lists, tables and dotted keys. A matrix in the long form of a parameter needs only 3.
MAX_TOML_NESTING = 20
MAX_TOML_KEYS = 10_000
# A string is sought within this many characters after its key's =, so that no search runs through the whole file.
_MAX_GAP_BEFORE_VALUE = 1000

# A string that is never closed matches too, so that it is scanned only once.
_STRING = r'"""(?:[^\\]|\\.)*?(?:"{3,5}|\\?\Z)|\'\'\'.*?(?:\'{3,5}|\Z)|"(?:[^"\\\n]|\\.)*"?|\'[^\'\n]*\'?'
# tomllib gives no positions, so one pass finds the keys. It also finds what people type but TOML does not allow.
_TOKENS = re.compile(
    rf"""
    ^[ \t]*\[\[[ \t]*(?P<entry>[A-Za-z_]+)[ \t]*\]\](?=[ \t]*(?:\#|$))
    | ^[ \t]*\[(?P<header>[^][\n,#]+)\](?=[ \t]*(?:\#|$))
    | ^[ \t]*(?P<key>"(?:[^"\\\n]|\\.)*" | '[^'\n]*'
        | [^\s=\#"'\[\]{{}}](?:[^=\#"\n{{}}]{{0,200}}[^\s=\#"{{}}])?)(?=[ \t]*=)
    | {_STRING} | \#[^\n]*
    | (?P<number>(?<![\w.])[–—]?(?:\d+\.\d*|\.\d+|\d+)(?=[\s,\]}}eE\#]|$))
    | (?P<open>[\[{{]) | (?P<close>[]}}]) | (?P<dot>\.) | (?P<next>[,=\n])
    """,
    re.VERBOSE | re.MULTILINE | re.DOTALL,
)
_TABLE_SYNONYMS = {"initial": "states", "variables": "states", "functions": "expressions"}
# The names, in the singular, of tables that people add for features that cannot be run, or not in that form.
_OTHER_KINDS = {
    **dict.fromkeys(("delay", "lag"), equation_kinds.DELAY),
    **dict.fromkeys(("stochastic", "wiener"), equation_kinds.NOISE),
    **dict.fromkeys(("impulse", "reset", "jump"), equation_kinds.EVENT),
    **dict.fromkeys(("constraint", "algebraic"), equation_kinds.ALGEBRAIC),
    **dict.fromkeys(("map", "discrete", "update"), equation_kinds.MAP),
}


def read_toml(path: Path) -> Model:
    """Return the model in a TOML file."""
    source = read_source(path)
    positions = _KeyPositions(source)
    document = _parsed(source.span().substituted(_TOKENS, positions.visit))
    tables: dict[str, list[Item]] = {}
    settings = []
    for key, value in document.items():
        place = positions.place(key)
        table = _TABLE_SYNONYMS.get(key.lower(), key.lower())
        if key in SETTINGS or (key in JUMP_SETTINGS and not (key == "discrete" and isinstance(value, Mapping))):
            settings.append(positions.item(value, key))
        elif table.removesuffix("s") == "event":
            if not isinstance(value, list):
                raise place.mistake("Start each event with a line [[events]], in double brackets.")
            tables.setdefault("events", []).extend(positions.event(each, key, at) for at, each in enumerate(value))
        elif table.removesuffix("s") in _OTHER_KINDS and isinstance(value, Mapping | list):
            raise equation_kinds.refusal(place, _OTHER_KINDS[table.removesuffix("s")])
        elif table not in TABLES:
            hint = "" if isinstance(value, Mapping) else " A parameter belongs under [parameters]."
            raise place.mistake(
                f"{unknown_name(key, [*TABLES, 'events', *SETTINGS, *JUMP_SETTINGS], 'table or setting')}{hint}"
            )
        elif not isinstance(value, Mapping):
            raise place.mistake(f"{key!r} must be a table: a line [{key}], then a line `name = value` for each entry.")
        elif value.get("domain") in ("positive", "real"):
            raise positions.place(key, "domain").mistake("Move this to the top of the file, above the first [table].")
        else:
            tables.setdefault(table, []).extend(positions.item(entry, key, name) for name, entry in value.items())
    if not tables.get("equations"):
        raise InputValueError(f"{path} has no [equations] table. `ecoexplore new` writes a file to start from.")
    return model_from_tables(str(path), path.stem, tables, settings)


class _KeyPositions:
    """The position of each key in a TOML file, which is collected as `visit` is called on each token in turn."""

    def __init__(self, source: SourceText) -> None:
        self.source = source
        self.depth = 0  # The number of open lists and inline tables.
        self.dots = 0  # The number of dots so far in a dotted key.
        self.table: tuple[str, ...] = ()
        self.keys: dict[tuple[str, ...], Span] = {}
        self.entries: dict[str, int] = {}  # The position of the latest entry in each array of tables.

    def visit(self, match: re.Match[str]) -> str:
        """Record a match of `_TOKENS`, and return its text in strict TOML.

        A number such as .5 or 5. gains its zero, and a key such as x' gains quotes.
        """
        kind = match.lastgroup
        if kind == "number":
            with_decimals = re.sub(r"\.(?!\d)", ".0", match[0].translate(TYPOGRAPHY))
            return re.sub(r"(?<!\d)\.", "0.", with_decimals)
        self.depth += (kind == "open") - (kind == "close")
        self.dots = 0 if kind == "next" else self.dots + (kind == "dot")
        if kind in (None, "next", "close"):
            return match[0]
        text = match[kind].strip() if kind in ("entry", "header", "key") else ""
        place = self.source.span(*match.span(kind))
        if self.depth + self.dots + text.count(".") > MAX_TOML_NESTING:
            raise place.mistake(f"Lists and tables are nested too deeply; the limit is {MAX_TOML_NESTING}.")
        if not text or self.depth:
            return match[0]
        return self._record(kind, text, place)

    def _record(self, kind: str | None, text: str, place: Span) -> str:
        """Record a key, a table's header or that of an array's entry, and return it with every part in quotes."""
        is_quoted = text[0] in "\"'" or '"' in text
        parts = [text] if is_quoted and kind == "key" else [part.strip() for part in text.split(".")]
        path = (*(self.table if kind == "key" else ()), *(_unquoted(part) for part in parts))
        if kind == "entry":
            self.entries[text] = self.entries.get(text, -1) + 1
        if kind != "key" and path[0] in self.entries:
            path = (path[0], str(self.entries[path[0]]), *path[1:])
        if path in self.keys:
            raise place.mistake(f"{path[-1]!r} is defined twice: here, and on line {self.keys[path].line}.")
        if len(self.keys) == MAX_TOML_KEYS:
            raise place.mistake(f"The file has too many entries; the limit is {MAX_TOML_KEYS:,}.")
        self.keys[path] = place
        spelled = text if is_quoted else ".".join('"{}"'.format(part.replace("\\", "\\\\")) for part in parts)
        if kind == "key":
            return spelled
        self.table = path
        return f"[[{spelled}]]" if kind == "entry" else f"[{spelled}]"

    def place(self, *path: str) -> Span:
        """Return the last key of the path, placed at that key or else at the nearest table that holds it."""
        found = next((self.keys[path[:end]] for end in range(len(path), 0, -1) if path[:end] in self.keys), None)
        return (found or self.source.span(0, 0)).reworded(path[-1])

    def item(self, value: Any, *path: str) -> Item:
        """Return the entry at that path, with each of its strings placed in the file."""
        name = self.place(*path)
        if isinstance(value, Mapping):
            return Item(name, {key: self._placed(entry, self.place(*path, key)) for key, entry in value.items()})
        return Item(name, self._placed(value, name))

    def event(self, value: Any, table: str, position: int) -> Item:
        """Return one entry of an array of tables, with each of its strings placed in the file."""
        path = (table, str(position))
        if not isinstance(value, Mapping):
            return Item(self.place(*path), value)
        placed = {}
        for key, entry in value.items():
            if isinstance(entry, Mapping):
                placed[key] = self.item(entry, *path, key).value
            else:
                placed[key] = with_strings(entry, functools.partial(self._placed, key=self.place(*path, key)))
        return Item(self.place(*path), placed)

    def _placed(self, value: Any, key: Span) -> Any:
        if not isinstance(value, str):
            return value
        text = self.source.text
        equals = text.find("=", key.offsets[0])
        # A string with escapes differs from the file's text, and is placed at its key.
        start = text.find(value, equals + 1, equals + len(value) + _MAX_GAP_BEFORE_VALUE)
        return self.source.span(start, start + len(value)) if start >= 0 else key.reworded(value)


def _unquoted(key: str) -> str:
    return key[1:-1] if key[:1] in ("'", '"') else key


def _parsed(text: Span) -> dict[str, Any]:
    """Parse strict TOML. The line and column in tomllib's error are translated back to the original file."""
    try:
        return tomllib.loads(text.text)
    except tomllib.TOMLDecodeError as error:
        reason, _, where = str(error).rpartition(" (at ")
        lines = text.text.split("\n")
        row, column = map(int, re.findall(r"\d+", where) or (len(lines), len(lines[-1]) + 1))
        at = sum(len(line) + 1 for line in lines[: row - 1]) + column - 1
        raise text.mistake(f"This is not valid TOML. {_hint(lines[row - 1], column - 1, reason)}", at) from None
    except ValueError:
        raise InputValueError(f"{text.source.name} holds a whole number with too many digits.") from None


def _hint(line: str, column: int, reason: str) -> str:
    """Return advice on a line that tomllib refused for `reason` at `column`."""
    value = line.partition("=")[2].strip()
    if re.search(r"\d,\d", line[max(0, column - 12) : column + 2]) and not value.startswith(("[", '"')):
        return DECIMAL_COMMA
    if re.search("[“”‘’„]", value[:1] + line[column : column + 1]):
        return 'Use straight quotes ("), not curly ones.'
    if re.search(r"Unescaped '\\'|hex value", reason):
        return r"Text with a backslash belongs in single quotes, as in '\alpha_1'."
    if "overwrite" in reason or "Duplicate" in reason or "twice" in reason:
        return "A name is defined twice."
    if value and value[0] not in "\"'[{":
        return 'A value is a plain number such as 0.5, or a formula or text in quotes such as "r*x".'
    return f"{reason}."
