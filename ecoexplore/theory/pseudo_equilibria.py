"""Search for the equilibria of a model together with its pseudo-equilibria.

A pseudo-equilibrium is a point of a switching surface at which Filippov's sliding flow stands still. Those of each
surface are the equilibria of a smooth model (`dynamics/sliding.py`), so the ordinary search finds them. Only those on
a part of the surface that attracts are kept, since no run slides along any other. Points on two surfaces are missed.
"""

import numpy as np

from ecoexplore.dynamics.face_lattice import FaceLattice
from ecoexplore.dynamics.sliding import sliding_equations, without_relaxation
from ecoexplore.dynamics.steady_state import SteadyStateSystem
from ecoexplore.engine.jumps.guards import sliding_surface
from ecoexplore.engine.jumps.surfaces import surfaces_of
from ecoexplore.theory.equilibrium_search import EquilibriumSearch
from ecoexplore.theory.equilibrium_table import Equilibria


def with_pseudo_equilibria(
    steady: SteadyStateSystem,
    faces: FaceLattice,
    p: np.ndarray,
    y: np.ndarray,
    shape: tuple[int, ...] | None,
    effort: float,
    seed: int,
) -> Equilibria:
    """Return what `EquilibriumSearch` finds, and the pseudo-equilibria, each of which has one eigenvalue of -inf."""
    equations = steady.equations
    parts = [EquilibriumSearch(steady, faces, p, y, seed).run(shape, effort)]
    for surface in range(0 if equations.delayed else len(surfaces_of(equations) or ())):
        sliding = SteadyStateSystem(sliding_equations(equations, surface), p, steady.scale)
        found = EquilibriumSearch(sliding, faces, p, y, seed).run(shape, effort)
        if len(found):
            found = found[
                sliding_surface(equations, found.location, p[found.cell], steady.dy_du(found.location)) == surface
            ]
        if len(found):
            eigenvalues = without_relaxation(equations, surface, found.eigenvalues, found.location, p[found.cell])
            is_total = np.arange(steady.size) >= steady.size - found.totals[:, None]
            found.eigenvalues = np.take_along_axis(eigenvalues, np.lexsort([np.isinf(eigenvalues), is_total]), axis=1)
            parts.append(found)
    if len(parts) == 1:
        return parts[0]
    found = Equilibria.joined(parts)
    return found[np.lexsort([*found.location.T[::-1], found.face, found.cell])]
