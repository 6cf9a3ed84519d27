"""The host's side of the integration: pack runs into a table, hand it to the kernels, and choose each run's solver.

A kernel is compiled for one kind of coordinates and one solver. Runs are therefore stepped in bursts. Between two
bursts the host checks each run for stiffness, and sends it on to the kernel that suits it.
"""

import functools

import jax
import numpy as np

from ecoexplore.engine.backends.kernels import stepping_kernel
from ecoexplore.engine.backends.table import TableLayout
from ecoexplore.engine.batch import row_min
from ecoexplore.engine.integrator.coordinates import ABSENT, vanishing_states, with_infinities
from ecoexplore.engine.integrator.kernel_spec import KernelSpec
from ecoexplore.engine.integrator.lane import (
    IntegratedValues,
    Lane,
    LaneInputs,
    PyTree,
    first_columns,
    lane_of,
    pack,
    table_layout,
)
from ecoexplore.engine.integrator.state import IntegratorState
from ecoexplore.engine.integrator.stiffness import should_be_implicit
from ecoexplore.engine.integrator.triggers import blank_jump_state
from ecoexplore.engine.magnitudes import LOG_TINY, tiny_level
from ecoexplore.engine.observers.base import Observer, ObserverState
from ecoexplore.engine.per_run.symbolic import current_trace, filled
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.status import Stop
from ecoexplore.engine.steppers.solvers import SolverInstance
from ecoexplore.model.equations import Equations

# The steps between two checks of a run's stiffness. A check may need eigenvalues, so it is rare beside explicit steps.
# An implicit step costs tens of explicit ones, so a run that no longer needs them is checked sooner.
EXPLICIT_BURST = 1024
IMPLICIT_BURST = 128
# The burst of a run that stays explicit grows by this factor, until steps × states reach LONGEST_BURST. That limit
# keeps Ctrl-C prompt, which waits for the end of a burst.
BURST_GROWTH = 4
LONGEST_BURST = 2**16

_NO_OBSERVER = Observer()
_NO_STATE = ObserverState()


def integrate(
    equations: Equations,
    settings: Settings,
    integrator: IntegratorState,
    end: np.ndarray | float,
    limit: np.ndarray | float,
    observer: Observer = _NO_OBSERVER,
    observer_state: ObserverState = _NO_STATE,
    *,
    epoch: np.ndarray | None = None,
) -> tuple[np.ndarray, Lane]:
    """Advance each run to its end, or by `limit` steps, or until it cannot go on. This updates `integrator` in place.

    Args:
        equations: The model.
        settings: The solver, the back end and the longest step. The tolerance is each run's own, in `integrator`.
        integrator: The runs.
        end: The time at which each run stops.
        limit: The most steps that each run may try.
        observer: What is integrated beside the states, and recorded after each step.
        observer_state: The observer's inputs and initial values, with runs along the first axis.
        epoch: The model's time when a run's own is 0, if the two differ.

    Returns:
        Each run's `Stop`, and its final `Lane`, whose leaves are views of one table with runs along the first axis.
    """
    count = len(integrator)
    x = np.maximum(integrator.x, ABSENT)
    values = IntegratedValues(x, observer_state.tangents, observer_state.integrals)
    inputs = LaneInputs(
        p=integrator.p,
        end=end,
        pause=np.minimum(_first_burst(integrator.stiff), limit),
        rtol=integrator.rtol,
        longest=np.minimum(integrator.longest, settings.max_step),
        tiny=tiny_level(equations, integrator.p) if integrator.log.any() else LOG_TINY,
        one=1.0,
        epoch=epoch,
        observer=observer_state.inputs,
    )
    initial = Lane(
        t=integrator.t,
        h=integrator.h,
        floor=integrator.floor,
        peak=integrator.peak,
        reach=np.inf,
        steps=0,
        stop=Stop.ARRIVED * (integrator.t >= end),
        values=values,
        slopes=jax.tree.map(_zeros_like, values),
        record=observer_state.record,
        memory=() if equations.discrete else _blank_memory(settings, values),
        jumps=blank_jump_state(equations, integrator.start),
        inputs=inputs,
    )
    choices = np.stack([integrator.log, integrator.stiff, filled(count, limit, float), integrator.t], axis=1)
    trace = current_trace()
    if trace is None:
        table, layout, lane = pack(initial, count)
        _step_until_stopped(equations, settings, observer, layout, table, choices)
    else:
        initial = initial._replace(stop=np.where(trace.is_needed(initial), initial.stop, Stop.ARRIVED))
        initial = jax.tree.map(lambda leaf: filled(np.shape(leaf) or 1, leaf, float), initial)
        on_host = functools.partial(_step_until_stopped, equations, settings, observer, table_layout(initial))
        lane, choices = trace.call_host(on_host, initial, choices)

    integrator.t = lane.t.copy()
    integrator.h = lane.h.copy()
    integrator.floor = lane.floor.copy()
    integrator.peak = lane.peak.copy()
    integrator.x = with_infinities(lane.x)
    integrator.stiff = choices[:, 1].astype(bool)
    integrator.steps = integrator.steps + lane.steps.astype(int)
    if equations.has_events:
        integrator.start = np.where(lane.steps > 0, np.nan, integrator.start)
    return lane.stop.astype(np.int8), lane


