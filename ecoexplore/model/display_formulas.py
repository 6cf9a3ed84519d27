"""Convert the formulas of a model with delays or noise to SymPy, for the notebook's display and for the report."""

from typing import NamedTuple

import sympy

from ecoexplore.model.expressions.system import System
from ecoexplore.model.expressions.to_sympy import as_sympy


class DisplayedEquation(NamedTuple):
    """The equation of one state: its rate or drift, and the coefficient of each Wiener process by its name."""

    state: str
    rate: sympy.Expr
    noise: dict[str, sympy.Expr]


def displayed_equations(system: System) -> list[DisplayedEquation]:
    """Return the equation of each state."""
    columns = [dict(zip(column, as_sympy(system, list(column.values())))) for column in system.noise]
    sources = dict(zip(system.source_names(), columns))
    return [
        DisplayedEquation(name, rate, {source: column[name] for source, column in sources.items() if name in column})
        for name, rate in zip(system.rates, as_sympy(system, list(system.rates.values())))
    ]


def displayed_history(system: System) -> dict[str, sympy.Expr]:
    """Return the formula of each state before the start. It is empty if they equal their initial values."""
    return dict(zip(system.history, as_sympy(system, list(system.history.values()))))
