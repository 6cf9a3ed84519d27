"""The theory of models in discrete time, against closed forms and the classical values of the logistic map."""

import jax.numpy as jnp
import numpy as np
import pytest

import ecoexplore as eco


def a_map(f, initial, parameters, **options):
    return eco.Model(f, states=list(initial), parameters=parameters, initial=initial, discrete=True, **options)


def host_and_parasitoid(t, y, p):
    host, parasitoid = y
    escapes = jnp.exp(-p["a"] * parasitoid)
    return [host * jnp.exp(p["r"] * (1 - host)) * escapes, host * (1 - escapes)]


def epidemic(t, y, p):
    s, i, r = y
    cases = s * (1 - jnp.exp(-p["beta"] * i / (s + i + r)))
    survival = 1 - p["m"]
    return [
        survival * (s - cases) + p["m"] * (s + i + r),
        survival * (cases + (1 - p["g"]) * i),
        survival * (r + p["g"] * i),
    ]


RICKER = a_map(lambda t, y, p: y * jnp.exp(p["r"] * (1 - y)), {"n": 0.5}, {"r": 1.5})
DELAYED_LOGISTIC = a_map(lambda t, y, p: [p["r"] * y[0] * (1 - y[1]), y[0]], {"x": 0.3, "y": 0.2}, {"r": 1.5})
# With b = 0 this is the logistic map, with a = r (r - 2) / 4.
HENON = a_map(
    lambda t, y, p: [1 - p["a"] * y[0] ** 2 + y[1], p["b"] * y[0]],
    {"x": 0.1, "y": 0.1},
    {"a": 1.0, "b": 0.3},
    domain="real",
)
PARASITOID = a_map(host_and_parasitoid, {"H": 0.5, "P": 0.2}, {"r": 1.0, "a": 2.0})
EPIDEMIC = a_map(epidemic, {"S": 90, "I": 10, "R": 0}, {"beta": 0.8, "g": 0.3, "m": 0.05})


def points_of(diagram, kind):
    return diagram.isel(point=(diagram["type"] == kind).values)


def test_rickers_fixed_point_has_the_multiplier_one_minus_r():
    r = np.array([0.5, 1.5, 2.0, 2.5])
    found = eco.equilibria(RICKER, {"r": r}).isel(equilibrium=1, mode=0)
    np.testing.assert_allclose(found["eigenvalue_real"], 1 - r, atol=1e-12)
    np.testing.assert_allclose(found["coefficient"], r - 1, atol=1e-12)
    assert found["stable"].values.tolist() == [True, True, False, False]
    assert found["hurwitz"].isnull().all()


def test_the_multiplier_of_largest_modulus_comes_first_even_if_it_is_negative():
    found = eco.equilibria(HENON)
    x = found["location"].sel(state="x").values
    np.testing.assert_allclose(found["eigenvalue_real"][:, 0], -x - np.sign(x) * np.sqrt(x**2 + 0.3))


def test_rickers_map_doubles_at_2_and_2_526468():
    doublings = points_of(eco.bifurcations(RICKER, "r", (1, 2.7)), "period-doubling")
    np.testing.assert_allclose(doublings["value"][:2], [2, 2.526468], atol=5e-7)
    np.testing.assert_array_equal(doublings["period"], [np.nan, 2, 4, 8, 16])
    assert (doublings["criticality"][:4] == "supercritical").all()
    # The coefficient is -(f''² / 4 + f''' / 6), and here f'' = 0 and f''' = 4.
    assert doublings["first_lyapunov"][0] == pytest.approx(-2 / 3)


def test_rickers_equilibrium_gives_way_to_cycles_at_2():
    table = eco.intervals(RICKER, "r", (1, 2.6))
    assert table["words"].values.tolist() == ["equilibrium: n", "cycle: n"]
    assert table["high"][0] == pytest.approx(2)


def test_the_delayed_logistic_map_has_a_neimark_sacker_point_at_2():
    diagram = eco.bifurcations(DELAYED_LOGISTIC, "r", (0.5, 2.1))
    assert diagram["type"].values.tolist() == ["transcritical", "neimark-sacker"]
    assert diagram["criticality"].values.tolist() == ["forward", "supercritical"]
    np.testing.assert_allclose(diagram["value"], [1, 2], atol=1e-8)
    assert diagram["frequency"][1] == pytest.approx(np.pi / 3)


