"""Expand XPPAUT's sum, shift, tables and `special` networks term by term.

Each is a macro of the resolver, so the functions that return `Steps` are generators (see formulas/resolving.py). A
network k has n entries, and k(j) = sum over i of weights[...] * u[source i]. In `conv` the sources are the 2m + 1
neighbours of j, in `sparse` a table of indices names m sources, and in `mmult` they are the first m.
"""

import functools
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from ecoexplore.formats.formulas.definitions import Definitions, Formula
from ecoexplore.formats.formulas.functions import Function
from ecoexplore.formats.formulas.grammar import DECIMAL_COMMA, NUMBER, Syntax, parts_of
from ecoexplore.formats.formulas.resolving import Resolver, Scope, Steps
from ecoexplore.formats.ode.lines import read_file_beside
from ecoexplore.formats.sources import Span
from ecoexplore.model.expressions.evaluation import evaluate
from ecoexplore.model.expressions.tree import ZERO, Node, node, number, tidy, varies, walk

_SIGNED = rf"[-+]?{NUMBER}"
# The arguments of each kind of network, in order. Where there are f and v, each term has f(u, v) in place of u.
_NETWORKS = {
    "conv": "ends n m weights u",
    "fconv": "ends n m weights u v f",
    "sparse": "n m weights indices u",
    "fsparse": "n m weights indices u v f",
    "mmult": "m n weights u",
    "fmmult": "m n weights u v f",
}
# What one connection of a network and one piece of a table count towards MAX_TERMS: about their number of nodes.
_TERMS_PER_CONNECTION = 4
_TERMS_PER_PIECE = 8


class Arrays:
    """Add `sum` and `shift` to the macros of `definitions`, and then each table and network that is read."""

    def __init__(self, definitions: Definitions, path: Path) -> None:
        self.definitions = definitions
        self.path = path
        self.tables: dict[str, _Table] = {}
        self.parameters: list[str] = []  # The keys of all parameters, derived and unused too, in the file's order.
        definitions.macros.update(sum=Function(_sum, 3, 3), shift=Function(self._shift, 2, 2))

    def add_table(self, line: Span) -> None:
        """Define a table from the rest of its line: `name % count low high formula`, or `name file`."""
        if match := re.fullmatch(rf"(\w+)\s+%\s*(\d{{1,9}})\s+({_SIGNED})\s+({_SIGNED})\s+(.+)", line.text):
            values: Formula | list[float] = self.definitions.formula(line.group(match, 5))
            count = int(match[2])
            low = float(match[3])
            high = float(match[4])
        elif match := re.fullmatch(r"(\w+)\s+([^\s%@].*)", line.text):
            count, low, high, values = _read_table(read_file_beside(self.path, line.group(match, 2)).span())
        else:
            raise line.mistake("Write a table as `table name % count low high formula`, or `table name file`.")
        if count < 2 or not -math.inf < low < high < math.inf:
            raise line.mistake("A table needs two or more points, and its low end below its high end.")
        table = _Table(line.group(match, 1), count, low, high, values, set(self.tables))
        self.tables[match[1].lower()] = table
        self._add_macro(table.place, table.lookup)

    def add_network(self, line: Span) -> None:
        """Define a network from the rest of its line: `name=kind(arguments)`."""
        match = re.fullmatch(r"(\w+)\s*=\s*(\w+)\s*\((.*)\)", line.text)
        if not match:
            raise line.mistake("Write a network as in `special k=conv(even,101,10,w,u0)`.")
        kind = match[2].lower()
        given = [word.strip().lower() for word in match[3].split(",")]
        if kind == "gill":
            raise line.unsupported("noise (gill, Gillespie's method)", match.start(2))
        if kind not in _NETWORKS:
            raise line.mistake(
                f"The network {kind!r} cannot be read; these can: {', '.join(_NETWORKS)}.", match.start(2)
            )
        expected = _NETWORKS[kind].split()
        arguments = dict(zip(expected, given))
        if len(given) != len(expected) or not all(re.fullmatch("[0-9]{1,9}", arguments[size]) for size in "mn"):
            raise line.mistake(f"{kind} takes ({','.join(expected)}), with whole numbers for n and m.")
        self._add_macro(line.group(match, 1), functools.partial(self._network, line, arguments))

    def _add_macro(self, place: Span, build: Callable[..., Steps]) -> None:
        if place.text.lower() in self.definitions.macros:
            raise place.mistake(f"{place.text!r} is defined twice.")
        self.definitions.macros[place.text.lower()] = Function(build)

    @functools.cached_property
    def _storage_order(self) -> dict[str, tuple[list[str], int]]:
        """For each key, the list in which XPPAUT stores it and its position there, from which `shift` counts.

        XPPAUT keeps the states and then the fixed quantities in one list, and the parameters in another.
        """
        of_kind = self.definitions.of_kind
        variables = [each.place.text.lower() for each in of_kind("state") + of_kind("expression")]
        taken = set(variables)
        parameters = [key for key in dict.fromkeys(self.parameters) if key not in taken]
        return {key: (held, at) for held in (variables, parameters) for at, key in enumerate(held)}

    @functools.cached_property
    def _fixed_quantity_spans(self) -> set[int]:
        return {id(each.formula.span) for each in self.definitions.of_kind("expression")}

    def _shifted(self, resolver: Resolver, name: str, by: int, place: Span) -> Steps:
        """Return the tree of the quantity that XPPAUT stores `by` places after `name`."""
        held, at = self._storage_order.get(name.lower(), ([], 0))
        if not 0 <= at + by < len(held):
            raise place.mistake(
                f"Nothing is defined {by} places after {name!r}." if held else f"{name!r} is not defined."
            )
        definition = self.definitions.find(held[at + by])
        if definition is None and held[at + by] in self.definitions.language.constants:
            return self.definitions.language.constants[held[at + by]]  # XPPAUT keeps noise among the parameters.
        if definition is None:
            place.warn(f"This is {held[at + by]!r}, which is given no value, and is taken as 0.")
            return ZERO
        return (yield resolver.value(definition))

    def _shift(self, resolver: Resolver, call: Syntax, scope: Scope) -> Steps:
        first = call.args[0]
        place = scope.span[call.at :]
        if first.op != "name":
            raise place.mistake("The first argument of shift must be a name.")
        by = _index_value(resolver, (yield resolver.tree(call.args[1], scope)), place)
        return (yield self._shifted(resolver, first.value, by, place))

    def _network(self, line: Span, given: dict[str, str], resolver: Resolver, call: Syntax, scope: Scope) -> Steps:
        """Return the tree of one entry of a network, whose arguments `given` holds by their names in `_NETWORKS`."""
        j = _index_value(resolver, (yield resolver.tree(call.args[0], scope)), scope.span[call.at :])
        n = int(given["n"])
        m = int(given["m"])
        if not 0 <= j < n:
            raise scope.span.mistake(f"{call.value} has entries from 0 to {n - 1}, not {j}.", call.at)
        if id(scope.span) in self._fixed_quantity_spans:
            scope.span.warn(
                "XPPAUT works out a network after the fixed quantities, so it would be stale here.", call.at
            )
        function = self.definitions.functions.get(given.get("f", ""))
        if "f" in given and (not function or len(function.arguments) != 2):
            raise line.mistake(f"{given['f']!r} must be one of the file's functions, with two arguments.")
        resolver.count_terms(_TERMS_PER_CONNECTION * m, line)
        total = ZERO
        for position, source in _connections(given, n, m, j):
            weight = yield self._table(given["weights"], line).entry(resolver, position)
            if "indices" in given:
                index = yield self._table(given["indices"], line).entry(resolver, position)
                source = _index_value(resolver, index, line)
            if source >= 0:
                term = yield self._shifted(resolver, given["u"], source, line)
                if function:
                    target = yield self._shifted(resolver, given["v"], j, line)
                    term = yield resolver.applied(function, [term, target])
                total = tidy("add", total, tidy("mul", weight, term))
        return total

    def _table(self, name: str, place: Span) -> "_Table":
        if name not in self.tables:
            raise place.mistake(f"There is no table {name!r}.")
        return self.tables[name]


