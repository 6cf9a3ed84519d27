"""The part of a model that compiled code depends on. Copies of a model with other values share it."""

import functools
import hashlib
import threading
import uuid
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.parameters import Layout
from ecoexplore.model.tracing import Traced, Values

Field = Callable[[Any, Any, Any], Any]
OfParameters = Callable[[Any], Any]


class Source(NamedTuple):
    """The user's own functions and names."""

    field: Field
    states: tuple[str, ...]
    shapes: Mapping[str, tuple[int, ...]]
    derived: Mapping[str, OfParameters]
    observables: Mapping[str, Field]
    domain: str
    period: float | str | OfParameters | None


class Equations:
    """A model's functions, traced in float64 over a flat parameter vector `p`.

    `rate(t, y, p)` gives (states,), `observe(t, y, p)` gives (observables,) and `period(p)` a scalar.
    """

    def __init__(self, source: Source, token: str | None = None) -> None:
        self.source, self.token = source, token or uuid.uuid4().hex
        self.states, self.observables = source.states, tuple(source.observables)
        self.layout = Layout(source.shapes)
        self.positive = source.domain == "positive"
        self.forced = source.period is not None
        shapes: list[tuple[int, ...]] = [(), (len(self.states),), (self.layout.size,)]
        self.rate = Traced(lambda t, y, p: self.field(t, y, self.values(p)), shapes, "The model's function")
        self.observe = Traced(self._observe, shapes, "An observable")
        self.period = Traced(self._period, shapes[2:], "The period")
        self.time_dependent = self.rate.reads(0)
        self.compiled: dict[Any, Any] = {}  # the engine keeps its kernels here, so that they die with the model
        self.lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (_Parcel(self.token, self.source),)

    def values(self, vector: Any) -> Values:
        """The dict that the user's functions take, from the flat vector."""
        return self.completed(self.layout.unpack(vector))

    def completed(self, free: Mapping[str, Any]) -> Values:
        """The free parameters with the derived ones added."""
        values = Values(free)
        for name, rule in self.source.derived.items():
            values[name] = rule(values)
        return values

    def field(self, t: Any, y: Any, values: Values) -> jax.Array:
        """The user's function, untraced and so in the caller's precision, with its result as one array."""
        return self.per_state(self.source.field(t, y, values), "It").astype(y.dtype)

    def per_state(self, result: Any, subject: str) -> jax.Array:
        """One real number for each state, from an array or a sequence."""
        count = len(self.states)
        wanted = f"one number for each of the {count} states ({', '.join(self.states[:8])})"
        if result is None or isinstance(result, Mapping | str):
            raise InputTypeError(
                f"{subject} returned {type(result).__name__}, but must return a list or array: {wanted}."
            )
        array = jnp.asarray(result)
        if array.shape != (count,) and (array.shape, count) != ((), 1):
            raise InputValueError(
                f"{subject} returned shape {array.shape}, but must return shape ({count},): {wanted}."
            )
        if jnp.iscomplexobj(array):
            raise InputTypeError(
                f"{subject} returned complex numbers. Split the real and imaginary parts into two states."
            )
        return array.reshape(count)

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of the computation itself. It holds for one version of JAX."""

        def everything(t: Any, y: Any, p: Any) -> Any:
            return self.rate(t, y, p), self.observe(t, y, p), self.period(p)

        with jax.enable_x64(True):
            arguments = np.zeros(()), np.zeros(len(self.states)), np.zeros(self.layout.size)
            text = jax.jit(everything, keep_unused=True).lower(*arguments).as_text()
        return hashlib.sha256(f"{text}{self.positive}{self.forced}".encode()).hexdigest()

    def _observe(self, t: Any, y: Any, p: Any) -> jax.Array:
        values, found = self.values(p), []
        for name, function in self.source.observables.items():
            found.append(jnp.asarray(function(t, y, values), float))
            if found[-1].shape != ():
                raise InputValueError(f"{name!r} returned shape {found[-1].shape}, but must return one number.")
        return jnp.stack(found) if found else jnp.zeros(0)

    def _period(self, p: Any) -> jax.Array:
        period = self.source.period
        if isinstance(period, str):
            period = self.values(p)[period]
        elif callable(period):
            period = period(self.values(p))
        result = jnp.asarray(np.inf if period is None else period, float)
        if result.shape != ():
            raise InputValueError(f"it has shape {result.shape}, but must be one number.")
        return result


class _Parcel:
    """Equations in transit to another process, equal to any other parcel of the same ones."""

    def __init__(self, token: str, source: Source) -> None:
        self.token, self.source = token, source

    def __hash__(self) -> int:
        return hash(self.token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Parcel) and other.token == self.token


@functools.lru_cache(maxsize=16)
def _restore(parcel: _Parcel) -> Equations:
    """A worker that is sent the same model with every task traces and compiles it once."""
    return Equations(parcel.source, parcel.token)
