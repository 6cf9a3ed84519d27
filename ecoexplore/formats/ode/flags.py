"""Read XPPAUT's flags, `global sign condition {name=formula; ...}`, as events.

The meaning is that of XPPAUT 6.11. A flag of sign 1 acts when its condition rises through zero, and one of sign -1 when
it falls. The assignments to states are made in turn, each seeing those before it. Parameters change only after the last
assignment, and fixed quantities keep their values from before the first.

A flag of sign 0 does not look for a crossing. It acts where its condition is exactly zero at the start or at the end of
a step, and when another flag's jump carries the condition through zero.
"""

import functools
import re
from typing import NamedTuple

from ecoexplore.formats.events.crossing_times import line_in, upward_crossing
from ecoexplore.formats.events.schedule import FileEvent, check_event_count
from ecoexplore.formats.events.start import StartEvent, apply_at_start, in_turn
from ecoexplore.formats.formulas.definitions import Definitions, Formula
from ecoexplore.formats.formulas.resolving import Resolver
from ecoexplore.formats.ode.values import XPP_NAME
from ecoexplore.formats.sources import Span
from ecoexplore.model.expressions.evaluation import evaluate
from ecoexplore.model.expressions.event_formulas import EventFormulas
from ecoexplore.model.expressions.substitution import folded, states_in, substituted, unnamed
from ecoexplore.model.expressions.system import System
from ecoexplore.model.expressions.tree import TIME, ZERO, Node, named, node, number, parameter, state, walk

_FLAG = re.compile(
    r"(?P<sign>[-+]?[01])(?:\s++|(?=\{))(?:\{(?P<braced>[^{}]*)\}|(?P<bare>[^{}]++))\s*\{(?P<body>[^{}]*)\}[\s;]*"
)
_ASSIGNMENT = re.compile(rf"({XPP_NAME})\s*=(?!=)(.*)")
# Assignments to these names only steer XPPAUT's output and its interpolation.
_WITHOUT_EFFECT = ("out_put", "no_interp")
# This is taken off a guard, so that it is negative where the condition is exactly zero.
_BELOW_ZERO = 1e-300


class Flag(NamedTuple):
    """One `global` statement, with its formulas not yet parsed."""

    place: Span
    sign: int
    condition: Formula
    assignments: list[tuple[Span, Formula]]


class _ResolvedFlag(NamedTuple):
    """A flag whose assignments are combined into formulas of the states before its jump."""

    place: Span
    sign: int
    condition: Node
    action: dict[str, Node]


def read_flag(definitions: Definitions, line: Span, rest: Span, count: int) -> Flag:
    """Return flag number `count` of a file. `rest` is what follows the keyword on its line."""
    check_event_count(count, line)
    match = _FLAG.fullmatch(rest.text)
    if not match:
        raise line.mistake("Write a flag as in `global 1 x-1 {x=0; y=y+1}`, with the sign 1, -1 or 0.")
    body = rest.group(match, "body")
    assignments = []
    for part in re.finditer(r"[^\s;][^;]*", body.text):
        text = body.group(part, 0)
        assignment = _ASSIGNMENT.fullmatch(text.text)
        if not assignment:
            raise text.mistake("Write each assignment of a flag as name=formula, with semicolons between them.")
        if assignment[1].lower() == "arret":
            raise text.unsupported("a flag that ends the run (arret)", advice="Remove that assignment.")
        if assignment[1].lower() not in _WITHOUT_EFFECT:
            assignments.append((text.group(assignment, 1), definitions.formula(text.group(assignment, 2))))
    condition = rest.group(match, "bare" if match["bare"] else "braced")
    return Flag(line, int(match["sign"]), definitions.formula(condition), assignments)


def flag_events(resolver: Resolver, flags: list[Flag], temporaries: list[str]) -> list[FileEvent]:
    """Return the events of the flags, and change the resolved system to suit them.

    A parameter that a flag sets becomes a state, and flags that act at the start change the initial values. The states
    among `temporaries` are removed if they only hold a value between the assignments of one flag.
    """
    system = resolver.system
    resolved = [_resolved(resolver, flag) for flag in flags if flag.assignments]
    resolved = _without_temporaries(system, resolved, temporaries)
    replacements = _make_states(system, [name for flag in resolved for name in flag.action if name not in system.rates])
    for position, flag in enumerate(resolved):
        condition, *values = substituted([flag.condition, *flag.action.values()], replacements)
        resolved[position] = flag._replace(condition=condition, action=dict(zip(flag.action, values)))
    events = [event for flag in resolved for event in _events_of(flag, resolved, system)]
    if events and system.discrete:
        raise events[0].place.unsupported(
            "an event (global) in a map", advice="Write it with if(...)then(...)else(...)."
        )
    apply_at_start(
        system,
        [_start_event(flag, system) for flag in resolved],
        functools.partial(in_turn, [flag.action for flag in resolved]),
    )
    return events


def _resolved(resolver: Resolver, flag: Flag) -> _ResolvedFlag:
    action: dict[str, Node] = {}
    for target, formula in flag.assignments:
        definition = resolver.definitions.find(target.text)
        if definition is None or definition.kind not in ("state", "parameter"):
            raise target.mistake(f"A flag can set only a state or a free parameter, and {target.text!r} is neither.")
        tree = resolver.run(resolver.formula(formula))
        earlier = {state(name): new for name, new in action.items() if name in resolver.system.rates}
        fixed = {part: part for part in walk([tree]) if part.op == "named"}
        [action[definition.name]] = substituted([tree], earlier | fixed)
    return _ResolvedFlag(flag.place, flag.sign, resolver.run(resolver.formula(flag.condition)), action)


