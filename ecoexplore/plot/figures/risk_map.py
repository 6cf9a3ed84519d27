"""The map of the risk of extinction over a plane, with the borders of the model without noise."""

import json

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from ecoexplore.errors import InputValueError
from ecoexplore.plot.appearance.colours import NO_SIGNED_VALUE
from ecoexplore.plot.appearance.layout import laid_out
from ecoexplore.plot.appearance.legends import LegendPlace, add_colour_bar, add_legend
from ecoexplore.plot.appearance.print_size import Width
from ecoexplore.plot.appearance.text import add_title, joined, typeset
from ecoexplore.plot.layers.bifurcation_curves import checked_curves, draw_curves
from ecoexplore.plot.layers.cells import map_axes
from ecoexplore.plot.selection import checked_result, chosen_state, names_along, on_sorted_grid, oriented, select_name

# These darken steadily, so they read in greys too. The darkest are left out, since they would hide the black curves.
COLOURS = ListedColormap(colormaps["OrRd"](np.linspace(0, 0.8, 256))).with_extremes(bad=NO_SIGNED_VALUE)


def risk_map(
    result: xr.Dataset,
    *,
    state: str | None = None,
    boundaries: xr.Dataset | None = None,
    x: str | None = None,
    xscale: str | None = None,
    yscale: str | None = None,
    width: Width = None,
    legend: LegendPlace = True,
    ax: Axes | None = None,
) -> Axes:
    """Colour each cell of a plane by the probability that a state falls to its threshold.

    The bifurcation curves of the model without noise can be drawn on top, which shows how far the noise has moved the
    border of persistence. Cells with no value are grey.

    Args:
        result: A result of `extinction_risk` over two axes.
        state: The state whose risk is shown. The default is the one whose risk varies most over the map.
        boundaries: A result of `boundaries` for `model.without_noise()` in the same plane. Its curves are drawn where
            they border a regime.
        x: The name of the axis that runs horizontally. The default is the result's first axis.
        xscale: The scale of the horizontal axis, "linear" or "log". By default it is "log" if the values are spaced
            geometrically.
        yscale: The scale of the vertical axis, with the same choices and default as `xscale`.
        width: The whole figure's width in print, such as "84mm" or "3.5in". The type is then 7 to 8.5 points.
        legend: Whether to add the legend, or where: "beside", "below", "inside", or a corner such as "upper left".
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes that hold the map.

    Raises:
        InputValueError: If the result is not one of `extinction_risk` over a plane, the state is unknown or had no
            threshold, or the curves lie in another plane.
        InputTypeError: If `result` is not a Dataset, or `ax` is not one matplotlib Axes.

    Examples:
        >>> import ecoexplore as eco
        >>> grid = {"beta": [0.45, 0.5, 0.55], "sigma": [0.01, 0.02]}
        >>> ax = eco.plot.risk_map(eco.extinction_risk(eco.load_model("stochastic_sis"), 2, grid, below=1))
    """
    checked_result(result, ("probability", "cumulative_probability"), "risk_map", "extinction_risk")
    thresholds = json.loads(result.attrs.get("below", "{}"))
    name = _chosen_state(result, state)
    if thresholds and name not in thresholds:
        raise InputValueError(
            f"{name} had no threshold in `below`, so it has no risk. Choose {' or '.join(thresholds)}."
        )
    values = select_name(result["probability"], "state", name)
    values, dims = on_sorted_grid(values, values.dims, (2,), "risk_map")
    dims = oriented(dims, x)
    values = values.transpose(*dims).compute().assign_attrs(result.attrs)
    curves = None if boundaries is None else checked_curves(boundaries, result, dims)
    level = f"{thresholds[name]:g}" if thresholds else "threshold"
    label = joined(["risk of ", typeset(result, name), f" ≤ {level}"])

    with laid_out(ax, width, "below" if legend is True else legend):
        ax, edges = map_axes(ax, values, dims, xscale, yscale)
        add_title(ax, values)
        mesh = ax.pcolormesh(*edges, values.values.T, vmin=0, vmax=1, cmap=COLOURS, rasterized=True)
        add_colour_bar([ax], mesh, label)
        if curves is not None:
            add_legend(ax, draw_curves(ax, curves, unstable=False), title="without noise")
    return ax


def _chosen_state(result: xr.Dataset, state: str | None) -> str:
    known = names_along(result, "state")
    if state is not None or "state" not in result["probability"].dims:
        return chosen_state(state, known, "risk_map")
    risks = result["probability"].transpose("state", ...).values.reshape(len(known), -1)
    return known[int(np.argmax([np.nanstd(risk) if np.isfinite(risk).any() else -1.0 for risk in risks]))]
