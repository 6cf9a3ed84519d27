import jax.numpy as jnp
import numpy as np
from oracles import model_of

from ecoexplore.dynamics.conservation import (
    conserved_totals,
    held_values,
    may_conserve,
    moved_onto_totals,
    projector_onto_totals,
    projector_rank,
    totals_conserved_at,
)
from ecoexplore.model.interface import equations_of

# The total n + x / a is conserved if nothing is lost. The parameters are (a, loss).
UPTAKE = equations_of(model_of(lambda t, n, x, a, loss: [-n * x, a * n * x - loss * x], [1.0, 1.0], a=0.5, loss=0.0))
NO_PARAMETERS = np.zeros((1, 0))


def test_the_weights_of_a_total_follow_the_yield_in_any_units():
    p = np.array([[0.5, 0.0], [1e-6, 0.0]])
    weights = conserved_totals(UPTAKE, p, np.array([[1.0, 1.0], [1e9, 1e-3]]))[:, 0]
    np.testing.assert_allclose(weights[:, 1] / weights[:, 0], [2, 1e6], rtol=1e-10)


def test_a_loss_of_one_in_a_million_leaves_no_total():
    p = np.array([[0.5, 0.0], [0.5, 1e-6]])
    assert may_conserve(UPTAKE, p, np.ones((2, 2))).tolist() == [True, False]
    weights = conserved_totals(UPTAKE, p, np.ones((2, 2)))
    assert projector_rank(projector_onto_totals(weights)).tolist() == [1, 0]


def test_enzyme_kinetics_conserve_the_enzyme_and_the_substrate():
    def kinetics(t, s, e, c, product):
        return [c - s * e, 3 * c - s * e, s * e - 3 * c, 2 * c]

    weights = conserved_totals(equations_of(model_of(kinetics, [1, 1, 0, 0])), NO_PARAMETERS, np.ones((1, 4)))
    laws = np.array([[0, 1, 1, 0], [1, 0, 1, 1]])
    expected = laws.T @ np.linalg.inv(laws @ laws.T) @ laws
    np.testing.assert_allclose(projector_onto_totals(weights)[0], expected, atol=1e-12)


def test_a_harvest_that_is_zero_at_time_zero_still_breaks_the_total():
    harvested = model_of(lambda t, x, y: [y - x, x - y - jnp.sin(t) ** 2 * y], [1.0, 1.0], period=np.pi)
    points = np.random.default_rng(1).uniform(0.5, 2, (6, 2))
    assert conserved_totals(equations_of(harvested), NO_PARAMETERS, np.ones((1, 2))).shape == (1, 0, 2)
    assert totals_conserved_at(equations_of(harvested), NO_PARAMETERS, points).shape == (1, 0, 2)


def test_points_at_which_the_model_is_undefined_neither_hide_nor_invent_a_total():
    exchange = equations_of(model_of(lambda t, x, y: [y - jnp.sqrt(x), jnp.sqrt(x) - y], [1.0, 1.0], "real"))
    points = np.array([[-1.0, 1.0], [-2.0, 1.0], [1.0, 2.0], [2.0, 1.0], [3.0, 5.0]])
    [[weights]] = totals_conserved_at(exchange, NO_PARAMETERS, points)
    np.testing.assert_allclose(weights / weights[0], [1, 1])
    assert totals_conserved_at(exchange, NO_PARAMETERS, points[:3]).shape == (1, 0, 2)


def test_a_total_keeps_its_initial_value_through_drift_but_not_through_a_real_change():
    now = np.array([[0.2, 0.8 + 1e-7], [0.2, 0.3]])
    np.testing.assert_array_equal(held_values(UPTAKE, np.ones((2, 1, 2)), np.full((2, 2), 0.5), now), [[1.0], [0.5]])


def test_a_point_is_scaled_onto_its_total_by_its_free_states():
    def moved(total, free):
        return moved_onto_totals(
            UPTAKE, np.ones((1, 1, 2)), np.array([[total]]), np.array([[1.0, 3.0]]), np.ones(2), free
        )

    np.testing.assert_allclose(moved(8e6, True), [[2e6, 6e6]])
    np.testing.assert_allclose(moved(8.0, np.array([False, True])), [[1, 7]])
    np.testing.assert_array_equal(moved(0.0, True), [[0, 0]])
    # No positive value of the second state gives this total.
    np.testing.assert_array_equal(moved(0.5, np.array([False, True])), [[1, 3]])
