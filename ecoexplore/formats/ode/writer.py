"""Write a model as a file that XPPAUT runs."""

import dataclasses
import graphlib
import itertools
import re
import unicodedata
import warnings
from typing import Any

import numpy as np

from ecoexplore.errors import InputValueError
from ecoexplore.formats.formulas.noise_terms import differential
from ecoexplore.formats.formulas.printing import ATOM, LOGIC, RELATIONS, Printed, Printer, numeral
from ecoexplore.formats.ode.flag_lines import MAX_FLAG_WIDTH, flag_lines, start_after_events
from ecoexplore.formats.ode.remarks import remark_lines
from ecoexplore.model.events import thresholds_by_state
from ecoexplore.model.expressions.evaluation import evaluate
from ecoexplore.model.expressions.substitution import unnamed
from ecoexplore.model.expressions.system import System
from ecoexplore.model.expressions.tree import (
    COMPARISONS,
    ONE,
    TIME,
    Node,
    entry_name,
    fold,
    node,
    parameter,
    rewritten,
    varies,
    walk,
)
from ecoexplore.model.symbols import symbol_of

# XPPAUT 6.11 keeps ten characters of a name, and writes past its buffers with more than nine.
_LONGEST_NAME = 9
# The names that XPPAUT keeps for itself.
_RESERVED = re.compile(
    r"a?(sin|cos|tan)|(sin|cos|tan)h|atan2|exp|ln|log|log10|lgamma|sqrt|abs|heav|sign|ceil|flr|mod|max|min|erfc?"
    r"|t|pi|if|then|else|not|int|sum|of|i?shift|delay|del_shft|ran|normal|poisson|bessel[ijy]|hom_bcs|set|start|end"
    r"|arg\d+|mouse_v?[xy]|nxxqq"
)
# The most parameters that XPPAUT 6.11 was measured to hold. Derived parameters count towards both limits.
_MAX_PARAMETERS = 390
_MAX_DERIVED = 200
# These options choose a stiff solver, and a bound on the states that will not stop it early.
_OPTIONS = "@ total=100, dt=0.1, meth=cvode, tol=1e-10, atol=1e-14, bound=1e30, maxstor=100000"
# XPPAUT locates a flag by linear interpolation between its outputs, so these must lie close together. It loses a flag
# that falls exactly on an output, so their spacing is no round number.
_OPTIONS_WITH_FLAGS = "@ total=100, dt=0.00199999, meth=cvode, tol=1e-10, atol=1e-14, bound=1e30, maxstor=100000"
# Only Euler's method gives Itô's solution, and XPPAUT keeps the past only for a method with a fixed step.
_OPTIONS_WITH_NOISE = "@ total=100, dt=0.001, nout=100, meth=euler, bound=1e30, maxstor=100000"
_OPTIONS_WITH_DELAYS = "@ total=100, dt=0.001, nout=100, meth=rungekutta, delay={}, bound=1e30, maxstor=100000"
# XPPAUT is told to keep this multiple of the longest delay, so that a user can lengthen it there.
_DELAY_MARGIN = 2
# XPPAUT 6.11 copies the formula of a history into a buffer of 80 bytes.
_LONGEST_HISTORY = 79
_OPTIONS_OF_MAP = "@ total=100, meth=discrete, bound=1e30, maxstor=100000"


def _in_xpp_operations(tree: Node) -> Node:
    """Return the tree with its outermost operation rewritten, if need be, in those that XPPAUT has."""
    if not tree.args:
        return tree
    x = tree.args[0]
    y = tree.args[-1]
    match tree.op:
        case "table":
            raise InputValueError(
                "A model with a table of data cannot be written for XPPAUT, whose tables are evenly spaced and are "
                "extrapolated beyond their ends. Save it as a .toml file."
            )
        case "ceil":
            return -node("floor", -x)
        case "expm1":
            return node("exp", x) - 1
        case "log1p":
            return node("log", ONE + x)
        case "asinh":
            return node("sign", x) * node("log", node("abs", x) + node("sqrt", x * x + 1))
        case "acosh":
            return node("log", x + node("sqrt", x * x - 1))
        case "atanh":
            return node("log", (ONE + x) / (ONE - x)) / 2
        case "ne":
            return node("not", node("eq", x, y))
        case "mod" if not (y.op == "number" and y.value > 0):  # XPPAUT's mod differs for a negative divisor.
            return x - y * node("floor", x / y)
    return tree


