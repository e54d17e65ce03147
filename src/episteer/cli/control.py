"""`episteer control`, and the flags of planning that `stress` and `report` share with it."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from episteer.cli import options, output
from episteer.cli.data import reading
from episteer.cli.fit import filtering, fitting
from episteer.cli.options import flag, given
from episteer.cli.values import read_names, read_numbers, read_ranges, read_values, split_pair
from episteer.dates import is_date
from episteer.errors import UsageError
from episteer.model.model import Model
from episteer.results import RESULT_SUFFIXES

Keep = Annotated[
    list[str] | None,
    flag("--keep", "LIMIT", 'A limit such as "J <= 0.01", in place of the model\'s. Repeatable.'),
]
Minimize = Annotated[
    str | None,
    flag("--minimize", "COST", "A weighted sum of integral(x), peak(x) and final(x)."),
]
Maximize = Annotated[str | None, flag("--maximize", "GAIN", "Such a sum to make large instead.")]
Phases = Annotated[
    int | None, flag("--phases", "N", "A plan of N levels, and when each begins. Default: 3.")
]
Hold = Annotated[float | None, flag("--hold", "TIME", "A plan that changes at this interval.")]
Window = Annotated[
    float | None, flag("--window", "TIME", "One intervention of this length: when, and how strong.")
]
Levels = Annotated[
    list[str] | None,
    flag("--levels", "A,B,...", "Allow only these levels; u=0,0.6 is for one input. Repeatable."),
]
Feedback = Annotated[
    str | None,
    flag("--feedback", "KIND", "threshold: switch on and off. mpc: replan at every --hold."),
]
Move = Annotated[
    list[str] | None, flag("--move", "NAME", "Move only these inputs. Default: all with a range.")
]
AsInput = Annotated[
    list[str] | None,
    flag("--as-input", "NAME=LOW..HIGH", "Treat a param as an input with this range. Repeatable."),
]
Scenarios = Annotated[
    Path | None, flag("--scenarios", "FILE", "A table with a column a name and a row a case.")
]
Watch = Annotated[
    str | None, flag("--watch", "EXPR", "What a threshold rule acts on. Default: what is limited.")
]
Dwell = Annotated[float | None, flag("--dwell", "TIME", "The least time between changes.")]
MaxChange = Annotated[float | None, flag("--max-change", "SIZE", "The largest change of a level.")]
Grid = Annotated[float | None, flag("--grid", "TIME", "Changes fall on multiples of this time.")]
Round = Annotated[float | None, flag("--round", "STEP", "Levels are multiples of this.")]
Truth = Annotated[
    list[str] | None,
    flag("--truth", "NAME=VALUE", "For mpc: how the true system differs from the model."),
]
Delay = Annotated[float | None, flag("--delay", "TIME", "For mpc: the age of the state it sees.")]
Margin = Annotated[
    float | None,
    flag("--margin", "SHARE", "For mpc: how far short of a limit it aims. Default: 0.05 or more."),
]
NoAftermath = Annotated[
    bool, flag("--no-aftermath", None, "Let a limit break after the horizon, with a warning.")
]
TradeOff = Annotated[
    int | None, flag("--trade-off", "N", "Also find the cost at N caps, from tight to loose.")
]


class Planning(NamedTuple):
    """The flags that were given. Those that name the model's values are read once it is loaded."""

    plain: dict[str, Any]
    truth: list[str] | None

    def keywords(self, model: Model) -> dict[str, Any]:
        return self.plain | given(truth=read_values(model, self.truth, "--truth") or None)


