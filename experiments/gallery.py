"""Remake the images of docs/gallery.md, docs/figures.md, the tutorial and the README.

    python experiments/gallery.py [NAME ...] [--keep FOLDER]

With no name it makes them all. `--keep` saves the large sweeps in a folder and reuses them.
"""

import argparse
import contextlib
import io
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

import ecoexplore as eco

IMAGES = Path(__file__).parent.parent / "docs" / "images"
DPI = 150

Drawings = Iterator[tuple[str, Any]]
Sweep = Callable[..., xr.Dataset]


def plane(model: eco.Model, count: int) -> dict[str, np.ndarray]:
    return {name: span.values(count) for name, span in model.plane.items()}


def sahi2024(sweep: Sweep) -> Drawings:
    model = eco.load_model("sahi2024")
    result = sweep(model, plane(model, 128))
    yield "sahi2024", eco.plot.regime_map(result)
    yield "prevalence", eco.plot.heatmap(result, "average", state="prevalence")


def hastings_powell(sweep: Sweep) -> Drawings:
    model = eco.load_model("hastings_powell")
    result = sweep(model, plane(model, 400))
    print(f"undecided: {float((result.kind == eco.Kind.undecided).mean()):.2%}")
    yield "hastings-powell", eco.plot.regime_map(result, by="period", state="z", smooth=False)
    yield "lyapunov", eco.plot.heatmap(result, "lyapunov")


def orbits(_: Sweep) -> Drawings:
    model = eco.load_model("hastings_powell")
    yield "orbit-diagram", eco.plot.orbit_diagram(eco.peaks(model, {"b1": np.linspace(2.2, 3.2, 200)}), state="z")
    yield "teacup", eco.plot.phase_portrait(eco.simulate(model.with_parameters(b1=3), np.linspace(0, 3000, 20_000)))


def seasonal_seir(sweep: Sweep) -> Drawings:
    """Measles with a yearly cycle of transmission. Time is in years."""
    model = eco.from_equations(
        """
        S' = mu * (1 - S) - R0 * gamma * (1 + b * cos(2 * pi * t)) * S * I
        E' = R0 * gamma * (1 + b * cos(2 * pi * t)) * S * I - (sigma + mu) * E
        I' = sigma * E - (gamma + mu) * I
        """,
        parameters={"R0": 17.0, "b": 0.1, "mu": 0.02, "sigma": 365 / 8, "gamma": 365 / 5},
        initial={"S": 0.06, "E": 1e-3, "I": 1e-3},
        period=1.0,
        name="seasonal SEIR",
        descriptions={"R0": "basic reproduction number", "b": "strength of the seasons"},
    )
    result = sweep(model, {"b": np.arange(60) / 340, "R0": np.linspace(4, 24, 120)})
    print(f"undecided: {float((result.kind == eco.Kind.undecided).mean()):.2%}")
    yield "seasonal-seir", eco.plot.regime_map(result, by="period", smooth=False)


def rosenzweig_macarthur(_: Sweep) -> Drawings:
    model = eco.load_model("rosenzweig_macarthur")
    runs = eco.simulate(model, np.linspace(0, 80, 1500), initial=[[0.55, 0.4], [3.0, 0.4]])
    yield "time-series", eco.plot.time_series(runs.isel(run=0))
    yield "phase-portrait", eco.plot.phase_portrait(runs, model=model, equilibria=eco.equilibria(model))
    yield "branches", eco.plot.bifurcation_diagram(eco.bifurcations(model, "K", (0.1, 4)))


def bazykin(sweep: Sweep) -> Drawings:
    """Bazykin's model: Rosenzweig and MacArthur's, with competition among the predators."""
    model = eco.from_equations(
        """
        x' = x - x * y / (1 + alpha * x) - epsilon * x^2
        y' = -y + x * y / (1 + alpha * x) - delta * y^2
        """,
        parameters={"alpha": 0.3, "delta": 0.2, "epsilon": 0.01},
        initial={"x": 3.0, "y": 1.0},
        name="Bazykin",
        descriptions={"x": "prey", "y": "predators", "alpha": "handling time", "delta": "predator competition"},
        plane={"alpha": (0.02, 0.6), "delta": (0.01, 0.6)},
    )
    result = sweep(model, plane(model, 65), starts=8, refine=True)
    yield "bazykin", eco.plot.regime_map(result, boundaries=eco.boundaries(model, model.plane))
    line = eco.sweep(model.with_parameters(alpha=0.3), {"delta": np.linspace(0.15, 0.55, 100)}, starts=32)
    yield "hysteresis", eco.plot.bifurcation_diagram(line, state="x")
    yield "basin-fractions", eco.plot.basin_fractions(line)
    starts = {"x": np.linspace(0.5, 80, 80), "y": np.linspace(0.05, 10.5, 80)}
    yield "basins", eco.plot.basin_map(eco.basins(model.with_parameters(alpha=0.357, delta=0.2), starts))


