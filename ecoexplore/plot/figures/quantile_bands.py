"""The figure of the median and the quantiles of noisy paths against time."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ecoexplore.errors import InputValueError
from ecoexplore.model.parameters import finite_array
from ecoexplore.plot.appearance.canvas import stacked_axes
from ecoexplore.plot.appearance.colours import series_colours, tint
from ecoexplore.plot.appearance.layout import laid_out
from ecoexplore.plot.appearance.legends import LegendEntry, LegendPlace, add_legend
from ecoexplore.plot.appearance.print_size import Width
from ecoexplore.plot.appearance.text import add_title, quantity_label
from ecoexplore.plot.layers.paths import checked_paths, paths_of
from ecoexplore.plot.layers.trajectories import recorded_names
from ecoexplore.plot.selection import chosen_states, names_along

BAND_OPACITY = 0.2  # of each band; the inner ones look darker since they lie over the outer
KEY_COLOUR = "#333333"  # of the legend's bands, where the colours tell cells or states apart


def quantile_bands(
    result: xr.Dataset,
    *,
    states: str | Sequence[str] | None = None,
    bands: float | Sequence[float] = (0.5, 0.9),
    log: bool = False,
    width: Width = None,
    legend: LegendPlace = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw the median of the paths of a model with noise against time, within bands that hold given fractions of them.

    Each state has a panel, and each cell of a small grid has a colour. A band holds its fraction of the paths at each
    time, so fewer of them stay inside it throughout.

    Args:
        result: A result of `simulate` with `paths`, over up to nine cells.
        states: The name of a state or an observable, or a list of several. The default is every state.
        bands: The fraction of the paths in each band. The default is from the quartiles, and from 5% to 95%.
        log: Whether the values get a log axis. A band that reaches 0 then runs off its foot.
        width: The whole figure's width in print, such as "84mm" or "3.5in". The type is then 7 to 8.5 points.
        legend: Whether to add the legend, or where: "beside", "below", "inside", or a corner such as "upper left".
        ax: The axes on which to draw all the states of one cell, or one state of all. By default a figure is made.

    Returns:
        The axes, or those of the top panel if there are several. The others are in `ax.figure.axes`.

    Raises:
        InputValueError: If the result holds no paths or too many cells, a name is unknown, or a fraction is not between
            0 and 1.
        InputTypeError: If `result` is not a Dataset, or `ax` is not one matplotlib Axes.

    Examples:
        >>> import numpy as np
        >>> import ecoexplore as eco
        >>> runs = eco.simulate(eco.load_model("stochastic_sis"), np.linspace(0, 2, 101), paths=500)
        >>> ax = eco.plot.quantile_bands(runs)
    """
    result = checked_paths(result, "quantile_bands")
    names = chosen_states(states, recorded_names(result), names_along(result, "state"))
    fractions = np.unique(finite_array(bands, "`bands`"))[::-1]
    if not ((fractions > 0) & (fractions <= 1)).all():
        raise InputValueError(f"Each of `bands` must be a fraction above 0 and up to 1, such as 0.9, not {bands!r}.")
    values, times, labels = paths_of(result, names, "quantile_bands")
    if len(times) < 2:
        raise InputValueError("quantile_bands needs several times. For a single one, use stationary_histogram.")
    shares_axes = ax is not None and len(names) > 1
    if shares_axes and len(labels) > 1:
        raise InputValueError("With `ax`, name one state or select one cell, so that the colours have one meaning.")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # every path may have failed
        middle, *ends = np.nanquantile(values, [0.5, *(1 - fractions) / 2, *(1 + fractions) / 2], axis=2)
    keys = [quantity_label(result, name) for name in names] if shares_axes else labels
    colours = series_colours(len(keys))

    with laid_out(ax, width, legend):
        column = stacked_axes(ax, len(names))
        for index, (name, panel) in enumerate(zip(names, column)):
            for cell in range(len(labels)):
                colour = colours[index if shares_axes else cell]
                for low, high in zip(ends, ends[len(fractions) :]):
                    edges = (low[index, cell], high[index, cell])
                    panel.fill_between(times, *edges, color=colour, alpha=BAND_OPACITY, linewidth=0)
                panel.plot(times, middle[index, cell], color=colour, linewidth=1.2)
            label = "value" if shares_axes else quantity_label(result, name, wrap=len(column) > 1)
            panel.set(ylabel=label, yscale="log" if log else "linear", xmargin=0.015)
        column[-1].set_xlabel("time")
        add_title(column[0], result)
        entries = [LegendEntry(Line2D([], [], color=colour), key) for colour, key in zip(colours, keys)]
        is_alone = len(keys) == 1
        add_legend(column[0], ([] if is_alone else entries) + _key(colours[0] if is_alone else KEY_COLOUR, fractions))
    return column[0]


def _key(colour: str, fractions: np.ndarray) -> list[LegendEntry]:
    """Return the legend's entries for the median and the bands, whose fractions are in falling order."""
    entries = [LegendEntry(Line2D([], [], color=colour), "median")]
    for layers, fraction in reversed(list(enumerate(fractions, 1))):
        swatch = Patch(facecolor=tint(colour, 1 - (1 - BAND_OPACITY) ** layers), linewidth=0)
        entries.append(LegendEntry(swatch, f"{100 * fraction:g}% of paths"))
    return entries
