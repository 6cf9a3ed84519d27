"""Pick what to draw from a result, and say what is wrong if it cannot be drawn."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.names import unknown_name
from ecoexplore.results.names import axis_name

Data = TypeVar("Data", xr.Dataset, xr.DataArray)

# Dimensions that count things within a cell, and so are no axes of the grid.
INNER = ("state", "observable", "attractor", "peak")
# A picture of this many cells is 6,000 pixels a side, and drawing it takes some gigabytes.
MAX_CELLS = 36_000_000


def holding(result: Any, variables: Sequence[str], plot: str, verbs: str) -> xr.Dataset:
    """The result, once it is known to hold those variables."""
    if not isinstance(result, xr.Dataset):
        hint = " Read a file with xarray.open_dataset first." if isinstance(result, str) else ""
        raise InputTypeError(f"{plot} takes a Dataset from {verbs}, not {type(result).__name__}.{hint}")
    if missing := [name for name in variables if name not in result]:
        made = f" It came from {result.attrs['verb']}." if "verb" in result.attrs else ""
        raise InputValueError(f"{plot} takes a result of {verbs}, but this one has no `{missing[0]}`.{made}")
    return result


def on_axes(data: Data, dims: Iterable[Any], counts: Sequence[int], plot: str) -> tuple[Data, list[str]]:
    """The data and its grid's axes among `dims`, each rising. Axes of length 1 are dropped if there are too many."""
    grid = [str(dim) for dim in dims if dim not in INNER]
    for dim in [dim for dim in reversed(grid) if data.sizes[dim] == 1]:
        if len(grid) > max(counts):
            data = data.squeeze(dim)
            grid.remove(dim)
    if "run" in grid:
        raise InputValueError(
            f"{plot} needs a grid, but these runs are scattered. Make the result with a grid, by sweep."
        )
    if len(grid) not in counts:
        extra = ", ".join(f"{dim!r}: 0" for dim in grid[max(counts) :])
        hint = f" Slice it first, as in result.isel({{{extra}}})." if extra else ""
        wanted = " or ".join(map(str, counts)) + (" axis" if max(counts) == 1 else " axes")
        raise InputValueError(
            f"{plot} needs {wanted}, but the result has {len(grid)}: {', '.join(grid) or 'none'}.{hint}"
        )
    cells = int(np.prod([data.sizes[dim] for dim in grid]))
    if not cells:
        raise InputValueError(f"{plot} has nothing to draw: the result is empty.")
    if cells > MAX_CELLS:
        raise InputValueError(
            f"{plot} draws up to {MAX_CELLS:,} cells, not {cells:,}. Thin the result: result.thin(4)."
        )
    for dim in grid:
        if data[dim].dtype.kind not in "fiu":
            raise InputValueError(f"{plot} needs numbers along {dim!r}. Select one of its values with result.sel.")
        if not (np.diff(data[dim].values) > 0).all():
            data = data.isel({dim: np.unique(data[dim].values, return_index=True)[1]})
    return data, grid


def oriented(grid: list[str], x: str | None) -> list[str]:
    """The axes with the horizontal one first."""
    if x is None:
        return grid
    name = x if x in grid else axis_name(str(x))
    if name not in grid:
        name = f"{name}_"  # a variable of this result has the axis's own name
    if name not in grid:
        raise unknown_name(x, grid, "axis")
    return [name, *(dim for dim in grid if dim != name)]


def names_along(data: xr.Dataset | xr.DataArray, dim: str) -> list[str]:
    """The names of the states or the observables."""
    return [str(name) for name in np.atleast_1d(data[dim].values)] if dim in data.coords else []


def chosen(given: str | Sequence[str] | None, known: Sequence[str], default: Sequence[str]) -> list[str]:
    """The names that the user gave, one or several, once they are checked."""
    if given is None:
        return list(default)
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for name in names:
        if name not in known:
            raise unknown_name(name, known, "state")
    if not names:
        raise InputValueError(f"Name at least one state: {', '.join(known)}.")
    return names


def of_state(result: xr.Dataset, variable: str, name: str) -> xr.DataArray:
    """One state's values of a variable, or one observable's values of its counterpart."""
    dim = "state" if name in names_along(result, "state") else "observable"
    if dim == "observable":
        variable = "observed" if variable == "y" else f"observable_{variable}"
    values = result[variable]
    return values.sel({dim: name}) if dim in values.dims else values
