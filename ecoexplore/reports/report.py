"""Study one model as a paper would, and write the study as one page."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from ecoexplore.engine.process.placement import worker_placements
from ecoexplore.engine.settings import checked_seed, checked_settings
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.definition import Model, Range, checked_range
from ecoexplore.model.interface import equations_of, refuse_derived
from ecoexplore.model.names import checked_names, unknown_name
from ecoexplore.model.refusals import refuse_noise
from ecoexplore.options import BackendName, Bounds, Devices, FilePath, Grid, Solver
from ecoexplore.reports import exports
from ecoexplore.reports.draft import Section, written_sections
from ecoexplore.reports.elements import OUT_OF_TIME, Missing
from ecoexplore.reports.phrases import counted, listed
from ecoexplore.reports.sections import (
    each_regime,
    equations,
    equilibria,
    one_parameter,
    provenance,
    regime_map,
    reproduction_number,
    sensitivities,
    transient,
)
from ecoexplore.reports.study import ALGEBRA_TIME, Study, default_range, range_of
from ecoexplore.results.files import checked_output
from ecoexplore.results.grids import checked_model, grid_plan
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.unfinished import checked_time_limit, limit_message, time_limited
from ecoexplore.sweeps.transients import checked_until
from ecoexplore.theory.algebra.time_limit import checked_time_limit as checked_algebra_time
from ecoexplore.theory.persistence.infection import checked_infected, checked_infection

# The order matters: the map chooses its axes, and "Each regime" its points, from what earlier sections have found.
# The keys are the names by which sections are chosen.
SECTIONS = {
    "model": Section("The model", equations.parts),
    "equilibria": Section("Equilibria", equilibria.parts),
    "r0": Section("The reproduction number", reproduction_number.parts),
    "transient": Section("The transient", transient.parts),
    "parameters": Section("One parameter at a time", one_parameter.parts),
    "map": Section("The regime map", regime_map.parts),
    "regimes": Section("Each regime", each_regime.parts, needs_earlier=True),
    "sensitivities": Section("Sensitivities", sensitivities.parts),
}
LAST_SECTION = Section("Repeating this report", provenance.parts)  # is on every page
NEEDED_OPTIONS = {"r0": "infected", "transient": "until"}  # by section
DEFAULT_PARAMETERS = 24  # so many get a diagram unless others are named; an interaction matrix may have hundreds
# These limits keep the page small enough for a browser, and refuse at once a request that would run for hours.
MAX_PARAMETERS = 200
MAX_MAP_CELLS = 1_000_000
MAX_STARTS = 1024


@time_limited
@records_backend
def report(
    model: Model,
    grid: Grid | None = None,
    *,
    output: FilePath = "report.html",
    parameters: Sequence[str] | Mapping[str, Bounds | None] | None = None,
    starts: int = 8,
    infected: Sequence[str] | None = None,
    until: float | None = None,
    sections: Sequence[str] | None = None,
    algebra_time: float = ALGEBRA_TIME,
    files: FilePath | None = None,
    solver: Solver = None,
    backend: BackendName = None,
    rtol: float | None = None,
    effort: float | None = None,
    max_step: float | None = None,
    devices: Devices = None,
    workers: int | None = None,
    seed: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Path:
    """Study a model as a paper would, and write the study as one HTML file that works offline.

    The page holds the equations and global checks, the equilibria, a bifurcation diagram and a table of regimes for
    each parameter, the regime map, trajectories and basins for each regime, and the sensitivities. A part that cannot
    be computed says why, and the rest still appears. So does one that has no meaning for a map or for a model with
    events.

    The page is written again whenever a section is finished, and says that it is unfinished until the last one is. So
    a report that is stopped leaves what it had.

    Args:
        model: The model to study.
        grid: The values along the map's one or two axes, as arrays by the name of a parameter or a state. The default
            is the model's plane, or else the two parameters along which most regimes are found, with 64 values each,
            or 24 for a model with delays.
        output: The path of the page, which must end in ".html" or ".htm".
        parameters: The parameters that get a diagram and a table, as a list of names or a dict of ranges by name. The
            default is the first 24. A range that is not given is the grid's, or the model's, or else runs from a fifth
            of the parameter's value to five times it.
        starts: The number of initial conditions from which each cell of the map is searched for attractors.
        infected: The names of the states that carry an infection, latent ones included. They add a section on R0, with
            its value, its elasticities, its formula and the value of each of the `parameters` at which it is 1.
        until: A time, which adds a section on the run up to then, with its peaks, final sizes and their elasticities.
        sections: The names of the sections to write, from "model", "equilibria", "r0", "transient", "parameters",
            "map", "regimes" and "sensitivities". The default is all, with "r0" only if `infected` is given and
            "transient" only if `until` is. Every page has a summary, and a script that repeats it.
        algebra_time: The seconds of processor time for the global checks, and again for the closed forms and for the
            formula of R0. The machine's load does not change what is found within it.
        files: A new or empty folder, into which every figure is written as PDF and SVG, and every table as LaTeX and
            CSV. The page itself offers all of these but PDF. The folder is written at the end.
        solver: A diffrax solver with an error estimate, as an instance, a class or a name. The default is Dopri8.
        backend: What takes the steps: "diffrax", "llvm" or "cuda". The default is the fastest that can run the model.
        rtol: The relative error that is allowed in each step. By default each analysis uses its own.
        effort: A factor on each run's budget of steps. A larger one leaves fewer runs undecided.
        max_step: The longest step, in the model's unit of time. Only a pulse whose timing depends on a state needs it.
        devices: The JAX devices to use: "cpu", "gpu", a count or a list. By default a GPU helps where it is faster.
        workers: The number of threads. The default is one for each core. Up to three further processes share the
            work, unless `workers` or `devices` is given or `backend` is "cuda".
        seed: The seed for the Sobol sample of initial conditions.
        time_limit: The seconds of wall time after which to end with the parts that are finished, and to warn. The page
            names the others. By default there is no limit.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        The path of the page.

    Raises:
        InputValueError: Before any work, if a name is unknown, an option is out of range, a path cannot be written,
            or the model has no R0 with those `infected`.
        InputTypeError: Before any work, if an argument has the wrong type, as when a path is given as the grid.

    Examples:
        >>> import ecoexplore as eco
        >>> eco.report(eco.load_model("sahi2024"), output="sahi2024.html")  # doctest: +SKIP
    """
    axes = _checked_grid(checked_model(model), grid)
    refuse_noise(equations_of(model), "report")
    ranges = _checked_ranges(model, parameters, axes)
    if isinstance(starts, bool) or not isinstance(starts, int | np.integer) or not 1 <= starts <= MAX_STARTS:
        raise InputValueError(f"`starts` must be a whole number from 1 to {MAX_STARTS}, not {starts!r:.60}.")
    # These two calls only check their arguments. Otherwise a mistake would appear as the failure of every part.
    checked_settings(solver, rtol, 1.0 if effort is None else effort, max_step, backend)
    worker_placements(devices, workers)
    options = {
        "solver": solver,
        "backend": backend,
        "rtol": rtol,
        "effort": effort,
        "max_step": max_step,
        "devices": devices,
        "workers": workers,
        "seed": None if seed is None else checked_seed(seed),
    }
    target = checked_output(output, (".html", ".htm"))
    folder = None if files is None else exports.checked_folder(files)
    given = {key: value for key, value in options.items() if value is not None}
    chosen = _checked_sections(sections, {"infected": infected, "until": until})
    study = Study(
        model,
        axes,
        ranges,
        int(starts),
        given,
        formats=("svg", "pdf") if folder else ("svg",),
        until=None if until is None else checked_until(until, model),
        sections=None if sections is None else tuple(chosen),
        algebra_time=checked_algebra_time(algebra_time, "algebra_time"),
        infected=_checked_infected(model, infected),
    )

    if study.has_fixed_axes():  # The map's jobs are the longest, so the workers begin with them.
        if "map" in chosen:
            study.curves_job()
        if "map" in chosen or "regimes" in chosen:
            study.sweep_job()
    written = written_sections(study, [*(SECTIONS[name] for name in chosen), LAST_SECTION], target, progress)
    items = [item for section in written.values() for item in section]
    if folder:
        exports.write_folder(folder, {name: content for item in items for name, content in item.files.items()})
    late = sum(isinstance(item.block, Missing) and item.block.reason == OUT_OF_TIME for item in items)
    if late:
        lack = f"the page lacks {counted(late, 'part')}, which it names"
        advice = "Give it a longer limit, or fewer parameters or sections."
        warnings.warn(limit_message("report", checked_time_limit(time_limit), lack, advice), stacklevel=4)
    return target


def _checked_infected(model: Model, infected: Sequence[str] | None) -> tuple[str, ...]:
    """Return the names of the infected states, once it is known that the model has an R0 or a threshold with them."""
    if infected is None:
        return ()
    plan = grid_plan(model, None)
    if model.events:  # Under periodic events there are only the thresholds.
        positions, _ = checked_infected(plan, infected, "critical_value")
    else:
        positions = checked_infection(plan, infected, None).positions
    return tuple(model.states[position] for position in positions)


def _checked_sections(sections: Sequence[str] | None, given: Mapping[str, object]) -> list[str]:
    """Return the names of the sections to write, in the page's order. `given` holds `infected` and `until`."""
    if sections is None:
        return [name for name in SECTIONS if name not in NEEDED_OPTIONS or given[NEEDED_OPTIONS[name]] is not None]
    names = checked_names([sections] if isinstance(sections, str) else sections, "section")
    if not names:
        raise InputValueError(f"`sections` must name at least one of {listed(list(SECTIONS))}.")
    for name in names:
        if name not in SECTIONS:
            raise unknown_name(name, list(SECTIONS), "section")
    for name, option in NEEDED_OPTIONS.items():
        if name in names and given[option] is None:
            raise InputValueError(f"The section {name!r} needs `{option}`, which is --{option} on the command line.")
        if name not in names and given[option] is not None:
            raise InputValueError(f"`{option}` is for the section {name!r}. Choose that too, or leave out `{option}`.")
    return [name for name in SECTIONS if name in names]


