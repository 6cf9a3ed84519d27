"""Split the formulas of stochastic equations into their drift and the coefficient of each source of noise.

A reader resolves dt, dW and XPPAUT's `wiener` names to leaves of their own. An equation of Itô is linear in those.
"""

from collections.abc import Collection, Sequence

from ecoexplore.formats.formulas.equation_kinds import NONLINEAR_NOISE, refusal
from ecoexplore.formats.formulas.resolving import Resolver
from ecoexplore.formats.sources import Span
from ecoexplore.model.expressions.tree import ONE, ZERO, Node, node, tidy, walk


def differential(name: str) -> Node:
    """Return the leaf for the increment of the Wiener process of that name, or for that of the time."""
    return node("differential", value=name)


TIME_STEP = differential("")


def split_noise(resolver: Resolver, sources: Sequence[Node], in_differentials: Collection[str] = ()) -> None:
    """Leave the drift in the rates of a resolved system, and move the noise to `system.noise`.

    Args:
        resolver: The resolver whose system is changed.
        sources: The leaves of the Wiener processes, in the order that they are to have.
        in_differentials: The states whose formula is f dt + g dW. That of the others is the rate f + g dW/dt.
    """
    system = resolver.system
    columns: dict[Node, dict[str, Node]] = {source: {} for source in sources}
    for each in resolver.definitions.of_kind("state"):
        place = each.formula.span.strip()
        coefficients = _coefficients(resolver, system.rates[each.name], place)
        if each.name in in_differentials and coefficients.pop(ONE, ZERO) is not ZERO:
            raise place.mistake("Each term needs dt or dW as a factor. Put the drift in brackets, as in (a - b*x) dt.")
        system.rates[each.name] = coefficients.pop(TIME_STEP if each.name in in_differentials else ONE, ZERO)
        for source, coefficient in coefficients.items():
            columns[source][each.name] = coefficient
    system.noise = [column for column in columns.values() if column]


def _coefficients(resolver: Resolver, root: Node, place: Span) -> dict[Node, Node]:
    """Return the coefficient of each differential in a formula, and under `ONE` the part that has none."""
    forms: dict[Node, dict[Node, Node]] = {}  # The same for each subformula that has a differential.
    for part in walk([root]):
        if part.op == "differential":
            forms[part] = {part: ONE}
            continue
        has_differential = [arg in forms for arg in part.args]
        if not any(has_differential):
            continue
        if not _is_linear(part.op, has_differential):
            raise refusal(place, NONLINEAR_NOISE)
        operands = [forms.get(arg, {ONE: arg}) for arg in part.args]
        keys = dict.fromkeys(key for operand in operands for key in operand)
        resolver.count_terms(len(keys), place)
        forms[part] = {key: _coefficient(part, key, operands, has_differential) for key in keys}
        forms[part] = {key: tree for key, tree in forms[part].items() if key is not ONE or tree is not ZERO}
    return forms.get(root, {ONE: root})


def _is_linear(op: str, has_differential: list[bool]) -> bool:
    """Return whether an operation is linear in those of its operands that have a differential."""
    if op == "mul":
        return not all(has_differential)
    if op == "div":
        return not has_differential[1]
    if op == "where":
        return not has_differential[0]
    return op in ("add", "sub", "neg", "named")


def _coefficient(tree: Node, key: Node, operands: list[dict[Node, Node]], has_differential: list[bool]) -> Node:
    """Return the coefficient of `key` in a linear operation, given the coefficients of its operands."""
    args = [operand.get(key, ZERO) for operand in operands]
    if tree.op in ("add", "sub"):
        return tidy(tree.op, *args)
    if tree.op in ("named", "neg"):
        return -args[0] if tree.op == "neg" else args[0]
    if tree.op == "where":
        return ZERO if args[1] is args[2] is ZERO else node("where", tree.args[0], *args[1:])
    if args[has_differential.index(True)] is ZERO:
        return ZERO
    factors = [arg if has_one else whole for arg, whole, has_one in zip(args, tree.args, has_differential)]
    return tidy(tree.op, *factors)
