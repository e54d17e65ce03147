"""Room for a value at each of Radau's eight stages, and the loops over them.

In a batch, a vector holds one stage of several runs, so the stages take turns. A lone run fills
its vectors with the stages instead, and with the four linear systems, so each loop has one turn.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from episteer.kernels.frame import Frame
from episteer.kernels.llvm.code import Array, Position, Type, Value, combine
from episteer.kernels.stiff.collocation import ROWS, SYSTEMS


class Stages:
    def __init__(self, frame: Frame, together: bool) -> None:
        self.frame, self.together = frame, together
        self.kind = Type("double", ROWS) if together else frame.real
        self.system_kind = Type("double", SYSTEMS) if together else frame.real

    def turns(self, count: int = ROWS) -> Iterator[Position]:
        return self.frame.code.each(0, 1 if self.together else count, unrolled=False)

    def constants(self, numbers: Sequence[float] | np.ndarray, turn: Position) -> Value:
        """Of one number for each stage, or each system, those of this turn."""
        table = self.frame.code.table(list(numbers))
        return (table.windows(len(numbers)) if self.together else table)[turn]

    def product(
        self, matrix: np.ndarray, turn: Position, values: Staged
    ) -> Callable[[Position], Value]:
        """For a slot, this turn's rows of `matrix` times its values at the stages."""
        used = np.flatnonzero(matrix.any(axis=0)).tolist()
        return values.weighted({stage: self.constants(matrix[:, stage], turn) for stage in used})

    def largest(self, sizes: Value) -> Value:
        """Over the stages in a vector."""
        largest = sizes.lane(0) if self.together else sizes
        for stage in range(1, ROWS) if self.together else ():
            largest = largest.at_least_size_of(sizes.lane(stage))
        return largest


class Staged:
    """`slots` values at each stage."""

    def __init__(self, stages: Stages, name: str, slots: int) -> None:
        self._stages, self._slots = stages, slots
        self._memory = stages.frame.reals(name, ROWS * slots)

    def _view(self, first: Position, kind: Type) -> Array:
        if self._stages.together:
            return Array(self._memory.after(first).pointer, kind, ROWS)
        return self._memory.after(first * self._slots)

    def turn(self, turn: Position) -> Array:
        return self._view(turn, self._stages.kind)

    def stage(self, stage: Position) -> Array:
        return self._view(stage, self._stages.frame.real)

    def parts(self, turn: Position) -> tuple[Array, Array]:
        """The real and the imaginary parts of this turn's systems."""
        kind = self._stages.system_kind
        return self._view(turn, kind), self._view(turn + SYSTEMS, kind)

    def weighted(self, weights: dict[int, Value]) -> Callable[[Position], Value]:
        sources = [self.stage(stage) for stage in weights]
        return lambda slot: combine(
            list(weights.values()),  # type: ignore[arg-type]
            [source[slot] for source in sources],
        )
