"""Convert the formulas of events to SymPy, for the notebook's display and for the report."""

import dataclasses

import sympy

from ecoexplore.model.expressions.system import System
from ecoexplore.model.expressions.to_sympy import symbolic_form
from ecoexplore.model.expressions.tree import Node


def as_sympy(system: System, trees: list[Node]) -> list[sympy.Expr]:
    """Return some formulas in a system's names. They are converted as the only observables of a copy of it."""
    observables = {f"formula {number}": tree for number, tree in enumerate(trees)}
    holder = dataclasses.replace(system, observables=observables, events=[], symbols={})
    return list(symbolic_form(holder.model()).observables.values())
