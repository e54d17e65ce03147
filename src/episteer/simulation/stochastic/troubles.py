"""Why a run with chance failed, and what deserves a warning in those that did not."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from episteer.errors import NumericalError
from episteer.kernels.frame import Note, Results, Status
from episteer.kernels.stochastic.binomial import COARSE_HAZARD
from episteer.kernels.stochastic.network import COARSE, SET_BELOW_ZERO, SHORT
from episteer.model import structure
from episteer.model.parts import Kind, Measure, Reduction, Variable
from episteer.model.stays import without_stages
from episteer.simulation import aftermath, failures
from episteer.simulation.cautions import line_of, out_of_range
from episteer.simulation.experiment import Experiment
from episteer.simulation.measure import measure_experiment
from episteer.simulation.solving import Solution
from episteer.simulation.step_rounding import misrounded_times
from episteer.simulation.stochastic.trial import Trial

FAILED = "failed"


class Trouble(NamedTuple):
    """How many runs have it, the first of them, and what to say about that one."""

    runs: int
    first: int
    text: str


Troubles = dict[str, Trouble]


def joined(earlier: Mapping[str, Trouble], later: Mapping[str, Trouble]) -> Troubles:
    found = dict(earlier)
    for kind, trouble in later.items():
        known = found.get(kind)
        found[kind] = known._replace(runs=known.runs + trouble.runs) if known else trouble
    return dict(sorted(found.items()))


def troubles_in(trial: Trial, solution: Solution, first: int = 0) -> Troubles:
    """The runs are numbered on from `first`."""
    found, failed = {}, np.flatnonzero(solution.failed)
    if failed.size:
        error = explain_failure(trial, solution, int(failed[0]))
        text = f"{error.message}{line_of(error.span)}; a failed run's values are NaN"
        found[FAILED] = Trouble(len(failed), first + int(failed[0]), text)
    for note in Note:
        runs = solution.noted(note)
        if runs.size:
            slot, time = solution.results[runs[0], note.column : note.column + 2]
            text = explain_note(trial, solution, note, slot, time)
            found[note.name.lower()] = Trouble(len(runs), first + int(runs[0]), text)
    return joined({}, found)


def warnings_of(trial: Trial, troubles: Troubles, runs: int | None) -> Iterator[str]:
    """`runs` is None for a single run."""
    experiment = trial.experiment
    yield from experiment.warnings
    yield from misrounded_times(experiment.model)
    yield from out_of_range(experiment)
    if _is_one_individual(trial):
        yield (
            "the states add up to 1, so each run follows a single individual; if they are "
            "shares, start them at numbers of individuals instead"
        )
    for trouble in troubles.values():
        text = without_stages(experiment.declared, trouble.text)
        yield (f"in {trouble.runs:,} of {runs:,} runs: " if runs else "") + text


def smooth_rebounds(experiment: Experiment) -> list[str]:
    """About the limits that the run without chance keeps only until its inputs are released."""
    limits, arrays = experiment.model.limits, experiment.arrays.values()
    batch = any(x.shape[-1] > 1 for x in arrays) or any(
        x.runs for x in experiment.schedules.values()
    )
    moved = (
        experiment.declared.locate(x)[0] for x in (*experiment.schedules, *experiment.overridden)
    )
    if batch or not limits or all(variable.kind is not Kind.INPUT for variable in moved):
        return []
    single = experiment.only(0)
    measures = [Measure(Reduction.PEAK if x.upper else Reduction.LOW, x.value) for x in limits]
    kept = [
        limit
        for limit, worst in zip(limits, measure_experiment(single, measures).values[0], strict=True)
        if aftermath.is_kept(worst, aftermath.bound_of(single, limit)[0], limit.upper)
    ]
    return aftermath.rebounds(single, kept)


def rebound_warnings(trial: Trial) -> list[str]:
    return [f"without chance, {text}" for text in smooth_rebounds(trial.experiment)]


def _is_one_individual(trial: Trial) -> bool:
    model = trial.experiment.model
    counts = [trial.experiment.arrays[name] for name in structure.flow_states(model)]
    total = sum(array.reshape(-1, array.shape[-1]).sum(axis=0) for array in counts)
    closed = all(sum(term.count for term in flow.changes) == 0 for flow in model.flows)
    return closed and not model.events and bool(np.all(total == 1))


def explain_note(trial: Trial, solution: Solution, note: Note, slot: float, time: float) -> str:
    model = trial.experiment.model
    name, position = solution.owner(int(slot))
    element, moment = model.by_name[name].elements[position], failures.when(model, time)
    texts = {
        SHORT: (
            f"at {moment} the flows out of '{element}' ask for more than it has, and get only "
            f"what is there; if that is meant, add 'clamp {name}'"
        ),
        SET_BELOW_ZERO: (
            f"at {moment} an event takes '{element}' below zero, so it is set to zero; if the "
            f"event moves individuals, write min(amount, {name}) on both sides"
        ),
        COARSE: (
            f"the step, {trial.dt or 0:g}, is over {COARSE_HAZARD:.0%} of the mean stay in "
            f"'{element}' at {moment}, which lengthens that stay by {COARSE_HAZARD / 2:.0%} "
            "or more; take a smaller dt, or the method exact"
        ),
    }
    return texts[note]


def explain_failure(trial: Trial, solution: Solution, run: int) -> NumericalError:
    experiment, row = trial.experiment, solution.results[run]
    moment, status = failures.when(experiment.model, row[Results.TIME]), row[Results.STATUS]
    if status == Status.SLOW:
        return NumericalError(
            f"a run had only reached {moment} at the limit of {row[Results.STEPS] - 1:,.0f} events",
            hint="use the method binomial, or shorten the horizon",
        )
    if status == Status.CHATTERING:
        return NumericalError(
            f"at {moment}, a rate, a condition or a measure that depends on t cannot be followed",
            hint="it has no bound there, is not a number, or changes without end",
        )
    if status == Status.BROKE_DOWN and np.isfinite(solution.last_slots()[:, run]).all():
        flow, at = _flow_of(trial, int(row[Results.STEP_SIZE]))
        rate = failures.Snapshot(experiment, solution, run).evaluator().variable(flow.name)
        rate = np.broadcast_to(rate, (*flow.shape, 1)).ravel()[at]
        if np.isnan(rate):
            return NumericalError(
                f"the flow '{flow.elements[at]}' is not a number at {moment}",
                flow.span,
                "if that is 0/0 once a count is zero, guard the division: if(N > 0, I/N, 0)",
            )
        if np.isfinite(rate):
            return _negative_rate(flow, at, rate, moment)
    return failures.explain_failure(experiment, solution, run)


def _flow_of(trial: Trial, channel: int) -> tuple[Variable, int]:
    model = trial.experiment.model
    for flow in model.flows:
        variable = model.by_name[flow.name]
        if channel < variable.size:
            break
        channel -= variable.size
    return variable, channel


def _negative_rate(flow: Variable, at: int, rate: float, moment: str) -> NumericalError:
    what = f"is {rate:.6g} at" if rate < 0 else "turns negative or undefined in the step from"
    return NumericalError(
        f"the flow '{flow.elements[at]}' {what} {moment}, but chance cannot run a flow backwards",
        flow.span,
        "write each direction as a flow of its own, or use max(0, ...)",
    )
