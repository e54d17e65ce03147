"""The points of a branch at which a mode begins or ceases to grow, and what happens there."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from episteer.analysis.bifurcations.continuation import Node, node_at
from episteer.analysis.bifurcations.curve import Curve

_PRECISION = 1e-12
_BESIDE = 1e-3
_SWITCH = 0.01
# The ends of a range are often degenerate, as where a rate is 0.
_AT_END = 1e-7


class Crossing(NamedTuple):
    """`sides` are points of the branch just before and after it, and `offshoots` are points of
    the branch that crosses this one. A `sharp` one lies on a kink of the rates."""

    kind: str
    point: np.ndarray
    sides: tuple[np.ndarray, np.ndarray]
    offshoots: tuple[np.ndarray, ...] = ()
    period: float | None = None
    sharp: bool = False


def crossings_between(curve: Curve, first: Node, second: Node) -> Iterator[Crossing]:
    chord = second.point - first.point
    usual = max(first.nearest, second.nearest)
    for before, after in _brackets(curve, first, second):
        point = (before.point + after.point) / 2
        modes = curve.modes(max(before, after, key=lambda node: node.growing).point)
        if modes is None or not _AT_END < point[-1] < 1 - _AT_END:
            continue
        critical = np.where(modes[1] > 0, modes[1], np.inf).argmin()
        scale = max(usual, np.abs(modes[0]).max())
        sharp = modes[1][critical] > 1e-4 * (scale if scale < np.inf else 1.0)
        yield _named(curve, point, chord, complex(modes[0][critical]), bool(sharp))


def _brackets(curve: Curve, first: Node, second: Node) -> Iterator[tuple[Node, Node]]:
    """Bisection on the number of growing modes, which also parts crossings that lie close."""
    if first.growing == second.growing or min(first.growing, second.growing) < 0:
        return
    length = curve.space.distance(first.point, second.point)
    if length < _PRECISION:
        yield first, second
        return
    guess = (first.point + second.point) / 2
    # Over a short stretch the chord is the curve, and at a branch point it is the safer guide.
    kinks = curve.space.range.probes[0].graphs.state_switches.any()
    found = curve.corrected(guess, second.point - first.point) if length > 1e-6 or kinks else None
    if found is None or curve.space.distance(guess, found) > length * (20 if kinks else 0.5):
        found = guess
    middle = node_at(curve, found)
    yield from _brackets(curve, first, middle)
    yield from _brackets(curve, middle, second)


def _named(
    curve: Curve, point: np.ndarray, chord: np.ndarray, value: complex, sharp: bool
) -> Crossing:
    space, dt = curve.space, curve.space.range.probes[0].model.dt
    along = chord / space.distance(point, point + chord)
    before, after = (_beside(curve, point, side * _BESIDE * along) for side in (-1, 1))
    found = Crossing("fold", point, (before, after), sharp=sharp)
    if value.imag:
        turn = np.angle(value) / dt if dt else value.imag
        return found._replace(kind="hopf", period=None if sharp else 2 * math.pi / abs(turn))
    if dt and value.real < 0:
        return found._replace(kind="flip")
    if (before[-1] - point[-1]) * (after[-1] - point[-1]) > 0 or sharp:
        return found
    offshoots = _offshoots(curve, point, along)
    shifts = np.array([offshoot[-1] - point[-1] for offshoot in offshoots])
    # At a pitchfork both arms of the other branch bend the same way. They may also stand upright,
    # as a family does that is there at one value only.
    upright = not (np.abs(shifts) > 1e-9).any()
    forks = (
        len(shifts) == 2 and not upright and abs(shifts[0] - shifts[1]) < 0.1 * abs(shifts.sum())
    )
    kind = "pitchfork" if forks else "transcritical"
    return found._replace(kind=kind, offshoots=() if upright else offshoots)


def _beside(curve: Curve, point: np.ndarray, step: np.ndarray) -> np.ndarray:
    found = curve.corrected(point + step, step)
    return point + step if found is None else found


def _offshoots(curve: Curve, point: np.ndarray, along: np.ndarray) -> tuple[np.ndarray, ...]:
    """Branch switching: the second flat direction of the equations leads to the other branch."""
    space = curve.space
    whole, units = Curve(space, space.moving, curve.pinned), space.units(point)
    if whole.free.sum() < 2:
        return ()
    flat, own = whole.directions(point, 2) / units, along / units
    across = flat - np.outer(flat @ own, own)
    across = across[np.linalg.norm(across, axis=1).argmax()]
    across *= units / np.linalg.norm(across)
    found = []
    for side in (1, -1):
        for reach in (_SWITCH, _SWITCH / 30):
            offshoot = whole.corrected(point + side * reach * across, across)
            if offshoot is not None:
                found.append((reach, offshoot))
                break
    alike = len({reach for reach, _ in found}) == 1
    return tuple(point for _, point in found) if alike else tuple(point for _, point in found[:1])
