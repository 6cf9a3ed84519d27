"""The derivatives of a transient's extremes, their times, its final values and its integrals.

A first pass has found when the extremes occur. A second integrates the tangent equations, and stops at each of those
times. There the extreme moves as its quantity does at a fixed time, and its time moves so that the quantity's rate
stays 0 (extremes.py). An extreme at the start or at the end stays there.

The tangent equations miss a jump whose time moves, such as a lockdown whose first day is a parameter, and an extreme at
a corner or an event is no turning point. So a model that may have either is also differenced, and the difference takes
the place of a tangent that disagrees with it. So is one with an observable that is 0/0 at the start.

Arrays of derivatives have the shape (measures, runs, directions, quantities), in the order of TRANSIENT_MEASURES.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ecoexplore.derivatives.local.derivative_table import DerivativeStatus
from ecoexplore.derivatives.local.directions import DerivativeCases, in_directions
from ecoexplore.derivatives.local.extremes import NEAR_TURN, turning_gradients
from ecoexplore.derivatives.local.jumps import MISMATCH, RTOL, has_jumps, has_rough_observables
from ecoexplore.derivatives.local.partials import partials
from ecoexplore.derivatives.local.tangent_lanes import TangentLanes, lane_width, recover_lanes, start_tangents
from ecoexplore.engine.batch import Batch
from ecoexplore.engine.integrator.integrate import integrate
from ecoexplore.engine.integrator.retries import RecoveryLoop, with_retry_in_logs
from ecoexplore.engine.integrator.state import IntegratorState
from ecoexplore.engine.observers.base import ObserverState
from ecoexplore.engine.observers.composite import CompositeObserver, joined_states
from ecoexplore.engine.observers.integrals import ResolvedIntegralObserver
from ecoexplore.engine.observers.measure_transients import (
    Transients,
    longest_transient_step,
    measure_transients,
    observed_at_start,
)
from ecoexplore.engine.observers.save_at import step_budget
from ecoexplore.engine.observers.tangent_equations import DirectionGroups, SensitivityInputs, SensitivityObserver
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.status import Fault
from ecoexplore.model.equations import Equations
from ecoexplore.option_values import LOOSEST_RTOL, TRANSIENT_MEASURES

MAXIMUM, TIME_OF_MAXIMUM, MINIMUM, TIME_OF_MINIMUM, FINAL, INTEGRAL = range(len(TRANSIENT_MEASURES))
# The first pass interpolates its extremes, which costs accuracy. The second steps onto them, so it is as accurate with
# this many times the tolerance.
TANGENT_RTOL_FACTOR = 30.0
# This kernel keeps no samples, so its lanes can be wider than the default before it takes long to compile.
MAX_LANE_PRODUCTS = 256
# A difference changes a parameter by this fraction and by twice that. Its errors from truncation and from the solver
# are then both about 1e-6, for elasticities up to about 30.
STEP = 3e-5
# The differences over the two steps must agree to this fraction, or the measure itself jumps or has a corner there.
CONSISTENT = 1e-2
# Errors count as absolute in an elasticity below the first of these, and in a value below the second of its peak.
LEAST_ELASTICITY = 1e-1
LEAST_VALUE = 1e-6

_OBSERVER = CompositeObserver((ResolvedIntegralObserver(), SensitivityObserver()))


@dataclass
class _Found(Batch):
    """The derivatives (runs, measures, directions, quantities) along changes of one unit, and each run's `Fault`."""

    changes: np.ndarray
    fault: np.ndarray


