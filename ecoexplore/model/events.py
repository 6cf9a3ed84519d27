"""`Event`, a jump of the states at set times or on a condition, and the checks of a model's events."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.labelled import by_state
from ecoexplore.model.names import unknown_name
from ecoexplore.model.parameters import finite_array
from ecoexplore.model.tracing.frozen import Signature, as_written, frozen
from ecoexplore.model.tracing.traced import Traced, Values

# Every step evaluates each action and compares each time, so a model may have at most this many of them.
MAX_EVENTS = 64
MAX_EVENT_TIMES = 512


@dataclass(frozen=True)
class Event:
    """A jump of the states, at set times or whenever a function of them rises through zero.

    The state at the time of an event is that after its jump. Events that are due together act in the order of the
    model's list. A jump that lifts another event's `when` through zero sets that event off too.

    Args:
        action: A JAX function `action(t, y, p)` that returns all the states after the jump.
        at: When the event happens: a time, a parameter's name, a list of those, or a function of `p`. If the model has
            a `period`, the times must lie from 0 to the period, and repeat with it. An event at 0 acts on the initial
            condition, while one at the end of the period first acts then.
        when: A JAX function `g(t, y, p)` that returns one number. The event happens each time that it rises through
            zero, and so not at the start of a run. For a fall through a level, negate the function.

    Raises:
        InputValueError: Unless exactly one of `at` and `when` is given.
        InputTypeError: If `action` or `when` is not a function.

    Examples:
        >>> import ecoexplore as eco
        >>> cull = eco.Event(lambda t, y, p: y / 2, when=lambda t, y, p: y[0] - 8)
        >>> model = eco.Model(lambda t, y, p: y, states=["n"], parameters={}, initial=[1], events=[cull])
        >>> round(eco.classify(model).period.item(), 5)  # log 2
        0.69315
    """

    action: Callable[[jax.Array, jax.Array, dict[str, jax.Array]], ArrayLike]
    at: ArrayLike | str | Sequence[float | str] | Callable[[dict[str, jax.Array]], ArrayLike] | None = None
    when: Callable[[jax.Array, jax.Array, dict[str, jax.Array]], ArrayLike] | None = None

    def __post_init__(self) -> None:
        if not callable(self.action):
            raise InputTypeError(
                f"An event's action must be a function action(t, y, p), not {type(self.action).__name__}."
            )
        if (self.at is None) == (self.when is None):
            raise InputValueError("An event needs exactly one of `at`, for set times, and `when`, for a condition.")
        if self.when is not None and not callable(self.when):
            raise InputTypeError(
                f"`when` must be a function g(t, y, p), not {type(self.when).__name__}. For a time, use `at`."
            )


class TracedEvent(NamedTuple):
    """An event's functions in float64, of the flat parameters. Exactly one of the last two is None."""

    action: Traced  # (t, y, p) to (states,)
    times: Traced | None  # p to (times,), within the first period if the model has one
    guard: Traced | None  # (t, y, p) to the number that rises through zero

    def functions(self) -> list[Traced]:
        """Return the functions that the event has."""
        return [function for function in self if function is not None]

    @property
    def reads_time(self) -> bool:
        """Whether the event makes a model depend on the time."""
        return self.guard is None or self.guard.reads(0) or self.action.reads(0)


def checked_events(events: Any) -> tuple[Event, ...]:
    """Return a user's `events` as a tuple."""
    events = [events] if isinstance(events, Event) else () if events is None else events
    if not isinstance(events, Sequence) or not all(isinstance(event, Event) for event in events):
        raise InputTypeError("`events` must be a list such as [Event(action, at=1.0), Event(action, when=g)].")
    if len(events) > MAX_EVENTS:
        raise InputValueError(f"A model may have at most {MAX_EVENTS} events, not {len(events)}.")
    return tuple(events)


