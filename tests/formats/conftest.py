import shutil
import subprocess

import jax
import numpy as np
import pytest

import ecoexplore as eco
from ecoexplore.model.interface import equations_of, parameter_vector


@pytest.fixture
def load(tmp_path):
    """Load text or bytes as a file of that name."""

    def load(content, name, **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return eco.load_model(tmp_path / name, **options)

    return load


@pytest.fixture
def rates():
    """A model's rates, by default at time 0 and its start."""

    def rates(model, t=0.0, y=None):
        with jax.enable_x64(True):
            y = model.initial if y is None else np.asarray(y, float)
            return np.asarray(equations_of(model).rate(np.float64(t), y, parameter_vector(model)))

    return rates


def _of_event(model, number, part, *arguments):
    with jax.enable_x64(True):
        function = getattr(equations_of(model).events[number], part)
        arrays = [np.asarray(argument, float) for argument in arguments]
        return function and np.asarray(function(*arrays, parameter_vector(model))).tolist()


@pytest.fixture
def jump():
    """The states after the action of one of a model's events."""
    return lambda model, y, number=0, t=0.0: _of_event(model, number, "action", t, y)


@pytest.fixture
def guard():
    """The value of an event's `when`."""
    return lambda model, y, number=0, t=0.0: _of_event(model, number, "guard", t, y)


@pytest.fixture
def event_times():
    """The times of an event, or None if it has a guard."""
    return lambda model, number=0: _of_event(model, number, "times")


@pytest.fixture
def xppaut(tmp_path):
    """XPPAUT's own output for a file's text: the time, the states, then the aux quantities."""
    if not shutil.which("xppaut"):
        pytest.skip("XPPAUT is not installed")

    def run(text):
        (tmp_path / "run.ode").write_text(text, encoding="utf-8")
        command = ["xppaut", "run.ode", "-silent"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL, timeout=60)
        assert (tmp_path / "output.dat").exists(), done.stdout[-500:]
        return np.loadtxt(tmp_path / "output.dat", ndmin=2)

    return run
