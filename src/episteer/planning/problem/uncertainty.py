"""The set of cases that a plan is tested on, and the search for the worst one between them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from episteer.ensembles.cases import case_values
from episteer.ensembles.designs import Axis, Grid, Range, Sample, read_scenarios, read_vary
from episteer.errors import UsageError
from episteer.model.expressions import names_in
from episteer.model.parts import SETTABLE, Kind
from episteer.model.values import starting_values
from episteer.planning import tuning
from episteer.planning.problem.controls import elements_of
from episteer.planning.problem.problem import Cases, Problem, case_count, pick_cases
from episteer.simulation.experiment import whole_number
from episteer.text import listed, number

MAX_CASES = 200_000
_MOST_NUMBERS = 50_000_000
# The points along one range, along each of two, and in a sample of more.
FINE = (201, 25, 1024)
_MOST_CORNERS = 256
_NEARBY, _MOST_NEARBY = 0.1, 12


@dataclass(frozen=True, eq=False)
class UncertaintySet:
    """`columns` has each varied name's value in each case. `shape` is that of a grid."""

    problem: Problem
    columns: Cases = field(default_factory=dict)
    axes: Mapping[str, Axis] = field(default_factory=dict)
    shape: tuple[int, ...] = ()
    balance: str | None = None
    warnings: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return case_count(self.columns)

    @property
    def ranges(self) -> dict[str, Range]:
        return {name: axis for name, axis in self.axes.items() if isinstance(axis, Range)}

    def cases(self, columns: Cases | None = None) -> Cases:
        """What a batch takes for these cases: with groups filled in, and the balancing state."""
        columns = self.columns if columns is None else columns
        if not columns:
            return {}
        model, values = self.problem.model, self.problem.values
        batch = case_values(model, columns, values=values, balance=self.balance)
        return {name: batch[name] for name in batch if name in columns or name == self.balance}

    def usual(self, name: str) -> float | None:
        """The value that `name` has when it is not varied, unless its elements differ."""
        variable, position = self.problem.model.locate(name)
        arrays = starting_values(self.problem.model, self.problem.values).arrays
        distinct = np.unique(arrays[variable.name][position or ...])
        return float(distinct[0]) if len(distinct) == 1 else None

    def describe(self) -> str:
        spans = []
        for name, axis in self.axes.items():
            low, high = number(self.columns[name].min()), number(self.columns[name].max())
            among = "" if isinstance(axis, Range) else " at listed values"
            spans.append(f"{name}{among} from {low} to {high}")
        if not self.columns:
            return "the model's own case"
        count = f"{self.size:,} case{'s' * (self.size > 1)}"
        names = [*self.columns] if len(self.columns) < 7 else [*[*self.columns][:5], "others"]
        return f"{count} with {listed(spans)}" if spans else f"{count} of {listed(names)}"

    def thinned(self, columns: Cases) -> Cases:
        """`columns` without the cases that lie close to an earlier one."""
        if len(self.ranges) < len(columns):
            return columns
        shares = np.column_stack([_shares(r, columns[name]) for name, r in self.ranges.items()])
        return pick_cases(columns, _far_apart(shares, np.zeros(len(shares))))

    def climbed(
        self, badness: Callable[[Cases], np.ndarray], known: np.ndarray, rng: np.random.Generator
    ) -> tuple[Cases, np.ndarray]:
        """The worst cases near the worst of `known`, with how bad each is; the worst first."""
        ranges = self.ranges
        if not ranges:
            worst = np.argsort(-known, kind="stable")[: tuning.CLIMBERS]
            return pick_cases(self.columns, worst), known[worst]
        shares = np.column_stack([_shares(r, self.columns[name]) for name, r in ranges.items()])
        picks = _far_apart(shares, known)
        shares, found, rows = shares[picks], known[picks], np.arange(len(picks))

        def placed(points: np.ndarray) -> Cases:
            fixed = pick_cases(self.columns, np.repeat(picks, len(points) // len(picks)))
            return fixed | {n: r.at(points[:, at]) for at, (n, r) in enumerate(ranges.items())}

        radius = max(tuning.CASES_APART / 2, 1.5 / self.size ** (1 / len(ranges)))
        for _ in range(tuning.CLIMBS):
            steps = rng.uniform(-radius, radius, (len(picks), tuning.CLIMB_STEPS, len(ranges)))
            tried = np.clip(shares[:, None] + steps, 0, 1)
            scores = badness(placed(tried.reshape(-1, len(ranges)))).reshape(len(picks), -1)
            best = scores.argmax(axis=1)
            shares = np.where((scores[rows, best] > found)[:, None], tried[rows, best], shares)
            found, radius = np.maximum(found, scores[rows, best]), radius * tuning.CLIMB_SHRINK
        order = np.argsort(-found, kind="stable")
        return pick_cases(placed(shares), order), found[order]


def _shares(span: Range, values: np.ndarray) -> np.ndarray:
    if span.log:
        return np.log(values / span.low) / math.log(span.high / span.low)
    return (values - span.low) / (span.high - span.low)


def _far_apart(shares: np.ndarray, badness: np.ndarray) -> np.ndarray:
    """The worst case, then the worst that is not near it, and so on."""
    picks: list[int] = []
    left = np.argsort(-badness, kind="stable")
    while len(left) and len(picks) < tuning.CLIMBERS:
        picks.append(left[0])
        left = left[np.abs(shares[left] - shares[left[0]]).max(axis=1) > tuning.CASES_APART]
    return np.array(picks)


def joined(*parts: Cases) -> Cases:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def read_uncertainty(
    problem: Problem,
    vary: Any,
    scenarios: Any,
    balance: str | None,
    points: Any = None,
    seed: int = 0,
    usual: tuple[int, int, int] = FINE,
) -> UncertaintySet:
    """A grid for one or two names, or else a sample with the corners; or a table's rows."""
    if vary is not None and scenarios is not None:
        raise UsageError("give either vary or scenarios, not both")
    if vary is None and points is not None:
        raise UsageError("points says how finely to vary a name, and none is varied")
    if scenarios is not None:
        table = read_scenarios(problem.model, scenarios)
        _check_size(problem, table.size)
        uncertainty = UncertaintySet(
            problem, table.cases(), balance=balance, warnings=table.warnings
        )
    elif vary is not None:
        axes = read_vary(problem.model, vary)
        count = usual[min(len(axes), 3) - 1] if points is None else points
        columns, shape = _design(problem, axes, whole_number(count, "points", least=2), seed)
        uncertainty = UncertaintySet(problem, columns, axes, shape, balance)
    elif balance is not None:
        raise UsageError("balance makes up for varied starting values, and none is varied")
    else:
        return UncertaintySet(problem)
    refuse_scheduled(problem, uncertainty.columns)
    uncertainty.cases()
    return uncertainty


def refuse_scheduled(problem: Problem, varied: Any) -> None:
    for name in varied:
        for element in elements_of(problem.model, name):
            if element in problem.inputs and problem.inputs[element].times.min() <= 0:
                raise UsageError(f"'{name}' follows a schedule, so varying it would change nothing")


def _design(
    problem: Problem, axes: Mapping[str, Axis], points: int, seed: int
) -> tuple[Cases, tuple[int, ...]]:
    ranged = [isinstance(axis, Range) for axis in axes.values()]
    if len(axes) <= 2 or not any(ranged):
        sizes = [points if isinstance(a, Range) else len(a.values) for a in axes.values()]
        _check_size(problem, math.prod(sizes))
        grid = Grid(axes, points)
        return grid.cases(), grid.shape
    _check_size(problem, points)
    sample = Sample(axes, points, seed).cases()
    if 2 ** len(axes) > min(_MOST_CORNERS, points):
        return sample, ()
    ends = [(axis.points(2).min(), axis.points(2).max()) for axis in axes.values()]
    corners = np.array(list(itertools.product(*ends))).T
    return joined(sample, dict(zip(axes, corners, strict=True))), ()


def _check_size(problem: Problem, size: int) -> None:
    most = min(MAX_CASES, _MOST_NUMBERS // max(1, len(problem.model.states)))
    if size > most:
        hint = "take fewer points, or use sweep"
        raise UsageError(f"{size:,} cases are too many; the limit here is {most:,}", hint=hint)


def nearby_scenarios(problem: Problem) -> dict[str, np.ndarray]:
    """Cases with one param 10% down or up.

    Of the ungrouped params that a run depends on, it takes those with a range, or else all.
    """
    model = problem.model
    arrays = starting_values(model, problem.values).arrays
    moved = {model.locate(name)[0].name for name in problem.inputs}
    bounding = set().union(*(names_in(limit.bound) for limit in problem.limits))
    texts = [limit.value for limit in problem.limits] + [x.value for x in model.equations]
    texts += [expr for event in model.events for expr in event.timing]
    texts += [piece.value for event in model.events for piece in event.assignments]
    roots = {v.name for v in model.of_kind(Kind.STATE, Kind.FLOW)}.union(*map(names_in, texts))
    used = model.needs(roots, tuple(Kind))
    params = [
        variable
        for variable in model.of_kind(Kind.PARAM)
        if not variable.axes
        and variable.name.isidentifier()
        and variable.name in used - moved - bounding - set(model.sizes)
        and arrays[variable.name].any()
        # Naming a param fixes it, and one that is computed from others must follow them.
        and (variable.name in problem.values or not _derived(problem, variable.name))
    ]
    params = ([param for param in params if param.bounds] or params)[:_MOST_NEARBY]
    columns = {}
    for at, param in enumerate(params):
        column = np.full(2 * len(params), arrays[param.name].item())
        column[2 * at : 2 * at + 2] *= (1 - _NEARBY, 1 + _NEARBY)
        columns[param.name] = np.array([float(f"{x:.15g}") for x in column])
    return columns


def _derived(problem: Problem, name: str) -> bool:
    return bool(problem.model.needs([name], SETTABLE) - {name})
