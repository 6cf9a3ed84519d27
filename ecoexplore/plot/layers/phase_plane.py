"""Draw the nullclines and the equilibria of a phase portrait."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ecoexplore.engine.vector_field import rates
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of, parameter_entries, parameter_vector
from ecoexplore.plot.appearance.legends import LegendEntry
from ecoexplore.plot.appearance.text import joined, typeset
from ecoexplore.plot.selection import checked_result, chosen_states, names_along

MESH_POINTS = 200  # along each axis, which puts them closer than the eye can resolve in a nullcline's shape
# Rates per head are undefined at 0, so the mesh of a positive model begins at this fraction of the axis.
MESH_INSET = 1e-9
NULLCLINE_STYLES: Any = (("#222222", "dashed"), ("#777777", "dashdot"))
STABLE_DOT: dict[str, Any] = {"marker": "o", "markersize": 6, "color": "black", "linestyle": "none", "zorder": 5}
UNSTABLE_DOT = STABLE_DOT | {"markerfacecolor": "white"}


def check_nullcline_model(model: Model, result: xr.Dataset, names: Sequence[str]) -> None:
    """Refuse a model that has no nullclines in the plane of `names`, or other ones than these runs had."""
    if not isinstance(model, Model):
        raise InputTypeError(f"`model` must be a Model, not {type(model).__name__}.")
    if model.noise is not None:
        raise InputValueError("Nullclines would ignore the noise. To draw them, pass `model.without_noise()`.")
    if model.delays:
        raise InputValueError("A model with delays has no nullclines, since its rates also depend on the past.")
    if len(model.states) != 2 or set(model.states) != set(names) or model.period is not None:
        raise InputValueError("Nullclines need a model of two states with no forcing, and a portrait of those states.")
    used = json.loads(result.attrs.get("parameters", "{}"))
    used |= {coordinate.attrs.get("long_name"): coordinate.values for coordinate in result.coords.values()}
    # The result records whole arrays, but an axis may be one entry of an array.
    for name, value in [*model.parameters.items(), *parameter_entries(model).items()]:
        if np.any(np.asarray(used.get(name, value)) != value):
            raise InputValueError(f"The runs were made with another value of {name!r}, so they have other nullclines.")


def draw_nullclines(ax: Axes, model: Model, names: Sequence[str], result: xr.Dataset) -> list[LegendEntry]:
    """Draw each state's nullcline within the present limits, and return legend entries in the result's symbols.

    A nullcline is the zero contour of the state's rate on a mesh, so one on which the rate only touches zero is missed.
    """
    xlim = ax.get_xlim()
    ylim = ax.get_ylim()
    is_positive = model.domain == "positive"
    mesh = np.meshgrid(_mesh_axis(*xlim, ax.get_xscale(), is_positive), _mesh_axis(*ylim, ax.get_yscale(), is_positive))
    y = np.stack([mesh[names.index(state)].ravel() for state in model.states], axis=1)
    equations = equations_of(model)
    parameters = parameter_vector(model)
    change = rates(equations, y, np.broadcast_to(parameters, (len(y), parameters.size)))
    if is_positive:
        change = change / y  # rates per head change sign at the same places, and vary smoothly up to an axis
    entries = []
    for name, (colour, dashes) in zip(names, NULLCLINE_STYLES):
        field = np.ma.masked_invalid(change[:, model.states.index(name)].reshape(mesh[0].shape))
        if (field > 0).any() and (field < 0).any():
            ax.contour(*mesh, field, [0], colors=colour, linestyles=dashes, linewidths=1.0)
            handle = Line2D([], [], color=colour, linestyle=dashes, linewidth=1.0)
            entries.append(LegendEntry(handle, joined([typeset(result, name), " nullcline"])))
    ax.set(xlim=xlim, ylim=ylim)
    return entries


def _mesh_axis(low: float, high: float, scale: str, is_positive: bool) -> np.ndarray:
    if scale == "log":
        return np.geomspace(low, high, MESH_POINTS)
    return np.linspace(max(low, MESH_INSET * high) if is_positive else low, high, MESH_POINTS)


def equilibrium_points(equilibria: xr.Dataset, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the locations, (names, equilibria), in a result of `equilibria`, and whether each is stable."""
    checked_result(equilibria, ("location", "stable"), "phase_portrait's `equilibria`", "equilibria")
    if equilibria["stable"].dims != ("equilibrium",):
        raise InputValueError(
            "`equilibria` must be those of one cell. Call equilibria with no grid, or slice the result."
        )
    states = chosen_states(names, names_along(equilibria, "state"), ())
    locations = equilibria["location"].sel(state=states).transpose("state", "equilibrium").values
    exists = np.isfinite(locations).all(axis=0)
    return locations[:, exists], equilibria["stable"].values[exists].astype(bool)


def draw_equilibria(ax: Axes, locations: np.ndarray, stable: np.ndarray) -> list[LegendEntry]:
    """Draw stable equilibria as filled dots and unstable ones as open dots, and return the legend's entries."""
    visible = (locations > 0).all(axis=0) | (ax.get_xscale() != "log")
    entries = []
    # The stable ones are drawn last, to lie on top, but come first in the legend.
    for which, style, word in ((~stable, UNSTABLE_DOT, "unstable"), (stable, STABLE_DOT, "stable")):
        if (which & visible).any():
            (dots,) = ax.plot(*locations[:, which & visible], **style)
            entries.append(LegendEntry(dots, f"{word} equilibrium"))
    return entries[::-1]
