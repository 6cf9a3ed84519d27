"""`classify`: the labels of scattered runs."""

from dataclasses import replace

import xarray as xr

from ecoexplore.attractors.forcing import check_classifiable
from ecoexplore.engine.settings import checked_settings
from ecoexplore.execution.run_grid import run_grid
from ecoexplore.execution.run_options import checked_run_options
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of, parameter_vector
from ecoexplore.model.refusals import refuse_noise
from ecoexplore.options import BackendName, Client, Devices, Solver, StorePath, ValuesByName
from ecoexplore.results.grids import scattered_plan
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.unfinished import time_limited
from ecoexplore.sweeps.labelling import labelling_job


@time_limited
@records_backend
def classify(
    model: Model,
    parameters: ValuesByName | None = None,
    initial: ValuesByName | None = None,
    *,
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
    """Find the attractor that each of some runs reaches, where the runs need not form a grid.

    This is `sweep` for a list of points, such as a random sample of the parameters. With neither `parameters` nor
    `initial`, there is one run at the model's own values. A run that fails or that uses up its budget is undecided, and
    its `status` says why.

    Args:
        model: The model to study.
        parameters: The values of some parameters, as equally long arrays by name, with one entry for each run. A single
            value holds for every run. The other parameters keep the model's values.
        initial: The initial conditions, as an array `(runs, states)`, as one point for every run, or as arrays by
            state. The default is the model's own.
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
            If it passes, the runs that it leaves have the `status` `not_run`. The attribute `unfinished` then says what
            is missing.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        A Dataset along the dimension `run`, on which each quantity that varies is a coordinate. Any further dimension
        is given in brackets, and the coordinates `state` and `observable` hold the model's names.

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

    Raises:
        InputValueError: If a name, a shape or a value is wrong, the result would not fit in memory, or the store holds
            other runs or has another writer.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> ds = eco.classify(eco.load_model("rosenzweig_macarthur"), {"K": [1.0, 3.0], "m": [0.4, 0.3]})
        >>> [eco.Kind(kind).word for kind in ds.kind.values]
        ['equilibrium', 'cycle']
    """
    plan = scattered_plan(model, parameters, initial)
    refuse_noise(equations_of(model), "classify")
    plan = replace(plan, shape=plan.shape or (1,))  # even a single run lies along `run`
    settings = checked_settings(solver, rtol, effort, max_step, backend)
    options = checked_run_options(model, store, client, devices, workers, progress)
    check_classifiable(equations_of(model), parameter_vector(plan.model), plan.model.initial)
    return run_grid(plan, labelling_job("classify", plan, settings), options)
