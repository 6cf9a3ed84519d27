"""States that only accumulate, such as cumulative cases or deaths, and the model that is left without them.

No rate reads such a state, not even its own. It can therefore grow for ever while all the others settle, and it says
nothing about their stability. Its rate is an observable of the others. An event or a map may add to it, but not
read it otherwise.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.dynamics.conservation import conserved_totals
from ecoexplore.engine.vector_field import linearised
from ecoexplore.model.equations import Equations
from ecoexplore.model.names import free_name
from ecoexplore.model.tracing.sparsity import entries_added, entries_read

# A weight of a total that is below this fraction of the largest is rounding error.
NEGLIGIBLE_WEIGHT = 1e-9
# The linear program combines totals with factors up to this one, so that it cannot magnify rounding into a weight.
LARGEST_FACTOR = 1e6
# States and parameters are tested at random values in this range, which suit fractions and rates alike.
GENERIC_RANGE = (0.3, 0.9)


class Reduction(NamedTuple):
    """A model without some of its accumulators.

    The observables of `equations` are those of the whole model that read no dropped state, followed by the rates of
    the dropped states.
    """

    equations: Equations
    dropped: np.ndarray  # (states of the whole model,)
    kept_observables: np.ndarray  # (observables of the whole model,)

    def rates(self, observed: np.ndarray) -> np.ndarray:
        """Return the dropped states' rates, from the values of the reduced model's observables."""
        return observed[..., self.kept_observables.sum() :]


def unread_states(equations: Equations) -> np.ndarray:
    """Return flags (states,) for the states that no rate reads, whatever the parameters.

    None is flagged if that holds for all of them, since no model would be left.
    """
    return equations.remembered("unread states", lambda: _unread(equations))


def accumulators(equations: Equations) -> np.ndarray:
    """Return flags (states,) for the states that no rate reads and that can grow without bound.

    The recovered of a closed epidemic are not among them. They belong to a conserved total, which bounds them, so the
    whole model has equilibria.
    """
    return equations.remembered("accumulators", lambda: _unbounded(equations, unread_states(equations)))


def reduction(equations: Equations, dropped: np.ndarray) -> Reduction:
    """Return the model without the `dropped` states, which no rate may read."""
    if not dropped.any():
        return Reduction(equations, dropped, np.ones(len(equations.observables), bool))
    return equations.remembered(("reduction", dropped.tobytes()), lambda: _reduced(equations, dropped.copy()))


def generic_arguments(equations: Equations) -> tuple[np.ndarray, np.ndarray]:
    """Return states and parameters for one run. They are not the model's own, at which a term may be switched off."""
    random = np.random.default_rng(0)
    y = random.uniform(*GENERIC_RANGE, (1, len(equations.states)))
    p = random.uniform(*GENERIC_RANGE, (1, equations.layout.size))
    return y, p


def _unread(equations: Equations) -> np.ndarray:
    # A derivative rules most states out at once. Only the expressions can rule one in, since it may act by a threshold.
    jacobian = linearised(equations, *generic_arguments(equations))[1][0]
    unread = ~(np.abs(jacobian) > 0).any(axis=0)
    if not unread.any():
        return unread
    for function in [] if equations.discrete else equations.functions_in_steps():
        unread &= ~entries_read(function, 1).any(axis=0)
    if equations.delayed_rate is not None:
        for argument in (1, 3):
            unread &= ~entries_read(equations.delayed_rate, argument).reshape(-1, len(unread)).any(axis=0)
    own = np.eye(len(unread), dtype=bool)
    for jump in [equations.next_state] if equations.next_state else [event.action for event in equations.events]:
        unread &= entries_added(jump, 1)[own] & ~(entries_read(jump, 1) & ~own).any(axis=0)
    return unread & ~unread.all()


