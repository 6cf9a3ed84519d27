"""The labels of many runs, computed by the workers of an executor."""

import functools
from dataclasses import replace

import numpy as np

from ecoexplore.attractors.accumulation import blank_labels
from ecoexplore.attractors.classifier import label_runs
from ecoexplore.attractors.labels import Labels
from ecoexplore.delays.labels import label_delayed_runs
from ecoexplore.engine.settings import Settings
from ecoexplore.execution.checkpointed_tasks import CheckpointedTasks
from ecoexplore.execution.chunks import map_runs
from ecoexplore.execution.executors import Executor
from ecoexplore.execution.grid_job import GridJob, Workers
from ecoexplore.execution.partial_tiles import FIRST_LABELLED_PIECE
from ecoexplore.execution.progress import Advance, ignore_progress
from ecoexplore.execution.run_grid import cell_bytes
from ecoexplore.model.equations import Equations
from ecoexplore.model.interface import equations_of
from ecoexplore.results.datasets import Variables, label_variables
from ecoexplore.results.grids import GridPlan


def labelling_job(verb: str, plan: GridPlan, settings: Settings) -> GridJob:
    """Return the job that labels one run in each cell of a plan."""
    compute = functools.partial(_cell_variables, settings)
    job = GridJob(verb, settings.record(), compute, cell_bytes(plan), blank=functools.partial(blank_variables, plan))
    return replace(job, labels_runs=True, first_piece=FIRST_LABELLED_PIECE)


def _cell_variables(settings: Settings, part: GridPlan, workers: Workers) -> Variables:
    labels = _label_chunk(equations_of(part.model), settings, *part.arrays(), workers.advance)
    return label_variables(labels, part.dims, part.shape)


def blank_variables(plan: GridPlan) -> Variables:
    """Return the label variables of one cell that has not been run."""
    return label_variables(blank_labels(equations_of(plan.model), 1), plan.dims, (1,) * len(plan.shape))


def label_rows(
    equations: Equations,
    p: np.ndarray,
    y: np.ndarray,
    settings: Settings,
    executor: Executor,
    advance: Advance = ignore_progress,
    constant_past: bool = False,
) -> Labels:
    """Return the labels of the runs with the flat parameters `p` (runs, entries) from the points `y` (runs, states).

    With a `constant_past`, a model with delays has always been at `y`, whatever its history.
    """
    label = functools.partial(_label_chunk, equations, settings, constant_past=constant_past)
    return map_runs(label, (p, y), equations, executor, advance)


def _label_chunk(
    equations: Equations,
    settings: Settings,
    p: np.ndarray,
    y: np.ndarray,
    advance: Advance,
    constant_past: bool = False,
) -> Labels:
    if equations.delayed:
        return label_delayed_runs(equations, p, y, settings, advance, constant_past).labels
    return label_runs(equations, p, y, settings, None, advance)


def label_with_checkpoints(
    plan: GridPlan, settings: Settings, checkpointed: CheckpointedTasks, runs: np.ndarray
) -> Labels:
    """Return the labels of some runs of a plan, in order, for a verb that goes through `run_with_checkpoints`."""
    labels = blank_labels(equations_of(plan.model), len(runs))
    checkpointed.fill(vars(labels), functools.partial(_label_arrays, settings), plan, runs)
    return labels


def _label_arrays(settings: Settings, part: GridPlan, advance: Advance) -> dict[str, np.ndarray]:
    return vars(_label_chunk(equations_of(part.model), settings, *part.arrays(), advance))
