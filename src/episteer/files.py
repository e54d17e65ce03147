"""Reading text as people save it, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from episteer.errors import DataError, EpisteerError, UsageError
from episteer.text import listed

SHEET_SUFFIXES = (".csv", ".tsv", ".xlsx")
# A .txt file is a table only where it cannot be a model's text or a summary.
TABLE_SUFFIXES = (*SHEET_SUFFIXES, ".txt")

_inputs: ContextVar[set[object] | None] = ContextVar("inputs", default=None)
_guessed: ContextVar[list[str] | None] = ContextVar("guessed", default=None)

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def suffix_of(path: str | os.PathLike[str]) -> str:
    return Path(path).suffix.lower()


def require_suffix(path: str | os.PathLike[str], suffixes: Sequence[str]) -> str:
    """The path's suffix, which must be one of those that can be written."""
    if (suffix := suffix_of(path)) not in suffixes:
        hint = f"end its name in {listed(suffixes, 'or')}"
        raise UsageError(f"cannot tell which format to write to {path}", hint=hint)
    return suffix


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """Within the block, no file that has been read can be overwritten."""
    token = _inputs.set(set())
    try:
        yield
    finally:
        _inputs.reset(token)


@contextmanager
def explaining_garbled_text() -> Iterator[None]:
    """An error comes with no warnings, so its hint must say if a code page was guessed."""
    guessed = _guessed.get()
    if guessed is not None:
        yield
        return
    guessed = []
    token = _guessed.set(guessed)
    try:
        yield
    except EpisteerError as error:
        said = error.message + error.hint
        if guessed and any(char.isalpha() and not char.isascii() for char in said):
            names = " and ".join(dict.fromkeys(guessed))
            cause = f"if letters look wrong, save {names} as UTF-8 (Windows-1252 was assumed)"
            error.hint = f"{error.hint}; {cause}" if error.hint else cause
            error.args = (error.message, error.span, error.hint)
        raise
    finally:
        _guessed.reset(token)


def _identity(path: str | os.PathLike[str], status: os.stat_result) -> object:
    """On Windows, some network and cloud drives give every file the number 0."""
    if status.st_ino:
        return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path))


def refuse_overwrite(path: str | os.PathLike[str]) -> None:
    with suppress(OSError, ValueError):
        if _identity(path, os.stat(path)) in (_inputs.get() or ()):
            raise DataError(
                f"cannot write {path}: this command reads it", hint="choose another name"
            )


def read_bytes(path: str | os.PathLike[str], most: int) -> bytes:
    """The content of a file of at most `most` bytes."""
    try:
        with open(path, "rb") as file:
            content, status = file.read(most + 1), os.fstat(file.fileno())
    except (OSError, ValueError) as error:
        raise DataError(f"cannot read {path}: {_reason(error)}") from None
    if (inputs := _inputs.get()) is not None:
        inputs.add(_identity(path, status))
    if len(content) > most:
        raise DataError(f"{path} is larger than the limit of {most / 1e6:g} MB")
    return content


def decode(content: bytes, name: str, encoding: str | None = None) -> tuple[str, str]:
    """The text with plain line ends, and its encoding.

    Text that is not Unicode is read as "cp1252". That is a guess, which callers should report.
    """
    if not encoding:
        encoding = _encoding_of(content)
        if encoding == "cp1252" and (guessed := _guessed.get()) is not None:
            guessed.append(name)
    try:
        text = content.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise DataError(f"cannot read {name} as text: {error}", hint="save it as UTF-8") from None
    if "\0" in text:
        raise DataError(f"{name} is not a text file")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), encoding


def _encoding_of(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which becomes `path` if the block succeeds."""
    refuse_overwrite(path)
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise DataError(f"cannot write {path}: it is not an ordinary file")
    temporary = target.with_name(f".{os.urandom(6).hex()}.partial{target.suffix}")
    try:
        yield temporary
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        os.replace(temporary, target)
    except OSError as error:
        # Windows replaces no file that is open, as a table in Excel is.
        held = os.name == "nt" and isinstance(error, PermissionError) and temporary.exists()
        hint = "close it in any program that has it open" if held else ""
        raise DataError(f"cannot write {path}: {_reason(error)}", hint=hint) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_whole(path: str | os.PathLike[str], content: str | bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content.encode() if isinstance(content, str) else content)


def _reason(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error).lower()
