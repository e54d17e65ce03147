"""The times that are written into a model: its periods, and when its last change is over."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from episteer.analysis.delays.memory import memories_of
from episteer.analysis.dynamics.lines import TURNS, Lines, Statement, common_period
from episteer.analysis.dynamics.setting import Setting
from episteer.model.expressions import (
    names_in,
)
from episteer.model.functions import COMPARISONS
from episteer.model.model import Model
from episteer.model.parts import COMPUTED

_MOST_PERIODS = 6


class Clock(NamedTuple):
    """`changes` are times since the start. `periods` begins with their common multiple, if any."""

    changes: np.ndarray
    periods: tuple[float, ...]

    @property
    def reach(self) -> float:
        """A run that is shorter than this has not met all that the model does."""
        return float(max([0.0, *self.changes, *self.periods]))


def clock_of(setting: Setting) -> Clock:
    """A straight line in t that sets no period makes a change, which is over a few of its own units
    after the line passes zero."""
    system = setting.system
    model, start = system.model, setting.start
    lines, statements = Lines(model, system.arrays), _statements(model)
    changes = [np.concatenate([[0.0], *(s.times - start for s in setting.schedules.values())])]
    periods = lines.periods(statements)
    lags = (model.by_name[memory.lag] for memory in memories_of(model))
    spans = [(piece.value, piece.loops) for lag in lags for piece in lag.definition]
    spans += [(event.wait, ()) for event in model.events if event.wait is not None]
    waits = [np.zeros(1), *(lines.measured(*span)[0] for span in spans)]
    for function, first, slope in lines.within(statements):
        if function == "delay":
            waits.append(first)
        elif function not in TURNS:
            changes.append(-first / slope + (function not in COMPARISONS) * 2 / np.abs(slope))
    for event in model.events:
        if event.period is not None and event.last is None:
            periods += lines.measured(event.period)[0].tolist()
        moments = (event.trigger, event.last) if event.timed else ()
        changes += [lines.measured(moment)[0] - start for moment in moments if moment is not None]
    last = np.concatenate(changes)
    last = np.unique(last[np.isfinite(last)]) + 2 * np.nanmax(np.concatenate(waits))
    own = sorted({period for period in periods if 0 < period < np.inf}, reverse=True)[
        :_MOST_PERIODS
    ]
    common = common_period(own, model.dt)
    return Clock(last[last > 0], tuple(dict.fromkeys([common, *own] if common else own)))


def _statements(model: Model) -> list[Statement]:
    """All on which the states depend."""
    pieces = [*model.equations, *(piece for e in model.events for piece in e.assignments)]
    roots = [(piece.value, piece.loops) for piece in pieces]
    roots += [(event.trigger, ()) for event in model.events]
    read = {flow.name for flow in model.flows}.union(*(names_in(root) for root, _ in roots))
    used = (model.by_name[name] for name in sorted(model.needs(read)))
    return roots + [(p.value, p.loops) for v in used if v.kind in COMPUTED for p in v.definition]
