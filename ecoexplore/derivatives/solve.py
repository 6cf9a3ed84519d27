"""`solve`: one trajectory as a pure JAX function."""

from collections.abc import Mapping

import diffrax
import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from ecoexplore.derivatives.autodiff.arguments import given_array, given_initial_condition, given_values
from ecoexplore.derivatives.autodiff.corner_controller import resolving_corners
from ecoexplore.derivatives.autodiff.forcing_controller import resolving_forcing
from ecoexplore.derivatives.autodiff.implicit_solvers import for_one_term
from ecoexplore.derivatives.autodiff.iteration import iterates, refuse_events
from ecoexplore.engine.settings import checked_settings
from ecoexplore.engine.steppers.solvers import solver_instance
from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of
from ecoexplore.model.refusals import refuse_delays_and_noise
from ecoexplore.model.tracing.traced import Values
from ecoexplore.options import BackendName, Solver, ValuesByName
from ecoexplore.sweeps.simulate import checked_times

# This is the budget of steps at effort 1. Reverse differentiation needs a bound that is known in advance.
MAX_STEPS = 2**17
# A model with corners gets this fraction more, so that locating them takes no steps from the run itself.
CORNER_ALLOWANCE = 0.5
# The default tolerances in float64 and in float32. The latter is about a hundred rounding errors.
RTOL_FLOAT64 = 1e-8
RTOL_FLOAT32 = 1e-5
# A state that can be zero is held to its relative error down to this fraction of its size.
ABSOLUTE_FRACTION = 1e-6
# The first step is this fraction of the interval. It errs on the short side, since the controller soon lengthens it.
FIRST_STEP = 1e-6


