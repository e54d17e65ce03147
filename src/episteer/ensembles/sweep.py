"""`sweep`: many cases of one model, each reduced to a few numbers."""

from __future__ import annotations

import os
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from episteer import files
from episteer.ensembles import storage
from episteer.ensembles.choosing import choose_design, choose_measures, worst_of
from episteer.ensembles.designs import MAX_CASES, Grid, Range, Table
from episteer.ensembles.fingerprints import fingerprints
from episteer.ensembles.outline import Bound, Outline, Part
from episteer.ensembles.result import MOST_NUMBERS_KEPT, Sweep, gather
from episteer.ensembles.task import Settings, Task, general_cautions
from episteer.errors import NumericalError, UsageError
from episteer.files import TABLE_SUFFIXES
from episteer.model.expressions import names_in
from episteer.model.model import Model
from episteer.model.parts import SETTABLE, Kind
from episteer.model.values import as_numbers
from episteer.simulation.aftermath import bound_of
from episteer.simulation.cautions import out_of_range
from episteer.simulation.cluster import in_order, part_size
from episteer.simulation.experiment import Experiment, prepare, whole_number
from episteer.simulation.stochastic import troubles
from episteer.simulation.stochastic.trial import (
    is_stochastic,
    make_trial,
    read_seed,
    refuse_tolerances,
)

FOLDER_SUFFIX = ".parquet"
_RUNS_A_PART = (256, 1 << 16)
_FEWEST_RUNS_IF_LARGE = 32
_NUMBERS_A_PART = 1 << 22
_SHEET_ROWS = 1_048_575


def sweep(
    model: Model,
    vary: Any = None,
    *,
    measure: str | Sequence[str] | None = None,
    runs: int | None = None,
    points: int | None = None,
    sobol: bool = False,
    scenarios: Any = None,
    balance: str | None = None,
    seed: int | None = None,
    values: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    until: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: str = "ode",
    dt: float | None = None,
    repeats: int | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    out: str | os.PathLike[str] | None = None,
) -> Sweep:
    """Run many cases of `model`, and take each `measure`, such as "peak(I)", of every run.

    `vary` maps names to `(low, high)`, `(low, high, "log")`, a list of values, or None for the
    declared range. The cases are a grid with `points` along each range, a quasi-random sample
    of `runs`, or the rows of `scenarios`. With `sobol`, each of `runs` points takes two runs, and
    one more for each name. `balance` is a state that starts at whatever keeps the total the same.

    With the `method` "exact" or "binomial", each case is drawn `repeats` times. `seed` is 0
    unless given. `scheduler` is a Dask address or client. `out` is a table, or a folder whose
    name ends in .parquet: that is filled part by part, and the same call resumes it.
    """
    with_chance = is_stochastic(method, dt=dt, repeats=repeats)
    if with_chance:
        refuse_tolerances(method, rtol, atol)
        if sobol:
            hint = "use the method ode"
            raise UsageError(
                "Sobol indices would count chance as an effect of the names", hint=hint
            )
    usual = prepare(
        model, until=until, values=values, inputs=inputs, rtol=rtol, atol=atol, threads=threads
    )
    model = usual.declared
    if usual.runs is not None:
        raise UsageError("a sweep's values and schedules cannot be batches", hint="vary the name")
    seed = read_seed(0 if seed is None else seed)
    given = {name: as_numbers(value, name) for name, value in (values or {}).items()}
    task = Task(
        model,
        choose_design(model, vary, scenarios, runs, points, sobol, seed),
        1 if repeats is None else whole_number(repeats, "repeats"),
        choose_measures(model, measure),
        Settings(
            given, usual.schedules, balance, usual.end, usual.rtol, usual.atol, method, dt, seed
        ),
        # Dask gives each part a thread of its own.
        usual.threads or (None if scheduler is None else 1),
    )
    outline = _outline(task)
    path = _checked_path(out, outline)
    if path is not None and path.suffix.lower() == FOLDER_SUFFIX:
        store = storage.open_for(path, outline, fingerprints(task))
        with closing(_stored_parts(task, store, scheduler)) as parts:
            result = gather(outline, parts, store, "sweeping")
    else:
        with closing(in_order(task, outline.parts, scheduler)) as parts:
            result = gather(outline, parts, replace(task, threads=usual.threads), "sweeping")
    _require_a_result(result)
    if path is not None and path.suffix.lower() in TABLE_SUFFIXES:
        from episteer.sheets import write_table

        write_table(path, result.to_columns())
    return result


def _stored_parts(task: Task, store: storage.Store, scheduler: Any) -> Generator[Part]:
    missing = list(store.missing())
    wanted = set(missing)
    with closing(in_order(task, missing, scheduler if missing else None)) as computed:
        for runs in store.outline.parts:
            if runs not in wanted:
                yield store.part(runs)
                continue
            part = next(computed)
            part = part._replace(columns=task.cases(runs) | part.columns)
            store.write(runs, part)
            yield part
    store.tidy()


