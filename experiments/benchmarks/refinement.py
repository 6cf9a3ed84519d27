"""Refinement beside the full sweep at 512 x 512: the cells computed, the agreement and the time.

python experiments/benchmarks/refinement.py [--quick]
"""

import argparse

from timing import default_plane, heading, row, timed

import ecoexplore as eco


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    side = 96 if quick else 512
    heading("Model", "Computed", "Agree", "Full, s", "Refined, s", "The same cells in one call, s")
    for name in ("rosenzweig_macarthur", "sahi2024")[: 1 if quick else 2]:
        model = eco.load_model(name)
        grid = default_plane(model, side)
        refined, refined_time = timed(eco.sweep, model, grid, refine=True, progress=False, repeats=2)
        cells = {axis: grid[axis][at] for axis, at in zip(grid, refined.computed.values.nonzero())}
        _, cells_time = timed(eco.classify, model, cells, progress=False)
        full, full_time = timed(eco.sweep, model, grid, progress=False)
        agree = (refined.kind == full.kind) & ((refined.survives == full.survives).all("state") | (full.kind == 0))
        shares = f"{float(refined.computed.mean()):.2%}", f"{float(agree.mean()):.4%}"
        row(name, *shares, *(f"{spent:.2f}" for spent in (full_time, refined_time, cells_time)))


if __name__ == "__main__":
    main()
