"""`peaks`: the heights of the maxima on an attractor, for orbit diagrams."""

import functools
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ecoexplore.attractors.evidence.decision import ORBIT_ERROR
from ecoexplore.attractors.forcing import check_classifiable
from ecoexplore.attractors.labels import Kind, Labels
from ecoexplore.delays.labels import label_delayed_runs
from ecoexplore.engine.batch import Batch
from ecoexplore.engine.limits import NONZERO
from ecoexplore.engine.observers.latest_turns import latest_turns
from ecoexplore.engine.observers.save_at import save_at
from ecoexplore.engine.settings import Settings, checked_settings
from ecoexplore.execution.chunks import map_runs
from ecoexplore.execution.grid_job import GridJob, Workers
from ecoexplore.execution.progress import Advance, ignore_progress
from ecoexplore.execution.run_grid import cell_bytes, run_grid
from ecoexplore.execution.run_options import checked_run_options
from ecoexplore.model.definition import Model
from ecoexplore.model.equations import Equations
from ecoexplore.model.interface import equations_of, parameter_vector
from ecoexplore.model.refusals import refuse_noise
from ecoexplore.options import BackendName, Client, Devices, Grid, Solver, StorePath
from ecoexplore.results.datasets import Variables, label_variables
from ecoexplore.results.grids import GridPlan, grid_plan
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.unfinished import time_limited
from ecoexplore.sweeps.labelling import label_rows

# This many maxima are kept for each state, which is enough to fill a chaotic band in a figure.
PEAKS = 128
# An aperiodic run may take this many steps for each extremum. That is generous, so that it fills all its slots.
STEPS_PER_EXTREMUM = 150
# An extremum counts if it stands out by this fraction of the state's range, so that rounding error makes none.
PROMINENCE = 1e-5


