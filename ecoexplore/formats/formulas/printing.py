"""Print expression trees as formulas that parse back to the same trees."""

import itertools
import math
import re
from collections import Counter
from typing import NamedTuple

from ecoexplore.errors import InputValueError
from ecoexplore.formats.formulas.functions import FUNCTIONS
from ecoexplore.formats.formulas.grammar import KEYWORDS, NAME
from ecoexplore.model.expressions.interpolation import DataTable
from ecoexplore.model.expressions.system import System
from ecoexplore.model.expressions.tree import COMPARISONS, TIME, VARYING_LEAVES, Node, entry_name, varies, walk

# A longer formula is split into named parts. This keeps it within XPPAUT's line length and our limit on nesting.
MAX_WIDTH = 380
# A subformula that is used more than once is given a name if it is longer than this.
_SHARED_WIDTH = 60

# The levels of precedence, from the loosest to the tightest.
LOGIC, SUM, PRODUCT, SIGNED, POWER, ATOM = range(6)
_INFIX = {"add": (" + ", SUM), "sub": (" - ", SUM), "mul": ("*", PRODUCT), "div": ("/", PRODUCT)}
RELATIONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}


class Printed(NamedTuple):
    """The text of a formula, and the precedence of its outermost operation."""

    text: str
    precedence: int = ATOM

    def at_least(self, precedence: int) -> str:
        """Return the text, in brackets if its precedence is lower than the one given."""
        return self.text if self.precedence >= precedence else f"({self.text})"


