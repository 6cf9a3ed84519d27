"""Choose each cell's step, and check it, on pilot paths that depend on neither the seed nor the number of paths.

Each pilot path is integrated twice on the same Wiener increments, with the step and with half of it. The step is
shortened until two conditions hold, with ε for `rtol`.

1. It resolves the equations where the paths go. In the root mean square over all steps, each state's drift and noise
   change in a step by at most √ε of themselves, and its logarithm changes its mean and its variance by at most √ε.
   The scheme has only first order if noise can take a state to zero, and the drift may then change by 2ε. Noise that
   transfers between states may add a variance of ε. Near a threshold, an inflow may add √ε of that threshold.
2. Halving it shifts neither the mean nor the spread of any state, at any of 20 times, by more than ε of that spread,
   beyond the sampling error of the shift.

The second is a test of the distribution, since the two copies of a path part for good in chaos or at a tipping point.
Neither can see a region that no pilot path visits, or a pulse that falls between the steps.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine import vector_field
from ecoexplore.engine.backends.lanewise import folded
from ecoexplore.engine.limits import NONZERO, ROUNDING
from ecoexplore.engine.status import Fault
from ecoexplore.model.equations import Equations
from ecoexplore.stochastic.boundary import Boundary, boundaries_of, has_transfers
from ecoexplore.stochastic.lanes import FEWEST_LANES, Block, Cells, Path, follow
from ecoexplore.stochastic.random_numbers import cell_keys, normal
from ecoexplore.stochastic.settings import NOISE_RTOL, NoiseSettings
from ecoexplore.stochastic.step import UNRESOLVED, Scheme, Step, Stepper, selected, variance

# The span of a call is cut into this many intervals, each of a whole number of steps.
INTERVALS = 100
# The two copies of a pilot path are compared at the ends of this many longer intervals.
COMPARISONS = 20
# A block holds the pilot paths of a whole number of cells.
PILOT_PATHS = FEWEST_LANES
# A path may take this many steps at an effort of 1, which last some seconds.
STEP_BUDGET = 1_000_000
# A step is at most this fraction of the forcing period.
PERIOD_FRACTION = 1 / 32
# The change of the drift is measured over this irrational fraction of a step, which no forcing keeps time with.
PROBE_FRACTION = (math.sqrt(5) - 1) / 2
# A step is shortened by this much more than the errors ask, and by a factor between the two bounds. The errors of an
# unstable step say nothing, but it is at least 20 times too long.
MARGIN = 1.15
SHORTENING = (1.25, 16.0)
# No step resolves a noise such as sqrt(y) where y is next to zero. So what happens there may shorten the step that all
# else allows by this factor at most.
NEAR_ZERO = 16.0
# A step has come near a threshold if it ends within this many of its standard deviations.
NEAR_THRESHOLD = 2.0
# A shift counts only beyond this many of its standard errors, since many are tested at once.
STANDARD_ERRORS = 3.5
# A state whose spread is below this fraction of its size is compared as if it had that spread.
LEAST_SPREAD = 1e-2
# The second condition may shorten a step that meets the first by this factor. The shift is then reported, since no step
# removes it in a cell that is chaotic and has no noise.
MOST_REFINEMENT = 16


class Squares(NamedTuple):
    """The squares, for each state, by which the first condition judges a step."""

    drift: Any
    drift_change: Any
    noise: Any
    noise_change: Any
    log_motion: Any  # the change in the mean of the logarithm
    log_spreading: Any  # the change in its variance
    is_near: Any  # 1 if the step came near the threshold, or else 0
    inflow: Any  # the rise through the drift in such a step


class Copies(NamedTuple):
    """What a pilot path carries beside its own coordinates, which take whole steps."""

    fine: Any  # the coordinates of the copy that takes half steps
    growth: Any  # (2,): the summed `Step.growth` of both copies
    threshold: Any  # NaN for a state that has none
    sums: Any  # (squares, states): the sums of the `Squares` over the steps
    first: Any  # the same for the first step alone


class TwoStepSizes(NamedTuple):
    """A tracker that integrates each path with the step and with half of it, and records the levels of both."""

    cpu_lanes: int = 2 * PILOT_PATHS  # With more, a single cell would leave most of them idle.

    def advance(self, stepper: Stepper, path: Path, t: jax.Array, h: jax.Array) -> Path:
        """Return the path after one whole step and two half steps."""
        own = path.own
        draws = (normal(path.key, np.uint32(2) * path.steps + np.uint32(half), stepper.sources) for half in range(2))
        early, late = (jnp.sqrt(h / 2) * draw for draw in draws)
        whole = stepper.step(t, h, path.x, path.p, early + late)
        middle = stepper.step(t, h / 2, own.fine, path.p, early)
        end = stepper.step(t + h / 2, h / 2, middle.x, path.p, late)
        squares = jnp.stack(_squares(stepper, path, whole, t, h))
        # A step that is undefined says nothing, while one whose squares overflow is unstable.
        squares = jnp.where(jnp.isnan(folded(squares, jnp.add)), 0.0, squares)
        growth = own.growth + jnp.stack([whole.growth, middle.growth + end.growth])
        first = jnp.where(path.steps == 0, squares, own.first)
        copies = Copies(end.x, growth, own.threshold, own.sums + squares, first)
        fault = jnp.maximum(whole.fault, jnp.maximum(middle.fault, end.fault))
        return path._replace(x=whole.x, held=path.held | end.held, fault=fault, own=copies)

    def record(self, stepper: Stepper, path: Path, t: jax.Array) -> jax.Array:
        """Return the levels of each copy and then its growth, as (2, states + 1). They are NaN after a fault."""
        both = (path.x, path.own.fine)
        levels = jnp.stack([selected(stepper.multiplicative, stepper.levels(x), stepper.states(x)) for x in both])
        return jnp.where(path.running, jnp.concatenate([levels, path.own.growth[:, None]], axis=1), jnp.nan)


def new_copies(path: Path, below: np.ndarray | float = np.nan) -> Copies:
    """Return the own values of `TwoStepSizes` for new paths, whose states have those thresholds."""
    lanes, states = path.x.shape
    squares = np.zeros((lanes, len(Squares._fields), states))
    return Copies(path.x, np.zeros((lanes, 2)), np.broadcast_to(below, path.x.shape), squares, squares)


def _squares(stepper: Stepper, path: Path, step: Step, t: jax.Array, h: jax.Array) -> Squares:
    x = path.x
    zeros = jnp.zeros_like(x)
    drift = stepper.drift(t, x, path.p)
    ahead = stepper.drift(t + PROBE_FRACTION * h, x + PROBE_FRACTION * h * drift, path.p)
    rounding = ROUNDING / h * selected(stepper.logarithmic, 1.0, x)
    noise = variance(step.noise)
    is_near = (x > path.own.threshold) & (step.x - path.own.threshold < NEAR_THRESHOLD * jnp.sqrt(h * noise))
    return Squares(
        drift=jnp.where(step.held & (step.x == x), 0.0, drift**2) + rounding**2,
        drift_change=((ahead - drift) / PROBE_FRACTION) ** 2,
        noise=noise,
        noise_change=variance(stepper.noise(t + (0.5 + PROBE_FRACTION) * h, step.x, path.p) - step.noise),
        log_motion=selected(stepper.logarithmic, h * drift, zeros) ** 2,
        log_spreading=selected(stepper.multiplicative, h * noise, zeros) ** 2,
        is_near=is_near.astype(float),
        inflow=jnp.where(is_near & (noise > 0), h * jnp.maximum(drift, 0.0), 0.0) ** 2,
    )


class StepChoice(NamedTuple):
    """The step of each cell. It is NaN if none within the budget passed the check, and `fault` then says why."""

    step: np.ndarray
    error: np.ndarray  # the largest shift that halving the step was seen to cause, as a fraction of the spread
    fault: np.ndarray

    @classmethod
    def blank(cls, count: int) -> "StepChoice":
        """Return the choice for cells that have no step yet."""
        return cls(np.full(count, np.nan), np.full(count, np.nan), np.full(count, UNRESOLVED.value))


def with_steps(
    equations: Equations,
    p: np.ndarray,
    y: np.ndarray,
    span: tuple[float, float],
    settings: NoiseSettings,
    *,
    rare: tuple[int, ...] = (),
    below: np.ndarray | float = np.nan,
) -> tuple[StepChoice, list[tuple[np.ndarray, Cells]]]:
    """Return each cell's step, and the cells that have one in groups that share a scheme, each with its rows.

    `rare` is that of the `Scheme`, and `below` holds any thresholds whose crossings the step must resolve.
    """
    choice = StepChoice.blank(len(p))
    groups = []
    for rows, scheme in _schemes(equations, p, y, span, settings, rare):
        pilots = Cells(equations, scheme, p[rows], y[rows], cell_keys(None, p[rows], y[rows]), choice.step[rows])
        for whole, part in zip(choice, _checked_steps(pilots, span, settings, below)):
            whole[rows] = part
        rows = rows[choice.fault[rows] == Fault.NONE]
        keys = cell_keys(settings.seed, p[rows], y[rows])
        groups.append((rows, Cells(equations, scheme, p[rows], y[rows], keys, choice.step[rows])))
    return choice, groups


def _schemes(
    equations: Equations,
    p: np.ndarray,
    y: np.ndarray,
    span: tuple[float, float],
    settings: NoiseSettings,
    rare: tuple[int, ...],
) -> Iterator[tuple[np.ndarray, Scheme]]:
    boundaries = boundaries_of(equations, p, y, span)
    # A step keeps a total by itself unless the noise of some state acts on its logarithm.
    is_multiplicative = np.isin(boundaries, [Boundary.LOGARITHMIC, Boundary.GEOMETRIC]).any(axis=1)
    transfers = is_multiplicative & has_transfers(equations, p, y, span)
    kinds, which = np.unique(np.column_stack([transfers, boundaries]), axis=0, return_inverse=True)
    for number, kind in enumerate(kinds):
        scheme = Scheme(tuple(map(Boundary, kind[1:])), bool(kind[0]), settings.solver, rare)
        yield np.flatnonzero(which.ravel() == number), scheme


def _checked_steps(
    pilots: Cells, span: tuple[float, float], settings: NoiseSettings, below: np.ndarray | float
) -> StepChoice:
    """Shorten the step of each cell until it passes the check or the budget is spent."""
    choice = StepChoice.blank(len(pilots.p))
    interval = (span[1] - span[0]) / INTERVALS
    if not interval:
        return StepChoice(np.ones_like(choice.step), np.zeros_like(choice.step), np.full_like(choice.fault, Fault.NONE))
    budget = max(STEP_BUDGET * settings.effort // INTERVALS, 1)
    most = np.full(len(pilots.p), budget, float)
    longest = np.minimum(PERIOD_FRACTION * vector_field.declared_periods(pilots.equations, pilots.p), settings.max_step)
    counts = np.maximum(np.ceil(interval / longest), 1)
    rows = np.flatnonzero(counts <= most)
    while rows.size:
        steps = interval / counts[rows]
        excess, error, fault = _pilot_errors(pilots.at(rows)._replace(step=steps), span, settings.rtol, below)
        is_resolved = excess <= 1
        most[rows] = np.where(is_resolved, np.minimum(most[rows], MOST_REFINEMENT * counts[rows]), budget)
        passed = is_resolved & ((error <= settings.rtol) | (counts[rows] >= most[rows]))
        shortening = np.where(is_resolved, np.sqrt(error / settings.rtol), excess)
        choice.step[rows[passed]] = steps[passed]
        choice.error[rows[passed]] = error[passed]
        choice.fault[rows] = np.where(passed, Fault.NONE, np.maximum(fault, UNRESOLVED))
        goes_on = ~passed & (counts[rows] < most[rows])
        counts[rows] = np.minimum(np.ceil(counts[rows] * np.clip(MARGIN * shortening, *SHORTENING)), most[rows])
        rows = rows[goes_on]
    return choice


def _pilot_errors(
    pilots: Cells, span: tuple[float, float], rtol: float, below: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return for each cell how many times too long its step is to resolve the equations, its shift, and any fault."""
    excess = np.empty(len(pilots.p))
    error = np.empty(len(pilots.p))
    fault = np.empty(len(pilots.p), int)

    def collect(block: Block) -> None:
        path, records = jax.tree.map(_by_cell, (block.path, block.records))
        rows = block.cells[::PILOT_PATHS]
        # A fault is the model's own only if the steps before it resolved the equations.
        is_unstable = ((path.fault == UNRESOLVED) | ((path.fault != Fault.NONE) & (path.steps <= 1))).any(axis=1)
        fraction = pilots.step[rows] * INTERVALS / (span[1] - span[0])
        excess[rows] = np.where(is_unstable, np.inf, _excess(pilots.scheme, path, fraction, rtol))
        error[rows] = _significant_shift(records[..., :-1], pilots.scheme.multiplicative)
        fault[rows] = path.fault.max(axis=1)

    begin = functools.partial(new_copies, below=below)
    follow(pilots, PILOT_PATHS, np.linspace(*span, COMPARISONS + 1), TwoStepSizes(), begin, collect)
    return excess, error, fault


