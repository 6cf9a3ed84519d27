"""Choose the colours of cells by the length of their cycle, counted in steps, in forcing periods or in peaks."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ecoexplore.attractors.labels import Kind
from ecoexplore.plot.appearance.colours import EXTINCTION, KIND_COLOURS, NO_VALUE, OTHER_KINDS
from ecoexplore.plot.appearance.text import joined, typeset
from ecoexplore.plot.layers.cells import NOT_RUN_CELLS, Paint
from ecoexplore.plot.layers.jumps import is_discrete
from ecoexplore.plot.layers.own_words import OwnWords
from ecoexplore.plot.selection import chosen_states, names_along
from ecoexplore.results.regime_counts import never_run

# These are for lengths 1 to 8. Doublings darken from yellow to red, and the other lengths are greens and purples.
PERIOD_COLOURS = ("#fde9a0", "#f5b041", "#7fd1b9", "#e0642b", "#b9a2f2", "#1f8f85", "#7a4fc4", "#a8201a")
LONGER = "#9a8f86"
# A forced cycle's period is an exact multiple of the forcing period, so this relative error need only cover rounding.
WHOLE_NUMBER_TOLERANCE = 1e-6


class _CycleLengths(NamedTuple):
    """The length of each cell's cycle, which is NaN where it is unknown, and what it counts."""

    values: xr.DataArray
    unit: str
    legend_title: str


def _cycle_lengths(result: xr.Dataset, state: str | None) -> _CycleLengths:
    """Count a map's steps, or forcing periods if the recorded one holds for every cycle. Otherwise count peaks.

    Naming a state always asks for its peaks.
    """
    if state is None and is_discrete(result):
        return _CycleLengths(result["period"].round(), "step", "period")
    if state is None and "forcing_period" in result.attrs:
        ratio = result["period"].where(result["kind"] == Kind.cycle) / result.attrs["forcing_period"]
        # The ratios are not whole if the forcing period itself varies over the map.
        if not (abs(ratio - ratio.round()) > WHOLE_NUMBER_TOLERANCE * ratio).any():
            return _CycleLengths(ratio.round(), "period", "in forcing periods")
    states = names_along(result, "state")
    peaks = result["peaks"].sel(state=chosen_states(state, states, states))
    fewest = peaks.where(peaks > 0).reduce(np.fmin.reduce, "state")
    title = joined(["peaks of ", typeset(result, state), " in a period"]) if state else "peaks in a period"
    return _CycleLengths(fewest, "peak", title)


def period_paints(result: xr.Dataset, state: str | None, own: OwnWords) -> tuple[xr.DataArray, list[Paint], str]:
    """Return a code for each cell, the paint of each code, and the legend's title. A cell has one attractor."""
    waiting = never_run(result).compute()
    result = result[["kind", "survives", "period", "peaks"]].compute()
    kind = result["kind"].fillna(0)
    is_cycle = kind == Kind.cycle
    lengths, unit, title = _cycle_lengths(result, state)
    longest = len(PERIOD_COLOURS)

    # The code of a cycle is 1 plus its length, where a length of 0 means that it is unknown.
    paints = [Paint("equilibrium", KIND_COLOURS[Kind.equilibrium]), Paint("cycle: not counted", NO_VALUE)]
    for length, colour in enumerate(PERIOD_COLOURS, 1):
        paints.append(Paint(f"cycle: {length} {unit}{'s' if length > 1 else ''}", colour))
    paints.append(Paint(f"cycle: over {longest} {unit}s", LONGER))
    codes = xr.where(is_cycle, 1 + lengths.fillna(0).clip(max=longest + 1), 0)

    overrides = {}
    if state is not None:
        survives = result["survives"].sel(state=state).astype(bool)
        overrides[Paint(joined(["cycle without ", typeset(result, state)]), EXTINCTION)] = is_cycle & ~survives
    for other in (*OTHER_KINDS, Kind.undecided):
        overrides[Paint(other.word, KIND_COLOURS[other], is_known=other != Kind.undecided)] = kind == other
    overrides[NOT_RUN_CELLS] = waiting
    for paint, cells in overrides.items():
        codes = codes.where(~cells, len(paints))
        paints.append(paint)

    present, renumbered = np.unique(codes.values.astype(int), return_inverse=True)
    shown = [paints[code] for code in present]
    plain = [f"cycle without {state}" if paint.colour == EXTINCTION else paint.label for paint in shown]
    shown = [own.applied_to(paint, words) if paint.is_known else paint for paint, words in zip(shown, plain)]
    return codes.copy(data=renumbered.reshape(codes.shape)), shown, title
