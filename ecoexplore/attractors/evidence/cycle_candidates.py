"""Closing the periodic orbit near each run, and reducing it to its minimal period, for the criteria in `cycle.py`.

Distances are fractions of the orbit's size.
"""

import functools

import numpy as np

from ecoexplore.attractors.domain import to_states
from ecoexplore.attractors.history import WIDE_RANGE, RunHistory
from ecoexplore.dynamics.conservation import conserved_totals, held_values
from ecoexplore.dynamics.faces import invariant_subset
from ecoexplore.dynamics.floquet import UNIT_CIRCLE_MARGIN, spectral_radius
from ecoexplore.dynamics.periodic_orbits import HIGH_ACCURACY_RTOL, OrbitGuesses, PeriodicOrbits, close_orbits
from ecoexplore.engine.batch import row_any, row_max, row_min, row_nanmax
from ecoexplore.engine.integrator.coordinates import evaluation_point
from ecoexplore.engine.jumps.guards import on_same_side
from ecoexplore.engine.observers.measure_orbit import OrbitMeasures, measure_orbit
from ecoexplore.engine.observers.observe_window import Window
from ecoexplore.engine.per_run.compiling import per_run
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.vector_field import INSIDE
from ecoexplore.model.equations import Equations

# Returns to the Poincaré section are interpolated between steps, so those closer than this cannot be told apart.
RETURN_RESOLUTION = 1e-3
# Shooting uses this fraction of the run's tolerance, since the errors of a whole period add up in the gap.
SHOOTING_RTOL_FACTOR = 0.1
# One period may take this many times the steps that it took in the run, for the tighter tolerance and the tangents.
STEP_ALLOWANCE = 20
# A new integration gets this many steps besides, in which it can find out again that the orbit is stiff.
STIFFNESS_ALLOWANCE = 8192
# The period is doubled at most this many times, since each doubling doubles the cost and the next window may do better.
MAX_DOUBLINGS = 3
# The two loops of a doubled orbit may be hidden by the resolution if the run is this close to the single loop.
DOUBLING_DISTANCE = 10 * RETURN_RESOLUTION
# A maximum counts as a peak if the state then falls by this much, which is well above the error of the integration.
PEAK_PROMINENCE = 1e-5


def distance_unit(runs: RunHistory, amplitude: np.ndarray) -> np.ndarray:
    """Return the size with which distances are compared: the amplitude, or 1 for a forced run.

    A forced run may be settling to a constant, which has no amplitude.
    """
    return np.where(runs.forced, 1.0, amplitude)


def distance_from_guess(orbits: PeriodicOrbits) -> np.ndarray:
    """Return how far Newton's method moved each guess, in the maximum norm."""
    return row_max(np.abs(orbits.displacement))


def guess_orbits(
    equations: Equations,
    settings: Settings,
    runs: RunHistory,
    window: Window,
    u: np.ndarray,
    drop_dying_states: bool = True,
) -> OrbitGuesses:
    """Return guesses for orbits through the points `u`, whose period is the time of the window's closest return.

    By default, states that seem to be dying out are set to zero, provided that the others would leave them there.
    """
    p = runs.integrator.p
    y = evaluation_point(equations, u, p)
    dying = runs.fading_states(equations, window) & drop_dying_states
    if dying.any():
        dying &= invariant_subset(equations, y, p, dying | (u == -np.inf))
        dying &= on_same_side(equations, y, np.where(dying, INSIDE, y), p)[:, None]
    scale, amplitude = runs.scale_and_amplitude(equations, window)
    unit = distance_unit(runs, amplitude)
    totals = conserved_totals(equations, p, runs.typical_size(equations), runs.may_conserve)
    rtol = SHOOTING_RTOL_FACTOR * np.minimum(runs.integrator.rtol, settings.rtol * unit)
    steps_in_a_period = window.steps * window.return_time / window.duration
    return OrbitGuesses(
        u=np.where(dying, -np.inf, u),
        period=window.return_time,
        p=p,
        fixed_period=runs.forced,
        scale=scale * unit[:, None],
        totals=totals,
        total_values=held_values(equations, totals, to_states(equations, runs.initial), y),
        rtol=np.maximum(rtol, HIGH_ACCURACY_RTOL),
        log=(equations.positive and not equations.states_jump) & row_any(~dying & (window.extent() > WIDE_RANGE)),
        step_limit=STEP_ALLOWANCE * steps_in_a_period + STIFFNESS_ALLOWANCE,
        high_accuracy=np.zeros(len(runs), bool),
    )


