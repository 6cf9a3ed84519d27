"""The text of titles, axis labels and legends.

A label mixes typeset names with a user's own text, which matplotlib must never read as mathematics. `Markup` marks what
is ready for matplotlib, and everything else is escaped on its way in. String methods and f-strings drop that mark, so
labels are put together with `joined` and wrapped with `filled`.
"""

import json
import re
from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ecoexplore.model.symbol_syntax import plain_symbol
from ecoexplore.model.symbols import symbol_of
from ecoexplore.plot.appearance.canvas import current_layout, own_figure
from ecoexplore.results.recorded_symbols import recorded_symbols
from ecoexplore.results.regime_counts import outcome_label
from ecoexplore.results.regimes import Outcome
from ecoexplore.results.unfinished import is_unfinished

# Lengths are in characters.
MAX_TEXT = 200  # a longer name would squeeze the axes to nothing
MAX_DESCRIPTION = 45  # a longer description would run past the ends of its axis
PANEL_LINE = 18  # so much text fits along the height of one of several panels
DIGITS = 4  # of a parameter's value

_MATH = re.compile(r"(?<!\\)\$([^$]+)\$")
# In a line that holds mathematics, matplotlib neither joins letters, nor writes from right to left, nor looks for a
# missing letter in the user's other fonts. That does for Latin, Greek, Cyrillic and signs, but not for other scripts.
_OTHER_SCRIPT = re.compile("[^\x00-\u052f\u1e00-\u2bff]")
# This stands for a state's name within a label. No word of a label holds it.
_STATE_NUMBER = re.compile(r"<(\d+)>")


class Markup(str):
    """Text that is safe for matplotlib. Its mathematics holds no spaces, and its other dollar signs are escaped."""

    __slots__ = ()


def literal_text(text: object) -> Markup:
    """Return text that matplotlib shows as it is written, never as mathematics. `Markup` is returned as it is."""
    if isinstance(text, Markup):
        return text
    shown = "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in str(text))
    if len(shown) > MAX_TEXT:
        shown = shown[: MAX_TEXT - 1] + "…"
    return Markup(shown.replace("$", r"\$"))


def joined(parts: Iterable[object], separator: str = "") -> Markup:
    """Return the parts as one label, in which those that are not `Markup` are shown as they are written.

    Beside text in a script such as Arabic or Chinese, symbols become plain text, so that the script is set correctly.
    """
    text = ""
    for position, part in enumerate(parts):
        for piece in (literal_text(separator if position else ""), literal_text(part)):
            # A final backslash would escape the dollar sign that opens a symbol.
            text += " " + piece if text.endswith("\\") and piece.startswith("$") else piece
    return Markup("\n".join(_without_math(line) if _OTHER_SCRIPT.search(line) else line for line in text.split("\n")))


def _without_math(text: str) -> str:
    return _MATH.sub(lambda math: plain_symbol(math[1]), text)


def plain_text(text: str) -> str:
    """Return a label on one line and without mathematics, for a reader other than matplotlib."""
    return " ".join(_without_math(literal_text(text)).replace(r"\$", "$").split())


def visible_length(text: str) -> int:
    """Return about how many characters a reader sees in one line of `Markup`."""
    shown = _MATH.sub(lambda math: re.sub("[_^]", "", plain_symbol(math[1])), text)
    return len(shown.replace(r"\$", "$"))


def filled(text: str, width: int, indent: str = "") -> Markup:
    """Break a label at its spaces into lines of about `width` visible characters, with `indent` before the later ones.

    The label's own line breaks are kept, and a longer word is left whole.
    """
    lines = []
    for paragraph in literal_text(text).split("\n"):
        line, *words = paragraph.split(" ")
        for word in words:
            if line.strip() and word and visible_length(f"{line} {word}") > width:
                lines.append(line.rstrip())
                line = indent + word
            else:
                line += f" {word}"
        lines.append(line)
    return Markup("\n".join(lines))


def true_name(coordinate: xr.DataArray) -> str:
    """Return the model's name for a coordinate, such as "A[0,1]", which its dimension may have had to change."""
    return str(coordinate.attrs.get("long_name", coordinate.name))


def description_of(result: xr.Dataset, name: str) -> str | None:
    """Return the model's description of a state or a parameter, if the result records one."""
    return json.loads(result.attrs.get("descriptions", "{}")).get(name)


