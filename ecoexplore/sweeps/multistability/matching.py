"""The table of attractors, and the tests of whether two runs in one cell have reached the same one.

Two runs match if they agree in kind and survivors, and pass the test for their kind. The tests do not depend on the
units of the states, and their tolerances are our own heuristics. There is no test for heteroclinic cycles, for
unbounded growth or for members of a continuous family, so two separate ones with the same survivors count as one.
With delays a point does not determine an orbit, so cycles, tori and chaos are compared by their measures alone.
"""

from dataclasses import dataclass

import numpy as np

from ecoexplore.attractors.accumulation import blank_labels
from ecoexplore.attractors.labels import Kind, Labels
from ecoexplore.delays.agreement import APERIODIC_TOLERANCE
from ecoexplore.engine.batch import Batch
from ecoexplore.engine.grouping import equal_pairs
from ecoexplore.model.equations import Equations
from ecoexplore.sweeps.multistability.attractor_samples import AttractorSamples, groups, is_aperiodic, sample_attractors
from ecoexplore.sweeps.multistability.cells import Cells

# Equilibria agree to this fraction of each state's size, which is far above Newton's error even at a degenerate root.
POINT_TOLERANCE = 1e-5
# In the real domain a state may rest at zero, and there they agree to this fraction of its scale.
ZERO_TOLERANCE = 0.1 * POINT_TOLERANCE
# A map whose exponent is closer to 0 than this is at a threshold, where rounding error alone can hold a rare state at
# some tiny size. Its fixed points there also agree to ZERO_TOLERANCE, whichever states seem to survive.
AT_THRESHOLD = 1e-9
# Cycles agree to this fraction of their range, or to a multiple of a looser `rtol`, up to the limit.
CYCLE_TOLERANCE = 2e-3
RTOL_FACTOR = 100
LOOSEST_CYCLE_TOLERANCE = 0.1
# A point lies on a cycle if it is within this fraction of the cycle's size.
ON_CYCLE = 0.01
# Two clouds are one attractor if this fraction of either's points lie among the other's as closely as its own do.
# With the third neighbour, samples of one attractor give about 0.75, and separate attractors nearly 0.
OVERLAP = 0.3
NEIGHBOUR = 3
# Near a resonance, a run on a map's invariant circle fills only some dashes of it, and another run other ones. Two such
# clouds are one if their measures agree to the first fraction of the ranges, and they meet to the second of the extent.
CIRCLE_TOLERANCE = 0.02
CIRCLE_GAP = 0.05
# Only one point in this many is tested for overlap, to save time.
OVERLAP_STRIDE = 4


@dataclass
class AttractorTable(Batch):
    """Attractors, one in each row, in the order of their discovery."""

    cell: np.ndarray  # the position of the attractor's cell among the `Cells`
    count: np.ndarray  # how many of the initial conditions that count towards basin fractions reach it
    labels: Labels
    points: np.ndarray  # objects: an array (points, states) on the attractor, or None until one is needed

    @classmethod
    def of(cls, cell: np.ndarray, labels: Labels) -> "AttractorTable":
        """Return a table of attractors for which no initial condition has been counted."""
        return cls(cell, np.zeros(len(cell), int), labels, np.full(len(cell), None, object))

    @classmethod
    def empty(cls, equations: Equations) -> "AttractorTable":
        """Return a table with no attractor."""
        return cls.of(np.zeros(0, int), blank_labels(equations, 0))

    def samples(self, cells: Cells, rows: np.ndarray) -> AttractorSamples:
        """Return the samples of those rows, numbered from 0. The table keeps any that had to be computed."""
        new = rows[np.array([points is None for points in self.points[rows]], bool)]
        if new.size:
            p = cells.p[self.cell[new]]
            self.points[new] = sample_attractors(cells.equations, p, self.labels[new], cells.settings)
        p = cells.p[self.cell[rows]]
        return AttractorSamples(cells.equations, p, self.labels[rows], self.points[rows], cells.scale)


