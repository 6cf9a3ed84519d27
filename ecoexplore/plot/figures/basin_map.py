"""The map of basins of attraction over a plane of initial conditions."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ecoexplore.attractors.labels import Kind
from ecoexplore.plot.appearance.colour_vision import is_dark
from ecoexplore.plot.appearance.colours import UNNAMED, attractor_colours
from ecoexplore.plot.appearance.layout import laid_out
from ecoexplore.plot.appearance.legends import MAX_ENTRIES, LegendEntry, LegendPlace, add_legend, wrapped
from ecoexplore.plot.appearance.print_size import Width
from ecoexplore.plot.appearance.text import Markup, add_title, joined, outcome_text, true_name
from ecoexplore.plot.layers.cells import NOT_RUN_CELLS, UNDECIDED_CELLS, Paint, map_axes, paint_cells, paint_entries
from ecoexplore.plot.layers.jumps import draw_with_jumps, is_discrete, jumps_in
from ecoexplore.plot.regions.painting import paint_regions
from ecoexplore.plot.selection import checked_result, names_along, on_sorted_grid, oriented
from ecoexplore.results.grid_axes import has_ensemble_axis
from ecoexplore.results.regime_counts import percent
from ecoexplore.results.regimes import Outcome

# An attractor has the colour of its basin, so a black edge within a white one sets it off. Widths are in points.
CYCLE_EDGES = [
    patheffects.Stroke(linewidth=3.6, foreground="white"),
    patheffects.withStroke(linewidth=2.6, foreground="k"),
]
POINT_EDGE = [patheffects.withStroke(linewidth=2.2, foreground="white")]


def basin_map(
    result: xr.Dataset,
    *,
    smooth: bool = True,
    x: str | None = None,
    xscale: str | None = None,
    yscale: str | None = None,
    width: Width = None,
    legend: LegendPlace = True,
    ax: Axes | None = None,
) -> Axes:
    """Colour each initial condition by the attractor that it reaches, and draw the attractors on top.

    A basin has the colour of its attractor's regime, and a second one of the same regime gets a similar colour. The
    legend gives the fraction of the cells in each basin. With more than two states, the attractors are projected onto
    the plane, so one may lie over another's basin. Those of a forced model are drawn at whole forcing periods,
    and those of a map as its iterates.

    Args:
        result: A result of `basins` over one or two axes.
        smooth: Whether the basins are vector shapes with smooth borders. With False the cells are drawn as they are.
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
        InputValueError: If the result holds no basins or has more than two axes, or `x` is unknown.
        InputTypeError: If `result` is not a Dataset, or `ax` is not one matplotlib Axes.

    Examples:
        >>> import numpy as np
        >>> import ecoexplore as eco
        >>> grid = {"prey": np.linspace(0.1, 3, 4), "predator": np.linspace(0.1, 2, 4)}
        >>> ax = eco.plot.basin_map(eco.basins(eco.load_model("rosenzweig_macarthur"), grid))
    """
    checked_result(result, ("basin", "kind", "survives"), "basin_map", "basins")
    result, dims = on_sorted_grid(result, result["basin"].dims, (1, 2), "basin_map")
    dims = oriented(dims, x)
    basin = result["basin"].transpose(*dims).fillna(0).values.astype(int)  # the attractor's number, or 0 if undecided
    counts = np.bincount(basin.ravel(), minlength=result.sizes["attractor"] + 1)
    present = [int(number) for number in result["attractor"].values if counts[number]]
    named = present[:MAX_ENTRIES]
    unnamed_code = len(named)
    undecided_code = len(named) + 1
    not_run_code = len(named) + 2
    codes = np.where(basin > 0, unnamed_code, undecided_code)
    if "computed" in result:
        codes[~result["computed"].transpose(*dims).values.astype(bool)] = not_run_code
    is_whole = not (codes == not_run_code).any()

    attractors = [result.sel(attractor=number) for number in named]
    paints = []
    for code, (number, colour) in enumerate(zip(named, attractor_colours([*map(_outcome, attractors)]))):
        fraction_text = f" ({percent(counts[number] / basin.size)})" if is_whole else ""
        paints.append(Paint(joined([wrapped(_attractor_label(attractors[code])), fraction_text]), colour))
        codes[basin == number] = code
    paints += [Paint(f"{len(present) - len(named)} more attractors", UNNAMED), UNDECIDED_CELLS, NOT_RUN_CELLS]

    with laid_out(ax, width, legend):
        ax, edges = map_axes(ax, result["basin"], dims, xscale, yscale)
        if smooth and not has_ensemble_axis(result, dims):
            paint_regions(ax, [result[dim].values for dim in dims], edges, codes, paints)
        else:
            paint_cells(ax, edges, codes, paints)
        entries = []
        for attractor, paint in zip(attractors, paints):
            handles = _draw_attractor(ax, attractor, [true_name(result[dim]) for dim in dims], paint.colour)
            entries.append(LegendEntry((*paint.swatch(), *handles), paint.label))
        entries += paint_entries([paints[code] for code in range(unnamed_code, len(paints)) if (codes == code).any()])
        ax.set(xlabel=f"initial {ax.get_xlabel()}", xlim=edges.x[[0, -1]])
        if len(dims) == 2:
            ax.set(ylabel=f"initial {ax.get_ylabel()}", ylim=edges.y[[0, -1]])
        add_title(ax, result)
        add_legend(ax, entries)
    return ax


def _outcome(attractor: xr.Dataset) -> Outcome:
    return Outcome(Kind(int(attractor["kind"])), tuple(attractor["survives"].values.astype(bool)))


def _attractor_label(attractor: xr.Dataset) -> Markup:
    """Return the attractor's kind, survivors and period, and a remark if it does not attract its neighbours."""
    outcome = _outcome(attractor)
    phrases: list[str] = [outcome_text(outcome, attractor)]
    if outcome.kind == Kind.cycle and "period" in attractor:
        phrases.append(f"period {float(attractor['period']):.4g}")
    if attractor.get("neutral", False):
        phrases.append("a neutral family")
    elif outcome.kind != Kind.unbounded and not attractor.get("attracting", True):
        phrases.append("not attracting")
    return joined(phrases, "; ")


