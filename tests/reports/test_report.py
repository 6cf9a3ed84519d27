import csv
import re
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import ecoexplore as eco
from ecoexplore.reports import report

MODEL = eco.load_model("rosenzweig_macarthur")
PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True}


def rows(written, name):
    (path,) = (written / "files").glob(f"table-*-{name}.csv")
    return list(csv.reader(path.read_text().splitlines()))[1:]


def spot(page, K, m):
    """Where on the plane a point lies, whose cells reach half a step past the grid."""
    box = page.locator("#plane").bounding_box()
    across, up = ((K - 0.2) / 3.8 * 7 + 0.5) / 8, ((m - 0.3) / 0.3 * 3 + 0.5) / 4
    return {"x": across * box["width"], "y": (1 - up) * box["height"]}


def test_every_part_is_computed_and_the_summary_gives_the_hopf_point(written):
    text = (written / "report.html").read_text()
    assert not re.findall(r'<p class="missing">.*', text)
    assert 'class="unfinished"' not in text
    assert "the run tends to a cycle of period" in text
    K = '<math class="name"><mi>K</mi></math>'
    assert f"The nearest threshold is {K} = {33 / 17:.6g}, 35.3% below its value" in text


def test_the_table_of_ranges_has_the_closed_form_thresholds(written):
    table = rows(written, "ranges-of-K")
    np.testing.assert_allclose([float(row[1]) for row in table], [8 / 17, 33 / 17, 4], rtol=1e-6)
    assert [row[2:] for row in table] == [
        ["equilibrium: prey", "forward transcritical"],
        ["equilibrium: prey, predator", "supercritical Hopf"],
        ["cycle: prey, predator", ""],
    ]


def test_the_table_of_invasion_rates_has_the_closed_forms(written):
    rates = {row[0]: row[1:] for row in rows(written, "invasion-rates")}
    assert float(rates["equilibrium: prey"][1]) == pytest.approx(0.5 * 2.5 * 3 / 4 - 0.4)
    assert [float(rate) for rate in rates["none"]] == pytest.approx([0.8, -0.4])


def test_each_figure_comes_as_pdf_and_svg_and_each_table_as_latex_and_csv(written):
    stems = {
        kind: {path.stem for path in (written / "files").glob(f"*.{kind}")} for kind in ("pdf", "svg", "tex", "csv")
    }
    assert stems["pdf"] == stems["svg"] != set()
    assert stems["tex"] == stems["csv"] != set()


def test_the_script_in_the_report_asks_for_the_same_report(written, monkeypatch):
    calls = []
    monkeypatch.setattr(report, "report", lambda *given, **options: calls.append((*given, options)))
    exec((written / "files" / "report.py").read_text(), {})
    ((model, grid, options),) = calls
    assert model is MODEL
    np.testing.assert_array_equal(grid["K"], np.linspace(0.2, 4, 8))
    assert options == {"parameters": {"K": (0.2, 4, "linear")}, "starts": 2}


