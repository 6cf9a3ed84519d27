"""`r0_formula`: R0 in the model's own names. The algebra is in `algebra/next_generation.py`."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy

from ecoexplore.dynamics.accumulators import accumulators
from ecoexplore.dynamics.conservation import echelon_form
from ecoexplore.engine.settings import checked_settings
from ecoexplore.model.definition import Model
from ecoexplore.model.equations import Equations
from ecoexplore.model.expressions.to_sympy import SymbolicForm, symbolic_form
from ecoexplore.model.interface import equations_of, parameter_vector, with_equations
from ecoexplore.model.names import free_name
from ecoexplore.results.grids import grid_plan, initial_conditions
from ecoexplore.theory.algebra.disease_free import DiseaseFreeProblem
from ecoexplore.theory.algebra.next_generation import Derivation, derivations
from ecoexplore.theory.algebra.notation import Document, Line, equation, latex, with_symbols
from ecoexplore.theory.algebra.signs import Substitution
from ecoexplore.theory.algebra.time_limit import TimedSubprocess, checked_time_limit
from ecoexplore.theory.persistence.infection import Infection, checked_infection
from ecoexplore.theory.persistence.new_infections import InfectionRates
from ecoexplore.theory.persistence.next_generation import NextGeneration, next_generation

# The formula is checked at the model's values and at this many others, at which each parameter is smaller by up to
# the given fraction. That exposes a formula that is right only because two parameters are equal. The step is small so
# that the equilibrium stays the same one, and downwards so that a fraction stays below 1.
NEARBY_POINTS = 4
NEARBY = 1e-3
# The formula and the number must agree to this fraction. The number is good to rounding error, or to the error of an
# integration if the equilibrium is one of a family.
AGREEMENT = 1e-7
# The weights of a population are taken for fractions with denominators up to this one, if they are this close to them.
LARGEST_DENOMINATOR = 100
WEIGHT_ERROR = 1e-9


@dataclasses.dataclass(frozen=True, repr=False)
class R0Formula(Document):
    """The result of `r0_formula`, as SymPy expressions in symbols that have the model's names and no assumptions.

    It prints as text and is typeset in a notebook. Its method `latex()` returns the whole derivation as a fragment for
    a LaTeX document. A starred symbol such as S*, which prints as `S_eq`, is a state at the disease-free equilibrium.

    Attributes:
        formula: R0, or None if no formula was found.
        formula_latex: The same as LaTeX in the model's `symbols`, without dollar signs, or None.
        value: R0 at the model's present values, as `reproduction_number` gives it.
        values: The present value of each symbol, so that `formula.subs(values)` is `value`.
        new_infections: The rate of new infections into each infected state, by name.
        infections: The matrix F, in the order of the infected states, or None if it was not found.
        transitions: The matrix V, likewise.
        disease_free: The formula of each state that is present without the disease and has one, by name.
        populations: The sum of states that each new symbol stands for, such as N for a conserved S + I + R.
        gave_up: Why there is no formula, or why starred symbols remain in it. Otherwise it is empty.
        model_symbols: The model's `symbols`, which say how its names are typeset.
    """

    formula: sympy.Expr | None
    formula_latex: str | None
    value: float
    values: dict[sympy.Symbol, float]
    new_infections: dict[str, sympy.Expr]
    infections: sympy.ImmutableMatrix | None
    transitions: sympy.ImmutableMatrix | None
    disease_free: dict[str, sympy.Expr]
    populations: dict[sympy.Symbol, sympy.Expr]
    gave_up: str
    model_symbols: dict[str, str]

    def lines(self) -> list[Line]:
        """Return the whole result as lines, in reading order."""
        lines = [Line("Basic reproduction number", heading=True)]
        if self.formula is not None:
            lines.append(Line("", equation(sympy.Symbol("R0"), self.formula)))
        lines += [Line("with the constant", equation(*pair)) for pair in self.populations.items()]
        if self.gave_up:
            lines.append(Line(self.gave_up))
        if math.isfinite(self.value):
            shown = () if self.formula is None else self.formula.free_symbols
            new = [symbol for symbol in self.values if symbol in shown and symbol.name.endswith("*")]
            others = "".join(f", {each.name} = {self.values[each]:.6g}" for each in [*new, *self.populations])
            lines.append(Line(f"At the present values: R0 = {self.value:.6g}{others}."))
        if self.disease_free:
            lines.append(Line("Disease-free equilibrium", heading=True))
            lines += [Line("", equation(sympy.Symbol(f"{name}*"), each)) for name, each in self.disease_free.items()]
        lines.append(Line("New infections", heading=True))
        lines += [Line(f"Into {name}:", rate) for name, rate in self.new_infections.items() if rate != 0]
        if self.infections is not None:
            lines.append(Line(f"Matrices, in the order {', '.join(self.new_infections)}", heading=True))
            lines += [Line("New infections, F:", self.infections), Line("Transitions, V:", self.transitions)]
        return with_symbols(lines, self.model_symbols)


def r0_formula(
    model: Model, infected: Sequence[str], *, new_infections: InfectionRates | None = None, time_limit: float = 30.0
) -> R0Formula:
    """Derive the basic reproduction number R0 as a formula in the model's own names.

    It is the R0 of `reproduction_number`, at the disease-free equilibrium that the model reaches with its present
    values. The formula holds wherever that same equilibrium is reached. Before it is returned, it is checked against
    the number at the present values and at four points nearby.

    There is a formula if the next-generation matrix falls into blocks whose characteristic polynomials are linear or
    quadratic in a power of the eigenvalue, as for a vector and a host. A state whose disease-free value has no closed
    form stays in it as a starred symbol.

    Args:
        model: The model to study. Its domain must be positive, and it must not depend on time.
        infected: The names of the states that carry the infection, latent ones included.
        new_infections: A function `(t, y, p)` that returns the rate of new infections into each infected state. By
            default these are read off the equations. The result lists them.
        time_limit: The seconds of processor time for the algebra. What is not finished by then is named in `gave_up`.

    Returns:
        An `R0Formula`, which prints as text and is typeset in a notebook. Its `formula` is a SymPy expression, and
            `formula_latex` is LaTeX. Both are None if no formula was found, and `gave_up` then says why.

    Raises:
        InputValueError: If a name or a value is wrong, the model does not suit, or it uses an operation that has no
            formula, such as a table look-up.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> eco.r0_formula(eco.load_model("seir"), ["E", "I"]).formula
        beta*sigma/((gamma + mu)*(mu + sigma))
    """
    seconds = checked_time_limit(time_limit)
    infection = checked_infection(grid_plan(model, None), infected, new_infections, "r0_formula")
    form = _form_with_infections(model, infection)
    p = _nearby_parameters(model)
    y = initial_conditions(model, p)
    with np.errstate(all="ignore"):
        numbers = next_generation(equations_of(model), infection, checked_settings(None, None, 1.0, None, None), p, y)
    totals, populations = _populations(form, numbers.totals)
    points = [_point(form, populations, *each) for each in zip(p, y, numbers.location)]
    rates = {name: _plain(rate) for name, rate in form.observables.items()}
    found = Derivation()
    gave_up = "There is no formula, since R0 does not exist at the present values. See `reproduction_number`."
    if np.isfinite(numbers.number[0]):
        with TimedSubprocess(seconds) as process:
            problem = _problem(model, form, infection, totals, points[0])
            latest, why = process.attempt(derivations, problem, list(rates.values()), last=True)
        found, gave_up = _verified(latest or found, why, points, numbers)
    disease_free = found.disease_free or {}
    used = sympy.Tuple(*disease_free.values()).free_symbols
    return R0Formula(
        formula=found.formula,
        formula_latex=None if found.formula is None else latex(found.formula, model.symbols),
        value=float(numbers.number[0]),
        values={symbol: float(value) for symbol, value in points[0].items()},
        new_infections=rates,
        infections=found.infections,
        transitions=found.transitions,
        disease_free={symbol.name[:-1]: disease_free[symbol] for symbol in points[0] if symbol in disease_free},
        populations={symbol: total for symbol, total in populations.items() if symbol in used},
        gave_up=gave_up,
        model_symbols=model.symbols,
    )


def _form_with_infections(model: Model, infection: Infection) -> SymbolicForm:
    """Return the model in SymPy, with the rate of new infections into each infected state as its observables."""
    rates = {
        model.states[position]: functools.partial(_entry, infection.rates, entry)
        for entry, position in enumerate(infection.positions)
    }
    equations = Equations(equations_of(model).source._replace(observables=rates))
    return symbolic_form(with_equations(model, equations), exact=True)


def _entry(function: InfectionRates, entry: int, t: Any, y: Any, p: Any) -> jax.Array:
    return jnp.atleast_1d(jnp.asarray(function(t, y, p), float))[entry]


def _nearby_parameters(model: Model) -> np.ndarray:
    """Return the model's flat parameters, and then the rows at which the formula is also checked."""
    p = parameter_vector(model)
    return np.vstack([p, p * (1 - NEARBY * np.random.default_rng(0).random((NEARBY_POINTS, len(p))))])


