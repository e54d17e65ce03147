"""The built-in models."""

from __future__ import annotations

from pathlib import Path

from episteer.errors import UsageError, did_you_mean


def folder() -> Path:
    """Where the examples and their tables are."""
    return Path(__file__).parent.parent / "examples"


def names() -> tuple[str, ...]:
    return tuple(sorted(path.stem for path in folder().glob("*.epi")))


def text(name: str) -> str:
    if name not in names():
        hint = did_you_mean(str(name), names()) or f"the examples are {', '.join(names())}"
        raise UsageError(f"there is no example named '{name}'", hint=hint)
    return (folder() / f"{name}.epi").read_text(encoding="utf-8")
