"""Read an SBML model as differential equations with events, by the specification of Level 3 Version 2.

The id of a species stands for its concentration, or for its amount if it `hasOnlySubstanceUnits`. A kinetic law is an
amount per unit of time. So an amount changes at the rate

    F = conversion factor * (sum over reactions of stoichiometry * kinetic law),

and a concentration c in a compartment of size V changes at the rate dc/dt = F/V - c (dV/dt)/V.

libsbml has no type annotations, so its objects are `Any`.
"""

import math
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

from ecoexplore.formats.building import build_model
from ecoexplore.formats.delays import DELAY_MACRO, drop_unmeasurable
from ecoexplore.formats.formulas.definitions import Definitions, Formula
from ecoexplore.formats.formulas.functions import Function
from ecoexplore.formats.formulas.grammar import Syntax, parts_of
from ecoexplore.formats.formulas.resolving import Resolver, Scope, Steps
from ecoexplore.formats.sbml.document import SbmlDocument
from ecoexplore.formats.sbml.events import SbmlEvent, model_events, read_events
from ecoexplore.formats.sources import Span
from ecoexplore.model.definition import Model
from ecoexplore.model.expressions.tree import TIME, ZERO, tidy, varies, walk


def read_sbml(path: Path) -> Model:
    """Return the model in an SBML file."""
    return _Reader(SbmlDocument(path), path).read()


def _name(name: str) -> Syntax:
    return Syntax("name", value=name)


def _number(value: float) -> Syntax:
    return Syntax("number", value=value)


def _times(factor: Syntax | None, other: Syntax) -> Syntax:
    return other if factor is None or factor == _number(1.0) else Syntax("mul", (factor, other))


