"""From the arguments of `control` and `stress` to a checked problem and the form of its plans."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.language.costs import Addend
from episteer.language.reader import resized
from episteer.model.arrays import ArrayEvaluator
from episteer.model.expressions import Number, Time, call
from episteer.model.inputs import as_input
from episteer.model.model import Model, require_model
from episteer.model.moving import set_by_events
from episteer.model.parts import Assignment, Kind, Limit, Measure, Reduction
from episteer.model.values import starting_values
from episteer.planning import tuning
from episteer.planning.problem.controls import (
    SLACK,
    Control,
    NothingToPlan,
    choose_controls,
    elements_of,
    idle_arrays,
)
from episteer.planning.problem.parameterization import Hold, Phases, Stepped, Window, regular_starts
from episteer.planning.problem.problem import Cases, Problem, effort_of, read_limits, read_objective
from episteer.planning.problem.rules import Timing, is_multiple, narrowed
from episteer.simulation.experiment import one_number, prepare, whole_number
from episteer.text import time_span

DEFAULT_PHASES = 3
MAX_PHASES = 30
MAX_CONTROLS = 100
MAX_LEVELS = 20_000
_USUAL_INTERVALS = 30
_UNLIKE = 100
# With a dwell longer than the hold, a plan with so many freely placed changes is tried too.
_DWELLING_PHASES = 5


def with_inputs(
    model: Model, ranges: Any, values: Mapping[str, Any] | None
) -> tuple[Model, dict[str, Any], dict[str, tuple[float, float]]]:
    """The model with the params in `ranges` as inputs, the other `values`, and the ranges.

    A value given for such a param becomes the input's default. A range of None is the declared one.
    """
    require_model(model)
    model = resized(model, values)
    starting_values(model, values)
    rest, used = dict(values or {}), {}
    ranges = {ranges: None} if isinstance(ranges, str) else ranges or {}
    if not hasattr(ranges, "items"):
        raise UsageError("as_input must map names to ranges, such as {'beta': (0.1, 0.5)}")
    for name, ends in ranges.items():
        before = model.locate(name)[0]
        if (ends := before.bounds if ends is None else ends) is None:
            hint = f"give one, as in {name}=0.1..0.5"
            raise UsageError(f"the model declares no range for '{name}'", hint=hint)
        model = as_input(model, name, ends)
        variable = model.by_name[before.name]
        assert variable.bounds is not None
        used[variable.name] = variable.bounds
        if before.kind is Kind.PARAM and name in rest and np.ndim(rest[name]) == 0:
            loops, element = variable.over_all()
            default = Assignment(element, Number(float(rest.pop(name))), loops)
            changed = replace(variable, definition=(default,))
            variables = tuple(changed if v is variable else v for v in model.variables)
            model = replace(model, variables=variables)
    return model, rest, used


def fixed_problem(
    model: Model,
    keep: str | Sequence[str] | None,
    until: float | None,
    values: Mapping[str, Any],
    inputs: Mapping[str, Any] | None,
    aftermath: bool,
    threads: int | None,
) -> Problem:
    """A problem with nothing to move yet. Its model has the limits in force."""
    limits = read_limits(model, keep)
    model = model if keep is None else replace(model, limits=limits, text="")
    experiment = prepare(model, until=until, values=values or None, inputs=inputs, threads=threads)
    if experiment.runs is not None:
        hint = "use vary or scenarios for several cases"
        raise UsageError("values and schedules must be those of a single run here", hint=hint)
    if experiment.end <= experiment.start:
        raise UsageError("the horizon must be after the start")
    nothing = Measure(Reduction.INTEGRAL, Number(0.0))
    end, schedules = experiment.end, experiment.schedules
    problem = Problem(
        model, (), limits, nothing, nothing, end, bool(aftermath), values, schedules, threads
    )
    return replace(problem, limits=tuple(_within_horizon(problem, limit) for limit in limits))


def _within_horizon(problem: Problem, limit: Limit) -> Limit:
    """A limit on the inputs alone that their defaults break, as `u >= 0.2`, ends with the plan.

    In discrete time no step uses the level at the horizon, so no limit is tested on it.
    """
    model = problem.model
    if limit.at_horizon or not problem.reads(limit.value, Kind.INPUT):
        return limit
    idle = ArrayEvaluator(model, idle_arrays(model, problem.values), problem.end)
    by_default = not problem.on_states(limit) and idle.expression(limit.excess)[0] > 0
    if not by_default and model.dt is None:
        return limit
    half_step = (model.dt or 0.0) / 2
    applies = call("lt", Time(), problem.end - half_step)
    if not by_default:
        applies = call("or", applies, call("gt", Time(), problem.end + half_step))
    room = call("max", call("abs", limit.bound), 1.0)
    kept = call("sub" if limit.upper else "add", limit.bound, room)
    return replace(limit, value=call("if", applies, limit.value, kept))


def with_controls(
    problem: Problem,
    minimize: str | None = None,
    move: str | Sequence[str] | None = None,
    levels: Any = None,
    converted: Collection[str] = (),
    varied: Collection[str] = (),
    maximize: str | None = None,
) -> Problem:
    """`problem` with inputs to move, and without the values and schedules given for those.

    The inputs in `converted` were params, so only their distance from their default is a cost.
    """
    model = problem.model
    unknown = {element for name in varied for element in elements_of(model, name)}
    given = {e for name in (*problem.values, *problem.inputs) for e in elements_of(model, name)}
    controls = choose_controls(model, problem.values, given | unknown, move, levels)
    if len(controls) > MAX_CONTROLS:
        hint = "name fewer with --move, or let groups share an input"
        raise UsageError(f"a plan can move {MAX_CONTROLS} inputs, not {len(controls):,}", hint=hint)
    names = [control.name for control in controls]
    if both := [name for name in names if name in unknown]:
        raise NothingToPlan(f"'{both[0]}' cannot be varied and also be moved by the plan")
    if minimize is not None and maximize is not None:
        hint = 'weigh the two in one, as in --minimize "integral(u) - 100*final(S)"'
        raise UsageError("give either minimize or maximize, not both", hint=hint)
    aim, sign = (minimize, 1.0) if maximize is None else (maximize, -1.0)
    addends: tuple[Addend, ...] = ()
    if aim is None:
        shifted = {element for name in converted for element in elements_of(model, name)}
        objective = effort_of(model, controls, shifted)
    else:
        objective, addends = read_objective(model, aim, sign)
    problem = replace(problem, objective=objective, addends=addends, sign=sign)
    return replace(
        problem,
        controls=controls,
        effort=effort_of(model, controls, names),
        values=_without(model, problem.values, names),
        inputs={name: steps for name, steps in problem.inputs.items() if name not in names},
        aftermath=problem.aftermath and problem.can_rebound,
    )


def _without(model: Model, values: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """`values`, less those of the elements in `names`."""
    kept: dict[str, Any] = {}
    for name, value in values.items():
        elements = elements_of(model, name)
        if not any(element in names for element in elements):
            kept[name] = value
            continue
        each = np.broadcast_to(np.ravel(value), len(elements)).tolist()
        kept = {e: x for e, x in zip(elements, each, strict=True) if e not in names} | kept
    return kept


def control_warnings(problem: Problem, by_default: bool) -> list[str]:
    """`by_default` says that the user named no objective."""
    found, ruled = [], set_by_events(problem.model)
    for control in problem.controls:
        if problem.model.locate(control.name)[0].name in ruled:
            found.append(
                f"an event in the model also sets '{control.name}', which overrides the plan"
            )
    cheap = [control for control in problem.controls if _lowering_pays(problem, control)]
    if by_default and cheap:
        found.append(
            f"the cost is the sum of the inputs, so taking '{cheap[0].name}' below its default "
            f'counts as a saving; if it is not one, use --minimize "{problem.effort.label}"'
        )
    sizes = {control.name: control.high - control.low for control in problem.controls}
    small, large = (pick(sizes, key=sizes.__getitem__) for pick in (min, max))
    if by_default and sizes[large] > _UNLIKE * sizes[small] > 0:
        weighed = f"integral({small} + {large}/{sizes[large] / sizes[small]:.1g})"
        found.append(
            f"the cost adds up '{small}' and '{large}', whose ranges differ greatly; "
            f'give them weights, as in --minimize "{weighed}"'
        )
    return found


def _lowering_pays(problem: Problem, control: Control) -> bool:
    return control.low < control.default and problem.objective.value != problem.effort.value


def true_case(problem: Problem, truth: Mapping[str, Any]) -> Cases:
    """The values in which a true system differs from its model, as a batch of one."""
    start, case = starting_values(problem.model, truth), {}
    if start.runs is not None:
        raise UsageError("the true values must be single numbers", hint="use vary for several")
    for name in truth:
        variable, position = problem.model.locate(name)
        if {control.name for control in problem.controls} & set(elements_of(problem.model, name)):
            raise UsageError(f"the plan moves '{name}', so it cannot have a true value")
        case[name] = np.moveaxis(start.arrays[variable.name][position or ...], -1, 0)
    return case


def duration(problem: Problem, value: Any, name: str, positive: bool = True) -> float:
    """A length of time, which in discrete time is a whole number of steps."""
    length, dt = one_number(value, name), problem.model.dt
    if length < 0 or (positive and length == 0):
        raise UsageError(f"{name} must be {'above 0' if positive else '0 or more'}, not {length:g}")
    if dt is None or not length:
        return length
    steps = length / dt
    if not 0.5 < steps < 1e15 or abs(steps - round(steps)) > 1e-6:
        raise UsageError(f"the model moves in steps of {dt:g}, so {name} cannot be {length:g}")
    return round(steps) * dt


def usual_interval(problem: Problem) -> float:
    """A week, or in other units about a thirtieth of the horizon."""
    model = problem.model
    length = {"day": 7.0, "week": 1.0}.get(model.time_unit)
    length = length or float(f"{(problem.end - problem.start) / _USUAL_INTERVALS:.1g}")
    return length if model.dt is None else max(1, round(length / model.dt)) * model.dt


def interval_starts(problem: Problem, hold: float) -> np.ndarray:
    if (problem.end - problem.start) / hold * len(problem.controls) > MAX_LEVELS:
        raise UsageError(
            f"a change every {hold:g} up to {problem.end:g} needs more than {MAX_LEVELS:,} "
            "levels, the limit",
            hint="hold each level for longer",
        )
    return problem.start + regular_starts(problem.end - problem.start, hold)


def read_timing(problem: Problem, dwell: Any, grid: Any) -> Timing:
    return Timing(
        0.0 if dwell is None else duration(problem, dwell, "dwell"),
        None if grid is None else duration(problem, grid, "grid"),
    )


def require_timely(timing: Timing, length: float, name: str) -> None:
    """For the time between two changes that a form fixes."""
    if timing.grid is not None and not is_multiple(length, timing.grid):
        raise UsageError(f"the {name}, {length:g}, is no multiple of the grid, {timing.grid:g}")
    if length < timing.dwell:
        raise UsageError(f"the {name}, {length:g}, is shorter than the dwell, {timing.dwell:g}")


def stepped_forms(
    problem: Problem, phases: Any, hold: Any, window: Any, timing: Timing
) -> tuple[list[Stepped], tuple[str, ...]]:
    """The form that was asked for, in the variants that a dwell calls for, and warnings."""
    span = problem.end - problem.start
    for name, length in timing._asdict().items():
        if (length or 0.0) > span:
            raise UsageError(f"the {name}, {length:g}, is longer than the whole plan, {span:g}")
    if hold is not None:
        length = duration(problem, hold, "hold")
        require_timely(timing._replace(dwell=0.0), length, "hold")
        stride = max(1, math.ceil(timing.dwell / length - SLACK))
        held, warnings = _held(problem, stride * length)
        if stride == 1:
            return [held], warnings
        return [held, *_phased(problem, _DWELLING_PHASES, Timing(timing.dwell, length))], warnings
    if window is not None:
        length = duration(problem, window, "window")
        if length > span:
            raise UsageError(f"the window, {length:g}, is longer than the horizon, {problem.end:g}")
        require_timely(timing, length, "window")
        shape = tuple(map(narrowed, problem.controls)), problem.end, problem.model.dt
        return [Window(*shape, length, problem.start, timing.grid)], ()
    count = DEFAULT_PHASES if phases is None else whole_number(phases, "phases")
    most = max(DEFAULT_PHASES, min(MAX_PHASES, tuning.MOST_DENSE_LEVELS // len(problem.controls)))
    if count > most:
        hint = "use --hold for a plan with many steps"
        raise UsageError(f"this plan can have at most {most} phases, not {count:,}", hint=hint)
    if not timing.dwell and any(control.change < math.inf for control in problem.controls):
        # Otherwise two small changes at one moment would make a large one.
        timing = timing._replace(dwell=min(usual_interval(problem), span / count))
    return _phased(problem, count, timing), ()


def _phased(problem: Problem, count: int, timing: Timing) -> list[Stepped]:
    """Fewer phases if no more fit. A first phase without action may be shorter than the dwell."""
    shape, span = (problem.controls, problem.end, problem.model.dt), problem.end - problem.start
    if not timing.dwell:
        return [Phases(*shape, count, problem.start, timing)]
    unit = timing.grid or problem.model.dt
    dwell = timing.dwell if unit is None else math.ceil(timing.dwell / unit - SLACK) * unit
    fitting, timing = max(1, int(span / dwell + SLACK)), timing._replace(dwell=dwell)
    forms: list[Stepped] = [Phases(*shape, min(count, fitting), problem.start, timing)]
    if count > 1 and span > dwell and all(x.allows(x.default) for x in problem.controls):
        forms.append(Phases(*shape, min(count, fitting + 1), problem.start, timing, waits=True))
    return forms


def _held(problem: Problem, hold: float) -> tuple[Hold, tuple[str, ...]]:
    controls, times = problem.controls, interval_starts(problem, hold)
    free = sum(not control.levels for control in controls)
    most = math.inf if not free else most_intervals(problem) if free == len(controls) else 0
    stride = max(1, math.ceil(len(times) / max(most, tuning.MOST_DENSE_LEVELS // len(controls))))
    warning = (
        f"the plan changes only every {time_span(problem.model.time_unit, stride * hold)}: "
        "the search cannot set more levels in a model of this size, or with events, conditions "
        "or delays"
    )
    return Hold(controls, problem.end, problem.model.dt, times[::stride]), (warning,) * (stride > 1)


def most_intervals(problem: Problem, cases: int = 1) -> float:
    """How many a collocation can take: none if anything jumps as a state or an input moves."""
    model, moving = problem.model, (Kind.STATE, Kind.TOTAL, Kind.INPUT)
    if (
        model.events
        or model.delays
        or any(problem.reads(jump, *moving) for jump in problem.jumps())
    ):
        return 0
    if any(term.reduction is Reduction.PEAK for term in problem.terms[1:]):
        return 0
    room = tuning.MOST_BLOCK_ENTRIES // (cases * (len(model.states) + 10) ** 2)
    if model.dt is None:
        return room if room >= tuning.LEAST_AFFORDED_STEPS else 0
    # Every step is a node, up to twice the horizon; but a continuous step has three.
    return math.inf if room >= 2 * (problem.end - problem.start) / model.dt / 3 else 0
