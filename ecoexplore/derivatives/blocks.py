"""`find_equilibrium` and `find_cycle`: attractors as pure JAX functions, for the user's `grad`, `jit` and `vmap`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ecoexplore.attractors.forcing import check_classifiable
from ecoexplore.derivatives.traced import SETTLING_STEPS, Totals, default_rtol, integrate, newton
from ecoexplore.derivatives.traced_cycles import Shooter
from ecoexplore.engine.settings import checked_settings
from ecoexplore.engine.solving import given_point, given_start, given_values
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.definition import Model

LEAST_EFFORT = 0.05  # leaves a settling run some hundred steps


class Cycle(NamedTuple):
    """A cycle's measures. Arrays follow the order of the model's states, and the dicts hold its observables."""

    period: jax.Array
    location: jax.Array  # a point on it, which is not differentiated; if forced, the one at whole periods
    average: jax.Array
    minimum: jax.Array
    maximum: jax.Array
    observable_average: dict[str, jax.Array]
    observable_minimum: dict[str, jax.Array]
    observable_maximum: dict[str, jax.Array]


def _point(model: Model, given: Any, what: str) -> jax.Array:
    return jax.lax.stop_gradient(given_point(model, given, what))


def find_equilibrium(
    model: Model,
    parameters: Mapping[str, Any] | None = None,
    initial: Any = None,
    *,
    guess: Any = None,
    effort: float = 1.0,
) -> jax.Array:
    """The stable equilibrium (states,) near which the run ends, or any equilibrium near `guess`.

    Its derivatives, of any order and in either mode, come from the implicit function theorem. It computes in the
    caller's precision. It is NaN, and so are its derivatives, if there is no such equilibrium or it is not isolated.

    >>> import jax
    >>> import ecoexplore as eco
    >>> model = eco.load_model("rosenzweig_macarthur")
    >>> round(float(jax.grad(lambda m: eco.find_equilibrium(model, {"K": 1.0, "m": m})[0])(0.4)), 2)
    1.73

    Args:
        parameters, initial: As for `solve`; they may be traced. The start also sets any conserved totals.
        guess: A point from which to take Newton's steps at once. The result may then be unstable.
        effort: Multiplies the length of the run.

    Raises:
        ValueError, TypeError: If a name or a shape is wrong, or the model depends on time.
    """
    values, equations = given_values(model, parameters), model._equations
    start, effort = given_start(model, values, initial), max(checked_settings(effort=effort).effort, LEAST_EFFORT)
    if equations.time_dependent:
        raise InputValueError("The model depends on the time `t`, so it has no equilibrium. Use find_cycle or solve.")
    totals, fixed = Totals.of(model), jax.lax.stop_gradient(values)
    eps, size = float(jnp.finfo(start.dtype).eps), jnp.asarray(totals.size, start.dtype)
    if guess is None:
        steps, atol = int(SETTLING_STEPS * effort), eps**2 * size if equations.positive else 1e-6 * size
        field, first = (lambda t, y: equations.field(t, y, fixed)), jax.lax.stop_gradient(start)
        run = integrate(field, jnp.inf, first, diffrax.SaveAt(steps=True), steps, 1e-5, atol)
        point = run.ys[jnp.isfinite(run.ts + run.ys.sum(axis=1)).sum() - 1]
    else:
        point = _point(model, guess, "`guess`")
    scale = jnp.maximum(jnp.abs(point), 1e-3 * size)

    def residual(x: jax.Array) -> jax.Array:
        rate = equations.field(0.0, x * scale, values) / scale
        return rate.at[totals.pivots].set(totals.excess(values, x * scale, start)) if len(totals.pivots) else rate

    def solve(function: Any, x: jax.Array) -> jax.Array:
        x = newton(function, x, eps**0.5)[0]
        return jnp.where(jnp.abs(x) < eps**1.5, 0.0, x)

    def solve_tangent(linear: Any, target: jax.Array) -> jax.Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(target), target)

    y = jax.lax.custom_root(residual, point / scale, solve, solve_tangent) * scale
    root = jax.lax.stop_gradient(y)
    jacobian = jax.jacfwd(lambda y: equations.field(0.0, y, fixed))(root) * scale / scale[:, None]
    speed = jnp.abs(jacobian).max()
    # The totals were found at the model's own values, and may not hold at these.
    good = jnp.abs(equations.field(0.0, root, fixed) / scale).max() <= eps**0.5 * speed
    good &= (root >= -eps * scale).all() | (not equations.positive)
    if guess is None:
        decaying = jnp.linalg.eigvals(jnp.nan_to_num(jacobian)).real < -10 * eps * speed
        good &= decaying.sum() >= len(root) - len(totals.pivots)
    return y * jnp.where(good, 1.0, jnp.nan)


@jax.custom_jvp
def _last_derivative(x: jax.Array) -> jax.Array:
    return x


@_last_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise InputTypeError("find_cycle has first derivatives only. For second ones, take differences of its gradient.")


def find_cycle(
    model: Model,
    parameters: Mapping[str, Any] | None = None,
    initial: Any = None,
    *,
    guess: Any = None,
    rtol: float | None = None,
    effort: float = 1.0,
) -> Cycle:
    """The measures of the stable cycle that the run approaches, or of any cycle near `guess`.

    The result has `period`, `location`, `average`, `minimum` and `maximum`, and the dicts `observable_average` and so
    on. Their first derivatives, in either mode, come from the shooting equations. It computes in the caller's
    precision. All are NaN if no such cycle closes or it is not isolated. It is not for stiff models.

    >>> import jax
    >>> import ecoexplore as eco
    >>> model = eco.load_model("rosenzweig_macarthur")
    >>> period = jax.jit(jax.value_and_grad(lambda K: eco.find_cycle(model, {"K": K}).period))
    >>> [round(float(number), 1) for number in period(3.0)]
    [20.3, 4.8]

    Args:
        parameters, initial: As for `solve`; they may be traced. The start also sets any conserved totals.
        guess: An earlier result, or `(period, location)`, from which to take Newton's steps at once.
        rtol: The default is 1e-9 in float64 and 1e-6 in float32.
        effort: Multiplies the length of the run, and the steps that one period may take.

    Raises:
        ValueError, TypeError: If a name or a shape is wrong, or the model depends on time without a period.
    """
    values, equations = given_values(model, parameters), model._equations
    start, settings = given_start(model, values, initial), checked_settings(None, default_rtol(rtol), effort)
    if guess is not None and (not isinstance(guess, tuple) or len(guess) < 2 or jnp.ndim(guess[0])):
        raise InputTypeError(f"`guess` must be an earlier result or (period, location), not {guess!r:.60}.")
    with jax.ensure_compile_time_eval():
        own_start = model.initial
    check_classifiable(equations, model._vector, own_start)
    shooter = Shooter(Totals.of(model), settings.rtol, max(settings.effort, LEAST_EFFORT))
    inputs, unravel = ravel_pytree(jax.tree.map(lambda value: jnp.asarray(value, float), (values, start)))

    fixed, first = unravel(jax.lax.stop_gradient(inputs))
    if guess is None:
        orbit = shooter.settled(fixed, first)
    else:
        length = jax.lax.stop_gradient(jnp.asarray(guess[0], float)) / shooter.period(jnp.ones(()), fixed)
        length = jnp.maximum(jnp.round(length), 1) if equations.forced else length
        orbit = shooter.at(_point(model, guess[1], "The location of `guess`"), length)
    orbit = shooter.closed(orbit, fixed, first, guess is None)
    phases, found, u = shooter.surveyed(orbit, fixed)

    @jax.custom_jvp
    def measures(inputs: jax.Array, found: jax.Array, *held: Any) -> jax.Array:
        return found

    @measures.defjvp
    def measures_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
        inputs, found, *held = primals
        count = len(model.states) + 1
        point = jnp.concatenate([jnp.zeros(count, inputs.dtype), _last_derivative(inputs)])
        closing, own = jax.jacfwd(lambda z: shooter.equations_at(z[:count], *unravel(z[count:]), *held))(point)
        slopes = own[:, count:] - own[:, :count] @ jnp.linalg.solve(closing[:, :count], closing[:, count:])
        return found, jnp.where(jnp.isnan(found[0]), jnp.nan, slopes) @ tangents[0]

    flat = measures(inputs, found, orbit, shooter.normal(orbit, fixed), phases)
    states, table = len(model.states), flat[1:].reshape(3, -1)
    exists = jnp.where(jnp.isnan(found[0]), jnp.nan, orbit.live)
    location = (jnp.exp(u) if equations.positive else u) * exists
    average, minimum, maximum = table[:, :states] * exists
    seen = [dict(zip(equations.observables, row)) for row in table[:, states:]]
    return Cycle(flat[0], location, average, minimum, maximum, seen[0], seen[1], seen[2])
