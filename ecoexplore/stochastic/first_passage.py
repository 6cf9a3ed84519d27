"""Count the paths on which each state falls to a threshold, and when. No path is kept.

Within a step from a to b with the variance v, a path is taken for a Brownian bridge, which reaches the level c below
both with the probability exp(-2 (a - c)(b - c) / v). Without it, the error would shrink only as the square root of the
step (Gobet 2000, Stochastic Processes and their Applications 87, 167-197). The probabilities of not crossing are
multiplied up, and a state has crossed once their product is below a uniform number that was drawn at the start.

Noise that vanishes at zero as sqrt(y) does is far from constant over a step there. Such a state is bridged in its
square root, in which that noise is constant.

All sums are of whole numbers, so the order in which blocks of paths finish cannot change them.
"""

import functools
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ecoexplore.engine.backends.lanewise import folded
from ecoexplore.engine.status import Fault
from ecoexplore.execution.grid_job import GridJob, Workers
from ecoexplore.model.interface import equations_of
from ecoexplore.option_values import EARLIEST_END
from ecoexplore.results.datasets import Variables
from ecoexplore.results.grids import GridPlan
from ecoexplore.results.proportions import wilson_interval
from ecoexplore.stochastic.boundary import Boundary
from ecoexplore.stochastic.lanes import CPU_LANES, Block, Cells, Path, follow, stepped
from ecoexplore.stochastic.outcome import outcome_variables
from ecoexplore.stochastic.random_numbers import bridge_uniform
from ecoexplore.stochastic.settings import NoiseSettings
from ecoexplore.stochastic.step import Stepper, selected, variance
from ecoexplore.stochastic.step_size import INTERVALS, StepChoice, with_steps

# If more than this fraction of a cell's paths fail before a state has crossed, its probability is NaN.
MOST_FAILED = 1e-3
# While it is computed, a cell holds its counts about this many times.
WORKING_COPIES = 4


class Passage(NamedTuple):
    """What a path carries for each state."""

    threshold: Any  # as a level
    survival: Any  # the probability that the bridges so far have not crossed, over the uniform number
    steps: Any  # The count of the steps that began before the crossing, or of all steps so far.


class FirstPassage(NamedTuple):
    """A tracker whose own values are a `Passage`. A path ends once all its states have crossed."""

    cpu_lanes: int = CPU_LANES

    def advance(self, stepper: Stepper, path: Path, t: jax.Array, h: jax.Array) -> Path:
        """Return the path after one step."""
        new, step = stepped(stepper, path, t, h)
        threshold, survival, steps = path.own
        start, end, level = (jnp.sqrt(jnp.maximum(each, 0.0)) for each in (step.start, step.end, threshold))
        in_roots = 4 * step.start * (start - level) * (end - level)
        is_truncated = stepper.scheme.states_that_are(Boundary.TRUNCATED)
        distances = selected(is_truncated, in_roots, (step.start - threshold) * (step.end - threshold))
        exponent = 2 * distances / (h * variance(step.noise))
        stays_above = jnp.where(step.end > threshold, 1 - jnp.exp(-exponent), 0.0)
        later = jnp.where(step.fault == Fault.NONE, survival * stays_above, survival)
        later = jnp.where(survival > 1, later, 0.0)
        running = folded(later > 1, jnp.logical_or)
        passage = Passage(threshold, later, steps + (survival > 1))
        return new._replace(own=passage, running=running, held=path.held | (step.held & running))

    def record(self, stepper: Stepper, path: Path, t: jax.Array) -> jax.Array:
        """Return nothing, since the count of steps tells the time."""
        return jnp.zeros(0)


class Counts(NamedTuple):
    """The sums over the paths of each cell."""

    crossed: np.ndarray  # (cells, times, states): the crossings at the start, and then in each interval
    half_steps: np.ndarray  # (cells, states): the sum of their times, in half steps
    failed: np.ndarray  # (cells, states): the paths that failed before that state had crossed
    held: np.ndarray  # (cells, states)
    fault: np.ndarray  # (cells,)


