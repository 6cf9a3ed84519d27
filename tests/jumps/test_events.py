"""Events at set times and on the state, and extinction thresholds, in simulations and in labels."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hybrid_models import (
    PERIODIC_CULL,
    SPRAYED_AT_THRESHOLD,
    SPRAYED_ON_DATES,
    THRESHOLD_CULL,
    cull,
    logistic,
    model,
    sprayed_by_scipy,
)

import ecoexplore as eco
from ecoexplore import Event, Kind, Status
from ecoexplore.model.interface import equations_of


def growth(t, y, p):
    return p["r"] * y


def vaccinated_sir(t, y, p):
    s, i, r = y
    return [0.02 - (1800 * i + 0.02) * s, 1800 * i * s - 100.02 * i, 100 * i - 0.02 * r]


DOSES = model(
    growth, "n", {"r": -1, "day": 2, "dose": 1}, [0], events=[Event(lambda t, y, p: y + p["dose"], at=[1, "day"])]
)
BALL = model(
    lambda t, y, p: [y[1], -1.0],
    "height speed",
    {"e": 0.8},
    [2, 0],
    domain="real",
    events=[Event(lambda t, y, p: [y[0], -p["e"] * y[1]], when=lambda t, y, p: 1 - y[0])],
)


def test_logistic_equation_under_a_periodic_cull_has_its_closed_form_cycle_until_it_dies_out():
    found = eco.sweep(PERIODIC_CULL, {"h": [0.1, 0.5, 0.63, 0.635], "at": [0, 0.25, 1]}).sel(state="n")
    kept = (1 - found.h.values[:, None]) * np.e + 0 * found.at.values
    assert (found.kind == np.where(kept > 1, Kind.cycle, Kind.equilibrium)).all()
    lowest = np.maximum(kept - 1, 0) / (np.e - 1)
    np.testing.assert_allclose(found.minimum, lowest, rtol=1e-6)
    np.testing.assert_allclose(found.maximum, lowest * np.e / kept, rtol=1e-6)
    np.testing.assert_allclose(found.average, np.maximum(np.log(kept), 0), rtol=1e-6)
    np.testing.assert_allclose(found.multiplier[:3], 1 / kept[:3], rtol=1e-5)
    np.testing.assert_allclose(found.lyapunov[3], np.log(kept[3]), rtol=1e-5)


def test_logistic_equation_under_a_threshold_cull_cycles_only_if_it_reaches_the_threshold():
    found = eco.sweep(THRESHOLD_CULL, {"c": [0.8, 0.9999, 1.0001]}).sel(state="n")
    assert found.kind.values.tolist() == [Kind.cycle, Kind.cycle, Kind.equilibrium]
    c = found.c[:2]
    np.testing.assert_allclose(found.period[:2], np.log((2 - c) / (1 - c)), rtol=1e-5)
    np.testing.assert_allclose([found.minimum[:2], found.maximum[:2]], [c / 2, c], rtol=1e-8)


def test_pulse_vaccination_ends_an_infection_at_shulgins_threshold():
    # Shulgin, Stone and Agur (1998): it ends if the mean of S between the pulses is below (m + g) / β.
    pulse = Event(lambda t, y, p: [(1 - p["p"]) * y[0], y[1], y[2] + p["p"] * y[0]], at="T")
    sir = model(vaccinated_sir, "S I R", {"p": 0.5, "T": 2}, [0.05, 1e-6, 0.949999], period="T", events=[pulse])
    found = eco.sweep(sir, {"T": [1.5, 1.94, 2.0]})
    m_t = 0.02 * found["T"]
    mean = 1 - 0.5 * np.expm1(m_t) / (m_t * (np.exp(m_t) - 0.5))
    assert (
        found.survives.sel(state="I").values.tolist() == (1800 * mean > 100.02).values.tolist() == [False, False, True]
    )
    np.testing.assert_allclose(found.average.sel(state="S")[:2], mean[:2], rtol=1e-6)
    np.testing.assert_allclose(found.average.sum("state"), 1, rtol=1e-6)


@pytest.mark.parametrize("backend", ["llvm", "diffrax"])
@pytest.mark.parametrize("sprayed", [SPRAYED_ON_DATES, SPRAYED_AT_THRESHOLD], ids=["dates", "threshold"])
def test_sprayed_pest_follows_scipys_event_driven_run(sprayed, backend):
    found = eco.simulate(sprayed, [0, 40], backend=backend).y[-1]
    np.testing.assert_allclose(found, sprayed_by_scipy(sprayed.parameters, 40)[0], rtol=1e-7)


def test_multiplier_of_a_sprayed_cycle_is_the_ratio_of_successive_errors():
    enemies = np.array([stretch[4] for stretch in sprayed_by_scipy(SPRAYED_AT_THRESHOLD.parameters, 60)[1]])
    gaps = np.abs(np.diff(enemies))
    at = np.flatnonzero(gaps > 1e-7)[-1]
    assert eco.classify(SPRAYED_AT_THRESHOLD).multiplier == pytest.approx(gaps[at] / gaps[at - 1], rel=1e-3)


def test_state_at_the_time_of_an_event_is_that_after_it_and_an_event_at_the_start_acts():
    found = eco.simulate(DOSES, [0, 0.5, 1, 3], {"day": [0, 3, 4]}).y.sel(state="n")
    e = np.exp(1)
    np.testing.assert_allclose(found, [[0, e**-0.5, 1 + 1 / e, e**-2 + e**-3], [0, 0, 1, 1 + e**-2], [0, 0, 1, e**-2]])


def test_event_at_the_end_of_the_period_spares_the_start_and_survives_the_rounding_of_times():
    still = PERIODIC_CULL.with_parameters(r=0, at=0.1, T=0.1)
    halvings = np.log2(0.3 / eco.simulate(still, np.arange(41) / 10, {"at": [0, 0.1]}).y[..., 0])
    np.testing.assert_allclose(halvings[:, 1:], [np.arange(2, 42), np.arange(1, 41)])


def test_population_that_is_culled_to_far_below_the_smallest_float_recovers_on_time():
    crash = Event(lambda t, y, p: 1e-200 * y, at=[1, 2, 3])
    found = eco.simulate(model(growth, "n", {"r": 1}, [1], events=[crash]), [0, 600 * np.log(10)])
    assert found.y[-1, 0] == pytest.approx(1, rel=1e-6)


def test_stage_that_each_harvest_empties_survives():
    events = [Event(lambda t, y, p: 0 * y, at=1)]
    found = eco.classify(model(lambda t, y, p: 1 - y, "n", {}, [0.5], period=1, events=events)).squeeze()
    assert (found.kind, found.survives, found.minimum) == (Kind.cycle, True, 0)
    np.testing.assert_allclose([found.maximum, found.average], [1 - 1 / np.e, 1 / np.e], rtol=1e-6)


def test_dying_state_that_is_restocked_at_a_tiny_level_is_not_called_extinct():
    restock = Event(lambda t, y, p: [y[0], 1.0], when=lambda t, y, p: 1e-40 - y[1])
    found = eco.classify(model(lambda t, y, p: [1 - y[0], -y[1]], "a b", {}, [0.5, 1], events=[restock])).isel(run=0)
    assert found.survives.all() and found.period == pytest.approx(40 * np.log(10), rel=1e-6)


def test_condition_on_the_time_that_is_met_at_the_end_of_each_period_acts_as_a_set_time():
    events = [Event(cull, when=lambda t, y, p: jnp.sin(2 * jnp.pi * t))]
    found = eco.classify(model(logistic, "n", {"r": 1, "h": 0.5}, [0.3], period=1, events=events))
    assert found.average.item() == pytest.approx(1 - np.log(2), rel=1e-6)


def test_jump_sets_off_an_event_whose_threshold_it_passes():
    stock = Event(lambda t, y, p: y + 5, at=1)
    halve = Event(lambda t, y, p: y / 2, when=lambda t, y, p: y[0] - 4)
    assert eco.simulate(model(growth, "n", {"r": 0}, [1], events=[halve, stock]), [0, 2]).y[-1, 0] == 3


def test_short_excursion_over_a_threshold_is_not_stepped_over():
    count = Event(lambda t, y, p: y + jnp.array([0, 0, 1.0]), when=lambda t, y, p: y[0] - 0.99999)
    circle = model(lambda t, y, p: [y[1], -y[0], 0.0], "x v count", {}, [0, 1, 0], domain="real", events=[count])
    assert eco.simulate(circle, [0, 40 * np.pi]).y[-1, 2] == 20


def test_bounces_that_pile_up_end_with_a_status_at_their_limit():
    e = np.array([0.05, 0.5, 0.95])
    limit = np.sqrt(2) * (1 + e) / (1 - e)
    found = eco.simulate(BALL, np.sort(np.r_[0, 0.999 * limit, 1.001 * limit]), {"e": e})
    assert (found.status == Status.events_pile_up).all()
    np.testing.assert_array_equal(found.y.sel(state="height").notnull(), found.time.values < limit[:, None])
    assert found.y.sel(state="height").min() > 1 - 1e-8


def test_cull_that_is_added_up_gives_the_mean_yield():
    harvest = Event(lambda t, y, p: [y[0] / 2, y[1] + y[0] / 2], when=lambda t, y, p: y[0] - 0.8)
    found = eco.classify(
        model(lambda t, y, p: [y[0] * (1 - y[0]), 0.0], "n catch", {}, [0.3, 0], events=[harvest])
    ).isel(run=0)
    assert found.kind == Kind.cycle and found.accumulation_rate[1] == pytest.approx(0.4 / np.log(6), rel=1e-5)


def test_total_that_the_flow_conserves_but_an_event_changes_is_not_held():
    leak = Event(lambda t, y, p: [y[0] / 2 + 1, y[1]], at=1)
    found = eco.classify(model(lambda t, y, p: y[::-1] - y, "a b", {}, [0.1, 0.1], period=1, events=[leak])).isel(run=0)
    assert found.attracting and found.average.values == pytest.approx([2, 2], rel=1e-6)


def test_runs_that_an_event_spoils_get_a_status():
    assert eco.simulate(DOSES, [0, 5], {"dose": [1, -1]}).status.values.tolist() == [Status.ok, Status.left_domain]
    late = eco.sweep(PERIODIC_CULL, {"at": [0.5, 1.5, -0.5]})
    assert late.status.values.tolist() == [Status.ok, Status.event_outside_period, Status.event_outside_period]


def test_condition_that_does_not_repeat_with_the_period_is_refused():
    once = model(logistic, "n", {"r": 1, "h": 0.5}, [1], period=1, events=[Event(cull, when=lambda t, y, p: t - 200)])
    with pytest.raises(ValueError, match="do not repeat"):
        eco.classify(once)
    with pytest.raises(ValueError, match="has events at set times but has no `period`"):
        eco.classify(DOSES)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": [Event(lambda t, y, p: [y[0], 1], at=1)]}, r"action of `events\[0\]`.*shape \(2,\)"),
        ({"events": [Event(cull, at=1.5)], "period": 1}, "1.5, which is outside the model's period"),
        ({"events": [Event(cull, at="when")]}, "'when'"),
        ({"events": [Event(cull, at=np.nan)]}, "NaN"),
        ({"events": [Event(cull, at=np.arange(1000))]}, "up to 512"),
        ({"events": [Event(cull, when=lambda t, y, p: y[0] > 1)]}, "true or false"),
        ({"events": [cull]}, "must be a list such as"),
        ({"events": [Event(cull, at=1)] * 65}, "at most 64"),
        ({"events": [Event(cull, at=1)], "discrete": True}, "takes no `events`"),
        ({"extinct_below": -1}, "not negative"),
        ({"extinct_below": {"m": 1}}, "'m'"),
        ({"extinct_below": 1, "domain": "real"}, "needs domain='positive'"),
        ({"discrete": True, "period": 1.5}, "whole number"),
    ],
)
def test_mistakes_are_refused_when_the_model_is_built(options, message):
    with pytest.raises(eco.InputError, match=message):
        model(logistic, "n", {"r": 1, "h": 0.5}, [1], **options)


def test_new_arguments_read_back_and_survive_a_pickle():
    event = Event(cull, at=[0.5, "r"])
    given = model(logistic, "n", {"r": 1, "h": 0.5}, [1], events=[event], extinct_below={"n": 1e-3})
    copy = pickle.loads(pickle.dumps(given)).with_derived(h=lambda p: p["r"] / 4)
    assert (copy.events, copy.extinct_below, copy.discrete) == ((event,), {"n": 1e-3}, False)


def with_threshold(name, level):
    plain = eco.load_model(name)
    field = equations_of(plain).source.field
    return plain, eco.Model(
        field, states=plain.states, parameters=plain.parameters, initial=plain.initial, extinct_below=level
    )


def test_threshold_ends_the_cycles_that_dip_below_it_and_leaves_the_others():
    plain, cut = with_threshold("rosenzweig_macarthur", 1e-6)
    grid = {"K": [1.0, 3.0, 30.0]}
    expected = eco.sweep(plain, grid)
    found = eco.sweep(cut, grid)
    assert expected.kind[2] == Kind.cycle and expected.minimum[2].min() < 1e-6
    assert found.kind[2] == Kind.equilibrium and not found.survives[2].all() and found.attracting[2]
    xr.testing.assert_allclose(found.average[:2], expected.average[:2], rtol=1e-5)


@pytest.mark.parametrize("level", [1e-6, 1e-200])
def test_state_is_exactly_zero_from_the_moment_that_it_falls_below_its_threshold(level):
    decay = model(growth, "n", {"r": -1}, [1], extinct_below=level)
    found = eco.simulate(decay, -np.log(level) * np.array([0, 1 - 1e-6, 1 + 1e-6]), {"n": [1, level / 2]}).y[..., 0]
    assert (found[:, 1:] > 0).values.tolist() == [[True, False], [False, False]]


def test_states_that_feed_each_other_die_out_together():
    def seir(t, y, p):
        s, e, i = y
        return [0.02 - 0.02 * s - 500 * s * i, 500 * s * i - 35 * e, 35 * e - 100 * i]

    found = eco.classify(model(seir, "S E I", {}, [0.9, 0, 1e-3], extinct_below=1e-9)).isel(run=0)
    assert found.survives.values.tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"events": [Event(lambda t, y, p: y / 3, at=1)]}, "action of event 0"),
        ({"events": [Event(cull, at=2)]}, "times of event 0"),
        ({"events": [Event(cull, at=[1, 2])]}, "times of event 0"),
        ({"events": [Event(cull, at=1)], "extinct_below": 1e-9}, "extinct_below"),
        ({}, "events"),
    ],
)
def test_store_is_not_resumed_with_other_events(options, named, tmp_path):
    def stored(**options):
        return eco.simulate(
            model(logistic, "n", {"r": 1, "h": 0.5}, [1], **options), [0, 3], {"r": [1, 2]}, store=tmp_path
        )

    assert stored(events=[Event(cull, at=1)]).attrs["has_events"] == 1
    with pytest.raises(ValueError, match=named):
        stored(**options)


def test_two_equal_times_of_one_event_both_act():
    found = eco.transients(DOSES, 1.5, {"day": [0.999, 1, 1.001], "r": [0]})
    np.testing.assert_allclose(found.final.squeeze(), 2)


def test_a_time_that_is_zero_but_for_rounding_acts_once_in_each_period():
    culled = model(logistic, "n", {"r": 1, "h": 0.5, "date": 0.3}, [0.3], period=1, events=[Event(cull, at="date")])
    found = eco.sweep(culled, {"date": [0, 0.1 + 0.2 - 0.3, 1e-12]})
    np.testing.assert_allclose(found.average[:, 0], 1 - np.log(2), rtol=1e-6)


def test_an_epidemic_starts_from_one_case_at_a_threshold_of_one():
    def sir(t, y, p):
        return [-p["b"] * y[0] * y[1], p["b"] * y[0] * y[1] - 0.1 * y[1]]

    found = eco.transients(model(sir, "S I", {"b": 5e-4}, [999, 1], extinct_below=1), 300, {"I": [1, 1.000001]})
    assert found.final[0, 0] < 10
    np.testing.assert_allclose(found.final[0], found.final[1], rtol=1e-5)
