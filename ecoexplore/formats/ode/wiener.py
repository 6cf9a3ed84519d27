"""Read the `wiener` names of an .ode file as white noise.

At each step XPPAUT gives such a name the value N(0, 1)/sqrt(dt) (`set_wieners` in its markov.c). Euler's method is then
Euler-Maruyama, whose limit is Itô's equation. A method of higher order holds the value through its stages, and so tends
to Stratonovich's equation.
"""

import re

from ecoexplore.formats.formulas.definitions import Definitions
from ecoexplore.formats.formulas.noise_terms import differential, split_noise
from ecoexplore.formats.formulas.resolving import Resolver
from ecoexplore.formats.ode.values import XPP_NAME
from ecoexplore.formats.sources import Span
from ecoexplore.model.expressions.substitution import states_in


def wiener_names(text: Span) -> list[Span]:
    """Return the names in the rest of a line `wiener w1, w2`. XPPAUT overwrites any value that they are given."""
    names = []
    for match in re.finditer(r"([^\s,=]+)(?:\s*=\s*[^\s,]*)?", text.text):
        if not re.fullmatch(XPP_NAME, match[1]):
            raise text.mistake("Write this as a list of names, as in `wiener w1, w2`.", match.start())
        names.append(text.group(match, 1))
    return names


def add_wiener_names(definitions: Definitions, names: list[Span]) -> None:
    """Let formulas read the names as white noise."""
    leaves = {name.text.lower(): differential(name.text.lower()) for name in names}
    definitions.language = definitions.language._replace(constants={**definitions.language.constants, **leaves})


def check_wiener_names(definitions: Definitions, names: list[Span]) -> None:
    """Refuse a name that is defined as something else too, and noise in a model whose states jump."""
    for name in names:
        if definitions.find(name.text):
            raise name.mistake(f"{name.text!r} is defined twice: here as noise, and as something else.")
        if definitions.jumps:
            raise name.unsupported(f"noise (wiener) together with {definitions.jumps}")


def set_wiener_noise(resolver: Resolver, names: list[Span], method: Span | None) -> None:
    """Move the noise out of the rates of a resolved system. `method` is the value of `@ meth`."""
    split_noise(resolver, list(dict.fromkeys(differential(name.text.lower()) for name in names)))
    # The two equations differ only where a coefficient reads a state that the same source drives.
    differs = any(not states_in(column.values()).isdisjoint(column) for column in resolver.system.noise)
    if differs and not (method and method.text[0] in "eE"):
        names[0].warn(
            "This noise is taken in Itô's sense, though XPPAUT tends to Stratonovich's unless it has `@ meth=euler`."
        )
