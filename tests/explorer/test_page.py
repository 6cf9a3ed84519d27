"""Each job of the page in Chromium, on a harvested stock whose map is known in closed form."""

import time

import matplotlib.pyplot as plt
import numpy as np
import pytest
from explorer_page import BY_NAME, HARVEST, HARVEST_RANGES
from matplotlib.colors import to_rgb
from matplotlib.image import imread

import ecoexplore as eco
from ecoexplore.engine.process import heartbeat
from ecoexplore.engine.process.workers import check_interrupt
from ecoexplore.plot.appearance.colours import EXTINCTION, KIND_COLOURS

H = np.linspace(*HARVEST_RANGES["h"], 48)
K = np.linspace(*HARVEST_RANGES["K"], 48)[:, None]


def stock(r=1.0, h=H, k=K):
    return np.maximum(k * (1 - h / r), 0)


def wait_for_stock(page, expected):
    """Wait for the heat map whose top left cell has the expected value, and compare all the others."""
    shown = page.wait_for_map(48, f"Math.abs(data.value[0][47 * 48] - {expected[-1, 0]}) < 1e-6")
    np.testing.assert_allclose(shown, expected, atol=1e-6)


@pytest.fixture
def page(explored, harvest_file):
    opened = explored(harvest_file, HARVEST_RANGES)
    opened.choose("resolution", "48")
    opened.wait_for_map(48)
    return opened


def run_script(page, text, monkeypatch, folder):
    """Return the file that the button saves, after running the page's Python in the folder."""
    page.tab.get_by_role("button", name="Show Python").click()
    script = page.wait_for(".script pre", text)
    with page.tab.expect_download() as download:
        page.tab.get_by_role("button", name="Save figure").click()
    monkeypatch.chdir(folder)
    exec(script, {})
    plt.close("all")
    return download.value


def test_the_map_follows_the_controls_and_a_click_explains_a_cell(page, monkeypatch, tmp_path):
    assert page.tab.locator(".legend .entry").all_inner_texts() == ["extinction", "equilibrium: n"]
    pixels = np.array(page.evaluate("image", "Array.from(model.data.image[0])"), np.uint32).view(np.uint8)
    colours = np.where(stock()[..., None] > 0, to_rgb(KIND_COLOURS[eco.Kind.equilibrium]), to_rgb(EXTINCTION))
    np.testing.assert_allclose(pixels.reshape(48, 48, 4)[..., :3] / 255, colours)

    page.choose("measure", "average of n")
    wait_for_stock(page, stock())
    handle, _, right = page.slider_ends()
    page.drag(handle, right)
    wait_for_stock(page, stock(r=1.5))

    page.click(H[10], K[30, 0])
    details = page.wait_for(".cell", "Evidence")
    assert f"h = {H[10]:.6g}, K = {K[30, 0]:.6g}" in details
    assert f"converged to n {stock(r=1.5)[30, 10]:.6g}" in details
    assert page.tab.get_by_alt_text("time series").evaluate("image => image.decode().then(() => image.width)") > 200

    page.choose("curves", "of equilibria")
    page.wait_for(".curve-legend", "transcritical")
    along = np.array(page.evaluate("lines", "Array.from(model.data.xs[0])"))
    np.testing.assert_allclose(along[np.isfinite(along)], 1.5, rtol=1e-6)

    saved = run_script(page, "heatmap", monkeypatch, tmp_path)
    assert saved.suggested_filename == "map.png"
    np.testing.assert_array_equal(imread(saved.path(), "png"), imread(tmp_path / "map.png"))


@pytest.mark.exhaustive
def test_the_axes_can_be_zoomed_made_logarithmic_and_changed(page, monkeypatch, tmp_path):
    page.choose("measure", "average of n")
    page.drag(page.point(0.5, 2), page.point(0.9, 3))
    page.wait_for_map(48, "data.dw[0] < 1")
    ends = [page.evaluate(name, "model.value") for name in ("x-low", "x-high", "y-low", "y-high")]
    np.testing.assert_allclose(ends, [0.5, 0.9, 2, 3], atol=0.02)
    h = np.linspace(*ends[:2], 48)
    k = np.linspace(*ends[2:], 48)[:, None]
    wait_for_stock(page, stock(h=h, k=k))

    page.enter(".x-low", 0.001)
    page.tab.locator(".x-log input").check()
    h = np.geomspace(0.001, ends[1], 48)
    page.wait_for_map(48, "data.x[0] > 0 && data.x[0] < 0.001")
    wait_for_stock(page, stock(h=h, k=k))
    assert page.evaluate("map", "model.x_scale.type") == "LogScale"

    page.choose("y-name", "r")
    wait_for_stock(page, stock(r=np.linspace(0.5, 1.5, 48)[:, None], h=h, k=2.0))
    page.choose("measure", "regimes")
    page.choose("curves", "of equilibria and cycles")
    page.choose("format", "SVG")
    saved = run_script(page, "map.svg", monkeypatch, tmp_path)
    for path in (saved.path(), tmp_path / "map.svg"):
        assert "transcritical" in path.read_text("utf-8")


