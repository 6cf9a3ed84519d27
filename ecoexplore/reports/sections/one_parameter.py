"""The section "One parameter at a time": each parameter's bifurcation diagram, and its table of regimes."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import xarray as xr
from matplotlib.axes import Axes

import ecoexplore as eco
from ecoexplore.engine.jumps.surfaces import surfaces_of
from ecoexplore.model.definition import Range
from ecoexplore.model.interface import equations_of, parameter_entries
from ecoexplore.plot.layers.special_points import symbol_of
from ecoexplore.reports.elements import Block, Heading, IndependentParts, KeyResult, Paragraph, Part, Table, missing
from ecoexplore.reports.marked_names import marked, with_marked_states
from ecoexplore.reports.phrases import counted, formatted, listed
from ecoexplore.reports.study import Study
from ecoexplore.results.regime_counts import count_regimes, regime_label
from ecoexplore.theory.intervals import end_words

SWEEP_COUNT = 100  # values along a parameter where continuation fails, which is enough for a smooth line
ORBIT_DIAGRAM_COUNT = 400  # values along a parameter of a map, at which the dots of a chaotic band touch
# An interval may also end where the range does, or at a change of regime that no bifurcation point explains.
OTHER_ENDS = {"range": "", "bisection": "(by bisection)"}


class _Threshold(NamedTuple):
    """A change of regime along one parameter."""

    distance: float  # |log(threshold / given value)|, by which parameters with different units compare
    sentence: str  # for the summary, if this is the nearest


def parts(study: Study) -> list[Part | IndependentParts]:
    """Return the section's parts."""
    found: list[Part | IndependentParts] = [Part("The introduction", functools.partial(_introduction, study))]
    for what, verb in {"The branches": "bifurcations", "The tables of regimes": "intervals"}.items():
        if not study.allows(verb):
            found.append(Part(what, functools.partial(_refusal, study, verb)))
    found += [_parts_along(study, name, span) for name, span in study.ranges.items() if span is not None]
    return [*found, Part("The nearest threshold", functools.partial(_findings, study))]


def _parts_along(study: Study, name: str, span: Range) -> IndependentParts:
    found = [Part(f"The diagram along {marked(name)}", functools.partial(_diagram, study, name, span))]
    if study.model.discrete:
        draw = functools.partial(_orbit_diagram, study, name, span)
        found.append(Part(f"The orbit diagram along {marked(name)}", draw))
    if study.allows("intervals"):
        found.append(Part(f"The ranges of {marked(name)}", functools.partial(_table, study, name)))
    return IndependentParts(found)


def _refusal(study: Study, verb: str) -> list[Block]:
    """Raise the error that says why a function does not apply, so that the section says it once for all parameters."""
    study.require(verb)
    return []


def _introduction(study: Study) -> Iterator[Block]:
    text = "Each parameter varies alone over its range, and the others keep their values."
    if study.allows("intervals"):
        text += (
            " A table's regime lists every attractor that was found there: its kind, and the states that survive on it."
        )
        if study.model.delays:
            starts = counted(study.delayed_table_starts(), "sampled initial condition")
            text += f" Attractors that lie on no branch were sought from the given initial condition and {starts}."
    yield Paragraph(text)
    without_range = [marked(name) for name, span in study.ranges.items() if span is None]
    if without_range:
        yield Paragraph(f"A parameter that is 0 and has no stated range is left out: {listed(without_range)}.")
    omitted = len(parameter_entries(study.model)) - len(study.ranges)
    if omitted:
        yield Paragraph(f"This section leaves out {omitted:,} of the parameters.")