def _connections(given: dict[str, str], n: int, m: int, j: int) -> list[tuple[int, int]]:
    """Return the position of the weight and of the source for each term of entry j. A negative source means none."""
    if "ends" not in given:
        return [(j * m + i, i) for i in range(m)]
    sources = range(j - m, j + m + 1)
    if given["ends"].startswith("p"):  # "periodic" wraps around.
        return list(enumerate(source % n for source in sources))
    if given["ends"].startswith("e"):  # "even" reflects about the first entry and the last.
        return list(enumerate(abs(source) if abs(source) < n else abs(2 * n - 2 - abs(source)) for source in sources))
    return list(enumerate(source if source < n else -1 for source in sources))


class _Table:
    """A function given by evenly spaced values, with linear interpolation between them and extrapolation beyond."""

    def __init__(
        self, place: Span, count: int, low: float, high: float, values: Formula | Sequence[float], earlier: set[str]
    ) -> None:
        self.place = place
        self.count = count
        self.low = low
        self.values = values
        self.earlier = earlier  # The tables that XPPAUT fills before this one.
        self.is_checked = False
        self.step = (high - low) / (count - 1)

    def entry(self, resolver: Resolver, position: int) -> Steps:
        """Return the tree of the value at that position. In a table's formula, t stands for the argument."""
        if position >= self.count:
            raise self.place.mistake(f"This table has {self.count} values, but a network needs more.")
        if not isinstance(self.values, Formula):
            return number(self.values[position])
        at = {"t": number(self.low + position * self.step)}
        name = self.place.text
        tree = yield resolver.cached(("table", name, position), name, self.place, resolver.formula, self.values, at)
        parts = walk([tree])
        if not self.is_checked:
            self._check_inputs(resolver, self.values.span, parts)
        if _has_only_numbers(parts):
            return number(evaluate([tree], 0.0, {}, {})[0])
        return tree

    def _check_inputs(self, resolver: Resolver, formula: Span, parts: list[Node]) -> None:
        """Warn if the formula uses anything that has no value yet when XPPAUT fills the table.

        XPPAUT fills a table once, as it reads it, when only the free parameters and earlier tables have values.
        """
        self.is_checked = True
        definitions = resolver.definitions
        called = {name.lower() for name in re.findall(r"(\w+)\s*\(", formula.text)}
        unset = sorted(called.intersection(definitions.macros) - self.earlier - {"sum", "shift"})
        for part in parts:
            if part.op in ("state", "named"):
                unset.append(part.value)
            elif part.op == "parameter" and part.value[0] not in definitions.parameters:
                unset.append(part.value[0])
            elif part.op == "time":
                unset.append("the time")
        if unset:
            formula.warn(
                f"This table follows {unset[0]} as it changes, though XPPAUT fills it once, before that is set."
            )

    def lookup(self, resolver: Resolver, call: Syntax, scope: Scope) -> Steps:
        """Return the tree of a call: one linear piece for a constant argument, or else a chain of all the pieces."""
        x = yield resolver.tree(call.args[0], scope)
        position = tidy("div", tidy("sub", x, number(self.low)), number(self.step))
        pieces = range(self.count - 1)
        if _has_only_numbers(walk([position])):
            at = float(evaluate([position], 0.0, {}, {})[0])
            if math.isfinite(at):
                first = min(max(math.floor(at), 0), self.count - 2)
                position = number(at)
                pieces = range(first, first + 1)
        resolver.count_terms(_TERMS_PER_PIECE * len(pieces), scope.span[call.at :])
        result = None
        for piece in reversed(pieces):
            left = yield self.entry(resolver, piece)
            right = yield self.entry(resolver, piece + 1)
            past = number(position.value - piece) if position.op == "number" else tidy("sub", position, number(piece))
            rise = number(right.value - left.value) if left.op == right.op == "number" else right - left
            line = tidy("add", left, tidy("mul", rise, past))
            result = node("where", node("lt", position, piece + 1), line, result) if result else line
        return result


