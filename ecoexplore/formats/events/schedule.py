"""Decide a model's period together with the times of its events, since those times repeat with the period.

A file may have events that happen once, and events that each repeat at an interval of their own. A model has one period
or none. So the period is a common multiple of the intervals and of the forcing, and an event's times are written out
across it. An event whose times do not fit is given a guard on the time, which rises through zero at the same moments.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from ecoexplore.formats.inference.forcing_period import common_period, forcing_period
from ecoexplore.formats.sources import Span
from ecoexplore.model.events import MAX_EVENT_TIMES, MAX_EVENTS
from ecoexplore.model.expressions.evaluation import evaluate
from ecoexplore.model.expressions.event_formulas import EventFormulas
from ecoexplore.model.expressions.substitution import folded
from ecoexplore.model.expressions.system import System
from ecoexplore.model.expressions.tree import TIME, Node, node, number, tidy

# Two periods that agree to this relative tolerance differ only by the rounding of a few operations.
SAME_PERIOD_RTOL = 1e-13


class FileEvent(NamedTuple):
    """An event as a file gives it.

    Attributes:
        place: Where a mistake is reported.
        formulas: Its action, and its times or its guard.
        every: The interval at which its times repeat, if it has one of its own. They lie from 0 to that interval.
        once: Whether its times never repeat. If it has neither, they repeat with the period that the file states.
    """

    place: Span
    formulas: EventFormulas
    every: Node | None = None
    once: bool = False


def check_event_count(count: int, place: Span) -> None:
    """Refuse the event at `place`, which is number `count` in its file, if a model cannot have so many."""
    if count > MAX_EVENTS:
        raise place.mistake(f"The model has too many events; the limit is {MAX_EVENTS}.")


def set_events_and_period(system: System, events: Sequence[FileEvent], stated: Node | Literal[False] | None) -> None:
    """Set `system.events` and `system.period`. The `stated` period is None if it is to be inferred."""
    system.events = [event.formulas for event in events]
    if stated is None:
        system.period = forcing_period(system, [event.every for event in events if event.every])
        single = [event for event in events if event.formulas.at and not event.every]
        if single and system.period and not single[0].once:
            single[0].place.warn(
                "This event happens only once, so the model has no period, though the rest of it is periodic. To "
                "repeat the event, give it `every` or state the `period`. If once is meant, set `period` to false."
            )
        system.period = None if single else system.period
    else:
        system.period = stated or None
    system.events = [formulas for event in events for formulas in _scheduled(event, system)]


def _scheduled(event: FileEvent, system: System) -> list[EventFormulas]:
    """Return the events of the model that act when this one of the file does."""
    action, times, _ = event.formulas
    period = system.period
    _check_times(event, system)
    if event.every is None:
        if event.once and period and times:
            return [EventFormulas(action, when=TIME - time) for time in times]
        return [event.formulas]
    count = _repeats(system, event.every)
    if period and count and count * len(times) <= MAX_EVENT_TIMES:
        repeated = [
            folded(tidy("add", time, tidy("mul", number(k), event.every))) for k in range(count) for time in times
        ]
        if period is not event.every:  # Rounding must not carry a time past the end of the period.
            repeated[-len(times) :] = [folded(node("min", time, period)) for time in repeated[-len(times) :]]
        return [EventFormulas(action, tuple(repeated))]
    if period and not event.once:
        raise event.place.mistake(
            f"The model's period must be a whole multiple of this event's `every` at all parameter values, and may "
            f"hold up to {MAX_EVENT_TIMES} of its times."
        )
    turns = [(TIME - time) / event.every for time in times]
    guarded = [EventFormulas(action, when=node("sin", number(2 * math.pi) * each)) for each in turns]
    # A guard does not act at the start of a run, as a time of 0 does.
    at_start = [time for time in times if _value(system, time) == 0]
    return [EventFormulas(action, tuple(at_start))] * bool(at_start) + guarded


def _value(system: System, tree: Node) -> float:
    return float(evaluate(system.expanded([tree]), 0.0, {}, system.parameters)[0])


def _repeats(system: System, every: Node) -> int:
    """Return the number of intervals in the system's period, or 0 unless it is the same whole number everywhere."""
    period = system.period
    common = period and common_period(system, [node("mod", TIME, period), node("mod", TIME, every)])
    if not period or not common:
        return 0
    length = _value(system, period)
    is_multiple = math.isclose(_value(system, common), length, rel_tol=SAME_PERIOD_RTOL)
    return round(length / _value(system, every)) if is_multiple else 0


def _check_times(event: FileEvent, system: System) -> None:
    """Refuse a time that is not finite, or that lies outside the interval or the period with which it repeats."""
    if len(event.formulas.at) > MAX_EVENT_TIMES:
        raise event.place.mistake(f"This event has too many times; the limit is {MAX_EVENT_TIMES}.")
    repeats_with = event.every or (None if event.once else system.period)
    length = _value(system, repeats_with) if repeats_with else None
    if length is not None and not 0 < length < math.inf:
        raise event.place.mistake(f"The interval of this event must be positive and finite, not {length:g}.")
    for time in evaluate(list(event.formulas.at), 0.0, {}, system.values()):
        if not math.isfinite(time):
            raise event.place.mistake(f"A time of this event comes to {time}; it must be a finite number.")
        if length is not None and not 0 <= time <= length:
            raise event.place.mistake(
                f"This event is at the time {time:g}, which is outside its period, from 0 to {length:g}. Its times "
                "repeat with the period, so give those of the first."
            )
