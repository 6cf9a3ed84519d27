"""The evidence that a run comes to rest on a switching surface, where the rates of the two sides cancel.

The criteria are those of any equilibrium (`equilibrium.py`), applied to the flow along the surface.
"""

import numpy as np

from ecoexplore.attractors.evidence import equilibrium
from ecoexplore.attractors.evidence.decision import Decision
from ecoexplore.attractors.history import RunHistory
from ecoexplore.attractors.labels import Labels
from ecoexplore.dynamics.sliding import sliding_equations, without_relaxation
from ecoexplore.engine.batch import Batch, row_nanmax
from ecoexplore.engine.integrator.coordinates import evaluation_point
from ecoexplore.engine.jumps.guards import sliding_surface
from ecoexplore.engine.jumps.surfaces import surfaces_of
from ecoexplore.engine.observers.observe_window import Window
from ecoexplore.engine.per_run.symbolic import filled
from ecoexplore.engine.settings import Settings
from ecoexplore.model.equations import Equations


def may_rest_on_surface(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> np.ndarray:
    """Return which runs of a model with switching surfaces hardly move."""
    if not surfaces_of(equations):
        return filled(len(runs), False)
    return equilibrium.is_settling(equations, settings, runs, window)


def decide_pseudo_equilibrium(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> Decision:
    """Label the runs that slide along a surface, and tend to an equilibrium of the flow along it."""
    p = runs.integrator.p
    y = evaluation_point(equations, window.last, p)
    surfaces = sliding_surface(equations, y, p, y if equations.positive else runs.typical_size(equations))
    decided = []
    labels = []
    records = []
    for surface in np.unique(surfaces[surfaces >= 0]).tolist():
        at = np.flatnonzero(surfaces == surface)
        decision = equilibrium.decide_equilibrium(sliding_equations(equations, surface), settings, runs[at], window[at])
        if not decision.decided.size:
            continue
        at = at[decision.decided]
        linearised, *others = decision.records()
        assert isinstance(linearised, equilibrium.Linearisation)
        linearised.eigenvalues = without_relaxation(
            equations, surface, linearised.eigenvalues, linearised.location, p[at]
        )
        exponents = np.hstack([linearised.eigenvalues, linearised.invasion_eigenvalues]).real
        decided.append(at)
        labels.append(decision.labels.changed(lyapunov=row_nanmax(exponents)))
        records.append([linearised, others[0]])
    if not decided:
        return Decision.about_no_run(equations)

    def all_records() -> list[Batch]:
        return [type(same[0]).joined(same) for same in zip(*records)]

    return Decision(np.concatenate(decided), Labels.joined(labels), all_records)
