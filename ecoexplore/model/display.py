"""Describe a model's jumps in words, and show the model as an HTML table in a notebook."""

import contextlib
from importlib import resources
from typing import TYPE_CHECKING, Any

import numpy as np

from ecoexplore.model.events import thresholds_by_state

if TYPE_CHECKING:
    from ecoexplore.model.definition import Model

# The table shows at most this many rows of each group, so that a large community does not fill the notebook.
MAX_ROWS = 40
# At most this many times of an event are listed, so that they fit on a line.
MAX_TIMES = 8
# Formulas take too long to derive, and too much room, for a model with more states.
MAX_STATES_WITH_FORMULAS = 12


def _formatted(values: dict[str, Any]) -> dict[str, str]:
    return {name: f"array {np.shape(value)}" if np.ndim(value) else f"{value:g}" for name, value in values.items()}


def event_timings(model: "Model") -> list[str]:
    """Return when each of the model's events happens, in words such as "at t = 0.5, T in each period"."""
    timings = []
    for event in model.events:
        if event.when is not None:
            timings.append("when its condition rises through zero")
            continue
        if callable(event.at):
            times = "times that depend on the parameters"
        else:
            entries: Any = event.at if isinstance(event.at, list | tuple) else [event.at]
            words = [
                f"{each}" if isinstance(entry, str) else f"{each:g}" for entry in entries for each in np.ravel(entry)
            ]
            times = "t = " + ", ".join(words[:MAX_TIMES]) + (", ..." if len(words) > MAX_TIMES else "")
        timings.append(f"at {times}" + (" in each period" if model.period is not None else ""))
    return timings


def extinction_thresholds(model: "Model") -> dict[str, float]:
    """Return the extinction threshold of each state that has one."""
    thresholds = thresholds_by_state(model.extinct_below, model.states)
    return {name: float(value) for name, value in zip(model.states, thresholds) if value}


def _formulas(model: "Model") -> list[tuple[str, list[str]]]:
    """Return words and the formulas that follow them, for a map's equations or for each event."""
    from ecoexplore.model.display_formulas import as_sympy
    from ecoexplore.model.expressions.system import system_of

    system = system_of(model)
    if model.discrete:
        next_states = as_sympy(system, list(system.rates.values()))
        return [("", [f"{name}(t + 1) = {value}"]) for name, value in zip(model.states, next_states)]
    lines = []
    for number, (event, timing) in enumerate(zip(system.events, event_timings(model)), 1):
        if event.when is not None:
            timing = f"when {as_sympy(system, [event.when])[0]} rises through zero"
        values = as_sympy(system, list(event.action.values()))
        lines.append((f"Event {number}, {timing}:", [f"{name} ← {value}" for name, value in zip(event.action, values)]))
    return lines


def _jump_lines(model: "Model") -> list[tuple[str, list[str]]]:
    """Return the lines on what jumps. A large model, or one with no formulas, gets only words."""
    lines: list[tuple[str, list[str]]] = [
        (f"Event {k}, {words}", []) for k, words in enumerate(event_timings(model), 1)
    ]
    if (model.discrete or model.events) and len(model.states) <= MAX_STATES_WITH_FORMULAS:
        with contextlib.suppress(ValueError):
            lines = _formulas(model)
    thresholds = [f"{name} {value:g}" for name, value in extinction_thresholds(model).items()]
    return lines + ([("Extinct below:", thresholds)] if thresholds else [])


def model_html(model: "Model") -> str:
    """Return a table of the states, parameters and observables, with values and meanings. All text is escaped."""
    import jinja2

    markup = resources.files("ecoexplore.model").joinpath("display.html").read_text(encoding="utf-8")
    groups = [
        ("State", "Initial value", _formatted(dict(zip(model.states, model.initial)))),
        ("Parameter", "Value", _formatted(model.parameters)),
        ("Derived parameter", "Value", _formatted(model.derived)),
        ("Observable", "", dict.fromkeys(model.observables, "")),
    ]
    ranges = {
        name: f"{low:g} to {high:g}" + (", log" if scale == "log" else "")
        for name, (low, high, scale) in model.ranges.items()
    }
    template = jinja2.Template(markup, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    jumps = _jump_lines(model)
    return template.render(
        model=model, jumps=jumps, groups=groups, descriptions=model.descriptions, ranges=ranges, limit=MAX_ROWS
    )
