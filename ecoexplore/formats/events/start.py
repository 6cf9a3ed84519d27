"""Work the events that act at time 0 into the initial values.

An event that is due at the start only sets the initial condition. As an event at a set time it would make the model
depend on the time, and it would repeat with a period.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ecoexplore.formats.sources import Span
from ecoexplore.model.expressions.evaluation import evaluate
from ecoexplore.model.expressions.event_formulas import EventFormulas, after_jump
from ecoexplore.model.expressions.substitution import folded, substituted, unnamed
from ecoexplore.model.expressions.system import System
from ecoexplore.model.expressions.tree import TIME, ZERO, Node, node, state

# The formulas grow with each round of events that a jump sets off. This many rounds are written out whatever the
# parameter values, and later ones only if they happen at the present values.
_ROUNDS_FOR_ALL_VALUES = 2
_MAX_ROUNDS = 8


class StartEvent(NamedTuple):
    """An event that acts when its `trigger` becomes true. If `is_armed`, that counts as false before the start."""

    place: Span
    trigger: Node
    is_armed: bool


def in_turn(actions: Sequence[dict[str, Node]], due: list[Node]) -> dict[str, Node]:
    """Return the joint action of events that act one after another, each on its condition in `due`."""
    joint: dict[str, Node] = {}
    for action, is_due in zip(actions, due):
        own = EventFormulas(action).only_if(is_due).action
        joint |= zip(own, after_jump(list(own.values()), joint))
    return joint


def apply_at_start(
    system: System, events: Sequence[StartEvent], joint_action: Callable[[list[Node]], dict[str, Node]]
) -> None:
    """Change `system.initial` by the events that are due at time 0, and by those that their jumps set off.

    `joint_action` returns the action of all the events together, given the condition on which each is due.
    """
    if not any(event.is_armed for event in events):
        return

    def now(trees: list[Node]) -> list[Node]:
        values = {TIME: ZERO} | {state(name): tree for name, tree in system.initial.items()}
        return [folded(tree) for tree in unnamed(substituted(trees, values))]

    triggers = [event.trigger for event in events]
    before = [ZERO if event.is_armed else tree for event, tree in zip(events, now(triggers))]
    for done in itertools.count():
        after = now(triggers)
        due = [ZERO if new is old else folded(node("and", new, node("not", old))) for old, new in zip(before, after)]
        acting = [event for event, is_due in zip(events, evaluate(due, 0.0, {}, system.values())) if is_due]
        if all(is_due is ZERO for is_due in due) or (done >= _ROUNDS_FOR_ALL_VALUES and not acting):
            return
        if done == _MAX_ROUNDS:
            raise acting[0].place.mistake(f"The events set each other off more than {_MAX_ROUNDS} times at time 0.")
        action = joint_action(due)
        system.initial.update(zip(action, now(list(action.values()))))
        before = after
