"""The widgets that change the view. A value from the browser is checked here before it reaches the view."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from bokeh.models import Row
from bokeh.models.widgets import Checkbox, NumericInput, Select

from ecoexplore.errors import InputValueError
from ecoexplore.explorer.page import elements
from ecoexplore.explorer.page.paced_slider import PacedSlider
from ecoexplore.explorer.view import (
    CURVES,
    RESOLUTIONS,
    Axis,
    View,
    checked_axis,
    checked_value,
    measures,
    quantities,
    span_of,
)
from ecoexplore.model.definition import Model, Range
from ecoexplore.model.names import unknown_name

FIRST_SLIDERS = 16  # a model with a matrix may have hundreds of parameters, so the others are added from a list
SLIDER_STEPS = 200  # about one for each pixel of a slider
SLIDER_DIGITS = 4  # a slider's value is rounded so that its steps differ in about this digit
LOG_RATIO = 1000  # a linear axis that starts at or below 0 and is made logarithmic spans this ratio
BOX_WIDTH = 100  # pixels, for a number such as -1.234e-5
LARGEST_BOX_TITLE = 24  # characters; a longer name is given in full only in the lists

# This takes a function from the present view to the next, which raises an `InputValueError` to refuse the change.
Change = Callable[[Callable[[View], View]], None]


class _AxisWidgets(NamedTuple):
    name: Select
    low: NumericInput
    high: NumericInput
    is_log: Checkbox


class _SliderRow(NamedTuple):
    layout: Row
    box: NumericInput
    slider: PacedSlider
    span: Range


def rounded_within(value: float, span: Range) -> float:
    """Return a value without the digits that are far too fine to be seen on a slider or an axis over that range."""
    size = min(abs(value), span.high - span.low) if span.scale == "log" else span.high - span.low
    return round(value, SLIDER_DIGITS - 1 - math.floor(math.log10(size)))


def _position(value: float, span: Range) -> int:
    """Return the step of a slider that is nearest to a value."""
    return int(np.abs(span.values(SLIDER_STEPS + 1) - value).argmin())


def _chosen(word: object, offered: Any, what: str) -> Any:
    if word not in offered:
        raise unknown_name(str(word), offered, what)
    return word


class Controls:
    """The widgets for one version of a model."""

    def __init__(self, model: Model, ranges: Mapping[str, Range], view: View, change: Change) -> None:
        self._model = model
        self._ranges = ranges
        self._change = change
        self._is_showing = False
        self._measures = measures(model)
        self._defaults = quantities(model)
        self._first_values = self._defaults | dict(view.moved)
        self._axes = {which: self._axis_widgets(which) for which in ("x", "y")}
        self._measure = self._select("measure", "Colours show", list(self._measures), self._with_measure)
        self._log_colours = Checkbox(label="log", name="log colours", css_classes=["log-colours"], align="end")
        self._listen(self._log_colours, "active", lambda view, is_on: view._replace(has_log_colours=bool(is_on)))
        self._curves = self._select("curves", "Bifurcation curves", list(CURVES), self._with_curves)
        self._resolution = self._select("resolution", "Cells a side", [*map(str, RESOLUTIONS)], self._with_resolution)
        self._resolution.update(sizing_mode=None, width=BOX_WIDTH)

        self._rows: dict[str, _SliderRow] = {}
        self._sliders = elements.stack(stylesheets=[elements.SLIDERS_STYLE])
        self._adder = self._select("add-slider", "Add a slider", [], self._with_slider)
        parameters = [name for name in dict.fromkeys([*model.ranges, *self._defaults]) if name not in model.states]
        for name in dict.fromkeys([*ranges, *dict(view.moved), *parameters[:FIRST_SLIDERS]]):
            if name in self._defaults:
                self._add_slider(name)

        x, y = (elements.beside(*widgets) for widgets in self._axes.values())
        colours = elements.beside(self._measure, self._log_colours)
        self.of_map = elements.stack(x, y, colours, elements.beside(self._curves, self._resolution))
        self.of_parameters = elements.stack(self._sliders, self._adder)
        self.show(view)

    def show(self, view: View) -> None:
        """Set every widget to what the view has, without taking that for a change by the user."""
        self._is_showing = True
        try:
            for widgets, (name, span) in zip(self._axes.values(), (view.x, view.y)):
                widgets.name.value = name
                widgets.low.value = span.low
                widgets.high.value = span.high
                widgets.is_log.active = span.scale == "log"
            self._measure.value = next(words for words, measure in self._measures.items() if measure == view.measure)
            self._log_colours.update(active=view.has_log_colours, disabled=view.measure is None)
            self._curves.value = view.curves
            self._resolution.value = str(view.resolution)
            others = [(name, self._title(name)) for name in self._defaults if name not in self._rows]
            self._adder.update(options=[("", ""), *others], value="", visible=bool(others))
            self._show_sliders(view)
        finally:
            self._is_showing = False

    def _show_sliders(self, view: View) -> None:
        values = self._defaults | dict(view.moved)
        for name, row in self._rows.items():
            row.layout.visible = name not in (view.x.name, view.y.name)
            row.box.value = values[name]
            row.slider.place(_position(values[name], row.span))

    def _listen(self, widget: Any, attribute: str, changed: Callable[[View, Any], View]) -> None:
        def on_change(attr: str, old: object, new: object) -> None:
            if not self._is_showing:
                self._change(lambda view: changed(view, new))

        widget.on_change(attribute, on_change)

    def _select(self, name: str, title: str, options: list[Any], changed: Callable[[View, Any], View]) -> Select:
        select = Select(title=title, options=options, name=name, css_classes=[name], sizing_mode="stretch_width")
        select.styles = {"min-width": "0"}
        self._listen(select, "value", changed)
        return select

    def _title(self, name: str) -> str:
        return f"initial {name}" if name in self._model.states else name

    def _axis_widgets(self, which: str) -> _AxisWidgets:
        options = [(name, self._title(name)) for name in self._defaults]
        select = self._select(f"{which}-name", f"{which} axis", options, functools.partial(self._with_axis, which))
        ends = []
        for end, title in (("low", "from"), ("high", "to")):
            name = f"{which}-{end}"
            ends.append(NumericInput(title=title, mode="float", width=BOX_WIDTH, name=name, css_classes=[name]))
            self._listen(ends[-1], "value", functools.partial(self._with_end, which, end))
        is_log = Checkbox(label="log", css_classes=[f"{which}-log"], align="end")
        self._listen(is_log, "active", functools.partial(self._with_scale, which))
        return _AxisWidgets(select, ends[0], ends[1], is_log)

    def _add_slider(self, name: str) -> None:
        span = span_of(self._model, name, self._ranges)
        title = self._title(name)[:LARGEST_BOX_TITLE]
        box = NumericInput(title=title, mode="float", width=BOX_WIDTH, name=f"value of {name}")
        self._listen(box, "value", functools.partial(self._with_value, name))

        def on_move(step: float) -> None:
            self._change(lambda view: self._with_step(name, view, step))

        slider = PacedSlider(name, SLIDER_STEPS, _position(self._first_values[name], span), on_move)
        slider.widget.update(sizing_mode="stretch_width", margin=(0, 12, 8, 8))
        description = elements.block("description", margin=(8, 5, 0, 5))
        description.text = elements.element("span", self._model.descriptions.get(name, "\N{NO-BREAK SPACE}"), "hint")
        layout = elements.beside(box, elements.stack(description, slider.widget, align="end"), css_classes=["quantity"])
        self._rows[name] = _SliderRow(layout, box, slider, span)
        self._sliders.children = [row.layout for row in self._rows.values()]

    def _with_step(self, name: str, view: View, step: float) -> View:
        """Take the value at a step of a slider. The steps are evenly spaced on the scale of its range."""
        if not 0 <= step <= SLIDER_STEPS:
            raise InputValueError(f"The slider of {name!r} has steps from 0 to {SLIDER_STEPS}, not {step}.")
        span = self._rows[name].span
        if step == _position(dict(view.moved).get(name, self._defaults[name]), span):
            return view  # the handle has only followed a value that was typed
        return self._with_value(name, view, rounded_within(float(span.values(SLIDER_STEPS + 1)[round(step)]), span))

    def _with_value(self, name: str, view: View, value: object) -> View:
        return view._replace(moved=tuple((dict(view.moved) | {name: checked_value(name, value)}).items()))

    def _with_slider(self, view: View, name: str) -> View:
        if _chosen(name, self._defaults, "parameter or state") not in self._rows:
            self._add_slider(name)
        return view

    def _with_measure(self, view: View, words: str) -> View:
        return view._replace(measure=self._measures[_chosen(words, self._measures, "measure")])

    def _with_curves(self, view: View, words: str) -> View:
        return view._replace(curves=_chosen(words, CURVES, "choice of curves"))

    def _with_resolution(self, view: View, count: str) -> View:
        return view._replace(resolution=int(_chosen(count, [*map(str, RESOLUTIONS)], "resolution")))

    def _with_axis(self, which: str, view: View, name: str) -> View:
        """Put a quantity on an axis. If it is on the other axis, the two change places."""
        if name in (view.x.name, view.y.name):
            return view._replace(x=view.y, y=view.x, cell=view.cell and view.cell[::-1])
        span = span_of(self._model, _chosen(name, self._defaults, "parameter or state"), self._ranges)
        return self._with_span(which, view._replace(cell=None), Axis(name, span))

    def _with_end(self, which: str, end: str, view: View, value: Any) -> View:
        name, span = getattr(view, which)
        return self._with_span(which, view, Axis(name, span._replace(**{end: value})))

    def _with_scale(self, which: str, view: View, is_log: bool) -> View:
        name, (low, high, _) = getattr(view, which)
        if is_log and low <= 0 < high:
            low = high / LOG_RATIO
        return self._with_span(which, view, Axis(name, Range(low, high, "log" if is_log else "linear")))

    def _with_span(self, which: str, view: View, axis: Axis) -> View:
        checked = checked_axis(self._model, axis.name, *axis.span)
        return view._replace(x=checked) if which == "x" else view._replace(y=checked)
