"""What all results of an analysis share: read-only contents, JSON, and numbers as words."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any, ClassVar, NoReturn, TypeVar

import numpy as np

from episteer import text

T = TypeVar("T")
_NAMES_SHOWN = 6


class FrozenDict(dict):
    """A dict that cannot be changed, and that can still be pickled."""

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("results cannot be changed; copy this with dict(...)")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict]]:
        return FrozenDict, (dict(self),)


class Result:
    """The base of frozen dataclasses. `to_dict` gives every field that is not in `_hidden`."""

    _hidden: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        self.__setstate__(self.__dict__)

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        self.__dict__.update({name: _frozen(value) for name, value in state.items()})

    def to_dict(self) -> dict[str, Any]:
        names = (field.name for field in fields(self))  # type: ignore[arg-type]
        return {name: plain(getattr(self, name)) for name in names if name not in self._hidden}


def _frozen(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = np.array(value)
        value.flags.writeable = False
    return FrozenDict(value) if isinstance(value, dict) else value


def plain(value: Any) -> Any:
    """`value` as JSON has it: NaN and infinities are null, and a complex number is [re, im]."""
    if isinstance(value, Result):
        return value.to_dict()
    if isinstance(value, np.ndarray) and value.dtype == float and np.isfinite(value).all():
        return (value + 0.0).tolist()
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, complex):
        return [plain(value.real), plain(value.imag)]
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def listed(names: Iterable[str], last: str = "and") -> str:
    """Names for a sentence, such as "S, I and R". A long list is cut short."""
    names = list(names)
    if len(names) > _NAMES_SHOWN:
        shown = _NAMES_SHOWN - 2
        names = [*names[:shown], f"{len(names) - shown} more"]
    return text.listed(names, last)


def chosen(names: Iterable[T], mask: Any) -> list[T]:
    return [name for name, wanted in zip(names, mask, strict=True) if wanted]
