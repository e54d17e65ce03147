"""A worker process. It reads requests, and writes JSON lines: progress, then answer or error."""

from __future__ import annotations

import importlib
import json
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

from episteer import progress
from episteer.errors import EpisteerError, NumericalError
from episteer.explorer.tasks import KEEPING, TASKS, Served
from episteer.explorer.view import Request
from episteer.text import describe_error, to_json

_MOST_BYTES = 4_000_000_000
_SECONDS_BETWEEN_REPORTS = 0.1

Say = Callable[[dict[str, Any]], None]


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _limit_memory()
    served = Served(Path(sys.argv[1]), sys.argv[2], sys.argv[3])
    # Solvers print, and that must not end up among the answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)

    def say(message: dict[str, Any]) -> None:
        answers.write(to_json(message).encode() + b"\n")
        answers.flush()

    requests: queue.SimpleQueue[tuple[str, bytes]] = queue.SimpleQueue()
    # On Windows, loading a library hangs while a thread waits on standard input itself.
    incoming = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    stop = threading.Event()
    threading.Thread(target=_listen, args=(incoming, requests, stop), daemon=True).start()

    def guard() -> None:
        if stop.is_set():
            raise KeyboardInterrupt

    while True:
        task, body = requests.get()
        lane = TASKS[task].lane
        listener = _reporter(say) if lane in ("jobs", KEEPING) else None
        with progress.watching(listener, guard if lane == KEEPING else None):
            say(_outcome(task, body, served))


def _listen(
    source: BinaryIO, requests: queue.SimpleQueue[tuple[str, bytes]], stop: threading.Event
) -> None:
    """In a thread, so that even a busy worker ends with its server."""
    for line in source:
        task, size = json.loads(line)
        if task:
            stop.clear()
            requests.put((task, source.read(size)))
        else:
            stop.set()
    os._exit(0)


def _limit_memory() -> None:
    if sys.platform == "linux":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
        if soft == resource.RLIM_INFINITY or soft > _MOST_BYTES:
            resource.setrlimit(resource.RLIMIT_DATA, (_MOST_BYTES, hard))


def _reporter(say: Say) -> progress.Listener:
    last = (0.0, "")

    def report(stage: str, share_done: float | None) -> None:
        nonlocal last
        if stage != last[1] or time.monotonic() - last[0] > _SECONDS_BETWEEN_REPORTS:
            last = (time.monotonic(), stage)
            say({"progress": {"stage": stage, "share": share_done}})

    return report


def _outcome(task: str, body: bytes, served: Served) -> dict[str, Any]:
    try:
        module = importlib.import_module(f"episteer.explorer.{TASKS[task].module}")
        return {"answer": getattr(module, task)(Request.read(body, served))}
    except EpisteerError as error:
        return {"error": describe_error(error)}
    except KeyboardInterrupt:
        known = NumericalError("this was cancelled")
    except MemoryError:
        known = NumericalError("this needs more memory than the explorer allows")
    except Exception as error:
        sys.excepthook(type(error), error, error.__traceback__)
        hint = "this is a fault in Episteer; the terminal shows where, so please report it"
        known = NumericalError(f"unexpected {type(error).__name__}: {error}", hint=hint)
    return {"error": describe_error(known)}


if __name__ == "__main__":
    main()
