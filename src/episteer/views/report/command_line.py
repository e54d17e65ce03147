"""The shell command that repeats a call of the library."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from episteer import shell
from episteer.dates import is_date
from episteer.fitting.result import Fit
from episteer.language import examples
from episteer.model.model import Model
from episteer.simulation.schedules import Schedule
from episteer.tables.data import Data
from episteer.text import printable

_FLAGS = {
    "values": "--set",
    "inputs": "--input",
    "priors": "--prior",
    "add_up": "--sum",
    "columns": "--column",
    "first": "--from",
    "last": "--to",
}


def command_line(command: str, *files: str, **keywords: Any) -> str:
    """As in `episteer simulate sir --set beta=0.4`, quoted for the user's shell.

    Each keyword becomes the flag of its name; None leaves it out, and False gives `--no-NAME`.
    """
    words = ["episteer", command, *(f"./{x}" if x.startswith("-") else x for x in files)]
    for name, given in keywords.items():
        words += _words(name, given)
    return shell.command(map(printable, words))


def example_name(model: Model) -> str | None:
    """The built-in example that `model` is, if it is one."""
    name = model.name.removesuffix(".epi")
    return name if name in examples.names() and model.text == examples.text(name) else None


def _words(name: str, given: Any) -> Iterator[str]:
    flag = _FLAGS.get(name, "--" + name.replace("_", "-"))
    if isinstance(given, bool):
        yield flag if given else f"--no-{flag[2:]}"
    elif given is not None:
        for text in _texts(name, given):
            yield from (flag, text)


def _texts(name: str, given: Any) -> list[str]:
    if is_date(given):
        return [str(given)]
    if name == "data" and not isinstance(given, str | os.PathLike):
        data = given.setup.data if isinstance(given, Fit) else given
        return [data.name if isinstance(data, Data) else "data.csv"]
    if isinstance(given, Mapping):
        if name == "priors":
            return [f"{key} ~ {each}" for key, each in given.items()]
        write = {"values": _nested, "inputs": _steps}.get(name, _range)
        return [key if each is None else f"{key}={write(each)}" for key, each in given.items()]
    if isinstance(given, str) or hasattr(given, "__fspath__"):
        return [str(given)]
    if np.ndim(given) and all(isinstance(each, str) for each in given):
        return list(given)
    return [_nested(given).strip("[]")]


def _exact(value: Any) -> str:
    if isinstance(value, int | str) or is_date(value):
        return str(value)
    return repr(float(value)).removesuffix(".0")


def _nested(value: Any) -> str:
    return f"[{','.join(map(_nested, value))}]" if np.ndim(value) else _exact(value)


def _steps(given: Any) -> str:
    if isinstance(given, Schedule):
        given = zip(given.times, given.levels, strict=True)
    elif hasattr(given, "items"):
        given = given.items()
    elif not np.ndim(given):
        return _exact(given)
    # Of several levels at one time, the last counts.
    return ",".join(f"{_exact(time)}:{_exact(level)}" for time, level in dict(given).items())


def _range(given: Any) -> str:
    if isinstance(given, tuple) and (len(given) == 2 or given[2:] == ("log",)):
        return ":".join([f"{_exact(given[0])}..{_exact(given[1])}", *given[2:]])
    return _nested(given).strip("[]")
