"""`tipping`: how far each parameter may move before the present attractor is lost, and what moves that threshold."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ecoexplore.attractors.forcing import check_classifiable
from ecoexplore.attractors.labels import Kind, Labels, Status
from ecoexplore.derivatives.attractor_ends import AttractorEnd, attractor_ends
from ecoexplore.derivatives.bifurcation_normals import bifurcation_normal
from ecoexplore.derivatives.local.directions import DerivativeCases, parameter_columns
from ecoexplore.derivatives.ranges import checked_ranges, present_values
from ecoexplore.engine.process import deadline
from ecoexplore.engine.process.placement import worker_placements
from ecoexplore.engine.settings import Settings, checked_seed, checked_settings
from ecoexplore.errors import InputValueError
from ecoexplore.execution.executors import ThreadExecutor, until_deadline
from ecoexplore.execution.progress import Advance, open_ended, progress_bar
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of, parameter_vector
from ecoexplore.options import Ranges
from ecoexplore.results.datasets import dataset, label_variables, text_coordinate
from ecoexplore.results.grids import checked_model, grid_plan
from ecoexplore.results.recorded_backend import records_backend
from ecoexplore.results.unfinished import marked_unfinished, not_run_words, time_limited
from ecoexplore.sweeps.labelling import label_rows
from ecoexplore.theory.bifurcations import bifurcations
from ecoexplore.theory.continuation.diagram import LONG_NAMES
from ecoexplore.theory.supported_models import check_supported
from ecoexplore.theory.without_accumulators import without_accumulators

SIDES = ("down", "up")
NOT_RUN = Status.not_run.word  # the type for a parameter that a time limit has left out
MAX_PARAMETERS = 2000  # each takes a continuation, and the result holds every pair


@time_limited
@without_accumulators
@records_backend
def tipping(
    model: Model,
    ranges: Ranges | None = None,
    *,
    parameters: Sequence[str] | str | None = None,
    factor: float = 10.0,
    effort: float = 1.0,
    seed: int = 0,
    workers: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find the first bifurcation of the model's attractor as each parameter falls and rises, and the nearest of all.

    The attractor is the one that the model's initial condition leads to. `bifurcations` follows it in one parameter
    at a time. The first bifurcation may be a gentle one, such as a transcritical point. The normal to the surface of
    such bifurcations in parameter space then gives the derivative of the threshold by every other parameter.

    That derivative is NaN for a parameter that would destroy the bifurcation, as one that breaks the symmetry of a
    pitchfork does. It is also NaN at homoclinic and `cycle-branch` points.

    Args:
        model: The model to study. Its initial condition must lead to a stable equilibrium or cycle.
        ranges: The interval `(low, high)` to search, by the name of a parameter. Each must hold the present value.
        parameters: The names of the parameters to move. By default they are those in `ranges`, or else all that are
            not zero.
        factor: A parameter that has no range, here or in the model, is followed down and up by this factor.
        effort: A factor on the work that `bifurcations` spends on each parameter.
        seed: The seed for the random guesses from which equilibria are sought.
        workers: The number of threads. The default is one for each core.
        time_limit: The seconds after which to return what is finished, with a warning. By default there is no limit.
            If it passes, the nearest bifurcation is not known. The attribute `unfinished` then says what is missing.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        A Dataset on the dimensions `parameter` (the one that moves), `side` ("down" or "up"), `by` (every parameter),
        `state` and `observable`.

        - `parameter_value`: The present value of each parameter.
        - `type`: The type of the first bifurcation, on (`parameter`, `side`). It is "none" if the attractor lasts
          to the end of the range, and "unknown" if its branch was lost. It is "not_run" if `time_limit` came first.
        - `detail`: "heteroclinic", "corner" or empty, as in `bifurcations`.
        - `value`: The value of the parameter at the bifurcation.
        - `distance`: |ln(value / present value)|.
        - `d_value`, `elasticity_value`: How `value` moves with each other parameter, along `by`.
        - `nearest_parameter`, `nearest_type`, `nearest_detail`, `nearest_value`, `nearest_distance`: The
          bifurcation with the least distance.
        - `direction`: The unit vector of relative changes, along `parameter`, that leads to it fastest.
        - `joint_distance`: The distance to it along that direction, to first order.
        - The labels of the present attractor, as in `sweep`: `kind`, `status`, `attracting`, `survives`,
          `average`, `minimum`, `maximum`, `location`, `log_location`, `period`, `peaks`, `multiplier`, `lyapunov`,
          `lyapunov_error`, `neutral`, `observable_average`, `observable_minimum`, `observable_maximum`, `steps` and
          `elapsed`.

    Raises:
        InputValueError: If a name, a range or an option is wrong, or the run ends on no stable equilibrium or cycle.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> ds = eco.tipping(eco.load_model("rosenzweig_macarthur").with_parameters(K=1.5), parameters=["K"])
        >>> ds["type"].values.tolist(), round(ds.nearest_value.item(), 6)
        ([['transcritical', 'hopf']], 1.941176)
    """
    check_supported(equations_of(checked_model(model)), "tipping")
    bounds = checked_ranges(model, ranges, parameters, factor)
    settings = checked_settings(effort=effort)
    executor = ThreadExecutor(worker_placements(None, workers))
    seed = checked_seed(seed)
    names = list(bounds)
    if len(names) > MAX_PARAMETERS:
        raise InputValueError(f"tipping moves up to {MAX_PARAMETERS:,} parameters, not {len(names):,}. Name fewer.")
    directions = list(dict.fromkeys([*equations_of(model).layout.entries, *names]))
    present = dict(zip(directions, present_values(model, directions)))
    for name, (low, high, _) in bounds.items():
        if not low <= present[name] <= high:
            raise InputValueError(
                f"The range of {name!r}, ({low:g}, {high:g}), must hold its value, {present[name]:g}."
            )
    plan = grid_plan(model, None)
    equations = equations_of(model)
    check_classifiable(equations, parameter_vector(model), model.initial)
    labels = label_rows(equations, *plan.arrays(), settings, ThreadExecutor(executor.placements[:1]))
    if labels.status[0] != Status.not_run:
        _check_attractor(labels)
    is_cycle = bool(labels.kind[0] == Kind.cycle) or equations.forced

    def follow(name: str) -> tuple[list[AttractorEnd], list[np.ndarray]]:
        diagram = bifurcations(model, name, bounds[name], cycles=is_cycle, effort=effort, seed=seed, progress=False)
        ends = attractor_ends(diagram, labels, present[name], is_cycle)
        return ends, [_threshold_derivatives(model, name, end, directions, settings) for end in ends]

    def follow_in_time(name: str, advance: Advance) -> tuple[list[AttractorEnd], list[np.ndarray]] | None:
        with open_ended(advance, 1):
            return deadline.attempt(lambda: follow(name))

    with progress_bar(progress, len(names), "tipping") as advance:
        results = executor.with_progress(follow_in_time, until_deadline(names), [1] * len(names), advance)
        followed = {position: found for position, found in results if found is not None}
    not_run = ([AttractorEnd(NOT_RUN)] * len(SIDES), [np.full(len(directions), np.nan)] * len(SIDES))
    ends, derivatives = zip(*(followed.get(position, not_run) for position in range(len(names))))
    with np.errstate(all="ignore"):
        variables = _variables(names, present, ends, np.array(derivatives)) | label_variables(labels, (), ())
    record = {"ranges": bounds, "effort": settings.effort, "seed": seed}
    result = dataset(plan, "tipping", record, variables).assign_coords(
        parameter=text_coordinate("parameter", names),
        side=text_coordinate("side", SIDES),
        by=text_coordinate("by", directions),
    )
    if len(followed) == len(names):
        return result
    missing = not_run_words(len(names) - len(followed), len(names), "parameters")
    return marked_unfinished(result, f"{missing}, so the nearest bifurcation is not known")


