"""The model and options of one report, and the results that several of its sections need."""

import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

import ecoexplore as eco
from ecoexplore.engine.settings import Settings, checked_settings
from ecoexplore.errors import InputValueError
from ecoexplore.model.definition import Model, Range
from ecoexplore.model.interface import equations_of, parameter_entries
from ecoexplore.plot.appearance.scales import scale_of
from ecoexplore.reports.background_algebra import BackgroundAlgebra
from ecoexplore.reports.elements import Block, NotApplicableError, Part, Picture, picture
from ecoexplore.reports.jobs import Job, JobQueue
from ecoexplore.reports.text_cache import TextCache
from ecoexplore.theory.supported_models import check_supported

Returned = TypeVar("Returned")
# Pairs of (name, value) for the parameters and initial values that differ from the model's. It can be a dict's key.
Overrides = tuple[tuple[str, float], ...]

RANGE_FACTOR = 5.0  # a parameter with no stated range goes from a fifth of its value to five times it
MAP_COUNT = 64  # values along each axis of a map that was given no grid; each cell costs `starts` runs
DELAYED_MAP_COUNT = 24  # a run with delays costs some tens of times as much, since it cannot stop early
DELAYED_STARTS_DIVISOR = 4  # its tables get fewer initial conditions, or one border of chaos would take minutes
ALGEBRA_TIME = 20.0  # seconds of processor time for each of the report's derivations, as algebra may never end
POINT_STARTS_FACTOR = 4  # a single point can afford this many times the initial conditions of a map's cell


def with_values(model: Model, values: Overrides) -> Model:
    """Return the model with other values of some parameters and initial values."""
    parameters = {name: value for name, value in values if name not in model.states}
    initial = {name: value for name, value in values if name in model.states}
    return model.with_parameters(parameters).with_initial(initial)


