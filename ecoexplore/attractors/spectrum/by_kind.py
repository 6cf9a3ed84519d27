"""The Lyapunov spectra of labelled runs, each by the most exact method that its attractor allows.

An equilibrium has the real parts of its eigenvalues. A cycle has its Floquet exponents, and so has an equilibrium whose
Jacobian varies with the forcing. On a torus or in chaos the exponents are time averages. Any other run has none.

A map's fixed point has the logarithms of its multipliers' moduli. A pseudo-equilibrium has the eigenvalues of the flow
along its surface, and -∞ across it.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from ecoexplore.attractors.accumulation import reduced_labels
from ecoexplore.attractors.forcing import RATE_ROUNDING, attractor_periods
from ecoexplore.attractors.labels import Kind, Labels, Status
from ecoexplore.attractors.spectrum.exponents import (
    BATCHES,
    aperiodic_growth,
    exponents_of,
    kaplan_yorke,
    periodic_growth,
    stays_chaotic,
)
from ecoexplore.attractors.spectrum.orbits import (
    Orbits,
    aperiodic_arc_duration,
    arcs_along,
    reaches_exact_zero,
    with_settled_invaders,
)
from ecoexplore.dynamics.accumulators import accumulators, reduction
from ecoexplore.dynamics.conservation import conserved_totals, projector_onto_totals, projector_rank
from ecoexplore.dynamics.sliding import sliding_equations, without_relaxation
from ecoexplore.dynamics.spectra import sorted_eigenvalues
from ecoexplore.dynamics.tangent_maps import MAX_FLOATS, tangent_maps
from ecoexplore.engine.batch import Batch
from ecoexplore.engine.evolution import evolution_of
from ecoexplore.engine.forcing.switching import times_in_a_period
from ecoexplore.engine.integrator.state import expected_size
from ecoexplore.engine.jumps.guards import are_timed, sliding_surface
from ecoexplore.engine.jumps.surfaces import surfaces_of
from ecoexplore.engine.limits import ROUNDING
from ecoexplore.engine.settings import Settings
from ecoexplore.engine.vector_field import declared_periods, flushed, just_inside, linearised, linearised_near_face
from ecoexplore.model.equations import Equations

# The tangents are integrated at this fraction of the labels' tolerance, so at 1e-10 by default. The tolerance stays
# between what float64 can give and what `tangent_maps` needs.
TIGHTENING = 1e-3
RTOL_RANGE = (1e-12, 1e-10)
# An exponent is taken to have an error of at least this many tolerances, since a cycle is closed no better.
ERROR_IN_TOLERANCES = 1e3
ARCS_IN_PERIOD = 16  # enough to fill the vector lanes with a single cycle
# At effort 1 a batch has this many arcs. The whole orbit then lasts up to 4,096 Lyapunov times.
ARCS_IN_BATCH = 8
# The dimension of each regular attractor. That of a forced one includes the phase of the forcing.
DIMENSIONS = {Kind.equilibrium: 0, Kind.cycle: 1, Kind.torus: 2}
# A map has no direction of the flow.
MAP_DIMENSIONS = {Kind.equilibrium: 0, Kind.cycle: 0, Kind.torus: 1}


@dataclass
class Spectra(Batch):
    """The Lyapunov spectra of many runs. A field has the shape (runs,) unless its comment gives another."""

    exponent: np.ndarray  # (runs, states), largest first
    exponent_error: np.ndarray  # (runs, states)
    dimension: np.ndarray
    dimension_error: np.ndarray
    divergence: np.ndarray  # its mean on the attractor
    averaging_time: np.ndarray  # NaN where the exponents are not time averages
    status: np.ndarray

    @classmethod
    def blank(cls, runs: int, states: int) -> "Spectra":
        """Return the spectra of runs that have not been made."""
        exponent, error = np.full((2, runs, states), np.nan)
        dimension, dimension_error, divergence, time = np.full((4, runs), np.nan)
        return cls(exponent, error, dimension, dimension_error, divergence, time, np.zeros(runs, np.int8))


def lyapunov_spectra(equations: Equations, settings: Settings, labels: Labels, p: np.ndarray, y: np.ndarray) -> Spectra:
    """Return the spectra of the runs from the initial conditions `y` that have those labels. Each depends on no other.

    A state that only accumulates is left out of the computation, and adds an exponent of exactly zero.
    """
    core = reduction(equations, accumulators(equations))
    rtol = float(np.clip(TIGHTENING * settings.rtol, *RTOL_RANGE))
    # A low effort shortens the orbit, but must not cut the limit on the steps of one arc.
    tight = settings._replace(rtol=rtol, effort=max(settings.effort, 1.0))
    arcs_in_batch = max(round(ARCS_IN_BATCH * settings.effort), 1)
    with np.errstate(all="ignore"):
        spectra = _spectra(core.equations, tight, reduced_labels(core, labels), p, y[:, ~core.dropped], arcs_in_batch)
    zeros = np.where(np.isnan(spectra.divergence), np.nan, 0.0)[:, None].repeat(core.dropped.sum(), axis=1)
    exponent = np.hstack([spectra.exponent, zeros])
    order = np.argsort(-exponent, axis=1, kind="stable")
    error = np.take_along_axis(np.hstack([spectra.exponent_error, zeros]), order, axis=1)
    return spectra.changed(exponent=np.take_along_axis(exponent, order, axis=1), exponent_error=error)


def _spectra(
    equations: Equations, settings: Settings, labels: Labels, p: np.ndarray, y: np.ndarray, arcs_in_batch: int
) -> Spectra:
    """Return the spectra, with their exponents in no order, for a model that has no accumulator."""
    spectra = Spectra.blank(*y.shape)
    spectra.status[:] = labels.status
    # A state that is emptied has no logarithm, so such an orbit is followed in the states themselves.
    needs_real_domain = reaches_exact_zero(equations, settings, labels, p)
    if needs_real_domain.any():
        at = np.flatnonzero(needs_real_domain)
        real = equations.remembered("real domain", lambda: Equations(equations.source._replace(domain="real")))
        spectra[at] = _spectra(real, settings, labels[at], p[at], y[at], arcs_in_batch)
        at = np.flatnonzero(~needs_real_domain)
        spectra[at] = _spectra(equations, settings, labels[at], p[at], y[at], arcs_in_batch)
        return spectra
    is_periodic = labels.kind == Kind.cycle
    equilibria = np.flatnonzero(labels.kind == Kind.equilibrium)
    if equilibria.size:
        surfaces = _surfaces_of_equilibria(equations, labels.location[equilibria], p[equilibria], y[equilibria])
        for surface in np.unique(surfaces).tolist():
            at = equilibria[surfaces == surface]
            spectra[at] = _at_equilibria(equations, labels.location[at], p[at], surface)
        is_periodic[equilibria] = _jacobian_varies(equations, labels.location[equilibria], p[equilibria])
    is_aperiodic = np.isin(labels.kind, (Kind.torus, Kind.chaos))
    for periodic in (True, False):
        rows = np.flatnonzero(is_periodic if periodic else is_aperiodic)
        count = (1 if equations.discrete else ARCS_IN_PERIOD) if periodic else (BATCHES + 1) * arcs_in_batch
        size = max(MAX_FLOATS // (count * (p.shape[1] + 4 * y.shape[1])), 1)  # An arc holds about four points.
        for first in range(0, len(rows), size):
            at = rows[first : first + size]
            orbits = Orbits.of(equations, labels[at], p[at], y[at])
            spectra[at] = _along_orbits(equations, settings, orbits, labels[at], count, periodic)
    for kind, dimension in (MAP_DIMENSIONS if equations.discrete else DIMENSIONS).items():
        spectra.dimension[labels.kind == kind] = dimension
        spectra.dimension_error[labels.kind == kind] = 0.0
    return spectra


def _surfaces_of_equilibria(equations: Equations, location: np.ndarray, p: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the switching surface on which each pseudo-equilibrium lies, and -1 for any other equilibrium."""
    if not surfaces_of(equations):
        return np.full(len(p), -1)
    point = just_inside(equations, location)
    size = point if equations.positive else np.abs(point) + expected_size(equations, y, p, np.zeros(len(p)))
    return sliding_surface(equations, point, p, size)


