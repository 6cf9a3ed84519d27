"""`trajectory_sensitivity`: the derivatives of trajectories by parameters and initial values."""

import functools
from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ecoexplore.attractors.labels import Status, status_of
from ecoexplore.derivatives.local.directions import DerivativeCases, checked_directions, parameter_columns
from ecoexplore.derivatives.local.jumps import has_rough_observables
from ecoexplore.derivatives.local.partials import partials
from ecoexplore.derivatives.local.tangents import tangent_trajectories
from ecoexplore.engine.jumps.guards import sides_along
from ecoexplore.engine.jumps.surfaces import surfaces_of
from ecoexplore.engine.settings import Settings, checked_settings
from ecoexplore.execution.grid_job import GridJob, Workers
from ecoexplore.execution.progress import open_ended
from ecoexplore.execution.run_grid import run_grid
from ecoexplore.execution.run_options import checked_run_options
from ecoexplore.model.definition import Model
from ecoexplore.model.equations import Equations
from ecoexplore.model.interface import equations_of
from ecoexplore.model.refusals import refuse_delays_and_noise
from ecoexplore.options import BackendName, Client, Devices, Grid, Solver, StorePath
from ecoexplore.results.datasets import Variables, text_coordinate
from ecoexplore.results.flags import enum_attributes
from ecoexplore.results.grids import GridPlan, check_memory, grid_plan
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.unfinished import time_limited
from ecoexplore.sweeps.simulate import BLOCK_NUMBERS, checked_times, observed_along, usual_calls

# This is tighter than the default of `simulate`, since the step control holds derivatives less tightly than states.
DERIVATIVE_RTOL = 1e-10
# While a run is computed, it takes up to about this many times the memory of its result.
WORKING_COPIES = 8


