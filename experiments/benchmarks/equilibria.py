"""The time of `equilibria` against `sweep` on each paper's plane, and of branches and curves. All are warm.

python experiments/benchmarks/equilibria.py [--quick]
"""

import argparse
from collections.abc import Callable
from typing import Any

from timing import PAPERS, default_plane, heading, row, timed

import ecoexplore as eco


def seconds(verb: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    return timed(verb, *arguments, repeats=2, **options)[1]  # the first compiles


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    side = 24 if quick else 100
    columns = [f"`equilibria`, {side} x {side}", "`sweep`", "Equilibrium branches", "With cycles", "`boundaries`"]
    heading("Model", *(f"{column}, s" for column in columns))
    for name in PAPERS[-1:] if quick else PAPERS:
        model = eco.load_model(name)
        grid = default_plane(model, side)
        first = next(iter(model.plane.items()))
        times = [
            seconds(eco.equilibria, model, grid),
            seconds(eco.sweep, model, grid),
            seconds(eco.bifurcations, model, *first, cycles=False),
            seconds(eco.bifurcations, model, *first),
            seconds(eco.boundaries, model, model.plane),
        ]
        row(name, *(f"{spent:.2f}" for spent in times))


if __name__ == "__main__":
    main()
