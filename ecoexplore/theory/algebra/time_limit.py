"""Run algebra within a budget of processor time, in a child process, which is all that can be stopped at any moment.

The budget counts only the time for which the child runs, so what is found does not depend on the machine's load. The
deadline of an enclosing call, such as a report's, is in wall time and holds as well.
"""

import contextlib
import math
import numbers
import pickle
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ecoexplore.engine.process import deadline
from ecoexplore.engine.process.child import ChildProcess
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.theory.algebra import child_process
from ecoexplore.theory.algebra.child_process import HAS_PROCESSOR_TIMER, Reply

# A week, in seconds. The system's timers overflow somewhere beyond this.
MAX_TIME_LIMIT = 7 * 24 * 3600
# One attempt may use this fraction of the time that is left, so that a hard one leaves some for those after it.
ATTEMPT_FRACTION = 0.4
# The parent waits for a reply this many seconds at a time, between which it can be interrupted.
WAIT = 0.1
NO_TIME_LEFT = "no time was left"
INTERRUPTED = "the time limit of the whole call was reached"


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
        self._child: ChildProcess | None = None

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
        while self._child is not None and not self._must_stop():
            if time.monotonic() >= wall_end:
                return self._out_of_time(value, allowed)
            try:
                kind, content = self._child.receive(WAIT)
            except queue.Empty:
                continue
            except EOFError:
                return self._after_loss(self._child, value, allowed)
            if kind is Reply.STARTED:
                self.seconds_left, allowed = content
                if allowed <= 0:
                    return self._out_of_time(None, 0.0)
                if not HAS_PROCESSOR_TIMER:
                    wall_end = time.monotonic() + allowed
            elif kind is Reply.VALUE:
                value = content
            else:
                self.seconds_left -= content.seconds
                return TimedResult(value, content.error)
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

    def _after_loss(self, child: ChildProcess, value: Any, allowed: float) -> TimedResult:
        """Return the result of an attempt whose child has gone, as it does once it has used up its processor time."""
        if HAS_PROCESSOR_TIMER and child.exit_status() == -signal.SIGPROF:
            return self._out_of_time(value, allowed)
        self._stop()
        return TimedResult(value, "the process that does the algebra ended unexpectedly")

    def _send(self, task: bytes) -> None:
        """Send a pickled task, after starting a child if there is none."""
        if self._child is None:
            # SymPy's answers can depend on the order of sets.
            self._child = ChildProcess(child_process.__name__, {"PYTHONHASHSEED": "0"})
        self._child.send(task)

    def _stop(self) -> None:
        if self._child is not None:
            child = self._child
            self._child = None
            child.stop()
