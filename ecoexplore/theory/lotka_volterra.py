"""What is known exactly about Lotka–Volterra equations, dy/dt = y (r + A y).

A community of n species has up to 2ⁿ invariant faces, and searching each by Newton's method or by runs is slow. But the
isolated equilibrium of a face solves one linear system, and most faces can be shown to hold no cycle.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ecoexplore.dynamics.steady_state import SteadyStateSystem
from ecoexplore.engine.backends.lanewise import lanewise
from ecoexplore.engine.backends.scalar.graph import Graph, Unsupported
from ecoexplore.engine.backends.scalar.lane_functions import inputs_of
from ecoexplore.engine.backends.scalar.unrolling import Unroller
from ecoexplore.engine.backends.tracing_context import tracing
from ecoexplore.engine.newton import RANK_TOLERANCE, equilibrated
from ecoexplore.engine.vector_field import linearised
from ecoexplore.model.equations import Equations

# With up to this many faces the general methods take a fraction of a second, and these shortcuts are not used.
FEW_FACES = 16
# The linear systems of one batch hold about this many entries (8 MB).
BATCH_ENTRIES = 2**20
# A matrix is definite if its eigenvalues clear zero by this fraction of the largest, far above rounding error.
DEFINITE = 1e-9


class Coefficients(NamedTuple):
    """The growth rates per head, r + A x, in the states x = y / scale."""

    r: np.ndarray  # (cells, states)
    interactions: np.ndarray  # (cells, states, states): A


class _Polynomial(NamedTuple):
    """What is known of one node of a graph, as a function of the states."""

    degree: float  # an upper bound, which is infinite if the node is no polynomial
    factors: frozenset[int]  # states that divide it


def has_shortcuts(steady: SteadyStateSystem, faces: np.ndarray) -> bool:
    """Return whether the model has many `faces` (faces, states), the Lotka–Volterra form, and no conserved total."""
    return len(faces) > FEW_FACES and not steady.conserves and is_lotka_volterra(steady.equations)


def is_lotka_volterra(equations: Equations) -> bool:
    """Return whether each rate is its own state times a polynomial of degree 1 in the states, whatever the parameters.

    This is read from the operations that compute the rates. A form that holds only after terms cancel is not seen.
    """
    if not equations.positive or equations.time_dependent or equations.discrete or equations.has_events:
        return False
    return equations.remembered("is Lotka-Volterra", lambda: _has_the_form(equations))


def _has_the_form(equations: Equations) -> bool:
    graph = Graph()
    try:
        with tracing(equations):
            arguments = inputs_of(graph, [(*variable.aval.shape, 1) for variable in equations.rate.jaxpr.invars])
            traced = jax.make_jaxpr(lanewise(equations.rate))(*(np.zeros(each.shape) for each in arguments))
            rates = Unroller(graph)(traced, *arguments)[0].ravel().tolist()
    except Unsupported:
        return False
    states = arguments[1].ravel().tolist()
    known = {node: _Polynomial(1, frozenset([state])) for state, node in enumerate(states)}
    for node in graph.needed(rates):
        if node not in known:
            known[node] = _combined(graph.nodes[node][0], [known[operand] for operand in graph.operands(node)])
    return all(known[node].degree <= 2 and state in known[node].factors for state, node in enumerate(rates))


def _combined(operation: str, operands: list[_Polynomial]) -> _Polynomial:
    """Return what is known of the result of an operation."""
    if not any(operand.degree for operand in operands):
        return _Polynomial(0, frozenset())
    first = operands[0]
    last = operands[-1]
    if operation in ("add", "sub"):
        return _Polynomial(max(first.degree, last.degree), first.factors & last.factors)
    if operation == "mul":
        return _Polynomial(first.degree + last.degree, first.factors | last.factors)
    if operation == "neg" or (operation == "div" and not last.degree):
        return first
    return _Polynomial(np.inf, frozenset())


def coefficients(steady: SteadyStateSystem, p: np.ndarray) -> Coefficients:
    """Return the coefficients for each row of parameters, from the Jacobians at 0 and at the scale."""
    scale = np.tile(steady.scale, (len(p), 1))
    r = linearised(steady.equations, np.zeros_like(scale), p)[1].diagonal(0, 1, 2)
    rate, jacobian = linearised(steady.equations, scale, p)
    interactions = jacobian * scale[:, None] / scale[..., None] - (rate / scale)[..., None] * np.eye(steady.size)
    return Coefficients(r, interactions)


def face_equilibria(model: Coefficients, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the solution x (cells, faces, states) of r + A x = 0 on each face, and the sign of that block's det A.

    The absent states are 0. Where the block is singular, the sign is 0 and the present states are NaN.
    """
    x = np.zeros((len(model.r), *faces.shape))
    signs = np.ones(x.shape[:2])
    for cell, face, states, block in _blocks(model, faces, np.ones(signs.shape, bool)):
        sign = np.nan_to_num(np.linalg.slogdet(block)[0])
        block[sign == 0] = np.eye(states.shape[1])
        solution = np.linalg.solve(block, -model.r[cell[:, None], states, None])[..., 0]
        x[cell[:, None], face[:, None], states] = np.where(sign[:, None] == 0, np.nan, solution)
        signs[cell, face] = sign
    return x, signs


