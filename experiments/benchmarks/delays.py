"""A labelled 64 × 64 map of two species with one delay, beside a loop over jitcdde. Each side has one core.

    python experiments/benchmarks/delays.py [--every 3]

The loop integrates each cell to a fixed time, and labels it by the range of its last fifth. It is timed on every third
cell along each axis. Its tolerance is the one at which a period has five digits, as ours has. The table gives several
end times, since a short one mislabels the cells that settle slowly.
"""

import argparse
import contextlib
import itertools
import os
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import symengine
from jitcdde import jitcdde, t, y
from timing import heading, row, timed

import ecoexplore as eco

SIDE = 64
START = (0.5, 0.5)
END_TIMES = (1000, 3000, 10_000)
RTOL = 1e-7
# With its default of 1, jitcdde returns NaN in some cells with a shorter delay.
FIRST_STEP = 0.01
SAMPLES = 200
# The loop takes a smaller relative range for an equilibrium, and a smaller size for extinction.
SMALLEST_RANGE = 1e-3
SMALLEST_SIZE = 1e-6


def gestation(x: Any, z: Any, x_past: Any, z_past: Any, capacity: Any) -> list[Any]:
    """Rosenzweig and MacArthur's model, in which prey turns into predators after a delay."""
    return [x * (1 - x / capacity) - x * z / (1 + 0.5 * x), 0.8 * x_past * z_past / (1 + 0.5 * x_past) - 0.4 * z]


def delayed_crowding(x: Any, z: Any, x_past: Any, z_past: Any, growth: Any) -> list[Any]:
    """May's model, in which the prey's own density acts after a delay."""
    return [x * (growth - x_past - z), z * (x - 0.4 - 0.2 * z)]


# Each case is a model, the range of its parameter, and the range of the delay.
CASES = {
    "Gestation delay": (gestation, (0.3, 5.0), (0.05, 4.0)),
    "Delayed crowding": (delayed_crowding, (0.2, 1.5), (0.05, 2.5)),
}


def as_model(rates: Callable[..., list[Any]]) -> eco.Model:
    return eco.Model(
        lambda t, y, p, past: rates(*y, *past[0], p["first"]),
        states=["prey", "predator"],
        parameters={"first": 1.0, "tau": 1.0},
        initial=START,
        delays=["tau"],
    )


def compiled_peer(rates: Callable[..., list[Any]], longest_delay: float) -> jitcdde:
    first, tau = symengine.symbols("first tau")
    formulas = rates(y(0), y(1), y(0, t - tau), y(1, t - tau), first)
    peer = jitcdde(formulas, control_pars=[first, tau], max_delay=longest_delay, verbose=False)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # Its build reads any pyproject.toml.
        peer.compile_C()
    return peer


def peer_labels(peer: jitcdde, cells: list[tuple[float, float]], end: float) -> np.ndarray:
    """Return the kind and the two survivors of each cell."""
    labels = []
    times = np.linspace(0.8 * end, end, SAMPLES)
    for cell in cells:
        peer.purge_past()
        peer.constant_past(START)
        peer.set_parameters(*cell)
        peer.set_integration_parameters(rtol=RTOL, atol=1e-20, first_step=FIRST_STEP)
        peer.adjust_diff()
        tail = np.array([peer.integrate(time) for time in times])
        survives = tail.max(axis=0) > SMALLEST_SIZE
        oscillates = (survives & (np.ptp(tail, axis=0) > SMALLEST_RANGE * tail.max(axis=0))).any()
        labels.append([eco.Kind.cycle if oscillates else eco.Kind.equilibrium, *survives])
    return np.array(labels)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--every", type=int, default=3)
    every = parser.parse_args().every
    os.environ["ECOEXPLORE_CACHE"] = "off"
    warnings.filterwarnings("ignore", "The target time is smaller")
    heading(
        "Model", "ms a cell", "Undecided", "Compile, s", "Loop's end", "Its ms", "Other labels", "Its compile", "Ratio"
    )
    for name, (rates, *ranges) in CASES.items():
        grid = {axis: np.linspace(*span, SIDE) for axis, span in zip(("first", "tau"), ranges)}
        model = as_model(rates)
        _, cold = timed(eco.sweep, model, grid, workers=1, devices="cpu", progress=False)
        found, seconds = timed(eco.sweep, model, grid, workers=1, devices="cpu", progress=False, repeats=2)
        ours = 1e3 * seconds / SIDE**2
        undecided = int((found.kind == eco.Kind.undecided).sum())
        peer, its_compiling = timed(compiled_peer, rates, ranges[1][1])
        thinned = found.isel(first=slice(None, None, every), tau=slice(None, None, every))
        cells = list(itertools.product(thinned["first"].values, thinned["tau"].values))
        expected = np.column_stack([thinned.kind.values.ravel(), thinned.survives.values.reshape(-1, 2)])
        for end in END_TIMES:
            labels, its_seconds = timed(peer_labels, peer, cells, end)
            its = 1e3 * its_seconds / len(cells)
            wrong = (labels != expected).any(axis=1)[expected[:, 0] != eco.Kind.undecided].mean()
            of_ours = (f"{ours:.2f}", undecided, f"{cold - seconds:.0f}")
            row(name, *of_ours, f"{end:,}", f"{its:.1f}", f"{wrong:.1%}", f"{its_compiling:.1f}", f"{its / ours:.1f}")


if __name__ == "__main__":
    main()
