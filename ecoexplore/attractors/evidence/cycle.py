"""The evidence that a run tends to a periodic orbit, or to a constant state under periodic forcing.

The run must return close to an earlier point on its Poincaré section, and shooting must close an orbit from there. The
run must then meet one of the criteria here, and any dying states must decline along the orbit (`extinction.py`).
Distances are fractions of the orbit's size, and ρ is the largest modulus among its non-trivial Floquet multipliers.
"""

from dataclasses import dataclass, replace

import numpy as np

from ecoexplore.attractors.evidence.cycle_candidates import (
    RETURN_RESOLUTION,
    distance_from_guess,
    distance_unit,
    guess_orbits,
    measure_minimal_orbits,
    with_doubled_periods,
)
from ecoexplore.attractors.evidence.decision import (
    ORBIT_ERROR,
    OUTLASTS_ANY_DISTURBANCE,
    Criterion,
    Decision,
    ExtinctionCriterion,
    first_met,
    is_shielded,
    orbit_labels,
    survivors,
)
from ecoexplore.attractors.evidence.extinction import (
    OrbitInvasionRates,
    declines_along_cycle,
    invasion_rates_of_absent_states,
    rates_of_dying_states,
)
from ecoexplore.attractors.history import RunHistory
from ecoexplore.attractors.labels import Kind, Labels
from ecoexplore.dynamics.floquet import (
    UNIT_CIRCLE_MARGIN,
    distance_to_one,
    floquet_exponent,
    has_one_slow_mode,
    spectral_radius,
)
from ecoexplore.dynamics.periodic_orbits import SHOOTING_TOLERANCE, OrbitGuesses, PeriodicOrbits, close_orbits
from ecoexplore.engine.batch import Batch, matvec, row_any, row_max
from ecoexplore.engine.observers.measure_orbit import OrbitMeasures
from ecoexplore.engine.observers.observe_window import Window
from ecoexplore.engine.per_run.compiling import per_run
from ecoexplore.engine.settings import Settings
from ecoexplore.model.equations import Equations

# Shooting is tried from a return that is this close. A larger value only wastes more attempts.
CLOSE_RETURN = 0.03
# The last loop of any spiral is nearly closed, so it must be closer.
CLOSE_LAST_LOOP = 0.01
# An oscillation below this fraction of a state's own size may be the integrator's error.
SMALLEST_AMPLITUDE = 1e-6
# A chaotic run often returns by chance after many loops, so a cycle of more than FEW_LOOPS must have come back
# FEW_REPEATS times before shooting is tried. One of more than MAX_LOOPS is not tried at all, for its cost.
FEW_LOOPS = 4
FEW_REPEATS = 4
MAX_LOOPS = 512
# A run has stayed on an orbit if it came back to the same point more often than this, as no chaotic run does.
MANY_REPEATS = 20
# Shooting is given up at once if ρ is above this at the guess, unless the run has stayed there. It is above 1 to allow
# for the difference between the guess and the orbit.
MAX_SPECTRAL_RADIUS_AT_GUESS = 1.2
# The return map may depart from its linear part by this fraction of its contraction. Any fraction below 1 leaves a
# contraction if the eigenvectors are orthogonal, and the rest is a margin for those that are not.
REMAINDER_FRACTION = 0.25
# A run within Newton's tolerance of an orbit is on it. That distance shrinks in proportion to 1 - ρ once 1 - ρ is below
# one part in this many, because the basin of a weakly attracting orbit may be narrow.
WEAK_CONTRACTION = 100
# An initial condition that is this close to an unstable cycle was put there, and did not come by chance.
PLACED_ON_CYCLE = 1e-9
# A cycle is unstable if ρ exceeds 1 by this much, which is a hundred times the error of a multiplier.
CLEARLY_UNSTABLE = 1e-5


