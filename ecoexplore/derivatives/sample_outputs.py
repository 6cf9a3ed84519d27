"""The outputs of the runs of a Saltelli design: the measures of each attractor or transient, and perhaps R0."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecoexplore.attractors.accumulation import blank_labels
from ecoexplore.attractors.labels import Labels, Status
from ecoexplore.derivatives.local.derivative_table import measured
from ecoexplore.engine.process import deadline
from ecoexplore.engine.settings import Settings
from ecoexplore.errors import InputValueError
from ecoexplore.execution.checkpointed_tasks import CheckpointedTasks
from ecoexplore.execution.progress import Advance, scaled
from ecoexplore.execution.storage.checkpoints import NamedArrays
from ecoexplore.model.interface import equations_of
from ecoexplore.option_values import MEASURES, TRANSIENT_MEASURES
from ecoexplore.results.grids import GridPlan
from ecoexplore.sweeps.labelling import label_with_checkpoints
from ecoexplore.sweeps.transients import transients_of
from ecoexplore.theory.persistence.infection import Infection, checked_infection
from ecoexplore.theory.persistence.new_infections import InfectionRates
from ecoexplore.theory.reproduction_number import r0_of_runs

R0 = "R0"  # its name along `quantity`
# Fewer samples give no usable bootstrap.
FEWEST_SAMPLES = 8
# A sample that may be cut short begins with about this many runs, which are enough to keep the vector lanes busy.
FIRST_RUNS = 256


class Request(NamedTuple):
    """What is to be measured in each run."""

    settings: Settings
    until: float | None  # None for the attractor
    infection: Infection | None  # None for no R0


class Outputs(NamedTuple):
    """The outputs of the first `samples` points of each of the design's samples, in the design's order."""

    samples: int
    values: np.ndarray  # (measures, quantities, runs)
    labels: Labels | None  # None for transients


def checked_r0_output(plan: GridPlan, infected: Sequence[str], new_infections: InfectionRates | None) -> Infection:
    """Check the arguments that define R0, and that its name is free."""
    if R0 in (*plan.model.states, *equations_of(plan.model).observables):
        raise InputValueError(f"The model already has a quantity named {R0}. Rename it, or leave out `infected`.")
    if equations_of(plan.model).time_dependent:
        raise InputValueError(
            "R0 needs a model that does not depend on t. Leave out `infected`, and study R0 in a copy of the model "
            "without its interventions. The same ranges and seed give the same sample."
        )
    return checked_infection(plan, infected, new_infections)


def sample_outputs(plan: GridPlan, samples: int, request: Request, checkpointed: CheckpointedTasks) -> Outputs:
    """Return the outputs of the design's first samples. That is all of them, unless a time limit passes.

    The runs that end first are a biased sample, but the first 2ᵏ points of a Sobol sequence are a design of their own.
    So where the work may be cut short or resumed, the sample is doubled stage by stage, and only whole stages count.
    """
    equations = equations_of(plan.model)
    runs = np.arange(plan.size).reshape(-1, samples)
    measures = MEASURES if request.until is None else TRANSIENT_MEASURES
    quantities = len(equations.states) + len(equations.observables) + (request.infection is not None)
    values = np.full((plan.size, len(measures), quantities), np.nan)
    labels = blank_labels(equations, plan.size) if request.until is None else None
    if labels is not None and request.infection is not None:
        checkpointed.advance = scaled(checkpointed.advance, 1 / 2)  # Each run is then taken up twice.
    first_stage = samples
    if checkpointed.are_saved or deadline.wants_partial_results():
        first_stage = max(FEWEST_SAMPLES, 2 ** (FIRST_RUNS // len(runs)).bit_length() // 2)
    used = 0
    while used < samples:
        stop = min(2 * used or first_stage, samples)
        stage = runs[:, used:stop].ravel()
        if labels is not None:
            labels[stage] = label_with_checkpoints(plan, request.settings, checkpointed, stage)
            if (labels.status[stage] == Status.not_run).any():
                break
        if labels is None or request.infection is not None:
            arrays = {"values": values[stage], "is_finished": np.zeros(len(stage), bool)}
            work = functools.partial(_further_outputs, request, values.shape[1:])
            checkpointed.fill(arrays, work, plan, stage)
            if not arrays["is_finished"].all():
                break
            values[stage] = arrays["values"]
        used = stop
    kept = runs[:, :used].ravel()
    values = values[kept]
    if labels is not None:
        labels = labels[kept]
        of_attractors = np.stack([measured(labels, measure) for measure in MEASURES], axis=1)
        values[..., : of_attractors.shape[2]] = of_attractors
    return Outputs(used, np.ascontiguousarray(values.transpose(1, 2, 0)), labels)


def _further_outputs(request: Request, shape: tuple[int, ...], runs: GridPlan, _: Advance) -> NamedArrays:
    """Return the outputs (runs, measures, quantities) that need no label. The others are NaN."""
    values = np.full((runs.size, *shape), np.nan)
    if request.until is not None:
        found = transients_of(runs, request.until, request.settings)
        values[..., : found.final.shape[1]] = found.stacked().swapaxes(0, 1)
    if request.infection is not None:
        values[..., -1] = r0_of_runs(runs, request.infection, request.settings)[:, None]
    return {"values": values, "is_finished": np.ones(runs.size, bool)}
