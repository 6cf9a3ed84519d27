"""What the rest of the package needs of a `Model`, beyond its public attributes.

These are functions and not attributes, since every attribute of a `Model` is a promise to its users. No other folder
reads a model's private attributes; ruff's rule SLF001 checks that.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecoexplore.model.definition import Model, Range
from ecoexplore.model.equations import Equations, OfParameters
from ecoexplore.model.tracing.traced import Traced


class InitialValues(NamedTuple):
    """A model's initial condition, as fixed numbers, a function of the parameters, or some of each."""

    fixed: np.ndarray  # (states,), with NaN where the rule gives the value
    rule: OfParameters | None  # from the dict of parameters to (states,)
    traced_rule: Traced | None  # the same function, of the flat parameter vector and in float64


def equations_of(model: Model) -> Equations:
    """Return the traced functions, which copies of the model share together with their compiled kernels."""
    return model._equations


def parameter_vector(model: Model) -> np.ndarray:
    """Return the values of the free parameters as the flat vector that the equations take. Do not change it."""
    return model._vector


def parameter_entries(model: Model) -> dict[str, float]:
    """Return the value of every free parameter by name, with the entries of an array under names such as "A[0,1]"."""
    return dict(zip(model._equations.layout.entries, model._vector.tolist()))


def initial_values(model: Model) -> InitialValues:
    """Return the initial condition in the form that can follow the parameters."""
    return InitialValues(model._start, model._start_rule, model._start_traced)


def stated_ranges(model: Model) -> dict[str, Range]:
    """Return the ranges that were given as `ranges=`, without the axes of the default plane."""
    return dict(model._about["ranges"])


def omitted_states(model: Model) -> tuple[str, ...]:
    """Return the names of the states that `with_fewer_states` left out of this model."""
    return tuple(model._about.get("left out", ()))


def refuse_derived(model: Model, name: str) -> None:
    """Raise an `InputValueError` if that parameter follows from others, so that it cannot be set or varied."""
    model._refuse_derived(name)


def with_equations(model: Model, equations: Equations) -> Model:
    """Return a copy with other equations in the same states and parameters."""
    return model._replaced(_equations=equations)


def with_fewer_states(model: Model, equations: Equations) -> Model:
    """Return a copy with equations that have the same parameters and only some of the states."""
    return model._with_fewer_states(equations)


def with_further_states(
    model: Model, equations: Equations, further: Sequence[float], start: np.ndarray, rule: OfParameters | None
) -> Model:
    """Return a copy with more states, and with the values of `further` parameters after the model's own.

    `start` and `rule` are the initial condition of all the states, as in `InitialValues`.
    """
    return model._with_further_states(equations, further, start, rule)
