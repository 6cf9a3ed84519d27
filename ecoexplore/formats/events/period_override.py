"""Keep the events of a model at their times when it is given another period."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from ecoexplore.errors import InputValueError
from ecoexplore.formats.events.schedule import SAME_PERIOD_RTOL
from ecoexplore.model.definition import Model
from ecoexplore.model.equations import Equations
from ecoexplore.model.events import Event, event_times
from ecoexplore.model.interface import equations_of, with_equations


def events_for_period(model: Model, period: Any, *, may_repeat: bool) -> tuple[Event, ...]:
    """Return the model's events as they must be for the new `period`, which is None for no period.

    Times that repeat are written out across the new period, which must be a whole multiple of the old one. Times that
    did not repeat will do so, and are refused unless they `may_repeat`.
    """
    source = equations_of(model).source
    if all(event.at is None for event in source.events):
        return source.events
    if model.period is None:
        if period is not None and not may_repeat:
            raise InputValueError("The model has an event that happens only once. With a `period` it would repeat.")
        return source.events
    new = with_equations(model, Equations(source._replace(period=period, events=()))).period
    count = round((new or 0) / model.period)
    if not new or not math.isclose(count * model.period, new, rel_tol=SAME_PERIOD_RTOL):
        raise InputValueError(
            f"The model's events repeat with its period, {model.period:g}, so a new `period` must be a whole multiple "
            "of that. To change when they happen, edit the model."
        )
    if count == 1:
        return source.events
    return tuple(
        event
        if event.at is None
        else dataclasses.replace(event, at=functools.partial(_repeated_times, event, period, count))
        for event in source.events
    )


def _repeated_times(event: Event, period: Any, count: int, values: Any) -> jax.Array:
    """Return an event's times in each of `count` equal parts of the period."""
    length = values[period] if isinstance(period, str) else period(values) if callable(period) else period
    times = event_times(event, values) + jnp.arange(count)[:, None] * (length / count)
    return jnp.minimum(times, length).ravel()  # Rounding must not carry a time past the end of the period.
