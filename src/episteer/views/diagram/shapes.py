"""The flow diagram as plain shapes, in pixels with y pointing down."""

from __future__ import annotations

import itertools
import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from episteer.text import printable, width_of
from episteer.views.diagram.graph import Arrow, Graph, Node
from episteer.views.diagram.layout import Slot, lay_out
from episteer.views.plots import style

Point = tuple[float, float]

_NAME, _SMALL = 17.0, 12.0
_LINE_HEIGHT = 1.25
_LETTER = 0.56
_MOST_LABELS = 3
_HEAD, _LOOP, _STACK, _MARGIN = 8.0, 24.0, 7.0, 10.0
_STROKES = {"flow": style.SLATE, "steered": style.INPUT, "influence": style.MUTED}


class Box(NamedTuple):
    corner: Point
    size: Point
    radius: float
    fill: str
    outline: str | None = None


class Stroke(NamedTuple):
    """A start, then three points for each cubic curve."""

    points: tuple[Point, ...]
    colour: str
    width: float
    dashed: bool


class Head(NamedTuple):
    points: tuple[Point, ...]
    colour: str


class Text(NamedTuple):
    middle: Point
    text: str
    size: float
    colour: str
    bold: bool = False
    tip: str = ""


Shape = Box | Stroke | Head | Text


@dataclass(frozen=True)
class Drawing:
    shapes: tuple[Shape, ...]
    corner: Point
    size: Point


def draw(graph: Graph, tall: bool) -> Drawing:
    return _Sketch(graph, tall).drawing()


def _wrapped(text: str, width: int, lines: int) -> list[str]:
    """A line may end after any operator, and inside a long name after an underscore."""
    marked = re.sub(r"([·/])", r"\1 ", printable(text[: width * lines * 2]))
    marked = re.sub(rf"\w{{{width + 3},}}", lambda name: name[0].replace("_", "_ "), marked)
    rows = textwrap.wrap(marked, width + 3, max_lines=lines, placeholder="…")
    return [re.sub(r"([·/_]) ", r"\1", row) for row in rows]


def _node_lines(node: Node) -> list[Text]:
    if node.kind == "junction":
        return []
    name = [
        Text((0, 0), row, _NAME, style.INK, True, node.name) for row in _wrapped(node.name, 18, 3)
    ]
    described = [(row, node.description) for row in _wrapped(node.description, 16, 3)]
    described += [(row, each) for each in node.equations for row in _wrapped(each, 56, 2)]
    return name + [Text((0, 0), row, _SMALL, style.SLATE, tip=tip) for row, tip in described]


def _arrow_lines(arrow: Arrow) -> list[Text]:
    labels = list(arrow.labels[:_MOST_LABELS])
    labels += [f"and {len(arrow.labels) - _MOST_LABELS} more"] * (len(arrow.labels) > _MOST_LABELS)
    colour = _STROKES[arrow.kind]
    rows = [(row, label) for label in labels for row in _wrapped(label, 26, 3)]
    return [Text((0, 0), row, _SMALL, colour, tip=label[:1000]) for row, label in rows]


def _extent(lines: Sequence[Text]) -> Point:
    widths = (width_of(line.text) * line.size * (0.68 if line.bold else _LETTER) for line in lines)
    return max(widths, default=0.0), sum(line.size * _LINE_HEIGHT for line in lines)


def _stacked(lines: Sequence[Text], middle: Point) -> Iterator[Text]:
    top = middle[1] - _extent(lines)[1] / 2
    for line in lines:
        yield line._replace(middle=(middle[0], top + line.size * _LINE_HEIGHT / 2))
        top += line.size * _LINE_HEIGHT


def _tint(colour: str, share: float = 0.12) -> str:
    channels = (255 - share * (255 - value) for value in bytes.fromhex(colour[1:]))
    return "#" + bytes(map(round, channels)).hex()


