"""Start the worker processes of a report.

A worker takes a second to import what it needs. This module imports none of that, so that the command line can start
the workers before it loads the model.
"""

import contextlib
import os
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any

from ecoexplore.engine.process.child import ChildProcess
from ecoexplore.engine.process.cpu_quota import available_cores
from ecoexplore.option_values import BACKEND_VARIABLE

# Each holds about half a gigabyte. With this many, a report waits mainly for its longest jobs, which are the map's.
MAX_WORKER_PROCESSES = 3
WORKER_MODULE = "ecoexplore.reports.worker_processes"
# Workers keep off the GPU. A cluster's card may admit only one process, which should be the report's own.
WORKER_ENVIRONMENT = {"JAX_PLATFORMS": "cpu", "CUDA_VISIBLE_DEVICES": ""}
SECTIONS_OF_MANY_JOBS = {"parameters", "map", "regimes"}

_launched: ContextVar[list[ChildProcess] | None] = ContextVar("launched_workers", default=None)


def worker_count(options: Mapping[str, Any]) -> int:
    """Return the number of processes beside the report's own, given the options of `report` that the user has set.

    There are none if those say where to compute, or choose only sections that have no work to share.
    """
    backend = options.get("backend") or os.environ.get(BACKEND_VARIABLE)
    if "workers" in options or "devices" in options or backend == "cuda":
        return 0
    if options.get("sections") and SECTIONS_OF_MANY_JOBS.isdisjoint(options["sections"]):
        return 0
    return min(available_cores() - 1, MAX_WORKER_PROCESSES)


@contextlib.contextmanager
def launched_workers(options: Mapping[str, Any]) -> Iterator[list[ChildProcess]]:
    """Yield the workers for one report with these options, and stop them afterwards. An inner block gets the same."""
    children = _launched.get()
    if children is not None:
        yield children
        return
    children = []
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # The report needs no worker, if the system will start no more processes.
            for _ in range(worker_count(options)):
                children.append(ChildProcess(WORKER_MODULE, WORKER_ENVIRONMENT))
                stack.callback(children[-1].stop)
        token = _launched.set(children)
        stack.callback(_launched.reset, token)
        yield children
