"""The figure of a view, and the Python that makes it. The two functions make the same calls."""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from matplotlib.axes import Axes

import ecoexplore as eco
from ecoexplore.explorer.cell_details import drawn
from ecoexplore.explorer.view import OF_CYCLES_TOO, Axis, View
from ecoexplore.explorer.watched_model import LoadedModel
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of, parameter_entries
from ecoexplore.plot.appearance.canvas import DPI
from ecoexplore.reports.study import options_for, with_values

FILE_FORMATS = ("png", "pdf", "svg")
FILE_STEM = "map"
# `plot.heatmap` takes no curves, so they are drawn on it as plain lines.
CURVE_STYLE: dict[str, Any] = {"color": "black", "linewidth": 0.8, "scalex": False, "scaley": False}


def _plot_keywords(view: View) -> dict[str, Any]:
    scales = {"xscale": view.x.span.scale, "yscale": view.y.span.scale}
    if view.measure is None:
        return scales
    return {**view.measure._asdict(), "log": view.has_log_colours, **scales}


def figure_file(view: View, result: xr.Dataset, curves: xr.Dataset | None, file_format: str) -> bytes:
    """Return the file of the view's figure, given its map and any curves."""

    def draw() -> Axes:
        if view.measure is None:
            return eco.plot.regime_map(result, boundaries=curves, **_plot_keywords(view))
        ax = eco.plot.heatmap(result, **_plot_keywords(view))
        if curves is not None:
            ax.plot(*(curves[dim].T for dim in result["kind"].dims), **CURVE_STYLE)
        return ax

    return drawn(draw, file_format, DPI)


def figure_script(
    loaded: LoadedModel, view: View, options: Mapping[str, Any], file_format: str, *, has_curves: bool
) -> str:
    """Return a script that computes the view's map and saves its figure. Every name goes in as a quoted string."""
    lines = ["import numpy as np", "import ecoexplore as eco", "", *_model_lines(loaded, view)]
    lines += ["grid = {", *(f"    {axis.name!r}: {_values_code(axis, view.resolution)}," for axis in (view.x, view.y))]
    lines += ["}", f"result = {_call('eco.sweep', 'model, grid', options)}"]
    if has_curves:
        ranges = {axis.name: tuple(axis.span) for axis in (view.x, view.y)}
        keywords = {"cycles": view.curves == OF_CYCLES_TOO, **options_for(eco.boundaries, options)}
        lines += [f"ranges = {ranges!r}", f"curves = {_call('eco.boundaries', 'model, ranges', keywords)}"]
    if view.measure is None:
        arguments = "result, boundaries=curves" if has_curves else "result"
        lines.append(f"ax = {_call('eco.plot.regime_map', arguments, _plot_keywords(view))}")
    else:
        lines.append(f"ax = {_call('eco.plot.heatmap', 'result', _plot_keywords(view))}")
        if has_curves:
            lines.append(_call("ax.plot", "*(curves[dim].T for dim in result['kind'].dims)", CURVE_STYLE))
    return "\n".join([*lines, f"eco.plot.save(ax, '{FILE_STEM}.{file_format}')", ""])


def _call(function: str, arguments: str, keywords: Mapping[str, Any]) -> str:
    written = [f"{name}={value!r}" for name, value in keywords.items() if value is not None]
    return f"{function}({', '.join([arguments, *written])})"


def _values_code(axis: Axis, count: int) -> str:
    low, high, scale = axis.span
    return f"np.{'geomspace' if scale == 'log' else 'linspace'}({low!r}, {high!r}, {count})"


def _origin(loaded: LoadedModel) -> tuple[str | None, Model]:
    """Return what `load_model` takes for the model, if anything, and the model that it gives."""
    name = loaded.model.name
    if loaded.source is None and name in eco.catalog.names():
        built_in = eco.catalog.get(name)
        has_same_equations = equations_of(built_in.without_noise()) is equations_of(loaded.model)
        if has_same_equations:
            return name, built_in
    return loaded.source, loaded.original


def _model_lines(loaded: LoadedModel, view: View) -> list[str]:
    """Return the lines that make the model with the values of the sliders."""
    source, original = _origin(loaded)
    model = with_values(loaded.model, view.held())
    lines = [f"model = eco.load_model({source!r})" if source else "# `model` is the model that you gave to explore."]
    if original.noise is not None:
        lines.append("model = model.without_noise()")
    defaults = parameter_entries(original)
    changed = {name: value for name, value in parameter_entries(model).items() if value != defaults[name]}
    if changed:
        lines.append(f"model = model.with_parameters({changed!r})")
    # An initial value may follow the parameters, so it is compared only now.
    starts = zip(model.states, model.initial.tolist(), original.with_parameters(changed).initial)
    initial = {name: value for name, value, default in starts if value != default or name in dict(view.held())}
    if initial:
        lines.append(f"model = model.with_initial({initial!r})")
    return lines
