"""Sweeps and runs with chance from the command line, and their pictures."""

import json
import subprocess
import sys

import numpy as np
import pandas
import pytest
from simulation.stochastic.chance_tools import SIR, sir

import episteer as es
from episteer.cli.main import run
from episteer.text import percent
from episteer.views.plots.style import render


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "school.epi").write_text(SIR)

    def printed(line, status=0):
        assert run(line.split()) == status
        return "".join(capsys.readouterr()[: 1 if status == 0 else 2])

    return printed


def test_simulate_with_chance(command):
    line = "simulate school.epi --method exact --runs 200 --seed 1"
    draws = es.simulate(sir(), method="exact", runs=200, seed=1)
    assert json.loads(command(f"{line} --json")) == draws.to_dict()
    said = command(f"{line} --out bands.csv")
    assert f"I ≤ 50 is broken in {percent(draws.limits[0].chance, 1)} of runs" in said
    np.testing.assert_allclose(pandas.read_csv("bands.csv")["I 97.5%"], draws.quantile("I", 0.975))


def test_sweep_mirrors_the_function(command):
    line = "sweep school.epi --vary beta=0.1..1 --vary u --sobol --runs 256 --measure peak(I)"
    found = es.sweep(sir(), {"beta": (0.1, 1), "u": None}, sobol=True, runs=256, measure="peak(I)")
    assert json.loads(command(f"{line} --json --out runs.parquet")) == found.to_dict()
    assert f"{found.sobol['peak(I)']['u'].total:.3f}" in command(f"{line} --out runs.csv")
    np.testing.assert_allclose(pandas.read_csv("runs.csv"), found.to_pandas(), rtol=1e-12)
    assert es.load_sweep("runs.parquet").to_dict() == found.to_dict()


def test_a_table_of_cases_is_never_written_over(command, tmp_path):
    (tmp_path / "cases.csv").write_text("beta;note\n0,5;low\n0,9;high\n")
    line = "sweep school.epi --scenarios cases.csv --measure peak(I)"
    assert "2 runs on a table of beta" in command(line)
    assert "this command reads it" in command(f"{line} --out cases.csv", status=2)


def test_a_share_is_never_rounded_to_none_or_all():
    assert [percent(x, 1) for x in (0, 1e-5, 0.25, 0.99996, 1)] == [
        *("0%", "0.001%", "25.0%", "99.996%", "100%")
    ]


def test_a_plain_run_imports_none_of_this():
    script = (
        "import sys, episteer as es; es.simulate(es.load('sir'));"
        "print([x for x in sys.modules if 'stochastic' in x or 'ensembles' in x or 'dask' in x])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_a_fan_chart_shows_the_median_and_the_spread_of_peaks():
    draws = es.simulate(sir(), method="exact", runs=200, seed=1)
    fan, peaks, _ = es.plot(draws).axes
    assert fan.lines[0].get_ydata().tolist() == np.median(draws["I"], axis=0).tolist()
    assert sum(bar.get_height() for bar in peaks.patches) == pytest.approx(1)
    assert [ax.get_ylabel() for ax in es.plot(draws, show=["S", "I/N"]).axes] == ["S", "I/N"]


def test_a_heat_map_puts_each_case_in_its_place():
    found = es.sweep(sir(), {"beta": [0.9, 0.3, 0.5], "u": (0, 0.5)}, points=4, measure="peak(I)")
    expected = found["peak(I)"].reshape(3, 4)[[1, 2, 0]].T
    assert (es.plot(found).axes[0].collections[0].get_array() == expected).all()


def test_bars_rank_the_names():
    found = es.sweep(sir(), {"I0": (1, 2), "u": None}, sobol=True, runs=64, measure="peak(I)")
    (ax,) = es.plot(found).axes
    assert [label.get_text() for label in ax.get_yticklabels()] == ["u", "I0"]
    assert ax.patches[2].get_width() == found.sobol["peak(I)"]["u"].total


@pytest.mark.parametrize(
    "options",
    [
        {"vary": {"beta": (0.1, 1, "log")}, "measure": "onset(I > 500)"},
        {"vary": {"beta": [0.5], "u": [0]}},
        {"vary": {"beta": (0.1, 1), "u": None}, "runs": 300},
        {"vary": {"beta": (0.1, 1), "u": None, "N": [50, 90]}, "runs": 30},
        {"vary": "u", "points": 3, "method": "exact", "repeats": 9},
    ],
)
def test_every_design_can_be_drawn(options):
    found = es.sweep(sir(), **{"measure": "peak(I)", **options})
    figure = es.plot(found)
    assert figure.axes[0].get_xlabel() == found.names[0]
    assert render(figure, "svg").startswith(b"<?xml")