def _check_attractor(labels: Labels) -> None:
    kind = Kind(labels.kind[0])
    if kind not in (Kind.equilibrium, Kind.cycle):
        raise InputValueError(
            "tipping follows an equilibrium or a cycle, but the run from the model's initial condition is labelled "
            f"“{kind.word}”. Choose other parameters or another initial condition, or map the region with sweep."
        )
    if not labels.attracting[0]:
        cause = "one of a neutral family" if labels.neutral[0] else "unstable, or an absent state could invade it"
        raise InputValueError(
            f"The {kind.word} that the model's initial condition leads to does not attract, so it has no threshold to "
            f"cross. It is {cause}."
        )


def _threshold_derivatives(
    model: Model, name: str, end: AttractorEnd, directions: list[str], settings: Settings
) -> np.ndarray:
    """Return the derivative of the threshold in parameter `name` by each other direction.

    Along a surface of bifurcations with the normal n, Σ n_k dp_k = 0, so dp_i / dp_k = -n_k / n_i.
    """
    if end.point is None:
        return np.full(len(directions), np.nan)
    case = DerivativeCases.of(grid_plan(model, {name: [end.value]}), directions)
    own = directions.index(name)
    vector = bifurcation_normal(
        equations_of(model), case, parameter_columns(model, directions), own, end.point, settings
    )
    derivatives = -vector / vector[own] + 0.0  # adding 0 turns -0 into 0
    derivatives[own] = np.nan
    return np.where(np.isinf(derivatives), np.nan, derivatives)


