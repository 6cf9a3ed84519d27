"""Small SBML documents. Importing this module skips a test file unless libSBML is installed."""

import pytest

libsbml = pytest.importorskip("libsbml", reason="the sbml extra is not installed")


def mathml(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2].replace("\n", "")


def rule(kind, name, formula):
    return f'<{kind}Rule variable="{name}">{mathml(formula)}</{kind}Rule>'


def assignment(name, formula):
    return f'<initialAssignment symbol="{name}">{mathml(formula)}</initialAssignment>'


def species(name, start, amount="false", boundary="false"):
    flags = f'hasOnlySubstanceUnits="{amount}" boundaryCondition="{boundary}" constant="false"'
    return f'<species id="{name}" compartment="c" {start} {flags}/>'


def reaction(law="k*A*c", local="", product='stoichiometry="3"'):
    return (
        '<reaction id="J" reversible="false">'
        '<listOfReactants><speciesReference species="A" stoichiometry="1" constant="true"/></listOfReactants>'
        f'<listOfProducts><speciesReference species="B" {product} constant="true"/></listOfProducts>'
        f"<kineticLaw>{mathml(law)}{local}</kineticLaw></reaction>"
    )


A, B = species("A", 'initialConcentration="4"'), species("B", 'initialAmount="2"')
K = '<parameter id="k" name="decay" value="0.5" constant="false"/>'


def document(attributes="", **changes):
    """A -> 3 B at the rate k A, in a compartment of size 2. Each list has a line of its own."""
    lists = {
        "FunctionDefinitions": "",
        "Compartments": '<compartment id="c" size="2" constant="false"/>',
        "Species": A + B,
        "Parameters": K,
        "InitialAssignments": "",
        "Rules": "",
        "Reactions": reaction(),
        "Events": "",
    } | changes
    lines = [f"<listOf{name}>{text}</listOf{name}>" if text else "" for name, text in lists.items()]
    head = '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">'
    return "\n".join(['<?xml version="1.0"?>', f'{head}<model id="m" {attributes}>', *lines, "</model></sbml>"])
