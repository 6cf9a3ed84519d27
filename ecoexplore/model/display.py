"""Describe a model's jumps, delays and noise in words, and show the model as an HTML table in a notebook."""

import contextlib
from importlib import resources
from typing import TYPE_CHECKING, Any

import jax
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


def delay_and_noise_facts(model: "Model") -> dict[str, str]:
    """Return words on the model's "Delays" and "History", or on its "Noise", under those titles."""
    from ecoexplore.model.interface import equations_of, parameter_vector

    equations = equations_of(model)
    if equations.noise is not None:
        _, *sources = equations.noise.shape
        if not sources:
            return {"Noise": "Itô, with an independent Wiener process for each state that has noise"}
        return {"Noise": f"Itô, with {sources[0]} Wiener process{'es' * (sources[0] > 1)} that the states may share"}
    if equations.delays is None:
        return {}
    with jax.enable_x64(True):
        lengths = np.asarray(equations.delays(parameter_vector(model)))
    words = [
        f"{delay} = {length:g}" if isinstance(delay, str) else f"{length:g}" + " (a formula)" * callable(delay)
        for delay, length in zip(model.delays, lengths)
    ]
    history = "a function of the time and the parameters" if model.history else "constant, at the initial values"
    return {"Delays": ", ".join(words), "History": history}


def sum_of_terms(terms: list[str]) -> str:
    """Return printed terms as a sum, in which one that starts with a minus sign is subtracted."""
    return terms[0] + "".join(f" - {term[1:].lstrip()}" if term[0] == "-" else f" + {term}" for term in terms[1:])


def _delay_and_noise_formulas(model: "Model") -> list[tuple[str, list[str]]]:
    """Return the equations of a model with delays or noise, and its history."""
    from ecoexplore.model.display_formulas import displayed_equations, displayed_history
    from ecoexplore.model.expressions.system import system_of

    system = system_of(model)
    formulas = []
    for name, rate, noise in displayed_equations(system):
        factors = [("t", rate), *noise.items()]
        terms = [f"({each}) d{over}" if each.is_Add else f"{each} d{over}" for over, each in factors]
        formulas.append(f"d{name} = {sum_of_terms(terms)}" if system.noise else f"d{name}/dt = {rate}")
    history = [f"{name}(t) = {formula}" for name, formula in displayed_history(system).items()]
    return [("", [formula]) for formula in formulas] + ([("Before the start:", history)] if history else [])


def _delay_and_noise_lines(model: "Model") -> list[tuple[str, list[str]]]:
    """Return the lines on delays or noise. A large model, or one with no formulas, gets only words."""
    lines: list[tuple[str, list[str]]] = [
        (f"{title}: {words}", []) for title, words in delay_and_noise_facts(model).items()
    ]
    if lines and len(model.states) <= MAX_STATES_WITH_FORMULAS:
        with contextlib.suppress(ValueError):
            lines += _delay_and_noise_formulas(model)
    return lines


def _formulas(model: "Model") -> list[tuple[str, list[str]]]:
    """Return words and the formulas that follow them, for a map's equations or for each event."""
    from ecoexplore.model.expressions.system import system_of
    from ecoexplore.model.expressions.to_sympy import as_sympy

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
    lines = _jump_lines(model) + _delay_and_noise_lines(model)
    return template.render(
        model=model, lines=lines, groups=groups, descriptions=model.descriptions, ranges=ranges, limit=MAX_ROWS
    )
