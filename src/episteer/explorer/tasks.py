"""What the page may ask for. Each task is the function of its name in its module."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

MOST_REQUEST_BYTES = 8_000_000
MOST_TEXT_BYTES = 2_000_000
MOST_TABLE_BYTES = 20_000_000
# A table comes in base 64, with each request that reads it.
_WITH_A_TABLE = 35_000_000
# The worker of this lane keeps its last fits, so it is asked to stop before it is ended.
KEEPING = "fits"


class Served(NamedTuple):
    """Files are read only under `folder`. `kind` and `name` are the model to open first."""

    folder: Path
    kind: str
    name: str


class Task(NamedTuple):
    """A slow task in one `lane` does not hold up the other lanes."""

    module: str
    lane: str
    seconds: float
    most_bytes: int = MOST_REQUEST_BYTES


TASKS = {
    "models": Task("sources", "curves", 30),
    "open_model": Task("sources", "curves", 30),
    "describe": Task("controls", "curves", 30),
    "run": Task("running", "curves", 30),
    "dynamics": Task("dynamics", "dynamics", 30),
    "plan": Task("plans", "jobs", 600),
    "stress": Task("plans", "jobs", 600),
    "download": Task("downloads", "jobs", 600),
    "example_table": Task("uploads", "tables", 30),
    "read": Task("uploads", "tables", 60, _WITH_A_TABLE),
    **dict.fromkeys(
        ("fit", "forecast", "advise", "export"), Task("advice", KEEPING, 1800, _WITH_A_TABLE)
    ),
}
