"""The Python side of a job: the arrays that a kernel reads and fills."""

from __future__ import annotations

from array import array
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from episteer.kernels.frame import JOB_FIELDS, TIME_PADDING, address
from episteer.kernels.system import Role, System

_BLANK = bytes(8 * (len(JOB_FIELDS) + 1))
_NO_ROWS = np.full(TIME_PADDING, np.inf).tobytes()


class Job:
    """`results` has a row for each run, and `trajectory` the shape (carried slots, runs, rows).

    `arrays` has each stored variable's values, with a last axis of length 1 or `runs`. Each of
    `schedules` is a slot, its switching times and its levels.
    """

    def __init__(
        self,
        system: System,
        runs: int,
        columns: int,
        arrays: Mapping[str, np.ndarray],
        schedules: Sequence[tuple[int, np.ndarray, np.ndarray]],
        times: np.ndarray | None,
    ) -> None:
        self.runs = runs
        # Setting an item of these takes a fraction of the time that NumPy does.
        self._integers = array("q", _BLANK)
        self._reals = memoryview(self._integers).cast("B").cast("d")
        self._kept: list[Any] = []
        self.address = self._integers.buffer_info()[0]
        rows = 0 if times is None else len(times)
        self.results = np.empty((runs, columns))
        if system.dt is None:
            self.trajectory = np.empty((system.carried, runs, rows))
        else:
            self.trajectory = np.empty((rows, system.carried, runs)).transpose(1, 2, 0)
        listed = b"" if times is None else times.astype(float, copy=False).tobytes()
        padded = array("d", listed + _NO_ROWS)
        self._kept.append(padded)
        self.set_integers(
            runs=runs,
            rows=rows,
            claimed=self.address + 8 * len(JOB_FIELDS),
            results=address(self.results),
            trajectory=address(self.trajectory),
            times=padded.buffer_info()[0],
        )
        self._set_values(system, arrays)
        if schedules:
            table = [(s, t.shape[-1], *self._by_run(t), *self._by_run(x)) for s, t, x in schedules]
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

    def keep(self, numbers: np.ndarray) -> int:
        """The address of `numbers` in row order, valid for as long as the job lives."""
        self._kept.append(np.ascontiguousarray(numbers))
        return address(self._kept[-1])

    def _table(self, entries: list) -> int:
        return self.keep(np.array(entries, dtype=np.int64))

    def _by_run(self, numbers: np.ndarray) -> tuple[int, int]:
        return self.keep(numbers), numbers.shape[-1] if numbers.ndim == 2 else 0

    def _set_values(self, system: System, arrays: Mapping[str, np.ndarray]) -> None:
        base = array("d", bytes(8 * system.slots + 8))
        self._kept.append(base)
        columns, shared = [], []
        for block in system.stored:
            values = arrays[block.name]
            if values.size == 1 and not block.shape:
                base[block.offset] = values.item()
            elif block.role is Role.SHARED:
                shared.append(self.keep(values))
            elif values.shape[-1] > 1:
                columns.append((block.offset, block.size, self.keep(values)))
            else:
                np.frombuffer(base)[block.offset : block.offset + block.size] = values.ravel()
        self._integers[JOB_FIELDS["base"]] = base.buffer_info()[0]
        if columns:
            self.set_integers(columns=len(columns), column_table=self._table(columns))
        if shared:
            self.set_integers(shared=self._table(shared))
