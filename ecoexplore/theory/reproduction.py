"""`reproduction_number`: R0 by the next-generation matrix of van den Driessche and Watmough (2002)."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from ecoexplore.attractors.faces import unfed
from ecoexplore.attractors.labels import Kind
from ecoexplore.engine.field import flushed, inside, linearised, rates
from ecoexplore.engine.kernels import batched
from ecoexplore.engine.settings import checked_settings
from ecoexplore.engine.workers import in_parallel, placement
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.definition import Model
from ecoexplore.model.names import checked_names, unknown_name
from ecoexplore.model.tracing import Traced
from ecoexplore.results.datasets import dataset
from ecoexplore.results.flags import enum_attributes
from ecoexplore.results.grids import check_memory, grid_plan
from ecoexplore.results.progress import progress_bar
from ecoexplore.sweeps.cells import Cells
from ecoexplore.theory.face_runs import run_on_faces
from ecoexplore.theory.new_infections import guessed_new_infections
from ecoexplore.theory.residents import RUNS_AT_ONCE
from ecoexplore.theory.steady import typical_sizes

# An entry of the wrong sign below this share of its column's largest is rounding error.
ROUNDING = 1e-9


def reproduction_number(
    model: Model,
    infected: Sequence[str],
    grid: Mapping[str, Any] | None = None,
    *,
    new_infections: Callable[[Any, Any, Any], Any] | None = None,
    solver: Any = None,
    rtol: float | None = None,
    effort: float = 1.0,
    devices: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """R0, the spectral radius of F V⁻¹, at the equilibrium that the model's start reaches without the disease.

    >>> import ecoexplore as eco
    >>> ds = eco.reproduction_number(eco.load_model("seir"), ["E", "I"])
    >>> round(float(ds["R0"]), 4), ds.attrs["new_infections"]
    (2.4752, 'E: I*S*beta; I: 0')

    R0 is NaN where that run ends on no equilibrium (see `kind`; `invasion_rates` covers cycles), or where the
    infected would not die out without new infections. `invasion_rate` is the disease's initial growth rate.

    Args:
        infected: The states that carry the infection, latent ones included.
        new_infections: A function `(t, y, p)` that gives the rate of new infections into each of those states.
            By default it is read off the equations, and recorded in the attribute of this name.

    Raises:
        ValueError: If the infected states cannot be absent together, or the model depends on time.
    """
    plan, settings, places = grid_plan(model, grid), checked_settings(solver, rtol, effort), placement(devices, workers)
    equations, size = model._equations, len(model.states)
    at = _positions(model, infected)
    check_memory(plan.size, 8 * (equations.layout.size + 4 * size), "Use a coarser grid.")
    p, y = plan.arrays()
    scale, sick = typical_sizes(y), np.isin(np.arange(size), at)
    absent = unfed(equations, np.broadcast_to(scale, y.shape), p, np.tile(sick, (len(p), 1))).all(axis=0)
    if fed := [name for name, wrong in zip(model.states, sick & ~absent) if wrong]:
        raise InputValueError(
            f"There is no disease-free state: {', '.join(fed)} is fed even when all of `infected` are zero. "
            "List every infected state, latent ones included, and leave out any inflow of infected."
        )
    function, words = (new_infections, "given") if new_infections else guessed_new_infections(model, at, scale)
    births = _birth_matrices(model, function, at)
    location, kind = np.full(y.shape, np.nan), np.zeros(len(y), np.int8)
    number, growth = np.full((2, len(y)), np.nan)

    def compute(rows: np.ndarray) -> None:
        cells = Cells.at(equations, settings, scale, p[rows], y[rows])
        each, starts = np.arange(len(rows)), np.where(sick, 0.0, y[rows])
        # A conserved total that the infected shared only with empty states moves into those.
        stranded = cells.other_totals(each, cells.on_totals(each, starts, y[rows]), y[rows])
        runs = run_on_faces(cells, each, np.where(stranded[:, None] & ~sick, scale, starts), settings)
        resting = ~rates(equations, runs.start, p[rows[runs.cell]]).any(axis=1)
        runs.labels.kind[resting], runs.labels.location[resting] = Kind.equilibrium, runs.start[resting]
        kind[rows[runs.cell]] = runs.labels.kind
        runs = runs[runs.labels.kind == Kind.equilibrium]
        rows = rows[runs.cell]
        location[rows] = runs.labels.location
        near = inside(equations, location[rows])
        jacobian = flushed(linearised(equations, near, p[rows])[1])[:, at][:, :, at]
        number[rows], growth[rows] = _next_generation(flushed(births(near, p[rows])), jacobian)

    chunks = np.array_split(np.arange(len(y)), -(-len(y) // RUNS_AT_ONCE))
    with progress_bar(progress, plan.size, "R0") as advance:
        for rows, _ in in_parallel(compute, chunks, places):
            advance(len(rows))
    dims, shape = plan.dims, plan.shape
    variables = {
        "R0": (dims, number.reshape(shape), {"long_name": "basic reproduction number"}),
        "invasion_rate": (dims, growth.reshape(shape), {"long_name": "initial growth rate of the disease"}),
        "location": ((*dims, "state"), location.reshape(*shape, size), {"long_name": "disease-free equilibrium"}),
        "kind": (dims, kind.reshape(shape), {"long_name": "kind of disease-free attractor", **enum_attributes(Kind)}),
    }
    record = settings.record() | {"infected": [model.states[i] for i in at]}
    return dataset(plan, "reproduction_number", record, variables).assign_attrs(new_infections=words)


def _positions(model: Model, infected: Sequence[str]) -> list[int]:
    if isinstance(infected, Mapping):
        raise InputTypeError(
            "The second argument is the list of infected states, such as ['E', 'I']. The grid is the third."
        )
    names = checked_names([infected] if isinstance(infected, str) else infected, "infected state")
    if not names:
        raise InputValueError("`infected` must name at least one state.")
    for name in names:
        if name not in model.states:
            raise unknown_name(name, model.states, "state")
    if model.domain != "positive":
        raise InputValueError("`reproduction_number` needs a model with domain='positive'.")
    if model._equations.time_dependent:
        raise InputValueError(
            "`reproduction_number` needs a model that does not depend on t. Under periodic forcing, the sign of the "
            "rate from `invasion_rates` tells whether the disease spreads."
        )
    return [model.states.index(name) for name in names]


def _birth_matrices(model: Model, function: Any, at: list[int]) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """F, as a function of rows of states and flat parameters."""
    if not callable(function):
        raise InputTypeError(f"`new_infections` must be a function (t, y, p), not {type(function).__name__}.")
    equations = model._equations

    def gains(y: Any, p: Any) -> Any:
        result = jnp.atleast_1d(jnp.asarray(function(0.0, y, equations.values(p)), float))
        if result.shape != (len(at),):
            raise InputValueError(
                f"it returned shape {result.shape}, but must return one rate for each of the {len(at)} infected states."
            )
        return result

    traced = Traced(gains, [(len(model.states),), (equations.layout.size,)], "`new_infections`")
    return batched(equations, traced, lambda y, p: jax.jacfwd(traced)(y, p)[:, np.array(at)])


def _next_generation(births: np.ndarray, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R0, where F and V have the signs that the theory needs, and the Jacobian's rightmost real part."""
    number, growth = np.full((2, len(births)), np.nan)
    usable = np.isfinite(births + jacobian).all(axis=(1, 2))
    growth[usable] = np.linalg.eigvals(jacobian[usable]).real.max(axis=1)
    losses = births - jacobian
    noise = ROUNDING * (np.abs(births) + np.abs(jacobian)).max(axis=1, keepdims=True)
    usable &= ((births >= -noise) & ((losses <= noise) | np.eye(births.shape[1], dtype=bool))).all(axis=(1, 2))
    usable[usable] = np.linalg.eigvals(losses[usable]).real.min(axis=1) > 0
    number[usable] = np.abs(np.linalg.eigvals(np.linalg.solve(losses[usable], births[usable]))).max(axis=1)
    return number, growth
