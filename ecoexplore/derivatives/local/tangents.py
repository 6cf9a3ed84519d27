"""Trajectories with their derivatives along many directions, at given times, from the tangent equations."""

import functools
from dataclasses import dataclass

import numpy as np

from ecoexplore.derivatives.local.directions import DerivativeCases
from ecoexplore.derivatives.local.jumps import has_jumps, missed_jumps
from ecoexplore.derivatives.local.tangent_lanes import TangentLanes, lane_width, recover_lanes, start_tangents
from ecoexplore.engine.batch import Batch
from ecoexplore.engine.integrator.coordinates import evaluation_point, with_infinities
from ecoexplore.engine.integrator.integrate import integrate
from ecoexplore.engine.integrator.retries import RecoveryLoop, with_retry_in_logs
from ecoexplore.engine.integrator.state import IntegratorState
from ecoexplore.engine.observers.base import ObserverState
from ecoexplore.engine.observers.composite import CompositeObserver, joined_states
from ecoexplore.engine.observers.integrals import IntegralObserver
from ecoexplore.engine.observers.sampling import SaveAtObserver
from ecoexplore.engine.observers.save_at import longest_step, step_budget
from ecoexplore.engine.observers.tangent_equations import DirectionGroups, SensitivityInputs, SensitivityObserver
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.status import Fault
from ecoexplore.model.equations import Equations

# One call of the kernel samples at most this many times, since every step pays for each slot.
MAX_SLOTS = 12
# Callers use this tolerance for a long run whose derivatives they compare or extrapolate. It is a hundred times the
# tightest that the solver accepts.
TIGHT_RTOL = 1e-12
# Only an inflow into a deep dip has an elasticity beyond this, and the dip's surrogate would get that wrong.
LARGEST_ELASTICITY = 1e22

# The integrals of the states are not reported. Their error control keeps the integrals of the tangents accurate.
_OBSERVER = CompositeObserver((SaveAtObserver(), IntegralObserver(with_observables=False), SensitivityObserver()))


@dataclass
class TangentTrajectories(Batch):
    """Trajectories and their derivatives. The quantities are the states and then the observables.

    In a deep dip `y` may underflow. `point` is then the surrogate at which the model is evaluated (see
    engine/integrator/coordinates.py), and tangent / point is still the true relative derivative.
    """

    y: np.ndarray  # (runs, times, states), as are the next two
    u: np.ndarray  # logarithms if the domain is positive
    point: np.ndarray
    tangent: np.ndarray  # (runs, times, directions, states): the derivatives of `point`
    integral: np.ndarray  # (runs, directions, quantities): the derivatives of the integrals up to the last time
    fault: np.ndarray  # (runs,)

    def absolute(self) -> np.ndarray:
        """Return the derivatives of `y`."""
        return self.tangent * np.where(self.y == self.point, 1.0, self.y / self.point)[:, :, None]


@dataclass
class _Samples:
    """The lanes at the times, in the coordinates that each had then. Values are NaN until their time is reached."""

    x: np.ndarray  # (lanes, times, states)
    tangent: np.ndarray  # (lanes, times, directions, states)
    log: np.ndarray  # (lanes, times)

    @classmethod
    def at_start(cls, lanes: TangentLanes, times: np.ndarray) -> "_Samples":
        """Return samples in which only the times that the lanes have already reached are filled."""
        begun = times <= lanes.integrator.t[:, None]
        x = np.where(begun[..., None], lanes.integrator.x[:, None], np.nan)
        tangent = np.where(begun[..., None, None], lanes.tangent[:, None], np.nan)
        return cls(x, tangent, begun & lanes.integrator.log[:, None])


def integrate_tangents(
    equations: Equations,
    settings: Settings,
    integrator: IntegratorState,
    tangent: np.ndarray,
    columns: np.ndarray,
    units: np.ndarray,
    times: np.ndarray,
    budget: float,
) -> TangentTrajectories:
    """Integrate runs with their tangents, and return both at the given times.

    Args:
        equations: The model.
        settings: The solver and the longest step.
        integrator: The runs at their start, which are left as they are.
        tangent: The initial tangents of their coordinates, as (runs, directions, states).
        columns: The position of the parameter that each direction changes, or -1 if it changes none.
        units: The change of that parameter, as (runs, directions).
        times: The times (runs, times), which must not decrease.
        budget: The most steps for each run.
    """
    runs, directions, states = tangent.shape
    quantities = states + len(equations.observables)
    groups = DirectionGroups(directions, lane_width(equations))
    copies = groups.copies
    lanes = TangentLanes.of(equations, integrator, groups, tangent, columns, units, integrals=states)
    slots = min(2 * quantities, MAX_SLOTS)  # This has room for the minimum and the maximum of each quantity.
    samples, fault = _sample_lanes(equations, settings, lanes, times.repeat(copies, axis=0), slots, budget)

    x = with_infinities(samples.x)
    y = x.copy()
    point = x.copy()
    u = np.log(np.maximum(x, 0.0)) if equations.positive else x
    tangents = samples.tangent
    log = samples.log
    if log.any():
        y[log] = np.exp(x[log])
        point[log] = evaluation_point(equations, x[log], lanes.integrator.p[log.nonzero()[0]])
        u[log] = x[log]
        relative = np.where(np.abs(tangents[log]) < LARGEST_ELASTICITY, tangents[log], np.nan)
        tangents[log] = relative * point[log][:, None]
    return TangentTrajectories(
        y=y[::copies],
        u=u[::copies],
        point=point[::copies],
        tangent=groups.join(tangents.swapaxes(1, 2)).swapaxes(1, 2),
        integral=groups.join(lanes.integral_tangent),
        fault=fault.reshape(runs, copies).max(axis=1),
    )


