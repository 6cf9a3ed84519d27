import numpy as np
import pytest
from oracles import model_of
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ecoexplore as eco
from ecoexplore.engine.process import deadline
from ecoexplore.theory.continuation.cycles.plane_curves import PlaneCurves


def allee(t, x, y, threshold, m):
    """The strong Allee effect of van Voorn et al. (2007), with a conversion factor of 1."""
    return [x * (x - threshold) * (1 - x) - x * y, (x - m) * y]


def spiral(t, x, y, mu, a):
    growth = mu + a * (x * x + y * y) - (x * x + y * y) ** 2
    return [growth * x - y, growth * y + x]


def fish(t, x, y, a, b):
    """The energy tends to a - b², and its level 0 is a loop through the saddle at the origin."""
    energy = y * y / 2 - x * x / 2 + x**3 / 3
    return [y, x - x * x - y * (energy - a + b * b)]


def bazykin(t, x, y, alpha, delta):
    predation = x * y / (1 + alpha * x)
    return [x - predation - 0.01 * x * x, predation - y - delta * y * y]


def rossler(t, x, y, z, p, q):
    return [-y - z, x + p * y, 0.2 + z * (x - q)]


def holling_iv(t, x, y, p, q):
    return [x * (1 - x / p) - x * y / (x * x + 1), x * y / (x * x + 1) - q * y]


def langford(t, x, y, z, p, q):
    rise = 0.6 + p * z - z**3 / 3 - (x * x + y * y) * (1 + 0.25 * z) + 0.1 * z * x**3
    return [(z - q) * x - 3.5 * y, 3.5 * x + (z - q) * y, rise]


SPIRAL = model_of(spiral, [1, 1], "real", mu=0.0, a=1.0)
SPIRAL_RANGES = {"mu": (-1, 1), "a": (-1, 1)}


def curves_of(ds, word):
    name = ds["parameter"].values[0]
    return [ds.isel(curve=number).dropna("vertex", subset=[name]) for number in np.flatnonzero(ds["type"] == word)]


def gap_between_manifolds(m, threshold):
    """Return the height at x = m of the unstable manifold of (1, 0), less that of the threshold's stable manifold."""

    def crosses(t, u):
        return u[0] - m

    crosses.terminal = True
    heights = []
    for x, direction in ((1.0, 1), (threshold, -1)):
        slope_of_prey = x * (1 + threshold - 2 * x)
        start = [x + 1e-8 * x / (slope_of_prey - (x - m)), 1e-8]  # along the eigenvector that leaves the axis
        run = solve_ivp(
            lambda t, u: allee(t, *u, threshold, m), (0, direction * 1e4), start, events=crosses, rtol=1e-9, atol=1e-14
        )
        heights.append(run.y[1, -1])
    return heights[0] - heights[1]


def test_the_heteroclinic_border_of_an_allee_model_is_where_scipy_joins_the_two_saddles():
    model = model_of(allee, [0.8, 0.1], threshold=0.2, m=0.6)
    (curve,) = curves_of(eco.boundaries(model, {"threshold": (0.05, 0.6), "m": (0.2, 1.2)}), "heteroclinic")
    assert curve.curve_end.values.tolist() == ["range", "range"]
    assert curve.on_attractor.all()
    for vertex in (0, curve.sizes["vertex"] // 2, -1):
        threshold = curve.threshold.values[vertex]
        exact = brentq(gap_between_manifolds, threshold + 0.1, (1 + threshold) / 2, (threshold,), xtol=1e-8)
        assert curve.m.values[vertex] == pytest.approx(exact, abs=2e-5)


def test_a_homoclinic_curve_is_where_the_attracting_energy_is_the_saddles():
    model = model_of(fish, [1.2, 0.1], "real", a=0.0, b=0.0)
    (curve,) = curves_of(eco.boundaries(model, {"a": (-0.3, 0.3), "b": (-0.4, 0.4)}), "homoclinic")
    np.testing.assert_allclose(curve.a, curve.b**2, atol=2e-5)
    np.testing.assert_allclose(np.sort(curve.b[[0, -1]]), [-0.4, 0.4])


@pytest.mark.exhaustive
def test_a_homoclinic_curve_ends_with_its_saddle_and_does_not_run_on_into_a_canard_explosion():
    model = model_of(bazykin, [5, 2], alpha=0.9, delta=0.004)
    ds = eco.boundaries(model, {"alpha": (0.84, 0.98), "delta": (0.001, 0.007)})
    small, large = sorted(curves_of(ds, "homoclinic"), key=lambda curve: bool(curve.on_attractor.any()))
    assert "bogdanov-takens" in small.curve_end
    assert "saddle-node" in large.curve_end
    # Beyond the cusp there is one equilibrium of both species, and it is no saddle.
    (cusp,) = ds.point_value.values[ds.point_type == "cusp", 0]
    assert max(small.alpha.max(), large.alpha.max()) < cusp
    assert "heteroclinic" not in ds["type"]


def test_two_cycles_meet_on_a_parabola_that_ends_at_the_bautin_point():
    ds = eco.boundaries(SPIRAL, SPIRAL_RANGES)
    (curve,) = curves_of(ds, "cycle-fold")
    np.testing.assert_allclose(curve.mu, -(curve.a**2) / 4, atol=1e-8)
    np.testing.assert_allclose(np.sort(curve.a[[0, -1]]), [0, 1], atol=1e-7)
    assert sorted(curve.curve_end.values) == ["bautin", "range"]
    assert "not_followed" not in ds.attrs


@pytest.mark.parametrize(
    ("rates", "start", "domain", "ranges", "word", "value", "period"),
    [
        (rossler, [1, 1, 0.1], "real", {"p": (0.1, 0.18), "q": (3.5, 4)}, "period-doubling", 0.1473054, 5.939102),
        (holling_iv, [1, 1], "positive", {"p": (1.5, 2.5), "q": (0.25, 0.3)}, "cycle-fold", 1.919366, 16.08205),
        (langford, [0.1, 0.1, 0.7], "real", {"p": (0.4, 0.8), "q": (0.6, 0.7)}, "neimark-sacker", 0.6975877, 1.795196),
    ],
)
def test_a_curve_meets_the_frame_at_auto_07ps_point(rates, start, domain, ranges, word, value, period):
    model = model_of(rates, start, domain, p=ranges["p"][0], q=ranges["q"][0])
    curve = curves_of(eco.boundaries(model, ranges), word)[0]
    end = curve.isel(vertex=curve.q.argmax("vertex"))
    np.testing.assert_allclose([end.p, end.q, 2 * np.pi / end.frequency], [value, ranges["q"][1], period], rtol=1e-6)
    assert curve.on_attractor.all()


def test_a_spent_budget_is_reported():
    ds = eco.boundaries(SPIRAL, SPIRAL_RANGES, effort=0.01)
    assert "stopped early" in ds.attrs["not_followed"]
    assert "unfinished" not in ds.attrs


def test_a_time_limit_that_passes_within_a_curve_of_cycles_leaves_only_whole_curves(monkeypatch):
    clock = [0.0]
    with_short_arcs = PlaneCurves.with_short_arcs

    def after_a_long_time(problem, points):
        clock[0] = 100.0
        return with_short_arcs(problem, points)

    monkeypatch.setattr(deadline, "now", lambda: clock[0])
    monkeypatch.setattr(PlaneCurves, "with_short_arcs", after_a_long_time)
    with pytest.warns(UserWarning, match="curves of bifurcations of cycles may be missing"):
        ds = eco.boundaries(SPIRAL, SPIRAL_RANGES, time_limit=10)
    assert ds["type"].values.tolist() == ["hopf"]