@time_limited
@records_backend
def peaks(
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
    """Find the heights of each state's local maxima on the attractor of every cell, for an orbit diagram.

    Each cell is labelled as by `sweep`, and its attractor is then followed further. A cycle gives the maxima of one
    period, chaos and tori give up to 128 maxima, and a state that is constant gives its one value. Any other outcome
    gives none. `plot.orbit_diagram` draws the result.

    The value just before a jump down, or just after a jump up, can be a maximum. For a map the result holds the
    iterates, and not only their maxima: all the points of a cycle, or 128 in a row.

    Args:
        model: The model to study.
        grid: The values of each parameter, or of each state's initial condition, that varies, as one-dimensional
            arrays by name. Each entry is one dimension of the result. By default there is one run.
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
            If it passes, the cells that it leaves have the `status` `not_run`. The attribute `unfinished` then says
            what is missing.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        A Dataset with one dimension for each entry of `grid`. Any further dimension is given in brackets, and the
        coordinates `state` and `observable` hold the model's names.

        - `peak_height` (`peak`, `state`): The maxima or the iterates, from the latest to the earliest, and then NaN.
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
        InputValueError: If a name or a value is wrong, the result would not fit in memory, or the store holds another
            result or has another writer.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> ds = eco.peaks(eco.load_model("rosenzweig_macarthur"), {"K": [1.0, 3.0]})
        >>> ds.peak_height.sel(state="prey").count("peak").values
        array([1, 1])
    """
    settings = checked_settings(solver, rtol, effort, max_step, backend)
    plan = grid_plan(model, grid)
    refuse_noise(equations_of(model), "peaks")
    options = checked_run_options(model, store, client, devices, workers, progress)
    check_classifiable(equations_of(model), parameter_vector(model), model.initial)
    size = cell_bytes(plan) + 8 * PEAKS * len(model.states)
    job = GridJob(
        "peaks",
        settings.record(),
        functools.partial(_variables, settings),
        size,
        computes_whole_tile=True,
        labels_runs=True,
    )
    return run_grid(plan, job, options)


def _variables(settings: Settings, part: GridPlan, workers: Workers) -> Variables:
    """Label a tile's cells, and then measure their peaks. The second pass takes more memory, so it has more chunks."""
    equations = equations_of(part.model)
    states = len(equations.states)
    p, y = part.arrays()

    def advance_by_half(cells: float) -> None:
        workers.advance(cells / 2)

    # A run holds its maxima and its minima, as they are collected and again in their order.
    floats = 4 * PEAKS * states
    if equations.delayed:
        label_and_measure = functools.partial(_peaks_with_delays, equations, settings)
        found = map_runs(label_and_measure, (p, y), equations, workers.executor, workers.advance, floats)
        labels = found.labels
        heights = found.heights
    else:
        labels = label_rows(equations, p, y, settings, workers.executor, advance_by_half)
        measure = functools.partial(_peak_heights, equations, settings)
        heights = map_runs(measure, (labels, p), equations, workers.executor, advance_by_half, floats)
    heights = heights.reshape(*part.shape, PEAKS, states)
    long_name = "iterate" if equations.discrete else "peak"
    peak_height = xr.Variable((*part.dims, "peak", "state"), heights, {"long_name": long_name})
    return label_variables(labels, part.dims, part.shape) | {"peak_height": peak_height}


@dataclass
class _LabelledPeaks(Batch):
    labels: Labels
    heights: np.ndarray


def _peaks_with_delays(
    equations: Equations, settings: Settings, p: np.ndarray, y: np.ndarray, advance: Advance
) -> _LabelledPeaks:
    """Label the runs and measure them at once, since only the discretisation that decides one holds its past."""
    labels, parts = label_delayed_runs(equations, p, y, settings, advance)
    heights = np.full((len(y), PEAKS, y.shape[1]), np.nan)
    for part in parts:
        with_nodes = _peak_heights(part.discretisation.equations, settings, part.labels, part.p, ignore_progress)
        heights[part.rows] = with_nodes[..., : y.shape[1]]
    return _LabelledPeaks(labels, heights)


def _peak_heights(
    equations: Equations, settings: Settings, labels: Labels, p: np.ndarray, advance: Advance
) -> np.ndarray:
    """Return the maxima (runs, PEAKS, states) on the attractors with those labels, padded with NaN."""
    heights = np.full((len(labels), PEAKS, len(equations.states)), np.nan)
    oscillates = np.isin(labels.kind, (Kind.cycle, Kind.torus, Kind.chaos))
    measure = _iterates if equations.discrete else _maxima
    heights[oscillates] = measure(equations, settings, labels[oscillates], p[oscillates])
    # A state that is constant gets its one value, so that its branch goes on in a diagram.
    is_constant = np.isnan(heights[:, 0]) & (oscillates | (labels.kind == Kind.equilibrium))[:, None]
    heights[:, 0] = np.where(is_constant, labels.maximum, heights[:, 0])
    return heights


def _iterates(equations: Equations, settings: Settings, labels: Labels, p: np.ndarray) -> np.ndarray:
    """Return a map's iterates from the `location` of each attractor, latest first. A constant state has none."""
    steps = np.arange(PEAKS, dtype=float)
    y = save_at(equations, p, labels.location, steps, settings, labels.log_location, resumes=True)[0]
    count = np.fmin(labels.period, PEAKS).astype(int)  # Only a cycle has a period.
    step = (count[:, None] - 1 - np.arange(PEAKS))[..., None]
    varies = labels.maximum - labels.minimum > ORBIT_ERROR * np.maximum(labels.maximum, -labels.minimum)
    return np.where((step >= 0) & varies[:, None], np.take_along_axis(y, step, axis=1), np.nan)


def _maxima(equations: Equations, settings: Settings, labels: Labels, p: np.ndarray) -> np.ndarray:
    """Follow cycles, tori and chaotic attractors from their `location`, and return the maxima that each passes."""
    span = labels.maximum - labels.minimum
    # In a positive domain the extrema are found in logarithms, so their prominence is a relative one.
    size = np.maximum(labels.maximum, -labels.minimum) if equations.positive else np.ones(span.shape)
    prominence = PROMINENCE * span / np.where(size > 0, size, 1.0) + NONZERO  # so that a constant state has no extremum
    is_cycle = labels.kind == Kind.cycle
    # In two periods every maximum is passed with a minimum on each side, wherever the run begins.
    duration = np.where(is_cycle, 2 * labels.period, labels.elapsed)
    limit = np.where(is_cycle, np.inf, 2 * PEAKS * STEPS_PER_EXTREMUM)
    u = labels.log_location if equations.positive else labels.location
    seen = latest_turns(equations, u, p, duration, settings, limit=limit, prominence=prominence, count=2 * PEAKS)
    # Maxima and minima alternate.
    maxima = np.where((seen.heading > 0)[:, None], seen.values[:, 1::2], seen.values[:, ::2])
    is_repeat = is_cycle[:, None, None] & (np.arange(PEAKS)[:, None] >= labels.peaks[:, None])
    maxima[is_repeat] = np.nan
    return np.exp(maxima) if equations.positive else maxima
