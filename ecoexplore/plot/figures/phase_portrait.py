"""The figure of trajectories in the space of two or three states."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ecoexplore.errors import InputValueError
from ecoexplore.model.definition import Model
from ecoexplore.plot.appearance.canvas import single_axes
from ecoexplore.plot.appearance.layout import laid_out
from ecoexplore.plot.appearance.legends import LegendEntry, LegendPlace
from ecoexplore.plot.appearance.print_size import Width
from ecoexplore.plot.appearance.text import add_title, quantity_label
from ecoexplore.plot.layers.jumps import draw_with_jumps, is_discrete, jumps_in
from ecoexplore.plot.layers.phase_plane import (
    check_nullcline_model,
    draw_equilibria,
    draw_nullclines,
    equilibrium_points,
)
from ecoexplore.plot.layers.trajectories import Trajectories, recorded_names, trajectories_of
from ecoexplore.plot.selection import checked_result, chosen_states, names_along

START_MARKER: dict[str, Any] = {"marker": "s", "markersize": 3.5, "linestyle": "none"}
ITERATE_MARKER: dict[str, Any] = {"marker": "o", "markeredgewidth": 0, "linestyle": "none"}
# An iterate's dot is this many points wide, over the root of the number that can be told apart, within the limits.
ITERATE_POINTS = 30
ITERATE_SIZE_LIMITS = (1.5, 3.2)
RESOLVED_PLACES = 200  # along each axis
ARROWHEAD = {"arrowstyle": "-|>", "linewidth": 0, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 14}
# These are lengths along a trajectory, as fractions of the axes' side. An arrowhead lies early on it, before the
# trajectories converge, and a trajectory that it would hide gets none.
ARROW_POSITION = 0.25
SHORTEST_WITH_ARROW = 0.05


def phase_portrait(
    result: xr.Dataset,
    *,
    states: Sequence[str] | None = None,
    model: Model | None = None,
    equilibria: xr.Dataset | None = None,
    log: bool = False,
    width: Width = None,
    legend: LegendPlace = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw trajectories in the space of two or three states.

    A square marks each initial condition. In a plane, an arrowhead shows the direction of each trajectory. The jump
    of an event is dotted. The iterates of a map are separate dots, since nothing lies between them.

    Args:
        result: A result of `simulate`, with up to 2,000 runs.
        states: The names of two or three states or observables. The default is the first three states, or the first
            two with `log` or with two-dimensional `ax`.
        model: The model that made the runs, whose nullclines are then drawn. It must have two states and no forcing.
            Those of a map are where a step leaves a state as it is.
        equilibria: A result of `equilibria` with no grid. Stable equilibria are drawn as filled dots, and the others as
            open dots.
        log: Whether both axes are logarithmic. This needs two states.
        width: The whole figure's width in print, such as "84mm" or "3.5in". The type is then 7 to 8.5 points.
        legend: Whether to add the legend, or where: "beside", "below", "inside", or a corner such as "upper left".
        ax: The axes to draw on, made with `projection="3d"` for three states. By default a new figure is made.

    Returns:
        The axes that hold the portrait.

    Raises:
        InputValueError: If the result is not a simulation, the number of states does not suit the axes, or the model
            has other states or parameter values than the runs.
        InputTypeError: If `result` or `equilibria` is not a Dataset, `model` is not a Model, or `ax` is not one
            matplotlib Axes.

    Examples:
        >>> import numpy as np
        >>> import ecoexplore as eco
        >>> model = eco.load_model("rosenzweig_macarthur")
        >>> runs = eco.simulate(model, np.linspace(0, 50, 200), initial=[[1.0, 1.0], [3.0, 0.1]])
        >>> ax = eco.plot.phase_portrait(runs, model=model)
    """
    checked_result(result, ("y",), "phase_portrait", "simulate")
    dimensions = _possible_dimensions(ax, log)
    names = chosen_states(states, recorded_names(result), names_along(result, "state")[: max(dimensions)])
    if len(names) not in dimensions or len(set(names)) < len(names):
        raise InputValueError(
            f"phase_portrait needs {' or '.join(map(str, dimensions))} different states here, not {', '.join(names)}. "
            "Three need linear axes with projection='3d'; for one, use time_series."
        )
    runs = trajectories_of(result, names, "phase_portrait", log=log)
    if model is not None:
        check_nullcline_model(model, result, names)
    points = None if equilibria is None else equilibrium_points(equilibria, names)

    with laid_out(ax, width, legend):
        ax = single_axes(ax, projection="3d" if len(names) == 3 else None)
        jumps = []
        for line, colour in zip(runs.values.transpose(1, 0, 2), runs.colours):
            if is_discrete(result):
                ax.plot(*line, color=colour, markersize=_size_of_iterates(line), **ITERATE_MARKER)
            else:
                jumps.append(jumps_in(result, line, result["time"].values))
                draw_with_jumps(ax, line, jumps[-1], color=colour, linewidth=0.8)
            ax.plot(*line[:, :1], color=colour, **START_MARKER)
        ax.set(**{f"{axis}label": quantity_label(result, name) for axis, name in zip("xyz", names)})
        if log:
            ax.set(xscale="log", yscale="log")
        entries = [LegendEntry(Line2D([], [], color="0.3", **START_MARKER), "start")]
        if np.any(jumps):
            entries.append(LegendEntry(Line2D([], [], color="0.3", linewidth=0.8, linestyle="dotted"), "jump"))
        if points is not None:
            entries += draw_equilibria(ax, *points)
        if len(names) == 2:
            _draw_arrowheads(ax, runs, jumps)
        else:
            _style_3d_axes(ax)
        if model is not None:
            entries += draw_nullclines(ax, model, names, result)
        add_title(ax, result)
        runs.add_key([ax], entries)
    return ax


