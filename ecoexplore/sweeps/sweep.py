"""`sweep`: what a model does in the long run, in every cell of a grid."""

import functools
from dataclasses import replace

import xarray as xr

from ecoexplore.attractors.forcing import check_classifiable
from ecoexplore.engine.settings import checked_seed, checked_settings
from ecoexplore.errors import InputValueError
from ecoexplore.execution.grid_job import GridJob
from ecoexplore.execution.run_grid import block_cells, cell_bytes, check_size, run_grid
from ecoexplore.execution.run_options import checked_run_options
from ecoexplore.execution.tiles import tile_shape
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of, parameter_vector
from ecoexplore.model.refusals import refuse_noise
from ecoexplore.option_values import check_boolean
from ecoexplore.options import BackendName, Client, Devices, Grid, Ranges, Solver, StorePath, ValuesByName
from ecoexplore.results.grids import GridPlan, grid_plan
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.unfinished import time_limited
from ecoexplore.sweeps.labelling import labelling_job
from ecoexplore.sweeps.multistability.initial_conditions import checked_starts
from ecoexplore.sweeps.multistability.sampling_box import checked_box
from ecoexplore.sweeps.refinement.assembly import (
    ComputedCells,
    NewEvaluator,
    refined_blank,
    refined_in_time,
    refined_variables,
)

# With `starts`, memory is checked for this many attractors in each cell. The true number is known only at the end.
USUAL_SLOTS = 3


