"""The section "The reproduction number": R0, its elasticities, its formula, and the values at which it is 1."""

from collections.abc import Iterator

import numpy as np

import ecoexplore as eco
from ecoexplore.errors import InputValueError
from ecoexplore.model.interface import parameter_entries
from ecoexplore.plot.layers.elasticities import ZERO_ELASTICITY
from ecoexplore.reports.elements import Block, Heading, KeyResult, Paragraph, Part, Table
from ecoexplore.reports.marked_names import marked, with_marked_names
from ecoexplore.reports.phrases import formatted, listed
from ecoexplore.reports.study import Study
from ecoexplore.results.flags import flag_words

R0 = marked("R0")
# An elasticity this close to the largest is taken to equal it, as those of the factors of a product do.
SAME_ELASTICITY = 1e-6


def parts(study: Study) -> list[Part]:
    """Return the section's parts."""
    return study.parts({"The value of R0": _value, "The formula of R0": _formula, "The thresholds": _thresholds})


def _value(study: Study) -> Iterator[Block]:
    study.require("reproduction_number")
    result = study.call(eco.reproduction_number, study.model, study.infected)
    value = float(result["R0"])
    if np.isnan(value):
        raise InputValueError("The run without the disease reaches no equilibrium, or the infected never leave.")
    outcome = "a few cases start an outbreak" if value > 1 else "a few cases cannot start an outbreak"
    if formatted(value) == "1":
        outcome = "the disease is at its threshold"
    yield KeyResult(f"{R0} = {formatted(value)}, so {outcome}.", leading=True)
    yield Paragraph(
        f"With {listed([*map(marked, study.infected)])} as infected, the next-generation matrix at the disease-free "
        f"equilibrium gives {R0} = {formatted(value)}. The rates of new infections were read off the equations, as "
        f"{result.attrs['new_infections']}."
    )
    if "elasticity_R0" not in result or not np.isfinite(result["elasticity_R0"]).any():
        yield Paragraph(f"{R0} has no elasticities at these values.")
        return
    names = [marked(name) for name in result["parameter"].values]
    elasticities = result["elasticity_R0"].values
    is_rounding = (np.abs(elasticities) < ZERO_ELASTICITY) & (elasticities != 0)
    elasticities = np.where(is_rounding, 0.0, elasticities)
    rows = list(zip(names, elasticities, np.where(is_rounding, 0.0, result["d_R0"].values)))
    caption = f"The elasticities of {R0}: the percentage by which it changes when a parameter rises by 1%."
    yield Table("elasticities of R0", caption, ["parameter", "elasticity", "derivative"], rows)
    yield study.picture("elasticities of R0", f"The elasticities of {R0}.", lambda: eco.plot.tornado(result))
    largest = np.nanmax(np.abs(elasticities))
    if largest:
        strongest = np.flatnonzero(np.abs(elasticities) >= (1 - SAME_ELASTICITY) * largest)
        effects = [f"{names[row]} (elasticity {formatted(float(f'{elasticities[row]:.3g}'))})" for row in strongest]
        yield KeyResult(f"{R0} responds most to {listed(effects)}.")


def _formula(study: Study) -> Iterator[Block]:
    derivation = study.call(eco.r0_formula, study.model, study.infected, time_limit=study.algebra_time)
    names = {*study.names(), "R0"}
    yield Heading("Formula")
    for line in derivation.lines()[1:]:  # The first line is a heading like the section's own.
        words = with_marked_names(line.words, names)
        yield Heading(words) if line.heading else Paragraph(words, line.latex)


def _thresholds(study: Study) -> Iterator[Block]:
    values = parameter_entries(study.model)
    rows = []
    crossings = []
    for name, span in study.ranges.items():
        if span is None:
            continue
        result = study.call(eco.critical_value, study.model, study.infected, name, span)
        critical = float(result["critical_value"])
        words = flag_words(result["reason"])[int(result["reason"])].replace("_", " ")
        if result["crossings"] > 1:
            words += f", at the lowest of {int(result['crossings'])} crossings"
        rows.append([marked(name), values[name], span.low, span.high, critical, words])
        if np.isfinite(critical):
            crossings.append(f"{marked(name)} = {formatted(critical)}")
    if not rows:
        return
    yield Heading("Thresholds")
    caption = f"The value of each parameter at which {R0} = 1, while the others keep their values."
    yield Table("thresholds of R0", caption, ["parameter", "value", "from", "to", "threshold", R0], rows)
    yield Paragraph(f"Where a bifurcation is backward, an endemic state persists for some {R0} below 1.")
    if crossings:
        yield KeyResult(f"With one parameter changed, {R0} = 1 at {listed(crossings, 'or')}.")
    else:
        yield KeyResult(f"No value with {R0} = 1 was found within the range of any one parameter.")
