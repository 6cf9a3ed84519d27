import numpy as np
import pytest
import xarray as xr
from oracles import model_of

import ecoexplore as eco

ROSENZWEIG = eco.load_model("rosenzweig_macarthur")
LORENZ = model_of(
    lambda t, x, y, z, r, s: [s * (y - x), x * (r - z) - y, x * y - 8 * z / 3], [1, 1, 1], "real", r=28.0, s=10.0
)
# Every normal form on a line, by its coefficients.
LINE = model_of(
    lambda t, x, a, b, c, d, e: [a + b * x + c * x**2 + d * x**3 + e * x**5], [0.5], "real", a=0, b=0, c=0, d=0, e=0
)


def spiral(t, x, y, mu, a, b):
    growth = mu + a * (x * x + y * y) + b * (x * x + y * y) ** 2
    return [growth * x - 2 * y, growth * y + 2 * x]


SPIRAL = model_of(spiral, [1, 1], "real", mu=0.0, a=1.0, b=-1.0)
TAKENS = model_of(lambda t, x, y, a, b: [y, a + b * x + x * x - x * y], [0.1, 0.1], "real", a=0.0, b=-0.5)


def points(model, name, span):
    return eco.bifurcations(model, name, span, cycles=False)


def assert_points(ds, expected, rtol=1e-8):
    assert ds["type"].values.tolist() == [kind for kind, _ in expected]
    np.testing.assert_allclose(ds["value"], [value for _, value in expected], rtol=rtol, atol=1e-10)


def test_enrichment_lets_the_predator_in_and_then_starts_cycles():
    ds, n = points(ROSENZWEIG, "K", (0.1, 15)), 0.4 / 0.85
    assert_points(ds, [("transcritical", n), ("hopf", 1 + 2 * n)])
    assert ds.first_lyapunov[1] < 0 and ds.on_attractor.all()
    assert ds.transversality[0] == pytest.approx(1.25 / (1 + n) ** 2, rel=1e-5)
    coexistence = (
        ds.isel(branch=ds.branch_present.all("state")).squeeze("branch").dropna("vertex", subset=["branch_value"])
    )
    assert coexistence.branch_end.values.tolist() == ["transcritical", "range"]
    np.testing.assert_array_equal(coexistence.branch_stable, coexistence.branch_value <= ds["value"][1])


def test_lorenz_has_a_pitchfork_and_two_subcritical_hopf_points():
    ds = points(LORENZ, "r", (0, 30))
    assert_points(ds, [("pitchfork", 1), ("hopf", 470 / 19), ("hopf", 470 / 19)])
    np.testing.assert_allclose(ds.frequency[1:], np.sqrt(8 / 3 * (10 + 470 / 19)))
    assert (ds.first_lyapunov[1:] > 0).all() and ds.w_d2f_vv[0] == 0 and ds.w_d3f_vvv[0] < 0


@pytest.mark.parametrize("a", [-0.7, 0.3])
def test_the_hopf_normal_form_has_the_coefficient_2a_over_omega(a):
    point = points(SPIRAL.with_parameters(a=a), "mu", (-1, 1)).squeeze("point")
    np.testing.assert_allclose([point.first_lyapunov, point.frequency, point.transversality], [a, 2, 1], rtol=1e-6)


def test_sotomayors_quantities_are_the_normal_forms_coefficients():
    fold = points(LINE.with_parameters(c=-3), "a", (-1, 1))
    assert_points(fold, [("saddle-node", 0)])
    np.testing.assert_allclose([fold.w_f_mu[0], fold.w_d2f_vv[0]], [1, -6])
    crossing = points(LINE.with_parameters(c=-3), "b", (-1, 1))
    assert_points(crossing, [("transcritical", 0)])
    np.testing.assert_allclose([crossing.w_f_mu[0], crossing.w_df_mu_v[0], crossing.w_d2f_vv[0]], [0, 1, -6], atol=1e-6)


@pytest.mark.parametrize("span", [(-1, 1), (-0.3, 0.01), (-30, 100)])
def test_a_subcritical_pitchfork_is_passed_without_jumping_branches(span):
    ds = points(LINE.with_parameters(d=1, e=-1), "b", span)
    assert_points(ds, [("saddle-node", -0.25), ("saddle-node", -0.25), ("pitchfork", 0)])
    assert ds.sizes["branch"] == 2


