"""The thread that computes for one page, and drops work that the page no longer wants.

A request is a list of steps, the most urgent first, and it replaces the last request. The thread always works on the
first step that has no outcome yet. There is no queue, and each slot keeps one outcome, so nothing can pile up.

A step is stopped as a deadline stops it: at the next call of a kernel, on whichever thread that is.
"""

import logging
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from ecoexplore.engine.process import heartbeat
from ecoexplore.errors import InputError

_logger = logging.getLogger(__name__)


class Superseded(BaseException):
    """This ends a step that is no longer wanted. It is no `Exception`, so that nothing takes it for a failure."""


class Step(NamedTuple):
    """One piece of work."""

    slot: Hashable  # where its outcome is kept, in place of an earlier one
    key: Hashable  # all that its outcome depends on
    words: str  # what it computes, such as "the bifurcation curves"
    work: Callable[[], Any]
    grace: float = 0.0  # it is not stopped for a newer request until it has run for this many seconds


class StepOutcome(NamedTuple):
    """What a step returned, or why it failed."""

    key: Hashable
    value: Any = None
    error: str = ""


def error_words(error: Exception) -> str:
    """Return an error as the page shows it. One that is not marked as the user's mistake is also logged."""
    if isinstance(error, InputError):
        return str(error)
    _logger.error("The explorer met an error.", exc_info=error)
    return f"{type(error).__name__}: {error}"


class Worker:
    """A thread that works through the latest request."""

    def __init__(self) -> None:
        self._steps: Sequence[Step] = ()
        self._outcomes: dict[Hashable, StepOutcome] = {}
        self._changed = threading.Condition()
        self._is_closed = False
        self._thread = threading.Thread(target=self._run, name="ecoexplore-explorer", daemon=True)
        self._thread.start()

    def request(self, steps: Sequence[Step]) -> None:
        """Make these the steps to be done."""
        with self._changed:
            self._steps = steps
            self._changed.notify()

    def pending(self) -> Step | None:
        """Return the first step of the latest request that has no outcome, or None if all are done."""
        return next((step for step in self._steps if self.outcome(step.slot, step.key) is None), None)

    def latest(self, slot: Hashable) -> StepOutcome | None:
        """Return the last outcome in a slot, which may be that of an older request."""
        return self._outcomes.get(slot)

    def outcome(self, slot: Hashable, key: Hashable) -> StepOutcome | None:
        """Return the outcome in a slot if it has that key."""
        outcome = self.latest(slot)
        return outcome if outcome is not None and outcome.key == key else None

    def close(self) -> None:
        """Stop the present step at its next call of a kernel, and end the thread."""
        with self._changed:
            self._is_closed = True
            self._changed.notify()

    def join(self) -> None:
        """Wait for the thread to end, after `close`."""
        self._thread.join()

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._is_closed or self.pending() is not None)
                step = self.pending()
            if self._is_closed or step is None:
                return
            self._attempt(step)

    def _attempt(self, step: Step) -> None:
        """Do a step and keep its outcome, unless it is superseded first."""
        end_of_grace = time.monotonic() + step.grace

        def check() -> None:
            wanted = self.pending()
            is_wanted = wanted is not None and (wanted.slot, wanted.key) == (step.slot, step.key)
            if self._is_closed or (not is_wanted and time.monotonic() >= end_of_grace):
                raise Superseded

        try:
            with heartbeat.listening(check):
                self._outcomes[step.slot] = StepOutcome(step.key, step.work())
        except Superseded:
            _logger.debug("The explorer dropped %s.", step.words)
        except Exception as error:
            self._outcomes[step.slot] = StepOutcome(step.key, error=error_words(error))
