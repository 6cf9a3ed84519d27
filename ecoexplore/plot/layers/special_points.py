"""Bifurcation points on diagrams and maps: their abbreviations, their markers and their entries in the legend."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ecoexplore.plot.appearance.legends import LegendEntry
from ecoexplore.plot.appearance.text import literal_text
from ecoexplore.plot.layers.point_labels import PointLabels
from ecoexplore.results.criticality import BACKWARD, SUBCRITICAL


class BifurcationSymbol(NamedTuple):
    """How one type of bifurcation is written and marked."""

    abbreviation: str
    name: str
    marker: str


# The abbreviations are MatCont's, in which every crossing of two branches is a branch point. Loops are the exception:
# MatCont names them by the kind of their saddle, which a result does not record.
SYMBOLS = {
    "transcritical": BifurcationSymbol("BP", "transcritical", "s"),
    "saddle-node": BifurcationSymbol("LP", "saddle-node", "^"),
    "pitchfork": BifurcationSymbol("BP", "pitchfork", "p"),
    "hopf": BifurcationSymbol("H", "Hopf", "o"),
    "cycle-transcritical": BifurcationSymbol("BPC", "invasion of a cycle", "D"),
    "cycle-branch": BifurcationSymbol("BPC", "branch point of cycles", "d"),
    "cycle-fold": BifurcationSymbol("LPC", "fold of cycles", "v"),
    "period-doubling": BifurcationSymbol("PD", "period doubling", "X"),
    "neimark-sacker": BifurcationSymbol("NS", "Neimark–Sacker", "P"),
    "homoclinic": BifurcationSymbol("Hom", "homoclinic", "*"),
    "heteroclinic": BifurcationSymbol("Het", "heteroclinic", "*"),
    "bogdanov-takens": BifurcationSymbol("BT", "Bogdanov–Takens", "s"),
    "cusp": BifurcationSymbol("CP", "cusp", "^"),
    "bautin": BifurcationSymbol("GH", "generalised Hopf", "o"),
    "zero-hopf": BifurcationSymbol("ZH", "zero-Hopf", "D"),
    "resonance-1:1": BifurcationSymbol("R1", "1:1 resonance", "s"),
    "resonance-1:2": BifurcationSymbol("R2", "1:2 resonance", "p"),
    "generalised-flip": BifurcationSymbol("GPD", "generalised flip", "X"),
    "chenciner": BifurcationSymbol("CH", "Chenciner", "o"),
    "fold-neimark-sacker": BifurcationSymbol("LPNS", "fold–Neimark–Sacker", "D"),
}
# The legend's label for the faint points and curves, at which no attractor changes.
OF_UNSTABLE_STATE = "bifurcation of an unstable state"
FAINT_COLOUR = "0.55"
# A marker is this fraction of the font's size, so that it shrinks with the text of a figure for print.
MARKER_SIZE = 0.6
FAINT_MARKER_SIZE = 0.48
# These markers cover less or more area than a circle, so they are drawn larger or smaller.
SIZE_FACTORS = {"*": 1.5, "^": 1.15, "v": 1.15, "X": 1.15, "P": 1.15, "p": 1.1, "s": 0.9, "D": 0.85}
WHITE_EDGE = 0.4  # points; it parts a filled marker from the lines and colours behind it
OPEN_EDGE = 0.8  # points; an open marker is this much smaller, since its edge adds to its size
EDGE_TOLERANCE = 1e-9  # as a fraction of the axes, so that rounding does not hide a point on the frame


class SpecialPoints(NamedTuple):
    """The bifurcation points of one panel."""

    types: Sequence[str]
    criticality: Sequence[str]
    locations: np.ndarray  # (points, 2)
    on_attractor: np.ndarray


def symbol_of(bifurcation: str) -> BifurcationSymbol:
    """Return the symbol of a type of bifurcation. A type from a later version of the package gets a hexagon."""
    return SYMBOLS.get(bifurcation, BifurcationSymbol(bifurcation[:3], bifurcation, "h"))


def full_name(bifurcation: str, criticality: str) -> str:
    """Return the name of a bifurcation for a legend, such as "subcritical Hopf"."""
    return f"{criticality} {symbol_of(bifurcation).name}".strip()


def halo(width: float) -> list[patheffects.AbstractPathEffect]:
    """Return a white edge that makes a line visible on any colour. It is unbroken, so that dashes stand out."""
    return [patheffects.withStroke(linewidth=width, foreground="white", dashes={"dash_offset": 0, "dash_list": None})]


def axes_fractions(ax: Axes, locations: np.ndarray) -> np.ndarray:
    """Return points (points, 2) in coordinates that run from 0 to 1 between the limits of the axes."""
    return (ax.transScale + ax.transLimits).transform(locations.reshape(-1, 2))


def draw_points(
    ax: Axes, points: SpecialPoints, *, unstable: bool = True, on_colour: bool = False
) -> dict[str, LegendEntry]:
    """Mark the points that lie within the axes' limits, and return the legend's entries for them, by label.

    A bifurcation of an attractor is black, and is labelled if there is room. The others are small and grey, or are left
    out unless `unstable`. With `on_colour`, as on a map, the labels get a white ground.
    """
    ax.autoscale_view()
    is_shown = (np.abs(axes_fractions(ax, points.locations) - 0.5) <= 0.5 + EDGE_TOLERANCE).all(axis=1)
    shown = np.flatnonzero(is_shown & (points.on_attractor | unstable)).tolist()
    told_apart = {points.types[point] for point in shown if points.criticality[point]}
    entries: dict[str, LegendEntry] = {}
    for point in sorted(shown, key=lambda point: not points.on_attractor[point]):
        bifurcation = points.types[point]
        criticality = points.criticality[point]
        is_faint = not points.on_attractor[point]
        symbol = symbol_of(bifurcation)
        style = _marker_style(symbol.marker, is_faint, is_open=criticality in (SUBCRITICAL, BACKWARD))
        lacks_criticality = not criticality and bifurcation in told_apart
        if lacks_criticality and not is_faint:  # a filled marker would pass for supercritical or forward
            style = _marker_style(symbol.marker, is_faint, is_open=True)
            style |= {"fillstyle": "left", "markerfacecolor": "black", "markerfacecoloralt": "white"}
        (marker,) = ax.plot(*points.locations[point], scalex=False, scaley=False, in_layout=False, **style)
        PointLabels.of(ax).add(ax, marker, "" if is_faint else literal_text(symbol.abbreviation), has_ground=on_colour)
        if not (lacks_criticality and is_faint):  # the type's other entries explain its shape
            label = f"{symbol.abbreviation}: {full_name(bifurcation, criticality)}"
            entries.setdefault(label, LegendEntry(Line2D([], [], **style), label))
    if not points.on_attractor[shown].all():
        handle = Line2D([], [], **_marker_style("o", is_faint=True, is_open=False))
        entries[OF_UNSTABLE_STATE] = LegendEntry(handle, OF_UNSTABLE_STATE)
    return entries


def _marker_style(marker: str, is_faint: bool, is_open: bool) -> dict[str, Any]:
    """Return the keywords of a marker. An open one says that the branch which is born there is unstable."""
    colour = FAINT_COLOUR if is_faint else "black"
    size = mpl.rcParams["font.size"] * (FAINT_MARKER_SIZE if is_faint else MARKER_SIZE) * SIZE_FACTORS.get(marker, 1.0)
    return {
        "marker": marker,
        "linestyle": "none",
        "color": colour,
        "markersize": size - OPEN_EDGE if is_open else size,
        "markerfacecolor": "white" if is_open else colour,
        "markeredgecolor": colour if is_open else "white",
        "markeredgewidth": OPEN_EDGE if is_open else WHITE_EDGE,
        "zorder": 5 if is_faint else 6,
    }
