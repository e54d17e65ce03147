"""Model predictive control: look at the system, plan the rest anew, and apply the first step."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from episteer.errors import UsageError
from episteer.kernels.loop.events import GRID_SLACK
from episteer.kernels.system import Probe, Request
from episteer.model.expressions import Number, Ref, call
from episteer.model.model import Model
from episteer.model.moving import set_by_events
from episteer.model.parts import Kind, Limit, Reduction, Variable
from episteer.model.stays import with_stages
from episteer.optimize.goal import Goal
from episteer.planning import tuning
from episteer.planning.problem.controls import EXACT_DIGITS, SLACK, Control, rounded, without_levels
from episteer.planning.problem.formulation import interval_starts
from episteer.planning.problem.parameterization import Hold
from episteer.planning.problem.policies import Replanning
from episteer.planning.problem.problem import Cases, Problem, case_count, pick_cases
from episteer.planning.search.multistart import PlanSearch
from episteer.planning.search.shooting import Shooting
from episteer.planning.search.sqp import Sqp
from episteer.progress import announce, watching
from episteer.simulation.aftermath import LIMIT_SLACK, worse
from episteer.simulation.schedules import Schedule
from episteer.simulation.solving import solve
from episteer.text import abridged, number

MAX_LOOPS, MAX_REPLANS = 500, 2000
# The points along one range, along each of two, and in a sample of more.
FEW_CASES = (5, 3, 8)
_RESUMED = "resumed()"


class Measurement(NamedTuple):
    """What the run carries at `time`, and how high each limit's quantity is then."""

    time: float
    arrays: dict[str, np.ndarray]
    heights: np.ndarray


class ClosedLoop(NamedTuple):
    """The levels applied, with shape (controls, intervals), and the times that had no solution."""

    levels: np.ndarray
    stuck: tuple[float, ...]


