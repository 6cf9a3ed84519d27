"""The contents of a bifurcation diagram: special points and branches, of equilibria and of cycles alike."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from ecoexplore.engine.batch import Batch
from ecoexplore.model.equations import Equations

# The values of a bifurcation's `detail`.
HETEROCLINIC = "heteroclinic"  # The loop of a "homoclinic" point passes through several saddles.
CORNER = "corner"  # The two equilibria of a "saddle-node" meet at a corner of the rates, and no eigenvalue vanishes.

# The types of bifurcation of an equilibrium whose critical mode oscillates. The last two are those of a map.
OSCILLATORY = ("hopf", "period-doubling", "neimark-sacker")

# These fields of points and vertices lie along `observable`. The result of a model with no observables lacks them.
OBSERVABLE_FIELDS = ("observable_minimum", "observable_maximum")

# The `long_name` of each variable in a result, where it differs from the variable's name.
LONG_NAMES = {
    "type": "type of bifurcation",
    "detail": "heteroclinic for a loop through several saddles, corner for a fold at a corner of the rates",
    "criticality": "supercritical or subcritical, or forward or backward for an invasion",
    "location": "the equilibrium, or a point on the cycle",
    "present": "not zero throughout",
    "on_attractor": "every other direction is stable",
    "on_branch": "the branch that holds the point",
    "frequency": "angular frequency",
    "first_lyapunov": "first Lyapunov coefficient",
    "transversality": "derivative of the critical real part or modulus by the parameter",
    "w_f_mu": "w · f_μ",
    "w_df_mu_v": "w · Df_μ v",
    "w_d2f_vv": "w · D²f(v, v)",
    "w_d3f_vvv": "w · D³f(v, v, v) on the centre manifold",
    "leading": "largest real part of an eigenvalue, or largest modulus of a multiplier",
}


@dataclass
class SpecialPoint(Batch):
    """Bifurcation points. Each field is the variable of the same name that `bifurcations` returns and documents."""

    type: np.ndarray
    detail: np.ndarray  # HETEROCLINIC, CORNER or empty
    criticality: np.ndarray  # a word of `results/criticality.py`, or empty
    value: np.ndarray  # the parameter's value
    location: np.ndarray  # (points, states), as are the next three
    minimum: np.ndarray
    maximum: np.ndarray
    present: np.ndarray
    on_attractor: np.ndarray  # whether every direction but the critical one is stable
    on_branch: np.ndarray
    period: np.ndarray
    frequency: np.ndarray
    first_lyapunov: np.ndarray
    transversality: np.ndarray
    w_f_mu: np.ndarray  # this and the next three are those of `normal_forms.Sotomayor`
    w_df_mu_v: np.ndarray
    w_d2f_vv: np.ndarray
    w_d3f_vvv: np.ndarray
    observable_minimum: np.ndarray  # (points, observables), as is the next
    observable_maximum: np.ndarray

    @classmethod
    def of(cls, **known: np.ndarray) -> "SpecialPoint":
        """Return points with the given fields. The other numbers are NaN, and the other words are empty."""
        count = len(known["type"])
        unknown = {field.name: np.full(count, np.nan) for field in dataclasses.fields(cls)}
        words = {name: np.full(count, "", object) for name in ("detail", "criticality")}
        return cls(**(unknown | words | known))

    @classmethod
    def none(cls, equations: Equations) -> "SpecialPoint":
        """Return an empty batch, for a model with these equations."""
        size = len(equations.states)
        rows = dict.fromkeys(("location", "minimum", "maximum"), np.zeros((0, size)))
        rows |= dict.fromkeys(OBSERVABLE_FIELDS, np.zeros((0, len(equations.observables))))
        flags = {"present": np.zeros((0, size), bool), "on_attractor": np.zeros(0, bool)}
        return cls.of(type=np.zeros(0, object), on_branch=np.zeros(0, int), **rows, **flags)


@dataclass
class Vertices(Batch):
    """The computed points of one branch, in order."""

    value: np.ndarray  # the parameter's value
    location: np.ndarray  # (vertices, states): the equilibrium, or a point on the cycle
    minimum: np.ndarray  # (vertices, states)
    maximum: np.ndarray  # (vertices, states)
    period: np.ndarray  # NaN for an equilibrium
    spectrum: np.ndarray  # (vertices, states), complex: eigenvalues, or Floquet multipliers with the trivial 1 last
    leading: np.ndarray  # the largest real part, or the largest modulus of a nontrivial multiplier
    stable: np.ndarray
    observable_minimum: np.ndarray  # (vertices, observables), as is the next
    observable_maximum: np.ndarray

    def inherit_stability(self, special: np.ndarray) -> None:
        """Mark, in place, each bifurcation point (where `special` is true) as stable if an ordinary neighbour is.

        Its own spectrum decides nothing. With this rule, an arc is stable exactly where both of its ends are.
        """
        ordinary = np.r_[False, self.stable & ~special, False]
        self.stable[special] = (ordinary[:-2] | ordinary[2:])[special]


@dataclass
class Branch:
    """A curve of equilibria or of cycles on one face."""

    type: str  # "equilibrium" or "cycle"
    present: np.ndarray  # (states,)
    vertices: Vertices
    ends: list[str]  # why it stops at its first and at its last vertex


class Diagram(NamedTuple):
    """The branches and the bifurcations along one parameter."""

    branches: list[Branch]
    points: SpecialPoint
    lacking: str  # what a time limit may have left out, if it has passed


def padded(curves: Sequence[np.ndarray], inner: tuple[int, ...] = (), dtype: type = float) -> np.ndarray:
    """Return arrays (vertices, *inner) of any lengths as one (curves, vertices, *inner), padded by NaN or False."""
    table = np.full((len(curves), max(map(len, curves), default=0), *inner), False if dtype is bool else np.nan)
    for row, curve in enumerate(curves):
        table[row, : len(curve)] = curve
    return table


def type_words(result: xr.Dataset, prefix: str = "") -> np.ndarray:
    """Return the types of a result's bifurcations for display, with a loop through several saddles as "heteroclinic".

    `prefix` begins the variables' names, as "high_" does. Results that were stored without `detail` are read too.
    """
    types = result[f"{prefix}type"].values
    if f"{prefix}detail" not in result:
        return types
    return np.where(result[f"{prefix}detail"].values == HETEROCLINIC, HETEROCLINIC, types)