def _at_equilibria(equations: Equations, location: np.ndarray, p: np.ndarray, surface: int) -> Spectra:
    """Return the growth rates of the modes. On a face, the Jacobian is the limit from inside the domain.

    The equilibria are those of the flow along a `surface`, unless that is -1.
    """
    absent = (location == 0) & equations.positive
    point = just_inside(equations, location)
    smooth = equations if surface < 0 else sliding_equations(equations, surface)
    jacobian = linearised_near_face(smooth, point, p, absent)[1]
    jacobian = np.where(absent[:, None] | absent[..., None], flushed(jacobian), jacobian)
    pattern = np.unique((jacobian != 0).reshape(len(p), -1), axis=0, return_inverse=True)[1].ravel()
    spectra = Spectra.blank(*location.shape)
    eigenvalues = sorted_eigenvalues(jacobian, pattern)
    if surface >= 0:
        eigenvalues = without_relaxation(equations, surface, eigenvalues, point, p)
    spectra.exponent = evolution_of(equations).growth_rates(eigenvalues)
    if equations.discrete:
        spectra.exponent[np.abs(1 + eigenvalues) <= ROUNDING] = -np.inf
    spectra.exponent_error = np.where(np.isnan(spectra.exponent), np.nan, 0.0)
    has_trace = surface < 0 and not equations.discrete
    spectra.divergence = np.einsum("mii->m", jacobian) if has_trace else spectra.exponent.sum(axis=1)
    spectra.status[:] = np.where(np.isnan(spectra.exponent).any(axis=1), Status.not_finite, Status.ok)
    return spectra


