"""`stochastic_growth_rate`: whether rare states increase under noise. The method is in stochastic/growth.py."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ecoexplore.errors import InputValueError
from ecoexplore.execution.run_options import checked_run_options
from ecoexplore.execution.tiles import spread_runs
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of
from ecoexplore.model.names import checked_names, unknown_name
from ecoexplore.options import BackendName, Client, Devices, Grid, Solver, StorePath
from ecoexplore.results.grids import GridPlan, grid_plan
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.unfinished import time_limited
from ecoexplore.stochastic.boundary import proportional_terms
from ecoexplore.stochastic.growth import growth_job
from ecoexplore.stochastic.outcome import run_paths
from ecoexplore.stochastic.settings import checked_noise_settings, require_noise
from ecoexplore.sweeps.transients import checked_until

# This many cells are checked before any work, so that a model with no such rate is refused at once.
CHECKED_CELLS = 64


@time_limited
@records_backend
def stochastic_growth_rate(
    model: Model,
    rare: str | Sequence[str],
    until: float,
    grid: Grid | None = None,
    *,
    paths: int = 100,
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
    """Estimate the long-run rate at which a rare state of a model with noise grows, which decides whether it persists.

    The rate is the limit of log(y(t)) / t while y stays too small to affect the other states. Those start from the
    model's initial condition, and follow their own equations with their noise. For dy = r y dt + σ y dW it is r - σ²/2.
    If it is positive the state recovers from rarity, and if it is negative a rare state dies out. States that feed each
    other, such as the exposed and the infectious, are rare together and have one rate.

    The first fifth of the span is discarded. The rest should be long beside the time in which the other states settle,
    and should hold ten or more seasons or cycles. The steps are those of `extinction_risk`, halved.

    Args:
        model: The model to study, which must have `noise`.
        rare: The name of the rare state, or the names of several that are rare together.
        until: The time at which the paths end, in the model's own unit.
        grid: The values of each parameter, or of each state's initial condition, that varies, as one-dimensional
            arrays by name. Each entry is one dimension of the result.
        paths: The number of paths in each cell, from 2 to 10,000,000.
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
        A Dataset on the grid's dimensions. `state` and `observable` hold the model's names.

        - `growth_rate`: The rate, per unit of the model's time. It is NaN if a path failed.
        - `growth_rate_error`: Its standard error, enlarged by the error of the step and by any trend over the span.
        - `status`: `ok`, or the `Status` of a path that failed. A failure also gives a warning.
        - `held_at_zero` (`state`): Whether on some path the state was kept from becoming negative against its equation.
        - `step`, `step_error`: The step, and the shift that halving it was seen to cause, as a fraction of the spread.

    Raises:
        InputValueError: If the model has no noise, the drift or the noise of the rare states does not vanish in
            proportion to them, a name or a value is wrong, or the store holds another result or has another writer.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> ds = eco.stochastic_growth_rate(eco.load_model("stochastic_sis"), "I", 10, {"sigma": [0.03, 0.035]})
        >>> ds.growth_rate.values.round(3).tolist()
        [0.5, -1.125]
    """
    plan = grid_plan(model, grid)
    require_noise(model, "`stochastic_growth_rate`", "Build it with `noise=`, or use `invasion_rates`.")
    until = checked_until(until, model)
    settings = checked_noise_settings(paths, seed, solver, rtol, effort, max_step, backend)
    if settings.paths < 2:
        raise InputValueError("`paths` must be at least 2, since the error comes from their differences.")
    options = checked_run_options(model, store, client, devices, workers, progress)
    positions = _checked_rare(plan, rare, until)
    names = [model.states[position] for position in positions]
    return run_paths(plan, growth_job(until, positions, names, settings), options)


def _checked_rare(plan: GridPlan, rare: str | Sequence[str], until: float) -> tuple[int, ...]:
    """Return the positions of the rare states, once their equations are known to be linear where they are rare."""
    states = plan.model.states
    names = checked_names([rare] if isinstance(rare, str) else rare, "rare state")
    if not names:
        raise InputValueError("`rare` names no state.")
    for name in names:
        if name not in states:
            raise unknown_name(name, states, "state")
    positions = sorted(map(states.index, names))
    p, y = plan.arrays(spread_runs(plan, CHECKED_CELLS))
    with np.errstate(all="ignore"):
        drift, noise = proportional_terms(equations_of(plan.model), p, y, (0.0, until), positions).all(axis=1)
    listed = ", ".join(names)
    if not drift:
        raise InputValueError(
            f"There is no growth rate of {listed} when rare, since the drift does not vanish in proportion there. If "
            "other states feed it, name them in `rare` too, as in ['E', 'I']."
        )
    if not noise:
        raise InputValueError(
            f"There is no growth rate of {listed} when rare, since the noise does not vanish in proportion there. Such "
            "noise decides the fate of a rare state by itself, so use `extinction_risk`."
        )
    return tuple(positions)
