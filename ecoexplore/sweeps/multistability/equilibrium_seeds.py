"""Equilibria by Newton's method, as extra initial conditions in the search for a cell's attractors.

Newton's method can find a stable equilibrium however small its basin of attraction is. It solves the system of
`dynamics/steady_state.py` with every state free, so a root may lie on any face. The roots only suggest where to start
runs: the classifier decides what is an attractor. So it does no harm that they ignore events, and a pseudo-equilibrium,
which is no root, is left to the other initial conditions.
"""

from typing import NamedTuple

import numpy as np

from ecoexplore.delays.characteristic_roots import characteristic_roots
from ecoexplore.delays.linearisation import DelayedJacobians
from ecoexplore.dynamics.accumulators import reduction
from ecoexplore.dynamics.conservation import total_values
from ecoexplore.dynamics.spectra import ZERO_EIGENVALUE, is_stable
from ecoexplore.dynamics.steady_state import system_jacobian, system_residual
from ecoexplore.engine.newton import Roots, newton
from ecoexplore.engine.vector_field import just_inside, linearised
from ecoexplore.sweeps.multistability.cells import Cells

# From a blind guess, Newton's method converges within this many iterations or hardly ever.
ITERATIONS = 24
# This bounds the last step, in units of the scale. It is well below the distance at which two roots are one.
TOLERANCE = 1e-9
# A state below this fraction of its scale is rounding error, and the root is on a face.
ZERO_STATE = 1e-12
# Roots that agree to this many decimal places, in units of the scale, are one.
DIGITS = 6


class Seeds(NamedTuple):
    """Distinct equilibria, in order of their cells."""

    cell: np.ndarray  # (equilibria,)
    location: np.ndarray  # (equilibria, states)
    stable: np.ndarray  # (equilibria,)


def equilibrium_seeds(cells: Cells, guesses: np.ndarray) -> Seeds:
    """Return the equilibria that Newton's method reaches from the guesses (cells, guesses, states).

    They have the conserved totals of their cell's initial condition. A forced model has none.
    """
    equations = cells.equations
    if equations.forced:
        return Seeds(np.zeros(0, int), np.zeros((0, len(cells.scale))), np.zeros(0, bool))
    if cells.accumulating.any():
        return _seeds_without_accumulators(cells, guesses)
    cell = np.repeat(np.arange(len(cells)), guesses.shape[1])
    found = _roots(cells, cell, guesses.reshape(len(cell), -1))
    cell, x = _distinct(cell[found.converged], found.x[found.converged])
    y = x * cells.scale
    _, jacobian = linearised(equations, just_inside(equations, y), cells.p[cell])
    is_finite = np.isfinite(jacobian).all(axis=(1, 2))
    cell = cell[is_finite]
    if equations.delayed:
        roots = characteristic_roots(DelayedJacobians.at(equations, y[is_finite], cells.p[cell]), 1).roots
        return Seeds(cell, y[is_finite], roots[:, 0].real <= 0)
    eigenvalues = np.linalg.eigvals(jacobian[is_finite])
    rounding = ZERO_EIGENVALUE * np.abs(eigenvalues).max(axis=1, keepdims=True, initial=0)
    totals = cells.totals[cell].any(axis=2).sum(axis=1)
    return Seeds(cell, y[is_finite], is_stable(equations, eigenvalues, totals, rounding))


def _seeds_without_accumulators(cells: Cells, guesses: np.ndarray) -> Seeds:
    """Return the equilibria of the other states, with each accumulator at its initial value."""
    kept = ~cells.accumulating
    equations = reduction(cells.equations, cells.accumulating).equations
    reduced = Cells(
        equations, cells.settings, cells.scale[kept], cells.p, cells.initial[:, kept], cells.totals[..., kept]
    )
    seeds = equilibrium_seeds(reduced, guesses[..., kept])
    location = cells.initial[seeds.cell]
    location[:, kept] = seeds.location
    return seeds._replace(location=location)


def _roots(cells: Cells, cell: np.ndarray, guesses: np.ndarray) -> Roots:
    """Run Newton's method from each guess in its `cell`. The roots are in units of the scale."""
    equations = cells.equations

    def system(x: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at = cell[which]
        y = x * cells.scale
        value, jacobian = linearised(equations, just_inside(equations, y), cells.p[at])
        totals = cells.totals[at]
        excess = total_values(totals, y - cells.initial[at]) if totals.size else None
        residual = system_residual(value, excess=excess)
        return residual, system_jacobian(jacobian, cells.scale, totals=totals)

    def move(x: np.ndarray, step: np.ndarray, which: np.ndarray) -> np.ndarray:
        return np.maximum(x + step, 0) if equations.positive else x + step

    return newton(system, guesses / cells.scale, tolerance=TOLERANCE, iterations=ITERATIONS, move=move)


def _distinct(cell: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells and the roots without repeats, and with exact zeros on faces."""
    x = np.where(np.abs(x) < ZERO_STATE, 0.0, x)
    rounded = np.round(x, DIGITS)
    order = np.lexsort((*rounded.T, cell))
    is_first = np.ones(len(order), bool)
    is_first[1:] = (np.diff(cell[order]) != 0) | np.diff(rounded[order], axis=0).any(axis=1)
    return cell[order[is_first]], x[order[is_first]]
