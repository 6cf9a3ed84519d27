"""A model with delays as ordinary differential equations, by collocation of its past (`collocation.py`).

Each state that is read with a delay gets a chain of further states for that delay, the *nodes*, which hold its values
at times within the past. The model's own states come first. One further parameter, which comes last, is the shortest
interval that a chain may span. A shorter delay, even 0, is read from within the interval, so it makes nothing stiff.

In a positive domain the polynomial is that of the logarithm. The past then stays positive through any dip, and a state
that dies out takes its nodes with it. At a constant state that has the same linearisation as the polynomial of the
state itself, which is smooth on the faces too and so serves the theory of equilibria.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.delays.collocation import interpolation_weights, radau_points, transport_matrix
from ecoexplore.dynamics.conservation import conserved_totals
from ecoexplore.engine.batch import row_max
from ecoexplore.engine.vector_field import delay_lengths
from ecoexplore.model.delays import delay_values
from ecoexplore.model.equations import Equations
from ecoexplore.model.names import free_name
from ecoexplore.model.tracing.frozen import as_written
from ecoexplore.model.tracing.sparsity import entries_read

# The degrees that are tried in turn. Each is compiled once, and is far more accurate than the one before.
DEGREES = (4, 6, 9, 14, 21, 32)
# No discretisation has more states than this, beyond which closing a cycle takes seconds.
MAX_DISCRETISED_STATES = 200


class Discretisation(NamedTuple):
    """The ordinary equations of one degree.

    Attributes:
        equations: The equations of the model's states and of the nodes.
        degree: The number of nodes in each chain.
        in_logs: Whether the polynomial is that of the logarithm.
        owner: For each of its states, the position of the model's state whose present or past it holds.
        delay: For each node, the number of its chain's delay.
    """

    equations: Equations
    degree: int
    in_logs: bool
    owner: np.ndarray
    delay: np.ndarray

    def ages(self, delays: np.ndarray, shortest_interval: np.ndarray) -> np.ndarray:
        """Return how far back each of its states lies (runs, states), for the delays (runs, delays)."""
        intervals = np.maximum(delays, shortest_interval[:, None])[:, self.delay]
        of_nodes = intervals * np.resize(radau_points(self.degree), len(self.delay))
        return np.hstack([np.zeros((len(delays), len(self.owner) - len(self.delay))), of_nodes])

    def interpolated(
        self, states: np.ndarray, delays: np.ndarray, shortest_interval: np.ndarray, ages: np.ndarray
    ) -> np.ndarray:
        """Return the states of another degree, whose `ages` lie within the same intervals, from these `states`."""
        size = len(self.owner) - len(self.delay)
        chains = len(self.delay) // self.degree
        nodes = states[:, size:].reshape(len(states), chains, self.degree)
        present = states[:, self.owner[size :: self.degree], None]
        intervals = self.ages(delays, shortest_interval)[:, size + self.degree - 1 :: self.degree, None]
        fractions = ages[:, size:].reshape(len(states), chains, -1) / intervals
        weights = np.stack(interpolation_weights(self.degree, fractions), axis=-1)
        differences = np.log(np.where(present > 0, nodes / present, 1.0)) if self.in_logs else nodes - present
        change = (weights * differences[:, :, None]).sum(axis=3)
        others = present * np.exp(change) if self.in_logs else present + change
        return np.hstack([states[:, :size], others.reshape(len(states), -1)])


def delayed_pairs(equations: Equations) -> np.ndarray:
    """Return the delay's number and the state's position (pairs, 2) for each entry of `past` that the rates read."""

    def find() -> np.ndarray:
        assert equations.delayed_rate is not None
        is_read = entries_read(equations.delayed_rate, 3).any(axis=0)
        return np.argwhere(is_read.reshape(-1, len(equations.states)))

    return equations.remembered("delayed pairs", find)


def usable_degrees(equations: Equations) -> list[int]:
    """Return the degrees whose discretisations are within the limit of size. The first two always count."""
    chains = len(delayed_pairs(equations))
    fitting = [degree for degree in DEGREES[2:] if len(equations.states) + chains * degree <= MAX_DISCRETISED_STATES]
    return [*DEGREES[:2], *fitting]


def following_degree(degree: int) -> int:
    """Return the degree against which that one is checked."""
    return next((other for other in DEGREES if other > degree), degree * 3 // 2)


def discretised(equations: Equations, degree: int, *, in_logs: bool = True) -> Discretisation:
    """Return the discretisation of that degree. `in_logs` matters only in a positive domain."""
    in_logs = in_logs and equations.positive
    return equations.remembered(("discretised", degree, in_logs), lambda: _discretised(equations, degree, in_logs))


def conserves_integral(equations: Equations, p: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return whether each run near the states `y` conserves a total that holds an integral over the past.

    For example, R' = γ I(t) - γ I(t - τ) conserves R - γ ∫ I. Only the polynomial of the state itself keeps that
    exactly, and not that of the logarithm.
    """
    conserves = conserved_totals(equations, p, y).any(axis=(1, 2))
    at = np.flatnonzero(conserves)
    if at.size:
        lowest = discretised(equations, DEGREES[0], in_logs=False)
        longest = row_max(delay_lengths(equations, p[at]))
        extended = np.column_stack([p[at], np.where(longest > 0, longest, 1.0)])
        totals = conserved_totals(lowest.equations, extended, y[at][:, lowest.owner])
        conserves[at] = totals[..., y.shape[1] :].any(axis=(1, 2))
    return conserves


