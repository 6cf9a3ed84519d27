"""`find_cycle`: a periodic orbit as a pure JAX function, for the user's `grad`, `jit` and `vmap`."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from ecoexplore.attractors.forcing import check_classifiable
from ecoexplore.derivatives.autodiff.arguments import given_guess, given_initial_condition, given_values
from ecoexplore.derivatives.autodiff.cycle_guess import guess_from_run
from ecoexplore.derivatives.autodiff.cycle_measures import differentiable_measures, measure_cycle
from ecoexplore.derivatives.autodiff.integration import LEAST_EFFORT, default_rtol
from ecoexplore.derivatives.autodiff.iteration import refuse_events
from ecoexplore.derivatives.autodiff.shooting import TracedShooting
from ecoexplore.derivatives.autodiff.totals import Totals
from ecoexplore.engine.settings import checked_settings
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of, parameter_vector
from ecoexplore.model.refusals import refuse_delays_and_noise
from ecoexplore.options import ValuesByName


class Cycle(NamedTuple):
    """A periodic orbit, as `find_cycle` returns it. It is a JAX pytree.

    Arrays follow the order of the model's states. Every number is NaN if no cycle was found.

    Attributes:
        period: The period. In a forced model it is a whole number of forcing periods.
        location: A point on the cycle, which is not differentiated. In a forced model it is the point at time 0.
        average: The average of each state over one period.
        minimum: The least value of each state.
        maximum: The greatest value of each state.
        observable_average: The average of each observable, by name.
        observable_minimum: The least value of each observable, by name.
        observable_maximum: The greatest value of each observable, by name.
    """

    period: jax.Array
    location: jax.Array
    average: jax.Array
    minimum: jax.Array
    maximum: jax.Array
    observable_average: dict[str, jax.Array]
    observable_minimum: dict[str, jax.Array]
    observable_maximum: dict[str, jax.Array]


def find_cycle(
    model: Model,
    parameters: Mapping[str, ArrayLike] | None = None,
    initial: ValuesByName | None = None,
    *,
    guess: Cycle | tuple[float | jax.Array, ValuesByName] | None = None,
    rtol: float | None = None,
    effort: float = 1.0,
) -> Cycle:
    """Find a limit cycle, as a pure JAX function that can be used inside `jax.jit`, `jax.grad` and `jax.vmap`.

    The model is integrated for some thousands of steps, and the end of that run suggests a cycle. Single shooting with
    Newton's method then closes it, and its Floquet multipliers must show that it is stable. With a `guess` there is no
    run, and the cycle may be unstable. First derivatives, in forward or reverse mode, come from the shooting equations
    by the implicit function theorem, so the run is not differentiated.

    The result and its derivatives are NaN if no such cycle closes, as when the run ends at an equilibrium or in chaos,
    and if the cycle is one of a continuous family. The solver is explicit, so it does not serve stiff models.
    Stability is not checked if the model conserves a total. It gathers none of the evidence that `classify` does.

    It computes in the caller's precision, so turn on `jax_enable_x64` for more than four digits. Wrap it in `jax.jit`,
    or each call compiles anew.

    Args:
        model: The model to study.
        parameters: Values by name that replace the model's own. They may be traced.
        initial: The initial condition, as an array of all the states or a dict of some. It may be traced. It also sets
            the values of any conserved totals. The default is the model's own.
        guess: An earlier result, or a pair `(period, location)`, from which Newton's method starts at once.
        rtol: The relative error that is allowed in each step. The default is 1e-9 in float64 and 1e-6 in float32.
        effort: A factor on the length of the run, and on the number of steps that one period may take.

    Returns:
        A named tuple of JAX arrays, in which the states are in the model's order:

            - `period`: the period, which in a forced model is a whole number of forcing periods.
            - `location`: a point on the cycle, which is not differentiated. In a forced model it is that at time 0.
            - `average`, `minimum`, `maximum`: those of each state over one period.
            - `observable_average`, `observable_minimum`, `observable_maximum`: dicts of the same for each observable.

    Raises:
        InputValueError: If a name or a shape is wrong, or the model depends on time but has no `period`.
        InputTypeError: If an argument has the wrong type, or a second derivative is taken.

    Examples:
        >>> import jax
        >>> import ecoexplore as eco
        >>> model = eco.load_model("rosenzweig_macarthur")
        >>> period = jax.jit(jax.value_and_grad(lambda K: eco.find_cycle(model, {"K": K}).period))
        >>> [round(float(number), 1) for number in period(3.0)]
        [20.3, 4.8]
    """
    values = given_values(model, parameters)
    equations = equations_of(model)
    refuse_delays_and_noise(equations, "find_cycle")
    start = given_initial_condition(model, values, initial)
    settings = checked_settings(None, default_rtol(rtol), effort)
    if guess is not None and (not isinstance(guess, tuple) or len(guess) < 2 or jnp.ndim(guess[0])):
        raise InputTypeError(f"`guess` must be an earlier result or (period, location), not {guess!r:.60}.")
    refuse_events(equations, "find_cycle", "sensitivity")
    if equations.discrete:
        raise InputValueError("`find_cycle` needs a differential equation. For a discrete model, use `sensitivity`.")
    with jax.ensure_compile_time_eval():
        own_start = model.initial
    check_classifiable(equations, parameter_vector(model), own_start)
    shooting = TracedShooting(Totals.of(model), settings.rtol, max(settings.effort, LEAST_EFFORT))

    # The search sees constants. The derivative is attached to its result afterwards.
    inputs, unravel = ravel_pytree(jax.tree.map(lambda value: jnp.asarray(value, float), (values, start)))
    values, start = unravel(jax.lax.stop_gradient(inputs))
    if guess is None:
        orbit = guess_from_run(shooting, values, start)
    else:
        length = jax.lax.stop_gradient(jnp.asarray(guess[0], float)) / shooting.period(jnp.ones(()), values)
        if equations.forced:
            length = jnp.maximum(jnp.round(length), 1)
        orbit = shooting.orbit_through(given_guess(model, guess[1], "The location of `guess`"), length)
    orbit = shooting.closed(orbit, values, start, must_attract=guess is None)
    measured = measure_cycle(shooting, orbit, values)
    measures = differentiable_measures(shooting, orbit, measured, inputs, unravel)

    # This factor is 1 for a state that is present, 0 for an absent one, and NaN if there is no cycle.
    mask = jnp.where(jnp.isnan(measured.measures[0]), jnp.nan, orbit.present)
    location = (jnp.exp(measured.u) if equations.positive else measured.u) * mask
    table = measures[1:].reshape(3, -1)
    states = len(model.states)
    of_states = table[:, :states] * mask
    of_observables = [dict(zip(equations.observables, row)) for row in table[:, states:]]
    return Cycle(measures[0], location, *of_states, *of_observables)
