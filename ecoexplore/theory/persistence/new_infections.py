"""Which terms of a model's equations are new infections, and their derivatives.

The equations alone do not say, and R0 depends on the choice. The rule here is our own heuristic, which follows the
custom of epidemic models: every gain of an infected state is a new infection, unless it is a transfer from another.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import sympy
from numpy.typing import ArrayLike

from ecoexplore.engine.backends.kernels import batched
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.definition import Model
from ecoexplore.model.equations import Equations
from ecoexplore.model.expressions.to_sympy import symbolic_form, to_jax
from ecoexplore.model.tracing.traced import Traced

# A function (t, y, p) that returns the rate of new infections into each infected state.
InfectionRates: TypeAlias = Callable[..., ArrayLike]

# A term's sign is read where the uninfected states have this fraction of their sizes, and the infected its square.
# The disease is then rare, and a factor such as 1 - S/K is positive.
SMALL = 1e-3
_ADVICE = "Give `new_infections`, a function (t, y, p) with the rate of new infections into each infected state."


class NewInfections(NamedTuple):
    """The rate of new infections into each infected state, as a function and as text."""

    function: InfectionRates
    formulas: str


def infection_matrices(
    equations: Equations, function: InfectionRates, positions: list[int], y: np.ndarray, p: np.ndarray
) -> np.ndarray:
    """Return F (points, infected, infected): the derivatives of the new infections by the states at those positions."""
    traced = traced_infections(equations, function, positions)
    key = ("new infections", traced.digest or traced)
    return batched(equations, key, jax.jacfwd(traced))(y, p)[:, :, positions]


def traced_infections(equations: Equations, function: InfectionRates, positions: list[int]) -> Traced:
    """Return the rates of new infections as a function of the states and the flat parameters.

    A traced function cannot be sent to another process, so each call traces anew. Its digest finds a kernel again.
    """
    if not callable(function):
        raise InputTypeError(f"`new_infections` must be a function (t, y, p), not {type(function).__name__}.")

    def infections(y: jax.Array, p: jax.Array) -> jax.Array:
        rates = jnp.atleast_1d(jnp.asarray(function(0.0, y, equations.values(p)), float))
        if rates.shape != (len(positions),):
            raise InputValueError(
                f"it returned shape {rates.shape}, but must return one rate for each of the {len(positions)} infected "
                "states."
            )
        return rates

    return Traced(infections, [(len(equations.states),), (equations.layout.size,)], "`new_infections`")


def guessed_new_infections(model: Model, positions: list[int], sizes: np.ndarray) -> NewInfections:
    """Return the gains of the infected states, other than transfers among them.

    `positions` are those of the infected among the states, and `sizes` has a typical size for each state. A gain is a
    transfer if it involves only other infected states, and if, apart from a constant factor, it is one of those states
    (as σE is in I') or a term that one of them loses.
    """
    try:
        form = symbolic_form(model)
    except ValueError as error:
        raise InputValueError(f"{error} {_ADVICE}") from None
    states = list(form.states.values())
    infected = [states[position] for position in positions]
    # A parameter that is zero now may not be so elsewhere on the grid.
    point = {symbol: value or SMALL for symbol, value in form.values.items()}
    for state, size in zip(states, sizes.tolist()):
        point[state] = size * (SMALL**2 if state in infected else SMALL)

    find = _of_a_map if model.discrete else _of_a_flow
    new = find({state: form.rates[state.name] for state in infected}, states, point)
    if all(rate == 0 for rate in new):
        raise InputValueError(f"No term of the infected states' equations looks like a new infection. {_ADVICE}")
    formulas = "; ".join(f"{state.name}: {rate}" for state, rate in zip(infected, new))
    return NewInfections(to_jax(new, form), formulas)


def _of_a_map(
    next_states: dict[sympy.Symbol, sympy.Expr], states: list[sympy.Symbol], point: dict[sympy.Symbol, float]
) -> list[sympy.Expr]:
    """Return the positive terms of each infected state's next value, other than constant multiples of such states.

    Those are the infected who survive the step or move to another class. A survival that depends on density is
    therefore taken for an infection, which changes R0 but not where it is 1.
    """
    infected = list(next_states)

    def is_new(term: sympy.Expr) -> bool:
        is_survival = term.as_independent(*states, as_Add=False)[1] in infected
        return bool(term.has(*infected) and not is_survival and term.xreplace(point).is_positive)

    return [
        sympy.Add(*filter(is_new, _terms(value, states, infected, in_a_map=True))) for value in next_states.values()
    ]


def _of_a_flow(
    rates: dict[sympy.Symbol, sympy.Expr], states: list[sympy.Symbol], point: dict[sympy.Symbol, float]
) -> list[sympy.Expr]:
    """Return the gains of each infected state that are not transfers. The signs are read at that `point`."""
    infected = list(rates)
    gains = {}
    losses = {}
    for state in infected:
        terms = [term for term in _terms(rates[state], states, infected) if term.has(*infected)]
        gains[state] = [term for term in terms if term.xreplace(point).is_positive]
        losses[state] = [term for term in terms if term not in gains[state]]

    def without_constants(term: sympy.Expr) -> sympy.Expr:
        return term.as_independent(*states, as_Add=False)[1]

    def is_transfer(term: sympy.Expr, state: sympy.Symbol) -> bool:
        others = set(infected) - {state}
        lost = {without_constants(loss) for other in others for loss in losses[other]}
        return term.free_symbols & set(states) <= others and without_constants(term) in others | lost

    return [sympy.Add(*(term for term in gains[state] if not is_transfer(term, state))) for state in infected]


def _terms(
    expression: sympy.Expr, states: list[sympy.Symbol], infected: list[sympy.Symbol], in_a_map: bool = False
) -> list[sympy.Expr]:
    """Split a rate into one term for each process, by multiplying out the sums of states.

    An infection term such as β I (N - I - R) stays whole, since its last factor is the number of susceptibles. In a
    map so does S (1 - exp(-β I)), or any term whose parts would not vanish without the infected.
    """

    def split(parts: list[sympy.Expr]) -> list[sympy.Expr]:
        if in_a_map and any(
            part.xreplace(dict.fromkeys(infected, sympy.S.Zero)) not in (0, sympy.nan) for part in parts
        ):
            return [expression]
        return [term for part in parts for term in _terms(part, states, infected, in_a_map)]

    if expression.is_Add:
        return split(list(expression.args))
    factors = sympy.Mul.make_args(expression)
    for position, factor in enumerate(factors):
        if factor.is_Add and factor.has(*states):
            rest = sympy.Mul(*factors[:position], *factors[position + 1 :])
            is_infection = rest.has(*infected) and factor.has(*infected) and _is_remainder(factor, states)
            if not is_infection:
                return split([rest * each for each in factor.args])
    return [expression]


def _is_remainder(total: sympy.Expr, states: list[sympy.Symbol]) -> bool:
    """Return whether a sum is one constant minus terms in the states, as N - I - R is."""
    varying = [term for term in total.args if term.has(*states)]
    return len(varying) == len(total.args) - 1 and all(term.could_extract_minus_sign() for term in varying)
