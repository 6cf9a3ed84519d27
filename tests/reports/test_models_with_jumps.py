"""The report, the notebook's display and the commands, for maps and for models with events."""

import numpy as np
import xarray as xr
from hybrid_models import PERIODIC_CULL, RICKER, STAGES, THRESHOLD_CULL, logistic, model

import ecoexplore as eco
from ecoexplore.cli import main
from ecoexplore.reports.sections import jumps
from ecoexplore.reports.study import Study


def words_and_formulas(model):
    blocks = jumps.jumps(Study(model, {}, {}, 1, {}, ("svg",)))
    return " ".join(f"{block.text} {getattr(block, 'latex', '')}" for block in blocks)


def test_a_report_on_a_threshold_cull_fails_nowhere_and_says_what_does_not_apply(tmp_path):
    grid = {"h": [0.3, 0.6]}
    page = eco.report(THRESHOLD_CULL, grid, parameters=["h"], starts=2, output=tmp_path / "r.html").read_text()
    assert "not computed" not in page
    assert "Event 1 happens whenever this rises through zero" in page
    assert "The equilibria: not applicable." in page
    assert f"a cycle of period {np.log(6):.6g}" in page


def test_a_report_on_a_map_has_multipliers_and_an_orbit_diagram(tmp_path):
    ricker = RICKER.with_parameters(r=1.5)
    sections = ["model", "equilibria", "parameters"]  # test_sections.py has the whole report on a map
    page = eco.report(
        ricker, {"r": [1.2, 1.8]}, parameters=["r"], sections=sections, output=tmp_path / "r.html"
    ).read_text()
    assert "not computed" not in page
    assert all(words in page for words in ("time counts steps", ">multipliers<", "The iterates along"))


def test_a_map_is_written_as_a_difference_equation():
    decay = model(lambda t, y, p: p["a"] * y, "x_1", {"a": 0.5}, [1], discrete=True)
    assert [*jumps.equations(decay)][1].latex == r"x_{1,t+1} = a\, x_{1,t}"


def test_a_report_gives_dates_switches_and_thresholds():
    assert "in each period, at t = " in words_and_formulas(PERIODIC_CULL)
    assert r"n \leftarrow n\, \left(1 - h\right)" in words_and_formulas(PERIODIC_CULL)
    assert "the switch adult - c = 0" in words_and_formulas(STAGES)
    assert "below 0.001" in words_and_formulas(model(logistic, "n", {"r": 1}, [1], extinct_below=1e-3))


def test_a_notebook_shows_the_jumps_as_escaped_text():
    assert "n(t + 1) = n*exp(" in RICKER._repr_html_()
    assert "when -c + n rises through zero" in THRESHOLD_CULL._repr_html_()
    event = eco.Event(lambda t, y, p: y / 2, at=[1, 2.5])
    page = model(logistic, "<b>", {"r": 1}, [1], events=[event], extinct_below=1e-3)._repr_html_()
    assert all(words in page for words in ("at t = 1, 2.5:", "&lt;b&gt; ← &lt;b&gt;/2", "&lt;b&gt; 0.001"))
    assert "<b>" not in page


def test_the_command_simulates_a_map_at_whole_steps(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "ricker", "--save", "run.nc"]) == 0
    with xr.open_dataset("run.nc") as run:
        np.testing.assert_array_equal(run.time, np.arange(101))
    assert main(["simulate", "ricker", "--until", "2.5"]) == 2
    assert "--until must be whole" in capsys.readouterr().err


def test_a_command_counts_the_runs_whose_event_is_outside_the_period(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    eco.save_model(PERIODIC_CULL, "cull.toml")
    assert main(["sweep", "cull.toml", "--vary", "at=0.5:2.5:3"]) == 0
    assert "2 runs had an event at a time outside the model's period" in capsys.readouterr().out
