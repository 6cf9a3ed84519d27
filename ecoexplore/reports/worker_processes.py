"""The processes that take a report's jobs: how the report serves them, and their own program.

Each worker is sent a copy of the report's `Study` once. A job refers to the study, and is pickled without it.

Each message to a worker is a pickle within a pickle. The thread that watches the pipe opens only the outer one, since
the inner one imports modules and needs the study.
"""

import contextlib
import importlib
import io
import os
import pickle
import queue
import sys
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib as mpl
from matplotlib import font_manager

from ecoexplore.engine.process.child import ChildProcess, connect_to_parent, read_until_closed
from ecoexplore.execution.pickling import ModelPickler
from ecoexplore.reports.jobs import outcome_of
from ecoexplore.reports.study import Study
from ecoexplore.reports.worker_launch import launched_workers

# Most jobs need these. A worker imports them while it waits for the parent to load the model.
SLOW_IMPORTS = ("diffrax", "scipy.stats", "ecoexplore.theory.boundaries", "ecoexplore.reports.sections.each_regime")


class _Style(NamedTuple):
    """What the user may have changed in matplotlib, and a worker's figures must share."""

    settings: dict[Any, Any]
    fonts: list[font_manager.FontEntry]

    @classmethod
    def of_this_process(cls) -> "_Style":
        # Reading the setting "backend" would import pyplot, and the figures are drawn off screen.
        settings = {key: mpl.rcParams[key] for key in mpl.rcParams if key != "backend"}
        return cls(settings, font_manager.fontManager.ttflist)

    def apply(self) -> None:
        mpl.rcParams.update(self.settings)
        font_manager.fontManager.ttflist = self.fonts


@contextlib.contextmanager
def taking_jobs(study: Study) -> Iterator[None]:
    """Let worker processes take the study's jobs within this block."""
    options = study.options | {"sections": study.sections}
    with launched_workers(options) as children, contextlib.closing(study.jobs):
        first_message = _pickled_study(study) if children else None
        for child in children:
            if first_message is None:
                child.stop()
            else:
                threading.Thread(target=_feed, args=(child, study, first_message), daemon=True).start()
        yield


def _pickled_study(study: Study) -> bytes | None:
    """Return what a worker must know before its first job, or None if the model cannot be pickled."""
    try:
        return ModelPickler(study.model).dumps((_Style.of_this_process(), study))
    except Exception:  # Its functions may refer to anything, such as an open file, and each thing has its own error.
        return None


def _feed(child: ChildProcess, study: Study, first_message: bytes) -> None:
    """Give a worker one job after another, from when it is ready until it has gone or the queue is closed."""
    with contextlib.suppress(EOFError):
        child.send(pickle.dumps(first_message))
        child.receive()
        while job := study.jobs.lend():
            outcome = None
            try:
                message = io.BytesIO()
                _JobPickler(message, study).dump(job.work)
                child.send(pickle.dumps(message.getvalue()))
                outcome = child.receive()
            finally:
                study.jobs.take_back(job, outcome)


class _JobPickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, study: Study) -> None:
        super().__init__(file)
        self._study = study

    def persistent_id(self, obj: Any) -> str | None:
        return "study" if obj is self._study else None


class _JobUnpickler(pickle.Unpickler):
    def __init__(self, message: bytes, study: Study) -> None:
        super().__init__(io.BytesIO(message))
        self._study = study

    def persistent_load(self, pid: Any) -> Study:
        return self._study


def serve() -> None:
    """In a worker, do the parent's jobs until it stops this process or has gone."""
    reply = connect_to_parent()
    messages: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(messages,), daemon=True).start()
    for module in SLOW_IMPORTS:
        if messages.empty():
            importlib.import_module(module)
    style, study = pickle.loads(messages.get())
    style.apply()
    reply(None)
    while True:
        outcome = outcome_of(_JobUnpickler(messages.get(), study).load())
        # The parent repeats a job that has raised, since the cause may lie in this process.
        reply(None if outcome.error else outcome)


def _listen(messages: queue.SimpleQueue[bytes]) -> None:
    """Pass on the parent's messages. If the parent is killed its pipe closes, and this process ends even in a job."""
    read_until_closed(sys.stdin.buffer, messages)
    os._exit(0)
