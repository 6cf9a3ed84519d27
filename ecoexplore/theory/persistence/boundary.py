"""The boundary of a positive domain in the cells of a grid: its invariant faces, and the equilibria of each cell.

`invasion_rates` and `permanence` both start from it. The search for equilibria covers the whole grid at once, because
it seeds each cell from its neighbours. The runs on the faces cost far more, and are dealt out to the workers.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ecoexplore.dynamics.face_lattice import MAX_FACES, face_lattice
from ecoexplore.dynamics.faces import face_block
from ecoexplore.dynamics.spectra import sorted_eigenvalues
from ecoexplore.dynamics.steady_state import SteadyStateSystem, typical_sizes
from ecoexplore.engine.settings import Settings
from ecoexplore.errors import InputValueError
from ecoexplore.execution.checkpointed_tasks import CheckpointedTasks
from ecoexplore.execution.progress import Advance, open_ended, scaled
from ecoexplore.execution.storage.checkpoints import NamedArrays
from ecoexplore.model.equations import Equations
from ecoexplore.model.interface import equations_of
from ecoexplore.results.grids import GridPlan
from ecoexplore.sweeps.multistability.cells import Cells
from ecoexplore.theory.equilibrium_search import SEARCH_CALLS
from ecoexplore.theory.equilibrium_table import Equilibria
from ecoexplore.theory.persistence.face_runs import largest_sizes
from ecoexplore.theory.pseudo_equilibria import with_pseudo_equilibria
from ecoexplore.theory.slots import check_table_size
from ecoexplore.theory.supported_models import check_supported

# The runs on each face at effort 1: one from a large initial condition, one from a small one, and one from between.
RUNS_PER_FACE = 3
# The first two of those are made at any effort.
FEWEST_RUNS_PER_FACE = 2
# About this many runs make one step: enough to keep the vector lanes busy, and few enough to take seconds.
RUNS_PER_STEP = 6000
# A progress bar shows a step as half done after this many calls of kernels, which cover the first few windows.
CALLS_PER_STEP = 200
# The search for equilibria gets this fraction of the bar, since the runs cost far more.
SEARCH_FRACTION = 0.125


@dataclass(frozen=True)
class Boundary:
    """What is known of some cells before any run is made. The cells are numbered by the rows of the arrays."""

    steady: SteadyStateSystem
    settings: Settings
    seed: int
    faces: np.ndarray  # (faces, states): the states that are present on each invariant face but the interior
    p: np.ndarray  # (cells, parameter entries)
    y: np.ndarray  # (cells, states): the initial condition, which fixes the conserved totals
    sizes: np.ndarray  # (cells, states): how large each state can be expected to get
    equilibria: Equilibria  # those of the interior too; none if the model is forced

    @property
    def equations(self) -> Equations:
        """The model's equations."""
        return self.steady.equations

    @property
    def runs_per_face(self) -> int:
        """The number of initial conditions that are spread over each face."""
        return max(math.ceil(RUNS_PER_FACE * self.settings.effort), FEWEST_RUNS_PER_FACE)

    @functools.cached_property
    def cells(self) -> Cells:
        """The cells with their conserved totals."""
        return Cells.at(self.equations, self.settings, self.steady.scale, self.p, self.y)

    def part(self, cells: np.ndarray) -> "Boundary":
        """Return the boundary of some consecutive cells, which are numbered from 0 again."""
        first, last = np.searchsorted(self.equilibria.cell, [cells[0], cells[-1] + 1])
        equilibria = self.equilibria[np.arange(first, last)]
        equilibria.cell -= cells[0]
        return dataclasses.replace(
            self, p=self.p[cells], y=self.y[cells], sizes=self.sizes[cells], equilibria=equilibria
        )

    def eigenvalues_within_face(self, found: Equilibria) -> np.ndarray:
        """Return the eigenvalues (equilibria, states) within each one's own face, at fixed conserved totals.

        Each absent state, and each total, contributes a stable eigenvalue in place of its own.
        """
        present = found.location > 0
        if not len(found):
            return np.zeros(present.shape, complex)
        jacobian = self.steady.held_jacobian(found.jacobian, found.location, self.p[found.cell])
        return sorted_eigenvalues(-face_block(-jacobian, present), found.face)


