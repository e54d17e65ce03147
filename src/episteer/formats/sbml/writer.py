"""From a continuous `Model` to SBML level 3 version 2, with every group written out."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from episteer.dates import calendar_of
from episteer.errors import ModelError
from episteer.formats.sbml.document import libsbml
from episteer.formats.sbml.markup import TIME, Markup, MathML, as_math, identifier
from episteer.formats.sbml.ordering import MAX_EVENTS
from episteer.formats.sbml.timing import delays_read_time, reordered, with_conditions
from episteer.formats.sbml.units import declare_time_unit
from episteer.language.constants import constant_value
from episteer.model.checks import positions
from episteer.model.expressions import Expr, Sum, children, names_in, turns
from episteer.model.model import Model
from episteer.model.moving import set_by_events, with_moving
from episteer.model.parts import COMPUTED, Assignment, Flow, Kind, Variable, total_name
from episteer.model.scalars import Expansion
from episteer.model.substitution import on_turn
from episteer.progress import checkpoint

MAX_EXPORTED_TERMS = 300_000


def write_sbml(model: Model) -> tuple[str, tuple[str, ...]]:
    """The file's text, and a warning about what SBML has no place for."""
    if model.discrete:
        hint = "only continuous models can be written; see to_continuous for a linear one"
        raise ModelError("SBML has no discrete time", hint=hint)
    kept = tuple(variable for variable in model.variables if variable.name not in model.by_row)
    plain = with_moving(replace(model, variables=kept, limits=()) if model.by_row else model)
    pieces = plain.assignments()
    terms = sum(math.prod(loop.size for loop in p.loops) * _size(p.value) for p in pieces)
    if terms > MAX_EXPORTED_TERMS:
        raise ModelError(
            f"with its groups written out the model has {terms:,} terms; "
            f"the limit for SBML is {MAX_EXPORTED_TERMS:,}"
        )
    if len(model.events) > MAX_EVENTS:
        raise ModelError(f"the model has more than {MAX_EVENTS:,} events, the limit for SBML")
    return _Exporter(with_conditions(plain)).text(), (*_losses(model), *reordered(plain))


def _size(expr: Expr) -> int:
    repeats = expr.loop.size if isinstance(expr, Sum) else 1
    return 1 + repeats * sum(map(_size, children(expr)))


def _losses(model: Model) -> Iterator[str]:
    parts = {
        "the horizon": model.until is not None,
        "ranges": any(variable.bounds for variable in model.variables),
        "which params are inputs": model.inputs,
        "limits": model.limits,
        "which states are infected": model.infected,
    }
    if lost := [part for part, present in parts.items() if present]:
        yield f"SBML has no place for these, so they are left out: {', '.join(lost)}"
    if by_row := [v.name for v in model.variables if v.name in model.by_row]:
        yield f"SBML has no reported rows, so what uses new(flow) is left out: {', '.join(by_row)}"
    if model.sizes:
        yield f"in SBML the groups and stages no longer follow {', '.join(model.sizes)}"
    if calendar := calendar_of(model.time_unit):
        yield f"SBML has no calendar: its time 0 is {calendar.written(model.start)}"
    elif model.start:
        yield f"SBML's time starts at 0, which stands for t = {model.start:g}"


def _ascii(name: str) -> str:
    """An SBML id like `name`: `I[child]` is `I_child`, and `β` is `beta`."""
    if re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", name):
        return name
    letters = []
    for char in unicodedata.normalize("NFKD", name.replace("->", "_to_")):
        words = unicodedata.name(char, "").replace("LAMDA", "LAMBDA").split()
        if words[:1] == ["GREEK"]:
            letters.append(words[-1].lower() if char.islower() else words[-1].capitalize())
        elif not unicodedata.combining(char):
            letters.append(char)
    plain = re.sub("[^A-Za-z0-9]+", "_", "".join(letters)).strip("_")
    return plain if plain[:1].isalpha() else f"x_{plain}".rstrip("_")


