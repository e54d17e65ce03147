"""An experiment with chance in it, and the checks on whether the model counts individuals."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from episteer.errors import ModelError, UsageError, did_you_mean
from episteer.kernels.history.refusals import MAX_REPEATS
from episteer.kernels.stochastic.drift import with_drift_steps
from episteer.model import limits, structure
from episteer.model.model import Model
from episteer.model.moving import with_moving
from episteer.model.parts import Kind
from episteer.model.stays import with_stages
from episteer.simulation.experiment import Experiment, one_number, whole_number

METHODS = ("exact", "binomial")
DEFAULT_DT = 0.1
MAX_RUNS = 1_000_000_000
MAX_CHANNELS = 1_000_000
_LARGEST_COUNT = 2.0**53
_ROUND_OFF = 1e-13
_OFF_GRID = 1e-6


@dataclass(frozen=True, eq=False)
class Trial:
    """`streams` has the number of each run's random stream. `dt` is None for the exact method."""

    experiment: Experiment
    method: str
    seed: int
    dt: float | None
    streams: range | np.ndarray

    @property
    def runs(self) -> int:
        return len(self.streams)

    def only(self, runs: range) -> Trial:
        part = slice(runs.start, runs.stop)
        return replace(self, experiment=self.experiment.only(part), streams=self.streams[part])

    def for_cluster(self) -> Trial:
        """Dask gives each part a thread of its own, so a part takes no more unless asked to."""
        experiment = self.experiment
        return replace(self, experiment=replace(experiment, threads=experiment.threads or 1))


def is_stochastic(method: Any, **options: Any) -> bool:
    """Check the name of a method, and that `options` are only given with chance."""
    if not isinstance(method, str) or method not in ("ode", *METHODS):
        nearest = {"gillespie": "exact", "ssa": "exact", "tau": "binomial"}.get(str(method).lower())
        hint = f"did you mean '{nearest}'?" if nearest else did_you_mean(str(method), METHODS)
        raise UsageError(
            f"the method must be ode, exact or binomial, not {method!r:.60}", hint=hint
        )
    for name, value in options.items():
        if method == "ode" and value is not None:
            hint = "choose the method exact or binomial"
            hint += ", or use step for the reported times" if name == "dt" else ""
            raise UsageError(f"'{name}' is for runs with chance", hint=hint)
    return method != "ode"


def refuse_tolerances(method: str, rtol: Any, atol: Any) -> None:
    if rtol is not None or atol is not None:
        raise UsageError(f"the {method} method has no tolerances", hint="leave out rtol and atol")


def read_seed(seed: Any) -> int:
    """`seed`, or a fresh one that is short enough to type."""
    if seed is None:
        return int.from_bytes(os.urandom(4)) >> 2
    number = whole_number(seed, "seed", least=0)
    if number >= 1 << 64:
        raise UsageError(f"the seed must be below 2^64, not {number}")
    return number


def read_runs(runs: Any) -> int:
    count = whole_number(runs, "runs")
    if count > MAX_RUNS:
        raise UsageError(f"{count:,} runs are too many; the limit is {MAX_RUNS:,}")
    return count


def make_trial(
    experiment: Experiment, method: str, seed: int, dt: Any, streams: range | np.ndarray
) -> Trial:
    experiment, step = counting(experiment), read_step(experiment, method, dt)
    if experiment.model.drifts:
        experiment = drifting(experiment, method, step)
    return Trial(experiment, method, seed, step if method == "binomial" else None, streams)


def counting(experiment: Experiment, rounded: bool = False) -> Experiment:
    """`experiment`, if it counts whole individuals or its starting values may be `rounded`."""
    model = experiment.declared
    model.memo("counts individuals", lambda: _require_flows(model))
    return replace(experiment, arrays=_whole_counts(experiment, rounded))


def drifting(
    experiment: Experiment, method: str, step: float, steered: tuple[str, ...] = ()
) -> Experiment:
    """`experiment`, with a model whose drifts take a step every `step`, and whose params follow.

    Unless the method has steps of its own, a value holds for half a step to either side of its
    time. That is as accurate as the trapezoid rule, and no step falls on a report.
    """
    model = staged = with_stages(experiment.declared)
    if model.drifts:
        if (experiment.end - experiment.start) / step > MAX_REPEATS:
            raise UsageError(
                f"a drift to {experiment.end:g} in steps of {step:g} needs more than "
                f"{MAX_REPEATS:,} steps, the limit",
                hint="take a longer dt",
            )
        first = experiment.start + (step if method == "binomial" or model.discrete else step / 2)
        model = staged.memo(("drift", first, step), lambda: with_drift_steps(staged, first, step))
    moved = (*experiment.schedules, *steered)
    return replace(experiment, model=with_moving(model, moved, experiment.overridden))