class _Sketch:
    def __init__(self, graph: Graph, tall: bool) -> None:
        self._graph, self._tall = graph, tall
        self._arrows = [arrow for arrow in graph.arrows if arrow.source != arrow.target]
        self._loops: dict[str | None, Arrow] = {}
        for loop in (arrow for arrow in graph.arrows if arrow.source == arrow.target):
            labels = self._loops[loop.source].labels if loop.source in self._loops else ()
            self._loops[loop.source] = Arrow(
                loop.source, loop.source, loop.kind, labels + loop.labels
            )
        self._sizes = {node.key: self._turned(self._size(node)) for node in graph.nodes}
        self._boxes = {key: self._box_slot(key) for key in self._sizes}
        self._keys = {slot: key for key, slot in self._boxes.items()}
        self._labels = [self._label_slot(arrow) for arrow in self._arrows]
        ends = [(arrow.source, arrow.target) for arrow in self._arrows]
        self._routes = lay_out(self._boxes, ends, self._labels)
        # The boxes of a layer line up on both sides.
        for key in (node.key for node in graph.nodes if node.kind != "junction"):
            self._sizes[key] = self._layer_length(self._boxes[key]), self._sizes[key][1]

    def _turned(self, point: Point) -> Point:
        """From (along, across) to (x, y), and back."""
        return (point[1], point[0]) if self._tall else point

    @staticmethod
    def _size(node: Node) -> Point:
        width, height = _extent(_node_lines(node))
        return (9, 9) if node.kind == "junction" else (max(62, width + 18), max(44, height + 16))

    def _box_slot(self, key: str) -> Slot:
        length, breadth = self._sizes[key]
        slot = Slot(length, breadth / 2, breadth / 2)
        if key in self._loops:
            along, across = self._turned(_extent(_arrow_lines(self._loops[key])))
            slot.before += _LOOP + across + 4
            slot.length = max(length, along)
        return slot

    def _label_slot(self, arrow: Arrow) -> Slot:
        """A label stands above a line that runs across the page, and interrupts one down it."""
        width, height = _extent(_arrow_lines(arrow))
        if self._tall:
            return Slot(height + 6 + 30 * (arrow.target is None), width / 2 + 3, width / 2 + 3)
        return Slot(max(width, 14) + _HEAD * (arrow.target is None), height + 3, 4)

    def drawing(self) -> Drawing:
        shapes: list[Shape] = []
        for arrow, route in zip(self._arrows, self._routes, strict=True):
            shapes += self._line(arrow, self._path(arrow, route))
        for arrow, slot in zip(self._arrows, self._labels, strict=True):
            shapes += self._label(arrow, slot)
        for node in self._graph.nodes:
            shapes += [*self._loop(node.key), *self._box(node)]
        slots = [*self._boxes.values(), *itertools.chain.from_iterable(self._routes)] or [Slot()]
        first = min(s.along - s.length / 2 for s in slots), min(s.across - s.before for s in slots)
        last = max(s.along + s.length / 2 for s in slots), max(s.across + s.after for s in slots)
        corner = first[0] - _MARGIN, first[1] - _MARGIN
        size = last[0] + _MARGIN - corner[0], last[1] + _MARGIN - corner[1]
        return Drawing(tuple(shapes), self._turned(corner), self._turned(size))

    def _path(self, arrow: Arrow, route: Sequence[Slot]) -> list[Point]:
        """Where the line enters and leaves each slot, as (along, across)."""
        way = 1 if route[-1].layer > route[0].layer else -1
        points = []
        for at, slot in enumerate(route):
            if slot not in self._keys:
                half = self._layer_length(slot) / 2
                start = 0.0 if self._tall and arrow.source is None else -half
                points += [(slot.along + way * reach, slot.across) for reach in (start, half)]
            elif at == 0:
                points += self._port(slot, route[1], way)
            else:
                points += self._port(slot, route[-2], -way)[::-1]
        return points

    def _layer_length(self, slot: Slot) -> float:
        slots = itertools.chain(self._boxes.values(), self._labels)
        return max((other.length for other in slots if other.layer == slot.layer), default=0.0)

    def _port(self, box: Slot, neighbour: Slot, side: int) -> list[Point]:
        """Arrows are spread over a box's side, and leave its layer before they turn."""
        length, breadth = self._sizes[self._keys[box]]
        others = sorted(box.later if side > 0 else box.earlier, key=lambda slot: slot.across)
        gap = min(16.0, 0.75 * breadth / len(others))
        across = box.across + gap * (others.index(neighbour) - (len(others) - 1) / 2)
        reaches = (length / 2, self._layer_length(box) / 2 + _HEAD + 1)
        return [(box.along + side * reach, across) for reach in reaches]

    def _line(self, arrow: Arrow, path: Sequence[Point]) -> list[Shape]:
        along, across = path[-1]
        back = along - _HEAD * (1 if along > path[-2][0] else -1)
        points = [path[0]]
        for start, end in itertools.pairwise([*path[:-1], (back, across)]):
            middle = (start[0] + end[0]) / 2
            points += [(middle, start[1]), (middle, end[1]), end]
        return self._stroked(arrow, points, [path[-1], (back, across - 4), (back, across + 4)])

    def _stroked(self, arrow: Arrow, line: Sequence[Point], head: Sequence[Point]) -> list[Shape]:
        colour, width = _STROKES[arrow.kind], 2.4 if arrow.kind == "steered" else 1.3
        return [
            Stroke(tuple(map(self._turned, line)), colour, width, arrow.kind == "influence"),
            Head(tuple(map(self._turned, head)), colour),
        ]

    def _label(self, arrow: Arrow, slot: Slot) -> Iterator[Shape]:
        lines = _arrow_lines(arrow)
        height = _extent(lines)[1]
        x, y = self._turned((slot.along, slot.across))
        if not self._tall:
            x, y = x - _HEAD / 2 * (arrow.target is None), y - height / 2 - 3
        elif lines:
            y -= 12 * (arrow.target is None)
            yield Box((x - 3, y - height / 2 - 1), (6, height + 2), 0, "#ffffff")
        yield from _stacked(lines, (x, y))

    def _loop(self, key: str) -> Iterator[Shape]:
        if key not in self._loops:
            return
        arrow, slot = self._loops[key], self._boxes[key]
        edge = slot.across - self._sizes[key][1] / 2
        left, right, far = slot.along - 11, slot.along + 11, edge - _LOOP - 2
        line = [(left, edge), (left - 3, far), (right, far), (right, edge - _HEAD)]
        head = [(right, edge), (right - 4, edge - _HEAD), (right + 4, edge - _HEAD)]
        yield from self._stroked(arrow, line, head)
        lines = _arrow_lines(arrow)
        reach = self._turned(_extent(lines))[1] / 2
        yield from _stacked(lines, self._turned((slot.along, edge - _LOOP - reach)))

    def _box(self, node: Node) -> Iterator[Shape]:
        slot = self._boxes[node.key]
        x, y = self._turned((slot.along, slot.across))
        width, height = self._turned(self._sizes[node.key])
        if node.kind == "junction":
            yield Box((x - width / 2, y - height / 2), (width, height), width / 2, style.SLATE)
            return
        radius = 20 if node.kind == "input" else 7
        # A grouped state is a stack of cards, which together fill the box's room.
        shifts = (_STACK, _STACK / 2, 0.0) if node.grouped else (0.0,)
        size = width - shifts[0], height - shifts[0]
        for shift in shifts:
            corner = x - width / 2 + shift, y - height / 2 + shift
            yield Box(corner, size, radius, _tint(node.colour), node.colour)
        yield from _stacked(_node_lines(node), (x - shifts[0] / 2, y - shifts[0] / 2))
