"""The figure of the distribution of a state in a model with noise, once it has settled."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from ecoexplore.errors import InputValueError
from ecoexplore.model.parameters import finite_array
from ecoexplore.plot.appearance.canvas import stacked_axes
from ecoexplore.plot.appearance.colours import series_colours
from ecoexplore.plot.appearance.layout import laid_out
from ecoexplore.plot.appearance.legends import LegendEntry, LegendPlace, add_legend
from ecoexplore.plot.appearance.print_size import Width
from ecoexplore.plot.appearance.text import add_title, quantity_label
from ecoexplore.plot.caller_warnings import warn_caller
from ecoexplore.plot.layers.paths import checked_paths, paths_of
from ecoexplore.plot.layers.trajectories import recorded_names
from ecoexplore.plot.selection import chosen_state

FILL_OPACITY = 0.2
# A log axis of so many decades is labelled at 1, 2 and 5, since the labels that matplotlib chooses would overlap.
LABELLED_DECADES = (0.7, 2.5)
MAX_BINS = 10_000  # more are narrower than a pixel
# The bins leave out this fraction of the values at each end, since one far value would squeeze the rest into a bin.
TAIL = 5e-4
# The distribution is still moving if the paths' mean rank among all the values changes, from the earlier half of the
# times to the later, by more than this and by more than so many standard errors.
LEAST_TREND = 0.02
STANDARD_ERRORS = 4.0


def stationary_histogram(
    result: xr.Dataset,
    *,
    state: str | None = None,
    after: float | None = None,
    bins: int = 60,
    log: bool = False,
    width: Width = None,
    legend: LegendPlace = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw the probability density of a state of a model with noise, over all its paths and all the later times.

    Each cell of a small grid has a colour. A warning says if the distribution is still moving over those times. The
    bins leave out the farthest value in 2,000 at each end, and the density is that of all the values.

    Args:
        result: A result of `simulate` with `paths`, over up to nine cells.
        state: The state or observable. The default is the first state.
        after: The time from which the values count. The default is halfway through the result's times.
        bins: The number of bins.
        log: Whether the values get a log axis. The density is then per decade, and values not above 0 are not shown.
        width: The whole figure's width in print, such as "84mm" or "3.5in". The type is then 7 to 8.5 points.
        legend: Whether to add the legend, or where: "beside", "below", "inside", or a corner such as "upper left".
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes that hold the histogram.

    Raises:
        InputValueError: If the result holds no paths or too many cells, the name is unknown, `bins` is no count, or no
            value is left to draw.
        InputTypeError: If `result` is not a Dataset, or `ax` is not one matplotlib Axes.

    Examples:
        >>> import numpy as np
        >>> import ecoexplore as eco
        >>> runs = eco.simulate(eco.load_model("stochastic_sis"), np.linspace(0, 10, 101), paths=500)
        >>> ax = eco.plot.stationary_histogram(runs)
    """
    result = checked_paths(result, "stationary_histogram")
    name = chosen_state(state, recorded_names(result), "stationary_histogram")
    if isinstance(bins, bool) or not isinstance(bins, int | np.integer) or not 1 <= bins <= MAX_BINS:
        raise InputValueError(f"`bins` must be a whole number from 1 to {MAX_BINS:,}, not {bins!r:.60}.")
    times = result["time"].values
    first = finite_array((times[0] + times[-1]) / 2 if after is None else after, "`after`")
    if first.ndim or first > times[-1]:
        raise InputValueError(f"`after` must be one time up to the last, which is {times[-1]:g}, not {after!r:.60}.")
    [values], times, labels = paths_of(result.isel(time=times >= first), [name], "stationary_histogram")
    with np.errstate(all="ignore"):
        shown = np.log10(values) if log else values
    if not np.isfinite(shown).any():
        raise InputValueError(f"{name} has no value {'above 0 ' if log else ''}to draw from the time {first:g} on.")
    if any(map(_has_trend, values)):
        warn_caller(f"The distribution of {name} is still moving after the time {first:g}, so it is not stationary.")
    edges = np.histogram_bin_edges([], bins, tuple(np.quantile(shown[np.isfinite(shown)], [TAIL, 1 - TAIL])))
    colours = series_colours(len(labels))

    with laid_out(ax, width, legend):
        [panel] = stacked_axes(ax, 1)
        for cell, colour in enumerate(colours):
            counts = np.histogram(shown[cell][np.isfinite(shown[cell])], edges)[0]
            density = counts / np.diff(edges) / max((~np.isnan(values[cell])).sum(), 1)
            places = 10**edges if log else edges
            panel.stairs(density, places, fill=True, color=colour, alpha=FILL_OPACITY, linewidth=0)
            panel.stairs(density, places, color=colour, linewidth=1.2)
        panel.set(xlabel=quantity_label(result, name), xscale="log" if log else "linear", xmargin=0.015)
        panel.set_ylabel("probability per decade" if log else "probability density")
        if log and LABELLED_DECADES[0] < edges[-1] - edges[0] < LABELLED_DECADES[1]:
            panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            panel.xaxis.set_major_formatter("{x:g}")
            panel.xaxis.set_minor_formatter(NullFormatter())
        add_title(panel, result)
        if len(labels) > 1:
            add_legend(panel, [LegendEntry(Line2D([], [], color=c), label) for c, label in zip(colours, labels)])
    return panel


def _has_trend(values: np.ndarray) -> bool:
    """Return whether the values (paths, times) are clearly higher or lower in the later half of the times."""
    values = values[~np.isnan(values).any(axis=1)]
    if min(values.shape) < 2:
        return False
    ranks = np.searchsorted(np.sort(values, axis=None), values) / values.size
    earlier, later = np.array_split(ranks, 2, axis=1)
    change = later.mean(axis=1) - earlier.mean(axis=1)
    return bool(abs(change.mean()) > max(LEAST_TREND, STANDARD_ERRORS * change.std(ddof=1) / np.sqrt(len(change))))
