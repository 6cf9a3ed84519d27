"""The evidence that a map tends to a cycle on which each stage is empty in some steps.

In a species that breeds once, one year class often drives out the others. Every stage then survives, yet at each step
some are dying out, so the run never returns close to an earlier point in its logarithms. A trial run is therefore made
without the stages that are now far below their records. The argument is our own: the true run is as near to that trial
as those stages are rare, so it has the same cycle if that attracts and the missing classes cannot invade it.
"""

from dataclasses import replace

import numpy as np

from ecoexplore.attractors.evidence import cycle
from ecoexplore.attractors.evidence.cycle_candidates import RETURN_RESOLUTION
from ecoexplore.attractors.evidence.decision import Decision
from ecoexplore.attractors.evidence.extinction import FAR_BELOW_RECORD
from ecoexplore.attractors.history import FADING, RunHistory
from ecoexplore.attractors.labels import Kind
from ecoexplore.engine.batch import row_any
from ecoexplore.engine.integrator.state import IntegratorState
from ecoexplore.engine.observers.observe_window import Window, observe_window
from ecoexplore.engine.per_run.symbolic import filled
from ecoexplore.engine.settings import Settings
from ecoexplore.model.equations import Equations

# The trial run takes this many steps, which hold several turns of a life cycle of some dozens of years.
TRIAL_STEPS = 256


def _empty_stages(window: Window) -> np.ndarray:
    return (window.last < window.high - FAR_BELOW_RECORD) & (window.last > -np.inf)


def is_losing_a_cohort(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> np.ndarray:
    """Return which runs of a map have a stage whose maxima keep their level, but which is now nearly empty."""
    if not (equations.discrete and equations.positive and len(equations.states) > 1):
        return filled(len(runs), False)
    return row_any(_empty_stages(window) & (window.fall < FADING))


def decide_cohort_cycle(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> Decision:
    """Label the runs whose trial run, without the nearly empty stages, is on an attracting cycle."""
    u = np.where(_empty_stages(window), -np.inf, window.last)
    integrator = IntegratorState.from_u(equations, u, runs.integrator.p, runs.integrator.rtol, log=True)
    seen, _ = observe_window(
        equations,
        settings,
        integrator,
        runs.forcing_period,
        np.ones_like(u),
        np.full(len(u), RETURN_RESOLUTION),
        TRIAL_STEPS,
    )
    trial = replace(runs, integrator=integrator)
    at = np.flatnonzero(cycle.has_close_return(equations, settings, trial, seen))
    if not at.size:
        return Decision.about_no_run(equations)._replace(steps=TRIAL_STEPS)
    found = cycle.decide_cycle(equations, settings, trial[at], seen[at])
    holds = found.labels.attracting & (found.labels.kind == Kind.cycle)
    return Decision(
        at[found.decided[holds]], found.labels[holds], lambda: [each[holds] for each in found.records()], TRIAL_STEPS
    )