def branch_seeds(
    model: Coefficients, faces: np.ndarray, line_length: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return a few isolated equilibria of every branch, for cells that lie along lines of that length.

    A face has at most one in each cell. Those of adjacent cells lie on one branch unless the determinant has changed
    sign, so each stretch of them gives only its first, its middle and its last.

    Returns:
        The cell, the face and the states x of each of those, and then the x of every isolated equilibrium.
    """
    x, signs = face_equilibria(model, faces)
    exists = ((x > 0) == faces).all(axis=2) & (signs != 0)
    signs = (signs * exists).T.reshape(-1, line_length)  # with a row for each face on each line
    padded = np.pad(signs, ((0, 0), (1, 1)))
    first = np.flatnonzero((signs != 0) & (signs != padded[:, :-2]))
    last = np.flatnonzero((signs != 0) & (signs != padded[:, 2:]))
    chosen = np.zeros(signs.size, bool)
    chosen[np.r_[first, (first + last) // 2, last]] = True
    chosen = chosen.reshape(len(faces), -1).T
    # Rounding error can hide that a block is singular, and its solution is then one of a continuum, or none at all.
    for cell, face, _, block in _blocks(model, faces, chosen.copy()):
        chosen[cell, face] = np.linalg.cond(_balanced(block)) < 1 / RANK_TOLERANCE
    is_isolated = chosen.any(axis=0)
    return *np.nonzero(chosen), x[chosen], x[exists & is_isolated]


def _balanced(matrices: np.ndarray) -> np.ndarray:
    """Return the matrices with their rows and then their columns scaled to the same size."""
    return equilibrated(equilibrated(matrices)[0].swapaxes(1, 2))[0]


def may_hold_cycles(model: Coefficients, faces: np.ndarray) -> np.ndarray:
    """Return whether an isolated cycle with all of a face's states is possible, as (cells, faces).

    It is ruled out in three cases:

    - The face has fewer than three states. Dulac's criterion then leaves only neutral cycles.
    - It has no positive equilibrium. The time average of a cycle would be one.
    - D A + Aᵀ D is negative definite for a positive diagonal D. Volterra's function then falls along every orbit. The
      weights that are tried are D = diag(|A⁻ᵀ 1| / |A⁻¹ 1|) and D = 1.
    """
    x, signs = face_equilibria(model, faces)
    possible = (faces.sum(axis=1) >= 3) & ~((x <= 0) & faces).any(axis=2)
    for cell, face, _, block in _blocks(model, faces, possible & (signs != 0)):
        ones = np.ones((*block.shape[:2], 1))
        balancing = np.abs(np.linalg.solve(block.swapaxes(1, 2), ones) / np.linalg.solve(block, ones))
        for weights in (ones, np.where((balancing > 0) & (balancing < np.inf), balancing, 1.0)):
            possible[cell, face] &= ~_is_negative_definite(weights * block)
    return possible


def _is_negative_definite(matrices: np.ndarray) -> np.ndarray:
    """Return whether the symmetric part of each matrix is, after a scaling that makes its diagonal -1."""
    diagonal = -matrices.diagonal(0, 1, 2)
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    scaled = matrices / root[:, None] / root[..., None]
    is_finite = np.isfinite(scaled).all(axis=(1, 2))
    scaled[~is_finite] = 0.0
    eigenvalues = np.linalg.eigvalsh(scaled + scaled.swapaxes(1, 2))
    return is_finite & (eigenvalues[:, -1] < -DEFINITE * np.abs(eigenvalues[:, 0]))


def _blocks(
    model: Coefficients, faces: np.ndarray, wanted: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the `wanted` (cells, faces) in batches of one size: the cells, the faces, their states and blocks of A."""
    sizes = faces.sum(axis=1)
    for size in np.unique(sizes[sizes > 0]).tolist():
        cells, numbers = np.nonzero(wanted & (sizes == size))
        batch = max(BATCH_ENTRIES // size**2, 1)
        for first in range(0, len(cells), batch):
            cell = cells[first : first + batch]
            face = numbers[first : first + batch]
            states = np.nonzero(faces[face])[1].reshape(-1, size)
            yield cell, face, states, model.interactions[cell[:, None, None], states[..., None], states[:, None]]
