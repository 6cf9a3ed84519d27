"""A model's traced functions, which are all that its compiled code depends on.

Copies of a `Model` with other parameter values or another initial condition refer to one `Equations`, so a kernel is
compiled once for all of them. Each function is kept in two forms: in `source` it takes the dict of parameters and
follows the caller's precision, and as a `Traced` it takes the flat parameter vector and runs in float64.
"""

import copy
import functools
import hashlib
import threading
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.delays import Delay, delay_values
from ecoexplore.model.events import Event, TracedEvent, event_times, frozen_event, thresholds_by_state
from ecoexplore.model.labelled import in_state_order
from ecoexplore.model.noise import noise_array
from ecoexplore.model.parameters import Layout
from ecoexplore.model.tracing.cancellation import without_cancellation
from ecoexplore.model.tracing.frozen import Signature, as_written, frozen
from ecoexplore.model.tracing.monomials import Dependence
from ecoexplore.model.tracing.traced import Traced, Values, traced_program

Field = Callable[[Any, Any, Any], Any]
OfParameters = Callable[[Any], Any]
Result = TypeVar("Result")

# A process keeps this many unpickled models, with their kernels. The limit bounds the memory of a long-lived worker.
_CACHED_MODELS = 16
# An error message lists at most this many states, to stay short.
_LISTED_STATES = 8


class Source(NamedTuple):
    """The functions and names that define a model. In `Equations.source`, every function is a `FrozenFunction`."""

    field: Callable[..., Any]  # the right-hand side f(t, y, p), or f(t, y, p, past) if there are delays
    states: tuple[str, ...]
    shapes: Mapping[str, tuple[int, ...]]  # of the free parameters
    derived: Mapping[str, OfParameters]  # in the order in which they are evaluated
    observables: Mapping[str, Field]
    domain: str
    period: float | str | OfParameters | None
    # Older pickles lack the rest.
    events: tuple[Event, ...] = ()
    extinct_below: float | Mapping[str, float] | None = None
    discrete: bool = False  # whether `field` gives the next state
    delays: tuple[Delay, ...] = ()
    history: Callable[[Any, Any], Any] | None = None  # the states (t, p) before the start
    noise: Field | None = None


