"""The extremes, final values and integrals of each path, which `transients` returns for a model with noise.

A path passes beyond the ends of its steps, so the greatest of those ends would be too low by about 0.58 g √h. Within a
step from a to b with the variance v, the path is therefore taken for a Brownian bridge, whose maximum is drawn as

    (a + b + sqrt((b - a)² - 2 v log(U))) / 2

with U uniform. The minimum is drawn in the same way. An observable has the variance that its gradient gives it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ecoexplore.engine.integrator.coordinates import ABSENT
from ecoexplore.engine.status import Fault
from ecoexplore.execution.grid_job import GridJob, Workers
from ecoexplore.model.interface import equations_of
from ecoexplore.option_values import EARLIEST_END, TRANSIENT_MEASURES
from ecoexplore.results.datasets import Variables
from ecoexplore.results.grids import GridPlan
from ecoexplore.stochastic.lanes import CPU_LANES, Block, Path, follow, stepped
from ecoexplore.stochastic.outcome import outcome_variables
from ecoexplore.stochastic.random_numbers import bridge_uniform
from ecoexplore.stochastic.settings import NoiseSettings
from ecoexplore.stochastic.step import Step, Stepper, selected, variance
from ecoexplore.stochastic.step_size import INTERVALS, with_steps

# A positive observable is bridged in its logarithm, as a state with multiplicative noise is, if its relative noise is
# less than that of this power of those states. A difference that comes near zero has more.
HIGHEST_POWER = 2.5


class Measures(NamedTuple):
    """The measures so far of the states and then the observables, in the order of TRANSIENT_MEASURES."""

    maximum: Any
    time_of_maximum: Any
    minimum: Any
    time_of_minimum: Any
    final: Any
    integral: Any


class Extremes(NamedTuple):
    """A tracker whose own values are `Measures`."""

    cpu_lanes: int = CPU_LANES

    def advance(self, stepper: Stepper, path: Path, t: jax.Array, h: jax.Array) -> Path:
        """Return the path after one step."""
        new, step = stepped(stepper, path, t, h)
        states = len(path.x)
        before = stepper.observed(t, path.x, path.p)
        after = stepper.observed(t + h, new.x, path.p)
        of_states = variance(step.noise)
        of_observables = _observable_variances(stepper, path, step, t)
        most_relative = HIGHEST_POWER**2 * jnp.where(stepper.multiplicative, of_states, 0.0).sum()
        is_product = (before > 0) & (after > 0) & (of_observables < most_relative * before**2)
        start = jnp.concatenate([step.start, jnp.where(is_product, jnp.log(before), before)])
        end = jnp.concatenate([step.end, jnp.where(is_product, jnp.log(after), after)])
        variances = h * jnp.concatenate([of_states, jnp.where(is_product, of_observables / before**2, of_observables)])
        draws = bridge_uniform(path.key, path.steps, 2 * len(start)).reshape(2, -1)
        gap = jnp.abs(end - start)
        # This is how far the bridge passes beyond its nearer end. The form holds also where one end is absent.
        reach = -2 * variances * jnp.log(draws)
        beyond = jnp.where((reach > 0) & (gap < -ABSENT / 2), reach / 2 / (jnp.sqrt(gap**2 + reach) + gap), 0.0)

        def values(levels: jax.Array) -> jax.Array:
            observed = jnp.where(is_product, jnp.exp(levels[states:]), levels[states:])
            return jnp.concatenate([stepper.states_at(levels[:states]), observed])

        highest = values(jnp.maximum(start, end) + beyond[0])
        lowest = values(jnp.minimum(start, end) - beyond[1])
        first = jnp.concatenate([stepper.states(path.x), before])
        last = jnp.concatenate([stepper.states(new.x), after])
        own = path.own
        measures = Measures(
            jnp.maximum(own.maximum, jnp.maximum(highest, last)),
            jnp.where(highest > own.maximum, jnp.where(end > start, t + h, t), own.time_of_maximum),
            jnp.minimum(own.minimum, jnp.minimum(lowest, last)),
            jnp.where(lowest < own.minimum, jnp.where(end < start, t + h, t), own.time_of_minimum),
            last,
            own.integral + h * (first + last) / 2,
        )
        return new._replace(own=measures)

    def record(self, stepper: Stepper, path: Path, t: jax.Array) -> jax.Array:
        """Return nothing, since the measures are read at the end."""
        return jnp.zeros(0)


def _observable_variances(stepper: Stepper, path: Path, step: Step, t: jax.Array) -> jax.Array:
    """Return the variance of each observable in a unit of time, or 0 where it has no gradient."""
    if not stepper.equations.observables:
        return jnp.zeros(0)
    y = stepper.point(path.x)
    gradients = jax.jacfwd(stepper.equations.observe, 1)(t, y, path.p)
    by_level = gradients * selected(stepper.multiplicative, stepper.states(path.x), 1.0)
    variances = variance(by_level * step.noise if step.noise.ndim == 1 else by_level @ step.noise)
    return jnp.where(variances < jnp.inf, variances, 0.0)


def extremes_job(until: float, quantity: xr.Variable, settings: NoiseSettings) -> GridJob:
    """Return the job of `transients`, for the states and observables that `quantity` names."""
    numbers = settings.paths * len(TRANSIENT_MEASURES) * quantity.size
    return GridJob(
        "transients",
        settings.record() | {"until": until},
        functools.partial(_variables, until, settings),
        cell_bytes=8 * numbers,
        advice="Ask for fewer paths or runs, or pass store='run.zarr' to keep the result on disk.",
        floats_per_run=numbers,
        coords={"path": np.arange(settings.paths), "quantity": quantity},
        attrs={"until": until},
        shortened=functools.partial(_variables, EARLIEST_END, settings._replace(paths=1)),
    )


def _new_measures(quantities: int) -> Callable[[Path], Measures]:
    starts = (-np.inf, 0.0, np.inf, 0.0, 0.0, 0.0)
    return lambda path: Measures(*(np.full((len(path.x), quantities), start) for start in starts))


def _variables(until: float, settings: NoiseSettings, runs: GridPlan, workers: Workers) -> Variables:
    equations = equations_of(runs.model)
    p, y = runs.arrays()
    quantities = y.shape[1] + len(equations.observables)
    choice, groups = with_steps(equations, p, y, (0.0, until), settings)
    measures = np.full((len(TRANSIENT_MEASURES), len(p), settings.paths, quantities), np.nan)
    fault = np.repeat(choice.fault[:, None], settings.paths, axis=1)
    held = np.zeros((*fault.shape, y.shape[1]), bool)

    def collect(rows: np.ndarray, block: Block) -> None:
        place = (rows[block.cells], block.numbers)
        for values, found in zip(measures, block.path.own):
            values[place] = np.where(block.path.fault[:, None] == Fault.NONE, found, np.nan)
        fault[place] = block.path.fault
        held[place] = block.path.held

    edges = np.linspace(0, until, INTERVALS + 1)
    begin = _new_measures(quantities)
    for rows, cells in groups:
        follow(cells, settings.paths, edges, Extremes(), begin, functools.partial(collect, rows), workers.advance)
    variables = {
        measure: xr.Variable(("run", "path", "quantity"), values, {"long_name": words})
        for (measure, words), values in zip(TRANSIENT_MEASURES.items(), measures)
    }
    return variables | outcome_variables(choice, fault, held)
