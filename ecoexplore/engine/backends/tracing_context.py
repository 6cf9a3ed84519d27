"""The settings under which the kernels of a model are traced and unrolled."""

import contextlib
from collections.abc import Iterator

import jax

from ecoexplore.engine.backends.scalar.graph import folding_zeros
from ecoexplore.engine.backends.scalar.zeros import compares_hidden_nan
from ecoexplore.engine.process.placement import host_device
from ecoexplore.model.equations import Equations


@contextlib.contextmanager
def tracing(equations: Equations) -> Iterator[None]:
    """Trace in float64 on the host, and take 0 * x for 0 unless the model could test that product for NaN."""
    functions = [equations.rate, equations.observe, *equations.event_functions()]
    with jax.enable_x64(True), jax.default_device(host_device()):
        with equations.lock:
            folds = equations.remembered("folds zeros", lambda: not any(map(compares_hidden_nan, functions)))
        with folding_zeros(folds):
            yield
