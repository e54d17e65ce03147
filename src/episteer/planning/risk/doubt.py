"""What is uncertain for a plan: chance, the values and the state after a fit, or the reports."""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from episteer.dates import Calendar, as_time
from episteer.errors import UsageError, did_you_mean
from episteer.fitting.fit import fit
from episteer.fitting.observations.observe import read_matched
from episteer.fitting.result import Fit
from episteer.fitting.stochastic.present import particles_now
from episteer.model.model import Model
from episteer.model.parts import Kind
from episteer.planning.problem import formulation
from episteer.planning.problem.controls import NothingToPlan
from episteer.planning.problem.problem import Problem
from episteer.planning.problem.rules import with_level_rules
from episteer.planning.risk.futures import Futures, asked_of
from episteer.progress import announce
from episteer.simulation.experiment import one_number
from episteer.simulation.stochastic.trial import is_stochastic
from episteer.tables.data import Data
from episteer.tables.series import read_data
from episteer.text import number, percent

DEFAULT_RISK = 0.05
COMING_REPORTS = 4
# A plan is confirmed on so many runs that about the first number of them break, but on no fewer
# than the second.
_BREAKS, _FEWEST_RUNS = 1000, 4000
_MOST_RUNS, _MOST_DRAWS, _OUTBREAKS = 100_000, 10_000, 200
_LEAST_RISK, _LEAST_RISK_WITH_DATA, _LEAST_RISK_OBSERVING = 0.001, 0.01, 0.02
_SHARED = ("values", "inputs", "method", "dt", "seed", "threads")
_READING = set(list(inspect.signature(read_data).parameters)[1:]) - {"columns"}
_NEVER = ("vary", "scenarios", "balance", "trade_off")
_NOT_WITH_DATA = {
    "as_input": "give the model an input, as in (1 - u)*beta, so that beta itself can be fitted",
    "observe": "to act on real reports, plan again with --data as each comes in",
}


@dataclass(frozen=True, eq=False)
class _Later(Problem):
    """A problem that begins at the last report."""

    now: float = 0.0

    @property
    def start(self) -> float:
        return self.now


@dataclass(frozen=True, eq=False)
class Doubt:
    """`runs` is the number of fresh futures that confirm a plan."""

    risk: float
    runs: int
    method: str
    dt: float | None
    fit: Fit | None = None

    def dated(self, model: Model, until: Any) -> tuple[Model, Any]:
        """The model on the data's calendar, and the horizon in its time."""
        if self.fit is None:
            return model, until
        clock, now = self.fit.setup.clock, self.fit.setup.end
        model = replace(model, time_unit=time_unit_of(self.fit))
        if until is None:
            if model.until is None or model.until > now:
                return model, None
            return model, now + model.until - model.start
        until = one_number(as_time(until, model.time_unit, "until"), "until")
        if until <= now:
            raise UsageError(
                f"the plan would end at {clock.show(until)}, but the last report is of "
                f"{clock.show(now)}, the model's time {now:g}",
                hint="give a later --until",
            )
        return model, until

    def from_now(self, problem: Problem) -> Problem:
        """What was done to an input before the last report is history, and does not fix it."""
        if self.fit is None:
            return problem
        now, model = self.fit.setup.end, problem.model
        inputs = {
            name: schedule
            for name, schedule in problem.inputs.items()
            if schedule.times.max() > now or model.locate(name)[0].kind is not Kind.INPUT
        }
        parts = {each.name: getattr(problem, each.name) for each in fields(problem)}
        return _Later(**{**parts, "inputs": inputs, "now": now})

    def futures(self, problem: Problem, seed: int) -> tuple[Futures, tuple[str, ...]]:
        """With warnings. Each seed gives an independent sample."""
        if self.fit is None:
            return Futures.from_the_start(problem, self.method, self.dt, seed), ()
        asked = asked_of(problem, self.dt)
        now = particles_now(self.fit, self.runs, seed, ahead=COMING_REPORTS, **asked)
        return Futures(problem, now.filter, now.particles), tuple(now.warnings)


def time_unit_of(fitted: Fit) -> str:
    """The model's, with the calendar of the data if they have dates."""
    unit, clock = fitted.setup.model.time_unit, fitted.setup.clock
    return Calendar(str(unit), clock.start) if clock.dated else unit


def read_doubt(model: Model, given: Mapping[str, Any], fitting: Mapping[str, Any]) -> Doubt | None:
    """From all the arguments of `control`; None if they ask for a plain plan.

    Fits to any data, once all is refused that can be without a fit.
    """
    doubt = _checked_doubt(model, given, fitting)
    if doubt is None:
        return None
    _pose(model, given)
    if given.get("data") is None:
        return doubt
    return replace(doubt, fit=fit_of(model, given["data"], given, fitting))


def fit_of(model: Model, data: Any, given: Mapping[str, Any], fitting: Mapping[str, Any]) -> Fit:
    """`data` may be fitted already."""
    if not isinstance(data, Fit):
        announce("fitting the model")
        data, fitting = read_reports(model, data, fitting)
        return fit(model, data, **fit_keywords(given, fitting))
    if unused := [*fitting, *(x for x in ("method", "dt") if given.get(x) is not None)]:
        raise UsageError(f"the data is fitted already, so {unused[0]} comes too late")
    if data.setup.model.variables != model.variables:
        hint = "pass the model that was given to fit, with the same values and inputs"
        raise UsageError("the fit is of another model", hint=hint)
    return data


