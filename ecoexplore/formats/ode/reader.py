"""Read the differential or difference equations of an XPPAUT file.

The meaning of a file is that of XPPAUT's manual (B. Ermentrout), checked against version 6.11. Where XPPAUT's parser
reads a line otherwise than its author must have meant, the reader gives a warning.
"""

import re
from math import isfinite
from pathlib import Path
from typing import cast

from ecoexplore.formats.building import build_model, set_ranges, set_symbols, values_at_start
from ecoexplore.formats.delays import drop_unmeasurable
from ecoexplore.formats.formulas.definitions import DefinitionKind, Definitions
from ecoexplore.formats.formulas.equation_kinds import Statement, refuse_other_kinds
from ecoexplore.formats.formulas.grammar import parts_of
from ecoexplore.formats.formulas.resolving import Resolver
from ecoexplore.formats.items import Item
from ecoexplore.formats.ode.arrays import Arrays
from ecoexplore.formats.ode.delays import DELAY_FUNCTIONS, add_delay_macros, calls_delay, set_xpp_history
from ecoexplore.formats.ode.evaluation_order import warn_of_stale_values
from ecoexplore.formats.ode.flags import Flag, flag_events, read_flag
from ecoexplore.formats.ode.formulas import XPP
from ecoexplore.formats.ode.lines import statements
from ecoexplore.formats.ode.remarks import Remark, remarks
from ecoexplore.formats.ode.values import XPP_NAME, ValueLists
from ecoexplore.formats.ode.wiener import add_wiener_names, check_wiener_names, set_wiener_noise, wiener_names
from ecoexplore.formats.sources import Span, read_source
from ecoexplore.formats.tables import SETTINGS, apply_setting
from ecoexplore.model.definition import Model
from ecoexplore.model.expressions.system import System
from ecoexplore.model.expressions.tree import TIME, Node, node, walk

# XPPAUT divides by this number in place of 0.
_INSTEAD_OF_ZERO = 2.23e-15

# The statements that have no keyword. "leibniz" is a rate written as dx/dt, "step" is a difference equation,
# and "start" is an initial value, x(0)=.
_FORMS = {
    kind: re.compile(rf"{pattern}\s*=(?P<formula>.*)", re.IGNORECASE)
    for kind, pattern in {
        "state": rf"(?P<name>{XPP_NAME})\s*'(?:\s*\(t\))?",
        "leibniz": rf"d(?P<name>{XPP_NAME})\s*/\s*d\w*",
        "step": rf"(?P<name>{XPP_NAME})\s*\(\s*t\s*\+\s*1\s*\)",
        "start": rf"(?P<name>{XPP_NAME})\s*\(\s*0\s*\)",
        "function": rf"(?P<name>{XPP_NAME})\s*\(\s*(?P<arguments>{XPP_NAME}(?:\s*,\s*{XPP_NAME})*)\s*\)",
        "derived parameter": rf"!\s*(?P<name>{XPP_NAME})",
        "expression": rf"(?P<name>{XPP_NAME})",
    }.items()
}
# XPPAUT recognises a keyword by its first letter or two.
_UNSUPPORTED_KEYWORDS = {
    "ma": "noise (a markov process)",
    "v": "a Volterra integral equation (volterra)",
    "so": "an algebraic equation (solve)",
    "ex": "compiled code from another file (export)",
}
# Named sets, boundary conditions, lists of output and files of options do not change the equations.
_IGNORED_KEYWORDS = ("se", "b", "o")
# A line that starts with a keyword, such as `par a=1` or `global -1 ...`, or a line of prose. Conditions such as
# `if x>1 then x=0` are left out, so that they are refused as events. XPPAUT would take that one for `init`.
_KEYWORD_LINE = re.compile(r"(?!(?:if|at|when|reset|event)\b)[a-z]\w*[\s,]+[\w{]|g\w*\s+[-+]\d", re.IGNORECASE)


