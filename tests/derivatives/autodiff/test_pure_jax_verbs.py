import jax
import jax.numpy as jnp
import numpy as np
import pytest
from derivatives.systems import CUBIC, EPIDEMIC, FORCED, PREDATION

import ecoexplore as eco


def test_an_equilibrium_under_jit_vmap_and_grad_is_nan_where_it_is_unstable():
    def predator(K):
        return eco.find_equilibrium(PREDATION, {"K": K})[1]

    with jax.enable_x64(True):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(predator)))(jnp.array([0.3, 1.5, 3.0]))
    prey = 0.4 / 0.85
    np.testing.assert_allclose(values, [0, 0.32 * (1 - prey / 1.5) * (1 + prey), np.nan], rtol=1e-12)
    np.testing.assert_allclose(slopes, [0, 0.32 * prey / 1.5**2 * (1 + prey), np.nan], rtol=1e-12, atol=1e-20)


def test_a_guess_finds_an_unstable_equilibrium_with_second_derivatives_in_float32():
    def middle(d):
        return eco.find_equilibrium(CUBIC, {"c": jnp.array([0.0, -1.0, 3.0]), "d": d}, guess=[0.9])[0]

    # x = (3 - sqrt(5 - 4 d²)) / 2
    assert middle(1.0).dtype == jnp.float32
    assert jax.jit(jax.grad(jax.grad(middle)))(1.0) == pytest.approx(10, rel=1e-4)


def test_an_equilibrium_keeps_its_total_and_is_nan_if_that_no_longer_holds():
    def infected(N, virulence):
        return eco.find_equilibrium(EPIDEMIC, {"N": N, "virulence": virulence}, guess=[300, 100, 500])[1]

    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(infected))
        assert slope(2000.0, 0.0) == pytest.approx(0.2 / 1.2, rel=1e-10)
        assert np.isnan(slope(2000.0, 0.1))


@pytest.mark.exhaustive
def test_a_cycle_under_jit_vmap_and_grad_agrees_with_sensitivity():
    def measures(K, m):
        cycle = eco.find_cycle(PREDATION, {"K": K, "m": m})
        return (jnp.hstack([cycle.period, cycle.average, cycle.minimum, cycle.maximum]),) * 2

    K, m = np.array([1.0, 3.0, 15.0]), np.array([0.4, 0.4, 0.1])
    with jax.enable_x64(True):
        slopes, values = map(np.asarray, jax.jit(jax.vmap(jax.jacrev(measures, has_aux=True)))(K, m))
    assert np.isnan(values[0]).all() and np.isnan(slopes[0]).all()
    for at in (1, 2):
        run = eco.sensitivity(PREDATION.with_parameters(K=K[at], m=m[at])).sel(parameter="K")
        for prefix, found in (("", values), ("d_", slopes)):
            expected = np.hstack([run[prefix + name] for name in ("period", "average", "minimum", "maximum")])
            np.testing.assert_allclose(found[at], expected, rtol=1e-4)


@pytest.mark.exhaustive
def test_a_forced_cycle_follows_its_frequency_in_float32():
    def measures(w):
        cycle = eco.find_cycle(FORCED, {"w": w})
        return jnp.hstack([cycle.period, cycle.maximum, cycle.observable_average["square"]])

    size = 0.7**2 + 4
    slopes = jax.jit(jax.jacfwd(measures))
    np.testing.assert_allclose(slopes(2.0), [-np.pi / 2, -(size**-1.5), -0.5 / size**2], rtol=1e-3)
    # The period is 2π / w at every frequency, and rounding never makes it a multiple of that.
    frequencies = np.linspace(0.5, 6, 39)
    np.testing.assert_allclose([slopes(w)[0] for w in frequencies.tolist()], -2 * np.pi / frequencies**2, rtol=1e-3)


def test_bad_calls_are_refused():
    with pytest.raises(ValueError, match="find_cycle"):
        eco.find_equilibrium(FORCED)
    with pytest.raises(ValueError, match="shape"):
        eco.find_equilibrium(PREDATION, guess=[1.0])
    with pytest.raises(TypeError, match="period, location"):
        eco.find_cycle(PREDATION, guess=[1.0, 1.0])
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda K: eco.find_cycle(PREDATION, {"K": K}, guess=(20.0, [1, 1])).period), 3.0)
