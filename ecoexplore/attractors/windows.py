"""Setting runs up, and integrating them through one window. `next_window.py` prepares them for the following one."""

from dataclasses import dataclass, replace

import numpy as np

from ecoexplore.attractors.evidence import equilibrium, heteroclinic
from ecoexplore.attractors.evidence.aperiodic import step_worth
from ecoexplore.attractors.evidence.cycle_candidates import RETURN_RESOLUTION
from ecoexplore.attractors.evidence.table import EVIDENCE
from ecoexplore.attractors.history import RunHistory
from ecoexplore.dynamics.conservation import may_conserve
from ecoexplore.engine.batch import Batch
from ecoexplore.engine.integrator.state import FLOOR_FRACTION, IntegratorState
from ecoexplore.engine.limits import UNLIMITED
from ecoexplore.engine.observers.observe_window import Window, observe_window
from ecoexplore.engine.per_run.compiling import per_run
from ecoexplore.engine.per_run.symbolic import filled
from ecoexplore.engine.settings import Settings
from ecoexplore.model.equations import Equations

# The first window has this many steps, which cover a few turns of a smooth oscillation.
FIRST_WINDOW = 96


@dataclass
class InitialValueProblems(Batch):
    """The parameters and the initial condition of each run, with its row among the labels."""

    row: np.ndarray
    p: np.ndarray
    y: np.ndarray
    forcing_period: np.ndarray


@per_run
def new_runs(equations: Equations, settings: Settings, problems: InitialValueProblems) -> tuple[RunHistory, np.ndarray]:
    """Return the history of runs at their initial conditions, and which of them seem to start at an equilibrium."""
    integrator = IntegratorState.at(equations, problems.y, problems.p, settings.rtol)
    integrator.longest = np.where(problems.forcing_period == np.inf, UNLIMITED, integrator.longest)
    # A state that starts at zero is given the size that it is expected to reach.
    size = np.abs(problems.y) + integrator.floor / FLOOR_FRACTION
    scale = np.ones_like(size) if equations.positive else size
    conserves = may_conserve(equations, problems.p, size)
    initial = integrator.u(equations)
    runs = RunHistory.new(problems.row, integrator, initial, problems.forcing_period, conserves, scale, FIRST_WINDOW)
    return runs, equilibrium.starts_at_equilibrium(equations, runs)


@per_run
def through_window(
    equations: Equations, settings: Settings, runs: RunHistory
) -> tuple[RunHistory, Window, np.ndarray, np.ndarray]:
    """Advance every run by one window.

    Return the runs, what the window showed, each run's `Fault`, and whether it is ready for each row of `EVIDENCE`.
    """
    integrator = runs.integrator.copy()
    noise = RETURN_RESOLUTION * runs.amplitude
    weights = runs.distance_weights()
    window, fault = observe_window(
        equations, settings, integrator, runs.forcing_period, weights, noise, runs.window_steps
    )
    rebounded = heteroclinic.has_rebounded(equations, runs, window)
    runs = replace(runs, integrator=integrator, elapsed=runs.elapsed + window.duration, rebounded=rebounded)
    is_ready = filled((len(runs), len(EVIDENCE)), False)
    for number, evidence in enumerate(EVIDENCE):
        if (window.steps * step_worth(equations) >= evidence.shortest_window).any():
            is_ready[:, number] = evidence.is_ready(equations, settings, runs, window)
    return runs, window, fault, is_ready
