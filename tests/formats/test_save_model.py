import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ecoexplore as eco
from ecoexplore.cli import main
from ecoexplore.formats.ode.writer import ode_text
from ecoexplore.formats.toml.writer import toml_text
from ecoexplore.model.expressions import tree as trees
from ecoexplore.model.expressions.evaluation import evaluate
from ecoexplore.model.expressions.system import System, system_of
from ecoexplore.model.interface import equations_of, parameter_vector

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FACTS = (
    "name",
    "states",
    "parameters",
    "derived",
    "domain",
    "period",
    "plane",
    "ranges",
    "descriptions",
    "symbols",
    "citation",
    "notes",
)


def awkward(t, y, p):
    crowding = jnp.tanh(p["A"] @ y) + p["half"] * jnp.cos(2 * jnp.pi * t / p["a long period"])
    return y * (p["λ"] - crowding) + p["t"] * p["pi"] * jnp.log1p(y) + p["if"] * (y[0] != y[1])


AWKWARD = eco.Model(
    awkward,
    name='a "model"\nx\'=1',
    states=["s", "S", "young prey"],
    parameters={
        "A": np.arange(9.0).reshape(3, 3) / 9,
        "λ": 0.5,
        "t": 0.1,
        "pi": 0.2,
        "if": 0.1,
        "half": 0,
        "a long period": 3,
    },
    initial=lambda p: [p["λ"], 1, 2],
    observables={"s": lambda t, y, p: y.sum()},
    period="a long period",
    descriptions={"λ": "growth \\ \N{MINUS SIGN} " + "é " * 600},
    symbols={"λ": r"\hat\lambda_1", "young prey": "x'", "s": "σ", "half": r"\frac{\lambda}{2}"},
    plane={"λ": (0.1, 1, "log")},
).with_derived(half=lambda p: p["λ"] / 2)


def get(name):
    return AWKWARD if name == "awkward" else eco.load_model(name)


@pytest.mark.parametrize("suffix", ["toml", "ode"])
@pytest.mark.parametrize("name", [*eco.catalog.names(), "awkward"])
def test_a_model_survives_export_and_import(name, suffix, tmp_path, rates):
    model = get(name)
    eco.save_model(model, tmp_path / f"m.{suffix}")
    back = eco.load_model(tmp_path / f"m.{suffix}")
    for fact in FACTS:
        if fact != "parameters" or (name, suffix) != ("awkward", "ode"):  # there, an array becomes single parameters
            np.testing.assert_equal(getattr(back, fact), getattr(model, fact))
    assert (back.initial.tolist(), list(back.observables)) == (model.initial.tolist(), list(model.observables))
    y = np.random.default_rng(0).uniform(0.1, 3, len(model.states))
    np.testing.assert_allclose(rates(back, 0.7, y), rates(model, 0.7, y), rtol=1e-13)
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            *(equations_of(each).observe(0.7, y, parameter_vector(each)) for each in (back, model))
        )


def is_ordinary(model):
    """Maps, delays and noise are compared with XPPAUT in their own files."""
    return not (model.discrete or model.delays or model.noise)


@pytest.mark.parametrize("name", [*(name for name in eco.catalog.names() if is_ordinary(get(name))), "awkward"])
def test_xppaut_runs_an_exported_model_to_the_same_solution(name, tmp_path, xppaut):
    model = get(name)
    eco.save_model(model, tmp_path / "m.ode")
    output = xppaut((tmp_path / "m.ode").read_text(encoding="utf-8"))
    assert output[-1, 0] == pytest.approx(100)
    times, theirs = np.arange(201) / 10, output[:201, 1 : 1 + len(model.states)]
    with jax.enable_x64(True):
        rate = jax.jit(lambda t, y: equations_of(model).rate(t, y, parameter_vector(model)))
        ours = solve_ivp(rate, (0, 20), model.initial, "DOP853", times, rtol=1e-10, atol=1e-14).y.T
    assert (np.abs(theirs - ours).max(axis=0) <= 1e-5 * np.abs(ours).max(axis=0)).all()


