"""Compile scalar graphs that read and write the rows of several tables in place, with the loop in `records.ll`."""

import array
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecoexplore.engine.backends.llvm import emitting
from ecoexplore.engine.backends.llvm.linking import Linked, address_of, compiled, object_code
from ecoexplore.engine.backends.llvm.programs import linked_code
from ecoexplore.engine.backends.scalar.graph import Graph
from ecoexplore.engine.process.workers import parallel_for, usable_cores

# Many graphs depend only on the number of states, so models share their code. This many are kept for that.
SHARED_PROGRAMS = 256
# Idle workers help with a phase in blocks of this many runs, which take a millisecond or two.
BLOCK_RUNS = 2**12


class Place(NamedTuple):
    """One number of a run."""

    table: int
    column: int


class Phase(NamedTuple):
    """A graph with the places of its numbers. Every read comes before the first write."""

    graph: Graph
    reads: list[Place]  # in the order of the graph's inputs
    writes: dict[Place, int]  # the node of each, which is a float
    again: int  # While this node is not zero, the phase is repeated. It must then leave other runs as they are.


@functools.cache
def _loop() -> Linked:
    return linked_code("records", lambda: object_code("records", ""))


@functools.lru_cache(SHARED_PROGRAMS)
def _linked_functions(text: str) -> Linked:
    # These functions run once for each window and not for each step, so compiling them quickly matters more.
    return linked_code(text, lambda: compiled(text + emitting.declarations(text), optimises=False))


def addresses(tables: Sequence[tuple[np.ndarray, np.ndarray | None]]) -> array.array:
    """Return what machine code is told of each table and its rows, which are None for all of them in order.

    The caller vouches that the rows are in range, and keeps the arrays alive.
    """
    numbers: list[int] = []
    for table, rows in tables:
        if table.dtype != np.float64 or not (rows is None or rows.dtype == np.int64):
            raise TypeError("A kernel needs float64 tables and int64 rows.")
        numbers += (address_of(table), table.shape[1], 0 if rows is None else address_of(rows))
    return array.array("q", numbers)


def _from_run(tables: array.array, first: int) -> array.array:
    """Return the `addresses` of the same tables without the runs before that one."""
    numbers: list[int] = []
    for table, width, rows in zip(tables[::3], tables[1::3], tables[2::3]):
        skipped = first * tables.itemsize  # A number of a table has the size of a row's index.
        numbers += (table, width, rows + skipped) if rows else (table + skipped * width, width, 0)
    return array.array("q", numbers)


class CompiledPhases:
    """The machine code of some phases that work on the same list of tables."""

    def __init__(self, phases: Sequence[Phase], tables: int) -> None:
        texts = []
        plans = []
        for number, phase in enumerate(phases):
            # A number that is only copied stays at the position to which it was read.
            positions = {phase.graph.input(position): position for position in range(len(phase.reads))}
            computed = dict.fromkeys(node for node in (*phase.writes.values(), phase.again) if node not in positions)
            results = dict(enumerate(computed, len(positions)))
            positions |= {node: position for position, node in results.items()}
            text = emitting.function(f"phase{number}", phase.graph, results)
            texts.append(text.replace("define internal", "define", 1))
            reads = [(*place, position) for position, place in enumerate(phase.reads)]
            writes = [(*place, positions[node]) for place, node in sorted(phase.writes.items())]
            head = (len(positions), tables, len(reads), len(writes), positions[phase.again])
            plans.append([*head, *itertools.chain(*reads, *writes)])
        self._code = _linked_functions("".join(texts))
        self._plans = [array.array("q", [self._code.address(f"phase{k}"), *plan]) for k, plan in enumerate(plans)]

    def run(self, phase: int, tables: array.array, runs: int) -> None:
        """Apply one phase to that many runs, in tables whose `addresses` are given."""
        plan = self._plans[phase].buffer_info()[0]
        if runs < 2 * BLOCK_RUNS or usable_cores() == 1:
            _loop().call_at(plan, tables.buffer_info()[0], runs)
            return

        def run_blocks(firsts: np.ndarray) -> None:
            for first in firsts.tolist():
                shifted = _from_run(tables, first)
                _loop().call_at(plan, shifted.buffer_info()[0], min(BLOCK_RUNS, runs - first))

        parallel_for(run_blocks, np.arange(0, runs, BLOCK_RUNS), 1, runs)
