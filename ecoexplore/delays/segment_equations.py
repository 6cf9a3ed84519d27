"""The ordinary equations that a delay equation becomes within one segment of time, where its past is known.

The past of each of the `delayed_pairs` is a Chebyshev series, whose coefficients are further parameters. Its variable
is a further state, the clock, so the equations depend on time only if the model does. The other states are the ratios
w of the model's states to scales, which are parameters too.

A delay that is shorter than the segment needs a past that is not yet known. The series then holds the difference
between the past and the present, which is small, so that iterating on it converges fast.
"""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.delays.discretisation import delayed_pairs, past_array
from ecoexplore.engine.batch import Batch
from ecoexplore.engine.observers.sample_block import SLOTS
from ecoexplore.model.equations import Equations
from ecoexplore.model.names import free_name
from ecoexplore.model.tracing.frozen import as_written

# A series has this many terms, so that one call of the kernel gives all its samples after the first.
TERMS = SLOTS + 1
# The clock runs from 1 below this to 1 above, which keeps it within a positive domain.
CLOCK_CENTRE = 2.0


@dataclass
class SegmentParameters(Batch):
    """The parameters that the equations of a segment have beyond the model's, in their order in the flat vector."""

    length: np.ndarray  # (runs,)
    scale: np.ndarray  # (runs, states): y = scale × w
    series: np.ndarray  # (runs, pairs, terms): past = series + weight_of_present × y
    weight_of_present: np.ndarray  # (runs, pairs): 0 or 1

    def after(self, p: np.ndarray) -> np.ndarray:
        """Return the flat parameters of the segment's equations, given those of the model."""
        return np.hstack([p, *(field.reshape(len(p), -1) for field in vars(self).values())])


def segment_equations(equations: Equations) -> Equations:
    """Return the equations of the states w, followed by the clock."""
    return equations.remembered("segment", lambda: _segment_equations(equations))


def _segment_equations(equations: Equations) -> Equations:
    source = equations.source
    pairs = len(delayed_pairs(equations))
    taken = [*equations.shapes, *source.states]
    shapes = {"length": (), "scale": (len(source.states),), "series": (pairs, TERMS), "share": (pairs,)}
    added = {free_name(f"{name} of the segment", taken): shape for name, shape in shapes.items()}
    return Equations(
        source._replace(
            field=functools.partial(_rates, equations, list(added)),
            states=(*source.states, free_name("clock of the segment", taken)),
            shapes={**source.shapes, **added},
            observables={},
            delays=(),
            history=None,
        )
    )


def _rates(equations: Equations, names: list[str], t: Any, states: Any, values: Any) -> jax.Array:
    length, scale, series, weight_of_present = (values[name] for name in names)
    y = scale * states[:-1]
    past = _chebyshev_sum(series, states[-1] - CLOCK_CENTRE)
    entries = [
        past[pair] + weight_of_present[pair] * y[state] for pair, state in enumerate(delayed_pairs(equations)[:, 1])
    ]
    if equations.positive:  # A series may undershoot where the past is zero.
        entries = [jnp.maximum(entry, 0.0) for entry in entries]
    rates = as_written(equations.source.field)(t, y, values, past_array(equations, y, entries))
    return jnp.concatenate([rates * (1 / scale), (2 / length)[None]])


def _chebyshev_sum(series: jax.Array, x: jax.Array) -> jax.Array:
    """Return Σ_j series[:, j] T_j(x), by Clenshaw's recurrence."""
    latest = series[:, -1]
    earlier = jnp.zeros_like(latest)
    for term in range(TERMS - 2, 0, -1):
        latest, earlier = series[:, term] + 2 * x * latest - earlier, latest
    return series[:, 0] + x * latest - earlier
