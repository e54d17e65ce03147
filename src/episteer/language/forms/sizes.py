"""Params that decide a model's size: the ends of `group k = 1..n`, and the n of `in n stages`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from episteer.language.constants import constant_value
from episteer.language.indexing import Indexer
from episteer.language.lowering import Lowering
from episteer.language.syntax.source import Node, Source
from episteer.model.expressions import Expr, Number

_LONGEST_CHAIN = 20


class Sizes:
    """`values` has each param that a size has used so far."""

    def __init__(self, source: Source, statements: Sequence[Node]) -> None:
        self._source, self._statements = source, statements
        self.params = {
            s.parts[0].text: s.parts[1]
            for s in statements
            if s.kind == "declaration" and s.keyword == "param" and s.parts[0].kind == "NAME"
        }
        self.values: dict[str, Expr] = {}
        self._numbers: list[Node] = []

    def value(self, node: Node, chain: int = 0) -> float:
        """Of an expression in numbers and params."""
        for name in _names(node):
            if name.text not in self.params or chain > _LONGEST_CHAIN:
                hint = f"declare it as a plain number, as in: param {name.text} = 3"
                raise self._source.error(name, f"'{name.text}' cannot decide a size", hint)
            if name.text not in self.values:
                self.values[name.text] = Number(self.value(self.params[name.text], chain + 1))
        lowering = Lowering(self._source, {}, Indexer(self._source, {}))
        lowering.arguments = self.values
        value = constant_value(lowering.lower(node, {}))
        if value is None:
            raise self._source.error(node, "a size must be a plain number", "write out its value")
        return value

    def fill_in(self) -> None:
        """Put numbers for the params that size a group, there and in every range and index."""
        items = [i for s in self._statements if s.kind == "group" for i in s.parts[1].parts]
        ends = [end for item in items if item.kind == "range" for end in item.parts]
        sizing = {n.text for end in ends for n in _names(end)} & self.params.keys()
        if not sizing:
            return
        labels = {item.text for item in items if item.kind in ("NAME", "TEXT")}
        for node in [part for statement in self._statements for part in statement.walk()]:
            if node.kind == "binder" and node.parts[0].text in sizing:
                message = f"'{node.parts[0].text}' is both an index and a param"
                raise self._source.error(node.parts[0], message, "give the index another name")
            if node.kind == "range":
                node.parts = tuple(self._folded(end, sizing) for end in node.parts)
            elif node.kind == "element":
                inside = node.parts[1]
                inside.parts = tuple(self._folded(i, sizing - labels) for i in inside.parts)

    def _folded(self, node: Node, sizing: set[str]) -> Node:
        names = {name.text for name in _names(node)}
        if node.kind in ("range", "binder") or names.isdisjoint(sizing):
            return node
        if not names <= self.params.keys():
            return replace(node, parts=tuple(self._folded(part, sizing) for part in node.parts))
        value = self.value(node)
        if not (value.is_integer() and abs(value) < 1e9):
            what = f"'{self._source.excerpt(node)}' is {value:g}"
            message = f"{what}, which is not a whole number below 1e9"
            raise self._source.error(node, message, "make it one, or use round(...)")
        self._numbers.append(Node("NUMBER", node.start, node.end, str(int(value))))
        return self._numbers[-1]

    def filled_in(self, statement: Node) -> str:
        """The text of `statement`, with the numbers that `fill_in` has put there."""
        text, at = "", statement.start
        for number in sorted(self._numbers, key=lambda node: node.start):
            if statement.start <= number.start < statement.end:
                text, at = text + self._source.text[at : number.start] + number.text, number.end
        return text + self._source.text[at : statement.end]


def _names(node: Node) -> Iterator[Node]:
    """The names in `node`, without those of functions."""
    heads = {id(part.parts[0]) for part in node.walk() if part.kind == "call"}
    return (part for part in node.walk() if part.kind == "NAME" and id(part) not in heads)