def _first_burst(stiff: np.ndarray) -> np.ndarray:
    return np.where(stiff, IMPLICIT_BURST, EXPLICIT_BURST)


def _step_until_stopped(
    equations: Equations,
    settings: Settings,
    observer: Observer,
    layout: TableLayout,
    table: np.ndarray,
    choices: np.ndarray,
) -> None:
    """Step the rows of a table in place, each in the kernel that suits it.

    The columns of `choices` are 1 for a run in log coordinates, 1 for one that is stiff, its limit of steps, and its
    time. The second and the last are changed in place.
    """
    log, stiff, limit, time = choices.T
    columns = first_columns(layout)
    stop = table[:, columns.stop]
    bursts = _Bursts(time, stiff, limit)

    running = (stop == Stop.RUNNING).nonzero()[0]
    while running.size:
        kinds = (2 * log + stiff).astype(int)[running]
        for kind in np.bincount(kinds).nonzero()[0].tolist():
            spec = KernelSpec(settings.solver, kind >= 2, kind % 2 == 1, observer, layout)
            rows = running[kinds == kind]
            kernel = stepping_kernel(equations, spec, settings.backend)
            kernel(table, rows, functools.partial(bursts.most_steps, rows))
        reasons = stop[running]
        due = bursts.due(table[:, columns.steps], running[reasons == Stop.PAUSED])
        if due.size:
            lane = lane_of(table, layout)
            if not equations.discrete:
                bursts.check(equations, lane, log > 0, stiff, due)
            bursts.resume(lane, due)
            reasons = stop[running]
        running = running[reasons == Stop.RUNNING]


def _blank_memory(settings: Settings, values: IntegratedValues) -> PyTree:
    """Return the room that each lane needs for the solver's own state, which a tableau solver does not have."""
    if not isinstance(settings.solver, SolverInstance):
        return ()
    from ecoexplore.engine.steppers.diffrax_step import blank_memory  # diffrax is slow to import

    return blank_memory(settings.solver, values)


def _zeros_like(array: np.ndarray) -> np.ndarray:
    return np.zeros(array.shape)  # This has less overhead than `np.zeros_like`.


class _Bursts:
    """When each run of one call of `integrate` is next checked for stiffness. Arrays have shape (runs,)."""

    def __init__(self, t: np.ndarray, stiff: np.ndarray, limit: np.ndarray) -> None:
        self.length = _first_burst(stiff)
        self.limit = limit
        self.checked_time = t
        self.checked_steps = np.zeros(len(t))

    def most_steps(self, rows: np.ndarray) -> float:
        """Return the most steps that any of those runs may take before it pauses."""
        return np.minimum(self.length, self.limit - self.checked_steps)[rows].max()

    def due(self, steps: np.ndarray, paused: np.ndarray) -> np.ndarray:
        """Return those of the paused runs whose burst is over. The others have reached their limit."""
        paused = paused[self.limit[paused] >= self.length[paused]]  # This spares reading the table for most.
        return paused[steps[paused] - self.checked_steps[paused] >= self.length[paused]]

    def check(self, equations: Equations, lane: Lane, log: np.ndarray, is_stiff: np.ndarray, due: np.ndarray) -> None:
        """Choose the solver of each run whose burst is over, and drop its vanishing states, in place."""
        inputs = lane.inputs
        runs = IntegratorState(
            p=inputs.p[due],
            t=lane.t[due],
            x=lane.x[due],
            log=log[due],
            stiff=is_stiff[due] > 0,
            h=lane.h[due],
            floor=lane.floor[due],
            peak=lane.peak[due],
            rtol=inputs.rtol[due],
            longest=inputs.longest[due],
            steps=lane.steps[due],
            start=np.full(len(due), np.nan),
        )
        mean_step = (runs.t - self.checked_time[due]) / (lane.steps[due] - self.checked_steps[due])
        self.checked_time[due] = runs.t

        stiff = should_be_implicit(equations, runs, lane.slopes.x[due], mean_step)
        is_stiff[due] = stiff
        longest = max(LONGEST_BURST // runs.x.shape[1], EXPLICIT_BURST)
        explicit_length = np.where(runs.stiff, EXPLICIT_BURST, np.minimum(BURST_GROWTH * self.length[due], longest))
        self.length[due] = np.where(stiff, IMPLICIT_BURST, explicit_length)

        deep = due[runs.log & (row_min(runs.x) < LOG_TINY)]
        if deep.size:
            gone = vanishing_states(equations, lane.x[deep], inputs.p[deep], lane.t[deep])
            lane.x[deep] = np.where(gone, ABSENT, lane.x[deep])
            lane.slopes.x[deep] = np.where(gone, 0.0, lane.slopes.x[deep])

    def resume(self, lane: Lane, paused: np.ndarray) -> None:
        """Give another burst to each paused run that has steps left. This changes the lane in place."""
        self.checked_steps[paused] = lane.steps[paused]
        rows = paused[lane.steps[paused] < self.limit[paused]]
        lane.inputs.pause[rows] = np.minimum(lane.steps[rows] + self.length[rows], self.limit[rows])
        lane.stop[rows] = Stop.RUNNING
