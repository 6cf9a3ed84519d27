"""Invasion rates: how fast states that are absent from an orbit would grow if they were introduced at low density.

Rare states obey a linear equation whose coefficients the residents set. They can feed each other but never drain each
other, so by the Perron–Frobenius theorem their dominant mode has one sign and a real growth rate. States that feed
each other in a loop, such as the exposed and the infected, form an irreducible block and share one rate.

At an equilibrium that rate is an eigenvalue of the Jacobian. Along any other orbit it is a Floquet or Lyapunov
exponent, which is measured by integrating the model itself in log coordinates with the invaders at exp(RARE).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ecoexplore.dynamics.floquet import MatrixProduct
from ecoexplore.dynamics.shooting import Segments
from ecoexplore.dynamics.spectra import block_eigenvalues, irreducible_blocks, spectrum
from ecoexplore.engine.batch import row_max, row_nanmax
from ecoexplore.engine.evolution import evolution_of
from ecoexplore.engine.observers.flow_map import flow_map
from ecoexplore.engine.per_run.symbolic import filled, rare_runs
from ecoexplore.engine.settings import Settings
from ecoexplore.model.equations import Equations

# The logarithm of a rare state. It is too low to become common in one integration, yet is held to ten decimals.
RARE = -1e5
# Rounds of 1, 1, 2, 4, 8 and 16 periods let the ratios among states that feed each other settle.
MAX_ROUNDS = 6
RATE_TOLERANCE = 1e-4  # the rounds end once the largest rate changes by less than this fraction of itself
NEGLIGIBLE_INFLOW = 1e-20  # a state that supplies a smaller fraction of another does not count as feeding it
PROFILE_PERIODS = 12  # of power iteration for the ratios among invaders, which only serve as a guess


def absent_blocks(jacobian: np.ndarray, absent: np.ndarray) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """Group the Jacobians (points, states, states) by which of their absent states feed which.

    Yield the rows of each group, and the states of each irreducible block among its absent states.
    """
    states = absent.shape[1]
    feeds = absent[:, None] & absent[..., None] & ((jacobian != 0) | np.eye(states, dtype=bool))
    patterns, group = np.unique(feeds.reshape(len(feeds), states**2), axis=0, return_inverse=True)
    for number in range(len(patterns)):
        rows = np.flatnonzero(group == number)
        yield rows, [block for block in irreducible_blocks(feeds[rows[:1]]) if absent[rows[0], block[0]]]


def invasion_rates_at_equilibria(equations: Equations, jacobian: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """Return the growth rate (points, states) of each absent state's block, and NaN for the states that are present.

    `jacobian` (points, states, states) is that of the model's own function.
    """
    evolution = evolution_of(equations)
    rates = np.full(absent.shape, np.nan)
    for rows, blocks in absent_blocks(jacobian, absent):
        growth = evolution.growth_rates(block_eigenvalues(jacobian[rows], blocks)[0])
        for block in blocks:
            rates[rows[:, None], block] = growth[:, block].max(axis=1, keepdims=True)
    return rates


def largest_invasion_rate(equations: Equations, jacobian: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """Return the largest of the `invasion_rates_at_equilibria` at each point, or -inf if no state is absent.

    This needs no search for blocks, which makes it quick enough for every run of a sweep.
    """
    evolution = evolution_of(equations)
    return row_nanmax(evolution.growth_rates(spectrum(jacobian, absent)))


def invasion_exponents(
    equations: Equations,
    u: np.ndarray,
    log_ratios: np.ndarray,
    p: np.ndarray,
    period: np.ndarray,
    settings: Settings,
    rounds: int = MAX_ROUNDS,
) -> np.ndarray:
    """Return the mean growth rate (orbits, states) of each invader along the orbit from `u`.

    The rate is the change in the invader's logarithm, divided by the time. Log coordinates keep it accurate however
    deep the residents dip. Several invaders need a power iteration: each round starts from `u` again, with the ratios
    among the invaders that the last round ended with. After any round the largest rate bounds their joint rate from
    above (the Collatz–Wielandt inequality), and it tends to that rate. It does so slowly if the two fastest modes grow
    at nearly the same rate.

    Args:
        equations: The model's equations, on a positive domain.
        u: The logarithms (orbits, states) of a point on each orbit, at time 0.
        log_ratios: The logarithms (orbits, states) of the invaders' first proportions, and -inf for all other states.
        p: The flat parameters of each orbit.
        period: The period of each orbit. For an aperiodic one, give the time to average over, and one round.
        settings: The integrator's settings.
        rounds: The most rounds to take.

    Returns:
        The rates. They are -inf for the states that are not invaders, and NaN where the integration failed.
    """
    invaders = log_ratios > -np.inf
    rates = filled(u.shape, -np.inf)
    end = np.where(invaders, log_ratios, u)
    rows = np.flatnonzero(invaders.any(axis=1))
    with np.errstate(invalid="ignore"):
        for number in range(rounds):
            if not rows.size:
                break
            rare = invaders[rows]
            duration = period[rows] * 2 ** max(number - 1, 0)
            commonest = row_max(np.where(rare, end[rows], -np.inf))[:, None]
            start = np.where(rare, end[rows] - commonest + RARE, u[rows])
            end[rows] = flow_map(equations, start, p[rows], duration, settings, log=True).end
            previous = row_max(rates[rows])
            is_emptied = end[rows] == -np.inf  # A jump has set the state to 0.
            rates[rows] = np.where(rare & ~is_emptied, (end[rows] - start) / duration[:, None], -np.inf)
            largest = row_max(rates[rows])
            unsettled = np.abs(largest - previous) > RATE_TOLERANCE * np.abs(largest)
            rows = rows[rare_runs(unsettled & (rare.sum(axis=1) > 1))]
    return rates


class RareStateMaps(NamedTuple):
    """The linear map of the rare states over each segment of some cycles, which is diag(exp(gain)) @ mixing.

    The two factors are kept apart because the gain over a long segment may be out of the range of a float.
    """

    gain: np.ndarray  # (cycles, segments, states): the change in each state's logarithm
    mixing: np.ndarray  # (cycles, segments, states, states): the fraction of state i at the end that came from state j

    @classmethod
    def of(cls, segments: Segments, absent: np.ndarray) -> "RareStateMaps":
        """Read the maps from segments at whose nodes the `absent` (states,) states all had one level near RARE."""
        feeds = absent[:, None] & absent & (segments.monodromy > NEGLIGIBLE_INFLOW)
        return cls(segments.gap, np.where(feeds, segments.monodromy, 0.0))

    def block_monodromies(self, absent: np.ndarray) -> Iterator[tuple[np.ndarray, MatrixProduct]]:
        """Yield the states of each irreducible block of absent states, and its monodromy matrix on each cycle."""
        for block in irreducible_blocks(np.asarray(self.mixing.any(axis=1))):
            if not absent[block[0]]:
                continue
            gain = self.gain[..., block]
            largest = gain.max(axis=2, keepdims=True)
            maps = np.exp(gain - largest)[..., None] * self.mixing[..., block[:, None], block]
            product = MatrixProduct.around(maps)
            yield block, MatrixProduct(product.matrix, product.log_factor + largest.sum(axis=(1, 2)))

    def log_profile(self, invaders: np.ndarray) -> np.ndarray:
        """Return the logarithms (nodes, states) of the invaders' dominant mode on the first cycle, with 0 at its peak.

        The mode is periodic only if the invaders neither grow nor decline.
        """
        gain = self.gain[0]
        log_mixing = np.log(self.mixing[0])
        profile = np.tile(np.where(invaders, 0.0, -np.inf), (len(gain), 1))
        for _ in range(1 if invaders.sum() == 1 else PROFILE_PERIODS):
            for node in range(len(gain)):
                profile[node] = gain[node - 1] + logsumexp(profile[node - 1] + log_mixing[node - 1], axis=1)
        return profile - profile[:, invaders].max()
