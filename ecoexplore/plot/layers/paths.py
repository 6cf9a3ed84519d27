"""Take the paths of a model with noise from a result of `simulate`, for the figures of their distribution."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ecoexplore.errors import InputValueError
from ecoexplore.plot.appearance.colours import SERIES
from ecoexplore.plot.appearance.text import Markup, joined
from ecoexplore.plot.caller_warnings import warn_caller
from ecoexplore.plot.layers.trajectories import setting_phrases, varied_coordinates
from ecoexplore.plot.selection import checked_result, state_values

MAX_CELLS = len(SERIES)  # each cell of the grid needs a colour of its own


class Paths(NamedTuple):
    """The paths of each cell of a small grid."""

    values: np.ndarray  # (quantities, cells, paths, times), with NaN after a failure
    times: np.ndarray
    labels: list[Markup]  # of the cells


def checked_paths(result: object, plot: str) -> xr.Dataset:
    """Return the result, once it is known to hold paths."""
    dataset = checked_result(result, ("y",), plot, "simulate")
    if "path" not in dataset["y"].dims or "has_noise" not in dataset.attrs:
        raise InputValueError(f"{plot} needs the dimension `path`. Simulate a model with noise, with paths=1000.")
    if not dataset["y"].size:
        raise InputValueError(f"{plot} has nothing to draw: the result is empty.")
    return dataset if "time" in dataset["y"].dims else dataset.expand_dims("time")


def paths_of(result: xr.Dataset, names: Sequence[str], plot: str) -> Paths:
    """Return the paths of the named states and observables. A warning says if some have failed."""
    cells = result["y"].isel(path=0, time=0, state=0, drop=True, missing_dims="ignore")
    if cells.size > MAX_CELLS:
        raise InputValueError(f"{plot} draws up to {MAX_CELLS} cells, not {cells.size:,}. Pick some with result.isel.")
    quantities = [state_values(result, "y", name).transpose(*cells.dims, "path", "time") for name in names]
    values = np.stack([quantity.values.reshape(cells.size, *quantity.shape[-2:]) for quantity in quantities])
    failed = np.isnan(values).any(axis=(0, 3))
    if failed.any():
        warn_caller(f"{failed.sum():,} of {failed.size:,} paths have values that are NaN, which {plot} leaves out.")
    varied = varied_coordinates(cells)
    labels = [joined(setting_phrases(result, varied, cell) or [f"run {cell}"], ", ") for cell in range(cells.size)]
    return Paths(values, result["time"].values, labels)