def random_system(seed, count):
    generator = random.Random(seed)
    binary = [
        *["add", "sub", "mul", "div", "pow"] * 4,
        *sorted(trees.COMPARISONS),
        "and",
        "or",
        *("min", "max", "mod", "atan2"),
    ]
    leaves = [trees.state("x"), trees.parameter("a"), trees.TIME, *map(trees.number, (2, -3, 0.1, 1.5e-7, -0.25))]

    def tree(depth):
        kind = generator.random()
        if depth == 0 or kind < 0.1:
            return generator.choice(leaves)
        if kind < 0.2:
            return -tree(depth - 1)
        if kind < 0.35:
            return trees.node(generator.choice([*trees.UNARY_FUNCTIONS, "not"]), tree(depth - 1))
        op = "where" if kind < 0.4 else generator.choice(binary)
        return trees.node(op, *(tree(depth - 1) for _ in range(3 if op == "where" else 2)))

    observables = {f"g{at}": tree(generator.choice([1, 2, 3, 4, 7])) for at in range(count)}
    return System({"x": trees.ZERO}, {"x": trees.number(0.7)}, {"a": 1.3}, observables=observables, domain="real")


def values(system):
    return np.array(evaluate(list(system.observables.values()), 0.0, system.start(), system.values()))


@pytest.fixture
def read(load, monkeypatch):
    """The trees that a file gives, without the cost of tracing them."""
    monkeypatch.setattr(System, "model", lambda system: system)
    return load


def test_random_formulas_read_back_as_the_same_trees(read):
    system = random_system(1, 500)
    back = read(toml_text(system), "m.toml").changed(lambda tree: tree.args[0] if tree.op == "named" else tree)
    assert back.observables == system.observables


def test_random_formulas_have_the_same_values_in_xppaut_and_back(read, xppaut):
    system = random_system(2, 250)
    # XPPAUT differs where a division by zero or a NaN comes on the way.
    parts = {name: trees.walk([tree]) for name, tree in system.observables.items()}
    tame = [name for name in parts if (np.abs(evaluate(parts[name], 0.0, {"x": 0.7}, {"a": 1.3})) < 1e6).all()]
    system.observables = {name: system.observables[name] for name in tame}
    assert len(tame) > 100
    np.testing.assert_allclose(values(read(ode_text(system), "m.ode")), values(system), rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(xppaut(ode_text(system))[0, 2:], values(system), rtol=1e-6, atol=1e-12)


def test_a_formula_that_doubles_at_each_step_stays_short(tmp_path, rates, xppaut):
    def iterated(t, y, p):
        for _ in range(60):
            y = 2.5 * y * (1 - y)
        return y

    model = eco.Model(iterated, states=["x"], parameters={}, initial=[0.3])
    text = ode_text(system_of(model))
    assert len(text) < 5000
    assert xppaut(text)[1, 1] == pytest.approx(0.3 + 0.1 * 0.6)


def test_more_parameters_than_xppaut_holds_bring_a_warning(tmp_path):
    model = eco.from_equations("x' = A[19,19]*x", parameters={"A": np.eye(20)}, initial=[1])
    with pytest.warns(UserWarning, match="400 free.*holds only 390"):
        eco.save_model(model, tmp_path / "m.ode")


def test_a_failed_export_leaves_the_old_file(tmp_path):
    (path := tmp_path / "m.toml").write_text("old")
    with pytest.raises(ValueError, match="no symbolic form"):
        eco.save_model(eco.Model(lambda t, y, p: jnp.sort(y), states=["x", "y"], parameters={}, initial=[1, 2]), path)
    with pytest.raises(ValueError, match=r"\.toml, \.ode"):
        eco.save_model(AWKWARD, tmp_path / "m.xml")
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("m.toml", "old")]


def test_the_commands_start_show_and_convert_a_model(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["new"]) == main(["export", "model.toml", "m.ode", "--set", "K=7", "--domain", "real"]) == 0
    assert main(["show", "m.ode"]) == 0
    shown = capsys.readouterr().out
    for line in (
        "dprey/dt = r*prey*(1 - prey/K) - eaten",
        "eaten = a*prey*predator/(1 + h*prey)",
        "7  carrying capacity",
        "Domain: real",
    ):
        assert line in shown
    assert list(eco.load_model("model.toml").plane) == ["K", "m"]


def test_the_commands_replace_no_file_unasked(tmp_path, capsys):
    (path := tmp_path / "m.toml").write_text("x")
    assert main(["new", str(path)]) == main(["export", "seir", str(path)]) == main(["show", str(path)]) == 2
    assert "--force" in capsys.readouterr().err and path.read_text() == "x"
    assert main(["export", "seir", str(path), "--force"]) == 0
    assert eco.load_model(path).name == "seir"
