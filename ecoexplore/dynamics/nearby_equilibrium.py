"""Newton's method for the equilibrium that a run is near, on the system of `steady_state.py`.

The unknowns are the states themselves and not their logarithms, so that a dying state can reach zero. The method gives
up early on a run that is not near a root, since the classifier tries it on many such runs.
"""

from dataclasses import dataclass

import numpy as np

from ecoexplore.dynamics.conservation import total_values
from ecoexplore.dynamics.steady_state import system_jacobian, system_residual
from ecoexplore.engine.batch import Batch, row_max
from ecoexplore.engine.newton import Iterate, least_squares
from ecoexplore.engine.per_run.compiling import per_run, while_running
from ecoexplore.engine.vector_field import linearised_near_face
from ecoexplore.model.equations import Equations

# This bounds Newton's last step. At a simple root the error that remains is about its square.
TOLERANCE = 1e-7
# The steps shrink only by 1/2 at a double root and by 2/3 at a triple one, which needs 40 of them for the tolerance.
ITERATIONS = 45
# After this many steps without progress, the run is not near a root.
PATIENCE = 6
# A root that is farther away than this, in units of the scale, is not the one that the run is near.
FARTHEST = 2.0
# A step beyond a face of a positive domain ends at this fraction of the scale, where 0/0 terms still have a value.
FLOOR = 1e-30
# A rate vanishes with the fixed states if its elasticity to them is at least this, as that of x^0.001 is.
LEAST_ELASTICITY = 1e-3


@dataclass
class RootProblem(Batch):
    """The steady-state systems of some runs, and the points from which Newton's method starts."""

    y: np.ndarray  # (runs, states)
    p: np.ndarray  # (runs, parameters)
    scale: np.ndarray  # (runs, states): the unknowns are y / scale
    free: np.ndarray  # (runs, states): the other states keep their values, which are just above zero
    totals: np.ndarray  # (runs, totals, states): the weights of the conserved totals
    values: np.ndarray  # (runs, totals): the values at which those are held


def find_roots(equations: Equations, problem: RootProblem, iterations: int = ITERATIONS) -> Iterate:
    """Return the roots, in units of `problem.scale`. In a positive domain one may lie on a face, but not beyond it."""
    with np.errstate(all="ignore"):
        return _newton_steps(equations, _first_iterate(equations, problem), problem, iterations)


@per_run
def _first_iterate(equations: Equations, problem: RootProblem) -> Iterate:
    return Iterate.first(problem.y / problem.scale)


@while_running
def _newton_steps(equations: Equations, iterate: Iterate, problem: RootProblem, iterations: int) -> Iterate:
    x = iterate.x
    residual, matrix = _system(equations, problem, x * problem.scale)
    residual[row_max(np.abs(x - problem.y / problem.scale)) > FARTHEST] = np.nan
    step, unmet = least_squares(matrix, -residual)
    moved = np.maximum(x + step, FLOOR) if equations.positive else x + step
    return iterate.after(step, unmet, moved, TOLERANCE, iterations, PATIENCE)


def _system(equations: Equations, problem: RootProblem, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the residuals and Jacobians at `y`, with zeros for the equations that hold everywhere on the face."""
    value, jacobian = linearised_near_face(equations, y, problem.p, ~problem.free)
    free = None if problem.free.all() else problem.free
    excess = total_values(problem.totals, y) - problem.values
    residual = system_residual(value, free=free, excess=excess)
    matrix = system_jacobian(jacobian, problem.scale, free=free, totals=problem.totals)
    if free is not None:
        # Just inside the face such an equation is tiny but not zero, and equilibrating its row would revive it. It is
        # homogeneous in the fixed states, so by Euler's theorem it responds to a relative change in them about as much
        # as to one in the free states. Any other equation hardly responds to them.
        states = y.shape[1]
        by_fixed = row_max(np.abs(np.where(free[:, None], 0.0, jacobian * y[:, None])))
        by_free = row_max(np.abs(matrix[:, :states]))
        vanishes = free & (by_fixed > LEAST_ELASTICITY * np.maximum(by_free, np.abs(residual[:, :states])))
        residual[:, :states][vanishes] = 0.0
        matrix[:, :states][vanishes] = 0.0
    return residual, matrix
