"""The command `report`."""

from typing import Annotated

import typer

from ecoexplore.cli import inputs, options


def report(
    model: options.Model,
    vary: options.Vary = None,
    values: options.Set = None,
    along: Annotated[
        list[str] | None,
        typer.Option(
            "--along", metavar="NAME[=LOW:HIGH[:log]]", help="Draw diagrams only for these parameters. May be repeated."
        ),
    ] = None,
    starts: options.Starts = None,
    output: Annotated[str, typer.Option("--output", "-o", metavar="FILE", help="The page's file.")] = "report.html",
    files: Annotated[
        str | None,
        typer.Option("--files", metavar="FOLDER", help="Also write each figure and table into this new folder."),
    ] = None,
    solver: options.Solver = None,
    rtol: options.Rtol = None,
    effort: options.Effort = None,
    max_step: options.MaxStep = None,
    devices: options.Devices = None,
    workers: options.Workers = None,
    seed: options.Seed = None,
) -> None:
    """Study a model as a paper would, and write it as one HTML page.

    --vary gives the axes of the regime map. Without it the report uses the model's own plane, or else the two
    parameters along which it finds most regimes.

    Examples:
      ecoexplore report sahi2024
      ecoexplore report my_model.toml --vary r=0.1:5 --vary K=1:20 --along r --along m=0.01:1:log --files figures
    """
    import ecoexplore as eco
    from ecoexplore.reports.study import COUNT

    chosen = inputs.model_from(model, values)
    grid = inputs.grid_from(chosen, vary, COUNT)
    spans = inputs.ranges_from(chosen, [text for text in along or () if "=" in text], "--along")
    named = {text: None for text in along if "=" not in text} | spans if along else None
    settings = inputs.keywords(
        starts=starts,
        solver=solver,
        rtol=rtol,
        effort=effort,
        max_step=max_step,
        devices=devices,
        workers=workers,
        seed=seed,
    )
    eco.report(chosen, grid, output=output, parameters=named, files=files, progress=True, **settings)
    print(f"Wrote {output}" + f" and the figures and tables in {files}" * (files is not None))


COMMANDS = {"report": report}
