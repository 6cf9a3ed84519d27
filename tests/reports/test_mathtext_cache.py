from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import MathTextParser

from ecoexplore.reports.mathtext_cache import sharing_formulas


def parsed(size):
    return MathTextParser("path").parse("$x_1$", 72, FontProperties(size=size))


def test_parsers_share_a_formula_only_at_one_size_and_only_within_the_block():
    with sharing_formulas({}):
        small, again, large = map(parsed, (10, 10, 20))
    assert again is small
    assert large.width > small.width == parsed(10).width
    assert parsed(10) is not small
