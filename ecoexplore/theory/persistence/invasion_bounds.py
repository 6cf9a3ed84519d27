"""The invasion rates of the absent states at an invariant set on the boundary, with bounds that a criterion can trust.

An invasion rate is the long-run growth rate of a state while it is rare. Absent states that feed each other, as the
exposed and the infectious do, form an irreducible block of the Jacobian and grow at one rate. The bounds allow for
numerical error, for the direction from which the set is approached, and for the other orbits within a chaotic set.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.attractors.labels import Labels
from ecoexplore.dynamics.faces import invariant_subset
from ecoexplore.dynamics.invasion import (
    MAX_ROUNDS,
    RARE,
    absent_blocks,
    invasion_exponents,
    invasion_rates_at_equilibria,
)
from ecoexplore.dynamics.spectra import block_eigenvalues
from ecoexplore.dynamics.steady_state import ALONE
from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.batch import Batch
from ecoexplore.engine.observers.save_at import save_at
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.vector_field import INSIDE, flushed, just_inside, linearised
from ecoexplore.model.equations import Equations

# At an equilibrium, a rate below this fraction of the Jacobian's fastest rate is rounding error.
EQUILIBRIUM_ERROR = 1e-10
# Below this rate a map's multiplier loses more than four digits when it is computed from the change in a step.
FAST_DECLINE = -9.0
# A cycle is integrated to this tolerance. The error of a rate along it is taken to be at most the fraction
# ORBIT_ERROR of |rate| + 1 / period, which leaves a wide margin for the error of the cycle itself.
CYCLE_RTOL = 1e-9
ORBIT_ERROR = 1e-5
# The logarithm at which other absent states start if they have an inflow, since they cannot be held at zero. It is far
# too low to disturb the residents.
LOG_FED = RARE / 2
# The number of points along a torus or a chaotic set at which the least and the greatest growth rates are sought.
APERIODIC_SAMPLES = 2000


@dataclass
class InvasionRates(Batch):
    """Arrays of shape (sets, states), which are NaN for a state that is present, and where an integration failed."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> "InvasionRates":
        """Return rates that are all NaN."""
        return cls(np.full(shape, np.nan), np.full(shape, np.nan), np.full(shape, np.nan))


def rates_at_equilibria(
    equations: Equations, y: np.ndarray, p: np.ndarray, jacobian: np.ndarray, absent: np.ndarray
) -> InvasionRates:
    """Return the rates at the equilibria `y`, which are the leading eigenvalues of the absent states' blocks.

    Where a term is 0/0 on the face, as S I / (S + I) is at the origin, growth depends on the ratios among the absent
    states. The bounds then cover an approach with all of them equally rare, and with each in turn the least rare.
    """
    estimate = invasion_rates_at_equilibria(equations, jacobian, absent)
    if equations.discrete and (estimate < FAST_DECLINE).any():
        estimate = np.where(estimate < FAST_DECLINE, _log_multipliers(equations, y, p, absent), estimate)
    # Unlike the entries themselves, the products J_ij J_ji do not depend on the units of the states.
    fastest = np.abs(jacobian * jacobian.transpose(0, 2, 1)).max(axis=(1, 2), initial=0.0) ** 0.5
    error = EQUILIBRIUM_ERROR * fastest[:, None]
    rates = InvasionRates(estimate, estimate - error, estimate + error)
    singular = ~np.isfinite(linearised(equations, y, p)[1]).all(axis=(1, 2))
    if singular.any():
        states = y.shape[1]
        for is_least_rare in [*np.eye(states, dtype=bool), np.zeros(states, bool)]:
            near = np.where(absent, np.where(is_least_rare, ALONE, INSIDE), y)[singular]
            limit = flushed(linearised(equations, near, p[singular])[1])
            found = invasion_rates_at_equilibria(equations, limit, absent[singular])
            rates.low[singular] = np.minimum(rates.low[singular], found)
            rates.high[singular] = np.maximum(rates.high[singular], found)
    return rates


