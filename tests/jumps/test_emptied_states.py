"""States that a jump sets to exactly 0, and that fill again."""

import jax.numpy as jnp
import numpy as np
import pytest
from hybrid_models import model

import ecoexplore as eco
from ecoexplore import Event, Kind

# Consumers store what they eat, and turn the whole store into young once in each period.
BREEDERS = model(
    lambda t, y, p: [10 * y[0] * (1 - y[0]) - 5 * y[0] * y[1], -y[1], y[0] * y[1]],
    "resource consumer store",
    {"young": 3, "date": 1},
    [0.5, 0.5, 0],
    period=1,
    events=[Event(lambda t, y, p: [y[0], y[1] + p["young"] * y[2], 0], at="date")],
)
THREE_STAGES = model(
    lambda t, n, p: [(p["early"] * n[1] + p["late"] * n[2]) * jnp.exp(-p["crowding"] * n.sum()), n[0] / 2, n[1] / 2],
    "a b c",
    {"early": 0, "late": 6, "crowding": 0.01},
    [10, 0, 0],
    discrete=True,
)


def test_a_label_is_the_same_whether_or_not_a_reset_ends_the_period():
    found = eco.sweep(BREEDERS, {"young": [0.5, 3], "date": [1, 0.5]})
    np.testing.assert_array_equal(found.kind, [[Kind.equilibrium] * 2, [Kind.cycle] * 2])
    np.testing.assert_array_equal(found.survives[0], [[True, False, False]] * 2)
    assert found.attracting.all()
    # A rare consumer's store reaches 1 - 1/e of its first number.
    np.testing.assert_allclose(found.lyapunov[0], np.log(1 / np.e + 0.5 * (1 - 1 / np.e)), rtol=1e-4)
    assert found.multiplier[1, 0] == pytest.approx(found.multiplier[1, 1].item(), rel=1e-5)


def test_an_infection_dies_out_where_every_susceptible_is_vaccinated():
    vaccinated = model(
        lambda t, y, p: [0.02 - 10 * y[0] * y[1] - 0.02 * y[0], 10 * y[0] * y[1] - y[1]],
        "S I",
        {"T": 5},
        [0.5, 0.01],
        period="T",
        events=[Event(lambda t, y, p: [0, y[1]], at="T")],
    )
    periods = np.array([1.0, 8.0])
    found = eco.sweep(vaccinated, {"T": periods})
    np.testing.assert_array_equal(found.survives, [[True, False]] * 2)
    np.testing.assert_allclose(found.average[:, 0], 1 + np.expm1(-0.02 * periods) / (0.02 * periods), rtol=1e-5)


def test_a_clock_that_is_reset_outlives_the_population_that_it_culls():
    event = Event(lambda t, y, p: [y[0] / 2, 0], when=lambda t, y, p: y[1] - p["wait"])
    clocked = model(lambda t, y, p: [y[0] * (1 - y[0]), 1.0], "n clock", {"wait": 0.5}, [0.3, 0], events=[event])
    found = eco.sweep(clocked, {"wait": [0.4, 1]})
    np.testing.assert_array_equal(found.survives, [[False, True], [True, True]])
    np.testing.assert_allclose(found.period, [0.4, 1], rtol=1e-6)


def test_a_single_year_class_dies_out_or_grows_as_its_lifetime_offspring_say():
    found = eco.sweep(THREE_STAGES, {"late": [3, 6], "crowding": [0]})
    assert found.kind.values.ravel().tolist() == [Kind.equilibrium, Kind.unbounded]
    assert found.survives.values.reshape(2, 3).tolist() == [[False] * 3, [True] * 3]


def test_a_parameter_that_would_fill_an_empty_stage_has_its_derivative():
    found = eco.sensitivity(THREE_STAGES, {"crowding": [0]}, parameters="early", until=4)
    # The five adults of step 1 breed in step 2, and a quarter of their young reach the last stage in step 4.
    np.testing.assert_allclose(found.d_final.squeeze(), [0, 0, 1.25], atol=1e-9)
