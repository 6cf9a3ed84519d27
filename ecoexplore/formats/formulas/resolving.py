"""Look up the names in a model's formulas, in whatever order they were defined, and build their expression trees.

The natural algorithm is recursive, but formulas and chains of definitions may be thousands of levels deep, which would
overflow Python's stack. So the recursion is written with generators (a trampoline). Read `x = yield f(...)` as the call
`x = f(...)`: `Resolver.run` keeps the stack, and sends each result back. A function that is annotated with `Steps` is
such a generator, and its docstring says what it finally returns.
"""

import difflib
import functools
import math
import re
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, NamedTuple

from ecoexplore.errors import InputValueError
from ecoexplore.formats.formulas.definitions import MAX_TERMS, TOO_MANY_TERMS, Definition, Definitions, Formula
from ecoexplore.formats.formulas.equation_kinds import DELAY, PARTIAL, VARYING_DELAY, refusal
from ecoexplore.formats.formulas.grammar import DECIMAL_COMMA, Syntax
from ecoexplore.formats.formulas.time_arguments import delay_of, is_other_time
from ecoexplore.formats.sources import Span
from ecoexplore.model.expressions.delays import shifted
from ecoexplore.model.expressions.substitution import folded, states_in
from ecoexplore.model.expressions.system import ABOUT, System
from ecoexplore.model.expressions.tree import (
    TIME,
    ZERO,
    Node,
    named,
    node,
    number,
    parameter,
    rewritten,
    state,
    varies,
    walk,
)

Steps = Generator[Any, Any, Any]

# Hints consider only this many characters of a name, so that an absurdly long one is refused quickly.
_MAX_HINTED_LENGTH = 40
# The least similarity, by difflib's ratio from 0 to 1, at which a known name is suggested for an unknown one.
_MIN_SIMILARITY = 0.7


class Scope(NamedTuple):
    """The text of the formula that is being resolved, and the arguments of the enclosing function by key."""

    span: Span
    arguments: Mapping[str, Node]


