"""From a `Model` back to text."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from episteer.dates import calendar_of
from episteer.errors import ModelError, UsageError
from episteer.language.declarations import split_reference, unnamed_flow
from episteer.language.printing import (
    PRODUCT,
    SUM,
    Printer,
    as_window,
    is_hidden,
    nested_list,
    packed,
)
from episteer.language.reader import resized
from episteer.language.spelling import Counters, spell_name, spell_number, spell_text
from episteer.language.syntax.parser import parse_text
from episteer.language.syntax.source import Node, Source
from episteer.model.checks import positions
from episteer.model.declarations import Declarations
from episteer.model.expressions import (
    Call,
    Data,
    Expr,
    Number,
    Ref,
    call,
    loops_in,
    rewrite,
    turns,
)
from episteer.model.model import Model
from episteer.model.openings import opening_of
from episteer.model.parts import (
    Assignment,
    Event,
    Flow,
    Group,
    Kind,
    Limit,
    Observation,
    Term,
    Variable,
)
from episteer.model.stays import mean_of, stage_count
from episteer.model.substitution import on_turn
from episteer.model.values import starting_values

_WIDTH = 100
_DESCRIPTION_COLUMN = 40


def write_model(model: Declarations) -> str:
    """Text that reads back as a model with the same names and behaviour. Tables become lists."""
    return _Writer(model).text()


def write_expression(model: Model, expr: Expr) -> str:
    return model.memo("printer", lambda: Printer(model)).text(expr, {})


def with_values(model: Model, values: Mapping[str, Any]) -> str:
    """The model's own text, comments and all, with these params and starting values replaced."""
    model = resized(model, values)
    start = starting_values(model, values)
    if start.runs is not None:
        raise UsageError("a model's text holds one value for each name, not a batch")
    changed: dict[str, np.ndarray] = {}
    for name in values:
        variable, position = model.locate(name)
        changed.setdefault(variable.name, np.zeros(variable.shape, bool))[position or ...] = True
    source, writer = Source(model.text or write_model(model), model.name), _Writer(model)
    pieces: dict[str, list[Node]] = {}
    for statement in parse_text(source):
        if statement.kind == "declaration":
            pieces.setdefault(split_reference(statement.parts[0])[0].text, []).append(statement)
    edits = []
    for name, mask in changed.items():
        if name not in pieces:
            raise UsageError(f"'{name}' has no line of its own in the model's text")
        if name in model.originals and model.originals[name].axes != model.by_name[name].axes:
            raise UsageError(f"'{name}' comes from a long table", hint="change the table's file")
        variable = model.as_written.by_name[name]
        edits += writer.edits(variable, pieces[name], start.arrays[name][..., 0], mask)
    text = source.text
    for first, end, replacement in sorted(edits, reverse=True):
        text = text[:first] + replacement + text[end:]
    return text


def _described(line: str, description: str) -> str:
    return f"{line:{_DESCRIPTION_COLUMN}} {spell_text(description)}" if description else line


