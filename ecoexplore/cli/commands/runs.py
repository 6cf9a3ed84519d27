"""The commands that show single runs: `simulate` and `explain`."""

import itertools
import math
from typing import TYPE_CHECKING, Annotated

import typer

import ecoexplore as eco
from ecoexplore.cli import inputs, options, outputs
from ecoexplore.cli.status_words import count_causes, print_causes
from ecoexplore.errors import InputValueError

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

DEFAULT_COUNT = 5  # so many runs along an axis can still be told apart by colour
MAX_DRAWN_PATHS = 9  # more noisy lines hide each other
MAX_PRINTED_RUNS = 20  # so that the table fits a terminal


def simulate(
    source: options.Model,
    until: Annotated[float, typer.Option("--until", metavar="TIME", help="When the run ends.")] = 100.0,
    points: Annotated[int, typer.Option("--points", metavar="N", help="How many times to record.")] = 2001,
    vary: options.Vary = None,
    set_options: options.Set = None,
    paths: options.Paths = None,
    seed: options.NoiseSeed = None,
    histogram: Annotated[
        bool, typer.Option("--histogram", help="Draw the distribution of noisy paths over the later half of the time.")
    ] = False,
    phase: Annotated[bool, typer.Option("--phase", help="Draw a phase portrait, not time series.")] = False,
    states: options.States = None,
    log: options.Log = False,
    output: options.Output = None,
    save: options.Save = None,
    store: options.Store = None,
    scheduler: options.Scheduler = None,
    solver: options.Solver = None,
    backend: options.Backend = None,
    rtol: options.Rtol = None,
    effort: options.Effort = None,
    max_step: options.MaxStep = None,
    time_limit: options.TimeLimit = None,
) -> None:
    """Integrate a model from time 0, and draw its time series or phase portrait.

    The figure goes to MODEL_run.png unless --output names another file. A map is recorded at whole steps. More
    than nine --paths of a model with noise are drawn as bands of quantiles.

    Examples:
      ecoexplore simulate seir --until 300 --set beta=0.8 --save run.csv
      ecoexplore simulate rosenzweig_macarthur --vary prey=0.5:3:4 --phase -o portrait.pdf
      ecoexplore simulate stochastic_sis --until 5 --paths 500 --histogram
    """
    if not 0 < until < math.inf:
        raise InputValueError(f"--until must be a time above 0, not {until}.")
    if not 2 <= points <= inputs.MAX_COUNT:
        raise InputValueError(f"--points must be from 2 to {inputs.MAX_COUNT:,}, not {points}.")
    from ecoexplore.plot import selection
    from ecoexplore.plot.layers import trajectories
    from ecoexplore.plot.layers.paths import MAX_CELLS

    model = inputs.model_from(source, set_options)
    grid = inputs.grid_from(model, vary, DEFAULT_COUNT)
    inputs.refuse_set_and_varied(set_options, grid)
    if histogram and (phase or model.noise is None or len(states or ()) > 1):
        raise InputValueError("--histogram needs a model with noise, at most one --state, and no --phase.")
    has_bands = (paths or 1) > MAX_DRAWN_PATHS and not phase
    inputs.check_drawable(grid, MAX_CELLS if has_bands or histogram else trajectories.MAX_RUNS // (paths or 1))
    portrait_dimensions = 2 if log else 3
    default = model.states[:portrait_dimensions] if phase else model.states
    names = selection.chosen_states(states, [*model.states, *model.observables], default)
    if phase and (len(set(names)) < len(names) or not 2 <= len(names) <= portrait_dimensions):
        raise InputValueError(f"--phase needs two states, or three without --log, not {', '.join(names)}.")
    output = output or f"{outputs.default_file_stem(model.name)}_run.png"
    outputs.check_outputs(output, save)
    settings = inputs.given_options(solver=solver, backend=backend, rtol=rtol, effort=effort, max_step=max_step)
    settings |= inputs.given_options(paths=paths, seed=seed)
    times = _times(until, points, model.discrete)
    with inputs.dask_client(scheduler) as client:
        result = eco.simulate(model, times, grid or None, store=store, client=client, time_limit=time_limit, **settings)
    _print_final_states(result)
    outputs.write_result(result, save)
    if histogram:
        outputs.write_figure(lambda: eco.plot.stationary_histogram(result, state=names[0], log=log), output, result)
    elif has_bands:
        outputs.write_figure(lambda: eco.plot.quantile_bands(result, states=names, log=log), output, result)
    elif phase:
        # The runs have the same nullclines only if they differ in nothing but their initial conditions.
        is_whole_plane = len(names) == 2 and set(names) == set(model.states)
        has_nullclines = is_whole_plane and not model.period and not model.delays and set(grid) <= set(names)
        nullclines = model.without_noise() if has_nullclines else None
        outputs.write_figure(
            lambda: eco.plot.phase_portrait(result, states=names, log=log, model=nullclines), output, result
        )
    else:
        outputs.write_figure(lambda: eco.plot.time_series(result, states=names, log=log), output, result)


def _times(until: float, points: int, discrete: bool) -> "np.ndarray":
    """Return so many even times up to `until`. Those of a map are whole, so there may be fewer."""
    import numpy as np

    if discrete and until % 1:
        raise InputValueError(f"The time of a discrete model counts steps, so --until must be whole, not {until:g}.")
    times = np.linspace(0, until, points)
    return np.unique(times.round()) if discrete else times


def _print_final_states(result: "xr.Dataset") -> None:
    import numpy as np

    from ecoexplore.attractors.labels import Status

    dims = result["status"].dims
    last = result["y"].isel(time=-1)
    rows = []
    for cell in itertools.islice(np.ndindex(result["status"].shape), MAX_PRINTED_RUNS):
        status = Status(int(result["status"][cell])).word.replace("_", " ")
        rows.append([*(result[dim].values[index] for dim, index in zip(dims, cell)), *last[cell].values, status])
    varied = [result[dim].attrs.get("long_name", dim) for dim in dims]
    headers = [f"initial {name}" if name in result["state"] else name for name in varied]
    count = result["status"].size
    remark = f", the first {MAX_PRINTED_RUNS} of {count} runs" if count > MAX_PRINTED_RUNS else ""
    title = f"At time {float(last['time']):g}{remark}:"
    outputs.print_table([*headers, *result["state"].values, "status"], rows, title=title)
    print_causes(count_causes(result))


def explain(
    source: options.Model,
    set_options: options.Set = None,
    solver: options.Solver = None,
    backend: options.Backend = None,
    rtol: options.Rtol = None,
    effort: options.Effort = None,
    max_step: options.MaxStep = None,
) -> None:
    """Say what one run does in the long run, and the evidence for it.

    Example:
      ecoexplore explain sahi2024 --set p=0.5 --set c=4
    """
    settings = inputs.given_options(solver=solver, backend=backend, rtol=rtol, effort=effort, max_step=max_step)
    print(eco.explain(inputs.model_from(source, set_options), **settings))


COMMANDS = {"simulate": simulate, "explain": explain}
