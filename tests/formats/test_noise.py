"""Itô's equations in text, TOML and XPPAUT files."""

import jax.numpy as jnp
import numpy as np
import pytest

import ecoexplore as eco

PARAMETERS = {"r": 2, "s": 0.5, "N": 10}


def noise_at_start(model):
    return model.noise(0.0, model.initial, model.parameters | model.derived).tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "dx = r*x*(1 - x) dt + s*x dW",
        "dx = (r*x - r*x^2)dt + s*x*dB_2",
        "dx(t) = x(t)*[r*(1 - x(t)) dt + s dB(t)]",
        "dX_t = r*X_t*(1 - X_t) dt + s*X_t dW_t",
        "dx = growth*dt\n  + x/2 dW_{1,t}; growth = r*x*(1 - x)",
        "dB = r*B*(1 - B) dt + s*B/2 dW₁ + s*B/2 dW1",
        "dx/dt = r*x*(1 - x) + s*x*dW/dt",
    ],
)
def test_each_spelling_of_the_noisy_logistic_has_its_drift_and_noise(text, rates):
    model = eco.from_equations(text, parameters=PARAMETERS, initial=[3])
    assert model.states in [("x",), ("X",), ("B",)]
    assert (rates(model).tolist(), noise_at_start(model)) == ([-12], [1.5])


def test_states_share_the_sources_that_have_the_same_name(load, rates):
    toml = "[states]\nS = 3\nI = 2\nR = 0\n[equations]\n"
    table = 'S = 1\nI = 0\nR = "I"\n[noise]\nS = { W2 = "-S*I" }\nI = { W10 = 4, W2 = "S*I" }'
    for model in (
        eco.from_equations("dS = dt - S*I dW2; dI = 4 dW10 + S*I dW2; dR = I dt", initial=[3, 2, 0]),
        eco.from_equations(
            "S' = 1; I' = 0; R' = I", initial=[3, 2, 0], noise={"S": {"a": "-S*I"}, "I": {"a": "S*I", "b": 4}}
        ),
        load(toml + 'dS = "dt - S*I dW2"\ndI = "4 dW10 + S*I dW2"\nR = "I"', "m.toml"),
        load(toml + table, "m.toml"),
        load("wiener u,w\nkick=S*I*u\nS'=1-kick\nI'=4*w+kick\nR'=I\ninit S=3,I=2\n@ meth=euler", "m.ode"),
    ):
        assert rates(model).tolist() == [1, 0, 2]
        assert noise_at_start(model) == [[-6, 0], [6, 4], [0, 0]]


def test_a_source_for_each_state_is_one_number_for_each():
    for model in (
        eco.from_equations("dx = 2 dW_x; y' = 1; dz = z dW_z", initial=[1, 1, 3]),
        eco.from_equations("x' = 0; y' = 1; z' = 0", initial=[1, 1, 3], noise={"z": "z", "x": 2}),
    ):
        assert noise_at_start(model) == [2, 0, 3]


def test_a_name_that_the_model_defines_is_no_differential(rates):
    model = eco.from_equations("dx = (dB - x) dt + dW; y' = dy; dy = 2*dB", parameters={"dB": 3}, initial=[1, 1])
    assert (rates(model).tolist(), noise_at_start(model)) == ([2, 6], [1, 0])


