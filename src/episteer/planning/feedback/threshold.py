"""A feedback rule that switches on at one threshold and off at another, as events of the model."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.language.fragments import parse_expression
from episteer.language.writer import write_expression
from episteer.model.expressions import Expr, Number, Ref, Time, call
from episteer.model.model import Model
from episteer.model.parts import Assignment, Event, Kind, Measure, Reduction, Variable
from episteer.planning.problem.controls import rounded
from episteer.planning.problem.parameterization import Form, Settings, merged
from episteer.planning.problem.policies import Rule, Steps
from episteer.planning.problem.problem import Cases, Problem
from episteer.planning.problem.rules import Timing
from episteer.planning.verify.replay import REPLAY_RTOL
from episteer.simulation.measure import measure_experiment
from episteer.simulation.simulate import simulate

# The search tries the very numbers that are announced, since the outcome jumps with them.
_DIGITS = 4
MAX_SWITCHES = 10_000


def with_rule(rule: Rule, problem: Problem, cases: Cases) -> Problem:
    """`problem` in `cases`, with the rule among the events of its model."""
    names, model = _Names(problem.model, rule), problem.model
    if (problem.end - problem.start) / (rule.grid or rule.dwell) > MAX_SWITCHES:
        hint = f"give a longer {'grid' if rule.grid else 'dwell'}"
        raise UsageError(f"the rule could switch more than {MAX_SWITCHES:,} times", hint=hint)
    key = ("rule", rule.watch, rule.rising, *rule.rest.items(), rule.dwell, rule.grid, problem.end)
    ruled = model.memo(key, lambda: _added_to(rule, model, problem.end))
    numbers = dict(zip(names.tuned, (rule.on, rule.off, *rule.levels.values()), strict=True))
    return replace(problem, model=ruled).given({**cases, **numbers})


def _added_to(rule: Rule, model: Model, end: float) -> Model:
    names = _Names(model, rule)
    numbers = dict.fromkeys((*names.tuned, names.active), 0.0)
    numbers[names.switched] = model.start - rule.dwell
    params = [Variable.scalar(name, Kind.PARAM, Number(x)) for name, x in numbers.items()]
    events = (*model.events, *_events(rule, model, end, [Ref(name) for name in names.tuned]))
    return replace(model, variables=(*model.variables, *params), events=events, text="")


def _events(rule: Rule, model: Model, end: float, tuned: list[Expr]) -> list[Event]:
    names, signal = _Names(model, rule), parse_expression(model, rule.watch)
    active, switched = Ref(names.active), Ref(names.switched)
    inputs = [model.ref(name) for name in rule.levels]
    rest: list[Expr] = [Number(rule.rest[name]) for name in rule.levels]
    due = call("ge", Time(), call("add", switched, rule.dwell))
    towards, away = ("ge", "le") if rule.rising else ("le", "ge")
    starting: list[Expr] = [call(towards, signal, tuned[0]), call("not", active), due]
    stopping: list[Expr] = [call(away, signal, tuned[1]), active, due]

    def switch(tests: list[Any], levels: list[Expr], state: float) -> Event:
        targets, values = [*inputs, active, switched], [*levels, Number(state), Time()]
        trigger = reduce(lambda left, right: call("and", left, right), tests)
        return Event(trigger, tuple(map(Assignment, targets, values)))

    ending = Event(Number(end), tuple(map(Assignment, inputs, rest)), timed=True)
    if rule.grid is None:
        starting.append(call("lt", Time(), end))
        return [switch(starting, tuned[2:], 1.0), switch(stopping, rest, 0.0), ending]

    def look(targets: list[Ref], values: list[Expr]) -> Event:
        changes, period = tuple(map(Assignment, targets, values)), Number(rule.grid or 0.0)
        return Event(Number(model.start), changes, timed=True, period=period, last=Number(end))

    # Half a step short, so that round-off cannot put off a switch.
    due = call("gt", Time(), call("add", switched, rule.dwell - rule.grid / 2))
    turns = call("and", due, call("if", active, stopping[0], starting[0]))
    turned = [call("if", turns, call("not", active), active), call("if", turns, Time(), switched)]
    levels = [call("if", active, *pair) for pair in zip(tuned[2:], rest, strict=True)]
    return [look([active, switched], [*turned]), look(inputs, [*levels]), ending]


def rule_lines(rule: Rule, problem: Problem) -> tuple[str, ...]:
    """The rule as lines to add to the model's text."""
    names, ruled = _Names(problem.model, rule), with_rule(rule, problem, {}).model
    numbers: list[Expr] = [Number(x) for x in (rule.on, rule.off, *rule.levels.values())]
    long_ago = write_expression(ruled, Number(problem.start - rule.dwell))
    lines = [f"param {names.active} = 0", f"param {names.switched} = {long_ago}"]
    for event in _events(rule, problem.model, problem.end, numbers):
        sides = [(piece.target, piece.value) for piece in event.assignments]
        pieces = [" = ".join(write_expression(ruled, x) for x in pair) for pair in sides]
        opening = f"{'at' if event.timed else 'when'} {write_expression(ruled, event.trigger)}"
        if event.period is not None:
            period, first, last = (
                write_expression(ruled, x)
                for x in (event.period, event.trigger, Number(problem.end))
            )
            opening = f"every {period} from {first} to {last}"
        lines.append(f"{opening}: {', '.join(pieces)}")
    return tuple(lines)


