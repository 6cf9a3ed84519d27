"""How a cycle's point and period move with the parameters, by the linearised shooting equations.

A cycle satisfies u(T) = u(0). By the implicit function theorem its point and its period move by

    (M - I) du + u'(T) dT = -S,

where M and S are the derivatives of u(T) by the point and by the parameters. The phase condition and the conserved
totals complete the system, as in `dynamics/shooting.py`.

The system is singular at a bifurcation, and on a neutral family of cycles. A member of such a family is selected by the
initial condition, so its change is taken from the tangent equations of the whole run.

A *direction* is a parameter or an initial condition to differentiate by, in the units of `DerivativeCases.units`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ecoexplore.attractors.labels import Labels
from ecoexplore.derivatives.local.directions import DerivativeCases
from ecoexplore.derivatives.local.invariants import linearised_totals
from ecoexplore.derivatives.local.partials import inverses
from ecoexplore.derivatives.local.tangents import TangentTrajectories
from ecoexplore.dynamics.shooting import phase_conditions, shooting_matrix
from ecoexplore.engine.batch import Batch, row_max
from ecoexplore.engine.integrator.coordinates import evaluation_point
from ecoexplore.engine.jumps.guards import velocities
from ecoexplore.model.equations import Equations

# Above this estimated relative error, a cycle is refined by a Newton step and integrated again at a tighter tolerance.
GOOD_ERROR = 1e-5
LONGEST_NEWTON_STEP = 0.1  # a longer one, as a fraction of the orbit's size, comes from a nearly singular matrix
# A forced cycle offers no check on its monodromy matrix, whose relative error is taken to be this multiple of rtol.
FORCED_ERROR = 10
# On a neutral family, a direction that does nothing is judged against this size, and not against its own noise.
LEAST_EFFECT = 1e-3


@dataclass
class Cycles(Batch):
    """Cycles, with what is needed to integrate round them."""

    cases: DerivativeCases
    labels: Labels
    u: np.ndarray  # (runs, states): a point on each, as logarithms in a positive domain, where -inf is absent
    period: np.ndarray
    fixed_period: np.ndarray
    forced_period_change: np.ndarray  # (runs, directions): the change of the period that the forcing dictates
    family_shift: np.ndarray  # (runs, states, directions): on a neutral family, the change of `u`
    scale: np.ndarray  # (runs, states): the cycle's size in each coordinate
    rtol: np.ndarray
    log: np.ndarray  # integrate in log coordinates from the start

    def size(self) -> np.ndarray:
        """Return the size (runs, states) of each state on its cycle."""
        return np.maximum(self.labels.maximum, -self.labels.minimum)


class CycleChange(NamedTuple):
    """The solution of the linearised shooting equations."""

    shift: np.ndarray  # (runs, states, directions): the change of `u`
    period_change: np.ndarray  # (runs, directions)
    error: np.ndarray  # (runs,): an estimate of their relative error
    destroyed: np.ndarray  # (runs, directions): the direction leaves no such cycle
    closer: Cycles  # the cycles after one Newton step, which comes free with the inverse matrix


class _Linearisation(NamedTuple):
    """The flow over one period and its derivatives, in units of the cycle's scale."""

    gap: np.ndarray  # (runs, states): the end minus the start
    monodromy: np.ndarray  # (runs, states, states)
    by_direction: np.ndarray  # (runs, states, directions): the change of the end, from a fixed start
    start_velocity: np.ndarray  # (runs, states)
    end_velocity: np.ndarray  # (runs, states)


