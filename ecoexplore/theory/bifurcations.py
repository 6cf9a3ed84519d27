"""The public function `bifurcations`: the bifurcation diagram along one parameter."""

import functools
from collections.abc import Callable

import numpy as np
import xarray as xr

from ecoexplore.dynamics.face_lattice import FaceLattice, checked_faces, face_lattice
from ecoexplore.engine.process import deadline
from ecoexplore.engine.settings import Settings, checked_seed, checked_settings
from ecoexplore.execution.progress import open_ended, progress_bar
from ecoexplore.model.definition import Model
from ecoexplore.options import BackendName, Bounds, Faces, Solver
from ecoexplore.results.datasets import attributes, model_coords
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.unfinished import marked_unfinished, time_limited
from ecoexplore.theory.continuation.criticality import cycle_criticality
from ecoexplore.theory.continuation.cycles.cycle_branches import cycle_branches
from ecoexplore.theory.continuation.cycles.stroboscopic_curves import cycle_curves
from ecoexplore.theory.continuation.diagram import LONG_NAMES, OBSERVABLE_FIELDS, Branch, Diagram, SpecialPoint, padded
from ecoexplore.theory.continuation.equilibrium_branches import equilibrium_branches
from ecoexplore.theory.continuation.parameter_space import (
    ParameterSpace,
    check_cycles,
    one_parameter_space,
    range_attributes,
)
from ecoexplore.theory.delayed.diagrams import delayed_diagram
from ecoexplore.theory.delayed.steady_states import mode_count
from ecoexplore.theory.without_accumulators import without_accumulators