def _plain(expression: sympy.Expr) -> sympy.Expr:
    """Return the expression in symbols without assumptions, under which SymPy leaves a square root in one piece."""
    return expression.xreplace({symbol: sympy.Symbol(symbol.name) for symbol in expression.free_symbols})


def _populations(form: SymbolicForm, weights: np.ndarray) -> tuple[list[tuple[Substitution, sympy.Expr]], Substitution]:
    """Return the weights and the size of each conserved population, and the sum of states for each new symbol.

    `weights` is (points, totals, states). A total is left out unless its weights are simple fractions, and the same at
    every point. A size that is a bare number other than 1 is given a symbol.
    """
    states = [sympy.Symbol(name) for name in form.states]
    taken = {*form.states, *form.parameters, *form.derived}
    totals = []
    populations = {}
    for row in echelon_form(weights[:1], np.ones((1, len(states))))[0][0]:
        if not row.any():
            continue
        row = row / row[np.abs(row).argmax()]
        fractions = [sympy.Rational(weight).limit_denominator(LARGEST_DENOMINATOR) for weight in row.tolist()]
        # This is the projection of those fractions onto each point's totals.
        projected = np.linalg.pinv(weights) @ weights @ np.array(fractions, float)
        if np.abs(projected - row).max() > WEIGHT_ERROR:
            continue
        size = sympy.expand(sum(weight * _plain(start) for weight, start in zip(fractions, form.initial.values())))
        if size.is_number and size != 1:
            size = sympy.Symbol(free_name("N0" if "N" in taken else "N", taken))
            taken.add(size.name)
            populations[size] = sum(weight * state for weight, state in zip(fractions, states))
        totals.append((dict(zip(states, fractions)), size))
    return totals, populations


