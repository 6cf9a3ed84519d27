import math

import jax.numpy as jnp
import numpy as np
import pytest
from delayed_models import HUTCHINSON

import ecoexplore as eco

LINEAR = eco.Model(
    lambda t, y, p, past: -past[0],
    states=["x"],
    parameters={"tau": 1.0},
    initial=[1.0],
    delays=["tau"],
    domain="real",
    observables={"square": lambda t, y, p: y[0] ** 2},
)


def linear_solution(t, tau):
    """The solution of x' = -x(t - tau) from a constant past of 1, which gains one term with each delay."""
    terms = (k for k in range(1, 60) if t > (k - 1) * tau)
    return 1 + sum((-1) ** k * (t - (k - 1) * tau) ** k / math.factorial(k) for k in terms)


def test_a_linear_equation_follows_its_exact_solution_through_every_kink():
    delays = [0.0, 1e-9, 0.01, 0.3, 1.0, 3.0]
    times = np.linspace(0, 5, 41)
    y = eco.simulate(LINEAR, times, {"tau": delays}).y.sel(state="x")
    np.testing.assert_allclose(y, [[linear_solution(t, tau) for t in times] for tau in delays], atol=1e-8)


def test_transients_of_a_linear_equation_are_those_of_its_pieces():
    found = eco.transients(LINEAR, 3.0)
    x = found.sel(quantity="x")
    assert (x.maximum, x.time_of_maximum) == (pytest.approx(1), 0)
    assert (x.minimum, x.time_of_minimum) == (pytest.approx(-0.5), pytest.approx(2, abs=1e-6))
    assert x.final == pytest.approx(linear_solution(3, 1))
    assert x.integral == pytest.approx(linear_solution(1, 1) - linear_solution(4, 1))
    assert eco.transients(LINEAR, 1.0).integral.sel(quantity="square") == pytest.approx(1 / 3)


def test_mackey_glass_agrees_with_jitcdde():
    y = eco.simulate(eco.load_model("mackey_glass"), [0, 50, 100, 300]).y.values[1:, 0]
    np.testing.assert_allclose(y, [1.0609543629, 1.0137240165, 1.1525150998], rtol=1e-7)


def test_two_delays_agree_with_jitcdde():
    model = eco.Model(
        lambda t, y, p, past: [y[0] * (1 - past[0][0] - y[1]), y[1] * (past[1][0] - 0.4 - 0.2 * y[1])],
        states=["prey", "predator"],
        parameters={"tau": 0.7},
        initial=[0.5, 0.2],
        delays=["tau", 1.3],
    )
    expected = [[0.7729519045, 0.2332522811], [0.4434737269, 0.4983373106], [0.4990941711, 0.5014992394]]
    np.testing.assert_allclose(eco.simulate(model, [0, 2, 10, 40]).y[1:], expected, rtol=1e-7)


def test_a_history_with_a_jump_is_honoured():
    model = eco.Model(
        lambda t, y, p, past: past[0],
        states=["x"],
        parameters={},
        initial=[0.0],
        delays=[1.0],
        history=lambda t, p: jnp.where(t > -0.3, 2.0, 0.0),
    )
    np.testing.assert_allclose(eco.simulate(model, [0, 0.5, 0.9, 1.0]).y[:, 0], [0, 0, 0.4, 0.6], atol=1e-8)


def test_a_cell_does_not_depend_on_the_others():
    times = np.linspace(0, 20, 11)
    together = eco.simulate(HUTCHINSON, times, {"tau": [0.0, 0.4, 1.7]}).y.sel(tau=0.4)
    np.testing.assert_array_equal(together, eco.simulate(HUTCHINSON.with_parameters(tau=0.4), times).y)
