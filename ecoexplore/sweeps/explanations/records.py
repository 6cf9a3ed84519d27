"""Put the numbers that the classifier compared into sentences, with one function for each type of record."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ecoexplore.attractors.evidence.cycle import CycleApproach, FloquetMultipliers
from ecoexplore.attractors.evidence.decision import Criterion
from ecoexplore.attractors.evidence.equilibrium import Linearisation
from ecoexplore.attractors.evidence.equilibrium_candidates import EquilibriumApproach
from ecoexplore.attractors.evidence.extinction import Decline, OrbitInvasionRates
from ecoexplore.attractors.evidence.heteroclinic import Troughs
from ecoexplore.attractors.evidence.torus import Recurrence, Rotation
from ecoexplore.attractors.evidence.unbounded import Leap, RateIncrease
from ecoexplore.attractors.labels import Kind, Labels
from ecoexplore.attractors.leaps import ExtrapolatedTime
from ecoexplore.attractors.lyapunov import LyapunovEstimate
from ecoexplore.dynamics.conservation import projector_onto_totals
from ecoexplore.engine.batch import Batch
from ecoexplore.engine.vector_field import flushed

# A longer list of eigenvalues is cut off, so that it fits on about one line.
MAX_LISTED = 12


class Run(NamedTuple):
    """One run's labels, without the axis of runs, and the states of the model without its accumulators."""

    labels: Labels
    states: np.ndarray  # their names
    is_core: np.ndarray  # which of the whole model's states they are
    discrete: bool

    @property
    def growth(self) -> str:
        """What the growth rate of an equilibrium's least stable mode is called."""
        return "a largest log |multiplier|" if self.discrete else "a largest real part"

    @property
    def time(self) -> str:
        """What the time is counted in."""
        return "steps" if self.discrete else "units of time"

    def by_state(self, values: np.ndarray, shown: np.ndarray | slice = slice(None)) -> str:
        """Return the names and values of the `shown` states, as in "x 1, y 0.5"."""
        return ", ".join(f"{name} {value:.6g}" for name, value in zip(self.states[shown], values[shown]))


def _listed(values: np.ndarray) -> str:
    """Return complex numbers as text, with each conjugate pair written once."""
    words = [f"{v.real:.6g} ± {v.imag:.6g}i" if v.imag else f"{v.real:.6g}" for v in values if v.imag >= 0]
    return ", ".join(words[:MAX_LISTED]) + (", ..." if len(words) > MAX_LISTED else "")


def _listed_eigenvalues(eigenvalues: np.ndarray) -> str:
    """Return the eigenvalues that are not NaN as text, with the largest real part first."""
    eigenvalues = flushed(eigenvalues[~np.isnan(eigenvalues)])
    return _listed(np.sort_complex(eigenvalues)[::-1])


def _listed_multipliers(eigenvalues: np.ndarray) -> str:
    """Return the multipliers of a map as text, the largest first, given the eigenvalues of its change in a step."""
    multipliers = 1 + eigenvalues[~np.isnan(eigenvalues)]
    return _listed(multipliers[np.argsort(-np.abs(multipliers), kind="stable")])


def _count_totals(weights: np.ndarray, present: np.ndarray) -> int:
    """Return how many independent totals, with the weights `(totals, states)`, involve the states that are present."""
    return round(np.trace(projector_onto_totals((weights * present)[None])[0]))


@functools.singledispatch
def describe(record: Batch, run: Run) -> Iterator[str]:
    """Yield sentences that give the numbers in one run's record. Each type of record registers its own function."""
    raise NotImplementedError(f"No description is registered for {type(record).__name__}.")


@describe.register
def _linearisation(record: Linearisation, run: Run) -> Iterator[str]:
    yield f"Newton's method converged to {run.by_state(record.location)}."
    totals = _count_totals(record.totals, record.live)
    if totals:
        trivial = "multipliers of 1" if run.discrete else "zero eigenvalues"
        yield f"The equations conserve {totals} linear total(s), whose {trivial} are left out."
    listed = _listed_multipliers if run.discrete else _listed_eigenvalues
    across_switch = record.eigenvalues.real == -np.inf
    eigenvalues = listed(record.eigenvalues[~across_switch])
    if eigenvalues:
        name = (
            "Multipliers" if run.discrete else "Eigenvalues along the switch" if across_switch.any() else "Eigenvalues"
        )
        yield f"{name}{'' if record.live.all() else ' among the survivors'}: {eigenvalues}."
    if not record.live.all():
        lost = ", ".join(run.states[~record.live])
        name = "The multipliers" if run.discrete else "Invasion rates, the eigenvalues"
        yield f"{name} of {lost} when rare: {listed(record.invasion_eigenvalues)}."


@describe.register
def _equilibrium_approach(record: EquilibriumApproach, run: Run) -> Iterator[str]:
    # There may be no surviving state to approach anything, or the root may be an artefact of rounding.
    if record.growth == -np.inf or run.labels.kind == Kind.unbounded:
        return
    yield (
        f"The run ended at a relative distance of {record.distance:.2g} from it. Over that distance the Jacobian "
        f"varies by {record.nonlinearity:.2g}, against {run.growth} of {record.growth:.3g}."
    )
    if run.labels.criterion in (Criterion.RESTS_AT_NEUTRAL_EQUILIBRIUM, Criterion.RESTS_AT_UNSTABLE_EQUILIBRIUM):
        yield f"In its last {record.duration:.3g} {run.time} it moved by a fraction {record.extent:.2g}."


