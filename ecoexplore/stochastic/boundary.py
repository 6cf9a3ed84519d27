"""How each state behaves near zero, which decides the coordinate in which it is stepped.

The drift and the noise are evaluated with one state very near zero, at several times and several values of the other
states. This is done with each cell's own parameters, so a cell is treated alike in any grid.
"""

import enum
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.dynamics.generic_vectors import generic_vector
from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.vector_field import FARTHER_INSIDE, INSIDE, tends_to_zero
from ecoexplore.model.equations import Equations

# The model is evaluated at this many points, or at the second count if it depends on time, as in a short season.
PROBES = 8
TIMED_PROBES = 64
# The other states lie within this many factors of e of their initial values.
PROBE_RANGE = 6.0
# A term is proportional to a state if its ratio to the state grows by less than this factor from FARTHER_INSIDE to
# INSIDE. That admits Gompertz's y log(y), and no power below 0.99.
MOST_GROWTH = 2.0


class Boundary(enum.IntEnum):
    """What the drift f and the noise g of a state y do as y tends to zero."""

    LOGARITHMIC = 0  # Both are proportional to y, which is present, so log(y) is stepped.
    GEOMETRIC = 1  # Only g is, as where y has an inflow. The noise multiplies y by an exact factor.
    TRUNCATED = 2  # g vanishes more slowly, as sqrt(y) does, or there is no noise. The state can reach zero.
    REFLECTED = 3  # g does not vanish, and would take the state out of a positive domain.
    FREE = 4  # The state is real, and zero is no boundary.


def boundaries_of(equations: Equations, p: np.ndarray, y: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """Return the `Boundary` (cells, states) of each state, for runs from `y` over that span of time."""
    found = np.empty(y.shape, int)
    for state in range(y.shape[1]):
        near, far = (_sizes_near_zero(equations, p, y, span, [state], level) for level in (INSIDE, FARTHER_INSIDE))
        drift_is_proportional, noise_is_proportional = _is_proportional(near, far)
        # No logarithm could follow an absent state that is fed at a time or a place that the probes have missed.
        is_logarithmic = drift_is_proportional & noise_is_proportional & (y[:, state] > 0)
        if not equations.positive:
            found[:, state] = np.where(is_logarithmic, Boundary.LOGARITHMIC, Boundary.FREE)
            continue
        has_noise = (far[1] > 0).any(axis=0)
        noise_vanishes = _holds_where_defined(tends_to_zero(near, far), near, far)[1]
        found[:, state] = np.select(
            [is_logarithmic, noise_is_proportional & has_noise, noise_vanishes],
            [Boundary.LOGARITHMIC, Boundary.GEOMETRIC, Boundary.TRUNCATED],
            Boundary.REFLECTED,
        )
    return found


def proportional_terms(
    equations: Equations, p: np.ndarray, y: np.ndarray, span: tuple[float, float], states: Sequence[int]
) -> np.ndarray:
    """Return whether the drift, and whether the noise, of some states (2, cells) vanish in proportion to them all."""
    near, far = (_sizes_near_zero(equations, p, y, span, states, level) for level in (INSIDE, FARTHER_INSIDE))
    return _is_proportional(near, far)


def _is_proportional(near: np.ndarray, far: np.ndarray) -> np.ndarray:
    return _holds_where_defined(near / INSIDE <= MOST_GROWTH * far / FARTHER_INSIDE, near, far)


def _holds_where_defined(holds: np.ndarray, near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Return whether a condition (2, probes, cells) holds at every probe at which the model is defined, if any."""
    defined = ~np.isnan(near + far)
    return (holds | ~defined).all(axis=1) & defined.any(axis=1)


def _sizes_near_zero(
    equations: Equations, p: np.ndarray, y: np.ndarray, span: tuple[float, float], states: Sequence[int], level: float
) -> np.ndarray:
    """Return the summed sizes (2, probes, cells) of those states' drift and noise, when they are near that level."""
    noise = equations.noise
    assert noise is not None

    def sizes(t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
        return jnp.stack([jnp.abs(equations.rate(t, y, p)), jnp.abs(noise(t, y, p)).reshape(len(y), -1).sum(axis=1)])

    evaluate = batched(equations, "sizes of the drift and the noise", sizes)
    found = []
    for times, points, factors in _probes(equations, y, span):
        points[:, states] = level * factors[states]
        found.append(evaluate(times, points, p)[:, :, states].sum(axis=2))
    return np.transpose(found, (2, 0, 1))


def has_transfers(equations: Equations, p: np.ndarray, y: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """Return whether in each cell some source of noise raises one state as it lowers another."""
    noise = equations.noise
    assert noise is not None
    found = np.zeros(len(y), bool)
    if len(noise.shape) == 2:
        evaluate = batched(equations, "noise", noise)
        for times, points, _ in _probes(equations, y, span):
            values = evaluate(times, points, p)
            found |= ((values > 0).any(axis=1) & (values < 0).any(axis=1)).any(axis=1)
    return found


def _probes(equations: Equations, y: np.ndarray, span: tuple[float, float]) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield the times (cells,) and the points (cells, states) of each probe, with a factor near 1 for each state."""
    assert equations.noise is not None
    count = TIMED_PROBES if equations.time_dependent or equations.noise.reads(0) else PROBES
    largest = np.abs(y).max(axis=1, keepdims=True)
    typical = np.where(y == 0, np.where(largest > 0, largest, 1.0), y)
    for probe, fraction in enumerate((1 + generic_vector(count)) / 2):
        # In every other probe all the states are small, since a term such as sqrt(N - S - I) is defined only there.
        exponents = generic_vector(y.shape[1], probe) - probe % 2
        times = np.full(len(y), span[0] + fraction * (span[1] - span[0]))
        yield times, typical * np.exp(PROBE_RANGE * exponents), np.exp(exponents)
