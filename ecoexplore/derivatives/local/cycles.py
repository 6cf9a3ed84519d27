"""The derivatives of a cycle's period, averages and extremes.

One integration of the tangent equations over a period gives the derivatives of the averages and the extremes at a fixed
point and period. It also gives the linearised shooting equations, which say how that point and period move
(`cycle_change.py`). The chain rule joins the two.

A *direction* is a parameter or an initial condition to differentiate by. Until the end, each is measured in the units
of `DerivativeCases.units`. The *quantities* are the states and then the observables.
"""

import functools
from typing import NamedTuple

import numpy as np

from ecoexplore.attractors.forcing import attractor_periods
from ecoexplore.attractors.labels import Kind, Labels
from ecoexplore.derivatives.local.cycle_change import GOOD_ERROR, CycleChange, Cycles, cycle_change
from ecoexplore.derivatives.local.derivative_table import (
    AT_BIFURCATION,
    AttractorDerivatives,
    DerivativeStatus,
    measured,
)
from ecoexplore.derivatives.local.directions import DerivativeCases, in_directions, jacobian_by_parameters
from ecoexplore.derivatives.local.extremes import extreme_gradients, extreme_times
from ecoexplore.derivatives.local.extremes_at_jumps import corrected_extremes
from ecoexplore.derivatives.local.invariants import feeds_absent, state_sizes
from ecoexplore.derivatives.local.jumps import has_jumps, missed_jumps
from ecoexplore.derivatives.local.tangents import (
    TIGHT_RTOL,
    TangentTrajectories,
    integrate_tangents,
    tangent_trajectories,
)
from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.batch import row_any, row_max
from ecoexplore.engine.integrator.coordinates import evaluation_point
from ecoexplore.engine.integrator.state import IntegratorState
from ecoexplore.engine.jumps.guards import mixed_observables, velocities
from ecoexplore.engine.jumps.surfaces import is_hybrid
from ecoexplore.engine.observers.flow_map import STEP_LIMIT
from ecoexplore.engine.observers.measure_orbit import measure_orbit
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.status import Fault
from ecoexplore.engine.vector_field import declared_periods
from ecoexplore.model.equations import Equations

USABLE_ERROR = 1e-3  # above this estimated relative error, the derivatives are withheld
RETRIES = 2  # the first tightens the tolerance, and the second profits from a Newton step at that tolerance
STEP_LIMIT_FACTOR = 4  # on the usual limit of integration steps, to allow for TIGHT_RTOL
DEEP_DIP = np.log(1e12)  # a dip this far below the peak takes fewer steps in log coordinates
LEAST_SCALE = 0.01  # a state that hardly oscillates gets this fraction of the others' relative amplitude as its scale


def cycle_derivatives(
    equations: Equations, cases: DerivativeCases, columns: np.ndarray, labels: Labels, settings: Settings
) -> AttractorDerivatives:
    """Return the derivatives of runs that end on a cycle, or at a state that the forcing leaves constant.

    `columns` are the directions' positions in the flat parameters, with -1 for an initial condition. Where there is
    no derivative, the result's verdict says why.
    """
    orbits = _cycles_of(equations, cases, columns, labels, settings)
    result, error, orbits = _differentiated(equations, orbits, columns, settings)
    for _ in range(RETRIES):
        rows = np.flatnonzero(~(error < GOOD_ERROR))
        if not rows.size:
            break
        retried = orbits[rows]
        retried.rtol[:] = TIGHT_RTOL
        retried.log |= np.isnan(error[rows]) & equations.positive
        result[rows], error[rows], orbits[rows] = _differentiated(equations, retried, columns, settings)

    log_multiplier = np.where(labels.kind == Kind.cycle, np.log(labels.multiplier), labels.lyapunov * orbits.period)
    result.refuse((np.abs(log_multiplier) < AT_BIFURCATION) & ~labels.neutral, DerivativeStatus.bifurcation)
    result.refuse(~(error < USABLE_ERROR), DerivativeStatus.inaccurate)
    result.refuse(_revives_absent_state(equations, orbits, columns), DerivativeStatus.structural)
    state_averages = result.average[..., : orbits.u.shape[1]]
    result.refuse(~np.isfinite(np.einsum("mdi->md", state_averages)), DerivativeStatus.not_smooth)
    result.period[labels.kind != Kind.cycle] = np.nan
    return result


