"""How runs are dealt out to workers. This is the only place that decides it.

A *chunk* is a set of runs that one worker integrates together, several at a time in the lanes of vector instructions.
Runs differ in cost by orders of magnitude, and the costly ones lie side by side, near the borders between regimes. So
the chunks that are computed at the same time interleave, and each gets an equal part of those runs. A worker that has
no chunk helps the others in their compiled kernels (see `engine.process.workers.parallel_for`).

Each chunk costs a tenth of a second or more of Python, whatever its size, and only one thread runs Python at a time.
With work W and that cost c, k chunks take W / k + k c, which is least at k = sqrt(W / c). So many cores share a few
large chunks.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from ecoexplore.engine.batch import Batch
from ecoexplore.engine.per_run.compiling import MAX_COMPILED_STATES
from ecoexplore.engine.process.placement import Placement
from ecoexplore.execution.executors import Executor
from ecoexplore.execution.progress import Advance, ignore_progress
from ecoexplore.model.equations import Equations

# Arrays, or records of arrays, whose first axis counts runs.
Rows = TypeVar("Rows", bound=Batch | np.ndarray)

# A chunk's last long runs leave most lanes idle, so large chunks are cheaper. These bound the working memory of one.
MAX_RUNS = 2**14
MAX_NUMBERS = 2**22
# A GPU needs far more runs at once than a core does, so the workers that are given one share this many chunks' worth.
ACCELERATOR_FACTOR = 64
# With a chunk below these sizes, a worker mostly waits for Python's lock, and does better to help with another's.
FEWEST_RUNS = 128
FEWEST_NUMBERS = 2**16
# Where the evidence is machine code, a worker holds that lock far less.
FEWEST_COMPILED_RUNS = 512
# The work on this many numbers takes about as long as a chunk's Python. It was fitted on 16 cores.
OVERHEAD_NUMBERS = 2**19
# A chunk that several cores share may be up to this many times as large as one core's.
MOST_SHARES = 4


def dealt_out(
    equations: Equations, count: int, executor: Executor, floats_per_run: int = 0
) -> tuple[Executor, list[np.ndarray]]:
    """Return the executor that is to compute `count` runs, and the run numbers of each of its chunks."""
    at_once = min(count, executor.size * MAX_RUNS)
    best_count = math.ceil(math.sqrt(at_once * _numbers(equations, floats_per_run) / OVERHEAD_NUMBERS))
    few = executor.with_few_tasks(max(best_count, 2))
    shares = min(executor.size // few.size, MOST_SHARES)
    return few, list(chunks(equations, count, few.placements, floats_per_run, shares))


def _numbers(equations: Equations, floats_per_run: int) -> int:
    return len(equations.states) ** 2 + equations.layout.size + floats_per_run


def chunks(
    equations: Equations, count: int, placements: Sequence[Placement], floats_per_run: int = 0, shares: int = 1
) -> Iterator[np.ndarray]:
    """Yield the increasing run numbers of each chunk of `count` runs.

    Args:
        equations: The model's equations. Each run holds their parameters and a Jacobian.
        count: The number of runs.
        placements: The placement of each worker.
        floats_per_run: The further floats that each run holds while it is computed.
        shares: The number of workers whose memory each chunk may take.
    """
    numbers = _numbers(equations, floats_per_run)
    most = shares * max(min(MAX_RUNS, MAX_NUMBERS // numbers), 1)
    devices = [placement.device for placement in placements]
    if devices[0].platform != "cpu":
        most *= max(ACCELERATOR_FACTOR * len(set(devices)) // len(devices), 1)
    # A worker cannot help one that is on another device, so there even a small chunk is worth having.
    fewest = FEWEST_RUNS if len(set(devices)) > 1 else max(FEWEST_RUNS, FEWEST_NUMBERS // numbers)
    if len(equations.states) <= MAX_COMPILED_STATES:
        fewest = min(fewest, FEWEST_COMPILED_RUNS)
    interleaved = max(min(len(devices), count // min(fewest, most)), 1)
    rounds = math.ceil(count / (most * interleaved))
    edges = np.linspace(0, count, rounds + 1).astype(np.int64)
    for first, last in itertools.pairwise(edges):
        for offset in range(min(interleaved, int(last - first))):
            yield np.arange(first + offset, last, interleaved)


def map_runs(
    work: Callable[..., Rows],
    inputs: Sequence[Batch | np.ndarray],
    equations: Equations,
    executor: Executor,
    advance: Advance = ignore_progress,
    floats_per_run: int = 0,
) -> Rows:
    """Return `work(*inputs, advance)`, computed a chunk at a time by the executor's workers.

    The inputs and the result have one row for each run, and there must be at least one. `work` must pickle. It may
    report runs through its last argument as they are done.
    """
    count = len(inputs[0])
    executor, chunk_runs = dealt_out(equations, count, executor, floats_per_run)
    tasks = ([rows[runs] for rows in inputs] for runs in chunk_runs)
    sizes = [len(runs) for runs in chunk_runs]
    whole: Any = None
    for position, found in executor.with_progress(functools.partial(_unpacked, work), tasks, sizes, advance):
        if len(chunk_runs) == 1:
            whole = found
            continue
        if whole is None:
            whole = found[np.zeros(count, int)]  # copies of one row, to be written over
        whole[chunk_runs[position]] = found
    return whole


def _unpacked(work: Callable[..., Rows], inputs: Sequence[Batch | np.ndarray], advance: Advance) -> Rows:
    return work(*inputs, advance)
