"""`simulate`: trajectories, for one run, for the cells of a grid, or for scattered runs."""

import functools

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ecoexplore.attractors.labels import Status, status_of
from ecoexplore.delays.trajectories import delayed_trajectories
from ecoexplore.engine.jumps.guards import mixed_observables
from ecoexplore.engine.observers.sample_block import SLOTS
from ecoexplore.engine.observers.save_at import save_at
from ecoexplore.engine.settings import Settings, checked_settings
from ecoexplore.errors import InputValueError
from ecoexplore.execution.grid_job import GridJob, Workers
from ecoexplore.execution.progress import open_ended
from ecoexplore.execution.run_grid import run_grid
from ecoexplore.execution.run_options import checked_run_options
from ecoexplore.model.definition import Model
from ecoexplore.model.equations import Equations
from ecoexplore.model.interface import equations_of
from ecoexplore.model.parameters import finite_array
from ecoexplore.options import BackendName, Client, Devices, Grid, Solver, StorePath, ValuesByName
from ecoexplore.results.datasets import Variables
from ecoexplore.results.flags import enum_attributes
from ecoexplore.results.grids import GridPlan, grid_plan, scattered_plan
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.unfinished import time_limited
from ecoexplore.stochastic.outcome import run_paths
from ecoexplore.stochastic.settings import checked_noise_settings, refuse_paths

# This is tighter than the tolerance for labels, since nothing refines a trajectory afterwards.
TRAJECTORY_RTOL = 1e-9
# Observables and their derivatives are evaluated along trajectories in blocks of about this many floats (32 MB).
BLOCK_NUMBERS = 2**22
# A trajectory with few times still takes about this many calls if it is long enough for anyone to watch its bar.
FEWEST_USUAL_CALLS = 30


def checked_times(times: ArrayLike, model: Model) -> np.ndarray:
    """Return the times as a one-dimensional array, once they are known to be finite and in order."""
    array = finite_array(times, "`times`")
    if array.ndim != 1 or not array.size:
        raise InputValueError(
            f"`times` must be a 1-D array such as np.linspace(0, 100, 1001), but has shape {array.shape}."
        )
    if (np.diff(array) < 0).any():
        raise InputValueError("`times` must be in increasing order.")
    check_whole_steps(model, array, "`times`")
    return array


def check_whole_steps(model: Model, times: np.ndarray, what: str) -> None:
    """Refuse a time that is not a whole number, if the model is a map."""
    if model.discrete and (times % 1).any():
        raise InputValueError(
            f"The time of a discrete model counts steps, but {what} has {times[times % 1 != 0][0]:g}. "
            "Give whole numbers, as np.arange(101) does."
        )


def grid_or_scattered_plan(
    model: Model, grid: Grid | None, parameters: ValuesByName | None, initial: ValuesByName | None
) -> GridPlan:
    """Return the plan of a grid, beside which single values may be set, or else that of scattered runs."""
    plan = scattered_plan(model, parameters, initial)
    if grid is None:
        return plan
    if plan.shape:
        raise InputValueError("Give either a grid or scattered runs. Beside a grid, each value must be a single one.")
    return grid_plan(plan.model, grid)


def usual_calls(times: np.ndarray) -> float:
    """Return the calls of kernels after which a bar shows trajectories as half done. Each covers some of the times."""
    return max(len(times) / SLOTS / 2, FEWEST_USUAL_CALLS)


@time_limited
@records_backend
def simulate(
    model: Model,
    times: ArrayLike,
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
    """Integrate a model, and return its trajectories at the given times.

    There is one trajectory, or one for each cell of a grid, or one for each of some scattered runs. The solver steps
    onto each of the times, so no value is interpolated. A run that fails, or that uses up its budget of steps, is NaN
    from there on, and its `status` says why.

    A model with delays is integrated by the method of steps, and its values are interpolated to within `rtol`. Its
    history holds before the first of the times.

    A model with noise is stepped as in `extinction_risk`, which says what `solver`, `rtol` and `effort` then mean.

    Args:
        model: The model to study.
        times: The times at which to record the states, in increasing order. The runs begin at the first.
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
        single run. The coordinate `time` holds the times, and `state` and `observable` hold the model's names.

        - `y` (`time`, `state`): The states.
        - `status`: The `Status` of the run.
        - `observed` (`time`, `observable`): The observables, if the model has any.

        With noise, each of these also has the dimension `path`, and there are three more variables.

        - `held_at_zero` (`path`, `state`): Whether the state was kept from becoming negative against its equation.
        - `step`, `step_error`: The longest step, and the shift that halving it was seen to cause.

    Raises:
        InputValueError: If a name, a shape or a value is wrong, the result would not fit in memory, or the store holds
            another result or has another writer.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> runs = eco.simulate(eco.load_model("rosenzweig_macarthur"), [0, 10, 20], {"K": [1.0, 3.0]})
        >>> runs.y.dims
        ('K', 'time', 'state')
    """
    settings = checked_settings(solver, TRAJECTORY_RTOL if rtol is None else rtol, effort, max_step, backend)
    plan = grid_or_scattered_plan(model, grid, parameters, initial)
    times = checked_times(times, model)
    options = checked_run_options(model, store, client, devices, workers, progress)
    if model.noise is not None:
        from ecoexplore.stochastic.trajectories import trajectory_job  # It loads diffrax, which is slow to import.

        noise = checked_noise_settings(1 if paths is None else paths, seed, solver, rtol, effort, max_step, backend)
        return run_paths(plan, trajectory_job(model, times, noise), options)
    refuse_paths(model, paths, seed)
    numbers = len(times) * (len(model.states) + len(equations_of(model).observables))
    job = GridJob(
        "simulate",
        settings.record(),
        functools.partial(_trajectories, times, settings),
        cell_bytes=8 * numbers,
        advice="Ask for fewer times or fewer runs, or pass store='run.zarr' to keep the result on disk.",
        floats_per_run=numbers,
        coords={"time": times},
        arguments={"times": times},
        shortened=functools.partial(_trajectories, times[:1], settings),
    )
    return run_grid(plan, job, options)


def _trajectories(times: np.ndarray, settings: Settings, runs: GridPlan, workers: Workers) -> Variables:
    """Return the variables of some scattered runs."""
    equations = equations_of(runs.model)
    p, initial = runs.arrays()
    with open_ended(workers.advance, runs.size, usual_calls(times)):
        y, fault = (delayed_trajectories if equations.delayed else save_at)(equations, p, initial, times, settings)
    variables = {
        "y": xr.Variable(("run", "time", "state"), y, {"long_name": "state"}),
        "status": xr.Variable("run", status_of(fault), enum_attributes(Status)),
    }
    if equations.observables:
        variables["observed"] = xr.Variable(("run", "time", "observable"), observed_along(equations, y, p, times))
    return variables


def observed_along(equations: Equations, y: np.ndarray, p: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the observables (runs, times, observables) along the trajectories `y`. They are NaN after a failure."""
    runs, _, states = y.shape
    values = np.empty((runs, len(times), len(equations.observables)))
    blocks = min(1 + y.size * p.shape[1] // BLOCK_NUMBERS, len(times))
    for block in np.array_split(np.arange(len(times)), blocks):
        points = y[:, block].reshape(-1, states)
        found = mixed_observables(equations, points, np.repeat(p, len(block), 0), np.tile(times[block], runs))
        values[:, block] = found.reshape(runs, len(block), -1)
    return np.where(np.isnan(y[..., :1]), np.nan, values)
