"""Difference equations in text, TOML and XPPAUT files."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import ecoexplore as eco
from ecoexplore.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def one(equation, **options):
    return eco.from_equations(equation, parameters={"r": 2.0, "T": 12.0}, initial=[0.25], **options)


@pytest.mark.parametrize(
    "equation",
    [
        "x(t+1) = r*x(t) + t",
        "x( t + 1 ) = r*x + t",
        "x[n+1] = r*x[n] + n",
        "x_{t+1} = r*x_t + t",
        "x_{k+1} = r*x_{k} + k",
        "x_(1+i) = r*x_(i) + i",
        "xₙ₊₁ = r*xₙ + n",
        "x[n+1] = born + n; born = r*x[n]",
        "x_{t+1} = x_n + t; x_n = r*x_t",
        {"x(t+1)": "r*x(t) + t"},
    ],
)
def test_a_difference_equation_is_read_in_its_usual_spellings(equation, rates):
    model = one(equation)
    assert (model.discrete, model.states) == (True, ("x",))
    assert rates(model, t=3) + 0.25 == pytest.approx([3.5])


@pytest.mark.parametrize("equation", ["x' = r*x", {"x": "r*x"}])
def test_a_model_that_is_stated_to_be_discrete_needs_no_index(equation, rates):
    assert rates(one(equation, discrete=True)) + 0.25 == pytest.approx([0.5])


def test_an_equation_may_read_the_next_value_of_another_state(load, rates):
    text = '[equations]\nN_1[t+1] = "2*N_1[t]"\n"P_{t+1}" = "P_t + N_1(t+1)"\n[states]\nN_1 = 1\nP = 5'
    assert rates(load(text, "m.toml")) + np.array([1, 5]) == pytest.approx([2, 7])


def test_a_state_may_still_have_a_name_that_looks_like_a_step():
    assert not eco.from_equations({"x[n+1]": "-`x[n+1]`"}, initial={"x[n+1]": 1}).discrete


@pytest.mark.parametrize(
    ("formula", "domain"),
    [
        ("x*exp(r*(1 - x))", "positive"),
        ("r*x*(1 - x)", "positive"),  # It maps [0, 1] into itself.
        ("4.5*x*(1 - x)", "real"),
        ("x - r*x", "real"),  # A flow with this rate would be positive.
        ("1 - r*x^2", "real"),
    ],
)
def test_a_map_is_positive_if_it_gives_no_negative_state(formula, domain):
    assert one(f"x(t+1) = {formula}").domain == domain


@pytest.mark.parametrize(
    ("forcing", "period"),
    [("sin(2*pi*t/T)", 12), ("(mod(t, 3) == 0)", 3), ("cos(2*pi*t/2.5)", 5), ("sin(t)", None), ("(t == 5)", None)],
)
def test_the_period_of_a_map_is_a_whole_number_of_steps(forcing, period):
    assert one(f"x(t+1) = x*(r + {forcing})").period == period


@pytest.mark.parametrize(
    ("equation", "options", "message"),
    [
        ("x(t+1) = x(t) + x(t-1)", {}, "a delay.*a state of its own"),
        ("x(t+1) = x(t+1)/2", {}, "circular"),
        ("x(t+1) = x", {"discrete": False}, "`discrete` is false"),
        ("dx/dt = x", {"discrete": True}, "mixes a discrete map"),
        ("x(t+1) = x; y' = 1", {}, "mixes a discrete map"),
        ("x(t+1) = x; at 1: x = 0", {}, "takes no events"),
        ("x(t+1) = x", {"period": 2.5}, "whole number"),
        ("x' = x", {"discrete": "yes"}, "true or false"),
    ],
)
def test_a_mistake_in_a_map_is_named(equation, options, message):
    with pytest.raises(eco.InputValueError, match=message):
        one(equation, **options)


def nicholson_bailey(t, y, p):
    escaped = jnp.exp(-y[1])
    return [y[0] * (p["r"] + 0.1 * jnp.cos(jnp.pi * t)) * escaped, y[0] * (1 - escaped)]


HOSTS = eco.Model(nicholson_bailey, states=["H", "P"], parameters={"r": 1.5}, initial=[1, 0.5], discrete=True, period=2)


@pytest.mark.parametrize("suffix", ["toml", "ode"])
def test_a_map_survives_export_and_import(suffix, tmp_path, rates, capsys):
    eco.save_model(HOSTS, tmp_path / f"m.{suffix}")
    back = eco.load_model(tmp_path / f"m.{suffix}", domain="real")
    assert (back.discrete, back.period) == (True, 2)
    assert rates(back, t=1) + back.initial == pytest.approx([1.4 * math.exp(-0.5), 1 - math.exp(-0.5)])
    main(["show", str(tmp_path / f"m.{suffix}")])
    assert "H(t+1) = " in capsys.readouterr().out


def test_xppaut_iterates_an_exported_map_to_the_same_orbit(tmp_path, xppaut):
    eco.save_model(HOSTS, tmp_path / "m.ode")
    theirs = xppaut((tmp_path / "m.ode").read_text(encoding="utf-8"))[:20]
    np.testing.assert_allclose(eco.simulate(HOSTS, theirs[:, 0]).y, theirs[:, 1:], rtol=1e-6)


@pytest.mark.parametrize("text", ["x(t+1)=2*x\ny'=x+t", "x'=2*x\ndy/dt=x+t\n@ total=5, METH=Disc"])
def test_one_difference_equation_or_the_method_makes_an_ode_file_a_map(text, load, rates, xppaut):
    text += "\ninit x=3\ndone\n"
    model = load(text, "m.ode")
    assert model.discrete
    assert (rates(model) + model.initial).tolist() == xppaut(text)[1, 1:].tolist() == [6, 3]
