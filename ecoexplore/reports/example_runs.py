"""Choose the initial conditions and the span of time that show a regime well, whatever the model's units.

Every rule here is our own heuristic. They affect only how the figures look, never a label.
"""

import numpy as np
import xarray as xr

import ecoexplore as eco
from ecoexplore.attractors.labels import Kind
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of, parameter_vector
from ecoexplore.reports.study import Study
from ecoexplore.sweeps.multistability.attractor_samples import has_event_at_start

# Initial conditions.
BOX_MARGIN = 0.25  # the box that they come from exceeds the attractors' range by this fraction
CANDIDATES = 24  # so many random ones are classified, to find one in each basin
LOWEST_CANDIDATE = 0.05  # as a fraction of the box, which keeps them away from a face where a state is extinct
SAME_ATTRACTOR = 0.25  # a run has reached an attractor if their extremes differ by less than this fraction of the box
PORTRAIT_RUNS = 4  # more would clutter a phase portrait; it gets more only if there are more attractors
BASIN_GRID_COUNT = 60  # values along each axis of a picture of basins, which is enough for its size on the page
FEWEST_BASIN_VALUES = 20  # along each axis, where runs are costly; that still shows the shape of a border
BASIN_STEPS = 1e7  # for all the runs of one such picture, which then take under a second

# Times. A "period" is that of a cycle, or the Lyapunov time 1/λ of chaos.
TIME_POINTS = 1500  # in a drawn run, which is more than the figure is wide in pixels
PERIODS_SHOWN = 6  # on the attractor, after the transient
MAX_TRANSIENT_PERIODS = 30  # a longer transient would make the oscillations too narrow to see, so it is skipped
TRANSIENT_MARGIN = 1.5  # the figure covers this many times the transient, to show that it has ended
# A run looks settled once it stays within the attractor's extremes, widened by this fraction of its own range.
SETTLED_TOLERANCE = 0.02
FULL_AMPLITUDE_TOLERANCE = 5 * SETTLED_TOLERANCE  # is looser, since the sampled times may miss the top of a peak
# The transient is sought in a trial run. Towards an equilibrium it lasts until the slowest mode has decayed by a
# factor of exp(DECAY_EXPONENT), but since that mode may be nearly neutral, at most MAX_TRIAL_RATIO times the run that
# decided the label.
DECAY_EXPONENT = 10
MAX_TRIAL_RATIO = 100
EARLIEST_TRIAL_TIME = 1e-6  # as a fraction of the trial; times that are spaced geometrically catch a brief transient
STEPS_PER_PERIOD = 100  # a run with no period of its own is given the time of so many steps: about three oscillations
STEPS_PER_TURN = 12  # an aperiodic run of a map is given so many
FEWEST_ITERATES = 20  # in a map's time series, which would otherwise end as soon as it has settled
PORTRAIT_ITERATES = 1500  # enough to fill an invariant circle or a chaotic attractor