class _Exporter:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._sbml = libsbml()
        self._document = self._sbml.SBMLDocument(3, 2)
        self._target = self._document.createModel()
        triggers = (names_in(expr) for event in model.events for expr in event.timing)
        used = set().union(*triggers, *(names_in(piece.value) for piece in model.assignments()))
        self._variables = [
            v for v in model.by_name.values() if v.kind is not Kind.TOTAL or v.name in used
        ]
        elements = [element for variable in self._variables for element in variable.elements]
        self._taken = {element for element in elements if _ascii(element) == element}
        ids = {e: e if e in self._taken and _ascii(e) == e else self._fresh(e) for e in elements}
        self._ids = {v.name: [ids[element] for element in v.elements] for v in self._variables}
        self._math = math = MathML(self._at_start if delays_read_time(model) else None)
        time = math.call("add", [TIME, math.number(model.start)]) if model.start else TIME
        self._expansion = Expansion(model, math, self._symbols, time)
        self._compartment = self._fresh("population")
        self._species: set[str] = set()

    def _fresh(self, name: str) -> str:
        base = candidate = _ascii(name)
        number = 1
        while candidate in self._taken:
            number += 1
            candidate = f"{base}_{number}"
        self._taken.add(candidate)
        return candidate

    def _symbols(self, variable: Variable) -> list[Markup]:
        return [identifier(name) for name in self._ids[variable.name]]

    def _at_start(self, value: Markup) -> Markup:
        parameter = self._target.createParameter()
        parameter.setId(name := self._fresh("history"))
        parameter.setConstant(True)
        self._begin(name, value)
        return identifier(name)

    def _begin(self, name: str, value: Markup) -> None:
        assignment = self._target.createInitialAssignment()
        assignment.setSymbol(name)
        self._set_math(assignment, value.number)

    def text(self) -> str:
        model, target = self._model, self._target
        target.setId(self._fresh(model.name))
        target.setName(model.title or model.name)
        declare_time_unit(target, model.time_unit)
        compartment = target.createCompartment()
        compartment.setId(self._compartment)
        compartment.setSize(1)
        compartment.setSpatialDimensions(3)
        compartment.setConstant(True)
        rates = {name: rate for piece in model.equations for name, rate, _ in self._each(piece)}
        for variable in self._variables:
            if variable.kind is not Kind.FLOW:
                self._declare(variable, rates)
        gains: dict[str, list[Markup]] = {}
        for flow in model.flows:
            self._reactions(flow, gains, rates)
        self._clamp(gains, rates)
        for name, rate in rates.items():
            self._rule(target.createRateRule(), name, rate)
        self._events()
        return str(self._sbml.writeSBMLToString(self._document))

    def _id_at(self, piece: Assignment) -> list[str]:
        name = piece.target.name
        places = positions(piece.target, piece.loops, self._model.by_name[name].shape)
        return [self._ids[name][place] for place in places]

    def _each(self, piece: Assignment) -> Iterator[tuple[str, Markup, dict[str, int]]]:
        """Each element that `piece` sets, with its formula and its turn of the loops."""
        for name, turn in zip(self._id_at(piece), turns(piece.loops), strict=True):
            checkpoint()
            yield name, self._expansion.expression(piece.value, turn), turn

    def _set_math(self, element: Any, xml: str) -> None:
        formula = self._sbml.readMathMLFromStringWithNamespaces(
            as_math(xml), self._document.getNamespaces()
        )
        if formula is None or element.setMath(formula):
            raise ModelError("libsbml did not accept one of the model's formulas")

    def _rule(self, rule: Any, name: str, value: Markup) -> None:
        rule.setVariable(name)
        self._set_math(rule, value.number)

    def _names(self, variable: Variable) -> dict[str, str]:
        """What people should see for each element's id."""
        note = variable.description
        names = (e.replace(variable.name, note, 1) if note else e for e in variable.elements)
        return dict(zip(self._ids[variable.name], names, strict=True))

    def _declare(self, variable: Variable, rates: Mapping[str, Markup]) -> None:
        constant = variable.kind in (Kind.PARAM, Kind.INPUT)
        constant &= variable.name not in self._model.memo(
            "set by events", lambda: set_by_events(self._model)
        )
        formulas = {
            name: (markup, on_turn(piece.value, turn))
            for piece in variable.definition
            for name, markup, turn in self._each(piece)
        }
        for name, label in self._names(variable).items():
            markup, expr = formulas[name]
            is_species = variable.kind is Kind.STATE and name not in rates
            element = self._new_species(name) if is_species else self._target.createParameter()
            element.setId(name)
            element.setName(label)
            element.setConstant(constant)
            value = constant_value(expr)
            if variable.kind in COMPUTED:
                self._rule(self._target.createAssignmentRule(), name, markup)
            elif value is not None:
                (element.setInitialAmount if is_species else element.setValue)(value)
            else:
                self._begin(name, markup)

    def _new_species(self, name: str) -> Any:
        species = self._target.createSpecies()
        species.setCompartment(self._compartment)
        species.setHasOnlySubstanceUnits(True)
        species.setBoundaryCondition(False)
        self._species.add(name)
        return species

    def _reactions(
        self, flow: Flow, gains: dict[str, list[Markup]], rates: dict[str, Markup]
    ) -> None:
        """A reaction for each element of `flow`. Adds to `gains`, and to `rates` for its total."""
        variable, math = self._model.by_name[flow.name], self._math
        laws = {name: law for piece in variable.definition for name, law, _ in self._each(piece)}
        terms = [(-t.count, t.state) for t in flow.sources] + [
            (t.count, t.state) for t in flow.targets
        ]
        columns = [self._id_at(Assignment(state, state, flow.loops)) for _, state in terms]
        for at, (name, label) in enumerate(self._names(variable).items()):
            counts = [
                (count, column[at]) for (count, _), column in zip(terms, columns, strict=True)
            ]
            self._reaction(name, label, counts, laws[name])
            for count, species in counts:
                gain = math.call("mul", [math.number(count), identifier(name)])
                gains.setdefault(species, []).append(gain)
        totals = self._ids.get(total_name(flow.name), [])
        rates.update(zip(totals, self._symbols(variable), strict=False))

    def _reaction(
        self, name: str, label: str, counts: list[tuple[float, str]], law: Markup
    ) -> None:
        reaction = self._target.createReaction()
        reaction.setId(name)
        reaction.setName(label)
        reaction.setReversible(False)
        for count, species in counts:
            reference = reaction.createReactant() if count < 0 else reaction.createProduct()
            reference.setSpecies(species)
            reference.setStoichiometry(abs(count))
            reference.setConstant(True)
        read = self._species.intersection(re.findall(r"<ci>(\w+)</ci>", law.xml))
        for species in sorted(read - {species for _, species in counts}):
            reaction.createModifier().setSpecies(species)
        self._set_math(reaction.createKineticLaw(), law.number)

    def _clamped(self) -> list[str]:
        return [name for state in self._model.clamped for name in self._ids[state]]

    def _clamp(self, gains: Mapping[str, list[Markup]], rates: dict[str, Markup]) -> None:
        """At zero, a clamped state is given back whatever it would lose."""
        math, zero = self._math, self._math.number(0.0)
        for name in self._clamped():
            net = rates.get(name) or math.sum(gains.get(name, []))
            at_zero = math.call("le", [identifier(name), zero])
            if name in rates:
                rates[name] = math.call("if", [at_zero, math.call("max", [net, zero]), net])
            elif name in gains:
                shortfall = math.call("max", [math.call("neg", [net]), zero])
                law = math.call("if", [at_zero, shortfall, zero])
                self._reaction(self._fresh(f"{name}_clamp"), f"clamp of {name}", [(1.0, name)], law)

    def _events(self) -> None:
        written = self._expansion.expression
        for number, event in enumerate(self._model.events):
            element = self._target.createEvent()
            element.setId(self._fresh(f"event_{number + 1}"))
            element.setName(event.description)
            element.setUseValuesFromTriggerTime(event.sees_trigger_values)
            trigger = element.createTrigger()
            trigger.setPersistent(event.persistent)
            trigger.setInitialValue(not event.fires_at_start)
            self._set_math(trigger, written(event.trigger).test)
            if event.wait is not None:
                self._set_math(element.createDelay(), written(event.wait).number)
            if event.priority is not None:
                self._set_math(element.createPriority(), written(event.priority).number)
            for piece in event.assignments:
                for name, value, _ in self._each(piece):
                    if piece.target.name in self._model.clamped:
                        value = self._math.call("max", [value, self._math.number(0.0)])
                    self._rule(element.createEventAssignment(), name, value)
