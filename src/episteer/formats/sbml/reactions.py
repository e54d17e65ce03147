"""SBML's reactions as flows, and as equations for species whose counts are not plain numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

from episteer.formats.sbml.document import Document, describe
from episteer.formats.sbml.symbols import Symbols, references, stoichiometry
from episteer.language.constants import constant_value
from episteer.model.expressions import Expr, Number, Ref, add_all, call
from episteer.model.parts import Flow, Term


class Network:
    """`read` gives an element's formula, and `stored` the name that holds each species' amount.

    `fixed` has the ids of the stoichiometries that became counts in flows.
    """

    def __init__(
        self,
        document: Document,
        symbols: Symbols,
        read: Callable[[Any], Expr],
        stored: Mapping[str, str],
    ) -> None:
        self._document = document
        self._symbols = symbols
        self._read = read
        self._stored = stored
        self.fixed: set[str] = set()
        self._counts: dict[str, list[tuple[str, int, Expr]]] = {}
        self._gains: dict[str, list[tuple[str, int, Expr]]] = {}
        for reaction in symbols.reactions:
            counts = self._counts[reaction.getId()] = []
            for sign, reference in references(reaction):
                species = reference.getSpecies()
                if symbols.reacts(species):
                    count = self._count(reaction, reference)
                    counts.append((species, sign, count))
                    self._gains.setdefault(species, []).append((reaction.getId(), sign, count))
        self.with_equation = {
            species: None
            for species, gains in self._gains.items()
            if self._factor(species) or not all(isinstance(gain[2], Number) for gain in gains)
        }

    def _count(self, reaction: Any, reference: Any) -> Expr:
        name, symbols = reference.getId(), self._symbols
        formula = reference.getStoichiometryMath() if reference.getLevel() == 2 else None
        if formula is not None and formula.isSetMath():
            count = self._read(formula)
        elif name and symbols.changes(name):
            return Ref(name)
        elif name in symbols.initial:
            count = self._read(symbols.initial[name])
        else:
            count = Number(stoichiometry(reference))
        value = constant_value(count)
        if value is None:
            return count if formula is not None else Ref(name)
        if not math.isfinite(value):
            message = f"'{reference.getSpecies()}' has no stoichiometry in {describe(reaction)}"
            raise self._document.error(reference, message)
        self.fixed.add(name)
        return Number(value)

    def _factor(self, species: str) -> str:
        own = self._symbols.species[species].getConversionFactor()
        return str(own or self._document.model.getConversionFactor())

    def flow(self, reaction: str) -> Flow:
        sides: dict[bool, list[Term]] = {False: [], True: []}
        for species, sign, count in self._counts[reaction]:
            if species not in self.with_equation and isinstance(count, Number) and count.value:
                term = Term(Ref(self._stored[species]), abs(count.value))
                sides[sign * count.value > 0].append(term)
        return Flow(reaction, tuple(sides[False]), tuple(sides[True]))

    def net_rate(self, species: str) -> Expr:
        """How fast the reactions change the amount of `species`."""
        sides: dict[int, list[Expr]] = {-1: [], 1: []}
        for reaction, sign, count in self._gains.get(species, ()):
            rate = Ref(reaction)
            sides[sign].append(rate if count == Number(1.0) else call("mul", count, rate))
        net = add_all(sides[1])
        if sides[-1]:
            lost = add_all(sides[-1])
            net = call("sub", net, lost) if sides[1] else call("neg", lost)
        factor = self._factor(species)
        return call("mul", Ref(factor), net) if factor else net
