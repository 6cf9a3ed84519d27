"""Rewrite difference equations, as in x(t+1) = ..., x[n+1] = ... or x_{t+1} = ..., in the plain names of the states."""

import re
from collections.abc import Callable, Collection
from typing import NamedTuple

from ecoexplore.formats.formulas.grammar import NAME
from ecoexplore.formats.sources import Span

# The letters that count the steps, and the same as subscripts.
_INDICES = "tnkij"
_SUBSCRIPTS = "ₜₙₖᵢⱼ"
_SUBSCRIPT_LETTERS = str.maketrans(f"{_SUBSCRIPTS}₊₋₁₂₃", f"{_INDICES}+-123")
_STEP = rf"\s*(?:[{_INDICES}](?:\s*[-+–]\s*\d{{1,9}})?|1\s*\+\s*[{_INDICES}])\s*"
# A name at some step: x(t), x[t], x_{t}, x_(t), x_t or xₜ. The last two are names themselves, so `name` is lazy.
_AT_STEP = re.compile(
    rf"`[^`]*`(?![(\[_])|(?<![\w.])(?P<name>`[^`]+`|{NAME}?)"
    rf"(?:_?\((?P<round>{_STEP})\)|\[(?P<square>{_STEP})\]|_\{{(?P<curly>{_STEP})\}}"
    rf"|_(?P<bare>[{_INDICES}])(?![\w(\[])|(?P<low>[{_SUBSCRIPTS}](?:[₊₋][₁₂₃])?)(?!\w))"
)
# No real left side is longer than this, and the bound keeps the search quick.
_LONGEST_LEFT = 200


class NextValue(NamedTuple):
    """The left side of a difference equation: the name of its state, and the letter that counts the steps."""

    state: Span
    letter: str


def next_value(left: Span) -> NextValue | None:
    """Return the parts of a left side such as x(t+1), or None if it has another form."""
    match = _AT_STEP.fullmatch(left.text[:_LONGEST_LEFT])
    if not match or not match["name"] or _step(match)[1] != 1:
        return None
    return NextValue(left.group(match, "name"), _step(match)[0])


def next_value_name(state: str) -> str:
    """Return the name of the expression that holds a state's next value, for equations that read it."""
    return f"{state}(t+1)"


def without_steps(formula: Span, states: Collection[str], defined: Collection[str], key: Callable[[str], str]) -> Span:
    """Return a formula with x in place of x(t), and with the name of its next value in place of x(t+1).

    `states` and `defined` hold the keys of the states and of all names that the model defines.
    """

    def rewritten(match: re.Match[str]) -> str:
        name = (match["name"] or "").strip("`")
        if key(name) not in states or key(match[0]) in defined:
            return match[0]
        offset = _step(match)[1]
        if offset not in (0, 1):
            advice = f"An earlier value can be a state of its own, as in previous(t+1) = {name}(t)."
            raise formula.unsupported(f"a delay ({match[0]})", match.start(), advice)
        return f"`{next_value_name(name)}`" if offset else match["name"]

    return formula.substituted(_AT_STEP, rewritten)


def _step(match: re.Match[str]) -> tuple[str, int]:
    """Return the letter that counts the steps in a match of `_AT_STEP`, and the number that is added to it."""
    text = "".join(match[match.lastgroup or 0].translate(_SUBSCRIPT_LETTERS).replace("–", "-").split())
    return (text[-1], 1) if text[0] == "1" else (text[0], int(text[1:] or 0))
