"""Derivatives through jumps, against central differences of SciPy's event-driven runs and against closed forms."""

import jax
import numpy as np
import pytest
from hybrid_models import (
    PERIODIC_CULL,
    RICKER,
    SPRAYED_AT_THRESHOLD,
    SPRAYED_ON_DATES,
    STAGES,
    THRESHOLD_CULL,
    central_differences,
    model,
    sprayed_by_scipy,
)

import ecoexplore as eco

SPRAYED = pytest.mark.parametrize("model", [SPRAYED_ON_DATES, SPRAYED_AT_THRESHOLD], ids=["dates", "threshold"])


@SPRAYED
def test_trajectory_derivatives_take_in_each_spray(model):
    found = eco.trajectory_sensitivity(model, [0, 10], parameters=list(model.parameters))
    expected = central_differences(lambda p: sprayed_by_scipy(p, 10)[0], model.parameters)
    np.testing.assert_allclose(found.d_y[-1], expected, rtol=1e-6, atol=1e-8)


@SPRAYED
def test_cycle_derivatives_take_in_the_spray_and_the_extremes_on_either_side_of_it(model):
    def measures(p):
        last = sprayed_by_scipy(p, 250.5)[1][-1]
        return np.r_[last[:5], last[5:] / last[0]]

    found = eco.sensitivity(model)
    values = np.r_[found.period, found.minimum, found.maximum, found.average]
    np.testing.assert_allclose(values, measures(model.parameters), rtol=1e-6)
    changes = np.column_stack([found.d_period, found.d_minimum, found.d_maximum, found.d_average])
    np.testing.assert_allclose(changes, central_differences(measures, model.parameters), rtol=1e-4, atol=1e-5)


def test_period_of_a_threshold_cull_has_its_closed_form_derivatives():
    def period(p):
        low = (1 - p["h"]) * p["c"]
        return np.log(p["c"] * (1 - low) / (low * (1 - p["c"]))) / p["r"]

    found = eco.sensitivity(THRESHOLD_CULL)
    np.testing.assert_allclose(found.d_period, central_differences(period, THRESHOLD_CULL.parameters), rtol=1e-6)
    np.testing.assert_allclose(found.d_maximum.values.ravel(), [0, 0, 1], atol=1e-6)


def test_date_of_a_periodic_cull_moves_no_measure_of_its_cycle():
    # The mean is 1 + log(1 - h) / (r T).
    found = eco.sensitivity(PERIODIC_CULL)
    np.testing.assert_allclose(found.d_average.values.ravel(), [np.log(2), -2, np.log(2), 0], atol=1e-6)
    np.testing.assert_allclose(found.d_maximum.sel(parameter="at"), 0, atol=1e-6)


def test_pulse_of_size_zero_is_not_said_to_have_no_effect():
    found = eco.sensitivity(PERIODIC_CULL.with_parameters(h=0))
    assert np.isnan(found.d_average.sel(parameter="h")) and found.d_average.sel(parameter="r") == pytest.approx(0)


def test_peak_just_before_a_cull_moves_with_its_date():
    found = eco.sensitivity(PERIODIC_CULL, until=0.5).sel(parameter="at", quantity="n")
    peak = 1 / (1 + 7 / 3 * np.exp(-0.25))
    np.testing.assert_allclose([found.maximum, found.time_of_maximum], [peak, 0.25], rtol=1e-8)
    np.testing.assert_allclose([found.d_maximum, found.d_time_of_maximum], [peak * (1 - peak), 1], rtol=1e-5)


def test_pseudo_equilibrium_moves_with_its_threshold():
    # There adult = c, young = 1.5 c / (1 + c), and the catch is their difference.
    found = eco.sensitivity(STAGES.with_parameters(c=0.3)).sel(parameter="c")
    np.testing.assert_allclose(found.d_average, [1.5 / 1.3**2, 1], rtol=1e-8)
    np.testing.assert_allclose(found.d_observable_average, 1.5 / 1.3**2 - 1, rtol=1e-8)


def test_rickers_fixed_point_and_two_cycle_have_their_closed_form_derivatives():
    found = eco.sensitivity(RICKER, {"r": [1.5, 2.2]}).sel(state="n")
    np.testing.assert_allclose(found.d_average, [[0, 1], [0, 1]], atol=1e-8)
    assert found.d_lyapunov[0, 0] == pytest.approx(2)  # of log |1 - r|
    # The cycle is 1 ± a, with r = 2 artanh(a) / a.
    a = found.maximum[1].item() - 1
    slope = 1 / (2 / (a * (1 - a**2)) - 2 * np.arctanh(a) / a**2)
    np.testing.assert_allclose(
        [found.d_minimum[1, 0], found.d_maximum[1, 0], found.d_period[1, 0]], [-slope, slope, 0], atol=1e-7
    )


def test_traced_and_compiled_derivatives_of_a_map_agree():
    model = RICKER.with_parameters(r=2.7)
    with jax.enable_x64(True):
        traced = jax.jacfwd(lambda r: eco.solve(model, [0, 3, 12], {"r": r}))(2.7)
        assert jax.grad(lambda k: eco.find_equilibrium(RICKER, {"K": k})[0])(2.0) == pytest.approx(1)
    np.testing.assert_allclose(eco.trajectory_sensitivity(model, [0, 3, 12], parameters="r").d_y[:, 0], traced)
    peak = eco.sensitivity(model, until=3).sel(parameter="r", quantity="n")
    assert (peak.time_of_maximum, peak.d_time_of_maximum) == (1, 0)
    assert peak.d_maximum == pytest.approx(0.7 * 0.3 * np.exp(0.7 * 2.7))


@pytest.mark.parametrize("verb", ["solve", "find_cycle", "find_equilibrium"])
def test_traced_functions_refuse_events_by_name(verb):
    with pytest.raises(ValueError, match=f"`{verb}` cannot follow a model with events"):
        getattr(eco, verb)(THRESHOLD_CULL, *([[0, 1]] if verb == "solve" else []))


@pytest.mark.parametrize(
    ("event", "period", "expected"),
    [
        (eco.Event(lambda t, y, p: y + p["size"], at=1), 1, 1 / (np.e - 1)),
        (eco.Event(lambda t, y, p: y + 3, when=lambda t, y, p: p["size"] - y[0]), None, 1),
    ],
    ids=["dose", "restocking"],
)
def test_a_minimum_just_before_an_upward_jump_has_its_derivative(event, period, expected):
    decay = model(lambda t, y, p: -y, "z", {"size": 1}, [2], period=period, events=[event])
    assert eco.sensitivity(decay).d_minimum.item() == pytest.approx(expected, rel=1e-5)
