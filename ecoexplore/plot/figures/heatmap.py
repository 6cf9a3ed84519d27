"""The map of any one variable over a plane."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LogNorm, Normalize, TwoSlopeNorm, to_hex

from ecoexplore.attractors.labels import Kind
from ecoexplore.errors import InputValueError
from ecoexplore.model.names import free_name, unknown_name
from ecoexplore.plot.appearance.colours import KIND_COLOURS, NO_SIGNED_VALUE, NO_VALUE, series_colours
from ecoexplore.plot.appearance.layout import laid_out
from ecoexplore.plot.appearance.legends import LegendPlace, add_colour_bar, add_legend
from ecoexplore.plot.appearance.print_size import Width
from ecoexplore.plot.appearance.text import Markup, add_title, joined, typeset
from ecoexplore.plot.layers.cells import Paint, map_axes, paint_cells, paint_entries
from ecoexplore.plot.layers.r0_line import checked_r0, draw_r0_line
from ecoexplore.plot.selection import (
    checked_result,
    chosen_quantity,
    chosen_state,
    has_quantities,
    largest_basin,
    names_along,
    on_sorted_grid,
    oriented,
    refuse_state,
    select_name,
    state_values,
)
from ecoexplore.results.flags import flag_words

# Values that pass zero by less than this fraction of their range do so by rounding, and count as having one sign.
SIGN_TOLERANCE = 1e-9
MAX_CATEGORIES = 9  # up to this many distinct integers are read more easily from a legend than from a colour bar
YES = Paint("yes", "#2f6bb3")
NO = Paint("no", "#fbd75b")


def heatmap(
    result: xr.Dataset | xr.DataArray,
    variable: str | None = None,
    *,
    state: str | None = None,
    log: bool = False,
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap | None = None,
    reproduction_number: xr.Dataset | None = None,
    x: str | None = None,
    xscale: str | None = None,
    yscale: str | None = None,
    width: Width = None,
    legend: LegendPlace = True,
    ax: Axes | None = None,
) -> Axes:
    """Colour each cell of a plane by the value of one variable.

    Values of both signs, such as `lyapunov`, are red above zero and blue below, each on its own scale. Flags, Booleans
    and a few distinct integers get a legend in place of a colour bar. Cells with no value are grey. Where a cell has
    several attractors, the map shows the one with the largest basin. Of the paths of a model with noise it shows
    the median.

    Args:
        result: Any result over two axes, or a DataArray that was computed from one.
        variable: The name of the variable to show. The default is "average", for `transients` "maximum", or else the
            result's first variable.
        state: The state or observable, if the variable has a value for each. The default is the first, or
            for `transients` the first whose values vary.
        log: Whether the colours follow the logarithm. Values that are not above 0 are then grey.
        limits: The values (low, high) at the ends of the colour bar. The default is the range of the values.
        cmap: A matplotlib colour map or its name. The default is "viridis", or "RdBu_r" for values of both signs.
        reproduction_number: A result of `reproduction_number` over the same axes, whose line R0 = 1 is drawn on top.
            The line is interpolated between that result's cells, which may be finer than the map's.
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
        InputValueError: If a name is unknown, the variable holds text, the values do not lie on a plane, or the limits
            are not in order.
        InputTypeError: If `result` is neither a Dataset nor a DataArray, or `ax` is not one matplotlib Axes.

    Examples:
        >>> import ecoexplore as eco
        >>> ds = eco.sweep(eco.load_model("rosenzweig_macarthur"), {"K": [0.2, 1.0, 3.0], "m": [0.3, 0.4]})
        >>> ax = eco.plot.heatmap(ds, "maximum", state="predator")
    """
    dataset = result
    if isinstance(result, xr.DataArray):
        dataset = result.to_dataset(name=free_name(str(result.name or "value"), result.coords))
    dataset = checked_result(dataset, (), "heatmap", "any function that takes a grid")
    variable = _checked_variable(dataset, variable)
    values, label = values_and_label(dataset, variable, state)
    stored_type = values.dtype  # masking turns Booleans and integers into floats
    values = masked_where_unanswered(values, dataset, variable)
    if values.sizes.get("attractor", 0) > 1:
        label = joined([label, " (largest basin)"])
    values = largest_basin(values)
    if "has_noise" in dataset.attrs and "path" in values.dims and stored_type.kind == "f":
        label = joined([label, " (median of the paths)"])
        values = values.compute().median("path", keep_attrs=True)
    values, dims = on_sorted_grid(values, values.dims, (2,), "heatmap")
    dims = oriented(dims, x)
    values = values.transpose(*dims).compute()
    numbers = values.values.astype(float)
    categories = None if log or limits or cmap else categories_of(values, stored_type)
    norm, colours = colour_scale(numbers, log, limits, cmap)
    r0_plane = checked_r0(reproduction_number, values.assign_attrs(result.attrs), dims)
    if legend is True and not categories:
        legend = "inside"  # the colour bar is beside the map

    with laid_out(ax, width, legend):
        ax, edges = map_axes(ax, values, dims, xscale, yscale)
        add_title(ax, values.assign_attrs(result.attrs))
        line_entries = draw_r0_line(ax, r0_plane)
        if categories:
            codes, paints = categories
            paint_cells(ax, edges, codes, paints)
            add_legend(ax, [*paint_entries(paints), *line_entries], title=label)
        else:
            add_colour_bar([ax], ax.pcolormesh(*edges, numbers.T, norm=norm, cmap=colours, rasterized=True), label)
            if line_entries:
                add_legend(ax, line_entries)
    return ax


def _checked_variable(result: xr.Dataset, variable: str | None) -> str:
    """Return the name of the variable to show, after checking that it exists and holds numbers."""
    names = [str(name) for name in result.data_vars]
    usual = "maximum" if "time_of_maximum" in names else "average"
    variable = variable or (usual if usual in names else next(iter(names), ""))
    if variable not in names:
        raise unknown_name(variable, names, "variable")
    if result[variable].dtype.kind not in "fiub":
        raise InputValueError(f"heatmap needs numbers, but `{variable}` holds text.")
    return variable


def values_and_label(result: xr.Dataset, variable: str, state: str | None) -> tuple[xr.DataArray, Markup]:
    """Return the variable's values for one state or observable, and a label for them."""
    values = result[variable]
    label = typeset(result, str(values.attrs.get("long_name", variable)))
    if result.attrs.get("verb") == "lyapunov_spectrum" and "mode" in values.dims:
        values = values.isel(mode=0, drop=True)
        label = joined([label, " (largest)"])
    if has_quantities(values):
        name = chosen_quantity(state, values, "heatmap")
        return select_name(values, "quantity", name), joined([label, " of ", typeset(result, name)])
    dim = next((dim for dim in ("state", "observable") if dim in values.coords), None)
    if dim is None:
        refuse_state(variable, state)
        return values, label
    own_names = names_along(values, dim)
    observables = names_along(result, "observable") if f"observable_{variable}" in result else []
    name = chosen_state(state, own_names + observables, "heatmap")
    if dim in values.dims:  # an observable may have a state's name, so the variable's own names come first
        values = values.sel({dim: name}) if name in own_names else state_values(result, variable, name)
    shown = typeset(result, name)
    return values, joined([shown, " survives"] if variable == "survives" else [label, " of ", shown])