class _XppPrinter(Printer):
    """Print formulas in XPPAUT's notation. `short` maps each name to a unique one that XPPAUT accepts."""

    def __init__(self, system: System, names: list[str]) -> None:
        self.short: dict[str, str] = {}
        self._taken_lower_case: set[str] = set()
        self._values = system.values()
        # The names that XPPAUT accepts as they are come first, so that they keep their spelling.
        for name in sorted(names, key=lambda name: _short_ascii_name(name) != name):
            self.spelled(name)
        super().__init__(system)

    def spelled(self, name: str) -> str:
        if name not in self.short:
            stem = _short_ascii_name(name)
            numbered = (f"{stem[: _LONGEST_NAME - len(str(count)) - 1]}_{count}" for count in itertools.count(2))
            for choice in itertools.chain([stem], numbered):
                if choice.lower() not in self._taken_lower_case and not _RESERVED.fullmatch(choice.lower()):
                    break
            self.short[name] = choice
            self._taken_lower_case.add(choice.lower())
        return self.short[name]

    def written_out(self, root: Node) -> str:
        """Return a formula with no named part and no blank. One that is too long for a flag is left unfinished."""

        def printed(tree: Node, args: list[Printed]) -> Printed:
            result = self._print_operation(tree, args)
            return result._replace(text=result.text.replace(" ", "")[: MAX_FLAG_WIDTH + 1])

        def in_xpp(tree: Node) -> Node:
            if tree.op in ("le", "ge", "eq", "ne"):  # XPPAUT takes any = in a flag for an assignment.
                less, more = node("lt", *tree.args), node("gt", *tree.args)
                differs = {"le": more, "ge": less}.get(tree.op, node("or", less, more))
                return differs if tree.op == "ne" else node("not", differs)
            # A period stays positive, so XPPAUT's own mod serves for the time.
            is_of_time = tree.op == "mod" and TIME in walk(tree.args[:1]) and not varies(tree.args[1:])
            is_by_period = is_of_time and evaluate(tree.args[1:], 0.0, {}, self._values)[0] > 0
            return tree if is_by_period else _in_xpp_operations(tree)

        return fold(rewritten(unnamed([root]), in_xpp), printed)[0].text

    def leaf(self, tree: Node) -> Printed:
        if tree is TIME:
            return Printed("t")
        return Printed(self.spelled(entry_name(tree) if tree.op == "parameter" else tree.value))

    def operation(self, op: str, args: list[Printed]) -> Printed:
        if op in COMPARISONS or op in ("and", "or"):
            sign = {**RELATIONS, "and": "&", "or": "|"}[op]
            return Printed(sign.join(arg.at_least(ATOM) for arg in args), LOGIC)
        if op == "where":
            return Printed("if({})then({})else({})".format(*(arg.text for arg in args)), LOGIC)
        name = {"floor": "flr", "log": "ln", "delayed": "delay"}.get(op, op)
        return Printed(f"{name}({','.join(arg.text for arg in args)})", LOGIC if op == "not" else ATOM)


def _short_ascii_name(name: str) -> str:
    """Return the name in ASCII, with Greek letters spelled out, and cut to the length that XPPAUT takes."""
    letters = [
        unicodedata.name(letter, "").split()[-1].lower() if "GREEK" in unicodedata.name(letter, "") else letter
        for letter in unicodedata.normalize("NFKD", name)
        if not unicodedata.combining(letter)
    ]
    text = re.sub(r"[^A-Za-z0-9_]+", "_", "".join(letters).replace("lamda", "lambda").removesuffix("]"))
    return (text if text[:1].isalpha() else f"v{text}")[:_LONGEST_NAME]


def ode_text(system: System) -> str:
    """Return the text of an .ode file. Arrays become single parameters, and initial values become plain numbers."""
    if thresholds_by_state(system.extinct_below, list(system.rates)).any():
        raise InputValueError("A model with `extinct_below` cannot be written for XPPAUT. Save it as a .toml file.")
    as_given = system
    sources = system.source_names()
    system = _with_white_noise(system, sources).changed(_in_xpp_operations)
    entries = {
        entry_name(parameter(name, index)): float(np.asarray(value)[index])
        for name, value in system.parameters.items()
        for index in np.ndindex(np.shape(value))
    }
    printer = _XppPrinter(system, [*system.rates, *entries, *system.derived, *system.observables, *sources])
    short = printer.spelled
    fixed = {name: printer.expressions[name] for name in printer.expressions if name in printer.varying}
    derived = _derived_parameters(system, printer)
    if len(entries) + len(sources) + len(derived) > _MAX_PARAMETERS or len(derived) > _MAX_DERIVED:
        warnings.warn(
            f"The model has {len(entries) + len(sources)} free and {len(derived)} derived parameters, but XPPAUT "
            f"6.11 holds only {_MAX_PARAMETERS} in all, and {_MAX_DERIVED} derived ones. load_model can still read the "
            "file.",
            stacklevel=3,
        )
    flags, temporaries = flag_lines(as_given, printer.written_out, short)
    left_side = "{}(t+1)" if system.discrete else "{}'"
    blocks = [
        [f"par {short(name)}={numeral(value)}" for name, value in entries.items()],
        [f"wiener {short(name)}" for name in sources],
        [f"!{short(name)}={text}" for name, text in derived.items()],
        [f"{short(name)}={text}" for name, text in fixed.items()],
        [f"{left_side.format(short(name))}={printer(tree)}" for name, tree in system.rates.items()],
        [line for name in temporaries for line in (*remark_lines("temporary", True, short(name)), f"{short(name)}'=0")],
        flags,
        [f"aux {short(name)}={printer(tree)}" for name, tree in system.observables.items()],
        _start_lines(as_given, printer),
        [_options(as_given, has_flags=bool(flags)), "done"],
    ]
    header = [
        "# XPPAUT skips the lines that start with #: and #+. ecoexplore reads them.",
        *_remarks(system, printer, temporaries),
    ]
    return "\n\n".join("\n".join(block) for block in [header, *blocks] if block) + "\n"


