"""The commands for models with noise: `risk` and `growth-rate`."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated

import typer

import ecoexplore as eco
from ecoexplore.cli import figure_options, inputs, options, outputs
from ecoexplore.errors import InputValueError
from ecoexplore.model.names import unknown_name

if TYPE_CHECKING:
    import xarray as xr

DEFAULT_COUNT = 24  # values along an axis, fewer than a map's since each cell has many paths
MAX_PRINTED_CELLS = 24  # so that one axis of the default length is printed whole

Until = Annotated[float, typer.Option("--until", metavar="TIME", help="When the paths end.")]


def risk(
    source: options.Model,
    until: Until,
    below: Annotated[
        list[str],
        typer.Option(
            "--below", metavar="[STATE=]VALUE", help="The threshold of all states, or of one. May be repeated."
        ),
    ],
    vary: options.Vary = None,
    set_options: options.Set = None,
    paths: options.Paths = None,
    seed: options.NoiseSeed = None,
    state: Annotated[str | None, typer.Option("--state", metavar="NAME", help="The state to draw.")] = None,
    curves: Annotated[
        bool, typer.Option("--curves", help="Draw the bifurcation curves of the model without noise over the map.")
    ] = False,
    width: figure_options.Width = None,
    output: options.Output = None,
    save: options.Save = None,
    store: options.Store = None,
    scheduler: options.Scheduler = None,
    solver: options.Solver = None,
    backend: options.Backend = None,
    rtol: options.Rtol = None,
    effort: options.Effort = None,
    max_step: options.MaxStep = None,
    devices: options.Devices = None,
    workers: options.Workers = None,
    time_limit: options.TimeLimit = None,
) -> None:
    """Print the probability that noise takes each state down to a threshold by a given time.

    With --vary it works over a grid. Over two axes, --output draws a map of the risk. The default is 1000 paths.

    Examples:
      ecoexplore risk stochastic_sis --until 5 --below 1 --set sigma=0.02
      ecoexplore risk stochastic_sis --until 5 --below I=1 --vary beta --vary sigma --curves -o risk.png
    """
    thresholds = _thresholds(below)
    if output is None and (curves or state):
        raise InputValueError(f"{'--curves' if curves else '--state'} says what to draw, so it needs --output.")
    model = inputs.model_from(source, set_options)
    drawable = list(thresholds) if isinstance(thresholds, dict) else model.states
    if state not in (None, *drawable):
        raise unknown_name(state, drawable, "state with a threshold")
    grid = inputs.grid_from(model, vary, DEFAULT_COUNT)
    inputs.refuse_set_and_varied(set_options, grid)
    if output is not None:
        inputs.check_heat_map(grid)
    settings = inputs.given_options(paths=paths, seed=seed, solver=solver, backend=backend, rtol=rtol, effort=effort)
    settings |= inputs.given_options(max_step=max_step, devices=devices, workers=workers, time_limit=time_limit)
    # The curves come first, so that a plane which can have none is refused before the paths are drawn.
    has_curves = curves and model.noise is not None
    boundaries = eco.boundaries(model.without_noise(), inputs.ranges_from(model, vary)) if has_curves else None
    with inputs.dask_client(scheduler) as client:
        result = eco.extinction_risk(model, until, grid, below=thresholds, store=store, client=client, **settings)
    outputs.write_result(result, save)
    columns = {"probability": "probability", "probability_low": "95% from", "probability_high": "to"}
    title = f"Extinction by t = {until:g}, on {result.attrs['paths']:,} paths"
    _print_cells(result.sel(state=list(drawable)), columns | {"mean_time": "mean time"}, title)
    outputs.write_figure(
        lambda: eco.plot.risk_map(result, state=state, boundaries=boundaries, width=width), output, result
    )


def _thresholds(below: Sequence[str]) -> float | dict[str, float]:
    """Return the one number, or the numbers by state, that --below gives."""
    if len(below) == 1 and "=" not in below[0]:
        return inputs.finite_number(below[0], "--below")
    texts = inputs.assignments(below, "--below", "one number, or STATE=VALUE for each state")
    return {name: inputs.finite_number(text, f"--below {name}") for name, text in texts.items()}


def growth_rate(
    source: options.Model,
    rare: Annotated[
        list[str],
        typer.Option("--rare", metavar="NAME", help="The rare state. Repeat it for states that feed each other."),
    ],
    until: Until,
    vary: options.Vary = None,
    set_options: options.Set = None,
    paths: options.Paths = None,
    seed: options.NoiseSeed = None,
    width: figure_options.Width = None,
    output: options.Output = None,
    save: options.Save = None,
    store: options.Store = None,
    scheduler: options.Scheduler = None,
    solver: options.Solver = None,
    backend: options.Backend = None,
    rtol: options.Rtol = None,
    effort: options.Effort = None,
    max_step: options.MaxStep = None,
    devices: options.Devices = None,
    workers: options.Workers = None,
    time_limit: options.TimeLimit = None,
) -> None:
    """Print the growth rate of a rare state under noise, which persists if that is positive.

    With --vary it works over a grid. Over two axes, --output draws a heat map. The default is 100 paths.

    Examples:
      ecoexplore growth-rate stochastic_sis --rare I --until 10 --vary sigma=0:0.04:5
    """
    model = inputs.model_from(source, set_options)
    grid = inputs.grid_from(model, vary, DEFAULT_COUNT)
    inputs.refuse_set_and_varied(set_options, grid)
    if output is not None:
        inputs.check_heat_map(grid)
    settings = inputs.given_options(paths=paths, seed=seed, solver=solver, backend=backend, rtol=rtol, effort=effort)
    settings |= inputs.given_options(max_step=max_step, devices=devices, workers=workers, time_limit=time_limit)
    with inputs.dask_client(scheduler) as client:
        result = eco.stochastic_growth_rate(model, rare, until, grid, store=store, client=client, **settings)
    outputs.write_result(result, save)
    title = f"Growth rate of {result.attrs['rare']} when rare"
    _print_cells(result, {"growth_rate": "growth rate", "growth_rate_error": "error"}, title)
    outputs.write_figure(lambda: eco.plot.heatmap(result, "growth_rate", width=width), output, result)


def _print_cells(result: "xr.Dataset", columns: Mapping[str, str], title: str) -> None:
    """Print those variables under their headings for the first cells, with a row for each state if they have any."""
    import numpy as np

    first = result[next(iter(columns))]
    count = result["status"].size
    rows = []
    for position in itertools.islice(np.ndindex(first.shape), MAX_PRINTED_CELLS * first.size // count):
        cell = result[[*columns, "step", "status"]].isel(dict(zip(first.dims, position))).compute()
        numbers = [float(cell[name]) for name in (*columns, "step")]
        status = eco.Status(int(cell["status"])).word.replace("_", " ")
        rows.append([*(cell[dim].item() for dim in first.dims), *numbers, status])
    varied = [result[dim].attrs.get("long_name", dim) for dim in first.dims]
    remark = f", in the first {MAX_PRINTED_CELLS} of {count:,} cells" if count > MAX_PRINTED_CELLS else ""
    outputs.print_table([*varied, *columns.values(), "step", "status"], rows, title=f"{title}{remark}:")


COMMANDS = {"risk": risk, "growth-rate": growth_rate}
