"""Derivatives by the adjoint: each run is taped once, and a lane sweeps back for each result."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from episteer.kernels.derivatives import backward
from episteer.kernels.derivatives.tangents import Tangents, twin
from episteer.kernels.derivatives.tape import LENGTHS, TAPE, Field, Kind, lower_for_taping
from episteer.kernels.frame import Results, Status
from episteer.kernels.job import Job
from episteer.kernels.kernel import Kernel
from episteer.kernels.llvm import jit
from episteer.kernels.loop.events import GRID_SLACK
from episteer.kernels.system import Request, Role, System
from episteer.model.model import Model
from episteer.model.moving import set_by_events
from episteer.simulation.derivatives.directions import (
    Directions,
    spread,
    starts_clamped,
    switch_moves,
)
from episteer.simulation.derivatives.readings import Measures, Taken, take
from episteer.simulation.experiment import Experiment
from episteer.simulation.jobs import BUDGET, PATIENCE, launch, with_varying

_FIRST_ROOM, _LONGEST_TAPE = 256, 30_000_000


@dataclass(eq=False)
class _Taping:
    """A lowering, with what earlier runs have taught: the `room` that a tape needs."""

    active: set[str]
    switches_move: bool
    room: int = _FIRST_ROOM
    systems: dict[Request, System] = field(default_factory=dict)

    def __call__(self, model: Model, request: Request) -> System:
        if request not in self.systems:
            system = lower_for_taping(model, request, self.active, self.switches_move)
            self.systems[request] = system
        return self.systems[request]


def can_retrace(experiment: Experiment) -> bool:
    """Whether all that happens follows from the present slots, which is all that a tape holds."""
    model = experiment.model
    if any(event.wait is not None for event in model.events) or model.delays:
        return False
    if len(model.events) > 1 and any(event.sees_trigger_values for event in model.events):
        return False
    ruled = set_by_events(model)
    return not ruled or all(model.locate(n)[0].name not in ruled for n in experiment.schedules)


def adjoint(
    experiment: Experiment,
    measures: Measures,
    times: np.ndarray,
    directions: Directions,
    tangents: Tangents,
    wanted: np.ndarray,
) -> tuple[np.ndarray, np.ndarray] | None:
    """As `differentiate`, or None where this method cannot be trusted, as for a stiff run."""
    model, runs = experiment.model, experiment.runs or 1
    taping = tangents.model.memo("taping", lambda: _Taping(tangents.active, directions.timed))
    request = with_varying(experiment, measures.request)
    if (taped := _taped(experiment, request, taping, len(measures.probes), times)) is None:
        return None
    taken, tape, lengths = taped
    values = taken.values(measures, measures.probes)
    width = 1 if runs * np.count_nonzero(wanted) == 1 else jit.batch_width()
    kernel = model.memo(
        ("backward", request, taping, width),
        lambda: Kernel(backward.backward_system(taping(model, request)), width),
    )
    measure, column = np.nonzero(wanted)
    records = np.broadcast_to(taken.places[:, column], (runs, len(column))).copy()
    peaks = (column == wanted.shape[1] - 1) & (measures.probes[measure] < len(measures.peaks))
    records[:, peaks] = taken.places.shape[1] + measures.probes[measure[peaks]]
    # With this weight the adjoints are about as large as 1, to which the tolerance is suited.
    sizes, first = np.abs(values[:, measure, column]), tape[:, len(taken.table[0])]
    largest = np.abs(first[:, len(Field) :][:, : taping(model, request).moving]).max(initial=1e-30)
    weights = np.where(sizes > 1e-30 * largest, largest / np.maximum(sizes, 1e-300), 1.0)
    seeds = {
        backward.FIRST: np.repeat(np.arange(runs) * tape.shape[1], len(column)),
        backward.RECORD: records,
        backward.PROBE: np.tile(measures.probes[measure], runs),
        backward.WEIGHT: weights,
    }
    ends = (tape[run, len(taken.table[0]) : length] for run, length in enumerate(lengths))
    instants = [run[run[:, Field.KIND] == Kind.SWITCH, Field.TIME] for run in ends]
    swept = _Swept(experiment, kernel, tape, seeds, instants)
    if (found := swept.along(directions, tangents)) is None:
        return None
    if directions.rows is not None and not model.discrete:
        moves = np.column_stack([directions.rows, np.zeros(directions.count)])
        found += swept.final(backward.PACE) * weights[..., None] * moves.T[column]
    slopes = np.zeros((*values.shape, directions.count))
    slopes[:, measure, column] = found / weights[..., None]
    return values, slopes


def _taped(
    experiment: Experiment, request: Request, taping: _Taping, probes: int, times: np.ndarray
) -> tuple[Taken, np.ndarray, list[int]] | None:
    """The readings, the tape with shape (runs, records, numbers), and each run's length on it."""
    runs, size = experiment.runs or 1, len(Field) + taping(experiment.model, request).slots
    while runs * taping.room * size <= _LONGEST_TAPE:
        tape, lengths = np.empty((runs, taping.room, size)), np.full(runs + 1, float(taping.room))
        tape[:, : times.shape[-1] + 1 + len(request.peaks), : len(Field)] = -1.0
        taken = take(experiment, request, taping, probes, times, {TAPE: tape, LENGTHS: lengths})
        if taken.solution.stiff or (taken.doubts | taken.solution.failed).any():
            return None
        if lengths[1:].max() <= tape.shape[1]:
            # A peak that is no number was never noted.
            peaks = taken.solution.results[:, taken.solution.columns.peaks :][
                :, : len(request.peaks)
            ]
            return (taken, tape, [*map(int, lengths[1:])]) if np.isfinite(peaks).all() else None
        taping.room = 2 * int(lengths[1:].max())
    taping.room = _FIRST_ROOM
    return None


