"""Make figures and their axes, and render them as files.

A figure that we made grows so that its legend fits, unless it was given a width. A figure that the caller made keeps
its size.
"""

import contextlib
import contextvars
import io
import math
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase, RendererBase
from matplotlib.figure import Figure
from PIL import Image
from PIL.PngImagePlugin import PngImageFile

from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.plot.appearance.print_size import MILLIMETRES_PER_INCH, magnification
from ecoexplore.plot.appearance.svg_text import with_whole_words

DPI = 300  # journals ask for this resolution
# Sizes are in inches, before a legend is added. At this width, 10-point text stays legible in a journal's column.
SIZE = (4.8, 4.0)
MARGINS = (0.7, 0.7)  # of those, the labels of the axes and the title take about this much
# A column of panels is as high as its panels and a margin for the title and the x axis, but not below a minimum.
PANEL_HEIGHT = 1.3
MIN_COLUMN_HEIGHT = 3.2
MAX_PANELS = 12  # the figure is then over 16 inches high
NARROWEST_PANEL = 0.8  # in a grid of panels; less does not hold a title and three ticks
# With these settings, text in a PDF, EPS or SVG file can still be searched and edited.
TEXT_AS_TEXT: Any = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}
MAX_PIXELS = 400_000_000  # a larger picture takes several gigabytes to write


@dataclass
class Layout:
    """What the caller asked of the figure that is being drawn, and the figure once we have made it."""

    width: float | None = None  # inches
    legend: bool | str = True
    figure: Figure | None = None
    panel_size: tuple[float, float] = SIZE  # inches, of each panel's axes if no width is asked for


class _MeasuringCanvas(FigureCanvasBase):
    """A canvas whose figure measures its text with a given renderer. Each file is still drawn by a new one."""

    def __init__(self, figure: Figure, renderer: RendererBase) -> None:
        super().__init__(figure)
        self._renderer = renderer

    def get_renderer(self) -> RendererBase:
        return self._renderer


_own_figures: "weakref.WeakSet[Figure]" = weakref.WeakSet()
_off_screen = contextvars.ContextVar("off_screen", default=False)
_narrow = contextvars.ContextVar("narrow", default=False)
_text_renderer: contextvars.ContextVar[RendererBase | None] = contextvars.ContextVar("text_renderer", default=None)
_layout: contextvars.ContextVar[Layout | None] = contextvars.ContextVar("layout", default=None)


@contextlib.contextmanager
def off_screen(*, narrow: bool = False) -> Iterator[None]:
    """Keep new figures out of pyplot in this block, so that no window or notebook shows them and none needs closing.

    With `narrow`, their legends go underneath, so that they fit a phone or a column of text.
    """
    off_screen_token = _off_screen.set(True)
    narrow_token = _narrow.set(narrow)
    try:
        yield
    finally:
        _off_screen.reset(off_screen_token)
        _narrow.reset(narrow_token)


@contextlib.contextmanager
def measured_by(renderer: RendererBase) -> Iterator[None]:
    """Let this renderer measure the text of the figures that are made off screen in this block.

    Matplotlib remembers sizes by renderer, so text that recurs is then measured once.
    """
    token = _text_renderer.set(renderer)
    try:
        yield
    finally:
        _text_renderer.reset(token)


@contextlib.contextmanager
def using_layout(layout: Layout) -> Iterator[None]:
    """Make this the layout of the figure that is drawn in this block."""
    token = _layout.set(layout)
    try:
        yield
    finally:
        _layout.reset(token)


def current_layout() -> Layout:
    """Return the layout of the figure that is being drawn."""
    return _layout.get() or Layout()


def is_narrow() -> bool:
    """Return whether this call lies within `off_screen(narrow=True)`."""
    return _narrow.get()


def own_figure(ax: Axes) -> Figure | None:
    """Return the figure of the axes if we made it, and None if the caller did."""
    return ax.figure if isinstance(ax.figure, Figure) and ax.figure in _own_figures else None


def _new_axes(shape: tuple[int, int], size: tuple[float, float], **options: Any) -> np.ndarray:
    """Return a new figure's axes, (rows, columns), which have a common x axis."""
    layout = current_layout()
    layout.panel_size = ((size[0] - MARGINS[0]) / shape[1], (size[1] - MARGINS[1]) / shape[0])
    if layout.width is not None:
        size = (layout.width, size[1] * magnification(layout.width))  # the height is fitted once all is drawn
    if _off_screen.get():
        figure = Figure(figsize=size, layout="constrained")
        if (renderer := _text_renderer.get()) is not None:
            _MeasuringCanvas(figure, renderer)  # It attaches itself.
    else:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
    _own_figures.add(figure)
    layout.figure = figure
    return figure.subplots(*shape, sharex=True, squeeze=False, **options)


