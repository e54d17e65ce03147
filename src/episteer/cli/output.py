"""What commands print: answers on standard output; warnings, progress and errors beside it."""

from __future__ import annotations

import codecs
import os
import sys
import time
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, redirect_stdout, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TextIO

from episteer import progress
from episteer.cli.interrupts import INTERRUPTED
from episteer.errors import DataError, EpisteerError, NumericalError
from episteer.files import suffix_of, write_whole
from episteer.text import describe_error, printable, to_json

ANSWER_IS_NO = 1
_BROKEN_PIPE = 141
_QUIET_SECONDS = 0.5
_IN_ASCII = {
    **dict.fromkeys("−–—", "-"),
    **dict.fromkeys("×·", "*"),
    **dict.fromkeys("‘’", "'"),
    **dict.fromkeys("“”", '"'),
    "≤": "<=",
    "≥": ">=",
    "→": "->",
    "±": "+/-",
    "≈": "~",
    "∞": "inf",
    "²": "^2",
    "³": "^3",
}


class _ProgressBar:
    """Appears on a terminal once the work has gone on for a while."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._shown: Any = None
        self._stage: tuple[str, bool] | None = None

    def update(self, stage: str, share_done: float | None) -> None:
        if time.monotonic() - self._began < _QUIET_SECONDS or not sys.stderr.isatty():
            return
        bar = self._shown = self._shown or self._start()
        if self._stage != (stage, share_done is None):
            self._stage = (stage, share_done is None)
            for task in bar.task_ids:
                bar.remove_task(task)
            bar.add_task(printable(stage), total=None if share_done is None else 1.0)
        bar.update(bar.task_ids[0], completed=share_done or 0.0)

    @staticmethod
    def _start() -> Any:
        from rich import progress as rich
        from rich.console import Console

        bar = rich.Progress(
            rich.TextColumn("{task.description}", markup=False),
            rich.BarColumn(),
            rich.TaskProgressColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        bar.start()
        return bar

    def clear(self) -> None:
        if self._shown is not None:
            self._shown.stop()
        self._shown = self._stage = None


@dataclass
class _Session:
    stdout: TextIO
    owes_json: bool
    cautions: list[str] = field(default_factory=list)
    bar: _ProgressBar = field(default_factory=_ProgressBar)


_session: ContextVar[_Session] = ContextVar("session")


@contextmanager
def session(as_json: bool) -> Iterator[None]:
    """One command's output. With `as_json`, only `print_json` reaches standard output."""
    current = _Session(sys.stdout, as_json)
    token = _session.set(current)
    try:
        diverted = redirect_stdout(sys.stderr) if as_json else nullcontext()
        with diverted, progress.watching(current.bar.update):
            yield
    finally:
        current.bar.clear()
        _session.reset(token)


def show(
    result: Any, as_json: bool, summary: Callable[[Any], str] | None = None, *, ok: bool = True
) -> None:
    """Print `result.to_dict()`, or its summary and the warnings. Exit 1 unless `ok`."""
    if as_json:
        print_json(result.to_dict())
    else:
        say(summary(result) if summary else result._view("text"))
        warn(result.warnings)
    if not ok:
        import typer

        raise typer.Exit(ANSWER_IS_NO)


def say(text: str = "") -> None:
    _write(sys.stdout, printable(text))


def note(text: str) -> None:
    """A remark that is no part of the answer."""
    _write(sys.stderr, printable(text))


def caution(warning: str) -> None:
    """A warning about the command line itself, to go out with those of the result."""
    _session.get().cautions.append(warning)


def cautions() -> tuple[str, ...]:
    return tuple(_session.get().cautions)


def warn(warnings: Iterable[str]) -> None:
    for warning in dict.fromkeys([*cautions(), *warnings]):
        note(f"warning: {warning}")


def wrote(path: str | os.PathLike[str]) -> None:
    note(f"wrote {os.fspath(path)}")


def draw(result: Any, path: str | os.PathLike[str] | None, **options: Any) -> None:
    """Save `es.plot(result, **options)`, if a picture was asked for."""
    if path is not None:
        from episteer.views.plots.plot import plot
        from episteer.views.plots.style import save_figure

        save_figure(plot(result, **options), path)
        wrote(path)


def tabulate(result: Any, path: Path | None) -> None:
    """Save `result` as JSON or as a table, if a file was asked for."""
    if path is None:
        return
    if suffix_of(path) == ".json":
        write_json(path, result.to_dict())
    else:
        result.save(path)
    wrote(path)


def print_json(answer: Mapping[str, Any]) -> None:
    text = _with_warnings(answer)
    current = _session.get()
    current.owes_json = False
    _write(current.stdout, text)


def write_json(path: str | os.PathLike[str], answer: Mapping[str, Any]) -> None:
    """Store what `print_json` would print."""
    write_whole(path, _with_warnings(answer) + "\n")


def _with_warnings(answer: Mapping[str, Any]) -> str:
    warnings = list(dict.fromkeys([*cautions(), *answer.get("warnings", [])]))
    return to_json({**answer, "warnings": warnings})


def _write(stream: TextIO | None, text: str) -> None:
    _session.get().bar.clear()
    if stream is not None:
        # Two writes: an unbuffered stream hides a short one, and only the next reports the cause.
        print(text, file=stream, flush=True)


def flush() -> None:
    if (stream := _session.get().stdout) is not None:
        stream.flush()


def explain(error: BaseException) -> int:
    """Say what went wrong, and return the exit status."""
    if isinstance(error, BrokenPipeError):
        return _BROKEN_PIPE
    if isinstance(error, KeyboardInterrupt):
        known, status = EpisteerError("interrupted"), INTERRUPTED
    else:
        known = _as_known(error)
        status = known.exit_status
    with suppress(OSError):
        note(str(known) if known.span or status == INTERRUPTED else f"error: {known}")
        if _session.get().owes_json:
            print_json({"error": {**describe_error(known), "status": status}})
    return status


def _as_known(error: BaseException) -> EpisteerError:
    if isinstance(error, EpisteerError):
        return error
    if os.environ.get("EPISTEER_DEBUG"):
        raise error
    if isinstance(error, MemoryError):
        return NumericalError("out of memory", hint="ask for fewer runs or reported times")
    if isinstance(error, OSError):
        return DataError(f"cannot use {error.filename or 'the output'}: {error.strerror or error}")
    hint = "this is a fault in Episteer; set EPISTEER_DEBUG=1 to see where, and please report it"
    return NumericalError(f"unexpected {type(error).__name__}: {error}", hint=hint)


def tolerate_any_encoding() -> None:
    """Spell out what the terminal's encoding lacks, as in `beta` for β."""
    codecs.register_error("spelt-out", _spelt_out)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="spelt-out")


def _spelt_out(error: Any) -> tuple[str, int]:
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(char: str) -> str:
    name = unicodedata.name(char, "").replace("LAMDA", "LAMBDA")
    if name.startswith(("GREEK SMALL LETTER", "GREEK CAPITAL LETTER")):
        return name.split()[3].lower() if "SMALL" in name else name.split()[3].title()
    bare = unicodedata.normalize("NFKD", char).encode("ascii", "ignore").decode()
    return _IN_ASCII.get(char) or bare or char.encode("ascii", "backslashreplace").decode()


def drop_unwritable() -> None:
    """Keep Python from complaining at exit about a pipe that its reader has closed."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
