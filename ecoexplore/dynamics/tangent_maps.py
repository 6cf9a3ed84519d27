"""The derivative of the flow map along an orbit, as a product of matrices each of which keeps all its directions.

One matrix for a long arc is useless for the contracting directions. The tangents' error is controlled relative to the
longest of them, so a singular value far below the largest is noise. Each arc is therefore crossed in intervals, whose
lengths are controlled like a solver's steps. An interval is accepted if, with σ₁ ≥ ... ≥ σₙ its singular values,

    σₙ > RESOLUTION max(σ₁, 1),   and   |Σ log σᵢ - ∫ divergence dt| < VOLUME_MISMATCH.

A stiff arc would need too many intervals. Once the shortest fails too, the directions that it loses are given up, and
only the others set the length. The rule is our own. An arc fails if its matrices disagree with finite differences.

A jump or a stretch of sliding may annihilate directions, and the integral is then -∞. Those are given up at once. The
intervals of a map are its steps, whose matrices are exact to rounding error.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ecoexplore.dynamics.divergence import log_volume_change
from ecoexplore.dynamics.generic_vectors import generic_vector
from ecoexplore.engine.batch import Batch, row_max
from ecoexplore.engine.integrator.coordinates import DEEPEST
from ecoexplore.engine.integrator.state import IntegratorState
from ecoexplore.engine.limits import NONZERO
from ecoexplore.engine.observers.flow_map import flow_map
from ecoexplore.engine.settings import Settings
from ecoexplore.model.equations import Equations

# At rtol 1e-10 the tangents' error is below 1e-8 of the longest, so a singular value of this fraction has three digits
# at the very least.
RESOLUTION = 1e-5
# Three digits of the smallest singular value are this much in the logarithm of the determinant.
VOLUME_MISMATCH = 1e-3
# Once a direction is given up, the frame need not line up with the others' singular vectors, and may shrink by more
# than they do. They are then held to this larger fraction.
RESOLUTION_BESIDE_LOST = 1e-3
# A real state below this fraction of its unit is as good as zero for the solver's control of the tangents.
NEAR_ZERO = 1e-4
# A finite difference moves a point by this fraction of its unit, which is the root of the tolerance. It then has about
# five digits, so a mismatch of the second fraction is real if the backward difference repeats it to the third.
DIFFERENCE_STEP = 1e-5
JUMP_MISMATCH = 1e-3
AGREEMENT = 0.3
# The next interval aims at this fraction of the spread that is allowed, so that few are rejected.
SAFETY = 0.7
# It is between these multiples of the last. The spread of a matrix that is singular to rounding is only a lower bound.
LENGTH_FACTORS = (0.25, 3.0)
FIRST_INTERVAL = 1 / 16  # of an arc; from here, a few trials reach any length
# An arc has at most this many intervals, in which its directions can part by a factor of exp(2900).
MAX_INTERVALS = 256
# In a singular matrix, a singular value below this fraction of the largest is zero. The first is for a flow, whose
# tangents have the solver's error, and the second for one step of a map.
ANNIHILATED = 1e-8
ANNIHILATED_BY_MAP = 1e-14
# Arcs are integrated together in groups whose matrices cannot exceed this many floats, which is 256 MiB.
MAX_FLOATS = 2**25


@dataclass
class Arcs(Batch):
    """Pieces of orbits. A field has the shape (arcs,) unless its comment gives another."""

    u: np.ndarray  # (arcs, states): the first point, as logarithms in a positive domain
    p: np.ndarray  # (arcs, parameters)
    scale: np.ndarray  # (arcs, states): the unit of each coordinate of a tangent
    t0: np.ndarray
    duration: np.ndarray


class TangentMaps(NamedTuple):
    """The linearised flow along one arc, in units of its `scale`."""

    matrices: np.ndarray  # (intervals, states, states), in the order of time, each divided by max(σ₁, 1) or σ₁
    log_norms: np.ndarray  # (intervals,): the logarithms of those divisors
    log_volume: float  # the integral of the divergence; NaN if the integration failed
    nullity: int = 0  # the most directions that one interval annihilates; the integral is -inf if there are any


def tangent_maps(equations: Equations, settings: Settings, arcs: Arcs) -> Iterator[TangentMaps]:
    """Yield the maps of each arc in turn. They depend on that arc alone."""
    size = max(MAX_FLOATS // (MAX_INTERVALS * arcs.u.shape[1] ** 2), 1)
    of_group = _maps_of_steps if equations.discrete else _maps_of_group
    for first in range(0, len(arcs), size):
        yield from of_group(equations, settings, arcs[first : first + size])


def _maps_of_steps(equations: Equations, settings: Settings, arcs: Arcs) -> Iterator[TangentMaps]:
    """Yield the matrices of a map's arcs, which last whole numbers of steps. One that has none counts as failed."""
    count, states = arcs.u.shape
    u = arcs.u.copy()
    log_volume = np.where(arcs.duration > 0, 0.0, np.nan)
    nullity = np.zeros(count, int)
    accepted = []
    for step in range(int(arcs.duration.max(initial=1))):
        at = np.flatnonzero(step < np.maximum(arcs.duration, 1))
        scale = arcs.scale[at]
        du = scale[:, None] * np.eye(states)
        flow = flow_map(equations, u[at], arcs.p[at], np.ones(len(at)), settings, arcs.t0[at] + step, du, log=True)
        matrices = (flow.tangents / scale[:, None]).swapaxes(1, 2)
        is_sound = np.isfinite(matrices).all(axis=(1, 2))
        matrices[~is_sound] = 0.0
        singular = np.linalg.svd(matrices, compute_uv=False)
        zeros = (singular <= ANNIHILATED_BY_MAP * singular[:, :1]).sum(axis=1)
        log_volume[at] += np.select([~is_sound, zeros > 0], [np.nan, -np.inf], np.linalg.slogdet(matrices)[1])
        nullity[at] = np.maximum(nullity[at], zeros)
        norm = singular[:, 0] + NONZERO
        accepted.append((at, matrices / norm[:, None, None], np.log(norm)))
        u[at] = flow.end
    return _by_arc(accepted, log_volume, nullity)


