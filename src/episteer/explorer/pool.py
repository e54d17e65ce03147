"""Worker processes. All model work happens in them, so that any of it can be ended at once."""

from __future__ import annotations

import asyncio
import json
import os
import signal
import subprocess
import sys
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress

from episteer.errors import NumericalError
from episteer.explorer.tasks import KEEPING, Served

_MOST_BUSY = 6
_MOST_IDLE_IN_A_LANE = 2
_LONGEST_LINE = 100_000_000
_SECONDS_TO_STOP = 10

Worker = asyncio.subprocess.Process


class Pool:
    """Workers keep to a lane, so that a slider finds the one that has compiled its model."""

    def __init__(self, served: Served) -> None:
        self._served = served
        self._idle: dict[str, list[Worker]] = defaultdict(list)
        self._alive: set[Worker] = set()
        self._asking = 0
        self._stopping: set[asyncio.Task[None]] = set()

    async def warm(self, lanes: Iterable[str]) -> None:
        for lane in lanes:
            self._idle[lane].append(await self._start())

    async def ask(
        self, lane: str, task: str, body: bytes, relay: Callable[[bytes], Awaitable[None]]
    ) -> bytes:
        """The worker's last line; its progress goes to `relay`. Cancelling ends the work."""
        if self._asking >= _MOST_BUSY:
            hint = "close its other tabs, or try again in a moment"
            raise NumericalError("the explorer is busy", hint=hint)
        self._asking += 1
        try:
            if lane == KEEPING and self._stopping:
                await asyncio.wait(self._stopping)
            idle = self._idle[lane]
            idle[:] = [worker for worker in idle if worker.returncode is None]
            worker = idle.pop() if idle else await self._start()
            try:
                last = await _converse(worker, task, body, relay)
            except BaseException as error:
                if lane == KEEPING and isinstance(error, asyncio.CancelledError):
                    stopping = asyncio.create_task(self._stop(worker))
                    self._stopping.add(stopping)
                    stopping.add_done_callback(self._stopping.discard)
                else:
                    _end(worker)
                raise
        finally:
            self._asking -= 1
        self._rest(lane, worker)
        return last

    async def _stop(self, worker: Worker) -> None:
        """An empty task stops the one at hand, whose last line nobody wants."""
        try:
            async with asyncio.timeout(_SECONDS_TO_STOP):
                await _converse(worker, "", b"", lambda line: asyncio.sleep(0))
        except (TimeoutError, NumericalError):
            _end(worker)
        else:
            self._rest(KEEPING, worker)

    def _rest(self, lane: str, worker: Worker) -> None:
        idle = self._idle[lane]
        idle.append(worker)
        if len(idle) > _MOST_IDLE_IN_A_LANE:
            _end(idle.pop(0))

    async def close(self) -> None:
        workers = list(self._alive)
        self._idle.clear()
        for worker in workers:
            _end(worker)
        for worker in workers:
            await worker.wait()

    async def _start(self) -> Worker:
        # -P keeps a user's random.py from being imported in place of Python's. A session of its
        # own keeps the terminal's Ctrl-C from the worker.
        worker = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "episteer.explorer.worker", *self._served),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env={"OPENBLAS_NUM_THREADS": "1", **os.environ},
            limit=_LONGEST_LINE,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._alive = {worker, *(each for each in self._alive if each.returncode is None)}
        return worker


async def _converse(
    worker: Worker, task: str, body: bytes, relay: Callable[[bytes], Awaitable[None]]
) -> bytes:
    assert worker.stdin is not None and worker.stdout is not None
    worker.stdin.write(json.dumps([task, len(body)]).encode() + b"\n" + body)
    try:
        while (line := await worker.stdout.readline()).startswith(b'{"progress"'):
            await relay(line)
    except ValueError:
        raise NumericalError("the answer is too large for the explorer") from None
    if not line.endswith(b"\n"):
        raise NumericalError("the computation was ended", hint="it may have run out of memory")
    return line


def _end(worker: Worker) -> None:
    if worker.returncode is None:
        with suppress(ProcessLookupError, PermissionError):
            if hasattr(os, "killpg"):
                os.killpg(worker.pid, signal.SIGKILL)
            else:
                worker.kill()
