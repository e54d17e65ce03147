"""From a model's text to a checked `Model`."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from episteer.errors import ModelError, UsageError
from episteer.files import explaining_garbled_text
from episteer.language import traps
from episteer.language.arrays import Arrays, NeedsUnrolling, Tables, allowing
from episteer.language.declarations import (
    Declarations,
    count_of,
    flow_sides,
    split_reference,
)
from episteer.language.forms import stays
from episteer.language.forms.amounts import define_new
from episteer.language.forms.chance import as_drift, read_observations
from episteer.language.forms.events import read_events
from episteer.language.forms.functions import define_functions
from episteer.language.forms.openings import read_opening
from episteer.language.forms.pairs import without_absent_pairs
from episteer.language.forms.series import SeriesReader
from episteer.language.forms.sizes import Sizes
from episteer.language.indexing import Binding, Scope, over
from episteer.language.keeping import each_scope, read_limits
from episteer.language.lowering import Lowering, element_at, start_name
from episteer.language.settings import read_settings
from episteer.language.spelling import spell_number
from episteer.language.syntax.parser import parse_text
from episteer.language.syntax.source import Node, Source, plain_lines
from episteer.model import limits
from episteer.model.declarations import Declarations as Written
from episteer.model.expressions import Index, Ref
from episteer.model.model import Model
from episteer.model.parts import SETTABLE, Assignment, Event, Flow, Kind, Term, Variable
from episteer.model.stays import stage_count
from episteer.model.values import as_numbers, starting_values
from episteer.progress import checkpoint

MAX_LINES = 1_000_000
# Each event is compiled on its own.
MAX_EVENTS = 5_000
_NO_INDICES: Scope = {}


@explaining_garbled_text()
def parse(
    text: str,
    *,
    name: str = "model",
    folder: str | os.PathLike[str] | None = None,
    confine: bool = False,
) -> Model:
    """The model that `text` describes.

    `name` stands for the file in errors. Paths in `table(...)` start at `folder`, or at the
    working folder without one. With `confine`, no table outside `folder` is read.
    """
    if not isinstance(text, str):
        hint = "to read a file, use load(path)"
        raise UsageError(f"a model's text must be a str, not {type(text).__name__}", hint=hint)
    if len(text) > limits.MAX_FILE_BYTES:
        raise ModelError(f"{name} is larger than the limit of {limits.MAX_FILE_BYTES / 1e6:g} MB")
    text = plain_lines(text)
    if text.count("\n") > MAX_LINES:
        raise ModelError(f"{name} is longer than the limit of {MAX_LINES:,} lines")
    source = Source(text, name)
    tables = Tables(source, None if folder is None else Path(folder), confine)
    return _Reader(source, tables).model(os.path.basename(name).removesuffix(".epi"))


def resized(model: Model, values: Mapping[str, Any] | None) -> Model:
    """`model`, or its text read again if `values` gives one of its `sizes` another value."""
    if not model.sizes or not model.text or not isinstance(values, Mapping):
        return model
    given = {n: as_numbers(values[n], f"the value of '{n}'") for n in model.sizes if n in values}
    defaults = starting_values(model).arrays
    if any(x.ndim for x in given.values()) or all(x == defaults[n] for n, x in given.items()):
        return model
    sizes = tuple((name, float(value)) for name, value in given.items())
    return model.memo(("resized", sizes), lambda: _read_again(model, dict(sizes)))


def _read_again(model: Model, sizes: Mapping[str, float]) -> Model:
    span = model.by_name[model.sizes[0]].span
    source = Source(model.text, span.file if span else model.name)
    params, text = Sizes(source, parse_text(source)).params, model.text
    for name in sorted(sizes, key=lambda name: -params[name].start):
        text = text[: params[name].start] + spell_number(sizes[name]) + text[params[name].end :]
    again = parse(text, name=source.file, folder=model.folder, confine=model.confined)
    return replace(again, name=model.name)


def snapshot(variable: Variable) -> Variable:
    """The param that holds the value of `variable` at the start."""
    loops, element = variable.over_all()
    name = start_name(variable.name)
    definition = (Assignment(Ref(name, element.indices), element, loops),)
    return Variable(name, Kind.PARAM, definition, variable.axes, span=variable.span)


class _Reader:
    def __init__(self, source: Source, tables: Tables) -> None:
        self._source = source
        self._tables = tables
        self._statements = parse_text(source)
        self._sizes = Sizes(source, self._statements)
        self._sizes.fill_in()
        self._declared = Declarations(source, self._statements, tables)
        self._variables = self._declared.variables
        self._indexer = self._declared.indexer
        self._lowering = Lowering(source, self._variables, self._indexer)
        self._series = SeriesReader(self._lowering, tables)

    def _all(self, kind: str) -> list[Node]:
        return [statement for statement in self._statements if statement.kind == kind]

    def model(self, name: str) -> Model:
        if not self._variables:
            hint = "start with a line such as: state S = 1000"
            raise ModelError(f"{self._source.file} declares nothing", hint=hint)
        settings = read_settings(self._lowering, self._all("setting"))
        start = settings.get("start", 0.0)
        self._variables |= stays.declare_stays(self._lowering, self._all("stay"))
        for statement, (flow, _) in self._declared.flows.items():
            self._variables |= read_opening(self._lowering, statement, self._variables[flow])
        define_new(self._lowering)
        define_functions(self._lowering, self._all("function"))
        for statement in self._all("stay"):
            leaving = stays.read_stay(self._lowering, self._sizes, statement, self._assign)
            self._variables[leaving.name] = leaving
            state = self._lowering.variable(split_reference(statement.parts[0])[0])
            self._variables |= read_opening(self._lowering, statement, state, stage_count(leaving))
        for variable, pieces in self._declared.pieces.items():
            self._define(self._variables[variable], pieces)
        flows = tuple(map(self._flow, self._all("flow")))
        equations = [e for s in self._all("equation") for e in self._equation(s, "dt" in settings)]
        every = (event for s in self._all("event") for event in self._events(s, start))
        events = list(itertools.islice(every, MAX_EVENTS + 1))
        if len(events) > MAX_EVENTS:
            hint = "set a whole group in one event, or give an input a schedule"
            raise ModelError(
                f"the model has more than {MAX_EVENTS:,} events", events[-1].span, hint
            )
        drifting = (s.parts[0].parts for s in self._all("drift"))
        drifts = tuple(
            as_drift(self._lowering, a) for d in drifting for a in self._assign(d[0], d[1])
        )
        observations = tuple(read_observations(self._lowering, self._all("observation"), flows))
        self._add_hidden()
        kept = [limit for s in self._all("limit") for limit in read_limits(self._lowering, s)]
        self._add_hidden()
        parts: dict[str, Any] = dict(
            variables=tuple(self._variables.values()),
            flows=flows,
            equations=tuple(equations),
            events=tuple(events),
            limits=tuple(kept),
            drifts=drifts,
            observations=observations,
            groups=tuple(self._declared.groups.values()),
            clamped=self._marked("clamp"),
            infected=self._marked("infected"),
            name=name,
            text=self._source.text,
            warnings=(
                *traps.noted(self._source),
                *dict.fromkeys(self._tables.warnings),
                *traps.outside_range(self._variables),
                *traps.undated(self._source, self._lowering.unit),
                *traps.chained_events(events),
                *traps.early_events(events if start or self._source.dated else (), start),
                *dict.fromkeys(traps.fleeting_tests(() if "dt" in settings else events)),
            ),
            functions=tuple(map(self._sizes.filled_in, self._all("function"))),
            sizes=tuple(self._sizes.values),
            folder=self._tables.folder and self._tables.folder.absolute(),
            confined=self._tables.confine,
            **settings,
        )
        if self._declared.has_long_table:
            parts |= without_absent_pairs(Written(**parts))
        model = Model(**parts)
        traps.refuse_varying_params(model, set(map(start_name, self._lowering.started)))
        stays.check_stays(model)
        return model

    def _add_hidden(self) -> None:
        self._variables |= self._series.variables
        for name in self._lowering.started:
            self._variables.setdefault(start_name(name), snapshot(self._variables[name]))

    def _define(self, variable: Variable, pieces: Sequence[Node]) -> None:
        definition: list[Assignment] = []
        bounds = None
        for piece in pieces:
            target, value = piece.parts[:2]
            definition += self._assign(target, value, as_data=variable.kind in SETTABLE)
            if (node := piece.part("bounds")) is not None:
                earlier, bounds = bounds, self._bounds(node, variable)
                if earlier not in (None, bounds):
                    message = f"'{variable.name}' has two different ranges"
                    raise self._source.error(node, message, "one range serves all its elements")
        self._variables[variable.name] = replace(
            variable, definition=tuple(definition), bounds=bounds
        )

    def _bounds(self, node: Node, variable: Variable) -> tuple[float, float]:
        if variable.kind not in SETTABLE:
            hint = "only params, inputs and states have one; for a limit, use 'keep'"
            raise self._source.error(node, f"'{variable.name}' is computed, so has no range", hint)
        ends = node.parts[0].parts[0].parts
        if len(ends) != 2:
            raise self._source.error(node, "a range has two ends", "write it like: in [0, 1]")
        low, high = (self._lowering.number(end, "the end of a range") for end in ends)
        if low > high:
            raise self._source.error(node, "this range is empty", "put the lower end first")
        return low, high

    def _assign(
        self, target: Node, value: Node, outer: Scope = _NO_INDICES, as_data: bool = False
    ) -> list[Assignment]:
        """`target = value`, as one assignment, or one an element if a list calls for that."""
        checkpoint()
        ref, bindings = self._target(target, outer)
        scope = {**outer, **{binding.loop.name: binding for binding in bindings}}
        lower, span = self._lowering.lower, ref.span
        with allowing(self._lowering, Arrays(self._lowering, self._tables, bindings, as_data)):
            try:
                loops = tuple(binding.loop for binding in bindings)
                return [Assignment(ref, lower(value, scope), loops, span)]
            except NeedsUnrolling:
                turns = self._lowering.each_turn(value, scope, bindings)
                return [Assignment(element_at(ref, t), lower(value, t), (), span) for t in turns]

    def _target(self, node: Node, outer: Scope) -> tuple[Ref, list[Binding]]:
        """The left side of an assignment, and the indices that it declares."""
        name, subscripts = split_reference(node)
        variable = self._lowering.variable(name)
        if subscripts and len(subscripts) != len(variable.axes):
            raise self._lowering.wrong_subscripts(
                node, variable.name, variable.axes, len(subscripts)
            )
        scope, indices = dict(outer), []
        words = [subscript.text for subscript in subscripts]
        for at, axis in enumerate(variable.axes):
            spare = f"#{len(scope)}"
            if not subscripts:
                binding = over(spare, axis)
            elif self._indexer.binds(subscripts[at], outer):
                # In C[age, age] the group's name could mean either index, so it means neither.
                taken = (
                    {**scope, words[at]: over("", axis)} if words.count(words[at]) > 1 else scope
                )
                binding = self._indexer.bind(subscripts[at], taken, spare, axis)
            else:
                indices.append(self._indexer.index(subscripts[at], axis, scope))
                continue
            scope[binding.loop.name] = binding
            place = subscripts[at] if subscripts else node
            variable_node = Node("NAME", place.start, place.end, binding.loop.name)
            indices.append(self._indexer.index(variable_node, axis, scope))
        ref = Ref(variable.name, tuple(indices), self._source.span(node))
        return ref, list(scope.values())[len(outer) :]

    def _equation(self, statement: Node, discrete: bool) -> list[Assignment]:
        if (statement.keyword == "next") != discrete:
            time, other, right = (
                ("discrete", "continuous", "next")
                if discrete
                else ("continuous", "discrete", "deriv")
            )
            raise self._source.error(
                statement.signs[0],
                f"'{statement.keyword}' cannot be used in a {time} model",
                f"write '{right}', or declare 'time {other}'",
            )
        target, value = statement.parts[0].parts
        return self._assign(target, value)

    def _flow(self, statement: Node) -> Flow:
        checkpoint()
        name, bindings = self._declared.flows[statement]
        scope = {binding.loop.name: binding for binding in bindings}
        loops = tuple(binding.loop for binding in bindings)
        sources, targets = (
            tuple(self._term(term, scope) for term in side) for side in flow_sides(statement)
        )
        value = next(p for p in reversed(statement.parts) if p.kind not in ("note", "first"))
        variable = self._variables[name]
        target = Ref(name, tuple(map(Index.along, loops)))
        rate = Assignment(target, self._lowering.lower(value, scope), loops, variable.span)
        self._variables[name] = replace(variable, definition=(rate,))
        return Flow(name, sources, targets, loops)

    def _term(self, node: Node, scope: Scope) -> Term:
        name, subscripts = split_reference(node.parts[-1])
        axes = self._lowering.variable(name).axes
        if axes and not subscripts:
            hint = f"write: flow [a in {axes[0].name}]: {name.text}[a] ..."
            raise self._source.error(name, f"'{name.text}' has a group, so needs an index", hint)
        return Term(self._lowering.element(node.parts[-1], scope), count_of(node))

    def _events(self, statement: Node, start: float) -> Iterator[Event]:
        changes = statement.part("assignments")
        assert changes is not None
        for scope in each_scope(self._lowering, statement):
            pieces = [a for c in changes.parts for a in self._assign(c.parts[0], c.parts[1], scope)]
            yield from read_events(self._lowering, statement, scope, tuple(pieces), start)

    def _marked(self, keyword: str) -> tuple[str, ...]:
        names: dict[str, None] = {}
        for statement in self._all("marking"):
            for item in statement.parts[0].parts if statement.keyword == keyword else ():
                variable = self._lowering.variable(split_reference(item)[0])
                if variable.kind is not Kind.STATE or item.kind != "NAME":
                    hint = "leave out the index" if variable.kind is Kind.STATE else ""
                    hint = hint or f"'{variable.name}' is declared with '{variable.kind}'"
                    raise self._source.error(item, f"'{keyword}' takes the names of states", hint)
                names[variable.name] = None
        return tuple(names)