def _by_arc(
    accepted: list[tuple[np.ndarray, np.ndarray, np.ndarray]], log_volume: np.ndarray, nullity: np.ndarray
) -> Iterator[TangentMaps]:
    """Yield each arc's maps, given for each round the arcs that moved, their matrices and the matrices' log norms."""
    owner, all_matrices, log_norms = map(np.concatenate, zip(*accepted))
    order = np.argsort(owner, kind="stable")
    for arc, rows in enumerate(np.split(order, np.cumsum(np.bincount(owner))[:-1])):
        yield TangentMaps(all_matrices[rows], log_norms[rows], log_volume[arc], nullity[arc])


def _maps_of_group(equations: Equations, settings: Settings, arcs: Arcs) -> Iterator[TangentMaps]:
    count, states = arcs.u.shape
    u = arcs.u.copy()
    done = np.zeros(count)  # This and `length` are fractions of each arc.
    length = np.full(count, FIRST_INTERVAL)
    kept = np.full(count, states)  # the number of directions that have not been given up
    log_volume = np.zeros(count)
    nullity = np.zeros(count, int)
    accepted = []
    at = np.arange(count)
    while at.size:
        is_last = length[at] >= 1 - done[at]
        tried = np.minimum(length[at], 1 - done[at])
        whole = arcs[at]
        intervals = whole.changed(u=u[at], t0=whole.t0 + done[at] * whole.duration, duration=tried * whole.duration)
        end, matrices, volume = _linearised_flow(equations, settings, intervals)
        singular = np.linalg.svd(matrices, compute_uv=False) + NONZERO
        norm = np.maximum(singular[:, 0], 1.0)
        relative = singular / norm[:, None]

        is_singular = volume == -np.inf
        kept[at] = np.minimum(kept[at], states - is_singular)
        is_shortest = tried <= 1 / MAX_INTERVALS
        kept[at] = np.where(is_shortest, np.minimum(kept[at], (relative > RESOLUTION).sum(axis=1)), kept[at])
        smallest = np.where(np.arange(states) < kept[at, None], relative, 1.0).min(axis=1)
        allowed = np.where(kept[at] == states, RESOLUTION, RESOLUTION_BESIDE_LOST)
        spread = np.abs(np.log(smallest) / np.log(allowed))
        mismatch = np.where(kept[at] == states, np.abs(np.log(singular).sum(axis=1) - volume), 0.0)
        is_sound = (volume < np.inf) & (mismatch < VOLUME_MISMATCH)
        moves = is_shortest | (is_sound & (spread < 1))
        factor = np.where(is_sound, np.clip(SAFETY / (spread + NONZERO), *LENGTH_FACTORS), LENGTH_FACTORS[0])
        length[at] = np.maximum(tried * factor, 1 / MAX_INTERVALS)

        moved = at[moves]
        accepted.append((moved, (matrices / norm[:, None, None])[moves], np.log(norm[moves])))
        u[moved] = end[moves]
        done[moved] += tried[moves]
        log_volume[moved] += volume[moves]
        zeros = is_singular * np.maximum((relative < ANNIHILATED).sum(axis=1), 1)
        nullity[moved] = np.maximum(nullity[moved], zeros[moves])
        at = at[~(moves & (is_last | np.isnan(volume)))]
    return _by_arc(accepted, log_volume, nullity)


