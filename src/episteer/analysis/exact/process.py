"""The worker's process: how it is started, asked and stopped.

SymPy has no safe way to be interrupted, so it runs in a process of its own, which can be killed
from any thread and on any platform.
"""

from __future__ import annotations

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from episteer.progress import checkpoint

_POLL_SECONDS = 0.05
# How the worker ends when its budget is spent: by itself, or by the system's timer.
OUT_OF_TIME = 75
_TIMED_OUT = (OUT_OF_TIME, -getattr(signal, "SIGPROF", -OUT_OF_TIME))


class Job(NamedTuple):
    """A call of `function`, named as "module:name" so that only the worker imports it."""

    function: str
    args: tuple[Any, ...]


class Failure(NamedTuple):
    reason: str


class Worker:
    """Does `jobs` in order, beside the caller, for at most `seconds` of its own CPU time."""

    def __init__(self, jobs: Mapping[str, Job], seconds: float) -> None:
        self._jobs, self._seconds = dict(jobs), seconds
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Worker:
        if self._jobs and self._seconds > 0:
            with suppress(OSError):
                self._process = _start(self._seconds)
                self._talker = threading.Thread(
                    target=self._talk, args=[self._process], daemon=True
                )
                self._talker.start()
        return self

    def _talk(self, process: Any) -> None:
        # The pipe stays open: the worker takes its closing as the sign that we are gone.
        with suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):
            pickle.dump(self._jobs, process.stdin)
            process.stdin.flush()
            while True:
                self._answers.put(pickle.load(process.stdout))
        self._answers.put(None)

    def answers(self) -> dict[str, Any]:
        """Each job's result, or a `Failure`."""
        found: dict[str, Any] = {}
        reason = f"the time budget of {self._seconds:g} s ran out"
        if self._process is None and self._seconds > 0:
            reason = "no process could be started for it"
        while self._process is not None and len(found) < len(self._jobs):
            checkpoint()
            try:
                answer = self._answers.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            if answer is None:
                if self._ending(self._process) not in _TIMED_OUT:
                    reason = "its process ended early"
                break
            found[answer[0]] = answer[1]
        return {name: found.get(name, Failure(reason)) for name in self._jobs}

    @staticmethod
    def _ending(process: subprocess.Popen[bytes]) -> int:
        """Its exit code. One that only sent nonsense leaves when its pipe is closed."""
        with suppress(OSError):
            process.stdin.close()  # type: ignore[union-attr]
        return process.wait()

    def __exit__(self, *_: object) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._talker.join()
            with suppress(OSError):
                self._process.__exit__(None, None, None)


def _start(seconds: float) -> subprocess.Popen[bytes]:
    # -P keeps a user's own sympy.py or random.py in the working folder from being imported.
    path = os.pathsep.join(entry for entry in sys.path if entry and entry != os.getcwd())
    return subprocess.Popen(
        [sys.executable or "python", "-P", "-m", "episteer.analysis.exact.worker", repr(seconds)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env={**os.environ, "PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
    )
