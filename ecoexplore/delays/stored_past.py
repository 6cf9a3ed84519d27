"""The recent past of many runs, as one Chebyshev series for each segment of time, and the history before those.

As throughout the engine, `u` means the logarithms of the states in a positive domain, and otherwise the states. A
positive state's series is that of its ratio to a scale of the segment's own, so no size is too small to be stored.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.batch import Batch
from ecoexplore.model.equations import Equations

# Each run has room for this many segments at first, and twice as many whenever one runs out.
FIRST_CAPACITY = 4


@dataclass
class Segments(Batch):
    """One segment for each run, or with a second axis, several."""

    start: np.ndarray
    length: np.ndarray
    log_scale: np.ndarray  # (..., states), which is 0 in the real domain
    series: np.ndarray  # (..., states, terms), in x from -1 at the start to 1 at the end


class StoredPast:
    """The segments of each run in order of time. Its last one may be a guess, which a later one replaces.

    Attributes:
        is_negative: Whether each run has read a negative history in a positive domain.
    """

    def __init__(
        self,
        equations: Equations,
        p: np.ndarray,
        y: np.ndarray,
        start: float,
        memory: np.ndarray,
        terms: int,
        constant_past: np.ndarray | bool,
    ) -> None:
        """Begin with no segment. `memory` is the time to keep, and a run with a `constant_past` has been at `y`."""
        self._equations = equations
        self._p = p
        self._y = y
        self._start = start
        self._memory = memory
        self._constant_past = np.broadcast_to(constant_past, len(y))
        runs, states = y.shape
        shape = (runs, FIRST_CAPACITY)
        self._segments = Segments(
            np.full(shape, np.inf), np.ones(shape), np.zeros((*shape, states)), np.zeros((*shape, states, terms))
        )
        self._count = np.zeros(runs, int)
        self.is_negative = np.zeros(runs, bool)

    def propose(self, rows: np.ndarray, segments: Segments) -> None:
        """Put one segment after the kept ones of each of those runs, in place of any earlier guess."""
        self._segments[rows, self._count[rows]] = segments

    def proposed(self, rows: np.ndarray) -> Segments:
        """Return the segment that was last proposed for each of those runs."""
        return self._segments[rows, self._count[rows]]

    def keep(self, rows: np.ndarray) -> None:
        """Keep the proposed segment of those runs, and make room for the next."""
        self._count[rows] += 1
        capacity = self._segments.start.shape[1]
        full = rows[self._count[rows] == capacity]
        if not full.size:
            return
        start = self._segments.start[full]
        forgotten = (start[:, 1:] < start[:, -1:] - self._memory[full, None]).sum(axis=1)
        moved = np.minimum(np.arange(capacity) + forgotten[:, None], capacity - 1)
        self._segments[full] = self._segments[full[:, None], moved]
        self._count[full] -= forgotten
        if (forgotten < capacity // 4).any():
            self._segments = Segments(
                *(np.concatenate([field, field], axis=1) for field in vars(self._segments).values())
            )
        self._segments.start[np.arange(self._segments.start.shape[1]) >= self._count[:, None]] = np.inf

    def u_at(self, rows: np.ndarray, times: np.ndarray, state: int) -> np.ndarray:
        """Return `u` of one state at the times (rows, times). At the start itself, that is the initial condition."""
        segments = self._segments
        slot = np.maximum((segments.start[rows, None] <= times[..., None]).sum(axis=2) - 1, 0)
        run = rows[:, None]
        x = np.clip(2 * (times - segments.start[run, slot]) / segments.length[run, slot] - 1, -1, 1)
        value = chebyshev.chebval(x, np.moveaxis(segments.series[run, slot, state], 2, 0), tensor=False)
        log_scale = segments.log_scale[run, slot, state]
        is_history = times < self._start
        if is_history.any():
            value[is_history] = self._history(np.broadcast_to(run, times.shape)[is_history], times[is_history], state)
            log_scale[is_history] = 0.0
        return np.log(np.maximum(value, 0.0)) + log_scale if self._equations.positive else value

    def _history(self, runs: np.ndarray, times: np.ndarray, state: int) -> np.ndarray:
        if self._equations.history is None:
            return self._y[runs, state]
        values = batched(self._equations, "history", self._equations.history)(times, self._p[runs])[:, state]
        values = np.where(self._constant_past[runs], self._y[runs, state], values)
        self.is_negative[runs[(values < 0) & self._equations.positive]] = True
        return values
