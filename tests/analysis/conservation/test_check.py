import json

import pytest
from analysis.one_line import SIR, VITAL, model_of

import episteer as es
from episteer.cli.main import run

BY_HAND = """time discrete; input u1 = 10; input u2 = 10; param d = 0.5; param e = 0.25
    state S = 10000; state I = 10; state R = 0; state D = 0; next S = 0.88*S + u1
    next I = 0.1*S + (1 - d - e)*I + u2; next R = 0.01*S + e*I + 0.99*R
    next D = 0.01*S + d*I + 0.01*R + D"""
EPIDEMIC = SIR + "flow S -> I = 0.3*S*I;"


def test_a_slip_in_a_matrix_is_traced_to_its_column(tmp_path, capsys):
    assert es.check(model_of(BY_HAND), closed=True).ok
    path = tmp_path / "slip.epi"
    path.write_text(BY_HAND.replace("+ e*I", "+ d*I").replace(";", "\n"))
    assert run(["check", str(path), "--closed", "--json"]) == 1
    answer = json.loads(capsys.readouterr().out)
    assert (answer["ok"], answer["conserved"]) == (False, [])
    assert [(x["state"], x["rate"]) for x in answer["leaks"]] == [("I", pytest.approx(0.25))]
    assert run(["check", str(path)]) == 0
    assert "I is a source of the leak" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "totals"),
    [
        (EPIDEMIC, {"S + I + R": 1}),
        ("state A = 4; state B = 1; flow 2 A -> B = A^2", {"A + 2*B": 6}),
        ("state S = 6e7; state I = 1; deriv S = -1e-9*S*I; deriv I = 1e-9*S*I", {"S + I": 6e7 + 1}),
        (EPIDEMIC + "at 30: S = S/2, R = R + S/2", {"S + I + R": 1}),
        (EPIDEMIC + "at 30: I = I + 0.01", {}),
        (EPIDEMIC + "input u = 0; flow -> S = u", {}),
        (
            """state S = 9; state I = 1; state X = 20; state Y = 0; deriv S = I - S*Y
            deriv I = S*Y - I; deriv X = Y - X*I; deriv Y = X*I - Y""",
            {"S + I": 10, "X + Y": 20},
        ),
    ],
)
def test_conserved_totals(text, totals):
    found = es.check(model_of(text), until=1).conserved
    assert {total.expression: total.value for total in found} == pytest.approx(totals)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EPIDEMIC + "flow I -> = 1e-6*I", "loses 1e-06 a day for each one in I"),
        (EPIDEMIC + "flow I -> = if(I > 0.9, I, 0)", "I is a source"),
        (EPIDEMIC + "flow I -> = if(t > 1000, I, 0)", "I is a source"),
        (EPIDEMIC + "flow -> S = 3", "gains 3 a day"),
        (EPIDEMIC + "at 30: I = I + 0.01", "the event"),
        ("state S = 9; state V = 0; flow S -> V = 1; clamp S", "the clamp"),
    ],
)
def test_leaks(text, message):
    found = es.check(model_of(text), closed=True, until=1)
    assert not found.ok
    assert message in found.problems[0]


def test_births_that_make_up_for_deaths_are_no_leak():
    assert es.check(model_of(VITAL), closed=True).ok
    assert not es.check(model_of(VITAL), values={"S": 5e7}, closed=True).ok
    assert es.check(es.load("open-population"), closed=True).ok


def test_the_trial_run_shows_an_overdraft():
    [warning] = es.check(model_of("state S = 9; state V = 0; flow S -> V = 1")).warnings
    assert "S" in warning
    assert "9" in warning


def test_contacts_must_be_mutual():
    model, names = es.load("sir-ages"), {"contacts": "C", "population": "N"}
    assert es.check(model, **names).ok
    transposed = {"C": [[9, 2, 0.5], [6, 8, 3], [0.5, 1, 2]]}
    found = es.check(model, values=transposed, **names)
    assert not found.ok
    assert found.to_dict()["reciprocity"]["transposed"]
    unasked = es.check(model, values=transposed)
    assert unasked.ok
    assert "transposed" in unasked.warnings[0]
    with pytest.raises(es.UsageError, match="both"):
        es.check(model, contacts="C")
