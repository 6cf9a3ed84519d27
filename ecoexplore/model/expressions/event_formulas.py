"""An event whose functions are expression trees."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ecoexplore.model.events import Event
from ecoexplore.model.expressions.evaluation import Formulas
from ecoexplore.model.expressions.substitution import chosen, substituted
from ecoexplore.model.expressions.tree import Node, entry_name, state


class EventFormulas(NamedTuple):
    """The formulas of an `Event`. It has either `at` or `when`.

    Attributes:
        action: The new value of each state that jumps. All are formulas of the states before the jump.
        at: The times, as formulas of the parameters.
        when: The guard, which is the number that rises through zero.
    """

    action: dict[str, Node]
    at: tuple[Node, ...] = ()
    when: Node | None = None

    def of_states(self) -> list[Node]:
        """Return the formulas that may read the states and the time."""
        return [*self.action.values(), *filter(None, [self.when])]

    def mapped(self, change: Callable[[list[Node]], list[Node]]) -> "EventFormulas":
        """Return the event with `change` applied to each list of its formulas."""
        action = dict(zip(self.action, change(list(self.action.values()))))
        return EventFormulas(action, tuple(change(list(self.at))), self.when and change([self.when])[0])

    def only_if(self, condition: Node) -> "EventFormulas":
        """Return the event with an action that changes nothing unless the condition holds."""
        return self._replace(action={name: chosen(condition, new, state(name)) for name, new in self.action.items()})

    def event(self, states: Sequence[str]) -> Event:
        """Return the `Event` for a model with those states."""
        action = Formulas([self.action.get(name, state(name)) for name in states], states)
        if self.when is not None:
            return Event(action, when=Formulas(self.when, states))
        if not all(tree.op == "number" or (tree.op == "parameter" and not tree.value[1]) for tree in self.at):
            return Event(action, at=Formulas(self.at))
        times = [tree.value if tree.op == "number" else entry_name(tree) for tree in self.at]
        return Event(action, at=times[0] if len(times) == 1 else times)


def after_jump(trees: Sequence[Node], action: dict[str, Node]) -> list[Node]:
    """Return the values that the trees have after an action, as formulas of the states before it."""
    return substituted(trees, {state(name): new for name, new in action.items()})
