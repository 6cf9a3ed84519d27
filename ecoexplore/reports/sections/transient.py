"""The section "The transient": the run from the given initial condition up to a given time, and its elasticities."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

import ecoexplore as eco
from ecoexplore.attractors.labels import Status
from ecoexplore.errors import InputValueError
from ecoexplore.option_values import TRANSIENT_MEASURES
from ecoexplore.plot.layers.elasticities import ZERO_ELASTICITY
from ecoexplore.reports.elements import Block, Heading, KeyResult, NotApplicableError, Part, Table
from ecoexplore.reports.example_runs import given_run
from ecoexplore.reports.marked_names import marked
from ecoexplore.reports.phrases import formatted, listed
from ecoexplore.reports.sections.sensitivities import MAX_STATES
from ecoexplore.reports.study import Study

MAX_PEAKS = 4  # the summary's sentence would be too long with more
DIFFERENTIATED = ("maximum", "time_of_maximum", "final")  # the measures that get a table of elasticities


def parts(study: Study) -> list[Part]:
    """Return the section's parts."""
    return study.parts(
        {"The run": _run, "The peaks and final sizes": _measures, "The elasticities of the transient": _elasticities}
    )


def _until(study: Study) -> float:
    assert study.until is not None
    return study.until


def _run(study: Study) -> Iterator[Block]:
    run = given_run(study, _until(study))
    caption = f"The run from the given initial condition, up to the time {formatted(study.until)}."
    yield study.picture("transient", caption, lambda: eco.plot.time_series(run))


def _infected_first(study: Study, result: xr.Dataset) -> xr.Dataset:
    """Return the result with the infected states before the other quantities, since only the first few are shown."""
    return result.sel(quantity=list(dict.fromkeys([*study.infected, *result["quantity"].values.tolist()])))


def _measures(study: Study) -> Iterator[Block]:
    until = _until(study)
    result = study.call(eco.transients, study.model, until).isel(run=0, missing_dims="ignore")
    status = Status(int(result["status"]))
    if status != Status.ok:
        raise InputValueError(f"The run did not reach that time: {status.name.replace('_', ' ')}.")
    columns = [result[measure].values for measure in TRANSIENT_MEASURES]
    rows = list(zip(map(marked, result["quantity"].values), *columns))
    caption = f"The extremes, the final values and the integrals up to the time {formatted(until)}."
    yield Table("transient", caption, ["quantity", *TRANSIENT_MEASURES.values()], rows)
    result = _infected_first(study, result)
    measured = zip(result["quantity"].values, result["maximum"].values, result["time_of_maximum"].values)
    peaks = [
        f"{marked(name)} peaks at {formatted(peak)} at the time {formatted(time)}"
        for name, peak, time in measured
        if 0 < time < until
    ]
    words = listed(peaks[:MAX_PEAKS]) or "everything is greatest at the start or at the end"
    yield KeyResult(f"Up to the time {formatted(until)}, {words}.")


def _elasticities(study: Study) -> Iterator[Block]:
    if study.model.delays:
        raise NotApplicableError("The method does not extend to a model with delays.")
    result = study.call(eco.sensitivity, study.model, until=_until(study)).isel(run=0, missing_dims="ignore")
    result = _infected_first(study, result)
    tables = []
    for measure in DIFFERENTIATED:
        words = TRANSIENT_MEASURES[measure]
        found = result[f"elasticity_{measure}"].transpose("parameter", "quantity")
        # A peak at the start responds to no parameter.
        found = found.isel(quantity=np.flatnonzero((np.abs(found.values) >= ZERO_ELASTICITY).any(axis=0))[:MAX_STATES])
        if found.size:
            values = np.where(np.abs(found.values) < ZERO_ELASTICITY, 0.0, found.values)
            rows = [[marked(name), *row] for name, row in zip(found["parameter"].values, values)]
            headers = ["parameter", *map(marked, found["quantity"].values)]
            caption = f"The percentage by which the {words} changes when a parameter rises by 1%."
            tables.append(Table(f"elasticities of the {words}", caption, headers, rows))
    if not tables:
        raise InputValueError("No peak or final size has an elasticity other than 0.")
    yield Heading("Elasticities")
    yield from tables