def _linearisation(
    equations: Equations, orbits: Cycles, start: np.ndarray, track: TangentTrajectories
) -> _Linearisation:
    """Read the linearised flow from the tangents after one period. `start` is the states at each cycle's point."""
    states = orbits.u.shape[1]
    p = orbits.cases.p
    present = orbits.u > -np.inf
    end = track.point[:, -1]

    def scaled(change: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Turn changes (runs, states, count) of the states at that point into scaled changes of `u`."""
        unit = orbits.scale * (point if equations.positive else 1.0)
        return np.where(present[..., None], change / unit[..., None], 0.0)

    tangent = scaled(track.tangent[:, -1].swapaxes(1, 2), end)
    return _Linearisation(
        gap=np.where(present, track.u[:, -1] - orbits.u, 0.0) / orbits.scale,
        monodromy=tangent[..., :states] * (orbits.scale[:, None] if equations.positive else 1.0),
        by_direction=tangent[..., states:],
        start_velocity=scaled(velocities(equations, start, p, orbits.size())[..., None], start)[..., 0],
        end_velocity=scaled(velocities(equations, end, p, orbits.size(), orbits.period)[..., None], end)[..., 0],
    )


def cycle_change(equations: Equations, orbits: Cycles, columns: np.ndarray, track: TangentTrajectories) -> CycleChange:
    """Solve the linearised shooting equations for every direction.

    The error is estimated as the norm of the inverse matrix times the sum of the error in M and the distance to the
    exact cycle. The flow carries its own velocity exactly, so M f(0) - f(T) measures the error in M.
    """
    states = orbits.u.shape[1]
    present = orbits.u > -np.inf
    start = evaluation_point(equations, orbits.u, orbits.cases.p)
    flow = _linearisation(equations, orbits, start, track)
    # The last unknown is the change of the period times `speed`, which gives it the same units as the others.
    speed = np.where(orbits.fixed_period, 1.0, row_max(np.abs(flow.end_velocity)))[:, None]

    totals = linearised_totals(equations, orbits.cases, columns, np.where(present, start, 0.0))
    total_gradients = totals.weights * (present * orbits.scale * (start if equations.positive else 1.0))[:, None]
    row_size = np.abs(total_gradients).sum(axis=2, keepdims=True)
    row_size = np.where(row_size > 0, row_size, np.inf)
    phase = phase_conditions((flow.start_velocity / speed)[:, None], orbits.fixed_period)
    by_period = flow.end_velocity / speed
    inverse = inverses(shooting_matrix(flow.monodromy[:, None], by_period[:, None], phase, total_gradients / row_size))
    total_change = totals.change * orbits.cases.units()[:, None] / row_size
    solution = inverse @ np.hstack([-flow.by_direction, orbits.forced_period_change[:, None], total_change])
    shift = solution[:, :-1] * orbits.scale[..., None]
    period_change = solution[:, -1] / speed
    destroyed = totals.broken.copy()

    step = -(inverse[..., :states] @ flow.gap[..., None])[..., 0]
    carried_velocity = (flow.monodromy @ flow.start_velocity[..., None])[..., 0]
    measured_error = row_max(np.abs(carried_velocity - flow.end_velocity)) / speed[:, 0]
    assumed_error = FORCED_ERROR * orbits.rtol * np.abs(flow.monodromy).max(axis=(1, 2))
    monodromy_error = np.where(orbits.fixed_period, assumed_error, measured_error)
    amplification = np.maximum(np.abs(inverse[:, :states, :states]).max(axis=(1, 2)), 1.0)
    error = amplification * (np.maximum(monodromy_error, orbits.rtol) + row_max(np.abs(step[:, :-1])))

    neutral = orbits.labels.neutral
    if neutral.any():
        shift[neutral] = orbits.family_shift[neutral]
        family_flow = _Linearisation(*(field[neutral] for field in flow))
        period_change[neutral], destroyed[neutral] = _period_change_in_family(orbits[neutral], family_flow)
        error[neutral] = monodromy_error[neutral] + row_max(np.abs(family_flow.gap))

    trusted = (row_max(np.abs(step)) < LONGEST_NEWTON_STEP) & ~neutral
    step = np.where(trusted[:, None], step, 0.0)
    period_step = np.where(orbits.fixed_period, 0.0, step[:, -1] / speed[:, 0])
    closer = replace(orbits, u=orbits.u + step[:, :-1] * orbits.scale, period=orbits.period + period_step)
    return CycleChange(shift, period_change, error, destroyed, closer)


def _period_change_in_family(orbits: Cycles, flow: _Linearisation) -> tuple[np.ndarray, np.ndarray]:
    """Return the changes (runs, directions) of the periods on a neutral family, and whether each direction ends it.

    The shift of the point is known, so the linearised equations are solved for the period alone, by least squares. If
    they cannot be met, the cycles no longer close in that direction.
    """
    shift = orbits.family_shift / orbits.scale[..., None]
    velocity = flow.end_velocity[..., None]
    gap_change = flow.monodromy @ shift - shift + flow.by_direction
    best_change = -(velocity * gap_change).sum(axis=1) / (velocity**2).sum(axis=1)
    period_change = np.where(orbits.fixed_period[:, None], orbits.forced_period_change, best_change)
    unmet = np.abs(gap_change + velocity * period_change[:, None]).max(axis=1)
    effect = np.abs(flow.by_direction).max(axis=1) + np.abs(shift).max(axis=1) + LEAST_EFFECT
    return period_change, unmet > GOOD_ERROR * effect
