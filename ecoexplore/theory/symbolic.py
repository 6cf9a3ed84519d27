"""The public function `symbolic`: a model's equations, Jacobian and equilibria as formulas, with their conditions."""

import dataclasses
import functools
from collections.abc import Callable

import sympy

from ecoexplore.execution.progress import Advance, ignore_progress, progress_bar
from ecoexplore.model.definition import Model
from ecoexplore.model.interface import equations_of
from ecoexplore.results.grids import checked_model
from ecoexplore.theory.algebra.equilibria import SymbolicEquilibrium, face_equilibria, fraction_parameters, jacobian_of
from ecoexplore.theory.algebra.exact_form import ExactForm, exact_form
from ecoexplore.theory.algebra.faces import MAX_LISTED_FACES, Face, invariant_faces
from ecoexplore.theory.algebra.notation import Document, Line, equation, rate_of, with_symbols
from ecoexplore.theory.algebra.signs import Rates, Substitution
from ecoexplore.theory.algebra.time_limit import TimedSubprocess, checked_time_limit
from ecoexplore.theory.supported_models import check_supported
from ecoexplore.theory.without_accumulators import without_accumulators


@dataclasses.dataclass(frozen=True, repr=False)
class Symbolic(Document):
    """The result of `symbolic`, as SymPy expressions.

    It prints as text and is typeset in a notebook. Its method `latex()` returns a fragment for a LaTeX document.

    Attributes:
        symbols: The symbol of each state and parameter, by name.
        equations: The rate of each state, by name.
        jacobian: The derivatives of the rates by the states, or None if there was no time for them.
        equilibria: The equilibria that may exist for some parameter values of the assumed signs, smallest face first.
        assumptions: The signs that were assumed, in words.
        gave_up: A sentence for each part of the work that was not finished. If there is none, the list of equilibria
            is complete.
        model_symbols: The model's `symbols`, which say how its names are typeset.
    """

    symbols: dict[str, sympy.Symbol]
    equations: dict[str, sympy.Expr]
    jacobian: sympy.ImmutableMatrix | None
    equilibria: tuple[SymbolicEquilibrium, ...]
    assumptions: str
    gave_up: tuple[str, ...]
    model_symbols: dict[str, str] | None = None

    def lines(self) -> list[Line]:
        """Return the whole result as lines, in reading order."""
        lines = [Line("Equations", heading=True)]
        lines += [Line("", equation(rate_of(self.symbols[name]), rate)) for name, rate in self.equations.items()]
        if self.jacobian is not None:
            lines += [Line("Jacobian", heading=True), Line("", self.jacobian)]
        if self.equilibria:
            lines += [Line("Assumptions", heading=True), Line(self.assumptions)]
        for number, found in enumerate(self.equilibria):
            lines.append(Line(f"Equilibrium {number}: {_face_words(found.present, len(self.equations))}", heading=True))
            lines += found.lines()
        if self.gave_up:
            lines += [Line("Not found", heading=True), *map(Line, self.gave_up)]
        return with_symbols(lines, self.model_symbols)


