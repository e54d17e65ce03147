"""The work of a sweep, of which any machine can do any part."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from episteer.ensembles.cases import case_values, describe_case
from episteer.ensembles.designs import Cases, Design
from episteer.ensembles.outline import FAILED, Columns, Part
from episteer.kernels.frame import Note, Results, Status
from episteer.model.model import Model
from episteer.model.parts import Measure
from episteer.simulation.cautions import cautions
from episteer.simulation.experiment import Experiment, prepare
from episteer.simulation.measure import measure_experiment
from episteer.simulation.schedules import Schedule
from episteer.simulation.solving import Solution
from episteer.simulation.stochastic import troubles
from episteer.simulation.stochastic.measure import measure_trial
from episteer.simulation.stochastic.trial import make_trial
from episteer.simulation.stochastic.troubles import Trouble, Troubles


@dataclass(frozen=True)
class Settings:
    """All that the runs share, besides the model."""

    values: Mapping[str, np.ndarray]
    inputs: Mapping[str, Schedule]
    balance: str | None
    until: float
    rtol: float
    atol: float | None
    method: str
    dt: float | None
    seed: int


@dataclass(frozen=True, eq=False)
class Task:
    model: Model
    design: Design
    repeats: int
    measures: tuple[Measure, ...]
    settings: Settings
    threads: int | None

    def cases(self, part: range) -> Cases:
        if self.repeats == 1:
            return self.design.cases(part.start, part.stop)
        numbers = np.arange(part.start, part.stop) // self.repeats
        cases = self.design.cases(int(numbers[0]), int(numbers[-1]) + 1)
        return {name: column[numbers - numbers[0]] for name, column in cases.items()}

    def experiment(self, cases: Cases) -> Experiment:
        given = self.settings
        return prepare(
            self.model,
            until=given.until,
            values=case_values(self.model, cases, values=given.values, balance=given.balance),
            inputs=given.inputs,
            rtol=given.rtol,
            atol=given.atol,
            threads=self.threads,
        )

    def __call__(self, part: range) -> Part:
        cases, given = self.cases(part), self.settings
        experiment = self.experiment(cases)
        if given.method == "ode":
            measured = measure_experiment(experiment, self.measures)
            values, failed = measured.values, measured.failed
            found = troubles.joined({}, dict(_troubles(experiment, measured.solution, part.start)))
        else:
            trial = make_trial(experiment, given.method, given.seed, given.dt, part)
            values, failed, found = measure_trial(trial, self.measures, part.start)
        labels = (measure.label for measure in self.measures)
        columns = dict(zip(labels, np.ascontiguousarray(values.T), strict=True))
        return Part(columns | {FAILED: failed}, _with_cases(found, cases, part.start))

    def read(self, part: range, names: Sequence[str]) -> Columns:
        """Columns that were not kept. The same part always gives the same numbers."""
        found = self.cases(part)
        return found if found.keys() >= set(names) else found | self(part).columns


def general_cautions(experiment: Experiment) -> tuple[str, ...]:
    """Those that hold however the runs turn out."""
    no_columns: Any = None
    results = np.empty((0, Results.NOTES + 2 * len(Note)))
    return cautions(experiment, Solution(results, results, no_columns, {}))


def _troubles(
    experiment: Experiment, solution: Solution, first: int
) -> Iterator[tuple[str, Trouble]]:
    """Each kind is explained by its first run, with that run's other troubles blanked out."""
    failed, columns = solution.failed, {note: Results.NOTES + 2 * note for note in Note}
    kinds = {troubles.FAILED: (np.flatnonzero(failed), Results.STATUS)}
    for note, column in columns.items():
        noted = np.flatnonzero((solution.results[:, column] >= 0) & ~failed)
        kinds[note.name.lower()] = noted, column
    for kind, (runs, shown) in kinds.items():
        if not runs.size:
            continue
        run = int(runs.min())
        row = solution.results[run : run + 1].copy()
        row[0, [column for column in columns.values() if column != shown]] = -1
        if shown != Results.STATUS:
            row[0, Results.STATUS] = Status.DONE
        alone = experiment.only(run)
        general = general_cautions(alone)
        for text in cautions(alone, replace(solution, results=row, times=None)):
            if text not in general:
                yield kind, Trouble(len(runs), first + run, text)


def _with_cases(found: Troubles, cases: Cases, first: int) -> Troubles:
    return {
        kind: each._replace(
            text=f"first for {describe_case(cases, each.first - first)}: {each.text}"
        )
        for kind, each in found.items()
    }
