import numpy as np
import pytest
from delayed_models import (
    CROWDING,
    GESTATION,
    HUTCHINSON,
    HUTCHINSON_PERIODS,
    IMMUNITY,
    critical_delays,
    crowding_polynomials,
    gestation_polynomials,
)
from scipy.special import lambertw

import ecoexplore as eco


def test_the_eigenvalues_are_the_rightmost_branches_of_lamberts_function():
    delays = np.array([0.5, 1.0, 30.0])
    found = eco.equilibria(HUTCHINSON, {"tau": delays}).isel(equilibrium=-1)
    roots = (found.eigenvalue_real + 1j * found.eigenvalue_imag).values
    expected = [[lambertw(-1.8 * tau, branch) / tau for branch in (0, -1, 1, -2)] for tau in delays]
    np.testing.assert_allclose(roots, expected, rtol=1e-10)
    assert found.stable.values.tolist() == [True, False, False]
    assert found.hurwitz.isnull().all()


def test_a_delay_too_long_to_resolve_gives_a_warning_and_no_stability():
    with pytest.warns(UserWarning, match="stability of 1 equilibria is unknown"):
        found = eco.equilibria(HUTCHINSON.with_parameters(tau=1e4)).isel(equilibrium=-1)
    assert not found.stable
    assert found.eigenvalue_real.isnull().all()


def test_the_endemic_equilibrium_keeps_a_total_that_holds_an_integral_over_the_past():
    delays = np.array([0.01, 2.0, 6.0])
    found = eco.equilibria(IMMUNITY, {"tau": delays}).isel(equilibrium=-1)
    np.testing.assert_allclose(found.location.sel(state="I"), 2 / 3 / (1 + delays))
    assert found.stable.values.tolist() == [True, True, False]


def test_hutchinsons_hopf_point_is_at_half_pi_and_supercritical():
    diagram = eco.bifurcations(HUTCHINSON.with_parameters(r=1.0), "tau", (0, 3), cycles=False)
    assert diagram.state.values.tolist() == ["N"]
    assert (diagram.type.item(), diagram.criticality.item()) == ("hopf", "supercritical")
    assert diagram.value.item() == pytest.approx(np.pi / 2, rel=1e-8)
    assert diagram.frequency.item() == pytest.approx(1, rel=1e-8)
    # The squared amplitude of the cycle is 40 (tau - π/2) / (3π - 2), and Re dλ/dτ is 1 / (1 + π²/4).
    transversality = 1 / (1 + np.pi**2 / 4)
    assert diagram.transversality.item() == pytest.approx(transversality, rel=1e-5)
    assert diagram.first_lyapunov.item() == pytest.approx(-transversality * (3 * np.pi - 2) / 10, rel=1e-5)


def test_a_gestation_delay_is_critical_where_its_characteristic_equation_says():
    diagram = eco.bifurcations(GESTATION, "tau", (0, 4), cycles=False)
    np.testing.assert_allclose(np.c_[diagram.value, diagram.frequency], critical_delays(*gestation_polynomials(2.0), 4))


def test_delayed_crowding_switches_stability_back_and_forth():
    expected = critical_delays(*crowding_polynomials(), 12)[:, 0]
    diagram = eco.bifurcations(CROWDING, "tau", (0, 12), cycles=False, faces=[["prey", "predator"]])
    assert len(expected) == 4
    np.testing.assert_allclose(diagram.value, expected, rtol=1e-6)
    assert diagram.on_attractor.all()
    assert np.sign(diagram.transversality).values.tolist() == [1, -1, 1, -1]


def test_the_hopf_curve_in_a_plane_is_that_of_the_characteristic_equation():
    curves = eco.boundaries(HUTCHINSON, {"r": (0.5, 2), "tau": (0, 2)}, cycles=False)
    assert curves.type.values.tolist() == ["hopf"]
    assert curves.location.sizes["state"] == 1
    np.testing.assert_allclose((curves.r * curves.tau).dropna("vertex"), np.pi / 2, rtol=1e-6)
    np.testing.assert_allclose(curves.first_lyapunov.dropna("vertex"), -0.2141307, rtol=1e-4)


@pytest.mark.exhaustive
def test_the_branch_of_cycles_has_hutchinsons_period_and_gives_the_table_of_regimes():
    diagram = eco.bifurcations(HUTCHINSON, "r", (1, 2.5))
    cycles = diagram.isel(branch=diagram.branch_type == "cycle").squeeze("branch")
    assert cycles.branch_period.max() == pytest.approx(HUTCHINSON_PERIODS[2.5], rel=1e-5)
    table = eco.intervals(HUTCHINSON, "r", (1, 2.5), diagram=diagram)
    assert table.words.values.tolist() == ["equilibrium: N", "cycle: N"]


@pytest.mark.exhaustive
def test_mackey_glass_doubles_its_period_where_its_runs_do():
    model = eco.load_model("mackey_glass")
    diagram = eco.bifurcations(model, "tau", (3, 15))
    assert diagram.type.values.tolist() == ["hopf", "period-doubling"]
    assert diagram.value[0] == pytest.approx(np.arccos(-1 / 4) / np.sqrt(0.15), rel=1e-7)
    before, after = eco.sweep(model, {"tau": diagram.value[1].item() + np.array([-0.05, 0.05])}).period.values
    assert after / before == pytest.approx(2, rel=0.02)
