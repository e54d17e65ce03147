"""The first pass over a model's statements: its groups, and the kind and axes of each name."""

from __future__ import annotations

import math
from collections.abc import Sequence

from episteer.errors import ModelError, did_you_mean
from episteer.language.arrays import Tables, is_long_table, is_table
from episteer.language.indexing import MAX_LABELS, Binding, Indexer, label_of
from episteer.language.syntax.source import Node, Source
from episteer.model import limits
from episteer.model.labels import make_group, whole_number
from episteer.model.parts import Group, Kind, Variable

MAX_AXES = 8
_MAX_LABELS_IN_ALL = 10 * MAX_LABELS


def split_reference(node: Node) -> tuple[Node, tuple[Node, ...]]:
    """The name and the subscripts of `x` or `x[...]`."""
    return (node.parts[0], node.parts[1].parts) if node.kind == "element" else (node, ())


def flow_sides(statement: Node) -> tuple[list[Node], list[Node]]:
    """The terms before and after the arrow."""
    sides = statement.part("sides")
    assert sides is not None
    arrow = sides.signs[0].start
    terms = [term for side in sides.parts for term in side.parts]
    return [t for t in terms if t.start < arrow], [t for t in terms if t.start > arrow]


def count_of(term: Node) -> float:
    return float(term.parts[0].text) if len(term.parts) > 1 else 1.0


def unnamed_flow(sources: Sequence[tuple[float, str]], targets: Sequence[tuple[float, str]]) -> str:
    """The name of a flow that has none, from the counts and names on its sides."""
    return "->".join(
        "+".join(name if count == 1 else f"{count:g}{name}" for count, name in side)
        for side in (sources, targets)
    )


