"""`episteer report`."""

import html
import re
from functools import partial
from pathlib import Path

import pytest

import episteer as es
from episteer.views.report import evidence as report_evidence

MODEL = """until 4
group g = a, "b c"
param k[g] = 0.25
param loss = 0
input u = 0 in [0, 2]
state x = 0
deriv x = sum(k) - u - loss*x
"""


@pytest.mark.slow
def test_the_command_on_the_page_makes_the_same_page(episteer, monkeypatch):
    # Whether the analysis finishes its proofs in time depends on the load.
    monkeypatch.setattr(report_evidence, "analyze", partial(es.analyze, budget=0))
    Path("my model.epi").write_text(MODEL)
    Path("own.csv").write_text("time,u\n0,0.1\n1.5,1\n")
    flags = "--set k=0.5,0.25 --set 'k[b c]=1/2' --until 3 --input u=own.csv --keep 'x <= 1'"
    flags += " --phases 2 --levels 0,1 --no-aftermath --vary loss=0,0.1 --seed 3"
    answer = episteer(f"report 'my model.epi' {flags} --out first.html --json").json
    assert answer["file"] == "first.html" and answer["plan"]["cost"] == pytest.approx(2, rel=1e-4)
    Path("own.csv").unlink()
    page = Path("first.html").read_text("utf-8")
    again = html.unescape(re.search("<code>episteer (.*?)</code>", page)[1])
    done = episteer(again)
    assert done.status == 0 and Path("my model-report.html").read_text("utf-8") == page
    assert " ".join(done.out.split()).endswith(" - ".join(answer["findings"]))


def test_the_usual_name_replaces_only_an_earlier_report(episteer):
    Path("m.epi").write_text("state x = 1")
    assert [episteer("report m.epi").err for _ in range(2)] == ["wrote m-report.html\n"] * 2
    Path("m-report.html").write_text("my notes")
    done = episteer("report m.epi")
    assert done.status == 2 and "--out" in done.err
    assert Path("m-report.html").read_text() == "my notes"


def test_a_page_that_says_no_plan_exists_is_still_a_success(episteer):
    Path("m.epi").write_text(MODEL + "keep x <= -1")
    done = episteer("report m.epi --phases 1 --json")
    assert done.status == 0 and done.json["plan"]["feasible"] is False
    assert "broken from the start" in done.json["findings"][0]


def test_a_pdf_is_refused_before_the_work(episteer):
    done = episteer("report sir --out a.pdf")
    assert done.status == 2 and ".html" in done.err
