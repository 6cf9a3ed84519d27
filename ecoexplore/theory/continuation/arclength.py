"""The pseudo-arclength continuation loop, which advances many curves at once.

It is a predictor–corrector method, as in Allgower and Georg (1990), chapter 6. The predictor follows a parabola, and
the corrector (`corrector.py`) returns to the curve. The step length is adapted so that the tangent turns by a fixed
angle in each step.

Two additions are our own, since ecological models need them. The equations may be only piecewise smooth, as under
`minimum`, so a curve that stalls is sought again beyond a corner. They may also lose their digits near a face or a
pole, so a curve on an asymptote is ended before rounding error takes over.

The method can jump to another curve that runs closer than a step's correction, and stalls where F itself jumps.
"""

from dataclasses import dataclass, replace

import numpy as np

from ecoexplore.engine.batch import Batch, row_dot
from ecoexplore.engine.newton import least_squares
from ecoexplore.theory.continuation.corrector import bordered_matrix, corrected, null_vectors
from ecoexplore.theory.continuation.curves import (
    SAME_POINT,
    joined_halves,
    lie_on_arcs,
    split_curves,
    with_tangents_reversed,
)
from ecoexplore.theory.continuation.problem import (
    ContinuationProblem,
    CurvePoints,
    clipped_to_bounds,
    row_norm,
    within_bounds,
)

# The reasons for which a curve ends.
RUNNING = 0  # It has not ended yet.
BOUND = 1  # A parameter has reached one of its bounds.
CLOSED = 2  # It has returned to its first point.
ASYMPTOTE = 3  # The parameters have converged, while other unknowns go on changing.
FINISHED = 4  # The problem's `finished` has said so.
STALLED = 5  # No step was accepted, however short.
TOO_LONG = 6  # The budget of steps or of work is spent.

# The first step is short enough for any smooth curve whose weights are well chosen.
FIRST_STEP = 0.05
# A step is rejected if it turns by this many times the intended angle, since it may have jumped to another curve.
SHARPEST_TURN = 2.9
# The factor on a rejected step, and the least and greatest factors on an accepted one.
REJECTION_FACTOR = 0.35
STEP_FACTORS = (0.5, 2.0)
# A rejection shortens the step by more than an acceptance lengthens it, so no curve needs this many tries a vertex.
TRIES_PER_STEP = 4
# This many rejections are enough to take the first step down to the shortest.
FIRST_TRIES = 20
# A step that is accepted in spite of its turn may still not be more than this many times as long as was intended.
ROUGH_OVERSHOOT = 30
# A step that a bound cuts down to this length has started on that bound.
ON_BOUND = 1e-10
# A step covers this fraction of the way to where the determinant is extrapolated to vanish, so as to stop short of it.
BRANCH_POINT_APPROACH = 0.6
# Below this slope the curve is on an asymptote, where the determinant falls although no branch point lies ahead.
ASYMPTOTIC_SLOPE = 1e-4
# This is added to divisors of order 1 that may be zero.
SMALL_DIVISOR = 1e-9

# A curve can close only after this many steps, before which it is merely still near its first point.
FEWEST_STEPS_TO_CLOSE = 3
# The cosine between the tangents must exceed this too. It allows nearly twice the sharpest turn of a step by default.
CLOSING_COSINE = 0.8

# The distances at which a curve is sought beyond a corner, shortest first. The longer ones clear the width over
# which finite differences smear a corner.
CORNER_STEPS = np.array([2e-6, 2e-5, 2e-4, 2e-3])
# A point counts only within this many times its distance, which is the ratio of one of those distances to the next.
CORNER_REACH = 10
# The step after a corner is this many times the one across it, since the curve is smooth again.
STEP_AFTER_CORNER = 4

# On an asymptote the slope is about the distance that the parameters have left to go, and so is the critical
# eigenvalue. An error of this fraction of it leaves a wide margin before that eigenvalue takes the wrong sign.
PARAMETER_RESOLUTION = 3e-3
# The relative error that is allowed in the slope itself, whose sign marks a fold or a cusp.
SLOPE_RESOLUTION = 0.05
# The errors are measured at these fractions of an arc from a vertex, so near that curvature does not count.
ERROR_SAMPLES = np.array([0.0031, 0.0057, 0.0083])
# A relative error of a few hundred rounding units in the parameters is always allowed.
PARAMETER_ROUNDING = 1e-13


@dataclass
class _StepperState(Batch):
    """The last vertex of each curve that is being followed, and the state of its step control."""

    at: CurvePoints
    step: np.ndarray  # the length of the next step
    curvature: np.ndarray  # (curves, unknowns): the derivative of the tangent along the curve
    determinant: np.ndarray  # that of the bordered matrix, or 0 before the first step
    flat_for: np.ndarray  # the length for which the slope has been below the problem's `flat_slope`
    idle_for: np.ndarray  # the same for its `idle_slope`
    steps_taken: np.ndarray
    ending: np.ndarray  # RUNNING, or the reason why the curve has ended


