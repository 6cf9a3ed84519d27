"""The command `ecoexplore report` under this checkout and under another, in processes that take turns.

    python experiments/benchmarks/report.py ../older-clone [--model sahi2024] [--rounds 3]

Each command starts with an empty kernel cache. Both packages are compiled to bytecode first, as pip would do. A time is
the median over the rounds, and processor time includes that of child processes. The findings in the two summaries are
compared too.
"""

import argparse
import compileall
import os
import re
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from timing import heading, row, timed


class Measurement(NamedTuple):
    wall_time: float
    processor_time: float
    page: str


def processor_time_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(checkout: Path, model: str) -> Measurement:
    command = [sys.executable, "-m", "ecoexplore", "report", model]
    before = processor_time_of_children()
    # `python -m` looks in the working directory first, so that must hold no checkout.
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(checkout), "ECOEXPLORE_CACHE": str(Path(folder, "kernels"))}
        _, wall_time = timed(subprocess.run, command, env=environment, cwd=folder, check=True, capture_output=True)
        page = Path(folder, "report.html").read_text("utf-8")
    return Measurement(wall_time, processor_time_of_children() - before, page)


def findings(page: str) -> list[str]:
    """Return the sentences of the page's summary, as plain text."""
    return [re.sub("<.*?>", "", item) for item in re.findall("<li>(.*?)&nbsp;<a", page, re.DOTALL)]


def compare(other: Path, model: str, rounds: int) -> None:
    checkouts = (Path(__file__).resolve().parents[2], other.resolve())
    for checkout in checkouts:
        compileall.compile_dir(checkout / "ecoexplore", quiet=1)
    mine, theirs = zip(*([measure(checkout, model) for checkout in checkouts] for _ in range(rounds)))
    heading(model, "This checkout", "The other", "The other over this")
    quantities = {
        "Wall time, s": lambda run: run.wall_time,
        "Processor time, s": lambda run: run.processor_time,
        "Page, MB": lambda run: len(run.page.encode()) / 1e6,
        "Figures": lambda run: run.page.count("<img "),
    }
    for name, quantity in quantities.items():
        values = [statistics.median(map(quantity, runs)) for runs in (mine, theirs)]
        row(name, *(f"{value:.3g}" for value in values), f"{values[1] / values[0]:.2f}")
    for where, first, second in (("here", mine, theirs), ("in the other", theirs, mine)):
        for finding in findings(first[0].page):
            if finding not in findings(second[0].page):
                print(f"\nOnly {where}: {finding}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path)
    parser.add_argument("--model", default="sahi2024", help="a built-in name, or the absolute path of a model's file")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if not (options.other / "ecoexplore").is_dir():
        parser.error(f"{options.other} is no checkout of ecoexplore.")
    compare(options.other, options.model, options.rounds)


if __name__ == "__main__":
    main()
