"""A limit on work that may never end."""

from __future__ import annotations

import contextvars
import time
from collections.abc import Iterator
from contextlib import contextmanager

from episteer.progress import checkpoint, watching


class OutOfTime(Exception):
    pass


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Make `checkpoint` raise `OutOfTime` once this thread has had `seconds` of CPU time.

    The clock on the wall has no say, so a busy machine gives the same answers as an idle one.
    """
    outer, end = contextvars.copy_context(), time.thread_time() + seconds

    def guard() -> None:
        outer.copy().run(checkpoint)
        if time.thread_time() > end:
            raise OutOfTime

    with watching(guard=guard):
        yield
