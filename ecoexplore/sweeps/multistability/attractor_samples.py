"""Points sampled on attractors, and the distance of other points from them.

An equilibrium is one point. An autonomous cycle is a closed polygon through its samples. A forced attractor is sampled
at whole forcing periods, which gives the separate points of its stroboscopic section. An aperiodic attractor, which is
chaos or a torus, is a cloud of points. The cycle of a map is its separate iterates, at whichever a run has ended.

Distances are Euclidean in coordinates that have no units. A state that survives in a positive domain is measured by its
logarithm, unless a jump empties it, and any other state is divided by its scale. A state that only accumulates does not
count.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from ecoexplore.attractors.forcing import attractor_periods
from ecoexplore.attractors.labels import Kind, Labels
from ecoexplore.attractors.spectrum.orbits import is_emptied
from ecoexplore.dynamics.accumulators import accumulators
from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.observers.save_at import save_at
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.vector_field import declared_periods
from ecoexplore.model.equations import Equations

# A cycle's polygon has this many vertices for each of its peaks, up to the limit.
VERTICES_PER_PEAK = 64
MAX_VERTICES = 1024
# The number of samples on an aperiodic attractor.
CLOUD_POINTS = 1024
# Those of a map are spread over at least this many steps each, so that no two are the same iterate.
STEPS_PER_SAMPLE = 4
# A state this fraction of a period before an event is that on which the event acts, well within any basin's width.
JUST_BEFORE = 1e-9
# Distances are computed for this many pairs of a point and a vertex at a time, which fit the processor's cache.
BLOCK_PAIRS = 2**16
# The multiples of this number are spread as evenly as any, modulo 1.
GOLDEN = (np.sqrt(5) - 1) / 2


def is_aperiodic(kind: np.ndarray) -> np.ndarray:
    """Return whether each attractor is chaos or a torus."""
    return (kind == Kind.chaos) | (kind == Kind.torus)


def has_event_at_start(equations: Equations, p: np.ndarray) -> np.ndarray:
    """Return whether an event acts on the initial condition of each run."""
    found = np.zeros(len(p), bool)
    for number, event in enumerate(equations.events):
        if event.times is not None and len(p):
            found |= (batched(equations, ("event times", number), event.times)(p) == 0).any(axis=1)
    return found


def initial_conditions_on(equations: Equations, p: np.ndarray, labels: Labels, settings: Settings) -> np.ndarray:
    """Return a point of each attractor from which a new run stays on it.

    That is its `location`, unless an event at the time 0 would act on that a second time. It is then the point just
    before the next period, which is only near the attractor if another event comes at the end of the period.
    """
    y = labels.location.copy()
    at = np.flatnonzero(has_event_at_start(equations, p))
    if at.size:
        times = declared_periods(equations, p[at])[:, None] * [0, 1 - JUST_BEFORE]
        before = save_at(equations, p[at], y[at], times, settings, labels.log_location[at], resumes=True)[0][:, -1]
        y[at] = np.where(np.isfinite(before), before, y[at])
    return y


def groups(keys: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Return each distinct key, in increasing order, with the positions that hold it."""
    order = np.argsort(keys, kind="stable")
    distinct, first = np.unique(keys[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, first[1:]))


def sample_attractors(equations: Equations, p: np.ndarray, labels: Labels, settings: Settings) -> np.ndarray:
    """Return an array (points, states) on each attractor, in an array of objects, since their lengths differ."""
    forcing_period = attractor_periods(equations, labels, p)
    is_forced = forcing_period < np.inf
    # Powers of two keep the counts few, so that many cycles are integrated together.
    peaks = 2 ** np.ceil(np.log2(labels.peaks.max(axis=1, initial=1)))
    vertices = np.minimum(VERTICES_PER_PEAK * peaks, MAX_VERTICES)
    vertices = np.where(is_forced, np.rint(labels.period / forcing_period), vertices)
    if equations.discrete:
        vertices = np.where(is_forced, vertices, labels.period)
    counts = np.where(labels.kind == Kind.cycle, vertices, 1)
    counts = np.where(is_aperiodic(labels.kind), CLOUD_POINTS, counts).astype(int)

    points = np.empty(len(labels), object)
    for count, rows in groups(counts):
        if count == 1:
            found = labels.location[rows, None]
        else:
            times = _sampling_times(labels[rows], forcing_period[rows], count, equations.discrete)
            log_y = labels.log_location[rows] if equations.positive else None
            found, _ = save_at(equations, p[rows], labels.location[rows], times, settings, log_y=log_y, resumes=True)
        for row, samples in zip(rows.tolist(), found):
            points[row] = samples
    return points


