"""The plan of a call's runs, which are either the cells of a grid or scattered points.

A plan holds only what varies. The arrays of parameters and initial conditions are made for some runs at a time, since
those of a large grid would not fit in memory.
"""

import functools
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.vector_field import delay_lengths
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.definition import Model, check_starts
from ecoexplore.model.delays import check_delay_values
from ecoexplore.model.interface import equations_of, initial_values, parameter_vector, refuse_derived
from ecoexplore.model.labelled import aligned_runs, by_name, by_state, parameter_runs
from ecoexplore.model.names import unknown_name
from ecoexplore.model.parameters import finite_array
from ecoexplore.options import Grid, ValuesByName
from ecoexplore.results.grid_axes import ENSEMBLE_ATTRIBUTE, GridAxes, read_entries
from ecoexplore.results.names import axis_names
from ecoexplore.results.recorded_symbols import symbol_attribute

# NumPy allows 64 dimensions, and results add a few of their own.
MAX_AXES = 24
# One result may take this fraction of the machine's memory. The rest is for working arrays and other programs.
MEMORY_FRACTION = 0.6
# The memory that is assumed where the system does not tell, so that only what is far too large is refused.
ASSUMED_MEMORY = 64 * 2**30
# A rule for the initial condition is checked beforehand in up to this many cells, which takes seconds. A larger grid is
# thinned to a lattice that keeps its corners, and the other cells are checked as they are reached.
MAX_CHECKED_CELLS = 2**24
# That check holds about this many parameters at once, which is 32 MiB.
CHECKED_NUMBERS = 2**22
# A message names a cell or a run by at most this many of its values.
SHOWN_VALUES = 8


