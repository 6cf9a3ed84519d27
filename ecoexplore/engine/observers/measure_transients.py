"""Measure runs from time 0 to a given end: the extremes, final values and integrals of the states and observables."""

from dataclasses import dataclass

import numpy as np

from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.batch import Batch, row_any
from ecoexplore.engine.integrator.coordinates import ABSENT
from ecoexplore.engine.integrator.integrate import integrate
from ecoexplore.engine.integrator.lane import Lane
from ecoexplore.engine.integrator.recovery import recover
from ecoexplore.engine.integrator.retries import RecoveryLoop, integrate_to, with_retry_in_logs
from ecoexplore.engine.integrator.state import IntegratorState
from ecoexplore.engine.magnitudes import tiny_level
from ecoexplore.engine.observers.base import ObserverState
from ecoexplore.engine.observers.composite import CompositeObserver, joined_states
from ecoexplore.engine.observers.extremes import RangeObserver, RangeRecord
from ecoexplore.engine.observers.integrals import LOWEST_TRUE_LOGARITHM, ResolvedIntegralObserver
from ecoexplore.engine.observers.save_at import FEWEST_STEPS, longest_step, step_budget
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.status import Fault
from ecoexplore.engine.vector_field import observed
from ecoexplore.model.equations import Equations
from ecoexplore.option_values import TRANSIENT_MEASURES

# Two values of a quantity count as equal if they differ by less than this many times the tolerance.
TIE = 10.0
# An observable that is not finite at time 0 is measured from this fraction of the whole time onwards.
INSTANT = 1e-10
# An observable is tested with the states that have underflowed at each of these two sizes. Their squares are floats.
PROBED_DEPTHS = (1e-70, 1e-140)
NEGLIGIBLE = 1e-10  # as a fraction of the observable at the first of those

_OBSERVER = CompositeObserver((ResolvedIntegralObserver(), RangeObserver()))


@dataclass
class Transients(Batch):
    """The measures (runs, quantities) of the states and then the observables. They are NaN for a run with a fault."""

    maximum: np.ndarray
    time_of_maximum: np.ndarray
    minimum: np.ndarray
    time_of_minimum: np.ndarray
    final: np.ndarray
    integral: np.ndarray
    fault: np.ndarray  # (runs,)

    def stacked(self) -> np.ndarray:
        """Return the measures as one array (measures, runs, quantities), in the order of TRANSIENT_MEASURES."""
        return np.stack([getattr(self, measure) for measure in TRANSIENT_MEASURES])


@dataclass
class _Runs(Batch):
    """Runs under way, with their measures so far. A recovery may change the coordinates, so these are of the states."""

    integrator: IntegratorState
    so_far: Transients
    rate: np.ndarray  # (runs, quantities): it has the sign of the rate of change at the run's time
    underflowed: np.ndarray  # (runs, states): whether the state has ever been too small for an observable to see


def measure_transients(
    equations: Equations, p: np.ndarray, y: np.ndarray, until: float, settings: Settings
) -> Transients:
    """Integrate from the points `y` (runs, states) with the flat parameters `p`, and return each run's measures."""

    def attempt(rows: np.ndarray | slice, log: np.ndarray | bool) -> tuple[Transients, np.ndarray]:
        integrator = IntegratorState.at(equations, y[rows], p[rows], settings.rtol)
        integrator.convert(integrator.log | log)
        integrator.longest = longest_transient_step(equations, integrator, until)
        found = _measured(equations, integrator.copy() if equations.observables else integrator, until, settings)
        if not np.any(log):
            _measure_after_singular_start(equations, integrator, until, settings, found)
        # Log coordinates take the limit from inside of an observable that is 0/0 all along a face.
        is_undefined = (found.fault == Fault.NONE) & row_any(np.isnan(found.maximum) & np.isnan(found.minimum))
        return found, is_undefined & row_any(found.minimum[:, : y.shape[1]] == 0)

    with np.errstate(all="ignore"):
        return with_retry_in_logs(equations, attempt, False)


