"""The command `models`."""

import math
from typing import Annotated

import typer

from ecoexplore.catalog.summaries import ModelSummary, built_in_summaries
from ecoexplore.cli import inputs, outputs


def models(
    source: Annotated[str | None, typer.Argument(metavar="MODEL", help="A built-in name or a model's file.")] = None,
) -> None:
    """List the built-in models, or describe one model.

    Examples:
      ecoexplore models
      ecoexplore models sahi2024
    """
    built_in = built_in_summaries()
    if source is not None:
        _describe(built_in[source] if source in built_in else ModelSummary.of(inputs.model_from(source)))
        return
    rows = [(model.name, ", ".join(model.states), _plane_text(model)) for model in built_in.values()]
    outputs.print_table(["name", "states", "default plane"], rows)


def _plane_text(model: ModelSummary) -> str:
    """Return the model's default plane as --vary would take it."""
    return " ".join(
        f"{name}={low:g}:{high:g}{':log' if scale == 'log' else ''}" for name, (low, high, scale) in model.plane.items()
    )


def _describe(model: ModelSummary) -> None:
    rows = [("state", name, value) for name, value in model.states.items()]
    rows += [("parameter", name, value) for name, value in model.parameters.items()]
    rows += [("derived", name, math.nan if value is None else value) for name, value in model.derived.items()]
    rows += [("observable", name, math.nan) for name in model.observables]
    meanings = model.descriptions
    # An entry such as A[0,1] may have only the description of its array.
    table = [(*row, meanings.get(row[1], meanings.get(row[1].partition("[")[0], ""))) for row in rows]
    outputs.print_table(["role", "name", "value", "meaning"], table, title=model.name)
    facts = {
        "Default plane": _plane_text(model),
        "Forcing period": f"{model.period:g}" if model.period else "",
        "Time": "discrete: the model gives the states one step later" if model.discrete else "",
        **{f"Event {number}": timing for number, timing in enumerate(model.events, 1)},
        "Extinct below": ", ".join(f"{name} {value:g}" for name, value in model.extinct_below.items()),
        **model.delays_and_noise,
        "Source": model.citation,
    }
    lines = [f"{title}: {text}" for title, text in facts.items() if text] + [f"Note: {note}" for note in model.notes]
    if lines:
        print("", *lines, sep="\n")


COMMANDS = {"models": models}
