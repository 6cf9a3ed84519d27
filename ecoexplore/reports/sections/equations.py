"""The section "The model": its equations, its values and its global checks."""

import functools
from collections.abc import Iterator, Mapping

from ecoexplore.model.display import extinction_thresholds
from ecoexplore.model.interface import parameter_entries
from ecoexplore.reports.elements import Block, Heading, KeyResult, Paragraph, Part, Table
from ecoexplore.reports.marked_names import marked, with_marked_names
from ecoexplore.reports.phrases import counted, listed
from ecoexplore.reports.sections import delays_and_noise, jumps
from ecoexplore.reports.study import Study
from ecoexplore.theory.global_checks import GlobalChecks, prepared_checks

MAX_NAMED_STATES = 8  # the summary's sentence would be too long with the names of more


def parts(study: Study) -> list[Part]:
    """Return the section's parts."""
    return study.parts(
        {
            "The equations": _equations,
            "The jumps": jumps.jumps,
            "The values": _values,
            "The global checks": _global_checks,
        }
    )


def _equations(study: Study) -> Iterator[Block]:
    model = study.model
    return delays_and_noise.equations(model) if model.delays or model.noise else jumps.equations(model)


def _values(study: Study) -> Iterator[Block]:
    model = study.model
    descriptions = model.descriptions
    parameters = parameter_entries(model)
    states = [marked(name) + (f" ({descriptions[name]})" if name in descriptions else "") for name in model.states]
    names = f", {listed(states)}," if len(states) <= MAX_NAMED_STATES else ""
    sentence = f"The model has {counted(len(states), 'state')}{names} and {counted(len(parameters), 'parameter')}."
    if model.discrete:
        sentence += " It is a map, so time counts steps."
    if model.events:
        sentence += f" Its states jump at {counted(len(model.events), 'event')}."
    if extinction_thresholds(model):
        sentence += " It has an extinction threshold."
    if model.delays:
        sentence += f" It has {counted(len(model.delays), 'delay')}."
    if model.noise:
        sentence += " It has noise."
    if model.period:
        sentence += f" It is forced with period {model.period:g}."
    yield KeyResult(sentence, leading=True)

    derived = {name: float(value) for name, value in model.derived.items() if value.ndim == 0}
    meanings = {**descriptions, **{name: f"{descriptions.get(name, '')} (derived)".strip() for name in derived}}
    yield Heading("Values")
    if parameters or derived:
        yield _value_table("parameters", "Parameters.", ["parameter", "value"], parameters | derived, meanings)
    initial = dict(zip(model.states, model.initial))
    yield _value_table("states", "States and their initial values.", ["state", "initial value"], initial, meanings)
    yield from map(Paragraph, model.notes)


def _value_table(
    name: str, caption: str, headers: list[str], values: Mapping[str, float], meanings: Mapping[str, str]
) -> Table:
    """Return a table of names and values, with their meanings if any has one. An array's entries take the array's."""
    texts = [meanings.get(key) or meanings.get(key.partition("[")[0], "") for key in values]
    names = [marked(key) for key in values]
    if not any(texts):
        return Table(name, caption, headers, list(zip(names, values.values())))
    return Table(name, caption, [*headers, "meaning"], list(zip(names, values.values(), texts)))


def _global_checks(study: Study) -> Iterator[Block]:
    study.require("global_checks")
    prove = prepared_checks(study.model, study.settings(), study.options.get("seed", 0))
    yield Heading("Global checks")
    present = functools.partial(_verdicts, study.names())
    yield study.algebra.start("The global checks", prove, present, study.algebra_time)


def _verdicts(names: set[str], checks: GlobalChecks) -> Iterator[Block]:
    for line in checks.lines():
        yield Paragraph(with_marked_names(line.words, names), line.latex, strong=line.heading)
    for verdict in ("proved", "refuted"):
        claims = list(dict.fromkeys(check.name for check in checks if check.verdict == verdict))
        if claims:
            yield KeyResult(with_marked_names(f"{verdict.capitalize()} at these values: {listed(claims)}.", names))
