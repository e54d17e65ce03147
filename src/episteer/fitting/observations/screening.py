"""Reports that their noise could never give: corrections are pooled, and the rest is refused."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from episteer.errors import DataError
from episteer.fitting.observations.clock import Clock
from episteer.fitting.observations.matching import evaluate
from episteer.fitting.observations.reports import Reports
from episteer.model.expressions import names_in
from episteer.tables.cells import quoted

_CLOSE = 1e-9


def screened(reports: Reports, clock: Clock, warnings: list[str]) -> Reports:
    noise, match = reports.noise, reports.match
    if (count := int((reports.observed < 0).sum())) and _can_pool(reports):
        reports = _pool_corrections(reports)
        warnings.append(
            f"{quoted(reports.column)} has {count} negative {'count' if count == 1 else 'counts'}; "
            "each was pooled with as many reports before it as it takes back"
        )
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


def _pool_corrections(reports: Reports) -> Reports:
    """Join each negative count to the reports before it, so that no case is counted twice."""
    rows = reports.rows
    pooled: list[tuple[int, float, float]] = []
    for row, (begin, count) in enumerate(zip(rows.begin, reports.observed, strict=True)):
        while count < 0 and pooled and abs(rows.end[pooled[-1][0]] - begin) < _CLOSE:
            _, begin, earlier = pooled.pop()
            count += earlier
        # What is still negative corrects reports that the fit does not have.
        if count >= 0:
            pooled.append((row, begin, count))
    if not pooled:
        raise DataError(f"{quoted(reports.column)} only falls, so it is not a count of new cases")
    kept, begins, observed = map(np.array, zip(*pooled, strict=True))
    return replace(reports, rows=replace(rows[kept], begin=begins), observed=observed)
