import threading

from ecoexplore.engine.process.workers import check_interrupt
from ecoexplore.reports.background_sweep import sweeping


def test_a_sweep_that_nobody_waits_for_stops_at_its_next_kernel():
    is_abandoned = threading.Event()
    has_ended = threading.Event()
    kernels = []

    def sweep():
        try:
            is_abandoned.wait()
            check_interrupt()
            kernels.append("called")
        finally:
            has_ended.set()

    with sweeping(sweep):
        pass
    is_abandoned.set()
    has_ended.wait()
    assert not kernels
