"""The Python side of a job: the arrays that a kernel reads and fills."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from episteer.kernels.frame import JOB_FIELDS, TIME_PADDING, Results
from episteer.kernels.kernel import address
from episteer.kernels.system import Role, System

_NO_ROWS = np.full(TIME_PADDING, np.inf)


class Job:
    """`results` has a row for each run, and `trajectory` the shape (carried slots, runs, rows).

    `arrays` has each stored variable's values, with a last axis of length 1 or `runs`. Each of
    `schedules` is a slot, its switching times and its levels.
    """

    def __init__(
        self,
        system: System,
        runs: int,
        arrays: Mapping[str, np.ndarray],
        schedules: Iterable[tuple[int, np.ndarray, np.ndarray]],
        times: np.ndarray | None,
    ) -> None:
        self.runs = runs
        self._integers = np.zeros(len(JOB_FIELDS) + 1, dtype=np.int64)
        self._reals = self._integers.view(float)
        self._kept: list[np.ndarray] = []
        self.address = address(self._integers)
        rows = 0 if times is None else len(times)
        self.results = np.empty((runs, Results(system).size))
        if system.dt is None:
            self.trajectory = np.empty((system.carried, runs, rows))
        else:
            self.trajectory = np.empty((rows, system.carried, runs)).transpose(1, 2, 0)
        self.set_integers(
            runs=runs,
            rows=rows,
            claimed=self.address + 8 * len(JOB_FIELDS),
            results=address(self.results),
            trajectory=address(self.trajectory),
            times=self.keep(_NO_ROWS if times is None else np.concatenate([times, _NO_ROWS])),
        )
        self._set_values(system, arrays)
        table = [(s, t.shape[-1], *self._by_run(t), *self._by_run(x)) for s, t, x in schedules]
        if table:
            self.set_integers(schedules=len(table), schedule_table=self._table(table))

    def set_integers(self, **fields: int) -> None:
        for name, value in fields.items():
            self._integers[JOB_FIELDS[name]] = value

    def set_reals(self, **fields: float) -> None:
        for name, value in fields.items():
            self._reals[JOB_FIELDS[name]] = value

    def pick(self, runs: np.ndarray | None, chunk: int) -> None:
        """Have the next call of the kernel take `runs`, or all runs, `chunk` at a time."""
        self._integers[-1] = 0
        self.set_integers(chunk=chunk, picked=self.runs if runs is None else len(runs))
        if runs is not None:
            self._picks = np.ascontiguousarray(runs, dtype=np.int64)
            self.set_integers(picks=address(self._picks))

    def keep(self, array: np.ndarray) -> int:
        """The address of `array`'s numbers in row order, valid for as long as the job lives."""
        self._kept.append(np.ascontiguousarray(array))
        return address(self._kept[-1])

    def _table(self, entries: list) -> int:
        return self.keep(np.array(entries, dtype=np.int64))

    def _by_run(self, array: np.ndarray) -> tuple[int, int]:
        return self.keep(array), array.shape[-1] if array.ndim == 2 else 0

    def _set_values(self, system: System, arrays: Mapping[str, np.ndarray]) -> None:
        base = np.zeros(system.slots)
        columns, shared = [], []
        for block in system.stored:
            array = arrays[block.name]
            if array.shape == (1,):
                base[block.offset] = array.item()
            elif block.role is Role.SHARED:
                shared.append(self.keep(array))
            elif array.shape[-1] > 1:
                columns.append((block.offset, block.size, self.keep(array)))
            else:
                base[block.offset : block.offset + block.size] = array.ravel()
        self.set_integers(base=self.keep(base))
        if columns:
            self.set_integers(columns=len(columns), column_table=self._table(columns))
        if shared:
            self.set_integers(shared=self._table(shared))
