"""What the readers of all formats share for delays: the function `delay`, the history, and the checks of both."""

from collections.abc import Callable

from ecoexplore.formats.formulas.definitions import Formula
from ecoexplore.formats.formulas.equation_kinds import ADVANCED, refusal
from ecoexplore.formats.formulas.functions import Function
from ecoexplore.formats.formulas.grammar import Syntax
from ecoexplore.formats.formulas.resolving import Resolver, Scope, Steps
from ecoexplore.model.expressions.delays import delayed_parts
from ecoexplore.model.expressions.evaluation import evaluate
from ecoexplore.model.expressions.substitution import substituted
from ecoexplore.model.expressions.system import System
from ecoexplore.model.expressions.tree import Node, walk


def _delay(resolver: Resolver, call: Syntax, scope: Scope) -> Steps:
    """Return the tree of delay(formula, tau), which is the value that the formula had at the time t - tau."""
    tree, delay = yield from resolver.trees(call.args, scope)
    return resolver.delayed(tree, delay, scope.span[call.at :])


DELAY_MACRO = Function(_delay, 2, 2)


def check_delays(resolver: Resolver, system: System) -> None:
    """Refuse a delay that is negative at the present values of the parameters, at the place where it is written."""
    if not resolver.delays:
        return
    for place, length in zip(resolver.delays.values(), evaluate(list(resolver.delays), 0.0, {}, system.values())):
        if length < 0:
            raise refusal(place, ADVANCED, sign=f"the delay comes to {length:g}")


def set_history(resolver: Resolver, formulas: dict[str, Formula]) -> None:
    """Store the history of a resolved system, given the formulas of some states by name.

    A state in such a formula stands for its own history at the same time. One with no formula is constant.
    """
    system = resolver.system
    if formulas and not system.delays():
        raise next(iter(formulas.values())).span.mistake(
            "A history gives the states before the start, but no equation has a delay such as x(t - tau)."
        )

    def history_of(name: str) -> Steps:
        if name not in formulas:
            return system.initial[name]
        return (yield resolver.cached(("history", name), f"the history of {name}", formulas[name].span, resolved, name))

    def resolved(name: str) -> Steps:
        tree = yield resolver.formula(formulas[name])
        if delayed_parts([tree]):
            raise formulas[name].span.mistake("A history is a formula of t and the parameters. It can have no delay.")
        others = {}
        for part in walk([tree]):
            if part.op == "state":
                others[part] = yield history_of(part.value)
        return substituted([tree], others)[0]

    system.history = {name: resolver.run(history_of(name)) for name in system.rates if name in formulas}


def unmeasurable(tree: Node) -> str:
    """Return "a delay" or "noise" if the formula has one, so that it cannot be an observable, or else ""."""
    operations = {part.op for part in walk([tree])}
    return "a delay" if "delayed" in operations else "noise" if "differential" in operations else ""


def drop_unmeasurable(system: System, tell: Callable[[str, str], None]) -> None:
    """Remove each observable that has a delay or noise, and call `tell` with its name and the reason."""
    for name, tree in list(system.observables.items()):
        if feature := unmeasurable(tree):
            tell(name, f"{name!r} has {feature}, so it is no observable. Those are formulas of the present states.")
            del system.observables[name]
