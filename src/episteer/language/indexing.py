"""Index variables: what they range over, and the positions that subscripts mean."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from episteer.errors import ModelError, did_you_mean
from episteer.language.syntax.source import Node, Source
from episteer.model import limits
from episteer.model.expressions import Index, Loop, turns
from episteer.model.labels import make_group, whole_number
from episteer.model.parts import Group
from episteer.model.substitution import combine

MAX_LABELS = limits.MAX_STATES
_LARGEST_INDEX = 10**9


@dataclass(frozen=True, slots=True)
class Binding:
    """An index variable. It counts positions in `group`, or plain numbers if that is None.

    `fixed` is its value while a statement is written out turn by turn. `whole` is the group that
    it was declared over, if any.
    """

    loop: Loop
    group: Group | None = None
    whole: Group | None = None
    fixed: int | None = None

    @property
    def values(self) -> range:
        if self.fixed is not None:
            return range(self.fixed, self.fixed + 1)
        return range(self.loop.start, self.loop.stop)

    @property
    def labels(self) -> tuple[str, ...]:
        if self.group is None:
            return tuple(map(str, self.values))
        return self.group.labels[self.values.start : self.values.stop]

    @property
    def axis(self) -> Group:
        """The group of just the labels that this index visits."""
        if self.whole is not None and len(self.whole.labels) == self.loop.size:
            return self.whole
        labels = self.labels
        return make_group(f"{labels[0]}..{labels[-1]}", labels)


Scope = Mapping[str, Binding]


def over(name: str, group: Group, start: int = 0, stop: int | None = None) -> Binding:
    """An index over the positions from `start` up to `stop` of `group`."""
    stop = len(group.labels) if stop is None else stop
    if group.first is None:
        return Binding(Loop(name, start, stop), group, group)
    return Binding(Loop(name, group.first + start, group.first + stop), None, group)


def shift(labels: Sequence[str], axis: Group) -> int | None:
    """The position in `axis` from which its labels are `labels`, if there is one."""
    start = axis.labels.index(labels[0]) if labels[0] in axis.labels else 0
    return start if axis.labels[start : start + len(labels)] == tuple(labels) else None


def unrolled(scope: Scope, bindings: Sequence[Binding]) -> Iterator[Scope]:
    """`scope` with `bindings` fixed at each of their turns."""
    for turn in turns([binding.loop for binding in bindings]):
        yield {**scope, **{b.loop.name: replace(b, fixed=turn[b.loop.name]) for b in bindings}}


def count_turns(bindings: Sequence[Binding]) -> int:
    return math.prod(binding.loop.size for binding in bindings)


def unbracketed(node: Node) -> Node:
    while node.kind == "bracketed":
        node = node.parts[0]
    return node


def label_of(node: Node) -> str | None:
    """The label that `node` spells, if it is a name, a quoted text or a number."""
    if node.kind == "signed" and node.keyword == "-" and node.parts[0].kind == "NUMBER":
        return f"-{node.parts[0].text}"
    return node.text if node.kind in ("NAME", "TEXT", "NUMBER") else None


class Indexer:
    def __init__(self, source: Source, groups: Mapping[str, Group]) -> None:
        self._source = source
        self.groups = groups
        self._positions: dict[int, tuple[Group, dict[str, int]]] = {}

    def positions(self, group: Group) -> dict[str, int]:
        if id(group) not in self._positions:
            self._positions[id(group)] = group, dict(zip(group.labels, itertools.count()))
        return self._positions[id(group)][1]

    def binds(self, node: Node, scope: Scope) -> bool:
        """Whether `node` is `a in group`, a range, or a group's name that is not yet an index."""
        if node.kind == "NAME":
            return node.text in self.groups and node.text not in scope
        return node.kind in ("binder", "range")

    def bind(self, node: Node, scope: Scope, spare_name: str, axis: Group | None = None) -> Binding:
        """The index that `node` declares. One with no name of its own gets `spare_name`."""
        if node.kind != "binder":
            name = node.text if node.kind == "NAME" and node.text not in scope else spare_name
            return self._domain(name, node, axis)
        variable, domain = node.parts
        if variable.text in scope:
            message = f"the index '{variable.text}' is already in use"
            raise self._source.error(variable, message, "give this one another name")
        if variable.text == "t":
            raise self._source.error(variable, "'t' is the time", "give the index another name")
        return self._domain(variable.text, domain, axis)

    def _domain(self, name: str, node: Node, axis: Group | None) -> Binding:
        if node.kind == "NAME":
            return over(name, self._group(node))
        if node.kind == "element" and [item.kind for item in node.parts[1].parts] == ["range"]:
            return self._stretch(name, node.parts[1].parts[0], self._group(node.parts[0]))
        if node.kind != "range":
            hint = "write a group's name, or a range such as 1..9"
            raise self._source.error(node, "an index cannot range over this", hint)
        if axis is not None:
            return self._stretch(name, node, axis)
        if any(end.kind in ("NAME", "TEXT") for end in node.parts):
            return self._stretch(name, node, self._group_with(node))
        numbers = self.numbers(node)
        return Binding(Loop(name, numbers.start, numbers.stop))

    def numbers(self, node: Node) -> range:
        """The whole numbers of a range such as `0..99`."""
        first, last = (self.affine(end, {}).offset for end in node.parts)
        if last < first:
            raise self._source.error(node, "this range is empty", "put the lower end first")
        if last - first >= MAX_LABELS:
            message = f"this range has {last - first + 1:,} numbers; the limit is {MAX_LABELS:,}"
            raise self._source.error(node, message)
        return range(first, last + 1)

    def _stretch(self, name: str, node: Node, group: Group) -> Binding:
        first, last = (self.index(end, group, {}).offset for end in node.parts)
        if last < first:
            raise self._source.error(node, "this range is empty", "put the earlier end first")
        return over(name, group, first, last + 1)

    def _group(self, node: Node) -> Group:
        if node.text not in self.groups:
            hint = did_you_mean(node.text, self.groups) or f"declare it: group {node.text} = ..."
            raise self._source.error(node, f"unknown group '{node.text}'", hint)
        return self.groups[node.text]

    def _group_with(self, node: Node) -> Group:
        ends = [label_of(end) for end in node.parts]
        found = [g for g in self.groups.values() if all(end in self.positions(g) for end in ends)]
        if not found:
            hint = "its ends are whole numbers or two labels of a group, and cannot be params"
            raise self._source.error(node, "no group has this range", hint)
        if len({self._stretch("", node, group).labels for group in found}) > 1:
            hint = f"name the group: {found[0].name}[{self._source.excerpt(node)}]"
            raise self._source.error(node, "this range could be in several groups", hint)
        return max(found, key=lambda group: len(group.labels))

    def index(self, node: Node, axis: Group, scope: Scope) -> Index:
        """The position along `axis` that the subscript `node` means."""
        node = unbracketed(node)
        label = label_of(node)
        if label is not None and not (node.kind == "NAME" and label in scope):
            return Index(self._position(node, label, axis, scope))
        if label is not None and label in self.positions(axis):
            message = f"'{label}' is both an index and a label of '{axis.name}'"
            raise self._source.error(node, message, "give the index another name")
        index = self.affine(node, scope)
        used = [scope[part.text] for part in node.walk() if part.kind == "NAME"]
        index = replace(index, offset=index.offset + self._origin(node, used, axis))
        self._check_range(node, index, axis, scope)
        return index

    def _position(self, node: Node, label: str, axis: Group, scope: Scope) -> int:
        position = self.positions(axis).get(label)
        if position is not None:
            return position
        if axis.first is not None and node.kind != "NAME":
            raise self._out_of_range(node, label, axis)
        if label in self.groups:
            hint = f"declare an index, such as 'a in {label}', and write that here"
            raise self._source.error(node, f"'{label}' is a group, not one of its labels", hint)
        hint = did_you_mean(label, [*axis.labels[:1000], *scope]) or _listing(axis)
        if node.kind == "NAME" and len(label) == 1 and not scope:
            hint = f"declare it on the left, as in [{label} in {axis.name}]; {_listing(axis)}"
        message = f"'{label}' is neither an index here nor a label of '{axis.name}'"
        raise self._source.error(node, message, hint)

    def _origin(self, node: Node, used: Sequence[Binding], axis: Group) -> int:
        """What to add to a subscript's value to get a position along `axis`."""
        labelled = [binding for binding in used if binding.group is not None]
        if not labelled and axis.first is not None:
            return -axis.first
        if len(labelled) == 1 and labelled[0].group is axis:
            return 0
        leading = labelled or used
        start = shift(leading[0].labels, axis) if len(leading) == 1 else None
        if start is None:
            message = f"this index does not run over the labels of '{axis.name}'"
            raise self._source.error(node, message, _listing(axis))
        return start - leading[0].values.start

    def _check_range(self, node: Node, index: Index, axis: Group, scope: Scope) -> None:
        for position in extent(index, scope):
            if not 0 <= position < len(axis.labels):
                beyond = "before the first label" if position < 0 else "past the last label"
                reached = beyond if axis.first is None else str(axis.first + position)
                raise self._out_of_range(node, reached, axis)

    def _out_of_range(self, node: Node, reached: str, axis: Group) -> ModelError:
        ends = f"{axis.labels[0]}..{axis.labels[-1]}"
        message = f"index out of range: it reaches {reached}, and '{axis.name}' is {ends}"
        varies = any(part.kind == "NAME" for part in node.walk())
        hint = "narrow the range, and give the end a line of its own" if varies else _listing(axis)
        return self._source.error(node, message, hint)

    def affine(self, node: Node, scope: Scope) -> Index:
        """The value of whole numbers and indices that are added, subtracted and scaled."""
        node = unbracketed(node)
        if node.kind == "NUMBER" and (number := whole_number(node.text)) is not None:
            return Index(number)
        if node.kind == "NAME" and node.text in scope:
            fixed = scope[node.text].fixed
            return Index(0, ((node.text, 1),)) if fixed is None else Index(fixed)
        if node.kind not in ("signed", "sum", "product"):
            raise self._not_an_index(node)
        values = [self.affine(part, scope) for part in node.parts]
        result = Index() if node.kind == "signed" else values.pop(0)
        for sign, value in zip(node.signs, values, strict=True):
            if sign.text in "+-":
                result = combine(result, value, -1 if sign.text == "-" else 1)
            elif sign.text == "*" and not (result.terms and value.terms):
                scaled, factor = (value, result) if value.terms else (result, value)
                result = combine(Index(), scaled, factor.offset)
            else:
                raise self._not_an_index(node)
            if max([abs(result.offset), *(abs(w) for _, w in result.terms)]) > _LARGEST_INDEX:
                raise self._not_an_index(node)
        return result

    def _not_an_index(self, node: Node) -> ModelError:
        hint = "use a label, a whole number below 1e9, or an index as in a - 1; not a param"
        if node.kind in ("binder", "range"):
            hint = "an index is declared on the left of a statement, or in sum(a in group, ...)"
        message = f"'{self._source.excerpt(node)[:40]}' cannot be an index or the end of a range"
        return self._source.error(node, message, hint)


def extent(index: Index, scope: Scope) -> tuple[int, int]:
    """The lowest and the highest value of `index`."""
    lowest = highest = index.offset
    for name, factor in index.terms:
        ends = (factor * scope[name].loop.start, factor * (scope[name].loop.stop - 1))
        lowest, highest = lowest + min(ends), highest + max(ends)
    return lowest, highest


def as_subscript(label: str) -> str:
    return label if label.isidentifier() or str(whole_number(label)) == label else f'"{label}"'


def _listing(axis: Group) -> str:
    spelt = [as_subscript(label) for label in (*axis.labels[:8], axis.labels[-1])]
    labels = spelt[:-1] if len(axis.labels) <= 8 else [*spelt[:3], "...", spelt[-1]]
    return f"its labels are {', '.join(labels)}"
