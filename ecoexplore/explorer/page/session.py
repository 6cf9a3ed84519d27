"""One open page: its view, its worker, and the refreshing of what it shows.

Everything here runs on the server's thread. A change of the view only replaces the worker's request. The page is then
refreshed at short intervals from the worker's latest outcomes, so a result that is overtaken is never sent.
"""

import itertools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
from bokeh.document import Document

from ecoexplore.engine.process import heartbeat
from ecoexplore.errors import InputError
from ecoexplore.explorer import steps
from ecoexplore.explorer.map_image import map_image
from ecoexplore.explorer.page import elements
from ecoexplore.explorer.page.controls import Controls, rounded_within
from ecoexplore.explorer.page.exports import Exports
from ecoexplore.explorer.page.map_panel import MapPanel
from ecoexplore.explorer.saved_figure import figure_script
from ecoexplore.explorer.view import (
    NO_CURVES,
    RESOLUTIONS,
    Axis,
    View,
    carried_over,
    checked_axis,
    checked_value,
    first_view,
)
from ecoexplore.explorer.watched_model import WatchedModel
from ecoexplore.explorer.worker import StepOutcome, Worker, error_words
from ecoexplore.model.definition import Range
from ecoexplore.plot.layers.bifurcation_curves import checked_curves

REFRESH_MILLISECONDS = 40  # this delay is too short to notice
HINT = "Click a cell to see its run and the evidence for its label. Drag a box to zoom."