def test_a_barely_imperfect_pitchfork_is_a_fold():
    assert_points(points(LINE.with_parameters(a=1e-7, d=-1), "b", (-1, 1)), [("saddle-node", 3 * 5e-8 ** (2 / 3))])


def test_two_folds_a_millionth_apart_are_both_found():
    ds, half = points(LINE.with_parameters(b=2e-4, d=-1), "a", (-1, 2)), 2 * (2e-4 / 3) ** 1.5
    assert_points(ds, [("saddle-node", -half), ("saddle-node", half)])


def test_an_isola_is_found_and_closed():
    ds = points(model_of(lambda t, x, m: [0.01 - (x - 3) ** 2 - (m - 2) ** 2], [1.0], m=0.0), "m", (0, 5))
    assert_points(ds, [("saddle-node", 1.9), ("saddle-node", 2.1)])
    assert ds.branch_end.values.tolist() == [["closed", "closed"]]


def test_logistic_growth_at_the_origin_is_transcritical_though_its_jacobian_vanishes():
    ds = points(eco.load_model("alwan2026"), "r", (0.4, 1.1))
    assert_points(ds, [("transcritical", 1), ("transcritical", 1 / 0.98)])


def test_a_closed_epidemic_takes_off_where_r0_is_1_whatever_the_units():
    def sirs(t, s, i, r, beta):
        cases = beta * s * i / (s + i + r)
        return [1e-8 * r - cases, cases - 1e-7 * i, 1e-7 * i - 1e-8 * r]

    ds = points(model_of(sirs, [1e7, 1, 0], beta=1e-7), "beta", (0, 1e-5))
    assert ds["type"].values.tolist() == ["transcritical"] and ds["value"].item() == pytest.approx(1e-7, 1e-8, 0)


def test_a_neutral_saddle_is_not_a_hopf_point():
    assert_points(points(TAKENS.with_parameters(b=0.5), "a", (-0.3, 0.3)), [("saddle-node", 0.0625)])


def test_unstable_cycles_are_followed_round_their_fold():
    ds = eco.bifurcations(SPIRAL, "mu", (-1, 1))
    assert_points(ds, [("cycle-fold", -0.25), ("hopf", 0)])
    cycles = ds.isel(branch=-1).dropna("vertex", subset=["branch_value"]).isel(vertex=slice(1, None))
    square = cycles.branch_maximum.values[:, 0] ** 2
    np.testing.assert_allclose(cycles.branch_value, square**2 - square, atol=1e-5)
    np.testing.assert_allclose(cycles.branch_period, np.pi, rtol=1e-7)
    np.testing.assert_allclose(cycles.branch_leading, np.exp(np.pi * (2 * square - 4 * square**2)), rtol=1e-3)


def test_a_cycle_ends_in_a_homoclinic_orbit_near_melnikovs_value():
    ds = eco.bifurcations(TAKENS.with_parameters(b=-0.05), "a", (-0.002, 0.0005))
    assert ds["type"].values.tolist() == ["homoclinic", "hopf"]
    assert ds["value"][0] == pytest.approx(-6 / 25 * 0.05**2, rel=0.01)
    assert ds.branch_end.values[-1].tolist() == ["hopf", "homoclinic"]


def test_a_cycle_with_no_hopf_point_in_range_is_found_and_has_the_sweeps_period():
    ds = eco.bifurcations(ROSENZWEIG, "K", (3, 6)).isel(branch=-1).dropna("vertex", subset=["branch_value"])
    runs = eco.sweep(ROSENZWEIG, {"K": ds.branch_value.values[::8]})
    np.testing.assert_allclose(ds.branch_period[::8], runs.period, rtol=1e-5)
    np.testing.assert_allclose(ds.branch_minimum[::8], runs.minimum, rtol=1e-4)


def test_cycles_fold_and_are_invaded_where_auto_07p_says():
    ds = eco.bifurcations(eco.load_model("sahi2025"), "a", (0.2, 4))
    expected = [
        ("cycle-fold", 0.2609676),
        ("cycle-fold", 0.4155235),
        ("cycle-transcritical", 0.6997826),
        ("cycle-fold", 0.8229475),
    ]
    assert_points(ds.isel(point=ds.period.notnull()), expected, rtol=2e-6)


