"""Seeding each cell with the attractors of the adjacent cells.

An attractor changes little from one cell to the next, so a run from it usually reaches its continuation there. That
finds attractors whose basins are too small for the sample of initial conditions, and it shows which attractor continues
which. It is the idea of global continuation in Attractors.jl, applied along every axis of a grid. It cannot find an
attractor that no run reaches in any connected cell.
"""

import math

import numpy as np

from ecoexplore.attractors.labels import Kind, Labels
from ecoexplore.engine.grouping import equal_pairs
from ecoexplore.execution.executors import Executor
from ecoexplore.execution.tiles import Shape
from ecoexplore.sweeps.labelling import label_rows
from ecoexplore.sweeps.multistability.attractor_samples import initial_conditions_on, is_aperiodic
from ecoexplore.sweeps.multistability.cells import NUDGE, Cells
from ecoexplore.sweeps.multistability.matching import (
    AttractorTable,
    is_attractor,
    is_family,
    measures_agree,
    merge_runs,
    survivors_agree,
)
from ecoexplore.sweeps.refinement.quadtree import WIDEST_STRIDE

# If the measures of attractors in adjacent cells agree to this fraction, no run is needed to link them.
SIMILARITY = 0.1
# The measures of an aperiodic attractor are only estimates, so they may differ by more.
APERIODIC_SIMILARITY = 0.3
# A round takes as long as its slowest run. So an attractor that keeps turning up is tried twice as many cells ahead in
# each round, up to this many.
MAX_CELLS_AHEAD = 16


def adjacent_cells(numbers: np.ndarray, shape: Shape, ensemble_axes: tuple[int, ...] = ()) -> np.ndarray:
    """Return the neighbours (directions, cells) of the cells with those flat numbers, as positions in `numbers`.

    Direction 2 k is forwards along axis k, and 2 k + 1 is backwards. The neighbour is the next of the given cells, if
    it is no further than the spacing of the coarsest lattice of refinement. Otherwise it is -1, as it always is along
    the `ensemble_axes`, whose members are unrelated.
    """
    neighbours = np.full((2 * len(shape), len(numbers)), -1)
    for axis, size in enumerate(shape):
        if axis in ensemble_axes:
            continue
        stride = math.prod(shape[axis + 1 :])
        index = numbers // stride % size
        line = numbers - index * stride
        # The lines along this axis are laid end to end, with gaps that are too wide to be crossed.
        position = line * (size + WIDEST_STRIDE) + index
        order = np.argsort(position)
        is_near = np.diff(position[order]) <= WIDEST_STRIDE
        before = order[:-1][is_near]
        after = order[1:][is_near]
        neighbours[2 * axis, before] = after
        neighbours[2 * axis + 1, after] = before
    return neighbours


