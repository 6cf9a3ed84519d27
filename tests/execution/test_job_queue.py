"""The manual's recipe for dask-jobqueue, with local jobs in the place of SLURM's."""

import asyncio
import re
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from sweeps.systems import COMPETITION

import ecoexplore as eco
from ecoexplore.execution import run_grid
from ecoexplore.execution.storage import journal

local = pytest.importorskip("dask_jobqueue.local")

GRID = {"a": np.linspace(0.45, 1.65, 24), "b": np.linspace(0.45, 1.65, 24)}
# Long enough for a job to start on a busy machine. A job that is never replaced fails the test after this.
START_SECONDS = 120


def recipe():
    page = (Path(__file__).parents[2] / "docs/large-sweeps.md").read_text("utf-8")
    (code,) = [block for block in re.findall(r"```py\n(.*?)```", page, re.DOTALL) if "SLURMCluster" in block]
    return re.sub(r"_jobs=\d+", "_jobs=1", code).replace("from dask_jobqueue import SLURMCluster", "")


def local_cluster(**options):
    scheduler = {"host": "127.0.0.1", "dashboard_address": None, "dashboard": False}
    options["worker_extra_args"] += ["--host", "127.0.0.1", "--no-dashboard"]
    return local.LocalCluster(**options, scheduler_options=scheduler)


@pytest.mark.exhaustive
def test_jobs_that_retire_during_a_sweep_are_replaced(tmp_path, monkeypatch):
    names = {"SLURMCluster": local_cluster, "eco": eco, "model": COMPETITION, "grid": GRID}
    commit = journal.Journal.commit
    generations = []

    def end_of_lifetime(dask_worker):
        dask_worker.loop.add_callback(dask_worker.close_gracefully)  # what `--lifetime` calls when the time is up

    def commit_and_retire_the_workers(self, step, files):
        commit(self, step, files)
        if not generations:
            client = names["client"]
            generations.append(set(client.nthreads()))
            client.run(end_of_lifetime)
            generations.append(client.sync(replacements, client, generations[0], callback_timeout=START_SECONDS))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run_grid, "FEWEST_RUNS", 64)
    monkeypatch.setattr(journal.Journal, "commit", commit_and_retire_the_workers)
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "100ms"}):
        exec(recipe(), names)
    assert generations[0] and generations[1] and generations[0].isdisjoint(generations[1])
    xr.testing.assert_identical(xr.open_zarr("run.zarr").load(), eco.sweep(COMPETITION, GRID))


async def replacements(client, retired):
    """The workers, once there are some again and none of the retired is among them."""
    while not (workers := set(await client.scheduler.ncores())) or workers & retired:
        await asyncio.sleep(0.05)
    return workers
