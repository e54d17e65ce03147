"""A compiled kernel, and how a job is run on it: in slices, on one thread or several."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from episteer.kernels import continuous, discrete
from episteer.kernels.frame import Layout, aligned_zeros
from episteer.kernels.history import rings
from episteer.kernels.llvm import jit
from episteer.kernels.methods import taylor
from episteer.kernels.riders import rider_on
from episteer.kernels.system import Role, System, total_size
from episteer.progress import checkpoint

if TYPE_CHECKING:
    from episteer.kernels.stiff.linking import StiffLibrary

_MOST_UNROLLED_SLOTS = 14
_MOST_UNROLLED_WORK = 200
_FEWEST_VECTORISED_SLOTS = 24
# With more, the slopes outgrow the nearest cache, and further lanes only add to the traffic.
_MOST_CACHED_SLOTS, _CACHE_LINE = 40, 8
_MOST_WORKSPACE = 100_000_000
# A call into the kernel returns after about this many operations, so that Ctrl-C is seen.
_SLICE_OPERATIONS = 30_000_000
# Starting a thread costs about as much as this many operations.
_THREAD_OPERATIONS = 4_000_000
_TYPICAL_STEPS = 50


class TooWideError(Exception):
    """The stiff method has no room for so many lanes. The kernel's `narrow` twin has."""


class Kernel:
    def __init__(
        self,
        system: System,
        width: int,
        emit: Callable[[Layout], None] | None = None,
        series: bool = True,
        sliding: bool = False,
    ) -> None:
        """`emit` writes the kernel's functions; the default suits the system's kind of time."""
        self.system = system
        # Such a kernel is optimised only once its running time pays for that.
        self.brief = rider_on(system).brief
        width = min(width, jit.host().vector_width) if self.brief else width
        size = sum(block.size for block in system.with_role(*set(Role) - {Role.SHARED}))
        if (size + 32 * system.moving) * width > _MOST_WORKSPACE:
            width = 1
        recurrences, lone = None, width == 1 and emit is None
        if emit is None and system.dt is None:
            recurrences = taylor.recurrences_for(system) if series else None
            emit = partial(continuous.emit_solver, recurrences=recurrences)
            if system.moving > _MOST_CACHED_SLOTS:
                width = min(width, _CACHE_LINE)
        by_series = recurrences is not None
        # A series can overflow or have no reach where the rates themselves are still finite.
        self.fragile = recurrences is not None and recurrences.functions > 0
        small = size <= _MOST_UNROLLED_WORK and system.work <= _MOST_UNROLLED_WORK
        # A lone run is over long before unrolled code would have repaid its compilation.
        unrolled = width > 1 and small and system.moving <= _MOST_UNROLLED_SLOTS and not self.brief
        self.layout = Layout(system, width, unrolled, by_series)
        self.layout.sliding = sliding
        self._stiff: StiffLibrary | None = None
        self._stiff_lock = threading.Lock()
        (emit or discrete.emit_stepper)(self.layout)
        long_loops = system.moving >= _FEWEST_VECTORISED_SLOTS or not small
        self.library = jit.compile_module(
            self.layout.module, width == 1 and long_loops, lone or self.brief
        )
        watched = total_size([*(gap.probe for gap in system.gaps), *system.peaks, *system.onsets])
        evaluations = 16 if system.dt is None else 1
        self.step_operations = evaluations * (
            system.work + size + 8 * (system.moving + watched) + 8
        )

    @cached_property
    def by_stages(self) -> Kernel:
        """For the runs that broke down, if this one is `fragile`."""
        return Kernel(self.system, self.layout.width, series=False)

    @cached_property
    def narrow(self) -> Kernel:
        return Kernel(self.system, 1)

    @cached_property
    def sliding(self) -> Kernel:
        """For the runs that chattered."""
        return Kernel(self.system, 1, series=False, sliding=True)

    def _stiff_library(self) -> StiffLibrary:
        with self._stiff_lock:
            if self._stiff is None:
                from episteer.kernels.stiff.linking import StiffLibrary

                self._stiff = StiffLibrary(self.layout, self.library)
        if self._stiff.size > _MOST_WORKSPACE and self.layout.width > 1:
            raise TooWideError
        return self._stiff

    def workspace(self) -> tuple[np.ndarray, int]:
        """Zeroed memory, and its address."""
        memory, start = aligned_zeros(self.layout.size)
        rings.release_with(memory, self.layout, self.library)
        return memory, start

    def threads_for(self, runs: int, asked: int | None) -> int:
        most = -(-runs // self.layout.width)
        if asked is not None or most == 1:
            return min(asked or 1, most)
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        repaid = runs * _TYPICAL_STEPS * self.step_operations // _THREAD_OPERATIONS
        return max(1, min(cores or 1, most, repaid))

    def run(self, job: int, threads: int) -> None:
        """Run the job at the address `job`. The threads claim its runs between them."""
        if threads == 1:
            self._work(job, checkpoint)
            return
        abandoned = threading.Event()
        failures: list[BaseException] = []

        def help_out() -> None:
            try:
                self._work(job, abandoned.is_set)
            except BaseException as error:
                failures.append(error)

        helpers = [threading.Thread(target=help_out, daemon=True) for _ in range(threads - 1)]
        try:
            for helper in helpers:
                helper.start()
            self._work(job, checkpoint)
            for helper in helpers:
                while helper.is_alive():
                    helper.join(0.05)
                    checkpoint()
        finally:
            # The job's memory must outlive every thread that writes to it.
            abandoned.set()
            for helper in helpers:
                if helper.is_alive():
                    helper.join()
        if failures:
            raise failures[0]

    def _work(self, job: int, should_stop: Callable[[], bool | None]) -> None:
        memory, workspace = self.workspace()
        fuel = max(1, _SLICE_OPERATIONS // self.step_operations)
        stiff = None
        while not should_stop():
            outcome = self.library.call("advance", job, workspace, fuel)
            if outcome == continuous.FINISHED:
                return
            if outcome == continuous.NEEDS_STIFF:
                stiff = self._stiff_library()
                _extension = stiff.link(memory)
                fuel = max(1, int(fuel / stiff.price))
            if stiff is not None:
                stiff.keep_up(memory)
