"""The runner by itself, with jobs whose results are known and that integrate nothing."""

import contextlib
import itertools

import numpy as np
import pytest
import xarray as xr
from sweeps.systems import COMPETITION

import ecoexplore as eco
from ecoexplore.engine.process.placement import worker_placements
from ecoexplore.engine.process.workers import usable_cores
from ecoexplore.execution import chunks, run_grid
from ecoexplore.execution.executors import ThreadExecutor
from ecoexplore.execution.run_options import checked_run_options
from ecoexplore.execution.tiles import tile_shape, tiles_of
from ecoexplore.model.interface import equations_of
from ecoexplore.results.grids import grid_plan

PLAN = grid_plan(COMPETITION, {"a": [1, 2, 3, 4, 5], "b": [10, 20, 30]})


def products(runs, workers):
    """Return a * b in each of `a` slots, and `b` again under the name of its own axis."""
    a = runs.values["a"]
    b = runs.values["b"]
    workers.advance(1)
    slots = np.where(np.arange(a.max()) < a[:, None], (a * b)[:, None], np.nan)
    return {"product": xr.Variable(("run", "attractor"), slots), "b": xr.Variable("run", b)}


@pytest.mark.parametrize(("stored", "workers"), list(itertools.product([False, True], [1, 3])))
def test_slots_grow_and_the_bar_counts_each_cell_once_on_every_path(stored, workers, tmp_path, monkeypatch):
    reports = []
    monkeypatch.setattr(run_grid, "progress_bar", lambda *given: contextlib.nullcontext(reports.append))
    monkeypatch.setattr(run_grid, "FEWEST_RUNS", 9)
    monkeypatch.setattr(chunks, "MAX_RUNS", 2)
    options = checked_run_options(COMPETITION, tmp_path if stored else None, None, None, workers, None)
    ds = run_grid.run_grid(PLAN, run_grid.GridJob("products", {}, products, 48, attrs={"unit": "m"}), options).load()
    assert ds["product"].dims == ("a", "b_", "attractor") and ds.attrs["unit"] == "m"
    np.testing.assert_array_equal(ds["product"].sum("attractor"), ds.a**2 * ds.b_)
    np.testing.assert_array_equal(ds["b"], [[10, 20, 30]] * 5)
    assert sum(reports) == 15 and reports.count(1) >= 8


@pytest.mark.parametrize(("count", "workers"), [(1, 4), (100, 2), (20_000, 2), (70_001, 3)])
def test_chunks_hold_every_run_once_and_are_nearly_equal(count, workers):
    found = list(chunks.chunks(equations_of(COMPETITION), count, worker_placements("cpu", workers)))
    np.testing.assert_array_equal(np.sort(np.concatenate(found)), np.arange(count))
    sizes = [len(chunk) for chunk in found]
    assert max(sizes) <= min(min(sizes) + 1, chunks.MAX_RUNS)


@pytest.mark.parametrize("count", [4096, 2**18, 2**20])
def test_many_cores_share_a_few_chunks_in_no_more_memory(count):
    executor = ThreadExecutor(worker_placements("cpu", 16))
    few, found = chunks.dealt_out(equations_of(COMPETITION), count, executor)
    np.testing.assert_array_equal(np.sort(np.concatenate(found)), np.arange(count))
    assert 2 <= few.size <= 4 and few.size * max(map(len, found)) <= 16 * chunks.MAX_RUNS
    assert min(few.map(lambda _: usable_cores(), found)) > 16 - few.size


def test_workers_that_share_a_large_chunk_give_the_bits_of_one():
    model = eco.load_model("rosenzweig_macarthur")
    grid = {"K": np.linspace(0.2, 3, 150), "m": np.linspace(0.2, 0.6, 131)}
    xr.testing.assert_equal(eco.sweep(model, grid, workers=16), eco.sweep(model, grid, workers=1))


@pytest.mark.parametrize(("shape", "cells"), [((7,), 3), ((30, 4), 25), ((5, 6, 7), 1), ((), 9)])
def test_tiles_cover_each_cell_once_within_their_size(shape, cells):
    covered = np.zeros(shape, int)
    for tile in tiles_of(shape, tile_shape(shape, cells)):
        assert covered[tile].size <= cells
        covered[tile] += 1
    assert (covered == 1).all()
