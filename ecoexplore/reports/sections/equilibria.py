"""The section "Equilibria": stability, invasion and permanence at the given values, and the closed forms."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

import ecoexplore as eco
from ecoexplore.attractors.labels import Kind
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of
from ecoexplore.reports.elements import Block, Heading, KeyResult, NotApplicableError, Paragraph, Part, Table
from ecoexplore.reports.marked_names import marked, with_marked_names
from ecoexplore.reports.phrases import counted, formatted
from ecoexplore.reports.study import Study
from ecoexplore.results.flags import flag_words
from ecoexplore.results.regimes import Outcome
from ecoexplore.theory.symbolic import Symbolic, prepared_derivation

MAX_EIGENVALUES = 6  # so many fit a table's cell; a complex pair counts as one


def parts(study: Study) -> list[Part]:
    """Return the section's parts. Invasion and permanence mean nothing for states that may be negative."""
    persistence = {"The invasion rates": _invasion, "Permanence": _permanence}
    applicable = persistence if study.model.domain == "positive" else {}
    return study.parts({"The equilibria": _equilibria, **applicable, "The closed forms": _closed_forms})


def _eigenvalue_list(model: Model, eigenvalues: np.ndarray) -> str:
    """Return the eigenvalues as text, from the least stable on, with a complex pair written as a ± bi.

    Those of a map are its multipliers.
    """
    upper = eigenvalues[eigenvalues.imag >= 0]
    growth_rates = np.abs(upper) if model.discrete else upper.real
    texts = []
    for value in upper[np.lexsort((-upper.imag, -growth_rates))]:
        pair = f"\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}{formatted(value.imag)}i" if value.imag else ""
        texts.append(formatted(value.real) + pair)
    if len(texts) > MAX_EIGENVALUES:
        texts[MAX_EIGENVALUES:] = ["…"]
    return ", ".join(texts)


def _equilibria(study: Study) -> Iterator[Block]:
    study.require("equilibria")
    if equations_of(study.model).time_dependent:
        raise NotApplicableError("A model that depends on time has no equilibria.")
    found = study.call(eco.equilibria, study.model)
    rows = []
    for index in np.flatnonzero(np.isfinite(found["location"].values).all(axis=1)):
        equilibrium = found.isel(equilibrium=index)
        stability = "stable" if equilibrium["stable"] else "not stable"
        if equilibrium["neutral"]:
            stability += ", one of a family"
        eigenvalues = equilibrium["eigenvalue_real"].values + 1j * equilibrium["eigenvalue_imag"].values
        rows.append([*equilibrium["location"].values, stability, _eigenvalue_list(study.model, eigenvalues)])
    if not rows:
        yield Paragraph("No equilibrium was found.")
        return
    stable = int(found["stable"].sum())
    verdict = f"{stable or 'none'} {'are' if stable > 1 else 'is'} stable"
    yield KeyResult(f"The search found {counted(len(rows), 'equilibrium', 'equilibria')}, of which {verdict}.")
    headers = [*map(marked, study.model.states), "stability", "multipliers" if study.model.discrete else "eigenvalues"]
    yield Table("equilibria", "The equilibria at the given values, with their linear stability.", headers, rows)


def _residents(kind: int, survives: np.ndarray, states: Sequence[str]) -> str:
    return Outcome(Kind(kind), tuple(survives)).words(states) if survives.any() else "none"


def _invasion(study: Study) -> Iterator[Block]:
    found = study.call(eco.invasion_rates, study.model)
    states = [marked(name) for name in study.model.states]
    residents = zip(found["kind"].values, found["survives"].values, found["invasion_rate"].values)
    rows = [[_residents(kind, alive, states), *rates] for kind, alive, rates in residents if kind != Kind.undecided]
    yield Heading("Invasion and permanence")
    if rows:
        caption = "The growth rate of each absent state while it is rare. A state invades where this is positive."
        yield Table("invasion rates", caption, ["residents", *states], rows)
    else:
        yield Paragraph("No equilibrium or cycle was found on the boundary, so there is nothing to invade.")


def _permanence(study: Study) -> Iterator[Block]:
    found = study.call(eco.permanence, study.model)
    if found["permanent"]:
        verdict = "The system is permanent: if every state starts above 0, all are eventually bounded away from 0."
    elif found["decided"]:
        verdict = "The system is not permanent: from some positive initial conditions, a state tends to 0."
    else:
        verdict = "Whether the system is permanent was not decided."
    yield KeyResult(verdict)
    evidence = flag_words(found["reason"])[int(found["reason"])].replace("_", " ").replace("lyap", "Lyap")
    yield Paragraph(f"{verdict} Evidence: {evidence}.")
    if found["permanent"] and np.isfinite(found["weight"]).all():
        pairs = zip(study.model.states, found["weight"].values)
        weights = ", ".join(f"{formatted(weight)} for {marked(name)}" for name, weight in pairs)
        rate = formatted(float(found["invasion_rate"]))
        yield Paragraph(f"With the weights {weights}, the weighted invasion rate is at least {rate} on the boundary.")


def _closed_forms(study: Study) -> Iterator[Block]:
    study.require("symbolic")
    present = functools.partial(_formulas, study.names())
    yield study.algebra.start("The closed forms", prepared_derivation(study.model), present, study.algebra_time)


def _formulas(names: set[str], result: Symbolic) -> Iterator[Block]:
    """Yield all that follows the equations, which come under the first heading and have a section of their own."""
    for line in itertools.dropwhile(lambda line: not line.heading, result.lines()[1:]):
        words = with_marked_names(line.words, names)
        yield Heading(words) if line.heading else Paragraph(words, line.latex)
