"""Draw the two-parameter bifurcation curves of `boundaries` over a map."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ecoexplore.errors import InputValueError
from ecoexplore.model.names import indexed_name
from ecoexplore.plot.appearance.legends import LegendEntry
from ecoexplore.plot.appearance.text import true_name
from ecoexplore.plot.caller_warnings import warn_caller
from ecoexplore.plot.layers.segments import selected_segments
from ecoexplore.plot.layers.special_points import (
    OF_UNSTABLE_STATE,
    SpecialPoints,
    axes_fractions,
    draw_points,
    full_name,
    halo,
)
from ecoexplore.plot.selection import checked_result, names_along
from ecoexplore.results.criticality import SUBCRITICAL, hopf_criticality


class Stroke(NamedTuple):
    """The width of a line, and the lengths of its dashes and gaps in turn. All are in points."""

    width: float
    dashes: tuple[float, ...] = ()

    def style(self, colour: str) -> dict[str, Any]:
        """Return the keywords of such a line. matplotlib measures dashes in widths of the line."""
        dashes = (0, tuple(length / self.width for length in self.dashes)) if self.dashes else "solid"
        return {"color": colour, "linewidth": self.width, "linestyle": dashes}


# Widths that suit a panel 55 mm wide.
FAINT_WIDTH = 0.35
THIN = 0.8
THICK = 1.4
HALO = 0.8  # a curve's white edge adds this to its width
FAINT_CURVE_COLOUR = "0.15"  # a middle grey would be lost on the deep blue of an equilibrium
# The curves are all black, so their strokes tell the types apart. Each repeats within 9 points, so that the line in a
# 7-point legend shows it about twice. The thick ones are those at which a cycle of full size vanishes.
STROKES = {
    "hopf": Stroke(THIN),
    "transcritical": Stroke(THIN, (5.5, 1.8)),
    "saddle-node": Stroke(THIN, (4.2, 1.2, 0.9, 1.2)),
    "pitchfork": Stroke(THIN, (3.6, 1.1, 0.8, 1.1, 0.8, 1.1)),
    "cycle-transcritical": Stroke(THIN, (0.8, 1.1)),
    "period-doubling": Stroke(THIN, (0.9, 0.9, 0.9, 3.0)),
    "neimark-sacker": Stroke(THIN, (2.4, 0.9, 2.4, 3.2)),
    "cycle-fold": Stroke(THICK, (4.0, 1.6)),
    "homoclinic": Stroke(THICK, (1.4, 1.4)),
    "heteroclinic": Stroke(THICK, (3.8, 1.2, 1.3, 1.2)),
}
SUBCRITICAL_STROKES = {
    "hopf": Stroke(THIN, (2.2, 1.3)),
    "period-doubling": Stroke(THIN, (0.9, 0.9, 0.9, 0.9, 0.9, 4.0)),
    "neimark-sacker": Stroke(THIN, (2.2, 1.3)),
}
OTHER_STROKE = Stroke(THICK)
# A point of codimension two is a vertex of each curve through it, to this fraction of the curves' extent.
SAME_POINT = 1e-4
SAME_VALUE = 1e-9  # two values of a parameter that differ by this fraction differ only by rounding
MAX_DIFFERENCES = 8  # a warning names no more, since a matrix of parameters may differ in thousands of entries


class MapCurves(NamedTuple):
    """Bifurcation curves and their codimension-two points, with coordinates in the order of a map's axes."""

    types: list[str]
    vertices: np.ndarray  # (curves, vertices, 2), padded with NaN
    on_attractor: np.ndarray  # (curves, vertices), True where the curve is the border of a regime
    first_lyapunov: np.ndarray  # (curves, vertices), NaN but where an equilibrium begins to oscillate
    point_types: list[str]
    points: np.ndarray  # (points, 2)


class Stretches(NamedTuple):
    """The segments of one curve that have one name and one stroke."""

    name: str
    stroke: Stroke
    vertices: np.ndarray  # (vertices, 2), of the whole curve
    bold: np.ndarray  # (vertices - 1,), the segments that border a regime
    faint: np.ndarray  # (vertices - 1,), those at which only an unstable state bifurcates