def _pose(model: Model, given: Mapping[str, Any]) -> None:
    """Raises what `control` would after the fit, but for all that depends on the horizon."""
    get = given.get
    model, values, ranges = formulation.with_inputs(model, get("as_input"), get("values"))
    until = model.start + (model.dt or 1.0)
    problem = formulation.fixed_problem(model, get("keep"), until, values, None, True, None)
    if not problem.limits:
        hint = 'give one, as in --keep "I <= 100"'
        raise NothingToPlan(
            "a risk is the chance that a limit breaks, and there is no limit", hint=hint
        )
    problem = formulation.with_controls(
        problem, get("minimize"), get("move"), get("levels"), ranges, (), get("maximize")
    )
    with_level_rules(problem, get("max_change"), get("round"))
    timing = formulation.read_timing(problem, get("dwell"), get("grid"))
    for name, rules in (("window", timing), ("hold", timing._replace(dwell=0.0))):
        if get(name) is not None:
            formulation.require_timely(rules, formulation.duration(problem, get(name), name), name)


def read_reports(
    model: Model, data: Any, keywords: Mapping[str, Any]
) -> tuple[Data, dict[str, Any]]:
    """Also gives the `keywords` that are left for the fit."""
    reading = {name: x for name, x in keywords.items() if name in _READING}
    if isinstance(data, Data) and reading:
        raise UsageError(f"the data is already read; give {next(iter(reading))} to read_data")
    read = read_matched(data, keywords.get("match"), model, **{"cumulative": None, **reading})
    return read, {name: x for name, x in keywords.items() if name not in reading}


def fit_keywords(given: Mapping[str, Any], fitting: Mapping[str, Any]) -> dict[str, Any]:
    return {**{x: given[x] for x in _SHARED if given.get(x) is not None}, **fitting}


def fitting_names() -> set[str]:
    """The keywords of `fit` and of `read_data` that `control` passes on."""
    own = {"model", "data", "until", *_SHARED}
    return (inspect.signature(fit).parameters.keys() | _READING) - own


def _checked_doubt(
    model: Model, given: Mapping[str, Any], fitting: Mapping[str, Any]
) -> Doubt | None:
    asked = {name for name, value in given.items() if value is not None and value is not False}
    for name in fitting:
        if name not in fitting_names():
            hint = did_you_mean(name, [*given, *fitting_names()])
            raise UsageError(f"control has no keyword '{name}'", hint=hint)
        if "data" not in asked:
            raise UsageError(f"{name} is for a fit", hint="add --data FILE")
    method, dt = given.get("method") or "ode", given.get("dt")
    by_chance = is_stochastic(method)
    if not (by_chance or asked & {"risk", "dt", "data", "observe"}):
        return None
    if not (by_chance or model.drifts or "data" in asked):
        hint = "add --method exact or binomial, --data FILE, or a drift line in the model"
        raise UsageError("nothing is left to chance here, so there is no risk to weigh", hint=hint)
    _refuse_clashes(asked, given.get("feedback"))
    risk = DEFAULT_RISK if given.get("risk") is None else one_number(given["risk"], "risk")
    if not 0 < risk < 1:
        raise UsageError(f"the risk is a share between 0 and 1, as in 0.05, not {number(risk)}")
    least, most = _LEAST_RISK, _MOST_RUNS
    if "data" in asked:
        least, most = _LEAST_RISK_WITH_DATA, _MOST_DRAWS
    elif "observe" in asked:
        least, most = _LEAST_RISK_OBSERVING, _OUTBREAKS
    if risk < least:
        raise UsageError(
            f"a risk of {percent(risk)} is too small to confirm in the {most:,} runs allowed",
            hint=f"the least is --risk {least:g}; or tighten the limit",
        )
    return Doubt(risk, min(runs_to_confirm(risk), most), method, dt)


def runs_to_confirm(risk: float) -> int:
    return max(math.ceil(_BREAKS / risk), _FEWEST_RUNS)


def _refuse_clashes(asked: set[str], feedback: Any) -> None:
    if "observe" in asked and feedback != "mpc":
        raise UsageError("observe is for feedback", hint="add --feedback mpc")
    if feedback is not None and "observe" not in asked:
        hint = "add --observe" if feedback == "mpc" else "leave out --feedback"
        raise UsageError(f"the feedback {feedback} is not tuned to a risk or to data", hint=hint)
    if unfit := [name for name in _NEVER if name in asked]:
        raise UsageError(f"{unfit[0]} does not go with a risk")
    for name, hint in _NOT_WITH_DATA.items():
        if {name, "data"} <= asked:
            raise UsageError(f"{name} does not go with data", hint=hint)


def levels_seen(fitted: Fit, problem: Problem) -> dict[str, tuple[float, float]]:
    """The range of each input that had several known levels, until shortly before the end."""
    setup, names = fitted.setup, [control.name for control in problem.controls]
    times = np.unique(np.concatenate([x.rows.end for x in setup.likelihood.series]))
    times = np.unique(np.append(setup.model.start, times[:-2]))
    run = setup.likelihood.run({n: np.array([x]) for n, x in fitted.values.items()}, times)
    guessed = {*fitted.values, *(step.target for step in setup.steps)}
    known = (name for name in names if name not in guessed and np.ptp(run[name]))
    return {name: (float(run[name].min()), float(run[name].max())) for name in known}
