"""The box from which initial conditions are sampled, and how it is inferred from a model.

The box should hold every attractor of every cell, and some of each one's basin. It is inferred in a few pilot cells
from three kinds of evidence: the path from the model's own initial condition, runs from far outside it, and equilibria
found by Newton's method. This is our own heuristic. It misses a cycle or chaos that lies far from all of those.
"""

import functools
import math
from collections.abc import Mapping

import numpy as np

from ecoexplore.attractors.labels import Kind
from ecoexplore.delays.trajectories import delayed_trajectories
from ecoexplore.engine.batch import finite_part
from ecoexplore.engine.observers.save_at import save_at
from ecoexplore.engine.process import deadline
from ecoexplore.engine.settings import Settings
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.execution.executors import Executor, SerialExecutor
from ecoexplore.execution.tiles import spread_runs
from ecoexplore.model.definition import Model, Range, check_starts, checked_range
from ecoexplore.model.interface import equations_of
from ecoexplore.model.names import unknown_name
from ecoexplore.options import Ranges
from ecoexplore.results.grids import GridPlan
from ecoexplore.sweeps.labelling import label_rows
from ecoexplore.sweeps.multistability.cells import Cells
from ecoexplore.sweeps.multistability.equilibrium_seeds import equilibrium_seeds

# The box is inferred in this many cells. Their runs get a small budget, as they need only show how large states get.
PILOT_CELLS = 16
PILOT_EFFORT = 0.05
# The path of a run is sampled at these fractions of its duration, densely at first, where an outbreak would be.
PATH_FRACTIONS = np.append(0, np.geomspace(1e-4, 1, 48))
# Two more runs in each cell begin this many times as far out as the model's own initial condition.
FAR_FACTORS = (10, 100)
# If their sizes end within this factor of each other, they have met an attractor and not a family of neutral orbits.
AGREEMENT = 1.5
# For those runs, a state that begins at zero is given this fraction of the largest state.
ZERO_STATE_FRACTION = 0.1
# Newton's method begins from this many points in each cell, up to this many times as far out as the runs reached.
GUESSES = 64
FARTHEST_GUESS = 1e4
# More stable equilibria than this are taken for an endless row, as of an angle, which no box could hold.
MAX_EQUILIBRIA = 8
# An unstable equilibrium may be a threshold, with another fate beyond it. It counts up to this many times as far out.
THRESHOLD_REACH = 4
# The box reaches this many times as far as the largest values seen.
MARGIN = 2
# In a positive domain it goes down to this fraction of its top, since rare species often decide who wins.
DEPTH = 1e-3

# A range for each state, in the order of the states.
Box = dict[str, Range]


def checked_box(plan: GridPlan, box: Ranges | None) -> Box:
    """Return the ranges that the user gave, which may be for only some of the states."""
    model = plan.model
    if box is not None and not isinstance(box, Mapping):
        example = f"{{{model.states[0]!r}: (0.01, 10, 'log')}}"
        raise InputTypeError(f"`box` must be a dict of ranges by state, such as {example}, not {type(box).__name__}.")
    ranges = {}
    for name, given in (box or {}).items():
        if name not in model.states:
            raise unknown_name(name, model.states, "state")
        if name in plan.values:
            raise InputValueError(f"{name!r} is an axis of the grid, which sets its start. Leave it out of `box`.")
        ranges[name] = checked_range(name, given)
        check_starts(equations_of(model), np.where(np.equal(model.states, name), ranges[name].low, 0))
    return {name: ranges[name] for name in model.states if name in ranges}


def box_scale(box: Box) -> np.ndarray:
    """Return the size of each state in a box."""
    return np.array([max(abs(low), abs(high)) for low, high, _ in box.values()])


def sobol_points(box: Box, count: int, seed: int) -> np.ndarray:
    """Return scrambled Sobol points (count, states) in the box. A larger count adds to the same points."""
    from scipy.stats import qmc  # slow to import

    unit = qmc.Sobol(len(box), rng=seed).random_base2(math.ceil(math.log2(count)))[:count]
    columns = [
        low * (high / low) ** fraction if scale == "log" else low + fraction * (high - low)
        for fraction, (low, high, scale) in zip(unit.T, box.values())
    ]
    return np.stack(columns, axis=1)


