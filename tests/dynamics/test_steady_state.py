import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import model_of

import ecoexplore as eco
from ecoexplore.dynamics.nearby_equilibrium import RootProblem, find_roots
from ecoexplore.dynamics.steady_state import SteadyStateSystem, square_residual, system_jacobian, system_residual
from ecoexplore.engine.newton import newton
from ecoexplore.engine.vector_field import INSIDE
from ecoexplore.model.interface import equations_of
from ecoexplore.theory.equilibrium_search import find_equilibria


def sis(t, s, i):
    return [i - 0.01 * s * i, 0.01 * s * i - i]


# With a total of 1000, the endemic equilibrium is (100, 900).
SIS = equations_of(model_of(sis, [990.0, 10.0]))
START = np.array([[990.0, 10.0]])
NO_PARAMETERS = np.zeros((1, 0))


def test_all_three_forms_of_the_system_have_the_endemic_equilibrium_as_their_root():
    guess = np.array([[120.0, 800.0]])
    present = np.ones((1, 2), bool)
    problem = RootProblem(guess, NO_PARAMETERS, guess, present, np.ones((1, 1, 2)), np.array([[1000.0]]))
    np.testing.assert_allclose(find_roots(SIS, problem).x * guess, [[100, 900]], rtol=1e-12)

    steady = SteadyStateSystem(SIS, NO_PARAMETERS, START[0])
    roots = newton(lambda u, _: steady.system(u, present, NO_PARAMETERS, START), steady.unknowns(guess))
    np.testing.assert_allclose(steady.point(roots.x, present), [[100, 900]], rtol=1e-12)

    def square(y):
        return square_residual(SIS, y, np.array(sis(0, *y)), guess[0], np.array([1]), np.array([y.sum() / 1000 - 1]))

    np.testing.assert_allclose(square(np.array([100.0, 900.0])), 0, atol=1e-15)
    np.testing.assert_allclose(square(np.array([100.0, 400.0])), [0, -0.5], atol=1e-15)


def test_the_system_on_a_face_is_the_same_in_numpy_and_under_jit():
    def system(y, value, jacobian, scale, free, totals):
        residual = system_residual(value, free=free, excess=totals @ y - 10)
        return residual, system_jacobian(jacobian, scale, free=free, totals=totals)

    given = ([4.0, 0.0], [3.0, 9.0], [[1.0, 2.0], [3.0, 4.0]], [5.0, 7.0], [True, False], [[2.0, 1.0]])
    for function, array in ((system, np.array), (jax.jit(system), jnp.array)):
        residual, matrix = function(*map(array, given))
        np.testing.assert_array_equal(residual, [3, 0, -2])
        np.testing.assert_array_equal(matrix, [[5, 0], [0, 1], [10, 0]])


@pytest.mark.parametrize("domain", ["positive", "real"])
def test_the_jacobian_of_the_smooth_system_is_its_central_difference(domain):
    steady = SteadyStateSystem(equations_of(model_of(sis, START[0], domain)), NO_PARAMETERS, np.array([300.0, 50.0]))
    u = np.array([0.3, 0.8]) + 1e-6 * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    residual, matrix = steady.system(u, np.ones((5, 2), bool), np.zeros((5, 0)), START)
    np.testing.assert_allclose(matrix[0], (residual[1:3] - residual[3:]).T / 2e-6, rtol=1e-6)


def test_holding_a_total_makes_its_eigenvalue_negative_and_leaves_the_other():
    steady = SteadyStateSystem(SIS, NO_PARAMETERS, START[0])
    y = np.array([[100.0, 900.0]])
    _, jacobian = steady.linearised(y, NO_PARAMETERS)
    np.testing.assert_allclose(steady.eigenvalues(jacobian, NO_PARAMETERS, np.zeros(1, int)), [[-9, 0]])
    held = np.linalg.eigvals(steady.held_jacobian(jacobian, y, NO_PARAMETERS)[0])
    assert (held < -1e-3).all()
    assert np.isclose(held, -9).any()


def test_newtons_method_stays_on_the_face_of_a_fixed_state():
    predation = equations_of(model_of(lambda t, x, y: [x * (2 - x - y), y * (x - 1)], [1.0, 1.0]))
    y = np.array([[1.8, INSIDE]])
    problem = RootProblem(y, NO_PARAMETERS, y, np.array([[True, False]]), np.zeros((1, 0, 2)), np.zeros((1, 0)))
    np.testing.assert_allclose(find_roots(predation, problem).x * y, [[2, INSIDE]], rtol=1e-12)


def test_the_same_code_finds_rickers_fixed_point_and_its_loss_of_stability_at_two():
    ricker = equations_of(
        eco.Model(
            lambda t, n, p: n * jnp.exp(p["r"] * (1 - n / 5)),
            states=["n"],
            parameters={"r": 1},
            initial=[4],
            discrete=True,
        )
    )
    r = np.array([[0.5], [1.99], [2.01]])
    y = np.full((3, 1), 4.0)

    problem = RootProblem(y, r, y, np.ones((3, 1), bool), np.zeros((3, 0, 1)), np.zeros((3, 0)))
    np.testing.assert_allclose(find_roots(ricker, problem).x * y, 5, rtol=1e-12)

    found = find_equilibria(ricker, r, y, effort=0.1)
    np.testing.assert_allclose(found.location.reshape(3, 2), [[0, 5]] * 3, rtol=1e-12)
    np.testing.assert_allclose(1 + found.eigenvalues.reshape(3, 2), np.hstack([np.exp(r), 1 - r]))
    assert found.stable.reshape(3, 2).tolist() == [[False, True], [False, True], [False, False]]
