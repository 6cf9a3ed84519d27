"""Find out why a kernel could not advance a run, and put the run where it can go on if that is possible.

When even the shortest step is rejected, these causes are tried in turn. The tests are our own heuristics.

1. A tiny state has a sudden inflow. It is raised by what that brings in an instant.
2. A state reaches zero in finite time, or is fed from zero, or the rates are 0/0 on a face. The run goes on in log
   coordinates, which take limits from inside. A state that is driven below zero is the fault LEFT_DOMAIN.
3. The states jump faster than the clock resolves. The run crosses the jump on a new clock (fast_layers.py).
4. A state blows up in finite time, which is the fault OVERFLOW.

Anything else is the fault STEP_TOO_SMALL, or NOT_FINITE if the rates are not finite at the point or just ahead of it.
"""

from dataclasses import dataclass

import numpy as np

from ecoexplore.engine.batch import Batch, row_all, row_any, row_max
from ecoexplore.engine.integrator.coordinates import evaluation_point, falls_ever_faster, raised_logarithms
from ecoexplore.engine.integrator.fast_layers import cross_fast_layers
from ecoexplore.engine.integrator.state import IntegratorState, expected_size
from ecoexplore.engine.limits import LARGEST
from ecoexplore.engine.per_run.symbolic import filled, rare_runs
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.status import FAULT_OF_STOP, Fault, Stop
from ecoexplore.engine.vector_field import inflow, just_inside, rates
from ecoexplore.model.equations import Equations

# A state that would reach zero or double within this fraction of the time changes too fast for the steps to follow.
INSTANT = 1e-10
# The rates are also tested where the fastest state has moved on by this fraction, since a NaN just ahead, as at the
# edge of a square root's range, makes the steps collapse too.
JUST_AHEAD = 1e-6
# A rate is an inflow if multiplying its state by the first factor changes it by less than the second. Growth would
# rise with the state, and an inflow from a state that is itself jumping would not last.
ENLARGEMENT = 1e3
UNCHANGED = 2.0
# No logarithm can start from zero, so a state that is fed starts from this negligible fraction of its expected size.
SEED_FRACTION = 1e-12
# A runaway state must still grow at each of these multiples of its size, or else it is bounded or only meets a pole.
FARTHER = (1.5, 10.0, 1e3, 1e6, 1e12, 1e25, 1e50)
# Above this size a power of a state can overflow, however slowly the state moves.
OVERFLOWING = 1e40
# A rate above this is about to overflow.
LARGEST_RATE = 1e305
# A state below this fraction of its peak is not running away. It changes fast only relative to its own small size.
NEAR_ZERO = 1e-3
# A run that needs more recoveries than this is taken to be stuck for good.
MAX_RECOVERIES = 100


@dataclass
class _Probe(Batch):
    """The rates of stuck runs, an instant after the time at which they stopped."""

    instant: np.ndarray  # (runs,)
    later: np.ndarray  # (runs,): the time of the probe
    y: np.ndarray  # (runs, states)
    rate: np.ndarray  # (runs, states)

    @classmethod
    def of(cls, equations: Equations, integrator: IntegratorState, instant: np.ndarray) -> "_Probe":
        y = evaluation_point(equations, integrator.u(equations), integrator.p)
        later = integrator.t + instant
        return cls(instant, later, y, rates(equations, y, integrator.p, later))

    def sudden(self) -> np.ndarray:
        """Return the states that would reach zero or double within the instant."""
        return np.abs(self.y) < np.abs(self.rate) * self.instant[:, None]


def recover(
    equations: Equations,
    settings: Settings,
    integrator: IntegratorState,
    stop: np.ndarray,
    *,
    carries_tangents: bool = False,
) -> np.ndarray:
    """Recover the stopped runs that can go on, updating `integrator` in place, and return each run's `Fault`.

    A run that `carries_tangents` does not recover by crossing a fast layer, since its tangents would be left behind.
    """
    fault = filled(len(stop), Fault.NONE, np.int8)
    for code, final_fault in FAULT_OF_STOP.items():
        fault[stop == code] = final_fault
    if equations.positive:
        integrator.convert(integrator.log | (stop == Stop.DEEP))
    stuck = rare_runs(stop == Stop.STUCK)
    if stuck.size:
        part = integrator[stuck]
        part.h[:] = 0.0
        with np.errstate(all="ignore"):
            fault[stuck] = _recover_stuck(equations, settings, part, carries_tangents)
        integrator[stuck] = part
    return fault


