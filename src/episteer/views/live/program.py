"""A problem as a kernel in WebAssembly, and all that `solver.js` must know to run it."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.kernels import continuous, discrete
from episteer.kernels.frame import JOB_FIELDS, TIME_PADDING, Frame, Layout, Note, Results, Status
from episteer.kernels.history.refusals import Refusal
from episteer.kernels.llvm import wasm
from episteer.kernels.llvm.code import Value
from episteer.kernels.loop import delayed_rows, stiffness
from episteer.kernels.loop.events import GRID_SLACK
from episteer.kernels.lowering import lower
from episteer.kernels.riders import Rider, with_rider
from episteer.kernels.stiff.linking import emit_stiff_step
from episteer.kernels.system import Probe, Role, row_name
from episteer.model.expressions import Expr, Index, Ref, names_in
from episteer.model.moving import with_moving
from episteer.model.parts import (
    SETTABLE,
    Kind,
    Measure,
    Reduction,
    Variable,
    stages_name,
    unspread_name,
)
from episteer.model.series import schedules_of
from episteer.model.stays import mean_of, stage_count, stage_speeds, with_stages
from episteer.planning.problem.problem import Problem
from episteer.planning.verify.replay import REPLAY_RTOL, time_measure, worst_measure
from episteer.simulation.aftermath import LIMIT_SLACK, released
from episteer.simulation.experiment import DEFAULT_RTOL
from episteer.simulation.measure import measured_values, request_for
from episteer.simulation.solving import Solution
from episteer.text import listed
from episteer.views import sliders
from episteer.views.live.starting import Start

WITHOUT = "leave out --live, and use episteer serve for sliders"
MOST_STATES, _MOST_LINES = 2_000, 60_000
# With more entries in its tables, the stiff method would take up too much of the file.
_MOST_STIFF_ENTRIES = 60_000
# A run is given up after about so many operations, and lets the page answer after each slice.
_MOST_OPERATIONS, _SLICE_OPERATIONS = 2e9, 2e6
_PEAK_AND_TIME = (Reduction.PEAK, Reduction.PEAK_TIME)
# The C library's functions that a page has.
_LIBRARY = {"realloc", "memcpy", "free", "pow", "exp", "log", "log10"}
_LIBRARY |= {f"{a}{f}{h}" for f in ("sin", "cos", "tan") for a in ("", "a") for h in ("", "h")}


class _Drawing(Rider):
    """The kernel computes each line of the charts, with or without a delay in the model."""

    def begin(self, frame: Frame, fresh: Value) -> None:
        delayed_rows.begin(frame, fresh)


class Program:
    """It records `lines` at `times`, and finds the peaks of `peaks`.

    `movable` has the variables that may have a slider, and `places` says where each element's is.
    """

    def __init__(
        self,
        problem: Problem,
        times: np.ndarray,
        lines: Sequence[Expr],
        peaks: Sequence[Expr],
        fixed: set[str],
    ) -> None:
        """The variables in `fixed` get no slider."""
        self._problem, self._times, self._lines, self._peaks = problem, times, lines, peaks
        self._experiment = experiment = problem.experiment()
        declared, schedules = experiment.declared, experiment.schedules
        self._staged = with_stages(declared)
        self._overridden = {declared.locate(name)[0].name for name in experiment.overridden}
        self._loose = [v for v in declared.of_kind(Kind.INPUT) if self._is_loose(v)]
        # One kernel serves the aftermath too, in which each input has a switch back to its default.
        switching = [*schedules, *(v.name for v in self._loose if problem.can_rebound)]
        self._model = with_moving(declared, switching, experiment.overridden)
        self._lower(sorted({declared.locate(name)[0].name for name in switching}))
        roots = {b.name for b in self._system.stored if b.name in self._staged.by_name}
        used = self._staged.needs(roots, tuple(Kind)) | {
            name
            for limit in problem.limits
            for name in self._staged.needs(names_in(limit.bound), tuple(Kind))
        }
        self.movable = [
            variable
            for variable in sliders.offered(declared, *SETTABLE)
            if variable.name not in {*fixed, *declared.sizes}
            and self._stored(variable.name) in used
            and self._model.by_name[self._stored(variable.name)].kind in SETTABLE
            and (variable.kind is not Kind.INPUT or variable in self._loose)
        ]
        steered = {v.name for v in self.movable} | self._overridden
        steered |= {declared.locate(name)[0].name for name in schedules}
        self._start = Start(experiment, sorted(map(self._stored, steered)), self._system.slots)
        self._shown: dict[str, int] = {}

    def places(self, element: str) -> dict[str, int]:
        """Where a value is given for `element`, and where the value in force is shown."""
        variable, position = self._experiment.declared.locate(element)
        name, at = self._stored(variable.name), _flat(variable, position)
        # Those who are there at the start are in the first stage of their stay.
        at *= self._staged.by_name[name].size // variable.size
        if name not in self._shown:
            self._shown[name] = self._start.ask(self._start.whole(name))
        return {"given": self._start.given[name] + at, "shown": self._shown[name] + at}

    def _stored(self, name: str) -> str:
        """What takes a value that is given for `name`."""
        hidden = (unspread_name(name), stages_name(name))
        return next((each for each in hidden if each in self._staged.by_name), name)

    def _is_loose(self, variable: Variable) -> bool:
        """Whether this input has a level of its own, and does not follow another."""
        experiment = self._experiment
        if variable.name in self._overridden or experiment.schedules.keys() & {*variable.elements}:
            return True
        others = self._staged.needs([variable.name], tuple(Kind)) - {variable.name}
        follows = any(self._staged.by_name[name].kind is Kind.INPUT for name in others)
        return not follows and experiment.model.by_name[variable.name].kind is Kind.INPUT

    def _lower(self, scheduled: Sequence[str]) -> None:
        problem, model = self._problem, self._model
        self._measures = [of(x) for x in problem.limits for of in (worst_measure, time_measure)]
        self._measures += [Measure(of, x) for x in self._peaks for of in _PEAK_AND_TIME]
        self._measures += problem.terms if problem.objective.label else ()
        self._request, self._probes = request_for(self._measures)
        request = self._request._replace(
            varying=tuple(v.name for v in model.of_kind(Kind.PARAM, Kind.INPUT) if v.axes),
            scheduled=tuple(scheduled),
            rows=tuple(map(Probe, self._lines)),
        )
        self._system = with_rider(lower(model, request), _Drawing())
        if self._system.moving > MOST_STATES:
            raise too_large(f"has {self._system.moving:,} states, and the limit is {MOST_STATES:,}")

    def described(self) -> dict[str, Any]:
        """Compiles it. Ask for all `places` first."""
        problem, experiment = self._problem, self._experiment
        system, start = self._system, self._start
        layout = Layout(system, 1, unrolled=False, by_series=False)
        if system.dt is None:
            continuous.emit_solver(layout, None)
        else:
            discrete.emit_stepper(layout)
        series = [each for each in schedules_of(self._model) if each[0] in system.blocks]
        for block in system.stored:
            if block.name in self._staged.by_name:
                start.put(block.offset, start.whole(block.name))
        asked = {
            "limits": [
                {"bound": start.ask(Probe(x.bound)), "upper": x.upper, "closing": x.at_horizon}
                for x in problem.limits
            ],
            "stays": self._stays(),
            "schedules": self._schedules(),
        }
        opening = {
            system.blocks[name].offset: levels[times <= experiment.start][-1]
            for name, times, levels in series
        }
        room = start.emit(layout.module, opening)
        stiff = _with_stiff_step(layout) if system.dt is None else None
        assembly, columns = _assembled(layout), layout.results
        after = released(experiment).end if problem.can_rebound else experiment.end
        operations = (16 if system.dt is None else 1) * (system.work + 8 * system.slots + 8)
        return asked | {
            "binary": base64.b64encode(assembly.binary).decode(),
            "reserved": assembly.reserved,
            "numbers": _packed(self._numbers()),
            "times": _packed(np.append(self._times, np.full(TIME_PADDING, np.inf))),
            "rows": len(self._times),
            "series": [
                {"slot": system.blocks[name].offset, "times": _packed(t), "levels": _packed(x)}
                for name, t, x in series
            ],
            "sizes": {
                "workspace": layout.size,
                "begin": room,
                "answers": start.size,
                "results": columns.size,
                "carried": system.carried,
            },
            "fields": JOB_FIELDS,
            "columns": {
                "status": Results.STATUS,
                "time": Results.TIME,
                "measures": self._columns(columns),
                "notes": {note.name: note.column for note in Note},
            },
            "statuses": {int(each): each.name for each in (*Status, *Refusal)},
            "stiff": stiff,
            "lines": [system.places[row_name(at)][0] for at in range(len(self._lines))],
            "states": self._state_names(),
            "start": experiment.start,
            "due": experiment.start + (system.dt or 0.0) * GRID_SLACK,
            "end": experiment.end,
            "after": after + (problem.patience - 1) * (after - experiment.end),
            "aftermath": problem.aftermath,
            "terms": [
                {"weight": problem.sign * weight, "lasts": term.reduction is Reduction.PEAK}
                for weight, term in [(1.0, problem.objective), *problem.addends]
                if problem.objective.label
            ],
            "dt": system.dt,
            "rtol": REPLAY_RTOL,
            "looseRtol": DEFAULT_RTOL,
            "slack": LIMIT_SLACK,
            "steps": int(_MOST_OPERATIONS / operations),
            "slice": _SLICE_OPERATIONS / operations,
        }

    def _columns(self, columns: Results) -> list[int]:
        """A value and a time for each limit and each peak, and then the terms of the cost."""
        counted = Solution(np.empty(0), np.arange(columns.size)[None], columns, {})
        return measured_values(counted, self._request, self._measures, self._probes)[0].tolist()

    def _numbers(self) -> np.ndarray:
        """With the values that the report was given."""
        numbers, experiment = np.array(self._start.numbers), self._experiment
        for element in experiment.overridden:
            variable, position = experiment.declared.locate(element)
            name = self._stored(variable.name)
            values = experiment.arrays[name][..., 0]
            given = numbers[self._start.given[name] :][: values.size].reshape(values.shape)
            given[position or ...] = values[position or ...]
        return numbers

    def _schedules(self) -> list[dict[str, Any]]:
        """An input without steps is here for its release, which is due once it has been `set`."""
        schedules, declared = self._experiment.schedules, self._experiment.declared
        loose = [name for v in self._loose if self._problem.can_rebound for name in v.elements]
        found = []
        for element in dict.fromkeys([*schedules, *loose]):
            variable, position = declared.locate(element)
            block, first = self._system.blocks.get(variable.name), None
            if variable.name in self._start.given:
                first = self._start.given[variable.name]
            at, own, default = _flat(variable, position), schedules.get(element), None
            if variable.kind is Kind.INPUT:
                whole = self._start.whole(variable.name, default=True).value
                assert isinstance(whole, Ref)
                indices = tuple(map(Index, position or ()))
                default = self._start.ask(Probe(Ref(whole.name, indices)))
            if first is not None:
                found.append(
                    {
                        "name": element,
                        "slot": block and block.offset + at,
                        "given": first + at,
                        "set": [first, first + variable.size],
                        "default": default,
                        "times": [] if own is None else own.times.tolist(),
                        "levels": [] if own is None else own.levels.tolist(),
                    }
                )
        return found

    def _stays(self) -> list[dict[str, Any]]:
        declared, found = self._experiment.declared, []
        for name, leaving in declared.stays.items():
            least = max(stage_speeds(stage_count(leaving), declared.discrete)) * (declared.dt or 0)
            for piece in leaving.definition:
                mean = Probe(mean_of(piece), piece.loops)
                first = self._start.ask(mean)
                found.append({"name": name, "least": least, "means": [first, first + mean.size]})
        return found

    def _state_names(self) -> list[str]:
        """For each moving slot."""
        names: list[str] = []
        declared = self._experiment.declared.of_kind(Kind.STATE)
        states = {name: v for v in declared for name in (v.name, stages_name(v.name))}
        for block in self._system.with_role(Role.MOVING):
            elements = states[block.name].elements if block.name in states else (block.name,)
            names += np.repeat(elements, block.size // len(elements)).tolist()
        return names


def too_large(why: str) -> UsageError:
    return UsageError(f"this model is too large for a live report: it {why}", hint=WITHOUT)


def _lines_of(layout: Layout) -> int:
    return sum(len(code.lines) for code in layout.module.functions.values())


def _with_stiff_step(layout: Layout) -> dict[str, Any]:
    """Adds the stiff method if the page has room for it, and says how to link it."""
    names = {"price": stiffness.PRICE, "step": stiffness.STEP, "memory": Layout.EXTENSION}
    places = {"places": {key: layout.places[name].start for key, name in names.items()}}
    without, step = dict(layout.module.functions), emit_stiff_step(layout, lone=True)
    entries = sum(table.size for table in step.tables.values()) if step else 0
    if step is None or entries > _MOST_STIFF_ENTRIES or _lines_of(layout) > _MOST_LINES:
        layout.module.functions = without
        return places
    tables = [[place, _packed(table.view(float))] for place, table in step.tables.items()]
    return places | {"price": step.price, "size": step.layout.size, "tables": tables}


def _assembled(layout: Layout) -> wasm.Assembly:
    if (lines := _lines_of(layout)) > _MOST_LINES:
        raise too_large(f"compiles to {lines:,} instructions, and the limit is {_MOST_LINES:,}")
    assembly = wasm.assemble(layout.module)
    if missing := sorted(assembly.calls - _LIBRARY):
        names = listed([{"tgamma": "factorial"}.get(name, name) for name in missing])
        raise UsageError(f"a live report cannot compute {names}", hint=WITHOUT)
    return assembly


def _flat(variable: Variable, position: tuple[int, ...] | None) -> int:
    return int(np.ravel_multi_index(position, variable.shape)) if position else 0


def _packed(numbers: np.ndarray) -> str:
    return base64.b64encode(np.asarray(numbers, "<f8").tobytes()).decode()