def _point(
    form: SymbolicForm, populations: Substitution, p: np.ndarray, y: np.ndarray, location: np.ndarray
) -> Substitution:
    """Return the value of each parameter, population and starred state, given one run's numbers."""
    point = {sympy.Symbol(name): sympy.Float(value) for name, value in zip(form.parameters, p)}
    initial = {sympy.Symbol(name): sympy.Float(value) for name, value in zip(form.states, y)}
    point |= {symbol: total.xreplace(initial) for symbol, total in populations.items()}
    return point | {sympy.Symbol(f"{name}*"): sympy.Float(value) for name, value in zip(form.states, location)}


def _problem(
    model: Model,
    form: SymbolicForm,
    infection: Infection,
    totals: list[tuple[Substitution, sympy.Expr]],
    point: Substitution,
) -> DiseaseFreeProblem:
    """Return what the algebra needs, in a form that a process without JAX can read."""
    kept = [name for name, dropped in zip(model.states, accumulators(equations_of(model))) if not dropped]
    infected = [model.states[position] for position in infection.positions]
    return DiseaseFreeProblem(
        rates={sympy.Symbol(name): _plain(form.rates[name]) for name in [*kept, *infected]},
        infected=[sympy.Symbol(name) for name in infected],
        initial={sympy.Symbol(name): _plain(start) for name, start in form.initial.items()},
        totals=totals,
        values=point,
        location={sympy.Symbol(name): point[sympy.Symbol(f"{name}*")] or sympy.S.Zero for name in model.states},
    )


def _verified(
    found: Derivation, why: str, points: list[Substitution], numbers: NextGeneration
) -> tuple[Derivation, str]:
    """Return the derivation if its formula gives the numbers, and a sentence on what it lacks.

    `why` says why the algebra stopped early, if it did.
    """
    if found.formula is None:
        return found, f"No formula for R0 was found: {why or found.obstacle}."
    for point, number in zip(points, numbers.number.tolist()):
        value = sympy.N(found.formula.xreplace(point))
        if math.isfinite(number) and not (value.is_real and math.isclose(value, number, rel_tol=AGREEMENT)):
            return Derivation(), f"No formula for R0 was found: the algebra gives {value}, but the number is {number}."
    starred = sorted(symbol.name for symbol in found.formula.free_symbols if symbol.name.endswith("*"))
    if not starred:
        return found, ""
    return found, f"The disease-free equilibrium was not solved for {', '.join(starred)}: {why or found.obstacle}."
