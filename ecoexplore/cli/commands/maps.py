"""The command `map`."""

import itertools
import math
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import typer

import ecoexplore as eco
from ecoexplore.cli import figure_options, inputs, options, outputs
from ecoexplore.errors import InputValueError

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

    from ecoexplore.model.definition import Model, Range

DEFAULT_COUNT = 128  # with so many values along an axis, borders look smooth at the width of a journal's column
CURVES_FRACTION = 0.5  # of --time-limit, which the curves may use; they come first, and must leave the cells some


def regime_map(
    source: options.Model,
    vary: options.Vary = None,
    set_options: options.Set = None,
    starts: options.Starts = None,
    refine: options.Refine = False,
    curves: Annotated[bool, typer.Option("--curves", help="Draw the bifurcation curves over the map.")] = False,
    periods: options.Periods = False,
    width: figure_options.Width = None,
    legend: figure_options.Legend = None,
    by: figure_options.By = None,
    names: figure_options.Names = None,
    colours: figure_options.Colours = None,
    labels: figure_options.Labels = None,
    greyscale: figure_options.Greyscale = False,
    smooth: figure_options.Smooth = True,
    unstable: figure_options.Unstable = True,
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
    seed: options.Seed = None,
    time_limit: options.TimeLimit = None,
) -> None:
    """Sweep a plane of parameters and draw its regime map.

    With no --vary it sweeps the model's own plane. With one, it draws each state's extremes along that parameter.
    A third and a fourth give columns and rows of panels. The figure goes to MODEL_map.png unless --output names
    another file.

    Examples:
      ecoexplore map sahi2024
      ecoexplore map rosenzweig_macarthur --vary K=0.1:15:200 --vary m=0.05:1.2:200 --curves -o map.pdf
      ecoexplore map my_model.py:model --vary r=0.1:10:100:log --set K=3 --starts 16 --save map.nc
      ecoexplore map rosenzweig_macarthur --vary K --vary m --vary a=2:3:3 --width 174mm --labels numbers -o map.eps
    """
    looks = figure_options.figure_keywords(
        width=width,
        legend=legend,
        by=by,
        periods=periods,
        names=names,
        colours=colours,
        labels=labels,
        greyscale=greyscale,
        smooth=smooth,
        unstable=unstable,
    )
    from ecoexplore.results.unfinished import checked_time_limit

    seconds = checked_time_limit(time_limit)
    model = inputs.model_from(source, set_options)
    grid = inputs.grid_from(model, vary, DEFAULT_COUNT, plane=True)
    inputs.refuse_set_and_varied(set_options, grid)
    panel_axes: dict[str, Any] = dict(zip(("col", "row"), list(grid)[2:]))
    _check_panels(grid, width)
    if curves and len(grid) < 2:
        raise InputValueError("--curves needs two axes. Along one parameter, use `ecoexplore bifurcations`.")
    output = output or f"{outputs.default_file_stem(model.name)}_map.png"
    outputs.check_outputs(output, save)
    inputs.check_drawable(grid)
    settings = inputs.given_options(
        solver=solver,
        backend=backend,
        rtol=rtol,
        effort=effort,
        max_step=max_step,
        devices=devices,
        workers=workers,
        seed=seed,
    )
    ranges = inputs.ranges_from(model, vary) or model.plane
    with inputs.dask_client(scheduler) as client:
        # The curves come first, so that a model which can have none is refused before the sweep.
        began = time.monotonic()
        curves_limit = None if time_limit is None else CURVES_FRACTION * seconds
        boundaries = _curves(model, ranges, grid, curves_limit) if curves else None
        if time_limit is not None:
            spent = min(time.monotonic() - began, CURVES_FRACTION * seconds) if curves else 0.0
            settings["time_limit"] = seconds - spent
        result = eco.sweep(model, grid, starts=starts, refine=refine, store=store, client=client, **settings)
    outputs.print_regimes(result)
    outputs.write_result(result, save)
    if len(grid) == 1 and not figure_options.wants_map(looks):
        outputs.write_figure(lambda: eco.plot.bifurcation_diagram(result, **looks), output, result)
    else:
        outputs.write_figure(lambda: eco.plot.regime_map(result, boundaries=boundaries, **looks | panel_axes), output)


def _check_panels(grid: Mapping[str, "np.ndarray"], width: str | None) -> None:
    """Refuse, before it is computed, a grid whose further axes cannot be drawn as panels."""
    if len(grid) <= 2:
        return
    from ecoexplore.plot.appearance.canvas import check_columns
    from ecoexplore.plot.appearance.print_size import width_in_inches
    from ecoexplore.plot.panels import MAX_PANELS

    counts = [len(values) for values in grid.values()][2:]
    if len(counts) > 2 or math.prod(counts) > MAX_PANELS:
        raise InputValueError(
            f"A map has one or two axes, and two more with up to {MAX_PANELS} panels in all. This one has {len(grid)} "
            f"axes and {math.prod(counts):,} panels. Lower a COUNT, or use `ecoexplore sweep`, then `plot`."
        )
    if len(counts) == 2:
        check_columns(counts[0], width_in_inches(width))


def _curves(
    model: "Model", ranges: Mapping[str, "Range"], grid: Mapping[str, "np.ndarray"], time_limit: float | None
) -> list["xr.Dataset"]:
    """Return the bifurcation curves of each panel. An initial value along the panels does not change them."""
    names = list(grid)
    plane = {name: ranges[name] for name in names[:2]}
    parameters = [name for name in names[2:] if name not in model.states]
    settings = [dict(zip(parameters, values)) for values in itertools.product(*(grid[name] for name in parameters))]
    each = None if time_limit is None else time_limit / len(settings)
    return [eco.boundaries(model.with_parameters(**values), plane, time_limit=each) for values in settings]


COMMANDS = {"map": regime_map}
