"""`sensitivity`: the derivatives of each cell's attractor or transient. The methods are in `local/`."""

import functools
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ecoexplore.attractors.classifier import label_runs
from ecoexplore.attractors.forcing import check_classifiable
from ecoexplore.attractors.labels import Labels
from ecoexplore.delays.labels import label_delayed_runs
from ecoexplore.derivatives.local.attractors import attractor_derivatives
from ecoexplore.derivatives.local.delayed import delayed_derivatives
from ecoexplore.derivatives.local.derivative_table import AttractorDerivatives, direction_variables, measured
from ecoexplore.derivatives.local.directions import DerivativeCases, checked_directions, parameter_columns
from ecoexplore.derivatives.transient_sensitivity import transient_sensitivity_job
from ecoexplore.engine.settings import Settings, checked_settings
from ecoexplore.execution.grid_job import STORE_ADVICE, GridJob, Workers
from ecoexplore.execution.progress import open_ended, scaled
from ecoexplore.execution.run_grid import cell_bytes, run_grid
from ecoexplore.execution.run_options import checked_run_options
from ecoexplore.model.definition import Model
from ecoexplore.model.equations import Equations
from ecoexplore.model.interface import equations_of, parameter_vector
from ecoexplore.model.refusals import refuse_delays, refuse_noise
from ecoexplore.option_values import MEASURES
from ecoexplore.options import BackendName, Client, Devices, Grid, Solver, StorePath
from ecoexplore.results.datasets import LABELS, Variables, label_variables, text_coordinate
from ecoexplore.results.grids import GridPlan, grid_plan
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.unfinished import time_limited
from ecoexplore.sweeps.simulate import TRAJECTORY_RTOL
from ecoexplore.sweeps.transients import checked_until

# A minimum was too small to evaluate the model at if it differs by more than this fraction from the value that was
# used. Otherwise the two are the same number, to the error of an integration.
REPLACED_MINIMUM = 0.5