def read_ode(path: Path) -> Model:
    """Return the model in an .ode file."""
    source = read_source(path)
    lines = statements(source, path)
    file_remarks = remarks(source)
    if lines and lines[0].text.isdigit():
        raise lines[0].mistake("This is XPPAUT's old format. Run `xppaut -convert` on the file, and load the result.")
    _check_kinds(lines)
    reader = _Reader(path, file_remarks)
    for line in lines:
        reader.read(line)
    return reader.model(file_remarks)


def _check_kinds(lines: list[Span]) -> None:
    """Refuse equations of other kinds. `_Reader` refuses those for which XPPAUT has a keyword."""
    equations = []
    started = []
    declared = []
    for line in lines:
        left, equals, _ = line.text.partition("=")
        right = line[len(left) + 1 :]
        kind, match = _form_of(line)
        if match and kind in ("state", "leibniz", "step", "start"):
            started.append(match["name"])
            if kind != "start":
                equations.append(Statement(line.group(match, "name"), right, is_rate=True))
        elif _KEYWORD_LINE.match(line.text):
            names = re.findall(XPP_NAME, line.text)
            if line.text[0] in "aA":
                equations.append(Statement.of_formula(right))
            elif line.text[0] in "gG" and "{" in line.text:
                formulas = re.finditer(
                    rf"(?:^\w+\s+[-+]?\d|(?<=[{{;]))\s*(?:{XPP_NAME}\s*=(?!=))?([^{{}};]*)", line.text
                )
                equations += [Statement.of_formula(line.group(match, 1)) for match in formulas]
            elif line.text[0] in "iI":
                started += names[1:]
            else:
                declared += names
        elif equals and not line.text.startswith(("@", "//", ";", "*")):
            equations.append(Statement(line[: len(left)].strip(" \t!"), right))
    refuse_other_kinds(equations, started, [*declared, *DELAY_FUNCTIONS], XPP.key)


def _form_of(line: Span) -> tuple[str, re.Match[str] | None]:
    """Return which of the `_FORMS` a statement has, with the match, or ("", None) if it has none."""
    for kind, form in _FORMS.items():
        if match := form.fullmatch(line.text):
            return kind, match
    return "", None