class Controller:
    """It plans with the model of `problem`. A case's values are those of the true system."""

    def __init__(self, problem: Problem, rule: Replanning) -> None:
        self._problem, self._rule = problem, rule
        if problem.model.delays or any(event.wait is not None for event in problem.model.events):
            raise UsageError(
                "mpc plans from the present state alone, so the model cannot use 'delay' or 'wait'",
                hint="use --feedback threshold, or a plan that is fixed in advance",
            )
        self.times = interval_starts(problem, rule.hold)
        if len(self.times) > MAX_REPLANS:
            hint = "hold each level for longer"
            raise UsageError(f"mpc replans at most {MAX_REPLANS:,} times", hint=hint)
        self._resumable = _with_memory(problem)
        self._budgets = {_spent(at): x for at, x in enumerate(problem.limits) if _is_budget(x)}
        totals = tuple(total.name for total in with_stages(problem.model).of_kind(Kind.TOTAL))
        finals = tuple(Probe(worse(limit)) for limit in problem.limits)
        integrals = tuple(Probe(limit.value) for limit in self._budgets.values())
        self._request = Request(finals=finals, integrals=integrals, totals=totals)
        # What only the inputs decide is known exactly, and needs no margin.
        self._uncertain = np.array(list(map(problem.on_states, problem.limits)), dtype=bool)
        shooting = Shooting(problem, self._form(0, [x.default for x in problem.controls]), {})
        search = PlanSearch(shooting, np.random.default_rng(0))
        self._first = search.best(self._goal(shooting, rule.margin), effort=0.5).settings[1]
        self._reach, self._scales = shooting.reach, shooting.scales[: shooting.limits]

    def loops(self, cases: Cases) -> list[ClosedLoop]:
        count = case_count(cases)
        if count > MAX_LOOPS:
            hint = "take fewer points"
            raise UsageError(f"mpc takes at most {MAX_LOOPS} cases, not {count:,}", hint=hint)
        return [self._loop(pick_cases(cases, [at]), at, count) for at in range(count)]

    def scheduled(self, cases: Cases, loops: list[ClosedLoop]) -> Problem:
        levels = np.stack([loop.levels for loop in loops], axis=1)
        return self._problem.given(cases, self._schedules(levels if cases else levels[:, 0]))

    def _schedules(self, levels: np.ndarray) -> dict[str, Schedule]:
        pairs = zip(self._problem.controls, levels, strict=True)
        return {control.name: Schedule(self.times, row) for control, row in pairs}

    def _loop(self, truth: Cases, done: int, count: int) -> ClosedLoop:
        problem, rule = self._problem, self._rule
        levels = np.array([[control.default] * len(self.times) for control in problem.controls])
        plan, stuck = self._first, []
        seen: list[Measurement] = []
        misses = [np.zeros(len(problem.limits))]
        for step, now in enumerate(self.times.tolist()):
            announce("replanning", (done + step / len(self.times)) / count)
            past = problem.given(inputs=self._schedules(levels))
            if now - rule.delay >= problem.start:
                seen.append(self._seen(past, truth, now - rule.delay))
                misses.append(self._miss(past, seen))
            estimate = self._at(self._from(past, seen[-1]) if seen else past, now)
            margins = rule.margin + np.max(misses[-tuning.REMEMBERED_MISSES :], axis=0)
            if np.isfinite(estimate.heights).all():
                form = self._form(step, levels[:, step])
                with watching(lambda stage, share: None):
                    plan, solved = self._replanned(form, estimate, plan, margins)
                stuck += [] if solved else [now]
            for control, row in zip(problem.controls, levels, strict=True):
                wished = plan[control.name].at(np.array([now]), 0.0)[0, 0]
                row[step:] = control.level(control.share(wished)) if control.levels else wished
                paced = control.paced(row[None])[0, step]
                row[step:] = paced if paced == wished else rounded(paced, EXACT_DIGITS)
        return ClosedLoop(levels, tuple(stuck))

    def _at(self, problem: Problem, time: float) -> Measurement:
        experiment = replace(problem.experiment(), end=time, runs=1)
        solution = solve(experiment, self._request)
        carried, model = solution.unpack(solution.last_slots()), with_stages(self._problem.model)
        names = {v.name for v in model.of_kind(Kind.STATE, Kind.TOTAL)} | set_by_events(model)
        heights, used = np.split(
            solution.results[0, solution.columns.finals :], [len(problem.limits)]
        )
        arrays = {name: carried[name] for name in names & carried.keys()}
        before = problem.origin[1] if problem.origin else {}
        arrays |= {
            name: before.get(name, np.zeros(1)) + x
            for name, x in zip(self._budgets, used, strict=False)
        }
        return Measurement(time, arrays, heights)

    def _seen(self, past: Problem, truth: Cases, time: float) -> Measurement:
        """The true state. A true param stays unknown, even after an event has changed it."""
        measurement, model = self._at(past.given(truth), time), with_stages(past.model)
        hidden = {
            name
            for name in measurement.arrays
            if name not in self._budgets and model.by_name[name].kind is Kind.PARAM
        }
        if hidden := hidden & {model.locate(name)[0].name for name in truth}:
            believed = self._at(past, time).arrays
            measurement.arrays.update({name: believed[name] for name in hidden})
        return measurement

    def _from(self, problem: Problem, measurement: Measurement) -> Problem:
        arrays = measurement.arrays | {_RESUMED: np.array([measurement.time])}
        model, limits = self._resumable.model, self._resumable.limits
        return replace(problem, model=model, limits=limits, origin=(measurement.time, arrays))

    def _miss(self, past: Problem, seen: list[Measurement]) -> np.ndarray:
        """By what share the model fell short of the last measurement, over the gap it bridges."""
        latest, bridged = seen[-1], self._rule.hold + self._rule.delay
        earlier = [each for each in seen if each.time <= latest.time - bridged * (1 - 1e-9)]
        expected = self._at(self._from(past, earlier[-1] if earlier else seen[0]), latest.time)
        sizes = np.maximum(np.abs(latest.heights), 1e-3 * self._scales)
        return np.nan_to_num((latest.heights - expected.heights) / sizes).clip(0)

    def _form(self, step: int, previous: Iterable[float]) -> Hold:
        """Its levels are free of any rounding, which only the step that is applied gets."""
        problem, coming = self._problem, self.times[step:]
        near = max(2, tuning.NEAR_INTERVALS // max(1, len(problem.controls) // 2))
        stride = max(1, -(-(len(coming) - near) // near))
        times = np.append(coming[:near], coming[near::stride])
        controls = [
            replace(x, previous=float(level), change=_in_whole_steps(x.change, self._rule.round))
            for x, level in zip(without_levels(problem.controls), previous, strict=True)
        ]
        return Hold(controls, problem.end, problem.model.dt, times)

    def _goal(self, shooting: Shooting, margins: float | np.ndarray) -> Goal:
        allowed = -np.minimum(margins, tuning.MOST_MARGIN) * self._uncertain
        return shooting.goal().allowing(slice(shooting.limits), allowed)

    def _replanned(
        self, form: Hold, estimate: Measurement, plan: dict[str, Schedule], margins: np.ndarray
    ) -> tuple[dict[str, Schedule], bool]:
        """The plan from here on, and whether the model expects it to keep the limits."""
        shooting = Shooting(self._from(self._problem, estimate), form, {}, self._reach)
        shooting.scales[: shooting.limits] = self._scales
        goal, start = self._goal(shooting, margins), form.admitted(form.averaged(plan))
        allowed = goal.allowed[: shooting.limits]
        now = shooting.sampled(start, form.times[:1])[: shooting.limits, 0, 0]
        # To leave the margin at once, and not over a step, would set the inputs swinging.
        sqp = Sqp(shooting, (np.minimum(now, 0) - allowed).clip(0))
        point = sqp.improve(start, goal, tuning.REPLAN_ITERATIONS)
        slack = np.append(np.where(self._uncertain, tuning.REPLAN_ROUGH, LIMIT_SLACK), [0, 0])
        if (sqp.rows(point) > (goal.allowed + slack)[sqp.owners]).any():
            point = Sqp(shooting).least_harm(start, goal)
        scores = shooting.scores(point[None], exact=True)[0, : shooting.limits]
        if self._rule.round is not None:
            point = self._first_step_rounded(shooting, form, point, allowed)
        return form.announced(point)[1], bool((scores <= tuning.REPLAN_ROUGH).all())

    def _first_step_rounded(
        self, shooting: Shooting, form: Hold, point: np.ndarray, allowed: np.ndarray
    ) -> np.ndarray:
        """To the nearest levels, unless they use over half the margin and those beyond use less.

        The next step takes up the difference, as the next plan will.
        """
        shares, choices = form.shares(point[None])[0], []
        for control, free, row in zip(self._problem.controls, form.controls, shares, strict=True):
            wished, listed = float(free.level(row[0])), np.array(control.levels)
            choices.append(listed[np.argsort(np.abs(listed - wished))[:2]])
        nearest, other = np.array(choices).T
        firsts = np.vstack([nearest, np.where(np.eye(len(nearest)), other, nearest), other])
        points = np.repeat(shares[None], len(firsts), axis=0)
        points[..., 0] = np.transpose(list(map(Control.share, form.controls, firsts.T)))
        made_up = points.copy()
        made_up[..., 1:2] = np.clip(shares[:, 1:2] + shares[:, :1] - points[..., :1], 0, 1)
        tried = np.vstack([points, made_up]).reshape(2 * len(firsts), -1)
        over = shooting.scores(tried, exact=True)[:, : shooting.limits] - allowed / 2
        excess = np.maximum(over - LIMIT_SLACK, 0).sum(axis=1).reshape(2, -1).min(axis=0)
        return np.asarray(tried[excess.argmin()])


def _in_whole_steps(change: float, step: float | None) -> float:
    return change if step is None else float(np.floor(change / step + SLACK) * step)


def _is_budget(limit: Limit) -> bool:
    return limit.reduction is Reduction.INTEGRAL


def _spent(at: int) -> str:
    return f"spent({at})"


def _with_memory(problem: Problem) -> Problem:
    """For a run that begins in the middle: what was spent of a budget is spread over the rest."""
    left, limits, names = call("sub", problem.end, Ref(_RESUMED)), [], [_RESUMED]
    for at, limit in enumerate(problem.limits):
        if _is_budget(limit):
            names.append(_spent(at))
            limit = replace(
                limit, value=call("add", limit.value, call("div", Ref(names[-1]), left))
            )
        limits.append(limit)
    model = problem.model.memo(("resumable", *names), lambda: _resumable(problem.model, names))
    return replace(problem, model=model, limits=tuple(limits))


def _resumable(model: Model, names: Sequence[str]) -> Model:
    """The model for a run that begins in the middle: what is due by then has happened."""
    events = []
    for event in model.events:
        past = call("le", event.trigger, Ref(_RESUMED))
        trigger = call("if", past, -1e300, event.trigger) if event.timed else event.trigger
        if event.period is not None:
            since = call("div", call("sub", Ref(_RESUMED), event.trigger), event.period)
            done = call("max", call("floor", call("add", since, 1 + GRID_SLACK)), 0)
            trigger = call("add", event.trigger, call("mul", done, event.period))
        events.append(replace(event, trigger=trigger, fires_at_start=False))
    if not events and len(names) == 1:
        return model
    added = (Variable.scalar(name, Kind.PARAM, Number(0.0)) for name in names)
    return replace(model, variables=(*model.variables, *added), events=tuple(events), text="")


def stuck_warnings(model: Model, stuck: Sequence[Sequence[float]]) -> list[str]:
    """For each case, `stuck` has the times at which replanning had no solution."""
    cases = [times for times in stuck if times]
    if not cases:
        return []
    among = f"in {len(cases):,} of {len(stuck):,} cases, " * (len(stuck) > 1)
    times = abridged(map(number, cases[0]), most=4, shown=3)
    when = f"{model.time_unit or 'time'} {times}{' in the first' * (len(cases) > 1)}"
    return [f"{among}no plan kept the limits at some steps ({when}), so those do the least harm"]
