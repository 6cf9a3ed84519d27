"""An MkDocs hook that writes the API reference from the docstrings of the public names."""

import enum
import html
import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import ecoexplore as eco

MARKER = "<!-- reference -->"
SECTIONS = {"Args:": "Arguments", "Returns:": "Returns", "Raises:": "Raises"}


def on_page_markdown(markdown: str, **context: Any) -> str:
    """Put the reference in place of the marker."""
    return markdown.replace(MARKER, "\n\n".join(_reference())) if MARKER in markdown else markdown


def _reference() -> Iterator[str]:
    for module, prefix in ((eco, ""), (eco.plot, "plot."), (eco.catalog, "catalog.")):
        yield f"## {module.__name__}"
        for name in module.__all__:
            if not inspect.ismodule(member := getattr(module, name)):
                yield from _entry(prefix + name, member, "###")


def _entry(name: str, member: Any, heading: str) -> Iterator[str]:
    yield f'{heading} `{name}` {{ id="{name}" }}'
    if isinstance(member, enum.EnumType):
        yield from _docstring(name, member)
        yield ", ".join(f"`{flag.name}` ({flag.value})" for flag in member)
        return
    is_error = inspect.isclass(member) and issubclass(member, Exception)
    if callable(member) and not is_error:
        yield f"```python\n{_signature(name, member)}\n```"
    yield from _docstring(name, member)
    if inspect.isclass(member):
        for key, value in vars(member).items():
            if not key.startswith("_"):
                yield from _entry(f"{name}.{key}", value, heading + "#")


def _signature(name: str, function: Any) -> str:
    given = inspect.signature(function).parameters.values()
    bare = inspect.Signature([one.replace(annotation=one.empty) for one in given if one.name != "self"])
    return textwrap.fill(f"{name}{bare}", 80, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False)


def _docstring(name: str, member: Any) -> Iterator[str]:
    if not member.__doc__:
        raise ValueError(f"The public name {name} has no docstring.")
    for paragraph in inspect.cleandoc(member.__doc__).split("\n\n"):
        first, _, rest = paragraph.partition("\n")
        if first.startswith(">>> "):
            yield f"```python\n{paragraph}\n```"
        elif first in SECTIONS:
            yield f"**{SECTIONS[first]}**"
            yield "\n".join(map(_item, re.split(r"\n(?=\S)", textwrap.dedent(rest))))
        else:
            yield _prose(paragraph)


def _item(text: str) -> str:
    return "- " + _prose(re.sub(r"^(\w+(?:, \w+)*):", r"`\1`:", " ".join(text.split())))


def _prose(text: str) -> str:
    """Escape what lies outside code spans, so that a `<` in a sentence is not read as markup."""
    return "`".join(part if at % 2 else html.escape(part, quote=False) for at, part in enumerate(text.split("`")))