@pytest.mark.exhaustive
def test_the_coarse_map_comes_first_and_the_page_says_what_it_waits_for_until_that_is_cancelled(page, monkeypatch):
    sweep = eco.sweep

    def endless_if_fine(model, grid, **options):
        while model.parameters["r"] == 1.5 and len(grid["h"]) > 16:
            check_interrupt()
            time.sleep(0.01)
        return sweep(model, grid, **options)

    monkeypatch.setattr(eco, "sweep", endless_if_fine)
    page.choose("measure", "average of n")
    page.enter(".quantity:visible", 1.5)
    page.wait_for(".status", "Computing the map of 48 × 48 cells")
    coarse = np.reshape(page.evaluate("image", "Array.from(model.data.value[0])"), (16, 16))
    np.testing.assert_allclose(coarse[0], stock(1.5, np.linspace(H[0], H[-1], 16), 1.0), atol=1e-6)
    with heartbeat.compiling():
        page.wait_for(".status", "Compiling for the map of 48 × 48 cells")
    page.enter(".quantity:visible", 1.2512)
    page.wait_for_data(f"{BY_NAME}('relay of r').taken == 150")  # the handle follows, and the typed value stays
    wait_for_stock(page, stock(r=1.2512))


@pytest.mark.exhaustive
def test_a_burst_of_moves_sends_only_its_first_and_its_last(page):
    page.choose("measure", "average of n")
    page.evaluate(
        "relay of r", "{ window.sent = []; model.properties.sent.change.connect(() => sent.push(model.sent)) }"
    )
    page.evaluate("slider of r", "{ for (let step = 101; step <= 200; step++) model.value = step }")
    wait_for_stock(page, stock(r=1.5))
    assert page.tab.evaluate("sent") in ([200], [101, 200])


@pytest.mark.exhaustive
def test_values_past_the_limits_are_refused_and_the_map_stays(page):
    page.choose("measure", "average of n")
    attempts = [
        ("value of r", 1e200, "needs a number from"),
        ("slider of r", 5000, "has steps from 0 to 200"),
        ("resolution", "100000", "100000"),
        ("x-high", -3, "low < high"),
        ("y-high", 1 + 1e-12, "must span at least"),
        ("x-name", "unheard", "unheard"),
    ]
    for name, value, message in attempts:
        before = page.evaluate(name, "model.value")
        page.evaluate(name, f"{{ model.value = {value!r} }}")
        page.wait_for(".problem", message)
        page.wait_for_data(f"{BY_NAME}({name!r}).value == {before!r}")
    wait_for_stock(page, stock())


@pytest.mark.exhaustive
def test_an_edit_reloads_the_model_and_a_mistake_leaves_the_last_good_one(page, harvest_file):
    page.choose("measure", "average of n")
    harvest_file.write_text(HARVEST.replace("h*n", "hh*n"))
    assert "hh" in page.wait_for(".problem", "the last good model stays")
    page.enter(".quantity:visible", 1.5)
    wait_for_stock(page, stock(r=1.5))

    harvest_file.write_text(HARVEST.replace("h*n", "h*n/2"))
    wait_for_stock(page, stock(r=1.5, h=H / 2))
    assert page.tab.locator(".problem").count() == 0


@pytest.mark.exhaustive
def test_names_stay_text_and_the_page_fits_a_phone(explored):
    name = """</title></script><img src="x" onerror="alert(1)">{{ 7 * 7 }}$$x$$"""
    state = "<img src=x>$$n$$"
    model = eco.Model(
        lambda t, y, p: p["<b>a</b>"] - p["b"] * p["$$c$$"] * y,
        states=[state],
        parameters={"<b>a</b>": 1.0, "b": 1.0, "$$c$$": 1.0},
        initial=[1.0],
        name=name,
        descriptions={"b": name, "$$c$$": name},
    )
    page = explored(model, width=380)
    page.choose("resolution", "16")
    page.wait_for_map(16)
    page.click(1, 1)
    page.tab.get_by_role("button", name="Show Python").click()
    assert state in page.wait_for(".cell", "Evidence")
    assert "<b>a</b>" in page.wait_for(".script", "grid")
    assert page.tab.title().startswith(name)
    for place, text in {"h1": name, ".legend": f"equilibrium: {state}", ".description:visible": name}.items():
        assert text in page.wait_for(place, text[:5])
    page.tab.mouse.move(*page.point(2, 2))
    assert state in page.wait_for(".bk-tooltip-row-value", "equilibrium")
    assert page.tab.locator("img").count() == 1
    assert page.tab.locator("b, mjx-container").count() == 0
    assert page.tab.evaluate("document.documentElement.scrollWidth") <= 380
