import inspect

import numpy as np
import pytest
from delayed_models import HUTCHINSON

import ecoexplore as eco

NOISY = eco.Model(
    lambda t, y, p: p["r"] * y * (1 - y),
    states=["N"],
    parameters={"r": 1.0, "tau": 1.0},
    initial=[0.5],
    noise=lambda t, y, p: 0.1 * y,
)
# What each public function that takes a model needs besides.
ARGUMENTS = {
    "grid": {"N": [0.1, 0.2]},
    "times": [0.0, 1.0],
    "until": 1.0,
    "name": "r",
    "span": (0.5, 2),
    "ranges": {"r": (0.5, 2), "tau": (0.5, 2)},
    "infected": ["N"],
    "below": 0.1,
}
FOR_EVERY_MODEL = {"simulate", "transients", "save_model"}
FOR_NOISE = {"extinction_risk", "stochastic_growth_rate"}
FOR_DELAYS = {
    *("sweep", "classify", "explain", "peaks", "basins", "sensitivity", "global_sensitivity", "report"),
    *("equilibria", "bifurcations", "intervals", "boundaries", "explore"),
}
VERBS = {
    name
    for name in eco.__all__
    if inspect.isfunction(getattr(eco, name))
    and next(iter(inspect.signature(getattr(eco, name)).parameters)) == "model"
}


def call(verb, model):
    function = getattr(eco, verb)
    parameters = list(inspect.signature(function).parameters.values())[1:]
    return function(model, **{each.name: ARGUMENTS[each.name] for each in parameters if each.default is each.empty})


@pytest.mark.parametrize("verb", sorted(VERBS - FOR_EVERY_MODEL - FOR_NOISE))
def test_a_deterministic_verb_asks_for_the_model_without_noise(verb):
    with pytest.raises(eco.InputValueError, match=rf"`{verb}` does not apply .* noise.*without_noise"):
        call(verb, NOISY)


@pytest.mark.parametrize("verb", sorted(VERBS - FOR_EVERY_MODEL - FOR_NOISE - FOR_DELAYS))
def test_no_verb_ignores_a_delay(verb):
    with pytest.raises(eco.InputValueError, match=rf"`{verb}` does not apply to a model with delays"):
        call(verb, HUTCHINSON)


def test_the_derivatives_of_a_transient_are_refused():
    with pytest.raises(eco.InputValueError, match=r"until.*does not apply to a model with delays"):
        eco.sensitivity(HUTCHINSON, until=1.0)


@pytest.mark.parametrize(
    "ask",
    [
        lambda: eco.sweep(HUTCHINSON, {"tau": np.linspace(1, -1, 3)}),
        lambda: eco.classify(HUTCHINSON, {"tau": [1.0, -1.0]}),
        lambda: eco.simulate(HUTCHINSON, [0, 1], {"tau": [-1.0]}),
        lambda: eco.equilibria(HUTCHINSON, {"tau": [-1.0]}),
        lambda: eco.bifurcations(HUTCHINSON, "tau", (-1, 2)),
        lambda: eco.boundaries(HUTCHINSON, {"r": (1, 2), "tau": (-1, 2)}),
    ],
)
def test_a_negative_delay_in_a_grid_or_a_range_is_named(ask):
    with pytest.raises(eco.InputValueError, match=r"The delay 'tau' is -1 in .*not negative"):
        ask()
