"""Convert LaTeX to MathML, which browsers typeset with no script, font or network."""

import functools
import html
import re
from collections.abc import Mapping
from xml.etree.ElementTree import Element

from latex2mathml.converter import convert_to_element
from markupsafe import Markup, escape

from ecoexplore.reports.marked_names import split_at_names

# A formula may hold a user's names, so only these parts of MathML reach the page.
SAFE_TAGS = re.compile("m(frac|i|n|o|over|root|row|space|sqrt|style|sub|subsup|sup|table|td|text|tr|under|underover)")
SAFE_ATTRIBUTES = ("accent", "fence", "form", "linethickness", "lspace", "mathvariant", "rspace", "stretchy", "width")
BREAK_BEFORE = frozenset("=+−<>≤≥∧∨")  # a line may end before one of these
MAX_FORMULA_LENGTH = 20_000  # characters; nobody reads a longer formula
CACHED_FORMULAS = 2048  # the page is written again after each section, with all the formulas that it had


def _text(element: Element) -> str:
    return html.unescape(element.text or "")


def _serialised(element: Element) -> str:
    """Return an element as markup, with its text escaped and only the safe tags and attributes."""
    tag = element.tag if SAFE_TAGS.fullmatch(element.tag) else "mrow"
    attributes = "".join(
        f' {name}="{escape(element.attrib[name])}"' for name in SAFE_ATTRIBUTES if name in element.attrib
    )
    if tag == "mo" and _text(element) in ("(", ")", "[", "]") and "fence" not in element.attrib:
        attributes = ' stretchy="false"'  # only \left and \right should grow to the height of the whole formula
    return f"<{tag}{attributes}>{escape(_text(element))}{''.join(map(_serialised, element))}</{tag}>"


def with_typeset_names(text: str, symbols: Mapping[str, str]) -> Markup:
    """Return a sentence or a table's cell, escaped, with each of its marked names as its symbol."""
    return Markup().join(_inline(symbol, words) if symbol else words for words, symbol in split_at_names(text, symbols))


@functools.lru_cache(CACHED_FORMULAS)
def _inline(symbol: str, name: str) -> Markup:
    """Return a symbol for use within a line of text, or the name if the converter cannot set it."""
    try:
        (row,) = convert_to_element(symbol)
    except Exception:  # the converter's errors have no class in common
        return escape(name)
    return Markup(f'<math class="name">{"".join(map(_serialised, row))}</math>')


@functools.lru_cache(CACHED_FORMULAS)
def typeset(latex: str) -> Markup:
    """Return the formula as a row of `math` elements, since a browser wraps between those but not within one."""
    if len(latex) > MAX_FORMULA_LENGTH:
        return Markup("<em>This formula is too long to show.</em>")
    try:
        (row,) = convert_to_element(latex)
    except Exception:  # the converter's errors have no class in common
        return Markup("<code>{}</code>").format(latex)
    pieces: list[list[str]] = [[]]
    expects_operand = True  # a sign here is unary, as at the start or after another sign, and no line ends before it
    for element in row:
        is_sign = element.tag == "mo" and _text(element) in BREAK_BEFORE
        if is_sign and not expects_operand:
            pieces.append(["<mi></mi>"])  # an empty operand keeps the spacing of a sign between two terms
        elif is_sign:
            element.set("form", "prefix")
        pieces[-1].append(_serialised(element))
        if element.tag == "mo" and _text(element) == ",":
            pieces.append([])
        expects_operand = is_sign or not pieces[-1]
    return Markup("<wbr>".join(f'<math displaystyle="true">{"".join(piece)}</math>' for piece in pieces))