@time_limited
@records_backend
def sensitivity(
    model: Model,
    grid: Grid | None = None,
    *,
    parameters: Sequence[str] | str | None = None,
    until: float | None = None,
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
    """Label the attractor in each cell of a grid, and compute its derivatives and elasticities by the parameters.

    An elasticity is (p / y) dy/dp, the percentage by which y changes when p changes by 1%. Each cell has one run, from
    its initial condition, which only finds the attractor. The derivatives come from the equations that define it: the
    implicit function theorem at an equilibrium, and the linearised shooting equations on a cycle.

    Where there is no derivative, as in chaos or at a bifurcation, it is NaN and `derivative_status` says why. An
    extinct state has the derivative 0 and no elasticity.

    With `until`, the attractor is not sought. The derivatives are those of what `transients` measures up to that time,
    such as the peak of an outbreak and its final size, and come from the tangent equations.

    Args:
        model: The model to study.
        grid: The values of each parameter, or of each state's initial condition, that varies, as one-dimensional
            arrays by name. Each entry is one dimension of the result.
        parameters: The names to differentiate by. The default is every parameter. An array stands for all its entries,
            and a state for its initial value.
        until: The time up to which a transient is measured, from time 0. By default the attractor is differentiated.
        store: The path of a Zarr folder to which each tile of the grid is written as it finishes. The same call
            resumes an unfinished store. The result is then read lazily from the folder.
        client: A `dask.distributed.Client` whose workers compute the tiles.
        solver: A diffrax solver with an error estimate, as an instance, a class or a name. The default is Dopri8.
        backend: What takes the steps: "diffrax", "llvm" or "cuda". The default is the fastest that can run the model.
        rtol: The relative error that is allowed in each step. The default is 1e-7, or 1e-9 with `until`.
        effort: A factor on each run's budget of steps. A larger one leaves fewer runs undecided.
        max_step: The longest step, in the model's unit of time. Only a pulse whose timing depends on a state needs it.
        devices: The JAX devices to use: "cpu", "gpu", a count or a list. By default a GPU helps where it is faster.
        workers: The number of threads. The default is one for each core.
        time_limit: The seconds after which to return what is finished, with a warning. By default there is no limit.
            If it passes, the cells that it leaves have the `status` `not_run`. The attribute `unfinished` then says
            what is missing.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        A Dataset on the grid's dimensions. `parameter` holds the names that are differentiated by, and `state` and
        `observable` hold the model's names.

        - `d_average`, `d_minimum`, `d_maximum` (`parameter`, `state`): The derivatives of each state's time average and
          extremes. Their elasticities are `elasticity_average`, `elasticity_minimum` and `elasticity_maximum`.
        - `d_observable_average`, `d_observable_minimum`, `d_observable_maximum` (`parameter`, `observable`): The same
          for the observables, with `elasticity_observable_average`, `elasticity_observable_minimum` and
          `elasticity_observable_maximum`.
        - `d_period`, `elasticity_period` (`parameter`): Those of a cycle's period.
        - `d_lyapunov`, `elasticity_lyapunov` (`parameter`): Those of the real part of the leading eigenvalue, at an
          isolated equilibrium.
        - `parameter_value` (`parameter`): The value of each parameter in the cell.
        - `derivative_status` (`parameter`): Whether there is a derivative, or why not, as a code whose words are in
          the variable's `flag_meanings`.
        - The labels, as in `sweep`: `regime`, `kind`, `status`, `attracting`, `survives`, `average`, `minimum`,
          `maximum`, `location`, `log_location`, `period`, `peaks`, `multiplier`, `lyapunov`, `lyapunov_error`,
          `neutral`, `observable_average`, `observable_minimum`, `observable_maximum`, `steps` and `elapsed`, with
          `accumulating` and `accumulation_rate` if a state only accumulates. A store has no `regime`, which the
          function `regimes` works out.

        With `until`, the dimension `quantity` holds the states and then the observables. Beside `parameter_value`,
        `derivative_status` and `status`, the variables are then these:

        - `maximum`, `time_of_maximum`, `minimum`, `time_of_minimum`, `final`, `integral` (`quantity`): As in
          `transients`.
        - `d_maximum`, `d_time_of_maximum`, `d_minimum`, `d_time_of_minimum`, `d_final`, `d_integral` (`parameter`,
          `quantity`): The derivatives. That of a time is NaN if the extreme is flat.
        - `elasticity_maximum`, `elasticity_time_of_maximum`, `elasticity_minimum`, `elasticity_time_of_minimum`,
          `elasticity_final`, `elasticity_integral`: The elasticities, which are NaN where the measure is 0.

    Raises:
        InputValueError: If a name or a value is wrong, the result would not fit in memory, or the store holds another
            result.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> ds = eco.sensitivity(eco.load_model("rosenzweig_macarthur"), {"K": [1.0, 3.0]})
        >>> ds.d_average.dims
        ('K', 'parameter', 'state')
        >>> round(ds.elasticity_average.sel(K=1.0, parameter="m", state="prey").item(), 6)
        1.470588
    """
    plan = grid_plan(model, grid)
    refuse_noise(equations_of(model), "sensitivity")
    names = checked_directions(model, parameters)
    if until is not None:
        refuse_delays(equations_of(model), "sensitivity(..., until=...)")
        settings = checked_settings(solver, TRAJECTORY_RTOL if rtol is None else rtol, effort, max_step, backend)
        job = transient_sensitivity_job(model, names, checked_until(until, model), settings)
        return run_grid(plan, job, checked_run_options(model, store, client, devices, workers, progress))
    settings = checked_settings(solver, rtol, effort, max_step, backend)
    equations = equations_of(model)
    check_classifiable(equations, parameter_vector(model), model.initial)
    options = checked_run_options(model, store, client, devices, workers, progress)
    # Each direction has a derivative and an elasticity for every measure, the period and the eigenvalue, and its value.
    quantities = len(model.states) + len(equations.observables)
    numbers = len(names) * (2 * (len(MEASURES) * quantities + 2) + 1)
    job = GridJob(
        "sensitivity",
        settings.record() | {"parameters": names},
        functools.partial(_variables, names, settings),
        cell_bytes=cell_bytes(plan) + 8 * numbers,
        advice=f"{STORE_ADVICE} Or name fewer `parameters`.",
        floats_per_run=len(names) * len(model.states),
        coords={"parameter": text_coordinate("parameter", names)},
        regimes=options.store is None,  # its stores have never held them
        labels_runs=True,
    )
    return run_grid(plan, job, options)


def _variables(names: list[str], settings: Settings, runs: GridPlan, workers: Workers) -> Variables:
    """Return the labels and the derivatives of some scattered runs."""
    equations = equations_of(runs.model)
    cases = DerivativeCases.of(runs, names)
    labels, derivatives = _labels_and_derivatives(
        equations, cases, parameter_columns(runs.model, names), settings, workers
    )
    dims = ("run", "parameter")
    variables = label_variables(labels, runs.dims, runs.shape)
    variables |= direction_variables(cases.values, derivatives.verdict)

    def add(label: str, derivative: np.ndarray, elasticity: np.ndarray) -> None:
        own_dims, meaning = LABELS[label]
        variables[f"d_{label}"] = xr.Variable(
            dims + own_dims, derivative, {"long_name": f"derivative of the {meaning}"}
        )
        variables[f"elasticity_{label}"] = xr.Variable(
            dims + own_dims, elasticity, {"long_name": f"elasticity of the {meaning}"}
        )

    states = len(equations.states)
    for measure in MEASURES:
        derivative, elasticity = _of_measure(measure, labels, derivatives, cases.values, equations.positive)
        add(measure, derivative[..., :states], elasticity[..., :states])
        if equations.observables:
            add(f"observable_{measure}", derivative[..., states:], elasticity[..., states:])
    for label in ("period", "lyapunov"):
        derivative = getattr(derivatives, label)
        add(label, derivative, derivative * cases.values * _reciprocal(getattr(labels, label))[:, None])
    return variables


def _labels_and_derivatives(
    equations: Equations, cases: DerivativeCases, columns: np.ndarray, settings: Settings, workers: Workers
) -> tuple[Labels, AttractorDerivatives]:
    advance = scaled(workers.advance, 1 / 2)
    if equations.delayed:
        found = label_delayed_runs(equations, cases.p, cases.start, settings, advance)
        with open_ended(workers.advance, len(cases) / 2):
            return found.labels, delayed_derivatives(equations, cases, columns, found, settings)
    labels = label_runs(equations, cases.p, cases.start, settings, report_progress=advance)
    with open_ended(workers.advance, len(cases) / 2):
        return labels, attractor_derivatives(equations, cases, columns, labels, settings)


def _of_measure(
    measure: str, labels: Labels, derivatives: AttractorDerivatives, values: np.ndarray, positive: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the derivative and the elasticity (runs, directions, quantities) of an average, a minimum or a maximum."""
    derivative = getattr(derivatives, measure)
    level = measured(labels, measure)
    differentiated = level
    is_replaced = np.zeros(level.shape, bool)
    if measure == "minimum" and positive:
        # In a deep dip the derivative is that of `low`, which has the same elasticity as the true minimum.
        states = labels.survives.shape[1]
        differs = np.abs(derivatives.low - level) > REPLACED_MINIMUM * derivatives.low
        is_replaced[:, :states] = labels.survives & differs[:, :states]
        differentiated = np.where(is_replaced, derivatives.low, level)
    elasticity = derivative * _reciprocal(differentiated)[:, None] * values[..., None]
    if is_replaced.any():
        derivative = derivative * np.where(is_replaced, level / differentiated, 1.0)[:, None]
    return derivative, elasticity


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return np.where(values != 0, 1 / values, np.nan)