def test_a_torus_is_born_where_a_second_oscillator_starts():
    def pair(t, x, y, u, v, m):
        first, second = 1 - x * x - y * y, m * (x * x + y * y) - 0.3 - u * u - v * v
        return [first * x - y, first * y + x, second * u - 0.37 * v, second * v + 0.37 * u]

    ds = eco.bifurcations(model_of(pair, [1, 0, 0.1, 0], "real", m=0.0), "m", (0, 0.5))
    assert_points(ds, [("neimark-sacker", 0.3)], rtol=1e-6)
    np.testing.assert_allclose([ds.frequency[0], ds.transversality[0]], [0.37, 2 * np.pi], rtol=1e-3)


def test_a_parametrically_forced_pendulum_doubles_its_period_at_mathieus_first_tongue():
    from jax.numpy import cos
    from scipy.special import mathieu_a, mathieu_b

    model = model_of(lambda t, x, v, a: [v, -0.2 * v - (a - cos(2 * t)) * x - x**3], [0.1, 0], "real", np.pi, a=1.0)
    ds = eco.bifurcations(model, "a", (0.2, 2))
    values = ds["value"].values[ds["type"].values == "period-doubling"]
    # Damping narrows the tongue of the undamped equation, whose edges are these.
    assert mathieu_b(1, 0.5) < values[0] < mathieu_b(1, 0.5) + 0.1 and mathieu_a(1, 0.5) - 0.1 < values[1] < mathieu_a(
        1, 0.5
    )
    assert set(np.unique(ds.branch_period.values.round(6))[:2]) == {round(np.pi, 6), round(2 * np.pi, 6)}


def test_rosenzweig_macarthurs_curves_are_the_closed_forms():
    ds = eco.boundaries(ROSENZWEIG, {"K": (0.1, 15), "m": (0.05, 1.2)})
    assert ds["type"].values.tolist() == ["transcritical", "hopf"]
    n = ds.m / (1.25 - ds.m)
    np.testing.assert_allclose(ds.K, [n[0], 1 + 2 * n[1]], rtol=1e-8)
    np.testing.assert_allclose(ds.K.max("vertex"), 15)
    np.testing.assert_allclose([ds.K[0].min(), ds.m[1].min()], [0.1, 0.05])


@pytest.mark.parametrize(
    ("model", "names", "curves", "point"),
    [
        (TAKENS, "ab", ["saddle-node", "hopf", "homoclinic"], "bogdanov-takens"),
        (LINE.with_parameters(d=-1), "ab", ["saddle-node"], "cusp"),
        (SPIRAL, ["mu", "a"], ["hopf", "cycle-fold"], "bautin"),
    ],
)
def test_each_normal_form_of_codimension_two_has_its_point_at_the_origin(model, names, curves, point):
    ds = eco.boundaries(model, dict.fromkeys(names, (-1, 1)))
    assert ds["type"].values.tolist() == curves and ds.point_type.values.tolist() == [point]
    np.testing.assert_allclose(ds.point_value, 0, atol=1e-7)


def test_lorenzs_pitchfork_and_hopf_curves_are_the_closed_forms():
    ds = eco.boundaries(LORENZ, {"r": (0, 60), "s": (1, 30)}, cycles=False)
    assert ds["type"].values.tolist() == ["pitchfork", "hopf", "hopf"]
    hopf = ds.s * (ds.s + 17 / 3) / (ds.s - 11 / 3)
    np.testing.assert_allclose(ds.r, hopf.where(ds["type"] == "hopf", ds.s * 0 + 1), rtol=1e-7)


def test_a_fold_that_meets_a_face_is_no_cusp():
    model = eco.load_model("mohammed2024")
    ds = eco.boundaries(model, model.plane, cycles=False)
    assert "saddle-node" in ds["type"] and not ds.sizes["point"]


def test_the_curve_on_which_a_boundary_cycle_is_invaded_passes_through_auto_07ps_point():
    ds = eco.boundaries(eco.load_model("sahi2025"), {"a": (0.5, 1.0), "r": (1.8, 2.2)})
    curve = ds.isel(curve=ds["type"] == "cycle-transcritical").squeeze("curve").dropna("vertex", subset=["a"])
    order = np.argsort(curve.r.values)
    assert np.interp(2.0, curve.r[order], curve.a[order]) == pytest.approx(0.6997826, rel=1e-4)
    assert curve.present.values.tolist() == [True, True, False] and curve.on_attractor.all()


