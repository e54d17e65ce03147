"""`episteer simulate`."""

from __future__ import annotations

from typing import Annotated

from episteer.cli import options, output
from episteer.cli.options import flag
from episteer.cli.values import read_names
from episteer.errors import UsageError
from episteer.results import RESULT_SUFFIXES
from episteer.simulation.simulate import simulate

Step = Annotated[float | None, flag("--step", "DT", "The time between reported rows. Default: 1.")]
LogRows = Annotated[
    int | None, flag("--log-rows", "N", "Report N rows, spaced evenly in the logarithm of time.")
]
Runs = Annotated[int | None, flag("--runs", "N", "Summarise this many runs with chance.")]
Show = Annotated[
    list[str] | None,
    flag("--show", "NAME,...", "Draw only these states, outputs or expressions. Repeatable."),
]


def command(
    model: options.ModelName,
    sets: options.Set = None,
    until: options.Until = None,
    inputs: options.Input = None,
    step: Step = None,
    log_rows: LogRows = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    method: options.Method = None,
    dt: options.Dt = None,
    runs: Runs = None,
    seed: options.Seed = None,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    plot: options.Plot = None,
    show: Show = None,
    log: options.Log = False,
    as_json: options.Json = False,
) -> None:
    """Run a model, and give its final values, its peaks and whether its limits hold."""
    settings = options.read_settings(model, sets, inputs, until)
    if step is not None and log_rows is not None:
        raise UsageError("give either --step or --log-rows, not both")
    options.check_outputs(out, RESULT_SUFFIXES, plot)
    drawing = options.given(show=read_names(show) or None, log=log or None)
    if drawing and plot is None:
        raise UsageError(f"--{next(iter(drawing))} is for a picture", hint="add --plot FILE.png")
    chance = options.given(method=method, dt=dt, runs=runs, seed=seed, scheduler=scheduler)
    result = simulate(
        settings.model,
        **settings.keywords,
        step=step,
        log_rows=log_rows,
        rtol=rtol,
        atol=atol,
        threads=threads,
        **chance,
    )
    output.draw(result, plot, **drawing)
    output.tabulate(result, out)
    output.show(result, as_json)
