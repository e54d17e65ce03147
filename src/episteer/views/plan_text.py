"""Plans and stress tests as tables, and as text for the terminal."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from episteer.model.parts import Kind
from episteer.simulation.run import Run
from episteer.text import moment, number, percent, table, time_heading
from episteer.views.plots.curves import adds_up
from episteer.views.words import plans as wording

if TYPE_CHECKING:
    from episteer.planning.plan import Plan
    from episteer.planning.stress.result import Stress

Table = tuple[list[str], list[list[Any]]]
MOST_STEPS = 40
_MOST_SERIES, _MOST_LIMITS, _MOST_CASES, _MOST_NAMES = 10, 6, 8, 6
_MOST_INPUTS_ACROSS = 8
_MOST_CELLS = 41
_CELLS = "#+."
_WIDTH = 100


def schedule_table(plan: Plan) -> tuple[Table, str]:
    """A row for each step, and a remark on any that are left out."""
    columns = plan.to_columns()
    times, *levels = columns.values()
    # A plan's own times can be typed back in; those of a threshold rule are crossings.
    shown = [number(time, 6 if plan.form == "threshold" else 9) for time in times[:MOST_STEPS]]
    start, names = _from(plan.model.time_unit), list(columns)[1:]
    left_out = len(times) - len(shown)
    remark = f"{left_out:,} further steps are not listed." * bool(left_out)
    if len(names) > max(_MOST_INPUTS_ACROSS, len(shown)):
        rows = [[name, *row[:MOST_STEPS]] for name, row in zip(names, levels, strict=True)]
        return ([start, *shown], rows), remark
    return ([start, *names], [list(row) for row in zip(shown, *levels, strict=False)]), remark


def _from(unit: str) -> str:
    return f"from {unit if moment(unit, 0).endswith(f'{unit} 0') and unit else time_heading(unit)}"


def comparison_table(plan: Plan) -> Table:
    outcomes = list(plan.comparison.values())
    rows: list[list[Any]] = [[f"cost: {plan.objective}", *(each.cost for each in outcomes)]]
    order = np.argsort([check != plan._tightest for check in plan.limits], kind="stable")
    for at in order[:_MOST_LIMITS]:
        checks = [each.limits[at] for each in outcomes]
        rows.append([wording.stated(checks[0]), *("holds" if x.kept else "broken" for x in checks)])
        label = f"{'highest' if checks[0].upper else 'lowest'} {checks[0].label}"
        rows.append([label, *map(wording.worst_value, checks)])
    limited = {check.label for check in plan.limits if check.upper}
    series = _series(plan.run)
    runs = [each.run for each in outcomes]
    peaks = [run._find_peaks([run._probe(asked) for asked in series.values()]) for run in runs]
    finals = []
    for (name, asked), highest in zip(series.items(), zip(*peaks, strict=True), strict=True):
        ends = np.array([run[asked][[0, -1]] for run in runs])
        values = np.array([peak.value for peak in highest])
        # A peak at either end tells nothing new.
        if (values > ends.max(axis=1) + 1e-6 * np.abs(values)).any() and name not in limited:
            rows.append([f"peak {name}", *values])
        finals.append([f"final {name}", *ends[:, 1]])
    rows += finals
    return ["", *plan.comparison], rows


def _series(run: Run) -> dict[str, str]:
    """The first states and outputs, and how to ask a run for each. Groups are summed if many."""
    found = {}
    for variable in (*run.model.of_kind(Kind.STATE), *run.model.of_kind(Kind.OUTPUT)):
        if variable.axes and len(run.names) > _MOST_SERIES and adds_up(run, variable):
            found[f"sum({variable.name})"] = f"sum(`{variable.name}`)"
        else:
            found |= {element: element for element in variable.elements[:_MOST_SERIES]}
    return dict(list(found.items())[:_MOST_SERIES])


def comparison_remark(plan: Plan) -> str:
    shown = _series(plan.run)
    covered = (
        name in shown or f"sum({name.partition('[')[0]})" in shown for name in plan.run.names
    )
    return "" if all(covered) else "Further states and outputs are not listed."


def comparison_scope(plan: Plan) -> str:
    return "in the model's own case" if plan.checked else ""


def trade_off_table(plan: Plan) -> Table:
    curve = plan.trade_off
    assert curve is not None
    heading = f"{'cap' if curve.upper else 'floor'} on {curve.label}"
    return [heading, plan.objective], [list(x) for x in zip(curve.caps, curve.costs, strict=True)]


def case_table(stress: Stress) -> Table:
    """The cases that break, from the worst to the mildest; or all, if they are few."""
    ranked, few = stress.ranking, len(stress.kept) <= 3 * _MOST_CASES
    if not few:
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
        row = [*(row or [wording.case_name(stress, at)]), wording.worst_value(check)]
        row += [*[wording.stated(check)] * (len(labels) > 1), number(onsets[at], 4)]
        if stress.chance_broken is not None:
            row.append(percent(stress.chance_broken[at, 0]))
        rows.append(row)
    return header, rows if len(stress.kept) > 1 else []


def case_caption(stress: Stress, shown: int) -> str:
    if shown == len(stress.kept):
        return "The cases, the worst first"
    return (
        f"{shown} of the {(~stress.kept).sum():,} cases that break, from the worst to the mildest"
    )


def _sentences(sentences: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(each, _WIDTH, break_on_hyphens=False) for each in sentences)


def _titled(title: str, content: Table) -> str:
    return f"{title}:\n{table(*content)}"


def describe_plan(plan: Plan) -> str:
    parts = [plan.model.title or plan.model.name, _sentences(wording.plan_findings(plan))]
    if plan.rule:
        parts.append("As lines for the model:\n" + "\n".join(f"  {line}" for line in plan.rule))
    steps, remark = schedule_table(plan)
    scope = f" {comparison_scope(plan)}".rstrip()
    title = "The plan" if plan.feasible else "The plan that comes nearest"
    parts.append(_titled(title if plan.feedback is None else f"What it applied{scope}", steps))
    parts[-1] += f"\n{remark} --out and --json give them all." * bool(remark)
    if plan.comparison:
        parts.append(_titled(f"Compared{scope}", comparison_table(plan)))
        parts[-1] += f"\n{comparison_remark(plan)}".rstrip()
    if plan.trade_off is not None:
        parts.append(_titled("Cost against the limit", trade_off_table(plan)))
    if plan.feasible and not plan.checked and (test := plan.fragility) and test.values:
        advice = [] if test.ok else ["For a plan that holds over a range, add --vary."]
        parts.append(_sentences([*wording.stress_findings(test), *advice]))
    return "\n\n".join(parts)


def describe_stress(stress: Stress) -> str:
    parts = [stress.model.title or stress.model.name, _sentences(wording.stress_findings(stress))]
    if stress.map is not None and max(stress.map.shape) <= _MOST_CELLS:
        parts.append(_map(stress, stress.map))
    header, rows = case_table(stress)
    if rows:
        parts.append(_titled(case_caption(stress, len(rows)), (header, rows)))
    return "\n\n".join(parts)


def map_labels(stress: Stress) -> Sequence[str]:
    """No other plan is looked for among runs with chance."""
    return wording.MAP_LABELS if stress.runs is None else (wording.MAP_LABELS[0], "", "it breaks")


def _map(stress: Stress, cells: np.ndarray) -> str:
    (across, xs), (up, ys) = stress.map_axes.items()
    labels = [number(y, 4) for y in ys]
    width = max(map(len, [*labels, up]))
    lines = [
        f"  {label:>{width}}  {' '.join(_CELLS[cell] for cell in row)}"
        for label, row in zip(labels, cells.T, strict=True)
    ]
    pairs = zip(_CELLS, map_labels(stress), strict=True)
    key = ", ".join(f"{mark} {label}" for mark, label in pairs if label)
    below = f"  {'':{width}}  {across} from {number(xs[0])} to {number(xs[-1])}"
    return "\n".join([f"  {up:>{width}}  {key}", *reversed(lines), below])
