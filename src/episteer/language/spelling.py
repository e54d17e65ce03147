"""Names, numbers and indices, spelt so that the reader takes them back as they were."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from episteer.errors import ModelError
from episteer.language.indexing import Binding, over, shift
from episteer.language.syntax.tokens import is_plain_name
from episteer.model.declarations import Declarations
from episteer.model.expressions import Expr, Index, Loop, Ref, walk
from episteer.model.labels import whole_number
from episteer.model.parts import Group, Kind

_RESERVED = ("t", "not")


def spell_name(name: str) -> str:
    if is_plain_name(name) and name not in _RESERVED:
        return name
    return "`{}`".format(" ".join(name.splitlines()).replace("`", "``"))


def spell_text(text: str) -> str:
    return '"{}"'.format(" ".join(text.split()).replace('"', '""'))


def spell_number(value: float) -> str:
    """The shortest text that reads back as `value`."""
    text = repr(float(value)).removesuffix(".0")
    return text.replace("e+", "e").replace("e-0", "e-")


@dataclass(frozen=True, slots=True)
class Counter:
    """How a loop is written: as the index `binding`, which is the loop's variable plus `ahead`."""

    binding: Binding
    ahead: int = 0

    @property
    def name(self) -> str:
        return self.binding.loop.name


Counters = Mapping[str, Counter]


