"""Each back end beside jit(vmap(diffeqsolve)) on JAX's default device, which is a GPU if there is one.

    python experiments/benchmarks/backends.py [simulate] [sweep] [labels] [--model NAME] [--sides 64 512 2048]

`simulate` integrates the default plane to t = 500, each method at the loosest tolerance that meets one common error.
`sweep` maps that plane, and the baseline applies two thresholds. `labels` compares the back ends' labels on the five
papers' planes. A size that the one before shows would take more than `--limit` seconds is left out, and so is
each back end that `--without` names.
"""

import argparse
import functools
import itertools
import os
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import numpy as np
import peers
from integrators import COMMON_ERROR, REFERENCE_RTOL, error_of
from timing import PAPERS, default_plane, heading, row, timed

import ecoexplore as eco
from ecoexplore.cli.diagnosis import about_devices

TOLERANCES = 10.0 ** -np.arange(3, 13, 0.25)
# Errors are measured, and kernels are compiled, on a plane with this many values along each axis.
SAMPLE_SIDE = 32
# The baseline takes planes of at most this side at once. On a GPU that fills the device, and on a CPU its cache.
BATCH_SIDE = {"cpu": 64, "gpu": 512}
ALL_CORES = "llvm, all cores"
BASELINE = "vmap(diffeqsolve)"

# It returns the seconds that a plane of that side takes, once compiled, and the back ends that ran.
Timer = Callable[[int], tuple[float, str]]


def back_ends(without: list[str]) -> dict[str, dict[str, Any]]:
    """Return the options of each way to run that this machine has."""
    found: dict[str, dict[str, Any]] = {ALL_CORES: {"backend": "llvm"}, "default": {}}
    try:
        eco.simulate(eco.load_model(PAPERS[0]), [0], backend="cuda")
        found["cuda"] = {"backend": "cuda"}
    except ValueError as reason:
        print(reason)
    platform = jax.default_backend()
    found[f"diffrax, {platform}"] = {"backend": "diffrax", "devices": platform}
    return {name: options for name, options in found.items() if options.get("backend") not in without}


def flat(grid: dict[str, np.ndarray]) -> list[np.ndarray]:
    return [values.ravel() for values in np.meshgrid(*grid.values(), indexing="ij")]


