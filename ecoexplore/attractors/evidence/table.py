"""The kinds of evidence, in the order in which the classifier tries them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ecoexplore.attractors.evidence import (
    aperiodic,
    chaos,
    cohort,
    cycle,
    equilibrium,
    heteroclinic,
    pseudo_equilibrium,
    torus,
    unbounded,
)
from ecoexplore.attractors.evidence.decision import Decision
from ecoexplore.attractors.history import RunHistory
from ecoexplore.engine.observers.observe_window import Window
from ecoexplore.engine.settings import Settings
from ecoexplore.model.equations import Equations


class Evidence(NamedTuple):
    """One way in which a run can get a label."""

    # This cheap test says which runs are worth the cost of `decide`.
    is_ready: Callable[[Equations, Settings, RunHistory, Window], np.ndarray]
    decide: Callable[[Equations, Settings, RunHistory, Window], Decision]
    # No run is ready after a window of fewer steps than this, so the test is skipped until some window is this long.
    shortest_window: float = 0
    first_window_only: bool = False
    # Whether `decide` takes packed runs, and so is machine code. The other kinds of evidence concern few runs.
    is_compiled: bool = False


# The rows are tried in this order, and the first that decides a run gives its label.
EVIDENCE = (
    Evidence(equilibrium.is_settling, equilibrium.decide_equilibrium, is_compiled=True),
    Evidence(pseudo_equilibrium.may_rest_on_surface, pseudo_equilibrium.decide_pseudo_equilibrium),
    Evidence(cycle.returns_to_initial_condition, cycle.decide_unstable_cycle, first_window_only=True, is_compiled=True),
    Evidence(cycle.has_close_return, cycle.decide_cycle, is_compiled=True),
    Evidence(cohort.is_losing_a_cohort, cohort.decide_cohort_cycle),
    Evidence(heteroclinic.is_deepening, heteroclinic.decide_heteroclinic, heteroclinic.SHORTEST_WINDOW),
    Evidence(unbounded.keeps_growing, unbounded.decide_unbounded, unbounded.SHORTEST_WINDOW),
    Evidence(aperiodic.has_lyapunov_estimate, chaos.decide_chaos, aperiodic.SHORTEST_WINDOW),
    Evidence(aperiodic.has_lyapunov_estimate, torus.decide_torus, aperiodic.SHORTEST_WINDOW),
)
