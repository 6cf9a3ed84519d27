"""All that can make a hybrid flow jump, as one list, and what a lane remembers of it.

Each *trigger* has a guard, which is zero when the jump is due. The triggers are, in order:

- the model's events, of which those with set times have the time since they last happened as their guard;
- each state that has an extinction threshold;
- each switching surface, and the end of sliding (jumps/filippov.py), if the model has surfaces;
- two that are only due at the start: for states that begin below their thresholds, and for a run that begins to slide.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.backends.lanewise import lanewise
from ecoexplore.engine.integrator.coordinates import LocalCoordinates
from ecoexplore.engine.integrator.lane import Leaf
from ecoexplore.engine.jumps import schedule
from ecoexplore.engine.jumps.actions import lethal_sizes
from ecoexplore.engine.jumps.filippov import part_of_motion
from ecoexplore.engine.jumps.surfaces import is_hybrid, surfaces_of
from ecoexplore.model.equations import Equations


class JumpState(NamedTuple):
    """A hybrid lane's `jumps`."""

    due: Leaf  # (triggers,): how many jumps of each are still to be made at the lane's time
    last_time: Leaf  # (triggers,): when each last made a jump in this call
    last_interval: Leaf  # (triggers,): the time between its last two jumps
    sides: Leaf  # (surfaces,)
    reach: Leaf  # the bound that the guards put on the next step
    stride: Leaf  # the length of the last step that no guard cut short
    is_near: Leaf  # 1 from the first step that passes a zero until the first after its jump
    start: Leaf  # as in `IntegratorState`


class TriggerLayout(NamedTuple):
    """The positions of the kinds of trigger."""

    events: slice
    thresholds: slice
    surfaces: slice
    departure: slice  # It is empty if there is no surface.
    begins_below: int
    begins_sliding: int

    @classmethod
    def of(cls, equations: Equations) -> "TriggerLayout":
        """Return the layout for a hybrid model."""
        surfaces = len(surfaces_of(equations) or ())
        counts = [len(equations.events), len(np.flatnonzero(equations.extinct_below)), surfaces, min(surfaces, 1)]
        ends = list(itertools.accumulate(counts))
        events, thresholds, on_surfaces, departure = map(slice, [0, *ends], ends)
        return cls(events, thresholds, on_surfaces, departure, ends[-1], ends[-1] + 1)

    @property
    def size(self) -> int:
        """Return the number of triggers."""
        return self.begins_sliding + 1

    def mask(self, *places: slice | int) -> np.ndarray:
        """Return flags (triggers, 1) that are true in those places."""
        flags = np.zeros((self.size, 1), bool)
        for place in places:
            flags[place] = True
        return flags


def blank_jump_state(equations: Equations, start: np.ndarray) -> JumpState | tuple[()]:
    """Return the `jumps` of runs before a call of the kernel, or () if the model is not hybrid."""
    if not is_hybrid(equations):
        return ()
    layout = TriggerLayout.of(equations)
    zeros = np.zeros((len(start), layout.size))
    return JumpState(zeros, zeros - np.inf, zeros + np.inf, zeros[:, layout.surfaces], np.inf, 0.0, 0.0, start)


class Triggers:
    """The guards and the schedules of a hybrid model, as functions of lanes."""

    def __init__(self, equations: Equations) -> None:
        self.layout = TriggerLayout.of(equations)
        self._guards = [event.guard and lanewise(event.guard) for event in equations.events]
        self._times = [event.times and lanewise(event.times) for event in equations.events]
        self._period = lanewise(equations.period) if equations.forced else None
        self._thresholds = lethal_sizes(equations)
        self._has_surfaces = surfaces_of(equations) is not None
        if self._has_surfaces:
            self._functions = lanewise(part_of_motion(equations, "functions"))
            self._departure = lanewise(part_of_motion(equations, "departure"))
        timed = [number for number, times in enumerate(self._times) if times]
        self.is_timed = self.layout.mask(*timed)
        # These are the triggers whose times are found by `crossings.locate`.
        self.is_located = ~self.is_timed & self.layout.mask(slice(self.layout.begins_below))

    def guards(self, local: LocalCoordinates, t: jax.Array, x: jax.Array, p: jax.Array) -> jax.Array:
        """Return the guards (triggers, lanes). A condition on the time alone is met when a set time would be."""
        y = local.states(x)
        rows = [
            guard(schedule.reached(t), y, p) if guard else schedule.time_since(*self._schedule(number, p), t)
            for number, guard in enumerate(self._guards)
        ]
        for state in np.flatnonzero(self._thresholds):
            threshold = self._thresholds[state]
            rows.append((np.log(threshold) if local.coordinates.log else threshold) - x[state])
        if self._has_surfaces:
            sides = local.sides
            assert sides is not None
            rows += list(jnp.where(sides == 0, -1.0, -sides * self._functions(t, y, p, sides)))
            rows.append(self._departure(t, y, p, sides))
        return jnp.stack([*rows, t, t])

    def next_times(self, t: jax.Array, p: jax.Array) -> jax.Array:
        """Return the next set time (triggers, lanes) of each trigger, which is infinite if it has none."""
        return self._of_schedules(functools.partial(schedule.next_time, t=t), p, jnp.full_like(t, jnp.inf))

    def due_at_start(self, t: jax.Array, p: jax.Array) -> jax.Array:
        """Return how often each trigger (triggers, lanes) acts on an initial condition at the time `t`."""
        return self._of_schedules(functools.partial(schedule.count_at_start, t=t), p, jnp.zeros_like(t))

    def due_after_step(self, t: jax.Array, end: jax.Array, p: jax.Array) -> jax.Array:
        """Return how many set times of each trigger (triggers, lanes) a step from `t` to `end` reaches."""
        return self._of_schedules(functools.partial(schedule.count_in_step, t=t, end=end), p, jnp.zeros_like(t))

    def usable_times(self, t: jax.Array, p: jax.Array) -> jax.Array:
        """Return whether the set times (triggers, lanes) of each trigger are usable."""
        return self._of_schedules(schedule.is_usable, p, jnp.ones(t.shape, bool))

    def _schedule(self, number: int, p: jax.Array) -> tuple[jax.Array, jax.Array | None]:
        times = self._times[number]
        assert times is not None
        if self._period is None:
            return times(p), None
        return schedule.snapped(times(p), self._period(p)), self._period(p)

    def _of_schedules(self, function: Callable[..., jax.Array], p: jax.Array, default: jax.Array) -> jax.Array:
        rows = [function(*self._schedule(k, p)) if is_timed else default for k, (is_timed,) in enumerate(self.is_timed)]
        return jnp.stack(rows)
