"""`reproduction_number`: R0 and its derivatives in each cell of a grid.

The methods are in `theory/persistence/next_generation.py` and `local/next_generation.py`.
"""

import functools
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ecoexplore.attractors.labels import Kind
from ecoexplore.derivatives.local.directions import MAX_PARTIALS, DerivativeCases, checked_directions, parameter_columns
from ecoexplore.derivatives.local.next_generation import r0_derivatives
from ecoexplore.engine.settings import Settings, checked_settings
from ecoexplore.execution.grid_job import STORE_ADVICE, GridJob, Workers
from ecoexplore.execution.progress import open_ended
from ecoexplore.execution.run_grid import check_size, run_grid
from ecoexplore.execution.run_options import RunOptions, checked_run_options
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of, parameter_vector
from ecoexplore.options import BackendName, Client, Devices, Grid, Solver, StorePath
from ecoexplore.results.datasets import Variables, text_coordinate
from ecoexplore.results.flags import enum_attributes
from ecoexplore.results.grids import GridPlan, grid_plan
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.unfinished import time_limited
from ecoexplore.theory.persistence.infection import Infection, checked_infection
from ecoexplore.theory.persistence.new_infections import InfectionRates
from ecoexplore.theory.persistence.next_generation import next_generation

# A chunk's bar is half full after this many calls of kernels. Runs without the disease mostly settle in a few windows.
USUAL_CALLS = 50


@time_limited
@records_backend
def reproduction_number(
    model: Model,
    infected: Sequence[str],
    grid: Grid | None = None,
    *,
    new_infections: InfectionRates | None = None,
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
    """Compute the basic reproduction number R0 in each cell of a grid, with its derivatives and elasticities.

    The disease-free equilibrium is the one that the model's initial condition reaches once the infected are taken out.
    There the infected states' block of the Jacobian is split into F - V, where F comes from new infections. R0 is the
    spectral radius of F V⁻¹ (van den Driessche and Watmough 2002). For a map the block is F + T, and R0 is the
    spectral radius of F (I - T)⁻¹.

    R0 is NaN if that run ends on no equilibrium, if an infected state has an inflow, or if the infected would not die
    out without new infections. For a disease-free cycle or a seasonal model, use `invasion_rates`.

    The derivatives are exact, and include the movement of the disease-free equilibrium. An elasticity is
    (p / R0) dR0/dp, also called the normalised forward sensitivity index. Both are NaN where R0 is a multiple
    eigenvalue, where the disease-free equilibrium bifurcates, and for a parameter whose least change would alter the
    kind of problem, such as an import of cases or a birth rate that is 0.

    Args:
        model: The model to study. Its domain must be positive, and it must not depend on time.
        infected: The names of the states that carry the infection, latent ones included.
        grid: The values of each parameter, or of each state's initial condition, that varies, as one-dimensional
            arrays by name. Each entry is one dimension of the result.
        new_infections: A function `(t, y, p)` that returns the rate of new infections into each infected state. By
            default these are read off the equations. Check the result's attribute `new_infections`, which lists them.
        parameters: The names to differentiate by. An array stands for all its entries, a state for its initial value,
            and `[]` for no derivatives. The default is every parameter. It is none for a store that was begun without
            derivatives, and for a model in which states times parameter entries exceed about four million.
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
        A Dataset on the grid's dimensions. `state` and `observable` hold the model's names, and `parameter` the
        names that are differentiated by.

        - `R0`: The basic reproduction number.
        - `d_R0`, `elasticity_R0` (`parameter`): Its derivatives and elasticities.
        - `invasion_rate`: The initial growth rate of the disease, which is positive just where R0 > 1.
        - `location` (`state`): The disease-free equilibrium.
        - `kind`: The `Kind` of the attractor that is reached without the disease.

    Raises:
        InputValueError: If a name or a value is wrong, the model does not suit, the infected states cannot all be zero
            in any cell, the result would not fit in memory, or the store holds another result.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> ds = eco.reproduction_number(eco.load_model("seir"), ["E", "I"])
        >>> round(float(ds["R0"]), 4), ds.attrs["new_infections"]
        (2.4752, 'E: I*S*beta; I: 0')
        >>> round(ds["elasticity_R0"].sel(parameter="gamma").item(), 4)
        -0.995
    """
    plan = grid_plan(model, grid)
    settings = checked_settings(solver, rtol, effort, max_step, backend)
    options = checked_run_options(model, store, client, devices, workers, progress, functions=[new_infections])
    names = _checked_names(model, parameters, options)
    cell_bytes = 8 * (len(model.states) + 3 + 2 * len(names))
    advice = f"{STORE_ADVICE} Or name fewer `parameters`."
    check_size(plan, options, cell_bytes, advice)
    infection = checked_infection(plan, infected, new_infections)
    record = settings.record() | {"infected": [model.states[position] for position in infection.positions]}
    job = GridJob(
        "reproduction_number",
        record | ({"parameters": names} if names else {}),
        functools.partial(_variables, infection, names, settings),
        cell_bytes,
        advice,
        floats_per_run=len(names) * len(model.states),
        coords={"parameter": text_coordinate("parameter", names)} if names else {},
        attrs={"new_infections": infection.formulas},
        arguments={"new_infections": infection.probes},
    )
    return run_grid(plan, job, options)


def _checked_names(model: Model, parameters: Sequence[str] | str | None, options: RunOptions) -> list[str]:
    """Return the names to differentiate by, which may be none."""
    if parameters is None:
        too_many = len(model.states) * len(parameter_vector(model)) > MAX_PARTIALS
        if too_many or not model.parameters or _store_has_no_derivatives(options):
            return []
    elif isinstance(parameters, list | tuple) and not parameters:
        return []
    return checked_directions(model, parameters)


def _store_has_no_derivatives(options: RunOptions) -> bool:
    """Return whether the call resumes a store that holds R0 alone, as all those of release 0.1 do."""
    if options.store is None:
        return False
    from ecoexplore.execution.storage.zarr_store import stored_record

    record = stored_record(options.store)
    return record is not None and "parameters" not in record["sweep"]["setting"]


def _variables(
    infection: Infection, names: list[str], settings: Settings, runs: GridPlan, workers: Workers
) -> Variables:
    """Return the variables of some scattered runs."""
    equations = equations_of(runs.model)
    with open_ended(workers.advance, runs.size, USUAL_CALLS):
        found = next_generation(equations, infection, settings, *runs.arrays())
    location = np.where(found.accumulating, np.nan, found.location)
    variables = {
        "R0": xr.Variable("run", found.number, {"long_name": "basic reproduction number"}),
        "invasion_rate": xr.Variable("run", found.growth_rate, {"long_name": "initial growth rate of the disease"}),
        "location": xr.Variable(("run", "state"), location, {"long_name": "disease-free equilibrium"}),
        "kind": xr.Variable(
            "run", found.kind, {"long_name": "kind of disease-free attractor", **enum_attributes(Kind)}
        ),
    }
    if not names:
        return variables
    cases = DerivativeCases.of(runs, names)
    derivative = r0_derivatives(equations, infection, cases, parameter_columns(runs.model, names), found)
    elasticity = derivative * cases.values / np.where(found.number > 0, found.number, np.nan)[:, None]
    dims = ("run", "parameter")
    return variables | {
        "d_R0": xr.Variable(dims, derivative, {"long_name": "derivative of R0"}),
        "elasticity_R0": xr.Variable(dims, elasticity, {"long_name": "elasticity of R0"}),
    }