def risk_job(until: float, states: Sequence[str], below: np.ndarray, settings: NoiseSettings) -> GridJob:
    """Return the job of `extinction_risk`. `below` is the threshold of each state, or NaN if it has none."""
    numbers = (INTERVALS + 1) * len(below)
    thresholds = {name: value for name, value in zip(states, below.tolist()) if not np.isnan(value)}
    return GridJob(
        "extinction_risk",
        settings.record() | {"until": until, "below": thresholds},
        functools.partial(_variables, until, below, settings),
        cell_bytes=8 * numbers,
        floats_per_run=WORKING_COPIES * numbers,
        coords={"time": np.linspace(0, until, INTERVALS + 1)},
        attrs={"until": until, "paths": settings.paths, "below": json.dumps(thresholds)},
        shortened=functools.partial(_variables, EARLIEST_END, below, settings._replace(paths=1)),
    )


def _new_passages(cells: Cells, below: np.ndarray, path: Path) -> Passage:
    scheme = cells.scheme
    thresholds = np.broadcast_to(scheme.levels(below), path.x.shape)
    is_above = np.where(scheme.states_that_are(Boundary.LOGARITHMIC), path.x, scheme.levels(path.x)) > thresholds
    draws = bridge_uniform(path.key.T[..., None], np.uint32(0), len(below))
    return Passage(thresholds, np.where(is_above & ~np.isnan(below), 1 / draws, 0.0), np.zeros(path.x.shape))


def _counted(
    until: float, below: np.ndarray, settings: NoiseSettings, runs: GridPlan, workers: Workers
) -> tuple[StepChoice, Counts]:
    p, y = runs.arrays()
    choice, groups = with_steps(equations_of(runs.model), p, y, (0.0, until), settings, below=below)
    failed = np.where(choice.fault[:, None] == Fault.NONE, np.zeros(y.shape, int), settings.paths)
    crossed = np.zeros((len(y), INTERVALS + 1, len(below)), int)
    counts = Counts(crossed, np.zeros(y.shape, int), failed, np.zeros(y.shape, bool), choice.fault.copy())

    def collect(rows: np.ndarray, block: Block) -> None:
        cell = rows[block.cells]
        path = block.path
        has_crossed = path.own.survival <= 1
        lane, state = np.nonzero(has_crossed)
        steps = path.own.steps[lane, state].astype(int)
        in_an_interval = np.rint(until / INTERVALS / choice.step[cell[lane]]).astype(int)
        np.add.at(counts.crossed, (cell[lane], -(-steps // in_an_interval), state), 1)
        np.add.at(counts.half_steps, (cell[lane], state), np.maximum(2 * steps - 1, 0))
        lane, state = np.nonzero(~has_crossed & (path.fault[:, None] != Fault.NONE))
        np.add.at(counts.failed, (cell[lane], state), 1)
        np.maximum.at(counts.fault, cell[lane], path.fault[lane])
        lane, state = np.nonzero(path.held)
        counts.held[cell[lane], state] = True

    edges = np.linspace(0, until, INTERVALS + 1)
    for rows, cells in groups:
        begin = functools.partial(_new_passages, cells, below)
        follow(cells, settings.paths, edges, FirstPassage(), begin, functools.partial(collect, rows), workers.advance)
    return choice, counts


def _variables(until: float, below: np.ndarray, settings: NoiseSettings, runs: GridPlan, workers: Workers) -> Variables:
    choice, counts = _counted(until, below, settings, runs, workers)
    paths = settings.paths
    total = counts.crossed.sum(axis=1)
    is_asked = ~np.isnan(below)
    is_known = is_asked & (counts.failed <= MOST_FAILED * paths)
    # A path that failed may or may not have crossed, and the interval allows for both.
    low = wilson_interval(total, paths)[0]
    high = wilson_interval(np.minimum(total + counts.failed, paths), paths)[1]
    mean_time = counts.half_steps / total * choice.step[:, None] / 2
    by_state = {
        "probability": (np.where(is_known, total / paths, np.nan), "probability of extinction"),
        "probability_low": (np.where(is_asked, low, np.nan), "lower end of its 95% interval"),
        "probability_high": (np.where(is_asked, high, np.nan), "upper end of its 95% interval"),
        "mean_time": (np.where(is_known, mean_time, np.nan), "mean time of the extinctions"),
    }
    variables = {
        name: xr.Variable(("run", "state"), values, {"long_name": words}) for name, (values, words) in by_state.items()
    }
    cumulative = np.where(is_known[:, None], counts.crossed.cumsum(axis=1) / paths, np.nan)
    about = {"long_name": "probability of extinction by that time"}
    variables["cumulative_probability"] = xr.Variable(("run", "time", "state"), cumulative, about)
    return variables | outcome_variables(choice, counts.fault, counts.held)