def observed_at_start(equations: Equations, y: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return the observables (runs, observables) at time 0 as their formulas give them, with no limit taken."""
    if not equations.observables:
        return np.zeros((len(y), 0))
    return batched(equations, "observed", equations.observe)(np.zeros(len(y)), y, p)


def _measure_after_singular_start(
    equations: Equations, start: IntegratorState, until: float, settings: Settings, found: Transients
) -> None:
    """Measure anew, from an instant later, each observable that is not finite at the start. This changes `found`.

    A ratio of two states that both start at 0, such as deaths over closed cases, has a limit along the orbit. It is not
    the limit from inside the domain, which depends on the direction.
    """
    first = observed_at_start(equations, start.y(), start.p)
    rows = np.flatnonzero(row_any(~np.isfinite(first)))
    if not rows.size:
        return
    integrator = start[rows]
    integrate_to(equations, settings, integrator, np.full(len(rows), INSTANT * until), step_budget(settings, 2))
    began = integrator.t[:, None].copy()
    integrator.steps[:] = 0
    later = _measured(equations, integrator, until, settings)
    at_start = np.hstack([np.zeros(integrator.x.shape), first[rows]])
    for extreme, time, sign in ((later.maximum, later.time_of_maximum, 1), (later.minimum, later.time_of_minimum, -1)):
        is_infinite = at_start == sign * np.inf
        extreme[is_infinite] = sign * np.inf
        time[is_infinite | (time == began)] = 0.0
    for measure in TRANSIENT_MEASURES:
        values = getattr(found, measure)
        values[rows] = np.where(np.isfinite(at_start), values[rows], getattr(later, measure))


def longest_transient_step(equations: Equations, integrator: IntegratorState, until: float) -> np.ndarray:
    """Return each run's longest step. An observable that depends on time shortens it, as a rate does."""
    longest = longest_step(equations, integrator, np.array([[0.0, until]]))
    return np.minimum(longest, until / FEWEST_STEPS) if equations.observe.reads(0) else longest


def _measured(equations: Equations, integrator: IntegratorState, until: float, settings: Settings) -> Transients:
    count, states = integrator.x.shape
    shape = (count, states + len(equations.observables))
    budget = step_budget(settings, 2)
    # The first call of the kernel takes all the runs, and replaces these zeros.
    zeros = np.broadcast_to(0.0, shape)
    blank = Transients(**dict.fromkeys(TRANSIENT_MEASURES, zeros), fault=np.zeros(count, np.int8))
    runs = _Runs(integrator, blank, zeros, np.zeros((count, states), bool))

    def advance(part: _Runs, _: np.ndarray) -> np.ndarray:
        is_first = not part.integrator.steps.any()
        state = joined_states(
            ObserverState(integrals=part.so_far.integral),
            RangeObserver.initial_state(len(part), states, shape[1] - states),
        )
        limit = np.maximum(budget - part.integrator.steps, 1)
        stop, lane = integrate(equations, settings, part.integrator, until, limit, _OBSERVER, state)
        stretch = _of_stretch(part.integrator, lane)
        part.so_far = stretch if is_first else _joined(part.so_far, stretch)
        part.rate = np.hstack([lane.slopes.x, lane.record[1].observed_rate])
        if part.integrator.log.any():
            lowest = np.minimum(lane.record[1].extremes.low[:, :states], lane.x)
            part.underflowed |= (lowest > ABSENT) & (lowest < LOWEST_TRUE_LOGARITHM) & part.integrator.log[:, None]
        return stop

    loop = RecoveryLoop(equations, count)
    loop.run(runs, advance, lambda part, stop: recover(equations, settings, part.integrator, stop))
    return _finished(equations, runs, loop.fault, until, TIE * settings.rtol)


def _in_states(integrator: IntegratorState, values: np.ndarray) -> np.ndarray:
    """Return quantities from a kernel, with the logarithms among them turned into states."""
    if not integrator.log.any():
        return values
    converted = values.copy()
    states = integrator.x.shape[1]
    converted[integrator.log, :states] = np.exp(values[integrator.log, :states])
    return converted


def _of_stretch(integrator: IntegratorState, lane: Lane) -> Transients:
    """Return the measures of one call of the kernel, whose record leaves out the values at the end."""
    record: RangeRecord = lane.record[1]
    low, high, low_time, high_time = record.extremes
    last = np.hstack([lane.x, record.observed])
    now = lane.t[:, None]
    return Transients(
        maximum=_in_states(integrator, np.maximum(high, last)),
        time_of_maximum=np.where(last > high, now, high_time),
        minimum=_in_states(integrator, np.minimum(low, last)),
        time_of_minimum=np.where(last < low, now, low_time),
        final=_in_states(integrator, last),
        integral=lane.values.integrals[0].copy(),
        fault=np.zeros(len(integrator), np.int8),
    )


def _joined(earlier: Transients, later: Transients) -> Transients:
    """Return the measures of two consecutive stretches. The later one's integral already goes back to time 0."""
    return later.changed(
        maximum=np.maximum(earlier.maximum, later.maximum),
        time_of_maximum=np.where(later.maximum > earlier.maximum, later.time_of_maximum, earlier.time_of_maximum),
        minimum=np.minimum(earlier.minimum, later.minimum),
        time_of_minimum=np.where(later.minimum < earlier.minimum, later.time_of_minimum, earlier.time_of_minimum),
    )


def _finished(equations: Equations, runs: _Runs, fault: np.ndarray, until: float, tie: float) -> Transients:
    """Return the measures, with the time of an extreme settled where the solver's error alone has chosen it.

    An extreme that ties with the final value is at the end if the quantity is still moving that way, as the recovered
    are after an outbreak. The extremes of a constant, such as a conserved total, are at time 0.
    """
    found = runs.so_far
    if equations.observables and runs.underflowed.any():
        _forget_surrogate_values(equations, runs, until)
    for extreme, time, sign in ((found.maximum, found.time_of_maximum, 1), (found.minimum, found.time_of_minimum, -1)):
        margin = tie * np.abs(extreme)
        ties = (sign * (extreme - found.final) <= margin) & ((time > 0) | (extreme != 0))
        time[ties & (sign * runs.rate > 0)] = until
        time[found.maximum - found.minimum <= margin] = 0.0
        time[np.isnan(extreme)] = np.nan
    if equations.positive:
        for values in (found.minimum, found.final):
            states = values[:, : len(equations.states)]
            np.maximum(states, 0.0, out=states)
    found.fault = fault
    failed = np.flatnonzero(fault != Fault.NONE)
    for measure in TRANSIENT_MEASURES:
        getattr(found, measure)[failed] = np.nan
    return found


def _forget_surrogate_values(equations: Equations, runs: _Runs, until: float) -> None:
    """Correct in place the observables of runs in which a state has underflowed, so that they saw its surrogate.

    One that vanishes with the state becomes 0. One that still feels how small the state is, as a logarithm does,
    becomes NaN, except for the extreme from which it moves away.
    """
    found = runs.so_far
    states = len(equations.states)
    p = runs.integrator.p
    points = (np.where(runs.underflowed, depth, found.final[:, :states]) for depth in PROBED_DEPTHS)
    shallow, deep = (observed(equations, point, p, until) for point in points)
    vanishes = np.abs(deep) < NEGLIGIBLE * np.abs(shallow)
    least = np.exp(tiny_level(equations, p))[:, None]
    for values in (found.maximum, found.minimum, found.final):
        values[:, states:][vanishes & (np.abs(values[:, states:]) < least)] = 0.0
    change = np.where(~vanishes & (np.abs(deep - shallow) > NEGLIGIBLE * np.abs(shallow)), deep - shallow, 0.0)
    found.maximum[:, states:][change > 0] = np.nan
    found.minimum[:, states:][change < 0] = np.nan
    found.integral[:, states:][change != 0] = np.nan
    ends_deep = row_any(runs.underflowed & (found.final[:, :states] < np.exp(LOWEST_TRUE_LOGARITHM)))
    found.final[:, states:][(change != 0) & ends_deep[:, None]] = np.nan
