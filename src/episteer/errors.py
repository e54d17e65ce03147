"""Everything that a user can get wrong, and how it is shown."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

_WIDEST_EXCERPT = 120


@dataclass(frozen=True, slots=True)
class Span:
    """A stretch of one line of a model's text. Lines and columns count from 1."""

    file: str
    line: int
    column: int
    length: int
    line_text: str

    def __str__(self) -> str:
        return f"{self.file}:{self.line}:{self.column}"

    def excerpt(self, hint: str = "") -> str:
        """The source line, with the span underlined and `hint` beside it."""
        first = max(0, self.column - 1 - _WIDEST_EXCERPT // 2)
        if len(self.line_text) <= _WIDEST_EXCERPT:
            first = 0
        shown = self.line_text[first : first + _WIDEST_EXCERPT]
        shown = "".join(char if char.isprintable() else " " for char in shown)
        indent = self.column - 1 - first
        marks = "^" * max(1, min(self.length, len(shown) - indent))
        number = str(self.line)
        underline = f"  {' ' * len(number)} | {' ' * indent}{marks} {hint}"
        return f"  {number} | {shown}\n{underline.rstrip()}"


class EpisteerError(Exception):
    """The base of every error that Episteer raises on purpose."""

    exit_status = 2

    def __init__(self, message: str, span: Span | None = None, hint: str = "") -> None:
        super().__init__(message, span, hint)
        self.message = message
        self.span = span
        self.hint = hint

    def __str__(self) -> str:
        if self.span is not None:
            return f"{self.span}: {self.message}\n{self.span.excerpt(self.hint)}"
        return f"{self.message}; {self.hint}" if self.hint else self.message


class ModelError(EpisteerError):
    """The model is wrong, or uses something that Episteer does not support."""


class DataError(EpisteerError):
    """A file cannot be read or written, or a table is ambiguous."""


class UsageError(EpisteerError):
    """An argument or a flag is wrong."""


class MissingExtraError(EpisteerError):
    """An optional part is not installed."""


class NumericalError(EpisteerError):
    """The input is valid but the computation failed."""

    exit_status = 3


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A hint that offers the nearest of `known`, or nothing when none is near."""
    import difflib

    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.6)
    return f"did you mean '{by_folded[nearest[0]]}'?" if nearest else ""
