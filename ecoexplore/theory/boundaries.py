"""The public function `boundaries`: the curves of bifurcations in a plane of two parameters."""

import functools
from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr

from ecoexplore.dynamics.face_lattice import FaceLattice, checked_faces, face_lattice
from ecoexplore.dynamics.steady_state import check_autonomous
from ecoexplore.engine.process import deadline
from ecoexplore.engine.settings import Settings, checked_seed, checked_settings
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.execution.progress import open_ended, progress_bar
from ecoexplore.model.definition import Model
from ecoexplore.model.equations import Equations
from ecoexplore.model.interface import equations_of
from ecoexplore.options import BackendName, Faces, Ranges, Solver
from ecoexplore.results.datasets import attributes, text_coordinate
from ecoexplore.results.grids import checked_model
from ecoexplore.results.names import axis_names
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.unfinished import marked_unfinished, time_limited
from ecoexplore.theory.continuation.bifurcation_curves import (
    BifurcationCurve,
    Boundary,
    PlaneOfCurves,
    bifurcation_curves,
)
from ecoexplore.theory.continuation.cycles.cycle_boundaries import CycleBoundaries
from ecoexplore.theory.continuation.cycles.line_search import Lines
from ecoexplore.theory.continuation.cycles.stroboscopic_curves import jumps_periodically
from ecoexplore.theory.continuation.diagram import LONG_NAMES, padded
from ecoexplore.theory.continuation.equilibrium_bifurcations import EquilibriumBifurcations
from ecoexplore.theory.continuation.equilibrium_branches import follow_equilibria, search_and_rescale
from ecoexplore.theory.continuation.equilibrium_curves import EquilibriumCurves
from ecoexplore.theory.continuation.parameter_space import ParameterSpace, check_cycles
from ecoexplore.theory.delayed.planes import delayed_plane
from ecoexplore.theory.supported_models import check_supported
from ecoexplore.theory.without_accumulators import without_accumulators

# Curves are sought on this many lines across the plane in each direction, besides its edges. Most curves reach an
# edge, so a few are enough; a closed curve between them is missed.
LINES = 5
# Equilibria are sought at this many values on each line. It is fewer than for one parameter, as there are 14 lines.
SEARCHED_PER_LINE = 49
# An edge's line lies this length inside the plane, since a model may be degenerate on the edge itself.
INSET = 2e-3
# A point of codimension two lies on several curves. Two are the same within this length in the parameters, and this
# relative distance in the states, which near a fold vary as the square root of the parameters.
SAME_PARAMETERS = 1e-4
SAME_STATES = 1e-2