class Speller:
    """`groups` has each group that the text must declare, under the name that it has there."""

    def __init__(self, model: Declarations) -> None:
        self._model = model = model.as_written
        self.groups: dict[str, Group] = {}
        axes = (axis for v in model.variables if v.kind is not Kind.FLOW for axis in v.axes)
        self._names: dict[Group, str] = {}
        for group in {id(group): group for group in (*model.groups, *axes)}.values():
            self._declare(group)
        labels = (label for g in self.groups.values() if g.first is None for label in g.labels)
        self._taken = {*model.by_name, *self.groups, *labels, *_RESERVED}

    def _declare(self, group: Group) -> None:
        if group not in self._names:
            name = group.name if ".." not in group.name else "range"
            numbered = (f"{name}{number}" for number in itertools.count(2))
            free = (n for n in itertools.chain([name], numbered) if n not in self._model.by_name)
            name = next(n for n in free if n not in self.groups)
            self.groups[name], self._names[group] = group, name

    def group(self, group: Group) -> str:
        return spell_name(self._names[group])

    def label(self, label: str) -> str:
        bare = is_plain_name(label) and label not in self.groups and label not in _RESERVED
        return label if bare or str(whole_number(label)) == label else spell_text(label)

    def binder(self, counter: Counter, named: bool = True) -> str:
        """`a in age`, `a in 1..9` or `a in age[child..adult]`."""
        binding, loop = counter.binding, counter.binding.loop
        if binding.whole in self._names and len(binding.whole.labels) == loop.size:
            domain = self.group(binding.whole)
        elif binding.group is None:
            domain = f"{loop.start}..{loop.stop - 1}"
        else:
            first, last = self.label(binding.labels[0]), self.label(binding.labels[-1])
            domain = f"{self.group(binding.group)}[{first}..{last}]"
        return f"{counter.name} in {domain}" if named else domain

    def counters(self, loops: Sequence[Loop], lead: Ref, uses: Sequence[Expr]) -> Counters:
        counters: dict[str, Counter] = {}
        for loop in loops:
            counters[loop.name] = self.counter(loop, counters, uses, lead)
        return counters

    def counter(
        self, loop: Loop, outer: Counters, uses: Iterable[Expr], lead: Ref | None
    ) -> Counter:
        """The way to write `loop` that suits `uses`. Its index is a whole subscript of `lead`."""
        name = self._index_name(loop.name.partition("#")[0], outer)
        subscripts = list(self._subscripts(loop, uses))
        forced = [
            self._along(name, loop, *use) for use in self._subscripts(loop, [lead] if lead else [])
        ]
        for counter in forced[:1] or self._candidates(name, loop, subscripts):
            alone = (axis for axis, index in subscripts if len(index.terms) == 1)
            if all(_origin(counter.binding, axis) is not None for axis in alone):
                return counter
        raise ModelError(f"the index '{loop.name}' runs over no one group, so cannot be written")

    def _index_name(self, wanted: str, outer: Counters) -> str:
        used = {counter.name for counter in outer.values()}
        spare = itertools.chain("ijklmn", (f"i{number}" for number in itertools.count(2)))
        names = itertools.chain([wanted] if is_plain_name(wanted) else [], spare)
        return next(name for name in names if name not in used and name not in self._taken)

    def _subscripts(self, loop: Loop, uses: Iterable[Expr]) -> Iterator[tuple[Group, Index]]:
        for node in itertools.chain.from_iterable(map(walk, uses)):
            if isinstance(node, Ref) and node.indices:
                axes = self._model.by_name[node.name].axes
                for axis, index in zip(axes, node.indices, strict=True):
                    if loop.name in dict(index.terms):
                        yield axis, index

    def _candidates(
        self, name: str, loop: Loop, subscripts: Sequence[tuple[Group, Index]]
    ) -> Iterator[Counter]:
        leading = [(axis, index) for axis, index in subscripts if index.terms[0] == (loop.name, 1)]
        along = [self._along(name, loop, *use) for use in leading if len(use[1].terms) == 1]
        yield from (counter for counter in along if not counter.ahead)
        yield from (c for c in along if c.binding.axis is c.binding.whole and not loop.start)
        labelled = [axis for axis, _ in leading if axis.first is None]
        if not labelled:
            yield Counter(Binding(Loop(name, loop.start, loop.stop)))
        for group in (*labelled, *self.groups.values()):
            if group in self._names and loop.start >= 0 and loop.stop <= len(group.labels):
                binding = over(name, group, loop.start, loop.stop)
                yield Counter(binding, binding.loop.start - loop.start)
        yield from along

    def _along(self, name: str, loop: Loop, axis: Group, index: Index) -> Counter:
        start = loop.start + index.offset
        if axis.first is None and axis not in self._names:
            # A flow over part of a group has an axis of its own, which the text does not declare.
            found = [
                (g, at) for g in self.groups.values() if (at := shift(axis.labels, g)) is not None
            ]
            if found:
                axis, start = found[0][0], start + found[0][1]
            else:
                self._declare(axis)
        binding = over(name, axis, start, start + loop.size)
        return Counter(binding, binding.loop.start - loop.start)

    def subscript(self, index: Index, axis: Group, counters: Counters) -> str:
        if index.lookup is not None:
            raise ModelError("an index that is looked up in a long table cannot be written")
        if not index.terms:
            return self.label(axis.labels[index.offset])
        used = [counters[name].binding for name, _ in index.terms]
        leading = [binding for binding in used if binding.group is not None] or used
        origin = _origin(leading[0], axis)
        if origin is None:
            raise ModelError(f"an index does not run over '{axis.name}', so cannot be written")
        offset = index.offset - origin - sum(f * counters[name].ahead for name, f in index.terms)
        return affine([(counters[name].name, factor) for name, factor in index.terms], offset)


def _origin(binding: Binding, axis: Group) -> int | None:
    """What the reader adds to the value of this index to get a position along `axis`."""
    if binding.group is None and axis.first is not None:
        return -axis.first
    start = shift(binding.labels, axis)
    return None if start is None else start - binding.loop.start


def affine(terms: Sequence[tuple[str, int]], offset: int) -> str:
    parts = [
        (factor, name if abs(factor) == 1 else f"{abs(factor)}*{name}") for name, factor in terms
    ]
    parts += [(offset, str(abs(offset)))] if offset else []
    text = "".join(f" {'-' if sign < 0 else '+'} {part}" for sign, part in parts)
    return text[3:] if text[1] == "+" else f"-{text[3:]}"
