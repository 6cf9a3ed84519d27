"""Find the switching surfaces of a flow: those in the state space across which its rates jump.

Every comparison that reads a state is a candidate, with the difference of its operands as its *switching function*.
Most are harmless, as `where(n > 0, s * i / n, 0)` and `where(x > a, x - a, 0)` are. So each is tested at random states
and parameters, which Newton's method moves onto its zeros. It is kept if it has zeros inside the domain, and if the two
branches differ there. Comparisons that have the same zeros belong to one surface.

The test is our own. It misses a jump that is made by rounding a state, or inside a loop or a function with a custom
derivative, and one whose branch is undefined beyond the surface. The error control alone then carries runs across.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.backends.tracing_context import tracing
from ecoexplore.engine.per_run.symbolic import recording
from ecoexplore.model.equations import Equations
from ecoexplore.model.tracing.program import Program, Step, program_of

# A model with more candidates than the first, or more surfaces than the second, is left to the error control.
MAX_COMPARISONS = 128
MAX_SURFACES = 16
# Each candidate is tested at this many random points, with states and parameters in this range. A surface may exist
# only for other values, as that at 1 - 1/R0 does, so at two points in three the parameters span these powers of ten.
SAMPLES = 192
GENERIC_RANGE = (0.1, 0.9)
DECADES = ((-1, 1.5), (-3, 5))
# Two comparisons have the same zeros if they do at this fraction of the points. Rounding spoils some of the wilder.
MOST_POINTS = 0.9
# A difference between the branches that is below this fraction of the rate is rounding error.
LEAST_JUMP = 1e-12
# Newton's method changes a logarithm by at most the first in each iteration, so the second cover about 35 decades.
LONGEST_MOVE = 2.0
ITERATIONS = 40
# A point is on a surface if it is within this fraction of its own size from there.
ON_SURFACE = 1e-9
# The branches are also compared this far to either side. At a mere corner they differ far more there than on the
# surface, and at a pole far less.
BESIDE = 1e-4

# What each comparison gives where its switching function is negative, and where it is positive.
_OUTCOMES = {
    "lt": (True, False),
    "le": (True, False),
    "gt": (False, True),
    "ge": (False, True),
    "eq": (False, False),
    "ne": (True, True),
    "sign": (-1.0, 1.0),
}


class Surfaces(NamedTuple):
    """A model's switching surfaces. The comparisons are those of its rates and then those of its observables."""

    programs: tuple[Program, Program]  # of the rates and of the observables
    # (comparisons, surfaces): ±1 where a comparison belongs to a surface, by whether their functions have one sign
    membership: np.ndarray
    representatives: list[int]  # the comparison that gives each surface its switching function
    side_at_zero: np.ndarray  # (surfaces,): the side whose outcome that comparison has on the surface itself

    def __len__(self) -> int:
        return len(self.representatives)

    def evaluate(self, t: Any, y: Any, p: Any, sides: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return the rates, the observables and the switching functions, with each surface held to one side, ±1."""
        imposed = [_imposed_side(row, sides) for row in self.membership]
        rates, observed, functions = _evaluate(self.programs, (t, y, p), imposed)
        return rates, observed, jnp.stack([functions[number] for number in self.representatives])

    def functions(self, t: Any, y: Any, p: Any) -> jax.Array:
        """Return the switching functions (surfaces,), with no side imposed on any surface."""
        return self.evaluate(t, y, p, jnp.zeros(len(self)))[2]


def _imposed_side(membership: np.ndarray, sides: jax.Array) -> jax.Array | None:
    surface = np.flatnonzero(membership)
    return float(membership[surface[0]]) * sides[int(surface[0])] if surface.size else None


def surfaces_of(equations: Equations) -> Surfaces | None:
    """Return the model's switching surfaces, or None if it has none."""
    return equations.remembered("surfaces", lambda: _find_surfaces(equations))


def has_state_jumps(equations: Equations) -> bool:
    """Return whether the states decide when something jumps: at a surface, a threshold or an event's condition."""
    has_conditions = equations.extinct_below.any() or any(event.guard is not None for event in equations.events)
    return bool(has_conditions or surfaces_of(equations))


def is_hybrid(equations: Equations) -> bool:
    """Return whether the model is a flow whose states or rates jump at times that the integrator must locate."""
    return not equations.discrete and bool(equations.has_events or surfaces_of(equations))


def is_smooth_flow(equations: Equations) -> bool:
    """Return whether the model is neither a map nor hybrid."""
    return not equations.discrete and not is_hybrid(equations)


def _comparisons(program: Program) -> list[Step]:
    """Return the steps that compare real numbers which depend on the states."""
    reads_states = {1}
    found = []
    for step in program.steps:
        if reads_states.intersection(step.operands):
            reads_states.update(step.results)
            if step.name in _OUTCOMES and program.types[step.operands[0]].dtype == np.float64:
                found.append(step)
    return found


def _names(program: Program) -> list[str]:
    """Return the operation of each comparison of single numbers."""
    return [step.name for step in _comparisons(program) for _ in np.ndindex(program.types[step.results[0]].shape)]


def _evaluate(
    programs: Sequence[Program], arguments: Sequence[Any], imposed: Sequence[jax.Array | None]
) -> tuple[jax.Array, jax.Array, list[jax.Array]]:
    """Return the results of the two programs, and the switching function of each comparison.

    A comparison takes the outcome of the side that is `imposed` on it, unless that is None or 0.
    """
    results = []
    functions: list[jax.Array] = []
    for program in programs:
        compared = {step.results[0] for step in _comparisons(program)}
        values: dict[int, Any] = dict(enumerate(arguments)) | program.constants
        for step in program.steps:
            operands = [values[variable] for variable in step.operands]
            values.update(zip(step.results, program.apply(step, operands)))
            if step.results and step.results[0] in compared:
                outcome = values[step.results[0]]
                sides = imposed[len(functions) : len(functions) + outcome.size]
                functions += list(jnp.ravel(operands[0] if step.name == "sign" else operands[0] - operands[1]))
                values[step.results[0]] = _outcome_on_sides(step.name, outcome, sides)
        results.append(jnp.asarray(values[program.results[0]]))
    return results[0], results[1], functions


def _outcome_on_sides(name: str, outcome: jax.Array, sides: Sequence[jax.Array | None]) -> jax.Array:
    if all(side is None for side in sides):
        return outcome
    below, above = _OUTCOMES[name]
    side = jnp.stack([jnp.zeros(()) if side is None else side for side in sides]).reshape(outcome.shape)
    return jnp.where(side == 0, outcome, jnp.where(side > 0, above, below))


def _find_surfaces(equations: Equations) -> Surfaces | None:
    if equations.discrete:
        return None
    with tracing(equations):
        programs = (program_of(equations.rate.closed), program_of(equations.observe.closed))
    of_rates = len(_names(programs[0]))
    names = [name for program in programs for name in _names(program)]
    if not of_rates or len(names) > MAX_COMPARISONS:
        return None
    columns: list[np.ndarray] = []
    representatives = []
    is_tested = np.zeros(len(names), bool)
    # The first call may come from a function that is being compiled, but these numbers belong to none of its runs.
    with np.errstate(all="ignore"), recording(None):
        for number in range(of_rates):
            if is_tested[number] or names[number] in ("eq", "ne"):
                continue
            members, jumps = _test_comparison(equations, programs, len(names), number)
            members[is_tested] = 0.0
            is_tested |= members != 0
            if jumps:
                columns.append(members)
                representatives.append(number)
    if not 0 < len(columns) <= MAX_SURFACES:
        return None
    side_at_zero = np.array([1.0 if names[number] in ("lt", "ge") else -1.0 for number in representatives])
    return Surfaces(programs, np.stack(columns, axis=1), representatives, side_at_zero)


def _test_comparison(
    equations: Equations, programs: Sequence[Program], count: int, number: int
) -> tuple[np.ndarray, bool]:
    """Return the orientation (comparisons,) of each that has the same zeros as this one, and whether the rates jump."""

    def functions(t: jax.Array, y: jax.Array, p: jax.Array) -> jax.Array:
        return jnp.stack(_evaluate(programs, (t, y, p), [None] * count)[2])

    def with_gradients(t: jax.Array, y: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
        return functions(t, y, p), jax.jacfwd(functions, 1)(t, y, p)

    def rates(t: jax.Array, y: jax.Array, p: jax.Array, imposed: jax.Array) -> jax.Array:
        return _evaluate(programs, (t, y, p), list(imposed))[0]

    random = np.random.default_rng(0)
    t = 10 ** random.uniform(-2, 3, SAMPLES)
    y = random.uniform(*GENERIC_RANGE, (SAMPLES, len(equations.states)))
    p = random.uniform(*GENERIC_RANGE, (SAMPLES, equations.layout.size))
    for first, decades in enumerate(DECADES):
        p[first::3] = 10 ** random.uniform(*decades, p[first::3].shape)
    p[::7] *= random.choice([-1, 1], p[::7].shape)
    moved = functools.partial(_moved, equations)
    for _ in range(ITERATIONS):
        values, gradients = batched(equations, "switching functions", with_gradients)(t, y, p)
        gradients = gradients * (y if equations.positive else 1 + np.abs(y))[:, None]
        lengths = np.linalg.norm(gradients, axis=2)
        normal = np.nan_to_num(gradients[:, number] / lengths[:, number, None])
        distances = values / lengths
        y = moved(y, -np.clip(np.nan_to_num(distances[:, number]), -LONGEST_MOVE, LONGEST_MOVE)[:, None] * normal)
    is_on = np.abs(distances) < ON_SURFACE
    found = is_on[:, number]
    if not found.any():
        return np.zeros(count), False
    orientation = np.sign(np.einsum("mci,mi->c", np.nan_to_num(gradients[found]), normal[found]))
    members = np.where(is_on[found].mean(axis=0) >= MOST_POINTS, orientation, 0.0)

    # Another condition may hide the jump, so at half of the points the other comparisons get random outcomes.
    others = random.choice([-1.0, 1.0], (SAMPLES, count)) * (np.arange(SAMPLES) % 2)[:, None] * (members == 0)

    def difference(shift: float) -> np.ndarray:
        point = moved(y, shift * normal)
        above, below = (batched(equations, "imposed", rates)(t, point, p, others + side * members) for side in (1, -1))
        return np.where(np.abs(above - below) > LEAST_JUMP * np.abs(above), np.abs(above - below), 0.0)[found]

    on = difference(0.0)
    beside = np.array([difference(BESIDE), difference(-BESIDE)])
    jumps = (2 * on > beside.max(axis=0)) & (on < 2 * beside.min(axis=0))
    # No run can cross a pole of any rate, so a comparison there only guards a division.
    is_pole = (on > 2 * beside.max(axis=0)).any(axis=1)
    return members, bool(jumps[~is_pole].any())


def _moved(equations: Equations, y: np.ndarray, change: np.ndarray) -> np.ndarray:
    return y * np.exp(change) if equations.positive else y + change * (1 + np.abs(y))
