"""Expressions, limits and measures given beside a model."""

import pytest

import episteer as es
from episteer.language.fragments import parse_expression, parse_limits, parse_measure
from episteer.model.inputs import as_input
from episteer.model.parts import Reduction
from episteer.model.scalars import Expansion, Floats

MODEL = es.load("sir-ages")


def at_start(expr):
    return Expansion(MODEL, Floats(), lambda _: None, 0.0).expression(expr)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("S[65+]", 20000), ('N["65+"] − 1', 19999), ("sum(I)/sum(N)", 1e-4), ("I->R[adult]", 2)],
)
def test_expressions(text, expected):
    assert at_start(parse_expression(MODEL, text)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ill ≤ 50", [("ill", True, 50)]),
        ("50 >= ill", [("ill", True, 50)]),
        ("1 <= ill <= 10*q", [("ill", False, 1), ("ill", True, 0.4)]),
        ("I[child] <= I[adult] + 1", [("I[child] - (I[adult] + 1)", True, 0)]),
        (
            "[a in child..adult]: I[a] < N[a]/10",
            [("I[child]", True, 2e3), ("I[adult]", True, 6e3)],
        ),
    ],
)
def test_limits(text, expected):
    assert [(k.label, k.upper, at_start(k.bound)) for k in parse_limits(MODEL, text)] == expected


def test_measures():
    measure = parse_measure(MODEL, "peak(2*ill)")
    assert (measure.reduction, at_start(measure.value)) == (Reduction.PEAK, 20)
    assert at_start(parse_measure(MODEL, "onset(ill > 25)").value) == -15


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (parse_expression, "ilk", "did you mean 'ill'"),
        (parse_expression, "", "ends too early"),
        (parse_expression, "start(q)", "only in the model's own text"),
        (parse_limits, "ill", "a limit is a comparison"),
        (parse_measure, "max(ill)", "did you mean 'peak'"),
        (parse_measure, 3, "must be text"),
    ],
)
def test_mistakes(read, text, message):
    with pytest.raises(es.EpisteerError, match=message):
        read(MODEL, text)


def test_a_param_as_an_input():
    model = as_input(MODEL, "q", (0, 0.04))
    assert (model.inputs, model.by_name["q"].bounds) == (("q", "u"), (0, 0.04))
    for name, bounds, message in [
        ("S", (0, 1), "is a state"),
        ("ill", (0, 1), "is computed"),
        ("N[child]", (0, 1), "one element"),
        ("q", (1, 0), "low end"),
    ]:
        with pytest.raises(es.UsageError, match=message):
            as_input(MODEL, name, bounds)
