"""The theory of flows with periodic events or switching surfaces, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

import ecoexplore as eco

CULLED = eco.Model(
    lambda t, y, p: p["r"] * y * (1 - y),
    states=["n"],
    parameters={"r": 1.0, "h": 0.3, "T": 1.0, "phase": 0.5},
    initial=[0.5],
    period="T",
    events=[eco.Event(lambda t, y, p: (1 - p["h"]) * y, at=lambda p: p["phase"] * p["T"])],
)

# The values are those of Shulgin, Stone and Agur (1998).
M, BETA, G = 0.02, 1800.0, 100.0
VACCINATED = eco.Model(
    lambda t, y, p: [M - (BETA * y[1] + M) * y[0], (BETA * y[0] - M - G) * y[1]],
    states=["S", "I"],
    parameters={"p": 0.5, "T": 2.0},
    initial=[0.05, 1e-4],
    period="T",
    events=[eco.Event(lambda t, y, p: [(1 - p["p"]) * y[0], y[1]], at="T")],
)


def disease_growth(period, coverage=0.5):
    """Return β times the mean of S over the disease-free cycle, less the rate of removal."""
    growth = np.expm1(M * period)
    return BETA * (1 - coverage * growth / (M * period * (coverage + growth))) - M - G


def test_a_cull_wipes_out_a_population_that_cannot_regrow_in_a_period():
    by_size = eco.bifurcations(CULLED, "h", (0, 0.9))
    assert by_size["type"].values.tolist() == ["cycle-transcritical"]
    assert by_size["value"].item() == pytest.approx(1 - np.exp(-1), abs=1e-8)
    assert eco.bifurcations(CULLED, "T", (0.1, 2))["value"].item() == pytest.approx(-np.log(0.7), abs=1e-8)
    assert eco.invasion_rates(CULLED)["invasion_rate"].item() == pytest.approx(1 + np.log(0.7))


def test_the_time_of_a_cull_only_shifts_the_cycle():
    diagram = eco.bifurcations(CULLED, "phase", (0, 1))
    assert not diagram.sizes["point"]
    assert (diagram["branch_end"] == "range").all()
    cycle = diagram.isel(branch=diagram["branch_present"].values[:, 0].argmax())
    np.testing.assert_allclose(cycle["branch_leading"].dropna("vertex"), np.exp(-1) / 0.7, rtol=1e-7)


def test_the_border_of_extinction_under_a_cull_has_its_closed_form():
    curves = eco.boundaries(CULLED, {"h": (0, 0.9), "T": (0.1, 2)})
    assert curves["curve_end"].values.tolist() == [["range", "range"]]
    np.testing.assert_allclose((1 - curves["h"]) * np.exp(curves["T"]), 1, atol=1e-8)


def test_pulse_vaccination_fails_at_shulgins_threshold():
    longest = brentq(disease_growth, 1, 3, xtol=1e-13)
    point = eco.bifurcations(VACCINATED, "T", (1, 1.99)).isel(point=0)
    assert point["type"] == "cycle-transcritical"
    assert point["value"] == pytest.approx(longest, rel=1e-8)
    assert eco.critical_value(VACCINATED, ["I"], "T", (1, 3))["critical_value"] == pytest.approx(longest, rel=1e-7)
    assert eco.invasion_rates(VACCINATED)["invasion_rate"][0, 1] == pytest.approx(disease_growth(2.0), rel=1e-6)


def test_a_pulse_of_births_couples_the_stages_of_an_invader():
    model = eco.Model(
        lambda t, y, p: [-1.5 * y[0], y[0] - 0.5 * y[1]],
        states=["young", "adult"],
        parameters={},
        initial=[0.3, 0.2],
        period=1.0,
        events=[eco.Event(lambda t, y, p: [y[0] + 3 * y[1] * jnp.exp(-y.sum()), y[1]], at=1.0)],
    )
    monodromy = np.array([[1, 3], [0, 1]]) @ expm(np.array([[-1.5, 0], [1, -0.5]]))
    found = eco.invasion_rates(model)
    assert found["present"].values.tolist() == [[False, False]]  # Adults alone are no face, since they give birth.
    np.testing.assert_allclose(found["invasion_rate"], np.log(np.linalg.eigvals(monodromy).real.max()), rtol=1e-4)


def test_a_harvest_above_a_threshold_holds_the_prey_at_a_pseudo_equilibrium():
    """At x = 0.6 the harvest is on for half of the time, so a rare predator grows at 0.6 - 0.2 - 0.4 / 2."""

    def rates(t, y, p):
        is_on = jnp.where(y[0] > 0.6, 1.0, 0.0)
        return [y[0] * (1 - y[0] - 0.8 * is_on), y[1] * (y[0] - 0.2 - y[1] - 0.4 * is_on)]

    model = eco.Model(rates, states=["x", "y"], parameters={}, initial=[0.1, 0.1])
    found = eco.equilibria(model)
    np.testing.assert_allclose(found["location"], [[0, 0], [0.6, 0], [0.6, 0.2]])
    assert found["sliding"].values.tolist() == [False, True, True]
    assert found["stable"].values.tolist() == [False, False, True]
    np.testing.assert_allclose(found["eigenvalue_real"][2], [-0.2, -np.inf])
    assert eco.invasion_rates(model)["invasion_rate"][1, 1] == pytest.approx(0.2)
