"""`episteer stress`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Annotated

from episteer.cli import control, options, output
from episteer.cli.options import flag
from episteer.cli.values import read_ranges
from episteer.errors import UsageError
from episteer.planning.storage import StoredPlan, load_plan
from episteer.results import RESULT_SUFFIXES

Nearby = Annotated[
    bool,
    flag(
        "--nearby",
        None,
        "Move ungrouped params 10% down and up in turn: those with a range, or else all.",
    ),
]
Points = Annotated[
    int | None,
    flag("--points", "N", "The values along each of one or two ranges, or the cases for more."),
]
Aftermath = Annotated[
    bool, flag("--aftermath", None, "Count a break after the horizon, and do not only warn of it.")
]
Runs = Annotated[int | None, flag("--runs", "N", "Runs with chance in each case. Default: 500.")]
Risk = Annotated[
    float | None, flag("--risk", "SHARE", "The share of a case's runs that may break. Default: 0.")
]


def command(
    model: options.ModelName,
    inputs: options.Input = None,
    keep: control.Keep = None,
    vary: options.Vary = None,
    scenarios: control.Scenarios = None,
    nearby: Nearby = False,
    balance: options.Balance = None,
    points: Points = None,
    aftermath: Aftermath = False,
    as_input: control.AsInput = None,
    method: options.Method = None,
    runs: Runs = None,
    dt: options.Dt = None,
    risk: Risk = None,
    sets: options.Set = None,
    until: options.Until = None,
    seed: options.Seed = None,
    threads: options.Threads = None,
    out: options.Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Run a plan or a feedback rule from other starts and params, and find where it breaks.

    Give the plan with --input: a schedule, a table, or a file from control --out.
    The exit status is 1 if any case breaks a limit.
    """
    from episteer.planning.stress.stress import stress

    plan, schedules = _stored_plan(inputs or ())
    settings = options.read_settings(model, sets, schedules, until)
    options.check_outputs(out, RESULT_SUFFIXES, plot, [scenarios])
    result = stress(
        settings.model,
        plan,
        **settings.keywords,
        keep=keep or None,
        vary=read_ranges(vary) or None,
        scenarios=scenarios,
        nearby=nearby,
        balance=balance,
        points=points,
        aftermath=aftermath,
        as_input=read_ranges(as_input, "--as-input") or None,
        runs=runs,
        dt=dt,
        risk=risk,
        threads=threads,
        **options.given(method=method, seed=seed),
    )
    output.tabulate(result, out)
    output.draw(result, plot)
    output.show(result, as_json, ok=result.ok)


def _stored_plan(texts: Sequence[str]) -> tuple[StoredPlan | None, list[str]]:
    """The plan that one `--input` gives whole, with any rule behind it; and the other inputs."""
    plans, others = [], []
    for text in texts:
        name, _, path = ("", "", text) if os.path.isfile(text) else text.rpartition("=")
        path = os.path.expanduser(path.strip())
        plan = load_plan(path) if path.lower().endswith(".json") else None
        if plan and all(name.strip() in ("", each, each.partition("[")[0]) for each in plan):
            plans.append(plan)
        elif plan and plan.feedback is not None:
            hint = f"give all of it, as in --input {path}"
            raise UsageError(f"the feedback rule in {path} does not move only '{name}'", hint=hint)
        else:
            others.append(text)
    if len(plans) > 1:
        raise UsageError("stress tests one stored plan at a time")
    return next(iter(plans), None), others