@dataclass
class CycleApproach(Batch):
    """How each run lies relative to the orbit that shooting found. Every field has the shape `(runs,)`."""

    closed: np.ndarray  # whether shooting converged; the other fields mean nothing if it did not
    spectral_radius: np.ndarray  # ρ on the orbit
    spectral_radius_at_run: np.ndarray  # the same for the Jacobian of the return map at the run's point
    distance: np.ndarray  # from the run's point to the orbit
    remainder: np.ndarray  # by how much the run's next return misses the prediction of the linearised return map
    close_returns: np.ndarray  # how many times the run came back to the same point in the window


@dataclass
class FloquetMultipliers(Batch):
    """The multipliers of periodic orbits, with what is needed to read them."""

    multipliers: np.ndarray  # (runs, states): 0 stands for each trivial multiplier, and NaN for each absent state
    present: np.ndarray  # (runs, states)
    totals: np.ndarray  # (runs, totals, states): the weights of the conserved totals, which have trivial multipliers
    forcing_period: np.ndarray  # infinite for an autonomous orbit, which has one more trivial multiplier


def has_close_return(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> np.ndarray:
    """Return which runs came back so close to an earlier point of the window that shooting is worth its cost."""
    close = CLOSE_RETURN * _unit_of_returns(equations, runs, window)
    has_repeated = (window.close_returns >= FEW_REPEATS) & window.returns_periodically() & (window.loops <= MAX_LOOPS)
    is_close_to_first = (window.return_distance <= close) & ((window.loops <= FEW_LOOPS) | has_repeated)
    oscillates = distance_unit(runs, runs.scale_and_amplitude(equations, window)[1]) > SMALLEST_AMPLITUDE
    return (is_close_to_first | _last_loop_is_best(equations, runs, window)) & window.uninterrupted & oscillates


def _unit_of_returns(equations: Equations, runs: RunHistory, window: Window) -> np.ndarray:
    """Return the distance of which each run's return distances are judged as fractions."""
    _, amplitude = runs.scale_and_amplitude(equations, window)
    # A real state's distances were measured in the units of the previous window, so its amplitude counts too.
    return distance_unit(runs, amplitude if equations.positive else np.maximum(amplitude, runs.amplitude))


def _last_loop_is_best(equations: Equations, runs: RunHistory, window: Window) -> np.ndarray:
    """Return which runs all but closed their last loop, and did so better than they came back to their first point.

    Such a run has settled during the window.
    """
    is_close = window.last_gap <= CLOSE_LAST_LOOP * _unit_of_returns(equations, runs, window)
    return is_close & (window.last_gap < window.return_distance) & window.returns_until_the_end()


def returns_to_initial_condition(
    equations: Equations, settings: Settings, runs: RunHistory, window: Window
) -> np.ndarray:
    """Return which runs came back to the start of their first window after one loop of a measurable size."""
    size = distance_unit(runs, row_max(window.extent() / runs.scale))
    is_same_point = window.return_distance < RETURN_RESOLUTION * np.minimum(size, 1)
    return is_same_point & (window.loops == 1) & window.uninterrupted & (size > RETURN_RESOLUTION)


def measure_cycle_approach(orbits: PeriodicOrbits, window: Window) -> CycleApproach:
    """Measure how far each run's point x is from the orbit's point x*, and how nonlinear the return map P is.

    The remainder is |P(x) - x* - P'(x*) (x - x*)| in the maximum norm, within the Poincaré section. If one real
    multiplier ρ is slow and the others fast, only the part along the slow mode competes with 1 - ρ. Newton's first step
    from x misses x* by (I - P')⁻¹ times the remainder, so 1 - ρ times that miss is taken if it is smaller.
    """
    offset = -orbits.displacement
    predicted_gap = matvec(orbits.at_solution.section(), matvec(orbits.at_solution.monodromy, offset) - offset)
    section = orbits.at_guess.section()
    remainder = matvec(section, orbits.at_guess.gap) - matvec(section, predicted_gap)
    remainder = row_max(np.abs(remainder))
    radius = spectral_radius(orbits.multipliers)
    slow_part = np.abs(1 - radius) * row_max(np.abs(orbits.first_displacement - orbits.displacement))
    return CycleApproach(
        closed=orbits.closed,
        spectral_radius=radius,
        spectral_radius_at_run=orbits.spectral_radius_at_guess,
        distance=distance_from_guess(orbits),
        remainder=np.where(has_one_slow_mode(orbits.multipliers), np.minimum(remainder, slow_part), remainder),
        close_returns=window.close_returns,
    )


def contracts_to_cycle(approach: CycleApproach) -> np.ndarray:
    """Return whether the orbit is stable, and the run is where the return map contracts towards it.

        ρ < 1,   remainder ≤ REMAINDER_FRACTION (1 - ρ) distance,   and   |ρ at the run - ρ| ≤ (1 - ρ) / 2

    The last two are waived for a run that is within Newton's tolerance of the orbit. This is the principle of
    linearised stability for the Poincaré map: each return then brings the run closer. It is a heuristic, because the
    map is sampled at one point and not bounded. It is slow to accept a run near a bifurcation, where 1 - ρ is small.
    """
    contraction = 1 - approach.spectral_radius
    has_small_remainder = approach.remainder <= REMAINDER_FRACTION * contraction * approach.distance
    has_same_radius = np.abs(approach.spectral_radius_at_run - approach.spectral_radius) <= contraction / 2
    is_on_orbit = approach.distance < SHOOTING_TOLERANCE * np.minimum(1, WEAK_CONTRACTION * contraction)
    is_stable = approach.closed & (contraction > UNIT_CIRCLE_MARGIN)
    return is_stable & ((has_small_remainder & has_same_radius) | is_on_orbit)


def lies_on_neutral_cycle(approach: CycleApproach) -> np.ndarray:
    """Return whether the run is itself on a closed orbit that neither attracts nor repels, as in Lotka–Volterra.

        |ρ - 1| ≤ UNIT_CIRCLE_MARGIN,   and   distance < SHOOTING_TOLERANCE

    Nothing brings a run to such an orbit, so our own rule is that it must be there already. A spiral whose radius
    changes by less than the error of the integration cannot be told from a closed orbit.
    """
    is_on_unit_circle = np.abs(approach.spectral_radius - 1) <= UNIT_CIRCLE_MARGIN
    return approach.closed & is_on_unit_circle & (approach.distance < SHOOTING_TOLERANCE)


def stays_on_unstable_cycle(orbits: PeriodicOrbits, repeats: np.ndarray) -> np.ndarray:
    """Return whether a run that came back `repeats` times to an unstable orbit has outlasted any disturbance.

        repeats × log ρ > OUTLASTS_ANY_DISTURBANCE,   and   distance < SHOOTING_TOLERANCE

    By this argument of our own, the run lies in an invariant subspace within the orbit's stable manifold, such as that
    of two identical patches in step. A chaotic run can shadow a very unstable orbit for a few returns, so the caller
    must also require many of them.
    """
    has_outlasted = repeats * np.log(spectral_radius(orbits.multipliers)) > OUTLASTS_ANY_DISTURBANCE
    return orbits.closed & has_outlasted & (distance_from_guess(orbits) < SHOOTING_TOLERANCE)


def starts_on_unstable_cycle(approach: CycleApproach) -> np.ndarray:
    """Return whether the initial condition, from which the orbit was closed, lies on an unstable cycle.

        ρ > 1 + CLEARLY_UNSTABLE,   and   distance < PLACED_ON_CYCLE

    The exact solution stays on the cycle, although the error of the integration soon throws the run off it. This is our
    own convention. It misses a cycle with several loops, and one so unstable that the run leaves it in the first loop.
    """
    return approach.closed & (approach.distance < PLACED_ON_CYCLE) & (approach.spectral_radius > 1 + CLEARLY_UNSTABLE)


def decide_cycle(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> Decision:
    """Close an orbit near each run, and label the runs that meet a criterion for tending to it."""
    guesses, stayed = _guesses_from_window(equations, settings, runs, window)
    max_radius = np.where(stayed, np.inf, MAX_SPECTRAL_RADIUS_AT_GUESS)
    orbits = close_orbits(equations, settings, guesses, max_radius, require_fast_convergence=~stayed)
    stays_although_unstable = stayed & stays_on_unstable_cycle(orbits, window.close_returns) if stayed.any() else stayed
    guesses, orbits = with_doubled_periods(equations, settings, guesses, orbits, allowed=~stays_although_unstable)
    approach, criterion = _apply_criteria(equations, runs, window, orbits, stays_although_unstable)
    return _decision(equations, settings, runs, window, guesses, orbits, approach, criterion)


@per_run
def _guesses_from_window(
    equations: Equations, settings: Settings, runs: RunHistory, window: Window
) -> tuple[OrbitGuesses, np.ndarray]:
    """Return a guess for the orbit near each run, and whether the run stayed on one orbit throughout the window."""
    # The window's last point is nearer to the orbit, but the period from there is known only if the returns went on.
    repeated = window.returns_periodically()
    settled = _last_loop_is_best(equations, runs, window) & (~repeated | (window.loops == 1))
    u = np.where((repeated | settled)[:, None], window.last, window.first)
    guesses = guess_orbits(equations, settings, runs, window, u)
    period = np.where(repeated & ~runs.forced, window.close_return_interval, window.return_time)
    guesses.period = np.where(settled, np.where(runs.forced, runs.forcing_period, window.last_interval), period)
    is_same_point = window.return_distance < RETURN_RESOLUTION * runs.amplitude
    return guesses, repeated & (window.close_returns > MANY_REPEATS) & is_same_point


@per_run
def _apply_criteria(
    equations: Equations, runs: RunHistory, window: Window, orbits: PeriodicOrbits, stays_although_unstable: np.ndarray
) -> tuple[CycleApproach, np.ndarray]:
    """Return how each run lies relative to its orbit, and the first criterion that it meets."""
    approach = measure_cycle_approach(orbits, window)
    criterion = first_met(
        {
            Criterion.CONTRACTS_TO_CYCLE: contracts_to_cycle(approach),
            # A run that has leapt is known to drift, however slowly it does so here.
            Criterion.LIES_ON_NEUTRAL_CYCLE: lies_on_neutral_cycle(approach) & (runs.leapt_time == 0),
            Criterion.STAYS_ON_UNSTABLE_CYCLE: stays_although_unstable,
        }
    )
    return approach, criterion


def decide_unstable_cycle(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> Decision:
    """Close an orbit from each run's initial condition, and label the runs that start on an unstable one."""
    guesses = _guesses_from_start(equations, settings, runs, window)
    orbits = close_orbits(equations, settings, guesses, max_distance=RETURN_RESOLUTION)
    approach = measure_cycle_approach(orbits, window)
    criterion = first_met({Criterion.STARTS_ON_UNSTABLE_CYCLE: starts_on_unstable_cycle(approach)})
    return _decision(equations, settings, runs, window, guesses, orbits, approach, criterion)


@per_run
def _guesses_from_start(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> OrbitGuesses:
    guesses = guess_orbits(equations, settings, runs, window, runs.initial)
    return replace(guesses, u=runs.initial, high_accuracy=np.ones(len(runs), bool))


@per_run
def _invasion_along_orbits(
    equations: Equations, settings: Settings, runs: RunHistory, window: Window, orbits: PeriodicOrbits
) -> tuple[OrbitInvasionRates, np.ndarray]:
    """Return the invasion rates of the states that each orbit lacks, and whether the dying ones decline."""
    p = runs.integrator.p
    dying = (orbits.u == -np.inf) & (window.last > -np.inf)
    of_dying = rates_of_dying_states(equations, settings, orbits.u, window.last, p, orbits.period)
    of_all = invasion_rates_of_absent_states(equations, settings, orbits.u, window.last, p, orbits.period)
    return OrbitInvasionRates(of_dying, of_all), declines_along_cycle(runs, window, dying, of_dying)


def _decision(
    equations: Equations,
    settings: Settings,
    runs: RunHistory,
    window: Window,
    guesses: OrbitGuesses,
    orbits: PeriodicOrbits,
    approach: CycleApproach,
    criterion: np.ndarray,
) -> Decision:
    """Label the runs that met a criterion, provided that their dying states decline and their orbit can be measured."""
    steps = orbits.steps
    at = np.flatnonzero(criterion)
    if not at.size:
        return Decision.about_no_run(equations)._replace(steps=steps)
    invasion, declines = _invasion_along_orbits(equations, settings, runs[at], window[at], orbits[at])
    at = at[declines]
    invasion = invasion[declines]
    runs = runs[at]
    guesses = guesses[at]
    orbits, measures = measure_minimal_orbits(equations, settings, guesses, orbits[at], runs.forcing_period)
    labels = _cycle_labels(equations, runs, window[at], orbits, measures, invasion, criterion[at])
    # An autonomous orbit that does not move is an equilibrium, which has criteria of its own.
    accepted = measures.finished & ((labels.kind == Kind.cycle) | runs.forced)

    def records() -> list[Batch]:
        multipliers = FloquetMultipliers(orbits.multipliers, orbits.u > -np.inf, guesses.totals, runs.forcing_period)
        return [record[accepted] for record in (multipliers, invasion, approach[at])]

    return Decision(at[accepted], labels[accepted], records, steps)


@per_run
def _cycle_labels(
    equations: Equations,
    runs: RunHistory,
    window: Window,
    orbits: PeriodicOrbits,
    measures: OrbitMeasures,
    invasion: OrbitInvasionRates,
    criterion: np.ndarray,
) -> Labels:
    """Return the labels of runs that end on these orbits. One on which no state varies is labelled an equilibrium."""
    states = orbits.u.shape[1]
    minimum = measures.minimum[:, :states]
    maximum = measures.maximum[:, :states]
    typical_size = runs.typical_size(equations)
    survives = survivors(equations, orbits.u, np.maximum(maximum, -minimum), typical_size)
    labels = orbit_labels(equations, Kind.cycle, criterion, orbits.u, measures, survives)
    has_dying_states = row_any((orbits.u == -np.inf) & (window.last > -np.inf))
    labels.extinction_criterion = first_met({ExtinctionCriterion.DECLINES_ALONG_ORBIT: has_dying_states})
    size = maximum if equations.positive else typical_size
    varies = row_any(survives & (maximum - minimum > ORBIT_ERROR * size))
    labels.kind[~varies] = Kind.equilibrium
    labels.period = np.where(varies, orbits.period, np.nan)
    labels.peaks[:] = measures.peaks * survives * varies[:, None]

    invasion_rate = row_max(invasion.of_all)
    exponent_across_face = np.maximum(row_max(invasion.of_dying), invasion_rate)
    exponent = np.maximum(floquet_exponent(orbits.multipliers, orbits.period), exponent_across_face)
    labels.multiplier = np.where(varies, np.exp(exponent * orbits.period), np.nan)
    # An autonomous orbit always has the exponent 0, along the flow.
    labels.lyapunov = np.where(runs.forced, exponent, np.maximum(exponent, 0.0))
    labels.neutral = distance_to_one(orbits.multipliers) < UNIT_CIRCLE_MARGIN
    is_stable_on_face = spectral_radius(orbits.multipliers) < 1 - UNIT_CIRCLE_MARGIN
    resists_invasion = (invasion_rate * orbits.period < -UNIT_CIRCLE_MARGIN) | is_shielded(equations, survives)
    labels.attracting = is_stable_on_face & resists_invasion
    return labels
