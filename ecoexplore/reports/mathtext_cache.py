"""Let a report's figures share their parsed formulas.

Matplotlib parses a label such as "$x$" again for each renderer, of which one figure has three. The same few labels
recur in all of a report's figures, and parsing them would take over half of the time for drawing.
"""

import contextlib
from collections.abc import Hashable, Iterator
from typing import Any

from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import MathTextParser

# The results of the parser, by its own options and its arguments.
ParsedFormulas = dict[Hashable, Any]


@contextlib.contextmanager
def sharing_formulas(parsed: ParsedFormulas) -> Iterator[None]:
    """Make every parser use and add to these results in this block. They hold while matplotlib's style is unchanged."""
    parse = MathTextParser.parse

    def cached_parse(parser: MathTextParser, *arguments: Any, **keywords: Any) -> Any:
        # A text may change its font's properties later, which would change the key too.
        frozen = [
            each.copy() if isinstance(each, FontProperties) else each for each in (*arguments, *keywords.values())
        ]
        key = (*vars(parser).values(), *keywords, *frozen)
        if key not in parsed:
            parsed[key] = parse(parser, *arguments, **keywords)
        return parsed[key]

    MathTextParser.parse = cached_parse  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        MathTextParser.parse = parse  # type: ignore[method-assign]
