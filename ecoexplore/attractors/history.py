"""What the classifier remembers of each undecided run from one window of steps to the next.

A state's *record* is the largest size that it has had in the run.
"""

from dataclasses import dataclass, replace

import numpy as np

from ecoexplore.attractors.lyapunov import LyapunovEstimate
from ecoexplore.dynamics.generic_vectors import generic_vector
from ecoexplore.engine.batch import Batch, row_max
from ecoexplore.engine.integrator.state import IntegratorState
from ecoexplore.engine.limits import NONZERO
from ecoexplore.engine.observers.observe_window import Window
from ecoexplore.model.equations import Equations

# A state may be dying out if its logarithm has fallen by this much, which is about a fifth of its size. The value can
# be small because the criteria for extinction check each such guess.
FADING = 0.2
# A fall this large within one window counts even if the window before was no higher, as after an outbreak.
STEEP_FALL = 10 * FADING
# A state whose logarithm is this far below its record has 2e-9 of its former size, so it no longer moves the others.
FADED = 20.0
# A state whose logarithm has a wider range than this takes fewer steps in log coordinates.
WIDE_RANGE = 10.0
# The scale of a real state is at least this fraction of its largest size, so that one that settles stops counting.
LEAST_RELATIVE_SCALE = 1e-4
# Typical sizes are held above these, so that their squares do not underflow.
LEAST_LOG_SIZE = -300
LEAST_SIZE = 1e-150
# A run's tolerance shrinks with its oscillation, but not beyond this, which leaves room above the rounding error.
TIGHTEST_WINDOW_RTOL = 1e-11
# Unbounded growth must set a record in this many earlier windows, and in the present one.
REMEMBERED_GAINS = 3


