"""Rates that jump across a surface in the state space."""

import jax.numpy as jnp
import numpy as np
import pytest
from hybrid_models import STAGES, central_differences, model
from scipy.integrate import solve_ivp

import ecoexplore as eco
from ecoexplore import Kind, Status
from ecoexplore.engine.jumps.surfaces import surfaces_of
from ecoexplore.model.interface import equations_of


def predation(t, y, p):
    """Rosenzweig and MacArthur's model, in which the predator is harvested above a level."""
    prey, predator = y
    eaten = prey * predator / (1 + prey)
    return [prey * (1 - prey / 4) - eaten, eaten - 0.4 * predator - p["q"] * predator * (predator > p["c"])]


HARVESTED = model(predation, "prey predator", {"q": 1.0, "c": 2.0}, [1, 1])


def sliding_cycle_by_scipy(p):
    """Return the period and the least prey. The sliding ends where the predator's own growth stops, at prey = 2/3."""

    def arrives(t, y):
        return y[1] - p["c"] if t > 0.1 else -1.0

    def leaves(t, y):
        return y[0] - 2 / 3

    def prey_rate(t, y):
        return predation(t, y, p)[0]

    arrives.terminal = leaves.terminal = True
    options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-15}
    arrives.direction = 1
    free = solve_ivp(
        lambda t, y: predation(t, y, p | {"q": 0}), (0, 1e3), [2 / 3, p["c"]], events=[arrives, prey_rate], **options
    )
    slide = solve_ivp(lambda t, y: [prey_rate(t, y), 0], (0, 1e3), free.y[:, -1], events=leaves, **options)
    return np.array([free.t[-1] + slide.t[-1], free.y_events[1][:, 0].min()])


@pytest.mark.parametrize("backend", ["llvm", "diffrax"])
def test_harvested_adults_slide_along_their_threshold_and_then_settle_below_it(backend):
    found = eco.simulate(STAGES, [0, 0.6, 0.8, 200], backend=backend)
    assert found.status == Status.ok
    np.testing.assert_allclose(found.y[1:3, 1], 0.6, rtol=1e-12)
    assert (found.y[2, 0] - 0.5625) / (found.y[1, 0] - 0.5625) == pytest.approx(np.exp(-0.4), rel=1e-7)
    np.testing.assert_allclose(found.y[-1], [0.5, 0.5], rtol=1e-7)


def test_pseudo_equilibrium_has_the_eigenvalue_and_the_catch_of_the_sliding_flow():
    found = eco.sweep(STAGES, {"c": [0.1, 0.3, 0.499, 0.501]})
    adult = np.minimum(found.c, 0.5)
    young = 1.5 * adult / (1 + adult)
    assert (found.kind == Kind.equilibrium).all() and found.attracting.all()
    np.testing.assert_allclose(found.average, np.c_[young, adult], rtol=1e-9)
    np.testing.assert_allclose(found.observable_average[:, 0], young - adult, atol=1e-9)
    np.testing.assert_allclose(found.lyapunov[:3], -2, rtol=1e-9)


