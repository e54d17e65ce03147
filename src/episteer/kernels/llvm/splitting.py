"""Cuts a long function into short ones.

LLVM's time grows faster than a function's length, and so does its stack frame. So stretches of
lines become functions of their own, and the values that pass between them go through the heap.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from episteer.kernels.llvm.code import INTEGER, POINTER, VOID, Code, Function, Type

_MOST_LINES, _FEWEST_LINES = 600, 20
_VALUE = re.compile(r"(%v\d+)")
_FIXED_ADDRESS = re.compile(r"%v\d+ = getelementptr inbounds i64, ptr %a\d+, i64 \d+")


class _Item(NamedTuple):
    """A line, or a branch or loop from `start` to `stop`, of which `size` lines stay in place."""

    start: int
    stop: int
    size: int
    reach: int  # the start of the outermost loop that it leaves, or -1 if it returns


def split(code: Code) -> list[Function]:
    """The function itself comes first."""
    if len(code.lines) <= 2 * _MOST_LINES:
        return [code.finished()]
    return _Splitter(code).functions()


class _Splitter:
    def __init__(self, code: Code) -> None:
        self._code = code
        # The function that each line ends up in, and for each part the lines that it replaces.
        self._owners = [0] * len(code.lines)
        self._parts: list[tuple[int, int]] = []
        self._shrink(0, len(code.lines))
        self._offsets: dict[str, int] = {}
        self._bytes = 0

    def _shrink(self, start: int, stop: int) -> tuple[int, int]:
        """Move out parts until few lines remain. Gives how many, and the reach of them all."""
        items, at = [], start
        while at < stop:
            if at in self._code.blocks:
                last = self._code.blocks[at]
                size, reach = self._shrink(at + 1, last)
                items.append(_Item(at, last + 1, size + 2, reach))
            else:
                items.append(_Item(at, at + 1, 1, self._code.exits.get(at, at)))
            at = items[-1].stop
        size = sum(item.size for item in items)
        for run in _runs(items) if size > _MOST_LINES else ():
            moved = sum(item.size for item in run)
            if moved >= _FEWEST_LINES:
                self._move(run[0].start, run[-1].stop)
                size -= moved - 1
        return size, min((item.reach for item in items), default=start)

    def _move(self, start: int, stop: int) -> None:
        self._parts.append((start, stop))
        for at in range(start, stop):
            self._owners[at] = self._owners[at] or len(self._parts)

    def _place(self, value: str, kind: Type) -> int:
        if value not in self._offsets:
            self._offsets[value] = self._bytes
            self._bytes += 8 * kind.width
        return self._offsets[value]

    def functions(self) -> list[Function]:
        code, lines, owners = self._code, self._code.lines, self._owners
        made = {line[: line.index(" ")]: at for at, line in enumerate(lines) if line[0] == "%"}
        spans = [(0, len(lines)), *self._parts]
        # What each function has from its start: cells, and values that were made before it.
        given: list[dict[str, None]] = [{} for _ in spans]
        homes: dict[str, int] = {}
        rewritten = list(lines)
        for at, line in enumerate(lines):
            owner, pieces, fetches = owners[at], _VALUE.split(line), ""
            for position in range(1, len(pieces), 2):
                value = pieces[position]
                if value in code.cells:
                    given[owner][value] = None
                    if homes.setdefault(value, owner) != owner or "getelementptr" in line:
                        self._place(value, code.cells[value])
                elif owners[made.get(value, at)] == owner:
                    continue
                elif made[value] < spans[owner][0]:
                    given[owner][value] = None
                else:
                    pieces[position] = f"%u{at}.{position}"
                    fetches += self._fetch(value, pieces[position], lines[made[value]]) + "\n"
            if fetches:
                rewritten[at] = fetches + "".join(pieces)
        bodies = [
            [self._fetch(x, x, lines[made[x]]) if x in made else self._cell(x) for x in values]
            for values in given
        ]
        for value, offset in self._offsets.items():
            if value in made:
                store = f"store {code.types[value]} {value}, ptr {value}.at, align 8"
                rewritten[made[value]] += f"\n{_address(value + '.at', offset)}\n{store}"
        self._distribute(rewritten, bodies)
        return self._wrapped(bodies)

    def _fetch(self, value: str, copy: str, definition: str) -> str:
        if _FIXED_ADDRESS.fullmatch(definition):
            return f"{copy}{definition[len(value) :]}"
        kind = self._code.types[value]
        address = _address(f"{copy}.at", self._place(value, kind))
        return f"{address}\n{copy} = load {kind}, ptr {copy}.at, align 8"

    def _cell(self, name: str) -> str:
        if name in self._offsets:
            return _address(name, self._offsets[name])
        return f"{name} = alloca {self._code.cells[name]}, align 8"

    def _distribute(self, lines: list[str], bodies: list[list[str]]) -> None:
        """Each part is called from the one around it, which was made after it."""
        args = ", ".join([*map(str, self._code.args), "ptr %heap"])
        opening: dict[int, list[int]] = {}
        for number, (start, _) in enumerate(self._parts, 1):
            opening.setdefault(start, []).insert(0, number)
        inside = [0]
        for at, line in enumerate(lines):
            while inside[-1] and self._parts[inside[-1] - 1][1] <= at:
                inside.pop()
            for number in opening.get(at, ()):
                bodies[inside[-1]].append(f"call void @{self._code.name}.part{number}({args})")
                inside.append(number)
            if self._code.exits.get(at) == -1:
                # What is returned may have to be fetched from the heap first.
                fetch, _, returning = line.rpartition("\n")
                line = f"{fetch}\ncall void @free(ptr %heap)\n{returning}"
            bodies[inside[-1]].append(line)

    def _wrapped(self, bodies: list[list[str]]) -> list[Function]:
        code = self._code
        code.module.declare("malloc", POINTER, [INTEGER])
        code.module.declare("free", VOID, [POINTER])
        room = f"%heap = call ptr @malloc(i64 {self._bytes + 8})"
        functions = [code.finished()._replace(body="\n".join([room, *bodies[0]]))]
        # A pointer that comes through the heap may reach what an argument does.
        params = ", ".join([*map(str, code.args), "ptr %heap"])
        for number, body in enumerate(bodies[1:], 1):
            name = f"{code.name}.part{number}"
            signature = f"void @{name}({params}) noinline nounwind"
            functions.append(Function(name, signature, "\n".join([*body, "ret void"])))
        return functions


def _address(name: str, offset: int) -> str:
    return f"{name} = getelementptr inbounds i8, ptr %heap, i64 {offset}"


def _runs(items: list[_Item]) -> Iterator[list[_Item]]:
    """Short stretches of items that are entered at the top and left at the bottom."""
    run: list[_Item] = []
    size = 0
    for item in items:
        stays = item.reach < item.start
        if run and (stays or size + item.size > _MOST_LINES):
            yield run
            run, size = [], 0
        if not stays:
            run.append(item)
            size += item.size
    if run:
        yield run
