"""A wrong command line gets status 2 and a cause, and nothing is lost."""

import os
import random
import shlex
from pathlib import Path

import pytest

from episteer.cli import simulate
from episteer.cli.main import COMMANDS

REFUSED = {
    "simulat sir": "did you mean 'simulate'?",
    "sir.epi": "the commands are examples",
    "simulate": "MODEL",
    "simulate sri": "did you mean 'sir'?",
    "simulate sir seir": "seir",
    "simulate .": "cannot read .",
    "simulate sir --untill 3": "--until",
    "simulate sir --until": "--until",
    "simulate sir --until soon": "--until: 'soon' is not a finite number",
    "simulate sir --until nan": "--until: 'nan' is not a finite number",
    "simulate sir --until -1": "before the start",
    "simulate sir --until 1e300 --step 1": "the limit is",
    "simulate sir --step 0": "must be positive",
    "simulate sir --step 1e-12": "the limit is",
    "simulate sird-chain --step 0.5": "steps of 1",
    "simulate sir --threads 1.5": "--threads: '1.5' is not a whole number",
    "simulate sir --runs 1,5": "--runs: '1,5' is not a whole number",
    "simulate sir --method euler": "exact",
    "simulate sir --set bta=1": "did you mean 'beta'?",
    "simulate sir --set beta": "NAME=VALUE",
    "simulate sir --set beta=": "NAME=VALUE",
    "simulate sir --set beta=1,300": "write decimals with a point",
    "simulate sir --set beta=1/0": "not a finite number",
    "simulate sir --set beta=1e999": "not a finite number",
    "simulate sir --set force=1": "is computed",
    "simulate sir-ages --set I=1,2": "has 2 entries, but the group has 3",
    "simulate sir-ages --set I[kid]=1": "has no 'kid'",
    "simulate sir --input u": "NAME=SCHEDULE",
    "simulate sir --input v=0:1": "unknown name 'v'",
    "simulate sir --input S=0:1": "cannot follow a schedule",
    "simulate sir --input u=0:0,5": "'5' is not TIME:LEVEL",
    "simulate sir --input u=0:1,0:0": "two levels for time 0",
    "simulate sir --input u=0:1 --input u=5:0": "more than one schedule",
    "simulate sir --input u=gone.csv": "gone.csv",
    "simulate sir --out run.docx": ".csv, .tsv, .xlsx, .txt or .json",
    "simulate sir --out nowhere/run.csv": "there is no folder nowhere",
    "simulate sir --plot a.gif": ".png, .svg or .pdf",
    "simulate sir --log": "add --plot",
    "simulate sir --plot a.png --show Q": "unknown name 'Q'",
    "examples sri": "did you mean 'sir'?",
    "diagram sir --format tikz": "mermaid, dot or svg",
    "diagram sir --out a.svg --plot ./a.svg": "both name",
}


@pytest.mark.parametrize(("line", "cause"), REFUSED.items())
def test_a_wrong_command_is_refused_with_its_cause(episteer, line, cause):
    done = episteer(line)
    assert (done.status, done.out) == (2, "")
    assert cause in done.err and os.listdir() == []


def test_a_wrong_model_is_shown_at_its_line(episteer):
    Path("m.epi").write_text("param gamma = 1\nstate I = 1\nflow I -> = gama*I\n")
    done = episteer("simulate m.epi --json")
    assert done.err.startswith("m.epi:3:13: unknown name 'gama'\n  3 | flow I -> = gama*I\n")
    assert done.json["warnings"] == [] and done.json["error"] == {
        "message": "unknown name 'gama'",
        "hint": "did you mean 'gamma'?",
        "file": "m.epi",
        "line": 3,
        "column": 13,
        "length": 4,
        "status": 2,
    }


def test_a_blow_up_has_status_3_and_leaves_the_old_file(episteer):
    Path("m.epi").write_text("state x = 1\nderiv x = x^2\n")
    Path("run.csv").write_text("old")
    done = episteer("simulate m.epi --out run.csv")
    assert done.status == 3 and "day 1" in done.err and "deriv x = x^2" in done.err
    assert Path("run.csv").read_text() == "old" and sorted(os.listdir()) == ["m.epi", "run.csv"]


@pytest.mark.parametrize("target", ["plan.csv", "./plan.csv", "link.csv", "sizes.csv"])
def test_no_file_that_is_read_is_written_over(episteer, target):
    files = {"plan.csv": "time,u\n0,1\n", "sizes.csv": "town,n\na,1\nb,2\n"}
    for name, text in files.items():
        Path(name).write_text(text)
    Path("link.csv").symlink_to("plan.csv")
    Path("m.epi").write_text('group g = table("sizes.csv")\ninput u = 0\nstate x[g] = 1')
    done = episteer(f"simulate m.epi --input u=plan.csv --out {target}")
    assert done.status == 2 and "this command reads it" in done.err
    assert {name: Path(name).read_text() for name in files} == files


def test_a_title_cannot_steer_the_terminal(episteer):
    Path("m.epi").write_text('title a\x1b[2Jb\nstate x = 1 "c\x1b]0;d\x07"')
    done = episteer("simulate m.epi")
    assert not {"\x1b", "\x07"} & set(done.out + done.err) and done.out + done.err


def test_a_fault_in_episteer_is_one_line_and_no_traceback(episteer, monkeypatch):
    monkeypatch.delenv("EPISTEER_DEBUG")
    monkeypatch.setattr(simulate, "simulate", lambda *_, **__: 1 / 0)
    done = episteer("simulate sir")
    assert done.status == 3 and done.err.count("\n") == 1 and "ZeroDivisionError" in done.err


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help_and_refuses_an_unknown_flag_in_json(episteer, name):
    assert f"episteer {name}" in episteer(f"{name} --help").out
    done = episteer(f"{name} --frobnicate --json")
    assert done.status == done.json["error"]["status"] == 2


def test_mangled_flags_never_raise(episteer):
    chooser = random.Random(1)
    pieces = [*'=,:[]()./-"` ', "..", "u", "I", "C", "child", "0", "1", "0.5", "1e400", "β", "\n"]
    statuses = set()
    for _ in range(150):
        text = chooser.choice(["", "u=", "I=", "C="]) + "".join(chooser.choices(pieces, k=4))
        flag = chooser.choice(["--set", "--input", "--step", "--threads"])
        statuses.add(episteer(f"simulate sir-ages --until 0 {flag} {shlex.quote(text)}").status)
    assert statuses <= {0, 2}
