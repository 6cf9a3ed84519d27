"""The section "Each regime": time series and phase portraits, and basins where there are several attractors."""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

import ecoexplore as eco
from ecoexplore.attractors.labels import Kind
from ecoexplore.engine.process import deadline
from ecoexplore.model.definition import Model
from ecoexplore.plot.appearance.text import true_name
from ecoexplore.reports.elements import (
    OUT_OF_TIME,
    Block,
    Code,
    Heading,
    IndependentParts,
    KeyResult,
    Missing,
    Paragraph,
    Part,
    Picture,
)
from ecoexplore.reports.example_runs import basin_plane, example_runs, in_order_of_basins
from ecoexplore.reports.marked_names import marked, with_marked_states
from ecoexplore.reports.phrases import counted, failure_reason, formatted, listed
from ecoexplore.reports.sections.one_parameter import interval_labels
from ecoexplore.reports.study import Overrides, Study
from ecoexplore.results.regime_counts import count_regimes, regime_label

MAX_REGIMES = 16  # each costs two or three figures, so the rarest are left out
MAP_REGIMES = "The regimes of the map"
MAX_LISTED_VALUES = 6  # a sentence would be too long with the values of more states
# A portrait leaves out an equilibrium that is beyond this many times the runs' size, or they would shrink to a corner.
EQUILIBRIUM_REACH = 2


class TypicalPoint(NamedTuple):
    """A point at which a regime is shown."""

    overrides: Overrides
    # If the point is a cell of the map, these are the code of its regime and its attractors.
    code: int | None = None
    cell: xr.Dataset | None = None


def parts(study: Study) -> list[Part | IndependentParts]:
    """Return the parts for the given values, then for the map's regimes, then for those that only a table has."""
    points: dict[str, TypicalPoint] = {}
    failures = []
    try:
        of_map = deadline.attempt(lambda: _points_of_map(study.sweep()))
        points = of_map or {}
        if of_map is None:
            failures.append(Missing(MAP_REGIMES, OUT_OF_TIME))
    except Exception as error:
        failures.append(Missing(MAP_REGIMES, failure_reason(error)))
    for name, intervals in study.computed_intervals().items():
        for low, high, label in zip(intervals["low"].values, intervals["high"].values, interval_labels(intervals)):
            if label != "undecided":
                points.setdefault(label, TypicalPoint(((name, _round_value_between(low, high)),)))
    given = study.parts({"The run at the given values": _given_values, "The evidence for its label": _evidence})
    found: list[Part | IndependentParts] = [IndependentParts(given)]
    if failures:
        found.append(Part(MAP_REGIMES, lambda: failures))
    for label, point in list(points.items())[:MAX_REGIMES]:
        found.append(IndependentParts([Part(f"The regime “{label}”", functools.partial(_regime, study, label, point))]))
    if len(points) > MAX_REGIMES:
        note = Paragraph(f"This leaves out {counted(len(points) - MAX_REGIMES, 'rarer regime')}.")
        found.append(Part("The other regimes", lambda: [note]))
    return found


def _round_value_between(low: float, high: float) -> float:
    """Return the middle of an interval, geometric if it is positive, with as few digits as keep it well inside."""
    middle = np.sqrt(low * high) if low > 0 else (low + high) / 2
    tolerance = min(middle - low, high - middle) / 2
    for digits in range(1, 17):  # 17 digits would be the float itself
        rounded = float(f"{middle:.{digits}g}")
        if abs(rounded - middle) <= tolerance:
            return rounded
    return float(middle)


def _points_of_map(sweep: xr.Dataset) -> dict[str, TypicalPoint]:
    """Return, by label and with the commonest first, the cell of each regime that is farthest from its borders."""
    codes, regimes, counts = count_regimes(sweep)
    points = {}
    for code in np.argsort(-counts, kind="stable").tolist():
        if regimes[code]:
            # The padding makes the map's edge a border too, and shifts every index by 1.
            depth = ndimage.distance_transform_edt(np.pad(codes.values == code, 1))
            deepest = np.array(np.unravel_index(depth.argmax(), depth.shape)) - 1
            cell = sweep.isel(dict(zip(codes.dims, deepest)))
            overrides = tuple((true_name(cell[dim]), float(cell[dim])) for dim in codes.dims)
            points[regime_label(regimes[code], with_marked_states(sweep))] = TypicalPoint(
                overrides, code, cell.reset_coords(drop=True)
            )
    return points


def _given_values(study: Study) -> Iterator[Block]:
    yield Heading("At the given values")
    run = study.call(eco.classify, study.model).isel(run=0, missing_dims="ignore")
    yield KeyResult(f"From the given initial condition, {_long_run_behaviour(run, study.model)}", leading=True)
    found = study.attractors(())
    count = int(found["n_attractors"])
    if count > 1:
        label = regime_label(count_regimes(found).regimes[0], with_marked_states(found))
        text = f"The outcome depends on the initial condition. {count} attractors were found: “{label}”."
        yield KeyResult(text, leading=True)
    yield from _figures(study, "the given values", TypicalPoint(()))


