"""The errors of the ends of chaotic ranges."""

import numpy as np
import pytest
import xarray as xr
from oracles import model_of

import ecoexplore as eco
from ecoexplore.results.regimes import Outcome
from ecoexplore.theory.continuation.parameter_space import ParameterSpace
from ecoexplore.theory.intervals import end_words
from ecoexplore.theory.regime_table import probe_runs
from ecoexplore.theory.regime_table.ends import ends_and_regimes
from ecoexplore.theory.regime_table.probes import Probe

LORENZ = model_of(lambda t, x, y, z, r: [10 * (y - x), x * (r - z) - y, x * y - 8 * z / 3], [1, 1, 1], "real", r=28.0)
CRISIS = 24.06  # where the chaotic transient becomes an attractor


def first_chaos(ds):
    return int((ds.kind == eco.Kind.chaos).any("attractor").values.argmax())


def test_the_error_of_the_onset_of_chaos_in_lorenz_covers_the_crisis():
    diagram = eco.bifurcations(LORENZ, "r", (20, 26), cycles=False)
    ds = eco.intervals(LORENZ, "r", (20, 26), diagram=diagram, starts=4, effort=0.5)
    onset = ds.isel(interval=first_chaos(ds))
    assert abs(onset.low - CRISIS) < onset.low_error and onset.low_detail == "transient chaos"
    assert onset.low + onset.low_error == pytest.approx(470 / 19)
    assert ds.sizes["interval"] == 3 and onset.high_type == "hopf" and onset.high_error == 0
    assert "the chaos may be transient" in end_words(ds)[0]


REST = Outcome(eco.Kind.equilibrium, (True,) * 3)
CYCLE = Outcome(eco.Kind.cycle, (True,) * 3)
CHAOS = Outcome(eco.Kind.chaos, (True,) * 3)
ESCAPE = Outcome(eco.Kind.unbounded, (False,) * 3)


def inner_ends(regimes, cuts=None):
    """The ends between probes at r = 1, 2, … that saw those regimes."""
    probes = {float(r): Probe((), frozenset(regime), True) for r, regime in enumerate(regimes, 1)}
    return ends_and_regimes(ParameterSpace(LORENZ, {"r": (0, 6)}), xr.Dataset(), cuts or {}, probes)[0][1:-1]


@pytest.mark.parametrize(
    ("regimes", "errors"),
    [
        ([[REST], [REST, CHAOS]], [np.inf]),
        ([[CHAOS], [ESCAPE]], [np.inf]),
        ([[CHAOS], [REST, CHAOS], [REST, CHAOS], [REST]], [0.5, 2.5]),
        ([[REST], [REST, CHAOS], [REST]], [np.inf, np.inf]),
        ([[CYCLE], [CHAOS]], [0.5]),
    ],
)
def test_chaos_is_certain_only_where_it_has_nothing_else_to_end_on(regimes, errors):
    assert [end.error for end in inner_ends(regimes)] == errors


def test_chaos_does_not_begin_exactly_at_the_last_doubling_that_was_followed():
    (end,) = inner_ends([[CYCLE], [CHAOS]], {1.25: "period-doubling"})
    assert end[:3] == (1.25, "period-doubling", 0.75)


def test_bisection_searches_no_value_twice_with_the_same_effort(monkeypatch):
    searched = []
    search = probe_runs.find_attractors

    def noted(cells, *arguments):
        searched.extend((r, cells.settings.effort) for r in cells.p[:, 0])
        return search(cells, *arguments)

    monkeypatch.setattr(probe_runs, "find_attractors", noted)
    diagram = eco.bifurcations(LORENZ, "r", (20, 26), cycles=False)
    ds = eco.intervals(LORENZ, "r", (20, 26), diagram=diagram, starts=2, effort=0.2)
    assert "bisection" in ds.high_type
    assert len(set(searched)) == len(searched)


@pytest.mark.exhaustive
def test_chaos_that_just_outlasts_a_bifurcation_is_followed_beyond_it():
    """The prey alone is stable up to c = 0.132846, and most runs at c = 0.1315 are chaotic even so."""
    table = eco.intervals(eco.load_model("sahi2024"), "c", (0.05, 6))
    words = table["words"].values[np.searchsorted(table["high"].values, 0.1315)]
    assert words == "equilibrium: x | chaos: x, y, z"
