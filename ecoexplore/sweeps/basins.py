"""`basins`: which attractor each initial condition of a grid reaches."""

import functools

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ecoexplore.attractors.forcing import attractor_periods, check_classifiable
from ecoexplore.attractors.labels import Kind
from ecoexplore.delays.labels import label_delayed_runs
from ecoexplore.engine.settings import Settings, checked_settings
from ecoexplore.errors import InputValueError
from ecoexplore.execution.checkpointed_tasks import CheckpointedTasks
from ecoexplore.execution.run_grid import run_with_checkpoints
from ecoexplore.execution.run_options import checked_run_options
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of, parameter_vector
from ecoexplore.model.refusals import refuse_noise
from ecoexplore.options import BackendName, Client, Devices, Grid, Solver, StorePath
from ecoexplore.results.datasets import Variables, dataset, label_variables
from ecoexplore.results.grids import GridPlan, check_memory, grid_plan
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.unfinished import time_limited, with_computed_cells
from ecoexplore.sweeps.multistability.attractor_samples import sample_attractors
from ecoexplore.sweeps.multistability.cells import Cells
from ecoexplore.sweeps.multistability.matching import AttractorTable, is_attractor, is_family
from ecoexplore.sweeps.multistability.sampling_box import box_scale, inferred_box
from ecoexplore.sweeps.multistability.search import find_attractors
from ecoexplore.sweeps.multistability.slots import LONG_NAMES, fractions, slot_numbers

# Basin entropy is counted in boxes of this many initial conditions along each axis, as its authors do in a plane.
BOX_SIDE = 5
# The distance to other basins is measured from at most this many points of an attractor.
DISTANCE_POINTS = 256
# These are NaN if a time limit leaves any run open. The runs that end first are no fair sample of the others.
OF_ALL_RUNS = (
    *("basin_fraction", "basin_fraction_low", "basin_fraction_high", "undecided_fraction"),
    *("basin_distance", "basin_entropy", "boundary_entropy"),
)