def _typeset(name: str, symbols: Mapping[str, object]) -> Markup:
    symbol = symbol_of(name, symbols)
    if not symbol:
        return literal_text(name)
    # Mathtext takes calligraphic letters and primes from fonts with codes of their own, so that the text of a PDF or an
    # SVG file would hold other characters. These forms look alike and have Unicode's codes.
    symbol = symbol.replace(r"\mathcal", r"\mathscr").replace(r"\prime", "\N{PRIME}")
    return Markup("$" + re.sub(r"\^\{(′+)\}$", r"\1", symbol) + "$")


def typeset(result: xr.Dataset | xr.DataArray, name: str) -> Markup:
    """Return the name of a state, a parameter or an observable as its symbol, or as text if it is a word."""
    return _typeset(name, recorded_symbols(result))


def _described(name: str, symbols: Mapping[str, object], description: str | None) -> Markup:
    fits = description and description != name and len(description) <= MAX_DESCRIPTION
    return joined([description, _typeset(name, symbols)], ", ") if fits else _typeset(name, symbols)


def quantity_label(result: xr.Dataset, name: str, *, wrap: bool = False) -> Markup:
    """Return a label for a state or a parameter, such as "attack rate, $c$". With `wrap` it fits a small panel."""
    label = _described(name, recorded_symbols(result), description_of(result, name))
    return filled(label, PANEL_LINE) if wrap else label


def axis_label(coordinate: xr.DataArray) -> Markup:
    """Return a label for an axis of the grid, such as "attack rate, $c$"."""
    name = true_name(coordinate)
    return _described(name, {name: coordinate.attrs.get("symbol")}, coordinate.attrs.get("description"))


def outcome_text(outcome: Outcome, result: xr.Dataset) -> Markup:
    """Return the label of one attractor with its states typeset, such as "cycle: $x$, $y$"."""
    states = [str(name) for name in np.atleast_1d(result["state"].values)]
    symbols = recorded_symbols(result)
    # A name may hold anything, so the label is made for numbered states, and the names are put in afterwards.
    numbered = xr.Dataset(coords={"state": [f"<{number}>" for number in range(len(states))]}, attrs=result.attrs)
    pieces = _STATE_NUMBER.split(outcome_label(outcome, numbered))
    return joined(_typeset(states[int(piece)], symbols) if odd % 2 else piece for odd, piece in enumerate(pieces))


def setting_text(result: xr.Dataset | xr.DataArray, name: str, value: float, digits: int = DIGITS) -> Markup:
    """Return a name with its value, such as "$k$ = 2"."""
    mantissa, _, exponent = f"{value:.{digits}g}".partition("e")
    power = [" × ", power_of_ten(int(exponent))] if exponent else []
    return joined([typeset(result, name), " = ", mantissa.replace("-", "\N{MINUS SIGN}"), *power])


def power_of_ten(exponent: int) -> Markup:
    """Return 10 to that power, typeset."""
    return Markup(f"$10^{{{exponent}}}$")


def slice_phrases(result: xr.Dataset | xr.DataArray) -> list[Markup]:
    """Return a phrase such as "$k$ = 2" for each value at which the result was sliced."""
    return [
        setting_text(result, true_name(coordinate), coordinate.item())
        for coordinate in result.coords.values()
        if coordinate.ndim == 0 and coordinate.dtype.kind in "fiu"
    ]


def add_title(ax: Axes, result: xr.Dataset | xr.DataArray) -> None:
    """Name the model, the values at which the result was sliced, and the end of a transient.

    The model is left out if the figure is the caller's, or has a width and so is bound for a page with a caption.
    A result that a time limit has cut short is called unfinished, since what the figure lacks may not show otherwise.
    """
    model = result.attrs.get("model", "model")  # "model" is also the name of a model that was given none
    is_named = model != "model" and own_figure(ax) and current_layout().width is None
    phrases = [str(model)] if is_named else []
    phrases.extend(slice_phrases(result))
    if isinstance(until := result.attrs.get("until"), float | np.floating):
        phrases.append(joined(["up to ", setting_text(result, "t", float(until))]))
    if is_unfinished(result):
        phrases.append("unfinished")
    if phrases:
        ax.set_title(joined(phrases, ", "), fontsize="medium")
