"""Editors can see every public name, and each documents its arguments and its result."""

import ast
import enum
import inspect
import re
import typing
from pathlib import Path

import griffe
import numpy as np
import pytest
import xarray as xr

import ecoexplore as eco

MODULES = {"": eco, "plot.": eco.plot, "catalog.": eco.catalog}
MEMBERS = {
    prefix + name: getattr(module, name)
    for prefix, module in MODULES.items()
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
METHODS = {f"Model.{name}": value for name, value in vars(eco.Model).items() if not name.startswith("_")}
FUNCTIONS = {name: member for name, member in (MEMBERS | METHODS).items() if inspect.isfunction(member)}
CALLABLES = FUNCTIONS | {"Model": eco.Model}


def sections(member):
    """Parse a docstring as the API page does."""
    return {part.kind.value: part.value for part in griffe.Docstring(inspect.getdoc(member)).parse("google")}


def arguments(member):
    return [name for name in inspect.signature(member).parameters if name != "self"]


@pytest.mark.parametrize("module", [eco, eco.plot], ids=lambda module: module.__name__)
def test_a_type_checker_sees_the_names_that_python_loads_and_no_others(module):
    tree = ast.parse(Path(module.__file__).read_text(encoding="utf-8"))
    checked = next(node for node in tree.body if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING")
    homes = {name.name: node.module for node in checked.body for name in node.names}
    assert sorted(homes) == sorted(module.__all__) == dir(module)
    for name, home in homes.items():
        member = getattr(module, name)
        assert inspect.ismodule(member) or member.__module__ == home
    assert "__getattr__" not in [node.name for node in tree.body if isinstance(node, ast.FunctionDef)]


@pytest.mark.parametrize("name", CALLABLES)
def test_every_argument_is_documented_in_a_sentence(name):
    documented = sections(CALLABLES[name]).get("parameters", [])
    assert sorted(entry.name.lstrip("*") for entry in documented) == sorted(arguments(CALLABLES[name]))
    for entry in documented:
        assert len(entry.description.split()) >= 3, entry.name


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_result_is_documented(name):
    returns_nothing = typing.get_type_hints(FUNCTIONS[name])["return"] is type(None)
    assert returns_nothing or "returns" in sections(FUNCTIONS[name])


@pytest.mark.parametrize("name", CALLABLES)
def test_every_argument_and_result_has_a_real_type(name):
    member = CALLABLES[name]
    hints = typing.get_type_hints(member.__init__ if inspect.isclass(member) else member)
    assert set(hints) == {*arguments(member), "return"}
    assert not [key for key, hint in hints.items() if hint is typing.Any or typing.Any in typing.get_args(hint)]


@pytest.mark.parametrize("name", MEMBERS | METHODS)
def test_every_public_name_has_a_docstring_that_names_its_codes(name):
    member = (MEMBERS | METHODS)[name]
    assert member.__doc__
    if isinstance(member, enum.EnumType):
        assert all(code.name in member.__doc__ for code in member)


def epidemic(t, y, p):
    infections = p["beta"] * y[0] * y[1]
    return [p["mu"] * (1 - y[0]) - infections, infections - y[1]]


MODEL = eco.Model(
    epidemic,
    states=["S", "I"],
    parameters={"beta": 2.0, "mu": 0.5},
    initial=[0.9, 0.1],
    observables={"N": lambda t, y, p: y[0] + y[1]},
    ranges={"beta": (0.5, 3.0), "mu": (0.2, 0.8)},
)
GRID = {"beta": [0.5, 2.0]}
TIMES = np.linspace(0, 1, 3)
NOISY = eco.Model(
    epidemic,
    states=MODEL.states,
    parameters=MODEL.parameters,
    initial=MODEL.initial,
    observables=MODEL.observables,
    noise=lambda t, y, p: [0, y[1] / 2],
)
CALLS = {
    "extinction_risk": lambda: [eco.extinction_risk(NOISY, 1, GRID, below=0.05, paths=4)],
    "stochastic_growth_rate": lambda: [eco.stochastic_growth_rate(NOISY, "I", 1, GRID, paths=4)],
    "simulate": lambda: [eco.simulate(MODEL, TIMES, GRID)],
    "transients": lambda: [eco.transients(MODEL, 1, GRID)],
    "classify": lambda: [eco.classify(MODEL, GRID)],
    "peaks": lambda: [eco.peaks(MODEL, GRID)],
    "lyapunov_spectrum": lambda: [eco.lyapunov_spectrum(MODEL, GRID)],
    "sweep": lambda: [eco.sweep(MODEL, GRID, **options) for options in ({}, {"starts": 4}, {"refine": True})],
    "regimes": lambda: [eco.regimes(eco.sweep(MODEL, GRID))],
    "ensemble_summary": lambda: [eco.ensemble_summary(eco.sweep(MODEL, GRID), "beta")],
    "basins": lambda: [eco.basins(MODEL, {"S": [0.5, 1.0], "I": [0.1, 0.2]})],
    "equilibria": lambda: [eco.equilibria(MODEL, GRID)],
    "bifurcations": lambda: [eco.bifurcations(MODEL, "beta", (0.5, 3.0))],
    "intervals": lambda: [eco.intervals(MODEL, "beta", (0.5, 3.0))],
    "boundaries": lambda: [eco.boundaries(MODEL, MODEL.ranges, cycles=False)],
    "invasion_rates": lambda: [eco.invasion_rates(MODEL, GRID)],
    "reproduction_number": lambda: [eco.reproduction_number(MODEL, ["I"], GRID)],
    "critical_value": lambda: [eco.critical_value(MODEL, ["I"], "beta", (0.5, 3.0))],
    "permanence": lambda: [eco.permanence(MODEL, GRID)],
    "sensitivity": lambda: [eco.sensitivity(MODEL, GRID), eco.sensitivity(MODEL, GRID, until=1)],
    "trajectory_sensitivity": lambda: [eco.trajectory_sensitivity(MODEL, TIMES, GRID)],
    "tipping": lambda: [eco.tipping(MODEL, parameters=["beta"])],
    "global_sensitivity": lambda: [eco.global_sensitivity(MODEL, samples=16)],
}


def test_every_function_that_returns_a_dataset_names_its_variables_and_dimensions():
    # One test, so that one process compiles the model.
    verbs = [name for name, function in FUNCTIONS.items() if typing.get_type_hints(function)["return"] is xr.Dataset]
    assert set(verbs) <= set(CALLS)
    missing = {}
    for name in verbs:
        described = inspect.getdoc(FUNCTIONS[name]).partition("\nReturns:\n")[2].partition("\nRaises:\n")[0]
        named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", described))))
        for result in CALLS[name]():
            for lacking in {*result.variables, *result.dims} - named - {*MODEL.states, *MODEL.parameters}:
                missing.setdefault(name, set()).add(lacking)
    assert not missing