class Printer:
    """Print the formulas of one system in the notation of TOML files.

    All formulas are printed on construction, from the leaves up, and calling the printer looks one up. For another
    notation, override `spelled`, `leaf` and `operation`.

    Attributes:
        expressions: The formula of each named part, before any that uses it. These are the author's own expressions,
            and long or repeated parts, which are named term1, term2 and so on.
        tables: The name by which the formulas call each table of data.
        varying: The names of the expressions that depend on a state or the time.
        taken: The names that are in use.
    """

    def __init__(self, system: System) -> None:
        roots = [*system.derived.values(), *system.dynamics(), *system.observables.values(), *system.history.values()]
        roots += [time for event in system.events for time in event.at]
        parts = walk([*roots, *system.initial.values(), *filter(None, [system.period])])
        self.taken = {*system.rates, *system.parameters, *system.derived}
        self._author_names = {part.value for part in parts if part.op == "named"}
        self.expressions: dict[str, str] = {}
        self.tables: dict[DataTable, str] = {}
        self.varying: set[str] = set()
        self._varying_trees: set[Node] = set()
        self._printed: dict[Node, Printed] = {}
        self._count = 0
        uses = Counter(arg for part in parts for arg in part.args)
        for part in parts:
            if part.op in VARYING_LEAVES or self._varying_trees.intersection(part.args):
                self._varying_trees.add(part)
            if part.op == "named":
                self._printed[part] = self._define_expression(part.value, part.args[0])
                continue
            printed = self._print_node(part)
            while len(printed.text) > MAX_WIDTH and (longest := self._longest_operand(part)):
                self._printed[longest] = self._define_expression("", longest)
                printed = self._print_node(part)
            self._printed[part] = printed
            if uses[part] > 1 and part.args and len(printed.text) > _SHARED_WIDTH:
                self._printed[part] = self._define_expression("", part)

    def __call__(self, tree: Node) -> str:
        """Return the formula of one of the system's trees."""
        return self._printed[tree].text

    def condition(self, guard: Node) -> str:
        """Return the guard of one of the system's events as the comparison that becomes true as it rises through 0."""
        if guard.op != "sub":
            return f"{self._printed[guard].at_least(SUM)} > 0"
        high, low = (self._printed[arg].at_least(SUM) for arg in guard.args)
        return f"{high} > {low}" if varies(guard.args[:1]) else f"{low} < {high}"

    def spelled(self, name: str) -> str:
        """Return a name as a formula must spell it, in backticks if it is not a plain name."""
        if "`" in name or not name.isprintable():
            raise InputValueError(f"The name {name!r} cannot be written in a formula. Rename it.")
        return name if re.fullmatch(NAME, name) and name not in KEYWORDS else f"`{name}`"

    def with_differential(self, coefficient: Node, variable: str) -> str:
        """Return one of the system's coefficients with the differential that it multiplies, as in sigma*x dW."""
        if coefficient.op == "neg":
            return f"-{self._printed[coefficient.args[0]].at_least(PRODUCT)} d{variable}"
        return f"{self._printed[coefficient].at_least(PRODUCT)} d{variable}"

    def leaf(self, tree: Node) -> Printed:
        """Print a state, a parameter or the time."""
        if tree.op == "time":
            return Printed("t" if self._is_free("t") else "time()")
        if tree.op == "state":
            return Printed(self.spelled(tree.value))
        return Printed(self.spelled(tree.value[0]) + entry_name(tree).removeprefix(tree.value[0]))

    def operation(self, op: str, args: list[Printed]) -> Printed:
        """Print a comparison, a logical operation or a call, given its printed operands."""
        if op == "delayed" and args[0].text not in FUNCTIONS:
            return Printed(f"{args[0].text}({self.leaf(TIME).text} - {args[1].at_least(PRODUCT)})")
        if op == "delayed":  # A built-in function would hide a state of the same name.
            return Printed(f"delay({args[0].text}, {args[1].text})")
        if op in COMPARISONS:
            return Printed(f" {RELATIONS[op]} ".join(arg.at_least(SUM) for arg in args), LOGIC)
        if op == "not":
            return Printed(f"not {args[0].at_least(SUM)}", LOGIC)
        if op in ("and", "or"):
            return Printed(f" {op} ".join(arg.at_least(SUM) for arg in args), LOGIC)
        return Printed(f"{op}({', '.join(arg.text for arg in args)})")

    def _is_free(self, name: str) -> bool:
        return name not in self.taken and name not in self._author_names

    def _longest_operand(self, tree: Node) -> Node | None:
        """Return the operand with the longest text among those that a name could shorten, or None."""
        parts = [arg for arg in tree.args if arg.args]
        parts = [arg for arg in parts if not re.fullmatch(r"\w+|`[^`]*`", self._printed[arg].text)]
        return max(parts, key=lambda arg: len(self._printed[arg].text), default=None)

    def _define_expression(self, name: str, tree: Node) -> Printed:
        """Add a printed tree to `expressions` and return its name, which is a new one if `name` is empty or taken."""
        is_usable = name and name not in self.taken
        while not is_usable:
            self._count += 1
            name = f"term{self._count}"
            is_usable = self._is_free(name)
        self.taken.add(name)
        self.expressions[name] = self._printed[tree].text
        if tree in self._varying_trees:
            self.varying.add(name)
        return Printed(self.spelled(name))

    def _table_name(self, table: DataTable) -> str:
        """Return the table's own name if it has one that is free, and otherwise table1, table2 and so on."""
        if table not in self.tables:
            names = itertools.chain([table.name], (f"table{count}" for count in itertools.count(1)))
            self.tables[table] = next(name for name in names if name and self._is_free(name))
            self.taken.add(self.tables[table])
        return self.tables[table]

    def _print_node(self, tree: Node) -> Printed:
        """Print a tree whose operands have been printed already."""
        return self._print_operation(tree, [self._printed[arg] for arg in tree.args])

    def _print_operation(self, tree: Node, args: list[Printed]) -> Printed:
        """Print a tree, given its printed operands."""
        op = tree.op
        if op == "number":
            return self._number(tree.value)
        if not args:
            return self.leaf(tree)
        if op == "table":
            return self.operation(self._table_name(tree.value), args)
        if op == "neg":
            return Printed(f"-{args[0].at_least(POWER)}", SIGNED)
        if op == "pow":
            return Printed(f"{args[0].at_least(ATOM)}^{args[1].at_least(ATOM)}", POWER)
        if op not in _INFIX:
            return self.operation(op, args)
        sign, precedence = _INFIX[op]
        right = args[1].at_least(precedence + 1)  # a + (b + c) keeps its brackets, because the rounding differs.
        if right.startswith("-"):
            right = f"({right})"
        return Printed(f"{args[0].at_least(precedence)}{sign}{right}", precedence)

    def _number(self, value: float) -> Printed:
        if value < 0:
            positive = self._number(-value)
            return Printed(f"-{positive.text}", min(SIGNED, positive.precedence))
        if value in (math.pi, 2 * math.pi) and self._is_free("pi"):
            return Printed("pi") if value == math.pi else Printed("2*pi", PRODUCT)
        return Printed("(1e999 - 1e999)" if math.isnan(value) else numeral(value))


def numeral(value: float) -> str:
    """Return the shortest text that reads back as the same number. Infinity is written as 1e999."""
    return repr(float(value)).removesuffix(".0").replace("inf", "1e999")
