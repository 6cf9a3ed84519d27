"""The initial conditions of a sweep with `starts`: a quasi-random sample of a box, or the user's own array."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecoexplore.engine.settings import Settings
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.execution.storage.manifest import summary
from ecoexplore.model.definition import Model, check_starts
from ecoexplore.model.interface import equations_of
from ecoexplore.model.labelled import aligned_runs, by_state, check_complete
from ecoexplore.model.parameters import finite_array
from ecoexplore.option_values import check_start_count
from ecoexplore.results.grids import GridPlan
from ecoexplore.sweeps.multistability.cells import Cells
from ecoexplore.sweeps.multistability.sampling_box import Box, box_scale

# A result lists up to this many of the user's initial conditions. More are recorded by their checksum.
LISTED_STARTS = 256


@dataclass(frozen=True)
class InitialConditions:
    """The initial conditions from which attractors are sought, which are the same in every cell.

    Attributes:
        settings: How the runs are integrated.
        box: A range for each state. It gives the states their scales, even if the points are not sampled from it.
        points: (initial conditions, states) The points that count towards the basin fractions.
        are_given: Whether the user gave the points. If so, they are not moved to keep the conserved totals.
        given_ranges: The states whose range in the box the user gave. Those are not moved either.
    """

    settings: Settings
    box: Box
    points: np.ndarray
    are_given: bool
    given_ranges: tuple[str, ...]

    @property
    def count(self) -> int:
        """The number of initial conditions in each cell."""
        return len(self.points)

    @property
    def scale(self) -> np.ndarray:
        """The size of each state."""
        return box_scale(self.box)

    def cells(self, plan: GridPlan, runs: np.ndarray | None = None) -> Cells:
        """Return some of a plan's cells, by default all.

        If the user gave the points, the model's own initial condition is moved to the conserved totals of the first.
        """
        p, initial = plan.arrays(runs)
        cells = Cells.at(equations_of(plan.model), self.settings, self.scale, p, initial)
        cells = replace(cells, constant_pasts=True)
        if self.are_given:
            first = self.in_cells(plan, cells, slice(0, 1))[:, 0]
            cells.initial[:] = cells.moved_to_totals_of(np.arange(len(p)), initial, first)
        return cells

    def in_cells(self, plan: GridPlan, cells: Cells, which: slice) -> np.ndarray:
        """Return a range of the points for each cell, as (cells, initial conditions, states).

        A state that is an axis of the grid keeps the axis's value. Sampled points are moved to the conserved totals of
        the cell's own initial condition.
        """
        is_axis = np.isin(plan.model.states, list(plan.values))
        y = np.where(is_axis, cells.initial[:, None], self.points[which])
        if self.are_given:
            return y
        cell = np.repeat(np.arange(len(cells)), y.shape[1])
        may_move = ~is_axis & ~np.isin(plan.model.states, self.given_ranges)
        return cells.moved_to_totals_of(cell, y.reshape(len(cell), -1), cells.initial[cell], may_move).reshape(y.shape)

    def record(self) -> dict[str, Any]:
        """Return what a result's settings say about these initial conditions."""
        starts: Any = self.count
        if self.are_given:
            starts = self.points.tolist() if self.count <= LISTED_STARTS else summary(self.points)
        return {"starts": starts, "box": self.box, "box_given": self.given_ranges}


def checked_starts(model: Model, starts: Any) -> int | np.ndarray:
    """Return the option `starts` as a count, or as an array (initial conditions, states)."""
    if isinstance(starts, bool | np.bool_ | float | str):
        raise InputTypeError(
            f"`starts` must be a whole number or an array with a start in each row, not {starts!r:.60}."
        )
    checked = int(starts) if isinstance(starts, int | np.integer) else _checked_points(model, starts)
    count = checked if isinstance(checked, int) else len(checked)
    check_start_count(count)
    return checked


def _checked_points(model: Model, starts: Any) -> np.ndarray:
    """Return the user's initial conditions as one array, with its columns in the order of the states."""
    table = by_state(starts, model.states, "`starts`")
    if isinstance(table, Mapping):
        check_complete(table, model.states, "`starts`")
        columns = [finite_array(column, "`starts`") for column in aligned_runs(list(table.items()))]
        if len({column.shape for column in columns}) > 1:
            raise InputValueError("`starts` must hold equally many values for each state.")
        by_name = dict(zip(table, columns))
        points = np.stack([by_name[name] for name in model.states], axis=-1)
    else:
        points = finite_array(table, "`starts`")
    states = len(model.states)
    if points.ndim != 2 or points.shape[1] != states:
        raise InputValueError(f"An array of `starts` must have shape (starts, {states}), not {points.shape}.")
    check_starts(equations_of(model), points)
    return points
