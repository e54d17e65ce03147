import json
import shlex
from typing import NamedTuple

import pytest

from episteer.cli.main import run


class Finished(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        return json.loads(self.out, parse_constant=refuse)


@pytest.fixture
def episteer(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder. A fault in Episteer fails the test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EPISTEER_DEBUG", "1")

    def call(line):
        return Finished(run(shlex.split(line)), *capsys.readouterr())

    return call
