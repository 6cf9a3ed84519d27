"""An equation of a kind that cannot be run is refused as that kind, in every format and in its usual spellings."""

import json

import pytest

import ecoexplore as eco

PARAMETERS = {"r": 1, "tau": 1, "s": 1, "a": 0.5}
# A semicolon ends a line.
SPELLINGS = {
    "a delay.*in a form that cannot be read": ["x' = -x[t-1]", "x' = -x_{t-tau}", "x' = -lagvalue(t - tau, 1)"],
    "a delay that varies": [
        "x' = -x(t/2)",
        "x' = -x(floor(t))",
        "x' = -x(t - x)",
        "x' = -x(t - tau*(2 + sin(t)))",
        "x' = -delay(x, 1 + x)",
    ],
    "an advanced argument": ["x' = -x(t + tau)", "x' = -delay(x, a - tau)"],
    "a delay in a derivative, as in a neutral": ["x' = -x'(t-1)", "x' = -dx(t-1)/dt", "d/dt(x - a*x(t-1)) = -x"],
    "noise": [
        "x' = -x + s*dW",
        "x' = -x + s*ξ(t)",
        "x' = -x + s*W'(t)",
        "x' = -x + np.random.normal(0, 1)",
        "x' = -x + rnorm(1)",
    ],
    "a discrete map": [
        "x(n) = r*x(n-1)",
        "x(t+1) - x(t) = r*x",
        "x_next = r*x",
        "x(t+2) = r*x",
        "Δx = r*x",
        "x' = -x; y(t) = r*y(t-1)",
    ],
    "a fractional derivative": [
        "D^a x = -x",
        "D^0.9 x = -x",
        "^C D_t^{a} x = -x",
        "d^a x/dt^a = -x",
        "caputo(x, a) = -x",
    ],
    "a partial derivative": [
        "∂x/∂t = r*∂²x/∂z²",
        "x_t = r*x_zz",
        "dx/dt = r*d^2x/dz^2",
        "dx/dt + dx/da = -x",
        "x' = r*laplacian(x)",
        "x' = r*∇²x",
        "x' = r*Δx",
    ],
    "an integral": ["x' = -integral(x, 0, t)", "x' = -∫x ds", "x' = -int(x, 0, t)", "x(t) = 1 + int{x}"],
    "an algebraic equation": ["x' = -y; 0.0 = y - x", "x' = -x; x + r = 1", "x' = -y; y^2 = x", "x' = -y; y - x == 0"],
    "a higher-order derivative": [
        "x″ = -x",
        "d²x/dt² = -x",
        "d2x/dt2 = -x",
        "x'' + x' + x = 0",
        "ẍ = -x",
        "D^2 x = -x",
    ],
    "an event or impulse": [
        "x' = -x; if x < 0.1 then x = 1",
        "x' = -x; if x < 0.1: x = 1",
        "x' = -x; x(nT+) = r*x(nT)",
        "x' = -x; x⁺ = r*x",
        "x' = -x; x += 1",
        "x' = -x, t != n*tau; Δx = -r*x, t = n*tau",
        "x' = -x + δ(t - 1)",
    ],
}


@pytest.mark.parametrize(("kind", "text"), [(kind, text) for kind, texts in SPELLINGS.items() for text in texts])
def test_another_kind_of_equation_is_refused_as_that_kind(kind, text, load):
    lines = text.split("; ")
    values = [f"{name}={value}" for name, value in PARAMETERS.items()]
    sides = [line.split("=", 1) for line in lines]
    keyed = [f"{json.dumps(left.strip(), ensure_ascii=False)} = '''{right}'''" for left, right in sides]
    for read in (
        lambda: eco.from_equations(text, parameters=PARAMETERS, initial={"x": 1}),
        lambda: eco.from_equations(text, parameters=PARAMETERS, initial=[1]),
        lambda: load("\n".join(["[equations]", *keyed, "[states]", "x = 1", "[parameters]", *values]), "m.toml"),
        lambda: load("\n".join([f"par {','.join(values)}", *lines, "init x=1"]), "m.ode"),
    ):
        with pytest.raises(eco.InputValueError, match=f"This model uses {kind}"):
            read()


@pytest.mark.parametrize(("table", "kind"), [("[[jumps]]", "an event"), ("[delays]", "a delay"), ("[wiener]", "noise")])
def test_a_toml_table_for_another_kind_is_refused_as_that_kind(table, kind, load):
    with pytest.raises(eco.InputValueError, match=f"This model uses {kind}"):
        load(f'[equations]\nx = "-x"\n[states]\nx = 1\n{table}\nsize = 1', "m.toml")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("equations", "parameters", "rate"),
    [
        ("x' = dW*noise + int_0^t + x_zz", {"dW": 2, "noise": 3, "int_0": 5, "x_zz": 1}, 8),
        ("x' = xi(t) + delta(t - 1); xi(t) = 2 + t; delta(u) = u^2", {}, 3),
        ("x' = Δx + x_next; Δx = 3 - x; x_next = 2*x", {}, 4),
        ("x' = 2*(t == 0) + 3*(floor(t) == 0)", {}, 5),
        ("x' = 2*(t < 5) + 3*(t == 5) + 4*(t > 5)", {}, 2),
        ("x' = 2*`a+b`; a+b = x + 1", {}, 4),
        ({"Ca2+": "3*`Ca2+`"}, {}, 3),
    ],
)
def test_an_ordinary_equation_that_resembles_another_kind_is_read(equations, parameters, rate, rates):
    assert rates(eco.from_equations(equations, parameters=parameters, initial=[1])) == pytest.approx([rate])


@pytest.mark.parametrize("line", ["ẏ = -y", "r*y' = -y", "∂y/∂t = -y"])
def test_a_derivative_in_another_spelling_is_not_taken_for_a_name(line):
    with pytest.raises(eco.InputValueError, match="must stand alone on the left"):
        eco.from_equations(f"x' = -x; {line}", parameters=PARAMETERS, initial={"x": 1})


@pytest.mark.parametrize("term", ["2*(mod(t, 1) == 0)", "where(t == 5, 2, 0)"])
def test_a_term_that_acts_only_at_instants_is_known_for_an_impulse(term, load):
    with pytest.raises(eco.InputValueError, match="an event or impulse"):
        eco.from_equations(f"x' = -x + {term}", initial=[1])
    with pytest.warns(UserWarning, match="event or impulse"):
        load(f"x'=-x+{term}", "m.ode")


def test_an_initial_value_among_the_equations_brings_a_warning():
    with pytest.warns(UserWarning, match="belong in `initial`"):
        eco.from_equations("x' = -x; x(0) = 2", initial=[1])
