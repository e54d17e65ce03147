"""A request from the page, checked, and the view of a model that it describes."""

from __future__ import annotations

import base64
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, TypeVar

from episteer.dates import Calendar, calendar_of, is_date
from episteer.errors import UsageError
from episteer.explorer.tasks import MOST_TEXT_BYTES, Served
from episteer.language import examples
from episteer.language.reader import parse
from episteer.model.model import Model
from episteer.views.report.command_line import command_line

T = TypeVar("T")


@dataclass(frozen=True)
class Request:
    """`fields` come from outside, so each is read with its type."""

    fields: dict[str, Any]
    served: Served

    @staticmethod
    def read(body: bytes, served: Served) -> Request:
        try:
            fields = json.loads(body, parse_int=float)
        except (ValueError, RecursionError):
            raise UsageError("the request is not JSON") from None
        return Request(_typed(fields, dict, "the request"), served)

    def get(self, name: str, kind: type[T]) -> T:
        """The field, or the empty value of its kind."""
        given = self.fields.get(name)
        return kind() if given is None else _typed(given, kind, f"'{name}'")

    def texts(self, name: str) -> list[str]:
        return [_typed(item, str, f"each of '{name}'") for item in self.get(name, list)]

    def options(self, kinds: Mapping[str, type]) -> dict[str, Any]:
        """The fields of these `kinds` that are given, as keywords. A list has texts."""
        found = {n: self.texts(n) if k is list else self.get(n, k) for n, k in kinds.items()}
        return {n: x for n, x in found.items() if x or isinstance(self.fields.get(n), float)}

    def upload(self) -> bytes:
        try:
            return base64.b64decode(self.get("content", str))
        except ValueError:
            raise UsageError("an upload must be in base 64") from None

    def part(self, name: str) -> Request:
        return Request(self.get(name, dict), self.served)

    def parts(self, name: str) -> list[Request]:
        each = (_typed(item, dict, f"each of '{name}'") for item in self.get(name, list))
        return [Request(fields, self.served) for fields in each]

    @property
    def kind(self) -> str:
        """Where the model came from: "example", "file" in the served folder, or "upload"."""
        return self.part("source").get("kind", str)

    @property
    def name(self) -> str:
        return self.part("source").get("name", str) or "model"

    @property
    def stem(self) -> str:
        """A name for the files made from this view."""
        return Path(self.name).stem + "-edited" * self.get("edited", bool)

    @cached_property
    def model(self) -> Model:
        text = self.get("text", str)
        check_size(text, "the model's text")
        tables = examples.folder() if self.kind == "example" else self.served.folder
        return _parsed(text, self.name, tables, self.get("opened", float))

    @property
    def values(self) -> dict[str, float]:
        given = self.get("values", dict)
        return {name: _typed(x, float, f"the value of '{name}'") for name, x in given.items()}

    @property
    def keywords(self) -> dict[str, Any]:
        """`values`, `inputs` and `until`, as the library's calls take them."""
        schedules = self.get("inputs", dict)
        return {
            "values": self.values or None,
            "inputs": {name: _steps(name, steps) for name, steps in schedules.items()} or None,
            "until": self.get("until", float) or None,
        }

    def command(self, name: str, *files: str, **keywords: Any) -> str:
        """What to type for the same result, once an edited or uploaded model is downloaded."""
        at_hand = self.kind != "upload" and not self.get("edited", bool)
        if (calendar := calendar_of(self.model.time_unit)) and keywords.get("inputs"):
            keywords["inputs"] = {
                name: {_as_day(calendar, time): level for time, level in steps.items()}
                for name, steps in keywords["inputs"].items()
            }
        return command_line(name, self.name if at_hand else f"{self.stem}.epi", *files, **keywords)


def _as_day(calendar: Calendar, time: float) -> str | float:
    """The date, if that says the time exactly."""
    day = (calendar.written(time) or "").partition("T")[0]
    return day if is_date(day) and calendar.time_of(day) == time else time


def check_size(content: str | bytes, what: str) -> None:
    if len(content) > MOST_TEXT_BYTES:
        raise UsageError(
            f"{what} is larger than the explorer's limit of {MOST_TEXT_BYTES / 1e6:g} MB",
            hint="the other commands take larger models",
        )


@lru_cache(maxsize=8)
def _parsed(text: str, name: str, tables: Path, opened: float) -> Model:
    """A model keeps its kernels. `opened` changes when the page loads, so tables are read anew."""
    return parse(text, name=name, folder=tables, confine=True)


def _steps(name: str, steps: Any) -> dict[float, float]:
    what = f"the schedule of '{name}'"
    pairs = [_typed(step, list, what) for step in _typed(steps, list, what)]
    if any(len(pair) != 2 for pair in pairs):
        raise UsageError(f"{what} must be pairs of a time and a level")
    return {_typed(time, float, what): _typed(level, float, what) for time, level in pairs}


def _typed(value: Any, kind: type[T], what: str) -> T:
    if not isinstance(value, kind):
        raise UsageError(f"{what} has the wrong type: {type(value).__name__}, not {kind.__name__}")
    return value