def _bounding_box(model: Model, attractors: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper corners of a box around the attractors and the model's initial condition."""
    points = np.concatenate([[model.initial], attractors["minimum"].values, attractors["maximum"].values])
    low = np.nanmin(points, axis=0)
    high = np.nanmax(points, axis=0)
    if model.domain == "positive":
        return np.zeros_like(low), (1 + BOX_MARGIN) * high
    margin = BOX_MARGIN * np.where(high > low, high - low, np.abs(high))
    return low - margin, high + margin


def _attractor_reached(runs: xr.Dataset, attractors: xr.Dataset, widths: np.ndarray) -> np.ndarray:
    """Return the index of the attractor that each run ends on, or -1. `widths` are those of the bounding box.

    It is the attractor of the same kind and with the same survivors whose extremes are nearest to the run's.
    """
    if not attractors.sizes["attractor"]:
        return np.full(runs.sizes["run"], -1)
    scale = xr.DataArray(np.where(widths > 0, widths, 1), dims="state")
    gaps = [(abs(runs[name] - attractors[name]) / scale).fillna(0).max("state") for name in ("minimum", "maximum")]
    same_outcome = (runs["kind"] == attractors["kind"]) & (runs["survives"] == attractors["survives"]).all("state")
    distance = (gaps[0] + gaps[1]).where(same_outcome, np.inf).transpose("run", "attractor").values
    return np.where(distance.min(axis=1) < SAME_ATTRACTOR, distance.argmin(axis=1), -1)


def in_order_of_basins(attractors: xr.Dataset, basins: xr.Dataset, model: Model) -> xr.Dataset:
    """Return the attractors in the order that a result of `basins` gives them, with those that it lacks last."""
    low, high = _bounding_box(model, attractors)
    basin = _attractor_reached(attractors.rename(attractor="run"), basins.drop_vars("attractor"), high - low)
    return attractors.isel(attractor=np.argsort(np.where(basin < 0, np.inf, basin), kind="stable"))


def _periods(runs: xr.Dataset) -> np.ndarray:
    """Return the time in which each classified run goes about once around its attractor, or 0 at an equilibrium."""
    kind = runs["kind"].values
    with np.errstate(all="ignore"):
        lyapunov_time = 1 / np.abs(runs["lyapunov"].values)
        from_steps = STEPS_PER_PERIOD * np.nan_to_num(runs["elapsed"].values) / runs["steps"].values
    periods = np.select([kind == Kind.cycle, kind == Kind.chaos], [runs["period"].values, lyapunov_time], 0.0)
    is_known = (periods > 0) | (kind == Kind.equilibrium)
    periods = np.nan_to_num(np.where(is_known, periods, from_steps), posinf=0.0)
    if runs.attrs.get("discrete"):  # A step is a large part of a turn, and chaos may have a Lyapunov time of two.
        return np.where(np.isin(kind, (Kind.cycle, Kind.equilibrium)), periods, STEPS_PER_TURN)
    return periods


def _transients(study: Study, model: Model, initial: np.ndarray, runs: xr.Dataset, periods: np.ndarray) -> np.ndarray:
    """Return how long each classified run takes to look settled, as measured on a trial simulation."""
    kind = runs["kind"].values
    elapsed = np.nan_to_num(runs["elapsed"].values)
    with np.errstate(all="ignore"):
        decay_time = np.fmin(DECAY_EXPONENT / np.abs(runs["lyapunov"].values), MAX_TRIAL_RATIO * elapsed)
    decay_time = np.where(kind == Kind.equilibrium, decay_time, 0.0)
    longest = np.max([elapsed, decay_time, MAX_TRANSIENT_PERIODS * periods])
    end = max(longest, np.finfo(float).tiny ** 0.5)  # geomspace needs an end above 0
    times = np.union1d(np.linspace(0, end, TIME_POINTS), np.geomspace(EARLIEST_TRIAL_TIME * end, end, TIME_POINTS))
    if model.discrete:
        times = np.unique(np.ceil(times))
    y = study.call(eco.simulate, model, times, initial=initial)["y"].values  # (runs, times, states)

    low = runs["minimum"].values[:, None]
    high = runs["maximum"].values[:, None]
    ranges = (np.fmax.reduce(y, axis=1) - np.fmin.reduce(y, axis=1))[:, None]
    tolerance = SETTLED_TOLERANCE * ranges
    is_outside = ((y < low - tolerance) | (y > high + tolerance)).any(axis=2)
    # A run that spirals out to a cycle lies within its extremes all along, so it must also have come near the maximum.
    is_below_maximum = (np.fmax.accumulate(y, axis=1) < high - FULL_AMPLITUDE_TOLERANCE * ranges).any(axis=2)
    is_growing = is_below_maximum & (kind == Kind.cycle)[:, None]
    last_unsettled = np.max(times * (is_outside | is_growing), axis=1)
    # An unbounded run is drawn just as far as it was followed.
    return np.where(kind == Kind.unbounded, elapsed / TRANSIENT_MARGIN, last_unsettled)


def _smooth_simulation(study: Study, model: Model, initial: np.ndarray, end: float) -> xr.Dataset:
    """Simulate at times evenly spaced in time and as many in arc length, so that even a brief outbreak is a curve."""
    if model.discrete:
        steps = np.unique(np.linspace(0, max(np.ceil(end), FEWEST_ITERATES), 2 * PORTRAIT_ITERATES).round())
        return study.call(eco.simulate, model, steps, initial=initial)
    times = np.linspace(0, end, TIME_POINTS)
    y = study.call(eco.simulate, model, times, initial=initial)["y"].values
    ranges = np.fmax.reduce(y, axis=(0, 1)) - np.fmin.reduce(y, axis=(0, 1))
    steps = np.nan_to_num(np.abs(np.diff(y, axis=1)) / np.where(ranges > 0, ranges, 1)).max(axis=(0, 2))
    arc_length = np.concatenate([[0], np.cumsum(steps)])
    by_arc_length = np.interp(np.linspace(0, arc_length[-1], TIME_POINTS), arc_length, times)
    return study.call(eco.simulate, model, np.union1d(times, by_arc_length), initial=initial)


def given_run(study: Study, end: float) -> xr.Dataset:
    """Return a simulation from the model's own initial condition up to that time."""
    return _smooth_simulation(study, study.model, study.model.initial[None], end).sel(time=slice(0, end))


def _chosen_runs(study: Study, model: Model, attractors: xr.Dataset) -> tuple[np.ndarray, xr.Dataset, int]:
    """Return the initial conditions to draw, their labels, and how many come first to show one attractor each.

    An attractor is shown by the first candidate that reaches it: the model's own initial condition, a random one, or
    else a point of the attractor itself.
    """
    low, high = _bounding_box(model, attractors)
    sample = np.random.default_rng(0).uniform(LOWEST_CANDIDATE, 1, (CANDIDATES, len(low)))
    off_attractors = np.concatenate([[model.initial], low + sample * (high - low)])
    candidates = np.concatenate([off_attractors, np.nan_to_num(attractors["location"].values)])
    runs = study.call(eco.classify, model, initial=candidates)
    reached = _attractor_reached(runs, attractors, high - low)
    one_each = [int(np.argmax(reached == attractor)) for attractor in np.unique(reached[reached >= 0])] or [0]
    others = [int(run) for run in np.flatnonzero(reached[: len(off_attractors)] >= 0) if run not in one_each]
    chosen = one_each + others[: max(PORTRAIT_RUNS - len(one_each), 0)]
    return candidates[chosen], runs.isel(run=chosen), len(one_each)


def example_runs(study: Study, model: Model, attractors: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Return two simulations: one run to each attractor for a time series, and a few runs for a phase portrait."""
    initial, runs, attractor_count = _chosen_runs(study, model, attractors)
    periods = _periods(runs)
    transients = _transients(study, model, initial, runs, periods)
    on_attractor = runs["location"].values
    is_slow = (periods > 0) & (transients > MAX_TRANSIENT_PERIODS * periods) & np.isfinite(on_attractor).all(axis=1)
    # An event at the time 0 has acted on that point already.
    is_slow &= ~has_event_at_start(equations_of(model), parameter_vector(model)[None])
    initial[is_slow] = on_attractor[is_slow]
    transients[is_slow] = 0
    ends = TRANSIENT_MARGIN * transients + PERIODS_SHOWN * periods
    fallback_end = float(runs["elapsed"].max()) or 1.0  # for runs that begin at an equilibrium
    series = _smooth_simulation(study, model, initial[:attractor_count], ends[:attractor_count].max() or fallback_end)
    end = max(ends.max() or fallback_end, PORTRAIT_ITERATES if model.discrete else 0)
    portrait = _smooth_simulation(study, model, initial, end)
    return series, portrait


def _basin_grid_count(model: Model, attractors: xr.Dataset) -> int:
    """Return the number of values along each axis of a picture of basins, from the steps that labelled the attractors.

    A chaotic run does not count, since it is stopped near the attractor long before it has a label.
    """
    if model.delays:  # Such a run is never stopped, and each of its steps is costly.
        return FEWEST_BASIN_VALUES
    steps = np.where(attractors["kind"].values == Kind.chaos, 0, attractors["steps"].values)
    affordable = np.sqrt(BASIN_STEPS / max(steps.mean(), 1))
    return int(np.clip(affordable, FEWEST_BASIN_VALUES, BASIN_GRID_COUNT))


def basin_plane(model: Model, attractors: xr.Dataset) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return an initial condition amid the attractors, and a grid over the two states in which they differ most."""
    low, high = _bounding_box(model, attractors)
    widths = np.where(high > low, high - low, np.inf)
    extremes = attractors[["minimum", "maximum"]]
    spreads = extremes.max("attractor") - extremes.min("attractor")
    relative_spread = np.nan_to_num((spreads["minimum"] + spreads["maximum"]).values / widths)
    axes = sorted(np.argsort(-relative_spread, kind="stable")[:2])
    count = _basin_grid_count(model, attractors)
    centres = (np.arange(count) + 0.5) / count
    grid = {model.states[axis]: low[axis] + centres * widths[axis] for axis in axes if np.isfinite(widths[axis])}
    middle = attractors["average"].mean("attractor").fillna(0).values
    # A state at 0 might never leave it. The values are rounded because the caption gives them.
    initial = np.array([float(f"{value:.3g}") for value in np.where(middle != 0, middle, model.initial)])
    return initial, grid
