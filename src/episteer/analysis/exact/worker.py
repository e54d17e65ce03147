"""The process that does symbolic jobs: they come in on standard input, and answers go out."""

from __future__ import annotations

import importlib
import os
import pickle
import signal
import sys
import threading
import time
from typing import Any, BinaryIO

from episteer.analysis.exact.process import OUT_OF_TIME, Failure, Job
from episteer.errors import EpisteerError

_LONGEST_TIMER = 1e8


def perform(job: Job) -> Any:
    module, _, name = job.function.partition(":")
    try:
        return getattr(importlib.import_module(f"episteer.analysis.exact.{module}"), name)(
            *job.args
        )
    except EpisteerError as error:
        return Failure(str(error))
    except Exception as error:  # SymPy gives up in many ways, and the numbers stand without it.
        return Failure(f"SymPy could not do it ({type(error).__name__})")


def _leave_with_parent(requests: BinaryIO) -> None:
    requests.read(1)
    os._exit(0)


def _leave_after(seconds: float) -> None:
    while (left := seconds - time.process_time()) > 0:
        time.sleep(min(max(left, 0.01), 1.0))
    os._exit(OUT_OF_TIME)


def main() -> None:
    seconds = float(sys.argv[1])
    threading.Thread(target=_leave_after, args=[seconds], daemon=True).start()
    if sys.platform != "win32":
        # One product of huge integers can keep that thread waiting, but not a signal.
        signal.setitimer(signal.ITIMER_PROF, min(seconds + 1, _LONGEST_TIMER))
    # On Windows, loading a library hangs while a thread reads a pipe on descriptor 0.
    requests = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    jobs = pickle.load(requests)
    threading.Thread(target=_leave_with_parent, args=[requests], daemon=True).start()
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    for name, job in jobs.items():
        pickle.dump((name, perform(job)), answers)
        answers.flush()
    # The interpreter cannot shut down in good order while a thread holds `requests`.
    os._exit(0)


if __name__ == "__main__":
    main()
