"""Lay consecutive arcs along the attractors of labelled runs, with no time span given.

Only the arcs' first points are found one after another. Their tangents can then be integrated side by side, which keeps
the vector lanes full even for a single run. An arc is short enough to arrive at the next one's first point again.

In a positive domain the extinct states ride along at a size that nothing feels, as in `dynamics/invasion.py`. Their
logarithms then drift at their invasion rates.
"""

from dataclasses import dataclass

import numpy as np

from ecoexplore.attractors.labels import Kind, Labels
from ecoexplore.dynamics.invasion import RARE
from ecoexplore.dynamics.tangent_maps import Arcs
from ecoexplore.engine.batch import Batch, row_max
from ecoexplore.engine.integrator.coordinates import ABSENT
from ecoexplore.engine.integrator.state import expected_size
from ecoexplore.engine.observers.flow_map import STEP_LIMIT, flow_map
from ecoexplore.engine.observers.latest_turns import latest_turns
from ecoexplore.engine.observers.measure_orbit import DEFAULT_PROMINENCE
from ecoexplore.engine.settings import Settings
from ecoexplore.model.equations import Equations

# An arc of a chaotic orbit lasts at most this many Lyapunov times, so it magnifies an error of 1e-10 to 3e-7.
LYAPUNOV_TIMES_IN_ARC = 8.0
# An arc of any aperiodic orbit takes at most about this many steps, which bounds the cost of weak chaos and of tori.
STEPS_IN_ARC = 600
# A map's arc has at most this many steps. Its only error is rounding, so it may last twice as many Lyapunov times.
MAP_STEPS_IN_ARC = 64
# An exact zero is sought among this many turning points, which are those of many loops.
TURNS = 256
# A real state whose range is below this fraction of its size is constant, so its range cannot be its unit.
LEAST_RANGE = 1e-6


@dataclass
class Orbits(Batch):
    """A point on each run's attractor at the time 0, and what is known of that attractor."""

    u: np.ndarray  # (runs, states): logarithms in a positive domain, with the absent states near RARE
    p: np.ndarray  # (runs, parameters)
    absent: np.ndarray  # (runs, states)
    scale: np.ndarray  # (runs, states): the unit of each coordinate, which is 1 for a logarithm

    @classmethod
    def of(cls, equations: Equations, labels: Labels, p: np.ndarray, initial: np.ndarray) -> "Orbits":
        """Return the orbits of the runs that have those labels, and that began at the points `initial`."""
        if equations.positive:
            absent = labels.log_location == -np.inf
            return cls(np.where(absent, RARE, labels.log_location), p, absent, np.ones(absent.shape))
        size = np.maximum(labels.maximum, -labels.minimum)
        size = np.where(size > 0, size, expected_size(equations, initial, p, np.zeros(len(p))))
        extent = labels.maximum - labels.minimum
        scale = np.where(extent > LEAST_RANGE * size, extent, size)
        return cls(labels.location, p, np.zeros(scale.shape, bool), scale)

    def kept_rare(self, u: np.ndarray) -> np.ndarray:
        """Return the points `u` with the absent states moved together, so that the commonest is at RARE."""
        commonest = row_max(np.where(self.absent, u, -np.inf))[:, None]
        return np.where(self.absent, u - commonest + RARE, u)


def is_emptied(equations: Equations, labels: Labels) -> np.ndarray:
    """Return the states (attractors, states) that survive a model's jumps, but reach zero or underflow on the way."""
    can_be_emptied = equations.positive and equations.states_jump
    return labels.survives & (labels.minimum == 0) & can_be_emptied


def reaches_exact_zero(equations: Equations, settings: Settings, labels: Labels, p: np.ndarray) -> np.ndarray:
    """Return on which attractors a survivor is exactly zero at times. Its logarithm tells that from a deep dip."""
    emptied = is_emptied(equations, labels)
    found = (emptied & (labels.log_location == -np.inf)).any(axis=1)
    at = np.flatnonzero(emptied.any(axis=1) & ~found & np.isin(labels.kind, (Kind.cycle, Kind.torus, Kind.chaos)))
    if at.size:
        duration = np.where(labels.kind == Kind.cycle, 2 * labels.period, labels.elapsed)[at]
        limit = np.full(len(at), STEP_LIMIT * settings.effort)
        prominence = np.full(emptied[at].shape, DEFAULT_PROMINENCE)
        u = labels.log_location[at]
        turns = latest_turns(equations, u, p[at], duration, settings, limit=limit, prominence=prominence, count=TURNS)
        found[at] = ((turns.values <= ABSENT) & emptied[at, None]).any(axis=(1, 2))
    return found


def aperiodic_arc_duration(equations: Equations, settings: Settings, orbits: Orbits, labels: Labels) -> np.ndarray:
    """Return how long an arc of each torus or chaotic attractor lasts.

    The classifier's mean step gives a first guess. That includes the transient, so a trial arc corrects it.
    """
    longest = np.where(labels.kind == Kind.chaos, LYAPUNOV_TIMES_IN_ARC / labels.lyapunov, np.inf)
    if equations.discrete:
        return np.clip(np.floor(2 * longest), 1, MAP_STEPS_IN_ARC)
    guess = np.minimum(STEPS_IN_ARC * labels.elapsed / labels.steps, longest)
    steps = flow_map(equations, orbits.u, orbits.p, guess, settings, log=True).steps
    return np.minimum(guess * STEPS_IN_ARC / np.maximum(steps, 1), longest)


def with_settled_invaders(equations: Equations, settings: Settings, orbits: Orbits, period: np.ndarray) -> Orbits:
    """Return periodic orbits whose absent states have the ratios that they reach in one period.

    Any ratios give the same exponents. But arbitrary ones change so fast at first that directions would be lost.
    """
    at = np.flatnonzero(orbits.absent.sum(axis=1) > 1)
    u = orbits.u.copy()
    if at.size:
        end = flow_map(equations, u[at], orbits.p[at], period[at], settings, log=True).end
        u[at] = np.where(orbits.absent[at], end, u[at])
    return orbits.changed(u=orbits.kept_rare(u))


def arcs_along(
    equations: Equations, settings: Settings, orbits: Orbits, duration: np.ndarray, count: int
) -> tuple[Arcs, np.ndarray]:
    """Return `count` arcs of each orbit, one orbit after another, and the drift (runs, count, states) along each.

    The drift is the change in the logarithm of an absent state, and 0 for any other. It is NaN from where a run fails,
    and all the arcs of that run then have no length.
    """
    runs, states = orbits.u.shape
    starts = np.empty((runs, count, states))
    drift = np.empty((runs, count, states))
    u = orbits.u
    for number in range(count):
        starts[:, number] = u
        end = flow_map(equations, u, orbits.p, duration, settings, number * duration, log=True).end
        drift[:, number] = (end - u) * orbits.absent
        u = orbits.kept_rare(end)
    has_failed = np.isnan(drift).any(axis=(1, 2))
    starts[has_failed] = 0.0
    duration = np.where(has_failed, 0.0, duration)
    arcs = Arcs(
        u=starts.reshape(-1, states),
        p=orbits.p.repeat(count, axis=0),
        scale=orbits.scale.repeat(count, axis=0),
        t0=(duration[:, None] * np.arange(count)).ravel(),
        duration=duration.repeat(count),
    )
    return arcs, drift
