"""`find_equilibrium`: an equilibrium as a pure JAX function, for the user's `grad`, `jit` and `vmap`."""

from collections.abc import Callable, Mapping

import diffrax
import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from ecoexplore.derivatives.autodiff.arguments import given_guess, given_initial_condition, given_values
from ecoexplore.derivatives.autodiff.integration import LEAST_EFFORT, SETTLING_STEPS, traced_solution
from ecoexplore.derivatives.autodiff.iteration import iterates, refuse_events
from ecoexplore.derivatives.autodiff.newton import traced_newton
from ecoexplore.derivatives.autodiff.totals import Totals
from ecoexplore.dynamics.spectra import ZERO_EIGENVALUE, is_stable
from ecoexplore.dynamics.steady_state import square_residual, system_jacobian
from ecoexplore.engine.settings import checked_settings
from ecoexplore.errors import InputValueError
from ecoexplore.model.definition import Model
from ecoexplore.model.equations import Equations
from ecoexplore.model.interface import equations_of
from ecoexplore.model.refusals import refuse_delays_and_noise
from ecoexplore.model.tracing.traced import Values
from ecoexplore.options import ValuesByName

# The run only has to come within reach of Newton's method, so its tolerances are loose. The absolute one is a fraction
# of each state's typical size, and applies in a real domain.
SETTLING_RTOL = 1e-5
SETTLING_ATOL = 1e-6
# A state near zero is measured against this fraction of its typical size, and not against itself.
SMALLEST_SCALE = 1e-3
# float32 cannot resolve `ZERO_EIGENVALUE`, so a growth rate is also zero below this many rounding errors.
ROUNDING_ERRORS = 10


def find_equilibrium(
    model: Model,
    parameters: Mapping[str, ArrayLike] | None = None,
    initial: ValuesByName | None = None,
    *,
    guess: ValuesByName | None = None,
    effort: float = 1.0,
) -> jax.Array:
    """Find one equilibrium, as a function that `jax.grad`, `jax.jit` and `jax.vmap` can transform.

    The model is integrated for a fixed number of explicit steps, and Newton's method then converges from the end of
    the run. The equilibrium must be linearly stable, unless you give a `guess`. Linear totals that the model conserves
    keep their initial values. The derivatives come from the implicit function theorem, so they can be of any order
    and in either mode. It computes in the caller's precision, which is float32 unless JAX's 64-bit mode is on.

    A failure raises nothing. The result and its derivatives are NaN if Newton's method does not converge, or if the
    equilibrium is unstable, is not isolated, or has a negative state in a positive domain. Unlike `classify`, this
    function does not check that the run really tends to the equilibrium.

    Args:
        model: The model to study. It must not depend on time, nor have a state that only accumulates.
        parameters: New values for some parameters, by name. They may be traced by JAX.
        initial: The initial condition, as a value for every state or as a dict of some states. It also sets the
            conserved totals, and may be traced by JAX. The default is the model's own.
        guess: A value for every state, from which Newton's method starts at once. The result may then be unstable.
        effort: A factor on the length of the run, which is 4,096 steps at effort 1.

    Returns:
        An array of shape `(states,)`, with the states in the model's order.

    Raises:
        InputValueError: The model depends on time, a name is unknown, an array has the wrong shape, or `effort` is out
            of range.
        InputTypeError: `model` is not a Model, or a value is not real.

    Examples:
        The prey's equilibrium rises with the predator's death rate `m`.

        >>> import jax
        >>> import ecoexplore as eco
        >>> model = eco.load_model("rosenzweig_macarthur")
        >>> round(float(jax.grad(lambda m: eco.find_equilibrium(model, {"K": 1.0, "m": m})[0])(0.4)), 2)
        1.73
    """
    values = given_values(model, parameters)
    equations = equations_of(model)
    refuse_delays_and_noise(equations, "find_equilibrium")
    start = given_initial_condition(model, values, initial)
    effort = max(checked_settings(effort=effort).effort, LEAST_EFFORT)
    refuse_events(equations, "find_equilibrium", "sensitivity")
    if equations.time_dependent:
        raise InputValueError("The model depends on the time `t`, so it has no equilibrium. Use find_cycle or solve.")
    totals = Totals.of(model)
    constant_values = jax.lax.stop_gradient(values)
    size = jnp.asarray(totals.size, start.dtype)
    if guess is None:
        point = _end_of_run(equations, constant_values, jax.lax.stop_gradient(start), size, effort)
    else:
        point = given_guess(model, guess, "`guess`")
    scale = jnp.maximum(jnp.abs(point), SMALLEST_SCALE * size)

    def residual(x: jax.Array) -> jax.Array:
        y = x * scale
        excess = totals.excess(values, y, start)
        return square_residual(equations, y, equations.change(0.0, y, values), scale, totals.pivots, excess)

    y = jax.lax.custom_root(residual, point / scale, _root, _solve_linear) * scale
    root = jax.lax.stop_gradient(y)
    accepted = _is_acceptable(equations, constant_values, root, scale, len(totals.pivots), must_be_stable=guess is None)
    # A product, unlike a choice, makes the derivatives NaN too.
    return y * jnp.where(accepted, 1.0, jnp.nan)


