"""Stopping a run as soon as it enters a tested neighbourhood of an attractor that is already known.

Most of the cost of a run is in its end: closing a cycle by shooting, or estimating a Lyapunov exponent. That need be
done only once for each attractor. *Probes* are runs that begin at some distance from the attractor, in many directions.
If they all return, a smaller neighbourhood is taken for a trapping region, and a later run that enters it is assigned
to the attractor.

This is our own heuristic, and it is evidence, not proof. A riddled basin, or a border that passes between the probes,
can give a few runs to the wrong attractor. It never changes an attractor's labels, which come from a full run.

The argument needs nearby runs to have like fates. They need not where the states decide when something jumps: a point
just beyond a threshold never sets its event off. So such a model has no trapping regions. Nor has one with delays,
in which a point does not determine a run's fate.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ecoexplore.attractors.classifier import label_runs
from ecoexplore.attractors.labels import Kind, Labels
from ecoexplore.attractors.spectrum.orbits import is_emptied
from ecoexplore.delays.labels import label_delayed_runs
from ecoexplore.engine import vector_field
from ecoexplore.engine.batch import Batch
from ecoexplore.engine.grouping import equal_pairs
from ecoexplore.engine.jumps.surfaces import has_state_jumps
from ecoexplore.engine.observers.save_at import save_at
from ecoexplore.execution.chunks import map_runs
from ecoexplore.execution.executors import Executor
from ecoexplore.execution.progress import Advance
from ecoexplore.sweeps.multistability.attractor_samples import GOLDEN, AttractorSamples, is_aperiodic
from ecoexplore.sweeps.multistability.cells import Cells
from ecoexplore.sweeps.multistability.matching import AttractorTable, is_family

# The distances at which probes begin, as fractions of the attractor's size. The largest from which all return is used.
PROBE_RADII = (0.1, 0.02, 0.004)
# Probes are followed until small displacements have shrunk by the factor exp(-LOG_CONTRACTION).
LOG_CONTRACTION = 3
# Near an aperiodic attractor they are followed for this fraction of the time that its label took.
APERIODIC_DURATION = 1 / 16
# A cycle that needs more turns than this to contract is cheaper to close again than to probe.
MAX_TURNS = 40
# Probes get this fraction of a simulation's budget, which is some thousands of steps.
PROBE_EFFORT = 0.005
# A cloud of samples has gaps, so a probe has returned to it when it is within this fraction of its size.
CLOUD_GAP = 0.2
# That test is weaker, so the trapping region of a cloud is made this many times smaller.
CLOUD_CAUTION = 5
# An attractor gets one probe for this many runs that are expected to reach it, up to the limit.
RUNS_PER_PROBE = 8
MAX_PROBES = 256


@dataclass
class RunEndings(Batch):
    """How some runs ended."""

    labels: Labels  # with the status `not_run` where the run was stopped
    trapped_by: np.ndarray  # the row of the attractor at which the run was stopped, or -1


class TrappingRegions:
    """The trapping regions of some rows of a growing table of attractors."""

    def __init__(self) -> None:
        self._rows = np.zeros(0, int)
        self._radius = np.zeros(0)
        self._samples: AttractorSamples | None = None
        self._probed = np.zeros(0, int)

    def extend(self, cells: Cells, found: AttractorTable, expected: np.ndarray) -> None:
        """Probe each attractor that enough runs are still `expected` to reach, and add the regions that pass."""
        if has_state_jumps(cells.equations) or cells.equations.delayed:
            return
        states = len(cells.scale)
        fewest_probes = 2 * states  # both ways along each axis
        is_wanted = _repays_probing(found.labels, expected, fewest_probes)
        # The neighbourhood of an emptied state would hold runs in which that state is absent for good.
        is_wanted &= ~is_emptied(cells.equations, found.labels).any(axis=1)
        new = np.setdiff1d(np.flatnonzero(is_wanted), self._probed)
        if not new.size:
            return
        self._probed = np.union1d(self._probed, new)
        probes = np.maximum(np.minimum(expected[new] // RUNS_PER_PROBE, MAX_PROBES), fewest_probes).astype(int)
        radius = _returning_radii(cells, found[new], found.samples(cells, new), probes)
        # The ball that fits between probes on the axes has 1 / sqrt(states) of their radius. We take at most half.
        radius /= max(2, np.sqrt(states))
        self._rows = np.append(self._rows, new[radius > 0])
        self._radius = np.append(self._radius, radius[radius > 0])
        self._samples = found.samples(cells, self._rows) if self._rows.size else None

    def run(
        self, cells: Cells, found: AttractorTable, cell: np.ndarray, y: np.ndarray, executor: Executor, advance: Advance
    ) -> RunEndings:
        """Run from the points `y` (runs, states) in those cells, until each run has a label or is trapped."""
        return map_runs(functools.partial(self._run_chunk, cells, found), (cell, y), cells.equations, executor, advance)

    def _run_chunk(
        self, cells: Cells, found: AttractorTable, cell: np.ndarray, initial: np.ndarray, advance: Advance
    ) -> RunEndings:
        trapped_by = np.full(len(cell), -1)
        if cells.equations.delayed:
            constant_past = cells.constant_pasts & (initial != cells.initial[cell]).any(axis=1)
            delayed = label_delayed_runs(
                cells.equations, cells.p[cell], initial, cells.settings, advance, constant_past
            )
            return RunEndings(delayed.labels, trapped_by)
        samples = self._samples
        # These are the pairs of a run and a region that it could enter: in its cell, and with its conserved totals.
        run, region = equal_pairs(cell, found.cell[self._rows])
        if cells.totals.shape[1]:
            reachable = ~cells.differ_in_totals(cell[run], initial[run], found.labels.location[self._rows[region]])
            run = run[reachable]
            region = region[reachable]

        def capture(active: np.ndarray, y: np.ndarray, log_y: np.ndarray) -> np.ndarray:
            """Return which of the `active` runs, now at `y`, are in exactly one region, and record that region."""
            assert samples is not None
            position = np.full(len(cell), -1)
            position[active] = np.arange(len(active))
            is_active = position[run] >= 0
            at = position[run[is_active]]
            near = region[is_active]
            z = samples.coordinates(near, y[at], log_y[at])
            inside = samples.distance(near, z, upper_bound=True) <= self._radius[near]
            inside &= np.bincount(at[inside], minlength=len(active))[at] == 1
            trapped_by[active[at[inside]]] = self._rows[near[inside]]
            return trapped_by[active] >= 0

        p = cells.p[cell]
        labels = label_runs(cells.equations, p, initial, cells.settings, capture if run.size else None, advance)
        return RunEndings(labels, trapped_by)


def _repays_probing(labels: Labels, expected: np.ndarray, fewest_probes: int) -> np.ndarray:
    """Return whether each attractor can have a trapping region, and enough runs are `expected` there to pay for it.

    The rule supposes that stopping a run saves little at an equilibrium, about one probe at a cycle, and more in chaos.
    """
    needed = np.where(labels.kind == Kind.cycle, fewest_probes, RUNS_PER_PROBE * fewest_probes)
    needed = np.where(is_aperiodic(labels.kind), 1, needed)
    is_isolated = labels.attracting & ~is_family(labels) & np.isfinite(labels.location).all(axis=1)
    return (expected >= needed) & is_isolated & (labels.kind != Kind.heteroclinic) & (labels.kind != Kind.unbounded)


def _returning_radii(cells: Cells, found: AttractorTable, samples: AttractorSamples, probes: np.ndarray) -> np.ndarray:
    """Return the largest distance from which all of an attractor's `probes` return, for each attractor, or 0."""
    duration = _probe_durations(cells, found)
    radius = np.zeros(len(found))
    pending = np.flatnonzero(np.isfinite(duration))
    for fraction in PROBE_RADII:
        if not pending.size:
            break
        counts = probes[pending]
        row = np.repeat(pending, counts)
        number = np.arange(len(row)) - np.repeat(np.cumsum(counts) - counts, counts)
        has_failed = _probes_fail(cells, found, samples, row, number, fraction, duration[row])
        failed = np.unique(row[has_failed])
        passed = np.setdiff1d(pending, failed)
        radius[passed] = (fraction * samples.size / np.where(samples.is_aperiodic, CLOUD_CAUTION, 1))[passed]
        pending = failed
    return radius