def counterparts(
    found: AttractorTable, scale: np.ndarray, here: np.ndarray, there: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Match the attractors of each cell `here[k]` with those of the cell `there[k]`, by their measures alone.

    Two attractors are counterparts if they are similar, and neither is similar to another in the opposite cell.

    Returns:
        Three arrays, with an entry for each attractor of each cell in `here`: the k of its pair of cells, its row in
        the table, and the row of its counterpart or -1.
    """
    pair, source = equal_pairs(here, found.cell)
    entry, target = equal_pairs(there[pair], found.cell)
    is_similar = _are_similar(found.labels, source[entry], target, scale)
    entry = entry[is_similar]
    target = target[is_similar]
    targets_of_source = np.bincount(entry, minlength=len(source))[entry]
    _, inverse, counts = np.unique(pair[entry] * len(found) + target, return_inverse=True, return_counts=True)
    sources_of_target = counts[inverse]
    is_one_to_one = (targets_of_source == 1) & (sources_of_target == 1)
    counterpart = np.full(len(source), -1)
    counterpart[entry[is_one_to_one]] = target[is_one_to_one]
    return pair, source, counterpart


def _are_similar(labels: Labels, a: np.ndarray, b: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return whether the rows a and b agree in kind and survivors, and roughly in period, averages and extremes."""
    kind = labels.kind[a]
    in_family = is_family(labels)
    # A state that only accumulates has a rate, and tells nothing about the attractor.
    ignored = ~np.isnan(labels.accumulation_rate).all(axis=0) if labels.accumulation_rate.size else np.array(False)
    similar = (kind == labels.kind[b]) & (in_family[a] == in_family[b]) & survivors_agree(labels, a, labels, b, ignored)
    at = np.flatnonzero(similar & ~in_family[a] & (kind != Kind.unbounded) & (kind != Kind.heteroclinic))
    a = a[at]
    b = b[at]
    fraction = np.where(is_aperiodic(kind[at]), APERIODIC_SIMILARITY, SIMILARITY)
    size = np.maximum(np.abs(labels.minimum), np.abs(labels.maximum))
    tolerance = fraction[:, None] * np.maximum(size[a], size[b]) + NUDGE * scale
    periods_differ = np.abs(labels.period[a] - labels.period[b]) > fraction * labels.period[a]  # False for NaN
    similar[at] = ~periods_differ & measures_agree(labels, a, labels, b, tolerance, ignored)
    return similar


def seed_from_neighbours(
    cells: Cells, found: AttractorTable, neighbours: np.ndarray, untried: np.ndarray, executor: Executor
) -> tuple[AttractorTable, np.ndarray]:
    """Run from each attractor in the adjacent cells where it has no counterpart, and go on from any that are new.

    Args:
        cells: The cells.
        found: Their attractors so far. Runs may correct its labels, as in `merge_runs`.
        neighbours: The result of `adjacent_cells`.
        untried: Which entries of `neighbours` have not been tried by an earlier call.
        executor: The workers for the runs.

    Returns:
        The table with the new attractors added, and the links (2, links) between its rows. A link leads from an
        attractor to its counterpart in an adjacent cell, or to the attractor that a run from it reaches there.
    """
    links = [np.zeros((2, 0), int)]
    first_new = 0  # the rows before this one have been tried in an earlier round
    cells_ahead = 1
    while True:
        direction, here = np.nonzero(untried & (neighbours >= 0))
        pair, source, counterpart = counterparts(found, cells.scale, here, neighbours[direction, here])
        links.append(np.stack([source, counterpart])[:, counterpart >= 0])
        needs_run = (counterpart < 0) & (source >= first_new) & _can_seed(found.labels)[source]
        source = source[needs_run]
        if not source.size:
            return found, np.hstack(links)

        rows, cell = _cells_ahead(neighbours, direction[pair[needs_run]], source, found.cell[source], cells_ahead)
        seeds = found.labels[rows]
        y = initial_conditions_on(cells.equations, cells.p[found.cell[rows]], seeds, cells.settings)
        y = cells.perturbed(cell, y, seeds.survives)
        labels = label_rows(cells.equations, cells.p[cell], y, cells.settings, executor, constant_past=True)
        first_new = len(found)
        found, reached = merge_runs(cells, found, cell, labels, is_attractor(labels) & ~is_family(labels))
        reached_next_door = reached[: len(source)]
        links.append(np.stack([source, reached_next_door])[:, reached_next_door >= 0])

        has_new_attractor = np.bincount(found.cell[first_new:], minlength=len(cells)) > 0
        untried = np.broadcast_to(has_new_attractor, neighbours.shape)
        cells_ahead = min(2 * cells_ahead, MAX_CELLS_AHEAD)


def _can_seed(labels: Labels) -> np.ndarray:
    """Return whether each outcome is an isolated attractor with a point from which a run can begin."""
    has_point = np.isfinite(labels.location).all(axis=1) & (labels.kind != Kind.unbounded)
    return is_attractor(labels) & ~is_family(labels) & has_point


def _cells_ahead(
    neighbours: np.ndarray, direction: np.ndarray, rows: np.ndarray, cell: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows, repeated, and up to `count` cells beyond each one's `cell`. The adjacent cells come first."""
    all_rows = []
    all_cells = []
    for _ in range(count):
        cell = neighbours[direction, cell]
        exists = cell >= 0
        direction = direction[exists]
        rows = rows[exists]
        cell = cell[exists]
        all_rows.append(rows)
        all_cells.append(cell)
    return np.concatenate(all_rows), np.concatenate(all_cells)
