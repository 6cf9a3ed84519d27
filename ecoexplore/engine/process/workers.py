"""Worker threads, one for each core, which Ctrl-C can stop.

`in_parallel` gives each worker a task of its own. Within a task, `parallel_for` lets the workers that have none help
with compiled kernels, which release the interpreter's lock.
"""

import contextlib
import functools
import itertools
import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from typing import Any, TypeVar

import jax
import numpy as np

from ecoexplore.engine.process import deadline, forking, heartbeat
from ecoexplore.engine.process.placement import Placement, host_device
from ecoexplore.errors import InputValueError
from ecoexplore.option_values import MAX_WORKERS

Task = TypeVar("Task")
Result = TypeVar("Result")

# The caller waits for results in spells of this many seconds, which lets Ctrl-C through on every platform.
POLLING_INTERVAL = 0.2

_local = threading.local()
# The threads that are doing a task. If any was at a fork, the child has its locks, which nobody will release.
_busy_threads: set[int] = set()
_was_forked_midway = False
# The work that is under way in the background. A fork waits for it, since the child would inherit its locks.
_background: set[Future[Any]] = set()


class Stopped(Exception):
    """This is raised in a worker whose caller no longer waits for it."""


def current_placement() -> Placement:
    """Return what this thread may compute on. One that is no worker of ours, such as Dask's, gets the first GPU."""
    return getattr(_local, "placement", None) or Placement(host_device(), 0, is_named=False)


@contextlib.contextmanager
def placed(placement: Placement) -> Iterator[None]:
    """Give the calling thread that placement for a while, for the work that it does not hand to workers."""
    before = getattr(_local, "placement", None)
    _local.placement = placement
    try:
        yield
    finally:
        _local.placement = before


def worker_count() -> int:
    """Return the number of workers of the call that this thread works for."""
    return getattr(_local, "workers", 1)


def usable_cores() -> int:
    """Return the number of cores that `parallel_for` could use now: this thread's, and those of idle workers."""
    free = getattr(_local, "free", None)
    return 1 + (free.qsize() if free else 0)


def check_interrupt() -> None:
    """Raise in a worker that has been told to stop, or is out of time. Kernels call it often enough to feel prompt."""
    if _was_forked_midway:
        raise InputValueError(
            f"This process was forked while another thread was computing, and would wait for it. {forking.ADVICE}"
        )
    stop = getattr(_local, "stop", None)
    if stop is not None and stop.is_set():
        raise Stopped
    deadline.check()
    heartbeat.beat()


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(MAX_WORKERS, thread_name_prefix="ecoexplore-helper")


def _after_fork() -> None:
    """Forget the helper threads, which a forked child does not inherit, and note whether any worker was busy."""
    global _was_forked_midway
    _was_forked_midway = _was_forked_midway or bool(_busy_threads)
    _helpers.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=lambda: wait(_background.copy()), after_in_child=_after_fork)


def parallel_for(work: Callable[[np.ndarray], None], rows: np.ndarray, fewest: int, most: int) -> None:
    """Call `work` on all the rows, with the help of the workers that have no task.

    `work` should release the interpreter's lock. A further thread joins only if each then has `fewest` rows, and no
    call takes more than `most` rows, so that Ctrl-C is noticed in time. The rows are dealt out in turn, because
    neighbouring runs take equally long.
    """
    threads = max(min(usable_cores(), len(rows) // fewest), 1)
    for first in range(0, len(rows), most * threads):
        check_interrupt()
        part = rows[first : first + most * threads]
        helping: list[Future[None]] = []
        try:
            for thread in range(1, min(threads, len(part))):
                helping.append(_helpers().submit(work, part[thread::threads]))
            work(part[::threads])
        finally:
            wait(helping)  # they write into arrays that the caller may free or reuse once this raises
        for future in helping:
            future.result()


def in_background(work: Callable[[], Result]) -> Future[Result]:
    """Start work that nobody waits for, such as compiling a kernel for later, with this thread's placement."""
    placement = current_placement()

    def run() -> Result:
        with placed(placement):
            return work()

    future = _helpers().submit(run)
    _background.add(future)
    future.add_done_callback(_background.discard)
    return future


def in_parallel(
    work: Callable[[Task], Result], tasks: Iterable[Task], placements: Sequence[Placement], at_once: int | None = None
) -> Iterator[tuple[Task, Result]]:
    """Yield each task with its result, as they finish.

    There is one worker for each placement. Only that many tasks are in flight, or `at_once` if it is given, so `tasks`
    may be a long generator. Each task sees the caller's context variables.
    """
    stop = threading.Event()
    free: queue.SimpleQueue[Placement] = queue.SimpleQueue()
    for placement in placements:
        free.put(placement)

    def run(task: Task) -> Result:
        _local.placement = free.get()
        _local.stop = stop
        _local.free = free
        _local.workers = len(placements)
        _busy_threads.add(threading.get_ident())
        try:
            check_interrupt()
            # 64-bit mode does not reach a new thread. Overflow and NaN are data here, not accidents.
            with jax.enable_x64(True), np.errstate(all="ignore"):
                return work(task)
        finally:
            _busy_threads.discard(threading.get_ident())
            free.put(_local.placement)

    waiting = iter(tasks)
    pool = ThreadPoolExecutor(len(placements), thread_name_prefix="ecoexplore")

    def submitted(count: int) -> dict[Future[Result], Task]:
        return {pool.submit(copy_context().run, run, task): task for task in itertools.islice(waiting, count)}

    try:
        running = submitted(at_once or len(placements))
        while running:
            for future in wait(running, timeout=POLLING_INTERVAL, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
                running.update(submitted(1))
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
