"""The map on the page: its image, its curves, the mark on the chosen cell, and its legend."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from bokeh.events import RangesUpdate, Tap
from bokeh.models import ColumnDataSource, CustomJSHover, HoverTool, PlainText, Range1d
from bokeh.plotting import figure

from ecoexplore.explorer.map_image import MapImage
from ecoexplore.explorer.page import elements
from ecoexplore.explorer.view import Axis
from ecoexplore.model.definition import Model
from ecoexplore.plot.appearance.scales import cell_edges
from ecoexplore.plot.layers.bifurcation_curves import FAINT_WIDTH, HALO, MapCurves, stretches_of
from ecoexplore.plot.layers.segments import selected_segments
from ecoexplore.plot.layers.special_points import OF_UNSTABLE_STATE, symbol_of

HEIGHT = 470  # pixels; with its legend, the map then fits a laptop's screen
PIXELS_PER_POINT = 2.0  # the strokes are meant for a panel in print, which is about half as wide as this one
IMAGE_COLUMNS = ("image", "value", "words", "x", "y", "dw", "dh")
LINE_COLUMNS = ("xs", "ys", "width", "halo", "halo_alpha", "dashes")
POINT_COLUMNS = ("x", "y", "text")
# This gives the words for the cell under the pointer. The tooltip shows them as text.
CELL_WORDS = """
const words = source.data.words[0]
return words.length ? words[value] : isNaN(value) ? "no value" : value.toPrecision(4)
"""


def _empty(columns: tuple[str, ...]) -> dict[str, Any]:
    return {column: [] for column in columns}


def _axis_label(model: Model, name: str) -> PlainText:
    description = "initial value" if name in model.states else model.descriptions.get(name)
    return PlainText(text=f"{description}, {name}" if description and description != name else name)


class MapPanel:
    """The map's figure and legend. `on_zoom` takes the new ends of x and of y, and `on_click` takes a point."""

    def __init__(self, on_zoom: Callable[..., None], on_click: Callable[..., None]) -> None:
        self._on_zoom = on_zoom
        self._on_click = on_click
        self._image = ColumnDataSource(_empty(IMAGE_COLUMNS), name="image")
        self._lines = ColumnDataSource(_empty(LINE_COLUMNS), name="lines")
        self._points = ColumnDataSource(_empty(POINT_COLUMNS))
        self._mark = ColumnDataSource(_empty(("x", "y")))
        self._frame = elements.stack()
        self._legend = elements.block("legend")
        self._curve_legend = elements.block("curve-legend")
        self.layout = elements.stack(self._frame, self._legend, self._curve_legend)

    def set_axes(self, model: Model, x: Axis, y: Axis) -> None:
        """Make a new, empty figure, since Bokeh cannot change the scale of one that is shown."""
        self.show_map(None)
        self.show_curves(None)
        plot = figure(
            name="map",
            css_classes=["map"],
            height=HEIGHT,
            sizing_mode="stretch_width",
            x_range=Range1d(start=x.span.low, end=x.span.high),
            y_range=Range1d(start=y.span.low, end=y.span.high),
            x_axis_type="log" if x.span.scale == "log" else "linear",
            y_axis_type="log" if y.span.scale == "log" else "linear",
            tools="box_zoom,pan,wheel_zoom,zoom_out,reset",
            active_drag="box_zoom",
            toolbar_location="above",
            background_fill_color="#f4f4f4",
        )
        plot.toolbar.logo = None
        plot.grid.visible = False
        plot.xaxis.axis_label = _axis_label(model, x.name)
        plot.yaxis.axis_label = _axis_label(model, y.name)
        plot.axis.axis_label_text_font_style = "normal"
        cells = plot.image_rgba(image="image", x="x", y="y", dw="dw", dh="dh", source=self._image)
        plot.multi_line("xs", "ys", line_width="halo", line_alpha="halo_alpha", color="white", source=self._lines)
        plot.multi_line("xs", "ys", line_width="width", line_dash="dashes", line_color="black", source=self._lines)
        plot.scatter("x", "y", size=9, fill_color="black", line_color="white", source=self._points)
        plot.text("x", "y", "text", x_offset=6, y_offset=-4, text_font_size="12px", source=self._points)
        for colour, width in (("white", 5), ("black", 2)):
            plot.scatter("x", "y", size=13, fill_color=None, line_color=colour, line_width=width, source=self._mark)
        words = CustomJSHover(args={"source": self._image}, code=CELL_WORDS)
        tooltips = [("cell", "@value{words}"), ("at", "$x{%.4g}, $y{%.4g}")]
        formatters: dict[str, Any] = {"@value": words, "$x": "printf", "$y": "printf"}
        plot.add_tools(HoverTool(renderers=[cells], tooltips=tooltips, formatters=formatters, visible=False))
        plot.on_event(RangesUpdate, lambda event: self._on_zoom((event.x0, event.x1), (event.y0, event.y1)))
        plot.on_event(Tap, lambda event: self._on_click(event.x, event.y))
        self._frame.children = [plot]

    def show_map(self, shown: tuple[MapImage, Axis, Axis] | None) -> None:
        """Show an image over the axes that it was computed for, or nothing."""
        if shown is None:
            self._image.data = _empty(IMAGE_COLUMNS)
            self._legend.text = ""
            return
        image, *axes = shown
        x, y = (cell_edges(axis.span.values(len(image.pixels)), axis.span.scale) for axis in axes)
        row = (image.pixels, image.values, image.words, x[0], y[0], x[-1] - x[0], y[-1] - y[0])
        self._image.data = {column: [value] for column, value in zip(IMAGE_COLUMNS, row)}
        parts = [elements.element("p", image.title)] if image.title else []
        parts += [elements.colour_bar_html(image.bar)] if image.bar else []
        self._legend.text = "".join([*parts, *(elements.swatch_entry(*entry) for entry in image.key.items())])

    def show_curves(self, curves: MapCurves | None, remark: str = "") -> None:
        """Show bifurcation curves with the strokes of `plot.regime_map`, or none."""
        lines = _empty(LINE_COLUMNS)
        points = _empty(POINT_COLUMNS)
        entries: dict[str, str] = {}
        for name, stroke, vertices, bold, faint in stretches_of(curves) if curves else ():
            dashes = [math.ceil(PIXELS_PER_POINT * length) for length in stroke.dashes]
            entries[name] = elements.line_entry(name, PIXELS_PER_POINT * stroke.width, dashes)
            for selected, width, halo_alpha in ((bold, stroke.width, 1.0), (faint, FAINT_WIDTH, 0.0)):
                if selected.any():
                    xs, ys = np.ascontiguousarray(selected_segments(vertices, selected).T)
                    row = (xs, ys, PIXELS_PER_POINT * width, PIXELS_PER_POINT * (width + HALO), halo_alpha, dashes)
                    for column, value in zip(LINE_COLUMNS, row):
                        lines[column].append(value)
        if 0.0 in lines["halo_alpha"]:
            entries[OF_UNSTABLE_STATE] = elements.line_entry(OF_UNSTABLE_STATE, PIXELS_PER_POINT * FAINT_WIDTH, ())
        if curves is not None:
            symbols = [symbol_of(word) for word in curves.point_types]
            points = {"x": curves.points[:, 0], "y": curves.points[:, 1], "text": [s.abbreviation for s in symbols]}
            for symbol in symbols:
                entries[symbol.name] = elements.element("span", f"{symbol.abbreviation}: {symbol.name}", "entry")
        self._lines.data = lines
        self._points.data = points
        self._curve_legend.text = "".join(entries.values()) + (elements.element("p", remark, "hint") if remark else "")

    def mark(self, cell: tuple[float, float] | None) -> None:
        """Put a ring round a point, or round none."""
        self._mark.data = {"x": [cell[0]], "y": [cell[1]]} if cell else _empty(("x", "y"))
