"""Results as plain Datasets, with names, coordinates and attributes that survive netCDF and Zarr."""

import functools
import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from ecoexplore.attractors.labels import Kind, Labels, Status
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of
from ecoexplore.model.names import free_name
from ecoexplore.results.flags import enum_attributes
from ecoexplore.results.grids import GridPlan
from ecoexplore.results.names import FORMAT_VERSION

Variables = dict[str, xr.Variable]

# For each label: the dimensions that it has beyond the grid's, and its `long_name`.
LABELS: dict[str, tuple[tuple[str, ...], str]] = {
    "kind": ((), "kind of attractor"),
    "status": ((), "whether the run has an answer"),
    "attracting": ((), "nearby starts come here too"),
    "survives": (("state",), "does not tend to zero"),
    "average": (("state",), "time average"),
    "minimum": (("state",), "minimum"),
    "maximum": (("state",), "maximum"),
    "location": (("state",), "a point on the attractor"),
    "period": ((), "period"),
    "peaks": (("state",), "peaks in one period"),
    "multiplier": ((), "largest Floquet multiplier"),
    "lyapunov": ((), "largest Lyapunov exponent"),
    "lyapunov_error": ((), "standard error of the Lyapunov exponent"),
    "neutral": ((), "one of a continuous family"),
    "observable_average": (("observable",), "time average"),
    "observable_minimum": (("observable",), "minimum"),
    "observable_maximum": (("observable",), "maximum"),
    "log_location": (("state",), "natural logarithm of location"),
    "steps": ((), "integration steps spent"),
    "elapsed": ((), "time for which the run was followed"),
    "accumulating": (("state",), "only accumulates, and without limit"),
    "accumulation_rate": (("state",), "mean rate of a state that only accumulates"),
}


def text_coordinate(dim: str, words: Iterable[str]) -> xr.Variable:
    """Return names as a coordinate of variable-length strings, which every file format keeps."""
    return xr.Variable(dim, np.array(list(words), object))


def names_coordinate(model: Model, dim: str, names: Sequence[str]) -> xr.Variable:
    """Return some of a model's names as a coordinate.

    It records their symbols, since a variable that is taken from a result loses the result's attributes.
    """
    coordinate = text_coordinate(dim, names)
    symbols = {name: symbol for name, symbol in model.symbols.items() if name in names}
    if symbols:
        coordinate.attrs["symbols"] = json.dumps(symbols)
    return coordinate


def model_coords(model: Model) -> dict[str, xr.Variable]:
    """Return the coordinate `state`, and `observable` if the model has any."""
    names = {"state": model.states, "observable": equations_of(model).observables}
    return {dim: names_coordinate(model, dim, words) for dim, words in names.items() if words}


def label_name(name: str, coords: Collection[str]) -> str:
    """Return the name of a label's variable in a result with those coordinates. Any other name is returned as it is.

    The list of reserved names is fixed, so an axis may be named like a label that is newer than the list. The axis
    keeps the name that it has always had, and the label takes a trailing underscore.
    """
    return free_name(name, coords) if name in LABELS else name


def label_variables(labels: Labels, dims: tuple[str, ...], shape: tuple[int, ...]) -> Variables:
    """Return the labels as variables, with their runs in C order over those dimensions.

    A label with no entries is left out, as are those of the observables if the model has none.
    """
    variables: Variables = {}
    for name, (own_dims, long_name) in LABELS.items():
        values = getattr(labels, name)
        if all(values.shape[1:]):
            shaped = values.reshape(shape + values.shape[1:])
            variables[label_name(name, dims)] = xr.Variable(dims + own_dims, shaped, {"long_name": long_name})
    variables["kind"].attrs.update(enum_attributes(Kind))
    variables["status"].attrs.update(enum_attributes(Status))
    return variables


@functools.cache
def _versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in ("ecoexplore", "jax", "diffrax", "numpy", "xarray")}


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def attributes(model: Model, verb: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the attributes that say what made a result. netCDF keeps no dicts, so those are JSON text."""
    records = {
        "parameters": model.parameters,
        "derived": model.derived,
        "initial": dict(zip(model.states, model.initial)),
        "descriptions": model.descriptions,
        "symbols": model.symbols,
        "settings": dict(settings),
        "versions": _versions(),
    }
    if model.extinct_below is not None:
        records["extinct_below"] = dict(zip(model.states, equations_of(model).extinct_below))
    forcing = {} if model.period is None else {"forcing_period": model.period}
    texts = {name: json.dumps(record, default=_plain) for name, record in records.items()}
    about = {"format_version": FORMAT_VERSION, "verb": verb, "model": model.name, "domain": model.domain}
    kinds = {
        "discrete": model.discrete,
        "has_events": equations_of(model).has_events,
        "has_delays": bool(model.delays),
        "has_noise": model.noise is not None,
    }
    return about | forcing | {name: 1 for name, holds in kinds.items() if holds} | texts


def dataset(plan: GridPlan, verb: str, settings: Mapping[str, Any], variables: Mapping[str, Any]) -> xr.Dataset:
    """Return a verb's result: its variables, the plan's and the model's coordinates, and the attributes.

    Each variable is an `xr.Variable` or a tuple (dims, values, attributes). One that lies on the grid has the grid's
    dimensions first.
    """
    return xr.Dataset(*named_apart(plan, variables), attributes(plan.model, verb, settings))


def named_apart(plan: GridPlan, variables: Mapping[str, Any]) -> tuple[Variables, Variables]:
    """Return the variables and the coordinates of a result, under names that do not clash.

    An axis that is named like a variable or another dimension of this result takes a trailing underscore, as `R0` does
    in the result of `reproduction_number`. Labels are the exception: see `label_name`.
    """
    axes = plan.coords()
    variables = {label_name(name, axes): variable for name, variable in variables.items()}
    taken = set(variables)
    for variable in variables.values():
        taken.update(_own_dims(plan, variable))
    renamed = {}
    for name in axes:
        renamed[name] = free_name(name, taken | set(axes)) if name in taken else name
        taken.add(renamed[name])

    def over_renamed_axes(variable: Any) -> xr.Variable:
        dims = _dims(variable)
        leading = len(dims) - len(_own_dims(plan, variable))
        new_dims = (*(renamed.get(dim, dim) for dim in dims[:leading]), *dims[leading:])
        if isinstance(variable, tuple):
            return xr.Variable(new_dims, *variable[1:])
        return variable if new_dims == dims else xr.Variable(new_dims, variable.data, variable.attrs)

    coords = {
        renamed[name]: xr.Variable([renamed.get(dim, dim) for dim in _dims(axis)], axis.data, axis.attrs)
        for name, axis in axes.items()
    }
    variables = {name: over_renamed_axes(variable) for name, variable in variables.items()}
    return variables, coords | model_coords(plan.model)


def _dims(variable: Any) -> tuple[str, ...]:
    """Return the dimensions of a Variable, or of a tuple (dims, values, attributes)."""
    dims = variable[0] if isinstance(variable, tuple) else variable.dims
    return (dims,) if isinstance(dims, str) else tuple(dims)


def _own_dims(plan: GridPlan, variable: Any) -> tuple[str, ...]:
    """Return a variable's dimensions other than the plan's."""
    dims = _dims(variable)
    return dims[len(plan.dims) :] if dims[: len(plan.dims)] == plan.dims else dims