class Resolver:
    """Build `system` from a table of definitions. Each definition is resolved once, when it is first needed.

    `delays` holds the place where each delay of a state is first written.
    """

    def __init__(self, definitions: Definitions) -> None:
        self.definitions = definitions
        self.key = definitions.language.key
        about = {key: getattr(definitions, key) for key in ("domain", "discrete", *ABOUT)}
        self.system = System({}, {}, definitions.parameters, **about)
        self.delays: dict[Node, Span] = {}
        self._states = {each.name: each for each in definitions.of_kind("state")}
        self._cache: dict[Any, Node] = {}
        self._in_progress: dict[Any, str] = {}  # What is being resolved, outermost first, with its label for messages.
        self._parsed: dict[int, tuple[Span, Syntax]] = {}
        self._terms = 0

    def resolved(self) -> System:
        """Return the whole model as a System. Expressions and derived parameters that nothing uses are checked too."""
        definitions = self.definitions
        system = self.system
        if not self._states:
            raise InputValueError(f"{definitions.origin} has no differential equation, so there is nothing to run.")
        system.rates = {name: self.run(self.rate(name)) for name in self._states}
        system.initial = {name: self.run(self._initial_value(name)) for name in self._states}
        for definition in definitions.of_kind("derived parameter", "expression"):
            self.run(self.value(definition))
        system.observables = {name: self.run(self.formula(each)) for name, each in definitions.observables.items()}
        return system

    def run(self, steps: Steps) -> Any:
        """Run a generator, and every generator that it yields, and return its result."""
        stack = [steps]
        result = None
        while stack:
            try:
                stack.append(stack[-1].send(result))
                result = None
            except StopIteration as stop:
                stack.pop()
                result = stop.value
        return result

    def count_terms(self, terms: int, place: Span) -> None:
        """Add to the count of terms, and refuse the model at `place` if that passes `MAX_TERMS`."""
        self._terms += terms
        if self._terms > MAX_TERMS:
            raise place.mistake(TOO_MANY_TERMS)

    def formula(self, formula: Formula, arguments: Mapping[str, Node] | None = None) -> Steps:
        """Return the tree of a formula, which is parsed on its first use."""
        span, syntax = formula
        if syntax is None:
            if id(span) not in self._parsed:
                self._parsed[id(span)] = span, self.definitions.language.parse(span)
            syntax = self._parsed[id(span)][1]
        return self.tree(syntax, Scope(span, arguments or {}))

    def tree(self, syntax: Syntax, scope: Scope) -> Steps:
        """Return the tree of a parsed formula, or of a part of one."""
        self.count_terms(1, scope.span)
        if syntax.op == "number":
            return number(syntax.value)
        if syntax.op in ("name", "entry"):
            return (yield from self._name(syntax, scope))
        if syntax.op == "call":
            return (yield from self._call(syntax, scope))
        is_power_of_e = syntax.op == "pow" and syntax.args[0].op == "name" and syntax.args[0].value == "e"
        if is_power_of_e and not self._is_defined("e", scope):
            # Anywhere else, an undefined e is more likely a forgotten parameter than Euler's number.
            return node("exp", (yield self.tree(syntax.args[1], scope)))
        args = yield from self.trees(syntax.args, scope)
        if syntax.op == "chain":
            return functools.reduce(functools.partial(node, "and"), args)
        if syntax.op == "group":
            return args[0]
        return -args[0] if syntax.op == "neg" else node(syntax.op, *args)

    def trees(self, parts: Sequence[Syntax], scope: Scope) -> Steps:
        """Return the trees of several parsed formulas, as a list."""
        found = []
        for part in parts:
            found.append((yield self.tree(part, scope)))
        return found

    def value(self, definition: Definition) -> Steps:
        """Return the tree that a defined name stands for. A derived parameter is also added to `system.derived`."""
        name = definition.name
        if definition.kind == "state":
            return state(name)
        if definition.kind == "expression":
            return named(name, (yield self.cached(name, name, definition.place, self.formula, definition.formula)))
        if definition.kind == "derived parameter":
            rule = yield self.cached(name, name, definition.place, self._formula_at_start, definition.formula)
            self.system.derived[name] = rule
        return parameter(name)

    def rate(self, name: str) -> Steps:
        """Return the tree of a state's rate."""
        definition = self._states[name]
        return self.cached(("rate", name), f"the rate of {name}", definition.place, self.formula, definition.formula)

    def delayed(self, tree: Node, delay: Node, place: Span) -> Node:
        """Return the value that a formula had at the time t - delay."""
        if varies([delay]):
            raise refusal(place, VARYING_DELAY)
        delay = folded(delay)
        if delay is ZERO:
            return tree
        parts = walk([tree])
        self.count_terms(len(parts), place)
        if any(part.op == "differential" for part in parts):
            raise place.unsupported("a delay together with noise")
        if states_in(parts):
            if self.definitions.discrete:
                raise place.unsupported("a delay in a map", advice="An earlier value can be a state of its own.")
            if self.definitions.jumps:
                raise place.unsupported(f"a delay together with {self.definitions.jumps}")
            self.delays.setdefault(delay, place)
        return shifted(tree, delay)

    def at_start(self, tree: Node, place: Span, time: Node = ZERO) -> Steps:
        """Return the tree with `time` for the time and the initial values for the states."""
        parts = walk([tree])
        starts = {TIME: time}
        self.count_terms(len(parts) // 4, place)  # These were counted when built, and cost less to visit again.
        for part in parts:
            if part.op in ("delayed", "differential"):
                raise place.unsupported(f"{'a delay' if part.op == 'delayed' else 'noise'} in a parameter or a start")
            if part.op == "state":
                starts[part] = yield self._initial_value(part.value)
        return rewritten([tree], lambda part: part.args[0] if part.op == "named" else starts.get(part, part))[0]

    def applied(self, function: Definition, args: Sequence[Node]) -> Steps:
        """Return the body of one of the model's own functions, with `args` in place of its arguments."""
        key = ("call", function.name, *args)
        if key not in self._cache:
            self._enter(("call", function.name), f"{function.name}()", function.place)
            arguments = dict(zip(map(self.key, function.arguments), args))
            self._cache[key] = yield self.formula(function.formula, arguments)
            del self._in_progress["call", function.name]
        return self._cache[key]

    def cached(self, key: Any, label: str, place: Span, work: Callable[..., Steps], *arguments: Any) -> Steps:
        """Return the result of `work(*arguments)`, computed once for each key. A circular definition is refused."""
        if ("value", key) not in self._cache:
            self._enter(key, label, place)
            self._cache["value", key] = yield work(*arguments)
            del self._in_progress[key]
        return self._cache["value", key]

    def _enter(self, key: Any, label: str, place: Span) -> None:
        """Mark a definition as in progress. If it is so already, it needs itself, and the error shows the cycle."""
        if key in self._in_progress:
            cycle = [*list(self._in_progress.values())[list(self._in_progress).index(key) :], label]
            shown = cycle if len(cycle) <= 8 else [*cycle[:4], "...", *cycle[-3:]]
            advice = " An implicit algebraic equation cannot be run; solve it first." if isinstance(key, str) else ""
            raise place.mistake(f"The definition is circular: {' needs '.join(shown)}.{advice}")
        self._in_progress[key] = label

    def _formula_at_start(self, formula: Formula) -> Steps:
        return (yield self.at_start((yield self.formula(formula)), formula.span))

    def _initial_value(self, name: str) -> Steps:
        place = self._states[name].place
        formula = self.definitions.initial.get(self.key(place.text))
        if formula is None:
            raise place.mistake(f"The state {name!r} has no initial value.")
        label = f"the initial value of {name}"
        return self.cached(("start", name), label, formula.span, self._formula_at_start, formula)

    def _is_defined(self, name: str, scope: Scope) -> bool:
        return self.key(name) in scope.arguments or self.key(name) in self.definitions.values

    def _name(self, syntax: Syntax, scope: Scope) -> Steps:
        """Return the tree of a name or an array's entry. Arguments hide definitions, and definitions hide constants."""
        name, index = syntax.value if syntax.op == "entry" else (syntax.value, ())
        key = self.key(name)
        definition = self.definitions.find(name)
        if not index and key in scope.arguments:
            return scope.arguments[key]
        if definition is None:
            if not index and key in self.definitions.language.constants:
                return self.definitions.language.constants[key]
            raise scope.span.mistake(f"{name!r} is not defined. {self._advice(name, scope)}", syntax.at)
        shape = getattr(self.system.parameters.get(definition.name), "shape", ())
        if not index and not shape:
            return (yield self.value(definition))
        if not shape:
            raise scope.span.mistake(f"{name!r} is not an array. To multiply, write {name}*(...).", syntax.at)
        if len(index) != len(shape) or not all(at.is_integer() and at < size for at, size in zip(index, shape)):
            first = ",".join("0" for _ in shape)
            last = ",".join(str(size - 1) for size in shape)
            message = f"{name!r} is an array. Name one of its entries, from {name}[{first}] to {name}[{last}]."
            raise scope.span.mistake(message, syntax.at)
        return parameter(definition.name, tuple(map(int, index)))

    def _call(self, syntax: Syntax, scope: Scope) -> Steps:
        """Return the tree of a call. The model's own functions hide macros, and macros hide built-in functions."""
        name = syntax.value
        key = self.key(syntax.value)
        own = self.definitions.functions.get(key)
        function = self.definitions.language.functions.get(key)
        if own:
            self._check_argument_count(syntax, scope, len(own.arguments), len(own.arguments))
            args = yield from self.trees(syntax.args, scope)
            body = yield self.applied(own, args)
            if own.arguments == ("t",) and args[0] is not TIME and is_other_time(args[0]):
                self._warn_if_not_delayed(own, body, scope.span[syntax.at :])
            return body
        if key in self.definitions.macros:
            macro = self.definitions.macros[key]
            self._check_argument_count(syntax, scope, macro.fewest, macro.most)
            return (yield macro.build(self, syntax, scope))
        if function:
            self._check_argument_count(syntax, scope, function.fewest, function.most)
            return function.build(*(yield from self.trees(syntax.args, scope)))
        if self._is_defined(name, scope):
            return (yield from self._call_of_value(syntax, scope))
        known = [each.name for each in self.definitions.functions.values()]
        known += [*self.definitions.macros, *self.definitions.language.functions]
        raise scope.span.mistake(f"There is no function {name!r}. {_suggestion(name, known)}".rstrip(), syntax.at)

    def _warn_if_not_delayed(self, function: Definition, body: Node, place: Span) -> None:
        """Warn of a call f(t - tau) that looks like a delay and is none, because f is one of the model's functions."""
        name = function.place.text
        parts = walk([body], stop=lambda part: part.op == "delayed")
        if function.name in self._states:
            place.warn(f"This calls the function {name}(t), and is no delay of the state {name!r}.")
        elif present := next((part.value for part in parts if part.op == "state"), None):
            place.warn(f"The function {name!r} reads the present {present!r}, whatever time it is given.")

    def _call_of_value(self, syntax: Syntax, scope: Scope) -> Steps:
        """Resolve a call of something that is no function: x(t) is x, x(t - 1) is a delay, and r(1 - x) lacks a *."""
        name = syntax.value
        definition = self.definitions.find(syntax.value)
        args = yield from self.trees(syntax.args, scope)
        if definition and definition.kind in ("state", "expression") and len(args) == 1:
            if args[0] is TIME:
                return (yield self.value(definition))
            if is_other_time(args[0]) and varies([tree := (yield self.value(definition))]):
                return self.delayed(tree, delay_of(args[0]), scope.span[syntax.at :])
        if definition and definition.kind == "state" and len(args) > 1 and any(map(is_other_time, args)):
            raise refusal(scope.span, PARTIAL if TIME in args else DELAY, syntax.at, f"{name} with several arguments")
        raise scope.span.mistake(f"{name!r} is not a function. To multiply, write {name}*(...).", syntax.at)

    def _check_argument_count(self, syntax: Syntax, scope: Scope, fewest: int, most: float) -> None:
        if not fewest <= len(syntax.args) <= most:
            count = f"{fewest} or more" if most == math.inf else str(fewest)
            wanted = f"{count} argument" if most == 1 else f"{count} arguments"
            comma = len(syntax.args) > most and re.search(r"\d,\d", scope.span.text)
            message = f"{syntax.value} takes {wanted}, not {len(syntax.args)}.{f' {DECIMAL_COMMA}' if comma else ''}"
            raise scope.span.mistake(message, syntax.at)

    def _advice(self, name: str, scope: Scope) -> str:
        """Return a hint on what the author may have meant by an undefined name."""
        definitions = self.definitions
        if self.key(name) in {*definitions.functions, *definitions.macros, *definitions.language.functions}:
            return f"It is a function, so write {name}(...)."
        if name == "e":
            return "Give it a value as a parameter or, for Euler's number, write exp(1)."
        for cut in range(1, min(len(name), _MAX_HINTED_LENGTH)):
            if self._is_defined(name[:cut], scope) and self._is_defined(name[cut:], scope):
                return f"Did you mean {name[:cut]}*{name[cut:]}?"
        if name in ("xi", "ξ", "eta", "η"):
            return "Give it a value as a parameter. If it stands for noise, write the equation as dx = f dt + g dW."
        lagged = re.fullmatch(r"(.+?)_?(?:tau|τ|lag|delay(?:ed)?)", name)
        if lagged and lagged[1] in self._states:
            return f"Give it a value or a formula. If it stands for a delay, write {lagged[1]}(t - tau)."
        known = [each.place.text for each in self.definitions.values.values()]
        return _suggestion(name, known) or "Give it a value as a parameter, or an equation of its own."


def _suggestion(name: str, known: Sequence[str]) -> str:
    """Return a sentence that suggests the most similar known name, or "" if none is close."""
    by_lower = {other.lower(): other for other in known}
    close = difflib.get_close_matches(name.lower()[:_MAX_HINTED_LENGTH], list(by_lower), n=1, cutoff=_MIN_SIMILARITY)
    return f"Did you mean {by_lower[close[0]]!r}?" if close else ""
