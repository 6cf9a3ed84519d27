"""`stochastic_growth_rate` against closed forms."""

import numpy as np
import pytest
from stochastic.noisy_models import BRANCHING, LOGISTIC

import ecoexplore as eco


def test_the_logistic_persists_until_half_its_variance_is_its_growth_rate():
    sigma = np.array([0, 1, np.sqrt(2), 2])
    ds = eco.stochastic_growth_rate(LOGISTIC, "n", 21.3, {"season": [0, 2], "sigma": sigma}, paths=4)
    np.testing.assert_allclose(ds.growth_rate[0], 1 - sigma**2 / 2, atol=1e-10)
    np.testing.assert_allclose(ds.growth_rate[1], 1 - sigma**2 / 2, atol=1e-3, err_msg="the last season is cut short")
    assert (abs(ds.growth_rate[1] - (1 - sigma**2 / 2)) < 3 * ds.growth_rate_error[1]).all()


@pytest.mark.exhaustive
def test_a_predator_grows_on_the_mean_of_its_noisy_prey_within_the_stated_error():
    model = eco.Model(
        lambda t, y, p: [y[0] * (1 - y[0] - y[1]), y[1] * (y[0] - p["m"])],
        states=["prey", "predator"],
        parameters={"m": 0.5},
        initial=[1, 1],
        noise=lambda t, y, p: [0.6 * y[0], 0.4 * y[1]],
    )
    ds = eco.stochastic_growth_rate(model, "predator", 100, {"m": np.linspace(0.5, 0.9, 100)}, paths=32)
    scores = (ds.growth_rate - (1 - 0.18 - ds.m - 0.08)) / ds.growth_rate_error
    assert abs(scores.mean()) < 0.4 and 0.75 < scores.std() < 1.3

    unsettled = eco.stochastic_growth_rate(model.with_initial(prey=1e-4), "predator", 20, paths=400)
    assert unsettled.growth_rate_error > abs(unsettled.growth_rate - 0.24) > 0.1


@pytest.mark.exhaustive
def test_the_exposed_and_the_infectious_grow_together():
    # Noise that is common to both lowers the leading eigenvalue by half its variance.
    model = eco.Model(
        lambda t, y, p: [1 - y[0] - 4 * y[0] * y[2], 4 * y[0] * y[2] - y[1], y[1] - y[2]],
        states=["S", "E", "I"],
        parameters={},
        initial=[0.5, 0, 0.1],
        noise=lambda t, y, p: [[0], [y[1] / 2], [y[2] / 2]],
    )
    ds = eco.stochastic_growth_rate(model, ["E", "I"], 100)
    assert abs(ds.growth_rate - (1 - 0.125)) < 4 * ds.growth_rate_error < 0.01
    with pytest.raises(eco.InputValueError, match="drift does not vanish in proportion"):
        eco.stochastic_growth_rate(model, "I", 100)


def test_demographic_noise_has_no_growth_rate():
    with pytest.raises(eco.InputValueError, match=r"noise does not vanish in proportion.*`extinction_risk`"):
        eco.stochastic_growth_rate(BRANCHING, "n", 10)
