"""Build a model from equations that are written in Python strings."""

import functools
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.formats.events.lines import EVENT_START, event_of_line
from ecoexplore.formats.formulas.difference_equations import next_value
from ecoexplore.formats.formulas.equation_kinds import ALGEBRAIC, is_definition, refusal
from ecoexplore.formats.formulas.grammar import KEYWORDS, NAME, TYPOGRAPHY
from ecoexplore.formats.items import Item, with_strings
from ecoexplore.formats.maps import as_map
from ecoexplore.formats.noise import as_rates, differential_state, left_state
from ecoexplore.formats.sources import Span, joined, typed
from ecoexplore.formats.tables import TEXT, check_kinds, model_from_tables
from ecoexplore.model.definition import Model
from ecoexplore.model.events import Event
from ecoexplore.model.labelled import by_name, by_state, first_parameter_values, unmasked
from ecoexplore.options import Ranges

# The = of a definition, as opposed to those of <=, >=, == and !=.
_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")
# The two ends of a line of the history, such as `x(t) = 1 for t <= 0` or `x(t) = 1, t ∈ [-tau, 0]`.
_AT_TIME = re.compile(rf"({NAME})\s*\(\s*t\s*\)")
_BEFORE_START = re.compile(
    r"(?:,|\b(?:for|if)\b)\s*(?:(?:-[^,<≤]{1,40}(?:<=?|≤)\s*)?t\s*(?:<=?|≤)\s*0"
    r"|t\s*(?:in|∈)\s*[(\[][^,]{1,40},\s*0\s*[)\]])\s*$"
)


def from_equations(
    equations: str | Sequence[str] | Mapping[str, str],
    *,
    parameters: Mapping[str, ArrayLike | str] | None = None,
    initial: Mapping[str, float | str] | Sequence[float | str] | np.ndarray | None = None,
    expressions: Mapping[str, str] | None = None,
    observables: Mapping[str, str] | None = None,
    tables: Mapping[str, Mapping[str, ArrayLike | str]] | None = None,
    domain: str | None = None,
    period: float | str | Literal[False] | None = None,
    name: str = "model",
    descriptions: Mapping[str, str] | None = None,
    symbols: Mapping[str, str] | None = None,
    ranges: Ranges | None = None,
    plane: Ranges | None = None,
    citation: str = "",
    notes: Sequence[str] = (),
    events: Sequence[str | Mapping[str, Any] | Event] = (),
    extinct_below: float | Mapping[str, float] | None = None,
    discrete: bool | None = None,
    history: Mapping[str, float | str] | None = None,
    noise: Mapping[str, float | str | Mapping[str, float | str]] | None = None,
) -> Model:
    r"""Build a model from equations that are written as text.

    The formulas are parsed, and never evaluated as Python. The model runs as fast as one that is written in JAX. The
    definitions may come in any order. `;` separates lines, `#` starts a comment, and a line with no `=` continues the
    one before it.

    Args:
        equations: Lines such as `dx/dt = ...` or `x' = ...`, in one string or in a list, or a dict from each state to
            its rate. Lines such as `eaten = ...` and `f(x) = ...` define named expressions and functions. A map
            has lines such as `x(t+1) = ...`, `x[n+1] = ...` or `x_{t+1} = ...`. An event is a line such as
            `when N > K: N = N/2`, `at 5, 8: N = N + 1` or `at 0.5 every T: S = S/2, R = R + S/2`. A delay is
            written `x(t - tau)`, and an equation of Itô `dx = r*x dt + sigma*x dW`.
        parameters: The value of each parameter by name, as a number or an array. A formula of other parameters makes a
            derived parameter, which follows them when they change.
        initial: The initial value of each state, by name or in the order of the equations. Each is a number, or a
            formula of parameters and other initial values. A state that has a history needs none.
        expressions: Further named formulas, and functions under keys such as "f(x)".
        observables: The formulas to measure on every attractor, by name.
        tables: Data that formulas call as functions, as in `contact(t)`, by name. Each is a dict of increasing `times`
            and as many `values`. Its `interpolation` is "linear" (the default) or "step". It is constant beyond its
            ends.
        domain: "positive" if no state can become negative, or else "real". By default it is inferred from the
            equations.
        period: The forcing period, as a number or a formula of the parameters, or False for no period. By default it is
            inferred from the equations.
        name: The name of the model in results, figures and reports.
        descriptions: A few words on each state, parameter or observable, by name.
        symbols: How names are typeset, as LaTeX mathematics such as `{"b1": r"\beta_1"}`. See `Model`.
        ranges: The plausible range of each parameter or initial value, by name, as (low, high) or (low, high, "log").
        plane: The one or two axes of the default regime map, in the same form as `ranges`.
        citation: The publication that the model comes from.
        notes: Remarks to keep with the model, one in each string.
        events: Further events, after those among the equations. Each is such a line, an `Event`, or a dict such as
            `{"when": "N > K", "action": {"N": "N/2"}}`, which may have `at` and `every` in place of `when`. All the
            new values of one event are formulas of the states before its jump.
        extinct_below: The size below which a state becomes 0, as one number or a dict by state. See `Model`.
        discrete: Whether the equations give the states one step later. By default their left sides tell.
        history: The states before the start of a model with delays, by name, as numbers or as formulas of `t` and the
            parameters. A line `x(t) = ... for t <= 0` does the same. By default they equal their initial values.
        noise: The noise of equations that are written without it, by state. A formula multiplies a Wiener increment of
            the state's own. A dict such as `{"W1": "a*x", "W2": "b"}` names processes that states can share.

    Returns:
        The model, with its states in the order of their equations.

    Raises:
        InputValueError: If a formula has a mistake, or if an equation is of a kind that cannot be run, such as one
            with a delay that varies. The message gives the place and a hint.
        InputTypeError: If an argument is of the wrong type.

    Examples:
        >>> model = from_equations(
        ...     '''
        ...     dS/dt = mu*(1 - S) - infection
        ...     dI/dt = infection - (gamma + mu)*I
        ...     infection = beta*S*I
        ...     ''',
        ...     parameters={"beta": 0.5, "gamma": 0.2, "mu": 0.01},
        ...     initial={"S": "1 - I", "I": 0.01},
        ... )
        >>> model.states, model.domain
        (('S', 'I'), 'positive')
    """
    parameters = by_name(parameters, "`parameters`", single=True)
    declared = {name for table in (parameters, expressions) if isinstance(table, Mapping) for name in table}
    started = list(initial) if isinstance(initial, Mapping) else []
    lines = _split_equations(equations, declared, started)
    others = lines["expressions"]
    states = [_state_name(item, declared, started) for item in lines["equations"]]
    if isinstance(parameters, Mapping):
        parameters = first_parameter_values(parameters, states)
    entries = {
        "equations": lines["equations"],
        "parameters": _items("parameters", parameters),
        "expressions": others + _items("expressions", expressions),
        "observables": _items("observables", observables),
        "tables": _items("tables", tables),
        "descriptions": _items("descriptions", descriptions),
        "symbols": _items("symbols", symbols),
        "ranges": _items("ranges", ranges),
        "plane": _items("plane", plane),
        "events": lines["events"] + _event_items(events),
        "history": lines["history"] + _items("history", history),
        "noise": _noise_items(noise),
    }
    settings: dict[str, Any] = {"domain": domain, "period": period, "citation": citation, "notes": notes}
    settings |= {"extinct_below": extinct_below, "discrete": discrete}
    given = {key: _item(f"`{key}`", key, value) for key, value in settings.items() if value is not None}
    initial_values = {} if initial is None else _labelled_initial_values(initial, states)
    if not isinstance(initial_values, Mapping):
        # An equation of another kind would otherwise be reported as a surplus initial value.
        check_kinds(as_map(as_rates(entries, TEXT.key)[0], given.get("discrete"), TEXT.key)[0])
        initial_values = _initial_values_by_position(initial_values, states)
    entries["states"] = _items("initial", initial_values)
    model = model_from_tables("`equations`", str(name), entries, list(given.values()))
    _warn_of_lines_without_effect(others, entries)
    return model


