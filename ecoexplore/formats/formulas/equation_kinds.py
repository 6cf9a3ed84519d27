"""Recognise equations of a kind that cannot be run or read, and refuse them with the name of that kind.

The tests are our own heuristics: regular expressions for the ways in which people write delays, noise, maps and so on.
They run on the text before it is parsed, because most such equations do not parse, and some would be read as a
definition that nothing uses. A name that the model defines is never taken for a sign of another kind. A notation that
no pattern knows is left to the parser, whose message cannot name the kind. Events, maps and noise in a notation that
can be read have been taken out or rewritten before these tests.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ecoexplore.errors import InputValueError
from ecoexplore.formats.formulas.grammar import NAME, TYPOGRAPHY
from ecoexplore.formats.sources import Span
from ecoexplore.model.expressions.tree import TIME, ZERO, Node, walk

DELAY = "a delay"
VARYING_DELAY = "a delay that varies with the time or a state"
ADVANCED = "an advanced argument, or negative delay"
NEUTRAL = "a delay in a derivative, as in a neutral equation"
NOISE = "noise"
STRATONOVICH = "noise in Stratonovich's sense"
NONLINEAR_NOISE = "noise that is not linear in dW"
MAP = "a discrete map, or difference equation"
FRACTIONAL = "a fractional derivative"
PARTIAL = "a partial derivative"
INTEGRAL = "an integral, or distributed delay"
ALGEBRAIC = "an algebraic equation, or constraint"
HIGHER_ORDER = "a higher-order derivative"
EVENT = "an event or impulse"

_ADVICE = {
    HIGHER_ORDER: "Only first derivatives can be given: write x'' = f as two equations, x' = v and v' = f.",
    ALGEBRAIC: "Solve it for one name, and define that name by the result.",
    INTEGRAL: "An integral of f from the start to t can be a state z of its own, with z' = f. A delay with a gamma "
    "distribution of whole shape is a chain of such states.",
    VARYING_DELAY: "A delay must be a number or a formula of the parameters.",
    ADVANCED: "A delay must not be negative.",
    STRATONOVICH: "Write it in Itô's sense: for one state, g ∘ dW is (g*dg/dx)/2 dt + g dW.",
    NONLINEAR_NOISE: "Each term may have one increment or white noise as a factor, as in sigma*x dW.",
}
# These kinds can be run, but only in the notation that their advice gives.
_NOTATION_TO_USE = {
    EVENT: "Write it as `when x > 1: x = 0` or `at 5: x = x/2` in text, under [[events]] in TOML, or with `global` in "
    "an .ode file.",
    MAP: "Write every equation as x(t+1) = ..., with x(t) or x on the right.",
    DELAY: "Write it as x(t - tau), or as delay(x, tau).",
    NOISE: "Write it as dx = f dt + g dW in text and TOML, or with `wiener` in an .ode file.",
}

# The left side of a differential equation, x' or dx/dt, and that of a function's definition, f(x, y).
DERIVATIVE = re.compile(rf"({NAME})\s*'(?:\s*\(t\))?|d\s*\(?({NAME})\)?(?:\(t\))?\s*/\s*dt")
SIGNATURE = re.compile(rf"({NAME})\s*\(\s*({NAME}(?:\s*,\s*{NAME})*)\s*\)")

# Only this many characters of a left side are searched. No real one is longer, and the bound keeps searches quick.
_LONGEST_LEFT = 200
_WORD = re.compile(rf"(?<![\w.])({NAME})(?![\w.])(\s*\()?")
# The letters that people use to count the steps of a map, as in x(n + 1).
_STEP_INDEX = r"[tnkij]"


# Notation that no formula of an ordinary differential equation has.
_NOTATION = {
    PARTIAL: r"∇|\\nabla|(?:∂|\\partial)[^/]{0,20}/\s*(?:∂|\\partial)\s*[^\Wt]|∂_?[^\Wt]\s+\w",
    INTEGRAL: r"∫|\\int|\bint\s*(?:_?\{|_0\^t\s+[\w(]|\[[^]]{0,40}\]\{)",
    NOISE: r"\brandom\.\w",
    NEUTRAL: r"(?:\w'|\w\s*/\s*dt)\s*\(\s*t\s*-",
    DELAY: r"\w(?:_\{|\[)\s*t\s*-",
    EVENT: r"(?:,|\bat|\bwhen|\bfor)\s+t\s*(?:=(?!=)|(?:!=|≠)[^()]{0,40}$)",
}
# The names of functions, in lower case, if the model does not define them.
_CALLS = {
    DELAY: r"delay[13n]?|delayed|del_shft|lag|lagged|lagvalue|past|history",
    NOISE: r"ran|rand[nu]?|random\w*|normal|gauss(?:ian)?|uniform|poisson|r(?:norm|unif|pois|binom)|normrnd"
    r"|(?:white_?)?noise|wiener|brownian|d[wb]\d?",
    FRACTIONAL: r"caputo\w*|frac_?diff|riemann_?liouville",
    PARTIAL: r"laplacian|laplace|nabla2?|del2|grad(?:ient)?|div(?:ergence)?|diff|∆|δ[2²]",
    INTEGRAL: r"integral|integrate|integ|quad|cumsum|trapz|conv(?:olve|olution)?",
    EVENT: r"δ|delta|dirac(?:_?delta)?|impulse",
}
# Plain names, in their exact case, if the model does not define them.
_NAMES = {NOISE: r"d[WB](?:_?(?:t|\d+))?|randn?|(?:white_?)?noise|wiener", PARTIAL: "nabla|laplacian"}
# Left sides that are no name, no function and no first derivative. The first that fits decides.
_LEFT_SIDES = {
    NEUTRAL: r"^(?=.*(?:'|/\s*dt)).*\w\s*\(\s*t\s*-",
    HIGHER_ORDER: r"""''|["″‴]|\\dd+ot|/\s*[d∂]t\s*(?:\^|\*\*)?\s*[2-9²³⁴](?![\d.])"""
    r"|^D\s*(?:\^[2-9]|[²³])\s*\(?[^\W\d]|/\s*dt\s*\(.*/\s*dt|^diff\(.*,\s*t\s*,\s*[2-9]\)",
    FRACTIONAL: r"D(?:_\w+|_\{[^}]*\})?\s*(?:\^|\*\*)\s*(?:[({].*[)}]\s*|[\w.]+(?:\s+|(?=\()))[(\w]"
    r"|D\^[\d.]+[^\W\d]|/\s*dt\s*(?:\^|\*\*)|^\w+\^\([^\W\d]+\)(?:\(t\))?$",
    PARTIAL: r"/\s*dt\b.*\bd\w+\s*/\s*d[^\Wt]|\(\s*(?:\w+\s*,\s*t|t\s*,\s*\w+)\s*\)\s*/\s*[d∂]t",
    EVENT: r"[\w}]\s*(?:\^?\s*\{?\+\}?|⁺)\s*\)$",
    MAP: rf"\w[(\[{{]\s*(?:{_STEP_INDEX}\s*\+\s*\w+|1\s*\+\s*{_STEP_INDEX})\s*[)\]}}]"
    rf"|_{_STEP_INDEX}\s*\+\s*1$|₊₁|/\s*[Δ∆]t|^\w+(?:\[|_\{{){_STEP_INDEX}[\]}}]$",
}
_CONDITION = re.compile(r"(?:if|when|whenever|at|on|every|reset|event|global)\b", re.IGNORECASE)
_FIRST_DERIVATIVE = re.compile(r"'|/\s*[d∂]t|\\dot|\\partial")


