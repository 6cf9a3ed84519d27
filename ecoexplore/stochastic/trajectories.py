"""Whole paths at given times, which `simulate` returns for a model with noise."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ecoexplore.engine.status import Fault
from ecoexplore.execution.grid_job import GridJob, Workers
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of
from ecoexplore.results.datasets import Variables
from ecoexplore.results.grids import GridPlan
from ecoexplore.stochastic.lanes import CPU_LANES, SLACK, Block, Path, follow, stepped
from ecoexplore.stochastic.outcome import outcome_variables
from ecoexplore.stochastic.settings import NoiseSettings
from ecoexplore.stochastic.step import Stepper
from ecoexplore.stochastic.step_size import INTERVALS, StepChoice, with_steps


class Values(NamedTuple):
    """A tracker that records the states and then the observables."""

    cpu_lanes: int = CPU_LANES

    def advance(self, stepper: Stepper, path: Path, t: jax.Array, h: jax.Array) -> Path:
        """Return the path after one step."""
        return stepped(stepper, path, t, h)[0]

    def record(self, stepper: Stepper, path: Path, t: jax.Array) -> jax.Array:
        """Return the values, which are NaN after a fault."""
        values = jnp.concatenate([stepper.states(path.x), stepper.observed(t, path.x, path.p)])
        return jnp.where(path.fault == Fault.NONE, values, jnp.nan)


def trajectory_job(model: Model, times: np.ndarray, settings: NoiseSettings) -> GridJob:
    """Return the job of `simulate`."""
    numbers = settings.paths * len(times) * (len(model.states) + len(equations_of(model).observables))
    return GridJob(
        "simulate",
        settings.record(),
        functools.partial(_variables, times, settings),
        cell_bytes=8 * numbers,
        advice="Ask for fewer paths, times or runs, or use `transients` or `extinction_risk`, which keep no path.",
        floats_per_run=numbers,
        coords={"path": np.arange(settings.paths), "time": times},
        arguments={"times": times},
        shortened=functools.partial(_variables, times[:1], settings._replace(paths=1)),
    )


def _edges(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of the intervals, and the number of the interval that ends at each time.

    The first interval is empty, and a long gap between two times is cut into several.
    """
    gaps = np.diff(times, prepend=times[0])
    pieces = np.maximum(np.ceil(gaps / ((times[-1] - times[0]) or 1.0) * INTERVALS * (1 - SLACK)), 1).astype(int)
    ends = np.cumsum(pieces) - 1
    return np.interp(np.arange(-1, ends[-1] + 1), ends, times), ends


def _variables(times: np.ndarray, settings: NoiseSettings, runs: GridPlan, workers: Workers) -> Variables:
    equations = equations_of(runs.model)
    p, y = runs.arrays()
    states = y.shape[1]
    choice, groups = with_steps(equations, p, y, (times[0], times[-1]), settings)
    values = np.full((len(p), settings.paths, len(times), states + len(equations.observables)), np.nan)
    fault = np.repeat(choice.fault[:, None], settings.paths, axis=1)
    held = np.zeros((*fault.shape, states), bool)
    edges, ends = _edges(times)

    def collect(rows: np.ndarray, block: Block) -> None:
        place = (rows[block.cells], block.numbers)
        values[place] = block.records[:, ends]
        fault[place] = block.path.fault
        held[place] = block.path.held

    for rows, cells in groups:
        follow(cells, settings.paths, edges, Values(), lambda _: (), functools.partial(collect, rows), workers.advance)
    values[:, :, 0, :states] = y[:, None]  # The exponential of a logarithm may be off by a rounding error.
    variables = {"y": xr.Variable(("run", "path", "time", "state"), values[..., :states], {"long_name": "state"})}
    if equations.observables:
        variables["observed"] = xr.Variable(("run", "path", "time", "observable"), values[..., states:])
    return variables | outcome_variables(choice if times[-1] > times[0] else StepChoice.blank(len(p)), fault, held)