def is_family(labels: Labels) -> np.ndarray:
    """Return whether each orbit is one of a continuous family, as all the tori of a conservative system are."""
    return labels.neutral | (is_aperiodic(labels.kind) & ~labels.attracting)


def is_attractor(labels: Labels) -> np.ndarray:
    """Return whether each outcome counts as an attractor. A saddle or an isolated unstable cycle does not."""
    is_isolated = ((labels.kind == Kind.equilibrium) | (labels.kind == Kind.cycle)) & ~labels.neutral
    return (labels.kind != Kind.undecided) & (labels.attracting | ~is_isolated)


def survivors_agree(a: Labels, i: np.ndarray, b: Labels, j: np.ndarray, ignored: np.ndarray) -> np.ndarray:
    """Return whether each a[i] has the survivors of b[j], but for the `ignored` states. Unbounded growth always has."""
    return ((a.survives[i] == b.survives[j]) | ignored).all(axis=1) | (a.kind[i] == Kind.unbounded)


def measures_agree(
    a: Labels, i: np.ndarray, b: Labels, j: np.ndarray, tolerance: np.ndarray, ignored: np.ndarray
) -> np.ndarray:
    """Return whether each a[i] is near b[j] in the average, minimum and maximum of every state that is not `ignored`.

    `tolerance` is the largest difference that is allowed, as (pairs, states).
    """
    agree = np.ones(len(i), bool)
    for mine, theirs in ((a.average, b.average), (a.minimum, b.minimum), (a.maximum, b.maximum)):
        agree &= ((np.abs(mine[i] - theirs[j]) <= tolerance) | ignored).all(axis=1)
    return agree


def merge_runs(
    cells: Cells, found: AttractorTable, cell: np.ndarray, labels: Labels, kept: np.ndarray
) -> tuple[AttractorTable, np.ndarray]:
    """Return the table with the new attractors among the `kept` runs added, and each run's row in it, or -1.

    The runs are first compared with the known attractors of their cells. In each cell, the first run that matches none
    becomes a new attractor, with which the rest are compared in the next round. A run may correct the labels of the
    attractor that it matches, in `found` itself: see `_match_and_correct`.
    """
    runs = AttractorTable.of(cell, labels)
    row = np.full(len(cell), -1)
    pending = np.flatnonzero(kept)
    parts = [found]
    offset = 0  # the row at which the last part begins
    while True:
        i, j = equal_pairs(cell[pending], parts[-1].cell)
        same = _match_and_correct(cells, runs, pending[i], parts[-1], j)
        # The assignment goes backwards, so that a run that matches several attractors gets the first.
        row[pending[i[same]][::-1]] = offset + j[same][::-1]
        pending = pending[row[pending] < 0]
        offset += len(parts[-1])
        if not pending.size:
            return (AttractorTable.joined(parts) if len(parts) > 1 else found), row
        _, first_of_cell = np.unique(cell[pending], return_index=True)
        new = np.sort(pending[first_of_cell])
        row[new] = offset + np.arange(len(new))
        pending = pending[row[pending] < 0]
        parts.append(runs[new])


