"""`lyapunov_spectrum`: all the Lyapunov exponents of each cell's attractor. The methods are in attractors/spectrum."""

import functools

import numpy as np
import xarray as xr

from ecoexplore.attractors.accumulation import blank_labels
from ecoexplore.attractors.classifier import label_runs
from ecoexplore.attractors.forcing import check_classifiable
from ecoexplore.attractors.labels import Labels
from ecoexplore.attractors.spectrum.by_kind import Spectra, lyapunov_spectra
from ecoexplore.engine.settings import Settings, checked_settings
from ecoexplore.execution.grid_job import GridJob, Workers
from ecoexplore.execution.progress import open_ended, scaled
from ecoexplore.execution.run_grid import cell_bytes, run_grid
from ecoexplore.execution.run_options import checked_run_options
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of, parameter_vector
from ecoexplore.model.refusals import refuse_delays_and_noise
from ecoexplore.options import BackendName, Client, Devices, Grid, Solver, StorePath
from ecoexplore.results.datasets import Variables, label_variables
from ecoexplore.results.grids import GridPlan, grid_plan
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.unfinished import time_limited

LONG_NAMES = {
    "exponent": "Lyapunov exponent",
    "exponent_error": "standard error of the Lyapunov exponent",
    "dimension": "Kaplan–Yorke dimension",
    "dimension_error": "standard error of the Kaplan–Yorke dimension",
    "divergence": "mean divergence",
    "averaging_time": "time over which the exponents were averaged",
}
# These labels say which attractor the exponents belong to.
KEPT_LABELS = ("kind", "status", "attracting", "survives")
# Reaching the attractor is about this fraction of the work, on the progress bar.
LABELLING_FRACTION = 0.2


