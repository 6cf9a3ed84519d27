"""The command `report`."""

from typing import Annotated

import typer

import ecoexplore as eco
from ecoexplore.cli import inputs, options
from ecoexplore.engine.process.garbage import collecting_rarely
from ecoexplore.reports.worker_launch import launched_workers


def report(
    source: options.Model,
    vary: options.Vary = None,
    set_options: options.Set = None,
    along: Annotated[
        list[str] | None,
        typer.Option(
            "--along", metavar="NAME[=LOW:HIGH[:log]]", help="Draw diagrams only for these parameters. May be repeated."
        ),
    ] = None,
    starts: options.Starts = None,
    infected: Annotated[
        list[str] | None,
        typer.Option("--infected", metavar="NAME", help="An infected state, which adds a section on R0. Repeat it."),
    ] = None,
    until: Annotated[
        float | None, typer.Option("--until", metavar="TIME", help="Add a section on the transient up to this time.")
    ] = None,
    sections: Annotated[
        list[str] | None,
        typer.Option(
            "--section",
            metavar="NAME",
            help="Write only this section: model, equilibria, r0, transient, parameters, map, regimes or "
            "sensitivities. May be repeated.",
        ),
    ] = None,
    algebra_time: Annotated[
        float | None,
        typer.Option("--algebra-time", metavar="SECONDS", help="The processor time for each derivation. Default: 20."),
    ] = None,
    output: Annotated[str, typer.Option("--output", "-o", metavar="FILE", help="The page's file.")] = "report.html",
    files: Annotated[
        str | None,
        typer.Option("--files", metavar="FOLDER", help="Also write each figure and table into this new folder."),
    ] = None,
    solver: options.Solver = None,
    backend: options.Backend = None,
    rtol: options.Rtol = None,
    effort: options.Effort = None,
    max_step: options.MaxStep = None,
    devices: options.Devices = None,
    workers: options.Workers = None,
    seed: options.Seed = None,
    time_limit: options.TimeLimit = None,
) -> None:
    """Study a model as a paper would, and write it as one HTML page.

    --vary gives the axes of the regime map. Without it the report uses the model's own plane, or else the two
    parameters along which it finds most regimes. The page is written again as each section is finished.

    Examples:
      ecoexplore report sahi2024
      ecoexplore report seir --infected E --infected I --until 200 --section r0 --section transient
      ecoexplore report my_model.toml --vary r=0.1:5 --vary K=1:20 --along r --along m=0.01:1:log --files figures
    """
    settings = inputs.given_options(
        starts=starts,
        infected=infected or None,
        until=until,
        sections=sections or None,
        algebra_time=algebra_time,
        solver=solver,
        backend=backend,
        rtol=rtol,
        effort=effort,
        max_step=max_step,
        devices=devices,
        workers=workers,
        seed=seed,
        time_limit=time_limit,
    )
    with launched_workers(settings), collecting_rarely():
        from ecoexplore.reports.study import map_count

        model = inputs.model_from(source, set_options)
        grid = inputs.grid_from(model, vary, map_count(model))
        bare_names = [text for text in along or () if "=" not in text]
        with_ranges = [text for text in along or () if "=" in text]
        parameters = dict.fromkeys(bare_names) | inputs.ranges_from(model, with_ranges, "--along")
        eco.report(model, grid, output=output, parameters=parameters or None, files=files, progress=True, **settings)
    print(f"Wrote {output}" if files is None else f"Wrote {output} and the figures and tables in {files}")


COMMANDS = {"report": report}
