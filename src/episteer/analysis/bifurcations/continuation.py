"""Pseudo-arclength continuation: a step along the tangent, then back onto the curve."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from episteer.analysis.bifurcations.curve import Curve

_LONGEST, _FIRST, _SHORTEST = 0.1, 0.02, 2e-5
# While a mode is about to cross, steps shrink to this, lest it cross back unseen.
_CAREFUL = 0.005
_MOST_STEPS = 2000
_STRAIGHT = 0.97
_FAR = 1e4
# A branch that is lost this near to an end of the range is as good as finished.
_NEAR_END = 2e-3


class Node(NamedTuple):
    """`growing` counts the modes that grow, and is -1 where the rates have no derivative."""

    point: np.ndarray
    growing: int
    nearest: float


class Trace(NamedTuple):
    """`lost` has the points at which the curve could not be followed any further."""

    curve: Curve
    nodes: list[Node]
    lost: list[np.ndarray]

    def covers(self, point: np.ndarray) -> bool:
        points, space = np.array([node.point for node in self.nodes]), self.curve.space
        places = (points - point) / space.units(point)
        if len(points) < 2:
            return bool(np.linalg.norm(places) < 1e-5)
        chords = np.diff(places, axis=0)
        shares = -(places[:-1] * chords).sum(axis=1) / (chords**2).sum(axis=1).clip(1e-300)
        nearest = places[:-1] + shares.clip(0, 1)[:, None] * chords
        at = int(np.linalg.norm(nearest, axis=1).argmin())
        if np.linalg.norm(nearest[at]) > 0.02:
            return False
        guess = points[at] + shares[at] * (points[at + 1] - points[at])
        own = self.curve.corrected(guess, points[at + 1] - points[at])
        return own is not None and space.distance(point, own) < 1e-4


def node_at(curve: Curve, point: np.ndarray) -> Node:
    modes = curve.modes(point)
    if modes is None:
        return Node(point, -1, np.inf)
    sizes = np.abs(modes[1][modes[1] != 0])
    return Node(point, int((modes[1] > 0).sum()), float(sizes.min(initial=np.inf)))


def traced(curve: Curve, seed: np.ndarray) -> Trace:
    """The branch through `seed`, both ways, to the ends of the range or of its own."""
    start = node_at(curve, seed)
    lost: list[np.ndarray] = []
    tangent = curve.tangent(seed, np.eye(len(seed))[-1])
    ahead = _follow(curve, start, tangent, lost)
    behind = [] if ahead and ahead[-1] is start else _follow(curve, start, -tangent, lost)
    return Trace(curve, [*behind[::-1], start, *ahead], lost)


def _follow(curve: Curve, start: Node, tangent: np.ndarray, lost: list[np.ndarray]) -> list[Node]:
    space, last, length = curve.space, start, _FIRST
    nodes: list[Node] = []
    far = _FAR * space.units(start.point)[:-1].clip(space.typical)
    for _ in range(_MOST_STEPS):
        found = _step(curve, last.point, tangent, length)
        outside = found is not None and not space.allows(found[0])
        if found is None or outside:
            length /= 2
            if length > _SHORTEST:
                continue
            found = None if outside else _around_corner(curve, last.point, tangent)
            if found is None or not space.allows(found[0]):
                done = (
                    found is not None or outside or not _NEAR_END < last.point[-1] < 1 - _NEAR_END
                )
                lost += [last.point] * (not done)
                return nodes
        (point, tangent), before = found, last
        last = node_at(curve, point)
        nodes.append(last)
        if not 0 < point[-1] < 1 or (np.abs(point[:-1]) > far).any():
            return nodes
        back = (start.point - point) / space.units(point)
        onward = back @ (tangent / space.units(point))
        if len(nodes) > 8 and np.linalg.norm(back) < min(1.5 * length, onward / _STRAIGHT):
            return [*nodes, start]
        closing = last.nearest < before.nearest - last.nearest < np.inf
        length = max(length / 2, min(length, _CAREFUL)) if closing else min(1.6 * length, _LONGEST)
    lost.append(last.point)
    return nodes


def _step(
    curve: Curve, point: np.ndarray, tangent: np.ndarray, length: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The next point and its tangent, unless the curve bends too much on the way."""
    guess, across, space = point + length * tangent, tangent, curve.space
    if not 0 < guess[-1] < 1:
        end, across = float(guess[-1] >= 1), np.eye(len(point))[-1]
        guess = point + tangent * (end - point[-1]) / tangent[-1]
        guess[-1] = end
    found = curve.corrected(guess, across)
    if found is None or space.distance(guess, found) > 0.2 * length or not 0 <= found[-1] <= 1:
        return None
    if found[-1] in (0, 1):
        return found, tangent
    ahead, units = curve.tangent(found, tangent), space.units(found)
    turn = (ahead / units) @ (tangent / units) / np.linalg.norm(tangent / units)
    return (found, ahead) if turn > _STRAIGHT else None


def _around_corner(
    curve: Curve, point: np.ndarray, tangent: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Where a `min`, `max` or `if` changes branch, the curve goes on in a new direction."""
    space, reach = curve.space, 10 * _SHORTEST
    beyond = point + reach * tangent

    def sides(place: np.ndarray) -> list[float]:
        system = space.range.system(place[-1])
        return np.sign(system.graphs.switches_at(system, place[:-1])).ravel().tolist()

    if not 0 < beyond[-1] < 1 or sides(beyond) == sides(point):
        return None
    [bent] = curve.directions(beyond)
    for direction in (bent, -bent):
        found = curve.corrected(point + 10 * reach * direction, direction)
        near = found is not None and space.distance(point, found) < 20 * reach
        if found is not None and near and sides(found) == sides(beyond):
            return found, curve.tangent(found, direction)
    return None
