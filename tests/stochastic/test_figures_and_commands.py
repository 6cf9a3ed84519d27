"""The figures of noisy results show their numbers, and the command line reaches them."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.patches import StepPatch
from scipy import stats
from stochastic.noisy_models import LOGISTIC

import ecoexplore as eco
from ecoexplore.cli import main
from ecoexplore.plot.appearance.canvas import off_screen


@pytest.fixture(autouse=True)
def figures_stay_off_screen(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with off_screen():
        yield


@pytest.fixture(scope="module")
def runs():
    return eco.simulate(LOGISTIC.with_initial(n=0.01), np.linspace(0, 30, 31), paths=2000)


def test_the_bands_hold_their_fractions_of_the_paths(runs):
    ax = eco.plot.quantile_bands(runs, bands=[0.5, 0.8])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), runs.y.median("path").squeeze())
    for band, fraction in zip(ax.collections, (0.8, 0.5), strict=True):
        vertices = band.get_paths()[0].vertices
        ends = vertices[vertices[:, 0] == 30, 1]
        assert ((ends.min() < runs.y[:, -1]) & (runs.y[:, -1] < ends.max())).mean() == fraction
    assert ax.get_legend_handles_labels()[1] == ["median", "50% of paths", "80% of paths"]


def test_the_histogram_is_the_gamma_density_and_warns_of_a_transient(runs, recwarn):
    ax = eco.plot.stationary_histogram(runs, after=20, bins=20)
    density, edges, _ = next(patch for patch in ax.patches if isinstance(patch, StepPatch)).get_data()
    np.testing.assert_allclose(density * np.diff(edges), np.diff(stats.gamma(2.125, scale=0.32).cdf(edges)), atol=0.015)
    assert not recwarn
    with pytest.warns(UserWarning, match="still moving"):
        eco.plot.stationary_histogram(runs, after=0, log=True)


def test_a_figure_says_what_it_lacks(runs):
    with pytest.raises(eco.InputValueError, match="needs the dimension `path`"):
        eco.plot.quantile_bands(runs.isel(path=0))
    with pytest.raises(eco.InputValueError, match="Each of `bands`"):
        eco.plot.quantile_bands(runs, bands=90)
    with pytest.raises(eco.InputValueError, match="`after` must be"):
        eco.plot.stationary_histogram(runs, after=31)
    with pytest.raises(eco.InputValueError, match="result of extinction_risk"):
        eco.plot.risk_map(runs)


def test_the_map_of_risk_shows_the_probabilities_on_a_fixed_scale():
    ds = eco.extinction_risk(LOGISTIC, 5, {"r": [0.5, 1, 2], "sigma": [0.5, 1]}, below=0.3, paths=50)
    mesh = eco.plot.risk_map(ds, x="sigma").collections[0]
    np.testing.assert_array_equal(mesh.get_array(), ds.probability.squeeze())
    assert mesh.get_clim() == (0, 1) and mesh.colorbar.ax.get_ylabel() == "risk of $n$ ≤ 0.3"


@pytest.mark.exhaustive
def test_the_deterministic_border_of_the_sis_model_lies_over_its_risk():
    model = eco.load_model("stochastic_sis")
    ds = eco.extinction_risk(model, 1, {"beta": [0.4, 0.6], "sigma": [0, 0.02]}, below=1, paths=10)
    ax = eco.plot.risk_map(
        ds, boundaries=eco.boundaries(model.without_noise(), {"beta": (0.4, 0.6), "sigma": (0, 0.02)})
    )
    drawn = np.concatenate([line.get_xdata() for line in ax.lines])
    assert ax.get_legend_handles_labels()[1] == ["transcritical"]
    np.testing.assert_allclose(drawn[np.isfinite(drawn)], 0.45)


def test_the_commands_give_the_numbers_of_the_functions(capsys):
    model = eco.load_model("stochastic_sis").with_parameters(sigma=0.02)
    line = "risk stochastic_sis --until 2 --below I=1 --set sigma=0.02 --paths 50 --seed 3 --save risk.nc"
    assert main(line.split()) == 0
    expected = eco.extinction_risk(model, 2, below=1, paths=50, seed=3)
    xr.testing.assert_equal(xr.load_dataset("risk.nc"), expected)
    assert capsys.readouterr().out.splitlines()[-1].split()[:2] == ["I", f"{expected.probability.item():g}"]
    assert main(["growth-rate", "stochastic_sis", "--rare", "I", "--until", "1", "--vary", "sigma=0.02:0.04:2"]) == 0
    assert [row.split()[:2] for row in capsys.readouterr().out.splitlines()[3:]] == [["0.02", "3"], ["0.04", "-3"]]


def test_without_its_noise_the_sis_model_settles_at_its_endemic_equilibrium(capsys):
    assert (
        main(["transients", "stochastic_sis", "--without-noise", "--until", "10", "--set", "I=1", "--save", "run.nc"])
        == 0
    )
    assert xr.load_dataset("run.nc").final.item() == pytest.approx(100 - 45 / 0.5)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "line",
    [
        "simulate stochastic_sis --until 2 --points 21",
        "simulate stochastic_sis --until 2 --points 21 --paths 20 --vary sigma=0.01:0.02:2",
        "simulate stochastic_sis --until 4 --points 21 --paths 20 --histogram",
        "transients stochastic_sis --until 1 --paths 5 --vary beta=0.5:0.6:2 --vary sigma=0:0.02:2",
        "risk stochastic_sis --until 1 --below 1 --paths 5 --vary beta=0.4:0.6:2 --vary sigma=0:0.02:2 --curves",
        "growth-rate stochastic_sis --rare I --until 1 --vary beta=0.4:0.6:2 --vary sigma=0:0.02:2",
    ],
)
def test_a_command_draws_and_its_saved_result_is_drawn_again(line, tmp_path):
    assert main(f"{line} -o first.png --save result.nc".split()) == 0
    assert main(f"{line} -o first.png --save result.csv".split()) == 0
    assert main(["info", "result.nc"]) == 0
    assert main(["plot", "result.nc", "-o", "second.png"]) == 0
    assert all((tmp_path / name).stat().st_size > 10_000 for name in ("first.png", "second.png"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate seir --paths 20", "`paths` needs a model with noise"),
        ("map stochastic_sis", "Pass --without-noise, or use `simulate`, `transients` or `risk`"),
        ("simulate seir --histogram", "--histogram needs a model with noise"),
        ("risk stochastic_sis --until 1 --below 1 --paths 99999999999", "from 1 to 10,000,000"),
        ("risk stochastic_sis --until 1 --below 1 --below I=2", "--below"),
        ("risk stochastic_sis --until 1 --below 1 --curves", "needs --output"),
    ],
)
def test_a_mistake_on_the_command_line_is_one_message(line, message, capsys):
    assert main(line.split()) == 2
    assert message in capsys.readouterr().err
