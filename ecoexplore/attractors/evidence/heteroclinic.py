"""The evidence for a heteroclinic cycle: the peaks settle, while the troughs deepen by amounts that do not shrink.

This is how the three competitors of May and Leonard (1975) behave. Near each saddle the logarithms of the rare states
move in straight lines, so the depth of one trough is a linear function of that of the one before, d → c d + b. If
c ≥ 1, the troughs deepen for ever. If c < 1, they converge, and the run tends to a very deep periodic orbit.

All heights and depths here are logarithms. Only cycles between faces of a positive domain are recognised.
"""

from dataclasses import dataclass

import numpy as np

from ecoexplore.attractors.evidence.decision import Criterion, Decision, ExtinctionCriterion, first_met, new_labels
from ecoexplore.attractors.history import FADED, RunHistory
from ecoexplore.attractors.labels import Kind
from ecoexplore.engine.batch import Batch, row_all, row_any, row_max
from ecoexplore.engine.jumps.surfaces import is_smooth_flow
from ecoexplore.engine.limits import MANY_STATES
from ecoexplore.engine.observers.measure_orbit import OrbitMeasures, measure_orbit
from ecoexplore.engine.observers.observe_window import Window
from ecoexplore.engine.settings import Settings
from ecoexplore.model.equations import Equations

# The test waits for a window of this many steps, since most deep periodic orbits have been closed by then.
SHORTEST_WINDOW = 3000
# A fall counts as a trough if it is this deep, so that the small oscillations around a saddle do not.
TROUGH = 10.0
# A state that has risen by this much takes part in an oscillation, and is not simply dying out.
REBOUND = 100.0
# The last trough must be this deep, so that the straight parts of the logarithms far outweigh the rest.
DEEP = 300.0
# A trough is a new record if it passes the old one by this fraction of the state's range, and not just by noise.
NEW_RECORD = 0.02
# At a saddle the common states are at rest: their logarithms move at under this fraction of the rare ones' speed.
AT_SADDLE = 1e-4
# Integrating a run again in log coordinates may take this many times the steps that it has cost so far.
REPEAT_ALLOWANCE = 4
# Three troughs and the peak before each are six turning points, and the newest turning point may be a seventh.
TURNING_POINTS = 7
# Successive peaks have settled if they differ by less than SAME_PEAK, and by less than PEAK_DRIFT times the logarithm
# of the ratio of successive depths. The second matters where that ratio is near 1.
SAME_PEAK = 1e-4
PEAK_DRIFT = 0.1
# This is the least slope c. It is just below 1 so that the error of the depths does not reject a slope of exactly 1.
LEAST_SLOPE = 0.9999
# A trough this many times as deep as a deep one shows that c > 1 without a third, which may be beyond the budget.
STEEP_DEEPENING = 20.0
# A cycle has at least this many species, so only a larger model can have one that dies out beside it.
FEWEST_SADDLES = 3
# A large community that wanders is given up once a species has come back from this depth times `effort`. Of 600 random
# communities of 15 species, none that came back from so deep a trough reached an attractor within the budget.
HOPELESS_DEPTH = 20_000.0


@dataclass
class Troughs(Batch):
    """The last three troughs of each state, newest first."""

    depth: np.ndarray  # (runs, 3, states): below the newest of `peak`, or NaN where there have been fewer troughs
    peak: np.ndarray  # (runs, 3, states): the height of the peak before each trough

    def last_increase(self) -> np.ndarray:
        """Return by how much the last trough of each state was deeper than the second last."""
        return self.depth[:, 0] - self.depth[:, 1]

    def previous_increase(self) -> np.ndarray:
        """Return by how much the second last trough of each state was deeper than the third last."""
        return self.depth[:, 1] - self.depth[:, 2]


def has_rebounded(equations: Equations, runs: RunHistory, window: Window) -> np.ndarray:
    """Return whether the logarithm of each positive state has risen by REBOUND, in this window or an earlier one."""
    if not equations.positive:
        return runs.rebounded
    rise = np.maximum(window.last - window.low, window.high - runs.previous_low)
    return runs.rebounded | ((rise > REBOUND) & (rise < np.inf))


