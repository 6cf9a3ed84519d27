"""The curves of bifurcations of a model with delays in a plane of two parameters."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ecoexplore.dynamics.face_lattice import FaceLattice
from ecoexplore.engine.process import deadline
from ecoexplore.engine.settings import Settings
from ecoexplore.theory.continuation.bifurcation_curves import Boundary, PlaneOfCurves
from ecoexplore.theory.continuation.parameter_space import ParameterSpace
from ecoexplore.theory.delayed.own_terms import eigenvector_lengths, resolved_stretch, without_nodes
from ecoexplore.theory.delayed.resolution import CYCLE_ERROR, LARGEST_HOPF_ERROR, Resolution, resolutions

# Returns the curves, given the space for equilibria, its faces, and a function that gives the space for cycles.
Follow = Callable[[ParameterSpace, FaceLattice, Callable[[], ParameterSpace]], PlaneOfCurves]


def delayed_plane(
    space: ParameterSpace, lattice: FaceLattice, settings: Settings, seed: int, follow: Follow
) -> PlaneOfCurves:
    """Return the curves at the lowest degree that passes its checks, without the parts that no degree resolves."""
    for resolution in resolutions(space, lattice, seed):
        plane = follow(resolution.of_equilibria, resolution.lattice, resolution.of_cycles)
        with deadline.lifted():
            errors = [_errors_along(resolution, curve, settings) for curve in plane.curves]
        hopf_errors = np.concatenate([np.zeros(0), *(of_hopf for of_hopf, _ in errors)])
        of_attractors = [error[curve.vertices.on_attractor] for (_, error), curve in zip(errors, plane.curves)]
        on_attractor = np.concatenate([np.zeros(0, bool), *(curve.vertices.on_attractor for curve in plane.curves)])
        if resolution.is_enough(hopf_errors, on_attractor, np.concatenate([np.zeros(0), *of_attractors])):
            break
    with deadline.lifted():
        curves = [
            _in_own_terms(resolution, curve, (of_hopf <= LARGEST_HOPF_ERROR) & (of_cycles <= CYCLE_ERROR))
            for curve, (of_hopf, of_cycles) in zip(plane.curves, errors)
        ]
    return plane._replace(curves=curves)


def _errors_along(resolution: Resolution, curve: Boundary, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Return the error of each vertex as a Hopf point, and as a cycle. A loop has no period, and is not checked."""
    vertices = curve.vertices
    is_hopf = vertices.type == "hopf"
    period = np.where(is_hopf, np.nan, 2 * np.pi / vertices.frequency)
    of_hopf = resolution.hopf_errors(vertices.values, np.where(is_hopf, vertices.frequency, np.nan))
    return of_hopf, resolution.cycle_errors(vertices.values, vertices.location, period, settings)


def _in_own_terms(resolution: Resolution, curve: Boundary, is_resolved: np.ndarray) -> Boundary:
    """Return the resolved stretch of a curve, with the points of codimension two that lie within its bounds."""
    stretch, ends = resolved_stretch(is_resolved, curve.ends)
    vertices = curve.vertices[stretch]
    points = curve.special_points
    if not is_resolved.all():
        low = vertices.values.min(axis=0, initial=np.inf)
        high = vertices.values.max(axis=0, initial=-np.inf)
        points = points[((points.values >= low) & (points.values <= high)).all(axis=1)]
    length = eigenvector_lengths(resolution, vertices.values, vertices.location, vertices.frequency)
    vertices = dataclasses.replace(vertices, first_lyapunov=vertices.first_lyapunov * length**2)
    return Boundary(without_nodes(vertices, resolution.own.size), without_nodes(points, resolution.own.size), ends)