@time_limited
@records_backend
def trajectory_sensitivity(
    model: Model,
    times: ArrayLike,
    grid: Grid | None = None,
    *,
    parameters: Sequence[str] | str | None = None,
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
    """Integrate a model, and compute the derivatives of its trajectories by parameters and initial values.

    The derivative s = dy/dp solves the variational equation s' = (∂f/∂y) s + ∂f/∂p, which is integrated with the
    states. The elasticity is (p / y) dy/dp. On a cycle both grow without bound, as the phase drifts; `sensitivity`
    gives the derivatives of the cycle itself. The derivatives take in the jumps at events and switching surfaces.
    One is NaN after a run fails, and where it would have to pass through any other discontinuity of the equations.

    Args:
        model: The model to study.
        times: The times at which to record the derivatives, in increasing order. The runs begin at the first.
        grid: The values of each parameter, or of each state's initial condition, that varies, as one-dimensional
            arrays by name. Each entry is one dimension of the result.
        parameters: The names to differentiate by. The default is every parameter and every state. An array stands for
            all its entries, and a state for its initial value.
        store: The path of a Zarr folder to which each tile of the grid is written as it finishes. The same call
            resumes an unfinished store. The result is then read lazily from the folder.
        client: A `dask.distributed.Client` whose workers compute the tiles.
        solver: A diffrax solver with an error estimate, as an instance, a class or a name. The default is Dopri8.
        backend: What takes the steps: "diffrax", "llvm" or "cuda". The default is the fastest that can run the model.
        rtol: The relative error that is allowed in each step. The default is 1e-10.
        effort: A factor on each run's budget of steps. A larger one lets longer runs finish.
        max_step: The longest step, in the model's unit of time. Only a pulse whose timing depends on a state needs it.
        devices: The JAX devices to use: "cpu", "gpu", a count or a list. By default a GPU helps where it is faster.
        workers: The number of threads. The default is one for each core.
        time_limit: The seconds after which to return what is finished, with a warning. By default there is no limit.
            If it passes, the runs that it leaves have the `status` `not_run`. The attribute `unfinished` then says what
            is missing.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        A Dataset on the grid's dimensions. `time` holds the times, `parameter` the names that are differentiated by,
        and `state` and `observable` the model's names.

        - `y` (`time`, `state`): The states.
        - `d_y`, `elasticity_y` (`time`, `parameter`, `state`): Their derivatives and elasticities.
        - `observed` (`time`, `observable`): The observables, if the model has any.
        - `d_observed`, `elasticity_observed` (`time`, `parameter`, `observable`): Their derivatives and elasticities.
        - `parameter_value` (`parameter`): The value of each parameter, or the initial value of each state.
        - `status`: The `Status` of the run.

    Raises:
        InputValueError: If a name or a value is wrong, the result would not fit in memory, or the store holds another
            result.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> decay = eco.Model(lambda t, y, p: -p["k"] * y, states=["n"], parameters={"k": 0.5}, initial=[3.0])
        >>> ds = eco.trajectory_sensitivity(decay, [0, 4])
        >>> ds.parameter.values.tolist(), ds.elasticity_y.sel(time=4, state="n").values.round(6).tolist()
        (['k', 'n'], [-2.0, 1.0])
    """
    plan = grid_plan(model, grid)
    refuse_delays_and_noise(equations_of(model), "trajectory_sensitivity")
    times = checked_times(times, model)
    options = checked_run_options(model, store, client, devices, workers, progress)
    settings = checked_settings(solver, DERIVATIVE_RTOL if rtol is None else rtol, effort, max_step, backend)
    equations = equations_of(model)
    names = checked_directions(model, parameters, default=[*equations.layout.entries, *model.states])
    numbers = len(times) * (1 + 2 * len(names)) * (len(model.states) + len(equations.observables))
    check_memory(1, WORKING_COPIES * 8 * numbers, "Ask for fewer times or `parameters`.")
    job = GridJob(
        "trajectory_sensitivity",
        settings.record() | {"parameters": names},
        functools.partial(_variables, names, times, settings),
        cell_bytes=8 * numbers,
        advice="Ask for fewer times, runs or `parameters`, or pass store='run.zarr' to keep the result on disk.",
        floats_per_run=numbers,
        coords={"time": times, "parameter": text_coordinate("parameter", names)},
        arguments={"times": times},
        shortened=functools.partial(_variables, names, times[:1], settings),
    )
    return run_grid(plan, job, options)


def _variables(names: list[str], times: np.ndarray, settings: Settings, runs: GridPlan, workers: Workers) -> Variables:
    """Return the variables of some scattered runs."""
    equations = equations_of(runs.model)
    cases = DerivativeCases.of(runs, names)
    columns = parameter_columns(runs.model, names)
    with open_ended(workers.advance, runs.size, usual_calls(times)):
        solution = tangent_trajectories(
            equations, cases, columns, np.broadcast_to(times, (runs.size, len(times))), settings
        )
    y = np.maximum(solution.y, 0.0) if equations.positive else solution.y
    d_y = solution.absolute()
    values = cases.values[:, None, :, None]
    # A state that is too small for a float still has an elasticity, which is that of the point that takes its place.
    is_nonzero = solution.u > -np.inf if equations.positive else y != 0
    elasticity = values * solution.tangent / np.where(is_nonzero, solution.point, np.nan)[:, :, None]
    variables = _with_derivatives("y", "state", y, d_y, elasticity)
    if equations.observables:
        observed = observed_along(equations, y, cases.p, times)
        d_observed = _observable_derivatives(equations, y, d_y, cases.p, columns, times)
        elasticity = values * d_observed / np.where(observed != 0, observed, np.nan)[:, :, None]
        variables |= _with_derivatives("observed", "observable", observed, d_observed, elasticity)
    about_status = {"long_name": "whether the run has an answer", **enum_attributes(Status)}
    return variables | {
        "parameter_value": xr.Variable(("run", "parameter"), cases.values, {"long_name": "value"}),
        "status": xr.Variable("run", status_of(solution.fault), about_status),
    }


def _with_derivatives(
    name: str, dim: str, values: np.ndarray, derivative: np.ndarray, elasticity: np.ndarray
) -> Variables:
    """Return the three variables of the states or of the observables."""
    dims = ("run", "time", "parameter", dim)
    return {
        name: xr.Variable(("run", "time", dim), values, {"long_name": dim}),
        f"d_{name}": xr.Variable(dims, derivative, {"long_name": f"derivative of the {dim}"}),
        f"elasticity_{name}": xr.Variable(dims, elasticity, {"long_name": f"elasticity of the {dim}"}),
    }


def _observable_derivatives(
    equations: Equations, y: np.ndarray, d_y: np.ndarray, p: np.ndarray, columns: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Return dg/dp = (∂g/∂y) dy/dp + ∂g/∂p for each observable g, as (runs, times, directions, observables)."""
    runs, _, directions, states = d_y.shape
    observables = len(equations.observables)
    derivatives = np.empty((runs, len(times), directions, observables))
    points = runs * len(times)
    numbers = points * (states + observables) * (states + p.shape[1])
    for block in np.array_split(np.arange(points), min(1 + numbers // BLOCK_NUMBERS, points)):
        run, time = np.divmod(block, len(times))
        found = partials(equations, y[run, time], p[run], columns, times[time])
        # The first rows of the partial derivatives are those of the rates.
        through_states = found.by_state[:, states:] @ d_y[run, time].swapaxes(1, 2)
        derivatives[run, time] = (through_states + found.by_direction[:, states:]).swapaxes(1, 2)
        if surfaces_of(equations) and has_rough_observables(equations):
            # While a run slides, these derivatives lack the change in the weights of Filippov's convex combination.
            slides = (sides_along(equations, y[run, time], p[run], times[time]) == 0).any(axis=1)
            derivatives[run[slides], time[slides]] = np.nan
    return derivatives
