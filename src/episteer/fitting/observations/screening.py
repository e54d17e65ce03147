"""Reports that their noise could never give: corrections are pooled, and the rest is refused."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from episteer.errors import DataError
from episteer.fitting.observations.clock import Clock
from episteer.fitting.observations.matching import evaluate
from episteer.fitting.observations.reports import Reports
from episteer.model.expressions import names_in
from episteer.tables.cells import quoted
from episteer.text import abridged

_CLOSE = 1e-9
# Of what its neighbours suggest, a pooled report has at least this share, but for chance.
_LEAST_SHARE = 0.75
# Zeros that come more often, as at weekends, are a pattern that a model can have.
_LARGE, _RARE = 50, 0.125


def screened(reports: Reports, clock: Clock, warnings: list[str]) -> Reports:
    noise, match = reports.noise, reports.match
    if _can_pool(reports):
        reports = _corrected(reports, clock, warnings) if reports.observed.min() < 0 else reports
        warnings += _missed(reports, clock)
    observed, rows = reports.observed, reports.rows

    def refuse(wrong: np.ndarray, rule: str, hint: str) -> None:
        if wrong.any():
            at = int(wrong.argmax())
            row = f"{quoted(reports.column)} is {observed[at]:g} at {clock.show(rows.at[at])}"
            beside = "".join(
                f", where {quoted(name)} " + ("is empty" if np.isnan(x[at]) else f"is {x[at]:g}")
                for name, x in rows.columns.items()
            )
            raise DataError(f"{rule}, but {row}{beside}", hint=hint)

    for name, column in rows.columns.items():
        hint = "fill it in, or leave both empty"
        refuse(~np.isfinite(column), f"each report needs its {quoted(name)}", hint)
    if noise.name == "lognormal":
        refuse(observed <= 0, "lognormal noise is for positive numbers", "for counts, use negbin")
    if noise.counts:
        other = "observe it with normal noise" if match.line else "give --noise normal"
        wrong = (observed < 0) | _broken(observed)
        refuse(wrong, f"{noise.name} noise is for counts", f"fit the counts themselves, or {other}")
        reports = replace(reports, observed=np.round(observed))
    if match.spread is not None and names_in(match.spread) <= rows.columns.keys():
        spread = np.broadcast_to(evaluate(match.spread, rows.columns.__getitem__), observed.shape)
        hint = "correct that row, or the observe line"
        if noise.name == "binomial":
            refuse(_broken(spread), "the n of binomial noise is a whole number", hint)
            refuse(reports.observed > np.round(spread), "binomial noise gives at most n", hint)
        else:
            refuse(~(spread > 0), f"the {noise.spread_name} of the noise must be positive", hint)
    return reports


def _broken(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.round(values)) > 1e-6


def _can_pool(reports: Reports) -> bool:
    """Replicates have no one report before them, and positives belong to their own tests."""
    single = bool((np.diff(reports.rows.at) > 0).all())
    return bool(reports.match.rises) and single and reports.noise.name in ("poisson", "negbin")


def _corrected(reports: Reports, clock: Clock, warnings: list[str]) -> Reports:
    """Join a negative count to the reports before it, so that no case is counted twice.

    If that leaves far too few beside its neighbours, it must correct older reports, and hides its
    own new cases. Then it is left out.
    """
    rows, observed, name = reports.rows, reports.observed, quoted(reports.column)
    kept: list[tuple[int, float, float]] = []
    left_out = []
    for row, (begin, count) in enumerate(zip(rows.begin, observed, strict=True)):
        first = len(kept)
        while count < 0 and first and abs(rows.end[kept[first - 1][0]] - begin) < _CLOSE:
            first -= 1
            begin, count = kept[first][1], count + kept[first][2]
        if observed[row] < 0:
            later = row + np.flatnonzero(observed[row:] >= 0)[:1]
            beside = [*kept[first - 1 : first], *((x, rows.begin[x], observed[x]) for x in later)]
            rate = min((n / (rows.end[x] - since) for x, since, n in beside), default=0.0)
            usual = rate * (rows.end[row] - begin)
            if count < max(0, _LEAST_SHARE * usual - 3 * np.sqrt(usual)):
                left_out.append(row)
                continue
        kept[first:] = [(row, begin, count)]
    if not kept:
        raise DataError(f"{name} only falls, so it is not a count of new cases")
    if pooled := int((observed < 0).sum()) - len(left_out):
        warnings.append(
            f"{name} has {pooled} negative {'count' if pooled == 1 else 'counts'}; "
            "each was pooled with as many reports before it as it takes back"
        )
    if left_out:
        warnings.append(
            f"{name} is negative at {_times(reports, left_out, clock)}, by more than the reports "
            "just before can have had too many; it was taken to correct older ones, and left out"
        )
    places, begins, counts = map(np.array, zip(*kept, strict=True))
    return replace(reports, rows=replace(rows[places], begin=begins), observed=counts)


def _missed(reports: Reports, clock: Clock) -> Iterator[str]:
    """Rare zeros among large counts. A fit would take them for noise, and widen every band."""
    observed = reports.observed
    beside = np.minimum(np.append(np.inf, observed[:-1]), np.append(observed[1:], np.inf))
    lone = np.flatnonzero((observed == 0) & (beside >= _LARGE))
    lone = lone[lone > 0].tolist()
    if 0 < len(lone) <= _RARE * len(observed):
        yield (
            f"{quoted(reports.column)} is 0 at {_times(reports, lone, clock)}, among large counts; "
            "if no report was made, this distorts the fit: leave the cell empty, and give --gaps "
            "carry if the next report includes its cases"
        )


def _times(reports: Reports, rows: Sequence[int], clock: Clock) -> str:
    return abridged(map(clock.show, reports.rows.at[rows]))
