"""The longest step that passes over no switch of the forcing and no narrow pulse.

An error estimate sees only the times at which a step evaluates the model, so a pulse between them is lost without a
trace. The bound here comes from the values and slopes of the model's time signals (`engine/forcing/time_signals.py`) at
both ends of a trial step. It assumes that each signal turns at most once in a step, which holds because no angle may
advance by more than a third of a turn. It cannot see a pulse whose timing depends on a state, or one that is made in a
callback or a `while_loop`. The option `max_step` is for those.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.backends.kernels import batched
from ecoexplore.engine.forcing.time_signals import Known, Signals, time_signals
from ecoexplore.engine.vector_field import declared_periods
from ecoexplore.model.equations import Equations
from ecoexplore.model.tracing.traced import Traced, traced_program

# A switching time is located to this fraction of the time, which is some hundreds of rounding errors.
SWITCH_TIME_RESOLUTION = 1e-13
# A step in which an angle advances by more than the first, in radians, is shortened to advance it by the second.
LARGEST_ADVANCE = 2.0
AIMED_ADVANCE = 1.5
# A sigmoid is within 2% of its limit where its operand is beyond this. No step may span the whole transition.
TRANSITION = 4.0
# A step towards a narrow peak ends this many of the peak's standard deviations before it.
APPROACH = 3.0
# A step is cut to between these fractions of the trial step, so that it neither stalls nor is tried again unchanged.
SHORTEST_CUT = 0.01
LONGEST_CUT = 0.9
# A period is sampled at no more than this many times. Each pulse needs about ten.
MAX_SAMPLES = 4096
# A span is sampled at least this often. It is no simple fraction, so that no harmonic has a zero at every sample.
FEWEST_SAMPLES = 7.3


class _Ends(NamedTuple):
    """The values and slopes of some signals at the start and at the end of a trial step."""

    first: jax.Array
    first_slope: jax.Array
    last: jax.Array
    last_slope: jax.Array

    def turns(self) -> jax.Array:
        """Return whether each signal has an extremum within the step."""
        return jnp.sign(self.first_slope) * jnp.sign(self.last_slope) < 0

    def overshoot(self, h: jax.Array) -> jax.Array:
        """Bound how far each signal goes beyond its values at both ends, if its slope is monotone."""
        return jnp.where(self.turns(), h * jnp.minimum(jnp.abs(self.first_slope), jnp.abs(self.last_slope)), 0.0)

    def turning_time(self, h: jax.Array) -> jax.Array:
        """Return the time from the step's start to each extremum, taking the slope to be linear."""
        return h * self.first_slope / (self.first_slope - self.last_slope)

    def shifted(self, level: jax.Array) -> "_Ends":
        """Return the signals minus a level, so that their zeros are the times at which they cross it."""
        return self._replace(first=self.first - level, last=self.last - level)


def _before_zero(g: _Ends, h: jax.Array, resolution: jax.Array) -> jax.Array:
    """Return the step that ends half a resolution before each signal's zero, or 0 if the zero is already that near.

    The zero is found by Newton's method, which is exact for a signal that is linear in time, or else by the secant.
    """
    approaching = jnp.sign(g.first) * jnp.sign(g.first_slope) < 0
    crosses = jnp.sign(g.first) * jnp.sign(g.last) < 0
    newton = -g.first / g.first_slope
    # A linear signal may be reset within the step, as mod(t, T) is, so it need not end with the other sign.
    by_newton = approaching & (newton < h + resolution / 4) & (crosses | (g.first_slope == g.last_slope))
    # A signal that first moves away from zero is too curved for the secant, so the step is halved instead.
    secant = h * jnp.where(approaching, jnp.maximum(g.first / (g.first - g.last), SHORTEST_CUT), 0.5)
    zero = jnp.where(by_newton, newton, jnp.where(crosses, secant, jnp.inf))
    # A signal with the same sign at both ends may still have crossed zero twice. The step then ends where it turns.
    may_dip = approaching & ~crosses & (g.overshoot(h) > jnp.minimum(jnp.abs(g.first), jnp.abs(g.last)))
    step = jnp.where(may_dip, jnp.minimum(g.turning_time(h), LONGEST_CUT * h), zero - resolution / 2)
    return jnp.where(jnp.abs(g.first) < resolution / 2 * jnp.abs(g.first_slope), 0.0, step)


