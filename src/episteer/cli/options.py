"""The flags that commands share, and what their texts mean."""

from __future__ import annotations

import functools
import inspect
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple, get_args

import typer

from episteer.cli.values import read_count, read_inputs, read_number, read_time, read_values
from episteer.errors import DataError, UsageError
from episteer.files import refuse_overwrite, require_suffix
from episteer.formats.loading import load
from episteer.language.reader import resized
from episteer.model.model import Model
from episteer.simulation.schedules import Schedule
from episteer.views.plots.style import PICTURE_SUFFIXES


def flag(name: str, metavar: str | None, purpose: str) -> Any:
    return typer.Option(name, metavar=metavar, help=purpose, show_default=False)


ModelName = Annotated[
    str,
    typer.Argument(
        metavar="MODEL", help="A .epi or SBML file, or an example's name.", show_default=False
    ),
]
Set = Annotated[
    list[str] | None,
    flag("--set", "NAME=VALUE", "Set a param, an input or a starting value. Repeatable."),
]
Until = Annotated[str | None, flag("--until", "T", "The horizon, as a time or a date.")]
Input = Annotated[
    list[str] | None,
    flag(
        "--input",
        "NAME=SCHEDULE",
        "A schedule for an input or a param: u=0:0.8,65:0.7 holds each level from its time on; "
        "u=plan.csv reads a table or a stored plan. Repeatable.",
    ),
]
Json = Annotated[bool, flag("--json", None, "Print one JSON object in place of the summary.")]
Out = Annotated[Path | None, flag("--out", "FILE", "Write the result, in its extension's format.")]
Plot = Annotated[Path | None, flag("--plot", "FILE", "Draw a picture: .png, .svg or .pdf.")]
Log = Annotated[bool, flag("--log", None, "Draw on a logarithmic scale.")]
Vary = Annotated[
    list[str] | None,
    flag("--vary", "NAME=LOW..HIGH", "A range for a param or a starting value. Repeatable."),
]
Balance = Annotated[
    str | None, flag("--balance", "STATE", "The state that makes up for varied starting values.")
]
Rtol = Annotated[float | None, flag("--rtol", "X", "The relative tolerance. Default: 1e-9.")]
Atol = Annotated[
    float | None, flag("--atol", "X", "The absolute tolerance. Default: by the model's scale.")
]
Method = Annotated[
    str | None,
    flag("--method", "NAME", "ode (the default), or with chance: exact or binomial."),
]
Dt = Annotated[float | None, flag("--dt", "DT", "The length of a binomial step. Default: 0.1.")]
Seed = Annotated[int | None, flag("--seed", "N", "Make the random choices repeatable.")]
Scheduler = Annotated[
    str | None, flag("--scheduler", "ADDRESS", "Send the runs to this Dask scheduler.")
]
Threads = Annotated[int | None, flag("--threads", "N", "Use this many threads. Default: all.")]


class Settings(NamedTuple):
    """Pass them on as `f(settings.model, **settings.keywords)`."""

    model: Model
    values: dict[str, Any] | None
    inputs: dict[str, Schedule] | None
    until: float | None

    @property
    def keywords(self) -> dict[str, Any]:
        return {"values": self.values, "inputs": self.inputs, "until": self.until}


def read_settings(
    model: str,
    assignments: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    until: str | None = None,
) -> Settings:
    """The model, with `--set`, `--input` and `--until` as the Python calls take them."""
    loaded = load(model)
    end = None if until is None else read_time(loaded, until, "--until")
    sizes = [text for text in assignments or () if text.partition("=")[0].strip() in loaded.sizes]
    loaded = resized(loaded, read_values(loaded, sizes))
    return Settings(
        loaded, read_values(loaded, assignments) or None, read_inputs(loaded, inputs) or None, end
    )


def given(**flags: Any) -> dict[str, Any]:
    """The flags that were given, so that the library's own defaults hold for the rest."""
    return {name: value for name, value in flags.items() if value is not None}


def check_outputs(
    out: Path | None = None,
    suffixes: Sequence[str] = (),
    plot: Path | None = None,
    unread: Sequence[Path | None] = (),
) -> None:
    """Refuse, before the work begins, an `--out` or a `--plot` that could not be written.

    Call it once the command's files are read, or name those still `unread`: none of them may be
    written over.
    """
    if out is not None and plot is not None and os.path.realpath(out) == os.path.realpath(plot):
        raise UsageError(f"--out and --plot both name {out}")
    for path, allowed in ((out, suffixes), (plot, PICTURE_SUFFIXES)):
        if path is not None:
            _check_output(path, allowed)
            if path.exists() and any(f and f.exists() and f.samefile(path) for f in unread):
                hint = "choose another name"
                raise DataError(f"cannot write {path}: this command reads it", hint=hint)


def check_log(log: bool, plot: Path | None) -> None:
    if log and plot is None:
        raise UsageError("--log is for a picture", hint="add --plot FILE.png")


def _check_output(path: Path, suffixes: Sequence[str]) -> None:
    if suffixes:
        require_suffix(path, suffixes)
    refuse_overwrite(path)
    if path.exists() and not path.is_file():
        raise DataError(f"cannot write {path}: it is not an ordinary file")
    folder = Path(os.path.realpath(path)).parent
    if not folder.is_dir():
        raise DataError(f"cannot write {path}: there is no folder {path.parent}")
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise DataError(f"cannot write {path}: permission denied")


def with_flags(**groups: Callable[..., Any]) -> Callable[[Callable[..., None]], Any]:
    """Let commands share flags. Each group is a function whose parameters are flags.

    They take the place of the command's parameter of that name, which gets the function's result.
    """
    shared = {name: _parameters(group) for name, group in groups.items()}

    def decorate(command: Callable[..., None]) -> Any:
        @functools.wraps(command)
        def joined(**given: Any) -> None:
            for name, group in groups.items():
                given[name] = group(**{each.name: given.pop(each.name) for each in shared[name]})
            command(**given)

        flat = [each for own in _parameters(command) for each in shared.get(own.name, [own])]
        joined.__dict__["__signature__"] = inspect.Signature(flat)
        joined.__annotations__ = {each.name: each.annotation for each in flat}
        return joined

    return decorate


def read_numbers_alike(command: Callable[..., None]) -> None:
    """Let every flag for a number take 1/24, and every flag for a count 1e6, as `--set` does."""
    for parameter in _parameters(command):
        kind, option = get_args(parameter.annotation)
        for wanted, read in ((float, read_number), (int, read_count)):
            if kind in (wanted, wanted | None):
                option.parser = _parser(read, option.default)


def _parser(read: Callable[[str, str], float], name: str) -> Callable[[Any], float]:
    return lambda given: read(str(given), name)


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    found = inspect.signature(function, eval_str=True).parameters.values()
    return [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in found]
