"""Take the elasticities of one quantity from a result of `sensitivity`."""

from collections.abc import Sequence
from typing import NamedTuple

import xarray as xr

from ecoexplore.model.names import unknown_name
from ecoexplore.option_values import MEASURES, TRANSIENT_MEASURES
from ecoexplore.plot.appearance.text import Markup, joined, literal_text, typeset
from ecoexplore.plot.layers.jumps import is_discrete
from ecoexplore.plot.selection import (
    checked_result,
    chosen_quantity,
    chosen_state,
    names_along,
    on_sorted_grid,
    oriented,
    refuse_state,
    select_name,
)

# These belong to the whole attractor. Each has its words for a label.
ATTRACTOR_VARIABLES = {"period": "the period", "lyapunov": "the leading eigenvalue"}
# A smaller elasticity is the rounding error of an exact zero. Figures and tables show it as 0.
ZERO_ELASTICITY = 1e-9


class Quantity(NamedTuple):
    """What responds to the parameters, such as "the average of prey"."""

    words: str  # for a message
    label: Markup  # for a figure


def elasticities_of(
    result: xr.Dataset, variable: str | None, state: str | None, plot: str
) -> tuple[xr.DataArray, Quantity]:
    """Return one quantity's elasticities, and what that quantity is called.

    The default state is the first that has an elasticity anywhere, so not one that is extinct throughout.
    """
    if isinstance(result, xr.Dataset) and "elasticity_R0" in result.data_vars:
        if variable not in (None, "R0"):
            raise unknown_name(variable, ["R0"], "variable")
        refuse_state("R0", None if state == "R0" else state)
        return result["elasticity_R0"], Quantity("R0", typeset(result, "R0"))
    if isinstance(result, xr.Dataset) and "elasticity_final" in result:
        return _of_transient(result, variable or "maximum", state, plot)
    checked_result(result, ("elasticity_average",), plot, "sensitivity")
    variable = variable or "average"
    variables = [*MEASURES, *ATTRACTOR_VARIABLES]
    if variable not in variables:
        raise unknown_name(variable, variables, "variable")
    values = result[f"elasticity_{variable}"]
    if variable in ATTRACTOR_VARIABLES:
        refuse_state(variable, state)
        words = ATTRACTOR_VARIABLES[variable]
        if variable == "lyapunov" and is_discrete(result):
            words = "the largest Lyapunov exponent"
        return values, Quantity(words, literal_text(words))
    states = names_along(result, "state")
    if state is None:
        state = next((name for name in states if select_name(values, "state", name).notnull().any()), states[0])
    name = chosen_state(state, states + names_along(result, "observable"), plot)
    if name in states:
        values = select_name(values, "state", name)
    else:
        values = select_name(result[f"elasticity_observable_{variable}"], "observable", name)
    return values, measure_of(variable, name, result)


def _of_transient(result: xr.Dataset, variable: str, state: str | None, plot: str) -> tuple[xr.DataArray, Quantity]:
    if variable not in TRANSIENT_MEASURES:
        raise unknown_name(variable, TRANSIENT_MEASURES, "variable")
    values = result[f"elasticity_{variable}"]
    name = chosen_quantity(state, values, plot)
    return select_name(values, "quantity", name), measure_of(TRANSIENT_MEASURES[variable], name, result)


def measure_of(words: str, name: str, result: xr.Dataset) -> Quantity:
    """Return what a measure of a state or an observable is called, such as "the final size of R"."""
    return Quantity(f"the {words} of {name}", joined([f"the {words} of ", typeset(result, name)]))


def elasticities_on_grid(
    values: xr.DataArray, counts: Sequence[int], x: str | None, plot: str
) -> tuple[xr.DataArray, list[str]]:
    """Return the elasticities in memory with the map's axes first, and those axes, whose number is one of `counts`."""
    values, dims = on_sorted_grid(values, [dim for dim in values.dims if dim != "parameter"], counts, plot)
    dims = oriented(dims, x)
    return values.transpose(*dims, ...).load(), dims
