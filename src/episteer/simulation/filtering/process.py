"""How a filter's model moves: the method and its step, and the first population."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from episteer.errors import UsageError
from episteer.kernels.system import Request
from episteer.model.model import Model
from episteer.model.values import as_numbers, batch_size, fixed_size
from episteer.simulation.experiment import Experiment, given_times, prepare, whole_number
from episteer.simulation.filtering.engine import Engine
from episteer.simulation.filtering.population import Population
from episteer.simulation.filtering.series import Timetable
from episteer.simulation.jobs import with_varying
from episteer.simulation.stochastic.drawing import job_arrays
from episteer.simulation.stochastic.trial import counting, drifting, is_stochastic, read_step

MAX_PARTICLES = 10_000_000  # in all the filters of one call
# Far below the noise of any report. A leg then mostly takes one step for each of a drift's.
_RTOL = 1e-6
_DRIFT_STEPS_A_REPORT = 2


@dataclass(frozen=True, eq=False)
class Process:
    model: Model
    request: Request
    timetable: Timetable
    method: str
    dt: float | None
    steered: tuple[str, ...]
    rounded: bool
    rtol: float | None
    threads: int | None
    guided: bool

    def __post_init__(self) -> None:
        if not is_stochastic(self.method) and self.dt is not None and not self.model.drifts:
            raise UsageError("'dt' is for binomial steps, and for the steps of a drift")
        self._step(self._experiment(None, None, self.timetable.times[-1]))

    def checked_end(self, end: float) -> float:
        """For a time that is not in the timetable."""
        return float(given_times(self.model, [end], self.timetable.times[0])[0])

    def begun(
        self,
        count: Any,
        values: Mapping[str, Any] | None,
        inputs: Mapping[str, Any] | None,
        by_particle: Mapping[str, Any] | None,
        filters: Any,
        repeats: Any,
        seed: int,
        same_luck: bool,
    ) -> Population:
        count, repeats = whole_number(count, "particles"), whole_number(repeats, "repeats")
        experiment = self._experiment(values, inputs, self.timetable.times[-1])
        own = {n: as_numbers(x, f"the value of '{n}'") for n, x in (by_particle or {}).items()}
        sizes = {
            "the values": experiment.runs,
            "filters": filters and whole_number(filters, "filters"),
        }
        for name, array in own.items():
            if array.shape[1:2] != (count,):
                raise UsageError(f"'{name}' has shape {array.shape}, not (filters, {count})")
            sizes[name] = len(array)
        sets = batch_size({name: size for name, size in sizes.items() if size}) or 1
        if sets * repeats * count > MAX_PARTICLES:
            raise UsageError(
                f"{sets * repeats * count:,} particles in all are too many; "
                f"the limit is {MAX_PARTICLES:,}"
            )
        picks = np.arange(sets).repeat(count).reshape(sets, count)
        if own:
            experiment = self._by_particle(experiment, values or {}, own, picks.ravel())
            picks = np.arange(sets * count).reshape(sets, count)
        elif experiment.runs is None:
            experiment = replace(experiment, runs=sets)

        step = self._step(experiment)
        if self.method != "ode":
            experiment = counting(experiment, self.rounded)
        experiment = drifting(experiment, self.method, step, self.steered)
        engine = self._engine(experiment)
        engine.require_room(sets * repeats * count)
        arrays = job_arrays(experiment, engine.lines, step if self.method == "binomial" else None)
        luck = np.arange(sets * repeats) % (repeats if same_luck else sets * repeats)
        return Population.begun(
            engine,
            replace(experiment, arrays=arrays),
            picks.repeat(repeats, axis=0),
            luck,
            seed,
            step,
            self.steered,
        )

    def _experiment(self, values: Any, inputs: Any, end: float) -> Experiment:
        start, rtol = self.timetable.times[0], _RTOL if self.rtol is None else self.rtol
        experiment = prepare(
            self.model,
            until=end,
            values=values,
            inputs=inputs,
            rtol=rtol,
            threads=self.threads,
            start=start,
        )
        if experiment.declared is not self.model:
            raise fixed_size(next(name for name in self.model.sizes if name in values))
        return experiment

    def _by_particle(
        self,
        by_filter: Experiment,
        values: Mapping[str, Any],
        own: Mapping[str, np.ndarray],
        homes: np.ndarray,
    ) -> Experiment:
        """With a run for each particle, so that all that is written in terms of `own` follows."""
        spread = dict(values)
        for name, value in values.items():
            variable, position = self.model.locate(name)
            if np.ndim(value) > (len(variable.axes) if position is None else 0):
                spread[name] = np.asarray(value)[homes]
        spread |= {name: x.reshape(len(homes), *x.shape[2:]) for name, x in own.items()}
        schedules = {name: each.only(homes) for name, each in by_filter.schedules.items()}
        return self._experiment(spread, schedules, by_filter.end)

    def _step(self, experiment: Experiment) -> float:
        dt, spacing = self.dt, self.timetable.spacing
        if dt is None and spacing and self.model.drifts:
            stepless = self.method != "binomial" and not self.model.discrete
            dt = spacing / _DRIFT_STEPS_A_REPORT if stepless else None
        return read_step(experiment, self.method, dt)

    def _engine(self, experiment: Experiment) -> Engine:
        model, method = experiment.model, self.method
        request = with_varying(experiment, self.request)
        grouped = [name for name in self.steered if model.by_name[name].axes]
        request = request._replace(
            scheduled=tuple(sorted({*request.scheduled, *self.steered})),
            varying=tuple(sorted({*request.varying, *grouped})),
        )
        asked = method, request, self.guided
        return model.memo(("pausing", *asked), lambda: Engine(model, *asked))
