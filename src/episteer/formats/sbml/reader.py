"""From an SBML file to a `Model` in which every id means what it does in SBML's formulas."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from episteer.formats.sbml.algebraic import solved
from episteer.formats.sbml.document import Document, describe
from episteer.formats.sbml.events import Pending, by_priority, in_fixed_order
from episteer.formats.sbml.formulas import Formulas
from episteer.formats.sbml.history import Past
from episteer.formats.sbml.ordering import MAX_EVENTS
from episteer.formats.sbml.reactions import Network
from episteer.formats.sbml.symbols import Symbols, references, stoichiometry
from episteer.formats.sbml.units import time_unit
from episteer.language.constants import constant_value
from episteer.model.expressions import (
    Call,
    Expr,
    Number,
    Ref,
    call,
    is_delay,
    names_in,
    rewrite,
    walk,
)
from episteer.model.model import Model
from episteer.model.moving import set_by_events
from episteer.model.parts import Assignment, Event, Kind, Variable
from episteer.progress import checkpoint

_LONGEST_NAME = 1_000


def read_sbml(content: bytes, name: str, folder: Path | None = None) -> Model:
    """Submodels may come from the files in `folder`."""
    document = Document(content, name)
    if document.composed:
        from episteer.formats.sbml.composition import flatten

        flatten(document, folder)
    return _Importer(document).model()


def _name_of(element: Any) -> str:
    return " ".join(element.getName().split())[:_LONGEST_NAME]


def _description(element: Any) -> str:
    """The element's name, if that says more than its id."""
    name = _name_of(element)
    return "" if name.replace(" ", "_") == element.getId() else name


