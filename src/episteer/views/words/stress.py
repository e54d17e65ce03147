"""A stress test in sentences and tables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from episteer.planning.stress.result import Stress
from episteer.simulation.run import LimitCheck
from episteer.text import abridged, instant, listed, moment, number, percent
from episteer.views.documents.blocks import Block, Code, Table, paragraph
from episteer.views.words.limits import is_total, stated, worst_value

MOST_LISTED = 4
WIDTH = 100
_MOST_CASES, _MOST_NAMES, _MOST_CELLS = 8, 6, 41
_CELLS = "#+."
_MAP_LABELS = ("this plan holds", "another plan could", "none was found")
# A run within this share of a bound has reached it.
_NO_ROOM = 1e-3


def caption(stress: Stress) -> str:
    return f"Stress of {stress.model.title or stress.model.name!r}. {_tally(stress)}"


def summary(stress: Stress) -> list[Block]:
    title, cases = stress.model.title or stress.model.name, case_table(stress)
    blocks: list[Block] = [paragraph(title), paragraph(*stress_findings(stress), width=WIDTH)]
    if stress.map is not None and max(stress.map.shape) <= _MOST_CELLS:
        blocks.append(Code(_map(stress, stress.map)))
    return [*blocks, cases._replace(caption=f"{case_caption(stress, len(cases.rows))}:")]


def few(items: Sequence[str]) -> str:
    return abridged(items, most=MOST_LISTED, shown=MOST_LISTED - 1)


def case_name(stress: Stress, case: int) -> str:
    """The varied values; of nearby cases, the one that differs."""
    values = {name: float(column[case]) for name, column in stress.values.items()}
    if stress.nearby:
        values = dict([list(values.items())[case // 2]])
    return few([f"{name} = {number(value)}" for name, value in values.items()])


def stress_findings(stress: Stress) -> tuple[str, ...]:
    found = [_tally(stress), _worst_case(stress)]
    if stress.safe_stretches is not None:
        found.append(_safe_range(stress, stress.safe_stretches))
    if stress.map is not None and stress.map.any() and stress.runs is None:
        other, none = (int((stress.map == colour).sum()) for colour in (1, 2))
        found.append(
            f"Where it breaks, another plan could hold in {other:,} cases, "
            f"and none was found in {none:,}."
        )
    return tuple(found)


def _tally(stress: Stress) -> str:
    extremes, kept = stress._found.extremes, stress.kept
    limits = few([stated(check) for check in extremes.checks()])
    several = len(extremes.limits) > 1
    subject = f"The limit{'s' * several} {limits}"
    hold = f"hold{'s' * (not several)}"
    if stress.runs is not None and stress.chance_broken is not None:
        runs = f"{percent(stress.share_kept)} of {stress.runs * len(kept):,} runs with chance"
        cases = f", {stress.runs:,} in each of {stress.checked}" if stress.values else ""
        return f"{subject} {hold} in {runs}{cases}."
    if not stress.values:
        broken = "are not all kept" if several else "is broken"
        return f"{subject} {hold if stress.ok else broken} in {stress.checked}."
    broken = f"{subject} {'do not all hold' if several else 'breaks'} in {(~kept).sum():,} of"
    if stress.nearby:
        some = "one of " * (len(stress.values) > 1)
        outcome = f"{subject} {hold} in all" if stress.ok else broken
        spent = extremes.excess.max() > -_NO_ROOM
        standing = (
            "is fragile" if not stress.ok else "uses a limit to the full" if spent else "has room"
        )
        return (
            f"This {standing}: with {some}"
            f"{listed([*stress.values], 'or')} 10% off, t{outcome[1:]} {len(kept)} cases."
        )
    if stress.ok:
        return f"{subject} {hold} in all of {stress.checked}."
    if stress._found.between:
        return f"{subject} {hold} in all of {stress.checked}, but not between them."
    return f"{broken} {stress.checked}; the share kept is {percent(stress.share_kept)}."


def _worst_case(stress: Stress) -> str:
    at, unit = stress.worst_case, stress.model.time_unit
    check = stress.check(at)
    what = extreme(check, unit, stress.until, 3 if stress.nearby else 6)
    opening = f"In the worst case, {case_name(stress, at)}, " if stress.values else ""
    if stress.chance_broken is not None:
        chance, low, high = map(percent, stress.chance_broken[at])
        opening += "the" if opening else "The"
        return (
            f"{opening} chance of a break is {chance} (95% interval {low} to {high}); "
            f"in the worst run, {what}."
        )
    onset = stress.breaks_at[at]
    since = "from the start" if onset == stress.model.start else moment(unit, onset)
    if check.bound and not check.kept and math.isfinite(check.worst):
        gap = number(100 * abs(check.worst / check.bound - 1), 2)
        what += f", {gap}% {'over' if check.upper else 'under'} the limit"
    timeless = math.isnan(onset) or is_total(check)
    return f"{opening}{what}{'' if timeless else f'; it breaks {since}'}."


def _safe_range(stress: Stress, stretches: Sequence[tuple[float, float]]) -> str:
    (name,) = stress.values
    if not stretches:
        return f"No value of {name} that was tried is safe."
    spans = [
        f"just {low}" if low == high else f"from {low} to {high}"
        for low, high in ((number(low), number(high)) for low, high in stretches)
    ]
    others = f", and again {few(spans[1:])}" if spans[1:] else ""
    opening = "The" if stress._located else "Among the values tried, the"
    return f"{opening} safe range of {name} is {spans[0]}{others}."


def extreme(check: LimitCheck, unit: str, until: float, digits: int = 6) -> str:
    """As in "J peaks at 0.01 on day 42.7"."""
    if math.isnan(check.worst):
        return "the run fails"
    if is_total(check):
        return f"{check.label} comes to {worst_value(check, digits)}"
    how = f"{'peaks at' if check.upper else 'falls to'} {worst_value(check, digits)}"
    after = ", after the horizon" if check.time > until else ""
    return f"{check.label} {how} {moment(unit, check.time)}{after}"


def case_table(stress: Stress) -> Table:
    """The cases that break, from the worst to the mildest; or all, if they are few."""
    ranked, all_shown = stress.ranking, len(stress.kept) <= 3 * _MOST_CASES
    if not all_shown:
        ranked = ranked[~stress.kept[ranked]]
        spaced = np.linspace(0, len(ranked) - 1, min(len(ranked), _MOST_CASES))
        ranked = ranked[spaced.round().astype(int)]
    names = [] if stress.nearby else list(stress.values)[:_MOST_NAMES]
    checks = {at: stress.check(at) for at in ranked.tolist()}
    labels = {check.label for check in checks.values()}
    header = [*(names or ["case"]), f"worst {min(labels)}" if len(labels) == 1 else "worst"]
    header += ["limit"] * (len(labels) > 1)
    header += [
        f"{'first ' * bool(stress.runs)}breaks at",
        *["chance of a break"] * bool(stress.runs),
    ]
    rows, onsets = [], stress.breaks_at
    for at, check in checks.items():
        row: list[Any] = [stress.values[name][at] for name in names]
        row = [*(row or [case_name(stress, at)]), worst_value(check)]
        row += [
            *[stated(check)] * (len(labels) > 1),
            instant(stress.model.time_unit, onsets[at], 4),
        ]
        if stress.chance_broken is not None:
            row.append(percent(stress.chance_broken[at, 0]))
        rows.append(row)
    return Table(header, rows if len(stress.kept) > 1 else [])


def case_caption(stress: Stress, shown: int) -> str:
    if shown == len(stress.kept):
        return "The cases, the worst first"
    return (
        f"{shown} of the {(~stress.kept).sum():,} cases that break, from the worst to the mildest"
    )


def map_labels(stress: Stress) -> Sequence[str]:
    """No other plan is looked for among runs with chance."""
    return _MAP_LABELS if stress.runs is None else (_MAP_LABELS[0], "", "it breaks")


def _map(stress: Stress, cells: np.ndarray) -> str:
    (across, xs), (up, ys) = stress.map_axes.items()
    labels = [number(y, 4) for y in ys]
    width = max(map(len, [*labels, up]))
    lines = [
        f"{label:>{width}}  {' '.join(_CELLS[cell] for cell in row)}"
        for label, row in zip(labels, cells.T, strict=True)
    ]
    pairs = zip(_CELLS, map_labels(stress), strict=True)
    key = ", ".join(f"{mark} {label}" for mark, label in pairs if label)
    below = f"{'':{width}}  {across} from {number(xs[0])} to {number(xs[-1])}"
    return "\n".join([f"{up:>{width}}  {key}", *reversed(lines), below])
