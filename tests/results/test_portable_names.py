import os
import re
import unicodedata

import numpy as np
import pytest
import xarray as xr

import ecoexplore as eco
from ecoexplore.results import files

# TeX, pairs that macOS or Windows confuse, and what Zarr, HDF5, xarray or a file system reads as something else.
NAMES = [
    [r"$\beta$", "$_beta$", "K", "k", "Period", "Ledger", "\u00e9", "e\u0301", "a~b%7E"],
    [".", "..", "zarr.json", "__x", "aux", "death rate", "a:b*?", "two\nlines ", "β" * 200],
]


def logistic(names):
    """Its equilibrium is the sum of the parameters."""
    parameters = dict.fromkeys(names, 1.0)
    return eco.Model(lambda t, y, p: y * (sum(p.values()) - y), states=["n"], parameters=parameters, initial=[0.1])


@pytest.mark.parametrize("names", NAMES)
@pytest.mark.parametrize("verb", [eco.sweep, eco.classify])
def test_any_name_of_an_axis_survives_a_store_and_a_netcdf_file(verb, names, tmp_path):
    model = logistic(names)
    grid = {name: [number + 1.0] for number, name in enumerate(names)}
    expected = verb(model, grid)
    np.testing.assert_allclose(expected.average.item(), 45)
    xr.testing.assert_identical(verb(model, grid, store=tmp_path / "run.zarr").load(), expected)
    files.write_netcdf(expected, tmp_path / "run.nc")
    for path in ("run.zarr", "run.nc"):
        with files.open_result(tmp_path / path) as saved:
            xr.testing.assert_identical(saved.load(), expected)

    folders = os.listdir(tmp_path / "run.zarr")
    assert len({unicodedata.normalize("NFC", name).lower() for name in folders}) == len(folders)
    assert not [name for name in folders if re.search(r'[\\:*?"<>|\n]|[. ]$|^aux$|^__', name)]
    plain = xr.open_zarr(tmp_path / "run.zarr")
    assert {c.attrs["long_name"]: c.values.tolist() for c in plain.coords.values() if c.attrs} == grid