def masked_where_unanswered(values: xr.DataArray, result: xr.Dataset, variable: str) -> xr.DataArray:
    """Put NaN in place of the False or 0 of a cell that is undecided or was skipped, which is not an answer."""
    if variable not in ("survives", "attracting", "peaks") or "kind" not in result:
        return values
    answered = result["kind"] > Kind.undecided
    if variable != "survives":  # refinement fills in the survivors of the cells that it skips
        answered = answered & result.get("computed", True)
    return values.where(answered).assign_attrs(values.attrs)


def categories_of(values: xr.DataArray, stored_type: np.dtype) -> tuple[np.ndarray, list[Paint]] | None:
    """Return each cell's code and each code's paint, if the values are flags, Booleans or a few integers."""
    distinct, codes = np.unique(values.values.astype(float), return_inverse=True)
    known = [int(value) for value in distinct[np.isfinite(distinct)]]
    if "flag_meanings" in values.attrs:
        flags = _flag_paints(values)
        paints = [flags.get(value, Paint(str(value), NO_VALUE)) for value in known]
    elif stored_type.kind == "b":
        paints = [YES if value else NO for value in known]
    elif stored_type.kind in "iu" and len(known) <= MAX_CATEGORIES:
        shades = colormaps["viridis"](np.linspace(0.1, 0.95, len(known)))
        paints = [Paint(str(value), to_hex(shade)) for value, shade in zip(known, shades)]
    else:
        return None
    paints += [Paint("no value", NO_VALUE)] * (len(distinct) - len(known))
    return codes.reshape(values.shape), paints


def _flag_paints(values: xr.DataArray) -> dict[int, Paint]:
    """Return the paint of each value of a flag. A kind of attractor has its usual colour."""
    words = flag_words(values)
    usual = {kind.word: colour for kind, colour in KIND_COLOURS.items()}
    return {
        value: Paint(word.replace("_", " "), usual.get(word, colour))
        for (value, word), colour in zip(words.items(), series_colours(len(words)))
    }


def colour_scale(
    values: np.ndarray, log: bool, limits: tuple[float, float] | None, cmap: str | Colormap | None
) -> tuple[Normalize, Colormap]:
    """Return the norm and the colour map for continuous values."""
    if limits is not None:
        floor = 0 if log else -np.inf
        if np.shape(limits) != (2,) or not floor < limits[0] < limits[1]:
            raise InputValueError(f"`limits` must be (low, high) with low < high, and above 0 for log, not {limits!r}.")
        low, high = limits
    else:
        shown = values[np.isfinite(values) & ((values > 0) | (not log))]
        low, high = (shown.min(), shown.max()) if shown.size else (1.0, 10.0)  # an empty map still needs a range
    if cmap is None and min(-low, high) > SIGN_TOLERANCE * (high - low):
        return TwoSlopeNorm(0, low, high), colormaps["RdBu_r"].with_extremes(bad=NO_SIGNED_VALUE)
    norm = LogNorm(low, high) if log else Normalize(low, high)
    return norm, colormaps.get_cmap(cmap or "viridis").with_extremes(bad=NO_VALUE)
