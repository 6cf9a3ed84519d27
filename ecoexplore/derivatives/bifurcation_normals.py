"""The normal of the surface in parameter space on which a bifurcation lies.

With the normal n, the bifurcation's value in parameter k moves with parameter j at the rate -n[j] / n[k]. At a fold, n
is w·df/dp, for the left null vector w of the Jacobian. At most other bifurcations it is the gradient of the critical
eigenvalue or multiplier, as the equilibrium or the cycle moves with the parameters.

A *direction* is a parameter or an initial condition to differentiate by. `columns` are the directions' positions in
the flat parameters, and `varied` is the number of the direction along which the bifurcation was found.
"""

from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from ecoexplore.derivatives.local.cycles import forcing_log_derivatives
from ecoexplore.derivatives.local.directions import DerivativeCases, in_directions
from ecoexplore.derivatives.local.eigenvalues import eigenvalue_gradient
from ecoexplore.derivatives.local.invariants import (
    LinearisedTotals,
    feeds_absent,
    linearised_totals,
    starts_forcing,
    state_sizes,
)
from ecoexplore.derivatives.local.partials import partials
from ecoexplore.derivatives.local.tangents import TIGHT_RTOL
from ecoexplore.dynamics.faces import NEAR
from ecoexplore.dynamics.floquet import all_multipliers
from ecoexplore.dynamics.invasion import invasion_exponents
from ecoexplore.dynamics.shooting import phase_conditions, shoot, shooting_matrix
from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.limits import NONZERO
from ecoexplore.engine.newton import generic_direction
from ecoexplore.engine.settings import Settings
from ecoexplore.model.equations import Equations
from ecoexplore.theory.continuation.diagram import CORNER

OF_EQUILIBRIA = ("saddle-node", "hopf", "transcritical", "pitchfork")
OF_CYCLES = ("cycle-fold", "period-doubling", "neimark-sacker", "cycle-transcritical")

# The step of the central differences of a multiplier, as a fraction of the orbit's size. It is about the cube root of
# TIGHT_RTOL, which balances the errors of truncation and of integration.
DIFFERENCE_STEP = 1e-4
UNFOLDS = 1e-5  # a direction whose w·df/dp is above this fraction of its terms breaks a crossing of branches apart
BESIDE_CORNER = 1e-7  # a relative move that is sure to leave a corner, whose place is known to about ten digits
CRITICAL = 1e-6  # an eigenvalue below this fraction of the largest is the one that vanishes at the bifurcation
# Singular values below these fractions of the largest are rounding error. The Hessian is not scaled, so it needs less.
RANK_TOLERANCE = 1e-13
HESSIAN_RANK_TOLERANCE = 1e-15


class _LinearSystem(NamedTuple):
    """The equations `matrix @ change = target` for how a solution moves in each direction, within its face."""

    matrix: np.ndarray  # (equations, unknowns): the first unknowns are the present states, in units of `scale`
    target: np.ndarray  # (equations, directions)
    present: np.ndarray  # (states,)
    scale: np.ndarray  # (states,)

    def solution(self) -> np.ndarray:
        """Return the changes (unknowns, directions), by least squares."""
        return np.linalg.lstsq(self.matrix, self.target, rcond=RANK_TOLERANCE)[0]


def bifurcation_normal(
    equations: Equations, case: DerivativeCases, columns: np.ndarray, varied: int, point: xr.Dataset, settings: Settings
) -> np.ndarray:
    """Return the normal (directions,), of any length, at one point of a result of `bifurcations`.

    An entry is NaN if its direction destroys the bifurcation. All are NaN for a homoclinic orbit or a branch point of
    cycles, and for a cycle whose point is too small for a float.
    """
    kind = point["type"].item()
    y = point["location"].values[None]
    present = point["present"].values
    underflows = equations.positive and (y[0, present] == 0).any()
    if kind in OF_EQUILIBRIA:
        if kind == "saddle-node" and point["detail"].item() == CORNER:
            found = _corner_normal(equations, case, columns, varied, y)
        else:
            frequency = np.nan_to_num(point["frequency"].item())
            found = _equilibrium_normal(equations, case, columns, varied, kind, y, frequency)
        found = np.where(starts_forcing(equations, y, case.p, columns)[0], np.nan, found)
    elif kind in OF_CYCLES and not underflows:
        found = _cycle_normal(equations, case, columns, varied, point, settings._replace(rtol=TIGHT_RTOL))
    else:
        return np.full(len(columns), np.nan)
    absent = ~present[None] & equations.positive
    destroys = linearised_totals(equations, case, columns, y).broken | feeds_absent(
        equations, y, absent, case.p, columns
    )
    return np.where(destroys[0], np.nan, found)


