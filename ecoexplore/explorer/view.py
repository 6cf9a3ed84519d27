"""What a page asks to see, and the limits on it.

A *quantity* is a free parameter, an entry of an array parameter, or a state, which stands for its initial value.
"""

import numbers
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.definition import Model, Range, checked_range
from ecoexplore.model.interface import parameter_entries, refuse_derived
from ecoexplore.model.names import unknown_name
from ecoexplore.option_values import MEASURES
from ecoexplore.options import Ranges
from ecoexplore.reports.study import default_range

# A map is computed with each of these numbers of cells a side in turn. The first is the fewest that show its layout.
RESOLUTIONS = (16, 48, 128, 256, 512)
USUAL_RESOLUTION = 128  # a cell is then about four pixels wide
RESOLUTION_WITH_DELAYS = 48  # each run costs tens of times as much
LARGEST_VALUE = 1e100  # the classifier takes a state of this size to be unbounded
# An axis spans at least this fraction of its ends' size, so that the finest map's cells differ by far more than
# rounding error.
NARROWEST_AXIS = 1e-9
RANGE_AROUND_ZERO = Range(0.0, 1.0)  # for a quantity that is 0 and has no stated range

# The choices of bifurcation curves.
NO_CURVES = "none"
OF_EQUILIBRIA = "of equilibria"
OF_CYCLES_TOO = "of equilibria and cycles"
CURVES = (NO_CURVES, OF_EQUILIBRIA, OF_CYCLES_TOO)

# Pairs of a quantity's name and its value. Unlike a dict, they can be part of a key.
Values = tuple[tuple[str, float], ...]


class Axis(NamedTuple):
    """One axis of the map."""

    name: str
    span: Range


class Measure(NamedTuple):
    """What a heat map shows, as `plot.heatmap` takes it."""

    variable: str
    state: str | None = None


class View(NamedTuple):
    """The state of a page's controls."""

    x: Axis
    y: Axis
    resolution: int
    moved: Values = ()  # the quantities whose sliders have been moved
    measure: Measure | None = None  # None shows the regimes
    has_log_colours: bool = False
    curves: str = NO_CURVES
    cell: tuple[float, float] | None = None  # the point that was clicked

    def held(self) -> Values:
        """Return the moved quantities that are not on an axis."""
        return tuple((name, value) for name, value in self.moved if name not in (self.x.name, self.y.name))

    def grid(self, count: int) -> dict[str, np.ndarray]:
        """Return the grid with that many cells a side."""
        return {axis.name: axis.span.values(count) for axis in (self.x, self.y)}


def quantities(model: Model) -> dict[str, float]:
    """Return the value of each quantity, with the parameters first."""
    return parameter_entries(model) | dict(zip(model.states, model.initial.tolist()))


def span_of(model: Model, name: str, ranges: Mapping[str, Range]) -> Range:
    """Return a quantity's range: the one that was given, or else the model's, or else one around its value."""
    if name in ranges:
        return ranges[name]
    if name in model.states and name not in model.ranges:
        value = quantities(model)[name]
        return Range(min(0.0, 2 * value), max(0.0, 2 * value)) if value else RANGE_AROUND_ZERO
    return default_range(model, name) or RANGE_AROUND_ZERO


def checked_value(name: str, value: object) -> float:
    """Return a number from the page, once it is known to be within the limits."""
    if not isinstance(value, numbers.Real) or not abs(float(value)) <= LARGEST_VALUE:
        raise InputValueError(f"{name!r} needs a number from {-LARGEST_VALUE:g} to {LARGEST_VALUE:g}.")
    return float(value)


def checked_axis(model: Model, name: str, low: object, high: object, scale: str) -> Axis:
    """Return the axis, once its name is known to be a quantity's and its range to be within the limits."""
    refuse_derived(model, name)
    if name not in quantities(model):
        raise unknown_name(name, quantities(model), "parameter or state")
    span = checked_range(name, (checked_value(name, low), checked_value(name, high), scale))
    if span.high - span.low < NARROWEST_AXIS * max(abs(span.low), abs(span.high)):
        raise InputValueError(f"The range of {name!r} must span at least {NARROWEST_AXIS:g} of the size of its ends.")
    return Axis(name, span)


def checked_ranges(model: Model, ranges: Ranges | None) -> dict[str, Range]:
    """Return the argument `ranges` of `explore`, once each is known to suit an axis."""
    if not isinstance(ranges, Mapping | None):
        raise InputTypeError(f"`ranges` must be a dict such as {{'K': (1, 5)}}, not {type(ranges).__name__}.")
    return {name: checked_axis(model, name, *checked_range(name, span)).span for name, span in (ranges or {}).items()}


def first_view(model: Model, ranges: Mapping[str, Range]) -> View:
    """Return the view with which a page opens. Its axes are the first two of the given ranges, or of the model's."""
    known = quantities(model)
    names = [name for name in dict.fromkeys([*ranges, *model.plane, *model.ranges, *known]) if name in known]
    if len(names) < 2:
        raise InputValueError("The explorer needs two axes, but this model has one state and no parameter.")
    x, y = (Axis(name, span_of(model, name, ranges)) for name in names[:2])
    return View(x, y, RESOLUTION_WITH_DELAYS if model.delays else USUAL_RESOLUTION)


def carried_over(view: View, old: Model, new: Model, ranges: Mapping[str, Range]) -> View:
    """Return the view for a model whose file was edited. It keeps all that the edit has not changed or removed."""
    before = quantities(old)
    after = quantities(new)
    fresh = first_view(new, ranges)
    if view.x.name not in after or view.y.name not in after or new.plane != old.plane:
        view = view._replace(x=fresh.x, y=fresh.y, cell=None)
    if view.measure not in measures(new).values():
        view = view._replace(measure=None)
    return view._replace(moved=tuple((name, value) for name, value in view.moved if after.get(name) == before[name]))


def measures(model: Model) -> dict[str, Measure | None]:
    """Return what the map can show, by the words with which the page offers it."""
    offered: dict[str, Measure | None] = {
        "regimes": None,
        "period": Measure("period"),
        "Lyapunov exponent": Measure("lyapunov"),
        "Floquet multiplier": Measure("multiplier"),
    }
    for variable in MEASURES:
        offered |= {f"{variable} of {name}": Measure(variable, name) for name in (*model.states, *model.observables)}
    offered |= {f"peaks of {name}": Measure("peaks", name) for name in model.states}
    offered |= {f"survival of {name}": Measure("survives", name) for name in model.states}
    return offered | {"status of the run": Measure("status"), "steps spent": Measure("steps")}
