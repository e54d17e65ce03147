"""Sweeps in Parquet parts: resuming, refusing to mix, and reading old ones."""

import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest

import episteer as es
from episteer import progress
from episteer.ensembles import result

TEXT = "param k = 1\nparam w = 1\nstate x = 1\nderiv x = -sqrt(k)*w*x\nkeep x >= 0.5\nuntil 1"
SETTINGS = {"vary": {"k": (-0.1, 1)}, "points": 2000, "measure": ["low(x)", "integral(x)"]}
KILLED_MIDWAY = f"""
import os, sys
import episteer as es
from episteer import progress

with progress.watching(lambda stage, share: share > 0.4 and os._exit(9)):
    es.sweep(es.parse({TEXT!r}), out=sys.argv[1], **{SETTINGS!r})
"""


def swept(out=None, text=TEXT, **changes):
    return es.sweep(es.parse(text), out=out, **SETTINGS | changes)


def assert_same(found, expected):
    assert found.to_dict() == expected.to_dict()
    assert found.to_pandas().equals(expected.to_pandas())
    assert (found.failed == expected.failed).all()


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "runs.parquet"


def test_a_killed_sweep_resumes_to_the_same_result(folder):
    assert (
        subprocess.run([sys.executable, "-c", KILLED_MIDWAY, folder], timeout=120).returncode == 9
    )
    written = {path: path.stat().st_ino for path in folder.glob("part-*")}
    with pytest.raises(es.DataError, match="only 4 of its 8 parts; run the same sweep again"):
        es.load_sweep(folder)
    (folder / ".0123.partial.parquet").write_bytes(b"PAR1")
    assert_same(swept(folder), swept())
    assert_same(es.load_sweep(folder), swept())
    assert all(path.stat().st_ino == before for path, before in written.items())
    assert len(list(folder.iterdir())) == 9


def test_an_interrupt_leaves_only_whole_parts(folder):
    def interrupt(stage, share):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), progress.watching(interrupt):
        swept(folder)
    assert len(pandas.read_parquet(folder)) == 256


def test_other_tools_read_the_folder_as_one_table(folder):
    expected = swept(folder).to_pandas()
    table = pandas.read_parquet(folder)
    assert list(table) == ["k", "low(x)", "integral(x)", "run failed"]
    np.testing.assert_array_equal(table[list(expected)], expected)


def test_a_large_sweep_is_read_on_demand(folder, monkeypatch):
    expected = swept(folder)
    monkeypatch.setattr(result, "MOST_NUMBERS_KEPT", 0)
    assert_same(es.load_sweep(folder), expected)


@pytest.mark.parametrize(
    ("changes", "what"),
    [
        ({"text": TEXT.replace("w = 1", "w = 2")}, "model"),
        ({"points": 2001}, "design"),
        ({"vary": {"k": (-0.1, 2)}}, "design"),
        ({"measure": "low(x)"}, "list of measures"),
        ({"values": {"w": 2}}, "setting"),
        ({"inputs": {"w": {0.5: 2}}}, "setting"),
        ({"until": 2}, "setting"),
        ({"rtol": 1e-6}, "setting"),
    ],
)
def test_another_sweep_is_refused_and_changes_nothing(folder, changes, what):
    swept(folder)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(es.DataError, match=f"another {what}"):
        swept(folder, **changes)
    assert before == {path: path.read_bytes() for path in folder.iterdir()}


def test_one_number_in_a_models_table_makes_it_another_model(tmp_path, folder):
    (tmp_path / "model.epi").write_text(f'{TEXT}\ngroup g = 0..1999\nparam n[g] = table("n.csv")')

    def with_table(middle):
        (tmp_path / "n.csv").write_text("n\n" + "1\n" * 1000 + f"{middle}\n" + "1\n" * 999)
        return es.sweep(es.load(tmp_path / "model.epi"), out=folder, **SETTINGS)

    assert_same(with_table(1), with_table(1))
    with pytest.raises(es.DataError, match="another model"):
        with_table(2)


def test_comments_and_threads_make_no_other_sweep(folder):
    assert_same(swept(folder), swept(folder, text=f"# a remark\n{TEXT}", threads=2))


@pytest.mark.parametrize("source", ["other.parquet/part-00000002", "runs.parquet/part-00000001"])
def test_a_part_from_elsewhere_is_refused(tmp_path, folder, source):
    swept(folder)
    swept(tmp_path / "other.parquet", until=2)
    shutil.copy(tmp_path / f"{source}.parquet", folder / "part-00000002.parquet")
    for attempt in (es.load_sweep, swept):
        with pytest.raises(es.DataError, match="not a part of this sweep"):
            attempt(folder)


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-9], lambda x: x[:300] + b"oops" + x[304:]]
)
def test_a_damaged_part_is_named_and_then_computed_again(folder, damage):
    expected, part = swept(folder), folder / "part-00000003.parquet"
    part.write_bytes(damage(part.read_bytes()))
    with pytest.raises(es.DataError, match="part-00000003"):
        es.load_sweep(folder)
    assert_same(swept(folder), expected)


def test_a_folder_or_a_file_of_the_users_is_left_alone(folder, tmp_path):
    folder.mkdir()
    (folder / "mine.parquet").write_text("precious")
    for out, message in ((folder, "other files"), (folder / "mine.parquet", "it is a file")):
        with pytest.raises(es.DataError, match=message):
            swept(out)
    assert [path.read_text() for path in folder.iterdir()] == ["precious"]
    with pytest.raises(es.DataError, match="not a stored sweep"):
        es.load_sweep(tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 2}, "upgrade Episteer"),
        ({"format": "other"}, "damaged"),
        ({"runs": "many"}, "damaged"),
        ({"part_size": 0}, "damaged"),
        ({"names": [3]}, "damaged"),
        ({"shape": [7]}, "damaged"),
        ({"bounds": [["x", "low(y)", False, 0.5]]}, "damaged"),
    ],
)
def test_a_newer_or_damaged_manifest_is_refused(folder, changes, message):
    swept(folder)
    manifest = folder / "_sweep.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | changes))
    with pytest.raises(es.DataError, match=message):
        es.load_sweep(folder)


def test_format_1_still_opens():
    found = es.load_sweep(Path(__file__).with_name("format-1.parquet"))
    assert found["k"].tolist() == [-1, 0.25, 1]
    assert found["low(x)"][1:] == pytest.approx([math.exp(-0.5), math.exp(-1)])
    assert found.failed.tolist() == [True, False, False]
    assert found.limits[0].share_kept == 1 / 3
    assert found.warnings[0].startswith("in 1 of 3 runs")
