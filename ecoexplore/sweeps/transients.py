"""`transients`: the peaks, final values and integrals of runs up to a given time, with no trajectory kept."""

import functools
import numbers
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ecoexplore.attractors.labels import Status, status_of
from ecoexplore.delays.transients import delayed_transients
from ecoexplore.engine.observers.measure_transients import Transients, measure_transients
from ecoexplore.engine.settings import Settings, checked_settings
from ecoexplore.errors import InputTypeError
from ecoexplore.execution.grid_job import GridJob, Workers
from ecoexplore.execution.progress import open_ended
from ecoexplore.execution.run_grid import run_grid
from ecoexplore.execution.run_options import checked_run_options
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of
from ecoexplore.option_values import EARLIEST_END, TRANSIENT_MEASURES, check_until
from ecoexplore.options import BackendName, Client, Devices, Grid, Solver, StorePath, ValuesByName
from ecoexplore.results.datasets import Variables, names_coordinate
from ecoexplore.results.flags import enum_attributes
from ecoexplore.results.grids import GridPlan
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.unfinished import time_limited
from ecoexplore.stochastic.outcome import run_paths
from ecoexplore.stochastic.settings import checked_noise_settings, refuse_paths
from ecoexplore.sweeps.simulate import FEWEST_USUAL_CALLS, TRAJECTORY_RTOL, check_whole_steps, grid_or_scattered_plan

# While it is computed, a run holds each of its quantities about this many times.
WORKING_COPIES = 24


