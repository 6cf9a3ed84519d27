"""Follow paths in blocks of a fixed size, each path in one lane of `jax.vmap`, on the worker's device.

Time is cut into intervals, and each path cuts an interval into equal steps that are no longer than its cell's step. A
*tracker* says what a path carries from step to step, and what is recorded at the end of each interval. Only one block
for each thread is in memory at a time.
"""

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.backends import usage
from ecoexplore.engine.backends.kernels import cached
from ecoexplore.engine.backends.tracing_context import tracing
from ecoexplore.engine.backends.xla.compiling import compiled
from ecoexplore.engine.backends.xla.stepping import power_of_two_below
from ecoexplore.engine.process.workers import check_interrupt, current_placement, parallel_for
from ecoexplore.engine.status import Fault
from ecoexplore.execution.progress import Advance, ignore_progress
from ecoexplore.model.equations import Equations
from ecoexplore.stochastic.random_numbers import normal, path_keys
from ecoexplore.stochastic.step import Scheme, Step, Stepper
from ecoexplore.stochastic.vectorising import over_lanes

# A block has at least one warp of lanes, which is also the count of paths on which a step is checked.
FEWEST_LANES = 32
# On a CPU it has at most this many lanes and numbers. More are little faster, and a single path pays for them all.
CPU_LANES = 256
CPU_NUMBERS = 2**14
ACCELERATOR_LANES = 2**15
ACCELERATOR_NUMBERS = 2**22
# One call covers at most this many intervals, and no further one after this many steps, so that Ctrl-C is noticed.
CALL_INTERVALS = 32
CALL_STEPS = 2**13
# A thread takes this many blocks before it waits for the others, and this many are numbered at once.
BLOCKS_IN_TURN = 8
NUMBERED_BLOCKS = 2**12
# An interval that is longer than a whole number of steps by this fraction, which is rounding error, gets no more.
SLACK = 1e-9


class Cells(NamedTuple):
    """Cells that share a scheme. They lie along the first axis, except in `keys`."""

    equations: Equations
    scheme: Scheme
    p: np.ndarray
    y: np.ndarray  # the initial conditions
    keys: np.ndarray  # (2, cells)
    step: np.ndarray  # the longest step

    def at(self, rows: np.ndarray) -> "Cells":
        """Return the cells with those numbers."""
        return self._replace(p=self.p[rows], y=self.y[rows], keys=self.keys[:, rows], step=self.step[rows])


class Path(NamedTuple):
    """What every lane carries."""

    p: Any
    key: Any  # (2,)
    longest_step: Any
    x: Any
    steps: Any  # The count of steps so far is the counter of the random numbers.
    held: Any  # whether each state has been held at zero
    fault: Any
    running: Any
    own: Any  # the tracker's own values


class Tracker(Protocol):
    """What is measured along a path. It is hashable, and equal trackers share a kernel."""

    @property
    def cpu_lanes(self) -> int:
        """Return the most lanes in a block on a CPU."""

    def advance(self, stepper: Stepper, path: Path, t: jax.Array, h: jax.Array) -> Path:
        """Return the path after one step."""

    def record(self, stepper: Stepper, path: Path, t: jax.Array) -> jax.Array:
        """Return the numbers that are kept at the end of an interval."""


class Block(NamedTuple):
    """Paths that have been followed to their end. They lie along the first axis of every array."""

    cells: np.ndarray  # Each path's cell. The paths of one cell are adjacent.
    numbers: np.ndarray  # its number within that cell
    path: Path
    records: np.ndarray  # (paths, intervals, ...)


def stepped(stepper: Stepper, path: Path, t: jax.Array, h: jax.Array) -> tuple[Path, Step]:
    """Return the path after one step on its own Wiener increments, and that step."""
    step = stepper.step(t, h, path.x, path.p, jnp.sqrt(h) * normal(path.key, path.steps, stepper.sources))
    return path._replace(x=step.x, held=path.held | step.held, fault=step.fault), step


