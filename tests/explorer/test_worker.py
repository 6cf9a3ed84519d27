import threading
import time

import numpy as np
import pytest

import ecoexplore as eco
from ecoexplore.engine.backends.kernels import cached
from ecoexplore.engine.process import heartbeat
from ecoexplore.engine.process.placement import worker_placements
from ecoexplore.engine.process.workers import check_interrupt, in_parallel
from ecoexplore.explorer.worker import Step, Worker
from ecoexplore.model.interface import equations_of

PATIENCE = 600


@pytest.fixture
def worker():
    running = Worker()
    yield running
    running.close()
    running.join()


def finish(worker):
    end = time.monotonic() + PATIENCE
    while worker.pending() is not None:
        assert time.monotonic() < end
        time.sleep(0.005)


def endless(started):
    """Return work that goes on as a sweep does, on threads that check before each kernel, until it is stopped."""

    def spin(_):
        started.set()
        while True:
            check_interrupt()
            time.sleep(0.001)

    return lambda: list(in_parallel(spin, [None], worker_placements(None, 1)))


def test_a_newer_request_stops_an_older_one(worker):
    started = threading.Event()
    worker.request([Step("map", "old", "", endless(started))])
    assert started.wait(PATIENCE)
    worker.request([Step("map", "new", "", lambda: 7)])
    finish(worker)
    assert worker.latest("map") == ("new", 7, "")


def test_closing_stops_the_work():
    worker = Worker()
    started = threading.Event()
    worker.request([Step("map", 0, "", endless(started), grace=np.inf)])
    assert started.wait(PATIENCE)
    worker.close()
    worker.join()
    assert worker.latest("map") is None


@pytest.mark.parametrize(("key", "grace"), [("old", 0), ("new", np.inf)], ids=["still wanted", "within its grace"])
def test_a_step_that_may_finish_is_done_once_and_the_requests_in_between_never(worker, key, grace):
    started = threading.Event()
    released = threading.Event()
    done = []

    def slow():
        started.set()
        released.wait(PATIENCE)
        check_interrupt()
        done.append("first")

    worker.request([Step("map", "old", "", slow, grace)])
    assert started.wait(PATIENCE)
    for number in range(1000):
        worker.request(
            [Step("map", key, "", dict), Step("cell", number, "", lambda number=number: done.append(number))]
        )
    released.set()
    finish(worker)
    assert done == ["first", 999]


def test_a_failure_is_an_outcome_and_the_next_step_runs(worker):
    worker.request([Step("a", 0, "", lambda: eco.load_model("sair")), Step("b", 0, "", lambda: 1 / 0)])
    finish(worker)
    assert "Did you mean 'seir'" in worker.latest("a").error
    assert worker.latest("b").error == "ZeroDivisionError: division by zero"


def test_building_a_kernel_counts_as_compiling():
    model = eco.from_equations("x' = -x", initial={"x": 1})
    assert cached(equations_of(model), ("probe",), lambda: [heartbeat.is_compiling()]) == [True]
