"""Delays and histories in text, TOML, XPPAUT and SBML files."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ecoexplore as eco
from ecoexplore.model.interface import equations_of, parameter_vector

PARAMETERS = {"r": 2, "tau": 1.5, "τ": 0.5, "a": 0.25}
PREDATOR_AND_PREY = """
par r=1, a=0.8, m=0.4, tau=0.7, lag=1.3
x'=r*x*(1-delay(x,tau))-a*x*y
y'=a*delay(x,lag)*delay(y,lag)-m*y+0.05*del_shft(y,1,tau+lag)
z'=-z
x(0)=0.5+0.2*sin(3*t)
y(0)=0.3
init x=0.9, z=2
@ delay=3, total=6, dt=0.0001, nout=2000
done
"""


def rates_after(model, past, t=0.0):
    """The rates at the start, if the states were `past(delay)` at each delay."""
    equations = equations_of(model)
    p = parameter_vector(model)
    with jax.enable_x64(True):
        earlier = np.array([past(float(delay)) for delay in equations.delays(p)], float).reshape(len(model.delays), -1)
        return np.asarray(equations.delayed_rate(np.float64(t), model.initial, p, earlier)).tolist()


def history_at(model, t):
    return model.history(t, model.parameters | model.derived).tolist()


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("dx/dt = r*x(t)*(1 - x(t − τ))", 2 * 3 * (1 - 10.5)),
        ("x' = -x(t-1)^2", -121),
        ("x' = x(-tau + t)", 11.5),
        ("x' = x(t - tau - τ) - x(t - 2*a)", 12 - 10.5),
        ("x' = delay(x, tau)", 11.5),
        ("x' = x(s); s = t - lag; lag = 2*tau", 13),
        ("x' = births(t - tau) - births; births = r*x*(5 + t)", 2 * 11.5 * 3.5 - 30),
        ("x' = f(t - 1); f(t) = x(t)*x(t - tau)", 11 * 12.5),
        ("x' = delay(x*x(t - 1), τ)", 10.5 * 11.5),
    ],
)
def test_each_spelling_of_a_delay_reads_the_state_that_long_ago(text, rate):
    model = eco.from_equations(text, parameters=PARAMETERS, initial=[3])
    assert rates_after(model, lambda delay: 10 + delay) == pytest.approx([rate])


def test_delays_read_back_as_names_and_numbers_and_follow_the_parameters():
    model = eco.from_equations("x' = x(t - b) - x(t - 2)*x(t - b)", parameters={"a": 1, "b": "2*a"}, initial=[1])
    assert model.delays == ("b", 2.0)
    assert rates_after(model.with_parameters(a=2), lambda delay: delay) == [4 - 2 * 4]


def test_a_forcing_at_an_earlier_time_needs_no_delay(rates):
    model = eco.from_equations("x' = b(t - 1) - x(t - 0); b = 2 + sin(t)", initial=[1])
    assert model.delays == ()
    assert rates(model) == pytest.approx([1 + np.sin(-1)])


def test_a_history_is_the_same_as_an_argument_a_line_and_a_table(load):
    text = "S' = -S*I(t - 1); I' = S*I(t - 1) - I; R' = I"
    toml = """
        [equations]
        S = "-S*I(t - 1)"
        I = "S*I(t - 1) - I"
        R = "I"
        [states]
        R = 7
        [history]
        S = "1 - I"
        I = "a*exp(t)"
        [parameters]
        a = 0.25
    """
    lines = f"{text}; S(t) = 1 - I for t <= 0; I(t) = a*exp(t), t ∈ [-1, 0]; R(t) = 7 if -1 ≤ t < 0"
    for model in (
        eco.from_equations(text, parameters=PARAMETERS, initial={"R": 7}, history={"S": "1 - I", "I": "a*exp(t)"}),
        eco.from_equations(lines, parameters=PARAMETERS, initial={"R": 7}),
        load(toml, "m.toml"),
    ):
        assert model.initial.tolist() == [0.75, 0.25, 7]
        assert history_at(model, -1.0) == pytest.approx([1 - 0.25 / np.e, 0.25 / np.e, 7])


@pytest.mark.parametrize(
    ("text", "history", "domain", "period"),
    [
        ("x' = r*x*(1 - x(t - tau))", None, "positive", None),
        ("x' = r*x(t - tau)*exp(-x(t - tau)) - x", None, "positive", None),
        ("x' = r*x - x(t - tau)", None, "real", None),
        ("x' = x(t - 1) - x(t - tau)", None, "real", None),
        ("x' = -x*x(t - tau)", {"x": "1 + t/2"}, "positive", None),
        ("x' = -x*x(t - tau)", {"x": "1 + t"}, "real", None),
        ("x' = b(t - tau) - x; b = (1 + cos(2*pi*t/r))*x", {"x": "2 + sin(t)"}, "positive", 2),
    ],
)
def test_the_domain_and_the_period_allow_for_the_past(text, history, domain, period):
    model = eco.from_equations(text, parameters=PARAMETERS, initial=[1], history=history)
    assert (model.domain, model.period) == (domain, period)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x' = -x", {"history": {"x": 1}}, "no equation has a delay"),
        ("x' = -x(t - 1)", {"history": {"y": 1}}, "history.*'y'"),
        ("x' = -x(t - 1)", {"history": {"x": "2*x"}}, "circular"),
        ("x' = -x(t - 1)", {"history": {"x": "x(t - 1)"}}, "can have no delay"),
        ("x' = -x(t - 1)", {"observables": {"old": "x(t - 1)"}}, "a delay in an observable"),
        ("x' = -x(t - 1)", {"parameters": {"b": "x(t - 1)"}}, "a delay in a parameter"),
        ("x' = -x(t - 1)", {"extinct_below": 1e-6}, "a delay together with `extinct_below`"),
        ("x' = -x; when x(t - 1) < 0.5: x = 1", {}, "a delay together with events"),
        ("x(t+1) = delay(x, 2)", {}, "a delay in a map"),
        ("x' = b(t - 1); b = 2", {}, r"write b\*"),
    ],
)
def test_a_delay_or_history_that_cannot_be_run_is_refused_with_the_reason(text, options, message):
    with pytest.raises(eco.InputValueError, match=message):
        eco.from_equations(text, initial=[1], **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [("x' = -f(t - 1); f(t) = 2*x", "reads the present 'x'"), ("x' = -x(t - 1); x(t) = 2", "is no delay")],
)
def test_a_call_that_only_looks_like_a_delay_brings_a_warning(text, message):
    with pytest.warns(UserWarning, match=message):
        assert eco.from_equations(text, initial=[1]).delays == ()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["toml", "ode"])
def test_a_jax_model_with_delays_and_a_history_is_saved_whole(suffix, tmp_path):
    model = eco.Model(
        lambda t, y, p, past: [past[0, 1] - y[0] * past[1, 0], past[2] @ p["w"]],
        states=["exp", "prey density"],
        parameters={"tau": 0.5, "w": [2.0, 3.0]},
        initial=[1, 2],
        delays=["tau", 3, lambda p: p["w"][0] - p["tau"]],
        history=lambda t, p: [jnp.cos(p["tau"] * t), 5.0],
    )
    eco.save_model(model, tmp_path / f"m.{suffix}")
    again = eco.load_model(tmp_path / f"m.{suffix}").with_parameters(tau=1)
    assert again.initial.tolist() == [1, 2]
    assert rates_after(again, lambda delay: [delay, 10 * delay]) == [10 - 3, 2 + 30]
    assert history_at(again, -2.0) == pytest.approx([np.cos(2), 5])


def test_a_history_too_long_for_xppaut_is_refused(tmp_path):
    model = eco.from_equations("x' = -x(t - 1)", history={"x": " + ".join(f"sin({k}*t)" for k in range(2, 15))})
    with pytest.raises(eco.InputValueError, match="history of 'x' cannot be written"):
        eco.save_model(model, tmp_path / "m.ode")


@pytest.mark.filterwarnings("error")
def test_an_ode_file_with_a_constant_past_keeps_following_its_start(load):
    assert load("x'=-delay(x,1)\ny'=x\nx(0)=2\ninit y=1\n@ delay=1", "m.ode").history is None


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("x'=-delay(x,1)\ninit x=2\n@ delay=1", "'x' is 0 before the start"),
        ("x'=-delay(x,1)", "takes the present value unless `@ delay` is at least 1"),
        ("x'=-delay(x,2)\n@ delay=1", "stops unless"),
        ("x'=-delay(u,1)\nu=x^2\n@ delay=1", "can delay only a state"),
        ("x'=-delay(x,1)\naux old=delay(x,1)\n@ delay=1", "'old' has a delay, so it is no observable"),
    ],
)
def test_an_ode_file_whose_delay_may_not_do_what_was_meant_brings_a_warning(lines, message, load):
    with pytest.warns(UserWarning, match=message):
        model = load(lines, "m.ode")
    assert len(model.delays) == 1
    assert not model.observables


def test_a_delayed_ode_file_and_its_export_run_as_in_xppaut(load, xppaut, tmp_path):
    with pytest.warns(UserWarning, match="'z' is 0 before the start"):
        model = load(PREDATOR_AND_PREY, "m.ode")
    theirs = xppaut(PREDATOR_AND_PREY)
    ours = eco.simulate(model, np.linspace(0, 6, 31))["y"].transpose("time", "state").values
    # XPPAUT holds the past fixed within a step, so its error is of the order of its step.
    assert theirs[:, 1:] == pytest.approx(ours, abs=2e-4)
    eco.save_model(model, tmp_path / "out.ode")
    exported = xppaut((tmp_path / "out.ode").read_text(encoding="utf-8"))
    assert exported[:61:2, 1:] == pytest.approx(ours, abs=2e-3)


def test_sbml_delays_a_species_from_a_constant_past(load):
    from sbml_documents import assignment, document, reaction, rule

    model = load(document(Reactions=reaction("delay(k*A, 2*k)")), "m.xml")
    assert model.history is None
    # The compartment has the size 2, and the reaction makes three B of one A.
    assert rates_after(model, lambda delay: [8 * delay, 0]) == [-2, 6]
    for other, message in [
        ({"InitialAssignments": assignment("A", "2 + sin(time)")}, "initial assignment that depends on the time"),
        ({"Rules": rule("rate", "k", "rateOf(J)")}, "neutral"),
        ({"Rules": rule("rate", "k", "delay(rateOf(A), 1)")}, "a delay together with rateOf"),
    ]:
        with pytest.raises(eco.InputValueError, match=message):
            load(document(Reactions=reaction("delay(A, 1)"), **other), "m.xml")