def _by_cell(array: np.ndarray) -> np.ndarray:
    """Return an array of pilot paths as (cells, paths, ...), laid out so that a sum is rounded alike in any block."""
    return np.ascontiguousarray(array).reshape(len(array) // PILOT_PATHS, PILOT_PATHS, *array.shape[1:])


def _excess(scheme: Scheme, path: Path, fraction: np.ndarray, rtol: float) -> np.ndarray:
    """Return how many times too long each cell's step, which is that fraction of an interval, is for condition 1."""
    sums, first = (Squares(*np.moveaxis(each.sum(axis=1), 1, 0)) for each in (path.own.sums, path.own.first))
    steps = path.steps.sum(axis=1, keepdims=True, dtype=float)
    reaches_zero = scheme.states_that_are(Boundary.TRUNCATED, Boundary.REFLECTED) & (sums.noise > 0)
    allowed_change = np.where(reaches_zero.any(axis=1, keepdims=True), 2 * rtol, np.sqrt(rtol))
    noise_excess = sums.noise_change / (sums.noise + NONZERO) / rtol
    smooth = [
        np.sqrt(sums.drift_change / (sums.drift + NONZERO)) / allowed_change,
        np.where(reaches_zero, 0.0, noise_excess),
        np.sqrt(sums.log_motion / steps / rtol),
        np.sqrt(sums.log_spreading / steps) / (rtol if scheme.transfers else np.sqrt(rtol)),
    ]
    inflow = np.sqrt(sums.inflow / np.maximum(sums.is_near, 1) / rtol)
    rough = [
        noise_excess,
        # An outbreak from a few cases is decided in its first steps, which later and larger noise would outweigh.
        np.where(first.noise > 0, first.noise_change / first.noise / rtol, 0.0),
        # Whether a path reaches a low threshold against an inflow is decided within a step of it.
        np.where(scheme.states_that_are(Boundary.TRUNCATED) & (inflow > 0), inflow / path.own.threshold[:, 0], 0.0),
    ]
    overall = np.nan_to_num(smooth, nan=np.inf).max(axis=(0, 2))
    near_zero = np.nan_to_num(np.where(reaches_zero, rough, 0.0), nan=np.inf).max(axis=(0, 2))
    return np.clip(near_zero, overall, NEAR_ZERO * np.maximum(overall, fraction * NOISE_RTOL / rtol))


def _significant_shift(levels: np.ndarray, multiplicative: np.ndarray) -> np.ndarray:
    """Return each cell's largest shift of a mean or a spread beyond its sampling error, as a fraction of the spread.

    `levels` has the shape (cells, paths, times, 2, states). A path that has failed counts as not shifted.
    """
    levels = np.where(multiplicative, np.maximum(levels, np.log(NONZERO)), levels)
    is_known = ~np.isnan(levels[..., 1, :])
    coarse, fine = np.where(is_known, np.moveaxis(levels, -2, 0), 0.0)
    count = np.maximum(is_known.sum(axis=1, keepdims=True), 1)

    def deviations(values: np.ndarray) -> np.ndarray:
        return np.where(is_known, values - values.sum(axis=1, keepdims=True) / count, 0.0)

    middle = deviations((coarse + fine) / 2)
    size = np.where(multiplicative, 1.0, np.abs(fine).mean(axis=1, keepdims=True).max(axis=2, keepdims=True))
    spread = np.sqrt((middle**2).sum(axis=1, keepdims=True) / count + (LEAST_SPREAD * size) ** 2) + NONZERO
    shifts = np.stack([(coarse - fine) / spread, deviations(coarse - fine) / spread * (middle / spread)])
    beyond = np.abs(shifts.mean(axis=2)) - STANDARD_ERRORS * shifts.std(axis=2, ddof=1) / math.sqrt(PILOT_PATHS)
    return np.maximum(beyond.max(axis=(0, 2, 3)), 0.0)
