"""Read the parameters and initial values of an .ode file, from lists such as `par a=1, b=2` and `init x=0`."""

import math
import re

from ecoexplore.formats.formulas.definitions import Definitions, Formula
from ecoexplore.formats.formulas.grammar import DECIMAL_COMMA, NAME, NUMBER, parts_of
from ecoexplore.formats.formulas.resolving import Resolver
from ecoexplore.formats.ode.formulas import XPP
from ecoexplore.formats.sources import Span
from ecoexplore.model.expressions.evaluation import evaluate
from ecoexplore.model.expressions.tree import varies

XPP_NAME = rf"{NAME}(?:\.\w+)*"
_SIGNED = rf"[-+]?(?:{NUMBER}|inf(?:inity)?\b)"
# The range in x=1[0,2] is an extension that some tools around XPPAUT use.
_PLAIN_VALUE = re.compile(rf"({_SIGNED})(?:\s*\[\s*({_SIGNED})\s*,\s*({_SIGNED})\s*\])?", re.IGNORECASE)
_ASSIGNMENT = re.compile(rf"(?<![^\s,;])({XPP_NAME})(?:\s*\(\s*0\s*\))?\s*=(?!=)")
_COMMENT_OR_SEMICOLON = re.compile(r"[ \t]*[#;]")
# A comment or a semicolon is sought within this many characters after a value.
_MAX_GAP = 200


class ValueLists:
    """Record the values as the statements are read, and add them to `definitions` at the end.

    Attributes:
        set_by_arrays: The keys of the states whose initial value is given as in x[1..5](0)=formula.
        ranges: The name and the (low, high) of each value that is given as in a=1[0,2].
        histories: The formula of each line x(0)=formula, by the state's key. XPPAUT takes it for the past.
    """

    def __init__(self, definitions: Definitions, parameter_order: list[str]) -> None:
        """The key of each parameter that is read will be appended to `parameter_order`."""
        self.definitions = definitions
        self.set_by_arrays: set[str] = set()
        self.ranges: list[tuple[Span, object]] = []
        self.histories: dict[str, Formula] = {}
        self._parameter_order = parameter_order
        self._of_the_past: set[int] = set()  # The positions in `_recorded` of the lines x(0)=formula.
        self._recorded: list[tuple[bool, Span, Span]] = []  # Each is (is_initial, name, value).

    def read_initial_value(self, line: Span, right: Span) -> None:
        """Record a line `x(0)=right`, and warn if XPPAUT would read less of it."""
        if second := _ASSIGNMENT.search(right.text):
            right.warn("All the values on this line are taken, though XPPAUT reads only the first.", second.start())
        elif _is_lost_by_xppaut(right):
            right.warn(f"{right.text} is taken, though XPPAUT starts at 0 unless the number stands alone here.")
        first = len(self._recorded)
        self.read_list(line, is_initial=True)
        added = enumerate(self._recorded[first:], first)
        self._of_the_past.update(position for position, (_, name, _) in added if not _is_set_by_array(name))

    def read_list(self, text: Span, is_initial: bool) -> None:
        """Record a list such as `a=1, b=2`, of initial values if `is_initial` and otherwise of parameters."""
        text = text[: len(re.split("%|//", text.text)[0])]
        matches = list(_ASSIGNMENT.finditer(text.text))
        ends = [match.start() for match in matches] + [len(text.text)]
        self._read_bare_names(is_initial, text[: ends[0]])
        for match, end in zip(matches, ends[1:]):
            value = text[match.end() : end].strip(" \t,;")
            plain = _PLAIN_VALUE.match(value.text)
            is_followed = plain and re.match(r"[,;]|\s+[^-+*/^\s]", value.text[plain.end() :])
            length = plain.end() if plain and is_followed else len(value.text)
            if text.text[match.start() - 1 : match.start()] == ";" and match.start():
                text.warn("This value is taken, though XPPAUT reads none straight after a semicolon.", match.start())
            self._record(is_initial, text.group(match, 1), value[:length])
            self._read_bare_names(is_initial, value[length:])

    def _record(self, is_initial: bool, name: Span, value: Span) -> None:
        self._recorded.append((is_initial, name, value))
        if not is_initial:
            self._parameter_order.append(name.text.lower())

    def _read_bare_names(self, is_initial: bool, text: Span) -> None:
        """Read the text between two assignments. A bare name there may be a parameter of value 0, or only a unit."""
        if stray := re.match(r"[\s,;]*([-+]?\.?\d)", text.text):
            hint = DECIMAL_COMMA if re.match(r",\d", text.text) else "Write each value as name=number."
            raise text.mistake(f"This number belongs to no name. {hint}", stray.start(1))
        if "=" in text.text:
            raise text.mistake("A name must come before '=', made of letters, digits and _.", text.text.index("="))
        if re.fullmatch(rf"{XPP_NAME}\s+{_SIGNED}", text.text.strip()):
            raise text.strip().mistake("Write each value as name=number.")
        for match in re.finditer(rf"(?<![^\s,;]){XPP_NAME}(?![^\s,;])", "" if is_initial else text.text):
            self._record(False, text.group(match, 0), text[:0])

    def add_to_definitions(self, other_formulas: list[Span], has_delays: bool) -> None:
        """Define the recorded parameters and initial values. A state that is given none starts at 0.

        This must follow the last statement, because a bare name counts as a parameter only if some formula uses it and
        nothing else defines it. `other_formulas` are those that are in no definition. If the model `has_delays`, a
        line x(0)=formula gives only the past if the state is given another initial value further down.
        """
        definitions = self.definitions
        formulas = [each.formula for each in (*definitions.values.values(), *definitions.functions.values())]
        spans = [formula.span for formula in (*formulas, *definitions.observables.values())] + other_formulas
        used = set(re.findall(XPP_NAME, " ".join(span.text for span in spans).lower()))
        declared = {name.text.lower() for _, name, value in self._recorded if value.text}
        declared.update(definitions.values, definitions.language.constants)
        last_start = {name.text.lower(): at for at, (is_initial, name, _) in enumerate(self._recorded) if is_initial}
        for position, (is_initial, name, value) in enumerate(self._recorded):
            key = name.text.lower()
            if not value.text and not is_initial and (key not in used or key in declared):
                continue
            declared.add(key)
            if has_delays and position in self._of_the_past and position < last_start[key]:
                self.histories[key] = definitions.formula(value)
                continue
            formula = self._formula_of(name, value, declared)
            if position in self._of_the_past:
                self.histories[key] = formula
            plain = formula.syntax.value if formula.syntax and formula.syntax.op == "number" else None
            if is_initial:
                self._add_initial_value(name, formula)
            elif plain is None:
                definitions.add("derived parameter", name, formula)
            else:
                definitions.add_parameter(name, plain)
        for each in definitions.of_kind("state"):
            definitions.initial.setdefault(each.place.text.lower(), Formula.of(0.0, each.place))

    def _formula_of(self, name: Span, value: Span, declared: set[str]) -> Formula:
        """Return a recorded value as a formula, which is a plain number unless it depends on other names."""
        if not value.text:
            name.warn(f"{name.text!r} is given no value, and is taken as 0.")
            return Formula.of(0.0, name)
        if plain := _PLAIN_VALUE.fullmatch(value.text):
            if plain[2] and -math.inf < float(plain[2]) < float(plain[3]) < math.inf:
                self.ranges.append((name, (float(plain[2]), float(plain[3]))))
            return Formula.of(_number_before_brackets(plain, value), value)
        unit = re.fullmatch(rf"({_SIGNED})\s*([^\W\d]+)", value.text)
        if unit and unit[2].lower() not in declared:
            value.warn(f"{value.text} is taken as {unit[1]}, as in XPPAUT.")
            return Formula.of(float(unit[1]), value)
        syntax = XPP.parse(self.definitions.formula(value).span)
        if not _is_set_by_array(name):
            value.warn(f"{value.text:.40} is worked out as a formula, though XPPAUT reads only a number at its start.")
        if any(part.op == "name" and part.value.lower() != "pi" for part in parts_of(syntax)):
            return Formula(value, syntax)
        resolver = Resolver(Definitions(XPP, self.definitions.origin, functions=self.definitions.functions))
        tree = resolver.run(resolver.formula(Formula(value, syntax)))
        return Formula(value, syntax) if varies([tree]) else Formula.of(float(evaluate([tree], 0.0, {}, {})[0]), value)

    def _add_initial_value(self, name: Span, formula: Formula) -> None:
        definitions = self.definitions
        key = name.text.lower()
        if key not in definitions.values or definitions.values[key].kind != "state":
            raise name.mistake(f"{name.text!r} has an initial value but no differential equation.")
        earlier = definitions.initial.get(key)
        holds = _is_set_by_array(name) or key not in self.set_by_arrays
        if earlier and earlier.span.text != formula.span.text:
            which = "this later one holds" if holds else "that of the array holds, wherever it stands"
            name.warn(f"The initial value of {name.text!r} is given twice. As in XPPAUT, {which}.")
        if holds:
            definitions.initial[key] = formula
        if _is_set_by_array(name):
            self.set_by_arrays.add(key)


