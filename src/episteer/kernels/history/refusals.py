"""The statuses of a run that asks for a time that cannot be, or for too much memory."""

from __future__ import annotations

from enum import IntEnum

MAX_REPEATS = 1_000_000
MAX_WAITING = 1 << 14  # firings of one event
MAX_HISTORY = 1 << 24  # numbers in one ring


class Refusal(IntEnum):
    """Goes where a `Status` does."""

    PERIOD = 32
    REPEATS = 33
    WAIT = 34
    WAITING = 35
    LAG = 36
    HISTORY = 37
    SHARE = 38