@dataclass
class _Trial(Batch):
    """One attempted step on each curve."""

    new: CurvePoints
    determinant: np.ndarray
    turn: np.ndarray  # the angle through which the tangent turned, in radians
    reaches_bound: np.ndarray
    accepted: np.ndarray
    step: np.ndarray  # the length of the step, already shortened if it was rejected
    ending: np.ndarray  # RUNNING, or the reason why a rejected step is not tried again


def follow(problem: ContinuationProblem, seeds: CurvePoints) -> tuple[list[CurvePoints], np.ndarray]:
    """Return the curve from each seed in the direction of its tangent, and the reason why each ends.

    The seeds must lie on their curves. The number of steps is bounded, whatever the problem's equations give.
    """
    count = len(seeds)
    seeds = replace(seeds, curve=np.arange(count))
    vertices = [seeds]
    state = _StepperState(
        at=seeds.copy(),
        step=np.minimum(FIRST_STEP, problem.longest(seeds)),
        curvature=np.zeros_like(seeds.x),
        determinant=np.zeros(count),
        flat_for=np.zeros(count),
        idle_for=np.zeros(count),
        steps_taken=np.zeros(count, int),
        ending=np.full(count, RUNNING),
    )
    with np.errstate(all="ignore"):
        for _ in range(TRIES_PER_STEP * problem.most_steps + FIRST_TRIES):
            rows = np.flatnonzero(state.ending == RUNNING)
            if not len(rows):
                break
            trial = _attempted_step(problem, state[rows])
            state.step[rows] = trial.step
            state.ending[rows] = trial.ending
            state.curvature[rows[~trial.accepted]] = 0.0  # The next try follows the tangent alone.
            if trial.accepted.any():
                rows = rows[trial.accepted]
                advanced = _advanced(problem, state[rows], trial[trial.accepted], seeds[rows])
                state[rows] = advanced
                vertices.append(advanced.at)
    return split_curves(CurvePoints.joined(vertices)), np.where(state.ending == RUNNING, TOO_LONG, state.ending)


def follow_both_ways(problem: ContinuationProblem, seeds: CurvePoints) -> tuple[list[CurvePoints], np.ndarray]:
    """Return the whole curve through each seed, and the reasons (curves, 2) for its first and its last end."""
    halves, endings = follow(problem, CurvePoints.joined([with_tangents_reversed(seeds), seeds]))
    ends = endings.reshape(2, -1).T
    closed = (ends == CLOSED).any(axis=1)
    curves = [
        forth if is_closed else joined_halves(back, forth)
        for back, forth, is_closed in zip(halves[: len(seeds)], halves[len(seeds) :], closed)
    ]
    return curves, np.where(closed[:, None], CLOSED, ends)


def _predicted(problem: ContinuationProblem, state: _StepperState) -> tuple[CurvePoints, np.ndarray, np.ndarray]:
    """Return the prediction x + h t + h² t′ / 2, the normal of the corrector's plane, and whether a bound cut it short.

    The plane is normal to the tangent, or else is the bound itself, so that the curve ends exactly there.
    """
    at = state.at
    step = state.step[:, None]
    free = len(problem.low)
    move = step * (at.tangent + 0.5 * step * state.curvature)
    parameter_move = move[:, -free:]
    room = np.where(parameter_move > 0, problem.high, problem.low) - at.x[:, -free:]
    fraction_to_bound = np.where(parameter_move != 0, np.maximum(room / parameter_move, 0), np.inf)
    fraction = fraction_to_bound.min(axis=1)
    reaches_bound = fraction <= 1
    bound_normal = np.eye(move.shape[1])[fraction_to_bound.argmin(axis=1) - free]
    x = clipped_to_bounds(problem, at.x + np.minimum(fraction, 1)[:, None] * move)
    guess = CurvePoints(x, at.tangent, at.context, at.curve)
    return guess, np.where(reaches_bound[:, None], bound_normal, at.tangent), reaches_bound


