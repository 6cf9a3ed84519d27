"""Compute a report's map while its earlier sections go on.

The map spends most of its time in kernels, which release the interpreter's lock. Continuation and drawing spend theirs
in Python, and would leave all cores but one idle.
"""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait

import xarray as xr

from ecoexplore.engine.process import heartbeat
from ecoexplore.engine.process.workers import POLLING_INTERVAL, Stopped, in_background


@contextlib.contextmanager
def sweeping(sweep: Callable[[], xr.Dataset]) -> Iterator[Callable[[], xr.Dataset]]:
    """Start the sweep, and yield the function that waits for its result. It is stopped when the block ends."""
    is_abandoned = threading.Event()

    def check_wanted() -> None:
        if is_abandoned.is_set():
            raise Stopped

    def run() -> xr.Dataset:
        with heartbeat.listening(check_wanted):
            return sweep()

    def result() -> xr.Dataset:
        while not wait([future], POLLING_INTERVAL).done:  # Waiting in spells lets Ctrl-C through on every platform.
            heartbeat.beat()
        return future.result()

    context = contextvars.copy_context()
    future: Future[xr.Dataset] = in_background(lambda: context.run(run))
    try:
        yield result
    finally:
        is_abandoned.set()