def _jacobian_varies(equations: Equations, location: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return whether the Jacobian at each equilibrium depends on time, as it does without a seasonal disease.

    An event at set times counts too, since it changes a disturbance even where it leaves the equilibrium alone.
    """
    varies = np.full(len(p), are_timed(equations).any())
    if equations.forced:
        point = just_inside(equations, location)
        first = flushed(linearised(equations, point, p)[1])
        for t in times_in_a_period(equations, p).T:
            change = flushed(linearised(equations, point, p, t)[1]) - first
            varies |= (np.abs(change) > RATE_ROUNDING * np.abs(first)).any(axis=(1, 2))
    return varies


def _along_orbits(
    equations: Equations, settings: Settings, orbits: Orbits, labels: Labels, count: int, is_periodic: bool
) -> Spectra:
    """Return the spectra of orbits that are all periodic or all aperiodic, from `count` arcs of each."""
    if is_periodic:
        time = np.where(labels.kind == Kind.cycle, labels.period, declared_periods(equations, orbits.p))
        duration = time / count
        orbits = with_settled_invaders(equations, settings, orbits, time)
    else:
        duration = aperiodic_arc_duration(equations, settings, orbits, labels)
        time = duration * count * BATCHES / (BATCHES + 1)
    is_forced = (attractor_periods(equations, labels, orbits.p) < np.inf) & (not equations.discrete)
    totals = _totals_of_present_states(equations, orbits, labels)
    zeros = _known_zeros(labels, is_forced | equations.discrete, totals)
    arcs, drift = arcs_along(equations, settings, orbits, duration, count)
    all_maps = tangent_maps(equations, settings, arcs)

    spectra = Spectra.blank(*orbits.u.shape)
    spectra.status[:] = Status.not_finite
    for run, absent in enumerate(orbits.absent):
        maps = list(itertools.islice(all_maps, count))
        if np.isnan(drift[run]).any() or np.isnan([arc.log_volume for arc in maps]).any():
            continue
        growth = (periodic_growth if is_periodic else aperiodic_growth)(maps, drift[run], absent)
        is_chaotic = labels.kind[run] == Kind.chaos
        if is_chaotic and not stays_chaotic(growth):
            spectra.status[run] = Status.out_of_budget
            continue
        found = exponents_of(growth, zeros[run], ERROR_IN_TOLERANCES * settings.rtol)
        if found is None:
            continue
        spectra.exponent[run] = found.growth.sum(axis=0) / time[run]
        spectra.exponent_error[run] = found.error / time[run]
        spectra.divergence[run] = (growth.log_volume.sum() + growth.drift.sum()) / time[run]
        spectra.averaging_time[run] = np.nan if is_periodic else time[run]
        spectra.status[run] = Status.out_of_budget if np.isnan(found.error).any() else Status.ok
        if is_chaotic:
            # The attractor does not extend towards the absent states, nor across the levels of a conserved total.
            dimension, spectra.dimension_error[run] = kaplan_yorke(found.growth[:, ~absent])
            spectra.dimension[run] = dimension - totals[run] + is_forced[run]
    return spectra


def _totals_of_present_states(equations: Equations, orbits: Orbits, labels: Labels) -> np.ndarray:
    """Return the number (runs,) of independent conserved totals that hold a state that is present."""
    size = np.maximum(labels.maximum, -labels.minimum)
    weights = conserved_totals(equations, orbits.p, size)
    return projector_rank(projector_onto_totals(weights * ~orbits.absent[:, None]))


def _known_zeros(labels: Labels, is_clocked: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return how many exponents of each run must be zero.

    There is one for each conserved total, and one for each phase that can be shifted. A cycle has one phase and a torus
    two, while chaos has the shift along the flow. Forcing fixes one of them, and so does discrete time. A
    continuous family has one zero more.
    """
    phases = np.where(labels.kind == Kind.torus, 2, 1) - is_clocked
    return totals + np.where(labels.kind == Kind.equilibrium, 0, phases + labels.neutral)
