"""`critical_value`: the value of one parameter at which R0 = 1. The method is in `persistence/threshold.py`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from ecoexplore.attractors.forcing import check_classifiable
from ecoexplore.engine.settings import checked_settings
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.execution.grid_job import GridJob, Workers
from ecoexplore.execution.progress import open_ended
from ecoexplore.execution.run_grid import check_size, run_grid
from ecoexplore.execution.run_options import checked_run_options
from ecoexplore.model.definition import Model, checked_range
from ecoexplore.model.interface import equations_of, parameter_vector
from ecoexplore.options import BackendName, Bounds, Client, Devices, Grid, Solver, StorePath
from ecoexplore.results.datasets import Variables
from ecoexplore.results.flags import enum_attributes
from ecoexplore.results.grids import GridPlan, grid_plan
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.unfinished import time_limited
from ecoexplore.theory.persistence.infection import checked_infected, checked_infection
from ecoexplore.theory.persistence.new_infections import InfectionRates
from ecoexplore.theory.persistence.next_generation import next_generation
from ecoexplore.theory.persistence.periodic_threshold import periodic_growth
from ecoexplore.theory.persistence.threshold import Growth, ThresholdReason, thresholds

# This limit on `samples` only catches mistakes. Each sample costs a run in every cell.
MAX_SAMPLES = 10_000
CELL_BYTES = 16
# A chunk's bar is half full after this many calls of kernels, which is about ten evaluations of R0.
USUAL_CALLS = 500

# Gives the growth of the disease for each row of parameters and of initial conditions.
GrowthOfRuns = Callable[[np.ndarray, np.ndarray], Growth]


@time_limited
@records_backend
def critical_value(
    model: Model,
    infected: Sequence[str],
    name: str,
    span: Bounds,
    grid: Grid | None = None,
    *,
    new_infections: InfectionRates | None = None,
    samples: int = 17,
    store: StorePath = None,
    client: Client = None,
    solver: Solver = None,
    backend: BackendName = None,
    rtol: float | None = None,
    effort: float = 1.0,
    max_step: float | None = None,
    devices: Devices = None,
    workers: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find the value of one parameter at which R0 = 1, such as the critical coverage, in each cell of a grid.

    R0 is that of `reproduction_number`. It is computed at evenly spaced values of the parameter, and each crossing of 1
    between two of them is then located to rounding error. If there are several, the lowest is returned; narrow the
    `span` for another. Two crossings between the same two samples are missed.

    Under periodic events, such as pulse vaccination, R0 = 1 where the dominant Floquet multiplier of the infected is 1
    along the disease-free cycle. That is solved for instead, and `new_infections` is not needed.

    R0 < 1 says that a few cases cannot start an outbreak. Where the bifurcation is backward, an endemic state can
    persist even so, which `bifurcations` shows.

    Args:
        model: The model to study. Its domain must be positive, and it may depend on time only if it has periodic
            events.
        infected: The names of the states that carry the infection, latent ones included.
        name: The parameter to solve for, or a state for its initial value.
        span: The range `(low, high)` or `(low, high, "log")` in which to look.
        grid: The values of each other parameter, or of each state's initial condition, that varies, as one-dimensional
            arrays by name. Each entry is one dimension of the result.
        new_infections: A function `(t, y, p)` that returns the rate of new infections into each infected state. By
            default these are read off the equations. The choice changes R0, but not where it is 1.
        samples: The number of values across the span, its ends included, at which R0 is first computed.
        store: The path of a Zarr folder to which each tile of the grid is written as it finishes. The same call
            resumes an unfinished store. The result is then read lazily from the folder.
        client: A `dask.distributed.Client` whose workers compute the tiles.
        solver: A diffrax solver with an error estimate, as an instance, a class or a name. The default is Dopri8.
        backend: What takes the steps: "diffrax", "llvm" or "cuda". The default is the fastest that can run the model.
        rtol: The relative error that is allowed in each step. The default is 1e-7.
        effort: A factor on each run's budget of steps. A larger one leaves fewer runs undecided.
        max_step: The longest step, in the model's unit of time. Only a pulse whose timing depends on a state needs it.
        devices: The JAX devices to use: "cpu", "gpu", a count or a list. By default a GPU helps where it is faster.
        workers: The number of threads. The default is one for each core.
        time_limit: The seconds after which to return what is finished, with a warning. By default there is no limit.
            If it passes, a variable `computed` marks the finished cells. The attribute `unfinished` then says what is
            missing.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        A Dataset on the grid's dimensions. `state` and `observable` hold the model's names, and the attribute
        `parameter` is the name that was solved for.

        - `critical_value`: The lowest value in the span at which R0 = 1, or NaN if none was found.
        - `crossings`: The number of such values that were found.
        - `reason`: What was found, as a code whose words are in the variable's `flag_meanings`. R0 `falls_through_one`
          or `rises_through_one` at the critical value, as the parameter grows. Otherwise it is `always_above_one` or
          `always_below_one`, or it `jumps_over_one`, or it is `undefined` in some part of the span.

    Raises:
        InputValueError: If a name or a value is wrong, the grid varies `name` too, the model does not suit, the result
            would not fit in memory, or the store holds another result.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> ds = eco.critical_value(eco.load_model("seir"), ["E", "I"], "beta", (0, 1), {"gamma": [0.2, 0.4]})
        >>> ds["critical_value"].values.round(6).tolist()
        [0.202005, 0.403005]
    """
    plan = grid_plan(model, grid)
    if not isinstance(name, str):
        raise InputTypeError(f"`name` must be the name of the parameter to solve for, not {name!r:.60}.")
    _check_samples(samples)
    bounds = checked_range(name, span)
    values = bounds.values(samples)
    if equations_of(model).layout.shapes.get(name):
        raise InputValueError(f"{name!r} is an array, but only one number can be solved for. Name one of its entries.")
    [name] = grid_plan(model, {name: values}).values
    if name in plan.values or name.partition("[")[0] in plan.values:
        raise InputValueError(f"{name!r} is solved for, so the grid cannot vary it too. Leave it out of the grid.")
    settings = checked_settings(solver, rtol, effort, max_step, backend)
    options = checked_run_options(model, store, client, devices, workers, progress, functions=[new_infections])
    check_size(plan, options, CELL_BYTES)
    equations = equations_of(model)
    whole_plan = grid_plan(model, {**(grid or {}), name: values})
    attrs = {"parameter": name}
    arguments = {}
    growth: GrowthOfRuns
    if equations.events:
        positions, scale = checked_infected(whole_plan, infected, "critical_value")
        check_classifiable(equations, parameter_vector(model), model.initial)
        growth = functools.partial(periodic_growth, equations, positions, scale, settings)
    else:
        infection = checked_infection(whole_plan, infected, new_infections, "critical_value")
        positions = infection.positions
        growth = functools.partial(next_generation, equations, infection, settings)
        attrs["new_infections"] = infection.formulas
        arguments["new_infections"] = infection.probes
    infected_names = [model.states[position] for position in positions]
    job = GridJob(
        "critical_value",
        settings.record() | {"infected": infected_names, "name": name, "span": bounds, "samples": samples},
        functools.partial(_variables, growth, name, values),
        CELL_BYTES,
        floats_per_run=samples * (len(model.states) ** 2 + equations_of(model).layout.size),
        attrs=attrs,
        arguments=arguments,
    )
    return run_grid(plan, job, options)