def _warn_of_lines_without_effect(lines: list[Item], tables: Mapping[str, list[Item]]) -> None:
    """Warn of a line such as `x(0) = 1`, which only defines an unused expression with an odd name."""
    formulas = [item.value.text for items in tables.values() for item in items if isinstance(item.value, Span)]
    quoted = set(re.findall("`([^`]+)`", " ".join(formulas)))
    for left, _ in lines:
        if not is_definition(left.text) and left.text not in quoted:
            advice = " Initial values belong in `initial`." if re.search(r"\(\s*0\s*\)", left.text) else ""
            left.warn(f"This line has no effect: its left side is no name, function or derivative.{advice}")


def _item(label: str, key: str, value: Any) -> Item:
    """Return one table entry. Error messages will call it `label`."""
    return Item(typed(label, "").reworded(key), typed(label, value) if isinstance(value, str) else value)


def _items(argument: str, table: Any) -> list[Item]:
    """Return the entries of an argument that is a dict by name, or None."""
    if table is not None and not (isinstance(table, Mapping) and all(isinstance(key, str) for key in table)):
        raise InputTypeError(f"`{argument}` must be a dict with names for its keys, not {table!r:.60}.")
    return [_item(f"{argument}[{key!r}]", key, value) for key, value in (table or {}).items()]


def _noise_items(noise: Any) -> list[Item]:
    """Return the entries of the argument `noise`, each of which may be a dict of formulas."""
    return [
        Item(
            name,
            with_strings(value, functools.partial(typed, name.source.name)) if isinstance(value, Mapping) else value,
        )
        for name, value in _items("noise", noise)
    ]