def _recover_stuck(
    equations: Equations, settings: Settings, integrator: IntegratorState, carries_tangents: bool
) -> np.ndarray:
    """Try the module's four causes in turn, updating the runs in place, and return each run's `Fault`."""
    probe = _Probe.of(equations, integrator, INSTANT * np.abs(integrator.t))
    sudden = probe.sudden()
    ahead = _probe_ahead(equations, integrator, probe)
    finite = row_all(np.isfinite(probe.rate) & np.isfinite(ahead.rate))
    fault = np.where(finite, Fault.STEP_TOO_SMALL, Fault.NOT_FINITE)

    if equations.positive:
        fault[_raise_fed_states(equations, integrator, ahead, sudden)] = Fault.NONE
        falling = sudden & (probe.rate < 0)
        vanishing = falling & falls_ever_faster(equations, probe.y, integrator.p, probe.later, falling)
        recovered, leaves_domain = _recover_on_faces(equations, integrator, vanishing, probe.later)
        fault[recovered] = Fault.NONE
        fault[leaves_domain] = Fault.LEFT_DOMAIN

    unexplained = (fault == Fault.STEP_TOO_SMALL) | (fault == Fault.NOT_FINITE)
    fast = np.flatnonzero(unexplained & finite & row_any(sudden))
    if fast.size:
        part = integrator[fast]
        stop = cross_fast_layers(equations, settings, part, probe.instant[fast])
        integrator[fast] = part
        probe[fast] = _Probe.of(equations, part, probe.instant[fast])
        fault[fast[stop == Stop.HUGE]] = Fault.OVERFLOW
        if not carries_tangents:
            fault[fast[stop == Stop.ARRIVED]] = Fault.NONE
        # At the very edge of overflow, steps that are too short to change the state are still accepted.
        creeps = (stop == Stop.PAUSED) & (row_max(np.abs(probe.rate[fast])) > LARGEST_RATE)
        unexplained[fast] = (stop == Stop.STUCK) | creeps

    at = np.flatnonzero(unexplained)
    if at.size:
        fault[at[_blows_up(equations, integrator[at], probe[at])]] = Fault.OVERFLOW
    return fault


def _probe_ahead(equations: Equations, integrator: IntegratorState, probe: _Probe) -> _Probe:
    """Return the probe at a point that lies just ahead along the flow."""
    speed = row_max(np.abs(probe.rate) / (np.abs(probe.y) + integrator.floor))[:, None]
    y = probe.y + np.where(speed > 0, JUST_AHEAD * probe.rate / speed, 0.0)
    return _Probe(probe.instant, probe.later, y, rates(equations, y, integrator.p, probe.later))


def _raise_fed_states(
    equations: Equations, integrator: IntegratorState, probe: _Probe, sudden: np.ndarray
) -> np.ndarray:
    """Give each tiny state with a sudden inflow what that brings in an instant, in place, and return those runs.

    A run is left alone if any other of its states is `sudden` too.
    """
    u = integrator.u(equations)
    gain = probe.rate * probe.instant[:, None]
    fed = (probe.y < gain) & (u > -np.inf)
    enlarged = rates(equations, np.where(fed, ENLARGEMENT * probe.y, probe.y), integrator.p, probe.later)
    fed &= (enlarged < UNCHANGED * probe.rate) & (enlarged > probe.rate / UNCHANGED)
    raised = row_any(fed) & row_all(fed | ~sudden)
    target = np.log(np.where(fed, gain, probe.y))
    integrator.x[raised] = raised_logarithms(u.T, np.log(probe.y).T, target.T).T[raised]
    integrator.log[raised] = True
    return raised


def _recover_on_faces(
    equations: Equations, integrator: IntegratorState, vanishing: np.ndarray, later: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Set the `vanishing` states to zero, seed those that are fed from zero, and move such runs on to the time `later`.

    It updates the runs in place. It returns those that it has recovered, and those with a state that is driven below
    zero. A run in linear coordinates with a state at zero is also recovered, if its rates are defined just inside.
    """
    p = integrator.p
    u = np.where(vanishing, -np.inf, integrator.u(equations))
    absent = u == -np.inf
    y = evaluation_point(equations, u, p)
    rate = inflow(equations, y, p, absent, later)
    leaves_domain = row_any(rate < 0)
    defined_inside = row_all(np.isfinite(rates(equations, just_inside(equations, y), p, later)))
    recovered = row_any(vanishing | (rate > 0)) | (row_any(absent) & ~integrator.log & defined_inside)
    for _ in range(u.shape[1]):  # A state that has been seeded may feed another.
        if not (rate > 0).any():
            break
        size = expected_size(equations, np.where(u == -np.inf, 0.0, y), p, later)
        seed = np.maximum(SEED_FRACTION * size, rate * (later - integrator.t)[:, None])
        u = np.where(rate > 0, np.log(seed), u)
        y = evaluation_point(equations, u, p)
        rate = inflow(equations, y, p, u == -np.inf, later)
    integrator.x[recovered] = u[recovered]
    integrator.log[recovered] = True
    integrator.t[recovered] = later[recovered]
    return recovered, leaves_domain


def _blows_up(equations: Equations, integrator: IntegratorState, probe: _Probe) -> np.ndarray:
    """Return the runs in which a state that no step can follow, as under y' = exp(y), grows at every larger size."""
    y = probe.y
    too_fast = probe.sudden() | (np.abs(y) > OVERFLOWING)
    is_large = np.abs(y) > NEAR_ZERO * integrator.peak * ~integrator.log[:, None]
    runaway = (y * probe.rate > 0) & too_fast & is_large
    escapes = row_any(runaway)
    for factor in FARTHER:
        point = np.where(runaway, np.clip(factor * y, -LARGEST, LARGEST), y)
        # This is false for NaN, so a rate that has overflowed still counts as growth.
        slows_down = np.sign(y) * rates(equations, point, integrator.p, probe.later) < np.abs(probe.rate)
        escapes &= row_any(runaway & ~slows_down)
    return escapes
