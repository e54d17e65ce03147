"""The lines in which individuals wait for their delayed flows, as tables for `queues` to read.

Each element of a follower is an exit. Exits that take the same individuals from the same state
share a line, so that nobody leaves twice. One that takes from no state has a line of its own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np

from episteer.errors import ModelError
from episteer.kernels.stochastic.followers import Follower
from episteer.kernels.system import System
from episteer.model.arrays import ArrayEvaluator
from episteer.model.expressions import Ref, turns
from episteer.model.model import Model
from episteer.model.parts import Flow, Term, total_name

# What a job's arrays must hold. No model can spell these names.
TABLES, LAGS, BEFORES = "`line tables`", "`lags`", "`befores`"
Element = tuple[str, int]


class Table(NamedTuple):
    """A list of records for each row. From `first`, the tables have where each row's begin."""

    first: int
    fields: int


class _Line(NamedTuple):
    sources: tuple[Element, ...]
    home: Element | None  # the state that its exits take from
    exits: list[int]


class Lines:
    """`rivals` are the other flows out of the states, with the slot of each one's first hazard."""

    def __init__(
        self,
        model: Model,
        system: System,
        followers: Sequence[Follower],
        rivals: Sequence[tuple[Flow, Term, int]],
    ) -> None:
        self._model, self._system, self._followers = model, system, followers
        self._flows = {flow.name: flow for flow in model.flows}
        self._exits = [(x, turn) for x in followers for turn in turns(x.loops)]
        self._lines = self._in_lines()
        self.count, self.exits = len(self._lines), len(self._exits)
        hazards: dict[Element | None, list[tuple[float, ...]]] = {}
        for flow, term, first in rivals:
            for at, turn in enumerate(turns(flow.loops)):
                hazards.setdefault(self._element(term.state, turn), []).append((first + at,))
        self._rivalled = [line.home in hazards and self._is_home(line) for line in self._lines]
        homes = [
            x.home if has else None for x, has in zip(self._lines, self._rivalled, strict=True)
        ]
        self.rivalled_states = {home[0] for home in homes if home}

        self.numbers: list[float] = []
        totals = [[(total_name(name), at) for name, at in line.sources] for line in self._lines]
        self.sources = self._table([[(self._slot(x),) for x in row] for row in totals])
        self.exits_of = self._table([[(x,) for x in line.exits] for line in self._lines])
        self.homes = self._table([[(self._slot(home),)] if home else [] for home in homes])
        self.hazards = self._table([hazards.get(home, []) for home in homes])
        self.changes = self._table([self._changes(*each) for each in self._exits], fields=3)

    def _element(self, ref: Ref, turn: Mapping[str, int]) -> Element:
        flat = 0
        for index, size in zip(ref.indices, self._model.by_name[ref.name].shape, strict=True):
            flat = flat * size + int(index.at(turn))
        return ref.name, flat

    def _slot(self, element: Element) -> int:
        return self._system.blocks[element[0]].offset + element[1]

    def _in_lines(self) -> list[_Line]:
        lines: dict[object, _Line] = {}
        for number, (follower, turn) in enumerate(self._exits):
            moved = [(ref, turn | more) for ref, loops in follower.sources for more in turns(loops)]
            sources = tuple(sorted(self._element(*each) for each in moved))
            taken = [self._element(x.state, turn) for x in follower.flow.changes if x.count < 0]
            fed = self._delivered(sources[0])
            home = next((x for x in taken if x in fed), taken[0] if taken else None)
            line = lines.setdefault((sources, home or number), _Line(sources, home, []))
            line.exits.append(number)
        # Those whom one line lets go may enter another at once.
        rank = {variable.name: at for at, variable in enumerate(self._model.order)}
        return sorted(lines.values(), key=lambda line: max(rank[x] for x, _ in line.sources))

    def _delivered(self, channel: Element) -> dict[Element, float]:
        flow = self._flows[channel[0]]
        at = np.unravel_index(channel[1], [loop.size for loop in flow.loops])
        turn = {loop.name: loop.start + int(x) for loop, x in zip(flow.loops, at, strict=True)}
        return {self._element(x.state, turn): x.count for x in flow.changes if x.count > 0}

    def _is_home(self, line: _Line) -> bool:
        """Whether those in the line wait in its state."""
        assert line.home is not None
        counts = {self._delivered(source).get(line.home, 0) for source in line.sources}
        if counts - {0, 1} or counts == {0, 1}:
            raise ModelError(
                f"'{line.home[0]}' has a delayed exit and another one, so with chance each flow "
                "that is delayed must bring exactly one individual to it",
                self._model.by_name[self._exits[line.exits[0]][0].flow.name].span,
            )
        return counts == {1}

    def _changes(self, follower: Follower, turn: Mapping[str, int]) -> list[tuple[float, ...]]:
        """Each slot, what one individual adds to it, and whether it may run short unnoted."""
        flow = follower.flow
        terms = [*flow.changes, Term(Ref(total_name(flow.name), flow.rate.indices))]
        return [
            (self._slot(self._element(x.state, turn)), x.count, x.state.name in self._model.clamped)
            for x in terms
            if x.state.name in self._system.blocks
        ]

    def _table(self, rows: Sequence[Sequence[tuple[float, ...]]], fields: int = 1) -> Table:
        table = Table(len(self.numbers), fields)
        first = table.first + len(rows) + 1
        self.numbers += accumulate((len(row) * fields for row in rows), initial=first)
        self.numbers += chain.from_iterable(chain.from_iterable(rows))
        return table

    def arrays(self, at_start: ArrayEvaluator) -> dict[str, np.ndarray]:
        """For a job, with a last axis of runs."""
        lags = _stacked([at_start.expression(x.lag, x.loops) for x in self._followers])
        befores = _stacked([at_start.expression(x.before, x.loops) for x in self._followers])
        for line, rivalled in zip(self._lines, self._rivalled, strict=True):
            own, flow = befores[line.exits], self._exits[line.exits[-1]][0].flow
            span = self._model.by_name[flow.name].span
            if not np.allclose(own, own[0], rtol=1e-9, atol=0, equal_nan=True):
                raise ModelError(
                    "with chance, flows that share out one delayed flow must agree on what it was "
                    "before the start",
                    span,
                    "give each delay the same third value",
                )
            if rivalled and line.home and own.any():
                raise ModelError(
                    f"'{line.home[0]}' has a delayed exit and another one, so with chance it is "
                    "unknown who is left of those who entered before the start",
                    span,
                    "let nobody have entered, as in delay(infection, 5, 0)",
                )
        firsts = [line.exits[0] for line in self._lines]
        tables = np.array(self.numbers, dtype=float)[:, None]
        return {TABLES: tables, LAGS: lags, BEFORES: befores[firsts]}


def _stacked(arrays: list[np.ndarray]) -> np.ndarray:
    runs = max(array.shape[-1] for array in arrays)
    spread = (np.broadcast_to(array, (*array.shape[:-1], runs)) for array in arrays)
    return np.concatenate([array.reshape(-1, runs) for array in spread])
