from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import MathTextParser

import ecoexplore as eco
from ecoexplore.reports.elements import picture
from ecoexplore.reports.text_cache import TextCache


def parsed(size):
    return MathTextParser("path").parse("$x_1$", 72, FontProperties(size=size))


def test_parsers_share_a_formula_only_at_one_size_and_only_within_the_block():
    with TextCache().shared():
        small, again, large = map(parsed, (10, 10, 20))
    assert again is small
    assert large.width > small.width == parsed(10).width
    assert parsed(10) is not small


def test_a_figure_is_laid_out_alike_with_and_without_the_cache():
    run = eco.simulate(eco.load_model("sahi2024"), [0, 1, 2])

    def drawn():
        return picture("run", "", lambda: eco.plot.time_series(run), ["svg", "pdf"])

    alone = drawn()
    with TextCache().shared():
        for shared in (drawn(), drawn()):
            assert (shared.size, shared.frame) == (alone.size, alone.frame)
