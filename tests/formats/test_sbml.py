import math

import pytest
from sbml_documents import A, B, K, assignment, document, libsbml, mathml, reaction, rule, species

OWN_K = '<listOfLocalParameters><localParameter id="k" value="1"/></listOfLocalParameters>'
SQUARE = f'<functionDefinition id="exp2">{mathml("lambda(k, k*k)")}</functionDefinition>'


def annotated(space, definition):
    note = f'<annotation><a xmlns="http://sbml.org/annotations/{space}" definition="{definition}"/></annotation>'
    return f'<functionDefinition id="f">{note}{mathml("lambda(x, 0)")}</functionDefinition>'


CASES = {
    "an annotated rateOf": (
        document(FunctionDefinitions=annotated("symbols", "wiki/Derivative"), Rules=rule("rate", "k", "f(B)")),
        {"A": (4, -2), "B": (1, 6), "k": (0.5, 6)},
    ),
    "concentrations": (document(), {"A": (4, -2), "B": (1, 6)}),
    "amounts": (document(Species=A + species("B", 'initialConcentration="1"', "true")), {"A": (4, -2), "B": (2, 12)}),
    "boundary": (document(Species=species("A", 'initialAmount="8"', boundary="true") + B), {"B": (1, 6)}),
    "local": (document(Reactions=reaction(local=OWN_K)), {"A": (4, -4), "B": (1, 12)}),
    "function": (document(FunctionDefinitions=SQUARE, Reactions=reaction("exp2(A)")), {"A": (4, -8), "B": (1, 24)}),
    "factor": (document('conversionFactor="k"'), {"A": (4, -1), "B": (1, 3)}),
    "assignments in any order": (
        document(InitialAssignments=assignment("c", "A/k") + assignment("A", "2*k")),
        {"A": (1, -0.5), "B": (1, 1.5)},
    ),
    "a parameter as a state": (
        document(Rules=rule("rate", "k", "J + rateOf(A)")),
        {"A": (4, -2), "B": (1, 6), "k": (0.5, 2)},
    ),
    "a growing compartment": (document(Rules=rule("rate", "c", "1")), {"A": (4, -4), "B": (1, 5.5), "c": (2, 1)}),
    "an assigned compartment": (document(Rules=rule("assignment", "c", "2*exp(3*time)")), {"A": (4, -14), "B": (1, 3)}),
    "an assigned stoichiometry": (
        document(Reactions=reaction(product='id="n"'), Rules=rule("assignment", "n", "A + 1")),
        {"A": (4, -2), "B": (1, 10)},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_model_has_the_start_and_rates_of_the_specification(name, load, rates):
    text, expected = CASES[name]
    model = load(text, "m.xml")
    assert model.states == tuple(expected)
    assert list(zip(model.initial, rates(model))) == [pytest.approx(pair) for pair in expected.values()]


@pytest.mark.parametrize("level", [(1, 2), (2, 1), (2, 4), (3, 1)])
def test_every_level_gives_the_same_rates(level, load, rates):
    converted = libsbml.readSBMLFromString(document())
    assert converted.setLevelAndVersion(*level, False)
    assert rates(load(libsbml.writeSBMLToString(converted), "m.SBML")).tolist() == [-2, 6]


def test_a_boundary_species_keeps_its_amount_as_its_compartment_grows(load, rates):
    boundary = species("A", 'initialConcentration="4"', boundary="true")
    model = load(document(Species=boundary + B, Rules=rule("rate", "c", "1")), "m.xml")
    assert rates(model, y=[0, 8]).tolist() == [1.5, 1]


def test_a_reaction_with_no_law_among_others_is_idle_and_brings_a_warning(load, rates):
    with pytest.warns(UserWarning, match="line 9.*'idle' has no kinetic law"):
        model = load(document(Reactions=reaction() + '<reaction id="idle" reversible="false"/>'), "m.xml")
    assert rates(model).tolist() == [-2, 6]


def test_constants_become_parameters_and_rules_observables(load):
    total = '<parameter id="total" constant="false"/><parameter id="twice" constant="true"/><parameter id="idle"/>'
    text = document(
        Parameters=K + total,
        Rules=rule("assignment", "total", "A + B"),
        InitialAssignments=assignment("twice", "2*k"),
        Reactions=reaction(local=OWN_K),
    )
    model = load(text, "m.xml")
    assert (model.parameters, model.derived) == ({"J_k": 1, "c": 2, "k": 0.5}, {"twice": 1})
    assert (list(model.observables), model.descriptions) == (["total"], {"k": "decay"})


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("piecewise(1, A < 1, 2, 1 < A < 5, 3)", 2),
        ("root(3, 2*A) + sqrt(A) + log(2, A) + log10(100) + ln(exponentiale)", 9),
        ("factorial(A) + rem(-7, A) + quotient(-7, A) + max(1, 2, A) + ceil(k)", 25),
        ("xor(true, true, true) + implies(false, false) + plus() + times()", 3),
        ("arccot(1) + sech(0) + avogadro/6.02214179e23 + 25e-2", math.pi / 4 + 2.25),
    ],
)
def test_mathml_has_its_own_meaning(formula, value, load, rates):
    assert rates(load(document(Rules=rule("rate", "k", formula)), "m.xml"))[2] == pytest.approx(value)