def _draw_attractor(ax: Axes, attractor: xr.Dataset, states: list[str], colour: str) -> list[Line2D]:
    """Draw the attractor's projection onto those states, if it is known, and return its handles for the legend."""
    if "orbit" not in attractor or not set(states) <= set(names_along(attractor, "state")):
        return []
    points = attractor["orbit"].sel(state=states).transpose("state", "sample").values
    points = points[:, np.isfinite(points).all(axis=0)]
    if not points.size:
        return []
    if len(states) == 1:
        points = np.stack([points[0], np.full(points.shape[1], 0.5)])  # halfway up the strip
    kind = Kind(int(attractor["kind"]))
    style: dict[str, Any] = {"color": colour, "linestyle": "none", "marker": "o"}
    is_clocked = "forcing_period" in attractor.attrs or is_discrete(attractor)
    is_curve = kind == Kind.cycle and not is_clocked and len(states) == 2
    if is_curve:
        style = {"color": colour, "linewidth": 1.2, "path_effects": CYCLE_EDGES}
    elif kind in (Kind.equilibrium, Kind.cycle):
        style |= {"markersize": 6, "markeredgecolor": "black", "markeredgewidth": 1.0, "path_effects": POINT_EDGE}
    else:
        style |= {"color": "white" if is_dark(colour) else "black", "markersize": 1.8, "markeredgewidth": 0}
    draw_with_jumps(
        ax,
        points,
        jumps_in(attractor, points) & is_curve,
        zorder=4,
        clip_on=kind != Kind.equilibrium or not _is_in_view(ax, points),
        in_layout=False,
        scalex=False,
        scaley=False,
        **style,
    )
    return [Line2D([], [], **style)]


def _is_in_view(ax: Axes, points: np.ndarray) -> bool:
    """Return whether the points (2, n) lie within the axes. One on the frame is then drawn whole."""
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    return bool(((points >= limits[:, :1]) & (points <= limits[:, 1:])).all())
