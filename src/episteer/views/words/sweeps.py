"""A sweep in words."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from episteer.ensembles.result import Sweep
from episteer.simulation.digest import LEVELS
from episteer.text import listed, number, percent
from episteer.views.documents.blocks import Block, Table, aside, paragraph
from episteer.views.words.ensembles import counted_runs, method_used
from episteer.views.words.limits import the_limit

_MOST_ROWS = 40
_MOST_NAMES = 8
_DIGITS = 4


def caption(sweep: Sweep) -> str:
    return f"Sweep of {sweep._outline.title!r} over {', '.join(sweep.names)}: {sweep.runs:,} runs"


def summary(sweep: Sweep) -> Iterator[Block]:
    yield paragraph(_title(sweep))
    yield _spreads(sweep)
    if (more := len(sweep.measures) - _MOST_ROWS) > 0:
        yield aside(f"{more:,} more measures are in --out and --json.")
    limits = sweep.limits[:_MOST_ROWS]
    yield paragraph(
        *(f"{the_limit(x)} holds in {percent(x.share_kept, 1)} of runs." for x in limits)
    )
    for label, by_name in list(sweep.sobol.items())[:_MOST_ROWS]:
        ranked = sorted(by_name.items(), key=lambda pair: -pair[1].total)
        indices = [
            (name, *_index(x.first, x.first_low, x.first_high), *_index(x.total, *x[-2:]))
            for name, x in ranked
            if not math.isnan(x.total)
        ]
        header = ["name", "first order", "95% interval", "total", "95% interval"]
        yield Table(header, indices, f"Shares of the variance of {label}")


def _spreads(sweep: Sweep) -> Table:
    spread, levels = sweep._spread, (0, LEVELS[0], 0.5, LEVELS[-1], 1)
    numbers = np.column_stack([spread.mean, spread.sd, *map(spread.quantile, levels)])
    rows = zip(sweep.measures[:_MOST_ROWS], numbers.tolist(), strict=False)
    header = ["measure", "mean", "sd", "min", "2.5%", "median", "97.5%", "max"]
    return Table(header, [[label, *(number(x, _DIGITS) for x in row)] for label, row in rows])


def _index(*numbers: float) -> tuple[str, str]:
    value, low, high = (f"{round(x, 3) + 0.0:.3f}" for x in numbers)
    return value, f"{low} to {high}"


def _title(sweep: Sweep) -> str:
    outline, names = sweep._outline, list(sweep.names)
    over = listed(names) if len(names) <= _MOST_NAMES else f"{len(names):,} names"
    grid = " × ".join(map(number, outline.shape)) if 1 < len(names) <= _MOST_NAMES else ""
    design = {
        "grid": f"on a {grid + ' ' if grid else ''}grid of {over}",
        "sample": f"on a quasi-random sample of {over}",
        "sobol": f"for Sobol indices of {over}",
        "table": f"on a table of {over}",
    }[outline.design]
    title = f"{outline.title}: {counted_runs(sweep.runs)} {design}"
    if outline.method == "ode":
        return title
    return f"{title}, {method_used(outline.method, outline.dt)}, seed {outline.seed}"
