import numpy as np

import ecoexplore as eco
from ecoexplore.engine.integrator.integrate import integrate
from ecoexplore.engine.integrator.state import IntegratorState
from ecoexplore.engine.observers.base import ObserverState
from ecoexplore.engine.observers.save_at import save_at
from ecoexplore.engine.observers.tangent_equations import TangentInputs, TangentObserver
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.status import Stop
from ecoexplore.model.interface import equations_of


def logistic(discrete):
    return equations_of(
        eco.Model(
            lambda t, x, p: p["r"] * x * (1 - x), states=["x"], parameters={"r": 4}, initial=[0.3], discrete=discrete
        )
    )


LOGISTIC_MAP = logistic(discrete=True)


def test_logistic_map_settles_on_its_fixed_point_and_on_its_cycle_of_period_two():
    r = np.array([[2.5], [3.2]])
    integrator = IntegratorState.at(LOGISTIC_MAP, np.full((2, 1), 0.3), r, 1e-7)
    stop, _ = integrate(LOGISTIC_MAP, Settings(), integrator, 3000.0, np.inf)
    assert (stop == Stop.ARRIVED).all()
    assert integrator.steps.tolist() == [3000, 3000]
    np.testing.assert_allclose(integrator.x[:, 0], [0.6, (4.2 + np.sqrt(0.2 * 4.2)) / 6.4])


def test_observers_sample_and_differentiate_a_map_as_they_do_a_flow():
    # For r = 4 the solution is x = sin²(2ⁿθ).
    theta = 0.4
    start = np.array([[np.sin(theta) ** 2]])
    r = np.array([[4.0]])
    n = np.array([0.0, 1, 2, 5, 9])
    np.testing.assert_allclose(save_at(LOGISTIC_MAP, r, start, n, Settings())[0].ravel(), np.sin(2**n * theta) ** 2)
    integrator = IntegratorState.at(LOGISTIC_MAP, start, r, 1e-7)
    state = ObserverState(TangentInputs(None, 1.0), tangents=np.ones((1, 1, 1)))
    _, lane = integrate(LOGISTIC_MAP, Settings(), integrator, 9.0, np.inf, TangentObserver(), state)
    np.testing.assert_allclose(lane.values.tangents, 2**9 * np.sin(2**10 * theta) / np.sin(2 * theta))


def test_map_and_flow_of_the_same_function_never_share_a_kernel():
    arguments = (np.array([[4.0]]), np.array([[0.5]]), np.array([0.0, 1.0]), Settings())
    assert save_at(LOGISTIC_MAP, *arguments)[0][0, -1] == 1
    np.testing.assert_allclose(save_at(logistic(discrete=False), *arguments)[0][0, -1], 1 / (1 + np.exp(-4)), rtol=1e-6)
