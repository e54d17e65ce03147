"""A guessed code page is reported on every route by which a table is read."""

import pickle
from pathlib import Path

import pytest

import episteer as es

GROUPED = 'group age = table("t.csv")\nstate x[age] = 1'
SCHEDULE = "time,u,{a}\n0,0.1,{b}\n5,0.2,{b}\n"
CASES = "beta,{a}\n0.1,{b}\n0.12,{b}\n"
ROUTES = {
    "convert t.csv --time discrete --out o.epi": ",{a},{b}\n{a},0.5,1\n{b},0.25,0.5\n",
    "simulate m.epi": "age,n\n{a},1\n{b},2\n",
    "simulate sir --input t.csv": SCHEDULE,
    "stress sir --input t.csv --keep I<=1 --nearby": SCHEDULE,
    "sweep sir --scenarios t.csv": CASES,
    "stress sir --scenarios t.csv --keep I<=1": CASES,
    "control sir --scenarios t.csv --keep I<=1 --phases 1 --until 20": CASES,
    "report sir --scenarios t.csv --keep I<=1 --no-plan": CASES,
}


@pytest.mark.parametrize("line", ROUTES)
def test_every_route_warns_once(episteer, line):
    Path("m.epi").write_text(GROUPED)
    Path("t.csv").write_bytes(ROUTES[line].format(a="дети", b="внуки").encode("cp1251"))
    assert sum("Windows-1252" in each for each in episteer(f"{line} --json").json["warnings"]) == 1


@pytest.mark.slow
def test_the_page_of_a_report_has_the_warnings_of_its_schedule(episteer):
    Path("t.csv").write_bytes(SCHEDULE.format(a="备注", b="成人").encode("gbk"))
    assert episteer("report sir --no-plan --input t.csv --out r.html").err.count("1252") == 1
    assert "Windows-1252" in Path("r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("line", ["simulate sir --input t.csv", "fit sir t.csv --match I=儿童"])
def test_an_error_that_shows_garbled_text_says_why(episteer, line):
    Path("t.csv").write_bytes("time,儿童\n0,1\n5,2\n".encode("gbk"))
    done = episteer(line)
    assert done.status == 2 and done.err.count("save t.csv as UTF-8") == 1


def test_so_does_an_error_in_python(tmp_path):
    (tmp_path / "t.csv").write_bytes("age,n\nдети,1\nвнуки,2\n".encode("cp1251"))
    with pytest.raises(es.ModelError) as raised:
        es.parse(f"{GROUPED}\noutput y = x[дети]", folder=tmp_path)
    assert "as UTF-8" in str(pickle.loads(pickle.dumps(raised.value)))
    with pytest.raises(es.ModelError) as raised:
        es.parse(f"{GROUPED}\noutput y = z", folder=tmp_path)
    assert "UTF-8" not in str(raised.value)
