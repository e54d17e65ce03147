"""A kernel whose runs can pause, and the stores in which they wait."""

from __future__ import annotations

import math
import threading
import time
import weakref
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from episteer.errors import NumericalError, UsageError
from episteer.kernels import continuous, discrete
from episteer.kernels.frame import Layout, address
from episteer.kernels.history import rings
from episteer.kernels.kernel import Kernel, TooWideError
from episteer.kernels.llvm import jit
from episteer.kernels.stochastic import pausing
from episteer.kernels.stochastic.binomial import Binomial
from episteer.kernels.stochastic.drift import MOST_QUEUED, QUEUE, lower_with_luck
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
_SPARE_STORES, _LARGEST_SPARE = 2, 1 << 26
# A stop costs a deterministic run no more steps than this.
_STEPS_A_STOP = 10


class _Kernel(Kernel):
    def workspace(self) -> tuple[np.ndarray, int]:
        """A run that was taking stiff steps goes on with them, and will not ask for them again."""
        memory, start = super().workspace()
        if self._stiff is not None:
            extension = self._stiff_library().link(memory)
            weakref.finalize(memory, id, extension)  # which keeps it for as long
            self._stiff.keep_up(memory)
        return memory, start


class Store:
    """Paused runs. `tiles` has the axes tile, item and lane."""

    def __init__(self, engine: Engine, tiles: np.ndarray) -> None:
        self.tiles = tiles
        self.headers = rings.headers_in(self.tiles, engine.rings)
        for header in self.headers:
            header[:] = 0
        self.address = address(self.tiles)
        weakref.finalize(self, engine.recycle, tiles).atexit = False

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


class Engine:
    """`model` has the steps of its drifts. A leg's readings are its status, finals and peaks."""

    def __init__(self, model: Model, method: str, request: Request, guided: bool) -> None:
        self.method, self.lines = method, None
        network = None if method == "ode" else Network(model, request)
        self.system = system = network.system if network else lower_with_luck(model, request)
        if guided:
            system.hold(QUEUE, (MOST_QUEUED,))
        pausing.make_pausable(system)

        def emit(layout: Layout) -> None:
            if network is not None:
                self.lines = network.lines
                emit_runner(layout, network, Exact if method == "exact" else Binomial)
            elif model.discrete:
                discrete.emit_stepper(layout)
            else:
                continuous.emit_solver(layout, None)
            self.places = pausing.emit_change(layout, network is not None)

        self.kernel = _Kernel(system, jit.batch_width(), emit)
        self.width = self.kernel.layout.width
        self.items = max(items.stop for items in self.places.values())
        self.rings = rings.among(self.places)
        self.readings = 1 + total_size(system.finals) + total_size(system.peaks)
        self._spare: list[np.ndarray] = []
        self.seconds_a_run = 0.0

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
        if self.rings:
            rings.release(
                rings.headers_in(memory, self.rings), self.kernel.library.entry("release")
            )
        if len(self._spare) < _SPARE_STORES and memory.nbytes <= _LARGEST_SPARE:
            self._spare.append(memory)

    def require_room(self, runs: int) -> None:
        most = MAX_BYTES // (8 * (self.items + self.readings))
        if runs > most:
            raise UsageError(
                f"{runs:,} particles in all are too many; the limit for this model is {most:,}",
                hint="take fewer particles, or fewer filters at once",
            )

    def threads_for(self, runs: int, asked: int | None) -> int:
        if asked is None and self.seconds_a_run * runs > _SECONDS_FOR_THREADS:
            asked = self.kernel.threads_for(MAX_EVENTS, None)
        return min(asked or 1, -(-runs // self.width))


class Convoy:
    """A job that takes the same runs through leg after leg.

    `picks` has the run of `experiment` whose values and schedules each has, and `streams` its luck.
    """

    def __init__(
        self, engine: Engine, experiment: Experiment, picks: np.ndarray, streams: np.ndarray
    ) -> None:
        engine.require_room(len(streams))
        self.engine, self.experiment, self.streams = engine, experiment, streams
        self._keys, self._leg = round_keys(0), np.zeros(len(Leg), dtype=np.int64)
        luck = {KEYS: self._keys[:, None], STREAM: np.zeros(1), LEG: self._leg[:, None]}
        luck[QUEUE] = np.zeros((MOST_QUEUED, 1))
        whole = replace(experiment, arrays={**experiment.arrays, **luck})
        job = self._job = make_job(whole, engine.system, None)
        self._picks = np.pad(picks, (0, -len(picks) % engine.width), "edge")
        self._leg[[Leg.RUNS, Leg.STREAMS]] = len(streams), job.keep(streams)
        job.set_integers(picks=job.keep(self._picks), budget=MAX_EVENTS * (engine.method != "ode"))
        self._in_use = threading.Lock()

    def travel(
        self,
        since: float,
        until: float,
        key: int,
        stops: float = 0,
        parents: np.ndarray | None = None,
        settings: Mapping[int, np.ndarray] | None = None,
        rescheduled: bool = False,
    ) -> tuple[Store, np.ndarray]:
        """From the start, or from the addresses `parents`. Also gives the readings by run.

        `stops` is about how many a run will have made by the end. `settings` has values of slots.
        """
        engine, experiment, runs = self.engine, self.experiment, len(self.streams)
        store = Store(engine, engine.memory(len(self._picks) // engine.width))
        readings = np.empty((engine.readings, len(self._picks)))
        values = [np.ascontiguousarray(each) for each in (settings or {}).values()]
        table = np.array([*zip(settings or (), map(address, values), strict=True)], dtype=np.int64)
        parents = None if parents is None else np.ascontiguousarray(parents)
        threads = engine.threads_for(runs, experiment.threads)
        with self._in_use:
            leg, job, began = self._leg, self._job, time.thread_time()
            self._keys[:] = round_keys(key)
            leg[Leg.PARENTS] = 0 if parents is None else address(parents)
            leg[Leg.STORE], leg[Leg.READINGS] = store.address, address(readings)
            leg[Leg.SETTINGS], leg[Leg.SETTING_TABLE] = (
                len(table),
                table.ctypes.data if values else 0,
            )
            leg[Leg.RESCHEDULED] = rescheduled
            leg[Leg.STEPS] = round((since - experiment.start) / (engine.system.dt or math.inf))
            job.pick(None, engine.width)
            job.set_integers(picked=0, patience=BUDGET + int(_STEPS_A_STOP * stops))
            job.set_reals(end=until)
            try:
                engine.kernel.run(job.address, threads)
            except TooWideError:
                raise NumericalError(
                    "the model is stiff, and too large for a filter to take stiff steps",
                    hint="write the fastest states as lets, at their equilibrium",
                ) from None
        if until > since:
            engine.seconds_a_run = (time.thread_time() - began) * threads / runs
        if store.headers and rings.bytes_held(store.headers) > MAX_BYTES:
            raise UsageError(
                f"the history of {runs:,} particles passes the limit of {MAX_BYTES >> 20:,} MB",
                hint="take fewer particles or longer steps, or write the delay as a 'stay'",
            )
        return store, readings[:, :runs]
