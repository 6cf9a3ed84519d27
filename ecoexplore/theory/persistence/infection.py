"""The infected states and the new infections that a user names, checked once for all that is based on R0."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ecoexplore.dynamics.faces import invariant_subset
from ecoexplore.dynamics.representative_cells import generic_point
from ecoexplore.dynamics.steady_state import typical_sizes
from ecoexplore.engine.jumps.guards import event_changes
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.execution.run_grid import default_tile
from ecoexplore.execution.tiles import part_of, spread_runs, tiles_of
from ecoexplore.model.definition import Model
from ecoexplore.model.equations import Equations
from ecoexplore.model.interface import equations_of
from ecoexplore.model.names import checked_names, unknown_name
from ecoexplore.results.grids import GridPlan
from ecoexplore.theory.persistence.new_infections import InfectionRates, guessed_new_infections, infection_matrices
from ecoexplore.theory.supported_models import check_supported

# The states' typical sizes come from at most this many cells, so that a grid too large for memory is never listed.
SAMPLED_CELLS = 2**14
# A store recognises the rates of new infections by their derivatives in this many cells.
PROBED_CELLS = 64


class Infection(NamedTuple):
    """What defines a model's R0. It can be sent to another process if the user's function can."""

    positions: list[int]  # of the infected states, among all the states
    rates: InfectionRates  # the rate of new infections into each infected state
    formulas: str  # those rates as text, or "given" if they are the user's
    scale: np.ndarray  # (states,): the typical size of each state
    probes: np.ndarray  # derivatives of the rates at a few points, by which a store recognises them


def checked_infection(
    plan: GridPlan, infected: Sequence[str], new_infections: InfectionRates | None, verb: str = "reproduction_number"
) -> Infection:
    """Check a user's `infected` and `new_infections` for the runs of a plan. Nothing is integrated.

    `verb` is the public function that a refusal names.

    Raises:
        InputValueError: If a name is wrong, the model has no R0, or the infected cannot all be zero in any run.
        InputTypeError: If an argument has the wrong type.
    """
    model = plan.model
    positions, scale = checked_infected(plan, infected, verb)
    formulas = "given"
    if new_infections is None:
        new_infections, formulas = guessed_new_infections(model, positions, scale)
    # This also reports any mistake in a user's function before the runs begin.
    p, _ = plan.arrays(spread_runs(plan, PROBED_CELLS))
    points = np.tile(generic_point(scale), (len(p), 1))
    probes = infection_matrices(equations_of(model), new_infections, positions, points, p)
    return Infection(positions, new_infections, formulas, scale, probes)


def checked_infected(plan: GridPlan, infected: Sequence[str], verb: str) -> tuple[list[int], np.ndarray]:
    """Check the model and `infected`, and return the infected states' positions and each state's typical size."""
    positions = _checked_positions(plan.model, infected)
    check_supported(equations_of(plan.model), verb)
    _check_model(plan.model)
    _check_disease_free_face(plan, positions)
    return positions, typical_sizes(plan.arrays(spread_runs(plan, SAMPLED_CELLS))[1])


def positive_sizes(y: np.ndarray) -> np.ndarray:
    """Return initial conditions with each zero replaced by the largest entry of its row, or by 1 if all are zero."""
    largest = y.max(axis=1, keepdims=True)
    return np.where(y > 0, y, np.where(largest > 0, largest, 1.0))


def has_inflow(equations: Equations, positions: list[int], p: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the infected states (cells, states) that do not stay at zero when all the infected start there."""
    infected = np.zeros(y.shape, bool)
    infected[:, positions] = True
    is_stocked = (event_changes(equations, np.where(infected, 0.0, positive_sizes(y)), p) > 0).any(axis=1)
    return infected & (is_stocked | ~invariant_subset(equations, positive_sizes(y), p, infected))


def _checked_positions(model: Model, infected: Sequence[str]) -> list[int]:
    """Return the position of each infected state among the model's states."""
    if isinstance(infected, Mapping):
        raise InputTypeError(
            "`infected` is the list of infected states, such as ['E', 'I']. In `reproduction_number` it is the second "
            "argument, and the grid is the third."
        )
    names = checked_names([infected] if isinstance(infected, str) else infected, "infected state")
    if not names:
        raise InputValueError("`infected` must name at least one state.")
    for name in names:
        if name not in model.states:
            raise unknown_name(name, model.states, "state")
    return [model.states.index(name) for name in names]


def _check_model(model: Model) -> None:
    if model.domain != "positive":
        raise InputValueError("R0 needs a model with domain='positive'.")
    if equations_of(model).time_dependent and not equations_of(model).events:
        raise InputValueError(
            "R0 needs a model that does not depend on t. Under periodic forcing, the sign of the rate from "
            "`invasion_rates` tells whether the disease spreads."
        )


def _check_disease_free_face(plan: GridPlan, positions: list[int]) -> None:
    """Refuse infected states that cannot all stay at zero in any cell. The first tile usually settles that."""
    for tile in tiles_of(plan.shape, default_tile(plan, 8 * len(plan.model.states))):
        is_fed = has_inflow(equations_of(plan.model), positions, *part_of(plan, tile).arrays())
        if not is_fed.any(axis=1).all():
            return
    names = ", ".join(np.array(plan.model.states)[is_fed[0]])
    raise InputValueError(
        f"There is no disease-free state: {names} has an inflow even when all of `infected` are zero. "
        "List every infected state, latent ones included, and leave out any inflow."
    )
