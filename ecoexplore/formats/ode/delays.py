"""Read the delays of an .ode file, and the past that XPPAUT gives its states.

XPPAUT fills the past from the formulas of the lines `x(0)=...`, in which t is the time and a state is its initial
value. A state with no such line has the past 0, whatever `init` says (delay_handle.c and form_ode.c of XPPAUT).
"""

import math
import re
from collections.abc import Mapping

from ecoexplore.formats.delays import DELAY_MACRO
from ecoexplore.formats.formulas.definitions import Definitions, Formula
from ecoexplore.formats.formulas.functions import Function
from ecoexplore.formats.formulas.grammar import NUMBER, Syntax
from ecoexplore.formats.formulas.resolving import Resolver, Scope, Steps
from ecoexplore.formats.sources import Span
from ecoexplore.model.expressions.delays import delayed_parts
from ecoexplore.model.expressions.evaluation import evaluate
from ecoexplore.model.expressions.tree import TIME, ZERO

DELAY_FUNCTIONS = ("delay", "del_shft")


def add_delay_macros(definitions: Definitions) -> None:
    """Define `delay` and `del_shft`, unless the file has a table, a state or a fixed quantity of that name."""
    taken = {each.place.text.lower() for each in definitions.of_kind("state", "expression")}
    for name, macro in zip(DELAY_FUNCTIONS, (Function(_delay, 2, 2), Function(_shifted_delay, 3, 3))):
        if name not in taken:
            definitions.macros.setdefault(name, macro)


def calls_delay(definitions: Definitions) -> bool:
    """Return whether a formula of the model calls `delay` or `del_shft`, and the file does not define that name."""
    defined = [*definitions.values.values(), *definitions.functions.values()]
    formulas = " ".join(each.formula.span.text for each in defined)
    built_in = [name for name in DELAY_FUNCTIONS if name not in {*definitions.functions, *definitions.macros}]
    return any(re.search(rf"(?<![\w.]){name}\s*\(", formulas, re.IGNORECASE) for name in built_in)


def _delay(resolver: Resolver, call: Syntax, scope: Scope) -> Steps:
    """Return the tree of delay(x,tau)."""
    first = call.args[0]
    definition = resolver.definitions.find(first.value) if first.op == "name" else None
    if not definition or definition.kind != "state" or resolver.key(first.value) in scope.arguments:
        scope.span.warn("This formula is taken at the earlier time, though XPPAUT can delay only a state.", first.at)
    return DELAY_MACRO.build(resolver, call, scope)


def _shifted_delay(resolver: Resolver, call: Syntax, scope: Scope) -> Steps:
    """Return the tree of del_shft(x,k,tau), which delays the state that is stored k places after x."""
    shift = Syntax("call", call.args[:2], "shift", call.at)
    return DELAY_MACRO.build(resolver, call._replace(args=(shift, call.args[2])), scope)


def set_xpp_history(resolver: Resolver, formulas: Mapping[str, Formula], longest: Span | None) -> None:
    """Store the history of a resolved system, unless each delayed state has stood at its initial value.

    `formulas` holds those of the lines `x(0)=...` by the state's key, and `longest` is the value of `@ delay`.
    """
    system = resolver.system
    read = {part.args[0].value for part in delayed_parts(system.rates.values())}
    if not read:
        return
    start = system.start()
    history = {}
    for each in resolver.definitions.of_kind("state"):
        key = resolver.key(each.place.text)
        if formula := formulas.get(key):
            tree = resolver.run(resolver.formula(formula))
            history[each.name] = resolver.run(resolver.at_start(tree, formula.span, time=TIME))
        elif each.name in read:
            history[each.name] = ZERO
            if start[each.name]:
                resolver.definitions.initial[key].span.warn(
                    f"As in XPPAUT, {each.place.text!r} is 0 before the start. For a constant past, write "
                    f"{each.place.text}(0)={start[each.name]:g}."
                )
    if any(history[name] is not system.initial[name] for name in read):
        system.history = history
    _check_longest_delay(resolver, longest)


def _check_longest_delay(resolver: Resolver, longest: Span | None) -> None:
    """Warn if XPPAUT would keep too little of the past for one of the delays."""
    given = re.match(NUMBER, longest.text) if longest else None
    kept = float(given[0]) if given else 0.0
    lengths = evaluate(list(resolver.delays), 0.0, {}, resolver.system.values())
    for place, length in zip(resolver.delays.values(), lengths):
        if kept < length < math.inf:
            effect = "stops" if kept else "takes the present value"
            place.warn(f"This delay is applied, though XPPAUT {effect} unless `@ delay` is at least {length:g}.")
            return
