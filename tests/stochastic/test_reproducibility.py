"""A path depends only on the seed, its own cell and its number."""

import functools

import jax
import numpy as np
import pytest
import xarray as xr
from jax.extend.random import threefry_2x32
from scipy import stats
from stochastic.noisy_models import LOGISTIC, assert_frequency

import ecoexplore as eco
from ecoexplore.stochastic.random_numbers import normal, threefry

TIMES = [0, 1, 10]
GRID = {"r": [0.5, 1.0, 4.0], "sigma": [0.2, 0.8]}


def test_the_generator_is_jaxs_threefry():
    key, counter = np.random.default_rng(0).integers(2**32, size=(2, 2, 1), dtype=np.uint32)
    np.testing.assert_array_equal(np.ravel(threefry(key, *counter)), threefry_2x32(key.ravel(), counter.ravel()))


def test_the_increments_are_normal_far_into_their_tails():
    with jax.enable_x64(True):
        draws = np.asarray(normal(np.array([1, 2], np.uint32), np.uint32(0), 10**6))
    assert stats.kstest(draws, "norm").pvalue > 1e-3
    assert_frequency([(draws > 3.5).mean(), (draws < -3.5).mean()], stats.norm.sf(3.5), 10**6)


def test_a_path_is_the_same_in_any_grid_and_among_any_number():
    many = eco.simulate(LOGISTIC, TIMES, GRID, paths=300, seed=7)
    assert len(np.unique(many.step)) > 1
    alone = eco.simulate(LOGISTIC, TIMES, paths=3, seed=7)
    np.testing.assert_array_equal(alone.y, many.y.sel(r=1, sigma=0.8)[:3])
    scattered = eco.simulate(LOGISTIC, TIMES, parameters={"r": [4, np.nextafter(1, 0)]}, seed=7)
    np.testing.assert_allclose(scattered.y, many.y.sel(r=[4, 1], sigma=0.8, path=[0]), rtol=1e-12)
    other = eco.simulate(LOGISTIC, TIMES, paths=3, seed=8)
    assert not np.isin(other.y[:, 1:], many.y).any()


def test_neighbouring_cells_and_paths_are_independent():
    logs = np.log(eco.simulate(LOGISTIC, [0, 1], {"r": [1.0, 1.000001]}, paths=4000).y[:, :, 1, 0].values)
    correlations = np.corrcoef([logs[0, 1:], logs[1, 1:], logs[0, :-1]])[0, 1:]
    assert (np.abs(correlations) < 4 / np.sqrt(4000)).all()


CALLS = {
    "simulate": functools.partial(eco.simulate, LOGISTIC, TIMES, GRID, paths=100),
    "transients": functools.partial(eco.transients, LOGISTIC, 10, GRID, paths=100),
    "extinction_risk": functools.partial(eco.extinction_risk, LOGISTIC, 10, GRID, below=0.3, paths=300),
    "stochastic_growth_rate": functools.partial(eco.stochastic_growth_rate, LOGISTIC, "n", 10, GRID, paths=30),
}


@pytest.mark.parametrize("verb", CALLS)
def test_chunks_and_workers_change_no_bit(verb, monkeypatch):
    expected = CALLS[verb](workers=1)
    xr.testing.assert_identical(CALLS[verb](workers=3), expected)
    monkeypatch.setattr("ecoexplore.execution.chunks.MAX_RUNS", 1)
    xr.testing.assert_identical(CALLS[verb](workers=2), expected)


@pytest.mark.exhaustive
@pytest.mark.parametrize("verb", CALLS)
def test_a_store_resumes_after_a_time_limit_and_refuses_another_seed(verb, tmp_path, monkeypatch):
    monkeypatch.setattr("ecoexplore.execution.run_grid.FEWEST_RUNS", 4)
    with pytest.warns(UserWarning, match="6 of 6 cells were not run"):
        assert (CALLS[verb](store=tmp_path, time_limit=1e-9).status == eco.Status.not_run).all()
    xr.testing.assert_identical(CALLS[verb](store=tmp_path).load(), CALLS[verb]())
    with pytest.raises(eco.InputValueError, match="seed"):
        CALLS[verb](store=tmp_path, seed=1)


@pytest.mark.gpu
def test_a_gpu_gives_the_paths_of_the_cpu():
    if jax.default_backend() != "gpu":
        pytest.skip("needs JAX's plug-in for the GPU")
    for verb, call in CALLS.items():
        on_gpu, on_cpu = (call(devices=devices).drop_vars("step_error") for devices in ("gpu", "cpu"))
        xr.testing.assert_allclose(on_gpu, on_cpu, rtol=1e-8, atol=1e-9 if verb == "stochastic_growth_rate" else 0)