def applied_schedule(rule: Rule, problem: Problem) -> dict[str, Steps]:
    """What the rule does in the one case of `problem`."""
    names, applied = _Names(problem.model, rule), with_rule(rule, problem, {})
    dt, start, end = problem.model.dt, problem.start, problem.end
    # With two rows to a dwell, each switch shows in the time of the last one.
    count = int(2 * (end - start) / rule.dwell) + 2 if dt is None else round((end - start) / dt) + 1
    run = simulate(
        applied.model,
        times=np.linspace(start, end, count),
        values=applied.values,
        inputs=applied.inputs,
        rtol=REPLAY_RTOL,
    )
    times, rows = np.unique(run[names.switched], return_index=True)
    starts, active = [start, *np.maximum(times, start)], [0.0, *run[names.active][rows]]
    return {
        name: merged(starts, [level if on else rule.rest[name] for on in active], end)
        for name, level in rule.levels.items()
    }


class _Names:
    """Names for the rule's params that the model does not use."""

    def __init__(self, model: Model, rule: Rule) -> None:
        def free(name: str) -> str:
            taken = name in model.by_name or any(name == group.name for group in model.groups)
            return free(f"rule_{name}") if taken else name

        self.active, self.switched = free("active"), free("switched")
        levels = (f"level{at}" for at in range(len(rule.levels)))
        self.tuned = [free(name) for name in ("on_at", "off_at", *levels)]


class Thresholds(Form):
    """A point has the two thresholds, and then each control's level."""

    def __init__(self, problem: Problem, cases: Cases, watch: str | None, timing: Timing) -> None:
        self.controls = problem.controls
        self.smooth = np.zeros(2 + len(self.controls), dtype=bool)
        watch, rising = _signal(problem, watch)
        rest = {control.name: control.default for control in self.controls}
        self._blank = Rule(watch, rising, 0.0, 0.0, rest, rest, *timing)
        self._names = _Names(problem.model, self._blank)
        self._calm, self._alarming = _span(problem, cases, self._blank)
        self.problem = with_rule(self._blank, problem, {})

    def _numbers(self, points: np.ndarray) -> list[np.ndarray]:
        # An outbreak that grows from little may need a threshold that is low by decades.
        on = points[:, 0] ** 3
        shares = [on, on * points[:, 1]]
        columns = [self._calm + share * (self._alarming - self._calm) for share in shares]
        # Thresholds close together on a large value need the digits that tell them apart.
        size = max(abs(self._calm), abs(self._alarming)) / abs(self._alarming - self._calm)
        columns = [_rounded(column, _DIGITS + int(np.log10(max(size, 1)))) for column in columns]
        for at, control in enumerate(self.controls):
            level = control.level(points[:, 2 + at])
            level = level if control.levels else _rounded(level, _DIGITS)
            columns.append(np.clip(level, control.low, control.high))
        return columns

    def settings(self, points: np.ndarray) -> Settings:
        return dict(zip(self._names.tuned, self._numbers(points), strict=True)), {}

    def announced(self, point: np.ndarray) -> Settings:
        return {name: float(x[0]) for name, x in self.settings(point[None])[0].items()}, {}

    def rule(self, point: np.ndarray) -> Rule:
        on, off, *levels = self.announced(point)[0].values()
        named = dict(zip(self._blank.levels, levels, strict=True))
        return replace(self._blank, on=on, off=off, levels=named)


def _rounded(values: np.ndarray, digits: int) -> np.ndarray:
    return np.array([rounded(value, digits) for value in values.tolist()])


def _signal(problem: Problem, watch: str | None) -> tuple[str, bool]:
    """What the rule watches, and whether it acts on high values."""
    model = problem.model
    limits = [x for x in problem.limits if problem.on_states(x)]
    if watch is not None:
        signal = parse_expression(model, watch)
        return watch, next((limit.upper for limit in limits if limit.value == signal), True)
    if limits:
        return write_expression(model, limits[0].value), limits[0].upper
    if problem.objective.reduction is Reduction.PEAK:
        return write_expression(model, problem.objective.value), True
    raise UsageError("the rule has no limit to watch", hint="name what it watches with --watch")


def _span(problem: Problem, cases: Cases, rule: Rule) -> tuple[float, float]:
    """The calmest and the most alarming value that is worth trying as a threshold."""
    signal = parse_expression(problem.model, rule.watch)
    measures = [Measure(Reduction.LOW, signal), Measure(Reduction.PEAK, signal)]
    ends = {x.name: x.low for x in problem.controls}, {x.name: x.high for x in problem.controls}
    runs = [problem.given(cases, inputs).experiment() for inputs in ({}, *ends)]
    batches = [replace(run, runs=run.runs or 1) for run in runs]
    seen = np.concatenate([measure_experiment(run, measures).values.ravel() for run in batches])
    seen = seen[np.isfinite(seen)]
    if not seen.size or seen.min() == seen.max():
        raise UsageError(f"{rule.watch} does not change, so a rule cannot act on it")
    calm, alarming = (seen.min(), seen.max()) if rule.rising else (seen.max(), seen.min())
    return float(calm), float(alarming)
