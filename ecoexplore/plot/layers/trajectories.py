"""Take the trajectories from a result of `simulate`, and choose colours that tell its runs apart."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from ecoexplore.errors import InputValueError
from ecoexplore.plot.appearance.colours import SERIES, series_colours
from ecoexplore.plot.appearance.legends import LegendEntry, add_colour_bar, add_legend
from ecoexplore.plot.appearance.scales import scale_of
from ecoexplore.plot.appearance.text import Markup, axis_label, joined, setting_text, true_name
from ecoexplore.plot.selection import names_along, state_values

MAX_RUNS = 2000  # more lines than this fill the picture


class Trajectories(NamedTuple):
    """The runs of a simulation, with their colours and the key to those."""

    values: np.ndarray  # (quantities, runs, times)
    colours: Sequence[ColorType]  # one for each run
    entries: Sequence[LegendEntry] = ()  # are for a few runs
    colour_bar: tuple[ScalarMappable, str] | None = None  # with its label, is for many runs that differ in one number

    def add_key(self, column: Sequence[Axes], other_entries: Sequence[LegendEntry] = ()) -> None:
        """Add the runs' legend or colour bar. The bar goes below the axes if a legend takes the place beside them."""
        if self.colour_bar:
            add_colour_bar(column, *self.colour_bar, below=bool(other_entries))
        add_legend(column[0], [*self.entries, *other_entries])


def recorded_names(result: xr.Dataset) -> list[str]:
    """Return the names of the states and the observables whose trajectories a result holds."""
    return names_along(result, "state") + (names_along(result, "observable") if "observed" in result else [])


def varied_coordinates(cells: xr.DataArray) -> list[xr.DataArray]:
    """Return the numerical coordinates that are not scalars, each with one value for every cell."""
    axes = [axis for axis in cells.coords.values() if axis.ndim and axis.dtype.kind in "fiu"]
    return [axis.broadcast_like(cells).transpose(*cells.dims) for axis in axes]


def setting_phrases(result: xr.Dataset, varied: Sequence[xr.DataArray], cell: int) -> list[Markup]:
    """Return a phrase such as "K = 2" for each of the `varied_coordinates`, at the cell with that flat index."""
    return [setting_text(result, true_name(axis), axis.values.flat[cell]) for axis in varied]


def trajectories_of(result: xr.Dataset, names: Sequence[str], plot: str, *, log: bool) -> Trajectories:
    """Return the runs of the named quantities. With `log`, values that a log axis cannot show become NaN.

    A few runs each get a colour and an entry in the legend. Many runs get a colour bar if they differ in one number,
    and otherwise all have one colour.
    """
    dims = [dim for dim in result["y"].dims if dim not in ("time", "state")]
    count = math.prod(result.sizes[dim] for dim in dims)
    if "time" not in result["y"].dims or not result["y"].size:
        raise InputValueError(f"{plot} has nothing to draw: the result holds no stretch of time.")
    if count > MAX_RUNS:
        raise InputValueError(f"{plot} draws up to {MAX_RUNS:,} runs, not {count:,}. Pick some with result.isel.")
    quantities = [state_values(result, "y", name).transpose(*dims, "time") for name in names]
    values = np.stack([quantity.values.reshape(count, -1) for quantity in quantities])
    if log:
        values = np.where(values > 0, values, np.nan)

    cells = result["y"].isel(time=0, state=0, drop=True, missing_dims="ignore")
    varied = varied_coordinates(cells)
    if count > len(SERIES) and "has_noise" in result.attrs:  # the number of a path says nothing about it
        varied = [axis for axis in varied if axis.name != "path"]
    if count <= len(SERIES):
        colours = series_colours(count)
        entries = []
        for run, colour in enumerate(colours):
            label = joined(setting_phrases(result, varied, run), ", ")
            if label and count > 1:
                entries.append(LegendEntry(Line2D([], [], color=colour), label))
        return Trajectories(values, colours, entries)
    if len(varied) != 1:
        return Trajectories(values, [SERIES[0]] * count)
    setting = varied[0].values.ravel()
    norm = LogNorm if scale_of(setting) == "log" else Normalize
    scale = ScalarMappable(norm(setting.min(), setting.max()), "viridis")
    return Trajectories(values, list(scale.to_rgba(setting)), colour_bar=(scale, axis_label(varied[0])))
