"""The bifurcation diagram of a model with delays along one parameter."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ecoexplore.delays.characteristic_roots import characteristic_roots, leading_rates
from ecoexplore.delays.linearisation import DelayedJacobians
from ecoexplore.dynamics.face_lattice import FaceLattice
from ecoexplore.engine.process import deadline
from ecoexplore.engine.settings import Settings
from ecoexplore.theory.continuation.diagram import Branch, Diagram, SpecialPoint, Vertices
from ecoexplore.theory.continuation.parameter_space import ParameterSpace
from ecoexplore.theory.delayed.own_terms import eigenvector_lengths, resolved_stretch, without_nodes
from ecoexplore.theory.delayed.resolution import CYCLE_ERROR, LARGEST_HOPF_ERROR, Resolution, resolutions
from ecoexplore.theory.delayed.steady_states import mode_count

# A Floquet multiplier of less than this modulus may belong to the nodes, and is not listed.
SMALLEST_MULTIPLIER = 1e-2

# Returns the diagram, given the space for equilibria, its faces, and a function that gives the space for cycles.
Follow = Callable[[ParameterSpace, FaceLattice, Callable[[], ParameterSpace]], Diagram]


def delayed_diagram(
    space: ParameterSpace, lattice: FaceLattice, settings: Settings, seed: int, follow: Follow
) -> Diagram:
    """Return the diagram at the lowest degree that passes its checks, without the parts that no degree resolves."""
    for resolution in resolutions(space, lattice, seed):
        branches, points, lacking = follow(resolution.of_equilibria, resolution.lattice, resolution.of_cycles)
        with deadline.lifted():
            is_hopf = points.type == "hopf"
            hopf_errors = resolution.hopf_errors(points.value[:, None], np.where(is_hopf, points.frequency, np.nan))
            errors = [_errors_along(resolution, branch, settings) for branch in branches]
        of_attractors = [error[branch.vertices.stable] for error, branch in zip(errors, branches)]
        if resolution.is_enough(hopf_errors, points.on_attractor, np.concatenate([np.zeros(0), *of_attractors])):
            break
    with deadline.lifted():
        return _in_own_terms(resolution, Diagram(branches, points[hopf_errors <= LARGEST_HOPF_ERROR], lacking), errors)


def _errors_along(resolution: Resolution, branch: Branch, settings: Settings) -> np.ndarray:
    """Return the error of each vertex. An unstable cycle magnifies any difference by its multiplier."""
    vertices = branch.vertices
    errors = resolution.cycle_errors(vertices.value[:, None], vertices.location, vertices.period, settings)
    return errors / np.fmax(vertices.leading, 1.0)


def _in_own_terms(resolution: Resolution, diagram: Diagram, errors: list[np.ndarray]) -> Diagram:
    """Return the resolved stretch of each branch, and the bifurcations on those stretches."""
    size = resolution.own.size
    points = diagram.points
    branches: list[Branch] = []
    new_number = np.full(len(points), -1)
    for number, (branch, error) in enumerate(zip(diagram.branches, errors)):
        stretch, ends = resolved_stretch(error <= CYCLE_ERROR, branch.ends)
        vertices = branch.vertices[stretch]
        is_whole = len(vertices) == len(error)
        if is_whole or len(vertices) > 1:
            is_on_stretch = is_whole | np.isin(points.value, vertices.value)
            new_number[(points.on_branch == number) & is_on_stretch] = len(branches)
            vertices = _with_own_spectra(resolution.own, branch.type, without_nodes(vertices, size))
            branches.append(Branch(branch.type, branch.present[:size], vertices, ends))
    points = dataclasses.replace(points, on_branch=new_number)[new_number >= 0]
    return Diagram(branches, without_nodes(_renormalised(resolution, points), size), diagram.lacking)


def _with_own_spectra(space: ParameterSpace, branch_type: str, vertices: Vertices) -> Vertices:
    """Return the vertices with their rightmost characteristic roots, or with their largest Floquet multipliers."""
    modes = mode_count(space.equations)
    if branch_type == "cycle":
        largest = vertices.spectrum[:, : modes - 1]
        largest = np.where(np.abs(largest) >= SMALLEST_MULTIPLIER, largest, np.nan + 1j * np.nan)
        return dataclasses.replace(vertices, spectrum=np.column_stack([largest, np.ones(len(vertices))]))
    jacobians = DelayedJacobians.at(space.equations, vertices.location, space.parameters(vertices.value[:, None]))
    roots = characteristic_roots(jacobians, modes).roots
    leading = leading_rates(roots) if space.steady.conserves else roots[:, 0].real
    return dataclasses.replace(vertices, spectrum=roots, leading=leading)


def _renormalised(resolution: Resolution, points: SpecialPoint) -> SpecialPoint:
    """Return the points with the coefficients for an eigenvector of length 1 in the model's own states."""
    length = eigenvector_lengths(resolution, points.value[:, None], points.location, points.frequency)
    return dataclasses.replace(
        points,
        first_lyapunov=points.first_lyapunov * length**2,
        w_f_mu=points.w_f_mu / length,
        w_d2f_vv=points.w_d2f_vv * length,
        w_d3f_vvv=points.w_d3f_vvv * length**2,
    )
