"""The arguments and options that several commands take. Use one as an annotation: `vary: options.Vary = None`."""

from typing import Annotated

import typer

Model = Annotated[
    str, typer.Argument(metavar="MODEL", help="A built-in name, file.py:name, or a .toml, .ode or SBML file.")
]
Result = Annotated[str, typer.Argument(metavar="RESULT", help="A saved result: a netCDF file or a Zarr folder.")]
Vary = Annotated[
    list[str] | None,
    typer.Option(
        "--vary",
        metavar="NAME=LOW:HIGH:COUNT[:log]",
        help="Vary a parameter or an initial value. Give it once for each axis. NAME=FILE.npy reads the values.",
    ),
]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter or an initial value. May be repeated."),
]
Output = Annotated[
    str | None,
    typer.Option("--output", "-o", metavar="FILE", help="The figure's file: .png, .pdf, .svg, .eps or .tif."),
]
Save = Annotated[str | None, typer.Option("--save", metavar="FILE", help="Also write the numbers: .nc or .csv.")]
States = Annotated[
    list[str] | None, typer.Option("--state", metavar="NAME", help="A state or observable to draw. May be repeated.")
]
Log = Annotated[bool, typer.Option("--log", help="Draw the values on a log scale.")]
Periods = Annotated[bool, typer.Option("--periods", help="Colour cycles by their period, not by their survivors.")]
Starts = Annotated[
    int | None,
    typer.Option("--starts", metavar="N", help="Search each cell for attractors from this many initial conditions."),
]
Refine = Annotated[
    bool, typer.Option("--refine", help="Compute a coarse grid, and refine it only near the regimes' borders.")
]
Store = Annotated[
    str | None,
    typer.Option(
        "--store",
        metavar="FOLDER",
        help="Write the result to this Zarr store as it is computed. Repeat the command to resume.",
    ),
]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on the Dask scheduler at this address.")
]
Solver = Annotated[
    str | None,
    typer.Option("--solver", metavar="NAME", help="A diffrax solver, such as Tsit5. Default: Dopri8."),
]
Backend = Annotated[
    str | None,
    typer.Option("--backend", metavar="NAME", help="The back end: diffrax, llvm or cuda. Default: the fastest."),
]
Rtol = Annotated[float | None, typer.Option("--rtol", metavar="X", help="The relative tolerance of each step.")]
Effort = Annotated[
    float | None,
    typer.Option("--effort", metavar="X", help="Multiply each run's budget of steps, to leave fewer runs undecided."),
]
MaxStep = Annotated[
    float | None,
    typer.Option("--max-step", metavar="TIME", help="The longest step, for a pulse whose timing depends on a state."),
]
Devices = Annotated[
    str | None, typer.Option("--devices", metavar="KIND", help="The devices to use: cpu, gpu or a count.")
]
Workers = Annotated[
    int | None, typer.Option("--workers", metavar="N", help="The number of threads. Default: one for each core.")
]
Seed = Annotated[
    int | None,
    typer.Option("--seed", metavar="N", help="The seed for the random sample of initial conditions or guesses."),
]
Paths = Annotated[
    int | None, typer.Option("--paths", metavar="N", help="The number of paths in each cell, for a model with noise.")
]
NoiseSeed = Annotated[int | None, typer.Option("--seed", metavar="N", help="The seed for the noise. Default: 0.")]
TimeLimit = Annotated[
    float | None,
    typer.Option("--time-limit", metavar="SECONDS", help="Stop after this long, and give what is finished."),
]