def _log_multipliers(equations: Equations, y: np.ndarray, p: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """Return the invasion rates at a map's fixed points from its own Jacobian. They may be -inf."""
    assert equations.next_state is not None
    kernel = batched(equations, "Jacobian of the map", jax.jacfwd(equations.next_state, 1))
    jacobian = flushed(kernel(np.zeros(len(y)), just_inside(equations, y), p))
    radius = np.full(absent.shape, np.nan)
    for rows, blocks in absent_blocks(jacobian, absent):
        moduli = np.abs(block_eigenvalues(jacobian[rows], blocks)[0])
        for block in blocks:
            radius[rows[:, None], block] = moduli[:, block].max(axis=1, keepdims=True)
    with np.errstate(divide="ignore"):
        return np.log(radius)


def rates_along_cycles(
    equations: Equations, labels: Labels, p: np.ndarray, sizes: np.ndarray, period: np.ndarray, settings: Settings
) -> InvasionRates:
    """Return the rates along periodic orbits, which are the Floquet exponents transverse to their faces.

    `sizes` (sets, states) has a typical size for each state.
    """
    tight = settings._replace(rtol=min(settings.rtol, CYCLE_RTOL))
    return _mean_growth_rates(equations, labels, p, sizes, period, tight, MAX_ROUNDS)


def rates_on_aperiodic_sets(
    equations: Equations, labels: Labels, p: np.ndarray, sizes: np.ndarray, settings: Settings
) -> InvasionRates:
    """Return the rates on tori and chaotic sets, as means over as long a time as the classifier followed each run.

    Such a set holds other orbits with other means, so only the extremes of the instantaneous rate bound them all. The
    absent states feed and never drain each other. So a state grows at least at its least diagonal entry of the
    Jacobian, and at most at the rate of the matrix of the largest entries. Both are sampled along one orbit.
    """
    rates = _mean_growth_rates(equations, labels, p, sizes, labels.elapsed, settings, rounds=1)
    if equations.discrete or equations.events:
        # The instantaneous rates do not bound a growth that comes in jumps.
        return InvasionRates(rates.estimate, np.full_like(rates.low, -np.inf), np.full_like(rates.high, np.inf))
    for row, absent in enumerate(~labels.survives):
        one = slice(row, row + 1)
        times = np.linspace(0, labels.elapsed[row], APERIODIC_SAMPLES)
        orbit = save_at(
            equations, p[one], labels.location[one], times, settings, labels.log_location[one], resumes=True
        )[0][0]
        _, jacobians = linearised(equations, just_inside(equations, orbit), p[[row] * len(times)], times)
        rates.low[row] = np.where(absent, jacobians.diagonal(0, 1, 2).min(axis=0), np.nan)
        largest_entries = flushed(jacobians).max(axis=0, keepdims=True)
        rates.high[row] = invasion_rates_at_equilibria(equations, largest_entries, absent[None])
    return rates


def _feeds(equations: Equations, y: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return whether state j acts on state i (points, i, j), through the rates or through an event at set times."""
    feeds = flushed(linearised(equations, y, p)[1]) != 0
    if not equations.events:
        return feeds

    def by_events(y: jax.Array, p: jax.Array) -> jax.Array:
        jacobians = [
            jax.vmap(jax.jacfwd(event.action, 1), (0, None, None))(event.times(p), y, p)
            for event in equations.events
            if event.times is not None
        ]
        return jnp.abs(jnp.concatenate(jacobians)).sum(axis=0)

    return feeds | (flushed(batched(equations, "coupling by events", by_events)(y, p)) != 0)


def _fed_by(feeds: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Return the `sources` (states,) together with all the states that they feed, directly or not."""
    for _ in range(len(sources)):
        sources = sources | feeds[:, sources].any(axis=1)
    return sources


def _mean_growth_rates(
    equations: Equations,
    labels: Labels,
    p: np.ndarray,
    sizes: np.ndarray,
    duration: np.ndarray,
    settings: Settings,
    rounds: int,
) -> InvasionRates:
    """Return the mean growth rate of each block of absent states, when it alone is introduced along each orbit.

    The least and the greatest mean rate of a block's states bound the rate of the block (Collatz and Wielandt).
    """
    absent = ~labels.survives
    rates = InvasionRates.blank(absent.shape)
    # The Jacobian at the time average only shows which absent states feed which.
    feeds = _feeds(equations, np.where(absent, INSIDE, labels.average), p)
    for rows, blocks in absent_blocks(feeds, absent):
        for block in blocks:
            rare = np.zeros_like(absent[rows])
            rare[:, block] = True
            others = absent[rows] & ~rare
            fed = others & ~invariant_subset(equations, sizes[rows], p[rows], others)
            if equations.events:
                fed = others & _fed_by(feeds[rows[0]] & absent[rows[0]], rare[0])
            log_y = np.where(fed, LOG_FED, labels.log_location[rows])
            log_ratios = np.where(rare, 0.0, -np.inf)
            found = invasion_exponents(equations, log_y, log_ratios, p[rows], duration[rows], settings, rounds)
            least = found[:, block].min(axis=1, keepdims=True)
            greatest = found[:, block].max(axis=1, keepdims=True)
            error = ORBIT_ERROR * (np.maximum(greatest, -least) + 1 / duration[rows, None])
            rates[rows[:, None], block] = InvasionRates(greatest, least - error, greatest + error)
    return rates
