"""The built-in examples, as the command line and the explorer list them."""

from __future__ import annotations

from functools import cache

from episteer.language import examples
from episteer.language.reader import parse


@cache
def catalogue() -> list[dict[str, str]]:
    return [
        {"name": name, "title": parse(examples.text(name), folder=examples.folder()).title}
        for name in examples.names()
    ]