def _with_white_noise(system: System, sources: list[str]) -> System:
    """Return the system with its noise in its rates, as multiples of the `wiener` names in `sources`.

    It has no history, which XPPAUT needs written out in full.
    """
    rates = dict(system.rates)
    for source, column in zip(sources, system.noise):
        for name, coefficient in column.items():
            rates[name] += coefficient * differential(source)
    return dataclasses.replace(system, rates=rates, noise=[], history={})


def _start_lines(system: System, printer: _XppPrinter) -> list[str]:
    """Return the initial values. With delays they follow the history, since a line x(0)= also sets the start."""
    start = {name: numeral(value) for name, value in start_after_events(system).items()}
    lines = []
    for name in start if system.delays() else ():
        past = printer.written_out(system.history[name]) if name in system.history else start[name]
        if len(past) > _LONGEST_HISTORY:
            raise InputValueError(
                f"The history of {name!r} cannot be written for XPPAUT, which takes {_LONGEST_HISTORY} characters for "
                "one. Save the model as a .toml file."
            )
        lines.append(f"{printer.spelled(name)}(0)={past}")
    return lines + [f"init {printer.spelled(name)}={value}" for name, value in start.items()]


def _options(system: System, has_flags: bool) -> str:
    """Return the line that chooses a solver for the kind of model."""
    if delays := system.delays():
        longest = max(evaluate(delays, 0.0, {}, system.values()))
        return _OPTIONS_WITH_DELAYS.format(numeral(_DELAY_MARGIN * longest))
    if system.noise:
        return _OPTIONS_WITH_NOISE
    return _OPTIONS_OF_MAP if system.discrete else _OPTIONS_WITH_FLAGS if has_flags else _OPTIONS


def _derived_parameters(system: System, printer: _XppPrinter) -> dict[str, str]:
    """Return the formulas of the derived parameters and constant expressions, each after those that it uses."""
    formulas = {name: text for name, text in printer.expressions.items() if name not in printer.varying}
    formulas |= {name: printer(tree) for name, tree in system.derived.items()}
    by_short = {printer.spelled(name): name for name in formulas}
    uses = {
        name: [by_short[word] for word in re.findall(r"\w+", text) if word in by_short]
        for name, text in formulas.items()
    }
    return {name: formulas[name] for name in graphlib.TopologicalSorter(uses).static_order()}


def _symbols(system: System, printer: _XppPrinter) -> dict[str, str]:
    """Return the model's symbols. An array's entries become single parameters, so each needs its own."""
    entries = [name for name in printer.short if name.partition("[")[0] in system.symbols]
    return {name: symbol for name in entries if (symbol := symbol_of(name, system.symbols))} | system.symbols


def _remarks(system: System, printer: _XppPrinter, temporaries: list[str]) -> list[str]:
    """Return the `#:` comments from which the reader recovers what XPPAUT's format cannot hold."""
    lines = [*remark_lines("name", system.name), *remark_lines("domain", system.domain)]
    if system.period or TIME in walk(system.dynamics()):
        lines += remark_lines("period", printer(system.period) if system.period else False)
    if system.citation:
        lines += remark_lines("citation", system.citation)
    for note in system.notes:
        lines += remark_lines("notes", note)
    is_entry = re.compile(r".*\[[\d,]+\]").fullmatch
    spellings = {name: name for name, short in printer.short.items() if short != name and not is_entry(name)}
    spellings = {name: name for name in spellings if name not in temporaries}
    tables: dict[str, dict[str, Any]] = {
        "spelling": spellings,
        "description": system.descriptions,
        "symbol": _symbols(system, printer),
        "range": system.ranges,
        "plane": system.plane,
    }
    for key, table in tables.items():
        for name, value in table.items():
            if name in printer.short:
                lines += remark_lines(key, value if isinstance(value, str) else list(value), printer.short[name])
    return lines
