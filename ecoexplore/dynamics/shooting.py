"""The shooting equations of a periodic orbit, and their Jacobian.

An orbit is cut into m segments. Segment j starts at the node u_j and lasts for the time T_j, and φ is the flow. The
orbit is periodic if each segment ends where the next one starts:

    φ(u_j, T_j) - u_{j+1} = 0,    with u_m = u_0.

These equations do not determine the durations, so each segment adds a phase condition. Each conserved total adds an
equation that keeps its value. With one segment (single shooting) the Jacobian by (u, T) is the bordered matrix

    [ M - I   f ]    M is the monodromy matrix, and f is the velocity at the end.
    [   phase   ]    The phase condition is [f, 0] if the period is free, and [0, 1] if it is fixed.
    [   G     0 ]    G holds the gradients of the conserved totals.

The period is fixed if the orbit is a periodic point of a map, such as the stroboscopic map of a forced model.

The classifier (`periodic_orbits.py`), the continuation of cycles and their derivatives all take the matrix from here.
Each passes it in its own units. Points `u` are logarithms in a positive domain, where -inf marks a state that is
absent from the orbit, and are the states themselves otherwise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ecoexplore.engine.batch import Batch, row_max
from ecoexplore.engine.evolution import Array
from ecoexplore.engine.integrator.coordinates import evaluation_point
from ecoexplore.engine.jumps.surfaces import is_smooth_flow
from ecoexplore.engine.observers.flow_map import DIRECTIONS, flow_map
from ecoexplore.engine.per_run.symbolic import filled
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.vector_field import rates
from ecoexplore.model.equations import Equations


@dataclass
class Segments(Batch):
    """The end of each segment of each orbit, with its derivatives. They are NaN where the integration failed."""

    gap: np.ndarray  # (orbits, segments, states): the end minus the next node; 0 for an absent state
    velocity: np.ndarray  # (orbits, segments, states): du/dt at the end
    monodromy: np.ndarray  # (orbits, segments, states, states): the derivative of the end by the segment's own node
    by_parameter: np.ndarray  # (orbits, segments, states, columns): the derivative of the end by the parameters
    steps: np.ndarray  # (orbits,): the number of integration steps


def shoot(
    equations: Equations,
    u: np.ndarray,
    period: np.ndarray,
    p: np.ndarray,
    settings: Settings,
    columns: Sequence[int] = (),
    **options: np.ndarray,
) -> Segments:
    """Integrate every segment together with its variational equations.

    The nodes `u` have shape (orbits, segments, states). The segments divide the period equally, and the first starts
    at time 0. `columns` are the positions in `p` of the parameters to differentiate by. `options` are the `rtol`,
    `log` and `limit` of `flow_map`, with one value for each orbit.
    """
    orbits, segments, states = u.shape
    count = orbits * segments
    directions = np.eye(states + len(columns))
    du = directions[None, :, :states].repeat(count, 0)
    dp = None
    if len(columns):
        dp = np.zeros((count, len(directions), p.shape[1]))
        dp[:, states + np.arange(len(columns)), columns] = 1.0
    duration = (period / segments).repeat(segments)
    t0 = duration * (np.arange(count) % segments)
    options = {name: values.repeat(segments) for name, values in options.items()}
    nodes = u.reshape(count, states)
    flow = flow_map(equations, nodes, p.repeat(segments, 0), duration, settings, t0, du, dp, **options)

    end = flow.end.reshape(u.shape)
    next_node = u.take(np.arange(1, segments + 1), 1, mode="wrap")
    stays_absent = (u == -np.inf) & (end == -np.inf)
    with np.errstate(invalid="ignore"):
        gap = np.where(stays_absent, 0.0, end - next_node)
    derivative = flow.tangents.reshape(orbits, segments, len(directions), states).swapaxes(2, 3)
    steps = flow.steps.reshape(orbits, segments).sum(axis=1)
    return Segments(gap, flow.slope.reshape(u.shape), derivative[..., :states], derivative[..., states:], steps)


def shoot_once(
    equations: Equations,
    u: np.ndarray,
    period: np.ndarray,
    p: np.ndarray,
    settings: Settings,
    scale: np.ndarray,
    **options: np.ndarray,
) -> Segments:
    """Return what `shoot` does for orbits of one segment from the points `u` (orbits, states), with one tangent less.

    An autonomous flow carries the velocity at the start into that at the end: M f(u) = f(φ(u)). So the column of M for
    the state that moves fastest, in units of `scale`, follows from the others.
    """
    states = u.shape[1]
    if equations.forced or not is_smooth_flow(equations) or not 1 < states <= DIRECTIONS + 1:
        return shoot(equations, u[:, None], period, p, settings, (), **options)
    y = evaluation_point(equations, u, p)
    velocity = rates(equations, y, p)
    if equations.positive:
        velocity = np.where(u > -np.inf, velocity / y, 0.0)
    speed = np.abs(velocity) / scale
    # Direction k changes state k until the fastest has been passed, and state k + 1 from there on.
    has_passed = np.stack([row_max(speed[:, : k + 1]) >= row_max(speed) for k in range(states - 1)], axis=1)
    du = np.where(has_passed[..., None], np.eye(states)[1:], np.eye(states)[:-1])
    flow = flow_map(equations, u, p, period, settings, 0.0, du, **options)

    monodromy = np.einsum("mki,mkj->mij", flow.tangents, du)
    is_fastest = 1 - np.einsum("mkj->mj", du)
    remainder = flow.slope - np.einsum("mij,mj->mi", monodromy, velocity)
    with np.errstate(all="ignore"):
        column = remainder / np.einsum("mj,mj->m", is_fastest, velocity)[:, None]
        monodromy = monodromy + column[..., None] * is_fastest[:, None]
        gap = np.where((u == -np.inf) & (flow.end == -np.inf), 0.0, flow.end - u)
    return Segments(gap[:, None], flow.slope[:, None], monodromy[:, None], monodromy[:, None, :, :0], flow.steps)


def phase_conditions(velocity: Array, fixed_period: np.ndarray | bool, durations: np.ndarray | None = None) -> Array:
    """Return the rows (orbits, segments, unknowns) of the phase conditions, as `shooting_matrix` takes them.

    If the period is free, node j can slide along the orbit without changing it. In unit time the node moves by its
    velocity, its own segment gets shorter by 1, and the segment before it gets longer by 1. Row j is that direction,
    so a step that is orthogonal to it does not slide the node. With one segment the durations cancel, and this is
    Poincaré's condition that the point stays on the plane normal to the flow.

    If the period is fixed, no node can slide, and row j holds the duration of segment j.

    `velocity` (orbits, segments, states) is taken at the nodes, and may be a NumPy or a JAX array. `fixed_period` is
    given once or for each orbit. Pass `durations` (orbits, segments) if the unknowns are their logarithms.
    """
    xp = velocity.__array_namespace__()
    orbits, segments, states = velocity.shape
    own = np.eye(segments, dtype=velocity.dtype)
    previous = own[np.arange(segments) - 1]
    by_nodes = (own[..., None] * velocity[:, :, None]).reshape(orbits, segments, segments * states)
    by_durations = previous - own if durations is None else (previous - own) / durations[:, None]
    fixed = filled(orbits, fixed_period)[:, None, None]
    return xp.concatenate([xp.where(fixed, 0.0, by_nodes), xp.where(fixed, own, by_durations)], axis=2)


def shooting_matrix(
    monodromy: np.ndarray, by_duration: np.ndarray, phase: np.ndarray, total_gradients: np.ndarray | None = None
) -> np.ndarray:
    """Return the Jacobian (orbits, equations, unknowns) of the shooting equations.

    The unknowns are the states of every node and then the durations. The equations are the gaps of every segment,
    then the phase conditions, and then the conserved totals.

    Args:
        monodromy: The derivative (orbits, segments, states, states) of each segment's end by its node.
        by_duration: The derivative (orbits, segments, states) of each end by the unknown that stands for its
            duration. It is the velocity there, times the unit of that unknown.
        phase: The rows from `phase_conditions`.
        total_gradients: The derivatives (orbits, totals, states) of the conserved totals by the first node.
    """
    orbits, segments, states = by_duration.shape
    gaps = segments * states
    unknowns = gaps + segments
    totals = 0 if total_gradients is None else total_gradients.shape[1]
    matrix = filled((orbits, unknowns + totals, unknowns), 0.0)
    for segment in range(segments):
        own = slice(segment * states, (segment + 1) * states)
        matrix[:, own, own] = monodromy[:, segment]
        matrix[:, own, gaps + segment] = by_duration[:, segment]
    rows = np.arange(gaps)
    matrix[:, rows, (rows + states) % gaps] -= 1.0  # each gap falls as the next node rises
    matrix[:, gaps:unknowns] = phase
    if totals:
        matrix[:, unknowns:, :states] = total_gradients
    return matrix