def _diagram(study: Study, name: str, span: Range) -> Iterator[Block]:
    """Yield the diagram from continuation or, if that fails, the reason and a diagram from a sweep."""
    model = study.model
    description = model.descriptions.get(name)
    yield Heading(f"{marked(name)}: {description}" if description else marked(name))
    result = None
    # Continuation does not follow an attractor onto a switching surface.
    if study.allows("bifurcations") and not surfaces_of(equations_of(model)):
        try:
            result = study.bifurcations(name)
        except Exception as error:
            yield missing(f"The branches along {marked(name)}", error)
    caption = f"{'Cycles' if model.period else 'Equilibria and cycles'} along {marked(name)}."
    if result is None:
        result = study.call(eco.sweep, model, {name: span.values(SWEEP_COUNT)}, starts=study.starts)
        caption = f"The extremes of each attractor along {marked(name)}."
    value = parameter_entries(model)[name]
    is_in_range = span.low <= value <= span.high
    if is_in_range:
        caption += f" The dotted line is the given value, {formatted(value)}."

    def draw() -> Axes:
        top = eco.plot.bifurcation_diagram(result, xscale=span.scale)
        if is_in_range:
            for ax in top.figure.axes:
                ax.axvline(value, color="0.6", linewidth=0.7, linestyle="dotted", zorder=1)
        return top

    yield study.picture(f"diagram of {name}", caption, draw)


def _orbit_diagram(study: Study, name: str, span: Range) -> Iterator[Block]:
    result = study.call(eco.peaks, study.model, {name: span.values(ORBIT_DIAGRAM_COUNT)})
    caption = f"The iterates along {marked(name)}, on the attractor that the given initial condition reaches."
    yield study.picture(f"orbit diagram of {name}", caption, lambda: eco.plot.orbit_diagram(result, xscale=span.scale))


def interval_labels(intervals: xr.Dataset) -> list[str]:
    """Return the regime of each interval, in the words of the map's legend."""
    codes, regimes, _ = count_regimes(intervals)
    with_marks = with_marked_states(intervals)
    return [regime_label(regimes[code], with_marks) for code in codes.values]


def _table(study: Study, name: str) -> Iterator[Block]:
    intervals = study.intervals(name)
    ends = end_words(intervals, lambda end: OTHER_ENDS.get(end, symbol_of(end).name))
    rows = list(zip(intervals["low"].values, intervals["high"].values, interval_labels(intervals), ends))
    caption = f"The regimes along {marked(name)}."
    yield Table(f"ranges of {name}", caption, ["from", "to", "regime", "ends at"], rows)


def _thresholds(name: str, value: float, intervals: xr.Dataset) -> Iterator[_Threshold]:
    """Yield each change of regime on the given value's side of zero, if that value is in the range and is not 0."""
    if not value or not intervals["low"][0] <= value <= intervals["high"][-1]:
        return
    labels = interval_labels(intervals)
    for threshold, below, above in zip(intervals["high"].values, labels, labels[1:]):
        ratio = threshold / value
        if below != above and ratio > 0:
            side = "above" if threshold > value else "below"
            beyond = above if threshold > value else below
            where = f"{marked(name)} = {formatted(threshold)}, {abs(ratio - 1):.1%} {side} its value"
            yield _Threshold(abs(math.log(ratio)), f"The nearest threshold is {where}. Beyond it lies “{beyond}”.")


def _findings(study: Study) -> Iterator[Block]:
    """Yield a finding on which parameters can change the regime, and on the nearest threshold."""
    intervals = study.computed_intervals()
    values = parameter_entries(study.model)
    regimes = {name: set(interval_labels(result)) for name, result in intervals.items()}
    changing = [name for name, found in regimes.items() if len(found - {"undecided"}) > 1]
    unchanging = [name for name, found in regimes.items() if len(found) == 1 and "undecided" not in found]
    thresholds = [each for name in changing for each in _thresholds(name, values[name], intervals[name])]
    sentences = []
    if changing:
        sentences.append(f"Varying {listed([*map(marked, changing)], 'or')} alone can change the regime.")
    if unchanging:
        sentences.append(f"No change of regime was found over the range of {listed([*map(marked, unchanging)], 'or')}.")
    if thresholds:
        sentences.append(min(thresholds).sentence)
    if sentences:
        yield KeyResult(" ".join(sentences))