def inferred_box(plan: GridPlan, settings: Settings, executor: Executor) -> Box:
    """Return a box that is likely to hold the attractors all over the grid. One of the executor's workers infers it.

    A time limit does not stop this, since a result records its box. The few pilot runs have a small budget.
    """
    with deadline.lifted():
        return executor.map(functools.partial(_box_from_pilot_cells, settings), [plan])[0]


def _box_from_pilot_cells(settings: Settings, plan: GridPlan) -> Box:
    model = plan.model
    p, initial = plan.arrays(spread_runs(plan, PILOT_CELLS))
    from_runs = _sizes_from_runs(model, p, initial, settings._replace(effort=PILOT_EFFORT))
    scale = box_scale(_box_around(model, initial, from_runs))
    from_equilibria = _sizes_of_equilibria(Cells.at(equations_of(model), settings, scale, p, initial))
    return _box_around(model, initial, np.maximum(from_runs, from_equilibria))


def _sizes_from_runs(model: Model, p: np.ndarray, initial: np.ndarray, settings: Settings) -> np.ndarray:
    """Return the largest sizes (cells, states) on the path from `initial`, and on an attractor reached from afar."""
    equations = equations_of(model)
    outward = np.where(initial != 0, initial, ZERO_STATE_FRACTION * np.abs(initial).max() or 1.0)
    y = np.concatenate([initial, *(factor * outward for factor in FAR_FACTORS)])
    runs_per_cell = 1 + len(FAR_FACTORS)
    labels = label_rows(equations, np.tile(p, (runs_per_cell, 1)), y, settings, SerialExecutor())
    extremes = np.maximum(np.abs(labels.minimum), np.abs(labels.maximum))
    near, far, farther = np.split(finite_part(extremes), runs_per_cell)
    agree = (np.maximum(far, farther) <= AGREEMENT * np.minimum(far, farther)).all(axis=1, keepdims=True)
    sizes = np.maximum(np.maximum(np.abs(initial), near), far * agree)
    # An undecided run may be on its way to infinity, and its path is then no guide.
    bounded = np.flatnonzero(~np.isin(labels.kind[: len(p)], (Kind.undecided, Kind.unbounded)))
    if not bounded.size:
        return sizes
    times = labels.elapsed[bounded, None] * PATH_FRACTIONS
    if equations.delayed:  # The method of steps takes one set of times, and its short segments suit only short runs.
        path, _ = delayed_trajectories(equations, p[bounded], initial[bounded], np.fmin.reduce(times), settings)
    else:
        path, _ = save_at(equations, p[bounded], initial[bounded], times, settings)
    sizes[bounded] = np.fmax(sizes[bounded], np.fmax.reduce(np.abs(path), axis=1))
    return sizes


def _sizes_of_equilibria(cells: Cells) -> np.ndarray:
    """Return the largest sizes (cells, states) among the stable equilibria, and the unstable ones that are near."""
    states = len(cells.scale)
    unit = sobol_points({str(axis): Range(0, 1) for axis in range(1 + states)}, GUESSES, 0)
    distance = FARTHEST_GUESS ** (unit[:, :1] ** 2)  # the square keeps more of the guesses near
    direction = DEPTH ** unit[:, 1:] if cells.equations.positive else 2 * unit[:, 1:] - 1
    guesses = np.broadcast_to(cells.scale * direction * distance, (len(cells), GUESSES, states))
    cell, equilibria, is_stable = equilibrium_seeds(cells, guesses)
    is_relevant = is_stable | (np.abs(equilibria) <= THRESHOLD_REACH * cells.scale).all(axis=1)
    is_relevant &= np.bincount(cell, is_stable)[cell] <= MAX_EQUILIBRIA
    sizes = np.zeros((len(cells), states))
    np.maximum.at(sizes, cell[is_relevant], np.abs(equilibria[is_relevant]))
    return sizes


def _box_around(model: Model, initial: np.ndarray, sizes: np.ndarray) -> Box:
    """Return the box that holds those initial conditions and sizes, which are both (cells, states).

    A state that never moves from zero gets the range of the largest state.
    """
    largest = sizes.max(axis=0)
    high = MARGIN * np.where(largest > 0, largest, largest.max() or 1.0)
    if not equations_of(model).positive:
        return {name: Range(-_two_digits(top), _two_digits(top)) for name, top in zip(model.states, high)}
    low = np.minimum(DEPTH * high, np.where(initial > 0, initial, np.inf).min(axis=0))
    return {
        name: Range(_two_digits(bottom), _two_digits(top), "log") for name, bottom, top in zip(model.states, low, high)
    }


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")