@time_limited
@records_backend
def transients(
    model: Model,
    until: float,
    grid: Grid | None = None,
    *,
    parameters: ValuesByName | None = None,
    initial: ValuesByName | None = None,
    paths: int | None = None,
    seed: int = 0,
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
    """Measure each run from time 0 to `until`: the extremes with their times, the final values and the integrals.

    These are the peak of an outbreak, the day of that peak, its final size and the cases up to a given day. They are
    measured as the run is integrated, so no trajectory is kept and there is no grid of times to choose. The model may
    depend on time in any way. A run that fails, or that uses up its budget of steps, is NaN, and its `status` says why.

    The start and the end count as extremes. Those of a constant are at time 0. Among peaks that are equally high to
    the solver's accuracy, as on a cycle, the time may be that of any.

    A model with noise is stepped as in `extinction_risk`, which says what `solver`, `rtol` and `effort` then mean.

    Args:
        model: The model to study.
        until: The time at which the runs end, in the model's own unit.
        grid: The values of each parameter, or of each state's initial condition, that varies, as one-dimensional
            arrays by name. Each entry is one dimension of the result.
        parameters: The values of some parameters, as equally long arrays by name, with one entry for each run. A single
            value holds for every run, and only single values may be combined with `grid`.
        initial: The initial conditions, as an array `(runs, states)`, as one point for every run, or as arrays by
            state. The default is the model's own.
        paths: The number of paths of a model with noise, up to 10,000,000. The default is 1.
        seed: The seed for the noise. A path depends only on it, on its own cell and on its number.
        store: The path of a Zarr folder to which each tile of the grid is written as it finishes. The same call
            resumes an unfinished store. The result is then read lazily from the folder.
        client: A `dask.distributed.Client` whose workers compute the tiles.
        solver: A diffrax solver with an error estimate, as an instance, a class or a name. The default is Dopri8.
        backend: What takes the steps: "diffrax", "llvm" or "cuda". The default is the fastest that can run the model.
        rtol: The relative error that is allowed in each step. The default is 1e-9.
        effort: A factor on each run's budget of steps. A larger one lets longer runs finish.
        max_step: The longest step, in the model's unit of time. Only a pulse whose timing depends on a state needs it.
        devices: The JAX devices to use: "cpu", "gpu", a count or a list. By default a GPU helps where it is faster.
        workers: The number of threads. The default is one for each core.
        time_limit: The seconds after which to return what is finished, with a warning. By default there is no limit.
            If it passes, the runs that it leaves have the `status` `not_run`. The attribute `unfinished` then says what
            is missing.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        A Dataset with one dimension for each entry of `grid`, or with `run` for scattered runs, or with neither for a
        single run. `quantity` holds the states and then the observables, which `state` and `observable` list apart.

        - `maximum`, `minimum` (`quantity`): The greatest and the least value.
        - `time_of_maximum`, `time_of_minimum` (`quantity`): When they occur.
        - `final` (`quantity`): The value at `until`.
        - `integral` (`quantity`): The integral over time.
        - `status`: The `Status` of the run.

        With noise, each of these also has the dimension `path`, and there are three more variables.

        - `held_at_zero` (`path`, `state`): Whether the state was kept from becoming negative against its equation.
        - `step`, `step_error`: The longest step, and the shift that halving it was seen to cause.

    Raises:
        InputValueError: If a name, a shape or a value is wrong, the result would not fit in memory, or the store holds
            another result or has another writer.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> sir = eco.from_equations(
        ...     "S' = -beta * S * I; I' = beta * S * I - I", parameters={"beta": 2}, initial={"S": 0.99, "I": 0.01}
        ... )
        >>> ds = eco.transients(sir, 50, {"beta": [2.0, 4.0]})
        >>> ds.maximum.sel(quantity="I").values.round(4).tolist()
        [0.1585, 0.4059]
    """
    plan = grid_or_scattered_plan(model, grid, parameters, initial)
    until = checked_until(until, model)
    settings = checked_settings(solver, TRAJECTORY_RTOL if rtol is None else rtol, effort, max_step, backend)
    options = checked_run_options(model, store, client, devices, workers, progress)
    quantity = quantity_coordinate(model)
    if model.noise is not None:
        from ecoexplore.stochastic.extremes import extremes_job  # It loads diffrax, which is slow to import.

        noise = checked_noise_settings(1 if paths is None else paths, seed, solver, rtol, effort, max_step, backend)
        return run_paths(plan, extremes_job(until, quantity, noise), options)
    refuse_paths(model, paths, seed)
    job = GridJob(
        "transients",
        settings.record() | {"until": until},
        functools.partial(_variables, until, settings),
        cell_bytes=8 * len(TRANSIENT_MEASURES) * quantity.size,
        floats_per_run=WORKING_COPIES * quantity.size,
        coords={"quantity": quantity},
        attrs={"until": until},
        shortened=functools.partial(_variables, EARLIEST_END, settings),
    )
    return run_grid(plan, job, options)


def checked_until(until: object, model: Model) -> float:
    """Return the time at which runs end, once it is known to be one number above 0."""
    value = until.item() if isinstance(until, np.ndarray | xr.DataArray) and until.ndim == 0 else until
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        hint = " For values at several times, use simulate." if isinstance(until, list | tuple | np.ndarray) else ""
        raise InputTypeError(f"`until` must be one time, such as 100, not {type(until).__name__}.{hint}")
    check_until(float(value))
    check_whole_steps(model, np.array([float(value)]), "`until`")
    return float(value)


def quantity_coordinate(model: Model, further: Sequence[str] = ()) -> xr.Variable:
    """Return the names of the states and then the observables and any further ones, with their symbols."""
    return names_coordinate(model, "quantity", [*model.states, *equations_of(model).observables, *further])


def _variables(until: float, settings: Settings, runs: GridPlan, workers: Workers) -> Variables:
    with open_ended(workers.advance, runs.size, FEWEST_USUAL_CALLS):
        return transient_variables(transients_of(runs, until, settings))


def transients_of(runs: GridPlan, until: float, settings: Settings) -> Transients:
    """Return the measures of some runs of a model without noise."""
    equations = equations_of(runs.model)
    measure = delayed_transients if equations.delayed else measure_transients
    return measure(equations, *runs.arrays(), until, settings)


def transient_variables(found: Transients) -> Variables:
    """Return the measures and the status of some scattered runs."""
    variables = {
        measure: xr.Variable(("run", "quantity"), getattr(found, measure), {"long_name": words})
        for measure, words in TRANSIENT_MEASURES.items()
    }
    about_status = {"long_name": "whether the run has an answer", **enum_attributes(Status)}
    return variables | {"status": xr.Variable("run", status_of(found.fault), about_status)}