def check_has_boundary(equations: Equations, verb: str) -> None:
    """Refuse a model in which no state can die out, or whose long-run behaviour is not defined."""
    check_supported(equations, verb)
    if not equations.positive:
        raise InputValueError(f"`{verb}` is about states that die out, so it needs a model with domain='positive'.")
    if equations.time_dependent and not equations.forced:
        raise InputValueError(f"`{verb}` needs a model that does not depend on t, or that states its forcing `period`.")


def grid_boundary(
    plan: GridPlan, settings: Settings, seed: int, verb: str, checkpointed: CheckpointedTasks
) -> Boundary | None:
    """Find the invariant faces of a plan's model and the equilibria of every cell, or return None if time runs out."""
    equations = equations_of(plan.model)
    advice = "Use a coarser grid."
    check_table_size(plan, 1, advice)
    p, y = plan.arrays()
    steady = SteadyStateSystem(equations, p, typical_sizes(y))
    try:
        lattice = face_lattice(steady)
    except InputValueError:
        raise InputValueError(
            f"`{verb}` must examine every invariant face, and this model has more than {MAX_FACES}. "
            "Use sweep(..., starts=) to see which states survive."
        ) from None
    check_table_size(plan, len(lattice.present), advice)

    def search(advance: Advance) -> NamedArrays:
        shape = None if plan.ensemble_axes else plan.shape  # the members of an ensemble each need a search of their own
        return vars(with_pseudo_equilibria(steady, lattice, p, y, shape, settings.effort, seed))

    # The step is given no cells. The bar counts those of the later steps, for the rest of its length.
    with open_ended(checkpointed.advance, SEARCH_FRACTION * plan.size, SEARCH_CALLS):
        arrays = vars(Equilibria.none(y.shape[1])) if equations.forced else checkpointed.one(np.zeros(0, int), search)
    checkpointed.advance = scaled(checkpointed.advance, 1 - SEARCH_FRACTION)
    if arrays is None:
        return None
    found = Equilibria(**arrays)
    faces = lattice.present[~lattice.present.all(axis=1)]
    return Boundary(steady, settings, seed, faces, p, y, largest_sizes(y, found), found)


def map_boundary(
    work: Callable[[Boundary], NamedArrays],
    not_run: Callable[[int], NamedArrays],
    plan: GridPlan,
    boundary: Boundary | None,
    checkpointed: CheckpointedTasks,
) -> tuple[NamedArrays, np.ndarray]:
    """Apply `work` to the parts of a boundary, one step for each, and concatenate its arrays in order of cell.

    The parts do not depend on the workers, because the cells of a part share one linear program, whose optimum need
    not be unique. Where a time limit has stopped the work, `not_run(count)` gives the arrays of that many cells. The
    second result says which cells were computed.
    """
    cells = plan.size
    if boundary is None:
        return not_run(cells), np.zeros(cells, bool)
    count = math.ceil(cells * (len(boundary.faces) + 1) * boundary.runs_per_face / RUNS_PER_STEP)
    groups = np.array_split(np.arange(cells), min(count, cells))
    found = checkpointed.map(functools.partial(_with_progress, work), groups, boundary.part)
    computed = np.repeat([arrays is not None for arrays in found], [len(group) for group in groups])
    parts = [arrays or not_run(len(group)) for group, arrays in zip(groups, found)]
    return {name: np.concatenate([arrays[name] for arrays in parts]) for name in parts[0]}, computed


def _with_progress(work: Callable[[Boundary], NamedArrays], part: Boundary, advance: Advance) -> NamedArrays:
    with open_ended(advance, len(part.p), CALLS_PER_STEP):
        return work(part)
