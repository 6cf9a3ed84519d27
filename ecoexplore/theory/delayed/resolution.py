"""Continuation of a model with delays, at a degree of the discretisation that is chosen and checked.

The first degree is the lowest that follows every frequency at which a delay could destabilise an equilibrium in the
ranges. The work is done again at a higher one until each bifurcation passes its check. At a Hopf point that is the
known error of the Padé approximant. On a cycle it is the distance from the trajectory of the next degree.

Equilibria are followed with the polynomial of the states, which is smooth on the faces, and cycles with that of the
logarithms, which stays positive. The two have the same equilibria and the same linearisation there.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ecoexplore.delays.collocation import degree_for_phase
from ecoexplore.delays.discrepancy import TwoDegrees
from ecoexplore.delays.discretisation import (
    Discretisation,
    delayed_pairs,
    discretised,
    following_degree,
    usable_degrees,
)
from ecoexplore.delays.linearisation import DelayedJacobians
from ecoexplore.dynamics.face_lattice import FaceLattice, face_lattice
from ecoexplore.engine.batch import row_max
from ecoexplore.engine.process import deadline
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.vector_field import delay_lengths
from ecoexplore.theory.continuation.parameter_space import ParameterSpace
from ecoexplore.theory.delayed.discretised_model import discretised_model, holds_integral, shortest_interval
from ecoexplore.theory.equilibrium_search import EquilibriumSearch

# Equilibria are sought at this many values of each parameter, and at the ends of its range, to find their frequencies.
SAMPLED_VALUES = 7
# The delayed term exp(-iωτ) of a Hopf point must be right to this. Beyond the second error the point is left out.
HOPF_ERROR = 1e-7
LARGEST_HOPF_ERROR = 1e-4
# Over one period, two degrees may differ by this fraction of a cycle's range.
CYCLE_ERROR = 1e-3
# Cycles, and the Hopf points of unstable equilibria, do not raise the degree if that would give more states than this.
# A diagram would then take minutes.
MAX_STATES_FOR_CYCLES = 24


@dataclass
class Resolution:
    """The ordinary equations of one degree over the ranges.

    Attributes:
        own: The space of the model with delays.
        of_equilibria: The space in which to follow equilibria.
        lattice: Its faces, on which a state's nodes are present if the state is.
        discretisation: The discretisation with which to follow cycles.
        interval: The shortest interval of the past.
        with_integral: Whether the model conserves a total that holds an integral over the past.
        is_last: Whether there is no higher degree.
    """

    own: ParameterSpace
    of_equilibria: ParameterSpace
    lattice: FaceLattice
    discretisation: Discretisation
    interval: float
    with_integral: bool
    is_last: bool

    def of_cycles(self) -> ParameterSpace:
        """Return the space in which to follow cycles, in the scale that the equilibria have set."""
        space = self.own.for_model(
            discretised_model(self.own.model, self.discretisation, self.interval, self.with_integral)
        )
        space.rescale(self.of_equilibria.steady.scale)
        return space

    def hopf_errors(self, values: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        """Return the error of exp(-iωτ) at those values of the parameters, which is 0 where ω is NaN.

        For z = ωτ, the Padé approximant (d - 1, d) is wrong by (d - 1)! d! z^2d / ((2d - 1)! (2d)!) to leading order.
        """
        degree = self.discretisation.degree
        phase = np.nan_to_num(frequency) * row_max(delay_lengths(self.own.equations, self.own.parameters(values)))
        factorials = [math.factorial(count) for count in (degree - 1, degree, 2 * degree - 1, 2 * degree)]
        return factorials[0] * factorials[1] / (factorials[2] * factorials[3]) * phase ** (2 * degree)

    def cycle_errors(
        self, values: np.ndarray, location: np.ndarray, period: np.ndarray, settings: Settings
    ) -> np.ndarray:
        """Return how far the next degree strays from each cycle in one period, or 0 where there is no period."""
        errors = np.zeros(len(period))
        at = np.flatnonzero(np.isfinite(period) & np.isfinite(location).all(axis=1))
        if at.size:
            p = np.column_stack([self.own.parameters(values[at]), np.full(len(at), self.interval)])
            degrees = TwoDegrees(self.own.equations, self.discretisation, settings)
            errors[at] = degrees.discrepancy(p, location[at], period[at])
        return errors

    def is_enough(self, hopf_errors: np.ndarray, on_attractor: np.ndarray, cycle_errors: np.ndarray) -> bool:
        """Return whether to stop at this degree, given the errors of its Hopf points and of its stable cycles."""
        if self.is_last or deadline.has_passed():
            return True
        following = following_degree(self.discretisation.degree)
        may_grow = self.own.size + following * len(delayed_pairs(self.own.equations)) <= MAX_STATES_FOR_CYCLES
        is_poor = (hopf_errors > HOPF_ERROR) & (on_attractor | may_grow)
        return not (is_poor.any() or (may_grow and (cycle_errors > CYCLE_ERROR).any()))


def resolutions(space: ParameterSpace, lattice: FaceLattice, seed: int) -> Iterator[Resolution]:
    """Yield the degrees in turn, from the lowest that can find every Hopf point of an attractor."""
    equations = space.equations
    axes = [
        np.r_[space.regular_low[axis], space.spread(axis, SAMPLED_VALUES), space.regular_high[axis]]
        for axis in range(len(space.names))
    ]
    values = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    rows = values.reshape(-1, len(axes))
    p = space.parameters(rows)
    y = space.starts(rows)
    with_integral = holds_integral(space.model, space.names, p, y)
    with deadline.lifted():
        if not equations.forced:
            found = EquilibriumSearch(space.steady, lattice, p, y, seed).run(values.shape[:-1], 1.0)
            # An odd number of positive eigenvalues leaves a positive root at every delay, so no attractor is at stake.
            found = found[(found.eigenvalues.real > 0).sum(axis=1) % 2 == 0]
            if len(found):
                p = p[found.cell]
                y = found.location
        jacobians = DelayedJacobians.at(equations, y, p)
    interval = shortest_interval(jacobians, with_integral)
    needed = degree_for_phase(jacobians.critical_phase()).max()
    degrees = usable_degrees(equations)
    if needed > degrees[-1]:
        warnings.warn(
            "In a part of the range, a delay spans more oscillations than can be resolved, so bifurcations may be "
            "missing there. `equilibria` still gives the stability. Narrow the range.",
            stacklevel=2,
        )
    for degree in degrees[1:]:
        if degree >= min(needed, degrees[-1]):
            linear = discretised(equations, degree, in_logs=False)
            of_equilibria = space.for_model(discretised_model(space.model, linear, interval, with_integral))
            faces = face_lattice(of_equilibria.steady, lattice.present[:, linear.owner] if equations.positive else None)
            for_cycles = discretised(equations, degree, in_logs=not with_integral)
            yield Resolution(space, of_equilibria, faces, for_cycles, interval, with_integral, degree == degrees[-1])
