"""The observer that integrates the states and the observables over time, for their averages."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.backends.lanewise import lane_max
from ecoexplore.engine.integrator.coordinates import LocalCoordinates
from ecoexplore.engine.integrator.lane import IntegratedValues, Lane
from ecoexplore.engine.limits import NONZERO
from ecoexplore.engine.magnitudes import LOG_TINY
from ecoexplore.engine.observers.base import Observer
from ecoexplore.engine.steppers.runge_kutta import Proposal

# An integral may be this much less accurate than the orbit, since its error feeds back into nothing.
INTEGRAL_SLACK = 10.0
# A state above this logarithm, which is 1e-282, can fall some way within a step before it underflows.
LOWEST_TRUE_LOGARITHM = -650.0
LOWEST_FLOAT_LOGARITHM = -700.0


def observables_at(
    local: LocalCoordinates, t: jax.Array, x: jax.Array, p: jax.Array, *, at_true_depth: bool = False
) -> jax.Array:
    """Return the observables (observables, lanes). One that is 0/0 on a face takes its limit from inside, in logs.

    Tiny states have their surrogates. With `at_true_depth` they have their own values, for as long as a float holds
    them all, which an observable such as a logarithm needs.
    """
    y = local.states(x)
    observe = local.observe
    if not local.coordinates.log:
        return observe(t, y, p)
    own = y
    if at_true_depth:
        underflows = lane_max(local.present & (local.start < LOWEST_TRUE_LOGARITHM))
        own = jnp.where(underflows, y, jnp.exp(jnp.maximum(x, LOWEST_FLOAT_LOGARITHM)))
    on_face = observe(t, jnp.where(local.present, own, 0.0), p)
    return jnp.where(jnp.isnan(on_face), observe(t, y, p), on_face)


@dataclass(frozen=True)
class IntegralObserver(Observer):
    """An observer that integrates one vector: the states, followed by the observables if `with_observables` is set."""

    with_observables: bool

    def slopes(
        self, local: LocalCoordinates, lane: Lane, t: jax.Array, values: IntegratedValues, slope: jax.Array
    ) -> IntegratedValues:
        integrand = local.states(values.x)
        if self.with_observables:
            integrand = jnp.concatenate([integrand, observables_at(local, t, values.x, lane.inputs.p)])
        return IntegratedValues(slope, integrals=integrand)

    def error(self, local: LocalCoordinates, lane: Lane, proposal: Proposal) -> jax.Array | float:
        """Return the relative error of the states' integrals. That of a negligible state does not count.

        Only log coordinates need this, since a logarithm can be smooth over a step in which the state itself is not.
        """
        if not local.coordinates.log:
            return 0.0
        states = len(lane.x)
        size = jnp.abs(proposal.values.integrals[:states]) + lane.h * np.exp(LOG_TINY)
        return lane_max(proposal.errors.integrals[:states] / size) / INTEGRAL_SLACK / lane.inputs.rtol


@dataclass(frozen=True)
class ResolvedIntegralObserver(IntegralObserver):
    """An `IntegralObserver` whose steps also resolve the observables, which may jump or vary faster than the states."""

    with_observables: bool = True

    def slopes(
        self, local: LocalCoordinates, lane: Lane, t: jax.Array, values: IntegratedValues, slope: jax.Array
    ) -> IntegratedValues:
        observed = observables_at(local, t, values.x, lane.inputs.p, at_true_depth=True)
        return IntegratedValues(slope, integrals=jnp.concatenate([local.states(values.x), observed]))

    def error(self, local: LocalCoordinates, lane: Lane, proposal: Proposal) -> jax.Array | float:
        """Return the relative error of any integral. An observable's need not be below what the states' error makes.

        Without that allowance, an observable that cancels to rounding error would make the steps shrink to nothing.
        """
        states = len(lane.x)
        of_states = super().error(local, lane, proposal)
        if len(lane.values.integrals) == states:
            return of_states
        y = local.states(lane.x)
        # These weights are in no simple ratio, so that the effects of several states do not cancel.
        weights = np.cos(np.arange(1.0, states + 1))[:, None]
        _, change = jax.jvp(lambda y: local.observe(lane.t, y, lane.inputs.p), (y,), (weights * y,))
        allowance = jnp.where(jnp.abs(change) < jnp.inf, jnp.abs(change), 0.0)
        size = jnp.abs(proposal.values.integrals[states:]) + lane.h * (allowance + np.exp(LOG_TINY)) + NONZERO
        # An observable that has no value must not stop the others.
        relative = jnp.where(size < jnp.inf, proposal.errors.integrals[states:] / size, 0.0)
        return jnp.maximum(of_states, lane_max(relative) / INTEGRAL_SLACK / lane.inputs.rtol)
