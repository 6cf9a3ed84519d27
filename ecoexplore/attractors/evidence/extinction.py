"""The evidence that states of a positive model die out while the others tend to an attractor.

No size is small enough to count as extinct, since a population can come back from 1e-300. The face on which the dying
states are zero must be invariant, and they must decline along the attractor within that face. States that feed each
other, such as the exposed and the infected, are judged together. A state's *record* is the largest size that it has
had in the run, and its *depth* is log(record / size).
"""

from dataclasses import dataclass

import numpy as np

from ecoexplore.attractors.evidence.decision import ExtinctionCriterion, first_met
from ecoexplore.attractors.evidence.equilibrium_candidates import (
    LINEAR_FRACTION,
    Candidates,
    EquilibriumApproach,
    diagonals,
)
from ecoexplore.attractors.history import FADED, RunHistory
from ecoexplore.dynamics.faces import invariant_subset, point_near_face
from ecoexplore.dynamics.generic_vectors import generic_vector
from ecoexplore.dynamics.invasion import MAX_ROUNDS, invasion_exponents
from ecoexplore.engine.batch import Batch, row_all, row_any
from ecoexplore.engine.integrator.coordinates import evaluation_point, ignores_ratios
from ecoexplore.engine.limits import LARGEST
from ecoexplore.engine.observers.observe_window import Window
from ecoexplore.engine.per_run.symbolic import filled
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.vector_field import linearised
from ecoexplore.model.equations import Equations

# At this depth even the fourth root of a state has faded, so the state need not be in a linear regime.
FAR_BELOW_RECORD = 4 * FADED
# Algebraic decay is too slow to reach a great depth within the budget. It must bring the dying states to about a
# thousandth of their records, which is a depth of 7, and the survivors to within a thousandth of the equilibrium.
ALGEBRAIC_DEPTH = 7
ALGEBRAIC_DISTANCE = 1e-3
# Two values of a growth rate that agree to this fraction differ by little more than rounding error.
SAME_RATE = 1e-9
# Two states keep their ratio if the slopes of their logarithms agree to this fraction, which allows for the error of
# the integration.
SAME_SLOPE = 1e-5
# A state's observed decline may differ from its invasion rate by this fraction. The allowance is wide because the
# decline is read from the maxima of only two windows.
RATE_MISMATCH = 0.5


@dataclass
class Decline(Batch):
    """How the dying states of each run fall as it nears an equilibrium. The first three fields are `(runs, states)`."""

    dying: np.ndarray
    depth: np.ndarray  # log(record / present size), or 0 for a state that is not dying
    slope: np.ndarray  # the present rate of change of each state's logarithm
    growth: np.ndarray  # the largest real part among the dying states' eigenvalues at the equilibrium
    zero_rate: np.ndarray  # a rate that is smaller than this is rounding error
    nonlinearity: np.ndarray  # the most by which their Jacobian differs from that at the equilibrium, in norm
    distance: np.ndarray  # from the surviving states to the equilibrium

    def all_fall_below(self, depth: float) -> np.ndarray:
        """Return whether every dying state of each run is falling, and is already deeper than `depth`."""
        return row_all(~self.dying | ((self.slope < 0) & (self.depth > depth)))


@dataclass
class OrbitInvasionRates(Batch):
    """The mean growth rates `(runs, states)` of rare states along an orbit, with -inf for those not measured."""

    of_dying: np.ndarray  # of the states that the run is losing, in their present proportions
    of_all: np.ndarray  # of all the states that the orbit lacks; measured only if some state is absent from the run


def measure_decline(runs: RunHistory, window: Window, candidates: Candidates, approach: EquilibriumApproach) -> Decline:
    """Collect the numbers by which the dying states are judged. The runs' records must include the window."""
    return Decline(
        dying=candidates.dying,
        depth=np.where(candidates.dying, runs.highest_so_far - window.last, 0.0),
        slope=window.slope,
        growth=candidates.dying_growth,
        zero_rate=approach.zero_rate,
        nonlinearity=approach.dying_nonlinearity,
        distance=approach.distance,
    )


def decays_exponentially(decline: Decline) -> np.ndarray:
    """Return whether the dying states cannot invade the equilibrium, and already follow their linear equations.

        max Re λ < 0,   and   ‖J(y) - J(root)‖ ≤ LINEAR_FRACTION |max Re λ|,   in the dying states' block of J

    This is the principle of linearised stability, with J(y) sampled at two points and not bounded. The second
    inequality rules out a state that is still common enough to sustain itself, as under an Allee effect. It may never
    hold if a rate has a fractional power of a dying state.
    """
    return (decline.growth < -decline.zero_rate) & (decline.nonlinearity <= -LINEAR_FRACTION * decline.growth)


def decays_far_below_record(decline: Decline) -> np.ndarray:
    """Return whether the dying states cannot invade the equilibrium, and have fallen too far for anything to turn them.

        max Re λ < 0,   and   slope < 0 and depth > FAR_BELOW_RECORD for every dying state

    This heuristic of our own covers rates with no linear regime, such as fractional powers. It would miss a stable
    state that lies further down still, above the point near the face at which the eigenvalues are taken.
    """
    return (decline.growth < -decline.zero_rate) & decline.all_fall_below(FAR_BELOW_RECORD)


def decays_algebraically(decline: Decline) -> np.ndarray:
    """Return whether the dying states are exactly at their invasion threshold, and sink as they would under x' = -x².

        max Re λ = 0,   distance < ALGEBRAIC_DISTANCE,   and   slope < 0 and depth > ALGEBRAIC_DEPTH for each of them

    Nothing decays exponentially here. Our own argument is that Newton's method met no root between the run and the
    face, so nothing stops the fall. It fails if Newton's method stepped over such a root.
    """
    is_at_threshold = np.abs(decline.growth) <= decline.zero_rate
    return is_at_threshold & decline.all_fall_below(ALGEBRAIC_DEPTH) & (decline.distance < ALGEBRAIC_DISTANCE)


