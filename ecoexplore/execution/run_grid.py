"""The one way to run a verb over a grid, with workers, progress, a store and a Dask cluster.

A verb checks the user's options with `checked_run_options`, and calls one of two functions.

- `run_grid` serves a result whose variables all lie on the grid. The grid is cut into *tiles*, which are boxes of
  cells. A tile is the unit that is written to a store, resumed, or sent to a cluster, so the result need not fit in
  memory. Within a tile, the runs are dealt out to local workers in *chunks* (see `chunks.py`). In memory, the whole
  grid is by default a single tile.
- `run_with_checkpoints` serves a result that can be put together only once every cell is known: the equilibria of
  all cells in common slots, a map of basins, or indices over a sample. Its tasks are saved as checkpoints in the store,
  and the finished Dataset, which must fit in memory, is written whole.

Under a time limit, both return what is finished and leave the store to be resumed (see `partial_tiles.py`).
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ecoexplore.engine.backends import usage
from ecoexplore.engine.process import deadline
from ecoexplore.errors import InputValueError
from ecoexplore.execution.checkpointed_tasks import CheckpointedTasks
from ecoexplore.execution.chunks import dealt_out
from ecoexplore.execution.executors import Executor, SerialExecutor, keeping_what_is_finished, until_deadline
from ecoexplore.execution.grid_job import STORE_ADVICE, Compute, ComputeInTime, GridJob, Workers
from ecoexplore.execution.partial_tiles import (
    FIRST_PIECE,
    FinishedCells,
    PartialTiles,
    blank_cells,
    in_pieces,
    named_as_in,
)
from ecoexplore.execution.progress import Advance, ignore_progress, progress_bar
from ecoexplore.execution.run_options import RunOptions
from ecoexplore.execution.storage.manifest import Call
from ecoexplore.execution.storage.memory import MemoryStore, place_in
from ecoexplore.execution.storage.result_store import ResultStore, StoreLayout
from ecoexplore.execution.tiles import Shape, Tile, block_shape, extent, part_of, tile_count, tile_shape, tiles_of
from ecoexplore.model.interface import equations_of, parameter_vector
from ecoexplore.results.datasets import Variables, attributes, dataset, named_apart
from ecoexplore.results.grids import GridPlan, check_memory
from ecoexplore.results.regimes import Regime, regime_attributes, regime_codes, regimes, sorted_regimes
from ecoexplore.results.unfinished import is_unfinished, marked_unfinished, not_run_words, with_computed_cells

# Bounds on a tile's runs. The fewest keep the vector lanes busy. The most take a second or two, beside which writing
# the tile is cheap.
FEWEST_RUNS = 2**12
MAX_RUNS = 2**14
# Within those bounds a grid has this many tiles, so that there are some to deal out and to resume from.
TILES = 8
# Past this many tiles they grow again, up to this many runs, since file systems are slow with millions of files.
MANY_TILES = 2**12
HUGE_RUNS = 2**16
# The most memory for one tile's parameters and results, which matters for models with many states or parameters.
TILE_BYTES = 2**28
# The stages that compare neighbouring cells hold a block of this many cells at once: 512 x 512.
BLOCK_CELLS = 2**18
# Tiles differ in cost, so each worker needs this many before their loads even out.
TILES_PER_WORKER = 4
# This is above a week's work for a large cluster, and the list of tiles must itself fit in memory.
MAX_CELLS = 10**11
# The labels of one run take about this many bytes, and this many more for each state and for each observable.
RUN_BYTES = 48
STATE_BYTES = 43
OBSERVABLE_BYTES = 24
# An unfinished store has no `regime`. Up to this many cells, it takes about a second to work one out for the result.
MAX_UNFINISHED_REGIMES = 2**22


def run_grid(plan: GridPlan, job: GridJob, options: RunOptions) -> xr.Dataset:
    """Compute a job in every cell of a plan, and return the verb's result. With a store it is lazy.

    Raises:
        InputValueError: If the result is too large, or the store holds the result of another call.
    """
    check_size(plan, options, job.cell_bytes, job.advice)
    with contextlib.ExitStack() as stack:
        stack.enter_context(np.errstate(all="ignore"))
        with progress_bar(options.progress, plan.size, job.verb) as advance:  # a later stage may have its own bar
            store = stack.enter_context(_opened_result(plan, job, options))
            cut_tiles = _compute_missing_tiles(plan, job, options, store, advance)
        if cut_tiles:
            return _with_missing_cells(plan, job, _unfinished_result(plan, job, options, store), cut_tiles)
        missing = None if job.finish is None else job.finish(store)
        if missing:
            return marked_unfinished(_unfinished_result(plan, job, options, store), missing)
        if job.regimes:
            _add_regimes(plan, store)
        return store.result()


def run_with_checkpoints(
    plan: GridPlan,
    verb: str,
    settings: Mapping[str, Any],
    compute: Callable[[CheckpointedTasks], xr.Dataset],
    options: RunOptions,
    recorded_runs: GridPlan | None = None,
) -> xr.Dataset:
    """Return the Dataset that `compute` puts together, on the caller's thread, from steps that a store keeps.

    A store recognises its call by the `settings` and the `recorded_runs`, which by default are the whole plan. A
    finished store is opened without calling `compute`. The verb itself checks that its result fits in memory. A result
    that `compute` has marked as unfinished is returned without being written.

    Raises:
        InputValueError: If the store holds the result of another call.
    """
    with progress_bar(options.progress, plan.size, verb) as advance, np.errstate(all="ignore"):
        if options.store is None:
            return compute(CheckpointedTasks(options.executor, advance, None))
        from ecoexplore.execution.storage.zarr_store import opened_store

        # To the store, the whole result is the single cell of a grid with no axis.
        call = Call(recorded_runs or plan, verb, settings, {})
        empty = StoreLayout(xr.Dataset(attrs=attributes(plan.model, verb, settings)), {})
        with opened_store(options.store, call, (), (), lambda: empty) as store:
            if not store.is_finished:
                result = compute(CheckpointedTasks(options.executor, advance, store.checkpoints))
                if is_unfinished(result):
                    return result.assign_attrs(usage.backend_attributes(store.attributes))
                store.write_whole(result)
            return store.whole_result()


def cell_bytes(plan: GridPlan) -> int:
    """Return the approximate size in bytes of one run's labels."""
    observables = len(equations_of(plan.model).observables)
    return RUN_BYTES + STATE_BYTES * len(plan.model.states) + OBSERVABLE_BYTES * observables


