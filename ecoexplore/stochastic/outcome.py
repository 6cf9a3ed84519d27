"""What every verb for a model with noise shares: its run over the grid, some variables, and their warnings."""

import dataclasses
import warnings
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ecoexplore.attractors.labels import Status, status_of
from ecoexplore.execution.grid_job import GridJob
from ecoexplore.execution.run_grid import default_tile, run_grid
from ecoexplore.execution.run_options import RunOptions
from ecoexplore.results.datasets import Variables
from ecoexplore.results.flags import enum_attributes
from ecoexplore.results.grids import GridPlan

if TYPE_CHECKING:
    from ecoexplore.stochastic.step_size import StepChoice

# These complete "3 of 8 paths failed, because ...".
CAUSES = {
    Status.out_of_budget: (
        "no step within the budget resolved the equations. Raise `effort`, shorten the span of time, or set `max_step`"
    ),
    Status.not_finite: (
        "the drift or the noise was NaN or infinite. A state may have blown up in finite time. Or a step overshot a "
        "bound under a root, which then needs a guard, as in sqrt(max(1 - y, 0))"
    ),
    Status.overflow: "a state passed 1e100",
}
# A warning names the user's line, which is above two functions of this file, the verb and its two decorators.
STACK_LEVEL = 6
# In the size of a tile, this many paths count as one labelled run, which takes about as long.
PATHS_PER_RUN = 16


def outcome_variables(choice: "StepChoice", fault: np.ndarray, held: np.ndarray) -> Variables:
    """Return the status, the step and the states that were held at zero.

    `fault` has the shape (runs,) or (runs, paths), and `held` has a further axis of states.
    """
    dims = ("run", "path")[: fault.ndim]
    about_status = {"long_name": "whether the run has an answer", **enum_attributes(Status)}
    return {
        "status": xr.Variable(dims, status_of(fault), about_status),
        "held_at_zero": xr.Variable((*dims, "state"), held, {"long_name": "kept from becoming negative"}),
        "step": xr.Variable("run", choice.step, {"long_name": "longest time step"}),
        "step_error": xr.Variable("run", choice.error, {"long_name": "shift on halving the step, over the spread"}),
    }


def run_paths(plan: GridPlan, job: GridJob, options: RunOptions) -> xr.Dataset:
    """Return what `run_grid` does, and warn of what went wrong on any path. A verb calls this itself."""
    if not options.is_local:
        runs_per_cell = max(job.settings["paths"] / PATHS_PER_RUN, 1)
        job = dataclasses.replace(job, tile=default_tile(plan, job.cell_bytes / runs_per_cell, runs_per_cell))
    result = run_grid(plan, job, options)
    _warn_of_failures(result, job.settings["rtol"])
    return result


def _warn_of_failures(result: xr.Dataset, rtol: float) -> None:
    status = result["status"]
    things = "paths" if "path" in status.dims else "cells have paths that"
    counts = {code: int(_computed((status == code).sum())) for code in CAUSES}
    for code, count in counts.items():
        if count:
            message = f"{count:,} of {status.size:,} {things} failed ({code.word}), because {CAUSES[code]}."
            warnings.warn(message, RuntimeWarning, stacklevel=STACK_LEVEL)
    if count := int(_computed((result["step_error"] > rtol).sum())):
        warnings.warn(
            f"In {count:,} of {result['step_error'].size:,} cells even a very short step did not meet `rtol`, as in "
            "chaos or at a jump of the rates, with little or no noise. `step_error` says by how much.",
            RuntimeWarning,
            stacklevel=STACK_LEVEL,
        )
    held = result["held_at_zero"]
    names = held["state"].values[_computed(held.any([dim for dim in held.dims if dim != "state"]))]
    if names.size:
        warnings.warn(
            f"The equations take {', '.join(names)} below zero, since the noise or a loss does not vanish there. Such "
            "paths were reflected or held at zero, as `held_at_zero` shows. If negative values are meant, build the "
            "model with domain='real'.",
            RuntimeWarning,
            stacklevel=STACK_LEVEL,
        )


def _computed(array: xr.DataArray) -> np.ndarray:
    return array.compute(scheduler="synchronous").values  # A cluster may not see the store.
