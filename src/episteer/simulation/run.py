"""The result of `simulate`: one run, or a batch of them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from episteer.errors import UsageError
from episteer.kernels.lowering import delayed_variables, has_delay
from episteer.kernels.system import Probe, Request, row_name
from episteer.model.checks import refuse_rows
from episteer.model.expressions import Index, Ref, names_in
from episteer.model.model import Model
from episteer.model.openings import as_meant
from episteer.model.parts import Kind, Limit, Measure
from episteer.model.stays import with_stages, without_stages
from episteer.results import Result, plain
from episteer.simulation import aftermath, exports
from episteer.simulation.cautions import cautions, line_of, roughness
from episteer.simulation.experiment import Experiment, given_times
from episteer.simulation.failures import explain_failure, when
from episteer.simulation.measure import measured_values, request_for
from episteer.simulation.schedules import Schedule
from episteer.simulation.solving import Solution, solve


class Peak(NamedTuple):
    """Numbers for one element in a single run, else arrays of shape (runs, *group)."""

    value: Any
    time: Any


class LimitCheck(NamedTuple):
    """How a run fares against one of its model's limits. Arrays in a batch."""

    label: str
    upper: bool
    bound: Any
    worst: Any
    time: Any
    kept: Any


@dataclass(frozen=True, eq=False, repr=False)
class Run(Result):
    """`run[name]` gives any declared name, element or expression at the reported times.

    Its shape is (times, *group), with a first axis of runs in a batch.
    """

    time: np.ndarray
    _experiment: Experiment
    _solution: Solution
    _watched: tuple[Probe, ...] = ()
    _peaks: dict[Probe, Peak] = field(default_factory=dict)
    _peak_warnings: list[str] = field(default_factory=list)

    @property
    def model(self) -> Model:
        return self._experiment.declared

    @property
    def runs(self) -> int | None:
        """The size of the batch, or None for a single run."""
        return self._experiment.runs

    @property
    def names(self) -> tuple[str, ...]:
        """What is reported: the elements of the states, then of the outputs."""
        return self.model.states + self.model.outputs

    @property
    def schedules(self) -> Mapping[str, Schedule]:
        return dict(self._experiment.schedules)

    def resampled(self, times: Any) -> Run:
        """The same run, reported at other times up to the same horizon."""
        experiment = self._experiment
        times = given_times(self.model, times, experiment.start, experiment.end)
        solution = self._solve(Request(peaks=self._watched), times)
        return replace(self, time=times, _solution=solution)

    @property
    def failed(self) -> np.ndarray:
        """For each run, whether it failed. A failed run's values are NaN."""
        return self._solution.failed

    def __getitem__(self, name: str) -> np.ndarray:
        array = self._series(self._probe(name))
        view = array.transpose(-2, -1, *range(array.ndim - 2))
        if self.runs is None:
            view = view[0]
        view.flags.writeable = False
        return view

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __contains__(self, name: str) -> bool:
        try:
            self.model.locate(name)
        except UsageError:
            return False
        return True

    def _probe(self, name: str) -> Probe:
        model = self.model
        if model.stays and isinstance(name, str) and name.partition("[")[0] not in model.by_name:
            staged = with_stages(model)
            model = staged if name.partition("[")[0] in staged.by_name else model
        return model.memo(("probe", name), lambda: probe_for(model, name))

    def _series(self, probe: Probe) -> np.ndarray:
        """Shape (*group, runs, times)."""
        solution, model, value = self._solution, self._experiment.model, probe.value
        if isinstance(value, Ref) and value.name in solution.places:
            array = solution.part(solution.trajectory, value.name)
            return array if probe.loops else array[tuple(index.offset for index in value.indices)]
        if has_delay(value):
            refuse_rows(model, value)
            solution = self._solve(Request(rows=(probe,)), self.time)
            return solution.part(solution.trajectory, row_name(0))
        needed = model.needs(names_in(value))
        totals = {name for name in needed if model.by_name[name].kind is Kind.TOTAL}
        totals |= needed & delayed_variables(model)
        if totals - solution.places.keys():
            solution = self._solve(Request(totals=tuple(sorted(totals))), self.time)
        recorded = solution.unpack(solution.trajectory)
        evaluator = self._experiment.evaluator(needed, self.time, recorded)
        flat = evaluator.expression(value, probe.loops)
        shape = (self.runs or 1, len(self.time))
        array = np.broadcast_to(flat, (*flat.shape[:-1], shape[0] * shape[1]))
        array = array.reshape(*flat.shape[:-1], *shape)
        return np.where(self.failed[:, None], np.nan, array) if self.failed.any() else array

    def _solve(self, request: Request, times: np.ndarray | None = None) -> Solution:
        solution = solve(self._experiment, request, times)
        if self.runs is None and solution.first_failed:
            raise explain_failure(self._experiment, solution, 0)
        return solution

    def peak(self, name: str) -> Peak:
        """The largest value up to the horizon and its time, also between the reported times.

        What uses `new(flow)` has values only at the reported times.
        """
        return self._find_peaks([self._probe(name)])[0]

    def _find_peaks(self, probes: Sequence[Probe]) -> list[Peak]:
        if self._watched and not self._peaks:
            self._keep_peaks(self._watched, self._solution)
        for probe in probes:
            if self.model.first_by_row(probe.value) is not None:
                self._peaks[probe] = self._highest_row(probe)
        missing = tuple(dict.fromkeys(probe for probe in probes if probe not in self._peaks))
        if missing:
            self._keep_peaks(missing, self._solve(Request(peaks=missing)))
        return [self._peaks[probe] for probe in probes]

    def _highest_row(self, probe: Probe) -> Peak:
        recorded = self._solution.trajectory.shape[-1] == len(self.time)
        rows = np.moveaxis((self if recorded else self.resampled(self.time))._series(probe), -2, 0)
        known = np.where(np.isnan(rows), -np.inf, rows)
        value = np.take_along_axis(rows, known.argmax(axis=-1)[..., None], -1)[..., 0]
        time = np.where(np.isnan(value), np.nan, self.time[known.argmax(axis=-1)])
        return Peak(self._per_run(value), self._per_run(time))

    def _keep_peaks(self, probes: Sequence[Probe], solution: Solution) -> None:
        self._peak_warnings.extend(roughness(self._experiment, solution))
        first = 0
        for probe in probes:
            shape = [loop.size for loop in probe.loops]
            value, time = (
                solution.results[:, column + first :][:, : probe.size].reshape(-1, *shape)
                for column in (solution.columns.peaks, solution.columns.peak_times)
            )
            time = np.where(np.isnan(value), np.nan, time)
            self._peaks[probe] = Peak(self._per_run(value), self._per_run(time))
            first += probe.size

    def _per_run(self, array: np.ndarray) -> Any:
        if self.runs is None and array.ndim == 1:
            return array[0].item()
        array = np.array(array[0] if self.runs is None else array)
        array.flags.writeable = False
        return array

    @cached_property
    def peaks(self) -> Mapping[str, Peak]:
        """The peak of each of `names`."""
        variables = (*self.model.of_kind(Kind.STATE), *self.model.of_kind(Kind.OUTPUT))
        found = self._find_peaks([self._probe(variable.name) for variable in variables])
        peaks = {}
        for variable, peak in zip(variables, found, strict=True):
            value, time = (np.reshape(part, (-1, variable.size)) for part in peak)
            for at, element in enumerate(variable.elements):
                peaks[element] = Peak(self._per_run(value[:, at]), self._per_run(time[:, at]))
        return peaks

    @cached_property
    def limits(self) -> tuple[LimitCheck, ...]:
        """Each of the model's `keep` lines, checked on the continuous solution."""
        limits = self.model.limits
        running = [Probe(aftermath.worse(limit)) for limit in limits if not limit.at_horizon]
        closing = [Measure(x.reduction, aftermath.worse(x)) for x in limits if x.at_horizon]
        peaks, ends = iter(self._find_peaks(running)), self._at_horizon(closing)
        return tuple(self._check(x, next(ends if x.at_horizon else peaks)) for x in limits)

    def _at_horizon(self, measures: Sequence[Measure]) -> Iterator[Peak]:
        request, numbers = request_for(measures)
        for values in measured_values(self._solve(request), request, measures, numbers).T:
            times = np.where(np.isnan(values), np.nan, self._experiment.end)
            yield Peak(self._per_run(values), self._per_run(times))

    def _check(self, limit: Limit, peak: Peak) -> LimitCheck:
        worst = np.atleast_1d(peak.value if limit.upper else 0.0 - peak.value)
        bound = np.broadcast_to(aftermath.bound_of(self._experiment, limit), worst.shape)
        kept = aftermath.is_kept(worst, bound, limit.upper)
        bound, worst, kept = map(self._per_run, (bound, worst, kept))
        return LimitCheck(limit.label, limit.upper, bound, worst, peak.time, kept)

    @property
    def warnings(self) -> tuple[str, ...]:
        """About the run, and about the peaks that have been asked for."""
        return tuple(dict.fromkeys((*self._run_warnings, *self._peak_warnings)))

    @cached_property
    def _run_warnings(self) -> tuple[str, ...]:
        found = list(cautions(self._experiment, self._solution))
        if self.runs is None:
            found += self._undefined_outputs()
            if self._experiment.schedules or self._experiment.overridden:
                checks = zip(self.model.limits, self.limits, strict=True)
                found += aftermath.rebounds(self._experiment, [a for a, b in checks if b.kept])
        return tuple(without_stages(self.model, warning) for warning in found)

    def _undefined_outputs(self) -> Iterator[str]:
        for output in self.model.of_kind(Kind.OUTPUT):
            undefined = ~np.isfinite(self[output.name].reshape(len(self.time), -1)).all(axis=1)
            if undefined.any():
                yield (
                    f"the output '{output.name}'{line_of(output.span)} is not a finite number at "
                    f"{undefined.sum()} of the reported times, "
                    f"first at {when(self.model, self.time[undefined][0])}"
                )

    def to_dict(self) -> dict[str, Any]:
        result = {
            "time": plain(self.time),
            **exports.dates(self),
            "values": {
                name: plain(x) for name, x in exports.columns(self, Kind.STATE, Kind.OUTPUT).items()
            },
            "inputs": {name: plain(x) for name, x in exports.columns(self, Kind.INPUT).items()},
            "peaks": {
                name: {"value": plain(peak.value), "time": plain(peak.time)}
                for name, peak in self.peaks.items()
            },
            "limits": exports.plain_checks(self.limits),
            "warnings": list(self.warnings),
        }
        return result if self.runs is None else result | {"failed": self.failed.tolist()}

    def to_columns(self) -> dict[str, np.ndarray]:
        """The time, states, outputs, inputs and scheduled params; in a batch, run after run."""
        series = exports.columns(self, Kind.STATE, Kind.OUTPUT, Kind.INPUT)
        series |= {name: self[name] for name in self.schedules if name not in series}
        leading = {"t" if "time" in series else "time": np.tile(self.time, self.runs or 1)}
        for name, dates in exports.dates(self).items():
            leading[f"calendar {name}" if name in series else name] = np.array(
                dates * (self.runs or 1)
            )
        if self.runs is not None:
            leading["run number"] = np.repeat(np.arange(self.runs), len(self.time))
        return leading | {name: column.ravel() for name, column in series.items()}

    def to_pandas(self) -> Any:
        """A column for each of `names`, indexed by time or date, after the run in a batch."""
        return exports.to_pandas(self)

    def to_xarray(self) -> Any:
        """A dataset whose dimensions are run, time and the groups."""
        return exports.to_xarray(self)


def probe_for(model: Model, name: str) -> Probe:
    """A whole variable, one element, or an expression."""
    try:
        variable, position = model.locate(name)
    except UsageError:
        if not isinstance(name, str) or name.isidentifier():
            raise
        from episteer.language.fragments import parse_expression

        return Probe(parse_expression(model, name))
    variable = model.by_name[as_meant(model, variable.name)]
    if position is not None:
        return Probe(Ref(variable.name, tuple(map(Index, position))))
    loops, element = variable.over_all()
    return Probe(element, loops)
