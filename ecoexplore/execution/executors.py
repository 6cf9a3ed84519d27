"""Executors run tasks on the calling thread, on a thread for each local core, or on a Dask cluster."""

import abc
import contextlib
import functools
import itertools
import math
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from ecoexplore.engine.backends import usage
from ecoexplore.engine.process import deadline
from ecoexplore.engine.process.placement import Placement, worker_placements
from ecoexplore.engine.process.workers import current_placement, in_parallel
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.execution.pickling import ModelPickler
from ecoexplore.execution.progress import Advance, ignore_progress
from ecoexplore.model.definition import Model
from ecoexplore.options import Client, DaskClient, Devices

Task = TypeVar("Task")
Result = TypeVar("Result")

# This many tasks are queued for each of a cluster's threads, so that none waits for the network.
TASKS_PER_THREAD = 2
# This many are queued even while no worker has started, so that an adaptive cluster sees the demand.
FEWEST_TASKS = 4
# After a time limit, a cluster's workers get this many seconds to send what they have. None may have started at all.
GRACE = 3.0
# Under a time limit, their results are looked for at this interval in seconds, which is short beside any task.
POLLING_INTERVAL = 0.01


class Executor(abc.ABC):
    """An executor applies a function to tasks. It draws a task only when a worker is free, so tasks may be lazy.

    Attributes:
        size: The number of tasks that can run at once.
        remote: Whether the tasks run in other processes, so that the function, the tasks and the results must pickle.
    """

    size = 1
    remote = False

    @property
    def placements(self) -> Sequence[Placement]:
        """A placement for each task that can run at once."""
        return [current_placement()] * self.size

    def with_few_tasks(self, most: int) -> "Executor":
        """Return an executor that runs at most that many tasks at once in this process. Its other workers help them."""
        return self

    @abc.abstractmethod
    def as_completed(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[tuple[int, Result]]:
        """Yield each task's position and result, as the tasks finish."""

    def map(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
        """Return the results in the order of the tasks."""
        results = dict(self.as_completed(work, tasks))
        return [results[position] for position in range(len(results))]

    def with_progress(
        self, work: Callable[[Task, Advance], Result], tasks: Iterable[Task], sizes: Sequence[int], advance: Advance
    ) -> Iterator[tuple[int, Result]]:
        """Yield as `as_completed` does, and advance a progress bar by the size of each task.

        Through its second argument, `work` may report parts of its task as they are done. The rest is counted when the
        task ends. Reports from a cluster do not reach the bar, which then moves by whole tasks.
        """
        tallies = [_Tally(advance) for _ in sizes]
        is_silent = self.remote or advance is ignore_progress
        paired = ((task, ignore_progress if is_silent else tally.add) for task, tally in zip(tasks, tallies))
        for position, result in self.as_completed(functools.partial(_with_advance, work), paired):
            advance(sizes[position] - tallies[position].total)
            yield position, result


def until_deadline(tasks: Iterable[Task]) -> Iterator[Task]:
    """Yield the tasks until the deadline has passed, so that no more are begun."""
    for task in tasks:
        if deadline.has_passed():
            deadline.check()
            return
        yield task


def keeping_what_is_finished() -> contextlib.AbstractContextManager[None]:
    """Return a context that just ends if a cluster's results are too late, unless it is part of an attempt."""
    return contextlib.suppress(deadline.OutOfTime) if deadline.wants_partial_results() else contextlib.nullcontext()


class _Tally:
    """This passes on the progress of one task, which several threads may report, and sums it."""

    def __init__(self, advance: Advance) -> None:
        self.total = 0.0
        self._advance = advance
        self._lock = threading.Lock()

    def add(self, done: float) -> None:
        with self._lock:
            self.total += done
        self._advance(done)


def _with_advance(work: Callable[[Task, Advance], Result], pair: tuple[Task, Advance]) -> Result:
    return work(*pair)


class SerialExecutor(Executor):
    """This executor does the tasks one after another on the calling thread."""

    def as_completed(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[tuple[int, Result]]:
        return enumerate(map(work, tasks))


class ThreadExecutor(Executor):
    """This executor does the tasks on one thread for each placement, or on the first `at_once` of them."""

    def __init__(self, placements: Sequence[Placement], at_once: int | None = None) -> None:
        self._placements = placements
        self.size = at_once or len(placements)

    @property
    def placements(self) -> Sequence[Placement]:
        return self._placements[: self.size]

    def with_few_tasks(self, most: int) -> Executor:
        devices = len({placement.device for placement in self._placements})  # Each needs a task of its own.
        return ThreadExecutor(self._placements, min(max(most, devices), self.size))

    def as_completed(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[tuple[int, Result]]:
        finished = in_parallel(lambda numbered: work(numbered[1]), enumerate(tasks), self._placements, self.size)
        for (position, _), result in finished:
            yield position, result


class DaskExecutor(Executor):
    """This executor sends the tasks to a Dask cluster, whose scheduler gives a lost worker's tasks to the others.

    The tasks keep to the caller's deadline. If they have not come back shortly after it, `OutOfTime` is raised.
    """

    remote = True

    def __init__(self, client: DaskClient, model: Model, functions: Sequence[object] = ()) -> None:
        self._client: Any = client
        self._pickler = ModelPickler(model, functions)
        self.size = self._threads()
        try:
            self._pickler.dumps((model, functions))
        except (TypeError, AttributeError, pickle.PicklingError) as error:
            raise InputTypeError(
                f"The model, or a function given with it, cannot be sent to Dask's workers: {error}. Functions may "
                "refer to numbers, arrays and other functions, but not to open files, locks and the like."
            ) from error

    def as_completed(self, work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[tuple[int, Result]]:
        import distributed

        waiting = enumerate(tasks)
        finished = distributed.as_completed(loop=self._client.loop)
        running: dict[Any, int] = {}
        try:
            while True:
                self.size = self._threads()  # workers come and go
                room = max(TASKS_PER_THREAD * self.size, FEWEST_TASKS) - len(running)
                for position, task in itertools.islice(waiting, max(room, 0)):
                    pickled = self._pickler.dumps((work, task, deadline.RemoteDeadline.of_this_call()))
                    future = self._client.submit(_do_pickled_task, pickled, pure=False)
                    running[future] = position
                    finished.add(future)
                if not running:
                    return
                future = _next_in_time(finished)
                result, backends = future.result()
                usage.note(*backends)
                if isinstance(result, deadline.OutOfTime):
                    raise result
                yield running.pop(future), result
        finally:
            with contextlib.suppress(Exception):  # a closed client must not hide the error that brought us here
                self._client.cancel(list(running))

    def _threads(self) -> int:
        return max(sum(self._client.nthreads().values()), 1)


def _next_in_time(finished: Any) -> Any:
    """Return the next future that Dask's `as_completed` yields, but do not wait for it long after the deadline."""
    while deadline.seconds_left() < math.inf and not finished.has_ready():
        if deadline.seconds_left() < -GRACE:
            raise deadline.OutOfTime
        time.sleep(POLLING_INTERVAL)
    return next(finished)


def _do_pickled_task(pickled: bytes) -> tuple[Any, set[str]]:
    """Return the result of a task, and the back ends that took its steps."""
    work, task, callers_deadline = pickle.loads(pickled)
    with jax.enable_x64(True), np.errstate(all="ignore"), usage.recording() as backends, callers_deadline.applied():
        try:
            return work(task), backends
        except deadline.OutOfTime as stop:  # Dask would report it as a failure
            return stop, backends


def checked_executor(
    model: Model, client: Client, devices: Devices, workers: int | None, functions: Sequence[object] = ()
) -> Executor:
    """Return the executor that a user's options ask for."""
    if client is None:
        return ThreadExecutor(worker_placements(devices, workers))
    if not all(hasattr(client, name) for name in ("submit", "nthreads", "cancel")):
        raise InputTypeError(
            f"`client` must be a dask.distributed.Client, not {type(client).__name__}. "
            "Wrap a cluster or a scheduler's address: Client(cluster)."
        )
    if client.status in ("closing", "closed"):
        raise InputValueError("The Dask client is closed. Make a new one.")
    if devices is not None or workers is not None:
        raise InputValueError(
            "With `client`, the cluster sets the workers and their devices. Drop `devices` and `workers`."
        )
    return DaskExecutor(client, model, functions)