def _check_samples(samples: int) -> None:
    if isinstance(samples, bool) or not isinstance(samples, int | np.integer):
        raise InputTypeError(f"`samples` must be a whole number, not {samples!r:.60}.")
    if not 2 <= samples <= MAX_SAMPLES:
        raise InputValueError(f"`samples` must be from 2 to {MAX_SAMPLES:,}, not {samples}.")


def _variables(growth: GrowthOfRuns, name: str, samples: np.ndarray, runs: GridPlan, workers: Workers) -> Variables:
    """Return the variables of some scattered runs."""

    def r0_at(values: np.ndarray, cells: np.ndarray) -> Growth:
        chosen = runs.at_runs(cells)
        chosen = dataclasses.replace(chosen, values=chosen.values | {name: values})
        return growth(*chosen.arrays())

    with open_ended(workers.advance, runs.size, USUAL_CALLS):
        found = thresholds(r0_at, samples, runs.size)
    return {
        "critical_value": xr.Variable("run", found.value, {"long_name": f"critical value of {name}"}),
        "crossings": xr.Variable("run", found.crossings, {"long_name": "values at which R0 = 1"}),
        "reason": xr.Variable("run", found.reason, {"long_name": "R0 in the span", **enum_attributes(ThresholdReason)}),
    }