def interval_name(equations: Equations) -> str:
    """Return the name of the parameter that a discretisation adds."""
    return free_name("shortest interval of the past", [*equations.shapes, *equations.states])


def past_array(equations: Equations, y: jax.Array, entries: list[jax.Array]) -> jax.Array:
    """Return `past` (delays, states) with those entries for the `delayed_pairs`. Nothing reads the others."""
    rows = [list(y) for _ in equations.source.delays]
    for (delay, state), entry in zip(delayed_pairs(equations), entries):
        rows[delay][state] = entry
    return jnp.stack([jnp.stack(row) for row in rows])


def _discretised(equations: Equations, degree: int, in_logs: bool) -> Discretisation:
    source = equations.source
    size = len(source.states)
    pairs = delayed_pairs(equations)
    taken = [*equations.shapes, *source.states]
    nodes = [
        free_name(f"node {node + 1} of {source.states[state]} for delay {delay}", taken)
        for delay, state in pairs
        for node in range(degree)
    ]
    ordinary = source._replace(
        field=functools.partial(_rates, equations, degree, in_logs),
        states=(*source.states, *nodes),
        shapes={**source.shapes, interval_name(equations): ()},
        observables={name: functools.partial(_of_own_states, g, size) for name, g in source.observables.items()},
        delays=(),
        history=None,
    )
    owner = np.concatenate([np.arange(size), np.repeat(pairs[:, 1], degree)])
    return Discretisation(Equations(ordinary), degree, in_logs, owner, np.repeat(pairs[:, 0], degree))


def _of_own_states(function: Any, size: int, t: Any, y: Any, values: Any) -> jax.Array:
    return as_written(function)(t, y[:size], values)


def _rates(equations: Equations, degree: int, in_logs: bool, t: Any, states: Any, values: Any) -> jax.Array:
    """Return the rates of the model's states, followed by those of the nodes."""
    size = len(equations.states)
    y = states[:size]
    delays = delay_values(equations.source.delays, values)
    node_rates = []
    entries = []
    for number, (delay, state) in enumerate(delayed_pairs(equations).tolist()):
        nodes = states[size + number * degree : size + (number + 1) * degree]
        inverse_interval = 1 / jnp.maximum(delays[delay], values[interval_name(equations)])
        weights = jnp.stack(interpolation_weights(degree, delays[delay] * inverse_interval))
        differences = jnp.log(nodes) - jnp.log(y[state]) if in_logs else nodes - y[state]
        slopes = transport_matrix(degree) @ differences * inverse_interval
        node_rates.append(nodes * slopes if in_logs else slopes)
        change = weights @ differences
        # Counting from the present makes a delay of 0 exact, so that x(t) - x(t - τ) then cancels.
        entries.append(y[state] * jnp.exp(change) if in_logs else y[state] + change)
    own_rates = as_written(equations.source.field)(t, y, values, past_array(equations, y, entries))
    return jnp.concatenate([own_rates, *node_rates])
