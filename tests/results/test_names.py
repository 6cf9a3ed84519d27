"""An axis may have any name, also that of a result's own variable or of a keyword argument."""

import importlib

import numpy as np
import pytest

import ecoexplore as eco
from ecoexplore.attractors.labels import Labels
from ecoexplore.plot.selection import oriented
from ecoexplore.results import datasets
from ecoexplore.results.grids import grid_plan, scattered_plan
from ecoexplore.results.names import RESERVED

NAMES = ["R0", "period", "period_", "a/b", "a_b", "self", "parameters", "newer", "newer_"]


def epidemic(t, y, p):
    infection = p["R0"] * y[0] * y[1]
    return [0.1 * (1 - y[0]) - infection, infection - p["period"] * y[1]]


@pytest.fixture(scope="module")
def model():
    return eco.Model(epidemic, states=["initial", "I"], parameters=dict.fromkeys(NAMES, 1.0), initial=[0.9, 0.1])


def test_r0_may_be_an_axis_of_the_reproduction_number(model, tmp_path):
    ds = eco.reproduction_number(model, ["I"], {"R0": [1.0, 3.0], "period": [1.0, 2.0]})
    assert ds.R0.dims == ("R0_", "period_") and ds.R0_.long_name == "R0"
    np.testing.assert_allclose(ds.R0, [[1, 0.5], [3, 1.5]])
    assert oriented(list(ds.R0.dims)[::-1], "R0") == ["R0_", "period_"]
    eco.to_csv(ds[["R0"]], tmp_path / "r0.csv")
    assert (tmp_path / "r0.csv").read_text().startswith("R0_,period_,R0\n")


def test_r0_keeps_its_name_where_no_variable_has_it(model):
    assert eco.simulate(model, [0, 1], {"R0": [1.0, 3.0]}).y.dims == ("R0", "time", "state")


@pytest.mark.parametrize("make_plan", [grid_plan, lambda model, values: scattered_plan(model, values, None)])
def test_axes_whose_spellings_coincide_stay_apart(model, make_plan):
    values = {"period": [1.0], "period_": [2.0], "a/b": [3.0], "a_b": [4.0]}
    coords = make_plan(model, values).coords()
    found = {name: (coord.attrs["long_name"], coord.values[0]) for name, coord in coords.items()}
    assert found == {"period__": ("period", 1), "period_": ("period_", 2), "a_b_": ("a/b", 3), "a_b": ("a_b", 4)}


def test_an_axis_gives_way_to_any_other_dimension(model):
    plan = grid_plan(model, {"newer": [1.0, 2.0], "newer_": [3.0]})
    ds = datasets.dataset(plan, "verb", {}, {"table": ((*plan.dims, "newer"), np.zeros((2, 1, 5)), {})})
    assert ds.table.dims == ("newer__", "newer_", "newer")
    assert ds.newer__.values.tolist() == [1, 2]


@pytest.mark.parametrize("make_plan", [grid_plan, lambda model, values: scattered_plan(model, values, None)])
def test_an_axis_keeps_its_name_beside_a_label_that_is_not_reserved(model, make_plan, monkeypatch):
    monkeypatch.setitem(datasets.LABELS, "newer", ((), "a label of a later release"))
    labels = Labels.blank(2, 2, 0)
    labels.newer = np.array([7.0, 8.0])
    plan = make_plan(model, {"newer": [1.0, 2.0]})
    ds = datasets.dataset(plan, "verb", {}, datasets.label_variables(labels, plan.dims, plan.shape))
    assert ds.coords["newer"].values.tolist() == [1, 2]
    assert ds.data_vars["newer_"].values.tolist() == [7, 8]


def test_a_name_may_be_that_of_an_argument(model):
    changed = model.with_parameters(self=2, parameters=3).with_initial(initial=0.5)
    assert (changed.parameters["self"], changed.parameters["parameters"], changed.initial[0]) == (2, 3, 0.5)


@pytest.mark.parametrize("options", [{}, {"starts": 2}, {"refine": True}, {"starts": 2, "store": "run.zarr"}, None])
def test_a_label_gives_way_to_an_axis_on_every_route(options, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    # Stores are imported on first use. If that came during the patch, this module would keep the patched set for good.
    importlib.import_module("ecoexplore.execution.storage.format_1")
    monkeypatch.setattr("ecoexplore.results.names.RESERVED", RESERVED - {"average"})
    inflow = eco.from_equations("x' = average - x", parameters={"average": 1}, initial=[1])
    grid = {"average": [2.0, 3.0]}
    ds = eco.classify(inflow, grid, store="runs.zarr") if options is None else eco.sweep(inflow, grid, **options)
    assert ds.coords["average"].values.tolist() == [2, 3]
    np.testing.assert_allclose(ds.average_.squeeze(), [2, 3])


def test_an_axis_called_side_spreads_over_rows(tmp_path):
    inflow = eco.from_equations("x' = side - x", parameters={"side": 1}, initial=[1])
    eco.to_csv(eco.sweep(inflow, {"side": [2.0, 3.0]})[["kind"]], tmp_path / "kinds.csv")
    assert (tmp_path / "kinds.csv").read_text() == "side,kind\n2.0,equilibrium\n3.0,equilibrium\n"