@time_limited
@records_backend
def sweep(
    model: Model,
    grid: Grid,
    *,
    starts: int | ValuesByName | None = None,
    box: Ranges | None = None,
    refine: bool = False,
    store: StorePath = None,
    client: Client = None,
    seed: int = 0,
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
    """Find the attractor that a model reaches in every cell of a grid, and return the map of regimes.

    Each cell has one run, from the model's initial condition. It is integrated until there is evidence that it has
    reached an equilibrium, a cycle, a torus, chaos or a heteroclinic cycle, or that it grows without bound. Its
    *labels* say which, which states survive, and how large they are. A run that fails or that uses up its budget is
    undecided, and its `status` says why. It raises no error, and does not affect the other cells.

    With `starts`, each cell has many runs, and every attractor that they reach is listed. An attractor whose basin is
    small in every cell can be missed. With `refine`, so can an island of another regime up to 7 cells wide.

    Args:
        model: The model to study.
        grid: The values of each parameter, or of each state's initial condition, that varies, as one-dimensional
            arrays by name. Each entry is one dimension of the result. With `{}` there is one cell. An array parameter
            takes a stack of arrays, on an axis numbered from 0. DataArrays that share a dimension move together along
            it, unless it is named `dim_0` or for a parameter or a state. `ensemble_summary` reduces such an axis.
        starts: The number of initial conditions to sample in each cell, or an array `(starts, states)` of them. By
            default only the model's own initial condition is used.
        box: The range `(low, high)` or `(low, high, "log")` of some states, within which `starts` are sampled. The
            ranges of the other states are inferred from the model.
        refine: Whether to work from a coarse grid to a fine one, and to compute only the cells near the borders between
            regimes. The other cells take their kind and survivors from their neighbours, and their numbers are NaN.
        store: The path of a Zarr folder to which each tile of the grid is written as it finishes. The same call
            resumes an unfinished store. The result is then read lazily from the folder.
        client: A `dask.distributed.Client` whose workers compute the tiles.
        seed: The seed for the Sobol sample of initial conditions.
        solver: A diffrax solver with an error estimate, as an instance, a class or a name. The default is Dopri8.
        backend: What takes the steps: "diffrax", "llvm" or "cuda". The default is the fastest that can run the model.
        rtol: The relative error that is allowed in each step. The default is 1e-7.
        effort: A factor on each run's budget of steps. A larger one leaves fewer runs undecided.
        max_step: The longest step, in the model's unit of time. Only a pulse whose timing depends on a state needs it.
        devices: The JAX devices to use: "cpu", "gpu", a count or a list. By default a GPU helps where it is faster.
        workers: The number of threads. The default is one for each core.
        time_limit: The seconds after which to return what is finished, with a warning. By default there is no limit.
            If it passes, the cells that it leaves have the `status` `not_run`. The attribute `unfinished` then says
            what is missing.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        A Dataset with one dimension for each entry of `grid`. Any further dimension is given in brackets, and the
        coordinates `state` and `observable` hold the model's names. With `starts`, every label also has the dimension
        `attractor`, along which the largest basin comes first and unused slots have kind 0.

        - `regime`: A code for the cell's combination of kinds and survivors, as `regimes` gives it.
        - `kind`: The `Kind` of attractor, such as an equilibrium, a cycle or chaos. It is 0 where the run is undecided.
        - `status`: The `Status` of the run, which says why an undecided run has no answer.
        - `attracting`: Whether nearby initial conditions reach the same set. It is False at a saddle.
        - `neutral`: Whether the set is one of a continuous family.
        - `survives` (`state`): Whether the state does not tend to zero.
        - `average`, `minimum`, `maximum` (`state`): The time average and the extremes on the attractor.
        - `location`, `log_location` (`state`): A point on the attractor, and its natural logarithm.
        - `period`, `peaks` (`state`), `multiplier`: A cycle's period, each state's maxima in one period, and the
          largest modulus of its nontrivial Floquet multipliers.
        - `lyapunov`, `lyapunov_error`: The largest Lyapunov exponent and its standard error.
        - `steps`, `elapsed`: The integration steps that were spent, and the time for which the run was followed.
        - `observable_average`, `observable_minimum`, `observable_maximum` (`observable`): The same measures of the
          observables, if the model has any.
        - `accumulating`, `accumulation_rate` (`state`): Whether a state that no rate depends on grows without limit,
          and its mean rate. They exist only if the model has such a state.
        - `basin_fraction`, `basin_fraction_low`, `basin_fraction_high` (`attractor`): With `starts`, the fraction of
          them that reach the attractor, and its 95% confidence interval.
        - `attractor_id` (`attractor`): With `starts`, a number that follows one attractor from cell to cell.
        - `n_attractors`, `undecided_fraction`: With `starts`, the number of attractors, and the fraction of the runs
          that are undecided.
        - `computed`: With `refine`, whether the cell was computed, and not inferred from its neighbours.

    Raises:
        InputValueError: If a name or a value is wrong, the result would not fit in memory, or the store holds another
            result or has another writer.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> ds = eco.sweep(eco.load_model("rosenzweig_macarthur"), {"K": [0.2, 1.0, 3.0]})
        >>> [eco.Kind(kind).word for kind in ds.kind.values]
        ['equilibrium', 'equilibrium', 'cycle']
        >>> ds.survives.sel(state="predator").values
        array([False,  True,  True])
    """
    plan = grid_plan(model, grid)
    refuse_noise(equations_of(model), "sweep")
    settings = checked_settings(solver, rtol, effort, max_step, backend)
    seed = checked_seed(seed)
    options = checked_run_options(model, store, client, devices, workers, progress)
    check_boolean("refine", refine)
    count_or_points = None if starts is None else checked_starts(model, starts)
    given_box = checked_box(plan, box)
    if given_box and not isinstance(count_or_points, int):
        raise InputValueError("`box` says where to sample the starts, so it needs their number, as in starts=16.")
    check_size(plan, options, cell_bytes(plan) * (1 if starts is None else USUAL_SLOTS))
    check_classifiable(equations_of(model), parameter_vector(model), model.initial)

    new_evaluator: NewEvaluator
    if count_or_points is None:
        job = labelling_job("sweep", plan, settings)
        new_evaluator = functools.partial(ComputedCells, settings)
    else:
        from ecoexplore.sweeps.multistability import stages  # it imports parts of SciPy that are slow to load

        initial = stages.planned_initial_conditions(plan, settings, count_or_points, given_box, seed, options)
        job = stages.multistability_job(plan, initial, seed, options, refine=bool(refine))
        new_evaluator = functools.partial(stages.ComputedAttractors, initial)
    if refine:
        record = {**settings.record(), "refine": True, **job.settings}
        job = replace(_refined(job, plan, new_evaluator), settings=record)
    return run_grid(plan, replace(job, regimes=True), options)


def _refined(job: GridJob, plan: GridPlan, new_evaluator: NewEvaluator) -> GridJob:
    """Return the job that computes only the cells near borders. Each tile is refined by itself, so tiles are large."""
    assert job.blank is not None
    return replace(
        job,
        compute=functools.partial(refined_variables, new_evaluator),
        blank=functools.partial(refined_blank, plan, job.blank),
        compute_in_time=functools.partial(refined_in_time, new_evaluator),
        computes_whole_tile=True,
        tile=tile_shape(plan.shape, block_cells(plan)),
    )
