"""The queue of jobs, with this thread or another in the part of a worker."""

import threading
import warnings

import pytest

from ecoexplore.engine.process import deadline
from ecoexplore.reports.jobs import JobQueue, Outcome


def test_without_workers_only_the_job_that_is_needed_is_done_and_only_once():
    jobs, done = JobQueue(), []
    _, second = (jobs.submit(lambda name=name: done.append(name) or name) for name in "ab")
    assert jobs.result(second) == jobs.result(second) == "b"
    assert done == ["b"]


def test_a_job_that_a_worker_gives_up_is_done_here():
    jobs = JobQueue()
    job = jobs.submit(lambda: "here")
    jobs.take_back(jobs.lend(), None)
    assert jobs.result(job) == "here"


def test_a_job_that_is_done_while_waiting_keeps_its_warning_and_error_until_its_turn():
    jobs = JobQueue()

    def other():
        jobs.take_back(lent, Outcome("there", None, []))
        warnings.warn("It is stiff.", stacklevel=1)
        raise ValueError("It has no curves.")

    first, second = jobs.submit(lambda: "here"), jobs.submit(other)
    lent = jobs.lend()
    with warnings.catch_warnings(action="error"):
        assert jobs.result(first) == "there"
    with pytest.warns(UserWarning, match="stiff"), pytest.raises(ValueError, match="no curves"):
        jobs.result(second)


def test_a_worker_is_not_awaited_after_the_deadline():
    jobs = JobQueue()
    job = jobs.submit(deadline.check)
    jobs.lend()
    with deadline.within(0.05):
        assert deadline.attempt(lambda: [jobs.result(job)]) is None


def test_closing_the_queue_releases_a_waiting_worker():
    jobs, lent = JobQueue(), []
    thread = threading.Thread(target=lambda: lent.append(jobs.lend()))
    thread.start()
    jobs.close()
    thread.join(30)
    assert lent == [None]
