import csv
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from fitting.outbreaks import COUNTS, SIR, solve

import episteer as es
from episteer import progress
from episteer.cli.main import run
from episteer.fitting.fitted_model import at_end, names_at_end
from episteer.tables.lookup import read_columns

STORED = Path(__file__).parent / "format-1"
EXAMPLE = ["outbreak", "simulated-counts", "--noise", "negbin"]
EXAMPLE += ["--match", "share*new(onset)=cases", "--match", "H=in_hospital"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def sampled():
    options = {"noise": "negbin", "iterations": 20, "draws": 5, "until": 20}
    return es.fit(SIR, COUNTS, match="I=ill", steps="beta=9", bayes=True, **options)


def answer(capsys, *words):
    assert run([*words, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_example_recovers_what_its_counts_were_drawn_from(capsys):
    found = answer(capsys, "fit", *EXAMPLE, "--out", "town.epi", "--curves", "curves.csv")
    for name, truth in {"beta": 0.45, "I0": 15, "share": 0.3}.items():
        assert found["estimates"][name]["low"] < truth < found["estimates"][name]["high"]
    # It starts from 15 cases. Fits to 40 of its runs with chance scatter 2.1 times as widely.
    (warning,) = found["warnings"]
    assert "the interval of beta should be about 2 times as wide" in warning
    beds = es.simulate(es.load("town.epi"), times=range(1, 43))["H"]
    assert beds == pytest.approx(found["series"]["in_hospital"]["expected"], rel=1e-6)
    table = es.read_data("curves.csv", where="series=in_hospital")
    assert table["expected"] == pytest.approx(beds, rel=1e-6)


def test_the_summary_has_intervals_and_a_forecast(capsys):
    assert run(["fit", *EXAMPLE, "--until", "2025-03-01", "--plot", "fit.svg", "--log"]) == 0
    shown = capsys.readouterr().out
    assert all(word in shown for word in ("95% interval", "R0", "time 0 is 2025-01-05", "Forecast"))
    assert Path("fit.svg").stat().st_size


@pytest.mark.slow
def test_data_fit_and_robust_plan_are_three_commands(capsys):
    assert run(["data", "simulated-counts", "--out", "clean.csv"]) == 0
    sampling = ["--bayes", "--iterations", "50", "--draws", "6", "--at-end"]
    outs = ["--out", "now.epi", "--out", "draws.csv"]
    assert run(["fit", "outbreak", "clean.csv", *EXAMPLE[2:], *sampling, *outs]) == 0
    capsys.readouterr()
    plan = answer(capsys, "control", "now.epi", "--scenarios", "draws.csv", "--phases", "2")
    assert plan["feasible"]
    draws, schedule = read_columns("draws.csv")[0], {"u": dict(plan["schedule"]["u"])}
    beds = es.simulate(es.load("now.epi"), values=draws, inputs=schedule, step=0.1)["H"]
    assert beds.max() == pytest.approx(300, rel=1e-3)


def test_the_model_at_the_end_goes_on_where_the_data_stop(sampled):
    whole = es.simulate(sampled.model, times=[18, 25], values=sampled.draws)
    rest = es.simulate(sampled.model_at_end, times=[0, 7], values=sampled.draws_at_end)
    assert rest["I"] == pytest.approx(whole["I"], rel=1e-6)
    rest = es.simulate(sampled.model_at_end, times=[7])
    assert rest["I"] == pytest.approx(es.simulate(sampled.model, times=[25])["I"], rel=1e-6)


def test_an_event_that_has_fired_does_not_fire_again():
    halving = es.parse(
        "param k = 5 in [1, 50]\nparam beta = 1\nstate C = 0\nflow onset: -> C = beta*k\n"
        "when C > 200: beta = beta/2\nkeep total(onset) <= 480"
    )
    counts = {"day": [10, 20, 30, 40, 50], "n": [100, 100, 50, 50, 50]}
    es.fit(halving, counts, match="new(onset)=n").save("now.epi", at_end=True)
    run = es.simulate(es.load("now.epi"), times=[0, 30])
    assert run["new(onset)"] == pytest.approx([0, 150], rel=1e-5)
    assert run["total(onset)"] == pytest.approx([350, 500], rel=1e-5)
    assert not run.limits[0].kept


def test_an_input_keeps_its_default_and_its_later_steps():
    model = es.parse("param c = 1 in [0.1, 9]\ninput u = 0\nstate X = 0\nflow -> X = c - u  # net")
    data = {"t": [1, 2, 3], "X": [2, 4, 5.3]}
    fit = es.fit(model, data, match="X=X", inputs={"u": {0: 0, 2: 0.7, 5: 0.2}})
    fit.save("now.epi", at_end=True)
    run = es.simulate(es.load("now.epi"), times=[0, 1, 2])
    assert run["u"].tolist() == [0, 0, 0.2]
    assert any("'u' stood at 0.7" in warning for warning in run.warnings)


def test_the_written_model_has_what_was_set_and_scheduled_and_needs_no_other_file():
    Path("in").mkdir()
    Path("in/k.csv").write_text("g,k\na,1\nb,2\n")
    Path("in/m.epi").write_text(
        'group g = table("k.csv")\nparam k[g] = table("k.csv")\nparam c = 1 in [0.1, 9]\n'
        "input u = 0\nstate X = 0\nflow -> X = c*sum(k) + u"
    )
    data = {"t": [1, 2, 3], "X": [16, 24, 35]}
    known = {"values": {"X": 8, "k[b]": 3}, "inputs": {"u": {2: 3}}}
    es.fit(es.load("in/m.epi"), data, match="X=X", **known).save("fitted.epi")
    assert es.simulate(es.load("fitted.epi"), times=data["t"])["X"] == pytest.approx(data["X"])


def test_a_fit_is_frozen_and_pickles(sampled):
    again = pickle.loads(pickle.dumps(sampled))
    assert again.to_dict() == sampled.to_dict()
    assert again.model.text == sampled.model.text
    with pytest.raises(TypeError):
        again.estimates["beta"] = None
    with pytest.raises(ValueError, match="read-only"):
        again.draws["beta"][0] = 1


def keys(value, path=""):
    if not isinstance(value, dict):
        return {path}
    return {path}.union(*(keys(item, f"{path}/{key}") for key, item in value.items()))


def test_files_of_format_1_keep_their_meaning(sampled):
    stored = json.loads((STORED / "fit.json").read_text())
    sampled.save("fit.json")
    written = json.loads(Path("fit.json").read_text())
    assert keys(stored) <= keys(written)
    assert all(
        (each["format"], each["version"]) == ("episteer-fit", 1) for each in (stored, written)
    )
    model, draws = es.load(STORED / "fitted.epi"), read_columns(STORED / "draws.csv")[0]
    assert es.simulate(model, times=range(1, 19))["I"] == pytest.approx(
        stored["series"]["ill"]["expected"], rel=1e-6
    )
    exact = solve(draws["beta"][0], draws["gamma"][0], [5])[1]
    assert es.simulate(model, times=[5], values=draws)["I"][0] == pytest.approx(exact, rel=1e-6)


def test_a_columns_name_stays_text():
    name = "=A1 <b>$x^$\nparam z = 1"
    fit = es.fit(SIR, {"t": COUNTS["day"], name: COUNTS["ill"]}, match={"I": name})
    assert "<b>" not in fit._repr_html_()
    assert "z" not in fit.model.by_name
    es.plot(fit).savefig("fit.svg")
    Path("in.csv").write_text("t,@x\n1,3\n2,5\n3,9\n4,20\n")
    Path("m.epi").write_text(SIR.text)
    assert run(["fit", "m.epi", "in.csv", "--match", "I=@x", "--curves", "curves.csv"]) == 0
    assert list(csv.reader(Path("curves.csv").read_text().splitlines()))[1][0] == "'@x"


def test_the_plot_has_data_bands_residuals_and_dates():
    days = np.datetime64("2021-03-01") + np.arange(18)
    fit = es.fit(SIR, {"date": days, "ill": COUNTS["ill"]}, match="I=ill", noise="negbin")
    figure = es.plot(fit)
    figure.draw_without_rendering()
    top, bottom = figure.axes
    assert top.lines[0].get_ydata().tolist() == COUNTS["ill"].tolist()
    assert len(top.collections) == 2
    assert bottom.lines[1].get_ydata() == pytest.approx(fit.series["ill"].residuals)
    assert any("Mar" in label.get_text() for label in bottom.get_xticklabels())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "draws.csv"], "add --bayes"),
        (["--out", "fit.doc"], "cannot tell what to write"),
        (["--out", "nowhere/fit.epi"], "no folder"),
        (["--curves", "counts.csv"], "this command reads it"),
        (["--bayes", "--out", "a.csv", "--curves", "a.csv"], "two results"),
        (["--at-end"], "add --out"),
    ],
)
def test_bad_destinations_are_refused_before_the_work(capsys, flags, message):
    es.read_data("simulated-counts").save("counts.csv")
    before = Path("counts.csv").read_bytes()
    assert run(["fit", "outbreak", "counts.csv", *EXAMPLE[2:], *flags]) == 2
    assert message in capsys.readouterr().err
    assert [path.read_bytes() for path in Path().iterdir()] == [before]


