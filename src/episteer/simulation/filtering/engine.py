"""A kernel whose runs can pause, and the stores in which they wait."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from episteer.errors import UsageError
from episteer.kernels import continuous, discrete
from episteer.kernels.frame import Layout, address
from episteer.kernels.history import rings
from episteer.kernels.kernel import Kernel
from episteer.kernels.llvm import jit
from episteer.kernels.stochastic import pausing
from episteer.kernels.stochastic.binomial import Binomial
from episteer.kernels.stochastic.drift import lower_with_luck
from episteer.kernels.stochastic.driving import emit_runner
from episteer.kernels.stochastic.exact import Exact
from episteer.kernels.stochastic.network import Network
from episteer.kernels.stochastic.pausing import LEG, Leg
from episteer.kernels.stochastic.streams import KEYS, STREAM, round_keys
from episteer.kernels.system import Request, total_size
from episteer.model.model import Model
from episteer.simulation.experiment import Experiment
from episteer.simulation.jobs import BUDGET, make_job
from episteer.simulation.stochastic.drawing import MAX_EVENTS

MAX_BYTES = 1 << 30  # of one store, and again of its history
# Further threads pay for their start only in a leg that takes this long.
_SECONDS_FOR_THREADS = 2e-3
_SPARE_STORES = 2
# A stop costs a deterministic run no more steps than this.
_STEPS_A_STOP = 10


class Store:
    """Paused runs. `tiles` has the axes tile, item and lane."""

    def __init__(self, engine: Engine, runs: int) -> None:
        self.headers: list[np.ndarray] = []
        self._engine, self.tiles = engine, engine.memory(-(-runs // engine.width))
        self.headers = rings.headers_in(self.tiles, engine.places)
        for header in self.headers:
            header[:] = 0
        self.address = address(self.tiles)

    def __del__(self) -> None:
        if self.headers:
            rings.release(self.headers, self._engine.kernel.library.entry("release"))
        self._engine.recycle(self.tiles)

    def addresses(self, runs: int) -> np.ndarray:
        _, items, width = self.tiles.shape
        firsts = np.arange(self.address, self.address + self.tiles.nbytes, 8 * items * width)
        return (firsts[:, None] + np.arange(0, 8 * width, 8)).ravel()[:runs]

    def items_at(self, addresses: np.ndarray) -> np.ndarray:
        """Of those of `addresses` that are here, with the shape (runs, items)."""
        _, items, width = self.tiles.shape
        offsets = (addresses - self.address) // 8
        tile, lane = np.divmod(offsets[(offsets >= 0) & (offsets < self.tiles.size)], items * width)
        return self.tiles[tile, :, lane]


class Journey(NamedTuple):
    """What a leg needs to know of its runs. The arrays are integers, one for each run."""

    picks: np.ndarray  # the run of the experiment whose values and schedules it has
    streams: np.ndarray
    key: int
    stops: float  # roughly, how many a run will have made by the end
    parents: np.ndarray | None = None
    time: float = 0.0
    settings: Mapping[int, np.ndarray] = {}  # new values of slots
    rescheduled: bool = False


class Engine:
    """`model` has the steps of its drifts. A leg's readings are its status, finals and peaks."""

    def __init__(self, model: Model, method: str, request: Request) -> None:
        self.method, self.lines = method, None
        network = None if method == "ode" else Network(model, request)
        self.system = system = network.system if network else lower_with_luck(model, request)
        pausing.make_pausable(system)

        def emit(layout: Layout) -> None:
            if network is not None:
                self.lines = network.lines
                emit_runner(layout, network, Exact if method == "exact" else Binomial)
            elif model.discrete:
                discrete.emit_stepper(layout)
            else:
                continuous.emit_solver(layout, None)
            self.places = pausing.emit_change(layout)

        self.kernel = Kernel(system, jit.batch_width(), emit)
        self.width = self.kernel.layout.width
        self.items = max(items.stop for items in self.places.values())
        self.readings = 1 + total_size(system.finals) + total_size(system.peaks)
        self._spare: list[np.ndarray] = []
        self._seconds_a_run = 0.0

    def memory(self, tiles: int) -> np.ndarray:
        """Fresh pages would take longer than the leg that fills them."""
        try:
            spare = self._spare.pop()
        except IndexError:
            spare = None
        if spare is None or len(spare) != tiles:
            return np.empty((tiles, self.items, self.width))
        return spare

    def recycle(self, memory: np.ndarray) -> None:
        if len(self._spare) < _SPARE_STORES:
            self._spare.append(memory)

    def require_room(self, runs: int) -> None:
        most = MAX_BYTES // (8 * (self.items + self.readings))
        if runs > most:
            raise UsageError(
                f"{runs:,} particles in all are too many; the limit for this model is {most:,}",
                hint="take fewer particles, or fewer filters at once",
            )

    def travel(self, experiment: Experiment, journey: Journey) -> tuple[Store, np.ndarray]:
        """To the end of `experiment`, whose arrays lack only the luck. Gives readings by run."""
        runs = len(journey.streams)
        self.require_room(runs)
        store = Store(self, runs)
        readings = np.empty((self.readings, len(store.tiles) * self.width))
        leg = np.zeros((len(Leg), 1), dtype=np.int64)
        luck = {KEYS: round_keys(journey.key)[:, None], STREAM: np.zeros(1), LEG: leg}
        job = make_job(replace(experiment, arrays={**experiment.arrays, **luck}), self.system, None)
        picks = journey.picks
        if journey.parents is None:
            picks = np.pad(picks, (0, readings.shape[1] - runs), "edge")
        else:
            leg[Leg.PARENTS] = job.keep(journey.parents)
        table = [(slot, job.keep(values)) for slot, values in journey.settings.items()]
        if table:
            leg[Leg.SETTINGS], leg[Leg.SETTING_TABLE] = len(table), job.keep(np.array(table))
        leg[Leg.RUNS], leg[Leg.STREAMS] = runs, job.keep(journey.streams)
        leg[Leg.STORE], leg[Leg.READINGS] = store.address, address(readings)
        leg[Leg.RESCHEDULED] = journey.rescheduled
        if self.system.dt is not None:
            leg[Leg.STEPS] = round((journey.time - experiment.start) / self.system.dt)
        budget = 0 if self.method == "ode" else MAX_EVENTS
        patience = BUDGET + int(_STEPS_A_STOP * journey.stops)
        job.set_integers(picks=job.keep(picks), picked=0, patience=patience, budget=budget)

        threads = experiment.threads or 1
        if not experiment.threads and self._seconds_a_run * runs > _SECONDS_FOR_THREADS:
            threads = self.kernel.threads_for(MAX_EVENTS, None)
        threads, began = min(threads, len(store.tiles)), time.thread_time()
        self.kernel.run(job.address, threads)
        self._seconds_a_run = (time.thread_time() - began) * threads / runs
        if store.headers and rings.bytes_held(store.headers) > MAX_BYTES:
            raise UsageError(
                f"the history of {runs:,} particles passes the limit of {MAX_BYTES >> 20:,} MB",
                hint="take fewer particles or longer steps, or write the delay as a 'stay'",
            )
        return store, readings[:, :runs]