@describe.register
def _decline(record: Decline, run: Run) -> Iterator[str]:
    yield (
        f"The logarithms of the dying states have fallen by: {run.by_state(record.depth, record.dying)}. Their "
        f"Jacobian varies by {record.nonlinearity:.2g}, against {run.growth} of {flushed(record.growth):.3g}."
    )


@describe.register
def _multipliers(record: FloquetMultipliers, run: Run) -> Iterator[str]:
    labels = run.labels
    is_forced = record.forcing_period < np.inf
    if labels.kind == Kind.equilibrium:
        yield f"Newton's method converged to {run.by_state(labels.location[run.is_core])}."
        if run.discrete:
            yield f"It is a fixed point. Its largest exponent is {labels.lyapunov:.6g} in each step."
        else:
            yield f"The forcing leaves it constant. Its largest Floquet exponent is {labels.lyapunov:.6g}."
    elif run.discrete:
        yield f"Newton's method closed a cycle whose minimal period is {labels.period:.0f} steps."
    else:
        in_forcing_periods = f" ({labels.period / record.forcing_period:.6g} forcing periods)" if is_forced else ""
        yield f"Shooting closed an orbit whose minimal period is {labels.period:.7g}{in_forcing_periods}."
        yield f"Peaks in one period: {run.by_state(labels.peaks[run.is_core], labels.survives[run.is_core])}."
    # The trivial multipliers were recorded as 0, so they are the smallest.
    trivial = _count_totals(record.totals, record.present) + (0 if is_forced else 1)
    multipliers = record.multipliers[~np.isnan(record.multipliers)]
    nontrivial = multipliers[np.argsort(np.abs(multipliers))][trivial:]
    if nontrivial.size:
        left_out = f" (leaving out {trivial} that must equal 1)" if trivial else ""
        yield f"{'Multipliers' if run.discrete else 'Floquet multipliers'}{left_out}: {_listed(nontrivial[::-1])}."


@describe.register
def _invasion_rates(record: OrbitInvasionRates, run: Run) -> Iterator[str]:
    rates = np.where(record.of_dying > -np.inf, record.of_dying, record.of_all)
    if (rates > -np.inf).any():
        yield f"Invasion rates along it: {run.by_state(rates, rates > -np.inf)}."


@describe.register
def _cycle_approach(record: CycleApproach, run: Run) -> Iterator[str]:
    yield (
        f"The run came within {record.distance:.2g} of the orbit, as a fraction of its size. There the return map "
        f"departs from its linear part by {record.remainder:.2g}, and its largest multiplier has the modulus "
        f"{record.spectral_radius_at_run:.3g}, against {record.spectral_radius:.3g} on the orbit."
    )
    if run.labels.criterion == Criterion.STAYS_ON_UNSTABLE_CYCLE:
        yield f"The run came back to the same point {record.close_returns:.0f} times in its last window."


@describe.register
def _lyapunov_estimate(record: LyapunovEstimate, run: Run) -> Iterator[str]:
    which = "in each step" if run.discrete else "across the flow"
    yield f"The largest Lyapunov exponent {which} is {record.exponent():.4g} ± {record.standard_error():.2g}."
    yield (
        f"The logarithm of a small disturbance changed by {record.log_growth:.4g} in {record.time:.4g} {run.time}: "
        f"by {record.log_growth_in_last_stretch:.4g} in the last stretch, and {record.log_growth_in_last_quarter:.4g} "
        "in the last quarter of that."
    )


@describe.register
def _recurrence(record: Recurrence, run: Run) -> Iterator[str]:
    yield (
        f"The closest early return missed by {record.early_distance:.2g}, and the closest late one by "
        f"{record.late_distance:.2g}, in an oscillation of amplitude {record.amplitude:.2g}."
    )


@describe.register
def _rotation(record: Rotation, run: Run) -> Iterator[str]:
    yield (
        f"The closest return, after {record.loops:.0f} loops, changed a unit disturbance by "
        f"{record.tangent_change:.2g}. Half-way there the run was at a distance of {record.half_way_distance:.2g}."
    )


@describe.register
def _troughs(record: Troughs, run: Run) -> Iterator[str]:
    for name, depths, peaks in zip(run.states, record.depth.T, record.peak.T):
        seen = ~np.isnan(depths)
        if seen.any():
            yield (
                f"The last troughs of {name}, in natural logarithms, had depths {_listed(depths[seen][::-1])}, after "
                f"peaks of {_listed(np.exp(peaks[seen][::-1]))}."
            )


@describe.register
def _rate_increase(record: RateIncrease, run: Run) -> Iterator[str]:
    if run.labels.criterion == Criterion.OUTGROWS_PRECISION:
        yield f"That is no true equilibrium: the fastest rate grew from {record.initial:.3g} to {record.final:.3g}."


@describe.register
def _leap(record: Leap, run: Run) -> Iterator[str]:
    for state in np.flatnonzero(record.factor > 1):
        gains = np.append(record.growth.earlier_gains[:, state], record.growth.gain[state])
        yield (
            f"The logarithm of {run.states[state]} gained {_listed(gains)} in the last windows. Its size was then "
            f"multiplied by {record.factor[state]:g}, from {record.growth.size[state]:.4g}, and went on to "
            f"{record.first_size[state]:.12g} and {record.second_size[state]:.12g}."
        )


@describe.register
def _extrapolated_time(record: ExtrapolatedTime, run: Run) -> Iterator[str]:
    if record.time > 0:
        yield (
            f"The run drifted slowly, so {record.time:.3g} of its {run.labels.elapsed:.3g} {run.time} were covered "
            "by extrapolating its return map."
        )
