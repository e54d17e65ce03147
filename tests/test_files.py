"""Writing files, where Windows differs."""

import os

import pytest

from episteer import files
from episteer.errors import DataError


def test_inputs_are_told_apart_on_a_drive_that_numbers_no_file(tmp_path, monkeypatch):
    def unnumbered(stat):
        return lambda *args, **more: os.stat_result((stat(*args, **more)[0], 0, *[1] * 8))

    read, other = tmp_path / "read.csv", tmp_path / "other.csv"
    for path in (read, other):
        path.write_text("old")
    for name in ("stat", "fstat"):
        monkeypatch.setattr(os, name, unnumbered(getattr(os, name)))
    with files.guarding_inputs():
        files.read_bytes(read, 10)
        files.write_whole(other, "new")
        with pytest.raises(DataError, match="this command reads it"):
            files.write_whole(read, "new")
    assert (read.read_text(), other.read_text()) == ("old", "new")


@pytest.mark.skipif(os.name != "nt", reason="only Windows holds on to an open file")
def test_a_file_that_is_open_elsewhere_stays_whole(tmp_path):
    path = tmp_path / "run.csv"
    path.write_text("old")
    with path.open(), pytest.raises(DataError, match="has it open"):
        files.write_whole(path, "new")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