def _match_and_correct(
    cells: Cells, runs: AttractorTable, i: np.ndarray, known: AttractorTable, j: np.ndarray
) -> np.ndarray:
    """Return whether each run i is on the known attractor j, and correct `known` by what the runs show.

    If a run with other conserved totals has the same kind and survivors, the attractor is one of a continuous family,
    and is marked neutral. A cycle that was closed only after several turns takes the labels of a shorter match.
    """
    a = runs.labels
    b = known.labels
    kind = a.kind[i]
    in_family = is_family(a)[i]
    same = (kind == b.kind[j]) | (is_aperiodic(kind) & is_aperiodic(b.kind[j]))
    was_marked_neutral = (b.neutral & b.attracting)[j]
    is_alike = ((in_family == is_family(b)[j]) | was_marked_neutral) & survivors_agree(a, i, b, j, cells.accumulating)
    same &= is_alike | _are_at_threshold(cells, a, i, b, j)
    needs_test = same & ~(in_family & is_alike) & (kind != Kind.unbounded) & (kind != Kind.heteroclinic)
    if cells.totals.shape[1]:
        at = np.flatnonzero(needs_test)
        on_other_level = at[cells.differ_in_totals(runs.cell[i[at]], a.location[i[at]], b.location[j[at]])]
        b.neutral[j[on_other_level]] = True
        needs_test &= ~b.neutral[j]
    for test, is_of_kind in (
        (_same_location, kind == Kind.equilibrium),
        (_same_cycle, kind == Kind.cycle),
        (_same_aperiodic, is_aperiodic(kind)),
    ):
        at = np.flatnonzero(needs_test & is_of_kind)
        if at.size:
            same[at] = test(cells, runs, i[at], known, j[at])

    is_shorter = a.period[i] < (1 - _cycle_tolerance(cells)) * b.period[j]
    shorter = np.flatnonzero(same & needs_test & (kind == Kind.cycle) & is_shorter)
    if shorter.size:
        shortest_last = shorter[np.argsort(-a.period[i[shorter]], kind="stable")]
        b[j[shortest_last]] = a[i[shortest_last]]
    return same


def _are_at_threshold(cells: Cells, a: Labels, i: np.ndarray, b: Labels, j: np.ndarray) -> np.ndarray:
    """Return whether a[i] and b[j] are both fixed points of a map, with a multiplier of 1 to within rounding error."""
    has_zero_exponent = np.maximum(np.abs(a.lyapunov[i]), np.abs(b.lyapunov[j])) < AT_THRESHOLD
    return has_zero_exponent & (a.kind[i] == Kind.equilibrium) & cells.equations.discrete


def _absolute_tolerance(cells: Cells) -> np.ndarray | float:
    """Return what counts as zero. In a positive domain even the smallest survivor is known to many digits."""
    return 0.0 if cells.equations.positive else ZERO_TOLERANCE * cells.scale


def _cycle_tolerance(cells: Cells) -> float:
    return min(max(CYCLE_TOLERANCE, RTOL_FACTOR * cells.settings.rtol), LOOSEST_CYCLE_TOLERANCE)


def _same_location(
    cells: Cells, runs: AttractorTable, i: np.ndarray, known: AttractorTable, j: np.ndarray
) -> np.ndarray:
    """Return whether |a - b| <= POINT_TOLERANCE |b| + the absolute tolerance, in every state of the two locations."""
    a = runs.labels.location[i]
    b = known.labels.location[j]
    is_close = np.abs(a - b) <= POINT_TOLERANCE * np.abs(b) + _absolute_tolerance(cells)
    is_at_threshold = _are_at_threshold(cells, runs.labels, i, known.labels, j)
    is_close |= is_at_threshold[:, None] & (np.abs(a - b) <= ZERO_TOLERANCE * cells.scale)
    return (is_close | cells.accumulating).all(axis=1)


def _same_cycle(cells: Cells, runs: AttractorTable, i: np.ndarray, known: AttractorTable, j: np.ndarray) -> np.ndarray:
    """Return whether the averages and extremes agree, and the run's point lies on the known cycle.

    The first condition is cheap and rules out most pairs. The second tells mirror images apart.
    """
    a = runs.labels
    b = known.labels
    high = b.maximum[j]
    low = b.minimum[j]
    tolerance = _cycle_tolerance(cells) * (high - low) + POINT_TOLERANCE * np.abs(high) + _absolute_tolerance(cells)
    same = measures_agree(a, i, b, j, tolerance, cells.accumulating)
    if cells.equations.delayed:
        return same
    at = np.flatnonzero(same & ~_same_location(cells, runs, i, known, j))
    if at.size:
        rows, which = np.unique(j[at], return_inverse=True)
        samples = known.samples(cells, rows)
        z = samples.coordinates(which, a.location[i[at]], a.log_location[i[at]])
        same[at] = samples.distance(which, z, upper_bound=False) <= ON_CYCLE * samples.size[which]
        # There are no samples where a state is below the smallest float, so there the first condition must do.
        same[at] |= (samples.is_logarithmic[which] & (low[at] < np.finfo(float).tiny)).any(axis=1)
    return same


