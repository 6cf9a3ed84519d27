"""Runs through time: time series and phase portraits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import cm, colors
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ecoexplore.errors import InputValueError
from ecoexplore.model.definition import Model
from ecoexplore.plot import canvas
from ecoexplore.plot.colours import SERIES, series_colours
from ecoexplore.plot.phase_plane import check_plane_model, draw_equilibria, draw_nullclines, equilibrium_points
from ecoexplore.plot.selection import chosen, holding, names_along, of_state

MAX_RUNS = 2000  # more lines than this fill the picture
DEFAULT_PANELS = 6
UNLIKE_SIZES = 30  # a state this many times smaller than another would be a flat line beside it


class Runs(NamedTuple):
    """The runs of a simulation, and how to tell them apart."""

    values: np.ndarray  # (names, runs, times)
    colours: list[Any]
    entries: list[tuple[Any, str]]
    bar: tuple[Any, str] | None  # for many runs that differ in one number


def _runs(result: xr.Dataset, names: Sequence[str], plot: str) -> Runs:
    dims = [dim for dim in result["y"].dims if dim not in ("time", "state")]
    count = int(np.prod([result.sizes[dim] for dim in dims]))
    if "time" not in result["y"].dims or not result["y"].size:
        raise InputValueError(f"{plot} has nothing to draw: the result holds no stretch of time.")
    if count > MAX_RUNS:
        raise InputValueError(f"{plot} draws up to {MAX_RUNS:,} runs, not {count:,}. Pick some with result.isel.")
    values = np.stack([of_state(result, "y", n).transpose(*dims, "time").values.reshape(count, -1) for n in names])
    cells = result["y"].isel(time=0, state=0, drop=True, missing_dims="ignore")
    varied = [c for c in cells.coords.values() if c.ndim and c.dtype.kind in "fiu"]
    numbers = [c.broadcast_like(cells).transpose(*dims).values.ravel() for c in varied]
    if count <= len(SERIES):
        shades = series_colours(count)
        named = [(c.attrs.get("long_name", c.name), n) for c, n in zip(varied, numbers)]
        words = [", ".join(f"{name} = {n[run]:.4g}" for name, n in named) for run in range(count)]
        entries = [(Line2D([], [], color=shade), text) for shade, text in zip(shades, words) if text and count > 1]
        return Runs(values, shades, entries, None)
    if len(varied) != 1:
        return Runs(values, [SERIES[0]] * count, [], None)
    norm = colors.LogNorm if canvas.scale_of(numbers[0]) == "log" else colors.Normalize
    scale = cm.ScalarMappable(norm(numbers[0].min(), numbers[0].max()), "viridis")
    return Runs(values, list(scale.to_rgba(numbers[0])), [], (scale, canvas.axis_label(varied[0])))


def _known(result: xr.Dataset) -> list[str]:
    return names_along(result, "state") + (names_along(result, "observable") if "observed" in result else [])


def time_series(
    result: xr.Dataset,
    *,
    states: str | Sequence[str] | None = None,
    log: bool = False,
    panels: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each state against time, and return the axes, or the top ones if there are several.

    >>> import ecoexplore as eco
    >>> run = eco.simulate(eco.load_model("rosenzweig_macarthur"), np.linspace(0, 50, 200))
    >>> ax = eco.plot.time_series(run)

    Args:
        result: From `simulate`, with one run or several.
        states: The states or observables to draw. The default is every state.
        log: Whether the values get a log axis.
        panels: Whether each state gets a panel of its own. By default they do, up to six of them, if there are
            several runs or their sizes are very different.
        ax: Where to draw them all. By default there is a new figure.

    Raises:
        ValueError: If the result is no simulation, or a name is unknown.
    """
    holding(result, ("y",), "time_series", "simulate")
    names = chosen(states, _known(result), names_along(result, "state"))
    runs = _runs(result, names, "time_series")
    if panels and ax is not None:
        raise InputValueError(
            "Panels need a figure of their own. Leave out `ax`, or draw one state on each of your axes."
        )
    if panels is None:
        sizes = np.abs(np.nan_to_num(runs.values, posinf=0, neginf=0)).mean(axis=(1, 2))
        unlike = not log and (sizes[sizes > 0] < sizes.max() / UNLIKE_SIZES).any()
        panels = ax is None and len(names) <= DEFAULT_PANELS and (unlike or len(runs.colours) > 1)
    column = canvas.stacked(ax, len(names) if panels else 1)
    by_run = len(runs.colours) > 1 and len(column) == len(names)
    shades = series_colours(len(names))
    for at, (name, values) in enumerate(zip(names, runs.values)):
        panel = column[at % len(column)]
        for run, line in enumerate(values):
            shown = np.where(line > 0, line, np.nan) if log else line
            colour = runs.colours[run] if by_run else shades[at]
            panel.plot(result["time"].values, shown, color=colour, linewidth=1.2 if len(values) == 1 else 0.9)
        label = canvas.quantity_label(result, name, wrap=len(column) > 1) if len(column) == len(names) else "value"
        panel.set(ylabel=label, yscale="log" if log else "linear", xmargin=0.015)
    column[-1].set_xlabel("time")
    if ax is None:
        column[-1].locator_params(axis="x", nbins=6)
    canvas.add_title(column[0], result)
    if by_run:
        _key(column, runs, [])
    elif len(column) < len(names):
        words = [canvas.quantity_label(result, name) for name in names]
        entries = [(Line2D([], [], color=shade), text) for shade, text in zip(shades, words)]
        canvas.legend(column[0], entries if len(set(shades)) == len(names) else [])
    return column[0]