def _predictor_corrector_step(problem: ContinuationProblem, state: _StepperState) -> _Trial:
    """Predict, correct, and accept each step that has kept to its own smooth curve."""
    old = state.at
    guess, normal, reaches_bound = _predicted(problem, state)
    new, determinant = corrected(problem, guess, normal)
    weights = problem.weights(old.x)
    length = row_norm((new.x - old.x) * weights)
    predicted_length = row_norm((guess.x - old.x) * weights)
    starts_on_bound = reaches_bound & (predicted_length < ON_BOUND)
    accepted = (determinant != 0) & (length > 0) & within_bounds(problem, new.x) & ~starts_on_bound

    # A jump to a parallel curve does not turn the tangent, so the angle that the correction implies counts too.
    direction = new.tangent * weights / row_norm(new.tangent * weights)[:, None]
    correction = row_norm((new.x - guess.x) * weights)
    turn = np.maximum(row_norm(direction - old.tangent * weights), 2 * correction / state.step)
    may_turn_sharply = (state.step < problem.rough_step) & (length < ROUGH_OVERSHOOT * state.step)
    accepted &= (turn < SHARPEST_TURN * problem.turn) | may_turn_sharply

    changes_sign = np.sign(determinant) * state.determinant < 0
    accepted &= ~changes_sign | (state.step <= problem.crossing_step)
    rows = np.flatnonzero(accepted & changes_sign)
    if len(rows) and problem.detects_corners:
        # Just past the tip of a narrow corner there is no curve, but Newton's steps are short enough to pass for
        # converged. They hop between the two legs, so one more changes the determinant's sign again.
        again = corrected(problem, new[rows], normal[rows])[1]
        accepted[rows] = np.sign(again) == np.sign(determinant[rows])

    step = np.where(accepted, state.step, REJECTION_FACTOR * np.minimum(state.step, predicted_length))
    ending = np.full(len(old), RUNNING)
    ending[~accepted & ~(step >= problem.shortest)] = STALLED  # A step that is NaN has stalled too.
    if problem.exhausted():
        ending[~accepted] = TOO_LONG
    ending[starts_on_bound] = BOUND
    return _Trial(new, determinant, turn, reaches_bound, accepted, step, ending)


def _attempted_step(problem: ContinuationProblem, state: _StepperState) -> _Trial:
    """Try a step on each curve, end asymptotes that have lost their digits, and take stalled curves round corners."""
    old = state.at
    trial = _predictor_corrector_step(problem, state)

    rows = np.flatnonzero(trial.accepted & (state.flat_for > problem.flat_length) & problem.may_lose_digits(old))
    if len(rows):
        unresolved = rows[~_is_resolved(problem, old[rows], trial.new[rows])]
        trial.accepted[unresolved] = False
        trial.ending[unresolved] = ASYMPTOTE

    stalled = trial.ending == STALLED
    if problem.detects_corners and stalled.any():
        # At a bound, what looks like a corner is the continuum of equilibria that a rate of 0 gives.
        free = len(problem.low)
        weights = problem.weights(old.x)
        room = np.minimum(old.x[:, -free:] - problem.low, problem.high - old.x[:, -free:]) * weights[:, -free:]
        rows = np.flatnonzero(stalled & (room.min(axis=1) > SAME_POINT))
        if len(rows):
            trial.new[rows], trial.determinant[rows] = _beyond_corner(problem, old[rows], state.determinant[rows])
            rows = rows[trial.determinant[rows] != 0]
            trial.accepted[rows] = True
            trial.reaches_bound[rows] = False
            trial.turn[rows] = np.inf
            trial.step[rows] = STEP_AFTER_CORNER * row_norm((trial.new.x - old.x) * weights)[rows]
    return trial


def _beyond_corner(
    problem: ContinuationProblem, at: CurvePoints, determinant: np.ndarray
) -> tuple[CurvePoints, np.ndarray]:
    """Return the first point past the corner at which each curve has stalled, and its determinant, or 0 if none.

    The old tangent leads across the switching surface, and the null vector of the Jacobian there is the new
    tangent, up to its sign. Both signs are tried. The equations are continuous, so the determinant of the bordered
    matrix keeps its sign along the curve. That tells the way on from the way back, even where the curve turns by
    more than a right angle.
    """
    tries = 2 * len(CORNER_STEPS)
    steps = np.tile(np.repeat(CORNER_STEPS, 2), len(at))[:, None]
    origin = np.repeat(np.arange(len(at)), tries)
    old = at[origin]
    tangent = null_vectors(problem, clipped_to_bounds(problem, old.x + steps * old.tangent), old.context)
    tangent[1::2] *= -1
    new, new_determinant = corrected(problem, replace(old, x=old.x + steps * tangent, tangent=tangent))

    weights = problem.weights(old.x)
    chord = (new.x - old.x) * weights
    length = row_norm(chord)
    leads_from_corner = row_norm(chord - length[:, None] * new.tangent * weights) < problem.turn * length
    has_turned = row_norm((new.tangent - old.tangent) * weights) > problem.turn / 2
    is_near = length < CORNER_REACH * steps[:, 0]
    keeps_orientation = np.sign(new_determinant) * determinant[origin] > 0
    found = leads_from_corner & has_turned & is_near & keeps_orientation & within_bounds(problem, new.x)
    first = found.reshape(len(at), tries).argmax(axis=1) + tries * np.arange(len(at))
    return new[first], np.where(found[first], new_determinant[first], 0.0)


