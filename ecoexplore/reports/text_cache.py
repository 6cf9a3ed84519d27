"""Let a report's figures share the layout of their text.

Matplotlib parses and measures a label such as "$x$" again for each renderer, of which one figure has several. The same
few labels recur in all of a report's figures, and laying them out would take over half of the time for drawing.
"""

import contextlib
from collections.abc import Hashable, Iterator
from typing import Any

import matplotlib as mpl
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import MathTextParser

from ecoexplore.plot.appearance.canvas import measured_by


class TextCache:
    """The text that some figures have laid out. It holds while matplotlib's style is unchanged."""

    def __init__(self) -> None:
        self._formulas: dict[Hashable, Any] = {}  # the results of the parser, by its own options and its arguments
        self._renderer = RendererAgg(1, 1, mpl.rcParams["figure.dpi"])  # It only measures, so one pixel is enough.

    @contextlib.contextmanager
    def shared(self) -> Iterator[None]:
        """Make the figures that are drawn off screen in this block use this cache and add to it."""
        # The renderer of an SVG or PDF file makes a parser of its own, so the cache has to go into the class.
        parse = MathTextParser.parse

        def cached_parse(parser: MathTextParser, *arguments: Any, **keywords: Any) -> Any:
            # A text may change its font's properties later, which would change the key too.
            given = (*arguments, *keywords.values())
            frozen = [each.copy() if isinstance(each, FontProperties) else each for each in given]
            key = (*vars(parser).values(), *keywords, *frozen)
            if key not in self._formulas:
                self._formulas[key] = parse(parser, *arguments, **keywords)
            return self._formulas[key]

        MathTextParser.parse = cached_parse  # type: ignore[method-assign, assignment]
        try:
            with measured_by(self._renderer):
                yield
        finally:
            MathTextParser.parse = parse  # type: ignore[method-assign]