def _evidence(study: Study) -> Iterator[Block]:
    text = str(study.call(eco.explain, study.model))
    yield Paragraph("The evidence for the label of the run from the given initial condition:")
    yield Code("evidence.txt", text)


def _long_run_behaviour(run: xr.Dataset, model: Model) -> str:
    """Return what a classified run tends to, as the end of a sentence and perhaps some more sentences."""
    kind = Kind(int(run["kind"]))
    if kind == Kind.undecided:
        return "what the run tends to was not decided."
    if kind == Kind.unbounded:
        return "the run grows without bound."
    attractor = {
        Kind.equilibrium: "a fixed point" if model.discrete else "an equilibrium",
        Kind.cycle: f"a cycle of period {float(run['period']):.6g}",
        Kind.torus: f"{'an invariant circle' if model.discrete else 'a torus'}: it oscillates and never repeats",
        Kind.chaos: f"chaos, with a Lyapunov exponent of {float(run['lyapunov']):.3g}",
        Kind.heteroclinic: "a heteroclinic cycle, on which the states take ever longer turns near 0",
    }[kind]
    if kind == Kind.equilibrium and len(model.states) <= MAX_LISTED_VALUES:
        values = [_setting(name, value) for name, value in zip(model.states, run["average"].values)]
        attractor += f" with {listed(values)}"
    sentences = [f"the run tends to {attractor}."]
    extinct = [marked(name) for name, survives in zip(model.states, run["survives"].values) if not survives]
    if model.domain == "positive" and extinct:
        sentences.append(f"{listed(extinct)} {'die' if len(extinct) > 1 else 'dies'} out.")
    elif model.domain == "positive":
        sentences.append("Every state survives.")
    if not run["attracting"]:
        sentences.append("Runs from nearby initial conditions end elsewhere.")
    return " ".join(sentences)


def _regime(study: Study, label: str, point: TypicalPoint) -> Iterator[Block]:
    yield Heading(label[0].upper() + label[1:])
    where = ", ".join(_setting(name, value) for name, value in point.overrides)
    yield from _figures(study, where, point)


def _setting(name: str, value: float) -> str:
    return f"{marked(name)} = {formatted(value)}"


def _figures(study: Study, where: str, point: TypicalPoint) -> Iterator[Block]:
    """Yield a time series, a phase portrait if there are several states, and basins if there are several attractors."""
    model = study.model_with(point.overrides)
    found = study.attractors(point.overrides) if point.cell is None else point.cell
    attractors = found.isel(attractor=found["kind"].values != Kind.undecided)
    is_multistable = attractors.sizes["attractor"] > 1
    if is_multistable:
        initial, grid = basin_plane(model, attractors)
        basins = study.call(eco.basins, model.with_initial(initial), grid)
        attractors = in_order_of_basins(attractors, basins, model)  # so that each run has its basin's colour
    series_runs, portrait_runs = example_runs(study, model, attractors)
    caption = f"{'One run to each attractor' if is_multistable else 'A run'} at {where}."
    series = study.picture(f"series at {where}", caption, lambda: eco.plot.time_series(series_runs))
    series.regime = point.code
    yield series
    if len(model.states) > 1:
        yield _portrait(study, model, portrait_runs, where)
    if is_multistable:
        fixed = [_setting(name, value) for name, value in zip(model.states, initial) if name not in grid]
        caption = f"The basins at {where}, from {counted(basins['basin'].size, 'initial condition')}."
        if 0 < len(fixed) <= MAX_LISTED_VALUES:
            caption += f" Each of those has {listed(fixed)}."
        yield study.picture(f"basins at {where}", caption, lambda: eco.plot.basin_map(basins))


def _portrait(study: Study, model: Model, runs: xr.Dataset, where: str) -> Picture:
    """Return a phase portrait. An unforced model gets its nearby equilibria and, with two states, its nullclines."""
    equilibria = None
    if model.period is None:
        with contextlib.suppress(ValueError):  # the section on equilibria says why there is no list
            found = study.call(eco.equilibria, model)
            reach = EQUILIBRIUM_REACH * abs(runs["y"]).max(["run", "time"])
            equilibria = found.isel(equilibrium=(abs(found["location"]) <= reach).all("state").values)
    nullcline_model = model if model.period is None and len(model.states) == 2 and not model.delays else None
    caption = f"{'Runs from several initial conditions' if runs.sizes['run'] > 1 else 'The same run'} at {where}."
    draw = functools.partial(eco.plot.phase_portrait, runs, model=nullcline_model, equilibria=equilibria)
    return study.picture(f"portrait at {where}", caption, draw)
