"""`episteer fit`."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Annotated, Any

from episteer.cli import options, output
from episteer.cli.data import File, reading
from episteer.cli.options import flag
from episteer.errors import UsageError
from episteer.files import TABLE_SUFFIXES
from episteer.sheets import write_table

Outs = Annotated[
    list[Path] | None,
    flag(
        "--out",
        "FILE",
        "Write the fitted model (.epi, .xml), posterior draws (.csv, .xlsx), chains for ArviZ "
        "(.nc) or the result (.json). Repeatable.",
    ),
]
Until = Annotated[str | None, flag("--until", "DATE", "Forecast up to this date or time.")]
AtEnd = Annotated[
    bool, flag("--at-end", None, "Let the written model and draws start at the last report.")
]
Curves = Annotated[
    Path | None, flag("--curves", "FILE", "Write data, fit, bands and forecast as a table.")
]


def fitting(
    match: Annotated[
        list[str] | None,
        flag(
            "--match",
            "EXPR=COLUMN",
            'What a column measures: I=in_bed, or "share*new(infection)=cases". Default: the '
            "model's observe lines. Repeatable.",
        ),
    ] = None,
    free: Annotated[
        list[str] | None,
        flag(
            "--free",
            "NAMES",
            "What to estimate: beta,gamma, or with a range: I0=1..500. Default: the params that "
            "have a range; none only evaluates. Repeatable.",
        ),
    ] = None,
    noise: Annotated[
        list[str] | None,
        flag(
            "--noise", "KIND", "normal (the default), lognormal, poisson or negbin; or COLUMN=KIND."
        ),
    ] = None,
    start: Annotated[
        str | None, flag("--start", "DATE", "The data's time at the model's time 0.")
    ] = None,
    steps: Annotated[
        list[str] | None,
        flag("--steps", "NAME=DATES", "Estimate a new level from each of these dates. Repeatable."),
    ] = None,
    interval: Annotated[
        float | None,
        flag("--interval", "T", "How long a row of new cases covers, in the model's unit."),
    ] = None,
    covers: Annotated[
        str | None,
        flag("--covers", "SIDE", "Whether a row covers the time before or after its date."),
    ] = None,
    gaps: Annotated[
        str | None,
        flag(
            "--gaps", "KIND", "carry: a missing row's cases are in the next report. lost: in none."
        ),
    ] = None,
    bayes: Annotated[bool, flag("--bayes", None, "Sample the posterior.")] = False,
    priors: Annotated[
        list[str] | None,
        flag("--prior", "PRIOR", 'Such as "beta ~ normal(2, 1)". Default: flat. Repeatable.'),
    ] = None,
    draws: Annotated[
        int | None, flag("--draws", "N", "How many draws to write. Default: 200.")
    ] = None,
    iterations: Annotated[
        int | None, flag("--iterations", "N", "Stop the sampler after so many, converged or not.")
    ] = None,
    seed: options.Seed = None,
    threads: options.Threads = None,
) -> dict[str, Any]:
    """The keywords for `fit`."""
    return locals()


def filtering(
    method: options.Method = None,
    dt: options.Dt = None,
    particles: Annotated[
        int | None, flag("--particles", "N", "In each filter. Default: as many as it needs.")
    ] = None,
) -> dict[str, Any]:
    """The keywords for a fit with chance."""
    return locals()


@options.with_flags(keywords=fitting, chance=filtering, read_with=reading)
def command(
    model: options.ModelName,
    file: File,
    keywords: dict[str, Any],
    chance: dict[str, Any],
    read_with: dict[str, Any],
    scheduler: options.Scheduler = None,
    sets: options.Set = None,
    inputs: options.Input = None,
    until: Until = None,
    outs: Outs = None,
    at_end: AtEnd = False,
    curves: Curves = None,
    plot: options.Plot = None,
    log: options.Log = False,
    as_json: options.Json = False,
) -> None:
    """Estimate params and starting values from data, with 95% intervals."""
    # `control` shares the flags above, and starts sooner without these.
    from episteer.fitting.fit import fit
    from episteer.fitting.observations.observe import read_matched

    settings = options.read_settings(model, sets, inputs)
    data = read_matched(file, keywords["match"], settings.model, **read_with)
    _check_outputs(outs or [], curves, plot, keywords["bayes"])
    options.check_log(log, plot)
    if at_end and not outs:
        raise UsageError("--at-end is for what --out writes", hint="add --out FILE.epi")
    keywords = keywords | chance | {"until": until, "scheduler": scheduler}
    result = fit(settings.model, data, values=settings.values, inputs=settings.inputs, **keywords)
    for path in outs or ():
        output.warn(result.save(path, at_end=at_end))
        output.wrote(path)
    if curves is not None:
        write_table(curves, result.curves())
        output.wrote(curves)
    output.draw(result, plot, log=log)
    output.show(result, as_json)


def _check_outputs(outs: list[Path], curves: Path | None, plot: Path | None, bayes: bool) -> None:
    from episteer.fitting.bayes.inference_data import require_netcdf
    from episteer.fitting.result import check_destination

    for path in outs:
        if check_destination(path, bayes) == ".nc":
            require_netcdf()
        options.check_outputs(path)
    options.check_outputs(curves, TABLE_SUFFIXES, plot)
    paths = [os.path.realpath(path) for path in (*outs, curves) if path is not None]
    for real in paths:
        if paths.count(real) > 1:
            raise UsageError(f"two results would be written to {os.path.basename(real)}")
