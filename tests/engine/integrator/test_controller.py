"""The controller and the events, on lanes that are made by hand and under strict promotion of types."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import model_of

from ecoexplore.engine.integrator import controller, events
from ecoexplore.engine.integrator.coordinates import LONGEST_RISE, Coordinates
from ecoexplore.engine.integrator.lane import IntegratedValues, Lane, LaneInputs
from ecoexplore.engine.limits import UNLIMITED
from ecoexplore.engine.status import Stop
from ecoexplore.engine.steppers.runge_kutta import Proposal
from ecoexplore.model.interface import equations_of

RTOL = 1e-6
CONTROLLER = controller.ErrorController(order=4)
DECAY = equations_of(model_of(lambda t, x: [-x], [1]))


@pytest.fixture(autouse=True)
def strict():
    with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"):
        yield


def lanes(count, x=1.0, slope=-1.0, h=0.1, steps=0.0, end=100.0):
    """Return lanes of one state at time 1."""

    def each(value):
        return jnp.broadcast_to(jnp.asarray(value, float), (count,))

    inputs = LaneInputs(jnp.zeros((0, count)), *map(each, (end, 10, RTOL, UNLIMITED, -60, 1)), None, ())
    x = each(x)[None]
    values, slopes = IntegratedValues(x), IntegratedValues(each(slope)[None])
    return Lane(each(1), each(h), 0 * x, x, each(np.inf), each(steps), each(0), values, slopes, (), (), (), inputs)


def decide(lane, errors, end=1.0, horizon=100.0, observer_error=0.0):
    coordinates = Coordinates(DECAY, log=False)
    trial = CONTROLLER.trial(coordinates, lane, horizon)
    proposal = Proposal(IntegratedValues(end * lane.x), lane.slopes, IntegratedValues(RTOL * jnp.array([errors])))
    return CONTROLLER.decide(coordinates.near(lane.x, lane.inputs.tiny), lane, trial, proposal, observer_error)


def test_step_is_accepted_within_the_tolerance_and_the_next_follows_the_error_s_root():
    errors = np.array([1 / 16, 0.99, 1.01, 16])
    decision = decide(lanes(4), errors)
    assert decision.accepted.tolist() == [True, True, False, False]
    np.testing.assert_allclose(decision.h, 0.1 * controller.SAFETY * errors**-0.25)


def test_one_estimate_changes_the_step_by_a_factor_of_five_at_most():
    np.testing.assert_allclose(decide(lanes(4), [0, 1e30, np.inf, np.nan]).h, [0.5, 0.02, 0.02, 0.02])


def test_square_roots_give_the_eighth_root():
    np.testing.assert_allclose(controller.next_step(jnp.ones(1), jnp.full(1, 256.0), 8), controller.SAFETY / 2)


def test_error_is_relative_at_any_size():
    assert decide(lanes(2, x=[1e-80, 1e80]), [2e-80, 0.5e80]).accepted.tolist() == [False, True]


def test_exact_step_is_rejected_if_it_ends_below_zero_or_its_observer_objects():
    assert not decide(lanes(1), [0.0], end=-1e-9).accepted
    assert not decide(lanes(1), [0.0], observer_error=2.0).accepted


def test_shortest_step_may_cross_a_small_jump_and_is_stuck_at_a_large_one():
    decision = decide(lanes(3, h=[1e-20, 1e-20, 0.1]), [10, 1e3, 1e3])
    assert decision.accepted.tolist() == [True, False, False]
    assert decision.stuck.tolist() == [False, True, False]


def test_step_lands_exactly_on_the_horizon_and_the_next_is_not_shortened_by_it():
    horizon = 1 + 1e-3 / 3
    trial = events.land_on_horizon(lanes(2), jnp.array([0.1, 1e-4]), horizon)
    assert trial.end.tolist() == [horizon, 1 + 1e-4]
    assert decide(lanes(1), [0.5], horizon=horizon).h == 0.1


def test_logarithm_may_fall_freely_but_rises_by_a_bounded_amount():
    trial = CONTROLLER.trial(Coordinates(DECAY, log=True), lanes(2, slope=[-1e4, 1e4]), 100.0)
    np.testing.assert_allclose(trial.length, [0.1, LONGEST_RISE / 1e4])


def test_first_step_changes_the_state_by_two_percent_unless_one_is_known():
    first = CONTROLLER.first_step(Coordinates(DECAY, log=False), lanes(2, x=3.0, slope=-30.0, h=[0, 0.7]))
    np.testing.assert_allclose(first, [0.002, 0.7])


def test_step_ends_just_before_a_switch_and_the_next_crosses_it_with_no_length():
    def switch_at_2(t, h, resolution, p):
        bound = jnp.where(t + h >= 2, jnp.maximum(2 - t - resolution / 2, 0.0), jnp.inf)
        return jnp.minimum(bound, h), bound

    lane = lanes(1)
    lane = lane._replace(inputs=lane.inputs._replace(longest=jnp.full(1, 10.0)))
    before = events.cut_at_switches(switch_at_2, lane, jnp.full(1, 5.0), 100.0)
    across = events.cut_at_switches(switch_at_2, lane._replace(t=before.end), jnp.full(1, 5.0), 100.0)
    assert 2 - 1e-11 < before.end < 2 < across.end < 2 + 1e-11
    assert across.length == 0


def test_each_reason_to_stop_has_its_code():
    lane = lanes(6, x=[1, 1, 1e-101, 1e-101, 1e101, 1e101], steps=[9, 10, 10, 0, 0, 0], end=[9, 9, 9, 1, 1, 1])
    stop = events.stop_code(Coordinates(DECAY, log=False), lane, False, jnp.arange(6) == 5)
    assert stop.tolist() == [Stop.RUNNING, Stop.PAUSED, Stop.DEEP, Stop.ARRIVED, Stop.HUGE, Stop.STUCK]
