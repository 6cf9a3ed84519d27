import numpy as np
from hybrid_models import HENON, RICKER, SPRAYED_AT_THRESHOLD, THRESHOLD_CULL

import ecoexplore as eco


def test_a_map_is_drawn_as_steps_unless_its_times_skip_some():
    run = eco.simulate(RICKER, np.arange(30))
    assert eco.plot.time_series(run).lines[0].get_drawstyle() == "steps-post"
    assert eco.plot.time_series(run.isel(time=slice(None, None, 3))).lines[0].get_linestyle() == "None"


def test_a_maps_portrait_has_no_lines_and_no_arrows():
    ax = eco.plot.phase_portrait(eco.simulate(HENON, np.arange(200)))
    assert {line.get_linestyle() for line in ax.lines} == {"None"}
    assert not ax.texts


def test_each_cull_is_a_dotted_fall_between_rising_lines():
    # The first cull comes at log(28 / 3) = 2.23, and one more in each log 6 = 1.79.
    solid, dotted = eco.plot.time_series(eco.simulate(THRESHOLD_CULL, np.linspace(0, 8, 200))).lines
    assert not (np.diff(solid.get_ydata()) < 0).any()
    assert dotted.get_linestyle() == ":"
    np.testing.assert_allclose(dotted.get_xdata()[::3], np.log(28 / 3) + np.log(6) * np.arange(4), atol=0.041)


def test_a_portraits_legend_names_the_jumps():
    ax = eco.plot.phase_portrait(eco.simulate(SPRAYED_AT_THRESHOLD, np.linspace(0, 20, 500)))
    assert "jump" in legend_words(ax)


def test_a_maps_periods_are_counted_in_steps():
    ax = eco.plot.regime_map(eco.sweep(RICKER, {"r": [1.5, 2.3, 2.6], "K": [1, 2]}), by="period")
    assert legend_words(ax) == ["equilibrium", "cycle: 2 steps", "cycle: 4 steps"]


def test_a_maps_orbit_diagram_does_not_call_its_iterates_peaks():
    assert "peak" not in eco.plot.orbit_diagram(eco.peaks(RICKER, {"r": [1.5, 2.3]})).get_ylabel()


def legend_words(ax):
    return [text.get_text() for text in (ax.get_legend() or ax.figure.legends[0]).get_texts()]