def test_a_fit_can_be_cancelled_quietly_at_every_stage(capsys):
    stages = []

    def guard():
        if stages[-1:] == [wanted]:
            raise KeyboardInterrupt

    for wanted in ("searching", "polishing", "profiling", "warming up"):
        watching = progress.watching(lambda stage, _: stages.append(stage), guard)
        with watching, pytest.raises(KeyboardInterrupt):
            es.fit(SIR, COUNTS, match="I=ill", bayes=True)
        assert stages[-1] == wanted
        assert capsys.readouterr() == ("", "")


def test_chains_that_cannot_be_written_are_refused_before_the_sampling(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "h5netcdf", None)
    assert run(["fit", *EXAMPLE, "--bayes", "--out", "a.epi", "--out", "a.nc"]) == 2
    assert "episteer[bayes]" in capsys.readouterr().err
    assert not Path("a.epi").exists()


def test_particles_become_the_draws_at_the_end(sampled):
    ill = np.array([10.0, 20, 30, 40, 90])
    reached = dict.fromkeys(names_at_end(sampled.setup), ill)
    ending = at_end(sampled.setup, sampled.values, {}, (), sampled.draws, reached)
    assert ending.draws["I"].tolist() == ill.tolist()
    assert "state I = 40" in " ".join(ending.model.text.split())
