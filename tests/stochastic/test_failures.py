"""Bad input gets one message before any work, and a path that fails gets a status and a warning."""

import jax.numpy as jnp
import numpy as np
import pytest
from stochastic.noisy_models import GEOMETRIC, LOGISTIC

import ecoexplore as eco

PLAIN = LOGISTIC.without_noise()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"paths": 10**7 + 1}, "`paths` must be from 1 to 10,000,000"),
        ({"paths": 0}, "`paths` must be from 1"),
        ({"paths": 1e3}, "`paths` must be a whole number"),
        ({"paths": True}, "`paths` must be a whole number"),
        ({"seed": -1}, "`seed` must not be negative"),
        ({"solver": "Kvaerno5"}, "explicit Runge–Kutta solver"),
        ({"backend": "llvm"}, "cannot run"),
    ],
)
def test_every_verb_refuses_a_bad_option_before_it_makes_its_store(options, message, tmp_path):
    for call in (
        lambda **given: eco.simulate(LOGISTIC, [0, 1], **given),
        lambda **given: eco.transients(LOGISTIC, 1, **given),
        lambda **given: eco.extinction_risk(LOGISTIC, 1, below=0.1, **given),
        lambda **given: eco.stochastic_growth_rate(LOGISTIC, "n", 1, **given),
    ):
        with pytest.raises(eco.InputError, match=message):
            call(store=tmp_path / "run.zarr", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: eco.simulate(PLAIN, [0, 1], paths=1), "`paths` needs a model with noise"),
        (lambda: eco.transients(PLAIN, 1, paths=5), "`paths` needs a model with noise"),
        (lambda: eco.extinction_risk(PLAIN, 1, below=0.1), "`extinction_risk` needs a model with noise"),
        (lambda: eco.stochastic_growth_rate(PLAIN, "n", 1), "needs a model with noise.*`invasion_rates`"),
        (lambda: eco.extinction_risk(LOGISTIC, 1, below=-1), "never negative"),
        (lambda: eco.extinction_risk(LOGISTIC, 1, below=np.nan), "`below`"),
        (lambda: eco.extinction_risk(LOGISTIC, 1, below=None), "`below`"),
        (lambda: eco.extinction_risk(LOGISTIC, 1, below=[1, 2]), "`below` must be one number"),
        (lambda: eco.extinction_risk(LOGISTIC, 1, below={"m": 1}), "state 'm'"),
        (lambda: eco.extinction_risk(LOGISTIC, 1, below={}), "names no state"),
        (lambda: eco.extinction_risk(LOGISTIC, 0, below=1), "`until`"),
        (lambda: eco.stochastic_growth_rate(LOGISTIC, "m", 1), "state 'm'"),
        (lambda: eco.stochastic_growth_rate(LOGISTIC, "n", 1, paths=1), "at least 2"),
        (lambda: eco.simulate(LOGISTIC, np.arange(10**6), paths=10**7), "too large.*fewer paths"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(eco.InputError, match=message):
        call()


def test_a_cell_that_is_too_stiff_for_the_budget_says_so_and_spares_the_others():
    with pytest.warns(RuntimeWarning, match=r"1 of 2 cells .* \(out_of_budget\).*Raise `effort`"):
        ds = eco.extinction_risk(LOGISTIC, 10, {"r": [1, 1e4]}, below=0.3, paths=100, effort=0.01)
    np.testing.assert_array_equal(ds.status, [eco.Status.ok, eco.Status.out_of_budget])
    np.testing.assert_array_equal(ds.probability.isnull().squeeze(), [False, True])
    assert ds.step[1].isnull() and ds.probability_low[1] == 0 and ds.probability_high[1] == 1


def test_a_path_that_overflows_keeps_its_earlier_values():
    with pytest.warns(RuntimeWarning, match=r"5 of 5 paths failed \(overflow\)"):
        runs = eco.simulate(GEOMETRIC.with_parameters(r=1), [0, 100, 400], paths=5)
    assert (runs.y[:, 1] > 1e20).all() and runs.y[:, 2].isnull().all()


@pytest.mark.exhaustive
def test_chaos_passes_the_check_of_the_step_with_noise_and_is_reported_without():
    def lorenz(t, y, p):
        return [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]

    def noise(t, y, p):
        return p["sigma"] * jnp.ones(3)

    start = {"x": -5, "y": -7, "z": 20}
    model = eco.Model(lorenz, states=list(start), parameters={"sigma": 1}, initial=start, domain="real", noise=noise)
    with pytest.warns(RuntimeWarning, match="In 1 of 2 cells even a very short step did not meet `rtol`"):
        runs = eco.simulate(model, [0, 20], {"sigma": [0, 1]})
    assert (runs.status == eco.Status.ok).all()
    assert runs.step_error[0] > 0.01 >= runs.step_error[1]


@pytest.mark.exhaustive
def test_the_wright_fisher_diffusion_needs_a_guard_at_fixation_and_then_loses_an_allele_as_often_as_it_is_absent():
    def allele(noise):
        return eco.Model(lambda t, y, p: 0 * y, states=["x"], parameters={}, initial=[0.3], noise=noise)

    with pytest.warns(RuntimeWarning, match=r"not_finite.*sqrt\(max\(1 - y, 0\)\)"):
        failed = eco.extinction_risk(allele(lambda t, y, p: jnp.sqrt(y * (1 - y))), 15, below=0)
    assert failed.probability.isnull() and failed.probability_low < 0.7 < failed.probability_high
    guarded = eco.extinction_risk(allele(lambda t, y, p: jnp.sqrt(y * jnp.maximum(1 - y, 0))), 15, below=0, paths=5000)
    assert guarded.probability.item() == pytest.approx(0.7, abs=0.03)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:Duplicate dimension names")
def test_an_axis_may_be_named_like_a_variable_of_the_result():
    names = ["step", "path", "probability"]
    model = eco.Model(
        lambda t, y, p: -y, states=["n"], parameters=dict.fromkeys(names, 1), initial=[1], noise=lambda t, y, p: y
    )
    grid = {name: [1.0] for name in names}
    assert eco.simulate(model, [0, 1], grid, paths=2).y.dims == (
        "step_",
        "path_",
        "probability",
        "path",
        "time",
        "state",
    )
    assert eco.extinction_risk(model, 1, grid, below=1).probability.dims == ("step_", "path", "probability_", "state")
