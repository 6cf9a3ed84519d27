"""Diagrams along one parameter."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ecoexplore.attractors.labels import Kind
from ecoexplore.errors import InputValueError
from ecoexplore.plot import canvas
from ecoexplore.plot.branches import draw_branches, parameter_axis
from ecoexplore.plot.colours import OTHER_KINDS, SHADES
from ecoexplore.plot.selection import chosen, holding, names_along, on_axes
from ecoexplore.plot.tracks import draw_tracks, follow

DEFAULT_PANELS = 5  # a taller figure does not fit a page


def bifurcation_diagram(
    result: xr.Dataset,
    *,
    state: str | Sequence[str] | None = None,
    log: bool = False,
    xscale: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the states against one parameter, a panel each, and return the top axes.

    From `bifurcations`, it shows the branches of equilibria and the extremes of cycles, solid where they are stable
    and dashed where not, with the special points labelled. From a sweep along one axis, it shows each attractor's
    minimum and maximum, coloured by regime. If the sweep had `starts`, ranges with several attractors are shaded
    and arrows mark the jumps of hysteresis.

    >>> import ecoexplore as eco
    >>> ds = eco.sweep(eco.load_model("rosenzweig_macarthur"), {"K": np.linspace(0.2, 4, 20)})
    >>> ax = eco.plot.bifurcation_diagram(ds, state="prey")

    Args:
        result: From `bifurcations`, or from `sweep` over one axis.
        state: One or several states; for a sweep, observables too. The default is the first five, or with `ax` one.
        log: Whether the states get log axes.
        xscale: "linear" or "log". By default, values that are spaced by their ratios get a log axis.
        ax: Where to draw one state. By default there is a new figure.

    Raises:
        ValueError: If the result is neither of those, or a name is unknown.
    """
    continued = isinstance(result, xr.Dataset) and "first_lyapunov" in result and "type" in result
    states = names_along(result, "state") if isinstance(result, xr.Dataset) else []
    if continued:
        coordinate = parameter_axis(result)
    else:
        holding(result, ("kind", "survives", "minimum", "maximum"), "bifurcation_diagram", "bifurcations or sweep")
        result, (dim,) = on_axes(result, result["kind"].dims, (1,), "bifurcation_diagram")
        result = result.isel({dim: result["computed"].values.astype(bool)}) if "computed" in result else result
        coordinate = result[dim]
    known = states if continued else states + names_along(result, "observable")
    names = chosen(state, known, states[: DEFAULT_PANELS if ax is None else 1])
    if ax is not None and len(names) > 1:
        raise InputValueError("One `ax` holds one state. Leave out `ax` for a panel each, or call this once for each.")
    xscale = canvas.scale_of(coordinate.values, xscale or coordinate.attrs.get("scale"))
    column = canvas.stacked(ax, len(names))
    for panel, name in zip(column, names):
        edges = canvas.set_axis(panel, "x", coordinate, xscale)
        panel.set_ylabel(canvas.quantity_label(result, name, wrap=len(column) > 1))
        if log:
            panel.set_yscale("log", nonpositive="mask")
        if panel is not column[-1]:
            panel.set_xlabel("")
    if continued:
        entries = draw_branches(column, result, names)
    else:
        entries = draw_tracks(column, edges, follow(result, dim, names), result)
    canvas.add_title(column[0], result)
    canvas.legend(column[0], entries)
    return column[0]


def orbit_diagram(
    result: xr.Dataset,
    *,
    state: str | None = None,
    log: bool = False,
    xscale: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the heights of one state's peaks against a parameter, coloured by kind, and return the axes.

    A cycle shows as one dot for each peak in its period, chaos as a band, and an equilibrium as its value.

    >>> import ecoexplore as eco
    >>> ds = eco.peaks(eco.load_model("rosenzweig_macarthur"), {"K": np.linspace(0.2, 4, 20)})
    >>> ax = eco.plot.orbit_diagram(ds, state="prey")

    Args:
        result: From `peaks`, over one axis.
        state: Whose peaks to draw. The default is the first state.
        log, xscale, ax: As for `bifurcation_diagram`.

    Raises:
        ValueError: If the result holds no peaks or has several axes.
    """
    holding(result, ("peak_height", "kind", "average"), "orbit_diagram", "peaks")
    result, (dim,) = on_axes(result, result["kind"].dims, (1,), "orbit_diagram")
    states = names_along(result, "state")
    name, *more = chosen(state, states, states[:1])
    if more:
        raise InputValueError("orbit_diagram shows one state. Call it once for each, with ax=.")
    xscale = canvas.scale_of(result[dim].values, xscale)
    one = result.sel(state=name) if "state" in result.dims else result
    heights = one["peak_height"].transpose(dim, "peak").values
    flat = np.where(np.isnan(heights).all(axis=1), one["average"].values, np.nan)
    heights = np.column_stack([heights, flat])
    x = np.broadcast_to(result[dim].values[:, None], heights.shape)
    ax = canvas.axes(ax, size=(5.6, 3.6))
    canvas.set_axis(ax, "x", result[dim], xscale)
    size = float(np.clip(400 / len(x), 0.7, 3))  # points, so that neighbouring dots about touch
    entries: list[tuple[Any, str]] = []
    for kind, colour in ({kind: shades[0] for kind, shades in SHADES.items()} | OTHER_KINDS | {Kind(0): "0.6"}).items():
        shown = (one["kind"].values == kind)[:, None] & np.isfinite(heights) & ((heights > 0) | (not log))
        if shown.any():
            dots: Any = {"color": colour, "marker": "o", "linestyle": "none", "markeredgewidth": 0}
            ax.plot(x[shown], heights[shown], markersize=size, rasterized=True, **dots)
            entries.append((Line2D([], [], markersize=5, **dots), kind.word))
    ax.set(ylabel=f"peaks of {canvas.quantity_label(result, name)}", yscale="log" if log else "linear")
    canvas.add_title(ax, result)
    canvas.legend(ax, entries)
    return ax
