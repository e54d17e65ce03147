"""Emits the factorisation and solution of Radau's complex systems, by the tables of a `Plan`.

A state's row is eigenvalue - size * derivatives, and a computed value's is 1 - derivatives.
The code is the same few loops for every model.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from episteer.kernels.frame import Frame
from episteer.kernels.llvm.code import INTEGER, POINTER, REAL, Array, Position, Type, Value
from episteer.kernels.stiff.collocation import SYSTEMS, tableau
from episteer.kernels.stiff.elimination import Plan
from episteer.kernels.stiff.stages import Staged, Stages


class _Complex(NamedTuple):
    real: Value
    imaginary: Value

    def times(self, other: _Complex) -> _Complex:
        (a, b), (c, d) = self, other
        return _Complex(a.times_plus(c, -(b * d)), a.times_plus(d, b * c))

    def less_product(self, first: _Complex, second: _Complex) -> _Complex:
        (a, b), (c, d) = first, second
        return _Complex(
            b.times_plus(d, (-a).times_plus(c, self.real)),
            (-b).times_plus(c, (-a).times_plus(d, self.imaginary)),
        )

    def inverse(self) -> _Complex:
        scale = 1.0 / self.real.times_plus(self.real, self.imaginary * self.imaginary)
        return _Complex(self.real * scale, -self.imaginary * scale)


class _Numbers:
    def __init__(self, real: Array, imaginary: Array) -> None:
        self.real, self.imaginary = real, imaginary

    def __getitem__(self, at: Position) -> _Complex:
        return _Complex(self.real[at], self.imaginary[at])

    def __setitem__(self, at: Position, value: _Complex) -> None:
        self.real[at], self.imaginary[at] = value

    def take(self, at: Position) -> _Complex:
        """Leaves zero behind."""
        value = self[at]
        self.real[at] = self.imaginary[at] = 0.0
        return value


def table_place(name: str) -> str:
    """Where the workspace has the address of one of the plan's tables."""
    return f"table {name}"


def _table(frame: Frame, name: str, item: Type = INTEGER) -> Array:
    return Array(Array(frame.reals(table_place(name)).pointer, POINTER).get(), item)


def _onward(position: Array, stop: Value) -> Iterator[Value]:
    """Loop from where the last such loop stopped."""
    yield from stop.code.loop(position.get(), stop)
    position.set(stop)


class Factors:
    def __init__(self, stages: Stages, plan: Plan) -> None:
        self._stages, self._frame, self._plan = stages, stages.frame, plan
        self._entries = Staged(stages, "LU", plan.entries)

    def factorise(self, size: Value, stored: Array) -> None:
        """Row by row: each is spread out over the unknowns, reduced, and gathered again."""
        frame, code, stages = self._frame, self._frame.code, self._stages
        rows, spans, columns, derivatives = (
            _table(frame, name) for name in ("rows", "spans", "columns", "derivatives")
        )
        factors, unknowns = _table(frame, "factors", REAL), len(self._plan.tables["rows"])
        work = _Numbers(*Staged(stages, "spread row", unknowns).parts(0))
        eigenvalues = tableau().eigenvalues
        for turn in stages.turns(SYSTEMS):
            entries = _Numbers(*self._entries.parts(turn))
            real, imaginary = (
                stages.constants(x, turn) for x in (eigenvalues.real, eigenvalues.imag)
            )
            derivative, entry = code.cell(0, INTEGER), code.cell(0, INTEGER)
            for number in code.loop(0, unknowns):
                row = rows[number * 2]
                is_state = row < frame.system.moving
                work[row] = _Complex(is_state.choose(real, 1.0), is_state.choose(imaginary, 0.0))
                scale = is_state.choose(-size, -1.0)
                for at in _onward(derivative, rows[number * 2 + 1]):
                    column, value = derivatives[at * 2], stored[derivatives[at * 2 + 1]]
                    work.real[column] = value.times_plus(scale * factors[at], work.real[column])
                pivot = spans[row * 2]
                for at in _onward(entry, pivot):
                    earlier = columns[at]
                    entries[at] = multiple = work.take(earlier)
                    for above in code.loop(spans[earlier * 2] + 1, spans[earlier * 2 + 1]):
                        column = columns[above]
                        work[column] = work[column].less_product(multiple, entries[above])
                entries[pivot] = inverse = work.take(row).inverse()
                entry.set(pivot + 1)
                for at in _onward(entry, spans[row * 2 + 1]):
                    entries[at] = work.take(columns[at]).times(inverse)

    def has_negative_pivot(self, unknown: Position) -> Value:
        """In the real system. Among states that only feed each other, one is negative if they grow
        by more than that system's eigenvalue in the step."""
        return self._entries.stage(0)[_table(self._frame, "spans")[unknown * 2]] < 0.0

    def solve(self, values: Staged) -> None:
        """In place. `values` has the right side for the states, and room for the plan's places."""
        frame, code, plan = self._frame, self._frame.code, self._plan
        sweeps, terms = _table(frame, "sweeps"), _table(frame, "terms")
        for turn in self._stages.turns(SYSTEMS):
            entries, solution = (_Numbers(*each.parts(turn)) for each in (self._entries, values))
            for place in frame.each(frame.system.moving, plan.places):
                solution.take(place)
            term = code.cell(0, INTEGER)
            for start, stop in ((0, plan.forward), (plan.forward, plan.sweeps)):
                for number in code.loop(start, stop):
                    place = sweeps[number * 3]
                    total = _Numbers(*map(code.cell, solution[place]))
                    for at in _onward(term, sweeps[number * 3 + 1]):
                        known = solution[terms[at * 2 + 1]]
                        total[0] = total[0].less_product(entries[terms[at * 2]], known)
                    pivot = entries[sweeps[number * 3 + 2]]
                    solution[place] = total[0] if start else total[0].times(pivot)
