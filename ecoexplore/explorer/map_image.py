"""A map as pixels with a key, in the colours and words of `plot.regime_map` and `plot.heatmap`."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex, to_rgba_array

from ecoexplore.explorer.view import Measure
from ecoexplore.plot.appearance.text import plain_text
from ecoexplore.plot.figures.heatmap import categories_of, colour_scale, masked_where_unanswered, values_and_label
from ecoexplore.plot.layers.cells import Paint
from ecoexplore.plot.layers.own_words import OwnWords
from ecoexplore.plot.layers.regime_cells import regime_paints

BAR_COLOURS = 33  # a colour bar is interpolated between so many, which the eye cannot tell from the whole colour map
BAR_TICKS = 5


class ColourBar(NamedTuple):
    """Colours and values at evenly spaced places along a bar."""

    colours: list[str]
    ticks: list[float]


class MapImage(NamedTuple):
    """A map's cells, with rows along y and columns along x."""

    pixels: np.ndarray  # (y, x), each with its red, green, blue and alpha bytes in one uint32
    values: np.ndarray  # (y, x), a heat map's numbers, or else indices into `words`
    words: list[str]  # is empty if the values are numbers
    title: str
    key: dict[str, str]  # the colour of each entry of the legend
    bar: ColourBar | None = None


def map_image(result: xr.Dataset, measure: Measure | None, has_log_colours: bool) -> MapImage:
    """Return the image of a sweep over (x, y): of its regimes, or else of a measure."""
    if measure is None:
        codes, paints = regime_paints(result, "regime", OwnWords(None, None))
        return _image_of_categories(codes.values, paints, "")
    values, label = values_and_label(result, *measure)
    stored_type = values.dtype
    values = masked_where_unanswered(values, result, measure.variable).transpose(*result["kind"].dims)
    categories = None if has_log_colours else categories_of(values, stored_type)
    if categories:
        return _image_of_categories(*categories, plain_text(label))
    numbers = values.values.astype(float).T
    norm, colours = colour_scale(numbers, has_log_colours, None, None)
    fractions = norm(np.ma.masked_invalid(numbers))
    bar = ColourBar(
        [to_hex(colour) for colour in colours(np.linspace(0, 1, BAR_COLOURS))],
        np.asarray(norm.inverse(np.linspace(0, 1, BAR_TICKS))).tolist(),
    )
    key = {"no value": to_hex(colours(np.nan))} if np.ma.is_masked(fractions) else {}
    return MapImage(_packed(colours(fractions)), numbers, [], plain_text(label), key, bar)


def _image_of_categories(codes: np.ndarray, paints: list[Paint], title: str) -> MapImage:
    words = [plain_text(paint.label) for paint in paints]
    colours = [paint.colour for paint in paints]
    pixels = _packed(to_rgba_array(colours))[codes.T]
    return MapImage(pixels, codes.T.astype(float), words, title, dict(zip(words, colours)))


def _packed(colours: np.ndarray) -> np.ndarray:
    """Pack colours (..., 4), whose channels run from 0 to 1, as a browser's canvas holds them."""
    return np.ascontiguousarray(np.round(255 * colours), np.uint8).view(np.uint32)[..., 0]
