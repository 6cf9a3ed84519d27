"""One use of each dependency. CI also runs these with every one of them at its declared lower bound."""

import urllib.request

import numpy as np
import pytest
import xarray as xr

import ecoexplore as eco
from ecoexplore.cli import main

LOGISTIC = "n' = r*n*(1 - n/K) - h*n"
MODEL = eco.from_equations(LOGISTIC, parameters={"r": 1.0, "K": 2.0, "h": 0.5}, initial={"n": 0.1})
GRID = {"K": [1.0, 2.0], "h": [0.5, 2.0]}
STOCKS = [[0.5, 0], [1, 0]]


@pytest.fixture
def model_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    eco.save_model(MODEL, "logistic.toml")
    return "logistic.toml"


def test_a_command_writes_netcdf_and_a_figure_that_can_be_read_again(model_file, tmp_path, capsys):
    assert main(["map", model_file, "--vary", "K=1:2:2", "--vary", "h=0.5:2:2", "--save", "a.nc", "-o", "a.pdf"]) == 0
    with xr.open_dataset("a.nc") as ds:
        np.testing.assert_allclose(ds.average[..., 0], STOCKS)
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    assert main(["info", "a.nc"]) == 0
    assert "extinction" in capsys.readouterr().out


def test_the_command_line_gives_help_and_names_a_mistake(capsys):
    assert main(["map", "--help"]) == 0
    assert "--vary" in capsys.readouterr().out
    assert main(["map", "--no-such-option"]) == 2
    assert "--no-such-option" in capsys.readouterr().err


def test_a_store_is_filled_under_a_progress_bar_and_resumed(tmp_path):
    pytest.importorskip("zarr")
    for _ in range(2):
        ds = eco.sweep(MODEL, GRID, store=tmp_path / "run.zarr", progress=True)
        np.testing.assert_allclose(ds.average[..., 0], STOCKS)


def test_dask_computes_a_sweep():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        np.testing.assert_allclose(eco.sweep(MODEL, GRID, client=client).average[..., 0], STOCKS)


def test_diffrax_solves_the_model():
    assert eco.solve(MODEL, [0, 2])[-1, 0] == pytest.approx(1 / (1 + 9 * np.exp(-1)), rel=1e-4)


def test_sobol_indices_tell_what_matters():
    ds = eco.global_sensitivity(MODEL, {"K": (1, 2), "n": (0.1, 1)}, samples=256).sel(measure="average")
    np.testing.assert_allclose(ds.sobol_total.squeeze(), [1, 0], atol=0.05)


def test_a_report_typesets_the_equations(model_file, tmp_path):
    assert main(["report", model_file, "--vary", "K=1:2:3", "--vary", "h=0.5:2:3", "--along", "h", "-o", "a.html"]) == 0
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "<math" in page
    assert "transcritical" in page


def test_an_sbml_file_is_read(tmp_path):
    pytest.importorskip("libsbml")
    (tmp_path / "decay.xml").write_text(
        '<?xml version="1.0" encoding="UTF-8"?>'
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model id="m">'
        '<listOfParameters><parameter id="x" value="3" constant="false"/></listOfParameters><listOfRules>'
        '<rateRule variable="x"><math xmlns="http://www.w3.org/1998/Math/MathML"><cn>2</cn></math></rateRule>'
        "</listOfRules></model></sbml>"
    )
    assert eco.simulate(eco.load_model(tmp_path / "decay.xml"), [0, 1]).y[-1, 0] == pytest.approx(5)


def test_bokeh_serves_the_explorers_page():
    pytest.importorskip("bokeh")
    with eco.explore(MODEL, show=False) as explorer:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert b"Bokeh.embed" in direct.open(explorer.url, timeout=300).read()
