"""The time series, the phase portrait and the evidence of one cell."""

import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

import ecoexplore as eco
from ecoexplore.attractors.labels import Kind
from ecoexplore.explorer.view import Values
from ecoexplore.explorer.worker import error_words
from ecoexplore.model.definition import Model
from ecoexplore.plot.appearance.canvas import off_screen, rendered
from ecoexplore.reports.example_runs import example_runs
from ecoexplore.reports.study import Study, options_for, with_values

SCREEN_DPI = 150  # a figure then has about two pixels for each of the page's, as dense screens need

# matplotlib's settings and its parser of mathematics are shared, so the workers of two pages draw in turn.
_drawing = threading.Lock()


class CellDetails(NamedTuple):
    """What the page shows of one cell."""

    evidence: str
    pictures: dict[str, bytes]  # PNG files, by what they show
    remark: str = ""


def drawn(draw: Callable[[], Axes], file_format: str, dpi: float, *, narrow: bool = False) -> bytes:
    """Return the file of the figure that `draw` makes, which no window or notebook shows."""
    with _drawing, off_screen(narrow=narrow):
        figure = draw().get_figure(root=True)
        assert figure is not None
        return rendered(figure, file_format, dpi)


def cell_details(model: Model, values: Values, options: Mapping[str, Any]) -> CellDetails:
    """Return the details of the run with those values. The evidence is kept even if the run cannot be drawn."""
    model = with_values(model, values)
    evidence = str(eco.explain(model, **options_for(eco.explain, options)))
    try:
        pictures, remark = _pictures(model, options)
    except Exception as error:
        return CellDetails(evidence, {}, f"The run cannot be drawn. {error_words(error)}")
    return CellDetails(evidence, pictures, remark)


def _pictures(model: Model, options: Mapping[str, Any]) -> tuple[dict[str, bytes], str]:
    """Return the pictures of the model's run, over the time that the report would choose, and a remark on them."""
    study = Study(model, {}, {}, starts=1, options=dict(options), formats=())
    run = study.call(eco.classify, model).isel(run=0, missing_dims="ignore").expand_dims("attractor")
    attractors = run.isel(attractor=run["kind"].values != Kind.undecided)
    # The first run is the cell's own. The page names the model already, so the figures get no title.
    series, portrait = (
        runs.isel(run=[0]).assign_attrs(model="model") for runs in example_runs(study, model, attractors)
    )
    pictures = {"time series": drawn(lambda: eco.plot.time_series(series), "png", SCREEN_DPI, narrow=True)}
    if len(model.states) > 1:
        pictures["phase portrait"] = drawn(lambda: eco.plot.phase_portrait(portrait), "png", SCREEN_DPI, narrow=True)
    is_from_start = np.allclose(series["y"].isel(time=0), model.initial, atol=0)
    return (
        pictures,
        "" if is_from_start else "The transient is long, so the run is drawn from a point on its attractor.",
    )
