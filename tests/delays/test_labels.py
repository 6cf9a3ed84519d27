import jax.numpy as jnp
import numpy as np
import pytest
from delayed_models import (
    GESTATION,
    HUTCHINSON,
    HUTCHINSON_MAXIMA,
    HUTCHINSON_MINIMA,
    HUTCHINSON_PERIODS,
    IMMUNITY,
    critical_delays,
    gestation_polynomials,
)
from scipy.special import lambertw

import ecoexplore as eco
from ecoexplore import Kind, Status
from ecoexplore.delays import rising_degrees


@pytest.mark.exhaustive
def test_hutchinsons_cycles_have_their_periods_to_five_digits_through_a_dip_to_1e_minus_11():
    found = eco.sweep(HUTCHINSON, {"r": list(HUTCHINSON_PERIODS)})
    assert found.state.values.tolist() == ["N"]
    np.testing.assert_allclose(found.period, list(HUTCHINSON_PERIODS.values()), rtol=5e-6)
    np.testing.assert_allclose(found.minimum[:, 0], list(HUTCHINSON_MINIMA.values()), rtol=2e-4)
    np.testing.assert_allclose(found.maximum[:, 0], list(HUTCHINSON_MAXIMA.values()), rtol=1e-4)
    np.testing.assert_allclose(found.average, 1, rtol=1e-5)


def test_an_equilibriums_exponent_is_its_rightmost_characteristic_root_from_a_delay_of_zero():
    delays = np.array([0.0, 1e-7, 0.1, 0.5, 0.85])
    found = eco.sweep(HUTCHINSON, {"tau": delays})
    assert (found.kind == Kind.equilibrium).all()
    assert found.attracting.all()
    np.testing.assert_allclose(found.lyapunov, [-1.8, *(lambertw(-1.8 * delays[1:]).real / delays[1:])], rtol=1e-5)


def test_a_label_that_does_not_converge_is_undecided(monkeypatch):
    monkeypatch.setattr(rising_degrees, "usable_degrees", lambda equations: [4])
    found = eco.classify(HUTCHINSON, {"r": 3.5})
    assert (found.kind, found.status) == (Kind.undecided, Status.delay_unresolved)
    assert np.isnan(found.period)
    assert "did not converge" in eco.explain(HUTCHINSON, {"r": 3.5})


def test_the_explanation_and_the_peaks_name_only_the_models_own_state():
    text = eco.explain(HUTCHINSON)
    assert text.startswith("cycle: N")
    assert "4.1835" in text
    assert "node" not in text
    heights = eco.peaks(HUTCHINSON).peak_height
    assert heights.sizes["state"] == 1
    assert heights.dropna("peak").item() == pytest.approx(HUTCHINSON_MAXIMA[1.8], rel=1e-5)


@pytest.mark.exhaustive
def test_the_derivatives_by_a_delay_obey_the_scaling_of_time():
    """The period is tau times a function of r tau, and the exponent is W(-r tau) / tau."""
    found = eco.sensitivity(HUTCHINSON, {"r": [1.0, 2.5]})
    by_r, by_tau = found.elasticity_period.sel(r=2.5).values
    assert by_tau - by_r == pytest.approx(1, abs=1e-5)
    periods = eco.sweep(HUTCHINSON, {"r": [2.49, 2.51]}).period.values
    assert found.d_period.sel(r=2.5, parameter="r") == pytest.approx(np.diff(periods).item() / 0.02, rel=2e-4)
    root = lambertw(-1.0)
    assert found.d_lyapunov.sel(r=1.0, parameter="r") == pytest.approx((root / (1 + root)).real, rel=1e-5)


@pytest.mark.exhaustive
def test_mackey_glass_is_chaotic_at_a_delay_of_17():
    found = eco.classify(eco.load_model("mackey_glass"))
    assert found.kind == Kind.chaos
    assert found.lyapunov == pytest.approx(0.0052, abs=0.0015)


@pytest.mark.exhaustive
def test_a_map_changes_regime_at_the_thresholds_of_the_characteristic_equation():
    capacities = np.array([0.5, 1.0, 2.0, 2.4])
    delays = np.linspace(0, 4, 9)
    found = eco.sweep(GESTATION, {"K": capacities, "tau": delays})
    assert (found.survives.sel(state="predator") == (capacities > 2 / 3)[:, None]).all()
    for capacity in capacities[1:]:
        first = min(critical_delays(*gestation_polynomials(capacity), 5).reshape(-1, 2)[:, 0], default=np.inf)
        expected = np.where(delays < first, Kind.equilibrium, Kind.cycle)
        np.testing.assert_array_equal(found.kind.sel(K=capacity), expected)


@pytest.mark.exhaustive
def test_runs_that_different_degrees_decide_reach_one_sharp_cycle():
    found = eco.sweep(GESTATION.with_parameters(K=10, tau=1.99324), {}, starts=8)
    assert found.kind.values.tolist() == [Kind.cycle]


@pytest.mark.exhaustive
def test_a_total_that_holds_an_integral_over_the_past_sets_the_endemic_level():
    delays = np.array([0.0, 0.01, 2.0])
    found = eco.sensitivity(IMMUNITY, {"tau": delays}, parameters=["tau"])
    np.testing.assert_allclose(found.average.sel(state="I"), 2 / 3 / (1 + delays), rtol=1e-6)
    assert found.d_average.sel(state="I", tau=2.0) == pytest.approx(-2 / 27, rel=1e-4)
    assert eco.classify(IMMUNITY, {"tau": 6.0}).kind == Kind.cycle


@pytest.mark.exhaustive
def test_constant_pasts_find_both_fates_under_a_delayed_allee_effect():
    model = eco.Model(
        lambda t, y, p, past: 2 * y * (past[0] - 0.3) * (1 - past[0]),
        states=["N"],
        parameters={"tau": 1.2},
        initial=[0.8],
        delays=["tau"],
        history=lambda t, p: [0.8],
    )
    found = eco.sweep(model, {"tau": [0.5, 1.2]}, starts=8)  # The Hopf point is at π / 2.8 = 1.12.
    assert (found.n_attractors == 2).all()
    living = found.kind.where(found.survives.sel(state="N")).max("attractor")
    assert living.values.tolist() == [Kind.equilibrium, Kind.cycle]
    basins = eco.basins(model, {"N": [0.05, 0.8]})
    assert sorted(basins.kind.values) == [Kind.equilibrium, Kind.cycle]
    np.testing.assert_allclose(basins.orbit.max("sample"), basins.maximum, rtol=5e-3)


@pytest.mark.exhaustive
def test_a_forced_cycle_and_an_accumulator_agree_with_the_method_of_steps():
    model = eco.Model(
        lambda t, y, p, past: [y[0] * (1 + 0.3 * jnp.sin(2 * jnp.pi * t / 3) - past[0][0]), past[0][0]],
        states=["N", "catch"],
        parameters={},
        initial=[0.5, 0.0],
        delays=[1.0],
        period=3.0,
    )
    found = eco.classify(model).isel(run=0)
    assert (found.kind, found.period) == (Kind.cycle, 3.0)
    assert found.location.sel(state="N") == pytest.approx(eco.simulate(model, [0, 150]).y[-1, 0].item(), rel=1e-4)
    assert found.accumulation_rate.sel(state="catch") == pytest.approx(1, rel=1e-4)
