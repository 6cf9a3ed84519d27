"""The command `plot`."""

import inspect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import ecoexplore as eco
from ecoexplore.cli import figure_options, inputs, options, outputs, saved_results
from ecoexplore.cli.commands.runs import MAX_DRAWN_PATHS
from ecoexplore.cli.figure_options import OPTIONS
from ecoexplore.errors import InputValueError

if TYPE_CHECKING:
    import xarray as xr

# A result that holds one of these variables gets that figure.
FIGURE_BY_VARIABLE = {
    "basin": "basin_map",
    "mean_survivors": "ensemble",
    "peak_height": "orbit_diagram",
    "first_lyapunov": "bifurcation_diagram",
    "elasticity_average": "tornado",
    "elasticity_final": "tornado",
    "cumulative_probability": "risk_map",
    "y": "time_series",
}


def plot(
    path: options.Result,
    at: Annotated[
        list[str] | None,
        typer.Option("--at", metavar="NAME=VALUE", help="Slice an axis at its nearest value. May be repeated."),
    ] = None,
    figure: Annotated[
        str | None,
        typer.Option(
            "--figure", metavar="NAME", help="A function of eco.plot. Default: the one that suits the result."
        ),
    ] = None,
    variable: Annotated[
        str | None, typer.Option("--variable", metavar="NAME", help="Draw a heat map of this, such as lyapunov.")
    ] = None,
    states: options.States = None,
    log: options.Log = False,
    periods: options.Periods = False,
    curves: Annotated[
        list[str] | None,
        typer.Option("--curves", metavar="FILE", help="Draw saved boundaries over a map. Give one for each panel."),
    ] = None,
    col: Annotated[
        str | None, typer.Option("--col", metavar="NAME", help="Give each value of this axis a column of panels.")
    ] = None,
    row: Annotated[
        str | None, typer.Option("--row", metavar="NAME", help="Give each value of this axis a row of panels.")
    ] = None,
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
) -> None:
    """Draw a saved result, or a slice of it.

    The figure goes to RESULT.png in the present folder unless --output names another file.

    Examples:
      ecoexplore plot map.nc -o map.pdf
      ecoexplore plot big.zarr --at h=0.75 --variable average --state y
      ecoexplore plot run.nc --figure phase_portrait
      ecoexplore plot cube.nc --col k --width 174mm --greyscale -o figure2.eps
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
    from ecoexplore.model.names import unknown_name
    from ecoexplore.results.files import open_result

    figures = [name for name in eco.plot.__all__ if name != "save"]
    if figure is not None and figure not in figures:
        raise unknown_name(figure, figures, "figure")
    output = output or f"{outputs.default_file_stem(Path(path).stem)}.png"
    outputs.check_outputs(output)
    with saved_results.opened_result(path) as whole:
        positions = _slice_positions(whole, at)
        saved_results.check_values(path, whole, positions)
        part = whole.isel(positions)
        name = figure or (
            "heatmap" if variable else _default_figure(part, bool(col or row or figure_options.wants_map(looks)))
        )
        draw = getattr(eco.plot, name)
        given = {"variable": variable, "state": states, "log": log, "boundaries": curves, "col": col, "row": row}
        given = {keyword: value for keyword, value in given.items() if value}
        keywords = _checked_keywords(name, inspect.signature(draw).parameters, given | looks)
        for position, file in enumerate(curves or ()):
            with open_result(file) as boundaries:
                keywords["boundaries"][position] = boundaries.load()
        if name == "risk_map" and curves:
            if len(curves) > 1:
                raise InputValueError("A map of risk has one panel, so give --curves once.")
            [keywords["boundaries"]] = keywords["boundaries"]
        axes = _grid_axes(part)
        for axis in filter(None, (col, row)):
            if axis not in axes and axis not in part.dims:
                raise unknown_name(axis, axes, "axis")
        axes = {axis: dim for axis, dim in axes.items() if not {axis, dim} & {col, row}}
        if name in ("regime_map", "heatmap", "risk_map") and len(axes) > 2:
            slices = " ".join(f"--at {axis}={part[dim].values[0]:g}" for axis, dim in list(axes.items())[2:])
            panels = f", or draw panels with --col {list(axes)[2]}" if name == "regime_map" and not col else ""
            raise InputValueError(
                f"The result has {len(axes)} axes: {', '.join(axes)}. Slice all but two, as in {slices}{panels}"
            )
        outputs.write_figure(lambda: draw(part, **keywords), output)


def _grid_axes(result: "xr.Dataset") -> dict[str, str]:
    """Return the dimension of each axis of the grid that has several values, by the model's name for it."""
    dims = [str(dim) for dim in result.dims if result.sizes[dim] > 1 and "long_name" in result[dim].attrs]
    return {result[dim].attrs["long_name"]: dim for dim in dims if dim != "time" and result[dim].dtype.kind in "fiu"}


def _slice_positions(result: "xr.Dataset", at: Sequence[str] | None) -> dict[str, int]:
    """Return the position of the nearest value along each dimension that --at names, and print that value."""
    from ecoexplore.model.names import unknown_name

    axes = _grid_axes(result)
    positions = {}
    for name, text in inputs.assignments(at, "--at", "NAME=VALUE, such as h=0.75").items():
        if name not in axes and name not in axes.values():
            raise unknown_name(name, axes, "axis")
        dim = axes.get(name, name)
        value = inputs.finite_number(text, f"--at {name}")
        values = result[dim].values
        half_step = (values.max() - values.min()) / (len(values) - 1) / 2
        if not values.min() - half_step <= value <= values.max() + half_step:
            raise InputValueError(f"--at {name}={text} is outside its axis, from {values.min():g} to {values.max():g}.")
        positions[dim] = int(abs(values - value).argmin())
        print(f"Sliced at {name} = {values[positions[dim]]:g}")
    return positions


def _default_figure(result: "xr.Dataset", wants_map: bool) -> str:
    """Return the name of the plot function that suits the result. `wants_map` says that a map's option was given."""
    count = len(_grid_axes(result))
    if "y" in result and "has_noise" in result.attrs and result.sizes.get("path", 1) > MAX_DRAWN_PATHS:
        return "quantile_bands"
    for variable, figure in FIGURE_BY_VARIABLE.items():
        if variable in result.data_vars:
            return "influence_map" if figure == "tornado" and count else figure
    if saved_results.has_regimes(result):
        return "bifurcation_diagram" if count == 1 and not wants_map else "regime_map"
    if "elasticity_R0" in result and not count:
        return "tornado"
    if count < 2:
        raise InputValueError("No figure suits this result. `ecoexplore info` says what it holds.")
    return "heatmap"


def _checked_keywords(figure: str, accepted: Mapping[str, inspect.Parameter], given: dict[str, Any]) -> dict[str, Any]:
    """Return the given options as a plot function's keywords. Refuse an extra one, or a missing one."""
    keywords = dict(given)
    if "state" in keywords and "states" in accepted:
        keywords["states"] = keywords.pop("state")
    elif len(keywords.get("state", ())) == 1:
        keywords["state"] = keywords["state"][0]
    for key in keywords:
        if key not in accepted:
            raise InputValueError(
                f"{OPTIONS[key]} means nothing for a {figure}. Leave it out, or choose another --figure."
            )
    for key, parameter in list(accepted.items())[1:]:
        if parameter.default is parameter.empty and key not in keywords:
            advice = f"Give {OPTIONS[key]}." if key in OPTIONS else f"Draw it in Python, with eco.plot.{figure}."
            raise InputValueError(f"The figure {figure} needs a {key}. {advice}")
    return keywords


COMMANDS = {"plot": plot}