def check_size(plan: GridPlan, options: RunOptions, cell_bytes: float, advice: str = STORE_ADVICE) -> None:
    """Refuse a result that could not be held. A verb calls this itself before any costly preparation."""
    if options.store is None:
        check_memory(plan.size, cell_bytes, advice)
    if plan.size > MAX_CELLS:
        raise InputValueError(
            f"The grid has {plan.size:.2g} cells, too large even for a store. The limit is {MAX_CELLS:.0e}."
        )


def default_tile(plan: GridPlan, bytes_per_run: float, runs_per_cell: float = 1, tiles: int = TILES) -> Shape:
    """Return the shape that cuts a plan into about that many tiles, within the bounds on a tile's runs and memory."""
    total = plan.size * runs_per_cell
    most = np.clip(total / MANY_TILES, MAX_RUNS, HUGE_RUNS)
    runs = min(np.clip(total / tiles, FEWEST_RUNS, most), _runs_that_fit(plan, bytes_per_run))
    return tile_shape(plan.shape, runs / runs_per_cell)


def block_cells(plan: GridPlan) -> float:
    """Return the number of cells whose labels a stage may hold at once."""
    return min(BLOCK_CELLS, _runs_that_fit(plan, cell_bytes(plan)))


def blocks_of(plan: GridPlan, store: ResultStore) -> list[Tile]:
    """Return the blocks of whole tiles in which the stages after the tiles go through a result."""
    return tiles_of(plan.shape, block_shape(plan.shape, store.tile, block_cells(plan)))


def _runs_that_fit(plan: GridPlan, bytes_per_run: float) -> float:
    return TILE_BYTES / (bytes_per_run + parameter_vector(plan.model).nbytes)


@contextlib.contextmanager
def _opened_result(plan: GridPlan, job: GridJob, options: RunOptions) -> Iterator[ResultStore]:
    """Open the place where the result goes, in memory or on disk."""
    tile = job.tile
    if tile is None:
        # If nothing is saved or sent away, tiles would only cut the chunks short.
        tile = plan.shape if options.is_local else default_tile(plan, job.cell_bytes)
    if options.store is None:
        yield MemoryStore(plan.shape, tile, functools.partial(_dataset, plan, job))
        return
    from ecoexplore.execution.storage.zarr_store import opened_store

    call = Call(plan, job.verb, job.settings, job.arguments)
    layout = functools.partial(_layout, plan, job, options.executor)
    with opened_store(options.store, call, plan.shape, tile, layout) as store:
        yield store


def _dataset(plan: GridPlan, job: GridJob, variables: Variables) -> xr.Dataset:
    result = dataset(plan, job.verb, job.settings, variables)
    result.attrs.update(job.attrs)
    return result.assign_coords(job.coords) if job.coords else result


