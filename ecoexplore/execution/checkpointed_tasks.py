"""The tasks of a verb that puts its result together at the end. With a store, each is saved and need not be redone."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from ecoexplore.engine.process import deadline
from ecoexplore.execution.chunks import chunks, dealt_out
from ecoexplore.execution.executors import Executor, SerialExecutor, keeping_what_is_finished, until_deadline
from ecoexplore.execution.partial_tiles import FIRST_LABELLED_PIECE, FIRST_PIECE, pieces
from ecoexplore.execution.progress import Advance, scaled
from ecoexplore.execution.storage.checkpoints import Checkpoints, NamedArrays
from ecoexplore.model.interface import equations_of
from ecoexplore.results.grids import GridPlan

Task = TypeVar("Task")


class CheckpointedTasks:
    """What `run_with_checkpoints` gives a verb to work with.

    Tasks are numbered in the order in which they are asked for. Each is saved with the cells that it covers, and is
    reused only for those same cells. So if `are_saved`, the verb should divide its cells in a way that does not depend
    on the number of workers, or a call with other workers will compute them all again.

    A task that a time limit cuts short is not saved, and its result is None.

    Attributes:
        executor: The local threads or the cluster.
        advance: Moves the progress bar by a number of cells. `one` and `map` do so for the cells of their tasks.
    """

    def __init__(self, executor: Executor, advance: Advance, checkpoints: Checkpoints | None) -> None:
        self.executor = executor
        self.advance = advance
        self._checkpoints = checkpoints
        self._count = 0

    @property
    def are_saved(self) -> bool:
        """Whether there is a store."""
        return self._checkpoints is not None

    def one(self, cells: np.ndarray, compute: Callable[[Advance], NamedArrays]) -> NamedArrays | None:
        """Return the arrays of one task, which `compute` makes on this thread. It may use the executor itself."""
        return self._map(SerialExecutor(), lambda _, advance: compute(advance), [cells], lambda cells: cells)[0]

    def runs(
        self,
        cells: np.ndarray,
        blank: NamedArrays,
        compute: Callable[[np.ndarray, Advance], NamedArrays],
        is_finished: Callable[[NamedArrays], np.ndarray],
    ) -> NamedArrays:
        """Return the arrays of one task that has a row for each run. If it is cut short, the finished runs are saved.

        Args:
            cells: The cells that the task covers.
            blank: The arrays before any run has been made. They may be written over.
            compute: Returns the arrays of the runs in some rows, on this thread. It reports its progress in runs.
            is_finished: Returns which rows of some arrays are finished.
        """
        number = self._count
        self._count += 1
        # A task that is not finished is saved under other cells, so that nothing can take it for a finished one.
        unfinished_cells = -1 - cells
        arrays = self._load(number, cells) or self._load(number, unfinished_cells) or blank
        finished = is_finished(arrays)
        advance = scaled(self.advance, cells.size / len(finished))
        advance(int(finished.sum()))
        rows = np.flatnonzero(~finished)
        with keeping_what_is_finished():
            for piece in pieces(rows, FIRST_PIECE if finished.any() else FIRST_LABELLED_PIECE):
                for name, values in compute(piece, advance).items():
                    arrays[name][piece] = values
        if self._checkpoints and rows.size:
            self._checkpoints.save(number, cells if is_finished(arrays).all() else unfinished_cells, arrays)
        return arrays

    def _load(self, number: int, cells: np.ndarray) -> NamedArrays | None:
        return self._checkpoints.load(number, cells) if self._checkpoints else None

    def map(
        self,
        work: Callable[[Task, Advance], NamedArrays],
        parts: Sequence[np.ndarray],
        task: Callable[[np.ndarray], Task],
    ) -> list[NamedArrays | None]:
        """Return the arrays of one task for each part, in order. The workers compute the tasks side by side.

        Args:
            work: Returns numeric arrays of any shapes by name, on a worker's thread. It may report cells as they are
                done, through its second argument. It must pickle.
            parts: The flat numbers of each task's cells, in an array of any shape.
            task: Returns the input of `work` for one of those arrays. It is called here, and its result must pickle.
        """
        return self._map(self.executor, work, parts, task)

    def fill(
        self, arrays: NamedArrays, work: Callable[[GridPlan, Advance], NamedArrays], plan: GridPlan, runs: np.ndarray
    ) -> None:
        """Write what `work` returns for those runs of a plan into the arrays, which have a row for each of them.

        The rows of a task that a time limit cuts short are left as they are.
        """
        equations = equations_of(plan.model)
        executor, parts = dealt_out(equations, len(runs), self.executor)
        if self.are_saved:  # Saved tasks must be the same for any number of workers.
            executor = self.executor
            parts = list(chunks(equations, len(runs), executor.placements[:1]))
        for part, found in zip(parts, self._map(executor, work, [runs[part] for part in parts], plan.at_runs)):
            for name, values in (found or {}).items():
                arrays[name][part] = values

    def _map(
        self,
        executor: Executor,
        work: Callable[[Task, Advance], NamedArrays],
        parts: Sequence[np.ndarray],
        task: Callable[[np.ndarray], Task],
    ) -> list[NamedArrays | None]:
        first = self._count
        self._count += len(parts)
        results = {}
        for position, cells in enumerate(parts):
            arrays = self._load(first + position, cells)
            if arrays is not None:
                results[position] = arrays
                self.advance(cells.size)
        missing = [position for position in range(len(parts)) if position not in results]
        tasks = (task(parts[position]) for position in until_deadline(missing))
        sizes = [parts[position].size for position in missing]
        attempt = functools.partial(_attempt, work)
        with keeping_what_is_finished():
            for done, arrays in executor.with_progress(attempt, tasks, sizes, self.advance):
                if arrays is None:
                    continue
                position = missing[done]
                if self._checkpoints:
                    self._checkpoints.save(first + position, parts[position], arrays)
                results[position] = arrays
        return [results.get(position) for position in range(len(parts))]


def _attempt(work: Callable[[Task, Advance], NamedArrays], task: Task, advance: Advance) -> NamedArrays | None:
    return deadline.attempt(lambda: work(task, advance))
