"""Change points: params that step to a new, unknown level at given times."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from episteer.errors import UsageError
from episteer.fitting.likelihood.unknowns import Unknown, elements_of, split_names
from episteer.fitting.observations.clock import Clock
from episteer.formats.saving import standalone_text
from episteer.language.reader import parse
from episteer.language.spelling import spell_name, spell_number, spell_text
from episteer.language.writer import write_expression
from episteer.model.model import Model
from episteer.model.parts import Kind
from episteer.tables.selection import as_list


@dataclass(frozen=True)
class Step:
    """From the model's `time` on, the element `target` has the value of the new param `level`."""

    target: str
    time: float
    level: str
    shown: str


def read_steps(model: Model, steps: Any, clock: Clock, end: float) -> tuple[Step, ...]:
    """From `{"beta": ["2020-03-10"]}`, or from texts such as `"beta=2020-03-10,2020-03-22"`."""
    times: dict[str, set[float]] = {}
    for name, moments in _pairs(steps):
        if model.locate(name)[0].kind not in (Kind.PARAM, Kind.INPUT):
            raise UsageError(f"'{name}' is not a param or an input, so it cannot step")
        for element in elements_of(model, name):
            read = (clock.read(moment, f"the time at which '{name}' steps") for moment in moments)
            times.setdefault(element, set()).update(read)
    taken = {*model.by_name, *(g.name for g in model.groups)}
    taken.update(label for group in model.groups for label in group.labels)
    found = []
    for element in times:
        stem = re.sub(r"\W+", "_", element).strip("_")
        for time in sorted(times[element]):
            if not clock.first < time < end:
                span = clock.first, end
                raise UsageError(
                    f"'{element}' cannot step at {clock.show(time)}",
                    hint=f"a step must fall between {' and '.join(map(clock.show, span))}",
                )
            level = next(n for k in itertools.count(1) if (n := f"{stem}_{k}") not in taken)
            taken.add(level)
            shown = clock.show(time) if clock.dated else f"{model.time_unit} {clock.show(time)}"
            found.append(Step(element, time, level, shown))
    return tuple(found)


def _pairs(steps: Any) -> list[tuple[str, list[Any]]]:
    if isinstance(steps, Mapping):
        given = list(steps.items())
    else:
        given = [str(text).partition("=")[::2] for text in as_list(steps)]
    pairs = []
    for name, moments in given:
        listed = split_names(moments) if isinstance(moments, str) else as_list(moments)
        if not listed:
            hint = "write it as beta=2020-03-10,2020-03-22"
            raise UsageError(f"say when '{name}' steps", hint=hint)
        pairs.append((name.strip() if isinstance(name, str) else name, listed))
    return pairs


def with_steps(model: Model, steps: Sequence[Step], levels: Mapping[str, Unknown]) -> Model:
    """The model with a param for each step's level, and an event that takes the step."""
    lines = []
    for step in steps:
        level, name = levels[step.level], spell_name(step.level)
        ends = f" in [{spell_number(level.low)}, {spell_number(level.high)}]" * level.declared
        guess = spell_number(min(max(level.guess, level.low), level.high))
        description = spell_text(f"{step.target} from {step.shown}")
        lines.append(f"param {name} = {guess}{ends}  {description}")
        lines.append(event_line(model, step.time, step.target, name))
    return with_lines(model, lines)


def event_line(model: Model, time: float, element: str, level: str) -> str:
    return f"at {spell_number(time)}: {write_expression(model, model.ref(element))} = {level}"


def with_lines(model: Model, lines: Sequence[str]) -> Model:
    if not lines:
        return model
    return reparsed(model, "{}\n\n{}\n".format(standalone_text(model).rstrip(), "\n".join(lines)))


def reparsed(model: Model, text: str) -> Model:
    """The model that a changed text of `model` describes."""
    return replace(parse(text, name=f"{model.name}.epi"), warnings=model.warnings)
