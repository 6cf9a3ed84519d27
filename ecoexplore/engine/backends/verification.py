"""Check what the unroller makes of a new model against JAX's evaluation, before any machine code is trusted.

Kernels reach a model's functions by two routes: directly, and mapped onto a lane first. Both are compiled here, with a
directional derivative, and compared with plain XLA at random points. A model that passes is noted in the disk cache.
One that fails runs under diffrax, which is slower.
"""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.engine.backends import cache
from ecoexplore.engine.backends.lanewise import lanewise
from ecoexplore.engine.backends.llvm import linking, programs
from ecoexplore.engine.backends.loops import programs as loop_programs
from ecoexplore.engine.backends.loops.suitability import allows_loops
from ecoexplore.engine.backends.protocol import MappedKernel
from ecoexplore.engine.backends.scalar import elementary
from ecoexplore.engine.backends.scalar.graph import Unsupported
from ecoexplore.engine.process import forking
from ecoexplore.errors import InputError
from ecoexplore.model.equations import Equations
from ecoexplore.model.tracing.traced import Traced, operations

# The values are compared at this many random points.
PROBES = 16
# A misread operation changes a value by far more than this fraction, and rounding by far less.
AGREEMENT = 1e-8
# Each probe is repeated this far away, relatively. The change shows how much the model magnifies rounding errors.
NUDGE = 1e-12
# Where terms cancel, the error is this fraction of the largest result at the probe, or of 1.
NOISE = 1e-12
# The reference runs on a few points only, so it is not worth optimising.
QUICK_COMPILATION: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}


def is_trusted(equations: Equations) -> bool:
    """Return whether the model may be unrolled. Call it in 64-bit mode, and only where machine code can be linked."""
    with equations.lock:
        return equations.remembered("trusted", lambda: _passes(equations))


def _passes(equations: Equations) -> bool:
    """Return whether the model passes the check, now or according to the disk cache, and warn if it does not."""
    identity = f"checked {equations.fingerprint}{cache.package_hash()}{linking.version()}"
    if cache.read(identity) is not None:
        return True
    try:
        forking.check_xla_usable()
    except InputError:  # without XLA there is neither a reference nor anything to fall back on
        return True
    try:
        agrees = _agrees(equations)
    except Exception as error:
        _warn(f"could not be checked against JAX ({type(error).__name__}: {error!s:.200})")
        return False
    if agrees:
        cache.write(identity, b"")
    else:
        _warn("does not give the values that JAX gives")
    return agrees


def _warn(what: str) -> None:
    warnings.warn(
        f"ecoexplore's fast form of this model {what}. The model runs as plain JAX instead, which is slower. "
        "This is a fault in ecoexplore, so please report it with the model.",
        RuntimeWarning,
        stacklevel=2,
    )


def _agrees(equations: Equations) -> bool:
    """Return whether each route that can be unrolled gives JAX's values."""
    # A `while` loop is never unrolled, and at random values it might not end.
    functions = [
        function
        for function in (equations.next_state or equations.rate, equations.observe, *_of_events(equations))
        if function.shape != (0,) and all(each.primitive.name != "while" for each in operations(function.jaxpr))
    ]
    points = _probes(equations)
    direct = _with_derivative(functions)
    on_lanes = _with_derivative([_on_one_lane(function) for function in functions])
    compilers = [programs.mapping, *([loop_programs.mapping] if allows_loops(equations) else [])]
    found = [values for each in compilers if functions for values in _by_machine_code(each, direct, on_lanes, points)]
    if not found:
        return True
    random = np.random.default_rng(1)
    nudged = [np.concatenate([x, x * (1 + NUDGE * random.uniform(-1, 1, x.shape))]) for x in points]
    expected, nearby = np.split(_by_xla(direct, nudged), 2)
    with np.errstate(all="ignore"):
        known = np.isfinite(expected) & np.isfinite(nearby)
        size = np.abs(np.where(known, expected, 0.0))
        allowed = AGREEMENT * size + 10 * np.abs(nearby - expected) + NOISE * size.max(axis=1, keepdims=True, initial=1)
        return all((np.abs(values - expected) <= allowed)[known].all() for values in found)


def _of_events(equations: Equations) -> list[Traced]:
    return [function for event in equations.events for function in (event.action, event.guard) if function]


def _probes(equations: Equations) -> list[np.ndarray]:
    """Return times, states, parameters and directions. Half the values are below 1, where a fraction must be."""
    random = np.random.default_rng(0)
    states = (PROBES, len(equations.states))
    highest = np.resize([0.0, 1.0], (PROBES, 1))
    t = 10 ** random.uniform(-1, 3, PROBES)
    y = 10 ** random.uniform(-1, highest, states)
    p = 10 ** random.uniform(-1, highest, (PROBES, equations.layout.size))
    if not equations.positive:
        y *= random.choice([-1, 1], states)
    return [t, y, p, random.normal(size=states)]


def _on_one_lane(function: Traced) -> Callable[..., jax.Array]:
    mapped = lanewise(function)
    return lambda *arguments: mapped(*(argument[..., None] for argument in arguments))[..., 0]


def _with_derivative(functions: Sequence[Callable[..., jax.Array]]) -> Callable[..., jax.Array]:
    def values(t: Any, y: Any, p: Any) -> jax.Array:
        return jnp.hstack([function(t, y, p) for function in functions])

    def both(t: Any, y: Any, p: Any, direction: Any) -> jax.Array:
        try:
            return jnp.concatenate(jax.jvp(lambda y: values(t, y, p), (y,), (direction,)))
        except (TypeError, NotImplementedError):  # a model with no forward derivative can still be simulated
            return values(t, y, p)

    return both


def _by_machine_code(
    compiler: Callable[..., MappedKernel],
    direct: Callable[..., jax.Array],
    on_lanes: Callable[..., jax.Array],
    points: Sequence[np.ndarray],
) -> list[np.ndarray]:
    """Return the values by both routes, or by those that can be compiled. Only the second can hold a `cond`."""
    for function in (lambda *point: [direct(*point), on_lanes(*point)], lambda *point: [on_lanes(*point)]):
        with contextlib.suppress(Unsupported):
            return compiler(function, points, elementary.BY_NAME)(*points)
    return []


def _by_xla(function: Callable[..., jax.Array], points: Sequence[np.ndarray]) -> np.ndarray:
    """Evaluate point by point, so that not even JAX's batching rules stand between the function and its values."""
    lowered = jax.jit(function).lower(*(x[0] for x in points))
    executable = lowered.compile(QUICK_COMPILATION)
    return np.array([executable(*point) for point in zip(*points)])
