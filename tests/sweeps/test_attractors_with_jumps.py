"""Several attractors, basins, peaks, spectra and explanations of maps, and of flows with events or switches."""

import jax.numpy as jnp
import numpy as np
import pytest
from hybrid_models import HENON, PERIODIC_CULL, RICKER, STAGES, THRESHOLD_CULL, model

import ecoexplore as eco
from ecoexplore.sweeps.explain import ADVICE

HOST_PARASITOID = eco.load_model("host_parasitoid")
# The map is odd, so each attractor has a mirror image until they merge at a = 3 √3 / 2 = 2.598.
CUBIC = model(lambda t, y, p: p["a"] * y - y**3, "x", {"a": 2}, [0.3], discrete=True, domain="real")
# A block on a belt sticks to it for a part of each cycle.
STICK_SLIP = model(
    lambda t, y, p: [y[1], -y[0] - jnp.sign(y[1] - p["belt"]) / (1 + jnp.abs(y[1] - p["belt"]))],
    "x v",
    {"belt": 0.2},
    [0, 0],
    domain="real",
)


def test_mirror_images_of_a_map_stay_apart_until_they_merge():
    ds = eco.sweep(CUBIC, {"a": [1.5, 2.1, 2.32, 2.59, 2.61]}, starts=32, box={"x": (-1.2, 1.2)})
    assert ds.n_attractors.values.tolist() == [2, 2, 2, 2, 1]
    assert ds.kind.isel(attractor=0).values.tolist() == [1, 2, 4, 4, 4]


def test_ricker_has_one_attractor_at_whichever_iterate_a_run_ends():
    # A unimodal map with a negative Schwarzian derivative has at most one (Singer 1978).
    assert (eco.sweep(RICKER, {"r": np.linspace(2.05, 4, 40)}, starts=8).n_attractors == 1).all()


def test_an_invariant_circle_near_a_resonance_is_one_attractor():
    ds = eco.sweep(HOST_PARASITOID.with_parameters(r=63 / 65, a=127 / 26), {}, starts=8)
    assert ds.kind.values.tolist() == [eco.Kind.torus]


def test_basins_of_henons_map_are_those_of_plain_iteration():
    values = np.linspace(-2, 2, 30)
    ds = eco.basins(HENON.with_parameters(a=1.0), {"x": values, "y": values})
    x, y = np.meshgrid(values, values, indexing="ij")
    with np.errstate(all="ignore"):
        for _ in range(500):
            x, y = 1 - x**2 + y, 0.3 * x
    np.testing.assert_array_equal(ds.basin, np.where(np.isfinite(x), 1, 2))
    assert ds.orbit.sel(attractor=1, state="x").count() == ds.period.sel(attractor=1) == 4


def test_a_start_just_above_the_threshold_is_never_culled():
    ds = eco.basins(THRESHOLD_CULL, {"n": np.linspace(0.7805, 0.8105, 301) + 5e-5})
    np.testing.assert_array_equal(ds.kind.sel(attractor=ds.basin) == eco.Kind.cycle, ds.n < 0.8)


def test_a_cull_at_the_time_0_does_not_act_twice_on_a_seed_from_a_neighbour():
    # After one cull the cycle is above the Allee threshold 0.2, and after two it would be below it.
    cull = eco.Event(lambda t, y, p: (1 - p["h"]) * y, at=0)
    allee = model(lambda t, y, p: 4 * y * (y - 0.2) * (1 - y), "n", {"h": 0.5}, [0.5], period=5, events=[cull])
    ds = eco.sweep(allee, {"h": [0.5, 0.58, 0.66]}, starts=np.array([[0.5]]))
    assert (ds.kind == eco.Kind.cycle).sum("attractor").values.tolist() == [1, 1, 1]


def test_peaks_of_a_map_are_all_its_iterates():
    heights = eco.peaks(RICKER, {"r": [1.5, 2.3, 2.6, 3]}).peak_height.sel(state="n")
    assert heights.count("peak").values.tolist() == [1, 2, 4, 128]
    # The mean over a cycle is K, and each iterate is the image of the one after it in the list.
    np.testing.assert_allclose(heights[:3].mean("peak"), 1, rtol=1e-7)
    earlier = heights.values[3, 1:]
    np.testing.assert_allclose(heights.values[3, :-1], earlier * np.exp(3 * (1 - earlier)), rtol=1e-10)


def test_the_peak_of_a_culled_population_is_its_size_before_the_cull():
    for culled, expected in [(THRESHOLD_CULL, 0.8), (PERIODIC_CULL, (np.e - 2) / (np.e - 1))]:
        np.testing.assert_allclose(eco.peaks(culled).peak_height.dropna("peak"), [[expected]], rtol=1e-6)


def test_henons_map_has_its_published_exponents_and_dimension():
    ds = eco.lyapunov_spectrum(HENON, effort=4)
    assert (abs(ds.exponent - [0.41922, -1.6232]) < 3 * ds.exponent_error).all()
    assert ds.exponent_error.max() < 0.003
    assert ds.dimension == pytest.approx(1.258, abs=0.003)
    assert ds.divergence == pytest.approx(np.log(0.3))