def _possible_dimensions(ax: Axes | None, log: bool) -> tuple[int, ...]:
    """Return the numbers of states that can be drawn."""
    if ax is not None:
        return (3,) if single_axes(ax).name == "3d" else (2,)
    return (2,) if log else (2, 3)


def _size_of_iterates(line: np.ndarray) -> float:
    """Return the size of the dots for a map's run (quantities, times). A short cycle gets large ones."""
    points = line[:, np.isfinite(line).all(axis=0)]
    sizes = np.abs(points).max(axis=1, keepdims=True, initial=0.0)
    count = np.unique(np.round(RESOLVED_PLACES * points / np.where(sizes > 0, sizes, 1.0)), axis=1).shape[1]
    return float(np.clip(ITERATE_POINTS / np.sqrt(max(count, 1)), *ITERATE_SIZE_LIMITS))


def _draw_arrowheads(ax: Axes, runs: Trajectories, jumps: Sequence[np.ndarray]) -> None:
    """Draw an arrowhead on each trajectory in a plane, at ARROW_POSITION or halfway along a shorter one.

    `jumps` has the steps of each run that get none. It is empty for a map, which has no trajectories.
    """
    ax.autoscale_view()
    for line, colour, is_jump in zip(runs.values.transpose(1, 2, 0), runs.colours, jumps):
        steps = np.diff((ax.transScale + ax.transLimits).transform(line), axis=0)
        arc_length = np.cumsum(np.nan_to_num(np.hypot(*steps.T)) * ~is_jump)
        if arc_length.size and arc_length[-1] > SHORTEST_WITH_ARROW:
            step = int(np.searchsorted(arc_length, min(ARROW_POSITION, arc_length[-1] / 2)))
            style = {**ARROWHEAD, "color": colour}
            ax.annotate("", tuple(line[step + 1]), tuple(line[step]), arrowprops=style, in_layout=False)


def _style_3d_axes(ax: Any) -> None:
    """Leave room for the labels of an Axes3D, for which matplotlib has no type stubs, and make its walls clear."""
    ax.set_box_aspect(None, zoom=0.85)
    ax.tick_params(labelsize="small", pad=0)
    for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
        axis.set_major_locator(ticker.MaxNLocator(4))
        axis.set_pane_color((1, 1, 1, 0))
        axis.labelpad = 0