@pytest.mark.parametrize(
    ("text", "domain", "period"),
    [
        ("dx = r*x dt + s*x dW", "positive", None),
        ("dx = (r - x) dt + s*sqrt(x) dW", "positive", None),
        ("dx = (r - x) dt + s dW", "real", None),
        ("dx = -x dt + s*y dW; dy = -y dt", "real", None),
        ("dx = (N - x - y - x*y) dt - s*x*y dW; dy = (x*y - y) dt + s*x*y dW", "positive", None),
        ("dx = (N - x - y - x*y) dt + s*x dW; dy = (x*y - y) dt", "real", None),
        ("dx = -x dt + x*(2 + sin(2*pi*t/r)) dW", "positive", 2),
    ],
)
def test_the_domain_and_the_period_allow_for_the_noise(text, domain, period):
    model = eco.from_equations(text, parameters=PARAMETERS, initial=np.ones(text.count("=")))
    assert (model.domain, model.period) == (domain, period)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("dx = -x dt + s*x ∘ dW", {}, "Stratonovich"),
        ("dx = -x dt + s*x o dW", {}, "Stratonovich"),
        ("dx = -x dt + dW^2", {}, "not linear in dW"),
        ("dx = -x dt + dW1*dW2", {}, "not linear in dW"),
        ("dx = -x dt + exp(dW)", {}, "not linear in dW"),
        ("dx = (-x + dW) dt", {}, "not linear in dW"),
        ("dx = r - x dt + s dW", {}, "drift in brackets"),
        ("dx = -x*dt + s*dW; dt = 0.01", {}, "Rename the other 'dt'"),
        ("dB = -B dt + s dB", {}, "'B' is a state"),
        ("dx = -x(t - 1) dt + s dW", {}, "noise together with a delay"),
        ("x' = -x", {"noise": {"x": "x(t - 1)"}}, "noise together with a delay"),
        ("dx = s dW; every 1: x = x/2", {}, "noise together with events"),
        ("x(t+1) = x", {"noise": {"x": 1}}, "noise together with a map"),
        ("dx = s dW", {"noise": {"x": 1}}, "have noise already"),
        ("x' = -x", {"noise": {"r": 1}}, "'r' is not a state"),
    ],
)
def test_noise_that_cannot_be_run_is_refused_with_the_reason(text, options, message):
    with pytest.raises(eco.InputValueError, match=message):
        eco.from_equations(text, parameters=PARAMETERS, initial=[1], **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["toml", "ode"])
@pytest.mark.parametrize(
    ("noise", "expected"),
    [
        (lambda t, y, p: p["W1"] * y, [6, 9]),
        (lambda t, y, p: jnp.array([[0, y[1], 1], [-p["W1"], y[0], 0]]), [[0, 3, 1], [-3, 2, 0]]),
        (lambda t, y, p: jnp.zeros(2), [0, 0]),
    ],
)
def test_a_jax_model_with_noise_is_saved_whole(noise, expected, suffix, tmp_path, rates):
    model = eco.Model(lambda t, y, p: -y, states=["x", "b2"], parameters={"W1": 1}, initial=[2, 3], noise=noise)
    eco.save_model(model, tmp_path / f"m.{suffix}")
    again = eco.load_model(tmp_path / f"m.{suffix}").with_parameters(W1=3)
    assert (rates(again).tolist(), noise_at_start(again)) == ([-2, -3], expected)


def test_xppaut_gives_exported_noise_the_variance_of_itos_equation(xppaut, tmp_path):
    eco.save_model(eco.from_equations("dx = 3 dW; dy = -6 dW", initial=[0, 0]), tmp_path / "m.ode")
    times, x, y = xppaut((tmp_path / "m.ode").read_text(encoding="utf-8")).T
    assert y == pytest.approx(-2 * x, abs=1e-4)
    # The variance of 1,000 increments has a standard error of 4.5%.
    assert np.var(np.diff(x)) / np.diff(times).mean() == pytest.approx(9, rel=0.2)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("x'=x*w", "Itô's sense, though XPPAUT tends to Stratonovich's"),
        ("x'=w\naux kick=2*w", "'kick' has noise, so it is no observable"),
    ],
)
def test_an_ode_file_whose_noise_differs_from_xppauts_brings_a_warning(lines, message, load):
    with pytest.warns(UserWarning, match=message):
        model = load(f"wiener w\ninit x=1\n{lines}", "m.ode")
    assert (noise_at_start(model), model.observables) == ([1], {})


def test_an_array_of_wiener_names_can_be_shifted(load):
    model = load("wiener w[1..2]\nx[1..2]'=[j]*shift(w1,[j]-1)", "m.ode")
    assert noise_at_start(model) == [1, 2]