def solve(
    model: Model,
    times: ArrayLike,
    parameters: Mapping[str, ArrayLike] | None = None,
    initial: ValuesByName | None = None,
    *,
    solver: Solver = None,
    backend: BackendName = None,
    rtol: float | None = None,
    effort: float = 1.0,
    max_step: float | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> jax.Array:
    """Integrate one trajectory, as a function that `jax.grad`, `jax.jit` and `jax.vmap` can transform.

    The integration is done by `diffrax.diffeqsolve` with adaptive steps, and derivatives are taken through the solver.
    It computes in the caller's precision, which is float32 unless JAX's 64-bit mode is on. Use `simulate` if you need
    no derivatives: it is faster, switches to an implicit solver for stiff runs, and follows a population below the
    smallest float.

    A failure, such as a blow-up or a spent budget of steps, raises nothing. The values are NaN from that time on. As
    everywhere in JAX, a comparison has the derivative 0, so the time at which a rate jumps is not differentiated. A
    corner, as of `min`, `abs` or `clip`, is crossed in one very short step, which keeps the derivatives accurate. A
    discrete model is iterated. A model with events or `extinct_below` is refused, and sliding is not followed.

    Args:
        model: The model to study.
        times: The times at which the states are wanted, as a one-dimensional array. The run starts at the first.
        parameters: New values for some parameters, by name. They may be traced by JAX.
        initial: The initial condition, as a value for every state or as a dict of some states. It may be traced by JAX.
            The default is the model's own.
        solver: A diffrax solver with an error estimate, as an instance, a class or a name. The default is Tsit5.
        backend: None or "diffrax", which mean the same here. JAX cannot differentiate the kernels of the others.
        rtol: The relative error that is allowed in each step. The default is 1e-8 in float64 and 1e-5 in float32.
        effort: A factor on the budget of steps, which is 131,072 at effort 1, and half as much again with corners.
        max_step: The longest step, in the model's unit of time. Only a pulse whose timing depends on a state needs it.
        adjoint: The diffrax adjoint that decides how the solution is differentiated. The default is `DirectAdjoint`,
            which serves both forward and reverse mode.

    Returns:
        An array of shape `(times, states)`, with the states in the model's order.

    Raises:
        InputValueError: A name is unknown, an array has the wrong shape, or an option is out of range.
        InputTypeError: `model` is not a Model, a value is not real, or `solver` is not an adaptive ODE solver.

    Examples:
        Under exponential decay, the derivative of n(1) by the rate k is -exp(-k).

        >>> import jax
        >>> import ecoexplore as eco
        >>> decay = eco.Model(lambda t, y, p: -p["k"] * y, states=["n"], parameters={"k": 1.0}, initial=[1.0])
        >>> slope = jax.grad(lambda k: eco.solve(decay, [0.0, 1.0], {"k": k})[-1, 0])(1.0)
        >>> round(float(slope), 3)
        -0.368
    """
    values = given_values(model, parameters)
    equations = equations_of(model)
    refuse_delays_and_noise(equations, "solve")
    refuse_events(equations, "solve", "trajectory_sensitivity")
    start = given_initial_condition(model, values, initial)
    ts = given_array(times, "`times`")
    if ts.ndim != 1 or not ts.size:
        raise InputValueError(f"`times` must be a 1-D array with at least one time, but has shape {ts.shape}.")
    if rtol is None:
        rtol = RTOL_FLOAT64 if jnp.finfo(start.dtype).bits == 64 else RTOL_FLOAT32
    settings = checked_settings(solver, rtol, effort, max_step, backend)
    if backend not in (None, "diffrax"):
        raise InputValueError(
            f"The back end {backend!r} cannot run `solve`, which JAX must be able to transform. Only 'diffrax' can. "
            "`simulate` takes every back end."
        )
    if equations.discrete:
        return _iterates_at(model, values, start, times, int(MAX_STEPS * settings.effort))
    if solver is None:
        solver = diffrax.Tsit5()
    elif not isinstance(solver, diffrax.AbstractSolver):
        solver = solver_instance(settings.solver)
    span = jax.lax.stop_gradient(ts[-1] - ts[0])
    atol = _absolute_tolerance(start, settings.rtol, equations.positive)
    steps = int(MAX_STEPS * settings.effort)
    error_control = diffrax.PIDController(rtol=settings.rtol, atol=atol, dtmax=max_step)
    controller = resolving_corners(error_control, equations.field, start, values, steps)
    if controller is not error_control:
        steps += int(CORNER_ALLOWANCE * steps)
    if equations.time_dependent:
        controller = resolving_forcing(controller, equations.field, start, values, span)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(equations.field),
        for_one_term(solver),
        t0=ts[0],
        t1=ts[-1],
        dt0=FIRST_STEP * span,
        y0=start,
        args=values,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=controller,
        adjoint=adjoint or diffrax.DirectAdjoint(),
        max_steps=steps,
        throw=False,
    )
    # diffrax marks the times that it did not reach with infinity.
    return jnp.where(jnp.isinf(solution.ys), jnp.nan, solution.ys)


def _iterates_at(model: Model, values: Values, start: jax.Array, times: ArrayLike, most_steps: int) -> jax.Array:
    """Return the states of a map at those times, which set the length of its loop and so cannot be traced."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(times)):
        raise InputTypeError("The `times` of a discrete model must be plain numbers. Make them with `numpy`.")
    whole = checked_times(times, model).astype(int)
    steps = whole - whole[0]
    if steps[-1] > most_steps:
        raise InputValueError(f"`times` spans {steps[-1]} steps, but the limit is {most_steps}. Raise `effort`.")
    return iterates(equations_of(model), values, start, whole[0], steps[-1])[steps]


def _absolute_tolerance(start: jax.Array, rtol: float, positive: bool) -> jax.Array:
    """Return the absolute error (states,) that is allowed in each step.

    A state that starts above zero in a positive domain gets almost none, so that it keeps its relative accuracy in a
    deep trough. Any other state is measured against its initial size, or against the largest if it starts at zero.
    """
    size = jnp.abs(jax.lax.stop_gradient(start))
    largest = jnp.where(size.max() > 0, size.max(), 1.0)
    typical = jnp.where(size > 0, size, largest)
    almost_none = float(jnp.finfo(start.dtype).tiny) ** 0.5
    return jnp.where(positive & (size > 0), almost_none, ABSOLUTE_FRACTION * rtol * typical)
