"""The section "Sensitivities": how the attractor at the given values responds to each parameter."""

import functools
from collections.abc import Iterator

import numpy as np

import ecoexplore as eco
from ecoexplore.attractors.labels import Kind
from ecoexplore.errors import InputValueError
from ecoexplore.plot.layers.elasticities import ZERO_ELASTICITY
from ecoexplore.reports.elements import Block, IndependentParts, KeyResult, Paragraph, Table
from ecoexplore.reports.marked_names import marked
from ecoexplore.reports.study import Study

MAX_STATES = 6  # each takes a column of the table, and a figure


def parts(study: Study) -> list[IndependentParts]:
    """Return the section's parts."""
    return [IndependentParts(study.parts({"The sensitivities": _elasticities}))]


def _elasticities(study: Study) -> Iterator[Block]:
    result = study.call(eco.sensitivity, study.model)
    averages = result["elasticity_average"].transpose("parameter", "state")
    averages = averages.isel(state=np.flatnonzero(np.isfinite(averages.values).any(axis=0))[:MAX_STATES])
    if not averages.size:
        raise InputValueError(
            f"The run from the given initial condition is labelled “{Kind(int(result['kind'])).word}”, and none of "
            "its averages has an elasticity."
        )
    yield Paragraph(
        "An elasticity is the percentage by which a quantity on the attractor changes when a parameter rises by 1%. "
        "These are derivatives at the given values, so they say nothing of what lies beyond a threshold."
    )
    parameters = [marked(name) for name in averages["parameter"].values]
    states = averages["state"].values.tolist()
    values = averages.values
    headers = ["parameter", *map(marked, states)]
    caption = "The elasticity of each state's time average"
    if np.isfinite(result["elasticity_period"]).any():
        values = np.column_stack([values, result["elasticity_period"].values])
        headers.append("period")
        caption += ", and of the period"
    values = np.where(np.abs(values) < ZERO_ELASTICITY, 0.0, values)
    yield Table("elasticities", f"{caption}.", headers, [[name, *row] for name, row in zip(parameters, values)])
    for state in states:
        draw = functools.partial(eco.plot.tornado, result, state=state)
        yield study.picture(f"elasticities of {state}", f"The elasticities of {marked(state)}.", draw)
    row, column = np.unravel_index(np.nanargmax(np.abs(averages.values)), averages.shape)
    strongest = values[row, column]
    if strongest:
        effect = "raises" if strongest > 0 else "lowers"
        yield KeyResult(
            f"The strongest local response is to {parameters[row]}: a rise of 1% "
            f"{effect} the average of {marked(states[column])} by {abs(strongest):.3g}%."
        )
