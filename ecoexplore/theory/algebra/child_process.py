"""The program of the child process that does the algebra, and its messages. `time_limit.py` is the parent's side.

The child imports SymPy but not JAX.
"""

import contextlib
import enum
import faulthandler
import pickle
import signal
import sys
import time
from typing import NamedTuple

from ecoexplore.engine.process.child import connect_to_parent

# The system can end a process that has used up its processor time, even within one long call into C. Windows cannot.
HAS_PROCESSOR_TIMER = hasattr(signal, "setitimer")
# Without that timer, a child whose parent was killed ends itself this many seconds after its limit.
ORPHAN_GRACE = 5.0


class Reply(enum.Enum):
    """The kinds of message about a task. Each comes in a pair with its content."""

    STARTED = enum.auto()  # The child has imported what it needs. The content is an `Allowance`.
    VALUE = enum.auto()  # The content is what the task has yielded.
    FINISHED = enum.auto()  # The content is an `Ending`.


class Allowance(NamedTuple):
    """The seconds of processor time that are left of the budget when a task starts, and those that it may use."""

    left: float
    allowed: float


class Ending(NamedTuple):
    """How a task has ended."""

    error: str  # is empty if there was none
    seconds: float  # of processor time that it has used


def _end_after(seconds: float) -> None:
    """Have this process ended once it has used that much more processor time. Zero cancels that."""
    if HAS_PROCESSOR_TIMER:
        signal.setitimer(signal.ITIMER_PROF, seconds)
    elif seconds:
        faulthandler.dump_traceback_later(seconds + ORPHAN_GRACE, exit=True)
    else:
        faulthandler.cancel_dump_traceback_later()


def serve() -> None:
    """Answer tasks until the parent closes the pipe."""
    reply = connect_to_parent()
    if HAS_PROCESSOR_TIMER:  # The parent may have ignored or blocked the timer's signal, which a child inherits.
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGPROF])
    charged = 0.0  # the processor time that the parent has been told of
    with contextlib.suppress(EOFError):
        while True:
            steps, arguments, budget, fraction = pickle.load(sys.stdin.buffer)
            # The imports are charged to the whole budget, and not to one task.
            started = time.process_time()
            left = budget - (started - charged)
            reply((Reply.STARTED, Allowance(left, fraction * left)))
            if left <= 0:
                return
            _end_after(fraction * left)
            error = ""
            try:
                for value in steps(*arguments):
                    reply((Reply.VALUE, value))
            except Exception as failure:  # SymPy has many ways to say that a problem is beyond it.
                error = f"{type(failure).__name__}: {' '.join(str(failure).split()):.200}"
            _end_after(0)
            charged = time.process_time()
            reply((Reply.FINISHED, Ending(error, charged - started)))
