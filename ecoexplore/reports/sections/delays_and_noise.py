"""The equations of a model with delays or noise, for the section "The model"."""

from collections.abc import Iterator, Mapping

import sympy

from ecoexplore.model.definition import Model
from ecoexplore.model.display import delay_and_noise_facts, sum_of_terms
from ecoexplore.model.display_formulas import displayed_equations, displayed_history
from ecoexplore.model.expressions.system import System, system_of
from ecoexplore.reports.elements import Block, Heading, Paragraph
from ecoexplore.theory.algebra.notation import equation, latex, rate_of


def equations(model: Model) -> Iterator[Block]:
    """Yield the delay equations with their history, or Itô's equations. A model with no formulas gets only words."""
    yield Heading("Equations")
    try:
        system = system_of(model)
        blocks = list(_stochastic_equations(system) if system.noise else _delay_equations(system))
    except ValueError as error:
        blocks = [Paragraph(f"{title}: {words}.") for title, words in delay_and_noise_facts(model).items()]
        blocks.append(Paragraph(f"The formulas cannot be shown. {error}"))
    yield from blocks


def _delay_equations(system: System) -> Iterator[Block]:
    symbols = system.symbols
    for name, rate, _ in displayed_equations(system):
        yield Paragraph("", latex(equation(rate_of(sympy.Symbol(name)), rate), symbols))
    if not system.history:
        yield Paragraph("Before the start, the states equal their initial values.")
    for position, (name, formula) in enumerate(displayed_history(system).items()):
        words = "" if position else "Before the start, the states follow this history:"
        yield Paragraph(words, f"{latex(sympy.Symbol(name), symbols)}(t) = {latex(formula, symbols)}")


def _stochastic_equations(system: System) -> Iterator[Block]:
    symbols = system.symbols
    for name, drift, noise in displayed_equations(system):
        terms = [_term(drift, "t", symbols)]
        terms += [_term(coefficient, latex(sympy.Symbol(source)), symbols) for source, coefficient in noise.items()]
        yield Paragraph("", f"d{latex(sympy.Symbol(name), symbols)} = {sum_of_terms(terms)}")
    noise_words = "a Wiener process" if len(system.noise) == 1 else "independent Wiener processes"
    yield Paragraph(f"The equations are meant in Itô's sense, and are driven by {noise_words}.")


def _term(coefficient: sympy.Expr, variable: str, symbols: Mapping[str, str]) -> str:
    """Return the LaTeX of a coefficient times the differential of a variable."""
    factor = latex(coefficient, symbols)
    if coefficient.is_Add:
        factor = rf"\left({factor}\right)"
    return rf"{factor}\, d{variable}"