def _layout(plan: GridPlan, job: GridJob, executor: Executor) -> StoreLayout:
    """Return the result's coordinates and attributes, and its variables for one cell, from which a store is made."""
    one_cell = (1,) * len(plan.shape)
    if job.blank is not None:
        blank = job.blank()
    elif deadline.wants_partial_results():
        blank = _blank_cell(plan, job)
    else:
        first = part_of(plan, (slice(0, 1),) * len(plan.shape))
        blank = executor.map(functools.partial(_on_one_worker, _tile_function(job)), [first])[0]
    if job.regimes:
        undecided = regime_attributes([()], plan.model.states)
        blank = blank | {"regime": xr.Variable(plan.dims, np.zeros(one_cell, np.int32), undecided)}
    variables, coords = named_apart(plan, blank)
    about = attributes(plan.model, job.verb, job.settings) | dict(job.attrs)
    return StoreLayout(xr.Dataset(coords=coords, attrs=about).assign_coords(job.coords), variables)


def _blank_cell(plan: GridPlan, job: GridJob) -> Variables:
    """Return the variables of one cell that has not been run, without waiting for any run."""
    first = part_of(plan, (slice(0, 1),) * len(plan.shape))
    if job.blank is not None:
        return named_as_in(plan, job.blank())
    with deadline.within(0):  # the classifier then leaves every run as it is
        like = _on_one_worker(_tile_function(replace(job, compute=job.shortened or job.compute)), first)
    return blank_cells(first, like, {dim: len(values) for dim, values in job.coords.items()})


def _compute_missing_tiles(
    plan: GridPlan, job: GridJob, options: RunOptions, store: ResultStore, advance: Advance
) -> list[tuple[Tile, np.ndarray]]:
    """Compute every tile that the store lacks, and write it there.

    Returns:
        Each tile that a time limit has left unfinished, with the flat numbers within it of its finished cells.
    """
    # The journal calls a tile a chunk, as Zarr does.
    tiles = enumerate(tiles_of(plan.shape, store.tile))
    missing = [(number, tile) for number, tile in tiles if not store.is_done(f"chunk-{number}")]
    sizes = [math.prod(extent(tile)) for _, tile in missing]
    advance(plan.size - sum(sizes))

    over_tiles: Executor = options.executor
    within_tile: Executor = SerialExecutor()
    if _workers_share_each_tile(plan, options, store.tile):
        over_tiles, within_tile = within_tile, over_tiles
    whole = _tile_function(job)
    in_time = job.compute_in_time or functools.partial(_tile_in_pieces, whole, job.labels_runs, job.first_piece)
    work = functools.partial(_packed_tile, whole, in_time, within_tile, store.pack)
    partial = PartialTiles(plan, store, functools.cache(functools.partial(_blank_cell, plan, job)))
    tasks = ((tile, part_of(plan, tile), partial.finished_cells(number)) for number, tile in until_deadline(missing))
    unfinished = dict(missing)
    with keeping_what_is_finished():
        for position, packed in over_tiles.with_progress(work, tasks, sizes, advance):
            number, tile = missing[position]
            if isinstance(packed, FinishedCells):
                partial.keep(number, packed)
            else:
                store.put(f"chunk-{number}", tile, packed)
                del unfinished[number]
    return [(tile, partial.show(number, tile)) for number, tile in unfinished.items()]


def _workers_share_each_tile(plan: GridPlan, options: RunOptions, tile: Shape) -> bool:
    """Return whether the workers all work on one tile after another. Otherwise each takes tiles of its own."""
    if options.executor.remote:
        return False
    if math.prod(tile) > HUGE_RUNS:  # one such tile for each worker would take much memory
        return True
    # A store's tiles are small, so sharing one leaves the workers waiting for its last runs more often.
    enough = TILES_PER_WORKER if options.store is None else 1
    return tile_count(plan.shape, tile) < enough * options.executor.size


def _packed_tile(
    compute: Compute,
    compute_in_time: ComputeInTime,
    executor: Executor,
    pack: Callable[[Tile, Variables], Any],
    task: tuple[Tile, GridPlan, FinishedCells | None],
    advance: Advance,
) -> Any:
    """Compute one tile, and prepare it for the store on the same worker. If it is cut short, return its cells."""
    tile, part, earlier = task
    workers = Workers(executor, advance)
    if earlier is None and not deadline.wants_partial_results():
        return pack(tile, named_as_in(part, compute(part, workers)))
    found = compute_in_time(part, workers, earlier)
    return found if isinstance(found, FinishedCells) else pack(tile, named_as_in(part, found))


