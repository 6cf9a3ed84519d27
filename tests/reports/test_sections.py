"""The sections on R0 and the transient, sections that are chosen alone, and reports on each kind of model."""

import csv
import re

import numpy as np
import pytest

import ecoexplore as eco
from ecoexplore.cli import main
from ecoexplore.reports import report
from ecoexplore.reports.study import DELAYED_MAP_COUNT, MAP_COUNT

pytestmark = pytest.mark.exhaustive

SIR = """
[parameters]
beta = 2
gamma = 1

[equations]
S = "-beta*S*I"
I = "beta*S*I - gamma*I"

[initial]
S = 0.99
I = 0.01
"""
ROSENZWEIG = eco.load_model("rosenzweig_macarthur")


def table(folder, name):
    """Return a table's rows by their first cell."""
    (path,) = folder.glob(f"table-??-{name}.csv")
    return {row[0]: row[1:] for row in csv.reader(path.read_text().splitlines())}


def titles(text):
    return re.findall(r"<h2>\d+\. (.*)</h2>", text)


def failures(text):
    return re.findall(r'<p class="(?:missing|unfinished)">.*', text)


@pytest.fixture(scope="module")
def epidemic(tmp_path_factory):
    folder = tmp_path_factory.mktemp("epidemic")
    (folder / "sir.toml").write_text(SIR)
    options = ["--infected", "I", "--until", "50", "--section", "transient", "--section", "r0", "--algebra-time", "600"]
    paths = ["-o", str(folder / "report.html"), "--files", str(folder / "files")]
    assert main(["report", str(folder / "sir.toml"), *options, *paths]) == 0
    return folder


def test_r0_of_the_sir_model_is_beta_s_over_gamma(epidemic):
    text = (epidemic / "report.html").read_text()
    assert titles(text) == ["The reproduction number", "The transient", "Repeating this report"]
    assert not failures(text)
    r0 = float(re.search(r"= ([\d.]+), so a few cases start an outbreak", text)[1])
    assert r0 == pytest.approx(2 * 0.99)
    assert "<mfrac>" in text
    elasticities = table(epidemic / "files", "elasticities-of-R0")
    assert [float(elasticities[name][0]) for name in ("beta", "gamma")] == pytest.approx([1, -1])
    thresholds = table(epidemic / "files", "thresholds-of-R0")
    assert [float(thresholds[name][3]) for name in ("beta", "gamma")] == pytest.approx([1 / 0.99, 2 * 0.99])


def test_the_peak_of_the_sir_model_and_its_elasticity_have_their_closed_forms(epidemic):
    peak = 1 - (1 + np.log(2 * 0.99)) / 2
    assert float(table(epidemic / "files", "transient")["I"][0]) == pytest.approx(peak)
    elasticities = table(epidemic / "files", "elasticities-of-the-peak")
    assert elasticities["parameter"] == ["I"]
    assert float(elasticities["beta"][0]) == pytest.approx(np.log(2 * 0.99) / 2 / peak, rel=1e-5)


def test_the_script_repeats_the_choice_of_sections(epidemic, monkeypatch):
    calls = []
    monkeypatch.setattr(report, "report", lambda _, **options: calls.append(options))
    monkeypatch.chdir(epidemic / "files")
    exec((epidemic / "files" / "report.py").read_text(), {})
    expected = {"infected": ["I"], "until": 50, "sections": ["r0", "transient"], "algebra_time": 600}
    assert {name: calls[0][name] for name in expected} == expected


@pytest.mark.parametrize("name", [name for name in report.SECTIONS if name not in report.NEEDED_OPTIONS])
def test_a_section_works_alone(name, tmp_path):
    grid = {"K": np.linspace(0.2, 4, 4), "m": [0.3, 0.6]}
    path = eco.report(ROSENZWEIG, grid, parameters=["K"], starts=2, sections=[name], output=tmp_path / "r.html")
    text = path.read_text()
    assert titles(text) == [report.SECTIONS[name][0], "Repeating this report"]
    assert not failures(text)


def test_positivity_is_proved_with_no_time_for_algebra(tmp_path):
    text = eco.report(ROSENZWEIG, sections=["model"], algebra_time=1e-3, output=tmp_path / "r.html").read_text()
    assert "Positivity: proved" in text
    assert "Boundedness: supported by sampling" in text


def test_a_report_on_a_map_fails_nowhere(tmp_path):
    ricker = eco.load_model("ricker").with_parameters(r=1.5)
    path = eco.report(ricker, {"r": [1.2, 2.2], "K": [1, 2]}, parameters=["r"], until=10, output=tmp_path / "r.html")
    text = path.read_text()
    assert not failures(text)
    assert "The period of the attractor" in text


def test_a_report_on_a_forced_model_fails_nowhere(tmp_path):
    equation = "n' = n*(r*(1 + sin(2*pi*t)/2) - n)"
    model = eco.from_equations(equation, parameters={"r": 1}, initial={"n": 0.5}, period=1)
    text = eco.report(model, {"r": [0.5, 2]}, starts=2, until=5, output=tmp_path / "r.html").read_text()
    assert not failures(text)
    assert "The equilibria: not applicable." in text
    assert "the run tends to a cycle of period 1." in text


def test_a_model_with_delays_gets_a_coarser_map(tmp_path):
    model = eco.from_equations("n' = r*n*(1 - n(t - 1))", parameters={"r": 0.2}, initial={"n": 0.5})
    options = {"starts": 1, "until": 50, "sections": ["transient", "map"]}
    text = eco.report(model, **options, output=tmp_path / "r.html", files=tmp_path / "files").read_text()
    assert not failures(text)
    assert "The elasticities of the transient: not applicable." in text
    # Hutchinson's equation is stable for r < π/2, and so over the whole default range.
    assert int(table(tmp_path / "files", "regimes")["equilibrium: n"][0]) == DELAYED_MAP_COUNT < MAP_COUNT


def test_a_delayed_report_finds_the_critical_delay_and_says_what_it_leaves_out(tmp_path):
    model = eco.from_equations("n' = r*n*(1 - n(t - tau))", parameters={"r": 1, "tau": 1}, initial={"n": 0.5})
    options = {"parameters": {"tau": (0.5, 2)}, "sections": ["parameters", "map"], "files": tmp_path / "files"}
    text = eco.report(model, {"r": [0.5, 1], "tau": [0.5, 2]}, **options, output=tmp_path / "r.html").read_text()
    assert not failures(text)
    assert f"= {np.pi / 2:.6g}, 57.1% above its value" in text
    assert "and 2 sampled initial conditions" in text
    assert "The bifurcations of cycles are left out." in text