def test_the_logistic_map_doubles_at_3_and_1_plus_root_6_and_folds_at_1_plus_root_8():
    diagram = eco.bifurcations(HENON.with_parameters(b=0.0), "a", (0.5, 1.9))
    r = 1 + np.sqrt(1 + 4 * diagram["value"].values)
    np.testing.assert_allclose(r[:2], [3, 1 + np.sqrt(6)], atol=1e-7)
    is_fold = (diagram["type"] == "cycle-fold") & (diagram["period"] == 3)
    np.testing.assert_allclose(r[is_fold], [1 + np.sqrt(8)], atol=1e-7)


def test_henons_curves_have_their_closed_forms():
    curves = eco.boundaries(HENON, {"a": (-1.5, 3.5), "b": (-1.3, 0.5)})
    a = curves["a"].values
    b = curves["b"].values
    period = np.nan_to_num(curves["period"].values[:, 0], nan=1).round()
    for kind, steps, residual in [
        ("saddle-node", 1, a + (1 - b) ** 2 / 4),
        ("period-doubling", 1, a - 3 * (1 - b) ** 2 / 4),
        ("neimark-sacker", 1, b + 1),
        ("period-doubling", 2, a - (1 - b) ** 2 - (1 + b) ** 2 / 4),
    ]:
        assert np.nanmax(np.abs(residual[(curves["type"].values == kind) & (period == steps)])) < 1e-6
    points = dict(zip(curves["point_type"].values, curves["point_value"].values.round(5).tolist()))
    assert points == {"resonance-1:1": [-1, -1], "resonance-1:2": [3, -1]}


def test_a_parasitoid_invades_at_the_mean_logarithm_of_its_growth():
    found = eco.invasion_rates(PARASITOID.with_parameters(r=2.3))
    np.testing.assert_allclose(found["invasion_rate"][0], [2.3, -np.inf])
    assert found["period"][2] == 2
    host = found["location"].values[2, 0]  # The two values of a cycle of Ricker's map add up to 2.
    expected = [np.log(2), np.log(4 * host * (2 - host)) / 2]
    np.testing.assert_allclose(found["invasion_rate"][1:, 1], expected, rtol=1e-7)


def test_a_species_that_breeds_once_has_two_critical_multipliers_and_no_criticality():
    def biennial(t, y, p):
        return [p["f"] * y[1] * jnp.exp(-0.3 * y[1]), 0.5 * y[0] * jnp.exp(-0.1 * y[0] - y[1])]

    diagram = eco.bifurcations(a_map(biennial, {"J": 0.3, "A": 0.2}, {"f": 3.0}), "f", (1, 8), cycles=False)
    assert sorted(diagram["type"].values) == ["period-doubling", "transcritical"]
    np.testing.assert_allclose(diagram["value"], 2)
    assert (diagram["criticality"] == "").all()


def test_r0_of_a_map_counts_the_steps_that_a_case_survives():
    steps = 1 / (1 - 0.95 * 0.7)
    found = eco.reproduction_number(EPIDEMIC, ["I"])
    assert found["R0"] == pytest.approx(0.95 * 0.8 * steps)
    assert found["d_R0"].sel(parameter="g") == pytest.approx(-(0.95**2) * 0.8 * steps**2)
    assert found["invasion_rate"] == pytest.approx(np.log(0.95 * 1.5))
    assert eco.critical_value(EPIDEMIC, ["I"], "beta", (0, 2))["critical_value"] == pytest.approx(1 / (0.95 * steps))


def test_a_conserved_total_of_a_map_causes_no_bifurcation():
    diagram = eco.bifurcations(EPIDEMIC, "S", (1, 1e4), cycles=False)
    assert not diagram.sizes["point"]
    endemic = diagram.isel(branch=diagram["branch_present"].all("state").values.argmax())
    endemic = endemic.isel(vertex=endemic["branch_value"].notnull().values)
    assert endemic["branch_stable"].all()
    assert (endemic["branch_spectrum_real"][:, -1] == 1).all()


def test_the_period_of_a_forced_map_cannot_be_continued():
    model = a_map(lambda t, y, p: y / 2 + jnp.cos(jnp.pi * t / p["T"]) ** 2, {"n": 1.0}, {"T": 2.0}, period="T")
    with pytest.raises(ValueError, match="`bifurcations` cannot vary the period of a map"):
        eco.bifurcations(model, "T", (2, 4))