def is_deepening(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> np.ndarray:
    """Return which runs may be on a heteroclinic cycle, or have many states and are deep enough to be given up."""
    is_ready = _deepens_at_saddle(runs, window)
    is_ready &= is_smooth_flow(equations)  # A jump may yet end the deepening.
    if len(equations.states) < MANY_STATES:
        return is_ready
    rise = np.maximum(window.last - window.low, window.high - runs.previous_low)
    return is_ready | row_any((rise > HOPELESS_DEPTH * settings.effort) & (rise < np.inf))


def _deepens_at_saddle(runs: RunHistory, window: Window) -> np.ndarray:
    """Return which runs ended a long window at a saddle, with a state that once rebounded and is now at a new low."""
    sets_record = window.low < runs.lowest_so_far - NEW_RECORD * (runs.highest_so_far - runs.lowest_so_far)
    is_deep = runs.highest_so_far - window.low > DEEP
    is_rare = (runs.highest_so_far - window.last > FADED) | (window.last == -np.inf)
    speed = np.abs(window.slope)
    is_at_saddle = row_all(is_rare | (speed <= AT_SADDLE * row_max(speed)[:, None]))
    return row_any(runs.rebounded & sets_record & is_deep) & is_at_saddle & (window.steps >= SHORTEST_WINDOW)


def last_troughs(measures: OrbitMeasures) -> Troughs:
    """Read each state's last three troughs, and the peak before each, from its last seven turning points."""
    is_rising = (measures.heading > 0)[:, None]
    from_last_trough = np.where(is_rising, measures.turning_points[:, :-1], measures.turning_points[:, 1:])
    peak = from_last_trough[:, 1::2]
    # A state's first fall starts from no recorded peak, so its highest value is used.
    peak = np.where(np.isnan(peak), measures.high[:, None], peak)
    return Troughs(depth=peak[:, :1] - from_last_trough[:, 0::2], peak=peak)


def peaks_have_settled(troughs: Troughs) -> np.ndarray:
    """Return whether each state `(runs, states)` came back to the same height before its last two troughs.

        |peak_0 - peak_1| < min(SAME_PEAK, PEAK_DRIFT × log(depth_0 / depth_1))

    On a heteroclinic cycle the peaks tend to the saddles. This check of our own rejects an oscillation that deepens
    because its peaks are still growing. It can also reject a cycle between saddles that are not equilibria.
    """
    drift = np.abs(troughs.peak[:, 0] - troughs.peak[:, 1])
    return (drift < SAME_PEAK) & (drift < PEAK_DRIFT * np.log(troughs.depth[:, 0] / troughs.depth[:, 1]))


def troughs_deepen(troughs: Troughs) -> np.ndarray:
    """Return whether the troughs of each state `(runs, states)` deepen without limit, between peaks that have settled.

        d_0 > DEEP,   and   d_0 - d_1 ≥ LEAST_SLOPE (d_1 - d_2) > 0 or d_0 / STEEP_DEEPENING > d_1 > DEEP

    The depths d_0, d_1 and d_2 are those of the last three troughs, newest first. Each is a linear function of the one
    before, and the first alternative says that its slope is at least 1. A slope between LEAST_SLOPE and 1 is taken for
    1, although it leads to a periodic orbit, at least ten thousand times as deep as the last increase.
    """
    last_depth = troughs.depth[:, 0]
    previous_depth = troughs.depth[:, 1]
    previous_increase = troughs.previous_increase()
    steadily = (previous_increase > 0) & (troughs.last_increase() >= LEAST_SLOPE * previous_increase)
    steeply = (last_depth > STEEP_DEEPENING * previous_depth) & (previous_depth > DEEP)
    return (steadily | steeply) & (last_depth > DEEP) & peaks_have_settled(troughs)


def takes_part(troughs: Troughs) -> np.ndarray:
    """Return whether each state `(runs, states)` rises and falls with the cycle.

    Its last trough is deeper than the one before, or is its only one and DEEP. Its peaks must have settled too, unless
    it has not yet had three troughs with a DEEP one in the middle.
    """
    increase = troughs.last_increase()
    is_too_early = np.isnan(troughs.previous_increase()) | (troughs.depth[:, 1] < DEEP)
    has_one_deep_trough = np.isnan(increase) & (troughs.depth[:, 0] > DEEP)
    return ((increase > 0) & (peaks_have_settled(troughs) | is_too_early)) | has_one_deep_trough


def stays_up(troughs: Troughs, runs: RunHistory, window: Window) -> np.ndarray:
    """Return whether each state `(runs, states)` fell in the window by less than TROUGH beyond its last trough."""
    return runs.highest_so_far - window.low < TROUGH + np.nan_to_num(troughs.depth[:, 0])


def has_come_back(troughs: Troughs, runs: RunHistory, window: Window) -> np.ndarray:
    """Return whether each state `(runs, states)` was common in the window, or at a peak that followed a deep trough.

        record - maximum in the window < FADED,   or   record - peak < FADED after a trough deeper than REBOUND

    A species that is dying out beside the cycle may grow at some of the saddles. Its logarithm then has ever deeper
    troughs too, but its peaks sink with them.
    """
    is_common = troughs.peak[:, :-1] > runs.highest_so_far[:, None] - FADED
    has_returned = (is_common & (troughs.depth[:, 1:] > REBOUND)).any(axis=1)
    return has_returned | (window.high > runs.highest_so_far - FADED)


def sinks_without_return(troughs: Troughs, runs: RunHistory, window: Window) -> np.ndarray:
    """Return whether each state `(runs, states)` has fallen far, is still falling, and has never come back.

        record - maximum in the window > DEEP,   last < first,   and   it has had no trough

    A heteroclinic cycle has no time average and so no invasion rate, which leaves only this heuristic of our own. It is
    wrong for a state that would recover at a saddle where the run later stays much longer.
    """
    has_had_trough = troughs.depth[:, 0] > TROUGH
    return (window.high < runs.highest_so_far - DEEP) & ~has_had_trough & (window.last < window.first)


def wanders(troughs: Troughs, runs: RunHistory, effort: float) -> np.ndarray:
    """Return which runs are far down a heteroclinic network, on which no cycle will be recognised.

        some trough > HOPELESS_DEPTH × effort,   and   |peak_0 - peak_1| > SAME_PEAK after deep troughs of some state

    On a simple cycle the peaks would long since have settled. This heuristic of our own gives no label. It fails for a
    run that would later have fallen into an attractor, which a larger `effort` lets it do.
    """
    below_record = runs.highest_so_far[:, None] - (troughs.peak[:, :1] - troughs.depth)
    is_irregular = (np.abs(troughs.peak[:, 0] - troughs.peak[:, 1]) > SAME_PEAK) & (below_record[:, 2] > DEEP)
    return row_any(is_irregular) & (troughs.depth > HOPELESS_DEPTH * effort).any(axis=(1, 2))


def decide_heteroclinic(equations: Equations, settings: Settings, runs: RunHistory, window: Window) -> Decision:
    """Label the runs in which some state's troughs deepen, and each other state takes part, stays up or is lost.

    Each run is integrated again from its initial condition, to find its turning points.
    """
    measures = measure_orbit(
        equations,
        runs.initial,
        runs.integrator.p,
        runs.elapsed,
        settings,
        log=True,
        limit=REPEAT_ALLOWANCE * runs.integrator.steps,
        prominence=TROUGH,
        slots=TURNING_POINTS,
    )
    troughs = last_troughs(measures)
    in_cycle = takes_part(troughs)
    absent = window.last == -np.inf
    lost = sinks_without_return(troughs, runs, window) | absent
    survives = in_cycle | stays_up(troughs, runs, window)
    if len(equations.states) > FEWEST_SADDLES:
        survives &= has_come_back(troughs, runs, window)
    is_accounted_for = survives | lost
    is_cycle = row_any(troughs_deepen(troughs)) & row_all(is_accounted_for) & _deepens_at_saddle(runs, window)
    at = np.flatnonzero(is_cycle & measures.finished)
    hopeless = wanders(troughs, runs, settings.effort) & ~is_cycle & (len(equations.states) >= MANY_STATES)

    labels = new_labels(equations, Kind.heteroclinic, ~lost, Criterion.TROUGHS_DEEPEN)
    labels.extinction_criterion = first_met({ExtinctionCriterion.SINKS_WITHOUT_RETURN: row_any(lost & ~absent)})
    labels.attracting = ~row_any(absent)
    # The time average of a survivor swings for ever, and has no limit.
    labels.average = np.where(lost, 0.0, np.nan)
    labels.minimum = np.where(in_cycle | lost, 0.0, np.exp(window.low))
    highest = np.where(in_cycle, troughs.peak[:, 0], window.high)
    labels.maximum = np.where(lost, 0.0, np.exp(highest))
    labels.log_location = np.where(lost, -np.inf, window.last)
    labels.location = np.exp(labels.log_location)
    return Decision(at, labels[at], lambda: [troughs[at]], hopeless=hopeless)
