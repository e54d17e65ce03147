"""Runs with chance in words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from episteer.kernels.system import Probe
from episteer.model.parts import Kind
from episteer.simulation.digest import LEVELS, Spread
from episteer.simulation.failures import when
from episteer.simulation.stochastic.extinction import sum_of
from episteer.text import date, number, percent, period
from episteer.views.documents.blocks import Block, Table, aside, paragraph
from episteer.views.words.limits import the_limit

if TYPE_CHECKING:
    from episteer.simulation.stochastic.ensemble import Ensemble

_MOST_ROWS = 40
_MOST_ELEMENTS = 8
_MOST_SENTENCES = 6
_DIGITS = 4


def counted_runs(runs: int) -> str:
    return f"{runs:,} run{'s' * (runs > 1)}"


def _chance(chance: float, low: float, high: float) -> str:
    return f"{percent(chance, 1)} of runs (95% interval {percent(low, 1)} to {percent(high, 1)})"


def method_used(method: str, dt: float | None) -> str:
    return f"{method} method" + ("" if dt is None else f" with steps of {number(dt)}")


def caption(draws: Ensemble) -> str:
    last = date(draws.model.time_unit, draws.time[-1]) or f"{draws.time[-1]:g}"
    span = f"{when(draws.model, draws.time[0])} to {last}"
    title = draws.model.title or draws.model.name
    return f"{draws.runs:,} {draws.method} runs of {title!r}, {span}, seed {draws.seed}"


def summary(draws: Ensemble) -> Iterator[Block]:
    model = draws.model
    title = (
        f"{model.title or model.name}, {period(model.time_unit, *draws.time[[0, -1]])}: "
        f"{counted_runs(draws.runs)}, {method_used(draws.method, draws.dt)}, "
        f"seed {draws.seed}"
    )
    heading = ("name", "final mean", "median", "95% of runs", "peak median", "95% of runs")
    rows = list(_ensemble_rows(draws))[:_MOST_ROWS]
    yield paragraph(title)
    yield Table(heading, rows)
    if left_out := len(set(draws.names) - {row[0] for row in rows}):
        yield aside(
            f"{left_out:,} of the {len(draws.names):,} series are not listed. "
            "--out and --json give them all."
        )
    sentences = []
    for label, each in list(draws.extinction.items())[:_MOST_SENTENCES]:
        end = when(model, draws.time[-1])
        sentences.append(f"By {end}, {label} has died out in {_chance(*each[:3])}.")
        if each.chance:
            size = number(each.taken_off)
            sentences.append(f"It dies out without reaching {size} in {_chance(*each.early)}.")
    risks = sorted(draws.limits, key=lambda risk: -risk.chance)
    for risk in risks[:_MOST_SENTENCES]:
        stated = the_limit(risk)
        sentences.append(f"{stated} is broken in {_chance(risk.chance, risk.low, risk.high)}.")
    if len(risks) > _MOST_SENTENCES:
        sentences.append(
            f"{len(risks) - _MOST_SENTENCES:,} further limits are broken no more often."
        )
    yield paragraph(*sentences)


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
