"""The disease-free equilibrium, and the next-generation matrix there (van den Driessche and Watmough 2002)."""

import dataclasses

import numpy as np

from ecoexplore.attractors.classifier import label_runs
from ecoexplore.attractors.labels import Kind, Labels
from ecoexplore.dynamics.accumulators import unread_states
from ecoexplore.dynamics.invasion import largest_invasion_rate
from ecoexplore.engine.batch import Batch
from ecoexplore.engine.jumps.guards import sliding_surface
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.vector_field import flushed, just_inside, linearised, rates
from ecoexplore.model.equations import Equations
from ecoexplore.sweeps.multistability.cells import Cells
from ecoexplore.theory.persistence.infection import Infection, has_inflow, positive_sizes
from ecoexplore.theory.persistence.new_infections import infection_matrices

# An entry below this fraction of the terms that it came from is rounding error, whatever its sign.
NEGLIGIBLE_ENTRY = 1e-9


@dataclasses.dataclass
class NextGeneration(Batch):
    """R0 in some cells, and what it was computed from. A number that does not exist is NaN."""

    number: np.ndarray  # (cells,): R0
    growth_rate: np.ndarray  # (cells,): the initial growth rate of the disease
    kind: np.ndarray  # (cells,): the `Kind` of the attractor without the disease
    location: np.ndarray  # (cells, states): the disease-free equilibrium
    accumulating: np.ndarray  # (cells, states): the states that grow without limit there
    start: np.ndarray  # (cells, states): the initial condition without the infected, from which it was reached
    totals: np.ndarray  # (cells, totals, states): the weights of the populations that were kept at their sizes
    infections: np.ndarray  # (cells, infected, infected): F
    jacobian: np.ndarray  # (cells, infected, infected): F - V


def next_generation(
    equations: Equations, infection: Infection, settings: Settings, p: np.ndarray, y: np.ndarray
) -> NextGeneration:
    """Return R0 for each row of parameters `p` and initial conditions `y`."""
    positions = infection.positions
    square = (len(y), len(positions), len(positions))
    found = NextGeneration(
        number=np.full(len(y), np.nan),
        growth_rate=np.full(len(y), np.nan),
        kind=np.zeros(len(y), np.int8),
        location=np.full(y.shape, np.nan),
        accumulating=np.zeros(y.shape, bool),
        start=np.full(y.shape, np.nan),
        totals=np.zeros((len(y), 0, y.shape[1])),
        infections=np.full(square, np.nan),
        jacobian=np.full(square, np.nan),
    )
    rows = np.flatnonzero(~has_inflow(equations, positions, p, y).any(axis=1))
    if not rows.size:
        return found
    infected = np.isin(np.arange(y.shape[1]), positions)
    cells = population_cells(equations, settings, infection.scale, p[rows], y[rows], infected)
    found.totals = np.zeros((len(y), *cells.totals.shape[1:]))
    found.totals[rows] = cells.totals
    found.start[rows] = disease_free_starts(cells, infected)
    labels = _attractors(cells, found.start[rows])
    found.kind[rows] = labels.kind
    # At a pseudo-equilibrium the rates have two Jacobians, and neither is the one that a rare disease feels.
    slides = sliding_surface(equations, labels.location, p[rows], np.abs(labels.location)) >= 0
    has_r0 = (labels.kind == Kind.equilibrium) & ~slides
    rows = rows[has_r0]
    labels = labels[has_r0]
    # The derivatives are limits from inside the domain, since a term such as S I / (S + I) may be 0/0 on the face.
    inside = just_inside(equations, labels.location)
    _, jacobian = linearised(equations, inside, p[rows])
    found.jacobian[rows] = flushed(jacobian[:, positions][:, :, positions])
    found.infections[rows] = flushed(infection_matrices(equations, infection.rates, positions, inside, p[rows]))
    found.number[rows] = reproduction_numbers(equations, found.infections[rows], found.jacobian[rows])
    found.growth_rate[rows] = initial_growth_rates(equations, found.jacobian[rows])
    found.location[rows] = labels.location
    if labels.accumulating.size:
        found.accumulating[rows] = labels.accumulating
    return found


