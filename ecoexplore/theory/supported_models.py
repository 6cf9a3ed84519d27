"""Which verbs of the theory can study which kinds of model, and the refusal of all other pairs.

Most of the theory reads only the rates of a model. It would therefore ignore an event, or take a map for a flow,
without any sign of a fault. So each verb asks here first.
"""

from typing import NamedTuple

from ecoexplore.errors import InputValueError
from ecoexplore.model.equations import Equations


class Feature(NamedTuple):
    """Something that a model may have beyond an ordinary differential equation."""

    words: str  # These complete "does not apply to ...".
    verbs: tuple[str, ...]  # those that take it into account
    advice: str  # what to use in place of any other verb


DISCRETE_TIME = Feature(
    "a model in discrete time",
    (),
    "Use `sweep` or `classify`.",
)
PERIODIC_EVENTS = Feature(
    "a model with periodic events",
    (),
    "Use `sweep` or `classify`.",
)
SINGLE_EVENTS = Feature(
    "a model with events that do not repeat",
    (),
    "Give the model a `period` if they should repeat. To study what follows the last of them, leave out `events`.",
)
STATE_EVENTS = Feature(
    "a model with events on the state (`when`)",
    (),
    "Use `sweep`, with `starts=` for several attractors, or leave out `events` to study the model between them.",
)
EXTINCTION_THRESHOLD = Feature(
    "a model with `extinct_below`",
    (),
    "Use `sweep`, with `starts=` for several attractors, or leave out `extinct_below`.",
)


def features_of(equations: Equations) -> list[Feature]:
    """Return all that sets a model apart from an ordinary differential equation."""
    has_set_times = any(event.times is not None for event in equations.events)
    holds = {
        STATE_EVENTS: any(event.guard is not None for event in equations.events),
        EXTINCTION_THRESHOLD: equations.extinct_below.any(),
        SINGLE_EVENTS: has_set_times and not equations.forced,
        PERIODIC_EVENTS: has_set_times and equations.forced,
        DISCRETE_TIME: equations.discrete,
    }
    return [feature for feature, is_there in holds.items() if is_there]


def check_supported(equations: Equations, verb: str) -> None:
    """Raise an `InputValueError` that names the public function `verb` if it would ignore a feature of the model."""
    for feature in features_of(equations):
        if verb not in feature.verbs:
            raise InputValueError(f"`{verb}` does not apply to {feature.words}. {feature.advice}")
