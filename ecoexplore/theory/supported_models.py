"""Which verbs of the theory can study which kinds of model, and the refusal of all other pairs.

Most of the theory reads only the rates of a model. It would therefore ignore an event, or take a map for a flow,
without any sign of a fault. So each verb asks here first.
"""

from typing import NamedTuple

from ecoexplore.dynamics.accumulators import generic_arguments
from ecoexplore.engine.jumps.guards import event_changes
from ecoexplore.errors import InputValueError
from ecoexplore.model.equations import Equations
from ecoexplore.model.refusals import DELAYS_ADVICE, DELAYS_WORDS, NOISE_ADVICE, NOISE_WORDS


class Feature(NamedTuple):
    """Something that a model may have beyond an ordinary differential equation."""

    words: str  # These complete "does not apply to ...".
    verbs: tuple[str, ...]  # those that take it into account
    advice: str  # what to use in place of any other verb


CONTINUATION = ("bifurcations", "intervals", "boundaries")

DISCRETE_TIME = Feature(
    "a model in discrete time",
    ("equilibria", *CONTINUATION, "invasion_rates", "reproduction_number", "critical_value"),
    "Use `equilibria`, `bifurcations`, `invasion_rates` or `sweep`.",
)
PERIODIC_EVENTS = Feature(
    "a model with periodic events",
    (*CONTINUATION, "invasion_rates", "critical_value"),
    "Use `bifurcations` for its cycles, `invasion_rates` or `critical_value` for a threshold, or `sweep`.",
)
# Continuation works in logarithms, and takes a state that is zero at the start of a period to be absent throughout.
EMPTYING_EVENTS = Feature(
    "a model with an event that sets a state to zero",
    (),
    "Use `sweep`, or write the change over one period as a map with `discrete=True`.",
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
NOISE = Feature(NOISE_WORDS, (), NOISE_ADVICE)
DELAYS = Feature(DELAYS_WORDS, ("equilibria", *CONTINUATION), DELAYS_ADVICE)


def features_of(equations: Equations) -> list[Feature]:
    """Return all that sets a model apart from an ordinary differential equation."""
    has_set_times = any(event.times is not None for event in equations.events)
    holds = {
        NOISE: equations.noise is not None,
        DELAYS: equations.delayed,
        STATE_EVENTS: any(event.guard is not None for event in equations.events),
        EXTINCTION_THRESHOLD: equations.extinct_below.any(),
        SINGLE_EVENTS: has_set_times and not equations.forced,
        PERIODIC_EVENTS: has_set_times and equations.forced,
        EMPTYING_EVENTS: _empties_a_state(equations),
        DISCRETE_TIME: equations.discrete,
    }
    return [feature for feature, is_there in holds.items() if is_there]


def _empties_a_state(equations: Equations) -> bool:
    """Return whether an event sets a positive state to zero, at a generic point and generic parameters."""
    if not (equations.positive and equations.events):
        return False
    y, p = generic_arguments(equations)
    return bool((event_changes(equations, y, p) == -y).any())


def check_supported(equations: Equations, verb: str) -> None:
    """Raise an `InputValueError` that names the public function `verb` if it would ignore a feature of the model."""
    for feature in features_of(equations):
        if verb not in feature.verbs:
            raise InputValueError(f"`{verb}` does not apply to {feature.words}. {feature.advice}")