def ratios_have_settled(decline: Decline) -> np.ndarray:
    """Return whether all the dying states are falling, and the ratio of each pair is constant or has ceased to matter.

        |slope_i - slope_j| < SAME_SLOPE |slope_j|,   or   depth_j - depth_i > FADED where slope_i > slope_j

    A term such as x y / (x + y) has a different limit along each direction into the face, so the eigenvalues there
    hold only while the run keeps its direction. This is our own heuristic. A ratio that lingers near an unstable value
    passes for a settled one.
    """
    slope = decline.slope
    gain = slope[:, :, None] - slope[:, None]  # [i, j]: the rate at which state i gains on state j
    lead = decline.depth[:, None] - decline.depth[:, :, None]  # [i, j]: how far state i is ahead of state j
    is_constant = np.abs(gain) < SAME_SLOPE * np.abs(slope[:, None])
    is_diverging = gain * lead > FADED * np.abs(gain)
    both_dying = decline.dying[:, None] & decline.dying[..., None]
    return (is_constant | is_diverging | ~both_dying).all(axis=(1, 2)) & row_all(~decline.dying | (slope < 0))


def _rates_ignore_ratios(equations: Equations, candidates: Candidates, depth: np.ndarray) -> np.ndarray:
    """Return whether the dying states' own growth rates near the face stay the same when their ratios are changed.

    The diagonal of the Jacobian is compared with that for generic ratios, and that for the ratios of their records.
    """
    y = candidates.problem.y
    if ignores_ratios(equations):
        return filled(len(y), True)
    dying = candidates.dying
    own_rates = diagonals(candidates.jacobian)
    unchanged = filled(len(y), True)
    # A surrogate lies far above a very deep state, so raising it by that depth could overflow.
    records = np.exp(np.minimum(np.log(y) + depth, np.log(LARGEST)))
    for ratios in (y * (2 + generic_vector(y.shape[1], phase=0.0)), records):
        point = point_near_face(candidates.root, dying, ratios)
        jacobian = linearised(equations, point, candidates.problem.p)[1]
        unchanged &= row_all(~dying | (np.abs(diagonals(jacobian) - own_rates) <= SAME_RATE * np.abs(own_rates)))
    return unchanged


def extinction_at_equilibrium(equations: Equations, candidates: Candidates, decline: Decline) -> np.ndarray:
    """Return the `ExtinctionCriterion` that each run's dying states meet, or 0 if they meet none or there are none.

    Where several states are dying, their growth rates must either not depend on their ratios, or those must be settled.
    """
    can_be_judged = row_any(decline.dying)
    several = np.flatnonzero(decline.dying.sum(axis=1) > 1)
    if several.size:
        ignore_ratios = _rates_ignore_ratios(equations, candidates[several], decline.depth[several])
        can_be_judged[several] = ignore_ratios | ratios_have_settled(decline[several])
    criterion = first_met(
        {
            ExtinctionCriterion.DECAYS_EXPONENTIALLY: decays_exponentially(decline),
            ExtinctionCriterion.DECAYS_FAR_BELOW_RECORD: decays_far_below_record(decline),
            ExtinctionCriterion.DECAYS_ALGEBRAICALLY: decays_algebraically(decline),
        }
    )
    return criterion * can_be_judged


def rates_of_dying_states(
    equations: Equations,
    settings: Settings,
    u: np.ndarray,
    last: np.ndarray,
    p: np.ndarray,
    duration: np.ndarray,
    rounds: int = MAX_ROUNDS,
) -> np.ndarray:
    """Return the invasion rates `(runs, states)` along the orbits from `u` of the states that the runs are losing.

    These are the states that are absent from `u` and present at the runs' `last` points. The others get -inf.
    """
    return invasion_exponents(equations, u, np.where(u == -np.inf, last, -np.inf), p, duration, settings, rounds)


def invasion_rates_of_absent_states(
    equations: Equations,
    settings: Settings,
    u: np.ndarray,
    last: np.ndarray,
    p: np.ndarray,
    duration: np.ndarray,
    rounds: int = MAX_ROUNDS,
) -> np.ndarray:
    """Return the invasion rates `(runs, states)` of all the states that are absent from the orbits from `u`.

    They say whether the orbit attracts from outside the run's own face. They are therefore measured only for a run that
    lacks some state at its `last` point, and are -inf otherwise.
    """
    invaders = row_any(last == -np.inf)[:, None] & (u == -np.inf)
    if equations.has_events:  # A state that an event has just emptied, and that fills again, belongs to the orbit.
        invaders = invariant_subset(equations, evaluation_point(equations, u, p), p, invaders)
    return invasion_exponents(equations, u, np.where(invaders, 0.0, -np.inf), p, duration, settings, rounds)


def declines_along_cycle(runs: RunHistory, window: Window, dying: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return whether every `dying` state has a negative invasion rate r along the cycle, and falls as that predicts.

        r < 0,   and   |change of its maximum logarithm per unit time - r| < RATE_MISMATCH |r| or depth > FADED

    The rate r is the Floquet exponent across the face, which holds only for a rare state. The second condition is our
    own check that the state is rare enough. It can be fooled by a state that falls at that rate towards a positive
    level.
    """
    observed_rate = (window.high - runs.previous_high) / runs.previous_duration[:, None]
    falls_as_predicted = np.abs(observed_rate - rates) < -RATE_MISMATCH * rates
    has_faded = runs.highest_so_far - window.high > FADED
    return row_all(~dying | ((rates < 0) & (falls_as_predicted | has_faded)))