def _linearised_flow(equations: Equations, settings: Settings, arcs: Arcs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each arc's end, its matrix and the integral of its divergence. That is NaN if any of them failed."""
    change = arcs.scale
    if not equations.positive:
        # The solver measures a tangent against its state's size. One along a state at zero would hide all the others.
        size = IntegratorState.from_u(equations, arcs.u, arcs.p, settings.rtol, arcs.t0).peak
        change = np.where(size < NEAR_ZERO * arcs.scale, size, arcs.scale)
    du = change[:, None] * np.eye(arcs.u.shape[1])
    flow = flow_map(equations, arcs.u, arcs.p, arcs.duration, settings, arcs.t0, du, log=True)
    matrices = (flow.tangents / arcs.scale[:, None]).swapaxes(1, 2) * (arcs.scale / change)[:, None]
    is_sound = np.isfinite(matrices).all(axis=(1, 2)) & ~_misses_a_jump(equations, settings, arcs, flow.end, matrices)
    volume = log_volume_change(equations, arcs.u, arcs.p, arcs.duration, settings, arcs.t0)
    return flow.end, np.where(is_sound[:, None, None], matrices, 0.0), np.where(is_sound, volume, np.nan)


def _misses_a_jump(
    equations: Equations, settings: Settings, arcs: Arcs, end: np.ndarray, matrices: np.ndarray
) -> np.ndarray:
    """Return whether a forward and a backward difference agree with each other, but not with the matrix.

    That happens where a rate jumps at a switch that the engine has not found, so that the tangents lack its term.
    The curvature of the flow and the solver's noise move the two differences apart, so they raise no false alarm.
    """
    direction = generic_vector(arcs.u.shape[1])
    is_compared = (arcs.u > DEEPEST) | (not equations.positive)  # A deeper logarithm has too few decimals.

    def discrepancy(rows: np.ndarray, step: float) -> np.ndarray:
        some = arcs[rows]
        start = some.u + step * direction * some.scale
        moved = flow_map(equations, start, some.p, some.duration, settings, some.t0, log=True).end
        return ((moved - end[rows]) / (step * some.scale) - matrices[rows] @ direction) * is_compared[rows]

    forward = discrepancy(np.arange(len(arcs)), DIFFERENCE_STEP)
    size = row_max(np.abs(forward))
    misses = size > JUMP_MISMATCH * np.maximum(np.abs(matrices).max(axis=(1, 2)), 1.0)
    at = np.flatnonzero(misses)
    if at.size:
        misses[at] = row_max(np.abs(discrepancy(at, -DIFFERENCE_STEP) - forward[at])) < AGREEMENT * size[at]
    return misses