def _probes_fail(
    cells: Cells,
    found: AttractorTable,
    samples: AttractorSamples,
    row: np.ndarray,
    number: np.ndarray,
    fraction: float,
    duration: np.ndarray,
) -> np.ndarray:
    """Run the probe with each `number` for the attractor in each `row`, and return whether it fails to return.

    A probe begins at `fraction` of the attractor's size from it, and has returned if it ends within half that distance.
    """
    equations = cells.equations
    states = len(cells.scale)
    cell = found.cell[row]
    location = found.labels.location[row]
    radius = fraction * samples.size[row]
    # The first probes go both ways along every axis from one sample, so that no side of a cycle goes untried.
    phase = number // (2 * states) * GOLDEN % 1
    y = samples.states(row, samples.at_phases(row, phase) + radius[:, None] * _directions(states)[number])
    y = cells.moved_to_totals_of(cell, np.abs(y) if equations.positive else y, location)
    # A sample that has underflowed gives no probe. That is excused, except for those first probes.
    is_placed = np.isfinite(y).all(axis=1)
    y[~is_placed] = location[~is_placed]

    settings = cells.settings._replace(effort=PROBE_EFFORT * cells.settings.effort)
    times = np.stack([np.zeros(len(row)), duration], axis=1)
    end = save_at(equations, cells.p[cell], y, times, settings, resumes=True)[0][:, -1]
    distance = samples.distance(row, samples.coordinates(row, end, np.log(end)), upper_bound=False)
    has_returned = distance <= np.where(samples.is_aperiodic[row], CLOUD_GAP * samples.size[row], radius / 2)
    return ~has_returned | (~is_placed & (phase == 0))


def _probe_durations(cells: Cells, found: AttractorTable) -> np.ndarray:
    """Return how long to follow each attractor's probes, or infinity where that is too long.

    For a cycle it is a whole number of turns, and under forcing a whole number of forcing periods. For a map it
    is a whole number of steps.
    """
    labels = found.labels
    turns = np.fmax(np.ceil(-LOG_CONTRACTION / np.log(labels.multiplier)), 1)
    near_cycle = np.where(turns <= MAX_TURNS, turns * labels.period, np.inf)
    near_equilibrium = np.where(labels.lyapunov < 0, -LOG_CONTRACTION / labels.lyapunov, np.inf)
    duration = np.where(labels.kind == Kind.cycle, near_cycle, near_equilibrium)
    duration = np.where(is_aperiodic(labels.kind), labels.elapsed * APERIODIC_DURATION, duration)
    if not cells.equations.clocked:
        return duration
    forcing_period = vector_field.declared_periods(cells.equations, cells.p[found.cell])
    return np.maximum(np.rint(duration / forcing_period), 1) * forcing_period


@functools.cache
def _directions(states: int) -> np.ndarray:
    """Return a unit vector for each probe: both ways along each axis, and then random ones."""
    axes = np.stack([np.eye(states), -np.eye(states)], axis=1).reshape(-1, states)
    others = np.random.default_rng(0).normal(size=(MAX_PROBES, states))
    return np.concatenate([axes, others / np.linalg.norm(others, axis=1, keepdims=True)])
