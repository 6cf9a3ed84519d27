"""A model with one or two parameters set free, each over a range.

Continuation needs a metric, so a parameter's values are measured by the length ds = w(μ) dμ, where

    w(μ)² = (RANGE_LENGTH / (high − low))² + (LOGARITHM_LENGTH / (|μ| + floor))².

This is about linear in a narrow range, and logarithmic towards the low end of a wide one. A typical range has a length
of about 10, in the units in which a change of 1 in the logarithm of a population has the length 1.
"""

from typing import Any

import jax
import numpy as np

from ecoexplore.attractors.forcing import check_classifiable
from ecoexplore.dynamics.steady_state import SteadyStateSystem, typical_sizes
from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.magnitudes import has_fractional_powers
from ecoexplore.engine.vector_field import INSIDE, declared_periods, flushed, linearised
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.definition import Model, checked_range
from ecoexplore.model.interface import equations_of, parameter_vector
from ecoexplore.option_values import check_boolean
from ecoexplore.options import Bounds, Ranges
from ecoexplore.results.grids import GridPlan, checked_grid, checked_model, grid_plan
from ecoexplore.theory.supported_models import check_supported

# The linear part of a range's length. At the longest step, a curve across the range has about 30 vertices.
RANGE_LENGTH = 8.0
# A change of 1 in the parameter's logarithm adds this length, so that the low end of a wide range is not stepped over.
LOGARITHM_LENGTH = 0.8
# The logarithmic part needs a floor in a range that holds zero. It is these fractions of the range: a small one if the
# range ends at zero, where much may happen, and a larger one if it passes through zero, which is then less special.
FLOOR_FROM_ZERO = 1e-4
FLOOR_THROUGH_ZERO = 2e-2
# Below this fraction of its size, a range has too few floating-point numbers to follow a curve through.
NARROWEST_RANGE = 1e-7
# Curves stop short of an end at which the model has a pole, such as K = 0 in x / K. The margin is this fraction of the
# range, but at least this many floating-point numbers, so that rounding cannot cross it.
POLE_MARGIN = 1e-12
POLE_MARGIN_IN_FLOATS = 64
# Curves are followed a few points at a time, so a kernel for a larger block would mostly compute padding.
BLOCK = 32
# The states' typical sizes and the conserved totals are found from this many values of the parameters.
SAMPLES = 5
# Lengths are summed over this many values on a linear scale, and as many on a logarithmic one. They only place runs
# and compare distances, so a few digits are enough.
TABLE_SIZE = 500
# Evenly spaced values lie this far through their intervals. A half would give round numbers, which may be special.
OFF_CENTRE = 0.4859
# The length of a step of central differences, about the cube root of the rounding unit.
DIFFERENCE_STEP = 1e-5


