"""Prove that no state can become negative.

The positive orthant is invariant if fᵢ(y) ≥ 0 wherever yᵢ = 0 and solutions are unique. That is proved from the signs
of the terms and factors of each such rate. Where this fails, random points are tried for a counterexample.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import sympy

from ecoexplore.theory.algebra.notation import Line, equation, rate_of
from ecoexplore.theory.algebra.signs import Rates, at_zero, is_undefined, with_same_sign
from ecoexplore.theory.proofs.certificates import Finding, keyed_by_name
from ecoexplore.theory.proofs.number_field import rounded
from ecoexplore.theory.proofs.relaxation import relaxed

# This many points are tried on each doubtful face. They very likely meet a region that holds a few percent of them.
WITNESS_TRIES = 300
# The standard deviations of their logarithms, so that some are near the typical sizes and others many decades away.
SPREADS = [1, 3, 9]


def positivity_by_inspection(rates: Rates) -> Finding | None:
    """Return a proof if it takes no algebra but putting in zeros and reading off signs, and otherwise None.

    That settles every rate of which the state is a factor, and every inflow that is a sum of positive terms. The work
    grows only with the length of the rates, so it needs no time limit.
    """
    on_own_face = {state: rate.xreplace({state: sympy.S.Zero}) for state, rate in rates.items()}
    return _proof(on_own_face) if all(map(_has_only_positive_parts, on_own_face.values())) else None


def positivity(rates: Rates, sizes: Sequence[float], seed: int) -> Iterator[Finding]:
    """Yield a proof that no rate points out of the orthant, a point at which one does, or support from samples.

    `sizes` holds the states' typical sizes, around which the samples are drawn.
    """
    on_own_face = {state: at_zero(rate, [state]) for state, rate in rates.items()}
    doubtful = [state for state, rate in on_own_face.items() if is_undefined(rate) or not _is_never_negative(rate)]
    if not doubtful:
        yield _proof(on_own_face)
        return

    random = np.random.default_rng(seed)
    all_are_real = True
    for state, _ in itertools.product(doubtful, range(WITNESS_TRIES)):
        # The point has few digits, so that the user can check it by hand.
        spread = random.choice(SPREADS)
        point = {other: rounded(size * np.exp(spread * random.normal()), 2) for other, size in zip(rates, sizes)}
        for time in on_own_face[state].free_symbols - set(rates):
            point[time] = rounded(np.exp(spread * random.normal()), 3)
        point[state] = sympy.S.Zero
        value = on_own_face[state].xreplace(point)
        all_are_real &= bool(value.is_real)
        if value.is_real and value.is_negative:
            reason = f"Where {state.name} is zero, its rate can be negative: it is {float(value):.6g} at the witness."
            yield Finding(reason, {}, witness={symbol.name: float(number) for symbol, number in point.items()})
            return
    if all_are_real:
        yield Finding(f"No rate points outwards at {WITNESS_TRIES} sampled points of each doubtful face.", {})


def _proof(on_own_face: Rates) -> Finding:
    shown = tuple(
        Line(f"Where {state.name} = 0,", equation(rate_of(state), rate))
        for state, rate in on_own_face.items()
        if rate != 0
    )
    reason = "Where a state is zero, its rate is zero or a sum of terms that are not negative."
    return Finding(reason, {"rates": keyed_by_name(on_own_face)}, shown)


def _has_only_positive_parts(expression: sympy.Expr) -> bool:
    """Return whether it is built from positive symbols and numbers that are not negative, with no subtraction."""
    if expression.is_Add or expression.is_Mul:
        return all(map(_has_only_positive_parts, expression.args))
    if expression.is_Pow:
        return bool(expression.exp.is_Rational) and _has_only_positive_parts(expression.base)
    return bool((expression.is_Rational or expression.is_Symbol) and expression.is_nonnegative)


def _is_never_negative(expression: sympy.Expr) -> bool:
    forms = [expression, *relaxed([expression])[0]]
    return any(form.is_nonnegative or with_same_sign(form).is_nonnegative for form in forms)
