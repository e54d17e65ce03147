"""Groups made from their labels."""

from __future__ import annotations

from collections.abc import Sequence

from episteer.model.parts import Group


def make_group(name: str, labels: Sequence[str], description: str = "") -> Group:
    first = whole_number(labels[0])
    if first is not None and any(text != str(first + at) for at, text in enumerate(labels)):
        first = None
    return Group(name, tuple(labels), first, description)


def whole_number(text: str) -> int | None:
    digits = text.removeprefix("-")
    return int(text) if digits.isascii() and digits.isdigit() and len(digits) < 10 else None