def _require_flows(model: Model) -> None:
    if model.equations:
        equation = model.equations[0]
        name = equation.target.name
        raise ModelError(
            f"runs with chance need flows, but '{name}' is given by an equation",
            equation.span or model.by_name[name].span,
            f"write each gain and loss as a flow, such as 'flow {name} -> = rate*{name}'",
        )
    if not model.flows:
        raise ModelError("runs with chance need flows, and this model has none")
    for flow in model.flows:
        for term in flow.changes:
            if not float(term.count).is_integer():
                raise ModelError(
                    f"the flow '{flow.name}' changes '{term.state.name}' by {term.count:g}, "
                    "but chance moves whole individuals",
                    model.by_name[flow.name].span,
                    "split it into flows with whole counts, and put the shares in their rates",
                )
    channels = sum(model.by_name[flow.name].size for flow in model.flows)
    if channels > MAX_CHANNELS:
        raise ModelError(
            f"the model has {channels:,} flows; the limit for runs with chance is {MAX_CHANNELS:,}"
        )


def read_step(experiment: Experiment, method: str, dt: Any) -> float:
    """Of a binomial run, and of a drift."""
    model = experiment.model
    if method == "exact":
        if model.discrete:
            hint = "use the method binomial, which takes the model's own steps"
            raise UsageError("the exact method needs a model in continuous time", hint=hint)
        if dt is not None and not model.drifts:
            raise UsageError(
                "the exact method takes no steps", hint="leave out dt, or use binomial"
            )
    step = (model.dt or DEFAULT_DT) if dt is None else one_number(dt, "dt")
    if model.discrete and step != model.dt:
        raise UsageError(f"this model moves in steps of {model.dt:g}", hint="leave out dt")
    if step <= 0:
        raise UsageError(f"dt must be positive, not {step:g}")
    if method == "binomial" and (experiment.end - experiment.start) / step > limits.MAX_STEPS:
        raise UsageError(
            f"a run to {experiment.end:g} in steps of {step:g} needs more than "
            f"{limits.MAX_STEPS:,} steps, the limit"
        )
    return step


def _whole_counts(experiment: Experiment, rounded: bool) -> dict[str, np.ndarray]:
    """The starting values, with counts such as 0.07*100 rid of their round-off."""
    model, arrays = experiment.model, dict(experiment.arrays)
    counted = structure.flow_states(model)
    for state in model.of_kind(Kind.STATE):
        if state.name not in counted:
            continue
        given = arrays[state.name].reshape(state.size, -1)
        whole = np.rint(given) + 0.0
        with np.errstate(invalid="ignore"):
            near = np.abs(given - whole) <= np.maximum(1e-9, _ROUND_OFF * whole)
        wrong = ~((near | rounded) & (whole >= 0) & (whole <= _LARGEST_COUNT))
        if wrong.any():
            at, run = np.argwhere(wrong)[0]
            raise ModelError(
                f"runs with chance count individuals, but '{state.elements[at]}' starts at "
                f"{given[at, run]:.12g}",
                state.span,
                _cure(given[at, run]),
            )
        arrays[state.name] = whole.reshape(arrays[state.name].shape)
    return arrays


def _cure(value: float) -> str:
    if 0 < value < 1:
        return (
            "write the states as numbers of individuals, not as shares, and divide contact "
            "rates by the population, as in beta*S*I/N"
        )
    if 1 < value < _LARGEST_COUNT:
        return "make it a whole number, as in floor(...)"
    return f"a count is a whole number from 0 to {_LARGEST_COUNT:.0e}"


def require_on_steps(trial: Trial, times: np.ndarray) -> None:
    """A binomial run has values only at the ends of its steps."""
    if trial.dt is None:
        return
    steps = (times - trial.experiment.start) / trial.dt
    off = (np.abs(steps - np.rint(steps)) > _OFF_GRID) & (times != trial.experiment.end)
    if off.any():
        raise UsageError(
            f"the run moves in steps of {trial.dt:g}, so it has no value at time {times[off][0]:g}",
            hint="choose a dt that divides the time between reported rows",
        )
