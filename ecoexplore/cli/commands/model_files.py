"""The commands `new`, `show` and `export`."""

import importlib.resources
import shlex
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ecoexplore.cli import inputs, options, outputs
from ecoexplore.errors import InputValueError

if TYPE_CHECKING:
    from pathlib import Path

    from ecoexplore.formats.formulas.printing import Printer
    from ecoexplore.model.definition import Model
    from ecoexplore.model.expressions.system import System

Force = Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")]


def new(
    file: Annotated[str, typer.Argument(metavar="FILE", help="The .toml file to write.")] = "model.toml",
    force: Force = False,
) -> None:
    """Write a commented model file to start from.

    Examples:
      ecoexplore new
      ecoexplore new lake.toml
    """
    from ecoexplore.formats.sources import printable
    from ecoexplore.results.files import replacing

    target = _checked_target(file, (".toml",), force)
    text = importlib.resources.files("ecoexplore.formats").joinpath("starter.toml").read_text(encoding="utf-8")
    quoted = printable(shlex.quote(file))
    with replacing(target) as draft:
        draft.write_text(text.replace("FILE", quoted), encoding="utf-8")
    print(f"Wrote {file}. Edit it, then try: ecoexplore map {quoted}")


def show(source: options.Model, set_options: options.Set = None) -> None:
    """Print a model's equations as they were understood.

    Examples:
      ecoexplore show lake.toml
      ecoexplore show sahi2024
    """
    from ecoexplore.formats.events.lines import event_line
    from ecoexplore.formats.formulas.printing import Printer
    from ecoexplore.formats.sources import printable
    from ecoexplore.model.display import delay_and_noise_facts
    from ecoexplore.model.expressions.system import system_of
    from ecoexplore.model.interface import equations_of, parameter_entries

    model = inputs.model_from(source, set_options)
    system = system_of(model)
    printer = Printer(system)
    spelled = printer.spelled
    blocks = {
        "Equations": _equation_sides(system, printer),
        "Where": {spelled(name): text for name, text in printer.expressions.items()},
        "Derived parameters": {spelled(name): printer(tree) for name, tree in system.derived.items()},
        "Initial values": {f"{spelled(name)}(0)": printer(tree) for name, tree in system.initial.items()},
        "Before the start": {f"{spelled(name)}(t)": printer(tree) for name, tree in system.history.items()},
        "Observables": {name: printer(tree) for name, tree in system.observables.items()},
    }
    print(printable(system.name))
    for title, lines in blocks.items():
        if lines:
            print(f"\n{title}", *(printable(f"  {left} = {right}") for left, right in lines.items()), sep="\n")
    if system.events:
        print("\nEvents", *(printable(f"  {event_line(event, system, printer)}") for event in system.events), sep="\n")
    parameters = parameter_entries(model)
    if parameters:
        print()
        rows = [
            (name, value, system.descriptions.get(name.partition("[")[0], "")) for name, value in parameters.items()
        ]
        outputs.print_table(["parameter", "value", "meaning"], rows)
    if system.period:
        formula = "" if system.period.op == "number" else f"{printer(system.period)} = "
        time = f"forced, with period {formula}{model.period:g}"
    elif equations_of(model).time_dependent:
        time = "the equations depend on t, with no period"
    else:
        time = "the equations do not depend on t"
    domain = "the states stay non-negative" if system.domain == "positive" else "the states may be negative"
    facts = [f"Domain: {system.domain}; {domain}", f"Time: {'in whole steps; ' * system.discrete}{time}"]
    facts += [f"{title}: {words}" for title, words in delay_and_noise_facts(model).items()]
    below = system.extinct_below
    if below:
        levels = (
            [f"{level:g} for {name}" for name, level in below.items()] if isinstance(below, Mapping) else [f"{below:g}"]
        )
        facts.append(f"Extinct below: {', '.join(levels)}")
    facts += [f"Note: {note}" for note in system.notes]
    print("", *map(printable, facts), sep="\n")


def _equation_sides(system: "System", printer: "Printer") -> dict[str, str]:
    """Return the right side of each state's equation by its left side."""
    from ecoexplore.model.display import sum_of_terms

    if not system.noise:
        left_side = "{}(t+1)" if system.discrete else "d{}/dt"
        return {left_side.format(printer.spelled(name)): printer(tree) for name, tree in system.rates.items()}
    columns = {"t": system.rates, **dict(zip(system.source_names(), system.noise))}
    return {
        f"d{printer.spelled(name)}": sum_of_terms(
            [printer.with_differential(column[name], over) for over, column in columns.items() if name in column]
        )
        for name in system.rates
    }


def export(
    source: options.Model,
    file: Annotated[str, typer.Argument(metavar="FILE", help="The file to write: .toml, or .ode for XPPAUT.")],
    set_options: options.Set = None,
    domain: Annotated[
        str | None, typer.Option("--domain", metavar="KIND", help="Override the domain: positive or real.")
    ] = None,
    period: Annotated[
        str | None,
        typer.Option("--period", metavar="X", help="Override the forcing period: a number, a parameter or none."),
    ] = None,
    force: Force = False,
) -> None:
    """Write a model as a TOML file or an XPPAUT file.

    Examples:
      ecoexplore export sahi2024 sahi2024.ode
      ecoexplore export BIOMD0000000732.xml tumour.toml --domain real
    """
    from ecoexplore.formats.load_model import with_overrides
    from ecoexplore.formats.save_model import WRITERS, save_model

    target = _checked_target(file, tuple(WRITERS), force)
    model = inputs.model_from(source, set_options)
    save_model(with_overrides(model, domain, _period_from(period, model), source), target)
    print(f"Wrote {file}")


def _period_from(text: str | None, model: "Model") -> str | float | Literal[False] | None:
    """Return --period as `load_model` takes it: a parameter's name, a number, or False for no forcing."""
    if text is None or text in (*model.parameters, *model.derived):
        return text
    return False if text == "none" else inputs.finite_number(text, "--period is no parameter's name")


def _checked_target(file: str, suffixes: tuple[str, ...], force: bool) -> "Path":
    """Return the path to write. A model file is the user's own work, so only --force replaces one."""
    from ecoexplore.results.files import checked_output

    target = checked_output(file, suffixes)
    if target.exists() and not force:
        raise InputValueError(f"{file!r} exists already. Choose another name, or replace it with --force.")
    return target


COMMANDS = {"new": new, "show": show, "export": export}
