"""A map with a stable, an unbounded and a failing region can be shown in every way, and each cell explained."""

import numpy as np
import pytest

import ecoexplore as eco
from ecoexplore.explorer.cell_details import cell_details
from ecoexplore.explorer.map_image import map_image
from ecoexplore.explorer.view import Measure, measures

pytestmark = pytest.mark.exhaustive

# The state settles at sqrt(a) / b if b > 0, and grows without bound if b < 0. If a < 0 its rate is NaN.
MODEL = eco.Model(
    lambda t, y, p: p["a"] ** 0.5 - p["b"] * y,
    states=["x"],
    parameters={"a": 1.0, "b": 1.0},
    initial=[0.5],
    observables={"twice": lambda t, y, p: 2 * y[0]},
)


def test_every_measure_has_an_image_with_rows_along_y():
    result = eco.sweep(MODEL, {"a": [-1.0, 1.0, 4.0], "b": [-1.0, 2.0]})
    for measure in measures(MODEL).values():
        for has_log_colours in (False, True):
            image = map_image(result, measure, has_log_colours)
            assert image.pixels.shape == image.values.shape == (2, 3)
            assert image.key or image.bar
    regimes = map_image(result, None, False)
    assert [regimes.words[int(code)] for code in regimes.values[:, :2].ravel()] == [
        *("undecided", "unbounded"),
        *("undecided", "equilibrium: x"),
    ]
    twice = map_image(result, Measure("average", "twice"), False)
    np.testing.assert_allclose(twice.values[1], [np.nan, 1, 2])
    assert list(twice.key) == ["no value"]


@pytest.mark.parametrize(("name", "label"), [("a", "undecided"), ("b", "unbounded")])
def test_a_cell_without_an_attractor_still_has_its_evidence_and_its_run(name, label):
    details = cell_details(MODEL, ((name, -1.0),), {})
    assert details.evidence.startswith(label)
    assert (list(details.pictures), details.remark) == (["time series"], "")
