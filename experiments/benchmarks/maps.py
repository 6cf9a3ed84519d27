"""A labelled map of a discrete model, beside a Numba loop of 2,000 iterations a cell on the same cores.

    python experiments/benchmarks/maps.py [--side 512]

The loop keeps only the extremes of its last 200 iterates, and labels nothing.
"""

import argparse
import os
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numba
import numpy as np
from timing import default_plane, heading, row, timed

import ecoexplore as eco

ITERATIONS = 2000
KEPT = 200


def beddington(xp: Any) -> Callable[..., tuple[Any, Any]]:
    def step(host: Any, parasitoid: Any, r: Any, a: Any) -> tuple[Any, Any]:
        escapes = xp.exp(-a * parasitoid)
        return host * xp.exp(r * (1 - host)) * escapes, host * (1 - escapes)

    return step


def competition(xp: Any) -> Callable[..., tuple[Any, Any]]:
    def step(x: Any, y: Any, r: Any, a: Any) -> tuple[Any, Any]:
        return x * xp.exp(r * (1 - x - a * y)), y * xp.exp(r * (1 - y - 0.5 * x))

    return step


def henon(xp: Any) -> Callable[..., tuple[Any, Any]]:
    def step(x: Any, y: Any, a: Any, b: Any) -> tuple[Any, Any]:
        return 1 - a * x * x + y, b * x

    return step


# Each case is a map, its domain, and the ranges of its two parameters.
CASES = {
    "Two Ricker competitors": (competition, "positive", (0.1, 3.0), (0.0, 1.5)),
    "Host and parasitoid": (beddington, "positive", (0.1, 3.0), (0.5, 6.0)),
    "Hénon": (henon, "real", (0.0, 1.5), (-0.4, 0.4)),
}
START = (0.5, 0.2)


def numba_loop(step: Callable[..., tuple[float, float]]) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    compiled = numba.njit(step)

    @numba.njit(parallel=True)
    def extremes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        found = np.empty((len(first), len(second), 2))
        for column in numba.prange(len(second)):
            for line in range(len(first)):
                x, y = START
                low = np.inf
                high = -np.inf
                for count in range(ITERATIONS):
                    x, y = compiled(x, y, first[line], second[column])
                    if count >= ITERATIONS - KEPT:
                        low = min(low, x)
                        high = max(high, x)
                found[line, column] = (low, high)
        return found

    return extremes


def as_model(step: Callable[..., Any], domain: str, *ranges: tuple[float, float]) -> eco.Model:
    return eco.Model(
        lambda t, y, p: step(y[0], y[1], p["first"], p["second"]),
        states=["x", "y"],
        parameters={"first": 1.0, "second": 0.3},
        initial=START,
        domain=domain,
        discrete=True,
        plane=dict(zip(("first", "second"), ranges)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--side", type=int, default=512)
    side = parser.parse_args().side
    os.environ["ECOEXPLORE_CACHE"] = "off"
    heading("Map", "Aperiodic", "Undecided", "µs a cell", "Numba's", "Times as fast", "Compile, s", "Numba's")
    for name, (family, domain, *ranges) in CASES.items():
        model = as_model(family(jnp), domain, *ranges)
        loop = numba_loop(family(np))
        small = default_plane(model, 48)
        compiling = (
            timed(eco.sweep, model, small, progress=False)[1] - timed(eco.sweep, model, small, progress=False)[1]
        )
        its_compiling = timed(loop, *small.values())[1] - timed(loop, *small.values())[1]
        plane = default_plane(model, side)
        found, seconds = timed(eco.sweep, model, plane, progress=False, repeats=2)
        its_seconds = timed(loop, *plane.values(), repeats=2)[1]
        fractions = (found.kind.isin([eco.Kind.torus, eco.Kind.chaos]).mean().item(), (found.kind == 0).mean().item())
        each = (f"{1e6 * time / side**2:.1f}" for time in (seconds, its_seconds))
        ratio = f"{its_seconds / seconds:.2f}"
        row(name, *(f"{x:.1%}" for x in fractions), *each, ratio, f"{compiling:.1f}", f"{its_compiling:.1f}")


if __name__ == "__main__":
    main()