def frozen_event(event: Event, number: int, of_states: Signature) -> Event:
    """Return the event with every function frozen. `of_states` is the signature of the model's own function."""
    name = f"`events[{number}]`"
    action = frozen(event.action, of_states._replace(what=f"The action of {name}"))
    if event.when is not None:
        signature = of_states._replace(to_array=_guard_value, what=f"The condition `when` of {name}")
        return replace(event, action=action, when=frozen(event.when, signature))
    if callable(event.at):
        signature = Signature((), of_states.parameters, _as_times, f"The function `at` of {name}")
        return replace(event, action=action, at=frozen(event.at, signature))
    for entry in _entries(event.at):
        if not isinstance(entry, str):
            finite_array(entry, f"The time `at` of {name}")
        elif entry not in of_states.parameters:
            raise unknown_name(entry, of_states.parameters, "parameter")
    return replace(event, action=action, at=copy.deepcopy(event.at))


def as_given(event: Event) -> Event:
    """Return a frozen event with the user's own functions again."""
    fields = {name: getattr(value, "source", None) or copy.deepcopy(value) for name, value in vars(event).items()}
    return Event(**fields)


def event_times(event: Event, values: Values) -> jax.Array:
    """Return the times (times,) of a frozen event that has `at`, given the dict of parameters."""
    if callable(event.at):
        return as_written(event.at)(values)
    times = [_as_times(values[entry] if isinstance(entry, str) else entry) for entry in _entries(event.at)]
    return _as_times(jnp.concatenate(times) if times else [])


def _entries(at: Any) -> Sequence[Any]:
    """Return the numbers, arrays and names that an `at` holds."""
    has_names = isinstance(at, list | tuple) and any(isinstance(entry, str) for entry in at)
    return at if has_names else [at if isinstance(at, str) else np.asarray(at)]


def _as_times(result: Any) -> jax.Array:
    times = jnp.asarray(result, float)
    if times.ndim > 1 or not 1 <= times.size <= MAX_EVENT_TIMES:
        raise InputValueError(f"it has shape {times.shape}, but must be one time or a list of up to {MAX_EVENT_TIMES}.")
    return times.reshape(-1)


def _guard_value(result: Any) -> jax.Array:
    value = jnp.asarray(result)
    if value.dtype == bool:
        raise InputTypeError(
            "it is true or false, but must be a number that rises through zero. For a > b write a - b."
        )
    if value.size != 1:
        raise InputValueError(f"it has shape {value.shape}, but must be one number.")
    return value.reshape(()).astype(float)


def checked_thresholds(given: Any, states: Sequence[str], domain: str) -> float | dict[str, float] | None:
    """Return a user's `extinct_below` as a number, a dict by state or None."""
    if given is None:
        return None
    if domain != "positive":
        raise InputValueError("`extinct_below` needs domain='positive', since a real state may pass through zero.")
    given = by_state(given, states, "`extinct_below`", single=True)
    if not isinstance(given, Mapping):
        return _checked_threshold(given, "`extinct_below`")
    for name in given:
        if name not in states:
            raise unknown_name(name, states, "state")
    return {name: _checked_threshold(value, f"`extinct_below` of {name!r}") for name, value in given.items()}


def _checked_threshold(given: Any, what: str) -> float:
    value = finite_array(given, what)
    if value.shape != () or value < 0 or isinstance(given, bool):
        raise InputValueError(f"{what} must be one number that is not negative, or a dict of such numbers by state.")
    return float(value)


def thresholds_by_state(given: float | Mapping[str, float] | None, states: Sequence[str]) -> np.ndarray:
    """Return the extinction threshold (states,) of each state, which is 0 if it has none."""
    if isinstance(given, Mapping):
        return np.array([given.get(name, 0.0) for name in states])
    return np.full(len(states), given or 0.0)


def check_event_times(times: np.ndarray, period: float | None, number: int) -> None:
    """Refuse a time of an event that is not finite, or that lies outside the forcing period."""
    if not np.isfinite(times).all():
        raise InputValueError(f"A time of `events[{number}]` is NaN or infinite.")
    if period is None:
        return
    outside = times[(times < 0) | (times > period)]
    if outside.size:
        raise InputValueError(
            f"`events[{number}]` is at the time {outside[0]:g}, which is outside the model's period, from 0 to "
            f"{period:g}. Its times repeat with the period, so give those of the first."
        )