def _before_peak(log_size: _Ends, h: jax.Array) -> jax.Array:
    """Return a step that ends before the turn of each logarithm, if that may lie more than 1 beyond both ends."""
    deviation = jnp.sqrt(h / jnp.abs(log_size.first_slope - log_size.last_slope))
    step = jnp.maximum(log_size.turning_time(h) - APPROACH * deviation, deviation / 2)
    return jnp.where(log_size.overshoot(h) > 1, jnp.clip(step, h / 100, h / 2), jnp.inf)


def _before_transition(u: _Ends, h: jax.Array) -> jax.Array:
    """Return a step that ends inside each sigmoid's transition, if the trial step spans all of it."""
    spans = (jnp.sign(u.first) * jnp.sign(u.last) < 0) & (jnp.minimum(jnp.abs(u.first), jnp.abs(u.last)) > TRANSITION)
    return jnp.where(spans, h * (jnp.abs(u.first) - TRANSITION / 2) / jnp.abs(u.first - u.last), jnp.inf)


def _limited_advance(phase: _Ends, h: jax.Array) -> jax.Array:
    """Return a shorter step for each angle that would advance by more than `LARGEST_ADVANCE`."""
    advance = jnp.abs(phase.last - phase.first) + 2 * phase.overshoot(h)
    return jnp.where(advance > LARGEST_ADVANCE, h * AIMED_ADVANCE / advance, jnp.inf)


def step_bound(signals: Callable[[jax.Array], Signals], t: jax.Array, h: jax.Array, resolution: jax.Array) -> jax.Array:
    """Return infinity if the step from `t` to `t + h` resolves the signals, or else a shorter step to try.

    A bound of at most half the `resolution` means that a switch lies at `t` itself.
    """
    ends = []
    for time in (t, t + h):
        values, slopes = jax.jvp(signals, (time,), (jnp.ones_like(time),))
        ends += [values, [jnp.where(jnp.isfinite(slope), slope, 0.0) for slope in slopes]]
    switch, counter, phase, exponent, log_size = (_Ends(*kind) for kind in zip(*ends))
    bounds = [jnp.full(1, jnp.inf, t.dtype)]
    if switch.first.size:
        bounds.append(_before_zero(switch, h, resolution))
    if counter.first.size:
        below = jnp.floor(counter.first)
        bounds += [_before_zero(counter.shifted(whole), h, resolution) for whole in (below, below + 1)]
    if phase.first.size:
        bounds.append(_limited_advance(phase, h))
    if exponent.first.size:
        bounds += [_before_peak(exponent, h), _before_transition(exponent, h)]
    if log_size.first.size:
        bounds.append(jnp.where(log_size.first_slope > 0, _before_peak(log_size, h), jnp.inf))
    every_bound = jnp.concatenate(bounds)
    return jnp.where(jnp.isnan(every_bound), jnp.inf, every_bound).min()


