"""Check tangents against finite differences, for a model whose rates can jump.

If the time of a jump moves with the states or with a parameter, the solution gains a term that the tangent equations
do not have. The integrator adds it only at the surfaces and the events that it locates. Finite differences always have
it, so a tangent that disagrees with them is wrong.
"""

import numpy as np

from ecoexplore.engine.jumps.chattering import DISCONTINUOUS
from ecoexplore.engine.observers.save_at import save_at
from ecoexplore.engine.settings import Settings
from ecoexplore.model.equations import Equations
from ecoexplore.model.tracing.traced import operations

_CORNERS = frozenset({"max", "min", "abs", "clamp", "reduce_max", "reduce_min"})
# A difference moves the run by at most the fraction STEP. Its truncation error, STEP², and the solver's part,
# RTOL / STEP, are then both about 1e-8. That is far below the relative MISMATCH that counts as a missed jump.
STEP = 1e-4
RTOL = 1e-12
MISMATCH = 1e-4
# The first is added to each state's size, so that none is zero. A state that stays below the second is not checked,
# since its differences would be near underflow.
LEAST_SIZE = 1e-280
LEAST_CHECKED = 1e-270


def has_jumps(equations: Equations) -> bool:
    """Return whether a flow's rates, or an event's condition, hold an operation that could make them jump."""
    functions = [] if equations.discrete else equations.functions_in_steps()
    return any(step.primitive.name in DISCONTINUOUS for function in functions for step in operations(function.jaxpr))


def has_rough_observables(equations: Equations) -> bool:
    """Return whether the observables hold an operation that could make them jump, or give them a corner."""
    rough = DISCONTINUOUS | _CORNERS
    return any(operation.primitive.name in rough for operation in operations(equations.observe.jaxpr))


def missed_jumps(
    equations: Equations,
    settings: Settings,
    u: np.ndarray,
    p: np.ndarray,
    change: np.ndarray,
    columns: np.ndarray,
    units: np.ndarray,
    times: np.ndarray,
    y: np.ndarray,
    tangent: np.ndarray,
    *,
    resumes: bool = False,
) -> np.ndarray:
    """Return the mask (runs, times, directions) of the tangents that disagree with finite differences.

    The difference, (4 y(ε) - y(2ε) - 3 y(0)) / 2ε, is of second order. It is one-sided, so that a parameter or an
    initial value of zero does not become negative.

    Args:
        equations: The model.
        settings: The solver. The tolerance is replaced by RTOL.
        u: The initial conditions (runs, states), as logarithms if the domain is positive.
        p: The parameters, as (runs, parameters).
        change: The change of the initial states along each direction, as (runs, directions, states).
        columns: The position of the parameter that each direction changes, or -1 if it changes none.
        units: The change of that parameter, as (runs, directions).
        times: The times (runs, times), of which the first is that of the initial conditions.
        y: The states (runs, times, states). Only each state's largest size is used.
        tangent: The derivatives to check, as (runs, times, directions, states).
        resumes: Whether the runs have already had the events at their first time.
    """
    size = np.nanmax(np.abs(y), axis=1, keepdims=True) + LEAST_SIZE
    initial = np.exp(u) if equations.positive else u
    settings = settings._replace(rtol=RTOL)

    def trajectory(direction: int, step: np.ndarray) -> np.ndarray:
        moved_p = p.copy()
        if columns[direction] >= 0:
            moved_p[:, columns[direction]] += step * units[:, direction]
        shift = step[:, None] * change[:, direction]
        log_y = np.where(shift == 0, u, np.log(initial + shift)) if equations.positive else None
        return save_at(equations, moved_p, initial + shift, times, settings, log_y, resumes=resumes)[0]

    unmoved = trajectory(0, np.zeros(len(u)))
    missed = np.zeros(tangent.shape[:3], bool)
    for k in range(len(columns)):
        amplification = 1 + np.nan_to_num(np.abs(tangent[:, :, k]) / size).max(axis=(1, 2), keepdims=True)
        step = STEP / amplification
        difference = (4 * trajectory(k, step.ravel()) - trajectory(k, 2 * step.ravel()) - 3 * unmoved) / (2 * step)
        disagrees = np.abs(difference - tangent[:, :, k]) > MISMATCH * amplification * size
        missed[..., k] = (disagrees & (size > LEAST_CHECKED)).any(axis=2)
    return missed
