"""Read the argument of a state or an expression that is called at another time, as in x(t - tau)."""

from ecoexplore.model.expressions.tree import TIME, ZERO, Node, tidy, walk


def is_other_time(tree: Node) -> bool:
    """Return whether the tree is the time, perhaps shifted, scaled or rounded: t - tau or t/2, but not 1 - t."""
    pending = [tree]
    seen = set()
    while pending:
        part = pending.pop()
        if part not in seen and part.op in ("add", "sub", "mul", "div", "floor", "named"):
            pending += part.args if part.op in ("add", "mul") else part.args[:1]
        seen.add(part)
    return TIME in seen


def delay_of(argument: Node) -> Node:
    """Return the delay t - argument. It is free of t if the argument is a sum whose only term with the time is t."""
    reads_time = {TIME}
    for part in walk([argument]):
        if not reads_time.isdisjoint(part.args):
            reads_time.add(part)
    # The argument is unwrapped down to its t. Each term on the way is added to the delay or subtracted from it.
    terms = []
    rest = argument
    while rest.op in ("add", "sub", "named") and rest in reads_time:
        if rest.op == "named":
            rest = rest.args[0]
            continue
        op = "add" if rest.op == "sub" else "sub"
        rest, term = rest.args
        if op == "sub" and rest not in reads_time:
            rest, term = term, rest
        terms.append((op, term))
    if rest is not TIME:
        return TIME - argument
    delay = ZERO
    for op, term in reversed(terms):
        delay = tidy("add", delay, term.args[0]) if (op, term.op) == ("sub", "neg") else tidy(op, delay, term)
    return delay