class Declarations:
    """`variables` have no definitions yet. `flows` has each flow's name and indices."""

    def __init__(self, source: Source, statements: Sequence[Node], tables: Tables) -> None:
        self._source = source
        self._tables = tables
        self._first: dict[str, Node] = {}
        self._labels = 0
        self.groups: dict[str, Group] = {}
        self.indexer = Indexer(source, self.groups)
        self.variables: dict[str, Variable] = {}
        self.pieces: dict[str, list[Node]] = {}
        self.flows: dict[Node, tuple[str, list[Binding]]] = {}
        self._unnamed: dict[str, int] = {}
        self.has_long_table = "table" in source.text and any(
            is_long_table(node) for statement in statements for node in statement.walk()
        )
        for statement in statements:
            if statement.kind == "group":
                self._group(statement)
        for statement in statements:
            if statement.kind == "declaration":
                self._piece(statement)
        for statement in statements:
            if statement.kind == "flow":
                self._flow(statement)
            elif statement.kind == "declaration":
                self._variable(statement)

    def _claim(self, name: Node) -> None:
        if name.text == "t" and not name.quoted:
            raise self._source.error(name, "'t' is the time", "choose another name")
        first = self._first.setdefault(name.text, name)
        if first is not name:
            raise self._defined_twice(*sorted((first, name), key=lambda node: node.start))

    def _defined_twice(self, first: Node, again: Node) -> ModelError:
        hint = f"it is first defined on line {self._source.span(first).line}"
        return self._source.error(again, f"'{again.text}' is defined twice", hint)

    def _group(self, statement: Node) -> None:
        name, items = statement.parts[:2]
        self._claim(name)
        labels: dict[str, None] = {}
        for item in items.parts:
            for label in self._labels_of(item):
                if label in labels or not label.strip():
                    problem = "is in this group twice" if label.strip() else "is empty"
                    raise self._source.error(item, f"the label '{label}' {problem}", "remove it")
                labels[label] = None
            if not 0 < len(labels) <= MAX_LABELS:
                message = f"a group has from 1 to {MAX_LABELS:,} labels, not {len(labels):,}"
                raise self._source.error(item, message)
        self._count_labels(name, len(labels))
        self.groups[name.text] = make_group(name.text, list(labels), description_of(statement))

    def _count_labels(self, node: Node, count: int) -> None:
        self._labels += count
        if self._labels > _MAX_LABELS_IN_ALL:
            message = f"the model's groups and ranges have more than {_MAX_LABELS_IN_ALL:,} labels"
            raise self._source.error(node, message)

    def _labels_of(self, item: Node) -> Sequence[str]:
        if is_table(item):
            return self._tables.labels(item)
        if item.kind == "range":
            return [str(number) for number in self.indexer.numbers(item)]
        label = label_of(item)
        if label is None:
            text = self._source.excerpt(item)
            hint = "leave out the brackets" if text[0] in "[(" else f'put it in quotes: "{text}"'
            raise self._source.error(item, "a label is a name, a number or a quoted text", hint)
        return [label.strip()]

    def _piece(self, statement: Node) -> None:
        name, subscripts = split_reference(statement.parts[0])
        pieces = self.pieces.setdefault(name.text, [])
        if pieces:
            first, others = split_reference(pieces[0].parts[0])
            alike = statement.keyword == pieces[0].keyword and len(others) == len(subscripts)
            if not (alike and subscripts):
                raise self._defined_twice(first, name)
        else:
            self._claim(name)
        pieces.append(statement)

    def _variable(self, statement: Node) -> None:
        name, _ = split_reference(statement.parts[0])
        if name.text in self.variables:
            return
        pieces = self.pieces[name.text]
        columns = zip(*(split_reference(piece.parts[0])[1] for piece in pieces), strict=True)
        axes = tuple(self._axis(column) for column in columns)
        description = next(filter(None, map(description_of, pieces)), "")
        self._add(name.text, Kind(statement.keyword), axes, description, name)

    def _add(self, name: str, kind: Kind, axes: Sequence[Group], note: str, node: Node) -> None:
        size = math.prod(len(axis.labels) for axis in axes)
        most = limits.MAX_STATES if kind is Kind.STATE else limits.MAX_ELEMENTS
        if len(axes) > MAX_AXES:
            raise self._source.error(node, f"'{name}' has more than {MAX_AXES} indices")
        if size > most and (kind is Kind.STATE or not self.has_long_table):
            raise self._source.error(node, f"'{name}' has {size:,} elements; the limit is {most:,}")
        span = self._source.span(node)
        self.variables[name] = Variable(name, kind, (), tuple(axes), None, note, span)

    def _axis(self, subscripts: Sequence[Node]) -> Group:
        """The group that the pieces of one declaration cover between them."""
        indexer = self.indexer
        axes = [indexer.bind(s, {}, "") for s in subscripts if indexer.binds(s, {})]
        named = [b.whole for b in axes if b.whole is not None]
        if len(subscripts) == 1 and named and axes[0].axis is named[0]:
            return named[0]
        self._count_labels(subscripts[0], sum(binding.loop.size for binding in axes))
        labels = {label: None for binding in axes for label in binding.labels}
        labels |= {self._label(s): None for s in subscripts if not indexer.binds(s, {})}
        candidates = (*named, *self.groups.values())
        holders = [g for g in candidates if labels.keys() <= indexer.positions(g).keys()]
        for group in holders:
            if len(group.labels) == len(labels):
                return group
        if len(subscripts) == 1 and axes:
            return axes[0].axis
        numbers = [number for number in map(whole_number, labels) if number is not None]
        if len(numbers) == len(labels) and max(numbers) - min(numbers) < MAX_LABELS:
            ends = min(numbers), max(numbers)
            if len(subscripts) > 1 or not holders:
                return make_group("{}..{}".format(*ends), [*map(str, range(ends[0], ends[1] + 1))])
        if holders:
            return min(holders, key=lambda group: len(group.labels))
        raise self._no_group(subscripts)

    def _label(self, node: Node) -> str:
        label = label_of(node)
        if label is None:
            hint = "write a group, a label, or an index such as 'a in 1..9'"
            raise self._source.error(node, "this cannot be an index in a declaration", hint)
        return label

    def _no_group(self, subscripts: Sequence[Node]) -> ModelError:
        known = {*self.groups, *(label for g in self.groups.values() for label in g.labels[:1000])}
        for node in subscripts:
            if node.kind in ("NAME", "TEXT") and node.text not in known:
                hint = did_you_mean(node.text, known) or f"write 'group {node.text} = ...'"
                if self.groups and len(node.text) == 1:
                    hint = f"write '{node.text} in {next(iter(self.groups))}'"
                return self._source.error(node, f"unknown group or label '{node.text}'", hint)
        hint = "declare a group with all of them"
        return self._source.error(subscripts[-1], "no one group has these labels", hint)

    def _flow(self, statement: Node) -> None:
        header = statement.part("header")
        head = header.parts[0] if header else None
        if head is not None and head.kind != "list":
            node, subscripts = split_reference(head)
            self._claim(node)
            name = node.text
        else:
            subscripts = head.parts[0].parts if head else ()
            node = statement.parts[1 if head else 0]
            name = self._name_for(statement, node)
        bindings = declared_indices(self._source, self.indexer, subscripts)
        self._count_labels(node, sum(b.loop.size for b in bindings if b.axis is not b.whole))
        self.flows[statement] = name, bindings
        axes = [binding.axis for binding in bindings]
        self._add(name, Kind.FLOW, axes, description_of(statement), node)

    def _name_for(self, statement: Node, node: Node) -> str:
        sources, targets = (
            [(count_of(term), split_reference(term.parts[-1])[0].text) for term in side]
            for side in flow_sides(statement)
        )
        if not sources and not targets:
            raise self._source.error(node, "this flow moves no state", "write: flow S -> I = ...")
        name = base = unnamed_flow(sources, targets)
        while name in self.variables or name in self._first:
            self._unnamed[base] = self._unnamed.get(base, 1) + 1
            name = f"{base}#{self._unnamed[base]}"
        self._first[name] = node
        return name


def declared_indices(source: Source, indexer: Indexer, items: Sequence[Node]) -> list[Binding]:
    """The indices in the brackets that open a flow, a limit or an event."""
    scope: dict[str, Binding] = {}
    for item in items:
        if not indexer.binds(item, {}):
            hint = "write it like [a in age], with a declared group or a range"
            raise source.error(item, "an index must be declared here", hint)
        binding = indexer.bind(item, scope, f"#{len(scope)}")
        scope[binding.loop.name] = binding
    return list(scope.values())


def description_of(statement: Node) -> str:
    note = statement.part("note")
    return note.parts[0].text if note else ""