class _Importer:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._symbols = symbols = Symbols(document)
        self._formulas = Formulas(document, self._rate_of, self._is_zero)
        self._variables: dict[str, Variable] = {}
        self._equations: list[Assignment] = []
        self._rates: dict[str, str] = {}
        self._pinned = set(symbols.units)
        self._stored = {
            name: symbols.fresh(f"{name}_amount") if self._needs_amount(name) else name
            for name in symbols.species
        }
        self._network = Network(document, symbols, self._read, self._stored)
        self._pinned |= self._network.fixed

    def model(self) -> Model:
        sbml = self._document.model
        if sbml.getNumEvents() > MAX_EVENTS:
            raise self._document.refusal(sbml, f"a list of more than {MAX_EVENTS:,} events")
        pending = [entry for event in sbml.getListOfEvents() for entry in self._event(event)]
        for name, element in self._symbols.elements.items():
            checkpoint()
            if element.getElementName() == "reaction":
                self._reaction(element)
            elif name in self._symbols.species:
                self._species(name, element)
            else:
                self._quantity(name, element, self._own_value(element))
        self._define_rates()
        if not self._variables:
            raise self._document.error(sbml, "the model has no species and no parameters")
        model = Model(
            variables=self._with_pins(),
            flows=tuple(self._network.flow(r.getId()) for r in self._symbols.reactions),
            equations=tuple(self._equations),
            events=tuple(entry.event for entry in pending),
            time_unit=time_unit(sbml),
            title=_name_of(sbml),
            name=Path(self._document.name).stem,
            warnings=tuple(self._warnings()),
        )
        self._refuse_hidden_resizing(model)
        events = in_fixed_order(model, pending)
        if events is None:
            events = by_priority(self._document, model, pending)
        elif ranks := [entry.event.priority for entry in pending if entry.event.priority]:
            fixed = (rank for rank in ranks if self._constant(rank) is not None)
            self._pinned.update(*map(names_in, fixed))
            model = replace(model, variables=self._with_pins())
        moved = {self._stored.get(name, name) for name in self._symbols.event_set}
        return Past(model, moved, {let: name for name, let in self._rates.items()}).applied(events)

    def _with_pins(self) -> tuple[Variable, ...]:
        """What the import has relied on must not be set, and a let cannot be."""
        variables = self._variables.values()
        return tuple(replace(v, kind=Kind.LET) if v.name in self._pinned else v for v in variables)

    def _read(self, element: Any, local: dict[str, Expr] | None = None) -> Expr:
        expr = self._formulas.read(element, local)
        for name in (names := names_in(expr)):
            if not self._symbols.knows(name):
                message = f"{describe(element)} uses '{name}', which is not defined"
                raise self._document.error(element, message)
        if names.isdisjoint(self._symbols.units):
            return expr
        return replace(rewrite(expr, self._without_unit_size), span=expr.span)

    def _without_unit_size(self, expr: Expr) -> Expr:
        """Tools multiply every rate by a compartment of size 1, which only clutters it."""
        if isinstance(expr, Call) and expr.function in ("mul", "div"):
            units = [isinstance(arg, Ref) and arg.name in self._symbols.units for arg in expr.args]
            if units[1] or (units[0] and expr.function == "mul"):
                return expr.args[0 if units[1] else 1]
        return expr

    def _add(
        self, name: str, kind: Kind, value: Expr, element: Any, note: str | None = None
    ) -> None:
        if value.span is None:
            value = replace(value, span=self._document.span(element))
        description = _description(element) if note is None else note
        self._variables[name] = Variable.scalar(name, kind, value, description=description)

    def _equation(self, name: str, rate: Expr, element: Any) -> None:
        self._equations.append(Assignment(Ref(name), rate, span=self._document.span(element)))

    def _own_value(self, element: Any) -> Expr:
        match element.getElementName():
            case "compartment":
                return Number(element.getSize() if element.isSetSize() else 1.0)
            case "parameter" | "localParameter":
                return Number(element.getValue() if element.isSetValue() else math.nan)
        return Number(stoichiometry(element))

    def _quantity(self, name: str, element: Any, own: Expr, is_state: bool = False) -> None:
        """A variable that holds just what the id means."""
        symbols = self._symbols
        if name in symbols.assigned:
            kind = Kind.OUTPUT if name in symbols.species else Kind.LET
            return self._add(name, kind, self._ruled(name), element)
        value = self._read(symbols.initial[name]) if name in symbols.initial else own
        if name in symbols.rated:
            self._equation(name, self._read(symbols.rated[name]), symbols.rated[name])
        kind = Kind.STATE if is_state or name in symbols.rated else Kind.PARAM
        return self._add(name, kind, value, element)

    def _ruled(self, name: str) -> Expr:
        rule = self._symbols.assigned[name]
        value = solved(self._read(rule), name) if rule.isAlgebraic() else self._read(rule)
        if value is None:
            feature = f"an algebraic rule that is not linear in '{name}'"
            raise self._document.refusal(rule, feature, "write it as an assignment rule")
        return value

    def _needs_amount(self, name: str) -> bool:
        """Whether the id means a concentration, while what persists is the amount."""
        symbols = self._symbols
        size = symbols.size_of(name)
        if size is None or name in symbols.assigned or name in symbols.rated:
            return False
        return symbols.reacts(name) or symbols.changes(size)

    def _species(self, name: str, species: Any) -> None:
        symbols, stored = self._symbols, self._stored[name]
        size = symbols.size_of(name)
        if stored == name:
            own = self._given(species, as_amount=size is None)
            self._quantity(name, species, own, is_state=symbols.reacts(name))
        else:
            assert size is not None
            amount = self._given(species, as_amount=True)
            if name in symbols.initial:
                amount = call("mul", self._read(symbols.initial[name]), Ref(size))
            kind = Kind.STATE if symbols.reacts(name) else Kind.PARAM
            self._add(stored, kind, amount, species, f"amount of {_description(species) or name}")
            self._add(name, Kind.OUTPUT, call("div", Ref(stored), Ref(size)), species)
        if name in self._network.with_equation:
            self._equation(stored, self._network.net_rate(name), species)

    def _given(self, species: Any, as_amount: bool) -> Expr:
        """The starting value that the species' own element gives."""
        size = Ref(species.getCompartment())
        if species.isSetInitialAmount():
            amount = Number(species.getInitialAmount())
            return amount if as_amount else call("div", amount, size)
        if not species.isSetInitialConcentration():
            return Number(math.nan)
        concentration = Number(species.getInitialConcentration())
        return (
            self._without_unit_size(call("mul", concentration, size))
            if as_amount
            else concentration
        )

    def _reaction(self, reaction: Any) -> None:
        law, name = reaction.getKineticLaw(), reaction.getId()
        if law is None or not law.isSetMath():
            sides = (reference.getSpecies() for _, reference in references(reaction))
            if not any(map(self._symbols.reacts, sides)):
                self._add(name, Kind.FLOW, Number(math.nan), reaction)
                return
            message = f"{describe(reaction)} has no kinetic law, so its rate is unknown"
            raise self._document.error(reaction, message)
        local: dict[str, Expr] = {}
        listed = law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters()
        self._document.require_distinct(listed)
        for parameter in listed:
            own_name = self._symbols.fresh(f"{name}_{parameter.getId()}")
            self._add(own_name, Kind.PARAM, self._own_value(parameter), parameter)
            local[parameter.getId()] = Ref(own_name)
        self._add(name, Kind.FLOW, self._read(law, local), reaction)

    def _rate_of(self, name: str, element: Any) -> Expr:
        symbols = self._symbols
        size = symbols.size_of(name) if name in symbols.species else None
        is_reaction = name in symbols.elements and symbols.elements[name] in symbols.reactions
        if (
            is_reaction
            or name in symbols.assigned
            or (size in symbols.assigned and name not in symbols.rated)
        ):
            raise self._document.refusal(element, f"the rateOf the computed '{name}'")
        if not symbols.knows(name):
            return Ref(name)
        if name not in symbols.rated and name not in symbols.species:
            return Number(0.0)
        if name not in self._rates:
            self._rates[name] = symbols.fresh(f"{name}_rate")
        return Ref(self._rates[name])

    def _define_rates(self) -> None:
        """A let for each id whose rateOf is used. Defining one may call for another."""
        symbols = self._symbols
        while missing := [name for name, let in self._rates.items() if let not in self._variables]:
            name = missing[0]
            element = symbols.elements[name]
            if name in symbols.rated:
                rate = self._read(symbols.rated[name])
            else:
                rate = self._network.net_rate(name)
                if (size := symbols.size_of(name)) is not None:
                    dilution = call("mul", Ref(name), self._rate_of(size, element))
                    rate = call("div", call("sub", rate, dilution), Ref(size))
            self._add(self._rates[name], Kind.LET, rate, element, f"rate of change of {name}")

    def _is_zero(self, lag: Expr) -> bool:
        """A lag of 0 is left out, so the parameters that make it 0 are pinned."""
        if self._constant(lag) != 0:
            return False
        self._pinned |= names_in(lag)
        return True

    def _constant(self, expr: Expr) -> float | None:
        """The value of a formula of numbers and constant parameters."""
        symbols = self._symbols
        if any(map(is_delay, walk(expr))):
            return None
        used = {name: symbols.elements.get(name) for name in names_in(expr)}
        for name, source in used.items():
            if (
                source is None
                or source.getElementName() != "parameter"
                or not symbols.is_literal(name)
            ):
                return None
        return constant_value(
            rewrite(expr, lambda x: self._own_value(used[x.name]) if isinstance(x, Ref) else x)
        )

    def _event(self, element: Any) -> Iterator[Pending]:
        trigger, delay, priority = element.getTrigger(), element.getDelay(), element.getPriority()
        setters = [setter for setter in element.getListOfEventAssignments() if setter.isSetMath()]
        if trigger is None and (element.getLevel(), element.getVersion()) < (3, 2):
            raise self._document.error(element, f"invalid SBML: {describe(element)} has no trigger")
        if trigger is None or not trigger.isSetMath() or not setters:
            return
        wait, rank = (
            self._read(part) if part is not None and part.isSetMath() else None
            for part in (delay, priority)
        )
        if wait is not None and self._is_zero(wait):
            wait = None
        if wait is not None and element.getUseValuesFromTriggerTime():
            self._refuse_stale_sizes(element, [setter.getId() for setter in setters])
        event = Event(
            self._read(trigger),
            tuple(self._changes(element, setters)),
            fires_at_start=not trigger.getInitialValue(),
            sees_trigger_values=element.getUseValuesFromTriggerTime(),
            description=_description(element) or element.getId().replace("_", " "),
            span=self._document.span(element),
            wait=wait,
            priority=rank,
            persistent=trigger.getPersistent(),
        )
        fixed = None if rank is None else self._constant(rank)
        yield Pending(element, event, math.nan if rank and fixed is None else fixed)

    def _refuse_stale_sizes(self, event: Any, targets: list[str]) -> None:
        """`_changes` turns concentrations into amounts by the size when the values are computed."""
        symbols = self._symbols
        for name in symbols.species:
            size = symbols.size_of(name)
            if size is None or not symbols.changes(size):
                continue
            if size in targets if name in symbols.rated else name in targets:
                feature = (
                    f"a wait between computing '{name}' and setting it, while '{size}' changes,"
                )
                raise self._document.refusal(event, feature)

    def _changes(self, event: Any, setters: list[Any]) -> Iterator[Assignment]:
        """An event's assignments in terms of what is stored. Resizing leaves amounts alone."""
        symbols, span = self._symbols, self._document.span(event)
        values = {setter.getId(): self._read(setter) for setter in setters}
        if len(values) < len(setters):
            raise self._document.error(event, f"{describe(event)} sets the same id twice")
        for name, value in values.items():
            stored = self._stored.get(name, name)
            if stored != name:
                value = call("mul", value, Ref(symbols.species[name].getCompartment()))
            elif name in symbols.rated and name in symbols.species:
                continue
            yield Assignment(Ref(stored), value, span=span)
        for name in symbols.species:
            if name in symbols.rated:
                value, size = values.get(name, Ref(name)), symbols.size_of(name)
                if size is not None and size in values:
                    value = call("div", call("mul", value, Ref(size)), values[size])
                if name in values or size in values:
                    yield Assignment(Ref(name), value, span=span)

    def _refuse_hidden_resizing(self, model: Model) -> None:
        """`_changes` rescales a concentration only if the event sets the size itself."""
        symbols, moved = self._symbols, set_by_events(model)
        for name, rule in symbols.rated.items():
            size = symbols.size_of(name) if name in symbols.species else None
            if size is not None and size in symbols.assigned and model.needs([size]) & moved:
                feature = f"a concentration in '{size}', which an event resizes through a rule,"
                raise self._document.refusal(rule, feature, "let the event set the size itself")

    def _warnings(self) -> Iterator[str]:
        symbols = self._symbols
        for name in symbols.units:
            element = symbols.elements[name]
            if not element.isSetSize() and element.getSpatialDimensionsAsDouble() != 0:
                yield f"the compartment '{name}' has no size, and is taken to have size 1"
        if self._document.model.getNumConstraints():
            yield "the model's constraints are not checked"
