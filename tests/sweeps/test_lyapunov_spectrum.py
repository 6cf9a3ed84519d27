"""Lyapunov spectra, against closed forms and published values."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from attractors.systems import COMPETITION, LORENZ, MAY_LEONARD, TWO_OSCILLATORS
from oracles import model_of
from scipy.integrate import solve_ivp

import ecoexplore as eco
from ecoexplore.attractors.spectrum.exponents import exponents_of, periodic_growth
from ecoexplore.cli import main
from ecoexplore.dynamics.tangent_maps import TangentMaps

LORENZ_SPECTRUM = np.array([0.9056, 0.0, -14.5723])
SHORT = 0.125  # the effort that gives the shortest average


def test_lorenz_has_its_published_spectrum_and_dimension():
    ds = eco.lyapunov_spectrum(LORENZ)
    assert (ds.exponent_error < 0.005).all() and ds.exponent[1] == 0
    assert (abs(ds.exponent - LORENZ_SPECTRUM) <= 4 * ds.exponent_error).all()
    assert abs(ds.dimension - 2.06215) < 4 * ds.dimension_error < 0.002
    np.testing.assert_allclose([ds.exponent.sum(), ds.divergence], -(10 + 1 + 8 / 3), rtol=1e-9)


def test_error_bars_cover_lorenzs_exponents_and_a_run_does_not_depend_on_its_neighbours():
    starts = np.linspace(1, 9, 24)
    ds = eco.lyapunov_spectrum(LORENZ, {"x0": starts}, effort=SHORT)
    deviation = ((ds.exponent - LORENZ_SPECTRUM) / ds.exponent_error).sel(mode=[0, 2])
    assert (abs(deviation) < 2).mean() > 0.85
    assert (deviation.std("x0") > 0.4).all()
    alone = eco.lyapunov_spectrum(LORENZ, {"x0": starts[7:8]}, effort=SHORT)
    xr.testing.assert_equal(alone, ds.isel(x0=[7]).assign(regime=alone.regime))


def test_neither_the_units_nor_a_conserved_total_change_lorenzs_dimension():
    def lorenz(t, x, y, z, w, k, c):
        heating = k * (x / c * y - 8 / 3 * z)
        return [k * 10 * (c * y - x), k * (x / c * (28 + w) - y), heating, -heating]

    model = model_of(lorenz, [1e9, 1, 1, -1], "real", k=1.0, c=1e9)
    ds = eco.lyapunov_spectrum(model, {"k": [1e-7, 1e6]}, effort=SHORT)
    assert (abs(ds.exponent / ds.k - [0.9056, 0, 0, -14.5723]) < 0.04).all()
    assert not ds.exponent.sel(mode=[1, 2]).any()
    np.testing.assert_allclose(ds.dimension, 2.06215, atol=0.003)


def test_an_extinct_competitor_has_its_invasion_rate():
    ds = eco.lyapunov_spectrum(COMPETITION, {"a": [0.5], "b": [1.25]}).squeeze()
    np.testing.assert_allclose(ds.exponent, [1 - 1.25, -1], rtol=1e-12)
    assert ds.dimension == 0 and not ds.exponent_error.any()


def test_two_oscillators_have_two_zeros_and_their_radial_rates():
    ds = eco.lyapunov_spectrum(TWO_OSCILLATORS, {"w": [1, 2**0.5]}, effort=SHORT)
    np.testing.assert_allclose(ds.exponent, [[0, 0, -2, -8]] * 2, rtol=1e-3)
    assert ds.dimension.values.tolist() == [1, 2]


def test_floquet_exponents_are_exact_where_the_multipliers_underflow():
    def driven(t, x, y, z, w):
        return [x * (1 - x * x - y * y) - y, y * (1 - x * x - y * y) + x, -200 * z, 300 * (x - w)]

    ds = eco.lyapunov_spectrum(model_of(driven, [0.5, 0, 1, 0], "real"))
    np.testing.assert_allclose(ds.exponent, [0, -2, -200, -300], rtol=1e-6)


@pytest.mark.parametrize(
    ("rates", "expected"), [([0, -2, -3, -900], [0, -2, -3, -900]), ([0, -2, -800, -900], [0, -2, np.nan, np.nan])]
)
def test_one_direction_that_is_too_stiff_follows_from_the_divergence_but_two_do_not(rates, expected):
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(4, 4)))[0]
    matrices = np.stack([turn @ np.diag(np.exp(np.array(rates) / 8)) @ turn.T] * 8)
    growth = periodic_growth([TangentMaps(matrices, np.zeros(8), sum(rates))], np.zeros((1, 4)), np.zeros(4, bool))
    np.testing.assert_allclose(exponents_of(growth, 1, 0.0).growth[0], expected, rtol=1e-9)


def test_four_competitors_have_vanos_spectrum_beside_the_invasion_rate_of_a_predator():
    rates = np.array([1, 0.72, 1.53, 1.27])
    matrix = np.array([[1, 1.09, 1.52, 0], [0, 1, 0.44, 1.36], [2.33, 0, 1, 0.47], [1.21, 0.51, 0.35, 1]])

    def community(t, *y):
        competitors = jnp.stack(y[:4])
        return [*(rates * competitors * (1 - matrix @ competitors)), y[4] * (y[0] - 0.31)]

    ds = eco.lyapunov_spectrum(model_of(community, [0.3, 0.4, 0.2, 0.3, 0]), effort=SHORT)
    # In a Lotka–Volterra system the time averages are the equilibrium.
    invasion = np.linalg.solve(matrix, np.ones(4))[0] - 0.31
    np.testing.assert_allclose(ds.exponent, [0.0203, 0, invasion, -0.2748, -1.0289], atol=0.003)
    assert abs(ds.dimension - 2.074) < 0.01


def test_a_seasonal_disease_that_dies_out_has_the_floquet_exponents_of_its_linearisation():
    def seasonal(t, s, e, i, cases, b):
        infections = b * (1 + 0.8 * jnp.cos(t)) * s * i
        return [0.1 * (1 - s) - infections, infections - 2 * e, 2 * e - 3 * i, infections]

    def linearised(t, v):
        return (np.array([[-2, 1 + 0.8 * np.cos(t)], [2, -3]]) @ v.reshape(2, 2)).ravel()

    monodromy = solve_ivp(linearised, (0, 2 * np.pi), np.eye(2).ravel(), rtol=1e-11, atol=1e-14).y[:, -1]
    invasion = np.log(np.abs(np.linalg.eigvals(monodromy.reshape(2, 2))).max()) / (2 * np.pi)
    ds = eco.lyapunov_spectrum(model_of(seasonal, [0.9, 0.1, 0.1, 0], period=2 * np.pi, b=1.0))
    np.testing.assert_allclose(ds.exponent, [0, -0.1, invasion, -5 - invasion], rtol=1e-7)
    assert ds.dimension == 0


def test_forced_chaos_has_no_zero_exponent_and_its_dimension_counts_the_phase():
    duffing = model_of(lambda t, x, v: [v, x - x**3 - 0.25 * v + 0.3 * jnp.cos(t)], [0.1, 0], "real", 2 * np.pi)
    ds = eco.lyapunov_spectrum(duffing, effort=SHORT)
    largest, smallest = ds.exponent.values
    assert largest > 0.1
    np.testing.assert_allclose([largest + smallest, ds.dimension], [-0.25, 2 - largest / smallest])


def test_a_jump_that_is_hidden_in_a_rounding_leaves_no_exponent():
    def harvested(t, x, h):
        return [x * (1 + 0.8 * jnp.sin(t) - x) - h * x * jnp.floor(x / 0.9)]

    ds = eco.lyapunov_spectrum(model_of(harvested, [1.0], period=2 * np.pi, h=0.1), {"h": [0, 0.1]})
    np.testing.assert_allclose(ds.exponent.sel(mode=0), [-1, np.nan], rtol=1e-7)
    assert ds.status.values.tolist() == [eco.Status.ok, eco.Status.not_finite]


def test_a_heteroclinic_cycle_has_no_spectrum():
    ds = eco.lyapunov_spectrum(MAY_LEONARD)
    assert ds.kind == eco.Kind.heteroclinic and ds.exponent.isnull().all() and ds.dimension.isnull()


def test_a_heat_map_shows_the_largest_exponent_or_the_chosen_one():
    ds = eco.lyapunov_spectrum(COMPETITION, {"a": [0.3, 0.5], "b": [1.25, 1.5]})
    for result, mode in ((ds, 0), (ds.sel(mode=1), 1)):
        drawn = eco.plot.heatmap(result).collections[0].get_array()
        np.testing.assert_allclose(drawn, ds.exponent.sel(mode=mode).T)


@pytest.mark.parametrize(
    ("arguments", "code", "said"),
    [
        (["--set", "K=3"], 0, "Attractor: cycle"),
        (["--vary", "K=1:3:2", "--vary", "m=0.3:0.4:2", "--mode", "1", "-o", "a.png", "--save", "a.csv"], 0, "a.png"),
        (["-o", "a.png"], 2, "A heat map has two axes"),
        (["--mode", "2", "-o", "a.png"], 2, "--mode must be from 0 to 1"),
    ],
)
def test_the_command_prints_draws_and_refuses(arguments, code, said, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["lyapunov", "rosenzweig_macarthur", *arguments]) == code
    assert said in "".join(capsys.readouterr())
