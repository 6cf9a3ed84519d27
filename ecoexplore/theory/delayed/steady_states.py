"""The equilibria of a model with delays. They are those of the model without them, but their stability is not."""

import dataclasses
import warnings

import numpy as np

from ecoexplore.delays.characteristic_roots import characteristic_roots
from ecoexplore.delays.discretisation import DEGREES, discretised
from ecoexplore.delays.linearisation import DelayedJacobians
from ecoexplore.dynamics.face_lattice import face_lattice
from ecoexplore.dynamics.steady_state import SteadyStateSystem, typical_sizes
from ecoexplore.model.equations import Equations
from ecoexplore.model.interface import equations_of
from ecoexplore.results.grids import GridPlan
from ecoexplore.theory.delayed.discretised_model import discretised_model, holds_integral, shortest_interval
from ecoexplore.theory.equilibrium_table import Equilibria

# A result lists this many more characteristic roots than there are states, so that even one state has two pairs.
FURTHER_MODES = 3


def mode_count(equations: Equations) -> int:
    """Return the length of a result's dimension `mode`."""
    return len(equations.states) + FURTHER_MODES * equations.delayed


def plan_to_search(plan: GridPlan, chosen: np.ndarray | None) -> tuple[GridPlan, np.ndarray | None]:
    """Return a plan whose model has the same equilibria in its first states, and the faces on which to seek them.

    That is the plan itself, unless setting the past equal to the present leaves a conserved total. Such a total may be
    spurious, as R is under R' = γ I(t) - γ I(t - τ), whereas those of a discretisation are true ones.
    """
    equations = equations_of(plan.model)
    p, y = plan.arrays()
    steady = SteadyStateSystem(equations, p, typical_sizes(y))
    if not steady.conserves:
        return plan, chosen
    with_integral = holds_integral(plan.model, plan.values, p, y)
    lowest = discretised(equations, DEGREES[0], in_logs=False)
    interval = shortest_interval(DelayedJacobians.at(equations, y, p), with_integral)
    faces = face_lattice(steady, chosen).present[:, lowest.owner] if equations.positive else None
    return dataclasses.replace(plan, model=discretised_model(plan.model, lowest, interval, with_integral)), faces


def with_characteristic_roots(plan: GridPlan, found: Equilibria) -> Equilibria:
    """Return the equilibria in the model's own states, with the rightmost characteristic roots as their eigenvalues."""
    equations = equations_of(plan.model)
    found = found[~np.isneginf(found.eigenvalues.real).any(axis=1)]  # No delayed run slides to rest on a switch.
    location = found.location[:, : len(equations.states)]
    jacobians = DelayedJacobians.at(equations, location, plan.arrays(found.cell)[0])
    roots, is_resolved = characteristic_roots(jacobians, mode_count(equations))
    if not is_resolved.all():
        warnings.warn(
            f"The stability of {(~is_resolved).sum():,} equilibria is unknown, since a delay spans too many "
            "oscillations or the rates have no derivative there. Their eigenvalues are NaN, and `stable` is False.",
            stacklevel=2,
        )
    is_stable = is_resolved & ~found.neutral & ((roots.real >= 0).sum(axis=1) <= found.totals)
    is_stable &= ~((roots.real >= 0) & (roots != 0)).any(axis=1)
    return dataclasses.replace(found, location=location, eigenvalues=roots, stable=is_stable)
