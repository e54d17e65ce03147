"""Where a linear model ends up, in closed form."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from episteer.analysis.dynamics.digraph import block, classes, downstream
from episteer.analysis.dynamics.setting import Shown
from episteer.analysis.dynamics.spectra import margins, spectrum, transition
from episteer.analysis.dynamics.system import NotApplicable, System
from episteer.analysis.growth.projection_matrix import is_chain, population_matrix
from episteer.analysis.long_run.asymptote import Asymptote
from episteer.results import Record, chosen

_NOISE = 1e-12
_FAR = 1e5
# In time constants: enough for the longest chain of stages to empty.
_GONE = 1e4


@dataclass(frozen=True)
class Absorption(Record):
    """For a chain. Keys are the states that people leave for good, each as a starting point.

    `shares[a][b]` is the chance of ending in b from a, `times[a]` the expected time until then,
    and `time_in[a]` the expected time that someone from the model's start spends in a.
    """

    shares: Mapping[str, Mapping[str, float]]
    times: Mapping[str, float]
    time_in: Mapping[str, float]
    expected_time: float | None


def augmented(system: System) -> np.ndarray:
    """The matrix of the change in (x, 1)."""
    zero = 0 * system.start
    top = np.column_stack([system.jacobian(zero), system.change(zero)])
    if not np.isfinite(top).all():
        raise NotApplicable("a rate of the model is not a finite number")
    return np.vstack([top, np.zeros(len(zero) + 1)])


def projection(system: System, time: float) -> np.ndarray:
    """The states at `time`. Rounding grows with the power, so a far horizon is reached from the
    moment when all that decays is gone, if only straight lines are left by then."""
    change, start = augmented(system), np.append(system.start, 1.0)
    live = downstream(change != 0, start != 0)
    change, dt = block(change, live), system.model.dt
    reached, slopes = time, np.zeros(len(system.start))
    if time * np.abs(change).max() > _FAR * (dt or 1.0):
        values, errors = spectrum(change, system.discrete)
        decay = -margins(values, system.discrete)[np.abs(values - system.discrete) > errors]
        asymptotes = linear_asymptotes(system)
        if (decay > 0).all() and all(f.kind == "settles" or f.slope for f in asymptotes):
            reached = min(time, (dt or 1.0) * math.ceil(_GONE / decay.min(initial=_GONE)))
            slopes = np.array([asymptote.slope or 0.0 for asymptote in asymptotes])
    ahead = np.zeros(len(start))
    with np.errstate(all="ignore"):
        ahead[live] = transition(change, dt, reached) @ start[live]
    left = dt * math.floor((time - reached) / dt + 1e-9) if dt else time - reached
    return ahead[:-1] + slopes * left


def linear_asymptotes(system: System) -> list[Asymptote]:
    """Split the start into the parts that decay, stay, circle and grow, and read each state off."""
    change, start = augmented(system), np.append(system.start, 1.0)
    # The constant takes the size of the states, so that neither drowns the other.
    change[:, -1] /= system.size
    start[-1] = system.size
    live = downstream(change != 0, start != 0)
    asymptotes = iter(_Modes(block(change, live), start[live], system.model.dt).asymptotes())
    return [next(asymptotes) if alive else Asymptote("settles", 0.0) for alive in live[:-1]]


class _Part(NamedTuple):
    """A vector, with what is no more than its rounding `error` set to zero."""

    value: np.ndarray
    error: np.ndarray


def _clear(value: np.ndarray, error: np.ndarray) -> _Part:
    return _Part(np.where(np.abs(value) > error, value, 0.0), error)


class _Modes:
    def __init__(self, change: np.ndarray, start: np.ndarray, dt: float | None) -> None:
        self._change, self._start, self._dt = change, start, dt
        self._values, errors = spectrum(change, dt is not None)
        margin = margins(self._values, dt is not None)
        self._margin = np.where(np.abs(margin) > errors, margin, 0.0)
        self._still = np.abs(self._values - (dt is not None)) <= errors
        cooperative = change + np.diag(-change.diagonal() if dt is None else np.ones(len(start)))
        self._positive = bool((cooperative >= 0).all() and (start >= 0).all())

    def asymptotes(self) -> list[Asymptote]:
        asymptotes: list[Asymptote | None] = [None] * len(self._start)

        def assign(states: np.ndarray, asymptote: Callable[[int], Asymptote]) -> None:
            for state in np.flatnonzero(states).tolist():
                asymptotes[state] = asymptotes[state] or asymptote(state)

        for margin in _distinct(self._margin[self._margin > 0]):
            self._assign_growth(np.abs(self._margin - margin) <= 1e-9 * margin, assign)
        steady = self._part(self._still)
        drifting = self._drift(steady)
        drift, bend = drifting.value, self._leading_signs(self._drift(drifting), 0.0)
        assign(bend != 0, lambda at: Asymptote("grows", math.copysign(math.inf, bend[at])))
        assign(
            drift != 0,
            lambda at: Asymptote(
                "grows",
                math.copysign(math.inf, drift[at]),
                slope=float(drift[at]) / (self._dt or 1.0),
            ),
        )
        self._assign_cycles(assign)
        assign(np.ones(len(asymptotes)), lambda at: Asymptote("settles", float(steady.value[at])))
        return [asymptote for asymptote in asymptotes if asymptote]

    def _assign_growth(self, wanted: np.ndarray, assign: Callable[..., None]) -> None:
        values = self._values[wanted]
        factor = float(
            np.abs(values[0]) ** (1 / self._dt) if self._dt else np.exp(min(values[0].real, 709))
        )
        straight = wanted & (self._values.imag == 0) & (self._values.real > 0)
        if self._positive:
            grown = downstream(self._change != 0, self._hosts(float(values.real.max())))
            assign(grown, lambda _: Asymptote("grows", math.inf, factor=factor))
            return
        part, swings = self._part(straight), self._reach(self._part(wanted & ~straight))
        assign(swings, lambda _: Asymptote("swings", math.nan, factor=factor))
        signs = self._leading_signs(part, float(values.real.max()) - (self._dt is not None))
        assign(
            signs != 0,
            lambda at: Asymptote("grows", math.copysign(math.inf, signs[at]), factor=factor),
        )

    def _hosts(self, root: float) -> np.ndarray:
        """The classes of a positive system whose own growth is `root` or more."""
        hosts, root = np.zeros(len(self._start), dtype=bool), root - (self._dt is not None)
        for members in classes(self._change != 0):
            own = np.linalg.eigvals(block(self._change, members)).real.max()
            hosts |= members & (own >= root * (1 - 1e-9)) & (own > 0) & (root > 0)
        return hosts

    def _leading_signs(self, part: _Part, shift: float) -> np.ndarray:
        """The coefficient of the highest power of t beside one exponential."""
        signs = part.value
        for _ in range(len(signs)):
            part = self._drift(part, shift)
            if not part.value.any():
                break
            signs = np.where(part.value != 0, part.value, signs)
        return signs

    def _assign_cycles(self, assign: Callable[..., None]) -> None:
        circling = (self._margin == 0) & ~self._still
        turns = np.abs(np.angle(self._values) / self._dt if self._dt else self._values.imag)
        for turn in _distinct(turns[circling])[::-1]:
            alike = circling & (np.abs(turns - turn) <= 1e-6 * turn)
            part, value = self._part(alike), self._values[alike][0] - (self._dt is not None)
            # What is left once the plain turn is taken out is a resonance, which builds up.
            residue = self._drift(part, value)
            residue = self._drift(residue, value.conjugate()) if value.imag else residue
            least = 1e-7 * abs(value) ** (2 if value.imag else 1) * np.abs(part.value).max()
            resonance = _clear(residue.value.real, np.maximum(residue.error, least))
            assign(self._reach(resonance), lambda _: Asymptote("swings", math.nan))
            period = 2 * math.pi / turn
            assign(
                self._reach(part),
                lambda _, period=period: Asymptote("cycles", math.nan, period=period),
            )

    def _reach(self, part: _Part) -> np.ndarray:
        """The states that a turning part moves now or a moment later."""
        return (part.value != 0) | (self._drift(part).value != 0)

    def _drift(self, part: _Part, shift: complex = 0.0) -> _Part:
        error = _NOISE * np.abs(part.value) + part.error
        moved = self._change @ part.value - shift * part.value
        return _clear(moved, np.abs(self._change) @ error + abs(shift) * error)

    def _part(self, wanted: np.ndarray) -> _Part:
        """The start's component in the modes marked `wanted`."""
        if wanted.all() or not wanted.any():
            return _Part(self._start * wanted.any(), 0 * self._start)
        shifted = self._values - (self._dt is not None)
        balanced, _, _, scales, _ = scipy.linalg.lapack.dgebal(self._change, scale=True)
        form, basis, count = scipy.linalg.schur(
            balanced, sort=lambda re, im: wanted[np.abs(shifted - complex(re, im)).argmin()]
        )
        coupling, scale, _ = scipy.linalg.lapack.dtrsyl(
            form[:count, :count], form[count:, count:], form[:count, count:], isgn=-1
        )
        weights = basis.T @ (self._start / scales)
        own = weights[:count] + coupling @ weights[count:] / scale
        part = basis[:, :count] @ own
        floor = 1e-13 * max(np.abs(own).max(), np.abs(weights).max())
        return _clear(part * scales, floor * scales)


