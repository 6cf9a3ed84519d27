"""The equations of a flow or a map, and a model's events and extinction thresholds, for the section "The model"."""

import re
from collections.abc import Iterator

import sympy

from ecoexplore.model.definition import Model
from ecoexplore.model.display import MAX_TIMES, event_timings, extinction_thresholds
from ecoexplore.model.expressions.event_formulas import EventFormulas
from ecoexplore.model.expressions.system import System, system_of
from ecoexplore.model.expressions.to_sympy import as_sympy, symbolic_form
from ecoexplore.model.expressions.tree import Node
from ecoexplore.model.symbols import latex_name
from ecoexplore.reports.elements import Block, Heading, Paragraph
from ecoexplore.reports.marked_names import marked
from ecoexplore.reports.phrases import formatted, listed
from ecoexplore.reports.study import Study
from ecoexplore.sweeps.explanations.jumps import switch_names
from ecoexplore.theory.algebra.notation import equation, latex, rate_of


def _at_time(symbol: str, time: str) -> str:
    """Return a state's symbol with the time as its subscript, after any that it has already."""
    simple = re.fullmatch(r"([^_^]+)(?:_\{([^{}]+)\})?", symbol)
    if simple is None:
        return f"{{{symbol}}}_{{{time}}}"
    return f"{simple[1]}_{{{','.join(filter(None, [simple[2], time]))}}}"


def equations(model: Model) -> Iterator[Block]:
    """Yield the difference equations of a map, or the differential equations, which hold between any events."""
    form = symbolic_form(model)
    yield Heading("Equations")
    if not model.discrete:
        for name, rate in form.rates.items():
            yield Paragraph("", latex(equation(rate_of(form.states[name]), rate), model.symbols))
        return
    plain = {name: latex_name(name, model.symbols) for name in model.states}
    symbols = model.symbols | {name: _at_time(symbol, "t") for name, symbol in plain.items()}
    for name, next_state in form.rates.items():
        yield Paragraph("", f"{_at_time(plain[name], 't+1')} = {latex(next_state, symbols)}")


def jumps(study: Study) -> Iterator[Block]:
    """Yield the model's events, switches and extinction thresholds, if it has any."""
    model = study.model
    switches = switch_names(model)
    if switches:
        yield Paragraph(
            f"The rates jump at {listed(switches)}. Where those of both sides point at a switch, a run slides along it "
            "by Filippov's rule."
        )
    thresholds = [f"{marked(name)} below {formatted(value)}" for name, value in extinction_thresholds(model).items()]
    if thresholds:
        yield Paragraph(f"A state becomes 0 if it falls below its extinction threshold: {listed(thresholds)}.")
    if not model.events:
        return
    yield Heading("Events")
    try:
        system = system_of(model)
        blocks = [block for number, event in enumerate(system.events, 1) for block in _event(system, event, number)]
    except ValueError as error:
        blocks = [Paragraph(f"Event {number} happens {words}.") for number, words in enumerate(event_timings(model), 1)]
        blocks.append(Paragraph(f"Their formulas cannot be shown. {error}"))
    yield from blocks


def _latex_of(system: System, trees: list[Node]) -> list[str]:
    return [latex(formula, system.symbols) for formula in as_sympy(system, trees)]


def _event(system: System, event: EventFormulas, number: int) -> Iterator[Block]:
    if event.when is not None:
        yield Paragraph(f"Event {number} happens whenever this rises through zero:", _latex_of(system, [event.when])[0])
    else:
        times = _latex_of(system, list(event.at[:MAX_TIMES])) + [r"\ldots"] * (len(event.at) > MAX_TIMES)
        repeats = " in each period," if system.period else ""
        yield Paragraph(f"Event {number} happens{repeats} at", f"t = {', '.join(times)}")
    if not event.action:
        yield Paragraph("It changes no state.")
    for position, (name, value) in enumerate(zip(event.action, _latex_of(system, list(event.action.values())))):
        words = "" if position else "The states then jump:"
        yield Paragraph(words, rf"{latex(sympy.Symbol(name), system.symbols)} \leftarrow {value}")
