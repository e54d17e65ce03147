"""With a calendar people see dates, and a model's first time only shifts its answers."""

import json

import numpy as np
import pytest

import episteer as es
from episteer.cli.main import run

SIR = """
param beta = 0.3 in [0.1, 1]
input u = 0 in [0, 1]
state S = 9990
state I = 10
flow infection: S -> I = (1 - u)*beta*S*I/10000
flow I -> = 0.1*I
keep I <= 1000
"""
DATED = "time continuous day from 2020-02-24\nuntil 160" + SIR


@pytest.fixture
def episteer(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.epi").write_text(DATED)
    (tmp_path / "later.epi").write_text(DATED.replace("02-24", "02-26"))

    def call(line):
        status, (out, err) = run(line.split()), capsys.readouterr()
        return json.loads(out) if "--json" in line and not status else out + err

    return call


def test_flags_take_dates(episteer):
    dated = episteer("simulate m.epi --input u=2020-03-10:0.7 --until 2020-06-01 --json")
    assert dated == episteer("simulate m.epi --input u=15:0.7 --until 98 --json")
    assert "has no calendar" in episteer("simulate sir --until 2020-06-01")


def test_a_plan_speaks_in_dates_and_keeps_them_on_another_calendar(episteer, tmp_path):
    plan = episteer("control m.epi --hold 14 --out p.json --json")
    times = [time for time, _ in plan["schedule"]["u"]]
    assert plan["dates"]["u"] == [str(np.datetime64("2020-02-24") + int(x)) for x in times]
    assert "Monday 9 March 2020" in episteer("control m.epi --hold 14 --out p.csv")
    levels = episteer("simulate m.epi --input p.json --json")["inputs"]["u"]
    assert episteer("simulate m.epi --input p.csv --json")["inputs"]["u"] == levels
    assert (
        episteer("simulate later.epi --input p.json --json")["inputs"]["u"][:100] == levels[2:102]
    )
    assert "disagree" in episteer("simulate later.epi --input p.csv")
    (tmp_path / "own.csv").write_text("Date,u\n10/03/2020,0.7\n25/03/2020,0\n")
    own = episteer("simulate m.epi --input own.csv --json")["inputs"]["u"]
    assert np.flatnonzero(own).tolist() == list(range(15, 30))


def test_an_axis_has_round_dates():
    figure = es.plot(es.simulate(es.parse(DATED)))
    figure.draw_without_rendering()
    axis = figure.axes[-1].xaxis
    assert axis.get_ticklabels()[0].get_text() == "Mar\n2020" and axis.get_ticklocs()[0] == 6


def test_a_fit_lines_the_data_up_by_the_calendar():
    model, days = es.parse(DATED), np.arange(20, 60, 5)
    ill = es.simulate(model, times=days, values={"beta": 0.27})["I"]
    data = {"date": np.datetime64("2020-02-24") + days, "ill": ill}
    assert es.fit(model, data, match="I=ill")["beta"].value == pytest.approx(0.27)
    with pytest.raises(es.UsageError, match="starts on 24 February 2020"):
        es.fit(model, data, match="I=ill", start="2020-03-01")


@pytest.mark.parametrize("dated", [False, True])
def test_a_fit_begins_in_the_model_s_first_year(dated):
    model = es.parse("time continuous year from 1950\nparam r = 0.5\nstate N = 1\nderiv N = r*N")
    years = np.arange(1955, 1965)
    times = [f"{year}-01-01" for year in years] if dated else years
    fit = es.fit(model, {"time": times, "n": np.exp(0.1 * (years - 1950))}, match="N=n", free="r")
    assert fit["r"].value == pytest.approx(0.1) and not fit.warnings


@pytest.mark.parametrize("form", [{"phases": 3}, {"hold": 20}, {"window": 60}])
def test_a_first_time_only_shifts_a_plan(form):
    plain = es.control(es.parse("until 160" + SIR), **form)
    later = es.control(es.parse("time continuous day from 1950\nuntil 2110" + SIR), **form)
    assert later.feasible and later.cost == pytest.approx(plain.cost, rel=2e-3)
    assert later.schedule["u"][0][0] == 1950