def test_a_fixed_point_and_a_cycle_of_a_map_have_the_logarithms_of_their_multipliers():
    ds = eco.lyapunov_spectrum(HENON, {"a": [0.2, 0.5]})
    x = (np.sqrt(0.7**2 + 4 * 0.2) - 0.7) / (2 * 0.2)
    of_fixed_point = np.roots([1, 2 * 0.2 * x, -0.3])
    of_two_cycle = np.roots([1, -(4 * (0.7**2 - 0.5) + 2 * 0.3), 0.3**2])
    expected = [np.log(np.abs(of_fixed_point)), np.log(np.abs(of_two_cycle)) / 2]
    np.testing.assert_allclose(ds.exponent, -np.sort(np.negative(expected)), rtol=1e-6)
    assert ds.dimension.values.tolist() == [0, 0]


def test_a_superstable_point_has_minus_infinity_and_a_dip_below_1e_minus_308_does_no_harm():
    ds = eco.lyapunov_spectrum(RICKER, {"r": [1, 9]}).sel(mode=0)
    assert ds.exponent[0] == -np.inf
    u = 0.1
    total = 0.0
    for _ in range(400_000):
        total += np.log(abs(1 - 9 * np.exp(u)))
        u += 9 * (1 - np.exp(u))
    assert abs(ds.exponent[1] - total / 400_000) < 4 * ds.exponent_error[1]


def test_an_invariant_circle_has_one_zero_and_the_dimension_1():
    ds = eco.lyapunov_spectrum(HOST_PARASITOID)
    assert ds.exponent[0] == 0 > ds.exponent[1]
    assert ds.dimension == 1


def test_exponents_under_a_periodic_cull_take_in_the_jump():
    # The invasion rate is r + log(1 - h) / T, and the cycle's exponent is its negative.
    ds = eco.lyapunov_spectrum(PERIODIC_CULL, {"h": [0.5, 0.7]})
    np.testing.assert_allclose(ds.exponent.sel(mode=0), [-1 - np.log(0.5), 1 + np.log(0.3)], rtol=1e-6)


def test_a_state_that_each_event_empties_leaves_the_exponents_of_the_others():
    emptying = eco.Event(lambda t, y, p: [0 * y[0], y[1]], when=lambda t, y, p: y[0] - 1)
    tank = model(lambda t, y, p: [1, y[0] - y[1]], "level b", {}, [0.5, 1], events=[emptying])
    np.testing.assert_allclose(eco.lyapunov_spectrum(tank).exponent, [0, -1], rtol=1e-6)


def test_sliding_annihilates_one_direction():
    assert eco.lyapunov_spectrum(STAGES.with_parameters(c=0.3)).exponent.values == pytest.approx([-2, -np.inf])
    assert eco.lyapunov_spectrum(STICK_SLIP).exponent.values.tolist() == [0, -np.inf]


def test_explain_gives_a_maps_multipliers_and_never_speaks_of_a_flow():
    texts = [eco.explain(RICKER, {"r": r}) for r in (1.5, 2.3, 3)]
    assert "Multipliers: -0.5." in texts[0]
    assert "minimal period is 2 steps" in texts[1]
    assert not any(word in text for text in texts for word in ("flow", "forcing", "igenvalue", "real part"))


def test_explain_says_what_slides_and_along_which_switch():
    text = eco.explain(STAGES, {"c": 0.3})
    assert "pseudo-equilibrium on the switch adult - c = 0" in text
    assert "Eigenvalues along the switch: -2." in text
    assert "switch" not in eco.explain(STAGES)
    assert "It is a sliding cycle: it slides along the switch -belt + v = 0" in eco.explain(STICK_SLIP)


def test_explain_names_the_two_switches_at_which_a_run_chatters_and_not_a_third():
    def relays(t, y, p):
        return [-jnp.sign(y[0] - p["c"]), -2 * jnp.sign(y[1]), jnp.where(y[2] > 5, 1, -y[2])]

    text = eco.explain(model(relays, "x v z", {"c": 0.5}, [1, 3, 1], domain="real"))
    assert "chattered at the switch -c + x = 0 and the switch v = 0, near t = 1.5," in text


def test_explain_gives_the_time_at_which_a_ball_comes_to_rest():
    bounce = eco.Event(lambda t, y, p: [y[0], -0.8 * y[1]], when=lambda t, y, p: -y[0])
    ball = model(lambda t, y, p: [y[1], -1], "x v", {}, [1, 0], domain="real", events=[bounce])
    assert f"The events piled up near t = {9 * np.sqrt(2):.4g}"[:-1] in eco.explain(ball)


def test_every_failure_of_a_labelled_run_has_advice():
    handled_apart = {eco.Status.not_run, eco.Status.ok, eco.Status.out_of_budget, eco.Status.overflow}
    assert set(ADVICE) == set(eco.Status) - handled_apart


def test_rounding_error_makes_no_second_fixed_point_at_an_invasion_threshold():
    """At a K = 1 the parasitoid dies out algebraically, until its change in a step is lost in rounding."""
    model = eco.load_model("host_parasitoid").with_parameters(a=1)
    assert (eco.sweep(model, {"r": np.linspace(0.2, 1.8, 35)}, starts=8).n_attractors == 1).all()
