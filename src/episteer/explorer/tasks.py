"""What the page may ask for. Each task is the function of its name in its module."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

MOST_REQUEST_BYTES = 8_000_000
MOST_TEXT_BYTES = 2_000_000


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


TASKS = {
    "models": Task("sources", "curves", 30),
    "open_model": Task("sources", "curves", 30),
    "describe": Task("controls", "curves", 30),
    "run": Task("running", "curves", 30),
    "dynamics": Task("dynamics", "dynamics", 30),
    "plan": Task("plans", "jobs", 600),
    "stress": Task("plans", "jobs", 600),
    "download": Task("downloads", "jobs", 600),
}
