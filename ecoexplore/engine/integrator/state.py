"""Where each run is and how it is being integrated, between calls of the kernels."""

from dataclasses import dataclass

import numpy as np

from ecoexplore.engine.batch import Batch, finite_part, row_any, row_max, row_min
from ecoexplore.engine.limits import SMALLEST, UNLIMITED
from ecoexplore.engine.per_run.symbolic import filled
from ecoexplore.engine.vector_field import declared_periods, linearised, rates
from ecoexplore.model.equations import Equations

# A state that starts at zero has no relative error, so it gets a floor: this fraction of the size expected of it.
FLOOR_FRACTION = 1e-6
# A forced run takes at least this many steps in a period, so that it cannot step over the forcing while it is at rest.
STEPS_PER_PERIOD = 8
# A state at zero that nothing feeds is expected to reach this fraction of the smallest other state. Nothing tells its
# units, and a guess that is too small costs only steps.
UNFED_FRACTION = 1e-3


@dataclass
class IntegratorState(Batch):
    """Runs under way. A field has shape (runs,) unless its comment gives another."""

    p: np.ndarray  # (runs, parameters)
    t: np.ndarray
    x: np.ndarray  # (runs, states): the coordinates, which are the states, or their logarithms where `log` is set
    log: np.ndarray
    stiff: np.ndarray  # whether the run uses the implicit solver
    h: np.ndarray  # the next step, or 0 until one has been chosen
    floor: np.ndarray  # (runs, states): the size below which a state's error counts as absolute
    peak: np.ndarray  # (runs, states): the largest size so far of a real-valued state, or a positive state's first
    rtol: np.ndarray
    longest: np.ndarray  # the longest step
    steps: np.ndarray  # accepted and rejected
    start: np.ndarray  # the time of the initial condition until the events at that time have acted on it, and then NaN

    @classmethod
    def at(
        cls,
        equations: Equations,
        x: np.ndarray,
        p: np.ndarray,
        rtol: np.ndarray | float,
        t: np.ndarray | float = 0.0,
        log: np.ndarray | bool = False,
    ) -> "IntegratorState":
        """Return runs that start from `x`, which holds logarithms where `log` is set and otherwise states."""
        count = len(x)
        x = filled(x.shape, x, float)
        times = filled(count, t, float)
        in_logs = filled(count, log, bool)
        floor = np.zeros_like(x)
        at = np.flatnonzero(~in_logs & row_any(x == 0))
        if at.size:
            floor[at] = FLOOR_FRACTION * expected_size(equations, x[at], p[at], times[at]) * (x[at] == 0)
        integrator = cls(
            p=p,
            t=times,
            x=x,
            log=in_logs,
            stiff=np.zeros(count, bool),
            h=np.zeros(count),
            floor=floor,
            peak=np.abs(x) + floor,
            rtol=filled(count, rtol, float),
            longest=np.minimum(declared_periods(equations, p) / STEPS_PER_PERIOD, UNLIMITED),
            steps=np.zeros(count, int),
            start=times.copy(),
        )
        if equations.positive:
            integrator.convert(in_logs | row_any((x > 0) & (x < SMALLEST)))
        return integrator

    @classmethod
    def from_u(
        cls,
        equations: Equations,
        u: np.ndarray,
        p: np.ndarray,
        rtol: np.ndarray | float,
        t: np.ndarray | float = 0.0,
        log: np.ndarray | bool = False,
    ) -> "IntegratorState":
        """Return runs that start from `u`, which holds logarithms if the domain is positive.

        A run is integrated in log coordinates where `log` asks for that, or where a state is too small for linear ones.
        It resumes an orbit, so it has already had the events at the time `t`.
        """
        if equations.positive:
            in_logs = log | row_any((u < np.log(SMALLEST)) & (u > -np.inf))
            integrator = cls.at(equations, np.where(in_logs[:, None], u, np.exp(u)), p, rtol, t, in_logs)
        else:
            integrator = cls.at(equations, u, p, rtol, t)
        integrator.start = filled(len(u), np.nan)
        return integrator

    def y(self) -> np.ndarray:
        """Return the states, which may underflow to zero."""
        return np.where(self.log[:, None], np.exp(self.x), self.x) if self.log.any() else self.x.copy()

    def u(self, equations: Equations, x: np.ndarray | None = None) -> np.ndarray:
        """Return coordinates, by default the present ones, as logarithms if the domain is positive."""
        x = self.x if x is None else x
        if not equations.positive:
            return x.copy()
        with np.errstate(divide="ignore"):
            return np.where(self.log[:, None], x, np.log(np.maximum(x, 0.0)))

    def dx_du(self, equations: Equations) -> np.ndarray:
        """Return each coordinate's derivative by its `u`: the state where a positive one is linear, and otherwise 1."""
        return np.where(self.log[:, None], 1.0, self.x) if equations.positive else np.ones_like(self.x)

    def change_of_u(self, equations: Equations, change: np.ndarray) -> np.ndarray:
        """Return small changes (runs, ..., states) of the coordinates as those of `u`, with 0 for a state at zero."""
        factor = self.dx_du(equations)[(slice(None), *[None] * (change.ndim - 2))]
        return np.where(factor > 0, change / np.where(factor > 0, factor, 1.0), 0.0)

    def convert(self, log: np.ndarray) -> None:
        """Put each run of a positive model into log coordinates where `log` is set, and the others into linear ones."""
        if (log == self.log).all():
            return
        to_log = np.flatnonzero(log & ~self.log)
        to_linear = np.flatnonzero(~log & self.log)
        with np.errstate(divide="ignore"):
            self.x[to_log] = np.log(np.maximum(self.x[to_log], 0.0))
        self.x[to_linear] = np.exp(self.x[to_linear])
        self.log[:] = log


def expected_size(equations: Equations, y: np.ndarray, p: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return a positive size (runs, states) for each state, in its own units.

    That is |y|, or for a state at zero what its inflow would bring within the model's shortest time scale. The rule is
    repeated along a chain of states that feed each other.
    """
    size = np.abs(y)
    with np.errstate(all="ignore"):
        rate, jacobian = linearised(equations, y, p, t)
        speeds = np.abs(np.hstack([np.where(y != 0, rate / y, 0.0), np.einsum("mii->mi", jacobian)]))
        speed = row_max(finite_part(speeds))
        time_scale = np.where(speed > 0, 1 / speed, 1.0)[:, None]
        for _ in range(y.shape[1]):
            fed = (size == 0) & np.isfinite(rate) & (rate != 0)
            if not fed.any():
                break
            size = np.where(fed, np.abs(rate) * time_scale, size)
            rate = rates(equations, np.where(y == 0, size, y), p, t)
    smallest = row_min(np.where(size > 0, size, np.inf))
    smallest = np.where(np.isfinite(smallest), smallest, 1.0)
    return np.where(size > 0, size, UNFED_FRACTION * smallest[:, None])
