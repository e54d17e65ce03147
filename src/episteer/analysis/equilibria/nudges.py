"""The second route to stability: runs of the engine from starts just off an equilibrium."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from episteer.analysis.delays.memory import memories_of
from episteer.analysis.dynamics.setting import Setting, values_from
from episteer.analysis.dynamics.spectra import margins, transition
from episteer.analysis.dynamics.totals import rewritten
from episteer.analysis.equilibria.modes import lags_at, memory_mask
from episteer.analysis.equilibria.search import Search
from episteer.analysis.equilibria.stability import Equilibrium
from episteer.errors import NumericalError
from episteer.model.expressions import Expr, Index, Number, Ref, Time, call, walk
from episteer.model.model import Model
from episteer.model.parts import Kind, Variable, total_name
from episteer.model.substitution import combine, substitute

# Relative to a state's value, and to its likely size where it is zero. The smaller ones are for an
# equilibrium that has another very near.
_NUDGES = ((1e-6, 1e-6), (1e-7, 1e-10), (1e-9, 1e-14))
_TIME_CONSTANTS = 14.0
# The length of a run, in units of the quickest mode, times the number of states.
_MOST_WORK = 3e5
_RETURNED, _LEFT = 0.5, 3.0


def confirmed(setting: Setting, search: Search, found: Equilibrium) -> Equilibrium:
    """`found`, with its stability corrected or withheld if runs tell otherwise."""
    if found.stability not in ("stable", "unstable"):
        return found
    seen = seen_stability(setting, search, found.point, found.eigenvalues, found.stability)
    if seen == found.stability:
        return found
    if seen is None:
        note = "That rests on its linear form alone, since no run from just off it could be made."
        return replace(found, note=f"{found.note} {note}".strip())
    if seen == "unstable":
        note = "Its linear form is stable, but a run from a start just off it leaves it."
    else:
        seen = "undetermined"
        note = f"Its linear form is {found.stability}, but runs from just off it do not agree."
    return replace(found, stability=seen, attracting=False, note=f"{found.note} {note}".strip())


def seen_stability(
    setting: Setting, search: Search, point: np.ndarray, values: np.ndarray, claim: str
) -> str | None:
    """What runs show of a `claim` that rests on the eigenvalues `values`; None if there are none.

    Where a run to the end of the slowest mode is too long, it must keep to the linear form instead.
    """
    system, dt = search.system, search.system.model.dt
    lead = margins(values, system.discrete).max(initial=-1.0 if dt else -math.inf)
    if not lead or not search.moving.any():
        return claim
    lags = lags_at(system, point)
    rate = abs(math.log(max(1 + lead, 0.01))) / dt if dt else abs(lead)
    slopes = np.nan_to_num(system.jacobian(system.just_inside(point)))
    quickest = np.abs(slopes.diagonal()).max(initial=np.abs(values).max(initial=0.0)) or 1.0
    # A chain of stages empties later than its slowest mode.
    stages = 2 * np.count_nonzero(margins(values, system.discrete) > 3 * lead) * (lead < 0)
    wanted = (_TIME_CONSTANTS + stages) / (rate if rate < math.inf else quickest)
    wanted += _TIME_CONSTANTS * lags.max(initial=0.0) + (dt or 0.0) * len(point)
    span = min(wanted, _MOST_WORK / len(point) * (dt or 1 / quickest))
    if span < wanted and len(lags):
        return None
    seen = None
    for nudge in _NUDGES:
        ratios = [
            _departure(setting, search, point, step, span, slopes if span < wanted else None)
            for step in _steps(search, point, slopes, *nudge)
        ]
        worst = max((ratio for ratio in ratios if not math.isnan(ratio)), default=None)
        if worst is None:
            # Where the totals leave no room for a nudge, there is nothing to check.
            seen = seen if ratios else claim
        elif span < wanted:
            seen = claim if worst < 0.1 else ""
        else:
            seen = "stable" if worst < _RETURNED else "unstable" if worst > _LEFT else ""
        if seen == claim:
            break
    return seen


def _steps(
    search: Search, point: np.ndarray, slopes: np.ndarray, share: float, share_at_zero: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Two opposite nudges that keep the totals, each with the units in which it is about 1.

    A state that is zero only goes up, and a memory agrees with what it remembers.
    """
    system, zero, hidden = search.system, point == 0, memory_mask(search.system)
    units = np.where(zero, share_at_zero * search.sizes, share * np.abs(point))
    kept = np.vstack([search.totals, slopes[hidden]]) * units
    yielding = search.moving & (~zero | hidden)
    random, steps = np.random.default_rng(0), []
    step = random.uniform(0.5, 1, len(point)) * random.choice([-1, 1], len(point)) * search.moving
    for side in (1, -1) if yielding.any() else (1,):
        own = np.where(zero & (system.start >= 0), np.abs(step), side * step)
        if len(kept):
            own[yielding] -= np.linalg.lstsq(kept[:, yielding], kept @ own, rcond=None)[0]
        if np.abs(own).max() > 1e-3 and (np.abs(kept @ own) <= 1e-6 * np.abs(kept).sum(1)).all():
            steps.append((own * units, units * np.abs(own[~hidden]).max()))
    return steps


