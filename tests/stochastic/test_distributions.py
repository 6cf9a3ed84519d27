"""The paths of `simulate` and the measures of `transients`, against known distributions."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from stochastic.noisy_models import BRANCHING, GEOMETRIC, LOGISTIC, assert_frequency, passage_probability

import ecoexplore as eco

# A correct sample fails a test at this level once in a thousand seeds.
LEVEL = 1e-3


def last(model, until, paths, **options):
    return eco.simulate(model, [0, until], paths=paths, **options).y.isel(time=-1).squeeze().values


def test_the_noisy_logistic_settles_to_a_gamma_distribution():
    assert stats.kstest(last(LOGISTIC, 20, 20_000), stats.gamma(2 / 0.64 - 1, scale=0.32).cdf).pvalue > LEVEL


def test_past_its_threshold_the_logistic_declines_at_itos_rate_and_stays_positive():
    model = LOGISTIC.with_parameters(sigma=2)
    n = eco.simulate(model, [0, 100, 300, 1000], paths=200).y.squeeze()
    assert (n > 0).all()
    assert np.log(n[:, 2] / n[:, 1]).mean() / 200 == pytest.approx(1 - 2, abs=4 * 2 / np.sqrt(200 * 200))


def test_a_season_enters_the_lognormal_distribution_from_a_late_start():
    model = GEOMETRIC.with_parameters(season=3)
    runs = eco.simulate(model, [0.25, 0.25, 0.3, 2.75], paths=5000)
    mean = (0.05 - 0.125) * 2.5 - 3 / np.pi
    assert runs.y.dims == ("path", "time", "state") and (runs.y[:, :2] == 1).all()
    assert stats.kstest(np.log(runs.y[:, -1, 0]), stats.norm(mean, 0.5 * np.sqrt(2.5)).cdf).pvalue > LEVEL
    np.testing.assert_allclose(runs.observed, runs.y**2)


def test_a_season_cannot_hide_between_steps_of_whole_years():
    n = last(GEOMETRIC.with_parameters(r=0, season=1, sigma=0), 200, 1)
    assert n == pytest.approx(1, abs=1e-3)


def test_without_noise_a_path_is_the_deterministic_one_to_rtol():
    model = LOGISTIC.with_parameters(sigma=0).with_initial(n=0.01)
    exact = 1 / (1 + 99 * np.exp(-5.0))
    assert last(model, 5, 1) == pytest.approx(exact, rel=2e-4)
    assert last(model, 5, 1, rtol=1e-5) == pytest.approx(exact, rel=2e-7)
    assert eco.simulate(model, [0, 5], max_step=1e-3).step <= 1e-3


def test_the_extremes_between_steps_are_those_of_brownian_motion():
    ds = eco.transients(GEOMETRIC, 10, paths=20_000)
    n = ds.sel(quantity="n")
    assert_frequency((n.minimum < 0.3).mean(), passage_probability(GEOMETRIC, 0.3, 10), 20_000)
    assert_frequency((ds.minimum.sel(quantity="square") < 0.09).mean(), passage_probability(GEOMETRIC, 0.3, 10), 20_000)
    inverse = GEOMETRIC.with_parameters(r=0.25 - 0.05)
    assert_frequency((n.maximum > 2).mean(), passage_probability(inverse, 0.5, 10), 20_000)
    assert abs(n.integral.mean() - np.expm1(0.5) / 0.05) < 4 * n.integral.std() / np.sqrt(20_000)
    np.testing.assert_allclose(n.final[:50], last(GEOMETRIC, 10, 50), rtol=1e-9)


def test_the_time_of_the_maximum_follows_the_arcsine_law():
    times = eco.transients(GEOMETRIC.with_parameters(r=0.125), 10, paths=5000).time_of_maximum.sel(quantity="n")
    assert_frequency((times < 2.55).mean(), 2 / np.pi * np.arcsin(np.sqrt(0.255)), 5000)


def test_demographic_noise_with_immigration_settles_to_a_gamma_distribution():
    # The shape 2 inflow / variance is below 1, so the paths keep touching zero.
    n = last(BRANCHING.with_parameters(r=-1, inflow=0.75), 10, 5000)
    assert n.min() >= 0
    assert_frequency([(n < 0.2).mean(), (n < 2).mean()], stats.gamma(0.75).cdf([0.2, 2]), 5000, bias=0.005)


@pytest.mark.exhaustive
def test_additive_noise_is_reflected_at_zero_with_a_warning():
    with pytest.warns(RuntimeWarning, match="take n below zero.*domain='real'") as caught:
        runs = eco.simulate(BRANCHING.with_parameters(r=-1, variance=0, floor=2), [0, 10], paths=5000)
    assert caught[0].filename == __file__ and runs.held_at_zero.any()
    assert stats.kstest(runs.y[:, -1, 0], stats.halfnorm.cdf).pvalue > LEVEL


@pytest.mark.exhaustive
def test_a_real_state_drives_a_positive_one():
    # log(n) is the integral of an Ornstein–Uhlenbeck process from 0.
    model = eco.Model(
        lambda t, y, p: [y[1] * y[0], -y[1]],
        states=["n", "weather"],
        parameters={},
        initial=[1, 0],
        domain="real",
        noise=lambda t, y, p: [0, 1.0],
    )
    n, weather = last(model, 8, 10_000).T
    assert stats.kstest(weather, stats.norm(0, np.sqrt(0.5)).cdf).pvalue > LEVEL
    assert stats.kstest(np.log(n), stats.norm(0, np.sqrt(8 - 1.5 + 2 * np.exp(-8))).cdf).pvalue > LEVEL


@pytest.mark.exhaustive
@pytest.mark.parametrize("solver", [None, "Tsit5"])
def test_an_inflow_raises_a_state_from_zero_to_an_inverse_gamma_distribution(solver):
    model = eco.Model(lambda t, y, p: 1 - y, states=["n"], parameters={}, initial=[0], noise=lambda t, y, p: y)
    n = last(model, 15, 10_000, solver=solver)
    assert n.min() > 0
    assert stats.kstest(n, stats.invgamma(3, scale=2).cdf).pvalue > LEVEL


@pytest.mark.exhaustive
def test_a_short_introduction_founds_an_absent_population():
    def rates(t, y, p):
        return jnp.where((t > 5) & (t < 5.01), 1.0, 0.0) + y * (1 - y)

    model = eco.Model(rates, states=["n"], parameters={}, initial=[0], noise=lambda t, y, p: y / 100)
    n = eco.simulate(model, [0, 4, 20], max_step=0.002).y.squeeze()
    assert n[1] == 0 and n[2] == pytest.approx(1, abs=0.05)


@pytest.mark.exhaustive
def test_the_default_step_is_that_of_diffraxs_heun():
    np.testing.assert_allclose(last(LOGISTIC, 5, 20), last(LOGISTIC, 5, 20, solver="Heun"), rtol=1e-10)


@pytest.mark.exhaustive
def test_noise_in_transmission_keeps_the_total_and_gives_the_stationary_mean():
    def rates(t, y, p):
        return jnp.array([-1, 1]) * (2 * y[0] * y[1] - y[1])

    def noise(t, y, p):
        return jnp.array([[-1], [1]]) * 0.8 * y[0] * y[1]

    y = last(eco.Model(rates, states=["S", "I"], parameters={}, initial=[0.9, 0.1], noise=noise), 20, 5000)
    assert y.min() > 0
    np.testing.assert_allclose(y.sum(axis=1), 1, atol=1e-4)
    # Both I and log(I) have no mean drift, which gives the mean β (β - γ - σ²/2) / (β (β - σ²) + σ² (β - γ) / 2).
    assert abs(y[:, 1].mean() - 2 * 0.68 / (2 * 1.36 + 0.32)) < 4 * y[:, 1].std() / np.sqrt(5000)
