"""The section "The regime map": the map with its bifurcation curves, and the values that pointing at a cell shows."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

import ecoexplore as eco
from ecoexplore.attractors.labels import Kind
from ecoexplore.model.interface import parameter_entries
from ecoexplore.plot.appearance.scales import cell_edges, scale_of
from ecoexplore.plot.appearance.text import true_name
from ecoexplore.reports.elements import Block, KeyResult, Part, Table, missing
from ecoexplore.reports.marked_names import marked, with_marked_states
from ecoexplore.reports.phrases import counted, listed
from ecoexplore.reports.study import Study
from ecoexplore.results.regime_counts import count_regimes, outcome_label, percent, regime_fractions, regime_label
from ecoexplore.results.regimes import Outcome

MAX_NUMBERS = 500_000  # these take about 3 MB of the page; with more, pointing at a cell shows only its regime


def parts(study: Study) -> list[Part]:
    """Return the section's parts."""
    return study.parts({"The regime map": _map})


def _map(study: Study) -> Iterator[Block]:
    model = study.model
    curves_job = study.curves_job()  # A worker may take it during the sweep.
    result = study.sweep()
    grid = study.map_grid()
    curves = None
    axes = [marked(name) for name in grid]
    caption = f"The regimes over {listed(axes)}, from {study.starts} initial conditions in each cell."
    if curves_job is not None:
        try:
            curves = study.jobs.result(curves_job)
            caption += " The curves come from continuation, not from the cells."
            if model.delays:
                caption += " The bifurcations of cycles are left out."
        except Exception as error:
            yield missing("The bifurcation curves", error)
    given = parameter_entries(model) | dict(zip(model.states, model.initial))
    is_on_map = len(grid) == 2 and all(values.min() <= given[name] <= values.max() for name, values in grid.items())
    if is_on_map:
        caption += " The star marks the given values."

    def draw() -> Axes:
        ax = eco.plot.regime_map(result, boundaries=curves)
        if is_on_map:
            ax.plot(*(given[name] for name in grid), "*", markersize=11, color="white", markeredgecolor="black")
        return ax

    figure = study.picture("regime map", caption, draw)
    figure.cells = _cells_json(result)
    yield figure
    if model.discrete and len(grid) == 2:
        caption = "The period of the attractor with the largest basin."
        yield study.picture("periods", caption, lambda: eco.plot.regime_map(result, by="period"))
    yield from _regime_summary(with_marked_states(result), axes)


def _regime_summary(result: xr.Dataset, axes: list[str]) -> Iterator[Block]:
    """Yield a table of the regimes' areas, and a finding on the commonest."""
    regimes = regime_fractions(result)
    rows = [[label, cells, round(100 * fraction, 2)] for label, cells, fraction in regimes]
    yield Table("regimes", "How much of the map each regime covers.", ["regime", "cells", "%"], rows)
    decided = [regime for regime in regimes if regime.label != "undecided"]
    if not decided:
        return
    text = (
        f"The map over {listed(axes)} has {counted(len(decided), 'regime')}. The commonest is "
        f"“{decided[0].label}”, in {decided[0].fraction:.0%} of the cells."
    )
    multistable = float((result["n_attractors"] > 1).mean())
    if multistable:
        text += f" In {percent(multistable)} of them the outcome depends on the initial condition."
    if len(decided) < len(regimes):
        text += f" {percent(1 - sum(regime.fraction for regime in decided))} are undecided."
    yield KeyResult(text)


def _rounded(values: Iterable[float], digits: int) -> list[float | None]:
    """Round to that many significant digits, to keep the page small. JSON has no NaN, so that becomes None."""
    return [float(f"{value:.{digits}g}") if np.isfinite(value) else None for value in values]


def _cells_json(result: xr.Dataset) -> dict[str, Any]:
    """Return what `assets/page.js` needs to know of the map's cells, in C order. A map of one axis gives nothing."""
    codes, regimes, _ = count_regimes(result)
    if codes.ndim != 2:
        return {}
    outcomes, attractors = _attractors_json(result)
    return {
        "axes": [_axis_json(result[dim]) for dim in codes.dims],
        "states": result["state"].values.tolist(),
        "codes": codes.values.ravel().tolist(),
        "regimes": [regime_label(regime, result) for regime in regimes],
        "outcomes": [outcome_label(outcome, result) for outcome in outcomes],
        "attractors": attractors,
    }


def _axis_json(coordinate: xr.DataArray) -> dict[str, Any]:
    """Return an axis's name and values, and the edges of its cells as fractions of its drawn length."""
    scale = scale_of(coordinate.values)
    edges = cell_edges(coordinate.values, scale)
    positions = np.log(edges) if scale == "log" else edges
    fractions = (positions - positions[0]) / np.ptp(positions)
    return {"name": true_name(coordinate), "values": _rounded(coordinate.values, 5), "edges": _rounded(fractions, 6)}


def _attractors_json(result: xr.Dataset) -> tuple[list[Outcome], list[list[list[float | None]]]]:
    """Return the distinct outcomes, and for each cell a list of its attractors. Both are empty past MAX_NUMBERS.

    To keep the page small, an attractor is a flat list: the index of its outcome, its basin fraction, its period, and
    then the average, the minimum and the maximum of each state in turn.
    """

    def by_cell(name: str) -> np.ndarray:
        values = result[name].values
        return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])

    kind = by_cell("kind")
    survives = by_cell("survives")
    measures = np.stack([by_cell(name) for name in ("average", "minimum", "maximum")], -1).reshape(*kind.shape, -1)
    numbers = np.concatenate([by_cell("basin_fraction")[..., None], by_cell("period")[..., None], measures], axis=-1)
    if np.count_nonzero(kind) * numbers.shape[-1] > MAX_NUMBERS:
        return [], []
    outcomes: dict[Outcome, int] = {}
    attractors: list[list[list[float | None]]] = [[] for _ in kind]
    for cell, slot in np.argwhere(kind):
        outcome = Outcome(Kind(kind[cell, slot]), tuple(survives[cell, slot]))
        index = outcomes.setdefault(outcome, len(outcomes))
        attractors[cell].append([index, *_rounded(numbers[cell, slot], 4)])
    return list(outcomes), attractors