@dataclass
class RunHistory(Batch):
    """Runs that are under way, with what their earlier windows showed.

    Points and bounds have the shape `(runs, states)`, and are logarithms in a positive domain. A method that takes a
    `Window` compares the latest window with this history, which does not include it yet.
    """

    row: np.ndarray  # the run's position in the batch with which the classifier began
    integrator: IntegratorState
    initial: np.ndarray  # the initial condition
    forcing_period: np.ndarray  # if the run is autonomous, infinite for a flow and 1 for a map
    may_conserve: np.ndarray  # whether the equations seem to conserve a linear total
    elapsed: np.ndarray
    leapt_time: np.ndarray  # the part of that which was not integrated (leaps.py)
    window_steps: np.ndarray  # the length of the next window
    highest_so_far: np.ndarray  # over all the earlier windows
    lowest_so_far: np.ndarray
    previous_high: np.ndarray  # over the previous window
    previous_low: np.ndarray
    previous_duration: np.ndarray
    fading: np.ndarray  # (runs, states): whether the state seemed to be dying out in the previous window
    rebounded: np.ndarray  # (runs, states): whether the state has ever come back from a very deep trough
    scale: np.ndarray  # (runs, states): the unit in which distances along each coordinate are measured
    amplitude: np.ndarray  # the widest range of a state that is not fading, in those units, and at most 1
    log_gains: np.ndarray  # (runs, REMEMBERED_GAINS, states): `log_gain` of the last windows, oldest first
    tangent: np.ndarray  # (runs, states): the vector whose growth gives the Lyapunov exponent, in units of `scale`
    lyapunov: LyapunovEstimate  # blank unless the previous window looked aperiodic

    @classmethod
    def new(
        cls,
        row: np.ndarray,
        integrator: IntegratorState,
        initial: np.ndarray,
        forcing_period: np.ndarray,
        may_conserve: np.ndarray,
        scale: np.ndarray,
        window_steps: int,
    ) -> "RunHistory":
        """Return the history of runs that are still at their initial conditions."""
        runs, states = initial.shape
        return cls(
            row=row,
            integrator=integrator,
            initial=initial,
            forcing_period=forcing_period,
            may_conserve=may_conserve,
            elapsed=np.zeros(runs),
            leapt_time=np.zeros(runs),
            window_steps=np.full(runs, window_steps, float),
            highest_so_far=initial.copy(),
            lowest_so_far=initial.copy(),
            previous_high=initial.copy(),
            previous_low=initial.copy(),
            previous_duration=np.zeros(runs),
            fading=np.zeros((runs, states), bool),
            rebounded=np.zeros((runs, states), bool),
            scale=scale,
            amplitude=np.ones(runs),
            log_gains=np.zeros((runs, REMEMBERED_GAINS, states)),
            tangent=np.tile(generic_vector(states, phase=0.7), (runs, 1)),
            lyapunov=LyapunovEstimate.blank(runs),
        )

    @property
    def forced(self) -> np.ndarray:
        """Whether each run is sampled once in each period, as a forced one is and as any run of a map is."""
        return self.forcing_period < np.inf

    def is_autonomous(self, equations: Equations) -> np.ndarray:
        """Return whether each run is treated as if its equations did not depend on the time."""
        return self.forcing_period == (1.0 if equations.discrete else np.inf)

    def distance_weights(self) -> np.ndarray:
        """Return the weight of each coordinate in a distance: 1 / scale, or 0 for a state that is fading."""
        return ~self.fading / self.scale

    def typical_size(self, equations: Equations) -> np.ndarray:
        """Return the largest |y| that each state has had, or a tiny positive number if it has always been 0."""
        if not equations.positive:
            return self.integrator.peak + NONZERO
        record = np.exp(np.maximum(self.highest_so_far, LEAST_LOG_SIZE))
        return np.where(self.highest_so_far > -np.inf, record, self.integrator.peak + LEAST_SIZE)

    def fading_states(self, equations: Equations, window: Window) -> np.ndarray:
        """Return which states seem to be dying out in the window. In the real domain, none does.

        The maximum of such a state falls from the first half of the window to the second, and it ends lower than it
        began. Its minimum is below that of the previous window, and so is its maximum unless the fall is steep. A slow
        oscillation on its way down looks the same, so this is only a guess.
        """
        if not equations.positive:
            return np.zeros_like(self.fading)
        falls = (window.fall > FADING) & (window.last < window.first) & (window.last > -np.inf)
        lower_maximum = (window.high < self.previous_high - FADING) | (window.fall > STEEP_FALL)
        lower_minimum = window.low < self.previous_low - FADING
        if equations.has_events:  # The minimum of a state that an event empties can fall no further.
            lower_minimum |= window.low == -np.inf
        return falls & lower_maximum & lower_minimum

    def scale_and_amplitude(self, equations: Equations, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Return each coordinate's unit of distance, and the amplitude of the run's oscillation in those units.

        The unit of a logarithm is 1, and that of a real state is its range in the window. The amplitude is the widest
        range of a state that is not fading, and at most 1.
        """
        extent = window.extent()
        scale = self.scale if equations.positive else extent + LEAST_RELATIVE_SCALE * self.typical_size(equations)
        ranges = np.where(self.fading_states(equations, window), 0.0, extent / scale)
        return scale, np.minimum(row_max(ranges), 1.0)

    def log_gain(self, equations: Equations, window: Window) -> np.ndarray:
        """Return log(new record / old record) for the largest |y| of each state, or 0 if the window set no record."""
        if equations.positive:
            return np.where(window.high > self.highest_so_far, window.high - self.highest_so_far, 0.0)
        old_record = np.maximum(self.highest_so_far, -self.lowest_so_far) + NONZERO
        largest = np.maximum(window.high, -window.low)
        return np.log(np.maximum(largest / old_record, 1.0))

    def half_duration(self, window: Window) -> np.ndarray:
        """Return half of the window's duration, rounded up to a whole number of periods for a forced run."""
        return np.where(self.forced, np.ceil(window.returns / 2) * self.forcing_period, window.duration / 2)

    def including(self, equations: Equations, window: Window) -> "RunHistory":
        """Return the history in which `window` has become the previous window."""
        scale, amplitude = self.scale_and_amplitude(equations, window)
        return replace(
            self,
            highest_so_far=np.maximum(self.highest_so_far, window.high),
            lowest_so_far=np.minimum(self.lowest_so_far, window.low),
            previous_high=window.high,
            previous_low=window.low,
            previous_duration=window.duration,
            fading=self.fading_states(equations, window),
            scale=scale,
            amplitude=amplitude,
            log_gains=np.concatenate([self.log_gains[:, 1:], self.log_gain(equations, window)[:, None]], axis=1),
        )
