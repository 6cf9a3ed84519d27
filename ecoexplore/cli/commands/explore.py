"""The command `explore`."""

import functools
from typing import Annotated

import typer

from ecoexplore.cli import inputs, options
from ecoexplore.option_values import check_port


def explore(
    source: options.Model,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            "--vary",
            metavar="NAME=LOW:HIGH[:log]",
            help="The first two are the map's axes, and any others set the ends of sliders.",
        ),
    ] = None,
    set_options: options.Set = None,
    port: Annotated[
        int | None, typer.Option("--port", metavar="N", help="The port to listen on. Default: any free one.")
    ] = None,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Only print the page's address, and open no browser.")
    ] = False,
    solver: options.Solver = None,
    backend: options.Backend = None,
    rtol: options.Rtol = None,
    effort: options.Effort = None,
    max_step: options.MaxStep = None,
    workers: options.Workers = None,
) -> None:
    """Open a page on which the regime map follows sliders.

    A click on the map shows that cell's run and its evidence. The model's file is loaded again whenever it changes.
    The page is served to this machine only, until Ctrl-C. It needs the extra `explore`.

    Examples:
      ecoexplore explore rosenzweig_macarthur
      ecoexplore explore my_model.toml --vary r=0.1:10:log --vary K=1:20 --port 8050 --no-browser
    """
    check_port(port)
    from ecoexplore.explorer.running import Explorer, serve_until_interrupted
    from ecoexplore.explorer.watched_model import WatchedModel

    watched = WatchedModel(source, functools.partial(inputs.with_set_values, values=inputs.set_values(set_options)))
    ranges = inputs.ranges_from(watched.current.model, vary)
    settings = inputs.given_options(
        solver=solver, backend=backend, rtol=rtol, effort=effort, max_step=max_step, workers=workers
    )
    serve_until_interrupted(Explorer(watched, ranges, port, settings), browser=not no_browser)


COMMANDS = {"explore": explore}
