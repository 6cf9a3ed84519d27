"""The commands `equilibria`, `bifurcations` and `intervals`."""

import csv
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

import ecoexplore as eco
from ecoexplore.cli import figure_options, inputs, options, outputs
from ecoexplore.errors import InputValueError

if TYPE_CHECKING:
    import xarray as xr

    from ecoexplore.model.definition import Model, Range

OneRange = Annotated[
    list[str] | None, typer.Option("--vary", metavar="NAME=LOW:HIGH", help="The parameter and its range.")
]
Cycles = Annotated[
    bool, typer.Option("--cycles/--no-cycles", help="Continue the cycles too, which takes some seconds more.")
]
DEFAULT_COUNT = 10  # values along an axis for `equilibria`, so that one axis is still printed cell by cell
MAX_PRINTED_CELLS = 20  # the equilibria of a larger grid would not fit a terminal, so they are summarised


class _PrintedTable(NamedTuple):
    headers: list[str]
    rows: list[list[object]]


def equilibria(
    source: options.Model,
    vary: options.Vary = None,
    set_options: options.Set = None,
    save: options.Save = None,
    store: options.Store = None,
    scheduler: options.Scheduler = None,
    effort: options.Effort = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    time_limit: options.TimeLimit = None,
) -> None:
    """List every equilibrium with its stability and eigenvalues.

    Examples:
      ecoexplore equilibria sahi2024 --set p=2
      ecoexplore equilibria sahi2024 --vary p=0:3:100 --vary c=0.2:6:100 --save equilibria.nc
    """
    outputs.check_outputs(save=save)
    model = inputs.model_from(source, set_options)
    grid = inputs.grid_from(model, vary, DEFAULT_COUNT)
    settings = inputs.given_options(effort=effort, seed=seed, workers=workers)
    with inputs.dask_client(scheduler) as client:
        result = eco.equilibria(model, grid, store=store, client=client, time_limit=time_limit, **settings)
    _write_result_or_table(result, lambda: _equilibrium_table(result, model), save)
    is_small = result["n_equilibria"].size <= MAX_PRINTED_CELLS
    outputs.print_table(*(_equilibrium_table(result, model) if is_small else _summary_table(result)))


def bifurcations(
    source: options.Model,
    vary: OneRange = None,
    set_options: options.Set = None,
    cycles: Cycles = True,
    output: options.Output = None,
    states: options.States = None,
    unstable: figure_options.Unstable = True,
    width: figure_options.Width = None,
    save: options.Save = None,
    effort: options.Effort = None,
    seed: options.Seed = None,
    time_limit: options.TimeLimit = None,
) -> None:
    """List the bifurcations along one parameter, and draw the diagram.

    Examples:
      ecoexplore bifurcations sahi2025 --vary r=0.05:4
      ecoexplore bifurcations sahi2024 --vary p=0.05:6 --no-cycles --output diagram.pdf
      ecoexplore bifurcations rosenzweig_macarthur --vary K=0.1:4 --no-cycles --save thresholds.csv
    """
    from ecoexplore.model.names import unknown_name
    from ecoexplore.results.unfinished import is_unfinished

    outputs.check_outputs(output, save)
    model = inputs.model_from(source, set_options)
    quantities = [*model.states, *model.observables]
    for name in states or ():
        if name not in quantities:
            raise unknown_name(name, quantities, "state")
    settings = inputs.given_options(effort=effort, seed=seed)
    result = eco.bifurcations(
        model, *_parameter_and_range(model, vary), cycles=cycles, time_limit=time_limit, **settings
    )
    _write_result_or_table(result, lambda: _bifurcation_table(result, for_file=True), save)
    if result.sizes["point"]:
        outputs.print_table(*_bifurcation_table(result, for_file=False))
    elif is_unfinished(result):
        print("No bifurcation was reached within the time limit. The range may still hold some.")
    else:
        print("No bifurcation was found in this range.")
    unfinished = sum(bool({"budget", "stalled", "unresolved"} & set(ends)) for ends in result["branch_end"].values)
    if unfinished:
        print(f"Branches that stop early, so that points may be missing: {unfinished}. More --effort may help.")
    outputs.write_figure(
        lambda: eco.plot.bifurcation_diagram(result, state=states, unstable=unstable, width=width), output, result
    )


def intervals(
    source: options.Model,
    vary: OneRange = None,
    set_options: options.Set = None,
    starts: options.Starts = None,
    save: options.Save = None,
    effort: options.Effort = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    time_limit: options.TimeLimit = None,
) -> None:
    """List the ranges of one parameter, with the attractors in each.

    Examples:
      ecoexplore intervals sahi2025 --vary a=0.2:4
      ecoexplore intervals rosenzweig_macarthur --vary K --save ranges.csv
    """
    from ecoexplore.theory.intervals import end_words

    outputs.check_outputs(save=save)
    model = inputs.model_from(source, set_options)
    settings = inputs.given_options(starts=starts, effort=effort, seed=seed, workers=workers, time_limit=time_limit)
    result = eco.intervals(model, *_parameter_and_range(model, vary), **settings)
    headers = [f"{result.attrs['parameter']} from", "to", "regime", "ends by"]
    keys = ("low", "high", "words", "high_type", "high_error", "high_detail", "high_criticality")
    columns = [result[key].values for key in keys]
    table = _PrintedTable([*headers, "error", "detail", "criticality"], [list(row) for row in zip(*columns)])
    _write_result_or_table(result, lambda: table, save)
    outputs.print_table(headers, zip(*columns[:3], end_words(result)))