def test_a_part_that_fails_says_why_and_the_rest_appears(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise ValueError("It has too many <faces>.")

    monkeypatch.setattr("ecoexplore.theory.equilibria.equilibria", refuse)

    text = eco.report(MODEL, sections=["equilibria"], algebra_time=1e-3, output=tmp_path / "report.html").read_text()
    assert "The equilibria: not computed.</b> It has too many &lt;faces&gt;." in text
    assert "1 part of “Equilibria” could not be computed" in text
    assert "The system is permanent" in text
    assert "did not finish within the budget of 0.001 s" in text


def test_a_report_that_is_stopped_leaves_its_finished_sections_and_says_what_it_lacks(tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    def endless(process):
        process.attempt(time.sleep, 3600)

    monkeypatch.setattr("ecoexplore.reports.sections.equilibria.prepared_derivation", lambda _: endless)
    monkeypatch.setitem(report.SECTIONS, "map", report.Section("The regime map", interrupt, needs_earlier=True))
    with pytest.raises(KeyboardInterrupt):
        eco.report(MODEL, {"K": [1, 3]}, sections=["map", "equilibria"], output=tmp_path / "report.html")
    (path,) = tmp_path.iterdir()
    text = path.read_text()
    assert "The system is permanent" in text
    assert "unfinished.</b> It lacks “The closed forms”, “The regime map” and “Repeating this report”." in text
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("ecoexplore-algebra")]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": "report.html"}, "write output="),
        ({"grid": {"K": [1, 2], "m": [1, 2], "a": [1, 2]}}, "one or two axes"),
        ({"grid": {"K": [1, 1]}}, "two different values"),
        ({"grid": {"K": np.arange(2000), "m": np.arange(2000)}}, "may have 1,000,000 cells"),
        ({"parameters": "K"}, "list of names"),
        ({"parameters": ["prey"]}, "Unknown parameter 'prey'"),
        ({"parameters": {"K": (2, 1)}}, "low < high"),
        ({"starts": 0}, "`starts` must be"),
        ({"sections": ["maps"]}, "Unknown section 'maps'"),
        ({"sections": []}, "at least one"),
        ({"sections": ["r0"]}, "needs `infected`"),
        ({"sections": ["map"], "until": 5}, "is for the section 'transient'"),
        ({"infected": ["K"]}, "Unknown state 'K'"),
        ({"until": -1}, "`until` must be"),
        ({"algebra_time": 0}, "`algebra_time` must be"),
        ({"rtol": 5}, "`rtol` must be"),
        ({"output": "missing/report.html"}, "does not exist"),
        ({"files": "."}, "not an empty folder"),
        ({"files": "missing/files"}, "does not exist"),
    ],
)
def test_a_mistake_is_refused_before_any_work(options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "written_sections", None)
    Path("report.html").write_text("the last one")
    with pytest.raises((ValueError, TypeError), match=message):
        eco.report(MODEL, **options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["the last one"]


def test_figures_load_and_formulas_are_typeset(written, visit):
    page = visit(written / "report.html")
    assert page.evaluate("document.images.length > 8 && [...document.images].every(image => image.naturalWidth > 0)")
    above, below = (part.bounding_box() for part in page.locator("mfrac").first.locator("> *").all())
    assert above["y"] + above["height"] <= below["y"]


def test_pointing_at_a_cell_shows_its_values(written, visit):
    page = visit(written / "report.html")
    page.locator("#plane").hover(position=spot(page, 0.2 + 3.8 * 2 / 7, 0.4))
    tip = page.locator("#tip").inner_text()
    assert "K = 1.2857, m = 0.4\nequilibrium: prey, predator" in tip
    assert f"prey = {8 / 17:.4g}" in tip
    page.keyboard.press("Tab")
    page.locator("#plane").press("ArrowLeft")
    assert "K = 0.74286, m = 0.4" in page.locator("#tip").inner_text()


@pytest.mark.parametrize(("K", "m", "regime"), [(4, 0.3, "Cycle: prey, predator"), (0.2, 0.6, "Equilibrium: prey")])
def test_clicking_a_cell_shows_a_trajectory_of_its_regime(written, visit, K, m, regime):
    page = visit(written / "report.html")
    page.locator("#plane").click(position=spot(page, K, m))
    expected = page.locator(f"h3:text-is('{regime}') + .row img").first.get_attribute("src")
    assert page.locator("#picked img").get_attribute("src") == expected


def test_a_phone_needs_no_sideways_scrolling_and_a_tap_works(written, visit):
    page = visit(written / "report.html", **PHONE)
    page.locator("#plane").tap(position=spot(page, 4, 0.3))
    assert page.locator("#picked img").is_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_figure_and_a_table_download(written, visit):
    page = visit(written / "report.html")
    for words in ("SVG", "LaTeX"):
        with page.expect_download() as started:
            page.get_by_role("link", name=words).first.click()
        saved = written / "files" / started.value.suggested_filename
        assert Path(started.value.path()).read_bytes() == saved.read_bytes()