def _is_set_by_array(name: Span) -> bool:
    """Return whether the name comes from x[1..5](0)=formula, which XPPAUT evaluates after all other initial values."""
    text = name.source.text
    return text.startswith("](", name.offsets[-1] - 1) and ".." in text[name.offsets[0] : name.offsets[-1]]


def _is_lost_by_xppaut(value: Span) -> bool:
    """Return whether XPPAUT fails to read the number in x(0)=number, as it does for `+2`, `2;` and `2 # note`."""
    text = value.source.text
    is_followed = _COMMENT_OR_SEMICOLON.match(text, value.offsets[-1], value.offsets[-1] + _MAX_GAP)
    is_lost = value.text.startswith("+") or (is_followed and not value.text.startswith("-"))
    return bool(is_lost and re.fullmatch(_SIGNED, value.text) and float(value.text))


def _number_before_brackets(plain: re.Match[str], place: Span) -> float:
    """Return the number as XPPAUT reads it. It takes the brackets in 5.0[2,10] for an index, and so reads 5.02."""
    index = re.match(r"\[\s*\+?([0-9]{1,9})", plain[0][len(plain[1]) :]) if plain[1][-1] in "0123456789." else None
    written = float(plain[1])
    read = float(plain[1] + (str(int(index[1])) if index else ""))
    if read != written:
        place.warn(f"{plain[0]} is taken as {read:g}, as in XPPAUT. For {written:g}, remove the brackets.")
    return read
