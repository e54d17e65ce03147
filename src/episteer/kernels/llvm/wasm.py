"""From a module of `code` to WebAssembly that a browser loads.

There is no linker. None is needed for a lone object: LLVM fills in each relocation as if the
object's functions and data came first, and here they do. So its notes to a linker are dropped, and
the page supplies what it imports: memory, a stack pointer, a table and the C library's functions.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from episteer.errors import UsageError
from episteer.kernels.llvm import jit
from episteer.kernels.llvm.code import Module

_TRIPLE = "wasm32-unknown-unknown"
# Every browser has had these since 2021.
_FEATURES = "+bulk-memory,+bulk-memory-opt,+mutable-globals,+nontrapping-fptoint,+sign-ext"
_HEADER, _CUSTOM, _IMPORTS, _DATA = 8, 0, 2, 11
_FUNCTION, _TABLE, _MEMORY, _GLOBAL = range(4)


class Assembly(NamedTuple):
    """Its constants lie at the addresses below `reserved`. It imports the functions in `calls`."""

    binary: bytes
    reserved: int
    calls: frozenset[str]


def assemble(module: Module) -> Assembly:
    functions = [
        each._replace(signature=f'{each.signature} "wasm-export-name"="{each.name}"')
        if each.exported
        else each
        for each in (code.finished() for code in module.functions.values())
    ]
    try:
        relocatable = jit.cross_compile(module, functions, _TRIPLE, "mvp", _FEATURES)
    except LookupError:
        hint = "install llvmlite with pip, whose build has it"
        raise UsageError("this llvmlite has no WebAssembly target", hint=hint) from None
    reader, kept = _Reader(relocatable, _HEADER), [relocatable[:_HEADER]]
    reserved, calls = 0, frozenset[str]()
    while (start := reader.at) < len(relocatable):
        kind, content = reader.number(), _Reader(reader.piece())
        if kind != _CUSTOM:
            kept.append(relocatable[start : reader.at])
        if kind == _IMPORTS:
            calls = frozenset(_imported_functions(content))
        if kind == _DATA:
            reserved = max(_segment_ends(content), default=0)
    return Assembly(b"".join(kept), reserved, calls)


class _Reader:
    def __init__(self, data: bytes, at: int = 0) -> None:
        self._data, self.at = data, at

    def number(self) -> int:
        """Seven bits a byte, the lowest first."""
        value = shift = 0
        while True:
            byte, self.at = self._data[self.at], self.at + 1
            value, shift = value | (byte & 0x7F) << shift, shift + 7
            if byte < 0x80:
                return value

    def piece(self) -> bytes:
        size = self.number()
        self.at += size
        return self._data[self.at - size : self.at]


def _imported_functions(section: _Reader) -> Iterator[str]:
    for _ in range(section.number()):
        _module, name, kind = section.piece(), section.piece(), section.number()
        # A type, a type and limits with no maximum, such limits alone, or a type and a flag.
        for _ in range({_FUNCTION: 1, _TABLE: 3, _MEMORY: 2, _GLOBAL: 2}[kind]):
            section.number()
        if kind == _FUNCTION:
            yield name.decode()


def _segment_ends(section: _Reader) -> Iterator[int]:
    for _ in range(section.number()):
        _flags, _constant, address, _end = (section.number() for _ in range(4))
        yield address + len(section.piece())