def _checked_grid(model: Model, grid: Grid | None) -> dict[str, np.ndarray]:
    """Return the map's axes, sorted and free of repeats. There are none if no grid was given."""
    if isinstance(grid, str | os.PathLike):
        raise InputTypeError(f"The second argument is the map's grid. For the file, write output={os.fspath(grid)!r}.")
    plan = grid_plan(model, grid)
    if plan.joint_axes is not None:
        raise InputValueError("A report's map takes no stack of arrays, and no entries that move together. Use sweep.")
    axes = {name: np.unique(values) for name, values in plan.values.items()}
    if len(axes) > 2 or any(len(values) < 2 for values in axes.values()):
        raise InputValueError("A report's map has one or two axes, each of at least two different values.")
    cells = math.prod(map(len, axes.values()))
    if cells > MAX_MAP_CELLS:
        raise InputValueError(f"A report's map may have {MAX_MAP_CELLS:,} cells, not {cells:,}. For more, use sweep.")
    return axes


def _checked_ranges(
    model: Model, parameters: Sequence[str] | Mapping[str, Bounds | None] | None, grid: dict[str, np.ndarray]
) -> dict[str, Range | None]:
    """Return the range of each parameter that gets a diagram, or None for one that is 0 and has no stated range."""
    layout = equations_of(model).layout
    if parameters is None:
        parameters = layout.entries[:DEFAULT_PARAMETERS]
    if isinstance(parameters, str) or not isinstance(parameters, Iterable):
        raise InputTypeError(
            f"`parameters` must be a list of names, or a dict of (low, high) by name, not {parameters!r:.60}."
        )
    given = parameters if isinstance(parameters, Mapping) else dict.fromkeys(parameters)
    if len(given) > MAX_PARAMETERS:
        raise InputValueError(f"A report may have diagrams for {MAX_PARAMETERS} parameters, not {len(given):,}.")
    ranges = {}
    for key, bounds in given.items():
        refuse_derived(model, key)
        name = layout.entries[layout.index(key)]  # this checks the name, and spells an array's entry in the usual way
        default = range_of(grid[name]) if name in grid else default_range(model, name)
        ranges[name] = default if bounds is None else checked_range(name, bounds)
    return ranges