def checked_curves(boundaries: xr.Dataset, result: xr.Dataset, dims: Sequence[str]) -> MapCurves:
    """Return the curves of a result of `boundaries`, after checking that they lie in the map's plane.

    A warning names the differences if they belong to another model, or to other values of the remaining parameters.
    """
    checked_result(boundaries, ("type", "on_attractor", "point_value"), "A map's `boundaries`", "boundaries")
    curve_axes = names_along(boundaries, "parameter")
    map_axes = [true_name(result[dim]) for dim in dims]
    if sorted(map_axes) != sorted(curve_axes):
        raise InputValueError(
            f"The curves lie in the plane of {' and '.join(curve_axes)}, but the map has {' and '.join(map_axes)}."
        )
    differences = _model_differences(boundaries, result) + parameter_differences(boundaries, result, dims)
    if differences:
        if len(differences) > MAX_DIFFERENCES:
            differences[MAX_DIFFERENCES:] = [f"and {len(differences) - MAX_DIFFERENCES:,} more"]
        warn_caller(
            f"The curves may not be this map's borders: {'; '.join(differences)}. "
            "Call `boundaries` with the map's model and values, as from model.with_parameters(...)."
        )
    on_attractor = boundaries["on_attractor"].values.astype(bool)
    has_coefficient = "first_lyapunov" in boundaries
    return MapCurves(
        types=[str(word) for word in boundaries["type"].values],
        vertices=np.stack([boundaries[dim].values for dim in dims], axis=-1),
        on_attractor=on_attractor,
        first_lyapunov=boundaries["first_lyapunov"].values if has_coefficient else np.full(on_attractor.shape, np.nan),
        point_types=[str(word) for word in boundaries["point_type"].values],
        points=boundaries["point_value"].values[:, [curve_axes.index(name) for name in map_axes]],
    )


def parameter_differences(
    boundaries: xr.Dataset, result: xr.Dataset, dims: Sequence[str], subject: str = "the curves"
) -> list[str]:
    """Return a phrase for each parameter outside the plane `dims` whose value differs between the curves and the map.

    A map that was sliced holds a parameter's value as a scalar coordinate, which overrides the model's own.
    `subject` is what the phrases call the curves.
    """
    of_map = _held_parameters(result, dims)
    phrases = []
    for name, value in _held_parameters(boundaries, dims).items():
        if name in of_map and not math.isclose(value, of_map[name], rel_tol=SAME_VALUE):
            phrases.append(f"{name} = {value:.10g} for {subject}, but {of_map[name]:.10g} for the map")
    return phrases


def _held_parameters(result: xr.Dataset, dims: Sequence[str]) -> dict[str, float]:
    """Return the value of each parameter that does not vary in a result."""
    held = _parameter_entries(result)
    for coordinate in result.coords.values():
        name = true_name(coordinate)
        if name in held and coordinate.dtype.kind in "fiu":
            if coordinate.size == 1 and coordinate.name not in dims:
                held[name] = float(coordinate.item())
            else:
                del held[name]
    return held


def _parameter_entries(result: xr.Dataset) -> dict[str, float]:
    """Return the parameters that a result records, with the entries of an array under names such as "A[0,1]"."""
    entries: dict[str, float] = {}
    for name, values in json.loads(result.attrs.get("parameters", "{}")).items():
        entries |= {indexed_name(name, index): float(value) for index, value in np.ndenumerate(values)}
    return entries


def _model_differences(boundaries: xr.Dataset, result: xr.Dataset) -> list[str]:
    """Return a phrase for each sign of two models. A result records its model's names, but not its equations."""

    def signs(data: xr.Dataset) -> dict[str, str]:
        states, parameters = (sorted(json.loads(data.attrs.get(key, "{}"))) for key in ("initial", "parameters"))
        return {
            "the model is": data.attrs.get("model", ""),
            "the states are": ", ".join(states),
            "the parameters are": ", ".join(parameters),
        }

    return [
        f"{subject} {of_curves!r} for the curves, but {of_map!r} for the map"
        for (subject, of_curves), of_map in zip(signs(boundaries).items(), signs(result).values())
        if of_curves and of_map and of_curves != of_map
    ]


def stretches_of(curves: MapCurves) -> Iterator[Stretches]:
    """Yield the segments of each curve, apart for each criticality that it has."""
    is_special = _vertices_at_points(curves)
    for curve, (bifurcation, vertices) in enumerate(zip(curves.types, curves.vertices)):
        exists = np.isfinite(vertices[1:] + vertices[:-1]).all(axis=1)
        is_border = curves.on_attractor[curve, 1:] & curves.on_attractor[curve, :-1]
        criticality = _segment_criticality(curves.first_lyapunov[curve], is_special[:, curve].any(axis=0))
        for word in dict.fromkeys(criticality[exists]):
            stroke = (SUBCRITICAL_STROKES if word == SUBCRITICAL else STROKES).get(bifurcation, OTHER_STROKE)
            selected = exists & (criticality == word)
            yield Stretches(full_name(bifurcation, word), stroke, vertices, selected & is_border, selected & ~is_border)