def _require_a_result(result: Sweep) -> None:
    failure = result._troubles.get(troubles.FAILED)
    if failure is not None and failure.runs == result.runs:
        raise NumericalError(f"every run failed, {failure.text.rpartition('; ')[0]}")


def _outline(task: Task) -> Outline:
    design, given, model = task.design, task.settings, task.model
    runs = design.size * task.repeats
    if runs > MAX_CASES:
        raise UsageError(f"the sweep has {runs:,} runs; the limit is {MAX_CASES:,}")
    if design.kind == "sobol" and runs * len(task.measures) > MOST_NUMBERS_KEPT:
        raise UsageError(
            f"Sobol indices of {len(task.measures):,} measures over {runs:,} runs need more than "
            f"{MOST_NUMBERS_KEPT:,} numbers, the limit",
            hint="take fewer runs or measures",
        )
    # The ends of a grid are where a bad range shows, and it should before the work begins.
    ends = [task.experiment(task.cases(range(run, run + 1))) for run in (0, runs - 1)]
    dt = None
    for each in ends if given.method != "ode" else ():
        dt = make_trial(each, given.method, given.seed, given.dt, range(1)).dt
    numbers = sum(v.size for v in model.of_kind(*SETTABLE) if _moves(task, v.name))
    numbers += len(model.states) + 3 * len(task.measures) + len(design.names)
    most = max(_FEWEST_RUNS_IF_LARGE, min(_RUNS_A_PART[1], _NUMBERS_A_PART // numbers))
    axes = design.axes.items()
    bounds = tuple(_bounds(task, ends[0]))
    return Outline(
        title=model.title or model.name,
        design=design.kind,
        runs=runs,
        part_size=part_size(runs, min(_RUNS_A_PART[0], most), most, parts=64),
        names=design.names,
        logarithmic=tuple(name for name, axis in axes if isinstance(axis, Range) and axis.log),
        shape=design.shape if isinstance(design, Grid) else (),
        repeats=task.repeats,
        measures=tuple(measure.label for measure in task.measures),
        bounds=bounds,
        method=given.method,
        dt=dt,
        seed=given.seed,
        noise=given.rtol if model.dt is None else 1e-14,
        notes=tuple(dict.fromkeys(_notes(task, bool(bounds)))),
    )


def _moves(task: Task, name: str) -> bool:
    """Whether the starting value of `name` may differ between the cases."""
    model = task.model
    varied = {model.locate(each)[0].name for each in task.design.names}
    return not varied.isdisjoint(model.needs([name], through=tuple(Kind)))


def _bounds(task: Task, experiment: Experiment) -> Iterator[Bound]:
    labels = {replace(measure, label=""): measure.label for measure in task.measures}
    for limit in task.model.limits:
        label = labels.get(worst_of(limit))
        if label and not any(_moves(task, name) for name in names_in(limit.bound)):
            bound = float(np.ravel(bound_of(experiment, limit))[0])
            yield Bound(limit.label, label, limit.upper, bound)


def _notes(task: Task, with_limits: bool) -> Iterator[str]:
    design, given, model = task.design, task.settings, task.model
    yield from design.warnings if isinstance(design, Table) else ()
    fixed = {name: value for name, value in given.values.items() if name not in design.names}
    usual = prepare(model, values=fixed, inputs=given.inputs, until=given.until)
    yield from general_cautions(usual)
    if with_limits:
        yield from (f"with nothing varied, {text}" for text in troubles.smooth_rebounds(usual))
    for name in design.names:
        for end in design.extremes(name) if model.locate(name)[0].kind is Kind.INPUT else ():
            yield from out_of_range(prepare(model, values={name: end}, until=given.until))
        if name in given.inputs and given.inputs[name].times[0] <= 0:
            yield f"varying '{name}' changes nothing, since its schedule sets it from the start"


def _checked_path(out: Any, outline: Outline) -> Path | None:
    if out is None:
        return None
    path = Path(out).expanduser() if isinstance(out, str | os.PathLike) else Path()
    suffix = path.suffix.lower()
    if suffix not in (*TABLE_SUFFIXES, FOLDER_SUFFIX):
        hint = "end its name in .csv, .tsv or .xlsx, or in .parquet for a folder of parts"
        raise UsageError(f"cannot tell which format to write to {out}", hint=hint)
    if suffix in TABLE_SUFFIXES:
        numbers = outline.runs * (len(outline.names) + len(outline.measures))
        if numbers > MOST_NUMBERS_KEPT or (suffix == ".xlsx" and outline.runs > _SHEET_ROWS):
            hint = "end its name in .parquet"
            raise UsageError(f"{outline.runs:,} runs are too many for {out}", hint=hint)
        files.refuse_overwrite(path)
    if not path.parent.is_dir():
        raise UsageError(f"cannot write {out}: there is no folder {path.parent}")
    return path
