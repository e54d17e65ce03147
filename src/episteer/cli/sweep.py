"""`episteer sweep`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from episteer.cli import options, output
from episteer.cli.options import flag
from episteer.cli.values import read_names, read_ranges
from episteer.ensembles.sweep import FOLDER_SUFFIX, sweep
from episteer.errors import UsageError
from episteer.files import TABLE_SUFFIXES

Vary = Annotated[
    list[str] | None,
    flag(
        "--vary",
        "NAME=LOW..HIGH",
        "A param, an input or a starting value to vary: NAME=LOW..HIGH, NAME=LOW..HIGH:log, "
        "NAME=A,B,C, or NAME alone for its declared range. Repeatable.",
    ),
]
Measure = Annotated[
    list[str] | None,
    flag(
        "--measure",
        "MEASURE",
        "peak(x), low(x), final(x), integral(x), peak_time(x) or onset(x > 1). Repeatable. "
        "Default: peaks and final values.",
    ),
]
Runs = Annotated[int | None, flag("--runs", "N", "Take a quasi-random sample of this many points.")]
Points = Annotated[int | None, flag("--points", "N", "Take a grid with N points along each range.")]
Sobol = Annotated[
    bool, flag("--sobol", None, "Give the share of each measure's variance that each name causes.")
]
Scenarios = Annotated[
    Path | None, flag("--scenarios", "FILE", "A table with a column a name, and a row a case.")
]
Repeats = Annotated[int | None, flag("--repeats", "N", "With chance, draw each case N times.")]
Out = Annotated[
    Path | None,
    flag(
        "--out",
        "FILE",
        "Write every run as .csv, .tsv or .xlsx, or as a .parquet folder, which the same command "
        "resumes; or the summary as .json.",
    ),
]

_MOST_DRAWN = 4


def command(
    model: options.ModelName,
    vary: Vary = None,
    measure: Measure = None,
    runs: Runs = None,
    points: Points = None,
    sobol: Sobol = False,
    scenarios: Scenarios = None,
    balance: options.Balance = None,
    seed: options.Seed = None,
    sets: options.Set = None,
    until: options.Until = None,
    inputs: options.Input = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    method: options.Method = None,
    dt: options.Dt = None,
    repeats: Repeats = None,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    out: Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Run many cases of a model, reduce each to a few numbers, and find which names matter."""
    settings = options.read_settings(model, sets, inputs, until)
    suffix = "" if out is None else out.suffix.lower()
    suffixes = (*TABLE_SUFFIXES, FOLDER_SUFFIX, ".json")
    options.check_outputs(None if suffix == FOLDER_SUFFIX else out, suffixes, plot)
    if not vary and scenarios is None:
        hint = "add --vary NAME=LOW..HIGH or --scenarios FILE"
        raise UsageError("there is nothing to sweep over", hint=hint)
    result = sweep(
        settings.model,
        read_ranges(vary) or None,
        **settings.keywords,
        measure=read_names(measure) or None,
        runs=runs,
        points=points,
        sobol=sobol,
        scenarios=scenarios,
        balance=balance,
        seed=seed,
        rtol=rtol,
        atol=atol,
        dt=dt,
        repeats=repeats,
        threads=threads,
        scheduler=scheduler,
        out=None if suffix == ".json" else out,
        **options.given(method=method),
    )
    if out is not None:
        if suffix == ".json":
            output.write_json(out, result.to_dict())
        output.wrote(out)
    output.draw(result, plot, show=result.measures[:_MOST_DRAWN] if measure else None)
    output.show(result, as_json)
