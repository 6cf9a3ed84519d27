"""A verb of the theory refuses by name each kind of model that it would get wrong."""

import pytest

import ecoexplore as eco

CALLS = {
    "equilibria": (),
    "bifurcations": ("r", (0.5, 2)),
    "intervals": ("r", (0.5, 2)),
    "boundaries": ({"r": (0.5, 2), "K": (1, 2)},),
    "invasion_rates": (),
    "critical_value": (["n"], "r", (0.5, 2)),
    "reproduction_number": (["n"],),
    "r0_formula": (["n"],),
    "permanence": (),
    "symbolic": (),
    "global_checks": (),
    "tipping": (),
}
ONLY_FOR_FLOWS = ["r0_formula", "permanence", "symbolic", "global_checks", "tipping"]


def halve(t, y, p):
    return y / 2


@pytest.mark.parametrize(
    ("cause", "options", "verbs"),
    [
        ("discrete time", {"discrete": True}, ONLY_FOR_FLOWS),
        (
            "periodic events",
            {"events": [eco.Event(halve, at=0.5)], "period": 1.0},
            ["equilibria", "reproduction_number", *ONLY_FOR_FLOWS],
        ),
        ("do not repeat", {"events": [eco.Event(halve, at=0.5)]}, CALLS),
        ("events on the state", {"events": [eco.Event(halve, when=lambda t, y, p: y[0] - 0.9)]}, CALLS),
        ("extinct_below", {"extinct_below": 1e-6}, CALLS),
        ("sets a state to zero", {"events": [eco.Event(lambda t, y, p: 0 * y, at=0.5)], "period": 1.0}, ["intervals"]),
    ],
)
def test_the_refusal_names_the_verb_and_the_cause(cause, options, verbs):
    model = eco.Model(
        lambda t, y, p: p["r"] * y * (1 - y / p["K"]),
        states=["n"],
        parameters={"r": 1.5, "K": 1.0},
        initial=[0.5],
        **options,
    )
    for verb in verbs:
        with pytest.raises(ValueError, match=f"`{verb}` does not apply to .*{cause}"):
            getattr(eco, verb)(model, *CALLS[verb])