ALLEE = eco.from_equations(
    """
    u' = u * (1 - u) * (u - beta) - u * v / (alpha + u)
    v' = u * v / (alpha + u) - d * v
    """,
    parameters={"beta": 0.2, "d": 0.5, "alpha": 0.5},
    initial={"u": 0.8, "v": 0.05},
    name="Allee",
    descriptions={"beta": "Allee threshold", "d": "predator mortality"},
)
ALLEE_NAMES = {
    "equilibrium: u | extinction": "prey alone",
    "equilibrium: u, v | extinction": "steady coexistence",
    "cycle: u, v | extinction": "cycles",
    "extinction": "collapse",
}


def allee_study(sweep: Sweep) -> tuple[xr.Dataset, list[xr.Dataset]]:
    """A predator and a prey with a strong Allee effect, after Wang, Shi and Wei (2013), EJDE no. 164."""
    grid = {"beta": np.geomspace(0.002, 0.6, 96), "d": np.linspace(0.15, 0.9, 96), "alpha": np.array([0.25, 0.5, 1.0])}
    plane = {"beta": (0.0019, 0.63, "log"), "d": (0.14, 0.91)}
    curves = [eco.boundaries(ALLEE.with_parameters(alpha=alpha), plane) for alpha in grid["alpha"]]
    return sweep(ALLEE, grid, starts=8), curves


def allee(sweep: Sweep) -> Drawings:
    result, curves = allee_study(sweep)
    panels = eco.plot.regime_map(
        result, col="alpha", width="174mm", boundaries=curves, unstable=False, labels="numbers"
    )
    yield "allee-panels", panels[0]
    one = result.sel(alpha=0.5)
    options: dict[str, Any] = {"width": "84mm", "boundaries": curves, "unstable": False}
    yield "allee-column", eco.plot.regime_map(one, names=ALLEE_NAMES, labels="names", legend=False, **options)
    yield "allee-greyscale", eco.plot.regime_map(one, style="greyscale", labels="numbers", **options)


def noise(_: Sweep) -> Drawings:
    namespace: dict[str, Any] = {}
    exec(re.findall(r"```python\n(.*?)```", (IMAGES.parent / "noise.md").read_text("utf-8"), re.DOTALL)[0], namespace)
    model = namespace["model"]
    yield "quantile-bands", eco.plot.quantile_bands(namespace["runs"])
    grid = {"K": np.linspace(0.5, 6, 45), "m": np.linspace(0.2, 0.8, 41)}
    risk = eco.extinction_risk(model, 100, grid, below=1e-3, paths=200)
    curves = eco.boundaries(model.without_noise(), {"K": (0.5, 6), "m": (0.2, 0.8)}, cycles=False)
    yield "risk-map", eco.plot.risk_map(risk, state="predator", boundaries=curves)


def front_page(sweep: Sweep) -> Drawings:
    """Two maps in one figure of our own."""
    result, curves = allee_study(sweep)
    chain = eco.load_model("hastings_powell")
    figure = Figure(figsize=(10.5, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 1.1))
    options: dict[str, Any] = {"names": ALLEE_NAMES, "labels": "names", "boundaries": curves, "unstable": False}
    eco.plot.regime_map(sweep(chain, plane(chain, 400)), by="period", state="z", smooth=False, ax=right)
    eco.plot.regime_map(result.sel(alpha=0.5), legend=False, ax=left, **options)
    handles, labels = left.get_legend_handles_labels()
    left.legend(
        handles[len(ALLEE_NAMES) :], labels[len(ALLEE_NAMES) :], loc="lower left", frameon=False, fontsize="small"
    )
    left.set_title("Predation with an Allee effect")
    right.set_title("The Hastings–Powell food chain")
    yield "front-page", left


def tutorial(_: Sweep) -> Drawings:
    """The figure that the tutorial's own examples end with."""
    page = (IMAGES.parent / "tutorial.md").read_text(encoding="utf-8")
    namespace: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in re.findall(r"^```python\n(?!>>>)(.*?)^```$", page, re.DOTALL | re.MULTILINE):
            exec(block, namespace)
    yield "tutorial", namespace["left"]


STUDIES = (
    tutorial,
    sahi2024,
    hastings_powell,
    orbits,
    seasonal_seir,
    rosenzweig_macarthur,
    bazykin,
    allee,
    noise,
    front_page,
)


def write(name: str, ax: Any) -> None:
    """A palette of 256 colours makes the file a third of the size."""
    ax.figure.savefig(buffer := io.BytesIO(), dpi=DPI)
    Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
        IMAGES / f"{name}.png", optimize=True
    )
    print(f"Wrote {name}.png")


def main() -> None:
    studies = {study.__name__: study for study in STUDIES}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(studies))
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    given = parser.parse_args()
    if unknown := set(given.names) - set(studies):
        parser.error(f"no such study: {', '.join(unknown)}")
    matplotlib.use("Agg")
    matplotlib.rcParams["figure.max_open_warning"] = 0

    def sweep(model: eco.Model, grid: dict[str, np.ndarray], **options: Any) -> xr.Dataset:
        return eco.sweep(model, grid, store=given.keep and given.keep / f"{model.name}.zarr", **options)

    for name in given.names or studies:
        for image, ax in studies[name](sweep):
            write(image, ax)


if __name__ == "__main__":
    main()