@time_limited
@without_accumulators
@records_backend
def bifurcations(
    model: Model,
    name: str,
    span: Bounds,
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
    """Follow every branch of equilibria and cycles along one parameter, and locate their bifurcations.

    No initial guess is needed. Branches of equilibria start from a search on every invariant face, and from each
    branch point. Branches of cycles start at Hopf points, at the bifurcations of other cycles, and from the cycles on
    which runs end. All are followed by pseudo-arclength continuation, whether they are stable or not. A periodically
    forced model has only branches of cycles, and so has one with periodic events.

    The equilibria of a discrete model are its fixed points, and its periods count steps. Cascades are followed to 16
    steps, and runs add the cycles of up to 8 steps that are born in folds. Invariant circles are not followed.

    With delays, a critical delay is a Hopf point along that delay. The spectra hold the rightmost characteristic roots,
    or the largest multipliers, and a branch of cycles ends as "unresolved" where they become too sharp for their past.

    A closed branch of equilibria that is narrower than about 1% of the range can be missed. So can a branch of cycles
    that is connected to nothing else, if it is unstable or has a small basin. Where `branch_end` is "budget" or
    "stalled", bifurcations further along that branch are missing.

    Args:
        model: The model to study.
        name: The parameter to vary. A state's name varies its initial value, which matters where a total is conserved.
        span: The parameter's range, as (low, high), or as (low, high, "log") to draw it on a logarithmic axis.
        cycles: Whether to follow cycles too. Following only the equilibria is several times as fast.
        faces: The faces to search, each as the names of the states that are present on it. The default is every
            invariant face.
        solver: A diffrax solver with an error estimate, as an instance, a class or a name. The default is Dopri8.
        backend: What takes the steps: "diffrax", "llvm" or "cuda". The default is the fastest that can run the model.
        effort: A factor on the size of the search for equilibria, and on the budget of work for cycles.
        max_step: The longest step, in the model's unit of time. Only a pulse whose timing depends on a state needs it.
        seed: The seed for the random initial guesses of the search for equilibria.
        time_limit: The seconds after which to return what is finished, with a warning. By default there is no limit.
            If it passes, only the whole branches are listed. The attribute `unfinished` then says what is missing.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        A Dataset with the dimensions `point` (the bifurcations, by rising value), `branch`, `vertex` (the computed
            points of a branch, padded with NaN), `side` (a branch's first and last end), `state`, `mode` and, if the
            model has any, `observable`. A number that does not apply to a point is NaN. The variables are:

            - `type` (point): For equilibria, "transcritical", "pitchfork", "saddle-node" or "hopf". For cycles,
              "cycle-fold", "period-doubling", "neimark-sacker", "cycle-transcritical", "cycle-branch" or "homoclinic".
              A map's fixed points have "period-doubling" and "neimark-sacker" in place of "hopf", with no `period`.
            - `detail` (point): "corner" for a saddle-node at a corner of the rates, "heteroclinic" for a homoclinic
              point whose loop passes through several saddles, and otherwise empty.
            - `criticality` (point): "supercritical" or "subcritical" for a Hopf point, a pitchfork, a map's period
              doubling, or a fixed point's Neimark–Sacker point. "forward" or "backward" where a species starts to
              invade a stable equilibrium or cycle: backward if the branch with the invader is born unstable, on the
              side where the residents are stable. It is empty for any other point, and where there is no telling.
            - `value` (point): The parameter's value.
            - `location` (point, state): The equilibrium, or a point on the cycle. For a homoclinic point, it is near
              a saddle.
            - `minimum`, `maximum` (point, state): Each state's extremes on the equilibrium or the cycle.
            - `present` (point, state): Whether the state is present, and not zero throughout.
            - `on_attractor` (point): Whether every direction but the critical one is stable, so that the point can
              change the regime.
            - `on_branch` (point): The number of the branch that holds the point.
            - `period` (point): The cycle's period.
            - `frequency` (point): The angular frequency at a Hopf point, or the second one at a Neimark–Sacker point.
              For a fixed point it is the argument of the critical multiplier.
            - `first_lyapunov` (point): The first Lyapunov coefficient of a Hopf point, for an eigenvector of length 1.
              It is 2a/ω for r′ = μr + ar³, θ′ = ω. For a fixed point that starts to oscillate, it is d in r → r + dr³.
            - `transversality` (point): The derivative by the parameter of the critical eigenvalue's real part, or of
              the critical Floquet multiplier's modulus.
            - `w_f_mu`, `w_df_mu_v`, `w_d2f_vv`, `w_d3f_vvv` (point): Sotomayor's quantities w·f_μ, w·Df_μ v,
              w·D²f(v, v) and w·D³f(v, v, v) at a zero eigenvalue. The right and left eigenvectors have |v| = 1 and
              w·v = 1, and an invader's part of v is positive. The last includes the centre manifold's curvature.
            - `branch_type` (branch): "equilibrium" or "cycle".
            - `branch_present` (branch, state): Whether the state is present on the branch.
            - `branch_end` (branch, side): The type of the bifurcation at which the branch ends, or else "range" (an end
              of the range), "closed" (a closed loop), "boundary" (a state tends to zero), "infinity", "budget" (the
              budget of work is spent) or "stalled" (no further step converged).
            - `branch_value` (branch, vertex): The parameter's value.
            - `branch_period` (branch, vertex): The cycle's period.
            - `branch_leading` (branch, vertex): The largest real part of an eigenvalue, or the largest modulus of a
              Floquet multiplier other than the trivial one. A map's fixed points have multipliers too.
            - `branch_location`, `branch_minimum`, `branch_maximum` (branch, vertex, state): As for the points.
            - `branch_stable` (branch, vertex): Whether the vertex is stable. The piece between two vertices is stable
              if both are.
            - `branch_spectrum_real`, `branch_spectrum_imag` (branch, vertex, mode): The eigenvalues, or the Floquet
              multipliers with the trivial 1 last.
            - `observable_minimum`, `observable_maximum` (point, observable), and `branch_observable_minimum`,
              `branch_observable_maximum` (branch, vertex, observable): Each observable's extremes, if the model has
              any. At an equilibrium the two are equal.

    Raises:
        InputValueError: If the name, the range or an option is wrong, if the model depends on time without a period,
            if it has events on the state or an extinction threshold, or if it is forced and `cycles` is False.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> ds = eco.bifurcations(eco.load_model("rosenzweig_macarthur"), "K", (0.1, 3), cycles=False)
        >>> dict(zip(ds["type"].values, ds["value"].values.round(6).tolist()))
        {'transcritical': 0.470588, 'hopf': 1.941176}
    """
    space = one_parameter_space(model, name, span)
    check_cycles(space, cycles, "bifurcations")
    settings = checked_settings(solver, effort=effort, max_step=max_step, backend=backend)
    chosen_faces = checked_faces(model.states, faces)
    seed = checked_seed(seed)

    with progress_bar(progress, 1, "Bifurcations") as advance, open_ended(advance, 1), np.errstate(all="ignore"):
        lattice = face_lattice(space.steady, chosen_faces)
        follow = functools.partial(_diagram, cycles, settings, seed)
        if model.delays:
            branches, points, lacking = delayed_diagram(space, lattice, settings, seed, follow)
        else:
            branches, points, lacking = follow(space, lattice, lambda: space)

    record = {
        "cycles": cycles,
        "faces": faces,
        "effort": settings.effort,
        "solver": settings.record()["solver"],
        "seed": seed,
    }
    if max_step:
        record["max_step"] = max_step
    attrs = attributes(model, "bifurcations", record) | range_attributes(space)
    variables = _point_variables(space, points[np.argsort(points.value, kind="stable")])
    result = xr.Dataset(variables | _branch_variables(space, branches), model_coords(model), attrs)
    if lacking:
        return marked_unfinished(
            result, f"{lacking} and their bifurcations may be missing, with {len(branches)} finished"
        )
    return result


def _diagram(
    cycles: bool,
    settings: Settings,
    seed: int,
    space: ParameterSpace,
    lattice: FaceLattice,
    space_for_cycles: Callable[[], ParameterSpace],
) -> Diagram:
    """Follow the equilibria, and then the cycles if they are wanted."""
    branches: list[Branch] = []
    of_equilibria = None
    if not space.equations.forced:
        branches, of_equilibria = equilibrium_branches(space, lattice, settings.effort, seed)
    points = SpecialPoint.none(space.equations) if of_equilibria is None else of_equilibria.points
    if deadline.has_passed() or not cycles:
        return Diagram(branches, points, "branches" if deadline.has_passed() else "")
    space = space_for_cycles()
    more, of_cycles = cycle_branches(cycle_curves(space, [0], settings), lattice, of_equilibria, settings)
    of_cycles.criticality = cycle_criticality(space, of_cycles, more)
    of_cycles.on_branch += len(branches)
    lacking = "branches of cycles" if deadline.has_passed() else ""
    return Diagram(branches + more, SpecialPoint.joined([points, of_cycles]), lacking)


def _long_name(space: ParameterSpace, field: str) -> dict[str, str]:
    return {"long_name": space.names[0] if field == "value" else LONG_NAMES.get(field, field)}


def _point_variables(space: ParameterSpace, points: SpecialPoint) -> dict[str, xr.Variable]:
    variables: dict[str, xr.Variable] = {}
    for field, values in vars(points).items():
        inner = "observable" if field in OBSERVABLE_FIELDS else "state"
        if inner == "state" or space.equations.observables:
            variables[field] = xr.Variable(("point", inner)[: values.ndim], values, _long_name(space, field))
    return variables


def _branch_variables(space: ParameterSpace, branches: list[Branch]) -> dict[str, xr.Variable]:
    sizes = {"state": space.size, "observable": len(space.equations.observables), "mode": mode_count(space.equations)}

    def along_vertices(field: str, *dims: str, dtype: type = float, imaginary: bool = False) -> xr.Variable:
        arrays = [getattr(branch.vertices, field) for branch in branches]
        inner = tuple(sizes[dim] for dim in dims)
        table = padded([array.imag if imaginary else array.real for array in arrays], inner, dtype)
        return xr.Variable(("branch", "vertex", *dims), table, _long_name(space, field))

    present = np.array([branch.present for branch in branches], bool).reshape(-1, space.size)
    ends = np.array([branch.ends for branch in branches], object).reshape(-1, 2)
    of_observables = OBSERVABLE_FIELDS if space.equations.observables else ()
    return {
        "branch_type": xr.Variable("branch", np.array([branch.type for branch in branches], object)),
        "branch_present": xr.Variable(("branch", "state"), present),
        "branch_end": xr.Variable(("branch", "side"), ends, {"long_name": "why the branch stops"}),
        **{f"branch_{field}": along_vertices(field) for field in ("value", "period", "leading")},
        **{f"branch_{field}": along_vertices(field, "state") for field in ("location", "minimum", "maximum")},
        "branch_stable": along_vertices("stable", dtype=bool),
        "branch_spectrum_real": along_vertices("spectrum", "mode"),
        "branch_spectrum_imag": along_vertices("spectrum", "mode", imaginary=True),
        **{f"branch_{field}": along_vertices(field, "observable") for field in of_observables},
    }
