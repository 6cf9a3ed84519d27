import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy.optimize import fsolve

import ecoexplore as eco
from ecoexplore.model.interface import equations_of, parameter_vector


def rate(model, state):
    with jax.enable_x64(True):
        return np.asarray(equations_of(model).rate(0.0, np.asarray(state, float), parameter_vector(model)))


def observed(model, name, state):
    with jax.enable_x64(True):
        return float(model.observables[name](0.0, np.asarray(state, float), model.parameters))


@pytest.mark.parametrize(
    ("name", "reported"),
    [
        ("alwan2024", [15.03, 1, 25.73]),
        ("sahi2024", [3.42, 0.64, 2.90]),
        ("sahi2025", [3.33, 1.34, 0.64]),
        ("alwan2026", [1.79, 1.10, 0.46]),
        ("hastings_powell", [0.8193, 0.125, 9.8082]),
        ("rosenzweig_macarthur", [8 / 17, 0.3968]),
    ],
)
def test_interior_equilibrium_is_the_published_one(name, reported):
    model = eco.catalog.get(name)
    root, _, converged, _ = fsolve(lambda state: rate(model, state), reported, full_output=True)
    assert converged == 1
    np.testing.assert_allclose(root, reported, atol=0.02)


def test_mohammed_disease_invades_at_the_reported_threshold():
    model = eco.catalog.get("mohammed2024")
    growth = [rate(model.with_parameters(alpha=alpha), [0.95, 1e-9, 0])[1] for alpha in (0.110, 0.111)]
    assert growth[0] < 0 < growth[1]


def test_seir_rests_at_its_closed_form_endemic_state():
    model = eco.catalog.get("seir")
    beta, sigma, gamma, mu = model.parameters.values()
    r0 = beta * sigma / ((sigma + mu) * (gamma + mu))
    I = mu * (r0 - 1) / beta
    np.testing.assert_allclose(rate(model, [1 / r0, (gamma + mu) * I / sigma, I, gamma * I / mu]), 0, atol=1e-16)


def test_ricker_doubles_its_period_where_its_notes_say():
    runs = eco.classify(eco.catalog.get("ricker"), {"r": [1.99, 2.01, 2.52, 2.53]})
    np.testing.assert_array_equal(runs.period, [np.nan, 2, 2, 4])


def test_host_and_parasitoid_rest_at_the_closed_form_of_beddington_free_and_lawton():
    # With q = H / K, the fixed point has P = r (1 - q) / a, and so a c K = r (1 - q) / (q (1 - exp(-r (1 - q)))).
    r, q = 0.5, 0.4
    a = r * (1 - q) / (q * -np.expm1(-r * (1 - q)))
    model = eco.catalog.get("host_parasitoid").with_parameters(r=r, a=a)
    np.testing.assert_allclose(rate(model, [q, r * (1 - q) / a]), 0, atol=1e-15)


def test_noise_ends_the_sis_infection_where_its_notes_say():
    # Gray et al. give the threshold as beta N / (mu + gamma) - (sigma N)² / (2 (mu + gamma)) = 1.
    rates = eco.stochastic_growth_rate(eco.catalog.get("stochastic_sis"), "I", 1, {"sigma": [0.0316, 0.0317]})
    assert rates.growth_rate[0] > 0 > rates.growth_rate[1]


def test_mackey_glass_begins_to_oscillate_where_its_notes_say():
    runs = eco.simulate(eco.catalog.get("mackey_glass"), np.linspace(0, 4000, 4001), {"tau": [4.6, 4.8]})
    swings = runs.y.sel(time=slice(3900, None)).std("time").values.ravel()
    assert swings[0] < 1e-4 and swings[1] > 1e-2


@pytest.mark.parametrize("name", eco.catalog.names())
def test_every_model_has_a_citation_a_plane_and_meanings(name):
    model = eco.catalog.get(name)
    assert model is eco.catalog.get(name)
    assert model.name == name
    assert model.citation
    assert len(model.plane) == 2
    assert {*model.parameters, *model.observables} <= set(model.descriptions)


def test_prevalence_is_the_infected_share_and_zero_without_hosts():
    model = eco.catalog.get("sahi2024")
    assert observed(model, "prevalence", [5, 1, 3]) == 0.75
    assert observed(model, "prevalence", [5, 0, 0]) == 0


def test_yield_adds_both_harvests():
    assert observed(eco.catalog.get("alwan2026"), "yield", [2, 7, 3]) == 5


def test_unknown_name_suggests_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'hastings_powell'"):
        eco.catalog.get("hastings")


def test_matplotlib_is_imported_only_when_plot_is_used():
    script = "import sys, ecoexplore as eco; assert 'matplotlib' not in sys.modules; eco.plot"
    assert subprocess.run([sys.executable, "-c", script], timeout=120).returncode == 0
