"""The computations that a view needs, in the order in which its reader wants them."""

import functools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import xarray as xr

import ecoexplore as eco
from ecoexplore.errors import InputValueError
from ecoexplore.explorer.cell_details import cell_details
from ecoexplore.explorer.saved_figure import figure_file
from ecoexplore.explorer.view import NO_CURVES, OF_CYCLES_TOO, RESOLUTIONS, Axis, Values, View
from ecoexplore.explorer.watched_model import LoadedModel
from ecoexplore.explorer.worker import Step, Worker
from ecoexplore.model.definition import Model
from ecoexplore.reports.study import options_for, with_values

# These are the worker's slots. A map's slot is its resolution.
CELL = "cell"
CURVES = "curves"
FIGURE = "figure"
# A dragged slider sends requests faster than any map is made. So the coarsest map may run for this many seconds before
# it gives way, or nothing would be shown until the slider rests.
COARSE_GRACE = 0.3


class Plane(NamedTuple):
    """All that a map depends on, besides its resolution."""

    version: int  # of the model
    x: Axis
    y: Axis
    held: Values


class FigureOrder(NamedTuple):
    """A press of the button that saves the figure."""

    number: int
    file_format: str


def plane_of(loaded: LoadedModel, view: View) -> Plane:
    """Return the key of a view's maps."""
    return Plane(loaded.number, view.x, view.y, view.held())


def cell_values(view: View) -> Values:
    """Return the values of the axes at the cell that was clicked, or nothing if none was."""
    return tuple(zip((view.x.name, view.y.name), view.cell or ()))


def cell_key(loaded: LoadedModel, view: View) -> Hashable:
    """Return the key of the details of a view's cell. Zooming does not change it."""
    return loaded.number, view.held(), cell_values(view)


def curves_key(loaded: LoadedModel, view: View) -> Hashable:
    """Return the key of a view's bifurcation curves."""
    return plane_of(loaded, view), view.curves


def steps_for(
    loaded: LoadedModel, view: View, options: Mapping[str, Any], worker: Worker, order: FigureOrder | None
) -> list[Step]:
    """Return the steps for a view. The cell follows the coarsest map, and the curves follow the next."""
    plane = plane_of(loaded, view)

    def model() -> Model:
        return with_values(loaded.model, view.held())

    def sweep(count: int) -> xr.Dataset:
        return eco.sweep(model(), view.grid(count), progress=False, **options)

    def curves() -> xr.Dataset:
        ranges = {axis.name: axis.span for axis in (view.x, view.y)}
        taken = options_for(eco.boundaries, options)
        return eco.boundaries(model(), ranges, cycles=view.curves == OF_CYCLES_TOO, progress=False, **taken)

    def figure(file_format: str) -> bytes:
        finest = worker.outcome(view.resolution, plane)
        if finest is None or finest.error:
            raise InputValueError("There is no map to save.")
        found = worker.outcome(CURVES, curves_key(loaded, view))
        return figure_file(view, finest.value, found and found.value, file_format)

    coarsest, *finer = (
        Step(count, plane, f"the map of {count} × {count} cells", functools.partial(sweep, count))
        for count in RESOLUTIONS
        if count <= view.resolution
    )
    steps = [coarsest._replace(grace=COARSE_GRACE)]
    if view.cell is not None:
        details = functools.partial(cell_details, loaded.model, view.held() + cell_values(view), options)
        steps.append(Step(CELL, cell_key(loaded, view), "the cell's run", details))
    steps += finer[:1]
    if view.curves != NO_CURVES:
        steps.append(Step(CURVES, curves_key(loaded, view), "the bifurcation curves", curves))
    steps += finer[1:]
    if order is not None:
        steps.append(Step(FIGURE, order, "the figure's file", functools.partial(figure, order.file_format)))
    return steps
