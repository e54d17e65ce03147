"""`episteer sweep`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from episteer.cli import options, output
from episteer.cli.options import flag
from episteer.cli.values import read_names, read_ranges
from episteer.ensembles.sweep import FOLDER_SUFFIX, TABLE_SUFFIXES, sweep
from episteer.errors import UsageError
from episteer.views.ensemble_text import describe_sweep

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
Balance = Annotated[
    str | None, flag("--balance", "STATE", "The state that makes up for varied starting values.")
]
Method = Annotated[
    str, flag("--method", "NAME", "ode (the default), or with chance: exact or binomial.")
]
Dt = Annotated[float | None, flag("--dt", "DT", "The length of a binomial step. Default: 0.1.")]
Repeats = Annotated[int | None, flag("--repeats", "N", "With chance, draw each case N times.")]
Rtol = Annotated[float | None, flag("--rtol", "X", "The relative tolerance. Default: 1e-9.")]
Atol = Annotated[
    float | None, flag("--atol", "X", "The absolute tolerance. Default: by the model's scale.")
]
Out = Annotated[
    Path | None,
    flag(
        "--out",
        "FILE",
        "Write every run as .csv, .tsv or .xlsx, or as a .parquet folder, which the same command "
        "resumes; or the summary as .json.",
    ),
]


def command(
    model: options.ModelName,
    vary: Vary = None,
    measure: Measure = None,
    runs: Runs = None,
    points: Points = None,
    sobol: Sobol = False,
    scenarios: Scenarios = None,
    balance: Balance = None,
    seed: options.Seed = None,
    sets: options.Set = None,
    until: options.Until = None,
    inputs: options.Input = None,
    rtol: Rtol = None,
    atol: Atol = None,
    method: Method = "ode",
    dt: Dt = None,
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
        method=method,
        dt=dt,
        repeats=repeats,
        threads=threads,
        scheduler=scheduler,
        out=None if suffix == ".json" else out,
    )
    if out is not None:
        if suffix == ".json":
            output.write_json(out, result.to_dict())
        output.wrote(out)
    if plot is not None:
        from episteer.views.ensemble_sweep_plots import plot_sweep
        from episteer.views.style import save_figure

        save_figure(plot_sweep(result, show=result.measures[:4] if measure else None), plot)
        output.wrote(plot)
    output.show(result, as_json, describe_sweep)
