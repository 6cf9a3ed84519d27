"""The arguments and options that commands share. Use one as an annotation: `vary: options.Vary = None`."""

from typing import Annotated

import typer

Model = Annotated[
    str, typer.Argument(metavar="MODEL", help="A built-in name, file.py:name, or a .toml, .ode or SBML file.")
]
Result = Annotated[str, typer.Argument(metavar="RESULT", help="A saved result: a netCDF file or a Zarr folder.")]
Vary = Annotated[
    list[str] | None,
    typer.Option("--vary", metavar="NAME=LOW:HIGH:COUNT[:log]", help="Vary a parameter or a start. Once an axis."),
]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter or a state's start. May be repeated."),
]
Output = Annotated[
    str | None, typer.Option("--output", "-o", metavar="FILE", help="The figure's file: .png, .pdf or .svg.")
]
Save = Annotated[str | None, typer.Option("--save", metavar="FILE", help="Also write the numbers: .nc or .csv.")]
States = Annotated[
    list[str] | None, typer.Option("--state", metavar="NAME", help="A state or observable to draw. May be repeated.")
]
Log = Annotated[bool, typer.Option("--log", help="Draw the values on a log scale.")]
Periods = Annotated[bool, typer.Option("--periods", help="Colour cycles by their period, not by their survivors.")]
Starts = Annotated[
    int | None, typer.Option("--starts", metavar="N", help="Find every attractor from this many starts a cell.")
]
Refine = Annotated[bool, typer.Option("--refine", help="Work from coarse to fine, computing only near borders.")]
Store = Annotated[
    str | None,
    typer.Option("--store", metavar="FOLDER", help="Keep finished chunks in this Zarr store, and resume from it."),
]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on the Dask scheduler at this address.")
]
Solver = Annotated[
    str | None,
    typer.Option("--solver", metavar="NAME", help="A diffrax Runge-Kutta solver, such as Tsit5. Default: Dopri8."),
]
Rtol = Annotated[float | None, typer.Option("--rtol", metavar="X", help="The relative tolerance of each step.")]
Effort = Annotated[
    float | None,
    typer.Option("--effort", metavar="X", help="Multiply each run's budget, to leave fewer runs undecided."),
]
MaxStep = Annotated[
    float | None,
    typer.Option("--max-step", metavar="TIME", help="The longest step, for a pulse whose timing depends on a state."),
]
Devices = Annotated[
    str | None, typer.Option("--devices", metavar="KIND", help="cpu, gpu, or how many of the local devices to use.")
]
Workers = Annotated[int | None, typer.Option("--workers", metavar="N", help="Default: one for each core or GPU.")]
Seed = Annotated[int | None, typer.Option("--seed", metavar="N", help="The seed of the sample of starts.")]