class ParameterSpace:
    """A model's steady-state equations as a function of the free parameters.

    Throughout, `values` is an array (points, free parameters). A state's name as a parameter stands for its initial
    value, which matters where a total is conserved.

    Attributes:
        names: The names of the free parameters.
        size: The number of states.
        low: The lower ends of the user's ranges; `high` holds the upper ones.
        regular_low: The same, but short of an end at which the model is undefined; likewise `regular_high`.
        scales: The scale, linear or logarithmic, on which each range is drawn.
        directions: The unit vector (free parameters, flat parameters) of each free parameter, or zeros for a state.
        steady: The steady-state system, which holds the states' typical sizes.
    """

    def __init__(self, model: Model, ranges: Ranges) -> None:
        spans = {name: checked_range(name, span) for name, span in ranges.items()}
        ends = checked_grid(model, {name: span[:2] for name, span in spans.items()}).values
        if model.delays:
            grid_plan(model, ends)  # This refuses a corner at which a delay is negative.
        self.model = model
        self.equations = equations_of(model)
        self.names = tuple(ends)
        self.size = len(model.states)
        self.scales = [span.scale for span in spans.values()]
        self.low, self.high = np.array(list(ends.values())).T
        for name, low, high in zip(self.names, self.low, self.high):
            if not NARROWEST_RANGE * max(-low, high) <= high - low < np.inf:
                raise InputValueError(f"The range of {name!r}, ({low}, {high}), is too narrow or too wide to follow.")
        width = self.high - self.low
        sides = np.sign(self.low) * np.sign(self.high)
        self._floor = np.select([sides == 0, sides < 0], [FLOOR_FROM_ZERO, FLOOR_THROUGH_ZERO]) * width
        self._length_tables = [self._length_table(axis) for axis in range(len(ends))]

        self.directions = np.zeros((len(ends), self.equations.layout.size))
        for row, name in enumerate(self.names):
            if name not in model.states:
                self.directions[row, self.equations.layout.index(name)] = 1.0
        self._samples = np.column_stack([self.spread(axis, SAMPLES) for axis in range(len(ends))])
        self.rescale(typical_sizes(self.starts(self._samples)))

        margin = np.maximum(POLE_MARGIN * width, POLE_MARGIN_IN_FLOATS * np.spacing(np.maximum(-self.low, self.high)))
        self.regular_low = self.low + margin * self._is_singular(self.low)
        self.regular_high = self.high - margin * self._is_singular(self.high)

    def for_model(self, model: Model) -> "ParameterSpace":
        """Return the same ranges for another model that has these parameters."""
        return ParameterSpace(model, dict(zip(self.names, zip(self.low, self.high, self.scales))))

    def rescale(self, scale: np.ndarray) -> None:
        """Take these as the states' typical sizes. That changes the unknowns, so do it before any curve is followed."""
        with np.errstate(all="ignore"):
            self.steady = SteadyStateSystem(self.equations, self.parameters(self._samples), scale)

    def parameters(self, values: np.ndarray) -> np.ndarray:
        """Return the model's flat parameter vectors, with the free parameters at these values."""
        return np.where(self.directions.any(axis=0), values @ self.directions, parameter_vector(self.model))

    def starts(self, values: np.ndarray) -> np.ndarray:
        """Return the model's initial conditions (points, states) at these values."""
        columns = np.clip(np.nan_to_num(values), self.low, self.high).T
        return GridPlan(self.model, dict(zip(self.names, columns)), (len(values),), scattered=True).arrays()[1]

    def weights(self, values: np.ndarray) -> np.ndarray:
        """Return w(μ), the length of a unit change in each parameter."""
        return np.hypot(RANGE_LENGTH / (self.high - self.low), LOGARITHM_LENGTH / (np.abs(values) + self._floor))

    def position(self, axis: int, values: np.ndarray) -> np.ndarray:
        """Return the length from one parameter's lowest value to each of these values of it."""
        return np.interp(values, *self._length_tables[axis])

    def positions(self, values: np.ndarray) -> np.ndarray:
        """Return the `position` (points, free parameters) of every parameter at these points."""
        return np.column_stack([self.position(axis, column) for axis, column in enumerate(values.T)])

    def spread(self, axis: int, count: int) -> np.ndarray:
        """Return values of one parameter that are evenly spaced in length. None is an end or a round number."""
        values, lengths = self._length_tables[axis]
        return np.interp((np.arange(count) + OFF_CENTRE) / count * lengths[-1], lengths, values)

    def lines(self, axis: int, positions: np.ndarray, count: int) -> np.ndarray:
        """Return values (lines, count, 2) that run along one of two parameters, with the other at each position."""
        grid = np.stack(np.meshgrid(self.spread(axis, count), positions), axis=-1)
        return grid[..., ::-1] if axis else grid

    def system(self, u: np.ndarray, present: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals of `SteadyStateSystem`, and their Jacobians with a last column for each parameter."""
        steady = self.steady
        p = self.parameters(values)
        y = np.where(present, steady.point(u, present), INSIDE)
        directions = np.broadcast_to(self.directions, (len(y), *self.directions.shape))
        kernel = batched(self.equations, "with drift", self._rates_and_derivatives, BLOCK)
        results = kernel(y, p, directions)
        if has_fractional_powers(self.equations) and not present.all():
            # A small power of INSIDE is not negligible, so the value on the face is used wherever there is one.
            on_face = kernel(np.where(present, y, 0.0), p, directions)
            results = [np.where(np.isfinite(exact), exact, near) for exact, near in zip(on_face, results)]
        f, jacobian, by_parameters = results
        initial = self.starts(values) if steady.conserves else y
        residual, matrix = steady.transformed(y, present, p, initial, f, jacobian)
        by_parameters = flushed(by_parameters / steady.divisor(y)[..., None]) - self.penalty_derivatives(y, values)
        return residual, np.concatenate([matrix, np.where(present[..., None], by_parameters, 0.0)], axis=2)

    def penalty_derivatives(self, y: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the derivatives (points, states, free parameters) of the penalty that holds the conserved totals."""
        derivatives = np.zeros((*y.shape, len(self.names)))
        if not self.steady.conserves:
            return derivatives
        for axis, unit in enumerate(np.eye(len(self.names))):
            step = DIFFERENCE_STEP * unit / self.weights(values)
            below = np.clip(values - step, self.low, self.high)
            above = np.clip(values + step, self.low, self.high)
            before, after = (self.steady.penalty(y, self.parameters(end), self.starts(end)) for end in (below, above))
            derivatives[..., axis] = (after - before) / np.maximum((above - below)[:, axis, None], np.finfo(float).tiny)
        return derivatives

    def jacobians(self, y: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the Jacobians at equilibria, with the zero eigenvalue of each conserved total made negative."""
        p = self.parameters(values)
        return self.steady.held_jacobian(self.steady.linearised(y, p)[1], y, p)

    def _rates_and_derivatives(self, y: jax.Array, p: jax.Array, directions: jax.Array) -> tuple[jax.Array, ...]:
        """Return f, its Jacobian, and its derivatives by the free parameters, at one point."""

        def rate(y: jax.Array, shift: jax.Array | np.ndarray) -> jax.Array:
            return self.equations.rate(0.0, y, p + shift @ directions)

        no_shift = np.zeros(len(directions))
        return rate(y, no_shift), *jax.jacfwd(rate, (0, 1))(y, no_shift)

    def _is_singular(self, ends: np.ndarray) -> np.ndarray:
        """Return whether the rates or their Jacobian cease to be finite when each parameter alone is at its end."""
        values = np.where(np.eye(len(ends), dtype=bool), ends, self._samples[SAMPLES // 2])
        # Within a tenth of the typical sizes the model is likely to be defined, and no two states are equal by chance.
        near_typical = self.steady.scale * np.exp(0.1 * np.sin(1.0 + np.arange(self.size)))
        rate, jacobian = linearised(self.equations, np.tile(near_typical, (len(ends), 1)), self.parameters(values))
        return ~(np.isfinite(rate).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2)))

    def _length_table(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Return many rising values of one parameter, and their lengths from the lowest."""
        low = self.low[axis]
        high = self.high[axis]
        # A range without zero has no floor, and any number well below its low end makes the sinh an exponential.
        floor = self._floor[axis] or 1e-3 * np.abs(low)
        logarithmic = floor * np.sinh(np.linspace(np.arcsinh(low / floor), np.arcsinh(high / floor), TABLE_SIZE))
        values = np.union1d(np.linspace(low, high, TABLE_SIZE), logarithmic)
        return values, np.r_[0, np.cumsum(np.diff(values) * self.weights(values[1:, None])[:, axis])]


def one_parameter_space(model: Model, name: str, span: Bounds) -> ParameterSpace:
    """Check a user's model, parameter name and range, and return their space."""
    checked_model(model)
    if not isinstance(name, str):
        raise InputTypeError(
            f"Give one parameter's name and its range, as in (model, 'K', (0.1, 15)), not {name!r:.60}."
        )
    return ParameterSpace(model, {name: span})


def range_attributes(space: ParameterSpace) -> dict[str, str | float]:
    """Return the attributes by which a result records its one free parameter and that parameter's range."""
    return {
        "parameter": space.names[0],
        "low": float(space.low[0]),
        "high": float(space.high[0]),
        "scale": space.scales[0],
    }


def _varies_the_period(space: ParameterSpace) -> bool:
    """Return whether the model's period differs between the low and the high ends of the ranges."""
    at_ends = space.parameters(np.array([space.low, space.high]))
    return bool(np.ptp(declared_periods(space.equations, at_ends)))


def check_cycles(space: ParameterSpace, cycles: Any, verb: str) -> None:
    """Refuse a bad `cycles` option, and a model that has neither equilibria nor the cycles that were asked for."""
    check_boolean("cycles", cycles)
    check_supported(space.equations, verb)
    check_classifiable(space.equations, parameter_vector(space.model), space.model.initial)
    if space.equations.discrete and _varies_the_period(space):
        raise InputValueError(
            f"`{verb}` cannot vary the period of a map, which is a whole number of steps. Use `sweep`."
        )
    if space.equations.forced and not cycles:
        raise InputValueError(f"A forced model has cycles and no equilibria, so `{verb}` needs cycles=True.")
