import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_cycle, kind, model_of, one, settled_cycle
from scipy.integrate import solve_ivp

import ecoexplore as eco

CULLED = eco.from_equations(
    "N' = r*N*(1 - N) - h/w*(mod(t, 365) >= day)*(mod(t, 365) < day + w)*N",
    parameters={"r": 0.01, "h": 1, "w": 1, "day": 100},
    initial={"N": 1},
)


def test_a_yearly_cull_of_any_length_sets_the_mean_stock():
    # The mean growth per head over a cycle is 0, so the mean stock is 1 - h / (365 r), unless that is negative.
    ds = eco.sweep(CULLED, {"r": [0.002, 0.01], "w": [14, 1, 1e-3], "day": [0, 100, 211.7, 351]})
    assert (ds.kind.sel(r=0.002) == eco.Kind.equilibrium).all()
    assert not ds.survives.sel(r=0.002).any()
    assert (ds.kind.sel(r=0.01) == eco.Kind.cycle).all()
    np.testing.assert_allclose(ds.average.sel(r=0.01), 1 - 1 / 3.65, rtol=1e-6)
    np.testing.assert_allclose(ds.multiplier.sel(r=0.01), np.exp(1 - 3.65), rtol=1e-4)


def test_a_short_cull_has_a_derivative_by_its_size_unless_that_wakes_the_forcing():
    ds = eco.sensitivity(CULLED, {"h": [0, 1]}, parameters=["h"]).squeeze()
    assert np.isnan(ds.d_average[0])
    assert ds.d_average[1] == pytest.approx(-1 / 3.65, rel=1e-5)


def test_find_cycle_feels_a_one_day_cull():
    with jax.enable_x64(True):
        assert float(eco.find_cycle(CULLED).average[0]) == pytest.approx(1 - 1 / 3.65, rel=1e-5)


def test_forage_returns_each_year_from_any_depth():
    model = eco.from_equations(
        "V' = U*(mod(t, 12) > 10)*(1 + ramp*(mod(t, 12) - 11)) - (1 + g*(mod(t, 12) <= 10))*V",
        parameters={"U": 100, "g": 1, "ramp": 0},
        initial={"V": 100},
    )
    ds = eco.sweep(model, {"ramp": [0, 1], "g": [2, 50, 1000]})
    assert (ds.kind == eco.Kind.cycle).all()
    np.testing.assert_allclose(ds.maximum[0], 100 * (1 - np.exp(-2)), rtol=1e-6)
    np.testing.assert_allclose(ds.maximum[1], 100 * (1 + np.exp(-2)), rtol=1e-6)


def test_forcing_that_acts_only_on_the_attractor_is_felt():
    def f(t, x, centre, width):
        return [x * (1 - x) - 0.5 * (1 - jnp.cos(2 * np.pi * t)) * jnp.maximum(width - jnp.abs(x - centre), 0)]

    model = model_of(f, [0.003], period=1.0, centre=1.0, width=0.3)
    for width in 0.3, 0.02:
        run = one(model, width=width)
        times = np.linspace(40, 41, 2001)

        def rate(t, y, width=width):
            return y * (1 - y) - 0.5 * (1 - np.cos(2 * np.pi * t)) * np.maximum(width - abs(y - 1), 0)

        [y] = solve_ivp(rate, (0, 41), [0.003], t_eval=times, rtol=1e-10, atol=0, max_step=0.05).y
        assert kind(run) == "cycle"
        np.testing.assert_allclose([run.period, run.minimum[0], run.maximum[0]], [1, y.min(), y.max()], rtol=1e-5)


def test_a_cycle_that_never_reaches_the_forcing_keeps_its_own_period():
    def free(t, x, y):
        return [x * (1 - x / 3) - x * y / (1 + x), y * (x / (1 + x) - 0.4)]

    def f(t, x, y):
        harvest = (1 + jnp.sin(t)) * jnp.maximum(x - 10, 0)
        return [free(t, x, y)[0] - harvest, free(t, x, y)[1]]

    assert_cycle(one(model_of(f, [1.0, 1.0], period=2 * np.pi)), settled_cycle(free, [1, 1], 600, 100))


@pytest.mark.parametrize(
    "term", ["(t > 2000)", "exp(-(t - 500.4)^2*1000)", "(mod(t, 2) > 1.5)*(mod(t, 2) < 1.501)"], ids=str
)
def test_a_period_that_the_forcing_does_not_keep_is_refused(term):
    model = eco.from_equations(f"x' = x*(1 + 0.1*sin(2*pi*t) - x - {term})", initial={"x": 1}, period=1)
    with pytest.raises(eco.InputValueError, match="do not repeat"):
        eco.classify(model)


def test_a_state_that_a_yearly_pulse_feeds_has_no_face():
    model = eco.from_equations(
        "x' = x*(1 - x); y' = (mod(t, 1) > 0.5)*(mod(t, 1) < 0.51) - y", initial={"x": 1, "y": 0}
    )
    assert one(model).average[1] == pytest.approx(0.01, rel=1e-6)
    assert eco.permanence(model).permanent == 1


def test_a_cell_whose_forcing_has_no_amplitude_has_one_cycle_from_every_start():
    def f(t, x, y, e):
        return [x * (1 + e * jnp.cos(t) - x / 3) - x * y / (1 + x), y * (x / (1 + x) - 0.4)]

    ds = eco.sweep(model_of(f, [1.0, 1.0], period=2 * np.pi, e=0.0), {"e": [0]}, starts=8)
    assert (ds.n_attractors.item(), ds.kind.item()) == (1, eco.Kind.cycle)


@pytest.mark.parametrize(
    ("inflow", "total"),
    [
        ("max(0, sin(2*pi*t/100) - 0.99)", 100 / np.pi * (np.sqrt(1 - 0.99**2) - 0.99 * np.arccos(0.99))),
        ("exp(-(mod(t, 100) - 50)^2/0.01)", np.sqrt(0.01 * np.pi)),
    ],
)
def test_an_inflow_that_sets_in_gradually_revives_a_chain_from_1e_minus_1000(inflow, total):
    run = one(eco.from_equations(f"x' = {inflow} - 30*x; y' = x - 20*y", initial={"x": 1, "y": 1}))
    np.testing.assert_allclose(run.average, [total / 3000, total / 60000], rtol=1e-6)