def with_doubled_periods(
    equations: Equations, settings: Settings, guesses: OrbitGuesses, orbits: PeriodicOrbits, allowed: np.ndarray
) -> tuple[OrbitGuesses, PeriodicOrbits]:
    """Return the guesses and the orbits, with twice the period where an `allowed` orbit has a multiplier below -1.

    Just past a period doubling, the two loops of the stable orbit are too close to be told apart in the run, so
    shooting closes the unstable single loop between them. That loop is dropped even if the doubled one does not close.
    """
    for _ in range(MAX_DOUBLINGS):
        has_doubled = orbits.closed & (row_nanmax(-orbits.multipliers.real) > 1)
        at = np.flatnonzero(allowed & has_doubled & (distance_from_guess(orbits) < DOUBLING_DISTANCE))
        if not at.size:
            break
        longer = guesses[at].changed(period=2 * orbits[at].period, step_limit=2 * guesses[at].step_limit)
        doubled = close_orbits(equations, settings, longer, max_radius=1.0)
        guesses = guesses.copy()
        guesses[at] = longer
        orbits = orbits.copy()
        orbits[at] = doubled.changed(steps=orbits[at].steps + doubled.steps)
    return guesses, orbits


def measure_minimal_orbits(
    equations: Equations, settings: Settings, guesses: OrbitGuesses, orbits: PeriodicOrbits, forcing_period: np.ndarray
) -> tuple[PeriodicOrbits, OrbitMeasures]:
    """Return the orbits reduced to their minimal periods, and their averages, extremes and peaks over one period.

    An orbit that repeats a shorter one k times has a multiple of k peaks in every state, and lasts a multiple of k
    forcing periods. So only the divisors of one such count need to be tried.
    """
    measures = _measure_one_period(equations, settings, guesses, orbits)
    fewest_peaks = row_min(np.where(measures.peaks > 0, measures.peaks, np.inf))
    most_repeats = np.where(guesses.fixed_period, np.round(orbits.period / forcing_period), fewest_peaks)
    most_repeats = np.nan_to_num(most_repeats, posinf=1).astype(int)
    minimal = _shortest_orbits(equations, settings, guesses, orbits, most_repeats, forcing_period)
    at = np.flatnonzero(minimal.period < orbits.period)
    if at.size:
        measures[at] = _measure_one_period(equations, settings, guesses[at], minimal[at])
    return minimal, measures


@per_run
def _measure_one_period(
    equations: Equations, settings: Settings, guesses: OrbitGuesses, orbits: PeriodicOrbits
) -> OrbitMeasures:
    """Integrate each orbit for one period, with the tolerance and the coordinates with which it was closed."""
    return measure_orbit(
        equations,
        orbits.u,
        guesses.p,
        orbits.period,
        settings,
        rtol=guesses.rtol,
        log=guesses.log,
        limit=guesses.step_limit,
        prominence=PEAK_PROMINENCE * guesses.scale,
    )


@functools.cache
def prime_factors(number: int) -> tuple[int, ...]:
    """Return the distinct prime factors of a number, in increasing order."""
    divisors = [divisor for divisor in range(2, number + 1) if number % divisor == 0]
    return tuple(divisor for divisor in divisors if all(divisor % other for other in divisors if other < divisor))


def _shortest_orbits(
    equations: Equations,
    settings: Settings,
    guesses: OrbitGuesses,
    orbits: PeriodicOrbits,
    most_repeats: np.ndarray,
    forcing_period: np.ndarray,
) -> PeriodicOrbits:
    """Return the shortest orbit that each orbit repeats, given that the number of repeats divides `most_repeats`.

    The period is divided by each prime factor of that number in turn, and shooting is repeated from the same point.
    After a success, the search starts again with the factors that are left.
    """
    untried = {run: list(prime_factors(int(most_repeats[run]))) for run in np.flatnonzero(most_repeats > 1)}
    if not untried:
        return orbits
    orbits = orbits.copy()
    repeats_left = most_repeats.copy()
    while untried:
        at = np.array(list(untried))
        factors = np.array([untried[run].pop() for run in at])
        period = orbits.period[at] / factors
        whole_periods = np.round(period / forcing_period[at]) * forcing_period[at]
        period = np.where(guesses.fixed_period[at], whole_periods, period)
        shorter_guesses = guesses[at].changed(u=orbits[at].u, period=period)
        shorter = close_orbits(equations, settings, shorter_guesses, max_distance=RETURN_RESOLUTION)
        same = _is_same_orbit(shorter, spectral_radius(orbits.multipliers[at]))
        orbits[at[same]] = shorter[same]
        for run, factor in zip(at[same], factors[same]):
            repeats_left[run] //= factor
            untried[run] = list(prime_factors(int(repeats_left[run])))
        untried = {run: primes for run, primes in untried.items() if primes}
    return orbits


def _is_same_orbit(shorter: PeriodicOrbits, radius: np.ndarray) -> np.ndarray:
    """Return whether each shorter orbit is the one through its guess, whose multipliers have that spectral radius.

    It must close within RETURN_RESOLUTION of the guess, and be no less stable. Just past a period doubling, the single
    loop is that close to the doubled orbit too, but it is unstable.
    """
    is_as_stable = spectral_radius(shorter.multipliers) <= np.maximum(radius, 1) + UNIT_CIRCLE_MARGIN
    return shorter.closed & (distance_from_guess(shorter) < RETURN_RESOLUTION) & is_as_stable