def options_for(function: Callable[..., Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the options, such as `rtol`, that a public function takes."""
    accepted = inspect.signature(function).parameters
    return {name: value for name, value in options.items() if name in accepted}


def map_count(model: Model) -> int:
    """Return the number of values along each axis of a map for which none is given."""
    return DELAYED_MAP_COUNT if model.delays else MAP_COUNT


def default_range(model: Model, name: str) -> Range | None:
    """Return the range that the model states, or else one around the parameter's value. A value of 0 gives None."""
    if name in model.ranges:
        return model.ranges[name]
    value = parameter_entries(model)[name]
    if value > 0:  # the ends are rounded because tables and the report's script give them
        return Range(float(f"{value / RANGE_FACTOR:.6g}"), float(f"{value * RANGE_FACTOR:.6g}"), "log")
    return Range(value * RANGE_FACTOR, value / RANGE_FACTOR) if value else None


def range_of(values: np.ndarray) -> Range:
    """Return the range and the scale of an increasing axis."""
    return Range(float(values[0]), float(values[-1]), scale_of(values))


def _cached(method: Callable[..., Returned]) -> Callable[..., Returned]:
    """Cache a method's result or its exception, so that no section repeats another's work or failure."""

    @functools.wraps(method)
    def cached_method(self: "Study", *arguments: object) -> Returned:
        key = (method.__name__, *arguments)
        if key not in self.cache:
            try:
                self.cache[key] = method(self, *arguments)
            except Exception as error:
                self.cache[key] = error
        if isinstance(self.cache[key], Exception):
            raise self.cache[key]
        return self.cache[key]

    return cached_method


@dataclass
class Study:
    """A model with the report's checked options, and a cache of what has been computed about it."""

    model: Model
    grid: dict[str, np.ndarray]  # is empty if none was given
    ranges: dict[str, Range | None]  # of the parameters that get a diagram; None if a parameter has no range
    starts: int
    options: dict[str, Any]  # those that were given, such as `rtol`, as `sweep` takes them
    formats: tuple[str, ...]  # of the figures
    infected: tuple[str, ...] = ()
    until: float | None = None  # the end of the transient
    sections: tuple[str, ...] | None = None  # the names of those that were chosen, or None for all
    algebra_time: float = ALGEBRA_TIME
    # The rest belongs to one process.
    algebra: BackgroundAlgebra = field(default_factory=BackgroundAlgebra, init=False)
    jobs: JobQueue = field(default_factory=JobQueue, init=False)
    text_cache: TextCache = field(default_factory=TextCache, init=False)
    cache: dict[tuple[object, ...], Any] = field(default_factory=dict, init=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Study, tuple(getattr(self, each.name) for each in fields(self) if each.init)

    def parts(self, makers: Mapping[str, Callable[["Study"], Iterable[Block]]]) -> list[Part]:
        """Return a part for each function that makes blocks from this study, named by its key."""
        return [Part(what, functools.partial(make, self)) for what, make in makers.items()]

    def names(self) -> set[str]:
        """Return the names of the model's states and parameters."""
        return {*self.model.states, *parameter_entries(self.model)}

    def settings(self) -> Settings:
        """Return the integrator's settings, with their defaults filled in."""
        keys = ("solver", "rtol", "effort", "max_step", "backend")
        return checked_settings(**{key: self.options[key] for key in keys if key in self.options})

    def picture(self, name: str, caption: str, draw: Callable[[], Axes]) -> Picture:
        """Render the figure that `draw` makes, in this report's formats."""
        with self.text_cache.shared():
            return picture(name, caption, draw, self.formats)

    def call(self, function: Callable[..., Returned], *arguments: Any, **keywords: Any) -> Returned:
        """Call a public function with those of the report's options that it takes, and with no progress bar."""
        if function.__module__.startswith("ecoexplore.theory."):
            self.require(function.__name__)
        options = options_for(function, self.options | {"progress": False})
        return function(*arguments, **options, **keywords)

    def require(self, verb: str) -> None:
        """Raise a `NotApplicableError` if that function of the theory does not take this kind of model."""
        try:
            check_supported(equations_of(self.model), verb)
        except InputValueError as error:
            # The first sentence gives the reason. The rest is advice on calls, which the page's reader does not make.
            reason = str(error).partition(". ")[0].replace(f"`{verb}` does not apply", "The method does not extend")
            raise NotApplicableError(f"{reason.replace('`', '').rstrip('.')}.") from None

    def allows(self, verb: str) -> bool:
        """Return whether that function of the theory takes this kind of model."""
        try:
            self.require(verb)
        except NotApplicableError:
            return False
        return True

    def model_with(self, overrides: Overrides) -> Model:
        """Return the model with those parameters and initial values."""
        return with_values(self.model, overrides)

    @_cached
    def attractors(self, overrides: Overrides) -> xr.Dataset:
        """Return every attractor that a search from many initial conditions finds at one point."""
        return self.call(eco.sweep, self.model_with(overrides), {}, starts=POINT_STARTS_FACTOR * self.starts)

    @_cached
    def bifurcations(self, name: str) -> xr.Dataset:
        """Return the branches and bifurcations along a parameter."""
        return self.call(eco.bifurcations, self.model, name, self.ranges[name])

    @_cached
    def intervals(self, name: str) -> xr.Dataset:
        """Return the regimes along a parameter."""
        options = {"starts": self.delayed_table_starts()} if self.model.delays else {}
        return self.call(eco.intervals, self.model, name, self.ranges[name], diagram=self.bifurcations(name), **options)

    def delayed_table_starts(self) -> int:
        """Return the number of initial conditions at each value of a table of regimes, for a model with delays."""
        return math.ceil(self.starts / DELAYED_STARTS_DIVISOR)

    def computed_intervals(self) -> dict[str, xr.Dataset]:
        """Return, by parameter, the results of `intervals` that have succeeded so far."""
        cached = {name: self.cache.get(("intervals", name)) for name in self.ranges}
        return {name: result for name, result in cached.items() if isinstance(result, xr.Dataset)}

    @_cached
    def map_grid(self) -> dict[str, np.ndarray]:
        """Return the grid that was given, or else the model's plane, filled up by the parameters with most regimes."""
        if self.grid:
            return self.grid
        axes = dict(self.model.plane)
        regime_counts = {name: len(set(result["words"].values)) for name, result in self.computed_intervals().items()}
        names = dict.fromkeys([*self.ranges, *parameter_entries(self.model)])
        for name in sorted(names, key=lambda name: -regime_counts.get(name, 0)):
            if len(axes) >= 2:
                break
            span = self.ranges.get(name) or default_range(self.model, name)
            if span is not None:
                axes.setdefault(name, span)
        if not axes:
            raise InputValueError("No parameter has a range to sweep. Give a grid, or --vary on the command line.")
        return {name: span.values(map_count(self.model)) for name, span in axes.items()}

    def has_fixed_axes(self) -> bool:
        """Return whether the map's axes are known before any section has been computed."""
        return bool(self.grid) or len(self.model.plane) >= 2

    @_cached
    def sweep_job(self) -> Job[xr.Dataset]:
        """Return the job that finds the attractors of every cell of the map, which the first call submits."""
        return self.jobs.submit(functools.partial(self._swept, self.map_grid()))

    def _swept(self, grid: dict[str, np.ndarray]) -> xr.Dataset:
        return self.call(eco.sweep, self.model, grid, starts=self.starts)

    @_cached
    def sweep(self) -> xr.Dataset:
        """Return the attractors of every cell of the map."""
        return self.jobs.result(self.sweep_job())

    @_cached
    def curves_job(self) -> Job[xr.Dataset] | None:
        """Return the job that finds the map's bifurcation curves, or None for a map that has none."""
        grid = self.map_grid()
        if len(grid) != 2 or self.model.period is not None or set(grid) & set(self.model.states):
            return None
        return self.jobs.submit(functools.partial(self._curves, grid))

    def _curves(self, grid: dict[str, np.ndarray]) -> xr.Dataset:
        ranges = {name: range_of(values) for name, values in grid.items()}
        # With delays, the curves of cycles would take longer than all the rest of the report.
        return self.call(eco.boundaries, self.model, ranges, cycles=not self.model.delays)
