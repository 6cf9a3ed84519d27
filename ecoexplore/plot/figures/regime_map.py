"""The map of a sweep's regimes over one or two parameters, in panels along any further ones."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, Unpack, overload

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from ecoexplore.errors import InputValueError
from ecoexplore.model.names import unknown_name
from ecoexplore.option_values import COLOURINGS, REGION_LABELS
from ecoexplore.plot.appearance.layout import laid_out
from ecoexplore.plot.appearance.legends import LegendEntry, LegendPlace, add_legend
from ecoexplore.plot.appearance.print_size import Width
from ecoexplore.plot.appearance.text import Markup, add_title, joined, literal_text
from ecoexplore.plot.layers.bifurcation_curves import draw_curves
from ecoexplore.plot.layers.cells import Edges, Paint, map_axes, map_scales, paint_cells, paint_entries
from ecoexplore.plot.layers.curves_of_panels import borders_of_regimes, curves_of_panels
from ecoexplore.plot.layers.greyscale import in_greyscale
from ecoexplore.plot.layers.named_cells import named_paints
from ecoexplore.plot.layers.own_words import OwnWords
from ecoexplore.plot.layers.period_cells import period_paints
from ecoexplore.plot.layers.r0_line import checked_r0, draw_r0_line
from ecoexplore.plot.layers.regime_cells import regime_paints
from ecoexplore.plot.panels import checked_panels, finish_panels, panel_axes
from ecoexplore.plot.regions.labels import label_regions
from ecoexplore.plot.regions.painting import paint_regions
from ecoexplore.plot.selection import checked_result, largest_basin, on_sorted_grid, oriented
from ecoexplore.results.grid_axes import has_ensemble_axis

GREY_STYLES = ("greyscale", "grayscale")
STYLES = ("colour", "color", *GREY_STYLES)


class _Options(TypedDict, total=False):
    """The arguments that do not change what `regime_map` returns, so that its overloads need not repeat them."""

    by: str | Mapping[str, xr.DataArray]
    state: str | None
    names: Mapping[str, str] | None
    colours: Mapping[str, ColorType] | None
    labels: str | None
    style: str
    smooth: bool
    boundaries: xr.Dataset | Sequence[xr.Dataset] | None
    unstable: bool
    reproduction_number: xr.Dataset | None
    x: str | None
    xscale: str | None
    yscale: str | None
    col_wrap: int | None
    width: Width
    legend: LegendPlace
    ax: Axes | Sequence[Axes] | np.ndarray | None


@overload
def regime_map(result: xr.Dataset, *, col: None = None, row: None = None, **options: Unpack[_Options]) -> Axes: ...
@overload
def regime_map(result: xr.Dataset, *, col: str, row: str | None = None, **options: Unpack[_Options]) -> np.ndarray: ...
@overload
def regime_map(result: xr.Dataset, *, row: str, col: None = None, **options: Unpack[_Options]) -> np.ndarray: ...
def regime_map(
    result: xr.Dataset,
    *,
    by: str | Mapping[str, xr.DataArray] = "regime",
    state: str | None = None,
    names: Mapping[str, str] | None = None,
    colours: Mapping[str, ColorType] | None = None,
    labels: str | None = None,
    style: str = "colour",
    smooth: bool = True,
    boundaries: xr.Dataset | Sequence[xr.Dataset] | None = None,
    unstable: bool = True,
    reproduction_number: xr.Dataset | None = None,
    x: str | None = None,
    xscale: str | None = None,
    yscale: str | None = None,
    col: str | None = None,
    row: str | None = None,
    col_wrap: int | None = None,
    width: Width = None,
    legend: LegendPlace = True,
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> Axes | np.ndarray:
    """Colour the plane of a sweep by regime: the kinds of its attractors, and the states that survive on each.

    Equilibria are blue and cycles have warm colours, with a shade for each set of survivors. A region with several
    attractors is striped in their colours. An attractor that exists everywhere, as extinction does under an Allee
    effect, is left to the legend. Undecided cells are white. The legend names the 24 commonest regimes, and any others
    are grey.

    Args:
        result: A result of `sweep` over one or two axes, and those of `col` and `row`. Slice any further axes first,
            with `sel` or `isel`.
        by: What the colours show: "regime", "kind" of attractor, the number of "survivors", or "period". With
            "period", cycles are told apart by their number of steps for a map, of forcing periods for a forced model,
            or else of peaks, and a cell shows only its attractor with the largest basin. Or a dict from your own names
            to Boolean DataArrays, of which the first that holds names a cell. One with the dimension `attractor` holds
            if it does for any attractor. Undecided cells stay undecided, and cells with no name are "other".
        state: With `by="period"`, the state whose peaks are counted. By default it is the one with the fewest.
        names: Your own names in place of the legend's, as in `{"equilibrium: S": "disease-free"}`. A key is the label
            of one attractor, or of a whole regime, with the model's names as plain text. Regimes with one name merge.
        colours: A matplotlib colour for each of some labels, or of your own names.
        labels: What to write in each region: "numbers", which the legend explains, or "names". The default is nothing.
        style: "colour", or "greyscale" for greys and patterns that stay distinct in print.
        smooth: Whether regions are vector shapes with smooth borders, which follow the curves of `boundaries` if those
            are given. The centre of every cell keeps its own regime. With False the cells are drawn as they are.
        boundaries: A result of `boundaries` for the same two parameters, whose bifurcation curves are drawn on top. For
            panels, a list with one for each. A warning says if the other parameters differ from the map's.
        unstable: Whether to draw the curves at which only an unstable state bifurcates.
        reproduction_number: A result of `reproduction_number` over the same axes, whose line R0 = 1 is drawn on top.
            The line is interpolated between that result's cells, which may be finer than the map's.
        x: The name of the axis that runs horizontally. The default is the result's first axis.
        xscale: The scale of the horizontal axis, "linear" or "log". By default it is "log" if the values are spaced
            geometrically.
        yscale: The scale of the vertical axis, with the same choices and default as `xscale`.
        col: An axis whose values each get a column of panels. There can be 36 panels, with one legend.
        row: An axis whose values each get a row of panels.
        col_wrap: With `col` alone, the most panels in a row. By default there are at most four.
        width: The whole figure's width in print, such as "84mm" or "3.5in". The type is then 7 to 8.5 points.
        legend: Whether to add the legend, or where: "beside", "below", "inside", or a corner such as "upper left".
        ax: The axes to draw on, or an array with one for each panel. By default a new figure is made.

    Returns:
        The axes that hold the map. With `col` or `row`, an array of Axes with one dimension for each of them.

    Raises:
        InputValueError: If the result has no labels or too many axes, a name is unknown, the curves or R0 lie in
            another plane, or the panels do not fit the width.
        InputTypeError: If `result` is not a Dataset, a condition is not Boolean, or `ax` is not matplotlib's Axes.

    Examples:
        >>> import ecoexplore as eco
        >>> grid = {"K": [0.2, 1.0, 3.0], "m": [0.3, 0.4], "a": [2.0, 2.5]}
        >>> ds = eco.sweep(eco.load_model("rosenzweig_macarthur"), grid)
        >>> ax = eco.plot.regime_map(ds.sel(a=2.5), names={"equilibrium: prey": "no predators"})
        >>> eco.plot.regime_map(ds, by="kind", col="a", width="174mm").shape
        (2,)
    """
    _check_choices(by, state, labels, style, colours)
    own = OwnWords(names, colours)
    needed = ("kind", "survives", "period", "peaks") if by == "period" else ("kind", "survives")
    checked_result(result, needed, "regime_map", "sweep")
    panels = checked_panels(result["kind"], row, col, col_wrap)
    plane = [dim for dim in result["kind"].dims if dim not in panels.dims]
    result, dims = on_sorted_grid(result, plane, (1, 2), "regime_map")
    dims = oriented(dims, x)
    map_scales(result, dims, xscale, yscale)
    slices = [result.isel(position) for position in panels.positions()]
    curves = curves_of_panels(boundaries, slices, dims)
    r0_planes = [checked_r0(reproduction_number, panel, dims) for panel in slices]
    codes, paints, legend_title = _codes_and_paints(result, by, state, own)
    own.warn_of_unused()
    is_grey = style in GREY_STYLES
    if is_grey:
        paints = in_greyscale(paints)
    texts = _region_texts(paints, labels)
    panel_codes = [codes.isel(position).transpose(*dims).values for position in panels.positions()]

    with laid_out(ax, width, legend):
        given: Sequence[Any] = panel_axes(ax, panels, is_strip=len(dims) == 1) if panels.dims else [ax]
        drawn = [map_axes(panel, codes, dims, xscale, yscale) for panel in given]
        axes = [panel for panel, _ in drawn]
        curve_entries: dict[str, LegendEntry] = {}
        for (panel, edges), cells, own_curves, r0_plane in zip(drawn, panel_codes, curves, r0_planes):
            if smooth and not has_ensemble_axis(result, dims):
                centres = [result[dim].values for dim in dims]
                borders = borders_of_regimes(own_curves)
                paint_regions(panel, centres, edges, cells, paints, curves=borders, outlined=is_grey)
            else:
                paint_cells(panel, edges, cells, paints)
            if own_curves is not None:
                curve_entries |= {entry.label: entry for entry in draw_curves(panel, own_curves, unstable=unstable)}
            curve_entries |= {entry.label: entry for entry in draw_r0_line(panel, r0_plane, is_grey=is_grey)}
        if panels.dims:
            finish_panels(axes, result, panels)
        else:
            add_title(axes[0], result)
        entries = paint_entries(_numbered(paints, texts) if labels == "numbers" else paints)
        add_legend(axes, [*entries, *curve_entries.values()], title=legend_title)
    _label_panels(drawn, panel_codes, paints, texts)
    return np.array(axes, object).reshape(panels.shape) if panels.dims else axes[0]


def _check_choices(by: object, state: str | None, labels: str | None, style: str, colours: object) -> None:
    """Refuse an unknown word, and options that contradict each other."""
    if isinstance(by, str) and by not in COLOURINGS:
        raise unknown_name(by, COLOURINGS, "choice of `by`")
    if not isinstance(by, str | Mapping):
        raise InputValueError(
            f"`by` must be one of {', '.join(COLOURINGS)}, or a dict from names to Boolean DataArrays, not "
            f"{type(by).__name__}."
        )
    if state is not None and by != "period":
        raise InputValueError(
            "`state` says whose peaks to count, so it needs by='period'. For its values, use heatmap."
        )
    if labels not in (None, *REGION_LABELS):
        raise unknown_name(labels, REGION_LABELS, "choice of `labels`")
    if style not in STYLES:
        raise unknown_name(style, ("colour", "greyscale"), "style")
    if colours and style in GREY_STYLES:
        raise InputValueError("The style 'greyscale' chooses its own greys, so leave out `colours` or `style`.")


def _codes_and_paints(
    result: xr.Dataset, by: str | Mapping[str, xr.DataArray], state: str | None, own: OwnWords
) -> tuple[xr.DataArray, list[Paint], str | None]:
    """Return a code for each cell, the paint of each code, and the legend's title. Each label has one code."""
    title = None
    if not isinstance(by, str):
        codes, paints = named_paints(result, by, own)
    elif by == "period":
        codes, paints, title = period_paints(largest_basin(result), state, own)
    else:
        codes, paints = regime_paints(result, by, own)
    by_label: dict[tuple[str, bool], Paint] = {}
    for paint in paints:
        by_label.setdefault((paint.label, paint.is_known), paint)
    code_of = {key: code for code, key in enumerate(by_label)}
    merged = np.array([code_of[paint.label, paint.is_known] for paint in paints], np.int32)
    return codes.copy(data=merged[codes.values]), list(by_label.values()), title


def _region_texts(paints: Sequence[Paint], labels: str | None) -> dict[int, str]:
    """Return the text for the region of each code. Undecided cells are no region, and have none."""
    known = [code for code, paint in enumerate(paints) if paint.is_known and labels]
    if labels == "numbers":
        return {code: str(number) for number, code in enumerate(known, 1)}
    return {code: Markup(" ".join(literal_text(paints[code].label).split())) for code in known}


def _numbered(paints: Sequence[Paint], numbers: Mapping[int, str]) -> list[Paint]:
    return [
        paint._replace(label=joined([f"({numbers[code]})", paint.label], " ")) if code in numbers else paint
        for code, paint in enumerate(paints)
    ]


def _label_panels(
    drawn: Sequence[tuple[Axes, Edges]], codes: Sequence[np.ndarray], paints: Sequence[Paint], texts: Mapping[int, str]
) -> None:
    """Label the regions. That comes last, since the room for text depends on the final size of the panels."""
    if not texts:
        return
    drawn[0][0].get_figure(root=True).draw_without_rendering()  # type: ignore[union-attr]
    for (panel, edges), cells in zip(drawn, codes):
        label_regions(panel, edges, cells, paints, texts)
