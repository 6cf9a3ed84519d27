"""`extinction_risk` against the closed forms of first passage."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from stochastic.noisy_models import BRANCHING, GEOMETRIC, LOGISTIC, assert_frequency, passage_probability

import ecoexplore as eco


def test_geometric_brownian_motion_has_the_inverse_gaussian_time_of_passage():
    # With only the ends of these steps, the probability would be too low by 0.05, which is 30 standard errors.
    ds = eco.extinction_risk(GEOMETRIC, 10, below=0.3, paths=100_000)
    assert ds.step == 0.1 and ds.status == eco.Status.ok and ds.attrs["backend"] == "diffrax"
    assert ds.cumulative_probability[0] == 0 and ds.cumulative_probability[-1] == ds.probability
    assert_frequency(ds.cumulative_probability[1:], passage_probability(GEOMETRIC, 0.3, ds.time.values[1:]), 100_000)
    total = passage_probability(GEOMETRIC, 0.3, 10)
    mean_time = 10 - quad(lambda t: passage_probability(GEOMETRIC, 0.3, t), 0, 10)[0] / total
    assert ds.mean_time.item() == pytest.approx(mean_time, abs=0.04)


def test_the_intervals_cover_95_times_in_100():
    # Each start is another cell, with paths of its own, and so an independent trial.
    starts = np.linspace(0.8, 3, 600)
    ds = eco.extinction_risk(GEOMETRIC, 10, {"n": starts}, below=0.3, paths=200).squeeze()
    exact = passage_probability(GEOMETRIC, 0.3 / starts, 10)
    assert_frequency(((ds.probability_low <= exact) & (exact <= ds.probability_high)).mean(), 0.95, len(starts))


def test_without_noise_the_time_is_that_of_the_decay():
    ds = eco.extinction_risk(GEOMETRIC.with_parameters(r=-1, sigma=0), 5, {"n": [0, 0.1, 1, 100]}, below=0.1, paths=3)
    np.testing.assert_array_equal(ds.probability.squeeze(), [1, 1, 1, 0])
    np.testing.assert_allclose(ds.mean_time.squeeze(), [0, 0, np.log(10), np.nan], atol=ds.step.max() / 2)


def test_multiplicative_noise_never_reaches_zero():
    assert eco.extinction_risk(GEOMETRIC.with_parameters(r=-100), 10, below=0, paths=10).probability == 0


def test_a_branching_diffusion_dies_out_with_fellers_probability():
    r = np.array([-0.5, 0.2, 1.0])
    ds = eco.extinction_risk(BRANCHING, 5, {"r": r}, below=0, paths=8000)
    assert_frequency(ds.probability, np.exp(r / np.expm1(-5 * r)), 8000, bias=0.005)
    assert not ds.held_at_zero.any()


@pytest.mark.exhaustive
def test_immigration_keeps_a_state_from_a_low_threshold_as_long_as_the_backward_equation_says():
    # The stationary density is x exp(-2x), and the noise's variance is x.
    exact = quad(lambda x: np.exp(2 * x) / x**2 * (x + 0.5) * np.exp(-2 * x), 0.05, 1)[0]
    ds = eco.extinction_risk(BRANCHING.with_parameters(r=-1, inflow=1, variance=1), 200, below=0.05, paths=10_000)
    assert ds.mean_time.item() == pytest.approx(exact, rel=0.06)


def test_a_start_next_to_zero_does_not_spend_the_budget():
    ds = eco.extinction_risk(BRANCHING.with_initial(n=1e-6), 5, below=0, paths=500)
    assert ds.probability == 1 and ds.step > 1e-4


@pytest.mark.exhaustive
def test_the_noisy_logistic_falls_to_a_level_at_the_rate_of_its_mean_first_passage_time():
    # From 1, the mean time is the integral of 2 / (σ² x² π(x)) times the stationary mass above x, from the level to 1.
    def density(x):
        return x ** (2 / 0.64 - 2) * np.exp(-2 * x / 0.64)

    exact = quad(lambda x: 2 * quad(density, x, np.inf)[0] / (0.64 * x**2 * density(x)), 0.2, 1)[0]
    ds = eco.extinction_risk(LOGISTIC, 200, below=0.2, paths=40_000)
    assert ds.probability == 1
    assert ds.mean_time.item() == pytest.approx(exact, rel=4 / np.sqrt(40_000))


@pytest.mark.exhaustive
def test_each_state_has_its_own_threshold_under_correlated_noise():
    def noise(t, y, p):
        return y[:, None] * jnp.array([[0.3, 0.4], [0.5, 0.0], [0.1, 0.1]])

    model = eco.Model(lambda t, y, p: 0.05 * y, states=["a", "b", "c"], parameters={}, initial=[1, 1, 1], noise=noise)
    ds = eco.extinction_risk(model, 10, below={"a": 0.3, "b": 0.6}, paths=20_000)
    assert_frequency(ds.probability[:2], passage_probability(GEOMETRIC, np.array([0.3, 0.6]), 10), 20_000)
    assert ds[["probability", "probability_low", "mean_time"]].sel(state="c").isnull().to_dataarray().all()


@pytest.mark.exhaustive
def test_a_double_well_is_left_in_kramers_time_although_the_first_step_that_is_tried_blows_up():
    def density(x):
        return np.exp((x**2 / 2 - x**4 / 4) * 2 / 0.25)

    exact = quad(lambda x: 2 * quad(density, x, 5)[0] / (0.25 * density(x)), -0.5, 1)[0]
    well = eco.Model(
        lambda t, y, p: y - y**3, states=["x"], parameters={}, initial=[1], domain="real", noise=lambda t, y, p: [0.5]
    )
    ds = eco.extinction_risk(well, 600, below=-0.5, paths=10_000)
    assert ds.mean_time.item() == pytest.approx(exact, rel=4 / np.sqrt(10_000))


def test_the_memory_does_not_grow_with_the_paths():
    def peak(paths):
        tracemalloc.start()
        eco.extinction_risk(GEOMETRIC, 1, below=0.99, paths=paths, workers=1)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)
    assert peak(100_000) < peak(2000) + 100_000, "not even a byte is kept for each path"
