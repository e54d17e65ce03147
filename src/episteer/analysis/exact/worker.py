"""The process that does symbolic jobs: they come in on standard input, and answers go out."""

from __future__ import annotations

import importlib
import os
import pickle
import sys
import threading
from typing import Any

from episteer.analysis.exact.process import Failure, Job
from episteer.errors import EpisteerError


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


def _leave_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


def main() -> None:
    jobs = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_leave_with_parent, daemon=True).start()
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    for name, job in jobs.items():
        pickle.dump((name, perform(job)), answers)
        answers.flush()


if __name__ == "__main__":
    main()
