"""The commands `sweep`, `basins` and `info`."""

import json
from typing import TYPE_CHECKING, Annotated

import typer

import ecoexplore as eco
from ecoexplore.cli import inputs, options, outputs, saved_results
from ecoexplore.errors import InputValueError

if TYPE_CHECKING:
    import xarray as xr

    from ecoexplore.model.definition import Range

DEFAULT_COUNT = 100  # values along an axis, so that a plane takes seconds
SHOWN_ATTRIBUTES = ("verb", "model", "format_version", "backend", "other_backends", "unfinished")
MAX_LISTED_NAMES = 12  # `info` lists so many states or parameters on a line


def sweep(
    source: options.Model,
    vary: options.Vary = None,
    together: Annotated[
        list[str] | None,
        typer.Option("--together", metavar="AXIS=NAME,NAME", help="Move these varied names together, along one axis."),
    ] = None,
    set_options: options.Set = None,
    starts: options.Starts = None,
    box: Annotated[
        list[str] | None,
        typer.Option(
            "--box",
            metavar="STATE=LOW:HIGH[:log]",
            help="The range of a state's initial values for --starts. Default: inferred.",
        ),
    ] = None,
    refine: options.Refine = False,
    save: options.Save = None,
    store: options.Store = None,
    scheduler: options.Scheduler = None,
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
    """Sweep any number of axes, and save each cell's attractors.

    With neither --save nor --store the result goes to MODEL_sweep.nc. Repeat a command with --store to resume it.

    Examples:
      ecoexplore sweep rosenzweig_macarthur --vary K=1:10:50 --vary m=0.1:1:50 --vary a=1:4:20 --store run.zarr
      ecoexplore sweep sahi2024 --vary c=0.2:6:100 --starts 32 --box x=0.01:10:log --save attractors.csv
      ecoexplore sweep community.py --vary A=matrices.npy --vary r=rates.npy --together draw=A,r --save draws.nc
    """
    ranges = _box_from(box)
    model = inputs.model_from(source, set_options)
    grid = inputs.moving_together(model, inputs.grid_from(model, vary, DEFAULT_COUNT, plane=True), together)
    if save is None and store is None:
        save = f"{outputs.default_file_stem(model.name)}_sweep.nc"
    outputs.check_outputs(save=save)
    settings = inputs.given_options(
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
    with inputs.dask_client(scheduler) as client:
        result = eco.sweep(
            model, grid, starts=starts, box=ranges, refine=refine, store=store, client=client, **settings
        )
    outputs.write_result(result, save)
    if store is not None:
        print(f"Stored in {store}")
    outputs.print_regimes(result)


def _box_from(texts: list[str] | None) -> dict[str, "Range"]:
    form = "STATE=LOW:HIGH[:log], such as x=0.01:10:log"
    ranges = {}
    for name, text in inputs.assignments(texts, "--box", form).items():
        parts = text.split(":")
        if len(parts) not in (2, 3):
            raise InputValueError(f"--box takes {form}, not {f'{name}={text}'!r:.80}.")
        ends = [inputs.finite_number(end, f"--box {name}") for end in parts[:2]]
        from ecoexplore.model.definition import checked_range  # It loads JAX, which a wrong form need not wait for.

        ranges[name] = checked_range(name, [*ends, *parts[2:]])
    return ranges


def basins(
    source: options.Model,
    vary: options.Vary = None,
    set_options: options.Set = None,
    output: options.Output = None,
    save: options.Save = None,
    store: options.Store = None,
    scheduler: options.Scheduler = None,
    solver: options.Solver = None,
    backend: options.Backend = None,
    rtol: options.Rtol = None,
    effort: options.Effort = None,
    max_step: options.MaxStep = None,
    devices: options.Devices = None,
    workers: options.Workers = None,
    time_limit: options.TimeLimit = None,
) -> None:
    """Find which attractor each initial condition of a grid reaches, and draw the basins.

    Each --vary names a state. With two, the figure goes to MODEL_basins.png unless --output names another file.

    Examples:
      ecoexplore basins sahi2024 --set c=0.732 --set eta=0.0621 --vary x=0.01:8:100 --vary y=0.01:3:100
    """
    model = inputs.model_from(source, set_options)
    grid = inputs.grid_from(model, vary, DEFAULT_COUNT)
    if not grid:
        raise InputValueError(f"Say which states to vary: {inputs.vary_example(model.states, DEFAULT_COUNT)}")
    if output is not None and len(grid) > 2:
        raise InputValueError(
            f"A figure has at most two axes, not {len(grid)}. Use --save, and then `ecoexplore plot --at`."
        )
    if len(grid) == 2:
        output = output or f"{outputs.default_file_stem(model.name)}_basins.png"
        inputs.check_drawable(grid)
    outputs.check_outputs(output, save)
    settings = inputs.given_options(
        solver=solver, backend=backend, rtol=rtol, effort=effort, max_step=max_step, devices=devices, workers=workers
    )
    with inputs.dask_client(scheduler) as client:
        result = eco.basins(model, grid, store=store, client=client, time_limit=time_limit, **settings)
    _print_attractors(result)
    outputs.write_result(result, save)
    outputs.write_figure(lambda: eco.plot.basin_map(result), output)


def info(path: options.Result) -> None:
    """Say what a saved result holds, and how far a store has got.

    Every file of a store is checked, and any that is damaged is named.

    Examples:
      ecoexplore info run.zarr
    """
    with saved_results.opened_result(path) as result:
        saved_results.check_values(path, result)
        outputs.print_table(["about", "value"], _provenance(path, result).items())
        print()
        dimensions = [(dim, size, _values_text(result[dim])) for dim, size in result.sizes.items()]
        outputs.print_table(["dimension", "size", "values"], dimensions)
        print()
        variables = [
            (name, ", ".join(map(str, variable.dims)), variable.attrs.get("long_name", ""))
            for name, variable in result.items()
        ]
        outputs.print_table(["variable", "dimensions", "meaning"], variables)
        if "basin" in result and "attractor" in result.dims:
            print()
            _print_attractors(result)
        elif saved_results.has_regimes(result) and "state" in result.dims and result["kind"].size:
            print()
            outputs.print_regimes(result)


def _provenance(path: str, result: "xr.Dataset") -> dict[str, str]:
    """Return how the result was made and, for a store, whether it is finished."""
    if "verb" not in result.attrs:
        raise InputValueError(f"{path!r} was not made by ecoexplore: it has no attribute `verb`.")
    keys = [key for key in SHOWN_ATTRIBUTES if key in result.attrs]
    facts = {key.replace("_", " "): str(result.attrs[key]) for key in keys}
    for key in ("parameters", "initial", "settings", "versions"):
        record = _json_attribute(result, key)
        facts[key] = ", ".join(f"{name}={value!s:.200}" for name, value in record.items() if name not in result.dims)
    root = saved_results.store_at(path)
    if root is not None:
        from ecoexplore.execution.storage.zarr_store import completion

        facts["store"] = completion(root)
    return facts


def _json_attribute(result: "xr.Dataset", key: str) -> dict[str, object]:
    try:
        return dict(json.loads(result.attrs.get(key, "{}")))
    except (ValueError, TypeError, RecursionError):
        raise InputValueError(f"The result's attribute {key!r} is damaged.") from None


def _values_text(coordinate: "xr.DataArray") -> str:
    """Return the ends of a coordinate of numbers, or the first names of any other."""
    values = coordinate.values
    if coordinate.name not in coordinate.coords or not values.size:
        return ""
    if values.dtype.kind in "fiu":
        return f"{values[0]:g} to {values[-1]:g}"
    return ", ".join(map(str, values[:MAX_LISTED_NAMES])) + (", ..." if len(values) > MAX_LISTED_NAMES else "")


def _print_attractors(result: "xr.Dataset") -> None:
    """Print each attractor of a result of `basins`, with its basin fraction and that fraction's confidence interval."""
    from ecoexplore.results.regime_counts import regime_fractions
    from ecoexplore.results.unfinished import is_unfinished

    rows = []
    for number in result["attractor"].values:
        attractor = result.sel(attractor=number)
        label = regime_fractions(result[["kind", "survives"]].sel(attractor=[number]))[0].label
        if attractor["neutral"]:
            label += " (a continuum)"
        elif not attractor["attracting"]:
            label += " (not attracting)"
        fraction, low, high = (float(attractor[f"basin_fraction{end}"]) for end in ("", "_low", "_high"))
        size = f"{fraction:.1%} ({low:.1%} to {high:.1%})" if not is_unfinished(result) else "-"
        rows.append((int(number), label, size, float(attractor["period"]), float(attractor["basin_distance"])))
    outputs.print_table(["basin", "attractor", "basin fraction", "period", "distance to another basin"], rows)
    if is_unfinished(result):
        print("The basin fractions and the basin entropy are not known until every run is finished.")
        return
    print(f"Undecided: {float(result['undecided_fraction']):.1%}. Basin entropy: {float(result['basin_entropy']):.3f}.")


COMMANDS = {"sweep": sweep, "basins": basins, "info": info}