def forcing_log_derivatives(equations: Equations, p: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the derivatives (runs, directions) of the forcing period's logarithm, which are 0 without forcing."""
    if not equations.forced or equations.discrete:
        return np.zeros((len(p), len(columns)))
    slopes = batched(equations, "period slopes", jacobian_by_parameters(equations.period, 0, p.shape[1]))(p)
    return in_directions(slopes, columns) / declared_periods(equations, p)[:, None]


def _revives_absent_state(equations: Equations, orbits: Cycles, columns: np.ndarray) -> np.ndarray:
    """Return the (runs, directions) that give an absent state an inflow, or introduce one that might then invade."""
    cases = orbits.cases
    absent = (orbits.u == -np.inf) & ~orbits.labels.survives
    rows = np.flatnonzero(row_any(absent))
    feeds = np.zeros(cases.values.shape, bool)
    if not rows.size:
        return feeds
    point = evaluation_point(equations, orbits.u[rows], cases.p[rows])
    feeds[rows] = feeds_absent(equations, point, absent[rows], cases.p[rows], columns)
    introduces = ((absent & (cases.start == 0))[:, None] & (cases.start_change != 0)).any(axis=2)
    return feeds | (introduces & ~orbits.labels.attracting[:, None])


def _cycles_of(
    equations: Equations, cases: DerivativeCases, columns: np.ndarray, labels: Labels, settings: Settings
) -> Cycles:
    """Read the cycles from the labels. A small cycle gets a tolerance in proportion to its relative amplitude."""
    forcing = attractor_periods(equations, labels, cases.p)
    forced = (forcing < np.inf) | equations.discrete
    period = np.where(labels.kind == Kind.cycle, labels.period, forcing)
    period_change = forcing_log_derivatives(equations, cases.p, columns) * cases.units() * (forced * period)[:, None]
    if equations.positive:
        u = labels.log_location.copy()
        spread = np.where(labels.survives, np.log(labels.maximum / labels.minimum), 0.0)
        amplitude = np.where(forced, 1.0, np.fmin(row_max(spread), 1.0))
        log = ~(row_max(spread) < DEEP_DIP) & (not equations.states_jump)
        scale = np.broadcast_to(amplitude[:, None], u.shape).copy()
    else:
        u = labels.location.copy()
        spread = labels.maximum - labels.minimum
        size = state_sizes(equations, cases, np.maximum(labels.maximum, -labels.minimum))
        amplitude = np.where(forced, 1.0, np.minimum(row_max(spread / size), 1.0))
        log = np.zeros(len(period), bool)
        scale = np.maximum(spread, LEAST_SCALE * size * amplitude[:, None])
    rtol = np.maximum(settings.rtol * amplitude, TIGHT_RTOL)
    family_shift = np.zeros((*u.shape, len(columns)))
    orbits = Cycles(cases, labels, u, period, forced, period_change, family_shift, scale, rtol, log)
    rows = np.flatnonzero(labels.neutral)
    if rows.size:
        u[rows], family_shift[rows] = _family_member(equations, orbits[rows], columns, settings)
        rtol[rows] = TIGHT_RTOL
    return orbits


def _family_member(
    equations: Equations, orbits: Cycles, columns: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Return the point of a neutral family that each run reaches, and its change (runs, states, directions).

    The run is repeated with its tangents, for a whole number of periods and twice as long as it took to settle.
    """
    cases = orbits.cases
    periods = np.ceil(2 * orbits.labels.elapsed / orbits.period)
    times = np.stack([np.zeros_like(periods), periods * orbits.period], axis=1)
    track = tangent_trajectories(equations, cases, columns, times, settings._replace(rtol=TIGHT_RTOL))
    point = track.point[:, 1]
    # If the forcing period changes, so does the time at which that many periods are over.
    delay = periods[:, None] * orbits.forced_period_change
    change = track.tangent[:, 1].swapaxes(1, 2) * cases.units()[:, None]
    change += delay[:, None] * velocities(equations, point, cases.p, orbits.size())[..., None]
    if equations.positive:
        change /= point[..., None]
    present = orbits.u > -np.inf
    return np.where(present, track.u[:, 1], -np.inf), np.where(present[..., None], change, 0.0)


class _Tangents(NamedTuple):
    """The tangents to integrate: one for each coordinate of the cycle's point, and then one for each direction."""

    first: np.ndarray  # (runs, tangents, states): their values at time 0, in the integrator's coordinates
    columns: np.ndarray  # (tangents,): the parameter that each moves, or -1
    units: np.ndarray  # (runs, tangents): by how much


def _initial_tangents(equations: Equations, orbits: Cycles, columns: np.ndarray) -> tuple[IntegratorState, _Tangents]:
    """Return the integrator and the tangents at each cycle's point.

    The tangent of a coordinate is a unit change of its logarithm, or in a real domain a change by its scale.
    """
    runs, states = orbits.u.shape
    integrator = IntegratorState.from_u(equations, orbits.u, orbits.cases.p, orbits.rtol, 0.0, orbits.log)
    diagonal = (orbits.u > -np.inf) * integrator.dx_du(equations)
    if not equations.positive:
        diagonal = orbits.scale
        integrator.peak = np.maximum(integrator.peak, orbits.scale)
    first = np.zeros((runs, states + len(columns), states))
    first[:, np.arange(states), np.arange(states)] = diagonal
    units = np.hstack([np.zeros((runs, states)), orbits.cases.units()])
    return integrator, _Tangents(first, np.r_[np.full(states, -1), columns], units)


def _differentiated(
    equations: Equations, orbits: Cycles, columns: np.ndarray, settings: Settings
) -> tuple[AttractorDerivatives, np.ndarray, Cycles]:
    """Return the derivatives, their estimated error (NaN if an integration failed), and the refined cycles."""
    states = orbits.u.shape[1]
    p = orbits.cases.p
    units = orbits.cases.units()
    present = orbits.u > -np.inf
    measures = measure_orbit(equations, orbits.u, p, orbits.period, settings, rtol=orbits.rtol, log=orbits.log)
    turning_times, constant = extreme_times(measures, orbits.period)
    times = np.column_stack([turning_times, orbits.period])
    order = np.argsort(times, axis=1, kind="stable")
    integrator, tangents = _initial_tangents(equations, orbits, columns)
    budget = STEP_LIMIT_FACTOR * STEP_LIMIT * settings.effort
    track = integrate_tangents(equations, settings, integrator, *tangents, np.take_along_axis(times, order, 1), budget)
    change = cycle_change(equations, orbits, columns, track)
    # By the chain rule, the point's shift adds a combination of the first tangents to that of each direction.
    shift = change.shift if equations.positive else change.shift / orbits.scale[..., None]

    # The average is A = (1/T) ∫ q dt, so dA = (∫ dq dt + (q(T) - A) dT) / T.
    integral = track.integral[:, states:] + shift.swapaxes(1, 2) @ track.integral[:, :states]
    end = np.hstack([track.point[:, -1], mixed_observables(equations, track.point[:, -1], p, orbits.period)])
    by_period = change.period_change[..., None] * (end - measures.average)[:, None]
    average = (integral + by_period) / orbits.period[:, None, None]

    at_extremes = np.arange(len(p))[:, None], np.argsort(order, axis=1)[:, :-1]
    gradients = extreme_gradients(equations, turning_times, track.point[at_extremes], p, orbits.period, constant)
    by_state = np.where((present | orbits.labels.survives)[:, None], gradients.by_state, 0.0)
    by_tangent = np.einsum("mcdi,mci->mcd", track.tangent[at_extremes], by_state)
    extremes = by_tangent[..., states:] + by_tangent[..., :states] @ shift
    extremes += in_directions(gradients.by_parameter, columns) * units[:, None]
    extremes = extremes.swapaxes(1, 2)
    low = gradients.value[:, : average.shape[2]]
    if is_hybrid(equations):
        # The differences see a deep minimum at its true size, and not at that of its surrogate.
        extremes[..., : low.shape[1]] *= np.where(low != 0, measures.minimum / low, 1.0)[:, None]
        low = measures.minimum
        amplification = np.abs(change.shift / orbits.scale[..., None]).max(axis=1)
        moved = functools.partial(_moved_extremes, equations, settings, orbits, columns, change)
        extremes = corrected_extremes(extremes, amplification, moved, states if equations.positive else 0)
    minimum, maximum = np.split(extremes, 2, axis=2)
    if constant.any():
        # A direction that sets a constant quantity oscillating gives its extremes a corner, and so no derivative.
        allowed = GOOD_ERROR * (np.abs(average) + np.abs(measures.average)[:, None])
        stays_constant = (np.abs(minimum - average) <= allowed) & (np.abs(maximum - average) <= allowed)
        of_constant = np.where(stays_constant, average, np.nan)
        minimum = np.where(constant[:, None], of_constant, minimum)
        maximum = np.where(constant[:, None], of_constant, maximum)

    # An absent state is integrated as a tiny one, but it stays exactly 0, as does an observable that vanishes with it.
    vanishes = (measured(orbits.labels, "minimum") == 0) & (measured(orbits.labels, "maximum") == 0)
    vanishes &= row_any(~present)[:, None]
    result = AttractorDerivatives(
        verdict=np.full(units.shape, DerivativeStatus.ok, np.int8),
        average=np.where(vanishes[:, None], 0.0, average / units[..., None]),
        minimum=np.where(vanishes[:, None], 0.0, minimum / units[..., None]),
        maximum=np.where(vanishes[:, None], 0.0, maximum / units[..., None]),
        period=change.period_change / units,
        lyapunov=np.full(units.shape, np.nan),
        low=low,
    )
    error = change.error
    if has_jumps(equations):
        missed = _missed_jumps(equations, settings, orbits, integrator, tangents, track)
        wrong_monodromy = row_any(missed[:, :states])
        result.refuse(missed[:, states:] | wrong_monodromy[:, None], DerivativeStatus.not_smooth)
        error = np.where(wrong_monodromy, 0.0, error)  # a retry would not help
    result.refuse(change.destroyed, DerivativeStatus.structural)
    return result, np.where(measures.finished & (track.fault == Fault.NONE), error, np.nan), change.closer


def _moved_extremes(
    equations: Equations,
    settings: Settings,
    orbits: Cycles,
    columns: np.ndarray,
    change: CycleChange,
    direction: int,
    step: np.ndarray,
) -> np.ndarray:
    """Return the minima and then the maxima (runs, extremes) of the cycles, after a step along one direction."""
    p = orbits.cases.p.copy()
    if columns[direction] >= 0:
        p[:, columns[direction]] += step * orbits.cases.units()[:, direction]
    u = orbits.u + step[:, None] * np.nan_to_num(change.shift[..., direction])
    # A forced period must be exact, or an event at its end would be missed.
    stretch = declared_periods(equations, p) / declared_periods(equations, orbits.cases.p)
    free_period = orbits.period + step * np.nan_to_num(change.period_change[:, direction])
    period = np.where(orbits.fixed_period, orbits.period * stretch, free_period)
    measures = measure_orbit(equations, u, p, period, settings._replace(rtol=TIGHT_RTOL), log=orbits.log)
    return np.where(measures.finished[:, None], np.hstack([measures.minimum, measures.maximum]), np.nan)


def _missed_jumps(
    equations: Equations,
    settings: Settings,
    orbits: Cycles,
    integrator: IntegratorState,
    tangents: _Tangents,
    track: TangentTrajectories,
) -> np.ndarray:
    """Return the (runs, tangents) that disagree with finite differences after one period."""
    size = np.exp(orbits.u) if equations.positive else orbits.scale
    change = np.where(tangents.first != 0, size[:, None], 0.0)
    times = np.column_stack([np.zeros_like(orbits.period), orbits.period])
    # Only the end is compared. The entry for time 0 serves to give each state's size over the whole cycle.
    y = np.stack([np.abs(track.y).max(axis=1), track.y[:, -1]], axis=1)
    dy = track.absolute()[:, [-1, -1]]
    u = integrator.u(equations)
    p = orbits.cases.p
    directions = (change, tangents.columns, tangents.units)
    return missed_jumps(equations, settings, u, p, *directions, times, y, dy, resumes=True)[:, 1]
