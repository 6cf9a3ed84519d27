"""The diagram of a state's local maxima against one parameter, which shows period doubling and chaos."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ecoexplore.attractors.labels import Kind
from ecoexplore.plot.appearance.canvas import single_axes
from ecoexplore.plot.appearance.colours import KIND_COLOURS
from ecoexplore.plot.appearance.layout import laid_out
from ecoexplore.plot.appearance.legends import LegendEntry, LegendPlace, add_legend
from ecoexplore.plot.appearance.print_size import Width
from ecoexplore.plot.appearance.scales import scale_of, set_axis
from ecoexplore.plot.appearance.text import add_title, joined, quantity_label
from ecoexplore.plot.layers.jumps import is_discrete
from ecoexplore.plot.selection import checked_result, chosen_state, names_along, on_sorted_grid, select_name

FIGURE_SIZE = (5.6, 3.6)  # inches
# Dots are as wide as the figure's 400 points over the number of cells, so that neighbours about touch, within limits.
FIGURE_POINTS = 400
DOT_SIZE_LIMITS = (0.7, 3.0)
DOT_COLOURS = KIND_COLOURS | {Kind.undecided: "0.6"}  # white dots would not show


def orbit_diagram(
    result: xr.Dataset,
    *,
    state: str | None = None,
    log: bool = False,
    xscale: str | None = None,
    width: Width = None,
    legend: LegendPlace = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw the heights of one state's peaks against a parameter, coloured by the kind of attractor.

    A cycle shows as one dot for each peak in its period, and chaos as a band. A state that has no peaks, as at an
    equilibrium, shows as its average. For a map the dots are all the iterates on the attractor.

    Args:
        result: A result of `peaks` over one axis.
        state: The state whose peaks are drawn. The default is the first.
        log: Whether the heights get a log axis.
        xscale: The scale of the horizontal axis, "linear" or "log". By default it is "log" if the values are spaced
            geometrically.
        width: The whole figure's width in print, such as "84mm" or "3.5in". The type is then 7 to 8.5 points.
        legend: Whether to add the legend, or where: "beside", "below", "inside", or a corner such as "upper left".
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes that hold the diagram.

    Raises:
        InputValueError: If the result holds no peaks or has several axes, or the state is unknown.
        InputTypeError: If `result` is not a Dataset, or `ax` is not one matplotlib Axes.

    Examples:
        >>> import numpy as np
        >>> import ecoexplore as eco
        >>> ds = eco.peaks(eco.load_model("rosenzweig_macarthur"), {"K": np.linspace(0.2, 4, 20)})
        >>> ax = eco.plot.orbit_diagram(ds, state="prey")
    """
    checked_result(result, ("peak_height", "kind", "average"), "orbit_diagram", "peaks")
    result, (dim,) = on_sorted_grid(result, result["kind"].dims, (1,), "orbit_diagram")
    name = chosen_state(state, names_along(result, "state"), "orbit_diagram")
    xscale = scale_of(result[dim].values, xscale)
    of_state = select_name(result, "state", name)
    peaks = of_state["peak_height"].transpose(dim, "peak").values
    level_without_peaks = np.where(np.isnan(peaks).all(axis=1), of_state["average"].values, np.nan)
    heights = np.column_stack([peaks, level_without_peaks])
    visible = np.isfinite(heights) & ((heights > 0) | (not log))
    x = np.broadcast_to(result[dim].values[:, None], heights.shape)

    with laid_out(ax, width, legend):
        ax = single_axes(ax, size=FIGURE_SIZE)
        set_axis(ax, "x", result[dim], xscale)
        dot_size = float(np.clip(FIGURE_POINTS / len(x), *DOT_SIZE_LIMITS))
        entries = []
        for kind, colour in DOT_COLOURS.items():
            shown = visible & (result["kind"].values == kind)[:, None]
            if shown.any():
                style: dict[str, Any] = {"color": colour, "marker": "o", "linestyle": "none", "markeredgewidth": 0}
                ax.plot(x[shown], heights[shown], markersize=dot_size, rasterized=True, **style)
                entries.append(LegendEntry(Line2D([], [], markersize=5, **style), kind.word))
        label = quantity_label(result, name)
        ax.set(ylabel=label if is_discrete(result) else joined(["peaks of ", label]), yscale="log" if log else "linear")
        add_title(ax, result)
        add_legend(ax, entries)
    return ax
