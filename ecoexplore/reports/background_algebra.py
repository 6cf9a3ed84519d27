"""Run a report's algebra in child processes while its numerical sections go on."""

import contextlib
import contextvars
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from ecoexplore.reports.elements import OUT_OF_TIME, Block, Missing, Paragraph, Pending
from ecoexplore.theory.algebra.time_limit import TimedSubprocess

Result = TypeVar("Result")

MAX_TASKS = 2  # the global checks and the closed forms; each thread only waits for its child process


class BackgroundAlgebra(contextlib.AbstractContextManager["BackgroundAlgebra"]):
    """The algebra that a report has started. Whatever still runs at the end of the `with` block is stopped."""

    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(MAX_TASKS, "ecoexplore-algebra")
        self._processes: list[TimedSubprocess] = []

    def start(
        self,
        what: str,
        derive: Callable[[TimedSubprocess], Result],
        present: Callable[[Result], Iterable[Block]],
        seconds: float,
    ) -> Pending:
        """Start `derive` with that much processor time, and return the block that stands for what `present` makes."""
        process = TimedSubprocess(seconds)
        self._processes.append(process)

        def run() -> Result:
            with process:
                return derive(process)

        future = self._threads.submit(contextvars.copy_context().run, run)  # The context holds the report's deadline.

        def blocks() -> Iterator[Block]:
            yield from present(future.result())
            if process.was_interrupted:
                yield Missing(f"The rest of {what[0].lower()}{what[1:]}", OUT_OF_TIME)
            elif process.ran_out:
                yield Paragraph(
                    f"Some of this algebra did not finish within the budget of {seconds:g} s of processor time. "
                    "The option algebra_time, or --algebra-time on the command line, raises that."
                )

        return Pending(what, blocks, future.done)

    def __exit__(self, *exception: Any) -> None:
        for process in self._processes:
            process.cancel()
        self._threads.shutdown()
