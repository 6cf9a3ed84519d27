"""Trajectories at given times. Steps end on those times, so no value is interpolated."""

import numpy as np

from ecoexplore.engine.integrator.retries import RecoveryLoop
from ecoexplore.engine.integrator.state import IntegratorState
from ecoexplore.engine.jumps.chattering import is_at_jump
from ecoexplore.engine.jumps.surfaces import is_hybrid
from ecoexplore.engine.observers.checkpoints import fill_from_checkpoints
from ecoexplore.engine.observers.sample_block import SLOTS, sample_block
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.status import Fault
from ecoexplore.model.equations import Equations

# With more times than this, calling the kernel for one block of them after another takes over a tenth of a second. They
# are then filled in from checkpoints, many blocks in each call.
MANY_TIMES = 4096
# At effort 1, a trajectory is out of budget after this many steps, besides those that the times themselves ask for.
STEP_BUDGET = 2_000_000
# A model that depends on time takes at least this many steps, so that a pulse between two times is seen.
FEWEST_STEPS = 256


def step_budget(settings: Settings, times: int) -> float:
    """Return the most steps for a trajectory through that many times, each of which may cut a step in two."""
    return STEP_BUDGET * settings.effort + 2 * times


def longest_step(equations: Equations, integrator: IntegratorState, times: np.ndarray) -> np.ndarray:
    """Return each run's longest step on a trajectory through the times (runs, times)."""
    if not equations.reads_time_in_steps:
        return integrator.longest
    return np.minimum(integrator.longest, (times[:, -1] - times[:, 0]) / FEWEST_STEPS)


def save_at(
    equations: Equations,
    p: np.ndarray,
    y: np.ndarray,
    times: np.ndarray,
    settings: Settings,
    log_y: np.ndarray | None = None,
    *,
    resumes: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the states (runs, times, states), which are NaN after a run has failed, and each run's `Fault`.

    The runs start from `y` at the first of the times, which are (times,) or (runs, times) and must not decrease. In a
    positive domain, `log_y` gives the logarithms of initial conditions that are too small for `y` to hold. A run that
    `resumes` an orbit has already had the events at its first time.
    """
    times = np.broadcast_to(times, (len(y), np.shape(times)[-1]))
    if log_y is None or not equations.positive:
        integrator = IntegratorState.at(equations, y, p, settings.rtol, times[:, 0])
    else:
        integrator = IntegratorState.from_u(equations, log_y, p, settings.rtol, times[:, 0])
    integrator.start = np.where(resumes, np.nan, integrator.t)
    integrator.longest = longest_step(equations, integrator, times)
    budget = step_budget(settings, times.shape[1])
    result = np.where((times == times[:, :1])[..., None], y[:, None], np.nan)
    unfilled = np.ones(len(y), int)
    # A stretch between checkpoints could begin or end on the wrong side of a jump.
    if times.shape[1] > MANY_TIMES and not is_hybrid(equations):
        integrator, unfilled = fill_from_checkpoints(equations, settings, integrator, times, budget, result)
    loop = RecoveryLoop(equations, len(y))
    for first in range(unfilled.min(initial=times.shape[1]), times.shape[1], SLOTS):
        block = slice(first, first + SLOTS)
        # One end alone needs no observer, and so uses the plainest kernel.
        samples = sample_block(
            equations, settings, loop, integrator, times[:, block], budget, plain=times.shape[1] == 2
        )
        np.copyto(result[:, block], samples.y(), where=np.isnan(result[:, block]))
        if (loop.fault != Fault.NONE).all():
            break
    at = np.flatnonzero(np.isin(loop.fault, (Fault.OUT_OF_BUDGET, Fault.STEP_TOO_SMALL)))
    if at.size:
        held = integrator[at]
        loop.fault[at[is_at_jump(equations, held.y(), held.p, held.t)]] = Fault.CHATTERS_AT_SWITCH
    return (np.maximum(result, 0.0, out=result) if equations.positive else result), loop.fault