def test_intervals_show_a_bistable_range_with_exact_ends():
    ds = eco.intervals(SPIRAL, "mu", (-1, 1))
    assert ds.words.values.tolist() == ["extinction", "extinction | cycle: x0, x1", "cycle: x0, x1"]
    assert ds.high_type.values.tolist() == ["cycle-fold", "hopf", "range"]
    np.testing.assert_allclose(ds.high, [-0.25, 0, 1], atol=1e-8)
    np.testing.assert_array_equal(eco.regimes(ds), ds.regime)


@pytest.mark.exhaustive
def test_the_cascade_beyond_a_period_doubling_is_in_the_table():
    # SciPy finds a cycle at h = 0.061, well below the first doubling at 0.0646, beside the stable prey.
    ds = eco.intervals(eco.load_model("sahi2024"), "h", (0.02, 1, "log"))
    assert (ds.kind.isel(interval=int(np.searchsorted(ds.high, 0.0625))) >= eco.Kind.cycle).any()


def test_an_end_that_no_bifurcation_gives_is_bisected():
    mutualists = model_of(lambda t, x, y, m: [x * (1 - x + m * y), y * (1 - y + m * x)], [0.5, 0.4], m=0.5)
    ds = eco.intervals(mutualists, "m", (0.3, 2))
    assert ds.words.values.tolist() == ["equilibrium: x0, x1", "unbounded"] and ds.high_type[0] == "bisection"
    assert abs(ds.high[0] - 1) <= ds.high_error[0] < 1e-3
    for high in np.linspace(1.5, 4, 8):  # the equilibrium leaves for infinity, and meets nothing on its way
        assert eco.bifurcations(mutualists, "m", (0.3, high)).sizes["point"] == 0


@pytest.mark.parametrize("span", [(0.1, 3), (0.1, 0.2)])
def test_results_survive_a_file_even_with_no_point(span, tmp_path):
    diagram = eco.bifurcations(ROSENZWEIG, "K", span)
    curves = eco.boundaries(ROSENZWEIG, {"K": span, "m": (0.4, 0.5)})
    for number, ds in enumerate([diagram, curves, eco.intervals(ROSENZWEIG, "K", span, diagram=diagram)]):
        ds.to_netcdf(tmp_path / f"{number}.nc")
        xr.testing.assert_equal(xr.load_dataset(tmp_path / f"{number}.nc"), ds)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: eco.bifurcations(ROSENZWEIG, "k", (1, 2)), ValueError, "'K'"),
        (lambda: eco.bifurcations(ROSENZWEIG, "K", (2, 1)), ValueError, "low < high"),
        (lambda: eco.bifurcations(ROSENZWEIG, "K", (1, 1 + 1e-12)), ValueError, "too narrow"),
        (lambda: eco.bifurcations(ROSENZWEIG, {"K": (1, 2)}, None), TypeError, "one parameter's name"),
        (lambda: eco.bifurcations(ROSENZWEIG, "K", (1, 2), cycles="no"), TypeError, "True or False"),
        (lambda: eco.boundaries(ROSENZWEIG, {"K": (1, 2)}), ValueError, "two parameters"),
        (
            lambda: eco.intervals(ROSENZWEIG, "K", (1, 2), diagram=points(ROSENZWEIG, "K", (1, 3))),
            ValueError,
            "another",
        ),
    ],
)
def test_bad_calls_name_their_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_removable_zero_over_zero_does_not_make_a_pitchfork():
    # Near 0 the rate is (3 - p) x - 3 x² + p x³ / 12.
    model = eco.from_equations(
        "x' = 3*x*(1 - x) - 2*p*(1 - cos(x))/x", parameters={"p": 1}, initial={"x": 0.5}, domain="positive"
    )
    found = eco.bifurcations(model, "p", (0.5, 5), cycles=False)
    assert found["type"].values.tolist() == ["transcritical"]
    np.testing.assert_allclose([found["value"].item(), found["w_d2f_vv"].item()], [3, -6], rtol=1e-5)
