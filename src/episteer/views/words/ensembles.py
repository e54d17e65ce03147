"""Runs with chance and sweeps as the terminal shows them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from episteer.kernels.system import Probe
from episteer.model.parts import Kind
from episteer.simulation.digest import LEVELS, Spread
from episteer.simulation.stochastic.extinction import sum_of
from episteer.text import listed, number, percent, period, table

if TYPE_CHECKING:
    from episteer.ensembles.result import Sweep
    from episteer.simulation.stochastic.ensemble import Ensemble

_MOST_ROWS = 40
_MOST_ELEMENTS = 8
_MOST_SENTENCES = 6
_DIGITS = 4


def counted_runs(runs: int) -> str:
    return f"{runs:,} run{'s' * (runs > 1)}"


def _chance(chance: float, low: float, high: float) -> str:
    return f"{percent(chance, 1)} of runs (95% interval {percent(low, 1)} to {percent(high, 1)})"


def _method(method: str, dt: float | None) -> str:
    return f"{method} method" + ("" if dt is None else f" with steps of {number(dt)}")


def describe_ensemble(draws: Ensemble) -> str:
    model = draws.model
    unit, last = model.time_unit or "time", number(draws.time[-1])
    title = (
        f"{model.title or model.name}, {period(model.time_unit, *draws.time[[0, -1]])}: "
        f"{counted_runs(draws.runs)}, {_method(draws.method, draws.dt)}, "
        f"seed {draws.seed}"
    )
    heading = ("name", "final mean", "median", "95% of runs", "peak median", "95% of runs")
    rows = list(_ensemble_rows(draws))[:_MOST_ROWS]
    parts = [title, table(heading, rows)]
    if left_out := len(set(draws.names) - {row[0] for row in rows}):
        parts.append(
            f"{left_out:,} of the {len(draws.names):,} series are not listed. "
            "--out and --json give them all."
        )
    sentences = []
    for label, each in list(draws.extinction.items())[:_MOST_SENTENCES]:
        sentences.append(f"By {unit} {last}, {label} has died out in {_chance(*each[:3])}.")
        if each.chance:
            size = number(each.taken_off)
            sentences.append(f"It dies out without reaching {size} in {_chance(*each.early)}.")
    risks = sorted(draws.limits, key=lambda risk: -risk.chance)
    for risk in risks[:_MOST_SENTENCES]:
        stated = _limit(risk.label, risk.upper, risk.bound)
        sentences.append(f"{stated} is broken in {_chance(risk.chance, risk.low, risk.high)}.")
    if len(risks) > _MOST_SENTENCES:
        sentences.append(
            f"{len(risks) - _MOST_SENTENCES:,} further limits are broken no more often."
        )
    return "\n\n".join(filter(None, [*parts, "\n".join(sentences)]))


def _limit(label: str, upper: bool, bound: float) -> str:
    if math.isnan(bound):
        return f"The limit on {label}"
    return f"The limit {label} {'≤' if upper else '≥'} {number(bound)}"


def _ensemble_rows(draws: Ensemble) -> Iterator[tuple[str, ...]]:
    """A large group is summed."""
    model = draws.model
    for variable in (*model.of_kind(Kind.STATE), *model.of_kind(Kind.OUTPUT)):
        names, probe = variable.elements[:_MOST_ELEMENTS], draws._probe(variable.name)
        total = Probe(sum_of(model, variable.name))
        if variable.size > _MOST_ELEMENTS and total in draws._agenda.peaks:
            names, probe = (f"sum({variable.name})",), total
        outcomes = draws._outcomes(probe)
        for at, name in enumerate(names):
            final, peak = (outcomes[part][at : at + 1] for part in ("final", "peak"))
            yield name, number(final.mean[0], _DIGITS), *_middle(final), *_middle(peak)


def _middle(spread: Spread) -> tuple[str, str]:
    low, median, high = (number(spread.quantile(x)[0], _DIGITS) for x in LEVELS[::2])
    return median, f"{low} to {high}"


def describe_sweep(sweep: Sweep) -> str:
    heading, rows = sweep._rows()
    cells = [[label, *(number(x, _DIGITS) for x in numbers)] for label, *numbers in rows]
    parts = [_sweep_title(sweep), table(heading, cells[:_MOST_ROWS])]
    if len(rows) > _MOST_ROWS:
        parts.append(f"{len(rows) - _MOST_ROWS:,} more measures are in --out and --json.")
    sentences = [
        f"{_limit(x.label, x.upper, x.bound)} holds in {percent(x.share_kept, 1)} of runs."
        for x in sweep.limits[:_MOST_ROWS]
    ]
    parts.append("\n".join(sentences))
    for label, by_name in list(sweep.sobol.items())[:_MOST_ROWS]:
        ranked = sorted(by_name.items(), key=lambda pair: -pair[1].total)
        indices = [
            (name, *_index(x.first, x.first_low, x.first_high), *_index(x.total, *x[-2:]))
            for name, x in ranked
            if not math.isnan(x.total)
        ]
        if indices:
            heading = ["name", "first order", "95% interval", "total", "95% interval"]
            parts.append(f"Shares of the variance of {label}\n{table(heading, indices)}")
    return "\n\n".join(filter(None, parts))


def _index(*numbers: float) -> tuple[str, str]:
    value, low, high = (f"{round(x, 3) + 0.0:.3f}" for x in numbers)
    return value, f"{low} to {high}"


def _sweep_title(sweep: Sweep) -> str:
    outline, names = sweep._outline, list(sweep.names)
    over = listed(names) if len(names) <= _MOST_ELEMENTS else f"{len(names):,} names"
    grid = " × ".join(map(number, outline.shape)) if 1 < len(names) <= _MOST_ELEMENTS else ""
    design = {
        "grid": f"on a {grid + ' ' if grid else ''}grid of {over}",
        "sample": f"on a quasi-random sample of {over}",
        "sobol": f"for Sobol indices of {over}",
        "table": f"on a table of {over}",
    }[outline.design]
    title = f"{outline.title}: {counted_runs(sweep.runs)} {design}"
    if outline.method == "ode":
        return title
    return f"{title}, {_method(outline.method, outline.dt)}, seed {outline.seed}"