def requiring(space, required="true"):
    return document().replace("<sbml ", f'<sbml xmlns:p="{space}" p:required="{required}" ')


def test_a_package_that_leaves_the_mathematics_alone_is_skipped(load, rates):
    comp = "http://www.sbml.org/sbml/level3/version1/comp/version1"
    for text in (requiring("urn:lab:colours", "false"), requiring(comp)):
        assert rates(load(text, "m.xml")).tolist() == rates(load(document(), "m.xml")).tolist()


SUBMODEL = '<c:listOfSubmodels xmlns:c="http://www.sbml.org/sbml/level3/version1/comp/version1"><c:submodel/></c:listOfSubmodels>'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (document(FunctionDefinitions=annotated("distribution", ""), Reactions=reaction("f(A)")), "line 9.*noise"),
        (document(Rules=f"<algebraicRule>{mathml('k - A')}</algebraicRule>"), "line 8.*algebraic rule"),
        (document(Reactions=reaction("delay(A, A)")), "line 9.*a delay that varies"),
        (
            document()
            .replace("version2", "version1")
            .replace('n="2"', 'n="1"')
            .replace('id="J"', 'id="J" fast="true"'),
            "fast",
        ),
        (requiring("http://www.sbml.org/sbml/level3/version1/pulse/version1"), "requires the SBML package 'pulse'"),
        (requiring("urn:lab:doses", " 1"), "requires the SBML package 'urn:lab:doses'"),
        (document().replace("</model>", f"{SUBMODEL}</model>"), "submodels"),
        (document(Reactions='<reaction id="J" reversible="false"/>'), "no kinetic law"),
        (document(Reactions=reaction("K*A")), "line 9.*'K' is not defined"),
        (document(Parameters=K + K), "line 6.*defined twice"),
        (document(Rules=rule("rate", "A", "1")), "by a rule and by reactions"),
        (document(Rules=rule("rate", "z", "1")), "line 8.*'z', which is not defined"),
        (document(Rules=rule("assignment", "k", "J")), "circular"),
        (document().replace('value="0.5"', ""), "'k' is used, but has no value"),
        (document().replace("0.5", "0,5"), "line 6.*decimal comma"),
        (document(Reactions=reaction("0.5*A")).replace("> 0.5 <", "> 0,5 <"), "line 9.*decimal comma"),
        (document().replace("<times/>", "<product/>"), "line 9.*not valid SBML"),
        (document().replace("listOfReactions", "listOfReaction"), "not valid SBML.*listOfReaction"),
        (document()[:-9], "not well-formed"),
        ("<html/>", "not SBML"),
    ],
    ids=lambda value: value if len(value) < 50 and "<" not in value else "",
)
def test_what_cannot_be_run_is_refused_by_name_and_line(text, message, load):
    with pytest.raises(ValueError, match=message):
        load(text, "m.xml")
