"""`analyze`: everything that applies to a model, and the reason for each part that does not."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from episteer.analysis.bifurcations.diagram import diagram_of
from episteer.analysis.conservation.laws import clamp_warnings, conserved_totals
from episteer.analysis.dynamics.setting import Setting, Shown, setting_of
from episteer.analysis.dynamics.system import TooLarge
from episteer.analysis.equilibria.operating_point import point_of
from episteer.analysis.equilibria.steady_states import SteadyStates
from episteer.analysis.exact.process import Failure, Worker
from episteer.analysis.exact.requests import EXACT_TRANSFER, FORMULAS, Requests, certified
from episteer.analysis.growth.projection_matrix import growth_of
from episteer.analysis.large import large_parts
from episteer.analysis.linear.comparison import Comparison, against_linear
from episteer.analysis.linear.conversion import conversion_of, converted
from episteer.analysis.linear.linearization import LinearForm, linear_form
from episteer.analysis.linear.ratio import Ratio
from episteer.analysis.linear.root_locus import root_locus, values_to_try
from episteer.analysis.linear.transfer import Channel
from episteer.analysis.long_run.limit import long_run_of, profile_of
from episteer.analysis.r0.effective import EffectiveR, effective_of
from episteer.analysis.result import Analysis
from episteer.errors import UsageError
from episteer.model.model import Model
from episteer.simulation.experiment import one_number
from episteer.text import abridged

_ASKED_SECONDS = 15.0
# Nobody asked for the proof that the equilibria are all there, so it gets less time.
_UNASKED_SECONDS = 4.0


def analyze(
    model: Model,
    *,
    values: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    until: float | None = None,
    at: Mapping[str, Any] | str | None = None,
    at_time: float | None = None,
    transfer: str | tuple[str, str] | None = None,
    vary: Any = None,
    to_discrete: float | None = None,
    to_continuous: bool = False,
    method: str | None = None,
    symbolic: bool = False,
    budget: float | None = None,
) -> Analysis:
    """Conserved totals, R0, equilibria, the linear form, the limit and growth.

    `at` is the point of the linear form: states by name (the others are 0), "start",
    "disease-free" or "endemic". `at_time` picks the moment whose rates and input levels count.
    `transfer` is "FROM:TO", where FROM is an input, a param or a starting value such as "J(0)".
    `vary` follows the equilibria and the poles along a name, as in {"u": (0, 0.85)}.
    `to_discrete` (a step) and `to_continuous` convert by `method`, and compare the two runs.
    `symbolic` adds formulas.
    Exact and symbolic work stops after `budget` seconds of CPU time; no number depends on it.
    """
    if budget is None:
        budget = _ASKED_SECONDS if symbolic or transfer else _UNASKED_SECONDS
    if (budget := one_number(budget, "the budget")) < 0:
        raise UsageError(f"the budget must be 0 seconds or more, not {budget:g}")
    setting = setting_of(model, values, inputs, until, at_time)
    try:
        setting, point = point_of(setting, at)
        system = setting.system
    except TooLarge as reason:
        if to_continuous or any(asked is not None for asked in (at, transfer, vary, to_discrete)):
            raise
        return _large_analysis(setting, reason.message)
    steady = SteadyStates(setting, point)
    varied = None if vary is None else values_to_try(model, vary)
    other = converted(setting, to_discrete, to_continuous, method)
    channel = None if transfer is None else Channel(system, steady.point, transfer)
    requests = Requests(steady, channel, symbolic)
    with Worker(requests.jobs, budget) as worker:
        linear = steady.attempt("linear", lambda: linear_form(system, steady.point, steady.frozen))
        effective, comparison = _along_run(steady, linear)
        long_run = steady.attempt("limit", lambda: long_run_of(setting))
        growth = steady.attempt("growth", lambda: growth_of(system))
        lives = growth is not None and not (long_run and long_run.absorption)
        profile = steady.attempt("profile", lambda: profile_of(setting)) if lives else None
        diagram = varied and steady.attempt(
            "bifurcations", lambda: diagram_of(setting, *varied, steady.infected)
        )
        path = varied and root_locus(setting, at, *varied, diagram.near if diagram else None)
        conversion = other and conversion_of(setting, *other)
        answers = worker.answers() | requests.refused
    found, exact = certified(steady, answers), answers.get(EXACT_TRANSFER)
    conserved = conserved_totals(system)
    asks_linear = any(asked is not None for asked in (at, transfer, vary))
    warnings = (
        steady.caveats(asks_linear) + clamp_warnings(system, conserved) + _shortfalls(answers)
    )
    warnings += [text for part in (long_run, growth, diagram) if part for text in part.warnings]
    if linear and at is not None and not linear.is_equilibrium and not system.graphs.linear:
        warnings.append("the point of the linear form is no equilibrium")
    return Analysis(
        model=model,
        states=Shown(system).names,
        conserved=conserved,
        reproduction=steady.reproduction,
        effective_r=effective,
        equilibria=found.whole if found else (),
        partial_equilibria=found.partial if found else (),
        accumulating=found.accumulating if found else (),
        equilibria_complete=bool(found and found.complete),
        linear=linear,
        comparison=comparison,
        transfer=channel.transfer(exact if isinstance(exact, Ratio) else None) if channel else None,
        long_run=long_run,
        growth=growth,
        profile=profile,
        pole_path=path,
        conversion=conversion,
        formulas={p: tuple(got) for p in FORMULAS if isinstance(got := answers.get(p), list)},
        declined=steady.declined,
        warnings=tuple(warnings),
        horizon=setting.horizon,
        frozen=steady.frozen,
        diagram=diagram,
    )


def _large_analysis(setting: Setting, size: str) -> Analysis:
    """R0 and growth need no dense matrix."""
    model, time = setting.model, setting.moment
    frozen = setting.time is not None
    reproduction, growth, declined = large_parts(model, setting.values_at(time), time, frozen)
    parts = ("conserved", "equilibria", "linear", "limit")
    reason = f"there are no conserved totals, equilibria, linear form or long run, since {size}"
    own = (text for part in (reproduction, growth) if part for text in part.warnings)
    changes = model.events or any(s.times.max() > time for s in setting.schedules.values())
    left_out = f"R0 is for the rates at t = {time:g}, without the model's events and schedules"
    lacks = bool(changes and reproduction and not reproduction.period)
    return Analysis(
        model,
        model.states,
        reproduction=reproduction,
        growth=growth,
        declined=declined | dict.fromkeys(parts, reason),
        warnings=(*model.warnings, *[left_out] * lacks, *own),
        horizon=setting.horizon,
    )


def _along_run(
    steady: SteadyStates, linear: LinearForm | None
) -> tuple[EffectiveR | None, Comparison | None]:
    setting, size = steady.setting, len(steady.system.start)
    compares = linear is not None and not steady.system.graphs.linear
    if steady.reproduction is None and not compares:
        return None, None

    points = max(25, min(400, 10_000 // size))
    run = steady.attempt("run", lambda: setting.run(setting.grid(points)))
    if run is None:
        return None, None
    effective = None
    if steady.reproduction is not None:
        effective = steady.attempt("effective_r", lambda: effective_of(setting, run))
    if linear is None or not compares:
        return effective, None
    return effective, steady.attempt(
        "comparison", lambda: against_linear(setting, run, linear.affine)
    )


def _shortfalls(answers: Mapping[str, Any]) -> list[str]:
    """One sentence for each reason why an exact answer or a formula is missing."""
    parts: dict[str, list[str]] = {}
    for part in FORMULAS:
        if isinstance(failure := answers.get(part), Failure):
            parts.setdefault(failure.reason, []).append(part.replace("r0", "R0"))
    found = [f"numbers only, and no formulas, for {abridged(p)}: {why}" for why, p in parts.items()]
    if isinstance(failure := answers.get(EXACT_TRANSFER), Failure):
        found.append(f"the transfer function is in rounded numbers: {failure.reason}")
    return found
