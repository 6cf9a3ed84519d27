"""The invariant sets on the boundary of a positive domain, with the invasion rates of the states that they lack.

The equilibria come from Newton's method, so the unstable ones are among them. Every other set is found only if a run on
its face ends on it, so a cycle that is unstable within its own face is missed.
"""

from dataclasses import dataclass

import numpy as np

from ecoexplore.attractors.labels import Kind, Labels
from ecoexplore.dynamics.spectra import is_stable
from ecoexplore.engine.batch import Batch
from ecoexplore.engine.newton import generic_direction
from ecoexplore.engine.vector_field import declared_periods
from ecoexplore.theory.persistence.boundary import Boundary
from ecoexplore.theory.persistence.face_runs import FaceRuns, run_on_faces, spread_initial_conditions
from ecoexplore.theory.persistence.invasion_bounds import (
    InvasionRates,
    rates_along_cycles,
    rates_at_equilibria,
    rates_on_aperiodic_sets,
)

# The relative distance from an unstable equilibrium at which a run starts: near enough to find the cycle that surrounds
# it, and far enough to leave soon.
NUDGE = 1e-2
# Two sets of one face and kind are the same if the logarithms of their time averages agree to about this.
SAME_SET = 1e-3
# A forced cycle's period is a whole number of forcing periods, so one that is above this many is at least two.
SUBHARMONIC = 1.5


@dataclass
class BoundarySets(Batch):
    """Invariant sets that lack some states. Each array has the shape (sets,) or (sets, states)."""

    cell: np.ndarray  # the row of the set's parameters
    kind: np.ndarray
    present: np.ndarray
    stable: np.ndarray  # within its own face
    neutral: np.ndarray  # it stands for a continuous family
    period: np.ndarray
    doubled: np.ndarray  # a cycle that looks period-doubled, and so probably has unstable ones beside it
    average: np.ndarray
    location: np.ndarray
    rates: InvasionRates


def boundary_equilibria(boundary: Boundary) -> BoundarySets:
    """Return the equilibria that lack some state."""
    found = boundary.equilibria[(boundary.equilibria.location == 0).any(axis=1)]
    present = found.location > 0
    return BoundarySets(
        cell=found.cell,
        kind=np.full(len(found), Kind.equilibrium, np.int8),
        present=present,
        stable=is_stable(boundary.equations, boundary.eigenvalues_within_face(found)),
        neutral=found.neutral,
        period=np.full(len(found), np.nan),
        doubled=np.zeros(len(found), bool),
        average=found.location,
        location=found.location,
        rates=rates_at_equilibria(boundary.equations, found.location, boundary.p[found.cell], found.jacobian, ~present),
    )


def boundary_runs(boundary: Boundary, cells: np.ndarray, faces: np.ndarray, equilibria: BoundarySets) -> FaceRuns:
    """Label runs on those faces of the numbered cells, and one from beside each of their unstable `equilibria`.

    An equilibrium of a single state needs no such run, since no cycle can surround it.
    """
    row, starts = spread_initial_conditions(
        boundary.equations, boundary.sizes[cells], faces, boundary.runs_per_face, boundary.seed
    )
    unstable = equilibria[np.isin(equilibria.cell, cells) & ~equilibria.stable & (equilibria.present.sum(axis=1) > 1)]
    beside = unstable.location * np.exp(NUDGE * generic_direction(faces.shape[1]))
    return run_on_faces(boundary.cells, np.r_[cells[row], unstable.cell], np.r_[starts, beside], boundary.settings)