class _Reader:
    """Turn the elements of one SBML document into definitions."""

    def __init__(self, document: SbmlDocument, path: Path) -> None:
        from ecoexplore.formats.sbml import mathml, rates  # They import libsbml, which Document has found by now.

        self.document = document
        self.model = document.model
        self.syntax_of = mathml.syntax_of
        self.time_derivative = rates.time_derivative
        self.differentiates = False  # Whether some rateOf is not 0.
        self.first_delay: Span | None = None
        name = self.model.getName() or self.model.getId() or path.stem
        self.definitions = Definitions(mathml.SBML, str(path), name=name)
        # As with `mathml.BUILT_IN`, the "<" keeps these names apart from the model's own.
        self.definitions.macros["<rateOf"] = Function(self._rate_of)
        self.definitions.macros["<delay"] = DELAY_MACRO._replace(build=self._delay)
        self.definitions.macros["<start"] = Function(_at_start)
        self.definitions.macros["<diluted"] = Function(_diluted, 3, 3)
        # The formulas of assignment rules, rate rules and initial assignments, by the id that each sets.
        self.assigned: dict[str, Formula] = {}
        self.rates: dict[str, Formula] = {}
        self.starts: dict[str, Formula] = {}
        # For each species, "add" or "sub" and the term of each reaction that changes it.
        self.flows: dict[str, list[tuple[str, Syntax]]] = defaultdict(list)
        self.unset: dict[str, Span] = {}  # The quantities with no value, which is an error only if they are used.
        self.events: list[SbmlEvent] = []
        self.jumping: dict[str, Formula] = {}  # One of the event assignments to each id that has any.
        self.compartments: dict[str, str] = {}  # The compartment of each species that is a concentration.

    def read(self) -> Model:
        """Return the model. Each quantity that an assignment rule makes vary is also an observable."""
        model = self.model
        definitions = self.definitions
        self._refuse_unsupported()
        self._read_rules()
        self.events = read_events(model, self.document.place, self._formula)
        self.jumping = {name: formula for event in self.events for name, formula in event.assignments.items()}
        definitions.jumps = "events" if self.events else ""
        for function in model.getListOfFunctionDefinitions():
            self._add_function(function)
        references = self._read_reactions()
        # The states that reactions change come first.
        for species in sorted(model.getListOfSpecies(), key=lambda each: each.getBoundaryCondition()):
            self._add_species(species)
        for compartment in model.getListOfCompartments():
            self._add_compartment(compartment)
        for parameter in model.getListOfParameters():
            self._define(parameter, parameter.getValue() if parameter.isSetValue() else None)
        for reference in references:
            self._define(reference, _stoichiometry(reference))
        self._check_names()
        resolver = Resolver(definitions)
        system = resolver.resolved()
        for name in self.assigned:
            tree = resolver.run(resolver.value(definitions.values[name]))
            if varies([tree]):
                system.observables[name] = tree
        drop_unmeasurable(system, lambda name, reason: system.notes.append(reason))
        compartments = {name: where for name, where in self.compartments.items() if name in system.rates}
        events = model_events(resolver, self.events, compartments) if self.events else ()
        self._check_past(resolver)
        return build_model(resolver, system, events)

    def _rate_of(self, resolver: Resolver, call: Syntax, scope: Scope) -> Steps:
        tree = yield self.time_derivative(resolver, call, scope)
        self.differentiates |= tree is not ZERO
        return tree

    def _delay(self, resolver: Resolver, call: Syntax, scope: Scope) -> Steps:
        self.first_delay = self.first_delay or scope.span
        return DELAY_MACRO.build(resolver, call, scope)

    def _check_past(self, resolver: Resolver) -> None:
        """Refuse a model with delays whose past is not simply its initial values.

        In SBML an initial assignment holds at all times up to 0, so one that reads the time describes a history.
        """
        if self.first_delay is None:
            return
        definitions = self.definitions
        formulas = [*definitions.initial.values(), *(each.formula for each in definitions.of_kind("derived parameter"))]
        for formula in formulas:
            if TIME in walk([resolver.run(resolver.formula(formula))]):
                raise formula.span.unsupported("a delay together with an initial assignment that depends on the time")
        if self.differentiates:
            raise self.first_delay.unsupported("a delay together with rateOf or a compartment that changes its size")

    def _place(self, element: Any) -> Span:
        if not element.getId():
            raise self.document.place(element).mistake(f"This <{element.getElementName()}> has no valid id.")
        return self.document.place(element, element.getId())

    def _formula(self, element: Any, math_: Any = None, local: dict[str, str] | None = None) -> Formula:
        place = self.document.place(element)
        return Formula(place, self.syntax_of(element.getMath() if math_ is None else math_, place, local or {}))

    def _refuse_unsupported(self) -> None:
        place = self.document.place
        model = self.model
        for rule in model.getListOfRules():
            if rule.isAlgebraic():
                raise place(rule).unsupported("an algebraic rule")
        for reaction in model.getListOfReactions():
            if reaction.isSetFast() and reaction.getFast():
                raise place(reaction).unsupported(f"an algebraic rule (the fast reaction {reaction.getId()})")
        if model.getNumConstraints():
            self.definitions.notes.append("The file's constraints are not checked. They do not change the solution.")

    def _add_function(self, function: Any) -> None:
        """Define a function, unless its annotation says that it stands for a random draw or for rateOf.

        Before Level 3 had those two, tools wrote them as annotated functions with a dummy body.
        """
        place = self._place(function)
        macros = self.definitions.macros
        annotation = function.getAnnotationString()
        if "sbml.org/annotations/distribution" in annotation:
            macros[place.text] = Function(_refuse_noise, 0, math.inf)
        elif "sbml.org/annotations/symbols" in annotation and "wiki/Derivative" in annotation:
            macros[place.text] = macros["<rateOf"]
        elif function.getBody() is not None:
            arguments = tuple(function.getArgument(at).getName() or "" for at in range(function.getNumArguments()))
            self.definitions.add("function", place, self._formula(function, function.getBody()), arguments)

    def _read_rules(self) -> None:
        given = [
            (rule, rule.getVariable(), self.rates if rule.isRate() else self.assigned)
            for rule in self.model.getListOfRules()
        ]
        given += [(each, each.getSymbol(), self.starts) for each in self.model.getListOfInitialAssignments()]
        for element, name, table in given:
            # A rule with no formula has no effect.
            if element.isSetMath():
                if name in table or (table is not self.starts and (name in self.rates or name in self.assigned)):
                    raise self.document.place(element).mistake(f"{name!r} is defined twice, by two rules.")
                table[name] = self._formula(element)

    def _read_reactions(self) -> list[Any]:
        """Define the rate and the local parameters of each reaction, and return the species references with ids.

        The id of such a reference stands for its stoichiometry.
        """
        reactions = list(self.model.getListOfReactions())
        without_law = [each for each in reactions if not each.isSetKineticLaw() or not each.getKineticLaw().isSetMath()]
        if without_law and len(without_law) == len(reactions) and not self.rates:
            raise self._place(without_law[0]).mistake("The reactions have no kinetic laws, so there is nothing to run.")
        sides = [side for each in reactions for side in (each.getListOfReactants(), each.getListOfProducts())]
        references = [each for side in sides for each in side if each.isSetId() and self.model.getLevel() > 2]
        quantities = [*self.model.getListOfSpecies(), *self.model.getListOfCompartments(), *references]
        taken = Counter(each.getId() for each in (*quantities, *self.model.getListOfParameters(), *reactions))
        taken.update(each.getId() for reaction in reactions for each in _local_parameters(reaction))
        for reaction in reactions:
            local = self._add_local_parameters(reaction, taken)
            self.definitions.add("expression", self._place(reaction), self._kinetic_law(reaction, local))
            for op, participants in (("sub", reaction.getListOfReactants()), ("add", reaction.getListOfProducts())):
                for each in participants:
                    term = _times(self._stoichiometry_syntax(each), _name(reaction.getId()))
                    self.flows[each.getSpecies()].append((op, term))
        return references

    def _add_local_parameters(self, reaction: Any, taken: Counter[str]) -> dict[str, str]:
        """Define a reaction's local parameters, and return their names in the model by their ids.

        `taken` counts the uses of each id. An id that is used twice gains the reaction's as a prefix, and the new
        name is added to `taken`.
        """
        local = {}
        for parameter in _local_parameters(reaction):
            name = self._place(parameter).text
            if taken[name] > 1:
                name = f"{reaction.getId()}_{name}"
                while taken[name]:
                    name += "_"
                taken[name] += 1
            local[parameter.getId()] = name
            self._define(parameter, parameter.getValue() if parameter.isSetValue() else None, name)
        return local

    def _kinetic_law(self, reaction: Any, local: dict[str, str]) -> Formula:
        if reaction.isSetKineticLaw() and reaction.getKineticLaw().isSetMath():
            return self._formula(reaction.getKineticLaw(), local=local)
        place = self._place(reaction)
        place.warn(f"The reaction {place.text!r} has no kinetic law, and its rate is taken as 0.")
        return Formula.of(0.0, place)

    def _stoichiometry_syntax(self, reference: Any) -> Syntax | None:
        if self.model.getSpecies(reference.getSpecies()) is None:
            raise self.document.place(reference).mistake(f"The species {reference.getSpecies()!r} is not defined.")
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            return self._formula(reference.getStoichiometryMath()).syntax
        if reference.isSetId() and self.model.getLevel() > 2:
            return _name(reference.getId())
        return _number(_stoichiometry(reference))

    def _define(self, element: Any, value: float | Syntax | None, name: str = "", rate: Syntax | None = None) -> None:
        """Define a quantity by its rule if it has one, or else by `rate`, or else by `value`.

        An assignment rule makes an expression, and a rate or an event makes a state. Anything else is a parameter. An
        initial assignment overrules `value`.
        """
        place = self.document.place(element, name) if name else self._place(element)
        definitions = self.definitions
        name = place.text
        if element.getName() not in ("", name):
            definitions.descriptions[name] = element.getName()
        if isinstance(value, float) and math.isnan(value):
            value = None
        given = None
        if value is not None:
            given = Formula(place, value if isinstance(value, Syntax) else _number(value))
        start = self.starts.get(name, given)
        if name in self.assigned:
            definitions.add("expression", place, self.assigned[name])
        elif name in self.rates or rate or name in self.jumping:
            definitions.add("state", place, self.rates.get(name, Formula(place, rate or _number(0.0))))
            if start:
                definitions.initial[name] = start
        elif start is None:
            self.unset[name] = place
        elif start.syntax and start.syntax.op == "number" and not math.isnan(start.syntax.value):
            definitions.add_parameter(place, start.syntax.value)
        else:
            definitions.add("derived parameter", place, start)

    def _add_compartment(self, compartment: Any) -> None:
        name = compartment.getId()
        size = compartment.getSize() if compartment.isSetSize() else math.nan
        if math.isnan(size) and name not in self.assigned and name not in self.starts:
            size = 1.0
            if not _is_dimensionless(compartment):
                self.definitions.notes.append(f"The compartment {name} is given no size, and is taken as 1.")
        self._define(compartment, size)

    def _add_species(self, species: Any) -> None:
        """Define a species. If reactions can change it, it is a state with the rate in this module's docstring."""
        name = species.getId()
        place = self._place(species)
        compartment = self.model.getCompartment(species.getCompartment())
        if compartment is None:
            raise place.mistake(f"The compartment {species.getCompartment()!r} of {name!r} is not defined.")
        size = _name(compartment.getId())
        is_amount = species.getHasOnlySubstanceUnits() or _is_dimensionless(compartment)
        can_react = not species.getConstant() and not species.getBoundaryCondition()
        has_rule = name in self.assigned or name in self.rates
        is_resized = any(size.value in table for table in (self.rates, self.assigned, self.jumping))
        is_diluted = not is_amount and not has_rule and is_resized
        is_state = (can_react or name in self.jumping) and not has_rule
        if not is_amount:
            self.compartments[name] = size.value
        if can_react and has_rule and self.flows.get(name):
            raise place.mistake(f"{name!r} is defined twice, by a rule and by reactions. Make it a boundary species.")
        value = self._initial_value(species, compartment, is_amount, prefer_number=not is_state and not has_rule)
        if is_state:
            rate = self._rate_of_amount(species) if can_react else _number(0.0)
            if can_react and not is_amount and self.flows.get(name):
                rate = Syntax("div", (rate, size))
            if is_diluted:
                rate = Syntax("call", (rate, _name(name), size), "<diluted")
            self._define(species, value, rate=rate)
        elif is_diluted:  # The amount is constant, so the concentration is the initial amount over the size.
            start = self.starts[name].syntax if name in self.starts else value
            assert start
            amount = Syntax("call", (Syntax("mul", (start, size)),), "<start")
            self.assigned[name] = Formula(place, Syntax("div", (amount, size)))
            self._define(species, None)
        else:
            self._define(species, value)

    def _initial_value(self, species: Any, compartment: Any, is_amount: bool, prefer_number: bool) -> Syntax:
        """Return the initial amount of a species if `is_amount`, and otherwise its initial concentration.

        With `prefer_number`, a conversion by a constant size is carried out now, so that a constant species becomes a
        free parameter and not a derived one.
        """
        name = species.getId()
        size = _name(compartment.getId())
        has_amount = species.isSetInitialAmount()
        if not has_amount and not species.isSetInitialConcentration():
            if name not in self.starts and name not in self.assigned:
                self._place(species).warn(f"The species {name!r} is given no initial value, and is taken as 0.")
            return _number(0.0)
        value = species.getInitialAmount() if has_amount else species.getInitialConcentration()
        if has_amount == is_amount or value == 0:
            return _number(value)
        has_rule = any(size.value in table for table in (self.starts, self.assigned))
        if prefer_number and not has_rule and compartment.isSetSize() and compartment.getSize() > 0:
            return _number(value / compartment.getSize() if has_amount else value * compartment.getSize())
        return Syntax("div" if has_amount else "mul", (_number(value), size))

    def _rate_of_amount(self, species: Any) -> Syntax:
        """Return the rate at which reactions change the amount of a species."""
        total = None
        for op, term in self.flows.get(species.getId(), []):
            if total:
                total = Syntax(op, (total, term))
            elif op == "add":
                total = term
            else:
                total = Syntax("neg", (term,))
        factor = species.getConversionFactor() or self.model.getConversionFactor()
        return _times(_name(factor) if factor else None, total) if total else _number(0.0)

    def _check_names(self) -> None:
        """Refuse a rule that sets an undefined id, and a formula that uses a quantity with no value."""
        definitions = self.definitions
        for name, formula in (*self.assigned.items(), *self.rates.items(), *self.starts.items(), *self.jumping.items()):
            if name not in definitions.values:
                raise formula.span.mistake(f"This sets {name!r}, which is not defined.")
        for name, formula in self.jumping.items():
            if definitions.values[name].kind != "state":
                raise formula.span.mistake(f"An event cannot set {name!r}, which follows from a formula.")
        formulas = [*(each.formula for each in definitions.values.values()), *definitions.initial.values()]
        formulas += [formula for event in self.events for formula in (event.trigger, *event.assignments.values())]
        for formula in formulas:
            for part in parts_of(formula.syntax) if formula.syntax and self.unset else ():
                if part.op == "name" and part.value in self.unset:
                    raise self.unset[part.value].mistake(f"{part.value!r} is used, but has no value. Give it one.")


