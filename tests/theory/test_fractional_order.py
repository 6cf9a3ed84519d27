import numpy as np
import pytest

import ecoexplore as eco


def test_the_critical_order_passes_1_at_the_hopf_point():
    found = eco.equilibria(eco.load_model("rosenzweig_macarthur"), {"K": [1.0, 33 / 17, 3.0]})
    assert (found.critical_order.isel(equilibrium=[0, 1]) == 0).all()  # A saddle is unstable at every order.
    below, at, above = found.critical_order.isel(equilibrium=2).values
    assert below > 1 > above > 0
    assert at == pytest.approx(1)


def test_the_wings_of_the_fractional_lorenz_system_are_stable_below_the_order_0_9941():
    def lorenz(t, state, p):
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    model = eco.Model(lorenz, states=["x", "y", "z"], parameters={}, initial=[1, 1, 1], domain="real")
    np.testing.assert_allclose(np.sort(eco.equilibria(model).critical_order), [0, 0.9941, 0.9941], atol=5e-5)


def test_a_conserved_total_does_not_count():
    sis = eco.from_equations("S' = I - 4*S*I; I' = 4*S*I - I", initial={"S": 0.99, "I": 0.01})
    assert eco.equilibria(sis).critical_order.values.tolist() == [0, 2]
