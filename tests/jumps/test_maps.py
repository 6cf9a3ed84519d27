"""Models in discrete time."""

import jax.numpy as jnp
import numpy as np
import pytest
from hybrid_models import HENON, RICKER, model

import ecoexplore as eco
from ecoexplore import Kind, Status

DELAYED_LOGISTIC = model(lambda t, y, p: [p["r"] * y[0] * (1 - y[1]), y[0]], "x y", {"r": 2}, [0.1, 0.1], discrete=True)


def test_rickers_period_doubles_at_2_and_at_2_526468():
    found = eco.sweep(RICKER, {"r": [1.0, 1.999, 2.001, 2.5264, 2.5265, 3.0, 3.15]})
    assert [Kind(k).word for k in found.kind.values] == [*["equilibrium"] * 2, *["cycle"] * 3, "chaos", "cycle"]
    np.testing.assert_array_equal(found.period, [np.nan, np.nan, 2, 2, 4, np.nan, 3])
    assert found.lyapunov[1] == pytest.approx(np.log(0.999))
    np.testing.assert_allclose(found.average[:, 0], 1, rtol=1e-2)  # The mean of r (1 - n) is 0 on any bounded orbit.
    assert found.multiplier[3] == pytest.approx(abs(np.prod(1 - 2.5264 * np.r_[found.minimum[3], found.maximum[3]])))


def test_delayed_logistic_map_has_an_invariant_circle_from_2_which_locks_at_period_7():
    found = eco.sweep(DELAYED_LOGISTIC, {"r": [0.5, 1.995, 2.01, 2.1, 2.18, 2.4]})
    assert [Kind(k).word for k in found.kind.values[:5]] == [*["equilibrium"] * 2, *["torus"] * 2, "cycle"]
    assert found.period[4] == 7 and found.status[5] == Status.left_domain
    assert found.survives[:2].values.tolist() == [[False, False], [True, True]]
    np.testing.assert_allclose(found.lyapunov[:2], np.log([0.5, 0.995**0.5]))


def test_henon_map_is_chaotic_with_the_known_exponent_and_escapes_beyond():
    found = eco.sweep(HENON, {"a": [1.4, 2.0]})
    assert found.kind.values.tolist() == [Kind.chaos, Kind.unbounded]
    assert found.lyapunov_error[0] < 0.02 and abs(found.lyapunov[0] - 0.41922) < 3 * found.lyapunov_error[0]


def test_chaos_that_is_mostly_near_zero_attracts():
    assert eco.sweep(RICKER, {"r": [6, 7, 9]}).attracting.all()


def test_crash_that_underflows_in_one_step_is_no_extinction():
    # From 400, the logarithm falls by 1197 in one step, and then rises by 3 in each.
    found = eco.simulate(RICKER.with_parameters(r=3).with_initial([400]), [0, 1, 301]).y[:, 0]
    np.testing.assert_allclose(found, [400, 0, 400 * np.exp(-297)], rtol=1e-9)


@pytest.mark.parametrize("backend", ["llvm", "diffrax"])
def test_map_that_reads_the_time_gets_the_number_of_the_step_that_it_leaves(backend):
    sums = model(lambda t, y, p: y + t, "n", {}, [0], discrete=True)
    assert eco.simulate(sums, [2, 3, 10], backend=backend).y[:, 0].values.tolist() == [0, 2, 44]


def test_seasons_of_no_strength_leave_the_minimal_period():
    def seasonal(t, y, p):
        return y * jnp.exp(2.2 * (1 - y) + p["a"] * jnp.cos(2 * jnp.pi * t / 3))

    found = eco.sweep(model(seasonal, "n", {"a": 0}, [0.3], discrete=True, period=3), {"a": [0, 0.01]})
    assert found.period.values.tolist() == [2, 6]


def test_both_stages_of_a_single_year_class_survive_although_one_is_always_absent():
    biennial = model(lambda t, y, p: [4 * y[1] / (1 + y[1]), y[0] / 2], "young adult", {}, [1, 0], discrete=True)
    found = eco.classify(biennial).isel(run=0)
    assert found.period == 2 and found.survives.all()
    np.testing.assert_allclose([found.minimum, found.maximum, found.average], [[0, 0], [2, 1], [1, 0.5]], rtol=1e-8)


def test_year_class_that_drives_out_the_other_has_the_cycle_that_it_has_alone():
    def biennial(t, y, p):
        young, adult = y
        return [4 * adult * jnp.exp(-0.3 * adult), young / 2 * jnp.exp(-0.1 * young - adult)]

    both = model(biennial, "young adult", {}, [0.3, 0.2], discrete=True)
    found = eco.sweep(both, {"adult": [0.2, 0]})
    assert (found.period == 2).all() and found.attracting.all() and found.survives.all()
    np.testing.assert_allclose(found.maximum[0], found.maximum[1], rtol=1e-8)


def test_competitor_dies_out_beside_a_cycle_at_its_mean_rate():
    def competition(t, y, p):
        return [y[0] * jnp.exp(2.2 * (1 - y[0])), y[1] * jnp.exp(0.99 - y[0] - y[1])]

    found = eco.classify(model(competition, "a b", {}, [0.3, 0.3], discrete=True)).isel(run=0)
    assert found.period == 2 and found.survives.values.tolist() == [True, False]
    assert found.lyapunov == pytest.approx(-0.01, rel=1e-6)


def test_threshold_ends_a_chaotic_population_whose_troughs_are_deep_enough():
    cut = model(lambda t, y, p: y * jnp.exp(p["r"] * (1 - y)), "n", {"r": 3}, [0.3], discrete=True, extinct_below=1e-3)
    assert eco.sweep(cut, {"r": [3.0, 4.5]}).survives[:, 0].values.tolist() == [True, False]


def test_catch_that_a_map_adds_up_accumulates_at_its_mean():
    fished = model(lambda t, y, p: [2 * y[0] / (1 + y[0]), y[1] + 0.1 * y[0]], "n catch", {}, [0.3, 0], discrete=True)
    found = eco.classify(fished).isel(run=0)
    assert found.kind == Kind.equilibrium and found.accumulation_rate[1] == pytest.approx(0.1)


def test_transients_of_a_map_are_those_of_its_iterates():
    iterates = eco.simulate(HENON, np.arange(31)).y
    found = eco.transients(HENON, 30)
    np.testing.assert_array_equal([found.maximum, found.minimum], [iterates.max("time"), iterates.min("time")])
    np.testing.assert_array_equal(found.time_of_minimum, iterates.argmin("time"))
    np.testing.assert_allclose(found.integral, iterates[:-1].sum("time"))


def test_many_times_give_the_same_iterates_as_few():
    np.testing.assert_array_equal(eco.simulate(HENON, np.arange(5001)).y[-1], eco.simulate(HENON, [0, 5000]).y[-1])


def test_time_between_two_steps_is_refused():
    with pytest.raises(ValueError, match=r"counts steps, but `times` has 0\.5"):
        eco.simulate(RICKER, [0, 0.5])
    with pytest.raises(ValueError, match=r"`until` has 2\.5"):
        eco.transients(RICKER, 2.5)


def test_rickers_chaos_attracts_although_its_minima_underflow():
    found = eco.sweep(RICKER, {"r": [7.0, 9.0]})
    assert (found.kind == Kind.chaos).all()
    assert found.attracting.all()
