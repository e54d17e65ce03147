"""Which runs, plans and tests a report needs, given what its model has and what was asked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from episteer.analysis.analyze import analyze
from episteer.ensembles.designs import read_vary
from episteer.errors import EpisteerError, NumericalError, UsageError
from episteer.model.model import Model
from episteer.model.moving import set_by_events
from episteer.model.parts import Kind
from episteer.planning.control import control, sturdy_plan
from episteer.planning.plan import Plan
from episteer.planning.problem import formulation
from episteer.planning.problem.controls import NothingToPlan
from episteer.planning.problem.problem import Problem
from episteer.planning.stress.result import Stress
from episteer.planning.stress.stress import stress
from episteer.planning.verify.replay import replay_plan
from episteer.progress import announce
from episteer.simulation.run import Run
from episteer.text import moment, number
from episteer.views.documents.blocks import Paragraph, aside, paragraph
from episteer.views.plots.curves import smooth_run
from episteer.views.report.analysis import analysis_section
from episteer.views.report.plans import plan_sections, stress_section
from episteer.views.report.section import Section
from episteer.views.report.sections import at_rest, run_section
from episteer.views.words.advice import sensitivity
from episteer.views.words.plans import is_idle

# Keywords of `control` that mean something without a search too.
_CASES = ("vary", "scenarios", "balance")
_SHARED = (*_CASES, "keep", "as_input", "aftermath", "seed", "threads")
_IDLE = "Without action"
_NO_LIMIT = "The model has no limit, so no plan was looked for. A keep line or --keep sets one."
_NOT_STURDY = "No plan of this form in plain numbers was found that holds in all of them."
_NO_LEVER = (
    "No plan was looked for, as the model has no free input with a range. "
    "The flag --as-input lets a plan move a param."
)


class Evidence:
    """Does the work when it is made. A part that nobody asked for may fail, and then says why.

    `given` has the user's settings, and `_idle` the same without those of the plan's inputs.
    """

    def __init__(
        self, model: Model, settings: Mapping[str, Any], planning: Mapping[str, Any], search: bool
    ) -> None:
        self._model, self._settings, self._planning = model, settings, planning
        self._asked = [name for name in planning if name not in _SHARED]
        if self._asked and not search:
            raise UsageError(f"{self._asked[0]} is for a plan, but the plan is to be left out")
        self.given, self._idle = self._posed()
        if not self.given.limits and not self._asked and planning.keys() & set(_CASES):
            raise UsageError("there is no limit to test", hint='give one, as in --keep "I <= 0.1"')
        self.sections: list[Section] = []
        self.plan: Plan | None = None
        self.sturdy: Plan | None = None
        self.stress: Stress | None = None
        if self._idle is None:
            self._add_only_run()
        else:
            self._add_runs_and_plan(self._idle, search)
        self._add_analysis(self._idle or self.given)

    @property
    def own(self) -> Problem:
        """The user's settings, with the cost that a plan would have."""
        return replace(self._idle or self.given, values=self.given.values, inputs=self.given.inputs)

    def _posed(self) -> tuple[Problem, Problem | None]:
        settings, get = self._settings, self._planning.get
        model, values, ranges = formulation.with_inputs(
            self._model, get("as_input"), settings["values"]
        )
        until, inputs, aftermath = settings["until"], settings["inputs"], get("aftermath", True)
        given = formulation.fixed_problem(
            model, get("keep"), until, values, inputs, aftermath, get("threads")
        )
        if not given.limits and not self._asked:
            return given, None
        varied = [] if get("vary") is None else list(read_vary(model, get("vary")))
        try:
            controls = get("minimize"), get("move"), get("levels")
            idle = formulation.with_controls(given, *controls, ranges, varied, get("maximize"))
        except NothingToPlan:
            if self._asked:
                raise
            return given, None
        # Inputs that the model's own events set are under a rule already, and that is the plan.
        ruled = set_by_events(model)
        free = [
            control for control in idle.controls if model.locate(control.name)[0].name not in ruled
        ]
        return given, idle if free or self._asked else None

    def _add_only_run(self) -> None:
        run = _run_of(self.given)
        section = _section(self.given, run, "What happens")
        if not _holds(run):
            section = _continued(section, _NO_LEVER)
        if not run.limits:
            section = replace(section, blocks=[*section.blocks, aside(_NO_LIMIT)])
        self.sections.append(section)
        if at_rest(run) and run.model.inputs:
            self._add_step(run.model.inputs[0], float(run[run.model.inputs[0]][0]))
        self._add_own_stress()

    def _add_step(self, name: str, level: float) -> None:
        """A model at rest shows what it does only once it is pushed."""
        low, high = self.given.model.locate(name)[0].bounds or (-np.inf, np.inf)
        level = min(level + 1, high) if level < high else max(level - 1, low)
        try:
            run = _run_of(self.given.given(inputs={name: level}))
        except NumericalError:
            return
        if not at_rest(run):
            lead = f"With {name} held at {number(level, 4)} instead"
            self.sections.append(replace(run_section(run, f"A step in {name}", lead), warnings=()))

    def _add_runs_and_plan(self, idle: Problem, search: bool) -> None:
        try:
            self.sections.append(_section(idle, _run_of(idle), _IDLE, _IDLE))
        except NumericalError as error:
            # A system that blows up when it is left alone is a good reason for a plan.
            if not search and not self._acts(idle):
                raise
            self._add_failure(_IDLE, f"{_IDLE},", error)
        if self._acts(idle):
            self._add_own_plan()
        elif not search:
            self._add_own_stress()
        if search:
            self._add_plan()

    def _acts(self, idle: Problem) -> bool:
        """Whether the user's settings take a plan's input off its default."""
        given = self.given.experiment()
        for moved in idle.controls:
            variable, position = idle.model.locate(moved.name)
            levels = [*np.ravel(given.arrays[variable.name][position or ...])]
            levels += [*given.schedules[moved.name].levels] if moved.name in given.schedules else []
            if any(level != moved.default for level in levels):
                return True
        return False

    def _add_own_plan(self) -> None:
        run, own = _run_of(self.given), self.own
        cost = number(own.sign * replay_plan(own).costs(own)[0], 4)
        section = _section(self.given, run, "Your schedule", "With your schedule")
        verb = "costs" if own.sign > 0 else "reaches"
        said = f"Your schedule {verb} {cost}, as {own.objective.label}."
        self.sections.append(_continued(section, said))
        self._add_own_stress("your schedule")

    def _add_own_stress(self, subject: str = "the limit") -> None:
        """A limit that is broken already needs no search for where it breaks."""
        problem = self.given
        cases = {name: self._planning[name] for name in _CASES if name in self._planning}
        if not problem.limits:
            return
        if not cases and not replay_plan(problem).judged(problem.aftermath).holds.all():
            return
        self.stress = stress(
            problem.model,
            **(cases or {"nearby": True}),
            aftermath=problem.aftermath,
            until=problem.end,
            values=problem.values,
            inputs=problem.inputs,
            seed=self._planning.get("seed", 0),
            threads=problem.threads,
        )
        self._add_stress(self.stress, subject)

    def _add_stress(self, tested: Stress, subject: str) -> None:
        if tested.values:
            self.sections.append(stress_section(tested, subject))

    def _add_plan(self) -> None:
        try:
            self.plan = control(self._model, **self._settings, **self._planning)
        except (NumericalError, UsageError) as error:
            if self._asked or self._planning.keys() & set(_CASES):
                raise
            self._add_failure("The plan", "The search for a plan failed:", error)
            return
        plan = self.plan
        tested = plan.fragility if plan.feasible else None
        if tested is not None:
            self.sturdy = self._sturdy(plan, tested)
        beside = None if self.sturdy is plan else self.sturdy
        self.sections += plan_sections(plan, beside)
        if tested is None:
            return
        self.stress = tested
        self._add_stress(tested, "the plan" if beside is None else "the cheapest plan")
        if tested.values and beside is not None and (plan.checked or not tested.ok):
            # The recommendation and the price of safety have said so already.
            self.sections[-1] = replace(self.sections[-1], findings=())
        elif tested.values and self.sturdy is None:
            told = f"{_NOT_STURDY} {sensitivity(plan)}".strip()
            self.sections[-1] = _continued(self.sections[-1], told)

    def _sturdy(self, plan: Plan, tested: Stress) -> Plan | None:
        if tested.ok and (is_idle(plan) or plan.feedback):
            return plan
        if plan.feedback is None:
            return sturdy_plan(plan, self._planning.get("seed", 0))
        if not tested.nearby:
            return None
        announce("looking for a sturdy rule")
        cases = {name: np.append(x, np.median(x)) for name, x in tested.values.items()}
        asked = {**self._settings, **self._planning, "scenarios": cases, "trade_off": None}
        rule = control(self._model, **asked)
        return replace(rule, _set={}) if rule.feasible else None

    def _add_analysis(self, problem: Problem) -> None:
        announce("analysing the model")
        model, schedules = problem.model, problem.inputs.items()
        inputs = {name: x for name, x in schedules if model.locate(name)[0].kind is Kind.PARAM}
        try:
            found = analyze(model, values=problem.values, inputs=inputs, until=problem.end)
        except EpisteerError as error:
            self.sections.append(Section("Analysis", [paragraph(f"Left out: {error.message}.")]))
            return
        section = analysis_section(found)
        if len(self.given.inputs) > len(inputs) or self.plan is not None:
            scope = aside("This is the model itself, with no plan or schedule for its inputs.")
            section = replace(section, blocks=[scope, *section.blocks])
        self.sections.append(section)

    def _add_failure(self, title: str, lead: str, error: EpisteerError) -> None:
        hint = f"; {error.hint}" if error.hint else ""
        sentence = f"{lead} {error.message}{hint}."
        self.sections.append(Section(title, [paragraph(sentence)], (sentence,)))


