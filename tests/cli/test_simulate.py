"""`simulate`, `examples` and `diagram`, as a user runs them."""

import csv
import json
import math
from pathlib import Path
from xml.etree import ElementTree

import openpyxl
import pytest
from pytest import approx

from episteer.language import examples

DECAY = "until 4\nparam k = 1\ninput u = 0\nstate x = 1\nderiv x = u - k*x\n"


def test_the_summary_has_final_values_peaks_and_the_verdict(episteer):
    done = episteer("simulate covid-masks")
    rows = {line.split()[0]: line.split() for line in done.out.splitlines() if line}
    assert (done.status, done.err) == (0, "")
    assert float(rows["S"][-3]) == approx(0.05417709, rel=1e-5)
    assert [float(x) for x in rows["I"][-2:]] == [approx(0.21193873, 1e-5), approx(25.09, 1e-3)]
    assert (
        "J ≤ 0.01 (hospital capacity) is broken: J (seriously ill) peaks at 0.0225035 on day 18.81"
        in done.out
    )


def test_json_has_the_peak_between_the_rows(episteer):
    answer = episteer("simulate sir --step 7 --json").json
    assert answer["time"][:2] == [0, 7] and answer["time"][-1] == 300
    assert max(answer["values"]["I"]) == approx(0.285142, abs=1e-6)
    assert answer["peaks"]["I"] == approx({"value": 0.300796, "time": 38.3553}, rel=2e-6)
    assert answer["warnings"] == []


def test_a_short_pulse_is_not_stepped_over(episteer):
    answer = episteer("simulate sir --input u=20:1,22:0 --until 30 --json").json
    assert answer["values"]["I"][-1] == approx(0.140369, abs=1e-6)


def test_a_rebound_after_the_horizon_is_warned_of_in_both_forms(episteer):
    line = "simulate sir --input u=0:0.7 --until 100"
    plain, as_json = episteer(line), episteer(f"{line} --json")
    assert "0.296424" in plain.err and "0.296424" not in plain.out
    assert "0.296424" in as_json.json["warnings"][0] and as_json.err == ""


@pytest.mark.parametrize(
    "flags", ["--set k=0.5 --set x=3", "--set k=1/2,x=3", "--set k=9 --set 'k = 5e-1' --set x=+3"]
)
def test_ways_to_set_values(episteer, flags):
    Path("m.epi").write_text(DECAY)
    answer = episteer(f"simulate m.epi {flags} --json").json
    assert answer["values"]["x"][-1] == approx(3 * math.exp(-2))


@pytest.mark.parametrize(
    "flags",
    ["I=1,2,3", "I=[1,2,3]", "I=2,I[child]=1,I[65+]=3", "'I[\"65+\"]=3,I[child]=1,I[adult]=2'"],
)
def test_ways_to_set_a_group(episteer, flags):
    values = episteer(f"simulate sir-ages --until 0 --set {flags} --json").json["values"]
    assert [values[f"I[{age}]"] for age in ("child", "adult", "65+")] == [[1], [2], [3]]
    assert values["S[adult]"] == [59998]


def test_number_flags_take_fractions_and_powers_of_ten(episteer):
    answer = episteer("simulate sir --until 1e0 --step 1/4 --threads 1e0 --json").json
    assert answer["time"] == [0, 0.25, 0.5, 0.75, 1]


def test_what_is_not_a_number_is_null_in_json(episteer):
    Path("m.epi").write_text("until 2\nstate x = 1\noutput y = sqrt(x - t)")
    answer = episteer("simulate m.epi --json").json
    assert answer["values"]["y"] == [1, 0, None] and "'y'" in answer["warnings"][0]


def test_every_file_format_holds_the_same_numbers(episteer):
    Path("m.epi").write_text(DECAY)
    for suffix in ("csv", "tsv", "xlsx", "json"):
        assert episteer(f"simulate m.epi --input k=2:3 --out run.{suffix}").status == 0
    exact = [math.exp(-t if t < 2 else -2 - 3 * (t - 2)) for t in range(5)]
    tables = [list(openpyxl.load_workbook("run.xlsx").active.values)]
    for name, mark in (("run.csv", ","), ("run.tsv", "\t")):
        tables.append(list(csv.reader(Path(name).read_text().splitlines(), delimiter=mark)))
    for header, *rows in tables:
        assert list(header) == ["time", "x", "u", "k"]
        assert [float(row[1]) for row in rows] == approx(exact)
        assert [float(row[3]) for row in rows] == [1, 1, 3, 3, 3]
    assert json.loads(Path("run.json").read_text())["values"]["x"] == approx(exact)