def _same_aperiodic(
    cells: Cells, runs: AttractorTable, i: np.ndarray, known: AttractorTable, j: np.ndarray
) -> np.ndarray:
    """Return whether two aperiodic attractors have like measures, if the cells accept that, or else overlap."""
    same = np.zeros(len(i), bool)
    fraction = APERIODIC_TOLERANCE if cells.equations.delayed else cells.aperiodic_tolerance
    if fraction:
        tolerance = fraction * (known.labels.maximum[j] - known.labels.minimum[j])
        same = measures_agree(runs.labels, i, known.labels, j, tolerance, cells.accumulating)
    if not (same.all() or cells.equations.delayed):
        same[~same] = _same_cloud(cells, runs, i[~same], known, j[~same])
    return same


def _same_cloud(cells: Cells, runs: AttractorTable, i: np.ndarray, known: AttractorTable, j: np.ndarray) -> np.ndarray:
    """Return whether the samples of two aperiodic attractors overlap. Separate ones do not, whatever their averages."""
    run_rows, new_of_pair = np.unique(i, return_inverse=True)
    known_rows, old_of_pair = np.unique(j, return_inverse=True)
    new = runs.samples(cells, run_rows)
    old = known.samples(cells, known_rows)
    same = np.zeros(len(i), bool)
    tolerance = CIRCLE_TOLERANCE * (known.labels.maximum[j] - known.labels.minimum[j])
    are_like_circles = (runs.labels.kind[i] == Kind.torus) & (known.labels.kind[j] == Kind.torus)
    are_like_circles &= measures_agree(runs.labels, i, known.labels, j, tolerance, cells.accumulating)
    are_like_circles &= cells.equations.discrete
    for old_row, members in groups(old_of_pair):
        old_cloud = old.cloud(old_row)
        for pair in members.tolist():
            new_row = new_of_pair[pair]
            new_cloud = new.cloud(new_row)
            if min(len(old_cloud), len(new_cloud)) <= NEIGHBOUR:
                same[pair] = True  # nearly all samples have underflowed, so nothing tells the two apart
                continue
            if (new.is_logarithmic[new_row] != old.is_logarithmic[old_row]).any():  # only one has seen a state emptied
                y = new.states(new_row, new_cloud)
                with np.errstate(divide="ignore"):
                    z = old.coordinates(old_row, y, np.log(y))
                z = z[np.isfinite(z).all(axis=1)]
                same[pair] = len(z) > 0 and _lie_among(z, old, old_row)
                continue
            new_to_old = np.where(old.is_logarithmic[old_row], 1, new.scale[new_row] / old.scale[old_row])
            gap = CIRCLE_GAP * np.ptp(old_cloud, axis=0).max() if are_like_circles[pair] else 0.0
            new_among_old = _lie_among(new_cloud * new_to_old, old, old_row, gap)
            same[pair] = new_among_old or _lie_among(old_cloud / new_to_old, new, new_row)
    return same


def _lie_among(points: np.ndarray, samples: AttractorSamples, row: int, gap: float = 0.0) -> bool:
    """Return whether enough points are as near to a sample as its own `NEIGHBOUR`-th neighbour is, or within `gap`."""
    tree = samples.tree(row)
    distance, nearest = tree.query(points[::OVERLAP_STRIDE])
    spacing = tree.query(tree.data[nearest], [NEIGHBOUR + 1])[0][:, 0]  # the first neighbour is the sample itself
    return bool(np.mean(distance <= np.maximum(spacing, gap)) >= OVERLAP)
