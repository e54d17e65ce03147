"""`--input` with a file."""

from pathlib import Path

import pytest

TYPED = "simulate sir --until 40 --json --input u=0:0.25,20.5:1,22:0"
CLEAN = "time,u\n0,0.25\n20.5,1\n22,0\n"
SAME = {
    "clean": CLEAN.encode(),
    "from Notepad": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "from a German spreadsheet": b"\xef\xbb\xbftime;u\r\n0;0,25\r\n20,5;1\r\n22;0\r\n;\r\n",
    "unsorted, with remarks": b"u,Day,note\n0,22,open\n0.25,0,advice\n1,20.5,closed\n",
    "by another name": b"days,level\n0,0.25\n20.5,1\n22,0\n",
}
REFUSED = {
    "when,u\n0,1\n": "no column of times",
    "time,u\n2020-03-01,1\n2020-03-08,0\n": "2020-03-01",
    "time,u\n0,1\n0,0\n": "more than one row for time 0",
    "time,u\n0,1\n5,\n": "line 3",
    "time,u\n0,1\n5,high\n": "high",
    "time\n0\n5\n": "no column of levels",
    "time,beta\n0,1\n": "no schedule for 'u'",
    "time,a,b\n0,1,0\n": "no schedule for 'u'",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_file_gives_what_typing_it_gives(episteer, content):
    Path("plan.csv").write_bytes(content)
    assert episteer("simulate sir --until 40 --json --input u=plan.csv").out == episteer(TYPED).out


@pytest.mark.parametrize(("text", "cause"), REFUSED.items())
def test_a_doubtful_file_is_refused(episteer, text, cause):
    Path("plan.csv").write_text(text)
    done = episteer("simulate sir --input u=plan.csv")
    assert done.status == 2 and "plan.csv" in done.err and cause in done.err


def test_a_file_alone_gives_all_its_schedules_and_a_misspelt_one_is_refused(episteer):
    Path("plan.csv").write_text("time,u,beta\n0,0.5,0.4\n9,0,0.2\n")
    typed = episteer("simulate sir --input u=0:0.5,9:0 --input beta=0:0.4,9:0.2")
    assert episteer("simulate sir --input plan.csv") == typed
    Path("plan.csv").write_text("time,u,betta\n0,0.5,0.4\n")
    assert "did you mean 'beta'?" in episteer("simulate sir --input plan.csv").err


def test_a_run_s_own_table_replays_it(episteer):
    first = episteer("simulate sir --input u=10:0.5,30:0 --out run.csv --json").json
    again = episteer("simulate sir --input run.csv --json").json
    assert again["values"]["I"] == pytest.approx(first["values"]["I"], rel=1e-6, abs=1e-12)


def test_a_stored_plan_keeps_the_limit_when_it_is_replayed(episteer):
    plan = episteer("control covid-masks --phases 2 --out plan.json --json").json
    run = episteer("simulate covid-masks --input u=plan.json --json").json
    assert run["inputs"]["u"][0] == plan["schedule"]["u"][0][1]
    assert run["peaks"]["J"]["value"] == pytest.approx(0.01, rel=1e-4)


def test_a_feedback_rule_is_not_silently_taken_for_its_schedule(episteer):
    Path("m.epi").write_text("until 3\ninput u = 0 in [0, 2]\nstate x = 0\nderiv x = 1 - x - u")
    episteer("control m.epi --keep 'x <= 0.8' --feedback mpc --hold 1 --no-aftermath --out r.json")
    assert "feedback rule" in episteer("simulate m.epi --input r.json").err
    assert "feedback rule" in episteer("simulate m.epi --input r.json --json").json["warnings"][0]
