"""The result of many runs with chance."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from episteer.errors import UsageError
from episteer.kernels.system import Probe, Request
from episteer.model.expressions import Ref, names_in
from episteer.model.model import Model
from episteer.model.parts import Kind, Variable
from episteer.model.values import as_numbers
from episteer.results import Result, plain
from episteer.simulation import aftermath, exports
from episteer.simulation.digest import LEVELS, Digest, Spread
from episteer.simulation.failures import when
from episteer.simulation.run import Peak, probe_for
from episteer.simulation.stochastic.chances import Chance, chance_of
from episteer.simulation.stochastic.drawing import draw
from episteer.simulation.stochastic.made_up import is_made_up
from episteer.simulation.stochastic.run import StochasticRun
from episteer.simulation.stochastic.tally import STAGE, Agenda, Summary, Tally, tally_runs
from episteer.simulation.stochastic.trial import Trial
from episteer.simulation.stochastic.troubles import Troubles, rebound_warnings, warnings_of


class Extinction(NamedTuple):
    """The chance that none is left at the last reported time, and at each of them (`by_time`).

    `early` is the chance of that without there ever having been `taken_off` at once.
    """

    chance: float
    low: float
    high: float
    by_time: np.ndarray
    early: Chance
    taken_off: float


class LimitRisk(NamedTuple):
    """The chance that a run breaks one of the model's limits, with its 95% interval."""

    label: str
    upper: bool
    bound: float
    chance: float
    low: float
    high: float


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Result):
    """`draws[name]` has the shape (runs, times, *group); `mean`, `sd` and `quantile` sum it up.

    When the runs are too many to keep, only their summaries are, and whatever else is asked for
    is found by drawing the same runs again.
    """

    time: np.ndarray
    _trial: Trial
    _agenda: Agenda
    _troubles: Troubles
    _kept: StochasticRun | None = None
    _tallied: Summary | None = None
    _more: dict[Probe, Spread] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        return self._trial.experiment.declared

    @property
    def runs(self) -> int:
        return self._trial.runs

    @property
    def method(self) -> str:
        return self._trial.method

    @property
    def seed(self) -> int:
        return self._trial.seed

    @property
    def dt(self) -> float | None:
        """The length of a binomial step, or None for the exact method."""
        return self._trial.dt

    @property
    def names(self) -> tuple[str, ...]:
        """What is reported: the elements of the states, then of the outputs."""
        return self.model.states + self.model.outputs

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __contains__(self, name: str) -> bool:
        return name in self.names or name in self.model.by_name

    def __getitem__(self, name: str) -> np.ndarray:
        if not is_made_up(self.model, name):
            self._probe(name)
        return self._all_runs[name]

    @property
    def reports(self) -> Mapping[str, np.ndarray]:
        """Made-up data for each `observe` line: (runs, times), NaN where there is no report."""
        return self._all_runs.reports if self.model.observations else {}

    def peak(self, name: str) -> Peak:
        """Each run's largest value up to the horizon, and when it was first reached."""
        probe = self._probe(name)
        if self._kept is not None:
            return self._kept.peak(name)
        return self._drawn(self._trial, Request(peaks=(probe,)), None).peak(name)

    def mean(self, name: str) -> np.ndarray:
        """Over the runs, with the shape (times, *group)."""
        return self._shaped(name, self._spread(self._probe(name)).mean)

    def sd(self, name: str) -> np.ndarray:
        return self._shaped(name, self._spread(self._probe(name)).sd)

    def quantile(self, name: str, level: Any) -> np.ndarray:
        """A list of levels gives a first axis."""
        levels, spread = as_numbers(level, "the level"), self._spread(self._probe(name))
        if levels.ndim > 1 or not levels.size or ((levels < 0) | (levels > 1)).any():
            raise UsageError(f"a quantile's level must be from 0 to 1, not {level!r:.60}")
        found = [self._shaped(name, spread.quantile(each)) for each in levels.ravel().tolist()]
        return np.stack(found) if levels.ndim else found[0]

    @cached_property
    def extinction(self) -> Mapping[str, Extinction]:
        """For the infected states, or else for each set of states that can die out."""
        found, counts = {}, self._summary.counts
        for label, _, taken_off in self._agenda.lineages:
            gone = counts["gone", label]
            by_time, early = gone / self.runs, chance_of(int(counts["early", label]), self.runs)
            by_time.flags.writeable = False
            found[label] = Extinction(*chance_of(gone[-1], self.runs), by_time, early, taken_off)
        return found

    @cached_property
    def limits(self) -> tuple[LimitRisk, ...]:
        """Each of the model's `keep` lines. A bound that differs between runs is NaN."""
        found = []
        for number, limit in enumerate(self.model.limits):
            bounds = aftermath.bound_of(self._trial.experiment, limit)
            bound = float(bounds[0]) if (bounds == bounds[0]).all() else np.nan
            risk = chance_of(int(self._summary.counts["broken", number]), self.runs)
            found.append(LimitRisk(limit.label, limit.upper, bound, *risk))
        return tuple(found)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        found = list(warnings_of(self._trial, self._troubles, self.runs))
        for output in self.model.of_kind(Kind.OUTPUT):
            finite = self._spread(self._probe(output.name)).moments.finite
            short = np.flatnonzero((finite < self.runs).reshape(output.size, -1).any(axis=0))
            if short.size:
                found.append(
                    f"the output '{output.name}' is not a finite number in some runs, first at "
                    f"{when(self.model, self.time[short[0]])}; its mean and sd leave those out"
                )
        return (*found, *rebound_warnings(self._trial))

    def _probe(self, name: str) -> Probe:
        return self.model.memo(("probe", name), lambda: probe_for(self.model, name))

    def _shaped(self, name: str, cells: np.ndarray) -> np.ndarray:
        group = [loop.size for loop in self._probe(name).loops]
        return np.moveaxis(cells.reshape(*group, len(self.time)), -1, 0).copy()

    def _drawn(self, trial: Trial, request: Request, times: np.ndarray | None) -> StochasticRun:
        solution = draw(trial, request, times, stage=STAGE)
        return StochasticRun.of(trial, self.time, request, solution)

    @cached_property
    def _all_runs(self) -> StochasticRun:
        return self._kept or self._drawn(self._trial, self._agenda.request, self.time)

    def _first_runs(self, count: int) -> StochasticRun:
        """A batch that begins with the first `count` runs."""
        few = self._trial.only(range(count))
        return self._kept or self._drawn(few, self._agenda.request, self.time)

    @cached_property
    def _summary(self) -> Summary:
        return self._tallied or self._tally(self._agenda)

    def _tally(self, agenda: Agenda) -> Summary:
        if self._kept is None:
            tally = tally_runs(self._trial, agenda, self.time)
        else:
            tally = Tally(Digest(self.runs))
            tally.add(agenda, self._kept, 0)
        return tally.summary(agenda, len(self.time))

    def _spread(self, probe: Probe) -> Spread:
        """Its cells are each element at each time."""
        if probe in self._agenda.series:
            return self._summary.spreads["series", probe]
        value, model, rows = probe.value, self.model, len(self.time)
        if isinstance(value, Ref) and (whole := self._probe(value.name)) in self._agenda.series:
            position = [index.offset for index in value.indices]
            first = rows * int(np.ravel_multi_index(position, model.by_name[value.name].shape))
            return self._spread(whole)[first : first + rows]
        if probe not in self._more:
            used = (model.by_name[name] for name in sorted(model.needs(names_in(value))))
            totals = tuple(variable.name for variable in used if variable.kind is Kind.TOTAL)
            summary = self._tally(Agenda((probe,), totals=totals))
            self._more[probe] = summary.spreads["series", probe]
        return self._more[probe]

    def _outcomes(self, probe: Probe) -> dict[str, Spread]:
        """The spread of each element's peak, its time, and its last value."""
        rows, spreads = len(self.time), self._summary.spreads
        found = {part: spreads[part, probe] for part in ("peak", "peak time")}
        return found | {"final": self._spread(probe)[rows - 1 :: rows]}

    @property
    def _reported(self) -> tuple[Variable, ...]:
        return (*self.model.of_kind(Kind.STATE), *self.model.of_kind(Kind.OUTPUT))

    def _bands(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each element's name, and rows for its mean, its sd and its quantiles."""
        for variable in self._reported:
            spread = self._spread(self._probe(variable.name))
            rows = np.stack([spread.mean, spread.sd, *map(spread.quantile, LEVELS)])
            by_element = rows.reshape(len(rows), variable.size, -1).swapaxes(0, 1)
            yield from zip(variable.elements, by_element, strict=True)

    def _described(self, part: str) -> dict[str, dict[str, Any]]:
        """The spread of each element's "peak", "peak time" or "final" value."""
        found: dict[str, dict[str, Any]] = {}
        for variable in self._reported:
            described = self._outcomes(self._probe(variable.name))[part].described()
            found.update(zip(variable.elements, described, strict=True))
        return found

    def to_dict(self) -> dict[str, Any]:
        bands, times = (
            {name: plain(rows) for name, rows in self._bands()},
            self._described("peak time"),
        )
        return {
            "time": plain(self.time),
            **exports.dates(self),
            "runs": self.runs,
            "method": self.method,
            "seed": self.seed,
            "dt": self.dt,
            "mean": {name: rows[0] for name, rows in bands.items()},
            "sd": {name: rows[1] for name, rows in bands.items()},
            "quantiles": {
                name: dict(zip(map(str, LEVELS), rows[2:], strict=True))
                for name, rows in bands.items()
            },
            "peaks": {
                name: {"value": peak, "time": times[name]}
                for name, peak in self._described("peak").items()
            },
            "finals": self._described("final"),
            "extinction": {
                label: each._asdict()
                | {"by_time": plain(each.by_time), "early": each.early._asdict()}
                for label, each in self.extinction.items()
            },
            "limits": [risk._asdict() | {"bound": plain(risk.bound)} for risk in self.limits],
            "warnings": list(self.warnings),
        }

    def to_columns(self) -> dict[str, np.ndarray]:
        """The time, and the mean, sd and quantiles of each of `names`."""
        parts = ("mean", "sd", *(f"{100 * level:g}%" for level in LEVELS))
        columns = {"time": self.time} | {key: np.array(x) for key, x in exports.dates(self).items()}
        for name, rows in self._bands():
            columns.update({f"{name} {part}": row for part, row in zip(parts, rows, strict=True)})
        return columns

    def to_pandas(self) -> Any:
        """Every run: a column for each of `names`, indexed by run and time."""
        return self._all_runs.to_pandas()

    def to_xarray(self) -> Any:
        """Every run, in a dataset whose dimensions are run, time and the groups."""
        return self._all_runs.to_xarray()
