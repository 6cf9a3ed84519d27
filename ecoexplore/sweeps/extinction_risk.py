"""`extinction_risk`: the probability that noise takes each state down to a threshold. The method is in stochastic/."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ecoexplore.errors import InputValueError
from ecoexplore.execution.run_options import checked_run_options
from ecoexplore.model.definition import Model
from ecoexplore.model.labelled import by_state
from ecoexplore.model.parameters import finite_array
from ecoexplore.options import BackendName, Client, Devices, Grid, Solver, StorePath
from ecoexplore.results.grids import grid_plan
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.unfinished import time_limited
from ecoexplore.stochastic.first_passage import risk_job
from ecoexplore.stochastic.outcome import run_paths
from ecoexplore.stochastic.settings import checked_noise_settings, require_noise
from ecoexplore.sweeps.transients import checked_until


@time_limited
@records_backend
def extinction_risk(
    model: Model,
    until: float,
    grid: Grid | None = None,
    *,
    below: float | Mapping[str, float],
    paths: int = 1000,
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
    """Estimate the probability that each state of a model with noise falls to a threshold by a given time.

    The paths begin at time 0. They are counted as they are integrated, so the memory does not grow with their number.
    A state that has crossed goes on as its equation says, and one that begins at or below its threshold has crossed at
    time 0. A crossing between two steps is found by a Brownian bridge.

    Each cell has its own step, which is shortened until it resolves the equations and halving it changes the
    distribution of some pilot paths by less than `rtol`. Noise that is proportional to a state never takes it to zero.
    Other noise can. In a positive domain the state then stays at zero until an inflow raises it, or is reflected, with
    a warning, if noise still acts on it there.

    Args:
        model: The model to study, which must have `noise`.
        until: The time at which the paths end, in the model's own unit.
        grid: The values of each parameter, or of each state's initial condition, that varies, as one-dimensional
            arrays by name. Each entry is one dimension of the result.
        below: The threshold, as one number for all the states or as a dict for some of them. The others are NaN.
        paths: The number of paths in each cell, up to 10,000,000.
        seed: The seed for the noise. A path depends only on it, on its own cell and on its number.
        store: The path of a Zarr folder to which each tile of the grid is written as it finishes. The same call
            resumes an unfinished store. The result is then read lazily from the folder.
        client: A `dask.distributed.Client` whose workers compute the tiles.
        solver: An explicit Runge–Kutta solver of diffrax, as an instance, a class or a name. The default is Heun's.
        backend: What takes the steps. Only "diffrax" can run a model with noise.
        rtol: The bias that the step may cause, as a fraction of the spread of the paths. The default is 0.01.
        effort: A factor on each path's budget of a million steps.
        max_step: The longest step, in the model's unit of time. Only a short pulse needs it.
        devices: The JAX devices to use: "cpu", "gpu", a count or a list. The default is the CPU.
        workers: The number of threads. The default is one for each core.
        time_limit: The seconds after which to return what is finished, with a warning. By default there is no limit.
            If it passes, the cells that it leaves have the `status` `not_run`.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        A Dataset on the grid's dimensions. `time` holds 101 times from 0 to `until`, and `state` and `observable`
        hold the model's names.

        - `probability` (`state`): The fraction of the paths that have crossed by `until`. It is NaN if more than one
          path in a thousand failed before it crossed.
        - `probability_low`, `probability_high` (`state`): Wilson's 95% interval, widened by any paths that failed.
        - `cumulative_probability` (`time`, `state`): The distribution function of the time of the crossing.
        - `mean_time` (`state`): The mean of that time, over the paths that have crossed.
        - `status`: `ok`, or the `Status` of a path that failed. A failure also gives a warning.
        - `held_at_zero` (`state`): Whether on some path the state was kept from becoming negative against its equation.
        - `step`, `step_error`: The step, and the shift that halving it was seen to cause, as a fraction of the spread.

    Raises:
        InputValueError: If the model has no noise, a name or a value is wrong, the result would not fit in memory, or
            the store holds another result or has another writer.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> ds = eco.extinction_risk(eco.load_model("stochastic_sis"), 10, {"sigma": [0.0, 0.1]}, below=1)
        >>> ds.probability.sel(state="I").values.round(1).tolist()
        [0.0, 1.0]
    """
    plan = grid_plan(model, grid)
    require_noise(model, "`extinction_risk`", "Build it with `noise=`, or use `transients` for its least values.")
    until = checked_until(until, model)
    thresholds = _checked_below(model, below)
    settings = checked_noise_settings(paths, seed, solver, rtol, effort, max_step, backend)
    options = checked_run_options(model, store, client, devices, workers, progress)
    return run_paths(plan, risk_job(until, model.states, thresholds, settings), options)


def _checked_below(model: Model, below: object) -> np.ndarray:
    """Return the threshold of each state, which is NaN if it has none."""
    given = by_state(below, model.states, "`below`", single=True)
    by_name = given if isinstance(given, Mapping) else dict.fromkeys(model.states, given)
    if not by_name:
        raise InputValueError("`below` names no state. Give one number, or a dict of numbers by state.")
    thresholds = np.full(len(model.states), np.nan)
    for name, value in by_name.items():
        number = finite_array(value, "`below`")
        if number.shape != () or isinstance(value, bool):
            raise InputValueError("`below` must be one number, or a dict of numbers by state.")
        if number < 0 and model.domain == "positive":
            raise InputValueError(f"`below` is {number:g}, but the states of this model are never negative.")
        thresholds[model.states.index(name)] = number
    return thresholds
