"""The checks of those arguments of `Model` that define its equations, and of the features that it may combine."""

from collections.abc import Mapping, Sequence
from typing import Any

from ecoexplore.errors import InputTypeError, InputValueError
from ecoexplore.model.delays import checked_delays
from ecoexplore.model.equations import Field, Source
from ecoexplore.model.events import checked_events, checked_thresholds
from ecoexplore.model.names import checked_names, unknown_name
from ecoexplore.option_values import check_boolean

# Classifying an attractor needs dense Jacobians, whose factorization costs the cube of the number of states.
MAX_STATES = 500


def checked_source(
    f: Any, states: Sequence[str], shapes: dict[str, Any], observables: Mapping[str, Field], domain: str, period: Any
) -> Source:
    """Check the arguments of `Model` that define the equations, and return them as a `Source`."""
    if not callable(f):
        raise InputTypeError(
            f"A model needs a function f(t, y, p), not {type(f).__name__}. For a file, use load_model."
        )
    names = checked_names(states, "state")
    if not 1 <= len(names) <= MAX_STATES:
        raise InputValueError(f"A model needs from 1 to {MAX_STATES} states, not {len(names)}.")
    for name in names:
        if name in shapes:
            raise InputValueError(
                f"{name!r} names both a state and a parameter. Rename one, so that a grid can tell which."
            )
    if not isinstance(observables, Mapping) or not all(map(callable, observables.values())):
        raise InputTypeError("`observables` must be a dict from a name to a function g(t, y, p).")
    checked_names(list(observables), "observable")
    if domain not in ("positive", "real"):
        raise unknown_name(domain, ["positive", "real"], "domain")
    return Source(f, names, shapes, {}, dict(observables), domain, period)


def with_jumps(source: Source, events: Any, extinct_below: Any, discrete: Any) -> Source:
    """Check the arguments of `Model` that make its states jump, and return the source with them."""
    check_boolean("discrete", discrete)
    events = checked_events(events)
    if events and discrete:
        raise InputValueError(
            "A discrete model takes no `events`, since it jumps in every step. Write them into f with jnp.where."
        )
    thresholds = checked_thresholds(extinct_below, source.states, source.domain)
    return source._replace(events=events, extinct_below=thresholds, discrete=bool(discrete))


def with_delays_and_noise(source: Source, delays: Any, history: Any, noise: Any) -> Source:
    """Check the arguments of `Model` for delays and noise, and return the source with them."""
    delays = checked_delays(() if delays is None else delays, source.states)
    if history is not None and not callable(history):
        raise InputTypeError(
            f"`history` must be a function of (t, p), not {type(history).__name__}. "
            "Without one, the states are constant at `initial` before the start."
        )
    if history is not None and not delays:
        raise InputValueError("`history` gives the states before the start, which only a model with `delays` reads.")
    if noise is not None and not callable(noise):
        raise InputTypeError(f"`noise` must be a function g(t, y, p), not {type(noise).__name__}.")
    kinds = {
        "`delays`": bool(delays),
        "`noise`": noise is not None,
        "`events`": bool(source.events),
        "`extinct_below`": source.extinct_below is not None,
        "`discrete=True`": source.discrete,
    }
    present = [name for name, is_there in kinds.items() if is_there]
    if (delays or noise is not None) and len(present) > 1:
        raise InputValueError(f"A model cannot have both {present[0]} and {present[1]}.")
    return source._replace(delays=delays, history=history, noise=noise)
