"""What the benchmarks share: the five papers' models, a stopwatch, and tables in Markdown."""

import resource
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import ecoexplore as eco

PAPERS = ("alwan2024", "sahi2024", "mohammed2024", "sahi2025", "alwan2026")


def default_plane(model: eco.Model, side: int) -> dict[str, np.ndarray]:
    return {name: span.values(side) for name, span in model.plane.items()}


def timed(work: Callable[..., Any], *arguments: Any, repeats: int = 1, **options: Any) -> tuple[Any, float]:
    """The result, and the least wall time of that many calls."""
    best = np.inf
    for _ in range(repeats):
        began = time.perf_counter()
        result = work(*arguments, **options)
        best = min(best, time.perf_counter() - began)
    return result, best


def peak_memory() -> float:
    """Of this process so far, in MiB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))
