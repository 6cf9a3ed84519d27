"""The long-run growth rate of rare states, which is the top Lyapunov exponent of the equations linearised there.

The rare states are kept at a negligible total, to which they are scaled back after each step, and the logarithms of the
scale factors are summed. The part of that sum that is linear in the Wiener increments has the mean 0, so it is left
out, which removes most of the variance. The growth in each interval after a burn-in is weighted by sin², so that a
season or a cycle that the span cuts short leaves almost no trace.

Every path is integrated with the step and with half of it. The rate is that of the half steps. Its error joins three
parts: the standard error over the paths, the change on halving the step, and any significant difference between the
earlier and the later half of the span.
"""

import functools

import numpy as np
import xarray as xr

from ecoexplore.execution.grid_job import GridJob, Workers
from ecoexplore.model.interface import equations_of
from ecoexplore.option_values import EARLIEST_END
from ecoexplore.results.datasets import Variables
from ecoexplore.results.grids import GridPlan
from ecoexplore.stochastic.lanes import Block, follow
from ecoexplore.stochastic.outcome import outcome_variables
from ecoexplore.stochastic.settings import NoiseSettings
from ecoexplore.stochastic.step import RARE_TOTAL
from ecoexplore.stochastic.step_size import INTERVALS, STANDARD_ERRORS, TwoStepSizes, new_copies, with_steps

# The other states are given this many of the intervals to forget their initial condition.
BURN_IN = 20
# A path gives its rate, the change of that on halving the step, and its change from the earlier half to the later.
ESTIMATES = 3


def growth_job(until: float, rare: tuple[int, ...], names: list[str], settings: NoiseSettings) -> GridJob:
    """Return the job of `stochastic_growth_rate`, for the states with those positions and names."""
    return GridJob(
        "stochastic_growth_rate",
        settings.record() | {"until": until, "rare": names},
        functools.partial(_variables, until, rare, settings),
        cell_bytes=64,
        floats_per_run=ESTIMATES * settings.paths,
        attrs={"until": until, "paths": settings.paths, "rare": ", ".join(names)},
        shortened=functools.partial(_variables, EARLIEST_END, rare, settings._replace(paths=2)),
    )


def _weighted_mean(rates: np.ndarray) -> np.ndarray:
    """Return the mean over the last axis, with weights that fall smoothly to 0 at both ends."""
    weights = np.sin(np.pi * (np.arange(rates.shape[-1]) + 0.5) / rates.shape[-1]) ** 2
    return (np.ascontiguousarray(rates) * weights).sum(axis=-1) / weights.sum()


def _variables(
    until: float, rare: tuple[int, ...], settings: NoiseSettings, runs: GridPlan, workers: Workers
) -> Variables:
    p, y = runs.arrays()
    y[:, rare] = RARE_TOTAL / len(rare)
    choice, groups = with_steps(equations_of(runs.model), p, y, (0.0, until), settings, rare=rare)
    estimates = np.full((ESTIMATES, len(p), settings.paths), np.nan)
    fault = choice.fault.copy()
    held = np.zeros(y.shape, bool)

    def collect(rows: np.ndarray, block: Block) -> None:
        cell = rows[block.cells]
        coarse, fine = np.moveaxis(np.diff(block.records[:, BURN_IN - 1 :, :, -1], axis=1), -1, 0) * (INTERVALS / until)
        earlier, later = map(_weighted_mean, np.split(fine, 2, axis=1))
        estimates[:, cell, block.numbers] = _weighted_mean(fine), _weighted_mean(coarse - fine), later - earlier
        np.maximum.at(fault, cell, block.path.fault)
        np.logical_or.at(held, cell, block.path.held)

    edges = np.linspace(0, until, INTERVALS + 1)
    for rows, cells in groups:
        follow(
            cells, settings.paths, edges, TwoStepSizes(), new_copies, functools.partial(collect, rows), workers.advance
        )
    rate, bias, trend = estimates.mean(axis=2)
    sampling, _, trend_error = estimates.std(axis=2, ddof=1) / np.sqrt(settings.paths)
    unsettled = np.where(np.abs(trend) > STANDARD_ERRORS * trend_error, trend, 0.0)
    error = np.sqrt(sampling**2 + bias**2 + unsettled**2)
    variables = {
        "growth_rate": xr.Variable("run", rate, {"long_name": "stochastic growth rate"}),
        "growth_rate_error": xr.Variable("run", error, {"long_name": "standard error of the stochastic growth rate"}),
    }
    return variables | outcome_variables(choice, fault, held)
