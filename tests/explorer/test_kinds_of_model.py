"""The page maps a forced, a discrete, a delayed and a large model, and shows a cell of each."""

import numpy as np
import pytest

import ecoexplore as eco

pytestmark = pytest.mark.exhaustive


def coarse(explored, model, ranges):
    page = explored(model, ranges)
    page.choose("resolution", "16")
    page.wait_for_map(16)
    return page


def details_at(page, x, y):
    page.click(x, y)
    text = page.wait_for(".cell", "Evidence")
    assert page.tab.get_by_alt_text("time series").count() == 1
    return text


def test_a_forced_stock_takes_the_forcing_period_and_the_page_says_why_it_has_no_curves(explored):
    equation = "n' = n*(r*(1 + 0.5*sin(2*pi*t)) - h - n)"
    model = eco.from_equations(equation, parameters={"r": 1.0, "h": 0.1}, initial={"n": 0.5})
    page = coarse(explored, model, {"r": (1, 2), "h": (0.1, 0.5)})
    assert details_at(page, 1.5, 0.3).startswith("cycle: n")
    page.choose("measure", "period")
    np.testing.assert_allclose(page.wait_for_map(16, "!data.words[0].length"), 1)
    page.choose("curves", "of equilibria")
    assert "`boundaries`" in page.wait_for(".problem", "There are no bifurcation curves")


def test_the_ricker_map_begins_to_cycle_at_2(explored):
    page = coarse(explored, "ricker", {"r": (1.55, 2.45)})
    words = np.array(page.evaluate("image", "model.data.words[0]"))[page.wait_for_map(16).astype(int)]
    assert (np.char.startswith(words, "cycle") == (np.linspace(1.55, 2.45, 16) > 2)).all()
    low, high = (page.evaluate(name, "model.value") for name in ("y-low", "y-high"))
    assert details_at(page, 2.3, (low + high) / 2).startswith("cycle")


def test_mackey_glass_rests_at_a_short_delay(explored):
    page = coarse(explored, "mackey_glass", {"tau": (0.1, 0.2)})
    assert [text.partition(":")[0] for text in page.tab.locator(".legend .entry").all_inner_texts()] == ["equilibrium"]
    low, high = (page.evaluate(name, "model.value") for name in ("y-low", "y-high"))
    assert details_at(page, 0.15, (low + high) / 2).startswith("equilibrium")


def test_twelve_competitors_coexist_and_any_entry_of_their_matrix_gets_a_slider(explored):
    model = eco.Model(
        lambda t, y, p: y * (p["r"] - p["h"] - p["A"] @ y),
        states=[f"n{number}" for number in range(12)],
        parameters={"r": 1.0, "h": 0.1, "A": np.eye(12) + 0.05},
        initial=np.linspace(0.1, 0.5, 12),
    )
    page = coarse(explored, model, {"r": (1, 2), "h": (0.1, 0.5)})
    assert details_at(page, 1.5, 0.3).startswith("equilibrium")
    assert page.tab.get_by_alt_text("phase portrait").count() == 1
    page.choose("measure", "average of n11")
    page.choose("add-slider", "A[11,11]")
    page.enter(".quantity:has-text('A[11,11]')", 2)
    matrix = model.with_parameters({"A[11,11]": 2}).parameters["A"]
    expected = np.linalg.solve(matrix, np.ones(12))[11] * (np.linspace(1, 2, 16) - np.linspace(0.1, 0.5, 16)[:, None])
    shown = page.wait_for_map(16, f"Math.abs(data.value[0][0] - {expected[0, 0]}) < 1e-6")
    np.testing.assert_allclose(shown, expected, rtol=1e-6)