def _unbounded(equations: Equations, unread: np.ndarray) -> np.ndarray:
    """Return those of the unread states that no conserved total bounds.

    A total bounds one if it holds no other unread state, or if it is a sum of positive states with positive weights.
    """
    if not unread.any():
        return unread
    y, p = generic_arguments(equations)
    with np.errstate(all="ignore"):
        totals = conserved_totals(equations, p, y)[0]
    totals = totals / np.abs(totals).max(axis=1, keepdims=True)
    weights = totals[:, unread]
    unbounded = unread.copy()
    for state in np.flatnonzero(unread).tolist():
        # The other states determine this one if its unit vector lies in the row space of the unread states' weights.
        unit_vector = (np.arange(len(unread)) == state)[unread]
        is_determined = len(totals) > 0 and _rank(np.vstack([weights, unit_vector])) == _rank(weights)
        unbounded[state] = not (is_determined or (equations.positive and _has_positive_combination(totals, state)))
    return unbounded


def _rank(matrix: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(matrix, tol=NEGLIGIBLE_WEIGHT))


def _has_positive_combination(totals: np.ndarray, state: int) -> bool:
    """Return whether a combination of the totals has no negative weight, and a positive one for that state."""
    if len(totals) < 2:
        return any(total[state] != 0 and (total * np.sign(total[state]) > -NEGLIGIBLE_WEIGHT).all() for total in totals)
    # Few models get this far, and SciPy's optimisers are slow to import.
    from scipy.optimize import linprog

    least = np.where(np.arange(totals.shape[1]) == state, 1.0, -NEGLIGIBLE_WEIGHT)
    program = linprog(np.zeros(len(totals)), A_ub=-totals.T, b_ub=-least, bounds=(-LARGEST_FACTOR, LARGEST_FACTOR))
    return bool(program.success)


def _reduced(equations: Equations, dropped: np.ndarray) -> Reduction:
    """Build the reduced model, whose functions call those of the whole model."""
    source = equations.source
    kept = ~(entries_read(equations.observe, 1) & dropped).any(axis=1)
    filler = 0.0 if equations.discrete else 1.0  # Adding a small change to 1 would round it.
    observables: dict[str, Any] = {}
    for position in np.flatnonzero(kept):
        name = equations.observables[position]
        observables[name] = functools.partial(_without, source.observables[name], dropped, ...)
    for position in np.flatnonzero(dropped):
        name = f"rate of {equations.states[position]}"
        name = free_name(name, equations.observables)
        observables[name] = functools.partial(_without, equations.change, dropped, position, filler=filler)
    others = np.flatnonzero(~dropped).tolist()
    field = functools.partial(_without, equations.field, dropped, others)
    events = tuple(
        replace(
            event,
            action=functools.partial(_without, event.action, dropped, others),
            when=event.when and functools.partial(_without, event.when, dropped, ...),
        )
        for event in source.events
    )
    states = tuple(name for name, gone in zip(equations.states, dropped) if not gone)
    reduced = source._replace(field=field, states=states, observables=observables, events=events)
    if equations.delayed:
        history = source.history and functools.partial(_history_without, source.history, others)
        reduced = reduced._replace(
            field=functools.partial(_delayed_without, source.field, dropped, others), history=history
        )
    return Reduction(Equations(reduced), dropped, kept)


def _history_without(history: Callable[..., jax.Array], entries: list[int], t: Any, p: Any) -> list[jax.Array]:
    whole = history(t, p)
    return [whole[entry] for entry in entries]


def _delayed_without(
    field: Callable[..., Any], dropped: np.ndarray, entries: list[int], t: Any, y: Any, p: Any, past: Any
) -> jax.Array:
    """Return those rates of a model with delays, given the present and the past of the states that are not dropped."""
    whole_past = jnp.stack([_filled_in(row, dropped, 1.0) for row in past])
    return _without(lambda t, y, p: field(t, y, p, whole_past), dropped, entries, t, y, p)


def _filled_in(y: Any, dropped: np.ndarray, filler: float) -> jax.Array:
    others = iter(y)
    return jnp.stack([jnp.full((), filler, y.dtype) if gone else next(others) for gone in dropped])


def _without(
    function: Callable[..., Any], dropped: np.ndarray, entries: Any, t: Any, y: Any, p: Any, filler: float = 1.0
) -> jax.Array:
    """Return those entries of a function of the whole model, given only the states that are not dropped.

    The dropped states are set to `filler`, which the wanted entries do not read. `entries` is a list, a position or
    `...`.
    """
    result = jnp.asarray(function(t, _filled_in(y, dropped, filler), p))
    return jnp.stack([result[entry] for entry in entries]) if isinstance(entries, list) else result[entries]
