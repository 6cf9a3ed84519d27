"""`equilibria`: every equilibrium in each cell of a grid, stable or not. The method is in `equilibrium_search.py`."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr

from ecoexplore.dynamics.face_lattice import FaceLattice, checked_faces, face_lattice
from ecoexplore.dynamics.fractional_order import critical_orders
from ecoexplore.dynamics.routh_hurwitz import routh_hurwitz
from ecoexplore.dynamics.steady_state import SteadyStateSystem, check_autonomous, typical_sizes
from ecoexplore.engine.jumps.surfaces import surfaces_of
from ecoexplore.engine.settings import checked_seed, checked_settings
from ecoexplore.execution.checkpointed_tasks import CheckpointedTasks
from ecoexplore.execution.progress import Advance, open_ended
from ecoexplore.execution.run_grid import run_with_checkpoints
from ecoexplore.execution.run_options import checked_run_options
from ecoexplore.execution.storage.checkpoints import NamedArrays
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of
from ecoexplore.model.names import free_name
from ecoexplore.options import Client, Devices, Faces, Grid, StorePath
from ecoexplore.results.datasets import Variables, dataset
from ecoexplore.results.grids import GridPlan, grid_plan
from ecoexplore.results.unfinished import time_limited, with_computed_cells
from ecoexplore.theory.delayed.steady_states import plan_to_search, with_characteristic_roots
from ecoexplore.theory.equilibrium_search import SEARCH_CALLS
from ecoexplore.theory.equilibrium_table import MAX_PER_FACE, Equilibria
from ecoexplore.theory.pseudo_equilibria import with_pseudo_equilibria
from ecoexplore.theory.slots import Slots, check_table_size
from ecoexplore.theory.supported_models import check_supported
from ecoexplore.theory.without_accumulators import ReducedModel

# The most cells × faces × states in a tile. Each tile begins with a costly search in a few cells, and hands their roots
# on to its other cells, so large tiles keep that search a small part of the work.
TILE_ENTRIES = 2**19
# Cells share a scale if their initial conditions lie in one band of this width in the logarithm, which is four decades.
# That leaves each cell most of the range that the search covers on either side of the scale.
SCALE_BAND = np.log(1e4)


@time_limited
def equilibria(
    model: Model,
    grid: Grid | None = None,
    *,
    faces: Faces | None = None,
    store: StorePath = None,
    client: Client = None,
    effort: float = 1.0,
    seed: int = 0,
    devices: Devices = None,
    workers: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find the equilibria on every invariant face and in the interior, stable or not, in each cell of a grid.

    Newton's method runs from many guesses on each face of a few cells, and each root is then a guess for the
    neighbouring cells. The list is complete for a Lotka–Volterra model. In any other, a root can be missed if few
    guesses lead to it, or if it exists only in a few cells. Conserved totals keep their initial values. States that
    only accumulate, such as cumulative cases, are left out and are NaN in the result.

    The equilibria of a discrete model are its fixed points. Their eigenvalues are those of the Jacobian of the map, the
    multipliers, and a fixed point is stable if all lie inside the unit circle. Where the rates jump across a surface,
    the list includes the pseudo-equilibria at which a run that slides along it comes to rest.

    With delays, the eigenvalues are the rightmost roots of the characteristic equation, three more than there are
    states or as many as could be resolved. A conserved total's 0 is in its place among them. There is no polynomial.

    Args:
        model: The model to study. It must not depend on time, nor have events or an extinction threshold.
        grid: The values of each parameter, or of each state's initial condition, that varies, as one-dimensional
            arrays by name. Each entry is one dimension of the result.
        faces: The faces to search, each as a list of the states that are present on it. The default is all of them.
        store: The path of a Zarr folder that keeps the work as it is done, and then the result. The same call resumes
            an unfinished store. The result must fit in memory even so.
        client: A `dask.distributed.Client` whose workers compute the tiles.
        effort: A factor on the number of guesses. A larger one makes it less likely that a root is missed.
        seed: The seed for the random guesses.
        devices: The JAX devices to use: "cpu", "gpu", a count or a list. By default a GPU helps where it is faster.
        workers: The number of threads. The default is one for each core.
        time_limit: The seconds after which to return what is finished, with a warning. By default there is no limit.
            If it passes, a variable `computed` marks the finished cells. The attribute `unfinished` then says what is
            missing.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        A Dataset on the grid's dimensions and `equilibrium`, whose slots each belong to one face and are NaN or False
        where they are unused. `state` and `observable` hold the model's names, and `mode` counts the eigenvalues.

        - `location` (`equilibrium`, `state`): The equilibrium. An absent state is exactly 0.
        - `stable` (`equilibrium`): Whether it is linearly stable, against invasion too.
        - `eigenvalue_real`, `eigenvalue_imag` (`equilibrium`, `mode`): The eigenvalues of the Jacobian, with the
          largest real part first. Each conserved total adds a 0 at the end. For a map the largest modulus comes
          first, and a total adds a 1.
        - `coefficient` (`equilibrium`, `mode`): A₁ to Aₙ of the characteristic polynomial λⁿ + A₁λⁿ⁻¹ + … + Aₙ.
        - `hurwitz` (`equilibrium`, `mode`): The Hurwitz determinants of that polynomial. They are NaN for a map.
        - `critical_order` (`equilibrium`): The order α below which it is stable if each derivative is replaced by
          Caputo's of that order. It is above 1 if `stable`, and 0 if no order is stable. Maps and delays have none.
        - `neutral` (`equilibrium`): Whether it stands for a continuous family of equilibria.
        - `sliding` (`equilibrium`): Whether it is a pseudo-equilibrium, if the model has a switching surface. The
          eigenvalues are then those of the sliding flow and -inf, and the polynomial is NaN.
        - `present` (`equilibrium`, `state`): The face of each slot. It is the same in every cell.
        - `n_equilibria`: The number of slots that the cell uses.

    Raises:
        InputValueError: If a name or a value is wrong, the model depends on time, it has too many faces and `faces` is
            not given, the result would not fit in memory, or the store holds another result.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> ds = eco.equilibria(eco.load_model("rosenzweig_macarthur").with_parameters(K=1.0))
        >>> ds["location"].values.round(3).tolist()
        [[0.0, 0.0], [1.0, 0.0], [0.471, 0.249]]
        >>> ds["stable"].values.tolist()
        [False, False, True]
    """
    plan = grid_plan(model, grid)
    check_supported(equations_of(model), "equilibria")
    reduced = ReducedModel.of(model, plan.values)
    check_autonomous(equations_of(reduced.model), "equilibria")
    effort = checked_settings(effort=effort).effort
    faces = reduced.narrowed_faces(faces)
    chosen = checked_faces(reduced.model.states, faces)
    seed = checked_seed(seed)
    options = checked_run_options(model, store, client, devices, workers, progress)
    # A set has no order that would be the same in the call that resumes a store.
    listed = faces and [sorted(face) if isinstance(face, set) else face for face in faces]
    record = {"effort": effort, "seed": seed, "faces": listed}

    def compute(checkpointed: CheckpointedTasks) -> xr.Dataset:
        reduced_plan = dataclasses.replace(plan, model=reduced.model)
        searched = plan_to_search(reduced_plan, chosen) if model.delays else (reduced_plan, chosen)
        found, lattice, computed = _search_grid(*searched, effort, seed, checkpointed)
        if model.delays:
            found = with_characteristic_roots(reduced_plan, found)
            lattice = lattice._replace(present=lattice.present[:, : len(reduced.model.states)])
        result = reduced.widened(dataset(reduced_plan, "equilibria", record, _variables(plan, found, lattice)))
        if computed.all():
            return result
        result = with_computed_cells(result, result["n_equilibria"].dims, computed)
        return result.assign(n_equilibria=result["n_equilibria"].where(result["computed"]))

    result = run_with_checkpoints(plan, "equilibria", record, compute, options)
    _, slots_per_face = np.unique(result["present"], axis=0, return_counts=True)
    if (slots_per_face >= MAX_PER_FACE).any():
        warnings.warn(f"Only {MAX_PER_FACE} equilibria on a face are listed, and there may be more.", stacklevel=3)
    return result


