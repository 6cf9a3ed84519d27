"""How the runs of a call are dealt out to workers."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ecoexplore.engine.kernels import ACCELERATOR_FACTOR
from ecoexplore.model.equations import Equations

# A chunk's last hard runs leave most lanes idle, so large chunks are cheaper; these bound its working memory.
MOST_RUNS, MOST_NUMBERS = 2**14, 2**22
FEWEST_RUNS = int(__import__("os").environ.get("FR",4096))


def chunks(equations: Equations, count: int, places: Sequence[Any], numbers_a_run: int = 0) -> Iterator[np.ndarray]:
    """Row numbers for each chunk. Chunks that run together interleave, so they get equal shares of the hard runs."""
    numbers = len(equations.states) ** 2 + equations.layout.size + numbers_a_run
    most = max(min(MOST_RUNS, MOST_NUMBERS // numbers), 1) * (1 if places[0].platform == "cpu" else ACCELERATOR_FACTOR)
    together = max(min(len(places), count // min(FEWEST_RUNS, most)), 1)
    edges = np.linspace(0, count, -(-count // (most * together)) + 1).astype(np.int64)
    for first, last in itertools.pairwise(edges):
        for offset in range(min(together, last - first)):
            yield np.arange(first + offset, last, together)
