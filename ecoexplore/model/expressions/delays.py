"""Delays in expression trees. The tree `delayed(x, tau)` is the state x at the time t - tau."""

from collections.abc import Iterable, Mapping, Sequence

from ecoexplore.model.expressions.substitution import folded, substituted
from ecoexplore.model.expressions.tree import TIME, Node, node, rewritten, state, walk


def delayed(name: str, delay: Node) -> Node:
    """Return the tree of a state at an earlier time. The delay is a formula of the parameters."""
    return node("delayed", state(name), delay)


def past_entry(position: int, name: str) -> Node:
    """Return the leaf for a state in `past[position]`, which is how a model's function receives a delayed state."""
    return node("past", value=(position, name))


def delayed_parts(trees: Iterable[Node]) -> list[Node]:
    """Return each distinct delayed state in the trees."""
    return [part for part in walk(trees) if part.op == "delayed"]


def delays_in(trees: Iterable[Node]) -> list[Node]:
    """Return each distinct delay in the trees, in the order of first use."""
    return list(dict.fromkeys(part.args[1] for part in delayed_parts(trees)))


def shifted(tree: Node, delay: Node) -> Node:
    """Return the value that a formula had at the time t - delay. The delays that it has already grow by as much."""
    earlier = {TIME: TIME - delay}
    for part in walk([tree]):
        if part.op == "state":
            earlier[part] = delayed(part.value, delay)
        elif part.op == "delayed":
            earlier[part] = delayed(part.args[0].value, folded(part.args[1] + delay))
    return substituted([tree], earlier)[0]


def with_past_entries(trees: Sequence[Node], delays: Sequence[Node]) -> list[Node]:
    """Return the trees with an entry of `past` in place of each delayed state."""

    def entry(part: Node) -> Node:
        return past_entry(delays.index(part.args[1]), part.args[0].value) if part.op == "delayed" else part

    return rewritten(trees, entry) if delays else list(trees)


def with_delayed_states(trees: Sequence[Node], delays: Sequence[Node]) -> list[Node]:
    """Return the trees with a delayed state in place of each entry of `past`. This undoes `with_past_entries`."""

    def delayed_state(part: Node) -> Node:
        return delayed(part.value[1], delays[part.value[0]]) if part.op == "past" else part

    return rewritten(trees, delayed_state) if delays else list(trees)


def reading_history(trees: Sequence[Node], history: Mapping[str, Node]) -> list[Node]:
    """Return the trees as they are at the start of a run. A state with no history has been constant until then."""
    values = {}
    for part in delayed_parts(trees):
        present, delay = part.args
        [values[part]] = substituted([history.get(present.value, present)], {TIME: TIME - delay})
    return substituted(trees, values) if values else list(trees)
