"""The host's side of the loop: lay runs out in a table, hand it to the kernels, and choose each run's solver."""

import functools
import hashlib
import inspect
import math
import sys
from collections.abc import Callable
from importlib import metadata
from typing import Any

import numpy as np

from ecoexplore.engine import blocks, charts, indexing, lanes, lanewise, steppers
from ecoexplore.engine.batch import smallest
from ecoexplore.engine.charts import ABSENT, TINY, Chart, vanishing
from ecoexplore.engine.kernels import kernel
from ecoexplore.engine.lanes import Observer, Stop, Variant
from ecoexplore.engine.motion import Motion
from ecoexplore.engine.native import programs
from ecoexplore.engine.stiffness import should_be_implicit
from ecoexplore.engine.workers import check_interrupt
from ecoexplore.model.equations import Equations

# Steps between two looks at a run's stiffness, under an explicit and under an implicit solver.
EXPLICIT_BURST, IMPLICIT_BURST = 1024, 128
LONGEST_BURST = 2**14  # steps times states, to which the first doubles; Ctrl-C waits for a burst
CALL_NUMBERS = 2**28  # steps times the width of the table, in one call of machine code: about a tenth of a second

Notes = dict[str, np.ndarray]
Stepping = Callable[[np.ndarray, np.ndarray], None]


@functools.cache
def _source_hash(observer: Observer) -> str:
    own = [sys.modules[base.__module__] for base in type(observer).__mro__[:-1]]
    text = "".join(map(inspect.getsource, [blocks, charts, indexing, lanes, lanewise, steppers, *own]))
    return hashlib.sha256(f"{text}{metadata.version('diffrax')}".encode()).hexdigest()


def _identity(equations: Equations, variant: Variant) -> str:
    """All that a kernel depends on, so that it can be found on disk without being traced."""
    tableau = getattr(variant.solver, "tableau", None)  # a user's own solver may change under its name
    return f"{equations.fingerprint}{variant!r}{tableau!r}{_source_hash(variant.observer)}"


def _native(equations: Equations, variant: Variant) -> Stepping:
    def bound(action: Callable[..., steppers.Arrays]) -> Callable[[steppers.Arrays], steppers.Arrays]:
        return lambda lane: action(
            Chart(equations, variant.log), steppers.method(variant.solver, variant.stiff, True), variant.observer, lane
        )

    carried, identity = lanes.carried(variant.observer), _identity(equations, variant)
    run = programs.stepping(bound(lanes.begin), bound(lanes.step), variant.shapes, carried, identity)
    columns = dict(zip(dict(variant.shapes), np.cumsum([0, *(math.prod(shape) for _, shape in variant.shapes)])))

    def burst(table: np.ndarray, rows: np.ndarray) -> None:
        longest = (table[rows, columns["pause"]] - table[rows, columns["steps"]]).max()
        size = max(int(CALL_NUMBERS / (longest * table.shape[1])), 8)
        for first in range(0, len(rows), size):
            check_interrupt()
            run(table, rows[first : first + size])

    return burst


def _stepping(equations: Equations, variant: Variant) -> Stepping:
    """A function `(table, rows)` that advances those rows in place, until some or all of them stand still."""
    return kernel(
        equations,
        variant,
        lambda: _native(equations, variant),
        lambda: blocks.stepping(equations, variant, _identity(equations, variant)),
    )


def advance(
    equations: Equations,
    solver: Any,
    motion: Motion,
    end: np.ndarray | float,
    limit: np.ndarray | float,
    observer: Observer | None = None,
    notes: Notes | None = None,
) -> tuple[np.ndarray, Notes]:
    """Move each run to its `end`, or for `limit` steps, or until it cannot go on. Changes `motion`.

    `notes` are the observer's entries, with runs along the first axis. Returns each run's `Stop` and all the
    entries as they are afterwards, among them `x_slope`.
    """
    observer, count = observer or Observer(), len(motion)
    given: dict[str, Any] = {**vars(motion), "x": np.maximum(motion.x, ABSENT), "end": end, **(notes or {})}
    given |= {
        "steps": 0,
        "one": 1.0,
        "pause": 0,
        "stop": np.where(motion.t >= end, Stop.ARRIVED, Stop.RUNNING),
    }
    given |= {f"{name}_slope": np.zeros(given[name].shape) for name in observer.integrated}
    names = dict.fromkeys([*lanes.carried(observer), *lanes.FIXED, *(notes or {})])
    shapes = tuple((name, np.shape(given[name])[1:]) for name in names)
    edges = np.cumsum([0, *(math.prod(shape) for _, shape in shapes)])
    table = np.empty((count, edges[-1]))
    lane = {name: table[:, a:b].reshape(count, *shape) for (name, shape), a, b in zip(shapes, edges, edges[1:])}
    for name, view in lane.items():
        view[...] = given[name]
    limits, stop, steps = np.broadcast_to(limit, count), lane["stop"], lane["steps"]
    marks = np.stack([motion.t, np.zeros(count)], axis=1)  # the time and the steps at the last look

    burst = np.where(motion.stiff, IMPLICIT_BURST, EXPLICIT_BURST)
    longest = max(LONGEST_BURST // motion.x.shape[1], EXPLICIT_BURST)
    lane["pause"][:] = np.minimum(burst, limits)
    running = np.flatnonzero(stop == Stop.RUNNING)
    while running.size:
        kinds = 2 * motion.log[running] + motion.stiff[running]
        for kind in np.flatnonzero(np.bincount(kinds)):
            variant = Variant(solver, bool(kind // 2), bool(kind % 2), observer, shapes)
            _stepping(equations, variant)(table, running[kinds == kind])
        paused = running[stop[running] == Stop.PAUSED]
        due = paused[steps[paused] - marks[paused, 1] >= burst[paused]]
        if due.size:
            now = np.stack([lane["t"][due], steps[due]], axis=1)
            spans = now - marks[due]
            here = motion[due]
            here.t, here.x, here.peak = now[:, 0], lane["x"][due], lane["peak"][due]
            motion.stiff[due] = should_be_implicit(equations, here, lane["x_slope"][due], spans[:, 0] / spans[:, 1])
            marks[due], longer = now, np.minimum(2 * burst[due], longest)
            burst[due] = np.where(motion.stiff[due], IMPLICIT_BURST, np.where(here.stiff, EXPLICIT_BURST, longer))
            deep = due[motion.log[due] & (smallest(here.x) < TINY)]
            if deep.size:
                gone = vanishing(equations, lane["x"][deep], motion.p[deep], lane["t"][deep])
                lane["x"][deep] = np.where(gone, ABSENT, lane["x"][deep])
                lane["x_slope"][deep] = np.where(gone, 0.0, lane["x_slope"][deep])
        paused = paused[steps[paused] < limits[paused]]
        lane["pause"][paused] = np.minimum(steps[paused] + burst[paused], limits[paused])
        stop[paused] = Stop.RUNNING
        running = running[stop[running] == Stop.RUNNING]
    motion.t, motion.h, motion.floor, motion.peak = (lane[name].copy() for name in ("t", "h", "floor", "peak"))
    motion.x = np.where(lane["x"] <= ABSENT, -np.inf, lane["x"])
    motion.steps = motion.steps + steps.astype(int)
    return stop.astype(np.int8), lane
