"""The one pseudo-arclength continuation loop. It advances many curves at once.

A curve is the solution set of m equations in m + 1 unknowns. Equilibria, cycles and two-parameter curves
differ only in their `Problem`. The method is that of Allgower and Georg (1990), chapter 6.
"""

import abc
from dataclasses import dataclass

import numpy as np

from ecoexplore.engine.batch import Batch
from ecoexplore.engine.newton import RANK_TOLERANCE, least_squares, newton

FIRST_STEP = 0.05  # short enough for any smooth curve, in weighted units
SHARPEST = 2.9  # a turn of this many times the usual one may be a jump to another curve
CORRECTOR_ITERATIONS = 7  # a corrector that needs more has had a bad prediction

# Why a curve ends.
RUNNING, BOUND, CLOSED, ASYMPTOTE, FINISHED, STALLED, TOO_LONG = range(7)


@dataclass
class Points(Batch):
    """Points on curves. Those of one curve are adjacent and in order."""

    x: np.ndarray  # (points, unknowns), with the free parameters last
    tangent: np.ndarray  # of unit weighted length
    context: np.ndarray  # (points, anything): what the problem must know about the curve, such as its face
    curve: np.ndarray  # (points,) the number of the curve


class Problem(abc.ABC):
    """What to continue. `low` and `high` bound the free parameters, which are the last unknowns."""

    low: np.ndarray
    high: np.ndarray
    tolerance = 1e-7  # on the corrector's last step, whose square is the error that remains
    turn = 0.12  # radians a step; a cubic through two vertices is then good to about 1e-5
    rank_tolerance = RANK_TOLERANCE
    shortest = 1e-7
    most_steps = 3000
    # A curve ends once its parameters have stood still (a slope under `idle_slope`) for `idle_length`: it is then
    # an asymptote, such as a population on its way to zero in log coordinates.
    idle_slope, idle_length = 1e-8, 4.0
    # Where the determinant heads for zero or changes sign, there is a branch point or a narrow gap between two
    # curves. Steps shrink to this length there, which tells the two apart and keeps to the same curve.
    crossing_step = np.inf

    @abc.abstractmethod
    def system(self, x: np.ndarray, guess: np.ndarray, context: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals (points, m) and their Jacobians (points, m, m + 1). `guess` is where the corrector began."""

    @abc.abstractmethod
    def weights(self, x: np.ndarray) -> np.ndarray:
        """What each unknown is multiplied by to measure lengths."""

    def longest(self, points: Points) -> np.ndarray:
        """The longest step from each point: longer on an asymptote, where nothing happens."""
        return np.where(self.slope(points) < 1e-3, self.idle_length / 2, 0.3)

    def finished(self, before: Points, after: Points) -> np.ndarray:
        """Whether each curve should end after this step."""
        return np.zeros(len(after), bool)

    def slope(self, points: Points) -> np.ndarray:
        """How fast the parameters change along the curve, from 0 to 1."""
        return _length((points.tangent * self.weights(points.x))[:, -len(self.low) :])


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def _bordered(jacobian: np.ndarray, weights: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The square matrix in weighted unknowns with rows of unit size, and the size that each row had."""
    scaled = jacobian / weights[:, None]
    size = np.abs(scaled).max(axis=2)
    size = np.where(size > 0, size, 1.0)
    return np.concatenate([scaled / size[..., None], row[:, None]], axis=1), size


def corrected(problem: Problem, guess: Points, normal: np.ndarray | None = None) -> tuple[Points, np.ndarray]:
    """The points of the curves in the planes through the guesses, and the determinant there: 0 for failure.

    The planes are normal to the guesses' tangents, or to `normal`. The new tangents point the way of the old.
    """
    weights = problem.weights(guess.x)
    row = (guess.tangent if normal is None else normal) * weights
    row = row / _length(row)[:, None]
    count, unknowns = guess.x.shape
    matrices, sizes = np.full((count, unknowns, unknowns), np.nan), np.ones((count, unknowns - 1))

    def system(shift: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residual, jacobian = problem.system(guess.x[rows] + shift / weights[rows], guess.x[rows], guess.context[rows])
        matrices[rows], sizes[rows] = _bordered(jacobian, weights[rows], row[rows])
        return np.column_stack([residual / sizes[rows], np.einsum("ij,ij->i", row[rows], shift)]), matrices[rows]

    with np.errstate(all="ignore"):
        shift, converged, _ = newton(
            system,
            np.zeros_like(guess.x),
            tolerance=problem.tolerance,
            iterations=CORRECTOR_ITERATIONS,
            rank_tolerance=problem.rank_tolerance,
        )
        x = guess.x + shift / weights
        last = np.zeros_like(x)
        last[:, -1] = 1.0
        tangent = least_squares(matrices, last, problem.rank_tolerance)[0] / weights
        way = np.where(np.einsum("ij,ij->i", tangent * weights, guess.tangent * weights) < 0, -1.0, 1.0)
        tangent *= (way / _length(tangent * problem.weights(x)))[:, None]
        converged = converged & np.isfinite(tangent).all(axis=1)
        sign, logarithm = np.linalg.slogdet(np.nan_to_num(matrices))
        determinant = way * sign * np.exp(np.clip(logarithm + np.log(sizes).sum(axis=1), -600, 600))
    return Points(x, tangent, guess.context, guess.curve), np.where(converged, determinant, 0.0)


def started(problem: Problem, x: np.ndarray, context: np.ndarray) -> Points:
    """Those of the points that are on a curve, with its tangent."""
    weights = problem.weights(x)
    with np.errstate(all="ignore"):
        matrix = _bordered(problem.system(x, x, context)[1], weights, np.zeros_like(x))[0]
    tangent = np.linalg.svd(np.nan_to_num(matrix, posinf=0, neginf=0))[2][:, -1] / weights
    tangent *= np.where(tangent[:, -1:] < 0, -1.0, 1.0)
    points, determinant = corrected(problem, Points(x, tangent, context, np.arange(len(x))))
    return points[determinant != 0]


def interpolated(problem: Problem, left: Points, right: Points, share: np.ndarray) -> Points:
    """Hermite's cubic at that share of the way between neighbouring vertices."""
    chord, s = right.x - left.x, share[:, None]
    first, second = (end.tangent * _length(chord * problem.weights(end.x))[:, None] for end in (left, right))
    x = left.x + s * s * (3 - 2 * s) * chord + s * (1 - s) * ((1 - s) * first - s * second)
    return Points(x, (1 - s) * left.tangent + s * right.tangent, left.context, left.curve)


def between(problem: Problem, left: Points, right: Points, share: np.ndarray) -> tuple[Points, np.ndarray]:
    """The points of the curves at that share of each arc, and whether each was found, on this curve and no other."""
    guess = interpolated(problem, left, right, share)
    found, determinant = corrected(problem, guess)
    weights = problem.weights(guess.x)
    turn, swing = _length((right.tangent - left.tangent) * weights), _length((found.tangent - guess.tangent) * weights)
    near = _length((found.x - guess.x) * weights) < 0.2 * _length((right.x - left.x) * weights) + problem.tolerance
    return found, (determinant != 0) & near & (swing < turn + problem.turn / 2)


def _beside(problem: Problem, left: Points, right: Points, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each x lies on the arc between two vertices, as far as the cubic can tell, and at what share of it."""
    weights = problem.weights(left.x)
    chord, offset = (right.x - left.x) * weights, (x - left.x) * weights
    length = np.maximum(_length(chord), 1e-150)
    share = np.einsum("ij,ij->i", chord, offset) / length**2
    gap = (x - interpolated(problem, left, right, np.clip(share, 0, 1)).x) * weights
    across = gap - chord * (np.einsum("ij,ij->i", chord, gap) / length**2)[:, None]
    return (np.abs(share - 0.5) <= 0.5 + 1e-6) & (_length(across) < 5e-3 * length + 1e-7), share


def covered(problem: Problem, curve: Points, others: Points) -> np.ndarray:
    """Whether each of the other points lies on the curve."""
    result = np.zeros(len(others), bool)
    alike = np.flatnonzero((others.context == curve.context[0]).all(axis=1))
    if len(curve) < 2 or not len(alike):
        return result
    weights = problem.weights(curve.x[:-1])
    reach = 1.01 * _length(np.diff(curve.x, axis=0) * weights) + 1e-7
    near = np.abs((others.x[alike, None, -1] - curve.x[:-1, -1]) * weights[:, -1]) <= reach
    which, arc = np.nonzero(near)
    beside, share = _beside(problem, curve[arc], curve[arc + 1], others.x[alike[which]])
    which, arc, share = alike[which[beside]], arc[beside], share[beside]
    if len(which):
        # Two curves can run closer than the cubic's error, so the corrector has the last word.
        guess = interpolated(problem, curve[arc], curve[arc + 1], share)
        along = np.einsum("ij,ij->i", (others.x[which] - guess.x) * weights[arc] ** 2, guess.tangent)
        guess.x = guess.x + guess.tangent * (along / _length(guess.tangent * weights[arc]) ** 2)[:, None]
        found, determinant = corrected(problem, guess)
        result[which[(determinant == 0) | (_length((found.x - others.x[which]) * weights[arc]) < 1e-5)]] = True
    return result


def _predicted(
    problem: Problem, at: Points, bend: np.ndarray, step: np.ndarray
) -> tuple[Points, np.ndarray, np.ndarray]:
    """A step along a parabola, cut short at a bound; the normal of the corrector's plane; and whether it was cut."""
    free = len(problem.low)
    move = step[:, None] * (at.tangent + 0.5 * step[:, None] * bend)
    room = np.where(move[:, -free:] > 0, problem.high, problem.low) - at.x[:, -free:]
    with np.errstate(all="ignore"):
        shares = np.where(move[:, -free:] != 0, np.maximum(room / move[:, -free:], 0), np.inf)
    cut = shares.min(axis=1) <= 1
    normal = np.where(cut[:, None], np.eye(move.shape[1])[shares.argmin(axis=1) - free], at.tangent)
    x = at.x + np.minimum(shares.min(axis=1), 1)[:, None] * move
    x[:, -free:] = np.clip(x[:, -free:], problem.low, problem.high)
    return Points(x, at.tangent, at.context, at.curve), normal, cut


def inside(problem: Problem, x: np.ndarray, margin: float = 1e-12) -> np.ndarray:
    """Whether the parameters are within their bounds, widened by that share of the range."""
    values, slack = x[:, -len(problem.low) :], margin * (problem.high - problem.low)
    return ((values >= problem.low - slack) & (values <= problem.high + slack)).all(axis=1)


def follow(problem: Problem, seeds: Points) -> tuple[list[Points], np.ndarray]:
    """The curve from each seed, in the direction of its tangent, and the reason why each ends."""
    count = len(seeds)
    seeds = Points(seeds.x, seeds.tangent, seeds.context, np.arange(count))
    at, vertices = seeds.copy(), [seeds]
    step, bend = np.minimum(FIRST_STEP, problem.longest(at)), np.zeros_like(at.x)
    determinant, idle, taken = np.zeros(count), np.zeros(count), np.zeros(count, int)
    ending = np.full(count, RUNNING)
    while len(rows := np.flatnonzero(ending == RUNNING)):
        old = at[rows]
        guess, normal, cut = _predicted(problem, old, bend[rows], step[rows])
        new, found = corrected(problem, guess, normal)
        weights = problem.weights(old.x)
        with np.errstate(all="ignore"):
            length = _length((new.x - old.x) * weights)
            direction = new.tangent * weights / _length(new.tangent * weights)[:, None]
            turn = np.maximum(
                _length(direction - old.tangent * weights), 2 * _length((new.x - guess.x) * weights) / step[rows]
            )
            # A corner, as `minimum` makes, stays sharp however short the step.
            corner = (step[rows] < 100 * problem.shortest) & (length < 30 * step[rows])
            good = (found != 0) & ((turn < SHARPEST * problem.turn) | corner) & inside(problem, new.x)
            good &= (np.sign(found) * determinant[rows] >= 0) | (step[rows] <= problem.crossing_step)
        at_bound = cut & (_length((guess.x - old.x) * weights) < 1e-10)
        ending[rows[at_bound]] = BOUND
        good &= ~at_bound

        failed = rows[~good & ~at_bound]
        step[failed] = 0.35 * np.minimum(step[failed], _length((guess.x - old.x) * weights)[~good & ~at_bound])
        bend[failed] = 0
        ending[failed[step[failed] < problem.shortest]] = STALLED
        if not good.any():
            continue

        rows, old, new, length, turn = rows[good], old[good], new[good], length[good], turn[good]
        closed = (taken[rows] > 3) & _beside(problem, old, new, seeds.x[rows])[0]
        closed &= np.einsum("ij,ij->i", new.tangent * weights[good] ** 2, seeds.tangent[rows]) > 0.8
        new[closed] = seeds[rows[closed]]
        fall = np.abs(determinant[rows] / found[good]) - 1
        clear = np.maximum(0.6 * length / np.maximum(fall, 1e-9), problem.crossing_step)
        at[rows], determinant[rows] = new, found[good]
        vertices.append(new)
        taken[rows] += 1
        bend[rows] = np.where(
            turn[:, None] < SHARPEST * problem.turn, (new.tangent - old.tangent) / length[:, None], 0.0
        )
        step[rows] = np.minimum(step[rows] * np.clip(problem.turn / (turn + 1e-9), 0.5, 2.0), problem.longest(new))
        step[rows] = np.where(problem.slope(new) < 1e-4, step[rows], np.minimum(step[rows], clear))
        # A tangent is only as exact as the corrector's tolerance, and the vertices are far more so.
        chord = _length(((new.x - old.x) * weights[good])[:, -len(problem.low) :]) / length
        idle[rows] = np.where(np.fmin(problem.slope(new), chord) < problem.idle_slope, idle[rows] + length, 0.0)
        reasons = {
            CLOSED: closed,
            FINISHED: problem.finished(old, new),
            BOUND: cut[good],
            ASYMPTOTE: idle[rows] > problem.idle_length,
            TOO_LONG: taken[rows] >= problem.most_steps,
        }
        ending[rows] = np.select(list(reasons.values()), list(reasons), RUNNING)
    return split(Points.joined(vertices)), ending


def split(points: Points) -> list[Points]:
    """The points of each curve, by rising number."""
    order = np.argsort(points.curve, kind="stable")
    return [points[rows] for rows in np.split(order, np.flatnonzero(np.diff(points.curve[order])) + 1) if len(rows)]


def numbered(curves: list[Points]) -> Points:
    """The curves as one batch, numbered from 0."""
    return Points.joined([Points(c.x, c.tangent, c.context, np.full(len(c), k)) for k, c in enumerate(curves)])


def turned(points: Points) -> Points:
    """The same points with their tangents reversed."""
    return Points(points.x, -points.tangent, points.context, points.curve)


def follow_both_ways(problem: Problem, seeds: Points) -> tuple[list[Points], np.ndarray]:
    """The whole curve through each seed, and (curves, 2) reasons for its first and last end."""
    halves, ending = follow(problem, Points.joined([turned(seeds), seeds]))
    count, ends = len(seeds), ending.reshape(2, -1).T
    curves = [
        forth if CLOSED in reasons else Points.joined([turned(back[:0:-1]), forth])
        for back, forth, reasons in zip(halves[:count], halves[count:], ends)
    ]
    return curves, np.where((ends == CLOSED).any(axis=1, keepdims=True), CLOSED, ends)


def distinct_curves(
    problem: Problem, seeds: Points, known: list[Points], *, at_once: int = 5
) -> tuple[list[Points], list[np.ndarray]]:
    """Each curve through the seeds once, leaving out the known ones, with the reasons for its ends."""
    for curve in known:
        seeds = seeds[~covered(problem, curve, seeds)]
    found: list[Points] = []
    ends: list[np.ndarray] = []
    while len(seeds):
        # A batch costs little more than one curve, so follow a few seeds of each context, some of them in vain.
        group = np.unique(seeds.context, axis=0, return_inverse=True)[1].ravel()
        members = [np.flatnonzero(group == g) for g in range(group.max() + 1)]
        share = max(1, min(at_once, 64 // len(members)))
        chosen = np.concatenate(
            [np.unique(m[(len(m) * (np.arange(share) + 0.5) / share).astype(int)]) for m in members]
        )
        curves, reasons = follow_both_ways(problem, seeds[chosen])
        waiting = np.ones(len(seeds), bool)
        for index in np.argsort([-len(curve) for curve in curves], kind="stable"):
            curve = curves[index]
            # A seed may lie beyond the end of a known curve, so judge the new one by a vertex well inside it.
            moving = np.flatnonzero(problem.slope(curve) >= max(0.1 * problem.slope(curve).max(), problem.idle_slope))
            if not waiting[chosen[index]] or len(curve) < 2 or not len(moving):
                continue
            probes = curve[moving[[len(moving) // 4, len(moving) // 2, 3 * len(moving) // 4]]]
            if not any(covered(problem, other, probes).all() for other in [*known, *found]):
                found.append(curve)
                ends.append(reasons[index])
                waiting &= ~covered(problem, curve, seeds)
        waiting[chosen] = False
        seeds = seeds[waiting]
    return found, ends