def _variables(
    names: list[str], present: dict[str, float], ends: Sequence[list[AttractorEnd]], derivatives: np.ndarray
) -> dict[str, xr.Variable]:
    """Return the result's own variables, from ends (parameters, sides) and derivatives (parameters, sides, by)."""
    types = np.array([[end.type for end in pair] for pair in ends], object)
    details = np.array([[end.detail for end in pair] for pair in ends], object)
    values = np.array([[end.value for end in pair] for pair in ends])
    own_values = np.array([present[name] for name in names])
    log_ratio = np.log(values / own_values[:, None])
    distance = np.abs(log_ratio)
    elasticity = derivatives * np.array(list(present.values())) / values[..., None]

    nearest = {"parameter": "none", "type": "none", "detail": "", "value": np.nan, "distance": np.nan}
    direction = np.full(len(names), np.nan)
    joint_distance = np.nan
    known_distance = np.where(np.isfinite(distance) & (types != "unknown"), distance, np.inf)
    if (types == NOT_RUN).any():
        nearest |= {"parameter": NOT_RUN, "type": NOT_RUN}
    elif known_distance.min() < np.inf:
        at = np.unravel_index(known_distance.argmin(), distance.shape)
        nearest = {
            "parameter": names[at[0]],
            "type": types[at],
            "value": values[at],
            "distance": distance[at],
            "detail": details[at],
        }
        # This is the gradient of ln(parameter / threshold) by the logarithms of the parameters that move.
        gradient = -elasticity[at][[list(present).index(name) for name in names]]
        gradient[own_values == 0] = 0.0
        gradient[at[0]] = 1.0
        length = np.linalg.norm(gradient)
        direction = np.copysign(1.0, log_ratio[at]) * gradient / length + 0.0
        joint_distance = distance[at] / length

    by_side = ("parameter", "side")
    table = {
        "parameter_value": ("parameter", own_values, "present value"),
        "type": (by_side, types, "type of the first bifurcation"),
        "detail": (by_side, details, LONG_NAMES["detail"]),
        "value": (by_side, values, "value of the parameter there"),
        "distance": (by_side, distance, "|ln(value / present value)|"),
        "d_value": ((*by_side, "by"), derivatives, "derivative of that value"),
        "elasticity_value": ((*by_side, "by"), elasticity, "elasticity of that value"),
        "direction": ("parameter", direction, "relative changes that lead fastest to the nearest bifurcation"),
        "joint_distance": (
            (),
            joint_distance,
            "distance to the nearest bifurcation along that direction, to first order",
        ),
    }
    for name, found in nearest.items():
        scalar = np.array(found, object if isinstance(found, str) else float)
        table[f"nearest_{name}"] = ((), scalar, f"{name} of the nearest bifurcation")
    return {name: xr.Variable(dims, data, {"long_name": meaning}) for name, (dims, data, meaning) in table.items()}