def transient_derivatives(
    equations: Equations,
    cases: DerivativeCases,
    columns: np.ndarray,
    found: Transients,
    until: float,
    settings: Settings,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the derivatives of the measures that were `found`, and the `DerivativeStatus` (runs, directions).

    `columns` gives each direction's parameter, or -1 for an initial value.
    """

    def attempt(rows: np.ndarray | slice, log: np.ndarray | bool) -> tuple[_Found, np.ndarray]:
        result = _by_tangents(equations, cases[rows], columns, found[rows], until, settings, log)
        # The square root of an absent state makes every tangent NaN, but log coordinates take the limit from inside.
        all_undefined = np.isnan(result.changes[:, INTEGRAL]).any(axis=2).all(axis=1) & (result.fault == Fault.NONE)
        return result, all_undefined & (found.minimum[rows, : len(equations.states)] == 0).any(axis=1)

    with np.errstate(all="ignore"):
        result = with_retry_in_logs(equations, attempt, False)
        changes = result.changes.swapaxes(0, 1)
        changes[:, result.fault != Fault.NONE] = np.nan
        starts_singular = not np.isfinite(observed_at_start(equations, cases.start, cases.p)).all()
        is_rough = has_jumps(equations) or has_rough_observables(equations) or equations.has_events
        if starts_singular or (is_rough and not equations.discrete):
            _correct_by_differences(equations, cases, columns, until, settings, changes)
        changes /= cases.units()[..., None]

    is_missing = ~np.isfinite(changes[[MAXIMUM, MINIMUM, FINAL, INTEGRAL]].sum(axis=0))
    is_missing &= np.isfinite(found.integral)[:, None]
    reason = np.where(result.fault == Fault.NONE, DerivativeStatus.not_smooth, DerivativeStatus.inaccurate)
    verdict = np.where(is_missing.any(axis=2), reason[:, None], DerivativeStatus.ok).astype(np.int8)
    verdict[found.fault != Fault.NONE] = DerivativeStatus.undecided
    np.copyto(changes, np.nan, where=~np.isfinite(found.stacked())[:, :, None])
    return changes, verdict


def _by_tangents(
    equations: Equations,
    cases: DerivativeCases,
    columns: np.ndarray,
    found: Transients,
    until: float,
    settings: Settings,
    log: np.ndarray | bool,
) -> _Found:
    """Integrate the tangent equations from one extreme to the next, and on to the end."""
    runs, quantities = found.final.shape
    units = cases.units()
    at_start = cases.start_change * units[..., None]
    integrator = IntegratorState.at(
        equations, cases.start, cases.p, min(TANGENT_RTOL_FACTOR * settings.rtol, LOOSEST_RTOL)
    )
    integrator.convert(integrator.log | log)
    integrator.longest = longest_transient_step(equations, integrator, until)
    groups = DirectionGroups(len(columns), lane_width(equations, len(columns), MAX_LANE_PRODUCTS))
    tangent = start_tangents(integrator, cases.start, at_start)
    lanes = TangentLanes.of(equations, integrator, groups, tangent, columns, units, integrals=quantities)
    loop = RecoveryLoop(equations, len(lanes))
    loop.fault[:] = found.fault.repeat(groups.copies)

    def states_at(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Advance each run to its time, and return its states with their changes (runs, directions, states)."""
        advance = functools.partial(_advance, equations, settings, times.repeat(groups.copies))
        loop.run(lanes, advance, functools.partial(recover_lanes, equations, settings))
        y = lanes.integrator.y()
        change = lanes.tangent
        if lanes.integrator.log.any():
            change = change * np.where(lanes.integrator.log[:, None], y, 1.0)[:, None]
        return y[:: groups.copies], groups.join(change)

    changes = np.zeros((runs, len(TRANSIENT_MEASURES), len(columns), quantities))
    times = np.hstack([found.time_of_maximum, found.time_of_minimum])
    is_inner = (times > 0) & (times < until)
    order = np.argsort(np.where(is_inner, times, np.inf), axis=1)
    for extreme in order.T[: is_inner.sum(axis=1).max()]:
        is_due = is_inner[np.arange(runs), extreme]
        now = np.where(is_due, times[np.arange(runs), extreme], 0.0)
        y, change = states_at(now)
        rows = np.flatnonzero(is_due)
        side, quantity = np.divmod(extreme[rows], quantities)
        point = (now[rows], y[rows], cases.p[rows], np.eye(quantities)[quantity], NEAR_TURN * now[rows])
        measures = np.array([[MAXIMUM, TIME_OF_MAXIMUM], [MINIMUM, TIME_OF_MINIMUM]])[side]
        for measure, gradients in zip(measures.T, turning_gradients(equations, *point, with_time=True)):
            through_states = np.einsum("mds,ms->md", change[rows], gradients.by_state)
            direct = in_directions(gradients.by_parameter, columns) * units[rows]
            changes[rows, measure, :, quantity] = through_states + direct
    if equations.discrete:  # A small change leaves an extreme in the same step.
        changes[:, [TIME_OF_MAXIMUM, TIME_OF_MINIMUM]] = 0.0

    y, at_end = states_at(np.full(runs, until))
    changes[:, INTEGRAL] = groups.join(lanes.integral_tangent)
    changes[:, FINAL] = _with_observables(equations, until, y, cases, columns, at_end)
    first = _with_observables(equations, 0.0, cases.start, cases, columns, at_start)
    for measure, time in ((MAXIMUM, found.time_of_maximum), (MINIMUM, found.time_of_minimum)):
        np.copyto(changes[:, measure], first, where=(time == 0)[:, None])
        np.copyto(changes[:, measure], changes[:, FINAL], where=(time == until)[:, None])
    return _Found(changes, loop.fault.reshape(runs, groups.copies).max(axis=1))


def _advance(
    equations: Equations, settings: Settings, ends: np.ndarray, lanes: TangentLanes, rows: np.ndarray
) -> np.ndarray:
    """Integrate the lanes in those rows to their ends in place, and return each one's `Stop`."""
    count, directions, states = lanes.tangent.shape
    tangents = ObserverState(
        inputs=SensitivityInputs(lanes.column, lanes.unit, np.empty((count, 0))),
        record=np.empty((count, 0, directions, states)),
        tangents=lanes.tangent,
        integrals=lanes.integral_tangent,
    )
    state = joined_states(ObserverState(integrals=lanes.integral), tangents)
    limit = np.maximum(step_budget(settings, 2) - lanes.integrator.steps, 1)
    stop, lane = integrate(equations, settings, lanes.integrator, ends[rows], limit, _OBSERVER, state)
    _, lanes.tangent = lane.values.tangents
    lanes.integral, lanes.integral_tangent = lane.values.integrals
    return stop


def _with_observables(
    equations: Equations, t: float, y: np.ndarray, cases: DerivativeCases, columns: np.ndarray, change: np.ndarray
) -> np.ndarray:
    """Return the changes (runs, directions, quantities) at one time, from those of the states."""
    if not equations.observables:
        return change
    states = y.shape[1]
    _, by_state, by_direction = partials(equations, y, cases.p, columns, t)
    # The first rows of the partial derivatives are those of the rates.
    direct = by_direction[:, states:].swapaxes(1, 2) * cases.units()[..., None]
    return np.concatenate([change, change @ by_state[:, states:].swapaxes(1, 2) + direct], axis=2)


def _correct_by_differences(
    equations: Equations,
    cases: DerivativeCases,
    columns: np.ndarray,
    until: float,
    settings: Settings,
    changes: np.ndarray,
) -> None:
    """Replace in place the changes that disagree with differences: by those if they are consistent, or else by NaN.

    The differences are of second order. They are one-sided, so that a value of zero does not become negative.
    """
    settings = settings._replace(rtol=min(settings.rtol, RTOL))
    units = cases.units()

    def measures(direction: int, step: float) -> np.ndarray:
        p = cases.p.copy()
        shift = step * units[:, direction]
        if columns[direction] >= 0:
            p[:, columns[direction]] += shift
        start = cases.start + shift[:, None] * cases.start_change[:, direction]
        return measure_transients(equations, p, start, until, settings).stacked()

    unmoved = measures(0, 0.0)
    size = np.abs(unmoved)
    size[[MAXIMUM, MINIMUM, FINAL]] += LEAST_VALUE * np.maximum(size[MAXIMUM], size[MINIMUM])
    for direction in range(len(columns)):
        near, far = ((measures(direction, step) - unmoved) / step for step in (STEP, 2 * STEP))
        difference = 2 * near - far
        scale = np.abs(difference) + LEAST_ELASTICITY * size
        tangent = changes[:, :, direction]
        agrees = np.abs(tangent - difference) <= MISMATCH * scale
        is_consistent = np.abs(near - far) <= CONSISTENT * scale
        changes[:, :, direction] = np.where(agrees, tangent, np.where(is_consistent, difference, np.nan))
