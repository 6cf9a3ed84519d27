"""Lay out the sections' blocks as one HTML page that needs nothing outside itself."""

import base64
import functools
import hashlib
import mimetypes
from collections import Counter
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import NamedTuple

import jinja2
from markupsafe import Markup

from ecoexplore.reports.elements import Block, KeyResult, Pending, Picture, Table
from ecoexplore.reports.exports import file_stem, files_of
from ecoexplore.reports.marked_names import unmarked
from ecoexplore.reports.phrases import formatted, listed
from ecoexplore.reports.typesetting import typeset, with_typeset_names

MAX_ROWS = 200  # the page shows so many rows of a table, and the table's files hold them all
MAX_NARROW_COLUMNS = 4  # a table with no more columns fits half of a wide screen


class NumberedBlock(NamedTuple):
    """A block with its files and, if it is a figure or a table, its number."""

    block: Block
    class_name: str  # by which the template chooses how to show it
    label: str  # such as "Figure 3"
    anchor: str
    files: dict[str, bytes]


def numbered(
    sections: Mapping[str, Sequence[Block]], symbols: Mapping[str, str] | None = None
) -> dict[str, list[NumberedBlock]]:
    """Return each section's blocks, with the figures and the tables numbered through the whole report."""
    counts: Counter[str] = Counter()

    def with_number(block: Block) -> NumberedBlock:
        label = ""
        stem = ""
        if isinstance(block, Picture | Table):
            word = "Figure" if isinstance(block, Picture) else "Table"
            counts[word] += 1
            label = f"{word} {counts[word]}"
            stem = file_stem(word, counts[word], block.name)
        return NumberedBlock(block, type(block).__name__, label, stem, files_of(block, stem, symbols))

    return {title: [with_number(block) for block in blocks] for title, blocks in sections.items()}


def _data_url(name: str, content: bytes) -> str:
    return f"data:{mimetypes.guess_type(name)[0] or 'text/plain'};base64,{base64.b64encode(content).decode()}"


def _rows(items: Sequence[NumberedBlock]) -> list[list[NumberedBlock]]:
    """Group neighbouring narrow blocks, which stand side by side on a wide screen. Findings go to the summary."""
    rows: list[list[NumberedBlock]] = []
    for item in items:
        if rows and _is_narrow(rows[-1][-1].block) and _is_narrow(item.block):
            rows[-1].append(item)
        elif not isinstance(item.block, KeyResult):
            rows.append([item])
    return rows


def _is_narrow(block: Block) -> bool:
    if isinstance(block, Picture):
        return not block.cells  # the map needs the room beside it for the trajectory that a click shows
    return isinstance(block, Table) and len(block.headers) <= MAX_NARROW_COLUMNS


def _asset(name: str) -> str:
    return (resources.files("ecoexplore.reports") / "assets" / name).read_text("utf-8")


@functools.lru_cache(1)  # The page is written again after each section.
def _template(symbols: tuple[tuple[str, str], ...]) -> jinja2.Template:
    """Return the page's template, which typesets names by these pairs of a name and its symbol."""
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["names"] = functools.partial(with_typeset_names, symbols=dict(symbols))
    environment.filters["unmarked"] = unmarked
    functions = {"formatted": formatted, "typeset": typeset, "data_url": _data_url, "rows": _rows}
    return environment.from_string(_asset("page.html"), functions)


def html_page(
    title: str,
    citation: str,
    sections: Mapping[str, Sequence[NumberedBlock]],
    symbols: Mapping[str, str] | None = None,
    to_come: Sequence[str] = (),
) -> str:
    """Return the page. Its content security policy lets it run only its own script, and fetch nothing.

    It says that it is unfinished if a block is pending, or if `to_come` holds the titles of further sections.
    """
    blocks = [item.block for items in sections.values() for item in items]
    lacking = [block.what for block in blocks if isinstance(block, Pending)] + list(to_come)
    style = _asset("page.css")
    script = _asset("page.js")
    return _template(tuple((symbols or {}).items())).render(
        title=title,
        citation=citation,
        sections=sections,
        lacking=listed([f"“{name}”" for name in lacking]),
        has_examples=any(isinstance(block, Picture) and block.regime is not None for block in blocks),
        max_rows=MAX_ROWS,
        style=Markup(style),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
