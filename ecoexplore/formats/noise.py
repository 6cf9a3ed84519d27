"""Read the noise of a TOML file or of `from_equations`: equations such as dx = f dt + g dW, and the table of noise."""

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from ecoexplore.formats.formulas.equation_kinds import DERIVATIVE, STRATONOVICH, refusal
from ecoexplore.formats.formulas.grammar import NAME, TYPOGRAPHY
from ecoexplore.formats.formulas.noise_terms import TIME_STEP, differential, split_noise
from ecoexplore.formats.formulas.resolving import Resolver
from ecoexplore.formats.items import Item, formula_of, state_name, with_formula
from ecoexplore.formats.maps import Tables
from ecoexplore.formats.sources import Span
from ecoexplore.model.expressions.delays import delays_in
from ecoexplore.model.expressions.tree import Node

_OF_TIME = r"\s*\(\s*t\s*\)"
# The left side dx, dx(t) or dX_t.
_LEFT = re.compile(rf"d\s*(?P<name>{NAME})(?:{_OF_TIME})?")
# The increment of the time or of a Wiener process: dt, dW, dW1, dB_2, dW_S, dW_{1}, dW₁, dW_t or dW(t). With /dt it is
# white noise.
_DIFFERENTIAL = re.compile(
    r"`[^`]*`|(?<![\w.])(?P<word>dt|d(?P<source>[WBZw](?:_\{[\w, ]{1,20}\}|_\w+|[\d₀-₉]+(?:_t)?|[^\W\d]|)))(?!\w)"
    rf"(?:{_OF_TIME})?(?P<white>\s*/\s*dt(?!\w))?"
)
_CIRCLE = re.compile(r"(?:[∘◦○°]|\\circ|\so\s)\s*d[WBZw]")
# The factor before a differential is sought within this many characters.
_LOOK_BACK = 100


class Differentials(NamedTuple):
    """What `as_rates` has found in a model's equations.

    Attributes:
        leaves: The tree for each name that now stands for dt or a Wiener increment.
        states: The states whose equations are written in differentials.
    """

    leaves: dict[str, Node]
    states: set[str]


def differential_state(equation: Item, is_defined: Callable[[str], bool], started: Collection[str]) -> Span | None:
    """Return the state of an equation such as dx = f dt + g dW, or None if it is an equation of another form.

    `started` holds the names that have initial values, which tell whether the state of dX_t is X or X_t.
    """
    left, right = equation
    match = _LEFT.fullmatch(left.text)
    if not match or not isinstance(right, Span) or (left.text in started and match["name"] not in started):
        return None
    found = (each for each in _DIFFERENTIAL.finditer(right.text) if each["word"] and not each["white"])
    if all(is_defined(each["word"]) for each in found):
        return None
    name = left.group(match, "name")
    return name[:-2] if name.text.endswith("_t") and name.text not in started else name


