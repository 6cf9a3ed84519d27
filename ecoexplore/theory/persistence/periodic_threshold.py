"""The growth of a rare disease along the disease-free cycle of a model with periodic events.

The R0 of a periodic model exceeds 1 exactly where the dominant Floquet multiplier of the infected states does. So that
multiplier locates the threshold, with no need to say which terms are new infections. It comes from the monodromy
matrix of the rare infected states, which takes in the jumps.
"""

from typing import NamedTuple

import numpy as np

from ecoexplore.attractors.classifier import label_runs
from ecoexplore.attractors.labels import Kind
from ecoexplore.dynamics.invasion import RARE, RareStateMaps
from ecoexplore.dynamics.shooting import shoot
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.vector_field import declared_periods
from ecoexplore.model.equations import Equations
from ecoexplore.theory.persistence.infection import has_inflow
from ecoexplore.theory.persistence.invasion_bounds import CYCLE_RTOL
from ecoexplore.theory.persistence.next_generation import disease_free_starts, population_cells


class PeriodicGrowth(NamedTuple):
    """The growth of the disease in some cells. It is NaN where no disease-free cycle is reached."""

    number: np.ndarray  # (cells,): a number that is on the same side of 1 as R0, and rises with the multiplier
    growth_rate: np.ndarray  # (cells,): the Floquet exponent


def periodic_growth(
    equations: Equations, positions: list[int], scale: np.ndarray, settings: Settings, p: np.ndarray, y: np.ndarray
) -> PeriodicGrowth:
    """Return the growth of the states at those `positions`, for each row of parameters and initial conditions."""
    log_multiplier = np.full(len(y), np.nan)
    period = declared_periods(equations, p)
    infected = np.isin(np.arange(y.shape[1]), positions)
    tight = settings._replace(rtol=min(settings.rtol, CYCLE_RTOL))
    rows = np.flatnonzero(~has_inflow(equations, positions, p, y).any(axis=1))
    if rows.size:
        cells = population_cells(equations, tight, scale, p[rows], y[rows], infected)
        labels = label_runs(equations, p[rows], disease_free_starts(cells, infected), tight)
        period[rows] = np.where(labels.kind == Kind.cycle, labels.period, period[rows])
        is_periodic = np.isin(labels.kind, [Kind.equilibrium, Kind.cycle])
        u = np.where(infected, RARE, labels.log_location)[is_periodic]
        rows = rows[is_periodic]
    if rows.size:
        segments = shoot(equations, u[:, None], period[rows], p[rows], tight, log=np.ones(len(u), bool))
        arrived = np.isfinite(segments.gap[:, 0, infected]).all(axis=1)
        blocks = RareStateMaps.of(segments, infected).block_monodromies(infected)
        largest = np.max([monodromy.log_spectral_radius() for _, monodromy in blocks], axis=0)
        log_multiplier[rows] = np.where(arrived, largest, np.nan)
    # The multiplier itself may be far out of the range of a float.
    return PeriodicGrowth(np.exp(np.arcsinh(log_multiplier)), log_multiplier / period)
