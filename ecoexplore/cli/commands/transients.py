"""The command `transients`."""

from typing import TYPE_CHECKING, Annotated

import typer

import ecoexplore as eco
from ecoexplore.cli import figure_options, inputs, options, outputs
from ecoexplore.cli.status_words import count_causes, print_causes
from ecoexplore.model.names import unknown_name
from ecoexplore.option_values import TRANSIENT_MEASURES

if TYPE_CHECKING:
    import xarray as xr

DEFAULT_COUNT = 128  # values along an axis, as for a map


def transients(
    source: options.Model,
    until: Annotated[float, typer.Option("--until", metavar="TIME", help="When the runs end.")],
    vary: options.Vary = None,
    set_options: options.Set = None,
    paths: options.Paths = None,
    seed: options.NoiseSeed = None,
    measure: Annotated[
        str, typer.Option("--measure", metavar="WORD", help=f"What to draw: {', '.join(TRANSIENT_MEASURES)}.")
    ] = "maximum",
    state: Annotated[
        str | None, typer.Option("--state", metavar="NAME", help="The state or observable to draw.")
    ] = None,
    log: options.Log = False,
    width: figure_options.Width = None,
    output: options.Output = None,
    save: options.Save = None,
    store: options.Store = None,
    scheduler: options.Scheduler = None,
    solver: options.Solver = None,
    backend: options.Backend = None,
    rtol: options.Rtol = None,
    effort: options.Effort = None,
    max_step: options.MaxStep = None,
    workers: options.Workers = None,
    time_limit: options.TimeLimit = None,
) -> None:
    """Print each state's peak, its time, the final value and the integral up to a given time.

    With --vary it works over a grid, and prints the medians. Over two axes, --output draws a heat map. For a model
    with noise, the medians and the map are over its --paths.

    Examples:
      ecoexplore transients seir --until 200
      ecoexplore transients seir --until 200 --vary beta=0.2:1 --vary gamma=0.05:0.3 --state I -o peak.png
    """
    if measure not in TRANSIENT_MEASURES:
        raise unknown_name(measure, TRANSIENT_MEASURES, "measure")
    model = inputs.model_from(source, set_options)
    if state not in (None, *model.states, *model.observables):
        raise unknown_name(state, [*model.states, *model.observables], "state or observable")
    grid = inputs.grid_from(model, vary, DEFAULT_COUNT)
    inputs.refuse_set_and_varied(set_options, grid)
    if output is not None:
        inputs.check_heat_map(grid)
    settings = inputs.given_options(solver=solver, backend=backend, rtol=rtol, effort=effort, max_step=max_step)
    settings |= inputs.given_options(paths=paths, seed=seed)
    with inputs.dask_client(scheduler) as client:
        settings |= {"store": store, "client": client, "workers": workers, "time_limit": time_limit}
        result = eco.transients(model, until, grid, **settings)
    outputs.write_result(result, save)
    _print_measures(result)
    outputs.write_figure(lambda: eco.plot.heatmap(result, measure, state=state, log=log, width=width), output, result)


def _print_measures(result: "xr.Dataset") -> None:
    """Print a row for each quantity, and how many runs have no answer."""
    import numpy as np

    from ecoexplore.results.flags import flag_words

    status = result["status"].values
    answered = status == eco.Status.ok
    rows = []
    for position, name in enumerate(result["quantity"].values):
        columns = [result[measure].isel(quantity=position).values[answered] for measure in TRANSIENT_MEASURES]
        rows.append([name, *(float(np.median(values)) if values.size else np.nan for values in columns)])
    title = f"{'Medians up' if status.ndim else 'Up'} to t = {result.attrs['until']:g}"
    outputs.print_table(["quantity", *TRANSIENT_MEASURES.values()], rows, title=title)
    for code, count in zip(*np.unique(status[~answered], return_counts=True)):
        print(
            f"{count:,} of {status.size:,} runs have no answer: {flag_words(result['status'])[code].replace('_', ' ')}."
        )
    print_causes(count_causes(result))


COMMANDS = {"transients": transients}