def reproduction_numbers(equations: Equations, infections: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """Return R0 = ρ(F V⁻¹), where the infected states' block of the Jacobian is J = F - V.

    `infections` is F, the derivatives of the rates of new infections. Both arguments have the shape
    (cells, infected, infected). R0 is NaN unless the theory's conditions hold: F has no negative entry, V has no
    positive entry off its diagonal, and without new infections the infected would die out.

    The Jacobian of a map is F + T, and J is that less the identity. So V = I - T, and T must have no negative entry.
    """
    transitions = infections - jacobian
    error = NEGLIGIBLE_ENTRY * (np.abs(infections) + np.abs(jacobian)).max(axis=1, keepdims=True)
    diagonal = np.eye(jacobian.shape[1], dtype=bool)
    largest_loss = 1.0 if equations.discrete else np.inf
    has_right_signs = (infections >= -error) & (transitions <= error + np.where(diagonal, largest_loss, 0.0))
    valid = (np.isfinite(transitions) & has_right_signs).all(axis=(1, 2))
    valid &= initial_growth_rates(equations, jacobian - infections) < 0
    # V⁻¹ F has the eigenvalues of F V⁻¹.
    next_generation = np.linalg.solve(transitions[valid], infections[valid])
    numbers = np.full(len(jacobian), np.nan)
    numbers[valid] = np.abs(np.linalg.eigvals(next_generation)).max(axis=1)
    return numbers


def initial_growth_rates(equations: Equations, jacobian: np.ndarray) -> np.ndarray:
    """Return the growth rate of the disease, given the infected states' block of the Jacobian; NaN if it has none."""
    rate = largest_invasion_rate(equations, jacobian, np.ones(jacobian.shape[:2], bool))
    return np.where(np.isfinite(rate), rate, np.nan)


def population_cells(
    equations: Equations, settings: Settings, scale: np.ndarray, p: np.ndarray, y: np.ndarray, infected: np.ndarray
) -> Cells:
    """Return the cells with only those conserved totals that count a population."""
    cells = Cells.at(equations, settings, scale, p, y)
    return dataclasses.replace(cells, totals=_population_totals(cells, infected))


def disease_free_starts(cells: Cells, infected: np.ndarray) -> np.ndarray:
    """Return each cell's initial condition with the `infected` states set to zero.

    The infected are put back among the other states, so that each conserved population keeps its size.
    """
    every = np.arange(len(cells))
    starts = cells.moved_to_totals_of(every, np.where(infected, 0.0, cells.initial), cells.initial)
    # If the other states of a total all start empty, no factor on them restores it, so they are filled first.
    is_short = cells.differ_in_totals(every, starts, cells.initial)
    refilled = cells.moved_to_totals_of(every, np.where(infected, 0.0, positive_sizes(cells.initial)), cells.initial)
    return np.where(is_short[:, None], refilled, starts)


def _attractors(cells: Cells, starts: np.ndarray) -> Labels:
    """Return the labels of the runs from those initial conditions."""
    labels = label_runs(cells.equations, cells.p, starts, cells.settings)
    # A point that is exactly at rest is the equilibrium that is meant, even if it is one of a family or unstable.
    residual = rates(cells.equations, starts, cells.p)
    at_rest = ~residual.any(axis=1)
    labels.kind[at_rest] = Kind.equilibrium
    labels.location[at_rest] = starts[at_rest]
    return labels


def _population_totals(cells: Cells, infected: np.ndarray) -> np.ndarray:
    """Return the weights (cells, totals, states) of the conserved totals that hold no counter.

    Cumulative cases C make S + C a conserved total, but that counts no population. No rate reads C, but none reads
    the recovered of a closed epidemic either. The difference is that without the recovered, the infected would be in
    no total at all.
    """
    totals = cells.totals
    if not totals.size:
        return totals
    for state in np.flatnonzero(unread_states(cells.equations) & ~infected)[::-1]:
        fewer = _eliminated(totals, state)
        is_counter = (fewer.any(axis=1) == totals.any(axis=1))[:, infected].all(axis=1)
        totals = np.where(is_counter[:, None, None], fewer, totals)
    return totals


def _eliminated(totals: np.ndarray, state: int) -> np.ndarray:
    """Take a state out of every total by one step of Gaussian elimination, which turns one total into zeros."""
    largest = np.abs(totals).max(axis=2)
    relative_weight = np.abs(totals[..., state]) / np.where(largest > 0, largest, 1.0)
    pivot_row = totals[np.arange(len(totals)), relative_weight.argmax(axis=1)]
    pivot = pivot_row[:, state]
    factors = totals[..., state] / np.where(pivot != 0, pivot, np.inf)[:, None]
    remainder = totals - factors[..., None] * pivot_row[:, None]
    return np.where(np.abs(remainder) > NEGLIGIBLE_ENTRY * np.abs(totals), remainder, 0.0)