def _key(column: Sequence[Axes], runs: Runs, more: list[tuple[Any, str]]) -> None:
    if runs.bar:
        canvas.colour_bar(column, *runs.bar, below=bool(more))
    canvas.legend(column[0], runs.entries + more)


def phase_portrait(
    result: xr.Dataset,
    *,
    states: Sequence[str] | None = None,
    model: Model | None = None,
    equilibria: xr.Dataset | None = None,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw runs in the space of two or three states, and return the axes.

    >>> import ecoexplore as eco
    >>> model = eco.load_model("rosenzweig_macarthur")
    >>> runs = eco.simulate(model, np.linspace(0, 50, 200), initial=[[1.0, 1.0], [3.0, 0.1]])
    >>> ax = eco.plot.phase_portrait(runs, model=model)

    Args:
        result: From `simulate`, with one run or several.
        states: Two or three states or observables. The default is the first three, or two on flat axes.
        model: A model of two states, whose nullclines to draw.
        equilibria: From `equilibria`, with no grid. Stable ones are filled and unstable ones open.
        log: Whether flat axes are logarithmic.
        ax: Where to draw; for three states, axes with `projection="3d"`. By default there is a new figure.

    Raises:
        ValueError: If the result is no simulation, or the states, the axes and the model do not fit together.
    """
    holding(result, ("y",), "phase_portrait", "simulate")
    room = (2, 3) if ax is None and not log else (3,) if ax is not None and canvas.axes(ax).name == "3d" else (2,)
    names = chosen(states, _known(result), names_along(result, "state")[: max(room)])
    if len(names) not in room or len(set(names)) < len(names):
        raise InputValueError(
            f"phase_portrait needs {' or '.join(map(str, room))} different states here, not {', '.join(names)}. "
            "Three need linear axes with projection='3d'; for one, use time_series."
        )
    runs = _runs(result, names, "phase_portrait")
    if model is not None:
        check_plane_model(model, result, names)
    points = None if equilibria is None else equilibrium_points(equilibria, names)
    values = np.where(runs.values > 0, runs.values, np.nan) if log else runs.values
    ax = canvas.axes(ax, projection="3d" if len(names) == 3 else None)
    for line, colour in zip(values.transpose(1, 0, 2), runs.colours):
        ax.plot(*line, color=colour, linewidth=0.8)
        ax.plot(*line[:, :1], "s", color=colour, markersize=3.5)
    ax.set(**{f"{axis}label": canvas.quantity_label(result, name) for axis, name in zip("xyz", names)})
    if log:
        ax.set(xscale="log", yscale="log")
    entries: list[tuple[Any, str]] = [(Line2D([], [], color="0.3", marker="s", markersize=3.5, linewidth=0), "start")]
    entries += draw_equilibria(ax, *points) if points else []
    if len(names) == 2:
        _arrows(ax, values, runs.colours)
        entries += draw_nullclines(ax, model, names) if model else []
    else:
        canvas.tidy_cube(ax)
    canvas.add_title(ax, result)
    _key([ax], runs, entries)
    return ax


def _arrows(ax: Axes, values: np.ndarray, shades: Sequence[Any]) -> None:
    """An arrowhead on each run, where it has come a little way across the picture."""
    ax.autoscale_view()
    for line, colour in zip(values.transpose(1, 2, 0), shades):
        steps = np.diff((ax.transScale + ax.transLimits).transform(line), axis=0)
        travelled = np.cumsum(np.nan_to_num(np.hypot(*steps.T)))
        if travelled.size and travelled[-1] > 0.05:
            at = int(np.searchsorted(travelled, min(0.25, travelled[-1] / 2)))
            head = {"arrowstyle": "-|>", "color": colour, "linewidth": 0, "shrinkA": 0, "shrinkB": 0}
            head["mutation_scale"] = 14
            ax.annotate("", tuple(line[at + 1]), tuple(line[at]), arrowprops=head).set_in_layout(False)