def _local_parameters(reaction: Any) -> list[Any]:
    if (law := reaction.getKineticLaw()) is None:
        return []
    return list(law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters())


def _stoichiometry(reference: Any) -> float:
    """Return the stoichiometry as a number. Level 3 has no default, but files that leave it out mean 1."""
    value = reference.getStoichiometry() / reference.getDenominator()
    return 1.0 if math.isnan(value) else value


def _is_dimensionless(compartment: Any) -> bool:
    """Return whether a compartment has no spatial dimensions and no size, so that its species are amounts."""
    return compartment.getSpatialDimensionsAsDouble() == 0 and not compartment.isSetSize()


def _refuse_noise(resolver: Resolver, call: Syntax, scope: Scope) -> Steps:
    raise scope.span.unsupported(f"noise ({call.value})")


def _at_start(resolver: Resolver, call: Syntax, scope: Scope) -> Steps:
    """Return the tree of the call's argument at time 0."""
    return (yield resolver.at_start((yield resolver.tree(call.args[0], scope)), scope.span))


def _diluted(resolver: Resolver, call: Syntax, scope: Scope) -> Steps:
    """Return rate - c (dV/dt)/V from the arguments (rate, c, V): a concentration's rate in a growing compartment."""
    rate, concentration, size = yield from resolver.trees(call.args, scope)
    growth = yield resolver.tree(Syntax("call", call.args[2:], "<rateOf"), scope)
    return rate if growth is ZERO else tidy("sub", rate, concentration * growth / size)
