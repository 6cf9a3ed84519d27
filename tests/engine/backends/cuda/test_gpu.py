"""On a real GPU. `pytest --backend cuda tests/attractors` then runs the attractor tests on it too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hybrid_models import SPRAYED_AT_THRESHOLD, SPRAYED_ON_DATES, STAGES

import ecoexplore as eco
from ecoexplore.cli import main

pytestmark = [pytest.mark.gpu, pytest.mark.filterwarnings("error:ecoexplore")]

ROSENZWEIG = eco.load_model("rosenzweig_macarthur")


def plane(model, side):
    return {name: span.values(side) for name, span in model.plane.items()}


@pytest.mark.parametrize("name", eco.catalog.names())
def test_gpu_gives_the_labels_of_the_cpu_on_a_default_plane(name):
    model = eco.load_model(name).without_noise()
    found, expected = (eco.sweep(model, plane(model, 24), backend=backend) for backend in ("cuda", "llvm"))
    assert (found.attrs["backend"], found.attrs.get("other_backends")) == ("cuda", None)
    decided = (found.kind > 0) & (expected.kind > 0)
    assert decided.mean() > 0.99 * (expected.kind > 0).mean()
    xr.testing.assert_equal(found[["kind", "survives"]].where(decided), expected[["kind", "survives"]].where(decided))


def test_each_of_a_million_runs_is_stepped_exactly_as_on_the_cpu():
    found, expected = (eco.simulate(ROSENZWEIG, [0, 5], plane(ROSENZWEIG, 1000), backend=b) for b in ("cuda", "llvm"))
    assert found.attrs["backend"] == "cuda"
    xr.testing.assert_equal(found, expected)


def test_sensitivities_agree_with_those_of_the_cpu():
    found, expected = (eco.sensitivity(ROSENZWEIG, plane(ROSENZWEIG, 16), backend=b) for b in ("cuda", "llvm"))
    xr.testing.assert_allclose(found.d_average, expected.d_average, rtol=1e-8)


@pytest.mark.parametrize(
    "model", [SPRAYED_ON_DATES, SPRAYED_AT_THRESHOLD, STAGES], ids=["dates", "threshold", "sliding"]
)
def test_jumps_and_their_derivatives_agree_with_those_of_the_cpu(model):
    name, value = list(model.parameters.items())[-1]
    grid = {name: value * np.linspace(0.5, 1.5, 200)}
    found, expected = (eco.sensitivity(model, grid, backend=backend) for backend in ("cuda", "llvm"))
    assert (found.attrs["backend"], found.attrs.get("other_backends")) == ("cuda", None)
    xr.testing.assert_allclose(found[["kind", "average", "d_average"]], expected[["kind", "average", "d_average"]])


def test_libdevice_gives_the_closed_form():
    model = eco.Model(lambda t, y, p: -jnp.tanh(y), states=["x"], parameters={}, initial=[1.0])
    end = eco.simulate(model, [0, 2], backend="cuda").y[-1, 0]
    np.testing.assert_allclose(np.sinh(end), np.sinh(1) * np.exp(-2), rtol=1e-8)


def test_diffrax_runs_on_the_gpu():
    if jax.default_backend() != "gpu":
        pytest.skip("JAX has no plug-in for this GPU")
    grid = {"K": [0.2, 1.0, 3.0]}
    found = eco.sweep(ROSENZWEIG, grid, backend="diffrax", devices="gpu")
    xr.testing.assert_allclose(found.average, eco.sweep(ROSENZWEIG, grid, backend="llvm").average, rtol=1e-5)


def test_doctor_finds_no_fault(capsys):
    assert main(["doctor", "--seconds", "0"]) == 0
    assert "unavailable" not in capsys.readouterr().out