@dataclass(frozen=True)
class GridPlan:
    """The runs of one call. They are numbered as the cells of an array of `shape`, in C order.

    Attributes:
        model: The model, which gives every value that does not vary.
        values: The values of each parameter, entry of an array parameter, or initial value that varies, by its name.
        shape: The length of each axis of a grid, or the number of scattered runs. A single run has the shape ().
        scattered: Whether each of the `values` has one entry for each run. Otherwise each lies along `axes`.
        starts: The initial conditions (runs, states) of scattered runs, if they were given as one array.
        joint_axes: The axes of a grid that holds a stack of arrays or entries that move together. It is None if each of
            the `values` is a one-dimensional axis of its own.
    """

    model: Model
    values: dict[str, np.ndarray]
    shape: tuple[int, ...]
    scattered: bool = False
    starts: np.ndarray | None = None
    joint_axes: GridAxes | None = None

    @property
    def size(self) -> int:
        """The number of runs."""
        return math.prod(self.shape)

    @property
    def axes(self) -> GridAxes:
        """The axes of a grid, and those along which each of the `values` lies. Scattered runs have none."""
        return self.joint_axes or GridAxes.one_for_each({} if self.scattered else self.values)

    @property
    def ensemble_axes(self) -> tuple[int, ...]:
        """The numbers of the axes along which adjacent cells are not neighbours in the space of parameters."""
        return tuple(number for number, axis in enumerate(self.axes.axes) if axis.is_ensemble)

    @property
    def dims(self) -> tuple[str, ...]:
        """The result's leading dimensions."""
        if self.scattered:
            return ("run",)[: len(self.shape)]
        names = self._result_names()
        return tuple(names[axis.name] for axis in self.axes.axes)

    def _result_names(self) -> dict[str, str]:
        return axis_names(dict.fromkeys([*self.values, *(axis.name for axis in self.axes.axes)]))

    @property
    def scalar_values(self) -> dict[str, np.ndarray]:
        """The `values` that are one number in each run, which leaves out whole array parameters."""
        shapes = equations_of(self.model).layout.shapes
        return {name: values for name, values in self.values.items() if not shapes.get(name)}

    def coords(self) -> dict[str, xr.Variable]:
        """Return the result's coordinates for the axes and for what varies. No whole array parameter is recorded."""
        names = self._result_names()
        dims = self.dims
        axes, along = self.axes
        found: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
            axis.name: ((dim,), axis.labels) for dim, axis in zip(dims, axes)
        }
        for name, values in self.scalar_values.items():
            found[name] = (("run",) if self.scattered else tuple(dims[axis] for axis in along[name]), values)
        coords = {}
        for name, (own_dims, values) in found.items():
            about = {"description": self.model.descriptions[name]} if name in self.model.descriptions else {}
            about |= symbol_attribute(name, self.model.symbols)
            coords[names[name]] = xr.Variable(own_dims, values, {"long_name": name, **about})
        for axis in self.ensemble_axes:
            coords[dims[axis]].attrs[ENSEMBLE_ATTRIBUTE] = 1  # netCDF has no Booleans
        return coords

    def at_runs(self, runs: np.ndarray) -> "GridPlan":
        """Return the plan of the runs with those numbers, as scattered runs."""
        starts = None if self.starts is None else self.starts[runs]
        return GridPlan(self.model, self.values_at(runs), runs.shape, True, starts)

    def values_at(self, runs: np.ndarray) -> dict[str, np.ndarray]:
        """Return each varied quantity's value in each of those runs."""
        if self.scattered or not self.shape:
            return {name: values[runs] for name, values in self.values.items()}
        positions = np.unravel_index(runs, self.shape)
        along = self.axes.along
        return {name: values[tuple(positions[axis] for axis in along[name])] for name, values in self.values.items()}

    def arrays(self, runs: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat parameters (runs, entries) and initial conditions (runs, states), by default of all runs."""
        numbers = np.arange(self.size) if runs is None else runs
        model = self.model
        layout = equations_of(model).layout
        picked = self.values_at(numbers)
        p = np.tile(parameter_vector(model), (len(numbers), 1))
        for name, values in picked.items():
            if name in layout.slices:
                p[:, layout.slices[name]] = values.reshape(len(numbers), math.prod(layout.shapes[name]))
        for name, values in picked.items():  # an array's entry comes after the whole array, which may vary too
            if name not in layout.slices and name not in model.states:
                p[:, layout.index(name)] = values
        y = initial_conditions(model, p) if self.starts is None else self.starts[numbers]
        for name, values in picked.items():
            if name in model.states:
                y[:, model.states.index(name)] = values
        equations = equations_of(model)
        check_starts(equations, y, lambda row: self.run_words(int(numbers[row])))
        if equations.delays is not None:
            lengths = delay_lengths(equations, p)
            check_delay_values(equations.source.delays, lengths, lambda row: self.run_words(int(numbers[row])))
        return p, y

    def run_words(self, run: int) -> str:
        """Return the words that name a run in a message, such as "the cell K=2, m=0.4". A single run needs none."""
        if not self.shape:
            return ""
        shown = {name: values[0] for name, values in self.values_at(np.array([run])).items() if values.ndim == 1}
        if not self.scattered:
            positions = np.unravel_index(run, self.shape)
            shown = {axis.name: axis.labels[position] for axis, position in zip(self.axes.axes, positions)} | shown
        phrases = [
            f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}" for name, value in shown.items()
        ]
        count = max(SHOWN_VALUES, len(self.shape))
        listed = ", ".join(phrases[:count]) + (", ..." if len(phrases) > count else "")
        if not self.scattered:
            return f"the cell {listed}"
        return f"run {run} ({listed})" if listed else f"run {run}"


def initial_conditions(model: Model, p: np.ndarray) -> np.ndarray:
    """Return the model's own initial condition (runs, states) for each row of flat parameters."""
    fixed, _, rule = initial_values(model)
    y = np.tile(fixed, (len(p), 1))
    if rule is None:
        return y
    return np.where(np.isnan(y), batched(equations_of(model), rule, rule)(p), y)


def checked_model(model: object) -> Model:
    """Return the argument, once it is known to be a Model."""
    if not isinstance(model, Model):
        raise InputTypeError(
            f"The first argument must be a Model, not {type(model).__name__}. "
            "Build one with Model(f, states=..., parameters=..., initial=...) or load_model(name)."
        )
    return model


def grid_plan(model: Model, grid: Grid | None) -> GridPlan:
    """Return the plan with one run for each cell of a grid. With no grid there is one run, and no dimension."""
    plan = checked_grid(model, grid)
    _check_what_follows_from_parameters(plan)
    return plan


def checked_grid(model: Model, grid: Grid | None) -> GridPlan:
    """Return what `grid_plan` does, for a caller that will not run the cells, so that their rule may fail there."""
    checked_model(model)
    if grid is not None and not isinstance(grid, Mapping):
        raise InputTypeError(f"A grid is a dict such as {{'K': np.linspace(1, 5, 50)}}, not {type(grid).__name__}.")
    layout = equations_of(model).layout
    entries = {}
    for key, given in (grid or {}).items():
        name = key if key in layout.shapes else _true_name(model, key)
        if name in entries:
            raise InputValueError(f"The grid names {name!r} twice.")
        entries[name] = given
    shapes = {name: layout.shapes.get(name, ()) for name in entries}
    has_labels = any(isinstance(given, xr.DataArray) for given in entries.values())
    model_names = [*layout.shapes, *layout.entries, *model.states] if has_labels else []
    values, joint_axes = read_entries(entries, shapes, model.states, model_names)
    axes = (joint_axes or GridAxes.one_for_each(values)).axes
    if len(axes) > MAX_AXES:
        raise InputValueError(f"A grid may have {MAX_AXES} axes, not {len(axes)}. Sample the space and use classify.")
    plan = GridPlan(model, values, tuple(len(axis.labels) for axis in axes), joint_axes=joint_axes)
    _check_given_starts(plan)
    return plan


def scattered_plan(model: Model, parameters: ValuesByName | None, initial: ValuesByName | None) -> GridPlan:
    """Return the plan of the runs that equally long arrays give.

    A single value holds for every run. If there are only single values, there is one run and no dimension.
    """
    checked_model(model)
    by_parameter = by_name(parameters, "`parameters`")
    if by_parameter is not None and not isinstance(by_parameter, Mapping):
        raise InputTypeError(f"`parameters` must be a dict of equally long arrays, not {type(by_parameter).__name__}.")
    given = dict(by_parameter or {})
    points = by_state(initial, model.states, "`initial`")
    if isinstance(points, Mapping):
        given.update(points)
        points = None
    elif points is not None and _checked_points(model, points).ndim == 1:
        model = model.with_initial(finite_array(points, "`initial`"))
        points = None

    fixed, varied = _fixed_and_varied(model, given)
    # Series of runs are paired by their index, so they keep their labels until now.
    paired = aligned_runs([*varied.items(), *([] if points is None else [("initial", points)])])
    values = {name: finite_array(value, f"The values of {name!r}") for name, value in zip(varied, paired)}
    starts = None if points is None else finite_array(paired[-1], "`initial`")
    fixed_states = {name: fixed.pop(name) for name in model.states if name in fixed}
    model = model.with_parameters(**fixed).with_initial(fixed_states)
    shape = _shape_of_runs(values if starts is None else values | {"initial": starts})
    if starts is not None:
        for name, value in fixed_states.items():
            starts[:, model.states.index(name)] = value
    plan = GridPlan(model, values, shape, True, starts)
    _check_given_starts(plan)
    _check_what_follows_from_parameters(plan)
    return plan


def _checked_points(model: Model, initial: Any) -> np.ndarray:
    """Return `initial` as one initial condition (states,), or as one for each run (runs, states)."""
    points = finite_array(initial, "`initial`")
    count = len(model.states)
    if points.ndim not in (1, 2) or points.shape[-1] != count:
        raise InputValueError(f"`initial` must have shape (runs, {count}) or ({count},), not {points.shape}.")
    check_starts(equations_of(model), points, "run {}".format if points.ndim > 1 else None)
    return points


def _fixed_and_varied(model: Model, given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the values that hold for every run, and those with one entry for each run, both by their true names."""
    shapes = equations_of(model).layout.shapes
    fixed = {}
    varied = {}
    for key, value in given.items():
        name = key if key in shapes else _true_name(model, key)
        what = f"The values of {name!r}"
        shape = shapes.get(name, ())
        value = parameter_runs(value, model.states, what, len(shape))
        array = finite_array(value, what)
        if array.shape == shape:
            fixed[name] = array
        elif array.shape[1:] == shape:
            varied[name] = value
        else:
            raise InputValueError(f"{name!r} needs one value of shape {shape}, or one for each run, not {array.shape}.")
    return fixed, varied


def _shape_of_runs(arrays: Mapping[str, np.ndarray]) -> tuple[int, ...]:
    """Return (runs,) for arrays of that one length, or () if there are none."""
    lengths = {name: len(array) for name, array in arrays.items()}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputValueError(
            f"Scattered runs need equally long arrays, but {listed}. For all combinations, use a grid."
        )
    if 0 in lengths.values():
        raise InputValueError(f"There are no runs: {next(iter(lengths))!r} is empty.")
    return tuple(set(lengths.values()))


def check_memory(runs: int, bytes_per_run: float, advice: str) -> None:
    """Refuse a result that this machine could not hold."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = ASSUMED_MEMORY
    needed = runs * bytes_per_run
    if needed > MEMORY_FRACTION * total:
        raise InputValueError(
            f"The result for {runs:,} runs would need {needed / 2**30:,.0f} GiB, too large for this machine's "
            f"memory ({total / 2**30:.0f} GiB). {advice}"
        )


def _true_name(model: Model, name: Any) -> str:
    """Return the model's own spelling of a state, a scalar parameter or an entry of an array. Refuse any other."""
    layout = equations_of(model).layout
    if name in model.states:
        return name
    refuse_derived(model, name)
    if layout.find(name) is None and name not in layout.shapes:
        raise unknown_name(name, [*layout.entries, *model.states], "parameter or state")
    return layout.entries[layout.index(name)]


def _check_given_starts(plan: GridPlan) -> None:
    """Refuse a varied initial value that lies outside the model's domain, and name a cell or a run that has it."""
    states = plan.model.states
    for name, values in plan.values.items():
        if name in states:
            lowest = np.unravel_index(values.argmin(), values.shape)
            position = dict(zip((0,) if plan.scattered else plan.axes.along[name], map(int, lowest)))
            start = np.where(np.equal(states, name), values.min(), 0.0)
            check_starts(equations_of(plan.model), start, functools.partial(_words_at, plan, position))


def _words_at(plan: GridPlan, position: Mapping[int, int], _row: int) -> str:
    """Return the words for the first run that has those positions along some axes."""
    return plan.run_words(sum(index * math.prod(plan.shape[axis + 1 :]) for axis, index in position.items()))


def _check_what_follows_from_parameters(plan: GridPlan) -> None:
    """Refuse a cell or a run in which a rule such as S = N - I0 gives an initial value outside the model's domain.

    The same goes for one with a negative delay.
    """
    model = plan.model
    varies_parameters = not set(plan.values) <= set(model.states)
    has_rule = initial_values(model).rule is not None and plan.starts is None
    if not ((has_rule or model.delays) and varies_parameters):
        return
    if plan.size > np.iinfo(np.intp).max:  # its cells cannot be numbered, and the verb will refuse its size
        return
    counts = list(plan.shape)
    while not plan.scattered and math.prod(counts) > MAX_CHECKED_CELLS:
        longest = counts.index(max(counts))
        counts[longest] = math.ceil(counts[longest] / 2)
    lattice = [np.linspace(0, size - 1, count).round().astype(int) for size, count in zip(plan.shape, counts)]
    total = math.prod(counts)
    block = max(CHECKED_NUMBERS // (len(parameter_vector(model)) + len(model.states) + len(counts)), 1)
    for first in range(0, total, block):
        nodes = np.unravel_index(np.arange(first, min(first + block, total)), counts)
        plan.arrays(np.ravel_multi_index([indices[node] for indices, node in zip(lattice, nodes)], plan.shape))
