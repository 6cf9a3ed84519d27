import math
import pickle

import numpy as np
import pytest

import ecoexplore as eco


def one(formula, **options):
    return eco.from_equations({"x": formula}, **{"parameters": {"a": 3, "b": 0.5}, "initial": [2], **options})


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("x^a + x**a", 16),
        ("-x^2", -4),
        ("x^a^2", 512),
        ("x^-1", 0.5),
        ("a - x - 1", 0),
        ("12/a/x*b", 1),
        ("a*-x + +1", -5),
        ("a×x² − 6÷a – x·b + x⁻¹", 9.5),
        ("a*[1 - x] + e^{-x}", -3 + math.exp(-2)),
        ("1.e1 + .5 + 2E-1", 10.7),
        ("log(exp(x)) + ln(1) + log10(100) + log2(8)", 7),
        ("np.sqrt(8*x) + math.cos(pi)", 3),
        ("max(x, a, 1) + min(x, a) + mod(-1, a) + heaviside(0)", 8),
        ("a if x + 1 > 2*b else 7", 3),
        ("where(1 < x ≤ 2 and not a == 3, 5, 6)", 6),
        ("(3 > x > 1) + (x != 2 or a >= 3)", 2),
        ("a*x(t)", 6),
    ],
)
def test_a_formula_means_what_it_does_on_paper(formula, value, rates):
    assert rates(one(formula)) == pytest.approx([value])


def test_names_that_libraries_use_are_the_users_own(rates):
    names = ["E", "N", "gamma", "beta", "lambda", "β", "pi", "e", "t", "exp", "in", "γ₁"]
    model = eco.from_equations(
        {"S": " + ".join(names), "I": "I*S*exp(0) + \N{MICRO SIGN}"},
        parameters={**{name: 2**at for at, name in enumerate(names)}, "μ": 1},
        initial={"I": 2, "S": 3},
    )
    assert rates(model).tolist() == [2 ** len(names) - 1, 7]


def test_lines_may_come_in_any_order_and_run_over(rates):
    model = eco.from_equations(
        """
        # prey, then predators
        dN/dt = r*N
                - eaten
        P' = eaten - P ;  eaten = holling(N, 2*half)*P
        holling(x, r) = x/(r + x)   # this r is the argument
        """,
        parameters={"r": 3, "half": "r/6"},
        initial=[1, "4*N"],
        observables={"share": "N/(N + P)"},
    )
    assert (model.states, model.parameters, model.derived) == (("N", "P"), {"r": 3}, {"half": 0.5})
    assert rates(model).tolist() == [1, -2]
    assert rates(pickle.loads(pickle.dumps(model.with_parameters(r=9)))).tolist() == [8, -3]
    assert model.observables["share"](0, model.initial, model.parameters) == pytest.approx(0.2)


def test_a_start_follows_the_parameters_and_arrays_have_entries(rates):
    model = one("A[0,1]*x + A[1][0]", parameters={"A": [[1, 2], [3, 4]], "K": 8}, initial={"x": "K/2"})
    assert model.with_parameters(K=2).initial.tolist() == [1]
    assert rates(model).tolist() == [11]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("1 - 2x", r"column 6: An operator is missing.*2\*x"),
        ("a x", r"a\*x"),
        ("(a)(x)", "operator is missing"),
        ("a(1 - x)", r"not a function.*a\*\("),
        ("ax", r"Did you mean a\*x"),
        ("A*x", "'A' is not defined. Did you mean 'a'"),
        ("e*x", "'e' is not defined"),
        ("0,5*x", "column 2.*decimal comma"),
        ("exp(0,5*x)", "takes 1 argument, not 2.*decimal comma"),
        ("1 000*x", "not one number"),
        ("a*(1 - x", "column 3.*never closed"),
        ("a*x)", "closes no bracket"),
        ("a*", "ends too early"),
        ("", "formula is missing"),
        ("sine(x)", "no function 'sine'. Did you mean 'sin"),
        ("exp*x", "It is a function"),
        ("x' + 1", "derivative"),
        ("x(t - x)", "a delay that varies"),
        ("x*randn()", "noise"),
        ("a[0]", "not an array"),
        ("__import__('os')", "column 12"),
    ],
)
def test_a_mistake_is_placed_and_explained(formula, message):
    with pytest.raises(ValueError, match=message):
        one(formula)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"expressions": {"u": "v", "v": "2*u"}}, "circular: u needs v needs u"),
        ({"expressions": {"f(y)": "f(y)", "u": "f(1)"}}, "circular"),
        ({"initial": {"x": "x + 1"}}, "circular"),
        ({"expressions": {"a": "1"}}, "'a' is defined twice"),
        ({"parameters": {"a": 1, "x": 2}}, "'x' is defined twice"),
        ({"parameters": {"a": "2*x"}}, "depends on a state"),
        ({"parameters": {"a": [1, 2]}}, r"from a\[0\] to a\[1\]"),
        ({"parameters": {"a": math.nan}}, "NaN"),
        ({"initial": {}}, "no initial value"),
        ({"initial": {"x": 1, "y": 2}}, "'y' has an initial value but no equation"),
        ({"initial": [1, 2]}, "2 values"),
        ({"initial": ["1/0"]}, "finite"),
        ({"initial": [-1], "domain": "positive"}, "starts at -1"),
        ({"period": "x"}, "not on the states"),
        ({"plane": {"c": (0, 1)}}, "Unknown parameter 'c'"),
    ],
)
def test_definitions_that_do_not_fit_together_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        one("a*x", **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [("x(t) = x(t-1)", "discrete map"), ("x' = 1\n0 = x - 1", "line 2.*algebraic"), ("x'' = -x", "first derivatives")],
)
def test_other_kinds_of_equation_are_refused_by_name(text, message):
    with pytest.raises(ValueError, match=message):
        eco.from_equations(text, initial={"x": 1})


def test_arguments_of_the_wrong_kind_are_type_errors():
    with pytest.raises(TypeError, match="`equations`"):
        eco.from_equations(np.sin, initial=[1])
    with pytest.raises(TypeError, match="`parameters`"):
        one("x", parameters=[1, 2])
