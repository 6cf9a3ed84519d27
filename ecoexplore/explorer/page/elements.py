"""The page's blocks of HTML, and their style."""

import base64
import html
from collections.abc import Iterable
from typing import Any

from bokeh.models import Column, Row
from bokeh.models.widgets import Div

from ecoexplore.explorer.cell_details import CellDetails
from ecoexplore.explorer.map_image import ColourBar

# The empty icon keeps the browser from asking for one without the token.
TEMPLATE = """
{% block preamble %}
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
{% endblock %}
"""
STYLE = """
.bk-clearfix { display: block !important; width: 100%; overflow-wrap: anywhere; }
h1 { font-size: 18px; margin: 3px 0; }
h1, .busy, .ready { white-space: nowrap; overflow: hidden; text-overflow: ellipsis; }
h2 { font-size: 14px; margin: 4px 0; }
p, ul { margin: 4px 0; }
ul { padding-left: 18px; }
img { display: block; max-width: 100%; max-height: 340px; margin: 4px auto; }
pre { background: #f4f4f4; padding: 8px; white-space: pre-wrap; user-select: all; }
.busy, .ready { margin: 2px 0; padding: 4px 10px; border-radius: 4px; }
.busy { background: #fff0c2; }
.ready { background: #f4f4f4; color: #555; }
.problem { background: #fde8e6; border-left: 4px solid #b3261e; padding: 6px 10px; white-space: pre-wrap; }
.hint { color: #555; }
.entry { display: inline-flex; align-items: center; gap: 6px; margin: 2px 14px 2px 0; }
.swatch { flex: none; width: 20px; height: 12px; border: 1px solid #555; }
.bar { height: 12px; border: 1px solid #555; }
.ticks { display: flex; justify-content: space-between; }
"""
# The columns wrap onto further rows where the window is narrow. Each has a share of any spare width, and a least one.
COLUMN_FLEX = {"controls": "1 1 380px", "map": "4 1 420px", "cell": "2 1 340px"}
NARROW_WINDOW = 840  # pixels; the controls no longer fit beside the map, so they go below it
# Many sliders scroll by themselves, so that the map stays in sight. The other controls are about 380 pixels high.
SLIDERS_STYLE = ":host { max-height: max(220px, 100vh - 380px) !important; overflow: hidden auto; }"
HEADER_STYLE = ":host { flex: 1 1 300px !important; min-width: 0; }"


def column_style(name: str) -> str:
    """Return the style sheet of one of the page's three columns."""
    map_first = f"@media (max-width: {NARROW_WINDOW}px) {{ :host {{ order: -1; }} }}" if name == "map" else ""
    return f":host {{ flex: {COLUMN_FLEX[name]} !important; min-width: 0; }} {map_first}"


def block(name: str, **properties: Any) -> Div:
    """Return an empty block with that CSS class. Dollar signs in it are never read as mathematics."""
    return Div(css_classes=[name], stylesheets=[STYLE], disable_math=True, sizing_mode="stretch_width", **properties)


def stack(*children: Any, **properties: Any) -> Column:
    """Return the children one above the other, as wide as there is room."""
    return Column(children=list(children), sizing_mode="stretch_width", **properties)


def beside(*children: Any, **properties: Any) -> Row:
    """Return the children side by side, as wide as there is room."""
    return Row(children=list(children), sizing_mode="stretch_width", **properties)


def element(tag: str, text: str, css_class: str = "") -> str:
    """Return an element that holds the text as it is written."""
    return f'<{tag} class="{css_class}">{html.escape(text)}</{tag}>'


def status_html(text: str, *, is_busy: bool) -> str:
    """Return the line that says what the explorer is doing."""
    return f'<p role="status" class="{"busy" if is_busy else "ready"}">{html.escape(text)}</p>'


def swatch_entry(words: str, colour: str) -> str:
    """Return the legend's entry for cells of one colour."""
    swatch = f'<span class="swatch" style="background: {colour}"></span>'
    return f'<span class="entry">{swatch}{element("span", words)}</span>'


def line_entry(words: str, width: float, dashes: Iterable[int]) -> str:
    """Return the legend's entry for a curve. The lengths are in pixels."""
    stroke = f'stroke="black" stroke-width="{width}" stroke-dasharray="{" ".join(map(str, dashes)) or "none"}"'
    line = f'<svg width="36" height="12"><path d="M0 6H36" {stroke}/></svg>'
    return f'<span class="entry">{line}{element("span", words)}</span>'


def colour_bar_html(bar: ColourBar) -> str:
    """Return a horizontal colour bar with its values beneath."""
    ticks = "".join(element("span", f"{tick:.3g}") for tick in bar.ticks)
    gradient = f"linear-gradient(to right, {', '.join(bar.colours)})"
    return f'<div class="bar" style="background: {gradient}"></div><div class="ticks">{ticks}</div>'


def cell_html(place: str, details: CellDetails) -> str:
    """Return a cell's label, its pictures and its evidence."""
    label, *points = details.evidence.split("\n- ")
    parts = [element("h2", label), element("p", place, "place")]
    for name, picture in details.pictures.items():
        parts.append(f'<img alt="{name}" src="data:image/png;base64,{base64.b64encode(picture).decode()}">')
    if details.remark:
        parts.append(element("p", details.remark, "hint"))
    return "".join([*parts, element("h2", "Evidence"), "<ul>", *(element("li", point) for point in points), "</ul>"])