class Statement(NamedTuple):
    """One equation or definition, `left = right`. A rate's left side may be the state's name alone, as in TOML."""

    left: Span
    right: Span
    is_rate: bool = False

    @classmethod
    def of_formula(cls, formula: Span) -> "Statement":
        """Return a statement of which only the right side is checked, as for an observable."""
        return cls(formula.reworded("``"), formula)


def refusal(place: Span, kind: str, at: int = 0, sign: str = "") -> InputValueError:
    """Return the error that refuses an equation of that kind. `sign` names the text that revealed it."""
    feature = f"{kind} ({sign})" if sign else kind
    if kind in _NOTATION_TO_USE:
        return place.mistake(f"This model uses {feature}, in a form that cannot be read. {_NOTATION_TO_USE[kind]}", at)
    return place.unsupported(feature, at, _ADVICE.get(kind, ""))


def is_definition(left: str) -> bool:
    """Return whether a left side has the form of a name, a function or a first derivative."""
    left = left.translate(TYPOGRAPHY)
    return bool(re.fullmatch(rf"{NAME}|`.+`", left) or SIGNATURE.fullmatch(left) or DERIVATIVE.fullmatch(left))


def refuse_other_kinds(
    statements: Sequence[Statement], started: list[str], declared: list[str], key: Callable[[str], str]
) -> None:
    """Raise the error for the first statement that is of another kind, if there is one.

    Args:
        statements: Every equation and definition that has a formula.
        started: The names that are given an initial value.
        declared: The names of the parameters, and whatever else is defined outside the statements.
        key: The canonical form of a name, as in `Language.key`.
    """
    detector = _KindDetector(statements, started, declared, key)
    # An impulse often shows only in a line after the equations, so all left sides are checked before any formula.
    for statement in statements:
        if kind := detector.kind_of_left(statement):
            detector.check_formula(statement, only=(NOISE, PARTIAL))
            raise refusal(statement.left, kind)
    for statement in statements:
        detector.check_formula(statement)
    for statement in statements:
        detector.check_derivative(statement)


