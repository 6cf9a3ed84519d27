"""Keep what XPPAUT's format cannot express, such as the domain and the ranges, in comments that XPPAUT skips.

Such a remark is `#: key = value` or `#: key name = value`, with the value in JSON. Lines that start with `#+` continue
it.
"""

import json
import re
from typing import Any, NamedTuple

from ecoexplore.formats.sources import SourceText, Span
from ecoexplore.formats.tables import SETTINGS

_NAMED_KEYS = ("spelling", "description", "symbol", "range", "plane", "temporary")
_REMARK = re.compile(
    rf"^[ \t]*#:[ \t]*(?P<key>{'|'.join([*SETTINGS, *_NAMED_KEYS])})(?:[ \t]+(?P<name>\w+))?[ \t]*="
    r"(?P<value>.*(?:\n\s*#\+.*)*)",
    re.MULTILINE,
)
# Remarks are wrapped at this width, because XPPAUT reads 1,024 bytes of a line and takes the rest for a new line.
_WIDTH = 116


class Remark(NamedTuple):
    """One remark. `name` is the name that it is about, or the key itself if it is about the whole model."""

    key: str
    name: Span
    value: Any


def remark_lines(key: str, value: Any, name: str = "") -> list[str]:
    """Return the comment lines that hold one remark."""
    # The reader would change unusual blanks and the Unicode minus sign, if they were not escaped.
    is_plain = str(value).isprintable() and "\N{MINUS SIGN}" not in str(value)
    subject = f"{key} {name}" if name else key
    text = f"{subject} = {json.dumps(value, ensure_ascii=not is_plain)}"
    # Editors strip blanks from the ends of lines, so none is left there.
    pieces = re.findall(rf".{{0,{_WIDTH - 1}}}[^ ]| {{1,{_WIDTH}}}", text)
    return [f"#{'+' if position else ':'} {piece}" for position, piece in enumerate(pieces)]


def remarks(source: SourceText) -> list[Remark]:
    """Return the remarks in a file. A value that does not look like JSON is taken as plain text."""
    found = []
    for match in _REMARK.finditer(source.text):
        name = source.span(*match.span("name" if match["name"] else "key"))
        if bool(match["name"]) != (match["key"] in _NAMED_KEYS):
            continue
        lines = [line.strip() for line in match["value"].split("\n") if line.strip()]
        text = re.sub(r"\n#\+[ \t]?", "", "\n".join(lines))
        try:
            value = json.loads(text, strict=False)
        except (ValueError, RecursionError):
            if text.startswith(('"', "[", "{")):
                raise name.mistake("The value of this `#:` line is not valid JSON.") from None
            value = text
        found.append(Remark(match["key"], name, value))
    return found