def draw_curves(ax: Axes, curves: MapCurves, *, unstable: bool = True) -> list[LegendEntry]:
    """Draw the curves and their points of codimension two, and return the legend's entries for what is in view.

    A curve is black where it borders a regime. Elsewhere it is faint, or is left out unless `unstable`.
    """
    is_special = _vertices_at_points(curves)
    entries = {}
    any_faint = False
    for name, stroke, vertices, bold, faint in stretches_of(curves):
        faint = faint & unstable
        in_view = _segments_in_view(ax, vertices)
        _draw_stretches(ax, vertices, bold, faint, stroke)
        if ((bold | faint) & in_view).any():
            entries[name] = LegendEntry(Line2D([], [], **stroke.style("black")), name)
        any_faint |= bool((faint & in_view).any())
    if any_faint:
        handle = Line2D([], [], **Stroke(FAINT_WIDTH).style(FAINT_CURVE_COLOUR))
        entries[OF_UNSTABLE_STATE] = LegendEntry(handle, OF_UNSTABLE_STATE)

    # A second eigenvalue may be critical at the point itself, so its neighbours are asked too.
    beside = np.pad(curves.on_attractor, [(0, 0), (1, 1)])
    on_border = (is_special & (beside[:, :-2] | curves.on_attractor | beside[:, 2:])).any(axis=(1, 2))
    points = SpecialPoints(curves.point_types, [""] * len(on_border), curves.points, on_border)
    for label, entry in draw_points(ax, points, unstable=unstable, on_colour=True).items():
        entries.setdefault(label, entry)
    return list(entries.values())


def _draw_stretches(ax: Axes, vertices: np.ndarray, bold: np.ndarray, faint: np.ndarray, stroke: Stroke) -> None:
    """Draw the segments of one curve that the two masks select."""
    bold_style = stroke.style("black") | {"path_effects": halo(stroke.width + HALO), "zorder": 3}
    faint_style = stroke._replace(width=FAINT_WIDTH * stroke.width / THIN).style(FAINT_CURVE_COLOUR)
    for selected, style in ((bold, bold_style), (faint, faint_style)):
        if selected.any():
            ax.plot(*selected_segments(vertices, selected).T, scalex=False, scaley=False, **style)


def _segments_in_view(ax: Axes, vertices: np.ndarray) -> np.ndarray:
    """Return whether the box around each segment meets the axes."""
    fractions = axes_fractions(ax, vertices)
    low = np.minimum(fractions[1:], fractions[:-1])
    high = np.maximum(fractions[1:], fractions[:-1])
    return ((low <= 1) & (high >= 0)).all(axis=1)


def _segment_criticality(first_lyapunov: np.ndarray, is_special: np.ndarray) -> np.ndarray:
    """Return the criticality of each segment of a curve.

    At a point of codimension two the coefficient has a zero or a pole, so the segment's other end decides.
    """
    known = np.where(np.isfinite(first_lyapunov) & ~is_special, first_lyapunov, 0.0)
    # Between two such vertices, the coefficients themselves are all there is to go by.
    fallback = np.nan_to_num(first_lyapunov[1:]) / 2 + np.nan_to_num(first_lyapunov[:-1]) / 2
    return hopf_criticality(np.where(is_special[1:] & is_special[:-1], fallback, known[1:] + known[:-1]))


def _vertices_at_points(curves: MapCurves) -> np.ndarray:
    """Return a mask (points, curves, vertices) of the vertices that are nearest to each point of codimension two."""
    finite = curves.vertices[np.isfinite(curves.vertices).all(axis=2)]
    if not len(finite):
        return np.zeros((len(curves.points), *curves.on_attractor.shape), bool)
    extent = np.maximum(np.ptp(finite, axis=0), np.finfo(float).tiny)
    distances = np.nan_to_num(np.abs((curves.vertices - curves.points[:, None, None]) / extent).max(axis=3), nan=np.inf)
    return distances <= distances.min(axis=(1, 2), keepdims=True) + SAME_POINT