def _search_grid(
    plan: GridPlan, chosen: np.ndarray | None, effort: float, seed: int, checkpointed: CheckpointedTasks
) -> tuple[Equilibria, FaceLattice, np.ndarray]:
    """Return the equilibria, the faces that all tiles number them by, and which cells were searched in time."""
    advice = "Use a coarser grid, or name fewer `faces`."
    check_table_size(plan, 1, advice)
    p, y = plan.arrays()
    steady = SteadyStateSystem(equations_of(plan.model), p, typical_sizes(y))
    lattice = face_lattice(steady, chosen)
    check_table_size(plan, len(lattice.present), advice)
    tiles = list(_halves(np.arange(plan.size).reshape(plan.shape), max(TILE_ENTRIES // lattice.present.size, 1)))
    search = functools.partial(_search_tile, steady, lattice, effort, seed, bool(plan.ensemble_axes))
    found = checkpointed.map(search, tiles, lambda cells: (cells, p[cells.ravel()], y[cells.ravel()]))
    computed = np.zeros(plan.size, bool)
    for cells, arrays in zip(tiles, found):
        computed[cells] = arrays is not None
    parts = [Equilibria(**arrays) for arrays in found if arrays is not None]
    return Equilibria.joined(parts or [Equilibria.none(y.shape[1])]), lattice, computed


def _halves(cells: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """Yield boxes of at most that many cells, by halving the longest axis. They do not depend on the workers."""
    if cells.size <= most:
        yield cells
    else:
        for half in np.array_split(cells, 2, axis=int(np.argmax(cells.shape))):
            yield from _halves(half, most)


def _search_tile(
    steady: SteadyStateSystem,
    lattice: FaceLattice,
    effort: float,
    seed: int,
    is_ensemble: bool,
    tile: tuple[np.ndarray, np.ndarray, np.ndarray],
    advance: Advance,
) -> NamedArrays:
    """Return the equilibria of a tile, which is given as a box of cell numbers, their parameters and initial values."""
    cells, p, y = tile
    parts = []
    for own_steady, box in _boxes_of_one_scale(steady, cells.shape, p, y):
        rows = box.ravel()
        with open_ended(advance, len(rows), SEARCH_CALLS):
            shape = None if is_ensemble else box.shape  # the members of an ensemble each need a search of their own
            found = with_pseudo_equilibria(own_steady, lattice, p[rows], y[rows], shape, effort, seed)
        found.cell = cells.ravel()[rows[found.cell]]
        parts.append(found)
    return vars(Equilibria.joined(parts))


def _boxes_of_one_scale(
    steady: SteadyStateSystem, shape: tuple[int, ...], p: np.ndarray, y: np.ndarray
) -> Iterator[tuple[SteadyStateSystem, np.ndarray]]:
    """Yield boxes of row numbers that make up a tile of that shape, each with a system in its own scale.

    Conserved totals set the size of the equilibria, so one scale cannot serve initial conditions that are far apart.
    """
    rows = np.arange(len(p)).reshape(shape)
    bands = np.rint(steady.unknowns(y) / SCALE_BAND)
    if not (steady.conserves and bands.any()):
        yield steady, rows
        return
    groups_by_axis = []
    for axis, length in enumerate(shape):
        first_rows = np.moveaxis(rows, axis, 0).reshape(length, -1)[:, 0]
        _, group = np.unique(bands[first_rows], axis=0, return_inverse=True)
        groups_by_axis.append([np.flatnonzero(group == number) for number in np.unique(group)])
    for groups in itertools.product(*groups_by_axis):
        box = rows[np.ix_(*groups)]
        yield SteadyStateSystem(steady.equations, p[box.ravel()], typical_sizes(y[box.ravel()])), box


def _variables(plan: GridPlan, found: Equilibria, lattice: FaceLattice) -> Variables:
    slots = Slots.of(plan, "equilibrium", found.cell, found.face)
    eigenvalues = found.eigenvalues
    equations = equations_of(plan.model)
    may_slide = not equations.delayed and bool(surfaces_of(equations))
    slides = np.isneginf(eigenvalues.real).any(axis=1) & may_slide
    if equations.delayed:  # The characteristic equation is no polynomial.
        coefficients = determinants = np.full(eigenvalues.shape, np.nan)
    else:
        coefficients, determinants = routh_hurwitz(np.where(slides[:, None], np.nan, eigenvalues), found.totals)
    if equations.discrete:
        eigenvalues = 1 + eigenvalues
        is_total = np.arange(eigenvalues.shape[1]) >= eigenvalues.shape[1] - found.totals[:, None]
        coefficients, _ = routh_hurwitz(np.where(is_total, 0.0, eigenvalues), found.totals)
        determinants = np.full_like(determinants, np.nan)
    count = np.bincount(found.cell, minlength=plan.size).astype(np.int32)
    variables = {
        "location": slots.variable(found.location, "equilibrium"),
        "stable": slots.variable(found.stable, "linearly stable, against invasion too"),
        "eigenvalue_real": slots.variable(eigenvalues.real, "real part of the eigenvalue", "mode"),
        "eigenvalue_imag": slots.variable(eigenvalues.imag, "imaginary part of the eigenvalue", "mode"),
        "coefficient": slots.variable(coefficients, "coefficient of the characteristic polynomial", "mode"),
        "hurwitz": slots.variable(determinants, "Hurwitz determinant", "mode"),
        "neutral": slots.variable(found.neutral, "one of a continuous family"),
        "present": slots.faces(lattice.present),
        "n_equilibria": xr.Variable(plan.dims, count.reshape(plan.shape), {"long_name": "number of equilibria"}),
    }
    if not (equations.discrete or equations.delayed):
        orders = np.where(slides, np.nan, critical_orders(eigenvalues, found.totals) * ~found.neutral)
        about = "fractional order below which it is stable"
        variables[free_name("critical_order", plan.coords())] = slots.variable(orders, about)
    if may_slide:
        variables["sliding"] = slots.variable(slides, "a pseudo-equilibrium on a switching surface")
    return variables