class Equations:
    """A model's functions, traced in float64 as functions of the flat parameter vector `p`.

    Attributes:
        rate: The right-hand side `rate(t, y, p)`, of shape `(states,)`. For a map y ← f(y) it is the change in a step,
            f(y) - y, so that steady states, invariant faces and conserved totals have the same equations as in a flow.
            With delays it takes the past to equal the present, which is true at a steady state and nowhere else.
            With noise it is the drift.
        delayed_rate: The right-hand side `delayed_rate(t, y, p, past)` of a model with delays, or else None.
        delays: The lengths `delays(p)` of the delays, of shape `(delays,)`, or None if there are none.
        history: The states `history(t, p)` before the start, or None if they equal the initial condition.
        noise: Itô's diffusion `noise(t, y, p)`, of shape `(states,)` or `(states, sources)`, or None.
        next_state: The function f of a map, or None for a flow.
        observe: The observables `observe(t, y, p)`, of shape `(observables,)`.
        period: The forcing period `period(p)`, which is otherwise 1 for a map and infinite for a flow.
        events: The events.
        extinct_below: The extinction threshold `(states,)` of each state, which is 0 if it has none.
        layout: The position of each free parameter in `p`.
        shapes: The shapes of the free parameters, followed by those of the derived ones.
        positive: Whether the states are never negative.
        forced: Whether the model was given a forcing period.
        discrete: Whether the model is a map.
        clocked: Whether it is forced or a map, so that the period of a cycle is a whole multiple of `period`.
        delayed: Whether it has delays.
        has_events: Whether it has an event or an extinction threshold.
        states_jump: Whether it has those or is a map. A state may then be exactly 0 at one time and positive later.
        reads_time_in_steps: Whether the rates or the events' conditions read `t`.
        time_dependent: Whether the rates or the events depend on `t`, with or without a period.
        token: An identifier that survives pickling, by which a worker recognizes equations that it has compiled.
        compiled: The engine's kernels and other cached results. They are kept here to be freed with the model.
    """

    def __init__(self, source: Source, token: str | None = None) -> None:
        self.token = token or uuid.uuid4().hex
        self.states = source.states
        self.observables = tuple(source.observables)
        self.layout = Layout(source.shapes)
        self.positive = source.domain == "positive"
        self.forced = source.period is not None
        self.discrete = source.discrete
        self.clocked = self.forced or self.discrete
        self.delayed = bool(source.delays)
        self.extinct_below = thresholds_by_state(source.extinct_below, source.states)
        self.has_events = bool(source.events or self.extinct_below.any())
        self.states_jump = self.has_events or self.discrete
        self.shapes = dict(source.shapes)
        self.source = self._frozen(source)
        function = self._traced(self._without_delays, "The model's function")
        self.next_state = function if self.discrete else None
        self.rate = self._traced(self._change_in_a_step, "The model's function") if self.discrete else function
        self.events = tuple(self._traced_event(event, number) for number, event in enumerate(self.source.events))
        self.delayed_rate = self._traced_with_past() if self.delayed else None
        self.delays = self.of_parameters(self._delays, "`delays`") if self.delayed else None
        self.history = self._traced_history() if source.history else None
        self.noise = self._traced(as_written(self.source.noise), "`noise`") if self.source.noise else None
        self.observe = self._traced(self._observe, "An observable")
        self.period = self.of_parameters(self._period, "The period")
        self.reads_time_in_steps = any(function.reads(0) for function in self.functions_in_steps())
        self.time_dependent = self.rate.reads(0) or any(event.reads_time for event in self.events)
        self.time_dependent |= self.delayed_rate is not None and self.delayed_rate.reads(0)
        self.compiled: dict[Any, Any] = {}
        self.lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (_Parcel(self.token, self.source),)

    def functions_in_steps(self) -> list[Traced]:
        """Return the rates and the events' conditions, which are the functions that every step must resolve."""
        return [self.rate, *(event.guard for event in self.events if event.guard is not None)]

    def event_functions(self) -> list[Traced]:
        """Return the action of each event, with its times or its condition."""
        return [function for event in self.events for function in event.functions()]

    def flat_parameters(self, values: Values) -> jax.Array:
        """Return the flat vector of the free parameters in a dict. This is the inverse of `values`."""
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(values[name]) for name in self.source.shapes)])

    def values(self, vector: Any) -> Values:
        """Return the dict of free and derived parameters that the user's functions take, from the flat vector."""
        return self.completed(self.layout.unpack(vector))

    def completed(self, free: Mapping[str, Any]) -> Values:
        """Return the free parameters together with the derived ones that follow from them."""
        values = Values(free)
        for name, rule in self.source.derived.items():
            values[name] = rule(values)
        return values

    def field(self, t: Any, y: Any, values: Values) -> jax.Array:
        """Return the user's f `(states,)` in the precision of `y`, for a dict of free and derived parameters.

        With delays, the past is taken to equal the present.
        """
        return self.source.field(t, y, values, *self._constant_past(y)).astype(y.dtype)

    def change(self, t: Any, y: Any, values: Values) -> jax.Array:
        """Return what `rate` does, for the same arguments as `field`."""
        return self.field(t, y, values) - y if self.discrete else self.field(t, y, values)

    def remembered(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Return a fact about these equations, which is computed on first use.

        It takes no lock, because `compute` may wait for a kernel that another thread is compiling. Two threads may
        therefore both compute the fact, and both get the first result.
        """
        if key not in self.compiled:
            self.compiled.setdefault(key, compute())
        return self.compiled[key]

    def of_parameters(self, function: Callable[[Values], jax.Array], what: str) -> Traced:
        """Trace a function of the dict of parameters as a function of the flat vector.

        `what` names the function in an error message.
        """
        program = traced_program(lambda p: function(self._written_values(p)), [(self.layout.size,)], what)
        return Traced.of(without_cancellation(program, [Dependence.NONE]))

    @functools.cached_property
    def fingerprint(self) -> str | None:
        """A hash of the computation and its derivative rules, which holds for one version of JAX.

        It is None if the model has an opaque operation, such as a callback, whose code cannot be hashed.
        """
        digests = [self.rate.digest, self.observe.digest, self.period.digest]
        digests += [function.digest for function in self.event_functions()]
        optional = {"rates": self.delayed_rate, "delays": self.delays, "history": self.history, "noise": self.noise}
        digests += [each.digest and f"{name} {each.digest}" for name, each in optional.items() if each is not None]
        if None in digests:
            return None
        kinds = [self.positive, self.forced, self.discrete, *(event.guard is None for event in self.events)]
        return hashlib.sha256(f"{digests}{kinds}{self.extinct_below.tolist()}".encode()).hexdigest()

    def _frozen(self, source: Source) -> Source:
        """Return the source with every function frozen, and add the derived parameters to `self.shapes`."""
        derived = {}
        for name, rule in source.derived.items():
            derived[name] = frozen(rule, Signature((), dict(self.shapes), _real_array, f"The rule for {name!r}"))
            self.shapes[name] = derived[name].shape
        time_and_state = ((), (len(self.states),))
        to_rates = functools.partial(per_state, self.states)
        of_states = Signature(time_and_state, self.shapes, to_rates, "The model's function")
        past = ((len(source.delays), len(self.states)),) if source.delays else ()
        field = frozen(source.field, of_states._replace(trailing=past))
        events = tuple(frozen_event(event, number, of_states) for number, event in enumerate(source.events))
        observables = {
            name: frozen(function, Signature(time_and_state, self.shapes, _one_number, f"The observable {name!r}"))
            for name, function in source.observables.items()
        }
        if callable(source.period):
            period: Any = frozen(source.period, Signature((), self.shapes, _one_number, "The period"))
        else:
            period = copy.copy(source.period)  # It may be an array, which the user could change later.
        source = source._replace(field=field, derived=derived, observables=observables, period=period, events=events)
        return self._with_frozen_delays_and_noise(source)

    def _with_frozen_delays_and_noise(self, source: Source) -> Source:
        delays = list(source.delays)
        for number, delay in enumerate(delays):
            if callable(delay):
                delays[number] = frozen(delay, Signature((), self.shapes, _one_number, f"`delays[{number}]`"))
        to_states = functools.partial(_states_by_name_or_in_order, self.states)
        of_time = Signature(((),), self.shapes, to_states, "`history`")
        to_noise = functools.partial(noise_array, self.states)
        of_states = Signature(((), (len(self.states),)), self.shapes, to_noise, "`noise`")
        return source._replace(
            delays=tuple(delays),
            history=frozen(source.history, of_time) if source.history else None,
            noise=frozen(source.noise, of_states) if source.noise else None,
        )

    def _traced(self, function: Field, what: str) -> Traced:
        """Trace a function `(t, y, values)` as a function of the flat vector.

        It is rewritten against cancellation as a whole, so that terms which cancel across a derived parameter's rule
        and the rates are found too.
        """
        shapes = [(), (len(self.states),), (self.layout.size,)]
        program = traced_program(lambda t, y, p: function(t, y, self._written_values(p)), shapes, what)
        return Traced.of(without_cancellation(program, [Dependence.TIME, Dependence.STATE, Dependence.NONE]))

    def _constant_past(self, y: Any) -> list[jax.Array]:
        """Return the field's argument for a past that equals the present, or no argument if there are no delays."""
        return [jnp.stack([y] * len(self.source.delays))] if self.delayed else []

    def _without_delays(self, t: Any, y: Any, values: Values) -> jax.Array:
        return as_written(self.source.field)(t, y, values, *self._constant_past(y))

    def _traced_with_past(self) -> Traced:
        field = as_written(self.source.field)
        shapes = [(), (len(self.states),), (self.layout.size,), (len(self.source.delays), len(self.states))]
        program = traced_program(lambda t, y, p, past: field(t, y, self._written_values(p), past), shapes, "The rates")
        dependence = [Dependence.TIME, Dependence.STATE, Dependence.NONE, Dependence.STATE]
        return Traced.of(without_cancellation(program, dependence))

    def _traced_history(self) -> Traced:
        assert self.source.history is not None
        history = as_written(self.source.history)
        shapes = [(), (self.layout.size,)]
        return Traced.of(traced_program(lambda t, p: history(t, self._written_values(p)), shapes, "`history`"))

    def _delays(self, values: Values) -> jax.Array:
        return delay_values(self.source.delays, values)

    def _change_in_a_step(self, t: Any, y: Any, values: Values) -> jax.Array:
        return as_written(self.source.field)(t, y, values) - y

    def _traced_event(self, event: Event, number: int) -> TracedEvent:
        name = f"`events[{number}]`"
        action = self._traced(as_written(event.action), f"The action of {name}")
        if event.when is not None:
            return TracedEvent(action, None, self._traced(as_written(event.when), f"The condition `when` of {name}"))
        return TracedEvent(action, self.of_parameters(functools.partial(event_times, event), f"`at` of {name}"), None)

    def _written_values(self, vector: Any) -> Values:
        """Return what `values` does, but by the derived parameters' rules as written, with no rewriting."""
        values = Values(self.layout.unpack(vector))
        for name, rule in self.source.derived.items():
            values[name] = as_written(rule)(values)
        return values

    def _observe(self, t: Any, y: Any, values: Values) -> jax.Array:
        observed = [as_written(function)(t, y, values) for function in self.source.observables.values()]
        return jnp.stack(observed) if observed else jnp.zeros(0)

    def _period(self, values: Values) -> jax.Array:
        period: Any = self.source.period
        if isinstance(period, str):
            period = values[period]
        elif callable(period):
            period = as_written(period)(values)
        elif period is None:
            period = 1.0 if self.discrete else np.inf
        return _one_number(period)


def per_state(states: Sequence[str], result: Any) -> jax.Array:
    """Return the result of a user's function as a real array `(states,)`, or raise an error that says what is wrong."""
    count = len(states)
    wanted = f"one number for each of the {count} states ({', '.join(states[:_LISTED_STATES])})"
    if result is None or isinstance(result, Mapping | str):
        raise InputTypeError(f"It returned {type(result).__name__}, but must return a list or array: {wanted}.")
    array = jnp.asarray(result)
    is_scalar_for_one_state = array.shape == () and count == 1
    if array.shape != (count,) and not is_scalar_for_one_state:
        raise InputValueError(f"It returned shape {array.shape}, but must return shape ({count},): {wanted}.")
    if jnp.iscomplexobj(array):
        raise InputTypeError("It returned complex numbers. Split the real and imaginary parts into two states.")
    return array.reshape(count).astype(float)


def _states_by_name_or_in_order(states: tuple[str, ...], result: Any) -> jax.Array:
    return per_state(states, in_state_order(result, states, "`history`"))


def _real_array(result: Any) -> jax.Array:
    return jnp.asarray(result, float)


def _one_number(result: Any) -> jax.Array:
    array = _real_array(result)
    if array.shape != ():
        raise InputValueError(f"it has shape {array.shape}, but must be one number.")
    return array


class _Parcel:
    """Pickled equations. Parcels with the same token are equal, so that they can be the key of a cache."""

    def __init__(self, token: str, source: Source) -> None:
        self.token = token
        self.source = source

    def __hash__(self) -> int:
        return hash(self.token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Parcel) and other.token == self.token


@functools.lru_cache(maxsize=_CACHED_MODELS)
def _restore(parcel: _Parcel) -> Equations:
    """Unpickle equations. The cache lets a worker that gets the same model with every task compile it only once."""
    return Equations(parcel.source, parcel.token)