class _Writer:
    def __init__(self, model: Declarations) -> None:
        self._model = model.as_written
        self._printer = Printer(model, standalone=True)
        self._speller = self._printer.speller

    def text(self) -> str:
        model = self._model
        equation = "next" if model.discrete else "deriv"
        body = [
            self._declarations(Kind.PARAM, Kind.INPUT),
            self._declarations(Kind.STATE),
            [line for name in model.stays for line in self._stay(name)],
            list(model.functions),
            self._declarations(Kind.LET),
            [self._flow(flow) for flow in model.flows],
            [self._assignment(f"{equation} ", piece) for piece in model.equations],
            [self._event(event) for event in model.events if event.assignments],
            self._declarations(Kind.OUTPUT),
            [self._assignment("drift ", Assignment(d.target, d.sd, d.loops)) for d in model.drifts],
            list(map(self._observation, model.observations)),
            [*self._markings(), *map(self._limit, model.limits)],
        ]
        groups = [self._group(group) for group in self._speller.groups.values()]
        sections = [list(self._settings()), groups, *body]
        return "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"

    def _settings(self) -> Iterator[str]:
        model = self._model
        if title := " ".join(model.title.split()):
            plain = "#" not in title and (title[0].isalnum() or title[-1].isalnum())
            yield f"title {title if plain else spell_text(title)}"
        unit = (
            model.time_unit
            if spell_name(model.time_unit)[0] != "`"
            else spell_text(model.time_unit)
        )
        step = f" step {spell_number(model.dt)}" if model.dt not in (None, 1) else ""
        first = f" from {spell_number(model.start)}" if model.start else ""
        if (calendar := calendar_of(model.time_unit)) is not None:
            first = f" from {calendar.written(0.0)}"
        yield f"time {'discrete' if model.discrete else 'continuous'} {unit}{step}{first}"
        if model.until is not None:
            yield f"until {spell_number(model.until)}"

    def _group(self, group: Group) -> str:
        if group.first is not None:
            labels = f"{group.labels[0]}..{group.labels[-1]}"
        else:
            labels = ", ".join(map(self._speller.label, group.labels))
        return _described(f"group {self._speller.group(group)} = {labels}", group.description)

    def _declarations(self, *kinds: Kind) -> list[str]:
        lines = []
        for variable in self._model.of_kind(*kinds):
            if not is_hidden(self._model, variable):
                first, *rest = (
                    self._assignment(f"{variable.kind} ", p) for p in variable.definition
                )
                lines += [_described(first + self._bounds(variable), variable.description), *rest]
        return lines

    def _stay(self, name: str) -> Iterator[str]:
        leaving = self._model.stays[name]
        for piece in leaving.definition:
            mean = Assignment(Ref(name, piece.target.indices), mean_of(piece), piece.loops)
            count = spell_number(stage_count(leaving))
            line = f"{self._assignment('stay ', mean)} in {count} stage{'s' * (count != '1')}"
            line += self._opening(name)
            yield _described(line, leaving.description * (piece is leaving.definition[0]))

    def _opening(self, owner: str) -> str:
        param = opening_of(self._model, owner)
        return "" if param is None else f" from {spell_name(param)}"

    def _bounds(self, variable: Variable) -> str:
        ends = ", ".join(map(spell_number, variable.bounds or ()))
        return f" in [{ends}]" if ends else ""

    def _assignment(self, opening: str, piece: Assignment) -> str:
        counters = self._speller.counters(piece.loops, piece.target, [piece.value])
        axes = self._model.by_name[piece.target.name].axes
        needed = loops_in(rewrite(piece.value, _without_data))
        occurrences = [name for index in piece.target.indices for name, _ in index.terms]
        waiting, subscripts, loops = {loop.name: loop for loop in piece.loops}, [], []
        for index, axis in zip(piece.target.indices, axes, strict=True):
            name = index.terms[0][0] if index.terms else ""
            if name in waiting and index.terms == ((name, 1),):
                loops.append(waiting.pop(name))
                named = name in needed or occurrences.count(name) > 1
                subscripts.append(self._speller.binder(counters[name], named))
            else:
                subscripts.append(self._speller.subscript(index, axis, counters))
        if waiting:
            raise ModelError(f"the indices of '{piece.target.name}' cannot be written", piece.span)
        left = spell_name(piece.target.name) + (f"[{', '.join(subscripts)}]" if subscripts else "")
        self._printer.loops = loops
        return self._line(f"{opening}{left} = ", piece.value, counters)

    def _line(self, opening: str, value: Expr, counters: Counters) -> str:
        """`opening` and `value`. A long sum is spread over several lines."""
        line = opening + self._printer.text(value, counters)
        if len(line) <= _WIDTH or "\n" in line:
            return line
        terms = []
        while isinstance(value, Call) and value.function in ("add", "sub") and not as_window(value):
            sign = "+" if value.function == "add" else "-"
            terms.append(f"{sign} {self._printer.text(value.args[1], counters, PRODUCT)}")
            value = value.args[0]
        if not terms:
            return line
        rows = packed([self._printer.text(value, counters, SUM), *reversed(terms)], _WIDTH - 4)
        return "{}(\n    {}\n)".format(opening, "\n    ".join(rows))

    def _flow(self, flow: Flow) -> str:
        variable = self._model.by_name[flow.name]
        rate = variable.definition[0]
        if len(variable.definition) > 1 or rate.loops != flow.loops:
            raise ModelError(f"the flow '{flow.name}' cannot be written as one line", variable.span)
        states = [term.state for term in (*flow.sources, *flow.targets)]
        counters = self._speller.counters(flow.loops, flow.rate, [*states, rate.value])
        sides = [[(t.count, t.state.name) for t in side] for side in (flow.sources, flow.targets)]
        is_unnamed = bool(states) and flow.name.partition("#")[0] == unnamed_flow(*sides)
        header = "" if is_unnamed else spell_name(flow.name)
        if counters:
            header += f"[{', '.join(map(self._speller.binder, counters.values()))}]"
        sources, targets = (self._side(side, counters) for side in (flow.sources, flow.targets))
        words = ("flow", header and f"{header}:", sources, "->", targets, "= ")
        line = self._line(" ".join(filter(None, words)), rate.value, counters)
        return _described(line + self._opening(flow.name), variable.description)

    def _side(self, terms: Sequence[Term], counters: Counters) -> str:
        counts = ("" if term.count == 1 else f"{spell_number(term.count)} " for term in terms)
        states = (self._printer.text(term.state, counters) for term in terms)
        return " + ".join(count + state for count, state in zip(counts, states, strict=True))

    def _event(self, event: Event) -> str:
        trigger = event.trigger
        if isinstance(trigger, Number) and not event.timed:
            trigger = call("ne", trigger, 0)  # The reader takes `when 30` for a slip.

        def said(word: str, value: Expr | None) -> str:
            return "" if value is None else f"{word} {self._printer.text(value, {})}"

        if event.period is None:
            opening = said("at" if event.timed else "when", trigger)
        else:
            opening = said("every", event.period) + said(" from", trigger) + said(" to", event.last)
        opening += " after start" * (not event.fires_at_start)
        opening += said(" wait", event.wait) + " while true" * (not event.persistent)
        opening += " using trigger values" * event.sees_trigger_values
        opening += said(" priority", event.priority)
        changes = ", ".join(self._assignment("", piece) for piece in event.assignments)
        return _described(f"{opening}: {changes}", event.description)

    def _observation(self, seen: Observation) -> str:
        args = ", ".join(self._printer.text(arg, {}) for arg in seen.args)
        over = "" if seen.over is None else f" over {self._printer.text(seen.over, {})}"
        line = f"observe {spell_name(seen.column)} = {seen.noise}({args}){over}"
        return _described(line, seen.description)

    def _markings(self) -> Iterator[str]:
        for keyword, names in (("clamp", self._model.clamped), ("infected", self._model.infected)):
            if names:
                yield f"{keyword} {', '.join(map(spell_name, names))}"

    def _limit(self, limit: Limit) -> str:
        value, bound = (self._printer.text(side, {}, SUM) for side in (limit.value, limit.bound))
        value = f"{limit.reduction}({value})" if limit.at_horizon else value
        return _described(
            f"keep {value} {'<=' if limit.upper else '>='} {bound}", limit.description
        )

    def edits(
        self, variable: Variable, statements: Sequence[Node], values: np.ndarray, mask: np.ndarray
    ) -> list[tuple[int, int, str]]:
        """Replacements in `statements` that put `values` where `mask` is, and keep the rest."""
        entries = [spell_number(value) for value in values.ravel().tolist()]
        for piece in variable.definition if not mask.all() else ():
            places = positions(piece.target, piece.loops, variable.shape)
            for place, turn in zip(places, turns(piece.loops), strict=True):
                if not mask.flat[place]:
                    entries[place] = self._printer.text(on_turn(piece.value, turn), {})
        alike = len(set(entries)) == 1
        right = entries[0] if alike else nested_list(entries, variable.shape)
        first = statements[0]
        if len(statements) == 1:
            return [(first.parts[1].start, first.parts[1].end, right)]
        axes = ", ".join(
            spell_name(axis.name) if axis in self._model.groups else axis.name
            for axis in variable.axes
        )
        line = f"{variable.kind} {spell_name(variable.name)}[{axes}] = {right}"
        whole = _described(line + self._bounds(variable), variable.description)
        return [(s.start, s.end, whole if s is first else "") for s in statements]


def _without_data(node: Expr) -> Expr:
    return Number(0.0) if isinstance(node, Data) else node