def test_a_state_called_time_does_not_replace_the_clock(episteer):
    Path("m.epi").write_text("until 1\nstate time = 5")
    episteer("simulate m.epi --out run.csv")
    header, _, last = csv.reader(Path("run.csv").read_text().splitlines())
    assert dict(zip(header, map(float, last), strict=True)) == {"t": 1, "time": 5}


@pytest.mark.parametrize(
    ("suffix", "mark"), [("png", b"\x89PNG"), ("SVG", b"<?xml"), ("pdf", b"%PDF")]
)
def test_pictures_follow_the_extension(episteer, suffix, mark):
    done = episteer(f"simulate sip --plot a.{suffix} --show 'I,max(S, P)' --log --json")
    assert "values" in done.json and done.err == f"wrote a.{suffix}\n"
    assert Path(f"a.{suffix}").read_bytes().startswith(mark)


def test_runs_with_chance_repeat_by_their_seed(episteer):
    Path("m.epi").write_text("until 1\nstate X = 100\nflow X -> = X")
    line = "simulate m.epi --method exact --runs 2,000 --seed 12345678901234567 --json"
    answer = episteer(line).json
    assert {"time", "mean", "sd", "quantiles"} <= answer.keys()
    assert answer["mean"]["X"][-1] == approx(100 / math.e, abs=0.5)
    assert answer["seed"] == 12345678901234567 and episteer(line).json == answer
    assert "one run with chance (seed 3)" in episteer("simulate m.epi --method exact --seed 3").out


def test_many_runs_with_chance_give_a_summary_a_table_and_a_picture(episteer):
    flags = "--method binomial --dt 1/2 --runs 20 --seed 1 --until 20 --out a.csv --plot a.svg"
    done = episteer(f"simulate seir {flags} --show I --log")
    assert done.status == 0 and "20 runs" in done.out
    assert len(Path("a.csv").read_text().splitlines()) == 22 and Path("a.svg").exists()


def test_examples_are_listed_with_titles_and_print_as_files_that_run(episteer):
    listed = episteer("examples --json").json["examples"]
    assert [each["name"] for each in listed] == list(examples.names())
    assert all(each["title"] in episteer("examples").out for each in listed)
    Path("mine.epi").write_text(episteer("examples sir").out)
    assert episteer("simulate mine.epi").out == episteer("simulate sir").out
    assert episteer("examples sir --json").json["text"] == Path("mine.epi").read_text()


def test_the_diagram_prints_and_saves(episteer):
    assert episteer("diagram sir").out.startswith("flowchart LR")
    assert episteer("diagram sir --format dot").out.startswith("digraph")
    done = episteer("diagram sir --out d.svg --plot d.png")
    assert done.out == "" and Path("d.png").read_bytes().startswith(b"\x89PNG")
    assert "susceptible" in "".join(ElementTree.parse("d.svg").getroot().itertext())


def test_a_decimal_comma_reads_as_in_the_explorer(episteer):
    with_points = episteer(
        "simulate sir --set beta=0.25,gamma=1/7.5 --input u=0.1 --until 9.5 --json"
    )
    with_commas = episteer(
        "simulate sir --set beta=0,25,gamma=1/7,5 --input u=0,1 --until 9,5 --json"
    )
    assert with_commas.status == 0 and with_commas.json == with_points.json


def test_every_table_can_be_written_as_txt(episteer, tmp_path):
    for line in ("simulate sir", "sweep sir --vary beta --points 3", "data simulated-counts"):
        assert episteer(f"{line} --out a.txt").status == episteer(f"{line} --out a.tsv").status == 0
        assert (tmp_path / "a.txt").read_bytes() == (tmp_path / "a.tsv").read_bytes()
