"""A discretisation of a model's past as a `Model`, which the theory then treats like any other."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.delays.collocation import radau_points
from ecoexplore.delays.discretisation import Discretisation, conserves_integral, interval_name
from ecoexplore.delays.linearisation import DelayedJacobians
from ecoexplore.errors import InputValueError
from ecoexplore.model.definition import Model, ruled_start
from ecoexplore.model.delays import delay_values
from ecoexplore.model.interface import equations_of, initial_values, with_further_states

# A total that holds an integral over the past gets its level from the nodes. If a history jumps at the start, that is
# right only for a delay that fills its interval. So the shortest interval is made smaller by this factor.
SHRINKING_FOR_INTEGRALS = 1e-4


def holds_integral(model: Model, varied: Iterable[str], p: np.ndarray, y: np.ndarray) -> bool:
    """Return whether the model conserves a total that holds an integral over the past, at any of those points.

    Raises:
        InputValueError: If it does, and its history is an initial value that is among the names `varied`.
    """
    holds = bool(conserves_integral(equations_of(model), p, y).any())
    for name in varied:
        if holds and name in model.states and model.history is None:
            raise InputValueError(
                f"The model conserves a total that depends on its history, so {name!r} cannot be varied here. "
                "Make its initial value a parameter, or use `sweep`."
            )
    return holds


def shortest_interval(jacobians: DelayedJacobians, with_integral: bool) -> float:
    """Return one shortest interval of the past for all those points. The few with the fastest rates do not set it."""
    return float(np.quantile(jacobians.shortest_interval(), 0.25)) * (SHRINKING_FOR_INTEGRALS if with_integral else 1.0)


def discretised_model(model: Model, discretisation: Discretisation, interval: float, with_integral: bool) -> Model:
    """Return the model with nodes, for that shortest interval.

    The nodes begin at the initial condition. Only `with_integral` does the history matter, and then they begin on it.
    """
    equations = equations_of(model)
    fixed, rule, _ = initial_values(model)
    history = equations.source.history if with_integral else None
    size = len(model.states)
    start = fixed[discretisation.owner]
    if history is not None:
        start[size:] = np.nan

    def start_rule(values: Any) -> jax.Array:
        own = jnp.zeros(size) if rule is None else ruled_start(equations, rule, values)
        if history is None:
            return own[discretisation.owner]
        intervals = jnp.maximum(delay_values(equations.source.delays, values), values[interval_name(equations)])
        ages = intervals[discretisation.delay] * np.resize(radau_points(discretisation.degree), len(start) - size)
        nodes = [history(-age, values)[state] for age, state in zip(ages, discretisation.owner[size:].tolist())]
        return jnp.concatenate([own, jnp.stack(nodes)])

    needs_rule = np.isnan(start).any()
    return with_further_states(model, discretisation.equations, [interval], start, start_rule if needs_rule else None)
