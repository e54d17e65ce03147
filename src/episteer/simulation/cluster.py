"""Work in numbered parts, done here or on the workers of a Dask cluster."""

from __future__ import annotations

import logging
import pickle
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, TypeVar

from episteer.errors import EpisteerError, NumericalError, UsageError
from episteer.extras import require
from episteer.progress import announce, checkpoint
from episteer.version import __version__

T = TypeVar("T")

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.2
# Parts sent ahead for each thread of the cluster. Their results wait there until their turn.
_AHEAD = 3


def part_size(count: int, least: int, most: int, parts: int = 128) -> int:
    """A power of two that cuts `count` into about `parts`, whoever is to do the work."""
    return 1 << (max(least, min(most, count // parts)).bit_length() - 1)


def stretches(count: int, size: int) -> list[range]:
    return [range(first, min(first + size, count)) for first in range(0, count, size)]


def in_order(task: Callable[[range], T], parts: Iterable[range], scheduler: Any) -> Generator[T]:
    """The result of `task` for each of `parts`. `scheduler` is None, an address or a client."""
    if scheduler is None:
        for part in parts:
            checkpoint()
            yield task(part)
        return
    with _connected(scheduler) as client:
        yield from _on_workers(client, task, iter(parts))


@contextmanager
def _connected(scheduler: Any) -> Iterator[Any]:
    distributed = require("distributed", "cluster", "running on a cluster")
    if isinstance(scheduler, distributed.Client):
        if scheduler.status != "running":
            raise UsageError(f"the Dask client is {scheduler.status}")
        yield scheduler
        return
    hint = "give a Dask scheduler's address, such as tcp://HOST:8786, or a distributed.Client"
    # Without an address, Dask would start a cluster of its own.
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise UsageError(f"cannot use {scheduler!r:.60} as a scheduler", hint=hint)
    # Dask's own finaliser hangs on a client whose start was interrupted. This one is closed below.
    guest = type("Client", (distributed.Client,), {"__del__": lambda _: None})
    try:
        distributed.comm.get_address_host_port(scheduler)
        client = guest(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        message = f"cannot reach a scheduler at {scheduler[:100]} ({error})"
        raise UsageError(message, hint=hint) from None
    log = logging.getLogger("distributed.client")
    log.addFilter(_has_no_traceback)
    try:
        yield client
    finally:
        with suppress(OSError):
            client.close(timeout=_POLL_SECONDS)
        log.removeFilter(_has_no_traceback)


def _has_no_traceback(record: logging.LogRecord) -> bool:
    """A lost scheduler is reported once, as an error of ours."""
    return not record.exc_info


def _on_workers(client: Any, task: Callable[[range], T], parts: Iterator[range]) -> Iterator[T]:
    name = f"episteer-{uuid.uuid4().hex}"
    # As a task's result and not as scattered data, it is made again if its worker is lost.
    shared = client.submit(_Packed, __version__, pickle.dumps(task), key=name)
    waiting: deque[Any] = deque()
    try:
        while True:
            with _reporting_failures(client):
                threads = sum(client.nthreads().values())
                for part in islice(parts, max(0, _AHEAD * max(1, threads) - len(waiting))):
                    key = f"{name}-{part.start}"
                    waiting.append(client.submit(_do, shared, part, key=key, priority=-part.start))
                if not waiting:
                    return
                if not threads:
                    announce("waiting for a worker")
                finished = _finished(waiting)
            checkpoint()
            yield from finished
    finally:
        for future in (*waiting, shared):
            future.release()


def _finished(waiting: deque[Any]) -> list[Any]:
    """Take the results that are ready at the head of the queue, after a short wait for one."""
    found: list[Any] = []
    with suppress(TimeoutError):
        while not found or (waiting and waiting[0].done()):
            found.append(waiting[0].result(timeout=_POLL_SECONDS))
            waiting.popleft()
    return found


@contextmanager
def _reporting_failures(client: Any) -> Iterator[None]:
    from concurrent.futures import CancelledError

    import distributed

    try:
        yield
    except EpisteerError:
        raise
    except distributed.KilledWorker:
        hint = "give the workers more memory, or fewer threads each"
        raise NumericalError("several workers died on the same part", hint=hint) from None
    except ImportError as error:
        hint = f"install episteer {__version__} on every worker and on the scheduler"
        raise UsageError(f"the cluster lacks a package ({error})", hint=hint) from None
    except Exception as error:
        # What a closed client raises depends on Dask's version.
        lost = isinstance(error, OSError | CancelledError | RuntimeError)
        if client.status == "running" and not lost:
            raise
        reason = getattr(error, "reason", None) or str(error).partition("\n")[0] or repr(error)
        hint = "run it again; a sweep to a .parquet folder resumes"
        raise NumericalError(f"the cluster failed ({reason})", hint=hint) from None


class _Packed:
    """A task that each worker unpacks once, so that it compiles its model once."""

    def __init__(self, version: str, packed: bytes) -> None:
        self.version, self.packed, self.task = version, packed, None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Packed, (self.version, self.packed)

    def __call__(self, part: range) -> Any:
        if self.version != __version__:
            raise UsageError(
                f"a worker has episteer {__version__}, but this is {self.version}",
                hint="install the same version everywhere, so that all parts agree",
            )
        task = self.task = self.task or pickle.loads(self.packed)
        return task(part)


def _do(task: _Packed, part: range) -> Any:
    return task(part)
