"""Plans in files: the JSON that `control` prints, with a format version."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from episteer.dates import Calendar, calendar_of
from episteer.errors import DataError, UsageError
from episteer.files import decode, read_bytes
from episteer.planning.problem.policies import Replanning, Rule, Steps

FORMAT, VERSION = "episteer-plan", 1
_MOST_BYTES = 50_000_000


@dataclass(frozen=True, eq=False)
class StoredPlan(Mapping[str, Steps]):
    """A mapping from inputs to their steps, so that it will do as `inputs=`.

    `feedback` is the rule behind the schedule, if any. The other fields are the arguments with
    which the plan was made.
    """

    schedule: Mapping[str, Steps]
    feedback: Rule | Replanning | None = None
    feasible: bool = True
    keep: tuple[str, ...] | None = None
    until: float | None = None
    aftermath: bool = True
    as_input: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    set_values: Mapping[str, Any] = field(default_factory=dict)
    inputs: Mapping[str, Steps] = field(default_factory=dict)
    # With a calendar, the unit of the times and the date of time 0.
    calendar: Calendar | None = None

    def on_calendar_of(self, unit: str) -> StoredPlan:
        """With the same dates, for a model that counts from another one, as after a new fit."""
        own, other = self.calendar, calendar_of(unit)
        if own is None or other is None or (own, own.origin) == (other, other.origin):
            return self

        def moved(time: float) -> float:
            return float(other.time_of(own.date_of(time)))

        schedule = {name: tuple((moved(t), x) for t, x in each) for name, each in self.items()}
        until = None if self.until is None else moved(self.until)
        return replace(self, schedule=schedule, until=until, calendar=other)

    def __getitem__(self, name: str) -> Steps:
        return self.schedule[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.schedule)

    def __len__(self) -> int:
        return len(self.schedule)

    def to_dict(self) -> dict[str, Any]:
        settings = {
            "keep": None if self.keep is None else list(self.keep),
            "until": self.until,
            "aftermath": self.aftermath,
            "as_input": {name: list(ends) for name, ends in self.as_input.items()},
            "values": dict(self.set_values),
            "inputs": as_lists(self.inputs),
        }
        if self.calendar is not None:
            settings["calendar"] = [str(self.calendar), self.calendar.written(0)]
        return {
            "format": FORMAT,
            "version": VERSION,
            "feasible": self.feasible,
            "schedule": as_lists(self.schedule),
            "feedback": None if self.feedback is None else self.feedback.to_dict(),
            "settings": settings,
        }


def as_lists(schedules: Mapping[str, Steps]) -> dict[str, list[list[float]]]:
    return {name: [list(step) for step in steps] for name, steps in schedules.items()}


def load_plan(path: str | os.PathLike[str]) -> StoredPlan:
    """Read what `Plan.save` or `control --out` wrote, to pass to `stress` or as `inputs=`."""
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"expected the name of a file, not {path!r:.60}")
    name = os.fspath(path)
    text = decode(read_bytes(path, _MOST_BYTES), name)[0]
    hint = "write one with: episteer control MODEL --out plan.json"
    try:
        stored = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise DataError(f"cannot read {name} as JSON: {error!s:.200}", hint=hint) from None
    plan_like = isinstance(stored, dict) and "schedule" in stored
    if not isinstance(stored, dict) or stored.get("format", plan_like and FORMAT) != FORMAT:
        raise DataError(f"{name} is not a plan", hint=hint)
    version = stored.get("version", VERSION)
    if isinstance(version, int | float) and version > VERSION:
        raise DataError(
            f"{name} has format version {version}, and this Episteer reads version {VERSION}",
            hint="upgrade Episteer",
        )
    try:
        _checked(version, "version", int | float, lambda x: x == VERSION)
        return _plan(stored)
    except ValueError as error:
        raise DataError(f"the plan in {name} is damaged: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"'{key}' is given twice")
        found[key] = value
    return found


def _checked(value: Any, what: str, kind: Any, test: Any = None) -> Any:
    fits = isinstance(value, kind) and (kind is bool or not isinstance(value, bool))
    if not fits or (test is not None and not test(value)):
        raise ValueError(f"{what} is missing" if value is None else f"{what} is {value!r:.60}")
    return value


def _number(value: Any, what: str, least: float = -math.inf) -> float:
    return float(_checked(value, what, int | float, lambda x: least <= x and abs(x) < 1e308))


def _numbers(value: Any, what: str, count: int | None = None) -> tuple[float, ...]:
    _checked(value, what, list, lambda x: count in (None, len(x)))
    return tuple(_number(each, f"a number in {what}") for each in value)


def _texts(value: Any, what: str) -> tuple[str, ...]:
    return tuple(_checked(value, what, list, lambda x: all(isinstance(e, str) for e in x)))


def _levels(value: Any, what: str) -> dict[str, float]:
    named = _checked(value, what, dict, len)
    return {name: _number(level, f"'{name}' in {what}") for name, level in named.items()}


def _schedules(value: Any, what: str) -> dict[str, Steps]:
    found = {}
    for name, steps in _checked(value, what, dict).items():
        listed = _checked(steps, f"the schedule of '{name}'", list, len)
        pairs = [_numbers(step, f"a step of '{name}'", 2) for step in listed]
        if len({time for time, _ in pairs}) < len(pairs):
            raise ValueError(f"'{name}' has two levels for one time")
        found[name] = tuple(sorted((time, level) for time, level in pairs))
    return found


def _plan(stored: dict[str, Any]) -> StoredPlan:
    settings = _checked(stored.get("settings", {}), "settings", dict)
    keep, until = settings.get("keep"), settings.get("until")
    ranges = _checked(settings.get("as_input", {}), "as_input", dict)
    return StoredPlan(
        _schedules(_checked(stored.get("schedule"), "schedule", dict, len), "schedule"),
        None if stored.get("feedback") is None else _feedback(stored["feedback"]),
        _checked(stored.get("feasible", True), "feasible", bool),
        None if keep is None else _texts(keep, "keep"),
        None if until is None else _number(until, "until"),
        _checked(settings.get("aftermath", True), "aftermath", bool),
        {name: _numbers(ends, f"the range of '{name}'", 2) for name, ends in ranges.items()},
        _checked(settings.get("values", {}), "values", dict),
        _schedules(settings.get("inputs", {}), "inputs"),
        calendar=_calendar(settings.get("calendar")),
    )


def _feedback(stored: Any) -> Rule | Replanning:
    get = _checked(stored, "feedback", dict).get
    if get("kind") == "mpc on reports":
        hint = "to test it on another system, run control again with --truth"
        raise DataError("a rule that replans on reports has no schedule to replay", hint=hint)
    kind = _checked(get("kind"), "the kind of feedback", str, lambda x: x in ("mpc", "threshold"))

    def optional(name: str) -> float | None:
        return None if get(name) is None else _number(get(name), name, 1e-300)

    if kind == "mpc":
        return Replanning(
            _number(get("hold"), "hold", 1e-300),
            _number(get("delay"), "delay", 0),
            _number(get("margin"), "margin", 0),
            None if get("minimize") is None else _checked(get("minimize"), "minimize", str),
            _texts(get("move"), "move"),
            optional("max_change"),
            optional("round"),
        )
    levels = _levels(get("levels"), "levels")
    return Rule(
        _checked(get("watch"), "watch", str),
        _checked(get("rising"), "rising", bool),
        _number(get("on"), "on"),
        _number(get("off"), "off"),
        levels,
        _checked(_levels(get("rest"), "rest"), "rest", dict, lambda x: x.keys() == levels.keys()),
        _number(get("dwell"), "dwell", 1e-300),
        optional("grid"),
    )


def _calendar(value: Any) -> Calendar | None:
    if value is None:
        return None
    pair = _checked(_texts(value, "the calendar"), "the calendar", tuple, lambda x: len(x) == 2)
    try:
        return Calendar(*pair)
    except UsageError as error:
        raise ValueError(error.message) from None
