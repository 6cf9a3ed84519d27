"""The table of definitions that a reader fills in, before any formula is parsed or any name is looked up."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from ecoexplore.formats.formulas.functions import Function
from ecoexplore.formats.formulas.grammar import Syntax
from ecoexplore.formats.sources import Span
from ecoexplore.model.expressions.tree import Node
from ecoexplore.model.source_checks import MAX_STATES

# The most names, numbers and operations in a whole model, with its functions and sums written out. A dense community
# of 100 species has 40,000, and takes minutes to compile.
MAX_TERMS = 100_000
TOO_MANY_TERMS = f"The model is too large: written out, its formulas pass the limit of {MAX_TERMS:,} terms."
# Parameters must be finite, so this replaces an infinite one. It can be multiplied by 1e8 without overflow.
_INSTEAD_OF_INFINITY = 1e300

DefinitionKind = Literal["state", "parameter", "derived parameter", "expression", "function"]

_TERM = re.compile(r"[\w.]+|[-+*/^<>&|(]")


class Formula(NamedTuple):
    """The text of a formula, and its syntax tree if the reader has that already."""

    span: Span
    syntax: Syntax | None = None

    @classmethod
    def of(cls, value: float, place: Span) -> "Formula":
        """Return the formula that is a plain number."""
        return cls(place, Syntax("number", value=value))


class Definition(NamedTuple):
    """One name that a model defines.

    Attributes:
        kind: What the name stands for.
        name: The name that the Model will use.
        place: The name as the file spells it, with its position.
        formula: The rate of a state or, in a map, its next value, or the body of an expression or a function. The
            formula of a derived parameter is evaluated once, at time 0. That of a free parameter is unused.
        arguments: The names of a function's arguments.
    """

    kind: DefinitionKind
    name: str
    place: Span
    formula: Formula
    arguments: tuple[str, ...] = ()


class Language(NamedTuple):
    """The rules for formulas that differ between file formats.

    Attributes:
        parse: The parser of one formula.
        key: The canonical form of a name, such as its lower case. Two names with the same key are the same name.
        constants: The built-in names, such as t and pi, by key. A model's own definition hides them.
        functions: The built-in functions, by key.
    """

    parse: Callable[[Span], Syntax]
    key: Callable[[str], str]
    constants: Mapping[str, Node]
    functions: Mapping[str, Function]


@dataclasses.dataclass
class Definitions:
    """Everything that a reader has found in one model's text.

    `values`, `functions`, `macros` and `initial` are indexed by `language.key(name)`, and the other tables by the name
    itself. `values` holds every definition that is not a function. `origin` is what error messages call the model. A
    `domain` or `period` of None is to be inferred, and a `period` of False means that there is none. `jumps` names
    what the model has that cannot go with delays or noise, such as "events".
    """

    language: Language
    origin: str
    values: dict[str, Definition] = dataclasses.field(default_factory=dict)
    functions: dict[str, Definition] = dataclasses.field(default_factory=dict)
    # A macro's `build(resolver, call, scope)` receives the syntax of the call, and resolves the arguments itself.
    macros: dict[str, Function] = dataclasses.field(default_factory=dict)
    parameters: dict[str, Any] = dataclasses.field(default_factory=dict)
    initial: dict[str, Formula] = dataclasses.field(default_factory=dict)
    observables: dict[str, Formula] = dataclasses.field(default_factory=dict)
    domain: str | None = None
    period: Formula | Literal[False] | None = None
    discrete: bool = False
    jumps: str = ""
    name: str = "model"
    descriptions: dict[str, str] = dataclasses.field(default_factory=dict)
    symbols: dict[str, str] = dataclasses.field(default_factory=dict)
    ranges: dict[str, Any] = dataclasses.field(default_factory=dict)
    plane: dict[str, Any] = dataclasses.field(default_factory=dict)
    citation: str = ""
    notes: list[str] = dataclasses.field(default_factory=list)
    # The full name, by key, wherever the file's format could not spell it.
    spellings: dict[str, str] = dataclasses.field(default_factory=dict)
    _names: set[str] = dataclasses.field(default_factory=set)
    _terms: int = 0
    _states: int = 0

    def formula(self, span: Span) -> Formula:
        """Return a formula to be parsed later. Its terms are counted now, to refuse too large a model at once."""
        self._terms += len(_TERM.findall(span.text))
        if self._terms > MAX_TERMS:
            raise span.mistake(TOO_MANY_TERMS)
        return Formula(span)

    def add(self, kind: DefinitionKind, place: Span, formula: Formula, arguments: tuple[str, ...] = ()) -> Definition:
        """Define the name that is the text of `place`, and return its definition."""
        key = self.language.key(place.text)
        table = self.functions if kind == "function" else self.values
        if first := table.get(key):
            where = f" on line {first.place.line}" if first.place.source.is_file else ""
            case = f", spelled {first.place.text!r}" if first.place.text != place.text else ""
            raise place.mistake(
                f"{place.text!r} is defined twice: here as {_with_article(kind)}, "
                f"and{where} as {_with_article(first.kind)}{case}. Remove or rename one of them."
            )
        if len(set(map(self.language.key, arguments))) < len(arguments):
            raise place.mistake(f"The function {place.text!r} has two arguments of the same name.")
        self._states += kind == "state"
        if self._states > MAX_STATES:
            raise place.mistake(f"The model has too many states; the limit is {MAX_STATES}.")
        name = self.spellings.get(key, place.text)
        if kind != "function":
            if name in self._names:
                raise place.mistake(f"{place.text!r} is to be spelled {name!r}, but so is another name.")
            self._names.add(name)
        table[key] = Definition(kind, name, place, formula, arguments)
        return table[key]

    def add_parameter(self, place: Span, value: Any) -> Definition:
        """Define a free parameter, whose value is a number or an array."""
        definition = self.add("parameter", place, Formula(place))
        if np.isnan(value).any():
            raise place.mistake(f"The parameter {place.text!r} is NaN. Give it a number.")
        if np.isinf(value).any():
            held = f"{_INSTEAD_OF_INFINITY:g}"
            self.notes.append(f"The parameter {definition.name} is given as infinite, and is held as {held}.")
            value = np.nan_to_num(value, posinf=_INSTEAD_OF_INFINITY, neginf=-_INSTEAD_OF_INFINITY)
        self.parameters[definition.name] = value
        return definition

    def find(self, name: str) -> Definition | None:
        """Return the state, parameter or expression of that name, or None."""
        return self.values.get(self.language.key(name))

    def of_kind(self, *kinds: str) -> list[Definition]:
        """Return the definitions of those kinds, in the order in which they were made."""
        return [definition for definition in self.values.values() if definition.kind in kinds]


def _with_article(kind: str) -> str:
    return f"an {kind}" if kind == "expression" else f"a {kind}"