def all_boundary_sets(boundary: Boundary, equilibria: BoundarySets, runs: FaceRuns) -> BoundarySets:
    """Return those equilibria and the other sets on which the runs ended, in order of cell, face and kind."""
    has_settled = np.isin(runs.labels.kind, [Kind.equilibrium, Kind.cycle, Kind.torus, Kind.chaos])
    runs = runs[has_settled & ~runs.labels.survives.all(axis=1)]
    forcing_period = declared_periods(boundary.equations, boundary.p[runs.cell])
    attractors = _attractors(runs, forcing_period)
    # The rates are the costly part, so repeats are dropped first.
    firsts = _first_occurrences(BoundarySets.joined([equilibria, attractors]))
    new = firsts[firsts >= len(equilibria)] - len(equilibria)
    attractors = attractors[new]
    attractors.rates = _rates_on_attractors(boundary, attractors.cell, runs.labels[new], forcing_period[new])
    sets = BoundarySets.joined([equilibria, attractors])
    return sets[np.lexsort([sets.kind, *~sets.present.T[::-1], sets.present.sum(axis=1), sets.cell])]


def _attractors(runs: FaceRuns, forcing_period: np.ndarray) -> BoundarySets:
    """Return the set on which each run ended, with its rates still unknown."""
    labels = runs.labels
    fewest_peaks = np.where(labels.survives, labels.peaks, np.inf).min(axis=1)
    is_subharmonic = labels.period > SUBHARMONIC * forcing_period
    return BoundarySets(
        cell=runs.cell,
        kind=labels.kind,
        present=labels.survives,
        stable=~labels.neutral,
        neutral=labels.neutral,
        period=labels.period,
        doubled=(labels.kind == Kind.cycle) & (is_subharmonic | (fewest_peaks > 1)),
        average=labels.average,
        location=labels.location,
        rates=InvasionRates.blank(labels.location.shape),
    )


def _rates_on_attractors(
    boundary: Boundary, cell: np.ndarray, labels: Labels, forcing_period: np.ndarray
) -> InvasionRates:
    """Return the invasion rates on each labelled attractor, by the method that suits its kind."""
    equations = boundary.equations
    p = boundary.p[cell]
    sizes = boundary.sizes[cell]
    rates = InvasionRates.blank(sizes.shape)
    aperiodic = np.isin(labels.kind, [Kind.torus, Kind.chaos])
    # Under forcing, an invader's growth is periodic even where the residents are constant.
    constant = (labels.kind == Kind.equilibrium) & ~(np.isfinite(forcing_period) & equations.forced)
    periodic = ~aperiodic & ~constant
    if constant.any():
        y = labels.location[constant]
        _, jacobian = boundary.steady.linearised(y, p[constant])
        rates[constant] = rates_at_equilibria(equations, y, p[constant], jacobian, ~labels.survives[constant])
    if periodic.any():
        period = np.where(labels.kind == Kind.cycle, labels.period, forcing_period)
        rates[periodic] = rates_along_cycles(
            equations, labels[periodic], p[periodic], sizes[periodic], period[periodic], boundary.settings
        )
    if aperiodic.any():
        rates[aperiodic] = rates_on_aperiodic_sets(
            equations, labels[aperiodic], p[aperiodic], sizes[aperiodic], boundary.settings
        )
    return rates


def _first_occurrences(sets: BoundarySets) -> np.ndarray:
    """Return the first row of each distinct set.

    Sets of one cell, face and kind are compared by one number, a weighted sum of the logarithms of their time
    averages, so that sorting finds the repeats. Averages cannot tell apart the members of a continuous family, nor
    tori or chaotic sets, whose averages converge slowly. Those count as one set for each face and kind.
    """
    if not len(sets):
        return np.zeros(0, int)
    is_lumped = sets.neutral | np.isin(sets.kind, [Kind.torus, Kind.chaos])
    # The weights are unequal, so that two mirror images in a symmetric model differ.
    weights = 1 + np.sin(np.arange(sets.present.shape[1])) / 2
    log_average = np.log(np.where(sets.present, sets.average, 1.0))
    signature = np.where(is_lumped, 0.0, log_average @ weights)
    keys = np.column_stack([sets.cell, sets.present, sets.kind, is_lumped])
    order = np.lexsort([signature, *keys.T])
    is_repeat = ~np.diff(keys[order], axis=0).any(axis=1) & (np.diff(signature[order]) < SAME_SET)
    return np.minimum.reduceat(order, np.flatnonzero(np.r_[True, ~is_repeat]))