def batches(model: eco.Model, side: int) -> list[dict[str, np.ndarray]]:
    """Return interleaved planes of one size, which together make up the plane of that side."""
    stride = max(side // BATCH_SIDE[jax.default_backend()], 1)
    plane = default_plane(model, side)
    offsets = itertools.product(range(stride), repeat=2)
    return [{name: plane[name][first::stride] for name, first in zip(plane, pair)} for pair in offsets]


def ours(verb: Callable[..., Any], model: eco.Model) -> Timer:
    def timer(side: int) -> tuple[float, str]:
        ds, seconds = timed(verb, default_plane(model, side), progress=False)
        return seconds, f"{ds.attrs['backend']} {ds.attrs.get('other_backends', '')}".strip()

    return timer


def loosest_tolerance(ends_at: Callable[[float], np.ndarray], exact: np.ndarray) -> float:
    return next(rtol for rtol in TOLERANCES if error_of(ends_at(rtol), exact) <= COMMON_ERROR)


def compare(title: str, timers: dict[str, tuple[Timer, float]], sides: list[int], limit: float) -> None:
    """Print each method's time for a run, and how many times as fast it is as the baseline and as all cores."""
    results: dict[tuple[str, int], tuple[float, str]] = {}
    for name, (timer, _) in timers.items():
        forecast = 0.0  # of the seconds for a run
        for side in sides:
            if forecast * side**2 <= limit:
                # The first call may compile kernels that only a larger plane needs, so a short one is repeated.
                seconds, ran = timer(side)
                if seconds < limit / 3:
                    seconds, ran = timer(side)
                results[name, side] = (seconds / side**2, ran)
                # A plane that does not fill the device takes about as long as one that does.
                forecast = seconds / max(side, BATCH_SIDE[jax.default_backend()]) ** 2
    heading(title, "Side", "Ran", "µs per run", "Against the baseline", "Against all cores", "Compile, s")
    for side, name in itertools.product(sides, timers):
        if (name, side) in results:
            each, ran = results[name, side]
            others = [results.get((other, side)) for other in (BASELINE, ALL_CORES)]
            ratios = [f"{other[0] / each:.3g}" if other else "" for other in others]
            row(name, side, ran, f"{1e6 * each:.3g}", *ratios, f"{timers[name][1]:.1f}")
        else:
            row(name, side, "over the limit", *[""] * 4)


def compile_seconds(call: Callable[[], Any]) -> float:
    return max(timed(call)[1] - timed(call)[1], 0.0)


def simulations(model: eco.Model, sides: list[int], limit: float, without: list[str]) -> None:
    sample = default_plane(model, SAMPLE_SIDE)

    def ends(model: eco.Model, options: dict[str, Any], rtol: float) -> np.ndarray:
        runs = eco.simulate(model, [0, peers.END], sample, rtol=rtol, progress=False, **options)
        return runs.y.values[:, :, -1].reshape(SAMPLE_SIDE**2, -1)

    exact = ends(model, {"backend": "llvm"}, REFERENCE_RTOL)
    timers = {}
    for name, options in back_ends(without).items():
        copy = model.with_derived()  # which compiles anew
        compiling = compile_seconds(functools.partial(ends, copy, options, 1e-6))
        rtol = loosest_tolerance(functools.partial(ends, copy, options), exact)
        verb = functools.partial(eco.simulate, copy, [0, peers.END], rtol=rtol, **options)
        timers[name] = (ours(verb, copy), compiling)

    with jax.enable_x64(True), np.errstate(all="ignore"):
        method = peers.vmapped(peers.Problem.of(model), diffrax.Dopri8())
        compiling = compile_seconds(lambda: method(1e-6)(*flat(sample)))
        integrate = method(loosest_tolerance(lambda rtol: method(rtol)(*flat(sample)), exact))

    def baseline(side: int) -> tuple[float, str]:
        parts = [flat(part) for part in batches(model, side)]
        with jax.enable_x64(True):
            integrate(*parts[0])  # Each size of batch is compiled anew.
            return sum(timed(integrate, *part)[1] for part in parts), jax.default_backend()

    compare(f"simulate, {model.name}", timers | {BASELINE: (baseline, compiling)}, sides, limit)


def sweeps(model: eco.Model, sides: list[int], limit: float, without: list[str]) -> None:
    sample = default_plane(model, SAMPLE_SIDE)
    timers = {}
    for name, options in back_ends(without).items():
        copy = model.with_derived()
        verb = functools.partial(eco.sweep, copy, **options)
        timers[name] = (ours(verb, copy), compile_seconds(functools.partial(verb, sample, progress=False)))

    def baseline(side: int) -> tuple[float, str]:
        with jax.enable_x64(True):
            seconds = sum(timed(peers.plain_recipe(model, part))[1] for part in batches(model, side))
        return seconds, jax.default_backend()

    with jax.enable_x64(True):
        compiling = timed(peers.plain_recipe, model, sample)[1]
    compare(f"sweep, {model.name}", timers | {BASELINE: (baseline, compiling)}, sides, limit)


def labels(side: int, without: list[str]) -> None:
    """Print how many decided cells differ between each back end and llvm, and how many each leaves undecided."""
    others = {name: options for name, options in back_ends(without).items() if options.get("backend", "llvm") != "llvm"}
    heading(f"{side} × {side}", "Back end", "Labels that differ", "Undecided", "Undecided under llvm")
    for model in map(eco.load_model, PAPERS):
        expected = eco.sweep(model, default_plane(model, side), backend="llvm", progress=False)
        for name, options in others.items():
            found = eco.sweep(model, default_plane(model, side), progress=False, **options)
            differs = (found.kind != expected.kind) | (found.survives != expected.survives).any("state")
            counts = [differs & (found.kind > 0) & (expected.kind > 0), found.kind == 0, expected.kind == 0]
            row(model.name, name, *(int(each.sum()) for each in counts))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["simulate", "sweep", "labels"])
    parser.add_argument("--model", default="alwan2026", choices=PAPERS)
    parser.add_argument("--sides", type=int, nargs="+", default=[64, 512, 2048])
    parser.add_argument("--limit", type=float, default=120)
    parser.add_argument("--without", nargs="+", default=[], choices=["cuda", "diffrax"])
    options = parser.parse_args()
    # Both caches are off, so that compile times are real.
    os.environ["ECOEXPLORE_CACHE"] = "off"
    os.environ["CUDA_CACHE_DISABLE"] = "1"
    print(f"JAX {jax.__version__}", *(f"{name}: {about}" for name, about in about_devices()), sep="\n")
    if "simulate" in options.parts:
        simulations(eco.load_model(options.model), options.sides, options.limit, options.without)
    if "sweep" in options.parts:
        sweeps(eco.load_model(options.model), options.sides, options.limit, options.without)
    if "labels" in options.parts:
        labels(options.sides[0], options.without)


if __name__ == "__main__":
    main()