def as_rates(tables: Tables, key: Callable[[str], str]) -> tuple[Tables, Differentials]:
    """Return the tables with plain states on the left of stochastic equations, and products on their right.

    A name that the model defines is never a Wiener increment. Nor is one in an ordinary equation, unless it has the
    form dW/dt, so that a forgotten parameter dB is not taken for noise.
    """
    started = {item.name.text for item in tables.get("states", [])}
    named = (item.name.text for table in ("parameters", "expressions", "states") for item in tables.get(table, []))
    defined = set(map(key, named))
    equations = tables.get("equations", [])
    states = [differential_state(item, lambda name: key(name) in defined, started) for item in equations]
    names = {key(left_state(state or item.name)) for item, state in zip(equations, states)}
    found = Differentials({}, {state.text for state in states if state})

    def rewritten(formula: Span, in_differentials: bool) -> Span:
        def leaf_name(match: re.Match[str]) -> str:
            if match["word"] == "dt" and in_differentials and "dt" in defined:
                raise formula.mistake("Here dt is the differential of the time. Rename the other 'dt'.", match.start())
            if not match["word"] or key(match["word"]) in defined | names or not (in_differentials or match["white"]):
                return match[0]
            if match["white"] and (not match["source"] or key(match["source"]) in names or "dt" in defined):
                return match[0]
            if match["source"] and key(_source_name(match["source"])) in names:
                raise formula.mistake(f"{match['source']!r} is a state. Give the noise another name.", match.start())
            if match["white"] and in_differentials:
                raise formula.mistake(f"In an equation of differentials, write {match['word']} alone.", match.start())
            leaf = differential(_source_name(match["source"])) if match["source"] else TIME_STEP
            found.leaves[f"<d{leaf.value or 't'}"] = leaf
            before = formula.text[max(match.start() - _LOOK_BACK, 0) : match.start()]
            sign = "*" if re.search(r"[\w.)\]}`]$", before.rstrip()) else ""
            return f"{sign}`<d{leaf.value or 't'}`"

        if circle := _CIRCLE.search(formula.text):
            raise refusal(formula, STRATONOVICH, circle.start())
        return formula.substituted(_DIFFERENTIAL, leaf_name)

    result = dict(tables)
    result["equations"] = [
        Item(state or name, rewritten(value, bool(state)) if isinstance(value, Span) else value)
        for (name, value), state in zip(equations, states)
    ]
    subscripted = {f"{key(name)}_t" for name in found.states} - defined - names
    if subscripted:

        def plain(formula: Span) -> Span:
            words = re.compile(rf"`[^`]*`|(?<![\w.]){NAME}")
            return formula.substituted(words, lambda word: word[0][:-2] if key(word[0]) in subscripted else word[0])

        for table in ("equations", "expressions", "observables"):
            result[table] = [Item(name, with_formula(value, plain)) for name, value in result.get(table, [])]
    return result, found


def left_state(left: Span) -> str:
    """Return the state that a left side such as x, x' or dx/dt names."""
    match = DERIVATIVE.fullmatch(left.text.translate(TYPOGRAPHY))
    return match[1] or match[2] if match else left.text.strip("`")


def _source_name(spelling: str) -> str:
    """Return one name for the spellings of a Wiener process, such as W1 for W_1, W₁, W_{1,t} and W1_t."""
    bare = re.sub(r"[{} ]", "", unicodedata.normalize("NFKC", spelling))
    return re.sub(r"[_,]t$|(?<=^[WBZw])t$|[_,]", "", bare)


def set_noise(resolver: Resolver, differentials: Differentials, table: list[Item]) -> None:
    """Store the noise of a resolved system, from its equations or from the entries of its table of noise.

    An entry is a state's coefficient of a Wiener process of its own, or a table of coefficients by the process.
    """
    system = resolver.system
    if differentials.leaves:
        sources = [leaf for leaf in differentials.leaves.values() if leaf is not TIME_STEP]
        split_noise(resolver, sorted(sources, key=lambda leaf: _in_order(leaf.value)), differentials.states)
    if system.noise and table:
        raise table[0].name.mistake("The equations have noise already. Give all of it in one place.")
    own: dict[str, Node] = {}
    shared: dict[str, dict[str, Node]] = {}
    for place, value in table:
        name = state_name(resolver.definitions, place)
        for source, entry in value.items() if isinstance(value, Mapping) else [(None, value)]:
            column = own if source is None else shared.setdefault(str(source), {})
            if name in column:
                raise place.mistake(f"The noise of {name!r} is defined twice.")
            column[name] = resolver.run(resolver.formula(formula_of(resolver.definitions, Item(place, entry))))
    system.noise += [{name: own[name]} for name in system.rates if name in own]
    system.noise += [shared[source] for source in sorted(shared, key=_in_order)]
    _check_combinations(resolver, table)


def _check_combinations(resolver: Resolver, table: list[Item]) -> None:
    """Refuse noise in a model that has delays or jumps too."""
    system = resolver.system
    if not system.noise:
        return
    other = "a delay" if delays_in(system.dynamics()) else resolver.definitions.jumps
    if other:
        driven = (each.place for each in resolver.definitions.of_kind("state") if each.name in system.noise[0])
        raise (table[0].name if table else next(driven)).unsupported(f"noise together with {other}")


def _in_order(source: str) -> str:
    """Return a key by which W2 sorts before W10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(9), source)
