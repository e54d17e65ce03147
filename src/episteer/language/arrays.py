"""Lists and tables: the values of a whole group at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from episteer.errors import DataError, ModelError
from episteer.language.constants import constant_value
from episteer.language.indexing import Binding, Scope, label_of, unbracketed
from episteer.language.lowering import Lowering
from episteer.language.syntax.source import Node, Source
from episteer.model.expressions import Data, Expr, Index, LongData, Number

_TABLE_FORMS = (
    'write table("file.csv"), table("file.csv", "column") '
    'or table("file.csv", "row", "column", "value")'
)
# A long table that is this small, or this full, is quicker as a whole matrix.
_SMALL, _FULL = 10_000, 0.25


def is_long_table(node: Node) -> bool:
    """Whether `node` is a table of a file and three columns, or of three lists."""
    args = node.parts[1].parts if is_table(node) else ()
    return len(args) == 4 or (len(args) == 3 and args[0].kind != "TEXT")


def is_table(node: Node) -> bool:
    return node.kind == "call" and node.parts[0].text == "table"


def listed_numbers(lowering: Lowering, node: Node) -> np.ndarray:
    """The entries of one list."""
    if node.kind == "NUMBERS":
        numbers = [float(text) for text in node.text.split(",")]
    elif node.kind != "list":
        raise lowering.source.error(node, "a list must stand here", "write it like: [1, 2]")
    else:
        numbers = [lowering.number(entry, "an entry") for entry in node.parts[0].parts]
    if not np.isfinite(numbers).all():
        raise lowering.source.error(node, "a number here is too large", "the largest is 1.8e308")
    return np.array(numbers)


class Tables:
    """The files that a model names. With `confine`, only those under `folder` are read."""

    def __init__(self, source: Source, folder: Path | None, confine: bool) -> None:
        self._source = source
        self.folder = folder
        self.confine = confine
        self.warnings: list[str] = []

    def labels(self, node: Node) -> tuple[str, ...]:
        from episteer.tables.lookup import read_labels

        with self._reading(node, most=2) as (path, column, *_):
            labels, warnings = read_labels(path, column)
        self.warnings.extend(warnings)
        return labels

    def array(self, node: Node, axes: Sequence[Sequence[str]]) -> np.ndarray:
        from episteer.tables.lookup import read_array

        with self._reading(node, most=2) as (path, column, *_):
            values, warnings = read_array(path, axes, column)
        self.warnings.extend(warnings)
        return values

    def series(self, node: Node, even: bool) -> tuple[np.ndarray, np.ndarray]:
        from episteer.tables.drivers import read_series

        with self._reading(node, most=2) as (path, column, *_):
            times, values, warnings = read_series(path, column or "", even)
        self.warnings.extend(warnings)
        return times, values

    def pairs(self, node: Node, axes: Sequence[Sequence[str]]) -> list[np.ndarray]:
        """The row, the column and the value of each entry."""
        from episteer.tables.lookup import read_pairs

        with self._reading(node, most=4) as (path, *columns):
            *found, warnings = read_pairs(path, *columns, *axes)
        self.warnings.extend(warnings)
        return found

    @contextmanager
    def _reading(self, node: Node, most: int) -> Iterator[tuple[Any, ...]]:
        """The path, and the names of the columns or else None."""
        args = node.parts[1].parts
        if len(args) > most or any(arg.kind != "TEXT" for arg in args):
            raise self._source.error(node, "'table' takes quoted text", _TABLE_FORMS)
        try:
            columns: list[str | None] = [arg.text for arg in args[1:]]
            yield self._path(args[0]), *(columns or [None])
        except DataError as error:
            message = str(error) if error.span else error.message
            raise self._source.error(node, message, "" if error.span else error.hint) from None

    def _path(self, node: Node) -> Path:
        # A model written on Windows should open anywhere.
        path = (self.folder or Path()) / node.text.replace("\\", "/")
        if self.confine and self.folder is None:
            hint = "write the numbers as a list, such as [1, 2]"
            raise self._source.error(node, "this model has no folder to read tables from", hint)
        try:
            outside = self.confine and not path.resolve().is_relative_to(
                (self.folder or Path()).resolve()
            )
            special = path.exists() and not path.is_file()
        except (OSError, RuntimeError, ValueError) as error:
            raise self._source.error(node, f"cannot read this table: {error}") from None
        if outside:
            hint = "move it into that folder"
            raise self._source.error(node, "this table is outside the model's folder", hint)
        if special:
            raise self._source.error(node, "this table is not an ordinary file")
        return path


class NeedsUnrolling(Exception):
    """A list cannot be kept as data, so its statement must be written out element by element."""


class Arrays:
    """The lists and tables on the right of a statement whose left side declares `bindings`."""

    def __init__(
        self, lowering: Lowering, tables: Tables, bindings: Sequence[Binding], as_data: bool
    ) -> None:
        self._lowering = lowering
        self._source = lowering.source
        self._tables = tables
        self._bindings = bindings
        self._as_data = as_data
        self._rows: dict[Node, Sequence[Node] | Sequence[float]] = {}
        self._read: dict[Node, np.ndarray] = {}

    def __call__(self, node: Node, scope: Scope) -> Expr:
        if not self._bindings:
            hint = "give the name a group, as in: param N[age] = ...; brackets that group are round"
            raise self._source.error(node, "a list or a table cannot be one number", hint)
        turn = [scope[binding.loop.name] for binding in self._bindings]
        if turn[0].fixed is not None:
            position = [binding.values.start - binding.loop.start for binding in turn]
            return self._entry(node, position, scope)
        if not self._as_data:
            raise NeedsUnrolling
        if is_long_table(node):
            long = self._long_table(node)
            size = math.prod(map(len, long.labels))
            return long.dense() if size <= max(_SMALL, len(long.values) / _FULL) else long
        values = self._table(node) if is_table(node) else np.array(self._numbers(node, 0, scope))
        values.flags.writeable = False
        return Data(values, tuple(Index.along(binding.loop) for binding in self._bindings))

    def _table(self, node: Node) -> np.ndarray:
        if node not in self._read and is_long_table(node):
            self._read[node] = self._long_table(node).dense().values
        if node not in self._read:
            axes = [binding.labels for binding in self._bindings]
            self._read[node] = np.array(self._tables.array(node, axes), dtype=float)
        return self._read[node]

    def _long_table(self, node: Node) -> LongData:
        if len(self._bindings) != 2:
            hint = "give the name two groups, as in: param C[region, region] = ..."
            raise self._source.error(node, "a table of pairs is a matrix", hint)
        down, across = (binding.labels for binding in self._bindings)
        if len(args := node.parts[1].parts) == 4:
            rows, columns, values = self._tables.pairs(node, (down, across))
        else:
            rows, columns = self._places(args[0], down), self._places(args[1], across)
            values = listed_numbers(self._lowering, args[2])
            if (
                not len(rows)
                == len(columns)
                == len(values)
                == len({*zip(rows, columns, strict=False)})
            ):
                hint = "give a row, a column and a value for each pair, once"
                raise self._source.error(node, "these lists do not make a table of pairs", hint)
        indices = tuple(Index.along(binding.loop) for binding in self._bindings)
        return LongData(values, indices, rows=rows, columns=columns, labels=(down, across))

    def _places(self, node: Node, labels: Sequence[str]) -> np.ndarray:
        places = {label: at for at, label in enumerate(labels)}
        if node.kind == "NUMBERS":
            given: list[str | None] = [text.strip() for text in node.text.split(",")]
        else:
            given = [*map(label_of, node.parts[0].parts)] if node.kind == "list" else [None]
        if not places.keys() >= set(given):
            raise self._source.error(
                node, "this must be a list of the group's labels", _TABLE_FORMS
            )
        return np.array([places[label or ""] for label in given])

    def _entry(self, node: Node, position: Sequence[int], scope: Scope) -> Expr:
        if is_table(node):
            return Number(float(self._table(node)[tuple(position)]))
        entry: Node | float = node
        for axis, at in enumerate(position):
            assert isinstance(entry, Node)
            entry = self._row(entry, axis)[at]
        return self._scalar(entry, scope)

    def _scalar(self, entry: Node | float, scope: Scope) -> Expr:
        if not isinstance(entry, Node):
            return Number(entry)
        with allowing(self._lowering, self._too_deep):
            return self._lowering.lower(entry, scope)

    def _too_deep(self, node: Node, scope: Scope) -> Expr:
        raise self._source.error(node, "a number must stand here, not a list", self._shape())

    def _numbers(self, node: Node, axis: int, scope: Scope) -> Sequence[object]:
        row = self._row(node, axis)
        entries = [entry for entry in row if isinstance(entry, Node)]
        if not entries:
            return row
        if axis + 1 < len(self._bindings):
            return [self._numbers(entry, axis + 1, scope) for entry in entries]
        values = [constant_value(self._scalar(entry, scope)) for entry in entries]
        if None in values:
            raise NeedsUnrolling
        return values

    def _row(self, node: Node, axis: int) -> Sequence[Node] | Sequence[float]:
        node = unbracketed(node)
        if node in self._rows:
            return self._rows[node]
        row: Sequence[Node] | Sequence[float]
        if node.kind == "list":
            row = node.parts[0].parts
        elif node.kind == "NUMBERS" and axis + 1 == len(self._bindings):
            row = [float(text) for text in node.text.split(",")]
            if not np.isfinite(row).all():
                raise self._source.error(
                    node, "a number here is too large", "the largest is 1.8e308"
                )
        else:
            raise self._source.error(node, "this list has too few levels", self._shape())
        if len(row) != self._bindings[axis].loop.size:
            raise self._wrong_length(node, len(row), self._bindings[axis])
        self._rows[node] = row
        return row

    def _wrong_length(self, node: Node, length: int, binding: Binding) -> ModelError:
        message = (
            f"this list has the wrong shape: it has {length} entries, "
            f"and '{binding.axis.name}' has {binding.loop.size} labels"
        )
        return self._source.error(node, message, self._shape())

    def _shape(self) -> str:
        sizes = [f"{binding.loop.size}" for binding in self._bindings]
        return f"give {' lists of '.join(sizes)} numbers"


@contextmanager
def allowing(lowering: Lowering, array: Callable[[Node, Scope], Expr]) -> Iterator[None]:
    """Let `array` give the meaning of lists and tables for a while."""
    before, lowering.array = lowering.array, array
    try:
        yield
    finally:
        lowering.array = before
