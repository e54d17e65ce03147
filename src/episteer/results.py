"""What all results share: read-only contents, warnings, JSON, saving, and a view."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, TypeVar

import numpy as np

from episteer import text
from episteer.display import Displayed
from episteer.files import TABLE_SUFFIXES, require_suffix, suffix_of, write_whole
from episteer.sheets import write_table

T = TypeVar("T")
RESULT_SUFFIXES = (*TABLE_SUFFIXES, ".json")


class FrozenDict(dict):
    """A dict that cannot be changed, and that can still be pickled."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("results cannot be changed; copy this with dict(...)")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict]]:
        return FrozenDict, (dict(self),)


class Record:
    """A part of a result, as a frozen dataclass. `to_dict` gives the fields not `_hidden`."""

    _hidden: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        self.__setstate__(self.__dict__)

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        self.__dict__.update({name: _frozen(value) for name, value in state.items()})

    def to_dict(self) -> dict[str, Any]:
        names = (field.name for field in fields(self))  # type: ignore[arg-type]
        return {name: plain(getattr(self, name)) for name in names if name not in self._hidden}


class Result(Displayed):
    """What a public function returns. It is data: its words are in `views`."""

    if TYPE_CHECKING:  # A field of some results, and found on demand by others.

        @property
        def warnings(self) -> tuple[str, ...]: ...

    def to_dict(self) -> dict[str, Any]:
        """What its command prints with `--json`."""
        raise NotImplementedError

    def to_columns(self) -> Mapping[str, Any] | None:
        """Its table, if it has one."""
        return None

    def save(self, path: str | os.PathLike[str]) -> Any:
        """Write it as `.json`, or its table as `.csv`, `.tsv` or `.xlsx`."""
        if suffix_of(path) == ".json":
            return write_whole(path, text.to_json(self.to_dict()) + "\n")
        columns = self.to_columns()
        require_suffix(path, (".json",) if columns is None else RESULT_SUFFIXES)
        return write_table(path, columns or {})


def _frozen(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = np.array(value)
        value.flags.writeable = False
    return FrozenDict(value) if isinstance(value, dict) else value


def plain(value: Any) -> Any:
    """`value` as JSON has it: NaN and infinities are null, and a complex number is [re, im]."""
    if isinstance(value, Record):
        return value.to_dict()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biu":
        return value.tolist()
    if isinstance(value, np.ndarray) and value.dtype == float:
        finite = np.isfinite(value)
        return (value + 0.0 if finite.all() else np.where(finite, value + 0.0, None)).tolist()  # type: ignore[call-overload]
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, complex):
        return [plain(value.real), plain(value.imag)]
    if isinstance(value, float):
        return float(value) + 0.0 if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def chosen(names: Iterable[T], mask: Any) -> list[T]:
    return [name for name, wanted in zip(names, mask, strict=True) if wanted]