def follow(
    cells: Cells,
    paths: int,
    edges: np.ndarray,
    tracker: Tracker,
    begin: Callable[[Path], Any],
    collect: Callable[[Block], None],
    advance: Advance = ignore_progress,
) -> None:
    """Follow that many paths of each cell, with the help of any idle workers.

    Args:
        cells: The cells, with their steps.
        paths: The number of paths in each cell.
        edges: The ends of the intervals, from the time at which the paths begin.
        tracker: What is measured.
        begin: Returns the tracker's own values for new paths, which lie along the first axis.
        collect: Takes each finished block, one at a time and in no fixed order.
        advance: Moves the progress bar by a number of cells.
    """
    total = len(cells.p) * paths
    if not total:
        return
    device = current_placement().device
    lanes = _lane_count(cells.equations, tracker, device.platform)
    order = np.argsort(cells.step, kind="stable")  # A block takes as long as its shortest step.
    lock = threading.Lock()
    abandoned = threading.Event()

    def new_paths(block: int) -> tuple[np.ndarray, np.ndarray, Path]:
        places = np.arange(block * lanes, (block + 1) * lanes)
        positions, numbers = np.divmod(np.minimum(places, total - 1), paths)
        rows = order[positions]
        x = cells.scheme.coordinates(cells.y[rows])
        keys = path_keys(cells.keys[:, rows], numbers).T
        fault = np.full(lanes, Fault.NONE.value)
        steps = np.zeros(lanes, np.uint32)
        path = Path(cells.p[rows], keys, cells.step[rows], x, steps, np.zeros(x.shape, bool), fault, places < total, ())
        return rows, numbers, path._replace(own=begin(path))

    def run_block(block: int) -> None:
        rows, numbers, path = new_paths(block)
        count = int(path.running.sum())
        cost = np.cumsum(np.ceil(np.diff(edges, prepend=edges[0]) / path.longest_step.min()))
        leaves, tree = jax.tree.flatten(path)
        arrays: Any = [np.ascontiguousarray(np.moveaxis(leaf, 0, -1)) for leaf in leaves]
        records = []
        first = 0
        while first < len(edges) - 1 and not abandoned.is_set():
            check_interrupt()
            affordable = np.searchsorted(cost, cost[first] + CALL_STEPS, side="right") - 1
            last = int(np.clip(affordable, first + 1, first + CALL_INTERVALS))
            window = edges[np.minimum(np.arange(first, first + CALL_INTERVALS + 1), last)]
            arrays, recorded = kernel(window, np.int64(last - first), *arrays)
            records.append(np.asarray(recorded)[: last - first, ..., :count])
            advance(count / paths * (last - first) / (len(edges) - 1))
            first = last
        if not abandoned.is_set():
            path = jax.tree.unflatten(tree, [np.moveaxis(np.asarray(array), -1, 0)[:count] for array in arrays])
            with lock:
                collect(Block(rows[:count], numbers[:count], path, np.moveaxis(np.concatenate(records), -1, 0)))

    def run_blocks(blocks: np.ndarray) -> None:
        try:
            with jax.enable_x64(True), np.errstate(all="ignore"):
                for block in blocks.tolist():
                    run_block(block)
        except BaseException:
            abandoned.set()  # A helping thread hears of an interrupt or a deadline in no other way.
            raise

    key = (tracker.__class__, tracker, cells.scheme, device)
    kernel = cached(cells.equations, key, lambda: _compiled_kernel(cells, tracker, new_paths(0)[2], device))
    usage.note("diffrax")
    blocks = math.ceil(total / lanes)
    for first in range(0, blocks, NUMBERED_BLOCKS):
        parallel_for(run_blocks, np.arange(first, min(first + NUMBERED_BLOCKS, blocks)), 1, BLOCKS_IN_TURN)


def _lane_count(equations: Equations, tracker: Tracker, platform: str) -> int:
    """Return the lanes of a block. They depend on no count of cells or paths, so a path is always rounded alike."""
    assert equations.noise is not None
    numbers = math.prod(equations.noise.shape) + equations.layout.size
    if platform == "cpu":
        return power_of_two_below(CPU_NUMBERS / numbers, FEWEST_LANES, tracker.cpu_lanes)
    return power_of_two_below(ACCELERATOR_NUMBERS / numbers, FEWEST_LANES, ACCELERATOR_LANES)


def _compiled_kernel(cells: Cells, tracker: Tracker, example: Path, device: jax.Device) -> Callable[..., Any]:
    """Compile `kernel(edges, intervals, *arrays)`, which returns the arrays of the paths and their records.

    The arrays are the leaves of a `Path`, each with a last axis of lanes.
    """
    stepper = Stepper(cells.equations, cells.scheme)
    leaves, tree = jax.tree.flatten(example)

    def one_step(lane: tuple[Path, jax.Array, jax.Array], start: jax.Array, index: jax.Array) -> Path:
        path, h, count = lane
        new = tracker.advance(stepper, path, start + index * h, h)
        new = new._replace(steps=path.steps + np.uint32(1), running=new.running & (new.fault == Fault.NONE))
        moves = path.running & (index < count)
        return jax.tree.map(
            lambda after, before: after if after is before else jnp.where(moves, after, before), new, path
        )

    record_lanes = jax.vmap(lambda path, t: tracker.record(stepper, path, t), (-1, None), -1)

    def kernel(edges: jax.Array, intervals: jax.Array, *arrays: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        def cross(interval: jax.Array, carried: tuple[Path, jax.Array]) -> tuple[Path, jax.Array]:
            path, records = carried
            start = edges[interval]
            end = edges[interval + 1]
            count = jnp.ceil((end - start) / path.longest_step * (1 - SLACK))
            h = (end - start) / jnp.maximum(count, 1.0)
            most = jnp.max(jnp.where(path.running, count, 0.0)).astype(int)
            path = jax.lax.fori_loop(
                0, most, lambda index, path: over_lanes(one_step, (path, h, count), start, index), path
            )
            return path, jax.lax.dynamic_update_index_in_dim(records, record_lanes(path, end), interval, 0)

        path = jax.tree.unflatten(tree, arrays)
        records = jnp.zeros((CALL_INTERVALS, *jax.eval_shape(record_lanes, path, edges[0]).shape))
        path, records = jax.lax.fori_loop(0, intervals, cross, (path, records))
        return jax.tree.leaves(path), records

    with tracing(cells.equations):
        arrays = [np.moveaxis(leaf, 0, -1) for leaf in leaves]
        return compiled(kernel, [np.zeros(CALL_INTERVALS + 1), np.int64(0), *arrays], device)
