"""Run algebra within a budget of processor time, in a child process, which is all that can be stopped at any moment.

The budget counts only the time for which the child runs, so what is found does not depend on the machine's load. The
deadline of an enclosing call, such as a report's, is in wall time and holds as well.

The child is a fresh interpreter. It is neither forked, which is unsafe once JAX has threads, nor started by
`multiprocessing`, which would run the user's script again.
"""

import contextlib
import math
import numbers
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

from ecoexplore.engine.process import deadline
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.theory.algebra import child_process
from ecoexplore.theory.algebra.child_process import HAS_PROCESSOR_TIMER, Reply

# A week, in seconds. The system's timers overflow somewhere beyond this.
MAX_TIME_LIMIT = 7 * 24 * 3600
# One attempt may use this fraction of the time that is left, so that a hard one leaves some for those after it.
ATTEMPT_FRACTION = 0.4
# The parent waits for a reply this many seconds at a time, between which it can be interrupted.
WAIT = 0.1
# A child that has closed its pipe ends at once. It is given this many seconds, so that we learn why it has ended.
EXIT_WAIT = 5.0
NO_TIME_LEFT = "no time was left"
INTERRUPTED = "the time limit of the whole call was reached"
_CHILD_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; import {child_process.__name__} as child; child.serve()"


class TimedResult(NamedTuple):
    """The outcome of one attempt."""

    value: Any  # the last thing that it yielded, or None
    gave_up: str  # why it gave up, or "" if it finished


def checked_time_limit(seconds: Any, option: str = "time_limit") -> float:
    """Check a user's budget for algebra, which is given as that option, and return it in seconds."""
    if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real):
        raise InputTypeError(f"`{option}` must be a number of seconds, not {seconds!r:.60}.")
    if math.isnan(seconds) or not 0 < float(seconds) <= MAX_TIME_LIMIT:
        raise InputValueError(f"`{option}` must be above 0 and at most {MAX_TIME_LIMIT} seconds, not {seconds}.")
    return float(seconds)


class TimedSubprocess(contextlib.AbstractContextManager["TimedSubprocess"]):
    """A child process that runs attempts in turn, all within one budget. It ends with the `with` block.

    Attributes:
        seconds_left: What is left of the budget, in seconds of processor time.
        ran_out: Whether the budget has cut an attempt short.
        was_interrupted: Whether the deadline of the enclosing call or `cancel` has done so.
    """

    def __init__(self, seconds: float) -> None:
        self.seconds_left = seconds
        self.ran_out = False
        self.was_interrupted = False
        self._cancelled = threading.Event()
        self._child: subprocess.Popen[bytes] | None = None
        self._replies: queue.SimpleQueue[tuple[Reply, Any]] = queue.SimpleQueue()

    def attempt(self, steps: Callable[..., Iterator[Any]], *arguments: Any, last: bool = False) -> TimedResult:
        """Run a module-level generator that yields ever better answers, and return the last that arrives in time.

        The `last` attempt may use all the time that is left. A child that runs out of time is ended, and the next
        attempt starts a new one.
        """
        if self.seconds_left <= 0:
            return self._out_of_time(None, 0.0)
        if not self._must_stop():
            self._send(pickle.dumps((steps, arguments, self.seconds_left, 1.0 if last else ATTEMPT_FRACTION)))
        value = None
        allowed = 0.0
        wall_end = math.inf  # is set only where the system cannot limit processor time
        while not self._must_stop():
            if time.monotonic() >= wall_end:
                return self._out_of_time(value, allowed)
            try:
                kind, content = self._replies.get(timeout=WAIT)
            except queue.Empty:
                continue
            if kind is Reply.STARTED:
                self.seconds_left, allowed = content
                if allowed <= 0:
                    return self._out_of_time(None, 0.0)
                if not HAS_PROCESSOR_TIMER:
                    wall_end = time.monotonic() + allowed
            elif kind is Reply.VALUE:
                value = content
            elif kind is Reply.FINISHED:
                self.seconds_left -= content.seconds
                return TimedResult(value, content.error)
            elif self._was_ended_by_timer():
                return self._out_of_time(value, allowed)
            else:
                self._stop()
                return TimedResult(value, "the process that does the algebra ended unexpectedly")
        self._stop()
        self.was_interrupted = True
        return TimedResult(value, INTERRUPTED)

    def cancel(self) -> None:
        """Make the present attempt and all later ones give up. Any thread may call this."""
        self._cancelled.set()

    def __exit__(self, *exception: Any) -> None:
        self._stop()

    def _must_stop(self) -> bool:
        return self._cancelled.is_set() or deadline.has_passed()

    def _out_of_time(self, value: Any, allowed: float) -> TimedResult:
        self._stop()
        self.seconds_left -= allowed
        self.ran_out = True
        return TimedResult(value, f"out of time after {allowed:.2g} s of processor time" if allowed else NO_TIME_LEFT)

    def _was_ended_by_timer(self) -> bool:
        """Return whether the child, whose pipe has closed, has used up the processor time that it was allowed."""
        assert self._child is not None
        with contextlib.suppress(subprocess.TimeoutExpired):
            return HAS_PROCESSOR_TIMER and self._child.wait(EXIT_WAIT) == -signal.SIGPROF
        return False

    def _send(self, task: bytes) -> None:
        """Send a pickled task, after starting a child if there is none."""
        if self._child is None:
            self._replies = queue.SimpleQueue()
            command = [sys.executable, "-c", _CHILD_PROGRAM, *map(str, sys.path)]
            # SymPy's answers can depend on the order of sets, and idle threads of BLAS would spin at our expense.
            environment = {**os.environ, "PYTHONHASHSEED": "0", "OPENBLAS_NUM_THREADS": "1"}
            self._child = subprocess.Popen(
                command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
            )
            threading.Thread(target=_listen, args=(self._child.stdout, self._replies), daemon=True).start()
        # A write blocks for as long as the child does not read.
        threading.Thread(target=child_process.write, args=(self._child.stdin, task), daemon=True).start()

    def _stop(self) -> None:
        if self._child is not None:
            child = self._child
            self._child = None
            child.kill()
            child.wait()
            with contextlib.suppress(OSError):
                child.stdin.close()  # type: ignore[union-attr]


def _listen(pipe: IO[bytes], replies: queue.SimpleQueue[tuple[Reply, Any]]) -> None:
    """Put the child's replies into the queue until its pipe closes."""
    # A child that is killed in the middle of a reply leaves bytes that can raise any error.
    with pipe, contextlib.suppress(Exception):
        while True:
            replies.put(pickle.load(pipe))
    replies.put((Reply.LOST, None))