class _Reader:
    """Collect the definitions of a file, one statement at a time, and then build the model."""

    def __init__(self, path: Path, file_remarks: list[Remark]) -> None:
        spellings = {name.text.lower(): str(value) for key, name, value in file_remarks if key == "spelling"}
        self.definitions = Definitions(XPP, str(path), name=path.stem, spellings=spellings)
        self.arrays = Arrays(self.definitions, path)
        self.values = ValueLists(self.definitions, self.arrays.parameters)
        self.options: dict[str, Span] = {}  # The values of the `@` options, by their first four letters.
        self.flags: list[Flag] = []
        self.wieners: list[Span] = []

    def read(self, line: Span) -> None:
        """Read one statement."""
        if line.text.startswith("@"):
            for match in re.finditer(r"\b(\w+)\s*=\s*([^\s,]+)", line.text):
                self.options[match[1].lower()[:4]] = line.group(match, 2)
            return
        kind, found = _form_of(line)
        if found:
            self._read_definition(kind, line, found)
        elif command := re.fullmatch(r"([a-zA-Z]\w*)(?:[\s,]+(.*))?", line.text):
            self._read_keyword_line(command[1].lower(), line, line[command.end(1) :].strip(" \t,"))
        elif "=" not in line.text or line.text.startswith(("//", ";", "*")):
            line.warn("This line is no statement, and is skipped. Start a comment with #.")
        else:
            raise line.mistake("The left side must be one of x', dx/dt, x(0), f(x), !name or a plain name.")

    def _read_definition(self, kind: str, line: Span, match: re.Match[str]) -> None:
        name = line.group(match, "name")
        right = line.group(match, "formula").strip(" \t;")
        if kind == "start":
            self.values.read_initial_value(line, right)
        else:
            if kind == "derived parameter":
                self.arrays.parameters.append(name.text.lower())
            arguments = tuple(re.split(r"\s*,\s*", match["arguments"])) if kind == "function" else ()
            formula = self.definitions.formula(right)
            self.definitions.discrete |= kind == "step"  # As in XPPAUT, this makes every equation a map's.
            self.definitions.add(
                "state" if kind in ("leibniz", "step") else cast(DefinitionKind, kind), name, formula, arguments
            )

    def _read_keyword_line(self, word: str, line: Span, rest: Span) -> None:
        """Read a line that starts with `word`, a keyword such as par, init or wiener, or a short form of one."""
        feature = next((feature for start, feature in _UNSUPPORTED_KEYWORDS.items() if word.startswith(start)), None)
        # A stray sentence may start with the same letter as a keyword, and is then only skipped.
        is_prose = "=" not in rest.text and not re.match(r"wi?$|wie|wein|mar|sol|exp|glo", word)
        if feature and not is_prose:
            raise line.unsupported(feature)
        if word[0] == "g" and not is_prose:
            self.flags.append(read_flag(self.definitions, line, rest, len(self.flags) + 1))
        elif word[0] == "w" and not is_prose:
            names = wiener_names(rest)
            self.wieners += names
            self.arrays.parameters += [name.text.lower() for name in names]
        elif word[0] in "pni" and rest.text:
            self.values.read_list(rest, is_initial=word[0] == "i")
        elif (word == "a" or word.startswith("au")) and "=" in rest.text:
            self._read_observable(rest)
        elif word.startswith("ta"):
            self.arrays.add_table(rest)
        elif word.startswith("specia"):
            self.arrays.add_network(rest)
        elif not word.startswith(_IGNORED_KEYWORDS) and word != "end":
            there = "though XPPAUT takes it for `done`" if word[0] == "d" else "as in XPPAUT"
            line.warn(f"{word!r} is no keyword, so this line is skipped, {there}. Start a comment with #.")

    def _read_observable(self, text: Span) -> None:
        """Read `aux name=formula`. A name that comes again with another formula gains a suffix such as _2."""
        left, _, _ = text.text.partition("=")
        name = "".join(left.split())
        if not name:
            raise text.mistake("Write this as aux name=formula.")
        name = self.definitions.spellings.get(name.lower(), name)
        observables = self.definitions.observables
        formula = self.definitions.formula(text[len(left) + 1 :].strip(" \t;"))
        unique = name
        count = 1
        while unique in observables and observables[unique].span.text != formula.span.text:
            count += 1
            unique = f"{name}_{count}"
        observables[unique] = formula

    def model(self, file_remarks: list[Remark]) -> Model:
        """Return the model, once every statement has been read."""
        definitions = self.definitions
        method = self.options.get("meth")
        definitions.discrete |= bool(method and method.text[0] in "dD")
        definitions.jumps = "a map" if definitions.discrete else "events (global)" if self.flags else ""
        has_delays = calls_delay(definitions)
        add_wiener_names(definitions, self.wieners)
        self.values.add_to_definitions([flag.place for flag in self.flags], has_delays)
        check_wiener_names(definitions, self.wieners)
        add_delay_macros(definitions)
        self._add_remarks(file_remarks)
        resolver = Resolver(definitions)
        system = resolver.resolved()
        warn_of_stale_values(resolver, self.values.set_by_arrays)
        if self.wieners and system.delays():
            raise self.wieners[0].unsupported("noise (wiener) together with a delay")
        if self.wieners:
            set_wiener_noise(resolver, self.wieners, method)
        set_xpp_history(resolver, self.values.histories, self.options.get("dela"))
        drop_unmeasurable(system, lambda name, reason: definitions.observables[name].span.warn(reason))
        self._check_remainders(system)
        # Resolve each function once with dummy arguments, to report a mistake even in one that nothing calls. A
        # macro needs real arguments, and in a model with delays any function may pass its own on to `delay`.
        skipped = definitions.macros | (definitions.functions if has_delays else {})
        for function in definitions.functions.values():
            syntax = XPP.parse(function.formula.span)
            if not any(part.op == "call" and part.value.lower() in skipped for part in parts_of(syntax)):
                resolver.run(resolver.applied(function, [TIME] * len(function.arguments)))
        temporaries = [each.name.text for each in file_remarks if each.key == "temporary"]
        events = flag_events(resolver, self.flags, temporaries)
        self._note_options(system)
        return build_model(resolver, self._with_guarded_divisions(system), events)

    def _add_remarks(self, file_remarks: list[Remark]) -> None:
        definitions = self.definitions
        for key, name, value in file_remarks:
            if key in SETTINGS:
                apply_setting(definitions, Item(name, name.reworded(value) if isinstance(value, str) else value))
            elif key == "description":
                definitions.descriptions[definitions.spellings.get(name.text.lower(), name.text)] = str(value)
        ranges = [(each.name, each.value) for each in file_remarks if each.key == "range"]
        plane = [(each.name, each.value) for each in file_remarks if each.key == "plane"]
        set_ranges(definitions, definitions.ranges, self.values.ranges + ranges)
        set_ranges(definitions, definitions.plane, plane)
        set_symbols(definitions, [(each.name, each.value) for each in file_remarks if each.key == "symbol"])

    def _check_remainders(self, system: System) -> None:
        """Warn if the rates use mod with a negative divisor, for which XPPAUT's result differs from ours."""
        divisors = [part.args[1] for part in walk(system.rates.values()) if part.op == "mod"]
        if any(value < 0 for value in values_at_start(system, divisors)):
            self.definitions.of_kind("state")[0].place.warn(
                "The rates use mod with a negative divisor. Here the result has the divisor's sign, unlike in XPPAUT."
            )

    def _note_options(self, system: System) -> None:
        """Add a note for each `@` option that changes XPPAUT's solution but is not applied here."""
        if folded := self.options.get("fold"):
            system.notes.append(f"XPPAUT folds {folded.text} onto a circle. Here angles are left to grow.")
        start = self.options.get("t0")
        reads_time = TIME in walk([*system.dynamics(), *system.history.values()])
        if start and re.search("[1-9]", start.text) and (self.flags or reads_time):
            system.notes.append(f"XPPAUT starts this model at t = {start.text}. To do the same, simulate from there.")

    def _with_guarded_divisions(self, system: System) -> System:
        """Change the system so that it divides by zero as XPPAUT does, if a rate is not finite at time 0.

        In XPPAUT 0/0 is 0, and some files need that to leave their initial condition. Only the divisions whose divisor
        is 0 there are changed.
        """
        rates = list(system.rates.values())
        not_finite = [name for name, rate in zip(system.rates, values_at_start(system, rates)) if not isfinite(rate)]
        parts = walk([*rates, *system.derived.values()]) if not_finite else []
        divisions = [part for part in parts if part.op == "div"]
        divisors = values_at_start(system, [part.args[1] for part in divisions])
        by_zero = {part for part, divisor in zip(divisions, divisors) if divisor == 0}
        if not by_zero:
            return system
        guarded: dict[Node, Node] = {}
        for part in parts:
            args = [guarded[arg] for arg in part.args]
            if part in by_zero:
                args[1] = node("where", node("eq", args[1], 0), _INSTEAD_OF_ZERO, args[1])
            guarded[part] = node(part.op, *args, value=part.value)
        place = next(each.place for each in self.definitions.of_kind("state") if each.name == not_finite[0])
        place.warn(f"This rate divides by 0 at the start. As in XPPAUT, {_INSTEAD_OF_ZERO} takes the place of that 0.")
        system.rates = {name: guarded[tree] for name, tree in system.rates.items()}
        system.derived = {name: guarded[tree] for name, tree in system.derived.items()}
        return system