def _distinct(numbers: np.ndarray) -> list[float]:
    """From the largest down, without those that differ from the last by rounding only."""
    kept: list[float] = []
    for number in sorted(numbers.tolist(), reverse=True):
        if not kept or number < kept[-1] * (1 - 1e-9):
            kept.append(number)
    return kept


def absorption_of(system: System) -> Absorption | None:
    try:
        matrix = population_matrix(system)
    except NotApplicable:
        return None
    if not Shown(system).plain:
        return None
    if not is_chain(system, matrix) or system.change(0 * system.start).any():
        return None
    # A position that gathers up a velocity has the same matrix, but counts nobody.
    counts = system.start.any() and (system.start >= 0).all() and not system.model.inputs
    if not (counts or system.model.flows):
        return None
    ends = [own for own in classes(matrix != 0) if not block(matrix, ~own, own).any()]
    passing = ~np.any(ends, axis=0)
    if not passing.any():
        return None
    stays = np.linalg.inv(system.discrete * np.eye(passing.sum()) - block(matrix, passing))
    names = chosen(system.states, passing)
    chances = {
        " or ".join(chosen(system.states, own)): block(matrix, own, passing).sum(axis=0) @ stays
        for own in ends
    }
    stays = stays * (system.model.dt or 1.0)
    people = system.start.sum()
    spent = stays @ system.start[passing] / people if people > 0 else np.full(len(names), np.nan)
    return Absorption(
        {
            name: {end: float(row[at]) for end, row in chances.items()}
            for at, name in enumerate(names)
        },
        dict(zip(names, stays.sum(axis=0).tolist(), strict=True)),
        dict(zip(names, spent.tolist(), strict=True)),
        float(spent.sum()) if people > 0 else None,
    )