def _fold_normal(system: _LinearSystem, varied: int) -> np.ndarray:
    """Return w·target, for the left null vector w of a singular system.

    Each conserved total adds a left null vector that is orthogonal to every target. So w is taken to be the projection
    of the varied direction's target onto the whole left null space.
    """
    left_null_space = np.linalg.svd(system.matrix)[0][:, system.matrix.shape[1] - 1 :]
    unmet = left_null_space.T @ system.target
    return unmet[:, varied] @ unmet


def _face_and_scale(equations: Equations, case: DerivativeCases, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which states are present at the equilibrium `y` (1, states), and the unit of each."""
    present = (y[0] != 0) | (not equations.positive)
    return present, np.where(present & equations.positive, y, state_sizes(equations, case, y))[0]


def _total_rows(
    totals: LinearisedTotals, unit: np.ndarray, present: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the targets that keep the conserved totals, with each row's 1-norm scaled to `size`."""
    rows = (totals.weights[0] * unit)[:, present]
    divisor = (np.abs(rows).sum(axis=1, keepdims=True) + NONZERO) / size
    return rows / divisor, totals.change[0] / divisor


def _corner_normal(
    equations: Equations, case: DerivativeCases, columns: np.ndarray, varied: int, y: np.ndarray
) -> np.ndarray:
    """Return the normal for a fold at a corner of the rates, where the equilibrium stays on the switching surface.

    The rates are continuous, so their derivatives on the two sides differ by a matrix of rank one, whose rows are
    normal to that surface. So the equation that differs most is taken from both sides. The system then has one
    equation too many, and the normal is what it cannot meet.
    """
    states = y.shape[1]
    present, scale = _face_and_scale(equations, case, y)
    offset = BESIDE_CORNER * scale * present * generic_direction(states)
    sides = partials(equations, np.r_[y + offset, y - offset], np.repeat(case.p, 2, axis=0), columns)
    jacobians = sides.by_state[:, :states]
    by_state = (jacobians * scale / scale[:, None])[:, present][:, :, present]
    by_direction = (sides.by_direction[:, :states] / scale[:, None])[:, present]
    row = np.abs(by_state[0] - by_state[1]).max(axis=1).argmax()
    total_rows, total_targets = _total_rows(
        linearised_totals(equations, case, columns, y), scale, present, np.abs(by_state).max()
    )
    matrix = np.vstack([by_state[0], by_state[1, row], total_rows])
    target = np.vstack([-by_direction[0], -by_direction[1, row], total_targets])
    unmet = target - matrix @ _LinearSystem(matrix, target, present, scale).solution()
    return unmet[:, varied] @ unmet


def _equilibrium_normal(
    equations: Equations,
    case: DerivativeCases,
    columns: np.ndarray,
    varied: int,
    kind: str,
    y: np.ndarray,
    frequency: float,
) -> np.ndarray:
    """Return the normal for a smooth bifurcation of an equilibrium. `frequency` is 0 unless it is a Hopf point."""
    states = y.shape[1]
    present, scale = _face_and_scale(equations, case, y)
    derivatives = partials(equations, y, case.p, columns)
    jacobian = derivatives.by_state[0, :states]
    fastest_rate = np.abs(np.linalg.eigvals(jacobian)).max() if states > 1 and kind != "hopf" else 0.0
    total_rows, total_targets = _total_rows(
        linearised_totals(equations, case, columns, y), scale, present, fastest_rate or 1.0
    )
    by_state = (jacobian * scale / scale[:, None])[present][:, present]
    by_direction = (derivatives.by_direction[0, :states] / scale[:, None])[present]
    system = _LinearSystem(np.vstack([by_state, total_rows]), np.vstack([-by_direction, total_targets]), present, scale)
    if kind == "saddle-node":
        return _fold_normal(system, varied)
    if kind != "hopf":
        if not _is_invasion(jacobian, present):
            return _crossing_normal(equations, case, columns, varied, y, system)
        # Keep only the block of the absent states, and put the others' eigenvalues far from 0. The zero eigenvalue of
        # a conserved total would otherwise be confused with the invader's.
        jacobian = np.where(present[:, None] | present, 0.0, jacobian) - np.diag(present * (1.0 + fastest_rate))
    eigenvalues = np.linalg.eigvals(jacobian).astype(complex)
    critical = eigenvalues[[np.abs(eigenvalues - 1j * frequency).argmin()]]
    slope = eigenvalue_gradient(equations, y, case.p, jacobian[None], critical)
    shift = system.solution() * scale[present, None]
    return in_directions(slope.by_parameter, columns)[0] + slope.by_state[0, present] @ shift


def _is_invasion(jacobian: np.ndarray, present: np.ndarray) -> bool:
    """Return whether the zero eigenvalue belongs to the absent states."""
    if present.all():
        return False
    if not present.any():
        return True
    smallest = np.abs(np.linalg.eigvals(jacobian[~present][:, ~present])).min()
    return bool(smallest <= CRITICAL * np.abs(np.linalg.eigvals(jacobian)).max())


def _crossing_normal(
    equations: Equations, case: DerivativeCases, columns: np.ndarray, varied: int, y: np.ndarray, system: _LinearSystem
) -> np.ndarray:
    """Return the normal for a point at which two branches of equilibria cross within one face.

    The Lyapunov–Schmidt reduction leaves one equation g(s, p) = w·f = 0, where s runs along the null vector. The
    branches cross at a saddle of g in s and the varied parameter. That saddle moves with each other direction as the
    Hessian of g says. The branches still cross there only if the direction has w·df/dp = 0; otherwise its entry is NaN.
    """

    def directional_derivative(y: jax.Array, p: jax.Array, dy: jax.Array, dp: jax.Array, w: jax.Array) -> jax.Array:
        return w @ jax.jvp(lambda y, p: equations.rate(0.0, y, p), (y, p), (dy, dp))[1]

    matrix, target, present, scale = system
    left, singular_values, right = np.linalg.svd(matrix)
    rank = len(singular_values) - 1
    # The changes of the states along s, and then with each direction at fixed s.
    regular_part = right[:rank].T @ (left[:, :rank].T @ target / singular_values[:rank, None])
    dy = np.zeros((y.shape[1], 1 + len(columns)))
    dy[present] = np.column_stack([right[rank], regular_part]) * scale[present, None]
    saddle_axes = [0, 1 + varied]
    dp = np.zeros((2, case.p.shape[1]))
    dp[1] = np.arange(dp.shape[1]) == columns[varied]

    # With conserved totals there are several left null vectors, of which the one with the clearest saddle is taken.
    left_null_vectors = np.zeros((len(left) - rank, y.shape[1]))
    left_null_vectors[:, present] = left[: rank + 1, rank:].T / scale[present]
    second_derivatives = batched(equations, "crossing", jax.grad(directional_derivative, (0, 1)))
    points = np.tile(np.where(present, y, NEAR), (2, 1))
    p = np.tile(case.p, (2, 1))
    hessians = []
    for w in left_null_vectors:
        by_state, by_parameter = second_derivatives(points, p, dy[:, saddle_axes].T, dp, np.tile(w, (2, 1)))
        hessians.append(
            by_state[:, present] @ dy[present] + np.pad(in_directions(by_parameter, columns), ((0, 0), (1, 0)))
        )
    hessian = max(hessians, key=lambda rows: abs(np.linalg.det(rows[:, saddle_axes])))
    result = (np.linalg.pinv(hessian[:, saddle_axes], rcond=HESSIAN_RANK_TOLERANCE) @ hessian[:, 1:])[1]

    units = case.units()[0]
    unmet = np.abs(left[:, rank:].T @ target).max(axis=0) * units
    terms = np.abs(target).max(axis=0) * units + abs(hessian[0, 1 + varied]) * units[varied]
    return np.where(unmet > UNFOLDS * terms, np.nan, result)


def _cycle_normal(
    equations: Equations, case: DerivativeCases, columns: np.ndarray, varied: int, point: xr.Dataset, settings: Settings
) -> np.ndarray:
    """Return the normal for a bifurcation of a cycle.

    The gradient of a multiplier would need second derivatives of the flow. So it is taken by central differences, with
    the cycle moved in each direction as the linearised shooting equations say.
    """
    kind = point["type"].item()
    y = point["location"].values[None]
    u = np.log(y) if equations.positive else y
    period = point["period"].values[None]
    system = _cycle_system(equations, case, columns, point, settings)
    if not (np.isfinite(system.matrix).all() and np.isfinite(system.target).all()):
        return np.full(len(columns), np.nan)
    if kind == "cycle-fold":
        return _fold_normal(system, varied)

    present = system.present
    slopes = system.solution().T
    step = DIFFERENCE_STEP / (1 / case.units()[0] + np.abs(slopes).max(axis=1))
    both_steps = np.r_[step, -step][:, None]
    changes = np.tile(slopes, (2, 1)) * both_steps
    moved = np.tile(u, (len(both_steps), 1))
    moved[:, present] += changes[:, :-1] * system.scale[present]
    periods = period * (1 + changes[:, -1])
    p = case.p + both_steps * (np.tile(columns, 2)[:, None] == np.arange(case.p.shape[1]))
    if kind == "cycle-transcritical":
        log_ratios = np.broadcast_to(np.where(present, -np.inf, 0.0), moved.shape)
        critical = invasion_exponents(equations, moved, log_ratios, p, periods, settings).max(axis=1)
    else:
        expected = -1.0 if kind == "period-doubling" else np.exp(1j * point["frequency"].item() * period[0])
        multipliers = all_multipliers(shoot(equations, moved[:, None], periods, p, settings).monodromy[:, 0], present)
        critical = np.abs(multipliers[np.arange(len(moved)), np.abs(multipliers - expected).argmin(axis=1)])
    forwards, backwards = critical.reshape(2, -1)
    return (forwards - backwards) / (2 * step)


def _cycle_system(
    equations: Equations, case: DerivativeCases, columns: np.ndarray, point: xr.Dataset, settings: Settings
) -> _LinearSystem:
    """Return the linearised shooting equations of a cycle. The last unknown is the relative change of the period."""
    y = point["location"].values[None]
    period = point["period"].values[None]
    present = (y[0] != 0) | (not equations.positive)
    u = np.log(y) if equations.positive else y
    scale = np.ones(len(present))
    if not equations.positive:
        scale = state_sizes(equations, case, point["maximum"].values[None])[0]
    segment = shoot(equations, u[:, None], period, case.p, settings, range(case.p.shape[1]))
    velocity = (segment.velocity * period / scale)[..., present]
    monodromy = (segment.monodromy * scale / scale[:, None])[..., present, :][..., present]
    by_direction = (in_directions(segment.by_parameter[0, 0], columns) / scale[:, None])[present]
    unit = y[0] if equations.positive else scale
    total_rows, total_targets = _total_rows(linearised_totals(equations, case, columns, y), unit, present, 1.0)
    phase = phase_conditions(velocity / np.abs(velocity).max(initial=NONZERO), equations.forced)
    matrix = shooting_matrix(monodromy, velocity, phase, total_rows[None])[0]
    target = np.vstack([-by_direction, forcing_log_derivatives(equations, case.p, columns), total_targets])
    return _LinearSystem(matrix, target, present, scale)