def checked_step(
    signals: Callable[[jax.Array], Signals], t: jax.Array, h: jax.Array, resolution: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the trial step `h` cut to its bound, and the bound of that shorter step, which may be lower still."""
    first = step_bound(signals, t, h, resolution)
    step = jnp.clip(first, 0.0, h)
    return step, jnp.minimum(first, step_bound(signals, t, step, resolution))


def _model_signals(equations: Equations, p: jax.Array, t: jax.Array) -> Signals:
    """Return the time signals of the model's rates, conditions and observables at the time `t`."""
    arguments = [Known(t, True), None, Known(p, False)]
    calls = [
        (traced.jaxpr, [*(Known(constant, False) for constant in traced.constants), *arguments])
        for traced in (*equations.functions_in_steps(), equations.observe)
    ]
    return time_signals(calls, t.dtype)


def step_checker(equations: Equations) -> Traced:
    """Return `checked_step` for a model's rates and observables, as a function of `(t, h, resolution, p)`."""

    def check(t: jax.Array, h: jax.Array, resolution: jax.Array, p: jax.Array) -> jax.Array:
        return jnp.stack(checked_step(functools.partial(_model_signals, equations, p), t, h, resolution))

    def trace() -> Traced:
        return Traced.of(traced_program(check, [(), (), (), (equations.layout.size,)], "The forcing"))

    with equations.lock:
        return equations.remembered("step checker", trace)


def sample_times(equations: Equations, p: np.ndarray, begin: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Return times (runs, samples) in each run's span, with one in every pulse and none on a switch.

    They are points of the steps that the bound allows. A run that needs fewer than another repeats its last one.
    """

    def check(*arguments: Any) -> jax.Array:
        return step_checker(equations)(*arguments)

    longest = span / FEWEST_SAMPLES
    t = np.array(begin, float)
    trial = longest.copy()
    latest = t + 0.37 * longest  # The fraction is arbitrary, but not one at which a switch is likely to lie.
    columns = [latest]
    for _ in range(4 * MAX_SAMPLES):  # refused steps and crossings of a switch give no sample
        going = t < begin + span
        if not going.any() or len(columns) >= MAX_SAMPLES:
            break
        resolution = SWITCH_TIME_RESOLUTION * (np.abs(t) + longest)
        step, bound = batched(equations, "step bound", check)(t, trial, resolution, p).T
        at_switch = bound <= resolution / 2
        accepted = going & ~at_switch & (bound >= step)
        sampled = accepted & (step > 1e3 * resolution)  # a shorter step would put its sample on the switch
        if sampled.any():
            latest = np.where(sampled, t + 0.9 * step, latest)  # just short of a switch at the end of the step
            columns.append(latest)
        t = t + np.where(at_switch, 2 * resolution, step * accepted)
        trial = np.where(at_switch | accepted, longest, bound)
    return np.stack(columns, axis=1)


def times_in_a_period(equations: Equations, p: np.ndarray) -> np.ndarray:
    """Return `sample_times` for each run's first forcing period, or the time 0 for a model without one."""
    if not equations.forced:
        return np.zeros((len(p), 1))
    period = declared_periods(equations, p)
    if equations.discrete:
        count = np.nan_to_num(period, posinf=1).max(initial=1)
        return np.tile(np.arange(min(count, MAX_SAMPLES)), (len(p), 1))
    return sample_times(equations, p, np.zeros(len(p)), np.where((period > 0) & (period < np.inf), period, 0.0))


def single_dates(equations: Equations, p: np.ndarray, period: np.ndarray) -> np.ndarray:
    """Return the times (runs, signals) of switches and pulses that do not repeat, as in `t > 200`; NaN for the others.

    Such a signal keeps its slope from one period to the next, or changes it in proportion, as a Gaussian's exponent
    does. The date is its zero in the first case and its turning point in the second.
    """

    def dates(period: jax.Array, p: jax.Array) -> jax.Array:
        def signals(t: jax.Array) -> jax.Array:
            found = _model_signals(equations, p, t)
            return jnp.concatenate([jnp.zeros(1), found.switch, found.exponent])

        start = 0.137 * period  # The phase is arbitrary, but not one at which a switch is likely to lie.
        g = _Ends(*jax.jvp(signals, (start,), (1.0,)), *jax.jvp(signals, (start + period,), (1.0,)))
        mean_slope = (g.first_slope + g.last_slope) / 2
        drifts = jnp.abs((g.last - g.first) / period - mean_slope) < 1e-3 * jnp.abs(mean_slope)
        delay = jnp.where(g.first_slope == g.last_slope, -g.first / g.first_slope, g.turning_time(period))
        return jnp.where(drifts, start + delay, jnp.nan)

    return batched(equations, "single dates", dates)(period, p)