class _Swept:
    """The sweeps for `seeds`. `instants` has the times at which each run's schedules switched."""

    def __init__(
        self,
        experiment: Experiment,
        kernel: Kernel,
        tape: np.ndarray,
        seeds: dict[str, np.ndarray],
        instants: list[np.ndarray],
    ) -> None:
        system, runs, lanes = kernel.system, len(tape), seeds[backward.RECORD].size
        self._experiment, self._system, self._instants = experiment, system, instants
        most = max(map(len, instants)) + 1
        switches = np.zeros(1 + lanes * most * (system.moving + 1))
        switches[0] = most
        arrays = {block.name: np.zeros((*block.shape, 1)) for block in system.stored}
        arrays |= {name: array[..., :1] for name, array in experiment.arrays.items()}
        arrays |= {name: np.asarray(seed, float).ravel() for name, seed in seeds.items()}
        arrays |= {TAPE: tape.reshape(-1, 1), backward.SWITCHES: switches[:, None]}
        job = Job(system, lanes, kernel.layout.results.size, arrays, (), None)
        start = -experiment.end if system.dt is None else -experiment.start
        job.set_reals(start=start, end=-experiment.start, rtol=experiment.rtol, atol=-1.0)
        job.set_integers(patience=PATIENCE + tape.shape[1], budget=BUDGET)
        launch(kernel, job, None, experiment.threads)
        self._done = (job.results[:, Results.STATUS] == Status.DONE).all()
        first = kernel.layout.results.carried
        self._slots = job.results[:, first:].reshape(runs, lanes // runs, -1)
        self._switches = switches[1:].reshape(runs, lanes // runs, most, -1)

    def final(self, name: str) -> np.ndarray:
        """Shape (runs, results, elements)."""
        block = self._system.blocks[name]
        return self._slots[..., block.offset : block.offset + block.size]

    def along(self, directions: Directions, tangents: Tangents) -> np.ndarray | None:
        """Shape (runs, results, count)."""
        if not self._done:
            return None
        experiment, blocks, (runs, results, _) = (
            self._experiment,
            self._system.blocks,
            self._slots.shape,
        )
        found = np.zeros((runs, results, directions.count))
        starts = {}
        if directions.values or tangents.followed:
            lanes = spread(experiment, tangents, directions)
            if starts_clamped(lanes).any():
                return None
            for name in tangents.at_start - self._computed():
                if backward.adjoint(name) in blocks:
                    array = lanes.arrays[twin(name)].reshape(-1, runs, directions.count)
                    starts[name] = array.swapaxes(0, 1)
                    found += self.final(backward.adjoint(name)) @ starts[name]
        found += self._through_levels(directions, tangents, starts)
        if directions.times and not experiment.model.discrete:
            times, moves, parting = switch_moves(experiment, directions)
            if parting.any():
                return None
            firsts = np.diff(times, prepend=-np.inf) > 0
            firsts &= times > experiment.start
            found += (self._at_switches(times, 0) * firsts[:, None]) @ moves.swapaxes(1, 2)
        return found if np.isfinite(found).all() else None

    def _through_levels(
        self, directions: Directions, tangents: Tangents, starts: dict[str, np.ndarray]
    ) -> np.ndarray | float:
        """Each switch changes the move of its level, for all the time from then on."""
        model, blocks = self._experiment.model, self._system.blocks
        times, columns, leaps, runs = [], [], [], len(self._instants)
        for name, schedule in self._experiment.schedules.items():
            variable, position = model.locate(name)
            if (
                variable.name not in tangents.at_start
                or backward.adjoint(variable.name) not in blocks
            ):
                continue
            within = int(np.ravel_multi_index(position, variable.shape)) if position else 0
            count = schedule.times.shape[-1]
            moves = np.zeros((runs, count + 1, directions.count))
            if variable.name in starts:
                moves[:, 0] = starts[variable.name][:, within]
            if name in directions.levels:
                moves[:, 1:] = directions.levels[name].T
            leaps.append(moves[:, 1:] - moves[:, :-1])
            times.append(schedule.times + np.zeros((runs, 1)))
            columns += [blocks[backward.adjoint(variable.name)].offset + within + 1] * count
        if not times:
            return 0.0
        return self._at_switches(np.hstack(times), columns) @ np.hstack(leaps)

    def _computed(self) -> set[str]:
        return {block.name for block in self._system.with_role(Role.COMPUTED)}

    def _at_switches(self, times: np.ndarray, columns: int | list[int]) -> np.ndarray:
        """What the sweeps noted at each run's `times`, in `columns`; 0 after the last instant."""
        slack = (self._experiment.model.dt or 0.0) * GRID_SLACK
        found = np.empty((*self._slots.shape[:2], times.shape[-1]))
        for run, instants in enumerate(self._instants):
            at = (instants + slack).searchsorted(times[run])
            found[run] = self._switches[run][:, at, columns]
        return found
