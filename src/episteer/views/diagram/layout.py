"""Places a directed graph in layers, after Sugiyama, Tagawa and Toda.

"Along" is the direction of the arrows and "across" the other one, so the same layout serves a
wide and a tall picture. Boxes take the even layers, and the arrows' labels the odd ones.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import TopologicalSorter

_ORDER_SWEEPS, _PLACE_SWEEPS = 12, 40
_GAP_ALONG, _GAP_BETWEEN_BOXES, _GAP_ACROSS = 14.0, 22.0, 12.0

Ends = tuple[str | None, str | None]


@dataclass(eq=False)
class Slot:
    """Room in a layer. It reaches `before` and `after` across from its middle line."""

    length: float = 0.0
    before: float = 0.0
    after: float = 0.0
    layer: int = 0
    along: float = 0.0
    across: float = 0.0
    earlier: list[Slot] = field(default_factory=list)
    later: list[Slot] = field(default_factory=list)


def lay_out(
    boxes: Mapping[str, Slot], arrows: Sequence[Ends], labels: Sequence[Slot]
) -> list[list[Slot]]:
    """Place the slots, and return those that each arrow passes, from its tail to its head."""
    ranks = _ranks(list(boxes), [(a, b) for a, b in arrows if a is not None and b is not None])
    for name, box in boxes.items():
        box.layer = 2 * ranks[name]
    routes = [_route(boxes, ends, label) for ends, label in zip(arrows, labels, strict=True)]
    slots = dict.fromkeys([*boxes.values(), *itertools.chain.from_iterable(routes)])
    numbers = sorted({slot.layer for slot in slots})
    layers = [[slot for slot in slots if slot.layer == number] for number in numbers]
    layers = _untangled(layers)
    _place_across(layers)
    position = 0.0
    for layer in layers:
        length = max(slot.length for slot in layer)
        for slot in layer:
            slot.along = position + length / 2
        position += length + _GAP_ALONG + 4 * _widest_turn(layer) ** 0.5
    return routes


def _ranks(names: Sequence[str], pairs: Sequence[tuple[str, str]]) -> dict[str, int]:
    """An arrow that would close a cycle points backwards; the model's first flows lead."""
    below: dict[str, set[str]] = {name: set() for name in names}
    before: dict[str, set[str]] = {name: set() for name in names}
    for pair in pairs:
        first, second = pair[::-1] if pair[0] in below[pair[1]] else pair
        before[second].add(first)
        for name in names:
            if name == first or first in below[name]:
                below[name] |= {second, *below[second]}
    ranks: dict[str, int] = {}
    for name in TopologicalSorter(before).static_order():
        ranks[name] = 1 + max((ranks[other] for other in before[name]), default=-1)
    for name in names:
        if not before[name] and below[name]:
            ranks[name] = min(ranks[other] for other in below[name]) - 1
    return ranks


def _route(boxes: Mapping[str, Slot], ends: Ends, label: Slot) -> list[Slot]:
    tail, head = (None if end is None else boxes[end] for end in ends)
    if tail is not None and head is not None:
        step = 1 if head.layer > tail.layer else -1
        between = [Slot(layer=at) for at in range(tail.layer + step, head.layer, step)]
        middle = len(between) // 4 * 2
        label.layer, between[middle] = between[middle].layer, label
        route = [tail, *between, head]
    else:
        route = [slot for slot in (tail, label, head) if slot is not None]
        label.layer = tail.layer + 1 if tail is not None else route[-1].layer - 1
    for first, second in itertools.pairwise(sorted(route, key=lambda slot: slot.layer)):
        first.later.append(second)
        second.earlier.append(first)
    return route


def _untangled(layers: list[list[Slot]]) -> list[list[Slot]]:
    """Sort each layer by its neighbours' mean place, to and fro, and keep the best order seen."""
    best, fewest = [list(layer) for layer in layers], _crossings(layers)
    for sweep in range(_ORDER_SWEEPS):
        forwards = sweep % 2 == 0
        for fixed, free in itertools.pairwise(layers if forwards else layers[::-1]):
            _sort_by_neighbours(free, fixed, forwards)
        if (count := _crossings(layers)) < fewest:
            best, fewest = [list(layer) for layer in layers], count
    return best


def _sort_by_neighbours(free: list[Slot], fixed: Sequence[Slot], forwards: bool) -> None:
    """A slot with no neighbour on that side keeps its place."""
    places = {slot: at for at, slot in enumerate(fixed)}
    near = {slot: slot.earlier if forwards else slot.later for slot in free}
    means = {slot: sum(places[n] for n in own) / len(own) for slot, own in near.items() if own}
    moving = iter(sorted(means, key=means.__getitem__))
    free[:] = [next(moving) if slot in means else slot for slot in free]


def _crossings(layers: Sequence[Sequence[Slot]]) -> int:
    places = {slot: at for layer in layers for at, slot in enumerate(layer)}
    count = 0
    for layer in layers:
        lines = [(places[slot], places[other]) for slot in layer for other in slot.later]
        count += sum((a - c) * (b - d) < 0 for (a, b), (c, d) in itertools.combinations(lines, 2))
    return count


def _place_across(layers: Sequence[Sequence[Slot]]) -> None:
    """Draw each slot towards its neighbours, as far as order and spacing allow."""
    for sweep in range(_PLACE_SWEEPS):
        for layer in layers if sweep % 2 == 0 else layers[::-1]:
            gap = _GAP_ACROSS if layer[0].layer % 2 else _GAP_BETWEEN_BOXES
            steps = (a.after + gap + b.before for a, b in itertools.pairwise(layer))
            offsets = list(itertools.accumulate(steps, initial=0.0))
            wishes = [_wish(slot) - offset for slot, offset in zip(layer, offsets, strict=True)]
            for slot, place, offset in zip(layer, _rising(wishes), offsets, strict=True):
                slot.across = place + offset


def _wish(slot: Slot) -> float:
    sides = [side for side in (slot.earlier, slot.later) if side]
    means = [sum(other.across for other in side) / len(side) for side in sides]
    return sum(means) / len(means) if means else 0.0


def _rising(wishes: Sequence[float]) -> list[float]:
    """The nearest sequence that never falls, by pooling neighbours that are out of order."""
    pools: list[tuple[float, int]] = []
    for wish in wishes:
        total, count = wish, 1
        while pools and pools[-1][0] / pools[-1][1] > total / count:
            other = pools.pop()
            total, count = total + other[0], count + other[1]
        pools.append((total, count))
    return [total / count for total, count in pools for _ in range(count)]


def _widest_turn(layer: Sequence[Slot]) -> float:
    return max((abs(s.across - other.across) for s in layer for other in s.later), default=0.0)
