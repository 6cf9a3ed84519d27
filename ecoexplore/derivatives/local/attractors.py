"""The derivatives of labelled attractors, each by the method that its label calls for."""

import numpy as np

from ecoexplore.attractors.accumulation import reduced_labels
from ecoexplore.attractors.forcing import attractor_periods
from ecoexplore.attractors.labels import Kind, Labels
from ecoexplore.derivatives.local.cycles import cycle_derivatives
from ecoexplore.derivatives.local.derivative_table import AttractorDerivatives, DerivativeStatus
from ecoexplore.derivatives.local.directions import DerivativeCases
from ecoexplore.derivatives.local.equilibria import isolated_equilibria, neutral_equilibria
from ecoexplore.derivatives.local.invariants import starts_forcing
from ecoexplore.dynamics.accumulators import accumulators, reduction
from ecoexplore.dynamics.sliding import sliding_equations
from ecoexplore.engine.jumps.guards import sliding_surface
from ecoexplore.engine.settings import Settings
from ecoexplore.model.equations import Equations
from ecoexplore.option_values import MEASURES

# A method's working arrays hold about this many numbers (16 MB), so that they stay small beside the result.
BATCH_NUMBERS = 2**21
# The fields of `AttractorDerivatives` whose last axis counts the states and then the observables.
BY_QUANTITY = (*MEASURES, "low")


def attractor_derivatives(
    equations: Equations, cases: DerivativeCases, columns: np.ndarray, labels: Labels, settings: Settings
) -> AttractorDerivatives:
    """Return the derivatives of each run's attractor. A state that accumulates without limit has none.

    The states that only accumulate are left out first, since with them a model has no isolated attractor. One that
    tends to a limit, as the cumulative cases of an outbreak do, depends on the whole run. It gets its derivatives from
    a second calculation, in which the attractor counts as one of a neutral family.
    """
    accumulates = accumulators(equations)
    if not accumulates.any():
        return _by_kind(equations, cases, columns, labels, settings)
    derivatives = _blank(equations, len(cases), len(columns))
    has_no_limit = np.isnan(labels.average) & accumulates
    for unlimited in np.unique(has_no_limit, axis=0):
        rows = np.flatnonzero((has_no_limit == unlimited).all(axis=1))
        found = _without_states(equations, accumulates, cases[rows], columns, labels[rows], settings)
        if (unlimited != accumulates).any():
            with_limits = _without_states(equations, unlimited, cases[rows], columns, labels[rows], settings)
            for name in BY_QUANTITY:
                values = getattr(found, name)
                np.copyto(values, getattr(with_limits, name), where=np.isnan(values))
        derivatives[rows] = found
    return derivatives


def _blank(equations: Equations, runs: int, directions: int) -> AttractorDerivatives:
    return AttractorDerivatives.blank(runs, directions, len(equations.states) + len(equations.observables))


def _without_states(
    equations: Equations,
    dropped: np.ndarray,
    cases: DerivativeCases,
    columns: np.ndarray,
    labels: Labels,
    settings: Settings,
) -> AttractorDerivatives:
    """Return derivatives from the model without the `dropped` accumulators. Those, and what reads them, get NaN."""
    reduced = reduction(equations, dropped)
    labels = reduced_labels(reduced, labels)
    labels.neutral |= (accumulators(equations) & ~dropped).any()
    cases = DerivativeCases(cases.p, cases.start[:, ~dropped], cases.start_change[..., ~dropped], cases.values)
    found = _by_kind(reduced.equations, cases, columns, labels, settings)
    kept = np.concatenate([~dropped, reduced.kept_observables])
    for name in BY_QUANTITY:
        values = getattr(found, name)
        widened = np.full((*values.shape[:-1], len(kept)), np.nan)
        widened[..., kept] = values[..., : kept.sum()]  # the rest are the dropped states' rates
        setattr(found, name, widened)
    return found


def _by_kind(
    equations: Equations, cases: DerivativeCases, columns: np.ndarray, labels: Labels, settings: Settings
) -> AttractorDerivatives:
    """Return the derivatives of equilibria and cycles. The verdict for any other attractor is the name of its kind."""
    derivatives = _blank(equations, len(cases), len(columns))
    for kind in set(Kind) - {Kind.equilibrium, Kind.cycle}:
        derivatives.verdict[labels.kind == kind] = DerivativeStatus[kind.word]
    is_forced = attractor_periods(equations, labels, cases.p) < np.inf
    # Under forcing, an equilibrium may start to oscillate as a parameter changes, so it is treated as a cycle.
    is_constant = (labels.kind == Kind.equilibrium) & ~is_forced
    is_periodic = np.isin(labels.kind, (Kind.equilibrium, Kind.cycle)) & ~is_constant
    states = len(equations.states)
    directions = len(columns)
    quantities = states + len(equations.observables)
    is_isolated = is_constant & ~labels.neutral
    isolated_numbers = quantities * (states + max(directions, cases.p.shape[1]))
    surfaces = sliding_surface(equations, labels.location, cases.p, np.abs(labels.location) + np.abs(cases.start))
    # Each method, its equations, the runs that it suits, and about how many numbers it holds for one run.
    methods = [
        (isolated_equilibria, equations, is_isolated & (surfaces < 0), isolated_numbers),
        (neutral_equilibria, equations, is_constant & labels.neutral, 4 * states * (states + directions)),
        (cycle_derivatives, equations, is_periodic, 3 * quantities * states * directions),
    ]
    for surface in np.unique(surfaces[is_isolated & (surfaces >= 0)]).tolist():
        along = sliding_equations(equations, surface)
        methods.append((isolated_equilibria, along, is_isolated & (surfaces == surface), isolated_numbers))
    for method, own_equations, is_suited, numbers in methods:
        suited = np.flatnonzero(is_suited)
        batch = max(BATCH_NUMBERS // numbers, 1)
        for first in range(0, len(suited), batch):
            rows = suited[first : first + batch]
            found = method(own_equations, cases[rows], columns, labels[rows], settings)
            if equations.forced and not is_forced[rows].all():
                switches_on = starts_forcing(equations, labels.location[rows], cases.p[rows], columns)
                found.refuse(switches_on & ~is_forced[rows, None], DerivativeStatus.structural)
            derivatives[rows] = found
    return derivatives