@time_limited
@records_backend
def basins(
    model: Model,
    grid: Grid,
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
    """Find the attractors that a grid of initial conditions reaches, and the basin of attraction of each.

    The initial conditions are run in a shuffled order, in waves of growing size. A run of a later wave stops as soon as
    it enters a tested neighbourhood of an attractor that is already known. An attractor that no point of the grid
    reaches is not listed. A saddle on which some runs end, such as one on a face, is listed last.

    Args:
        model: The model to study.
        grid: The initial values of some states, as one-dimensional arrays by name. Each entry is one dimension of the
            result. The other states begin at the model's own initial condition.
        store: The path of a Zarr folder in which each wave of runs is saved as it finishes. The same call resumes an
            unfinished store. The result is then read lazily from the folder, but must still fit in memory.
        client: A `dask.distributed.Client` whose workers compute the runs.
        solver: A diffrax solver with an error estimate, as an instance, a class or a name. The default is Dopri8.
        backend: What takes the steps: "diffrax", "llvm" or "cuda". The default is the fastest that can run the model.
        rtol: The relative error that is allowed in each step. The default is 1e-7.
        effort: A factor on each run's budget of steps. A larger one leaves fewer runs undecided.
        max_step: The longest step, in the model's unit of time. Only a pulse whose timing depends on a state needs it.
        devices: The JAX devices to use: "cpu", "gpu", a count or a list. By default a GPU helps where it is faster.
        workers: The number of threads. The default is one for each core.
        time_limit: The seconds after which to return what is finished, with a warning. By default there is no limit.
            If it passes, a variable `computed` marks the finished runs, and the fractions are NaN. The attribute
            `unfinished` then says what is missing.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        A Dataset in which `basin` has one dimension for each entry of `grid`. The coordinate `attractor` numbers the
        attractors from 1, the largest basin first, and `state` and `observable` hold the model's names. From
        `basin_fraction` on, each variable lies along `attractor` and any dimension in brackets.

        - `basin`: The number of the attractor that the initial condition reaches, or 0 if its run is undecided.
        - `undecided_fraction`: The fraction of the runs that are undecided.
        - `basin_entropy`, `boundary_entropy`: The mean entropy of the outcomes in a small box of the grid, over all
          boxes and over those on a border. A boundary entropy above log 2 shows that the border is fractal.
        - `basin_fraction`, `basin_fraction_low`, `basin_fraction_high`: The fraction of the grid that reaches the
          attractor, and its 95% confidence interval.
        - `basin_distance`: The Euclidean distance from the attractor to the nearest grid point in another basin.
        - `orbit` (`sample`, `state`): Points on the attractor, padded with NaN. A map's cycle has each iterate once.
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
        InputValueError: If an axis is not a state, a value is wrong, the result would not fit in memory, or the store
            holds another result or has another writer.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> well = eco.Model(lambda t, x, p: x - x**3, states=["x"], parameters={}, initial=[0.5], domain="real")
        >>> ds = eco.basins(well, {"x": [-2.0, -0.1, 0.3, 0.7, 1.5]})
        >>> ds.basin.values
        array([2, 2, 1, 1, 1], dtype=int32)
        >>> ds.basin_fraction.values
        array([0.6, 0.4])
    """
    plan = grid_plan(model, grid)
    refuse_noise(equations_of(model), "basins")
    settings = checked_settings(solver, rtol, effort, max_step, backend)
    _check_axes(plan)
    options = checked_run_options(model, store, client, devices, workers, progress)
    # Each point has its initial condition, copies of that for the distances, and several indices.
    check_memory(plan.size, 64 + 32 * len(model.states), "Use a smaller grid.")
    check_classifiable(equations_of(model), parameter_vector(model), model.initial)
    return run_with_checkpoints(
        plan, "basins", settings.record(), functools.partial(_basin_map, plan, settings), options
    )


def _check_axes(plan: GridPlan) -> None:
    states = plan.model.states
    if not plan.values:
        raise InputValueError(
            f"basins needs a grid of initial values, such as {{{states[0]!r}: np.linspace(0, 1, 100)}}."
        )
    for name in plan.values:
        if name not in states:
            raise InputValueError(
                f"{name!r} is a parameter, but the axes of basins are states ({', '.join(states[:8])}). "
                "Set it with model.with_parameters, or vary it with sweep(..., starts=16)."
            )


def _basin_map(plan: GridPlan, settings: Settings, checkpointed: CheckpointedTasks) -> xr.Dataset:
    """Run every initial condition of the plan, and return the result of `basins`."""
    model = plan.model
    y = _grid_points(plan)
    # The first waves must meet the large basins, so that the later runs can stop at their attractors.
    order = np.random.default_rng(0).permutation(plan.size)
    scale = box_scale(inferred_box(plan, settings, checkpointed.executor))
    cell = Cells.at(equations_of(model), settings, scale, parameter_vector(model)[None], model.initial[None])
    search = find_attractors(cell, lambda wave: y[None, order[wave]], plan.size, checkpointed, extras=False)
    found = search.found

    slot = slot_numbers(found)
    number_of_row = np.append(slot + 1, 0)  # an undecided run has the row -1, and so the number 0
    basin = np.empty(plan.size, np.int32)
    basin[order] = number_of_row[search.reached[0]]
    basin_grid = basin.reshape(plan.shape)
    # Along an ensemble axis, adjacent points are not close, so they form no small box.
    entropy, boundary_entropy = (np.nan, np.nan) if plan.ensemble_axes else basin_entropies(basin_grid)
    variables = {
        "basin": xr.Variable(plan.dims, basin_grid, {"long_name": "attractor reached, or 0 for undecided"}),
        **_attractor_variables(cell, found[np.argsort(slot)], y, basin),
        "undecided_fraction": xr.Variable((), np.mean(basin == 0), {"long_name": LONG_NAMES["undecided_fraction"]}),
        "basin_entropy": xr.Variable((), entropy, {"long_name": "basin entropy"}),
        "boundary_entropy": xr.Variable((), boundary_entropy, {"long_name": "boundary basin entropy"}),
    }
    result = dataset(plan, "basins", settings.record(), variables)
    result = result.assign_coords(attractor=np.arange(1, len(found) + 1))
    if search.finished.all():
        return result
    computed = np.empty(plan.size, bool)
    computed[order] = search.finished[0]
    unknown = {name: xr.full_like(result[name], np.nan) for name in OF_ALL_RUNS}
    return with_computed_cells(result.assign(unknown), result["basin"].dims, computed)


def _grid_points(plan: GridPlan) -> np.ndarray:
    """Return the initial conditions (points, states). Unlike `plan.arrays`, this makes no copies of the parameters."""
    y = np.tile(plan.model.initial, (plan.size, 1))
    for name, values in plan.values_at(np.arange(plan.size)).items():
        y[:, plan.model.states.index(name)] = values
    return y


def _attractor_variables(cell: Cells, found: AttractorTable, y: np.ndarray, basin: np.ndarray) -> Variables:
    """Return the variables along `attractor`. The point `y[i]` reaches the row `basin[i] - 1` of `found`."""
    variables = label_variables(found.labels, ("attractor",), (len(found),))
    for name, values in fractions(found.count, len(y)).items():
        variables[name] = xr.Variable("attractor", values, {"long_name": LONG_NAMES[name]})
    orbits = _orbits(cell, found, y, basin)
    distances = _basin_distances(found, orbits, y, basin)
    return variables | {
        "basin_distance": xr.Variable("attractor", distances, {"long_name": "distance to the nearest other basin"}),
        "orbit": xr.Variable(("attractor", "sample", "state"), orbits, {"long_name": "points on the attractor"}),
    }


def _samples_with_delays(cell: Cells, found: AttractorTable, y: np.ndarray, basin: np.ndarray) -> list[np.ndarray]:
    """Return points (samples, states) on each attractor. Its past is not kept, so one run to it is made again."""
    points = [location[None] for location in found.labels.location]
    first = [int(np.argmax(basin == row + 1)) for row in range(len(found))]
    for part in label_delayed_runs(cell.equations, cell.p[found.cell], y[first], cell.settings).parts:
        for row, samples in zip(
            part.rows, sample_attractors(part.discretisation.equations, part.p, part.labels, cell.settings)
        ):
            points[row] = samples[:, : y.shape[1]]
    return points


def _orbits(cell: Cells, found: AttractorTable, y: np.ndarray, basin: np.ndarray) -> np.ndarray:
    """Return points (attractors, samples, states) on each attractor, padded with NaN."""
    labels = found.labels
    p = cell.p[found.cell]
    if cell.equations.delayed:
        points = _samples_with_delays(cell, found, y, basin)
    else:
        points = list(sample_attractors(cell.equations, p, labels, cell.settings))
    is_autonomous = attractor_periods(cell.equations, labels, p) == np.inf
    for row in np.flatnonzero((labels.kind == Kind.cycle) & is_autonomous & (not cell.equations.discrete)):
        points[row] = np.vstack([points[row], points[row][:1]])  # so that the drawn curve is closed
    orbits = np.full((len(found), max(map(len, points), default=1), len(cell.scale)), np.nan)
    for row in np.flatnonzero(labels.kind != Kind.unbounded):
        orbits[row, : len(points[row])] = points[row]
    return orbits


def _basin_distances(found: AttractorTable, orbits: np.ndarray, y: np.ndarray, basin: np.ndarray) -> np.ndarray:
    """Return the distance from each isolated attractor to the nearest of the points `y` that lies in another basin."""
    labels = found.labels
    distances = np.full(len(found), np.nan)
    for row in np.flatnonzero(is_attractor(labels) & ~is_family(labels) & (labels.kind != Kind.heteroclinic)):
        on_attractor = orbits[row, np.isfinite(orbits[row]).all(axis=1)]
        elsewhere = y[(basin != row + 1) & (basin != 0)]
        if len(on_attractor) and len(elsewhere):
            stride = 1 + len(on_attractor) // DISTANCE_POINTS
            nearest, _ = KDTree(elsewhere, balanced_tree=False).query(on_attractor[::stride])
            distances[row] = nearest.min()
    return distances


def basin_entropies(basin: np.ndarray) -> tuple[float, float]:
    """Return the basin entropy and the boundary basin entropy, in nats, of a grid of basin numbers.

    The grid is cut into boxes. If the fractions of a box's points in each basin are f_j, its entropy is
    -sum_j f_j log f_j. The first result is the mean over all boxes, and the second is the mean over the boxes that meet
    more than one basin. If the second is above log 2, the border is fractal; a lower value does not show that it is
    smooth. The source is A. Daza et al. (2016), Sci. Rep. 6, 31416. Undecided points, which have the number 0, and
    points beyond the last whole box are left out.
    """
    sides = [min(BOX_SIDE, size) for size in basin.shape]
    boxes = [size // side for size, side in zip(basin.shape, sides)]
    kept = basin[tuple(slice(count * side) for count, side in zip(boxes, sides))]
    box_of_point = np.ravel_multi_index([index // side for index, side in zip(np.nonzero(kept), sides)], boxes)
    outcomes = int(basin.max()) + 1
    # There is one entry for each pair of a box and a basin that meet.
    keys, counts = np.unique(box_of_point * outcomes + kept[kept != 0], return_counts=True)
    if not keys.size:
        return np.nan, np.nan
    _, box = np.unique(keys // outcomes, return_inverse=True)
    fraction = counts / np.bincount(box, counts)[box]
    entropy = np.bincount(box, fraction * np.log(1 / fraction))
    is_on_border = np.bincount(box) > 1
    boundary_entropy = float(entropy[is_on_border].mean()) if is_on_border.any() else np.nan
    return float(entropy.mean()), boundary_entropy