def _parameter_and_range(model: "Model", vary: Sequence[str] | None) -> tuple[str, "Range"]:
    from ecoexplore.model.interface import parameter_entries

    if len(vary or ()) != 1:
        example = next(iter(parameter_entries(model)), "NAME")
        raise InputValueError(f"Give --vary once, with one parameter and its range: --vary {example}=LOW:HIGH")
    return next(iter(inputs.ranges_from(model, vary).items()))


def _bifurcation_table(result: "xr.Dataset", *, for_file: bool) -> _PrintedTable:
    """Return a row for each bifurcation point. The column l1 is a Hopf point's first Lyapunov coefficient.

    Scripts select a file's rows by `type`, so there only a Hopf point's type includes its criticality.
    """
    from ecoexplore.theory.continuation.diagram import type_words

    headers = [result.attrs["parameter"], "type", "on attractor", *result["state"].values, "period", "frequency", "l1"]
    rows = []
    for index, bifurcation in enumerate(map(str, result["type"].values if for_file else type_words(result))):
        point = result.isel(point=index)
        criticality = point["criticality"].item()
        if bifurcation == "hopf" or not for_file:
            bifurcation = f"{criticality} {bifurcation}".strip()
        row = [point["value"].item(), bifurcation, "yes" if point["on_attractor"] else "no", *point["location"].values]
        row += [point["period"].item(), point["frequency"].item(), point["first_lyapunov"].item()]
        rows.append([*row, point["detail"].item(), criticality] if for_file else row)
    return _PrintedTable([*headers, "detail", "criticality"] if for_file else headers, rows)


def _equilibrium_table(result: "xr.Dataset", model: "Model") -> _PrintedTable:
    """Return a row for each equilibrium of each cell."""
    import numpy as np

    from ecoexplore.dynamics.spectra import ZERO_WITH_MARGIN

    axes = [result[dim] for dim in result["n_equilibria"].dims]
    axis_values = [axis.values for axis in axes]
    location = result["location"].values
    eigenvalues = result["eigenvalue_real"].values + 1j * result["eigenvalue_imag"].values
    grows = (np.abs(eigenvalues) > 1 + ZERO_WITH_MARGIN if model.discrete else eigenvalues.real > 0).any(axis=-1)
    stability = np.select([result["stable"].values.astype(bool), grows], ["stable", "unstable"], "neutral")
    in_family = result["neutral"].values
    rows = []
    for index in zip(*np.nonzero(np.isfinite(location[..., 0]))):  # the cell's position, and then the equilibrium's
        cell = [values[position] for values, position in zip(axis_values, index)]
        remark = ", one of a family" if in_family[index] else ""
        remark += ", sliding" if "sliding" in result and result["sliding"].values[index] else ""
        spectrum = [f"{z.real:.6g}" + (f"±{z.imag:.6g}i" if z.imag else "") for z in eigenvalues[index] if z.imag >= 0]
        rows.append([*cell, *location[index], f"{stability[index]}{remark}", ", ".join(spectrum)])
    spectrum_name = "multipliers" if model.discrete else "eigenvalues"
    headers = [*(axis.attrs["long_name"] for axis in axes), *result["state"].values, "stability", spectrum_name]
    return _PrintedTable(headers, rows)


def _summary_table(result: "xr.Dataset") -> _PrintedTable:
    """Return a row for each equilibrium, with the fractions of the computed cells in which it exists and is stable."""
    dims = result["n_equilibria"].dims
    computed = result["n_equilibria"].notnull()
    existing = result["location"].notnull().all("state").where(computed).mean(dims).values
    stable = result["stable"].where(computed).mean(dims).values
    rows: list[list[object]] = []
    for present, exists_in, stable_in in zip(result["present"].values, existing, stable):
        rows.append([", ".join(result["state"].values[present]) or "none", f"{exists_in:.1%}", f"{stable_in:.1%}"])
    return _PrintedTable(["present", "exists in", "stable in"], rows)


def _write_result_or_table(result: "xr.Dataset", table: Callable[[], _PrintedTable], save: str | None) -> None:
    """Write the result to --save. A CSV file gets the rows that `table` makes, with every digit."""
    if save is None or not outputs.is_csv(save):
        outputs.write_result(result, save)
        return
    from ecoexplore.results.files import checked_output, replacing
    from ecoexplore.results.to_csv import FORMULA_SIGNS

    headers, rows = table()
    # A leading apostrophe keeps a spreadsheet from running a name as a formula.
    headers = [f"'{name}" if name.startswith(FORMULA_SIGNS) else name for name in headers]
    with replacing(checked_output(save)) as draft, open(draft, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([headers, *rows])
    print(f"Wrote {save}")


COMMANDS = {"equilibria": equilibria, "bifurcations": bifurcations, "intervals": intervals}
