"""The derivatives of the attractors of a model with delays, from the discretisation that gave each its label.

A member of a neutral family, and the level of a conserved total, also depend on the start-up from the history. The
method of steps has no tangent equations, so that one part is found by finite differences.
"""

import numpy as np

from ecoexplore.attractors.labels import Kind, Status
from ecoexplore.delays.labels import DelayedLabels
from ecoexplore.delays.rising_degrees import DiscretisedRuns
from ecoexplore.delays.start_up import StartUp
from ecoexplore.derivatives.local.attractors import BY_QUANTITY, attractor_derivatives
from ecoexplore.derivatives.local.derivative_table import AttractorDerivatives, DerivativeStatus
from ecoexplore.derivatives.local.directions import DerivativeCases
from ecoexplore.derivatives.local.jumps import RTOL, STEP
from ecoexplore.dynamics.accumulators import accumulators
from ecoexplore.dynamics.conservation import conserved_totals
from ecoexplore.engine.settings import Settings
from ecoexplore.model.equations import Equations


def delayed_derivatives(
    equations: Equations, cases: DerivativeCases, columns: np.ndarray, found: DelayedLabels, settings: Settings
) -> AttractorDerivatives:
    """Return the derivatives of each run's attractor, in the model's own states."""
    size = len(equations.states)
    derivatives = AttractorDerivatives.blank(len(cases), len(columns), size + len(equations.observables))
    derivatives.verdict[found.labels.status != Status.not_run] = DerivativeStatus.undecided
    derivatives.verdict[found.labels.kind == Kind.unbounded] = DerivativeStatus.unbounded
    for part in found.parts:
        ordinary = part.discretisation.equations
        own = cases[part.rows]
        start_change = np.zeros((len(own), len(columns), part.y.shape[1]))
        remembers_start = part.labels.neutral | conserved_totals(ordinary, part.p, part.y).any(axis=(1, 2))
        at = np.flatnonzero(remembers_start | accumulators(ordinary).any())
        if at.size:
            start_change[at] = _change_of_start(equations, own[at], columns, part, at, settings)
        extended = DerivativeCases(part.p, part.y, start_change, own.values)
        of_part = attractor_derivatives(ordinary, extended, columns, part.labels, settings)
        for name in BY_QUANTITY:
            setattr(of_part, name, np.delete(getattr(of_part, name), np.s_[size : part.y.shape[1]], axis=-1))
        # Elsewhere the exponent came from the characteristic equation, or did not converge.
        of_part.lyapunov[part.labels.lyapunov != found.labels.lyapunov[part.rows]] = np.nan
        derivatives[part.rows] = of_part
    return derivatives


def _change_of_start(
    equations: Equations,
    cases: DerivativeCases,
    columns: np.ndarray,
    part: DiscretisedRuns,
    at: np.ndarray,
    settings: Settings,
) -> np.ndarray:
    """Return the derivatives (runs, directions, states) of the discretisation's first states, for its runs `at`.

    The difference, (4 y(ε) - y(2ε) - 3 y(0)) / 2ε, is one-sided, so that a delay of zero does not become negative. The
    start-up's length may move too, which only shifts the point along its own orbit.
    """
    rows = np.arange(len(cases))

    def first_states(direction: int, step: np.ndarray) -> np.ndarray:
        p = cases.p.copy()
        if columns[direction] >= 0:
            p[:, columns[direction]] += step
        y = cases.start + step[:, None] * cases.start_change[:, direction]
        start = StartUp(equations, p, y, settings._replace(rtol=RTOL), np.zeros(len(p), bool))
        return start.states(part.discretisation, rows, part.p[at, -1])

    unmoved = first_states(0, np.zeros(len(cases)))
    changes = [
        (4 * first_states(direction, step) - first_states(direction, 2 * step) - 3 * unmoved) / (2 * step[:, None])
        for direction, step in enumerate(STEP * cases.units().T)
    ]
    return np.stack(changes, axis=1)