def _sampling_times(labels: Labels, forcing_period: np.ndarray, count: int, discrete: bool) -> np.ndarray:
    """Return the times (attractors, count) of the samples. The forcing period is infinite where there is none."""
    index = np.arange(count, dtype=float)
    over_one_period = index if discrete else index / count * labels.period[:, None]
    duration = np.fmax(labels.elapsed, STEPS_PER_SAMPLE * count) if discrete else labels.elapsed
    # Uneven intervals cannot resonate with a rotation.
    over_whole_run = (index + index**2 * GOLDEN % 1) / count * duration[:, None]
    at_whole_periods = index * np.nan_to_num(forcing_period[:, None], posinf=0.0)
    autonomous = np.where(is_aperiodic(labels.kind)[:, None], over_whole_run, over_one_period)
    return np.where(forcing_period[:, None] < np.inf, at_whole_periods, autonomous)


class AttractorSamples:
    """The samples of some attractors, in each one's own coordinates z. Methods name attractors by their rows.

    Attributes:
        is_logarithmic: (attractors, states) Whether z is the state's logarithm.
        scale: (attractors, states) What the other states are divided by.
        is_aperiodic: (attractors,) Whether the samples are a cloud.
        size: (attractors,) The unit for distances from the attractor. It is the largest range of a coordinate on an
            autonomous orbit, up to 1, and it is 1 for an equilibrium or a forced attractor.
    """

    def __init__(
        self, equations: Equations, p: np.ndarray, labels: Labels, points: np.ndarray, scale: np.ndarray
    ) -> None:
        self._accumulators = accumulators(equations)
        self.is_logarithmic = labels.survives & equations.positive & ~self._accumulators
        self.is_logarithmic &= ~is_emptied(equations, labels)
        self.scale = np.fmax(scale, np.fmax(np.abs(labels.minimum), np.abs(labels.maximum)))
        self.is_aperiodic = is_aperiodic(labels.kind)
        self.size = np.ones(len(labels))
        self._is_autonomous = attractor_periods(equations, labels, p) == np.inf
        self._is_curve = self._is_autonomous & (not equations.discrete)
        self._counts = np.array([len(samples) for samples in points], int)
        # The attractors with equally many samples share one array (attractors, states, points).
        self._stacks: dict[int, np.ndarray] = {}
        self._place_in_stack = np.zeros(len(labels), int)
        self._trees: dict[int, KDTree] = {}
        for count, rows in groups(self._counts):
            y = np.stack(points[rows].tolist())
            z = self.coordinates(rows[:, None], y, np.log(y, where=y > 0, out=np.full_like(y, np.nan)))
            z[~np.isfinite(z).all(axis=2)] = np.nan  # a sample that has underflowed is near nothing
            self._stacks[count] = np.ascontiguousarray(z.swapaxes(1, 2))
            self._place_in_stack[rows] = np.arange(len(rows))
            if count > 1:
                ranges = np.fmax.reduce(z, axis=1) - np.fmin.reduce(z, axis=1)
                self.size[rows] = np.where(self._is_autonomous[rows], np.fmin(ranges.max(axis=1), 1), 1.0)

    def coordinates(self, rows: np.ndarray | int, y: np.ndarray, log_y: np.ndarray) -> np.ndarray:
        """Return each point in the coordinates of the attractor in the same place of `rows`."""
        linear = np.where(self._accumulators, 1.0, y / self.scale[rows])
        return np.where(self.is_logarithmic[rows], log_y, linear)

    def states(self, rows: np.ndarray | int, z: np.ndarray) -> np.ndarray:
        """Return the states at those coordinates. This is the inverse of `coordinates`."""
        return np.where(self.is_logarithmic[rows], np.exp(z), z * self.scale[rows])

    def at_phases(self, rows: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """Return the coordinates of the sample of each attractor that lies that fraction of the way through them."""
        z = np.empty((len(rows), self.scale.shape[1]))
        for count, at in groups(self._counts[rows]):
            z[at] = self._stacks[count][self._place_in_stack[rows[at]], :, (phases[at] * count).astype(int)]
        return z

    def cloud(self, row: int) -> np.ndarray:
        """Return the coordinates (points, states) of those samples of one attractor that have not underflowed."""
        z = self._stacks[self._counts[row]][self._place_in_stack[row]].T
        return z[~np.isnan(z[:, 0])]

    def tree(self, row: int) -> KDTree:
        """Return a search tree of `cloud(row)`."""
        if row not in self._trees:
            self._trees[row] = KDTree(self.cloud(row))
        return self._trees[row]

    def distance(self, rows: np.ndarray, z: np.ndarray, *, upper_bound: bool) -> np.ndarray:
        """Return the distance of each point from its attractor, or infinity for a point that is not finite.

        A polygon strays from its cycle, so for a cycle this is an estimated upper or lower bound. Otherwise it is the
        distance to the nearest sample.
        """
        distance = np.full(len(rows), np.inf)
        is_finite = np.isfinite(z).all(axis=1)
        near_clouds = np.flatnonzero(is_finite & self.is_aperiodic[rows])
        for row, members in groups(rows[near_clouds]):
            at = near_clouds[members]
            distance[at] = self.tree(row).query(z[at])[0]
        others = np.flatnonzero(is_finite & ~self.is_aperiodic[rows])
        for key, members in groups(2 * self._counts[rows[others]] + self._is_curve[rows[others]]):
            count, is_curve = divmod(key, 2)
            for at in np.array_split(others[members], 1 + len(members) * count // BLOCK_PAIRS):
                offsets = self._stacks[count][self._place_in_stack[rows[at]]]
                offsets -= z[at, :, None]
                if is_curve and count > 1:
                    distance[at] = _distance_to_polygons(offsets, upper_bound)
                else:
                    distance[at] = np.sqrt(np.fmin.reduce(_dot(offsets, offsets), axis=1, initial=np.inf))
        return distance


def _distance_to_polygons(vertices: np.ndarray, upper_bound: bool) -> np.ndarray:
    """Return a bound on the distance from the origin to each curve through the `vertices` (curves, states, vertices).

    It is the distance to the nearest side of the closed polygon, plus or minus an allowance for the curve's bulge. A
    chord strays from a parabola by an eighth of the second difference. The allowance is half of the larger second
    difference at the side's ends, which leaves room for sharp turns. That factor is our own heuristic.
    """
    count = vertices.shape[2]
    # Each side that is measured needs the vertex before it and the one after it, for the second differences.
    if upper_bound:  # any side gives an upper bound, so only the two at the nearest vertex are measured
        nearest = np.fmin(_dot(vertices, vertices), np.inf).argmin(axis=1)
        around = (nearest[:, None] + np.arange(-2, 3)) % count
        vertices = np.take_along_axis(vertices, around[:, None], axis=2)
    else:
        vertices = vertices[:, :, np.arange(-1, count + 2) % count]
    sides = np.diff(vertices, axis=2)
    second_differences = np.diff(sides, axis=2)
    bend = np.sqrt(_dot(second_differences, second_differences))
    allowance = np.maximum(bend[:, :-1], bend[:, 1:]) / 2

    starts = vertices[:, :, 1:-2]
    sides = sides[:, :, 1:-1]
    along_side = np.fmin(np.fmax(-_dot(starts, sides) / _dot(sides, sides), 0), 1)
    closest = starts + along_side[:, None] * sides
    to_sides = np.sqrt(_dot(closest, closest))
    return np.fmin.reduce(to_sides + (allowance if upper_bound else -allowance), axis=1, initial=np.inf)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the scalar products over the states of two arrays (curves, states, vertices)."""
    return np.einsum("rsc,rsc->rc", a, b)
