"""Detect stiffness: the runs that an implicit solver would carry much further than an explicit one.

With h the recent mean step and λ the eigenvalues of the Jacobian, a run changes to the implicit solver if

- every state is slow: h |d log y/dt| < SLOW,
- stability limits the step: some -h Re λ > STABILITY_LIMITED, and
- every mode is slow or well damped: h |λ| < SLOW, or -Re λ > WELL_DAMPED |λ|.

It changes back when no -h Re λ is above WORTHWHILE, or when some h Re λ > 1, since long implicit steps would damp a
mode that ought to grow. The rule is our own heuristic. It misses a run whose fast modes are barely damped oscillations,
which then goes on with short explicit steps.
"""

import numpy as np

from ecoexplore.engine.batch import finite_part, row_all, row_any, row_max, row_min
from ecoexplore.engine.integrator.coordinates import evaluation_point, floored_point, ignores_ratios, with_infinities
from ecoexplore.engine.integrator.state import IntegratorState
from ecoexplore.engine.limits import MANY_STATES, NONZERO, ROUNDING
from ecoexplore.engine.magnitudes import LOG_TINY, tiny_level
from ecoexplore.engine.vector_field import linearised
from ecoexplore.model.equations import Equations

# Explicit solvers turn unstable where -h Re λ is from 2 to 5, so a step above this is near its limit.
STABILITY_LIMITED = 1.0
# An implicit step costs tens of explicit ones. So whatever must be followed has to be that much slower than the
# explicit step, and the implicit step has to stay that much longer than the fastest decay.
SLOW = 0.02
WORTHWHILE = 20.0
# A mode with this damping ratio loses most of its amplitude within one turn, so no step needs to resolve it.
WELL_DAMPED = 0.2
# With many states, a burst of implicit steps costs more than this many explicit ones. A run that an invader will carry
# away from its saddle sooner than that therefore stays explicit.
SHORTEST_STAY = 1000


def should_be_implicit(
    equations: Equations, integrator: IntegratorState, slope: np.ndarray, mean_step: np.ndarray
) -> np.ndarray:
    """Return whether each run should go on with the implicit solver, given its slopes dx/dt and its mean step."""
    with np.errstate(all="ignore"):
        is_slow = row_max(np.abs(_relative_rates(equations, integrator, slope))) * mean_step < SLOW
        may_lengthen = mean_step < 2 * SLOW * integrator.longest
        if equations.positive and slope.shape[1] >= MANY_STATES:
            may_lengthen &= _time_to_next_invasion(integrator, slope) > SHORTEST_STAY * mean_step
        implicit = integrator.stiff | (is_slow & may_lengthen)
        at = np.flatnonzero(implicit)  # Only these runs need eigenvalues.
        if at.size:
            modes = _eigenvalues(equations, integrator[at]) * mean_step[at, None]
            fastest = row_max(-modes.real)
            slow_or_damped = row_all((np.abs(modes) < SLOW) | (modes.real < -WELL_DAMPED * np.abs(modes)))
            enters = slow_or_damped & (fastest > STABILITY_LIMITED)
            # A growth rate within the rounding error of the fastest decay says nothing.
            grows = row_any(modes.real > 1 + ROUNDING * fastest[:, None])
            stays = (fastest > WORTHWHILE) & ~grows
            implicit[at] = np.where(integrator.stiff[at], stays, enters)
    return implicit


def _time_to_next_invasion(integrator: IntegratorState, slope: np.ndarray) -> np.ndarray:
    """Return how soon a negligible state will cease to be so at its present rate, or infinity if none is rising."""
    rises = integrator.log[:, None] & (integrator.x < LOG_TINY) & (slope > 0)
    return row_min(np.where(rises, (LOG_TINY - integrator.x) / slope, np.inf))


def _relative_rates(equations: Equations, integrator: IntegratorState, slope: np.ndarray) -> np.ndarray:
    """Return each state's rate over its size, or over its peak if it is real-valued. A negligible state has 0."""
    if not equations.positive:
        return slope / (integrator.peak + NONZERO)
    in_logs = slope * (integrator.x > LOG_TINY)
    in_states = np.where(integrator.x > 0, slope / integrator.x, 0.0)
    return np.where(integrator.log[:, None], in_logs, in_states)


def _eigenvalues(equations: Equations, integrator: IntegratorState) -> np.ndarray:
    """Return the eigenvalues (runs, states) of the Jacobian in each run's own coordinates, with 0 for absent states."""
    u = integrator.u(equations, with_infinities(integrator.x))
    if ignores_ratios(equations):
        y = np.exp(floored_point(u, tiny_level(equations, integrator.p)[:, None]))
    else:
        y = evaluation_point(equations, u, integrator.p)
    rate, jacobian = linearised(equations, y, integrator.p, integrator.t)
    if equations.positive:
        present = u > -np.inf
        jacobian = jacobian * (y[:, None, :] / y[:, :, None])
        jacobian -= np.where(integrator.log[:, None], rate / y, 0.0)[:, :, None] * np.eye(y.shape[1])
        jacobian = np.where(present[:, None, :] & present[:, :, None], jacobian, 0.0)
    jacobian = finite_part(jacobian)
    return np.linalg.eigvals(jacobian) if y.shape[1] < MANY_STATES else _eigenvalues_without_rare_states(jacobian)


def _eigenvalues_without_rare_states(jacobians: np.ndarray) -> np.ndarray:
    """Return the eigenvalues (runs, states), without giving LAPACK the states that no other responds to.

    The column of such a state is rounding error but for its diagonal entry, which is therefore an eigenvalue.
    """
    values = np.einsum("mii->mi", jacobians).astype(complex)
    influence = np.abs(jacobians * (1 - np.eye(values.shape[1]))).max(axis=1)
    is_felt = influence > ROUNDING * row_max(np.abs(values))[:, None]
    counts = is_felt.sum(axis=1)
    for count in set(counts.tolist()) - {0}:
        felt = is_felt & (counts == count)[:, None]
        values[felt] = np.linalg.eigvals(jacobians[felt[:, :, None] & felt[:, None]].reshape(-1, count, count)).ravel()
    return values