@without_accumulators
def symbolic(model: Model, *, time_limit: float = 30.0, progress: bool | None = None) -> Symbolic:
    """Derive the Jacobian and the equilibria as formulas, with the conditions for each to exist and to be stable.

    The equations of each invariant face are solved by factoring and elimination. The Jacobian is split into diagonal
    blocks, so that an absent species gives one invasion condition and each larger block gives the Routh–Hurwitz
    conditions. Each parameter is assumed to keep the sign that it has in the model.

    Where there is no short closed form, or the rates are not rational in the states, the result holds the equations
    that remain to be solved. Equilibria are not sought in a model that depends on time.

    Args:
        model: The model to study.
        time_limit: The seconds of processor time for all the algebra together, so that the result does not depend on
            the machine's load. What is not finished by then is listed in the result's `gave_up`.
        progress: Whether to show a progress bar. By default one is shown in a terminal or a notebook.

    Returns:
        A `Symbolic`, which prints as text, is typeset in a notebook, and gives LaTeX with `latex()`. It has the
            attributes `symbols`, `equations`, `jacobian`, `assumptions`, `gave_up` and `equilibria`. Each of the last
            is a `SymbolicEquilibrium`, with its `location` and its conditions for `existence` and `stability`.

    Raises:
        InputValueError: If the time limit is not positive, or if the model uses an operation that has no formula, such
            as a table look-up.
        InputTypeError: If an argument has the wrong type.

    Examples:
        >>> import ecoexplore as eco
        >>> model = eco.from_equations("n' = n*(r - b*n)", parameters={"r": 1, "b": 2}, initial={"n": 1})
        >>> [found.location for found in eco.symbolic(model).equilibria]
        [{'n': 0}, {'n': r/b}]
    """
    seconds = checked_time_limit(time_limit)
    check_supported(equations_of(checked_model(model)), "symbolic")
    with progress_bar(progress, 2, "symbolic") as advance, TimedSubprocess(seconds) as process:
        return prepared_derivation(model, advance)(process)


@without_accumulators
def prepared_derivation(model: Model, advance: Advance = ignore_progress) -> Callable[[TimedSubprocess], Symbolic]:
    """Read the model into SymPy, and return the function that does the algebra, which any thread may call."""
    return functools.partial(_derived, model, exact_form(model), equations_of(model).time_dependent, advance)


def _derived(
    model: Model, form: ExactForm, time_dependent: bool, advance: Advance, process: TimedSubprocess
) -> Symbolic:
    rates, values = form
    gave_up: list[str] = []
    equilibria: list[SymbolicEquilibrium] = []
    jacobian, why = process.attempt(jacobian_of, rates)
    if why:
        gave_up.append(f"The Jacobian: {why}.")
    faces, left_out = _faces_to_solve(model, rates, time_dependent, process)
    if left_out:
        gave_up.append(left_out)
    advance(1 if faces else 2)
    for face in faces:
        latest, why = process.attempt(face_equilibria, rates, face, values, last=face == faces[-1])
        found, missing = latest or ([], "equilibria")
        equilibria += found
        advance(1 / len(faces))
        if why:
            face_words = _face_words(tuple(state.name for state in face), len(rates))
            gave_up.append(f"The {missing} ({face_words}): {why}.")
    return Symbolic(
        symbols={symbol.name: symbol for symbol in (*rates, *values)},
        equations={state.name: rate for state, rate in rates.items()},
        jacobian=jacobian,
        equilibria=tuple(equilibria),
        assumptions=_assumption_words(rates, values),
        gave_up=tuple(gave_up),
        model_symbols=model.symbols,
    )


def _faces_to_solve(
    model: Model, rates: Rates, time_dependent: bool, process: TimedSubprocess
) -> tuple[list[Face], str]:
    """Return the faces whose equilibria are sought, and a sentence on any that are left out, or ""."""
    interior = tuple(rates)
    if time_dependent:
        return [], "The equilibria: they are not sought in a model that depends on time."
    if model.domain == "real":
        return [interior], ""
    faces, why = process.attempt(invariant_faces, rates)
    if why or len(faces) > MAX_LISTED_FACES:
        return [interior], f"The boundary equilibria: {why or f'there are over {MAX_LISTED_FACES} faces'}."
    return faces, ""


def _face_words(present: tuple[str, ...], state_count: int) -> str:
    if len(present) == state_count:
        return "all states present"
    return f"only {', '.join(present)}" if present else "the origin"


def _assumption_words(rates: Rates, values: Substitution) -> str:
    exceptions = [
        f"{symbol.name} is {'negative' if value else 'any real number'}"
        for symbol, value in values.items()
        if value <= 0
    ]
    signs = "Every parameter is positive" + (f", except that {', '.join(exceptions)}" if exceptions else "")
    signs += "".join(f"; {fraction.name} is below 1" for fraction in fraction_parameters(rates, values))
    return f"{signs}. Values at which a denominator is zero, or equilibria meet, are left aside."