def _without_temporaries(system: System, flags: list[_ResolvedFlag], temporaries: list[str]) -> list[_ResolvedFlag]:
    """Remove each of the states that nothing reads from the system, and return the flags without them."""
    of_flags = [tree for flag in flags for tree in (flag.condition, *flag.action.values())]
    read = states_in([*of_flags, *system.rates.values(), *system.observables.values()])
    unused = {name for name in system.rates if name in temporaries and name not in read}
    for name in unused:
        del system.rates[name], system.initial[name]
    return [
        flag._replace(action={name: new for name, new in flag.action.items() if name not in unused}) for flag in flags
    ]


def _make_states(system: System, names: list[str]) -> dict[Node, Node]:
    """Make those parameters states that are constant between events, and return what replaces each parameter.

    A derived parameter that follows one of them becomes a named expression.
    """
    replacements: dict[Node, Node] = {}
    at_start: dict[Node, Node] = {}
    for name in dict.fromkeys(names):
        replacements[parameter(name)] = state(name)
        at_start[parameter(name)] = system.initial[name] = number(system.parameters.pop(name))
        system.rates[name] = state(name) if system.discrete else ZERO
        system.notes.append(f"A flag sets the parameter {name}, so here it is a state that is constant between jumps.")
    for name, rule in list(system.derived.items()):
        [changed] = substituted([rule], replacements)
        if changed is not rule:
            replacements[parameter(name)] = named(name, changed)
            [at_start[parameter(name)]] = substituted([rule], at_start)
            del system.derived[name]
            system.symbols.pop(name, None)
    for table, formulas in (
        (system.rates, replacements),
        (system.observables, replacements),
        (system.initial, at_start),
    ):
        table.update(zip(list(table), substituted(list(table.values()), formulas)))
    return replacements


def _start_event(flag: _ResolvedFlag, system: System) -> StartEvent:
    """Return what a flag does at time 0, where only the sign 0 acts of itself."""
    comparison = {1: "gt", -1: "le", 0: "eq"}[flag.sign]
    is_armed = flag.sign == 0 and evaluate([flag.condition], 0.0, system.start(), system.values())[0] == 0
    return StartEvent(flag.place, node(comparison, flag.condition, 0), bool(is_armed))


def _events_of(flag: _ResolvedFlag, flags: list[_ResolvedFlag], system: System) -> list[FileEvent]:
    """Return the events by which a flag acts after the start."""
    if flag.sign == 0:
        return _events_of_zero_sign(flag, flags, system)
    guard = flag.condition if flag.sign > 0 else _negated(flag.condition)
    crossing = upward_crossing(guard, system)
    if crossing is None:
        return [FileEvent(flag.place, EventFormulas(flag.action, when=guard))]
    if crossing.holds is ZERO:
        flag.place.warn("This flag never acts, since its condition does not pass through zero that way after time 0.")
        return []
    formulas = EventFormulas(flag.action, (crossing.at,)).only_if(crossing.holds)
    return [FileEvent(flag.place, formulas, crossing.every, once=True)]


def _negated(tree: Node) -> Node:
    return tree.args[1] - tree.args[0] if tree.op == "sub" else tree.args[0] if tree.op == "neg" else -tree


def _events_of_zero_sign(flag: _ResolvedFlag, flags: list[_ResolvedFlag], system: System) -> list[FileEvent]:
    """Return the events of a flag of sign 0, which has a meaning beyond XPPAUT's own steps in only a few forms."""
    [condition] = unnamed([flag.condition])
    line = None if states_in([condition]) else line_in(TIME, condition)
    is_idempotent = states_in(flag.action.values()).isdisjoint(flag.action)
    if line and line.root is ZERO:
        if not is_idempotent:
            flag.place.warn("This flag is taken to act once at the start, though XPPAUT applies it twice.")
        return []
    lands = "XPPAUT acts on the sign 0 only if a step ends exactly on a zero"
    if line:
        flag.place.warn(f"This flag is taken to act at the time of its zero, though {lands}.")
        formulas = EventFormulas(flag.action, (line.root,)).only_if(folded(node("gt", line.root, 0)))
        return [FileEvent(flag.place, formulas, once=True)]
    remainder = condition.op == "mod" and upward_crossing(condition.args[1] / 2 - condition, system)
    if remainder:
        flag.place.warn(f"This flag is taken to act once at each of its zeros, though {lands}.")
        return [FileEvent(flag.place, EventFormulas(flag.action, (remainder.at,)), remainder.every, once=True)]
    # A reset that accompanies another flag on the same condition does no harm if it acts once more than in XPPAUT.
    has_twin = any(other.sign and flag.condition in (other.condition, _negated(other.condition)) for other in flags)
    if not has_twin or not is_idempotent:
        raise flag.place.mistake(
            f"This model uses an event (global) of sign 0, whose meaning depends on the steps: {lands}, or after "
            "another flag's jump. Give it the sign 1 or -1."
        )
    flag.place.warn(f"This flag is taken to act in both directions, though {lands}, or after another flag's jump.")
    guards = (flag.condition, _negated(flag.condition) - _BELOW_ZERO)
    return [FileEvent(flag.place, EventFormulas(flag.action, when=guard)) for guard in guards]
