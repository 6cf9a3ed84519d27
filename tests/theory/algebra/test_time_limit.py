import itertools
import os
import sys
import threading
import time

import pytest

from ecoexplore.engine.process import deadline
from ecoexplore.theory.algebra.time_limit import INTERRUPTED, TimedSubprocess, checked_time_limit


def endless():
    yield os.getpid()
    yield pow(9, 9**9)  # one call into C, which no signal or trace function can interrupt


def waiting(seconds):
    time.sleep(seconds)  # like a process that a loaded machine does not run, it uses no processor time
    yield "done"


def failing():
    print("noise on the standard output", flush=True)
    yield 1
    raise NotImplementedError("beyond me")


def crashing():
    yield 1
    os._exit(1)


@pytest.fixture(autouse=True)
def _importable_by_the_child(monkeypatch):
    monkeypatch.syspath_prepend(os.path.dirname(__file__))
    monkeypatch.setitem(sys.modules, "test_time_limit", sys.modules[__name__])
    for function in (endless, waiting, failing, crashing):
        monkeypatch.setattr(function, "__module__", "test_time_limit")


def test_an_endless_attempt_is_stopped_from_another_thread_and_keeps_its_last_answer():
    outcomes = []

    def work():
        with TimedSubprocess(3600) as calculator:
            calculator.attempt(failing)  # the imports are done before the budget below is set
            calculator.seconds_left = 0.3
            outcomes.extend([calculator.attempt(endless, last=True), calculator.attempt(endless)])

    thread = threading.Thread(target=work)
    thread.start()
    thread.join()
    (child, why), late = outcomes
    assert why.startswith("out of time")
    assert late == (None, "no time was left")
    with pytest.raises(ProcessLookupError):
        os.kill(child, 0)


def test_waiting_does_not_spend_the_budget_but_the_deadline_of_the_call_ends_it(monkeypatch):
    with TimedSubprocess(3600) as calculator:
        calculator.attempt(failing)
        calculator.seconds_left = 0.3
        assert calculator.attempt(waiting, 0.6) == ("done", "")
        monkeypatch.setattr(deadline, "now", itertools.count().__next__)  # each look at the clock takes a second
        with deadline.within(3):
            assert calculator.attempt(waiting, 3600) == (None, INTERRUPTED)
        assert calculator.was_interrupted
        assert not calculator.ran_out


def test_an_error_or_a_crash_ends_one_attempt_only():
    with TimedSubprocess(3600) as calculator:
        assert calculator.attempt(crashing) == (1, "the process that does the algebra ended unexpectedly")
        assert calculator.attempt(failing) == (1, "NotImplementedError: beyond me")


@pytest.mark.parametrize("seconds", [0, -1, float("nan"), float("inf"), "10", None, True])
def test_a_time_limit_is_a_positive_number(seconds):
    with pytest.raises((TypeError, ValueError), match="time_limit"):
        checked_time_limit(seconds)
