"""The ids of an SBML model: what each is, and what can change it."""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import cached_property
from typing import Any

from episteer.formats.sbml.algebraic import unknowns
from episteer.formats.sbml.document import Document, describe


def references(reaction: Any) -> list[tuple[int, Any]]:
    """Each reactant with the sign -1, and each product with +1."""
    taken = [(-1, reaction.getReactant(at)) for at in range(reaction.getNumReactants())]
    return taken + [(1, reaction.getProduct(at)) for at in range(reaction.getNumProducts())]


def stoichiometry(reference: Any) -> float:
    """libsbml turns a level 2 formula that is a fraction into a count and a denominator."""
    denominator = reference.getDenominator()
    return reference.getStoichiometry() / denominator if denominator else math.nan


class Symbols:
    """`elements` has all that a formula may name. The other tables go by the id that they set."""

    def __init__(self, document: Document) -> None:
        self._document = document
        model = document.model
        self.elements: dict[str, Any] = {}
        self.species = {species.getId(): species for species in model.getListOfSpecies()}
        self._reacting = {
            name
            for name, species in self.species.items()
            if not (species.getBoundaryCondition() or species.getConstant())
        }
        self.reactions = list(model.getListOfReactions())
        # Before level 3, the id of a reactant or product has no value.
        valued = self.reactions if model.getLevel() > 2 else []
        named = [r for x in valued for _, r in references(x) if r.isSetId()]
        lists = (model.getListOfCompartments(), model.getListOfParameters())
        for element in (*lists[0], *lists[1], *model.getListOfSpecies(), *named, *self.reactions):
            if self.elements.setdefault(element.getId(), element) is not element:
                raise document.error(element, f"the id '{element.getId()}' is used twice")
        self._taken = set(self.elements)
        document.require_distinct(model.getListOfFunctionDefinitions())
        document.require_distinct(model.getListOfUnitDefinitions())
        self.initial: dict[str, Any] = {}
        self.assigned: dict[str, Any] = {}
        self.rated: dict[str, Any] = {}
        self.event_set: dict[str, Any] = {}
        self._read_setters(model)
        self._check_species()
        rules = [r for r in model.getListOfRules() if r.isAlgebraic() and r.isSetMath()]
        if rules:
            self.assigned |= unknowns(document, rules, self._free())
            self.initial = {k: v for k, v in self.initial.items() if k not in self.assigned}

    def _free(self) -> set[str]:
        """The ids that may change, though no rule, event or reaction changes them."""
        named = {r.getSpecies() for reaction in self.reactions for _, r in references(reaction)}
        return {
            name
            for name, element in self.elements.items()
            if element.getElementName() != "reaction"
            and not (element.getConstant() or self.changes(name))
            and not (name in named and self.reacts(name))
        }

    def _read_setters(self, model: Any) -> None:
        for rule in model.getListOfRules():
            if rule.isAlgebraic():
                continue
            table = self.rated if rule.isRate() else self.assigned
            self._enter(table, rule, (self.rated, self.assigned))
        for assignment in model.getListOfInitialAssignments():
            self._enter(self.initial, assignment, (self.initial, self.assigned))
        for event in model.getListOfEvents():
            for assignment in event.getListOfEventAssignments():
                self._enter(self.event_set, assignment, (self.assigned,))

    def _enter(
        self, table: dict[str, Any], setter: Any, rivals: tuple[dict[str, Any], ...]
    ) -> None:
        target = setter.getId()
        if not setter.isSetMath():
            return
        element = self.elements.get(target)
        if element is None or element.getElementName() == "reaction":
            raise self._document.error(setter, f"{describe(setter)} has no such target")
        # Before level 3, constant is what a file says by saying nothing.
        if table is not self.initial and element.getLevel() > 2 and element.getConstant():
            message = f"invalid SBML: '{target}' is constant, but {describe(setter)} changes it"
            raise self._document.error(setter, message, 'set constant="false"')
        for rival in rivals:
            if target in rival:
                message = f"{describe(setter)} conflicts with {describe(rival[target])}"
                raise self._document.error(setter, message)
        table[target] = setter

    def _check_species(self) -> None:
        for species in self.species.values():
            home = self.elements.get(species.getCompartment())
            if home is None or home.getElementName() != "compartment":
                raise self._document.error(species, f"{describe(species)} is in no compartment")
            if species.isSetInitialAmount() and species.isSetInitialConcentration():
                message = f"{describe(species)} has both a first amount and a first concentration"
                raise self._document.error(species, f"invalid SBML: {message}", "keep one")
        for reaction in self.reactions:
            if reaction.isSetFast() and reaction.getFast():
                raise self._document.refusal(reaction, "a fast reaction")
            for _, reference in references(reaction):
                name = reference.getSpecies()
                if name not in self.species:
                    message = f"{describe(reaction)} names '{name}', which is not a species"
                    raise self._document.error(reference, message)
                if (
                    self.species[name].getConstant()
                    and not self.species[name].getBoundaryCondition()
                ):
                    message = f"'{name}' is constant, but {describe(reaction)} changes it"
                    hint = 'set boundaryCondition="true" or constant="false" on the species'
                    raise self._document.error(reference, f"invalid SBML: {message}", hint)
                ruled = name in self.assigned or name in self.rated
                if self.reacts(name) and ruled:
                    message = f"'{name}' is changed both by a rule and by {describe(reaction)}"
                    hint = 'set boundaryCondition="true" on the species'
                    raise self._document.error(reference, message, hint)

    def reacts(self, name: str) -> bool:
        """Whether reactions may change this species."""
        return name in self._reacting

    def changes(self, name: str) -> bool:
        """Whether a rule or an event sets `name`."""
        return name in self.assigned or name in self.rated or name in self.event_set

    def is_literal(self, name: str) -> bool:
        """Whether `name` keeps the value that its own element gives it."""
        return not self.changes(name) and name not in self.initial

    def size_of(self, name: str) -> str | None:
        """The compartment that divides this species' amount to give what its id means, if any."""
        species = self.species[name]
        home = self.elements[species.getCompartment()]
        if species.getHasOnlySubstanceUnits() or home.getId() in self.units:
            return None
        return None if _is_point(home) else home.getId()

    @cached_property
    def units(self) -> Collection[str]:
        """The compartments whose size is always 1."""
        homes = self._document.model.getListOfCompartments()
        sized = (home.getId() for home in homes if not home.isSetSize() or home.getSize() == 1)
        return dict.fromkeys(filter(self.is_literal, sized))

    def knows(self, name: str) -> bool:
        return name in self._taken

    def fresh(self, wanted: str) -> str:
        """A name that nothing else has."""
        while wanted in self._taken:
            wanted += "_"
        self._taken.add(wanted)
        return wanted


def _is_point(compartment: Any) -> bool:
    return compartment.getSpatialDimensionsAsDouble() == 0