def _is_resolved(problem: ContinuationProblem, old: CurvePoints, new: CurvePoints) -> np.ndarray:
    """Return whether the parameters at each new vertex are known far better than the little that they still move.

    Near a face, a per-capita rate such as (1 − exp(−x)) / x is mostly rounding error. Near a pole, Newton's step is
    as short as the distance to the pole, whatever the residual. Either way the corrector reports convergence. So the
    error is measured at a few points on the tangent beside the vertex: as Newton's step, and as the scatter of the
    tangents. One clean side suffices, since the other may lie beyond a corner.
    """
    offsets = np.concatenate([-ERROR_SAMPLES, ERROR_SAMPLES])
    rows = np.repeat(np.arange(len(new)), len(offsets))
    weights = problem.weights(new.x)[rows]
    distance = np.tile(offsets, len(new)) * np.minimum(row_norm((new.x - old.x)[rows] * weights), 1.0)
    x = new.x[rows] + distance[:, None] * new.tangent[rows]
    direction = new.tangent[rows] * weights
    residual, jacobian = problem.system(x, x, new.context[rows])
    matrix, row_sizes = bordered_matrix(jacobian, weights, direction)
    newton_step = least_squares(matrix, np.c_[residual / row_sizes, np.zeros(len(x))], problem.rank_tolerance)[0]
    tangent = least_squares(matrix, np.c_[np.zeros_like(residual), np.ones(len(x))], problem.rank_tolerance)[0]

    free = len(problem.low)
    slope = np.maximum(problem.slope(old), problem.slope(new))[rows]
    rounding = PARAMETER_ROUNDING * (1 + row_norm((x * weights)[:, -free:]))
    clean = row_norm(newton_step[:, -free:]) <= PARAMETER_RESOLUTION * slope + rounding
    clean &= row_norm((tangent - direction)[:, -free:]) <= SLOPE_RESOLUTION * slope + rounding
    return clean.reshape(len(new), 2, -1).all(axis=2).any(axis=1)


def _advanced(problem: ContinuationProblem, state: _StepperState, trial: _Trial, seeds: CurvePoints) -> _StepperState:
    """Return the state after these accepted steps. A curve that has passed its seed ends exactly on it."""
    old = state.at
    new = trial.new
    weights = problem.weights(old.x)
    length = row_norm((new.x - old.x) * weights)
    closed = state.steps_taken > FEWEST_STEPS_TO_CLOSE
    closed &= row_dot(new.tangent * weights**2, seeds.tangent) > CLOSING_COSINE
    closed &= row_norm((seeds.x - old.x) * weights) < 2 * length
    if closed.any():
        closed[closed] = lie_on_arcs(problem, old[closed], new[closed], seeds.x[closed])
        new = new.copy()
        new[closed] = seeds[closed]

    smooth = trial.turn < SHARPEST_TURN * problem.turn
    curvature = np.where(smooth[:, None], (new.tangent - old.tangent) / length[:, None], 0.0)
    slope = problem.slope(new)
    step = np.minimum(
        trial.step * np.clip(problem.turn / (trial.turn + SMALL_DIVISOR), *STEP_FACTORS), problem.longest(new)
    )
    # If the determinant goes on falling linearly, it vanishes at the distance length / fall.
    fall = np.maximum(np.abs(state.determinant / trial.determinant) - 1, SMALL_DIVISOR)
    short_of_branch_point = np.maximum(BRANCH_POINT_APPROACH * length / fall, problem.crossing_step)
    step = np.where(slope < ASYMPTOTIC_SLOPE, step, np.minimum(step, short_of_branch_point))

    # A tangent is only as exact as the corrector's tolerance, and the vertices are far more so.
    chord_slope = row_norm(((new.x - old.x) * weights)[:, -len(problem.low) :]) / length
    idle_for = np.where(np.fmin(slope, chord_slope) < problem.idle_slope, state.idle_for + length, 0.0)
    flat_for = np.where(slope < problem.flat_slope, state.flat_for + length, 0.0)
    steps_taken = state.steps_taken + 1
    reasons = {
        CLOSED: closed,
        FINISHED: problem.finished(old, new),
        BOUND: trial.reaches_bound,
        ASYMPTOTE: idle_for > problem.idle_length,
        TOO_LONG: steps_taken >= problem.most_steps,
        STALLED: ~(step > 0),
    }
    ending = np.select(list(reasons.values()), list(reasons), RUNNING)
    return _StepperState(new, step, curvature, trial.determinant, flat_for, idle_for, steps_taken, ending)