def _departure(
    setting: Setting,
    search: Search,
    point: np.ndarray,
    nudge: tuple[np.ndarray, np.ndarray],
    span: float,
    slopes: np.ndarray | None,
) -> float:
    """How far a run ends from the point, or given `slopes` from the linear run, in nudges.

    NaN if there is no such run.
    """
    system, (step, units) = search.system, nudge
    fresh = Setting(_frozen(system.model, system.time), values_from(system, point + step), {})
    times = np.unique(fresh.on_steps(setting.start + span * np.array([0.71, 0.8, 0.93, 1.0])))
    try:
        run = fresh.run(times, rtol=1e-12, atol=1e-4 * units.min())
    except NumericalError:
        return math.nan
    gaps = setting.states_of(run) - point
    if slopes is not None:
        gaps = gaps[-1:] - transition(slopes, system.model.dt, times[-1] - setting.start) @ step
    counts = search.moving & ~memory_mask(system)
    return float(np.abs(gaps / units)[:, counts].max())


def _frozen(model: Model, time: float) -> Model:
    """A system's model with the rates of one moment, no events, and its true delays.

    Each memory becomes a param, which is the value all through the past.
    """
    memories = {memory.state: memory for memory in memories_of(model)}

    def rule(node: Expr) -> Expr:
        if isinstance(node, Time):
            return Number(time)
        if not (isinstance(node, Ref) and node.name in memories):
            return node
        memory = memories[node.name]
        value, lag = replace(node, name=memory.value), replace(node, name=memory.lag)
        if not memory.window:
            return call("delay", value, lag, node)
        [piece] = model.by_name[memory.value].definition
        loops = zip(piece.loops, node.indices, strict=True)
        flow: Any = substitute(
            piece.value, {x.name: combine(at, Index(x.start)) for x, at in loops}
        )
        total = replace(flow, name=total_name(flow.name))
        since = call("mul", call("sub", total, call("delay", total, lag, 0)), model.dt or 1.0)
        before = call(
            "mul", node, call("max", call("sub", call("add", lag, model.start), Time()), 0)
        )
        return call("div", call("add", since, before), call("max", lag, 1e-300))

    def plain(variable: Variable) -> Variable:
        if variable.series is not None:
            return replace(variable, kind=Kind.PARAM, series=None)
        if variable.name not in memories:
            return variable
        pieces = tuple(replace(piece, value=Number(0.0)) for piece in variable.definition)
        return replace(variable, kind=Kind.PARAM, definition=pieces)

    def made() -> Model:
        if not (model.events or memories or any(map(_reads_time, model.expressions()))):
            return model
        variables = tuple(map(plain, model.variables))
        equations = tuple(piece for piece in model.equations if piece.target.name not in memories)
        return rewritten(replace(model, variables=variables, equations=equations, events=()), rule)

    return model.memo(("frozen", time), made)


def _reads_time(expr: Expr) -> bool:
    return any(isinstance(node, Time) for node in walk(expr))