def _sample_lanes(
    equations: Equations, settings: Settings, lanes: TangentLanes, times: np.ndarray, slots: int, budget: float
) -> tuple[_Samples, np.ndarray]:
    """Advance the lanes in place through the times (lanes, times). Return the samples and each lane's `Fault`."""
    samples = _Samples.at_start(lanes, times)

    def advance(first: int, part: TangentLanes, rows: np.ndarray) -> np.ndarray:
        block = times[rows, first : first + slots + 1]  # The last time needs no slot, since the lane ends there.
        integrator = part.integrator
        start_time = integrator.t.copy()
        limit = np.maximum(budget - integrator.steps, 1)
        state = _observer_state(part, np.pad(block, ((0, 0), (0, slots)), "edge")[:, :slots])
        stop, lane = integrate(equations, settings, integrator, block[:, -1], limit, _OBSERVER, state)
        _, _, part.tangent = lane.values.tangents
        _, part.integral, part.integral_tangent = lane.values.integrals
        saved_x, _, saved_tangent = lane.record

        is_new = np.isnan(samples.x[rows, first : first + slots + 1, 0]) & (block <= integrator.t[:, None])
        at, slot = np.nonzero(is_new)
        x = lane.x[at]
        tangent = part.tangent[at]
        # A time before the start is one that a recovery has moved the lane just beyond.
        landed = (slot < slots) & (block[at, slot] > start_time[at])
        x[landed] = saved_x[at[landed], slot[landed]]
        tangent[landed] = saved_tangent[at[landed], slot[landed]]
        place = (rows[at], first + slot)
        samples.x[place] = x
        samples.tangent[place] = tangent
        samples.log[place] = integrator.log[at]
        return stop

    loop = RecoveryLoop(equations, len(lanes))
    for first in range(0, times.shape[1], slots + 1):
        loop.run(lanes, functools.partial(advance, first), functools.partial(recover_lanes, equations, settings))
    return samples, loop.fault


def _observer_state(lanes: TangentLanes, times: np.ndarray) -> ObserverState:
    """Return the state of `_OBSERVER` for lanes that are to be sampled at those times (lanes, slots)."""
    _, directions, states = lanes.tangent.shape
    return joined_states(
        ObserverState(inputs=times, record=np.broadcast_to(0.0, (*times.shape, states))),
        ObserverState(integrals=lanes.integral),
        ObserverState(
            inputs=SensitivityInputs(lanes.column, lanes.unit, times),
            record=np.broadcast_to(0.0, (*times.shape, directions, states)),
            tangents=lanes.tangent,
            integrals=lanes.integral_tangent,
        ),
    )


def tangent_trajectories(
    equations: Equations, cases: DerivativeCases, columns: np.ndarray, times: np.ndarray, settings: Settings
) -> TangentTrajectories:
    """Integrate the cases from their initial conditions, at the first of the times (runs, times).

    `columns` gives each direction's parameter, or -1 for an initial value. The result's `tangent` is the derivative by
    that parameter or value itself, and is NaN where a jump in the rates makes the tangent equations wrong.
    """
    units = cases.units()
    change = cases.start_change * units[..., None]
    budget = step_budget(settings, times.shape[1])

    def attempt(rows: np.ndarray | slice, log: np.ndarray | bool) -> tuple[TangentTrajectories, np.ndarray]:
        initial = cases.start[rows]
        integrator = IntegratorState.at(equations, initial, cases.p[rows], settings.rtol, times[rows, 0])
        integrator.convert(integrator.log | log)
        integrator.longest = longest_step(equations, integrator, times[rows])
        tangent = start_tangents(integrator, initial, change[rows])
        track = integrate_tangents(equations, settings, integrator, tangent, columns, units[rows], times[rows], budget)
        # The square root of an absent state makes every tangent NaN, but log coordinates take the limit from inside.
        all_undefined = np.isnan(track.tangent[:, -1]).any(axis=2).all(axis=1) & (track.fault == Fault.NONE)
        return track, all_undefined & (track.y[:, -1] == 0).any(axis=1)

    track = with_retry_in_logs(equations, attempt, False)
    if has_jumps(equations):
        u = np.log(cases.start) if equations.positive else cases.start
        wrong = missed_jumps(equations, settings, u, cases.p, change, columns, units, times, track.y, track.absolute())
        track.tangent[wrong] = np.nan
    track.tangent = track.tangent / units[:, None, :, None]
    return track