class Session:
    """The page in one browser tab. Its worker is among `workers` for as long as the page is open."""

    def __init__(
        self,
        document: Document,
        watched: WatchedModel,
        ranges: Mapping[str, Range],
        options: Mapping[str, Any],
        workers: set[Worker],
    ) -> None:
        self._document = document
        self._watched = watched
        self._ranges = ranges
        self._options = options
        self._loaded = watched.current
        self._view = first_view(self._loaded.model, ranges)
        self._order: steps.FigureOrder | None = None
        self._order_numbers = itertools.count()
        self._refusal = ""  # why the user's last action came to nothing
        self._shown: dict[str, Hashable] = {}  # for each part of the page, all that its present content depends on
        self._map_error = ""
        self._worker = worker = Worker()
        workers.add(worker)

        def end(session_context: object) -> None:
            worker.close()
            workers.discard(worker)

        self._map = MapPanel(self._zoom, self._click)
        self._exports = Exports(self._order_figure, self._refresh)
        self._heading = elements.block("heading")
        self._status = elements.block("status")
        self._problems = elements.block("problems")
        self._cell = elements.block("cell")
        self._of_map = elements.stack()
        self._of_parameters = elements.stack()
        self._show_model()
        document.template = elements.TEMPLATE  # type: ignore[assignment]  # its setter takes text too
        document.add_root(self._layout())
        document.add_periodic_callback(self._refresh, REFRESH_MILLISECONDS)
        document.on_session_destroyed(end)
        self._refresh()

    def _layout(self) -> Any:
        columns: dict[str, list[Any]] = {
            "controls": [self._of_map, self._of_parameters],
            "map": [self._map.layout, self._exports.layout],
            "cell": [self._cell],
        }
        body = [
            elements.stack(*children, css_classes=[f"{name}-column"], stylesheets=[elements.column_style(name)])
            for name, children in columns.items()
        ]
        # The status stays in sight however far the page is scrolled.
        sticky = {"position": "sticky", "top": "0", "z-index": "100", "background": "white"}
        top = [elements.stack(part, stylesheets=[elements.HEADER_STYLE]) for part in (self._heading, self._status)]
        header = elements.stack(elements.beside(*top, styles={"flex-wrap": "wrap"}), self._problems, styles=sticky)
        return elements.stack(header, elements.beside(*body, styles={"flex-wrap": "wrap", "column-gap": "12px"}))

    def _show_model(self) -> None:
        """Make the controls and the figure for the present version of the model."""
        model = self._loaded.model
        self._document.title = f"{model.name} · ecoexplore"
        self._heading.text = elements.element("h1", model.name)
        self._controls = Controls(model, self._ranges, self._view, self._change)
        self._of_map.children = [self._controls.of_map]
        self._of_parameters.children = [self._controls.of_parameters]
        self._new_figure()
        self._request()

    def _new_figure(self) -> None:
        self._map.set_axes(self._loaded.model, self._view.x, self._view.y)
        for part in ("plane", "map", "curves"):
            self._shown.pop(part, None)

    def _request(self) -> None:
        self._worker.request(steps.steps_for(self._loaded, self._view, self._options, self._worker, self._order))

    def _change(self, changed: Callable[[View], View], *, is_zoom: bool = False) -> None:
        """Go on to the view that `changed` makes of the present one, or else say why not and put the controls back."""
        before = self._view
        is_refused = False
        try:
            self._view = changed(before)
            if self._view != before:
                self._refusal = ""
        except InputError as error:
            self._refusal = f"That was refused. {error}"
            is_refused = True
        self._controls.show(self._view)
        has_moved = (self._view.x, self._view.y) != (before.x, before.y)
        # A zoom has moved the figure's axes already, and needs undoing only if it was refused.
        needs_figure = is_refused if is_zoom else has_moved
        if needs_figure:
            self._new_figure()
        self._request()
        self._refresh()

    def _zoom(self, x_ends: tuple[float, float], y_ends: tuple[float, float]) -> None:
        def zoomed(axis: Axis, ends: tuple[float, float]) -> Axis:
            if ends == axis.span[:2]:
                return axis
            name, span = checked_axis(self._loaded.model, axis.name, *ends, axis.span.scale)
            return Axis(name, Range(rounded_within(span.low, span), rounded_within(span.high, span), span.scale))

        self._change(lambda view: view._replace(x=zoomed(view.x, x_ends), y=zoomed(view.y, y_ends)), is_zoom=True)

    def _click(self, x: float, y: float) -> None:
        """Choose the cell of the map on show that holds a point. A click outside the axes does nothing."""
        count = self._finest_map()[0]

        def centre(axis: Axis, value: float) -> float | None:
            if not axis.span.low <= checked_value(axis.name, value) <= axis.span.high:
                return None
            values = axis.span.values(count)
            distances = np.log(values / value) if axis.span.scale == "log" else values - value
            return float(values[np.abs(distances).argmin()])

        def clicked(view: View) -> View:
            along_x = centre(view.x, x)
            along_y = centre(view.y, y)
            return view if along_x is None or along_y is None else view._replace(cell=(along_x, along_y))

        self._change(clicked)

    def _order_figure(self) -> None:
        self._order = steps.FigureOrder(next(self._order_numbers), self._exports.file_format)
        self._refusal = ""
        self._request()
        self._refresh()

    def _is_new(self, part: str, *content: Hashable) -> bool:
        """Return whether a part of the page shows anything other than that content, and note that it now will."""
        is_new = self._shown.get(part) != content
        self._shown[part] = content
        return is_new

    def _refresh(self) -> None:
        """Bring the page up to date. The status is read first and sent last, so that it never says "Ready" too soon."""
        is_loading = self._watched.is_loading
        loaded = self._watched.current
        if loaded is not self._loaded:
            self._view = carried_over(self._view, self._loaded.model, loaded.model, self._ranges)
            self._loaded = loaded
            self._show_model()
        pending = self._worker.pending()
        self._refresh_map()
        curves = self._refresh_curves()
        self._refresh_cell()
        self._refresh_exports(has_curves=self._view.curves != NO_CURVES and not (curves and curves.error))

        mistake = self._watched.mistake
        problems = [
            mistake and f"The model's file has a mistake, so the last good model stays.\n{mistake}",
            self._refusal,
            self._map_error and f"There is no map. {self._map_error}",
            curves and curves.error and f"There are no bifurcation curves. {curves.error}",
        ]
        self._problems.text = "".join(elements.element("p", words, "problem") for words in problems if words)
        if is_loading:
            status = "Loading the model's file…"
        elif pending is not None:
            status = f"{'Compiling for' if heartbeat.is_compiling() else 'Computing'} {pending.words}…"
        else:
            status = "Ready"
        self._status.text = elements.status_html(status, is_busy=is_loading or pending is not None)

    def _finest_map(self) -> tuple[int, StepOutcome | None]:
        """Return the resolution and the outcome of the view's finest map so far."""
        plane = steps.plane_of(self._loaded, self._view)
        for count in reversed(RESOLUTIONS):
            outcome = self._worker.outcome(count, plane)
            if count <= self._view.resolution and outcome is not None:
                return count, outcome
        return RESOLUTIONS[0], None

    def _refresh_map(self) -> None:
        view = self._view
        count, outcome = self._finest_map()
        if outcome is None:
            # While a slider is dragged, every map is overtaken before it is done. The latest is still worth showing.
            outcome = self._worker.latest(count)
            plane: Any = outcome and outcome.key
            is_of_figure = plane and (plane.version, plane.x, plane.y) == (self._loaded.number, view.x, view.y)
            if not is_of_figure or self._shown.get("plane") == (plane,):
                return
        assert outcome is not None
        self._shown["plane"] = (outcome.key,)
        if not self._is_new("map", count, outcome.key, view.measure, view.has_log_colours):
            return
        self._map_error = outcome.error
        try:
            image = None if outcome.error else map_image(outcome.value, view.measure, view.has_log_colours)
        except Exception as error:
            self._map_error = error_words(error)
            image = None
        self._map.show_map(image and (image, view.x, view.y))

    def _refresh_curves(self) -> StepOutcome | None:
        """Show the view's curves if they are there, and return their outcome."""
        outcome = self._worker.outcome(steps.CURVES, steps.curves_key(self._loaded, self._view))
        finest = self._finest_map()[1]
        if outcome is None or outcome.error or finest is None or finest.error:
            if self._is_new("curves"):
                self._map.show_curves(None)
        elif self._is_new("curves", outcome.key):
            found = outcome.value
            curves = checked_curves(found, finest.value, [str(dim) for dim in finest.value["kind"].dims])
            usual_remark = "" if curves.types else "No bifurcation curve was found in this plane."
            self._map.show_curves(curves, found.attrs.get("not_followed", usual_remark))
        return outcome

    def _refresh_cell(self) -> None:
        view = self._view
        if self._is_new("mark", view.cell):
            self._map.mark(view.cell)
        outcome = self._worker.outcome(steps.CELL, steps.cell_key(self._loaded, view))
        # The last cell's details stay until the next are there, and are faded to show that they are out of date.
        self._cell.styles = {"opacity": "0.35" if view.cell and outcome is None else "1"}
        if view.cell is None and self._is_new("cell"):
            self._cell.text = elements.element("p", HINT, "hint")
        elif outcome is not None and self._is_new("cell", outcome.key):
            place = ", ".join(f"{name} = {value:.6g}" for name, value in steps.cell_values(view))
            problem = elements.element("p", f"There is no run at {place}. {outcome.error}", "problem")
            self._cell.text = problem if outcome.error else elements.cell_html(place, outcome.value)

    def _refresh_exports(self, *, has_curves: bool) -> None:
        exports = self._exports
        if self._is_new(
            "script", exports.wants_script, exports.file_format, self._loaded.number, self._view, has_curves
        ):
            script = ""
            try:
                if exports.wants_script:
                    script = figure_script(
                        self._loaded, self._view, self._options, exports.file_format, has_curves=has_curves
                    )
            except InputError as error:
                script = f"# The model does not take these values. {error}"
            exports.show_script(script)
        outcome = self._worker.outcome(steps.FIGURE, self._order)
        if self._order is not None and outcome is not None:
            if outcome.error:
                self._refusal = f"The figure was not saved. {outcome.error}"
            else:
                exports.download(*self._order, outcome.value)
            self._order = None
