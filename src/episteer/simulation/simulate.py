"""`simulate`: from a model and its settings to a run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, overload

from episteer.errors import UsageError
from episteer.kernels.lowering import delayed_variables
from episteer.kernels.system import Request
from episteer.model.model import Model, require_model
from episteer.model.parts import Kind, total_name
from episteer.simulation.experiment import (
    first_time,
    given_times,
    prepare,
)
from episteer.simulation.failures import explain_failure
from episteer.simulation.rows import even_rows, log_spaced_rows
from episteer.simulation.run import Run, probe_for
from episteer.simulation.solving import solve

if TYPE_CHECKING:
    from episteer.simulation.stochastic.ensemble import Ensemble

_MOST_PEAKS_UNASKED = 32


@overload
def simulate(
    model: Model,
    *,
    times: Any = None,
    until: float | None = None,
    step: float | None = None,
    log_rows: int | None = None,
    values: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    threads: int | None = None,
    start: float | None = None,
    method: Literal["ode"] = "ode",
) -> Run: ...


@overload
def simulate(
    model: Model,
    *,
    times: Any = None,
    until: float | None = None,
    step: float | None = None,
    log_rows: int | None = None,
    values: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    threads: int | None = None,
    start: float | None = None,
    method: str,
    dt: float | None = None,
    runs: int | None = None,
    seed: int | None = None,
    scheduler: Any = None,
) -> Run | Ensemble: ...


def simulate(
    model: Model,
    *,
    times: Any = None,
    until: float | None = None,
    step: float | None = None,
    log_rows: int | None = None,
    values: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    threads: int | None = None,
    start: float | None = None,
    method: str = "ode",
    dt: float | None = None,
    runs: int | None = None,
    seed: int | None = None,
    scheduler: Any = None,
) -> Run | Ensemble:
    """Run `model` from the time `start`, and report it at `times`, or every `step` up to `until`.

    `log_rows` asks for that many rows after the start, spaced evenly on a logarithmic scale.
    `values` sets params, inputs and starting values; an array with one entry for each run makes
    a batch. `inputs` gives an input or a param a schedule, such as `{"u": {0: 0.8, 90: 0}}`.
    `atol` follows the model's scale unless given. A single run that fails raises
    `NumericalError`; in a batch it is marked in `failed`.

    The `method` "exact", or "binomial" with steps of `dt`, moves whole individuals by chance.
    With `runs` or a batch, that gives an `Ensemble`. The same `seed` gives the same runs, also
    on the Dask cluster at `scheduler`.
    """
    require_model(model)
    start = first_time(model, start)
    with_chance = False
    if not (type(method) is str and method == "ode" and dt is runs is seed is scheduler is None):
        from episteer.simulation.stochastic.trial import is_stochastic

        with_chance = is_stochastic(method, dt=dt, runs=runs, seed=seed, scheduler=scheduler)
    if log_rows is not None and not (times is step is None):
        raise UsageError("give log_rows without times or step")
    if times is not None:
        if step is not None:
            raise UsageError("give either times or step, not both")
        times = given_times(model, times, start)
        until = times.item(-1) if until is None else until
    experiment = prepare(
        model,
        until=until,
        values=values,
        inputs=inputs,
        rtol=rtol,
        atol=atol,
        threads=threads,
        start=start,
    )
    if times is not None and times.item(-1) > experiment.end:
        raise UsageError(f"times go on to {times[-1]:g}, past the horizon, {experiment.end:g}")
    if log_rows is not None:
        times = log_spaced_rows(experiment, log_rows)
    elif times is None and not (with_chance and step is None):
        times = even_rows(experiment, step)
    model, single = experiment.declared, experiment.runs is None
    request = model.memo(("request", single), lambda: _request(model, single))
    if with_chance:
        from episteer.simulation.stochastic.simulate import simulate_with_chance
        from episteer.simulation.stochastic.trial import refuse_tolerances

        refuse_tolerances(method, rtol, atol)
        return simulate_with_chance(
            experiment,
            times,
            request.totals,
            method=method,
            runs=runs,
            seed=seed,
            dt=dt,
            scheduler=scheduler,
        )
    times.flags.writeable = False
    solution = solve(experiment, request, times)
    if single and solution.first_failed:
        raise explain_failure(experiment, solution, 0)
    return Run(times, experiment, solution, request.peaks)


def _request(model: Model, single: bool) -> Request:
    """The totals that the model uses; and the states' peaks, if they cost less than a rerun."""
    used = frozenset().union(*model.reads.values())
    totals = tuple(total_name(flow.name) for flow in model.flows if total_name(flow.name) in used)
    totals += tuple(sorted(delayed_variables(model)))
    if not single or len(model.states) > _MOST_PEAKS_UNASKED:
        return Request(totals=totals)
    peaks = tuple(probe_for(model, state.name) for state in model.of_kind(Kind.STATE))
    return Request(peaks=peaks, totals=totals)