@time_limited
@without_accumulators
@records_backend
def boundaries(
    model: Model,
    ranges: Ranges,
    *,
    cycles: bool = True,
    faces: Faces | None = None,
    solver: Solver = None,
    backend: BackendName = None,
    effort: float = 1.0,
    max_step: float | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Follow the curves of bifurcations in a plane of two parameters, which are the borders of a regime map.

    Bifurcations are first located along the plane's edges and along five lines in each direction. Each is then
    continued in both parameters, so a closed curve that fits between the lines is missed. Cycles are followed on four
    lines in each direction, and from beside the Hopf curves' points of codimension two. A homoclinic or heteroclinic
    loop is continued as a cycle whose period is long enough to put it within 1e-4 of a range of the true curve.

    With three or more states, a fold or a period doubling of cycles is continued only if its stable cycle covers about
    2% of some line, and a cascade only as far as its third doubling. Folds at a corner of the rates are not continued.

    In a map the fixed points have curves of period doublings and of Neimark–Sacker points in place of Hopf curves. For
    maps and under periodic events, the rule for three states holds for every cycle of several steps or periods.

    Args:
        model: The model to study. If it depends on time, it must be a periodic map or have periodic events.
        ranges: The ranges of exactly two parameters, each as (low, high), by name.
        cycles: Whether to include the curves of bifurcations of cycles, and of loops. They take most of the time.
        faces: The faces to search, each as the names of the states that are present on it. The default is every
            invariant face.
        solver: A diffrax solver with an error estimate, as an instance, a class or a name. The default is Dopri8.
        backend: What takes the steps: "diffrax", "llvm" or "cuda". The default is the fastest that can run the model.
        effort: A factor on the size of the search for equilibria, and on the budget of work for cycles. The number of
            lines grows as its square root.
        max_step: The longest step, in the model's unit of time. Only a pulse whose timing depends on a state needs it.
        seed: The seed for the random initial guesses of the search for equilibria.
        time_limit: The seconds after which to return what is finished, with a warning. By default there is no limit.
            If it passes, only the whole curves are listed. The attribute `unfinished` then says what is missing.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        A Dataset with the dimensions `curve`, `vertex` (the computed points of a curve, padded with NaN), `point` (the
            points of codimension two), `parameter`, `state` and `side`. The variables are:

            - `type` (curve): "transcritical", "pitchfork", "saddle-node", "hopf", "cycle-transcritical",
              "cycle-fold", "period-doubling", "neimark-sacker", "homoclinic" or "heteroclinic".
            - `present` (curve, state): Whether the state is present in the equilibrium or the cycle that bifurcates.
            - One variable (curve, vertex) named after each of the two parameters, such as `K` and `m`: Its values along
              the curves.
            - `on_attractor` (curve, vertex): Whether every direction but the critical one is stable, so that the curve
              borders a regime there.
            - `location` (curve, vertex, state): The equilibrium, or a point on the cycle, which on a loop is near a
              saddle.
            - `period` (curve, vertex): The cycle's period, and NaN for a fixed point. Only the results for maps and for
              periodic events have it.
            - `frequency` (curve, vertex): The angular frequency of the cycle or of the equilibrium's critical mode, 0
              on a loop, and otherwise NaN.
            - `first_lyapunov` (curve, vertex): The first Lyapunov coefficient on a Hopf curve, or its counterpart for
              a fixed point as in `bifurcations`, and otherwise NaN.
            - `curve_end` (curve, side): Why the curve stops at its first and at its last vertex. After "budget" or
              "stalled", a part of it is missing, as it is after "unresolved" in a model with delays.
            - `point_type` (point): "bogdanov-takens", "cusp", "bautin" or "zero-hopf". For a map, "cusp",
              "resonance-1:1", "resonance-1:2", "generalised-flip", "chenciner" or "fold-neimark-sacker".
            - `point_value` (point, parameter): The two parameters' values.
            - `point_location` (point, state): The equilibrium.
            - `point_curve` (point): The number of a curve that holds the point.

            The attribute `not_followed` is present if the search for curves of cycles was cut short, and says how.

    Raises:
        InputValueError: If there are not exactly two valid ranges, if an option is wrong, or if the model does not
            suit.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> ds = eco.boundaries(eco.load_model("rosenzweig_macarthur"), {"K": (0.1, 15), "m": (0.05, 1.2)})
        >>> ds["type"].values.tolist()
        ['transcritical', 'hopf']
    """
    checked_model(model)
    if not isinstance(ranges, Mapping):
        raise InputTypeError(
            f"Give the ranges as a dict such as {{'K': (1, 5), 'm': (0, 1)}}, not {type(ranges).__name__}."
        )
    if len(ranges) != 2:
        raise InputValueError(f"`boundaries` needs two parameters, not {len(ranges)}. For one, use `bifurcations`.")
    check_supported(equations_of(model), "boundaries")
    if not _is_pulsed(equations_of(model)):
        check_autonomous(equations_of(model), "boundaries")
    space = ParameterSpace(model, ranges)
    check_cycles(space, cycles, "boundaries")
    settings = checked_settings(solver, effort=effort, max_step=max_step, backend=backend)
    chosen_faces = checked_faces(model.states, faces)
    seed = checked_seed(seed)

    with progress_bar(progress, 1, "Boundaries") as advance, open_ended(advance, 1), np.errstate(all="ignore"):
        lattice = face_lattice(space.steady, chosen_faces)
        follow = functools.partial(_plane, cycles, settings, seed)
        if model.delays:
            curves, not_followed, lacking = delayed_plane(space, lattice, settings, seed, follow)
        else:
            curves, not_followed, lacking = follow(space, lattice, lambda: space)

    record = {
        "ranges": dict(zip(space.names, np.c_[space.low, space.high])),
        "cycles": cycles,
        "faces": faces,
        "effort": settings.effort,
        "solver": settings.record()["solver"],
        "seed": seed,
    }
    drawable = [curve for curve in curves if len(curve.vertices) > 1]
    variables = _curve_variables(space, drawable)
    variables |= _point_variables(space, [curve.special_points for curve in drawable])
    coords = {"state": text_coordinate("state", model.states), "parameter": text_coordinate("parameter", space.names)}
    result = xr.Dataset(variables, coords, attributes(model, "boundaries", record))
    if not_followed:
        result.attrs["not_followed"] = "; ".join(not_followed)
    return marked_unfinished(result, f"{lacking} may be missing, with {len(drawable)} finished") if lacking else result


def _is_pulsed(equations: Equations) -> bool:
    """Return whether the model is forced and jumps in each period. It then has only curves of cycles."""
    return equations.forced and jumps_periodically(equations)


def _plane(
    cycles: bool,
    settings: Settings,
    seed: int,
    space: ParameterSpace,
    lattice: FaceLattice,
    space_for_cycles: Callable[[], ParameterSpace],
) -> PlaneOfCurves:
    """Follow the curves of equilibria, and then those of cycles if they are wanted."""
    is_pulsed = _is_pulsed(space.equations)
    line_count = max(round(LINES * settings.effort**0.5), 1)
    positions = [_line_positions(space, 1 - axis, line_count) for axis in range(2)]

    def bifurcations_on_lines() -> list[tuple[EquilibriumCurves, EquilibriumBifurcations]]:
        grids = [space.lines(axis, positions[axis], SEARCHED_PER_LINE) for axis in range(2)]
        # Both searches come first, since each changes the scale in which the curves are followed.
        found = [search_and_rescale(space, lattice, grid, settings.effort, seed) for grid in grids]
        lines = []
        for axis in range(2):
            problem = EquilibriumCurves(space, lattice, axis)
            values = grids[axis].reshape(-1, 2)[found[axis].cell]
            lines.append((problem, follow_equilibria(problem, found[axis], values).bifurcations))
        return lines

    lines = None if is_pulsed else deadline.attempt(bifurcations_on_lines)
    curves = [] if lines is None else bifurcation_curves(space, lines)
    if deadline.has_passed() or not cycles or (lines is None and not is_pulsed):
        return PlaneOfCurves(curves, [], "curves" if deadline.has_passed() else "")
    # Cycles cost far more, so they are sought only on the edges and on every other line.
    fewer_lines = []
    for axis, across in enumerate(positions):
        problem, of_equilibria = lines[axis] if lines else (EquilibriumCurves(space, lattice, axis), None)
        fewer_lines.append(Lines(problem, of_equilibria, np.r_[across[:-1:2], across[-1]]))
    of_cycles = CycleBoundaries(space_for_cycles(), lattice, settings, curves)
    deadline.attempt(lambda: of_cycles.follow_all(fewer_lines))
    lacking = "curves of bifurcations of cycles" if deadline.has_passed() else ""
    return PlaneOfCurves(curves + of_cycles.boundaries, of_cycles.not_followed(), lacking)


def _line_positions(space: ParameterSpace, axis: int, count: int) -> np.ndarray:
    """Return one parameter's values on the lines that run along the other, the two edges included."""
    edges = np.array([space.low, space.high])
    edges = edges + np.array([[INSET], [-INSET]]) / space.weights(edges)
    return np.sort(np.r_[edges[:, axis], space.spread(axis, count)])


def _curve_variables(space: ParameterSpace, boundaries: list[Boundary]) -> dict[str, xr.Variable]:
    curves = [boundary.vertices for boundary in boundaries]
    ends = np.array([boundary.ends for boundary in boundaries], object).reshape(-1, 2)

    def along_vertices(field: str, inner: tuple[int, ...] = (), dtype: type = float) -> xr.Variable:
        table = padded([getattr(curve, field) for curve in curves], inner, dtype)
        return xr.Variable(
            ("curve", "vertex", "state")[: table.ndim], table, {"long_name": LONG_NAMES.get(field, field)}
        )

    present = np.array([curve.present[0] for curve in curves], bool).reshape(-1, space.size)
    values = padded([curve.values for curve in curves], (2,))
    return {
        "type": xr.Variable("curve", np.array([curve.type[0] for curve in curves], object)),
        "present": xr.Variable(("curve", "state"), present),
        **{
            axis_names(space.names)[name]: xr.Variable(("curve", "vertex"), values[..., axis], {"long_name": name})
            for axis, name in enumerate(space.names)
        },
        "on_attractor": along_vertices("on_attractor", dtype=bool),
        "location": along_vertices("location", (space.size,)),
        **({"period": along_vertices("period")} if space.equations.clocked else {}),
        "frequency": along_vertices("frequency"),
        "first_lyapunov": along_vertices("first_lyapunov"),
        "curve_end": xr.Variable(("curve", "side"), ends, {"long_name": "why the curve stops"}),
    }


def _point_variables(space: ParameterSpace, special_points: list[BifurcationCurve]) -> dict[str, xr.Variable]:
    """Return the variables of the points of codimension two, given those of each curve. Each is listed once."""
    points: list[BifurcationCurve] = []
    curve_numbers = []
    for number, on_curve in enumerate(special_points):
        for row in range(len(on_curve)):
            point = on_curve[[row]]
            if not any(_coincide(space, point, other) for other in points):
                points.append(point)
                curve_numbers.append(number)
    locations = np.reshape([point.location for point in points], (-1, space.size))
    return {
        "point_type": xr.Variable("point", np.array([point.type[0] for point in points], object)),
        "point_value": xr.Variable(("point", "parameter"), np.reshape([point.values for point in points], (-1, 2))),
        "point_location": xr.Variable(("point", "state"), locations),
        "point_curve": xr.Variable("point", np.array(curve_numbers, np.int32)),
    }


def _coincide(space: ParameterSpace, one: BifurcationCurve, other: BifurcationCurve) -> bool:
    in_parameters = np.abs(one.values - other.values) * space.weights(one.values)
    in_states = np.abs(one.location - other.location) / space.steady.dy_du(one.location)
    return bool(
        one.type[0] == other.type[0] and in_parameters.max() < SAME_PARAMETERS and in_states.max() < SAME_STATES
    )
