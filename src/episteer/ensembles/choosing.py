"""From the arguments of `sweep` to its design and its measures."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from episteer.ensembles.designs import (
    Design,
    Grid,
    Range,
    Saltelli,
    Sample,
    read_scenarios,
    read_vary,
)
from episteer.errors import UsageError
from episteer.language.fragments import parse_measure
from episteer.model.model import Model
from episteer.model.parts import Kind, Limit, Measure, Reduction
from episteer.simulation.experiment import whole_number
from episteer.simulation.stochastic.extinction import sum_of

DEFAULT_SAMPLE = 4096
# The points along each range of a grid, by the number of ranges. With more, a sample is taken.
DEFAULT_POINTS = {0: 2, 1: 101, 2: 41}
MAX_MEASURES = 1000
_FEWEST_SOBOL_GROUPS = 16
_MOST_MEASURED_UNASKED = 12


def choose_design(
    model: Model, vary: Any, scenarios: Any, runs: Any, points: Any, sobol: bool, seed: int
) -> Design:
    if scenarios is not None:
        others = {"vary": vary, "runs": runs, "points": points, "sobol": sobol or None}
        if clash := next((name for name, value in others.items() if value is not None), None):
            hint = "each row is one case" + ", and repeats runs it again" * (clash == "runs")
            raise UsageError(f"'{clash}' does not go with a table of scenarios", hint=hint)
        return read_scenarios(model, scenarios)
    if vary is None:
        hint = "vary a name over a range, or give a table of scenarios"
        raise UsageError("there is nothing to sweep over", hint=hint)
    axes = read_vary(model, vary)
    if points is not None:
        if runs is not None or sobol:
            other = "sobol" if sobol else "runs"
            raise UsageError(f"'{other}' takes a sample, so it does not go with 'points'")
        return Grid(axes, whole_number(points, "points", least=2))
    ranges = sum(isinstance(axis, Range) for axis in axes.values())
    if runs is None and not sobol and ranges in DEFAULT_POINTS:
        return Grid(axes, DEFAULT_POINTS[ranges])
    name, least = ("with sobol, runs", _FEWEST_SOBOL_GROUPS) if sobol else ("runs", 1)
    size = DEFAULT_SAMPLE if runs is None else whole_number(runs, name, least)
    return (Saltelli if sobol else Sample)(axes, size, seed)


def choose_measures(model: Model, texts: Any) -> tuple[Measure, ...]:
    if texts is None:
        found = _usual_measures(model)
    else:
        listed = (
            list(texts) if isinstance(texts, Iterable) and not isinstance(texts, str) else [texts]
        )
        if len(listed) > MAX_MEASURES:
            raise UsageError(
                f"{len(listed):,} measures are too many; the limit is {MAX_MEASURES:,}"
            )
        found = [parse_measure(model, text) for text in listed]
    if not found:
        raise UsageError("there is nothing to measure", hint="give a measure such as peak(I)")
    return tuple({measure.label: measure for measure in found}.values())


def worst_of(limit: Limit) -> Measure:
    label = limit.label if limit.at_horizon else f"{limit.reduction}({limit.label})"
    return Measure(limit.reduction, limit.value, label)


def _usual_measures(model: Model) -> list[Measure]:
    """Each limit's worst value; then the peak and the last value of states and outputs."""
    variables = [*model.of_kind(Kind.STATE), *model.of_kind(Kind.OUTPUT)]
    variables = [variable for variable in variables if variable.name not in model.by_row]
    variables.sort(key=lambda variable: variable.name not in model.infected)
    found = [worst_of(limit) for limit in model.limits[:_MOST_MEASURED_UNASKED]]
    for reduction in (Reduction.PEAK, Reduction.FINAL):
        for variable in variables[:_MOST_MEASURED_UNASKED]:
            name = f"sum({variable.name})" if variable.axes else variable.name
            found.append(Measure(reduction, sum_of(model, variable.name), f"{reduction}({name})"))
    return found
