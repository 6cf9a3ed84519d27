"""Study one model as a paper would, and write the study as one page."""

import contextlib
import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from ecoexplore.engine.process import deadline
from ecoexplore.engine.process.placement import worker_placements
from ecoexplore.engine.settings import checked_seed, checked_settings
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.execution.progress import open_ended, progress_bar
from ecoexplore.model.definition import Model, Range, checked_range
from ecoexplore.model.interface import equations_of, refuse_derived
from ecoexplore.model.refusals import refuse_noise
from ecoexplore.options import BackendName, Bounds, Devices, FilePath, Grid, Solver
from ecoexplore.reports import exports, page
from ecoexplore.reports.elements import Block, KeyResult, Missing, NotApplicable, Paragraph, Part, missing
from ecoexplore.reports.phrases import counted, listed
from ecoexplore.reports.sections import (
    each_regime,
    equations,
    equilibria,
    one_parameter,
    provenance,
    regime_map,
    sensitivities,
)
from ecoexplore.reports.study import Study, default_range, range_of
from ecoexplore.results.files import checked_output, replacing
from ecoexplore.results.grids import checked_model, grid_plan
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.unfinished import checked_time_limit, limit_message, time_limited

# The order matters: the map chooses its axes, and "Each regime" its points, from what earlier sections have found.
SECTIONS: dict[str, Callable[[Study], list[Part]]] = {
    "The model": equations.parts,
    "Equilibria": equilibria.parts,
    "One parameter at a time": one_parameter.parts,
    "The regime map": regime_map.parts,
    "Each regime": each_regime.parts,
    "Sensitivities": sensitivities.parts,
    "Repeating this report": provenance.parts,
}
DEFAULT_PARAMETERS = 24  # so many get a diagram unless others are named; an interaction matrix may have hundreds
# These limits keep the page small enough for a browser, and refuse at once a request that would run for hours.
MAX_PARAMETERS = 200
MAX_MAP_CELLS = 1_000_000
MAX_STARTS = 1024
OUT_OF_TIME = "The time limit was reached."


@time_limited
@records_backend
def report(
    model: Model,
    grid: Grid | None = None,
    *,
    output: FilePath = "report.html",
    parameters: Sequence[str] | Mapping[str, Bounds | None] | None = None,
    starts: int = 8,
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
    events. A report takes minutes.

    Args:
        model: The model to study.
        grid: The values along the map's one or two axes, as arrays by the name of a parameter or a state. The default
            is the model's plane, or else the two parameters along which most regimes are found, with 64 values each.
        output: The path of the page, which must end in ".html" or ".htm".
        parameters: The parameters that get a diagram and a table, as a list of names or a dict of ranges by name. The
            default is the first 24. A range that is not given is the grid's, or the model's, or else runs from a fifth
            of the parameter's value to five times it.
        starts: The number of initial conditions from which each cell of the map is searched for attractors.
        files: A new or empty folder, into which every figure is written as PDF and SVG, and every table as LaTeX and
            CSV. The page itself offers all of these but PDF.
        solver: A diffrax solver with an error estimate, as an instance, a class or a name. The default is Dopri8.
        backend: What takes the steps: "diffrax", "llvm" or "cuda". The default is the fastest that can run the model.
        rtol: The relative error that is allowed in each step. By default each analysis uses its own.
        effort: A factor on each run's budget of steps. A larger one leaves fewer runs undecided.
        max_step: The longest step, in the model's unit of time. Only a pulse whose timing depends on a state needs it.
        devices: The JAX devices to use: "cpu", "gpu", a count or a list. By default a GPU helps where it is faster.
        workers: The number of threads. The default is one for each core.
        seed: The seed for the Sobol sample of initial conditions.
        time_limit: The seconds after which to write the page with the parts that are finished, and to warn. The page
            names the others. By default there is no limit.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        The path of the page.

    Raises:
        InputValueError: Before any work, if a name is unknown, an option is out of range, or a path cannot be written.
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
    study = Study(model, axes, ranges, int(starts), given, formats=("svg", "pdf") if folder else ("svg",))

    computed = _computed_sections(study, progress)
    sections = page.numbered(computed, model.symbols)
    with replacing(target) as draft:
        draft.write_text(page.html_page(model.name, model.citation, sections, model.symbols), "utf-8", errors="replace")
    if folder:
        items = [item for section in sections.values() for item in section]
        exports.write_folder(folder, {name: content for item in items for name, content in item.files.items()})
    blocks = [block for section in computed.values() for block in section]
    late = sum(isinstance(block, Missing) and block.reason == OUT_OF_TIME for block in blocks)
    if late:
        lack = f"the page lacks {counted(late, 'part')}, which it names"
        advice = "Give it a longer limit, or fewer parameters."
        warnings.warn(limit_message("report", checked_time_limit(time_limit), lack, advice), stacklevel=4)
    return target


def _computed_sections(study: Study, progress: bool | None) -> dict[str, list[Block]]:
    """Compute every part, and return the blocks of each section by its title."""
    sections = {}
    inapplicable: list[str] = []
    for number, (title, list_parts) in enumerate(SECTIONS.items(), 1):
        parts = list_parts(study)
        blocks: list[Block] = []
        with progress_bar(progress, len(parts), f"{number}/{len(SECTIONS)} {title}") as report_progress:
            for part in parts:
                # The last section says how to repeat the report, and computes nothing.
                is_last = number == len(SECTIONS)
                with open_ended(report_progress, 1), deadline.lifted() if is_last else contextlib.nullcontext():
                    blocks += _blocks_or_failure(part)
        failures = sum(isinstance(block, Missing) for block in blocks)
        if failures:
            blocks.append(KeyResult(f"{counted(failures, 'part')} of “{title}” could not be computed."))
        inapplicable += [block.what[0].lower() + block.what[1:] for block in blocks if isinstance(block, NotApplicable)]
        sections[title] = blocks
    if inapplicable:
        sentence = f"Some analyses do not apply to this kind of model: {listed(inapplicable)}."
        next(iter(sections.values())).append(KeyResult(sentence))
    return sections


def _blocks_or_failure(part: Part) -> list[Block]:
    """Return the part's blocks as far as they can be computed, then why they stop, and then a note for each warning."""
    blocks: list[Block] = []

    def compute() -> bool:
        blocks.extend(part.blocks())
        return True

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            if not deadline.attempt(compute):
                blocks.append(Missing(part.what, OUT_OF_TIME))
        except Exception as error:
            blocks.append(missing(part.what, error))
    messages = (str(warning.message) for warning in caught if warning.category is UserWarning)
    return blocks + [Paragraph(f"Note: {message}") for message in dict.fromkeys(messages)]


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