def check_instants(rates: Sequence[tuple[Span, Node]]) -> None:
    """Refuse a term that is switched on only at instants, such as d*(t == 5). It is meant as a jump but does nothing.

    `rates` holds the place and the tree of each state's rate. The comparison t == 0 is allowed, because it guards the
    start, and so is one whose two sides also occur in an inequality. A file gets a warning instead of an error, because
    whatever `save_model` wrote must load.
    """
    parts = walk(rate for _, rate in rates)
    harmless = {frozenset(part.args) for part in parts if part.op in ("lt", "le", "gt", "ge")}
    harmless.add(frozenset((TIME, ZERO)))
    instants: set[Node] = set()  # The comparisons that hold only at instants.
    affected: set[Node] = set()  # The trees that contain such a comparison as a term or a factor.
    for part in parts:
        if part.op == "eq" and frozenset(part.args) not in harmless:
            if any(side is TIME or (side.op == "mod" and side.args[0] is TIME) for side in part.args):
                instants.add(part)
        elif part.op == "named" and part.args[0] in instants:
            instants.add(part)
        is_term = part.op in ("add", "sub", "mul") or (part.op == "where" and part.args[2] is ZERO)
        if (is_term and not instants.isdisjoint(part.args)) or not affected.isdisjoint(part.args):
            affected.add(part)
    for place in (place for place, rate in rates if rate in affected):
        if not place.source.is_file:
            raise refusal(place, EVENT, sign="a term that acts only at instants")
        place.warn("A term of this rate acts only at instants, and so has no effect. Make it an event or impulse.")


