"""The pieces of a report that can be computed ahead of their turn, by whichever process is free.

Most of a report's time is spent in Python, on continuation and drawing, so threads would not share it out. Worker
processes take the jobs in the order of their submission. The report's own process does a job itself if no worker has
taken it by the time that it is needed, or if the worker fails. So no result depends on there being a worker.
"""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from ecoexplore.engine.process import deadline, heartbeat
from ecoexplore.engine.process.workers import POLLING_INTERVAL

Result = TypeVar("Result")


@contextlib.contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Yield a list that holds, after the block, each distinct message of the plain `UserWarning`s within it."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield messages
    messages += dict.fromkeys(str(warning.message) for warning in caught if warning.category is UserWarning)


class Outcome(NamedTuple):
    """How a job has ended."""

    value: Any
    error: Exception | None
    warnings: list[str]


def outcome_of(work: Callable[[], Any]) -> Outcome:
    """Do a job's work, and keep its error and its warnings for the part of the report that asks for the result."""
    value = None
    error = None
    with collecting_warnings() as messages:
        try:
            value = work()
        except Exception as failure:
            error = failure
    return Outcome(value, error, messages)


@dataclass(eq=False)
class Job(Generic[Result]):
    """Work that was submitted to a `JobQueue`."""

    work: Callable[[], Result]
    outcome: Outcome | None = None
    is_with_worker: bool = False


class JobQueue:
    """The jobs of one report. Its own thread submits them and asks for results, and one thread serves each worker."""

    def __init__(self) -> None:
        self._waiting: list[Job[Any]] = []
        self._changed = threading.Condition()
        self._is_closed = False

    def submit(self, work: Callable[[], Result]) -> Job[Result]:
        """Offer work to the workers. It must use no result of another job, and be fit for pickling."""
        job = Job(work)
        with self._changed:
            self._waiting.append(job)
            self._changed.notify_all()
        return job

    def result(self, job: Job[Result]) -> Result:
        """Return the job's value or raise its error, after giving its warnings.

        While a worker has the job, this thread does others. Once the deadline has passed it waits no longer, and tries
        the job itself, which then ends as any work does that is out of time.
        """
        while job.outcome is None:
            chosen = self._next_for_this_thread(job)
            if chosen is None:
                heartbeat.beat()
            else:
                chosen.outcome = outcome_of(chosen.work)
        for message in job.outcome.warnings:
            warnings.warn(message, stacklevel=2)
        if job.outcome.error is not None:
            raise job.outcome.error
        return job.outcome.value

    def _next_for_this_thread(self, needed: Job[Any]) -> Job[Any] | None:
        """Take the needed job if it is free, or else the first that waits. Without either, wait for a moment."""
        with self._changed:
            if needed.outcome is not None:
                return None
            if not needed.is_with_worker or deadline.has_passed():
                if needed in self._waiting:
                    self._waiting.remove(needed)
                return needed
            if self._waiting:
                return self._waiting.pop(0)
            self._changed.wait(POLLING_INTERVAL)  # Waiting in spells lets Ctrl-C through on every platform.
            return None

    def lend(self) -> Job[Any] | None:
        """Wait for a job to give to a worker. Return None once the queue is closed."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._is_closed)
            if self._is_closed:
                return None
            job = self._waiting.pop(0)
            job.is_with_worker = True
            return job

    def take_back(self, job: Job[Any], outcome: Outcome | None) -> None:
        """Note how a worker's job has ended. With no outcome, the report's own process will do it when it is needed."""
        with self._changed:
            job.outcome = job.outcome or outcome
            job.is_with_worker = False
            self._changed.notify_all()

    def close(self) -> None:
        """Lend no more jobs."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