def control_flags(
    keep: Keep = None,
    minimize: Minimize = None,
    maximize: Maximize = None,
    phases: Phases = None,
    hold: Hold = None,
    window: Window = None,
    levels: Levels = None,
    dwell: Dwell = None,
    max_change: MaxChange = None,
    grid: Grid = None,
    round: Round = None,
    move: Move = None,
    as_input: AsInput = None,
    vary: options.Vary = None,
    scenarios: Scenarios = None,
    balance: options.Balance = None,
    feedback: Feedback = None,
    watch: Watch = None,
    truth: Truth = None,
    delay: Delay = None,
    margin: Margin = None,
    no_aftermath: NoAftermath = False,
    trade_off: TradeOff = None,
    seed: options.Seed = None,
    threads: options.Threads = None,
) -> Planning:
    plain = given(
        keep=keep or None,
        minimize=minimize,
        maximize=maximize,
        phases=phases,
        hold=hold,
        window=window,
        levels=_read_levels(levels),
        move=read_names(move) or None,
        as_input=read_ranges(as_input, "--as-input") or None,
        vary=read_ranges(vary) or None,
        scenarios=scenarios,
        balance=balance,
        feedback=feedback,
        watch=watch,
        dwell=dwell,
        max_change=max_change,
        grid=grid,
        round=round,
        delay=delay,
        margin=margin,
        aftermath=False if no_aftermath else None,
        trade_off=trade_off,
        seed=seed,
        threads=threads,
    )
    return Planning(plain, truth)


def _read_levels(texts: Sequence[str] | None) -> Any:
    if not texts:
        return None
    if len(texts) == 1 and "=" not in texts[0]:
        return read_numbers(texts[0], "--levels")
    pairs = [split_pair(text, "--levels", "one list, or NAME=A,B for each input") for text in texts]
    if len(dict(pairs)) < len(pairs):
        raise UsageError("--levels names an input twice")
    return {name: read_numbers(text, f"--levels {name}") for name, text in pairs}


def _risk_only(
    risk: Annotated[
        float | None,
        flag("--risk", "SHARE", "How often the limits may break, by chance or by doubt."),
    ] = None,
    method: Annotated[
        str | None, flag("--method", "NAME", "exact or binomial: plan for runs with chance.")
    ] = None,
    dt: Annotated[
        float | None, flag("--dt", "TIME", "The step of a binomial run, or of a drift.")
    ] = None,
    data: Annotated[
        Path | None,
        flag("--data", "FILE", "Fit first, with the flags of fit, and plan from the last report."),
    ] = None,
    observe: Annotated[
        bool, flag("--observe", None, "For mpc: see only the reports of the observe lines.")
    ] = False,
) -> None:
    """Only its signature is used."""


def risk_flags(**given: Any) -> dict[str, Any]:
    """The keywords for `control` that were given."""
    return {name: x for name, x in given.items() if x is not None and x is not False and x != []}


def _risk_signature() -> inspect.Signature:
    flags: dict[str, inspect.Parameter] = {}
    for group in (_risk_only, fitting, filtering, reading):
        for name, each in inspect.signature(group, eval_str=True).parameters.items():
            flags.setdefault(name, each)
    # A plan has these flags anyway, and they serve its fit too.
    return inspect.Signature([x for name, x in flags.items() if name not in ("seed", "threads")])


risk_flags.__dict__["__signature__"] = _risk_signature()


def read_settings(
    model: str, sets: Any, inputs: Any, until: str | None, at_risk: dict[str, Any]
) -> tuple[Model, dict[str, Any]]:
    """The model and its keywords. A date to end on may be in the calendar of the data."""
    later = "data" in at_risk and is_date(until)
    settings = options.read_settings(model, sets, inputs, None if later else until)
    return settings.model, settings.keywords | ({"until": until} if later else {})


@options.with_flags(planning=control_flags, at_risk=risk_flags)
def command(
    model: options.ModelName,
    planning: Planning,
    at_risk: dict[str, Any],
    sets: options.Set = None,
    until: options.Until = None,
    inputs: options.Input = None,
    out: options.Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Find the least costly plan that keeps the limits, and check it by replaying it.

    A schedule given with --input for an input that the plan moves is compared with the plan.
    The exit status is 1 if no plan was found.
    """
    from episteer.planning.control import control

    loaded, settings = read_settings(model, sets, inputs, until, at_risk)
    read = [planning.plain.get("scenarios"), at_risk.get("data")]
    options.check_outputs(out, RESULT_SUFFIXES, plot, read)
    keywords = settings | planning.keywords(loaded) | at_risk
    plan = control(loaded, **keywords)
    output.tabulate(plan, out)
    output.draw(plan, plot)
    output.show(plan, as_json, ok=plan.feasible)
