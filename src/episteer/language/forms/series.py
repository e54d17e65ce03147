"""`series(file, column)` and `steps(file, column)`, or the same with two lists."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from episteer.dates import calendar_of
from episteer.language.arrays import Tables, listed_numbers
from episteer.language.indexing import Binding, Scope
from episteer.language.lowering import Lowering
from episteer.language.sugar import choose
from episteer.language.syntax.source import Node
from episteer.model import limits
from episteer.model.expressions import Expr, LoopValue, Ref, call
from episteer.model.parts import Series, Variable
from episteer.model.series import series_variable


class SeriesReader:
    """`variables` has a hidden let for each series that the text uses."""

    def __init__(self, lowering: Lowering, tables: Tables) -> None:
        self._lowering, self._source, self._tables = lowering, lowering.source, tables
        self._names: dict[object, str] = {}
        self.variables: dict[str, Variable] = {}
        lowering.forms |= {"series": self._read, "steps": self._read}

    def _read(self, node: Node, scope: Scope) -> Expr:
        function, args = node.parts[0].text, node.parts[1].parts
        if len(args) == 2 and args[1].kind == "NAME" and args[1].text in scope:
            return self._by_label(node, scope[args[1].text])
        kinds = [arg.kind for arg in args]
        if len(args) == 2 and set(kinds) <= {"list", "NUMBERS"}:
            listed = (function, *map(self._source.excerpt, args))
            name = self._names.setdefault(listed, f"{function} #{len(self._names) + 1}")
        elif kinds == ["TEXT", "TEXT"]:
            name = f'{function}("{args[0].text}", "{args[1].text}")'
        else:
            hint = f'write {function}("file.csv", "column"), or {function}([0, 10], [0.5, 1])'
            raise self._source.error(node, f"'{function}' takes a file and a column", hint)
        if name not in self.variables:
            held = function == "steps"
            times, values = self._filed(node, held) if "TEXT" in kinds else self._listed(*args)
            if len(times) > limits.MAX_SERIES_ROWS:
                message = (
                    f"this series has {len(times):,} rows; the limit is {limits.MAX_SERIES_ROWS:,}"
                )
                raise self._source.error(node, message, "keep only the rows that the run needs")
            series = Series(times, values, held)
            self.variables[name] = series_variable(name, series, self._source.span(node))
        return Ref(name)

    def _by_label(self, node: Node, index: Binding) -> Expr:
        """On each turn of `index`, the column that has its label."""
        head, args = node.parts
        self._lowering.grow(node, 5 * len(index.values))
        cases: list[Expr] = []
        for at, label in zip(index.values, index.labels, strict=True):
            column = replace(
                args, parts=(args.parts[0], replace(args.parts[1], kind="TEXT", text=label))
            )
            cases += [
                call("eq", LoopValue(index.loop.name), at),
                self._read(replace(node, parts=(head, column)), {}),
            ]
        return choose(*cases[:-2], cases[-1])

    def _filed(self, node: Node, held: bool) -> tuple[np.ndarray, np.ndarray]:
        times, values = self._tables.series(node, even=not held)
        if times.dtype.kind != "M":
            return times.astype(float), values
        if (calendar := calendar_of(self._lowering.unit)) is None:
            first = np.datetime_as_string(times[0], "D")
            hint = f"give it one, as in: time continuous {self._lowering.unit} from {first}"
            raise self._source.error(
                node, "this file has dates, but the model has no calendar", hint
            )
        return calendar.time_of(times), values

    def _listed(self, first: Node, second: Node) -> tuple[np.ndarray, np.ndarray]:
        times, values = (listed_numbers(self._lowering, node) for node in (first, second))
        if len(times) != len(values):
            message = f"there are {len(times)} times but {len(values)} values"
            raise self._source.error(second, message, "give one value for each time")
        if (np.diff(times) <= 0).any():
            raise self._source.error(first, "these times must rise", "give each once, in order")
        return times, values
