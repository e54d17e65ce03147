"""A limit on work that may never end."""

from __future__ import annotations

import contextvars
import time
from collections.abc import Iterator
from contextlib import contextmanager

from episteer.progress import checkpoint, watching

_PATIENCE = 5


class OutOfTime(Exception):
    pass


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Make `checkpoint` raise `OutOfTime` after `seconds` of work.

    A busy machine gets longer by the clock, so that it gives the same answers as an idle one.
    """
    outer = contextvars.copy_context()
    worked, waited = time.process_time() + seconds, time.monotonic() + _PATIENCE * seconds
    least = time.monotonic() + seconds

    def guard() -> None:
        outer.copy().run(checkpoint)
        now = time.monotonic()
        if now > waited or (now > least and time.process_time() > worked):
            raise OutOfTime

    with watching(guard=guard):
        yield
