"""`invasion_rates`: how fast each absent state grows at every equilibrium and attractor on the boundary."""

import dataclasses
import functools

import numpy as np
import xarray as xr

from ecoexplore.attractors.labels import Kind
from ecoexplore.engine.settings import checked_seed, checked_settings
from ecoexplore.execution.checkpointed_tasks import CheckpointedTasks
from ecoexplore.execution.run_grid import run_with_checkpoints
from ecoexplore.execution.run_options import checked_run_options
from ecoexplore.execution.storage.checkpoints import NamedArrays
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of
from ecoexplore.options import BackendName, Client, Devices, Grid, Solver, StorePath
from ecoexplore.results.datasets import Variables, dataset
from ecoexplore.results.flags import enum_attributes
from ecoexplore.results.grids import GridPlan, grid_plan
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.unfinished import time_limited, with_computed_cells
from ecoexplore.theory.persistence.boundary import Boundary, check_has_boundary, grid_boundary, map_boundary
from ecoexplore.theory.persistence.boundary_sets import all_boundary_sets, boundary_equilibria, boundary_runs
from ecoexplore.theory.slots import Slots
from ecoexplore.theory.without_accumulators import ReducedModel


@time_limited
@records_backend
def invasion_rates(
    model: Model,
    grid: Grid | None = None,
    *,
    store: StorePath = None,
    client: Client = None,
    solver: Solver = None,
    backend: BackendName = None,
    rtol: float | None = None,
    effort: float = 1.0,
    max_step: float | None = None,
    seed: int = 0,
    devices: Devices = None,
    workers: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Compute the growth rate of each absent state when it is rare, at every invariant set that lacks it.

    Those sets, the residents, are the equilibria on the boundary, stable or not, and the attractors that a few runs on
    each face end on. A cycle that is unstable within its own face is missed. At an equilibrium the rate is an
    eigenvalue of the Jacobian, and along a cycle it is a Floquet exponent. States that feed each other, such as the
    exposed and the infectious, have one rate. States that only accumulate are left out, and are NaN in the result.

    In a map the rate is the logarithm of the factor of growth in one step. Periodic events count towards it.

    Args:
        model: The model to study. Its domain must be positive, and if it depends on time it must have a period.
        grid: The values of each parameter, or of each state's initial condition, that varies, as one-dimensional
            arrays by name. Each entry is one dimension of the result.
        store: The path of a Zarr folder that keeps the work as it is done, and then the result. The same call resumes
            an unfinished store. The result must fit in memory even so.
        client: A `dask.distributed.Client` whose workers compute the tiles.
        solver: A diffrax solver with an error estimate, as an instance, a class or a name. The default is Dopri8.
        backend: What takes the steps: "diffrax", "llvm" or "cuda". The default is the fastest that can run the model.
        rtol: The relative error that is allowed in each step. The default is 1e-7.
        effort: A factor on the number of guesses for equilibria, the number of runs on each face, and their budgets.
        max_step: The longest step, in the model's unit of time. Only a pulse whose timing depends on a state needs it.
        seed: The seed for the random guesses and initial conditions.
        devices: The JAX devices to use: "cpu", "gpu", a count or a list. By default a GPU helps where it is faster.
        workers: The number of threads. The default is one for each core.
        time_limit: The seconds after which to return what is finished, with a warning. By default there is no limit.
            If it passes, a variable `computed` marks the finished cells. The attribute `unfinished` then says what is
            missing.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        A Dataset on the grid's dimensions and `resident`, whose slots each keep one face and one kind of set over the
        grid. `state` and `observable` hold the model's names.

        - `invasion_rate` (`resident`, `state`): The growth rate when rare. It is NaN for a state that is present.
        - `kind` (`resident`): The `Kind` of the set, or 0 where the slot is unused.
        - `present` (`resident`, `state`): The face of each slot. It is the same in every cell.
        - `survives` (`resident`, `state`): The same for each cell, but False where the slot is unused.
        - `stable` (`resident`): Whether the set is stable within its own face.
        - `neutral` (`resident`): Whether it stands for a continuous family.
        - `average`, `location` (`resident`, `state`): The time average on the set, and one point of it.
        - `period` (`resident`): The period of a cycle.
        - `complete`: False where a run on some face was undecided, so that an attractor may be missing.

    Raises:
        InputValueError: If a name or a value is wrong, the model does not suit or has too many faces, the result would
            not fit in memory, or the store holds another result.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> ds = eco.invasion_rates(eco.load_model("rosenzweig_macarthur"))
        >>> ds["invasion_rate"].values.round(4).tolist()  # at the origin, and with the prey alone
        [[0.8, -0.4], [nan, 0.5375]]
    """
    settings = checked_settings(solver, rtol, effort, max_step, backend)
    seed = checked_seed(seed)
    plan = grid_plan(model, grid)
    reduced = ReducedModel.of(model, plan.values)
    check_has_boundary(equations_of(reduced.model), "invasion_rates")
    options = checked_run_options(model, store, client, devices, workers, progress)
    record = settings.record() | {"seed": seed}

    def compute(checkpointed: CheckpointedTasks) -> xr.Dataset:
        reduced_plan = dataclasses.replace(plan, model=reduced.model)
        boundary = grid_boundary(reduced_plan, settings, seed, "invasion_rates", checkpointed)
        not_run = functools.partial(_no_residents, len(reduced.model.states))
        found, computed = map_boundary(_residents, not_run, plan, boundary, checkpointed)
        result = reduced.widened(dataset(reduced_plan, "invasion_rates", record, _variables(plan, found)))
        return with_computed_cells(result, result["complete"].dims, computed)

    return run_with_checkpoints(plan, "invasion_rates", record, compute, options)


def _residents(boundary: Boundary) -> NamedArrays:
    """Return `count` and `complete` for each cell, and the other arrays for each resident, in order of cell."""
    cells = np.arange(len(boundary.p))
    faces = boundary.faces
    if not boundary.equations.clocked:
        faces = faces[faces.sum(axis=1) > 1]  # a line holds no attractor but equilibria
    equilibria = boundary_equilibria(boundary)
    runs = boundary_runs(boundary, cells, faces, equilibria)
    sets = all_boundary_sets(boundary, equilibria, runs)
    return {
        "count": np.bincount(sets.cell, minlength=len(cells)),
        "complete": ~np.isin(cells, runs.cell[runs.labels.kind == Kind.undecided]),
        "invasion_rate": sets.rates.estimate,
        "kind": sets.kind,
        "present": sets.present,
        "stable": sets.stable,
        "neutral": sets.neutral,
        "average": sets.average,
        "location": sets.location,
        "period": sets.period,
    }


def _no_residents(states: int, cells: int) -> NamedArrays:
    """Return the arrays of `_residents` for cells that have not been run."""
    return {
        "count": np.zeros(cells, int),
        "complete": np.zeros(cells, bool),
        "kind": np.zeros(0, np.int8),
        "present": np.zeros((0, states), bool),
        "period": np.zeros(0),
        **dict.fromkeys(("stable", "neutral"), np.zeros(0, bool)),
        **dict.fromkeys(("invasion_rate", "average", "location"), np.zeros((0, states))),
    }


def _variables(plan: GridPlan, found: NamedArrays) -> Variables:
    present = found["present"]
    # The slots are in order of the number of states that are present, then of which those are, and then of kind.
    keys = np.column_stack([present.sum(axis=1), ~present, found["kind"]])
    _, example, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    slots = Slots.of(plan, "resident", np.repeat(np.arange(plan.size), found["count"]), group)
    variables = {
        "invasion_rate": slots.variable(found["invasion_rate"], "growth rate when rare"),
        "kind": slots.variable(found["kind"], "kind of invariant set"),
        "present": slots.faces(present[example]),
        "survives": slots.variable(present, "is present"),
        "stable": slots.variable(found["stable"], "stable within its own face"),
        "neutral": slots.variable(found["neutral"], "one of a continuous family"),
        "average": slots.variable(found["average"], "time average"),
        "location": slots.variable(found["location"], "a point on the set"),
        "period": slots.variable(found["period"], "period"),
        "complete": xr.Variable(
            plan.dims, found["complete"].reshape(plan.shape), {"long_name": "every run was decided"}
        ),
    }
    variables["kind"].attrs.update(enum_attributes(Kind))
    return variables
