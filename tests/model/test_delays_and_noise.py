"""The arguments `delays`, `history` and `noise` of a Model: their checks, their copies and their display."""

import pickle
from xml.etree import ElementTree

import cloudpickle
import jax.numpy as jnp
import numpy as np
import pytest

import ecoexplore as eco
from ecoexplore.cli.commands.model_files import show
from ecoexplore.cli.commands.models import models
from ecoexplore.model.expressions.to_sympy import symbolic_form
from ecoexplore.reports.sections.delays_and_noise import equations
from ecoexplore.reports.typesetting import typeset

BASE = {"states": ["x", "y"], "parameters": {"tau": 2.0, "s": 0.5}, "initial": [1, 3]}


def delayed(**changes):
    given = {"delays": ["tau", 1], "history": lambda t, p: [p["s"] * t, 4.0]} | changes
    return eco.Model(lambda t, y, p, past: [past[0, 1] ** 2, -past[-1, 0]], **BASE | given)


def noisy(noise=lambda t, y, p: jnp.array([[p["s"] * y[0], 0], [-y[0], 1 + y[1]]]), **changes):
    return eco.Model(lambda t, y, p: 1 - y, noise=noise, **BASE | changes)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: delayed(delays=[1, -0.5]), r"`delays\[1\]` is -0.5, but a delay must be finite and not negative"),
        (lambda: delayed().with_parameters(tau=-1), "The delay 'tau' is -1, but"),
        (lambda: delayed(delays=[np.inf]), "must be finite"),
        (lambda: delayed(delays=["taw"]), "'taw'.*'tau'"),
        (lambda: delayed(delays=["x"]), "the state 'x'. Delays that vary"),
        (lambda: delayed(delays=[lambda t, y, p: y[0]]), "Delays that vary"),
        (lambda: delayed(delays=[[1, 2]]), "must be a number, a parameter's name or a function"),
        (lambda: delayed(history=lambda t, p: [1, 2, 3]), r"`history`.*shape \(3,\), but must return shape \(2,\)"),
        (lambda: delayed(history=[1, 2]), "`history` must be a function"),
        (lambda: noisy(None, history=lambda t, p: [1, 2]), "only a model with `delays`"),
        (lambda: noisy(None, delays=[1]), r"the equations take \(t, y, p, past\)"),
        (lambda: noisy(lambda t, y, p: jnp.ones(3)), r"`noise`.*shape \(3,\).*each of the 2 states"),
        (lambda: noisy(lambda t, y, p: jnp.ones((3, 2))), r"shape \(3, 2\).*\(2, sources\)"),
        (lambda: noisy(0.1), "`noise` must be a function"),
        (lambda: delayed(noise=lambda t, y, p: y), "both `delays` and `noise`"),
        (lambda: noisy(discrete=True), "both `noise` and `discrete=True`"),
        (lambda: symbolic_form(delayed()), "a model with delays"),
        (lambda: symbolic_form(noisy()), "a model with noise"),
    ],
)
def test_a_mistake_gets_one_clear_message(build, message):
    with pytest.raises((eco.InputValueError, eco.InputTypeError), match=message):
        build()


@pytest.mark.parametrize(
    "copy",
    [
        lambda model: pickle.loads(cloudpickle.dumps(model)),
        lambda model: model.with_parameters(tau=3),
        lambda model: model.with_initial(y=5),
        lambda model: model.with_derived(tau=lambda p: 2 * p["s"]),
    ],
)
def test_a_copy_keeps_the_delays_the_history_and_the_noise(copy):
    p = BASE["parameters"]
    model = copy(delayed())
    assert (model.delays, model.history(-2.0, p).tolist()) == (("tau", 1.0), [-1, 4])
    assert copy(noisy()).noise(0.0, np.array([2.0, 3.0]), p).tolist() == [[1, 0], [-2, 4]]


def test_a_model_from_text_needs_only_plain_pickle():
    model = eco.from_equations("x' = -x(t - 2*a)", parameters={"a": 1}, history={"x": "1 + t"})
    again = pickle.loads(pickle.dumps(model))
    assert (again.delays[0]({"a": 3.0}), again.history(-3.0, {"a": 3.0}).tolist()) == (6, [-2])


def test_the_text_of_a_model_names_its_delays_or_its_noise():
    assert repr(delayed()).endswith("; delays tau, 1>")
    assert repr(noisy()).endswith("; with noise>")
    assert "noise" not in repr(noisy().without_noise())


def listed(model):
    return ["".join(item.itertext()).strip() for item in ElementTree.fromstring(model._repr_html_()).iter("li")]


def test_a_notebook_shows_the_delays_the_history_and_the_noise():
    assert listed(delayed()) == [
        "Delays: tau = 2, 1",
        "History: a function of the time and the parameters",
        "dx/dt = y(t - tau)**2",
        "dy/dt = -x(t - 1)",
        "Before the start: x(t) = s*t, y(t) = 4",
    ]
    assert listed(noisy())[1:] == ["dx = (1 - x) dt + s*x dW1", "dy = (1 - y) dt - x dW1 + (y + 1) dW2"]


def test_noise_with_no_formula_is_still_mentioned():
    model = noisy(lambda t, y, p: jnp.sort(y))
    assert listed(model)[0].startswith("Noise: Itô")
    assert list(equations(model))[1].text.startswith("Noise: Itô")


def test_the_report_typesets_the_delays_the_history_and_the_noise():
    blocks = [*list(equations(delayed(symbols={"y": "P"})))[1:], *list(equations(noisy()))[1:-1]]
    assert [block.latex for block in blocks] == [
        r"\frac{d}{d t} x = P\left(t - \tau\right)^{2}",
        r"\frac{d}{d t} P = - x\left(t - 1\right)",
        r"x(t) = s\, t",
        "P(t) = 4",
        r"dx = \left(1 - x\right)\, dt + s\, x\, dW_{1}",
        r"dy = \left(1 - y\right)\, dt - x\, dW_{1} + \left(y + 1\right)\, dW_{2}",
    ]
    assert all(typeset(block.latex).startswith("<math") for block in blocks)


@pytest.mark.parametrize(
    ("build", "fact", "lines"),
    [
        (delayed, "Delays: tau = 2, 1", ["dx/dt = y(t - tau)^2", "Before the start\n  x(t) = s*t"]),
        (noisy, "Noise: Itô, with 2 Wiener processes", ["dy = (1 - y) dt - x dW1 + (1 + y) dW2"]),
    ],
)
def test_the_commands_show_the_delays_the_history_and_the_noise(build, fact, lines, tmp_path, capsys):
    eco.save_model(build(), tmp_path / "m.toml")
    show(str(tmp_path / "m.toml"))
    shown = capsys.readouterr().out
    assert all(line in shown for line in [fact, *lines])
    models(str(tmp_path / "m.toml"))
    assert fact in capsys.readouterr().out