def _end_of_run(equations: Equations, values: Values, start: jax.Array, size: jax.Array, effort: float) -> jax.Array:
    """Return the last finite point of a run that has a fixed number of steps and no final time."""
    steps = int(SETTLING_STEPS * effort)
    if equations.discrete:
        return iterates(equations, values, start, 0, steps)[-1]
    eps = float(jnp.finfo(start.dtype).eps)
    # A positive state must keep its relative accuracy in a trough, or it could not recover.
    atol = (eps**2 if equations.positive else SETTLING_ATOL) * size

    def field(t: jax.Array, y: jax.Array) -> jax.Array:
        return equations.field(t, y, values)

    run = traced_solution(field, jnp.inf, start, diffrax.SaveAt(steps=True), steps, SETTLING_RTOL, atol)
    finite_points = jnp.isfinite(run.ts + run.ys.sum(axis=1)).sum()
    return run.ys[finite_points - 1]


def _root(residual: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """Return the root from Newton's method, in which a state far below the rounding error is exactly zero."""
    eps = float(jnp.finfo(x.dtype).eps)
    x, _ = traced_newton(residual, x, eps**0.5)
    return jnp.where(jnp.abs(x) < eps**1.5, 0.0, x)


def _solve_linear(linear: Callable[[jax.Array], jax.Array], target: jax.Array) -> jax.Array:
    """Return the x for which `linear(x) = target`, as the implicit function theorem needs."""
    return jnp.linalg.solve(jax.jacfwd(linear)(target), target)


def _is_acceptable(
    equations: Equations, values: Values, y: jax.Array, scale: jax.Array, totals: int, *, must_be_stable: bool
) -> jax.Array:
    """Return whether `y` is an equilibrium, lies in the domain, and is stable if it has to be.

    The equations that the totals replaced are checked too, since the totals were detected at the model's own parameter
    values and may not be conserved at these.
    """
    eps = float(jnp.finfo(y.dtype).eps)
    residual = equations.change(0.0, y, values) / scale
    jacobian = system_jacobian(jax.jacfwd(equations.change, 1)(0.0, y, values), scale) / scale[:, None]
    fastest = jnp.abs(jacobian).max()
    accepted = jnp.abs(residual).max() <= eps**0.5 * fastest
    if equations.positive:
        accepted &= (y >= -eps * scale).all()
    if must_be_stable:
        rounding = max(ZERO_EIGENVALUE, ROUNDING_ERRORS * eps) * fastest
        accepted &= is_stable(equations, jnp.linalg.eigvals(jnp.nan_to_num(jacobian)), totals, rounding)
    return accepted