def test_sliding_cycle_and_its_derivatives_agree_with_scipys_arcs():
    found = eco.sensitivity(HARVESTED)
    assert found.kind == Kind.cycle and found.multiplier < 1e-6
    np.testing.assert_allclose(
        [found.period, found.minimum[0]], sliding_cycle_by_scipy(HARVESTED.parameters), rtol=1e-6
    )
    expected = central_differences(sliding_cycle_by_scipy, HARVESTED.parameters)
    np.testing.assert_allclose(np.c_[found.d_period, found.d_minimum[:, 0]], expected, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(found.d_maximum[:, 1], [0, 1], atol=1e-5)


def test_dry_friction_takes_the_same_length_from_each_swing_and_then_holds_the_block():
    block = model(lambda t, y, p: [y[1], -y[0] - 0.1 * jnp.sign(y[1])], "x v", {}, [1.05, 0], domain="real")
    found = eco.simulate(block, np.pi * np.array([0, 1, 2, 5, 100])).y
    np.testing.assert_allclose(found, np.c_[[1.05, -0.85, 0.65, -0.05, -0.05], np.zeros(5)], atol=1e-7)


def test_run_that_is_drawn_into_two_surfaces_at_once_gets_a_status():
    corner = model(lambda t, y, p: -jnp.sign(y - 1), "a b", {}, [2, 3])
    found = eco.simulate(corner, [0, 1.5, 3])
    assert found.status == Status.chatters_at_switch
    np.testing.assert_allclose(found.y[1], [1, 1.5])


def test_run_that_twists_into_the_meeting_of_two_surfaces_gets_that_status_too():
    twisting = model(
        lambda t, y, p: [y[1], -2 * jnp.sign(y[0] - 0.5) - jnp.sign(y[1])], "x v", {}, [1, 0], domain="real"
    )
    found = eco.simulate(twisting, [0, 3.154, 3.155])  # It arrives at 2 + 2 / √3.
    assert found.status == Status.chatters_at_switch and found.y[:, 0].notnull().values.tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("rate", "surfaces"),
    [
        (lambda y: jnp.where(y[0] > 0, y[1] / y[0], 0.0), 0),
        (lambda y: jnp.where(y[0] > 2, y[0] - 2, 0.0), 0),
        (lambda y: jnp.maximum(y[0], y[1]), 0),
        (lambda y: (y[0] > 1e6) + 2.0 * (y[0] / 1e6 <= 1), 1),
        (lambda y: 1.0 * ((y[0] > 50) & (y[1] < 1e-3)), 2),
    ],
)
def test_only_true_jumps_make_surfaces_and_each_counts_once(rate, surfaces):
    found = surfaces_of(equations_of(model(lambda t, y, p: [rate(y), -y[1]], "a b", {}, [1, 1])))
    assert len(found or ()) == surfaces


def test_run_that_is_held_where_a_rounded_state_jumps_gets_the_same_status():
    rounded = model(lambda t, y, p: 1.5 - y * jnp.floor(1 + y), "n", {}, [0.1])
    assert eco.simulate(rounded, [0, 50], effort=0.01).status == Status.chatters_at_switch
    assert eco.classify(rounded, effort=0.05).status == Status.chatters_at_switch
    assert "chattered at a jump of its rates that is no switching surface" in eco.explain(rounded, effort=0.05)


def test_a_surface_is_found_although_it_exists_only_for_large_parameters():
    def harvested(t, y, p):
        return y * (1 - y) - jnp.where(y > 0.4 * (1 - 1 / p["R0"]), y, 0)

    assert eco.classify(model(harvested, "n", {"R0": 2}, [0.1])).average.item() == pytest.approx(0.2)


def test_a_block_that_dry_friction_holds_is_at_a_neutral_equilibrium():
    block = model(lambda t, y, p: [y[1], -y[0] - p["F"] * jnp.sign(y[1])], "x v", {"F": 0.1}, [1.05, 0], domain="real")
    found = eco.sweep(block, {"F": [0.1, 2]})
    assert found.neutral.all()
    np.testing.assert_allclose(found.lyapunov, 0, atol=1e-9)


def test_the_yield_of_a_run_that_always_slides_does_not_depend_on_the_period():
    def catch(t, y, p):
        return jnp.where(y[0] > 0.5, y[0], 0)

    def seasonal(t, y, p):
        return y * (1 + 0.2 * jnp.sin(2 * jnp.pi * t / p["T"]) - y) - catch(t, y, p)

    found = eco.sensitivity(model(seasonal, "n", {"T": 5}, [0.1], period="T", observables={"catch": catch}))
    assert found.observable_average.item() == pytest.approx(0.25)
    assert found.d_observable_average.item() == pytest.approx(0, abs=1e-7)


def test_a_guard_against_a_pole_is_no_surface_although_another_rate_jumps_there():
    def shared(t, y, p):
        total = y[0] + y[1]
        share = jnp.where(total > 0, y[1] / total, 0.0)
        return [-y[0] * share, -y[1], 1 - y[2] + total * share]

    assert surfaces_of(equations_of(model(shared, "u v w", {}, [1, 0.5, 1], domain="real"))) is None
