"""The long runs of one model: what is read from them, and how much work they may take."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from episteer.analysis.dynamics.setting import Setting, Shown, systems_along, values_from
from episteer.analysis.dynamics.time_limit import OutOfTime
from episteer.analysis.long_run.clock import clock_of
from episteer.analysis.long_run.extrapolation import Window
from episteer.kernels.frame import Results
from episteer.model.expressions import Call, Expr, loops_in, names_in, walk
from episteer.model.functions import COMPARISONS
from episteer.model.limits import MAX_STEPS
from episteer.model.model import Model
from episteer.model.parts import COMPUTED, Event
from episteer.simulation.run import Run

RTOL = 1e-10
_SAMPLES = 1200
_MOST_NUMBERS = 200_000
# Steps times states, over all runs. Unlike time, it is the same on every machine.
_MOST_WORK = 1e8
_STEP_OVERHEAD = 8


class Test(NamedTuple):
    """A comparison on which an event waits, and the columns of its two sides."""

    event: Event
    left: int
    right: int


class Course:
    """Times are counted from the start. The columns are the system's states; then the user's, if
    those differ; then the sides of the `tests`."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self.system, self.clock = setting, setting.system, clock_of(setting)
        self.size, self.shown = len(self.system.start), Shown(self.system)
        self.columns = self.size + len(self.shown.names) * (not self.shown.plain)
        sides: dict[str, Expr] = {}
        self.tests = []
        for event, comparison in _comparisons(setting.model):
            self.tests.append(Test(event, self.columns + len(sides), self.columns + len(sides) + 1))
            sides |= {f"side {len(sides) + at}": arg for at, arg in enumerate(comparison.args)}
        self._sides, self._watched = list(sides), setting
        if sides:
            model = setting.model.memo("sides", lambda: setting.model.with_outputs(sides))
            self._watched = Setting(model, setting.values, setting.schedules)
        self._spent, self._rows = 0.0, (np.empty(0), np.empty(0))
        self._longest = (0.0, 0.0, 0.0)

    def on_steps(self, times: np.ndarray) -> np.ndarray:
        return self.setting.on_steps(self.setting.start + times) - self.setting.start

    def resumed(self, time: float, states: np.ndarray) -> Setting | None:
        """The model from `states` at `time`, unless it has a past: a history, events or totals."""
        setting, model = self.setting, self.setting.plain
        if model.delays or model.events or self.system.states != model.states:
            return None
        values = values_from(self.system, states)
        return Setting(model, values, setting.schedules, resumed=setting.start + time)

    def run(self, times: np.ndarray, rtol: float = RTOL, resume: bool = False) -> Run:
        """`times` must rise. To `resume` is to begin where the last window was just before them."""
        earlier, states = self._rows
        row = int(np.searchsorted(earlier, times[0])) - 1
        setting = self.resumed(earlier[row], states[row]) if resume and row >= 0 else None
        dt = self.setting.model.dt
        # The longest run so far, its work, and what each further unit of time added to that.
        (length, known, pace), end = self._longest, times[-1]
        expected = pace * (end - earlier[row]) if setting else known + pace * (end - length)
        if self._spent + expected > _MOST_WORK or (dt and end > MAX_STEPS * dt):
            raise OutOfTime
        run = (setting or self._watched).run(self.setting.start + times, rtol=rtol)
        work = run._solution.results.item(Results.STEPS) * (self.size + _STEP_OVERHEAD)
        self._spent += work
        if end > 2 * length and not setting:
            self._longest = (end, work, max(work - known, 0.0) / (end - length))
        return run

    def values(self, run: Run) -> np.ndarray:
        states = self.setting.states_of(run)
        shown = [self.shown(states)] * (not self.shown.plain)
        return np.column_stack([states, *shown, *(run[side] for side in self._sides)])

    def at(self, times: np.ndarray, rtol: float = RTOL) -> np.ndarray:
        """The columns at `times` of any shape and order, as a further last axis."""
        unique, places = np.unique(self.on_steps(times), return_inverse=True)
        return self.values(self.run(unique, rtol, resume=True))[places.reshape(times.shape)]

    def window(self, end: float) -> Window:
        # Uneven times, so that no cycle is sampled always at the same phase.
        samples = min(_SAMPLES, _MOST_NUMBERS // self.size)
        shares = np.append(np.random.default_rng(0).uniform(0.5, 1.0, samples), [0.5, 1.0])
        early = np.concatenate([[0.0], np.geomspace(1e-4, 0.4, 40)])
        times = np.unique(self.on_steps(np.concatenate([early, shares]) * end))
        run = self.run(times)
        values, late = self.values(run), times >= 0.45 * times[-1]
        self._rows = (times, values[:, : self.size])
        [system] = systems_along(self.system, run, slice(-1, None))
        return Window(times[late], values[late], np.abs(values).max(axis=0), system)


def _comparisons(model: Model) -> list[tuple[Event, Call]]:
    found = []
    for event in (event for event in model.events if not event.timed):
        read = (model.by_name[name] for name in sorted(model.needs(names_in(event.trigger))))
        pieces = (piece.value for v in read if v.kind in COMPUTED for piece in v.definition)
        found += [
            (event, node)
            for root in (event.trigger, *pieces)
            for node in walk(root)
            if isinstance(node, Call) and node.function in COMPARISONS and not loops_in(node)
        ]
    return found