def _event_items(events: Any) -> list[Item]:
    """Return the entries of the argument `events`."""
    events = [events] if isinstance(events, str | Mapping | Event) else () if events is None else events
    if not isinstance(events, Sequence) or not all(isinstance(each, str | Mapping | Event) for each in events):
        raise InputTypeError(f"`events` must be a list such as ['when N > K: N = N/2'], not {events!r:.60}.")
    items: list[Item] = []
    for position, event in enumerate(events):
        label = f"events[{position}]"
        if isinstance(event, str):
            items += map(event_of_line, _statements(typed(label, event)))
        else:
            items.append(_item(label, "event", with_strings(event, functools.partial(typed, label))))
    return items


def _state_name(rate: Item, declared: Collection[str], started: Collection[str]) -> str:
    if step := next_value(rate.name):
        return step.state.text.strip("`")
    return left_state(differential_state(rate, declared.__contains__, started) or rate.name)


def _labelled_initial_values(initial: Any, states: list[str]) -> Any:
    """Return the initial values by state if they have labels, or else as given. Their names are checked later."""
    if not isinstance(initial, Mapping):
        initial = unmasked(by_state(initial, states, "`initial`", single=True), "`initial`")
    if isinstance(initial, Mapping):
        return {name: unmasked(value, f"The initial value of {name!r}") for name, value in initial.items()}
    return initial


def _initial_values_by_position(initial: Any, states: list[str]) -> Any:
    """Pair a sequence of initial values with the states. Anything else is returned, for `_items` to refuse."""
    if isinstance(initial, str) or not np.iterable(initial):
        return initial
    values = list(initial)
    if len(values) != len(states):
        raise InputValueError(f"`initial` has {len(values)} values, but there are {len(states)} equations.")
    return dict(zip(states, values))


def _split_equations(equations: Any, declared: Collection[str], started: Collection[str]) -> dict[str, list[Item]]:
    """Sort the lines into the tables "equations", "expressions", "events" and "history".

    `declared` holds the names that other arguments define, and `started` those that have initial values.
    """
    tables: dict[str, list[Item]] = {"equations": [], "expressions": [], "events": [], "history": []}
    if isinstance(equations, Mapping):
        return tables | {"equations": _items("equations", equations)}
    lines = [equations] if isinstance(equations, str) else equations
    if not isinstance(lines, Sequence) or not all(isinstance(line, str) for line in lines):
        raise InputTypeError(f"`equations` must be a string, a list of strings or a dict, not {equations!r:.60}.")
    definitions = []
    for statement in _statements(typed("equations", "\n".join(lines))):
        if EVENT_START.match(statement.text):
            tables["events"].append(event_of_line(statement))
            continue
        equals = _EQUALS.search(statement.text)
        if not equals:
            raise statement.mistake("This is not an equation. Write it as in dx/dt = r*x, or x' = r*x.")
        definitions.append(Item(statement[: equals.start()].strip(), statement[equals.end() :]))
    defined = {*declared, *(left.text for left, _ in definitions)}
    for item in definitions:
        left, right = item
        state = _AT_TIME.fullmatch(left.text)
        if state and (condition := _BEFORE_START.search(right.text.translate(TYPOGRAPHY))):
            tables["history"].append(Item(left.group(state, 1), right[: condition.start()]))
            continue
        is_rate = re.search(r"'|/\s*dt", left.text.translate(TYPOGRAPHY)) or next_value(left)
        is_stochastic = differential_state(item, defined.__contains__, started)
        tables["equations" if is_rate or is_stochastic else "expressions"].append(item)
    return tables


def _is_constraint(line: str, before: str) -> bool:
    """Return whether a line such as `x + y == 1` follows a complete formula, and so cannot continue it."""
    if not re.fullmatch(r"\w[^=]*==[^=]*", line) or not re.fullmatch(r"[\w)]", before.rstrip()[-1:]):
        return False
    return KEYWORDS.isdisjoint(re.findall(r"\w+", f"{before} {line}"))


def _statements(text: Span) -> list[Span]:
    """Split the text at line ends and semicolons, without comments. A line with no '=' continues the one before.

    So does any line after an event's colon or one of its commas.
    """
    text = text.substituted(re.compile(r"#.*|\\(?=[ \t]*\n)"), lambda match: " ")
    groups: list[list[Span]] = []
    for match in re.finditer(r"[^\s;][^\n;]*", text.text):
        line = text.group(match, 0)
        if not groups or EVENT_START.match(line.text):
            groups.append([line])
            continue
        before = groups[-1][-1].text
        if _is_constraint(line.text, before):
            raise refusal(line, ALGEBRAIC)
        is_open_event = EVENT_START.match(groups[-1][0].text) and before.rstrip().endswith((":", ","))
        if is_open_event or not _EQUALS.search(line.text):
            groups[-1] += [line.reworded(" "), line]
        else:
            groups.append([line])
    return [joined(group) for group in groups]