def single_axes(ax: Axes | None, *, size: tuple[float, float] = SIZE, projection: str | None = None) -> Axes:
    """Return the caller's axes, or those of a new figure. Check the input first, so as to leave no empty figure."""
    if ax is None:
        return _new_axes((1, 1), size, subplot_kw={"projection": projection})[0, 0]
    if not isinstance(ax, Axes):
        raise InputTypeError(f"`ax` must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def stacked_axes(ax: Axes | None, count: int) -> list[Axes]:
    """Return axes for `count` quantities over one x axis: a new panel for each, or the caller's axes for all."""
    if ax is not None:
        return [single_axes(ax)] * count
    if count > MAX_PANELS:
        raise InputValueError(f"A figure holds up to {MAX_PANELS} panels, not {count}. Name fewer states.")
    height = max(MIN_COLUMN_HEIGHT, MARGINS[1] + PANEL_HEIGHT * count)
    column = list(_new_axes((count, 1), (SIZE[0], height))[:, 0])
    column[0].figure.align_ylabels(column)
    return column


def most_columns(width: float, panel_width: float = NARROWEST_PANEL) -> int:
    """Return how many panels fit side by side in a figure. The widths are in inches."""
    return max(1, int((width / magnification(width) - MARGINS[0]) / panel_width))


def check_columns(columns: int, width: float | None) -> None:
    """Refuse more panels side by side than fit the figure's width in inches, if it has been given one."""
    if width is not None and columns > most_columns(width):
        raise InputValueError(
            f"{columns} panels do not fit side by side in {width * MILLIMETRES_PER_INCH:.0f} mm, which holds "
            f"{most_columns(width)}. Make the figure wider, or give it fewer columns."
        )


def grid_of_axes(ax: object, count: int, columns: int, panel_size: tuple[float, float]) -> list[Axes]:
    """Return `count` axes, row by row: the caller's, or those of a new figure, which have both axes in common."""
    if ax is not None:
        given = list(np.ravel(np.array(ax, object)))
        if not all(isinstance(panel, Axes) for panel in given):
            raise InputTypeError(f"With panels, `ax` must be an array of matplotlib Axes, not {type(ax).__name__}.")
        if len(given) != count:
            raise InputValueError(f"There are {count} panels to draw, but `ax` holds {len(given)} Axes.")
        return given
    check_columns(columns, current_layout().width)
    rows = math.ceil(count / columns)
    size = (MARGINS[0] + columns * panel_size[0], MARGINS[1] + rows * panel_size[1])
    panels = list(_new_axes((rows, columns), size, sharey=True).ravel())
    for unused in panels[count:]:
        unused.remove()
    for lowest in panels[:count][-columns:]:
        lowest.tick_params(axis="x", labelbottom=True)
    return panels[:count]


def widen(ax: Axes, inches: float) -> None:
    """Make room beside the axes, unless the figure is the caller's or has been given its width."""
    figure = own_figure(ax)
    if figure is not None and current_layout().width is None:
        figure.set_figwidth(figure.get_figwidth() + inches)


def rendered(figure: Figure, file_format: str, dpi: float) -> bytes:
    """Return the contents of the figure's file, in a format such as "pdf"."""
    pixels = math.prod(figure.get_size_inches() * dpi)
    if pixels > MAX_PIXELS:
        raise InputValueError(f"At {dpi:g} dpi this figure has {pixels:,.0f} pixels, and the limit is {MAX_PIXELS:,}.")
    # Our own figures are sized to hold their legends. A caller's figure may not be.
    crop: Any = {"savefig.bbox": "standard" if figure in _own_figures else "tight"}
    is_tiff = file_format in ("tif", "tiff")
    buffer = io.BytesIO()
    with mpl.rc_context(TEXT_AS_TEXT | crop):
        figure.savefig(buffer, format="png" if is_tiff else file_format, dpi=dpi)
    if is_tiff:
        return _as_tiff(buffer, dpi)
    return with_whole_words(buffer.getvalue()) if file_format == "svg" else buffer.getvalue()


def _as_tiff(png: io.BytesIO, dpi: float) -> bytes:
    """Return a picture as journals ask for it: in RGB with no transparency, and compressed without loss."""
    picture = PngImageFile(io.BytesIO(png.getvalue())).convert("RGBA")
    paper = Image.new("RGB", picture.size, "white")
    paper.paste(picture, mask=picture)
    buffer = io.BytesIO()
    paper.save(buffer, format="tiff", compression="tiff_lzw", dpi=(dpi, dpi))
    return buffer.getvalue()