def _tile_in_pieces(
    compute: Compute, labels_runs: bool, first: int, part: GridPlan, workers: Workers, earlier: FinishedCells | None
) -> Variables | FinishedCells:
    """Compute a tile as `ComputeInTime` says, for a job whose cells do not depend on each other."""

    def finished_in(piece: np.ndarray) -> FinishedCells | None:
        def work() -> FinishedCells:
            return FinishedCells(piece, named_as_in(part, compute(part.at_runs(piece), workers)))

        if not labels_runs:
            return deadline.attempt(work)
        found = deadline.wind_up_in_time(work)
        return None if found is None else found.without_open_runs()

    if earlier is None:
        earlier = FinishedCells.none()
    else:
        first = min(first, FIRST_PIECE)  # the runs that are left may be the slow ones
    workers.advance(len(earlier.numbers))
    waiting = np.delete(np.arange(part.size), earlier.numbers)
    found = FinishedCells.joined([earlier, in_pieces(finished_in, waiting, first)])
    return found.spread_over(part) if len(found.numbers) == part.size else found


def _tile_function(job: GridJob) -> Compute:
    """Return the function that computes a whole tile of a job."""
    return job.compute if job.computes_whole_tile else functools.partial(_in_chunks, job.compute, job.floats_per_run)


def _in_chunks(compute: Compute, floats_per_run: int, part: GridPlan, workers: Workers) -> Variables:
    """Return the variables of a tile whose runs are dealt out to the workers in chunks."""
    executor, chunk_runs = dealt_out(equations_of(part.model), part.size, workers.executor, floats_per_run)
    tasks = (part.at_runs(runs) for runs in chunk_runs)
    sizes = [len(runs) for runs in chunk_runs]
    along_runs: Variables = {}
    work = functools.partial(_on_one_worker, compute)
    for position, found in executor.with_progress(work, tasks, sizes, workers.advance):
        place_in(along_runs, (part.size,), (chunk_runs[position],), found)
    return {
        name: xr.Variable(part.dims + flat.dims[1:], flat.data.reshape(part.shape + flat.shape[1:]), flat.attrs)
        for name, flat in along_runs.items()
    }


def _on_one_worker(compute: Compute, part: GridPlan, advance: Advance = ignore_progress) -> Variables:
    return compute(part, Workers(SerialExecutor(), advance))


def _unfinished_result(plan: GridPlan, job: GridJob, options: RunOptions, store: ResultStore) -> xr.Dataset:
    """Return what the store holds, with the regimes so far. They are not saved, since their codes may change."""
    if job.regimes and options.store is None:
        _add_regimes(plan, store)
    result = store.unfinished_result()
    if not job.regimes or options.store is None:
        return result
    if plan.size > MAX_UNFINISHED_REGIMES:
        return result.drop_vars("regime")
    labels = result[["kind", "survives"]].compute(scheduler="synchronous")  # a cluster may not see the store
    return result.assign(regime=regimes(labels).variable)


def _with_missing_cells(
    plan: GridPlan, job: GridJob, result: xr.Dataset, cut_tiles: list[tuple[Tile, np.ndarray]]
) -> xr.Dataset:
    """Mark a result as unfinished, given each tile that is, with the numbers of its finished cells."""
    if "status" in result:
        missing = sum(math.prod(extent(tile)) - len(finished) for tile, finished in cut_tiles)
        words = not_run_words(missing, plan.size, "runs" if plan.scattered else "cells")
        if job.unfinished_remark and missing < plan.size:
            words += f", and {job.unfinished_remark}"
        return marked_unfinished(result, words)
    computed = np.ones(plan.shape, bool)
    for tile, finished in cut_tiles:
        computed[tile] = np.isin(np.arange(math.prod(extent(tile))), finished).reshape(extent(tile))
    return with_computed_cells(result, next(iter(result.values())).dims[: len(plan.shape)], computed)


def _add_regimes(plan: GridPlan, store: ResultStore) -> None:
    """Write the variable `regime`. Its codes follow the order of all the regimes that occur, so it comes last."""
    blocks = blocks_of(plan, store)
    if store.is_done(f"regime-{len(blocks) - 1}"):
        return

    @functools.lru_cache(maxsize=1)  # a single block is read only once
    def block_regimes(number: int) -> tuple[np.ndarray, list[Regime]]:
        arrays = store.read(blocks[number], ["kind", "survives"])
        kind = arrays["kind"].reshape(math.prod(extent(blocks[number])), -1)
        return regime_codes(kind, arrays["survives"].reshape(*kind.shape, -1))

    table = sorted_regimes(regime for number in range(len(blocks)) for regime in block_regimes(number)[1])
    code_of = {regime: code for code, regime in enumerate(table)}
    about = regime_attributes(table, plan.model.states)
    store.describe("regime", about)
    for number, block in enumerate(blocks):
        local_codes, local_table = block_regimes(number)
        codes = np.array([code_of[regime] for regime in local_table], np.int32)[local_codes]
        store.write(f"regime-{number}", block, {"regime": xr.Variable(plan.dims, codes.reshape(extent(block)), about)})
