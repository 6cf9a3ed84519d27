"""The blocks that a report is made of. All text in a block is plain, and the page escapes it.

Names that `marked_names.marked` has marked are typeset. The template, `assets/page.html`, tells the blocks apart by
the names of their classes.
"""

import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ecoexplore.errors import InputValueError
from ecoexplore.plot.appearance.canvas import DPI, off_screen, rendered
from ecoexplore.reports.phrases import failure_reason

SCREEN_DPI = 170  # the cells of a heat map are pixels within its SVG, and a screen needs fewer of them than print
OUT_OF_TIME = "The time limit was reached."  # the reason that a `Missing` gives then


@dataclass
class Heading:
    """A title within a section."""

    text: str


@dataclass
class Paragraph:
    """Some sentences, and perhaps one formula in LaTeX after them."""

    text: str
    latex: str = ""
    strong: bool = False


@dataclass
class KeyResult:
    """A sentence for the summary at the top of the page. Leading ones come first."""

    text: str
    leading: bool = False


@dataclass
class Missing:
    """What could not be computed, and why."""

    what: str
    reason: str


@dataclass
class NotApplicable:
    """What has no meaning for this kind of model, and why."""

    what: str
    reason: str


class NotApplicableError(InputValueError):
    """A function of the theory does not take this kind of model."""


def missing(what: str, error: Exception) -> Missing | NotApplicable:
    """Return the block that stands for a part which has raised that error."""
    return (NotApplicable if isinstance(error, NotApplicableError) else Missing)(what, failure_reason(error))


@dataclass
class Code:
    """A file's name and its text, which is shown in full."""

    name: str
    text: str


@dataclass
class Table:
    """Rows of numbers and words. The names of its files are made from `name`."""

    name: str
    caption: str
    headers: Sequence[str]
    rows: Sequence[Sequence[object]]

    def numeric_columns(self) -> list[bool]:
        """Return whether each column holds only numbers."""
        return [all(isinstance(row[column], numbers.Real) for row in self.rows) for column in range(len(self.headers))]


@dataclass
class Picture:
    """A rendered figure. The names of its files are made from `name`."""

    name: str
    caption: str
    files: dict[str, bytes]  # by format, such as "svg"
    size: tuple[float, float]  # in inches
    frame: tuple[float, ...]  # the left, bottom, width and height of the axes, as fractions of the figure
    regime: int | None = None  # if this is a typical run of one of the map's regimes, the code of that regime
    cells: dict[str, Any] = field(default_factory=dict)  # if this is the map, the JSON that `assets/page.js` reads


@dataclass
class Pending:
    """What is being computed in the background. Its `blocks` take its place, and wait if it is not ready."""

    what: str
    blocks: Callable[[], Iterable["Block"]]
    is_ready: Callable[[], bool]


Block = Heading | Paragraph | KeyResult | Missing | NotApplicable | Pending | Code | Table | Picture


@dataclass
class Part:
    """A piece of a section that succeeds or fails by itself. `what` names it in the note of a failure."""

    what: str
    blocks: Callable[[], Iterable[Block]]


@dataclass
class IndependentParts:
    """Parts that need no result of any other part, so that a worker process may compute them ahead of their turn."""

    parts: list[Part]


def picture(name: str, caption: str, draw: Callable[[], Axes], formats: Sequence[str]) -> Picture:
    """Call `draw`, and render the figure of the axes that it returns, with its legend below so that it fits a phone."""
    with off_screen(narrow=True):
        ax = draw()
    ax.set_title("")  # the caption says what it is
    figure = cast(Figure, ax.figure)
    # One layout holds for every format. With no engine left, matplotlib also draws each file once and not twice.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    with mpl.rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)
    files = {suffix: rendered(figure, suffix, SCREEN_DPI if suffix == "svg" else DPI) for suffix in formats}
    return Picture(name, caption, files, tuple(figure.get_size_inches()), tuple(ax.get_position().bounds))
