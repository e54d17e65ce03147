"""`episteer convert`, `es.save`, and SBML files as the MODEL of other commands."""

import json
from pathlib import Path

import pytest
from language.random_texts import differences, meaning

import episteer as es
from episteer.cli.main import run


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def answer(capsys, command):
    assert run([*command.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_to_sbml_and_back(capsys):
    assert "limits" in answer(capsys, "convert sir --out sir.xml")["warnings"][0]
    assert answer(capsys, "convert sir.xml --out back.epi") == {"file": "back.epi", "warnings": []}
    for model in ("sir.xml", "back.epi"):
        peak = answer(capsys, f"simulate {model} --until 100")["peaks"]["I"]
        assert (peak["value"], peak["time"]) == pytest.approx((0.300796, 38.3553), rel=2e-6)
    assert es.load("back.epi").time_unit == "day"


def test_saved_text_keeps_its_comments_unless_it_needs_a_table():
    es.save(es.load("sir"), "a.epi")
    assert Path("a.epi").read_text("utf-8") == es.load("sir").text
    es.save(es.load("us-population"), "b.epi")
    assert differences(meaning(es.load("b.epi")), meaning(es.load("us-population"))) == []


def test_to_latex(capsys):
    answer(capsys, "convert sir-ages --out model.tex")
    assert r"\sum_{b \in \mathrm{age}}" in Path("model.tex").read_text("utf-8")


def test_from_a_matrix(capsys):
    Path("leslie.csv").write_text("0,2\n0.5,0\n")
    answer(capsys, "convert leslie.csv --time discrete --out leslie.epi")
    model = es.load("leslie.epi")
    young, old = model.states
    assert es.simulate(model, values={young: 8, old: 1}, times=[1])[old].tolist() == [4]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("mine.epi --out mine.epi", "the file to convert"),
        ("mine.epi --out kept.xml", "no discrete time"),
        ("mine.epi --out kept.doc", "kept.doc"),
        ("mine.epi --out absent/m.epi", "absent"),
        ("mine.epi --time continuous --out m.epi", "--time is for a matrix"),
    ],
)
def test_a_refusal_writes_nothing(capsys, arguments, message):
    before = {"mine.epi": "time discrete\nstate x = 1", "kept.xml": "old"}
    for name, text in before.items():
        Path(name).write_text(text)
    assert run(["convert", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert {path.name: path.read_text() for path in Path().iterdir()} == before