def _run_of(problem: Problem) -> Run:
    return smooth_run(
        problem.model, values=problem.values, inputs=problem.inputs, until=problem.end
    )


def _section(problem: Problem, run: Run, title: str, lead: str = "") -> Section:
    """A limit that holds only up to the horizon must not pass for kept."""
    section = run_section(run, title, lead)
    for check in replay_plan(problem).overall.checks() if run.limits and _holds(run) else ():
        if not check.kept and np.isfinite(check.worst):
            extreme = f"{'peaks at' if check.upper else 'falls to'} {number(check.worst, 3)}"
            when = moment(run.model.time_unit, check.time, 3)
            released = ", with the inputs at their defaults" * bool(run.model.inputs)
            later = f"But it breaks after the horizon{released}: {check.label} {extreme} {when}."
            return _continued(section, later)
    return section


def _continued(section: Section, sentence: str) -> Section:
    """With `sentence` at the end of the first paragraph, and of the last finding."""
    *first, last = section.findings
    opening, *others = section.blocks
    assert isinstance(opening, Paragraph)
    blocks = [paragraph(*opening.sentences, sentence), *others]
    return replace(section, blocks=blocks, findings=(*first, f"{last} {sentence}"))


def _holds(run: Run) -> bool:
    return all(check.kept for check in run.limits)
