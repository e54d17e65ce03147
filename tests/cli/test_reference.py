"""docs/commands.md names every command, flag and JSON key, and no other."""

import re
from pathlib import Path

import pytest

from episteer.cli.main import COMMANDS, load_command

PAGE = (Path(__file__).parents[2] / "docs" / "commands.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"(?ms)^## ([^\n]*)\n(.*?)(?=^## |\Z)", PAGE))
MODEL = """until 3
param a = 10 in [5, 15]
input u = 0 in [0, 1]
state X = 0
flow -> X = (1 - u)*a
flow X -> = X
keep X <= 8
"""
PLAN = "m.epi --no-aftermath"
# Between them, the calls of a command give each of its keys.
CALLS = {
    "examples": ["", "sir"],
    "check": ["m.epi"],
    "simulate": ["dated.epi", "m.epi --method exact --runs 2"],
    "analyze": ["m.epi --budget 0"],
    "control": [
        "dated.epi --no-aftermath --phases 1 --trade-off 2",
        f"{PLAN} --feedback threshold --dwell 1 --levels 0,1 --keep 'X <= -1'",
    ],
    "stress": ["m.epi --vary a=1,2 --method exact --runs 2", "m.epi --vary a=1,2 --vary X=0,1"],
    "sweep": ["m.epi --vary a --runs 16"],
    "data": ["d.csv"],
    "fit": ["m.epi d.csv --match X=n"],
    "forecast": ["m.epi d.csv --match X=n"],
    "convert": ["m.epi --out b.epi"],
    "diagram": ["m.epi"],
    "report": ["m.epi --no-plan"],
}


def first_column(section, heading):
    table = re.search(rf"(?m)^\| {heading} \|.*\n.*\n((?:\|.*\n)*)", SECTIONS[section])
    cells = " ".join(row.split("|")[1] for row in table[1].splitlines()) if table else ""
    return set(re.findall(r"`(-*\w[\w-]*)[^`]*`", cells))


def documented_flags(name):
    opening = " ".join(SECTIONS[name].split("\n\n")[0].split())
    shared = set(re.findall(r"--[\w-]+", "".join(re.findall(r"Shared flags: (.*?)\.", opening))))
    assert shared <= first_column("Shared flags", "Flag")
    flags = shared | first_column(name, "Flag")
    if other := re.search(r"takes the flags of \[(\w+)\](.*)", opening):
        flags |= documented_flags(other[1]) - set(re.findall(r"--[\w-]+", other[2]))
    return flags


def test_the_commands_are_listed_in_order():
    assert re.findall(r"(?m)^\| \[(\w+)\]", PAGE) == list(COMMANDS)
    assert [name for name in SECTIONS if name.islower()] == list(COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_flags(name):
    spellings = (each for parameter in load_command(name).params for each in parameter.opts)
    assert documented_flags(name) == {each for each in spellings if each.startswith("--")}


@pytest.mark.parametrize("name", [name for name in COMMANDS if name != "serve"])
def test_json_keys(episteer, name):
    Path("m.epi").write_text(MODEL)
    Path("dated.epi").write_text("time continuous day from 2020-02-24\n" + MODEL)
    Path("d.csv").write_text("time,n\n0,0\n1,6\n2,9\n3,9\n")
    answers = [episteer(f"{name} {call} --json").json for call in CALLS[name]]
    assert all(isinstance(answer["warnings"], list) for answer in answers)
    assert first_column(name, "Key") == set().union(*answers) - {"warnings"}


def test_exit_statuses(episteer):
    Path("m.epi").write_text(MODEL)
    Path("up.epi").write_text("state x = 1\nderiv x = x^2")
    lines = {
        "simulate m.epi": 0,
        "check m.epi --closed": 1,
        "stress m.epi": 1,
        f"control {PLAN} --phases 1 --keep 'X <= -1'": 1,
        "simulate missing.epi": 2,
        "simulate up.epi": 3,
    }
    assert {line: episteer(line).status for line in lines} == lines
