"""What is kept of many runs: the spread of each series, and how many runs did what."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from episteer.kernels.system import Probe, Request
from episteer.model import structure
from episteer.model.arrays import ArrayEvaluator
from episteer.model.model import Model
from episteer.model.parts import Kind
from episteer.progress import announce
from episteer.simulation import aftermath
from episteer.simulation.cluster import in_order, part_size, stretches
from episteer.simulation.digest import Digest, Spread, capacity_for
from episteer.simulation.experiment import check_result_size
from episteer.simulation.run import probe_for
from episteer.simulation.stochastic.drawing import draw
from episteer.simulation.stochastic.extinction import lineages, sum_of
from episteer.simulation.stochastic.run import StochasticRun
from episteer.simulation.stochastic.trial import Trial
from episteer.simulation.stochastic.troubles import Troubles, joined

STAGE = "drawing runs"
# An outbreak has taken off once this many are infected at once, and twice as many as at first.
_TAKEN_OFF = 10
_NUMBERS_AT_ONCE = 1 << 22
_FEWEST_RUNS_A_PART = 32


class Agenda(NamedTuple):
    """What to tally. `lineages` has the count of each, and the size at which it has taken off."""

    series: tuple[Probe, ...]
    peaks: tuple[Probe, ...] = ()
    totals: tuple[str, ...] = ()
    lineages: tuple[tuple[str, Probe, float], ...] = ()
    with_limits: bool = False

    @property
    def request(self) -> Request:
        return Request(peaks=self.peaks, totals=self.totals)

    def sizes(self, times: int) -> dict[tuple[str, Probe], int]:
        """The number of cells for each thing tallied, in their order."""
        sizes = {("series", probe): probe.size * times for probe in self.series}
        return sizes | {(part, p): p.size for p in self.peaks for part in ("peak", "peak time")}

    def cells(self, times: int) -> int:
        return sum(self.sizes(times).values())


def full_agenda(trial: Trial, totals: tuple[str, ...]) -> Agenda:
    model = trial.experiment.declared
    series, watched, counts = model.memo("agenda", lambda: _probes(model))
    evaluator = ArrayEvaluator(trial.experiment.model, trial.experiment.arrays)
    dying = tuple(
        (label, probe, max(_TAKEN_OFF, 2 * float(evaluator.expression(probe.value).max())))
        for label, probe in counts.items()
    )
    return Agenda(series, watched, totals, dying, with_limits=True)


def _probes(model: Model) -> tuple[tuple[Probe, ...], tuple[Probe, ...], dict[str, Probe]]:
    reported = [probe_for(model, v.name) for v in model.of_kind(Kind.STATE, Kind.OUTPUT)]
    counts = {label: Probe(total) for label, total in lineages(model).items()}
    counted = structure.flow_states(model)
    grouped = [v.name for v in model.of_kind(Kind.STATE) if v.axes and v.name in counted]
    sums = [*counts.values(), *(Probe(sum_of(model, name)) for name in grouped)]
    series = [*reported, *sums, *(Probe(limit.value) for limit in model.limits)]
    watched = [*reported, *sums, *(Probe(aftermath.worse(limit)) for limit in model.limits)]
    return tuple(dict.fromkeys(series)), tuple(dict.fromkeys(watched)), counts


@dataclass
class Tally:
    """`counts` has how many runs broke each limit, had each lineage gone, or lost it early."""

    digest: Digest
    counts: dict[tuple[str, Any], np.ndarray] = field(default_factory=dict)
    troubles: Troubles = field(default_factory=dict)

    def add(self, agenda: Agenda, runs: StochasticRun, first: int) -> None:
        peaks = dict(zip(agenda.peaks, runs._find_peaks(agenda.peaks), strict=True))
        rows = [runs._rows(probe) for probe in agenda.series]
        rows += [part.reshape(runs.runs, -1).T for peak in peaks.values() for part in peak]
        self.digest.add(np.concatenate(rows))
        counts: dict[tuple[str, Any], np.ndarray] = {}
        for label, probe, taken_off in agenda.lineages:
            gone = rows[agenda.series.index(probe)] == 0
            counts["gone", label] = gone.sum(axis=1)
            counts["early", label] = (gone[-1] & (peaks[probe].value < taken_off)).sum()
        for number, check in enumerate(runs.limits if agenda.with_limits else ()):
            counts["broken", number] = (~check.kept).sum()
        self._count(counts, runs._troubles(first))

    def absorb(self, later: Tally) -> None:
        self.digest.absorb(later.digest)
        self._count(later.counts, later.troubles)

    def _count(self, counts: dict[tuple[str, Any], np.ndarray], more: Troubles) -> None:
        self.counts = {key: self.counts.get(key, 0) + count for key, count in counts.items()}
        self.troubles = joined(self.troubles, more)

    def summary(self, agenda: Agenda, times: int) -> Summary:
        spread, sizes = self.digest.spread(), agenda.sizes(times)
        ends = zip(sizes.items(), accumulate(sizes.values()), strict=True)
        spreads = {key: spread[end - size : end] for (key, size), end in ends}
        return Summary(spreads, self.counts)


class Summary(NamedTuple):
    spreads: dict[tuple[str, Probe], Spread]
    counts: dict[tuple[str, Any], np.ndarray]


@dataclass(frozen=True)
class Tallying:
    """Tallies a part of a trial's runs, a few at a time."""

    trial: Trial
    agenda: Agenda
    times: np.ndarray

    def batches(self, part: range) -> Iterator[tuple[int, StochasticRun]]:
        size = max(_FEWEST_RUNS_A_PART, _NUMBERS_AT_ONCE // self.agenda.cells(len(self.times)))
        for first in range(part.start, part.stop, size):
            announce(STAGE, first / self.trial.runs)
            trial, request = (
                self.trial.only(range(first, min(first + size, part.stop))),
                self.agenda.request,
            )
            solution = draw(trial, request, self.times)
            yield first, StochasticRun.of(trial, self.times, request, solution)

    def begun(self, first: int = 0) -> Tally:
        return Tally(Digest(capacity_for(self.agenda.cells(len(self.times))), first))

    def __call__(self, part: range) -> Tally:
        tally = self.begun(part.start)
        for first, runs in self.batches(part):
            tally.add(self.agenda, runs, first)
        return tally


def tally_runs(trial: Trial, agenda: Agenda, times: np.ndarray, scheduler: Any = None) -> Tally:
    """Draw all runs of `trial`, and keep none."""
    cells = agenda.cells(len(times))
    blocks = (trial.runs // capacity_for(cells)).bit_length() + 3
    check_result_size(cells * min(trial.runs, blocks * capacity_for(cells)))
    if scheduler is None:
        return Tallying(trial, agenda, times)(range(trial.runs))
    task = Tallying(trial.for_cluster(), agenda, times)
    parts = stretches(trial.runs, part_size(trial.runs, _FEWEST_RUNS_A_PART, trial.runs))
    tally = task.begun()
    for part, tallied in zip(parts, in_order(task, parts, scheduler), strict=True):
        tally.absorb(tallied)
        announce(STAGE, part.stop / trial.runs)
    return tally