@time_limited
@records_backend
def lyapunov_spectrum(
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
    devices: Devices = None,
    workers: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Compute all the Lyapunov exponents of the attractor in each cell of a grid, and its Kaplan–Yorke dimension.

    Each cell has one run, which is labelled as in `sweep`, so there is no time span or transient to choose. At an
    equilibrium the exponents are the real parts of the eigenvalues, and on a cycle they are the Floquet exponents. On a
    torus or in chaos they are time averages with standard errors, by Benettin's method.

    There is one exponent for each state, per unit of the model's time. That of an extinct species is its invasion rate.
    The direction of the flow, each conserved total and each state that only accumulates have exactly 0. The phase of
    the forcing is no state, so it has no exponent, but it does count in the dimension.

    The exponents are NaN for a run that is undecided, heteroclinic or unbounded. If several directions contract too
    fast to be followed, as in a very stiff model, theirs are NaN.

    The exponents take in every jump. A direction that a jump or sliding annihilates has -inf, as the one across the
    surface does at a pseudo-equilibrium. Those of a map count steps: a fixed point has log |μ| for each multiplier μ,
    and there is no direction of the flow.

    Args:
        model: The model to study.
        grid: The values of each parameter, or of each state's initial condition, that varies, as one-dimensional
            arrays by name. Each entry is one dimension of the result.
        store: The path of a Zarr folder to which each tile of the grid is written as it finishes. The same call
            resumes an unfinished store. The result is then read lazily from the folder.
        client: A `dask.distributed.Client` whose workers compute the tiles.
        solver: A diffrax solver with an error estimate, as an instance, a class or a name. The default is Dopri8.
        backend: What takes the steps: "diffrax", "llvm" or "cuda". The default is the fastest that can run the model.
        rtol: The relative error that is allowed in each step towards the attractor. The default is 1e-7. The exponents
            are computed at a thousandth of it, within 1e-12 to 1e-10.
        effort: A factor on each run's budget of steps and on the averaging time. Four times as much halves the errors.
        max_step: The longest step, in the model's unit of time. Only a pulse whose timing depends on a state needs it.
        devices: The JAX devices to use: "cpu", "gpu", a count or a list. By default a GPU helps where it is faster.
        workers: The number of threads. The default is one for each core.
        time_limit: The seconds after which to return what is finished, with a warning. By default there is no limit.
            If it passes, the cells that it leaves have the `status` `not_run`. The attribute `unfinished` then says
            what is missing.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        A Dataset on the grid's dimensions. `mode` numbers the exponents from 0, and `state` and `observable` hold the
        model's names.

        - `exponent`, `exponent_error` (`mode`): The exponents, largest first, and their standard errors. On a cycle the
          error is an estimate of the numerical one, and at an equilibrium it is 0.
        - `dimension`, `dimension_error`: The Kaplan–Yorke dimension and its standard error. It is exactly 0, 1 and 2
          for an equilibrium, a cycle and a torus, and for a map 0, 0 and 1. Extinct states, conserved totals and
          accumulators add nothing to it.
        - `divergence`: The mean trace of the Jacobian on the attractor, which is the sum of the exponents. Each jump,
          or step of a map, adds log |det| of its own Jacobian.
        - `averaging_time`: The time over which the exponents of a torus or of chaos were averaged.
        - `regime`, `kind`, `attracting`, `survives` (`state`): The labels, as in `sweep`.
        - `status`: The `Status` of the run. If the run has a `kind`, `out_of_budget` means that directions were lost or
          that the chaos was a transient, and `not_finite` that the tangents failed or did not pass their checks.

    Raises:
        InputValueError: If a name or a value is wrong, the model depends on time without a period, the result would not
            fit in memory, or the store holds another result.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> ds = eco.lyapunov_spectrum(eco.load_model("rosenzweig_macarthur"), {"K": [1.0, 3.0]})
        >>> ds.exponent.dims
        ('K', 'mode')
        >>> ds.dimension.values
        array([0., 1.])
    """
    plan = grid_plan(model, grid)
    refuse_delays_and_noise(equations_of(model), "lyapunov_spectrum")
    settings = checked_settings(solver, rtol, effort, max_step, backend)
    options = checked_run_options(model, store, client, devices, workers, progress)
    check_classifiable(equations_of(model), parameter_vector(model), model.initial)
    job = GridJob(
        "lyapunov_spectrum",
        settings.record(),
        functools.partial(_computed_variables, settings),
        cell_bytes(plan),
        coords={"mode": xr.Variable("mode", np.arange(len(model.states)))},
        blank=functools.partial(_blank_variables, plan),
        regimes=True,
        labels_runs=True,
    )
    return run_grid(plan, job, options)


def _computed_variables(settings: Settings, runs: GridPlan, workers: Workers) -> Variables:
    equations = equations_of(runs.model)
    p, y = runs.arrays()
    labels = label_runs(equations, p, y, settings, report_progress=scaled(workers.advance, LABELLING_FRACTION))
    with open_ended(workers.advance, runs.size * (1 - LABELLING_FRACTION)):
        spectra = lyapunov_spectra(equations, settings, labels, p, y)
    return _variables(labels, spectra, runs.dims, runs.shape)


def _blank_variables(plan: GridPlan) -> Variables:
    spectra = Spectra.blank(1, len(plan.model.states))
    return _variables(blank_labels(equations_of(plan.model), 1), spectra, plan.dims, (1,) * len(plan.shape))


def _variables(labels: Labels, spectra: Spectra, dims: tuple[str, ...], shape: tuple[int, ...]) -> Variables:
    """Return the variables of the result, with the runs in C order over those dimensions."""
    variables = {}
    for name, long_name in LONG_NAMES.items():
        values = getattr(spectra, name)
        own_dims = ("mode",) * (values.ndim - 1)
        shaped = values.reshape(shape + values.shape[1:])
        variables[name] = xr.Variable(dims + own_dims, shaped, {"long_name": long_name})
    labelled = label_variables(labels.changed(status=spectra.status), dims, shape)
    return variables | {name: labelled[name] for name in KEPT_LABELS}
