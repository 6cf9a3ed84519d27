"""The derivatives of equilibria by parameters and initial values.

An isolated equilibrium is differentiated by the implicit function theorem, applied to the system of
`dynamics/steady_state.py`. One that belongs to a continuum, as the end of an epidemic does, depends on the whole
trajectory that led to it. Its derivatives are the limits of that trajectory's tangent equations.
"""

import numpy as np

from ecoexplore.attractors.labels import Labels
from ecoexplore.derivatives.local.derivative_table import AttractorDerivatives, DerivativeStatus, measured
from ecoexplore.derivatives.local.directions import DerivativeCases
from ecoexplore.derivatives.local.eigenvalues import growth_rate_derivatives
from ecoexplore.derivatives.local.invariants import feeds_absent, linearised_totals, state_sizes
from ecoexplore.derivatives.local.partials import Partials, inverses, partials
from ecoexplore.derivatives.local.tangents import TIGHT_RTOL, tangent_trajectories
from ecoexplore.dynamics.steady_state import system_jacobian
from ecoexplore.engine.batch import row_any, row_max
from ecoexplore.engine.newton import equilibrated
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.status import Fault
from ecoexplore.model.equations import Equations

# A run towards a continuum is first followed for this many of its fastest time scales. Each further round starts again
# and is longer by the factor, so that the earlier rounds add only a third to the cost. The last reaches about 1e15
# time scales, which is the precision of float64.
FIRST_HORIZON = 64.0
HORIZON_FACTOR = 4.0
MAX_ROUNDS = 24
# The run has arrived if, at half time, each state is within this fraction of its size from the equilibrium.
ARRIVED = 1e-4
# A derivative has settled if it changes by less than this fraction from half time to the end. It converges
# exponentially, so the error that remains at the end is far smaller.
SETTLED = 1e-7
# An elasticity below this one is held to an absolute error, since one that tends to zero never settles relatively.
SMALL_ELASTICITY = 1e-3
# A derivative that has not settled in this many rounds after the run's arrival grows without bound.
PATIENCE = 3


def isolated_equilibria(
    equations: Equations, cases: DerivativeCases, columns: np.ndarray, labels: Labels, settings: Settings
) -> AttractorDerivatives:
    """Return the derivatives of isolated equilibria, from J dy = -df on each one's face and with its totals held."""
    y = labels.location
    states = y.shape[1]
    found = partials(equations, y, cases.p, columns)
    jacobian = found.by_state[:, :states]
    rate_change = found.by_direction[:, :states]
    totals = linearised_totals(equations, cases, columns, y)
    absent = (y == 0) & equations.positive
    scale = np.where(absent | (not equations.positive), state_sizes(equations, cases, y), y)

    def solved(at: np.ndarray | slice, free: np.ndarray) -> np.ndarray:
        """Return dy (runs, states, directions) for those runs, when only the `free` states move."""
        matrix = system_jacobian(jacobian[at], scale[at], free=free, totals=totals.weights[at])
        matrix, row_size = equilibrated(matrix)
        # The right-hand side is -df for the free states, and the change of each total. An empty row is left out: it is
        # a rate that is zero whatever the states, and a total takes its place.
        sign = np.hstack([-1.0 * free, np.ones(totals.weights[at].shape[:2])])
        row_factor = sign * matrix.any(axis=2) / row_size
        inverse = inverses(matrix) * row_factor[:, None] * (scale[at] * free)[..., None]
        return inverse @ np.hstack([rate_change[at], totals.change[at]])

    change = solved(slice(None), ~absent)
    # An inflow that is switched on lifts a stable equilibrium off its face, smoothly though only to one side. The
    # derivatives at hand rule out most directions, and the limit on the face decides the others.
    feeds = np.einsum("mi,mid->md", 1.0 * absent, np.abs(rate_change)) > 0
    at = np.flatnonzero(feeds.any(axis=1))
    if at.size:
        feeds[at] &= feeds_absent(equations, y[at], absent[at], cases.p[at], columns)
        change[at] = np.where(feeds[at, None], solved(at, np.ones((at.size, states), bool)), change[at])
    result = _from_change(labels, found, change)
    result.lyapunov, at_bifurcation = growth_rate_derivatives(
        equations, y, cases.p, columns, jacobian, labels.lyapunov, change
    )
    result.refuse(at_bifurcation, DerivativeStatus.bifurcation)
    # If an absent state could invade, the least inflow or initial amount of it leads to another attractor.
    is_invadable = (~labels.attracting | (labels.lyapunov > 0)) & row_any(absent)
    introduces = np.einsum("mi,mdi->md", 1.0 * (absent & (cases.start == 0)), np.abs(cases.start_change)) > 0
    result.refuse(totals.broken | ((feeds | introduces) & is_invadable[:, None]), DerivativeStatus.structural)
    result.refuse(~np.isfinite(np.einsum("mid->md", change)), DerivativeStatus.not_smooth)
    return result