def _has_only_numbers(parts: list[Node]) -> bool:
    return all(part.args or part.op == "number" for part in parts)


def _read_table(text: Span) -> tuple[int, float, float, list[float]]:
    """Return the count, the low end, the high end and the values from a table's file, which has one on each line."""
    numbers = []
    for line in re.finditer(r"\S.*", text.text):
        found = re.match(rf"{_SIGNED}(?!\S)", line[0])
        if not found:
            hint = f" {DECIMAL_COMMA}" if re.match(r"[-+]?\d+,\d", line[0]) else ""
            raise text.mistake(f"Each line of a table's file must start with a plain number.{hint}", line.start())
        numbers.append(float(found[0]))
    if len(numbers) < 3 or not 0 <= numbers[0] <= len(numbers) - 3:
        raise text.mistake("A table's file holds a count, the low end, the high end, and then that many values.")
    return int(numbers[0]), numbers[1], numbers[2], numbers[3:]


def _sum(resolver: Resolver, call: Syntax, scope: Scope) -> Steps:
    """Return the tree of sum(low,high)of(term), in which i' is the index."""
    place = scope.span[call.at :]
    ends = yield from resolver.trees(call.args[:2], scope)
    low, high = (_index_value(resolver, end, place) for end in ends)
    resolver.count_terms(max(high - low, 0), place)
    _check_inner_sums(resolver, call.args[2], scope.span)
    total = ZERO
    for index in range(low, high + 1):
        term = yield resolver.tree(call.args[2], Scope(scope.span, {**scope.arguments, "i'": number(index)}))
        total = tidy("add", total, term)
    return total


def _check_inner_sums(resolver: Resolver, term: Syntax, formula: Span) -> None:
    """Warn of an i' after an inner sum. XPPAUT has one i' for all sums, so it holds the inner sum's last index."""
    functions = resolver.definitions.functions
    parts = list(parts_of(term))
    for inner in (part for part in parts if part.op == "call"):
        function = functions.get(inner.value.lower())
        if inner.value == "sum" or (function and re.search(r"(?i)\bsum\s*\(", function.formula.span.text)):
            end = max(part.at for part in parts_of(inner))
            if any(part.op == "name" and part.value.lower() == "i'" and part.at > end for part in parts):
                formula.warn("After this sum, i' is the outer index again, though not in XPPAUT.", inner.at)


def _index_value(resolver: Resolver, tree: Node, place: Span) -> int:
    """Return the integer value of an index, which must be known when the file is read."""
    value = tree.value
    if tree.op != "number":
        parts = walk([tree])
        resolver.count_terms(len(parts), place)
        if varies([tree]):
            raise place.mistake("An index that depends on a state or the time cannot be run. Use if-then-else.")
        names = sorted({part.value[0] for part in parts if part.op == "parameter"})
        if names:
            place.warn(f"This index is fixed when the file is read, and will not follow changes to {', '.join(names)}.")
        value = float(evaluate([tree], 0.0, {}, resolver.system.values() if names else {})[0])
    if not math.isfinite(value):
        raise place.mistake(f"This index comes to {value}.")
    return int(value)
