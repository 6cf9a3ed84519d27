"""Print tables, and write the files of --save and --output.

`--help` imports this module, so it imports the numerical libraries only inside its functions.
"""

import math
import numbers
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

from ecoexplore.cli.status_words import count_causes, print_causes
from ecoexplore.errors import InputValueError
from ecoexplore.option_values import FIGURE_SUFFIXES
from ecoexplore.results.files import checked_output

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

BLOCK_CELLS = 2**22  # regimes are counted in blocks of so many cells, since a store may not fit in memory
MAX_STEM_LENGTH = 80  # characters, well within what file systems allow


def _cell_text(value: object) -> str:
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return "-" if math.isnan(value) else f"{value:.6g}"
    text = "".join(letter if letter.isprintable() else " " for letter in str(value))
    # What the stream cannot encode is escaped here, so that the columns are measured as they will be printed.
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]], *, title: str = "") -> None:
    """Print aligned columns, never wrapped or cut. Floats get six digits, and numbers are aligned to the right."""
    columns = []
    for header, *values in zip(headers, *rows):
        heading, *texts = map(_cell_text, [header, *values])
        width = max(map(len, [heading, *texts]))
        is_numeric = all(isinstance(value, numbers.Real) or str(value).endswith("%") for value in values)
        align = str.rjust if is_numeric else str.ljust
        columns.append([align(text, width) for text in [heading, "-" * width, *texts]])
    if title:
        print(_cell_text(title))
    for line in zip(*columns):
        print("  ".join(line).rstrip())


def print_regimes(result: "xr.Dataset") -> None:
    """Print the fraction of a result's cells that is in each regime, the commonest first."""
    from ecoexplore.execution.tiles import tile_shape, tiles_of
    from ecoexplore.results.regime_counts import percent, regime_fractions

    dims = [dim for dim in result["kind"].dims if dim != "attractor"]
    shape = tuple(result.sizes[dim] for dim in dims)
    counts: Counter[str] = Counter()
    causes: Counter[str] = Counter()
    for block in tiles_of(shape, tile_shape(shape, BLOCK_CELLS)):
        part = result.isel(dict(zip(dims, block)))
        causes.update(count_causes(part))
        for regime in regime_fractions(part):
            counts[regime.label] += regime.cells
    rows = [(percent(cells / math.prod(shape)), cells, label) for label, cells in counts.most_common()]
    print_table(["fraction", "cells", "regime"], rows)
    print_causes(causes)


def default_file_stem(name: str) -> str:
    """Return a model's name in a form that is safe as the start of a file's name in the present folder."""
    safe = "".join(letter if letter.isalnum() or letter in "-_" else "_" for letter in name)
    return safe[:MAX_STEM_LENGTH].lstrip("-") or "model"


def is_csv(save: str | None) -> bool:
    """Return whether --save names a CSV file."""
    return save is not None and save.lower().endswith(".csv")


def check_outputs(output: str | None = None, save: str | None = None) -> None:
    """Refuse an --output or a --save that could not be written. Call it before any work."""
    if save is not None:
        checked_output(save, (".nc", ".csv"))
    if output is not None:
        checked_output(output, FIGURE_SUFFIXES)


def write_result(result: "xr.Dataset", save: str | None) -> None:
    """Write the numbers to --save, if it was given, and say so. Call it before drawing, which may still fail."""
    if save is None:
        return
    from ecoexplore.results.files import write_netcdf
    from ecoexplore.results.to_csv import to_csv

    write = to_csv if is_csv(save) else write_netcdf
    write(result, checked_output(save))
    print(f"Wrote {save}")


def write_figure(draw: Callable[[], "Axes"], output: str | None, result: "xr.Dataset | None" = None) -> None:
    """Write the figure that `draw` makes to --output, if that was given, and say so. No window opens.

    If a time limit has left too little of the `result` to draw, that is no mistake of the user's, and is only said.
    """
    if output is None:
        return
    from ecoexplore.plot import save
    from ecoexplore.plot.appearance.canvas import off_screen
    from ecoexplore.results.unfinished import is_unfinished

    with off_screen():
        try:
            ax = draw()
        except InputValueError:
            if result is None or not is_unfinished(result):
                raise
            print(f"Too little is finished to draw {output}")
            return
        save(ax, output)
    print(f"Wrote {output}")