def neutral_equilibria(
    equations: Equations, cases: DerivativeCases, columns: np.ndarray, labels: Labels, settings: Settings
) -> AttractorDerivatives:
    """Return the derivatives of equilibria on a continuum, by integrating the tangent equations until they settle.

    A derivative that grows without bound is refused as structural, since that direction destroys the continuum.
    """
    y = labels.location
    live = (y != 0) | (not equations.positive)
    found = partials(equations, y, cases.p, columns)
    scale = np.where(live & equations.positive, y, state_sizes(equations, cases, y))
    to_elasticity = (live / scale)[:, None] * cases.units()[..., None]
    fastest = row_max(np.abs(np.einsum("mii->mi", found.by_state[:, : y.shape[1]])))
    horizon = FIRST_HORIZON / np.where((fastest > 0) & (fastest < np.inf), fastest, 1.0)
    change = np.full(cases.start_change.shape, np.nan)
    verdict = np.full(cases.values.shape, DerivativeStatus.not_run, np.int8)
    rounds_since_arrival = np.zeros(len(y), int)
    largest = scale.copy()
    for _ in range(MAX_ROUNDS):
        at = np.flatnonzero((verdict == DerivativeStatus.not_run).any(axis=1))
        if not at.size:
            break
        times = horizon[at, None] * np.array([0.0, 0.5, 1.0])
        track = tangent_trajectories(equations, cases[at], columns, times, settings._replace(rtol=TIGHT_RTOL))
        at_half_time, at_end = np.where(live[at, None], track.absolute()[:, 1:].swapaxes(0, 1), 0.0)
        distance = np.abs(track.y[:, 1] - y[at])
        rounds_since_arrival[at] += row_max(distance / scale[at]) <= ARRIVED
        # An outbreak is over long before it is small beside its first few cases, so a state that dies out is measured
        # against the most that it was seen to reach. Only a refusal waits for the stricter test.
        largest[at] = np.where(live[at], scale[at], np.fmax(largest[at], np.fmax.reduce(track.y, axis=1)))
        has_arrived = row_max(distance / largest[at]) <= ARRIVED
        elasticity = row_max(np.abs(at_end) * to_elasticity[at])
        allowed = SETTLED * (elasticity + SMALL_ELASTICITY * (cases.values[at] != 0))
        has_settled = row_max(np.abs(at_end - at_half_time) * to_elasticity[at]) <= allowed
        # The first condition that holds gives the verdict. With none, it stays `not_run` for another round.
        conditions = {
            DerivativeStatus.inaccurate: (track.fault != Fault.NONE)[:, None],
            DerivativeStatus.not_smooth: ~np.isfinite(at_end).all(axis=2),
            DerivativeStatus.ok: has_arrived[:, None] & has_settled,
            DerivativeStatus.structural: (rounds_since_arrival[at] >= PATIENCE)[:, None],
        }
        is_pending = verdict[at] == DerivativeStatus.not_run
        change[at] = np.where(is_pending[..., None], at_end, change[at])
        verdict[at] = np.where(is_pending, np.select(list(conditions.values()), list(conditions)), verdict[at])
        horizon = HORIZON_FACTOR * horizon
    verdict[verdict == DerivativeStatus.not_run] = DerivativeStatus.inaccurate
    result = _from_change(labels, found, change.swapaxes(1, 2))
    for code in (DerivativeStatus.structural, DerivativeStatus.not_smooth, DerivativeStatus.inaccurate):
        result.refuse(verdict == code, code)
    return result


def _from_change(labels: Labels, found: Partials, change: np.ndarray) -> AttractorDerivatives:
    """Return the derivatives of all measures, given the `change` (runs, states, directions) of each equilibrium.

    The observables follow by the chain rule. At an equilibrium the average, the minimum and the maximum are the same.
    """
    runs, states, directions = change.shape
    moved = np.empty((runs, directions, found.value.shape[1]))
    moved[..., :states] = change.swapaxes(1, 2)
    moved[..., states:] = (found.by_state[:, states:] @ change + found.by_direction[:, states:]).swapaxes(1, 2)
    period = np.full((runs, directions), np.nan)
    lyapunov = np.full((runs, directions), np.nan)
    verdict = np.full((runs, directions), DerivativeStatus.ok, np.int8)
    return AttractorDerivatives(verdict, moved, moved, moved, period, lyapunov, measured(labels, "minimum"))
