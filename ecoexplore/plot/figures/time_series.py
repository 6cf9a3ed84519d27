"""The figure of states against time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ecoexplore.engine.batch import finite_part
from ecoexplore.errors import InputValueError
from ecoexplore.plot.appearance.canvas import stacked_axes
from ecoexplore.plot.appearance.colours import MAX_SERIES, series_colours
from ecoexplore.plot.appearance.layout import laid_out
from ecoexplore.plot.appearance.legends import LegendEntry, LegendPlace, add_legend
from ecoexplore.plot.appearance.print_size import Width
from ecoexplore.plot.appearance.text import add_title, quantity_label
from ecoexplore.plot.layers.jumps import draw_with_jumps, is_discrete, jumps_in
from ecoexplore.plot.layers.trajectories import recorded_names, trajectories_of
from ecoexplore.plot.selection import checked_result, chosen_states, names_along

MAX_DEFAULT_PANELS = 6  # a taller figure does not fit a page
MAX_MARKED_ITERATES = 120  # the dots of more would run together
FLATTENING_RATIO = 30  # a state that is this many times smaller than another would be a flat line beside it


def time_series(
    result: xr.Dataset,
    *,
    states: str | Sequence[str] | None = None,
    log: bool = False,
    panels: bool | None = None,
    width: Width = None,
    legend: LegendPlace = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw each state against time.

    Where several states lie on one pair of axes, the colours tell the states apart. Otherwise they tell the runs apart,
    with a legend for up to nine runs, and a colour bar for more that differ in one number.

    The iterates of a map are drawn as steps, or as dots if the times skip some. The jump of an event is dotted.

    Args:
        result: A result of `simulate`, with up to 2,000 runs.
        states: The name of a state or an observable, or a list of several. The default is every state.
        log: Whether the values get a log axis. Values that are not above 0 are then left out.
        panels: Whether each state gets a panel of its own. By default up to six states do, if there are several runs
            or the states differ greatly in size.
        width: The whole figure's width in print, such as "84mm" or "3.5in". The type is then 7 to 8.5 points.
        legend: Whether to add the legend, or where: "beside", "below", "inside", or a corner such as "upper left".
        ax: The axes on which to draw all the states. By default a new figure is made.

    Returns:
        The axes, or those of the top panel if there are several. The others are in `ax.figure.axes`.

    Raises:
        InputValueError: If the result is not a simulation or has too many runs, a name is unknown, or both `panels`
            and `ax` are given.
        InputTypeError: If `result` is not a Dataset, or `ax` is not one matplotlib Axes.

    Examples:
        >>> import numpy as np
        >>> import ecoexplore as eco
        >>> run = eco.simulate(eco.load_model("rosenzweig_macarthur"), np.linspace(0, 50, 200))
        >>> ax = eco.plot.time_series(run)
    """
    checked_result(result, ("y",), "time_series", "simulate")
    names = chosen_states(states, recorded_names(result), names_along(result, "state"))
    runs = trajectories_of(result, names, "time_series", log=log)
    several_runs = len(runs.colours) > 1
    if panels and ax is not None:
        raise InputValueError(
            "Panels need a figure of their own. Leave out `ax`, or draw one state on each of your axes."
        )
    if panels is None:
        would_help = several_runs or (not log and _differ_in_size(runs.values))
        panels = would_help and ax is None and len(names) <= MAX_DEFAULT_PANELS

    times = result["time"].values
    style: dict[str, Any] = {"linewidth": 0.9 if several_runs else 1.2}
    if is_discrete(result):
        style = _style_of_iterates(times)

    with laid_out(ax, width, legend):
        column = stacked_axes(ax, len(names) if panels else 1)
        one_state_per_panel = len(column) == len(names)
        colour_by_run = several_runs and one_state_per_panel
        state_colours = series_colours(len(names))
        for index, name in enumerate(names):
            panel = column[index if panels else 0]
            for line, run_colour in zip(runs.values[index], runs.colours):
                colour = run_colour if colour_by_run else state_colours[index]
                points = np.stack([times, line])
                draw_with_jumps(panel, points, jumps_in(result, points[1:], times), color=colour, **style)
            label = quantity_label(result, name, wrap=len(column) > 1) if one_state_per_panel else "value"
            panel.set(ylabel=label, yscale="log" if log else "linear", xmargin=0.015)
        column[-1].set_xlabel("time in steps" if is_discrete(result) else "time")
        if ax is None:
            column[-1].locator_params(axis="x", nbins=6)
        if is_discrete(result):
            column[-1].xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        add_title(column[0], result)
        if colour_by_run:
            runs.add_key(column)
        elif not one_state_per_panel and len(names) <= MAX_SERIES:  # a legend of colours that repeat would mislead
            handles = [Line2D([], [], color=colour) for colour in state_colours]
            add_legend(
                column[0], [LegendEntry(line, quantity_label(result, name)) for line, name in zip(handles, names)]
            )
    return column[0]


def _style_of_iterates(times: np.ndarray) -> dict[str, Any]:
    """Return the style of a map's run. A step over times that were skipped would claim that nothing changed there."""
    dots = {"marker": "o", "markersize": 3, "markeredgewidth": 0}
    if (np.diff(times) > 1).any():
        return dots | {"linestyle": "none"}
    return {"drawstyle": "steps-post", "linewidth": 0.7} | (dots if len(times) <= MAX_MARKED_ITERATES else {})


def _differ_in_size(values: np.ndarray) -> bool:
    """Return whether some quantity of `values`, (quantities, runs, times), would look flat beside the largest."""
    sizes = np.abs(finite_part(values)).mean(axis=(1, 2))
    return bool((sizes[sizes > 0] < sizes.max() / FLATTENING_RATIO).any())