class _KindDetector:
    """Tell the kind of a statement from its notation and from the names that the whole model defines and uses.

    Every set holds the keys of names. Each `kind_of_...` method returns a kind such as `DELAY`, or None if it sees no
    sign of one.
    """

    def __init__(
        self, statements: Sequence[Statement], started: list[str], declared: list[str], key: Callable[[str], str]
    ) -> None:
        self._key = key
        self._initialised = set(map(key, started))
        self._defined = set(map(key, declared))
        self._used: set[str] = set()
        self._with_rate: set[str] = set()  # The states that have a differential equation.
        for left, right, is_rate in statements:
            text = left.text.translate(TYPOGRAPHY)
            if derivative := DERIVATIVE.fullmatch(text):
                self._with_rate.add(key(derivative[1] or derivative[2]))
            elif is_rate:
                self._with_rate.add(key(text))
            if is_definition(text):
                self._defined.update(self._names_in(text))
            self._used.update(self._names_in(right.text))
        self._defined |= self._with_rate
        self._states = self._initialised | self._with_rate

    def _names_in(self, text: str) -> set[str]:
        return {self._key(name.strip("`")) for name in re.findall(rf"`[^`]+`|(?<![\w.]){NAME}", text)}

    def kind_of_left(self, statement: Statement) -> str | None:
        """Return the kind that the left side of a statement shows."""
        left = statement.left.text[:_LONGEST_LEFT].translate(TYPOGRAPHY)
        right = statement.right.text
        if DERIVATIVE.fullmatch(left) or left.startswith("`"):
            return None
        if signature := SIGNATURE.fullmatch(left):
            return self._kind_of_function(signature[1], self._names_in(signature[2]), right)
        # x = x + 1 beside a differential equation for x resets the state.
        if not statement.is_rate and self._key(left) in self._with_rate:
            return EVENT if self._key(left) in self._names_in(right) else None
        if self._key(left) in self._initialised or self._key(left) in self._used:
            return None
        if re.fullmatch(NAME, left):
            return self._kind_of_name(left, right)
        if self._is_jump(left, right):
            return EVENT
        for kind, pattern in (*_NOTATION.items(), *_LEFT_SIDES.items()):
            if re.search(pattern, left):
                return kind
        if _FIRST_DERIVATIVE.search(left):
            return ALGEBRAIC if re.match(r"0\s*\*", left) else None
        # What remains is a constraint if it is a formula of the model's names, as x + y is, or a plain number.
        names = self._names_in(re.sub(rf"{NAME}\s*\(", "(", left)) | self._states.intersection(self._names_in(left))
        is_formula = re.search(r"[-+*/^²]|^[\d.]+$", left) and not re.search(r"\w\s+\w", left)
        return ALGEBRAIC if is_formula and (not names or not names.isdisjoint(self._states | self._used)) else None

    def _is_jump(self, left: str, right: str) -> bool:
        """Return whether a state gets a new value, as in `if x > 1: x = 0`, `x += 1`, `x(5) = 1` or `Δx(nT) = 1`."""
        if _CONDITION.match(left):
            assigned = re.findall(rf"(?<![\w.])({NAME})\s*[-+*/:]?=(?!=)", f"{left}={right[:_LONGEST_LEFT]}")
            return not self._states.isdisjoint(map(self._key, assigned))
        jump = re.fullmatch(rf"({NAME})\s*(?:\^?\s*\+|[-*/⁺]|\((?!\s*0\s*\)|{_STEP_INDEX}\s*\+\s*\w)[^()]*\))", left)
        if not jump or self._key(jump[1]) not in self._with_rate:
            jump = re.match(rf"[Δ∆]\s*({NAME})(?!.*/)", left)
        return bool(jump and self._key(jump[1]) in self._with_rate and not re.search(_LEFT_SIDES[MAP], left))

    def _kind_of_name(self, left: str, right: str) -> str | None:
        """Return the kind that an unused name shows if it is built on a state's name, as `x_next` and `x_tt` are."""
        plain = unicodedata.normalize("NFD", left)
        forms = {
            HIGHER_ORDER: r"(.+)(?:\u0308|_tt|_?ddot)",
            FRACTIONAL: r"D[ᵅᵝᵠᵞ](.+)",
            MAP: rf"(?:Δ|next_)(.+)|(.+?)(?:_next|_new|_{_STEP_INDEX}p?1)",
            NOISE: r"d(.+?)(?:_t)?",
            PARTIAL: r"(.+)_t",
        }
        for kind, form in forms.items():
            if match := re.fullmatch(form, plain):
                name = match[match.lastindex or 1]
                state = self._key(name)
                if state in self._with_rate:
                    return EVENT if left.startswith("Δ") else None
                may_be_state = state in self._initialised or not self._initialised or kind == NOISE
                if state not in self._defined and may_be_state:
                    return self._confirmed_kind(kind, name, right)
        return None

    def _confirmed_kind(self, kind: str, state: str, right: str) -> str | None:
        """Return the kind only if the right side confirms it, since `dx` and `x_t` may be ordinary names."""
        if kind == NOISE:
            names = re.findall(rf"(?<![\w.]){NAME}", right)
            is_noisy = any(re.fullmatch(_NAMES[NOISE], name) for name in names if self._key(name) not in self._defined)
            return NOISE if is_noisy else None
        if kind == PARTIAL:
            if re.search(rf"{re.escape(state)}_[({{]?t\s*-\s*1", right):
                return MAP
            return PARTIAL if re.search(rf"\b{re.escape(state)}_[xyzr]{{1,2}}\b", right) else None
        return kind if self._key(state) in self._initialised | self._names_in(right) else None

    def _kind_of_function(self, name: str, arguments: set[str], right: str) -> str | None:
        """Return the kind of a line that only looks like a function, as `x(n) = r*x(n - 1)` and `exp(y) = x` do."""
        if re.search(rf"(?<![\w.]){re.escape(name)}\s*\(\s*{NAME}\s*-\s*\d", right):
            return DELAY if self._key(name) in self._with_rate else MAP
        if self._key(name) in self._used and self._key(name) not in self._states:
            return None
        if self._key(name) in self._with_rate:
            return EVENT if len(arguments) == 1 and "t" not in arguments else None
        if name.lower() in ("update", "next"):
            return MAP
        if re.fullmatch(_CALLS[FRACTIONAL], name.lower()):
            return FRACTIONAL
        if re.match("Δ.", name) and self._key(name[1:]) in self._states:
            return EVENT if self._key(name[1:]) in self._with_rate else MAP
        if (
            name.startswith("d")
            and self._key(name[1:]) not in self._defined
            and self._confirmed_kind(NOISE, name, right)
        ):
            return NOISE
        return ALGEBRAIC if name in ("exp", "log", "ln", "sqrt", "sin", "cos") and arguments <= self._states else None

    def check_formula(self, statement: Statement, only: Sequence[str] | None = None) -> None:
        """Refuse a right side that shows another kind of equation. `only` limits the kinds that are sought."""
        right = statement.right
        text = re.sub(r"`[^`]*`", lambda match: " " * len(match[0]), right.text).translate(TYPOGRAPHY)
        for kind, pattern in _NOTATION.items():
            if (only is None or kind in only) and (match := re.search(pattern, text)):
                raise refusal(right, kind, match.start())
        for match in _WORD.finditer(text):
            found = self._kind_of_word(match[1], bool(match[2]), text[match.end(1) : match.end(1) + _LONGEST_LEFT])
            if found and (only is None or found in only):
                raise refusal(right, found, match.start(), match[1])

    def _kind_of_word(self, word: str, is_call: bool, after: str) -> str | None:
        """Return the kind that a name in a formula shows, given the text that follows it."""
        if self._key(word) in self._defined:
            return None
        if word[0] == "d" and self._key(word[1:]) in self._with_rate and re.match(r"\s*\(\s*t\s*-", after):
            return NEUTRAL
        for kind, pattern in (_CALLS if is_call else _NAMES).items():
            if re.fullmatch(pattern, word.lower() if is_call else word):
                # delta(1 - x) lacks a parameter and its *, but delta(t - 1) is Dirac's.
                return kind if kind != EVENT or re.match(r"[^)]*\bt\b", after) else None
        if word == "int" and re.match(r"\s*\([^()]*,", after):
            return INTEGRAL
        if (word in ("W", "B") and after.startswith("'")) or (word == "N" and re.match(r"\(\s*0\s*,", after)):
            return NOISE
        if word in ("xi", "ξ", "eta", "η", "zeta", "ζ", "W") and re.match(r"\s*\(\s*t\s*\)", after):
            return NOISE
        subscripted = re.fullmatch(r"Δ(.+)|(.+)_(?:xx|yy|zz|rr)", word)
        if subscripted and self._key(subscripted[1] or subscripted[2]) in self._states:
            return PARTIAL
        quotient = re.match(rf"d\s*(?:\^?2|²)?\s*({NAME})\s*/\s*d([^\W\d])", word + after)
        if quotient and self._key(quotient[1]) in self._states and quotient[2] != "t":
            return PARTIAL
        return None

    def check_derivative(self, statement: Statement) -> None:
        """Refuse a first derivative in a spelling that would be taken for a name."""
        left = statement.left.text[:_LONGEST_LEFT].translate(TYPOGRAPHY)
        if self._key(left) in self._initialised or self._key(left) in self._used or left.startswith("`"):
            return
        dotted = re.fullmatch("(.+)\u0307", unicodedata.normalize("NFD", left))
        if dotted or (_FIRST_DERIVATIVE.search(left) and not is_definition(left)):
            raise statement.left.mistake("A derivative must stand alone on the left, written as x' or as dx/dt.")
